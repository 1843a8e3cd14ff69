"""Straight-line integer programs: what they are, what they compute, and what is proved of them.

A `Program` is the integer operations that the C performs. Every operation is on mathematical
integers. The range analysis shows that each value fits the C type chosen for it, so that the C
computes exactly these values.

A name is "in.<port>", "out.<port>", "state.<state>", or a local. Statements run in order; reading
a state after assigning it gives the new value.

The checker trusts these modules:

- `structure`: intervals, C types, and what makes a program well formed.
- `ranges`: the proof that nothing overflows.
- `affine`: the step as an exact linear model, for the Membership and Rounding claims.
- `equivalence`: whether two programs compute the same.
- `interpret`: runs a program, bit for bit.
- `realization`: the controller as sums of exact gains, which a program implements.

`lower` and `passes` serve the generator. No claim rests on them, since each is proved of the
program that is read back from the C.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Literal, TypeAlias

CType: TypeAlias = Literal[
    "int8_t", "uint8_t", "int16_t", "uint16_t", "int32_t", "uint32_t", "int64_t"
]
TESTS: Mapping[str, Callable[[int, int], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">=": operator.ge,
    ">": operator.gt,
}
OPPOSITE: Mapping[str, str] = {"<": ">=", "<=": ">", "==": "!=", "!=": "==", ">=": "<", ">": "<="}
Cpu: TypeAlias = Literal[
    "cortex-m0", "cortex-m0plus", "cortex-m3", "cortex-m4", "cortex-m7", "cortex-m33"
]
_HALF_A_COUNT = Fraction(501, 1000)  # and a little more, since doubles may break a tie either way


@dataclass(frozen=True)
class Const:
    """An integer, in counts."""

    value: int
    name: str = ""  # a named constant is declared once in the C
    meaning: str = ""  # its real value and format, for the comment beside it


@dataclass(frozen=True)
class Ref:
    """The value that a name has at this point of the routine."""

    name: str


@dataclass(frozen=True)
class Add:
    """The terms added from left to right."""

    terms: tuple["Expr", ...]


@dataclass(frozen=True)
class Sub:
    """left - right."""

    left: "Expr"
    right: "Expr"


@dataclass(frozen=True)
class Mul:
    """left · right, with every bit kept."""

    left: "Expr"
    right: "Expr"


@dataclass(frozen=True)
class Shift:
    """floor(value / 2**bits). To round to nearest, ties upward, add half first."""

    value: "Expr"
    bits: int


@dataclass(frozen=True)
class Clamp:
    """min(max(value, low), high), for low ≤ high."""

    value: "Expr"
    low: "Expr"
    high: "Expr"


@dataclass(frozen=True)
class Select:
    """`then` if left `test` right, else `otherwise`."""

    left: "Expr"
    test: Literal["<", "<=", "==", "!=", ">=", ">"]
    right: "Expr"
    then: "Expr"
    otherwise: "Expr"


@dataclass(frozen=True)
class Wrap:
    """The value modulo 2**bits, for phases and counters that are meant to wrap."""

    value: "Expr"
    bits: int
    signed: bool


@dataclass(frozen=True)
class Lookup:
    """The entry of a table at an index that starts from 0."""

    table: str
    index: "Expr"


Expr: TypeAlias = Const | Ref | Add | Sub | Mul | Shift | Clamp | Select | Wrap | Lookup


@dataclass(frozen=True)
class Port:
    """A field of the input or output struct. An input may hold any value of its type.

    A count stands for (count - zero) · lsb.
    """

    name: str
    ctype: CType
    lsb: Fraction  # physical units to one count; exactly a double, for the result file's sake
    unit: str = ""
    comment: str = ""
    zero: int = 0
    operating_point: float = 0.0  # in physical units. The linear claims are in deviations from it

    def counts(self, value: float) -> Fraction:
        """A physical value in counts, unrounded."""
        return self.zero + Fraction(value) / self.lsb

    def value(self, counts: int) -> Fraction:
        """What a count stands for, in physical units."""
        return (counts - self.zero) * self.lsb

    @property
    def rest(self) -> int:
        """The count that is nearest to the operating point."""
        return round(self.counts(self.operating_point))

    @property
    def readings_at_rest(self) -> range:
        """What a sensor may read at the operating point: two counts, if that is midway between."""
        exact = self.counts(self.operating_point)
        return range(math.ceil(exact - _HALF_A_COUNT), math.floor(exact + _HALF_A_COUNT) + 1)


@dataclass(frozen=True)
class State:
    """A value kept between calls. Every assignment is proved to leave it in [low, high]."""

    name: str
    low: int
    high: int
    lsb: Fraction
    unit: str = ""
    comment: str = ""
    initial: int = 0


@dataclass(frozen=True)
class Table:
    """Constant integers, for `Lookup`."""

    name: str
    values: tuple[int, ...]
    comment: str = ""


@dataclass(frozen=True)
class Assign:
    """target = value. A local or an output is assigned once. `lsb` and `unit` describe a local."""

    target: str
    value: Expr
    lsb: Fraction | None = None
    unit: str = ""
    comment: str = ""


@dataclass(frozen=True)
class Routine:
    """One C function, `<program>_<name>(state, in, out)`."""

    name: str
    comment: str
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    body: tuple[Assign, ...]


@dataclass(frozen=True)
class Program:
    """One controller: its states, and the routines that act on them."""

    name: str
    period: float  # s
    states: tuple[State, ...]
    step: Routine
    others: tuple[Routine, ...] = ()  # such as "start", for a bumpless start
    tables: tuple[Table, ...] = ()

    @property
    def routines(self) -> tuple[Routine, ...]:
        """The step, then the others. `init` is none of them: it sets each state to `initial`."""
        return (self.step, *self.others)


def operands(expr: Expr) -> tuple[Expr, ...]:
    """The expressions directly inside this one, in the order of its fields."""
    if isinstance(expr, Add):
        return expr.terms
    return tuple(field for field in vars(expr).values() if isinstance(field, Expr))


def with_operands(expr: Expr, parts: Sequence[Expr]) -> Expr:
    """The same operation on other operands."""
    if isinstance(expr, Add):
        return Add(tuple(parts))
    names = (name for name, field in vars(expr).items() if isinstance(field, Expr))
    changes: dict[str, Any] = dict(zip(names, parts, strict=True))
    return replace(expr, **changes)
