"""The two linear loops of a drive, as specs for the ordinary pipeline.

The current loop is one decoupled axis, 1/(L_σ s + R_s + R_R) from V to A. The speed loop is the
shaft, k_t/(J s + friction) from A to rad/s, with one lag for the current loop and one for the speed
filter. Each gets a PI with its poles in a region. Where the spec leaves a region open, the delay
sets the current loop's, and the speed loop's is well below it and clear of the encoder's noise.

The module ends with the questions that are asked about data unlike that of real machines.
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
from fixloop.spec.drive import DriveSpec
from fixloop.spec.loop import RegionSection

FILTER_BITS = 14  # the speed filter keeps this many bits below a count
_CURRENT_PHASE = 0.3  # rad that the delay may cost at the current loop's max_frequency
_SEPARATION = 20  # the current loop's max_frequency over the speed loop's
_SHAPES = ((5, 0.8), (10, 0.7), (25, 0.6))  # max_frequency over decay, and damping; the usual first
_FILTER_PHASE = 0.2  # rad that the speed filter costs at the speed loop's max_frequency
_SAMPLE_PHASE = 0.1  # and rad in a sample of the speed loop
_SLOW_PHASE = 0.4  # the most that either may cost, where the spec sets them
_LEAST_SPREAD = 0.6  # of a shape's max_frequency over decay, where the spec gives only the decay
_LEAST_FILTER_GAIN = 4  # counts; rounding a smaller one down could widen the range by over 25 %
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
        """The part of the way to its input that the filter goes in a sample."""
        return self.weight / (1 << FILTER_BITS)


@dataclass(frozen=True)
class DriveLoops:
    """The regions of both loops, and the speed loop's sampling."""

    hardware: Hardware
    current_region: RegionSection
    speed_region: RegionSection
    divider: int  # steps to a sample of the speed loop
    filter: SpeedFilter

    @staticmethod
    def of(spec: DriveSpec) -> "DriveLoops":
        """Chooses what the spec leaves open. Raises InputError if its parts do not suit."""
        hardware, asked = Hardware(spec), spec.speed_loop
        current, speed = _region(hardware, "current"), _region(hardware, "speed")
        bandwidth = _radius(speed)
        divider = asked.divider or max(1, round(_SAMPLE_PHASE / (bandwidth * hardware.period)))
        time = asked.filter_time or _FILTER_PHASE / bandwidth
        return DriveLoops(hardware, current, speed, divider, _speed_filter(hardware, divider, time))

    def relaxations(self, loop: str) -> Iterator["DriveLoops"]:
        """Itself, then with less asked of that loop wherever the spec left the choice open."""
        yield self
        spec, key = self.hardware.spec, f"{loop}_loop"
        section = getattr(spec, key)
        for shape in _SHAPES[1:]:
            if (region := _region(self.hardware, loop, shape)) != section.region:
                relaxed = section.model_copy(update={"region": region})
                yield DriveLoops.of(spec.model_copy(update={key: relaxed}))

    @property
    def speed_period(self) -> float:
        """Of the speed loop, in s."""
        return self.divider * self.hardware.period

    @property
    def speed_bandwidth(self) -> float:
        """The speed loop's max_frequency, in rad/s."""
        return _radius(self.speed_region)

    def current_lag(self, law: Pid) -> float:
        """The mean delay from a current's reference to the current, (R + kp)/ki, in s."""
        return (self.hardware.machine.circuit.resistance + law.kp) / law.ki

    def current_spec(self) -> dict[str, Any]:
        """One axis, once decoupled. w is a voltage, and z the current.

        The reference acts through the integral alone, so that a step does not overshoot to a trip.
        """
        hardware, circuit = self.hardware, self.hardware.machine.circuit
        sensors, sampling = hardware.spec.sensors, hardware.spec.sampling.model_dump()
        current = _signal("current", "A", hardware.current_lsb, range=sensors.current_range)
        voltage = _signal("voltage", "V", hardware.voltage_lsb, limit=hardware.voltage_limit)
        plant = {"num": [1.0], "den": [circuit.leakage, circuit.resistance]}
        table = self._table("current", current, voltage, setpoint_weight=0.0)
        return table | {"plant": plant, "sampling": sampling}

    def speed_spec(self, current_law: Pid) -> dict[str, Any]:
        """The states are the q current, the speed and its estimate. w is a torque, z the speed."""
        hardware, circuit = self.hardware, self.hardware.machine.circuit
        lag, smooth = 1 / self.current_lag(current_law), 1 / self.filter.time
        inertia = circuit.inertia
        shaft = [hardware.machine.torque_constant / inertia, -circuit.friction / inertia, 0.0]
        speed = _signal("speed", "rad/s", self.filter.lsb, range=hardware.speed_range)
        current = _signal("current_q", "A", hardware.current_lsb, limit=hardware.q_limit)
        plant = {
            "A": [[-lag, 0.0, 0.0], shaft, [0.0, smooth, -smooth]],
            "B": [[lag], [0.0], [0.0]],
            "C": [[0.0, 0.0, 1.0]],
            "Bw": [[0.0], [1 / inertia], [0.0]],
            "Cz": [[0.0, 1.0, 0.0]],
        }
        # The current loop takes the new reference in the same step; its delay is in its lag.
        rest = {"plant": plant, "sampling": {"rate": 1 / self.speed_period, "delay": 0}}
        return self._table("speed", speed, current) | rest

    def _table(self, name: str, sensor: object, actuator: object, **keys: float) -> dict[str, Any]:
        """All of a loop's spec but its plant and its sampling."""
        delta = getattr(self.hardware.spec, f"{name}_loop").delta
        return {
            "name": name,
            "controller": {"structure": "pi", "objective": "hinf", "delta": delta, **keys},
            "region": getattr(self, f"{name}_region").model_dump(exclude_defaults=True),
            "signals": {"measurements": [sensor], "actuators": [actuator]},
            "target": {"cpu": self.hardware.spec.target.cpu},
        }


