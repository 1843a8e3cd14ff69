"""Which port of a loop's C carries which signal."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fixloop.ir import Port, Program, Routine
from fixloop.ir.structure import TYPE_RANGE, Interval
from fixloop.lti import Matrix, Vector
from fixloop.lti.laws import Law
from fixloop.realize.ports import InputSignal, Ports
from fixloop.report.responses import scales
from fixloop.spec.loop import Measurement, SignalsSection
from fixloop_hil.bench import Columns


@dataclass(frozen=True, eq=False)
class Wiring:
    """The inputs of the C are the references, the measurements, then the feed-forward terms.

    A simulation works in deviations from the operating point, and its `Columns` are absolute.
    """

    routine: Routine  # the step
    references: tuple[Port, ...]
    measurements: tuple[Port, ...]
    feedforwards: tuple[Port, ...]
    actuators: tuple[Port, ...]
    tracked: Matrix  # the combination of measurements that each reference is for
    spans: Mapping[str, tuple[float, float]]  # each port's range or limits, as deviations
    ends: tuple[Interval, ...]  # the counts at which each input saturates

    @staticmethod
    def of(program: Program, signals: SignalsSection | None, law: Law) -> "Wiring":
        """The wiring of the program that implements `law` with these signals."""
        ports = Ports.of(signals, law, program.period)
        inputs = program.step.inputs
        sensors = {x.name: x for x in signals.measurements} if signals else {}
        spans = {x.port.name: _span(x, sensors) for x in ports.sensed}
        for each in ports.actuators:
            low, high = (float(each.port.value(x)) - each.port.operating_point for x in each.limits)
            spans[each.port.name] = low, high
        first, last = len(ports.references), len(ports.references) + len(ports.measurements)
        groups = inputs[:first], inputs[first:last], inputs[last:], program.step.outputs
        ends = tuple(_ends(x, sensors.get(x.name)) for x in inputs)
        return Wiring(program.step, *groups, ports.tracked, spans, ends)

    @property
    def measured(self) -> slice:
        """Where the measurements are among the inputs."""
        return slice(len(self.references), len(self.references) + len(self.measurements))

    @property
    def settable(self) -> dict[str, Port]:
        """The inputs that a scenario sets, by the names that it uses."""
        references = {port.name.removesuffix("_ref"): port for port in self.references}
        return references | {port.name: port for port in self.feedforwards}

    @property
    def limited(self) -> dict[str, tuple[float, float]]:
        """The spans of the sensors and actuators, as deviations."""
        return {x.name: self.spans[x.name] for x in (*self.measurements, *self.actuators)}

    @property
    def points(self) -> dict[str, float]:
        """The operating points, by the names that a scenario uses."""
        ports = self.settable | {x.name: x for x in (*self.measurements, *self.actuators)}
        return {name: port.operating_point for name, port in ports.items()}

    def absolute_span(self, name: str) -> tuple[float, float]:
        """The range of a sensor, or the limits of an actuator."""
        low, high = self.limited[name]
        return low + self.points[name], high + self.points[name]

    def formats(self) -> tuple[Vector, Vector, Vector, Vector]:
        """The lsb of each input, its operating point in counts, and its two end counts."""
        low, high = np.array(self.ends, dtype=np.float64).T
        return *scales(self.routine.inputs), low, high

    def inputs(self, references: Columns, samples: int) -> Matrix:
        """The inputs' deviations at each sample, with zeros in place of the measurements."""
        given = [references[name] - x.operating_point for name, x in self.settable.items()]
        first = len(self.references)
        zeros = [np.zeros(samples)] * len(self.measurements)
        return np.column_stack([*given[:first], *zeros, *given[first:]])

    def columns(self, rows: Matrix) -> Columns:
        """The signals by name, from the measurements' and actuators' deviations at each sample."""
        with np.errstate(all="ignore"):  # a run that diverges has infinite values
            tracked = self.tracked @ rows[:, : len(self.measurements)].T
        signals = dict(zip(self.limited, rows.T, strict=True))
        deviations, points = dict(zip(self.settable, tracked, strict=False)) | signals, self.points
        return {name: values + points[name] for name, values in deviations.items()}

    def samples_unsaturated(self, columns: Columns, noise: Columns) -> int:
        """How many samples pass before a sensor leaves its range or an actuator its limits."""
        inside = []
        for name in self.limited:
            (low, high), seen = self.absolute_span(name), columns[name] + noise.get(name, 0.0)
            inside.append((low <= seen) & (seen <= high))
        return int(np.argmin(np.append(np.all(inside, axis=0), False)))


def _span(signal: InputSignal, sensors: Mapping[str, Measurement]) -> tuple[float, float]:
    """A measurement's own reference has its range. Any other input is as large either way."""
    point, sensor = signal.port.operating_point, sensors.get(signal.port.name.removesuffix("_ref"))
    return (sensor.low - point, sensor.high - point) if sensor else (-signal.size, signal.size)


def _ends(port: Port, sensor: Measurement | None) -> Interval:
    """A sensor with a [low, high] or raw counts gives nothing beyond its range, as a converter."""
    counts = TYPE_RANGE[port.ctype]
    if sensor is None or (sensor.low == -sensor.high and sensor.zero is None):
        return counts
    return counts.meet(Interval(*(round(port.counts(x)) for x in sensor.span)))
