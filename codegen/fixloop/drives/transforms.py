"""From phases to the stator's frame, and between that and the frame of the flux.

Division by a slowly changing quantity, with no divide instruction.
"""

import math
from fractions import Fraction
from typing import NamedTuple

from fixloop import ir
from fixloop.ir.structure import word
from fixloop.realize.blocks import ProgramBuilder, Quantity, constant, two_to

PHASE_LSB = Fraction(math.tau) / 2**32  # rad: a whole turn wraps a 32-bit word
_SEGMENT_BITS = 9
_OFFSET_BITS = 8  # of the phase within a segment
Q15 = two_to(-15)
_SEGMENTS = 1 << _SEGMENT_BITS
SINE = ir.Table(
    "sine",
    tuple(round(32767 * math.sin(math.tau * k / _SEGMENTS)) for k in range(_SEGMENTS * 5 // 4)),
    f"The sine, in Q15, at the start of each of {_SEGMENTS} segments of a turn. A quarter turn "
    "more gives the cosine.",
)
# The tangent's error at a segment's end and the phase's dropped bits; then, in counts, the
# amplitude (1), the entries' rounding (0.51), the last shift (1) and the rounding of 2π (0.14).
SINE_ERROR = (math.tau / _SEGMENTS) ** 2 / 2 + math.tau / (_SEGMENTS << _OFFSET_BITS) + 2.65 / 2**15


class Pair(NamedTuple):
    """A space vector: α and β, d and q, or cosine and sine."""

    x: Quantity
    y: Quantity


def clarke(builder: ProgramBuilder, a: Quantity, b: Quantity) -> Pair:
    """Of currents that sum to zero. A vector's length is the peak of a phase."""
    beta = constant("inverse_root3", 1 / math.sqrt(3), Q15) * (a + b * 2)
    return Pair(a, builder.let("current_beta", beta.to(a.lsb), "A", "Clarke: α is phase a"))


def direction(builder: ProgramBuilder, name: str, phase: Quantity) -> Pair:
    """Cosine and sine, along the tangent from the start of the phase's segment."""
    index = builder.let(f"{name}_segment", (phase >> (32 - _SEGMENT_BITS)).read_as(Fraction(1)))
    within = (phase >> (32 - _SEGMENT_BITS - _OFFSET_BITS)).wrapped(_OFFSET_BITS)
    turns = within.read_as(two_to(-_SEGMENT_BITS - _OFFSET_BITS))
    offset = constant("two_pi", math.tau, two_to(-5)) * turns
    offset = builder.let(f"{name}_offset", offset, "rad", "From the start of the segment")
    cos, sin = (
        builder.let(f"{name}_{part}_start", Quantity(ir.Lookup(SINE.name, at.expr), Q15))
        for part, at in (("cos", index + _SEGMENTS // 4), ("sin", index))
    )
    error = f"Within {math.ceil(SINE_ERROR * 1e5) / 1e5:g} of the true value"
    return Pair(
        builder.let(f"{name}_cos", cos - (sin * offset).to(Q15), comment=error),
        builder.let(f"{name}_sin", sin + (cos * offset).to(Q15)),
    )


def park(builder: ProgramBuilder, current: Pair, flux: Pair) -> Pair:
    (alpha, beta), (cos, sin) = current, flux
    d, q = (x.to(alpha.lsb) for x in (alpha * cos + beta * sin, beta * cos - alpha * sin))
    return Pair(
        builder.let("current_d", d, "A", "Park: the current along the flux"),
        builder.let("current_q", q, "A", "The current across the flux, which makes the torque"),
    )


def inverse_park(vector: Pair, flux: Pair) -> Pair:
    (d, q), (cos, sin) = vector, flux
    return Pair((d * cos - q * sin).to(d.lsb), (d * sin + q * cos).to(d.lsb))


_MOST = word(15, signed=False)


def floor_bits(least: float) -> int:
    """A divisor under 2**this many counts, which is no more than `least`, counts as that power."""
    return int(least).bit_length() - 1


def reciprocal(
    builder: ProgramBuilder, name: str, divisor: Quantity, least: float, usual: float
) -> tuple[Quantity, Quantity]:
    """A state for 1/divisor, and its next value by Newton's method. The sizes are in counts.

    Each step squares the relative error. With the correction limited to a half, it converges from
    anywhere.
    """
    one = 1 << (floor_bits(least) + 15)
    initial = min(round(one / usual), _MOST.high)
    lsb, comment = 1 / (one * divisor.lsb), f"1/{name}, tracked by Newton's method"
    inverse = builder.state(f"{name}_inverse", _MOST, lsb, "", comment, initial)
    product = divisor * inverse
    residual = (constant("", 1, product.lsb) - product).to(Q15).saturated(15)
    residual = builder.let(f"{name}_residual", residual, comment=f"1 - {name} · {name}_inverse")
    return inverse, (inverse + (inverse * residual).to(lsb)).between(*_MOST)
