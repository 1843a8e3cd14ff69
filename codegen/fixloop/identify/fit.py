"""Fits a first- or second-order model with dead time to a step response, by least squares.

The model is y(t) = offset + height · rise(t - start), with `rise` the unit step response of

    1/(time_constant s + 1)    or    ω²/(s² + 2 ζ ω s + ω²).

Each parameter gets a range from its standard error, and those ranges become the spec's uncertainty.
The initial guesses and the bounds of the search worked in trials.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from fixloop import Refusal
from fixloop.identify.log import LoggedStep, clipped_rms, deviation, noise, plateau
from fixloop.lti import TINY, Vector

SIGMAS = 3  # each range is this many standard errors either way
_NARROWEST = 0.01  # no range is narrower than this share either way: no plant is that linear
_WIDEST = 2.5  # the factor either way beyond which a figure is not known at all
_WORTH_AN_ORDER = 0.8  # the second order must leave at most this share of the squared error
_WORST_MISFIT = 0.1  # of the response, beyond the noise
_BINS = 600  # at most so many averages stand for the samples on each side of the rise
_NAMES = (("time_constant",), ("natural_frequency", "damping_ratio"))


@dataclass(frozen=True)
class Estimate:
    """A fitted parameter and its range: times in s, ω in rad/s, the gain in the log's units."""

    value: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Fit:
    """gain/(time_constant s + 1), or gain ω²/(s² + 2 ζ ω s + ω²), which responds from `start`."""

    parameters: Mapping[str, Estimate]  # the gain, the poles' figures, and any dead time
    start: float  # s
    offset: float
    size: float  # of the input's step
    misfit: float  # the rms of what is left, in the measurement's unit
    before: float = 0.0  # the input's level before its step

    @property
    def order(self) -> int:
        """The number of poles."""
        return 1 if "time_constant" in self.parameters else 2

    @property
    def lag(self) -> float:
        """The response's time scale, in s."""
        x = {name: estimate.value for name, estimate in self.parameters.items()}
        return x.get("time_constant") or max(2 * x["damping_ratio"], 1) / x["natural_frequency"]

    def response(self, time: Vector) -> Vector:
        """The model's output at these times, in s."""
        poles = np.array([self.parameters[name].value for name in _NAMES[self.order - 1]])
        height = self.size * self.parameters["gain"].value
        return self.offset + height * _rise(time - self.start, poles)


def fit(step: LoggedStep, order: int | None = None) -> Fit:
    """By default the second order is taken only if it fits clearly better."""
    problem = _LeastSquares(step)
    first, second = (problem.solve(k) if order in (None, k) else None for k in (1, 2))
    if first and second and second.misfit**2 > _WORTH_AN_ORDER * first.misfit**2:
        second = None
    found = second or first
    tick = float(np.median(np.diff(step.time)))
    if found is None or not tick < found.lag < (step.time[-1] - found.start) / 1.5:
        raise Refusal(
            "The log does not pin down a model. The response must settle, and its rise must span "
            "several samples: log longer or faster. For a position, log its speed."
        )
    height = abs(found.size * found.parameters["gain"].value)
    if found.misfit > 2 * noise(step.measured[step.time > found.start]) + _WORST_MISFIT * height:
        cause = f"The best model misses the log by {100 * found.misfit / height:.0f} %"
        raise Refusal(f"{cause} of the response. Keep one step of the open loop in the log.")
    return found


def _rise(time: Vector, poles: Vector) -> Vector:
    """The unit step response: 1 - exp(-t/τ), or 1 - (p₁ exp(p₂ t) - p₂ exp(p₁ t))/(p₁ - p₂).

    The poles -ω (ζ ± √(ζ² - 1)) may be complex. The slow one is written so that nothing cancels.
    """
    t = np.maximum(time, 0.0)
    if len(poles) == 1:
        return np.asarray(-np.expm1(-t / poles[0]))
    frequency, damping = poles
    root = np.sqrt(complex(damping**2 - 1)) or 1e-6  # parts a double pole, where this is 0/0
    p1 = -frequency * (damping + root)
    p2 = -frequency / (damping + root)
    return np.asarray(1 - ((p1 * np.exp(p2 * t) - p2 * np.exp(p1 * t)) / (p1 - p2)).real)


