"""A control problem as numbers: all that design, realization and proof know of a spec."""

from dataclasses import dataclass, field

from fixloop import InputError
from fixloop.checker.fast_poles import fast_poles, own_modes
from fixloop.checker.statement import Assumptions
from fixloop.ir import Cpu
from fixloop.lti import ComplexArray
from fixloop.lti.laws import Law, feedback
from fixloop.lti.plant import Plant, Sampling
from fixloop.lti.sampling import sample
from fixloop.lti.systems import StateSpace
from fixloop.lti.uncertain import UncertainPlant
from fixloop.optimize import Budget
from fixloop.region import FastPoles, Region
from fixloop.spec.loop import SignalsSection
from fixloop.spec.requirements import RequirementsSection


@dataclass(frozen=True, eq=False)
class Problem:
    """One loop to be controlled. Times are in s, and rates in rad/s."""

    plant: Plant  # nominal, in its own time base, with y = C x even for state feedback
    region: Region = field(default_factory=Region)
    sampling: Sampling | None = None
    family: UncertainPlant | None = None  # every plant that [uncertainty] allows
    signals: SignalsSection | None = None
    delta: float | None = None  # relative tolerance on each coefficient; None: what rounding needs
    common_delta: bool = False  # whether the coefficients are all off by the same factor
    budget: Budget = field(default_factory=Budget)
    requirements: RequirementsSection = field(default_factory=RequirementsSection)

    @property
    def period(self) -> float | None:
        """The loop's sample period; None for a continuous design."""
        return self.sampling.period if self.sampling else self.plant.period

    def require_sampled_dead_time(self) -> None:
        """For the methods that have no continuous model of a dead time."""
        if self.plant.dead_time and self.period is None:
            cause = "dead time is designed for on the sampled loop"
            raise InputError("plant.dead_time", cause, "Add a [sampling] section")

    def loop_plant(self, measures_state: bool, plant: Plant | None = None) -> Plant:
        """The plant (the nominal one by default) as the controller meets it, delay included."""
        plant = plant or self.plant
        plant = plant.measuring_state() if measures_state else plant
        return sample(plant, self._timing) if self._timing else plant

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
        if self._timing is None:
            return FastPoles(0, self.region.fast_rate)
        return fast_poles(self.region, self._plants(), self._timing)

    def own_ringing(self, controller: ComplexArray, loop: ComplexArray) -> ComplexArray:
        """The loop's poles that ring, and are not the delay's. Both sets of poles are in s."""
        if self._timing is None:
            return loop[:0]  # nothing is excused, so the region alone judges them
        own = own_modes(self.region, self._plants(), self._timing, controller)
        return own.ringing(loop, self.region, self._timing.period)

    @property
    def _timing(self) -> Sampling | None:
        """With no [sampling], a discrete plant runs at its own period and with no delay."""
        return self.sampling or (Sampling(self.period, delay=0) if self.period else None)

    def _plants(self) -> list[Plant]:
        return [self.plant, *(self.family.vertices() if self.family else [])]


@dataclass(frozen=True)
class CodeOptions:
    """What a spec says of the C, beside its signals."""

    name: str = "loop"
    description: str = ""
    cpu: Cpu = "cortex-m4"
    realization: str | None = None  # the form of a dynamic controller; None for the cheapest
    adjustable: bool = False  # whether a PI's gains can change at run time
    has_own_states: bool = True  # False if the user gave num and den, so that no form is theirs


def assumptions_of(problem: Problem) -> Assumptions:
    """Raises InputError unless the spec has all that a build needs."""
    sampling = problem.sampling
    signals = problem.signals
    if sampling is None:
        cause = "a build needs a sample rate"
        raise InputError("sampling", cause, "Add [sampling], with its rate in Hz")
    if signals is None:
        cause = "a build needs the signals' ranges and limits"
        raise InputError("signals", cause, "Add [signals] with measurements and actuators")
    if problem.common_delta:
        cause = "rounding moves each gain by itself, so a build needs the independent box"
        raise InputError("controller.delta_set", cause, "Remove it, or use `fixloop design`")
    sensors, actuators = signals.measurements, signals.actuators
    spans = tuple(x.span for x in sensors)
    points = tuple(x.operating_point for x in (*sensors, *actuators))
    return Assumptions(
        problem.plant,
        problem.family,
        sampling,
        problem.region,
        ranges=tuple((high - low) / 2 for low, high in spans),
        limits=tuple(x.span for x in actuators),
        spans=spans if any(low != -high for low, high in spans) else None,
        operating_point=points if any(points) else None,
    )
