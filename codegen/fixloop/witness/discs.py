"""Finds the discs that keep one transfer function out of the sets that its margins forbid.

It starts from arcs that are short beside their distance to the poles, each to be cleared of every
set. The value set's outline on an arc shows where a disc has the most room: the disc is as large as
its sets allow, since the small-gain test is tight for a disc that is large beside the value set.
Where one disc cannot avoid all the sets, the nearest gets a disc of its own. An arc that fails the
test is halved. If the test fails even at a single frequency, the bound is eased.

All of it is in doubles, and foresees what `checker.margins` will find in ball arithmetic.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fixloop.checker.balls import comparison_inverse
from fixloop.checker.margins import GAIN, PHASE
from fixloop.checker.modal import FloatModal, Modal
from fixloop.checker.statement import Discs, Obstacle
from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.optimize.worst_case import Indices
from fixloop.witness.frequency import Cells, ball_radii
from fixloop.witness.scalings import Mask, Scalings
from fixloop.witness.value_sets import Members, outline, tip, unit_circle, with_edges

_INSIDE = 1 - 1e-12  # a disc's radius over its distance to a set, to outweigh rounding
_SHORTEST = 1e-13  # of the half circle: doubles cannot halve an arc much further
_BLURS = 4  # see `_blur`
_HUGE = 1e50  # stands for a bound that overflowed
_TINY = 1e-30  # keeps a size positive, for logarithms and quotients
# These worked in trials.
_OFFSETS = np.array([1.5, 6.0, 25.0, 100.0])  # of a disc's centre, in sizes of the value set
_BEARINGS = np.arange(12) * np.pi / 6  # of that offset; the best is then refined
_REFINEMENTS = (np.pi / 24, np.pi / 120)  # steps between five bearings about the best
_PREFERENCE = 0.04  # the share of its room that a disc gives up to be one offset smaller
_SAGS_OF_ROOM = 2.0  # the test needs about so much
_SHARED_ROOM = 0.15  # of the value set's width: with less, a disc serves fewer sets
_SKEWS = (0.25, 1.0)  # first guesses at g, as shares of the largest that fits the disc
_CURVED = 0.15  # the gain around Δ from which the edges of a value set are looked at
_MANY_ARCS, _LATE_ROUND = 64, 3  # from either on, the slower series pays


class Aim(Protocol):
    """A bound that the search tries to prove, and may ease."""

    key: str
    bound: float
    obstacle: Obstacle | None  # once it is given up

    @property
    def strict(self) -> float:
        """A little beyond the bound: what must hold at single frequencies, for arcs to pass."""

    def ease(self) -> None:
        """Makes the bound easier, or gives it up."""


@dataclass(frozen=True, eq=False)
class _Arcs:
    """Arcs, each with the sets that it is to be cleared of, and its best scalings so far."""

    cells: Cells
    sets: Mask
    free: Matrix

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: Mask | Indices | slice) -> "_Arcs":
        return _Arcs(self.cells[chosen], self.sets[chosen], self.free[chosen])

    def __add__(self, other: "_Arcs") -> "_Arcs":
        sets, free = np.vstack([self.sets, other.sets]), np.vstack([self.free, other.free])
        return _Arcs(self.cells + other.cells, sets, free)

    def halves(self) -> "_Arcs":
        return replace(self + self, cells=self.cells.halves())


@dataclass(frozen=True, eq=False)
class _Values:
    """The responses at the ends of some arcs, and the outline of the value set at each end."""

    G: ComplexArray
    members: Members  # by arc, then by end and direction together
    width: Vector  # half that of the value set at one frequency

    @staticmethod
    def at(loop: FloatModal, z: ComplexArray) -> "_Values":
        G = loop.response(z)
        corners = outline(G, loop.radius)
        # The diagonal of Δ G11 is what bends an edge.
        bend = (loop.radius * abs(G[..., :-1, :-1].mT)).sum(axis=(2, 3)).max()
        found = Members.at(G[:, :, None], with_edges(corners) if bend > _CURVED else corners)
        width = abs(found.value - found.value.mean(axis=2, keepdims=True)).max(axis=(1, 2))
        count = found.value[0].size
        parts = (x.reshape(len(z), count, *x.shape[3:]) for x in vars(found).values())
        return _Values(G, Members(*parts), width)

    def __getitem__(self, chosen: Mask | Indices) -> "_Values":
        members = Members(*(x[chosen] for x in vars(self.members).values()))
        return _Values(self.G[chosen], members, self.width[chosen])


class DiscSearch:
    """For one transfer function. `tests` counts the discs that it has tried."""

    def __init__(self, modal: Modal, aims: Sequence[Aim]) -> None:
        self._loop = modal.approximate
        self._radii = [ball_radii(x) for x in (modal.A, modal.B, modal.C, modal.D)]
        self._test = Scalings(self._loop)
        sides = {PHASE: (1j, -1j), GAIN: (1, -1)}
        # Each set is a ray from S = 1/2 in some direction or, with 0, the outside of a disc.
        self._sets = [(aim, side) for aim in aims for side in sides.get(aim.key, (0,))]
        self._found: list[tuple[Cells, ComplexArray, Vector, Matrix]] = []
        self.tests = 0

    def discs(self, most_tests: int) -> Discs:
        """They serve every aim that is not given up, at its bound as it then is."""
        cells = unit_circle(self._loop.poles)
        unknown = np.full((len(cells), 2 * np.count_nonzero(self._loop.radius)), np.nan)
        arcs = _Arcs(cells, np.ones((len(cells), len(self._sets)), bool), unknown)
        self._found.append((cells[:0], np.zeros(0, np.complex128), np.zeros(0), unknown[:0]))
        rounds = 0
        while len(arcs := self._alive(arcs)):
            if self.tests + len(arcs) > most_tests:
                self._give_up(arcs.sets, "size")
            elif (short := arcs.cells.end - arcs.cells.start < _SHORTEST).any():
                self._give_up(arcs.sets[short], "stuck")
            else:
                arcs = self._advance(arcs, len(arcs) >= _MANY_ARCS or rounds >= _LATE_ROUND)
                rounds += 1
        return self._assemble()

    def _alive(self, arcs: _Arcs) -> _Arcs:
        sets = arcs.sets & [aim.obstacle is None for aim, _ in self._sets]
        return replace(arcs, sets=sets)[np.flatnonzero(sets.any(axis=1))]

    def _aims(self, sets: Mask) -> list[Aim]:
        """Those that any of these sets belong to."""
        aims = (self._sets[k][0] for k in np.flatnonzero(sets.any(axis=0)))
        return list(dict.fromkeys(aims))

    def _give_up(self, sets: Mask, obstacle: Obstacle) -> None:
        for aim in self._aims(sets):
            aim.obstacle = obstacle

    def _advance(self, arcs: _Arcs, by_series: bool) -> _Arcs:
        """Keeps the discs that pass the test, and returns what is left to do."""
        values, error = (
            _Values.at(self._loop, arcs.cells.ends()),
            self._error(arcs.cells, by_series),
        )
        sag = _SAGS_OF_ROOM * error[:, -1, -1]
        source, sets, centre, room = self._share(values, arcs.sets, sag)
        arcs, values, error = replace(arcs[source], sets=sets), values[source], error[source]
        radius = self._clearance(centre[:, None], sets)[:, 0] * _INSIDE
        self.tests += len(arcs)
        passed, holds = np.zeros((2, len(arcs)), bool)
        if (tried := room > sag[source] / 2).any():
            disc = centre[tried], radius[tried]
            found = self._try(values[tried], *disc, arcs.free[tried], error[tried])
            arcs.free[tried], passed[tried], holds[tried] = found
        self._found.append((arcs.cells[passed], centre[passed], radius[passed], arcs.free[passed]))
        # Where only the sag is in the way, halving is sure to help.
        is_sagging = holds | (room > _SHARED_ROOM * values.width) & ~tried
        return (arcs[~passed & is_sagging] + self._settle(arcs[~passed & ~is_sagging])).halves()

    def _error(self, cells: Cells, by_series: bool) -> Matrix:
        """The checker accepts either bound on the sag."""
        error = np.add(*cells.sag(self._loop, by_series=False))
        if by_series:
            other = np.add(*cells.sag(self._loop, by_series=True))
            error = np.where(other[:, -1:, -1:] < error[:, -1:, -1:], other, error)
        return np.asarray(error + self._blur(cells))

    def _blur(self, cells: Cells) -> Matrix:
        """What the radii of the loop's balls add to that, however short the arc is.

        An uncertain plant leaves its least variations there. They are in the residual at both ends
        of the arc, and twice in that of the series.
        """
        loop, (A, B, C, D) = self._loop, self._radii
        X = abs(next(loop.powers(np.exp(cells.middle), 1)))
        gaps = cells.distances(loop.poles) - cells.z_length[:, None] / 2
        with np.errstate(all="ignore"):
            through_states = abs(loop.C) @ (comparison_inverse(gaps, loop.coupling) @ (A @ X + B))
        return np.asarray(
            np.nan_to_num(_BLURS * (through_states + C @ X + D), nan=1).clip(0, _HUGE)
        )

    def _share(
        self, values: _Values, sets: Mask, sag: Vector
    ) -> tuple[Indices, Mask, ComplexArray, Vector]:
        """Discs for all the sets of each arc: the arc's index, their sets, centres and room."""
        source, found = np.arange(len(sets)), []
        while len(source):
            own = values[source]
            centre, room = self._place(own, sets)
            is_cramped = room < np.maximum(_SHARED_ROOM * own.width, sag[source])
            parted = is_cramped & (sets.sum(axis=1) > 1)
            found.append((source[~parted], sets[~parted], centre[~parted], room[~parted]))
            distances = self._distances(own.members.value[parted]).min(axis=1)
            nearest = np.where(sets[parted], distances, np.inf).argmin(axis=1)
            alone = np.eye(len(self._sets), dtype=bool)[nearest]
            source, sets = np.tile(source[parted], 2), np.vstack([alone, sets[parted] & ~alone])
        source, sets, centre, room = (np.concatenate(x) for x in zip(*found, strict=True))
        return source, sets, centre, room

    def _place(
        self, values: _Values, sets: Mask, strict: bool = False
    ) -> tuple[ComplexArray, Vector]:
        """The centre that leaves most room between the outline and the sets, and that room.

        The test treats each real entry of Δ as a disc through its two ends. So it needs about
        width²/(2 reach) more than the outline does, where that reaches so far from the centre.
        """
        points, width = values.members.value, values.width[:, None]
        middle = points.mean(axis=1, keepdims=True)
        size = abs(points - middle).max(axis=1, keepdims=True) + _TINY
        arcs = np.arange(len(points))
        is_peak = ~(sets & [bool(side) for _, side in self._sets]).any(axis=1)

        def best(centres: ComplexArray, rank: Vector) -> tuple[Indices, Vector]:
            reach = abs(centres[:, :, None] - points[:, None]).max(axis=2) + _TINY
            room = self._clearance(centres, sets, strict) - reach
            usable = room - width**2 / (2 * reach + width)
            chosen = (usable - _PREFERENCE * rank * abs(usable)).argmax(axis=1)
            return chosen, room[arcs, chosen]

        bearings, ranks = np.tile(_BEARINGS, (len(arcs), 1)), np.arange(len(_OFFSETS)) + 1.0
        for step in (*_REFINEMENTS, 0.0):
            offsets = (_OFFSETS[:, None] * np.exp(1j * bearings[:, None])).reshape(len(arcs), -1)
            centres, rank = middle + size * offsets, np.repeat(ranks, bearings.shape[1])
            if not step:  # the middle suits many sets at once, and 0 suits a peak
                centres, rank = np.hstack([centres, middle, 0 * middle]), np.append(rank, [0, 0])
                centres[is_peak] = 0  # that disc holds every other
            chosen, room = best(centres, rank)
            bearings = bearings[arcs, chosen % bearings.shape[1], None] + step * np.arange(-2, 3)
        return centres[arcs, chosen], room

    def _distances(self, points: ComplexArray, strict: bool = False) -> Matrix:
        """From each point to each set, which is the last axis."""
        found = []
        for aim, side in self._sets:
            start = tip(aim.key, aim.strict if strict else aim.bound)
            x = (points - 0.5) * np.conj(side)
            found.append(
                np.hypot((start - x.real).clip(0), x.imag) if side else start - abs(points)
            )
        return np.stack(found, axis=-1)

    def _clearance(self, centres: ComplexArray, sets: Mask, strict: bool = False) -> Matrix:
        """From each arc's centres to the nearest of its sets."""
        distances = np.where(sets[:, None], self._distances(centres, strict), np.inf)
        return np.asarray(distances.min(axis=2))

    def _try(
        self, values: _Values, centre: ComplexArray, radius: Vector, free: Matrix, error: Matrix
    ) -> tuple[Matrix, Mask, Mask]:
        """Scalings for these discs, which of them pass, and which would but for the error."""
        G, error = values.G.copy(), error.copy()
        G[:, :, -1, -1] -= centre[:, None]
        G[:, :, -1] /= radius[:, None, None]
        error[:, -1] /= radius[:, None]
        plain = self._test.start(G)
        guesses = [plain, np.where(np.isnan(free), plain, free)]
        guesses += self._tangent_scalings(values.members, centre, radius, plain)
        margins = self._test.margin(np.vstack(guesses), np.vstack([G] * len(guesses)))
        free = np.array(guesses)[margins.reshape(-1, len(G)).argmax(axis=0), np.arange(len(G))]
        free, passed = self._test.improve(free, G, error)
        return free, passed, self._test.margin(free, G) > 0

    def _tangent_scalings(
        self, members: Members, centre: ComplexArray, radius: Vector, plain: Matrix
    ) -> list[Matrix]:
        """Guesses that make Young's inequality tight at the member nearest to the disc's edge.

        That needs d a/y = Δ - j R g, with a the gradient of |z|²/2 in v. So exp(u) = R |y/a|, and g
        is the tangent of the phase of y/a. An entry in quadrature would get a huge g, so g is
        limited: its segment then lies in a disc of radius R |a y| √(1 + g²), and these must fit.
        """
        R = self._loop.radius
        rows, columns = np.nonzero(R)
        offsets = members.value - centre[:, None]
        furthest = np.arange(len(centre)), abs(offsets).argmax(axis=1)
        z = np.exp(1j * np.angle(offsets[furthest])) / radius
        a, y = (members.a[furthest].conj() * z[:, None])[:, rows], members.y[furthest][:, columns]
        R, product = R[rows, columns], a.conj() * y
        u = np.log(R * (abs(y) + _TINY) / (abs(a) + _TINY))
        g = product.imag / (abs(product.real) + _TINY)
        most = 1 / ((R * abs(product)).sum(axis=1, keepdims=True) + _TINY)
        thetas = [np.arcsinh(g.clip(-share * most, share * most)) for share in _SKEWS]
        return [np.hstack([u, x]) for x in thetas] + [np.hstack([plain[:, : len(R)], thetas[0]])]

    def _settle(self, arcs: _Arcs) -> _Arcs:
        """Makes the test pass at each arc's middle, since shorter arcs cannot help there."""
        settled = arcs[:0]
        while len(arcs := self._alive(arcs)):
            values = _Values.at(self._loop, np.exp(arcs.cells.middle)[:, None])
            centre, room = self._place(values, arcs.sets, strict=True)
            radius = self._clearance(centre[:, None], arcs.sets, strict=True)[:, 0]
            passed, blur = np.zeros(len(arcs), bool), self._blur(arcs.cells)
            self.tests += len(arcs)
            for _ in range(2):
                if (tried := ~passed & (room > 0)).any():
                    disc = centre[tried], radius[tried]
                    found = self._try(values[tried], *disc, arcs.free[tried], blur[tried])
                    arcs.free[tried], passed[tried], _ = found
            settled, arcs = settled + arcs[passed], arcs[~passed]
            is_single = arcs.sets.sum(axis=1) == 1
            for aim in self._aims(arcs.sets[is_single]):
                aim.ease()
            source, own = np.nonzero(arcs.sets)
            arcs = replace(arcs[source], sets=np.eye(len(self._sets), dtype=bool)[own])
        return settled

    def _assemble(self) -> Discs:
        cells, centres, sizes, free = zip(*self._found, strict=True)
        arcs = sum(cells[1:], cells[0])
        order = np.argsort(arcs.start, kind="stable")
        centre, radius = np.concatenate(centres)[order], np.concatenate(sizes)[order]
        scalings = self._test.witness(np.vstack(free)[order])
        return Discs(arcs.start[order], arcs.end[order], centre, radius, *scalings)
