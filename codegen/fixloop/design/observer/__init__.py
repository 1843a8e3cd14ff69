"""State feedback from the outputs. The keys are here.

- `estimator`: the observers that a spec allows, and how one joins a state feedback.
- `tuning`: which of them is built, and how it is tuned if its margins are poor or are required.
"""

from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from fixloop.spec.controller import SetpointOptions
from fixloop.spec.loop import RegionSection
from fixloop.spec.section import Numbers, Pair, Rows, Section

# A multiple of the identity, the entries of a diagonal, or a whole symmetric matrix.
Weight: TypeAlias = float | Numbers | Rows


class ObserverSection(Section):
    """An observer. Give poles, or a region, or noises; with none, it keeps to the loop's region."""

    poles: Annotated[list[Pair], Field(min_length=1)] | None = None
    """The observer's poles as [re, im] pairs, one to each state of the plant."""
    region: RegionSection | None = None
    """Where the observer's poles must lie, within the loop's own region."""
    process_noise: Weight | None = None
    """For a Kalman gain: the intensity of w, or of a noise on each state. 1 by default."""
    measurement_noise: Weight | None = None
    """For a Kalman gain: the intensity of the noise on y. 1 by default."""

    @property
    def kalman(self) -> bool:
        """Whether it asks for a Kalman gain."""
        return self.process_noise is not None or self.measurement_noise is not None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.poles is not None) + (self.region is not None) + self.kalman > 1:
            raise ValueError("the observer is given twice. Keep poles, or region, or the noises")
        return self


class ObserverOptions(SetpointOptions):
    """For a state feedback, which can run behind an observer."""

    observer: bool | ObserverSection = False
    """Run state feedback from the plant's outputs y, through an observer."""
    poles_in: Literal["s", "z"] | None = None
    """The plane of `poles` and the observer's: s, unless a discrete plant's can only be in z."""
