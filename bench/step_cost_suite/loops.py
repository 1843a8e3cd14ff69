"""The closed loops in which accuracy is measured. Steps take and give counts."""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from fixloop.lti import Matrix, Vector
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace

Step: TypeAlias = Callable[[Sequence[Any]], Sequence[float]]
Sensor: TypeAlias = Callable[[float], float]  # `round`, or `float` for the ideal loop
HOLD = 500  # samples from one change of the reference or the load to the next
_ADVANCE = 2**32 // 499  # of the angle, in each sample


class Loop(Protocol):
    def run(self, step: Step, sense: Sensor) -> Matrix:
        """The true measured quantities in counts, one row to a sample."""

    def ideal(self) -> Step:
        """The designed controller in doubles, at rest."""


class Exact:
    """A linear law from counts to counts. `peaks` has the largest size of each state so far."""

    def __init__(self, law: StateSpace) -> None:
        self._law, self._state, self.peaks = law, np.zeros(law.order), np.zeros(law.order)

    def __call__(self, counts: Sequence[float]) -> list[float]:
        law, state = self._law, self._state
        self._state = law.A @ state + law.B @ counts
        self.peaks = np.maximum(self.peaks, abs(self._state))
        return list(law.C @ state + law.D @ counts)


@dataclass(frozen=True)
class LinearLoop:
    """A step of the reference, if there is one, then a load that comes, reverses and goes."""

    plant: Plant  # sampled, from counts to counts
    law: StateSpace
    reference: list[int]
    load: Vector

    def run(self, step: Step, sense: Sensor) -> Matrix:
        plant, state, seen = self.plant, np.zeros(self.plant.order), []
        for share in np.repeat([0, 1, -0.5, 0], HOLD):
            seen.append(plant.C @ state)
            outputs = step([*self.reference, *map(sense, seen[-1])])
            state = plant.A @ state + plant.B @ outputs + plant.Bw @ (share * self.load)
        return np.array(seen)

    def ideal(self) -> Step:
        return Exact(self.law)


@dataclass(frozen=True)
class CurrentLoop:
    """A three-phase RL load, with steps of the q current in a frame that turns steadily."""

    pole: float  # current⁺ = pole current + gain voltage, in counts, a sample late
    gain: float
    kp: float
    ki_h: float

    def run(self, step: Step, sense: Sensor) -> Matrix:
        current, pending, seen = 0j, 0j, []
        for k, q_reference in enumerate(np.repeat([0, 3000, -1500, 0], HOLD).tolist()):
            phases = [current.real, (current * cmath.rect(1, -math.tau / 3)).real]
            seen.append(phases)
            voltage = step([*map(sense, phases), _ADVANCE * k % 2**32, 2000, q_reference])
            current, pending = self.pole * current + self.gain * pending, complex(*voltage)
        return np.array(seen)

    def ideal(self) -> Step:
        integral = 0j

        def step(counts: Sequence[float]) -> list[float]:
            nonlocal integral
            a, b, angle, *reference = counts
            turn = cmath.rect(1, angle * math.tau / 2**32)
            error = complex(*reference) - complex(a, (a + 2 * b) / math.sqrt(3)) / turn
            integral += self.ki_h * error
            voltage = ((self.kp - self.ki_h / 2) * error + integral) * turn
            return [voltage.real, voltage.imag]

        return step
