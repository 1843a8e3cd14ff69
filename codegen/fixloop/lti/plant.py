"""The generalized plant, the ways to extend it, and the loop that a controller closes around it.

Besides the actuators u and the measurements y, a plant has disturbances w and performance outputs
z. A design's cost is a norm of the closed loop from w to z. Its nine matrices form the system
matrix, which maps (x, u, w) to (x', y, z) and is laid out as `LAYOUT`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fixloop.lti import Matrix, matrix
from fixloop.lti.systems import StateSpace

LAYOUT = (("A", "B", "Bw"), ("C", "D", "Dyw"), ("Cz", "Dzu", "Dzw"))
_WHOLE_SAMPLE = 1e-9  # of a sample: a dead time this near a whole number of them is that number

LoopInput: TypeAlias = Literal["reference", "w", "load", "noise", "update"]
LoopOutput: TypeAlias = Literal["y", "u", "plant_input", "z", "state"]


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
        b = matrix(B)
        c = _given_or(C, np.eye(len(b)))
        d = _given_or(D, np.zeros((len(c), b.shape[1])))
        bw = _given_or(Bw, b)
        dyw = _given_or(Dyw, d if Bw is None else np.zeros((len(c), bw.shape[1])))
        cz = _given_or(Cz, c)
        dzu = _given_or(Dzu, np.zeros((len(cz), b.shape[1])))
        dzw = _given_or(Dzw, np.zeros((len(cz), bw.shape[1])))
        return Plant(matrix(A), b, c, d, bw, dyw, cz, dzu, dzw, period, dead_time)

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def inputs(self) -> int:
        """The number of actuators."""
        return int(self.B.shape[1])

    def system(self) -> StateSpace:
        """From u to y, without the dead time."""
        return StateSpace(self.A, self.B, self.C, self.D, self.period)

    def measuring_state(self) -> "Plant":
        """The same plant with y = x."""
        D, Dyw = np.zeros(self.B.shape), np.zeros(self.Bw.shape)
        return replace(self, C=np.eye(self.order), D=D, Dyw=Dyw)

    def with_idle_states(self, count: int) -> "Plant":
        """With further states that nothing drives and nothing sees."""
        B, Bw = (np.pad(x, ((0, count), (0, 0))) for x in (self.B, self.Bw))
        C, Cz = (np.pad(x, ((0, 0), (0, count))) for x in (self.C, self.Cz))
        return replace(self, A=np.pad(self.A, (0, count)), B=B, Bw=Bw, C=C, Cz=Cz)

    def with_parallel(self, other: StateSpace) -> "Plant":
        """With a separate system beside it, whose states, inputs and outputs follow x, u and y."""
        n, m, p = self.order, self.inputs, len(self.C)
        rows = [n] * other.order + [n + p] * len(other.C)
        columns = [n] * other.order + [n + m] * other.B.shape[1]
        S = np.insert(np.insert(system_matrix(self), rows, 0, axis=0), columns, 0, axis=1)
        own = np.ix_(rows + np.arange(len(rows)), columns + np.arange(len(columns)))
        S[own] = np.block([[other.A, other.B], [other.C, other.D]])
        sizes = n + other.order, m + other.B.shape[1], p + len(other.C)
        return plant_of(S, *sizes, self.period, self.dead_time)

    def with_filter(self, system: StateSpace, signal: Matrix, into: Literal["y", "z"]) -> "Plant":
        """With `system` driven by signal @ (x, u, w). Its outputs are appended to `into`."""
        S = system_matrix(self.with_idle_states(system.order))
        order = self.order + system.order
        state = np.eye(system.order, S.shape[1], self.order)
        drive = np.insert(signal, [self.order] * system.order, 0, axis=1)
        S[self.order : order] = system.A @ state + system.B @ drive
        row = order + len(self.C) if into == "y" else len(S)
        S = np.insert(S, row, system.C @ state + system.D @ drive, axis=0)
        outputs = len(self.C) + len(system.C) * (into == "y")
        return plant_of(S, order, self.inputs, outputs, self.period, self.dead_time)

    def transform(self, **maps: Matrix) -> "Plant":
        """In new coordinates. The keywords are any of x, u, w, y and z, and each gives a matrix M.

        For x, u and w, old = M new. For y and z, new = M old. Only the M of x must be square, so
        the others can also select, repeat and mix signals.
        """
        blocks = {}
        for row, keys in zip("xyz", LAYOUT, strict=True):
            for column, key in zip("xuw", keys, strict=True):
                block = getattr(self, key) @ maps[column] if column in maps else getattr(self, key)
                if row in maps:
                    block = np.linalg.solve(maps[row], block) if row == "x" else maps[row] @ block
                blocks[key] = block
        return replace(self, **blocks)

    def close(
        self,
        controller: StateSpace,
        inputs: Sequence[LoopInput] = ("w",),
        outputs: Sequence[LoopOutput] = ("z",),
    ) -> StateSpace:
        """The closed loop from `inputs` to `outputs`, without the dead time. No sign is implied.

        The controller takes any references, then y. The loop's states are x, then `state`:

            plant_input = u + load,    y = C x + D plant_input + Dyw w + noise,
            u = Cc state + Dc (reference, y),    state' = Ac state + Bc (reference, y) + update.

        So noise to y is the sensitivity at the plant's output, and load to plant_input is the
        sensitivity at its input, (I + L)⁻¹ for the loop gain L there.
        """
        sizes = {"x": self.order, "state": controller.order, "update": controller.order}
        sizes |= {"w": self.Bw.shape[1], "load": self.inputs, "noise": len(self.C)}
        sizes["reference"] = controller.D.shape[1] - len(self.C)
        # Each signal is a matrix that multiplies (x, state, the chosen inputs).
        chosen = ("x", "state", *inputs)
        *offsets, total = accumulate((sizes[name] for name in chosen), initial=0)
        starts = dict(zip(chosen, offsets, strict=True))
        of = {name: np.eye(size, total, starts.get(name, total)) for name, size in sizes.items()}
        free_y = self.C @ of["x"] + self.D @ of["load"] + self.Dyw @ of["w"] + of["noise"]
        free_u = controller.C @ of["state"] + controller.D @ np.vstack([of["reference"], free_y])
        algebraic_loop = controller.D[:, sizes["reference"] :] @ self.D
        of["u"] = np.linalg.solve(np.eye(self.inputs) - algebraic_loop, free_u)
        of["y"] = free_y + self.D @ of["u"]
        of["plant_input"] = of["u"] + of["load"]
        of["z"] = self.Cz @ of["x"] + self.Dzu @ of["plant_input"] + self.Dzw @ of["w"]
        next_x = self.A @ of["x"] + self.B @ of["plant_input"] + self.Bw @ of["w"]
        driven = controller.B @ np.vstack([of["reference"], of["y"]]) + of["update"]
        top = np.vstack([next_x, controller.A @ of["state"] + driven])
        bottom = np.vstack([of[name] for name in outputs])
        n = len(top)
        return StateSpace(top[:, :n], top[:, n:], bottom[:, :n], bottom[:, n:], self.period)


@dataclass(frozen=True)
class Sampling:
    """When the controller runs, and how late its output reaches the plant."""

    period: float  # s
    delay: int = 1  # whole samples from measurement to actuation

    def split(self, dead_time: float) -> tuple[int, float]:
        """The whole samples of delay with `dead_time` added, and the seconds left over."""
        samples = dead_time / self.period
        if abs(samples - round(samples)) < _WHOLE_SAMPLE:
            return self.delay + round(samples), 0.0
        return self.delay + math.floor(samples), samples % 1 * self.period

    def delay_samples(self, dead_time: float) -> int:
        """How many past inputs the sampled plant must remember."""
        whole, rest = self.split(dead_time)
        return whole + (rest > 0)


def plant_of(
    S: Matrix, order: int, inputs: int, outputs: int, period: float | None, dead_time: float = 0.0
) -> Plant:
    """The plant with the system matrix S, and these numbers of states, actuators and sensors."""
    blocks: dict[str, Matrix] = {}
    for keys, band in zip(LAYOUT, np.vsplit(S, [order, order + outputs]), strict=True):
        blocks |= zip(keys, np.hsplit(band, [order, order + inputs]), strict=True)
    return Plant(**blocks, period=period, dead_time=dead_time)


def system_matrix(plant: Plant) -> Matrix:
    """The one matrix that maps (x, u, w) to (x', y, z)."""
    return np.block([[getattr(plant, key) for key in keys] for keys in LAYOUT])


def sensor_matrix(plant: Plant) -> Matrix:
    """[C D Dyw], which maps (x, u, w) to y."""
    return np.hstack([plant.C, plant.D, plant.Dyw])


def _given_or(values: ArrayLike | None, default: Matrix) -> Matrix:
    return default if values is None else matrix(values)
