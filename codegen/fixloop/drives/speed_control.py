"""The speed loop, which runs once in `divider` steps and asks for the q current.

The shaft obeys J ω' = k_t i_q - friction · ω - load, with ω in rad/s, J in kg m², and the torque
constant k_t in N m/A.
"""

import math
from fractions import Fraction

from fixloop import ir
from fixloop.drives.loops import FILTER_BITS, SpeedFilter
from fixloop.drives.machine import DriveBlock, Hardware
from fixloop.drives.pi import Pi, PiInputs, Tuning, integral_format
from fixloop.ir.structure import word
from fixloop.lti.laws import Pid
from fixloop.realize.arithmetic import ONE, Quantity, choose, constant, power, power_above
from fixloop.realize.blocks import Block

_DEMAND_BITS = 14  # the limit of the q current is 2**14 counts, so one instruction saturates to it
_ENOUGH_ERROR = 4  # times the error whose direct term alone reaches the limit
_TRACKING_SPEED = 5  # over the PI's own rate, so that the integral stops early


class Countdown(Block):
    """Counts the steps between the samples of a slower loop."""

    def step(self, divider: int) -> Quantity:
        """0 in one step of each `divider`."""
        steps = self.state(ir.State("countdown", 0, divider, ONE, "", "To the next speed sample"))
        again = constant("speed_skips", divider - 1, ONE, "steps between those of the speed loop")
        self.store(steps, choose(steps, ">", 0, steps - 1, again))
        return steps


class SpeedEstimator(DriveBlock):
    """The turn in each sample of the speed loop, through a first-order filter. In rad/s:

        ω⁺ = (1 - share) ω + share · (the angle turned)/(the speed loop's period).

    Filtering at the full rate instead would alias the encoder's steps into the speed loop's band.
    What is put out is what is taken from the sum, so the estimate has no bias.
    """

    def step(self, lag: SpeedFilter, turn: Quantity, wait: Quantity) -> Quantity:
        """The shaft's speed, which changes when `wait` is 0."""
        bits, lsb = 16 + FILTER_BITS, lag.lsb / 2**FILTER_BITS
        comment = f"The shaft's speed, with a lag of {lag.time:.3g} s"
        speed = self.state(ir.State("speed", *word(16), lag.lsb, "rad/s", comment))
        comment = "The next speed, so far"
        total = self.state(ir.State("speed_sum", *word(bits), lsb, "rad/s", comment))
        gain = constant("speed_per_turn", lag.gain * lsb, lsb, "rad/s to a count")
        weight = constant("speed_filter", lag.share, power(-FILTER_BITS))
        plausible = turn.saturated((self.hardware.most_turn + 1).bit_length() + 1)
        added = self.let("speed_added", (total + gain * plausible).saturated(bits), "rad/s")
        fresh = added >> FILTER_BITS
        self.store(total, choose(wait, "==", 0, added - weight * fresh, added))
        self.store(speed, choose(wait, "==", 0, fresh, speed))
        return speed


class SpeedController(DriveBlock):
    """demand = the PI of the speed's error, within ±q_limit, in A.

        cut = tracking · (demand - raw + unmet),   excess = cut, clamped between 0 and -gained.

    So the integral gives back part of what the limits cut off, but no more than it has just gained.
    That freezes it at a limit, and unlike a switch, does not turn a count of noise into a jump.
    """

    def step(self, tuning: Tuning, error: Quantity, wait: Quantity, unmet: Quantity) -> Quantity:
        """The q current to ask for. `unmet` is what the voltage limit took from the last one."""
        lsb, amperes = demand_lsb(self.hardware), self.hardware.current_lsb
        limit = constant("", lsb * 2**_DEMAND_BITS, lsb)
        direct = abs(tuning.gains.kp) + abs(tuning.gains.half)
        enough = _ENOUGH_ERROR * self.hardware.q_limit / direct / error.lsb
        error = self.let("speed_error", error.saturated(int(enough).bit_length() + 2), "rad/s")
        inputs = PiInputs(error, error)
        pi = Pi(self.builder, "demand", tuning, integral_format(tuning, limit, [inputs]))
        raw = pi.step(inputs, lsb)
        demand = self.let("demand", raw.saturated(_DEMAND_BITS + 1), "A", "Within the limit")
        cut = self.let("demand_cut", demand - raw + unmet, "A")
        cut = cut.read_as(lsb * tracking(tuning.law, tuning.period)).to(pi.integral.lsb)
        undo = self.let("demand_undo", -pi.gained, "A")
        excess = choose(undo, "<", 0, cut.between(undo, 0), cut.between(0, undo))
        moved = pi.next_integral(self.let("demand_excess", excess, "A", "0 unless a limit acts"))
        self.store(pi.integral, choose(wait, "==", 0, moved, pi.integral))
        full = constant("current_q_limit", lsb * 2**_DEMAND_BITS, amperes, "A")
        comment = "The speed loop's output, held between its samples"
        held = ir.State("current_q_ref", -full.bound, full.bound, amperes, "A", comment)
        wanted = self.state(held)
        fresh = (full * demand.read_as(power(-_DEMAND_BITS))).to(amperes)
        self.store(wanted, choose(wait, "==", 0, fresh, wanted))
        return wanted


def demand_lsb(hardware: Hardware) -> Fraction:
    """Of the speed loop's output, in A."""
    counts = math.floor(hardware.q_limit / hardware.current_lsb)
    return counts * hardware.current_lsb / power(_DEMAND_BITS)


def demand_per_volt(hardware: Hardware, current_law: Pid) -> Fraction:
    """Amperes of demand to give up for each volt that the limit cuts from the q loop.

    A lasting error e in that loop has ki h e cut in each step. A quarter to a half of e is taken,
    which with `tracking` stops the integral, and lets little of the currents' noise into it.
    """
    counts = demand_lsb(hardware) / hardware.voltage_lsb
    return counts * power_above(0.25 / (current_law.ki * hardware.period * counts))


def tracking(law: Pid, period: float) -> Fraction:
    """The share of a cut that the integral gives back: small, yet enough to stop it early.

    It is a multiple of ki h/(kp + ki h), which is about Hanus's rate in `PidCoefficients.tracking`.
    The exact figure does not matter, since it is rounded up to a power of two.
    """
    step = abs(law.ki) * period
    return min(power_above(_TRACKING_SPEED * step / (abs(law.kp) + step)), ONE)
