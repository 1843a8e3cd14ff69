"""All the controllers q/p that stabilize a plant b/a under u = (q/p)(r - y), in s and in z.

The loop's poles are the roots of d = a p + b q, and its transfer functions are

    S = a p/d  (sensitivity),   T = b q/d  (complementary sensitivity),   u/r = a q/d.

For a given d that is a linear equation in p and q. Its solutions differ by multiples of (b, -a), so
every signal in the loop is affine in one free parameter (section 3.3.1). Each method spends that
freedom on something else.

A loop cancels the references and loads whose poles the controller has. So the polynomial m of those
poles, the internal model, is made a factor of the controller's denominator (section 3.4.1).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from fixloop import Refusal
from fixloop.lti import ComplexArray, Vector
from fixloop.lti import polynomials as poly
from fixloop.lti.polynomials import ONE, Poly, X, solve_diophantine
from fixloop.lti.systems import StateSpace
from fixloop.lti.transfer import Transfer

Channel: TypeAlias = Literal["sensitivity", "complementary"]


def stabilizing(plant: Transfer, parameter: Transfer) -> Transfer:
    """(y - a W)/(x + b W), where x and y are of least degree with a x + b y = 1.

    As W ranges over the stable functions, this is every stabilizing controller (Theorem 3.1). In z
    the polynomials are in 1/z, and W is proper. In s the controller may be improper.
    """
    b, a = in_design_variable(plant.reduced())
    w, d = in_design_variable(parameter)
    x, y = solve_diophantine(a, b, ONE)
    if not parameter.is_stable():
        raise Refusal(f"The parameter has poles at {plant.named(parameter.poles)}. Make it stable.")
    if not x * d + b * w:
        raise Refusal("This parameter makes x + b W zero, so that the gain is infinite. Change it.")
    return from_design_variable(y * d - a * w, x * d + b * w, plant.period)


@dataclass(frozen=True, eq=False)
class Family:
    """The controllers (q - a m w)/(m (p + b w)), for a polynomial w and the internal model m.

    They all give the loop the poles of a m p + b q, and every signal in it is affine in w.
    """

    plant: Transfer
    model: Poly
    p: Poly
    q: Poly

    @staticmethod
    def exactly(plant: Transfer, poles: Poly, model: Poly = ONE) -> "Family":
        """With these poles and no others. Too few make the controllers improper."""
        return Family(plant, model, *solve_diophantine(plant.den * model, plant.num, poles))

    @staticmethod
    def placing(plant: Transfer, poles: Poly, model: Poly = ONE) -> "Family":
        """With too few poles, the proper controller of least order whose loop has them too.

        a m p + b q = 0 modulo `poles` is one equation to each pole. The unknowns are the k lower
        coefficients of a monic p, and as many coefficients of q as make up the number.
        """
        count = poles.degree()
        if count >= least_poles(plant, model):
            return Family.exactly(plant, poles, model)
        k = max((count - model.degree() + roll_off(plant)) // 2, 0)
        *of_p, leading = (plant.den * model * X**i % poles for i in range(k + 1))
        of_q = [plant.num * X**i % poles for i in range(count - k)]
        system = poly.coefficient_matrix(of_p + of_q, count)
        try:
            found = system.solve(poly.coefficient_matrix([-leading], count)).entries()
        except ZeroDivisionError:
            raise Refusal("No controller of low order gives these poles. List them all.") from None
        return Family(plant, model, Poly([*found[:k], 1]), Poly(found[k:]))

    @cached_property
    def poles(self) -> Poly:
        """The loop's characteristic polynomial."""
        return self.plant.den * self.model * self.p + self.plant.num * self.q

    @property
    def order(self) -> int:
        """The order of the controllers."""
        return int(self.poles.degree()) - self.plant.order

    @property
    def freedom(self) -> int:
        """How many coefficients w may have, if the controller is to be proper."""
        return max(int(self.poles.degree()) - least_poles(self.plant, self.model), 0)

    def is_proper(self) -> bool:
        """Whether the controllers are proper, and their loop well posed."""
        return bool(self.p) and self.q.degree() <= (self.p * self.model).degree() == self.order

    def numerators(self) -> list[Poly]:
        """The controller's numerator at w = 0, then what each coefficient of w adds to it."""
        return [self.q] + [-self.plant.den * self.model * X**k for k in range(self.freedom)]

    def controller(self, coefficients: Vector | None = None) -> Transfer:
        """The member whose w has these coefficients, from the constant up; w = 0 by default."""
        w = poly.polynomial(() if coefficients is None else coefficients[::-1])
        den = self.model * (self.p + self.plant.num * w)
        if not den:
            raise Refusal("Only an infinite gain gives these poles: they are the plant's zeros.")
        return Transfer(self.q - self.plant.den * self.model * w, den, self.plant.period)


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """The plant b/a under p u = t r - q y. A controller of the error has t = q."""

    plant: Transfer
    p: Poly
    q: Poly
    t: Poly

    @staticmethod
    def of(plant: Transfer, controller: Transfer) -> "ClosedLoop":
        """Under a controller of the error."""
        return ClosedLoop(plant, controller.den, controller.num, controller.num)

    @staticmethod
    def as_stored(plant: Transfer, controller: Transfer) -> "ClosedLoop":
        """Under the doubles of the controller's state-space model."""
        return ClosedLoop.of(plant, Transfer.of_system(controller.state_space()))

    @staticmethod
    def of_system(plant: Transfer, law: StateSpace) -> "ClosedLoop":
        """Under a controller from (r, y) to u."""
        measured = Transfer.of_system(law.with_inputs(slice(1, None)))
        return ClosedLoop(plant, measured.den, -measured.num, Transfer.of_system(law).num)

    @cached_property
    def characteristic(self) -> Poly:
        """a p + b q."""
        return self.plant.den * self.p + self.plant.num * self.q

    @cached_property
    def poles(self) -> ComplexArray:
        """In the plant's own plane."""
        return poly.roots(self.characteristic)

    @property
    def output(self) -> Transfer:
        """From r to y."""
        return self.over_poles(self.plant.num * self.t)

    def channel(self, name: Channel) -> Transfer:
        """The sensitivity S, or the complementary sensitivity T = 1 - S."""
        sensitivity = self.plant.den * self.p
        return self.over_poles(sensitivity if name == "sensitivity" else self.plant.num * self.q)

    def is_stable(self) -> bool:
        """Whether every pole decays, those that cancel in a channel included."""
        return self.over_poles(ONE).is_stable()

    def over_poles(self, num: Poly) -> Transfer:
        """The closed-loop function with this numerator."""
        return Transfer(num, self.characteristic, self.plant.period)


