"""The [motor] section, and a whole spec for a field-oriented induction motor drive."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from fixloop.spec.loop import RegionSection, TargetSection
from fixloop.spec.scenarios import CampaignSection, ScenarioSection
from fixloop.spec.section import CName, Section

Ohms: TypeAlias = Annotated[float, Field(ge=1e-6, le=1e5)]
Henries: TypeAlias = Annotated[float, Field(ge=1e-8, le=1e3)]
Volts: TypeAlias = Annotated[float, Field(ge=1, le=1e5)]
Amperes: TypeAlias = Annotated[float, Field(ge=1e-3, le=1e5)]
Inertia: TypeAlias = Annotated[float, Field(ge=1e-9, le=1e6)]
Friction: TypeAlias = Annotated[float, Field(ge=0, le=1e6)]
_OWN_SECTIONS = {"inverter", "sensors", "current_loop", "speed_loop"}


class WindingSection(Section):
    """The nameplate and equivalent circuit of a three-phase induction machine."""

    model: Literal["T", "gamma", "inverse-gamma"]
    """The equivalent circuit that the resistances and inductances belong to."""
    connection: Literal["star", "delta"] = "star"
    """The circuit is one phase of the equivalent star, or one winding of a delta."""
    pole_pairs: Annotated[int, Field(ge=1, le=64)]
    """Pairs of poles, not poles: 2 for a machine of 1500 rpm at 50 Hz."""
    rated_voltage: Volts
    """Line to line, in V rms."""
    rated_current: Amperes
    """In a line, in A rms."""
    rated_frequency: Annotated[float, Field(ge=1, le=5000)]
    """Of the supply, in Hz."""
    rated_speed_rpm: Annotated[float, Field(ge=1, le=3e5)] | None = None
    """At rated load, in rpm. By default the synchronous speed less the circuit's slip."""
    rated_torque: Annotated[float, Field(ge=1e-6, le=1e7)] | None = None
    """In N m. By default what the circuit gives at rated current."""
    no_load_current: Amperes | None = None
    """The magnetizing current to run at, in A rms. By default that of the rated voltage."""
    stator_resistance: Ohms
    """In Ω."""
    rotor_resistance: Ohms
    """Referred to the stator, in Ω."""
    magnetizing_inductance: Henries
    """In H: L_m of the T circuit, L_s of the Γ, L_M of the inverse-Γ."""
    leakage: Henries | None = None
    """The one leakage inductance of the Γ or inverse-Γ circuit, in H."""
    stator_leakage: Henries | None = None
    """Of the T circuit, in H. The leakage alone, not the stator's whole inductance."""
    rotor_leakage: Henries | None = None
    """Of the T circuit, referred to the stator, in H."""

    @model_validator(mode="after")
    def _leakages_suit_the_model(self) -> Self:
        needed = ("stator_leakage", "rotor_leakage") if self.model == "T" else ("leakage",)
        for key in ("leakage", "stator_leakage", "rotor_leakage"):
            if (getattr(self, key) is None) == (key in needed):
                cause = f"the {self.model} circuit {'needs' if key in needed else 'has no'} {key}"
                raise ValueError(f"{cause}. Give {' and '.join(needed)}, in H")
        return self

    @model_validator(mode="after")
    def _slips(self) -> Self:
        synchronous = 60 * self.rated_frequency / self.pole_pairs
        if self.rated_speed_rpm is not None and self.rated_speed_rpm > synchronous:
            supply = f"{self.pole_pairs} pole pairs at {self.rated_frequency:g} Hz"
            cause = f"rated_speed_rpm is above the synchronous {synchronous:g} rpm of {supply}"
            raise ValueError(f"{cause}. Check that pole_pairs counts pairs, not poles")
        return self


class MotorSection(WindingSection):
    """The induction machine on which a speed loop is run."""

    inertia: Inertia | None = None
    """Of rotor and load together, in kg m². By default 1/b of a plant b/(s + a)."""
    friction: Friction | None = None
    """Viscous, in N m s. By default a/b of a plant b/(s + a), or else 0."""
    bus_voltage: Volts | None = None
    """The inverter's DC bus, in V. By default 1.35 times rated_voltage, as from a rectifier."""


class DriveMotorSection(WindingSection):
    """The induction machine and its shaft."""

    inertia: Inertia
    """Of rotor and load together, in kg m²."""
    friction: Friction = 0.0
    """Viscous, in N m s."""


