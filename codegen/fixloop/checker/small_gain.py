"""The scaled small-gain test for real uncertainty (Fan, Tits and Doyle), at one frequency.

Let (y, z) = G (v, w) and v = Δ y, with Δ real and |Δ[i, j]| ≤ R[i, j]. Take any d > 0 and real g,
one of each to an entry of Δ, and let S = R g, T[i] = Σⱼ d[i, j], c[j] = Σᵢ R² (1 + g²)/d. For any
complex a, Young's inequality on each entry gives

    0 ≥ 2 Re aᴴv - Σᵢⱼ (d |aᵢ + j (S/d) yⱼ|² + R² |yⱼ|²/d),

and the largest value of the right side over a is Σ |v - j S y|²/T - Σ c |y|². So if the form

    F(v, w) = Σ |v - j S y|²/T - Σ c |y|² + γ² |w|² - |z|²

is positive definite, then w = 0 forces v = 0, so that no Δ puts a pole here, and |z| < γ |w|.
The right side above is concave in a and G together, so F is concave in G: if it is positive at
two values of G, it is positive between them.

Carries the multiplier test along a whole curve, with no gaps between frequencies.

On a cell, G(z(t)) differs from the straight line between its two end values by at most an eighth
of its second derivative in t. The test is concave in G, so it is enough that it holds within that
distance of each end.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, pairwise

import numpy as np
from flint import acb, acb_mat, arb, arb_mat

from fixloop.checker.balls import (
    Form,
    adjoint,
    complex_,
    diagonal,
    entries,
    magnitudes,
    real,
    require,
)
from fixloop.checker.curves import Curve
from fixloop.checker.modal import Modal, Resolvent, ResponseEnclosure, series_sag
from fixloop.checker.statement import Cover
from fixloop.lti import ComplexArray, Matrix, Vector


@dataclass(frozen=True, eq=False)
class Multiplier:
    """F = Σ plus |x - j S (y, z)|² - Σ minus |(y, z)|², in x = (v, w)."""

    plus: arb_mat
    minus: arb_mat
    jS: acb_mat

    @staticmethod
    def of(
        radii: list[tuple[int, int, arb]],
        d: Matrix,
        g: Matrix,
        box: tuple[int, int],
        shape: tuple[int, int],
        gamma: float,
    ) -> "Multiplier":
        """`radii` lists the entries of Δ that are not 0; `box` is its shape, and `shape` G's."""
        require(bool((d > 0).all()), "a scaling is not positive")
        (m, p), (outputs, inputs) = box, shape
        T, c, jS = [arb(0)] * m, [arb(0)] * p, acb_mat(inputs, outputs)
        ds, gs = d.tolist(), g.tolist()
        for i, j, radius in radii:
            skew = radius * gs[i][j]
            T[i] += ds[i][j]
            c[j] += (radius * radius + skew * skew) / ds[i][j]
            jS[i, j] = acb(0, skew)
        plus = [1 / total for total in T] + [arb(gamma) ** 2] * (inputs - m)
        return Multiplier(diagonal(plus), diagonal(c + [arb(1)] * (outputs - p)), jS)

    def holds(self, G: acb_mat, error: arb_mat, whitener: ComplexArray) -> bool:
        """Whether F is positive definite at every matrix within `error` of G, entry by entry."""
        X = complex_(whitener)
        Y = G * X
        V = X - self.jS * Y
        plus_V, minus_Y = self.plus * V, self.minus * Y
        F = adjoint(V) * plus_V - adjoint(Y) * minus_Y
        # A change E in Y adds He(slopeᴴ E) to F, takes off Eᴴ minus E, and adds a positive term.
        slope = magnitudes(adjoint(self.jS) * plus_V + minus_Y)
        E = error * magnitudes(X)
        cross = slope.transpose() * E
        gap = magnitudes(F - real(np.eye(F.nrows())))
        gap += cross + cross.transpose() + E.transpose() * (self.minus * E)
        return bool((gap * gap.transpose()).trace() < 1)


def check_curve(
    modal: Modal, curve: Curve, cover: Cover, gamma: float, is_idle: Callable[[acb], bool]
) -> None:
    """No Δ puts a pole on the curve, and the gain from w to z, if any, is below gamma there."""
    ends = [0.0, *cover.cuts.tolist(), 1.0]
    require(all(a < b for a, b in pairwise(ends)), "the cells are not in order")
    test = _CellTest(modal, curve, gamma)
    scalings = zip(cover.d, cover.g, strict=True)
    for (start, end), tested in zip(pairwise(ends), cover.tested, strict=True):
        if tested:
            d, g = next(scalings)
            test.check(start, end, d.astype(np.float64), g.astype(np.float64))
        else:
            require(is_idle(curve.at(arb(start).union(end))), "a stretch of a boundary is untested")


class _CellTest:
    def __init__(self, modal: Modal, curve: Curve, gamma: float) -> None:
        self._modal, self._curve, self._gamma = modal, curve, gamma
        radius = entries(modal.radius)
        self._box = modal.radius.nrows(), modal.radius.ncols()
        self._radii = [(i, j, r) for (i, j), r in np.ndenumerate(radius) if not r.is_zero()]
        # Neighbouring cells share an end.
        self._response = lru_cache(2)(lambda t: ResponseEnclosure.at(modal, curve.at(arb(t)).exp()))

    def check(self, start: float, end: float, d_list: Vector, g_list: Vector) -> None:
        modal, first, last = self._modal, self._response(start), self._response(end)
        errors = self._errors(arb(start), arb(end), first.residual + last.residual)
        quick = next(errors)  # it also shows that no pole is on the cell
        shape = modal.C.nrows(), modal.B.ncols()
        if not shape[1]:
            return
        d, g = np.ones(self._box), np.zeros(self._box)
        where = tuple(np.array([r[:2] for r in self._radii], dtype=int).reshape(-1, 2).T)
        d[where], g[where] = d_list, g_list
        multiplier = Multiplier.of(self._radii, d, g, self._box, shape, self._gamma)
        guide = Form.of(modal.approximate.radius, d, g, shape[0], self._gamma)
        whiteners = guide.whitener(np.stack([first.approximate, last.approximate]))
        ends = list(zip((first.value, last.value), whiteners, strict=True))
        holds = (all(multiplier.holds(G, x, X) for G, X in ends) for x in chain([quick], errors))
        require(any(holds), "the small-gain test fails on a stretch of the boundary")

    def _errors(self, start: arb, end: arb, residual: arb_mat) -> Iterator[arb_mat]:
        """How far the response is from the chord of its computed ends. No pole is on the cell.

        The first bound is quick, and the second is tight where modes cancel.
        """
        length, middle = end - start, self._curve.at((start + end) / 2)
        speed, bend = self._curve.speed * length, self._curve.bend * length * length
        largest_z = (middle.real + speed / 2).exp()
        z_speed, z_bend = largest_z * speed, largest_z * (speed * speed + bend)
        resolvent = Resolvent(self._modal, middle.exp(), z_speed / 2)
        squared = resolvent.times(resolvent.times(self._modal.B_size))
        # An eighth of the second derivative, 2 z'² R³ B + z'' R² B, and the ends' own error.
        cubed = resolvent.times(squared * (z_speed * z_speed / 4) + residual)
        yield self._modal.C_size * (cubed + squared * (z_bend / 8))
        sag, rest = series_sag(self._modal, middle.exp(), z_speed / 2, z_bend)
        # The remainder counts twice: on the path, and in the chord.
        yield sag + self._modal.C_size * resolvent.times(rest * 2 + residual)
