"""A drive's step between its sensors and its inverter, turning a machine."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fixloop import InputError
from fixloop.drives.loops import DriveLoops
from fixloop.lti import Vector
from fixloop.lti.laws import Pid
from fixloop_hil.bench import BenchSignals, Columns, Dynamics, Ideal, Stimulus
from fixloop_hil.drive.double import DoubleDrive
from fixloop_hil.drive.sensors import Sensors
from fixloop_hil.motor.inverter import bridge_voltage, phases
from fixloop_hil.motor.model import InductionMotor
from fixloop_hil.motor.rig import Record, by_sample, can_hold, parameters, varied

_SIGNALS = {
    "speed": "rad/s",
    "torque": "N m",
    "current": "A",  # the vector's length
    "voltage": "V",
    "flux": "V s",
    "fault": "",
}
_LOADS = {"torque": "N m", "bus": "V"}
_SENSORS = {"current_a": "A", "current_b": "A", "bus": "V"}
SETTLED = 0.005  # of the rated speed: a speed this near its reference has settled
_IDEAL_TOLERANCE = 0.001  # of the rated speed, between the C and the drive in doubles
# Sensors whose counts move the speed by more than this share of that tolerance widen it.
_FINE_SENSORS = 0.7
_MOST_DEAD_TIME = 0.25  # of a period; a longer blanking time was not given in seconds


@dataclass(frozen=True, eq=False)
class DriveBench:
    """The bench of a whole drive.

    Loads add to the shaft's torque and to the bus voltage, so a braking load is negative.
    """

    loops: DriveLoops
    current_law: Pid
    speed_law: Pid

    @property
    def description(self) -> str:
        """What is simulated, in a line."""
        hardware = self.loops.hardware
        return f"{hardware.machine} behind an averaged inverter, with its ADC and encoder"

    @property
    def panel(self) -> BenchSignals:
        """The drive's signals with their units, and the machine's parameters."""
        hardware = self.loops.hardware
        numbers = parameters(hardware.machine.circuit, hardware.spec.inverter.bus_voltage)
        ranges = {"speed": hardware.top_speed()}
        return BenchSignals(
            {"speed": "rad/s"}, _LOADS, _SENSORS, _SIGNALS, numbers, ranges, fault="fault"
        )

    def dynamics(self, stimulus: Stimulus) -> Dynamics:
        """What the speed loop's design predicts, for the stimulus's machine."""
        hardware = self.loops.hardware
        values = stimulus.parameters
        machine = hardware.machine
        period = hardware.period

        def equilibrium(inputs: Vector) -> dict[str, float] | None:
            speed, load, sag = inputs.tolist()
            bus = max(values["bus_voltage"] + sag, 0.0)
            held = can_hold(machine, bus, values, speed, load, hardware.torque_limit)
            return {"speed": speed} if held and abs(speed) <= hardware.top_speed() else None

        time_constant = math.ceil(1 / (self.loops.speed_region.region().decay * period))
        drift = max(SETTLED * machine.rated_speed, 2 * self.sensor_drift)
        lag = math.ceil(hardware.magnetizing_time / period)
        return Dynamics(time_constant, lag, {"speed": drift}, equilibrium)

    @property
    def sensor_drift(self) -> float:
        """About how far one count of the encoder and one of the ADC move the speed, in rad/s.

        A speed loop of bandwidth ω turns an error θ of the angle into θ ω, and an error T of the
        torque into T/(J ω).
        """
        hardware = self.loops.hardware
        bandwidth = self.loops.speed_bandwidth
        torque = hardware.machine.torque_constant * float(hardware.adc_current_lsb)
        inertia = hardware.machine.circuit.inertia
        return hardware.encoder_lsb * bandwidth + torque / (inertia * bandwidth)

    def simulate(
        self, stimulus: Stimulus, step: Callable[[Sequence[int]], Sequence[float]]
    ) -> Columns:
        """Runs the machine from standstill, and calls `step` once in each PWM period."""
        hardware = self.loops.hardware
        sensors = Sensors(self.loops)
        record = Record(_SIGNALS)
        circuit, usual_bus = varied(hardware.machine.circuit, stimulus.parameters)
        motor = InductionMotor(circuit)
        period = hardware.period
        dead = self._dead_time_ratio(stimulus)
        scale = 1 / hardware.spec.inverter.pwm_period
        pending = deque([(0.5, 0.5, 0.5)] * hardware.spec.sampling.delay)
        for wanted, load, sag, noise_a, noise_b, noise_bus in by_sample(
            stimulus.references["speed"],
            *(stimulus.loads[x] for x in _LOADS),
            *(stimulus.noise[x] for x in _SENSORS),
        ):
            (a, b, _) = phases(motor.current)
            bus = max(usual_bus + sag, 0.0)
            counts = sensors.counts(wanted, a + noise_a, b + noise_b, bus + noise_bus, motor.angle)
            pwm_a, pwm_b, pwm_c, fault, _ = step(counts)
            pending.append((pwm_a * scale, pwm_b * scale, pwm_c * scale))
            duties = pending.popleft()
            voltage = 0j if fault else bridge_voltage(duties, bus, motor.current, dead)
            current = abs(motor.current)
            flux = abs(motor.flux)
            record.add((motor.speed, motor.torque, current, abs(voltage), flux, fault))
            if fault:
                motor.coast(-load, period)
            else:
                motor.advance(voltage, -load, period)
        return record.columns()

    def ideal(self, stimulus: Stimulus) -> Ideal:
        """The same run with the drive in doubles.

        The two runs cross their sensors' edges at different times, so coarse sensors widen the
        bound.
        """
        twin = DoubleDrive(self.loops, self.current_law, self.speed_law)
        bound = _IDEAL_TOLERANCE * self.loops.hardware.machine.rated_speed
        basis = "0.1 % of rated speed"
        if self.sensor_drift > _FINE_SENSORS * bound:
            bound = bound + 2 * self.sensor_drift
            basis = f"{basis} plus two sensor counts"
        columns = self.simulate(stimulus, twin.step)
        return Ideal(columns, {"speed": bound}, stimulus.samples, f"against doubles; {basis} is")

    def _dead_time_ratio(self, stimulus: Stimulus) -> float:
        share = stimulus.dead_time / self.loops.hardware.period
        if share > _MOST_DEAD_TIME:
            cause = "for a drive it is the inverter's blanking time, a small part of a period"
            raise InputError("scenario.dead_time", cause, "Give it in seconds, such as 1e-6")
        return share
