"""The search as a whole: into the region, down the cost, and on to safer gains.

A descent finds only a local optimum, and may overlook a corner of the box. So several starts are
tried, and each result is audited at random corners. Every design backs off from the spec, to a
wider box and with its poles further inside, because the proof is not exact and rounding moves the
gains.

The starts are picked from `initial_guesses`: PIDs shaped at a crossover frequency, or LQ
regulators, over all the speeds that the region allows. They are cheap, and most are poor.

The counts, shares and grids in this module come from trials on the benchmark plants.
"""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fixloop.design.structured.problem import PidGains, Structure, TuningProblem
from fixloop.lti import Matrix, Vector, matrix
from fixloop.lti.controllability import Scaling, typical_rate
from fixloop.lti.numerics import nonzero_or_one, solve_lyapunov
from fixloop.lti.plant import Plant, Sampling
from fixloop.lti.riccati import lq_gain, shift_for_decay
from fixloop.optimize import Budget
from fixloop.optimize.descent import Iterate, StoppingRule, descend
from fixloop.optimize.worst_case import ENUMERATED_GAINS, GainBox, Stack

_LARGE_ORDER = 16  # above it, the search saves time
# Factors on δ, and margins. The proof is nearly exact for one input, and coarser for several.
_ONE_INPUT = ((1.005, 0.001), (1.05, 0.005), (1.25, 0.02), (2.0, 0.08))
_SEVERAL = ((1.15, 0.005), (1.5, 0.02), (2.2, 0.05), (4.0, 0.12))
_UNCERTAIN_MARGIN = 0.015  # with less, the proof must split the plant's ranges very finely
_STARTS = 6  # that are tried before the search gives up
_STEPS = 60  # of the shortest full descent
_FEASIBILITY_STEPS = 250  # failing here refuses the spec, so it gets more
_RESTARTS = 4  # at most; a large plant gets half
_MEMORY = 20  # corners that are kept for each figure; a large plant gets half
_LOW_PRICE = 1.0  # of feasibility, where corners are often overlooked
_SAME_COST = 1e-3  # a restart that ends this near to where it began has found nothing new
_AUDITS = 4  # each followed by a repair, before a result is given up
_COSTED = 40  # guesses whose cost is found
_BOXED = 12  # of those, whose box is searched
_LARGE_PENALTY = 10.0  # a descent cannot come back from gains with a far larger one
_PRICE_OF_SPEED = 0.03  # of the cost, for a faster slowest pole
_LAGS = (0.03, 0.1, 0.25, 0.6, 2.0, 30.0)  # from nearly proportional to nearly integral control
_LEADS = ((0.0, 1.0), (0.3, 3.0), (1.0, 3.0), (2.0, 8.0))  # each with its filter's rate over ω
_DECAYS = (0.0, 0.7, 1.2)  # that an LQ gain guarantees, in times the region's


