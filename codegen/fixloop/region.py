"""Regions of the s plane where poles must lie, with their geometry and their LMI forms.

A `Region` is an intersection of convex pieces that are symmetric about the real axis. All sizes are
in rad/s. Every piece has the same five methods:

    excess(s)           about the distance of each point from the edge: positive outside
    normal(s)           the unit vector n, as a complex number, with d excess = Re(conj(n) ds)
    boundary(along)     points on the upper half of the edge, at these distances along it
    shrink(share, ...)  the piece with its edge moved in; `shrink_region` explains the arguments
    lmi()               the (L, M) for which the piece is {s : L + M s + Mᵀ conj(s) < 0}

The last is an LMI region (Chilali and Gahinet): A has all its eigenvalues in it just if some X > 0
has L ⊗ X + M ⊗ (A X) + Mᵀ ⊗ (A X)ᵀ < 0. `lmi_pieces` gives such pairs for a sampled loop too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fixloop.lti import TINY, ComplexArray, Matrix, Vector, matrix

# Shares by which a design keeps inside its region, tried in turn until the box of gains fits.
BACKOFF_SHARES = (0.003, 0.015, 0.04, 0.08, 0.14, 0.22, 0.32, 0.45, 0.6, 0.8)
_FAST_FACTOR = 10  # a pole that decays this many times faster than asked hardly shows in a response
_ARC_POINTS = 60  # on half a circle, which makes one every three degrees
_ON_EDGE = 1e-9  # relative: the rounding of a point that was computed to lie on an edge
# For `project_poles`. These worked in trials.
_PROJECTION_ROUNDS = 30
_SPREADING_STEPS = 20
_LEAST_GAP = 0.12  # between two poles, relative to their size
_STEP_OF_POLE = 0.1  # a step that parts two poles is at most this share of the pole's size,
_STEP_OF_WAY = 0.15  # and this share of its way to the middle of the region
_OPEN_WIDTH = 5  # a region that is open to the left is taken to end at this multiple of its decay


@dataclass(frozen=True)
class _HalfPlane:
    """outward (Re s - edge) ≤ 0, where `outward` is 1 or -1."""

    edge: float
    outward: ClassVar[int]

    def lmi(self) -> tuple[Matrix, Matrix]:
        """outward (s + conj(s) - 2 edge) < 0."""
        return matrix(-2 * self.outward * self.edge), matrix(self.outward)

    def excess(self, s: ComplexArray) -> Vector:
        """outward (Re s - edge)."""
        return self.outward * (s.real - self.edge)

    def normal(self, s: ComplexArray) -> ComplexArray:
        """Along the real axis."""
        return np.full_like(s, self.outward)

    def boundary(self, along: Vector) -> ComplexArray:
        """Points up the vertical line."""
        return self.edge + 1j * along

    def shrink(self, share: float, rate: float, limit: float) -> Self:
        """With the edge further in."""
        return type(self)(self.edge - self.outward * share * min(abs(self.edge) or rate, limit))

    def __str__(self) -> str:
        return f"Re s {'≤' if self.outward > 0 else '≥'} {self.edge + 0.0:g}"


class LeftOf(_HalfPlane):
    """Re s ≤ edge."""

    outward = 1


class RightOf(_HalfPlane):
    """Re s ≥ edge. With `LeftOf` it makes a vertical strip."""

    outward = -1


@dataclass(frozen=True)
class Disc:
    """|s - centre| ≤ radius, with the centre on the real axis."""

    radius: float
    centre: float = 0.0

    def lmi(self) -> tuple[Matrix, Matrix]:
        """[[-radius, s - centre], [conj(s) - centre, -radius]] < 0."""
        r, c = self.radius, self.centre
        return matrix([[-r, -c], [-c, -r]]), matrix([[0, 1], [0, 0]])

    def excess(self, s: ComplexArray) -> Vector:
        """|s - centre| - radius."""
        return np.abs(s - self.centre) - self.radius

    def normal(self, s: ComplexArray) -> ComplexArray:
        """Away from the centre."""
        return np.asarray(np.exp(1j * np.angle(s - self.centre)), np.complex128)

    def boundary(self, along: Vector) -> ComplexArray:
        """Points along the arc from its right end, and evenly over all of it."""
        turns = np.r_[along[along < self.radius] / self.radius, np.linspace(0, np.pi, _ARC_POINTS)]
        return np.asarray(self.centre + self.radius * np.exp(1j * turns))

    def shrink(self, share: float, rate: float, limit: float) -> "Disc":
        """With a smaller radius."""
        return Disc(self.radius - share * min(self.radius, limit), self.centre)

    def __str__(self) -> str:
        return f"|s{f' {-self.centre:+g}' if self.centre else ''}| ≤ {self.radius:g}"


@dataclass(frozen=True)
class Sector:
    """Within `angle` radians of the negative real axis: damping of at least cos(angle)."""

    angle: float

    def lmi(self) -> tuple[Matrix, Matrix]:
        """M s + Mᵀ conj(s) has the eigenvalues 2 (Re s sin(angle) ± Im s cos(angle))."""
        sin, cos = math.sin(self.angle), math.cos(self.angle)
        return np.zeros((2, 2)), matrix([[sin, cos], [-cos, sin]])

    def excess(self, s: ComplexArray) -> Vector:
        """The signed distance from the line through the nearer edge."""
        return s.real * math.sin(self.angle) + np.abs(s.imag) * math.cos(self.angle)

    def normal(self, s: ComplexArray) -> ComplexArray:
        """At right angles to the nearer edge."""
        return np.asarray(math.sin(self.angle) + 1j * math.cos(self.angle) * np.sign(s.imag))

    def boundary(self, along: Vector) -> ComplexArray:
        """Points along the ray from s = 0."""
        return np.asarray(-along * np.exp(-1j * self.angle))

    def shrink(self, share: float, rate: float, limit: float) -> "Sector":
        """Narrower by this share of the angle from its edge to the nearer axis."""
        return Sector(self.angle - share * min(self.angle, math.pi / 2 - self.angle))

    def __str__(self) -> str:
        return f"damping ≥ {math.cos(self.angle):.4g}"


@dataclass(frozen=True)
class Band:
    """|Im s| ≤ height: a horizontal strip."""

    height: float

    def lmi(self) -> tuple[Matrix, Matrix]:
        """L + M s + Mᵀ conj(s) has the eigenvalues 2 (-height ± Im s)."""
        return -2 * self.height * np.eye(2), matrix([[0, 1], [-1, 0]])

    def excess(self, s: ComplexArray) -> Vector:
        """|Im s| - height."""
        return np.abs(s.imag) - self.height

    def normal(self, s: ComplexArray) -> ComplexArray:
        """Away from the real axis."""
        return np.asarray(1j * np.sign(s.imag))

    def boundary(self, along: Vector) -> ComplexArray:
        """Points along the horizontal line, leftward from the imaginary axis."""
        return np.asarray(-along + 1j * self.height)

    def shrink(self, share: float, rate: float, limit: float) -> "Band":
        """With a lower height."""
        return Band(self.height * (1 - share))

    def __str__(self) -> str:
        return f"|Im s| ≤ {self.height:g}"


Piece: TypeAlias = LeftOf | RightOf | Disc | Sector | Band


@dataclass(frozen=True)
class FastPoles:
    """Which of a sampled loop's poles may lie outside its region: see `checker.fast_poles`."""

    count: int = 0  # at most so many
    rate: float = 0.0  # each with Re s < -rate, in rad/s
    dominant: int = 0  # and none among so many slowest poles

    def rate_among(self, s: ComplexArray) -> float:
        """The decay that an excused pole must exceed, in a loop with these poles."""
        return float(np.sort(-s.real)[: self.dominant].max(initial=self.rate))


