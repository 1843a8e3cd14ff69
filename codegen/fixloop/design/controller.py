"""What a design method returns, the one call that runs a method, and checks of a loop's poles.

The methods use the checks to read the poles that a spec lists, to choose among gains, and to
explain a refusal. They are in floating point, and prove nothing: the certificate does that.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pkgutil import resolve_name
from typing import Any, Protocol, TypeAlias

import numpy as np

from fixloop import InputError, Refusal
from fixloop.design.observer import ObserverOptions
from fixloop.design.registry import method_for
from fixloop.lti import ComplexArray, Json
from fixloop.lti.dead_time import ContinuousFigures
from fixloop.lti.figures import LoopFigures
from fixloop.lti.laws import Law, feedback, tracked_rows
from fixloop.lti.plant import Plant
from fixloop.lti.poles import format_pole, format_poles, require_conjugates, require_stable
from fixloop.lti.systems import StateSpace, from_s_plane
from fixloop.region import FastPoles, Region, Zone
from fixloop.requirements import Requirement
from fixloop.spec.controller import Options
from fixloop.spec.problem import Problem
from fixloop.spec.requirements import RequirementsSection

_ROUNDING = 1e-9  # relative: a pole that was put on the slow edge may come out this far beyond it


class Drawing(Protocol):
    """A picture that explains a design. It is drawn only when a build is written."""

    def svg(self) -> str:
        """The picture, as the text of an SVG file."""


@dataclass(frozen=True, eq=False)
class Controller:
    """A law and what its method knows about it."""

    law: Law
    gamma: float | None = None  # the cost that the method guarantees or expects
    facts: Mapping[str, Json] = field(default_factory=dict)  # added to "design" in the result
    zones: tuple[Zone, ...] = ()  # regions of single poles, for the certificate to keep
    prove_pole_radius: bool = False  # also prove the smallest disc about z = 0 that holds the poles
    requirements: tuple[Requirement, ...] = ()  # measured again on the rounded controller
    drawings: Mapping[str, Drawing] = field(default_factory=dict)  # by file name
    period: float | None = None  # s, of the loop that it is for; None if that is continuous
    names: Mapping[str, Sequence[str]] = field(default_factory=dict)  # "inputs" and "outputs"
    # What the method asked of the loop where the spec is silent. It is checked like the spec's own.
    assumed: RequirementsSection = field(default_factory=RequirementsSection)
    warnings: tuple[str, ...] = ()  # such as that a default had to be eased

    def to_control(self) -> Any:
        """As a `control.StateSpace` from the references, then the measurements, to u."""
        return self.law.system(self.period).to_control(**self.names)


Design: TypeAlias = Callable[[Problem, Any], Iterable[Controller]]  # with its own class of options


def controllers(problem: Problem, options: Options) -> Iterator[Controller]:
    """The controllers of the method that `options` ask for, the best first."""
    method = method_for(options.stated())
    design: Design = resolve_name(f"fixloop.design.{method.function}")
    if problem.requirements.has_step_bounds or options.given_weight is not None:
        design = partial(_with_weights, design)
    from_outputs = options.structure != method.structure  # a state feedback must then observe
    if isinstance(options, ObserverOptions) and (options.observer or from_outputs):
        from fixloop.design.observer import tuning

        found: Iterable[Controller] = tuning.controllers(problem, options, design)
    else:
        found = design(problem, options)
    return (replace(each, period=problem.period) for each in found)


def _with_weights(design: Design, problem: Problem, options: Options) -> Iterator[Controller]:
    from fixloop.design.multiobjective.weight import with_weight

    return (with_weight(problem, options, each) for each in design(problem, options))


def loop_figures(
    problem: Problem, law: Law, controller: StateSpace | None = None, plant: Plant | None = None
) -> LoopFigures:
    """The figures of the law on the nominal plant, sampled or continuous as the problem is.

    `controller` is the law with other gains, such as rounded ones, and `plant` another plant.
    """
    plant = plant or problem.plant
    met = problem.loop_plant(law.measures_state, plant)
    measure = LoopFigures if problem.period else ContinuousFigures.of
    controller = controller or law.system(problem.period)
    outputs = plant.C if law.measures_state else None
    return measure(met, controller, tracked_rows(law, len(met.C)), outputs)


def requested_poles(
    problem: Problem, pairs: Sequence[Sequence[float]], plane: str | None, key: str
) -> ComplexArray:
    """A spec's poles as eigenvalues of the loop: in z if it is sampled.

    `plane` is "s" or "z". By default it is s, unless the plant is discrete and only z makes sense.
    """
    poles = np.array([complex(*pair) for pair in pairs], dtype=np.complex128)
    require_conjugates(poles, key)
    period = problem.period
    only_in_z = problem.plant.period and (abs(poles) < 1).all() and (poles.real >= 0).any()
    if plane == "s" or (plane is None and not only_in_z):
        require_stable(poles, period, key)
        return from_s_plane(poles, period)
    if period is None:
        raise InputError("controller.poles_in", "the loop is continuous", "Add [sampling]")
    if (abs(poles) >= 1).any():
        cause = f"the {format_poles(poles[abs(poles) >= 1])} would make the loop unstable"
        raise InputError(key, cause, "Poles in z must lie inside the unit circle")
    return poles


def require_region(problem: Problem, law: Law, remedy: str) -> None:
    """Refuses a law that misses the region even with exact coefficients, on the nominal plant."""
    if miss := describe_nominal_miss(problem, law):
        own = feedback(law, problem.period)
        opposite = problem.loop_plant(law.measures_state).close(replace(own, C=-own.C, D=-own.D))
        if opposite.is_stable() and not problem.closed_loop(law).is_stable():
            remedy = "The opposite sign would make it stable"
        raise Refusal(f"The loop would have {miss}. {remedy}.")


def describe_nominal_miss(problem: Problem, law: Law) -> str | None:
    """In words, any poles of the nominal loop that are unstable or break the region."""
    poles = problem.closed_loop(law).s_poles()
    if (poles.real >= 0).any():
        return f"the undamped or unstable {format_poles(poles[poles.real >= 0])}"
    miss = describe_misplaced_poles(poles * (1 + _ROUNDING), problem.region, problem.fast_poles())
    return miss or describe_ringing(problem, law)


def describe_misplaced_poles(
    poles: ComplexArray, region: Region, allowed: FastPoles, zones: Sequence[Zone] = ()
) -> str | None:
    """The poles that break a claim, in words; those `allowed` may be outside the region."""
    if not region.holds(poles, allowed):
        outside = poles[region.excess(poles) > 0]
        slow = outside[outside.real >= -allowed.rate_among(poles)]
        named = slow if len(slow) else np.sort(outside)[allowed.count :]
        return f"the {format_poles(named)} outside the region ({region})"
    for zone in zones:
        if (count := zone.count(poles)) != zone.poles:
            return f"{count} poles, not {zone.poles}, in the zone about {format_pole(zone.centre)}"
    return None


def describe_ringing(problem: Problem, law: Law) -> str | None:
    """In words, the nominal loop's poles that ring, and are not the delay's."""
    controller = feedback(law, problem.period)
    own = problem.own_ringing(controller.s_poles(), problem.closed_loop(law).s_poles())
    return f"the {format_poles(own)} outside the region ({problem.region})" if own.size else None
