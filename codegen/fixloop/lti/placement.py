"""Gains that give A - B K exact eigenvalues: any number of inputs, and any multiplicities.

With one input the gain is unique, and deflation finds it. With several there is freedom left, which
a local search spends on a small gain or on insensitive poles. Every gain is checked by its
eigenvalues. Poles here are eigenvalues of the pair itself: in z for a discrete one.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize

from fixloop import InputError, Refusal
from fixloop.lti import TINY, ComplexArray, Matrix, Vector, matrix
from fixloop.lti import poles as pole_lists
from fixloop.lti.controllability import Scaling, scale_pair, split_reachable
from fixloop.lti.systems import from_s_plane, to_s_plane
from fixloop.region import Region, project_poles

_SAME_POLE = 1e-3  # relative: a listed pole that is this near a fixed one is meant to be it
_NEAR_ZERO = 1e-7  # of the typical pole: about √ε, what rounding leaves of a double pole at 0
_SINGULAR = 1e12  # a condition number that leaves too few digits of the eigenvectors
_STARTS = 8  # of the search for the least gain, which has local minima; from trials
_LARGE_ORDER = 12  # states; beyond this each start is slow, and there are only two
_MOST_STEPS = 300  # of each search; from trials


@dataclass(frozen=True, eq=False)
class PoleAssignment:
    """The reachable part of a pair, scaled, and the poles to give it."""

    A: Matrix
    B: Matrix
    poles: ComplexArray
    basis: Matrix  # of the reachable states
    scaling: Scaling

    @classmethod
    def of(cls, A: Matrix, B: Matrix, poles: ArrayLike, strict: bool = True) -> Self:
        """For these eigenvalues. Raises `Uncontrollable` if those that no gain moves are missing.

        Unless it is `strict`, the nearest pole to each of those is dropped instead.
        """
        wanted = np.array(poles, dtype=np.complex128, ndmin=1)
        if wanted.shape != (len(A),) or not np.isfinite(wanted).all():
            cause = f"there are {np.isfinite(wanted).sum()} poles for {len(A)} states"
            raise InputError("poles", cause, "Give one pole to each state")
        pole_lists.require_conjugates(wanted, "poles")
        # Fast sampling crowds every eigenvalue about 1, where only the differences tell.
        # There the delta form with a period of 1 is used.
        shift = float(abs(wanted - 1).mean() < abs(wanted).mean() or not wanted.any())
        wanted = wanted - shift
        a, b, scaling = scale_pair(A, B, shift or None, float(abs(wanted).mean()))
        basis, rest = split_reachable(a, b)
        fixed = np.linalg.eigvals(rest.T @ a @ rest).astype(np.complex128) * scaling.rate
        kept = pole_lists.match_poles(fixed, wanted)
        moved = abs(wanted[kept] - fixed) > _SAME_POLE * abs(fixed) + _NEAR_ZERO * scaling.rate
        if strict and moved.any():
            raise Uncontrollable(fixed[moved] + shift)
        free = np.delete(wanted, kept) / scaling.rate
        for k in range(len(free)):
            if pole_lists.lacks_conjugate(free[k], free):
                free[k] = free[k].real
        return cls(basis.T @ a @ basis, basis.T @ b, free, basis, scaling)

    @classmethod
    def into(cls, A: Matrix, B: Matrix, period: float | None, region: Region, rate: float) -> Self:
        """For moving just those poles that are outside the region, and just far enough.

        `rate` is a typical speed of the loop, in rad/s.
        """
        a, b, scaling = scale_pair(A, B, period, rate)
        basis = split_reachable(a, b)[0]
        a, b = basis.T @ a @ basis, basis.T @ b
        step = rate * (period or 1.0)
        shift = float(period is not None)  # an eigenvalue p of `a` is shift + step p of A
        own = to_s_plane(np.linalg.eigvals(a) * step + shift, period)
        poles = (from_s_plane(project_poles(region, own, rate), period) - shift) / step
        return cls(a, b, poles, basis, scaling)

    def small_gain(self) -> Matrix:
        """A small gain, in scaled units, with no check that the poles are exact."""
        return min(self._gains(by_norm=True, starts=1), key=self.norm)

    def insensitive(self) -> Matrix:
        """The gain whose poles are least sensitive, of those found."""
        return self._first_exact(self._gains(by_norm=False, starts=1))

    def smallest(self) -> Matrix:
        """The gain of least Frobenius norm, of those found."""
        starts = _STARTS if len(self.A) <= _LARGE_ORDER else 2
        return self._first_exact(sorted(self._gains(by_norm=True, starts=starts), key=self.norm))

    def unscaled(self, K: Matrix) -> Matrix:
        """A gain for the scaled reachable part, in the plant's own states and units."""
        return self.scaling.gain(K @ self.basis.T)

    def norm(self, K: Matrix) -> float:
        """The Frobenius norm of such a gain, in the plant's own units."""
        return float(np.linalg.norm(self.unscaled(K)))

    def _first_exact(self, gains: list[Matrix]) -> Matrix:
        """The first gain that really places the poles, in the plant's units."""
        for K in gains:
            if pole_lists.has_eigenvalues(self.A - self.B @ K, self.poles):
                return self.unscaled(K)
        raise Refusal(
            "These poles are too sensitive to place: even rounding the gain to double precision "
            "moves them. Ask for poles nearer the plant's own, or give a [region] to objective "
            '"min-gain" or "lq".'
        )

    def by_deflation(self, seed: int = 0) -> Matrix:
        """Places one pole or pair at a time, in the states orthogonal to those already placed.

        Any (v, g) in the kernel of [A - pole I, -B] gives an eigenvector v for the gain K v = g.
        """
        K = np.zeros(self.B.T.shape)
        rest = np.eye(len(self.A))
        random = np.random.default_rng(seed)
        for pole in self.poles[self.poles.imag >= 0]:
            size = rest.shape[1]
            shifted = rest.T @ self.A @ rest - (pole if pole.imag else pole.real) * np.eye(size)
            kernel = np.linalg.svd(np.hstack([shifted, -rest.T @ self.B]))[2][size:].conj().T
            mix = random.normal(size=(kernel.shape[1], 2)) @ [1, 1j if pole.imag else 0]
            vector = kernel @ mix
            parts = np.column_stack([vector.real, vector.imag])[:, : 2 if pole.imag else 1]
            K += parts[size:] @ np.linalg.pinv(parts[:size], rcond=0) @ rest.T
            rest = rest @ np.linalg.svd(parts[:size])[0][:, parts.shape[1] :]
        return K

    def _gains(self, by_norm: bool, starts: int) -> list[Matrix]:
        """Local minima of the norm, or of the eigenvectors' condition, then the gain by deflation.

        The placing gains are K = K₀ + G X⁻¹ for any G, with (A - B K₀) X - X J = B G (Varga). K₀ is
        random, and keeps the poles of A - B K₀ apart from those of the Jordan form J.
        """
        order, inputs = self.B.shape
        if inputs == 1 or not order:
            return [self.by_deflation()]
        random = np.random.default_rng(0)
        K0 = random.normal(size=(inputs, order))
        closed = self.A - self.B @ K0
        units = self.B @ np.eye(K0.size).reshape(-1, inputs, order)  # B G, for each entry of G
        # Short Jordan blocks are less sensitive, but long ones come near to every gain.
        for blocks in range(1 if by_norm else inputs, 0, -1):
            J = _jordan(self.poles, blocks)
            slopes = np.stack([linalg.solve_sylvester(closed, -J, BG) for BG in units], axis=-1)
            points = random.normal(size=(starts, K0.size))
            if np.linalg.cond(slopes @ points[0]) < _SINGULAR:
                found = [K0 + self._descend(slopes, K0, by_norm, point) for point in points]
                return [*found, self.by_deflation()]
        return [self.by_deflation()]

    def _descend(self, slopes: Matrix, K0: Matrix, by_norm: bool, start: Vector) -> Matrix:
        """G X⁻¹ at a local minimum over the entries of G, where X = slopes @ (those entries).

        With Y = X⁻¹, dY = -Y dX Y. So in Frobenius norms, the condition |X|² |Y|² has the gradient
        2 |Y|² X - 2 |X|² Yᵀ Y Yᵀ in X. And since dK = (dG - G Y dX) Y, a figure with the gradient S
        in K has S Yᵀ in G, and -(G Y)ᵀ S Yᵀ in X.
        """

        def log_cost(point: Vector) -> tuple[float, Vector]:
            X, G = slopes @ point, point.reshape(K0.shape)
            Y = np.linalg.pinv(X)
            if by_norm:
                K = self.unscaled(K0 + G @ Y)
                value = (K**2).sum() + TINY
                by_G = self.scaling.gain(2 * K) @ self.basis @ Y.T
                by_X = -(G @ Y).T @ by_G
                return np.log(value), (by_G.ravel() + np.tensordot(by_X, slopes)) / value
            by_X = 2 * X / (X**2).sum() - 2 * Y.T @ Y @ Y.T / (Y**2).sum()
            return np.log((X**2).sum() * (Y**2).sum()), np.tensordot(by_X, slopes)

        found = optimize.minimize(log_cost, start, jac=True, options={"maxiter": _MOST_STEPS}).x
        return matrix(found.reshape(K0.shape) @ np.linalg.pinv(slopes @ found))


class Uncontrollable(Refusal):
    """Eigenvalues that no gain moves are missing from those asked for."""

    def __init__(self, fixed: ComplexArray) -> None:
        cause = f"The plant is uncontrollable: no input moves its {pole_lists.format_poles(fixed)}"
        remedy = "Keep what cannot move among the poles, or add an actuator that reaches it"
        super().__init__(f"{cause}. {remedy}.")
        self.fixed = fixed


def _jordan(poles: ComplexArray, blocks: int) -> Matrix:
    """A real Jordan form in which a repeated pole is spread evenly over at most `blocks` blocks."""
    parts = []
    for pole, copies in zip(*np.unique(poles[poles.imag >= 0], return_counts=True), strict=True):
        cell = [[pole.real, pole.imag], [-pole.imag, pole.real]] if pole.imag else [[pole.real]]
        parts.append(np.kron(np.eye(copies), cell))
        parts[-1] += np.kron(np.eye(copies, k=blocks), np.eye(len(cell)))
    return matrix(linalg.block_diag(*parts))
