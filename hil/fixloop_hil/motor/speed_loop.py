"""A speed loop's C on an induction machine, with the torque control on the host."""

import math
from collections import deque
from dataclasses import dataclass, replace

from fixloop.drives.machine import Machine
from fixloop.ir import Port, Program
from fixloop.ir.structure import TYPE_RANGE
from fixloop.lti import Vector
from fixloop.lti.plant import Sampling
from fixloop_hil.bench import BenchSignals, Columns, Dynamics, Step, Stimulus
from fixloop_hil.motor.model import InductionMotor
from fixloop_hil.motor.orientation import CurrentLaw, FieldOrientation
from fixloop_hil.motor.rig import Record, by_sample, can_hold, parameters, varied

_INNER_SAMPLES = 160  # at least, to a cycle of the rated frequency: 8 kHz at 50 Hz
_INNER_POLE = 0.2  # in z, twice: so fast that the speed loop's design may ignore the lag
_LEAST_DRIFT = 0.001  # of the range: the error bound is about the linear model only
_MACHINE_SIGNALS = {
    "motor_torque": "N m",
    "stator_current": "A",
    "stator_voltage": "V",
    "rotor_flux": "V s",
}


@dataclass(frozen=True)
class LinearPrediction:
    """What the linear design says of the loop."""

    range: float  # rad/s
    limits: tuple[float, float]  # N m
    time_constant: float  # s, of the slowest closed-loop pole
    has_integrator: bool  # whether a steady load leaves no error
    error_bound: float  # rad/s


@dataclass(frozen=True, eq=False)
class SpeedBench:
    """The C takes a reference and a rounded speed, and its output is the torque to make.

    A load adds to that torque, as on the linear plant, so a braking load is negative.
    """

    machine: Machine
    bus_voltage: float  # V
    program: Program
    sampling: Sampling
    dead_time: float  # s, of the plant that the loop was designed for
    description: str
    expected: LinearPrediction | None = None
    warnings: tuple[str, ...] = ()
    assumed: str = ""  # as in `BenchSignals`

    @property
    def sensor(self) -> Port:
        """The port of the measured speed, in rad/s."""
        return self.program.step.inputs[1]

    @property
    def actuator(self) -> Port:
        """The port of the torque reference, in N m."""
        return self.program.step.outputs[0]

    @property
    def panel(self) -> BenchSignals:
        """The loop's and the machine's signals with their units, and the machine's parameters."""
        speed = {self.sensor.name: "rad/s"}
        torque = {self.actuator.name: "N m"}
        own = speed | torque
        others = {name + "_" * (name in own): unit for name, unit in _MACHINE_SIGNALS.items()}
        numbers = parameters(self.machine.circuit, self.bus_voltage)
        panel = BenchSignals(speed, torque, speed, own | others, numbers)
        if self.expected is None:
            return panel
        return replace(
            panel,
            ranges={self.sensor.name: self.expected.range},
            limits={self.actuator.name: self.expected.limits},
            warnings=self.warnings,
            assumed=self.assumed,
            lsb={x.name: float(x.lsb) for x in (self.sensor, self.actuator)},
        )

    def dynamics(self, stimulus: Stimulus) -> Dynamics | None:
        """What the linear design predicts for the stimulus's machine, if it predicts anything."""
        if (expected := self.expected) is None:
            return None
        name = self.sensor.name
        values = stimulus.parameters
        period = self.sampling.period
        low, high = expected.limits

        def equilibrium(inputs: Vector) -> dict[str, float] | None:
            speed, load = inputs.tolist()
            most = high if values["friction"] * speed >= load else -low
            held = can_hold(self.machine, values["bus_voltage"], values, speed, load, most)
            if not held or abs(speed) >= expected.range:
                return None
            return {name: speed} if expected.has_integrator else {}

        lag = self.sampling.delay + math.ceil((self.dead_time + stimulus.dead_time) / period)
        drift = max(2 * expected.error_bound, _LEAST_DRIFT * expected.range)
        return Dynamics(math.ceil(expected.time_constant / period), lag, {name: drift}, equilibrium)

    def simulate(self, stimulus: Stimulus, step: Step) -> Columns:
        """Runs the machine from standstill, and calls `step` once for each sample."""
        circuit, bus = varied(self.machine.circuit, stimulus.parameters)
        motor = InductionMotor(circuit)
        record = Record(self.panel.signals)
        torque_control = _TorqueControl(self, motor, bus, self.dead_time + stimulus.dead_time)
        name = self.sensor.name
        lsb = float(self.actuator.lsb)
        reference, _, *feedforward = self.program.step.inputs
        for wanted, load, noise in by_sample(
            stimulus.references[name], stimulus.loads[self.actuator.name], stimulus.noise[name]
        ):
            speed = motor.speed
            made = motor.torque
            current = motor.current
            flux = motor.flux
            counts = [_counts(reference, wanted), _counts(self.sensor, speed + noise)]
            torque = lsb * (step(counts + [0] * len(feedforward))[0] - self.actuator.zero)
            voltage = torque_control.run(torque, -load)
            record.add((speed, torque, made, abs(current), abs(voltage), abs(flux)))
        return record.columns()

    def ideal(self, stimulus: Stimulus) -> None:
        """The certified error bound is about the linear model, so there is nothing to hold to."""


class _TorqueControl:
    """Magnetizes the machine and makes the torque asked for, within what the bus allows."""

    def __init__(self, bench: SpeedBench, motor: InductionMotor, bus: float, late: float) -> None:
        machine = bench.machine
        period = bench.sampling.period
        self._motor = motor
        self._machine = machine
        self._most = bus / math.sqrt(3)
        self._steps = math.ceil(period * machine.data.rated_frequency * _INNER_SAMPLES - 1e-9)
        self._field = FieldOrientation(_place_current_poles(machine, period / self._steps))
        self._waiting = self._steps * bench.sampling.delay + round(self._steps * late / period)
        self._pending: deque[float] = deque()
        self._angle = 0.0

    def run(self, torque: float, load: float) -> complex:
        """One sample of the speed loop. Returns the last voltage."""
        motor = self._motor
        field = self._field
        machine = self._machine
        for _ in range(self._steps):
            self._pending.append(torque)
            due = self._pending.popleft() if len(self._pending) > self._waiting else 0.0
            field.measure(motor.current, motor.angle - self._angle)
            self._angle = motor.angle
            flux_ratio = max(field.magnetizing, field.law.least_magnetizing) / machine.flux_current
            reference = complex(machine.flux_current, due / (machine.torque_constant * flux_ratio))
            voltage = field.regulate(reference, motor.speed, self._most)
            motor.advance(voltage, load, field.law.period)
        return voltage


def _place_current_poles(machine: Machine, period: float) -> CurrentLaw:
    """Places both poles of the current loop at p = _INNER_POLE.

    The winding is i⁺ = a i + b v, with no delay. With half = ki h/2, the closed loop has

        (z - a + b kp)(z - 1) + b half (z + 1) = (z - p)²,

    whose value at z = 1 gives `half`, and whose coefficient of z gives kp.
    """
    circuit = machine.circuit
    a = math.exp(-period * circuit.resistance / circuit.leakage)
    b = (1 - a) / circuit.resistance
    half = (1 - _INNER_POLE) ** 2 / (2 * b)
    kp = (1 + a - 2 * _INNER_POLE) / b - half
    return CurrentLaw(circuit, period, kp, 2 * half / period, period / 2, machine.flux_current / 2)


def _counts(port: Port, value: float) -> int:
    low, high = TYPE_RANGE[port.ctype]
    return round(min(max(value / float(port.lsb) + port.zero, low), high))
