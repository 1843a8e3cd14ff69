"""Shows that no Δ in the box puts a pole on a curve, and bounds the gain along it.

This is the scaled small-gain test for real uncertainty (Fan, Tits and Doyle), carried along the
curve with no gaps between frequencies.

At one point. Let (y, z) = G (v, w) be the frequency response of a `BoxedLoop`, and v = Δ y with Δ
real and |Δ[i, k]| ≤ R[i, k]. Take any d > 0 and real g, one of each to an entry of Δ, and let

    S[i, k] = R[i, k] g[i, k],   T[i] = Σₖ d[i, k],   c[k] = Σᵢ R[i, k]² (1 + g[i, k]²)/d[i, k],
    F(v, w) = Σᵢ |v - j S y|ᵢ²/T[i] - Σₖ c[k] |yₖ|² + γ² |w|² - |z|²,   with j = √-1.

Theorem. If F is positive definite, then no Δ puts a pole at this point, and |z| < γ |w| there.

Proof. Δ is real, so adding j (S/d) yₖ to aᵢ leaves Re(aᵢ* Δ[i, k] yₖ) as it is, where S, d and R
stand for their entries [i, k]. For any complex a, Young's inequality on each entry then gives

    0 ≥ 2 Re aᴴv - Σᵢₖ (d |aᵢ + j (S/d) yₖ|² + R² |yₖ|²/d),

and the largest value of the right side over a is the first two sums of F. So every solution of the
loop has F ≤ γ² |w|² - |z|². A has no eigenvalue at this point (`modal.Resolvent`), so a pole there
would be a solution with w = 0 and v ≠ 0, where F > 0.

Between points. The right side above is concave in a and G together, so F is concave in G. On a cell
of the curve, G stays within `error` of the chord between its two ends, which `modal` bounds. So if
F is positive definite within `error` of each end, it is so on the whole cell. A `Cover` gives the
cells, and d and g for each.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import chain, pairwise

import numpy as np
from flint import acb, acb_mat, arb, arb_mat

from fixloop.checker.balls import adjoint, complex_, diagonal, magnitudes, real, require
from fixloop.checker.curves import Curve
from fixloop.checker.modal import FloatModal, Modal, Resolvent, quick_sag, series_sag
from fixloop.checker.statement import Cover
from fixloop.lti import ComplexArray, Vector

_SHARED_ENDS = 16  # responses that are kept: enough for cells that overlap
_HUGE = 1e100  # stands for an entry of the form that overflowed, so that it counts as indefinite
_LEAST_EIGENVALUE = 1e-30  # keeps a whitener finite where the form is not positive


def check_curve(
    modal: Modal, curve: Curve, cover: Cover, gamma: float, can_skip: Callable[[acb], bool]
) -> None:
    """No Δ puts a pole on the curve, and the gain from w to z, if any, is below gamma there."""
    ends = [0.0, *cover.cuts.tolist(), 1.0]
    require(all(a < b for a, b in pairwise(ends)), "the cells are not in order")
    test = CellTest(modal, curve)
    scalings = zip(cover.d, cover.g, strict=True)
    for (start, end), tested in zip(pairwise(ends), cover.tested, strict=True):
        if tested:
            d, g = next(scalings)
            test.check(start, end, d.astype(np.float64), g.astype(np.float64), gamma)
        else:
            require(can_skip(curve.at(arb(start).union(end))), "a cell of a boundary is untested")


class CellTest:
    """The test on the cells of one curve."""

    def __init__(self, modal: Modal, curve: Curve) -> None:
        self._modal = modal
        self._curve = curve
        # Neighbouring cells share an end.
        self._response = lru_cache(_SHARED_ENDS)(lambda t: modal.enclose(curve.at(arb(t)).exp()))

    def check(
        self, start: float, end: float, d: Vector, g: Vector, gamma: float, centre: complex = 0
    ) -> None:
        """Raises Unproved unless F is positive definite for every t from `start` to `end`.

        A `centre` is taken off the last entry of G. With one w and one z, the test then shows that
        |z/w - centre| < gamma.
        """
        first, last = self._response(start), self._response(end)
        errors = self._errors(arb(start), arb(end), first.residual + last.residual)
        quick = next(errors)  # it also shows that no pole is on the cell
        if not self._modal.B.ncols():
            return
        multiplier = Multiplier(self._modal, d, g, gamma)
        guide = FloatMultiplier(self._modal.approximate, d, g, gamma)
        if centre:
            first, last = first.less(centre), last.less(centre)
        whiteners = whitener(*guide.spectrum(np.stack([first.approximate, last.approximate])))
        ends = list(zip((first.value, last.value), whiteners, strict=True))
        holds = (all(multiplier.holds(G, x, X) for G, X in ends) for x in chain([quick], errors))
        require(any(holds), "the small-gain test fails on a cell of the boundary")

    def _errors(self, start: arb, end: arb, residual: arb_mat) -> Iterator[arb_mat]:
        """Bounds on how far the response is from the chord of its computed ends.

        With the cell run through in unit time, |σ'| ≤ speed and |σ''| ≤ bend. For z = exp(σ),
        z' = z σ' and z'' = z (σ'² + σ''), so |z'| ≤ z_speed, |z''| ≤ z_bend, and z stays within
        z_speed/2 of the middle. The first bound is quick, and the second is tight where modes
        cancel.
        """
        length = end - start
        middle = self._curve.at((start + end) / 2)
        speed = self._curve.speed * length
        bend = self._curve.bend * length * length
        largest_z = (middle.real + speed / 2).exp()
        z_speed = largest_z * speed
        z_bend = largest_z * (speed * speed + bend)
        resolvent = Resolvent(self._modal, middle.exp(), z_speed / 2)
        states = quick_sag(resolvent.times, self._modal.B_size, z_speed, z_bend, residual)
        yield self._modal.C_size * states
        sag, rest = series_sag(self._modal, middle.exp(), z_speed / 2, z_bend)
        # The remainder counts twice: on the path, and in the chord.
        yield sag + self._modal.C_size * resolvent.times(rest * 2 + residual)


class Multiplier:
    """F = Σ plus |x - jS (y, z)|² - Σ minus |(y, z)|², in x = (v, w).

    Here plus = diag(1/T, γ²) and minus = diag(c, 1).
    """

    def __init__(self, modal: Modal, d: Vector, g: Vector, gamma: float) -> None:
        """`d` and `g` follow the order of `modal.radii`."""
        require(bool((d > 0).all()), "a witness has a weight that is not positive")
        m, p = modal.approximate.radius.shape
        outputs, inputs = modal.approximate.D.shape
        T, c = [arb(0)] * m, [arb(0)] * p
        self.jS = acb_mat(inputs, outputs)
        for (i, j, radius), d_ij, g_ij in zip(modal.radii, d.tolist(), g.tolist(), strict=True):
            skew = radius * g_ij
            T[i] += d_ij
            c[j] += (radius * radius + skew * skew) / d_ij
            self.jS[i, j] = acb(0, skew)
        self.plus = diagonal([1 / total for total in T] + [arb(gamma) ** 2] * (inputs - m))
        self.minus = diagonal(c + [arb(1)] * (outputs - p))

    def holds(self, G: acb_mat, error: arb_mat, guess: ComplexArray) -> bool:
        """Whether F is positive definite at every matrix within `error` of G, entry by entry.

        In the variables X = `guess`, the form is F = Vᴴ plus V - Yᴴ minus Y, and should be near I.
        A change e in Y, with |e| ≤ E, adds a positive term, which is dropped, and

            -(sᴴ e + eᴴ s) - eᴴ minus e,   with s = jSᴴ plus V + minus Y and |s| ≤ slope.

        So what is left differs from I by at most `gap`, and is positive if ‖gap‖_F < 1.
        """
        X = complex_(guess)
        Y = G * X
        V = X - self.jS * Y
        plus_V, minus_Y = self.plus * V, self.minus * Y
        F = adjoint(V) * plus_V - adjoint(Y) * minus_Y
        slope = magnitudes(adjoint(self.jS) * plus_V + minus_Y)
        E = error * magnitudes(X)
        cross = slope.transpose() * E
        gap = magnitudes(F - real(np.eye(F.nrows())))
        gap += cross + cross.transpose() + E.transpose() * (self.minus * E)
        return bool((gap * gap.transpose()).trace() < 1)


class FloatMultiplier:
    """The form F in doubles, from which X is guessed. Leading axes are batches.

    `weights` are c, then a 1 for each entry of z.
    """

    def __init__(self, loop: FloatModal, d: Vector, g: Vector, gamma: float) -> None:
        """The last axis of `d` and `g` runs over the entries of R that are not 0."""
        R, varied = loop.radius, loop.radius > 0
        scale, self.S, share = np.zeros((3, *d.shape[:-1], *R.shape))
        scale[..., varied] = d
        self.S[..., varied] = R[varied] * g
        share[..., varied] = R[varied] ** 2 * (1 + g**2) / d
        ones = np.ones((*d.shape[:-1], len(loop.C) - R.shape[1]))
        self.T = scale.sum(axis=-1)
        self.weights = np.append(share.sum(axis=-2), ones, -1)
        self.gamma = gamma

    def shifted(self, G: ComplexArray) -> ComplexArray:
        """The map from (v, w) to (v - j S y, w)."""
        m, p = self.S.shape[-2:]
        result = np.zeros((*G.shape[:-2], G.shape[-1], G.shape[-1]), np.complex128)
        result[..., :m, :] = -1j * (self.S @ G[..., :p, :])
        return result + np.eye(G.shape[-1], dtype=np.complex128)

    def spectrum(self, G: ComplexArray) -> tuple[Vector, ComplexArray]:
        """Eigenvalues, ascending, and eigenvectors of F, relative to diag(1/T, γ²): F at G = 0."""
        rest = np.full((*self.T.shape[:-1], G.shape[-1] - self.T.shape[-1]), self.gamma**2)
        root = np.sqrt(np.append(1 / self.T, rest, -1))
        plus = root[..., :, None] * self.shifted(G) / root[..., None, :]
        minus = np.sqrt(self.weights)[..., :, None] * G / root[..., None, :]
        form = plus.conj().mT @ plus - minus.conj().mT @ minus
        values, vectors = np.linalg.eigh(np.nan_to_num(form, nan=-_HUGE, posinf=0, neginf=-_HUGE))
        return values, np.asarray(vectors / root[..., :, None], np.complex128)


def whitener(values: Vector, vectors: ComplexArray) -> ComplexArray:
    """The change of variables that turns a positive form with this spectrum into the identity."""
    return vectors / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))[..., None, :]
