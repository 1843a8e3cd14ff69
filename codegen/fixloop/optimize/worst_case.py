"""The box of gains, its closed loops with their gradients, and the search for its worst member.

A controller in fixed point does not have the designed gains K, but some gains in the box

    K + δ signs ∘ |K|,    with each entry of `signs` in [-1, 1].

A figure of the loop, such as a pole's damping or a norm, is nearly linear over so small a box, so
its worst value is nearly always at a corner. `GainBox.worst` tries every corner if there are few.
Otherwise it climbs: from a member where the figure has the gradient g, it moves to the corner
sign(g), which is the worst by the linear model, and repeats.

This is a search. A bad corner refutes a claim; only `fixloop.checker` proves one.

The gradients, for the climb and for a descent, come from `ClosedLoops`. There a change dK of the
gains acts as the input e = -dK y, so the transfer matrix from w to z changes by

    dT_zw = -T_ze dK T_yw.

Norms are given as logarithms, so that a difference of 0.01 means 1 % in any units.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fixloop.lti import TINY, ComplexArray, Matrix, Vector
from fixloop.lti.numerics import corner_signs, off_diagonal, solve_lyapunov
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace, from_s_plane, to_s_plane

Indices: TypeAlias = NDArray[np.intp]
Stack: TypeAlias = NDArray[np.float64]  # one matrix to each member of a box
ENUMERATED_GAINS = 4  # up to this many, trying every corner costs no more than climbing
_MOST_CORNERS = 24  # that one move of the climb adds, or that are kept: it bounds the work
_JORDAN_NOISE = 1e-14  # of A's size: some tens of roundings, which split a Jordan block
_CLOSING = 0.2  # two poles may meet if the box closes this share of their gap; from trials
_LEAST_NORM = 1e-100  # stands for a norm of 0: a slope over it can still be squared
_SWEEP = 24  # points; resonances get their own, so this only has to find broad peaks
_ZOOMS = 2  # each narrows a peak's bracket three times, before a parabola is fitted
_SUBDIVIDE = np.array([np.interp(np.linspace(0, 2, 7), [0, 1, 2], row) for row in np.eye(3)])
_RIVAL = 0.5  # a peak below this share of the highest does not overtake it in one step
_OWN_SHARE = 1e-4  # keeps large changes of single gains from cancelling for free
_COST_SHARE = 0.01  # of the change of T_zw in the length of a step; from trials


def box_corners(varied: NDArray[np.bool_], most: int) -> Stack:
    """Signs for the `varied` entries: every corner if there are at most `most`, else that many.

    The draws have a fixed seed, so that builds repeat. Entries that are not varied get 0.
    """
    return corner_signs(varied) if 2 ** int(varied.sum()) <= most else _draw_signs(varied, most)


@dataclass(frozen=True, eq=False)
class Linearization:
    """Figures that should be small, a row to each, with their gradients in the flattened gains."""

    values: Vector
    slopes: Matrix
    members: Indices  # the loop that each row comes from
    keys: Indices  # rows with one key are one figure, such as a pole's damping, in different loops

    def __getitem__(self, chosen: Indices | NDArray[np.bool_]) -> "Linearization":
        return Linearization(*(column[chosen] for column in vars(self).values()))

    @staticmethod
    def join(parts: Sequence["Linearization"]) -> "Linearization":
        """The rows of all the parts."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Linearization(*map(np.concatenate, columns))

    def worst_of_each(self, count: int = 1) -> "Linearization":
        """The `count` largest rows of each key, the largest first."""
        order = np.lexsort((-self.values, self.keys))
        keys = self.keys[order]
        kept = order[np.arange(len(keys)) - np.searchsorted(keys, keys) < count]
        return self[kept[np.argsort(-self.values[kept], kind="stable")]]


