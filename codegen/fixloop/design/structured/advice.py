"""What can be met instead, when a problem is refused. Each figure comes from gains that meet it."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fixloop import InputError
from fixloop.design.structured import StaticOptions, TuningOptions
from fixloop.design.structured.tuning import feasible_gains
from fixloop.lti import Matrix
from fixloop.region import Disc, LeftOf, Piece, Region, Sector
from fixloop.spec.controller import LmiOptions, Options
from fixloop.spec.problem import Problem

_SECONDS = 24.0
_LONGEST_DEAD_TIME = 30  # samples, beyond which a higher rate mostly adds states


@dataclass(frozen=True)
class _Relaxation:
    """One requirement, which gets easier from the spec's value to `easiest`."""

    phrase: str
    asked: float
    easiest: float
    turn: Callable[[float], Problem]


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
    if is_convex and _gains(problem, options, None) is not None:
        return ['without method = "lmi"']
    relaxations = list(_relaxations(problem))
    limits = [
        (relaxation, _limit(relaxation, options, _SECONDS / len(relaxations)))
        for relaxation in relaxations
    ]
    changes = [relaxation.phrase.format(limit) for relaxation, limit in limits if limit is not None]
    if changes and is_convex:
        changes[-1] += ', in each case without method = "lmi"'
    return changes


def _limit(relaxation: _Relaxation, options: TuningOptions, seconds: float) -> float | None:
    """The figure of two digits, nearest to the spec's, at which gains were found: by bisection."""
    steps = np.geomspace(relaxation.asked, relaxation.easiest, 2000)
    rounded = dict.fromkeys(float(f"{step:.2g}") for step in steps)
    figures = [
        x for x in rounded if (x - relaxation.asked) * (relaxation.easiest - relaxation.asked) > 0
    ]
    budget = relaxation.turn(relaxation.asked).budget.within(seconds)
    failed, met, gains = -1, len(figures), None
    while met - failed > 1 and not budget.expired:
        middle = met - 1 if gains is None else (met + failed) // 2
        found = _gains(replace(relaxation.turn(figures[middle]), budget=budget), options, gains)
        if found is None:
            failed = middle
        else:
            met, gains = middle, found
    return None if gains is None else figures[met]


def _gains(problem: Problem, options: TuningOptions, hint: Matrix | None) -> Matrix | None:
    with suppress(InputError):
        return feasible_gains(problem, options, hint)
    return None


def _relaxations(problem: Problem) -> Iterator[_Relaxation]:
    delta, region, sampling = problem.delta, problem.region, problem.sampling
    if sampling and not problem.plant.period:
        rate, lag = 1 / sampling.period, problem.plant.dead_time
        most = min(100 * rate, _LONGEST_DEAD_TIME / lag if lag else math.inf)

        def at_rate(hertz: float) -> Problem:
            return replace(problem, sampling=replace(sampling, period=1 / hertz))

        if most > rate:
            yield _Relaxation("from {:g} Hz", rate, most, at_rate)
    if delta:
        yield _Relaxation("with δ ≤ {:g}", delta, delta / 100, lambda x: replace(problem, delta=x))
    for piece in region.pieces:
        yield from _region_relaxation(problem, piece)


def _region_relaxation(problem: Problem, piece: Piece) -> Iterator[_Relaxation]:
    def relaxation(
        key: str, asked: float, factor: float, eased: Callable[[float], Piece]
    ) -> _Relaxation:
        def turn(value: float) -> Problem:
            pieces = (eased(value) if x is piece else x for x in problem.region.pieces)
            return replace(problem, region=Region(tuple(pieces)))

        return _Relaxation(
            f"with {key} {'≥' if factor > 1 else '≤'} {{:g}}", asked, factor * asked, turn
        )

    match piece:
        case LeftOf(edge) if edge:
            yield relaxation("decay", -edge, 0.01, lambda decay: LeftOf(-decay))
        case Disc(radius, 0.0):
            yield relaxation("max_frequency", radius, 10.0, Disc)
        case Sector(angle):
            yield relaxation(
                "damping", math.cos(angle), 0.05, lambda damping: Sector(math.acos(damping))
            )
