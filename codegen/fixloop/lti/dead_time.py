"""A continuous loop, with or without a dead time T at the plant's input.

No state-space model holds a dead time. So the margins and the noise gain are read from the
frequency response, which has the exact exp(-jωT). The poles and the step responses are those of a
Padé approximant, in as many sections as it takes to follow the delay wherever the loop gain counts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.figures import LoopFigures
from fixloop.lti.margins import (
    FrequencyResponse,
    Margins,
    resolving_grid,
    response_margins,
    worst_margins,
)
from fixloop.lti.norms import balance_states
from fixloop.lti.numerics import spectral_radius
from fixloop.lti.plant import Plant, Sampling, plant_of, system_matrix
from fixloop.lti.sampling import companion, sample
from fixloop.lti.systems import StateSpace, series

_PADE_ORDER = 6  # its phase is within 1° of the delay's up to 7 rad, well past any crossover
_LAG_A_SECTION = 5.0  # rad, up to which that error is below 0.03°
_MOST_SECTIONS = 12  # 72 states to each actuator
_SMALL_GAIN = 0.05  # a loop gain below this hardly shapes a response
_ABOVE_FASTEST = 1e4  # this far above every pole, a response is that at infinity
_LAG_STEP, _LAG_STEPS = 0.2, 1000  # rad between frequencies: they resolve 30 turns of the delay


def absorb_dead_time(plant: Plant, sections: int = 1) -> Plant:
    """The plant with its dead time as further states, between u and the plant proper.

    A continuous plant gets, for each of the equal `sections` T, the Padé approximant of order n,

        exp(-s T) ≈ p(-s T)/p(s T),  p(x) = Σ c[k] xᵏ,  c[k] = n! (2n - k)!/((2n)! (n - k)! k!).

    It is realized in x = s T, and A and B are then divided by T, so that no Tⁿ arises.
    """
    if not plant.dead_time:
        return plant
    if plant.period:
        return sample(plant, Sampling(plant.period, delay=0))
    powers = np.arange(_PADE_ORDER, -1, -1)
    c = np.array([math.comb(_PADE_ORDER, k) / math.perm(2 * _PADE_ORDER, k) for k in powers])
    lag = reduce(series, [companion(c * (-1) ** powers, c)] * sections)
    A, B, C, D = (np.kron(np.eye(plant.inputs), x) for x in (lag.A, lag.B, lag.C, lag.D))
    order = plant.order + len(A)
    S = system_matrix(plant.with_idle_states(len(A)))
    lags_and_u = slice(plant.order, order + plant.inputs)
    S[:, lags_and_u] = S[:, order : order + plant.inputs] @ np.hstack([C, D])
    S[plant.order : order, lags_and_u] = np.hstack([A, B]) * sections / plant.dead_time
    return plant_of(S, order, plant.inputs, len(plant.C), None)


@dataclass(frozen=True, eq=False)
class _Formula(FrequencyResponse):
    """A continuous response that is given as a function of the frequencies."""

    function: Callable[[Vector], ComplexArray]
    grid: Vector

    @cached_property
    def frequencies(self) -> Vector:
        """The grid."""
        return self.grid

    @property
    def real_ends(self) -> Vector:
        """Those of the grid stand for 0 and infinity, where a factor may have a pole."""
        ends = self.grid[[0, -1]] * [1 / _ABOVE_FASTEST, 1]
        S = self.at(ends).ravel()
        return np.asarray(ends[abs(S.imag) < _SMALL_GAIN * np.minimum(abs(S), abs(1 - S))])

    def at(self, frequencies: Vector) -> ComplexArray:
        """The function."""
        return self.function(frequencies)

    def channel(self, k: int) -> "_Formula":
        """Its entry (k, k)."""
        return replace(self, function=lambda w: self.function(w)[:, k : k + 1, k : k + 1])


@dataclass(frozen=True, eq=False)
class ContinuousFigures(LoopFigures):
    """The figures of a continuous loop. `plant` is the approximant, and `exact` has the dead time.

    With u = K y, the sensitivity is S = (I - K P exp(-jωT))⁻¹, and noise reaches u by S K.
    """

    exact: Plant = field(kw_only=True)

    @staticmethod
    def of(
        plant: Plant, controller: StateSpace, tracked: Matrix, outputs: Matrix | None = None
    ) -> "ContinuousFigures":
        """The arguments are those of `LoopFigures`, and the plant may have a dead time."""
        bare = ContinuousFigures(plant, controller, tracked, outputs, exact=plant)
        lag = bare._lag_within(_SMALL_GAIN) if plant.dead_time else 0.0
        sections = int(np.clip(math.ceil(lag / _LAG_A_SECTION), 1, _MOST_SECTIONS))
        return replace(bare, plant=absorb_dead_time(plant, sections))

    def is_stable(self) -> bool | None:
        """None if the approximant is stable, but does not follow the delay far enough to tell.

        The approximant has the delay's gain, so the two Nyquist curves encircle -1 alike if their
        phases agree wherever the loop gain reaches 1. If it does at infinity, any delay is fatal.
        """
        if self.exact.dead_time and spectral_radius(self._feedback.D @ self.exact.D) >= 1:
            return False
        if not self.plant.close(self.controller).is_stable():
            return False
        return self._lag_within(1.0) <= _MOST_SECTIONS * _LAG_A_SECTION or None

    @cached_property
    def margins(self) -> Margins:
        """The worst of each margin over the actuators, one loop at a time."""
        sensitivity = _Formula(self._sensitivity, self._grid)
        return worst_margins(response_margins(sensitivity, self.exact.inputs))

    @cached_property
    def max_noise_gain(self) -> float:
        """The peak gain from one measurement to one actuator, in their units."""
        K = self._feedback.frequency_response
        noise = _Formula(lambda w: self._sensitivity(w) @ K(w), self._grid)
        return noise.peak(lambda G: np.asarray(abs(G).max(axis=(1, 2))))

    @cached_property
    def _feedback(self) -> StateSpace:
        return balance_states(self.controller.with_inputs(slice(len(self.tracked), None)))

    @cached_property
    def _around(self) -> StateSpace:
        """K P = -L, without the dead time."""
        return balance_states(series(self.exact.system(), self._feedback))

    def _sensitivity(self, w: Vector) -> ComplexArray:
        delay = np.exp(-1j * w * self.exact.dead_time)[:, None, None]
        around = self._around.frequency_response(w) * delay
        return np.asarray(np.linalg.inv(np.eye(self.exact.inputs) - around), np.complex128)

    @cached_property
    def _grid(self) -> Vector:
        """It resolves the closed loop's poles, and the turns of the delay."""
        poles = self.plant.close(self.controller).poles()
        grid = _beside(resolving_grid(poles, _ABOVE_FASTEST * float(abs(poles).max())))
        if not self.exact.dead_time:
            return grid
        turns = np.arange(1, _LAG_STEPS) * _LAG_STEP / self.exact.dead_time
        return np.union1d(grid, _beside(turns))

    def _lag_within(self, gain: float) -> float:
        """The delay's phase, in rad, at the highest frequency where the loop has this gain."""
        if not self.exact.dead_time:
            return 0.0
        poles = np.append(self._around.poles(), -1 / self.exact.dead_time)
        poles = poles[abs(poles) > abs(poles).max() * np.finfo(float).eps]
        poles = -abs(poles.real) - abs(poles) / _ABOVE_FASTEST + 1j * poles.imag
        w = _beside(resolving_grid(poles, _ABOVE_FASTEST * float(abs(poles).max())))
        gains = abs(np.linalg.eigvals(self._around.frequency_response(w))).max(axis=1)
        return float(w[gains >= gain].max(initial=0.0)) * self.exact.dead_time


def _beside(frequencies: Vector) -> Vector:
    """Moved off round numbers, at which the open loop may have an undamped pole."""
    return frequencies * (1 + math.pi * 1e-9)
