"""How a controller is tuned to [requirements].

The problem is that of `design.structured.tuning`, with further constraints and one more cost:

    minimize over K     IAE after a step of the load, or the method's norm
    subject to          the margins and the noise gain, over the box and the plant's vertices,
                        the crossover, overshoot, settling time and load error of the nominal loop,
                        the poles in the region.

Least IAE under a bound on the peak sensitivity is Åström and Hägglund's measure of a PID.

A cost alone would spend every margin that the spec does not ask for, so there are `Defaults`. The
steps are:

1. Look for gains that meet the spec and all the defaults.
2. If there are none, look for gains that meet the spec alone, or refuse. Then bring each default
   back in turn, and ease it to a little beyond the best that can be had.
3. Lower the cost. Choose the set-point weight.
4. If the certificate fails, tune again with more to spare.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from fixloop import InputError
from fixloop.design.controller import Controller
from fixloop.design.multiobjective.conflict import Conflict
from fixloop.design.multiobjective.frequency import MarginRequirement
from fixloop.design.multiobjective.search import RequirementSearch
from fixloop.design.multiobjective.structure import GainStructure
from fixloop.design.multiobjective.weight import choose_weight
from fixloop.design.structured.advice import require_movable_modes
from fixloop.design.structured.search import SearchResult
from fixloop.lti.laws import Pid, feedback
from fixloop.lti.numerics import round_down, round_up
from fixloop.optimize.descent import StoppingRule, descend
from fixloop.optimize.worst_case import ENUMERATED_GAINS
from fixloop.requirements import TunedRequirement
from fixloop.spec.controller import LmiOptions, Options
from fixloop.spec.problem import Problem
from fixloop.spec.requirements import PROVED_KEYS, RequirementsSection, bound_words

IAE_SENSITIVITY = 1.6  # midway in the range of 1.2 to 2 that Åström and Hägglund advise
USUAL_SENSITIVITY = 2.0  # the end of that range, for the other objectives
_DERIVATIVE_GAIN = 10.0  # a PID's noise gain over its gain at the crossover: the usual N
# An eased default leaves this much, as a share of how far its figure is from the ideal one. At the
# very best figure nothing would be left for the cost, such as for integral action.
_ROOM = 0.15
_NOISE_ROOM = 0.4
_BINDING = 0.05  # a bound shaped the design if its figure is this near to it
_NOISE = "max_noise_gain"
_SWEEP = np.geomspace(1e-3, 1e3, 1200)  # about a loop's slowest and fastest poles


def tunes_to_requirements(problem: Problem, options: Options) -> bool:
    """Whether a method that can tune to [requirements] is to. The LMIs alone cannot."""
    is_convex = isinstance(options, LmiOptions) and options.method == "lmi"
    if is_convex and options.objective == "iae":
        raise InputError("controller.method", 'no LMI bounds the objective "iae"', "Remove it")
    return options.objective == "iae" or (bool(problem.requirements.limits()) and not is_convex)


def usual_defaults(structure: GainStructure, is_pi: bool = False) -> list[TunedRequirement]:
    """Bounds on the sensitivity and the noise, unless the spec has them: the weightier first."""
    asked = structure.problem.requirements
    found: list[TunedRequirement] = []
    if asked.max_sensitivity is None:
        peak = IAE_SENSITIVITY if structure.is_iae else USUAL_SENSITIVITY
        found += structure.constraints(RequirementsSection(max_sensitivity=peak))
    if asked.max_noise_gain is None:
        found += structure.noise_bounds(by_counts_alone=is_pi)
    return found


def synthesize(
    structure: GainStructure,
    defaults: Sequence[TunedRequirement],
    structure_for: Callable[[Problem], GainStructure],
) -> Iterator[Controller]:
    """The best controller found, then safer ones.

    `defaults` has the weightiest first. `structure_for` gives the same structure for a changed
    problem, from which a refusal finds what can be had.
    """
    require_movable_modes(structure.task, structure.integral)
    tuner = _Tuner(structure, tuple(defaults))
    attempts = tuner.search.attempts(structure.guesses, tuner.search.descents)
    if not any(x.met for x in attempts):
        tuner, attempts = _with_eased_defaults(tuner, attempts, structure_for)
    best = tuner.search.best([x for x in attempts if x.met])
    if tuner.search.task.free_gains > ENUMERATED_GAINS:
        best = tuner.search.restart(best)
    tuner, best = _with_quiet_derivative(tuner, best)
    for result in chain([best], tuner.search.safer(best)):
        if structure.integral and not structure.is_iae and not structure.problem.region.decay:
            result = tuner.search.speed_up(result)
        yield tuner.controller(tuner.search.prune(result) if structure.may_drop_gains else result)


@dataclass(frozen=True, eq=False)
class _Tuner:
    """A structure, under the spec's requirements and these defaults."""

    structure: GainStructure
    defaults: tuple[TunedRequirement, ...]
    warnings: tuple[str, ...] = ()

    @property
    def search(self) -> RequirementSearch:
        return self.structure.search(self.defaults)

    def controller(self, result: SearchResult) -> Controller:
        structure, point = self.structure, result.point
        weight = structure.weight
        if weight is None:
            laws = partial(structure.law, point.K)
            weight = choose_weight(structure.problem, laws, structure.tracked)
        law = structure.law(point.K, weight)
        found = structure.describe(law, point)
        facts = dict(found.facts) | (
            {"setpoint_weight": weight} if structure.weight is None else {}
        )
        if structure.is_iae:
            facts |= {"objective": "iae", "iae": math.exp(point.values["iae"])}
        has_derivative = isinstance(law, Pid) and law.kd
        assumed = {
            x.key: _figure(x)
            for x in self.defaults
            if x.key in PROVED_KEYS and (x.key != _NOISE or has_derivative or _binds(x, result))
        }
        stated = RequirementsSection.model_construct(None, **assumed)
        return replace(found, facts=facts, assumed=stated, warnings=self.warnings)


