"""Fixed-point arithmetic: the scaled integer `Quantity`, and sums of gains times quantities.

`scaled_sum` computes Σ gᵢ xᵢ in counts of a given lsb. In counts, the gain of a term is

    cᵢ = gᵢ · lsb(xᵢ) / lsb,   and the C holds the integer round(cᵢ · 2^s), in format Q s.

The scale s is bounded from both sides. It must be large enough for the gain's tolerance, and small
enough for the word of the accumulator:

    |round(cᵢ 2^s) - cᵢ 2^s| ≤ tolerance · |cᵢ| 2^s,        Σ |cᵢ| · max|xᵢ| · 2^s < 2^(bits - 1).

Terms that are accurate enough at the accumulator's scale are added as they are. Smaller ones form
groups at finer scales, whose sums are shifted down to it. A product too long for a 32-bit
accumulator gives its upper word, which is one instruction on a core with the DSP extension. The
total is rounded once.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from fractions import Fraction
from functools import cached_property
from typing import Literal, TypeAlias

from fixloop import Refusal, ir
from fixloop.ir.passes import add_terms
from fixloop.ir.structure import TYPE_RANGE, Interval, word

ONE = Fraction(1)
_WHOLE = 1e-12  # a gain this near a whole number is one, but for the rounding of doubles
_FIT_MARGIN = 1e-6  # of a word's range, left free because sizes are estimated in doubles
_SPARE_BITS = 1  # beyond an input's stated range, before it saturates
_GUARD_BITS = 4  # below a count of the result, where shifted groups meet
_SHORT_GAIN_BITS = 12  # the fewest significant bits that `times_gain` keeps: an error of 2⁻¹²

_Counts: TypeAlias = "Quantity | int"  # a bare int is in the counts of the quantity beside it
_Test: TypeAlias = Literal["<", "<=", "==", "!=", ">=", ">"]


@dataclass(frozen=True)
class Quantity:
    """`expr` counts of `lsb` physical units each.

    Each operation works out the result's lsb, and its range by interval arithmetic.
    """

    expr: ir.Expr
    lsb: Fraction
    range: Interval  # in counts

    @staticmethod
    def of(source: ir.Port | ir.State) -> "Quantity":
        """The value of an input or of a state."""
        if isinstance(source, ir.Port):
            return Quantity(ir.Ref(f"in.{source.name}"), source.lsb, TYPE_RANGE[source.ctype])
        values = Interval(source.low, source.high)
        return Quantity(ir.Ref(f"state.{source.name}"), source.lsb, values)

    @property
    def name(self) -> str:
        """The program's name for a port, a state or a local, such as "state.integral"."""
        assert isinstance(self.expr, ir.Ref)
        return self.expr.name

    @property
    def bound(self) -> int:
        """The largest size, in counts."""
        return max(-self.range.low, self.range.high)

    @property
    def size(self) -> float:
        """The largest size, in physical units."""
        return float(self.bound * self.lsb)

    @property
    def bits(self) -> int:
        """The width of the shortest signed word that holds it."""
        return max(-self.range.low - 1, self.range.high).bit_length() + 1

    def like(self, other: _Counts) -> "Quantity":
        """`other`, which must be in the same counts. Raises ValueError if it is not."""
        if isinstance(other, int):
            return integer(other).read_as(self.lsb)
        if other.lsb != self.lsb:
            raise ValueError(f"counts of {float(self.lsb)} meet counts of {float(other.lsb)}")
        return other

    def __add__(self, other: _Counts) -> "Quantity":
        other = self.like(other)
        terms = self.expr.terms if isinstance(self.expr, ir.Add) else (self.expr,)
        return Quantity(ir.Add((*terms, other.expr)), self.lsb, self.range.plus(other.range))

    def __sub__(self, other: _Counts) -> "Quantity":
        other = self.like(other)
        values = Interval(self.range.low - other.range.high, self.range.high - other.range.low)
        return Quantity(ir.Sub(self.expr, other.expr), self.lsb, values)

    def __neg__(self) -> "Quantity":
        return self.like(0) - self

    def __mul__(self, other: _Counts) -> "Quantity":
        other = integer(other) if isinstance(other, int) else other
        values = self.range.times(other.range)
        return Quantity(ir.Mul(self.expr, other.expr), self.lsb * other.lsb, values)

    def __rshift__(self, bits: int) -> "Quantity":
        """The same quantity in coarser counts, rounded down; or finer, if `bits` is negative."""
        values = Interval(*(math.floor(end / power(bits)) for end in self.range))
        return Quantity(_shift(self.expr, bits), self.lsb * power(bits), values)

    def to(self, lsb: Fraction) -> "Quantity":
        """In counts of `lsb`, which differs from its own by a power of two."""
        ratio = lsb / self.lsb
        shifted = self >> (ratio.numerator.bit_length() - ratio.denominator.bit_length())
        return self.read_as(lsb).like(shifted)

    def top(self, bits: int) -> "Quantity":
        """Its leading `bits` bits, rounded down."""
        return self >> max(self.bits - bits, 0)

    def read_as(self, lsb: Fraction) -> "Quantity":
        """The same counts as another quantity. This multiplies by a constant at no cost."""
        return replace(self, lsb=lsb)

    def times_gain(self, name: str, gain: float, unit: str, lsb: Fraction) -> "Quantity":
        """gain · self, rounded down to counts of `lsb`, by a short gain that no proof is about."""
        scale = max(_SHORT_GAIN_BITS - math.frexp(gain * self.lsb / lsb)[1], 0)
        return (constant(name, gain, lsb / self.lsb / 2**scale, unit) * self).to(lsb)

    def between(self, low: _Counts, high: _Counts) -> "Quantity":
        """min(max(self, low), high)."""
        low, high = self.like(low), self.like(high)
        values = Interval(*map(min, map(max, self.range, low.range), high.range))
        return Quantity(ir.Clamp(self.expr, low.expr, high.expr), self.lsb, values)

    def saturated(self, bits: int, signed: bool = True) -> "Quantity":
        """Clamped to a word of this many bits."""
        return self.between(*word(bits, signed))

    def narrowed(self, size: float) -> "Quantity":
        """Saturated to a word that holds `size` physical units, if that saves much.

        A 32-bit count that uses few of its bits would else make every sum as wide as its type.
        """
        needed = math.ceil(size / self.lsb).bit_length() + 1
        if self.bits >= 32 and needed + _SPARE_BITS < 30:
            return self.saturated(max(needed + _SPARE_BITS, 16))
        return self.saturated(32) if self.bits > 32 >= needed else self

    def wrapped(self, bits: int, signed: bool = False) -> "Quantity":
        """Modulo 2**bits."""
        return Quantity(ir.Wrap(self.expr, bits, signed), self.lsb, word(bits, signed))


