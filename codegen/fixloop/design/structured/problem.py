"""From a problem to the task that the gains are tuned for."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from fixloop import InputError
from fixloop.design.structured.structures import Structure
from fixloop.lti import Matrix, Vector
from fixloop.lti.controllability import typical_rate
from fixloop.lti.plant import Plant
from fixloop.optimize.descent import NormRequirement, TuningProblem
from fixloop.optimize.gradients import h2_gradients, hinf_gradients
from fixloop.optimize.worst_case import ClosedLoops, GainBox, Linearization
from fixloop.region import Disc, Region
from fixloop.requirements import PoleRequirement
from fixloop.spec.problem import Problem

__all__ = ["TuningProblem"]

COUNTS_TO_SATURATE = 64  # no sensible gain takes fewer


def tuning_problem(
    problem: Problem, structure: Structure, limits: Mapping[str, float | None]
) -> TuningProblem:
    """The task for the spec's own δ, with no room to spare."""
    low, high = structure.bounds()
    plants = tuple(map(structure.augment, problem.loop_plants(structure.measures_state)))
    box = GainBox(plants, high != 0, problem.delta or 0.0, problem.common_delta)
    gain_scale = _gain_scales(problem, structure, low.shape)
    return TuningProblem(
        box, pole_requirement(problem), 0.0, norms_of(problem, box, limits), low, high, gain_scale
    )


def least_gain_problem(problem: Problem, structure: Structure) -> TuningProblem:
    """The problem of the least Frobenius norm of K, with the poles in the region."""
    task = tuning_problem(problem, structure, {})
    box = replace(task.box, plants=task.box.plants[:1], delta=0.0)
    return replace(task, norms=(NormRequirement("gain", box, _norm_rows),))


def _norm_rows(loops: ClosedLoops) -> Linearization:
    gains = loops.K.reshape(len(loops.K), -1)
    squares, members = (gains**2).sum(axis=1) + 1e-300, np.arange(len(gains))
    return Linearization(np.log(squares) / 2, gains / squares[:, None], members, 0 * members)


def norms_of(
    problem: Problem, box: GainBox, limits: Mapping[str, float | None]
) -> tuple[NormRequirement, ...]:
    """The norm to minimize, then those that are bounded."""
    channels: dict[str, Callable[[Plant], Plant]] = {
        "hinf": lambda plant: plant,
        "h2": lambda plant: h2_plant(problem, plant),
        "effort": lambda plant: effort_plant(plant, problem.plant.inputs),
    }
    return tuple(
        NormRequirement(
            name,
            replace(box, plants=tuple(map(channels[name], box.plants))),
            h2_gradients if name == "h2" else hinf_gradients,
            limit,
        )
        for name, limit in limits.items()
    )


def h2_plant(problem: Problem, plant: Plant) -> Plant:
    """With z scaled so that a sampled loop's H2 norm tends to that of the continuous loop."""
    if plant.period is None and (plant.Dzw.any() or (plant.Dzu.any() and plant.Dyw.any())):
        cause = "w reaches z directly, so the H2 norm of the continuous loop is infinite"
        raise InputError("controller.objective", cause, 'Use "hinf", or add [sampling]')
    size = 1 / math.sqrt(plant.period) if plant.period and not problem.plant.period else 1.0
    return replace(plant, Cz=size * plant.Cz, Dzu=size * plant.Dzu, Dzw=size * plant.Dzw)


def effort_plant(plant: Plant, actuators: int) -> Plant:
    """With the actuators for z."""
    Cz, Dzw = np.zeros((actuators, plant.order)), np.zeros((actuators, plant.Bw.shape[1]))
    return replace(plant, Cz=Cz, Dzu=np.eye(actuators, plant.inputs), Dzw=Dzw)


def pole_requirement(problem: Problem) -> PoleRequirement:
    fast, period = problem.fast_poles(), problem.period
    if period and not fast.rate:
        # Any stable pole would pass for a fast one, and escape the decay that the search adds.
        poles = problem.loop_plant(measures_state=False).system().s_poles()
        return PoleRequirement(
            bounded_region(problem), int((poles.real < -1 / period).sum()), 0.3 / period
        )
    return PoleRequirement(bounded_region(problem), fast.count, fast.rate)


def bounded_region(problem: Problem) -> Region:
    """The region, closed where a norm alone would drive a pole to zero or to infinity."""
    region, rate = problem.region, typical_rate(problem.plant, problem.region)
    poles = problem.plant.system().s_poles()
    if not region.decay:
        decays = -poles.real[-poles.real > 1e-6 * rate]
        slowest = min(0.5 * decays.min(initial=rate), 0.02 * rate)
        region = region.with_decay(slowest)
    if problem.period is None and not region.bounds_speed:
        region &= Region((Disc(max(20 * rate, 3 * abs(poles).max())),))
    return region


def signal_scales(problem: Problem, measures_state: bool) -> tuple[Vector, Vector] | None:
    """A count of each sensor, and half of each actuator's span, if the spec has the right ones."""
    signals = problem.signals
    measured = problem.plant.order if measures_state else len(problem.plant.C)
    sizes = (measured, problem.plant.inputs)
    if signals is None or (len(signals.measurements), len(signals.actuators)) != sizes:
        return None
    counts = np.array([x.lsb or x.range / 2 ** (x.bits - 1) for x in signals.measurements])
    return counts, np.array([(x.high - x.low) / 2 for x in signals.actuators])


def _gain_scales(problem: Problem, structure: Structure, shape: tuple[int, ...]) -> Matrix:
    gain_scale = np.full(shape, math.inf)
    if (sizes := signal_scales(problem, structure.measures_state)) is None:
        return gain_scale
    counts, swings = sizes
    with np.errstate(divide="ignore"):
        gain_scale[: len(swings)] = swings[:, None] / (COUNTS_TO_SATURATE * structure.jumps(counts))
    return gain_scale
