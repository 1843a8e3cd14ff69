"""The trapezoidal PI that every loop of the drive is made of.

    gained = ki h error      raw = (integral + gained) - gained/2 + kp · proportional + feed

The integral has the scale of `gained`, so it takes in every count of the error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import count

from fixloop.ir.structure import word
from fixloop.lti.laws import Pid
from fixloop.realize.blocks import ProgramBuilder, Quantity, constant


@dataclass(frozen=True)
class Tuning:
    """A loop's gains, and how closely the integers must meet them."""

    name: str
    law: Pid  # its setpoint weight is 0 or 1
    period: float  # s
    tolerance: float
    unit: str  # of the output
    gain_unit: str

    @property
    def half(self) -> float:
        return self.law.ki * self.period / 2


@dataclass(frozen=True)
class PiChannel:
    """What one PI works on."""

    name: str
    error: Quantity
    proportional: Quantity  # the error if the setpoint weight is 1, and the measurement if it is 0
    feed: Quantity | None = None  # added to the output


@dataclass(frozen=True)
class Pi:
    """The caller limits `raw`, then stores the integral."""

    raw: Quantity
    gained: Quantity
    integral: Quantity
    advanced: Quantity
    bits: int  # of the integral

    def integrated(self, excess: Quantity) -> Quantity:
        """The next integral. `excess` is what to give back, such as the limited output less raw."""
        return (self.advanced + excess.to(self.advanced.lsb)).saturated(self.bits)


def controllers(
    builder: ProgramBuilder, tuning: Tuning, limit: Quantity, channels: Sequence[PiChannel]
) -> list[Pi]:
    """One PI to each channel, all with the same integers. `limit` is the largest output."""
    per_count, most = limit.lsb / channels[0].error.lsb, builder.bound(limit)
    kp, half = Fraction(tuning.law.kp) / per_count, Fraction(tuning.half) / per_count
    direct = max(
        abs(kp) * builder.bound(x.proportional) + abs(half) * builder.bound(x.error)
        for x in channels
    )
    fed = max(builder.bound(x.feed) if x.feed else 0 for x in channels)
    # At a limit, the integral holds the output less the other terms.
    reach = math.ceil(most + min(fed, most) + direct).bit_length()
    roomy = max(31 - math.ceil(2 * (2**reach + direct) + most + fed).bit_length(), 0)
    scale = next(
        bits
        for bits in count(roomy)
        if all(_fits(x * 2**bits, tuning.tolerance) for x in (kp, half))
    )
    return [_controller(builder, tuning, x, limit.lsb, scale, reach) for x in channels]


def _fits(counts: Fraction, tolerance: float) -> bool:
    return abs(round(counts) - counts) <= tolerance * abs(counts)


def _controller(
    builder: ProgramBuilder,
    tuning: Tuning,
    channel: PiChannel,
    lsb: Fraction,
    scale: int,
    reach: int,
) -> Pi:
    name, unit, bits, fine = channel.name, tuning.unit, reach + scale + 1, lsb / 2**scale
    integral = builder.state(f"{name}_integral", word(bits), fine, unit, f"The integral in {name}")
    gain_lsb = fine / channel.error.lsb
    even = 2 * round(tuning.half / gain_lsb) * gain_lsb  # so that halving is exact
    step = constant(f"{tuning.name}_ki_h", even, gain_lsb, tuning.gain_unit)
    gained = builder.let(f"{name}_gained", step * channel.error, unit, "This sample's integration")
    advanced = builder.let(f"{name}_advanced", integral + gained, unit)
    middle = advanced - (gained >> 1).read_as(fine)
    kp = constant(f"{tuning.name}_kp", tuning.law.kp, gain_lsb, tuning.gain_unit)
    term = kp * channel.proportional
    raw = (middle + term if tuning.law.setpoint_weight else middle - term).to(lsb)
    comment = "The trapezoidal PI, before its limits"
    raw = builder.let(f"{name}_raw", channel.feed + raw if channel.feed else raw, unit, comment)
    return Pi(raw, gained, integral, advanced, bits)
