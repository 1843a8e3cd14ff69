"""The table that opens a summary, a page and an analysis: what was asked, and what was achieved.

A `Scorecard` has a `Score` for each requirement in force, and for the figures that are always
shown. The terminal, the page and the JSON are all made from it.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from fixloop.lti import Json
from fixloop.lti.figures import LoopFigures
from fixloop.report.document import Mark, PageTable, amount, duration, percent
from fixloop.spec.requirements import (
    LOWER_BOUNDS,
    PROVED_KEYS,
    STEP_KEYS,
    RequirementsSection,
    meets,
)

NAMES = {
    "max_sensitivity": "Peak sensitivity",
    "phase_margin_deg": "Phase margin",
    "gain_margin_db": "Gain margin",
    "max_noise_gain": "Noise gain",
    "crossover_hz": "Crossover",
    "overshoot_percent": "Overshoot",
    "settling_time": "Settling time",
    "load": "Load error",
}
_ONLY_IF_ASKED = ("max_noise_gain", "load")
_UNITS = {"gain_margin_db": "dB", "crossover_hz": "Hz"}
_DIGITS, _BOUND_DIGITS, _MOST_DIGITS = 3, 4, 9  # of a measured figure, of a proved one, and of any


@dataclass(frozen=True)
class Score:
    """One figure of a loop, by its key in [requirements]. A margin with no limit is infinite."""

    key: str
    asked: float | None
    is_default: bool  # whether the method assumed that bound
    nominal: float | None  # measured; None if the loop has no such figure
    worst: float | None = None  # measured, at other plants or coefficients too
    proved: float | None = None
    unit: str = ""

    @property
    def achieved(self) -> float | None:
        """What the requirement is judged by. Only margins and noise gain must hold everywhere."""
        if self.proved is not None:
            return self.proved
        return self.worst if self.key in PROVED_KEYS and self.worst is not None else self.nominal

    @property
    def mark(self) -> Mark:
        """How `achieved` is known."""
        return "measured" if self.proved is None else "proved"

    @property
    def is_met(self) -> bool:
        """True if nothing is asked, and false if the loop lacks the figure that is."""
        achieved = math.nan if self.achieved is None else self.achieved
        return self.asked is None or meets(self.key, achieved, self.asked)

    def asked_words(self) -> str:
        """Such as "≤ 1.6 (default)"."""
        words = f"{self._relation} {self.bound_words()}{' (default)' * self.is_default}"
        return "" if self.asked is None else words

    def bound_words(self) -> str:
        """The value that is asked, in full."""
        return self._words(self.asked or 0.0, _MOST_DIGITS)

    def achieved_words(self) -> str:
        """A bound is rounded to its safe side. No figure is rounded across what is asked."""
        if self.proved is None or math.isinf(self.proved):
            return self.words(self.achieved)
        rounding = ROUND_FLOOR if self.key in LOWER_BOUNDS else ROUND_CEILING
        bound = Context(_BOUND_DIGITS, rounding).create_decimal(Decimal(str(self.proved)))
        return f"{self._relation} {self._words(float(bound), _BOUND_DIGITS)}"

    def words(self, value: float | None) -> str:
        """A measured value of this figure, with the digits that show if it meets the bound."""
        if value is None:
            return "none"
        for digits in range(_DIGITS, _MOST_DIGITS):
            # An overshoot of 1e-5 % is none to speak of.
            shown = round(value, digits - 2) if self.key == "overshoot_percent" else value
            shown = float(f"{shown:.{digits}g}")
            limit = self.asked
            if limit is None or meets(self.key, shown, limit) == meets(self.key, value, limit):
                break
        return self._words(shown, digits)

    def other_words(self) -> str:
        """The measured figure that `achieved` is not, unless it reads the same."""
        label, value = ("nominal", self.nominal)
        if self.key not in PROVED_KEYS:
            label, value = ("worst", self.worst)
        is_new = value is not None and self.words(value) != self.words(self.achieved)
        return f"{label} {self.words(value)}" if is_new else ""

    def to_json(self) -> dict[str, Json]:
        """A figure with no limit, or with no meaning, is null."""
        figures = {"achieved": self.achieved, "nominal": self.nominal, "worst": self.worst}
        finite = {key: None if x == math.inf else x for key, x in figures.items()}
        asked = {"key": self.key, "asked": self.asked, "default": self.is_default}
        return {**asked, **finite, "basis": self.mark, "met": self.is_met}

    @property
    def _relation(self) -> str:
        return "≥" if self.key in LOWER_BOUNDS else "≤"

    def _words(self, value: float, digits: int) -> str:
        if math.isinf(value):
            return "unlimited"
        match self.key:
            case "phase_margin_deg":
                return f"{amount(value, digits=digits)}°"
            case "overshoot_percent":
                return percent(value / 100, digits)
            case "settling_time":
                return duration(value, digits)
            case "crossover_hz" if not value:
                return "none"
        return amount(value, _UNITS.get(self.key, self.unit), digits)


@dataclass(frozen=True)
class Demands:
    """What is asked of a loop, and the units of its signals where they all have the same."""

    stated: RequirementsSection
    assumed: RequirementsSection = field(default_factory=RequirementsSection)
    sensor_unit: str = ""
    actuator_unit: str = ""

    @property
    def in_force(self) -> RequirementsSection:
        """The spec's own requirements, and the method's defaults where it is silent."""
        return self.stated.with_defaults(self.assumed)

    @property
    def keys(self) -> list[str]:
        """Those of the table's rows, in its order."""
        return [key for key in NAMES if key not in _ONLY_IF_ASKED or key in self.in_force.limits()]

    def measure(self, loop: LoopFigures, keys: Iterable[str]) -> dict[str, float | None]:
        """The loop's figures by these keys. That of `load` is the error after the asked step."""
        return {key: loop.by_key(key, self.in_force.load_step) for key in keys}

    def scores(
        self,
        nominal: Mapping[str, float | None],
        others: Sequence[Mapping[str, float | None]],
        proved: Mapping[str, float | None] | None = None,
    ) -> Iterator[Score]:
        """From what `measure` gave for several loops, and from a certificate's `margins`."""
        limits, stated = self.in_force.limits(), self.stated.limits()
        bounds = {key: math.inf if x is None else x for key, x in (proved or {}).items()}
        for key in self.keys:
            if key in STEP_KEYS and nominal[key] is None and key not in limits:
                continue
            is_default = key in limits and key not in stated
            worst = _worst(key, nominal[key], [x.get(key) for x in others])
            unit = self.sensor_unit if key == "load" else ""
            figures = nominal[key], worst, bounds.get(key)
            yield Score(key, limits.get(key), is_default, *figures, unit)

    def notes(self) -> Iterator[str]:
        """What the rows have no room to say."""
        in_force = self.in_force
        if in_force.max_noise_gain and self.sensor_unit:
            unit = self.actuator_unit and f"in {self.actuator_unit} "
            yield f"The noise gain is {unit}per {self.sensor_unit}."
        if in_force.load:
            yield f"The load is a step of {in_force.load.step:g} in w."


