"""The [region], [sampling], [target] and [signals] sections."""

from abc import abstractmethod
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from fixloop.checker.statement import RegionData
from fixloop.ir import Cpu
from fixloop.ir.structure import word
from fixloop.region import Disc, Region
from fixloop.spec.counts import finest_lsb, require_fit, spreading_zero
from fixloop.spec.section import CName, NonNegative, Pair, Positive, Section

_FAR = 8  # spans from 0: a signed word that counted from 0 would spend over four bits on the way
_FARTHEST = 1e6  # spans from 0: beyond that, doubles cannot tell the counts of 32 bits apart


class DiscSection(Section):
    """A disc centred on the real axis."""

    centre: float
    """Its centre, in rad/s."""
    radius: Positive
    """Its radius, in rad/s."""


class RegionSection(Section):
    """Where the closed-loop poles must lie, in s. All the keys that are given apply together."""

    decay: NonNegative = 0.0
    """Re s ≤ -decay, in rad/s."""
    max_frequency: Positive | None = None
    """|s| ≤ max_frequency, in rad/s."""
    angle_deg: Annotated[float, Field(gt=0, le=90)] | None = None
    """The half-angle of a sector about the negative real axis, in degrees."""
    damping: Annotated[float, Field(ge=0, lt=1)] | None = None
    """The least damping ratio."""
    max_decay: Positive | None = None
    """Re s ≥ -max_decay, in rad/s."""
    max_oscillation: Positive | None = None
    """|Im s| ≤ max_oscillation, in rad/s."""
    disc: DiscSection | None = None
    """|s - centre| ≤ radius."""
    settling_time: Positive | None = None
    """Seconds in which every mode falls to 2 %: sets decay to 3.91/settling_time."""
    overshoot_percent: Annotated[float, Field(gt=0, lt=100)] | None = None
    """Sets the damping at which a second-order step response overshoots by this much."""
    bandwidth_hz: Positive | None = None
    """No mode is slower than a first-order lag of this bandwidth: sets decay to 2π times it."""
    max_frequency_hz: Positive | None = None
    """max_frequency, in Hz."""

    def region(self) -> Region:
        """The intersection of all the bounds, in rad/s."""
        disc = Disc(self.disc.radius, self.disc.centre) if self.disc else None
        keys: dict[str, Any] = vars(self) | {"disc": disc}
        return RegionData(**keys).region()

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        # A convex, symmetric region is empty exactly when it misses the real axis.
        slowest, fastest = self.region().real_span
        if slowest >= fastest:
            rates = f"faster than {slowest:g} rad/s, yet slower than {fastest:g} rad/s"
            remedy = "Lower decay or raise max_frequency"
            raise ValueError(f"the region is empty: poles must decay {rates}. {remedy}")
        return self


class SamplingSection(Section):
    """How the processor runs the loop."""

    rate: Annotated[float, Field(ge=1e-9, le=1e9)]
    """Samples a second, in Hz."""
    delay: Annotated[int, Field(ge=0, le=100)] = 1
    """Whole samples from measurement to actuation."""


class TargetSection(Section):
    """The processor."""

    cpu: Cpu = "cortex-m4"
    """The core to tune and cross-compile for."""
    clock_hz: Positive | None = None
    """The core's clock, to report the share of the sample period that a step takes."""


class Signal(Section):
    """What a sensor and an actuator both have."""

    name: CName
    """The name of the field in the C struct."""
    unit: Annotated[str, Field(max_length=200)] = ""
    """The physical unit, for comments and plots."""
    description: Annotated[str, Field(max_length=1000)] = ""
    """A few words for comments and the report."""
    bits: Annotated[int, Field(ge=2, le=32)] = 16
    """The word length, with any sign. The C integer has 16 bits if that holds it, or else 32."""
    lsb: Positive | None = None
    """Physical units to one count, if the hardware fixes it."""
    unsigned: bool = False
    """Whether the C integer is unsigned, as a converter's or a timer's register is."""
    zero: Annotated[int, Field(ge=-(2**53), le=2**53)] | None = None
    """The count that stands for a physical 0, so that value = (count - zero) × lsb."""
    operating_point: float = 0.0
    """The value at which the loop rests. The plant's model is in deviations from it."""

    @property
    @abstractmethod
    def span(self) -> tuple[float, float]:
        """The least and the greatest value, in the signal's unit."""

    @property
    def low(self) -> float:
        """The least value, in the signal's unit."""
        return self.span[0]

    @property
    def high(self) -> float:
        """The greatest value, in the signal's unit."""
        return self.span[1]

    @property
    def size(self) -> float:
        """The largest size of the value."""
        return max(-self.low, self.high)

    @property
    def reach(self) -> float:
        """The largest deviation from the operating point."""
        return max(self.operating_point - self.low, self.high - self.operating_point)

    def _require_inside(self, words: str) -> None:
        """The operating point is within the span, which `words` name."""
        if not self.low <= self.operating_point <= self.high:
            point = f"{self.operating_point:g}" if self.operating_point else "0, the default"
            cause = f"operating_point ({point}) is outside the {words}, {self.low:g} to "
            remedy = f"Give the value at which the loop rests. It and the {words} are absolute"
            raise ValueError(f"{cause}{self.high:g}. {remedy}")

    def _fit_word(self) -> None:
        """Checks that a C integer can hold the signal, and fixes the lsb and zero that that needs.

        A word that C lacks, such as a 12-bit converter's, becomes an lsb in the next that it has.
        """
        size, width = self.size, self.high - self.low
        if not 1e-30 <= size <= 1e30:
            cause = f"a size of {size:g} is out of scale"
            raise ValueError(f"{cause}. Use a unit that suits the signal")
        is_far = bool(self.operating_point) and size > _FAR * width and self.lsb is None
        bits = 16 if self.bits <= 16 else 32
        # The model is frozen, and a validator must return the very same object.
        if self.unsigned or self.zero is not None or is_far:
            vars(self).update(self._offset_format())
        elif self.lsb is not None and size / self.lsb > 2 ** (bits - 1):
            counts = f"{size / self.lsb:.0f} counts of {self.lsb:g}"
            cause = f"{size:g} is {counts}, and the C integer holds {2 ** (bits - 1)}"
            raise ValueError(f"{cause}. Set bits = 32, a larger lsb or a smaller range")
        if self.lsb is not None and self.lsb > (most := width if self.zero else size):
            raise ValueError(f"one count, {self.lsb:g}, is more than {most:g}. Check lsb's unit")
        if self.bits != bits:
            vars(self).update(bits=bits, lsb=self.lsb or size / (2 ** (self.bits - 1) - 1))

    def _offset_format(self) -> dict[str, float]:
        """lsb and zero. Hardware that fixes the lsb fixes the zero too, so that is not guessed."""
        if self.size > _FARTHEST * (self.high - self.low):
            cause = f"{self.low:.12g} to {self.high:.12g} is too narrow for its distance from 0"
            raise ValueError(f"{cause}. Count the signal from a nearer origin")
        counts, zero = word(self.bits, signed=not self.unsigned), self.zero
        if zero is None:
            zero = 0 if self.lsb else spreading_zero(*self.span, counts)
        lsb = self.lsb or finest_lsb(*self.span, counts, zero)
        require_fit(*self.span, counts, zero, lsb)
        return {"lsb": lsb, "zero": zero}


