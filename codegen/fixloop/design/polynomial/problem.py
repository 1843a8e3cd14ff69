"""The way into and out of a polynomial method.

`SisoProblem` turns a problem into the exact, coprime plant that the controller meets, with its
internal model. `SisoProblem.to_controller` rounds a method's answer to doubles, checks its loop,
and attaches the figures that are measured again once the controller is in fixed point.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller, describe_misplaced_poles, requested_poles
from fixloop.design.polynomial import InternalModelOptions, PoleSetOptions
from fixloop.design.polynomial.family import ClosedLoop, internal_model
from fixloop.lti import ComplexArray, Json
from fixloop.lti.laws import Dynamic
from fixloop.lti.plant import Sampling
from fixloop.lti.poles import as_pairs, format_poles
from fixloop.lti.polynomials import Poly, roots
from fixloop.lti.systems import StateSpace
from fixloop.lti.transfer import SAME_ROOT, Transfer, exact_transfer, sample_transfer
from fixloop.region import FastPoles
from fixloop.requirements import Metric
from fixloop.spec.problem import Problem

Candidate = TypeVar("Candidate")
# Gives the figures that a method designs for, such as a norm or the overshoot, in a given loop.
LoopMeasure: TypeAlias = Callable[[ClosedLoop], list[Metric]]

_HIGHEST_ORDER = 40  # of the plant with its delay: exact arithmetic grows slow beyond it
_HIGHEST_HZ = 1e12  # of a sinusoid in a continuous loop: beyond any real one
_INTEGRATORS = {None: 0, "none": 0, "step": 1, "ramp": 2}


class SisoProblem:
    """A problem with one input and one output. Roots are in the loop's own plane, s or z.

    plant    as the controller meets it, in lowest terms
    hidden   the roots of the plant's common factor, which are poles of every loop
    model    the internal model, with a resonator for each frequency in `hertz`
    """

    def __init__(
        self, problem: Problem, options: InternalModelOptions, steps: bool = False
    ) -> None:
        """With `steps`, the loop is to follow steps unless the spec says what to track."""
        _require_suitable(problem)
        self.problem = problem
        self.plant, self.hidden = coprime_plant(problem, problem.plant.dead_time)
        self.hertz = listed_hertz(options, problem.period)
        poles, zeros, at_rest = self.plant.poles, self.plant.zeros, self.plant.at_rest
        integrators = integrator_count(options, int((poles == at_rest).sum()))
        if steps and not options.track and at_rest not in (*poles, *zeros):
            integrators = max(integrators, 1)
        self.model = internal_model(problem.period, integrators, self.hertz)
        _require_unblocked(self.plant, self.model)
        self.fast_poles = problem.fast_poles()

    def misplaced(self, poles: ComplexArray) -> str | None:
        """In words, those of a loop's poles that are unstable or outside the region."""
        s = self.plant.in_s(np.append(poles, self.hidden))
        if (s.real >= 0).any():
            return f"the undamped or unstable {format_poles(s[s.real >= 0])}"
        return describe_misplaced_poles(s, self.problem.region, self.fast_poles)

    def ringing(self, controller: Transfer, poles: ComplexArray) -> str | None:
        """In words, those of its loop's poles that ring, and are not the delay's."""
        s = self.plant.in_s(np.append(poles, self.hidden))
        if not self.problem.region.rings(s).any():  # as most often, and quick to see
            return None
        own = self.problem.own_ringing(self.plant.in_s(controller.poles), s)
        return describe_misplaced_poles(own, self.problem.region, FastPoles())

    def to_controller(self, exact: Transfer, *measures: LoopMeasure, **facts: Json) -> Controller:
        """The controller in doubles. Raises Refusal if its loop is not as the spec asks."""
        controller = round_controller(self.plant, exact)
        self._require_usable(controller)
        law = Dynamic(controller.state_space())
        requirement = SisoRequirement(self, measures)
        metrics = requirement.measure(law.system(self.plant.period))
        if missed := describe_missed_bounds(metrics):
            raise Refusal(f"The best controller found has {missed}. Loosen the requirement.")
        num, den = controller.coefficients()
        factors = {"zeros": as_pairs(controller.zeros), "poles": as_pairs(controller.poles)}
        own: dict[str, Json] = {"num": num, "den": den, "order": controller.order}
        own["factored"] = {"gain": num[0], **factors}
        if len(self.hidden):
            own["common_factor"] = as_pairs(self.hidden)
        own["promises"] = {metric.name: metric.value for metric in metrics}
        return Controller(law, facts=own | facts, requirements=(requirement,))

    def to_controllers(self, found: Iterable[Transfer], goal: LoopMeasure) -> Iterator[Controller]:
        """`to_controller` for each that is not refused."""
        return skip_refused(lambda exact: self.to_controller(exact, goal), found)

    def _require_usable(self, controller: Transfer) -> None:
        if not controller.num and self.problem.sampling:
            cause = "The result is no feedback at all: the plant alone does what is asked"
            raise Refusal(f'{cause}. Ask for more, such as track = "step" with a region.decay.')
        if self.problem.plant.period:
            stored = Transfer.of_system(self.problem.loop_plant(measures_state=False).system())
            if not ClosedLoop.of(stored, controller).is_stable():
                cause = "The loop's stability hangs on the last digits of the plant's coefficients"
                raise Refusal(f"{cause}. Give the plant in continuous time, or as A, B and C.")
        poles = ClosedLoop.of(self.plant, controller).poles
        if miss := self.misplaced(poles) or self.ringing(controller, poles):
            other = 'objective = "place" with no poles, which keeps to it'
            raise Refusal(f"The loop would have {miss}. Widen the region, or give {other}.")


