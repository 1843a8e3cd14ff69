"""How finely a controller is computed.

Integer values with a scale and a range, and the ways to change that scale.

Σ gain · value in integers, with a scale for each coefficient and one rounding.

Terms that are accurate enough at the accumulator's binary scale are added as they are. Smaller
ones form groups at finer scales, whose sums are shifted down to it. A product too long for a 32-bit
accumulator gives its upper word, which is one instruction on a core with the DSP extension.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from fractions import Fraction
from functools import cached_property

from fixloop import Refusal, ir
from fixloop.ir.structure import TYPE_RANGE, Interval, word

FINEST_TOLERANCE = 2.0**-27  # what a 64-bit product of a 33-bit operand can always meet
# An anti-windup gain is not certified: its error only moves where a saturated state rests.
TRACKING_TOLERANCE = 2.0**-6
_SPARE_BITS = 1  # beyond an input's stated range, before it saturates
_GUARD_BITS = 4  # below a count of the result, where shifted groups meet


@dataclass(frozen=True)
class Precision:
    tolerance: float  # the relative error that rounding may put in a gain
    operand_bits: int = 32  # how many of a state's leading bits are multiplied
    state_bits: int = 32  # the width of a state's sum

    @property
    def long(self) -> bool:
        return self.state_bits > 32

    def multiplied_bits(self, bits: int) -> int:
        """How many of a state's leading bits are multiplied: all of a 16-bit error's 17."""
        return bits if bits <= 17 else min(bits, self.operand_bits)


FINEST = Precision(FINEST_TOLERANCE, state_bits=60)


@dataclass(frozen=True)
class Operand:
    """`expr` counts of `lsb` physical units each."""

    expr: ir.Expr
    lsb: Fraction
    range: Interval

    @staticmethod
    def within(expr: ir.Expr, lsb: Fraction, bound: int) -> "Operand":
        return Operand(expr, lsb, Interval(-bound, bound))

    @staticmethod
    def of_input(port: ir.Port) -> "Operand":
        return Operand(ir.Ref(f"in.{port.name}"), port.lsb, TYPE_RANGE[port.ctype])

    @staticmethod
    def of_state(state: ir.State) -> "Operand":
        return Operand(ir.Ref(f"state.{state.name}"), state.lsb, Interval(state.low, state.high))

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

    def top(self, bits: int) -> "Operand":
        """Its leading `bits` bits, rounded down."""
        drop = max(self.bits - bits, 0)
        values = Interval(self.range.low >> drop, self.range.high >> drop)
        return Operand(scaled(self.expr, -drop), self.lsb * 2**drop, values)

    def saturated(self, usual: float) -> "Operand":
        """Clamped to a word that holds every physical size up to `usual`, if that saves much.

        A 32-bit count that uses few of its bits would else make every sum as wide as its type.
        """
        needed = math.ceil(usual / self.lsb).bit_length() + 1
        if self.bits >= 32 and needed + _SPARE_BITS < 30:
            bits = max(needed + _SPARE_BITS, 16)
        elif self.bits > 32 >= needed:
            bits = 32
        else:
            return self
        return Operand(clamped(self.expr, word(bits)), self.lsb, word(bits))

    def times(self, other: "Operand") -> "Operand":
        values = self.range.times(other.range)
        return Operand(ir.Mul(self.expr, other.expr), self.lsb * other.lsb, values)

    def minus(self, other: "Operand") -> "Operand":
        """The difference of two values that share a scale."""
        values = Interval(self.range.low - other.range.high, self.range.high - other.range.low)
        return Operand(ir.Sub(self.expr, other.expr), self.lsb, values)


def clamped(expr: ir.Expr, values: Interval) -> ir.Expr:
    return ir.Clamp(expr, ir.Const(values.low), ir.Const(values.high))


def scaled(expr: ir.Expr, exponent: int, word_bits: int = 64) -> ir.Expr:
    """expr · 2**exponent, rounded down, with no shift as long as the word."""
    if exponent > 0:
        return ir.Mul(expr, ir.Const(2**exponent))
    while exponent:
        step = min(-exponent, word_bits - 1)
        expr, exponent = ir.Shift(expr, step), exponent + step
    return expr


def power(exponent: int) -> Fraction:
    return Fraction(2) ** exponent


def exponent_to_fit(size: float, bits: int) -> int:
    """The largest e for which size · 2**e fits a signed word of `bits` bits."""
    return bits - 1 - math.frexp(size * (1 + 1e-6))[1]


def is_dyadic(ratio: Fraction) -> bool:
    """Whether a short integer and a shift multiply by it exactly."""
    top = abs(ratio.numerator)
    return ratio.denominator.bit_count() == 1 and top < 256 * (top & -top)


class Rounding(Enum):
    NEAREST = auto()  # once, with ties upward
    DOWN = auto()  # once
    EACH_DOWN = auto()  # the accumulator is the result, and each group is cut down to it


@dataclass(frozen=True)
class Product:
    """gain · operand, in physical units. With no `tolerance`, the gain is a sum of powers of 2."""

    operand: Operand
    gain: Fraction = Fraction(1)
    tolerance: float = 0.0  # the relative error that rounding may put in the gain
    label: str = ""  # the gain's name in the C
    formula: str = ""  # what the gain is, if its name does not say


@dataclass(frozen=True)
class Sum:
    value: Operand
    gains: tuple[Fraction, ...]  # as rounded, in the order of the products


@dataclass(frozen=True, eq=False)
class _ScaledProduct:
    product: Product
    counts: Fraction  # of the result, to one count of the operand

    @cached_property
    def size(self) -> float:
        return abs(float(self.counts))

    @cached_property
    def reach(self) -> float:
        return self.size * self.product.operand.bound * (1 + self.product.tolerance)

    @property
    def is_whole(self) -> bool:
        """Whether it needs no fraction bits, but for the rounding of doubles."""
        if self.product.tolerance:
            return is_accurate(self.size, 0, 1e-12)
        return self.counts.denominator == 1

    @property
    def exact_scale(self) -> int:
        return self.counts.denominator.bit_length() - 1

    def suits(self, scale: int) -> bool:
        if self.product.tolerance:
            return is_accurate(self.size, scale, self.product.tolerance)
        return scale >= self.exact_scale

    def coefficient(self, scale: int) -> int:
        return round(self.counts * power(scale))


@dataclass(frozen=True)
class _Group:
    scale: int  # its coefficients have this many fraction bits
    terms: tuple[_ScaledProduct, ...]

    @property
    def is_long(self) -> bool:
        return math.ldexp(sum(x.reach for x in self.terms), self.scale) >= 2**31


def is_accurate(value: Fraction | float, scale: int, tolerance: float) -> bool:
    """Whether value · 2**scale is within a relative `tolerance` of a 32-bit integer."""
    wanted = abs(math.ldexp(value, scale))
    return 0.5 < wanted < 2**31 - 1 and abs(round(wanted) - wanted) <= tolerance * wanted


def _constant(value: int, product: Product, gain: Fraction, scale: int) -> ir.Const:
    """A coefficient, named for the C."""
    form = f"Q{scale}" if scale else "whole"
    meaning = f"{product.formula or product.label} = {float(gain):.9g}, as a {form} gain on counts"
    return ir.Const(value, product.label, meaning)


def scaled_sum(
    products: Iterable[Product],
    lsb: Fraction,
    rounding: Rounding = Rounding.NEAREST,
    long: bool = False,
) -> Sum:
    """The sum in counts of `lsb`. The accumulator has 64 bits if `long`, or if 32 are too few."""
    terms = [_ScaledProduct(x, x.gain * x.operand.lsb / lsb) for x in products]
    if sum(x.reach for x in terms) >= 2**62.9:
        labels = ", ".join(x.product.label for x in terms if x.product.label)[:80] or "a sum"
        raise Refusal(
            f"The gains of {labels} are too large for the signals' scales: their sum does not fit "
            "64 bits. Check the units of the gains, ranges and limits."
        )
    whole = _Group(0, tuple(x for x in terms if x.is_whole))
    rest = [x for x in terms if not x.is_whole]
    if rest and rounding is not Rounding.EACH_DOWN:
        scale, groups = _rounded_once(rest, long)
    else:
        long = long or sum(x.reach for x in terms) >= 2**31
        scale, groups = 0, _grouped(rest, 0, 64 if long else 32)
    scales = {x: group.scale for group in (whole, *groups) for x in group.terms}
    counts = [(x.product.operand, x.coefficient(scales[x]) / power(scales[x])) for x in terms]
    bound = math.ceil(sum(abs(c) * operand.bound for operand, c in counts)) + len(groups)
    value = Operand.within(
        _added([*_products(whole), *_parts(groups, scale, rounding)]), lsb, bound
    )
    return Sum(value, tuple(c * lsb / operand.lsb for operand, c in counts))


def _rounded_once(terms: list[_ScaledProduct], long: bool) -> tuple[int, list[_Group]]:
    """The accumulator's scale and the groups, for the fewest operations."""
    reach = sum(x.reach for x in terms) + 1
    for bits in (64,) if long else (32, 64):
        top = exponent_to_fit(reach, bits)
        largest = max((x.size for x in terms if x.product.tolerance), default=0.0)
        if bits == 64 and largest:
            top = min(top, exponent_to_fit(largest, 32))
        # An exact term's own scale saves a shift, and so does the upper word of a long sum.
        handy = [x.exact_scale for x in terms if not x.product.tolerance]
        handy += [32] if bits == 64 else []
        scales = [x for x in (*handy, top, top - 1, top - 2) if 0 <= x <= min(top, bits - 1)]
        plans = [(x, _grouped(terms, x, bits)) for x in dict.fromkeys(scales)]
        fine = [(x, groups) for x, groups in plans if x >= _GUARD_BITS or _is_plain(groups, x)]
        if fine:
            return min(fine, key=lambda plan: _price(plan[0], plan[1], bits))
    scale = min(max(exponent_to_fit(reach, 64), 0), 32)
    return scale, _grouped(terms, scale, 64)


