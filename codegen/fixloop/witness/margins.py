"""Finds the margins that can be claimed, with their witnesses.

`value_sets` measures the worst figures, a `Goal` is set just beyond each, and `discs` looks for the
proof. An uncertain plant starts from the cells of the other claims. A cell's enclosure holds more
than its plants, so the loosest cells are halved again, and more often to reach a target.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fixloop.checker.balls import Unproved, midpoints
from fixloop.checker.loop import BallPlant, BoxedLoop
from fixloop.checker.margins import (
    HALF_TURN,
    MARGINS,
    NOISE,
    PHASE,
    Bounds,
    channels,
    reaches,
)
from fixloop.checker.modal import Modal
from fixloop.checker.statement import Discs, MarginProof, MarginWitness, Obstacle
from fixloop.ir.realization import Realization
from fixloop.witness.discs import DiscSearch
from fixloop.witness.frequency import MOST_CELLS, modal_basis
from fixloop.witness.goal import Goal, allowance, finite, sign, worse
from fixloop.witness.uncertain import CoverRefinement
from fixloop.witness.value_sets import in_doubles, worst_figures

_LOOSE = 2.4  # allowances: a cell that is further from the worst figure found is worth halving
_MOST_SPLITS, _MOST_SPLITS_FOR_TARGETS = 48, 100  # each costs a proof, in the build and in `verify`
# For margins that nobody has asked for: discs times states on one cell, which is some ten seconds,
# and splits times states times channels.
_EXTRA_WORK, _SPLIT_WORK = 100_000, 400
_FAILURES = Unproved, np.linalg.LinAlgError  # of a loop that is too near instability for doubles
_PROOF_SHARE = 0.3  # of the room that a cell has: what its proof is expected to add to its outline


@dataclass(frozen=True, eq=False)
class ProvedMargins:
    """The table of the certificate, and its witnesses."""

    bounds: Bounds
    proof: MarginProof


@dataclass(frozen=True, eq=False)
class _Shown:
    """What is proved of one plant or cell."""

    goals: Mapping[str, Goal]
    witness: MarginWitness


@dataclass(eq=False)
class _MarginCell:
    """One plant, or one cell. Its proof is put off, since it may yet be halved."""

    search: "MarginSearch"
    loops: Sequence[tuple[Sequence[str], BoxedLoop]]

    @cached_property
    def seen(self) -> dict[str, float]:
        """The worst figures on the outline of its value sets."""
        seen: dict[str, float] = {}
        for keys, loop in self.loops:
            for key, x in worst_figures(in_doubles(loop), keys).items():
                seen[key] = worse(key, x, seen.get(key, x))
        return seen

    @cached_property
    def shown(self) -> _Shown:
        """The bounds that can be proved."""
        return self.search.show(self)

    def witness_of(self, bounds: Bounds) -> MarginWitness:
        """With only the channels that these bounds are about."""
        whole = self.shown.witness
        pairs = zip(self.loops, whole.channels, strict=True)
        return replace(whole, channels=tuple(x for (keys, _), x in pairs if bounds.keys() & keys))


@dataclass(eq=False)
class MarginSearch:
    """For one realization. `found` has the worst figures that are seen on any one plant."""

    controller: Realization
    delta: float
    targets: Mapping[str, float]
    found: dict[str, float] = field(default_factory=dict)
    _plants: list[_MarginCell] = field(default_factory=list)

    @property
    def keys(self) -> list[str]:
        """The noise gain has a channel to each pair of signals, so it is proved only if asked."""
        return [*MARGINS, *[NOISE] * (NOISE in self.targets)]

    def measure(self, plants: Iterable[BallPlant]) -> None:
        """Looks at the plant, or at some of an uncertain one's. The loops must be stable."""
        with suppress(*_FAILURES):
            self._plants = list(map(self._look, plants))

    def prove(self, coarse: CoverRefinement | None) -> ProvedMargins:
        """After `measure`. For an uncertain plant, `coarse` has the cells of the other claims."""
        with suppress(*_FAILURES):
            if self._plants:
                return self._prove_family(coarse) if coarse else self._gather(None, self._plants)
        return self.without_proof("stuck")

    def without_proof(self, obstacle: Obstacle) -> ProvedMargins:
        """No margin is claimed, for this reason."""
        return ProvedMargins({}, MarginProof(None, (), dict.fromkeys(self.keys, obstacle)))

    def _look(self, plant: BallPlant) -> _MarginCell:
        """Measures a stable loop. If it has one plant and no cell, that adds to `found`."""
        cell = _MarginCell(self, list(channels(plant, self.controller, self.delta, self.keys)))
        if plant.spread is None or not plant.spread.radius.size:
            for key, x in cell.seen.items():
                self.found[key] = worse(key, x, self.found.get(key, x))
        return cell

    def refuted(self) -> str | None:
        """The key of the first target that a member of the box is seen to miss."""
        return self.missed({**self.targets, **self.found})

    def missed(self, bounds: Bounds) -> str | None:
        """The key of the first target that these figures do not reach."""
        return next((k for k, x in self.targets.items() if not reaches(bounds, k, x)), None)

    def _prove_family(self, coarse: CoverRefinement) -> ProvedMargins:
        finer = coarse.for_another(self._look)
        before = finer.trees()
        loops = self._plants[0].loops
        size = len(loops) * loops[0][1].A.nrows()
        finer.tighten(self._looseness, min(_SPLIT_WORK // size, _MOST_SPLITS))
        if self.targets:
            finer.tighten(lambda x: self._looseness(x, for_targets=True), _MOST_SPLITS_FOR_TARGETS)
        return self._gather(None if finer.trees() == before else finer.trees(), finer.results())

    def _looseness(self, cell: _MarginCell, for_targets: bool = False) -> float:
        """Above 1 if the cell is worth halving. It is proved only if its outline leaves room."""
        if self.refuted():
            return 0.0

        def share(key: str, figure: float) -> float:
            found = finite(key, self.found[key])
            room = math.inf if for_targets else abs(_LOOSE * allowance(key, found))
            if key in self.targets:
                room = min(room, abs(self.targets[key] - found))
            return sign(key) * (finite(key, figure) - found) / (room or math.ulp(found))

        expected = max(share(key, x) for key, x in cell.seen.items()) + _PROOF_SHARE
        if expected > 1:
            return expected
        goals = cell.shown.goals.values()
        if any(x.obstacle == "stuck" and (x.key in self.targets or not for_targets) for x in goals):
            return math.inf
        return max((share(x.key, x.bound) for x in goals if not x.obstacle), default=0.0)

    def show(self, cell: _MarginCell) -> _Shown:
        """Looks for the discs of each channel in turn."""
        found, targets = self.found, self.targets
        goals = {key: Goal(key, x, found[key], targets.get(key)) for key, x in cell.seen.items()}
        basis = modal_basis(midpoints(cell.loops[0][1].A))
        discs: list[Discs] = []
        tests_left = _EXTRA_WORK // len(basis)
        for keys, loop in cell.loops:
            search = DiscSearch(Modal(loop, basis), [goals[key] for key in keys])
            is_asked = targets.keys() & set(keys)
            discs.append(search.discs(MOST_CELLS if is_asked else min(tests_left, MOST_CELLS)))
            tests_left -= search.tests
        return _Shown(goals, MarginWitness(basis, tuple(discs)))

    def _gather(self, trees: object, cells: Sequence[_MarginCell]) -> ProvedMargins:
        """The worst bound among the cells, and the witnesses of the keys that all have proved."""
        goals = [goal for cell in cells for goal in cell.shown.goals.values()]
        left_out = {x.key: x.obstacle for x in goals if x.obstacle}
        bounds: dict[str, float | None] = {}
        for key in (x for x in self.keys if x not in left_out):
            bound = float(worse(key, *(x.bound for x in goals if x.key == key)))
            bounds[key] = None if (key, bound) == (PHASE, HALF_TURN) else bound
        if not bounds:
            return ProvedMargins({}, MarginProof(None, (), left_out))
        witnesses = tuple(x.witness_of(bounds) for x in cells)
        return ProvedMargins(bounds, MarginProof(trees, witnesses, left_out))
