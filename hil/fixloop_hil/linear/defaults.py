"""Scenarios for a spec that has none: a small step on each reference and load, then large ones."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fixloop.optimize.worst_case import box_corners
from fixloop.report.responses import largest_step
from fixloop.spec.loop import SignalsSection
from fixloop.spec.scenarios import Move, ScenarioSection
from fixloop_hil.bench import BenchSignals, Kind, StepSpan, Stimulus
from fixloop_hil.linear.bench import LinearBench
from fixloop_hil.scenarios.holds import inputs_at
from fixloop_hil.scenarios.steps import (
    StepSequence,
    Timing,
    large_steps,
    rounded_down,
    step_sequence,
)
from fixloop_hil.scenarios.stimulus import at_rest, stimulus

_SMALL = 0.5  # of the tightest range or limit, at the peak of the linear response
_MOST_SAMPLES = 10_000  # in which that peak is looked for
# Of the ranges and limits, in steady state. A load must leave enough to pull the plant back with.
_LARGE: Mapping[Kind, float] = {"reference": 0.95, "load": 0.8}
_MOST_OVERDRIVE = 4.0  # of a limit or range, by the peak of a load that has little lasting effect
_TITLES: Mapping[Kind, str] = {"reference": "large steps", "load": "large loads"}
_MOST_CORNERS, _MOST_RANKED = 8, 32  # of [uncertainty] that are run, and that they are chosen from
_NO_EFFECT = 1e-9  # of a range or limit: a steady change that is only the rounding of doubles


def default_scenarios(bench: LinearBench) -> Iterator[StepSequence]:
    """Steps of the references, and of the loads, that take half of the tightest range or limit.

    A sensor that rests at an end of its range cannot see a load that pushes it beyond. A loop with
    references is then tried on those alone.
    """
    panel = bench.panel
    is_blind = bench.wiring.references and any(
        panel.point(x) in panel.span(x) for x in panel.ranges
    )
    loads = {} if is_blind else panel.loads
    timing = _timing(bench)
    groups: Mapping[Kind, Mapping[str, str]] = {"reference": panel.references, "load": loads}
    for kind, names in groups.items():
        sizes = {x: rounded_down(_small_step(bench, kind, x) / len(names), 2) for x in names}
        steps = [(x, _point(panel, kind, x) + size) for x, size in sizes.items()]
        if steps:
            title = f"{kind} step{'s' * (len(names) > 1)}"
            yield _on_linear(step_sequence(title, kind, steps, panel, timing))


def large_scenarios(bench: LinearBench, spans: Sequence[StepSpan]) -> Iterator[StepSequence]:
    """A sequence of large steps for the references among the spans, and one for the loads."""
    for kind, title in _TITLES.items():
        if chosen := [x for x in spans if x.kind == kind]:
            yield _on_linear(large_steps(title, chosen, bench.panel, _timing(bench)))


def corner_scenarios(bench: LinearBench, signals: SignalsSection) -> Iterator[StepSequence]:
    """The largest steps at corners of [uncertainty], each as large as its own plant can hold.

    Of too many corners, half are those that hold the least, and the rest are the slowest.
    """
    corners = [_Corner.of(bench, x, signals) for x in _corner_values(bench)]
    corners.sort(key=lambda x: math.prod(span.high - span.low for span in x.spans))
    half = _MOST_CORNERS // 2
    slowest = sorted(corners[half:], key=lambda x: -x.timing.dynamics.time_constant)
    for corner in (*corners[:half], *slowest[:half]):
        yield from corner.scenarios()


@dataclass(frozen=True, eq=False)
class _Corner:
    values: dict[str, float]
    panel: BenchSignals
    timing: Timing
    spans: list[StepSpan]

    @staticmethod
    def of(nominal: LinearBench, values: dict[str, float], signals: SignalsSection) -> "_Corner":
        bench = nominal.at_parameters(values)
        return _Corner(values, bench.panel, _timing(bench), large_spans(bench, signals))

    def scenarios(self) -> Iterator[StepSequence]:
        words = ", ".join(f"{name} = {value:.6g}" for name, value in self.values.items())
        for kind, title in _TITLES.items():
            if spans := [x for x in self.spans if x.kind == kind]:
                sequence = large_steps(title, spans, self.panel, self.timing, graded=False)
                keys = {"name": f"{title} at {words}", "parameters": self.values}
                yield _on_linear(sequence).model_copy(update=keys)


def _corner_values(bench: LinearBench) -> list[dict[str, float]]:
    """All the corners, or a seeded choice of them."""
    parameters = bench.family.parameters if bench.family else ()
    corners = [
        {x.name: x.high if up else x.low for x, up in zip(parameters, signs[::-1] > 0, strict=True)}
        for signs in box_corners(np.ones(len(parameters), np.bool_), _MOST_RANKED)
    ]
    return list({tuple(f"{y:.6g}" for y in x.values()): x for x in corners if x}.values())


def large_spans(bench: LinearBench, signals: SignalsSection) -> list[StepSpan]:
    """How far each reference can step. Loads stand in if there is none, or the spec sizes them."""
    tracked = list(bench.panel.references)[: len(bench.wiring.references)]
    steps = {x.name: x.largest_step for x in signals.measurements if x.largest_step}
    loads = {x.name: x.largest_load for x in signals.actuators if x.largest_load}
    untracked = {name: size for name, size in steps.items() if name not in tracked}
    spans = [_span(bench, "reference", x, untracked, steps.get(x)) for x in tracked]
    if loads or not tracked:
        spans += [_span(bench, "load", x, untracked | loads, None) for x in bench.panel.loads]
    return [x for x in spans if x.low < x.high]


def _span(
    bench: LinearBench, kind: Kind, name: str, stated: Mapping[str, float], own: float | None
) -> StepSpan:
    """The deviations r with low ≤ g r ≤ high for every sensor and actuator, of steady gain g.

    `stated` has the spec's bounds on steady values, and `own` its bound on the level itself.
    """
    panel = bench.panel
    wiring = bench.wiring
    share = _LARGE[kind]
    inputs = [*(("reference", x) for x in panel.references), *(("load", x) for x in panel.loads)]
    gains = bench.steady_gain(_unit_step(bench, kind, name))[:, inputs.index((kind, name))]
    if kind == "reference":
        low, high = wiring.spans[wiring.settable[name].name]
        low, high = (max(low, -own), min(high, own)) if own else (share * low, share * high)
    else:
        high = _MOST_OVERDRIVE * abs(_small_step(bench, kind, name)) / _SMALL
        low = -high
    most = max(-low, high)
    asked = own or math.inf
    for gain, (signal, (least, greatest)) in zip(gains, wiring.limited.items(), strict=True):
        if abs(gain) * most > _NO_EFFECT * (greatest - least):
            asked = min(asked, stated.get(signal, math.inf) / abs(gain))
            usable = 1.0 if signal in stated or (own and signal == name) else share
            ends = sorted(np.array(_shrink_span(least, greatest, usable)) / gain)
            low, high = max(low, ends[0]), min(high, ends[1])
    # A bound on another signal says nothing of this one, unless it is what ends the span.
    stated_size = asked if asked == own or asked <= max(-low, high) else None
    low, high = (rounded_down(x, 3) + 0.0 for x in (max(low, -asked), min(high, asked)))
    unit = (panel.references if kind == "reference" else panel.loads)[name]
    key = "largest_step" if kind == "reference" else "largest_load"
    span = StepSpan(kind, name, unit, low, high, key, stated_size, _point(panel, kind, name))
    if stated_size is None and bench.is_balanced:
        return replace(span, least=abs(_small_step(bench, kind, name)) / _SMALL)
    return span


def _point(panel: BenchSignals, kind: Kind, name: str) -> float:
    return panel.point(name) if kind == "reference" else 0.0


def _shrink_span(low: float, high: float, share: float) -> tuple[float, float]:
    """About 0, or about the middle if 0 is outside."""
    centre = 0.0 if low <= 0 <= high else (low + high) / 2
    return centre + share * (low - centre), centre + share * (high - centre)


def _on_linear(sequence: StepSequence) -> StepSequence:
    return sequence.model_copy(update={"plant": "linear"})


def _timing(bench: LinearBench) -> Timing:
    period = bench.sampling.period
    return Timing(period, bench.dynamics(at_rest(bench.panel, period)))


def _unit_step(bench: LinearBench, kind: Kind, name: str) -> Stimulus:
    timing = _timing(bench)
    duration = min(timing.dynamics.settling, _MOST_SAMPLES) * timing.period
    keys = {
        "name": name,
        "duration": duration,
        kind: {name: [Move(to=_point(bench.panel, kind, name) + 1.0)]},
    }
    return stimulus(ScenarioSection.model_validate(keys), bench.panel, timing.period)


def _small_step(bench: LinearBench, kind: Kind, name: str) -> float:
    """The step whose linear response takes half of the tightest range or limit at its peak."""
    given = _unit_step(bench, kind, name)
    wiring = bench.wiring
    columns = bench.response(given)
    # A slow loop's response is cut short, and its peak may be its final value.
    final = bench.steady_gain(given) @ (inputs_at(given, 0) - bench.panel.resting_inputs)
    moves = [columns[x] - wiring.points[x] for x in wiring.limited]
    unit = np.vstack([np.column_stack(moves), final])
    spans = np.array(list(wiring.limited.values()))
    if kind == "load":
        return _SMALL * largest_step(unit, spans)
    own = wiring.spans[wiring.settable[name].name]  # the reference keeps to its own range too
    return _SMALL * largest_step(
        np.column_stack([unit, np.ones(len(unit))]), np.vstack([spans, own])
    )
