"""The plant with the spec's references, weights and integrators around it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from fixloop import InputError
from fixloop.design.output_feedback import OutputFeedbackOptions
from fixloop.design.structured.structures import with_integrals
from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace, from_s_plane, to_s_plane
from fixloop.region import Region
from fixloop.spec.controller import WeightSection
from fixloop.spec.problem import Problem


@dataclass(frozen=True, eq=False)
class WeightFilter:
    """num/den, in the plant's time base."""

    num: Vector
    den: Vector
    period: float | None

    @property
    def system(self) -> StateSpace:
        return StateSpace.from_transfer_function(self.num, self.den, self.period)

    def corners(self) -> ComplexArray:
        """Its poles and zeros, in s."""
        return to_s_plane(np.append(np.roots(self.den), np.roots(self.num)), self.period)

    def within(self, region: Region) -> "WeightFilter":
        """With each pole that is outside the region moved in, along the real axis.

        No controller moves a weight's pole, yet the LMIs ask every pole to lie in the region.
        """
        poles = self.system.s_poles()
        outside = region.excess(poles) >= 0
        if not outside.any():
            return self
        speeds = np.geomspace(region.decay, 1e9 * region.decay, 900)
        inside = speeds[region.excess(-speeds.astype(np.complex128)) < 0]
        if not len(inside):
            return self
        spare = min((inside[-1] / inside[0]) ** 0.4, 1.3)
        moved = np.where(
            outside, -np.clip(abs(poles), inside[0] * spare, inside[-1] / spare), poles
        )
        # The gain is kept at high frequency if a pole got faster, and at low if it got slower.
        gain = np.prod(np.minimum(abs(moved / poles), 1.0))
        den = np.poly(from_s_plane(moved, self.period)).real
        return replace(self, num=self.num * gain / self.den[0], den=den.astype(np.float64))


@dataclass(frozen=True, eq=False)
class Weighting:
    """The controller sees the errors e = r - y, then the integrals of those that are integrated.

    r is 0 for a measurement that is not `tracked`.
    """

    tracked: Matrix  # rows of the identity
    integral: bool
    error: WeightFilter | None
    control: WeightFilter | None
    integral_weight: float | None
    keeps_channel: bool  # whether the plant's own w and z count in the norm

    @staticmethod
    def of(problem: Problem, options: OutputFeedbackOptions) -> "Weighting":
        plant = problem.plant
        outputs = len(plant.C)
        chosen = [True] * outputs if options.tracked is None else options.tracked
        if len(chosen) != outputs:
            cause = f"it has {len(chosen)} entries, and the plant has {outputs} outputs"
            raise InputError("controller.tracked", cause, "Give true or false to each row of C")
        if not any(chosen) and (options.integral or options.error_weight):
            cause = "integral and error_weight need a reference, and no output has one"
            raise InputError("controller.tracked", cause, "Set an entry to true")
        if options.integral and sum(chosen) > plant.inputs:
            cause = f"{sum(chosen)} outputs need as many actuators, and there are fewer"
            raise InputError("controller.integral", cause, "Choose fewer in controller.tracked")
        if options.integral_weight and not options.integral:
            cause = "there is no integral to weigh"
            raise InputError("controller.integral_weight", cause, "Set integral = true")
        error = _weight("error_weight", options.error_weight, plant.period)
        control = _weight("control_weight", options.control_weight, plant.period)
        stated = not (np.array_equal(plant.Bw, plant.B) and np.array_equal(plant.Cz, plant.C))
        weights = error, control, options.integral_weight
        return Weighting(np.eye(outputs)[chosen], options.integral, *weights, stated or not error)

    @property
    def integrated(self) -> Matrix:
        return self.tracked if self.integral else self.tracked[:0]

    @property
    def weights(self) -> list[WeightFilter]:
        return [weight for weight in (self.error, self.control) if weight]

    def within(self, region: Region) -> "Weighting":
        error, control = (x.within(region) if x else None for x in (self.error, self.control))
        return replace(self, error=error, control=control)

    def channel(self, plant: Plant) -> Plant:
        """Without the plant's own w and z, unless they count."""
        return plant if self.keeps_channel else with_channel(plant, slice(0), slice(0))

    def weighted(self, plant: Plant) -> Plant:
        """With the references after w, and the weighted errors and controls after z."""
        references = self.tracked.T if self.error else self.tracked.T[:, :0]
        wider = ((0, 0), (0, references.shape[1]))
        Bw, Dzw = np.pad(plant.Bw, wider), np.pad(plant.Dzw, wider)
        Dyw = np.hstack([plant.Dyw, -references])
        plant = replace(plant, Bw=Bw, Dyw=Dyw, Dzw=Dzw)
        if self.error:
            for row in self.tracked:
                errors = (-row[None] @ part for part in (plant.C, plant.D, plant.Dyw))
                plant = _with_filtered(plant, self.error.system, *errors)
        if self.control:
            for row in np.eye(plant.inputs):
                by_x, by_w = np.zeros((1, plant.order)), np.zeros((1, plant.Bw.shape[1]))
                plant = _with_filtered(plant, self.control.system, by_x, row[None], by_w)
        return plant

    def sensed(self, plant: Plant) -> Plant:
        """A plant in the loop's time base, with what the controller sees for y.

        The weighted integrals come last in z.
        """
        errors = replace(plant, C=-plant.C, D=-plant.D, Dyw=-plant.Dyw)
        plant = with_integrals(errors, self.integrated, trapezoidal=False)
        if self.integral_weight is None:
            return plant
        sums = len(self.integrated)
        Cz = np.vstack([plant.Cz, self.integral_weight * np.eye(plant.order)[-sums:]])
        Dzu, Dzw = (np.pad(x, ((0, sums), (0, 0))) for x in (plant.Dzu, plant.Dzw))
        return replace(plant, Cz=Cz, Dzu=Dzu, Dzw=Dzw)


