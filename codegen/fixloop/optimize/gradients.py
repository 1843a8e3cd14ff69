"""How far the poles are outside the region, and how that changes with the gains.

The logarithms of a loop's norms from w to z, and how they change with the gains.

The size of a change of gains, measured by what it does to the loop.

In this measure a step of given length means the same in any units and any state coordinates.
"""

import math

import numpy as np

from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.numerics import solve_lyapunov
from fixloop.optimize.worst_case import ClosedLoops, GainBox, Indices, Linearization

_GRID = 24
_ZOOMS = 2
_SUBDIVIDE = np.array([np.interp(np.linspace(0, 2, 7), [0, 1, 2], row) for row in np.eye(3)])
_TINY = 1e-100
_OWN_SHARE = 1e-4  # keeps large changes of single gains from cancelling for free


def pole_gradients(loops: ClosedLoops, member: Indices, pole: Indices) -> ComplexArray:
    """ds/dK of the chosen poles, with K flattened."""
    modes = loops.modes
    driven = (modes.left @ loops.Be)[member, pole]
    seen = (loops.Cy @ modes.right)[member, :, pole]
    if loops.period is not None:
        driven = driven / ((modes.values[member, pole, None] + 1e-100) * loops.period)
    size = driven.shape[1] * seen.shape[1]
    return np.asarray(-driven[:, :, None] * seen[:, None, :]).reshape(len(member), size)


def collision_corners(box: GainBox, K: Matrix, nominal: ClosedLoops) -> Matrix:
    """The corners that drive neighbouring poles into each other.

    Poles that meet leave at right angles, so no slope of theirs foretells where they then go.
    """
    s = nominal.s_poles
    if s.shape[1] < 2:
        return box.nominal
    distance = abs(s[:, :, None] - s[:, None, :]) + np.diag(np.full(s.shape[1], np.inf))
    member, pole = np.nonzero(s.imag >= 0)
    neighbour = distance.argmin(axis=2)[member, pole]
    gap = s[member, neighbour] - s[member, pole]
    closing = pole_gradients(nominal, member, pole) - pole_gradients(nominal, member, neighbour)
    pull = (closing * gap.conj()[:, None]).real * abs(K).ravel()
    meet = box.delta * abs(pull).sum(axis=1) > 0.2 * abs(gap) ** 2
    return np.column_stack([member[meet], np.sign(pull[meet])])


def hinf_gradients(loops: ClosedLoops) -> Linearization:
    """A row for each of the two largest singular values at each high peak of each loop."""
    response = ModalResponse(loops)
    member, frequency = _peaks(response, frequency_grid(loops))
    z_w, z_e, y_w = (T[:, 0] for T in response.all_at(member, frequency[:, None]))
    U, gains, Vh = np.linalg.svd(z_w, full_matrices=False)
    gains = gains + _TINY
    # A peak is known from one loop to the next by how many poles are slower than it.
    band = (abs(loops.s_poles[member]) < frequency[:, None]).sum(axis=1)
    parts = []
    for k in range(min(gains.shape[1], 2)):
        driven, seen = U[:, None, :, k].conj() @ z_e, y_w @ Vh[:, k, :, None].conj()
        slopes = -(seen * driven).real.transpose(0, 2, 1).reshape(len(member), -1)
        rows = Linearization(np.log(gains[:, k]), slopes / gains[:, k, None], member, 2 * band + k)
        parts.append(rows[gains[:, k] >= 0.5 * gains[:, 0]])
    return Linearization.join(parts)


def h2_gradients(loops: ClosedLoops) -> Linearization:
    """A row for each loop."""
    values, slopes = zip(*(_h2(loops, k) for k in range(len(loops.A))), strict=True)
    members = np.arange(len(values))
    return Linearization(np.array(values), np.array(slopes), members, np.zeros_like(members))


class ModalResponse:
    """Frequency responses from the modes, which cost little at each further frequency."""

    def __init__(self, loops: ClosedLoops) -> None:
        self._loops = loops
        self._Bw, self._Cz = loops.modes.left @ loops.Bw, loops.Cz @ loops.modes.right

    def resolvent(self, member: Indices, frequency: Matrix) -> ComplexArray:
        """1/(point - pole), for a row of frequencies to each member: member × point × 1 × pole."""
        period = self._loops.period
        point = 1j * frequency if period is None else np.exp(1j * frequency * period)
        poles = self._loops.modes.values[member, None, None, :]
        return np.asarray(1 / (point[:, :, None, None] - poles), np.complex128)

    def gain(self, member: Indices, frequency: Matrix) -> Matrix:
        """The largest singular value from w to z."""
        seen = self._Cz[member, None] * self.resolvent(member, frequency)
        T = seen @ self._Bw[member, None] + self._loops.Dzw[member, None]
        if min(T.shape[2:]) == 1:
            return np.asarray(np.linalg.norm(T, axis=(2, 3)))
        adjoint = T.conj().swapaxes(2, 3)
        square = adjoint @ T if T.shape[2] > T.shape[3] else T @ adjoint
        return np.asarray(np.sqrt(abs(np.linalg.eigvalsh(square)[..., -1])))

    def all_at(
        self, member: Indices, frequency: Matrix
    ) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """From w to z, from e to z, and from w to y."""
        loops, resolvent = self._loops, self.resolvent(member, frequency)
        Be, Cy = loops.modes.left @ loops.Be, loops.Cy @ loops.modes.right
        to_z, Bw = self._Cz[member, None] * resolvent, self._Bw[member, None]
        return (
            to_z @ Bw + loops.Dzw[member, None],
            to_z @ Be[member, None] + loops.Dze[member, None],
            Cy[member, None] * resolvent @ Bw + loops.Dyw[member, None],
        )


