"""The [[scenario]] and [campaign] sections."""

import unicodedata
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import AfterValidator, Field, model_validator

from fixloop.spec.section import Section


def _one_line(text: str) -> str:
    if not text.strip() or any(unicodedata.category(x) in ("Cc", "Zl", "Zp") for x in text):
        raise ValueError("it is blank or holds control characters. Write one line of text")
    return text


Label: TypeAlias = Annotated[str, Field(max_length=100), AfterValidator(_one_line)]
Seconds: TypeAlias = Annotated[float, Field(ge=0, le=1e15)]
Level: TypeAlias = Annotated[float, Field(ge=-1e30, le=1e30)]
Size: TypeAlias = Annotated[float, Field(ge=0, le=1e30)]
Seed: TypeAlias = Annotated[int, Field(ge=0, lt=2**32)]


class Move(Section):
    """One change to a profile: a step or ramp (`to`), or an added sinusoid (`amplitude`)."""

    at: Seconds = 0.0
    """When it begins, in seconds."""
    to: Level | None = None
    """The absolute level that the signal goes to, and keeps until the next step or ramp."""
    over: Seconds | None = None
    """Seconds that a ramp takes; without it the change is a step."""
    amplitude: Level | None = None
    """The amplitude of a sinusoid that is added to the level."""
    hz: Annotated[float, Field(gt=0, le=1e9)] | None = None
    """The sinusoid's frequency."""
    until: Seconds | None = None
    """When the sinusoid stops; by default it lasts to the end."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        level = self.to is not None and (self.amplitude, self.hz, self.until) == (None,) * 3
        wave = None not in (self.amplitude, self.hz) and (self.to, self.over) == (None,) * 2
        if not (level or wave):
            forms = "{ at, to }, { at, to, over } or { at, amplitude, hz, until }"
            raise ValueError(f"it is no step, ramp or sinusoid. Write {forms}")
        if self.until is not None and self.until <= self.at:
            raise ValueError("the sinusoid stops before it begins. Make until later than at")
        return self


Profile: TypeAlias = Annotated[list[Move], Field(max_length=1000)]


class Check(Section):
    """Pass criteria on one signal within a window of time. Limits are in the signal's unit."""

    signal: Label
    """The name of a column of the trace."""
    after: Seconds = 0.0
    """When the window opens, in seconds."""
    until: Seconds | None = None
    """When the window closes; by default at the end of the run."""
    target: Level | None = None
    """Where the signal should be; by default at its reference, or else at its operating point."""
    settling_time: Seconds | None = None
    """Most seconds from `after` until the signal stays within `band` of the target."""
    band: Annotated[float, Field(gt=0, le=1e30)] | None = None
    """What counts as settled; by default 2 % of the largest error in the window."""
    overshoot_percent: Size | None = None
    """Most that the signal may pass the final target, as a share of the way there."""
    ripple: Size | None = None
    """Most peak-to-peak error in the last tenth of the window."""
    final_error: Size | None = None
    """Most error in the last tenth of the window."""
    max_error: Size | None = None
    """Most error anywhere in the window."""
    peak: Size | None = None
    """Most size of the signal itself, of either sign."""
    reaches: Size | None = None
    """A size that the signal must reach, to show that a limit was really met."""

    @model_validator(mode="after")
    def _asks_something(self) -> Self:
        if not self.model_dump(exclude_none=True).keys() & set(CRITERIA):
            raise ValueError(f"it asks for nothing. Give one of {', '.join(CRITERIA)}")
        if self.band is not None and self.settling_time is None:
            raise ValueError("band has no effect without settling_time. Add that or remove band")
        if self.until is not None and self.until <= self.after:
            raise ValueError("the window is empty. Make until later than after")
        return self


_SETTINGS = ("signal", "after", "until", "target", "band")  # the keys that ask for nothing
CRITERIA = tuple(key for key in Check.model_fields if key not in _SETTINGS)


class ScenarioSection(Section):
    """One simulated run of the compiled C, and what it must achieve."""

    name: Label
    """Its name in the summary and in the test report."""
    duration: Annotated[float, Field(gt=0, le=1e15)]
    """Seconds to simulate."""
    plant: Literal["linear", "motor"] | None = None
    """What the C controls; by default the motor if the spec has one, else the linear model."""
    reference: dict[Label, Profile] = Field(default_factory=dict)
    """The profile of each reference, by its signal's name. It starts at the operating point."""
    load: dict[Label, Profile] = Field(default_factory=dict)
    """The profile of each disturbance: an actuator's name if it adds there, else w1, w2 and on."""
    noise: dict[Label, Size] = Field(default_factory=dict)
    """The standard deviation of white noise on each sensor, in the sensor's unit."""
    seed: Seed = 0
    """Seeds the noise."""
    dead_time: Seconds = 0.0
    """Seconds of delay added before the plant; for a drive, the inverter's blanking time."""
    vary: dict[Label, Annotated[float, Field(ge=1e-3, le=1e3)]] = Field(default_factory=dict)
    """Factors on parameters of the plant, such as gain, inertia or rotor_resistance."""
    parameters: dict[Label, Level] = Field(default_factory=dict)
    """Values of parameters of the plant, in place of the nominal ones."""
    check: Annotated[list[Check], Field(max_length=100)] = Field(default_factory=list)
    """The pass criteria."""

    @model_validator(mode="after")
    def _within_run(self) -> Self:
        moves = [x for group in (self.reference, self.load) for xs in group.values() for x in xs]
        starts = [move.at for move in moves] + [check.after for check in self.check]
        if max(starts, default=0.0) >= self.duration:
            cause = f"a move or check begins at {max(starts):g} s, when the run is over"
            raise ValueError(f"{cause}. Raise duration")
        if any((check.until or 0.0) > self.duration for check in self.check):
            raise ValueError("a check lasts beyond the end of the run. Raise duration")
        return self


class CampaignSection(Section):
    """Many runs of the scenarios with the plant drawn at random."""

    runs: Annotated[int, Field(ge=1, le=100_000)] = 100
    """How many plants to draw."""
    seed: Seed = 0
    """Seeds the draws."""
    tolerance: dict[Label, Annotated[float, Field(gt=0, lt=1)]] = Field(default_factory=dict)
    """The relative spread of each parameter, such as inertia = 0.2 for ±20 %."""
