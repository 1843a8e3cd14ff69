"""The drive's whole step, as one program of blocks.

    encoder → speed → speed PI → i_q's reference ┐
    ADC → Clarke → flux observer and Park → d and q PIs → voltage limit → inverse Park → PWM
                          └→ i_d's reference, and decoupling ┘

What the voltage limit cuts off goes back to the d and q integrals in the same step, and to the
speed loop's in the next.
"""

from fractions import Fraction

from fixloop import ir
from fixloop.checker.drive_claims import LoopSlice
from fixloop.drives import current_control, sensing, speed_control
from fixloop.drives.loops import DriveLoops
from fixloop.drives.machine import CURRENT_BITS
from fixloop.drives.pi import Tuning
from fixloop.drives.transforms import PHASE_LSB, Clarke, Direction, InversePark, Pair, Park
from fixloop.ir.passes import optimize
from fixloop.ir.structure import word
from fixloop.lti.laws import Pid
from fixloop.realize.arithmetic import ONE, Quantity, constant
from fixloop.realize.blocks import Block, ProgramBuilder

_ROUNDING_SHARE = 1 / 8  # of δ, that rounding may take from a gain's box
_COMMENT = (
    "One sample of the drive. It magnetizes the machine, then follows speed_ref. While fault is "
    "not 0 the caller must keep the gates off; only init clears it."
)
_KERNEL_VOLTAGE_BITS = 14  # so that a vector with both axes at their limits fits 16 bits
_KERNEL_TOLERANCE = 0.002  # of its gains; no box is certified for them


def drive_program(loops: DriveLoops, current_law: Pid, speed_law: Pid) -> ir.Program:
    """The speed loop around the d and q current loops, in the frame of the rotor's flux.

    Raises Refusal unless the step is proved not to overflow.
    """
    hardware = loops.hardware
    builder = ProgramBuilder(hardware.spec.name, hardware.period)
    drive = Block(builder)
    comment = "The wanted speed of the shaft"
    wanted = drive.input(ir.Port("speed_ref", "int16_t", loops.filter.lsb, "rad/s", comment))
    stator = sensing.CurrentSensors(builder, hardware).step()
    bus = sensing.BusSensor(builder, hardware).step()
    fault = sensing.Trips(builder, hardware).step(stator, bus)
    limit = current_control.VoltageLimit(builder, hardware)
    longest = limit.measure(bus, fault)

    turn = sensing.ShaftEncoder(builder, hardware).step()
    wait = speed_control.Countdown(builder).step(loops.divider)
    speed = speed_control.SpeedEstimator(builder, hardware).step(loops.filter, turn, wait)
    magnetized = drive.state(ir.State("magnetized", 0, 1, ONE, "", "1 once the flux is reached"))
    comment = "What the voltage limit last took from the demand"
    lsb = speed_control.demand_lsb(hardware)
    unmet = drive.state(ir.State("unmet", *word(16), lsb, "A", comment))
    tolerance = _ROUNDING_SHARE * hardware.spec.speed_loop.delta
    tuning = Tuning("speed", speed_law, loops.speed_period, tolerance, "A", "A s/rad")
    error = (wanted - speed) * magnetized
    q_ref = speed_control.SpeedController(builder, hardware).step(tuning, error, wait, unmet)

    frame = current_control.FluxObserver(builder, hardware).step(stator, turn, speed)
    d_ref = current_control.FluxReference(builder, hardware).step(frame.magnetizing, magnetized)
    feed = current_control.Decoupling(builder, hardware).step(frame, speed, longest.lsb)
    tolerance = _ROUNDING_SHARE * hardware.spec.current_loop.delta
    tuning = Tuning("current", current_law, hardware.period, tolerance, "V", "V/A")
    axes = current_control.CurrentLoops(builder)
    raw = axes.step(tuning, Pair(d_ref, q_ref), frame.current, longest, feed)
    modulation = limit.step(raw)
    for axis, pi in enumerate(axes.pis):
        excess = limit.excess(axis, raw[axis], pi.integral.lsb)
        drive.store(pi.integral, pi.next_integral(excess))
    per_volt = speed_control.demand_per_volt(hardware, current_law)
    taken = excess.read_as(excess.lsb * per_volt)  # of the last axis, q
    drive.store(unmet, taken.to(unmet.lsb).saturated(16))

    ahead = Direction(builder, "output").step(frame.output_phase)
    modulation = InversePark(builder).step(modulation, ahead)
    current_control.Modulator(builder, hardware).step(modulation)
    drive.output("fault", "uint16_t", fault, "", f"The first trip: {sensing.FAULTS}")
    drive.output("speed", "int16_t", speed, "rad/s", "The estimated speed of the shaft")
    return optimize(builder.program(_COMMENT), hardware.spec.target.cpu)


