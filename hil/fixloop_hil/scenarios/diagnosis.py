"""Says in an engineer's words why a loop did not come to rest, or that a sensor clipped."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fixloop.lti import Vector
from fixloop.lti.responses import SETTLING_BAND
from fixloop.report.document import amount, capitalize
from fixloop_hil.bench import BenchSignals, Dynamics, StepSpan
from fixloop_hil.scenarios.holds import Ending, middle_of, tail_of
from fixloop_hil.scenarios.settling import Settling
from fixloop_hil.scenarios.trace import Trace

_AT_LIMIT = 1e-9  # of the span between the limits: the rounding of doubles
_MOST_NAMED = 3  # causes or signals in one sentence, to keep it readable


@dataclass(frozen=True)
class Clip:
    """A measurement that went beyond its sensor's range."""

    signal: str
    unit: str
    range: float  # the end at which it clipped
    peak: float  # the true value's
    scenario: str

    @property
    def excess(self) -> float:
        """How far the true value went beyond the range."""
        return abs(self.peak - self.range)

    def __str__(self) -> str:
        return (
            f"The sensor of {self.signal} clipped at {amount(self.range, self.unit)} in "
            f"{self.scenario!r}, and the true {self.signal} peaked at "
            f"{amount(self.peak, self.unit)}. Give it a range that allows for overshoot, or "
            "keep the steps smaller (largest_step sets those of the default scenarios)."
        )


def clips(scenario: str, trace: Trace, panel: BenchSignals) -> Iterator[Clip]:
    """Each measurement whose true value left its sensor's range. A drive trips instead."""
    for name in () if panel.fault else panel.ranges:
        curve = trace.signal(name)
        end, peak = _furthest_out(curve.values, panel.span(name))
        if end != peak and math.isfinite(peak):
            yield Clip(name, curve.unit, end, peak, scenario)


def _furthest_out(values: Vector, span: tuple[float, float]) -> tuple[float, float]:
    """What a sensor reads where it clips the most, and the true value there."""
    read = np.clip(values, *span)
    worst = np.argmax(abs(values - read))
    return float(read[worst]), float(values[worst])


def diagnose(found: Settling, panel: BenchSignals, dynamics: Dynamics, remedy: str = "") -> str:
    """What the loop does, why, and what to change. `remedy` is one more thing to try."""
    if dynamics.unstable:
        return (
            "The loop is unstable on this plant, even with no limit acting. Cover the plant in "
            "[uncertainty], or design for more margin."
        )
    occasion = _occasion(found)
    ending = found.ending
    if found.cut_short:
        waited = f"{amount(found.periods * found.trace.period, 's')} ({found.periods:,} samples)"
        return (
            f"{occasion}, the loop is not yet at rest when the run is cut short, {waited} later. "
            f"{_why_so_slow(found, panel, dynamics, remedy)}."
        )
    causes = [*limits_met(found, panel), *_ranges_left(found, panel)]
    because = f", because {' and '.join(x for x, _ in causes[:_MOST_NAMED])}" if causes else ""
    remedies = [*dict.fromkeys(x for _, x in causes), *filter(None, [remedy])]
    advice = ", or ".join(remedies) or "look at the trace, and at the signals' resolution"
    verb, figures = _symptom(ending, panel.signals[ending.signal])
    return f"{occasion}, the loop {verb}{because}: {figures}. {capitalize(advice)}."


def _why_so_slow(found: Settling, panel: BenchSignals, dynamics: Dynamics, remedy: str) -> str:
    if cause := next((x for x, _ in limits_met(found, panel)), ""):
        remedies = ["widen that limit", "lower sampling.rate", remedy or "make the step smaller"]
        return f"It is still slewing, because {cause}. {capitalize(', or '.join(remedies))}"
    slowest = amount(dynamics.time_constant * found.trace.period, "s")
    return (
        f"Its slowest pole has a time constant of {slowest}, or {dynamics.time_constant:,} "
        "samples. Make that pole faster, or lower sampling.rate"
    )


def overload_warnings(scenario: str, found: Settling, panel: BenchSignals) -> list[str]:
    """A warning of where an overloaded loop ends, unless that is where it was asked to."""
    trace = found.trace
    opening = f"{scenario!r} ends by asking for more than the ranges and limits hold"
    if trace.first_trip(panel) is not None:
        return [f"{opening}, and the drive trips if that goes on. Ask for less."]
    asked = {x.beside: float(x.values[-1]) for x in trace.references if x.beside}
    misses = []
    for name, level in (asked or {x: panel.point(x) for x in panel.ranges}).items():
        curve = trace.signal(name)
        values = curve.values[found.ending.hold.start :]
        if abs(tail_of(values) - level).max() > SETTLING_BAND * abs(curve.deviations).max():
            reached = amount(middle_of(values), curve.unit)
            misses.append(f"{name} reaches {reached} where {amount(level, curve.unit)} is asked")
    causes = [x for x, _ in (*limits_met(found, panel), *_ranges_left(found, panel))]
    because = f", because {' and '.join(causes[:_MOST_NAMED])}" if causes else ""
    moving = "" if found.ending.has_stopped else " and is still moving"
    named = ", ".join(misses[:_MOST_NAMED])
    words = f"{opening}: {named}{moving}{because}. Ask for less, or widen them."
    return [words] if misses else []


