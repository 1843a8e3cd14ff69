"""Small matrix routines that several stages share, and rounding of figures to their safe side."""

import itertools
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fixloop.lti import Matrix, Vector, matrix

# Another machine's floating-point guesses differ a little, and its check must still pass.
_SLACK = Decimal("1e-5")


def balance(A: Matrix) -> tuple[Matrix, Vector]:
    """A with its rows and columns alike in size, and the powers of two that divide its states."""
    result, (scales, _) = linalg.matrix_balance(A, permute=False, separate=True)
    return result, scales


def solve_lyapunov(A: Matrix, Q: Matrix, period: float | None) -> Matrix:
    """The X with A X + X Aᵀ + Q = 0; with a `period`, the X with A X Aᵀ - X + Q = 0."""
    if period is None:
        return matrix(linalg.solve_continuous_lyapunov(A, -Q))
    return matrix(linalg.solve_discrete_lyapunov(A, Q, method="bilinear"))


def off_diagonal(A: Matrix) -> Matrix:
    """A with its diagonal set to zero."""
    return A - np.diag(np.diag(A))


def spectral_radius(A: Matrix) -> float:
    """The largest modulus of an eigenvalue; 0 for an empty matrix."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def nonzero_or_one(sizes: Vector) -> Vector:
    """Sizes to divide by, with 1 in place of each zero."""
    return np.where(sizes > 0, sizes, 1.0)


def corner_signs(varied: NDArray[np.bool_]) -> NDArray[np.float64]:
    """A stack with every choice of ±1 for the `varied` entries, and 0 for the others."""
    count = int(varied.sum())
    signs = np.zeros((2**count, *varied.shape))
    signs[:, varied] = list(itertools.product((-1, 1), repeat=count))
    return signs


def round_up(value: float | Fraction, digits: int = 4) -> float:
    """A positive figure to so many digits, a little above its value: for an upper bound."""
    return float(Context(digits, ROUND_CEILING).multiply(Decimal(float(value)), 1 + _SLACK))


def round_down(value: float | Fraction, digits: int = 4) -> float:
    """A positive figure to so many digits, a little below its value: for a lower bound."""
    return float(Context(digits, ROUND_FLOOR).multiply(Decimal(float(value)), 1 - _SLACK))
