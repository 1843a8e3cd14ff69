"""Full-order output feedback, for a pole region and a weighted H-infinity norm.

With its states moved into the plant, a controller (A, B, C, D) is a static gain. So the problem is
that of `design.structured.tuning`, and the same search solves it: on the loop as it will run, for
the worst case over the box of coefficients and the plant's vertices. The first controllers are LQG
designs of many strengths. With method = "lmi" there is no search: see `design.lmi`.

A design is done again under a further demand if it amplifies the sensors' rounding too much, or if
one of its own modes rings. With [requirements], `design.multiobjective` tunes the same gains.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain

import numpy as np

from fixloop import Refusal
from fixloop.design.controller import Controller, describe_ringing
from fixloop.design.multiobjective.defaults import usual_defaults
from fixloop.design.multiobjective.structure import GainStructure
from fixloop.design.multiobjective.synthesis import synthesize, tunes_to_requirements
from fixloop.design.multiobjective.weight import with_references
from fixloop.design.output_feedback import FullOrderOptions
from fixloop.design.output_feedback.model import ModalGains, ScaledPlant, lqg_designs
from fixloop.design.output_feedback.weighting import Weighting
from fixloop.design.structured import problem as static
from fixloop.design.structured.advice import infeasibility, require_movable_modes
from fixloop.design.structured.search import GainSearch, SearchResult
from fixloop.lti import Json, Matrix
from fixloop.lti.plant import Plant
from fixloop.optimize.descent import Iterate
from fixloop.optimize.worst_case import GainBox
from fixloop.region import Disc, Region
from fixloop.requirements import NormRequirement, PoleRequirement
from fixloop.spec.controller import LmiOptions
from fixloop.spec.problem import Problem

_BEYOND_WEIGHTS = 10.0  # how much faster than a weight's corners the poles may be by default
_MOST_NOISE = 1 / static.COUNTS_TO_SATURATE  # of an actuator's swing, for a count of a sensor
_TOO_NOISY = 4.0  # times that bound, before a design is done again within it
_FEW_STATES = 8  # with more, one start has to do, and only the smaller model is tried
_FASTEST_MODE = 0.7  # of a first controller, as a share of the region's bound; from trials
# Factors on δ, and margins, for [requirements]. The proof is coarser for a controller with states.
_LADDER = ((1.1, 0.01), (1.5, 0.04), (2.5, 0.1), (5.0, 0.2))
_NO_GUESS = (
    "No first controller was found: the plant has a mode that its inputs or outputs barely reach. "
    "Lower region.decay, or use a smaller model."
)


def design(problem: Problem, options: FullOrderOptions) -> Iterator[Controller]:
    """The best controller found, then safer ones."""
    choices = _choices(problem, options)
    require_movable_modes(choices[0].task, integrates=True)
    if tunes_to_requirements(problem, options):
        structure = choices[0].structure(options)
        defaults = usual_defaults(structure)
        yield from synthesize(
            structure, defaults, lambda x: _choices(x, options)[0].structure(options)
        )
    elif isinstance(options, LmiOptions) and options.method == "lmi":
        from fixloop.design.lmi.output_feedback import convex_designs  # cvxpy is slow to import

        yield from convex_designs(choices)
    else:
        yield from _tune_without_ringing(choices)


def _choices(problem: Problem, options: FullOrderOptions) -> list["OutputFeedbackProblem"]:
    """First without the plant's modes that may stay fast, such as the delay's, and then with."""
    problem.require_sampled_dead_time()
    is_convex = isinstance(options, LmiOptions) and options.method == "lmi"
    weighting = Weighting(problem, options)
    poles = _pole_requirement(problem, weighting)
    models = (ScaledPlant.of(problem, weighting, poles.region, is_convex, x) for x in (True, False))
    distinct = {model.plant.order: model for model in models}.values()
    return [OutputFeedbackProblem(problem, weighting, poles, model) for model in distinct]


@dataclass(frozen=True, eq=False)
class OutputFeedbackProblem:
    """A controller of the order of `model`, to be judged on the real loop."""

    problem: Problem
    weighting: Weighting
    poles: PoleRequirement
    model: ScaledPlant
    bounds_noise: bool = False  # whether `noise` is among the requirements

    @cached_property
    def form(self) -> ModalGains:
        """The controller as a matrix of gains."""
        plant = self.model.plant
        return ModalGains(self.weighting, plant.order, plant.inputs, self.problem.period)

    @cached_property
    def task(self) -> static.TuningProblem:
        """The poles are judged at each vertex; so is the norm, unless it has weighting filters."""
        problem, weighting, used = self.problem, self.weighting, self.form.used
        plants = problem.loop_plants(measures_state=False)
        box = GainBox(tuple(map(self.form.augment, plants)), used, problem.delta or 0)
        if weighting.weights:
            # Its y is already less the references, so the feedback alone closes it.
            weighted = weighting.weighted(weighting.channel(problem.plant))
            plants = [problem.loop_plant(False, weighted)] * len(plants)
        aside = " without the integrals" if weighting.integral_weight else ""
        cost = self._norm("hinf", f"weighted H-infinity norm{aside}", plants)
        if not (weighting.weights or weighting.integral_weight):
            cost = replace(cost, claim="Cost")
        norms = (cost, self.noise) if self.bounds_noise and self.noise else (cost,)
        bounds = *static.free_where(used), np.full(used.shape, np.inf)  # no size is penalized
        return static.TuningProblem(problem, box, self.poles, norms, *bounds)

    @cached_property
    def noise(self) -> NormRequirement | None:
        """A bound on the gain from counts of the sensors to shares of the actuators' swings."""
        if (sizes := static.signal_scales(self.problem, measures_state=False)) is None:
            return None
        counts, swings = sizes
        loops = self.problem.loop_plants(measures_state=False)
        scales = {"w": np.diag(counts), "z": np.diag(1 / swings)}
        plants = [static.with_noise_channel(x).transform(**scales) for x in loops]
        return replace(self._norm("effort", "control effort", plants), limit=_MOST_NOISE)

    def is_noisy(self, K: Matrix) -> bool:
        """Whether the sensors' rounding alone would take much of an actuator's swing."""
        if self.noise is None:
            return False
        box = self.noise.own_box(self.task.box)
        return self.noise.value(box.close(K, box.nominal[:1])) > _TOO_NOISY * _MOST_NOISE

    @cached_property
    def guesses(self) -> list[Matrix]:
        """LQG designs of many strengths."""
        region = self.poles.region
        fastest = _FASTEST_MODE * (region.max_frequency or math.inf)
        gains = (self.form.gains(x, fastest) for x in lqg_designs(self.model, region.decay))
        return [K for K in gains if K is not None]

    def structure(self, options: FullOrderOptions) -> GainStructure:
        """As `design.multiobjective` takes it. A transfer function acts on the error alone."""
        if not self.guesses:
            raise Refusal(_NO_GUESS)
        problem, tracked, sums = (
            self.problem,
            self.weighting.tracked,
            len(self.weighting.integrated),
        )
        plant, augment = problem.loop_plant(measures_state=False), self.form.augment
        is_free = sums and options.structure == "output-feedback"
        return GainStructure(
            task=self.task,
            guesses=self.guesses,
            augment=augment,
            law=self.form.law,
            describe=lambda law, point: replace(self.controller(point), law=law),
            tracked=tracked,
            stepped=partial(with_references, augment, plant, tracked, tracked.T, sums),
            weight=options.given_weight if is_free else self.weighting.setpoint_weight,
            options=options,
            integral=bool(sums),
            ladder=_LADDER,
            may_drop_gains=True,
        )

    def controller(self, found: Iterate, bound: float | None = None) -> Controller:
        """The law. Its gamma is the worst norm found in the spec's box, or the LMIs' `bound`."""
        law = self.form.law(found.K, self.weighting.setpoint_weight)
        task = replace(self.task, requirements=self.task.requirements[:1])
        gamma = max(bound or 0.0, task.controller(law, found).gamma or 0.0)
        facts: dict[str, Json] = {"order": law.model.order}
        facts |= {} if bound is None else {"lmi_gamma": bound}
        facts |= {"weighted_gamma": gamma} if task.unproved else {}
        return Controller(law, gamma, facts, requirements=task.unproved)

    def _norm(self, key: str, name: str, plants: Sequence[Plant]) -> NormRequirement:
        met = tuple(map(self.form.augment, plants))
        return NormRequirement(key=key, name=name, plants=met, nominal=plants[0])


