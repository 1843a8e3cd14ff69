"""Gains that give A - B K exact eigenvalues: any number of inputs, and any multiplicities."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize

from fixloop import InputError, Refusal
from fixloop.lti import ComplexArray, Matrix, Vector, matrix
from fixloop.lti.controllability import Scaling, scale_pair, split_reachable
from fixloop.lti.poles import format_poles, has_eigenvalues, match_poles, require_conjugates
from fixloop.lti.systems import delta_to_s, s_to_delta
from fixloop.region import Region, project_poles


def place_movable(A: Matrix, B: Matrix, poles: ComplexArray) -> Matrix:
    """A gain for these from_s, less the nearest one to each that cannot be moved."""
    return PoleAssignment.of(A, B, poles, strict=False).insensitive()


@dataclass(frozen=True, eq=False)
class PoleAssignment:
    """The reachable part of a pair, scaled, and the poles to give it."""

    A: Matrix
    B: Matrix
    poles: ComplexArray
    basis: Matrix  # of the reachable states
    scaling: Scaling

    @staticmethod
    def of(A: Matrix, B: Matrix, poles: ArrayLike, strict: bool = True) -> "PoleAssignment":
        wanted = np.array(poles, dtype=np.complex128, ndmin=1)
        if wanted.shape != (len(A),) or not np.isfinite(wanted).all():
            cause = f"there are {np.isfinite(wanted).sum()} poles for {len(A)} states"
            raise InputError("poles", cause, "Give one pole to each state")
        require_conjugates(wanted, "poles")
        # Fast sampling crowds every eigenvalue about 1, where only the differences tell.
        shift = float(abs(wanted - 1).mean() < abs(wanted).mean() or not wanted.any())
        wanted = wanted - shift
        a, b, scaling = scale_pair(A - shift * np.eye(len(A)), B, rate=float(abs(wanted).mean()))
        basis, rest = split_reachable(a, b)
        fixed = np.linalg.eigvals(rest.T @ a @ rest).astype(np.complex128) * scaling.rate
        kept = match_poles(fixed, wanted)
        moved = abs(wanted[kept] - fixed) > 1e-3 * abs(fixed) + 1e-7 * scaling.rate
        if strict and moved.any():
            raise Uncontrollable(fixed[moved] + shift)
        free = _paired(np.delete(wanted, kept)) / scaling.rate
        return PoleAssignment(basis.T @ a @ basis, basis.T @ b, free, basis, scaling)

    @staticmethod
    def into(
        A: Matrix, B: Matrix, period: float | None, region: Region, rate: float
    ) -> "PoleAssignment":
        """The task of moving just those poles that are outside the region, and just far enough."""
        a, b, scaling = scale_pair(A, B, period, rate)
        basis = split_reachable(a, b)[0]
        a, b = basis.T @ a @ basis, basis.T @ b
        own = delta_to_s(np.linalg.eigvals(a) * rate, period)
        poles = s_to_delta(project_poles(region, own, rate), period) / rate
        return PoleAssignment(a, b, poles, basis, replace(scaling, rate=rate * (period or 1.0)))

    def small_gain(self) -> Matrix:
        """A small gain, in scaled units, with no check that the poles are exact."""
        gains = [*self._optimized(by_norm=True, starts=1), self.by_deflation()]
        return min(gains, key=lambda K: float(np.linalg.norm(self.unscaled(K))))

    def insensitive(self) -> Matrix:
        """The gain whose poles are least sensitive, of those found."""
        return self.first_right([*self._optimized(by_norm=False, starts=1), self.by_deflation()])

    def smallest(self) -> Matrix:
        """The gain of least Frobenius norm, of those found."""
        gains = [
            *self._optimized(by_norm=True, starts=8 if len(self.A) <= 12 else 2),
            self.by_deflation(),
        ]
        return self.first_right(sorted(gains, key=lambda K: np.linalg.norm(self.unscaled(K))))

    def unscaled(self, K: Matrix) -> Matrix:
        return self.scaling.gain(K @ self.basis.T)

    def first_right(self, gains: list[Matrix]) -> Matrix:
        """The first gain that really places the poles, in the plant's units."""
        for K in gains:
            if has_eigenvalues(self.A - self.B @ K, self.poles):
                return self.unscaled(K)
        raise Refusal(
            "These poles are too sensitive to place: even rounding the gain to double precision "
            "moves them. Ask for poles nearer the plant's own, or give a [region] to objective "
            '"min-gain" or "lq".'
        )

    def by_deflation(self, seed: int = 0) -> Matrix:
        """Places one pole or pair at a time, in the states orthogonal to those already placed."""
        K, rest = np.zeros(self.B.T.shape), np.eye(len(self.A))
        random = np.random.default_rng(seed)
        for pole in self.poles[self.poles.imag >= 0]:
            size = rest.shape[1]
            shifted = rest.T @ self.A @ rest - (pole if pole.imag else pole.real) * np.eye(size)
            kernel = np.linalg.svd(np.hstack([shifted, -rest.T @ self.B]))[2][size:].conj().T
            mix = random.normal(size=(kernel.shape[1], 2)) @ [1, 1j if pole.imag else 0]
            vector = kernel @ mix  # an eigenvector, then the gain's value on it
            parts = np.column_stack([vector.real, vector.imag])[:, : 2 if pole.imag else 1]
            K += parts[size:] @ np.linalg.pinv(parts[:size], rcond=0) @ rest.T
            rest = rest @ np.linalg.svd(parts[:size])[0][:, parts.shape[1] :]
        return K

    def _optimized(self, by_norm: bool, starts: int) -> list[Matrix]:
        """Local minima of the norm, or of the eigenvectors' condition, over all the placing gains.

        They are K = K₀ + G X⁻¹ with (A - B K₀) X - X J = B G (Varga). K₀ is random, and keeps
        the poles of A - B K₀ apart from those of the Jordan form J.
        """
        inputs = self.B.shape[1]
        if inputs == 1 or not len(self.A):
            return []
        random = np.random.default_rng(0)
        K0 = random.normal(size=self.B.T.shape)
        # Short Jordan blocks are less sensitive, but long ones come near to every gain.
        for blocks in range(1 if by_norm else inputs, 0, -1):
            family = _Eigenvectors.of(self.A - self.B @ K0, self.B, _jordan(self.poles, blocks))
            points = random.normal(size=(starts, K0.size))
            if np.linalg.cond(family.at(points[0])) < 1e12:
                return [K0 + self._descend(family, K0, by_norm, point) for point in points]
        return []

    def _descend(self, family: "_Eigenvectors", K0: Matrix, by_norm: bool, start: Vector) -> Matrix:
        def logarithm(point: Vector) -> tuple[float, Vector]:
            X, G = family.at(point), point.reshape(K0.shape)
            inverse = np.linalg.pinv(X, rcond=1e-15)
            value = (X**2).sum() * (inverse**2).sum()
            by_G = np.zeros(G.shape)
            by_X = 2 * (inverse**2).sum() * X - 2 * (X**2).sum() * inverse.T @ inverse @ inverse.T
            if by_norm:
                K = self.unscaled(K0 + G @ inverse)
                value, slope = (K**2).sum(), 2 * K
                by_G = self.scaling.gain(slope) @ self.basis @ inverse.T
                by_X = -(G @ inverse).T @ by_G
            value += 1e-300
            return np.log(value), (by_G.ravel() + by_X.ravel() @ family.slopes) / value

        found = optimize.minimize(logarithm, start, jac=True, options={"maxiter": 300}).x
        return matrix(found.reshape(K0.shape) @ np.linalg.pinv(family.at(found), rcond=1e-15))


