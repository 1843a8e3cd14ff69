"""Where a search may put the poles of a loop, and how near the edge a controller leaves them.

Sets of closed-loop poles to try when the spec gives none, and the order of merit of designs.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fixloop import Refusal
from fixloop.design.polynomial import InternalModelOptions
from fixloop.design.polynomial.family import ClosedLoop, Family, least_poles
from fixloop.design.polynomial.problem import SisoProblem
from fixloop.lti import ComplexArray, Vector
from fixloop.lti.polynomials import float_roots, from_roots, roots
from fixloop.lti.systems import from_s_plane, to_s_plane
from fixloop.lti.transfer import Transfer, evaluate_roots
from fixloop.region import Band, Disc, FastPoles, LeftOf, Piece, Region, RightOf, Sector
from fixloop.spec.problem import Problem

_POINTS_A_DECADE = 40
_RATES = (1.2, 1.6, 2.2, 3.2, 5.0, 8.0, 14.0, 25.0)  # multiples of the slowest allowed
_SMALLEST_Z = 1e-3  # nearer z = 0, a pole's place in s means nothing
_SPREADS = (0.25, 1.0)  # the ladder's step, as a share of its slowest pole
_NEAR = 4.0  # a zero within this multiple of the slowest pole shapes the response
_PRICE_OF_EFFORT = 0.5  # an exponent: four times the noise in the control must double δ
_PRICE_OF_ORDER = 0.15
_OUTSIDE = 1e100  # the cost of a design that an uncertain plant takes out of the region
_LOW_ORDERS = 8  # counts of poles to try, short of placing them all


@dataclass(frozen=True, eq=False)
class SearchRegion:
    """A region with a positive decay. Its points are in s, or in z if there is a `period`."""

    region: Region
    period: float | None
    fast: FastPoles
    plant_roots: (
        ComplexArray  # in s: the plant's poles and zeros, near which responses turn sharply
    )

    @staticmethod
    def of(
        problem: Problem,
        options: InternalModelOptions,
        poles: ComplexArray,
        zeros: ComplexArray,
        decay: float = 0.0,
    ) -> "SearchRegion":
        """The spec's region. If it asks for no speed, `decay` or the plant's own pace sets one."""
        region, period = problem.region, problem.period
        poles, zeros = to_s_plane(poles, period), to_s_plane(zeros, period)
        slowest, fastest = region.real_span
        if not slowest:
            pace = min(decay or _pace(problem, options, poles, zeros), fastest / 8)
            region &= Region((LeftOf(-pace),))
        return SearchRegion(region, period, problem.fast_poles(), np.append(poles, zeros))

    @property
    def slowest(self) -> float:
        return self.region.real_span[0]

    @property
    def fastest(self) -> float:
        return self.region.real_span[1]

    def rates(self) -> Vector:
        """Decay rates to try for the dominant poles, slowest first."""
        rates = self.slowest * np.array(_RATES)
        if rates[-1] < self.fastest:
            return np.asarray(rates)
        return np.geomspace(self.slowest, self.fastest, len(_RATES) + 2)[1:-1]

    def holds(self, poles: ComplexArray) -> bool:
        return self.region.holds(to_s_plane(poles, self.period), self.fast)

    def miss(self, poles: ComplexArray) -> float:
        """0 if the poles are allowed; otherwise how far out they are, relative to their sizes."""
        if self.holds(poles):
            return 0.0
        s = to_s_plane(poles, self.period)
        return float((self.region.excess(s) / (abs(s) + self.slowest)).clip(0).sum())

    def has(self, pole: complex) -> bool:
        return bool(self.region.excess(to_s_plane(np.array([pole]), self.period))[0] < 0)

    def is_fast(self, pole: complex) -> bool:
        rate = -to_s_plane(np.array(pole), self.period).real
        return self.fast.count > 0 and bool(rate > self.fast.rate)

    def pull_inside(self, poles: ComplexArray, depth: float, excused: int = 0) -> ComplexArray:
        """Each pole moved towards the region's middle until it has `depth` of the room there.

        At most `excused` fast poles stay outside.
        """
        s = to_s_plane(poles, self.period)
        centre = np.array([-self.rates()[len(_RATES) // 2] + 0j])
        wanted = depth * self.region.excess(centre)
        stray = self.region.excess(s) > wanted
        fast = [k for k in np.argsort(s.real) if stray[k] and self.is_fast(poles[k])]
        stray[[k for k in fast[:excused] if poles[k].imag == 0 or len(fast) <= excused]] = False
        start = -abs(s.real) + 1j * np.where(poles.imag == 0, 0.0, s.imag)
        way = centre + (start[:, None] - centre) * np.append(0.9 ** np.arange(200), 0.0)
        moved = way[np.arange(len(s)), (self.region.excess(way) <= wanted).argmax(axis=1)]
        return np.where(stray, from_s_plane(moved, self.period), poles)

    @cached_property
    def edge(self) -> ComplexArray:
        """Points along the upper half of the region's boundary."""
        sizes = abs(self.plant_roots)
        far = 30 * max(sizes.max(initial=0.0), self.slowest * _RATES[-1])
        far = far if self.period is None else math.pi / self.period
        near = min(self.slowest, far) / 30
        along = np.geomspace(near, far, int(_POINTS_A_DECADE * math.log10(far / near)))
        beside = abs(self.plant_roots.imag)[:, None] + self.slowest * np.linspace(-3, 3, 13)
        along = np.unique(np.concatenate([[0.0], along, beside.ravel().clip(0, far)]))
        s = np.concatenate([_outline(piece, along) for piece in self.region.pieces])
        s = s[self.region.excess(s) <= 1e-9 * abs(s)]
        if self.period is not None:
            s = s[(s.imag <= far) & (s.real * self.period > math.log(_SMALLEST_Z))]
        return from_s_plane(s, self.period)

    @cached_property
    def boundary(self) -> ComplexArray:
        """The edge, and the line that the fast poles outside the region must not cross."""
        if not self.fast.count or self.period is None:
            return self.edge
        s = -self.fast.rate + 1j * np.linspace(0, math.pi / self.period, 100)
        return np.append(self.edge, from_s_plane(s[self.region.excess(s) >= 0], self.period))

    def fragility_and_effort(self, plant: Transfer, controller: Transfer) -> tuple[float, float]:
        """The fragility, and the peak gain from sensor noise to the control, along the fence.

        The fragility is about 1/δ, for the relative change δ that takes a pole to the fence: in the
        controller's gain, and in the distance of each root from s = 0 or z = 1, which is how a
        well-scaled realization rounds. It only ranks designs: the certificate proves δ.
        """
        at, rest = self.boundary, plant.at_rest
        zeros, poles = (float_roots(p, rest) for p in (controller.num, controller.den))
        movable = np.append(zeros, poles)
        if plant.period is not None:
            movable = movable[abs(movable) > _SMALLEST_Z]
        with np.errstate(all="ignore"):
            P = float(plant.gain) * evaluate_roots(at, plant.zeros, plant.poles)
            C = float(controller.gain) * evaluate_roots(at, zeros, poles)
            spread = 1 + (abs(movable - rest) / abs(at[:, None] - movable)).sum(axis=1)
            effort = abs(C / (1 + P * C))
            fragility = np.fmax.reduce(spread * effort * abs(P), initial=1.0)
        return float(fragility), float(np.fmax.reduce(effort, initial=1e-300))


