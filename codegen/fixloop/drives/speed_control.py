"""The speed loop, which runs once in `divider` steps."""

import math
from fractions import Fraction

from fixloop.drives.loops import FILTER_BITS, DriveLoops
from fixloop.drives.machine import Hardware
from fixloop.drives.pi import PiChannel, Tuning, controllers
from fixloop.ir.structure import Interval, word
from fixloop.lti.laws import Pid
from fixloop.realize.blocks import ONE, ProgramBuilder, Quantity, choose, constant, two_to

_DEMAND_BITS = 14  # the limit of the q current is 2**14 counts, so one instruction saturates to it


def demand_lsb(hardware: Hardware) -> Fraction:
    """Of the speed loop's output, in A."""
    counts = math.floor(hardware.q_limit / hardware.current_lsb)
    return counts * hardware.current_lsb / two_to(_DEMAND_BITS)


def shortfall(hardware: Hardware, current_law: Pid) -> Fraction:
    """Amperes of demand to give up for each volt that the limit cuts from the q loop.

    A lasting error e in that loop has ki h e cut in each step. A quarter to a half of e is taken,
    which with `tracking` stops the integral, and lets little of the currents' noise into it.
    """
    counts = demand_lsb(hardware) / hardware.voltage_lsb
    return counts * two_to(math.frexp(0.25 / (current_law.ki * hardware.period * counts))[1])


def tracking(law: Pid, period: float) -> Fraction:
    """The share of a cut that the integral gives back: small, yet enough to stop it early."""
    step = abs(law.ki) * period
    return min(two_to(math.frexp(5 * step / (abs(law.kp) + step))[1]), ONE)


def countdown(builder: ProgramBuilder, divider: int) -> Quantity:
    """0 in the steps in which the speed loop runs."""
    steps = builder.state("countdown", Interval(0, divider), ONE, "", "To the next speed sample")
    again = constant("speed_skips", divider - 1, ONE, "steps between those of the speed loop")
    builder.store(steps, choose(steps, ">", 0, steps - 1, again))
    return steps


def estimate(
    builder: ProgramBuilder, loops: DriveLoops, turn: Quantity, wait: Quantity
) -> Quantity:
    """The turn in each sample of the speed loop, through a first-order filter.

    Filtering at the full rate instead would alias the encoder's steps into the speed loop's band.
    What is put out is what is taken from the sum, so the estimate has no bias.
    """
    smoothing, bits = loops.filter, 16 + FILTER_BITS
    comment = f"The shaft's speed, with a lag of {smoothing.time:.3g} s"
    speed = builder.state("speed", word(16), smoothing.lsb, "rad/s", comment)
    lsb = smoothing.lsb / 2**FILTER_BITS
    total = builder.state("speed_sum", word(bits), lsb, "rad/s", "The next speed, so far")
    gain = constant("speed_per_turn", smoothing.gain * lsb, lsb, "rad/s to a count")
    weight = constant("speed_filter", smoothing.share, two_to(-FILTER_BITS))
    plausible = turn.saturated((loops.hardware.most_turn + 1).bit_length() + 1)
    added = builder.let("speed_added", (total + gain * plausible).saturated(bits), "rad/s")
    fresh = added >> FILTER_BITS
    builder.store(total, choose(wait, "==", 0, added - weight * fresh, added))
    builder.store(speed, choose(wait, "==", 0, fresh, speed))
    return speed


def regulate(
    builder: ProgramBuilder,
    hardware: Hardware,
    tuning: Tuning,
    error: Quantity,
    wait: Quantity,
    unmet: Quantity,
) -> Quantity:
    """The q current to ask for. `unmet` is what the voltage limit took from the last one.

    The integral gives back part of what the limits cut off, but no more than it has just gained.
    That freezes it at a limit, and unlike a switch, does not turn a count of noise into a jump.
    """
    lsb, amperes = demand_lsb(hardware), hardware.current_lsb
    limit = constant("", lsb * 2**_DEMAND_BITS, lsb)
    # A larger error would only push the output further beyond its limit.
    enough = 4 * hardware.q_limit / (abs(tuning.law.kp) + abs(tuning.half)) / error.lsb
    error = builder.let("speed_error", error.saturated(int(enough).bit_length() + 2), "rad/s")
    (pi,) = controllers(builder, tuning, limit, [PiChannel("demand", error, error)])
    demand = builder.let("demand", pi.raw.saturated(_DEMAND_BITS + 1), "A", "Within the limit")
    cut = builder.let("demand_cut", demand - pi.raw + unmet, "A")
    cut = cut.read_as(lsb * tracking(tuning.law, tuning.period)).to(pi.integral.lsb)
    undo = builder.let("demand_undo", -pi.gained, "A")
    excess = choose(undo, "<", 0, cut.between(undo, 0), cut.between(0, undo))
    moved = pi.integrated(builder.let("demand_excess", excess, "A", "0 unless a limit acts"))
    builder.store(pi.integral, choose(wait, "==", 0, moved, pi.integral))
    most = int(lsb * 2**_DEMAND_BITS / amperes)
    comment = "The speed loop's output, held between its samples"
    wanted = builder.state("current_q_ref", Interval(-most, most), amperes, "A", comment)
    full = constant("current_q_limit", most * amperes, amperes, "A")
    fresh = (full * demand.read_as(two_to(-_DEMAND_BITS))).to(amperes)
    builder.store(wanted, choose(wait, "==", 0, fresh, wanted))
    return wanted