@dataclass(frozen=True)
class Region:
    """The intersection of `pieces`. The default asks for stability alone."""

    pieces: tuple[Piece, ...] = (LeftOf(0.0),)

    @staticmethod
    def of(
        decay: float = 0.0, max_frequency: float | None = None, angle: float | None = None
    ) -> "Region":
        """Re s ≤ -decay and |s| ≤ max_frequency, in rad/s, within a sector of `angle` radians."""
        pieces: list[Piece] = [LeftOf(-decay)]
        if max_frequency is not None:
            pieces.append(Disc(max_frequency))
        if angle is not None and angle < math.pi / 2:
            pieces.append(Sector(angle))
        return Region(tuple(pieces))

    def __and__(self, other: "Region") -> "Region":
        return Region(self.pieces + other.pieces)

    @property
    def decay(self) -> float:
        """The least decay rate that it asks for, in rad/s."""
        return max((-p.edge for p in self.pieces if isinstance(p, LeftOf)), default=0.0)

    @property
    def max_frequency(self) -> float | None:
        """Its bound on |s|, in rad/s, if it has one."""
        radii = [p.radius for p in self.pieces if isinstance(p, Disc) and not p.centre]
        return min(radii, default=None)

    @property
    def real_span(self) -> tuple[float, float]:
        """The slowest and the fastest decay of a real pole in the region, in rad/s."""
        discs = [p for p in self.pieces if isinstance(p, Disc)]
        slow = [self.decay, *(-disc.centre - disc.radius for disc in discs)]
        fast = [-p.edge for p in self.pieces if isinstance(p, RightOf)]
        fast += [disc.radius - disc.centre for disc in discs]
        return max(slow), min(fast, default=math.inf)

    @property
    def is_empty(self) -> bool:
        """A convex region that is symmetric about the real axis is empty if it misses that axis."""
        slowest, fastest = self.real_span
        return slowest >= fastest

    @property
    def bounds_speed(self) -> bool:
        """Whether it keeps poles from going ever further to the left."""
        return any(isinstance(p, Disc | RightOf) for p in self.pieces)

    @property
    def is_half_plane(self) -> bool:
        """Whether it bounds the decay alone, so that every fast pole is inside."""
        return all(isinstance(p, LeftOf) for p in self.pieces)

    @property
    def fast_rate(self) -> float:
        """No slower pole is ever excused. `fixloop.checker.fast_poles` may ask for more."""
        return self.max_frequency or _FAST_FACTOR * self.decay

    def own_fast_rate(self, period: float | None) -> float:
        """How fast a mode of the plant must decay to be left outside the region.

        It is beyond the region's bound on speed or, with none, beyond the Nyquist frequency.
        """
        if period is None:
            return math.inf
        return max(self.fast_rate, self.real_span[1] if self.bounds_speed else math.pi / period)

    def with_decay(self, decay: float) -> "Region":
        """With Re s ≤ -decay in place of its own bound on the decay."""
        return Region((LeftOf(-decay), *(p for p in self.pieces if not isinstance(p, LeftOf))))

    def excess(self, s: ComplexArray) -> Vector:
        """For each pole, about how far it is outside, in rad/s; negative inside."""
        return np.asarray(np.max([piece.excess(s) for piece in self.pieces], axis=0))

    def boundary(self, along: Vector) -> ComplexArray:
        """Points on the upper half of the edge, piece by piece, at these distances along each."""
        s = np.concatenate([piece.boundary(along) for piece in self.pieces])
        return s[self.excess(s) <= _ON_EDGE * abs(s)]

    def rings(self, s: ComplexArray) -> NDArray[np.bool_]:
        """For each pole, whether it breaks a bound on the damping or on the oscillation."""
        excesses = [p.excess(s) for p in self.pieces if isinstance(p, Sector | Band)]
        return np.asarray((np.max([np.zeros(s.shape), *excesses], axis=0) > 0) & (s.imag != 0))

    def holds(self, s: ComplexArray, fast_poles: FastPoles | int = 0) -> bool:
        """Whether all of a loop's poles are inside, but for those that `fast_poles` excuses.

        A bare count asks only for `fast_rate`. Designs pass `Problem.fast_poles()`.
        """
        if not isinstance(fast_poles, FastPoles):
            fast_poles = FastPoles(fast_poles, self.fast_rate)
        outside = s[self.excess(s) > 0]
        are_fast = (outside.real < -fast_poles.rate_among(s)).all()
        return len(outside) <= fast_poles.count and bool(are_fast)

    def __str__(self) -> str:
        return ", ".join(map(str, self.pieces))