def _pace(
    problem: Problem, options: InternalModelOptions, poles: ComplexArray, zeros: ComplexArray
) -> float:
    """The plant's slowest mode, unless a delay, a zero or a sinusoid asks for less."""
    limits = [abs(poles[abs(poles) > 1e-9 * abs(poles).max(initial=0.0)])]
    limits.append((abs(zeros) / np.where(zeros.real < 0, 1.5, 4))[zeros != 0])
    limits.append(np.array(options.reject_hz or ()) * math.tau / 4)
    if problem.period is not None:
        samples = 1 + (problem.sampling.delay if problem.sampling else 0)
        limits.append(np.array([0.1 / (samples * problem.period + problem.plant.dead_time)]))
    return float(min(np.concatenate(limits), default=1.0))


def _outline(piece: Piece, along: Vector) -> ComplexArray:
    match piece:
        case LeftOf() | RightOf():
            return piece.edge + 1j * along
        case Sector():
            return np.asarray(-along * np.exp(-1j * piece.angle))
        case Band():
            return np.asarray(-along + 1j * piece.height)
        case Disc():
            turns = np.append(along[along < piece.radius] / piece.radius, np.linspace(0, np.pi, 60))
            return np.asarray(piece.centre + piece.radius * np.exp(1j * turns))


