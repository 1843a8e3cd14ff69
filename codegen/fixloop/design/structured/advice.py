"""What the user is told when no gains are found.

A mode that no gain can move is refused before any search. After a failed search, the refusal says
what the nearest gains miss. `what_can_be_met` then eases one requirement at a time; each figure
that it gives comes from gains that meet it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from fixloop import InputError, Refusal
from fixloop.design.structured import StaticOptions, TuningOptions
from fixloop.design.structured.problem import TuningProblem, structure_of, tuning_problem
from fixloop.design.structured.search import GainSearch, SearchResult, initial_guesses
from fixloop.lti import Matrix
from fixloop.lti.controllability import require_controllable, require_observable
from fixloop.lti.poles import format_pole
from fixloop.optimize import Budget
from fixloop.region import Disc, LeftOf, Piece, Region, Sector
from fixloop.requirements import NormRequirement
from fixloop.spec.controller import LmiOptions, Options
from fixloop.spec.problem import Problem

_ROUNDING = 1e-9  # of a pole's size: a smaller imaginary part is not shown
_NOTABLE_LAG = 0.05  # rad lost to the delay at the fastest poles: with less, the rate is no remedy
_SECONDS = 24.0  # for all the advice, which the user waits for
_LONGEST_DEAD_TIME = 30  # samples, beyond which a higher rate mostly adds states

# Gains that meet a problem, or None if none are found. It may start from the hint.
Feasible: TypeAlias = Callable[[Problem, Matrix | None], Matrix | None]


def require_movable_modes(task: TuningProblem, integrates: bool) -> None:
    """Refuses at once if a mode outside the region is beyond the reach of any gain."""
    plant, region = task.box.plants[0], task.problem.region
    require_controllable(plant.A, plant.B, plant.period, region, integrates)
    require_observable(plant.A, plant.C, plant.period, region, integrates)


def require_feasible(attempts: Sequence[SearchResult]) -> list[SearchResult]:
    """Those that meet the requirements. Refuses if there are none."""
    if feasible := [attempt for attempt in attempts if attempt.met]:
        return feasible
    raise infeasibility(attempts)


def infeasibility(attempts: Sequence[SearchResult]) -> Refusal:
    """Says which requirement the nearest gains miss, and what to change."""
    nearest = min(attempts, key=lambda x: (math.isinf(x.point.cost), x.point.violation))
    cut_short = " within the time limit" if nearest.task.problem.budget.expired else ""
    return Refusal(
        f"No gains were found{cut_short} that meet the requirements, which does not prove that "
        f"there are none: {_describe_bound_miss(nearest) or describe_pole_miss(nearest)}."
    )


def describe_pole_miss(nearest: SearchResult) -> str:
    """Where the worst pole lies, and then a sentence on what to change, without its full stop."""
    task, point, problem = nearest.task, nearest.point, nearest.task.problem
    loop = task.box.close(point.K, point.scenarios[task.poles.key][:1])
    _, pole, piece = max(task.poles.worst_poles(loop), key=lambda worst: worst[0])
    asked = piece in problem.region.pieces
    changes = ["Widen the region" if asked else "Set that edge in [region]"]
    if (sampling := problem.sampling) and not problem.plant.period:
        fastest = problem.region.max_frequency or 3 * problem.region.decay
        lag = fastest * sampling.period * (sampling.delay + 0.5)
        if lag > _NOTABLE_LAG or not math.isfinite(abs(pole)):
            changes = [f"Raise sampling.rate from {1 / sampling.period:g} Hz", "widen the region"]
    changes += ["lower controller.delta"] if problem.delta else []
    changes += ["narrow the uncertainty"] if len(task.box.plants) > 1 else []
    off = f", each off by up to {problem.delta:.3g}" if problem.delta else ""
    demand = "the region asks for" if asked else "where the region is open, the search asks for"
    return (
        f"with the nearest gains{off}, a pole lies at s = {format_pole(pole, _ROUNDING)}, and "
        f"{demand} {piece}. {', or '.join([*changes, *task.remedies])}"
    )


def what_can_be_met(problem: Problem, options: Options) -> list[str]:
    """Changes, each enough by itself, such as "from 410 Hz" or "with δ ≤ 0.06".

    It takes at most about half a minute, and is empty for objectives that are not tuned here.
    """
    is_observed = isinstance(options, StaticOptions) and (
        options.observer or options.structure != "state-feedback"
    )
    if not isinstance(options, TuningOptions) or is_observed:
        return []
    is_convex = isinstance(options, LmiOptions) and options.method == "lmi"
    problem.budget.report("Looking for what can be met")
    if is_convex and feasible_gains(problem, options, hint=None) is not None:
        return ['without method = "lmi"']
    found = least_changes(
        [*relaxations(problem)], problem, lambda x, K: feasible_gains(x, options, K)
    )
    changes = [change for change in found if change]
    if changes and is_convex:
        changes[-1] += ', in each case without method = "lmi"'
    return changes


def least_changes(
    each: Sequence["Relaxation"], problem: Problem, feasible: Feasible, hint: Matrix | None = None
) -> list[str | None]:
    """For each relaxation, how far it must go, in words; None if it is not enough."""
    seconds = _SECONDS / max(len(each), 1)
    return [x.least(feasible, problem.budget.within(seconds), hint) for x in each]


def feasible_gains(problem: Problem, options: TuningOptions, hint: Matrix | None) -> Matrix | None:
    """Gains that meet the requirements with a margin for the proof, from a hint or a few guesses.

    None proves nothing. It also stands for a problem that is not valid.
    """
    with suppress(InputError):
        structure = structure_of(problem, options)
        task = tuning_problem(problem, structure, options.norm_limits())
        search = GainSearch(task, problem.budget)
        backoff = search.backoffs()[1 if problem.plant.inputs > 1 else 0]
        starts = search.starts(initial_guesses(structure, task), 3 if hint is None else 1)
        for K in starts if hint is None else [hint, *starts]:
            attempt = search.make_feasible(K, backoff)
            if attempt.met and attempt.task.margin == backoff.margin:
                return attempt.point.K
    return None


def _describe_bound_miss(nearest: SearchResult) -> str | None:
    """The bounded norm that the nearest gains miss, if there is one, and what to change."""
    for bounded in (x for x in nearest.task.requirements if isinstance(x, NormRequirement)):
        value = math.exp(nearest.point.values.get(bounded.key, -math.inf))
        if bounded.limit and value > 0.99 * bounded.limit:  # or within its margin
            return (
                f"the least {bounded.name} found in the region is {value:.4g}, against a bound of "
                f"{bounded.limit:g}. Raise controller.max_{bounded.key}"
            )
    return None


@dataclass(frozen=True)
class Relaxation:
    """One requirement, which gets easier from the spec's value to `easiest`."""

    phrase: Callable[[float], str]
    asked: float
    easiest: float
    problem_at: Callable[[float], Problem]
    digits: int = 2

    def least(self, feasible: Feasible, budget: Budget, hint: Matrix | None = None) -> str | None:
        """In words, the round figure nearest to the spec's at which gains were found."""
        steps = np.geomspace(self.asked, self.easiest, 2000)
        rounded = dict.fromkeys(float(f"{step:.{self.digits}g}") for step in steps)
        figures = [x for x in rounded if (x - self.asked) * (self.easiest - self.asked) > 0]
        failed, met = -1, len(figures)
        gains = None
        while met - failed > 1 and not budget.expired:
            middle = met - 1 if gains is None else (met + failed) // 2
            eased = replace(self.problem_at(figures[middle]), budget=budget)
            found = feasible(eased, hint if gains is None else gains)
            failed, met = (middle, met) if found is None else (failed, middle)
            gains = gains if found is None else found
        return None if gains is None else self.phrase(figures[met])


