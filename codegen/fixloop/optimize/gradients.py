"""The gradients of a loop's norms in its gains, and a measure of the length of a step.

The loops are `ClosedLoops`, in which a change dK of the gains acts as the input e = -dK y. So the
transfer matrix from w to z changes by

    dT_zw = -T_ze dK T_yw.

Norms are given as logarithms, so that a difference of 0.01 means 1 % in any units. The gradients
of the poles are in `worst_case.ClosedLoops.pole_gradients`.
"""

import math

import numpy as np

from fixloop.lti import TINY, ComplexArray, Matrix, Vector
from fixloop.lti.numerics import solve_lyapunov
from fixloop.optimize.worst_case import ClosedLoops, Indices, Linearization

_LEAST_NORM = 1e-100  # stands for a norm of 0: a slope over it can still be squared
_SWEEP = 24  # points; resonances get their own, so this only has to find broad peaks
_ZOOMS = 2  # each narrows a peak's bracket three times, before a parabola is fitted
_SUBDIVIDE = np.array([np.interp(np.linspace(0, 2, 7), [0, 1, 2], row) for row in np.eye(3)])
_RIVAL = 0.5  # a peak below this share of the highest does not overtake it in one step
_OWN_SHARE = 1e-4  # keeps large changes of single gains from cancelling for free
_COST_SHARE = 0.01  # of the change of T_zw in the length of a step; from trials


def hinf_gradients(loops: ClosedLoops) -> Linearization:
    """log σ for the two largest singular values σ of T_zw, at each high peak of each loop.

    With the singular vectors u and v, so that T_zw v = σ u,

        dσ = Re(uᴴ dT_zw v) = -Re((uᴴ T_ze) dK (T_yw v)).

    The peak's frequency moves too, but that changes its height only to second order. This is the
    subgradient of the H-infinity norm that Apkarian and Noll use for nonsmooth synthesis.
    """
    response = _ModalResponse(loops)
    member, frequency = response.peaks()
    z_w, z_e, y_w = (T[:, 0] for T in response.transfers(member, frequency[:, None]))
    U, gains, Vh = np.linalg.svd(z_w, full_matrices=False)
    gains = gains + _LEAST_NORM
    # A peak is known from one loop to the next by how many poles are slower than it.
    band = (abs(loops.s_poles[member]) < frequency[:, None]).sum(axis=1)
    parts = []
    for k in range(min(gains.shape[1], 2)):
        driven = U[:, None, :, k].conj() @ z_e
        seen = y_w @ Vh[:, k, :, None].conj()
        slopes = -(seen * driven).real.transpose(0, 2, 1).reshape(len(member), -1)
        rows = Linearization(np.log(gains[:, k]), slopes / gains[:, k, None], member, 2 * band + k)
        parts.append(rows[gains[:, k] >= _RIVAL * gains[:, 0]])
    return Linearization.join(parts)


def h2_gradients(loops: ClosedLoops) -> Linearization:
    """The logarithm of each loop's H2 norm from w to z.

    With the Gramians P of (A, Bw) and Q of (Aᵀ, Czᵀ), the norm's square is
    J = tr(Cz P Czᵀ + Dzw Dzwᵀ), and as in Levine and Athans' optimal output feedback

        -½ dJ/dK = (Beᵀ Q A + Dzeᵀ Cz) P Cyᵀ + (Beᵀ Q Bw + Dzeᵀ Dzw) Dywᵀ.

    A continuous loop has Q in place of Q A.
    """
    values, slopes = [], []
    for k, loop in enumerate(loops.systems()):
        P = solve_lyapunov(loop.A, loop.B @ loop.B.T, loop.period)
        Q = solve_lyapunov(loop.A.T, loop.C.T @ loop.C, loop.period)
        J = abs(np.trace(loop.C @ P @ loop.C.T + loop.D @ loop.D.T)) + _LEAST_NORM
        onward = Q if loop.period is None else Q @ loop.A
        by_state = (loops.Be[k].T @ onward + loops.Dze[k].T @ loop.C) @ P @ loops.Cy[k].T
        by_noise = (loops.Be[k].T @ Q @ loop.B + loops.Dze[k].T @ loop.D) @ loops.Dyw[k].T
        values.append(math.log(J) / 2)
        slopes.append(-(by_state + by_noise).ravel() / J)
    members = np.arange(len(values))
    return Linearization(np.array(values), np.array(slopes), members, 0 * members)


def loop_metric(loops: ClosedLoops) -> Matrix:
    """H such that dKᵀ H dK is about the mean square of the relative change of the first loop.

    dK multiplies the return difference by I + dK T_ye. The measure is the mean of |dK T_ye|² over
    frequency, so a step of given length means the same in any units and any state coordinates.
    With several inputs, they are weighted so that all have the same leverage. Gains on what the
    actuators cannot move leave the poles alone but change the cost, so a share of the relative
    change of T_zw is added.
    """
    first = np.zeros(1, dtype=np.intp)
    response = _ModalResponse(loops)
    grid = response.grid()[:1, 1:]
    y_e = (response.Cy[0] * response.resolvent(first, grid)[0]) @ response.Be[0]
    weights = np.eye(y_e.shape[2])
    for _ in range(3 if len(weights) > 1 else 0):
        sensors = _gram(y_e @ _inverse_root(weights))
        weights = _gram(y_e.mT @ _inverse_root(sensors))
    metric = np.kron(weights, _gram(y_e @ _inverse_root(weights)))
    z_w, z_e, y_w = (T[0] for T in response.transfers(first, grid))
    peak = np.linalg.norm(z_w, axis=(1, 2)).max() or 1.0
    return _regularize(metric + _COST_SHARE * np.kron(_gram(z_e.mT), _gram(y_w)) / peak**2)


