"""Finds the certificate of one implementation, and has it checked.

The claims on the program need no witness, and are checked first. For the plant, or for each cell of
an uncertain one, the witnesses of Region, Rounding and Cost are then found in that order. Then come
the margins, and last the extras: the largest δ and, for a deadbeat design, the smallest disc of
poles. Each figure of the certificate is the worst among the cells, rounded to the safe side.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from flint import arb

from fixloop import Refusal
from fixloop.checker.balls import Unproved, claim, midpoints, precision, require
from fixloop.checker.check import check, region_claim, sample_plant
from fixloop.checker.fast_poles import fast_poles
from fixloop.checker.loop import BallPlant
from fixloop.checker.margins import Bounds
from fixloop.checker.membership import check_program, largest_deviation
from fixloop.checker.record import as_system
from fixloop.checker.rounding import RoundedLoop, RoundingBounds
from fixloop.checker.statement import Certificate, Proof, Statement, Witness
from fixloop.checker.uncertain import root_cells
from fixloop.ir.affine import Guard
from fixloop.lti import ComplexArray
from fixloop.lti.numerics import round_down, round_up
from fixloop.lti.systems import StateSpace
from fixloop.optimize import Budget
from fixloop.witness.frequency import CostSearch, modal_basis
from fixloop.witness.margins import MarginSearch, ProvedMargins
from fixloop.witness.region import WIDEST, RegionFault, RegionSearch
from fixloop.witness.uncertain import CoverRefinement

_VERY_CLOSE = 1e-3  # for `modal_basis`: it separates all but nearly repeated poles
# A cell of an uncertain plant is split while its gamma is this far above the worst gain seen.
_LOOSE = 1.08
_LARGE_JUMP = 0.05  # of an actuator's swing, for one count of a sensor: worth naming as the cause


@dataclass(frozen=True)
class ClaimTargets:
    """What a certificate must reach."""

    delta: float | None  # with none, what rounding needs
    accuracy: Mapping[str, float]  # the largest error bound allowed, by measurement
    prove_pole_radius: bool = False  # also prove the smallest disc of poles
    # Bounds for `Certificate.margins` to reach, by their keys. One that is missed is a refusal.
    margins: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Proved:
    """A proof that the checker has accepted."""

    proof: Proof
    worst_gamma_found: float  # measured at members of the box: gamma cannot be below it
    # Likewise measured, by the keys of `Certificate.margins`. A margin with no limit is infinite.
    worst_margins_found: Mapping[str, float] = field(default_factory=dict)


class MarginShort(Refusal):
    """A bound that is required is not proved. `key` is its key in [requirements].

    `found` is the worst figure that was measured in the box, and `proved` the best bound, if any.
    """

    def __init__(self, key: str, wanted: float, found: float, proved: float | None) -> None:
        super().__init__(f"requirements.{key} is {wanted:g}, and the box has {found:.4g}.")
        self.key = key
        self.wanted = wanted
        self.found = found
        self.proved = proved


class Inaccurate(Refusal):
    """The bound on a measurement's error is `ratio` times the accuracy that is asked."""

    def __init__(self, name: str, bound: float, wanted: float) -> None:
        self.ratio = bound / wanted
        super().__init__(
            f"Rounding fails: the best bound on the error in {name} is {bound:.3g}, "
            f"{self.ratio:.3g} times the accuracy of {wanted:g} asked for. "
            "Give the signals more bits or smaller ranges, or ask for less."
        )


class NoEnvelope(Refusal):
    """An accuracy is asked, but its bound holds while nothing saturates, which may be never."""


@dataclass(frozen=True, eq=False)
class _CellProof:
    """What was found for one plant, or for one cell of an uncertain plant."""

    search: RegionSearch
    witness: Witness
    bounds: RoundingBounds
    pole_radius: float | None = None


def prove(statement: Statement, targets: ClaimTargets, budget: Budget) -> Proved:
    """Raises OffCentre, TooWide, MarginShort, Inaccurate, NoEnvelope, or another Refusal."""
    with claim("Membership"):
        used = largest_deviation(statement.ideal, statement.rounded)[0]
    delta = round_up(used, 2) if targets.delta is None else targets.delta
    delta_used = min(round_up(used, 3), delta)
    check_program(statement, delta, delta_used)
    with precision():
        budget.report("Proving the region, the cost and the rounding bound")
        prover = _Prover(statement, delta, targets)
        trees, cells = prover.cells(budget)
        budget.report("Proving the margins")
        margins = prover.margins()
        budget.report("Looking for the largest δ")
        widened = prover.widened(cells)
    budget.report("Checking the proof in ball arithmetic")

    def checked(cells: Sequence[_CellProof], margins: ProvedMargins) -> Proved:
        witnesses = tuple(x.witness for x in cells)
        certificate = replace(_certificate(cells, delta, delta_used), margins=margins.bounds)
        proof = Proof(statement, certificate, trees, witnesses, margins.proof)
        check(proof, cells[0].bounds if statement.setting.family is None else None)
        return Proved(proof, prover.worst_gamma, prover.margin_search.found)

    # What was asked for may hold without the extras.
    for attempt in (widened, cells):
        with suppress(Unproved):
            return checked(attempt, margins)
    rejected = prover.margin_search.without_proof("rounding")
    proved = checked(cells, rejected)
    prover.require_margins(rejected.bounds)
    return proved


