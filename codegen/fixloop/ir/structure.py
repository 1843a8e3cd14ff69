"""What makes a `Program` well formed, whatever its values.

`Interval` and `TYPE_RANGE` say what C's integer types hold. `check_structure` is what every
analysis takes for granted: names are unique, each value is assigned before it is read, and each
shift is defined. `check_name` is the stricter rule for the names that a user chooses.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

from fixloop import Refusal, ir

_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,99}")
_KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char class co_await
    co_return co_yield compl concept const const_cast consteval constexpr constinit continue
    decltype default delete do double dynamic_cast else enum explicit export extern false float for
    friend goto if inline int long mutable namespace new noexcept not not_eq nullptr operator or
    or_eq private protected public register reinterpret_cast requires restrict return short signed
    sizeof static static_assert static_cast struct switch template this thread_local throw true try
    typedef typeid typename typeof typeof_unqual union unsigned using virtual void volatile while
    xor xor_eq
"""
# Object-like macros of the C library and of common compilers.
_MACROS = "complex errno imaginary linux noreturn stderr stdin stdout unix i386"
_TAKEN = frozenset((_KEYWORDS + _MACROS).split())


class Interval(NamedTuple):
    """The integers from `low` to `high`, both included."""

    low: int
    high: int

    def within(self, other: "Interval") -> bool:
        """Whether every member is in `other`."""
        return other.low <= self.low and self.high <= other.high

    def meet(self, other: "Interval") -> "Interval":
        """The intersection. If it is empty, low > high."""
        return Interval(max(self.low, other.low), min(self.high, other.high))

    def hull(self, other: "Interval") -> "Interval":
        """The least interval that holds both."""
        return Interval(min(self.low, other.low), max(self.high, other.high))

    def plus(self, other: "Interval") -> "Interval":
        """The range of a sum."""
        return Interval(self.low + other.low, self.high + other.high)

    def times(self, other: "Interval") -> "Interval":
        """The range of a product, whose ends are at corners."""
        corners = [a * b for a in self for b in other]
        return Interval(min(corners), max(corners))

    @property
    def bits(self) -> int:
        """The width of the narrowest word that has as many values."""
        return (self.high - self.low).bit_length()

    def __str__(self) -> str:
        return f"[{self.low}, {self.high}]"


def word(bits: int, signed: bool = True) -> Interval:
    """What a word of this many bits holds."""
    low = -(1 << (bits - 1)) if signed else 0
    return Interval(low, low + (1 << bits) - 1)


INT16, INT32, INT64, UINT32 = word(16), word(32), word(64), word(32, signed=False)
TYPE_RANGE: Mapping[ir.CType, Interval] = {
    "int8_t": word(8),
    "uint8_t": word(8, signed=False),
    "int16_t": word(16),
    "uint16_t": word(16, signed=False),
    "int32_t": word(32),
    "uint32_t": word(32, signed=False),
    "int64_t": word(64),
}


def storage_type(values: Interval) -> ir.CType:
    """The type of a local or a state. None is narrower than a register, which would cost time."""
    words: tuple[ir.CType, ...] = ("int32_t", "uint32_t")
    return next((ctype for ctype in words if values.within(TYPE_RANGE[ctype])), "int64_t")


def check_structure(program: ir.Program) -> None:
    """Raises Refusal for a bad name, a missing or second assignment, or an early read."""
    _check_names("program", [program.name])
    _check_names("state", (state.name for state in program.states))
    _check_names("table", (table.name for table in program.tables))
    _check_names("routine", ["init", *(routine.name for routine in program.routines)])
    _require(program.step.name == "step", "the step routine must be called step")
    # Far beyond any real loop, and far from where doubles overflow. So too in `_check_scale`.
    _require(1e-12 <= program.period <= 1e12, "the period is out of scale")
    for state in program.states:
        _check_scale(state.name, state.lsb)
        _require(state.low <= state.initial <= state.high, f"{state.name} starts outside its range")
        _require(Interval(state.low, state.high).within(INT64), f"{state.name} passes 64 bits")
    for table in program.tables:
        _require(bool(table.values), f"the table {table.name} is empty")
        values = Interval(min(table.values), max(table.values))
        _require(values.within(INT64), f"the table {table.name} passes 64 bits")
    for routine in program.routines:
        _check_routine(program, routine)


def walk(expr: ir.Expr) -> Iterator[ir.Expr]:
    """The expression and all those inside it, from left to right."""
    yield expr
    for operand in ir.operands(expr):
        yield from walk(operand)


def _check_routine(program: ir.Program, routine: ir.Routine) -> None:
    _check_names("input", (port.name for port in routine.inputs))
    _check_names("output", (port.name for port in routine.outputs))
    for port in (*routine.inputs, *routine.outputs):
        _check_scale(port.name, port.lsb)
    states = {f"state.{state.name}" for state in program.states}
    outputs = {f"out.{port.name}" for port in routine.outputs}
    tables = {table.name for table in program.tables}
    known = states | {f"in.{port.name}" for port in routine.inputs}
    for statement in routine.body:
        target = statement.target
        if target not in states:
            assignable = target in outputs or bool(_IDENTIFIER.fullmatch(target))
            _require(assignable, f"{target[:50]!r} is no output, state or local")
            _require(target not in known, f"{target} is assigned twice")
        if statement.lsb is not None:
            _check_scale(target, statement.lsb)
        for expr in walk(statement.value):
            _check_operation(expr, target, known, tables)
        known.add(target)
    _require(outputs <= known, f"{routine.name} never assigns {', '.join(sorted(outputs - known))}")


def _check_operation(expr: ir.Expr, target: str, known: set[str], tables: set[str]) -> None:
    match expr:
        case ir.Const(value):
            _require(type(value) is int, f"{target} has a constant that is not an integer")
        case ir.Ref(name):
            _require(name in known, f"{target} reads {name[:50]!r}, which has no value yet")
        case ir.Lookup(name):
            _require(name in tables, f"{target} reads the unknown table {name[:50]!r}")
        case ir.Add(terms):
            _require(bool(terms), f"{target} has an empty sum")
        case ir.Shift(_, bits):
            _require(0 <= bits <= 63, f"{target} shifts by {bits} bits, outside 0 to 63")
        case ir.Wrap(_, bits):
            _require(1 <= bits <= 32, f"{target} wraps to {bits} bits, outside 1 to 32")


def _check_names(kind: str, names: Iterable[str]) -> None:
    seen = set()
    for name in names:
        _require(bool(_IDENTIFIER.fullmatch(name)), f"the {kind} {name[:50]!r} is no C identifier")
        _require(name not in seen, f"the {kind} {name} is declared twice")
        seen.add(name)


def _check_scale(name: str, lsb: Fraction) -> None:
    _require(1e-200 < abs(lsb) < 1e200, f"one count of {name} is out of scale")


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise Refusal(f"The program is malformed: {fault}.")


def check_name(name: str) -> str:
    """The name itself, or a ValueError that says why C cannot use it."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", name) or len(name) > 40:
        raise ValueError(
            f"{name[:50]!r} cannot be a C name. Use up to 40 ASCII letters, digits and single "
            "underscores between them, starting with a letter"
        )
    if name in _TAKEN or re.fullmatch(r"(u?int\w*|size|w?char\d*|ptrdiff)_t", name):
        raise ValueError(f"{name!r} is reserved in C or C++. Choose another name")
    if len(name) > 1 and name.isupper():
        raise ValueError(
            f"{name!r} is all capitals, like the macros of board headers (A0, B1, PI), which would "
            f"replace it in the C. Write {name.lower()!r}"
        )
    return name