@dataclass(frozen=True, eq=False)
class ClosedLoops:
    """Closed loops under u = e - K y, from (e, w) to (y, z), as stacks of matrices.

    A change dK of the gains acts as the input e = -dK y, and every gradient follows from that.
    `period` is in s, and None for continuous loops.
    """

    K: Stack
    A: Stack
    Be: Stack
    Bw: Stack
    Cy: Stack
    Cz: Stack
    Dyw: Stack
    Dze: Stack
    Dzw: Stack
    period: float | None

    def poles(self) -> ComplexArray:
        """Each loop's poles in s, in rad/s. Cheaper than `s_poles`, and without its noise."""
        return to_s_plane(np.linalg.eigvals(self.A), self.period)

    def systems(self) -> list[StateSpace]:
        """Each loop, from w to z."""
        parts = zip(self.A, self.Bw, self.Cz, self.Dzw, strict=True)
        return [StateSpace(A, B, C, D, self.period) for A, B, C, D in parts]

    def entries(self, pairs: Sequence[tuple[int, int]]) -> "ClosedLoops":
        """For each loop in turn, one with a single z and a single w to each (row, column)."""
        k = np.repeat(np.arange(len(self.K)), len(pairs))
        z, w = np.tile(np.transpose(pairs), len(self.K))
        Bw, Dyw = self.Bw[k, :, w, None], self.Dyw[k, :, w, None]
        to_z = self.Cz[k, z, None], Dyw, self.Dze[k, z, None], self.Dzw[k, z, w, None, None]
        single = ClosedLoops(self.K[k], self.A[k], self.Be[k], Bw, self.Cy[k], *to_z, self.period)
        vars(single)["modes"] = tuple(x[k] for x in self.modes)
        return single

    @cached_property
    def modes(self) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """(λ, V, W) with A = V diag(λ) W and W V = I, for each loop."""
        return _modes(self.A.tobytes(), self.A.shape)

    @cached_property
    def s_poles(self) -> ComplexArray:
        """The poles of `modes` in s, in rad/s: a row to each loop."""
        return to_s_plane(self.modes[0], self.period)

    def pole_gradients(self, member: Indices, pole: Indices) -> ComplexArray:
        """ds/dK of `s_poles[member, pole]`, a row to each, with K flattened.

        With the column v of V and the row w of W, first-order perturbation theory gives

            dλ = w dA v = -(w Be) dK (Cy v).

        For a sampled loop s = log(λ)/period, so ds = dλ/(λ period).
        """
        values, V, W = self.modes
        driven = (W @ self.Be)[member, pole]
        seen = (self.Cy @ V)[member, :, pole]
        if self.period is not None:
            driven = driven / ((values[member, pole, None] + TINY) * self.period)
        return (-driven[:, :, None] * seen[:, None, :]).reshape(len(member), self.K[0].size)

    def hinf_gradients(self) -> Linearization:
        """log σ for the two largest singular values σ of T_zw, at each high peak of each loop.

        With the singular vectors u and v, so that T_zw v = σ u,

            dσ = Re(uᴴ dT_zw v) = -Re((uᴴ T_ze) dK (T_yw v)).

        The peak's frequency moves too, but that changes its height only to second order. This is
        the subgradient of the H-infinity norm that Apkarian and Noll use for nonsmooth synthesis.
        """
        response = ModalResponse(self)
        member, frequency = response.peaks()
        z_w, z_e, y_w = (T[:, 0] for T in response.transfers(member, frequency[:, None]))
        U, gains, Vh = np.linalg.svd(z_w, full_matrices=False)
        gains = gains + _LEAST_NORM
        # A peak is known from one loop to the next by how many poles are slower than it.
        band = (abs(self.s_poles[member]) < frequency[:, None]).sum(axis=1)
        parts = []
        for k, gain in enumerate(gains.T[:2]):
            driven = U[:, None, :, k].conj() @ z_e
            seen = y_w @ Vh[:, k, :, None].conj()
            slopes = -(seen * driven).real.transpose(0, 2, 1).reshape(len(member), -1)
            rows = Linearization(np.log(gain), slopes / gain[:, None], member, 2 * band + k)
            parts.append(rows[gain >= _RIVAL * gains[:, 0]])
        return Linearization.join(parts)

    def h2_gradients(self) -> Linearization:
        """The logarithm of each loop's H2 norm from w to z.

        With the Gramians P of (A, Bw) and Q of (Aᵀ, Czᵀ), the norm's square is
        J = tr(Cz P Czᵀ + Dzw Dzwᵀ), and as in Levine and Athans' optimal output feedback

            -½ dJ/dK = (Beᵀ Q A + Dzeᵀ Cz) P Cyᵀ + (Beᵀ Q Bw + Dzeᵀ Dzw) Dywᵀ.

        A continuous loop has Q in place of Q A.
        """
        values, slopes = [], []
        for k, loop in enumerate(self.systems()):
            P = solve_lyapunov(loop.A, loop.B @ loop.B.T, loop.period)
            Q = solve_lyapunov(loop.A.T, loop.C.T @ loop.C, loop.period)
            J = abs(np.trace(loop.C @ P @ loop.C.T + loop.D @ loop.D.T)) + _LEAST_NORM
            onward = Q if loop.period is None else Q @ loop.A
            by_state = (self.Be[k].T @ onward + self.Dze[k].T @ loop.C) @ P @ self.Cy[k].T
            by_noise = (self.Be[k].T @ Q @ loop.B + self.Dze[k].T @ loop.D) @ self.Dyw[k].T
            values.append(math.log(J) / 2)
            slopes.append(-(by_state + by_noise).ravel() / J)
        members = np.arange(len(values))
        return Linearization(np.array(values), np.array(slopes), members, 0 * members)

    def metric(self) -> Matrix:
        """H such that dKᵀ H dK is about the mean square of the relative change of the first loop.

        dK multiplies the return difference by I + dK T_ye. The measure is the mean of |dK T_ye|²
        over frequency, so a step of given length means the same in any units and any state
        coordinates. With several inputs, they are weighted so that all have the same leverage.
        Gains on what the actuators cannot move leave the poles alone but change the cost, so a
        share of the relative change of T_zw is added.
        """
        first = np.zeros(1, dtype=np.intp)
        response = ModalResponse(self)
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


