"""The two linear loops of a drive, as specs for the ordinary pipeline.

Questions about motor data that is possible, but unlike that of real machines.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from fixloop import InputError
from fixloop.drives.machine import Hardware, Machine
from fixloop.lti.laws import Pid
from fixloop.region import Sector
from fixloop.spec.loop import RegionSection

FILTER_BITS = 14  # the speed filter keeps this many bits below a count
_CURRENT_PHASE = 0.3  # rad that the delay may cost at the current loop's max_frequency
_SEPARATION = 20  # the current loop's max_frequency over the speed loop's
_SHAPES = ((5, 0.8), (10, 0.7), (25, 0.6))  # max_frequency over decay, and damping; the usual first
_FILTER_PHASE = 0.2  # rad that the speed filter costs at the speed loop's max_frequency
_SAMPLE_PHASE = 0.1  # and rad in a sample of the speed loop
_SLOW_PHASE = 0.4  # the most that either may cost, where the spec sets them
_NOISE_SHARE = 0.1  # of the torque limit, that one count of the encoder may ask for


@dataclass(frozen=True)
class SpeedFilter:
    """Each step adds gain · turn to a sum. At the speed loop's rate, the speed is read as
    sum/2**FILTER_BITS, and weight · speed is taken from the sum.
    """

    gain: int
    weight: int
    lsb: Fraction  # rad/s to a count of speed, for which the steady gain is exactly 1
    time: float  # s: its mean lag, with the half sample that differencing costs

    @property
    def share(self) -> float:
        return self.weight / (1 << FILTER_BITS)


@dataclass(frozen=True)
class DriveLoops:
    hardware: Hardware
    current_region: RegionSection
    speed_region: RegionSection
    divider: int
    filter: SpeedFilter

    @staticmethod
    def of(hardware: Hardware) -> "DriveLoops":
        """Chooses what the spec leaves open."""
        asked = hardware.spec.speed_loop
        current = _completed(hardware.spec.current_loop.region, _usual_current(hardware))
        speed = _completed(asked.region, _usual_speed(hardware, current))
        bandwidth = _radius(speed)
        divider = asked.divider or max(1, round(_SAMPLE_PHASE / (bandwidth * hardware.period)))
        time = asked.filter_time or _FILTER_PHASE / bandwidth
        return DriveLoops(hardware, current, speed, divider, _speed_filter(hardware, divider, time))

    def eased(self, loop: str) -> Iterator["DriveLoops"]:
        """Itself, then with less asked of that loop wherever the spec left the choice open."""
        yield self
        hardware, key = self.hardware, f"{loop}_loop"
        section = getattr(hardware.spec, key)
        usual = (
            _usual_speed(hardware, self.current_region)
            if loop == "speed"
            else _usual_current(hardware)
        )
        for shape in _SHAPES[1:]:
            if (region := _completed(section.region, usual, shape)) != section.region:
                spec = hardware.spec.model_copy(
                    update={key: section.model_copy(update={"region": region})}
                )
                yield DriveLoops.of(Hardware.of(spec))

    @property
    def speed_period(self) -> float:
        return self.divider * self.hardware.period

    @property
    def speed_bandwidth(self) -> float:
        return _radius(self.speed_region)

    def current_lag(self, law: Pid) -> float:
        """The mean delay from a current's reference to the current, in s."""
        return (self.hardware.machine.circuit.resistance + law.kp) / law.ki

    def current_spec(self) -> dict[str, Any]:
        """One axis, once decoupled. w is a voltage, and z the current.

        The reference acts through the integral alone, so that a step does not overshoot to a trip.
        """
        hardware, circuit = self.hardware, self.hardware.machine.circuit
        spec = hardware.spec
        current = _signal("current", "A", hardware.current_lsb, range=spec.sensors.current_range)
        voltage = _signal("voltage", "V", hardware.voltage_lsb, limit=hardware.voltage_limit)
        return {
            "name": "current",
            "plant": {"num": [1.0], "den": [circuit.leakage, circuit.resistance]},
            "controller": _controller(spec.current_loop.delta) | {"setpoint_weight": 0.0},
            "region": self.current_region.model_dump(exclude_defaults=True),
            "sampling": spec.sampling.model_dump(),
            "signals": {"measurements": [current], "actuators": [voltage]},
            "target": {"cpu": spec.target.cpu},
        }

    def speed_spec(self, current_law: Pid) -> dict[str, Any]:
        """The states are the q current, the speed and its estimate. w is a torque, z the speed."""
        hardware, circuit = self.hardware, self.hardware.machine.circuit
        lag, smooth = 1 / self.current_lag(current_law), 1 / self.filter.time
        inertia = circuit.inertia
        shaft = [hardware.machine.torque_constant / inertia, -circuit.friction / inertia, 0.0]
        speed = _signal("speed", "rad/s", self.filter.lsb, range=hardware.speed_range)
        current = _signal("current_q", "A", hardware.current_lsb, limit=hardware.q_limit)
        return {
            "name": "speed",
            "plant": {
                "A": [[-lag, 0.0, 0.0], shaft, [0.0, smooth, -smooth]],
                "B": [[lag], [0.0], [0.0]],
                "C": [[0.0, 0.0, 1.0]],
                "Bw": [[0.0], [1 / inertia], [0.0]],
                "Cz": [[0.0, 1.0, 0.0]],
            },
            "controller": _controller(hardware.spec.speed_loop.delta),
            "region": self.speed_region.model_dump(exclude_defaults=True),
            # The current loop takes the new reference in the same step; its delay is in its lag.
            "sampling": {"rate": 1 / self.speed_period, "delay": 0},
            "signals": {"measurements": [speed], "actuators": [current]},
            "target": {"cpu": hardware.spec.target.cpu},
        }