@dataclass(frozen=True)
class Zone:
    """A disc |s - centre| ≤ radius that holds exactly `poles` poles, as does its mirror image.

    A zone centred on the real axis with one pole keeps that pole real.
    """

    centre: complex
    radius: float
    poles: int = 1

    def count(self, s: ComplexArray) -> int:
        """How many of these poles the disc holds."""
        return int((abs(s - self.centre) < self.radius).sum())


def sampled_real_span(region: Region, period: float | None) -> tuple[float, float]:
    """`Region.real_span`, cut off where a sampled loop can no longer tell decays apart.

    That is taken as 2/period beyond the slowest: a further factor of e² in every sample.
    """
    slowest, fastest = region.real_span
    return slowest, min(fastest, slowest + 2 / period) if period else fastest


def shrink_region(region: Region, share: float | Vector, rate: float = 0.0) -> Region:
    """With each edge moved in by a share of its size: one share for all, or one to each piece.

    `rate`, in rad/s, is the size of an edge through s = 0. No size counts for more than a `limit`
    of half the region's width, so a share below 1 never makes opposite edges cross.
    """
    slowest, fastest = region.real_span
    limit = (fastest - slowest) / 2
    shares = zip(region.pieces, np.broadcast_to(share, len(region.pieces)).tolist(), strict=True)
    return Region(tuple(piece.shrink(each, rate, limit) for piece, each in shares))


