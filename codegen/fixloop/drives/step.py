"""The drive's whole step, as one program.

The core of the current control alone, for comparing with a library's parts.
"""

from collections.abc import Sequence
from fractions import Fraction

from fixloop import ir
from fixloop.checker.drive_claims import Slice
from fixloop.drives import sensing
from fixloop.drives.current_control import (
    SHRINK,
    Limited,
    bus_inverse,
    decoupling,
    limit,
    modulate,
    orient,
    raw_lsb,
)
from fixloop.drives.loops import Loops
from fixloop.drives.machine import CURRENT_BITS, Hardware
from fixloop.drives.pi import Channel, Pi, Tuning, controllers
from fixloop.drives.speed_control import countdown, demand_lsb, estimate, regulate, shortfall
from fixloop.drives.transforms import PHASE_LSB, SINE, Pair, clarke, direction, inverse_park, park
from fixloop.ir.passes import optimize
from fixloop.ir.structure import Interval, word
from fixloop.lti.laws import Pid
from fixloop.realize.blocks import ONE, Sheet, Value, choose, constant

_ROUNDING_SHARE = 1 / 8  # of δ
_COMMENT = (
    "One sample of the drive. It magnetizes the machine, then follows speed_ref. While fault is "
    "not 0 the caller must keep the gates off; only init clears it."
)
_VOLTAGE_BITS = 14  # so that a vector with both axes at their limits fits 16 bits
_TOLERANCE = 0.002


def drive_program(loops: Loops, current_law: Pid, speed_law: Pid) -> ir.Program:
    """Raises Refusal unless the step is proved not to overflow."""
    hardware, sheet = loops.hardware, Sheet(SINE, SHRINK)
    spec = hardware.spec
    comment = "The wanted speed of the shaft"
    wanted = sheet.input(ir.Port("speed_ref", "int16_t", loops.filter.lsb, "rad/s", comment))
    stator, bus = sensing.currents(sheet, hardware), sensing.bus_voltage(sheet, hardware)
    fault = sensing.trips(sheet, hardware, stator, bus)
    longest = bus.read_as(hardware.voltage_lsb)
    inverse = bus_inverse(sheet, hardware, longest, fault)

    turn, wait = sensing.shaft_turn(sheet, hardware), countdown(sheet, loops.divider)
    shaft = estimate(sheet, loops, turn, wait)
    magnetized = sheet.state("magnetized", Interval(0, 1), ONE, "", "1 once the flux is reached")
    comment = "What the voltage limit last took from the demand"
    unmet = sheet.state("unmet", word(16), demand_lsb(hardware), "A", comment)
    tolerance = _ROUNDING_SHARE * spec.speed_loop.delta
    tuning = Tuning("speed", speed_law, loops.speed_period, tolerance, "A", "A s/rad")
    q_ref = regulate(sheet, hardware, tuning, (wanted - shaft) * magnetized, wait, unmet)

    field = orient(sheet, hardware, stator, turn, shaft)
    d_ref = _magnetize(sheet, hardware, field.magnetizing, magnetized)
    tolerance = _ROUNDING_SHARE * spec.current_loop.delta
    tuning = Tuning("current", current_law, hardware.period, tolerance, "V", "V/A")
    most = longest.to(raw_lsb(inverse))
    feed = decoupling(sheet, hardware, field, shaft, most.lsb)
    d, q = current_loops(sheet, tuning, Pair(d_ref, q_ref), field.current, most, feed)
    limited = limit(sheet, hardware, Pair(d.raw, q.raw), longest, inverse)
    cut = _integrate(sheet, (d, q), limited)
    taken = cut.read_as(cut.lsb * shortfall(hardware, current_law))
    sheet.store(unmet, taken.to(unmet.lsb).saturated(16))
    _put_out(sheet, hardware, limited.modulation, field.output_phase)
    sheet.output("fault", "uint16_t", fault, "", f"The first trip: {sensing.FAULTS}")
    sheet.output("speed", "int16_t", shaft, "rad/s", "The estimated speed of the shaft")
    return optimize(sheet.program(spec.name, hardware.period, _COMMENT), spec.target.cpu)


