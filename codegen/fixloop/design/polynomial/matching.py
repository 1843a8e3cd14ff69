"""The norm-optimal designs as one interpolation problem.

In a stable loop the complementary sensitivity is 0 at the plant's unstable zeros and 1 at its
unstable poles, and the sensitivity is the other way round. Nothing else binds them. So with v and o
the polynomials of those points and f/g a weight, the weighted channel can be any v N/D with

    o M + g v N = f D

and D stable. A method picks D or N, and the equation, solved exactly, gives the rest. The variable
is s or 1/z. With a `rate`, it is shifted so that "stable" means decaying faster than that.

What the norm-optimal methods share: their weight, and the way they meet a region.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller
from fixloop.design.polynomial import WeightOptions
from fixloop.design.polynomial.family import Channel, from_design_variable, roll_off
from fixloop.design.polynomial.problem import Measure, SisoProblem, unrefused
from fixloop.lti import Json
from fixloop.lti.polynomials import (
    ONE,
    Poly,
    X,
    exact_decimal,
    from_roots,
    reverse,
    roots,
    solve_diophantine,
)
from fixloop.lti.transfer import Transfer, unity
from fixloop.spec.problem import Problem

_BEYOND_DECAY = (1.05, 1.3, 2.0)  # each leaves more room for the coefficients' tolerance
_MOST_DECAY_A_SAMPLE = 10.0


@dataclass(frozen=True, eq=False)
class Matching:
    plant: Transfer
    model: Poly
    channel: Channel
    rate: float
    v: Poly
    o: Poly
    f: Poly
    g: Poly
    cancelled: Transfer  # the inverse of the plant's stable part, over the internal model

    @staticmethod
    def of(
        plant: Transfer,
        channel: Channel,
        weight: Transfer | None = None,
        model: Poly = ONE,
        rate: float = 0.0,
    ) -> "Matching":
        split, weight = _Splitter(plant, rate), weight or unity(plant.period)
        (a_stable, a), (b_stable, b) = split(plant.den), split(plant.num)
        m = split.shifted(model)
        if plant.period is not None:
            b *= X ** (plant.relative_degree + roll_off(plant))
        v, o = (b, a * m) if channel == "complementary" else (a * m, b)
        if o.degree():
            split.require_clear(model, "The internal model has a pole")
            split.require_clear(plant.den, "The plant has a pole")
            split.require_clear(plant.num, "The plant has a zero")
            split.require_clear(weight.num * weight.den, "The weight has a zero or a pole")
        f, g = (split.minimum_phase(part) for part in (weight.num, weight.den))
        cancelled = Transfer(a_stable * X ** roll_off(plant), b_stable * m)
        return Matching(plant, model, channel, rate, v, o, f, g, cancelled)

    def mirror(self, p: Poly, degree: int | None = None) -> Poly:
        """p(-s), or p reversed: the same size along the boundary, with the roots reflected."""
        return _mirror(p, self.plant.period, p.degree() if degree is None else degree)

    def numerator(self, D: Poly) -> Poly:
        """The N of least degree that goes with D."""
        return solve_diophantine(self.o, self.g * self.v, self.f * D)[1]

    def controller(self, N: Poly, D: Poly) -> Transfer:
        M = (self.f * D - self.g * self.v * N) // self.o
        top, bottom = (self.g * N, M) if self.channel == "complementary" else (M, self.g * N)
        if not bottom:
            raise Refusal(
                f"There is no optimum: the {self.channel} norm keeps falling as the gain grows "
                "without bound. Add [sampling], whose delay limits the gain."
            )
        back = _shift(self.plant.period, self.rate, undo=True)
        num, den = (top * self.cancelled.num)(back), (bottom * self.cancelled.den)(back)
        return from_design_variable(num, den, self.plant.period)


@dataclass(frozen=True, eq=False)
class _Splitter:
    """Factors of polynomials in s or z, as polynomials in the shifted design variable."""

    plant: Transfer
    rate: float

    def __call__(self, p: Poly) -> tuple[Poly, Poly]:
        """The stable and the unstable factor, whose product is p to within rounding."""
        points = roots(p)
        stable = self.plant.in_s(points).real < -self.rate
        kept = p.leading_coefficient() * from_roots(points[stable])
        return self.shifted(kept), self.shifted(from_roots(points[~stable]))

    def shifted(self, p: Poly) -> Poly:
        period = self.plant.period
        return (p if period is None else reverse(p, p.degree()))(_shift(period, self.rate))

    def minimum_phase(self, p: Poly) -> Poly:
        stable, unstable = self(p)
        return stable * _mirror(unstable, self.plant.period, unstable.degree())

    def require_clear(self, p: Poly, what: str) -> None:
        points, period = roots(p), self.plant.period
        moved = points + self.rate if period is None else points * math.exp(self.rate * period)
        on_it = np.isin(moved, self.plant.on_boundary(moved))
        if not on_it.any():
            return
        place = self.plant.named(points[on_it])
        if self.rate:
            raise Refusal(
                f"{what} at {place}, on the very line along which the norm is taken, so there is "
                "no optimum. Change region.decay a little."
            )
        raise Refusal(
            f"{what} on the stability boundary, at {place}, so there is no optimum: the norm "
            "falls only as a pole of the loop nears that point. "
            "Give region.decay: the norm is then taken along that line instead."
        )


def _shift(period: float | None, rate: float, undo: bool = False) -> Poly:
    """The design variable in terms of the shifted one."""
    if period is None:
        return X + exact_decimal(rate if undo else -rate)
    return X * exact_decimal(math.exp(-rate * period)) ** (1 if undo else -1)


def _mirror(p: Poly, period: float | None, degree: int) -> Poly:
    return p(-X) if period is None else reverse(p, degree)


@dataclass(frozen=True, eq=False)
class Optimum:
    controller: Transfer
    norm: float  # of the weighted channel under this controller
    facts: Mapping[str, Json] = field(default_factory=dict)


def optimal_controllers(
    siso: SisoProblem, optimum_at: Callable[[float], Optimum], measure: Measure
) -> Iterator[Controller]:
    """The optimum itself, then those of the norm along lines to the left of the region's edge."""

    def attempt(rate: float) -> Controller:
        optimum = optimum_at(rate)
        facts = {"norm": optimum.norm, **optimum.facts} | ({"norm_line": -rate} if rate else {})
        return replace(siso.to_controller(optimum.controller, measure, facts), gamma=optimum.norm)

    rates = [siso.problem.region.decay * factor for factor in _BEYOND_DECAY]
    rates = [r for r in rates if 0 < r * (siso.plant.period or 1e-300) < _MOST_DECAY_A_SAMPLE]
    return unrefused(partial(attempt, rate) for rate in (0.0, *rates))