@dataclass(frozen=True)
class Backoff:
    """What a design leaves for its proof: a wider box, and a margin on the constraints."""

    delta: float
    margin: float


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The nearest that a search came to its task."""

    task: TuningProblem
    point: Iterate

    @property
    def met(self) -> bool:
        """Whether all the requirements hold, with at least half of the margin."""
        return self.point.violation <= self.task.margin / 2 and math.isfinite(self.point.cost)


@dataclass(frozen=True, eq=False)
class GainSearch:
    """The steps of the search for one `task`, which has the spec's own δ and no margin."""

    task: TuningProblem
    budget: Budget
    thorough: bool = False

    trial_divisor = 8  # a full descent is this many times as long as a trial run
    least_margin = 0.0

    @property
    def is_large(self) -> bool:
        """Whether the loop has so many states that the search must save time."""
        return self.task.box.plants[0].order > _LARGE_ORDER

    @property
    def steps(self) -> int:
        """The length of a full descent."""
        usual = _STEPS if self.is_large else min(max(20 * self.task.free_gains, _STEPS), 150)
        return usual * (8 if self.thorough else 1)

    @property
    def descents(self) -> int:
        """How many starts are worth a descent."""
        if self.thorough:
            return _STARTS
        is_simple = self.task.free_gains <= 2 and self.task.box.plants[0].order <= 3
        return 1 if is_simple or self.is_large else 3

    def backoffs(self) -> list[Backoff]:
        """What to leave for the proof: first little, then more and more."""
        problem, delta = self.task.problem, self.task.box.delta
        # Rounding needs a small box even where none is asked for. It also keeps poles apart.
        is_small = self.task.free_gains <= ENUMERATED_GAINS
        least = (1e-4 if problem.period else 1e-5) if is_small else 1e-3
        ladder = _ONE_INPUT if problem.plant.inputs == 1 else _SEVERAL
        extra = _UNCERTAIN_MARGIN if problem.family else 0.0
        return [
            Backoff(max(min(factor * delta, (1 + delta) / 2), least * 4**rung), margin + extra)
            for rung, (factor, margin) in enumerate(ladder)
        ]

    def attempts(self, guesses: Sequence[Matrix], enough: int = 1) -> list[SearchResult]:
        """Tries at least `enough` starts, and more until one is made to meet the requirements.

        If all fail, the most robust guess is tried, and then the nearest result in smaller boxes.
        """
        backoff = self.backoffs()[0]
        tried: list[SearchResult] = []
        for K in self.starts(guesses, _STARTS * (3 if self.thorough else 1)):
            tried.append(self.make_feasible(K, backoff))
            if (len(tried) >= enough and any(x.met for x in tried)) or self.budget.expired:
                break
        if not any(x.met for x in tried):
            tried += [self.make_feasible(K, backoff) for K in self._most_robust(guesses, backoff)]
        for delta in (math.sqrt(self.task.box.delta * backoff.delta), self.task.box.delta):
            if not any(x.met for x in tried):
                nearest = min((x.point for x in tried), key=lambda point: point.violation)
                tried.append(self.make_feasible(nearest.K, replace(backoff, delta=delta), nearest))
        return tried

    def starts(self, guesses: Sequence[Matrix], count: int) -> list[Matrix]:
        """The cheapest guess in the region, then some from those whose poles lie furthest in."""
        stack = np.array(guesses)
        violations = self._violations(stack)
        violations += np.log(np.maximum(self.task.gain_penalty(stack) / _LARGE_PENALTY, 1.0))
        deepest = np.argsort(violations, kind="stable")
        inside = deepest[violations[deepest] < 0][:_COSTED]
        cheapest = [inside[self._cheapest(stack[inside])]] if len(inside) else []
        spread = deepest[np.unique(np.geomspace(1, len(stack) / 3 + 1, count).astype(int)) - 1]
        return [stack[k] for k in dict.fromkeys([*cheapest, *spread, *deepest])][:count]

    def make_feasible(
        self, K: Matrix, backoff: Backoff, near: Iterate | None = None
    ) -> SearchResult:
        """Moves K until it meets the requirements, with as much of the margin as can be had.

        The poles come first. Then each bounded figure is lowered in turn, as if it were the cost,
        while those before it keep their bounds.
        """
        task = self._backed_off(backoff)
        poles_only = replace(task, requirements=())
        stop = StoppingRule(max(self.steps, _FEASIBILITY_STEPS), tolerance=2e-3, violation=0.0)
        point = descend(poles_only, poles_only.assess(K, near), stop, self.budget)
        depth = task.margin - point.violation
        if depth <= 0:
            return SearchResult(task, point)
        if depth < task.margin:
            task = replace(task, margin=depth / 2)
        for k, bounded in enumerate(task.requirements):
            if bounded.limit is not None:
                lowered = (replace(bounded, limit=None), *task.requirements[1:k])
                part = replace(task, requirements=lowered)
                within = replace(stop, cost=math.log(bounded.limit) - task.margin)
                point = descend(part, part.assess(point.K, point), within, self.budget)
        return SearchResult(task, task.assess(point.K, point))

    def best(self, feasible: Sequence[SearchResult]) -> SearchResult:
        """Gives each start a short run, and the most promising a full one."""
        if len(feasible) > 1:
            feasible = [self.improve(x, self.steps // self.trial_divisor) for x in feasible]
        return self.improve(min(feasible, key=lambda x: x.point.cost), self.steps)

    def restart(self, best: SearchResult) -> SearchResult:
        """The best of further descents, each from the end of the last, until one changes nothing.

        With many gains, a descent is apt to jam where poles meet at the region's edge. A new one
        has long steps again and weighs the constraints lightly, so it leaves the edge and comes
        back to it elsewhere. Each figure also has several local maxima in the box, and a descent
        that forgets one soon makes it the worst again, unseen. So these descents remember more
        corners, and at first pay little to step back from one that they had overlooked.
        """
        task = replace(best.task, memory=_MEMORY // (2 if self.is_large else 1), price=_LOW_PRICE)
        ends = [SearchResult(task, best.point)]
        for _ in range(_RESTARTS // (2 if self.is_large else 1)):
            ends.append(self.improve(ends[-1], _STEPS))
            if abs(ends[-1].point.cost - ends[-2].point.cost) < _SAME_COST:
                break
        return min(ends, key=lambda x: x.point.cost)

    def improve(self, start: SearchResult, steps: int) -> SearchResult:
        """Lowers the cost, and repairs what an audit finds. Failing that, it goes part way back."""
        task = start.task
        point = descend(task, start.point, StoppingRule(steps), self.budget)
        for _ in range(_AUDITS):
            audited = SearchResult(task, task.audit(point.K, point))
            if audited.met:
                return audited
            repair = StoppingRule(self.steps // 5, violation=0.0)
            point = descend(task, audited.point, repair, self.budget)
        for share in (0.03, 0.1, 0.3, 0.6):
            K = point.K + share * (start.point.K - point.K)
            audited = SearchResult(task, task.audit(K, point))
            if audited.met and audited.point.cost < start.point.cost:
                return audited
        return start

    def safer(self, result: SearchResult) -> Iterator[SearchResult]:
        """A design for each further backoff. If one cannot be had, its nearest gains come last."""
        for backoff in self.backoffs()[1:]:
            self.budget.report(f"Tuning again, for δ = {backoff.delta:.3g}")
            result = self.make_feasible(result.point.K, backoff, result.point)
            if not result.met:
                last = SearchResult(self.task, self.task.audit(result.point.K, result.point))
                if last.met:
                    yield last
                return
            result = self.improve(result, self.steps // 4)
            yield result

    def speed_up(self, result: SearchResult) -> SearchResult:
        """With the slowest pole made three times as fast, for as long as that costs little.

        A norm hardly sees the integral gain, and would leave it useless where no decay is asked.
        """
        highest_cost = result.point.cost + _PRICE_OF_SPEED
        for _ in range(16):  # 3¹⁶ spans any plant's time scales
            task, point = result.task, result.point
            slowest = -task.box.close(point.K, task.box.nominal).s_poles.real.max()
            poles = replace(task.poles, region=task.poles.region.with_decay(3 * slowest))
            faster = replace(self, task=replace(task, poles=poles))
            trial = faster.make_feasible(point.K, Backoff(task.box.delta, task.margin), point)
            if trial.met and trial.point.cost > highest_cost:
                trial = self.improve(trial, self.steps // 3)
            if not trial.met or trial.point.cost > highest_cost:
                break
            result = trial
        return result

    def prune(self, result: SearchResult) -> SearchResult:
        """With the gains that do next to nothing set to zero, which the C then skips.

        To first order, dropping a gain changes a figure by that gain times its slope.
        """
        task, point = result.task, result.point
        influence = abs(point.cuts.slopes * point.K.ravel()).max(axis=0).reshape(point.K.shape)
        for threshold in (1e-2, 1e-3, 1e-4):
            idle = (influence < threshold) & (point.K != 0)
            if not idle.any():
                break
            trial = SearchResult(task, task.audit(np.where(idle, 0.0, point.K), point))
            if trial.met and trial.point.cost < point.cost + 1e-3 and trial.point.K.any():
                return trial
        return result

    def _backed_off(self, backoff: Backoff) -> TuningProblem:
        box = replace(self.task.box, delta=backoff.delta)
        return replace(self.task, box=box, margin=max(backoff.margin, self.least_margin))

    def _violations(self, stack: Stack) -> Vector:
        """The poles' largest excess under each of these gains if exact, on the worst plant."""
        loops = (self.task.box.close_each(stack, k) for k in range(len(self.task.box.plants)))
        return np.asarray(np.max([self.task.poles.violations(each) for each in loops], axis=0))

    def _cheapest(self, stack: Stack) -> int:
        """The guess whose cost is low, and whose poles stay near the region over the whole box."""
        poles_only = replace(self.task, requirements=())
        costs = self.task.nominal_costs(stack)
        prices = np.full(len(stack), math.inf)
        for k in np.argsort(costs, kind="stable")[:_BOXED]:
            if costs[k] < prices.min():
                prices[k] = costs[k] + 2 * max(poles_only.assess(stack[k]).violation, 0.0)
        return int(prices.argmin())

    def _most_robust(self, guesses: Sequence[Matrix], backoff: Backoff) -> list[Matrix]:
        """Of the guesses in the region, if there is one, that which does best over the box.

        Those that lie deepest or cost least may have gains so high that any error upsets them.
        """
        inside = np.array(guesses)[self._violations(np.array(guesses)) < 0]
        poles_only = replace(self._backed_off(backoff), requirements=())
        tried = inside[:: len(inside) // _COSTED + 1]
        return sorted(tried, key=lambda K: poles_only.assess(K).violation)[:1]


def initial_guesses(structure: Structure, task: TuningProblem) -> list[Matrix]:
    """Gains within the task's bounds, in no order of merit."""
    if isinstance(structure, PidGains):
        found = list(_loop_shaping_guesses(task))
    else:
        problem = task.problem
        sampling = Sampling(problem.period, delay=0) if problem.period else None
        undelayed = replace(problem, plant=replace(problem.plant, dead_time=0.0), sampling=sampling)
        plant = structure.augment(undelayed.loop_plant(structure.measures_state))
        found = [np.zeros(task.low.shape), *_regulators(task, plant)]
    return [np.clip(K, task.low, task.high) for K in found if np.isfinite(K).all()]


def _loop_shaping_guesses(task: TuningProblem) -> Iterator[Matrix]:
    """PIs or PIDs whose loop gain is 1 at some frequency ω, of both signs.

    C(s) = kp (1 + lag ω/s + lead s/ω) has C(jω) = kp (1 + j (lead - lag)). So the loop crosses over
    at ω if |kp| = 1/|P(jω) (1 + j (lead - lag))|.
    """
    frequencies = _crossovers(task, 12) * 0.999  # clear of a pole or zero at a round frequency
    plant = task.problem.loop_plant(measures_state=False).system()
    gains = nonzero_or_one(np.abs(plant.frequency_response(frequencies).ravel()))
    is_pid = len(task.low) > 1
    shapes = itertools.product((1, -1), _LAGS, _LEADS if is_pid else _LEADS[:1])
    crossovers = zip(frequencies, gains, strict=True)
    for (sign, lag, (lead, roll_off)), (w, gain) in itertools.product(shapes, crossovers):
        kp = sign / (gain * abs(1 + 1j * (lead - lag)))
        if is_pid:
            rate = np.clip(roll_off * w, task.low[1, 2], task.high[1, 2])
            yield matrix([[kp, kp * lag * w, kp * lead * rate / w], [0, 0, rate]])
        else:
            yield matrix([kp, kp * lag * w])


def _regulators(task: TuningProblem, plant: Plant) -> Iterator[Matrix]:
    """LQ gains for several weights, strengths and least decays, fitted to the allowed entries.

    By Kalman's return-difference equality, an LQ loop crosses over about where
    G = Q^½ (sI - A)⁻¹ B R^-½ has the size 1. So Q is divided by |G|² near each frequency.
    """
    region = task.poles.region
    scaling = Scaling.of(plant, typical_rate(task.problem.plant, region))
    A, B = scaling.pair(plant.A, plant.B)
    outputs = plant.Cz * scaling.states / scaling.output
    weights = [  # in scaled units, in the plant's own, and on z
        (np.eye(plant.order), np.eye(plant.inputs)),
        (np.diag(scaling.states**2), np.diag(scaling.inputs**2)),
        (outputs.T @ outputs + 1e-6 * np.eye(plant.order), np.diag(scaling.inputs**2)),
    ]
    for (Q, R), w in itertools.product(weights, _crossovers(task, 7)):
        s = w * (0.5 + 1j)  # off the axis, where an undamped mode would make G infinite
        point = s if plant.period is None else np.exp(s * plant.period)
        reach = np.linalg.solve(point * np.eye(plant.order) - A, B / np.sqrt(np.diag(R)))
        size = abs(np.trace(reach.conj().T @ Q @ reach)) or 1.0
        for decay in region.decay * np.array(_DECAYS):
            # A poor guess is only ranked last.
            with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
                shifted = shift_for_decay(A, B, decay, plant.period)
                K = lq_gain(*shifted, Q / size / R.max(), R / R.max(), plant.period)
                yield _fit_output_gain(plant, scaling.gain(K), task.box)


def _crossovers(task: TuningProblem, count: int) -> Vector:
    """Frequencies in rad/s, from the region's decay to the fastest that it or the period allows."""
    region, period = task.poles.region, task.problem.period
    fastest = min(region.max_frequency or math.inf, 1 / period if period else 1e3 * region.decay)
    return np.geomspace(region.decay, max(fastest, 2 * region.decay), count)


def _fit_output_gain(plant: Plant, full: Matrix, box: GainBox) -> Matrix:
    """The allowed gains on y that act most like `full` on the states (after Kosut).

    With X the covariance of x as noise at the input drives the loop of `full`, each row k minimizes
    the mean of (k C x - full x)². That gives (C X Cᵀ) kᵀ = C X fullᵀ.
    """
    if box.used.all() and np.array_equal(plant.C, np.eye(plant.order)):
        return full
    X = solve_lyapunov(plant.A - plant.B @ full, plant.B @ plant.B.T, plant.period)
    K = np.zeros(box.used.shape)
    for row, allowed in enumerate(box.used):
        C = plant.C[allowed]
        K[row, allowed] = np.linalg.lstsq(C @ X @ C.T, C @ X @ full[row])[0]
    return K
