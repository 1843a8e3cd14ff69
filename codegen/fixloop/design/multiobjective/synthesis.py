"""How a controller is tuned to [requirements].

The problem is that of `design.structured.tuning`, with further constraints and one more cost:

    minimize over K     IAE after a step of the load, or the method's norm
    subject to          the margins and the noise gain, over the box and the plant's vertices,
                        the crossover, overshoot, settling time and load error of the nominal loop,
                        the poles in the region.

Least IAE under a bound on the peak sensitivity is Åström and Hägglund's measure of a PID.

A cost alone would spend every margin that the spec does not ask for, so there are `defaults`. The
steps are:

1. Look for gains that meet the spec and all the defaults.
2. If there are none, look for gains that meet the spec alone, or refuse. Then bring each default
   back in turn, and ease it to a little beyond the best that can be had.
3. Lower the cost. Give back 1.5 % of an IAE if that lowers a large overshoot. Choose the
   set-point weight.
4. If the certificate fails, tune again with more to spare.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, takewhile

import numpy as np

from fixloop import InputError
from fixloop.checker.margins import NOISE
from fixloop.design.controller import Controller
from fixloop.design.multiobjective.conflict import Conflict
from fixloop.design.multiobjective.defaults import (
    derivative_noise_limits,
    eased_bound,
    stated_value,
)
from fixloop.design.multiobjective.search import RequirementSearch
from fixloop.design.multiobjective.structure import GainStructure
from fixloop.design.multiobjective.weight import USUAL_OVERSHOOT, choose_weight
from fixloop.design.structured.advice import require_movable_modes
from fixloop.design.structured.search import SearchResult
from fixloop.lti.laws import Pid
from fixloop.optimize.descent import StoppingRule, descend
from fixloop.requirements import PoleRequirement, TunedRequirement
from fixloop.spec.controller import LmiOptions, Options
from fixloop.spec.problem import Problem
from fixloop.spec.requirements import PROVED_KEYS, RequirementsSection, bound_words

_FILTER_PRICE = 1.0  # in log(cost): the most that a derivative's filter may add
_OVERSHOOT_PRICE = 0.015  # of the IAE, that is given up for less overshoot
_BINDING = 0.05  # a bound shaped the design if its figure is this near to it
_EASED = (
    "No gains were found that meet every default, so the design eased {}. To choose a bound "
    "yourself, put it in [requirements]."
)


def tunes_to_requirements(problem: Problem, options: Options) -> bool:
    """Whether a method that can tune to [requirements] is to. The LMIs alone cannot."""
    is_convex = isinstance(options, LmiOptions) and options.method == "lmi"
    if is_convex and options.objective == "iae":
        raise InputError("controller.method", 'no LMI bounds the objective "iae"', "Remove it")
    return options.objective == "iae" or (bool(problem.requirements.limits()) and not is_convex)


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
    starts = tuner.search.descents if structure.cost_matters else 1
    attempts = tuner.search.attempts(structure.guesses, starts)
    if not any(x.met for x in attempts):
        tuner, attempts = _with_eased_defaults(tuner, attempts, structure_for)
    best = tuner.lower_cost([x for x in attempts if x.met])
    tuner, best = _with_filtered_derivative(tuner, best)
    for result in chain([_with_less_overshoot(tuner, best)], tuner.search.safer(best)):
        if structure.integral and not structure.is_iae and not structure.problem.region.decay:
            result = tuner.search.speed_up(result)
        yield tuner.controller(tuner.search.prune(result) if structure.may_drop_gains else result)


@dataclass(frozen=True, eq=False)
class _Tuner:
    """A structure, under the spec's requirements and these defaults."""

    structure: GainStructure
    defaults: tuple[TunedRequirement, ...]
    eased: tuple[TunedRequirement, ...] = ()  # those that could not be met, as they were

    @property
    def search(self) -> RequirementSearch:
        return self.structure.search(self.defaults)

    def lower_cost(self, feasible: Sequence[SearchResult]) -> SearchResult:
        search = self.search
        if not self.structure.cost_matters:
            return search.improve(feasible[0], search.steps // search.trial_divisor)
        return search.restart(search.best(feasible))

    def controller(self, result: SearchResult) -> Controller:
        structure, point = self.structure, result.point
        weight = structure.weight
        if weight is None:
            laws = partial(structure.law, point.K)
            weight = choose_weight(structure.problem, laws, structure.tracked)
        law = structure.law(point.K, weight)
        found = structure.describe(law, point)
        facts = dict(found.facts)
        if structure.weight is None:
            facts["setpoint_weight"] = weight
        if structure.is_iae:
            facts |= {"objective": "iae", "iae": math.exp(point.values["iae"])}
        is_shown = (isinstance(law, Pid) and law.kd) or any(x.key == NOISE for x in self.eased)
        assumed = {
            x.key: stated_value(x)
            for x in self.defaults
            if x.key in PROVED_KEYS and (x.key != NOISE or is_shown or _binds(x, result))
        }
        stated = RequirementsSection.model_construct(None, **assumed)
        eased = ", and ".join(
            f"{bound_words(x.key, stated_value(x))} to {assumed[x.key]:g}"
            for x in self.eased
            if x.key in assumed
        )
        warnings = (_EASED.format(eased),) if eased else ()
        return replace(found, facts=facts, assumed=stated, warnings=warnings)


def _binds(bound: TunedRequirement, result: SearchResult) -> bool:
    return result.point.values[bound.key] > math.log(bound.limit or 1.0) - bound.slack - _BINDING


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
    default = replace(default, slack=max(default.slack, start.task.margin))
    lowered = (replace(default, limit=None), *start.task.requirements[1:])
    task = replace(start.task, requirements=lowered, gain_scale=np.inf + start.task.gain_scale)
    stop = StoppingRule(2 * search.steps, violation=task.margin / 2, cost=level - default.slack)
    point = descend(task, task.assess(start.point.K, start.point), stop, search.budget)
    bound, missed = default, tuner.eased
    if point.cost > stop.cost:
        if isinstance(default, PoleRequirement):  # poles are where they should be, or are not
            return tuner, start
        bound, missed = eased_bound(default, point.cost + default.slack), (*missed, default)
    eased = _Tuner(tuner.structure, (*tuner.defaults, bound), missed)
    return eased, _with_bound(SearchResult(start.task, point), bound)


def _with_bound(result: SearchResult, bound: TunedRequirement) -> SearchResult:
    """The same gains, under this bound too. It replaces any with its key."""
    others = (x for x in result.task.requirements if x.key != bound.key)
    task = replace(result.task, requirements=(*others, bound))
    return SearchResult(task, task.assess(result.point.K, result.point))


def _with_filtered_derivative(tuner: _Tuner, best: SearchResult) -> tuple[_Tuner, SearchResult]:
    """Bounds a PID's noise gain by N times its gain at the crossover, if the spec has no bound.

    Without it, the best filter for the derivative is none at all. N is doubled while it would spoil
    the loop, as where the margins need all the lead that there is.
    """
    structure, problem = tuner.structure, tuner.structure.problem
    law = structure.law(best.point.K, 1.0)
    if not (isinstance(law, Pid) and law.kd) or problem.requirements.max_noise_gain:
        return tuner, best
    others = tuple(x for x in tuner.defaults if x.key != NOISE)
    known = min((x.limit or math.inf for x in tuner.defaults if x.key == NOISE), default=math.inf)
    for limit in takewhile(lambda x: x < known, derivative_noise_limits(problem, law)):
        bound = structure.noise(NOISE, limit)
        filtered, result = replace(tuner, defaults=(*others, bound)), _with_bound(best, bound)
        if not result.met:
            search = filtered.search
            result = search.make_feasible(best.point.K, search.backoffs()[0], best.point)
            result = search.improve(result, search.steps) if result.met else result
        if result.met and result.point.cost < best.point.cost + _FILTER_PRICE:
            return filtered, result
    return tuner, best


def _with_less_overshoot(tuner: _Tuner, best: SearchResult) -> SearchResult:
    """Pays a little IAE for less overshoot, if the spec bounds no step and gives no weight.

    The IAE is flat about its least value, at which a PID rings more than any weight can hide.
    """
    structure, (iae, *bounds) = tuner.structure, best.task.requirements
    is_open = structure.weight is None and not structure.problem.requirements.has_step_bounds
    if not (structure.is_iae and is_open):
        return best
    usual = RequirementsSection(overshoot_percent=100 * USUAL_OVERSHOOT)
    (overshoot,) = structure.constraints(usual)
    priced = replace(iae, limit=math.exp(best.point.cost + _OVERSHOOT_PRICE), slack=0.0)
    task = replace(best.task, requirements=(replace(overshoot, limit=None), priced, *bounds))
    stop = StoppingRule(tuner.search.steps // 2, violation=task.margin / 2, cost=-overshoot.slack)
    point = descend(task, task.assess(best.point.K, best.point), stop, tuner.search.budget)
    damped = SearchResult(best.task, best.task.audit(point.K, point))
    return damped if damped.met else best
