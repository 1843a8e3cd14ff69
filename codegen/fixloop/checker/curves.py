"""The boundary of a region as curves, in the plane of σ = s h, where z = exp(σ).

The poles in z are those in the strip |Im σ| ≤ π. The loop is real, so its upper half stands for
both. A region is the set where `_excess(piece, s)` < 0 for each of its pieces.

Lemma. Each point of the region's boundary in that half strip lies on some `piece_edge`, and on no
stretch that `can_skip` accepts.

For at a point of the boundary some piece has an excess of 0, and none has more. Each piece's curve
runs along all of its own edge there, but for a band's, which ends where another piece ends the
region. A stretch is idle only if another piece has an excess above 0 all along it, or if it lies
beyond Im σ = π.

The circle that bounds the fast poles matters only outside the region, so it is idle inside.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from flint import acb, arb

from fixloop.checker.balls import require
from fixloop.region import Band, Disc, LeftOf, Piece, Region, RightOf, Sector, Zone

Side: TypeAlias = Literal["inside", "outside", "never"]


@dataclass(frozen=True, eq=False)
class Curve:
    """σ(t) = start + run t + radius exp(j turn t), for t from 0 to 1."""

    start: acb
    run: acb
    radius: arb
    turn: arb
    # A stretch needs no test where it is on this side of the region.
    idle: Side = "never"

    def at(self, t: arb) -> acb:
        """A ball that holds σ(t) for every t in this ball."""
        return self.start + self.run * t + self.radius * acb(0, self.turn * t).exp()

    @property
    def speed(self) -> arb:
        """A bound on |dσ/dt|."""
        return abs(self.run) + abs(self.radius * self.turn)

    @property
    def bend(self) -> arb:
        """A bound on |d²σ/dt²|."""
        return abs(self.radius) * self.turn * self.turn


def circle_in_z(rate: arb, idle: Side = "never") -> Curve:
    """|z| = exp(rate)."""
    return Curve(acb(rate), acb(0, arb.pi()), arb(0), arb(0), idle)


def zone_edge(zone: Zone, h: float) -> Curve:
    """The edge of a zone: a whole circle, or half of one that is centred on the real axis."""
    centre, radius = acb(zone.centre) * h, arb(zone.radius) * h
    is_below = abs(centre.imag) + radius < arb.pi()
    require(is_below, "a zone passes the Nyquist frequency")
    return Curve(centre, acb(0), radius, arb.pi() * (2 if zone.centre.imag else 1))


def piece_edge(piece: Piece, region: Region, h: float) -> Curve:
    """A curve that covers this piece's part of the region's boundary, to the Nyquist frequency."""
    match piece:
        case LeftOf(edge) | RightOf(edge):
            return circle_in_z(arb(edge) * h, "outside")
        case Disc(radius, centre):
            return Curve(acb(centre) * h, acb(0), arb(radius) * h, arb.pi(), "outside")
        case Sector(angle):
            require(0 < angle < arb.pi() / 2, "the sector is not in the left half plane")
            return Curve(acb(0), acb(-arb(angle).cot(), 1) * arb.pi(), arb(0), arb(0), "outside")
        case Band(height):
            return Curve(acb(0, height) * h, acb(_left_end(region)) * h, arb(0), arb(0), "outside")


def _left_end(region: Region) -> arb:
    """A value of Re s, in rad/s, that the region does not pass."""
    for piece in region.pieces:
        if isinstance(piece, Disc):
            return arb(piece.centre) - piece.radius
        if isinstance(piece, RightOf):
            return arb(piece.edge)
    return arb.nan()  # an endless edge cannot be swept


def is_inside(sigma: acb, region: Region, h: float) -> bool:
    """Whether every point of the ball is strictly inside the region, at the period h."""
    return all(_excess(piece, sigma / h) < 0 for piece in region.pieces)


def can_skip(curve: Curve, sigma: acb, region: Region, h: float) -> bool:
    """Whether this stretch of the curve is no boundary at all."""
    if curve.idle == "outside":
        beyond_nyquist = sigma.imag > arb.pi()
        return beyond_nyquist or any(_excess(piece, sigma / h) > 0 for piece in region.pieces)
    return curve.idle == "inside" and is_inside(sigma, region, h)


def _excess(piece: Piece, s: acb) -> arb:
    """Negative inside the piece, and positive outside it, in rad/s."""
    match piece:
        case LeftOf(edge):
            return s.real - edge
        case RightOf(edge):
            return edge - s.real
        case Disc(radius, centre):
            return abs(s - centre) - radius
        case Sector(angle):
            return s.real * arb(angle).sin() + abs(s.imag) * arb(angle).cos()
        case Band(height):
            return abs(s.imag) - height
