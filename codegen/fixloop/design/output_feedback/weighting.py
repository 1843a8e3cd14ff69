"""The plant with the spec's references, weights and integrators around it.

The norm that is minimized is that of a mixed-sensitivity design. With e = r - y, it runs

    from (w, r)  to  (z, error_weight e, control_weight u, integral_weight ∫e).

Parts whose weight is absent are left out. So are the plant's own w and z, if there is an error
weight and they are only the defaults.
"""

from dataclasses import replace

import numpy as np

from fixloop import InputError
from fixloop.design.output_feedback import FullOrderOptions, OutputFeedbackOptions
from fixloop.design.structured.problem import with_integrals
from fixloop.lti import ComplexArray
from fixloop.lti.plant import Plant, sensor_matrix
from fixloop.lti.systems import StateSpace, from_s_plane, to_s_plane
from fixloop.region import Region
from fixloop.spec.controller import WeightSection
from fixloop.spec.problem import Problem

_INSET = 1.3  # the factor by which a moved pole keeps clear of the region's edge; from trials
_MOST_INSET = 0.4  # of the region's real span, in logarithms: under half, so both insets fit
_SPEED_RANGE = 1e9  # that span is sought from the region's decay up to this many times it,
_SPEED_POINTS = 900  # at 100 points to a decade


class WeightFilter:
    """The spec's weight under `key`, checked: num/den in the plant's time base, as a `system`."""

    def __init__(self, key: str, given: float | WeightSection, period: float | None) -> None:
        parts = (given.num, given.den) if isinstance(given, WeightSection) else ([given], [1.0])
        self.num, self.den = (np.trim_zeros(np.array(part), "f") for part in parts)
        if len(self.num) > len(self.den):
            remedy = "Give den a fast pole for each zero that is left over"
            raise InputError(f"controller.{key}", "the filter is improper", remedy)
        size = float(abs(self.num).max()) / float(abs(self.den).max())
        # Beyond these, squares of the filter's coefficients are lost in the rounding of others.
        if not 1e-15 < size < 1e15 or abs(self.den[0]) < 1e-60 * abs(self.den).max():
            raise InputError(f"controller.{key}", "its size is out of scale", "Check its units")
        self.system = StateSpace.from_transfer_function(self.num, self.den, period)
        if not self.system.is_stable():
            remedy = "Move its poles inside the stable region; integral = true gives an integrator"
            raise InputError(f"controller.{key}", "the filter is not stable", remedy)

    def corners(self) -> ComplexArray:
        """Its poles and zeros, in s: rad/s."""
        return to_s_plane(np.append(np.roots(self.den), np.roots(self.num)), self.system.period)

    def within(self, region: Region | None) -> StateSpace:
        """The system with each pole that is outside any `region` moved in, along the real axis.

        No controller moves a weight's pole, yet the LMIs ask every pole to lie in the region.
        """
        if region is None:
            return self.system
        poles = self.system.s_poles()
        outside = region.excess(poles) >= 0
        speeds = np.geomspace(region.decay, _SPEED_RANGE * region.decay, _SPEED_POINTS)
        inside = speeds[region.excess(-speeds.astype(np.complex128)) < 0]
        if not (outside.any() and len(inside)):
            return self.system
        inset = min((inside[-1] / inside[0]) ** _MOST_INSET, _INSET)
        clipped = np.clip(abs(poles), inside[0] * inset, inside[-1] / inset)
        moved = np.where(outside, -clipped, poles)
        # The gain is kept at high frequency if a pole got faster, and at low if it got slower.
        gain = np.prod(np.minimum(abs(moved / poles), 1.0))
        den = np.poly(from_s_plane(moved, self.system.period)).real
        num = self.num * gain / self.den[0]
        return StateSpace.from_transfer_function(num, den, self.system.period)


class Weighting:
    """The controller sees the errors e = r - y, then the integrals of those that are integrated.

    `tracked` and `integrated` are rows of the identity, and r is 0 where it is not tracked. Keys
    that do not suit the plant or each other raise InputError.
    """

    def __init__(self, problem: Problem, given: FullOrderOptions) -> None:
        options = OutputFeedbackOptions.model_construct(
            **vars(given)
        )  # weights that it lacks are None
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
        self.tracked = np.eye(outputs)[chosen]
        self.integrated = self.tracked if options.integral else self.tracked[:0]
        weight = options.setpoint_weight
        self.setpoint_weight = weight if options.integral and weight is not None else 1.0
        self.integral_weight = options.integral_weight
        error, control = options.error_weight, options.control_weight
        self.error = WeightFilter("error_weight", error, plant.period) if error else None
        self.control = WeightFilter("control_weight", control, plant.period) if control else None
        self.weights = [weight for weight in (self.error, self.control) if weight]
        stated = not (np.array_equal(plant.Bw, plant.B) and np.array_equal(plant.Cz, plant.C))
        self._keeps_channel = stated or not self.error

    def channel(self, plant: Plant) -> Plant:
        """Without the plant's own w and z, unless they count."""
        return plant if self._keeps_channel else with_channel(plant, slice(0))

    def weighted(self, plant: Plant, region: Region | None = None) -> Plant:
        """With the references after w, and the weighted errors and controls after z.

        The filters' poles are moved into any `region`.
        """
        references = self.tracked.T if self.error else self.tracked.T[:, :0]
        count = plant.Bw.shape[1]
        plant = plant.transform(w=np.eye(count, count + references.shape[1]))
        plant = replace(plant, Dyw=np.hstack([plant.Dyw[:, :count], -references]))
        if self.error:
            for row in self.tracked:
                error = -row[None] @ sensor_matrix(plant)
                plant = plant.with_filter(self.error.within(region), error, "z")
        if self.control:
            for k in range(plant.inputs):
                control = np.eye(1, plant.order + plant.inputs + plant.Bw.shape[1], plant.order + k)
                plant = plant.with_filter(self.control.within(region), control, "z")
        return plant

    def sensed(self, plant: Plant) -> Plant:
        """A plant in the loop's time base, with what the controller sees for y.

        The weighted integrals come last in z.
        """
        errors = plant.transform(y=-np.eye(len(plant.C)))
        plant = with_integrals(errors, self.integrated, trapezoidal=False)
        if self.integral_weight is None:
            return plant
        sums = sensor_matrix(plant)[len(errors.C) :]
        weight = StateSpace.static(self.integral_weight * np.eye(len(sums)))
        return plant.with_filter(weight, sums, "z")


def with_channel(plant: Plant, kept: slice) -> Plant:
    """With only these entries of w and of z."""
    return plant.transform(w=np.eye(plant.Bw.shape[1])[:, kept], z=np.eye(len(plant.Cz))[kept])