def _is_plain(groups: Sequence[_Group], scale: int) -> bool:
    return all(x.scale == scale for x in groups)


def _price(scale: int, groups: Sequence[_Group], bits: int) -> float:
    """Roughly the instructions that this choice of scales adds to the products themselves."""
    price = 0.0 if scale == 32 or bits == 32 else 1.5
    for group in groups:
        upper = bits == 32 and group.is_long
        free_shifts = (16, 32) if upper else (0,)
        price += 0 if group.scale - scale in free_shifts else 1
        for term in group.terms:
            size = math.ldexp(term.size, group.scale)
            is_awkward = size > 32767 if term.product.tolerance else size != 1
            price += (0.5 if is_awkward else 0) + (1 if upper else 0)
    return price


def _grouped(terms: Sequence[_ScaledProduct], scale: int, bits: int) -> list[_Group]:
    """The terms in few groups, the first of which needs no shift to reach `scale`."""
    groups = [_Group(scale, tuple(x for x in terms if x.suits(scale)))]
    rest = [x for x in terms if not x.suits(scale)]
    groups += [_Group(x.exact_scale, (x,)) for x in rest if not x.product.tolerance]
    rest = sorted((x for x in rest if x.product.tolerance), key=lambda x: -x.reach)
    while rest:
        group = _led_by_first(rest, bits) or _upper_word(rest[0], scale)
        groups.append(_Group(group.scale, tuple(x for x in terms if x in group.terms)))
        rest = [x for x in rest if x not in group.terms]
    return [x for x in groups if x.terms]


