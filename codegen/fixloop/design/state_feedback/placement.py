"""Gains that are chosen by their poles: given ones, any in a region, or all at z = 0.

With listed poles, objective = "place" and "min-gain" choose among the gains of `lti.placement`.
With only a region, the least gain is found by the tuner of `design.structured`, with the Frobenius
norm as its cost, from gains that move just the poles that are outside, and from one of
`design.lmi`. With method = "lmi", those LMIs alone find it.

Objective = "deadbeat" makes A - B K nilpotent, so that every state comes to rest in the fewest
samples. With several inputs there are many such gains, and "lq-deadbeat" takes one that is also an
LQ regulator with R = 0. After Kučera, "Deadbeat control, pole placement, and LQ regulation".
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller, requested_poles
from fixloop.design.observer import ObserverOptions
from fixloop.design.state_feedback import DeadbeatOptions, LeastGainOptions, PlacementOptions
from fixloop.design.state_feedback.predictor import CandidateGain, ReducedPlant, to_controllers
from fixloop.design.structured.problem import StaticGains, TuningProblem, least_gain_problem
from fixloop.design.structured.search import Backoff, GainSearch
from fixloop.design.structured.tuning import tune
from fixloop.lti import Matrix, controllability
from fixloop.lti.controllability import CompanionForm, Scaling, as_pair, split_range, typical_rate
from fixloop.lti.laws import StateFeedback
from fixloop.lti.numerics import spectral_radius
from fixloop.lti.placement import PoleAssignment, Uncontrollable
from fixloop.lti.plant import Plant
from fixloop.lti.poles import format_poles
from fixloop.lti.riccati import Regulator
from fixloop.lti.systems import to_s_plane
from fixloop.optimize.descent import Iterate
from fixloop.region import BACKOFF_SHARES, Region, shrink_region
from fixloop.spec.problem import Problem

_POLES_REMEDY = "Choose other poles, widen the region, or lower controller.delta"
_REGION_REMEDY = "Widen the region, or lower controller.delta"
_START_DEPTHS = (0.1, 0.5)  # how far inside the region the first guesses put poles; from trials
_LARGEST_LMI = 8  # states; beyond this the LMIs are too slow, and too seldom solved, for a guess
_NO_ANSWER = (
    "The LMIs found no gain about any central polynomial tried, which does not prove that there "
    "is none. Remove controller.method, to search on the true norm."
)
# Rounding to doubles scatters k poles at zero by the k-th root of the error. This allows that for
# about twenty states.
_SCATTER = 0.15
_TOO_SENSITIVE = (
    "The deadbeat gain is too sensitive to compute: double precision does not bring the state to "
    'rest. Lower sampling.rate, or use objective "place" or "lq".'
)
_PLAIN = ObserverOptions(structure="state-feedback")  # with no integrators
_LAST_BACKOFFS = (Backoff(1e-4, 1e-3), Backoff(1e-5, 5e-4))  # towards the edge; from trials


def place(A: ArrayLike, B: ArrayLike, poles: ArrayLike) -> Matrix:
    """K, for u = -K x, such that A - B K has these eigenvalues. They may repeat.

    With several inputs, the freedom that is left goes to making the poles insensitive.
    """
    return PoleAssignment.of(*as_pair(A, B), poles).insensitive()


def least_gain(A: ArrayLike, B: ArrayLike, region: Region, period: float | None = None) -> Matrix:
    """The smallest K found, for u = -K x, that puts every pole in the region, which is in s."""
    A, B = as_pair(A, B)
    controllability.require_controllable(A, B, period, region)
    problem = Problem(Plant.from_matrices(A, B, period=period), region)
    return next(_tune_gains(ReducedPlant(problem, _PLAIN)))


def least_gain_at(A: ArrayLike, B: ArrayLike, poles: ArrayLike) -> Matrix:
    """The smallest K found, for u = -K x, such that A - B K has these eigenvalues."""
    return PoleAssignment.of(*as_pair(A, B), poles).smallest()


def design_placement(problem: Problem, options: PlacementOptions) -> Iterator[Controller]:
    """The gain with the listed poles that makes them least sensitive."""
    reduced = ReducedPlant(problem, options)
    K = _assignment(reduced, options).insensitive()
    return to_controllers(reduced, [CandidateGain(K)], _POLES_REMEDY)


def design_least_gain(problem: Problem, options: LeastGainOptions) -> Iterator[Controller]:
    """Gains of least norm, with the listed poles or with any in the region."""
    reduced = ReducedPlant(problem, options)
    design = _design_in_region if options.poles is None else _design_at_poles
    for controller in design(reduced, options):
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


def _design_at_poles(reduced: ReducedPlant, options: LeastGainOptions) -> Iterator[Controller]:
    """The least gain, then the one with the least sensitive poles."""
    task = _assignment(reduced, options)
    if options.method == "lmi":
        from fixloop.design.lmi.matrix_fraction import gain_at_poles

        if (K := gain_at_poles(task, reduced.problem.budget)) is None:
            raise Refusal(_NO_ANSWER)
        return to_controllers(reduced, [CandidateGain(K)], _POLES_REMEDY)
    candidates = (CandidateGain(find()) for find in (task.smallest, task.insensitive))
    return to_controllers(reduced, candidates, _POLES_REMEDY)


def _design_in_region(reduced: ReducedPlant, options: LeastGainOptions) -> Iterator[Controller]:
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
        plant = reduced.pair
        undelayed = replace(reduced.problem, plant=plant, sampling=None, family=None, signals=None)
        gains = _tune_gains(ReducedPlant(undelayed, _PLAIN))
    yield from to_controllers(reduced, map(CandidateGain, gains), _REGION_REMEDY)


def _solve_gains(reduced: ReducedPlant) -> Iterator[Matrix]:
    """The LMIs' gain for the region, then for smaller ones, which allow for δ."""
    from fixloop.design.lmi.matrix_fraction import gain_in_region

    problem = reduced.problem
    if not reduced.describe_miss(np.zeros(reduced.loop.B.T.shape)):
        yield np.zeros(reduced.B.T.shape)
        return
    problem.budget.report("Solving the matrix-fraction LMIs")
    rate = typical_rate(problem.plant, problem.region)
    for margin in (0.0, *BACKOFF_SHARES[1::2]):
        region = shrink_region(problem.region, margin, rate)
        K = gain_in_region(reduced.pair, region, rate, problem.budget)
        if K is None and not margin:
            raise Refusal(_NO_ANSWER)
        if K is None:
            return
        yield K


