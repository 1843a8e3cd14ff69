"""A loop in a basis where its matrix is nearly diagonal, so that its resolvent can be bounded.

How far a response sags from its chord, by a Taylor series whose terms keep their signs.

Along a chain of many lags or masses, the modes' responses are huge and all but cancel. A bound
that adds their sizes would need millions of cells. Here only the remainder is bounded that way.

Let e = z - centre and X₀ = B. Take any X₁ … Xₖ, with residuals rᵢ = Xᵢ₋₁ - (centre - A) Xᵢ. Then

    G(z) = D + Σ (-e)ⁱ⁻¹ C Xᵢ + C (z I - A)⁻¹ rest,   rest = (-e)ᵏ Xₖ + Σ (-e)ⁱ⁻¹ rᵢ,

as multiplying Σ (-e)ⁱ⁻¹ Xᵢ by z I - A shows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from flint import acb, acb_mat, arb, arb_mat

from fixloop.checker.balls import (
    Unproved,
    checked_majorant,
    comparison_inverse,
    complex_,
    complex_midpoints,
    diagonal,
    magnitudes,
    midpoints,
    real,
    supersolution,
)
from fixloop.checker.loop import BoxedLoop
from fixloop.lti import ComplexArray, Matrix

TERMS = 10


@dataclass(frozen=True, eq=False)
class FloatModal:
    """A `Modal` in doubles, for guessing."""

    A: ComplexArray
    B: ComplexArray
    C: ComplexArray
    D: Matrix
    poles: ComplexArray
    coupling: Matrix
    radius: Matrix

    def states(self, z: ComplexArray) -> ComplexArray:
        """(z I - A)⁻¹ B at each z."""
        return next(self.powers(z, 1))

    def powers(self, z: ComplexArray | complex, count: int) -> Iterator[ComplexArray]:
        """(z I - A)⁻ᵏ B at each z, for k from 1 to `count`."""
        pencil, X = np.multiply.outer(z, np.eye(len(self.A))) - self.A, self.B
        for _ in range(count):
            X = np.asarray(np.linalg.solve(pencil, X), np.complex128)
            yield X

    def response(self, z: ComplexArray) -> ComplexArray:
        return self.C @ self.states(z) + self.D


class Modal:
    """A = diag(poles) + a rest whose entries are at most `coupling`. Any basis is sound."""

    def __init__(self, loop: BoxedLoop, basis: ComplexArray) -> None:
        V = complex_(basis)
        try:
            inverse = V.inv()
        except ZeroDivisionError:
            raise Unproved("the basis of the modes is singular") from None
        self.A, self.B, self.C = inverse * loop.A * V, inverse * loop.B, loop.C * V
        self.D, self.radius = loop.D, loop.radius
        A = complex_midpoints(self.A)
        # A pole at exactly 0 has no logarithm; the shift goes into the coupling.
        poles = np.where(A.diagonal() == 0, 1e-200, A.diagonal())
        self.poles = [acb(pole) for pole in poles.tolist()]
        self.coupling = magnitudes(self.A - complex_(np.diag(poles)))
        self.B_size, self.C_size = magnitudes(self.B), magnitudes(self.C)
        B, C = complex_midpoints(self.B), complex_midpoints(self.C)
        self.approximate = FloatModal(
            A, B, C, midpoints(self.D), poles, midpoints(self.coupling), midpoints(self.radius)
        )


class Resolvent:
    """Bounds on (z I - A)⁻¹ for z on a disc and on its mirror image.

    They hold too as the coupling shrinks to 0, so no eigenvalue crosses such a z on the way from
    `poles` to A: the two have equally many inside any curve that is covered this way.
    """

    def __init__(self, modal: Modal, centre: acb, radius: arb) -> None:
        mirror = centre.conjugate()
        gaps = [abs(centre - pole).min(abs(mirror - pole)) - radius for pole in modal.poles]
        self._M = diagonal(gaps) - modal.coupling
        self._gaps = np.array(gaps, dtype=np.float64)
        self._inverse = comparison_inverse(self._gaps, modal.approximate.coupling)
        if not modal.B.ncols():  # else the bound on any column of B proves that there is an inverse
            self.times(real(np.ones((len(gaps), 1))))

    def times(self, sizes: arb_mat) -> arb_mat:
        """A bound on |(z I - A)⁻¹| · sizes."""
        guess = supersolution(self._inverse, self._gaps, midpoints(sizes))
        return checked_majorant(self._M, guess, sizes)


@dataclass(frozen=True, eq=False)
class ResponseEnclosure:
    """G(z) = value + C (z I - A)⁻¹ r, where |r| ≤ residual."""

    value: acb_mat
    residual: arb_mat
    approximate: ComplexArray

    @staticmethod
    def at(modal: Modal, z: acb) -> "ResponseEnclosure":
        guess = modal.approximate.states(np.array(complex(z)))
        X = complex_(guess)
        residual = magnitudes(modal.B - X * z + modal.A * X)
        return ResponseEnclosure(
            modal.C * X + modal.D, residual, modal.approximate.C @ guess + modal.approximate.D
        )


Size = TypeVar("Size", arb, Matrix)


def series_sag(modal: Modal, centre: acb, reach: arb, bend: arb) -> tuple[arb_mat, arb_mat]:
    """The polynomial's sag and |rest|, on a path with |e| ≤ reach, |z'| ≤ 2 reach, |z''| ≤ bend."""
    previous = modal.B
    sag, rest = arb_mat(modal.C.nrows(), modal.B.ncols()), arb_mat(*modal.approximate.B.shape)
    for k, guess in enumerate(modal.approximate.powers(complex(centre), TERMS)):
        X = complex_(guess)
        rest += magnitudes(previous - X * centre + modal.A * X) * reach**k
        if k:
            sag += magnitudes(modal.C * X) * power_sag(k, reach, bend)
        previous = X
    return sag, rest + magnitudes(previous) * reach**TERMS


def power_sag(k: int, reach: Size, bend: Size) -> Size:
    """An eighth of the second derivative of eᵏ along such a path."""
    return k * reach ** (k - 1) * ((k - 1) * reach / 2 + bend / 8)
