"""Cheap first guesses of the gains: LQ regulators, or PIDs shaped at a crossover frequency."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fixloop.design.structured.search import LARGE_ORDER
from fixloop.design.structured.structures import PidGains, Structure
from fixloop.lti import Matrix, Vector, matrix
from fixloop.lti.controllability import Scaling, typical_rate
from fixloop.lti.numerics import solve_lyapunov
from fixloop.lti.plant import Plant, Sampling
from fixloop.lti.riccati import lq_gain, lq_gain_by_doubling, shift_for_decay
from fixloop.optimize.descent import TuningProblem
from fixloop.spec.problem import Problem


def initial_guesses(problem: Problem, structure: Structure, task: TuningProblem) -> list[Matrix]:
    if isinstance(structure, PidGains):
        found = list(_loop_shaping_guesses(problem, task))
    else:
        plant = undelayed_plant(problem, structure)
        found = [np.zeros(task.low.shape), *_regulators(problem, task, plant)]
    return [np.clip(K, task.low, task.high) for K in found if np.isfinite(K).all()]


def undelayed_plant(problem: Problem, structure: Structure) -> Plant:
    """The nominal plant as the gains meet it, but for the delay."""
    sampling = Sampling(problem.period, delay=0) if problem.period else None
    prompt = replace(problem, plant=replace(problem.plant, dead_time=0.0), sampling=sampling)
    return structure.augment(prompt.loop_plant(structure.measures_state))


def _crossovers(problem: Problem, task: TuningProblem, count: int) -> Vector:
    region = task.poles.region
    fastest = region.max_frequency or math.inf
    fastest = min(fastest, 1 / problem.period if problem.period else 1e3 * region.decay)
    return np.geomspace(region.decay, max(fastest, 2 * region.decay), count)


def _loop_shaping_guesses(problem: Problem, task: TuningProblem) -> Iterator[Matrix]:
    """The loop's gain is 1 at some frequency, with the zeros placed about it."""
    frequencies = _crossovers(problem, task, 12) * 0.999
    response = problem.loop_plant(measures_state=False).system().frequency_response(frequencies)
    derivative = len(task.low) > 1
    leads = [(0.0, 1.0), (0.3, 3.0), (1.0, 3.0), (2.0, 8.0)] if derivative else [(0.0, 1.0)]
    shapes = itertools.product((1, -1), (0.03, 0.1, 0.25, 0.6, 2.0, 30.0), leads)
    crossovers = zip(frequencies, abs(response.ravel()) + 1e-100, strict=True)
    for (sign, lag, (lead, roll_off)), (w, gain) in itertools.product(shapes, crossovers):
        kp = sign / (gain * abs(1 + 1j * (lead - lag)))
        if derivative:
            rate = np.clip(roll_off * w, task.low[1, 2], task.high[1, 2])
            yield matrix([[kp, kp * lag * w, kp * lead * rate / w], [0, 0, rate]])
        else:
            yield matrix([kp, kp * lag * w])


def _regulators(problem: Problem, task: TuningProblem, plant: Plant) -> Iterator[Matrix]:
    """LQ gains for several weights, strengths and least decays, fitted to the allowed entries."""
    region = task.poles.region
    scaling = Scaling.of(plant, typical_rate(problem.plant, region))
    states, inputs = scaling.states, scaling.inputs
    A, B = plant.A * states / states[:, None], plant.B * inputs / states[:, None]
    outputs = plant.Cz * states / scaling.output
    weights = [
        (np.eye(plant.order), np.eye(plant.inputs)),
        (np.diag(states**2), np.diag(inputs**2)),
        (outputs.T @ outputs + 1e-6 * np.eye(plant.order), np.diag(inputs**2)),
    ]
    for (Q, R), w in itertools.product(weights, _crossovers(problem, task, 7)):
        point = w * (0.5 + 1j) if plant.period is None else np.exp(w * (0.5 + 1j) * plant.period)
        reach = np.linalg.solve(point * np.eye(plant.order) - A, B / np.sqrt(np.diag(R)))
        loop_gain = abs(np.trace(reach.conj().T @ Q @ reach)) or 1.0
        for shift in (0.0, 0.7, 1.2):
            with contextlib.suppress(ValueError, np.linalg.LinAlgError), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a poor guess is only ranked last
                K = _regulator(A, B, Q / loop_gain, R, shift * region.decay, plant.period)
                yield fit_output_gain(plant, scaling.gain(K), task.box.used)


def _regulator(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix, decay: float, period: float | None
) -> Matrix:
    A, B = shift_for_decay(A, B, decay, period, most_a_sample=5.0)
    if period and len(A) > LARGE_ORDER:
        return lq_gain_by_doubling(A, B, Q / R.max(), R / R.max(), period)
    return lq_gain(A, B, Q / R.max(), R / R.max(), period)


def fit_output_gain(plant: Plant, full: Matrix, used: NDArray[np.bool_]) -> Matrix:
    """The allowed gains on y that act most like `full` on the states, as noise drives its loop."""
    if used.all() and np.array_equal(plant.C, np.eye(plant.order)):
        return full
    X = solve_lyapunov(plant.A - plant.B @ full, plant.B @ plant.B.T, plant.period)
    K = np.zeros(used.shape)
    for row, allowed in enumerate(used):
        C = plant.C[allowed]
        K[row, allowed] = np.linalg.lstsq(C @ X @ C.T, C @ X @ full[row])[0]
    return K
