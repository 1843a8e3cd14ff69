"""The keys of [controller] that several methods share.

Each method has its own class of options, made from these. `fixloop.design.registry` lists them.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from fixloop.spec.section import Numbers, Pair, Positive, Section

_Tolerance = Annotated[float, Field(ge=0, lt=1)]


class Options(Section):
    """What kind of controller to design, and for what."""

    structure: str
    """The form of the controller."""
    objective: str | None = None
    """What the design aims at, such as "iae", "hinf", "lq" or "place"."""
    delta: Annotated[_Tolerance | None, AfterValidator(lambda delta: delta or None)] = None
    """Relative tolerance on each coefficient; if absent or 0, what rounding needs."""
    time_limit: Positive | None = None
    """Seconds after which the search stops and its best design so far is used."""
    realization: Literal["modal", "delta", "direct", "block-modal", "balanced"] | None = None
    """How a dynamic controller is computed; by default in the cheapest form that certifies."""
    adjustable: bool = False
    """PI: add a function that changes kp and ki at run time, inside the certified box."""

    def stated(self) -> dict[str, Any]:
        """The keys that differ from their defaults, as a table.

        A set-point weight is tuned unless it is given, so that one counts even at its default.
        """
        given = self.model_dump(include=self.model_fields_set & {"setpoint_weight"})
        return self.model_dump(exclude_defaults=True) | given

    @property
    def given_weight(self) -> float | None:
        """The set-point weight, if the spec fixes it. Adjustable gains need it to be 1."""
        weight: float | None = self.stated().get("setpoint_weight", self.adjustable or None)
        return weight and float(weight)


class BoxOptions(Options):
    """For a method that can scale all its gains together."""

    delta_set: Literal["independent", "common"] = "independent"
    """"common" scales all gains together. It is for `fixloop design` only."""


class IntegralOptions(Options):
    """For a method that can add integral action."""

    integral: bool = False
    """Add integral action, with references."""


class SetpointOptions(IntegralOptions):
    """For a method whose integrals can be helped by a direct gain on the references."""

    setpoint_weight: Annotated[float, Field(ge=0, le=1)] | None = None
    """The share of a reference that the gains beside the integral see."""


class LmiOptions(Options):
    """For a method that can stop at its convex conditions."""

    method: Literal["lmi"] | None = None
    """"lmi" stops at the convex conditions; by default the best design found is used."""


class PoleOptions(Options):
    """For a method that takes a list of poles."""

    poles: list[Pair] | None = None
    """Closed-loop poles as [re, im] pairs."""
    poles_in: Literal["s", "z"] | None = None
    """The plane of `poles` and the observer's: s, unless a discrete plant's can only be in z."""


class WeightSection(Section):
    """A stable function of frequency, in the plant's own time base."""

    num: Annotated[Numbers, Field(max_length=11)]
    """Its numerator, in descending powers."""
    den: Annotated[Numbers, Field(max_length=11)]
    """Its denominator, in descending powers."""

    @model_validator(mode="after")
    def _not_zero(self) -> Self:
        if not (any(self.num) and any(self.den)):
            raise ValueError("num or den is zero. Give each a coefficient that is not")
        return self