def _tune_gains(reduced: ReducedPlant) -> Iterator[Matrix]:
    """Full gains by descent on the true norm, with the poles in the region over the whole box."""
    problem = reduced.problem
    zero = np.zeros(reduced.loop.B.T.shape)
    if not reduced.describe_miss(zero):
        yield zero
        return
    structure = StaticGains(problem, integral=bool(len(reduced.tracked)))
    task = least_gain_problem(problem, structure)
    static = map(reduced.static_gain, _initial_gains(reduced))
    starts = [full[:, ~reduced.pending] for full in static if full is not None]
    points = tune(structure, task, starts)
    if problem.sampling is None and not problem.delta:
        points = (_tighten(problem, task, point) for point in points)
    yield from (reduced.widen(point.K) for point in points)


def _tighten(problem: Problem, task: TuningProblem, point: Iterate) -> Iterate:
    """Gives up the backoff that the search keeps for rounding, where nothing will be rounded."""
    search = GainSearch(task, problem.budget)
    for backoff in _LAST_BACKOFFS:
        attempt = search.improve(search.make_feasible(point.K, backoff, point), search.steps // 2)
        if attempt.met and attempt.point.cost < point.cost:
            point = attempt.point
    return point


def _initial_gains(reduced: ReducedPlant) -> Iterator[Matrix]:
    """Gains for the pair that move only the poles that must move, and then one from the LMIs."""
    problem = reduced.problem
    rate = typical_rate(problem.plant, problem.region)
    for depth in _START_DEPTHS:
        inner = shrink_region(problem.region, depth, rate)
        task = PoleAssignment.into(reduced.A, reduced.B, reduced.period, inner, rate)
        yield task.unscaled(task.small_gain())
    if len(reduced.A) <= _LARGEST_LMI:
        from fixloop.design.lmi.matrix_fraction import gain_in_region

        with suppress(Refusal):  # the pair may have no companion form
            K = gain_in_region(reduced.pair, problem.region, rate, problem.budget, thorough=False)
            yield from () if K is None else (K,)


@dataclass(frozen=True, eq=False)
class Deadbeat:
    """(A - B K) to the power `steps` is zero."""

    K: Matrix
    steps: int


def design_deadbeat(problem: Problem, options: DeadbeatOptions) -> Iterator[Controller]:
    """The deadbeat controller, with a predictor for any delay."""
    if problem.period is None:
        cause = "only a sampled loop comes to rest in a finite time"
        raise InputError("sampling", cause, "Add [sampling], or give a discrete plant")
    reduced = ReducedPlant(problem, options.model_copy(update={"predictor": True}))
    if not problem.region.is_half_plane:
        cause = "deadbeat poles are at z = 0, and rounding scatters them all around it"
        raise InputError("region", cause, "Keep only region.decay")
    if reduced.delay and options.predictor is False:
        raise InputError("controller.predictor", "deadbeat with a delay needs one", "Remove it")
    reduced.require_controllable()
    direct = deadbeat(reduced.A, reduced.B, reduced.period)
    candidate = CandidateGain(direct.K, {"steps": direct.steps + reduced.delay})
    if options.objective == "lq-deadbeat":
        regulator = deadbeat_lq(reduced.A, reduced.B, reduced.period)
        candidate = CandidateGain(regulator.K, {**candidate.facts, **regulator.facts()})
    remedy = "Deadbeat gains are large and sensitive: lower controller.delta or sampling.rate"
    found = to_controllers(reduced, [candidate], remedy)
    return (replace(controller, prove_pole_radius=True) for controller in found)


def deadbeat(A: ArrayLike, B: ArrayLike, period: float | None = None) -> Deadbeat:
    """The gain that brings every state of x⁺ = A x + B u to zero in the fewest steps.

    It grows the subspaces V₀ = {0}, Vₖ₊₁ = {x : A x ∈ Vₖ + range B} of the states that come to rest
    in k steps, and sets K on each new part. A `period`, in seconds, only words a refusal in s.
    """
    A, B = as_pair(A, B)
    a, b, scaling = _scale_per_sample(A, B)
    K = np.zeros(b.T.shape)
    rest = np.eye(len(a))  # the complement of Vₖ, for k = steps
    steps = 0
    while rest.size:
        # Only the part of the next state outside the subspace has to be cancelled.
        drift, push = rest.T @ a @ rest, rest.T @ b
        pushed, beyond = split_range(push)
        later, now = split_range(drift.T @ beyond, float(np.linalg.norm(a, 2)))
        if not now.size:
            raise _refusal(A, B, period)
        K += np.linalg.pinv(pushed.T @ push) @ pushed.T @ drift @ now @ (rest @ now).T
        rest = rest @ later
        steps += 1
    _require_nilpotent(a - b @ K)
    return Deadbeat(scaling.gain(K), steps)


def deadbeat_lq(A: ArrayLike, B: ArrayLike, period: float | None = None) -> Regulator:
    """The deadbeat gain that minimizes Σ |T x|², where T x is the state of the companion form.

    It feeds zero into each chain of delays: with the rows `ends` of T, ends (A - B K) = 0.
    """
    A, B = as_pair(A, B)
    a, b, scaling = _scale_per_sample(A, B)
    if len(controllability.uncontrollable_poles(A, B, 1.0)):
        raise _refusal(A, B, period)
    form = CompanionForm.of(a, b)
    if len(form.inputs) < b.shape[1]:
        raise Refusal('The inputs are not independent, so no LQ gain is unique. Use "deadbeat".')
    # A state k places along its chain of delays is counted k times before it leaves.
    visits = np.concatenate([np.arange(1, length + 1) for length in form.indices])
    ends = form.T[np.cumsum(form.indices) - 1]
    K = np.linalg.solve(ends @ b, ends @ a)
    _require_nilpotent(a - b @ K)
    units = np.repeat(scaling.inputs[list(form.inputs)], form.indices)
    T = form.T / scaling.states * units[:, None]
    return Regulator(scaling.gain(K), T.T * visits @ T, T.T @ T, np.zeros((len(K), len(K))))


def _scale_per_sample(A: Matrix, B: Matrix) -> tuple[Matrix, Matrix, Scaling]:
    """The pair with its states sized by how far the inputs move them in a sample."""
    change, b, scaling = controllability.scale_pair(A, B, period=1.0, rate=1.0)
    return change + np.eye(len(A)), b, scaling


def _refusal(A: Matrix, B: Matrix, period: float | None) -> Refusal:
    fixed = controllability.uncontrollable_poles(A, B, period or 1.0)
    if not len(fixed):
        return Refusal(_TOO_SENSITIVE)
    named = f"{format_poles(fixed)} (in s)" if period else format_poles(np.exp(fixed))
    return Refusal(
        f"The plant is uncontrollable: no input moves its {named}, so no gain brings it to rest. "
        "Add an actuator, or leave that mode out of the model."
    )


def _require_nilpotent(closed: Matrix) -> None:
    if not np.isfinite(closed).all() or spectral_radius(closed) > _SCATTER:
        raise Refusal(_TOO_SENSITIVE)
