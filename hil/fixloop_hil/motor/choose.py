"""Decides whether a loop is a motor's speed loop, and on which machine and scenario it runs."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fixloop import InputError
from fixloop.build import Build
from fixloop.drives.loops import data_warnings
from fixloop.drives.machine import Machine
from fixloop.lti.laws import feedback
from fixloop.spec.drive import MotorSection
from fixloop.spec.loop import Actuator, Measurement
from fixloop.spec.read import validate
from fixloop.spec.scenarios import Check, Move, ScenarioSection
from fixloop_hil.bench import StepSpan
from fixloop_hil.motor.speed_loop import LinearPrediction, SpeedBench
from fixloop_hil.scenarios.criteria import FINAL_SHARE
from fixloop_hil.scenarios.steps import StepSequence, Timing, large_steps, rounded_down
from fixloop_hil.scenarios.stimulus import at_rest

# The 2.2 kW machine of motulator's examples.
_STANDARD = {
    "model": "inverse-gamma",
    "pole_pairs": 2,
    "rated_voltage": 400.0,
    "rated_current": 5.0,
    "rated_frequency": 50.0,
    "rated_torque": 14.6,
    "stator_resistance": 3.7,
    "rotor_resistance": 2.1,
    "leakage": 0.021,
    "magnetizing_inductance": 0.224,
    "bus_voltage": 540.0,
}
_RECTIFIED = 1.35  # a diode bridge's DC volts to a volt rms
_SPEED = 45.0  # rad/s, as in the non-fragile PI paper, which loads the shaft from 3 to 5 s
_TIME_CONSTANTS = 16  # after which a transient is lost in the rounding
_MAGNETIZING = 4  # rotor time constants, to within 2 % of the flux
_NEAR_TOP = 0.9  # of the speed at which the bus can just give the friction's torque
_INTEGRATOR = 1e-9  # a pole this near z = 1 is an integrator's, but for rounding
# The loops that the standard machine could drive, and whose response a few seconds show. The
# bounds are a matter of judgement: about a decade around the machine's own data.
_INERTIAS = (0.002, 0.2)  # kg m²
_TORQUE_LIMITS = (5, 40)  # N m
_LONGEST_PERIOD = 0.01  # s
_LOOP_TIME_CONSTANTS = (0.004, 0.5)  # s
_INFERRED = (
    "The spec names no motor. The run chose a 2.2 kW induction machine, inferred from the plant "
    "and its units, which may be nothing like yours. Add [motor] to give your own."
)


@dataclass(frozen=True)
class _MotorLoop:
    """A loop from torque to speed. Inertia and friction are known if its plant is b/(s + a)."""

    sensor: Measurement
    actuator: Actuator
    inertia: float | None
    friction: float | None
    time_constant: float  # s, of the slowest closed-loop pole
    has_integrator: bool  # whether a steady load leaves no error

    @property
    def has_operating_point(self) -> bool:
        """Whether the loop rests anywhere but at standstill with no torque."""
        return bool(self.sensor.operating_point or self.actuator.operating_point)


def speed_bench(build: Build) -> tuple[SpeedBench, list[ScenarioSection]] | None:
    """The bench of the spec's [motor], or of the standard machine if the loop suits that one."""
    problem = build.problem
    loop = _loop(build)
    section = problem.spec.motor
    if section is None and not (loop and _suits_standard(loop, build.program.period)):
        return None
    if loop is None or problem.sampling is None:
        cause = "it needs a loop with one reference, one speed in rad/s and one torque in N m"
        raise InputError("motor", cause, "Give [signals] those units, or remove [motor]")
    if loop.has_operating_point:
        cause = "the machine is run from standstill, so the loop must rest at 0"
        raise InputError("motor", cause, "Remove operating_point from [signals], or remove [motor]")
    data = section or validate(MotorSection, _STANDARD)
    machine = _machine(data, loop)
    bus = data.bus_voltage or _RECTIFIED * data.rated_voltage
    words = _description(machine, bus, inferred=section is None)
    bound = build.certificate.error_bound[loop.sensor.name]
    limits = loop.actuator.low, loop.actuator.high
    bench = SpeedBench(
        machine,
        bus,
        build.program,
        problem.sampling,
        problem.plant.dead_time,
        words,
        LinearPrediction(loop.sensor.size, limits, loop.time_constant, loop.has_integrator, bound),
        warnings=tuple(data_warnings(machine)) if section else (_INFERRED,),
        assumed="" if section else "a motor that the spec did not name",
    )
    return bench, [_step_and_load(bench, loop, bound)]


def large_steps_on(bench: SpeedBench, spans: Sequence[StepSpan]) -> list[StepSequence]:
    """The linear plant's large steps of speed, as far as the bus allows them."""
    machine = bench.machine
    period = bench.sampling.period
    drag = machine.circuit.friction * machine.top_speed(bench.bus_voltage, 0.0)
    top = rounded_down(_NEAR_TOP * machine.top_speed(bench.bus_voltage, drag), 3)
    speeds = [
        replace(x, low=max(x.low, -top), high=min(x.high, top), stated=None) if x.size > top else x
        for x in spans
        if x.kind == "reference"
    ]
    dynamics = bench.dynamics(at_rest(bench.panel, period))
    if not (speeds and top and dynamics):
        return []
    timing = Timing(period, dynamics, lead=_MAGNETIZING / machine.circuit.rotor_rate)
    sequence = large_steps("large steps on the motor", speeds, bench.panel, timing)
    return [sequence.model_copy(update={"plant": "motor"})]


