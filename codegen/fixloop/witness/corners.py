"""Looks for the worst members of the box that a proof is about.

The checker's loop is a fixed system in feedback with Δ, the errors of the coefficients, each within
its radius. That is a `GainBox` about the gain 0, so the search of `optimize.worst_case` applies.
What it finds refutes a claim, or says how large a box is worth trying. It never proves anything.
"""

from dataclasses import dataclass, replace

import numpy as np

from fixloop.checker.balls import midpoints
from fixloop.checker.loop import BoxedLoop
from fixloop.checker.region import PoleClaim
from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.numerics import corner_signs
from fixloop.lti.plant import Plant
from fixloop.optimize.worst_case import ENUMERATED_GAINS, GainBox
from fixloop.requirements import PoleRequirement

_WATCHED_POLES = 6  # whose gradients at the centre give corners to climb from; from trials
_RANDOM_CORNERS = 4  # that are added to those
_POLE_ROUNDS = 2  # of climbing: poles that meet turn, so the first move may not be the last
_GAIN_ROUNDS = 4  # of climbing at each frequency; from trials
_NEAR = 1.02  # to this factor the breaking scale is found, since δ is given to two digits


@dataclass(frozen=True)
class WorstPole:
    """The pole that is furthest from where it may be, in s."""

    pole: complex
    excess: float  # rad/s; positive if the claim is broken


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
        if least and self.worst(_NEAR * least).excess > 0:  # as when gains were tuned for `least`
            return _NEAR * least
        if self.worst(most).excess <= 0:
            return None
        low, high = least or most * 1e-9, most
        while high > _NEAR * low:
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
        allowed = claim.fast_poles if rate else 0
        poles = PoleRequirement(region=claim.region, allowed=allowed, fast_rate=rate)
        drawn = box.random(_RANDOM_CORNERS)
        exposed = poles.linearize(box.close(zero, box.nominal)).worst_of_each()
        outward = np.sign(exposed.slopes[:_WATCHED_POLES])
        # Close poles split as a square root, which their slopes at the centre do not foresee.
        seeds = np.vstack([box.members(np.vstack([outward, -outward])), drawn])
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


def worst_gains(G: ComplexArray, radius: Matrix) -> Vector:
    """At each frequency, the gain from w to z at the corner that the gradient's signs lead to.

    G is the response from (v, w) to (y, z), and v = Δ y with |Δ| ≤ radius. The closed loop is

        T = G22 + G21 (I - Δ G11)⁻¹ Δ G12,    dT = G21 (I - Δ G11)⁻¹ dΔ (I - G11 Δ)⁻¹ G12.

    With the singular vectors of its gain σ, dσ = Re(leftᴴ dT right). It is the climb of
    `GainBox.worst`, but on a response, and with its own corner at each frequency.
    """
    m, p = radius.shape
    G11, G12, G21, G22 = G[:, :p, :m], G[:, :p, m:], G[:, p:, :m], G[:, p:, m:]
    delta = np.zeros((len(G), m, p))
    worst = np.zeros(len(G))
    for _ in range(_GAIN_ROUNDS):
        from_v = G21 @ np.linalg.inv(np.eye(m) - delta @ G11)
        left, values, right = np.linalg.svd(G22 + from_v @ delta @ G12)
        worst = np.maximum(worst, values[:, 0])
        y = np.linalg.solve(np.eye(p) - G11 @ delta, G12 @ right[:, :1].conj().mT)
        delta = radius * np.sign(((left[:, :, :1].conj().mT @ from_v).mT * y.mT).real)
    return worst
