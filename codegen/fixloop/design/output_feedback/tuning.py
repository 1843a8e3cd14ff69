"""From an output-feedback problem to the task that its gains are judged by.

Full-order output feedback, for a pole region and a weighted H-infinity norm.

A first controller comes from Riccati equations or from LMIs. Its coefficients are then tuned on the
loop as it will run, for the worst case over the box and the plant's vertices.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain

import numpy as np

from fixloop import Refusal
from fixloop.design.checks import describe_ringing
from fixloop.design.controller import Controller
from fixloop.design.output_feedback import OutputFeedbackOptions
from fixloop.design.output_feedback.model import ModalGains, ScaledPlant, lqg_designs
from fixloop.design.output_feedback.weighting import Weighting
from fixloop.design.structured.problem import COUNTS_TO_SATURATE, pole_requirement, signal_scales
from fixloop.design.structured.search import Backoff, GainSearch, SearchResult
from fixloop.design.structured.structures import StaticGains
from fixloop.design.structured.tuning import backoffs, feasible_starts, require_movable_modes
from fixloop.lti import Json, Matrix
from fixloop.lti.controllability import typical_rate
from fixloop.lti.norms import hinf_norm
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace
from fixloop.optimize.descent import Iterate, NormRequirement, TuningProblem
from fixloop.optimize.gradients import hinf_gradients
from fixloop.optimize.worst_case import GainBox
from fixloop.region import Disc, Region
from fixloop.requirements import Metric, PoleRequirement
from fixloop.spec.problem import Problem

_BEYOND_WEIGHTS = 10.0  # how much faster than a weight's corners the poles may be by default
_TOO_NOISY = 4.0  # times the bound, before a design is done again within it
_LEAST_MARGIN = 0.01  # the proof is coarser for a controller with states
_FEW_STATES = 8  # with more, one start has to do, and only the smaller model is tried


@dataclass(frozen=True, eq=False)
class OutputFeedbackProblem:
    """A controller of the order of `model`, to be judged on the real loop."""

    problem: Problem
    weighting: Weighting
    goal: PoleRequirement
    model: ScaledPlant
    quiet: bool = False  # whether the gain from the sensors' rounding to the actuators is bounded

    @staticmethod
    def each(
        problem: Problem, options: OutputFeedbackOptions, robust: bool
    ) -> list["OutputFeedbackProblem"]:
        """Without the modes that may stay fast, such as the delay's; then, if any, with them."""
        problem.require_sampled_dead_time()
        weighting = Weighting.of(problem, options)
        goal = _goal(problem, weighting)
        rate, movable = typical_rate(problem.plant, goal.region), weighting.within(goal.region)
        models = [ScaledPlant.of(problem, movable, rate, robust, slow) for slow in (True, False)]
        distinct = {model.plant.order: model for model in models}
        return [
            OutputFeedbackProblem(problem, weighting, goal, model) for model in distinct.values()
        ]

    @property
    def form(self) -> ModalGains:
        plant = self.model.plant
        return ModalGains(self.weighting, plant.order, plant.inputs, self.problem.period)

    @cached_property
    def task(self) -> TuningProblem:
        """The poles are judged at each vertex; so is the norm, unless it is weighted."""
        form, plants = self.form, self.problem.loop_plants(measures_state=False)
        used = form.used()
        box = costed = GainBox(tuple(map(form.augment, plants)), used, self.problem.delta or 0)
        if self.weighting.weights:
            # The two boxes share their members, so they need equally many plants.
            costed = replace(box, plants=(form.augment(self._weighted),) * len(plants))
        high, norm = np.where(used, np.inf, 0.0), NormRequirement("hinf", costed, hinf_gradients)
        norms = (norm, self._noise(box)) if self.quiet else (norm,)
        return TuningProblem(
            box, self.goal, 0.0, norms, 0.0 - high, high, np.full(used.shape, np.inf)
        )

    def is_noisy(self, K: Matrix) -> bool:
        """Whether the sensors' rounding alone would take much of an actuator's swing."""
        if signal_scales(self.problem, measures_state=False) is None:
            return False
        box = self._noise(self.task.box).box
        (loop,) = box.close(K, box.nominal[:1]).systems()
        return hinf_norm(loop) > _TOO_NOISY / COUNTS_TO_SATURATE

    def _noise(self, box: GainBox) -> NormRequirement:
        """From counts of the sensors to shares of the actuators' swings."""
        sizes = signal_scales(self.problem, measures_state=False)
        assert sizes is not None
        counts, swings = sizes
        plants = (
            replace(
                x,
                Bw=np.zeros(x.C.T.shape),
                Dyw=np.diag(counts),
                Cz=np.zeros(x.B.T.shape),
                Dzu=np.diag(1 / swings),
                Dzw=np.zeros(x.D.T.shape),
            )
            for x in self.problem.loop_plants(measures_state=False)
        )
        box = replace(box, plants=tuple(map(self.form.augment, plants)))
        return NormRequirement("effort", box, hinf_gradients, 1 / COUNTS_TO_SATURATE)

    def starts(self, controllers: Iterable[StateSpace]) -> list[Matrix]:
        """Their gains, with the modes that are too fast for the region slowed down."""
        fastest = 0.7 * (self.goal.region.max_frequency or math.inf)
        gains = (self.form.gains(controller, fastest) for controller in controllers)
        return [K for K in gains if K is not None]

    def controller(self, found: Iterate, bound: float | None = None) -> Controller:
        """The law. Its gamma is the worst norm found in the spec's box, or the LMIs' bound."""
        point = self.task.assess(found.K, found)
        gamma = max(bound or 0.0, self.task.norms[0].worst_at(point))
        law = self.form.law(point.K)
        facts: dict[str, Json] = {"order": law.model.order}
        facts |= {} if bound is None else {"lmi_gamma": bound}
        if not (self.weighting.weights or self.weighting.integral_weight):
            return Controller(law, gamma, facts)
        name = "weighted H-infinity norm"
        name += ", less the integrals," if self.weighting.integral_weight else ""
        promises = partial(_measure, name, self._weighted, law.references)
        return Controller(law, gamma, facts | {"weighted_gamma": gamma}, promises=promises)

    @cached_property
    def _weighted(self) -> Plant:
        plant = self.weighting.weighted(self.weighting.channel(self.problem.plant))
        return self.problem.loop_plant(False, plant)


