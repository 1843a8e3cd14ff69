"""The [requirements] section: what an engineer asks of a loop.

The margins and the noise gain are proved, for the whole box and every plant in the ranges. The
others are measured on the nominal loop, which has the nominal plant and the rounded controller.
"""

from typing import Annotated, TypeAlias

from pydantic import AfterValidator, Field

from fixloop.spec.section import Positive, Section

PROVED_KEYS = ("max_sensitivity", "phase_margin_deg", "gain_margin_db", "max_noise_gain")
LOWER_BOUNDS = ("phase_margin_deg", "gain_margin_db", "crossover_hz")  # the rest are upper bounds
STEP_KEYS = ("overshoot_percent", "settling_time")
# What each key bounds, and its unit. The last two are in the units of the signals.
_FIGURES = {
    "max_sensitivity": ("a peak sensitivity", ""),
    "phase_margin_deg": ("a phase margin", "°"),
    "gain_margin_db": ("a gain margin", " dB"),
    "crossover_hz": ("a crossover", " Hz"),
    "overshoot_percent": ("an overshoot", " %"),
    "settling_time": ("a settling time", " s"),
    "max_noise_gain": ("a noise gain", ""),
    "load": ("an error after the load", ""),
}
_LEAST, _MOST = 1e-30, 1e30  # as for the signals: products of such sizes stay within doubles
_WHOLE_SAMPLES = 1e-9  # relative: 26 samples of 0.5 ms are a little over 13 ms in doubles


def _in_scale(value: float) -> float:
    if not _LEAST <= abs(value) <= _MOST:
        raise ValueError(f"a size of {value:g} is out of scale. Check it, and its unit")
    return value


_Size: TypeAlias = Annotated[Positive, AfterValidator(_in_scale)]


class LoadSection(Section):
    """How far a step in the disturbance w may move the loop."""

    step: Annotated[float, AfterValidator(_in_scale)] = 1.0
    """The size of the step in w, which by default adds to the actuator, in its unit."""
    max_error: _Size
    """The largest size of the error after it, in the measurement's unit."""


class RequirementsSection(Section):
    """What the loop must achieve. All the keys that are given apply together."""

    max_sensitivity: Annotated[float, Field(gt=1, le=1000)] | None = None
    """The largest peak of the sensitivity at the plant's input; 1.4 to 2 is usual."""
    phase_margin_deg: Annotated[float, Field(gt=0, lt=180)] | None = None
    """The least phase margin, at every gain crossover, for lead and for lag, in degrees."""
    gain_margin_db: Annotated[float, Field(gt=0, le=80)] | None = None
    """The least gain margin, upward and downward, in dB."""
    crossover_hz: _Size | None = None
    """The least frequency at which the nominal loop's gain crosses 1 for the last time, in Hz."""
    max_noise_gain: _Size | None = None
    """The largest gain from a measurement to an actuator in the closed loop, in their units."""
    overshoot_percent: Annotated[float, Field(ge=0, le=1000)] | None = None
    """The largest overshoot of the nominal loop after a step of a reference, in percent."""
    settling_time: _Size | None = None
    """Seconds until that response stays within 2 % of its final value."""
    load: LoadSection | None = None

    def limits(self) -> dict[str, float]:
        """Each bound that is given, by its key. That of `load` is on the error, for its step."""
        given = {key: x for key, x in vars(self).items() if isinstance(x, int | float)}
        return given | ({"load": self.load.max_error} if self.load else {})

    def proved_limits(self) -> dict[str, float]:
        """Those of `limits` that a certificate must reach."""
        return {key: x for key, x in self.limits().items() if key in PROVED_KEYS}

    @property
    def load_step(self) -> float:
        """The size of the load that is asked about, or else 1."""
        return self.load.step if self.load else 1.0

    @property
    def has_step_bounds(self) -> bool:
        """Whether it asks anything of the response to a reference."""
        return any(key in self.limits() for key in STEP_KEYS)

    def with_limit(self, key: str, limit: float | None) -> "RequirementsSection":
        """With one of its `limits` changed, or removed by None."""
        if key == "load" and self.load and limit:
            return self.model_copy(update={key: LoadSection(step=self.load.step, max_error=limit)})
        return self.model_copy(update={key: limit})

    def with_defaults(self, defaults: "RequirementsSection") -> "RequirementsSection":
        """With each key that is not given here taken from `defaults`."""
        return defaults.model_copy(update={k: x for k, x in vars(self).items() if x is not None})


def meets(key: str, value: float, limit: float) -> bool:
    """Whether a figure keeps to the bound with this key. A NaN does not."""
    if key == "settling_time":
        limit *= 1 + _WHOLE_SAMPLES
    return value >= limit if key in LOWER_BOUNDS else value <= limit


def bound_words(key: str, value: float) -> str:
    """A figure in words, such as "a phase margin of 60°"."""
    name, unit = _FIGURES[key]
    return f"{name} of {float(f'{value:.4g}'):g}{unit}"
