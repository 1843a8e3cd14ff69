"""An uncertain plant as a fixed system in feedback with its parameters.

Any matrix that is rational in the parameters is a linear fractional transformation (LFT) of a
diagonal Δ that holds them, each as often as it is needed. Sums, products and inverses of LFTs are
LFTs, by the formulas for systems in parallel, in series and inverted, with Δ in the place of 1/s.
So the spec's expressions are simply evaluated on `Lft`s. As with states, that leaves more channels
than are needed, and `Lft.reduced` removes them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fixloop.lti import Matrix, Vector, matrix
from fixloop.lti.numerics import nonzero_or_one, off_diagonal
from fixloop.lti.plant import Plant, plant_of
from fixloop.lti.uncertain import UncertainPlant, evaluate

_RANK_TOLERANCE = 1e-10  # for balanced channels: well above what rounding leaves of a zero
_SWEEPS = 8  # of balancing, which need not be exact
_DAMPING = 0.4  # the exponent ½ would balance one channel, but makes coupled ones oscillate


@dataclass(frozen=True, eq=False)
class Lft:
    """The matrix A + B (I - Δ D)⁻¹ Δ C, with Δ = diag(δ[owners]).

    Each δ runs from -1 to 1 as its parameter runs through its range.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    owners: NDArray[np.int_]

    @staticmethod
    def constant(value: float | Matrix) -> "Lft":
        """A matrix that depends on no parameter."""
        A = matrix(value)
        B, C = np.zeros((len(A), 0)), np.zeros((0, A.shape[1]))
        return Lft(A, B, C, np.zeros((0, 0)), np.zeros(0, int))

    def at(self, delta: Vector) -> Matrix:
        """The matrix for these δ, one to each parameter."""
        gains = delta[self.owners][:, None]
        loop = np.eye(len(self.D)) - gains * self.D
        return self.A + self.B @ np.linalg.solve(loop, gains * self.C)

    def __add__(self, other: "Lft") -> "Lft":
        B, C = np.hstack([self.B, other.B]), np.vstack([self.C, other.C])
        D = linalg.block_diag(self.D, other.D)
        return Lft(self.A + other.A, B, C, D, np.append(self.owners, other.owners))

    def __sub__(self, other: "Lft") -> "Lft":
        return self + Lft(-other.A, -other.B, other.C, other.D, other.owners)

    def __mul__(self, other: "Lft") -> "Lft":
        B, C = np.hstack([self.B, self.A @ other.B]), np.vstack([self.C @ other.A, other.C])
        D = linalg.block_diag(self.D, other.D)
        D[: len(self.D), len(self.D) :] = self.C @ other.B
        return Lft(self.A @ other.A, B, C, D, np.append(self.owners, other.owners))

    def __truediv__(self, other: "Lft") -> "Lft":
        A = matrix(np.linalg.inv(other.A))
        D = other.D - other.C @ A @ other.B
        return self * Lft(A, -A @ other.B, other.C @ A, D, other.owners)

    def reduced(self) -> "Lft":
        """The same matrix, without the channels that no input reaches or no output shows."""
        sizes = abs(self.at(np.full(self.owners.max(initial=0) + 1, 0.5)) - self.A)
        rows = nonzero_or_one(sizes.max(axis=1, initial=0.0))[:, None]
        columns = nonzero_or_one((sizes / rows).max(axis=0, initial=0.0))
        even = Lft(self.A, self.B / rows, self.C / columns, self.D, self.owners).balanced()
        least = even._reachable()._transposed()._reachable()._transposed()
        return Lft(self.A, least.B * rows, least.C * columns, least.D, least.owners)

    def balanced(self) -> "Lft":
        """The same matrix, with as much flowing into each channel as out of it."""
        B, C, D = self.B, self.C, self.D
        for _ in range(_SWEEPS):
            inner = off_diagonal(D)
            into = np.linalg.norm(np.hstack([C, inner]), axis=1)
            out = np.linalg.norm(np.vstack([B, inner]), axis=0)
            scale = np.where(into * out > 0, into / nonzero_or_one(out), 1.0) ** _DAMPING
            B, C, D = B * scale, C / scale[:, None], D * scale / scale[:, None]
        return Lft(self.A, B, C, D, self.owners)

    def _transposed(self) -> "Lft":
        return Lft(self.A.T, self.C.T, self.B.T, self.D.T, self.owners)

    def _reachable(self) -> "Lft":
        """Restricted to the span of C, D C, D² C …, widened so that Δ maps it into itself."""
        basis = np.zeros((len(self.D), 0))
        while True:
            wider, owners = _span_by_owner(np.hstack([self.C, self.D @ basis]), self.owners)
            if wider.shape[1] <= basis.shape[1]:
                D = wider.T @ self.D @ wider
                return Lft(self.A, self.B @ wider, wider.T @ self.C, D, owners)
            basis = wider


def lft_plant(family: UncertainPlant, measures_state: bool) -> tuple[Plant, NDArray[np.int_]]:
    """The plant in the middle of the ranges, with w = Δ z for its w and z; and Δ's owners.

    It is read from the `Lft` of [A B; C D], or of [A B] if y is the state.
    """
    rows = family.order + (0 if measures_state else family.outputs)
    columns = family.order + family.inputs
    values = {name: Lft.constant(value) for name, value in family.constants}
    for index, p in enumerate(family.parameters):
        middle, reach = matrix((p.high + p.low) / 2), matrix((p.high - p.low) / 2)
        values[p.name] = Lft(middle, reach, matrix(1), matrix(0), np.array([index]))
    total = Lft.constant(np.zeros((rows, columns)))
    for i, j in np.ndindex(rows, columns):
        element = evaluate(family.entries[i][j], values, Lft.constant).reduced()
        total += Lft.constant(np.eye(rows, 1, -i)) * element * Lft.constant(np.eye(1, columns, j))
    form = total.reduced()
    S = np.block([[form.A, form.B], [form.C, form.D]])
    sizes = family.order, family.inputs, len(form.A) - family.order
    plant = plant_of(S, *sizes, family.period, family.at({}).dead_time)
    return plant.measuring_state() if measures_state else plant, form.owners


def _span_by_owner(vectors: Matrix, owners: NDArray[np.int_]) -> tuple[Matrix, NDArray[np.int_]]:
    """An orthonormal basis that spans `vectors` and never mixes two parameters' channels."""
    parts = [np.zeros((len(owners), 0))]
    for owner in np.unique(owners):
        mine = owners == owner
        parts.append(np.eye(len(owners))[:, mine] @ linalg.orth(vectors[mine], _RANK_TOLERANCE))
    return np.hstack(parts), np.repeat(np.unique(owners), [x.shape[1] for x in parts[1:]])
