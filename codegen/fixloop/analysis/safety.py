"""Is this controller safe? The verdict that `fixloop analyze` begins with.

The loop is measured as a build's is, on the nominal plant and on a grid through its ranges. It is
judged by the spec's [requirements], and by the customary margins where those are silent. Nothing is
proved: a plant between those of the grid may be worse, and the gains are not rounded.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from fixloop import InputError
from fixloop.design.controller import Controller
from fixloop.lti import Json
from fixloop.lti.laws import Dynamic, tracked_rows
from fixloop.lti.poles import format_pole
from fixloop.report.document import count_of
from fixloop.report.scorecard import NAMES, Score, Scorecard
from fixloop.report.shortfalls import MOST_OVERSHOOT_PERCENT, MarginLimits
from fixloop.report.survey import Survey, SurveyedLoop
from fixloop.report.warnings import aliasing_warnings, design_warnings
from fixloop.spec.job import Job
from fixloop.spec.requirements import LOWER_BOUNDS, PROVED_KEYS

# Steps through each range, by the number of ranges, so that there are some tens of plants.
_POINTS = {1: 9, 2: 5, 3: 3}


@dataclass(frozen=True, eq=False)
class Safety:
    """What was measured of one controller, and the verdict on it."""

    survey: Survey
    sign_is_wrong: bool  # the nominal loop is unstable, and would be stable with the opposite sign
    notices: Sequence[str]  # on the model and on the design
    region_miss: str = ""  # a sentence, if the nominal loop has a pole outside [region]

    @property
    def scorecard(self) -> Scorecard | None:
        """None if the nominal loop is unstable, so that it has no figures."""
        return self.survey.scorecard if self.survey.loops[0].is_stable else None

    @property
    def status(self) -> Literal["unstable", "missed", "fragile", "safe"]:
        """A fragile loop meets all that is asked, but has less than a customary margin."""
        if self.survey.unstable:
            return "unstable"
        if self.region_miss or self.survey.scorecard.missed:
            return "missed"
        return "fragile" if self._small_margins else "safe"

    @property
    def verdict(self) -> str:
        """The status in a few plain sentences."""
        stable = "stable on every plant that was tried" if self.survey.loops[1:] else "stable"
        is_asked = bool(self.survey.demands.stated.limits())
        match self.status:
            case "unstable":
                return f"Not safe: {self._instability()}"
            case "missed":
                misses = map(self._miss, self.survey.scorecard.missed)
                opening = f"Does not meet its requirements, though it is {stable}."
                return " ".join([opening, *misses, self.region_miss]).strip()
            case "fragile":
                meets = " and meets its requirements" * is_asked
                opening = f"Not safe by the usual margins, though it is {stable}{meets}."
                return " ".join([opening, *self._small_margins])
        judged = "meets its requirements" if is_asked else "has the usual margins"
        return f"Safe, as measured: it is {stable}, and {judged}."

    @property
    def warnings(self) -> list[str]:
        """What else to know."""
        found = list(self.notices)
        for x in self.scorecard.scores if self.scorecard else ():
            is_free = x.key == "overshoot_percent" and x.asked is None
            if is_free and (x.achieved or 0.0) > MOST_OVERSHOOT_PERCENT:
                found.append(self._miss(replace(x, asked=MOST_OVERSHOOT_PERCENT), "usual"))
        return [x.replace("\N{NO-BREAK SPACE}", " ") for x in found]

    def to_json(self) -> dict[str, Json]:
        """Its part of what `fixloop analyze --json` prints."""
        return {
            "status": self.status,
            "verdict": self.verdict.replace("\N{NO-BREAK SPACE}", " "),
            "requirements": self.scorecard.to_json() if self.scorecard else [],
            "measured": self._nominal_json(),
            "unstable_at": [dict(x.parameters) for x in self.survey.unstable],
            "warnings": self.warnings,
        }

    def _nominal_json(self) -> Json:
        """Under the keys that a build's `measured` has."""
        if not self.scorecard:
            return None
        keys = [*(key for key in NAMES if key != "load"), "load_peak", "load_iae"]
        figures = {key: getattr(self.survey.loops[0].figures, key) for key in keys}
        figures["crossover_hz"] = figures["crossover_hz"] or None
        return {key: None if x == math.inf else x for key, x in figures.items()}

    @cached_property
    def _small_margins(self) -> list[str]:
        """A sentence on each margin that is less than is usual, and than the spec allows."""
        limits = MarginLimits.beside(self.survey.demands.stated)
        scores = (x for x in self.survey.scorecard.scores if x.key in vars(limits))
        usual = (replace(x, asked=getattr(limits, x.key)) for x in scores)
        found = [self._miss(x, "usual") for x in usual if not x.is_met]
        joint = max(x.figures.margins.joint_peak or 0.0 for x in self.survey.loops)
        if not found and joint > limits.max_sensitivity:
            found.append(f"With all loops together, the peak sensitivity is {joint:.3g}.")
        return found

    def _miss(self, score: Score, why: str = "asked") -> str:
        name = NAMES[score.key].lower()
        if score.achieved is None:
            return f"It has no {name}, since it follows no reference."
        each = self.survey.measured if score.key in PROVED_KEYS else self.survey.measured[:1]
        place = next(x.place for x, figures in each if figures[score.key] == score.achieved)
        bound = f"at {'least' if score.key in LOWER_BOUNDS else 'most'} {score.bound_words()}"
        return f"The {name} is {score.achieved_words()}{place}, and {bound} is {why}."

    def _instability(self) -> str:
        first, loops = self.survey.unstable[0], self.survey.loops
        if first is not loops[0]:
            tried = f"{len(self.survey.unstable)} of the {count_of(len(loops) - 1, 'plant')} tried"
            return f"the loop is unstable on {tried}, as{first.place}. The nominal loop is stable."
        poles = first.figures.plant.close(first.figures.controller).s_poles()
        pole = poles[poles.real.argmax()]
        words = "the loop is unstable"
        if pole.real > 0:  # otherwise it is on the axis, or one that no approximant shows
            words += f", with a pole at s = {format_pole(pole)}"
        sign = "The opposite sign would make it stable." * self.sign_is_wrong
        return f"{words}. {sign}".strip()


def assess(job: Job, controller: Controller) -> Safety:
    """Measures the controller on the spec's plants, with its sampling and its whole dead time."""
    job.budget.report("Measuring the loop")
    points = _POINTS.get(len(job.family.parameters), 2) if job.family else 2
    survey = Survey.of(job, controller, points)
    notices = [*design_warnings(job), *controller.warnings] if job.period else controller.warnings
    if job.sampling:
        plants = [job.plant, *(job.family.vertices() if job.family else [])]
        notices = [*notices, *aliasing_warnings(plants, job.sampling.period, job.region)]
    sign_is_wrong = not survey.loops[0].is_stable and _opposite_is_stable(job, controller)
    return Safety(survey, sign_is_wrong, notices)


def _opposite_is_stable(job: Job, controller: Controller) -> bool:
    law = controller.law
    own = law.system(job.period)
    tracked = tracked_rows(law, own.D.shape[1] - law.references)
    opposite = Dynamic(replace(own, C=-own.C, D=-own.D), tracked, law.measures_state)
    try:
        return SurveyedLoop.of(job, opposite, {}).is_stable
    except (InputError, np.linalg.LinAlgError):  # that loop cannot be judged, or has no solution
        return False