def _signal(name: str, unit: str, lsb: Fraction, **size: float) -> dict[str, Any]:
    return {"name": name, "unit": unit, "lsb": float(lsb), **size}


def _radius(section: RegionSection) -> float:
    return section.region().max_frequency or math.inf


def _region(hardware: Hardware, loop: str, shape: tuple[int, float] = _SHAPES[0]) -> RegionSection:
    """The loop's region, with a bound of each kind that the spec leaves out.

    Without them, the least norm would come from gains at the edge of stability.
    """
    section: RegionSection = getattr(hardware.spec, f"{loop}_loop").region
    usual = _usual_speed(hardware) if loop == "speed" else _CURRENT_PHASE / hardware.lead
    region, (spread, damping) = section.region(), shape
    least = _LEAST_SPREAD * spread * region.decay
    radius = region.max_frequency or max(float(f"{usual:.3g}"), least)
    added = {} if region.max_frequency else {"max_frequency": radius}
    if not region.decay:
        added["decay"] = min(radius, section.max_decay or radius) / spread
    if section.damping is None and not any(isinstance(x, Sector) for x in region.pieces):
        added["damping"] = damping
    return section.model_copy(update=added)


def _usual_speed(hardware: Hardware) -> float:
    """The speed loop's max_frequency ω, in rad/s, where the spec gives none.

    It is well below the current loop's, and below what the sampling and the filter allow. And one
    count may ask for only _NOISE_SHARE of the torque limit, through a gain of about J ω. A count of
    the encoder is a speed of its angle over the filter's time, _FILTER_PHASE/ω, and so asks for
    count · ω². One of the 16-bit speed asks for coarse · ω.
    """
    asked, inner = hardware.spec.speed_loop, _radius(_region(hardware, "current"))
    slowest = max((asked.divider or 1) * hardware.period, asked.filter_time or 0.0)
    count = hardware.encoder_lsb * hardware.machine.circuit.inertia / _FILTER_PHASE
    coarse = hardware.speed_range / 2**15 * hardware.machine.circuit.inertia
    most = _NOISE_SHARE * hardware.torque_limit
    return min(inner / _SEPARATION, _SLOW_PHASE / slowest, math.sqrt(most / count), most / coarse)


