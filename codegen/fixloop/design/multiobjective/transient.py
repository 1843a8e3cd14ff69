"""Requirements on the nominal loop's responses to a step of the load or of a reference.

A loop that is sampled fast takes millions of samples to settle, so nothing here steps through
time. With the loop's modes λᵢ and their residues, a unit step gives

    y(t) = y∞ - Σ residueᵢ gᵢ(t)/(p - λᵢ),

where g = λᵏ and p = 1 for a sampled loop, and g = exp(λ t) and p = 0 for a continuous one. That is
read at times that lie 1 % apart, or at every sample where those are further apart.

Each figure is locally a weighted sum ℓ[T] = c y∞ + Σ weights(t) (y(t) - y∞), which is linear in the
transfer function T. Let f(λ) = ℓ[1/(z - λ)]. Partial fractions then give the divided difference

    ℓ[1/((z - λᵢ)(z - λⱼ))] = (f(λᵢ) - f(λⱼ))/(λᵢ - λⱼ),

and so the gradient ℓ[dT_zw] = -ℓ[T_ze dK T_yw] is a double sum over the modes.
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.plant import Plant
from fixloop.lti.responses import SETTLING_BAND
from fixloop.lti.systems import to_s_plane
from fixloop.optimize.worst_case import ClosedLoops, GainBox, Indices, Linearization, ModalResponse
from fixloop.requirements import TunedRequirement

_SPACING = 0.01  # between the logarithms of neighbouring times
_HORIZON = 22.0  # time constants of the slowest mode, which leave 3e-10 of it
_EARLIEST = 0.01  # time constants of the fastest mode, for a continuous loop
_LONGEST = 1e13  # of the horizon over the first time, however slow a mode is
_SHIFT = 1e-5  # of the least distance from a mode to p: it parts λᵢ from λⱼ when i = j
_NEGLIGIBLE = 1e-10  # of a step: a smaller mode or overshoot is the rounding of doubles
_LEAST_ERROR = 1e-100  # stands for an error of 0, whose logarithm is needed
_PEAKS = 4  # of one response, that get a row each
_BISECTIONS = 20  # find the best weight to 1e-6


class StepModes:
    """The step responses of one stable loop of a stack, and the gradients of sums over them.

    `transient` is y(t) - y∞, as an array of time × z × w, and `final` is y∞. `times` are in s.
    """

    def __init__(self, response: ModalResponse, k: int, including: float | None = None) -> None:
        loops = response.loops
        self._period = loops.period
        self._modes = response.values[k]
        self._gaps = float(loops.period is not None) - self._modes
        self._from = response.Bw[k], response.Be[k]
        self._to = response.Cz[k], response.Cy[k]
        self._direct = loops.Dze[k], loops.Dyw[k]
        self.poles = loops.s_poles[k]
        self.times = _times(self.poles, loops.period, including)
        self._growth = np.exp(np.outer(self.times, self.poles))
        self.residues = (
            response.Cz[k].T[:, :, None] * (response.Bw[k] / self._gaps[:, None])[:, None]
        )
        self.final: Matrix = self.residues.sum(axis=0).real + loops.Dzw[k]
        self.transient: Matrix = -np.tensordot(self._growth, self.residues, 1).real

    def gradient(self, z: int, w: Vector, at: Indices, weights: Vector, c: float) -> Vector:
        """Of c y∞ + Σ weights (y - y∞) at these times, for output z under the step w."""
        shifted = self._modes + 1j * _SHIFT * abs(self._gaps).min()
        later = np.exp(np.outer(self.times[at], to_s_plane(shifted, self._period)))
        f = (c - weights @ self._growth[at]) / self._gaps
        f_shifted = (c - weights @ later) / (self._gaps + self._modes - shifted)
        divided = (f[:, None] - f_shifted) / (self._modes[:, None] - shifted)
        (Bw, Be), (Cz, Cy), (Dze, Dyw) = self._from, self._to, self._direct
        driven: ComplexArray = Be.T * Cz[z]  # the residues of T_ze, a column to each mode
        seen: ComplexArray = (Cy * (Bw @ w)).T  # those of T_yw, a row to each
        total = driven @ divided @ seen + np.outer(Dze[z], f @ seen)
        total += np.outer(driven @ f + c * Dze[z], Dyw @ w)
        return np.asarray(-total.real.ravel())


def _times(poles: ComplexArray, period: float | None, including: float | None) -> Vector:
    """From 0 until all has died out. They are on one lattice, so that figures vary smoothly."""
    first = period or _EARLIEST / abs(poles).max()
    slowest = max(-poles.real.max(), _HORIZON / (_LONGEST * first))
    last = _HORIZON / slowest + len(poles) * (period or 0.0)
    unit = period or 1.0
    powers = np.arange(
        math.floor(math.log(first / unit) / _SPACING), math.log(last / unit) / _SPACING
    )
    steps = np.r_[0.0, np.exp(_SPACING * powers), [] if including is None else including / unit]
    return np.asarray(unit * np.unique(np.floor(steps + 1e-9) if period else steps))


@dataclass(frozen=True, eq=False, kw_only=True)
class TransientRequirement(TunedRequirement):
    """A demand on the responses of z to steps in w, for one plant and with exact gains."""

    plant: Plant
    settling_time: float | None = None  # s, if the responses are to be read at that very time

    @abstractmethod
    def rows(self, modes: StepModes) -> Iterator[tuple[float, Vector]]:
        """Its figures in one loop, each with its gradient."""

    def linearize(self, loops: ClosedLoops) -> Linearization:
        """The figures of each loop, which must be stable."""
        response, parts = ModalResponse(loops), []
        for k in range(len(loops.K)):
            values, slopes = zip(
                *self.rows(StepModes(response, k, self.settling_time)), strict=True
            )
            keys = np.arange(len(values))
            parts.append(Linearization(np.array(values), np.array(slopes), 0 * keys + k, keys))
        return Linearization.join(parts)

    def own_box(self, box: GainBox) -> GainBox:
        """Its plant, with exact gains."""
        return replace(box, plants=(self.plant,), delta=0.0)


class IaeRequirement(TransientRequirement):
    """IAE = ∫ Σ |z| dt after a unit step in each entry of w. The loop has integral action."""

    def rows(self, modes: StepModes) -> Iterator[tuple[float, Vector]]:
        """log IAE by the trapezoidal rule, with d|z| = sign(z) dz."""
        widths, every = np.gradient(modes.times), np.arange(len(modes.times))
        for j, w in enumerate(np.eye(modes.final.shape[1])):
            errors = modes.transient[:, :, j].T
            area = float(abs(errors).sum(axis=0) @ widths) + _LEAST_ERROR
            signed = enumerate(np.sign(errors) * widths)
            slopes = [modes.gradient(z, w, every, weights, 0.0) for z, weights in signed]
            yield math.log(area), np.sum(slopes, axis=0) / area


class LoadRequirement(TransientRequirement):
    """The largest |z| after a unit step in each entry of w is at most `limit`."""

    def rows(self, modes: StepModes) -> Iterator[tuple[float, Vector]]:
        """log |z| at the highest peaks."""
        steps = np.eye(modes.final.shape[1])
        for z, j in np.ndindex(*modes.final.shape):
            errors = modes.transient[:, z, j] + modes.final[z, j] + _LEAST_ERROR
            for k in _highest_peaks(abs(errors))[:2]:
                slope = modes.gradient(z, steps[j], np.array([k]), np.ones(1), 1.0)
                yield math.log(abs(errors[k])), slope / errors[k]


@dataclass(frozen=True, eq=False)
class _StepRow:
    """The bound sign (y/y∞ - 1) ≤ level on one response at one time, in units of `scale`.

    The excess is offset + b rise, for the set-point weight b.
    """

    z: int
    k: int
    sign: float
    scale: float
    offset: float
    rise: float

    def excess(self, weight: float) -> float:
        """Positive where the bound is broken."""
        return self.offset + weight * self.rise


@dataclass(frozen=True, eq=False, kw_only=True)
class StepRequirement(TransientRequirement):
    """The overshoot, as a share of the final value, and the settling time of each reference.

    z has an output to each reference. w has the references twice: as the integrals see them, and as
    the other gains do, times the set-point weight b. So each bound at each time is affine in b.

    If b is free, the demand is that some b from 0 to 1 meets them all. By Fourier and Motzkin's
    elimination, that holds if each bound is met at its better end, and each one that rises with b
    is met where it crosses each one that falls. Those are the rows. They are passed through asinh,
    so that far from the bound they grow as the logarithms of other requirements do.
    """

    overshoot: float | None
    weight: float | None  # None leaves it free

    def rows(self, modes: StepModes) -> Iterator[tuple[float, Vector]]:
        """Those that are worst at about the best weight."""
        bounds = self._worst_bounds(modes)
        for row in bounds:
            weight = float(row.rise < 0) if self.weight is None else self.weight
            yield _compress(row.excess(weight), self._gradient(modes, row, weight))
        for up, down in itertools.permutations(bounds if self.weight is None else (), 2):
            if (
                up.rise > 0 > down.rise
                and down.offset > up.offset
                and up.excess(1) > down.excess(1)
            ):
                weight = (down.offset - up.offset) / (up.rise - down.rise)
                share = down.rise / (down.rise - up.rise)
                first, second = (self._gradient(modes, x, weight) for x in (up, down))
                yield _compress(up.excess(weight), share * first + (1 - share) * second)

    def _worst_bounds(self, modes: StepModes) -> list[_StepRow]:
        families = list(self._bounds(modes))
        offsets, rises = (np.concatenate([x[k] for x in families]) for k in (3, 4))
        weight = _minimax_weight(offsets, rises) if self.weight is None else self.weight
        found = [
            _StepRow(z, k, sign, scale[k], offset[k], rise[k])
            for z, sign, scale, offset, rise in families
            for k in _highest_peaks(offset + weight * rise)
            if math.isfinite(offset[k])
        ]
        # Two bounds on one flank can cross at the best weight, and be one peak.
        for beside in (weight - 1e-3, weight + 1e-3) if self.weight is None else ():
            family, k = divmod(int((offsets + beside * rises).argmax()), len(modes.times))
            z, sign, scale, offset, rise = families[family]
            found.append(_StepRow(z, k, sign, scale[k], offset[k], rise[k]))
        distinct = {(x.z, x.k, x.sign, x.scale): x for x in found}.values()
        return sorted(distinct, key=lambda x: -x.excess(weight))[: 2 * _PEAKS]

    def _bounds(self, modes: StepModes) -> Iterator[tuple[int, float, Vector, Vector, Vector]]:
        """For each output and bound: the sign, and at each time the scale, offset and rise."""
        count = len(modes.final)
        for z in range(count):
            final = self._final(modes, z)
            by_integral, by_gains = modes.transient[:, z, [z, count + z]].T / final
            if self.overshoot is not None:
                # The scale fades with the response, so that even 0 % can be met with room to spare.
                is_seen = (
                    abs(modes.residues[:, z, [z, count + z]] / final).max(axis=1) > _NEGLIGIBLE
                )
                slowest = modes.poles.real[is_seen].max(initial=modes.poles.real.min())
                level = self.overshoot + _NEGLIGIBLE
                scale = level + SETTLING_BAND * np.exp(slowest * modes.times)
                yield z, 1.0, scale, (by_integral - level) / scale, by_gains / scale
            if self.settling_time is not None:
                last_free = (
                    np.searchsorted(modes.times, self.settling_time * (1 + 1e-9), "right") - 1
                )
                band = np.full(len(modes.times), SETTLING_BAND)
                for sign in (1.0, -1.0):
                    offset = sign * by_integral / band - 1
                    offset[:last_free] = -math.inf
                    yield z, sign, band, offset, sign * by_gains / band

    def _final(self, modes: StepModes, z: int) -> float:
        """With an integrator it is 1, whatever the weight. With none, the weight is given."""
        by_integral, by_gains = modes.final[z, [z, len(modes.final) + z]]
        return float(by_integral + (self.weight or 0.0) * by_gains) + _LEAST_ERROR

    def _gradient(self, modes: StepModes, row: _StepRow, weight: float) -> Vector:
        """With e = (y - y∞)/y∞, de = (d(y - y∞) - e dy∞)/y∞."""
        count, final = len(modes.final), self._final(modes, row.z)
        w = np.kron([1.0, weight], np.eye(count)[row.z])
        error = modes.transient[row.k, row.z] @ w / final
        slope = modes.gradient(row.z, w, np.array([row.k]), np.ones(1), -error)
        return np.asarray(row.sign * slope / (final * row.scale))


def _compress(value: float, slope: Vector) -> tuple[float, Vector]:
    return math.asinh(value), slope / math.hypot(1, value)


def _minimax_weight(offsets: Vector, rises: Vector) -> float:
    """The b from 0 to 1 of least max(offsets + b rises), by bisection on that convex function."""
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (
            (low, middle) if rises[(offsets + middle * rises).argmax()] > 0 else (middle, high)
        )
    return (low + high) / 2


def _highest_peaks(values: Vector) -> Sequence[int]:
    """The indices of the highest local maxima, the highest first. The ends count."""
    padded = np.pad(values, 1, constant_values=-math.inf)
    peaks = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    return [int(k) for k in peaks[np.argsort(-values[peaks], kind="stable")[:_PEAKS]]]
