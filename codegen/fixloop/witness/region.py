"""Finds a witness of where the poles lie, or says why there is none.

The corners of the box are looked at first, since a member that breaks the claim refutes it at once.
`frequency` then looks for the witness: for the region as it is or, if a fast pole wanders over the
region's edge within the box, for the region cut short at a gap between the poles.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fixloop.checker.balls import Unproved
from fixloop.checker.loop import BallPlant, BoxedLoop, boxed_loop
from fixloop.checker.region import PoleClaim
from fixloop.checker.statement import PoleWitness
from fixloop.ir.realization import Realization
from fixloop.lti import Vector
from fixloop.lti.numerics import round_down, round_up
from fixloop.region import Band
from fixloop.witness.corners import Corners, WorstPole
from fixloop.witness.frequency import MOST_CELLS, SearchStuck, find_pole_witness

WIDEST = 0.99  # of δ: at 1 a gain could vanish
_EXTRA_WORK = 40_000  # cells times states, for a box that nobody has asked for
_SMALLEST_DISC = 1e-6  # |z|: rounding scatters the poles of a deadbeat loop at least so far
_NO_GAP = 1e-12  # in |z|, between two poles
# These worked in trials.
_BACKING_OFF = (0.96, 0.8, 0.5, 0.2)  # shares of the box in which a corner breaks the claim
_DISC_FACTORS = (1.05, 1.2, 1.5, 2, 4, 10, 100)  # over the largest |z| that is seen
_MOST_CUTS = 2
_NEAR = 1e-3  # of |s|, from an edge


class RegionFault(Unproved):
    """A failure of the Region claim. For one plant of a family, `parameters` says which."""

    parameters: Mapping[str, float] | None = None


class OffCentre(RegionFault):
    """The controller misses the region even with exact gains."""

    def __init__(self, worst_pole: WorstPole) -> None:
        super().__init__(f"a pole at {worst_pole.pole:.4g} is outside the region")
        self.worst_pole = worst_pole


class TooWide(RegionFault):
    """The claim fails in this box. `worst_pole` refutes it; with none, it is only unproved."""

    def __init__(self, search: "RegionSearch", delta: float, worst_pole: WorstPole | None) -> None:
        super().__init__(f"the poles are not shown to keep to the region with δ = {delta:g}")
        self.search, self.delta, self.worst_pole = search, delta, worst_pole


@dataclass(eq=False)
class RegionSearch:
    """For one plant and one realization."""

    plant: BallPlant
    controller: Realization
    claim: PoleClaim  # with as many fast poles as are allowed

    def loop(self, delta: float) -> BoxedLoop:
        """The loop with each coefficient within the share `delta` of its design."""
        return boxed_loop(self.plant, self.controller, delta)

    @cached_property
    def corners(self) -> Corners:
        """Scaled by δ. They leave the plant at the centre of its cell."""
        exact = replace(self.plant, spread=None)
        return Corners(boxed_loop(exact, self.controller, 1.0), self.claim)

    def try_corners(self, delta: float) -> None:
        """Raises if some member of the box is seen to break the claim."""
        if (worst_pole := self.corners.centre()).excess > 0:
            raise OffCentre(worst_pole)
        if (worst_pole := self.corners.worst(delta)).excess > 0:
            raise TooWide(self, delta, worst_pole)

    def witness(self, delta: float, most_cells: int = MOST_CELLS) -> PoleWitness:
        """For the Region claim in this box. Raises OffCentre or TooWide if none is found."""
        self.try_corners(delta)
        loop = self.loop(delta)
        # The enclosure of a cell holds more than its plants, so what breaks there refutes nothing.
        hopeless = self.plant.spread and Corners(loop, self.claim).worst().excess > 0
        for claim, cut in () if hopeless else self._attempts():
            try:
                return find_pole_witness(loop, claim, delta, cut, most_cells)
            except SearchStuck as stuck:
                if self._is_on_slow_edge(stuck.sigma / claim.period):
                    break
        raise TooWide(self, delta, None)

    def widest(self, known: float = 0.0, most: float = WIDEST) -> PoleWitness | None:
        """A witness for nearly the largest δ up to `most`, if that is more than `known`."""
        breaking = self.corners.breaking_scale(most, known)
        tries = [most] if breaking is None else []
        tries += [round_down((breaking or most) * share, 2) for share in _BACKING_OFF]
        most_cells = min(_EXTRA_WORK // len(self.corners.poles()), MOST_CELLS)
        for delta in (x for x in tries if x > known):
            with suppress(Unproved):
                return self.witness(delta, most_cells)
        return None

    def tightest(self, delta: float) -> tuple[float, PoleWitness] | None:
        """Nearly the smallest disc about z = 0 that holds every pole."""
        poles = [self.corners.poles(), *self.corners.suspects(delta)]
        seen = float(np.exp(np.real(poles).max() * self.claim.period))
        for factor in _DISC_FACTORS:
            radius = round_up(min(max(seen, _SMALLEST_DISC) * factor, 1 - (1 - seen) / factor), 3)
            with suppress(Unproved):
                claim = PoleClaim.disc(radius, self.claim.period)
                return radius, find_pole_witness(self.loop(delta), claim, delta, None)
        return None

    def _is_on_slow_edge(self, s: complex) -> bool:
        """Whether s is on a stretch of the region's boundary that every cut leaves in place."""
        is_near = abs(self.claim.region.excess(np.array([s]))[0]) < _NEAR * abs(s)
        return bool(is_near) and -s.real < (1 + _NEAR) * self.claim.fast_rate

    def _attempts(self) -> Iterator[tuple[PoleClaim, float | None]]:
        """The region as it is; then cut short, since a fast pole may wander over its edges."""
        claim, poles = self.claim, self.corners.poles()
        outside = claim.region.excess(poles) > 0
        if claim.region.max_frequency or not any(isinstance(x, Band) for x in claim.region.pieces):
            yield replace(claim, fast_poles=int(outside.sum())), None
        for cut in _cuts(-poles.real, claim)[:_MOST_CUTS]:
            fast = int((outside | (-poles.real > cut)).sum())
            if fast <= claim.fast_poles:
                yield replace(claim, fast_poles=fast), cut


def _cuts(decays: Vector, claim: PoleClaim) -> list[float]:
    """Rates in the gaps between the fastest poles, the widest gap first."""
    h = claim.period
    fastest = np.sort(decays)[::-1][: claim.fast_poles + 1]
    sizes = np.append(0.0, np.exp(-np.maximum(fastest, claim.fast_rate) * h))
    widths = np.diff(sizes)
    middles = (sizes[:-1] + widths / 2)[np.argsort(-widths)][: np.count_nonzero(widths > _NO_GAP)]
    return [float(-np.log(size) / h) for size in middles]