def relaxations(problem: Problem) -> Iterator[Relaxation]:
    """The rate, δ and each piece of the region, each eased by a factor of 10 to 100 at most."""

    def with_piece(old: Piece, new: Callable[[float], Piece], value: float) -> Problem:
        pieces = (new(value) if x is old else x for x in problem.region.pieces)
        return replace(problem, region=Region(tuple(pieces)))

    if (sampling := problem.sampling) and not problem.plant.period:
        rate, lag = 1 / sampling.period, problem.plant.dead_time
        most = min(100 * rate, _LONGEST_DEAD_TIME / lag if lag else math.inf)

        def at_rate(hertz: float) -> Problem:
            return replace(problem, sampling=replace(sampling, period=1 / hertz))

        if most > rate:
            yield Relaxation("from {:g} Hz".format, rate, most, at_rate)
    if delta := problem.delta:
        yield Relaxation(
            "with δ ≤ {:g}".format, delta, delta / 100, lambda x: replace(problem, delta=x)
        )
    for piece in problem.region.pieces:
        match piece:
            case LeftOf(edge) if edge:
                eased = partial(with_piece, piece, lambda decay: LeftOf(-decay))
                yield Relaxation("with decay ≤ {:g}".format, -edge, -edge / 100, eased)
            case Disc(radius, 0.0):
                eased = partial(with_piece, piece, Disc)
                yield Relaxation("with max_frequency ≥ {:g}".format, radius, 10 * radius, eased)
            case Sector(angle):
                eased = partial(with_piece, piece, lambda damping: Sector(math.acos(damping)))
                asked = math.cos(angle)
                yield Relaxation("with damping ≤ {:g}".format, asked, asked / 20, eased)
