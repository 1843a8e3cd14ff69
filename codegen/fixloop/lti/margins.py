"""A stable sampled system in Schur form, whose responses are quick and accurate to work out.

A = Q T Qᴴ with T upper triangular. So (zI - T)⁻¹ is a back substitution, and a power of T keeps
the powers of the poles exactly on its diagonal, however close together they lie.

Gain, phase and delay margins, with the loop broken at one actuator and the others closed.

All follow from that actuator's sensitivity S = 1/(1 + L): |L| = 1 where Re S = 1/2, and L is real
where S is. S has only the closed loop's poles, so a grid that is fine near those resolves it, even
if L has undamped ones.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from fixloop.lti import ComplexArray, Vector
from fixloop.lti.norms import balance_states
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace, z_to_s

_POINTS_A_DECADE = 60
_BELOW_SLOWEST = 1000  # this far below every pole, a response is within 0.1 % of its steady value
_AROUND_A_POLE = np.linspace(-4, 4, 17)  # in units of its decay rate
_BISECTIONS = 14  # narrow a step of the grid, 4 %, to 2e-6 of the frequency
_AROUND_THE_PEAK = 65  # points on the two steps of the grid beside its largest value
_UNLIMITED = 1e6  # a change of gain beyond this is an integrator's or a roll-off's, and no margin
_BALANCING_SWEEPS = 12  # two actuators need one; any scaling gives an upper bound
_UNCOUPLED = 1e-30  # stands for a norm of 0, where the coupling goes one way only


class SchurSystem:
    """Channel k leads from input k to output k. Frequencies are in rad/s."""

    def __init__(self, system: StateSpace) -> None:
        system = balance_states(system)
        self.T, Q = linalg.schur(system.A, output="complex")
        self.B = Q.conj().T @ system.B
        self.C = system.C @ Q
        self.D = system.D
        self.period = system.period or 1.0
        self.poles = z_to_s(np.diag(self.T), self.period)
        self.frequencies = self._grid()

    def at(self, frequencies: Vector, channel: int) -> ComplexArray:
        return np.asarray(self.column(frequencies, channel)[channel])

    def column(self, frequencies: Vector, channel: int) -> ComplexArray:
        """C (zI - T)⁻¹ B + D at z = exp(jωh), from one input: outputs × frequencies."""
        z, T = np.exp(1j * self.period * frequencies), self.T
        x = np.zeros((len(T), len(z)), np.complex128)
        for k in reversed(range(len(T))):
            x[k] = (self.B[k, channel] + T[k, k + 1 :] @ x[k + 1 :]) / (z - T[k, k])
        return np.asarray(self.C @ x + self.D[:, channel, None])

    def roots(
        self, function: Callable[[ComplexArray], Vector], grid: ComplexArray, channel: int
    ) -> Vector:
        """The rising frequencies at which a function of the response changes sign.

        `grid` is the response at `frequencies`, or at the first of them.
        """
        positive = function(grid) > 0
        before = np.flatnonzero(positive[:-1] != positive[1:])
        low, high = self.frequencies[before], self.frequencies[before + 1]
        for _ in range(_BISECTIONS if len(before) else 0):
            middle = (low + high) / 2
            same = (function(self.at(middle, channel)) > 0) == positive[before]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return (low + high) / 2

    def peak(self, gain: Callable[[Vector], Vector], grid: Vector) -> float:
        """The largest gain over frequency. `grid` is the gain at `frequencies`."""
        top = int(grid.argmax())
        beside = self.frequencies[max(top - 1, 0) : top + 2]
        finer = gain(np.linspace(beside[0], beside[-1], _AROUND_THE_PEAK))
        return float(max(grid[top], finer.max()))

    def _grid(self) -> Vector:
        """Logarithmic up to the Nyquist frequency, and finer near each lightly damped pole."""
        nyquist = math.pi / self.period
        lowest = min(float(abs(self.poles).min()), nyquist) / _BELOW_SLOWEST
        points = round(_POINTS_A_DECADE * math.log10(nyquist / lowest))
        ringing = self.poles[self.poles.imag > _AROUND_A_POLE[0] * self.poles.real]
        near = (ringing.imag[:, None] + ringing.real[:, None] * _AROUND_A_POLE).ravel()
        near = near[(near > lowest) & (near < nyquist)]
        return np.unique(np.concatenate([np.geomspace(lowest, nyquist, points), near]))


@dataclass(frozen=True)
class Margins:
    """The loop is stable for gains between `least_gain` and `most_gain` times its own."""

    least_gain: float
    most_gain: float
    phase: float  # degrees; this and the delay are infinite if |L| never crosses 1
    crossover: float | None  # rad/s, where the phase margin is least
    delay: float  # s
    peak: float  # of |S|
    last_crossover: float | None = None  # rad/s, where |L| crosses 1 for the last time

    @property
    def gain_db(self) -> float:
        """The smaller of the margins upward and downward; infinite if neither has a limit."""
        downward = 1 / self.least_gain if self.least_gain else math.inf
        return 20 * math.log10(min(self.most_gain, downward))


def worst_margins(each: Sequence[Margins]) -> Margins:
    """Each figure is the worst of them all. A loop that has no crossover has the lowest."""
    tightest = min(each, key=lambda x: x.phase)
    return Margins(
        least_gain=max(x.least_gain for x in each),
        most_gain=min(x.most_gain for x in each),
        phase=tightest.phase,
        crossover=tightest.crossover,
        delay=min(x.delay for x in each),
        peak=max(x.peak for x in each),
        last_crossover=min((x.last_crossover for x in each), key=lambda w: w or -math.inf),
    )


class Sensitivity(SchurSystem):
    """(I + L)⁻¹ at the plant's input, for a stable sampled loop."""

    def __init__(self, plant: Plant, feedback: StateSpace) -> None:
        one, nothing = np.eye(plant.inputs), np.zeros((plant.inputs, plant.order))
        probed = replace(plant, Bw=plant.B, Dyw=plant.D, Cz=nothing, Dzu=one, Dzw=one)
        super().__init__(probed.close(feedback))

    def margins(self, actuator: int) -> Margins:
        grid = self.at(self.frequencies, actuator)
        crossovers = self.roots(lambda S: S.real - 0.5, grid, actuator)
        lags = np.angle(1 - 1 / self.at(crossovers, actuator))  # of -L
        real_at = [0.0, *self.roots(lambda S: S.imag, grid[:-1], actuator), math.pi / self.period]
        real = self.at(np.array(real_at), actuator).real
        gains = real[real != 1] / (real[real != 1] - 1)  # -1/L, which puts a pole on the circle
        return Margins(
            least_gain=float(gains[(gains > 1 / _UNLIMITED) & (gains < 1)].max(initial=0.0)),
            most_gain=float(gains[(gains > 1) & (gains < _UNLIMITED)].min(initial=math.inf)),
            phase=math.degrees(abs(lags).min(initial=math.inf)),
            crossover=float(crossovers[abs(lags).argmin()]) if len(lags) else None,
            delay=float((lags % math.tau / crossovers).min(initial=math.inf)),
            peak=self.peak(lambda w: np.abs(self.at(w, actuator)), np.abs(grid)),
            last_crossover=float(crossovers[-1]) if len(lags) else None,
        )

    def joint_peak(self) -> float:
        """The peak of σ̄(D S D⁻¹), for the diagonal D(ω) that balances S.

        That is an upper bound on the structured singular value, so the loop stays stable while
        each actuator's gain is divided by its own 1 + Δ with |Δ| < 1/peak. A change of the
        actuators' units is such a D too, and leaves the peak as it is.
        """
        return self.peak(self._joint_gain, self._joint_gain(self.frequencies))

    def _joint_gain(self, frequencies: Vector) -> Vector:
        columns = [self.column(frequencies, k).T for k in range(len(self.D))]
        return np.asarray(np.linalg.norm(_balanced(np.stack(columns, axis=2)), 2, axis=(1, 2)))


def _balanced(S: ComplexArray) -> ComplexArray:
    """D S D⁻¹ for each matrix, with each row as large as its column (Osborne's iteration)."""
    S, count = S.copy(), S.shape[1]
    for k in list(range(count)) * _BALANCING_SWEEPS:
        others = np.arange(count) != k
        row = np.linalg.norm(S[:, k, others], axis=1) + _UNCOUPLED
        column = np.linalg.norm(S[:, others, k], axis=1) + _UNCOUPLED
        d = np.sqrt(column / row)[:, None]
        S[:, k, others] *= d
        S[:, others, k] /= d
    return S


def joint_peaks(each: Sequence[Sensitivity]) -> list[float]:
    """With all loops together, on each of the plants; none if there is one actuator."""
    return [x.joint_peak() for x in each if len(x.D) > 1]


def margins_by_actuator(each: Sequence[Sensitivity]) -> list[list[Margins]]:
    """Each actuator's margins on each of the plants."""
    return [[x.margins(k) for x in each] for k in range(len(each[0].D))]
