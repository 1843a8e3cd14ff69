"""Regions of the s plane where poles must lie.

Each piece is an LMI region {s : L + M s + Mᵀ conj(s) < 0} (Chilali and Gahinet), and a `Region`
is their intersection. `excess` is positive outside a piece, and is about the distance, in rad/s.

Room inside a region: how far it reaches, a smaller copy, and poles that fit in it.

A region as pairs (L, M): its points p are those where every L + M p + Mᵀ conj(p) < 0.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from fixloop.lti import ComplexArray, Matrix, Vector, matrix

# Shares by which a design keeps inside its region, tried in turn until the box of gains fits.
BACKOFF_SHARES = (0.003, 0.015, 0.04, 0.08, 0.14, 0.22, 0.32, 0.45, 0.6, 0.8)


@dataclass(frozen=True)
class LeftOf:
    """Re s ≤ edge."""

    edge: float

    def lmi(self) -> tuple[Matrix, Matrix]:
        return matrix(-2 * self.edge), matrix(1)

    def excess(self, s: ComplexArray) -> Vector:
        return s.real - self.edge

    def __str__(self) -> str:
        return f"Re s ≤ {self.edge + 0.0:g}"


@dataclass(frozen=True)
class RightOf:
    """Re s ≥ edge. With `LeftOf` it makes a vertical strip."""

    edge: float

    def lmi(self) -> tuple[Matrix, Matrix]:
        return matrix(2 * self.edge), matrix(-1)

    def excess(self, s: ComplexArray) -> Vector:
        return self.edge - s.real

    def __str__(self) -> str:
        return f"Re s ≥ {self.edge:g}"


@dataclass(frozen=True)
class Disc:
    """|s - centre| ≤ radius, with the centre on the real axis."""

    radius: float
    centre: float = 0.0

    def lmi(self) -> tuple[Matrix, Matrix]:
        r, c = self.radius, self.centre
        return matrix([[-r, -c], [-c, -r]]), matrix([[0, 1], [0, 0]])

    def excess(self, s: ComplexArray) -> Vector:
        return np.abs(s - self.centre) - self.radius

    def __str__(self) -> str:
        return f"|s{f' {-self.centre:+g}' if self.centre else ''}| ≤ {self.radius:g}"


@dataclass(frozen=True)
class Sector:
    """Within `angle` radians of the negative real axis: damping of at least cos(angle)."""

    angle: float

    def lmi(self) -> tuple[Matrix, Matrix]:
        sin, cos = math.sin(self.angle), math.cos(self.angle)
        return np.zeros((2, 2)), matrix([[sin, cos], [-cos, sin]])

    def excess(self, s: ComplexArray) -> Vector:
        return s.real * math.sin(self.angle) + np.abs(s.imag) * math.cos(self.angle)

    def __str__(self) -> str:
        return f"damping ≥ {math.cos(self.angle):.4g}"


@dataclass(frozen=True)
class Band:
    """|Im s| ≤ height: a horizontal strip."""

    height: float

    def lmi(self) -> tuple[Matrix, Matrix]:
        return -2 * self.height * np.eye(2), matrix([[0, 1], [-1, 0]])

    def excess(self, s: ComplexArray) -> Vector:
        return np.abs(s.imag) - self.height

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
        return max((-p.edge for p in self.pieces if isinstance(p, LeftOf)), default=0.0)

    @property
    def max_frequency(self) -> float | None:
        radii = [p.radius for p in self.pieces if isinstance(p, Disc) and not p.centre]
        return min(radii, default=None)

    @property
    def real_span(self) -> tuple[float, float]:
        """The slowest and the fastest decay of a real pole in the region."""
        discs = [p for p in self.pieces if isinstance(p, Disc)]
        slow = [self.decay, *(-disc.centre - disc.radius for disc in discs)]
        fast = [-p.edge for p in self.pieces if isinstance(p, RightOf)]
        fast += [disc.radius - disc.centre for disc in discs]
        return max(slow), min(fast, default=math.inf)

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
        return self.max_frequency or 10 * self.decay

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
        """For each pole, how far it is outside; negative inside."""
        return np.asarray(np.max([piece.excess(s) for piece in self.pieces], axis=0))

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


def useful_decays(region: Region, period: float | None) -> tuple[float, float]:
    """`Region.real_span`, short of the decays that a sampled loop cannot tell apart."""
    slowest, fastest = region.real_span
    return slowest, min(fastest, slowest + 2 / period) if period else fastest


def shrink_region(region: Region, share: float, rate: float) -> Region:
    """With each edge moved in by this share of its size; `rate` sizes an edge through s = 0."""
    slowest, fastest = region.real_span
    most = (fastest - slowest) / 2

    def inner(piece: Piece) -> Piece:
        match piece:
            case LeftOf(edge):
                return LeftOf(edge - share * min(abs(edge) or rate, most))
            case RightOf(edge):
                return RightOf(edge + share * min(abs(edge), most))
            case Disc(radius, centre):
                return Disc(radius - share * min(radius, most), centre)
            case Sector(angle):
                return Sector(angle - share * min(angle, math.pi / 2 - angle))
            case Band(height):
                return Band(height * (1 - share))

    return Region(tuple(map(inner, region.pieces)))


def outward_normal(piece: Piece, s: ComplexArray) -> ComplexArray:
    """The direction in which the piece's excess grows fastest, at each point."""
    match piece:
        case LeftOf():
            return np.ones_like(s)
        case RightOf():
            return -np.ones_like(s)
        case Disc(_, centre):
            return np.asarray(np.exp(1j * np.angle(s - centre)), np.complex128)
        case Sector(angle):
            return np.asarray(math.sin(angle) + 1j * math.cos(angle) * np.sign(s.imag))
        case Band():
            return np.asarray(1j * np.sign(s.imag))