class _Prover:
    """The searches for one statement. `worst_gamma` is the largest gain seen at any one plant."""

    def __init__(self, statement: Statement, delta: float, targets: ClaimTargets) -> None:
        self._statement = statement
        self._delta = delta
        self._targets = targets
        setting = statement.setting
        fast = fast_poles(setting.region, setting.plants(), setting.sampling)
        self._claim = region_claim(statement, fast)
        self.worst_gamma = 0.0
        self.margin_search = MarginSearch(statement.ideal, delta, targets.margins)
        self._cover: CoverRefinement | None = None

    def cells(self, budget: Budget) -> tuple[Any, list[_CellProof]]:
        """How the plant is divided, and the proof for each part."""
        statement, setting = self._statement, self._statement.setting
        if setting.family is None:
            plant = sample_plant(setting.plant, statement)
            search = RegionSearch(plant, statement.ideal, self._claim)
            search.try_corners(self._delta)
            self._look_at_margins([plant])
            return None, [self._prove(plant, search)]
        nominal = {p.name: p.nominal for p in setting.family.parameters}
        plants = []
        for parameters, member in [(nominal, setting.plant), *setting.family.corners()]:
            plants.append(sample_plant(member, statement))
            search = RegionSearch(plants[-1], statement.ideal, self._claim)
            try:
                search.try_corners(self._delta)
            except RegionFault as fault:
                fault.parameters = parameters
                raise
            self.worst_gamma = max(self.worst_gamma, CostSearch(search.loop(self._delta)).worst)
        self._look_at_margins(plants)
        cells = root_cells(setting.family, setting.sampling, statement.measures_state)
        self._cover = CoverRefinement(setting.sampling, feedback_of(statement), self._prove, budget)
        return self._cover.refine(cells, self._looseness)

    def margins(self) -> ProvedMargins:
        """After `cells`. Raises MarginShort unless they reach their targets."""
        proved = self.margin_search.prove(self._cover)
        self.require_margins(proved.bounds)
        return proved

    def require_margins(self, bounds: Bounds) -> None:
        """Raises MarginShort unless these bounds reach the targets."""
        search = self.margin_search
        if key := search.refuted() or search.missed(bounds):
            found = search.found.get(key, math.nan)
            raise MarginShort(key, self._targets.margins[key], found, bounds.get(key))

    def _look_at_margins(self, plants: Sequence[BallPlant]) -> None:
        """A target that a member of the box misses is refused before anything is proved."""
        self.margin_search.measure(plants)
        if self.margin_search.refuted():
            self.require_margins({})

    def widened(self, cells: Sequence[_CellProof]) -> list[_CellProof]:
        """With the witnesses for the largest δ and, if it is wished for, the smallest disc."""
        result, most = [], WIDEST
        for cell in cells:
            widest = cell.search.widest(self._delta, most) if most > self._delta else None
            most = widest.delta if widest else self._delta
            disc = cell.search.tightest(self._delta) if self._targets.prove_pole_radius else None
            radius, tightest = disc or (None, None)
            witness = replace(cell.witness, region=widest or cell.witness.region, tightest=tightest)
            result.append(replace(cell, witness=witness, pole_radius=radius))
        return result

    def _looseness(self, cell: _CellProof) -> float:
        """Above 1 if the cell is worth splitting. Where w never reaches z, none is."""
        return cell.witness.cost.gamma / (_LOOSE * self.worst_gamma) if self.worst_gamma else 0.0

    def _prove(self, plant: BallPlant, search: RegionSearch | None = None) -> _CellProof:
        search = search or RegionSearch(plant, self._statement.ideal, self._claim)
        region = search.witness(self._delta)
        with claim("Rounding"):
            basis, bounds = find_bounds(RoundedLoop(plant, self._statement))
        if self._targets.accuracy:
            self._require_accuracy(plant, bounds)
        with claim("Cost"):
            cost = CostSearch(search.loop(self._delta))
            witness = Witness(region, cost.witness(at_least=self.worst_gamma), basis)
        if _is_one_plant(plant):
            self.worst_gamma = max(self.worst_gamma, cost.worst)
        return _CellProof(search, witness, bounds)

    def _require_accuracy(self, plant: BallPlant, bounds: RoundingBounds) -> None:
        """An accuracy needs an envelope, unless resting at a limit is all that makes it 0."""
        clear = bounds
        if self._statement.setting.rests_at_limit and not _has_envelope(bounds):
            _, clear = find_bounds(_AtMidRange(plant, self._statement))
        if not _has_envelope(clear):
            # The bounds on a smaller cell are tighter, and may leave an envelope.
            require(_is_one_plant(plant), "rounding alone may take the loop to a limit")
            raise NoEnvelope(
                "Rounding fails: the accuracy cannot be proved at any word length. Its bound holds "
                "while nothing saturates, but rounding alone may take the loop to a limit, even at "
                f"rest, so the envelope is 0. {_largest_jump(self._statement)}Use a finer sensor, "
                "lower the gain at high frequencies (as with a longer filter_time, or a "
                "region.max_frequency), widen the limits, or remove accuracy."
            )
        for name, most in self._targets.accuracy.items():
            if (bound := round_up(float(bounds.error[name].upper()))) > most:
                raise Inaccurate(name, bound, most)


