"""Tells which columns of a log are the time, the input and the measurement.

Cuts a log down to one step response.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fixloop import InputError, Refusal
from fixloop.files.table import Column, read_columns
from fixloop.files.text import blamed_on
from fixloop.lti import Vector

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_SPELLINGS = {
    "ns": r"ns|nanos\w*",
    "us": r"[uµμ]s|usec|micros\w*",
    "ms": r"ms|msec|millis\w*",
    "s": r"s|secs?|seconds?",
    "min": r"min|minutes?",
    "h": r"h|hours?",
}
_TIME = r"t|time\w*|zeit|temps|tempo|tiempo|date\w*|epoch|unix|millis|micros|seconds?"
_INPUT = r"u|input|pwm|duty|command|cmd|drive"
_UNIX_YEARS = (1e9, 4e9)  # 2001 to 2096
_LARGEST = 1e20
_FEWEST_SAMPLES = 8
_CLEAR = 3  # a response must be this many times its noise
_FALLEN = 0.85  # of its level: a response that ends below this was switched off


@dataclass(frozen=True)
class Hints:
    """What the user says of the log. A column is given by its heading, or its number from 1."""

    time: str | None = None
    input: str | None = None
    measured: str | None = None
    time_unit: str | None = None
    decimal: str | None = None


@dataclass(frozen=True, eq=False)
class Log:
    time: Vector  # s, ascending
    measured: Vector
    input: Vector | None
    measured_heading: str
    input_heading: str
    notes: tuple[str, ...]  # how it was read


def read_log(path: Path, hints: Hints) -> Log:
    table = read_columns(path, hints.decimal)
    with blamed_on(path):
        clock, given, measured = _roles(list(table.columns), hints)
        used = [x for x in (clock, given, measured) if x]
        whole = np.flatnonzero(np.all([np.abs(x.values) < _LARGEST for x in used], axis=0))
        if len(whole) < 10:
            raise InputError("", "fewer than 10 rows have all their numbers", "Check the columns")
        rows = whole[_order(clock.values[whole], table.lines[whole], clock)]
        unit, basis = _time_unit(clock, clock.values[rows], hints.time_unit)
    ticks = clock.values[rows]
    ticks = ticks - ticks[0] if clock.is_clock or ticks[0] * SECONDS[unit] > 1e6 else ticks
    notes = [f"Time is {clock}, in {unit}{basis}. The measurement is {measured}."]
    notes += [f"The input is {given}."] if given else []
    if left_out := table.skipped + len(table.lines) - len(rows):
        notes.append(f"{left_out} lines lack a number, and were left out.")
    return Log(
        time=ticks * SECONDS[unit],
        measured=measured.values[rows],
        input=given.values[rows] if given else None,
        measured_heading=measured.heading,
        input_heading=given.heading if given else "",
        notes=tuple(notes),
    )


def _roles(columns: list[Column], hints: Hints) -> tuple[Column, Column | None, Column]:
    clock, given, measured = (
        _named(columns, name, option)
        for name, option in (
            (hints.time, "--time"),
            (hints.input, "--input"),
            (hints.measured, "--measured"),
        )
    )
    free = [x for x in columns if x not in (clock, given, measured)]
    if len(free) > 2 - bool(clock) - bool(measured):
        free = [x for x in free if not _counts_rows(x) or _has_word(x, _TIME)]
    clock = clock or _clock(free)
    free = [x for x in free if x is not clock and not x.is_clock]
    if hints.input is None and len(free) > (measured is None):
        inputs = [x for x in free if _has_word(x, _INPUT)] or [x for x in free if _is_stepped(x)]
        given = _only(inputs or free, "--input", "the input", "Use --input none if there is none")
    free = [x for x in free if x is not given]
    return clock, given, measured or _only(free, "--measured", "the measurement", "")


def _named(columns: Sequence[Column], name: str | None, option: str) -> Column | None:
    if name is None or (name, option) == ("none", "--input"):
        return None
    for column in columns:
        if name.lower() in (column.heading.lower(), str(column.number)):
            return column
    listed = ", ".join(map(str, columns))
    raise InputError(option, f"there is no column {name!r} of numbers", f"Choose from {listed}")


def _only(columns: Sequence[Column], option: str, role: str, more: str) -> Column:
    if not columns:
        raise InputError("", f"no column is left for {role}", "Log the time and the measurement")
    if len(columns) > 1:
        cause = f"{role} could be {' or '.join(map(str, columns[:8]))}"
        raise InputError("", cause, f"Name it, or give its number, with {option}. {more}".strip())
    return columns[0]


def _has_word(column: Column, pattern: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", column.heading).lower()
    return any(re.fullmatch(pattern, word) for word in re.findall(r"[^\W_]+", spaced))


def _counts_rows(column: Column) -> bool:
    return bool(column.values[0] in (0, 1) and (np.diff(column.values) == 1).all())


def _is_stepped(column: Column) -> bool:
    return len(np.unique(column.values)) <= 4


def _clock(columns: Sequence[Column]) -> Column:
    named = [x for x in columns if x.is_clock or _has_word(x, _TIME)]
    running = [x for x in columns if abs(np.nanmean(np.sign(np.diff(x.values)))) > 0.3]
    if not (both := [x for x in named if x in running] or running or named):
        raise InputError("", "no column rises as a time does", "Name one with --time")
    return both[0]


def _order(ticks: Vector, lines: Vector, clock: Column) -> NDArray[np.intp]:
    """The rows in time. Jitter may swap neighbours, and some loggers list the newest first."""
    steps = np.diff(ticks)
    sign = np.sign(np.sign(steps).sum())
    if not sign:
        raise InputError(str(clock), "the time does not advance", "Name its column with --time")
    back = np.flatnonzero(sign * steps < -5 * np.median(np.abs(steps[steps != 0])))
    if len(back):
        cause = "the time jumps back, as when a counter wraps or a second run begins"
        raise InputError(f"line {lines[back[0] + 1]:.0f}", cause, "Keep one run in the file")
    return np.asarray(np.argsort(ticks, kind="stable"))


def _time_unit(clock: Column, ticks: Vector, stated: str | None) -> tuple[str, str]:
    """The unit, and how it is known."""
    if stated is not None:
        if stated not in SECONDS:
            raise InputError("--time-unit", f"{stated!r} is unknown", f"Use {', '.join(SECONDS)}")
        return stated, ""
    headed = [unit for unit, pattern in _SPELLINGS.items() if _has_word(clock, pattern)]
    if clock.is_clock or headed:
        return "s" if clock.is_clock else headed[0], ""
    step = (ticks[-1] - ticks[0]) / (len(ticks) - 1)
    for unit in ("s", "ms", "us", "ns"):
        if (
            _UNIX_YEARS[0] < ticks[0] * SECONDS[unit] < _UNIX_YEARS[1]
            and step * SECONDS[unit] < 100
        ):
            return unit, " of Unix time"
    if step < 0.9:
        return "s", " (assumed; --time-unit says otherwise)"
    cause = f"its unit is not stated, and steps of {step:.3g} could be s, ms or µs"
    raise InputError(str(clock), cause, "Give it, as in --time-unit ms")


@dataclass(frozen=True, eq=False)
class LoggedStep:
    time: Vector
    measured: Vector
    size: float  # of the input's step
    at: float | None  # when it was applied, if that is known
    notes: tuple[str, ...]


def first_step(log: Log, size: float | None, at: float | None) -> LoggedStep:
    """`size` and `at` describe the step of a log that has no input."""
    log = _without_spikes(log)
    if log.input is None:
        end = _before_coasting(log.measured)
        notes = ["With no --at, the step's time is fitted, so a dead time cannot be told."] * (
            at is None
        )
        notes += ["With no --step, the input is counted in steps of the logged size."] * (
            size is None
        )
    elif size is not None or at is not None:
        raise InputError("--step, --at", "the log has an input", "Drop them, or add --input none")
    else:
        start, end, size = _first_change(log.input, log.measured)
        at, notes = float(log.time[start]), []
    if end < len(log.time):
        notes.append(
            f"What follows {log.time[end - 1]:.4g} s is no part of the step, and was left out."
        )
    step = LoggedStep(
        log.time[:end], log.measured[:end], 1.0 if size is None else size, at, tuple(notes)
    )
    _require_response(step)
    return step


def noise(values: Vector) -> float:
    """The deviation of what differs from sample to sample. Outliers do not sway it."""
    bends = np.abs(np.diff(values, 2))
    return float(np.sqrt(np.mean(np.minimum(bends, np.quantile(bends, 0.95)) ** 2) / 6))


def deviation(values: Vector) -> Vector:
    """From the starting level, smoothed, and positive in the direction of the response."""
    smooth = ndimage.median_filter(values, 5, mode="nearest")
    rough = noise(values) / (np.ptp(smooth) or 1.0)
    width = int(np.clip((50 * rough) ** 2, 1, max(len(values) // 20, 1)))
    moved = ndimage.uniform_filter1d(smooth, width, mode="nearest") - np.median(values[: 2 + width])
    return np.asarray(moved * np.sign(moved[np.abs(moved).argmax()]))


def _without_spikes(log: Log) -> Log:
    """Single samples that stand further out than half of the whole response are glitches."""
    smooth = ndimage.median_filter(log.measured, 5, mode="mirror")
    spikes = np.abs(log.measured - smooth) > max(8 * noise(log.measured), np.ptp(smooth) / 2)
    return replace(log, measured=np.where(spikes, smooth, log.measured))


def _first_change(given: Vector, measured: Vector) -> tuple[int, int, float]:
    """Where the input's first step begins and ends, and its size."""
    smooth = ndimage.median_filter(given, 3, mode="nearest")
    jump = max(np.ptp(smooth) / 8, 8 * noise(given))

    def holds_until(start: int) -> int:
        level = np.median(smooth[start : start + 3])
        left = np.flatnonzero(np.abs(smooth[start + 1 :] - level) > jump)
        return int(start + 1 + left[0]) if len(left) else len(given)

    start = holds_until(0)
    before, moved = float(np.median(given[:start])), deviation(measured)
    # An input that is on from the first sample was a step from 0, if the measurement responds.
    if abs(before) > jump and moved[:start].max() > moved.max() / 2:
        return 0, start, before
    if start == len(given):
        raise InputError("", "the input never steps", "Name it with --input, or use --input none")
    end = holds_until(start)
    return start, end, float(np.median(given[start:end])) - before


