"""A basis in which a matrix is as near diagonal as is safe.

Stretches of curves, in doubles and many at once.

Cuts curves into cells until the multiplier test passes on each.

Witnesses for the Region and Cost claims.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from flint import arb
from numpy.typing import NDArray
from scipy import linalg

from fixloop.checker.balls import Unproved, comparison_inverse, midpoints
from fixloop.checker.curves import Curve, circle_in_z
from fixloop.checker.loop import BoxedLoop
from fixloop.checker.modal import TERMS, FloatModal, Modal, power_sag
from fixloop.checker.region import PoleClaim
from fixloop.checker.statement import CostWitness, Cover, PoleWitness
from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.region import Region
from fixloop.witness.corners import worst_gains
from fixloop.witness.scalings import Indices, Scalings

_WORST_CONDITION = 1e12
_WIDENINGS = (1, 2, 4, 8, 16)
MOST_CELLS = 8000
_CROWD = 128  # so many open cells make the dearer, tighter bound pay
_SHORTEST = 1e-13  # of a curve's length
_CELL_STEPS, _POINT_STEPS = 12, 60
_MOST_RAISES = 60
_RESOLUTION = 1e-9
_TINY_GAMMA = 1e-30  # the test divides by gamma


def modal_basis(
    A: Matrix, boundary: ComplexArray | None = None, close: float = 0.3
) -> ComplexArray:
    """Block-diagonalizes A, with triangular blocks (Bavely and Stewart).

    Separating two close poles would give them huge residues that cancel, which bounds cannot see.
    So those stay coupled whose gap is below `close` times their distance to `boundary`: by
    default, the unit circle. So do more, if the basis would be too near singular for doubles, as
    with the delay lines of a plant and of its observer.
    """
    balanced, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    T, Q = linalg.schur(balanced, output="complex")
    reach = close * _clearance(T.diagonal(), boundary)
    for widening in _WIDENINGS:
        V = _separating(T, _clusters(T.diagonal(), widening * reach))
        if np.isfinite(V).all() and np.linalg.cond(V) < _WORST_CONDITION:
            break
    return np.asarray(scale[:, None] * (Q @ V), np.complex128)


def _separating(T: ComplexArray, together: Matrix) -> ComplexArray:
    """Unit columns that undo the coupling in T between all poles that are not `together`."""
    poles, V, J = T.diagonal(), np.eye(len(T), dtype=np.complex128), np.zeros_like(T)
    for j in range(len(T)):
        for i in reversed(range(j)):
            rest = T[i, i + 1 :] @ V[i + 1 :, j] - V[i, i + 1 : j] @ J[i + 1 : j, j]
            if together[i, j]:
                J[i, j] = rest
            else:
                V[i, j] = rest / (poles[j] - poles[i])
    return np.asarray(V / np.linalg.norm(V, axis=0), np.complex128)


def _clearance(poles: ComplexArray, boundary: ComplexArray | None) -> Vector:
    if boundary is None:
        return np.asarray(np.abs(1 - np.abs(poles)))
    folded = poles.real + 1j * np.abs(poles.imag)
    return np.asarray(np.abs(folded[:, None] - boundary).min(axis=1, initial=1.0))


def _clusters(poles: ComplexArray, reach: Vector) -> Matrix:
    """1 where two poles are joined by a chain of close ones."""
    close = np.abs(poles[:, None] - poles) <= np.minimum.outer(reach, reach)
    joined = close.astype(np.float64)
    for _ in range(len(poles).bit_length()):
        joined = np.minimum(joined @ joined, 1.0)
    return joined


class Paths:
    """The curves of one claim."""

    def __init__(self, curves: Sequence[Curve], region: Region, period: float) -> None:
        self.count, self._region, self._period = len(curves), region, period
        numbers = [(c.start, c.run, c.radius, c.turn, c.speed, c.bend) for c in curves]
        table = np.array([[complex(x) for x in row] for row in numbers]).T
        self._start, self._run, self._radius, self._turn = table[:4]
        self.speed, self.bend = table[4:].real
        self._side = np.array([{"outside": 1, "inside": -1, "never": 0}[c.idle] for c in curves])

    def sigma(self, curve: Indices, t: Vector) -> ComplexArray:
        turning = self._radius[curve] * np.exp(1j * self._turn[curve] * t)
        return np.asarray(self._start[curve] + self._run[curve] * t + turning)

    def idleness(self, curve: Indices, sigma: ComplexArray) -> Vector:
        """How far each point is from the part of its curve that needs a test."""
        excess = self._region.excess(sigma / self._period) * self._period
        side = self._side[curve]
        return np.where(side > 0, np.maximum(excess, sigma.imag - np.pi), side * excess)


@dataclass(frozen=True, eq=False)
class Cells:
    paths: Paths
    curve: Indices
    start: Vector
    end: Vector

    @staticmethod
    def whole(paths: Paths) -> "Cells":
        return Cells(paths, np.arange(paths.count), np.zeros(paths.count), np.ones(paths.count))

    def __len__(self) -> int:
        return len(self.curve)

    def __getitem__(self, chosen: NDArray[np.bool_] | slice) -> "Cells":
        return Cells(self.paths, self.curve[chosen], self.start[chosen], self.end[chosen])

    def __add__(self, other: "Cells") -> "Cells":
        curve = np.append(self.curve, other.curve)
        start, end = np.append(self.start, other.start), np.append(self.end, other.end)
        return Cells(self.paths, curve, start, end)

    def halves(self) -> "Cells":
        """All the first halves, then all the second."""
        middle = (self.start + self.end) / 2
        first = Cells(self.paths, self.curve, self.start, middle)
        return first + Cells(self.paths, self.curve, middle, self.end)

    @property
    def middle(self) -> ComplexArray:
        return self.paths.sigma(self.curve, (self.start + self.end) / 2)

    @property
    def length(self) -> Vector:
        """In σ."""
        return np.asarray(self.paths.speed[self.curve] * (self.end - self.start))

    @property
    def z_length(self) -> Vector:
        return np.exp(np.minimum(self.middle.real + self.length / 2, 50)) * self.length

    def ends(self) -> ComplexArray:
        """z at both ends of each cell."""
        return np.exp(self.paths.sigma(self.curve, np.stack([self.start, self.end]))).T

    def idle(self) -> NDArray[np.bool_]:
        # Complex balls are rectangles, which reach further than the cell does.
        return self.paths.idleness(self.curve, self.middle) > self.length + 1e-12

    def distances(self, poles: ComplexArray) -> Matrix:
        """From each cell's middle, or its mirror image, to each pole."""
        z = np.exp(self.middle)[:, None]
        return np.minimum(np.abs(z - poles), np.abs(z.conj() - poles))

    def unbounded(self, loop: FloatModal) -> NDArray[np.bool_]:
        """Where the modes are so coupled that not even the cell's middle has a bound."""
        inverse = comparison_inverse(self.distances(loop.poles), loop.coupling)
        return ~np.isfinite(inverse).all(axis=(1, 2)) & self.tests_middle()

    def tests_middle(self) -> NDArray[np.bool_]:
        return self.paths.idleness(self.curve, self.middle) <= 1e-12

    def sag(self, loop: FloatModal, by_series: bool) -> tuple[Matrix, Matrix]:
        """The checker's bound on how far the response strays from its chord; may be infinite.

        It is the sum of a part that shrinks with the cell, and of one from working in doubles.
        """
        z_speed = self.z_length[:, None, None]
        bend = self.paths.bend[self.curve] * (self.end - self.start) ** 2 / self.length
        z_bend = z_speed * (self.length + bend)[:, None, None]
        gaps = self.distances(loop.poles) - z_speed[:, 0] / 2
        inverse = comparison_inverse(gaps, loop.coupling)
        with np.errstate(all="ignore"):
            once = inverse @ np.abs(loop.B)
            squared = inverse @ once
            if by_series:
                sag, rest = self._series(loop, z_speed / 2, z_bend)
                sag += np.abs(loop.C) @ (inverse @ rest) * 2
            else:
                second = 2 * z_speed**2 * (inverse @ squared) + z_bend * squared
                sag = np.abs(loop.C) @ second / 8
            floor = 1e-14 * np.abs(loop.C) @ (squared + once)
        return _finite(sag), _finite(floor)

    def _series(self, loop: FloatModal, reach: Matrix, bend: Matrix) -> tuple[Matrix, Matrix]:
        """What `series_sag` will find, in doubles."""
        powers = list(loop.powers(np.exp(self.middle), TERMS))
        sag = sum(np.abs(loop.C @ powers[k]) * power_sag(k, reach, bend) for k in range(1, TERMS))
        return np.asarray(sag), np.abs(powers[-1]) * reach**TERMS


