"""The plant, with the channel from disturbance w to performance output z."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fixloop.lti import Matrix, matrix
from fixloop.lti.systems import StateSpace

LAYOUT = (("A", "B", "Bw"), ("C", "D", "Dyw"), ("Cz", "Dzu", "Dzw"))


@dataclass(frozen=True, eq=False)
class Plant:
    """x' = A x + B u + Bw w,  y = C x + D u + Dyw w,  z = Cz x + Dzu u + Dzw w.

    x' is the next sample if there is a `period`. u takes effect `dead_time` after it is applied.
    Both are in seconds.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    Bw: Matrix
    Dyw: Matrix
    Cz: Matrix
    Dzu: Matrix
    Dzw: Matrix
    period: float | None = None
    dead_time: float = 0.0

    @staticmethod
    def from_matrices(
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        *,
        Bw: ArrayLike | None = None,
        Dyw: ArrayLike | None = None,
        Cz: ArrayLike | None = None,
        Dzu: ArrayLike | None = None,
        Dzw: ArrayLike | None = None,
        period: float | None = None,
        dead_time: float = 0.0,
    ) -> "Plant":
        """By default y is the whole state, w adds to the input, and z = C x."""
        a, b = matrix(A), matrix(B)
        c = _given_or(C, np.eye(len(a)))
        d = _given_or(D, np.zeros((len(c), b.shape[1])))
        bw, cz = _given_or(Bw, b), _given_or(Cz, c)
        return Plant(
            A=a,
            B=b,
            C=c,
            D=d,
            Bw=bw,
            Dyw=_given_or(Dyw, d if Bw is None else np.zeros((len(c), bw.shape[1]))),
            Cz=cz,
            Dzu=_given_or(Dzu, np.zeros((len(cz), b.shape[1]))),
            Dzw=_given_or(Dzw, np.zeros((len(cz), bw.shape[1]))),
            period=period,
            dead_time=dead_time,
        )

    @staticmethod
    def from_transfer_function(
        num: ArrayLike, den: ArrayLike, *, period: float | None = None, dead_time: float = 0.0
    ) -> "Plant":
        """num/den in descending powers, in controller canonical form."""
        tf = StateSpace.from_transfer_function(num, den)
        return Plant.from_matrices(tf.A, tf.B, tf.C, tf.D, period=period, dead_time=dead_time)

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def inputs(self) -> int:
        return int(self.B.shape[1])

    def system(self) -> StateSpace:
        """From u to y, without the dead time."""
        return StateSpace(self.A, self.B, self.C, self.D, self.period)

    def measuring_state(self) -> "Plant":
        """The same plant with y = x."""
        return replace(
            self, C=np.eye(self.order), D=np.zeros(self.B.shape), Dyw=np.zeros(self.Bw.shape)
        )

    def with_idle_states(self, count: int) -> "Plant":
        """With further states that nothing drives and nothing sees."""
        B, Bw = (np.pad(x, ((0, count), (0, 0))) for x in (self.B, self.Bw))
        C, Cz = (np.pad(x, ((0, 0), (0, count))) for x in (self.C, self.Cz))
        return replace(self, A=np.pad(self.A, (0, count)), B=B, Bw=Bw, C=C, Cz=Cz)

    def close(self, feedback: StateSpace) -> StateSpace:
        """The loop from w to z under u = feedback(y), with no sign implied; plant states first."""
        a, b, c, d = feedback.A, feedback.B, feedback.C, feedback.D
        # Each signal is a map from (x, the controller's state, w).
        free_y = np.hstack([self.C, np.zeros((len(self.C), len(a))), self.Dyw])
        free_u = np.hstack([d @ self.C, c, d @ self.Dyw])
        u = np.linalg.solve(np.eye(self.inputs) - d @ self.D, free_u)
        y = free_y + self.D @ u
        x = np.hstack([self.A, np.zeros((self.order, len(a))), self.Bw]) + self.B @ u
        own = np.hstack([np.zeros((len(a), self.order)), a, np.zeros((len(a), self.Bw.shape[1]))])
        z = np.hstack([self.Cz, np.zeros((len(self.Cz), len(a))), self.Dzw]) + self.Dzu @ u
        top, n = np.vstack([x, own + b @ y]), self.order + len(a)
        return StateSpace(top[:, :n], top[:, n:], z[:, :n], z[:, n:], self.period)


def _given_or(values: ArrayLike | None, default: Matrix) -> Matrix:
    return default if values is None else matrix(values)


@dataclass(frozen=True)
class Sampling:
    period: float  # s
    delay: int = 1  # whole samples from measurement to actuation

    def split(self, dead_time: float) -> tuple[int, float]:
        """The whole samples of delay with `dead_time` added, and the seconds left over."""
        samples = dead_time / self.period
        if abs(samples - round(samples)) < 1e-9:
            return self.delay + round(samples), 0.0
        return self.delay + math.floor(samples), samples % 1 * self.period

    def delay_samples(self, dead_time: float) -> int:
        """How many past inputs the sampled plant must remember."""
        whole, rest = self.split(dead_time)
        return whole + (rest > 0)


def plant_of(
    S: Matrix, order: int, inputs: int, outputs: int, period: float | None, dead_time: float = 0.0
) -> Plant:
    """The plant with this system matrix."""
    blocks = {
        key: block
        for keys, band in zip(LAYOUT, np.vsplit(S, [order, order + outputs]), strict=True)
        for key, block in zip(keys, np.hsplit(band, [order, order + inputs]), strict=True)
    }
    return Plant(**blocks, period=period, dead_time=dead_time)


def system_matrix(plant: Plant) -> Matrix:
    return np.block([[getattr(plant, key) for key in keys] for keys in LAYOUT])