def integer(value: int, name: str = "", meaning: str = "") -> Quantity:
    """A pure number. With a name it is a macro of the C, which `meaning` explains."""
    return Quantity(ir.Const(value, name, meaning), ONE, Interval(value, value))


def constant(name: str, size: float | Fraction, lsb: Fraction, unit: str = "") -> Quantity:
    """The count nearest to `size` physical units. Its comment gives what it really stands for."""
    counts = round(Fraction(size) / lsb)
    return integer(counts, name, f"{float(counts * lsb):.6g} {unit}".strip()).read_as(lsb)


def choose(a: Quantity, test: _Test, b: _Counts, then: Quantity, otherwise: _Counts) -> Quantity:
    """`then` if `a test b` holds, and else `otherwise`."""
    otherwise = then.like(otherwise)
    chosen = ir.Select(a.expr, test, a.like(b).expr, then.expr, otherwise.expr)
    return Quantity(chosen, then.lsb, then.range.hull(otherwise.range))


def power(exponent: int) -> Fraction:
    """2**exponent, exactly."""
    return Fraction(2) ** exponent


def power_above(size: float) -> Fraction:
    """The least power of two that is greater than `size`."""
    return power(math.frexp(size)[1])


def exponent_to_fit(size: float, bits: int) -> int:
    """The largest s with size · 2^s < 2^(bits - 1): the finest Q format that holds `size`."""
    return bits - 1 - math.frexp(size * (1 + _FIT_MARGIN))[1]


def rounds_within(value: Fraction | float, tolerance: float) -> bool:
    """Whether the nearest integer is within a relative `tolerance` of the value."""
    return abs(round(value) - value) <= abs(tolerance * value)


def is_accurate(value: Fraction | float, scale: int, tolerance: float) -> bool:
    """Whether value · 2**scale is within a relative `tolerance` of a 32-bit integer."""
    wanted = abs(math.ldexp(value, scale))
    return 0.5 < wanted < 2**31 - 1 and rounds_within(wanted, tolerance)


class Rounding(Enum):
    """How a sum is brought to the counts of its result."""

    NEAREST = auto()  # once, with ties upward
    DOWN = auto()  # once
    EACH_DOWN = auto()  # the accumulator is the result, and each group is cut down to it


@dataclass(frozen=True)
class Product:
    """gain · operand, in physical units. With no `tolerance`, the gain is a sum of powers of 2."""

    operand: Quantity
    gain: Fraction = ONE
    tolerance: float = 0.0  # the relative error that rounding may put in the gain
    label: str = ""  # the gain's name in the C
    formula: str = ""  # what the gain is, if its name does not say


