"""Decides which margins to claim, and finds their witnesses.

Each bound is set a little beyond the worst figure that `value_sets` sees, or at its target if that
is nearer, and `discs` then looks for the proof. An uncertain plant starts from the cells of the
other claims. A cell's enclosure holds more than its plants, so the loosest cells are halved again.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fixloop.checker.balls import Unproved, midpoints
from fixloop.checker.loop import BallPlant, BoxedLoop
from fixloop.checker.margins import (
    GAIN,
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
from fixloop.lti.numerics import round_down, round_up
from fixloop.witness.discs import DiscSearch
from fixloop.witness.frequency import MOST_CELLS, modal_basis
from fixloop.witness.uncertain import CoverRefinement
from fixloop.witness.value_sets import MOST_GAIN_DB, in_doubles, worst_figures

# How far a bound is set beyond the worst figure: a share of a peak, degrees, and dB. Arcs shorten
# as the root of it, but only near the worst frequencies.
_PEAK_ALLOWANCE, _ALLOWANCES = 0.007, {PHASE: 0.45, GAIN: 0.1}
_SHARE_OF_MARGIN = 0.05  # the allowance on a margin that is itself small
_UNLIMITED = {PHASE: HALF_TURN, GAIN: MOST_GAIN_DB}
_LEAST_PEAK = 1e-9  # is claimed of a gain that is 0
_LOOSE = 2.4  # allowances: a cell that is further from the worst figure found is worth halving
_MOST_SPLITS, _MOST_SPLITS_FOR_TARGETS = 24, 100  # each costs a proof, in the build and in `verify`
# For margins that nobody has asked for: discs times states on one cell, which is some ten seconds,
# and splits times states times channels.
_EXTRA_WORK, _SPLIT_WORK = 100_000, 400
_FAILURES = Unproved, np.linalg.LinAlgError  # of a loop that is too near instability for doubles
# These worked in trials.
_RESERVE = 0.25  # of the allowance, which is kept for the stretch between frequencies
_LEAST_RESERVE = 0.02  # likewise, before a target is given up
_FIRST_STEP, _GROWTH = 0.3, 1.5  # of easing, in allowances
_MOST_STEPS = 30  # a peak is then some 400 times the worst that was seen
_PROOF_SHARE = 0.3  # of the room that a cell has: what its proof is expected to add to its outline


def _sign(key: str) -> int:
    """Times this, a larger figure is a worse one."""
    return -1 if key in _UNLIMITED else 1


def _worse(key: str, *figures: float) -> float:
    return _sign(key) * max(_sign(key) * x for x in figures)


def _finite(key: str, figure: float) -> float:
    return min(figure, _UNLIMITED[key]) if key in _UNLIMITED else max(figure, _LEAST_PEAK)


def _allowance(key: str, figure: float) -> float:
    """With the sign that makes the figure worse."""
    if key in _UNLIMITED:
        return -min(_ALLOWANCES[key], _SHARE_OF_MARGIN * figure)
    return _PEAK_ALLOWANCE * figure


class Goal:
    """The bound that is to be proved on one plant or cell. It only ever gets easier."""

    def __init__(self, key: str, seen: float, found: float, target: float | None) -> None:
        """`seen` is the worst figure on the cell's enclosure, and `found` on any one plant."""
        self.key = key
        self.obstacle: Obstacle | None = None
        self._target = target
        self._steps = 0
        is_unlimited = key in _UNLIMITED and math.isinf(_worse(key, seen, found))
        seen, found = _finite(key, seen), _finite(key, found)
        self.bound = _worse(key, seen, found)
        self._allowance = _allowance(key, self.bound)
        if not is_unlimited:
            self._move_to(_worse(key, found + self._allowance, seen + self._allowance / 2))
        self._reserve = _RESERVE * (self.bound - _worse(key, seen, found))

    @property
    def strict(self) -> float:
        """What must hold at single frequencies."""
        return self.bound - self._reserve

    def ease(self) -> None:
        """By a step that grows. At its target, the bound first gives up most of its reserve."""
        if self.bound == self._target and self._reserve / self._allowance > _LEAST_RESERVE:
            self._reserve /= 4
            return
        before = self.bound
        step = self._allowance * _FIRST_STEP * _GROWTH**self._steps
        self._move_to(max(before + step, before / 2))  # a margin stays positive
        self._reserve = _worse(self.key, self._reserve, _RESERVE * (self.bound - before))
        self._steps += 1
        if self._steps > _MOST_STEPS:
            self.obstacle = "stuck"

    def _move_to(self, bound: float) -> None:
        """To few digits, but not past the target."""
        bound = round_up(bound) if _sign(self.key) > 0 else round_down(bound)
        low, high = sorted((self.bound, bound))
        self.bound = self._target if self._target and low < self._target < high else bound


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
    keys: Sequence[Sequence[str]]  # of each channel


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
                seen[key] = _worse(key, x, seen.get(key, x))
        return seen

    @cached_property
    def shown(self) -> _Shown:
        """The bounds that can be proved."""
        return self.search.show(self)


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
                self.found[key] = _worse(key, x, self.found.get(key, x))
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
            found = _finite(key, self.found[key])
            room = math.inf if for_targets else abs(_LOOSE * _allowance(key, found))
            if key in self.targets:
                room = min(room, abs(self.targets[key] - found))
            return _sign(key) * (_finite(key, figure) - found) / (room or _LEAST_PEAK)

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
        return _Shown(goals, MarginWitness(basis, tuple(discs)), [keys for keys, _ in cell.loops])

    def _gather(self, trees: object, cells: Iterable[_MarginCell]) -> ProvedMargins:
        """The worst bound among the cells, and the witnesses of the keys that all have proved."""
        shown = [x.shown for x in cells]
        left_out = {k: x.obstacle for cell in shown for k, x in cell.goals.items() if x.obstacle}
        bounds: dict[str, float | None] = {}
        for key in (x for x in self.keys if x not in left_out):
            bound = float(_worse(key, *(x.goals[key].bound for x in shown)))
            bounds[key] = None if (key, bound) == (PHASE, HALF_TURN) else bound
        witnesses = []
        for cell in shown if bounds else ():
            pairs = zip(cell.keys, cell.witness.channels, strict=True)
            needed = tuple(discs for keys, discs in pairs if bounds.keys() & set(keys))
            witnesses.append(MarginWitness(cell.witness.basis, needed))
        return ProvedMargins(
            bounds, MarginProof(trees if bounds else None, tuple(witnesses), left_out)
        )
