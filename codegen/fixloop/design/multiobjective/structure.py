"""What a design method says of its controller, and each key of a spec as a constraint on that."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fixloop import InputError
from fixloop.design.controller import Controller
from fixloop.design.multiobjective.frequency import (
    NEPERS_A_DECIBEL,
    CrossoverRequirement,
    MarginRequirement,
    PeakRequirement,
)
from fixloop.design.multiobjective.search import Ladder, RequirementSearch
from fixloop.design.multiobjective.transient import IaeRequirement, LoadRequirement, StepRequirement
from fixloop.design.structured import TuningOptions
from fixloop.design.structured.problem import TuningProblem, signal_scales, with_noise_channel
from fixloop.lti import Matrix
from fixloop.lti.figures import regulated_rows
from fixloop.lti.laws import Law
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace
from fixloop.optimize.descent import Iterate
from fixloop.optimize.worst_case import GainBox, WorstCase
from fixloop.region import Disc, LeftOf, Piece, Region
from fixloop.requirements import NormRequirement, PoleRequirement, TunedRequirement
from fixloop.spec.controller import Options
from fixloop.spec.problem import Problem
from fixloop.spec.requirements import RequirementsSection

# What a design leaves of each bound, as a logarithm or in radians. The proof needs a little, and
# the nominal figures must survive the rounding of the gains, which moves a transient most.
_SLACK = {"proved": 0.003, "gain": 0.006, "nominal": 0.005, "step": 0.04}
_MOST_ENUMERATED = 250  # plants × states²: beyond it, climbing beats trying every corner
_MORE_SPEED = 100.0  # times the speed that is asked, for the poles of a continuous loop
_LESS_DECAY = 0.1  # of that which a norm needs to keep its poles off the axis


@dataclass(frozen=True, eq=False, kw_only=True)
class PartPoles(PoleRequirement):
    """The poles of a part of the loop, which are those of `part` under the exact gains."""

    part: Plant

    def own_box(self, box: GainBox) -> GainBox:
        """Its plant, with exact gains."""
        return replace(box, plants=(self.part,), delta=0.0)

    def worst_case(self, box: GainBox, K: Matrix, seeds: Matrix, rounds: int) -> WorstCase:
        """In its own box."""
        return super().worst_case(self.own_box(box), K, seeds, rounds)


@dataclass(frozen=True, eq=False)
class GainStructure:
    """A controller as the gains K of u = -K y, around plants that `augment` has extended.

    `task` has the poles, the box, the cost and any bounds of the method's own.
    """

    task: TuningProblem
    guesses: Sequence[Matrix]
    augment: Callable[[Plant], Plant]  # it keeps w and z
    law: Callable[[Matrix, float], Law]  # of the gains and the set-point weight
    describe: Callable[[Law, Iterate], Controller]  # adds what the method knows of that law
    tracked: Matrix  # the combination of the measurements that each reference is for
    stepped: Callable[[], Plant] | None  # that of a `StepRequirement`; None if K cannot change it
    weight: float | None  # the set-point weight; None if it is to be chosen
    options: Options
    integral: bool
    measures_state: bool = False
    ladder: Ladder = ()  # of `RequirementSearch`, for a controller whose C has other gains than K
    cost_matters: bool = True  # False if the cost only chooses among gains that are good enough
    may_drop_gains: bool = False
    # Structures that can do more, by the words with which a refusal offers them.
    richer: Mapping[str, Callable[[], "GainStructure"]] = field(default_factory=dict)

    @property
    def problem(self) -> Problem:
        """The loop that it is for."""
        return self.task.problem

    @property
    def is_iae(self) -> bool:
        """Whether the IAE takes the place of the task's own cost."""
        return self.options.objective == "iae" and self.cost_matters

    def search(self, defaults: Sequence[TunedRequirement]) -> RequirementSearch:
        """The search for gains that meet the spec and these defaults."""
        task = self._stated
        task = replace(task, requirements=(*task.requirements, *defaults))
        thorough = isinstance(self.options, TuningOptions) and self.options.thorough
        return RequirementSearch(task, self.problem.budget, thorough, self.ladder)

    def constraints(self, asked: RequirementsSection) -> Iterator[TunedRequirement]:
        """One for each key that is given, but for overshoot and settling, which share one."""
        if asked.max_sensitivity:
            yield PeakRequirement(**self._of_sensitivity("max_sensitivity", asked.max_sensitivity))
        if degrees := asked.phase_margin_deg:
            keys = self._of_sensitivity("phase_margin_deg")
            yield MarginRequirement(**keys, size=math.radians(degrees), is_phase=True)
        if decibels := asked.gain_margin_db:
            keys = self._of_sensitivity("gain_margin_db", slack="gain")
            yield MarginRequirement(**keys, size=NEPERS_A_DECIBEL * decibels, is_phase=False)
        if hertz := asked.crossover_hz:
            keys = self._of_sensitivity("crossover_hz", slack="nominal")
            yield CrossoverRequirement(**keys, frequency=math.tau * hertz)
        if asked.max_noise_gain:
            yield self.noise("max_noise_gain", asked.max_noise_gain)
        if load := asked.load:
            keys = _named("load", load.max_error / abs(load.step), "nominal")
            yield LoadRequirement(**keys, plant=self._loaded)
        if asked.has_step_bounds and self.stepped:
            overshoot = None if asked.overshoot_percent is None else asked.overshoot_percent / 100
            keys = _named("step", 1.0, "step") | {"settling_time": asked.settling_time}
            yield StepRequirement(
                **keys, plant=self.stepped(), overshoot=overshoot, weight=self.weight
            )

    def joint_sensitivity(self, limit: float) -> TunedRequirement:
        """A bound on the peak of all loops together, with each actuator in shares of its span.

        Loops that each have wide margins can still fail when two actuators change a little at once.
        """
        sizes = signal_scales(self.problem, self.measures_state)
        swings = sizes[1] if sizes else np.ones(self.problem.plant.inputs)
        plants = tuple(
            x.transform(w=np.diag(swings), z=np.diag(1 / swings)) for x in self._sensitivities
        )
        return NormRequirement(
            **_named("joint_sensitivity", limit, "proved"), plants=plants, nominal=plants[0]
        )

    def roll_off(self) -> TunedRequirement:
        """|T| ≤ 1/|1 - 1/z| for T = 1 - S at each actuator: 0.5 at the Nyquist frequency.

        A controller with states of its own can otherwise keep its loop gain above 1 up there, with
        the phase just right, where no model is good and the actuator chatters.
        """
        one = np.eye(self.problem.plant.inputs)
        difference = StateSpace(0 * one, one, -one, one, self.problem.period)

        def differenced(plant: Plant) -> Plant:
            loaded = replace(
                plant, Bw=plant.B, Dyw=plant.D, Cz=plant.C[:0], Dzu=one[:0], Dzw=one[:0]
            )
            u = np.hstack([0 * plant.B.T, one, 0 * one])
            return self.augment(loaded.with_filter(difference, u, "z"))

        bound = PeakRequirement(**self._of_sensitivity("roll_off"))
        return replace(bound, plants=tuple(map(differenced, self.plants)))

    def own_stability(self) -> TunedRequirement:
        """The controller's modes decay with the loop open, as at a limit. Its integrals may stay.

        With no plant, those modes are the states that the gains drive, directly or through others.
        """
        plant = self.plants[0]
        alone = self.augment(replace(plant, B=0 * plant.B, C=0 * plant.C, D=0 * plant.D))
        is_driven = alone.B.any(axis=1)
        for _ in range(alone.order):
            is_driven |= (alone.A != 0) @ is_driven
        A, B, C = alone.A[is_driven][:, is_driven], alone.B[is_driven], alone.C[:, is_driven]
        part = Plant.from_matrices(A, B, C, alone.D, period=alone.period)
        region = Region.of(self.task.poles.region.decay * _LESS_DECAY)
        return PartPoles(key="own_poles", region=region, allowed=0, fast_rate=0.0, part=part)

    def noise(self, key: str, limit: float, **scales: Matrix) -> TunedRequirement:
        """A bound on the gain from each sensor to each actuator. `scales` are on w and z."""
        plants = tuple(self.augment(with_noise_channel(x).transform(**scales)) for x in self.plants)
        entries = tuple(np.ndindex(*plants[0].Dzw.shape))
        return PeakRequirement(**_named(key, limit, "proved"), plants=plants, entries=entries)

    @cached_property
    def _stated(self) -> TuningProblem:
        """The task with the spec's cost and requirements."""
        task, stated = self.task, self.constraints(self.problem.requirements)
        task = replace(task, requirements=(*task.requirements, *stated), poles=self._poles())
        if len(task.box.plants) * task.box.plants[0].order ** 2 > _MOST_ENUMERATED:
            task = replace(task, box=replace(task.box, enumerated=0))
        if not self.is_iae:
            return task
        if not self.integral:
            cause = 'without integral action, the error after a load never dies out, as "iae" needs'
            raise InputError("controller.objective", cause, "Set controller.integral = true")
        cost = IaeRequirement(key="iae", name="IAE", plant=self._loaded)
        unpenalized = np.full(task.low.shape, math.inf)  # a bound on the noise does that job
        return replace(task, requirements=(cost, *task.requirements[1:]), gain_scale=unpenalized)

    def _poles(self) -> PoleRequirement:
        """The edges with which the task closes an open region must not bar the requirements."""
        problem, poles, asked = self.problem, self.task.poles, self.problem.requirements
        samples = problem.sampling.delay + 1 if problem.sampling else 1
        lag = problem.plant.dead_time + samples * (problem.period or 0.0)
        decay = _LESS_DECAY * min(poles.region.decay, _LESS_DECAY / lag if lag else math.inf)
        speeds = math.tau * (asked.crossover_hz or 0.0), 1 / (asked.settling_time or math.inf)

        def widened(piece: Piece) -> Piece:
            if isinstance(piece, LeftOf) and not problem.region.decay:
                return LeftOf(-decay)
            if isinstance(piece, Disc) and piece not in problem.region.pieces:
                return Disc(max(piece.radius, _MORE_SPEED * max(speeds)))
            return piece

        return replace(poles, region=Region(tuple(map(widened, poles.region.pieces))))

    @cached_property
    def plants(self) -> list[Plant]:
        """As the controller meets them: the nominal one, then the vertices."""
        return self.problem.loop_plants(self.measures_state)

    @cached_property
    def _sensitivities(self) -> tuple[Plant, ...]:
        """With w added to the actuators, and that sum as z."""
        one = np.eye(self.problem.plant.inputs)
        loaded = (replace(x, Bw=x.B, Dyw=x.D, Cz=0 * x.B.T, Dzu=one, Dzw=one) for x in self.plants)
        return tuple(map(self.augment, loaded))

    @cached_property
    def _loaded(self) -> Plant:
        """With the errors that count after a load as z."""
        plant = self.plants[0]
        rows = regulated_rows(self.tracked, self.problem.plant.C if self.measures_state else None)
        errors = plant.transform(y=rows)
        return self.augment(replace(plant, Cz=errors.C, Dzu=errors.D, Dzw=errors.Dyw))

    def _of_sensitivity(
        self, key: str, limit: float = 1.0, slack: str = "proved"
    ) -> dict[str, Any]:
        diagonal = tuple((k, k) for k in range(self.problem.plant.inputs))
        return _named(key, limit, slack) | {"plants": self._sensitivities, "entries": diagonal}


def _named(key: str, limit: float, slack: str) -> dict[str, Any]:
    return {"key": key, "name": key, "limit": limit, "slack": _SLACK[slack]}
