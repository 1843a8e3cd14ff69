"""Each structure as a matrix of gains, u = -K y, on a plant that includes the law's own states.

Once a law's integrators and filters are moved into the plant, all that is left of it is a static
gain. So one search tunes every structure. Each says how to `augment` a plant, which entries of K
are free, and which `law` a K stands for.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fixloop import InputError
from fixloop.design.structured import PidOptions, PiOptions, StaticOptions
from fixloop.lti import Matrix, Vector, matrix
from fixloop.lti.laws import Dynamic, Law, Pid, StateFeedback
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace
from fixloop.spec.controller import IntegralOptions, Options
from fixloop.spec.problem import Problem

_RICHER_STRUCTURE = "choose a richer structure"


@dataclass(frozen=True, eq=False)
class PidGains:
    """A PI is K = [[kp, ki]], on the measurements (y, ∫y).

    A PID has the filter f' = rate (y - f), with the rate in rad/s, whose f' stands for dy/dt. It is
    K = [[kp, ki, kd rate], [0, 0, rate]], from (y, ∫y, y - f) to (u, -f'). These are the
    coefficients that the C multiplies by, up to the period, so the box of δ is on them.
    """

    problem: Problem
    options: PiOptions
    measures_state = False
    integral = True

    @property
    def derivative(self) -> bool:
        """Whether it is a PID."""
        return isinstance(self.options, PidOptions)

    @property
    def filter_time(self) -> float | None:
        """In s, if the spec fixes it."""
        return self.options.filter_time if isinstance(self.options, PidOptions) else None

    def augment(self, plant: Plant) -> Plant:
        """The plant with the integral of y and, for a PID, the filter's state."""
        plant = with_integrals(plant, np.eye(1), trapezoidal=True)
        if not self.derivative:
            return plant
        plant = plant.with_parallel(StateSpace.integrators(1, plant.period))
        return plant.transform(u=np.diag([1.0, -1.0]), y=matrix([[1, 0, 0], [0, 1, 0], [1, 0, -1]]))

    def bounds(self) -> tuple[Matrix, Matrix]:
        """The least and greatest K. Sampled, the filter's rate is 1/(filter_time + period)."""
        if not self.derivative:
            return free_where([[1, 1]])
        low, high = free_where([[1, 1, 1], [0, 0, 1]])
        period = self.problem.period or 0.0
        if self.filter_time is None:
            # These keep the filter's time finite and positive.
            low[1, 2] = self.problem.region.decay / 10 + 1e-12
            high[1, 2] = 0.9 / period if period else math.inf
        else:
            low[1, 2] = high[1, 2] = 1 / (self.filter_time + period)
        return low, high

    def jumps(self, counts: Vector) -> Vector:
        """How far one count of the sensor moves each measurement in a sample."""
        return np.multiply([1.0, self.problem.period or 0.0, 1.0][: 2 + self.derivative], counts)

    def remedies(self) -> tuple[str, ...]:
        """The changes to it that may help if no gains are found."""
        return (_RICHER_STRUCTURE,)

    def law(self, K: Matrix) -> Law:
        """The PI or PID of these gains."""
        law = Pid(float(K[0, 0]), float(K[0, 1]), setpoint_weight=self.options.setpoint_weight)
        if not self.derivative:
            return law
        lag = 1 / float(K[1, 2])
        filter_time = self.filter_time or lag - (self.problem.period or 0.0)
        return replace(law, kd=float(K[0, 2]) * lag, filter_time=filter_time)


@dataclass(frozen=True, eq=False)
class StaticGains:
    """K = [gains on the measurements, gains on the integrals of C x]."""

    problem: Problem
    integral: bool = False
    measures_state: bool = True
    pattern: list[list[Literal[0, 1]]] | None = None

    @property
    def tracked(self) -> Matrix:
        """The combinations of the measurements that are integrated."""
        C = self.problem.plant.C
        every = C if self.measures_state else np.eye(len(C))
        return every if self.integral else every[:0]

    def augment(self, plant: Plant) -> Plant:
        """The plant with any integrals."""
        return with_integrals(plant, self.tracked, trapezoidal=False)

    def bounds(self) -> tuple[Matrix, Matrix]:
        """The least and greatest K: both 0 where the pattern allows no gain."""
        rows, columns = self.problem.plant.inputs, sum(self.tracked.shape)
        pattern = [[1] * columns] * rows if self.pattern is None else self.pattern
        if [len(row) for row in pattern] != [columns] * rows:
            remedy = "Give a row to each actuator, and a column to each measurement and integrator"
            raise InputError("controller.pattern", f"it is not {rows} by {columns}", remedy)
        if not np.any(pattern):
            raise InputError("controller.pattern", "it allows no gain", "Set some entries to 1")
        return free_where(pattern)

    def jumps(self, counts: Vector) -> Vector:
        """How far one count of each sensor moves each measurement in a sample."""
        return np.append(counts, (self.problem.period or 0.0) * abs(self.tracked) @ counts)

    def remedies(self) -> tuple[str, ...]:
        """The changes to it that may help if no gains are found."""
        more_gains = ("allow more gains in controller.pattern",) if self.pattern else ()
        return more_gains if self.measures_state else (*more_gains, _RICHER_STRUCTURE)

    def law(self, K: Matrix) -> Law:
        """A state feedback; on outputs, u = K (e, ∫e) with e = reference - y."""
        direct, integral = np.hsplit(K, [self.tracked.shape[1]])
        if not self.measures_state:
            sums = StateSpace.integrators(len(self.tracked), self.problem.period)
            return Dynamic(replace(sums, B=sums.B @ self.tracked, C=integral, D=direct))
        return StateFeedback(direct, self.tracked, integral) if self.integral else StateFeedback(K)


Structure = PidGains | StaticGains


def structure_of(problem: Problem, options: Options) -> Structure:
    """The structure that the spec asks for, once it is seen to suit the plant."""
    inputs, outputs = problem.plant.inputs, len(problem.plant.C)
    problem.require_sampled_dead_time()
    if isinstance(options, PiOptions):
        if (inputs, outputs) != (1, 1):
            cause = f"a {options.structure.upper()} has one measurement and one actuator"
            cause += f", and this plant has {outputs} and {inputs}"
            remedy = 'Give a single row of C and column of B, or use "state-feedback"'
            raise InputError("controller.structure", cause, remedy)
        return PidGains(problem, options)
    assert isinstance(options, IntegralOptions)
    if options.integral and outputs > inputs:
        cause = f"{outputs} outputs need as many actuators, and the plant has {inputs}"
        remedy = "Give C, with no more rows than B has columns: by default every state is an output"
        raise InputError("controller.integral", cause, remedy)
    if isinstance(options, StaticOptions):
        measures_state = options.feedback_from == "states"
        return StaticGains(problem, options.integral, measures_state, options.pattern)
    return StaticGains(problem, options.integral)


def free_where(used: ArrayLike) -> tuple[Matrix, Matrix]:
    """Bounds on K that leave it free where it is `used`, and hold it at 0 elsewhere."""
    high = np.where(used, math.inf, 0.0)
    return 0.0 - high, high


def with_integrals(plant: Plant, tracked: Matrix, trapezoidal: bool) -> Plant:
    """With the integrals of tracked · y as further states and measurements."""
    integrators = StateSpace.integrators(len(tracked), plant.period, trapezoidal)
    return plant.with_filter(integrators, tracked @ np.hstack([plant.C, plant.D, plant.Dyw]), "y")