def _binds(bound: TunedRequirement, result: SearchResult) -> bool:
    return result.point.values[bound.key] > math.log(bound.limit or 1.0) - bound.slack - _BINDING


def _figure(bound: TunedRequirement) -> float:
    """A default's value, as a spec would give it."""
    if isinstance(bound, MarginRequirement):
        return round(math.degrees(bound.size), 6)
    return bound.limit or 1.0


def _with_eased_defaults(
    wanted: _Tuner, failed: list[SearchResult], structure_for: Callable[[Problem], GainStructure]
) -> tuple[_Tuner, list[SearchResult]]:
    """Step 2. Raises Conflict if not even the spec's own requirements are met."""
    tuner = replace(wanted, defaults=())
    if wanted.defaults:
        tuner.search.budget.report("Tuning without the defaults")
        failed = tuner.search.attempts([*(x.point.K for x in failed), *tuner.structure.guesses])
    if (result := next((x for x in failed if x.met), None)) is None:
        raise Conflict(failed, tuner.structure, structure_for)
    for default in wanted.defaults:
        tuner, result = _bring_back(tuner, result, default)
    return tuner, [result]


def _bring_back(
    tuner: _Tuner, start: SearchResult, default: TunedRequirement
) -> tuple[_Tuner, SearchResult]:
    """Lowers the default's figure as if it were the cost, until it is met or will not fall."""
    search, level = tuner.search, math.log(default.limit or 1.0)
    slack = max(default.slack, search.backoffs()[0].margin)
    lowered = (replace(default, limit=None), *start.task.requirements[1:])
    task = replace(start.task, requirements=lowered, gain_scale=np.inf + start.task.gain_scale)
    stop = StoppingRule(2 * search.steps, violation=task.margin / 2, cost=level - slack)
    point = descend(task, task.assess(start.point.K, start.point), stop, search.budget)
    bound, warnings = default, tuner.warnings
    if point.cost > stop.cost:
        bound = _eased(default, point.cost + slack)
        if default.key in PROVED_KEYS:
            warnings += (_easing_words(default, bound),)
    eased = _Tuner(tuner.structure, (*tuner.defaults, bound), warnings)
    result = eased.search.make_feasible(point.K, eased.search.backoffs()[0], point)
    return (eased, result) if result.met else (tuner, start)


def _eased(default: TunedRequirement, best: float) -> TunedRequirement:
    """With its bound a little beyond the figure whose row has the value `best`."""
    if isinstance(default, MarginRequirement):
        degrees = math.degrees(default.size - best) * (1 - _ROOM / 2)
        return replace(default, size=math.radians(round_down(max(degrees, 1e-3), 2)))
    if default.key == "max_sensitivity":
        return replace(default, limit=round_up(1 + math.expm1(best) * (1 + _ROOM), 3))
    return replace(default, limit=round_up(math.exp(best) * (1 + _NOISE_ROOM), 2))


def _easing_words(default: TunedRequirement, eased: TunedRequirement) -> str:
    key = default.key
    return (
        f"No gains were found with {bound_words(key, _figure(default))}, which is the default, so "
        f"it was eased to {_figure(eased):g}. To choose the bound yourself, set requirements.{key}."
    )


def _with_quiet_derivative(tuner: _Tuner, best: SearchResult) -> tuple[_Tuner, SearchResult]:
    """Bounds a PID's noise gain by N times its gain at the crossover, if the spec has no bound.

    Without it, the best filter for the derivative is none at all.
    """
    structure, problem = tuner.structure, tuner.structure.problem
    law = structure.law(best.point.K, 1.0)
    if not (isinstance(law, Pid) and law.kd) or problem.requirements.max_noise_gain:
        return tuner, best
    limit = round_up(_DERIVATIVE_GAIN * _gain_at_crossover(problem, law), 2)
    others = tuple(x for x in tuner.defaults if x.key != _NOISE)
    if any(x.key == _NOISE and (x.limit or 0.0) <= limit for x in tuner.defaults):
        return tuner, best
    bound = structure.constraints(RequirementsSection(max_noise_gain=limit))
    quiet = replace(tuner, defaults=(*others, *bound))
    result = quiet.search.make_feasible(best.point.K, quiet.search.backoffs()[0], best.point)
    if not result.met:
        return tuner, best
    is_moved = not np.array_equal(result.point.K, best.point.K)
    return quiet, quiet.search.improve(result, quiet.search.steps) if is_moved else result


def _gain_at_crossover(problem: Problem, law: Pid) -> float:
    """|C| at the last frequency at which |P C| ≥ 1."""
    speeds, period = abs(problem.closed_loop(law).s_poles()), problem.period
    highest = math.pi / period if period else _SWEEP[-1] * speeds.max()
    frequencies = np.geomspace(_SWEEP[0] * speeds.min(), highest, len(_SWEEP))
    systems = problem.loop_plant(measures_state=False).system(), feedback(law, period)
    plant, controller = (abs(x.frequency_response(frequencies).ravel()) for x in systems)
    return float(controller[np.flatnonzero(plant * controller >= 1).max(initial=0)])