def _worst(key: str, nominal: float | None, others: Iterable[float | None]) -> float | None:
    known = [x for x in others if x is not None]
    if nominal is None or not known:
        return None
    return min(nominal, *known) if key in LOWER_BOUNDS else max(nominal, *known)


@dataclass(frozen=True)
class Scorecard:
    """The scores of one loop, and sentences on what they cover."""

    scores: Sequence[Score]
    note: str
    is_certified: bool = False  # then a margin that is only measured could not be proved

    @property
    def missed(self) -> list[Score]:
        """Those that do not meet what is asked."""
        return [x for x in self.scores if not x.is_met]

    def table(self) -> PageTable:
        """The marks follow the achieved figures."""
        head = ("Requirement", "Asked", "Achieved", "Also measured")
        rows = [
            (NAMES[x.key], x.asked_words(), x.achieved_words(), self._remark(x))
            for x in self.scores
        ]
        if not any(row[-1] for row in rows):
            head = (*head[:-1], "")
        return PageTable(head, rows, [x.mark for x in self.scores], marks_at=3)

    def to_json(self) -> list[Json]:
        """`requirements` in result.json."""
        return [x.to_json() for x in self.scores]

    def _remark(self, score: Score) -> str:
        is_unproved = self.is_certified and score.key in PROVED_KEYS and score.proved is None
        other = "not proved" if is_unproved else score.other_words()
        return "; ".join(filter(None, ["MISSED" * (not score.is_met), other]))