def _goal(problem: Problem, weighting: Weighting) -> PoleRequirement:
    """The region; if it is open, closed far enough out for the weights to have their say."""
    region = problem.region
    corners = [abs(corner) for weight in weighting.weights for corner in weight.corners()]
    if corners and not region.bounds_speed and problem.period is None:
        radius = max(
            _BEYOND_WEIGHTS * max(corners), pole_requirement(problem).region.max_frequency or 0.0
        )
        problem = replace(problem, region=region & Region((Disc(radius),)))
    return pole_requirement(problem)


def _measure(name: str, weighted: Plant, references: int, whole: StateSpace) -> list[Metric]:
    """The weighted plant's y is already less the references, so the feedback alone closes it."""
    feedback = whole.with_inputs(slice(references, references + len(weighted.C)))
    return [Metric(name, hinf_norm(weighted.close(feedback)))]


def design(problem: Problem, options: OutputFeedbackOptions) -> Iterator[Controller]:
    """The best controller found, then safer ones."""
    convex = options.method == "lmi"
    choices = OutputFeedbackProblem.each(problem, options, robust=convex)
    require_movable_modes(problem, choices[0].task, integrates=True)
    if convex:
        from fixloop.design.lmi.output_feedback import convex_designs

        yield from convex_designs(choices)
        return
    yield from _without_ringing(choices)


