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
from fixloop.design.controller import Controller
from fixloop.design.multiobjective.conflict import Conflict
from fixloop.design.multiobjective.frequency import MarginRequirement
from fixloop.design.multiobjective.search import RequirementSearch
from fixloop.design.multiobjective.structure import GainStructure
from fixloop.design.multiobjective.weight import USUAL_OVERSHOOT, choose_weight
from fixloop.design.structured.advice import require_movable_modes
from fixloop.design.structured.search import SearchResult
from fixloop.lti.laws import Pid, feedback
from fixloop.lti.numerics import round_down, round_up
from fixloop.optimize.descent import StoppingRule, descend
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
_MOST_DOUBLINGS = 12  # of that N
_PRICE_OF_QUIET = 1.0  # in the logarithm of the cost
_PRICE_OF_CALM = 0.015  # of the IAE
_LEAST_MARGIN = 1e-3  # degrees or dB
_BINDING = 0.05  # a bound shaped the design if its figure is this near to it
_EASED = (
    "No gains were found that meet every default, so the design eased {}. To choose a bound "
    "yourself, put it in [requirements]."
)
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
    if structure.problem.plant.inputs > 1:
        found.append(
            structure.joint_sensitivity(max(USUAL_SENSITIVITY, asked.max_sensitivity or 0))
        )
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
    starts = tuner.search.descents if structure.cost_matters else 1
    attempts = tuner.search.attempts(structure.guesses, starts)
    if not any(x.met for x in attempts):
        tuner, attempts = _with_eased_defaults(tuner, attempts, structure_for)
    best = tuner.lower_cost([x for x in attempts if x.met])
    tuner, best = _with_quiet_derivative(tuner, best)
    for result in chain([_with_less_overshoot(tuner, best)], tuner.search.safer(best)):
        if structure.integral and not structure.is_iae and not structure.problem.region.decay:
            result = tuner.search.speed_up(result)
        yield tuner.controller(tuner.search.prune(result) if structure.may_drop_gains else result)


@dataclass(frozen=True, eq=False)
class _Tuner:
    """A structure, under the spec's requirements and these defaults."""

    structure: GainStructure
    defaults: tuple[TunedRequirement, ...]
    eased: tuple[str, ...] = ()  # in words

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
        warnings = (_EASED.format(", and ".join(self.eased)),) if self.eased else ()
        return replace(found, facts=facts, assumed=stated, warnings=warnings)


def _binds(bound: TunedRequirement, result: SearchResult) -> bool:
    return result.point.values[bound.key] > math.log(bound.limit or 1.0) - bound.slack - _BINDING


def _figure(bound: TunedRequirement) -> float:
    """A default's value, as a spec would give it."""
    if isinstance(bound, MarginRequirement):
        return round(bound.size / bound.unit, 6)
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
    default = replace(default, slack=max(default.slack, start.task.margin))
    slack = default.slack
    lowered = (replace(default, limit=None), *start.task.requirements[1:])
    task = replace(start.task, requirements=lowered, gain_scale=np.inf + start.task.gain_scale)
    stop = StoppingRule(2 * search.steps, violation=task.margin / 2, cost=level - slack)
    point = descend(task, task.assess(start.point.K, start.point), stop, search.budget)
    bound, words = default, tuner.eased
    if point.cost > stop.cost:
        bound = _eased(default, point.cost + slack)
        if default.key in PROVED_KEYS:
            words += (f"{bound_words(default.key, _figure(default))} to {_figure(bound):g}",)
    eased = _Tuner(tuner.structure, (*tuner.defaults, bound), words)
    return eased, _with_bound(SearchResult(start.task, point), bound)


def _with_bound(result: SearchResult, bound: TunedRequirement) -> SearchResult:
    """The same gains, under this bound too. It replaces any with its key."""
    others = (x for x in result.task.requirements if x.key != bound.key)
    task = replace(result.task, requirements=(*others, bound))
    return SearchResult(task, task.assess(result.point.K, result.point))


