"""Places discs that hold a value set, and keep clear of the sets that its margins forbid.

A disc is as large as those sets allow, since the small-gain test is tight for a disc that is large
beside the value set. So only its centre is chosen, to leave the most *room* between the value set
and the disc's edge.
"""

from collections.abc import Sequence

import numpy as np

from fixloop.checker.margins import GAIN, PHASE
from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.optimize.worst_case import Indices
from fixloop.witness.goal import Goal
from fixloop.witness.scalings import Mask
from fixloop.witness.value_sets import ValueSets, tip

_RAYS = {PHASE: (1j, -1j), GAIN: (1, -1)}  # their directions from S = 1/2
_INSIDE = 1 - 1e-12  # a disc's radius over its distance to a set, to outweigh rounding
_TINY = 1e-30  # keeps a size positive, for quotients
# These worked in trials.
_OFFSETS = np.array([1.5, 6.0, 25.0, 100.0])  # of a disc's centre, in sizes of the value set
_BEARINGS = np.arange(12) * np.pi / 6  # of that offset; the best is then refined
_REFINEMENTS = (np.pi / 24, np.pi / 120)  # steps between five bearings about the best
_PREFERENCE = 0.04  # the share of its room that a disc gives up to be one offset smaller
AMPLE_ROOM = 0.15  # of the value set's width: with less, the test's own slack may matter


class ForbiddenSets:
    """Those of some goals, at their bounds as they now are. A mask has a column to each set."""

    def __init__(self, goals: Sequence[Goal]) -> None:
        # A direction of 0 stands for the outside of a disc about 0.
        self._sets = [(goal, side) for goal in goals for side in _RAYS.get(goal.key, (0,))]
        self._is_ray = np.array([side != 0 for _, side in self._sets])
        self.singly = np.eye(len(self._sets), dtype=bool)

    def wanted(self) -> Mask:
        """The sets whose goals are not given up."""
        return np.array([goal.obstacle is None for goal, _ in self._sets])

    def goals(self, sets: Mask) -> list[Goal]:
        """Those that any of these sets belong to."""
        return list(dict.fromkeys(self._sets[k][0] for k in np.flatnonzero(sets.any(axis=0))))

    def share(
        self, values: ValueSets, sets: Mask, needed: Vector
    ) -> tuple[Indices, Mask, ComplexArray, Vector]:
        """Discs for all the sets of each arc: the arc's index, and their sets, centres and room.

        Where one disc has less room than is `needed`, the nearest set gets a disc of its own.
        """
        source, found = np.arange(len(sets)), []
        while len(source):
            own = values[source]
            centre, room = self.place(own, sets)
            is_cramped = room < np.maximum(AMPLE_ROOM * own.width, needed[source])
            parted = is_cramped & (sets.sum(axis=1) > 1)
            found.append((source[~parted], sets[~parted], centre[~parted], room[~parted]))
            distances = self._distances(own.members.value[parted], strict=False).min(axis=1)
            alone = self.singly[np.where(sets[parted], distances, np.inf).argmin(axis=1)]
            source, sets = np.tile(source[parted], 2), np.vstack([alone, sets[parted] & ~alone])
        source, sets, centre, room = (np.concatenate(x) for x in zip(*found, strict=True))
        return source, sets, centre, room

    def place(
        self, values: ValueSets, sets: Mask, strict: bool = False
    ) -> tuple[ComplexArray, Vector]:
        """The best centre for each arc, and its room. With `strict`, for the goals' strict bounds.

        The test treats each real entry of Δ as a disc through its two ends. So it needs about
        width²/(2 reach) more than the outline does, where that reaches so far from the centre.
        """
        points, width = values.members.value, values.width[:, None]
        middle = points.mean(axis=1, keepdims=True)
        size = abs(points - middle).max(axis=1, keepdims=True) + _TINY
        arcs = np.arange(len(points))

        def best(centres: ComplexArray, rank: Vector) -> tuple[Indices, Vector]:
            reach = abs(centres[:, :, None] - points[:, None]).max(axis=2) + _TINY
            room = self.radius(centres, sets[:, None], strict) - reach
            usable = room - width**2 / (2 * reach + width)
            chosen = (usable - _PREFERENCE * rank * abs(usable)).argmax(axis=1)
            return chosen, room[arcs, chosen]

        def ring(bearings: Matrix) -> tuple[ComplexArray, Vector]:
            offsets = (_OFFSETS[:, None] * np.exp(1j * bearings[:, None])).reshape(len(arcs), -1)
            return middle + size * offsets, np.arange(offsets.shape[1]) // bearings.shape[1] + 1.0

        bearings = np.tile(_BEARINGS, (len(arcs), 1))
        for step in _REFINEMENTS:
            chosen, _ = best(*ring(bearings))
            bearings = bearings[arcs, chosen % bearings.shape[1], None] + step * np.arange(-2, 3)
        centres, rank = ring(bearings)
        centres = np.hstack([centres, middle, 0 * middle])  # these two suit several sets at once
        centres[~(sets & self._is_ray).any(axis=1)] = 0  # for a peak, that disc holds every other
        chosen, room = best(centres, np.append(rank, [0, 0]))
        return centres[arcs, chosen], room

    def radius(self, centres: ComplexArray, sets: Mask, strict: bool = False) -> Vector:
        """Of the largest disc about each centre that is clear of its sets."""
        distances = np.where(sets, self._distances(centres, strict), np.inf)
        return np.asarray(distances.min(axis=-1) * _INSIDE)

    def _distances(self, points: ComplexArray, strict: bool) -> Matrix:
        """From each point to each set, which is the last axis."""
        found = []
        for goal, side in self._sets:
            start = tip(goal.key, goal.strict if strict else goal.bound)
            if side:
                x = (points - 0.5) / side
                found.append(np.hypot(np.maximum(start - x.real, 0), x.imag))
            else:
                found.append(start - abs(points))
        return np.stack(found, axis=-1)