def frequency_grid(loops: ClosedLoops) -> Matrix:
    """For each loop, a coarse sweep with points around its resonances, in ascending order."""
    s = loops.s_poles
    top = 1e3 * abs(s).max() if loops.period is None else math.pi / loops.period
    high = min(3 * abs(s).max(), 0.8 * top)
    low = np.clip(abs(s).min() / 3, 1e-9 * high, high / 10)
    sweep = np.concatenate([[0.0], np.geomspace(low, high, _GRID), [top]])
    count = (s.imag > 2 * abs(s.real)).sum(axis=1).max()
    ringing = np.take_along_axis(s, np.argsort(-s.imag / abs(s + _TINY), axis=1)[:, :count], axis=1)
    around = [abs(ringing.imag + side * ringing.real) for side in (-0.9, 0, 1.1)]
    return np.sort(np.minimum(np.hstack([np.tile(sweep, (len(s), 1)), *around]), top), axis=1)


def _peaks(response: ModalResponse, grid: Matrix) -> tuple[Indices, Vector]:
    """The loop and the frequency of each local maximum that is at least half the highest."""
    gain = response.gain(np.arange(len(grid)), grid)
    padded = np.pad(gain, ((0, 0), (1, 1)), constant_values=-1.0)
    height = np.where((gain > padded[:, :-2]) & (gain >= padded[:, 2:]), gain, -1.0)
    member, k = np.nonzero(height >= 0.5 * gain.max(axis=1, keepdims=True))
    points = _beside(grid[member], k)
    for _ in range(_ZOOMS):
        points = points @ _SUBDIVIDE
        gain = response.gain(member, points)
        points, gain = (_beside(each, gain.argmax(axis=1)) for each in (points, gain))
    return member, _vertex(points, gain)


def _beside(rows: Matrix, k: Indices) -> Matrix:
    """Entries k - 1, k and k + 1 of each row."""
    return np.take_along_axis(rows, np.clip(k[:, None] + [-1, 0, 1], 0, rows.shape[1] - 1), axis=1)


def _vertex(x: Matrix, y: Matrix) -> Vector:
    """The top of the parabola through three points, of which the middle one is the highest."""
    (left, right), (rise, fall) = np.diff(x).T, abs(np.diff(y)).T
    shift = (right**2 * rise - left**2 * fall) / (2 * (right * rise + left * fall) + _TINY)
    return np.asarray(x[:, 1] + shift)


def _h2(loops: ClosedLoops, k: int) -> tuple[float, Matrix]:
    A, B, C, D = loops.A[k], loops.Bw[k], loops.Cz[k], loops.Dzw[k]
    P, Q = solve_lyapunov(A, B @ B.T, loops.period), solve_lyapunov(A.T, C.T @ C, loops.period)
    onward = Q if loops.period is None else Q @ A
    square = abs(np.trace(C @ P @ C.T + D @ D.T)) + _TINY
    Be, Dze = loops.Be[k], loops.Dze[k]
    by_state = (Be.T @ onward + Dze.T @ C) @ P @ loops.Cy[k].T
    by_noise = (Be.T @ Q @ B + Dze.T @ D) @ loops.Dyw[k].T
    return math.log(square) / 2, -(by_state + by_noise).ravel() / square


def loop_metric(loops: ClosedLoops) -> Matrix:
    """H such that dKᵀ H dK is about the mean square of the relative change of the first loop."""
    first, response = np.zeros(1, dtype=np.intp), ModalResponse(loops)
    grid = frequency_grid(loops)[:1, 1:]
    seen = loops.Cy[0] @ loops.modes.right[0] * response.resolvent(first, grid)[0]
    metric = _return_difference(seen @ (loops.modes.left[0] @ loops.Be[0]))
    z_w, z_e, y_w = (T[0] for T in response.all_at(first, grid))
    peak = np.linalg.norm(z_w, axis=(1, 2)).max() or 1.0
    # Gains on what the actuators cannot move leave the poles alone, but change the cost.
    metric += 0.01 * np.kron(_gram(z_e.swapaxes(1, 2)), _gram(y_w)) / peak**2
    return _firm(metric)


def _return_difference(M: ComplexArray) -> Matrix:
    """The mean of |dK M|², with the inputs weighted so that all have the same leverage."""
    weights = np.eye(M.shape[2])
    for _ in range(3 if M.shape[2] > 1 else 0):
        sensors = _gram(M @ _inverse_root(weights))
        weights = _gram(M.swapaxes(1, 2) @ _inverse_root(sensors))
    return np.asarray(np.kron(weights, _gram(M @ _inverse_root(weights))), np.float64)


def _gram(M: ComplexArray) -> Matrix:
    return np.asarray((M @ M.conj().swapaxes(1, 2)).real.mean(axis=0))


def _firm(H: Matrix) -> Matrix:
    diagonal = np.diag(H)
    return H + np.diag(_OWN_SHARE * diagonal + 1e-24 * (diagonal.max() or 1.0))


def _inverse_root(H: Matrix) -> Matrix:
    return np.linalg.inv(np.linalg.cholesky(_firm(H))).T
