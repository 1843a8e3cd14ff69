"""Checks any controller against [requirements] on the nominal loop, and words what it misses.

A method that does not tune to them is held to them here, and so is every rounded controller. The
margins are looked at too, but only the certificate decides them for the box.
"""

import math
from collections.abc import Mapping

from fixloop import InputError, Refusal
from fixloop.design.controller import loop_figures
from fixloop.design.output_feedback import FullOrderOptions
from fixloop.design.registry import method_for
from fixloop.design.structured import TuningOptions
from fixloop.lti.laws import Law
from fixloop.lti.systems import StateSpace
from fixloop.spec.controller import Options
from fixloop.spec.problem import Problem
from fixloop.spec.requirements import LOWER_BOUNDS, RequirementsSection, bound_words, meets

_NOMINAL = "The nominal loop has"


class Unmet(Refusal):
    """The loop misses some requirements. `figures` has what it reaches, by their keys."""

    def __init__(
        self,
        asked: RequirementsSection,
        figures: Mapping[str, float],
        where: str = _NOMINAL,
    ) -> None:
        """`where` begins each sentence."""
        self.figures = figures
        self.is_of_box = where != _NOMINAL
        limits = asked.limits()
        misses = (
            f"{where} {bound_words(key, value)}, and requirements.{key} asks for "
            f"{'at least' if key in LOWER_BOUNDS else 'at most'} {limits[key]:g}."
            for key, value in figures.items()
        )
        super().__init__("\n".join(misses))


def remedy(problem: Problem, options: Options, unmet: Unmet) -> str:
    """What to change, in a sentence or two."""
    box = " A smaller controller.delta narrows the box." * bool(problem.delta and unmet.is_of_box)
    if options.structure == "given":
        return f"Change the controller, or have one tuned by another controller.structure.{box}"
    objective = method_for(options.stated()).objective
    is_tuned = isinstance(options, TuningOptions | FullOrderOptions)
    if is_tuned and options.stated().get("method") is None:
        return f"The design was at the edge of what can be met, so ease that a little.{box}"
    method = 'method = "lmi"' if is_tuned else f'The objective "{objective}"'
    tuned = 'use the objective "iae" or "hinf", which are tuned to them'
    if options.structure == "transfer-function":
        tuned = 'use the structure "pi", "pid" or "output-feedback", which are tuned to them'
    return f"{method} is only checked against [requirements]. Change its keys, or {tuned}.{box}"


def nominal_misses(problem: Problem, law: Law, controller: StateSpace) -> dict[str, float]:
    """The figures that miss the spec, by key. `controller` is the law, perhaps with rounded gains.

    An unstable loop has none here.
    """
    asked = problem.requirements
    if not (limits := asked.limits()):
        return {}
    loop = loop_figures(problem, law, controller)
    if asked.has_step_bounds and not len(loop.tracked):
        cause = "overshoot and settling are of a step in a reference, and this controller has none"
        remedy = "Remove those keys, or give it references, as controller.integral = true does"
        raise InputError("requirements", cause, remedy)
    if not problem.loop_plant(law.measures_state).close(controller).is_stable():
        return {}
    figures = {key: loop.by_key(key, asked.load_step) for key in limits}
    # A reference that its output does not follow never settles.
    known = {key: math.inf if x is None else x for key, x in figures.items()}
    return {key: x for key, x in known.items() if not meets(key, x, limits[key])}
