"""Linear time-invariant systems in state space."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fixloop.lti import ComplexArray, Matrix, matrix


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
        D = matrix(gain)
        return StateSpace(
            np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D, period
        )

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
        return len(self.A)

    def with_inputs(self, kept: Sequence[bool] | slice) -> "StateSpace":
        """The system from these inputs alone."""
        columns = kept if isinstance(kept, slice) else list(kept)
        return replace(self, B=self.B[:, columns], D=self.D[:, columns])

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
        return bool((self.s_poles().real < 0).all())

    def at(self, points: ArrayLike) -> ComplexArray:
        """The transfer matrix at each point of the s or z plane: points × outputs × inputs."""
        pencil = np.reshape(points, (-1, 1, 1)) * np.eye(self.order) - self.A
        return np.asarray(self.C @ np.linalg.solve(pencil, self.B[None]) + self.D, np.complex128)

    def frequency_response(self, frequencies: ArrayLike) -> ComplexArray:
        """The transfer matrix at each frequency, in rad/s."""
        s = np.asarray(1j * np.asarray(frequencies, dtype=np.float64), np.complex128)
        return self.at(from_s_plane(s, self.period))


def z_to_s(z: ComplexArray, period: float) -> ComplexArray:
    """log(z)/period, with a very fast finite pole standing for z = 0."""
    return np.asarray(np.log(np.where(abs(z) < 1e-300, 1e-300, z)) / period, np.complex128)


def to_s_plane(points: ArrayLike, period: float | None) -> ComplexArray:
    """Points of a loop's own plane, which is z if it has a `period`, as points in s."""
    own = np.asarray(points, dtype=np.complex128)
    return own if period is None else z_to_s(own, period)


def from_s_plane(s: ComplexArray, period: float | None) -> ComplexArray:
    """The inverse of `in_s`."""
    return s if period is None else np.exp(s * period)


def poles_of(A: Matrix, period: float | None) -> ComplexArray:
    """The poles of x' = A x, in s."""
    return to_s_plane(np.linalg.eigvals(A), period)


def series(first: StateSpace, then: StateSpace) -> StateSpace:
    """`then` after `first`, whose states come first."""
    A = np.block([[first.A, np.zeros((first.order, then.order))], [then.B @ first.C, then.A]])
    B, C = np.vstack([first.B, then.B @ first.D]), np.hstack([then.D @ first.C, then.C])
    return StateSpace(A, B, C, then.D @ first.D, first.period)
