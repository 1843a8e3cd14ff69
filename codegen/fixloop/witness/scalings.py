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

from fixloop.checker.modal import FloatModal
from fixloop.checker.small_gain import FloatMultiplier, whitener
from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.optimize.worst_case import Indices

Mask: TypeAlias = NDArray[np.bool_]
_SAFE = 0.9  # of ‖gap‖, which the checker accepts up to 1
_LEAST_MARGIN = 1e-7  # of the form: below it, the guessed whitener is too inexact
_LARGEST_U, _LARGEST_THETA = 75.0, 8.0  # d then fits single precision, in which it is stored
_TINY = 1e-30  # keeps a size positive, for logarithms and quotients
# These worked in trials.
_CELL_STEPS, _POINT_STEPS = 12, 60  # of the descent, on a cell and at a single frequency
_AMPLE_MARGIN = 0.02  # of the form, at a single frequency
_SOFTNESS = 1e-3  # eigenvalues this near the lowest share the gradient
_MEMORY = 8  # pairs of steps and changes of gradient
_LONGEST_STEP = 1.5  # in u or θ
_LEAST_LENGTH = 1e-4  # of a full step, below which a problem is stuck
_LEAST_SHARE, _FLAT = 1e-6, 1e-12  # of the largest guessed curvature, and the least that it is
_LEAST_CURVATURE = 1e-14  # step · change of gradient, for a pair to be remembered
# For the chosen problems at these points: values, gradients, guessed curvatures, and who is done.
Evaluation: TypeAlias = tuple[Vector, Matrix, Matrix, Mask]
Objective: TypeAlias = Callable[[Indices, Matrix], Evaluation]


@dataclass(eq=False)
class Scalings:
    """The test for one box and one gamma. Responses G are indexed by cell, then by end."""

    loop: FloatModal
    gamma: float = 1.0  # the search raises it. Without w and z, it has no effect.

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
        R = self.loop.radius
        m, p = R.shape
        size = np.abs(G).max(axis=1)
        size = np.append(size[..., :m], np.linalg.norm(size[..., m:], axis=2, keepdims=True), 2)
        cost = np.linalg.norm(size[:, p:], axis=1, keepdims=True) / self.gamma
        gain = np.append(R @ size[:, :p], cost, axis=1)
        right, left = _perron(gain), _perron(gain.mT)
        y = (size[:, :p] @ right[..., None])[..., 0]
        y = y + 1e-9 * y.max(axis=1, keepdims=True, initial=_TINY)
        a = left[:, :m] * (self.gamma**2 * right[:, m:] / left[:, m:] if cost.any() else 1.0)
        u = np.log((R * y[:, None, :] / a[:, :, None])[:, R > 0])
        return np.asarray(np.append(u, np.zeros_like(u), axis=1))

    def improve(self, free: Matrix, G: ComplexArray, error: Matrix | None) -> tuple[Matrix, Mask]:
        """Better scalings, and which cells pass the test with them.

        A cell passes if the test holds within `error` of both ends or, with none, amply at them.
        """

        def objective(cells: Indices, at: Matrix) -> Evaluation:
            form = _Form(self, at, G[cells])
            done = form.margin > _AMPLE_MARGIN if error is None else form.passes(error[cells])
            return *form.slope(), done

        return batched_lbfgs(objective, free, _POINT_STEPS if error is None else _CELL_STEPS)

    def margin(self, free: Matrix, G: ComplexArray) -> Vector:
        """The lowest eigenvalue of the form, at most about 1; positive where the test passes."""
        return _Form(self, free, G).margin


