"""How a linear loop follows a step of each reference: overshoot, settling time and bandwidth.

For x⁺ = A x + B r and y = C x + D r, a unit step from rest gives

    y[k] = y∞ - C Aᵏ x∞,   with x∞ = (I - A)⁻¹ B and y∞ = C x∞ + D.

So any sample follows from a power of A, and a loop that takes 10⁹ samples to settle costs little
more than one that takes ten.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.margins import SchurSystem
from fixloop.lti.numerics import spectral_radius
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace

SETTLING_BAND = 0.02  # of the final value
_TIME_CONSTANTS = 30  # of the slowest pole, after which a mode is e⁻³⁰ = 1e-13 of what it was
# Each stretch of time is looked at in 2⁸ × 2⁸ evenly spaced samples. The first has every sample,
# and each later one has twice the spacing, so a time is known to 2e-5 of itself or better.
_DOUBLINGS = 8
_NO_FINAL_VALUE = 1e-7  # of the peak: a response that ends below this returns to 0
_NO_OVERSHOOT = 1e-9  # less than this share is the rounding of doubles
_HALF_POWER = math.sqrt(0.5)  # -3 dB
_SAMPLES_TO_AN_OCTAVE = 48
_MOST_OCTAVES = 36
_RUNAWAY = 1e100


@dataclass(frozen=True)
class StepFigures:
    """Of one reference's response, at the sampling instants."""

    final_value: float  # in units of the step
    overshoot_percent: float  # of the final value
    settling_time: float  # s, until it stays within SETTLING_BAND of the final value
    bandwidth_hz: float  # where the gain first falls 3 dB below the final value; may be infinite


def step_figures(plant: Plant, controller: StateSpace, tracked: Matrix) -> list[StepFigures | None]:
    """One to each reference, or None if its response returns to 0. The loop must be stable.

    The controller's inputs are the references, then the measurements.
    """
    if not len(tracked):
        return []
    loop = SchurSystem(reference_loop(plant, controller, tracked))
    return [_figures(loop, k) for k in range(len(tracked))]


def reference_loop(plant: Plant, controller: StateSpace, tracked: Matrix) -> StateSpace:
    """The closed loop from r to `tracked` y: r is a disturbance that the controller measures."""
    count, sensors = tracked.shape
    extended = replace(
        plant,
        C=np.vstack([np.zeros((count, plant.order)), plant.C]),
        D=np.vstack([np.zeros((count, plant.inputs)), plant.D]),
        Bw=np.zeros((plant.order, count)),
        Dyw=np.eye(count + sensors, count),
        Cz=tracked @ plant.C,
        Dzu=tracked @ plant.D,
        Dzw=np.zeros((count, count)),
    )
    return extended.close(controller)


def _figures(loop: SchurSystem, channel: int) -> StepFigures | None:
    at_rest = linalg.solve_triangular(np.eye(len(loop.T)) - loop.T, loop.B[:, channel])
    final = float((loop.C[channel] @ at_rest).real + loop.D[channel, channel])
    samples, transient = _free_response(loop, loop.C[channel], -at_rest)
    if abs(final) <= _NO_FINAL_VALUE * abs(final + transient).max():
        return None
    error = transient / final
    outside = samples[abs(error) > SETTLING_BAND]
    grid = loop.at(loop.frequencies, channel)
    corners = loop.roots(lambda G: np.asarray(abs(G / final) - _HALF_POWER), grid, channel)
    return StepFigures(
        final_value=final,
        overshoot_percent=100 * float(error[error > _NO_OVERSHOOT].max(initial=0.0)),
        settling_time=float(outside.max(initial=-1) + 1) * loop.period,
        bandwidth_hz=float(corners.min(initial=math.inf)) / math.tau,
    )


def _free_response(loop: SchurSystem, c: ComplexArray, x: ComplexArray) -> tuple[Vector, Vector]:
    """Samples k until every mode has died out, and c Tᵏ x at each."""
    decay = -float(loop.poles.real.max()) * loop.period  # of the slowest mode, in each sample
    horizon = len(x) + _TIME_CONSTANTS / max(decay, float(np.finfo(float).eps))
    doublings = min(math.ceil(math.log2(horizon) / 2), _DOUBLINGS)
    start, spacing, step = 0.0, 1.0, loop.T
    samples, values = [], []
    while start < horizon:
        rows, leap = _powers(step.T, c, doublings)
        states, whole = _powers(leap.T, x, doublings)
        values.append((states.T @ rows).real.ravel())
        samples.append(start + spacing * np.arange(4**doublings))
        start += spacing * 4**doublings
        x = whole @ x
        step = step @ step
        spacing *= 2
    return np.concatenate(samples), np.concatenate(values)


def _powers(A: ComplexArray, x: ComplexArray, doublings: int) -> tuple[ComplexArray, ComplexArray]:
    """The columns x, A x, …, Aⁿ⁻¹ x, and Aⁿ, for n = 2^doublings."""
    columns = x[:, None]
    for _ in range(doublings):
        columns = np.hstack([columns, A @ columns])
        A = A @ A
    return columns, A


def krylov_rows(A: NDArray[Any], start: NDArray[Any], count: int) -> NDArray[Any]:
    """The rows start, A start, A² start, and so on."""
    rows = start[None]
    while len(rows) < count:
        rows, A = np.vstack([rows, rows @ A.T]), A @ A
    return rows[:count]


def strided_response(A: Matrix, B: Matrix) -> Iterator[tuple[Vector, int, Matrix]]:
    """(times, stride, Aᵗ B stacked by time) until a stable A has decayed, with growing strides.

    Raises LinAlgError if A is so ill-conditioned that its powers grow in doubles.
    """
    radius = spectral_radius(A)
    horizon = 2 * len(A) + 16 / max(-math.log(max(radius, 1e-9)), 1e-12)
    count, time, stride = max(2 * _SAMPLES_TO_AN_OCTAVE, len(A) + 1), 0, 1
    for _ in range(_MOST_OCTAVES):
        samples = []
        with np.errstate(all="ignore"):
            for _ in range(count):
                samples.append(B)
                B = A @ B
        if not (np.abs(B) < _RUNAWAY).all():
            raise np.linalg.LinAlgError("the response does not decay")
        yield time + stride * np.arange(count, dtype=np.float64), stride, np.array(samples)
        time += count * stride
        if time > horizon:
            return
        A, stride, count = A @ A, 2 * stride, _SAMPLES_TO_AN_OCTAVE


def peak_gains(A: Matrix, B: Matrix, C: Matrix) -> Matrix:
    """Σ |C Aᵗ B| over all time, entry by entry: the largest output for inputs within ±1."""
    if len(C) < B.shape[1]:
        return peak_gains(A.T, C.T, B.T).T
    total = np.zeros((len(C), B.shape[1]))
    for _, stride, response in strided_response(A, B):
        total += stride * np.abs(C @ response).sum(axis=0)
    return total


def gramian(A: Matrix, B: Matrix) -> Matrix:
    """Σ Aᵗ B (Aᵗ B)ᵀ over all time."""
    total = np.zeros(A.shape)
    for _, stride, response in strided_response(A, B):
        columns = np.hstack(list(response))
        total += stride * columns @ columns.T
    return total