def _speed_filter(hardware: Hardware, divider: int, time: float) -> SpeedFilter:
    """share = T/(time + T/2) at the period T, and the largest gain that holds speed_range."""
    period, one = divider * hardware.period, 2**FILTER_BITS
    weight = min(round(one * period / (time + period / 2)), one)
    count = hardware.encoder_lsb / period  # rad/s of one count in each sample
    gain = math.floor(weight * count * (2**15 - 1) / hardware.speed_range)
    if weight < 1 or gain < _LEAST_FILTER_GAIN:
        cause = f"a filter of {time:.3g} s is too slow for this sampling rate and encoder"
        remedy = "Shorten it, or raise speed_loop.region.max_frequency"
        raise InputError("speed_loop.filter_time", cause, remedy)
    return SpeedFilter(gain, weight, Fraction(count * weight / gain), period * (one / weight - 0.5))


def data_warnings(machine: Machine) -> list[str]:
    """One sentence for each figure of the machine that is out of its usual range."""
    circuit, impedance = machine.circuit, machine.rated_voltage / machine.rated_current
    question = "Are both in H, and is the leakage given without the magnetizing inductance?"
    ratio = circuit.leakage / circuit.magnetizing_inductance
    found = _unusual("The leakage over the magnetizing inductance", ratio, 0.01, 0.5, question)

    question = "Is magnetizing_inductance in H, not mH or Ω, and are the ratings rms?"
    ratio = machine.flux_current / machine.rated_current
    found += _unusual("The magnetizing current over the rated current", ratio, 0.12, 0.9, question)

    for part, basis in (("stator", "for one phase"), ("rotor", "referred to the stator")):
        what = f"The {part} resistance over the rated impedance"
        ratio = getattr(circuit, f"{part}_resistance") / impedance
        found += _unusual(what, ratio, 0.002, 0.3, f"Is {part}_resistance in Ω, {basis}?")

    what = "The rated torque over the circuit's torque at rated current"
    ratio = machine.rated_torque / machine.torque_at(machine.rated_current)
    question = "Does pole_pairs count pairs, and is rated_current rms?"
    found += _unusual(what, ratio, 0.6, 1.3, question)

    question = "Are pole_pairs and rotor_resistance right, and is rated_speed_rpm in rpm?"
    ratio = machine.rated_speed / machine.synchronous_speed
    found += _unusual("The rated speed over the synchronous speed", ratio, 0.8, 1.0, question)

    what = "The time to rated speed at rated torque, in s,"
    time = circuit.inertia * machine.rated_speed / machine.rated_torque
    return found + _unusual(what, time, 0.005, 60, "Is inertia in kg m²?")


def loop_data_warnings(loops: DriveLoops, speed_law: Pid) -> list[str]:
    """The same for how the hardware and the speed loop suit the machine."""
    hardware = loops.hardware
    what = "The torque that one count of the encoder asks for, over the torque limit,"
    question = "Would a lower speed_loop.region.max_frequency, or a finer encoder, do?"
    count = max(loops.filter.gain / 2**FILTER_BITS, 1) * float(loops.filter.lsb)
    found = _unusual(what, abs(speed_law.kp) * count / hardware.q_limit, 0, 0.25, question)

    what = "The bus over the peak of the rated voltage"
    ratio = hardware.spec.inverter.bus_voltage / (math.sqrt(3) * hardware.machine.rated_voltage)
    return found + _unusual(what, ratio, 0.7, 2, "Is rated_voltage rms and line to line?")


def _unusual(what: str, value: float, low: float, high: float, question: str) -> list[str]:
    """The ranges are wide on purpose: they are to catch a wrong unit, not an odd design."""
    sentence = f"{what} is {value:.3g}, where {low:g} to {high:g} is usual. {question}"
    return [] if low <= value <= high else [sentence]
