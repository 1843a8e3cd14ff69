"""Whether two programs compute the same, however their sums are grouped or their locals named.

Each value is put in a normal form: an exact affine form in the inputs, the states on entry, and
the results of the operations that are not linear. Such a result is a symbol, named by its operation
and the forms of its operands. Equal forms are then equal values. Forms that differ may still be
equal values, so the test can refuse a true pair, but never accepts a false one.
"""

import math
from collections.abc import Hashable, Mapping
from fractions import Fraction

from fixloop import ir
from fixloop.ir.ranges import Affine, Node, prove_ranges
from fixloop.ir.structure import INT32, word


def differences(first: ir.Program, second: ir.Program) -> list[str]:
    """The results that are not shown to be equal. Both must have the same ports and states.

    Raises Refusal unless both are proved not to overflow, since their ranges are used.
    """
    symbols: dict[Hashable, str] = {}
    left, right = (_results(program, symbols) for program in (first, second))
    return [name for name in left if left[name] != right[name]]


def _results(program: ir.Program, symbols: dict[Hashable, str]) -> dict[str, Affine]:
    name, ranges = program.name, prove_ranges(program)
    results = {f"state->{x.name} in {name}_init": Affine.number(x.initial) for x in program.states}
    for routine in program.routines:
        forms = _Forms(symbols, {x.name: x.values for x in program.tables})
        for value in ranges.routines[routine.name]:
            forms.known[value.name] = forms.of(value.node)
        targets = [f"out.{x.name}" for x in routine.outputs]
        for target in targets + [f"state.{x.name}" for x in program.states]:
            results[f"{target.replace('.', '->')} in {name}_{routine.name}"] = forms.named(target)
    return results


class _Forms:
    """The normal forms in one routine. Both programs share `symbols`."""

    def __init__(self, symbols: dict[Hashable, str], tables: Mapping[str, tuple[int, ...]]) -> None:
        self._symbols = symbols
        self._tables = tables
        self._quotients: dict[Hashable, tuple[Affine, int]] = {}
        self.known: dict[str, Affine] = {}

    def named(self, name: str) -> Affine:
        return self.known[name] if name in self.known else Affine.symbol(name)

    def of(self, node: Node, modulus: int | None = None) -> Affine:
        """With a `modulus` of that many bits, the form need only be congruent to the value."""
        if node.range.low == node.range.high:
            return Affine.number(node.range.low)
        parts = node.operands
        match node.expr:
            case ir.Ref(name):
                return self.named(name)
            case ir.Add():
                return sum((self.of(x, modulus) for x in parts), Affine())
            case ir.Sub():
                return self.of(parts[0], modulus) - self.of(parts[1], modulus)
            case ir.Mul():
                a, b = (self.of(x, modulus) for x in parts)
                return a.times(b) or self._symbol("product", frozenset((a.key, b.key)))
            case ir.Wrap(_, bits) if modulus is not None and bits >= modulus:
                return self.of(parts[0], modulus)
        return self._nonlinear(node)

    def _nonlinear(self, node: Node) -> Affine:
        parts = node.operands
        match node.expr:
            case ir.Shift(_, bits):
                return self._quotient(self.of(parts[0]), 1 << bits)
            case ir.Wrap(_, bits, signed):
                return self._wrapped(parts[0], bits, signed)
            case ir.Clamp():
                return self._clamped(*parts)
            case ir.Select(_, test):
                return self._chosen(test, parts)
            case ir.Lookup(table):
                return self._symbol("entry", self._tables[table], self.of(parts[0]).key)
        raise TypeError(f"not an operation: {node.expr!r}")

    def _symbol(self, *operation: Hashable) -> Affine:
        return Affine.symbol(self._symbols.setdefault(operation, f"#{len(self._symbols)}"))

    def _quotient(self, value: Affine, divisor: int) -> Affine:
        """By floor(floor(x/a)/b) = floor(x/(a b)), as one division with no common factor."""
        value, before = self._quotients.get(value.key, (value, 1))
        common = math.gcd(before * divisor, *map(int, value.terms.values()))
        terms = {name: weight / common for name, weight in value.terms.items()}
        value = Affine(terms, Fraction(value.constant // common))
        divisor = before * divisor // common
        if divisor == 1:
            return value
        result = self._symbol("quotient", value.key, divisor)
        self._quotients[result.key] = value, divisor
        return result

    def _wrapped(self, node: Node, bits: int, signed: bool) -> Affine:
        values, modulus = word(bits, signed), 1 << bits
        if node.range.within(values):
            return self.of(node)
        value = self.of(node, bits)
        terms = {name: x % modulus for name, x in value.terms.items() if x % modulus}
        return self._symbol("wrap", values, Affine(terms, value.constant % modulus).key)

    def _clamped(self, value: Node, low: Node, high: Node) -> Affine:
        """Without a bound that is idle, or the step down to 32 bits that the C takes first."""
        while _is_narrowing(value) and low.range.hull(high.range).within(INT32):
            value = value.operands[0]
        form = self.of(value)
        if value.range.low < low.range.high:
            form = self._symbol("max", form.key, self.of(low).key)
        if value.range.high > high.range.low:
            form = self._symbol("min", form.key, self.of(high).key)
        return form

    def _chosen(self, test: str, parts: tuple[Node, ...]) -> Affine:
        left, right, then, other = map(self.of, parts)
        if test in (">=", ">", "!="):
            test, then, other = ir.OPPOSITE[test], other, then
        return self._symbol(test, (left - right).key, then.key, other.key)


def _is_narrowing(node: Node) -> bool:
    ends = [(end, end) for end in INT32]
    return isinstance(node.expr, ir.Clamp) and [x.range for x in node.operands[1:]] == ends
