"""A whole spec for one loop.

A spec turned into numbers: what a design method is given.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from fixloop import InputError, Refusal
from fixloop.checker.fast_poles import fast_poles, own_modes
from fixloop.files.text import blamed_on
from fixloop.lti import ComplexArray
from fixloop.lti.laws import Law, feedback
from fixloop.lti.plant import Plant, Sampling
from fixloop.lti.sampling import sample
from fixloop.lti.systems import StateSpace
from fixloop.lti.uncertain import UncertainPlant
from fixloop.optimize import Budget
from fixloop.region import FastPoles, Region
from fixloop.spec.controller import ControllerSection
from fixloop.spec.drive import MotorSection
from fixloop.spec.loop import RegionSection, SamplingSection, SignalsSection, TargetSection
from fixloop.spec.plant import PlantSection
from fixloop.spec.read import read_table, validate
from fixloop.spec.scenarios import CampaignSection, ScenarioSection
from fixloop.spec.section import ProgramName, Section
from fixloop.spec.uncertainty import UncertaintySection, family_of, with_nominal_plant

_MOST_DELAY_SAMPLES = 100
_MOST_STATES = 150  # of the plant and its delay
_MOST_GROWTH = 1e9


class Spec(Section):
    """One control loop: the plant, the requirements and the hardware."""

    format: Literal[1] = 1
    """The version of this file format."""
    name: ProgramName = "loop"
    """The prefix of every C symbol and file."""
    description: str = Field("", max_length=1000)
    """A few words for the C header and the report."""
    plant: PlantSection
    uncertainty: UncertaintySection | None = None
    controller: ControllerSection
    region: RegionSection = Field(default_factory=RegionSection)
    sampling: SamplingSection | None = None
    signals: SignalsSection | None = None
    target: TargetSection = Field(default_factory=TargetSection)
    motor: MotorSection | None = None
    scenario: list[ScenarioSection] = Field(default_factory=list)
    campaign: CampaignSection | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    spec: Spec
    plant: Plant  # nominal, in its own time base, with y = C x even for state feedback
    region: Region
    sampling: Sampling | None
    folder: Path = Path()  # where the spec's relative paths start
    budget: Budget = field(default_factory=Budget)
    family: UncertainPlant | None = None  # every plant that [uncertainty] allows

    @staticmethod
    def from_table(table: Mapping[str, Any], folder: Path = Path()) -> "Problem":
        """From a spec given as nested dictionaries."""
        spec = validate(Spec, with_nominal_plant(table))
        plant = spec.plant.plant(folder)
        family = family_of(spec.plant, spec.uncertainty, plant, folder)
        longest = replace(plant, dead_time=family.dead_times()[1]) if family else plant
        sampling = _sampling(spec, longest)
        return Problem(spec, plant, spec.region.region(), sampling, folder, family=family)

    @staticmethod
    def from_file(path: Path) -> "Problem":
        with blamed_on(path):
            return Problem.from_table(read_table(path), path.parent)

    @property
    def options(self) -> ControllerSection:
        return self.spec.controller

    @property
    def period(self) -> float | None:
        """The loop's sample period; None for a continuous design."""
        return self.sampling.period if self.sampling else self.plant.period

    def with_options(self, **changes: Any) -> "Problem":
        """With these keys of [controller] changed. They are not validated again."""
        options = self.options.model_copy(update=changes)
        return replace(self, spec=self.spec.model_copy(update={"controller": options}))

    def without_signals(self) -> "Problem":
        return replace(self, spec=self.spec.model_copy(update={"signals": None}))

    def require_sampled_dead_time(self) -> None:
        """For the methods that have no continuous model of a dead time."""
        if self.plant.dead_time and self.period is None:
            cause = "dead time is designed for on the sampled loop"
            raise InputError("plant.dead_time", cause, "Add a [sampling] section")

    def loop_plant(self, measures_state: bool, plant: Plant | None = None) -> Plant:
        """The plant (the nominal one by default) as the controller meets it, delay included."""
        plant = plant or self.plant
        plant = plant.measuring_state() if measures_state else plant
        if self.period is None:
            return plant
        return sample(plant, self.sampling or Sampling(self.period, delay=0))

    def closed_loop(self, law: Law) -> StateSpace:
        """The nominal loop under this law, from w to z."""
        return self.loop_plant(law.measures_state).close(feedback(law, self.period))

    def loop_plants(self, measures_state: bool) -> list[Plant]:
        """`loop_plant` for the nominal plant, then for each vertex of an uncertain one.

        Those with a shorter dead time get idle states at z = 0, so that all have one order.
        """
        met = [self.loop_plant(measures_state, plant) for plant in self._plants()]
        order = max(plant.order for plant in met)
        return [plant.with_idle_states(order - plant.order) for plant in met]

    def fast_poles(self) -> FastPoles:
        """Which poles may lie outside the region: none of a continuous loop."""
        if self.period is None:
            return FastPoles(0, self.region.fast_rate)
        sampling = self.sampling or Sampling(self.period, delay=0)
        return fast_poles(self.region, self._plants(), sampling)

    def own_ringing(self, controller: ComplexArray, loop: ComplexArray) -> ComplexArray:
        """The loop's poles that ring, and are not the delay's. Both sets of poles are in s."""
        if self.period is None:
            return loop[:0]  # nothing is excused, so the region alone judges them
        sampling = self.sampling or Sampling(self.period, delay=0)
        own = own_modes(self.region, self._plants(), sampling, controller)
        return own.ringing(loop, self.region, self.period)

    def allowed_fast_poles(self) -> int:
        """The count of `fast_poles`, under the name that released programs use."""
        return self.fast_poles().count

    def _plants(self) -> list[Plant]:
        return [self.plant, *(self.family.vertices() if self.family else [])]


def _sampling(spec: Spec, plant: Plant) -> Sampling | None:
    if spec.sampling is None:
        return None
    if plant.period and not math.isclose(plant.period * spec.sampling.rate, 1, rel_tol=1e-4):
        cause = f"{spec.sampling.rate:g} Hz is not the rate of the discrete plant"
        raise InputError("sampling.rate", cause, f"Set it to {1 / plant.period:.9g}")
    sampling = spec.sampling.sampling(plant.period)
    if plant.dead_time / sampling.period > _MOST_DELAY_SAMPLES:
        cause = f"it lasts more than {_MOST_DELAY_SAMPLES} samples, and each is a state of the loop"
        raise InputError("plant.dead_time", cause, "Lower sampling.rate")
    if plant.period and sampling.split(plant.dead_time)[1]:
        cause = "it is not a whole number of the discrete plant's periods"
        raise InputError("plant.dead_time", cause, "Round it, or give the continuous plant")
    _check_size(plant, sampling)
    return sampling


def _check_size(plant: Plant, sampling: Sampling) -> None:
    order = plant.order + plant.inputs * sampling.delay_samples(plant.dead_time)
    if order > _MOST_STATES:
        cause = f"with it the plant has {order} states, and the limit is {_MOST_STATES}"
        raise InputError(
            "sampling.delay", cause, "Lower the delay or the rate, or reduce the model"
        )
    growth = plant.system().s_poles().real.max() * sampling.period
    with np.errstate(all="ignore"):
        if growth > math.log(_MOST_GROWTH) or not np.isfinite(sample(plant, sampling).A).all():
            raise Refusal(
                f"At {1 / sampling.period:g} Hz the plant's state can grow more than "
                f"{_MOST_GROWTH:g} times in one sample. Raise sampling.rate, and check the units."
            )
