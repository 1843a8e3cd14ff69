"""Pole placement: objective = "place".

The gain of least Frobenius norm, with the poles in a region or fixed: objective = "min-gain".
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fixloop import InputError, Refusal
from fixloop.design.checks import requested
from fixloop.design.controller import Controller
from fixloop.design.state_feedback.predictor import Offer, Stage, controllers, fault
from fixloop.design.structured.initial_guesses import guesses
from fixloop.design.structured.problem import pose
from fixloop.design.structured.search import Room, Search
from fixloop.design.structured.structures import StaticGains, Structure
from fixloop.design.structured.tuning import tune
from fixloop.lti import Matrix
from fixloop.lti.controllability import checked_pair, require_controllable, typical_rate
from fixloop.lti.laws import StateFeedback
from fixloop.lti.placement import Assignment, Uncontrollable
from fixloop.lti.plant import Plant
from fixloop.lti.systems import in_s
from fixloop.optimize.descent import Norm, Point, Task
from fixloop.optimize.worst_case import Loops, Rows
from fixloop.region import MARGINS, Region, shrink_region
from fixloop.spec.problem import Problem

REMEDY = "Choose other poles, widen the region, or lower controller.delta"
_REMEDY = "Widen the region, or lower controller.delta"
_LARGEST_LMI = 8  # states; beyond this the LMIs are slow, and seldom solved
_NO_ANSWER = (
    "The LMIs found no gain about any central polynomial tried, which does not prove that there "
    "is none. Remove controller.method, to search on the true norm."
)


def place(A: ArrayLike, B: ArrayLike, poles: ArrayLike) -> Matrix:
    """K, for u = -K x, such that A - B K has these eigenvalues. They may repeat.

    With several inputs, the freedom that is left goes to making the poles insensitive.
    """
    return Assignment.of(*checked_pair(A, B), poles).insensitive()


def design_placement(problem: Problem) -> Iterator[Controller]:
    stage = Stage.of(problem)
    return controllers(stage, [Offer(assignment_of(stage).insensitive())], REMEDY)


def assignment_of(stage: Stage) -> Assignment:
    """The task of giving the stage the spec's poles."""
    pairs, count, sums = stage.problem.options.poles or [], len(stage.A), len(stage.tracked)
    if len(pairs) != count:
        states = f"{count - sums} states" + (f" and {sums} integrals" if sums else "")
        cause = f"it lists {len(pairs)}, and the loop has {states}"
        remedy = f"Give {count} [re, im] pairs, conjugates included; the delay needs none"
        raise InputError("controller.poles", cause, remedy)
    poles = requested(stage.problem, pairs, "controller.poles")
    stage.require_controllable()
    try:
        return Assignment.of(stage.A, stage.B, poles)
    except Uncontrollable as error:
        raise Uncontrollable(in_s(error.fixed, stage.period)) from None


_LAST_ROOMS = (Room(1e-4, 1e-3), Room(1e-5, 5e-4))


def least_gain(A: ArrayLike, B: ArrayLike, region: Region, period: float | None = None) -> Matrix:
    """The smallest K found, for u = -K x, that puts every pole in the region, which is in s."""
    A, B = checked_pair(A, B)
    require_controllable(A, B, period, region)
    plant = {"A": A.tolist(), "B": B.tolist(), "period": period}
    table = {"plant": plant, "controller": {"structure": "state-feedback", "objective": "min-gain"}}
    return next(_refined(Stage.of(replace(Problem.from_table(table), region=region))))


def least_gain_at(A: ArrayLike, B: ArrayLike, poles: ArrayLike) -> Matrix:
    """The smallest K found, for u = -K x, such that A - B K has these eigenvalues."""
    return Assignment.of(*checked_pair(A, B), poles).smallest()


def design_least_gain(problem: Problem) -> Iterator[Controller]:
    stage, options = Stage.of(problem), problem.options
    if options.poles is not None:
        found = controllers(stage, map(Offer, _at_poles(stage)), REMEDY)
    else:
        stage.require_controllable()
        found = _in_region(stage)
    for controller in found:
        law = controller.law
        assert isinstance(law, StateFeedback)
        norm = float(np.linalg.norm(stage.whole(law)))
        yield replace(controller, facts={**controller.facts, "gain_norm": norm})


