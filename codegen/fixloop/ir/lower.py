"""Chooses a C type and a machine operation for each bounded node. No choice changes a value.

The resulting `Op`s are what the back end prints and the cost estimate counts. A helper is one of
the inline functions in templates/c/helpers, which has a branch for what each core does best.

An operation is carried out in a type that holds its operands and its result, so every cast keeps
its value, except under a `Wrap`, where the arithmetic is modulo 2**32 on purpose.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

from fixloop import ir
from fixloop.ir import Program, Routine
from fixloop.ir.ranges import BoundedValue, Node
from fixloop.ir.structure import INT16, INT32, TYPE_RANGE, Interval, storage_type, walk, word


@dataclass(frozen=True)
class Op:
    """`kind` is "const", "ref", "cast", "select", "lookup", "sum", a C operator or a helper's name.

    The `args` of a sum are its steps: "+", "-", or a helper that multiplies and accumulates.
    """

    kind: str
    ctype: ir.CType
    args: tuple["Op", ...] = ()
    detail: str = ""  # the name read, the test of a select, or the width of a saturation
    const: ir.Const | None = None

    def walk(self) -> Iterator["Op"]:
        """This operation and all inside it."""
        yield self
        for arg in self.args:
            yield from arg.walk()


def lower_routine(program: Program, routine: Routine, values: Iterable[BoundedValue]) -> list[Op]:
    """One operation to each statement."""
    return list(map(Lowering(program, routine).assign, values))


class Lowering:
    """For one routine. `types` gains each local as it is declared."""

    def __init__(self, program: Program, routine: Routine) -> None:
        self.types = {f"state.{x.name}": state_type(x) for x in program.states}
        self.types |= {f"in.{x.name}": x.ctype for x in routine.inputs}
        self._held = held_outputs(routine)
        self._tables = {table.name: table_type(table) for table in program.tables}
        halves = (ir.Ref(f"in.{x.name}") if x.ctype == "int16_t" else None for x in routine.inputs)
        self._neighbours = set(pairwise(halves))  # with None for an input that is no half word

    def assign(self, value: BoundedValue) -> Op:
        """An output that is read again is held in a local, which spares widening it."""
        self.types[value.name] = _holding(value.node) if value.name in self._held else value.ctype
        return self._as(self.types[value.name], value.node)

    def _as(self, ctype: ir.CType, node: Node) -> Op:
        return cast(ctype, self.lower(node))

    def _all(self, ctype: ir.CType, nodes: Iterable[Node]) -> tuple[Op, ...]:
        return tuple(self._as(ctype, node) for node in nodes)

    def lower(self, node: Node) -> Op:
        """The operation for a node, in the type that suits it."""
        parts = node.operands
        match node.expr:
            case ir.Const() as const:
                return Op("const", storage_type(node.range), const=const)
            case ir.Ref(name):
                return Op("ref", self.types[name], detail=name)
            case ir.Lookup(name):
                return Op("lookup", self._tables[name], self._all("int32_t", parts), name)
            case ir.Add():
                return self._sum(parts, node.partials)
            case ir.Sub():
                ctype = _holding(node, *parts)
                left, right = self._all(ctype, parts)
                return _extend_sum(ctype, left, [Op("-", ctype, (right,))])
            case ir.Select(_, test):
                compared, chosen = _holding(*parts[:2]), _holding(node)
                args = self._all(compared, parts[:2]) + self._all(chosen, parts[2:])
                return Op("select", chosen, args, test)
            case ir.Mul():
                return self._product(node)
            case ir.Shift(_, bits):
                return self._shift(node, bits)
            case ir.Wrap(_, bits, signed):
                return _low_bits(self._modular(*parts), bits, signed)
        return self._clamp(*parts)

    def _sum(self, terms: Sequence[Node], partials: Sequence[Interval]) -> Op:
        """The terms stay in 32 bits for as long as their partial sums do."""
        needs = [term.range.hull(partial) for term, partial in zip(terms, partials, strict=True)]
        count = next((k for k, need in enumerate(needs) if not need.within(INT32)), len(terms))
        narrow = _sum_of("int32_t", list(self._steps(terms[:count])))
        if count == len(terms):
            return narrow
        ctype = _type_for(needs[count:] + list(partials[max(count - 1, 0) : count]))
        steps = [Op("+", ctype, (term,)) for term in self._all(ctype, terms[count:])]
        start = [Op("+", ctype, (cast(ctype, narrow),))] if count else []
        return _sum_of(ctype, start + steps)

    def _steps(self, terms: Sequence[Node]) -> Iterator[Op]:
        """The steps of a 32-bit sum, each product as a multiply-accumulate where that pays."""
        rest = list(terms)
        is_long = sum(isinstance(term.expr, ir.Mul) for term in terms) > 2
        while rest:
            if pair := self._pair(rest[:2]):
                yield Op("mac_pair", "int32_t", self._all("int16_t", pair))
                del rest[:2]
                continue
            term = self._as("int32_t", rest.pop(0))
            if term.kind in ("mul_q16", "mul_q32") or (term.kind == "mul" and is_long):
                yield replace(term, kind=term.kind.replace("mul", "mac"))
            else:
                yield Op("+", "int32_t", (term,))

    def _pair(self, terms: Sequence[Node]) -> Sequence[Node]:
        """The factors of two 16-bit gains times two inputs that one load fetches, if so."""
        factors = [x for term in terms if isinstance(term.expr, ir.Mul) for x in term.operands]
        gains, inputs = factors[::2], tuple(x.expr for x in factors[1::2])
        is_short = all(isinstance(x.expr, ir.Const) and x.range.within(INT16) for x in gains)
        return factors if is_short and inputs in self._neighbours else ()

    def _product(self, node: Node) -> Op:
        ctype = _holding(node, *node.operands)
        gain, other = sorted(node.operands, key=lambda x: not _is_fixed(x))
        size = gain.range.low
        is_power = _is_fixed(gain) and abs(size).bit_count() <= 1
        if ctype == "int32_t" and _is_fixed(gain) and not (is_power or _is_fixed(other)):
            return Op("mul", ctype, self._all(ctype, (gain, other)))
        if ctype != "int64_t":
            return Op("*", ctype, self._all(ctype, node.operands))
        if is_power and size > 0 and gain.expr == ir.Const(size):  # unnamed: a change of scale
            return Op("shift_left", ctype, (self._as(ctype, other),), str(size.bit_length() - 1))
        if _holding(*node.operands) != "int32_t":
            return Op("mul_64x64", ctype, self._all(ctype, node.operands))
        factors = sorted(node.operands, key=lambda x: not x.range.within(INT16))  # shorter first
        bits = 16 if factors[0].range.within(INT16) else 32
        return Op(f"mul_{bits}x32", ctype, self._all("int32_t", factors))

    def _shift(self, node: Node, bits: int) -> Op:
        (value,) = node.operands
        shifted = self.lower(value)
        dropped = {"mul_16x32": 16, "mul_32x32": 32}.get(shifted.kind, 64)
        if dropped <= bits:  # only the product's top word is needed
            shifted = Op(f"mul_q{dropped}", "int32_t", shifted.args)
            bits -= dropped
        elif dropped == 16 and node.range.within(INT32):
            count = Op("const", "int32_t", const=ir.Const(bits))
            return Op("mul_shift", "int32_t", (*shifted.args, count))
        else:
            shifted = cast(_holding(value), shifted)
        return _shift_by(">>", cast("int64_t", shifted) if bits > 31 else shifted, bits)

    def _clamp(self, value: Node, low: Node, high: Node) -> Op:
        """Only the sides that can act; and to a whole word, by the saturating instruction."""
        if _holding(low, high) != "int32_t":
            return Op("clamp_64", "int64_t", self._all("int64_t", (value, low, high)))
        inner = self._saturated(value)
        reach = value.range.meet(INT32)
        if reach.low > reach.high:
            reach = INT32
        cuts_low, cuts_high = reach.low < low.range.high, reach.high > high.range.low
        if not (cuts_low or cuts_high):
            return inner
        span = high.range.low.bit_length()
        for signed, kind in ((True, "saturate"), (False, "saturate_unsigned")):
            width = span + signed
            ends = tuple(Interval(end, end) for end in word(max(width, 1), signed))
            if 1 < width < 32 and (low.range, high.range) == ends:
                return Op(kind, "int32_t", (inner,), str(width))
        bounds = [low] * cuts_low + [high] * cuts_high
        kind = "clamp" if len(bounds) == 2 else "at_least" if cuts_low else "at_most"
        return Op(kind, "int32_t", (inner, *self._all("int32_t", bounds)))

    def _saturated(self, value: Node) -> Op:
        """The nearest 32-bit integer to the value."""
        if value.range.within(INT32):
            return self._as("int32_t", value)
        parts = value.operands
        is_pair = isinstance(value.expr, ir.Add | ir.Sub) and len(parts) == 2
        if is_pair and _holding(*parts) == "int32_t":
            kind = "add_saturating" if isinstance(value.expr, ir.Add) else "sub_saturating"
            return Op(kind, "int32_t", self._all("int32_t", parts))
        return Op("narrow", "int32_t", (self._as("int64_t", value),))

    def _modular(self, node: Node) -> Op:
        """The value modulo 2**32."""
        if not isinstance(node.expr, ir.Add | ir.Sub | ir.Mul) or node.range.within(INT32):
            return cast("uint32_t", self.lower(node))
        first, *rest = map(self._modular_operand, node.operands)
        if isinstance(node.expr, ir.Mul):
            return Op("*", "uint32_t", (first, *rest))
        sign = "+" if isinstance(node.expr, ir.Add) else "-"
        return _extend_sum("uint32_t", first, [Op(sign, "uint32_t", (term,)) for term in rest])

    def _modular_operand(self, node: Node) -> Op:
        op = self._modular(node)
        if op.kind == "cast" and op.args[0].ctype in ("int8_t", "int16_t"):
            return Op("modulo", "uint32_t", (cast("int32_t", op.args[0]),))
        return op


def held_outputs(routine: Routine) -> set[str]:
    """The outputs that the routine reads again."""
    parts = (part for statement in routine.body for part in walk(statement.value))
    return {x.name for x in parts if isinstance(x, ir.Ref) and x.name.startswith("out.")}


def state_type(state: ir.State) -> ir.CType:
    """The type of the state's field."""
    return storage_type(Interval(state.low, state.high))


