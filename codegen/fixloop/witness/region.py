"""Finds a witness of where the poles lie, or says why there is none.

The corners of the box are looked at first, since a member that breaks the claim refutes it at once.
The checker's loop is a fixed system in feedback with Δ, the errors of the coefficients, each within
its radius. That is a `GainBox` about the gain 0, so the search of `optimize.worst_case` applies.
What it finds refutes a claim, or says how large a box is worth trying. It never proves anything.

`frequency` then looks for the witness: for the region as it is or, if a fast pole wanders over the
region's edge within the box, for the region cut short at a gap between the poles.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fixloop.checker.balls import Unproved, midpoints
from fixloop.checker.loop import BallPlant, BoxedLoop, boxed_loop
from fixloop.checker.region import PoleClaim
from fixloop.checker.statement import PoleWitness
from fixloop.ir.realization import Realization
from fixloop.lti import ComplexArray, Vector
from fixloop.lti.numerics import corner_signs, round_down, round_up
from fixloop.lti.plant import Plant
from fixloop.optimize.worst_case import ENUMERATED_GAINS, GainBox
from fixloop.region import Band
from fixloop.requirements import PoleRequirement
from fixloop.witness.frequency import MOST_CELLS, SearchStuck, find_pole_witness

_WATCHED_POLES = 6  # whose gradients at the centre give corners to climb from; from trials
_RANDOM_CORNERS = 4  # that are added to those
_POLE_ROUNDS = 2  # of climbing: poles that meet turn, so the first move may not be the last
_SCALE_PRECISION = 1.02  # the breaking scale is found to this factor, since δ has two digits
_LEAST_SCALE = 1e-9  # of the largest scale: the bisection is geometric, so it cannot start from 0
WIDEST = 0.99  # of δ: at 1 a gain could vanish
_EXTRA_WORK = 40_000  # cells times states, for a box that nobody has asked for
_SMALLEST_DISC = 1e-6  # |z|: rounding scatters the poles of a deadbeat loop at least so far
_NO_GAP = 1e-12  # in |z|, between two poles
# These worked in trials.
_BACKING_OFF = (0.96, 0.8, 0.5, 0.2)  # shares of the box in which a corner breaks the claim
_DISC_FACTORS = (1.05, 1.2, 1.5, 2, 4, 10, 100)  # over the largest |z| that is seen
_MOST_CUTS = 2
_NEAR = 1e-3  # of |s|, from an edge


@dataclass(frozen=True)
class WorstPole:
    """The pole that is furthest from where it may be, in s."""

    pole: complex
    excess: float  # rad/s; positive if the claim is broken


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
    def corners(self) -> "Corners":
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
        for count, cut in () if hopeless else self._attempts():
            claim = self.claim.narrowed(count, cut)
            try:
                return find_pole_witness(loop, claim, delta, cut, most_cells)
            except SearchStuck as stuck:
                if self._is_on_slow_edge(stuck.sigma / self.claim.period):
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
        return bool(is_near) and -s.real < (1 + _NEAR) * self.claim.fast.rate

    def _attempts(self) -> Iterator[tuple[int, float | None]]:
        """How many poles are fast, and where the region is cut.

        First it is left as it is; then cut short, since a fast pole may wander over its edges.
        """
        claim, poles = self.claim, self.corners.poles()
        outside = claim.region.excess(poles) > 0
        if claim.region.max_frequency or not any(isinstance(x, Band) for x in claim.region.pieces):
            yield int(outside.sum()), None
        for cut in _cuts(-poles.real, claim)[:_MOST_CUTS]:
            fast = int((outside | (-poles.real > cut)).sum())
            if fast <= claim.fast.count:
                yield fast, cut


class Corners:
    """The poles of the loop at members of its box, scaled by any factor. All are in s, in rad/s."""

    def __init__(self, loop: BoxedLoop, claim: PoleClaim) -> None:
        part = loop.uncertain_part()
        A, B, C, D, radius = map(midpoints, (part.A, part.B, part.C, part.D, part.radius))
        plant = Plant.from_matrices(A, B, C, D, Bw=B[:, :0], Cz=C[:0], period=claim.period)
        self._box = GainBox((plant,), radius > 0, 1.0, sizes=radius)
        self._claim = claim

    def poles(self) -> ComplexArray:
        """At the centre of the box."""
        return self._box.plants[0].system().s_poles()

    def centre(self) -> WorstPole:
        """At the centre: the least damped of the modes that must not ring, or else the worst."""
        s, claim = self.poles(), self._claim
        ringing = claim.own.ringing(s, claim.region, claim.period)
        if not ringing.size:
            return self._worst_pole(s)
        least_damped = ringing[[np.argmax(ringing.real / abs(ringing))]]
        return WorstPole(complex(least_damped[0]), float(claim.region.excess(least_damped)[0]))

    def worst(self, scale: float = 1.0) -> WorstPole:
        """The worst that is found in this multiple of the box."""
        found = [self.centre(), *map(self._worst_pole, self.suspects(scale))]
        return max(found, key=lambda worst: worst.excess)

    def breaking_scale(self, most: float, least: float = 0.0) -> float | None:
        """About the least multiple of the box, between these, at which a corner breaks."""
        # Gains that were tuned for `least` break just beyond it.
        if least and self.worst(_SCALE_PRECISION * least).excess > 0:
            return _SCALE_PRECISION * least
        if self.worst(most).excess <= 0:
            return None
        low, high = least or most * _LEAST_SCALE, most
        while high > _SCALE_PRECISION * low:
            middle = (low * high) ** 0.5
            low, high = (low, middle) if self.worst(middle).excess > 0 else (middle, high)
        return high

    def suspects(self, scale: float = 1.0) -> ComplexArray:
        """A row of poles for every corner or, of many, for a climb's starts and ends."""
        box, claim = replace(self._box, delta=scale), self._claim
        zero = np.zeros(box.used.shape)
        if box.used.sum() <= ENUMERATED_GAINS:
            return box.close(zero, box.members(corner_signs(box.used))).poles()
        rate = claim.fast.rate_among(self.poles())
        allowed = claim.fast.count if rate else 0
        poles = PoleRequirement(region=claim.region, allowed=allowed, fast_rate=rate)
        exposed = poles.linearize(box.close(zero, box.nominal)).worst_of_each()
        outward = np.sign(exposed.slopes[:_WATCHED_POLES])
        # Close poles split as a square root, which their slopes at the centre do not foresee.
        foreseen = box.members(np.vstack([outward, -outward]))
        seeds = np.vstack([foreseen, box.random(_RANDOM_CORNERS)])
        _, climbed = poles.worst_case(box, zero, seeds, _POLE_ROUNDS)
        return box.close(zero, np.vstack([seeds, climbed])).poles()

    def _worst_pole(self, s: ComplexArray) -> WorstPole:
        """By the distance from the region or from being fast, and from the edges of the zones."""
        excess, fast = self._claim.region.excess(s), self._claim.fast
        excused = np.argsort(np.where(excess > 0, s.real, np.inf))[: fast.count]
        excess[excused] = np.minimum(excess[excused], s.real[excused] + fast.rate_among(s))
        for zone in self._claim.zones:
            # A zone's own poles must be inside it, and all the others outside.
            outside = np.abs(s - zone.centre) - zone.radius
            outside[np.argsort(outside)[zone.poles :]] *= -1
            excess = np.maximum(excess, outside)
        return WorstPole(complex(s[excess.argmax()]), float(excess.max()))


def _cuts(decays: Vector, claim: PoleClaim) -> list[float]:
    """Rates in the gaps between the fastest poles, the widest gap first."""
    h = claim.period
    fastest = np.sort(decays)[::-1][: claim.fast.count + 1]
    sizes = np.append(0.0, np.exp(-np.maximum(fastest, claim.fast.rate) * h))
    widths = np.diff(sizes)
    middles = (sizes[:-1] + widths / 2)[np.argsort(-widths)][: np.count_nonzero(widths > _NO_GAP)]
    return [float(-np.log(size) / h) for size in middles]