def _eased(default: TunedRequirement, best: float) -> TunedRequirement:
    """With its bound a little beyond the figure whose row has the value `best`."""
    if isinstance(default, MarginRequirement):
        figure = (default.size - best) / default.unit * (1 - _ROOM / 2)
        return replace(default, size=default.unit * round_down(max(figure, _LEAST_MARGIN), 2))
    if default.key.endswith("sensitivity"):
        return replace(default, limit=round_up(1 + math.expm1(best) * (1 + _ROOM), 3))
    return replace(default, limit=round_up(math.exp(best) * (1 + _NOISE_ROOM), 2))


def _with_quiet_derivative(tuner: _Tuner, best: SearchResult) -> tuple[_Tuner, SearchResult]:
    """Bounds a PID's noise gain by N times its gain at the crossover, if the spec has no bound.

    Without it, the best filter for the derivative is none at all. N is doubled while it would spoil
    the loop, as where the margins need all the lead that there is.
    """
    structure, problem = tuner.structure, tuner.structure.problem
    law = structure.law(best.point.K, 1.0)
    if not (isinstance(law, Pid) and law.kd) or problem.requirements.max_noise_gain:
        return tuner, best
    others = tuple(x for x in tuner.defaults if x.key != _NOISE)
    known = min((x.limit or math.inf for x in tuner.defaults if x.key == _NOISE), default=math.inf)
    usual = _DERIVATIVE_GAIN * _gain_at_crossover(problem, law)
    limits = (round_up(usual * 2**k, 2) for k in range(_MOST_DOUBLINGS))
    for limit in takewhile(lambda x: x < known, limits):
        bound = structure.noise(_NOISE, limit)
        quiet, result = replace(tuner, defaults=(*others, bound)), _with_bound(best, bound)
        if not result.met:
            search = quiet.search
            result = search.make_feasible(best.point.K, search.backoffs()[0], best.point)
            result = search.improve(result, search.steps) if result.met else result
        if result.met and result.point.cost < best.point.cost + _PRICE_OF_QUIET:
            return quiet, result
    return tuner, best


def _gain_at_crossover(problem: Problem, law: Pid) -> float:
    """|C| at the last frequency at which |P C| ≥ 1."""
    speeds, period = abs(problem.closed_loop(law).s_poles()), problem.period
    highest = math.pi / period if period else _SWEEP[-1] * speeds.max()
    frequencies = np.geomspace(_SWEEP[0] * speeds.min(), highest, len(_SWEEP))
    systems = problem.loop_plant(measures_state=False).system(), feedback(law, period)
    plant, controller = (abs(x.frequency_response(frequencies).ravel()) for x in systems)
    return float(controller[np.flatnonzero(plant * controller >= 1).max(initial=0)])


def _with_less_overshoot(tuner: _Tuner, best: SearchResult) -> SearchResult:
    """Pays a little IAE for less overshoot, if the spec bounds no step and gives no weight.

    The IAE is flat about its least value, at which a PID rings more than any weight can hide.
    """
    structure, (iae, *bounds) = tuner.structure, best.task.requirements
    is_open = structure.weight is None and not structure.problem.requirements.has_step_bounds
    if not (structure.is_iae and is_open):
        return best
    (overshoot,) = structure.constraints(
        RequirementsSection(overshoot_percent=100 * USUAL_OVERSHOOT)
    )
    priced = replace(iae, limit=math.exp(best.point.cost + _PRICE_OF_CALM), slack=0.0)
    task = replace(best.task, requirements=(replace(overshoot, limit=None), priced, *bounds))
    stop = StoppingRule(tuner.search.steps // 2, violation=task.margin / 2, cost=-overshoot.slack)
    point = descend(task, task.assess(best.point.K, best.point), stop, tuner.search.budget)
    calm = SearchResult(best.task, best.task.audit(point.K, point))
    return calm if calm.met else best