def project_poles(region: Region, poles: ComplexArray, rate: float) -> ComplexArray:
    """The poles, with those outside brought to the region's edge, and no two left together.

    Alternating projections s ← s - max(excess, 0) normal converge to a point of every piece. Poles
    that then lie close, and so would be sensitive, step towards the middle of the region. `rate`,
    in rad/s, says where that is in a region with no size of its own. The real poles come first.
    """
    # A pole in z on the negative axis has no mirror image in s, and counts as real.
    pairs = (poles.imag > 0) & np.isin(poles.conj(), poles)
    alone = ~pairs & ~np.isin(poles.conj(), poles[pairs])
    moved = np.concatenate([poles[alone].real, poles[pairs]]).astype(np.complex128)
    for piece in region.pieces * _PROJECTION_ROUNDS:
        moved = moved - np.maximum(piece.excess(moved), 0) * piece.normal(moved)
        moved = moved.real + 1j * abs(moved.imag)
    slowest, fastest = region.real_span
    middle = -(slowest + min(fastest, _OPEN_WIDTH * max(slowest, rate))) / 2
    for k in range(len(moved)):
        for _ in range(_SPREADING_STEPS):
            if (abs(moved[:k] - moved[k]) < _LEAST_GAP * abs(moved[k])).any():
                gap = middle - moved[k]
                share = _STEP_OF_POLE * abs(moved[k]) / (abs(gap) + TINY)
                moved[k] += gap * min(share, _STEP_OF_WAY)
    real, upper = np.split(moved, [alone.sum()])
    return np.concatenate([real.real, upper, upper.conj()])


def lmi_pieces(region: Region, rate: float, period: float | None) -> list[tuple[Matrix, Matrix]]:
    """The pairs for the poles of a plant that `Scaling.apply` has scaled in time by `rate`.

    `period` is that plant's, so scaled too. With one, p = (z - 1)/period, and the pairs describe a
    convex part of the region's image under z = exp(s h), which is not convex itself.
    """
    if period is None:
        return [(L / rate, M) for L, M in (piece.lmi() for piece in region.pieces)]
    h = period / rate
    reach = (region.max_frequency or math.inf) * h
    return [pair for piece in region.pieces for pair in _sampled(piece, h, period, reach)]


def _sampled(piece: Piece, h: float, step: float, reach: float) -> Iterator[tuple[Matrix, Matrix]]:
    """Pairs in p = (z - 1)/step for a piece's image under z = exp(s h); |s h| is within `reach`."""
    match piece:
        case LeftOf(edge):
            yield _disc(0.0, math.exp(edge * h), step)
        case RightOf(edge):
            yield RightOf(math.expm1(edge * h) / step).lmi()
        case Disc(radius, centre):
            # The disc on the same diameter as the image lies inside it.
            low, high = math.exp((centre - radius) * h), math.exp(min(centre + radius, 1 / h) * h)
            yield _disc((high + low) / 2, (high - low) / 2, step)
        case Band(height):
            yield _left_of_line(np.exp(1j * min(height * h, math.pi / 2)), 0j, step)
        case Sector(angle):
            # Chords of the spiral of constant damping, up to the imaginary axis.
            last = min(reach * math.sin(angle), math.pi / 2)
            turns = np.unique([0, last / 8, last / 2, last, math.pi / 2])
            corners = np.exp(turns * (1j - 1 / math.tan(angle)))
            yield from (_left_of_line(a, b, step) for a, b in pairwise(corners))
            yield RightOf(-1 / step).lmi()


def _disc(centre: float, radius: float, step: float) -> tuple[Matrix, Matrix]:
    """|1 + step p - centre| < radius, by a Schur complement that stays well scaled as step → 0.

    Squared and divided by step, it is constant + 2 offset Re p + step |p|² < 0.
    """
    offset = 1 - centre
    constant = (offset - radius) * (offset + radius) / step
    size = max(abs(constant), abs(offset))
    M = matrix([[offset / size, math.sqrt(step / size)], [0.0, 0.0]])
    return np.diag([constant / size, -1.0]), M


def _left_of_line(start: complex, end: complex, step: float) -> tuple[Matrix, Matrix]:
    """Both z = 1 + step p and conj(z) lie to the left of the line from `start` to `end`.

    That is Re((z - start) conj(outward)) < 0, or offset + Re(p conj(outward)) < 0.
    """
    outward = -1j * (end - start) / abs(end - start)
    offset = ((1 - start) * outward.conjugate()).real / step
    M = matrix([[outward.real, outward.imag], [-outward.imag, outward.real]])
    return 2 * offset * np.eye(2), M
