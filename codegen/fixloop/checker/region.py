"""The Region and Cost claims: where the poles lie, and the H∞ norm, for every Δ in the box.

Under v = Δ y, a `BoxedLoop` has the matrix A(Δ) = A + B (I - Δ D)⁻¹ Δ C. `boxed_loop` has shown
that the inverse exists throughout the box, so the poles move continuously with Δ. In the witness's
basis, A = diag(poles) + E, with E small.

Theorem (Region). Suppose that

1. the `poles` are inside the region, but for at most `fast.count` of them, which have
   Re s < -fast.rate, and each zone holds its number of them (`_check_counts`);
2. for τ from 0 to 1, no eigenvalue of diag(poles) + τ E is on a boundary (`modal.Resolvent`);
3. for no Δ in the box is an eigenvalue of A(Δ) on a boundary (`small_gain`).

The boundaries are the edges of the region and of the zones, and the line Re s = -fast.rate where it
is outside the region (`curves`). Then 1 holds of the eigenvalues of A(Δ), for every Δ in the box.

Proof. Go from diag(poles) to A = A(0) by raising τ, and on to A(Δ) along a straight line in the
box. The eigenvalues move continuously and cross no boundary, so each count stays as it is.

`small_gain.check_curve` shows 2 and 3 together, cell by cell along each curve. No corner of the box
is visited, so the work does not double with each coefficient.

The theorem does not say whose the fast poles are. That they are the delay's, and not a resonance of
the plant or the controller, is only checked in doubles at the box's centre (`_check_excused`).

Theorem (Cost). If the loop is stable for every Δ, and the test of `small_gain` passes along the
unit circle with w and z included, then the H∞ norm from w to z is below γ for every Δ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from flint import acb, arb

from fixloop.checker import curves
from fixloop.checker.balls import midpoints, require
from fixloop.checker.fast_poles import OwnModes
from fixloop.checker.loop import BoxedLoop
from fixloop.checker.modal import Modal
from fixloop.checker.small_gain import check_curve
from fixloop.checker.statement import CostWitness, PoleWitness
from fixloop.lti.systems import poles_of
from fixloop.region import FastPoles, LeftOf, Region, RightOf, Zone

_INWARD = 1e-12  # moves an edge in by more than its conversion to a double can move it out


@dataclass(frozen=True)
class PoleClaim:
    """All poles are in the region, but for at most `fast.count` that decay at `fast.rate`.

    At the centre of the box, the `fast.dominant` slowest poles are not among those, and none of the
    `own` modes rings.
    """

    region: Region
    period: float
    fast: FastPoles
    zones: tuple[Zone, ...] = ()
    own: OwnModes = field(default_factory=OwnModes)

    @staticmethod
    def disc(radius: float, period: float) -> "PoleClaim":
        """Every |z| is below `radius`."""
        require(0 < radius <= 1, "the disc is not inside the unit circle")
        edge = float((arb(radius).log() / period).lower()) * (1 + _INWARD)
        return PoleClaim(Region((LeftOf(edge),)), period, FastPoles())

    def narrowed(self, count: int, cut: float | None) -> "PoleClaim":
        """The claim with `count` fast poles. Every pole beyond Re s = -cut counts as one."""
        if cut is None:
            return replace(self, fast=replace(self.fast, count=count))
        fast = replace(self.fast, count=count, rate=max(cut, self.fast.rate))
        return replace(self, region=self.region & Region((RightOf(-cut),)), fast=fast)

    def curves(self) -> list[curves.Curve]:
        """The region's edges, the zones' edges, and the edge of the fast poles' disc."""
        zones = [curves.zone_edge(zone, self.period) for zone in self.zones]
        fast = [curves.circle_in_z(-arb(self.fast.rate) * self.period, "inside")]
        edges = [curves.piece_edge(piece, self.region, self.period) for piece in self.region.pieces]
        return edges + zones + (fast if self.fast.count else [])


def check_poles(loop: BoxedLoop, claim: PoleClaim, witness: PoleWitness) -> None:
    """Raises Unproved unless the claim holds for every Δ of the loop, by the theorem above."""
    require(witness.fast_poles <= claim.fast.count, "more poles are fast than is claimed")
    modal = Modal(loop.uncertain_part().narrowest(), witness.basis)
    poles = [pole.log() for pole in modal.poles]
    _check_excused(loop, claim)
    claim = claim.narrowed(witness.fast_poles, witness.cut)
    stable = any(isinstance(p, LeftOf) and p.edge <= 0 for p in claim.region.pieces)
    require(stable and claim.fast.rate >= 0, "the region allows unstable poles")
    _check_counts(poles, claim)
    for curve, cover in zip(claim.curves(), witness.covers, strict=True):
        can_skip = partial(curves.can_skip, curve, region=claim.region, h=claim.period)
        check_curve(modal, curve, cover, 1.0, can_skip)


def check_cost(loop: BoxedLoop, gamma: float, witness: CostWitness) -> None:
    """The gain from w to z is below gamma on the unit circle. The Region claim gives stability."""
    require(0 < witness.gamma <= gamma, f"the witness shows no less than {witness.gamma:.6g}")
    modal = Modal(loop.narrowest(), witness.basis)
    check_curve(modal, curves.circle_in_z(arb(0)), witness.cover, witness.gamma, lambda _: False)


def _check_excused(loop: BoxedLoop, claim: PoleClaim) -> None:
    """Whose the excused poles are, by the eigenvalues in doubles at the centre of the box.

    The diagonal in a witness's basis will not do: it has as many poles as the loop on each side of
    a boundary, but not in the same order. No other claim rests on this.
    """
    s = poles_of(midpoints(loop.A), claim.period)
    slowest = s[np.argsort(-s.real)[: claim.fast.dominant]]
    are_inside = bool((claim.region.excess(slowest) <= 0).all())
    require(are_inside, "one of the slowest poles is outside the region")
    ringing = claim.own.ringing(s, claim.region, claim.period)
    require(not ringing.size, "a pole that is not the delay's is too lightly damped")


def _check_counts(poles: Sequence[acb], claim: PoleClaim) -> None:
    """Condition 1, for poles that are given as σ = s h."""
    h = claim.period
    others = [sigma for sigma in poles if not curves.is_inside(sigma, claim.region, h)]
    are_fast = all(sigma.real / h < -claim.fast.rate for sigma in others)
    require(are_fast, "a pole is outside the region, and is not fast")
    require(len(others) <= claim.fast.count, f"{len(others)} poles are outside the region")
    for zone in claim.zones:
        distances = [abs(sigma / h - zone.centre) for sigma in poles]
        inside = sum(distance < zone.radius for distance in distances)
        outside = sum(distance > zone.radius for distance in distances)
        holds = inside == zone.poles and inside + outside == len(poles)
        require(holds, f"the region about {zone.centre:g} does not hold {zone.poles} poles")
