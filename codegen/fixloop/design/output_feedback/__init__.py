"""Full-order output feedback, for a region and a weighted H-infinity norm.

- `tuning`: the method. Begin here.
- `weighting`: the plant with the spec's references, weights and integrators around it.
- `model`: the scaled plant, the first controllers, and a controller as one matrix of gains.

The classes here are the keys of [controller] that the method reads.
"""

from typing import Annotated

from pydantic import Field

from fixloop.spec.controller import LmiOptions, SetpointOptions, WeightSection
from fixloop.spec.section import Positive


class FullOrderOptions(SetpointOptions):
    """For any controller of full order."""

    tracked: list[bool] | None = None
    """Output feedback: for each measurement, whether it has a reference. By default all do."""


class OutputIaeOptions(FullOrderOptions):
    """The controller of full order with the least integrated absolute error after a step in w."""


class OutputFeedbackOptions(FullOrderOptions, LmiOptions):
    """The controller of full order with the least weighted H-infinity norm."""

    error_weight: Positive | WeightSection | None = None
    """Output feedback: a number or a filter. It weighs each error, reference - y, in the norm."""
    control_weight: Positive | WeightSection | None = None
    """Output feedback: a number or a filter. It weighs each actuator's signal in the norm."""
    integral_weight: Annotated[float, Field(gt=0, lt=1e15)] | None = None
    """Output feedback: the weight on the integral of each error. More makes it die out sooner."""
