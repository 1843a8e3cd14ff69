"""Default scenarios: sequences of steps, each of which is held until the loop is at rest."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_DOWN, Context
from itertools import product
from typing import TypeAlias

import numpy as np

from fixloop.report.document import amount
from fixloop.spec.scenarios import Check, Move, ScenarioSection
from fixloop_hil.bench import BenchSignals, Dynamics, Kind, StepSpan, Stimulus
from fixloop_hil.scenarios.holds import inputs_at

_MOST_RANGES = 5.0  # a loop that goes this far beyond a sensor's range fails, even if it comes back
_FEWEST_SAMPLES = 40  # after each step
_USUAL_SAMPLES = 12_000  # in a sequence, unless the loop turns out to need more
_LARGEST_LIMIT = 1e30  # that a check accepts
_LEAD_DIVISOR = 20  # the rest before the first step is this much shorter than a hold
_MOST_CHECKS = 100  # that a scenario can list
# Recovery from saturation need not be monotone in the size of the step.
_SIZES = (0.5, 0.8, 1.0)
_NEARLY = 0.9  # of the largest step, for one of the spec's to count as large
_MOST_MOVES = 200  # of a signal, from its largest down, among which a step is looked for

# By the kind and name of a reference or load, and the direction: 1 for up, -1 for down.
Steps: TypeAlias = Mapping[tuple[str, str, int], float]


class StepSequence(ScenarioSection):
    """A default scenario. Its times are a first guess, which a run lengthens as it needs to."""

    spans: tuple[StepSpan, ...] = ()  # of its steps, if they are the large ones

    def halved(self) -> "StepSequence | None":
        """With half the steps in each signal that allows that; None if none does."""
        moves = {"reference": dict(self.reference), "load": dict(self.load)}
        spans = list(self.spans)
        for k, span in enumerate(spans):
            if span.size > span.least:
                spans[k] = replace(span, low=span.low / 2, high=span.high / 2)
                moves[span.kind][span.signal] = [
                    Move(at=x.at, to=((x.to or 0.0) + span.point) / 2)
                    for x in moves[span.kind][span.signal]
                ]
        halved = self.model_copy(update={**moves, "spans": tuple(spans)})
        return None if halved.spans == self.spans else halved


@dataclass(frozen=True)
class Timing:
    """What sets the times of a step sequence."""

    period: float  # s
    dynamics: Dynamics
    lead: float = 0.0  # s that the plant needs before the first step


def step_sequence(
    name: str, kind: Kind, steps: Sequence[tuple[str, float]], panel: BenchSignals, timing: Timing
) -> StepSequence:
    """A scenario of evenly spaced steps. `steps` gives the signal and the new level of each."""
    period = timing.period
    hold = max(min(timing.dynamics.settling, _USUAL_SAMPLES // len(steps)), _FEWEST_SAMPLES)
    lead = max(hold // _LEAD_DIVISOR, math.ceil(timing.lead / period))
    moves: dict[str, list[Move]] = {}
    for place, (signal, level) in enumerate(steps):
        moves.setdefault(signal, []).append(Move(at=(lead + place * hold) * period, to=level))
    checks = [
        Check(signal=name, peak=min(abs(panel.point(name)) + _MOST_RANGES * size, _LARGEST_LIMIT))
        for name, size in panel.ranges.items()
    ]
    duration = float(f"{(lead + len(steps) * hold) * period:.12g}")
    keys = {"name": name, "duration": duration, kind: moves, "check": checks[:_MOST_CHECKS]}
    return StepSequence.model_validate(keys)


def large_steps(
    name: str, spans: Sequence[StepSpan], panel: BenchSignals, timing: Timing, graded: bool = True
) -> StepSequence:
    """Each signal in turn goes up, back, down and back, by ever larger steps if `graded`."""
    cheap = graded and timing.dynamics.settling * len(spans) <= _USUAL_SAMPLES
    steps = [step for span in spans for step in _there_and_back(span, _SIZES if cheap else [1.0])]
    sequence = step_sequence(name, spans[0].kind, steps, panel, timing)
    return sequence.model_copy(update={"spans": tuple(spans)})


def _there_and_back(span: StepSpan, sizes: Sequence[float]) -> Iterator[tuple[str, float]]:
    origin = span.origin
    for size in sizes:
        for end in (x for x in (span.high, span.low) if x != origin):
            level = end if size == 1 else rounded_down(origin + size * (end - origin), 3)
            yield span.signal, span.point + level
            yield span.signal, span.point + origin


def rounded_down(value: float, digits: int) -> float:
    """The value rounded toward zero, to so many significant digits."""
    return float(Context(prec=digits, rounding=ROUND_DOWN).create_decimal(f"{value:.6g}"))


def extent(spans: Sequence[StepSpan]) -> str:
    """How far the large steps go, in words."""
    return "; ".join(
        f"{x.words} from {amount(x.point + x.low)} to {amount(x.point + x.high, x.unit)}"
        + (f", the spec's {x.key}" if x.stated else "")
        for x in spans
    )


def largest_steps(stimulus: Stimulus, panel: BenchSignals, dynamics: Dynamics | None) -> Steps:
    """The most that each reference and load moves away from rest in one sample, on each side.

    A step to inputs that the limits cannot hold shows nothing of recovery, and does not count.
    """

    def is_held(sample: int) -> bool:
        return dynamics is None or dynamics.equilibrium(inputs_at(stimulus, sample)) is not None

    steps = {}
    references = {name: x - panel.point(name) for name, x in stimulus.references.items()}
    for kind, columns in (("reference", references), ("load", stimulus.loads)):
        for (name, values), sign in product(columns.items(), (1, -1)):
            moves = np.diff(np.maximum(sign * values, 0.0), prepend=0.0)
            outward = np.flatnonzero(moves > 0)
            largest = outward[np.argsort(-moves[outward])[:_MOST_MOVES]].tolist()
            steps[kind, name, sign] = next((float(moves[k]) for k in largest if is_held(k)), 0.0)
    return steps


def untried(spans: Sequence[StepSpan], runs: Sequence[Steps]) -> list[str]:
    """A warning, unless each signal has nearly its largest step each way in some run."""
    missing = [(x, words) for x in spans if (words := " and ".join(_untried_ways(x, runs)))]
    if not missing:
        return []
    span = missing[0][0]
    remedy = f"Add scenarios with such steps, or state {span.key} in [signals] to have them run"
    if span.stated or not span.key:
        remedy = "Run scenarios with such steps"
    ways = "; ".join(f"in {x.words}, {words}" for x, words in missing)
    return [
        f"No large step was tried {ways}. The loop may not come back from saturation. {remedy}."
    ]


def _untried_ways(span: StepSpan, runs: Sequence[Steps]) -> Iterator[str]:
    for word, end in (("up", span.high), ("down", span.low)):
        key = span.kind, span.signal, 1 if end > 0 else -1
        tried = max((run.get(key, 0.0) for run in runs), default=0.0)
        if tried < _NEARLY * abs(end - span.origin):
            largest = f" (only by {amount(tried, span.unit)})" if tried else ""
            yield f"{word} to {amount(span.point + end, span.unit)}{largest}"
