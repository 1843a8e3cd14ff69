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
from fixloop.design.structured.advice import (
    Relaxation,
    describe_bound_miss,
    describe_pole_miss,
    least_changes,
    relaxations,
)
from fixloop.design.structured.search import SearchResult
from fixloop.lti import Matrix
from fixloop.spec.problem import Problem
from fixloop.spec.requirements import LOWER_BOUNDS, STEP_KEYS, bound_words

_ACTIVE = 0.5  # of the worst violation: at the nearest gains, all that conflict miss about alike
_EASIEST = 100.0  # times a bound, or that much less: how far each is eased at most
_LEAST_OVERSHOOT = 0.1  # percent, from which an overshoot of 0 is eased


class Conflict(Refusal):
    """No gains were found for the spec's own requirements. `keys` are those that they miss."""

    def __init__(
        self,
        attempts: Sequence[SearchResult],
        structure: GainStructure,
        structure_for: Callable[[Problem], GainStructure],
    ) -> None:
        self._nearest = nearest = min(attempts, key=distance)
        self._problem = structure.problem
        self._structure_for = structure_for
        self.keys = _missed_keys(nearest)
        cause = self._demands(self.keys) if self.keys else "the requirements"
        words = f"No gains were found that meet {cause}, which does not prove that there are none"
        if not self.keys:
            words += f": {describe_bound_miss(nearest) or describe_pole_miss(nearest)}"
        super().__init__(f"{words}.")

    def with_advice(self) -> Refusal:
        """With what can be had. It takes at most about half a minute."""
        problem, hint = self._problem, self._nearest.point.K
        problem.budget.report("Looking for what can be met")
        own = [_relaxation(problem, key) for key in self.keys]
        found = least_changes([*own, *relaxations(problem)], problem, self._feasible, hint)
        eased = [(key, x) for key, x in zip(self.keys, found, strict=False) if x]
        others = [x for x in found[len(own) :] if x]
        if not self.keys:
            return Refusal(f"{self}\nIt is feasible {', or '.join(others)}.") if others else self
        named = [key for key, _ in eased] if len(eased) > 1 else self.keys
        lines = [f"No gains were found that meet {self._demands(named)}."]
        lines += [f"With the rest as asked, {x} can be met." for _, x in eased]
        if others:
            lines.append(f"All of it can be met {', or '.join(others)}.")
        if not (eased or others):
            remedies = ["Ease several of these at once", *self._nearest.task.remedies]
            lines.append(f"No single change was found to be enough. {', or '.join(remedies)}.")
        return Refusal(
            "\n".join([*lines, "These are the results of a search, and prove no limit."])
        )

    def _demands(self, keys: Sequence[str]) -> str:
        limits = self._problem.requirements.limits()
        *others, last = (bound_words(key, limits[key]) for key in keys)
        return f"{', '.join(others)} together with {last}" if others else last

    def _feasible(self, problem: Problem, hint: Matrix | None) -> Matrix | None:
        """Gains that meet this problem with their full slack, from the hint or the best guess."""
        with suppress(FixloopError):
            structure = self._structure_for(problem)
            search = structure.search(())
            for K in _starts(structure, hint):
                if (attempt := search.make_feasible(K, search.backoffs()[0])).met:
                    return attempt.point.K
        return None


def _starts(structure: GainStructure, hint: Matrix | None) -> Iterator[Matrix]:
    task = structure.task
    if hint is not None and hint.shape == task.low.shape:
        yield hint.clip(task.low, task.high)
    yield from structure.search(()).starts(structure.guesses, 1)


def _missed_keys(nearest: SearchResult) -> list[str]:
    """The keys of [requirements] that hold the nearest gains back. None if the poles alone do."""
    task, point = nearest.task, nearest.point
    keys: list[str] = []
    for each in task.requirements[1:] if math.isfinite(point.cost) else ():
        excess = point.values[each.key] + each.slack - math.log(each.limit or 1.0)
        if excess >= _ACTIVE * point.violation - _NEAR:
            keys += STEP_KEYS if each.key == "step" else [each.key]
    return [key for key in task.problem.requirements.limits() if key in keys]


_NEAR = 0.02


def _relaxation(problem: Problem, key: str) -> Relaxation:
    asked = problem.requirements.limits()[key]
    start = max(asked, _LEAST_OVERSHOOT) if key == "overshoot_percent" else asked
    easiest = (
        asked / _EASIEST if key in LOWER_BOUNDS else max(start, 1.0 * (key in _FROM_ONE)) * _EASIEST
    )

    def eased(value: float) -> Problem:
        return replace(problem, requirements=problem.requirements.with_limit(key, value))

    return Relaxation(
        partial(_setting, key), start, easiest, eased, digits=3 if key == "max_sensitivity" else 2
    )


_FROM_ONE = ("overshoot_percent",)


def _setting(key: str, value: float) -> str:
    return f"{bound_words(key, value)} ({key}{'.max_error' * (key == 'load')} = {value:g})"
