"""The blocks that know no machine: changes of frame, sine and cosine, and division.

A space vector is α + j β in the stator's frame, and d + j q = (α + j β) e^(-j θ) in a frame at the
angle θ. An angle is a 32-bit word that wraps at a whole turn.
"""

import math
from fractions import Fraction
from typing import NamedTuple

from fixloop import ir
from fixloop.ir.structure import word
from fixloop.realize.arithmetic import ONE, Quantity, constant, power, power_above
from fixloop.realize.blocks import Block

PHASE_LSB = Fraction(math.tau) / 2**32  # rad
Q15 = power(-15)
_SEGMENT_BITS = 9  # 512 segments keep the tangent's error to 2.5 counts of Q15
_OFFSET_BITS = 8  # of the phase within a segment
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


class Clarke(Block):
    """i_α = i_a,  i_β = (i_a + 2 i_b)/√3,  in A, for phase currents that sum to zero."""

    def step(self, a: Quantity, b: Quantity) -> Pair:
        """α and β, in the counts of the phases."""
        beta = constant("inverse_root3", 1 / math.sqrt(3), Q15) * (a + b * 2)
        return Pair(a, self.let("current_beta", beta.to(a.lsb), "A", "Clarke: α is phase a"))


class Park(Block):
    """i_d = i_α cos θ + i_β sin θ,  i_q = i_β cos θ - i_α sin θ,  in A."""

    def step(self, current: Pair, direction: Pair) -> Pair:
        """d and q, in the counts of α and β."""
        (alpha, beta), (cos, sin) = current, direction
        d, q = (x.to(alpha.lsb) for x in (alpha * cos + beta * sin, beta * cos - alpha * sin))
        d = self.let("current_d", d, "A", "Park: the current along the flux")
        q = self.let("current_q", q, "A", "The current across the flux, which makes the torque")
        return Pair(d, q)


class InversePark(Block):
    """α = d cos θ - q sin θ,  β = d sin θ + q cos θ."""

    def step(self, vector: Pair, direction: Pair) -> Pair:
        """α and β, in the counts of d and q."""
        (d, q), (cos, sin) = vector, direction
        return Pair((d * cos - q * sin).to(d.lsb), (d * sin + q * cos).to(d.lsb))


class Direction(Block):
    """The cosine and sine of θ = θ₀ + ε, along the tangent at the start θ₀ of a table's segment:

    cos θ ≈ cos θ₀ - ε sin θ₀,   sin θ ≈ sin θ₀ + ε cos θ₀,   within SINE_ERROR.
    """

    def step(self, phase: Quantity) -> Pair:
        """In Q15, for a phase in counts of PHASE_LSB."""
        index = self.let("segment", (phase >> (32 - _SEGMENT_BITS)).read_as(ONE))
        within = (phase >> (32 - _SEGMENT_BITS - _OFFSET_BITS)).wrapped(_OFFSET_BITS)
        turns = within.read_as(power(-_SEGMENT_BITS - _OFFSET_BITS))
        offset = constant("two_pi", math.tau, power(-5)) * turns
        offset = self.let("offset", offset, "rad", "From the start of the segment")
        cos = self.let("cos_start", self.lookup(SINE, index + _SEGMENTS // 4, Q15))
        sin = self.let("sin_start", self.lookup(SINE, index, Q15))
        error = f"Within {math.ceil(SINE_ERROR * 1e5) / 1e5:g} of the true value"
        along = self.let("cos", cos - (sin * offset).to(Q15), comment=error)
        return Pair(along, self.let("sin", sin + (cos * offset).to(Q15)))


class Reciprocal(Block):
    """1/x of a slowly changing x with no divide instruction, by a step of Newton's method a sample:

        inverse⁺ = inverse + inverse · (1 - x · inverse).

    Each step squares the relative error. With the residual limited to ±1/2, it converges from any
    positive start.
    """

    def step(self, divisor: Quantity, least: float, usual: float) -> tuple[Quantity, Quantity]:
        """The state, and the next value for the caller to store. The sizes are in counts of x.

        The state has 15 bits, so a divisor under `power_above(least)`/2 counts as that much.
        """
        one, values = int(power_above(least)) << 14, word(15, signed=False)
        initial = min(round(one / usual), values.high)
        lsb, comment = 1 / (one * divisor.lsb), f"1/{self.name}, tracked by Newton's method"
        inverse = self.state(ir.State("inverse", *values, lsb, "", comment, initial))
        product = divisor * inverse
        residual = (constant("", 1, product.lsb) - product).to(Q15).saturated(15)
        residual = self.let("residual", residual, comment=f"1 - {self.name} · {self.name}_inverse")
        return inverse, (inverse + (inverse * residual).to(lsb)).between(*values)
