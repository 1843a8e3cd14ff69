"""L-BFGS on many small problems at once, which SciPy's one at a time is too slow for.

Finds the scalings d and g of the multiplier test.

Each uncertain entry has two free numbers, with d = exp(u) cosh θ and g = sinh θ. In these the
problem is well conditioned even where an entry acts in quadrature and d and g grow together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from fixloop.checker.balls import Form
from fixloop.lti import ComplexArray, Matrix, Vector

Indices: TypeAlias = NDArray[np.intp]
_MEMORY = 8
_LONGEST_STEP = 1.5
_SOFTNESS = 1e-3  # eigenvalues this near the lowest share the gradient
_SAFE = 0.9  # the checker accepts a gap of up to 1
_STEEPEST = 8.0  # of θ
# For the chosen problems at these points: values, gradients, guessed curvatures, and who is done.
Objective: TypeAlias = Callable[[Indices, Matrix], tuple[Vector, Matrix, Matrix, NDArray[np.bool_]]]


def batched_lbfgs(objective: Objective, start: Matrix, steps: int) -> Matrix:
    """Lowers each row's objective until it is done or stuck. One evaluation to a step."""
    points = start.copy()
    active = np.arange(len(points))
    value, gradient, curvature, done = objective(active, points)
    moves, changes = np.zeros((2, len(points), _MEMORY, points.shape[1]))
    length = np.ones(len(points))
    for _ in range(steps):
        active = active[~done[active] & (length[active] > 1e-4)]
        if not len(active) or not points.size:
            break
        move = _direction(gradient[active], curvature[active], moves[active], changes[active])
        move *= (length[active] / np.maximum(np.abs(move).max(axis=1) / _LONGEST_STEP, 1))[:, None]
        new_value, new_gradient, new_curvature, new_done = objective(active, points[active] + move)
        better = new_done | (new_value < value[active])
        change = new_gradient - gradient[active]
        # A step that overshoots still shows the curvature.
        learn = (move * change).sum(axis=1) > 1e-14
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


@dataclass(frozen=True, eq=False)
class Scalings:
    """The test for one box and one gamma. Responses G are indexed by cell, then by end."""

    radius: Matrix
    gamma: float

    def witness(self, free: Matrix) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """d and g, in the precision that is stored."""
        u, theta = np.split(free, 2, axis=1)
        u, theta = u.clip(-75, 75), theta.clip(-_STEEPEST, _STEEPEST)
        return (np.exp(u) * np.cosh(theta)).astype(np.float32), np.sinh(theta).astype(np.float32)

    def start(self, G: ComplexArray) -> Matrix:
        """The scalings that would be best if every phase were the worst one: Perron's vectors."""
        (m, p), size = self.radius.shape, np.abs(G).max(axis=1)
        size = np.append(size[..., :m], np.linalg.norm(size[..., m:], axis=2, keepdims=True), 2)
        cost = np.linalg.norm(size[:, p:], axis=1, keepdims=True) / self.gamma
        gain = np.append(self.radius @ size[:, :p], cost, axis=1)
        right, left = _perron(gain), _perron(gain.mT)
        y = (size[:, :p] @ right[..., None])[..., 0]
        y = y + 1e-9 * y.max(axis=1, keepdims=True, initial=1e-30)
        a = left[:, :m] * (self.gamma**2 * right[:, m:] / left[:, m:] if cost.any() else 1.0)
        u = np.log((self.radius * y[:, None, :] / a[:, :, None])[:, self.radius > 0])
        return np.asarray(np.append(u, np.zeros_like(u), axis=1))

    def improve(self, free: Matrix, G: ComplexArray, error: Matrix | None, steps: int) -> Matrix:
        """Descends until the test passes with `error`; with none, until it passes with room."""

        def objective(
            cells: Indices, at: Matrix
        ) -> tuple[Vector, Matrix, Matrix, NDArray[np.bool_]]:
            form = self._form(at, G.shape[2])
            values, vectors = form.spectrum(G[cells])
            if error is None:
                done = values[:, :, 0].min(axis=1) > 0.02
            else:
                done = _passes(form, G[cells], error[cells], values, vectors)
            return *self._slope(at, form, G[cells], values, vectors), done

        return batched_lbfgs(objective, free, steps)

    def margin(self, free: Matrix, G: ComplexArray) -> Vector:
        """The lowest eigenvalue of the form, at most about 1; positive where the test passes."""
        return np.asarray(self._form(free, G.shape[2]).spectrum(G)[0][:, :, 0].min(axis=1))

    def passes(self, free: Matrix, G: ComplexArray, error: Matrix) -> NDArray[np.bool_]:
        form = self._form(free, G.shape[2])
        return _passes(form, G, error, *form.spectrum(G))

    def _form(self, free: Matrix, outputs: int) -> Form:
        shape = (len(free), 1, *self.radius.shape)
        d, g = np.ones(shape), np.zeros(shape)
        d[:, 0, self.radius > 0], g[:, 0, self.radius > 0] = self.witness(free)
        return Form.of(self.radius, d, g, outputs, self.gamma)

    def _slope(
        self, free: Matrix, form: Form, G: ComplexArray, values: Vector, vectors: ComplexArray
    ) -> tuple[Vector, Matrix, Matrix]:
        """Minus a soft lowest eigenvalue, its gradient, and a guess at its curvature."""
        (m, p), (rows, columns) = self.radius.shape, np.nonzero(self.radius)
        lowest = values.min(axis=(1, 2), keepdims=True)
        share = np.exp((lowest - values) / _SOFTNESS)
        total = share.sum(axis=(1, 2), keepdims=True)
        x = vectors * np.sqrt(share / total)[:, :, None, :]
        a, y = form.shifted(G)[:, :, :m] @ x / form.T[..., None], G[:, :, :p] @ x
        aa = (np.abs(a) ** 2).sum(axis=(1, 3))[:, rows]
        yy = (np.abs(y) ** 2).sum(axis=(1, 3))[:, columns]
        ay = (a.conj() @ y.mT).imag.sum(axis=1)[:, rows, columns]
        # The metric depends on d too.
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
    form: Form, G: ComplexArray, error: Matrix, values: Vector, vectors: ComplexArray
) -> NDArray[np.bool_]:
    """What `Multiplier.holds` will find, in doubles."""
    m, p = form.S.shape[-2:]
    X = vectors / np.sqrt(np.maximum(values, 1e-30))[..., None, :]
    slope = form.weights[..., None] * (G @ X)
    slope[:, :, :p] -= 1j * form.S.mT @ (form.shifted(G)[:, :, :m] @ X / form.T[..., None])
    E = error[:, None] @ np.abs(X)
    cross = np.abs(slope).mT @ E
    gap = cross + cross.mT + E.mT @ (form.weights[..., None] * E)
    fits = (np.linalg.norm(gap, axis=(2, 3)) < _SAFE) & (values[:, :, 0] > 1e-7)
    return np.asarray(fits.all(axis=1))


def _perron(gain: Matrix) -> Matrix:
    """(I - gain/β)⁻¹ 1 for a β just above the spectral radius: positive, and near the vector."""
    radius = np.abs(np.linalg.eigvals(gain)).max(axis=1)[:, None, None]
    pencil = np.eye(gain.shape[1]) - gain / np.maximum(1.02 * radius, 0.3)
    once = np.linalg.solve(pencil, np.ones((*gain.shape[:2], 1)))
    vector = np.abs(np.linalg.solve(pencil, once)[..., 0])
    return np.asarray(vector / vector.max(axis=1, keepdims=True) + 1e-30)