class Uncontrollable(Refusal):
    """Eigenvalues that no gain moves are missing from those asked for."""

    def __init__(self, fixed: ComplexArray) -> None:
        super().__init__(
            f"The plant is uncontrollable: no input moves its {format_poles(fixed)}. Keep what "
            "cannot "
            "move among the poles, or add an actuator that reaches it."
        )
        self.fixed = fixed


@dataclass(frozen=True, eq=False)
class _Eigenvectors:
    """The solution X of A X - X J = B G, as a linear map of the entries of G."""

    slopes: Matrix
    order: int

    @staticmethod
    def of(A: Matrix, B: Matrix, J: Matrix) -> "_Eigenvectors":
        pushes = (np.outer(b, unit) for b in B.T for unit in np.eye(len(A)))
        columns = [linalg.solve_sylvester(A, -J, push).ravel() for push in pushes]
        return _Eigenvectors(np.array(columns).T, len(A))

    def at(self, point: Vector) -> Matrix:
        return (self.slopes @ point).reshape(self.order, self.order)


def _jordan(poles: ComplexArray, blocks: int) -> Matrix:
    """A real Jordan form in which a repeated pole is spread evenly over at most `blocks` blocks."""
    parts = []
    for pole, copies in zip(*np.unique(poles[poles.imag >= 0], return_counts=True), strict=True):
        cell = [[pole.real, pole.imag], [-pole.imag, pole.real]] if pole.imag else [[pole.real]]
        parts.append(np.kron(np.eye(copies), cell))
        parts[-1] += np.kron(np.eye(copies, k=blocks), np.eye(len(cell)))
    return matrix(linalg.block_diag(*parts))


def _paired(poles: ComplexArray) -> ComplexArray:
    """With each pole whose conjugate is missing put on the real axis."""
    paired = poles.copy()
    for k in np.flatnonzero(poles.imag):
        copies, mirrors = (np.isclose(paired, p, 1e-9, 0) for p in (poles[k], poles[k].conj()))
        if copies.sum() > mirrors.sum():
            paired[k] = poles[k].real
    return paired