def _pole_requirement(problem: Problem, weighting: Weighting) -> PoleRequirement:
    """The region; if it is open, closed far enough out for the weights to have their effect."""
    corners = [abs(corner) for weight in weighting.weights for corner in weight.corners()]
    if corners and not problem.region.bounds_speed and problem.period is None:
        usual = static.pole_requirement(problem).region.max_frequency or 0.0
        disc = Disc(max(_BEYOND_WEIGHTS * max(corners), usual))
        problem = replace(problem, region=problem.region & Region((disc,)))
    return static.pole_requirement(problem)


def _tune_without_ringing(choices: Sequence[OutputFeedbackProblem]) -> Iterator[Controller]:
    """Tunes, and if the result rings, again with only the poles beyond 1/period excused.

    The search excuses the fastest poles, whoever's they are, so a resonance of the controller may
    take the delay's places.
    """
    problem, poles = choices[0].problem, choices[0].poles
    designs = _tune(choices)
    best = next(designs)
    miss = describe_ringing(problem, best.law)
    if miss is None or problem.period is None:
        yield from chain([best], designs)
        return
    problem.budget.report("Damping the controller's own modes")
    poles = replace(poles, fast_rate=max(poles.fast_rate, 1 / problem.period))
    with suppress(Refusal):
        yield from _tune([replace(x, poles=poles) for x in choices])
    yield from (x for x in designs if not describe_ringing(problem, x.law))
    raise Refusal(
        f"The best controller found rings, and leaves {miss}. Widen the region, raise "
        'sampling.rate, or use "state-feedback" with an observer.'
    )


