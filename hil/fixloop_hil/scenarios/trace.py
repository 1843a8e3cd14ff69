"""The record of one simulation."""

from dataclasses import dataclass, field

import numpy as np

from fixloop.lti import Vector
from fixloop_hil.bench import BenchSignals, Columns, Decimation, Stimulus

_LARGEST = 1e30  # a plot's axis can be scaled up to this without overflow


@dataclass(frozen=True, eq=False)
class TraceSignal:
    """One signal's value at each sample, in its unit."""

    name: str
    unit: str
    values: Vector
    beside: str = ""  # the signal that this reference or load belongs with
    point: float = 0.0  # its operating point

    @property
    def deviations(self) -> Vector:
        """The values less the operating point."""
        return self.values - self.point

    def drawable(self) -> Vector:
        """The values, with NaN where a signal that diverges is too large for any axis."""
        return np.where(abs(self.values) < _LARGEST, self.values, np.nan)


@dataclass(frozen=True, eq=False)
class Trace:
    """The true values at each sample, before sensor noise and rounding."""

    period: float  # s
    signals: tuple[TraceSignal, ...]
    references: tuple[TraceSignal, ...]
    loads: tuple[TraceSignal, ...]
    sensed: tuple[str, ...] = ()  # the signals that the controller measures
    decimation: Decimation = field(default_factory=Decimation)  # never of a recorded trace

    @staticmethod
    def of(columns: Columns, stimulus: Stimulus, panel: BenchSignals, period: float) -> "Trace":
        """The trace of a bench's columns, together with the inputs that caused them."""

        def given(name: str, unit: str, values: Vector, ending: str, point: float) -> TraceSignal:
            if name in panel.signals:
                return TraceSignal(name + ending, unit, values, name, point)
            return TraceSignal(name, unit, values, point=point)

        signals, references, loads = panel.signals, panel.references, panel.loads
        return Trace(
            period,
            tuple(TraceSignal(x, signals[x], columns[x], point=panel.point(x)) for x in signals),
            tuple(
                given(x, unit, stimulus.references[x], "_ref", panel.point(x))
                for x, unit in references.items()
            ),
            tuple(given(x, unit, stimulus.loads[x], "_load", 0.0) for x, unit in loads.items()),
            tuple(panel.sensors),
            stimulus.decimation,
        )

    @property
    def curves(self) -> tuple[TraceSignal, ...]:
        """The references, the signals, then the loads."""
        return (*self.references, *self.signals, *self.loads)

    @property
    def time(self) -> Vector:
        """The time of each sample of a trace that is not decimated, in seconds."""
        return np.arange(len(self.signals[0].values), dtype=np.float64) * self.period

    def seconds(self, sample: int) -> float:
        """The time of one sample, decimated or not."""
        return self.decimation.periods(sample) * self.period

    def signal(self, name: str) -> TraceSignal:
        """The simulated signal of that name."""
        return next(curve for curve in self.signals if curve.name == name)

    def first_trip(self, panel: BenchSignals) -> int | None:
        """The sample at which a drive first reports a fault."""
        faults = np.flatnonzero(self.signal(panel.fault).values) if panel.fault else np.zeros(0)
        return int(faults[0]) if len(faults) else None

    def reference_of(self, name: str) -> TraceSignal | None:
        """The reference that the signal of that name is to follow, if it has one."""
        return next((curve for curve in self.references if curve.beside == name), None)
