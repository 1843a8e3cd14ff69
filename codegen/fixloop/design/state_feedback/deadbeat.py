"""Deadbeat control in the fewest steps: objective = "deadbeat", or "lq-deadbeat".

A deadbeat gain makes A - B K nilpotent, so that every state comes to rest in a finite number of
samples. With several inputs there are many such gains, and one of them is also an LQ regulator with
R = 0. After Kučera, "Deadbeat control, pole placement, and LQ regulation".
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller
from fixloop.design.state_feedback import DeadbeatOptions
from fixloop.design.state_feedback.predictor import CandidateGain, ReducedPlant, to_controllers
from fixloop.lti import Matrix
from fixloop.lti.controllability import (
    CompanionForm,
    Scaling,
    as_pair,
    scale_pair,
    split_range,
    uncontrollable_poles,
)
from fixloop.lti.numerics import spectral_radius
from fixloop.lti.poles import format_poles
from fixloop.lti.riccati import Regulator
from fixloop.spec.problem import Problem

# Rounding to doubles scatters k poles at zero by the k-th root of the error. This allows that for
# about twenty states.
_SCATTER = 0.15
_TOO_SENSITIVE = (
    "The deadbeat gain is too sensitive to compute: double precision does not bring the state to "
    'rest. Lower sampling.rate, or use objective "place" or "lq".'
)


@dataclass(frozen=True, eq=False)
class Deadbeat:
    """(A - B K) to the power `steps` is zero."""

    K: Matrix
    steps: int


def design(problem: Problem, options: DeadbeatOptions) -> Iterator[Controller]:
    """The deadbeat controller, with a predictor for any delay."""
    if problem.period is None:
        cause = "only a sampled loop comes to rest in a finite time"
        raise InputError("sampling", cause, "Add [sampling], or give a discrete plant")
    reduced = replace(ReducedPlant.of(problem, options), uses_predictor=True)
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
    return (replace(each, tighten=True) for each in to_controllers(reduced, [candidate], remedy))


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
    if len(uncontrollable_poles(A, B, 1.0)):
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
    change, b, scaling = scale_pair(A, B, period=1.0, rate=1.0)
    return change + np.eye(len(A)), b, scaling


def _refusal(A: Matrix, B: Matrix, period: float | None) -> Refusal:
    fixed = uncontrollable_poles(A, B, period or 1.0)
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