def _is_one_plant(plant: BallPlant) -> bool:
    return plant.spread is None or not plant.spread.radius.size


def feedback_of(statement: Statement) -> StateSpace:
    """The controller at the centre of the box, from the measurements to the actuators."""
    whole = as_system(statement.ideal, statement.program.period)
    return whole.with_inputs([x.role == "measurement" for x in statement.ideal.inputs])


def _largest_jump(statement: Statement) -> str:
    """A sentence on what one count of a sensor does to an actuator at once, if that is much."""
    step, limits = statement.program.step, np.array(statement.setting.limits)
    measured = statement.ideal.measurements
    lsb = {x.name: float(x.lsb) for x in step.inputs}
    jumps = abs(feedback_of(statement).D) * [lsb[name] for name in measured]
    shares = jumps / (np.diff(limits) / 2)
    i, j = np.unravel_index(shares.argmax(), shares.shape)
    if shares[i, j] < _LARGE_JUMP:
        return ""
    actuator, (low, high) = step.outputs[i], limits[i]
    jump = f"{jumps[i, j]:.3g} {actuator.unit}".strip()
    limited = f"its limits are {low:g} and {high:g}"
    return f"One count of {measured[j]} moves {actuator.name} by {jump}, and {limited}. "


def _certificate(cells: Sequence[_CellProof], delta: float, used: float) -> Certificate:
    witnesses, bounds = [x.witness for x in cells], [x.bounds for x in cells]
    errors = {k: max(float(x.error[k].upper()) for x in bounds) for k in bounds[0].error}
    sizes = {k: min(float(x.envelope[k]) for x in bounds) for k in bounds[0].envelope}
    radii = [x.pole_radius for x in cells if x.pole_radius]
    return Certificate(
        delta=delta,
        gamma=round_up(max(x.cost.gamma for x in witnesses)),
        fast_poles=max(x.region.fast_poles for x in witnesses),
        delta_used=used,
        largest_delta=min(x.region.delta for x in witnesses),
        error_bound={name: round_up(x) for name, x in errors.items()},
        envelope={name: round_down(x) for name, x in sizes.items()},
        pole_radius=max(radii) if len(radii) == len(cells) else None,
        fast_rate=cells[0].search.claim.fast.rate,
    )


def find_bounds(rounded: RoundedLoop) -> tuple[ComplexArray, RoundingBounds]:
    """A basis, and the bounds that it gives.

    Modes that stay coupled lend their errors to signals that they never move, which can swamp a
    fine sensor's range. So if that leaves no envelope, more modes are separated.
    """
    A = midpoints(rounded.loop.A)
    basis = modal_basis(A)
    bounds = rounded.bounds(basis)
    if _has_envelope(bounds) or np.array_equal(basis, finer := modal_basis(A, close=_VERY_CLOSE)):
        return basis, bounds
    with suppress(Unproved):
        if _has_envelope(again := rounded.bounds(finer)):
            return finer, again
    return basis, bounds


def _has_envelope(bounds: RoundingBounds) -> bool:
    return all(size > 0 for size in bounds.envelope.values())


class _AtMidRange(RoundedLoop):
    """As if each value rested midway between its limits. Its envelope is no claim."""

    def _travel(self, guard: Guard) -> arb:
        return arb(guard.high - guard.low) / 2
