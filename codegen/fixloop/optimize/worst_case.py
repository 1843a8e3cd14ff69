"""Loops under gains that are off by ±δ, and a search for the worst of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.numerics import corner_signs
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace, to_s_plane

Indices: TypeAlias = NDArray[np.intp]
Stack: TypeAlias = NDArray[np.float64]  # one matrix to each member

_ENUMERATED_GAINS = 4
_MOST_CORNERS = 24


@dataclass(frozen=True, eq=False)
class Eigensystem:
    """A = right · diag(values) · left, for each member."""

    values: ComplexArray
    right: ComplexArray
    left: ComplexArray


@dataclass(frozen=True, eq=False)
class ClosedLoops:
    """Closed loops under u = e - K y, from (e, w) to (y, z). A change dK acts as e = -dK y."""

    K: Stack
    A: Stack
    Be: Stack
    Bw: Stack
    Cy: Stack
    Cz: Stack
    Dyw: Stack
    Dze: Stack
    Dzw: Stack
    period: float | None

    @cached_property
    def modes(self) -> Eigensystem:
        n = self.A.shape[1]
        coupling = abs(self.A).max(axis=0) * (1 - np.eye(n))
        scale = linalg.lapack.dgebal(coupling, scale=1)[3]
        A = self.A * scale / scale[:, None]
        # A trace of noise splits Jordan blocks, such as those of an unused delay line.
        noise = 1e-14 * abs(A).max() * np.sin(np.arange(n * n) ** 2 + 1).reshape(n, n)
        values, right = (part.astype(np.complex128) for part in np.linalg.eig(A + noise))
        return Eigensystem(values, scale[:, None] * right, np.linalg.inv(right) / scale)

    @cached_property
    def s_poles(self) -> ComplexArray:
        return to_s_plane(self.modes.values, self.period)

    def systems(self) -> list[StateSpace]:
        """Each loop, from w to z."""
        parts = zip(self.A, self.Bw, self.Cz, self.Dzw, strict=True)
        return [StateSpace(A, B, C, D, self.period) for A, B, C, D in parts]


@dataclass(frozen=True, eq=False)
class Linearization:
    """Figures that should be small, with their slopes in the flattened gains."""

    values: Vector
    slopes: Matrix
    members: Indices  # the loop that each row comes from
    keys: Indices  # rows with one key are one figure, such as a pole's damping, in different loops

    def __getitem__(self, chosen: Indices | NDArray[np.bool_]) -> "Linearization":
        return Linearization(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @staticmethod
    def join(parts: Sequence["Linearization"]) -> "Linearization":
        return Linearization(
            *(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Linearization))
        )

    def worst_of_each(self, count: int = 1) -> "Linearization":
        """The `count` largest rows of each key, the largest first."""
        order = np.lexsort((-self.values, self.keys))
        keys = self.keys[order]
        kept = order[np.arange(len(keys)) - np.searchsorted(keys, keys) < count]
        return self[kept[np.argsort(-self.values[kept], kind="stable")]]


Probe: TypeAlias = Callable[[ClosedLoops], Linearization]


@dataclass(frozen=True, eq=False)
class GainBox:
    """Every plant of a list, under every gain K + delta · signs · |K| with |signs| ≤ 1.

    A member is a row of numbers: the plant's index, then the signs. If the box is `common`, the
    gains move together and a member's signs are those of K.
    """

    plants: tuple[Plant, ...]
    used: NDArray[np.bool_]  # the entries of K that may be other than zero
    delta: float
    common: bool = False

    def members(self, signs: Matrix) -> Matrix:
        """Each plant with each row of signs."""
        index = np.repeat(np.arange(len(self.plants)), len(signs))
        return np.column_stack([index, np.tile(signs, (len(self.plants), 1))])

    @cached_property
    def nominal(self) -> Matrix:
        return self.members(np.zeros((1, self.used.size)))

    def random(self, count: int) -> Matrix:
        """Corners drawn with a fixed seed."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, self.used.size))
        index = np.arange(count) % len(self.plants)
        return np.column_stack([index, signs * self.used.ravel()])

    def close(self, K: Matrix, members: Matrix) -> ClosedLoops:
        gains = K + self.delta * abs(K) * members[:, 1:].reshape(-1, *K.shape)
        return self.close_each(gains, members[:, 0].astype(np.intp))

    def close_each(self, gains: Stack, index: Indices) -> ClosedLoops:
        """Each gain around the plant with its index."""
        A, B, C, D, Bw, Dyw, Cz, Dzu, Dzw = (stack[index] for stack in self._stacks)
        through: Stack = np.eye(gains.shape[1])
        if D.any():
            through = np.asarray(np.linalg.inv(through + gains @ D), np.float64)
        by_x, by_w = through @ gains @ C, through @ gains @ Dyw
        return ClosedLoops(
            K=gains,
            A=A - B @ by_x,
            Be=B @ through,
            Bw=Bw - B @ by_w,
            Cy=C - D @ by_x,
            Cz=Cz - Dzu @ by_x,
            Dyw=Dyw - D @ by_w,
            Dze=Dzu @ through,
            Dzw=Dzw - Dzu @ by_w,
            period=self.plants[0].period,
        )

    def worst(
        self, K: Matrix, probe: Probe, seeds: Matrix, near: float, rounds: int
    ) -> tuple[Linearization, Matrix]:
        """The worst rows that were found, and the members to start from next time.

        Each figure within `near` of the worst is followed to the corner that its slope points to,
        for at most `rounds` moves. This is a search: the certificate gives the proof.
        """
        listed = self._listed(K)
        members = unique_rows(np.vstack([self.nominal, seeds])) if listed is None else listed
        rows = probe(self.close(K, members))
        moves = rounds if listed is None else 0
        for _ in range(moves):
            known = len(members)
            members = unique_rows(np.vstack([members, self._worse(K, rows, members, near)]))
            if len(members) == known:
                break
            more = probe(self.close(K, members[known:]))
            more = Linearization(more.values, more.slopes, more.members + known, more.keys)
            rows = Linearization.join([rows, more])
        top = rows.worst_of_each()
        critical = top.members[top.values >= top.values[0] - near][:_MOST_CORNERS]
        rows = rows.worst_of_each(2)
        stretch = 1 + self.delta * members[rows.members, 1:] * np.sign(K).ravel()
        return Linearization(rows.values, rows.slopes * stretch, rows.members, rows.keys), members[
            critical
        ]

    def _listed(self, K: Matrix) -> Matrix | None:
        """All the corners, if they are few."""
        if not self.delta:
            return self.nominal
        if self.common:
            return self.members(np.outer(np.linspace(-1, 1, 5), np.sign(K)))
        if self.used.sum() > _ENUMERATED_GAINS:
            return None
        return self.members(corner_signs(self.used.ravel()))

    def _worse(self, K: Matrix, rows: Linearization, members: Matrix, near: float) -> Matrix:
        top = rows.worst_of_each()
        pull = self.delta * top.slopes * abs(K).ravel()
        rise = (abs(pull) - pull * members[top.members, 1:]).sum(axis=1)
        gap = top.values[0] - top.values - rise
        chosen = np.flatnonzero((gap < near) & (rise > 1e-3 * near + 0.1 * np.maximum(gap, 0)))
        chosen = chosen[np.argsort(gap[chosen])][:_MOST_CORNERS]
        return np.column_stack([members[top.members[chosen], 0], np.sign(pull[chosen])])

    @cached_property
    def _stacks(self) -> list[Stack]:
        names = ("A", "B", "C", "D", "Bw", "Dyw", "Cz", "Dzu", "Dzw")
        return [np.array([getattr(plant, name) for plant in self.plants]) for name in names]


def unique_rows(members: Matrix) -> Matrix:
    """Without repeats, in the order given."""
    return np.array(list({(row + 0.0).tobytes(): row for row in members}.values()))
