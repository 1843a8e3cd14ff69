"""The trapezoidal PI that every loop of the drive is made of.

    gained = ki h error
    raw = (integral + gained) - gained/2 + kp · proportional + feed
    integral⁺ = integral + gained + excess

It is the law of `realize.pid` with a set-point weight of 0 or 1, and as there, the integral has the
scale of `gained`, so that it takes in every count of the error. It differs in what surrounds it.
Its limit is another block's, such as that of a vector, and the d and q axes have the same integers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from fixloop import ir
from fixloop.ir.structure import word
from fixloop.lti.laws import Pid
from fixloop.realize.arithmetic import Quantity, constant, rounds_within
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


class PiInputs(NamedTuple):
    """What one PI works on."""

    error: Quantity
    proportional: Quantity  # the error if the setpoint weight is 1, and the measurement if it is 0
    feed: Quantity | None = None  # added to the output


class PiFormat(NamedTuple):
    """The counts of a PI's output, and the word of its integral."""

    lsb: Fraction
    scale: int  # the integral's bits below a count of the output
    bits: int


def pi_format(tuning: Tuning, limit: Quantity, channels: Sequence[PiInputs]) -> PiFormat:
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
    scale = max(31 - math.ceil(2 * (2**n + direct) + limit.bound + feed).bit_length(), 0)
    while not all(rounds_within(x * 2**scale, tuning.tolerance) for x in (kp, half)):
        scale += 1
    return PiFormat(limit.lsb, scale, n + scale + 1)


class Pi(Block):
    """The caller limits `raw`, then stores the integral."""

    def __init__(self, builder: ProgramBuilder, name: str, tuning: Tuning, fixed: PiFormat) -> None:
        super().__init__(builder, name)
        self._tuning = tuning
        self._lsb = fixed.lsb
        lsb = fixed.lsb / 2**fixed.scale
        state = ir.State("integral", *word(fixed.bits), lsb, tuning.unit, f"The integral in {name}")
        self.integral = self.state(state)

    def step(self, inputs: PiInputs) -> Quantity:
        """The output before its limits."""
        tuning, unit = self._tuning, self._tuning.unit
        lsb = self.integral.lsb / inputs.error.lsb
        even = 2 * round(tuning.gains.half / lsb) * lsb  # so that halving is exact
        ki_h = constant(f"{tuning.name}_ki_h", even, lsb, tuning.gain_unit)
        self.gained = self.let("gained", ki_h * inputs.error, unit, "This sample's integration")
        self._advanced = self.let("advanced", self.integral + self.gained, unit)
        middle = self._advanced - (self.gained >> 1).read_as(self.integral.lsb)
        kp = constant(f"{tuning.name}_kp", tuning.gains.kp, lsb, tuning.gain_unit)
        term = kp * inputs.proportional
        raw = (middle + term if tuning.law.setpoint_weight else middle - term).to(self._lsb)
        comment = "The trapezoidal PI, before its limits"
        return self.let("raw", inputs.feed + raw if inputs.feed else raw, unit, comment)

    def next_integral(self, excess: Quantity) -> Quantity:
        """`excess` is what to give back, such as the limited output less raw."""
        return (self._advanced + excess.to(self.integral.lsb)).between(*self.integral.range)