def _controller(delta: float) -> dict[str, Any]:
    return {"structure": "pi", "objective": "hinf", "delta": delta}


def _signal(name: str, unit: str, lsb: Fraction, **size: float) -> dict[str, Any]:
    return {"name": name, "unit": unit, "lsb": float(lsb), **size}


def _radius(section: RegionSection) -> float:
    return section.region().max_frequency or math.inf


def _completed(
    section: RegionSection, usual: float, shape: tuple[int, float] = _SHAPES[0]
) -> RegionSection:
    """With no bound of each kind, the least norm would come from gains at the edge of stability."""
    region, (spread, damping) = section.region(), shape
    radius = region.max_frequency or max(float(f"{usual:.3g}"), 0.6 * spread * region.decay)
    added = {} if region.max_frequency else {"max_frequency": radius}
    if not region.decay:
        added["decay"] = min(radius, section.max_decay or radius) / spread
    if section.damping is None and not any(isinstance(x, Sector) for x in region.pieces):
        added["damping"] = damping
    return section.model_copy(update=added)


def _usual_current(hardware: Hardware) -> float:
    return _CURRENT_PHASE / hardware.lead


def _usual_speed(hardware: Hardware, current: RegionSection) -> float:
    asked = hardware.spec.speed_loop
    slowest = max((asked.divider or 1) * hardware.period, asked.filter_time or 0.0)
    return min(_radius(current) / _SEPARATION, _SLOW_PHASE / slowest, _quiet(hardware))


def _quiet(hardware: Hardware) -> float:
    """The bandwidth ω at which a count, times 1/filter_time and a gain of J ω, is still small."""
    count = hardware.encoder_lsb * hardware.machine.circuit.inertia / _FILTER_PHASE
    coarse = hardware.speed_range / 2**15 * hardware.machine.circuit.inertia
    torque = _NOISE_SHARE * hardware.torque_limit
    return min(math.sqrt(torque / count), torque / coarse)