class _LeastSquares:
    """The unknowns are the offset, the height, the start, and the logarithms of the poles' figures.

    Time is counted from the half-way point, in rise times, and the response is scaled to 1.
    """

    def __init__(self, step: LoggedStep) -> None:
        self._step = step
        moved = deviation(step.measured)
        self._height = plateau(moved)
        early, half, late = (int(np.argmax(moved >= x * self._height)) for x in (0.2, 0.5, 0.75))
        tick = np.ptp(step.time) / len(step.time)
        self._origin = step.time[half]
        self._unit = max(step.time[late] - step.time[early], tick)
        # Far from the rise, samples are averaged, so that a long log costs no more to fit.
        far = np.geomspace(1, len(moved), _BINS).astype(int)
        edges = np.unique(np.clip([0, half, *(half - far), *(half + far)], 0, len(moved) - 1))
        counts = np.diff(edges, append=len(moved))
        time, values = (np.add.reduceat(x, edges) / counts for x in (step.time, step.measured))
        self._base = values[0]
        # A logged input may have stepped at any time since the sample before.
        earliest = step.time[0] - np.ptp(step.time) if step.at is None else step.at - tick
        earliest = min((earliest - self._origin) / self._unit, -1e-6)
        # A log may begin with the step itself. Its first value is then all that shows the offset.
        self._time = np.append(earliest, (time - self._origin) / self._unit)
        self._values = np.append(0, values - self._base) / self._height
        self._weights = np.sqrt(np.append(1, counts))

    def solve(self, order: int) -> Fit | None:
        """None if the figures are not pinned down."""
        guesses = [[0.0]] if order == 1 else [[0.3, 0.2], [0.0, -0.5], [-0.2, -2.0]]
        start = [0, np.sign(self._values[-1]), max(-0.8, 0.99 * self._time[0])]
        bounds = [-1, -1e3, self._time[0], *[-8] * order], [1, 1e3, 1, *[8] * order]
        # A residual beyond three times the noise counts by its size, not by its square.
        outlier = 3 * max(noise(self._step.measured) / self._height, 1e-3)
        options = {"bounds": bounds, "loss": "soft_l1", "f_scale": outlier, "max_nfev": 100}
        tries = (optimize.least_squares(self._residuals, start + x, **options) for x in guesses)
        best = min(tries, key=lambda x: x.cost)
        errors = SIGMAS * self._standard_errors(best.jac, best.fun)
        shares = np.maximum([errors[1] / abs(best.x[1]), *errors[3:]], _NARROWEST)
        return self._fit(best.x, shares, errors[2]) if (shares < math.log(_WIDEST)).all() else None

    def _residuals(self, x: Vector) -> Vector:
        model = x[0] + x[1] * _rise(self._time - x[2], np.exp(x[3:]))
        return np.asarray((model - self._values) * self._weights)

    def _standard_errors(self, jacobian: Vector, residuals: Vector) -> Vector:
        """The roots of the diagonal of σ² (JᵀJ)⁻¹, with σ² from the residuals after the rise.

        Residuals with the correlation ρ between neighbours tell less, so σ² is multiplied by
        (1 + ρ)/(1 - ρ), as it is for the mean of a first-order autoregression.
        """
        left = residuals[self._time >= self._time[self._time <= 0][-1]]
        left = left.clip(*np.quantile(left, [0.01, 0.99]))
        rho = float(np.clip(left[1:] @ left[:-1] / (left @ left + TINY), 0.0, 0.95))
        variance = (np.mean(left**2) + 1e-12) * (1 + rho) / (1 - rho)
        information = jacobian.T @ jacobian + 1e-12 * np.eye(jacobian.shape[1])
        return np.asarray(np.sqrt(variance * np.abs(np.linalg.inv(information).diagonal())))

    def _fit(self, x: Vector, shares: Vector, start_error: float) -> Fit:
        """In the log's units. `shares` are half-widths of the ranges, as logarithms."""
        step = self._step
        order = len(x) - 3
        poles = np.exp(x[3:]) * ([self._unit] if order == 1 else [1 / self._unit, 1])
        values = [x[1] * self._height / step.size, *poles]
        parameters = {}
        for name, value, share in zip(("gain", *_NAMES[order - 1]), values, shares, strict=True):
            ends = np.sort(value * np.exp([-share, share])).tolist()
            parameters[name] = Estimate(float(value), *ends)
        start = self._origin + x[2] * self._unit
        offset = self._base + x[0] * self._height
        if step.at is not None:
            delay = float(max(start - step.at, 0))
            error = float(start_error * self._unit)
            parameters["dead_time"] = Estimate(delay, max(delay - error, 0.0), delay + error)
        after = step.time >= start
        model = offset + x[1] * self._height * _rise(step.time[after] - start, poles)
        left = model - step.measured[after]
        misfit = clipped_rms(left, 0.99) if len(left) else 0.0
        return Fit(parameters, float(start), float(offset), step.size, misfit, step.before)
