"""An induction machine in one form: the inverse-Γ circuit, with peak-valued space vectors.

The inverter and sensors of a spec: their defaults, their checks, and what a count is worth.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

from fixloop import InputError
from fixloop.spec.drive import DriveSpec, WindingSection

RPM = math.tau / 60  # rad/s
CURRENT_BITS = 14  # inside the step, current_range is 2**14 counts
VOLTAGE_BITS = 15  # and bus_range is 2**15
_OVERLOAD = 1.5  # the default current limit over the rated current
_TRIP = 1.5  # the default trip over the limit
_LEAST_TRIP = 1.15  # room for the current loop's overshoot
_SPEED_ROOM = 1.5  # the range of the speed over the fastest that the machine turns by itself
_LEAST_SAMPLES = 12  # to a turn of the field
# What the tables and shifts can add to a voltage vector's length, and then the compare values.
_ARITHMETIC_MARGIN, _COMPARE_MARGIN = 2.0**-10, 1.2


@dataclass(frozen=True)
class Circuit:
    """One phase of the equivalent star, and the shaft."""

    stator_resistance: float  # Ω
    rotor_resistance: float  # Ω
    leakage: float  # H
    magnetizing_inductance: float  # H
    pole_pairs: int
    inertia: float  # kg m²
    friction: float  # N m s

    @property
    def resistance(self) -> float:
        """What the stator current meets while the rotor flux holds still, in Ω."""
        return self.stator_resistance + self.rotor_resistance

    @property
    def rotor_rate(self) -> float:
        """The inverse of the rotor's time constant, in 1/s."""
        return self.rotor_resistance / self.magnetizing_inductance


@dataclass(frozen=True)
class Machine:
    """A circuit and its ratings. Currents are peak values."""

    circuit: Circuit
    data: WindingSection

    @staticmethod
    def from_section(data: WindingSection, inertia: float, friction: float) -> "Machine":
        machine = Machine(_inverse_gamma(data, inertia, friction), data)
        if machine.flux_current >= machine.rated_current:
            raise InputError(
                "motor",
                f"magnetizing the machine takes {machine.flux_current / math.sqrt(2):.3g} A rms, "
                f"which leaves nothing of rated_current = {data.rated_current:g} A for torque",
                "Check the units of magnetizing_inductance (H), rated_voltage (rms, line to line) "
                "and rated_frequency (Hz), or set no_load_current",
            )
        return machine

    def __str__(self) -> str:
        kilowatts = float(f"{self.rated_torque * self.rated_speed / 1000:.2g}")
        return f"{kilowatts:g} kW induction motor, J = {self.circuit.inertia:.3g} kg m²"

    @property
    def rated_current(self) -> float:
        return math.sqrt(2) * self.data.rated_current

    @property
    def rated_voltage(self) -> float:
        """The peak of a phase, in V."""
        return math.sqrt(2 / 3) * self.data.rated_voltage

    @property
    def flux_current(self) -> float:
        """The d current of rated flux, in A."""
        if self.data.no_load_current is not None:
            return math.sqrt(2) * self.data.no_load_current
        inductance = self.circuit.magnetizing_inductance + self.circuit.leakage
        return self.rated_voltage / (math.tau * self.data.rated_frequency * inductance)

    @property
    def flux(self) -> float:
        """The rated rotor flux, in V s."""
        return self.circuit.magnetizing_inductance * self.flux_current

    @property
    def torque_constant(self) -> float:
        """At rated flux, in N m to an ampere of q current."""
        return 1.5 * self.circuit.pole_pairs * self.flux

    def torque_at(self, current: float) -> float:
        """The torque at rated flux with a current vector of this length, in N m."""
        return self.torque_constant * math.sqrt(current**2 - self.flux_current**2)

    @property
    def rated_torque(self) -> float:
        return self.data.rated_torque or self.torque_at(self.rated_current)

    @property
    def synchronous_speed(self) -> float:
        """Of the shaft at the rated frequency, in rad/s."""
        return math.tau * self.data.rated_frequency / self.circuit.pole_pairs

    def slip_at(self, torque: float) -> float:
        """The slip frequency at rated flux, in electrical rad/s."""
        return self.circuit.rotor_resistance * torque / (self.torque_constant * self.flux)

    @property
    def rated_speed(self) -> float:
        """Of the shaft, in rad/s."""
        if self.data.rated_speed_rpm is not None:
            return self.data.rated_speed_rpm * RPM
        slip = self.slip_at(self.rated_torque) / self.circuit.pole_pairs
        return max(self.synchronous_speed - slip, self.synchronous_speed / 2)

    def voltage_at(self, speed: float, torque: float) -> float:
        """The length of the voltage vector in a steady state at rated flux, in V."""
        current = complex(self.flux_current, torque / self.torque_constant)
        frequency = self.circuit.pole_pairs * speed + self.slip_at(torque)
        linkage = self.flux + self.circuit.leakage * current
        return abs(self.circuit.stator_resistance * current + 1j * frequency * linkage)

    def top_speed(self, bus_voltage: float, torque: float) -> float:
        """The speed at which a motoring torque needs all that the bus gives, in rad/s; or 0."""
        # The squared voltage is a quadratic in the speed.
        unit = self.synchronous_speed
        behind, still, ahead = (self.voltage_at(x * unit, torque) ** 2 for x in (-1, 0, 1))
        a, b, c = (ahead + behind) / 2 - still, (ahead - behind) / 2, still - bus_voltage**2 / 3
        return 0.0 if c >= 0 else unit * (math.sqrt(b * b - 4 * a * c) - b) / (2 * a)


