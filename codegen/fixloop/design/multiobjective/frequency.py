"""Requirements on the frequency response, one loop or one pair of signals at a time.

Each has plants whose channel from w to z is the sensitivity S at the plant's input, or the gain
from the sensors to the actuators. The margins are read from the loop gain L = 1/S - 1, through

    λ = log(-L) = log(1 - 1/S),    dλ = dS/(S (S - 1)).

Re λ is the loop gain in nepers, and Im λ is its phase from -180°, in radians. A phase margin φ
keeps λ off the segment from -jφ to jφ, and a gain margin of g nepers off that from -g to g.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from fixloop.lti import ComplexArray, Matrix
from fixloop.lti.plant import Plant
from fixloop.optimize.worst_case import ClosedLoops, GainBox, Indices, Linearization, ModalResponse
from fixloop.requirements import TunedRequirement

NEPERS_A_DECIBEL = math.log(10) / 20
_REFINEMENT = 8  # steps to each of the grid that finds peaks: a crossing has no pole to mark it
_ZOOM = np.linspace(0, 1, 9)  # each zoom narrows a crossing's bracket eight times
_ZOOMS = 2
_AMPLE = -1.0  # a row this far inside its bound does not shape a step
_NEAR_MISS = 0.1  # weighs the distance of a near miss, which is read off the grid and so is rough
_FLAT = 1e-9  # keeps the slope of a crossing finite where the curve only touches
_OFF_ZERO = 1e-100  # keeps the logarithm finite where S is 0 or 1
_BELOW_NYQUIST = 0.999


@dataclass(frozen=True, eq=False, kw_only=True)
class EntryRequirement(TunedRequirement):
    """A demand on each of some entries of the transfer matrix from w to z of its own plants."""

    plants: tuple[Plant, ...]
    entries: tuple[tuple[int, int], ...]  # each a row and a column

    @abstractmethod
    def linearize_scalar(self, loops: ClosedLoops) -> Linearization:
        """Its figures in loops that have one w and one z."""

    def linearize(self, loops: ClosedLoops) -> Linearization:
        """The figures of every entry."""
        rows, count = self.linearize_scalar(loops.entries(self.entries)), len(self.entries)
        member, entry = np.divmod(rows.members, count)
        return replace(rows, members=member, keys=rows.keys * count + entry)

    def own_box(self, box: GainBox) -> GainBox:
        """The same gains, around its own plants."""
        return replace(box, plants=self.plants)


class PeakRequirement(EntryRequirement):
    """The peak of each entry over frequency is at most `limit`."""

    def linearize_scalar(self, loops: ClosedLoops) -> Linearization:
        """The logarithm of each high peak."""
        return loops.hinf_gradients()


@dataclass(frozen=True, eq=False, kw_only=True)
class CrossoverRequirement(EntryRequirement):
    """The nominal loop gain is at least 1 at `frequency`, in rad/s, so it crosses 1 no earlier."""

    frequency: float

    def linearize_scalar(self, loops: ClosedLoops) -> Linearization:
        """-log |L| there."""
        members = np.arange(len(loops.K))
        highest = _BELOW_NYQUIST * math.pi / loops.period if loops.period else math.inf
        at = np.full((len(members), 1), min(self.frequency, highest))
        log_gain, slopes = _log_gain_gradients(ModalResponse(loops), members, at)
        return Linearization(-log_gain.real, -slopes.real, members, 0 * members)

    def own_box(self, box: GainBox) -> GainBox:
        """The nominal plant, with exact gains."""
        return replace(box, plants=self.plants[:1], delta=0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class MarginRequirement(EntryRequirement):
    """A phase margin of `size` radians, or a gain margin of `size` nepers both ways.

    With μ = λ for the phase and μ = -j λ for the gain, either asks for |Im μ| ≥ size wherever
    Re μ = 0. The rows are size - |Im μ| at those crossings. A change of the gains also moves the
    crossing along the curve, so with μ' = dμ/dω the margin changes by

        Im dμ - (Im μ'/Re μ') Re dμ.

    A resonance can rise until it crosses, and the margin then jumps. So each turn of the curve
    beside the segment has a row too, which falls with its distance from it.
    """

    size: float
    is_phase: bool

    @property
    def unit(self) -> float:
        """A degree or a decibel, in the units of `size`."""
        return math.radians(1) if self.is_phase else NEPERS_A_DECIBEL

    def linearize_scalar(self, loops: ClosedLoops) -> Linearization:
        """The crossings and near misses of each loop, and one row for a loop that has none."""
        response, members = ModalResponse(loops), np.arange(len(loops.K))
        coarse = response.grid()
        steps = np.arange(_REFINEMENT) / _REFINEMENT
        fine = coarse[:, :-1, None] + np.diff(coarse)[:, :, None] * steps
        grid = np.column_stack([fine.reshape(len(members), -1), coarse[:, -1]])
        mu = self._turn * _log_gain(response, members, grid)
        ample = np.full(len(members), _AMPLE), np.zeros((len(members), loops.K[0].size))
        parts = [self._crossings(response, grid, mu), self._near_misses(response, grid, mu)]
        rows = Linearization.join(parts)
        none = Linearization(*ample, members, 0 * members)
        return Linearization.join([none, rows[rows.values > _AMPLE]])

    @property
    def _turn(self) -> complex:
        return 1.0 if self.is_phase else -1j

    def _crossings(self, response: ModalResponse, grid: Matrix, mu: ComplexArray) -> Linearization:
        member, k = np.nonzero(self._changes_sign(mu))
        ends, each = np.column_stack([grid[member, k], grid[member, k + 1]]), np.arange(len(k))
        for _ in range(_ZOOMS):
            points = ends[:, :1] + np.diff(ends) * _ZOOM
            values = self._turn * _log_gain(response, member, points)
            k = self._changes_sign(values).argmax(axis=1)
            ends = np.column_stack([points[each, k], points[each, k + 1]])
        before, change = values[each, k], values[each, k + 1] - values[each, k]
        run = np.copysign(np.maximum(abs(change.real), _FLAT), change.real)
        at = ends[:, :1] + np.diff(ends) * np.clip(-before.real / run, 0, 1)[:, None]
        there, slopes = (self._turn * x for x in _log_gain_gradients(response, member, at))
        moves = slopes.imag - (change.imag / run)[:, None] * slopes.real
        outward = np.sign(there.imag)[:, None] * moves
        return Linearization(self.size - abs(there.imag), -outward, member, 1 + 2 * _rank(member))

    def _near_misses(
        self, response: ModalResponse, grid: Matrix, mu: ComplexArray
    ) -> Linearization:
        """At each local minimum of |Re μ|. The ends count, since L is real there."""
        gaps = np.pad(abs(mu.real), ((0, 0), (1, 1)), constant_values=math.inf)
        crosses = np.pad(self._changes_sign(mu), ((0, 0), (1, 1)))
        is_least = (gaps[:, 1:-1] < gaps[:, :-2]) & (gaps[:, 1:-1] <= gaps[:, 2:])
        member, k = np.nonzero(is_least & ~crosses[:, :-1] & ~crosses[:, 1:])
        at = grid[member, k, None]
        there, slopes = (self._turn * x for x in _log_gain_gradients(response, member, at))
        along, across = self.size - abs(there.imag), -_NEAR_MISS * abs(there.real)
        # At an end, a negative L is on the line of the gain margin for good.
        is_end = (k == 0) | (k == grid.shape[1] - 1)
        is_along = (along < across) | (is_end & (abs(there.real) < 1) & (not self.is_phase))
        by_along = -np.sign(there.imag)[:, None] * slopes.imag
        by_across = -_NEAR_MISS * np.sign(there.real)[:, None] * slopes.real
        chosen = np.where(is_along[:, None], by_along, by_across)
        return Linearization(
            np.where(is_along, along, across), chosen, member, 2 + 2 * _rank(member)
        )

    def _changes_sign(self, mu: ComplexArray) -> np.typing.NDArray[np.bool_]:
        """Where Re μ does between neighbours. A phase that wraps from π to -π does not."""
        is_continuous = self.is_phase | (abs(np.diff(mu.real)) < math.pi)
        return np.asarray(np.diff(mu.real > 0) & is_continuous)


def _log_gain(response: ModalResponse, member: Indices, frequency: Matrix) -> ComplexArray:
    """λ, with a row of frequencies to each member."""
    S = response.transfers(member, frequency, 1)[0][:, :, 0, 0]
    return np.log((S - 1) / (S + _OFF_ZERO) + _OFF_ZERO)


def _log_gain_gradients(
    response: ModalResponse, member: Indices, frequency: Matrix
) -> tuple[ComplexArray, ComplexArray]:
    """λ and dλ/dK, at one frequency to each member. dS = -T_ze dK T_yw."""
    z_w, z_e, y_w = (T[:, 0] for T in response.transfers(member, frequency))
    S = z_w[:, 0, 0]
    slopes = -(z_e.mT * y_w.mT).reshape(len(member), response.loops.K[0].size)
    return _log_gain(response, member, frequency)[:, 0], slopes / (S * (S - 1) + _OFF_ZERO)[:, None]


def _rank(member: Indices) -> Indices:
    """How many later rows each row's loop has, since the last crossing is usually the one."""
    return np.searchsorted(member, member, side="right") - 1 - np.arange(len(member))
