"""The search of `design.structured`, for many requirements that pull against each other.

Its counts and shares come from trials on process models and on the examples.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from fixloop.design.structured.problem import TuningProblem
from fixloop.design.structured.search import Backoff, GainSearch, SearchResult
from fixloop.lti import Matrix, Vector
from fixloop.optimize.descent import Iterate, StoppingRule, descend
from fixloop.optimize.worst_case import Stack
from fixloop.region import Region

_BARELY_STABLE = 1e-3  # of the decay that is asked: a slower pole may be an integrator left alone
_JUDGED = 6000  # guesses × states, for which every figure is found
_PRICES = (3.0, 30.0, 1.0)  # of a unit of violation, in cost: each ranks the guesses its own way
# What the proof of a margin needs over an uncertain plant, with few parameters and with more.
_PLANT_MARGINS, _FEW_PARAMETERS = (0.008, 0.02), 2
_LEAST_BOX = 2e-5  # with no δ: a controller with states is rounded as finely as it needs
_WIDEST_BOX = 0.15  # that a factor on δ may lead to
_MOST_DOUBLINGS = 30
_WORTH_DOUBLING = 0.1  # of the cost
_LAST_RESORT = 0.25  # of the slacks, for requirements that can only just be met

Ladder: TypeAlias = Sequence[tuple[float, float]]


@dataclass(frozen=True, eq=False)
class RequirementSearch(GainSearch):
    """`caution` scales what a design leaves of each requirement.

    A `ladder` has a factor on δ and a margin for each backoff, in place of those for static gains.
    """

    ladder: Ladder = ()
    caution: float = 1.0

    @property
    def descents(self) -> int:
        """Requirements cut the gains into islands, so more than two gains get several starts."""
        return super().descents if self.thorough else 1 if self.task.free_gains <= 2 else 3

    def backoffs(self) -> list[Backoff]:
        """An uncertain plant needs less margin here, unless there is a region to keep to."""
        ladder, problem = super().backoffs(), self.task.problem
        if self.ladder:
            delta = problem.delta or _LEAST_BOX
            widest = max(delta, _WIDEST_BOX)
            return [Backoff(min(factor * delta, widest), margin) for factor, margin in self.ladder]
        if problem.family and problem.region == Region():
            has_many = len(problem.family.parameters) > _FEW_PARAMETERS
            ladder[0] = replace(ladder[0], margin=_PLANT_MARGINS[has_many])
        return ladder

    def attempts(self, guesses: Sequence[Matrix], enough: int = 1) -> list[SearchResult]:
        """Tries at least `enough` starts, and more until one is made to meet the requirements."""
        backoff, tried = self.backoffs()[0], []
        for K in self.starts(guesses, max(2 * self.descents, 4)):
            tried.append(self.make_feasible(K, backoff))
            if (len(tried) >= enough and any(x.met for x in tried)) or self.budget.expired:
                break
        nearest = min(tried, key=distance)
        slack = max(x.slack for x in nearest.task.requirements)
        is_near = nearest.point.violation < slack or bool(self.ladder)
        if is_near and not any(x.met for x in tried):
            least = Backoff(self.task.box.delta or backoff.delta, _LAST_RESORT * backoff.margin)
            bold = replace(self, caution=_LAST_RESORT)
            tried.append(bold.make_feasible(nearest.point.K, least, nearest.point))
        return tried

    def starts(self, guesses: Sequence[Matrix], count: int) -> list[Matrix]:
        """The stable guesses that best balance cost and violation, and then any others."""
        stack = np.array(guesses)
        s = self.task.box.close_each(stack).s_poles
        stable = stack[s.real.max(axis=1) < -_BARELY_STABLE * self.task.poles.region.decay]
        if not len(stable):
            return super().starts(guesses, count)
        stable = stable[:: len(stable) * s.shape[1] // _JUDGED + 1]
        costs, violations = self._nominal_figures(stable)
        orders = [np.argsort(costs + x * violations.clip(0), kind="stable") for x in _PRICES]
        # The runners-up are mostly neighbours of the best, so later picks go further down.
        ranks = [min(4**k - 1, len(stable) - 1) for k in range(count)]
        picks = dict.fromkeys(int(order[rank]) for rank in ranks for order in orders)
        return [stable[k] for k in picks][:count]

    def make_feasible(
        self, K: Matrix, backoff: Backoff, near: Iterate | None = None
    ) -> SearchResult:
        """Moves the poles into the region, and then lowers the worst of all the violations."""
        poles_only = GainSearch(replace(self.task, requirements=()), self.budget, self.thorough)
        placed = poles_only.make_feasible(K, backoff, near)
        task = replace(self._backed_off(backoff), margin=placed.task.margin)
        point = placed.point
        if point.violation <= task.margin / 2:
            bounds = replace(task, requirements=task.requirements[1:])
            stop = StoppingRule(2 * self.steps, violation=0.0)
            point = descend(bounds, bounds.assess(point.K, point), stop, self.budget)
        return SearchResult(task, task.assess(point.K, point))

    def improve(self, start: SearchResult, steps: int) -> SearchResult:
        """First doubles the gain that the cost wants most, for as long as all stays met.

        Margins are most easily met with next to no integral action, and from there a descent
        would take hundreds of steps.
        """
        for _ in range(_MOST_DOUBLINGS):
            task, point = start.task, start.point
            costs = point.cuts[point.cuts.is_cost]
            pull = costs.slopes[costs.values.argmax()].reshape(point.K.shape) * point.K
            K = np.where(pull == pull.min(), 2 * point.K, point.K).clip(task.low, task.high)
            trial = SearchResult(task, task.assess(K, point))
            if not (trial.met and trial.point.cost < point.cost - _WORTH_DOUBLING):
                break
            start = trial
        return super().improve(start, steps)

    def _backed_off(self, backoff: Backoff) -> TuningProblem:
        task = super()._backed_off(backoff)
        slacks = (max(self.caution * x.slack, backoff.margin) for x in task.requirements)
        each = (replace(x, slack=slack) for x, slack in zip(task.requirements, slacks, strict=True))
        return replace(task, requirements=tuple(each))

    def _nominal_figures(self, gains: Stack) -> tuple[Vector, Vector]:
        """The cost and the violation of each of these gains, if exact, on the nominal plant."""
        task = self.task
        violations = task.poles.violations(task.box.close_each(gains)).clip(max=1.0)
        for each in task.requirements[1:]:
            rows = each.linearize(each.own_box(task.box).close_each(gains))
            np.maximum.at(violations, rows.members, rows.values - math.log(each.limit or 1.0))
        return np.nan_to_num(task.nominal_costs(gains), nan=math.inf), violations


def distance(result: SearchResult) -> tuple[bool, float]:
    """Least for the result that is nearest to its task. One that may be unstable comes last."""
    return math.isinf(result.point.cost), result.point.violation
