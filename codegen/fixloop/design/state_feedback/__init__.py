"""State feedback u = -K x by the classical methods. This module has their keys.

predictor     the delay-free pair that every method designs for; read this first
placement     given poles, the gain of least norm, and deadbeat control
lq            the LQ regulator, and the following of a model
lq_regions    the search for an LQ weight that puts the poles where asked
lq_shift      LQ weights that move one pole at a time
"""

from typing import Annotated, Self

from pydantic import Field, model_validator

from fixloop.design.observer import ObserverOptions, Weight
from fixloop.spec.controller import BoxOptions, LmiOptions, PoleOptions
from fixloop.spec.section import Pair, Positive, Rows, Section


class ZoneSection(Section):
    """A region for particular poles: a disc, or a half-line of the real axis."""

    centre: Pair | None = None
    """The disc's centre as [re, im], in rad/s. Off the real axis, its mirror image is implied."""
    radius: Positive | None = None
    """The disc's radius, in rad/s."""
    left_of: Annotated[float, Field(lt=0)] | None = None
    """The poles are real and at most this, in rad/s."""
    poles: Annotated[int, Field(ge=1, le=1000)] = 1
    """How many poles it holds, not counting those in its mirror image."""

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        given = (self.centre is not None, self.radius is not None, self.left_of is not None)
        if given not in ((True, True, False), (False, False, True)):
            raise ValueError("a zone is a disc or a half-line. Give centre and radius, or left_of")
        return self


class FollowSection(Section):
    """A model z' = F z, in the plant's time base, whose output H z the plant's is to follow."""

    F: Rows
    """The model's state matrix."""
    H: Rows
    """The model's output matrix: one row to each plant output."""
    weight: Weight | None = None
    """The part of Q that weighs the state's distance from the model's; by default all of it."""


class ShiftSection(Section):
    """One move of a real pole, or of a complex pair."""

    pole: Pair
    """Where the pole is before this move, as [re, im] in rad/s, to within 5 %."""
    to: Pair
    """Where it goes, as [re, im] in rad/s. A pair with im = 0 becomes a double real pole."""


class StateFeedbackOptions(BoxOptions, ObserverOptions):
    """For any state feedback that is designed for the plant without its delay."""

    predictor: bool | None = None
    """Whether to feed back the outputs still on their way to the plant; by default, if it helps."""


class PlacementOptions(PoleOptions, StateFeedbackOptions):
    """The gain that gives the listed poles."""


class LeastGainOptions(LmiOptions, PlacementOptions):
    """The gain of least norm, with the poles in the region or as listed."""


class CostOptions(StateFeedbackOptions):
    """For a gain that minimizes a quadratic cost."""

    Q: Weight | None = None
    """The LQ weight on the states, then on any integrals: a number, a diagonal or a matrix."""
    R: Weight | None = None
    """The LQ weight on the inputs: a number, a diagonal or a matrix. For "lq" on a sampled loop it
    may be singular."""


class LqOptions(CostOptions):
    """The LQ regulator, for a given Q or for one that is found to suit the region."""

    zones: Annotated[list[ZoneSection], Field(min_length=1)] | None = None
    """For "lq": regions for particular poles. Q is then found, for the least gain."""
    follow: FollowSection | None = None
    """For "lq": a model to follow. Its state becomes the controller's references."""


class LqShiftOptions(CostOptions):
    """The LQ regulator that moves the poles one at a time."""

    shifts: Annotated[list[ShiftSection], Field(min_length=1)] | None = None
    """For "lq-shift": the moves, made in this order."""


class DeadbeatOptions(StateFeedbackOptions):
    """The gain that brings the state to rest in the fewest samples."""