@dataclass(frozen=True, eq=False)
class SisoRequirement:
    """A method's figures, and what is left of each signal that the internal model is to cancel."""

    siso: SisoProblem
    measures: tuple[LoopMeasure, ...]

    def measure(self, controller: StateSpace) -> list[Metric]:
        """The figures under this controller, from (r, y) to u."""
        loop = ClosedLoop.of_system(self.siso.plant, controller)
        metrics = [metric for measure in self.measures for metric in measure(loop)]
        if not self.siso.model(loop.plant.at_rest):  # it has an integrator
            error = loop.over_poles(loop.characteristic - loop.output.num).gain_at(0.0)
            metrics.append(Metric("lasting error after a step", 100 * error.item(), unit="%"))
        for hertz in self.siso.hertz:
            left = loop.channel("sensitivity").gain_at(2 * np.pi * hertz)
            metrics.append(Metric(f"sensitivity at {hertz:g} Hz", left.item()))
        return metrics


def round_controller(plant: Transfer, controller: Transfer) -> Transfer:
    """The controller with its roots rounded to doubles, if it is proper and then stabilizes."""
    require_proper(controller, "Add [sampling], or ask for a slower loop")
    rounded = controller.reduced().coprime()[0]
    loop = ClosedLoop.as_stored(plant, rounded)
    if loop.characteristic.degree() < plant.order + rounded.order:
        raise Refusal("The loop is ill-posed: its gain tends to -1 with frequency. Add [sampling].")
    integrates = controller.num(plant.at_rest) and not controller.den(plant.at_rest)
    if not loop.is_stable() or (integrates and rounded.den(plant.at_rest)):
        raise Refusal(
            "The controller is so fragile that it no longer works once it is rounded to double "
            "precision. Ask for poles nearer the plant's own, or reduce the plant's order."
        )
    return rounded


def require_proper(controller: Transfer, remedy: str, name: str = "The controller") -> None:
    """Refuses a controller with more zeros than poles."""
    if not controller.is_proper():
        degrees = f"has degree {controller.num.degree()} and its denominator {controller.order}"
        raise Refusal(f"{name} would be improper: its numerator {degrees}. {remedy}.")


def describe_missed_bounds(metrics: Iterable[Metric]) -> str:
    """The figures that are above their limits, in words; empty if there are none."""
    missed = (x for x in metrics if x.limit is not None and x.value > x.limit)
    return "; ".join(f"{x.name} {x.value:.4g}{x.unit} (limit {x.limit:g}{x.unit})" for x in missed)


def skip_refused(
    attempt: Callable[[Candidate], Controller], candidates: Iterable[Candidate]
) -> Iterator[Controller]:
    """The attempt with each candidate that is not refused; if all of them are, the last refusal."""
    last: Refusal | None = None
    found = False
    for candidate in candidates:
        try:
            yield attempt(candidate)
            found = True
        except Refusal as refusal:
            last = refusal
    if last and not found:
        raise last


