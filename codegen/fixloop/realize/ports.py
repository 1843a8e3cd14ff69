"""The inputs and outputs of a loop's controller: their formats, and the outputs' limits.

Unless the spec gives an lsb, it follows from the signal's size:

    a measurement or a reference:  lsb = range/(2¹⁵ - 1) in 16 bits, and range/(2³⁰ - 1) in 32
    an actuator:                   lsb = limit/2¹⁵ in 16 bits, and limit/2²⁹ in 32
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from fixloop import InputError, ir
from fixloop.ir.realization import Term
from fixloop.ir.structure import Interval, word
from fixloop.lti import Matrix, Vector
from fixloop.lti.laws import Dynamic, Law, Pid
from fixloop.realize.arithmetic import ONE, Product, Quantity, Rounding, constant, scaled_sum
from fixloop.realize.blocks import Block
from fixloop.spec.loop import Actuator, Measurement, Signal, SignalsSection

_TYPES: Mapping[int, ir.CType] = {16: "int16_t", 32: "int32_t"}
# A 32-bit range takes half its word, so that a reference less a measurement still fits.
_FULL_SCALE = {16: 2**15 - 1, 32: 2**30 - 1}
# Of a measurement's weight in a tracked output: about a count at 16 bits, and at 32 the least that
# a 64-bit product can always meet.
_SHORT_WEIGHT, _LONG_WEIGHT = 2.0**-14, 2.0**-27


@dataclass(frozen=True)
class InputSignal:
    """A reference, a measurement or a feed-forward."""

    port: ir.Port
    size: float  # the largest that it is expected to be, in physical units

    @property
    def source(self) -> str:
        """The name by which rows read it."""
        return f"in.{self.port.name}"

    @property
    def value(self) -> Quantity:
        """The input, saturated if its type is far wider than its range."""
        return Quantity.of(self.port).narrowed(self.size)


@dataclass(frozen=True)
class OutputSignal:
    """An actuator."""

    port: ir.Port
    limits: Interval  # in counts
    feedforward: InputSignal | None
    signal: Actuator

    @property
    def target(self) -> str:
        """The name by which rows write it and read it."""
        return f"out.{self.port.name}"

    @property
    def limited(self) -> Quantity:
        """The output, once it is assigned."""
        return Quantity(ir.Ref(self.target), self.port.lsb, self.limits)


@dataclass(frozen=True, eq=False)
class Ports:
    """The signals of one controller."""

    references: tuple[InputSignal, ...]
    measurements: tuple[InputSignal, ...]
    actuators: tuple[OutputSignal, ...]
    tracked: Matrix  # the combination of measurements that each reference is for

    @staticmethod
    def of(signals: SignalsSection | None, law: Law, period: float | None) -> "Ports":
        """Raises InputError unless the signals suit the law. `period` is in s."""
        if signals is None:
            cause = "the C needs to know its inputs and outputs"
            raise InputError("signals", cause, "Add [signals], with measurements and actuators")
        _check_counts(signals, law, period)
        measurements = tuple(map(_measurement, signals.measurements))
        tracked = _tracked(law, len(measurements))
        taken = {x.name.lower() for x in (*signals.measurements, *signals.actuators)}
        references = []
        for row in tracked:
            references.append(_reference(row, measurements, taken))
            taken.add(references[-1].port.name.lower())
        actuators = tuple(map(_actuator, signals.actuators))
        return Ports(tuple(references), measurements, actuators, tracked)

    @property
    def feedforwards(self) -> tuple[InputSignal, ...]:
        """The inputs that are added to outputs."""
        return tuple(x.feedforward for x in self.actuators if x.feedforward)

    @property
    def sensed(self) -> tuple[InputSignal, ...]:
        """All inputs, in the order of the C's struct."""
        return (*self.references, *self.measurements, *self.feedforwards)

    @property
    def outputs(self) -> tuple[ir.Port, ...]:
        """The actuators' ports."""
        return tuple(x.port for x in self.actuators)

    @property
    def ranges(self) -> Vector:
        """Of the measurements, in physical units."""
        return np.array([x.size for x in self.measurements])

    @property
    def sizes(self) -> Vector:
        """Of the law's inputs, the references and then the measurements, in physical units."""
        return np.array([x.size for x in (*self.references, *self.measurements)])

    @property
    def limits(self) -> Vector:
        """The larger of each actuator's two, in physical units."""
        return np.array([x.limited.size for x in self.actuators])

    @property
    def errors(self) -> list[str]:
        """The names by which a network's rows read each reference's error."""
        return [f"{x.port.name.replace('_ref', '')}_error" for x in self.references]

    @cached_property
    def values(self) -> dict[str, Quantity]:
        """The inputs, errors and outputs, by the names that a network's rows use."""
        values = {x.source: x.value for x in self.sensed}
        values |= {x.target: x.limited for x in self.actuators}
        return values | {name: self.error(k)[0] for k, name in enumerate(self.errors)}

    def error(self, index: int) -> tuple[Quantity, tuple[Term, ...]]:
        """r - tracked y for one reference, and its terms. Their weights, as rounded, are exact."""
        reference, row = self.references[index], self.tracked[index]
        used = {x: Fraction(-w) for x, w in zip(self.measurements, row, strict=True) if w}
        # With one measurement, only the difference need be in range.
        values = [Quantity.of(x.port) if len(used) == 1 else x.value for x in (reference, *used)]
        if list(used.values()) == [-1]:
            error, gains = values[0] - values[1], [ONE, -ONE]
        else:
            is_short = reference.value.bits <= 16
            tolerance = _SHORT_WEIGHT if is_short else _LONG_WEIGHT
            weights = zip(values[1:], used.values(), strict=True)
            terms = (Product(x, weight, tolerance) for x, weight in weights)
            lsb = reference.port.lsb / (4 if is_short and len(used) > 1 else 1)
            error, gains = scaled_sum([Product(values[0]), *terms], lsb, Rounding.NEAREST)
        sources = [x.source for x in (reference, *used)]
        return error.narrowed(2 * reference.size), tuple(map(exact_term, sources, gains))

    def with_output_bits(self, bits: int) -> "Ports":
        """The ports of a loop with one actuator, whose limit takes only `bits` bits."""
        return replace(self, actuators=(_actuator(self.actuators[0].signal, bits),))