class _Form(FloatMultiplier):
    """The form F of each cell at its responses G, with the scalings as they would be stored."""

    def __init__(self, test: Scalings, free: Matrix, G: ComplexArray) -> None:
        self._radius = test.loop.radius
        self._G = G
        self._d, self._g = (x.astype(np.float64) for x in test.witness(free))
        super().__init__(test.loop, self._d[:, None], self._g[:, None], test.gamma)
        self._values, self._vectors = self.spectrum(G)
        self.margin: Vector = self._values[:, :, 0].min(axis=1)

    def slope(self) -> tuple[Vector, Matrix, Matrix]:
        """Minus a soft least eigenvalue, its gradient in (u, θ), and a guess at its curvature.

        The soft minimum is -s log Σ exp(-λ/s), with s = `_SOFTNESS`, so each eigenvalue counts by
        its `share`. For an eigenvector x = (v, w), with a = (v - j S y)/T, each entry has

            -∂λ/∂u = up - down,   -∂λ/∂θ = (up + down) tanh θ - 2 R cosh θ Im(a* y),

        where up = d (|a|² - λ |v/T|²) and down = (R cosh θ)² |y|²/d. The term in λ is there because
        the eigenvalues are relative to diag(1/T, γ²), which depends on d too.
        """
        G, values, d, g = self._G, self._values, self._d, self._g
        m, p = self._radius.shape
        rows, columns = np.nonzero(self._radius)
        lowest = values.min(axis=(1, 2), keepdims=True)
        share = np.exp((lowest - values) / _SOFTNESS)
        total = share.sum(axis=(1, 2), keepdims=True)
        x = self._vectors * np.sqrt(share / total)[:, :, None, :]
        a, y = self.shifted(G)[:, :, :m] @ x / self.T[..., None], G[:, :, :p] @ x
        aa = (np.abs(a) ** 2).sum(axis=(1, 3))[:, rows]
        yy = (np.abs(y) ** 2).sum(axis=(1, 3))[:, columns]
        ay = (a.conj() @ y.mT).imag.sum(axis=1)[:, rows, columns]
        v = np.abs(x[:, :, :m] / self.T[..., None]) ** 2
        aa_net = aa - (v * values[:, :, None, :]).sum(axis=(1, 3))[:, rows]
        R, cosh = self._radius[rows, columns], np.sqrt(1 + g**2)
        up, down = d * aa_net, (R * cosh) ** 2 * yy / d
        gradient = np.append(up - down, (up + down) * g / cosh - 2 * R * cosh * ay, axis=1)
        curvature = d * aa + down
        curvature += _LEAST_SHARE * curvature.max(axis=1, keepdims=True, initial=_FLAT)
        soft = lowest - _SOFTNESS * np.log(total)
        return -soft[:, 0, 0], gradient, np.tile(curvature, 2)

    def passes(self, error: Matrix) -> Mask:
        """What `Multiplier.holds` will find within `error` of both ends, in doubles."""
        m, p = self._radius.shape
        G, X = self._G, whitener(self._values, self._vectors)
        slope = self.weights[..., None] * (G @ X)
        slope[:, :, :p] -= 1j * self.S.mT @ (self.shifted(G)[:, :, :m] @ X / self.T[..., None])
        E = error[:, None] @ np.abs(X)
        cross = np.abs(slope).mT @ E
        gap = cross + cross.mT + E.mT @ (self.weights[..., None] * E)
        largest: Vector = np.linalg.norm(gap, axis=(2, 3)).max(axis=1)
        return (largest < _SAFE) & (self.margin > _LEAST_MARGIN)


def _perron(gain: Matrix) -> Matrix:
    """(I - gain/β)⁻¹ 1 for a β just above the spectral radius: positive, and near the vector."""
    radius = np.abs(np.linalg.eigvals(gain)).max(axis=1)[:, None, None]
    pencil = np.eye(gain.shape[1]) - gain / np.maximum(1.02 * radius, 0.3)
    once = np.linalg.solve(pencil, np.ones((*gain.shape[:2], 1)))
    vector = np.abs(np.linalg.solve(pencil, once)[..., 0])
    return np.asarray(vector / vector.max(axis=1, keepdims=True) + _TINY)


def batched_lbfgs(objective: Objective, start: Matrix, steps: int) -> tuple[Matrix, Mask]:
    """Lowers each row's objective until it is done or stuck, by L-BFGS with one evaluation a step.

    It returns the points, and which of them are done.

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
    return points, done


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
