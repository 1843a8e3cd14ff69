"""The drive's whole step, as one program.

The core of the current control alone, for comparing with a library's parts.
"""

from collections.abc import Sequence
from fractions import Fraction

from fixloop import ir
from fixloop.checker.drive_claims import LoopSlice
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
from fixloop.drives.loops import DriveLoops
from fixloop.drives.machine import CURRENT_BITS, Hardware
from fixloop.drives.pi import Pi, PiChannel, Tuning, controllers
from fixloop.drives.speed_control import countdown, demand_lsb, estimate, regulate, shortfall
from fixloop.drives.transforms import PHASE_LSB, SINE, Pair, clarke, direction, inverse_park, park
from fixloop.ir.passes import optimize
from fixloop.ir.structure import Interval, word
from fixloop.lti.laws import Pid
from fixloop.realize.blocks import ONE, ProgramBuilder, Quantity, choose, constant

_ROUNDING_SHARE = 1 / 8  # of δ
_COMMENT = (
    "One sample of the drive. It magnetizes the machine, then follows speed_ref. While fault is "
    "not 0 the caller must keep the gates off; only init clears it."
)
_VOLTAGE_BITS = 14  # so that a vector with both axes at their limits fits 16 bits
_TOLERANCE = 0.002


def drive_program(loops: DriveLoops, current_law: Pid, speed_law: Pid) -> ir.Program:
    """Raises Refusal unless the step is proved not to overflow."""
    hardware, builder = loops.hardware, ProgramBuilder(SINE, SHRINK)
    spec = hardware.spec
    comment = "The wanted speed of the shaft"
    wanted = builder.input(ir.Port("speed_ref", "int16_t", loops.filter.lsb, "rad/s", comment))
    stator, bus = sensing.currents(builder, hardware), sensing.bus_voltage(builder, hardware)
    fault = sensing.trips(builder, hardware, stator, bus)
    longest = bus.read_as(hardware.voltage_lsb)
    inverse = bus_inverse(builder, hardware, longest, fault)

    turn, wait = sensing.shaft_turn(builder, hardware), countdown(builder, loops.divider)
    shaft = estimate(builder, loops, turn, wait)
    magnetized = builder.state("magnetized", Interval(0, 1), ONE, "", "1 once the flux is reached")
    comment = "What the voltage limit last took from the demand"
    unmet = builder.state("unmet", word(16), demand_lsb(hardware), "A", comment)
    tolerance = _ROUNDING_SHARE * spec.speed_loop.delta
    tuning = Tuning("speed", speed_law, loops.speed_period, tolerance, "A", "A s/rad")
    q_ref = regulate(builder, hardware, tuning, (wanted - shaft) * magnetized, wait, unmet)

    field = orient(builder, hardware, stator, turn, shaft)
    d_ref = _magnetize(builder, hardware, field.magnetizing, magnetized)
    tolerance = _ROUNDING_SHARE * spec.current_loop.delta
    tuning = Tuning("current", current_law, hardware.period, tolerance, "V", "V/A")
    most = longest.to(raw_lsb(inverse))
    feed = decoupling(builder, hardware, field, shaft, most.lsb)
    d, q = current_loops(builder, tuning, Pair(d_ref, q_ref), field.current, most, feed)
    limited = limit(builder, hardware, Pair(d.raw, q.raw), longest, inverse)
    cut = _integrate(builder, (d, q), limited)
    taken = cut.read_as(cut.lsb * shortfall(hardware, current_law))
    builder.store(unmet, taken.to(unmet.lsb).saturated(16))
    _put_out(builder, hardware, limited.modulation, field.output_phase)
    builder.output("fault", "uint16_t", fault, "", f"The first trip: {sensing.FAULTS}")
    builder.output("speed", "int16_t", shaft, "rad/s", "The estimated speed of the shaft")
    return optimize(builder.program(spec.name, hardware.period, _COMMENT), spec.target.cpu)