def internal_model(period: float | None, integrators: int = 0, hertz: Sequence[float] = ()) -> Poly:
    """One integrator for steps, two for ramps, and a resonator for each sinusoid; in s or in z."""
    if period is None:
        resonators = (X**2 + poly.exact_decimal(math.tau * f) ** 2 for f in hertz)
        return math.prod(resonators, start=X**integrators)
    resonances = np.exp(1j * math.tau * period * np.array(hertz))
    return (X - 1) ** integrators * poly.from_roots(resonances)


def least_poles(plant: Transfer, model: Poly = ONE) -> int:
    """How many poles a loop must have for a proper controller to put them anywhere (3.4.2)."""
    return int(2 * plant.order + model.degree() - 1 + roll_off(plant))


def roll_off(plant: Transfer) -> int:
    """The controller's least relative degree: a sampled loop must delay somewhere."""
    return int(plant.period is not None and plant.relative_degree == 0)


def in_design_variable(function: Transfer) -> tuple[Poly, Poly]:
    """Its numerator and denominator in s, or in 1/z, where a delay is one more unstable zero."""
    if function.period is None:
        return function.num, function.den
    degree = max(function.order, function.num.degree())
    return poly.reverse(function.num, degree), poly.reverse(function.den, degree)


def from_design_variable(num: Poly, den: Poly, period: float | None) -> Transfer:
    """The inverse of `in_design_variable`, in lowest terms."""
    return Transfer(*in_design_variable(Transfer(num, den, period)), period).reduced()
