"""Pole placement, objective = "place", and the gain of least norm, objective = "min-gain".

With listed poles, both choose among the gains of `lti.placement`. With only a region, the least
gain is found by the tuner of `design.structured`, with the Frobenius norm as its cost, from gains
that move just the poles that are outside. With method = "lmi", `design.lmi` finds it instead.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fixloop import InputError, Refusal
from fixloop.design.checks import requested_poles
from fixloop.design.controller import Controller
from fixloop.design.observer import ObserverOptions
from fixloop.design.state_feedback import LeastGainOptions, PlacementOptions
from fixloop.design.state_feedback.predictor import (
    CandidateGain,
    ReducedPlant,
    describe_region_miss,
    to_controllers,
)
from fixloop.design.structured.initial_guesses import initial_guesses
from fixloop.design.structured.problem import TuningProblem, least_gain_problem
from fixloop.design.structured.search import Backoff, GainSearch
from fixloop.design.structured.structures import StaticGains
from fixloop.design.structured.tuning import tune
from fixloop.lti import Matrix
from fixloop.lti.controllability import as_pair, require_controllable, typical_rate
from fixloop.lti.laws import StateFeedback
from fixloop.lti.placement import PoleAssignment, Uncontrollable
from fixloop.lti.plant import Plant
from fixloop.lti.systems import to_s_plane
from fixloop.optimize.descent import Iterate
from fixloop.region import BACKOFF_SHARES, Region, shrink_region
from fixloop.spec.problem import Problem

_POLES_REMEDY = "Choose other poles, widen the region, or lower controller.delta"
_REGION_REMEDY = "Widen the region, or lower controller.delta"
_PLAIN = ObserverOptions(structure="state-feedback")  # with no integrators
_START_DEPTHS = (0.1, 0.5)  # how far inside the region the first guesses put poles; from trials
_LAST_BACKOFFS = (Backoff(1e-4, 1e-3), Backoff(1e-5, 5e-4))  # towards the edge; from trials
_NO_ANSWER = (
    "The LMIs found no gain about any central polynomial tried, which does not prove that there "
    "is none. Remove controller.method, to search on the true norm."
)


def place(A: ArrayLike, B: ArrayLike, poles: ArrayLike) -> Matrix:
    """K, for u = -K x, such that A - B K has these eigenvalues. They may repeat.

    With several inputs, the freedom that is left goes to making the poles insensitive.
    """
    return PoleAssignment.of(*as_pair(A, B), poles).insensitive()


def least_gain(A: ArrayLike, B: ArrayLike, region: Region, period: float | None = None) -> Matrix:
    """The smallest K found, for u = -K x, that puts every pole in the region, which is in s."""
    A, B = as_pair(A, B)
    require_controllable(A, B, period, region)
    problem = Problem(Plant.from_matrices(A, B, period=period), region)
    return next(_tune_gains(ReducedPlant.of(problem, _PLAIN)))


def least_gain_at(A: ArrayLike, B: ArrayLike, poles: ArrayLike) -> Matrix:
    """The smallest K found, for u = -K x, such that A - B K has these eigenvalues."""
    return PoleAssignment.of(*as_pair(A, B), poles).smallest()


def design_placement(problem: Problem, options: PlacementOptions) -> Iterator[Controller]:
    """The gain with the listed poles that makes them least sensitive."""
    reduced = ReducedPlant.of(problem, options)
    K = _assignment(reduced, options).insensitive()
    return to_controllers(reduced, [CandidateGain(K)], _POLES_REMEDY)


def design_least_gain(problem: Problem, options: LeastGainOptions) -> Iterator[Controller]:
    """Gains of least norm, with the listed poles or with any in the region."""
    reduced = ReducedPlant.of(problem, options)
    if options.poles is not None:
        gains = _gains_at_poles(reduced, options)
        found = to_controllers(reduced, map(CandidateGain, gains), _POLES_REMEDY)
    else:
        found = _controllers_in_region(reduced, options)
    for controller in found:
        assert isinstance(controller.law, StateFeedback)
        norm = float(np.linalg.norm(reduced.full_gain(controller.law)))
        yield replace(controller, facts={**controller.facts, "gain_norm": norm})


def _assignment(reduced: ReducedPlant, options: PlacementOptions) -> PoleAssignment:
    """The spec's poles, checked, as a task for the pair."""
    pairs = options.poles or []
    count, sums = len(reduced.A), len(reduced.tracked)
    if len(pairs) != count:
        states = f"{count - sums} states" + (f" and {sums} integrals" if sums else "")
        cause = f"it lists {len(pairs)}, and the loop has {states}"
        remedy = f"Give {count} [re, im] pairs, conjugates included; the delay needs none"
        raise InputError("controller.poles", cause, remedy)
    poles = requested_poles(reduced.problem, pairs, options.poles_in, "controller.poles")
    reduced.require_controllable()
    try:
        return PoleAssignment.of(reduced.A, reduced.B, poles)
    except Uncontrollable as error:
        raise Uncontrollable(to_s_plane(error.fixed, reduced.period)) from None


