"""Cheap first guesses of the gains: PIDs shaped at a crossover frequency, or LQ regulators.

A few hundred are made, over all the speeds that the region allows. Most are poor, and
`GainSearch.starts` picks among them. The grids here only have to be wide, and come from trials.
"""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fixloop.design.structured.problem import TuningProblem
from fixloop.design.structured.structures import PidGains, Structure
from fixloop.lti import Matrix, Vector, matrix
from fixloop.lti.controllability import Scaling, typical_rate
from fixloop.lti.numerics import nonzero_or_one, solve_lyapunov
from fixloop.lti.plant import Plant, Sampling
from fixloop.lti.riccati import lq_gain
from fixloop.spec.problem import Problem

_LAGS = (0.03, 0.1, 0.25, 0.6, 2.0, 30.0)  # from nearly proportional to nearly integral control
_LEADS = ((0.0, 1.0), (0.3, 3.0), (1.0, 3.0), (2.0, 8.0))  # each with its filter's rate over ω
_DECAYS = (0.0, 0.7, 1.2)  # that an LQ gain guarantees, in times the region's


def initial_guesses(problem: Problem, structure: Structure, task: TuningProblem) -> list[Matrix]:
    """Gains within the task's bounds, in no order of merit."""
    if isinstance(structure, PidGains):
        found = list(_loop_shaping_guesses(task))
    else:
        sampling = Sampling(problem.period, delay=0) if problem.period else None
        undelayed = replace(problem, plant=replace(problem.plant, dead_time=0.0), sampling=sampling)
        plant = structure.augment(undelayed.loop_plant(structure.measures_state))
        found = [np.zeros(task.low.shape), *_regulators(task, plant)]
    return [np.clip(K, task.low, task.high) for K in found if np.isfinite(K).all()]


def _loop_shaping_guesses(task: TuningProblem) -> Iterator[Matrix]:
    """PIs or PIDs whose loop gain is 1 at some frequency ω, of both signs.

    C(s) = kp (1 + lag ω/s + lead s/ω) has C(jω) = kp (1 + j (lead - lag)). So the loop crosses over
    at ω if |kp| = 1/|P(jω) (1 + j (lead - lag))|.
    """
    frequencies = _crossovers(task, 12) * 0.999  # clear of a pole or zero at a round frequency
    plant = task.problem.loop_plant(measures_state=False).system()
    gains = nonzero_or_one(np.abs(plant.frequency_response(frequencies).ravel()))
    is_pid = len(task.low) > 1
    shapes = itertools.product((1, -1), _LAGS, _LEADS if is_pid else _LEADS[:1])
    crossovers = zip(frequencies, gains, strict=True)
    for (sign, lag, (lead, roll_off)), (w, gain) in itertools.product(shapes, crossovers):
        kp = sign / (gain * abs(1 + 1j * (lead - lag)))
        if is_pid:
            rate = np.clip(roll_off * w, task.low[1, 2], task.high[1, 2])
            yield matrix([[kp, kp * lag * w, kp * lead * rate / w], [0, 0, rate]])
        else:
            yield matrix([kp, kp * lag * w])


def _regulators(task: TuningProblem, plant: Plant) -> Iterator[Matrix]:
    """LQ gains for several weights, strengths and least decays, fitted to the allowed entries.

    By Kalman's return-difference equality, an LQ loop crosses over about where
    G = Q^½ (sI - A)⁻¹ B R^-½ has the size 1. So Q is divided by |G|² near each frequency.
    """
    region = task.poles.region
    scaling = Scaling.of(plant, typical_rate(task.problem.plant, region))
    A, B = scaling.pair(plant.A, plant.B)
    outputs = plant.Cz * scaling.states / scaling.output
    weights = [  # in scaled units, in the plant's own, and on z
        (np.eye(plant.order), np.eye(plant.inputs)),
        (np.diag(scaling.states**2), np.diag(scaling.inputs**2)),
        (outputs.T @ outputs + 1e-6 * np.eye(plant.order), np.diag(scaling.inputs**2)),
    ]
    for (Q, R), w in itertools.product(weights, _crossovers(task, 7)):
        s = w * (0.5 + 1j)  # off the axis, where an undamped mode would make G infinite
        point = s if plant.period is None else np.exp(s * plant.period)
        reach = np.linalg.solve(point * np.eye(plant.order) - A, B / np.sqrt(np.diag(R)))
        size = abs(np.trace(reach.conj().T @ Q @ reach)) or 1.0
        for decay in region.decay * np.array(_DECAYS):
            # A poor guess is only ranked last.
            with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
                K = lq_gain(A, B, Q / size / R.max(), R / R.max(), plant.period, decay=decay)
                yield _fit_output_gain(plant, scaling.gain(K), task.box.used)


def _crossovers(task: TuningProblem, count: int) -> Vector:
    """Frequencies in rad/s, from the region's decay to the fastest that it or the period allows."""
    region, period = task.poles.region, task.problem.period
    fastest = min(region.max_frequency or math.inf, 1 / period if period else 1e3 * region.decay)
    return np.geomspace(region.decay, max(fastest, 2 * region.decay), count)


def _fit_output_gain(plant: Plant, full: Matrix, used: NDArray[np.bool_]) -> Matrix:
    """The allowed gains on y that act most like `full` on the states (after Kosut).

    With X the covariance of x as noise at the input drives the loop of `full`, each row k minimizes
    the mean of (k C x - full x)². That gives (C X Cᵀ) kᵀ = C X fullᵀ.
    """
    if used.all() and np.array_equal(plant.C, np.eye(plant.order)):
        return full
    X = solve_lyapunov(plant.A - plant.B @ full, plant.B @ plant.B.T, plant.period)
    K = np.zeros(used.shape)
    for row, allowed in enumerate(used):
        C = plant.C[allowed]
        K[row, allowed] = np.linalg.lstsq(C @ X @ C.T, C @ X @ full[row])[0]
    return K
