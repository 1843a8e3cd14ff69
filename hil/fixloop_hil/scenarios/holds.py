"""The stretches of a run in which no input moves, and where the loop stands at the end of one."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from fixloop.lti import Vector
from fixloop.lti.responses import SETTLING_BAND
from fixloop_hil.bench import BenchSignals, Columns, Decimation, Dynamics, Stimulus
from fixloop_hil.scenarios.trace import Trace

_RUNAWAY_RANGES = 2.0  # a signal this far out, and still growing, is no overshoot
_DECAY = 0.95  # over half a hold; a limit cycle's sampled peaks vary by less
_CREEP = 0.001  # of the band: a signal that drifts by less in a hold's last quarter has stopped
_RAIL_TO_RAIL = 0.98  # of the span between an actuator's limits


@dataclass(frozen=True)
class Hold:
    """The samples from `start` up to `end`."""

    start: int
    end: int

    def __len__(self) -> int:
        return self.end - self.start


def holds_of(stimulus: Stimulus, shortest: int = 1) -> list[Hold]:
    """The holds of at least `shortest` samples, and the last one however short it is."""
    moved = np.zeros(stimulus.samples - 1, dtype=np.bool_)
    for values in (*stimulus.references.values(), *stimulus.loads.values()):
        moved |= np.diff(values) != 0
    edges = [0, *(np.flatnonzero(moved) + 1).tolist(), stimulus.samples]
    return [Hold(a, b) for a, b in pairwise(edges) if b - a >= shortest or b == stimulus.samples]


def inputs_at(stimulus: Stimulus, sample: int) -> Vector:
    """The references, then the loads, in the panel's order."""
    columns = (*stimulus.references.values(), *stimulus.loads.values())
    return np.array([values[sample] for values in columns])


def first_part(stimulus: Stimulus, samples: int) -> Stimulus:
    """The stimulus cut off after so many samples."""
    return _take_samples(stimulus, np.arange(samples))


