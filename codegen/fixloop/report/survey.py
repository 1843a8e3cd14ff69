"""The figures of a controller that is not rounded, on the nominal plant and over its ranges.

`fixloop design` looks at the corners of the ranges, and `fixloop analyze` between them too. The
loop is sampled exactly if it has a period, and is otherwise continuous. All of this is measured.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from fixloop import InputError
from fixloop.design.controller import Controller, loop_figures
from fixloop.lti.dead_time import ContinuousFigures
from fixloop.lti.figures import LoopFigures
from fixloop.lti.laws import Law
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace
from fixloop.report.document import amount, count_of
from fixloop.report.scorecard import Demands, Scorecard
from fixloop.spec.loop import Signal
from fixloop.spec.problem import Problem

_STABLE_RADIUS = 1 - 1e-11  # doubles may put an integrator that a zero cancels just inside z = 1
_STABLE_DECAY = 1e-13  # of the fastest pole; likewise, just left of s = 0


def demands_of(problem: Problem, controller: Controller) -> Demands:
    """The requirements that are in force for this controller."""
    signals = problem.signals
    units = [_unit(signals.measurements), _unit(signals.actuators)] if signals else []
    return Demands(problem.requirements, controller.assumed, *units)


def _unit(signals: Iterable[Signal]) -> str:
    """That of them all, if they have the same."""
    units = {x.unit for x in signals}
    return units.pop() if len(units) == 1 else ""


@dataclass(frozen=True, eq=False)
class SurveyedLoop:
    """The controller on one plant."""

    parameters: Mapping[str, float]  # empty for the nominal plant
    figures: LoopFigures  # they have a meaning only if the loop is stable
    is_stable: bool

    @staticmethod
    def of(problem: Problem, law: Law, parameters: Mapping[str, float]) -> "SurveyedLoop":
        """Raises InputError if a continuous dead time is too long to judge."""
        plant = problem.family.at(parameters) if problem.family and parameters else problem.plant
        figures = loop_figures(problem, law, plant=plant)
        holds = figures.is_stable() if isinstance(figures, ContinuousFigures) else True
        if holds is None:
            cause = "the loop gain is above 1 where the dead time has turned its phase ten times"
            raise InputError("plant.dead_time", cause, "Add [sampling], or lower the gain there")
        holds = holds and is_stable(figures.plant, figures.controller)
        return SurveyedLoop(parameters, figures, holds)

    @property
    def place(self) -> str:
        """Such as " for gain = 2, lag = 0.5"; nothing for the nominal plant."""
        values = ", ".join(f"{name} = {amount(x)}" for name, x in self.parameters.items())
        return values and f" for {values}"


def is_stable(plant: Plant, controller: StateSpace) -> bool:
    """Whether the loop's poles decay by more than rounding could make up."""
    poles = plant.close(controller).poles()
    if plant.period:
        return bool(abs(poles).max() < _STABLE_RADIUS)
    return bool(poles.real.max() < -_STABLE_DECAY * abs(poles).max())


@dataclass(frozen=True, eq=False)
class Survey:
    """One controller on the nominal plant, and then on others from the ranges."""

    problem: Problem
    demands: Demands
    loops: Sequence[SurveyedLoop]

    @staticmethod
    def of(problem: Problem, controller: Controller, points: int = 2) -> "Survey":
        """With so many even steps through each range; 2 gives the corners."""
        grid = problem.family.grid(points) if problem.family else []
        loops = [SurveyedLoop.of(problem, controller.law, x) for x in ({}, *grid)]
        return Survey(problem, demands_of(problem, controller), loops)

    @property
    def unstable(self) -> list[SurveyedLoop]:
        """The loops that are not stable. The nominal one is first, if it is among them."""
        return [x for x in self.loops if not x.is_stable]

    @cached_property
    def measured(self) -> list[tuple[SurveyedLoop, dict[str, float | None]]]:
        """Each stable loop with its figures."""
        stable = (x for x in self.loops if x.is_stable)
        return [(x, self.demands.measure(x.figures, self.demands.keys)) for x in stable]

    @cached_property
    def scorecard(self) -> Scorecard:
        """It needs a stable nominal loop. If another is not, the scores are the nominal one's."""
        nominal, *others = (figures for _, figures in self.measured)
        scores = self.demands.scores(nominal, [] if self.unstable else others)
        return Scorecard(list(scores), " ".join(self._scope()))

    def _scope(self) -> Iterator[str]:
        period = self.problem.period
        loop = f"the loop sampled at {1 / period:.6g} Hz" if period else "the continuous loop"
        delayed = " and the dead time" * bool(self.problem.plant.dead_time)
        yield f"Measured on {loop}, with exact gains{delayed}."
        if self.unstable:
            yield "The figures are the nominal plant's alone."
        elif len(self.loops) > 1:
            plants = count_of(len(self.loops) - 1, "plant")
            yield f"The margins are the worst of {plants} from the ranges, and the rest nominal."
        if self.problem.plant.inputs > 1:
            yield "The margins are of one loop at a time."
        yield from self.demands.notes()
