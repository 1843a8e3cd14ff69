"""The proof that no operation overflows, for any sequence of inputs that the C types hold.

`prove_ranges` is an induction. Each state starts inside its declared range. If all states are
inside theirs when a routine is called, then every operation fits 64 bits, every output fits its
type, and every state is left inside its range.

A `Scope` bounds a routine one statement at a time. Each value has an interval and an exact affine
form. The form sees what cancels, as in `integral + limited - raw`, where intervals alone would grow
without end. A shift is affine too, since floor(x/2ᵏ) = (x - remainder)/2ᵏ for an unknown remainder
from 0 to 2ᵏ - 1. Whatever else is not linear becomes a fresh symbol.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import Any, TypeAlias

from fixloop import Refusal, ir
from fixloop.ir.structure import INT64, TYPE_RANGE, Interval, check_structure, storage_type, word


@dataclass(frozen=True)
class Affine:
    """constant + Σ weight · symbol. No weight is zero."""

    terms: Mapping[str, Fraction] = field(default_factory=dict)
    constant: Fraction = Fraction(0)

    @staticmethod
    def number(value: int | Fraction) -> "Affine":
        """The form that is this constant."""
        return Affine({}, Fraction(value))

    @staticmethod
    def symbol(name: str) -> "Affine":
        """The form that is this symbol alone."""
        return Affine({name: Fraction(1)})

    @property
    def key(self) -> Hashable:
        """A value that is equal for equal forms, and can index a dictionary."""
        return frozenset(self.terms.items()), self.constant

    def times(self, other: "Affine") -> "Affine | None":
        """The product, if one factor is a number, so that it is affine too."""
        if self.terms and other.terms:
            return None
        return self * other.constant if self.terms else other * self.constant

    def __add__(self, other: "Affine") -> "Affine":
        terms = dict(self.terms)
        for name, weight in other.terms.items():
            terms[name] = terms[name] + weight if name in terms else weight
            if not terms[name]:
                del terms[name]
        return Affine(terms, self.constant + other.constant)

    def __sub__(self, other: "Affine") -> "Affine":
        return self + other * -1

    def __mul__(self, factor: int | Fraction) -> "Affine":
        terms = {name: weight * factor for name, weight in self.terms.items()} if factor else {}
        return Affine(terms, self.constant * factor)


class Symbols:
    """The integer unknowns of one routine, each with its range."""

    def __init__(self) -> None:
        self.ranges: dict[str, Interval] = {}
        self._remainders: dict[object, Affine] = {}

    def declare(self, name: str, values: Interval) -> Affine:
        """A new unknown of this name and range."""
        self.ranges[name] = values
        return Affine.symbol(name)

    def fresh(self, values: Interval) -> Affine:
        """An unknown about which only the range is known."""
        return self.declare(f"unknown.{len(self.ranges)}", values)

    def remainder(self, value: Affine, bits: int) -> Affine:
        """value mod 2**bits, for a form whose value is an integer. Equal forms share a symbol."""
        modulus = 1 << bits
        weights = value.terms.values()
        stride = 1  # the value moves only in steps of this size, modulo 2**bits
        if all(weight.denominator == 1 for weight in weights):
            stride = math.gcd(modulus, *(weight.numerator for weight in weights))
        least = math.floor(value.constant) % stride
        if stride == modulus:
            return Affine.number(least)
        key = value.key, bits
        if key not in self._remainders:
            name = f"noise.{len(self._remainders)}"
            self._remainders[key] = self.declare(name, Interval(least, least + modulus - stride))
        return self._remainders[key]

    def shifted(self, value: Affine, bits: int) -> Affine:
        """floor(value / 2**bits)."""
        return (value - self.remainder(value, bits)) * Fraction(1, 1 << bits)

    def wrapped(self, value: Affine, values: Interval) -> Affine:
        """The member of a word's `values` that is congruent to `value`."""
        low = Affine.number(values.low)
        return self.remainder(value - low, values.bits) + low

    def bounds(self, value: Affine) -> Interval:
        """The integers that the form can equal."""
        scale = math.lcm(value.constant.denominator, *(w.denominator for w in value.terms.values()))
        low = high = int(value.constant * scale)
        for name, weight in value.terms.items():
            whole = weight.numerator * (scale // weight.denominator)
            ends = [whole * end for end in self.ranges[name]]
            low, high = low + min(ends), high + max(ends)
        return Interval(-(-low // scale), high // scale)


@dataclass(frozen=True)
class Node:
    """An expression with what is proved of it."""

    expr: ir.Expr
    range: Interval
    form: Affine
    operands: tuple["Node", ...] = ()
    partials: tuple[Interval, ...] = ()  # of a sum: its range after each term


_Known: TypeAlias = dict[str, tuple[Interval, Affine]]
Branch: TypeAlias = Callable[[], Node]  # bounds one side of a choice, when it is called


class Scope:
    """The names of a routine so far. At first they are its inputs and the states."""

    def __init__(
        self, inputs: Iterable[ir.Port], states: Iterable[ir.State], tables: Iterable[ir.Table]
    ) -> None:
        self._symbols = Symbols()
        self._tables = {table.name: table.values for table in tables}
        given = {f"in.{port.name}": TYPE_RANGE[port.ctype] for port in inputs}
        given |= {f"state.{state.name}": Interval(state.low, state.high) for state in states}
        self._known: _Known = {name: (x, self._symbols.fresh(x)) for name, x in given.items()}

    def assign(self, statement: ir.Assign) -> Node:
        """Bounds a statement's value, and gives it to the target."""
        node = self.analyse(statement.value)
        self.bind(statement.target, node)
        return node

    def bind(self, name: str, node: Node) -> None:
        """From here on, the name has this value."""
        self._known[name] = node.range, node.form

    def analyse(self, expr: ir.Expr) -> Node:
        """Raises Refusal if an index or a clamp's bounds may be invalid."""
        match expr:
            case ir.Const(value):
                return Node(expr, Interval(value, value), Affine.number(value))
            case ir.Ref(name):
                return Node(expr, *self._known[name])
            case ir.Select(left, test, right, then, otherwise):
                branches = partial(self.analyse, then), partial(self.analyse, otherwise)
                return self.select(self.analyse(left), test, self.analyse(right), *branches)
        return self.combine(expr, tuple(map(self.analyse, ir.operands(expr))))

    def combine(self, expr: ir.Expr, parts: tuple[Node, ...]) -> Node:
        """An operation whose operands are bounded already."""
        if isinstance(expr, ir.Add):
            return self._sum(expr, parts)
        values, form = self._operation(expr, parts)
        return Node(expr, values, form or self._symbols.fresh(values), parts)

    def select(self, left: Node, test: Any, right: Node, then: Branch, otherwise: Branch) -> Node:
        """Each branch is bounded given its condition, so the C must evaluate only the one taken."""
        known = self._known
        try:
            self._known = _given(known, left, test, right)
            first = then()
            self._known = _given(known, left, ir.OPPOSITE[test], right)
            second = otherwise()
        finally:
            self._known = known
        expr = ir.Select(left.expr, test, right.expr, first.expr, second.expr)
        return self.combine(expr, (left, right, first, second))

    def _operation(self, expr: ir.Expr, parts: tuple[Node, ...]) -> tuple[Interval, Affine | None]:
        match expr, parts:
            case ir.Sub(), (left, right):
                return self._difference(left, right), left.form - right.form
            case ir.Mul(), (left, right):
                return _product(left, right)
            case ir.Shift(_, bits), (value,):
                values = Interval(value.range.low >> bits, value.range.high >> bits)
                return values, self._symbols.shifted(value.form, bits)
            case ir.Wrap(_, bits, signed), (value,):
                return self._wrap(value, bits, signed)
            case ir.Clamp(), (value, low, high):
                return self._clamp(value, low, high)
            case ir.Lookup(name), (index,):
                return _entries(name, self._tables[name], index.range), None
            case ir.Select(), (_, _, then, otherwise):
                return then.range.hull(otherwise.range), None
        raise TypeError(f"not an operation: {expr!r}")

    def _sum(self, expr: ir.Add, terms: tuple[Node, ...]) -> Node:
        values, form, partials = Interval(0, 0), Affine(), []
        for term in terms:
            shared = not form.terms.keys().isdisjoint(term.form.terms)
            values, form = values.plus(term.range), form + term.form
            if shared:  # else nothing cancels
                values = _meet(values, self._symbols.bounds(form))
            partials.append(values)
        return Node(expr, values, form, terms, tuple(partials))

    def _difference(self, left: Node, right: Node) -> Interval:
        values = left.range.plus(right.range.times(Interval(-1, -1)))
        return _meet(values, self._symbols.bounds(left.form - right.form))

    def _wrap(self, value: Node, bits: int, signed: bool) -> tuple[Interval, Affine]:
        values = word(bits, signed)
        if value.range.within(values):
            return value.range, value.form
        if value.range.low == value.range.high:
            only = (value.range.low - values.low) % (1 << bits) + values.low
            return Interval(only, only), Affine.number(only)
        return values, self._symbols.wrapped(value.form, values)

    def _clamp(self, value: Node, low: Node, high: Node) -> tuple[Interval, Affine | None]:
        if self._difference(high, low).low < 0:
            raise Refusal(f"a clamp's low bound, {low.range}, may pass its high one, {high.range}")
        if value.range.within(Interval(low.range.high, high.range.low)):
            return value.range, value.form
        ends = zip(value.range, low.range, high.range, strict=True)
        return Interval(*(min(max(x, least), most) for x, least, most in ends)), None


def _given(known: _Known, left: Node, test: str, right: Node) -> _Known:
    """What is known where `left test right` holds."""
    if test in (">", ">="):
        left, right, test = right, left, test.replace(">", "<")
    if test == "!=":
        return known
    a, b, gap = left.range, right.range, int(test == "<")
    limits = (Interval(a.low, b.high - gap), Interval(a.low + gap, b.high))
    narrowed = dict(known)
    for side, limit in zip((left, right), (b, a) if test == "==" else limits, strict=True):
        if isinstance(side.expr, ir.Ref):
            narrowed[side.expr.name] = _meet(side.range, limit), side.form
    return narrowed


def _meet(values: Interval, limit: Interval) -> Interval:
    """Both bounds at once. They are disjoint only in a branch never taken, where any will do."""
    common = values.meet(limit)
    return common if common.low <= common.high else values


def _product(left: Node, right: Node) -> tuple[Interval, Affine | None]:
    values = left.range.times(right.range)
    if form := left.form.times(right.form):
        return values, form
    is_square = left.form == right.form
    return (Interval(max(values.low, 0), abs(values.high)) if is_square else values), None


def _entries(name: str, table: tuple[int, ...], index: Interval) -> Interval:
    if not index.within(Interval(0, len(table) - 1)):
        raise Refusal(f"the index into {name} spans {index}, and it has {len(table)} entries")
    reached = table[index.low : index.high + 1]
    return Interval(min(reached), max(reached))


@dataclass(frozen=True)
class BoundedValue:
    """An assignment, with the range of each operation in it and the type of its target."""

    statement: ir.Assign
    node: Node
    ctype: ir.CType

    @property
    def name(self) -> str:
        """The target of the assignment."""
        return self.statement.target

    @property
    def range(self) -> Interval:
        """The counts that it can be given."""
        return self.node.range

    @property
    def headroom_bits(self) -> float:
        """How many times the value could double and still fit its type."""
        ends = zip(self.range, TYPE_RANGE[self.ctype], strict=True)
        return min(math.log2(abs(most) / max(abs(end), 1)) for end, most in ends if most)


@dataclass(frozen=True)
class Ranges:
    """The proved range of every assignment in a program."""

    routines: Mapping[str, tuple[BoundedValue, ...]]  # in the order of each routine's statements

    def of(self, name: str, routine: str = "step") -> Interval:
        """The range of an output or a local, or of the last value assigned to a state."""
        return {value.name: value.range for value in self.routines[routine]}[name]


def prove_ranges(program: ir.Program) -> Ranges:
    """Raises Refusal, naming the value and the excess, unless nothing can overflow."""
    check_structure(program)
    return Ranges({routine.name: tuple(_prove(program, routine)) for routine in program.routines})


def _prove(program: ir.Program, routine: ir.Routine) -> Iterator[BoundedValue]:
    scope = Scope(routine.inputs, program.states, program.tables)
    ports = {f"out.{port.name}": port.ctype for port in routine.outputs}
    allowed = {name: TYPE_RANGE[ctype] for name, ctype in ports.items()}
    allowed |= {f"state.{state.name}": Interval(state.low, state.high) for state in program.states}
    for statement in routine.body:
        target = statement.target
        try:
            node = scope.assign(statement)
            _check_operations(node)
            limits = allowed.get(target, node.range)
            _check_fit("it", node.range, limits, str(limits))
        except Refusal as fault:
            place = f"{target} in {program.name}_{routine.name}"
            raise Refusal(f"No overflow is not proved for {place}: {fault}.") from None
        yield BoundedValue(statement, node, ports.get(target) or storage_type(limits))


def _check_operations(node: Node) -> None:
    for operand in node.operands:
        _check_operations(operand)
    for values in (*node.partials, node.range):
        _check_fit("an operation in it", values, INT64, "64 bits")


def _check_fit(what: str, values: Interval, limits: Interval, limits_name: str) -> None:
    excess = max(limits.low - values.low, values.high - limits.high)
    if excess > 0:
        share = 100 * excess / max(limits.high, -limits.low, 1)
        beyond = f"{excess} counts ({share:.3g} %) beyond {limits_name}"
        raise Refusal(f"{what} spans {values}, {beyond}")