def _speed_filter(hardware: Hardware, divider: int, time: float) -> SpeedFilter:
    period, one = divider * hardware.period, 2**FILTER_BITS
    weight = min(round(one * period / (time + period / 2)), one)
    count = hardware.encoder_lsb / period  # rad/s of one count in each sample
    gain = math.floor(weight * count * (2**15 - 1) / hardware.speed_range)
    if weight < 1 or gain < 4:
        cause = f"a filter of {time:.3g} s is too slow for this sampling rate and encoder"
        remedy = "Shorten it, or raise speed_loop.region.max_frequency"
        raise InputError("speed_loop.filter_time", cause, remedy)
    return SpeedFilter(gain, weight, Fraction(count * weight / gain), period * (one / weight - 0.5))


@dataclass(frozen=True)
class _TypicalRange:
    what: str
    value: float
    usual: tuple[float, float]
    question: str


def data_warnings(machine: Machine) -> list[str]:
    """One sentence for each figure that is out of its usual range."""
    return _questions(_circuit_figures(machine) + _shaft_figures(machine))


def loop_data_warnings(loops: DriveLoops, speed_law: Pid) -> list[str]:
    """The same for how the hardware and the speed loop suit the machine."""
    hardware = loops.hardware
    count = max(loops.filter.gain / 2**FILTER_BITS, 1) * float(loops.filter.lsb)
    noise = _TypicalRange(
        "The torque that one count of the encoder asks for, over the torque limit,",
        abs(speed_law.kp) * count / hardware.q_limit,
        (0, 0.25),
        "Would a lower speed_loop.region.max_frequency, or a finer encoder, do?",
    )
    bus = _TypicalRange(
        "The bus over the peak of the rated voltage",
        hardware.spec.inverter.bus_voltage / (math.sqrt(3) * hardware.machine.rated_voltage),
        (0.7, 2),
        "Is rated_voltage rms and line to line?",
    )
    return _questions([noise, bus])


def _questions(figures: list[_TypicalRange]) -> list[str]:
    return [
        f"{x.what} is {x.value:.3g}, where {x.usual[0]:g} to {x.usual[1]:g} is usual. {x.question}"
        for x in figures
        if not x.usual[0] <= x.value <= x.usual[1]
    ]


def _circuit_figures(machine: Machine) -> list[_TypicalRange]:
    circuit = machine.circuit
    impedance = machine.rated_voltage / machine.rated_current
    return [
        _TypicalRange(
            "The leakage over the magnetizing inductance",
            circuit.leakage / circuit.magnetizing_inductance,
            (0.01, 0.5),
            "Are both in H, and is the leakage given without the magnetizing inductance?",
        ),
        _TypicalRange(
            "The magnetizing current over the rated current",
            machine.flux_current / machine.rated_current,
            (0.12, 0.9),
            "Is magnetizing_inductance in H, not mH or Ω, and are the ratings rms?",
        ),
        _TypicalRange(
            "The stator resistance over the rated impedance",
            circuit.stator_resistance / impedance,
            (0.002, 0.3),
            "Is stator_resistance in Ω, for one phase?",
        ),
        _TypicalRange(
            "The rotor resistance over the rated impedance",
            circuit.rotor_resistance / impedance,
            (0.002, 0.3),
            "Is rotor_resistance in Ω, referred to the stator?",
        ),
    ]


def _shaft_figures(machine: Machine) -> list[_TypicalRange]:
    return [
        _TypicalRange(
            "The rated torque over the circuit's torque at rated current",
            machine.rated_torque / machine.torque_at(machine.rated_current),
            (0.6, 1.3),
            "Does pole_pairs count pairs, and is rated_current rms?",
        ),
        _TypicalRange(
            "The rated speed over the synchronous speed",
            machine.rated_speed / machine.synchronous_speed,
            (0.8, 1.0),
            "Are pole_pairs and rotor_resistance right, and is rated_speed_rpm in rpm?",
        ),
        _TypicalRange(
            "The time to rated speed at rated torque, in s,",
            machine.circuit.inertia * machine.rated_speed / machine.rated_torque,
            (0.005, 60),
            "Is inertia in kg m²?",
        ),
    ]
