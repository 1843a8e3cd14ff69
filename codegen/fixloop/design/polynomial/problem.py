"""What the transfer-function methods ask of a plant and of the spec's poles.

The plant that a single-loop method designs for, and the last checks of its controller.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fixloop import InputError, Refusal
from fixloop.design.checks import requested_poles
from fixloop.design.controller import Controller
from fixloop.design.polynomial import InternalModelOptions, PoleSetOptions
from fixloop.design.polynomial.family import ClosedLoop, hertz_asked, model_asked, step_tracking
from fixloop.lti import ComplexArray, Json
from fixloop.lti.laws import Dynamic
from fixloop.lti.plant import Sampling
from fixloop.lti.poles import as_pairs
from fixloop.lti.polynomials import Poly, X, format_roots
from fixloop.lti.systems import StateSpace
from fixloop.lti.transfer import Transfer, magnitudes, plant_transfer, sample_transfer
from fixloop.region import FastPoles
from fixloop.requirements import Metric
from fixloop.spec.problem import Problem

_HIGHEST_ORDER = 40  # of the plant with its delay


def is_scalar(problem: Problem) -> bool:
    return problem.plant.D.shape == (1, 1)


def require_sampled(problem: Problem, what: str) -> None:
    if problem.period is None:
        cause = f"{what} needs a discrete loop, and the plant is continuous"
        raise InputError("sampling", cause, "Add [sampling], or give a plant with a period")


def require_rational(problem: Problem) -> None:
    if problem.plant.dead_time:
        require_sampled(problem, "a transfer-function design for a plant with a dead time")


def require_suitable(problem: Problem) -> None:
    require_rational(problem)
    if not is_scalar(problem):
        cause = (
            f"this method is for one input and one output, and the plant has "
            f"{problem.plant.inputs} and {len(problem.plant.C)}"
        )
        raise InputError("controller.objective", cause, 'Use "youla", or give C a single row')
    if (order := problem.loop_plant(measures_state=False).order) > _HIGHEST_ORDER:
        cause = f"with its delay it has order {order}, and these methods take {_HIGHEST_ORDER}"
        raise InputError("plant", cause, "Reduce the model, or lower sampling.rate")


def own_plant(problem: Problem) -> Transfer:
    plant = plant_transfer(problem.plant.system())
    if not plant.num:
        raise InputError("plant", "its input has no effect on its output", "Check num, or B and C")
    return plant


def require_harmless(problem: Problem, plant: Transfer, common: ComplexArray) -> None:
    s = plant.in_s(common)
    unstable = (s.real >= 0) | np.isin(common, plant.on_boundary(common))
    fast = s.real < -problem.region.own_fast_rate(problem.period)
    bad = unstable if unstable.any() else (problem.region.excess(s) > 0) & ~fast
    if bad.any():
        raise Refusal(
            f"The plant's numerator and denominator have a common factor, with roots at "
            f"{plant.named(common[bad])}. No controller moves that mode, and it is "
            f"{'not stable' if unstable.any() else 'outside the region'}. Cancel it if it is not "
            "in the real plant; if it is, change the sensor, the actuator or the sampling rate."
        )


def checked_poles(problem: Problem, options: PoleSetOptions) -> ComplexArray | None:
    pairs = options.poles
    if pairs is None:
        return None
    if not 0 < len(pairs) <= 2 * _HIGHEST_ORDER:
        cause = f"it lists {len(pairs)} poles"
        raise InputError("controller.poles", cause, f"List from 1 to {2 * _HIGHEST_ORDER}")
    return requested_poles(problem, pairs, options.poles_in, "controller.poles")


Measure = Callable[[ClosedLoop], Sequence[Metric]]


@dataclass(frozen=True, eq=False)
class SisoProblem:
    problem: Problem
    options: InternalModelOptions
    plant: Transfer  # as the controller meets it, in lowest terms
    hidden: ComplexArray  # the common factor's roots: poles of every loop
    model: Poly

    @staticmethod
    def of(problem: Problem, options: InternalModelOptions) -> "SisoProblem":
        require_suitable(problem)
        plant, hidden = own_plant(problem).coprime()
        require_harmless(problem, plant, hidden)
        if problem.period is not None:
            if plant.period is None:
                hidden = np.exp(hidden * problem.period)
            sampling = problem.sampling or Sampling(problem.period, delay=0)
            plant, aliased = sample_transfer(plant, sampling, problem.plant.dead_time).coprime()
            require_harmless(problem, plant, aliased)
            hidden = np.append(hidden, aliased)
        return SisoProblem(problem, options, plant, hidden, model_asked(options, plant))

    def tracking_steps(self) -> "SisoProblem":
        """With no lasting error after a step, unless the spec says what to track."""
        if self.options.track or not self.model(self.plant.at_rest):
            return self
        return replace(self, model=self.model * step_tracking(self.plant))

    @cached_property
    def fast_poles(self) -> FastPoles:
        return self.problem.fast_poles()

    @cached_property
    def extremes(self) -> list[Transfer]:
        """The plants at the corners of [uncertainty]."""
        plants = self.problem.loop_plants(measures_state=False)[1:]
        return [Transfer.of_system(plant.system()) for plant in plants]

    @cached_property
    def poles_asked(self) -> ComplexArray | None:
        """The spec's poles, in the loop's own plane."""
        return (
            checked_poles(self.problem, self.options)
            if isinstance(self.options, PoleSetOptions)
            else None
        )

    def in_region(self, poles: ComplexArray) -> bool:
        s = self.plant.in_s(np.append(poles, self.hidden))
        return bool((s.real < 0).all()) and self.problem.region.holds(s, self.fast_poles)

    def ringing(self, controller: Transfer, poles: ComplexArray) -> ComplexArray:
        """In s, those of its loop's poles that ring, and are not the delay's."""
        s = self.plant.in_s(np.append(poles, self.hidden))
        if not self.problem.region.rings(s).any():  # as most often, and quick to see
            return s[:0]
        return self.problem.own_ringing(self.plant.in_s(controller.poles), s)

    def to_controller(
        self,
        controller: Transfer,
        measure: Measure | None = None,
        facts: Mapping[str, Json] | None = None,
    ) -> Controller:
        """The controller as the next stage takes it, once its loop is found as asked."""
        controller = round_controller(self.plant, controller)
        loop = ClosedLoop.of(self.plant, controller)
        self._require_usable(controller, loop)

        def promises(law: StateSpace) -> list[Metric]:
            rounded = ClosedLoop.of_system(self.plant, law)
            return [*(measure(rounded) if measure else ()), *self._leaks(rounded)]

        law = Dynamic(controller.state_space())
        expected = _kept(promises(law.system(self.plant.period)))
        facts = {**self._facts(controller), "promises": expected, **(facts or {})}
        return Controller(law, facts=facts, promises=promises)

    def _require_usable(self, controller: Transfer, loop: ClosedLoop) -> None:
        if not controller.num and self.problem.sampling:
            raise Refusal(
                "The result is no feedback at all: the plant alone does what is asked. Ask for "
                'more, such as track = "step" with a region.decay.'
            )
        if self.problem.plant.period:
            stored = Transfer.of_system(self.problem.loop_plant(measures_state=False).system())
            if not ClosedLoop.of(stored, controller).is_stable():
                raise Refusal(
                    "The loop's stability hangs on the last digits of the plant's coefficients. "
                    "Give the plant in continuous time, or as A, B and C."
                )
        if not self.in_region(loop.poles) or self.ringing(controller, loop.poles).size:
            s = self.plant.in_s(loop.poles)
            outside = s[self.problem.region.excess(s) > 0]
            raise Refusal(
                "The loop has poles at s = "
                f"{format_roots(outside[np.argsort(-outside.real)][:6])}, "
                f"outside the region {self.problem.region}. Widen the region, or give "
                'objective = "place" with no poles, which keeps to it.'
            )

    def _facts(self, controller: Transfer) -> dict[str, Json]:
        num, den = controller.coefficients()
        facts: dict[str, Json] = {"num": num, "den": den, "order": controller.order}
        facts["factored"] = {
            "gain": num[0],
            "zeros": as_pairs(controller.zeros),
            "poles": as_pairs(controller.poles),
        }
        return facts | ({"common_factor": as_pairs(self.hidden)} if len(self.hidden) else {})

    def _leaks(self, loop: ClosedLoop) -> Iterator[Metric]:
        """What is left of each signal that the internal model is to cancel."""
        error = loop.over_poles(loop.characteristic - self.plant.num * loop.t)
        if not self.model % (X - self.plant.at_rest):
            yield Metric("lasting error after a step", 100 * _gain(error, 0.0), unit="%")
        for hertz in hertz_asked(self.options, self.plant.period):
            yield Metric(f"sensitivity at {hertz:g} Hz", _gain(loop.channel("sensitivity"), hertz))


def round_controller(plant: Transfer, controller: Transfer) -> Transfer:
    """The controller with its roots rounded to doubles, if it is proper and then stabilizes."""
    if controller.num and controller.relative_degree < 0:
        raise Refusal(
            f"The controller would be improper: its numerator has degree {controller.num.degree()} "
            f"and its denominator {controller.order}. Add [sampling], or ask for a slower loop."
        )
    rounded = controller.reduced().coprime()[0]
    loop = ClosedLoop.as_stored(plant, rounded)
    if loop.characteristic.degree() < plant.order + rounded.order:
        raise Refusal(
            "The loop is ill-posed: its gain at infinite frequency is -1. Add [sampling]."
        )
    integrates = controller.num(plant.at_rest) and not controller.den(plant.at_rest)
    if not loop.is_stable() or (integrates and rounded.den(plant.at_rest)):
        raise Refusal(
            "The controller is so fragile that it no longer works once it is rounded to double "
            "precision. Ask for poles nearer the plant's own, or reduce the plant's order."
        )
    return rounded


def unrefused(attempts: Iterable[Callable[[], Controller]]) -> Iterator[Controller]:
    """The attempts that are not refused; if all of them are, the last refusal."""
    refusals, found = [], False
    for attempt in attempts:
        try:
            controller = attempt()
        except Refusal as refusal:
            refusals.append(refusal)
            continue
        found = True
        yield controller
    if refusals and not found:
        raise refusals[-1]


def _kept(promises: Sequence[Metric]) -> dict[str, float]:
    for metric in promises:
        if metric.limit is not None and metric.value > metric.limit:
            raise Refusal(
                f"The best controller found misses its bound: {metric.name} is {metric.value:.4g}"
                f"{metric.unit}, for {metric.limit:g}{metric.unit}. Loosen the requirement."
            )
    return {metric.name: metric.value for metric in promises}


def _gain(function: Transfer, hertz: float) -> float:
    return float(magnitudes(function, np.array([2 * np.pi * hertz]))[0])