def _at_poles(stage: Stage) -> Iterator[Matrix]:
    """The least gain, then the one with the least sensitive poles."""
    task = assignment_of(stage)
    if stage.problem.options.method == "lmi":
        from fixloop.design.lmi.matrix_fraction import gain_at_poles

        if (K := gain_at_poles(task, stage.problem.budget)) is None:
            raise Refusal(_NO_ANSWER)
        yield K
    else:
        yield task.smallest()
        yield task.insensitive()


def _in_region(stage: Stage) -> Iterator[Controller]:
    options = stage.problem.options
    if options.method == "lmi":
        yield from controllers(stage, map(Offer, _convex(stage)), _REMEDY)
        return
    if not (stage.delay and options.predictor):
        try:
            yield from (Controller(stage.law(whole)) for whole in _refined(stage))
            return
        except Refusal:
            if not stage.delay or options.predictor is False:
                raise
    yield from controllers(stage, map(Offer, _refined(_undelayed(stage))), _REMEDY)


def _convex(stage: Stage) -> Iterator[Matrix]:
    """Problem 4.6 for the region, then for smaller ones, which leave room for δ."""
    from fixloop.design.lmi.matrix_fraction import gain_in_region

    problem = stage.problem
    if not fault(stage, np.zeros(stage.loop.B.T.shape)):
        yield np.zeros(stage.B.T.shape)
        return
    problem.budget.report("Solving the matrix-fraction LMIs")
    rate = typical_rate(problem.plant, problem.region)
    for margin in (0.0, *MARGINS[1::2]):
        region = shrink_region(problem.region, margin, rate)
        K = gain_in_region(stage.A, stage.B, stage.period, region, rate, problem.budget)
        if K is None and not margin:
            raise Refusal(_NO_ANSWER)
        if K is None:
            return
        yield K


def _refined(stage: Stage) -> Iterator[Matrix]:
    """Descends on the true norm, and keeps the real loop's poles in the region over the box."""
    problem, zero = stage.problem, np.zeros(stage.loop.B.T.shape)
    if not fault(stage, zero):
        yield zero
        return
    structure = StaticGains(problem)
    task = least_norm_task(problem, structure)
    static = (stage.static(K) for K in _starts(stage))
    starts = [whole[:, ~stage.pending] for whole in static if whole is not None]
    points = tune(problem, structure, task, starts + guesses(problem, structure, task))
    if problem.sampling is None and not problem.options.delta:
        points = (_tightened(problem, task, point) for point in points)
    for point in points:
        whole = zero.copy()
        whole[:, ~stage.pending] = point.K
        yield whole


def least_norm_task(problem: Problem, structure: Structure) -> Task:
    task = pose(problem, structure)
    norm = Norm("gain", replace(task.box, plants=task.box.plants[:1], delta=0.0), _norm_rows)
    return replace(task, norms=(norm,))


def _tightened(problem: Problem, task: Task, point: Point) -> Point:
    """Gives up the room that the search leaves for rounding, where nothing will be rounded."""
    search = Search(task, problem.budget)
    for room in _LAST_ROOMS:
        attempt = search.improve(search.enter(point.K, room, point), search.steps // 2)
        if attempt.met and attempt.point.cost < point.cost:
            point = attempt.point
    return point


def _norm_rows(loops: Loops) -> Rows:
    gains = loops.K.reshape(len(loops.K), -1)
    squares, members = (gains**2).sum(axis=1) + 1e-300, np.arange(len(gains))
    return Rows(np.log(squares) / 2, gains / squares[:, None], members, 0 * members)


def _starts(stage: Stage) -> Iterator[Matrix]:
    """Gains that move only the poles that must move, and the LMIs' answer."""
    region, pair = stage.problem.region, (stage.A, stage.B, stage.period)
    rate = typical_rate(stage.problem.plant, region)
    for depth in (0.1, 0.5):
        task = Assignment.into(*pair, shrink_region(region, depth, rate), rate)
        yield task.unscaled(task.gentle())
    if len(stage.A) <= _LARGEST_LMI:
        from fixloop.design.lmi.matrix_fraction import gain_in_region

        with contextlib.suppress(Refusal):  # it may have no companion form
            K = gain_in_region(*pair, region, rate, stage.problem.budget, thorough=False)
            if K is not None:
                yield K


def _undelayed(stage: Stage) -> Stage:
    """The stage's own pair as a plant, for a predictor to make true."""
    problem = stage.problem.with_options(integral=False).without_signals()
    plant = Plant.from_matrices(stage.A, stage.B, period=stage.period)
    return Stage.of(replace(problem, plant=plant, sampling=None, family=None))