def slices(program: ir.Program) -> tuple[LoopSlice, ...]:
    """Where the d, q and speed loops lie in a step from `drive_program`."""
    lsb = {x.target: x.lsb for x in program.step.body if x.lsb}
    (wanted,) = (x.lsb for x in program.step.inputs if x.name == "speed_ref")
    currents = (
        LoopSlice(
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
    shaft = LoopSlice(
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
    builder: ProgramBuilder,
    tuning: Tuning,
    wanted: Pair,
    current: Pair,
    limit: Quantity,
    feed: Pair | None = None,
) -> list[Pi]:
    channels = []
    for k, axis in enumerate("dq"):
        error = builder.let(f"current_{axis}_error", wanted[k] - current[k], "A")
        proportional = error if tuning.law.setpoint_weight else current[k]
        channels.append(
            PiChannel(f"voltage_{axis}", error, proportional, feed[k] if feed else None)
        )
    return controllers(builder, tuning, limit, channels)


def _magnetize(
    builder: ProgramBuilder, hardware: Hardware, magnetizing: Quantity, done: Quantity
) -> Quantity:
    """The d current to ask for."""
    lsb = magnetizing.lsb  # the measured current is rounded down, and so is its reference
    rated = constant("flux_current", hardware.machine.flux_current - lsb / 2, lsb, "A")
    boost = constant("boost_current", hardware.boost_current, lsb, "A")
    builder.store(done, choose(magnetizing, "<", rated, done, 1))
    wanted = choose(done, "!=", 0, rated, boost)
    return builder.let("current_d_ref", wanted, "A", "More at first, to build the flux sooner")


def _integrate(builder: ProgramBuilder, axes: Sequence[Pi], limited: Limited) -> Quantity:
    """Stores the d and q integrals, less what the limit cut off. Returns that cut on the q axis."""
    for axis, pi, volts in zip("dq", axes, limited.voltage, strict=True):
        comment = "What the limit cut off"
        excess = builder.let(f"voltage_{axis}_excess", limited.excess(volts, pi), "V", comment)
        builder.store(pi.integral, pi.integrated(excess))
    return excess


def _put_out(
    builder: ProgramBuilder, hardware: Hardware, modulation: Pair, phase: Quantity
) -> None:
    """From the frame of the flux to the three compare values."""
    alpha, beta = inverse_park(modulation, direction(builder, "output", phase))
    alpha = builder.let("modulation_alpha", alpha, comment="Inverse Park")
    modulate(builder, hardware, Pair(alpha, builder.let("modulation_beta", beta)))


def current_kernel(
    name: str, period: float, kp: float, ki: float, current_range: float, voltage_limit: float
) -> ir.Program:
    """Clarke, sine and cosine, Park, two PIs and inverse Park, from the drive's own parts.

    Each PI is trapezoidal, is limited to ±voltage_limit, and has that limit written back.
    """
    builder, amperes = ProgramBuilder(SINE), Fraction(current_range) / 2**CURRENT_BITS
    a, b = (
        builder.let(
            x, builder.input(ir.Port(x, "int16_t", amperes, "A")).saturated(CURRENT_BITS + 1), "A"
        )
        for x in ("current_a", "current_b")
    )
    angle = builder.input(ir.Port("angle", "uint32_t", PHASE_LSB, "rad"))
    references = [builder.input(ir.Port(f"current_{x}_ref", "int16_t", amperes, "A")) for x in "dq"]
    stator, flux = clarke(builder, a, b), direction(builder, "flux", angle)
    tuning = Tuning("current", Pid(kp, ki), period, _TOLERANCE, "V", "V/A")
    limit = constant("", voltage_limit, Fraction(voltage_limit) / 2**_VOLTAGE_BITS)
    voltages = []
    current = park(builder, stator, flux)
    loops = current_loops(builder, tuning, Pair(*references), current, limit)
    for axis, pi in zip("dq", loops, strict=True):
        voltages.append(builder.let(f"voltage_{axis}", pi.raw.saturated(_VOLTAGE_BITS + 1), "V"))
        builder.store(pi.integral, pi.integrated(voltages[-1] - pi.raw))
    turned = inverse_park(Pair(*voltages), flux)
    for axis, value in zip(("alpha", "beta"), turned, strict=True):
        builder.output(f"voltage_{axis}", "int16_t", value.saturated(16), "V", "")
    return builder.program(name, period, "One sample of the current control.")
