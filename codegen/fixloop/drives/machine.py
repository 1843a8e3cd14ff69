"""An induction machine's steady state, and the limits and counts of the hardware around it.

The machine is its inverse-Γ circuit, with peak-valued space vectors: the resistances R_s and R_R in
Ω, the leakage L_σ and the magnetizing inductance L_M in H, and p pole pairs. In a steady state, in
the frame of the rotor's flux ψ = L_M i_d, with the shaft at ω rad/s:

    torque = 3/2 p ψ i_q,     slip = R_R i_q/ψ,     u = R_s i + j (p ω + slip) (ψ + L_σ i).

`Hardware` adds the inverter and the sensors: their defaults, their checks, and what a count is
worth.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

from fixloop import InputError
from fixloop.checker.statement import Circuit, MotorData
from fixloop.realize.blocks import Block, ProgramBuilder
from fixloop.spec.drive import DriveSpec, WindingSection

CURRENT_BITS = 14  # inside the step, current_range is 2**14 counts
VOLTAGE_BITS = 15  # and bus_range is 2**15
_OVERLOAD = 1.5  # the default current limit over the rated current
_TRIP = 1.5  # the default trip over the limit
_LEAST_TRIP = 1.15  # the least trip over the limit, for the current loop's overshoot
_UNDER_THE_TRIP = 1.25  # a given trip over the default limit: a little more than that
_UNDER_VOLTAGE, _OVER_VOLTAGE = 0.7, 1.3  # the default trips over the usual bus
_SPEED_HEADROOM = 1.5  # the range of the speed over the fastest that the machine turns by itself
_LEAST_SAMPLES = 12  # to a turn of the field, which then moves by at most 30° in a sample
# What the tables and shifts can add to a voltage vector's length, and then the compare values.
_ARITHMETIC_MARGIN, _COMPARE_MARGIN = 2.0**-10, 1.2


@dataclass(frozen=True)
class Machine:
    """A circuit and its ratings. Currents and voltages are peak values, where `data` has rms."""

    data: MotorData
    circuit: Circuit
    flux_current: float  # A: the d current of rated flux
    torque_constant: float  # N m to an ampere of q current, at rated flux

    @staticmethod
    def from_section(section: WindingSection, inertia: float, friction: float) -> "Machine":
        """With a shaft of `inertia` kg m² and `friction` N m s. Raises InputError if too weak."""
        winding = section.model_dump(include=set(WindingSection.model_fields))
        data = MotorData(**winding, inertia=inertia, friction=friction)
        machine = Machine(data, data.circuit, data.flux_current, data.torque_constant)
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
        """The peak of a phase, in A."""
        return math.sqrt(2) * self.data.rated_current

    @property
    def rated_voltage(self) -> float:
        """The peak of a phase, in V."""
        return math.sqrt(2 / 3) * self.data.rated_voltage

    @property
    def flux(self) -> float:
        """The rated rotor flux, in V s."""
        return self.circuit.magnetizing_inductance * self.flux_current

    def torque_at(self, current: float) -> float:
        """The torque at rated flux with a current vector of this length, in N m."""
        return self.torque_constant * math.sqrt(current**2 - self.flux_current**2)

    @property
    def rated_torque(self) -> float:
        """In N m: as given, or what the circuit makes at rated current."""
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
            return self.data.rated_speed_rpm * (math.tau / 60)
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
        # |u|² - bus²/3 = a x² + b x + c at x times the synchronous speed; three values give it.
        unit = self.synchronous_speed
        behind, still, ahead = (self.voltage_at(x * unit, torque) ** 2 for x in (-1, 0, 1))
        a, b, c = (ahead + behind) / 2 - still, (ahead - behind) / 2, still - bus_voltage**2 / 3
        return 0.0 if c >= 0 else unit * (math.sqrt(b * b - 4 * a * c) - b) / (2 * a)


@dataclass(frozen=True)
class Hardware:
    """The machine with its inverter and sensors. Currents are in A peak, and voltages in V."""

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
        """Of the step, in s."""
        return 1 / self.spec.sampling.rate

    @property
    def lead(self) -> float:
        """Seconds from a measurement to the middle of the voltage that answers it."""
        return (self.spec.sampling.delay + 0.5) * self.period

    @property
    def adc_top(self) -> int:
        """The ADC's largest count."""
        return (1 << self.spec.sensors.adc_bits) - 1

    @property
    def adc_current_lsb(self) -> Fraction:
        """A to a count of the ADC."""
        return 2 * Fraction(self.spec.sensors.current_range) / (self.adc_top + 1)

    @property
    def adc_bus_lsb(self) -> Fraction:
        """V to a count of the ADC."""
        return Fraction(self.spec.sensors.bus_range) / (self.adc_top + 1)

    @property
    def current_lsb(self) -> Fraction:
        """A to a count, inside the step."""
        return Fraction(self.spec.sensors.current_range) / (1 << CURRENT_BITS)

    @property
    def voltage_lsb(self) -> Fraction:
        """V to a count, such that the bus, in its own counts, is the longest voltage vector."""
        longest = self.reach * self.spec.sensors.bus_range / math.sqrt(3)
        return Fraction(longest) / (1 << VOLTAGE_BITS)

    @property
    def encoder_lsb(self) -> float:
        """The angle of one count, in rad of the shaft."""
        return math.tau / self.spec.sensors.encoder_counts

    @property
    def reach(self) -> float:
        """The share of bus/√3 that is used, so that rounding cannot pass max_modulation."""
        inverter = self.spec.inverter
        return inverter.max_modulation - _ARITHMETIC_MARGIN - _COMPARE_MARGIN / inverter.pwm_period

    @property
    def voltage_limit(self) -> float:
        """The longest voltage vector on the usual bus, in V."""
        return self.reach * self.spec.inverter.bus_voltage / math.sqrt(3)

    @property
    def measurable_current(self) -> float:
        """What the ADC can tell, in both directions, from a current beyond its range, in A."""
        zero = self.spec.sensors.zero
        return float((min(zero, self.adc_top - zero) - 1) * self.adc_current_lsb)

    @property
    def current_limit(self) -> float:
        """The longest current vector that the speed loop asks for, in A."""
        trip = self.spec.inverter.trip_current or self.measurable_current
        default = min(_OVERLOAD * self.machine.rated_current, trip / _UNDER_THE_TRIP)
        return self.spec.current_loop.limit or default

    @property
    def trip_current(self) -> float:
        """The length of the current vector at which the drive trips, in A."""
        default = min(_TRIP * self.current_limit, self.measurable_current)
        return self.spec.inverter.trip_current or default

    @property
    def torque_limit(self) -> float:
        """At the current limit and rated flux, in N m."""
        return self.machine.torque_at(self.current_limit)

    @property
    def q_limit(self) -> float:
        """The q current of that torque, in A."""
        return self.torque_limit / self.machine.torque_constant

    @property
    def boost_current(self) -> float:
        """The d current that builds the flux at the start, in A."""
        return min(2 * self.machine.flux_current, self.current_limit)

    @property
    def magnetizing_time(self) -> float:
        """The t at which boost_current (1 - exp(-t R_R/L_M)) = flux_current, in s."""
        share = self.machine.flux_current / self.boost_current
        return -math.log1p(-share) / self.machine.circuit.rotor_rate

    @property
    def under_voltage(self) -> float:
        """The bus below which the drive trips, in V."""
        return self.spec.inverter.under_voltage or _UNDER_VOLTAGE * self.spec.inverter.bus_voltage

    @property
    def over_voltage(self) -> float:
        """The bus above which the drive trips, in V."""
        default = min(_OVER_VOLTAGE * self.spec.inverter.bus_voltage, self.measurable_bus)
        return self.spec.inverter.over_voltage or default

    @property
    def measurable_bus(self) -> float:
        """What the ADC can tell from a bus beyond its range, in V."""
        return float((self.adc_top - 2) * self.adc_bus_lsb)

    def top_speed(self, torque: float = 0.0) -> float:
        """Where this torque meets the voltage limit on the usual bus, in rad/s."""
        return self.machine.top_speed(self.reach * self.spec.inverter.bus_voltage, torque)

    @property
    def speed_range(self) -> float:
        """The largest speed that the step holds, in rad/s."""
        return _SPEED_HEADROOM * max(self.machine.synchronous_speed, self.top_speed())

    @property
    def most_turn(self) -> int:
        """Encoder counts in a sample, at the end of the speed's range."""
        return math.ceil(self.speed_range * self.period / self.encoder_lsb)


class DriveBlock(Block):
    """A block whose constants come from the drive's hardware."""

    def __init__(self, builder: ProgramBuilder, hardware: Hardware) -> None:
        super().__init__(builder)
        self.hardware = hardware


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
        raise InputError("inverter.under_voltage", cause, f"Try {_UNDER_VOLTAGE * bus:g}")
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
    frequency = spec.motor.pole_pairs * hardware.speed_range / _SPEED_HEADROOM / math.tau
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
