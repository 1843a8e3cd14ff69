"""What stands between a scenario and the C: a simulated plant with its sensors and actuators.

A bench owns its inner loop. Profiles, criteria, traces, plots and campaigns are common to all.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol, TypeAlias, runtime_checkable

from fixloop.ir import Program
from fixloop.lti import Vector
from fixloop.spec.loop import TargetSection
from fixloop.spec.scenarios import CampaignSection, ScenarioSection
from fixloop_hil.targets.host import HostTarget

Step: TypeAlias = Callable[[Sequence[int]], Sequence[int]]  # input counts to output counts
Columns: TypeAlias = Mapping[str, Vector]  # one absolute value to each sample, in physical units
Kind: TypeAlias = Literal["reference", "load"]

_TIME_CONSTANTS = 8  # of the slowest pole: even a triple one has then come within 2 %


@dataclass(frozen=True)
class PlantParameter:
    """A number of the plant. Unless told otherwise, a campaign draws it from [low, high]."""

    nominal: float
    low: float
    high: float


@dataclass(frozen=True)
class BenchSignals:
    """The names that a scenario may use on a bench. The first four map names to units."""

    references: Mapping[str, str]  # each is named after the signal that is to follow it
    loads: Mapping[str, str]
    sensors: Mapping[str, str]  # where noise can be added
    signals: Mapping[str, str]  # the columns that a simulation returns, in the order to plot them
    parameters: Mapping[str, PlantParameter]
    # Of the signals that are to settle: the largest deviation from the operating point.
    ranges: Mapping[str, float] = field(default_factory=dict)
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # of the actuators
    fault: str = ""  # the signal that is not 0 once a drive has tripped; a drive clips no sensor
    warnings: tuple[str, ...] = ()  # about the plant, for every run on it
    assumed: str = ""  # the plant in a few words, if the spec did not name it
    lsb: Mapping[str, float] = field(default_factory=dict)  # of the sensors and actuators
    spans: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # of the sensors
    operating_points: Mapping[str, float] = field(default_factory=dict)  # 0 unless it is here

    def point(self, name: str) -> float:
        """The operating point of a signal and of its reference. That of a load is always 0."""
        return self.operating_points.get(name, 0.0)

    def span(self, name: str) -> tuple[float, float]:
        """The least and the greatest value that a sensor gives."""
        return self.spans.get(name, (-self.ranges[name], self.ranges[name]))

    @property
    def resting_inputs(self) -> list[float]:
        """The references, then the loads, at the operating point."""
        return [*map(self.point, self.references), *[0.0] * len(self.loads)]


@dataclass(frozen=True)
class Decimation:
    """From the sample `start` on, each sample of a stimulus or trace stands for many periods.

    The controller still runs in every period. The trace keeps each signal's extremes.
    """

    start: int = 0
    factor: int = 1

    def periods(self, samples: int) -> int:
        """How many sampling periods pass in the first `samples` samples."""
        return samples + max(samples - self.start, 0) * (self.factor - 1)


@dataclass(frozen=True, eq=False)
class Stimulus:
    """A scenario in numbers. Every name of the panel is present; an unused one stays at rest."""

    samples: int
    references: Columns
    loads: Columns
    noise: Columns
    parameters: Mapping[str, float]
    dead_time: float  # s
    decimation: Decimation = field(default_factory=Decimation)  # only for a `CompiledBench`


@dataclass(frozen=True, eq=False)
class Ideal:
    """The same run with the controller in real arithmetic."""

    columns: Columns
    bounds: Mapping[str, float]  # how far the C's run may be from these columns
    samples: int  # the bounds hold for this many samples from the start
    basis: str  # where the bounds come from, such as "the certified error bound"
    linear: bool = False  # the bounds end when a clamp inside the C first acts


class Bench(Protocol):
    """A plant to close the loop around. It keeps nothing between runs, and can be pickled."""

    @property
    def description(self) -> str:
        """What is simulated, in a line."""

    @property
    def panel(self) -> BenchSignals:
        """The names and units of the signals and parameters that a scenario may use."""

    def simulate(self, stimulus: Stimulus, step: Step) -> Columns:
        """Starts the plant at rest, and calls `step` once for each sample."""

    def ideal(self, stimulus: Stimulus) -> Ideal | None:
        """The same run with the controller in real arithmetic, if the bench can simulate that."""


@dataclass(frozen=True, eq=False)
class Dynamics:
    """What to expect of the loop on one plant."""

    time_constant: int  # samples, of the slowest pole
    lag: int  # samples that a response takes besides, as through a delay
    rounding: Mapping[str, float]  # how far each signal of the panel's ranges may drift at rest
    # From constant references and loads to the levels at which those signals rest, as far as they
    # are known; or to None if the ranges and limits cannot hold them.
    equilibrium: Callable[[Vector], Mapping[str, float] | None]
    unstable: bool = False

    @property
    def settling(self) -> int:
        """The samples after which a small step is over."""
        return self.lag + _TIME_CONSTANTS * self.time_constant


@runtime_checkable
class ModelledBench(Protocol):
    """A bench that knows where its loop should come to rest, so that a run can hold it to that."""

    def dynamics(self, stimulus: Stimulus) -> Dynamics | None:
        """On the plant that has the stimulus's parameters and dead time."""


@runtime_checkable
class CompiledBench(Protocol):
    """A bench that can close the loop around the host library with no Python in it."""

    @property
    def most_compiled(self) -> int:
        """The periods that it can simulate in some ten seconds."""

    def simulate_compiled(
        self, stimulus: Stimulus, target: HostTarget, report: Callable[[float], None]
    ) -> Columns:
        """Starts the plant and the target at rest. `report` gets the share that is done."""


@dataclass(frozen=True)
class StepSpan:
    """The levels to which a reference or a load can step, and be held."""

    kind: Kind
    signal: str
    unit: str
    low: float
    high: float
    key: str = ""  # with which a spec can narrow them
    stated: float | None = None  # the size that it gave by that key
    point: float = 0.0  # the operating point, of which `low` and `high` are deviations
    least: float = math.inf  # a run that loses the loop may halve the steps, down to this size

    @property
    def size(self) -> float:
        """The largest step, in the signal's unit."""
        return min(max(-self.low, self.high), self.high - self.low)

    @property
    def origin(self) -> float:
        """The deviation that the steps start from and return to: the one nearest to 0."""
        return min(max(0.0, self.low), self.high)

    @property
    def words(self) -> str:
        """The signal's name in a sentence, such as "the load on u"."""
        return f"the {self.kind} {'of' if self.kind == 'reference' else 'on'} {self.signal}"


@dataclass(frozen=True, eq=False)
class Subject:
    """All that a run needs to know of a build."""

    program: Program
    sources: Mapping[str, str]  # the rendered C, by path
    target: TargetSection
    benches: Mapping[str, Bench]  # by a scenario's `plant`; the first is the default
    scenarios: Sequence[ScenarioSection]  # the spec's, or else the defaults
    campaign: CampaignSection | None = None
    spans: Sequence[StepSpan] = ()  # the large steps that a run should try
    warnings: Sequence[str] = ()  # the build's
    overshoot_percent: float | None = None  # the most that the spec asks for
    nominal_overshoot_percent: float | None = None  # likewise, of the nominal plant alone
