"""What the user is told when no gains meet [requirements]: the conflict, and what can be had.

Each requirement is eased by itself, with the others as they are, and so are the rate, δ and the
region. Those whose easing is enough are the ones in conflict. Every figure that is given comes from
gains that meet it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from fixloop import FixloopError, Refusal
from fixloop.design.multiobjective.search import distance
from fixloop.design.multiobjective.structure import GainStructure
from fixloop.design.structured.advice import Relaxation, infeasibility, least_changes, relaxations
from fixloop.design.structured.search import SearchResult
from fixloop.lti import Matrix
from fixloop.region import Region
from fixloop.spec.problem import Problem
from fixloop.spec.requirements import LOWER_BOUNDS, STEP_KEYS, bound_words

_ACTIVE = 0.5  # of the worst violation: at the nearest gains, all that conflict miss about alike
_NEAR = 0.02  # and a descent leaves them this far apart
_EASIEST = 100.0  # times a bound, or that much less: how far each is eased at most
_OVERSHOOTS = (0.1, 100.0)  # percent: the span over which even an overshoot of 0 is eased
_NO_PROOF = "These are the results of a search, and prove no limit."


class Conflict(Refusal):
    """No gains were found for the spec's own requirements."""

    def __init__(
        self,
        attempts: Sequence[SearchResult],
        structure: GainStructure,
        structure_for: Callable[[Problem], GainStructure],
    ) -> None:
        self._nearest = nearest = min(attempts, key=distance)
        self._structure = structure
        self._structure_for = structure_for
        self._missed = _missed_keys(nearest)
        if self._missed:
            super().__init__(
                f"No gains were found that meet {self._demands(self._missed)}. {_NO_PROOF}"
            )
        elif structure.problem.region == Region() and math.isinf(nearest.point.cost):
            remedy = ", or ".join(["Check the plant's model", *nearest.task.remedies])
            super().__init__(f"No gains were found that make the loop safely stable. {remedy}.")
        else:
            super().__init__(str(infeasibility([nearest])))

    def with_advice(self) -> Refusal:
        """With what can be had. It takes at most about half a minute."""
        problem, hint = self._structure.problem, self._nearest.point.K
        problem.budget.report("Looking for what can be met")
        keys = list(problem.requirements.limits()) if self._missed else []
        each = [*(_relaxation(problem, key) for key in keys), *relaxations(problem)]
        found = least_changes(each, problem, self._feasible, hint)
        eased = {key: x for key, x in zip(keys, found, strict=False) if x}
        changes = ", or ".join(filter(None, [*found[len(keys) :], self._richer()]))
        if not self._missed:
            return Refusal(f"{self}\nIt is feasible {changes}.") if changes else self
        demands = self._demands([key for key in keys if key in eased or key in self._missed])
        lines = [f"No gains were found that meet {demands}."]
        lines += [f"With the rest as asked, {x} can be met." for x in eased.values()]
        if changes:
            lines.append(f"All of it can be met {changes}.")
        elif not eased:
            remedies = ", or ".join(["Ease several of these at once", *self._nearest.task.remedies])
            lines.append(f"No single change was found to be enough. {remedies}.")
        return Refusal("\n".join([*lines, _NO_PROOF]))

    def _demands(self, keys: Sequence[str]) -> str:
        limits = self._structure.problem.requirements.limits()
        *others, last = (bound_words(key, limits[key]) for key in keys)
        return f"{', '.join(others)} together with {last}" if others else last

    def _feasible(self, problem: Problem, hint: Matrix | None) -> Matrix | None:
        with suppress(FixloopError):
            return _feasible_gains(self._structure_for(problem), hint)
        return None

    def _richer(self) -> str | None:
        for words, structure in self._structure.richer.items():
            with suppress(FixloopError):
                if _feasible_gains(structure(), None) is not None:
                    return words
        return None


def _feasible_gains(structure: GainStructure, hint: Matrix | None) -> Matrix | None:
    """Gains that meet the spec with their full slack, from the hint or from the best guesses."""
    task, search = structure.task, structure.search(())

    def starts() -> Iterator[Matrix]:
        if hint is not None and hint.shape == task.low.shape:
            yield hint.clip(task.low, task.high)
        yield from search.starts(structure.guesses, 3 if hint is None else 1)

    attempts = (search.make_feasible(K, search.backoffs()[0]) for K in starts())
    return next((x.point.K for x in attempts if x.met), None)


def _missed_keys(nearest: SearchResult) -> list[str]:
    """The keys of [requirements] that hold the nearest gains back; none if the poles alone do."""
    task, point = nearest.task, nearest.point
    keys: list[str] = []
    for each in task.requirements[1:] if math.isfinite(point.cost) else ():
        excess = point.values[each.key] + each.slack - math.log(each.limit or 1.0)
        if excess >= _ACTIVE * point.violation - _NEAR:
            keys += STEP_KEYS if each.key == "step" else [each.key]
    return [key for key in task.problem.requirements.limits() if key in keys]


def _relaxation(problem: Problem, key: str) -> Relaxation:
    asked = problem.requirements.limits()[key]
    easiest = asked / _EASIEST if key in LOWER_BOUNDS else asked * _EASIEST
    if key == "overshoot_percent":
        asked, easiest = max(asked, _OVERSHOOTS[0]), max(2 * asked, _OVERSHOOTS[1])

    def eased(value: float) -> Problem:
        return replace(problem, requirements=problem.requirements.with_limit(key, value))

    digits = 3 if key == "max_sensitivity" else 2  # of which the first is nearly always 1
    return Relaxation(partial(_setting, key), asked, easiest, eased, digits)


def _setting(key: str, value: float) -> str:
    name = "load.max_error" if key == "load" else key
    return f"{bound_words(key, value)} ({name} = {value:g})"