def _loop(build: Build) -> _MotorLoop | None:
    problem = build.problem
    law = build.controller.law
    signals = problem.signals
    if signals is None:
        return None
    if (law.references, len(signals.measurements), len(signals.actuators)) != (1, 1, 1):
        return None
    sensor = signals.measurements[0]
    actuator = signals.actuators[0]
    if (_normalize_unit(sensor.unit), _normalize_unit(actuator.unit)) not in (
        ("rad/s", "nm"),
        ("rad/sec", "nm"),
    ):
        return None
    controller = feedback(law, problem.period)
    poles = problem.closed_loop(law).s_poles()
    has_integrator = bool((abs(controller.poles() - 1) < _INTEGRATOR).any())
    return _MotorLoop(
        sensor, actuator, *_shaft(build), -1 / float(poles.real.max()), has_integrator
    )


def _shaft(build: Build) -> tuple[float | None, float | None]:
    """The inertia J = 1/b and the friction a/b, if the plant is b/(s + a).

    A discrete plant b_d/(z - p) with the period h has a = -log(p)/h and b = b_d a/(1 - p).
    """
    plant = build.problem.loop_plant(build.controller.law.measures_state)
    given = build.problem.plant
    if given.order != 1 or given.D.any() or (given.period and given.A[0, 0] <= 0):
        return None, None
    pole = float(given.A[0, 0])
    b = float(plant.C[0, 0] * given.B[0, 0])
    a = -math.log(pole) / given.period if given.period else -pole
    if given.period:  # undo the zero-order hold
        b *= a / (1 - pole) if pole != 1 else 1 / given.period
    return (1 / b, a / b) if b > 0 and a >= 0 else (None, None)


def _normalize_unit(unit: str) -> str:
    return re.sub(r"[\s.*·⋅-]", "", unit.lower())


def _suits_standard(loop: _MotorLoop, period: float) -> bool:
    """Whether the 2.2 kW machine could be this plant, and a few seconds show its response."""
    torques = (-loop.actuator.low, loop.actuator.high)
    return (
        _INERTIAS[0] <= (loop.inertia or 0.0) <= _INERTIAS[1]
        and all(_TORQUE_LIMITS[0] <= x <= _TORQUE_LIMITS[1] for x in torques)
        and (loop.friction or 0.0) * _SPEED <= loop.actuator.high / 4
        and min(-loop.sensor.low, loop.sensor.high) >= 2 * _SPEED
        and not loop.has_operating_point
        and period <= _LONGEST_PERIOD
        and _LOOP_TIME_CONSTANTS[0] <= loop.time_constant <= _LOOP_TIME_CONSTANTS[1]
    )


def _machine(data: MotorSection, loop: _MotorLoop) -> Machine:
    inertia = data.inertia or loop.inertia
    if inertia is None:
        cause = "it cannot be read from the plant, which is no b/(s + a) with b > 0 and a ≥ 0"
        raise InputError("motor.inertia", cause, "Give it, in kg m²")
    friction = (loop.friction or 0.0) if data.friction is None else data.friction
    return Machine.from_section(data, inertia, friction)


def _description(machine: Machine, bus: float, inferred: bool) -> str:
    words = f"{machine}, {bus:.4g} V bus, current loops on the host"
    if inferred:
        return f"{words} (inferred from the plant and its units; add [motor] to give your own)"
    return ". ".join([words, *data_warnings(machine)])


def _step_and_load(bench: SpeedBench, loop: _MotorLoop, error_bound: float) -> ScenarioSection:
    """A step of speed, then a load. It is scaled to a small machine, and to a slow loop."""
    machine = bench.machine
    name = loop.sensor.name
    load = min(machine.rated_torque, loop.actuator.high / 2)
    top = machine.top_speed(bench.bus_voltage, load) or machine.rated_speed
    speed = min(_SPEED, top / 2, loop.sensor.size / 2)
    rotor = 1 / machine.circuit.rotor_rate
    run_up = machine.circuit.inertia * speed / max(load, 1e-3 * machine.rated_torque)
    # Each level is held for two units of time, of which a final error looks at the last tenth.
    settling = _TIME_CONSTANTS * loop.time_constant / (2 * (1 - FINAL_SHARE))
    unit = math.ceil(max(_MAGNETIZING * rotor, run_up, settling))
    tolerance = max(2 * float(bench.sensor.lsb), 1e-4 * speed, error_bound)
    checks = [
        Check(signal=name, after=start * unit, until=(start + 2) * unit, final_error=tolerance)
        for start in (1, 3, 5)
    ]
    return ScenarioSection(
        name=f"step to {speed:.3g} rad/s, then {load:.3g} N m of load",
        duration=7 * unit,
        plant="motor",
        reference={name: [Move(at=unit, to=speed)]},
        load={loop.actuator.name: [Move(at=3 * unit, to=-load), Move(at=5 * unit, to=0)]},
        check=checks if loop.has_integrator else [Check(signal=name, peak=loop.sensor.size)],
    )
