"""The inputs and outputs of a controller, and what one count of each stands for."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from fixloop import InputError, ir
from fixloop.ir.realization import Input
from fixloop.ir.structure import Interval, word
from fixloop.lti import Matrix, Vector
from fixloop.lti.laws import Dynamic, Law, Pid
from fixloop.realize.arithmetic import Operand
from fixloop.spec.loop import Actuator, Measurement, Signal, SignalsSection

_TYPES: Mapping[int, ir.CType] = {16: "int16_t", 32: "int32_t"}
# A 32-bit range takes half its word, so that a reference less a measurement still fits.
_FULL_SCALE = {16: 2**15 - 1, 32: 2**30 - 1}


@dataclass(frozen=True)
class InputSignal:
    port: ir.Port
    size: float  # the largest that it is expected to be, in physical units

    @property
    def source(self) -> str:
        return f"in.{self.port.name}"

    @property
    def value(self) -> Operand:
        return Operand.of_input(self.port).saturated(self.size)


@dataclass(frozen=True)
class OutputSignal:
    port: ir.Port
    limits: Interval  # in counts
    feedforward: InputSignal | None
    signal: Actuator

    @property
    def target(self) -> str:
        return f"out.{self.port.name}"

    @property
    def limited(self) -> Operand:
        return Operand(ir.Ref(self.target), self.port.lsb, self.limits)

    @property
    def size(self) -> float:
        return float(max(-self.limits.low, self.limits.high) * self.port.lsb)


@dataclass(frozen=True, eq=False)
class Ports:
    references: tuple[InputSignal, ...]
    measurements: tuple[InputSignal, ...]
    actuators: tuple[OutputSignal, ...]
    tracked: Matrix  # the combination of measurements that each reference is for

    @staticmethod
    def of(signals: SignalsSection | None, law: Law, period: float) -> "Ports":
        signals = _matching(signals, law, period)
        measurements = tuple(_sensed(x) for x in signals.measurements)
        tracked = _tracked(law, len(measurements))
        taken = {x.name.lower() for x in (*signals.measurements, *signals.actuators)}
        references = []
        for row in tracked:
            references.append(_reference(row, measurements, taken))
            taken.add(references[-1].port.name.lower())
        actuators = tuple(_driven(x) for x in signals.actuators)
        return Ports(tuple(references), measurements, actuators, tracked)

    @property
    def feedforwards(self) -> tuple[InputSignal, ...]:
        return tuple(x.feedforward for x in self.actuators if x.feedforward)

    @property
    def sensed(self) -> tuple[InputSignal, ...]:
        return (*self.references, *self.measurements, *self.feedforwards)

    @property
    def inputs(self) -> tuple[ir.Port, ...]:
        return tuple(x.port for x in self.sensed)

    @property
    def outputs(self) -> tuple[ir.Port, ...]:
        return tuple(x.port for x in self.actuators)

    @property
    def ranges(self) -> Vector:
        """Of the measurements, in physical units."""
        return np.array([x.size for x in self.measurements])

    @property
    def limits(self) -> Vector:
        """The larger of each actuator's two, in physical units."""
        return np.array([x.size for x in self.actuators])

    def roles(self) -> tuple[Input, ...]:
        return (
            *(Input(x.port.name, "reference") for x in self.references),
            *(Input(x.port.name, "measurement") for x in self.measurements),
            *(Input(x.port.name, "feedforward") for x in self.feedforwards),
        )

    def with_output_bits(self, bits: int) -> "Ports":
        """The ports of a loop with one actuator, whose limit now takes only `bits` bits."""
        return replace(self, actuators=(_driven(self.actuators[0].signal, bits),))


def unique(name: str, taken: Collection[str]) -> str:
    """The name, numbered if it is among the lower-case names in `taken`."""
    names = (name, *(f"{name}{number}" for number in range(2, len(taken) + 2)))
    return next(x for x in names if x.lower() not in taken)


def _matching(signals: SignalsSection | None, law: Law, period: float) -> SignalsSection:
    if signals is None:
        cause = "the C needs to know its inputs and outputs"
        raise InputError("signals", cause, "Add [signals], with measurements and actuators")
    outputs, inputs = law.system(period).D.shape
    what = "state of the plant" if law.measures_state else "output of the plant"
    for key, listed, needed, each in (
        ("measurements", signals.measurements, inputs - law.references, what),
        ("actuators", signals.actuators, outputs, "input of the plant"),
    ):
        if len(listed) != needed:
            cause = f"it lists {len(listed)}, and the controller has {needed}"
            raise InputError(f"signals.{key}", cause, f"List one for each {each}, in order")
    return signals


def _tracked(law: Law, measurements: int) -> Matrix:
    if not isinstance(law, Pid) and law.tracked is not None:
        return law.tracked
    return np.eye(measurements if isinstance(law, Pid | Dynamic) else 0, measurements)


def _port(signal: Signal, lsb: float) -> ir.Port:
    return ir.Port(signal.name, _TYPES[signal.bits], Fraction(lsb), signal.unit, signal.description)


def _sensed(signal: Measurement) -> InputSignal:
    lsb = signal.lsb or _covering(signal.range, _FULL_SCALE[signal.bits])
    return InputSignal(_port(signal, lsb), signal.range)


def _covering(size: float, counts: int) -> float:
    """An lsb of which `counts` are no less than `size`."""
    lsb = size / counts
    return lsb if Fraction(lsb) * counts >= size else math.nextafter(lsb, math.inf)


def _reference(
    row: Vector, measurements: tuple[InputSignal, ...], taken: Collection[str]
) -> InputSignal:
    used = [(float(weight), x) for weight, x in zip(row, measurements, strict=True) if weight]
    if len(used) == 1 and used[0][0] == 1:
        port, size = used[0][1].port, used[0][1].size
        name = unique(f"{port.name}_ref", taken)
        return InputSignal(replace(port, name=name, comment=f"The wanted {port.name}"), size)
    size = sum(abs(weight) * x.size for weight, x in used) or 1.0
    bits = 32 if any(x.port.ctype == "int32_t" for _, x in used) else 16
    formula = " ".join(f"{weight:+.6g} {x.port.name}" for weight, x in used).lstrip("+")
    names = (f"output{number}_ref" for number in range(1, len(taken) + 2))
    name = next(x for x in names if x not in taken)
    lsb = Fraction(_covering(size, _FULL_SCALE[bits]))
    if len(used) == 1:  # then the error is a difference of counts
        lsb = Fraction(abs(used[0][0]) * float(used[0][1].port.lsb))
    return InputSignal(ir.Port(name, _TYPES[bits], lsb, "", f"The wanted {formula[:200]}"), size)


def _driven(signal: Actuator, bits: int | None = None) -> OutputSignal:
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
    added = replace(
        port, name=f"{port.name}_ff", comment=f"Added to {port.name}, inside its limits"
    )
    return OutputSignal(
        port, limits, InputSignal(added, size) if signal.feedforward else None, signal
    )