class InverterSection(Section):
    """A two-level, three-phase bridge."""

    bus_voltage: Volts
    """The DC bus as it usually is, in V."""
    pwm_period: Annotated[int, Field(ge=100, le=65535)]
    """The compare value that keeps a high-side switch on for the whole period."""
    max_modulation: Annotated[float, Field(ge=0.5, le=1)] = 1.0
    """The share of bus/√3 to use. At 0.9, duty ratios stay between 5 and 95 %."""
    trip_current: Amperes | None = None
    """The length of the current vector that trips, in A peak. By default 1.5 times the limit."""
    under_voltage: Volts | None = None
    """A bus below this trips, in V. By default 0.7 of bus_voltage."""
    over_voltage: Volts | None = None
    """A bus above this trips, in V. By default 1.3 times bus_voltage."""


class SensorsSection(Section):
    """The currents of phases a and b, the bus voltage, and an incremental encoder."""

    adc_bits: Annotated[int, Field(ge=8, le=16)] = 12
    """The width of the ADC's results, which are unsigned and right-aligned."""
    current_range: Amperes
    """The current that moves the ADC by half its span, in A peak. Into the motor is positive."""
    current_zero: Annotated[int, Field(ge=0, le=65535)] | None = None
    """The count at no current. By default the middle of the span."""
    bus_range: Volts
    """The bus voltage of the ADC's whole span, in V."""
    encoder_counts: Annotated[int, Field(ge=16, le=2**26)]
    """Counts to a turn of the shaft: four times the lines of a quadrature encoder."""
    encoder_wrap: Annotated[int, Field(ge=16, le=2**32)] = 65536
    """The counter runs from 0 to one less than this, then wraps."""

    @property
    def zero(self) -> int:
        """The ADC's count at no current."""
        return 1 << (self.adc_bits - 1) if self.current_zero is None else self.current_zero

    @model_validator(mode="after")
    def _measures_both_ways(self) -> Self:
        span = 1 << self.adc_bits
        if not span / 4 <= self.zero <= span * 3 / 4:
            raise ValueError(
                f"current_zero = {self.zero} is far from the middle of {self.adc_bits} bits, and "
                f"currents have both signs. Give the count at no current, near {span // 2}"
            )
        return self


class DriveSamplingSection(Section):
    """How the processor runs the step."""

    rate: Annotated[float, Field(ge=500, le=200e3)]
    """Steps a second, in Hz: once or twice in each PWM period."""
    delay: Annotated[int, Field(ge=0, le=4)] = 1
    """Whole samples from measuring the currents until the new compare values act."""


class DriveLoopSection(Section):
    """What is asked of either loop of a drive."""

    delta: Annotated[float, Field(ge=0.005, lt=1)] = 0.1
    """Relative tolerance on each of the two gains."""
    region: RegionSection = Field(default_factory=RegionSection)
    """Where the poles must lie. Decay, max_frequency and damping are chosen if not given."""


class CurrentLoopSection(DriveLoopSection):
    """The d and q current loops."""

    limit: Amperes | None = None
    """The longest current vector to ask for, in A peak. By default 1.5 times the rated peak."""


class SpeedLoopSection(DriveLoopSection):
    """The speed loop."""

    divider: Annotated[int, Field(ge=1, le=10_000)] | None = None
    """It runs once in this many steps. By default at about 10 times max_frequency."""
    filter_time: Annotated[float, Field(gt=0, le=10)] | None = None
    """The lag of the speed estimate, in s. By default 0.2/max_frequency."""


class DriveSpec(Section):
    """A sensored field-oriented drive: the machine, the hardware and the requirements."""

    format: Literal[1] = 1
    """The version of this file format."""
    name: CName = "drive"
    """The prefix of every C symbol and file."""
    description: str = Field("", max_length=1000)
    """A few words for the C header and the report."""
    motor: DriveMotorSection
    inverter: InverterSection
    sensors: SensorsSection
    sampling: DriveSamplingSection
    current_loop: CurrentLoopSection = Field(default_factory=CurrentLoopSection)
    speed_loop: SpeedLoopSection = Field(default_factory=SpeedLoopSection)
    target: TargetSection = Field(default_factory=TargetSection)
    scenario: list[ScenarioSection] = Field(default_factory=list)
    campaign: CampaignSection | None = None


def is_drive(table: Mapping[str, object]) -> bool:
    """Whether a spec describes a whole drive, and not one loop around a [plant]."""
    is_motor_alone = "motor" in table and "controller" not in table  # a loop may have a motor too
    return "plant" not in table and (is_motor_alone or not _OWN_SECTIONS.isdisjoint(table))
