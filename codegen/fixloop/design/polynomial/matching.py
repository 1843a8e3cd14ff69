"""The norm-optimal designs as one interpolation problem (sections 3.4.4 to 3.4.6).

In a stable loop the complementary sensitivity is 0 at the plant's unstable zeros and 1 at its
unstable poles, and the sensitivity is the other way round. Nothing else binds them. Let v be the
polynomial of the points where the chosen channel is 0, and o of those where it is 1. With the
weight f/g, the weighted channel can then be any v N/D with D stable and

    o M + g v N = f D.

The channel is g v N/(f D) and its complement o M/(f D), so that this says S + T = 1. A method picks
D or N, and the equation, solved exactly, gives the rest. The controller is T/(S P).

The variable is s or 1/z. With a `rate`, in rad/s, it is shifted so that "stable" means decaying
faster than that, and a norm is taken along the line Re s = -rate.
"""

import math
from dataclasses import dataclass

import numpy as np

from fixloop import Refusal
from fixloop.design.polynomial.family import Channel, from_design_variable, roll_off
from fixloop.lti import polynomials as poly
from fixloop.lti.polynomials import ONE, Poly, X, exact_decimal
from fixloop.lti.transfer import Transfer


@dataclass(frozen=True, eq=False)
class DesignPlane:
    """The shifted variable, s + rate or exp(-rate h)/z, in which polynomials are factored."""

    plant: Transfer
    rate: float  # rad/s

    def shift(self, p: Poly) -> Poly:
        """A polynomial in s or z, as one in this variable."""
        if self.plant.period is None:
            return p(X - exact_decimal(self.rate))
        return self.mirror(p)(X / exact_decimal(math.exp(-self.rate * self.plant.period)))

    def unshift(self, num: Poly, den: Poly) -> Transfer:
        """A fraction in this variable, as one in s or z."""
        period, rate = self.plant.period, self.rate
        x = X * exact_decimal(math.exp(-rate * period)) if period else X + exact_decimal(rate)
        return from_design_variable(num(x), den(x), period)

    def mirror(self, p: Poly, degree: int | None = None) -> Poly:
        """p*, which is p(-s) or p reversed: the same size on the boundary, the roots reflected."""
        if self.plant.period is None:
            return p(-X)
        return poly.reverse(p, p.degree() if degree is None else degree)

    def split(self, p: Poly) -> tuple[Poly, Poly]:
        """The stable and the unstable factor, shifted. Their product is p to within rounding."""
        points = poly.roots(p)
        is_stable = self.plant.in_s(points).real < -self.rate
        stable = p.leading_coefficient() * poly.from_roots(points[is_stable])
        return self.shift(stable), self.shift(poly.from_roots(points[~is_stable]))

    def require_clear(self, p: Poly, what: str) -> None:
        """Refuses a root on the boundary, where a norm has an infimum and no minimum."""
        points, period = poly.roots(p), self.plant.period
        moved = points + self.rate if period is None else points * math.exp(self.rate * period)
        on_it = points[np.isin(moved, self.plant.on_boundary(moved))]
        if on_it.size and self.rate:
            raise Refusal(
                f"{what} at {self.plant.named(on_it)}, on the very line along which the norm is "
                "taken, so there is no optimum. Change region.decay a little."
            )
        if on_it.size:
            raise Refusal(
                f"{what} on the stability boundary, at {self.plant.named(on_it)}, so there is no "
                "optimum: the norm falls only as a pole of the loop nears that point. "
                "Give region.decay: the norm is then taken along that line instead."
            )


class Matching:
    """The equation o M + g v N = f D for one plant, channel, weight and internal model."""

    def __init__(
        self, plant: Transfer, channel: Channel, weight: Transfer | None, model: Poly, rate: float
    ) -> None:
        self.channel = channel
        self.plane = plane = DesignPlane(plant, rate)
        weight = weight or Transfer(ONE, ONE)
        a_stable, a = plane.split(plant.den)
        b_stable, b = plane.split(plant.num)
        m = plane.shift(model)
        if plant.period is not None:  # each sample of delay is a zero at 1/z = 0
            b *= X ** (plant.relative_degree + roll_off(plant))
        self.v, self.o = (b, a * m) if channel == "complementary" else (a * m, b)
        if self.o.degree():
            plane.require_clear(model, "The internal model has a pole")
            plane.require_clear(plant.den, "The plant has a pole")
            plane.require_clear(plant.num, "The plant has a zero")
            plane.require_clear(weight.num * weight.den, "The weight has a zero or a pole")
        # Reflecting the weight's unstable roots changes no norm.
        factors = map(plane.split, (weight.num, weight.den))
        self.f, self.g = (stable * plane.mirror(unstable) for stable, unstable in factors)
        self._stable_inverse = Transfer(a_stable * X ** roll_off(plant), b_stable * m)

    def numerator(self, D: Poly) -> Poly:
        """The N of least degree that goes with D."""
        return poly.solve_diophantine(self.o, self.g * self.v, self.f * D)[1]

    def controller(self, D: Poly, N: Poly | None = None) -> Transfer:
        """The one under which the weighted channel is v N/D; by default for the least N."""
        N = self.numerator(D) if N is None else N
        M = (self.f * D - self.g * self.v * N) // self.o
        top, bottom = (self.g * N, M) if self.channel == "complementary" else (M, self.g * N)
        if not bottom:
            raise Refusal(
                f"There is no optimum: the {self.channel} norm keeps falling as the gain grows "
                "without bound. Add [sampling], whose delay limits the gain."
            )
        return self.plane.unshift(top * self._stable_inverse.num, bottom * self._stable_inverse.den)
