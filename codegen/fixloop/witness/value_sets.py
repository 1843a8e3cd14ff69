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
from fixloop.optimize.worst_case import Indices
from fixloop.witness.frequency import Cells, first_cells
from fixloop.witness.scalings import Mask

MOST_GAIN_DB = 100.0  # a crossing further out is an integrator's, or the noise of doubles
# A third of these miss 1 - cos 15° = 3 % of a set's width at most: enough for a first look.
_DIRECTIONS, _COARSE = np.exp(2j * np.pi * (np.arange(36) + 0.3) / 36), 3
_CURVED = 0.15  # the gain around Δ from which a value set's edges are looked at; from trials
_ALONG_AN_EDGE = (0.08, 0.5, 0.92)  # those near the ends show the angle of a corner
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


def outline(G: ComplexArray, radius: Matrix, is_fine: bool) -> Matrix:
    """For each response, a corner Δ to each direction, by two steps of climbing."""
    directions = _DIRECTIONS[:: 1 if is_fine else _COARSE]

    def corners(a: ComplexArray, y: ComplexArray) -> Matrix:
        slope = (a / directions[:, None])[..., :, None] * y[..., None, :]
        return np.asarray(np.copysign(radius, slope.real))

    G = G[..., None, :, :]
    first = Members.at(G, corners(G[..., -1, :-1], G[..., :-1, -1]))
    return corners(first.a, first.y)


@dataclass(frozen=True, eq=False)
class ValueSets:
    """The responses at the ends of some arcs, and the outline of the value set at each end."""

    G: ComplexArray  # by arc, then by end
    members: Members  # by arc, then by end and direction together
    width: Vector  # half that of the value set at one frequency

    @staticmethod
    def at(loop: FloatModal, z: ComplexArray, is_fine: bool) -> "ValueSets":
        """A wide set has curved edges, so it also gets members between its corners."""
        G = loop.response(z)
        delta = outline(G, loop.radius, is_fine)
        if (loop.radius * abs(G[..., :-1, :-1].mT)).sum(axis=(2, 3)).max() > _CURVED:
            corners = delta[:, :, :: _COARSE if is_fine else 1]
            edges = np.roll(corners, 1, axis=2) - corners
            delta = np.concatenate([delta, *(corners + x * edges for x in _ALONG_AN_EDGE)], axis=2)
        found = Members.at(G[:, :, None], delta)
        width = abs(found.value - found.value.mean(axis=2, keepdims=True)).max(axis=(1, 2))
        parts = (x.reshape(len(z), found.value[0].size, *x.shape[3:]) for x in vars(found).values())
        return ValueSets(G, Members(*parts), width)

    def __getitem__(self, chosen: Mask | Indices) -> "ValueSets":
        members = Members(*(x[chosen] for x in vars(self.members).values()))
        return ValueSets(self.G[chosen], members, self.width[chosen])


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
    for look, parts in enumerate(_ZOOMS):
        t = np.linspace(start, end, parts + 1).T
        G = loop.response(np.exp(1j * np.pi * t))
        corners = outline(G[:, :-1], loop.radius, is_fine=look > 0)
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
