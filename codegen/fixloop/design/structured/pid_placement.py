"""A PI or PID whose loop has given poles ("place"), and the PI of least gain ("min-gain").

With one actuator, the loop's characteristic polynomial χ is affine in kp, ki and kd. It has the
wanted poles when its remainder modulo Π (λ - pole) vanishes, which is one linear equation for each
gain. The loop's other poles fall where they may, and are checked against the region.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller, requested_poles, require_region
from fixloop.design.structured import PiPlacementOptions
from fixloop.design.structured.problem import PidGains, least_gain_problem, structure_of
from fixloop.design.structured.tuning import tune
from fixloop.lti import TINY, ComplexArray, Matrix, Vector, matrix
from fixloop.lti.plant import Plant
from fixloop.lti.poles import format_poles
from fixloop.lti.systems import to_s_plane
from fixloop.spec.problem import Problem

_FILTER_SPEED = 10.0  # of the derivative's filter by default, in times the fastest pole
_ROUNDS = 3  # one would do in exact arithmetic; the others refine the gains
_SINGULAR = 1e12  # a condition number that leaves the gains no reliable digits


def design(problem: Problem, options: PiPlacementOptions) -> Iterator[Controller]:
    """The controller with the spec's poles or, if it lists none, those of least gain."""
    structure = structure_of(problem, options)
    assert isinstance(structure, PidGains)
    if options.objective == "min-gain" and options.poles is None:
        task = least_gain_problem(problem, structure)
        for point in tune(structure, task):
            norm = float(np.linalg.norm(point.K))
            yield Controller(structure.law(point.K), facts={"gain_norm": norm})
        return
    law = structure.law(_place_poles(problem, options, structure))
    require_region(problem, law, "The gains fix no other pole: ask for slower ones")
    yield Controller(law)


def _place_poles(problem: Problem, options: PiPlacementOptions, structure: PidGains) -> Matrix:
    """K, by Newton's method on the remainder, whose differences are exact since it is affine."""
    pairs = options.poles or []
    if len(pairs) != (count := 2 + structure.derivative):
        cause = f"it lists {len(pairs)}, and the {count} gains place {count} poles"
        raise InputError("controller.poles", cause, "Give [re, im] pairs, conjugates included")
    poles = requested_poles(problem, pairs, options.poles_in, "controller.poles")
    in_s = to_s_plane(poles, problem.period)
    plant = structure.augment(problem.loop_plant(measures_state=False))
    K = np.zeros(plant.D.T.shape)
    if structure.derivative:
        low, high = (bound[1, 2] for bound in structure.bounds())
        K[1, 2] = np.clip(_FILTER_SPEED * abs(in_s).max(), low, high)
    for _ in range(_ROUNDS):
        steps = np.where(K[0] == 0, math.e, K[0])  # of the gains' own size, once that is known
        miss = _remainder(plant, K, poles)
        moved = (K + np.outer(np.eye(len(K))[0], step) for step in np.diag(steps))
        slopes = np.column_stack([_remainder(plant, x, poles) - miss for x in moved])
        if np.linalg.cond(slopes / (np.linalg.norm(slopes, axis=0) + TINY)) > _SINGULAR:
            raise Refusal(
                f"No gains give the {format_poles(in_s)}: the plant has a zero there or at s = 0, "
                "or too few poles. Choose other poles, or another structure."
            )
        K[0] -= steps * np.linalg.solve(slopes, miss)
    return K


def _remainder(plant: Plant, K: Matrix, poles: ComplexArray) -> Vector:
    """χ = det(I + K D) Π (λ - root), modulo the polynomial with these poles, which may repeat.

    Modulo a polynomial, to multiply by λ is to apply its companion matrix. λ is measured from
    z = 1 or s = 0, in units of the furthest pole, which keeps the coefficients near 1.
    """
    centre = float(plant.period is not None)
    size = abs(poles - centre).max()
    direct = np.eye(len(K)) + K @ plant.D
    closed = plant.A - plant.B @ np.linalg.solve(direct, K @ plant.C)
    shift = matrix(linalg.companion(np.poly((poles - centre) / size).real))
    remainder = np.eye(len(shift), dtype=np.complex128)[0] * np.linalg.det(direct)
    for root in (np.linalg.eigvals(closed) - centre) / size:
        remainder = shift @ remainder - root * remainder
    return np.asarray(remainder.real, np.float64)
