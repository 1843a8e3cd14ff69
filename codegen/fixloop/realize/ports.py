"""The inputs and outputs of a loop's controller: their formats, and the outputs' limits.

Unless the spec gives an lsb, it follows from the signal's size:

    a measurement or a reference:  lsb = range/(2¹⁵ - 1) in 16 bits, and range/(2³⁰ - 1) in 32
    an actuator:                   lsb = limit/2¹⁵ in 16 bits, and limit/2²⁹ in 32

A port that is unsigned or has a zero comes with its lsb, from `spec.counts`.

A controller acts on deviations from the operating point, so a port's `rest`, the count nearest to
that point, comes off each input and is added to each output. A reference and its measurement have
the same rest, which cancels in their error.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from fixloop import InputError, ir
from fixloop.ir.realization import Term
from fixloop.ir.structure import TYPE_RANGE, Interval, word
from fixloop.lti import Matrix, Vector
from fixloop.lti.laws import Law, tracked_rows
from fixloop.realize.arithmetic import ONE, Product, Quantity, Rounding, choose, integer, scaled_sum
from fixloop.realize.blocks import Block
from fixloop.spec.loop import Actuator, Measurement, Signal, SignalsSection

_TYPES: Mapping[int, ir.CType] = {16: "int16_t", 32: "int32_t"}
_UNSIGNED_TYPES: Mapping[int, ir.CType] = {16: "uint16_t", 32: "uint32_t"}
# A 32-bit range takes half its word, so that a reference less a measurement still fits.
_FULL_SCALE = {16: 2**15 - 1, 32: 2**30 - 1}
# Of a measurement's weight in a tracked output: about a count at 16 bits, and at 32 the least that
# a 64-bit product can always meet.
_SHORT_WEIGHT, _LONG_WEIGHT = 2.0**-14, 2.0**-27


@dataclass(frozen=True)
class InputSignal:
    """A reference, a measurement or a feed-forward."""

    port: ir.Port
    size: float  # the largest deviation that it is expected to have, in physical units

    @property
    def source(self) -> str:
        """The name by which rows read it."""
        return f"in.{self.port.name}"

    @property
    def value(self) -> Quantity:
        """The input's deviation, saturated if its type is far wider than its range."""
        return deviation(self.port).narrowed(self.size)

    @property
    def is_saturated(self) -> bool:
        """Whether `value` is."""
        return self.value != deviation(self.port)

    def at_first(self, value: Quantity, rest: int = 0) -> Quantity:
        """`value` for a first-sample preset. It is `rest` at every reading of the operating point.

        A point midway between two counts has two readings, and the proof starts from one state.
        """
        for count in self.port.readings_at_rest:
            if count != self.port.rest:
                value = choose(Quantity.of(self.port), "!=", count, value, rest)
        return value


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

    @property
    def value(self) -> Quantity:
        """The output's deviation, once it is assigned."""
        return deviation(self.port, self.limited)

    def from_deviation(self, value: Quantity) -> Quantity:
        """A deviation in the port's own counts."""
        return value + _rest(self.port) if self.port.rest else value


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
        tracked = tracked_rows(law, len(measurements))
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
        """The measurements' largest deviations, in physical units."""
        return np.array([x.size for x in self.measurements])

    @property
    def sizes(self) -> Vector:
        """Of the law's inputs, the references and then the measurements, in physical units."""
        return np.array([x.size for x in (*self.references, *self.measurements)])

    @property
    def limits(self) -> Vector:
        """The actuators' largest deviations, in physical units."""
        return np.array([x.value.size for x in self.actuators])

    @property
    def errors(self) -> list[str]:
        """The names by which a network's rows read each reference's error."""
        return [f"{x.port.name.replace('_ref', '')}_error" for x in self.references]

    @cached_property
    def values(self) -> dict[str, Quantity]:
        """The inputs, errors and outputs, by the names that a network's rows use."""
        values = {x.source: x.value for x in self.sensed}
        values |= {x.target: x.value for x in self.actuators}
        return values | {name: self.error(k)[0] for k, name in enumerate(self.errors)}

    def error(self, index: int) -> tuple[Quantity, tuple[Term, ...]]:
        """r - tracked y for one reference, and its terms. Their weights, as rounded, are exact."""
        reference, row = self.references[index], self.tracked[index]
        used = {x: Fraction(-w) for x, w in zip(self.measurements, row, strict=True) if w}
        # With one measurement, only the difference need be in range.
        values = [deviation(x.port) if len(used) == 1 else x.value for x in (reference, *used)]
        if list(used.values()) == [-1]:  # the two have one rest
            wanted, measured = (Quantity.of(x.port) for x in (reference, *used))
            error, gains = wanted - measured, [ONE, -ONE]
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
        """Assigns the output, from a value in the port's own counts."""
        port = actuator.port
        self._unit = port.unit
        raw = self.let("raw", value, counted_unit(port), f"{self.name} before its limits")
        low = _level(f"{self.name}_min", actuator.limits.low, port)
        high = _level(f"{self.name}_max", actuator.limits.high, port)
        self.store(actuator.limited, raw.between(low, high))
        self._excess = actuator.limited - raw

    def excess(self, bits: int) -> Quantity:
        """The leading `bits` bits of what the limits added."""
        return self.let("excess", self._excess.top(bits), self._unit, "0 unless it is at a limit")


