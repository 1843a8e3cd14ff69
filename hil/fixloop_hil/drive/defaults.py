"""The scenarios of a drive whose spec has none. Every figure comes from its data."""

import math

from fixloop.spec.scenarios import Check, Move, ScenarioSection
from fixloop_hil.bench import StepSpan
from fixloop_hil.drive.bench import SETTLED, DriveBench

_HOT_ROTOR = 1.4  # times the resistance: that of a cage some 100 K warmer
_CRUISE = 0.6  # of the speed that the limit's torque can be kept up to
_OVERSPEED = 1.2  # of the speed that the bus allows
_TIME_CONSTANTS = 7  # of the speed loop's slowest mode, to settle
_TIME_MARGIN = 1.5  # on the time that a change of speed takes at the torque limit
_MOST_LOAD = 0.8  # of the torque limit, which leaves some to recover the speed with
# Shares of their limits that the voltage and current must reach, and that the current may peak at.
# They allow for ripple and overshoot, and are a matter of judgement.
_VOLTAGE_REACHED, _CURRENT_REACHED, _CURRENT_PEAK = 0.94, 0.97, 1.2
_TIMES_A_SECOND = 20  # times are multiples of 50 ms, to be easy to read


def default_scenarios(bench: DriveBench) -> list[ScenarioSection]:
    """One duty cycle, on the nominal machine and with a hot rotor."""
    cold = _duty_cycle(bench)
    name = f"the same with the rotor's resistance {100 * (_HOT_ROTOR - 1):.0f} % high"
    return [cold, cold.model_copy(update={"name": name, "vary": {"rotor_resistance": _HOT_ROTOR}})]


def speed_span(bench: DriveBench) -> StepSpan:
    """The speeds to which the drive can step with all its torque."""
    speed = _DutyCycle(bench).speed
    return StepSpan("reference", "speed", "rad/s", -speed, speed)


def _duty_cycle(bench: DriveBench) -> ScenarioSection:
    """Starts backward, reverses, takes the load and sheds it, outruns the bus, and comes back."""
    hardware = bench.loops.hardware
    plan = _DutyCycle(bench)
    speed = plan.speed
    top = hardware.top_speed()
    ramp = plan.load_ramp
    moving = (speed, 2 * speed, 0, 0, top - speed, top - speed)
    extra = (0, 0, ramp or 0, ramp or 0, 0, plan.braking_ramp or 0)
    times = [_round_time_up(_TIME_MARGIN * hardware.magnetizing_time)]
    for change, wait in zip(moving, extra, strict=True):
        times.append(
            _round_time_up(times[-1] + max(plan.time_per_speed * change, wait) + plan.settling)
        )
    start, reverse, loaded, shed, outrun, back, end = times
    windows = ((start, reverse), (reverse, loaded), (loaded, shed), (shed, outrun), (back, end))
    steps = ((start, -speed), (reverse, speed), (outrun, _OVERSPEED * top))
    moves = [
        *(Move(at=at, to=to) for at, to in steps),
        Move(at=back, to=speed, over=plan.braking_ramp),
    ]
    return ScenarioSection(
        name="start, reverse, load, voltage limit",
        duration=end,
        reference={"speed": moves},
        load={
            "torque": [Move(at=loaded, to=-plan.load, over=ramp), Move(at=shed, to=0, over=ramp)]
        },
        check=[
            *(
                Check(signal="speed", after=a, until=b, final_error=plan.tolerance)
                for a, b in windows
            ),
            *_at_torque_limit(bench, speed, reverse, loaded),
            Check(
                signal="voltage",
                after=outrun,
                until=back,
                reaches=_VOLTAGE_REACHED * hardware.voltage_limit,
            ),
            Check(
                signal="current",
                peak=min(_CURRENT_PEAK * hardware.current_limit, hardware.trip_current),
            ),
            Check(signal="fault", peak=0),
        ],
    )


class _DutyCycle:
    """The levels of the duty cycle, and how long its parts take."""

    def __init__(self, bench: DriveBench) -> None:
        hardware = bench.loops.hardware
        machine = bench.loops.hardware.machine
        most = hardware.torque_limit
        rotor = 1 / machine.circuit.rotor_rate
        self.speed = min(_CRUISE * hardware.top_speed(most), machine.rated_speed)
        drag = machine.circuit.friction * self.speed
        self.load = max(min(machine.rated_torque, _MOST_LOAD * most - drag), 0.0)
        self.time_per_speed = _TIME_MARGIN * machine.circuit.inertia / max(most - drag, most / 10)
        loop = _TIME_CONSTANTS / bench.loops.speed_region.region().decay
        self.settling = max(loop, min(2 * rotor, 4 * loop))  # a detuned flux swings for a while
        dip = self.load / (machine.torque_constant * abs(bench.speed_law.kp))
        tolerance = max(SETTLED * machine.rated_speed, 2 * bench.sensor_drift, dip / 100)
        self.tolerance = float(f"{tolerance:.3g}")
        # A step of load would throw a light shaft backward.
        stiffness = machine.torque_constant * bench.speed_law.ki
        self.load_ramp = 4 * self.load / (stiffness * self.speed) if dip > self.speed else None
        # Braking hard raises a hot rotor's flux. If the shaft is slow to follow, the bus cannot
        # meet the EMF, and the drive trips.
        braking = self.time_per_speed * (hardware.top_speed() - self.speed)
        self.braking_ramp = 3 * braking if braking > 2 * rotor else None


def _at_torque_limit(bench: DriveBench, speed: float, after: float, until: float) -> list[Check]:
    """A light shaft, or a slow loop, has reversed before it needs all the current."""
    hardware = bench.loops.hardware
    if bench.speed_law.kp * 2 * speed < 2 * hardware.q_limit:
        return []
    return [
        Check(
            signal="current",
            after=after,
            until=until,
            reaches=_CURRENT_REACHED * hardware.current_limit,
        )
    ]


def _round_time_up(seconds: float) -> float:
    return math.ceil(round(seconds * _TIMES_A_SECOND, 6)) / _TIMES_A_SECOND
