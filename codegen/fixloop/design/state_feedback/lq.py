"""The LQ tracker that follows a model z' = F z (Loh and Ma): u = -K x + K₂ z.

LQ design: objective = "lq". Q is given, or is found so that the poles lie where asked.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller
from fixloop.design.state_feedback import FollowSection, LqOptions
from fixloop.design.state_feedback.lq_regions import PoleZones, regulators_in
from fixloop.design.state_feedback.predictor import (
    CandidateGain,
    ModelFollowing,
    ReducedPlant,
    controllers_from_gains,
)
from fixloop.lti import Matrix, matrix
from fixloop.lti.controllability import as_pair
from fixloop.lti.poles import format_poles
from fixloop.lti.riccati import Regulator, input_weight, lqr, require_unique_gain, weight_matrix
from fixloop.lti.systems import poles_of
from fixloop.region import Region
from fixloop.spec.problem import Problem


def tracker_gain(
    A: ArrayLike,
    B: ArrayLike,
    regulator: Regulator,
    F: ArrayLike,
    target: ArrayLike,
    weight: ArrayLike,
    period: float | None = None,
) -> Matrix:
    """K₂, when the part `weight` of the regulator's Q is on x - target z instead of on x.

    For a model with output H z and a plant with output C x, the target is pinv(C) H.
    """
    A, B = as_pair(A, B)
    F, pull, R = matrix(F), matrix(weight) @ matrix(target), regulator.R
    closed = A - B @ regulator.K
    model, loop = (poles_of(M, period) for M in (F, closed))
    if len(runaway := model[model.real >= -loop.real.max()]):
        raise Refusal(
            f"The model's {format_poles(runaway)} grows faster than the loop settles, so no gain "
            "follows it. Make the loop faster, or the model stable."
        )
    # The cost to go has the term 2 xᵀ cross z.
    if period is None:
        return matrix(-np.linalg.solve(R, B.T @ linalg.solve_sylvester(closed.T, F, pull)))
    stein = np.kron(closed.T, F.T) - np.eye(pull.size)
    cross = np.linalg.solve(stein, pull.ravel()).reshape(pull.shape)
    return matrix(-np.linalg.solve(R + B.T @ regulator.P @ B, B.T @ cross @ F))


def design(problem: Problem, options: LqOptions) -> Iterator[Controller]:
    reduced = ReducedPlant.of(problem, options)
    R = input_weight(options.R, problem.plant.inputs, "controller.R", reduced.period)
    model = _ReferenceModel.of(reduced, options.follow) if options.follow else None
    zones = PoleZones.from_spec(options.zones or [], len(reduced.A), reduced.period)
    reduced.require_controllable()
    if options.Q is None and (options.zones or problem.region != Region()):
        require_unique_gain(
            reduced.A, reduced.B, np.eye(len(reduced.A)), R
        )  # any Q > 0 decides this
        least = model.weight if model else None
        pair = reduced.A, reduced.B, R, reduced.period
        regulators = regulators_in(*pair, problem.region, zones, least, problem.budget)
        remedy = "Widen the zones or the region, or lower controller.delta"
    else:
        Q = weight_matrix(options.Q, len(reduced.A), "controller.Q")
        regulators = iter([lqr(reduced.A, reduced.B, Q, R, reduced.period)])
        remedy = "Change Q or R, or remove Q to have one found for the region"
        if options.zones:
            raise InputError("controller.Q", "with zones, Q is found for you", "Remove one of them")

    def candidate(regulator: Regulator) -> CandidateGain:
        facts = regulator.facts() | {"J2": float((regulator.K**2).sum() / 2)}
        plain = CandidateGain(regulator.K, facts, optimal=True, zones=zones.discs)
        return model.followed(reduced, regulator, plain) if model else plain

    return controllers_from_gains(reduced, map(candidate, regulators), remedy)


@dataclass(frozen=True, eq=False)
class _ReferenceModel:
    """The model to follow, in the loop's time base."""

    F: Matrix
    H: Matrix
    weight: Matrix | None

    @staticmethod
    def of(reduced: ReducedPlant, section: FollowSection) -> "_ReferenceModel":
        plant, key = reduced.problem.plant, "controller.follow"
        if len(reduced.tracked):
            raise InputError(key, "integral action has references of its own", "Keep one of them")
        order, outputs = len(section.F), len(plant.C)
        if len(section.H) != outputs or any(len(row) != order for row in section.F + section.H):
            cause = f"F must be square, and H must have {outputs} rows and the columns of F"
            raise InputError(key, cause, "Give H a row to each row of plant.C")
        F, part = matrix(section.F), section.weight
        if reduced.period and not plant.period:
            F = linalg.expm(F * reduced.period)
        return _ReferenceModel(
            F,
            matrix(section.H),
            None if part is None else weight_matrix(part, plant.order, f"{key}.weight"),
        )

    def followed(
        self, reduced: ReducedPlant, regulator: Regulator, candidate: CandidateGain
    ) -> CandidateGain:
        Q, C = regulator.Q, reduced.problem.plant.C
        part = Q if self.weight is None else self.weight
        if np.linalg.eigvalsh(Q - part).min() < -1e-9 * abs(Q).max():
            cause = "it is a part of Q, and so cannot be larger"
            raise InputError("controller.follow.weight", cause, "Lower it, or raise Q")
        target = np.linalg.pinv(C) @ self.H
        K2 = tracker_gain(reduced.A, reduced.B, regulator, self.F, target, part, reduced.period)
        facts = {**candidate.facts, "K2": K2.tolist()}
        return replace(
            candidate, facts=facts, follows=ModelFollowing(K2, self.F, np.linalg.pinv(self.H) @ C)
        )