def deviation(port: ir.Port, counts: Quantity | None = None) -> Quantity:
    """A port's counts less its rest. By default they are those of the input of that name."""
    counts = counts or Quantity.of(port)
    return counts - _rest(port) if port.rest else counts


def counted_unit(port: ir.Port) -> str:
    """The unit of count · lsb, for the comment on a value that is in a port's own counts."""
    if not port.zero:
        return port.unit
    return f"{port.unit} above {float(port.value(0)):.6g} {port.unit}".strip()


def _rest(port: ir.Port) -> Quantity:
    return _level(f"{port.name}_rest", port.rest, port, ", the operating point")


def _level(name: str, count: int, port: ir.Port, note: str = "") -> Quantity:
    """A named count of a port. Its comment gives the value that it stands for."""
    value = f"{float(port.value(count)):.6g} {port.unit}".strip()
    return integer(count, name, value + note).read_as(port.lsb)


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


def _port(signal: Signal, lsb: float) -> ir.Port:
    ctype = (_UNSIGNED_TYPES if signal.unsigned else _TYPES)[signal.bits]
    offsets = signal.zero or 0, signal.operating_point
    return ir.Port(signal.name, ctype, Fraction(lsb), signal.unit, signal.description, *offsets)


def _measurement(signal: Measurement) -> InputSignal:
    lsb = signal.lsb or _covering(signal.size, signal.bits)
    return InputSignal(_port(signal, lsb), signal.reach)


def _covering(size: float, bits: int) -> float:
    """An lsb at which the full scale of this word is no less than `size`."""
    lsb = size / _FULL_SCALE[bits]
    return lsb if Fraction(lsb) * _FULL_SCALE[bits] >= size else math.nextafter(lsb, math.inf)


def _reference(row: Vector, sensors: Sequence[InputSignal], taken: Collection[str]) -> InputSignal:
    """A reference for one measurement has its format. One for Σ wᵢ yᵢ spans Σ |wᵢ| sizeᵢ.

    That span is about its operating point, Σ wᵢ pointᵢ, which is then its count 0.
    """
    used = [(float(weight), x) for weight, x in zip(row, sensors, strict=True) if weight]
    if len(used) == 1 and used[0][0] == 1:
        port, size = used[0][1].port, used[0][1].size
        name = unique_name(f"{port.name}_ref", taken)
        return InputSignal(replace(port, name=name, comment=f"The wanted {port.name}"), size)
    size = sum(abs(weight) * x.size for weight, x in used) or 1.0
    bits = 32 if any(TYPE_RANGE[x.port.ctype].bits == 32 for _, x in used) else 16
    formula = " ".join(f"{weight:+.6g} {x.port.name}" for weight, x in used).lstrip("+")
    point = math.fsum(weight * x.port.operating_point for weight, x in used) + 0.0
    others = {f"{x.port.name}_ref" for x in sensors if x.port.operating_point != point}
    names = (f"output{number}_ref" for number in range(1, len(taken) + 2))
    name = next(x for x in names if x not in taken and x not in others)
    lsb, ctype = Fraction(_covering(size, bits)), _TYPES[bits]
    zero = -round(Fraction(point) / lsb)
    if len(used) == 1:  # then the error is a difference of counts, or a sum if the weight is < 0
        weight, port = used[0][0], used[0][1].port
        lsb, ctype = Fraction(abs(weight) * float(port.lsb)), port.ctype
        mirror = TYPE_RANGE[ctype].high if ctype.startswith("u") else 0
        zero = port.zero if weight > 0 else mirror - port.zero
    comment = f"The wanted {formula[:200]}"
    return InputSignal(ir.Port(name, ctype, lsb, "", comment, zero, point), size)


def _actuator(signal: Actuator, bits: int | None = None) -> OutputSignal:
    """By default the larger limit is a whole word, so that one instruction can saturate to it."""
    bits = bits or (signal.bits if signal.lsb else min(signal.bits, 30))
    full = word(bits, signed=not signal.unsigned)
    port = _port(signal, signal.lsb or signal.size / -full.low)
    # A limit that is a whole number of counts, but for the rounding of doubles, stays that number.
    low, high = (round(limit / port.lsb, 6) + port.zero for limit in signal.span)
    limits = Interval(max(math.ceil(low), full.low), min(math.floor(high), full.high))
    if limits.low >= limits.high:
        cause = f"the limits of {signal.name} do not span one count of {float(port.lsb):g}"
        raise InputError("signals.actuators", cause, "Widen them, or set a smaller lsb")
    return OutputSignal(port, limits, _feedforward(port, signal), signal)


def _feedforward(output: ir.Port, signal: Actuator) -> InputSignal | None:
    """It is a deviation in the output's lsb, so it is signed, and may need the longer word."""
    if not signal.feedforward:
        return None
    bits = signal.bits if signal.reach / output.lsb <= 2**15 else 32
    comment = f"Added to {output.name}, inside its limits"
    port = ir.Port(f"{output.name}_ff", _TYPES[bits], output.lsb, output.unit, comment)
    return InputSignal(port, signal.reach)