def project_poles(region: Region, poles: ComplexArray, rate: float) -> ComplexArray:
    """The poles, with those outside brought to the region's edge, and no two left together."""
    # A pole in z on the negative axis has no mirror image in s, and counts as real.
    pairs = (poles.imag > 0) & np.isin(poles.conj(), poles)
    alone = ~pairs & ~np.isin(poles.conj(), poles[pairs])
    moved = np.concatenate([poles[alone].real, poles[pairs]]).astype(np.complex128)
    for piece in region.pieces * 30:
        moved = moved - np.maximum(piece.excess(moved), 0) * outward_normal(piece, moved)
        moved = moved.real + 1j * abs(moved.imag)
    slowest, fastest = region.real_span
    middle = -(slowest + min(fastest, 5 * max(slowest, rate))) / 2
    for k in range(len(moved)):
        for _ in range(20):
            if (abs(moved[:k] - moved[k]) < 0.12 * abs(moved[k])).any():
                gap = middle - moved[k]
                moved[k] += gap * min(0.1 * abs(moved[k]) / (abs(gap) + 1e-300), 0.15)
    real, upper = np.split(moved, [alone.sum()])
    return np.concatenate([real.real, upper, upper.conj()])


def lmi_pieces(
    region: Region, rate: float = 1.0, period: float | None = None
) -> list[tuple[Matrix, Matrix]]:
    """The pairs for the poles of a plant that `Scaling.apply` has scaled in time by `rate`.

    `period` is that plant's, so scaled too. With one, p = (z - 1)/period, and the pairs describe a
    convex part of the region's image under z = exp(s h), which is not convex itself.
    """
    if period is None:
        return [(L / rate, M) for L, M in (piece.lmi() for piece in region.pieces)]
    h = period / rate
    reach = (region.max_frequency or math.inf) * h
    return [pair for piece in region.pieces for pair in _sampled(piece, h, period, reach)]


def shrink_piece(piece: Piece, share: float) -> Piece:
    """The piece with its edge moved inward by about this share of its size."""
    factor = math.exp(-share)
    match piece:
        case LeftOf(edge):
            return LeftOf(edge / factor)
        case Disc(radius, centre):
            return Disc(radius * factor, centre)
        case RightOf(size) | Band(size) | Sector(size):
            return type(piece)(size * factor)


def _sampled(piece: Piece, h: float, step: float, reach: float) -> Iterator[tuple[Matrix, Matrix]]:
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
    """|1 + step p - centre| < radius, by a Schur complement that stays well scaled."""
    offset = 1 - centre
    constant = (offset - radius) * (offset + radius) / step
    size = max(abs(constant), abs(offset))
    M = matrix([[offset / size, math.sqrt(step / size)], [0.0, 0.0]])
    return np.diag([constant / size, -1.0]), M


def _left_of_line(start: complex, end: complex, step: float) -> tuple[Matrix, Matrix]:
    """Both z and conj(z) lie to the left of the line from `start` to `end`."""
    outward = -1j * (end - start) / abs(end - start)
    offset = ((1 - start) * outward.conjugate()).real / step
    M = matrix([[outward.real, outward.imag], [-outward.imag, outward.real]])
    return 2 * offset * np.eye(2), M
