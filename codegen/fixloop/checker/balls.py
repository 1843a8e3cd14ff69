"""The checker's arithmetic: ball matrices from python-flint, and bounds on inverses by M-matrices.

A ball is a midpoint and a radius, and each operation gives a ball that holds every possible result.
A comparison of balls is true only if it holds for all their points, so every check is written as
`require(a < b)`. A NaN or an unbounded ball then fails it. Beside balls, doubles serve for guesses,
and a wrong guess can only make a check fail. The package's own docstring has the one exception.

Theorem (Ostrowski's comparison). Let M = diag(d) - coupling, with coupling ≥ 0. If M x > b ≥ 0 for
some x > 0, then every matrix H with

    |H[i, i]| ≥ d[i] - coupling[i, i]   and   |H[i, j]| ≤ coupling[i, j] for i ≠ j

is invertible, and |H⁻¹| b ≤ x. Here and throughout, sizes and inequalities are entry by entry.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from fractions import Fraction
from typing import Any

import numpy as np
from flint import acb, acb_mat, arb, arb_mat, ctx, fmpq
from numpy.typing import NDArray

from fixloop import Refusal
from fixloop.lti import Matrix, Vector

_BITS = 128  # so that a basis of modes with a condition number of 1e12 still leaves tight balls
_SLACK = 1e-7  # a guessed majorant is raised by this share, to outweigh its own rounding errors
_TINY = 1e-150  # and by this much, to be positive where b is 0
_MOST_DOUBLINGS = 12  # of the Neumann series, which is then 4096 terms long
_NEGLIGIBLE = 1e-100  # a term of that series


class Unproved(Refusal):
    """A step of a proof does not hold."""


def require(holds: bool, otherwise: str) -> None:
    """Raises Unproved with the cause `otherwise`, unless the condition holds."""
    if not holds:
        raise Unproved(otherwise)


@contextmanager
def blame(place: str) -> Iterator[None]:
    """Puts the place before the cause of any refusal inside."""
    try:
        yield
    except (Refusal, RecursionError) as fault:
        cause = str(fault).rstrip(".") if isinstance(fault, Refusal) else "it is nested too deep"
        raise Unproved(f"{place}: {cause}.") from None


def claim(name: str) -> AbstractContextManager[None]:
    """Blames any refusal inside on the claim of this name."""
    return blame(f"{name} is not proved")


def precision() -> Any:
    """A context with the working precision, which affects only how tight the balls are."""
    return ctx.workprec(_BITS)


def ball(value: Fraction) -> arb:
    """A ball that holds the fraction."""
    return arb(fmpq(value.numerator, value.denominator))


def real(values: NDArray[Any]) -> arb_mat:
    """The doubles or balls of a two-dimensional array, exactly."""
    return arb_mat(*values.shape, values.ravel().tolist())


def complex_(values: NDArray[Any]) -> acb_mat:
    """As `real`, for complex entries."""
    return acb_mat(*values.shape, values.ravel().tolist())


def entries(balls: arb_mat | acb_mat) -> NDArray[Any]:
    """The balls in an array, for slicing and stacking."""
    return np.array(balls.entries(), dtype=object).reshape(balls.nrows(), balls.ncols())


def midpoints(balls: arb_mat) -> Matrix:
    """The nearest doubles to the centres of the balls."""
    return entries(balls).astype(np.float64)


def magnitudes(balls: arb_mat | acb_mat) -> arb_mat:
    """An upper bound on the size of each entry."""
    size = arb.abs_upper if isinstance(balls, arb_mat) else acb.abs_upper
    return arb_mat(balls.nrows(), balls.ncols(), list(map(size, balls.entries())))


def diagonal(values: Sequence[arb]) -> arb_mat:
    """The square matrix with these entries on its diagonal."""
    result = arb_mat(len(values), len(values))
    for k, value in enumerate(values):
        result[k, k] = value
    return result


def adjoint(balls: acb_mat) -> acb_mat:
    """The conjugate transpose."""
    return balls.conjugate().transpose()


def all_positive(balls: arb_mat) -> bool:
    """Whether every point of every entry is above 0."""
    return all(map(arb(0).__lt__, balls.entries()))


class InverseBound:
    """Bounds |H⁻¹| b for every H that M = diag(d) - coupling bounds, by the theorem above."""

    def __init__(self, d: Sequence[arb], coupling: arb_mat, approximate: Matrix) -> None:
        """`approximate` is the coupling in doubles, from which x is guessed."""
        self._M = diagonal(d) - coupling
        self._d = np.array(d, dtype=np.float64)
        self._inverse = comparison_inverse(self._d, approximate)

    def times(self, b: arb_mat) -> arb_mat:
        """A matrix x ≥ |H⁻¹| b, for b ≥ 0. If there is none to be found, it raises Unproved."""
        sizes = midpoints(b) + _TINY
        with np.errstate(all="ignore"):
            guess = self._inverse @ (sizes + _SLACK * self._d[:, None] * (self._inverse @ sizes))
        return checked_majorant(self._M, guess, b)


def majorant(coupling: arb_mat, b: arb_mat) -> arb_mat:
    """A matrix x ≥ (I - coupling)⁻¹ b, for b ≥ 0. It shows too that ρ(coupling) < 1."""
    return InverseBound([arb(1)] * b.nrows(), coupling, midpoints(coupling)).times(b)


def checked_majorant(M: arb_mat, guess: Matrix, b: arb_mat) -> arb_mat:
    """The guess, once it is shown that guess > 0 and M guess > b."""
    x = real(guess)
    holds = bool((np.isfinite(guess) & (guess > 0)).all()) and all_positive(M * x - b)
    require(holds, "a pole is too near the boundary to be bounded")
    return x


def comparison_inverse(d: Vector, coupling: Matrix) -> Matrix:
    """(diag(d) - coupling)⁻¹ in doubles, for guessing. Leading axes of d are batches.

    With P = coupling/d it is the Neumann series (I + P)(I + P²)(I + P⁴) … /d. That has no
    subtraction, so tiny entries are accurate.
    """
    with np.errstate(all="ignore"):
        power = coupling / d[..., :, None]
        total = np.eye(len(coupling)) / d[..., None, :]
        for _ in range(_MOST_DOUBLINGS):
            total = total + power @ total
            power = power @ power
            if not (power > _NEGLIGIBLE).any():
                break
    return total