def smaller_step(spans: Sequence[StepSpan], found: Settling) -> str:
    """The remedy for a large step that failed, with the largest size that came back before it."""
    hold = found.ending.hold
    for span in spans:
        curves = found.trace.references if span.kind == "reference" else found.trace.loads
        values = next(x.deviations for x in curves if span.signal == (x.beside or x.name))
        if values[hold.start] != values[hold.start - 1]:
            failed = abs(values[hold.start - 1 : hold.start + 1]).max()
            passed = max(x for x in np.unique(abs(values[: hold.start])) if x < failed)
            known = f" (it came back from {amount(passed, span.unit)})" if passed else ""
            return f"state in [signals] the {span.key} that the loop will see{known}"
    return ""


def _occasion(found: Settling) -> str:
    trace = found.trace
    start = found.ending.hold.start
    when = amount(trace.seconds(start), "s")
    if found.released:
        rest = "the operating point" if any(x.point for x in trace.references) else "0"
        released = f"With its inputs back at {rest} at {when}"
        return f"The scenario ends beyond what the limits hold. {released}"
    beyond = ", which is more than the limits hold" if found.overloaded else ""
    for curve in (*trace.references, *trace.loads) if start else ():
        if curve.values[start] != curve.values[start - 1]:
            level = amount(float(curve.values[start]), curve.unit)
            return f"After {curve.name} goes to {level} at {when}{beyond}"
    return f"With the inputs as they are at {when}{beyond}" if beyond else f"From {when} on"


def _symptom(ending: Ending, unit: str) -> tuple[str, str]:
    name = ending.signal
    if not math.isfinite(ending.error):
        return "runs away", f"{name} grows until the simulation overflows"
    if ending.runs_away:
        return "runs away", f"{name} reaches {amount(ending.peak, unit, 3)} and is still growing"
    if ending.far_out and ending.at_rest:
        return "is lost", f"{name} ends at {amount(middle_of(ending.values), unit, 3)}"
    low, high = float(ending.tail.min()), float(ending.tail.max())
    if high - low <= ending.band:
        stays = f"{name} stays at {amount(high, unit)}, not {amount(ending.target, unit)}"
        return "does not settle where it should", stays
    verb = "swinging" if ending.swings else "drifting"
    return "does not settle", f"{name} keeps {verb}, from {amount(low)} to {amount(high, unit)}"


def limits_met(found: Settling, panel: BenchSignals) -> Iterator[tuple[str, str]]:
    """Each actuator limit that acts late in the hold, as a cause and its remedy.

    A limit at the operating point counts wherever in the hold it acts.
    """
    hold = found.ending.hold
    for name, (low, high) in panel.limits.items():
        curve = found.trace.signal(name)
        values = curve.values[hold.start : hold.end]
        values = values[np.isfinite(values)]
        late = values[len(values) // 2 :]
        slack = _AT_LIMIT * (high - low)
        met = [
            (f"{side} {amount(limit, curve.unit)}", sign * (limit - curve.point) <= 0)
            for side, sign, limit in (("below", -1, low), ("above", 1, high))
            if (abs((values if sign * (limit - curve.point) <= 0 else late) - limit) <= slack).any()
        ]
        remedy = f"give {name} a wider limit or the loop less gain"
        if any(one_sided for _, one_sided in met):
            remedy = (
                f"if {name} has a bias at the operating point, give that as its operating_point"
            )
        if met:
            yield f"{name} cannot go {' or '.join(x for x, _ in met)}", remedy


def _ranges_left(found: Settling, panel: BenchSignals) -> Iterator[tuple[str, str]]:
    """A loop that runs away leaves every range, so that is a cause only if no limit is."""
    if found.ending.runs_away and any(limits_met(found, panel)):
        return
    hold = found.ending.hold
    for name in () if panel.fault else panel.ranges:
        curve = found.trace.signal(name)
        values = curve.values[hold.start : hold.end]
        end, peak = _furthest_out(np.nan_to_num(values, nan=curve.point), panel.span(name))
        if end != peak:
            cause = f"the sensor of {name} clips at {amount(end, curve.unit)}"
            yield cause, f"give {name} a wider range"
