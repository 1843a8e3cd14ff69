"""Finds the discs that keep one transfer function out of the sets that its margins forbid.

It starts from arcs that are short beside their distance to the poles, each to be cleared of every
set. `clearance` places the discs, and the scalings of all of them are improved at once. An arc that
fails the small-gain test is halved. If it fails even at a single frequency, its goal is eased.

All of it is in doubles, and foresees what `checker.margins` will find in ball arithmetic.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fixloop.checker.balls import comparison_inverse
from fixloop.checker.modal import Modal
from fixloop.checker.statement import Discs, Obstacle
from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.optimize.worst_case import Indices
from fixloop.witness.clearance import AMPLE_ROOM, ForbiddenSets
from fixloop.witness.frequency import SHORTEST, UNBOUNDED, Cells, ball_radii
from fixloop.witness.goal import Goal
from fixloop.witness.scalings import Mask, Scalings
from fixloop.witness.value_sets import Members, ValueSets, unit_circle

_BLURS = 4  # a ball's radius is in the residual at both ends of an arc, and twice in the series'
_TINY = 1e-30  # keeps a size positive, for logarithms and quotients
# These worked in trials.
_SAGS_OF_ROOM = 2.0  # the test needs about so much
_SKEWS = (0.25, 1.0)  # first guesses at g, as shares of the largest that fits the disc
_TRIES_AT_A_POINT = 2
_LATE_ROUND = 3  # from it on, a finer outline and the slower series pay
_MANY_ARCS = 64  # and the series does for so many
_STALLED_ROUND = 8  # many arcs that still multiply after it are not failing by their length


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


class DiscSearch:
    """For one transfer function. `tests` counts the discs that it has tried."""

    def __init__(self, modal: Modal, goals: Sequence[Goal]) -> None:
        self._loop = modal.approximate
        self._radii = [ball_radii(x) for x in (modal.A, modal.B, modal.C, modal.D)]
        self._test = Scalings(self._loop)
        self._forbidden = ForbiddenSets(goals)
        self._found: list[tuple[_Arcs, ComplexArray, Vector]] = []
        self._rounds = 0
        self.tests = 0

    def discs(self, most_tests: int) -> Discs:
        """They serve every goal that is not given up, at its bound as it then is."""
        cells = unit_circle(self._loop.poles)
        unknown = np.full((len(cells), 2 * np.count_nonzero(self._loop.radius)), np.nan)
        arcs = _Arcs(cells, np.tile(self._forbidden.wanted(), (len(cells), 1)), unknown)
        self._found.append((arcs[:0], np.zeros(0, np.complex128), np.zeros(0)))
        while len(arcs := self._wanted(arcs)):
            if self.tests + len(arcs) > most_tests:
                self._give_up(arcs.sets, "size")
            elif (short := arcs.cells.end - arcs.cells.start < SHORTEST).any():
                self._give_up(arcs.sets[short], "stuck")
            else:
                before, arcs = len(arcs), self._advance(arcs).halves()
                self._rounds += 1
                if self._rounds > _STALLED_ROUND and len(arcs) > max(before, _MANY_ARCS):
                    self._ease(arcs.sets)
        return self._assemble()

    def _wanted(self, arcs: _Arcs) -> _Arcs:
        sets = arcs.sets & self._forbidden.wanted()
        return replace(arcs, sets=sets)[np.flatnonzero(sets.any(axis=1))]

    def _give_up(self, sets: Mask, obstacle: Obstacle) -> None:
        for goal in self._forbidden.goals(sets):
            goal.obstacle = obstacle

    def _ease(self, sets: Mask) -> None:
        for goal in self._forbidden.goals(sets):
            goal.ease()

    def _advance(self, arcs: _Arcs) -> _Arcs:
        """Keeps the discs that pass the test, and returns the arcs that must be halved."""
        is_late = self._rounds >= _LATE_ROUND
        values = ValueSets.at(self._loop, arcs.cells.ends(), is_fine=is_late)
        error = self._sag(arcs.cells, is_late or len(arcs) >= _MANY_ARCS) + self._blur(arcs.cells)
        sag = error[:, -1, -1]
        source, sets, centre, room = self._forbidden.share(values, arcs.sets, _SAGS_OF_ROOM * sag)
        arcs, values = replace(arcs[source], sets=sets), values[source]
        radius = self._forbidden.radius(centre, sets)
        self.tests += len(arcs)
        tried = room > sag[source]
        passed, holds = self._try(arcs.free, tried, values, (centre, radius), error[source])
        self._found.append((arcs[passed], centre[passed], radius[passed]))
        # Where only the sag is in the way, halving is sure to help.
        is_sagging = holds | ~tried & (room > AMPLE_ROOM * values.width)
        return arcs[~passed & is_sagging] + self._settle(arcs[~passed & ~is_sagging])

    def _settle(self, arcs: _Arcs) -> _Arcs:
        """Makes the test pass at each arc's middle, since shorter arcs cannot help there.

        A disc that fails is first parted into one for each of its sets.
        """
        settled = arcs[:0]
        while len(arcs := self._wanted(arcs)):
            values = ValueSets.at(self._loop, np.exp(arcs.cells.middle)[:, None], is_fine=True)
            centre, room = self._forbidden.place(values, arcs.sets, strict=True)
            disc = centre, self._forbidden.radius(centre, arcs.sets, strict=True)
            passed, blur = np.zeros(len(arcs), bool), self._blur(arcs.cells)
            self.tests += len(arcs)
            for _ in range(_TRIES_AT_A_POINT):
                passed |= self._try(arcs.free, ~passed & (room > 0), values, disc, blur)[0]
            settled, arcs = settled + arcs[passed], arcs[~passed]
            self._ease(arcs.sets[arcs.sets.sum(axis=1) == 1])
            source, own = np.nonzero(arcs.sets)
            arcs = replace(arcs[source], sets=self._forbidden.singly[own])
        return settled

    def _sag(self, cells: Cells, by_series: bool) -> Matrix:
        """How far the response may be from its chord. The checker accepts either bound."""
        sag: Matrix = np.add(*cells.sag(self._loop, by_series=False))
        if by_series:
            other = np.add(*cells.sag(self._loop, by_series=True))
            return np.where(other[:, -1:, -1:] < sag[:, -1:, -1:], other, sag)
        return sag

    def _blur(self, cells: Cells) -> Matrix:
        """What the radii of the loop's balls add to the sag, however short the arc is.

        The cell of an uncertain plant leaves its least variations in those radii.
        """
        loop, (A, B, C, D) = self._loop, self._radii
        X = abs(next(loop.powers(np.exp(cells.middle), 1)))
        gaps = cells.distances(loop.poles) - cells.z_length[:, None] / 2
        with np.errstate(all="ignore"):
            states = comparison_inverse(gaps, loop.coupling) @ (A @ X + B)
            blur = _BLURS * (abs(loop.C) @ states + C @ X + D)
        return np.asarray(np.nan_to_num(blur, nan=UNBOUNDED).clip(0, UNBOUNDED))

    def _try(
        self,
        free: Matrix,
        tried: Mask,
        values: ValueSets,
        disc: tuple[ComplexArray, Vector],
        error: Matrix,
    ) -> tuple[Mask, Mask]:
        """Improves the `tried` rows of `free`. Which pass, and which would but for the error?

        With z/w taken from the disc's centre and divided by its radius, it is the test for γ = 1.
        """
        passed, holds = np.zeros((2, len(tried)), bool)
        if not tried.any():
            return passed, holds
        values, error = values[tried], error[tried]
        centre, radius = disc[0][tried], disc[1][tried]
        G = values.G
        G[:, :, -1, -1] -= centre[:, None]
        G[:, :, -1] /= radius[:, None, None]
        error[:, -1] /= radius[:, None]
        plain = self._test.start(G)
        guesses = [plain, np.where(np.isnan(free[tried]), plain, free[tried])]
        guesses += _tangent_scalings(self._loop.radius, values.members, centre, radius, plain)
        margins = self._test.margin(np.vstack(guesses), np.vstack([G] * len(guesses)))
        best = np.array(guesses)[margins.reshape(-1, len(G)).argmax(axis=0), np.arange(len(G))]
        free[tried], passed[tried] = self._test.improve(best, G, error)
        holds[tried] = self._test.margin(free[tried], G) > 0
        return passed, holds

    def _assemble(self) -> Discs:
        parts, centres, radii = zip(*self._found, strict=True)
        arcs = sum(parts[1:], parts[0])
        order = np.argsort(arcs.cells.start, kind="stable")
        cells, scalings = arcs.cells[order], self._test.witness(arcs.free[order])
        centre, radius = np.concatenate(centres)[order], np.concatenate(radii)[order]
        return Discs(cells.start, cells.end, centre, radius, *scalings)


def _tangent_scalings(
    R: Matrix, members: Members, centre: ComplexArray, radius: Vector, plain: Matrix
) -> list[Matrix]:
    """Guesses that make Young's inequality tight at the member nearest to the disc's edge.

    That needs d a/y = Δ - j R g, with a the gradient of |z|²/2 in v. So exp(u) = R |y/a|, and g is
    the tangent of the phase of y/a. An entry in quadrature would get a huge g, so g is limited: its
    segment then lies in a disc of radius R |a y| √(1 + g²), and these must fit in the whole one.
    """
    rows, columns = np.nonzero(R)
    offsets = members.value - centre[:, None]
    furthest = np.arange(len(centre)), abs(offsets).argmax(axis=1)
    z = np.exp(1j * np.angle(offsets[furthest])) / radius
    a, y = (members.a[furthest].conj() * z[:, None])[:, rows], members.y[furthest][:, columns]
    sizes, product = R[rows, columns], a.conj() * y
    u = np.log(sizes * (abs(y) + _TINY) / (abs(a) + _TINY))
    g = product.imag / (abs(product.real) + _TINY)
    most = 1 / ((sizes * abs(product)).sum(axis=1, keepdims=True) + _TINY)
    thetas = [np.arcsinh(g.clip(-share * most, share * most)) for share in _SKEWS]
    return [np.hstack([u, x]) for x in thetas] + [np.hstack([plain[:, : len(rows)], thetas[0]])]
