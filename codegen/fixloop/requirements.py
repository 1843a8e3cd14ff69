import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.systems import StateSpace
from fixloop.optimize.worst_case import ClosedLoops, Indices, Linearization
from fixloop.region import Band, Disc, LeftOf, Piece, Region, RightOf, Sector

_DEEP = -0.1  # a pole this far inside is as good as any


@dataclass(frozen=True)
class Metric:
    """A figure that a method designs for, such as overshoot, measured on a given controller."""

    name: str
    value: float
    limit: float | None = None  # a build whose value is above it is refused
    unit: str = ""


class Requirement(Protocol):
    """One demand on a loop."""

    def measure(self, controller: StateSpace) -> Sequence[Metric]:
        """Its figures under this controller, from the references and measurements to u."""


@dataclass(frozen=True)
class PoleRequirement:
    """The poles lie in `region`, but for at most `allowed` that decay faster than `fast_rate`.

    Each excess is a share of the size of its piece of the region, which must have a decay.
    """

    region: Region
    allowed: int
    fast_rate: float

    def fast_count(self, loops: ClosedLoops) -> int:
        """How many poles are best taken as fast ones, in all these loops at once."""
        if not self.allowed:
            return 0
        inside, fast = (excess.max(axis=0) for excess in self._ranked(loops))
        change = np.cumsum(_penalty(fast) - _penalty(inside))[: self.allowed]
        return int(np.argmin(np.append(0.0, change)))

    def violations(self, loops: ClosedLoops) -> Vector:
        """The largest excess in each loop by itself."""
        inside, fast = self._ranked(loops)
        inside[:, : self.allowed] = np.minimum(inside, fast)[:, : self.allowed]
        return np.asarray(inside.max(axis=1))

    def slow(self, loops: ClosedLoops) -> ComplexArray:
        """The poles of all these loops that do not pass for fast ones."""
        s = np.sort(loops.s_poles, axis=1)
        is_fast = (s.real < -self.fast_rate) & (np.arange(s.shape[1]) < self.allowed)
        return s.ravel() if is_fast.all() else s[~is_fast]

    def probe(self, loops: ClosedLoops, fast_count: int) -> Linearization:
        """A row for each piece at each slow pole, and one at each fast pole."""
        s, pieces = loops.s_poles, self.region.pieces
        is_fast = _ranks(s.real) < fast_count
        names = _ranks(abs(s) - 1e-9 * s.imag) * (len(pieces) + 1)
        # A pair of poles may have one that is fast and one that is not: keep the lower one then.
        upper = (s.imag >= 0) | (_ranks(s.real) == fast_count) | (_ranks(s.real) == fast_count - 1)
        parts = []
        for group, kinds in ((~is_fast, list(enumerate(pieces))), (is_fast, [(len(pieces), None)])):
            member, pole = np.nonzero(group & upper)
            motion, at = loops.pole_gradients(member, pole), s[member, pole]
            for kind, piece in kinds:
                step = 1e-7 * (abs(at) + self.region.decay)
                around = at + step * np.array([[0], [1], [-1], [1j], [-1j]])
                value, east, west, north, south = self.excess(piece, around, loops.period)
                normal = ((east - west) - 1j * (north - south)) / (2 * step)
                slopes = (normal[:, None] * motion).real
                parts.append(Linearization(value, slopes, member, names[member, pole] + kind))
        return Linearization.join(parts)

    def _ranked(self, loops: ClosedLoops) -> tuple[Matrix, Matrix]:
        """Each pole's excess as a slow pole and as a fast one, the fastest pole first."""
        s = np.sort(loops.s_poles, axis=1)
        inside = np.max([self.excess(piece, s, None) for piece in self.region.pieces], axis=0)
        return inside, self.excess(None, s, loops.period)

    def excess(self, piece: Piece | None, s: ComplexArray, period: float | None) -> Vector:
        """The excess over a piece; with no piece, over the bound on fast poles."""
        match piece:
            case None if period:
                # In z, since s is singular where the delay's poles begin.
                rate = min(self.fast_rate * period, 30.0)
                return np.asarray(np.expm1(s.real * period + rate) / min(rate, 1.0))
            case None:
                return s.real / (self.fast_rate or math.inf) + 1
            case Sector(angle):
                width = min(math.sin(angle), math.cos(angle))
                return np.asarray(piece.excess(s) / (width * np.hypot(abs(s), self.region.decay)))
            case LeftOf(size) | RightOf(size) | Disc(size) | Band(size):
                return piece.excess(s) / (abs(size) or self.region.decay)


def _ranks(values: Matrix) -> Indices:
    return np.argsort(np.argsort(values, axis=1), axis=1)


def _penalty(excess: Vector) -> Vector:
    return np.maximum(excess, 1e-3 * np.maximum(excess, _DEEP))
