"""Transfer-function controllers from the Youla-Kučera parametrization.

The methods follow chapter 3 of Kučera and Cigler's lecture notes, "Vybrané partie z teorie
automatického řízení lineárních systémů". The sections that the modules cite are of that text.

    family        all the stabilizing controllers, and internal models: read this first
    problem       the plant that a method designs for, and the checks of its controller
    placement     pole placement, deadbeat control, and controllers of a fixed order
    pole_sets     which poles to try when the spec lists none, and how designs are ranked
    optimal       the least H₂, ℓ₁ and H∞ norm, as one interpolation problem
    time_bounds   bounds on a step response, and on the control from a set of initial states
    youla         the same parametrization in state space, for several inputs and outputs

Here are their keys.
"""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fixloop.spec.controller import IntegralOptions, PoleOptions, WeightSection
from fixloop.spec.section import NonNegative, Numbers, Pair, Positive, Rows, Section


class InitialStatesSection(Section):
    """The states that the plant may start from: a box, or the polyhedron F x ≤ f."""

    within: list[NonNegative] | None = None
    """The largest size of each state, of either sign."""
    F: Rows | None = None
    """One row to each face of the polyhedron."""
    f: Numbers | None = None
    """One bound to each row of F."""

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        given = (self.within is not None, self.F is not None, self.f is not None)
        if given not in ((True, False, False), (False, True, True)):
            raise ValueError("the set is a box or a polyhedron. Give within, or both F and f")
        if self.F is not None and self.f is not None and len(self.F) != len(self.f):
            raise ValueError("F and f differ in length. Give one bound to each row")
        return self


class ParameterSystemSection(Section):
    """A stable system in the loop's time base: D alone, or A, B and C with an optional D."""

    A: Rows | None = None
    """Its state matrix."""
    B: Rows | None = None
    """One column to each measurement."""
    C: Rows | None = None
    """One row to each actuator."""
    D: Rows | None = None
    """One row to each actuator, one column to each measurement."""

    @model_validator(mode="after")
    def _whole(self) -> Self:
        given = sum(part is not None for part in (self.A, self.B, self.C))
        if given in (1, 2) or not (given or self.D):
            raise ValueError("the system is incomplete. Give A, B and C, or D, or all four")
        return self


class InternalModelOptions(IntegralOptions):
    """A transfer function that cancels the stated references and loads."""

    track: Literal["none", "step", "ramp"] | None = None
    """Transfer function: the references to follow with no lasting error."""
    reject: Literal["step", "ramp"] | None = None
    """Transfer function: the loads at the plant's input that must leave no lasting error."""
    reject_hz: Annotated[list[Positive], Field(min_length=1, max_length=8)] | None = None
    """Transfer function: frequencies of sinusoids to cancel as loads and follow as references."""


class PoleSetOptions(PoleOptions, InternalModelOptions):
    """The transfer function that gives the listed poles, or poles in the region."""


class OrderOptions(InternalModelOptions):
    """For a method that limits the order."""

    order: Annotated[int, Field(ge=0, le=60)] | None = None
    """Transfer function: the controller's order for "fixed-order"; the highest allowed for "l1",
    "shape" and "input-limits"."""


class FixedOrderOptions(OrderOptions, PoleSetOptions):
    """A transfer function of the given order, with the poles in the region."""


class TimeBoundOptions(FixedOrderOptions):
    """For a method that bounds signals in time."""

    control_limit: Positive | Pair | None = None
    """For "shape" and "input-limits": ±limit or [low, high]; by default the actuator's limit."""


class ShapeOptions(TimeBoundOptions):
    """A transfer function whose step response keeps within bounds."""

    overshoot_percent: NonNegative | None = None
    """For "shape": how far the step response may pass its final value."""
    undershoot_percent: NonNegative | None = None
    """For "shape": how far the step response may go the wrong way."""
    step: Positive | None = None
    """For "shape": the size of the reference step that must keep within the control limit."""


class InputLimitsOptions(TimeBoundOptions):
    """A transfer function that never saturates, from a set of initial states."""

    initial_states: InitialStatesSection | None = None
    """For "input-limits": the plant's states from which the control must keep within its limit."""


class WeightOptions(InternalModelOptions):
    """For a method that minimizes a weighted norm."""

    weight: WeightSection | None = None
    """For "h2" and "l1", a weight on the channel; for "robust", the plant's relative error."""


class RobustOptions(WeightOptions):
    """The transfer function that tolerates the most relative error in the plant."""

    delay_range: Pair | None = None
    """For "robust": the least and the greatest dead time of the real plant, in s."""


class ChannelOptions(WeightOptions):
    """The transfer function with the least H2 norm of a closed-loop channel."""

    channel: Literal["sensitivity", "complementary"] | None = None
    """What "h2" (by default the complementary sensitivity) or "l1" (the sensitivity) minimizes."""


class L1Options(OrderOptions, ChannelOptions):
    """The transfer function with the least peak-to-peak gain of a closed-loop channel."""


class YoulaOptions(PoleSetOptions):
    """The observer-based controller with a free parameter, for a plant of any size."""

    parameter: ParameterSystemSection | None = None
    """For "youla": the free parameter, from the observer's innovation to the actuators."""
