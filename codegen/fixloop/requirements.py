"""The demands on a loop.

Any `Requirement` can be measured on the controller as it was rounded, and gives lines of the
report. A `TunedRequirement` can also be searched for: it gives its worst value over the box of
gains, with gradients, and names the claim of the certificate that carries it, if one does.

To add one, subclass `TunedRequirement`, and list it in `design.structured.problem`. A bound on the
norm of another channel needs no class, only its plants.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from fixloop.lti import TINY, ComplexArray, Matrix, Vector
from fixloop.lti.norms import h2_norm, hinf_norm
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace
from fixloop.optimize.worst_case import ClosedLoops, GainBox, Indices, Linearization, WorstCase
from fixloop.region import Band, Disc, LeftOf, Piece, Region, RightOf, Sector

_NEAR_PEAKS = 0.1  # a figure this near the worst is followed to its own worst corner; from trials
_NEAR_POLES = 0.15  # the same for a pole's excess
_DEEP = -0.1  # a pole this far inside is as good as any
_FASTEST = 30.0  # decay in a sample, beyond which z is lost in rounding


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


@dataclass(frozen=True, eq=False, kw_only=True)
class TunedRequirement(ABC):
    """A demand on static gains K: over the box, each row of `linearize` is at most log(limit).

    With no `limit`, the largest row is the cost.
    """

    key: str  # a spec bounds it by max_<key>, and a result reports it as worst_<key>
    name: str  # in messages and in the report
    limit: float | None = None
    claim: str | None = None  # that proves it for the whole box; None if it is only measured
    slack: float = 0.0  # the least that a design leaves between the rows and log(limit)

    @abstractmethod
    def linearize(self, loops: ClosedLoops) -> Linearization:
        """Its figures in each of the loops, with their gradients in K."""

    def own_box(self, box: GainBox) -> GainBox:
        """The box on which it is judged, given that of the poles."""
        return box

    def worst_case(self, box: GainBox, K: Matrix, seeds: Matrix, rounds: int) -> WorstCase:
        """Its worst rows over the box about K, and their members: see `GainBox.worst`."""
        return self.own_box(box).worst(K, self.linearize, seeds, _NEAR_PEAKS, rounds)

    def value(self, loops: ClosedLoops) -> float:
        """The worst over these loops, in the units of `limit`."""
        return math.exp(self.linearize(loops).values.max())

    def measure(self, controller: StateSpace) -> Sequence[Metric]:
        """Its lines of the report, beside any claim's: by default none."""
        return ()


@dataclass(frozen=True, eq=False, kw_only=True)
class NormRequirement(TunedRequirement):
    """The H-infinity or H2 norm from w to z, which are those of its own plants."""

    plants: tuple[Plant, ...]  # as K meets them: one for each plant of the poles' box
    nominal: Plant  # as the controller meets it, so without the controller's states
    is_h2: bool = False

    def linearize(self, loops: ClosedLoops) -> Linearization:
        """The logarithm of the norm; for H-infinity, of each high peak."""
        return loops.h2_gradients() if self.is_h2 else loops.hinf_gradients()

    def own_box(self, box: GainBox) -> GainBox:
        """The same gains, around its own plants."""
        return replace(box, plants=self.plants)

    def value(self, loops: ClosedLoops) -> float:
        """The largest norm. It is exact, where `linearize` reads the peaks off a grid."""
        return max(map(self._norm, loops.systems()))

    def measure(self, controller: StateSpace) -> Sequence[Metric]:
        """The norm of the nominal loop."""
        return [Metric(self.name, self._norm(self.nominal.close(controller)), self.limit)]

    def _norm(self, loop: StateSpace) -> float:
        return h2_norm(loop) if self.is_h2 else hinf_norm(loop)


