"""LQ design: objective = "lq". Q is given, or `lq_regions` finds one for the poles asked for.

With `follow`, the controller is the LQ tracker of Loh and Ma, u = -K x + K₂ z, whose references are
the state z of a model z' = F z.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller
from fixloop.design.state_feedback import FollowSection, LqOptions
from fixloop.design.state_feedback.lq_regions import PoleZones, WeightFamily, regulators_in
from fixloop.design.state_feedback.predictor import CandidateGain, ReducedPlant, to_controllers
from fixloop.lti import Matrix, matrix
from fixloop.lti.controllability import as_pair
from fixloop.lti.laws import StateFeedback
from fixloop.lti.poles import format_poles
from fixloop.lti.riccati import Regulator, input_weight, lqr, require_unique_gain, weight_matrix
from fixloop.lti.systems import poles_of
from fixloop.region import Region
from fixloop.spec.problem import Problem

_ROUNDING = 1e-9  # relative: what a semidefinite difference of weights may be below zero


def design(problem: Problem, options: LqOptions) -> Iterator[Controller]:
    """The regulator for the given Q, or those for weights that keep the poles ever further in."""
    reduced = ReducedPlant(problem, options)
    A, B, period = reduced.A, reduced.B, reduced.period
    R = input_weight(options.R, problem.plant.inputs, "controller.R", period)
    model = _ReferenceModel(reduced, options.follow) if options.follow else None
    each = [zone for zone in options.zones or [] for _ in range(zone.poles)]
    discs = [(complex(*x.centre), x.radius) for x in each if x.centre and x.radius]
    zones = PoleZones(discs, [x.left_of for x in each if x.left_of], period)
    zones.require_attainable(len(A), "controller.zones")
    reduced.require_controllable()
    if options.Q is None and (options.zones or problem.region != Region()):
        require_unique_gain(A, B, np.eye(len(A)), R)  # any Q > 0 decides this
        weights = WeightFamily(A, B, R, model.weight if model else None, zones, problem.region)
        regulators = regulators_in(weights, problem.budget)
        remedy = "Widen the zones or the region, or lower controller.delta"
    elif options.zones:
        raise InputError("controller.Q", "with zones, Q is found for you", "Remove one of them")
    else:
        regulators = iter([lqr(A, B, weight_matrix(options.Q, len(A), "controller.Q"), R, period)])
        remedy = "Change Q or R, or remove Q to have one found for the region"

    def candidate(regulator: Regulator) -> CandidateGain:
        facts = regulator.facts() | {"J2": float((regulator.K**2).sum() / 2)}
        gain = CandidateGain(regulator.K, facts, optimal=True, zones=zones)
        return model.follow(gain, regulator) if model else gain

    return to_controllers(reduced, map(candidate, regulators), remedy)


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

    For a model with output H z and a plant with output C x, the target is pinv(C) H. The cost to go
    gains a term 2 xᵀ S z, and with closed = A - B K:

        continuous:  closedᵀ S + S F = weight target,       K₂ = -R⁻¹ Bᵀ S
        discrete:    closedᵀ S F - S = weight target,       K₂ = -(R + BᵀPB)⁻¹ Bᵀ S F
    """
    A, B = as_pair(A, B)
    F = matrix(F)
    pull = matrix(weight) @ matrix(target)
    closed = A - B @ regulator.K
    model, loop = (poles_of(M, period) for M in (F, closed))
    if len(runaway := model[model.real >= -loop.real.max()]):
        raise Refusal(
            f"The model's {format_poles(runaway)} grows faster than the loop settles, so no gain "
            "follows it. Make the loop faster, or the model stable."
        )
    if period is None:
        S = linalg.solve_sylvester(closed.T, F, pull)
        return matrix(-np.linalg.solve(regulator.R, B.T @ S))
    stein = np.kron(closed.T, F.T) - np.eye(pull.size)
    S = np.linalg.solve(stein, pull.ravel()).reshape(pull.shape)
    return matrix(-np.linalg.solve(regulator.R + B.T @ regulator.P @ B, B.T @ S @ F))


class _ReferenceModel:
    """The spec's model z' = F z with the output H z, checked, and in the loop's time base."""

    def __init__(self, reduced: ReducedPlant, section: FollowSection) -> None:
        plant = reduced.problem.plant
        key = "controller.follow"
        if len(reduced.tracked):
            raise InputError(key, "integral action has references of its own", "Keep one of them")
        order, outputs = len(section.F), len(plant.C)
        if len(section.H) != outputs or any(len(row) != order for row in section.F + section.H):
            cause = f"F must be square, and H must have {outputs} rows and the columns of F"
            raise InputError(key, cause, "Give H a row to each row of plant.C")
        self.reduced = reduced
        self.F = matrix(section.F)
        if reduced.period and not plant.period:
            self.F = linalg.expm(self.F * reduced.period)
        self.target = np.linalg.pinv(plant.C) @ matrix(section.H)  # x is to be about target z
        self.tracked = np.linalg.pinv(matrix(section.H)) @ plant.C  # and z about tracked x
        weight = weight_matrix(section.weight, plant.order, f"{key}.weight")
        self.weight = None if section.weight is None else weight

    def follow(self, gain: CandidateGain, regulator: Regulator) -> CandidateGain:
        """The regulator's gain, with the term K₂ z that makes it follow the model."""
        part = regulator.Q if self.weight is None else self.weight
        if np.linalg.eigvalsh(regulator.Q - part).min() < -_ROUNDING * abs(regulator.Q).max():
            cause = "it is a part of Q, and so cannot be larger"
            raise InputError("controller.follow.weight", cause, "Lower it, or raise Q")
        pair = self.reduced
        K2 = tracker_gain(pair.A, pair.B, regulator, self.F, self.target, part, pair.period)
        facts = {**gain.facts, "K2": K2.tolist()}
        return replace(gain, facts=facts, law=partial(self._law, gain.K, K2))

    def _law(self, K: Matrix, K2: Matrix, full: Matrix) -> StateFeedback:
        """With the Kr for which this full gain settles on the same motion as the predictor of K.

        The predictor has Kr = K₂ Fᵈ, and its states tend to `motion` z, where
        closed motion - motion F + B Kr = 0. Another gain makes up for its change on that motion.
        """
        loop, prediction = self.reduced.loop, self.reduced.prediction
        Kr = K2 @ np.linalg.matrix_power(self.F, self.reduced.delay)
        if (change := full - K @ prediction).any():
            motion = linalg.solve_sylvester(loop.A - loop.B @ K @ prediction, -self.F, -loop.B @ Kr)
            Kr += change @ motion
        return replace(self.reduced.law(full), tracked=self.tracked, Kr=Kr)
