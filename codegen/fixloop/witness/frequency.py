"""Finds the witnesses for the Region and Cost claims on one boxed loop.

The checker needs a basis in which A is nearly diagonal, and a `Cover` of each curve: cells, with
scalings that pass the small-gain test on each (`checker.small_gain`). `modal_basis` gives the
first. `CoverSearch` gives the second. It starts from cells that are short beside their distance to
the poles, improves the scalings of all of them at once, and halves those that still fail. A halved
cell sags a quarter as far from its chord, so this ends if the test passes at every single point.

All of it is in doubles, and foresees what the checker will find in ball arithmetic.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from flint import acb_mat, arb_mat
from scipy import linalg

from fixloop.checker.balls import Unproved, comparison_inverse, midpoints
from fixloop.checker.loop import BoxedLoop
from fixloop.checker.modal import TERMS, FloatModal, Modal, power_sag, quick_sag
from fixloop.checker.region import PoleClaim
from fixloop.checker.statement import CostWitness, Cover, PoleWitness
from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.numerics import balance
from fixloop.optimize.worst_case import Indices
from fixloop.witness.scalings import Mask, Scalings

_GAIN_ROUNDS = 4  # of climbing at each frequency; from trials
MOST_CELLS = 8000  # to a claim, which keeps a proof to seconds and its file to megabytes
SHORTEST = 1e-13  # of a curve's length: doubles cannot halve a cell much further
_ON_EDGE = 1e-12  # in σ: a point this near a boundary counts as on it
_TINY_GAMMA = 1e-30  # the test divides by gamma
_RESOLUTION = 1e-9  # of a small gain in doubles, as a share of the loop's other gains
_ROUNDING = 1e-14  # the relative error of a response that is solved for in doubles
UNBOUNDED = 1e50  # stands for a bound that overflowed; its square is still a double
_WORST_CONDITION = 1e12  # of a basis: beyond it, doubles no longer separate the modes
# These worked in trials.
_WIDENINGS = (1, 2, 4, 8, 16)  # of the distance at which poles stay coupled
_FIRST_LENGTH = 0.6  # of a cell, over its distance to the nearest pole
_MANY_CELLS = 128  # still failing, from which on the slower series pays
_CLOSE = 0.3  # poles stay coupled if their gap is below this share of their distance to a curve
_MOST_RAISES = 60  # of gamma


class SearchStuck(Unproved):
    """The search found no proof near σ = s h."""

    def __init__(self, sigma: complex) -> None:
        super().__init__("the search for a proof is stuck")
        self.sigma = sigma


def find_pole_witness(
    loop: BoxedLoop, claim: PoleClaim, delta: float, cut: float | None, most_cells: int = MOST_CELLS
) -> PoleWitness:
    """Raises SearchStuck if it finds none. The loop is boxed with `delta`, and the claim `cut`."""
    loop = loop.uncertain_part().narrowest()
    A = midpoints(loop.A)
    cells, idle = first_cells(claim, np.linalg.eigvals(A).astype(np.complex128))
    basis = modal_basis(A, np.exp(cells.middle))
    covers = CoverSearch(Scalings(Modal(loop, basis).approximate)).covers(cells, idle, most_cells)
    return PoleWitness(delta, claim.fast.count, cut, basis, covers)


class CostSearch:
    """Along the unit circle. `worst` is the largest gain from w to z that is seen in the box."""

    def __init__(self, loop: BoxedLoop) -> None:
        loop = loop.narrowest()
        self._basis = modal_basis(midpoints(loop.A))
        self._loop = Modal(loop, self._basis).approximate
        self._cells, _ = first_cells(PoleClaim.disc(1.0, period=1.0), self._loop.poles)
        self._G = self._loop.response(np.append(self._cells.halves().halves().ends()[:, 0], -1))
        self.worst = float(worst_gains(self._G, self._loop.radius).max())

    def witness(self, at_least: float = 0.0) -> CostWitness:
        """For a gamma that can be proved, near `worst` or near `at_least`."""
        # Cells shorten as the root of the tolerance, and each costs more in a larger loop.
        tolerance = 0.002 if len(self._basis) <= 6 else 0.01 if len(self._basis) <= 16 else 0.03
        wanted = max(self.worst * (1 + tolerance), at_least, _TINY_GAMMA)
        # Where w hardly reaches z, doubles resolve no less than a share of the loop's other gains.
        # Those depend on the units of the box's channels, so this floor is only the second try.
        floor = _RESOLUTION * float(np.abs(self._G[:, self._loop.radius.shape[1] :]).max())
        if floor > wanted:
            with suppress(SearchStuck):
                return self._raise_from(wanted, tolerance)
        return self._raise_from(max(wanted, floor), tolerance)

    def _raise_from(self, gamma: float, tolerance: float) -> CostWitness:
        test = Scalings(self._loop, gamma)
        (cover,) = CoverSearch(test, tolerance).covers(self._cells, self._cells[:0])
        return CostWitness(test.gamma, self._basis, cover)


class Paths:
    """The curves of one claim in doubles, with an entry of each array to a curve."""

    def __init__(self, claim: PoleClaim) -> None:
        self.claim = claim
        curves = claim.curves()
        numbers = [(c.start, c.run, c.radius, c.turn, c.speed, c.bend) for c in curves]
        table = np.array([[complex(x) for x in row] for row in numbers]).T
        self.start, self.run, self.radius, self.turn = table[:4]
        self.speed, self.bend = table[4:].real
        self.side = np.array([{"outside": 1, "inside": -1, "never": 0}[c.idle] for c in curves])


@dataclass(frozen=True, eq=False)
class Cells:
    """Stretches of those curves, each from t = `start` to `end`. They index and add as a list."""

    paths: Paths
    curve: Indices
    start: Vector
    end: Vector

    def __len__(self) -> int:
        return len(self.curve)

    def __getitem__(self, chosen: Mask | Indices | slice) -> "Cells":
        return Cells(self.paths, self.curve[chosen], self.start[chosen], self.end[chosen])

    def __add__(self, other: "Cells") -> "Cells":
        start, end = np.append(self.start, other.start), np.append(self.end, other.end)
        return Cells(self.paths, np.append(self.curve, other.curve), start, end)

    def halves(self) -> "Cells":
        """All the first halves, then all the second."""
        middle = (self.start + self.end) / 2
        return replace(self, end=middle) + replace(self, start=middle)

    def sigma(self, t: Vector) -> ComplexArray:
        """The point σ(t) of each cell's curve."""
        paths, k = self.paths, self.curve
        turning = paths.radius[k] * np.exp(1j * paths.turn[k] * t)
        return np.asarray(paths.start[k] + paths.run[k] * t + turning)

    @property
    def middle(self) -> ComplexArray:
        """In σ."""
        return self.sigma((self.start + self.end) / 2)

    @property
    def length(self) -> Vector:
        """In σ."""
        return np.asarray(self.paths.speed[self.curve] * (self.end - self.start))

    @property
    def z_length(self) -> Vector:
        """A bound on the length in z. The exponent is capped, so that nothing overflows."""
        return np.exp(np.minimum(self.middle.real + self.length / 2, 50)) * self.length

    def ends(self) -> ComplexArray:
        """z at both ends of each cell."""
        return np.exp(self.sigma(np.stack([self.start, self.end]))).T

    def idle(self, reach: float = 1.0) -> Mask:
        """Where no test is needed within `reach` lengths of the middle.

        The default is a whole length, since a complex ball is a rectangle, wider than the cell.
        """
        claim, sigma = self.paths.claim, self.middle
        excess = claim.region.excess(sigma / claim.period) * claim.period
        side = self.paths.side[self.curve]
        distance = np.where(side > 0, np.maximum(excess, sigma.imag - np.pi), side * excess)
        return distance > reach * self.length + _ON_EDGE

    def distances(self, poles: ComplexArray) -> Matrix:
        """From each cell's middle, or its mirror image, to each pole, in z."""
        z = np.exp(self.middle)[:, None]
        return np.minimum(np.abs(z - poles), np.abs(z.conj() - poles))

    def sag(self, loop: FloatModal, by_series: bool) -> tuple[Matrix, Matrix]:
        """What the checker's `quick_sag` or `series_sag` will find, and a floor from rounding.

        The bound on the response is their sum. Only the first shrinks with the cell.
        """
        z_speed = self.z_length[:, None, None]
        bend = self.paths.bend[self.curve] * (self.end - self.start) ** 2 / self.length
        z_bend = z_speed * (self.length + bend)[:, None, None]
        inverse = comparison_inverse(self.distances(loop.poles) - z_speed[:, 0] / 2, loop.coupling)
        B, C, reach = np.abs(loop.B), np.abs(loop.C), z_speed / 2
        with np.errstate(all="ignore"):
            if by_series:
                X = list(loop.powers(np.exp(self.middle), TERMS))
                sag = 2 * C @ (inverse @ np.abs(X[-1])) * reach**TERMS
                for k in range(1, TERMS):
                    sag += np.abs(loop.C @ X[k]) * power_sag(k, reach, z_bend)
            else:
                sag = C @ quick_sag(partial(np.matmul, inverse), B, z_speed, z_bend, 0.0)
            floor = _ROUNDING * C @ (inverse @ (inverse @ B + B))
        sag, floor = np.nan_to_num([sag, floor], nan=UNBOUNDED).clip(0, UNBOUNDED)
        return sag, floor