@lru_cache(maxsize=4)  # each requirement closes the same loops, with its own w and z
def _modes(data: bytes, shape: tuple[int, ...]) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """The modes of a stack of matrices, which is given by its bytes.

    It is balanced first. A trace of noise splits Jordan blocks, such as those of an unused delay
    line, which have no such form.
    """
    A, n = np.frombuffer(data).reshape(shape), shape[1]
    scale = linalg.lapack.dgebal(off_diagonal(abs(A).max(axis=0)), scale=1)[3]
    A = A * scale / scale[:, None]
    noise = _JORDAN_NOISE * abs(A).max() * np.sin(np.arange(n * n) ** 2 + 1).reshape(n, n)
    values, V = (part.astype(np.complex128) for part in np.linalg.eig(A + noise))
    return values, scale[:, None] * V, np.linalg.inv(V) / scale


Probe: TypeAlias = Callable[[ClosedLoops], Linearization]
WorstCase: TypeAlias = tuple[Linearization, Matrix]  # the worst rows, and members of the box


@dataclass(frozen=True, eq=False)
class GainBox:
    """Every plant of a list, under u = -(K + signs ∘ radii) y with |signs| ≤ 1.

    A member of the box is a row of numbers: the plant's index, then the flattened signs.
    """

    plants: tuple[Plant, ...]
    used: NDArray[np.bool_]  # the entries of K that may be other than zero
    delta: float
    common: bool = False  # whether the gains move together, as multiples of K
    sizes: Matrix | None = None  # what `delta` is relative to; by default |K|
    enumerated: int = ENUMERATED_GAINS  # with at most so many gains, every corner is tried

    def radii(self, K: Matrix) -> Vector:
        """How far each gain may move, flattened."""
        return self.delta * abs(K if self.sizes is None else self.sizes).ravel()

    def members(self, signs: Stack) -> Matrix:
        """Each plant with each of these signs."""
        index = np.repeat(np.arange(len(self.plants)), len(signs))
        rows = signs.reshape(len(signs), self.used.size)
        return np.column_stack([index, np.tile(rows, (len(self.plants), 1))])

    @cached_property
    def nominal(self) -> Matrix:
        """Each plant with exact gains."""
        return self.members(np.zeros((1, self.used.size)))

    def random(self, count: int) -> Matrix:
        """Corners drawn with a fixed seed, on each of the plants in turn."""
        index = np.arange(count) % len(self.plants)
        return np.column_stack([index, _draw_signs(self.used.ravel(), count)])

    def close(self, K: Matrix, members: Matrix) -> ClosedLoops:
        """The loops of these members of the box about K."""
        changes = (self.radii(K) * members[:, 1:]).reshape(len(members), *K.shape)
        return self.close_each(K + changes, members[:, 0].astype(np.intp))

    def close_each(self, gains: Stack, index: Indices | int = 0) -> ClosedLoops:
        """Each of the gains around the plant with its index, or all around one plant.

        With y = C x + D u + Dyw w, the law u = e - K y is u = (I + K D)⁻¹ (e - K C x - K Dyw w).
        """
        index = np.broadcast_to(index, len(gains))
        A, B, C, D, Bw, Dyw, Cz, Dzu, Dzw = (stack[index] for stack in self._stacks)
        by_e: Stack = np.eye(gains.shape[1])
        if D.any():
            by_e = np.asarray(np.linalg.inv(by_e + gains @ D), np.float64)
        by_x = by_e @ gains @ C
        by_w = by_e @ gains @ Dyw
        to_state = A - B @ by_x, B @ by_e, Bw - B @ by_w
        from_state = C - D @ by_x, Cz - Dzu @ by_x
        direct = Dyw - D @ by_w, Dzu @ by_e, Dzw - Dzu @ by_w
        return ClosedLoops(gains, *to_state, *from_state, *direct, self.plants[0].period)

    def worst(self, K: Matrix, probe: Probe, seeds: Matrix, near: float, rounds: int) -> WorstCase:
        """The worst rows of `probe` that were found, and the members to start from next time.

        From the `seeds`, each figure within `near` of the worst climbs for at most `rounds` moves.
        The rows' gradients are in the centre K: a member's gain K + δ sign |K| moves
        1 + δ sign sign(K) times as fast as K does.
        """
        listed = self._all_corners(K)
        members = unique_rows(np.vstack([self.nominal, seeds])) if listed is None else listed
        rows = probe(self.close(K, members))
        for _ in range(rounds if listed is None else 0):
            known = len(members)
            members = unique_rows(np.vstack([members, self._climb(K, rows, members, near)]))
            if len(members) == known:
                break
            more = probe(self.close(K, members[known:]))
            rows = Linearization.join([rows, replace(more, members=more.members + known)])
        top = rows.worst_of_each()
        critical = top.members[top.values >= top.values[0] - near][:_MOST_CORNERS]
        rows = rows.worst_of_each(2)
        stretch = 1 + self.delta * members[rows.members, 1:] * np.sign(K).ravel()
        return replace(rows, slopes=rows.slopes * stretch), members[critical]

    def collision_corners(self, K: Matrix, nominal: ClosedLoops) -> Matrix:
        """The corners that drive neighbouring poles of the `nominal` loops into each other.

        Poles that meet leave at right angles, so no gradient of theirs foretells where they then
        go. For a pole s and its neighbour s + gap, -d|gap|²/2 = Re(conj(gap) (ds - d(s + gap))).
        """
        s = nominal.s_poles
        distance = abs(s[:, :, None] - s[:, None, :]) + np.diag(np.full(s.shape[1], np.inf))
        member, pole = np.nonzero(s.imag >= 0)
        neighbour = distance.argmin(axis=2)[member, pole]
        gap = s[member, neighbour] - s[member, pole]
        closing = nominal.pole_gradients(member, pole) - nominal.pole_gradients(member, neighbour)
        pull = (closing * gap.conj()[:, None]).real * self.radii(K)
        meet = abs(pull).sum(axis=1) > _CLOSING * abs(gap) ** 2
        return np.column_stack([member[meet], np.sign(pull[meet])])

    def _all_corners(self, K: Matrix) -> Matrix | None:
        """All the corners, if they are few. A common box is a segment, of which five points do."""
        if not self.delta:
            return self.nominal
        if self.common:
            return self.members(np.outer(np.linspace(-1, 1, 5), np.sign(K)))
        are_few = self.used.sum() <= self.enumerated
        return self.members(corner_signs(self.used)) if are_few else None

    def _climb(self, K: Matrix, rows: Linearization, members: Matrix, near: float) -> Matrix:
        """The corners where figures are foreseen to come within `near` of the worst.

        With pull = slope ∘ radii, a figure rises by Σ (|pull| - pull ∘ signs) on its way from the
        member with these signs to the corner sign(pull). A rise that is slight is not followed.
        """
        top = rows.worst_of_each()
        pull = top.slopes * self.radii(K)
        rise = (abs(pull) - pull * members[top.members, 1:]).sum(axis=1)
        gap = top.values[0] - top.values - rise
        slight = 1e-3 * near + 0.1 * np.maximum(gap, 0)  # from trials
        chosen = np.flatnonzero((gap < near) & (rise > slight))
        chosen = chosen[np.argsort(gap[chosen])][:_MOST_CORNERS]
        return np.column_stack([members[top.members[chosen], 0], np.sign(pull[chosen])])

    @cached_property
    def _stacks(self) -> list[Stack]:
        names = ("A", "B", "C", "D", "Bw", "Dyw", "Cz", "Dzu", "Dzw")
        return [np.array([getattr(plant, name) for plant in self.plants]) for name in names]