class _ModalResponse:
    """Frequency responses C V (p I - Λ)⁻¹ W B + D, which cost little at each further point p.

    `member` picks loops, and `frequency` has a row of frequencies in rad/s for each of those.
    """

    def __init__(self, loops: ClosedLoops) -> None:
        self.loops = loops
        self.values, V, W = loops.modes
        self.Be, self.Bw = W @ loops.Be, W @ loops.Bw
        self.Cy, self.Cz = loops.Cy @ V, loops.Cz @ V

    def resolvent(self, member: Indices, frequency: Matrix) -> ComplexArray:
        """1/(p - λ), as an array of member × frequency × 1 × mode."""
        period = self.loops.period
        point = 1j * frequency if period is None else np.exp(1j * frequency * period)
        return np.asarray(1 / (point[:, :, None, None] - self.values[member, None, None, :]))

    def gain(self, member: Indices, frequency: Matrix) -> Matrix:
        """The largest singular value of T_zw."""
        to_z = self.Cz[member, None] * self.resolvent(member, frequency)
        T = to_z @ self.Bw[member, None] + self.loops.Dzw[member, None]
        if min(T.shape[2:]) == 1:
            return np.asarray(np.linalg.norm(T, axis=(2, 3)))
        square = T.conj().mT @ T if T.shape[2] > T.shape[3] else T @ T.conj().mT
        return np.asarray(np.sqrt(abs(np.linalg.eigvalsh(square)[..., -1])))

    def transfers(self, member: Indices, frequency: Matrix) -> list[ComplexArray]:
        """T_zw, T_ze and T_yw."""
        resolvent = self.resolvent(member, frequency)
        z_w = self.Cz, self.Bw, self.loops.Dzw
        z_e = self.Cz, self.Be, self.loops.Dze
        y_w = self.Cy, self.Bw, self.loops.Dyw
        at = member, None
        return [C[at] * resolvent @ B[at] + D[at] for C, B, D in (z_w, z_e, y_w)]

    def grid(self) -> Matrix:
        """For each loop, frequencies in ascending order.

        They are zero, a sweep somewhat beyond the poles at both ends, the Nyquist frequency or one
        far out, and the middle and flanks of each resonance.
        """
        s, period = self.loops.s_poles, self.loops.period
        top = 1e3 * abs(s).max() if period is None else math.pi / period
        high = min(3 * abs(s).max(), 0.8 * top)
        low = np.clip(abs(s).min() / 3, 1e-9 * high, high / 10)
        sweep = np.concatenate([[0.0], np.geomspace(low, high, _SWEEP), [top]])
        resonances = (s.imag > 2 * abs(s.real)).sum(axis=1).max()
        least_damped = np.argsort(-s.imag / abs(s + TINY), axis=1)[:, :resonances]
        ringing = np.take_along_axis(s, least_damped, axis=1)
        flanks = [abs(ringing.imag + side * ringing.real) for side in (-0.9, 0, 1.1)]
        return np.sort(np.minimum(np.hstack([np.tile(sweep, (len(s), 1)), *flanks]), top), axis=1)

    def peaks(self) -> tuple[Indices, Vector]:
        """The loop and the frequency of each local maximum of `gain` that rivals the highest.

        Each is bracketed on the grid, narrowed, and put at the top of a parabola through the
        last three points.
        """
        grid = self.grid()
        gain = self.gain(np.arange(len(grid)), grid)
        padded = np.pad(gain, ((0, 0), (1, 1)), constant_values=-1.0)
        height = np.where((gain > padded[:, :-2]) & (gain >= padded[:, 2:]), gain, -1.0)
        member, k = np.nonzero(height >= _RIVAL * gain.max(axis=1, keepdims=True))
        points = _bracket(grid[member], k)
        for _ in range(_ZOOMS):
            points = points @ _SUBDIVIDE
            gain = self.gain(member, points)
            points, gain = (_bracket(each, gain.argmax(axis=1)) for each in (points, gain))
        left, right = np.diff(points).T
        rise, fall = abs(np.diff(gain)).T
        shift = (right**2 * rise - left**2 * fall) / (2 * (right * rise + left * fall) + TINY)
        return member, points[:, 1] + shift


def _bracket(rows: Matrix, k: Indices) -> Matrix:
    """Entries k - 1, k and k + 1 of each row."""
    return np.take_along_axis(rows, np.clip(k[:, None] + [-1, 0, 1], 0, rows.shape[1] - 1), axis=1)


def _gram(M: ComplexArray) -> Matrix:
    """The mean over frequency of Re(M Mᴴ)."""
    return np.asarray((M @ M.conj().mT).real.mean(axis=0))


def _regularize(H: Matrix) -> Matrix:
    """H made safely positive definite, even where a gain does nothing at all."""
    diagonal = np.diag(H)
    return H + np.diag(_OWN_SHARE * diagonal + 1e-24 * (diagonal.max() or 1.0))


def _inverse_root(H: Matrix) -> Matrix:
    return np.linalg.inv(np.linalg.cholesky(_regularize(H))).T
