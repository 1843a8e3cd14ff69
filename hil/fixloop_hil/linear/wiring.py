"""Which port of a loop's C carries which signal."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fixloop.ir import Port, Program
from fixloop.ir.structure import TYPE_RANGE
from fixloop.lti import Matrix, Vector
from fixloop.lti.laws import Law
from fixloop.realize.ports import Ports
from fixloop.spec.loop import SignalsSection
from fixloop_hil.bench import Columns


@dataclass(frozen=True, eq=False)
class Wiring:
    """The inputs of the C are the references, the measurements, then the feed-forward terms."""

    references: tuple[Port, ...]
    measurements: tuple[Port, ...]
    feedforwards: tuple[Port, ...]
    actuators: tuple[Port, ...]
    tracked: Matrix  # the combination of measurements that each reference is for
    spans: Mapping[str, tuple[float, float]]  # each port's range or limits, in physical units

    @staticmethod
    def of(program: Program, signals: SignalsSection | None, law: Law) -> "Wiring":
        """The wiring of the program that implements `law` with these signals."""
        ports = Ports.of(signals, law, program.period)
        inputs = program.step.inputs
        spans = {x.port.name: (-x.size, x.size) for x in ports.sensed}
        for each in ports.actuators:
            low, high = (float(count * each.port.lsb) for count in each.limits)
            spans[each.port.name] = low, high
        first, last = len(ports.references), len(ports.references) + len(ports.measurements)
        groups = inputs[:first], inputs[first:last], inputs[last:], program.step.outputs
        return Wiring(*groups, ports.tracked, spans)

    @property
    def settable(self) -> dict[str, Port]:
        """The inputs that a scenario sets, by the names that it uses."""
        references = {port.name.removesuffix("_ref"): port for port in self.references}
        return references | {port.name: port for port in self.feedforwards}

    @property
    def limited(self) -> dict[str, tuple[float, float]]:
        """The spans of the sensors and actuators."""
        return {x.name: self.spans[x.name] for x in (*self.measurements, *self.actuators)}

    def formats(self) -> tuple[Vector, Vector, Vector]:
        """The lsb, lowest count and highest count of each input."""
        inputs = (*self.references, *self.measurements, *self.feedforwards)
        rows = [(float(port.lsb), *TYPE_RANGE[port.ctype]) for port in inputs]
        lsb, low, high = np.array(rows, dtype=np.float64).T
        return lsb, low, high

    def inputs(self, references: Columns, samples: int) -> Matrix:
        """The inputs at each sample, with zeros in place of the measurements."""
        given = [references[name] for name in self.settable]
        first = len(self.references)
        zeros = [np.zeros(samples)] * len(self.measurements)
        return np.column_stack([*given[:first], *zeros, *given[first:]])

    def columns(self, y: Matrix, u: Matrix) -> Columns:
        """The signals by name, from measurements and actuators that have one row to a sample."""
        tracked = zip(self.settable, self.tracked @ y.T, strict=False)
        return dict(tracked) | dict(zip(self.limited, [*y.T, *u.T], strict=True))

    def samples_unsaturated(self, columns: Columns, noise: Columns) -> int:
        """How many samples pass before a sensor leaves its range or an actuator its limits."""
        inside = []
        for name, (low, high) in self.limited.items():
            seen = columns[name] + noise.get(name, 0.0)
            inside.append((low <= seen) & (seen <= high))
        return int(np.argmin(np.append(np.all(inside, axis=0), False)))
