"""Linear time-invariant systems in state space, and the planes in which their poles lie.

A discrete system with the period h has its poles in z, which stands for s = log(z)/h. Fast sampling
crowds them about z = 1, where rounding hides their differences. The delta form (x⁺ - x)/h = A x
avoids that: its poles p = (z - 1)/h tend to s as h → 0 (Middleton and Goodwin).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fixloop.lti import TINY, ComplexArray, Matrix, matrix


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x' = A x + B u, y = C x + D u; x' is the next sample if there is a `period`, in seconds."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    period: float | None = None

    @staticmethod
    def static(gain: ArrayLike, period: float | None = None) -> "StateSpace":
        """y = gain u, with no states."""
        D = matrix(gain)
        B, C = np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
        return StateSpace(np.zeros((0, 0)), B, C, D, period)

    @staticmethod
    def integrators(count: int, period: float | None, trapezoidal: bool = False) -> "StateSpace":
        """1/s on each of `count` signals. Sampled, h/(z - 1), plus h/2 if it is `trapezoidal`."""
        one = np.eye(count)
        if period is None:
            return StateSpace(0 * one, one, one, 0 * one)
        return StateSpace(one, period * one, one, trapezoidal * period / 2 * one, period)

    @staticmethod
    def from_transfer_function(
        num: ArrayLike, den: ArrayLike, period: float | None = None
    ) -> "StateSpace":
        """The controller canonical form of a proper num/den, given in descending powers."""
        bottom = np.trim_zeros(np.array(den, dtype=np.float64, ndmin=1), "f")
        top = np.trim_zeros(np.array(num, dtype=np.float64, ndmin=1), "f")
        if len(top) > len(bottom) or not len(bottom):
            raise ValueError("the transfer function is improper")
        top = np.concatenate([np.zeros(len(bottom) - len(top)), top]) / bottom[0]
        bottom = bottom / bottom[0]
        order = len(bottom) - 1
        A = np.eye(order, k=-1)
        A[:1] = -bottom[1:]
        C = matrix(top[1:] - top[0] * bottom[1:])
        return StateSpace(A, np.eye(order, 1), C, matrix(top[0]), period)

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    def with_inputs(self, kept: list[bool] | slice) -> "StateSpace":
        """The system from these inputs alone."""
        return replace(self, B=self.B[:, kept], D=self.D[:, kept])

    def to_control(self, **names: Any) -> Any:
        """As a `control.StateSpace`. `names` are its keywords, such as inputs and outputs."""
        import control  # slow to import

        return control.ss(self.A, self.B, self.C, self.D, self.period or 0, **names)

    def poles(self) -> ComplexArray:
        """The eigenvalues of A: in z for a discrete system."""
        return np.linalg.eigvals(self.A).astype(np.complex128)

    def s_poles(self) -> ComplexArray:
        """The poles in s, which is log(z)/period for a discrete system."""
        return poles_of(self.A, self.period)

    def is_stable(self) -> bool:
        """Whether every mode decays."""
        return bool((self.s_poles().real < 0).all())

    def at(self, points: ArrayLike) -> ComplexArray:
        """The transfer matrix at each point of the s or z plane: points × outputs × inputs."""
        pencil = np.reshape(points, (-1, 1, 1)) * np.eye(self.order) - self.A
        return np.asarray(self.C @ np.linalg.solve(pencil, self.B[None]) + self.D, np.complex128)

    def frequency_response(self, frequencies: ArrayLike) -> ComplexArray:
        """The transfer matrix at each frequency, in rad/s."""
        return self.at(from_s_plane(1j * np.asarray(frequencies, np.complex128), self.period))


def z_to_s(z: ComplexArray, period: float) -> ComplexArray:
    """log(z)/period, with a very fast finite pole standing for z = 0."""
    return np.asarray(np.log(np.where(abs(z) < TINY, TINY, z)) / period, np.complex128)


def to_s_plane(points: ArrayLike, period: float | None) -> ComplexArray:
    """Points of a loop's own plane, which is z if it has a `period`, as points in s."""
    own = np.asarray(points, dtype=np.complex128)
    return own if period is None else z_to_s(own, period)


def from_s_plane(s: ComplexArray, period: float | None) -> ComplexArray:
    """Points in s as points of a loop's own plane: z = exp(s period) if it has a `period`."""
    return s if period is None else np.exp(s * period)


def poles_of(A: Matrix, period: float | None) -> ComplexArray:
    """The poles of x' = A x, in s."""
    return to_s_plane(np.linalg.eigvals(A), period)


def delta_form(A: Matrix, period: float | None) -> Matrix:
    """(A - I)/period for a discrete system, and A itself for a continuous one."""
    return A if period is None else (A - np.eye(len(A))) / period


def s_to_delta(s: ArrayLike, period: float | None) -> ComplexArray:
    """Points in s as eigenvalues of the delta form: p = (exp(s period) - 1)/period."""
    points = np.asarray(s, dtype=np.complex128)
    return points if period is None else np.asarray(np.expm1(points * period) / period, complex)


def delta_to_s(p: ArrayLike, period: float | None) -> ComplexArray:
    """Eigenvalues of the delta form as points in s: log(1 + period p)/period."""
    points = np.asarray(p, dtype=np.complex128)
    return points if period is None else z_to_s(1 + period * points, period)


def series(first: StateSpace, then: StateSpace) -> StateSpace:
    """`then` after `first`, whose states come first."""
    A = np.block([[first.A, np.zeros((first.order, then.order))], [then.B @ first.C, then.A]])
    B = np.vstack([first.B, then.B @ first.D])
    C = np.hstack([then.D @ first.C, then.C])
    return StateSpace(A, B, C, then.D @ first.D, first.period)
