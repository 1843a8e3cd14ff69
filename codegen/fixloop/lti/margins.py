"""Gain, phase and delay margins and the peak sensitivity of a stable sampled loop.

The loop is broken at one actuator, with the others closed. Its gain there is L, for negative
feedback, and its sensitivity is S = 1/(1 + L). At z = exp(jωh), up to the Nyquist frequency:

    gain margins       the factors k nearest to 1, below and above, at which 1 + k L = 0
    phase margin       the least |arg(-L)| over the crossovers, which are where |L| = 1
    delay margin       the least (arg(-L) mod 2π)/ω over the crossovers
    peak sensitivity   max |S|, which is 1 over the Nyquist curve's least distance from -1

All are read from S, since L = 1/S - 1: |L| = 1 where Re S = 1/2, and L is real where S is. S has
only the closed loop's poles, so a grid that is fine near those resolves it, even if L has undamped
ones. `Plant.close(controller, ["load"], ["plant_input"])` gives S.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.norms import balance_states
from fixloop.lti.systems import StateSpace, z_to_s

_POINTS_A_DECADE = 60  # a step of 4 %, which resolves all but the lightly damped poles
_BELOW_SLOWEST = 1000  # this far below every pole, a response is within 0.1 % of its steady value
_AROUND_A_POLE = np.linspace(-4, 4, 17)  # in units of its decay rate: all of its resonance
_BISECTIONS = 14  # narrow a step of the grid to 2e-6 of the frequency
_AROUND_THE_PEAK = 65  # points on the two steps of the grid beside its largest value
_UNLIMITED = 1e6  # a change of gain beyond this is an integrator's or a roll-off's, and no margin
_BALANCING_SWEEPS = 12  # two actuators need one; any scaling gives an upper bound
_UNCOUPLED = 1e-30  # stands for a norm of 0, where the coupling goes one way only


@dataclass(frozen=True)
class Margins:
    """The margins at one actuator, as the module defines them. One with no limit is infinite."""

    least_gain: float  # the loop is stable for gains between these two multiples of its own
    most_gain: float
    phase: float  # degrees
    delay: float  # s
    crossover: float | None  # rad/s, where the phase margin is least; None if |L| never crosses 1
    last_crossover: float | None  # rad/s, where |L| crosses 1 for the last time
    peak: float  # of |S|
    joint_peak: float | None  # with all loops together; None if there is one actuator

    @property
    def gain_db(self) -> float:
        """The smaller of the gain margins upward and downward, in dB."""
        downward = 1 / self.least_gain if self.least_gain else math.inf
        return 20 * math.log10(min(self.most_gain, downward))


def stability_margins(sensitivity: StateSpace) -> list[Margins]:
    """The margins at each actuator, from the sensitivity (I + L)⁻¹ at the plant's input."""
    return response_margins(SchurSystem.of(sensitivity), len(sensitivity.D))


def response_margins(S: "FrequencyResponse", actuators: int) -> list[Margins]:
    """The same from the sensitivity's frequency response."""
    joint_peak = S.peak(_balanced_gain) if actuators > 1 else None
    return [_margins(S.channel(k), joint_peak) for k in range(actuators)]


def worst_margins(each: Sequence[Margins]) -> Margins:
    """The worst of each figure. Of the last crossovers that is the lowest, or None if one is."""
    return replace(
        min(each, key=lambda x: x.phase),
        least_gain=max(x.least_gain for x in each),
        most_gain=min(x.most_gain for x in each),
        delay=min(x.delay for x in each),
        last_crossover=min((x.last_crossover for x in each), key=lambda w: w or -math.inf),
        peak=max(x.peak for x in each),
        joint_peak=max((x.joint_peak for x in each if x.joint_peak), default=None),
    )


def _margins(sensitivity: "FrequencyResponse", joint_peak: float | None) -> Margins:
    crossovers = sensitivity.crossings(lambda S: S.real - 0.5)
    lags = np.angle(1 - 1 / sensitivity.at(crossovers).ravel())  # arg(-L)
    real_at = np.r_[sensitivity.real_ends, sensitivity.crossings(np.imag)]
    real = sensitivity.at(real_at).real
    gains = real[real != 1] / (real[real != 1] - 1)  # k = -1/L = S/(S - 1)
    return Margins(
        least_gain=float(gains[(gains > 1 / _UNLIMITED) & (gains < 1)].max(initial=0.0)),
        most_gain=float(gains[(gains > 1) & (gains < _UNLIMITED)].min(initial=math.inf)),
        phase=math.degrees(abs(lags).min(initial=math.inf)),
        delay=float((lags % math.tau / crossovers).min(initial=math.inf)),
        crossover=float(crossovers[abs(lags).argmin()]) if len(lags) else None,
        last_crossover=float(crossovers[-1]) if len(lags) else None,
        peak=sensitivity.peak(np.abs),
        joint_peak=joint_peak,
    )