def first_periods(stimulus: Stimulus, most: int) -> Stimulus:
    """The stimulus for at most so many periods, with one sample to each."""
    start = stimulus.decimation.start
    factor = stimulus.decimation.factor
    if factor == 1 and stimulus.samples <= most:
        return stimulus
    periods = np.arange(min(most, stimulus.decimation.periods(stimulus.samples)))
    samples = np.minimum(periods, start + np.maximum(periods - start, 0) // factor)
    return replace(_take_samples(stimulus, samples), decimation=Decimation())


def _take_samples(stimulus: Stimulus, samples: NDArray[np.int64]) -> Stimulus:
    def cut(columns: Columns) -> Columns:
        return {name: values[samples] for name, values in columns.items()}

    references, loads, noise = map(cut, (stimulus.references, stimulus.loads, stimulus.noise))
    return replace(stimulus, samples=len(samples), references=references, loads=loads, noise=noise)


def extend_stimulus(stimulus: Stimulus, inputs: Vector, samples: int) -> Stimulus:
    """Appends samples without noise, at levels that are in the order of `inputs_at`."""

    def padded(columns: Columns, levels: Vector) -> Columns:
        pairs = zip(columns.items(), levels, strict=True)
        return {name: np.append(values, np.full(samples, level)) for (name, values), level in pairs}

    references, loads = np.split(inputs, [len(stimulus.references)])
    return replace(
        stimulus,
        samples=stimulus.samples + samples,
        references=padded(stimulus.references, references),
        loads=padded(stimulus.loads, loads),
        noise=padded(stimulus.noise, np.zeros(len(stimulus.noise))),
    )


@dataclass(frozen=True, eq=False)
class Ending:
    """One signal over a hold, against the level at which it should come to rest."""

    signal: str
    hold: Hold
    values: Vector
    target: float
    band: float
    range: float  # the largest deviation that its sensor shows; infinite for an actuator
    point: float = 0.0  # its operating point

    @property
    def tail(self) -> Vector:
        """The values in the last quarter of the hold."""
        return tail_of(self.values)

    @property
    def error(self) -> float:
        """The largest distance from the target in the last quarter; infinite after an overflow."""
        error = float(abs(self.tail - self.target).max())
        return error if math.isfinite(error) else math.inf

    @property
    def at_rest(self) -> bool:
        """Whether the last quarter stays within the band around the target."""
        return self.error <= self.band

    @property
    def peak(self) -> float:
        """The value furthest from the operating point that the signal has while it is a number."""
        values = np.append(self.values[np.isfinite(self.values)], self.point)
        return float(values[abs(values - self.point).argmax()])

    @property
    def swings(self) -> bool:
        """Whether the signal both rises and falls in the last quarter."""
        return swings(self.tail)

    @property
    def has_stopped(self) -> bool:
        """More than at rest, since a slow drift also stays within the band for a while."""
        return self.at_rest and (self.swings or self.error <= _CREEP * self.band)

    @property
    def far_out(self) -> bool:
        """Whether the signal ends far beyond its sensor's range."""
        return bool(abs(self.tail - self.point).max() > _RUNAWAY_RANGES * self.range)

    @property
    def runs_away(self) -> bool:
        """Whether the signal has overflowed, or is far out and still growing."""
        if not math.isfinite(self.error):
            return True
        before = abs(self.values[: -len(self.tail)] - self.point).max(initial=0.0)
        return self.far_out and bool(abs(self.tail - self.point).max() > before + self.band)

    @property
    def converges(self) -> bool:
        """Whether the error's envelope decays, or the error falls steadily, as in a slew."""
        if not math.isfinite(self.error):
            return False
        errors = abs(self.values - self.target)[len(self.values) // 4 :]
        late = errors[len(errors) // 2 :]
        slews = late[-1] < late[0] and (np.diff(late) <= 0).all()
        return bool(slews or self.error < _DECAY * errors.max())


def ending_of(
    trace: Trace, hold: Hold, levels: Mapping[str, float], panel: BenchSignals, dynamics: Dynamics
) -> Ending:
    """Of the signal that is furthest from rest. One with no level may rest anywhere.

    A measurement is at rest within 2 % of its largest deviation so far, plus what rounding may add.
    An actuator is at rest unless it swings from one limit to the other.
    """
    with np.errstate(all="ignore"):
        endings = [
            *_measurement_endings(trace, hold, levels, panel, dynamics),
            *_actuator_endings(trace, hold, panel),
        ]
        return max(endings, key=lambda x: (x.runs_away, x.error / x.band))


def _measurement_endings(
    trace: Trace, hold: Hold, levels: Mapping[str, float], panel: BenchSignals, dynamics: Dynamics
) -> Iterator[Ending]:
    for name, size in panel.ranges.items():
        so_far = trace.signal(name).values[: hold.end]
        values = so_far[hold.start :]
        point = panel.point(name)
        peak = float(np.fmin(abs(so_far - point).max(), size))
        band = SETTLING_BAND * peak + dynamics.rounding[name]
        yield Ending(name, hold, values, levels.get(name, middle_of(values)), band, size, point)


def _actuator_endings(trace: Trace, hold: Hold, panel: BenchSignals) -> Iterator[Ending]:
    for name, (low, high) in panel.limits.items():
        values = trace.signal(name).values[hold.start : hold.end]
        if np.ptp(tail_of(values)) > (most := _RAIL_TO_RAIL * (high - low)):
            yield Ending(name, hold, values, middle_of(values), most / 2, math.inf)


def tail_of(values: Vector) -> Vector:
    """The last quarter of the values."""
    return values[-max(len(values) // 4, 2) :]


def swings(values: Vector) -> bool:
    """Whether the values both rise and fall."""
    moves = np.diff(values)
    return bool(moves.min(initial=0.0) < 0 < moves.max(initial=0.0))


def middle_of(values: Vector) -> float:
    """The centre of the range that the last quarter of the values covers."""
    return float(tail_of(values).max() + tail_of(values).min()) / 2