def state_bits(state: ir.State) -> int:
    """The width of that type."""
    return 64 if state_type(state) == "int64_t" else 32


def table_type(table: ir.Table) -> ir.CType:
    """The narrowest type that holds the entries."""
    return _narrowest(Interval(min(table.values), max(table.values)))


def cast(ctype: ir.CType, op: Op) -> Op:
    """The operation in that type."""
    return op if op.ctype == ctype else Op("cast", ctype, (op,))


def _shift_by(operator: str, op: Op, bits: int) -> Op:
    return Op(operator, op.ctype, (op,), str(bits)) if bits else op


def _extend_sum(ctype: ir.CType, first: Op, steps: list[Op]) -> Op:
    start = first.args if first.kind == "sum" else (Op("+", ctype, (first,)),)
    return _sum_of(ctype, [*start, *steps])


def _sum_of(ctype: ir.CType, steps: Sequence[Op]) -> Op:
    """A sum of one plain term is that term."""
    is_plain = len(steps) == 1 and steps[0].kind == "+"
    return steps[0].args[0] if is_plain else Op("sum", ctype, tuple(steps))


def _low_bits(value: Op, bits: int, signed: bool) -> Op:
    """The low bits of a uint32_t."""
    if bits in (8, 16, 32):
        return cast(_narrowest(word(bits, signed)), value)
    if signed:
        return _shift_by(">>", cast("int32_t", _shift_by("<<", value, 32 - bits)), 32 - bits)
    return Op("&", "uint32_t", (value,), f"0x{(1 << bits) - 1:X}u")


def _narrowest(values: Interval) -> ir.CType:
    return next(ctype for ctype, held in TYPE_RANGE.items() if values.within(held))


def _type_for(ranges: Sequence[Interval]) -> ir.CType:
    return storage_type(reduce(Interval.hull, ranges))


def _holding(*nodes: Node) -> ir.CType:
    return _type_for([node.range for node in nodes])


def _is_fixed(node: Node) -> bool:
    return node.range.low == node.range.high