def _balanced_gain(S: ComplexArray) -> Vector:
    """σ̄(D S D⁻¹) for each matrix S of a stack, with the diagonal D that balances it.

    That is an upper bound on the structured singular value, so the loop stays stable while each
    actuator's gain is divided by its own 1 + Δ with |Δ| < 1/peak. A change of the actuators' units
    is such a D too, and leaves the peak as it is. Osborne's iteration finds D: in turn, each
    d = √(‖column‖/‖row‖) makes a row as large as its column, the diagonal aside.
    """
    S = S.copy()
    for k in list(range(S.shape[1])) * _BALANCING_SWEEPS:
        others = np.arange(S.shape[1]) != k
        row = np.linalg.norm(S[:, k, others], axis=1) + _UNCOUPLED
        column = np.linalg.norm(S[:, others, k], axis=1) + _UNCOUPLED
        d = np.sqrt(column / row)[:, None]
        S[:, k, others] *= d
        S[:, others, k] /= d
    return np.asarray(np.linalg.norm(S, 2, axis=(1, 2)))


class FrequencyResponse(ABC):
    """A transfer matrix with a grid that resolves it. Frequencies are in rad/s."""

    @cached_property
    @abstractmethod
    def frequencies(self) -> Vector:
        """The grid, rising."""

    @property
    @abstractmethod
    def real_ends(self) -> Vector:
        """The frequencies at the ends of the grid, or beyond it, at which the response is real."""

    @abstractmethod
    def at(self, frequencies: Vector) -> ComplexArray:
        """The response: frequencies × outputs × inputs."""

    @abstractmethod
    def channel(self, k: int) -> "FrequencyResponse":
        """The response from input k to output k."""

    def crossings(self, function: Callable[[ComplexArray], Vector]) -> Vector:
        """The frequencies at which a function of one channel's response changes sign, rising."""
        positive = function(self.at(self.frequencies).ravel()) > 0
        before = np.flatnonzero(positive[:-1] != positive[1:])
        low, high = self.frequencies[before], self.frequencies[before + 1]
        for _ in range(_BISECTIONS if len(before) else 0):
            middle = (low + high) / 2
            same = (function(self.at(middle).ravel()) > 0) == positive[before]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return (low + high) / 2

    def peak(self, gain: Callable[[ComplexArray], Vector]) -> float:
        """The largest value over frequency of a function with one value to each matrix of `at`.

        Unlike `norms.hinf_norm`, it suits any function, and costs n² at a frequency and not n³.
        """
        gains = gain(self.at(self.frequencies))
        top = int(gains.argmax())
        beside = self.frequencies[max(top - 1, 0) : top + 2]
        finer = gain(self.at(np.linspace(beside[0], beside[-1], _AROUND_THE_PEAK)))
        return float(max(gains.max(), finer.max()))


def resolving_grid(poles: ComplexArray, highest: float) -> Vector:
    """A logarithmic grid up to `highest`, finer near each lightly damped pole; all in rad/s."""
    lowest = min(float(abs(poles).min()), highest) / _BELOW_SLOWEST
    points = round(_POINTS_A_DECADE * math.log10(highest / lowest))
    ringing = poles[poles.imag > _AROUND_A_POLE[0] * poles.real]
    near = (ringing.imag[:, None] + ringing.real[:, None] * _AROUND_A_POLE).ravel()
    near = near[(near > lowest) & (near < highest)]
    return np.union1d(np.geomspace(lowest, highest, points), near)


@dataclass(frozen=True, eq=False)
class SchurSystem(FrequencyResponse):
    """A stable sampled system in the coordinates in which A = Q T Qᴴ is upper triangular.

    Then (zI - T)⁻¹ is a back substitution, and a power of T keeps the powers of the poles exactly
    on its diagonal, however close together they lie. Frequencies are in rad/s.
    """

    T: ComplexArray
    B: ComplexArray
    C: ComplexArray
    D: Matrix
    period: float  # s

    @staticmethod
    def of(system: StateSpace) -> "SchurSystem":
        """The same transfer function in Schur form."""
        system = balance_states(system)
        T, Q = linalg.schur(system.A, output="complex")
        return SchurSystem(T, Q.conj().T @ system.B, system.C @ Q, system.D, system.period or 1.0)

    def channel(self, k: int) -> "SchurSystem":
        """The system from input k to output k."""
        return replace(self, B=self.B[:, [k]], C=self.C[[k]], D=self.D[k, k].reshape(1, 1))

    @cached_property
    def frequencies(self) -> Vector:
        """Up to the Nyquist frequency."""
        return resolving_grid(z_to_s(np.diag(self.T), self.period), math.pi / self.period)

    @property
    def real_ends(self) -> Vector:
        """0 and the Nyquist frequency."""
        return np.array([0.0, math.pi / self.period])

    def at(self, frequencies: Vector) -> ComplexArray:
        """C (zI - T)⁻¹ B + D at z = exp(jωh): frequencies × outputs × inputs."""
        z = np.repeat(np.exp(1j * self.period * frequencies), self.B.shape[1])
        x = np.tile(self.B, len(frequencies))
        for k in reversed(range(len(x))):
            x[k] = (x[k] + self.T[k, k + 1 :] @ x[k + 1 :]) / (z - self.T[k, k])
        by_output = (self.C @ x).reshape(len(self.C), len(frequencies), self.B.shape[1])
        return by_output.swapaxes(0, 1) + self.D