def scaled_sum(
    products: Iterable[Product], lsb: Fraction, rounding: Rounding, long: bool = False
) -> tuple[Quantity, list[Fraction]]:
    """The sum in counts of `lsb`, and the products' gains as they were rounded.

    The accumulator has 64 bits if `long`, or if 32 are too few.
    """
    terms = [_ScaledProduct(x, x.gain * x.operand.lsb / lsb) for x in products]
    if _peak(terms) >= 2**62.9:  # a little under 2⁶³, for what rounding adds
        labels = ", ".join(x.product.label for x in terms if x.product.label)[:80] or "a sum"
        raise Refusal(
            f"The gains of {labels} are too large for the signals' scales: their sum does not fit "
            "64 bits. Check the units of the gains, ranges and limits."
        )
    whole = _Group(0, [x for x in terms if x.suits(0, _WHOLE)])
    rest = [x for x in terms if not x.suits(0, _WHOLE)]
    if rest and rounding is not Rounding.EACH_DOWN:
        scale, groups = _cheapest_grouping(rest, long)
    else:
        scale, groups = 0, _group(rest, 0, 64 if long or _peak(terms) >= 2**31 else 32)
    gains = {x: x.gain(group.scale) for group in (whole, *groups) for x in group.terms}
    peak = sum(abs(gains[x]) * x.product.operand.lsb * x.product.operand.bound for x in terms)
    bound = math.ceil(peak / lsb) + len(groups)  # each group's shift may lose a count
    total = add_terms([*whole.products(), *_accumulate(groups, scale, rounding)])
    return Quantity(total, lsb, Interval(-bound, bound)), [gains[x] for x in terms]


def state_sum(state: Quantity, products: Sequence[Product]) -> Quantity:
    """A sum clamped to a state's range, for where speed does not matter.

    It may be so far beyond that range that only coarser counts keep it within 64 bits.
    """
    peak = sum(abs(float(x.gain)) * x.operand.size for x in products)
    drop = max(-exponent_to_fit(peak / float(state.lsb), 61), 0)
    total, _ = scaled_sum(products, state.lsb * 2**drop, Rounding.EACH_DOWN, long=True)
    low, high = state.range
    if drop:
        total = total.between(-(-low >> drop), high >> drop).to(state.lsb)
    return total.between(low, high)


@dataclass(frozen=True, eq=False)
class _ScaledProduct:
    product: Product
    counts: Fraction  # cᵢ: counts of the result, to one count of the operand

    @cached_property
    def size(self) -> float:
        """|cᵢ|."""
        return abs(float(self.counts))

    @cached_property
    def peak(self) -> float:
        """The largest size of the product, in counts of the result."""
        return self.size * self.product.operand.bound * (1 + self.product.tolerance)

    @property
    def exact_scale(self) -> int:
        """The fraction bits of a gain that is a sum of powers of 2."""
        return self.counts.denominator.bit_length() - 1

    def suits(self, scale: int, tolerance: float | None = None) -> bool:
        """Whether this many fraction bits keep the gain within `tolerance`, by default its own."""
        if self.product.tolerance:
            return is_accurate(self.size, scale, tolerance or self.product.tolerance)
        return scale >= self.exact_scale

    def gain(self, scale: int) -> Fraction:
        """What the coefficient round(cᵢ · 2^scale) stands for, in physical units."""
        wanted = self.counts * power(scale)
        return self.product.gain * round(wanted) / wanted if wanted else Fraction(0)

    def expr(self, scale: int) -> ir.Expr:
        """The product, with its coefficient named and explained for the C."""
        product, value = self.product, round(self.counts * power(scale))
        form = f"Q{scale}" if scale else "whole"
        meaning = f"{product.formula or product.label} = {float(self.gain(scale)):.9g}"
        meaning += f", as a {form} gain on counts"
        factor = ir.Const(value, product.label, meaning if product.label else "")
        return product.operand.expr if value == 1 else ir.Mul(factor, product.operand.expr)


@dataclass(frozen=True)
class _Group:
    scale: int  # its coefficients have this many fraction bits
    terms: Sequence[_ScaledProduct]

    @property
    def is_long(self) -> bool:
        """Whether its sum needs 64 bits."""
        return math.ldexp(_peak(self.terms), self.scale) >= 2**31

    def products(self) -> list[ir.Expr]:
        """Its terms, each with `scale` fraction bits."""
        return [x.expr(self.scale) for x in self.terms]


def _peak(terms: Iterable[_ScaledProduct]) -> float:
    return sum(x.peak for x in terms)