class GainRequirement(TunedRequirement):
    """The Frobenius norm of K itself."""

    def linearize(self, loops: ClosedLoops) -> Linearization:
        """log |K|, whose gradient is K/|K|²."""
        gains = loops.K.reshape(len(loops.K), -1)
        squares = (gains**2).sum(axis=1) + TINY
        members = np.arange(len(gains))
        return Linearization(np.log(squares) / 2, gains / squares[:, None], members, 0 * members)

    def own_box(self, box: GainBox) -> GainBox:
        """One plant with exact gains, since neither bears on it."""
        return replace(box, plants=box.plants[:1], delta=0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class PoleRequirement(TunedRequirement):
    """The poles lie in `region`, but for at most `allowed` that decay faster than `fast_rate`.

    Its figures are excesses: how far a pole is outside a piece of the region, as a share of that
    piece's size. They must be at most 0, which is log(limit). `fast_rate` is in rad/s.
    """

    region: Region
    allowed: int
    fast_rate: float
    key: str = "poles"
    name: str = "pole region"
    limit: float | None = 1.0
    claim: str | None = "Region"

    def linearize(self, loops: ClosedLoops, fast_count: int = 0) -> Linearization:
        """A row for each piece at each pole, but only one at each of the `fast_count` fastest.

        An excess e(s) with the gradient n = ∂e/∂Re s + j ∂e/∂Im s changes by Re(conj(n) ds).
        """
        s, pieces = loops.s_poles, self.region.pieces
        speed = _ranks(s.real)
        # A pole is known from one loop to the next by its rank in |s|, the upper of a pair first.
        keys = _ranks(abs(s) - 1e-9 * s.imag) * (len(pieces) + 1)
        # Of a pair the upper pole is enough, unless one of the two counts as fast and one does not.
        kept = (s.imag >= 0) | (speed == fast_count) | (speed == fast_count - 1)
        parts = []
        for is_fast in (False, True):
            member, pole = np.nonzero(kept & ((speed < fast_count) == is_fast))
            motion, at = loops.pole_gradients(member, pole), s[member, pole]
            edges = [self._fast_excess(at, loops.period)] if is_fast else self._excesses(at)
            for kind, (excess, normal) in enumerate(edges, start=is_fast * len(pieces)):
                slopes = (normal.conj()[:, None] * motion).real
                parts.append(Linearization(excess, slopes, member, keys[member, pole] + kind))
        return Linearization.join(parts)

    def worst_case(self, box: GainBox, K: Matrix, seeds: Matrix, rounds: int) -> WorstCase:
        """The search also starts from the corners at which poles collide."""
        nominal = box.close(K, box.nominal)
        probe = partial(self.linearize, fast_count=self._fast_count(nominal))
        seeds = np.vstack([seeds, box.collision_corners(K, nominal)])
        return box.worst(K, probe, seeds, _NEAR_POLES, rounds)

    def violations(self, loops: ClosedLoops) -> Vector:
        """The largest excess in each loop by itself."""
        inside, fast = self._ranked_excesses(loops)
        inside[:, : self.allowed] = np.minimum(inside, fast)[:, : self.allowed]
        return np.asarray(inside.max(axis=1))

    def worst_poles(self, loops: ClosedLoops) -> list[tuple[float, complex, Piece]]:
        """For each piece, the largest excess and its pole, among those that are not fast ones."""
        s = np.sort(loops.s_poles, axis=1)
        is_fast = (s.real < -self.fast_rate) & (np.arange(s.shape[1]) < self.allowed)
        slow = s.ravel() if is_fast.all() else s[~is_fast]
        pairs = zip(self._excesses(slow), self.region.pieces, strict=True)
        return [(excess.max(), slow[excess.argmax()], piece) for (excess, _), piece in pairs]

    def _fast_count(self, loops: ClosedLoops) -> int:
        """How many poles are best taken as fast ones, in all these loops at once.

        It is the count with the least sum of excesses, in which those inside count for little.
        """
        if not self.allowed:
            return 0
        excesses = np.max(self._ranked_excesses(loops), axis=1)
        inside, fast = np.maximum(excesses, 1e-3 * np.maximum(excesses, _DEEP))
        return int(np.argmin(np.append(0.0, np.cumsum(fast - inside)[: self.allowed])))

    def _ranked_excesses(self, loops: ClosedLoops) -> tuple[Matrix, Matrix]:
        """Each pole's excess as a slow pole and as a fast one, the fastest pole first."""
        s = np.sort(loops.s_poles, axis=1)
        inside = np.max([excess for excess, _ in self._excesses(s)], axis=0)
        return inside, self._fast_excess(s, loops.period)[0]

    def _excesses(self, s: ComplexArray) -> list[tuple[Vector, ComplexArray]]:
        return [_relative_excess(x, s, self.region.decay or 1.0) for x in self.region.pieces]

    def _fast_excess(self, s: ComplexArray, period: float | None) -> tuple[Vector, Vector]:
        """The excess over Re s = -fast_rate, and its gradient.

        For a sampled loop it is taken in |z|, since s is singular where the delay's poles begin.
        """
        rate = self.fast_rate or math.inf
        if period is None:
            return s.real / rate + 1, np.full(s.shape, 1 / rate)
        rate = min(rate * period, _FASTEST)
        beyond, size = np.expm1(s.real * period + rate), min(rate, 1.0)
        return beyond / size, (beyond + 1) * period / size


def _relative_excess(piece: Piece, s: ComplexArray, decay: float) -> tuple[Vector, ComplexArray]:
    """The piece's excess over its size, and the gradient of that.

    An edge through s = 0 has the size `decay`. A sector's size grows with r = √(|s|² + decay²),
    whose gradient is s/r, so that its excess is about a relative change of the damping.
    """
    match piece:
        case Sector(angle):
            r = np.hypot(abs(s), decay)
            sizes = min(math.sin(angle), math.cos(angle)) * r
            excess = piece.excess(s) / sizes
            return excess, piece.normal(s) / sizes - excess * s / r**2
        case LeftOf(size) | RightOf(size) | Disc(size) | Band(size):
            size = abs(size) or decay
            return piece.excess(s) / size, piece.normal(s) / size


def _ranks(values: Matrix) -> Indices:
    return np.argsort(np.argsort(values, axis=1), axis=1)