def _inverse_gamma(data: WindingSection, inertia: float, friction: float) -> Circuit:
    """Γ is a T circuit with no stator leakage, and inverse-Γ one with no rotor leakage."""
    stator = data.stator_leakage or (data.leakage if data.model == "inverse-gamma" else 0) or 0.0
    rotor = data.rotor_leakage or (data.leakage if data.model == "gamma" else 0) or 0.0
    coupling = data.magnetizing_inductance / (data.magnetizing_inductance + rotor)
    star = 1 / 3 if data.connection == "delta" else 1.0
    return Circuit(
        stator_resistance=star * data.stator_resistance,
        rotor_resistance=star * coupling**2 * data.rotor_resistance,
        leakage=star * (stator + coupling * rotor),
        magnetizing_inductance=star * coupling * data.magnetizing_inductance,
        pole_pairs=data.pole_pairs,
        inertia=inertia,
        friction=friction,
    )


@dataclass(frozen=True)
class Hardware:
    """Currents are in A peak, and voltages in V."""

    spec: DriveSpec
    machine: Machine

    @staticmethod
    def of(spec: DriveSpec) -> "Hardware":
        """Raises InputError if the parts do not suit each other."""
        machine = Machine.from_section(spec.motor, spec.motor.inertia, spec.motor.friction)
        hardware = Hardware(spec, machine)
        for check in (_check_currents, _check_bus, _check_speeds):
            check(hardware)
        return hardware

    @property
    def period(self) -> float:
        return 1 / self.spec.sampling.rate

    @property
    def lead(self) -> float:
        """Seconds from a measurement to the middle of the voltage that answers it."""
        return (self.spec.sampling.delay + 0.5) * self.period

    @property
    def adc_top(self) -> int:
        return (1 << self.spec.sensors.adc_bits) - 1

    @property
    def adc_current_lsb(self) -> Fraction:
        return 2 * Fraction(self.spec.sensors.current_range) / (self.adc_top + 1)

    @property
    def adc_bus_lsb(self) -> Fraction:
        return Fraction(self.spec.sensors.bus_range) / (self.adc_top + 1)

    @property
    def current_lsb(self) -> Fraction:
        return Fraction(self.spec.sensors.current_range) / (1 << CURRENT_BITS)

    @property
    def voltage_lsb(self) -> Fraction:
        """Chosen so that the bus, in its own counts, is the longest voltage vector."""
        return Fraction(self.reach * self.spec.sensors.bus_range / math.sqrt(3)) / (
            1 << VOLTAGE_BITS
        )

    @property
    def encoder_lsb(self) -> float:
        return math.tau / self.spec.sensors.encoder_counts

    @property
    def reach(self) -> float:
        """The share of bus/√3 that is used, so that rounding cannot pass max_modulation."""
        inverter = self.spec.inverter
        return inverter.max_modulation - _ARITHMETIC_MARGIN - _COMPARE_MARGIN / inverter.pwm_period

    @property
    def voltage_limit(self) -> float:
        """The longest voltage vector on the usual bus."""
        return self.reach * self.spec.inverter.bus_voltage / math.sqrt(3)

    @property
    def measurable_current(self) -> float:
        """What the ADC can tell, in both directions, from a current beyond its range."""
        zero = self.spec.sensors.zero
        return float((min(zero, self.adc_top - zero) - 1) * self.adc_current_lsb)

    @property
    def current_limit(self) -> float:
        trip = self.spec.inverter.trip_current or self.measurable_current
        return self.spec.current_loop.limit or min(
            _OVERLOAD * self.machine.rated_current, trip / 1.25
        )

    @property
    def trip_current(self) -> float:
        default = min(_TRIP * self.current_limit, self.measurable_current)
        return self.spec.inverter.trip_current or default

    @property
    def torque_limit(self) -> float:
        return self.machine.torque_at(self.current_limit)

    @property
    def q_limit(self) -> float:
        return self.torque_limit / self.machine.torque_constant

    @property
    def boost_current(self) -> float:
        """The d current that builds the flux at the start."""
        return min(2 * self.machine.flux_current, self.current_limit)

    @property
    def magnetizing_time(self) -> float:
        share = self.machine.flux_current / self.boost_current
        return -math.log1p(-share) / self.machine.circuit.rotor_rate

    @property
    def under_voltage(self) -> float:
        return self.spec.inverter.under_voltage or 0.7 * self.spec.inverter.bus_voltage

    @property
    def over_voltage(self) -> float:
        default = min(1.3 * self.spec.inverter.bus_voltage, self.measurable_bus)
        return self.spec.inverter.over_voltage or default

    @property
    def measurable_bus(self) -> float:
        return float((self.adc_top - 2) * self.adc_bus_lsb)

    def top_speed(self, torque: float = 0.0) -> float:
        """Where this torque meets the voltage limit on the usual bus, in rad/s."""
        return self.machine.top_speed(self.reach * self.spec.inverter.bus_voltage, torque)

    @property
    def speed_range(self) -> float:
        return _SPEED_ROOM * max(self.machine.synchronous_speed, self.top_speed())

    @property
    def most_turn(self) -> int:
        """Encoder counts in a sample, at the end of the speed's range."""
        return math.ceil(self.speed_range * self.period / self.encoder_lsb)