def coprime_plant(problem: Problem, dead_time: float) -> tuple[Transfer, ComplexArray]:
    """The plant as the controller meets it, in lowest terms, and the roots that were cancelled.

    `dead_time` is in s. Sampling can make a common factor too, by aliasing one mode onto another.
    """
    plant, hidden = exact_transfer(problem.plant.system()).coprime()
    if not plant.num:
        raise InputError("plant", "its input has no effect on its output", "Check num, or B and C")
    _require_harmless(problem, plant, hidden)
    if problem.period is None:
        return plant, hidden
    hidden = hidden if plant.period else np.exp(hidden * problem.period)
    sampling = problem.sampling or Sampling(problem.period, delay=0)
    plant, aliased = sample_transfer(plant, sampling, dead_time).coprime()
    _require_harmless(problem, plant, aliased)
    return plant, np.append(hidden, aliased)


def listed_poles(problem: Problem, options: PoleSetOptions) -> ComplexArray | None:
    """The spec's poles, in the loop's own plane."""
    if options.poles is None:
        return None
    if not 0 < len(options.poles) <= 2 * _HIGHEST_ORDER:
        cause = f"it lists {len(options.poles)} poles"
        raise InputError("controller.poles", cause, f"List from 1 to {2 * _HIGHEST_ORDER}")
    return requested_poles(problem, options.poles, options.poles_in, "controller.poles")


def listed_hertz(options: InternalModelOptions, period: float | None) -> tuple[float, ...]:
    """The frequencies of the sinusoids to cancel, in Hz and ascending."""
    hertz = tuple(sorted(set(options.reject_hz or ())))
    highest = _HIGHEST_HZ if period is None else 0.5 / period
    if hertz and hertz[-1] >= highest:
        cause = f"{hertz[-1]:g} Hz is not below {highest:g} Hz, the most that the loop can carry"
        raise InputError("controller.reject_hz", cause, "Lower it, or sample faster")
    return hertz


def integrator_count(options: InternalModelOptions, in_plant: int = 0) -> int:
    """How many the controller needs. The plant's own serve for a reference, but not for a load."""
    tracking = _INTEGRATORS[options.track] - in_plant
    return max(tracking, _INTEGRATORS[options.reject], int(options.integral))


def require_sampled(problem: Problem, method: str) -> None:
    """For a method that has no continuous form."""
    if problem.period is None:
        cause = f"{method} needs a discrete loop, and the plant is continuous"
        raise InputError("sampling", cause, "Add [sampling], or give a plant with a period")


def _require_suitable(problem: Problem) -> None:
    problem.require_sampled_dead_time()
    outputs, inputs = problem.plant.D.shape
    if (inputs, outputs) != (1, 1):
        cause = f"it is for one input and one output, and the plant has {inputs} and {outputs}"
        raise InputError("controller.objective", cause, 'Use "youla", or give C a single row')
    if (order := problem.loop_plant(measures_state=False).order) > _HIGHEST_ORDER:
        cause = f"with its delay it has order {order}, and these methods take {_HIGHEST_ORDER}"
        raise InputError("plant", cause, "Reduce the model, or lower sampling.rate")


def _require_harmless(problem: Problem, plant: Transfer, common: ComplexArray) -> None:
    """No controller moves a cancelled mode, so it must be in the region already, or fast."""
    s = plant.in_s(common)
    unstable = (s.real >= 0) | np.isin(common, plant.on_boundary(common))
    fast = s.real < -problem.region.own_fast_rate(problem.period)
    bad = unstable if unstable.any() else (problem.region.excess(s) > 0) & ~fast
    if bad.any():
        raise Refusal(
            "The plant's numerator and denominator have a common factor, with roots at "
            f"{plant.named(common[bad])}. No controller moves that mode, and it is "
            f"{'not stable' if unstable.any() else 'outside the region'}. Cancel it if it is not "
            "in the real plant; if it is, change the sensor, the actuator or the sampling rate."
        )


def _require_unblocked(plant: Transfer, model: Poly) -> None:
    for pole in roots(model):
        if (abs(plant.zeros - pole) <= SAME_ROOT * abs(pole - plant.at_rest)).any():
            raise Refusal(
                f"The plant has a zero at {plant.named(np.array([pole, pole.conjugate()]))}, as "
                "the internal model has a pole. It passes nothing there, so no controller can "
                "follow or cancel that signal. Remove it from track, reject or reject_hz."
            )