def _without_ringing(choices: Sequence[OutputFeedbackProblem]) -> Iterator[Controller]:
    """The search excuses the fastest poles, whoever's they are, so a resonance of the controller
    may take the delay's places. Then it is run again with only poles beyond 1/h excused.
    """
    problem, designs = choices[0].problem, _tuned(choices)
    best = next(designs)
    miss = describe_ringing(problem, best.law)
    if miss is None or problem.period is None:
        yield from chain([best], designs)
        return
    problem.budget.report("Damping the controller's own modes")
    goal = replace(choices[0].goal, fast_rate=max(choices[0].goal.fast_rate, 1 / problem.period))
    with suppress(Refusal):
        yield from _tuned([replace(x, goal=goal) for x in choices])
    yield from (x for x in designs if not describe_ringing(problem, x.law))
    raise Refusal(
        f"The best controller found rings, and leaves {miss}. Widen the region, raise "
        'sampling.rate, or use "state-feedback" with an observer.'
    )


def _tuned(choices: Sequence[OutputFeedbackProblem]) -> Iterator[Controller]:
    problem = choices[0].problem
    candidate, search, entered = _enter(choices)
    problem.budget.report("Lowering the worst-case norm")
    best = search.best(entered)
    if candidate.is_noisy(best.point.K):
        problem.budget.report("Lowering the gain from the sensors' rounding")
        with suppress(Refusal):  # the region needs that much gain
            candidate, search, entered = _enter([replace(x, quiet=True) for x in choices])
            best = search.best(entered)
    yield candidate.controller(search.prune(best).point)
    for attempt in search.safer(best, backoffs(problem, candidate.task)[1:]):
        improved = search.improve(attempt, search.steps // 2) if attempt.task.margin else attempt
        yield candidate.controller(search.prune(improved).point)


class _DynamicGainSearch(GainSearch):
    trial_divisor = 3  # entering the region can raise a weighted norm many times over

    def enter(self, K: Matrix, backoff: Backoff, near: Iterate | None = None) -> SearchResult:
        return super().enter(K, replace(backoff, margin=max(backoff.margin, _LEAST_MARGIN)), near)

    def starts(self, gains: Sequence[Matrix], count: int) -> list[Matrix]:
        """First the stable guess of least norm, wherever its poles are.

        With weights, gains from deep inside the region may be far from any that are good.
        """
        norm = self.task.norms[0]
        loops = norm.box.close_each(np.array(gains), np.zeros(len(gains), np.intp))
        stable = [K for K, s in zip(gains, loops.s_poles, strict=True) if s.real.max() < 0]
        if not stable:
            return super().starts(gains, count)
        costs = [norm.probe(norm.box.close(K, norm.box.nominal[:1])).values.max() for K in stable]
        return [stable[int(np.argmin(costs))], *super().starts(gains, count - 1)]


def _enter(
    choices: Sequence[OutputFeedbackProblem],
) -> tuple[OutputFeedbackProblem, GainSearch, list[SearchResult]]:
    """The first choice whose gains can be brought to meet the requirements."""
    refusals = []
    for candidate in [choices[0], *(x for x in choices[1:] if x.form.order <= _FEW_STATES)]:
        problem, search = (
            candidate.problem,
            _DynamicGainSearch(candidate.task, candidate.problem.budget),
        )
        gains = candidate.starts(lqg_designs(candidate.model, candidate.goal.region.decay))
        if not gains:
            continue
        enough = 3 if candidate.form.order <= _FEW_STATES else 1
        try:
            return (
                candidate,
                search,
                feasible_starts(problem, StaticGains(problem), search, gains, enough),
            )
        except Refusal as refusal:
            refusals.append(refusal)
    if refusals:
        raise refusals[0]
    raise Refusal(
        "No first controller was found: the plant has a mode that its inputs or outputs barely "
        "reach. Lower region.decay, or use a smaller model."
    )