def weight_asked(problem: Problem, options: WeightOptions) -> Transfer:
    """The spec's weight, in the loop's time base."""
    given = options.weight
    if given is None:
        return unity(problem.period)
    weight = Transfer.of(given.num, given.den, problem.plant.period).coprime()[0]
    if not weight.is_stable():
        cause = f"it is not stable: its poles are at {weight.named(weight.poles)}"
        remedy = 'Make it stable; for integral action, give track = "step"'
        raise InputError("controller.weight", cause, remedy)
    return in_time_base(weight, problem.period)


def in_time_base(weight: Transfer, period: float | None) -> Transfer:
    """By Tustin's rule, but with z = 0 for s = ∞, which the rule would put on the unit circle."""
    if period is None or weight.period is not None:
        return weight

    def mapped(p: Poly) -> Poly:
        n, slope = p.degree(), (X - 1) * exact_decimal(2 / period)
        return sum((p[k] * slope**k * (X + 1) ** (n - k) for k in range(n + 1)), Poly([]))

    extra = weight.relative_degree
    num, den = mapped(weight.num), mapped(weight.den)
    return Transfer(num * (2 * X) ** max(extra, 0), den * (2 * X) ** max(-extra, 0), period)


def weighted(function: Transfer, weight: Transfer | None) -> Transfer:
    """Their product; in z, delayed if need be to make it proper, which changes no norm."""
    product = function * weight if weight else function
    lead = max(-product.relative_degree, 0) if product.period else 0
    return Transfer(product.num, product.den * X**lead, product.period)