def slices(program: ir.Program) -> tuple[Slice, ...]:
    """Where the d, q and speed loops lie in a step from `drive_program`."""
    lsb = {x.target: x.lsb for x in program.step.body if x.lsb}
    (wanted,) = (x.lsb for x in program.step.inputs if x.name == "speed_ref")
    currents = (
        Slice(
            "current",
            reference,
            f"current_{axis}",
            f"voltage_{axis}_raw",
            f"state.voltage_{axis}_integral",
            lsb[f"current_{axis}"],
            lsb[f"voltage_{axis}_raw"],
            {f"voltage_{axis}_feed": 0, f"voltage_{axis}_excess": 0},
        )
        for axis, reference in (("d", "current_d_ref"), ("q", "state.current_q_ref"))
    )
    shaft = Slice(
        "speed",
        "in.speed_ref",
        "state.speed",
        "state.current_q_ref",
        "state.demand_integral",
        wanted,
        lsb["current_q"],
        {"state.countdown": 0, "state.magnetized": 1, "demand_excess": 0},
        counter="state.countdown",
    )
    return (*currents, shaft)


def current_loops(
    sheet: Sheet,
    tuning: Tuning,
    wanted: Pair,
    current: Pair,
    limit: Value,
    feed: Pair | None = None,
) -> list[Pi]:
    channels = []
    for k, axis in enumerate("dq"):
        error = sheet.let(f"current_{axis}_error", wanted[k] - current[k], "A")
        proportional = error if tuning.law.setpoint_weight else current[k]
        channels.append(Channel(f"voltage_{axis}", error, proportional, feed[k] if feed else None))
    return controllers(sheet, tuning, limit, channels)


def _magnetize(sheet: Sheet, hardware: Hardware, magnetizing: Value, done: Value) -> Value:
    """The d current to ask for."""
    lsb = magnetizing.lsb  # the measured current is rounded down, and so is its reference
    rated = constant("flux_current", hardware.machine.flux_current - lsb / 2, lsb, "A")
    boost = constant("boost_current", hardware.boost_current, lsb, "A")
    sheet.store(done, choose(magnetizing, "<", rated, done, 1))
    wanted = choose(done, "!=", 0, rated, boost)
    return sheet.let("current_d_ref", wanted, "A", "More at first, to build the flux sooner")


def _integrate(sheet: Sheet, axes: Sequence[Pi], limited: Limited) -> Value:
    """Stores the d and q integrals, less what the limit cut off. Returns that cut on the q axis."""
    for axis, pi, volts in zip("dq", axes, limited.voltage, strict=True):
        comment = "What the limit cut off"
        excess = sheet.let(f"voltage_{axis}_excess", limited.excess(volts, pi), "V", comment)
        sheet.store(pi.integral, pi.integrated(excess))
    return excess


def _put_out(sheet: Sheet, hardware: Hardware, modulation: Pair, phase: Value) -> None:
    """From the frame of the flux to the three compare values."""
    alpha, beta = inverse_park(modulation, direction(sheet, "output", phase))
    alpha = sheet.let("modulation_alpha", alpha, comment="Inverse Park")
    modulate(sheet, hardware, Pair(alpha, sheet.let("modulation_beta", beta)))


def current_kernel(
    name: str, period: float, kp: float, ki: float, current_range: float, voltage_limit: float
) -> ir.Program:
    """Clarke, sine and cosine, Park, two PIs and inverse Park, from the drive's own parts.

    Each PI is trapezoidal, is limited to ±voltage_limit, and has that limit written back.
    """
    sheet, amperes = Sheet(SINE), Fraction(current_range) / 2**CURRENT_BITS
    a, b = (
        sheet.let(
            x, sheet.input(ir.Port(x, "int16_t", amperes, "A")).saturated(CURRENT_BITS + 1), "A"
        )
        for x in ("current_a", "current_b")
    )
    angle = sheet.input(ir.Port("angle", "uint32_t", PHASE_LSB, "rad"))
    references = [sheet.input(ir.Port(f"current_{x}_ref", "int16_t", amperes, "A")) for x in "dq"]
    stator, flux = clarke(sheet, a, b), direction(sheet, "flux", angle)
    tuning = Tuning("current", Pid(kp, ki), period, _TOLERANCE, "V", "V/A")
    limit = constant("", voltage_limit, Fraction(voltage_limit) / 2**_VOLTAGE_BITS)
    voltages = []
    current = park(sheet, stator, flux)
    loops = current_loops(sheet, tuning, Pair(*references), current, limit)
    for axis, pi in zip("dq", loops, strict=True):
        voltages.append(sheet.let(f"voltage_{axis}", pi.raw.saturated(_VOLTAGE_BITS + 1), "V"))
        sheet.store(pi.integral, pi.integrated(voltages[-1] - pi.raw))
    turned = inverse_park(Pair(*voltages), flux)
    for axis, value in zip(("alpha", "beta"), turned, strict=True):
        sheet.output(f"voltage_{axis}", "int16_t", value.saturated(16), "V", "")
    return sheet.program(name, period, "One sample of the current control.")