def _span(ends: float | list[float]) -> tuple[float, float]:
    return (ends[0], ends[1]) if isinstance(ends, list) else (-ends, ends)


class Measurement(Signal):
    """A sensor."""

    range: Positive | Pair
    """The sensor gives values within ±range, or within [low, high]."""
    accuracy: Positive | None = None
    """The largest error that rounding may cause in this quantity, in its unit."""
    # It is about a run and not about the C, so a build's record of its spec leaves it out.
    largest_step: Positive | None = Field(default=None, exclude=True)
    """The largest step from rest that `run` asks of it; by default nearly all that can be held."""

    @property
    def span(self) -> tuple[float, float]:
        """The ends of the range, in the signal's unit."""
        return _span(self.range)

    @property
    def resolution(self) -> float:
        """About one count, in the signal's unit."""
        return self.lsb or self.size / 2.0 ** (self.bits - 1)

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.low >= self.high:
            raise ValueError("the range's low end is not below its high one. Write [low, high]")
        self._require_inside("range")
        self._fit_word()
        if (self.largest_step or 0.0) >= self.reach:
            room = "the range" + " from the operating point" * bool(self.operating_point)
            cause = f"largest_step, {self.largest_step:g}, is not below {room}, {self.reach:g}"
            remedy = "Lower it, or widen the range"
            raise ValueError(f"{cause}, so the sensor could show no overshoot. {remedy}")
        return self


class Actuator(Signal):
    """An output of the controller."""

    limit: Positive | Pair
    """The output stays within ±limit, or within [low, high]."""
    feedforward: bool = False
    """Add an input `<name>_ff` to this output, inside its limits."""
    largest_load: Positive | None = Field(default=None, exclude=True)
    """The largest step of load that `run` tries, as the steady output that it takes to hold it."""

    @property
    def span(self) -> tuple[float, float]:
        """The two limits, in the signal's unit."""
        return _span(self.limit)

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.low >= self.high:
            raise ValueError("the low limit is not below the high one. Write limit = [low, high]")
        # Plain limits that exclude 0 have always been taken, with an empty envelope.
        if self.operating_point or self.unsigned or self.zero is not None:
            self._require_inside("limits")
        self._fit_word()
        if (self.largest_load or 0.0) >= self.reach:
            room = "the limit" + " from the operating point" * bool(self.operating_point)
            cause = f"largest_load, {self.largest_load:g}, is not below {room}, {self.reach:g}"
            remedy = "Lower it, or widen the limit"
            raise ValueError(f"{cause}, so the loop could not hold it. {remedy}")
        return self


class SignalsSection(Section):
    """The controller's inputs and outputs."""

    measurements: Annotated[list[Measurement], Field(min_length=1)]
    """One to each plant output; for state feedback, one to each state, in order."""
    actuators: Annotated[list[Actuator], Field(min_length=1)]
    """One to each plant input."""

    @property
    def states_largest(self) -> bool:
        """Whether any signal has a largest step or load."""
        steps = any(x.largest_step for x in self.measurements)
        return steps or any(x.largest_load for x in self.actuators)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        names = [x.name + end for x in self.measurements for end in ("", "_ref")]
        names += [x.name + end for x in self.actuators for end in ("", "_ff")]
        for name in names:
            if sum(other.lower() == name.lower() for other in names) > 1:
                how = "counting the _ref and _ff inputs and ignoring case"
                raise ValueError(f"two signals would be called {name}, {how}. Rename one")
        return self
