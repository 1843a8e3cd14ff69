"""Fits a first- or second-order model with dead time to a step response, by least squares."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from fixloop import Refusal
from fixloop.identify.log import LoggedStep, deviation, noise
from fixloop.lti import Vector

SIGMAS = 3  # each range is this many standard errors either way
_NARROWEST = 0.01  # no range is narrower than this share either way: no plant is that linear
_WIDEST = 2.5  # the factor either way beyond which a figure is not known at all
_WORTH_AN_ORDER = 0.8  # the second order must leave at most this share of the squared error
_WORST_MISFIT = 0.1  # of the response, beyond the noise
_BINS = 600
_NAMES = (("time_constant",), ("natural_frequency", "damping_ratio"))


@dataclass(frozen=True)
class Estimate:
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

    @property
    def order(self) -> int:
        return 1 if "time_constant" in self.parameters else 2

    @property
    def lag(self) -> float:
        """The response's time scale, in s."""
        x = {name: estimate.value for name, estimate in self.parameters.items()}
        return x.get("time_constant") or max(2 * x["damping_ratio"], 1) / x["natural_frequency"]

    def response(self, time: Vector) -> Vector:
        poles = np.array([self.parameters[name].value for name in _NAMES[self.order - 1]])
        return self.offset + self.size * self.parameters["gain"].value * _rise(
            time - self.start, poles
        )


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
        raise Refusal(
            f"The best model misses the log by {100 * found.misfit / height:.0f} % of the "
            "response. Keep one step of the open loop in the log."
        )
    return found


def _rise(time: Vector, poles: Vector) -> Vector:
    """The unit step response."""
    t = np.maximum(time, 0.0)
    if len(poles) == 1:
        return np.asarray(-np.expm1(-t / poles[0]))
    frequency, damping = poles
    root = np.sqrt(complex(damping**2 - 1)) or 1e-6
    fast, slow = -frequency * (damping + root), -frequency / (damping + root)
    return np.asarray(
        1 - ((fast * np.exp(slow * t) - slow * np.exp(fast * t)) / (fast - slow)).real
    )


class _LeastSquares:
    """The unknowns are the offset, the height, the start, and the logarithms of the poles' figures.

    Time is counted from the half-way point, in rise times, and the response is scaled to 1.
    """

    def __init__(self, step: LoggedStep) -> None:
        moved, self._step = deviation(step.measured), step
        level = np.median(moved[moved >= moved.max() / 2.5])
        early, half, late = (int(np.argmax(moved >= x * level)) for x in (0.2, 0.5, 0.75))
        self._tick = float(np.ptp(step.time)) / len(step.time)
        self._origin, self._height = step.time[half], level
        self._unit = max(step.time[late] - step.time[early], self._tick)
        # Far from the rise, samples are averaged, so that a long log costs no more to fit.
        far = np.geomspace(1, len(moved), _BINS).astype(int)
        edges = np.unique(np.clip([0, half, *(half - far), *(half + far)], 0, len(moved) - 1))
        self._counts = np.diff(edges, append=len(moved))
        time, values = (
            np.add.reduceat(x, edges) / self._counts for x in (step.time, step.measured)
        )
        self._time, self._values = (time - self._origin) / self._unit, (values - values[0]) / level
        self._base, self._noise = values[0], max(noise(step.measured) / level, 1e-3)
        # A logged input may have stepped at any time since the sample before.
        earliest = step.time[0] - np.ptp(step.time) if step.at is None else step.at - self._tick
        self._earliest = min((earliest - self._origin) / self._unit, -1e-6)
        # A log may begin with the step itself. Its first value is then all that shows the offset.
        self._time, self._values = np.append(self._earliest, self._time), np.append(0, self._values)
        self._counts = np.append(1, self._counts)

    def solve(self, order: int) -> Fit | None:
        """None if the figures are not pinned down."""
        guesses = [[0.0]] if order == 1 else [[0.3, 0.2], [0.0, -0.5], [-0.2, -2.0]]
        height, start = np.sign(self._values[-1]), max(-0.8, 0.99 * self._earliest)
        low, high = [-1, -1e3, self._earliest, *[-8] * order], [1, 1e3, 1, *[8] * order]
        tries = (
            optimize.least_squares(
                self._residuals,
                [0, height, start, *poles],
                bounds=(low, high),
                loss="soft_l1",
                f_scale=3 * self._noise,
                max_nfev=100,
            )
            for poles in guesses
        )
        best = min(tries, key=lambda x: x.cost)
        errors = SIGMAS * self._standard_errors(best.jac, best.fun)
        shares = np.maximum([errors[1] / abs(best.x[1]), *errors[3:]], _NARROWEST)
        return self._fit(best.x, shares, errors[2]) if (shares < math.log(_WIDEST)).all() else None

    def _residuals(self, x: Vector) -> Vector:
        model = x[0] + x[1] * _rise(self._time - x[2], np.exp(x[3:]))
        return np.asarray((model - self._values) * np.sqrt(self._counts))

    def _standard_errors(self, jacobian: Vector, residuals: Vector) -> Vector:
        """Wider where neighbouring residuals are alike, since they then tell less."""
        left = residuals[self._time >= self._time[self._time <= 0][-1]]
        left = left.clip(*np.quantile(left, [0.01, 0.99]))
        alike = float(np.clip(left[1:] @ left[:-1] / (left @ left + 1e-300), 0.0, 0.95))
        variance = (np.mean(left**2) + 1e-12) * (1 + alike) / (1 - alike)
        information = jacobian.T @ jacobian + 1e-12 * np.eye(jacobian.shape[1])
        return np.asarray(np.sqrt(variance * np.abs(np.linalg.inv(information).diagonal())))

    def _fit(self, x: Vector, shares: Vector, start_error: float) -> Fit:
        step, order = self._step, len(x) - 3
        poles = np.exp(x[3:]) * ([self._unit] if order == 1 else [1 / self._unit, 1])
        values = [x[1] * self._height / step.size, *poles]
        parameters = {
            name: Estimate(
                float(value), *sorted(float(value * math.exp(s)) for s in (-share, share))
            )
            for name, value, share in zip(("gain", *_NAMES[order - 1]), values, shares, strict=True)
        }
        start, offset = self._origin + x[2] * self._unit, self._base + x[0] * self._height
        if step.at is not None:
            delay, error = float(max(start - step.at, 0)), float(start_error * self._unit)
            parameters["dead_time"] = Estimate(delay, max(delay - error, 0.0), delay + error)
        after = step.time >= start
        model = offset + x[1] * self._height * _rise(step.time[after] - start, poles)
        left = np.abs(model - step.measured[after])
        misfit = (
            np.sqrt(np.mean(np.minimum(left, np.quantile(left, 0.99)) ** 2)) if len(left) else 0
        )
        return Fit(parameters, float(start), float(offset), step.size, float(misfit))