def first_cells(claim: PoleClaim, poles: ComplexArray) -> tuple[Cells, Cells]:
    """Cells that are short beside their distance to the poles, and cells that need no test."""
    paths = Paths(claim)
    count = len(paths.side)
    pending = Cells(paths, np.arange(count), np.zeros(count), np.ones(count))
    clear = idle = pending[:0]
    while len(pending):
        _require_progress(pending, MOST_CELLS - len(clear))
        skip = pending.idle()
        idle, pending = idle + pending[skip], pending[~skip]
        fits = pending.z_length < _FIRST_LENGTH * pending.distances(poles).min(axis=1)
        clear, pending = clear + pending[fits], pending[~fits].halves()
    return clear, idle


@dataclass
class CoverSearch:
    """With a `tolerance`, gamma rises until the test passes. Without, `SearchStuck` is raised."""

    test: Scalings
    tolerance: float = 0.0
    _raises: int = 0

    def covers(self, pending: Cells, idle: Cells, most: int = MOST_CELLS) -> tuple[Cover, ...]:
        """A cover of each curve, with at most `most` tested cells, by halving those that fail."""
        loop = self.test.loop
        if not loop.D.size or not len(pending):
            free = np.zeros((len(pending), 2 * np.count_nonzero(loop.radius)))
            return self._assemble(pending, free, idle)
        # Where the modes are so coupled that not even a cell's middle has a bound, none will pass.
        inverse = comparison_inverse(pending.distances(loop.poles), loop.coupling)
        if (lost := ~np.isfinite(inverse).all(axis=(1, 2)) & ~pending.idle(reach=0)).any():
            raise SearchStuck(complex(pending.middle[lost][0]))
        free = self.test.start(loop.response(pending.ends()))
        done, done_free, by_series = pending[:0], free[:0], False
        while len(pending):
            _require_progress(pending, most - len(done))
            by_series |= len(pending) >= _MANY_CELLS
            G = loop.response(pending.ends())
            sag, floor = pending.sag(loop, by_series)
            free, passed = self.test.improve(free, G, sag + floor)
            hopeless = ~passed & (sag <= floor).all(axis=(1, 2))  # halving cannot help these
            if hopeless.sum() >= _MANY_CELLS:
                raise SearchStuck(complex(pending.middle[hopeless][0]))
            done, done_free = done + pending[passed], np.vstack([done_free, free[passed]])
            pending, free, G = pending[~passed], free[~passed], G[~passed]
            marginal = self.test.margin(free, G) < self.tolerance / 2
            marginal &= ~pending.idle(reach=0)
            free[marginal] = self._settle_middles(pending[marginal], free[marginal])
            pending, free = pending.halves(), np.vstack([free, free])
            skip = pending.idle()
            idle, pending, free = idle + pending[skip], pending[~skip], free[~skip]
        return self._assemble(done, done_free, idle)

    def _settle_middles(self, cells: Cells, free: Matrix) -> Matrix:
        """Makes the test pass at each cell's middle, since shorter cells cannot help there."""
        G = self.test.loop.response(np.exp(cells.middle)[:, None])
        failing, restarted = np.ones(len(cells), bool), False
        while failing.any():
            free[failing], _ = self.test.improve(free[failing], G[failing], None)
            margin = self.test.margin(free, G)
            failing = margin < self.tolerance / 2
            if failing.any() and not restarted:
                free[failing], restarted = self._restart(free[failing], G[failing]), True
            elif failing.any():
                self._raise_gamma(float(margin.min()), complex(cells.middle[margin.argmin()]))
        return free

    def _restart(self, free: Matrix, G: ComplexArray) -> Matrix:
        """Inherited scalings can be a bad start, so a fresh one is tried as well."""
        fresh, _ = self.test.improve(self.test.start(G), G, None)
        is_better = self.test.margin(fresh, G) > self.test.margin(free, G)
        return np.where(is_better[:, None], fresh, free)

    def _raise_gamma(self, margin: float, sigma: complex) -> None:
        """The form's least eigenvalue is about 1 - (gain/γ)², so γ is short by about -margin/2."""
        self._raises += 1
        if not self.tolerance or self._raises > _MOST_RAISES:
            raise SearchStuck(sigma)
        shortfall = min(max(-margin, 0.0) / 2, 1.0) * (1 + self._raises // 5)
        self.test.gamma *= 1 + shortfall + self.tolerance / 2

    def _assemble(self, tested: Cells, free: Matrix, idle: Cells) -> tuple[Cover, ...]:
        cells = tested + idle
        d, g = self.test.witness(free)
        covers = []
        for curve in range(len(cells.paths.side)):
            own = np.flatnonzero(cells.curve == curve)
            own = own[np.argsort(cells.start[own])]
            is_tested = own < len(tested)
            rows = own[is_tested]
            covers.append(Cover(cells.start[own[1:]], is_tested, d[rows], g[rows]))
        return tuple(covers)


def _require_progress(pending: Cells, most: int) -> None:
    lengths = pending.end - pending.start
    if len(pending) > most or lengths.min() < SHORTEST:
        raise SearchStuck(complex(pending.middle[lengths.argmin()]))


def ball_radii(balls: arb_mat | acb_mat) -> Matrix:
    """The radius of each ball, as a double."""
    radii = [float(x.rad()) for x in balls.entries()]
    return np.reshape(radii, (balls.nrows(), balls.ncols()))


def modal_basis(A: Matrix, edge: ComplexArray | None = None, close: float = _CLOSE) -> ComplexArray:
    """Block-diagonalizes A, with triangular blocks (Bavely and Stewart).

    Separating two close poles would give them huge residues that cancel, which bounds cannot see.
    So those stay coupled whose gap is below `close` times their distance to the points of
    `edge`: by default, the unit circle. So do more, if the basis would be too near singular for
    doubles, as with the delay lines of a plant and of its observer.
    """
    balanced, scale = balance(A)
    T, Q = linalg.schur(balanced, output="complex")
    poles = T.diagonal()
    if edge is None:
        clearance = np.abs(1 - np.abs(poles))
    else:
        folded = poles.real + 1j * np.abs(poles.imag)
        clearance = np.abs(folded[:, None] - edge).min(axis=1, initial=1.0)
    for widening in _WIDENINGS:
        reach = widening * close * clearance
        neighbours = np.abs(poles[:, None] - poles) <= np.minimum.outer(reach, reach)
        V = _separate(T, np.linalg.matrix_power(neighbours, len(T)))  # joined by a chain of them
        if np.isfinite(V).all() and np.linalg.cond(V) < _WORST_CONDITION:
            break
    return np.asarray(scale[:, None] * (Q @ V), np.complex128)


def _separate(T: ComplexArray, together: Mask) -> ComplexArray:
    """Unit columns that undo the coupling in T between all poles that are not `together`.

    They solve T V = V (diag(poles) + J) by back substitution, with V[i, j] = 0 where two poles are
    together and J[i, j] = 0 where they are not. Unlike a real modal form, this needs no
    reordering of the Schur form, and parts a complex pole from its conjugate.
    """
    poles, V, J = T.diagonal(), np.eye(len(T), dtype=np.complex128), np.zeros_like(T)
    for j in range(len(T)):
        for i in reversed(range(j)):
            rest = T[i, i + 1 :] @ V[i + 1 :, j] - V[i, i + 1 : j] @ J[i + 1 : j, j]
            if together[i, j]:
                J[i, j] = rest
            else:
                V[i, j] = rest / (poles[j] - poles[i])
    return np.asarray(V / np.linalg.norm(V, axis=0), np.complex128)


def worst_gains(G: ComplexArray, radius: Matrix) -> Vector:
    """At each frequency, the gain from w to z at the corner that the gradient's signs lead to.

    G is the response from (v, w) to (y, z), and v = Δ y with |Δ| ≤ radius. The closed loop is

        T = G22 + G21 (I - Δ G11)⁻¹ Δ G12,    dT = G21 (I - Δ G11)⁻¹ dΔ (I - G11 Δ)⁻¹ G12.

    With the singular vectors of its gain σ, dσ = Re(leftᴴ dT right). It is the climb of
    `GainBox.worst`, but on a response, and with its own corner at each frequency.
    """
    m, p = radius.shape
    G11, G12, G21, G22 = G[:, :p, :m], G[:, :p, m:], G[:, p:, :m], G[:, p:, m:]
    delta = np.zeros((len(G), m, p))
    worst = np.zeros(len(G))
    for _ in range(_GAIN_ROUNDS):
        from_v = G21 @ np.linalg.inv(np.eye(m) - delta @ G11)
        left, values, right = np.linalg.svd(G22 + from_v @ delta @ G12)
        worst = np.maximum(worst, values[:, 0])
        y = np.linalg.solve(np.eye(p) - G11 @ delta, G12 @ right[:, :1].conj().mT)
        delta = radius * np.sign(((left[:, :, :1].conj().mT @ from_v).mT * y.mT).real)
    return worst