def _cheapest_grouping(terms: list[_ScaledProduct], long: bool) -> tuple[int, list[_Group]]:
    """The accumulator's scale and the groups, for the fewest operations."""
    peak = _peak(terms) + 1
    largest = max((x.size for x in terms if x.product.tolerance), default=0.0)
    for bits in (64,) if long else (32, 64):
        finest = exponent_to_fit(peak, bits)
        if bits == 64 and largest:  # a coefficient has at most 32 bits
            finest = min(finest, exponent_to_fit(largest, 32))
        # An exact term's own scale saves a shift, and so does the upper word of a long sum.
        scales = [x.exact_scale for x in terms if not x.product.tolerance]
        scales += [32, finest, finest - 1, finest - 2]
        plans = {s: _group(terms, s, bits) for s in scales if 0 <= s <= min(finest, bits - 1)}
        accurate = [s for s in plans if s >= _GUARD_BITS or all(x.scale == s for x in plans[s])]
        if accurate:
            scale = min(accurate, key=lambda s: _extra_instructions(s, plans[s], bits))
            return scale, plans[scale]
    scale = min(max(exponent_to_fit(peak, 64), 0), 32)
    return scale, _group(terms, scale, 64)


def _extra_instructions(scale: int, groups: Sequence[_Group], bits: int) -> float:
    """Roughly what this choice of scales adds to the products themselves.

    That is 1.5 to shift two words, 1 to shift a group, 1 for a product's upper word, and 0.5 to
    load a coefficient that is longer than 16 bits.
    """
    count = 0.0 if scale == 32 or bits == 32 else 1.5
    for group in groups:
        is_upper = bits == 32 and group.is_long
        free_shifts = (16, 32) if is_upper else (0,)
        count += group.scale - scale not in free_shifts
        for term in group.terms:
            size = math.ldexp(term.size, group.scale)
            needs_load = size > word(16).high if term.product.tolerance else size != 1
            count += 0.5 * needs_load + is_upper
    return count


def _group(terms: Sequence[_ScaledProduct], scale: int, bits: int) -> list[_Group]:
    """The terms in few groups, the first of which needs no shift to reach `scale`."""
    groups = [_Group(scale, [x for x in terms if x.suits(scale)])]
    rest = [x for x in terms if not x.suits(scale)]
    groups += [_Group(x.exact_scale, [x]) for x in rest if not x.product.tolerance]
    rest = sorted((x for x in rest if x.product.tolerance), key=lambda x: -x.peak)
    while rest:
        group = _group_with_first(rest, bits) or _upper_word(rest[0], scale)
        groups.append(_Group(group.scale, [x for x in terms if x in group.terms]))
        rest = [x for x in rest if x not in group.terms]
    return [x for x in groups if x.terms]


def _group_with_first(terms: Sequence[_ScaledProduct], bits: int) -> _Group | None:
    """The first term, and the most others that can share a word with it at its 4 finest scales."""
    first = terms[0]
    finest = min(exponent_to_fit(first.peak, bits), exponent_to_fit(first.size, 32))
    options = []
    for scale in filter(first.suits, range(finest, finest - 4, -1)):
        free, members = math.ldexp(1 - _FIT_MARGIN, bits - 1 - scale), []
        for term in terms:
            if term.peak < free and term.suits(scale):
                free -= term.peak
                members.append(term)
        options.append(_Group(scale, members))
    return max((x for x in options if x.terms), key=lambda x: len(x.terms), default=None)


def _upper_word(term: _ScaledProduct, scale: int) -> _Group:
    """A term by itself, with a 16-bit coefficient if that is accurate enough."""
    short, long = exponent_to_fit(term.size, 16), exponent_to_fit(term.size, 32)
    scales = (min(scale + 16, short), short, min(scale + 32, long))
    own = next(filter(term.suits, scales), long)
    return _Group(min(own, exponent_to_fit(term.peak, 64)), [term])


def _accumulate(groups: Sequence[_Group], scale: int, rounding: Rounding) -> list[ir.Expr]:
    """The terms of (2^(scale - 1) + Σ group >> (its scale - scale)) >> scale."""
    parts: list[ir.Expr] = []
    if scale and rounding is Rounding.NEAREST:
        parts.append(ir.Const(2 ** (scale - 1)))
    for group in groups:
        if group.scale == scale:
            parts += group.products()
        else:
            word_bits = 64 if group.is_long else 32
            parts.append(_shift(add_terms(group.products()), group.scale - scale, word_bits))
    return [ir.Shift(add_terms(parts), scale)] if scale else parts


def _shift(expr: ir.Expr, bits: int, word_bits: int = 64) -> ir.Expr:
    """floor(expr / 2**bits), with no shift as long as the word."""
    if bits < 0:
        return ir.Mul(expr, ir.Const(2**-bits))
    for done in range(0, bits, word_bits - 1):
        expr = ir.Shift(expr, min(bits - done, word_bits - 1))
    return expr
