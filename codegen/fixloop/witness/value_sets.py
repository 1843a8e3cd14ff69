"""The values that one transfer function takes over the box, and the worst margins among them.

A response G is from (v, w) to (y, z), with one w and one z, and v = Δ y with |Δ| ≤ radius. Then

    z/w = G22 + G21 (I - Δ G11)⁻¹ Δ G12,    d(z/w) = a dΔ y,

with a = G21 (I - Δ G11)⁻¹ and y = (I - G11 Δ)⁻¹ G12. At one frequency these values fill the *value
set*. The corner with Δ[i, k] of the sign of Re(a[i] y[k]/n) is about the furthest in the direction
n, so a ring of directions gives the set's outline. That is a measurement, and proves nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fixloop.checker.balls import midpoints
from fixloop.checker.loop import BoxedLoop
from fixloop.checker.margins import GAIN, PHASE
from fixloop.checker.modal import FloatModal
from fixloop.checker.region import PoleClaim
from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.numerics import off_diagonal
from fixloop.witness.frequency import Cells, first_cells

MOST_GAIN_DB = 100.0  # a crossing further out is an integrator's, or the noise of doubles
# Twelve directions miss at most 1 - cos 15° = 3 % of the set's width, and a second look mends that.
_DIRECTIONS = np.exp(2j * np.pi * (np.arange(12) + 0.3) / 12)
_ALONG_AN_EDGE = (0.0, 0.08, 0.5, 0.92)  # those near the ends show the angle of a corner
_ZOOMS = (3, 6, 6)  # parts into which each look cuts its arcs
_NEARLY_WORST = 0.97  # an arc with this share of the worst figure gets a closer look
_MOST_ZOOMED = 4  # such arcs, to a figure


@dataclass(frozen=True, eq=False)
class Members:
    """Members of the box at some frequencies: z/w, with the a and y of its gradient."""

    value: ComplexArray
    a: ComplexArray
    y: ComplexArray

    @staticmethod
    def at(G: ComplexArray, delta: Matrix) -> "Members":
        """The leading axes of the responses and of the Δ broadcast."""
        G11, G12, G21 = G[..., :-1, :-1], G[..., :-1, -1:], G[..., -1:, :-1]
        loop = np.eye(delta.shape[-2]) - delta @ G11
        inverse = 1 / loop if delta.shape[-2] == 1 else np.linalg.inv(loop)
        v = inverse @ (delta @ G12)
        value = G[..., -1, -1] + (G21 @ v)[..., 0, 0]
        return Members(value, (G21 @ inverse)[..., 0, :], (G12 + G11 @ v)[..., 0])


def outline(G: ComplexArray, radius: Matrix) -> Matrix:
    """For each response, a corner Δ to each direction, by two steps of climbing."""

    def corners(a: ComplexArray, y: ComplexArray) -> Matrix:
        slope = (a / _DIRECTIONS[:, None])[..., :, None] * y[..., None, :]
        return np.asarray(np.copysign(radius, slope.real))

    G = G[..., None, :, :]
    first = Members.at(G, corners(G[..., -1, :-1], G[..., :-1, -1]))
    return corners(first.a, first.y)


def with_edges(corners: Matrix) -> Matrix:
    """With members on the way from each corner to the next, since a wide set has curved edges."""
    following = np.roll(corners, 1, axis=-3)
    return np.concatenate([corners + x * (following - corners) for x in _ALONG_AN_EDGE], axis=-3)


def unit_circle(poles: ComplexArray) -> Cells:
    """Its upper half, in arcs that are short beside their distance to the poles."""
    return first_cells(PoleClaim.disc(1.0, period=1.0), poles)[0]


def in_doubles(loop: BoxedLoop) -> FloatModal:
    """In its own coordinates, which serve for responses but not for bounds."""
    A, B, C, D, radius = map(midpoints, (loop.A, loop.B, loop.C, loop.D, loop.radius))
    poles = np.linalg.eigvals(A).astype(np.complex128)
    a, b, c = (x.astype(np.complex128) for x in (A, B, C))
    return FloatModal(a, b, c, D, poles, abs(off_diagonal(A)), radius)


def worst_figures(loop: FloatModal, keys: Sequence[str]) -> dict[str, float]:
    """The worst of these figures that is seen in the box. A margin with no limit is infinite."""
    arcs = unit_circle(loop.poles)
    start, end = arcs.start, arcs.end
    for parts in _ZOOMS:
        t = np.linspace(start, end, parts + 1).T
        G = loop.response(np.exp(1j * np.pi * t))
        corners = outline(G[:, :-1], loop.radius)
        ends = np.stack([Members.at(x[:, :, None], corners).value for x in (G[:, :-1], G[:, 1:])])
        ends.imag[np.isin([t[:, :-1], t[:, 1:]], (0, 1))] = 0  # the response is real at z = ±1
        sizes = np.array([_size(key, *ends).max(axis=-1).ravel() for key in keys])
        worst = np.argsort(-sizes, axis=1, kind="stable")[:, :_MOST_ZOOMED]
        top = np.take_along_axis(sizes, worst, axis=1)
        chosen = np.unique(worst[top >= _NEARLY_WORST * top[:, :1]])
        # A chord may cross an axis in the arc beside the one in which the curve does.
        start, end, reach = t[:, :-1].ravel()[chosen], t[:, 1:].ravel()[chosen], 1 / parts
        start, end = np.clip([start - reach * (end - start), end + reach * (end - start)], 0, 1)
    return {key: _figure(key, float(size)) for key, size in zip(keys, top[:, 0], strict=True)}


def _size(key: str, first: ComplexArray, last: ComplexArray) -> Vector:
    """For a peak, the larger end. Else |S - 1/2| where the chord crosses the key's axis, or 0."""
    if key not in (PHASE, GAIN):
        return np.asarray(np.maximum(abs(first), abs(last)))
    turn = 1 if key == GAIN else 1j
    first, last = (first - 0.5) * turn, (last - 0.5) * turn
    rise = first.imag - last.imag
    share = np.divide(first.imag, rise, out=np.zeros_like(rise), where=rise != 0)
    crossing = abs(first.real + share * (last.real - first.real))
    return np.where(first.imag * last.imag <= 0, crossing, 0.0)


def _figure(key: str, size: float) -> float:
    """The inverse of `tip`."""
    if key == PHASE:
        return math.degrees(2 * math.atan2(0.5, size)) if size else math.inf
    if key == GAIN:
        is_limited = size > tip(GAIN, MOST_GAIN_DB)
        return 20 * math.log10((size + 0.5) / (size - 0.5)) if is_limited else math.inf
    return size


def tip(key: str, bound: float) -> float:
    """Where the set that this bound forbids begins, as `checker.margins` derives it."""
    if key == PHASE:
        return 0.5 / math.tan(math.radians(bound) / 2)
    return 0.5 / math.tanh(bound * math.log(10) / 40) if key == GAIN else bound
