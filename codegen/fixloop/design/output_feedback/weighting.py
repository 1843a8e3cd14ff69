"""The plant with the spec's references, weights and integrators around it.

The norm that is minimized is that of a mixed-sensitivity design. With e = r - y, it runs

    from (w, r)  to  (z, error_weight e, control_weight u, integral_weight ∫e).

Parts whose weight is absent are left out. So are the plant's own w and z, if there is an error
weight and they are only the defaults.
"""

from dataclasses import dataclass, replace

import numpy as np

from fixloop import InputError
from fixloop.design.output_feedback import OutputFeedbackOptions
from fixloop.design.structured.problem import with_integrals
from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace, from_s_plane, to_s_plane
from fixloop.region import Region
from fixloop.spec.controller import WeightSection
from fixloop.spec.problem import Problem

_INSET = 1.3  # the factor by which a moved pole keeps clear of the region's edge; from trials


@dataclass(frozen=True, eq=False)
class WeightFilter:
    """num/den, in the plant's time base."""

    num: Vector
    den: Vector
    period: float | None

    @property
    def system(self) -> StateSpace:
        """The filter in state space."""
        return StateSpace.from_transfer_function(self.num, self.den, self.period)

    def corners(self) -> ComplexArray:
        """Its poles and zeros, in s: rad/s."""
        return to_s_plane(np.append(np.roots(self.den), np.roots(self.num)), self.period)

    def within(self, region: Region) -> "WeightFilter":
        """With each pole that is outside the region moved in, along the real axis.

        No controller moves a weight's pole, yet the LMIs ask every pole to lie in the region.
        """
        poles = self.system.s_poles()
        outside = region.excess(poles) >= 0
        speeds = np.geomspace(region.decay, 1e9 * region.decay, 900)
        inside = speeds[region.excess(-speeds.astype(np.complex128)) < 0]
        if not (outside.any() and len(inside)):
            return self
        inset = min((inside[-1] / inside[0]) ** 0.4, _INSET)
        clipped = np.clip(abs(poles), inside[0] * inset, inside[-1] / inset)
        moved = np.where(outside, -clipped, poles)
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
        """From the spec's keys. Raises InputError if they do not suit the plant or each other."""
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
        error = _weight_filter("error_weight", options.error_weight, plant.period)
        control = _weight_filter("control_weight", options.control_weight, plant.period)
        stated = not (np.array_equal(plant.Bw, plant.B) and np.array_equal(plant.Cz, plant.C))
        weights = error, control, options.integral_weight
        return Weighting(np.eye(outputs)[chosen], options.integral, *weights, stated or not error)

    @property
    def integrated(self) -> Matrix:
        """The rows of `tracked` whose errors are integrated."""
        return self.tracked if self.integral else self.tracked[:0]

    @property
    def weights(self) -> list[WeightFilter]:
        """The filters that are given."""
        return [weight for weight in (self.error, self.control) if weight]

    def within(self, region: Region) -> "Weighting":
        """With the filters' poles moved into the region."""
        error, control = (x.within(region) if x else None for x in (self.error, self.control))
        return replace(self, error=error, control=control)

    def channel(self, plant: Plant) -> Plant:
        """Without the plant's own w and z, unless they count."""
        return plant if self.keeps_channel else with_channel(plant, slice(0))

    def weighted(self, plant: Plant) -> Plant:
        """With the references after w, and the weighted errors and controls after z."""
        references = self.tracked.T if self.error else self.tracked.T[:, :0]
        count = plant.Bw.shape[1]
        plant = plant.transform(w=np.eye(count, count + references.shape[1]))
        plant = replace(plant, Dyw=np.hstack([plant.Dyw[:, :count], -references]))
        if self.error:
            for row in self.tracked:
                error = -row[None] @ np.hstack([plant.C, plant.D, plant.Dyw])
                plant = plant.with_filter(self.error.system, error, "z")
        if self.control:
            for k in range(plant.inputs):
                control = np.eye(1, plant.order + plant.inputs + plant.Bw.shape[1], plant.order + k)
                plant = plant.with_filter(self.control.system, control, "z")
        return plant

    def sensed(self, plant: Plant) -> Plant:
        """A plant in the loop's time base, with what the controller sees for y.

        The weighted integrals come last in z.
        """
        errors = plant.transform(y=-np.eye(len(plant.C)))
        plant = with_integrals(errors, self.integrated, trapezoidal=False)
        if self.integral_weight is None:
            return plant
        sums = np.hstack([plant.C, plant.D, plant.Dyw])[len(errors.C) :]
        weight = StateSpace.static(self.integral_weight * np.eye(len(sums)))
        return plant.with_filter(weight, sums, "z")


def with_channel(plant: Plant, kept: slice) -> Plant:
    """With only these entries of w and of z."""
    return plant.transform(w=np.eye(plant.Bw.shape[1])[:, kept], z=np.eye(len(plant.Cz))[kept])


def _weight_filter(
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
    # Beyond these, squares of the filter's coefficients are lost in the rounding of others.
    if not 1e-15 < size < 1e15 or abs(den[0]) < 1e-60 * abs(den).max():
        raise InputError(f"controller.{key}", "its size is out of scale", "Check its units")
    weight = WeightFilter(num, den, period)
    if not weight.system.is_stable():
        remedy = "Move its poles inside the stable region; integral = true gives an integrator"
        raise InputError(f"controller.{key}", "the filter is not stable", remedy)
    return weight
