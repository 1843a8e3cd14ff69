"""Bounds on a loop's resolvent and frequency response, in a basis where A is nearly diagonal.

In the witness's basis, A = diag(poles) + E with |E| ≤ coupling. Any basis is sound, and a poor one
only makes the coupling large.

Theorem. On a disc of z, let gaps[i] ≤ |z - poles[i]|. If (diag(gaps) - coupling) x > b ≥ 0 for some
x > 0, then no z on the disc is an eigenvalue of A, and |(z I - A)⁻¹| b ≤ x.

That is the theorem in `balls`, with H = z I - A. It holds too for every diag(poles) + τ E with τ
from 0 to 1, so no eigenvalue crosses the disc on the way from `poles` to A. Therefore A has as
many eigenvalues as there are `poles` on each side of a boundary that such discs cover.

The response is G(z) = C (z I - A)⁻¹ B + D. Along a path z(t), with t from 0 to 1, it *sags* from
the chord between its ends by at most max |G''|/8. `quick_sag` bounds that mode by mode. Along a
chain of many lags or masses, the modes' responses are huge and all but cancel, and a bound that
adds their sizes would need millions of cells. `series_sag` then uses a Taylor series, whose terms
keep their signs, and bounds only the remainder mode by mode.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import acb, acb_mat, arb, arb_mat

from fixloop.checker import balls
from fixloop.checker.balls import InverseBound, Unproved, complex_, entries, magnitudes, midpoints
from fixloop.checker.loop import BoxedLoop
from fixloop.lti import ComplexArray, Matrix

TERMS = 10  # of the Taylor series. More give longer cells, and each costs a product of matrices.
_NEAR_ZERO = 1e-200  # stands for a pole at 0, which has no logarithm; the coupling takes the rest


class Modal:
    """A = diag(poles) + a rest whose entries are at most `coupling`. Any basis is sound."""

    def __init__(self, loop: BoxedLoop, basis: ComplexArray) -> None:
        V = complex_(basis)
        try:
            inverse = V.inv()
        except ZeroDivisionError:
            raise Unproved("the basis of the modes is singular") from None
        self.A, self.B, self.C = inverse * loop.A * V, inverse * loop.B, loop.C * V
        self.D = loop.D
        # (i, j, R[i, j]) for each entry of Δ that may be other than 0, row by row.
        self.radii = [(*at, r) for at, r in np.ndenumerate(entries(loop.radius)) if not r.is_zero()]
        A, B, C = (entries(x).astype(np.complex128) for x in (self.A, self.B, self.C))
        poles = np.where(A.diagonal() == 0, _NEAR_ZERO, A.diagonal())
        self.poles = [acb(pole) for pole in poles.tolist()]
        self.coupling = magnitudes(self.A - complex_(np.diag(poles)))
        self.B_size, self.C_size = magnitudes(self.B), magnitudes(self.C)
        D, coupling, radius = map(midpoints, (self.D, self.coupling, loop.radius))
        self.approximate = FloatModal(A, B, C, D, poles, coupling, radius)

    def enclose(self, z: acb) -> "ResponseEnclosure":
        """G(z), from the solution X of (z I - A) X = B in doubles, and its residual r."""
        (guess,) = self.approximate.powers(complex(z), 1)
        X = complex_(guess)
        residual = magnitudes(self.B - X * z + self.A * X)
        approximate = self.approximate.C @ guess + self.approximate.D
        return ResponseEnclosure(self.C * X + self.D, residual, approximate)


@dataclass(frozen=True, eq=False)
class ResponseEnclosure:
    """G(z) = value + C (z I - A)⁻¹ r, where |r| ≤ residual."""

    value: acb_mat
    residual: arb_mat
    approximate: ComplexArray

    def less(self, centre: complex) -> "ResponseEnclosure":
        """With this number taken off the last entry."""
        shift = np.zeros_like(self.approximate)
        shift[-1, -1] = centre
        value = self.value - complex_(shift)
        return ResponseEnclosure(value, self.residual, self.approximate - shift)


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

    def powers(self, z: ComplexArray | complex, count: int) -> Iterator[ComplexArray]:
        """(z I - A)⁻ᵏ B at each z, for k from 1 to `count`."""
        pencil, X = np.multiply.outer(z, np.eye(len(self.A))) - self.A, self.B
        for _ in range(count):
            X = np.asarray(np.linalg.solve(pencil, X), np.complex128)
            yield X

    def response(self, z: ComplexArray) -> ComplexArray:
        """G at each z."""
        return self.C @ next(self.powers(z, 1)) + self.D


class Resolvent(InverseBound):
    """Bounds |(z I - A)⁻¹| b for every z within `radius` of `centre` or of its mirror image.

    The mirror image is needed because `poles`, unlike the eigenvalues, need not be in pairs.
    """

    def __init__(self, modal: Modal, centre: acb, radius: arb) -> None:
        mirror = centre.conjugate()
        gaps = [abs(centre - pole).min(abs(mirror - pole)) - radius for pole in modal.poles]
        super().__init__(gaps, modal.coupling, modal.approximate.coupling)
        if not modal.B.ncols():  # else the bound on any column of B proves that there is an inverse
            self.times(balls.real(np.ones((len(gaps), 1))))


def quick_sag(times: Callable[..., Any], B_size: Any, speed: Any, bend: Any, residual: Any) -> Any:
    """How far R B, with R = (z I - A)⁻¹, strays from its chord, where |z'| ≤ speed, |z''| ≤ bend.

    That is an eighth of its second derivative 2 z'² R³ B - z'' R² B, plus |R| residual for the
    error in the ends. `times` bounds |R| b. The search calls this too, with doubles for balls.
    """
    squared = times(times(B_size))
    return times(squared * (speed * speed / 4) + residual) + squared * (bend / 8)


def series_sag(modal: Modal, centre: acb, reach: arb, bend: arb) -> tuple[arb_mat, arb_mat]:
    """The polynomial's sag and |rest|, on a path with |e| ≤ reach, |z'| ≤ 2 reach, |z''| ≤ bend.

    Let e = z - centre and X₀ = B. Take any X₁ … Xₖ, with residuals rᵢ = Xᵢ₋₁ - (centre - A) Xᵢ.
    Multiplying Σ (-e)ⁱ⁻¹ Xᵢ by z I - A shows that

        G(z) = D + Σ (-e)ⁱ⁻¹ C Xᵢ + C (z I - A)⁻¹ rest,   rest = (-e)ᵏ Xₖ + Σ (-e)ⁱ⁻¹ rᵢ.
    """
    previous = modal.B
    sag = arb_mat(*modal.approximate.D.shape)
    rest = arb_mat(*modal.approximate.B.shape)
    for k, guess in enumerate(modal.approximate.powers(complex(centre), TERMS)):
        X = complex_(guess)
        rest += magnitudes(previous - X * centre + modal.A * X) * reach**k
        if k:
            sag += magnitudes(modal.C * X) * power_sag(k, reach, bend)
        previous = X
    return sag, rest + magnitudes(previous) * reach**TERMS


def power_sag(k: int, reach: Any, bend: Any) -> Any:
    """An eighth of a bound on (eᵏ)'' = k (k - 1) eᵏ⁻² z'² + k eᵏ⁻¹ z'', along such a path."""
    return k * reach ** (k - 1) * ((k - 1) * reach / 2 + bend / 8)