def _draw_signs(varied: NDArray[np.bool_], count: int) -> Stack:
    return np.asarray(np.random.default_rng(0).choice([-1.0, 1.0], (count, *varied.shape)) * varied)


def unique_rows(members: Matrix) -> Matrix:
    """Without repeats, in the order given. Adding 0.0 makes the two zeros alike."""
    return np.array(list({(row + 0.0).tobytes(): row for row in members}.values()))


class ModalResponse:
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
        point = from_s_plane(np.asarray(1j * frequency), self.loops.period)
        return np.asarray(1 / (point[:, :, None, None] - self.values[member, None, None, :]))

    def gain(self, member: Indices, frequency: Matrix) -> Matrix:
        """The largest singular value of T_zw."""
        to_z = self.Cz[member, None] * self.resolvent(member, frequency)
        T = to_z @ self.Bw[member, None] + self.loops.Dzw[member, None]
        if min(T.shape[2:]) == 1:
            return np.asarray(np.linalg.norm(T, axis=(2, 3)))
        square = T.conj().mT @ T if T.shape[2] > T.shape[3] else T @ T.conj().mT
        return np.asarray(np.sqrt(abs(np.linalg.eigvalsh(square)[..., -1])))

    def transfers(self, member: Indices, frequency: Matrix, count: int = 3) -> list[ComplexArray]:
        """The first `count` of T_zw, T_ze and T_yw."""
        resolvent = self.resolvent(member, frequency)
        z_w = self.Cz, self.Bw, self.loops.Dzw
        z_e = self.Cz, self.Be, self.loops.Dze
        y_w = self.Cy, self.Bw, self.loops.Dyw
        at = member, None
        return [C[at] * resolvent @ B[at] + D[at] for C, B, D in (z_w, z_e, y_w)[:count]]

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