def _before_coasting(measured: Vector) -> int:
    """How many samples come before the response falls away, if it does."""
    moved = deviation(measured)
    risen = int(np.argmax(moved >= moved.max() / 2))
    # A response that swings back below a tenth of its peak and stays a while was switched off.
    resting = ndimage.minimum_filter1d(moved < moved.max() / 10, len(moved) // 20 + 1)
    off = np.flatnonzero(resting[risen:])
    moved = moved[: risen + off[0] + 1] if len(off) else moved
    level = np.median(moved[moved >= moved.max() / 2.5])
    if not level or moved[-1] > _FALLEN * level:
        return len(measured)
    end = int(np.flatnonzero(moved >= level)[-1])
    while end > risen and moved[end - 1] > moved[end]:
        end -= 1
    return end - (end - risen) // 20


def _require_response(step: LoggedStep) -> None:
    if not (np.isfinite(step.size) and 1e-20 < abs(step.size) < 1e20):
        raise InputError("--step", f"a step of {step.size:g} moves nothing", "Give its real size")
    if step.at is not None and not step.time[0] - np.ptp(step.time) <= step.at < step.time[-1]:
        raise InputError("--at", f"{step.at:g} s is outside the log", "Give the time in seconds")
    after = len(step.time) if step.at is None else np.count_nonzero(step.time >= step.at)
    if after < _FEWEST_SAMPLES or deviation(step.measured).max() <= max(
        _CLEAR * noise(step.measured), 1e-20
    ):
        raise Refusal("No step response stands out from the noise. Log a larger or a longer step.")