def _gains_at_poles(reduced: ReducedPlant, options: LeastGainOptions) -> Iterator[Matrix]:
    """The least gain, then the one with the least sensitive poles."""
    task = _assignment(reduced, options)
    if options.method == "lmi":
        from fixloop.design.lmi.matrix_fraction import gain_at_poles

        if (K := gain_at_poles(task, reduced.problem.budget)) is None:
            raise Refusal(_NO_ANSWER)
        yield K
    else:
        yield task.smallest()
        yield task.insensitive()


def _controllers_in_region(
    reduced: ReducedPlant, options: LeastGainOptions
) -> Iterator[Controller]:
    """A static gain tuned on the delayed loop or, failing that, a gain for the delay-free pair."""
    reduced.require_controllable()
    if options.method != "lmi" and not (reduced.delay and options.predictor):
        try:
            yield from (Controller(reduced.law(full)) for full in _tune_gains(reduced))
            return
        except Refusal:
            if not reduced.delay or options.predictor is False:
                raise
    if options.method == "lmi":
        gains = _solve_gains(reduced)
    else:
        plant = Plant.from_matrices(reduced.A, reduced.B, period=reduced.period)
        undelayed = replace(reduced.problem, plant=plant, sampling=None, family=None, signals=None)
        gains = _tune_gains(ReducedPlant.of(undelayed, _PLAIN))
    yield from to_controllers(reduced, map(CandidateGain, gains), _REGION_REMEDY)


def _solve_gains(reduced: ReducedPlant) -> Iterator[Matrix]:
    """The LMIs' gain for the region, then for smaller ones, which allow for δ."""
    from fixloop.design.lmi.matrix_fraction import gain_in_region

    problem = reduced.problem
    if not describe_region_miss(reduced, np.zeros(reduced.loop.B.T.shape)):
        yield np.zeros(reduced.B.T.shape)
        return
    problem.budget.report("Solving the matrix-fraction LMIs")
    rate = typical_rate(problem.plant, problem.region)
    for margin in (0.0, *BACKOFF_SHARES[1::2]):
        region = shrink_region(problem.region, margin, rate)
        K = gain_in_region(reduced.A, reduced.B, reduced.period, region, rate, problem.budget)
        if K is None and not margin:
            raise Refusal(_NO_ANSWER)
        if K is None:
            return
        yield K


def _tune_gains(reduced: ReducedPlant) -> Iterator[Matrix]:
    """Full gains by descent on the true norm, with the poles in the region over the whole box."""
    problem = reduced.problem
    zero = np.zeros(reduced.loop.B.T.shape)
    if not describe_region_miss(reduced, zero):
        yield zero
        return
    structure = StaticGains(problem, integral=bool(len(reduced.tracked)))
    task = least_gain_problem(problem, structure)
    starts = [*_initial_gains(reduced), *initial_guesses(problem, structure, task)]
    points = tune(problem, structure, task, starts)
    if problem.sampling is None and not problem.delta:
        points = (_tighten(problem, task, point) for point in points)
    yield from (reduced.widen(point.K) for point in points)


def _tighten(problem: Problem, task: TuningProblem, point: Iterate) -> Iterate:
    """Gives up the backoff that the search keeps for rounding, where nothing will be rounded."""
    search = GainSearch(task, problem.budget)
    for backoff in _LAST_BACKOFFS:
        attempt = search.improve(search.enter(point.K, backoff, point), search.steps // 2)
        if attempt.met and attempt.point.cost < point.cost:
            point = attempt.point
    return point


def _initial_gains(reduced: ReducedPlant) -> Iterator[Matrix]:
    """Static gains that move only the poles that must move."""
    region = reduced.problem.region
    rate = typical_rate(reduced.problem.plant, region)
    for depth in _START_DEPTHS:
        inner = shrink_region(region, depth, rate)
        task = PoleAssignment.into(reduced.A, reduced.B, reduced.period, inner, rate)
        if (full := reduced.static_gain(task.unscaled(task.small_gain()))) is not None:
            yield full[:, ~reduced.pending]
