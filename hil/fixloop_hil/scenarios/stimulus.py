"""Turns a scenario's words into numbers, and refuses those that a bench cannot run."""

import difflib
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fixloop import InputError
from fixloop.lti import Vector
from fixloop.spec.read import Faults
from fixloop.spec.scenarios import Move, ScenarioSection
from fixloop_hil.bench import BenchSignals, Stimulus

MOST_SAMPLES = 2_000_000  # of a run: under a minute where the plant is simulated in Python
MOST_VALUES = 25_000_000  # in the traces: 200 MB
_TIME_ROUNDING = 1e-6  # of a period: a time this little after a sample means that sample


@dataclass(frozen=True)
class Draw:
    """One plant of a campaign. Its parameters stand in for the nominal ones."""

    seed: int
    number: int
    parameters: Mapping[str, float]


def sample_at(seconds: float, period: float) -> int:
    """The first sample at or after that time."""
    return math.ceil(seconds / period - _TIME_ROUNDING)


def require_short(scenarios: Iterable[ScenarioSection], period: float, columns: int = 1) -> None:
    """Refuses scenarios whose traces, of so many columns, would take too much time or memory."""
    seconds = sum(scenario.duration for scenario in scenarios)
    most = min(MOST_SAMPLES, MOST_VALUES // columns)
    if sample_at(seconds, period) > most:
        cause = f"the durations add up to {seconds / period:,.0f} samples, and a run has {most:,}"
        remedy = f"Keep them to {most * period:g} s together, or run some alone with --scenario"
        raise InputError("scenario", cause, remedy)


def require_known(key: str, names: Iterable[str], known: Collection[str], kind: str) -> None:
    """Refuses a name that is not among the known ones, and suggests the nearest."""
    for name in names:
        if name not in known:
            near = difflib.get_close_matches(name, list(known), 1)
            choice = f"Choose from {', '.join(known)}" if known else "Remove it, as there is none"
            remedy = f"Did you mean {near[0]!r}? {choice}" if near else choice
            raise InputError(key, f"there is no {kind} called {name!r}", remedy)


def require_runnable(
    scenario: ScenarioSection, key: str, panel: BenchSignals, period: float
) -> None:
    """Refuses a scenario with names that the bench lacks, or that `period`, in s, cannot sample.

    `key` is its place in the spec. The error has all its faults.
    """
    tables: dict[str, tuple[Collection[str], str]] = {
        "reference": (panel.references, "reference"),
        "load": (panel.loads, "load"),
        "noise": (panel.sensors, "sensor"),
        "vary": (panel.parameters, "parameter"),
        "parameters": (panel.parameters, "parameter"),
    }
    named = [(f"{t}.{x}", x, *tables[t]) for t in tables for x in getattr(scenario, t)]
    windows = {"duration": (0.0, scenario.duration)}
    for k, check in enumerate(scenario.check):
        named.append((f"check[{k}].signal", check.signal, panel.signals, "signal"))
        windows[f"check[{k}]"] = check.after, check.until or scenario.duration
    with Faults() as faults:
        for place, name, known, kind in named:
            with faults.noted():
                require_known(f"{key}.{place}", [name], known, kind)
        for place, (after, until) in windows.items():
            if sample_at(until, period) - sample_at(after, period) < 2:
                cause = f"{after:g} s to {until:g} s holds fewer than two samples of {period:g} s"
                faults.add(f"{key}.{place}", cause, "Make it longer")
        for moves in (*scenario.reference.values(), *scenario.load.values()):
            if (fastest := max((move.hz or 0.0 for move in moves), default=0.0)) * period >= 0.5:
                cause = f"a sinusoid of {fastest:g} Hz cannot be sampled at {1 / period:g} Hz"
                faults.add(key, cause, f"Keep it below {0.5 / period:g} Hz")


def stimulus(
    scenario: ScenarioSection, panel: BenchSignals, period: float, draw: Draw | None = None
) -> Stimulus:
    """The scenario's inputs at each sample. Its noise depends only on the seeds and the draw."""
    samples = sample_at(scenario.duration, period)
    generator = np.random.default_rng([scenario.seed, *((draw.seed, draw.number) if draw else ())])
    silence = np.zeros(samples)

    noise = {
        name: generator.normal(0, scenario.noise[name], samples)
        if name in scenario.noise
        else silence
        for name in panel.sensors
    }
    drawn = draw.parameters if draw else {}
    parameters = {
        name: scenario.parameters.get(name, drawn.get(name, parameter.nominal))
        * scenario.vary.get(name, 1.0)
        for name, parameter in panel.parameters.items()
    }
    references = {
        name: profile(scenario.reference.get(name, ()), samples, period, panel.point(name))
        for name in panel.references
    }
    loads = {name: profile(scenario.load.get(name, ()), samples, period) for name in panel.loads}
    return Stimulus(samples, references, loads, noise, parameters, scenario.dead_time)


def at_rest(panel: BenchSignals, period: float) -> Stimulus:
    """A stimulus in which nothing moves, and the plant is the nominal one."""
    return stimulus(ScenarioSection(name="rest", duration=2 * period), panel, period)


def profile(moves: Sequence[Move], samples: int, period: float, start: float = 0.0) -> Vector:
    """One input at each sample. A step or ramp starts from the level reached; sinusoids add."""
    values = np.full(samples, start)
    time = np.arange(samples) * period
    levels = sorted((move for move in moves if move.to is not None), key=lambda move: move.at)
    ends = [*(move.at for move in levels[1:]), samples * period]
    level = start
    for move, end in zip(levels, ends, strict=False):
        span = slice(sample_at(move.at, period), sample_at(end, period))
        goal = move.to or 0.0
        if move.over:
            corners = ([move.at, move.at + move.over], [level, goal])
            values[span] = np.interp(time[span], *corners)
            level = float(np.interp(end, *corners))
        else:
            values[span] = level = goal
    for move in moves:
        if move.amplitude and move.hz:
            stop = sample_at(move.until, period) if move.until else samples
            span = slice(sample_at(move.at, period), stop)
            values[span] += move.amplitude * np.sin(math.tau * move.hz * (time[span] - move.at))
    return values
