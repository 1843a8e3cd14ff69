"""The trapezoidal PI that every loop of the drive is made of.

    gained = ki h error
    raw = (integral + gained) - gained/2 + kp · proportional + feed
    integral⁺ = integral + gained + excess

It is the law of `realize.pid` with a set-point weight of 0 or 1, and as there, the integral has the
scale of `gained`, so that it takes in every count of the error. The two share their coefficients
and the rule for a scale, but write different statements. Here the limit is another block's, such as
that of a vector, and the d and q axes have the same integers. So the format is chosen here too:
there is no excess of its own to bound a span by, and kp must be whole at the integral's scale.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from fixloop import ir
from fixloop.ir.structure import word
from fixloop.lti.laws import Pid
from fixloop.realize.arithmetic import Quantity, constant, exponent_to_fit, rounds_within
from fixloop.realize.blocks import Block, ProgramBuilder
from fixloop.realize.pid_scales import PidCoefficients


@dataclass(frozen=True)
class Tuning:
    """A loop's gains, and how closely the integers must meet them."""

    name: str
    law: Pid  # its setpoint weight is 0 or 1
    period: float  # s
    tolerance: float  # the relative error that rounding may put in a gain
    unit: str  # of the output
    gain_unit: str

    @property
    def gains(self) -> PidCoefficients:
        """kp and ki h/2, in `gain_unit`."""
        return PidCoefficients.of(self.law, self.period)


@dataclass(frozen=True)
class PiInputs:
    """What one PI works on."""

    error: Quantity
    proportional: Quantity  # the error if the setpoint weight is 1, and the measurement if it is 0
    feed: Quantity | None = None  # added to the output


def integral_format(tuning: Tuning, limit: Quantity, channels: Sequence[PiInputs]) -> ir.State:
    """One format for all channels, by the rule of `realize.scales`. `limit` is the largest output.

    In counts of the output, and with direct = |kp · proportional| + |ki h/2 · error|:

        2^n > limit + min(feed, limit) + direct,     since at a limit the integral holds the rest;
        (2 (2^n + direct) + limit + feed) · 2^scale < 2³¹,     for the sum with the excess.

    If that scale rounds a gain by more than the tolerance, it grows, and the sums take 64 bits.
    """
    per_count = limit.lsb / channels[0].error.lsb
    kp, half = abs(tuning.gains.kp / per_count), abs(tuning.gains.half / per_count)
    direct = max(kp * x.proportional.bound + half * x.error.bound for x in channels)
    feed = max(x.feed.bound if x.feed else 0 for x in channels)
    n = math.ceil(limit.bound + min(feed, limit.bound) + direct).bit_length()
    scale = max(exponent_to_fit(2 * (2**n + direct) + limit.bound + feed, 32), 0)
    while not all(rounds_within(x * 2**scale, tuning.tolerance) for x in (kp, half)):
        scale += 1
    return ir.State("integral", *word(n + scale + 1), limit.lsb / 2**scale, tuning.unit)


class Pi(Block):
    """The caller limits `raw`, then stores the integral."""

    def __init__(self, builder: ProgramBuilder, name: str, tuning: Tuning, state: ir.State) -> None:
        super().__init__(builder, name)
        self._tuning = tuning
        self.integral = self.state(replace(state, comment=f"The integral in {name}"))

    def step(self, inputs: PiInputs, output_lsb: Fraction) -> Quantity:
        """The output before its limits, in counts of `output_lsb`."""
        tuning, unit = self._tuning, self._tuning.unit
        lsb = self.integral.lsb / inputs.error.lsb
        even = 2 * round(tuning.gains.half / lsb) * lsb  # so that halving is exact
        ki_h = constant(f"{tuning.name}_ki_h", even, lsb, tuning.gain_unit)
        self.gained = self.let("gained", ki_h * inputs.error, unit, "This sample's integration")
        self._advanced = self.let("advanced", self.integral + self.gained, unit)
        middle = self._advanced - (self.gained >> 1).read_as(self.integral.lsb)
        kp = constant(f"{tuning.name}_kp", tuning.gains.kp, lsb, tuning.gain_unit)
        term = kp * inputs.proportional
        raw = (middle + term if tuning.law.setpoint_weight else middle - term).to(output_lsb)
        comment = "The trapezoidal PI, before its limits"
        return self.let("raw", inputs.feed + raw if inputs.feed else raw, unit, comment)

    def next_integral(self, excess: Quantity) -> Quantity:
        """`excess` is what to give back, such as the limited output less raw."""
        return (self._advanced + excess.to(self.integral.lsb)).between(*self.integral.range)