def with_channel(plant: Plant, w: slice, z: slice) -> Plant:
    """With only these entries of w and z."""
    return replace(
        plant,
        Bw=plant.Bw[:, w],
        Dyw=plant.Dyw[:, w],
        Cz=plant.Cz[z],
        Dzu=plant.Dzu[z],
        Dzw=plant.Dzw[z, w],
    )


def _with_filtered(plant: Plant, f: StateSpace, by_x: Matrix, by_u: Matrix, by_w: Matrix) -> Plant:
    """With one more z: the signal by_x x + by_u u + by_w w, through the filter."""
    A, Cz = linalg.block_diag(plant.A, f.A), linalg.block_diag(plant.Cz, f.C)
    A[plant.order :, : plant.order], Cz[-1:, : plant.order] = f.B @ by_x, f.D @ by_x
    return replace(
        plant,
        A=A,
        B=np.vstack([plant.B, f.B @ by_u]),
        Bw=np.vstack([plant.Bw, f.B @ by_w]),
        C=np.pad(plant.C, ((0, 0), (0, f.order))),
        Cz=Cz,
        Dzu=np.vstack([plant.Dzu, f.D @ by_u]),
        Dzw=np.vstack([plant.Dzw, f.D @ by_w]),
    )


def _weight(
    key: str, given: float | WeightSection | None, period: float | None
) -> WeightFilter | None:
    if given is None:
        return None
    parts = (given.num, given.den) if isinstance(given, WeightSection) else ([given], [1.0])
    num, den = (np.trim_zeros(np.array(part), "f") for part in parts)
    if len(num) > len(den):
        remedy = "Give den a fast pole for each zero that is left over"
        raise InputError(f"controller.{key}", "the filter is improper", remedy)
    size = float(abs(num).max()) / float(abs(den).max())
    if not 1e-15 < size < 1e15 or abs(den[0]) < 1e-60 * abs(den).max():
        raise InputError(f"controller.{key}", "its size is out of scale", "Check its units")
    weight = WeightFilter(num, den, period)
    if not weight.system.is_stable():
        remedy = "Move its poles inside the stable region; integral = true gives an integrator"
        raise InputError(f"controller.{key}", "the filter is not stable", remedy)
    return weight