@dataclass(frozen=True, eq=False)
class PoleSets:
    siso: SisoProblem
    search_region: SearchRegion

    @staticmethod
    def of(siso: SisoProblem) -> "PoleSets":
        asked = siso.poles_asked
        decay = 0.0 if asked is None else -siso.plant.in_s(asked).real.max() / 2
        return PoleSets(
            siso,
            SearchRegion.of(siso.problem, siso.options, siso.plant.poles, siso.plant.zeros, decay),
        )

    @cached_property
    def least(self) -> int:
        """How many poles the loop has when all of them can be placed."""
        return max(least_poles(self.siso.plant, self.siso.model), 0)

    def counts(self) -> list[int]:
        """How many poles to place: few, for a controller of low order, and then all."""
        fewest = max(self.siso.model.degree(), 1)
        return sorted({*range(fewest, min(fewest + _LOW_ORDERS, self.least)), max(self.least, 1)})

    def sets(self, count: int) -> Iterator[ComplexArray]:
        """Each is a ladder of real poles, with the plant's faster poles kept about where they are.

        Moving a fast pole takes gain and makes the loop fragile, and gains nothing. Slow zeros
        cause overshoot, so some sets cancel them.
        """
        for rate in self.search_region.rates():
            slow_zeros = self._cancellable(_NEAR * rate)
            for first in [[], slow_zeros] if slow_zeros else [[]]:
                kept = _first(count, first + self._kept(count, rate))
                rungs = count - len(kept)
                for spread in _SPREADS if rungs > 1 else _SPREADS[:1]:
                    yield np.append(kept, self.ladder(rungs, rate, spread))

    def ladder(self, count: int, rate: float, spread: float) -> ComplexArray:
        """Evenly spaced real poles from -rate leftwards, squeezed if need be into the region."""
        rate = min(rate, self.search_region.fastest**0.9 * self.search_region.slowest**0.1)
        spread = min(spread, 0.8 * (self.search_region.fastest / rate - 1) / max(count - 1, 1))
        return self.siso.plant.from_s(np.asarray(-rate * (1 + spread * np.arange(count)), complex))

    def padded(self, poles: ComplexArray, count: int) -> ComplexArray:
        """With `count` more poles, as fast as the region allows: at z = 0 if they may be."""
        at_origin = (
            count if self.search_region.has(0) else min(count, self.search_region.fast.count)
        )
        rest = self.ladder(count - at_origin, 0.6 * self.search_region.fastest, 0.1)
        return np.concatenate([poles, np.zeros(at_origin), rest])

    def placing(self, poles: ComplexArray) -> Family | None:
        try:
            return Family.placing(self.siso.plant, from_roots(poles), self.siso.model)
        except Refusal:
            return None

    def cost(self, controller: Transfer) -> float:
        """Lower is better: tolerant of its coefficients, gentle on the actuator, and simple."""
        plant = self.siso.plant
        if controller.relative_degree < 0 or not controller.num:
            return math.inf
        poles = float_poles(plant, controller)
        if len(poles) < plant.order + controller.order or not self.search_region.holds(poles):
            return math.inf
        if self.siso.ringing(controller, poles).size:
            return math.inf
        extremes = self.siso.extremes
        if miss := sum(
            self.search_region.miss(float_poles(other, controller)) for other in extremes
        ):
            return _OUTSIDE * (1 + miss)
        strains = [
            self.search_region.fragility_and_effort(each, controller) for each in (plant, *extremes)
        ]
        fragility, effort = np.max(strains, axis=0)
        shortfall = max(fragility * (self.siso.problem.delta or 0.0), 1.0)
        price = effort**_PRICE_OF_EFFORT * (1 + _PRICE_OF_ORDER * controller.order)
        return float(fragility * shortfall**3 * price)

    def ranked(self, controllers: Iterable[Transfer]) -> list[Transfer]:
        """Those that keep to the region, the best first."""
        costs = {self.cost(controller): controller for controller in controllers}
        return [costs[cost] for cost in sorted(costs) if cost < math.inf]

    def _cancellable(self, size: float) -> list[complex]:
        plant = self.siso.plant
        s = plant.in_s(plant.zeros)
        damped = plant.zeros[(abs(s) < size) & (s.imag >= 0) & (s.imag < -2 * s.real)]
        return [zero for zero in damped if self.search_region.has(zero)]

    def _kept(self, count: int, rate: float) -> list[complex]:
        plant, model = self.siso.plant, self.siso.model
        # A controller with `count` coefficients can look after this many of the plant's poles.
        reach = plant.order if count >= self.least else (count - model.degree() + 1) // 2
        own = plant.poles[np.argsort(abs(plant.in_s(plant.poles)), kind="stable")][:reach]
        ringing = [self._moved(pole, rate) for pole in roots(model) if pole.imag > 0]
        quick = [pole for pole in own if pole.imag >= 0 and abs(plant.in_s(pole)) > 2 * rate]
        moved = [self._moved(pole, rate) for pole in quick]
        outside = [p for p, m in zip(quick, moved, strict=True) if not self.search_region.has(m)]
        wanted = [pole for pole in outside if self.search_region.is_fast(pole)]
        return wanted + [pole for pole in ringing + moved + moved if self.search_region.has(pole)]

    def _moved(self, pole: complex, rate: float) -> complex:
        """Reflected if it is unstable, and shifted left as far as `rate` and the damping ask."""
        s = complex(self.siso.plant.in_s(np.array(pole)))
        angles = [
            piece.angle for piece in self.search_region.region.pieces if isinstance(piece, Sector)
        ]
        damped = abs(s.imag) / math.tan(0.75 * min(angles)) if angles else 0.0
        decay = max(abs(s.real), rate, damped)
        if decay == -s.real:
            return pole
        moved = complex(-decay, s.imag if pole.imag else 0)
        return complex(self.siso.plant.from_s(np.array(moved)))


def float_poles(plant: Transfer, controller: Transfer) -> ComplexArray:
    return float_roots(ClosedLoop.of(plant, controller).characteristic, plant.at_rest)


def _first(count: int, poles: list[complex]) -> ComplexArray:
    """As many of these, with their conjugates, as make at most `count`."""
    kept: list[complex] = []
    for pole in poles:
        pair = [pole, pole.conjugate()] if pole.imag > 0 else [pole]
        if len(kept) + len(pair) <= count:
            kept += pair
    return np.array(kept, dtype=np.complex128)
