"""Pole placement: objective = "place".

The gain of least Frobenius norm, with the poles in a region or fixed: objective = "min-gain".
"""

import contextlib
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
    controllers_from_gains,
    describe_region_miss,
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

REMEDY = "Choose other poles, widen the region, or lower controller.delta"
_REMEDY = "Widen the region, or lower controller.delta"
_PLAIN = ObserverOptions(structure="state-feedback")  # with no integrators
_LARGEST_LMI = 8  # states; beyond this the LMIs are slow, and seldom solved
_NO_ANSWER = (
    "The LMIs found no gain about any central polynomial tried, which does not prove that there "
    "is none. Remove controller.method, to search on the true norm."
)


def place(A: ArrayLike, B: ArrayLike, poles: ArrayLike) -> Matrix:
    """K, for u = -K x, such that A - B K has these eigenvalues. They may repeat.

    With several inputs, the freedom that is left goes to making the poles insensitive.
    """
    return PoleAssignment.of(*as_pair(A, B), poles).insensitive()


def design_placement(problem: Problem, options: PlacementOptions) -> Iterator[Controller]:
    reduced = ReducedPlant.of(problem, options)
    return controllers_from_gains(
        reduced, [CandidateGain(assignment_of(reduced, options).insensitive())], REMEDY
    )


def assignment_of(reduced: ReducedPlant, options: PlacementOptions) -> PoleAssignment:
    """The task of giving the stage the spec's poles."""
    pairs, count, sums = options.poles or [], len(reduced.A), len(reduced.tracked)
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


_LAST_ROOMS = (Backoff(1e-4, 1e-3), Backoff(1e-5, 5e-4))


def least_gain(A: ArrayLike, B: ArrayLike, region: Region, period: float | None = None) -> Matrix:
    """The smallest K found, for u = -K x, that puts every pole in the region, which is in s."""
    A, B = as_pair(A, B)
    require_controllable(A, B, period, region)
    problem = Problem(Plant.from_matrices(A, B, period=period), region)
    return next(_refined(ReducedPlant.of(problem, _PLAIN)))


def least_gain_at(A: ArrayLike, B: ArrayLike, poles: ArrayLike) -> Matrix:
    """The smallest K found, for u = -K x, such that A - B K has these eigenvalues."""
    return PoleAssignment.of(*as_pair(A, B), poles).smallest()


def design_least_gain(problem: Problem, options: LeastGainOptions) -> Iterator[Controller]:
    reduced = ReducedPlant.of(problem, options)
    if options.poles is not None:
        found = controllers_from_gains(
            reduced, map(CandidateGain, _at_poles(reduced, options)), REMEDY
        )
    else:
        reduced.require_controllable()
        found = _in_region(reduced, options)
    for controller in found:
        law = controller.law
        assert isinstance(law, StateFeedback)
        norm = float(np.linalg.norm(reduced.whole(law)))
        yield replace(controller, facts={**controller.facts, "gain_norm": norm})


def _at_poles(reduced: ReducedPlant, options: LeastGainOptions) -> Iterator[Matrix]:
    """The least gain, then the one with the least sensitive poles."""
    task = assignment_of(reduced, options)
    if options.method == "lmi":
        from fixloop.design.lmi.matrix_fraction import gain_at_poles

        if (K := gain_at_poles(task, reduced.problem.budget)) is None:
            raise Refusal(_NO_ANSWER)
        yield K
    else:
        yield task.smallest()
        yield task.insensitive()


def _in_region(reduced: ReducedPlant, options: LeastGainOptions) -> Iterator[Controller]:
    if options.method == "lmi":
        yield from controllers_from_gains(reduced, map(CandidateGain, _convex(reduced)), _REMEDY)
        return
    if not (reduced.delay and options.predictor):
        try:
            yield from (Controller(reduced.law(whole)) for whole in _refined(reduced))
            return
        except Refusal:
            if not reduced.delay or options.predictor is False:
                raise
    yield from controllers_from_gains(
        reduced, map(CandidateGain, _refined(_undelayed(reduced))), _REMEDY
    )


def _convex(reduced: ReducedPlant) -> Iterator[Matrix]:
    """Problem 4.6 for the region, then for smaller ones, which leave room for δ."""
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


def _refined(reduced: ReducedPlant) -> Iterator[Matrix]:
    """Descends on the true norm, and keeps the real loop's poles in the region over the box."""
    problem, zero = reduced.problem, np.zeros(reduced.loop.B.T.shape)
    if not describe_region_miss(reduced, zero):
        yield zero
        return
    structure = StaticGains(problem, integral=bool(len(reduced.tracked)))
    task = least_gain_problem(problem, structure)
    static = (reduced.static(K) for K in _starts(reduced))
    starts = [whole[:, ~reduced.pending] for whole in static if whole is not None]
    points = tune(problem, structure, task, starts + initial_guesses(problem, structure, task))
    if problem.sampling is None and not problem.delta:
        points = (_tightened(problem, task, point) for point in points)
    for point in points:
        whole = zero.copy()
        whole[:, ~reduced.pending] = point.K
        yield whole


def _tightened(problem: Problem, task: TuningProblem, point: Iterate) -> Iterate:
    """Gives up the room that the search leaves for rounding, where nothing will be rounded."""
    search = GainSearch(task, problem.budget)
    for backoff in _LAST_ROOMS:
        attempt = search.improve(search.enter(point.K, backoff, point), search.steps // 2)
        if attempt.met and attempt.point.cost < point.cost:
            point = attempt.point
    return point


def _starts(reduced: ReducedPlant) -> Iterator[Matrix]:
    """Gains that move only the poles that must move, and the LMIs' answer."""
    region, pair = reduced.problem.region, (reduced.A, reduced.B, reduced.period)
    rate = typical_rate(reduced.problem.plant, region)
    for depth in (0.1, 0.5):
        task = PoleAssignment.into(*pair, shrink_region(region, depth, rate), rate)
        yield task.unscaled(task.small_gain())
    if len(reduced.A) <= _LARGEST_LMI:
        from fixloop.design.lmi.matrix_fraction import gain_in_region

        with contextlib.suppress(Refusal):  # it may have no companion form
            K = gain_in_region(*pair, region, rate, reduced.problem.budget, thorough=False)
            if K is not None:
                yield K


def _undelayed(reduced: ReducedPlant) -> ReducedPlant:
    """The stage's own pair as a plant, for a predictor to make true."""
    problem = replace(reduced.problem, signals=None)
    plant = Plant.from_matrices(reduced.A, reduced.B, period=reduced.period)
    return ReducedPlant.of(replace(problem, plant=plant, sampling=None, family=None), _PLAIN)
