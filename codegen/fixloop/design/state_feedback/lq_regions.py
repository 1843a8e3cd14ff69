"""The LQ-optimal gain of least norm whose poles lie where asked (Loh and Ma).

All the poles must lie in a `Region`, and particular ones in `PoleZones`: discs anywhere, or
half-lines of the real axis. Loh and Ma search over P with penalties. Here the search is over a
factor of Q (`WeightFamily`), so every trial is an optimal, stable loop, and the gradients of the
gain's norm and of the poles are exact. They drive sequential quadratic programming, which on these
smooth problems reached smaller gains in trials than the bundle method of `optimize.descent`.

The poles have no gradient where two of them meet, as they often do on the region's edge. A search
may stall there with a gain that is not the least, and where it stalls turns on rounding.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from fixloop import InputError, Refusal
from fixloop.lti import TINY, ComplexArray, Matrix, Vector, riccati
from fixloop.lti.controllability import as_pair, require_controllable, scale_pair, typical_rate
from fixloop.lti.plant import Plant
from fixloop.lti.poles import format_pole, format_poles
from fixloop.lti.riccati import Regulator
from fixloop.lti.systems import to_s_plane
from fixloop.optimize import Budget
from fixloop.region import BACKOFF_SHARES, Region, Zone, shrink_region

_FLOOR = 1e-7  # keeps Q definite, in units where a Q near 1 moves the poles by `rate`
_TOLERANCE = 1e-4  # of a constraint: well within the least margin
_OFF_AXIS = 1e-3  # the least excess of a complex pole over a half-line: above the tolerance
_ROUNDING = 1e-12  # relative: keeps a disc's computed end on its side of an edge
_TIE = 1e-6  # among matchings of poles to zones that all fit, this prefers the deepest
_HALF_GAP = 0.48  # of the way to the next pole: just under half, so that discs do not touch
_LARGE_ORDER = 12  # states; beyond this each trial is slow, and there are fewer starts
# These worked in trials.
_APART = 1.05  # the least ratio of two real poles on half-lines
_GUIDE_DECAY = 1.1  # times the region's
_MOST_GUIDE_DECAY = 3.0  # in a sample
_GUIDE_WEIGHT = 1e-3
_TYPICAL_DECAY = 1.5  # times the region's
_LEAST_SIZE = 0.1  # of the typical speed: what a pole near s = 0 is measured against
_START_SIZES = 0.01, 30  # of the factor of Q: the least and the largest
_STARTS, _STARTS_IF_LARGE = 16, 6  # sizes between those, each with and without the guide
_SHORT_RUNS = 4  # starts that are tried at a time,
_ROUNDS = 3  # for at most so many times
_STEPS = 80
_PATIENCE = 50  # a search has stalled after so many trials in a row that do not lower
_PROGRESS = 0.999  # the best trial's violation, or else its cost, to this share
_COST_SCALE = 0.1  # on log |K|², which keeps SLSQP's first step short
_COST_TOLERANCE = 1e-5


class PoleZones:
    """A zone to each pole that has one: discs (centre, radius), and half-lines up to `left_of`.

    They are in s, in rad/s. The mirror image of a disc is added, and the slowest edge comes first.
    """

    def __init__(
        self, discs: Sequence[tuple[complex, float]], left_of: Sequence[float], period: float | None
    ) -> None:
        both = [*discs, *((c.conjugate(), r) for c, r in discs if c.imag)]
        self.centres = np.array([centre for centre, _ in both], np.complex128)
        self.radii = np.array([radius for _, radius in both], np.float64)
        self.edges = np.array(sorted(left_of, reverse=True), np.float64)
        self.period = period

    def require_attainable(self, order: int, key: str) -> None:
        """There must be a pole for each zone, and a stable place for it below the Nyquist rate."""
        if (count := len(self.centres) + len(self.edges)) > order:
            cause = f"the zones and their mirror images hold {count} poles, and there are {order}"
            raise InputError(key, cause, "Give each disc off the real axis once, or remove a zone")
        for centre, radius in zip(self.centres, self.radii, strict=True):
            if not radius > max(centre.real, 0.0):
                cause = f"the disc about {format_pole(centre)} holds no stable pole"
                raise InputError(key, cause, "Move it to the left")
            if self.period and abs(centre.imag) + radius >= math.pi / self.period:
                cause = f"the disc about {format_pole(centre)} reaches half the sampling rate"
                raise InputError(key, cause, "Make it smaller, or sample faster")

    def excess(self, s: ComplexArray, margin: float) -> tuple[Vector, ComplexArray]:
        """Figures that are ≤ 0 when each zone has its pole, `margin` of its size inside.

        A disc has |s - centre|/radius - 1, and a half-line (Re s + 2 |Im s|)/|edge| + 1. Poles are
        matched to zones so that the squared excesses have the least sum. With the figures come
        their slopes: a change ds changes them by Re(slopes @ ds).
        """
        offsets = (s - self.centres[:, None]) / self.radii[:, None]
        lines = (s.real + 2 * abs(s.imag)) / abs(self.edges[:, None]) + 1 + margin / 4
        lines = np.where(s.imag == 0, lines, np.maximum(lines, _OFF_AXIS))
        values = np.vstack([abs(offsets) - 1 + margin, lines])
        disc_slopes = offsets.conj() / (abs(offsets) + TINY) / self.radii[:, None]
        slopes = np.vstack([disc_slopes, (1 - 2j * np.sign(s.imag)) / abs(self.edges[:, None])])
        misfit = np.maximum(values, 0) ** 2 + _TIE * np.tanh(values)
        zone, pole = optimize.linear_sum_assignment(misfit)
        unit = np.eye(len(s))
        figures, rows = values[zone, pole], slopes * unit[pole]
        # Real poles that meet would leave the axis.
        ordered = sorted(pole[len(offsets) :], key=lambda k: -s[k].real)
        for slow, fast in pairwise(ordered):
            row = (unit[fast] - (_APART + 2 * margin) * unit[slow]) / abs(s[slow])
            figures, rows = np.append(figures, row @ s.real), np.vstack([rows, row])
        return figures, np.asarray(rows, np.complex128)

    def discs(self, s: ComplexArray) -> tuple[Zone, ...]:
        """What the certificate is to keep, for a loop with these poles.

        A half-line becomes a disc about its pole. A lone pole in a disc on the axis is real.
        """
        given = dict.fromkeys(map(Zone, self.centres.tolist(), self.radii.tolist()))
        zones = [replace(zone, poles=zone.count(s)) for zone in given if zone.centre.imag >= 0]
        real = list(np.sort(s[s.imag == 0].real)[::-1])
        for edge in self.edges:
            pole = next((x for x in real if x < edge), edge)
            real = [x for x in real if x < pole]
            zones.append(self._disc_about(pole, edge, s))
        return tuple(zones)

    def _disc_about(self, pole: float, edge: float, s: ComplexArray) -> Zone:
        """A disc on the axis that holds only this pole, and lies to the left of `edge`."""
        others = np.sort(abs(s - pole))[1:]
        reach = min(_HALF_GAP * others.min(initial=math.inf), abs(pole), 1 / (self.period or TINY))
        right, left = min(pole + reach, edge * (1 + _ROUNDING)), pole - reach
        return Zone(complex((right + left) / 2), float(right - left) / 2)


def lqr_in_regions(
    A: ArrayLike,
    B: ArrayLike,
    *,
    discs: Sequence[tuple[complex, float]] = (),
    left_of: Sequence[float] = (),
    region: Region | None = None,
    R: ArrayLike = 1.0,
    period: float | None = None,
) -> Regulator:
    """The regulator of least gain that is found, with Q > 0.

    Each disc (centre, radius), and its mirror image, gets one pole. Each entry of `left_of` gets a
    real pole to its left. All the poles lie in `region`. These are in s, also with a `period`.
    """
    A, B = as_pair(A, B)
    region = region or Region()
    zones = PoleZones(discs, left_of, period)
    zones.require_attainable(len(A), "discs")
    require_controllable(A, B, period, region)
    R = riccati.weight_matrix(R, B.shape[1], "R", definite=True)
    return next(regulators_in(WeightFamily(A, B, R, None, zones, region), Budget()))


def regulators_in(weights: "WeightFamily", budget: Budget) -> Iterator[Regulator]:
    """The best regulator found among these weights, then ones with their poles further inside."""
    budget.report("Searching for the weight Q")
    search = _WeightSearch(weights, budget, BACKOFF_SHARES[0])
    starts = sorted(weights.starts(), key=search.rank)
    if not starts:
        raise Refusal("No Riccati equation could be solved: the plant is nearly uncontrollable.")
    best = search.best_from(starts)
    if not search.meets(best):
        figures, slopes = search.excess(best)
        astray = format_poles(best.poles[(slopes[figures > _TOLERANCE] != 0).any(axis=0)])
        raise Refusal(
            "No LQ-optimal gain was found with its poles where asked, which does not prove that "
            f"there is none. The nearest has the {format_poles(best.poles)}, and misses with "
            f"the {astray}. An optimal loop is never slower on the whole than its plant, and rings "
            'little faster: widen the zones or the region, or use objective "min-gain" or "place". '
            "Those also suit a barely controllable plant, whose Q would not fit double precision."
        )
    yield weights.regulator(best)
    for margin in BACKOFF_SHARES[1:]:
        search = replace(search, margin=margin)
        best = search.descend(best, _STEPS // 2)
        if not search.meets(best):
            best = search.descend(min(starts, key=search.rank), _STEPS)
        if not search.meets(best):
            return
        yield weights.regulator(best)


@dataclass(frozen=True, eq=False)
class LqIterate:
    """The optimal loop for one point, in scaled units."""

    point: Vector
    P: Matrix
    K: Matrix
    values: ComplexArray
    vectors: ComplexArray
    poles: ComplexArray  # in s
    cost: float  # the squared norm of the gain, in the plant's own units


class WeightFamily:
    """Q = floor + t² guide + F Fᵀ on a scaled pair. A point is t, then the entries of F.

    F needs only as many columns as there are inputs to reach every optimal gain. The guide is a
    weight that gives the decay asked for (Anderson and Moore). The floor keeps Q ≥ Q0. The
    units suit the speeds of the zones and the region, where the poles are to go.
    """

    def __init__(
        self, A: Matrix, B: Matrix, R: Matrix, Q0: Matrix | None, zones: PoleZones, region: Region
    ) -> None:
        self.zones = zones
        self.region = region
        self.period = zones.period
        speeds = np.r_[abs(zones.centres), abs(zones.edges), _TYPICAL_DECAY * region.decay]
        rate = typical_rate(Plant.from_matrices(A, B, period=self.period), region)
        rate = float(np.exp(np.log(speeds[speeds > 0]).mean())) if speeds.any() else rate
        self.scaling = scaling = scale_pair(A, B, self.period, rate)[2]
        self.A, self.B = scaling.pair(A, B)
        prices = R * np.outer(scaling.inputs, scaling.inputs)
        self.unit = float(min((x for x in np.diag(prices) if x > 0), default=1.0))  # of the cost
        self.R = prices / self.unit
        given = 0 if Q0 is None else Q0 * np.outer(scaling.states, scaling.states) / self.unit
        self.floor = _FLOOR * np.eye(len(A)) + given
        self.guide = self._guide(_GUIDE_DECAY * region.decay)

    def starts(self) -> Iterator[LqIterate]:
        """Random factors of many sizes, without the guide and then with it."""
        random = np.random.default_rng(0)
        n, m = self.B.shape
        sizes = np.geomspace(*_START_SIZES, _STARTS if n <= _LARGE_ORDER else _STARTS_IF_LARGE)
        for share, size in product((0.0, 1.0), sizes):
            factor = size * random.normal(size=n * min(m + 1, n)) / np.sqrt(n)
            # At t = 0 the slope in t vanishes, and the guide would never come in.
            if trial := self.trial(np.append(share + sizes[0] * size, factor)):
                yield trial

    def trial(self, point: Vector) -> LqIterate | None:
        """The optimal loop for this point; None if Riccati's equation cannot be solved."""
        P = riccati.solve_riccati(self.A, self.B, self._weight(point), self.R, self.period)
        if P is None:
            return None
        K = riccati.optimal_gain(self.A, self.B, P, self.R, self.period)
        values, vectors = (x.astype(np.complex128) for x in np.linalg.eig(self.A - self.B @ K))
        poles = to_s_plane(values, self.period)
        order = np.argsort(poles)
        cost = float((self.scaling.gain(K) ** 2).sum()) + TINY
        return LqIterate(point, P, K, values[order], vectors[:, order], poles[order], cost)

    def regulator(self, trial: LqIterate) -> Regulator:
        """In the plant's own units."""
        x, u = (np.outer(sizes, sizes) for sizes in (self.scaling.states, self.scaling.inputs))
        P, Q = (self.unit * M / x for M in (trial.P, self._weight(trial.point)))
        return Regulator(self.scaling.gain(trial.K), P, Q, self.unit * self.R / u)

    def cost_slope(self, trial: LqIterate) -> Vector:
        """The gradient of the cost in the point. `gain` scales each entry, and so acts twice."""
        by_gain = 2 * self.scaling.gain(self.scaling.gain(trial.K))
        return np.asarray(self._by_point(trial, by_gain[None])[0])

    def pole_slopes(self, trial: LqIterate, by_pole: ComplexArray) -> Matrix:
        """The gradients in the point of figures that change by Re(by_pole @ ds).

        With right and left eigenvectors v and w (w v = 1), dλ = -w B dK v, and ds = dλ/(λ period).
        """
        if self.period:
            by_pole = by_pole / (self.period * trial.values + TINY)
        driven = np.linalg.pinv(trial.vectors) @ self.B
        return self._by_point(trial, -((driven.T * by_pole[:, None]) @ trial.vectors.T).real)

    def _guide(self, decay: float) -> Matrix:
        """A weight whose optimal loop decays about this fast; the identity if none is found.

        The P of the pair shifted by `decay` solves the plant's own equation for Q + 2 decay P.
        Sampled, the factor is about exp(2 decay period) - 1.
        """
        small = _GUIDE_WEIGHT * np.eye(len(self.A))
        decay = min(decay, _MOST_GUIDE_DECAY / self.period) if self.period else decay
        shifted = riccati.shift_for_decay(self.A, self.B, decay, self.period)
        P = riccati.solve_riccati(*shifted, small, self.R, self.period)
        rise = np.exp(decay * self.period) ** 2 - 1 if self.period else 2 * decay
        return np.eye(len(self.A)) if P is None or not decay else small + rise * P

    def _weight(self, point: Vector) -> Matrix:
        factor = point[1:].reshape(len(self.A), -1)
        return np.asarray(self.floor + point[0] ** 2 * self.guide + factor @ factor.T)

    def _by_point(self, trial: LqIterate, by_gain: Matrix) -> Matrix:
        """From a stack of gradients in K to gradients in the point. With closed = A - B K:

            continuous:  dK = R⁻¹ Bᵀ dP,                  closedᵀ dP + dP closed + dQ = 0
            discrete:    dK = (R + BᵀPB)⁻¹ Bᵀ dP closed,  closedᵀ dP closed - dP + dQ = 0

        The adjoint Lyapunov equations take gradients in P to gradients in Q. In the loop's own
        eigenvectors they are divisions by `gaps`. Then dQ = 2 t dt guide + dF Fᵀ + F dFᵀ.
        """
        values, right = trial.values, trial.vectors
        if self.period:
            by_P = self.B @ np.linalg.solve(self.R + self.B.T @ trial.P @ self.B, by_gain)
            by_P, gaps = by_P @ (self.A - self.B @ trial.K).T, 1 - np.outer(values, values)
        else:
            by_P, gaps = self.B @ np.linalg.solve(self.R, by_gain), -np.add.outer(values, values)
        left = np.linalg.pinv(right)
        by_Q = (right @ (left @ by_P @ left.T / gaps) @ right.T).real
        by_factor = (by_Q + by_Q.swapaxes(1, 2)) @ trial.point[1:].reshape(len(self.A), -1)
        by_share = 2 * trial.point[0] * (by_Q * self.guide).sum(axis=(1, 2))
        return np.column_stack([by_share, by_factor.reshape(len(by_gain), -1)])


