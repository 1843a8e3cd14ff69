"""Which closed-loop poles to try when the spec lists none, and the order of merit of designs.

Any poles can be placed, but most choices need a high gain or give a fragile controller. The sets
here leave the plant's fast poles about where they are, and add a ladder of evenly spaced real
poles. `SearchRegion` says where they may lie, and `PoleSetSearch.cost` ranks the controllers.

This is all heuristic. A constant with no reason beside it is one that worked in trials.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from fixloop import Refusal
from fixloop.design.polynomial import PoleSetOptions
from fixloop.design.polynomial.family import ClosedLoop, Family, least_poles
from fixloop.design.polynomial.problem import SisoProblem, listed_poles
from fixloop.lti import TINY, ComplexArray, Vector
from fixloop.lti.polynomials import float_roots, from_roots, roots
from fixloop.lti.systems import from_s_plane, to_s_plane
from fixloop.lti.transfer import Transfer, evaluate_roots
from fixloop.region import Region, Sector
from fixloop.spec.problem import Problem

_RATES: Vector = np.array([1.2, 1.6, 2.2, 3.2, 5.0, 8.0, 14.0, 25.0])  # times the least decay
_SPREADS = (0.25, 1.0)  # a ladder's step, as a share of its slowest pole
_LOW_ORDERS = 8  # counts of poles to try, short of placing them all
_NEAR = 4.0  # a zero within this multiple of the slowest pole shapes the response
_WAY_IN = np.append(0.9 ** np.arange(200), 0.0)  # shares of a stray pole's distance that are tried
_POINTS_A_DECADE = 40  # along the region's boundary
_REACH = 30  # the boundary is followed to this factor beyond the loop's slowest and fastest roots
_SMALLEST_Z = 1e-3  # nearer z = 0, a pole's place in s means nothing
_PRICE_OF_EFFORT = 0.5  # an exponent: four times the noise in the control must double δ
_PRICE_OF_ORDER = 0.15
_OUTSIDE = 1e100  # the cost of a design that an uncertain plant takes out of the region


class SearchRegion:
    """A region with a positive decay. Poles are in s, or in z if there is a `period`.

    slowest, fastest   the least and the greatest decay of a real pole in it, in rad/s
    rates              decay rates to try for the dominant poles, in rad/s, slowest first
    plant_roots        the plant's poles and zeros in s, near which responses turn sharply
    """

    def __init__(self, problem: Problem, plant_roots: ComplexArray, decay: float) -> None:
        """The spec's region. If it asks for no speed, it gets this `decay`, in rad/s."""
        self.period = problem.period
        self.fast = problem.fast_poles()
        self.plant_roots = to_s_plane(plant_roots, self.period)
        self.region = problem.region
        self.slowest, self.fastest = self.region.real_span
        if not self.slowest:
            self.slowest = min(decay, self.fastest / 8)
            self.region &= Region.of(self.slowest)
        self.rates = self.slowest * _RATES
        if self.rates[-1] >= self.fastest:
            self.rates = np.geomspace(self.slowest, self.fastest, len(_RATES) + 2)[1:-1]

    def __contains__(self, pole: complex) -> bool:
        return bool(self.region.excess(to_s_plane(pole, self.period)) < 0)

    def miss(self, poles: ComplexArray) -> float:
        """0 if a loop may have these poles; otherwise how far out they are, for their sizes."""
        s = to_s_plane(poles, self.period)
        if self.region.holds(s, self.fast):
            return 0.0
        return float((self.region.excess(s) / (abs(s) + self.slowest)).clip(0).sum())

    def pull_inside(self, poles: ComplexArray, depth: float, excused: int) -> ComplexArray:
        """Each pole moved towards a point well inside, until it has `depth` of that one's margin.

        At most `excused` fast poles stay outside. Unlike `project_poles`, this adds damping along
        with decay, which in trials gave fixed-order controllers better margins.
        """
        s = to_s_plane(poles, self.period)
        centre = np.array(-self.rates[len(_RATES) // 2] + 0j)
        wanted = depth * self.region.excess(centre)
        is_excused = s.real < np.sort(s.real)[excused:].min(initial=-self.fast.rate)
        start = -abs(s.real) + 1j * np.where(poles.imag == 0, 0.0, s.imag)
        way = centre + (start[:, None] - centre) * _WAY_IN
        moved = way[np.arange(len(s)), (self.region.excess(way) <= wanted).argmax(axis=1)]
        stays = is_excused | (self.region.excess(s) <= wanted)
        return np.where(stays, poles, from_s_plane(moved, self.period))

    @cached_property
    def boundary(self) -> ComplexArray:
        """Points on the upper half of the edge, and of the line that bounds the fast poles."""
        far = _REACH * abs(self.plant_roots).max(initial=self.slowest * _RATES[-1])
        far = far if self.period is None else math.pi / self.period
        near = min(self.slowest, far) / _REACH
        along = np.geomspace(near, far, int(_POINTS_A_DECADE * math.log10(far / near)))
        beside = abs(self.plant_roots.imag)[:, None] + self.slowest * np.linspace(-3, 3, 13)
        s = self.region.boundary(np.unique([0.0, *along, *beside.clip(0, far).flat]))
        if self.period is not None:
            line = -self.fast.rate + 1j * np.linspace(0, far, 100 if self.fast.count else 0)
            s = s[(s.imag <= far) & (s.real * self.period > math.log(_SMALLEST_Z))]
            s = np.append(s, line[self.region.excess(line) >= 0])
        return from_s_plane(s, self.period)


def default_decay(
    problem: Problem, options: PoleSetOptions, poles: ComplexArray, zeros: ComplexArray
) -> float:
    """A decay, in rad/s, for a region that has none: half that of the slowest listed pole.

    With none listed, it is the pace of the plant's slowest mode, unless a zero, a sinusoid to be
    cancelled or a delay allows only less.
    """
    if (listed := listed_poles(problem, options)) is not None:
        return float(-to_s_plane(listed, problem.period).real.max() / 2)
    speeds = abs(to_s_plane(poles, problem.period))
    limits = [*speeds[speeds > 1e-9 * speeds.max(initial=0.0)]]
    limits += [math.tau * hertz / 4 for hertz in options.reject_hz or ()]
    limits += [abs(s) / (1.5 if s.real < 0 else 4) for s in to_s_plane(zeros, problem.period) if s]
    if problem.period is not None:
        samples = 1 + (problem.sampling.delay if problem.sampling else 0)
        limits.append(0.1 / (samples * problem.period + problem.plant.dead_time))
    return float(min(limits, default=1.0))


class PoleSetSearch(SisoProblem):
    """A single-loop problem whose poles are to be chosen.

    listed   the spec's poles, if it has any
    region   where the search may put poles
    least    how many poles the loop has when all of them can be placed
    """

    def __init__(
        self, problem: Problem, options: PoleSetOptions, steps: bool = False, decay: float = 0.0
    ) -> None:
        """A `decay`, in rad/s, takes the place of `default_decay`."""
        super().__init__(problem, options, steps)
        self.listed = listed_poles(problem, options)
        poles, zeros = self.plant.poles, self.plant.zeros
        decay = decay or default_decay(problem, options, poles, zeros)
        self.region = SearchRegion(problem, np.append(poles, zeros), decay)
        self.least = max(least_poles(self.plant, self.model), 0)

    def counts(self) -> list[int]:
        """How many poles to place: few, for a controller of low order, and then all."""
        fewest = max(self.model.degree(), 1)
        return sorted({*range(fewest, min(fewest + _LOW_ORDERS, self.least)), max(self.least, 1)})

    def pole_sets(self, count: int) -> Iterator[ComplexArray]:
        """Each is a ladder of real poles, with the plant's faster poles kept about where they are.

        Moving a fast pole takes gain and makes the loop fragile, and gains nothing. Slow zeros
        cause overshoot, so some sets cancel those that are well damped.
        """
        s = self.plant.in_s(self.plant.zeros)
        for rate in self.region.rates:
            is_slow = (abs(s) < _NEAR * rate) & (s.imag >= 0) & (s.imag < -2 * s.real)
            slow_zeros = [zero for zero in self.plant.zeros[is_slow] if zero in self.region]
            for first in [[], slow_zeros] if slow_zeros else [[]]:
                kept = _with_conjugates(first + self._kept_poles(count, rate), count)
                rungs = count - len(kept)
                for spread in _SPREADS if rungs > 1 else _SPREADS[:1]:
                    yield np.append(kept, self.ladder(rungs, rate, spread))

    def ladder(self, count: int, rate: float, spread: float) -> ComplexArray:
        """The poles s = -rate (1 + k spread), squeezed if need be into the region."""
        rate = min(rate, self.region.fastest**0.9 * self.region.slowest**0.1)
        spread = min(spread, 0.8 * (self.region.fastest / rate - 1) / max(count - 1, 1))
        return self.plant.from_s(np.asarray(-rate * (1 + spread * np.arange(count)), complex))

    def pad(self, poles: ComplexArray, count: int) -> ComplexArray:
        """With `count` more poles, as fast as the region allows: at z = 0 if they may be."""
        at_origin = count if 0 in self.region else min(count, self.fast_poles.count)
        rest = self.ladder(count - at_origin, 0.6 * self.region.fastest, 0.1)
        return np.concatenate([poles, np.zeros(at_origin), rest])

    def families(self, sets: Iterable[ComplexArray]) -> Iterator[Family]:
        """The controllers of least order for each set of poles, where there are any."""
        for poles in sets:
            with suppress(Refusal):
                family = Family.placing(self.plant, from_roots(poles), self.model)
                if family.p:
                    yield family

    def rank(self, controllers: Iterable[Transfer]) -> list[Transfer]:
        """Those that keep to the region, the best first."""
        costs = {self.cost(controller): controller for controller in controllers}
        return [costs[cost] for cost in sorted(costs) if cost < math.inf]

    def cost(self, controller: Transfer) -> float:
        """fragility · √effort · (1 + 0.15 order), at the worst corner of the uncertainty.

        Lower is better. A design that seems not to tolerate the spec's δ pays the shortfall cubed.
        """
        if not controller.is_proper() or not controller.num:
            return math.inf
        poles = float_poles(self.plant, controller)
        is_ill_posed = len(poles) < self.plant.order + controller.order
        if is_ill_posed or self.region.miss(poles) or self.ringing(controller, poles):
            return math.inf
        if miss := sum(self.region.miss(float_poles(x, controller)) for x in self._vertices):
            return _OUTSIDE * (1 + miss)
        fragility, effort = self._fragility_and_effort(controller)
        shortfall = max(fragility * (self.problem.delta or 0.0), 1.0)
        price = effort**_PRICE_OF_EFFORT * (1 + _PRICE_OF_ORDER * controller.order)
        return float(fragility * shortfall**3 * price)

    def _fragility_and_effort(self, controller: Transfer) -> tuple[float, float]:
        """About 1/δ, and the peak of |C S|, from sensor noise to u. Both are along the boundary.

        Let the gain of C change by the share δ, and the distance of each of its roots r from
        `rest`, which is how a well-scaled realization rounds. Then at each point x,

            |ΔC/C| ≤ δ (1 + Σ |r - rest|/|x - r|),

        and no pole reaches x while |T ΔC/C| < 1. It only ranks designs: the certificate proves δ.
        """
        x, rest = self.region.boundary, self.plant.at_rest
        zeros, poles = (float_roots(p, rest) for p in (controller.num, controller.den))
        r = np.append(zeros, poles)
        r = r if self.plant.period is None else r[abs(r) > _SMALLEST_Z]
        with np.errstate(all="ignore"):
            P = self._plant_responses
            C = float(controller.gain) * evaluate_roots(x, zeros, poles)
            effort = abs(C / (1 + P * C))
            fragility = (1 + (abs(r - rest) / abs(x[:, None] - r)).sum(axis=1)) * effort * abs(P)
        return float(np.nanmax(fragility, initial=1.0)), float(np.nanmax(effort, initial=TINY))

    @cached_property
    def _vertices(self) -> list[Transfer]:
        """The plants at the corners of [uncertainty]."""
        plants = self.problem.loop_plants(measures_state=False)[1:]
        return [Transfer.of_system(plant.system()) for plant in plants]

    @cached_property
    def _plant_responses(self) -> ComplexArray:
        return np.array([x.at(self.region.boundary) for x in (self.plant, *self._vertices)])

    def _kept_poles(self, count: int, rate: float) -> list[complex]:
        """Poles near the resonators' and the plant's fast ones, each of those up to twice."""
        plant = self.plant
        # A controller with `count` coefficients can look after this many of the plant's poles.
        reach = plant.order if count >= self.least else (count - self.model.degree() + 1) // 2
        own = plant.poles[np.argsort(abs(plant.in_s(plant.poles)), kind="stable")][:reach]
        quick = own[(own.imag >= 0) & (abs(plant.in_s(own)) > 2 * rate)]
        resonators = [self._damp(pole, rate) for pole in roots(self.model) if pole.imag > 0]
        damped = [self._damp(pole, rate) for pole in quick]
        outside = quick[[pole not in self.region for pole in damped]]
        excused = outside[plant.in_s(outside).real < -self.fast_poles.rate]
        inside = [pole for pole in resonators + damped + damped if pole in self.region]
        return [*excused, *inside] if self.fast_poles.count else inside

    def _damp(self, pole: complex, rate: float) -> complex:
        """Reflected if it is unstable, and shifted left as far as `rate` and the damping ask."""
        s = complex(self.plant.in_s(np.array(pole)))
        angles = [x.angle for x in self.problem.region.pieces if isinstance(x, Sector)]
        decay = max(abs(s.real), rate, *(abs(s.imag) / math.tan(0.75 * x) for x in angles))
        moved = np.array(complex(-decay, s.imag if pole.imag else 0))
        return pole if decay == -s.real else complex(self.plant.from_s(moved))


def float_poles(plant: Transfer, controller: Transfer) -> ComplexArray:
    """The loop's poles in floating point, for searching."""
    return float_roots(ClosedLoop.of(plant, controller).characteristic, plant.at_rest)


def _with_conjugates(poles: list[complex], count: int) -> ComplexArray:
    """As many of these, with their conjugates, as make at most `count`."""
    kept: list[complex] = []
    for pole in poles:
        pair = [pole, pole.conjugate()] if pole.imag > 0 else [pole]
        if len(kept) + len(pair) <= count:
            kept += pair
    return np.array(kept, dtype=np.complex128)
