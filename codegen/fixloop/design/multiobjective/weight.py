"""The set-point weight b: the share of a reference that the gains beside the integrals see.

It moves no pole and no margin, so it is chosen once the feedback is known. A step response is
affine in it, y = y₀ + b (y₁ - y₀), so two responses give those of every weight.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fixloop import InputError
from fixloop.design.controller import Controller
from fixloop.lti import Matrix, Vector
from fixloop.lti.laws import Law, Pid, StateFeedback
from fixloop.lti.plant import Plant
from fixloop.lti.responses import SETTLING_BAND, step_response
from fixloop.lti.sampling import zero_order_hold
from fixloop.lti.systems import StateSpace, series
from fixloop.spec.controller import Options
from fixloop.spec.problem import Problem
from fixloop.spec.requirements import RequirementsSection

_WEIGHTS = np.arange(200, -1, -1) / 200  # the largest first, which wins a tie
_FINER = np.linspace(1, -1, 201) / 200  # offsets that fill the steps beside one of those
USUAL_OVERSHOOT = 0.05  # what most engineers accept without having been asked
_USUAL_UNDERSHOOT = 0.2  # of a step, the wrong way: a zero on the right leaves no choice of some
_USED = 0.97  # of each bound, so that the rounding of the gains does not break it
_NEARLY_AS_FAST = 1.1  # one term less in the C is worth this much time
_NO_OVERSHOOT = 1e-10
_DENSITY = 256  # samples to each doubling of time
_FINE_STEP = 0.1  # time constants of the fastest pole, at which a continuous loop is read


def choose_weight(problem: Problem, law_at: Callable[[float], Law], tracked: Matrix) -> float:
    """The weight that settles first, of those that meet the spec and swing little either way.

    If none meets the spec, it is the one that comes nearest.
    """
    (times, unweighted), (_, full) = (_errors(problem, law_at(b), tracked) for b in (0.0, 1.0))

    def errors_at(weights: Vector) -> Matrix:
        return unweighted + weights[:, None, None] * (full - unweighted)  # weight × time × output

    weights = _WEIGHTS
    used = _used(problem.requirements, times, errors_at(weights))
    if used.min() > _USED:  # tight bounds may leave only a window between two of them
        weights = np.round(weights[used.argmin()] + _FINER, 6).clip(0, 1)
        used = _used(problem.requirements, times, errors_at(weights))
    errors, allowed = errors_at(weights), used <= max(_USED, used.min())
    for excursions, usual in (
        (errors.max(axis=(1, 2)), USUAL_OVERSHOOT),
        (-1 - errors.min(axis=(1, 2)), _USUAL_UNDERSHOOT),
    ):
        allowed &= excursions <= max(usual, excursions[allowed].min() + usual / 5)
    outside = (_remaining(errors) > _USED * SETTLING_BAND).sum(axis=1)
    settling = np.where(allowed, times[np.minimum(outside, len(times) - 1)], math.inf)
    simplest = weights == float(not isinstance(law_at(1.0), StateFeedback))
    is_as_fast = simplest & (settling <= _NEARLY_AS_FAST * settling.min())
    return float(weights[is_as_fast.argmax() if is_as_fast.any() else settling.argmin()])


def _used(asked: RequirementsSection, times: Vector, errors: Matrix) -> Vector:
    """For each weight, the largest share that it takes of a bound on the step."""
    used = np.zeros(len(errors))
    if asked.overshoot_percent is not None:
        used = errors.max(axis=(1, 2)) / (asked.overshoot_percent / 100 + _NO_OVERSHOOT)
    if asked.settling_time is not None:
        last_free = np.searchsorted(times, asked.settling_time * (1 + 1e-9), "right") - 1
        used = np.maximum(used, _remaining(errors)[:, last_free] / SETTLING_BAND)
    return used


def _remaining(errors: Matrix) -> Matrix:
    """For each weight, the largest |error| from each time on."""
    return np.maximum.accumulate(abs(errors).max(axis=2)[:, ::-1], axis=1)[:, ::-1]


def _errors(problem: Problem, law: Law, tracked: Matrix) -> tuple[Vector, Matrix]:
    """Times in s, and at each y - 1 for each reference's own output after its unit step."""
    plant = problem.loop_plant(law.measures_state)
    closed = plant.close(law.system(problem.period), ["reference"], ["y"])
    loop = series(closed, StateSpace.static(tracked))
    if loop.period is None:
        loop = zero_order_hold(loop, _FINE_STEP / abs(loop.poles()).max())
    response = step_response(loop, _DENSITY)
    return response.times, np.diagonal(response.values - response.final, axis1=1, axis2=2)


