"""Each structure as a matrix of gains, u = -K y, on a plant that includes the law's own states."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import linalg

from fixloop import InputError
from fixloop.design.structured import PidOptions, PiOptions, StaticOptions
from fixloop.lti import Matrix, Vector, matrix
from fixloop.lti.laws import Dynamic, Law, Pid, StateFeedback
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace
from fixloop.spec.controller import IntegralOptions, Options
from fixloop.spec.problem import Problem


@dataclass(frozen=True, eq=False)
class PidGains:
    """K = [[kp, ki]], or [[kp, ki, kd rate], [0, 0, rate]] where the filter is f' = rate (y - f).

    These are the coefficients that the C multiplies by, up to the period.
    """

    problem: Problem
    options: PiOptions
    measures_state = False
    integral = True
    pattern = None

    @property
    def derivative(self) -> bool:
        return isinstance(self.options, PidOptions)

    @property
    def filter_time(self) -> float | None:
        return self.options.filter_time if isinstance(self.options, PidOptions) else None

    def augment(self, plant: Plant) -> Plant:
        plant = with_integrals(plant, np.eye(1), trapezoidal=True)
        return _with_filter(plant) if self.derivative else plant

    def bounds(self) -> tuple[Matrix, Matrix]:
        if not self.derivative:
            return _unbounded(np.ones((1, 2)))
        low, high = _unbounded(matrix([[1, 1, 1], [0, 0, 1]]))
        period, fixed = self.problem.period or 0.0, self.filter_time
        if fixed is None:
            low[1, 2] = self.problem.region.decay / 10 + 1e-12
            high[1, 2] = 0.9 / period if period else math.inf
        else:
            low[1, 2] = high[1, 2] = 1 / (fixed + period)
        return low, high

    def jumps(self, counts: Vector) -> Vector:
        """How far one count of the sensor moves each measurement in a sample."""
        shares = [1.0, self.problem.period or 0.0] + ([1.0] if self.derivative else [])
        return np.asarray(np.array(shares) * counts[0], np.float64)

    def law(self, K: Matrix) -> Law:
        kp, ki = float(K[0, 0]), float(K[0, 1])
        law = Pid(kp, ki, setpoint_weight=self.options.setpoint_weight)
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
        return with_integrals(plant, self.tracked, trapezoidal=False)

    def bounds(self) -> tuple[Matrix, Matrix]:
        rows, columns = self.problem.plant.inputs, sum(self.tracked.shape)
        pattern = self.pattern
        if pattern is None:
            return _unbounded(np.ones((rows, columns)))
        if [len(row) for row in pattern] != [columns] * rows:
            raise InputError(
                "controller.pattern",
                f"it is not {rows} by {columns}",
                "Give a row to each actuator, and a column to each measurement and integrator",
            )
        if not np.any(pattern):
            raise InputError("controller.pattern", "it allows no gain", "Set some entries to 1")
        return _unbounded(matrix(pattern))

    def jumps(self, counts: Vector) -> Vector:
        """How far one count of each sensor moves each measurement in a sample."""
        return np.append(counts, (self.problem.period or 0.0) * abs(self.tracked) @ counts)

    def law(self, K: Matrix) -> Law:
        sums, measured = self.tracked.shape
        direct, integral, period = K[:, :measured], K[:, measured:], self.problem.period
        if self.measures_state:
            return StateFeedback(direct, self.tracked, integral) if sums else StateFeedback(K)
        A = np.eye(sums) * (period is not None)
        return Dynamic(StateSpace(A, (period or 1.0) * self.tracked, integral, direct, period))


Structure = PidGains | StaticGains


def structure_of(problem: Problem, options: Options) -> Structure:
    """The structure that the spec asks for, once it is seen to suit the plant."""
    plant = problem.plant
    outputs = len(plant.C)
    problem.require_sampled_dead_time()
    if isinstance(options, PiOptions):
        if (plant.inputs, outputs) != (1, 1):
            raise InputError(
                "controller.structure",
                f"a {options.structure.upper()} has one measurement and one actuator, and this "
                f"plant has {outputs} and {plant.inputs}",
                'Give a single row of C and column of B, or use "state-feedback"',
            )
        return PidGains(problem, options)
    assert isinstance(options, IntegralOptions)
    if options.integral and outputs > plant.inputs:
        raise InputError(
            "controller.integral",
            f"{outputs} outputs need as many actuators, and the plant has {plant.inputs}",
            "Give C, with no more rows than B has columns: by default every state is an output",
        )
    if isinstance(options, StaticOptions):
        return StaticGains(
            problem, options.integral, options.feedback_from == "states", options.pattern
        )
    return StaticGains(problem, options.integral)


def _unbounded(used: Matrix) -> tuple[Matrix, Matrix]:
    high = np.where(used > 0, math.inf, 0.0)
    return 0.0 - high, high


def with_integrals(plant: Plant, tracked: Matrix, trapezoidal: bool) -> Plant:
    """With the integrals of tracked · y as further states and measurements."""
    count, step = len(tracked), plant.period or 1.0
    ahead = plant.period / 2 if plant.period and trapezoidal else 0.0
    spread = np.vstack([np.eye(len(plant.C)), ahead * tracked])
    A = linalg.block_diag(plant.A, np.eye(count) * (plant.period is not None))
    A[plant.order :, : plant.order] = step * tracked @ plant.C
    return replace(
        plant,
        A=A,
        B=np.vstack([plant.B, step * tracked @ plant.D]),
        Bw=np.vstack([plant.Bw, step * tracked @ plant.Dyw]),
        C=np.hstack([spread @ plant.C, np.eye(len(spread), count, -len(plant.C))]),
        D=spread @ plant.D,
        Dyw=spread @ plant.Dyw,
        Cz=np.pad(plant.Cz, ((0, 0), (0, count))),
    )


def _with_filter(plant: Plant) -> Plant:
    """With a state f, an input -f', and the measurement y - f."""
    again, column = [0, 1, 0], ((0, 0), (0, 1))
    return replace(
        plant,
        A=linalg.block_diag(plant.A, float(plant.period is not None)),
        B=linalg.block_diag(plant.B, -(plant.period or 1.0)),
        Bw=np.pad(plant.Bw, ((0, 1), (0, 0))),
        C=np.column_stack([plant.C[again], [0, 0, -1]]),
        D=np.pad(plant.D[again], column),
        Dyw=plant.Dyw[again],
        Cz=np.pad(plant.Cz, column),
        Dzu=np.pad(plant.Dzu, column),
    )