def _led_by_first(terms: Sequence[_ScaledProduct], bits: int) -> _Group | None:
    """The first term, and all the others that can share a scale and a word with it."""
    first = terms[0]
    finest = min(exponent_to_fit(first.reach, bits), exponent_to_fit(first.size, 32))
    options = []
    for scale in range(finest, finest - 4, -1):
        room, members = math.ldexp(1 - 1e-6, bits - 1 - scale), []
        for term in terms if first.suits(scale) else ():
            if term.reach < room and term.suits(scale):
                room -= term.reach
                members.append(term)
        options.append(_Group(scale, tuple(members)))
    best = max(options, key=lambda x: len(x.terms))
    return best if best.terms else None


def _upper_word(term: _ScaledProduct, scale: int) -> _Group:
    """A term by itself, with a 16-bit coefficient if that is accurate enough."""
    short, long = exponent_to_fit(term.size, 16), exponent_to_fit(term.size, 32)
    scales = (min(scale + 16, short), short, min(scale + 32, long))
    own = next((x for x in scales if term.suits(x)), long)
    return _Group(min(own, exponent_to_fit(term.reach, 64)), (term,))


def _parts(groups: Sequence[_Group], scale: int, rounding: Rounding) -> list[ir.Expr]:
    parts: list[ir.Expr] = []
    for group in groups:
        products = _products(group)
        if group.scale == scale:
            parts += products
        else:
            parts.append(scaled(_added(products), scale - group.scale, 64 if group.is_long else 32))
    if scale and rounding is Rounding.NEAREST:
        parts.insert(0, ir.Const(2 ** (scale - 1)))
    return [ir.Shift(_added(parts), scale)] if scale else parts


def _products(group: _Group) -> list[ir.Expr]:
    products: list[ir.Expr] = []
    for term in group.terms:
        value, product = term.coefficient(group.scale), term.product
        factor = ir.Const(value)
        if product.label:
            gain = product.gain * value / (term.counts * power(group.scale))
            factor = _constant(value, product, gain, group.scale)
        expr = product.operand.expr
        products.append(expr if value == 1 else ir.Mul(factor, expr))
    return products


def _added(parts: Sequence[ir.Expr]) -> ir.Expr:
    if len(parts) > 1:
        return ir.Add(tuple(parts))
    return parts[0] if parts else ir.Const(0)
