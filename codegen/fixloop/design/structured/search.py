"""The search as a whole: into the region, down the cost, and on to safer gains."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from fixloop.lti import Matrix, Vector
from fixloop.optimize import Budget
from fixloop.optimize.descent import Iterate, StoppingRule, TuningProblem, descend
from fixloop.optimize.worst_case import Stack

AUDIT_DRAWS = 24  # random corners that test a result afresh
LARGE_ORDER = 16  # above it, the search saves time
_AUDITS = 4
_PRICE_OF_SPEED, _MOST_QUICKENINGS = 0.03, 16
_LARGE_PENALTY = 10.0
_STEPS, _ENTRY_STEPS = 60, 250
_PRICED, _BOXED = 40, 12  # how many guesses have their cost found, and their box searched


@dataclass(frozen=True)
class Backoff:
    """What a design leaves for its proof: a wider box, and poles further inside."""

    delta: float
    margin: float


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The nearest that a search came to its task."""

    task: TuningProblem
    point: Iterate

    @property
    def met(self) -> bool:
        return self.point.violation <= self.task.margin / 2 and math.isfinite(self.point.cost)


@dataclass(frozen=True, eq=False)
class GainSearch:
    task: TuningProblem  # with the spec's own δ and no margin
    budget: Budget
    thorough: bool = False

    trial_divisor: ClassVar[int] = 8  # a full descent is this many times as long as a trial run

    @property
    def steps(self) -> int:
        """The length of a full descent."""
        usual = _STEPS if self.is_large else np.clip(20 * self.task.free.sum(), _STEPS, 150)
        return int(usual) * (8 if self.thorough else 1)

    @property
    def is_large(self) -> bool:
        return self.task.box.plants[0].order > LARGE_ORDER

    @property
    def descents(self) -> int:
        """How many starts are worth a descent."""
        if self.thorough:
            return 6
        simple = self.task.free.sum() <= 2 and self.task.box.plants[0].order <= 3
        return 1 if simple or self.is_large else 3

    def starts(self, gains: Sequence[Matrix], count: int) -> list[Matrix]:
        """The guesses with the lowest cost and with the poles furthest inside, in turn."""
        stack = np.array(gains)
        violations = self._violations(stack)
        # A descent cannot come back from gains that are orders of magnitude too large.
        violations += np.log(np.maximum(self.task.gain_penalty(stack) / _LARGE_PENALTY, 1.0))
        deepest = np.argsort(violations, kind="stable")
        inside = deepest[violations[deepest] < 0][:_PRICED]
        cheapest = [inside[self._cheapest(stack[inside])]] if len(inside) else []
        spread = deepest[np.unique(np.geomspace(1, len(stack) / 3 + 1, count).astype(int)) - 1]
        order = dict.fromkeys([*cheapest, *spread, *deepest])
        return [stack[k] for k in list(order)[:count]]

    def most_robust_guess(self, gains: Sequence[Matrix], backoff: Backoff) -> list[Matrix]:
        """Of the guesses in the region, if there is one, that which does best over the box.

        Those that lie deepest or cost least may have gains so high that any error upsets them.
        """
        stack = np.array(gains)
        inside = stack[self._violations(stack) < 0]
        poles_only = replace(self.task.with_backoff(backoff.delta, backoff.margin), norms=())
        tried = inside[:: len(inside) // _PRICED + 1]
        return sorted(tried, key=lambda K: poles_only.assess(K).violation)[:1]

    def _violations(self, stack: Stack) -> Vector:
        """With exact gains, on the worst of the plants."""
        box = self.task.box
        loops = [box.close_each(stack, np.full(len(stack), k)) for k in range(len(box.plants))]
        return np.asarray(np.max([self.task.poles.violations(each) for each in loops], axis=0))

    def _cheapest(self, stack: Stack) -> int:
        """The guess whose cost is low, and whose poles stay near the region over the whole box."""
        norm, poles_only = self.task.norms[0], replace(self.task, norms=())
        rows = norm.probe(norm.box.close_each(stack, np.zeros(len(stack), np.intp)))
        costs = np.full(len(stack), -math.inf)
        np.maximum.at(costs, rows.members, rows.values)
        costs += self.task.gain_penalty(stack)
        best, least = 0, math.inf
        for k in np.argsort(costs, kind="stable")[:_BOXED]:
            if costs[k] >= least:
                break
            price = costs[k] + 2 * max(poles_only.assess(stack[k]).violation, 0.0)
            best, least = (int(k), price) if price < least else (best, least)
        return best

    def enter(self, K: Matrix, backoff: Backoff, near: Iterate | None = None) -> SearchResult:
        """Gains that meet the requirements, with as much of the room's margin as can be had."""
        task = self.task.with_backoff(backoff.delta, backoff.margin)
        poles_only = replace(task, norms=())
        stop = StoppingRule(max(self.steps, _ENTRY_STEPS), tolerance=2e-3, violation=0.0)
        point = descend(poles_only, poles_only.assess(K, near), stop, self.budget)
        depth = backoff.margin - point.violation
        if depth <= 0:
            return SearchResult(task, point)
        if depth < backoff.margin:
            task = replace(task, margin=depth / 2)
        for k, norm in enumerate(task.norms):
            if norm.limit is not None:
                # Each bounded norm is lowered in turn, while those before it keep their bounds.
                lowering = replace(task, norms=(replace(norm, limit=None), *task.norms[1:k]))
                under = replace(stop, cost=math.log(norm.limit) - task.margin)
                point = descend(lowering, lowering.assess(point.K, point), under, self.budget)
        return SearchResult(task, task.assess(point.K, point))

    def improve(self, attempt: SearchResult, steps: int) -> SearchResult:
        """Lowers the cost; then looks for corners that were overlooked, and retreats from them."""
        task = attempt.task
        point = descend(task, attempt.point, StoppingRule(steps), self.budget)
        for _ in range(_AUDITS):
            audited = SearchResult(task, task.assess(point.K, point, AUDIT_DRAWS))
            if audited.met:
                return audited
            repair = StoppingRule(self.steps // 5, violation=0.0)
            point = descend(task, audited.point, repair, self.budget)
        for share in (0.03, 0.1, 0.3, 0.6):
            K = point.K + share * (attempt.point.K - point.K)
            audited = SearchResult(task, task.assess(K, point, AUDIT_DRAWS))
            if audited.met and audited.point.cost < attempt.point.cost:
                return audited
        return attempt

    def best(self, entered: Sequence[SearchResult]) -> SearchResult:
        """Gives each start a short run, and the most promising a full one."""
        if len(entered) > 1:
            short = self.steps // self.trial_divisor
            entered = [self.improve(attempt, short) for attempt in entered]
        return self.improve(min(entered, key=lambda attempt: attempt.point.cost), self.steps)

    def speed_up(self, attempt: SearchResult) -> SearchResult:
        """With the slowest pole as fast as a few percent of the cost can buy.

        A norm hardly sees the integral gain, and would leave it useless where no decay is asked.
        """
        highest_cost = attempt.point.cost + _PRICE_OF_SPEED
        for _ in range(_MOST_QUICKENINGS):
            task, point = attempt.task, attempt.point
            slowest = -task.box.close(point.K, task.box.nominal).s_poles.real.max()
            region = task.poles.region.with_decay(3 * slowest)
            faster = replace(self, task=replace(task, poles=replace(task.poles, region=region)))
            trial = faster.enter(point.K, Backoff(task.box.delta, task.margin), point)
            if trial.met and trial.point.cost > highest_cost:
                trial = self.improve(trial, self.steps // 3)
            if not trial.met or trial.point.cost > highest_cost:
                break
            attempt = trial
        return attempt

    def prune(self, attempt: SearchResult) -> SearchResult:
        """With the gains that do next to nothing set to zero, which the C then skips."""
        task, point = attempt.task, attempt.point
        influence = abs(point.cuts.slopes * point.K.ravel()).max(axis=0).reshape(point.K.shape)
        for threshold in (1e-2, 1e-3, 1e-4):
            idle = (influence < threshold) & (point.K != 0)
            if not idle.any():
                break
            trial = SearchResult(
                task, task.assess(np.where(idle, 0.0, point.K), point, AUDIT_DRAWS)
            )
            if trial.met and trial.point.cost < point.cost + 1e-3 and trial.point.K.any():
                return trial
        return attempt

    def safer(self, attempt: SearchResult, rooms: Iterable[Backoff]) -> Iterator[SearchResult]:
        """One design to each room, ending with the most robust gains if a room cannot be had."""
        for backoff in rooms:
            self.budget.report(f"Tuning again, for δ = {backoff.delta:.3g}")
            entered = self.enter(attempt.point.K, backoff, attempt.point)
            if not entered.met:
                last = SearchResult(
                    self.task, self.task.assess(entered.point.K, entered.point, AUDIT_DRAWS)
                )
                if last.met:
                    yield last
                return
            attempt = self.improve(entered, self.steps // 4)
            yield attempt
