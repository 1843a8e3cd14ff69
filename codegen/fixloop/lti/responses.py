"""Time responses of stable sampled systems, and the figures that are read from them.

Every response is made of the powers Aᵏ B. A loop that is sampled fast can take 10⁹ samples to
settle, so `strided_response` doubles its stride with each doubling of time, and its cost grows only
with the logarithm of the horizon. All else here is built on that one walk:

    free_response, impulse_response   C Aᵏ B
    step_response, step_figures       y[k] = y∞ - C Aᵏ x∞,  x∞ = (I - A)⁻¹ B,  y∞ = C x∞ + D
    peak_gains                        Σ |C Aᵏ B|
    gramian                           Σ Aᵏ B (Aᵏ B)ᵀ

`simulate_loop` alone goes sample by sample, since its controller need not be linear.

The results are measurements in floating point. They prove nothing.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fixloop.lti import Matrix, Vector, matrix
from fixloop.lti.margins import SchurSystem
from fixloop.lti.norms import balance_states
from fixloop.lti.numerics import spectral_radius
from fixloop.lti.plant import Plant, sensor_matrix
from fixloop.lti.sampling import zero_order_hold
from fixloop.lti.systems import StateSpace

SETTLING_BAND = 0.02  # of the final value; the usual band of a settling time
_HALF_POWER = math.sqrt(0.5)  # -3 dB, the usual level of a bandwidth
_NO_FINAL_VALUE = 1e-7  # of the peak: a response that ends below this returns to 0
_NO_OVERSHOOT = 1e-9  # of the final value: less is the rounding of doubles
# Samples to each doubling of time. The stride is then at most 2 % of the time, and so is the error
# of a sum over a response that does not oscillate.
_DENSITY = 48
_FIGURE_DENSITY = 2**16  # resolves a settling time to 3e-5 of itself
_MOST_OCTAVES = 36  # ends the walk after 3e12 strides of the first size
# Horizons, in time constants of the slowest pole.
_SUM_HORIZON = 16  # leaves e⁻¹⁶ = 1e-7 of a sum
_STEP_HORIZON = 30  # leaves 1e-13, so that a repeated pole's tⁿ e⁻ᵗ has died out too
_RADIUS_RANGE = (1e-9, 1 - 1e-12)  # keeps a time constant above 0 and finite
# A continuous system is sampled at this share of its shortest time constant, but at no less than
# that share of its longest, so that doubles keep the slow poles apart from z = 1.
_FINE, _FINEST = 1e-3, 1e-8
_RUNAWAY = 1e100  # no decaying response gets this large, and its square does not overflow


@dataclass(frozen=True, eq=False)
class StepResponse:
    """The response of each output to a unit step of each input, from rest."""

    times: Vector  # s
    values: Matrix  # times × outputs × inputs
    final: Matrix  # y∞: outputs × inputs

    @property
    def peak(self) -> Matrix:
        """The largest |y| over time: outputs × inputs."""
        return matrix(np.maximum(abs(self.values).max(axis=0), abs(self.final)))


class StepFigures(NamedTuple):
    """The figures of a step response y with the final value y∞, at the sampling instants."""

    final_value: float  # y∞, in units of the step
    overshoot_percent: float  # 100 max(y/y∞ - 1), and 0 if y never passes y∞
    settling_time: float  # s, from which on |y/y∞ - 1| ≤ SETTLING_BAND
    bandwidth_hz: float  # the lowest frequency at which |G| = |y∞|/√2; infinite if there is none


def step_response(system: StateSpace, density: int = _DENSITY) -> StepResponse:
    """The step response until it has settled, with `density` samples to each doubling of time."""
    return _step_response(SchurSystem.of(system), density)


def step_figures(system: StateSpace) -> list[StepFigures | None]:
    """The figures from each input k to output k; None where the response returns to 0."""
    schur = SchurSystem.of(_finely_sampled(system))
    return [_step_figures(schur.channel(k)) for k in range(len(system.D))]


def _step_figures(channel: SchurSystem) -> StepFigures | None:
    response = _step_response(channel, _FIGURE_DENSITY)
    final = response.final.item()
    if abs(final) <= _NO_FINAL_VALUE * response.peak.item():
        return None
    values = response.values.ravel()
    settling = float(response.times[settling_index(values / final - 1)])
    corners = channel.crossings(lambda G: np.asarray(abs(G / final) - _HALF_POWER))
    bandwidth = float(corners.min(initial=math.inf)) / math.tau
    return StepFigures(final, overshoot_percent(values, final), settling, bandwidth)


def load_figures(system: StateSpace) -> tuple[float, float]:
    """The largest |y| and the largest ∫ Σ |y| dt, after a unit step of any one input.

    The integral is over all outputs, as a sum of the samples. It is infinite unless they die out.
    """
    schur = SchurSystem.of(_finely_sampled(system))
    peaks, areas = [0.0], [0.0]
    for k in range(system.D.shape[1]):
        column = replace(schur, B=schur.B[:, [k]], D=schur.D[:, [k]])
        response = _step_response(column, _FIGURE_DENSITY)
        peaks.append(float(response.peak.max()))
        area = abs(response.values - response.final).sum(axis=(1, 2))[:-1] @ np.diff(response.times)
        dies_out = abs(response.final).max() <= _NO_FINAL_VALUE * peaks[-1]
        areas.append(float(area) if dies_out else math.inf)
    return max(peaks), max(areas)


def _finely_sampled(system: StateSpace) -> StateSpace:
    """A continuous system under a zero-order hold, which is exact for a step at every sample."""
    if system.period is not None:
        return system
    speeds = abs(system.poles())
    period = max(_FINE / speeds.max(), _FINEST / speeds.min())
    return zero_order_hold(balance_states(system), float(period))


def overshoot_percent(values: Vector, final: float) -> float:
    """100 max(y/y∞ - 1) for a response y that starts from 0, and 0 if it never passes y∞."""
    excess = float((values / final).max()) - 1
    return 100 * excess if excess > _NO_OVERSHOOT else 0.0


def settling_index(errors: Vector, band: float = SETTLING_BAND) -> int:
    """The first index from which on |error| ≤ band. It is the length if the last is outside."""
    return int(np.flatnonzero(abs(errors) > band).max(initial=-1)) + 1


def _step_response(system: SchurSystem, density: int) -> StepResponse:
    T = system.T
    steady_state = linalg.solve_triangular(np.eye(len(T)) - T, system.B)
    final = (system.C @ steady_state).real + system.D
    horizon = _horizon(float(abs(np.diag(T)).max(initial=0.0)), len(T), _STEP_HORIZON)
    samples, transient = free_response(T, steady_state, system.C, horizon, density)
    return StepResponse(samples * system.period, final - transient, final)


def impulse_response(system: StateSpace, samples: int) -> Matrix:
    """D, C B, C A B, …, with no sample left out: samples × outputs × inputs."""
    _, values = free_response(system.A, system.B, system.C, samples, density=samples)
    return np.concatenate([system.D[None], values])[:samples]


def simulate_loop(
    plant: Plant, control: Callable[[int, Vector], Vector], loads: Matrix, delay: int = 0
) -> Matrix:
    """Runs a sampled plant from rest under u[k] = control(k, y[k]), and gives rows of (y, u).

    `loads` has w at each sample. u acts `delay` samples later, and with no delay the plant's D must
    be 0. If the plant diverges, the remaining rows are NaN.
    """
    n, m = plant.B.shape
    sense = sensor_matrix(plant)
    advance = np.hstack([plant.A, plant.B, plant.Bw])
    rows = np.full((len(loads), len(sense) + m), np.nan)
    y, u = np.hsplit(rows, [len(sense)])
    known = np.zeros(advance.shape[1])  # x, the u that acts, and w
    with np.errstate(all="ignore"):
        for k, w in enumerate(loads):
            known[n + m :] = w
            known[n : n + m] = u[k - delay] if 0 < delay <= k else 0.0
            measured = sense @ known
            if not measured @ measured < np.inf:
                break
            y[k] = measured
            u[k] = control(k, measured)
            if not delay:
                known[n : n + m] = u[k]
            known[:n] = advance @ known
    return rows


def free_response(
    A: NDArray[Any], B: NDArray[Any], C: NDArray[Any], horizon: float, density: int = _DENSITY
) -> tuple[Vector, Matrix]:
    """Sample numbers k from 0 to beyond `horizon`, and C Aᵏ B at each: k × outputs × inputs.

    There are at least `density` samples to each doubling of time, and they depend only on
    `horizon`, `density` and the order. The matrices may be complex coordinates of a real system.

    The states are walked `width` samples at a time, and each such leap is filled in from
    C Aⁱ⁺ʲ B = (C Aⁱ)(Aʲ B), at the cost of one inner product to a value.
    """
    width = math.ceil(min(density, horizon / 2) / _DENSITY) or 1
    leap = np.linalg.matrix_power(A, width)
    samples, values = [], []
    for leaps, stride, states in strided_response(leap, B, horizon / width):
        rows = krylov_rows(A.T, C, width).reshape(width * len(C), len(A))
        samples.append(np.add.outer(width * leaps, stride * np.arange(width)).ravel())
        values.append((rows @ states).real.reshape(len(samples[-1]), len(C), B.shape[1]))
        A = A @ A
    return np.concatenate(samples), np.concatenate(values)


def peak_gains(A: Matrix, B: Matrix, C: Matrix) -> Matrix:
    """Σ |C Aᵏ B| over all k, entry by entry: the largest output for an input within ±1."""
    if len(C) < B.shape[1]:  # the dual system has fewer columns to walk
        return peak_gains(A.T, C.T, B.T).T
    return matrix(sum(stride * abs(C @ x).sum(axis=0) for _, stride, x in strided_response(A, B)))


def gramian(A: Matrix, B: Matrix) -> Matrix:
    """The controllability Gramian Σ Aᵏ B (Aᵏ B)ᵀ, to about 2 %.

    As a sum of squares it is positive semidefinite however ill-conditioned A is, which a computed
    solution of the Lyapunov equation need not be.
    """
    octaves = ((stride, np.hstack(list(x))) for _, stride, x in strided_response(A, B))
    return matrix(sum(stride * columns @ columns.T for stride, columns in octaves))


def strided_response(
    A: Matrix, B: Matrix, horizon: float | None = None
) -> Iterator[tuple[Vector, int, Matrix]]:
    """For each doubling of time: the sample numbers k, their stride, and Aᵏ B stacked by k.

    Σ f(k) over all samples is then about Σ stride f(k) over these. The walk ends beyond `horizon`
    samples, by default when a stable A has decayed.

    Raises LinAlgError if A is so ill-conditioned that its powers grow in doubles.
    """
    if horizon is None:
        horizon = _horizon(spectral_radius(A), len(A), _SUM_HORIZON)
    count = max(2 * _DENSITY, len(A) + 1)  # a chain of delays is walked sample by sample
    start, stride = 0, 1
    for _ in range(_MOST_OCTAVES):
        samples = []
        with np.errstate(all="ignore"):
            for _ in range(count):
                samples.append(B)
                B = A @ B
        if not (np.abs(B) < _RUNAWAY).all():
            raise np.linalg.LinAlgError("the response does not decay")
        yield start + stride * np.arange(count, dtype=np.float64), stride, np.array(samples)
        start += count * stride
        if start > horizon:
            return
        A = A @ A
        stride *= 2
        count = _DENSITY


def krylov_rows(A: NDArray[Any], start: NDArray[Any], count: int) -> NDArray[Any]:
    """x, A x, A² x, …, stacked along a new first axis, for the vector or each row x of `start`."""
    rows = start[None]
    while len(rows) < count:
        rows = np.concatenate([rows, np.tensordot(rows, A.T, axes=1)])
        A = A @ A
    return rows[:count]


def _horizon(radius: float, order: int, time_constants: float) -> float:
    """The samples in which delays empty, and then a mode with |z| = radius decays."""
    return 2 * order - time_constants / math.log(np.clip(radius, *_RADIUS_RANGE))