def slices(program: ir.Program) -> tuple[LoopSlice, ...]:
    """Where the d, q and speed loops lie in a step from `drive_program`."""
    lsb = {x.target: x.lsb for x in program.step.body if x.lsb}
    (wanted,) = (x.lsb for x in program.step.inputs if x.name == "speed_ref")
    found = []
    for axis, reference in (("d", "current_d_ref"), ("q", "state.current_q_ref")):
        current, raw = f"current_{axis}", f"voltage_{axis}_raw"
        names = reference, current, raw, f"state.voltage_{axis}_integral"
        fixed = {f"voltage_{axis}_feed": 0, f"voltage_{axis}_excess": 0}
        found.append(LoopSlice("current", *names, lsb[current], lsb[raw], fixed))
    names = "in.speed_ref", "state.speed", "state.current_q_ref", "state.demand_integral"
    fixed = {"state.countdown": 0, "state.magnetized": 1, "demand_excess": 0}
    return (*found, LoopSlice("speed", *names, wanted, lsb["current_q"], fixed, "state.countdown"))


def current_kernel(
    name: str, period: float, kp: float, ki: float, current_range: float, voltage_limit: float
) -> ir.Program:
    """Clarke, sine and cosine, Park, two PIs and inverse Park, from the drive's own parts.

    It is for comparing with a library's parts. Each PI is trapezoidal, is limited to
    ±voltage_limit, and has that limit written back. The units are s, V/A, V/(A s), A and V.
    """
    builder = ProgramBuilder(name, period)
    kernel, amperes = Block(builder), Fraction(current_range) / 2**CURRENT_BITS

    def current(name: str) -> Quantity:
        return kernel.input(ir.Port(name, "int16_t", amperes, "A"))

    names = "current_a", "current_b"
    phases = [kernel.let(x, current(x).saturated(CURRENT_BITS + 1), "A") for x in names]
    angle = kernel.input(ir.Port("angle", "uint32_t", PHASE_LSB, "rad"))
    wanted = Pair(current("current_d_ref"), current("current_q_ref"))
    stator = Clarke(builder).step(*phases)
    flux = Direction(builder, "flux").step(angle)
    tuning = Tuning("current", Pid(kp, ki), period, _KERNEL_TOLERANCE, "V", "V/A")
    limit = constant("", voltage_limit, Fraction(voltage_limit) / 2**_KERNEL_VOLTAGE_BITS)
    axes, voltages = current_control.CurrentLoops(builder), []
    raws = axes.step(tuning, wanted, Park(builder).step(stator, flux), limit)
    for pi, raw in zip(axes.pis, raws, strict=True):
        voltages.append(kernel.let(pi.name, raw.saturated(_KERNEL_VOLTAGE_BITS + 1), "V"))
        kernel.store(pi.integral, pi.next_integral(voltages[-1] - raw))
    turned = InversePark(builder).step(Pair(*voltages), flux)
    for axis, value in zip(("alpha", "beta"), turned, strict=True):
        kernel.output(f"voltage_{axis}", "int16_t", value.saturated(16), "V", "")
    return builder.program("One sample of the current control.")