def _check_currents(hardware: Hardware) -> None:
    limit, trip, flux = hardware.current_limit, hardware.trip_current, hardware.machine.flux_current
    given, measurable = hardware.spec.inverter.trip_current, hardware.measurable_current
    if trip > measurable:
        cause = f"the sensors measure up to {measurable:.4g} A, so {trip:g} A could never trip"
        raise InputError("inverter.trip_current", cause, "Lower it, or raise sensors.current_range")
    ceiling = "inverter.trip_current" if given else "sensors.current_range"
    if limit < 1.05 * flux:
        key = "current_loop.limit" if hardware.spec.current_loop.limit else ceiling
        cause = f"a limit of {limit:.3g} A leaves no torque, as magnetizing takes {flux:.3g} A"
        raise InputError(key, cause, "Raise it. It is in A peak, which is 1.41 times A rms")
    if trip < _LEAST_TRIP * limit:
        cause = f"a current limited to {limit:g} A would overshoot into the trip at {trip:.4g} A"
        remedy = f"Raise it above {_LEAST_TRIP * limit:.3g}, or lower current_loop.limit"
        raise InputError(ceiling, cause, remedy)
    count = float(max(hardware.adc_current_lsb, 8 * hardware.current_lsb))
    if count > flux / 16:
        cause = f"it resolves {count:.3g} A, too coarse for a magnetizing current of {flux:.3g} A"
        raise InputError("sensors.current_range", cause, "Use a smaller range or more adc_bits")


def _check_bus(hardware: Hardware) -> None:
    bus, top = hardware.spec.inverter.bus_voltage, hardware.measurable_bus
    if not 1.05 * bus <= top <= 10 * bus:
        cause = f"the ADC reads up to {top:.4g} V, which does not suit a bus of {bus:g} V"
        raise InputError("sensors.bus_range", cause, f"Make it {1.1 * bus:g} to {10 * bus:g}")
    if not bus / 4 <= hardware.under_voltage < bus:
        cause = f"it must be below the bus of {bus:g} V, and at least a quarter of it"
        raise InputError("inverter.under_voltage", cause, f"Try {0.7 * bus:g}")
    if not bus < hardware.over_voltage <= top:
        cause = (
            f"it must be above the bus of {bus:g} V, and within the {top:.4g} V that is measured"
        )
        raise InputError("inverter.over_voltage", cause, "Change it, or sensors.bus_range")
    if not hardware.top_speed(hardware.torque_limit):
        needed = math.sqrt(3) * hardware.machine.voltage_at(0.0, hardware.torque_limit)
        cause = f"the current limit needs {needed / hardware.reach:.3g} V even at standstill"
        remedy = "Check the motor's resistances, or lower current_loop.limit"
        raise InputError("inverter.bus_voltage", cause, remedy)


def _check_speeds(hardware: Hardware) -> None:
    spec = hardware.spec
    frequency = spec.motor.pole_pairs * hardware.speed_range / _SPEED_ROOM / math.tau
    if spec.sampling.rate < _LEAST_SAMPLES * frequency:
        cause = f"the field turns at up to {frequency:.4g} Hz, and needs {_LEAST_SAMPLES} samples"
        remedy = f"Raise it to {math.ceil(_LEAST_SAMPLES * frequency)} or more"
        raise InputError("sampling.rate", f"{cause} to a turn", remedy)
    if spec.sensors.encoder_counts < 16 * spec.motor.pole_pairs:
        cause = "one count turns the field by more than 22°"
        raise InputError("sensors.encoder_counts", cause, "Give the counts to a turn, not the bits")
    if spec.sensors.encoder_wrap <= 2 * hardware.most_turn + 2:
        cause = f"the shaft moves up to {hardware.most_turn} counts a sample, half the wrap or more"
        raise InputError("sensors.encoder_wrap", cause, "Use a wider counter, or sample faster")
