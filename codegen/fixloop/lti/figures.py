"""The figures by which an engineer judges one stable sampled loop.

They have the names of the keys of [requirements]. With several actuators, references or
disturbances, each is that of the worst one. They are measured in floating point, and prove nothing.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fixloop.lti import Matrix
from fixloop.lti.margins import Margins, SchurSystem, stability_margins, worst_margins
from fixloop.lti.plant import Plant
from fixloop.lti.responses import StepFigures, load_figures, step_figures
from fixloop.lti.systems import StateSpace, series


@dataclass(frozen=True, eq=False)
class LoopFigures:
    """A plant as the controller meets it, under a controller from (references, y) to u.

    Each figure is worked out when it is first asked for.
    """

    plant: Plant
    controller: StateSpace
    tracked: Matrix  # the combination of the measurements that each reference is for
    outputs: Matrix | None = None  # under state feedback, the C of y = C x

    @cached_property
    def margins(self) -> Margins:
        """The worst of each margin over the actuators, one loop at a time."""
        sensitivity = self.plant.close(self.controller, ["load"], ["plant_input"])
        return worst_margins(stability_margins(sensitivity))

    @property
    def max_sensitivity(self) -> float:
        """The peak of the sensitivity at the plant's input."""
        return self.margins.peak

    @property
    def phase_margin_deg(self) -> float:
        """Infinite if the loop gain never crosses 1."""
        return self.margins.phase

    @property
    def gain_margin_db(self) -> float:
        """The smaller of the margins upward and downward."""
        return self.margins.gain_db

    @property
    def crossover_hz(self) -> float:
        """Where the loop gain crosses 1 for the last time; 0 if it never does."""
        return (self.margins.last_crossover or 0.0) / math.tau

    @cached_property
    def max_noise_gain(self) -> float:
        """The peak gain from one measurement to one actuator, in their units."""
        noise = SchurSystem.of(self.plant.close(self.controller, ["noise"], ["u"]))
        return noise.peak(lambda G: np.asarray(abs(G).max(axis=(1, 2))))

    @cached_property
    def steps(self) -> list[StepFigures | None]:
        """Those of each reference; None where its response returns to 0."""
        to_outputs = self.plant.close(self.controller, ["reference"], ["y"])
        return step_figures(series(to_outputs, StateSpace.static(self.tracked)))

    @property
    def overshoot_percent(self) -> float | None:
        """None if the loop follows no reference."""
        return max((x.overshoot_percent for x in self.steps if x), default=None)

    @property
    def settling_time(self) -> float | None:
        """In s, to 2 %. None if the loop follows no reference."""
        return max((x.settling_time for x in self.steps if x), default=None)

    @property
    def load_peak(self) -> float:
        """The largest |error| after a unit step in one entry of w."""
        return self._load[0]

    @property
    def load_iae(self) -> float:
        """The integral of Σ |error| after that step; infinite if the error does not die out."""
        return self._load[1]

    def by_key(self, key: str, load_step: float) -> float | None:
        """The figure of this name. That of "load" is the peak error after a step of this size."""
        figure: float | None = (
            abs(load_step) * self.load_peak if key == "load" else getattr(self, key)
        )
        return figure

    @cached_property
    def _load(self) -> tuple[float, float]:
        regulated = regulated_rows(self.tracked, self.outputs)
        to_outputs = self.plant.close(self.controller, ["w"], ["y"])
        return load_figures(series(to_outputs, StateSpace.static(regulated)))


def regulated_rows(tracked: Matrix, outputs: Matrix | None) -> Matrix:
    """The combinations of the measurements whose error counts after a load.

    They are those that follow a reference or, if none does, the plant's outputs.
    """
    if len(tracked):
        return tracked
    return np.eye(tracked.shape[1]) if outputs is None else outputs