def _tune(choices: Sequence[OutputFeedbackProblem]) -> Iterator[Controller]:
    choice, search, best = _best_design(choices)
    if choice.is_noisy(best.point.K):
        search.budget.report("Lowering the gain from the sensors' rounding")
        with suppress(Refusal):  # the region needs that much gain
            choice, search, best = _best_design([replace(x, bounds_noise=True) for x in choices])
    yield choice.controller(search.prune(best).point)
    for result in search.safer(best):
        improved = search.improve(result, search.steps // 2) if result.task.margin else result
        yield choice.controller(search.prune(improved).point)


def _best_design(
    choices: Sequence[OutputFeedbackProblem],
) -> tuple[OutputFeedbackProblem, GainSearch, SearchResult]:
    """For the first choice whose gains can be brought to meet the requirements."""
    attempts: list[SearchResult] = []
    for choice in [choices[0], *(x for x in choices[1:] if x.form.order <= _FEW_STATES)]:
        search = _DynamicGainSearch(choice.task, choice.problem.budget)
        enough = 3 if choice.form.order <= _FEW_STATES else 1
        tried = search.attempts(choice.guesses, enough) if choice.guesses else []
        if feasible := [x for x in tried if x.met]:
            return choice, search, search.best(feasible)
        attempts = attempts or tried
    if attempts:
        raise infeasibility(attempts)
    raise Refusal(_NO_GUESS)


class _DynamicGainSearch(GainSearch):
    trial_divisor = 3  # entering the region can raise a weighted norm many times over
    least_margin = 0.01  # the proof is coarser for a controller with states

    def starts(self, guesses: Sequence[Matrix], count: int) -> list[Matrix]:
        """First the stable guess of least norm, wherever its poles are.

        With weights, gains from deep inside the region may be far from any that are good.
        """
        stack = np.array(guesses)
        poles = self.task.requirements[0].own_box(self.task.box).close_each(stack).s_poles
        stable = stack[poles.real.max(axis=1) < 0]
        if not len(stable):
            return super().starts(guesses, count)
        cheapest = stable[self.task.nominal_costs(stable).argmin()]
        return [cheapest, *super().starts(guesses, count - 1)]