def steady_state(plant: Plant) -> tuple[Matrix, Matrix]:
    """The x and the u at which the plant rests with y = r, each as a matrix that multiplies r."""
    n, outputs = plant.order, len(plant.C)
    rest = np.block([[plant.A - np.eye(n) * bool(plant.period), plant.B], [plant.C, plant.D]])
    wanted = np.eye(n + outputs, outputs, -n)
    rows, columns = (1 / np.maximum(abs(rest).max(axis=k), 1e-100) for k in (1, 0))
    scaled = rows[:, None] * rest * columns
    solution = columns[:, None] * np.linalg.lstsq(scaled, rows[:, None] * wanted, rcond=1e-14)[0]
    if not np.allclose(plant.C @ solution[:n] + plant.D @ solution[n:], wanted[n:], atol=1e-6):
        cause = "no steady input holds the outputs at their references, so none can be followed"
        remedy = "Give a plant.C with no more rows than B has columns, and no zero at s = 0"
        raise InputError("requirements", cause, remedy)
    return solution[:n], solution[n:]


def with_references(
    augment: Callable[[Plant], Plant], plant: Plant, tracked: Matrix, targets: Matrix, sums: int
) -> Plant:
    """The plant of a `StepRequirement`, for gains on y - targets r, and then on `sums` integrals.

    Any further measurements, such as a derivative's, do not see the references.
    """
    (count, sensors), order = tracked.shape, plant.order
    stepped = replace(
        plant, Bw=np.zeros((order, count)), Dyw=-targets, Dzw=np.zeros((count, count))
    )
    whole = augment(replace(stepped, Cz=tracked @ plant.C, Dzu=tracked @ plant.D))
    row = np.arange(len(whole.C))[:, None]
    of_integrals = whole.Dyw * ((sensors <= row) & (row < sensors + sums))
    Bw = np.hstack([whole.Bw, 0 * whole.Bw])
    Dyw = np.hstack([of_integrals, whole.Dyw * (row < sensors)])
    both = replace(whole, Bw=Bw, Dyw=Dyw, Dzw=np.zeros((len(whole.Cz), 2 * count)))
    return both.transform(z=np.eye(count, len(whole.Cz)))


def state_references(
    problem: Problem, augment: Callable[[Plant], Plant], plant: Plant, integral: bool
) -> Plant:
    """`with_references` for `with_reference_gain`. `plant` measures x, then any pending outputs."""
    C, (states, inputs) = problem.plant.C, steady_state(problem.plant)
    pending = np.tile(inputs, ((len(plant.C) - len(states)) // len(inputs), 1))
    targets = np.vstack([states, pending * (not integral)])
    tracked = np.pad(C, ((0, 0), (0, len(pending))))
    stepped = with_references(augment, plant, tracked, targets, len(C) * integral)
    if integral:
        return stepped
    steady = np.hstack([inputs, 0 * inputs])
    return replace(stepped, Bw=stepped.B[:, : len(inputs)] @ steady)


def with_reference_gain(problem: Problem, law: StateFeedback, weight: float) -> StateFeedback:
    """With u = -K (x - weight x∞) beside the integrals, where x∞ is the state at rest for r.

    With no integrals the weight is not used, and Kr holds the nominal plant at exactly y = r.
    """
    states, inputs = steady_state(problem.plant)
    if law.Ki is not None:
        return replace(law, Kr=weight * law.K @ states if weight else None)
    Kr = law.K @ states + inputs
    if law.Kd is not None:
        Kr += law.Kd @ np.tile(inputs, (law.Kd.shape[1] // len(inputs), 1))
    return replace(law, tracked=problem.plant.C, Kr=Kr)


def with_weight(problem: Problem, options: Options, controller: Controller) -> Controller:
    """For a method that does not tune to [requirements]: with the weight that the spec needs."""
    law, weight = controller.law, options.given_weight
    is_wanted = weight is not None or problem.requirements.has_step_bounds
    if not is_wanted or options.structure == "given" or "setpoint_weight" in controller.facts:
        return controller
    if isinstance(law, Pid) and weight is None:
        weight = choose_weight(problem, lambda b: replace(law, setpoint_weight=b), np.eye(1))
        return replace(controller, law=replace(law, setpoint_weight=weight))
    if not isinstance(law, StateFeedback) or law.Kr is not None:
        return controller
    law_at = partial(with_reference_gain, problem, law)
    if law.Ki is None:
        has_steps = problem.requirements.has_step_bounds
        return replace(controller, law=law_at(1.0)) if has_steps else controller
    weight = choose_weight(problem, law_at, problem.plant.C) if weight is None else weight
    return replace(
        controller, law=law_at(weight), facts={**controller.facts, "setpoint_weight": weight}
    )