@dataclass(frozen=True, eq=False)
class _WeightSearch:
    """Minimizes |K|² over the weights, with the poles a share `margin` inside where they belong."""

    weights: WeightFamily
    budget: Budget
    margin: float

    def excess(self, trial: LqIterate) -> tuple[Vector, ComplexArray]:
        """As `PoleZones.excess`, with a figure for each pole against each piece of the region.

        That is e = piece.excess/|s|, so de = Re((conj(normal)/|s| - e conj(s)/|s|²) ds).
        """
        s, rate = trial.poles, self.weights.scaling.rate
        figures, slopes = self.weights.zones.excess(s, self.margin)
        sizes = np.maximum(abs(s), _LEAST_SIZE * rate)
        for piece in shrink_region(self.weights.region, self.margin, rate).pieces:
            excess = piece.excess(s) / sizes
            by_size = np.where(abs(s) < sizes, 0, excess * s.conj() / sizes**2)
            figures = np.append(figures, excess)
            slopes = np.vstack([slopes, np.diag(piece.normal(s).conj() / sizes - by_size)])
        return figures, slopes

    def rank(self, trial: LqIterate) -> tuple[float, float]:
        """Trials that meet the constraints come first, by their cost; then the nearest misses."""
        violation = float(self.excess(trial)[0].max())
        return (0.0 if violation < _TOLERANCE else violation), trial.cost

    def meets(self, trial: LqIterate) -> bool:
        """Whether its poles are all where they belong."""
        return not self.rank(trial)[0]

    def best_from(self, starts: Sequence[LqIterate]) -> LqIterate:
        """Gives the first starts a short run, and the best of those a full one."""
        count = _SHORT_RUNS if len(self.weights.A) <= _LARGE_ORDER else 1
        found: list[LqIterate] = []
        for first in range(0, min(_ROUNDS * count, len(starts)), count):
            runs = [self.descend(start, _STEPS // 4) for start in starts[first:][:count]]
            found.append(self.descend(min(runs, key=self.rank), _STEPS))
            if self.meets(found[-1]):
                break
        return min(found, key=self.rank)

    def descend(self, start: LqIterate, steps: int) -> LqIterate:
        """The best trial on SLSQP's way from `start`. Its x is the point divided by `size`."""
        weights, size = self.weights, float(np.linalg.norm(start.point))
        best = last = start
        least = self.rank(start)
        idle = 0

        def visit(x: Vector) -> LqIterate:
            nonlocal best, least, last, idle
            if not np.array_equal(x * size, last.point):
                is_over = self.budget.expired or idle > _PATIENCE
                if is_over or not (trial := weights.trial(x * size)):
                    raise _SearchEnded
                rank = self.rank(trial)
                idle = 0 if rank < tuple(_PROGRESS * figure for figure in least) else idle + 1
                best, least = (trial, rank) if rank < least else (best, least)
                last = trial
            return last

        # SLSQP keeps its constraints positive.
        constraints = {
            "type": "ineq",
            "fun": lambda x: -self.excess(visit(x))[0],
            "jac": lambda x: -size * weights.pole_slopes(visit(x), self.excess(visit(x))[1]),
        }
        with contextlib.suppress(_SearchEnded):
            optimize.minimize(
                lambda x: _COST_SCALE * math.log(visit(x).cost),
                start.point / size,
                jac=lambda x: _COST_SCALE * size * weights.cost_slope(visit(x)) / visit(x).cost,
                method="SLSQP",
                constraints=constraints,
                options={"maxiter": steps, "ftol": _COST_TOLERANCE},
            )
        return best


class _SearchEnded(Exception):
    """The search has left the weights that can be solved for, has stalled, or is out of time."""
