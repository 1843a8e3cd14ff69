"""All the controllers that stabilize a plant b/a under u = (q/p)(r - y), in s and in z.

The internal model principle: a loop cancels the signals whose poles the controller has.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from fixloop import InputError, Refusal
from fixloop.design.polynomial import InternalModelOptions
from fixloop.lti import ComplexArray, Vector
from fixloop.lti.polynomials import (
    ONE,
    Poly,
    X,
    combination,
    exact_decimal,
    from_roots,
    polynomial,
    reverse,
    roots,
    solve_diophantine,
)
from fixloop.lti.systems import StateSpace
from fixloop.lti.transfer import Transfer

Channel: TypeAlias = Literal["sensitivity", "complementary"]
_INTEGRATORS = {None: 0, "none": 0, "step": 1, "ramp": 2}
_BLOCKED = 1e-7  # a zero this near a signal's pole, relative to the pole's frequency, blocks it


def stabilizing(plant: Transfer, parameter: Transfer) -> Transfer:
    """(y - a W)/(x + b W), where x and y are of least degree with a x + b y = 1.

    As W ranges over the stable functions, this is every stabilizing controller. In z the
    polynomials are in 1/z, and W is proper. In s the controller may be improper.
    """
    plant = plant.reduced()
    (b, a), (w, d) = in_design_variable(plant), in_design_variable(parameter)
    x, y = solve_diophantine(a, b, ONE)
    if not parameter.is_stable():
        raise Refusal(f"The parameter has poles at {plant.named(parameter.poles)}. Make it stable.")
    if not x * d + b * w:
        raise Refusal("This parameter makes x + b W zero, so that the gain is infinite. Change it.")
    return from_design_variable(y * d - a * w, x * d + b * w, plant.period)


def in_design_variable(function: Transfer) -> tuple[Poly, Poly]:
    """Its numerator and denominator in s, or in 1/z, where a delay is one more unstable zero."""
    if function.period is None:
        return function.num, function.den
    degree = max(function.order, function.num.degree())
    return reverse(function.num, degree), reverse(function.den, degree)


def from_design_variable(num: Poly, den: Poly, period: float | None) -> Transfer:
    """The inverse of `in_design_variable`, in lowest terms."""
    return Transfer(*in_design_variable(Transfer(num, den, period)), period).reduced()


def least_poles(plant: Transfer, model: Poly = ONE) -> int:
    """How many poles a loop must have for a proper controller to put them anywhere."""
    return int(2 * plant.order + model.degree() - 1 + roll_off(plant))


def roll_off(plant: Transfer) -> int:
    """The controller's least relative degree: a sampled loop must delay somewhere."""
    return int(plant.period is not None and plant.relative_degree == 0)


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
        """With too few poles, the proper controller of least order whose loop has them too."""
        count, a = poles.degree(), plant.den * model
        if count >= least_poles(plant, model):
            return Family.exactly(plant, poles, model)
        k = max((count - model.degree() + roll_off(plant)) // 2, 0)
        a, b = a % poles, plant.num % poles
        columns = [a * X**i % poles for i in range(k)] + [
            b * X**i % poles for i in range(count - k)
        ]
        try:
            found = combination(columns, -a * X**k % poles)
        except ZeroDivisionError:
            raise Refusal("No controller of low order gives these poles. List them all.") from None
        return Family(plant, model, Poly([*found[:k], 1]), Poly(found[k:]))

    @cached_property
    def poles(self) -> Poly:
        return self.plant.den * self.model * self.p + self.plant.num * self.q

    @cached_property
    def roots(self) -> ComplexArray:
        return roots(self.poles)

    @property
    def order(self) -> int:
        """That of the controllers."""
        return int(self.poles.degree()) - self.plant.order

    def is_proper(self) -> bool:
        return bool(self.p) and self.q.degree() <= (self.p * self.model).degree() == self.order

    def over_poles(self, num: Poly) -> Transfer:
        return Transfer(num, self.poles, self.plant.period)

    @property
    def freedom(self) -> int:
        """How many coefficients w may have, if the controller is to be proper."""
        return max(int(self.poles.degree()) - least_poles(self.plant, self.model), 0)

    def numerators(self) -> list[Poly]:
        """The controller's numerator at w = 0, then what each coefficient of w adds to it."""
        return [self.q] + [-self.plant.den * self.model * X**k for k in range(self.freedom)]

    def controller(self, coefficients: Vector | None = None) -> Transfer:
        """The member whose w has these coefficients, from the constant up; w = 0 by default."""
        w = polynomial(() if coefficients is None else coefficients[::-1])
        num = self.q - self.plant.den * self.model * w
        den = self.model * (self.p + self.plant.num * w)
        if not den:
            raise Refusal("Only an infinite gain gives these poles: they are the plant's zeros.")
        return Transfer(num, den, self.plant.period)


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """The plant b/a under p u = t r - q y. A controller of the error has t = q."""

    plant: Transfer
    p: Poly
    q: Poly
    t: Poly

    @staticmethod
    def of(plant: Transfer, controller: Transfer) -> "ClosedLoop":
        return ClosedLoop(plant, controller.den, controller.num, controller.num)

    @staticmethod
    def as_stored(plant: Transfer, controller: Transfer) -> "ClosedLoop":
        """Under the doubles of the controller's state-space model."""
        return ClosedLoop.of(plant, Transfer.of_system(controller.state_space()))

    @staticmethod
    def of_system(plant: Transfer, law: StateSpace) -> "ClosedLoop":
        """Under a controller from (r, y) to u."""
        reference = Transfer.of_system(law)
        measured = Transfer.of_system(law.with_inputs(slice(1, None)))
        return ClosedLoop(plant, measured.den, -measured.num, reference.num)

    @cached_property
    def characteristic(self) -> Poly:
        return self.plant.den * self.p + self.plant.num * self.q

    @cached_property
    def poles(self) -> ComplexArray:
        return roots(self.characteristic)

    def is_stable(self) -> bool:
        return self.over_poles(ONE).is_stable()

    def over_poles(self, num: Poly) -> Transfer:
        return Transfer(num, self.characteristic, self.plant.period)

    def channel(self, name: Channel) -> Transfer:
        sensitivity = self.plant.den * self.p
        return self.over_poles(sensitivity if name == "sensitivity" else self.plant.num * self.q)

    @property
    def output(self) -> Transfer:
        """From r to y."""
        return self.over_poles(self.plant.num * self.t)

    @property
    def control(self) -> Transfer:
        """From r to u."""
        return self.over_poles(self.plant.den * self.t)


def internal_model(period: float | None, integrators: int = 0, hertz: Sequence[float] = ()) -> Poly:
    """One integrator for steps, two for ramps, and a resonator for each sinusoid; in s or in z."""
    if period is None:
        resonators = (X**2 + exact_decimal(math.tau * f) ** 2 for f in hertz)
        return math.prod(resonators, start=X**integrators)
    return (X - 1) ** integrators * from_roots(np.exp(1j * math.tau * period * np.array(hertz)))


def integrators_asked(options: InternalModelOptions, in_plant: int = 0) -> int:
    """The plant's own integrators serve for a reference, but not for a load at its input."""
    tracking = _INTEGRATORS[options.track] - in_plant
    return max(tracking, _INTEGRATORS[options.reject], int(options.integral))


def hertz_asked(options: InternalModelOptions, period: float | None) -> list[float]:
    hertz = sorted(set(options.reject_hz or ()))
    highest = 1e12 if period is None else 0.5 / period
    if hertz and hertz[-1] >= highest:
        cause = f"{hertz[-1]:g} Hz is not below {highest:g} Hz, the most that the loop can carry"
        raise InputError("controller.reject_hz", cause, "Lower it, or sample faster")
    return hertz


def model_asked(options: InternalModelOptions, plant: Transfer) -> Poly:
    """The spec's internal model for a plant of one input and one output."""
    in_plant = int((plant.poles == plant.at_rest).sum())
    hertz = hertz_asked(options, plant.period)
    model = internal_model(plant.period, integrators_asked(options, in_plant), hertz)
    for pole in roots(model):
        if (abs(plant.zeros - pole) <= _BLOCKED * abs(pole - plant.at_rest)).any():
            raise Refusal(
                f"The plant has a zero at {plant.named(np.array([pole, pole.conjugate()]))}, a "
                "factor in common with the internal model: it passes nothing at that frequency, "
                "so no controller can follow or cancel the signal. Remove it from track, reject "
                "or reject_hz."
            )
    return model


def step_tracking(plant: Transfer) -> Poly:
    """An integrator, unless the plant has its own or blocks constants."""
    needless = plant.at_rest in plant.poles or plant.at_rest in plant.zeros
    return ONE if needless else internal_model(plant.period, 1)