class OutputLimit(Block):
    """out = min(max(raw, low), high), and excess = out - raw for the anti-windup."""

    def step(self, actuator: OutputSignal, value: Quantity) -> None:
        """Assigns the output."""
        self._unit = actuator.port.unit
        raw = self.let("raw", value, self._unit, f"{self.name} before its limits")
        low = constant(f"{self.name}_min", actuator.limits.low * raw.lsb, raw.lsb, self._unit)
        high = constant(f"{self.name}_max", actuator.limits.high * raw.lsb, raw.lsb, self._unit)
        self.store(actuator.limited, raw.between(low, high))
        self._excess = actuator.limited - raw

    def excess(self, bits: int) -> Quantity:
        """The leading `bits` bits of what the limits added."""
        return self.let("excess", self._excess.top(bits), self._unit, "0 unless it is at a limit")


def exact_term(source: str, gain: Fraction | float = 1) -> Term:
    """A term with a structural gain, such as the 1 of an integrator."""
    return Term(source, Fraction(gain), exact=True)


def unique_name(name: str, taken: Collection[str]) -> str:
    """The name, numbered if it is among the lower-case names in `taken`."""
    names = (name, *(f"{name}{number}" for number in range(2, len(taken) + 2)))
    return next(x for x in names if x.lower() not in taken)


def _check_counts(signals: SignalsSection, law: Law, period: float | None) -> None:
    outputs, inputs = law.system(period).D.shape
    what = "state of the plant" if law.measures_state else "output of the plant"
    for key, listed, needed, each in (
        ("measurements", signals.measurements, inputs - law.references, what),
        ("actuators", signals.actuators, outputs, "input of the plant"),
    ):
        if len(listed) != needed:
            cause = f"it lists {len(listed)}, and the controller has {needed}"
            raise InputError(f"signals.{key}", cause, f"List one for each {each}, in order")


def _tracked(law: Law, measurements: int) -> Matrix:
    """A PID or a dynamic controller that names no outputs has a reference for each measurement."""
    if not isinstance(law, Pid) and law.tracked is not None:
        return law.tracked
    return np.eye(measurements if isinstance(law, Pid | Dynamic) else 0, measurements)


def _port(signal: Signal, lsb: float) -> ir.Port:
    return ir.Port(signal.name, _TYPES[signal.bits], Fraction(lsb), signal.unit, signal.description)


def _measurement(signal: Measurement) -> InputSignal:
    lsb = signal.lsb or _covering(signal.range, signal.bits)
    return InputSignal(_port(signal, lsb), signal.range)


def _covering(size: float, bits: int) -> float:
    """An lsb at which the full scale of this word is no less than `size`."""
    lsb = size / _FULL_SCALE[bits]
    return lsb if Fraction(lsb) * _FULL_SCALE[bits] >= size else math.nextafter(lsb, math.inf)


def _reference(row: Vector, sensors: Sequence[InputSignal], taken: Collection[str]) -> InputSignal:
    """A reference for one measurement has its format. One for Σ wᵢ yᵢ spans Σ |wᵢ| rangeᵢ."""
    used = [(float(weight), x) for weight, x in zip(row, sensors, strict=True) if weight]
    if len(used) == 1 and used[0][0] == 1:
        port, size = used[0][1].port, used[0][1].size
        name = unique_name(f"{port.name}_ref", taken)
        return InputSignal(replace(port, name=name, comment=f"The wanted {port.name}"), size)
    size = sum(abs(weight) * x.size for weight, x in used) or 1.0
    bits = 32 if any(x.port.ctype == "int32_t" for _, x in used) else 16
    formula = " ".join(f"{weight:+.6g} {x.port.name}" for weight, x in used).lstrip("+")
    names = (f"output{number}_ref" for number in range(1, len(taken) + 2))
    name = next(x for x in names if x not in taken)
    lsb = Fraction(_covering(size, bits))
    if len(used) == 1:  # then the error is a difference of counts
        lsb = Fraction(abs(used[0][0]) * float(used[0][1].port.lsb))
    return InputSignal(ir.Port(name, _TYPES[bits], lsb, "", f"The wanted {formula[:200]}"), size)


def _actuator(signal: Actuator, bits: int | None = None) -> OutputSignal:
    """By default the larger limit is a whole word, so that one instruction can saturate to it."""
    size = max(-signal.low, signal.high)
    full = word(bits or (signal.bits if signal.lsb else min(signal.bits, 30)))
    port = _port(signal, signal.lsb or size / -full.low)
    # A limit that is a whole number of counts, but for the rounding of doubles, stays that number.
    low, high = (round(limit / port.lsb, 6) for limit in (signal.low, signal.high))
    limits = Interval(max(math.ceil(low), full.low), min(math.floor(high), full.high))
    if limits.low >= limits.high:
        cause = f"the limits of {signal.name} do not span one count of {float(port.lsb):g}"
        raise InputError("signals.actuators", cause, "Widen them, or set a smaller lsb")
    comment = f"Added to {port.name}, inside its limits"
    added = InputSignal(replace(port, name=f"{port.name}_ff", comment=comment), size)
    return OutputSignal(port, limits, added if signal.feedforward else None, signal)