def _finite(sizes: Matrix) -> Matrix:
    return np.asarray(np.nan_to_num(sizes, nan=1e50).clip(0, 1e50))


class SearchStuck(Unproved):
    """The search found no proof near σ = s h."""

    def __init__(self, sigma: complex) -> None:
        super().__init__("the search for a proof is stuck")
        self.sigma = sigma


def clear_cells(paths: Paths, poles: ComplexArray) -> tuple[Cells, Cells]:
    """Cells that are short beside their distance to the poles, and cells that need no test."""
    pending = Cells.whole(paths)
    clear = idle = pending[:0]
    while len(pending):
        _require_progress(pending, MOST_CELLS - len(clear))
        skip = pending.idle()
        idle, pending = idle + pending[skip], pending[~skip]
        fits = pending.z_length < 0.6 * pending.distances(poles).min(axis=1)
        clear, pending = clear + pending[fits], pending[~fits].halves()
    return clear, idle


class CoverSearch:
    """With a `tolerance`, gamma rises until the test passes. Without, `SearchStuck` is raised."""

    def __init__(self, loop: FloatModal, gamma: float = 1.0, tolerance: float = 0.0) -> None:
        self._loop, self._tolerance = loop, tolerance
        self._test = Scalings(loop.radius, gamma)
        self._raises = 0

    @property
    def gamma(self) -> float:
        return self._test.gamma

    def covers(
        self, pending: Cells, idle: Cells, most_cells: int = MOST_CELLS
    ) -> tuple[Cover, ...]:
        if not self._loop.D.size or not len(pending):
            free = np.zeros((len(pending), 2 * np.count_nonzero(self._loop.radius)))
            return self._assemble(pending, free, idle)
        if (lost := pending.unbounded(self._loop)).any():
            raise SearchStuck(complex(pending.middle[lost][0]))
        free = self._test.start(self._loop.response(pending.ends()))
        done, done_free, by_series = pending[:0], free[:0], False
        while len(pending):
            _require_progress(pending, most_cells - len(done))
            by_series |= len(pending) >= _CROWD
            G = self._loop.response(pending.ends())
            free, passed = self._try(pending, free, G, by_series)
            done, done_free = done + pending[passed], np.vstack([done_free, free[passed]])
            pending, free, G = pending[~passed], free[~passed], G[~passed]
            marginal = self._test.margin(free, G) < self._tolerance / 2
            marginal &= pending.tests_middle()
            free[marginal] = self._settle_middles(pending[marginal], free[marginal])
            pending, free = pending.halves(), np.vstack([free, free])
            skip = pending.idle()
            idle, pending, free = idle + pending[skip], pending[~skip], free[~skip]
        return self._assemble(done, done_free, idle)

    def _try(
        self, cells: Cells, free: Matrix, G: ComplexArray, by_series: bool
    ) -> tuple[Matrix, NDArray[np.bool_]]:
        """Better scalings, and which cells pass with them. Gives up if halving cannot help."""
        sag, floor = cells.sag(self._loop, by_series)
        free = self._test.improve(free, G, sag + floor, _CELL_STEPS)
        passed = self._test.passes(free, G, sag + floor)
        hopeless = ~passed & (sag <= floor).all(axis=(1, 2))
        if hopeless.sum() >= _CROWD:
            raise SearchStuck(complex(cells.middle[hopeless][0]))
        return free, passed

    def _settle_middles(self, cells: Cells, free: Matrix) -> Matrix:
        """Makes the test pass at each cell's middle, since shorter cells cannot help there."""
        G = self._loop.response(np.exp(cells.middle)[:, None])
        failing, restarted = np.ones(len(cells), bool), False
        while failing.any():
            free[failing] = self._test.improve(free[failing], G[failing], None, _POINT_STEPS)
            margin = self._test.margin(free, G)
            failing = margin < self._tolerance / 2
            if failing.any() and not restarted:
                free[failing], restarted = self._better(free[failing], G[failing]), True
            elif failing.any():
                self._raise_gamma(float(margin.min()), complex(cells.middle[margin.argmin()]))
        return free

    def _better(self, free: Matrix, G: ComplexArray) -> Matrix:
        """Inherited scalings can be a bad start, so a fresh one is tried as well."""
        fresh = self._test.improve(self._test.start(G), G, None, _POINT_STEPS)
        is_better = self._test.margin(fresh, G) > self._test.margin(free, G)
        return np.where(is_better[:, None], fresh, free)

    def _raise_gamma(self, margin: float, sigma: complex) -> None:
        self._raises += 1
        if not self._tolerance or self._raises > _MOST_RAISES:
            raise SearchStuck(sigma)
        shortfall = min(max(-margin, 0.0) / 2, 1.0) * (1 + self._raises // 5)
        self._test = replace(self._test, gamma=self.gamma * (1 + shortfall + self._tolerance / 2))

    def _assemble(self, tested: Cells, free: Matrix, idle: Cells) -> tuple[Cover, ...]:
        cells, (d, g) = tested + idle, self._test.witness(free)
        covers = []
        for curve in range(cells.paths.count):
            own = np.flatnonzero(cells.curve == curve)
            own = own[np.argsort(cells.start[own])]
            is_tested = own < len(tested)
            covers.append(
                Cover(cells.start[own[1:]], is_tested, d[own[is_tested]], g[own[is_tested]])
            )
        return tuple(covers)


def _require_progress(pending: Cells, room: int) -> None:
    lengths = pending.end - pending.start
    if len(pending) > room or lengths.min() < _SHORTEST:
        raise SearchStuck(complex(pending.middle[lengths.argmin()]))


@dataclass(frozen=True)
class CostBound:
    witness: CostWitness
    worst_found: float  # the largest gain seen at a member of the box


def find_pole_witness(
    loop: BoxedLoop, claim: PoleClaim, delta: float, cut: float | None, most_cells: int = MOST_CELLS
) -> PoleWitness:
    """`delta` is the one that the loop was boxed with."""
    claim, loop = claim.cut_at(cut), loop.uncertain_part().narrowest()
    paths, A = Paths(claim.curves(), claim.region, claim.period), midpoints(loop.A)
    cells, idle = clear_cells(paths, np.linalg.eigvals(A).astype(np.complex128))
    basis = modal_basis(A, np.exp(cells.middle))
    covers = CoverSearch(Modal(loop, basis).approximate).covers(cells, idle, most_cells)
    return PoleWitness(delta, claim.fast_poles, cut, basis, covers)


def find_cost(loop: BoxedLoop, at_least: float = 0.0) -> CostBound:
    """A gamma that can be proved, near the worst gain in the box or near `at_least`."""
    basis, approximate, cells, G = _on_unit_circle(loop)
    worst = float(worst_gains(G, approximate.radius).max())
    # Cells shorten as the root of the tolerance, and each costs more in a larger loop.
    tolerance = 0.002 if len(basis) <= 6 else 0.01 if len(basis) <= 16 else 0.03
    wanted = max(worst * (1 + tolerance), at_least, _TINY_GAMMA)

    def cost_from(gamma: float) -> CostBound:
        search = CoverSearch(approximate, gamma, tolerance)
        (cover,) = search.covers(cells, cells[:0])
        return CostBound(CostWitness(search.gamma, basis, cover), worst)

    # Where w hardly reaches z, doubles resolve no less than a share of the loop's other gains.
    # Those depend on the units of the box's channels, so this floor is only the second try.
    floor = _RESOLUTION * float(np.abs(G[:, approximate.radius.shape[1] :]).max())
    if floor > wanted:
        with suppress(SearchStuck):
            return cost_from(wanted)
    return cost_from(max(wanted, floor))


def worst_gain(loop: BoxedLoop) -> float:
    """The largest gain from w to z that a search of the box finds."""
    _, approximate, _, G = _on_unit_circle(loop)
    return float(worst_gains(G, approximate.radius).max())


def _on_unit_circle(loop: BoxedLoop) -> tuple[ComplexArray, FloatModal, Cells, ComplexArray]:
    """A basis, the loop in it, cells that clear its poles, and its response along them."""
    loop = loop.narrowest()
    basis = modal_basis(midpoints(loop.A))
    approximate = Modal(loop, basis).approximate
    cells, _ = clear_cells(Paths([circle_in_z(arb(0))], Region(), 1.0), approximate.poles)
    points = np.append(cells.halves().halves().ends()[:, 0], -1)
    return basis, approximate, cells, approximate.response(points)
