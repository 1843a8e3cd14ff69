"""Ball matrices, from python-flint.

A comparison of balls is true only if it holds for all their points, so every check is written as
`require(a < b)`. A NaN or an unbounded ball then fails it.

Floating-point guesses that the checks start from. A wrong one can only make a check fail.

Leading axes are batches.

Entrywise bounds on the solutions of linear equations, by M-matrices.

Let M = diag(d) - coupling, with coupling ≥ 0. If M x > b ≥ 0 for some x > 0, then every matrix H
with |H[i, i]| ≥ d[i] - coupling[i, i] and |H[i, j]| ≤ coupling[i, j] is invertible, and
|H⁻¹| b ≤ x (Ostrowski).
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from flint import acb, acb_mat, arb, arb_mat, ctx, fmpq
from numpy.typing import NDArray

from fixloop import Refusal
from fixloop.lti import ComplexArray, Matrix, Vector

_BITS = 128
_SLACK = 1e-7
_TINY = 1e-150


class Unproved(Refusal):
    """A step of a proof does not hold."""


def require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise Unproved(otherwise)


@contextmanager
def precision() -> Iterator[None]:
    """The working precision. It affects only how tight the balls are, never their soundness."""
    with ctx.workprec(_BITS):
        yield


def ball(value: Fraction) -> arb:
    return arb(fmpq(value.numerator, value.denominator))


def real(values: NDArray[Any]) -> arb_mat:
    """The doubles or balls of a two-dimensional array, exactly."""
    return arb_mat(*values.shape, values.ravel().tolist())


def complex_(values: NDArray[Any]) -> acb_mat:
    return acb_mat(*values.shape, values.ravel().tolist())


def entries(balls: arb_mat | acb_mat) -> NDArray[Any]:
    """The balls in an array, for slicing and stacking."""
    return np.array(balls.entries(), dtype=object).reshape(balls.nrows(), balls.ncols())


def midpoints(balls: arb_mat) -> Matrix:
    return entries(balls).astype(np.float64)


def complex_midpoints(balls: acb_mat) -> ComplexArray:
    return entries(balls).astype(np.complex128)


def magnitudes(balls: arb_mat | acb_mat) -> arb_mat:
    """An upper bound on the size of each entry."""
    size = arb.abs_upper if isinstance(balls, arb_mat) else acb.abs_upper
    return arb_mat(balls.nrows(), balls.ncols(), list(map(size, balls.entries())))


def diagonal(values: Sequence[arb]) -> arb_mat:
    result = arb_mat(len(values), len(values))
    for k, value in enumerate(values):
        result[k, k] = value
    return result


def adjoint(balls: acb_mat) -> acb_mat:
    return balls.conjugate().transpose()


def all_positive(balls: arb_mat) -> bool:
    return all(map(arb(0).__lt__, balls.entries()))


def comparison_inverse(d: Vector, coupling: Matrix) -> Matrix:
    """(diag(d) - coupling)⁻¹ as a series with no subtraction, so that tiny entries are accurate."""
    with np.errstate(all="ignore"):
        power = coupling / d[..., :, None]
        total = np.eye(len(coupling)) / d[..., None, :]
        for _ in range(12):
            total, power = total + power @ total, power @ power
            if not (power > 1e-100).any():
                break
    return total


def supersolution(inverse: Matrix, d: Vector, b: Matrix) -> Matrix:
    """A little more than inverse · b, by enough to outweigh the rounding errors."""
    with np.errstate(all="ignore"):
        return inverse @ (b + _TINY + _SLACK * d[..., :, None] * (inverse @ (b + _TINY)))


@dataclass(frozen=True, eq=False)
class Form:
    """The quadratic form of `fixloop.checker.small_gain`, with the symbols defined there."""

    T: Vector
    S: Matrix
    weights: Vector  # c, then a 1 for each entry of z
    gamma: float

    @staticmethod
    def of(radius: Matrix, d: Matrix, g: Matrix, outputs: int, gamma: float) -> "Form":
        c = (radius**2 * (1 + g**2) / d).sum(axis=-2)
        ones = np.ones((*c.shape[:-1], outputs - c.shape[-1]))
        return Form(d.sum(axis=-1, where=radius > 0), radius * g, np.append(c, ones, -1), gamma)

    def metric(self, inputs: int) -> Vector:
        """The diagonal that the form would have with no loop."""
        rest = np.full((*self.T.shape[:-1], inputs - self.T.shape[-1]), self.gamma**2)
        return np.append(1 / self.T, rest, -1)

    def shifted(self, G: ComplexArray) -> ComplexArray:
        """The map from (v, w) to (v - j S y, w)."""
        m, p = self.S.shape[-2:]
        result = np.zeros((*G.shape[:-2], G.shape[-1], G.shape[-1]), np.complex128)
        result[..., :m, :] = -1j * (self.S @ G[..., :p, :])
        return result + np.eye(G.shape[-1], dtype=np.complex128)

    def spectrum(self, G: ComplexArray) -> tuple[Vector, ComplexArray]:
        """The form's eigenvalues, ascending, and eigenvectors, both relative to the metric."""
        root = np.sqrt(self.metric(G.shape[-1]))
        plus = root[..., :, None] * self.shifted(G) / root[..., None, :]
        minus = np.sqrt(self.weights)[..., :, None] * G / root[..., None, :]
        form = plus.conj().mT @ plus - minus.conj().mT @ minus
        values, vectors = np.linalg.eigh(np.nan_to_num(form, nan=-1e100, posinf=0, neginf=-1e100))
        return values, np.asarray(vectors / root[..., :, None], np.complex128)

    def whitener(self, G: ComplexArray) -> ComplexArray:
        """The change of variables that turns the form, if it is positive, into the identity."""
        values, vectors = self.spectrum(G)
        return vectors / np.sqrt(np.maximum(values, 1e-30))[..., None, :]


def majorant(d: Sequence[arb], coupling: arb_mat, b: arb_mat) -> arb_mat:
    """A matrix x ≥ M⁻¹ b, for b ≥ 0."""
    inverse = comparison_inverse(np.array(d, dtype=np.float64), midpoints(coupling))
    guess = supersolution(inverse, np.array(d, dtype=np.float64), midpoints(b))
    return checked_majorant(diagonal(d) - coupling, guess, b)


def checked_majorant(M: arb_mat, guess: Matrix, b: arb_mat) -> arb_mat:
    """The guess, once it is shown to be at least M⁻¹ b."""
    x = real(guess)
    holds = bool((np.isfinite(guess) & (guess > 0)).all()) and all_positive(M * x - b)
    require(holds, "a pole is too near the boundary to be bounded")
    return x
