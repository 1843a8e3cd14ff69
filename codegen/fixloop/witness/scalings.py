"""Finds the scalings d and g of the small-gain test (`checker.small_gain`), for many cells at once.

Each uncertain entry has two free numbers, with d = exp(u) cosh θ and g = sinh θ. In these the
problem is well conditioned even where an entry acts in quadrature and d and g grow together. A row
of `free` is every u of one cell, then every θ. The descent raises the least eigenvalue of the form
F at the cell's two ends, and stops as soon as the test passes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from fixloop.checker.small_gain import FloatMultiplier, whitener
from fixloop.lti import ComplexArray, Matrix, Vector

Indices: TypeAlias = NDArray[np.intp]
_SAFE = 0.9  # of ‖gap‖, which the checker accepts up to 1
_LEAST_MARGIN = 1e-7  # of the form: below it, the guessed whitener is too inexact
_LARGEST_U, _LARGEST_THETA = 75.0, 8.0  # d then fits single precision, in which it is stored
_TINY = 1e-30  # keeps a size positive, for logarithms and quotients
# These worked in trials.
_AMPLE_MARGIN = 0.02  # of the form, at a single frequency
_SOFTNESS = 1e-3  # eigenvalues this near the lowest share the gradient
_MEMORY = 8  # pairs of steps and changes of gradient
_LONGEST_STEP = 1.5  # in u or θ
_LEAST_LENGTH = 1e-4  # of a full step, below which a problem is stuck
_LEAST_CURVATURE = 1e-14  # step · change of gradient, for a pair to be remembered
# For the chosen problems at these points: values, gradients, guessed curvatures, and who is done.
Evaluation: TypeAlias = tuple[Vector, Matrix, Matrix, NDArray[np.bool_]]


@dataclass(frozen=True, eq=False)
class Scalings:
    """The test for one box and one gamma. Responses G are indexed by cell, then by end."""

    radius: Matrix
    gamma: float

    def witness(self, free: Matrix) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """d and g, in the precision that is stored."""
        u, theta = np.split(free, 2, axis=1)
        u, theta = u.clip(-_LARGEST_U, _LARGEST_U), theta.clip(-_LARGEST_THETA, _LARGEST_THETA)
        return (np.exp(u) * np.cosh(theta)).astype(np.float32), np.sinh(theta).astype(np.float32)

    def start(self, G: ComplexArray) -> Matrix:
        """The scalings that would be best if every phase were the worst one.

        The loop's gain is then the spectral radius of radius·|G|, with z fed back to w through 1/γ.
        Its right and left Perron vectors give the sizes of y and of a, and d = R |y|/|a| makes
        Young's inequality tight. They have g = 0.
        """
        m, p = self.radius.shape
        size = np.abs(G).max(axis=1)
        size = np.append(size[..., :m], np.linalg.norm(size[..., m:], axis=2, keepdims=True), 2)
        cost = np.linalg.norm(size[:, p:], axis=1, keepdims=True) / self.gamma
        gain = np.append(self.radius @ size[:, :p], cost, axis=1)
        right, left = _perron(gain), _perron(gain.mT)
        y = (size[:, :p] @ right[..., None])[..., 0]
        y = y + 1e-9 * y.max(axis=1, keepdims=True, initial=_TINY)
        a = left[:, :m] * (self.gamma**2 * right[:, m:] / left[:, m:] if cost.any() else 1.0)
        u = np.log((self.radius * y[:, None, :] / a[:, :, None])[:, self.radius > 0])
        return np.asarray(np.append(u, np.zeros_like(u), axis=1))

    def improve(self, free: Matrix, G: ComplexArray, error: Matrix | None, steps: int) -> Matrix:
        """Descends until the test passes with `error`; with none, until it passes amply."""

        def objective(cells: Indices, at: Matrix) -> Evaluation:
            form = self._form(at, G.shape[2])
            values, vectors = form.spectrum(G[cells])
            if error is None:
                done = values[:, :, 0].min(axis=1) > _AMPLE_MARGIN
            else:
                done = _passes(form, G[cells], error[cells], values, vectors)
            return *self._slope(at, form, G[cells], values, vectors), done

        return batched_lbfgs(objective, free, steps)

    def margin(self, free: Matrix, G: ComplexArray) -> Vector:
        """The lowest eigenvalue of the form, at most about 1; positive where the test passes."""
        return np.asarray(self._form(free, G.shape[2]).spectrum(G)[0][:, :, 0].min(axis=1))

    def passes(self, free: Matrix, G: ComplexArray, error: Matrix) -> NDArray[np.bool_]:
        """For each cell, whether the test passes within `error` of both ends."""
        form = self._form(free, G.shape[2])
        return _passes(form, G, error, *form.spectrum(G))

    def _form(self, free: Matrix, outputs: int) -> FloatMultiplier:
        d, g = (x[:, None].astype(np.float64) for x in self.witness(free))
        return FloatMultiplier.of(self.radius, d, g, outputs, self.gamma)

    def _slope(
        self,
        free: Matrix,
        form: FloatMultiplier,
        G: ComplexArray,
        values: Vector,
        vectors: ComplexArray,
    ) -> tuple[Vector, Matrix, Matrix]:
        """Minus a soft least eigenvalue, its gradient in (u, θ), and a guess at its curvature.

        The soft minimum is -s log Σ exp(-λ/s), with s = `_SOFTNESS`, so each eigenvalue counts by
        its `share`. For an eigenvector x = (v, w), with a = (v - j S y)/T, each entry has

            -∂λ/∂u = up - down,   -∂λ/∂θ = (up + down) tanh θ - 2 R cosh θ Im(a* y),

        where up = d (|a|² - λ |v/T|²) and down = (R cosh θ)² |y|²/d. The term in λ is there because
        the eigenvalues are relative to diag(1/T, γ²), which depends on d too.
        """
        m, p = self.radius.shape
        rows, columns = np.nonzero(self.radius)
        lowest = values.min(axis=(1, 2), keepdims=True)
        share = np.exp((lowest - values) / _SOFTNESS)
        total = share.sum(axis=(1, 2), keepdims=True)
        x = vectors * np.sqrt(share / total)[:, :, None, :]
        a, y = form.shifted(G)[:, :, :m] @ x / form.T[..., None], G[:, :, :p] @ x
        aa = (np.abs(a) ** 2).sum(axis=(1, 3))[:, rows]
        yy = (np.abs(y) ** 2).sum(axis=(1, 3))[:, columns]
        ay = (a.conj() @ y.mT).imag.sum(axis=1)[:, rows, columns]
        v = np.abs(x[:, :, :m] / form.T[..., None]) ** 2
        aa_net = aa - (v * values[:, :, None, :]).sum(axis=(1, 3))[:, rows]
        d, g = (part.astype(np.float64) for part in self.witness(free))
        R, cosh = self.radius[rows, columns], np.sqrt(1 + g**2)
        up, down = d * aa_net, (R * cosh) ** 2 * yy / d
        gradient = np.append(up - down, (up + down) * g / cosh - 2 * R * cosh * ay, axis=1)
        curvature = d * aa + down
        curvature += 1e-6 * curvature.max(axis=1, keepdims=True, initial=1e-12)
        soft = lowest - _SOFTNESS * np.log(total)
        return -soft[:, 0, 0], gradient, np.tile(curvature, 2)


def _passes(
    form: FloatMultiplier, G: ComplexArray, error: Matrix, values: Vector, vectors: ComplexArray
) -> NDArray[np.bool_]:
    """What `Multiplier.holds` will find, in doubles."""
    m, p = form.S.shape[-2:]
    X = whitener(values, vectors)
    slope = form.weights[..., None] * (G @ X)
    slope[:, :, :p] -= 1j * form.S.mT @ (form.shifted(G)[:, :, :m] @ X / form.T[..., None])
    E = error[:, None] @ np.abs(X)
    cross = np.abs(slope).mT @ E
    gap = cross + cross.mT + E.mT @ (form.weights[..., None] * E)
    fits = (np.linalg.norm(gap, axis=(2, 3)) < _SAFE) & (values[:, :, 0] > _LEAST_MARGIN)
    return np.asarray(fits.all(axis=1))


def _perron(gain: Matrix) -> Matrix:
    """(I - gain/β)⁻¹ 1 for a β just above the spectral radius: positive, and near the vector."""
    radius = np.abs(np.linalg.eigvals(gain)).max(axis=1)[:, None, None]
    pencil = np.eye(gain.shape[1]) - gain / np.maximum(1.02 * radius, 0.3)
    once = np.linalg.solve(pencil, np.ones((*gain.shape[:2], 1)))
    vector = np.abs(np.linalg.solve(pencil, once)[..., 0])
    return np.asarray(vector / vector.max(axis=1, keepdims=True) + _TINY)


def batched_lbfgs(
    objective: Callable[[Indices, Matrix], Evaluation], start: Matrix, steps: int
) -> Matrix:
    """Lowers each row's objective until it is done or stuck, by L-BFGS with one evaluation a step.

    A proof has up to thousands of small, smooth problems without constraints, and each needs only
    a few steps. Here one step of them all is one batched eigenvalue problem. SciPy's L-BFGS takes
    one problem at a time, and the calls alone would cost more than the proof. `optimize.descent`
    is for one constrained, nonsmooth problem, and solves a subproblem at each step.
    """
    points = start.copy()
    active = np.arange(len(points))
    value, gradient, curvature, done = objective(active, points)
    moves, changes = np.zeros((2, len(points), _MEMORY, points.shape[1]))
    length = np.ones(len(points))
    for _ in range(steps):
        active = active[~done[active] & (length[active] > _LEAST_LENGTH)]
        if not len(active) or not points.size:
            break
        move = _direction(gradient[active], curvature[active], moves[active], changes[active])
        move *= (length[active] / np.maximum(np.abs(move).max(axis=1) / _LONGEST_STEP, 1))[:, None]
        new_value, new_gradient, new_curvature, new_done = objective(active, points[active] + move)
        better = new_done | (new_value < value[active])
        change = new_gradient - gradient[active]
        # A step that overshoots still shows the curvature.
        learn = (move * change).sum(axis=1) > _LEAST_CURVATURE
        for history, newest in ((moves, move), (changes, change)):
            history[active[learn]] = np.roll(history[active[learn]], 1, axis=1)
            history[active[learn], 0] = newest[learn]
        moved = active[better]
        points[moved] += move[better]
        value[moved], done[moved] = new_value[better], new_done[better]
        gradient[moved], curvature[moved] = new_gradient[better], new_curvature[better]
        length[active] = np.where(better, np.minimum(length[active] * 3, 1), length[active] / 2)
    return points


def _direction(gradient: Matrix, curvature: Matrix, moves: Matrix, changes: Matrix) -> Matrix:
    """The two-loop recursion, newest pair first, started from the guessed diagonal."""
    products = (moves * changes).sum(axis=2)
    inverse = np.divide(1, products, out=np.zeros_like(products), where=products > 0)
    direction, shares = -gradient, []
    for k in range(_MEMORY):
        shares.append(inverse[:, k] * (moves[:, k] * direction).sum(axis=1))
        direction = direction - shares[k][:, None] * changes[:, k]
    direction = direction / curvature
    for k in reversed(range(_MEMORY)):
        back = inverse[:, k] * (changes[:, k] * direction).sum(axis=1)
        direction = direction + (shares[k] - back)[:, None] * moves[:, k]
    return direction
