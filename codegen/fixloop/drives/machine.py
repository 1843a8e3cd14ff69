"""An induction machine's steady state, and the limits and counts of the hardware around it.

The machine is its inverse-Γ circuit, with peak-valued space vectors: the resistances R_s and R_R in
Ω, the leakage L_σ and the magnetizing inductance L_M in H, and p pole pairs. In a steady state, in
the frame of the rotor's flux ψ = L_M i_d, with the shaft at ω rad/s:

    torque = 3/2 p ψ i_q,     slip = R_R i_q/ψ,     u = R_s i + j (p ω + slip) (ψ + L_σ i).

`Hardware` adds the inverter and the sensors: their defaults, their checks, and what a count is
worth.
"""

import math
from fractions import Fraction
from typing import Final

from fixloop import InputError
from fixloop.checker.statement import MotorData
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


class Machine:
    """A circuit and its ratings. Currents and voltages are peak values, where `data` has rms."""

    def __init__(self, data: MotorData) -> None:
        self.data: Final = data
        self.circuit: Final = data.circuit
        self.rated_current: Final = math.sqrt(2) * data.rated_current  # A, of a phase
        self.rated_voltage: Final = math.sqrt(2 / 3) * data.rated_voltage  # V, of a phase
        self.flux_current: Final = data.flux_current  # A: the d current of rated flux
        self.flux: Final = self.circuit.magnetizing_inductance * self.flux_current  # V s: ψ
        self.torque_constant: Final = data.torque_constant  # N m to an ampere of q current
        self.synchronous_speed: Final = math.tau * data.rated_frequency / data.pole_pairs  # rad/s

    @staticmethod
    def from_section(section: WindingSection, inertia: float, friction: float) -> "Machine":
        """With a shaft of `inertia` kg m² and `friction` N m s. Raises InputError if too weak."""
        winding = section.model_dump(include=set(WindingSection.model_fields))
        machine = Machine(MotorData(**winding, inertia=inertia, friction=friction))
        if machine.flux_current >= machine.rated_current:
            raise InputError(
                "motor",
                f"magnetizing the machine takes {machine.flux_current / math.sqrt(2):.3g} A rms, "
                f"which leaves nothing of rated_current = {section.rated_current:g} A for torque",
                "Check the units of magnetizing_inductance (H), rated_voltage (rms, line to line) "
                "and rated_frequency (Hz), or set no_load_current",
            )
        return machine

    def __str__(self) -> str:
        kilowatts = float(f"{self.rated_torque * self.rated_speed / 1000:.2g}")
        return f"{kilowatts:g} kW induction motor, J = {self.circuit.inertia:.3g} kg m²"

    def torque_at(self, current: float) -> float:
        """The torque at rated flux with a current vector of this length, in N m."""
        return self.torque_constant * math.sqrt(current**2 - self.flux_current**2)

    @property
    def rated_torque(self) -> float:
        """In N m: as given, or what the circuit makes at rated current."""
        return self.data.rated_torque or self.torque_at(self.rated_current)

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


class Hardware:
    """The machine with its inverter and sensors, and the defaults for what the spec leaves open."""

    def __init__(self, spec: DriveSpec) -> None:
        """Raises InputError if the parts do not suit each other."""
        machine = Machine.from_section(spec.motor, spec.motor.inertia, spec.motor.friction)
        sensors, inverter = spec.sensors, spec.inverter
        self.spec: Final = spec
        self.machine: Final = machine
        self.period: Final = 1 / spec.sampling.rate  # s
        # Seconds from a measurement to the middle of the voltage that answers it.
        self.lead: Final = (spec.sampling.delay + 0.5) * self.period

        # The share of bus/√3 that is used, so that rounding cannot pass max_modulation; and with it
        # the longest voltage vector on the usual bus, in V.
        timer_margin = _COMPARE_MARGIN / inverter.pwm_period
        self.reach: Final = inverter.max_modulation - _ARITHMETIC_MARGIN - timer_margin
        self.voltage_limit: Final = self.reach * inverter.bus_voltage / math.sqrt(3)

        # What a count is worth, in A, V and rad: at the sensors, then inside the step. There the
        # bus, read in counts of voltage_lsb, is the longest voltage vector.
        self.adc_top: Final = (1 << sensors.adc_bits) - 1
        self.adc_current_lsb: Final = 2 * Fraction(sensors.current_range) / (self.adc_top + 1)
        self.adc_bus_lsb: Final = Fraction(sensors.bus_range) / (self.adc_top + 1)
        self.encoder_lsb: Final = math.tau / sensors.encoder_counts
        self.current_lsb: Final = Fraction(sensors.current_range) / (1 << CURRENT_BITS)
        longest = self.reach * sensors.bus_range / math.sqrt(3)
        self.voltage_lsb: Final = Fraction(longest) / (1 << VOLTAGE_BITS)

        # Lengths of the current vector, in A: what the ADC can tell from a current beyond its
        # range, the most that the speed loop asks for, the trip, and what first builds the flux.
        counts = min(sensors.zero, self.adc_top - sensors.zero) - 1
        self.measurable_current: Final = float(counts * self.adc_current_lsb)
        ceiling = (inverter.trip_current or self.measurable_current) / _UNDER_THE_TRIP
        limit = spec.current_loop.limit or min(_OVERLOAD * machine.rated_current, ceiling)
        self.current_limit: Final = limit
        usual_trip = min(_TRIP * limit, self.measurable_current)
        self.trip_current: Final = inverter.trip_current or usual_trip
        self.boost_current: Final = min(2 * machine.flux_current, limit)

        # The bus, in V: what the ADC can tell from one beyond its range, and the two trips.
        self.measurable_bus: Final = float((self.adc_top - 2) * self.adc_bus_lsb)
        self.under_voltage: Final = inverter.under_voltage or _UNDER_VOLTAGE * inverter.bus_voltage
        usual_trip = min(_OVER_VOLTAGE * inverter.bus_voltage, self.measurable_bus)
        self.over_voltage: Final = inverter.over_voltage or usual_trip

        for check in (_check_currents, _check_bus, _check_speeds):
            check(self)

    @property
    def torque_limit(self) -> float:
        """At the current limit and rated flux, in N m."""
        return self.machine.torque_at(self.current_limit)

    @property
    def q_limit(self) -> float:
        """The q current of that torque, in A."""
        return self.torque_limit / self.machine.torque_constant

    @property
    def magnetizing_time(self) -> float:
        """The t at which boost_current (1 - exp(-t R_R/L_M)) = flux_current, in s."""
        share = self.machine.flux_current / self.boost_current
        return -math.log1p(-share) / self.machine.circuit.rotor_rate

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
    """The limit must pass the flux's current by 5 %, and that must span 16 of the ADC's counts."""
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
    """The lower bounds keep enough bits in the bus, and in its reciprocal."""
    bus, top = hardware.spec.inverter.bus_voltage, hardware.measurable_bus
    if not 1.05 * bus <= top <= 10 * bus:
        cause = f"the ADC reads up to {top:.4g} V, which does not suit a bus of {bus:g} V"
        raise InputError("sensors.bus_range", cause, f"Make it {1.1 * bus:g} to {10 * bus:g}")
    if not bus / 4 <= hardware.under_voltage < bus:
        cause = f"it must be below the bus of {bus:g} V, and at least a quarter of it"
        raise InputError("inverter.under_voltage", cause, f"Try {_UNDER_VOLTAGE * bus:g}")
    if not bus < hardware.over_voltage <= top:
        ceiling = f"within the {top:.4g} V that is measured"
        cause = f"it must be above the bus of {bus:g} V, and {ceiling}"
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
