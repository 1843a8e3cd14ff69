"""Looks for the worst members of the box. What it finds refutes a claim, and never proves one."""

from dataclasses import dataclass

import numpy as np

from fixloop.checker.balls import midpoints
from fixloop.checker.loop import BoxedLoop
from fixloop.checker.region import PoleClaim
from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.systems import z_to_s

_WATCHED_POLES = 6
_RANDOM_CORNERS = 4
_NEAR = 1.02


def worst_gains(G: ComplexArray, radius: Matrix) -> Vector:
    """At each frequency, the gain from w to z at the corner that the gradient's signs lead to."""
    m, p = radius.shape
    G11, G12, G21, G22 = G[:, :p, :m], G[:, :p, m:], G[:, p:, :m], G[:, p:, m:]
    delta, worst = np.zeros((len(G), m, p)), np.zeros(len(G))
    for _ in range(4):
        from_v = G21 @ np.linalg.inv(np.eye(m) - delta @ G11)
        left, values, right = np.linalg.svd(G22 + from_v @ delta @ G12)
        worst = np.maximum(worst, values[:, 0])
        y = np.linalg.solve(np.eye(p) - G11 @ delta, G12 @ right[:, :1].conj().mT)
        delta = radius * np.sign(((left[:, :, :1].conj().mT @ from_v).mT * y.mT).real)
    return worst


@dataclass(frozen=True)
class WorstPole:
    """The pole that is furthest from where it may be, in s."""

    pole: complex
    excess: float  # rad/s; positive if the claim is broken


class Corners:
    """The poles of the loop at members of its box, scaled by any factor."""

    def __init__(self, loop: BoxedLoop, claim: PoleClaim) -> None:
        part = loop.uncertain_part()
        self._A, self._B, self._C, self._D = map(midpoints, (part.A, part.B, part.C, part.D))
        self._radius, self._claim = midpoints(part.radius), claim

    def poles(self, delta: Matrix | None = None) -> ComplexArray:
        """In s; by default at the centre."""
        A = self._A if delta is None else self._closed(delta)
        return z_to_s(np.linalg.eigvals(A).astype(np.complex128), self._claim.period)

    def centre(self) -> WorstPole:
        s, claim = self.poles(), self._claim
        ringing = claim.own.ringing(s, claim.region, claim.period)
        if not ringing.size:
            return self._worst_pole(s)
        least_damped = ringing[[np.argmax(ringing.real / abs(ringing))]]
        return WorstPole(complex(least_damped[0]), float(claim.region.excess(least_damped)[0]))

    def worst(self, scale: float = 1.0) -> WorstPole:
        worst_poles = [self._worst_pole(poles) for poles in self.suspects(scale)]
        return max([self.centre(), *worst_poles], key=lambda worst_pole: worst_pole.excess)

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

    def suspects(self, scale: float = 1.0) -> list[ComplexArray]:
        """The poles at corners that push the most exposed ones outward, and at a few at random."""
        shape = (_RANDOM_CORNERS, *self._radius.shape)
        signs = [*np.random.default_rng(0).choice([-1.0, 1.0], shape)]
        signs += self._outward(0 * self._radius, scale, _WATCHED_POLES)
        # Close poles split as a square root, which their slopes at the centre do not foresee.
        signs += [-sign for sign in signs]
        radius = scale * self._radius
        poles = [self.poles(radius * sign) for sign in signs]
        worst = signs[np.argmax([self._worst_pole(each).excess for each in poles])]
        further = self._outward(radius * worst, scale, 2)
        return poles + [self.poles(radius * sign) for sign in further]

    def _closed(self, delta: Matrix) -> Matrix:
        gain = np.linalg.solve(np.eye(len(delta)) - delta @ self._D, delta)
        return self._A + self._B @ gain @ self._C

    def _outward(self, delta: Matrix, scale: float, count: int) -> list[Matrix]:
        z, right = np.linalg.eig(self._closed(delta))
        s = z_to_s(z.astype(np.complex128), self._claim.period)
        step, excess = 1e-6 * np.abs(s) + 1e-300, self._excess(s)
        normal = self._excess(s + step) - excess - 1j * (self._excess(s + 1j * step) - excess)
        weight = normal / step / self._claim.period / np.where(np.abs(z) < 1e-30, 1e-30, z)
        left = np.linalg.pinv(right, rcond=0) @ self._B
        slopes = (weight[:, None, None] * left[:, :, None] * (self._C @ right).T[:, None]).real
        reach = excess + scale * (np.abs(slopes) * self._radius).sum(axis=(1, 2))
        exposed = np.argsort(np.where(s.imag < 0, np.inf, -reach / step))[:count]
        return [np.where(slopes[k] > 0, 1.0, -1.0) for k in exposed]

    def _excess(self, s: ComplexArray) -> Vector:
        """How far each pole is from the region or, for the fastest few, from being fast."""
        excess = self._claim.region.excess(s)
        fast = self._claim.fast
        excused = np.argsort(np.where(excess > 0, s.real, np.inf))[: fast.count]
        excess[excused] = np.minimum(excess[excused], s.real[excused] + fast.rate_among(s))
        return excess

    def _worst_pole(self, s: ComplexArray) -> WorstPole:
        excess = self._excess(s)
        worst_poles = [WorstPole(complex(s[excess.argmax()]), float(excess.max()))]
        for zone in self._claim.zones:
            outside = np.abs(s - zone.centre) - zone.radius
            order = np.argsort(outside)
            worst_poles += [WorstPole(complex(s[k]), outside[k]) for k in order[: zone.poles]]
            worst_poles += [WorstPole(complex(s[k]), -outside[k]) for k in order[zone.poles :]]
        return max(worst_poles, key=lambda worst_pole: worst_pole.excess)
