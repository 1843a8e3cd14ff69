"""Which port of a loop's C carries which signal."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fixloop.ir import Port, Program, Routine
from fixloop.ir.structure import TYPE_RANGE
from fixloop.lti import Matrix, Vector
from fixloop.lti.laws import Law
from fixloop.realize.ports import Ports
from fixloop.spec.loop import SignalsSection
from fixloop_hil.bench import Columns


@dataclass(frozen=True, eq=False)
class Wiring:
    """The inputs of the C are the references, the measurements, then the feed-forward terms."""

    routine: Routine  # the step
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
        return Wiring(program.step, *groups, ports.tracked, spans)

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
        """The spans of the sensors and actuators."""
        return {x.name: self.spans[x.name] for x in (*self.measurements, *self.actuators)}

    def formats(self) -> tuple[Vector, Vector, Vector]:
        """The lsb, lowest count and highest count of each input."""
        rows = [(float(port.lsb), *TYPE_RANGE[port.ctype]) for port in self.routine.inputs]
        lsb, low, high = np.array(rows, dtype=np.float64).T
        return lsb, low, high

    def inputs(self, references: Columns, samples: int) -> Matrix:
        """The inputs at each sample, with zeros in place of the measurements."""
        given = [references[name] for name in self.settable]
        first = len(self.references)
        zeros = [np.zeros(samples)] * len(self.measurements)
        return np.column_stack([*given[:first], *zeros, *given[first:]])

    def columns(self, rows: Matrix) -> Columns:
        """The signals by name, from a row of measurements and actuators to each sample."""
        with np.errstate(all="ignore"):  # a run that diverges has infinite values
            tracked = self.tracked @ rows[:, : len(self.measurements)].T
        signals = dict(zip(self.limited, rows.T, strict=True))
        return dict(zip(self.settable, tracked, strict=False)) | signals

    def samples_unsaturated(self, columns: Columns, noise: Columns) -> int:
        """How many samples pass before a sensor leaves its range or an actuator its limits."""
        inside = []
        for name, (low, high) in self.limited.items():
            seen = columns[name] + noise.get(name, 0.0)
            inside.append((low <= seen) & (seen <= high))
        return int(np.argmin(np.append(np.all(inside, axis=0), False)))
