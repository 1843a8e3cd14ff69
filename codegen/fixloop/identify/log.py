"""From a logged file to one step response.

`read_log` tells which columns are the time, the input and the measurement, from their headings or
else their shapes, and notes how it read them. `first_step` removes glitches, and cuts the log where
the input changes again or the response falls away. Its thresholds worked in trials.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fixloop import InputError, Refusal
from fixloop.files.table import FEWEST_ROWS, Column, read_columns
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
_YEAR_2001 = 1e9  # s of Unix time
_YEAR_2096 = 4e9
_LARGEST = 1e20  # a number beyond it marks a gap or an overload, and its square may overflow
_FEWEST_SAMPLES = 8  # after the step: more than the unknowns of a fit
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
    """The samples of a log, in the units of its columns, with the time in s."""

    time: Vector  # s, ascending
    measured: Vector
    input: Vector | None
    measured_heading: str
    input_heading: str
    notes: tuple[str, ...]  # how it was read


def read_log(path: Path, hints: Hints) -> Log:
    """Raises InputError where the file allows two readings, naming the hint that would decide."""
    with blamed_on(path):
        table = read_columns(path, hints.decimal)
        clock, given, measured = _roles(list(table.columns), hints)
        used = [x for x in (clock, given, measured) if x]
        whole = np.flatnonzero(np.all([np.abs(x.values) < _LARGEST for x in used], axis=0))
        if len(whole) < FEWEST_ROWS:
            cause = f"fewer than {FEWEST_ROWS} rows have all their numbers"
            raise InputError("", cause, "Check the columns")
        rows = whole[_order(clock.values[whole], table.lines[whole], clock)]
        unit, basis = _time_unit(clock, clock.values[rows], hints.time_unit)
    ticks = clock.values[rows]
    ticks = ticks - ticks[0] if clock.is_clock or ticks[0] * SECONDS[unit] > 1e6 else ticks
    notes = [f"Time is {clock}, in {unit}{basis}. The measurement is {measured}."]
    notes += [f"The input is {given}."] if given else []
    if left_out := table.skipped + len(table.lines) - len(rows):
        notes.append(f"{left_out} lines lack a number, and were left out.")
    inputs, heading = (given.values[rows], given.heading) if given else (None, "")
    time = ticks * SECONDS[unit]
    return Log(time, measured.values[rows], inputs, measured.heading, heading, tuple(notes))


def _roles(columns: list[Column], hints: Hints) -> tuple[Column, Column | None, Column]:
    """The time, the input if there is one, and the measurement."""
    clock = _find_column(columns, hints.time, "--time")
    given = None if hints.input == "none" else _find_column(columns, hints.input, "--input")
    measured = _find_column(columns, hints.measured, "--measured")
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


def _find_column(columns: Sequence[Column], name: str | None, option: str) -> Column | None:
    if name is None:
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
        if _YEAR_2001 < ticks[0] * SECONDS[unit] < _YEAR_2096 and step * SECONDS[unit] < 100:
            return unit, " of Unix time"
    if step < 0.9:
        return "s", " (assumed; --time-unit says otherwise)"
    cause = f"its unit is not stated, and steps of {step:.3g} could be s, ms or µs"
    raise InputError(str(clock), cause, "Give it, as in --time-unit ms")


@dataclass(frozen=True, eq=False)
class LoggedStep:
    """The part of a log that is the response to one step."""

    time: Vector  # s
    measured: Vector
    size: float  # of the input's step
    at: float | None  # s: when it was applied, if that is known
    notes: tuple[str, ...]
    before: float = 0.0  # the input's level before the step


def first_step(log: Log, size: float | None, at: float | None) -> LoggedStep:
    """`size` and `at` describe the step of a log that has no input."""
    measured = _without_spikes(log.measured)
    notes = []
    before = 0.0
    if log.input is None:
        end = _before_coasting(measured)
        if at is None:
            notes.append("With no --at, the step's time is fitted, so a dead time cannot be told.")
        if size is None:
            notes.append("With no --step, the input is counted in steps of the logged size.")
    elif size is not None or at is not None:
        raise InputError("--step, --at", "the log has an input", "Drop them, or add --input none")
    else:
        start, end, before, after = _first_change(log.input, measured)
        size = after - before
        at = float(log.time[start])
    time = log.time[:end]
    if end < len(log.time):
        notes.append(f"What follows {time[-1]:.4g} s is no part of the step, and was left out.")
    size = 1.0 if size is None else size
    step = LoggedStep(time, measured[:end], size, at, tuple(notes), before)
    _require_response(step)
    return step


def noise(values: Vector) -> float:
    """The standard deviation σ of white noise on a smooth signal, in the values' unit.

    A second difference y[k+1] - 2 y[k] + y[k-1] removes the signal, and has the variance 6 σ². The
    largest twentieth are clipped, so that outliers do not sway it.
    """
    return float(clipped_rms(np.diff(values, 2), 0.95) / np.sqrt(6))


def clipped_rms(values: Vector, quantile: float) -> float:
    """The root mean square, with the sizes above this quantile cut down to it."""
    return float(np.sqrt(np.mean(np.minimum(abs(values), np.quantile(abs(values), quantile)) ** 2)))


def deviation(values: Vector) -> Vector:
    """From the starting level, smoothed, and positive in the direction of the response."""
    smooth = ndimage.median_filter(values, 5, mode="nearest")
    rough = noise(values) / (np.ptp(smooth) or 1.0)
    width = int(np.clip((50 * rough) ** 2, 1, max(len(values) // 20, 1)))
    moved = ndimage.uniform_filter1d(smooth, width, mode="nearest") - np.median(values[: 2 + width])
    return np.asarray(moved * np.sign(moved[np.abs(moved).argmax()]))


def plateau(moved: Vector) -> float:
    """Where a `deviation` settles: the median of what is well up its rise, overshoot or not."""
    return float(np.median(moved[moved >= moved.max() / 2.5]))


def _without_spikes(measured: Vector) -> Vector:
    """Single samples that stand further out than half of the whole response are glitches."""
    smooth = ndimage.median_filter(measured, 5, mode="mirror")
    spikes = np.abs(measured - smooth) > max(8 * noise(measured), np.ptp(smooth) / 2)
    return np.where(spikes, smooth, measured)


def _first_change(given: Vector, measured: Vector) -> tuple[int, int, float, float]:
    """Where the input's first step begins and ends, and the levels before and after it."""
    smooth = ndimage.median_filter(given, 3, mode="nearest")
    jump = max(np.ptp(smooth) / 8, 8 * noise(given))

    def holds_until(start: int) -> int:
        level = np.median(smooth[start : start + 3])
        left = np.flatnonzero(np.abs(smooth[start + 1 :] - level) > jump)
        return int(start + 1 + left[0]) if len(left) else len(given)

    start = holds_until(0)
    before = float(np.median(given[:start]))
    moved = deviation(measured)
    # An input that is on from the first sample was a step from 0, if the measurement responds.
    if abs(before) > jump and moved[:start].max() > moved.max() / 2:
        return 0, start, 0.0, before
    if start == len(given):
        raise InputError("", "the input never steps", "Name it with --input, or use --input none")
    end = holds_until(start)
    return start, end, before, float(np.median(given[start:end]))


def _before_coasting(measured: Vector) -> int:
    """How many samples come before the response falls away, if it does."""
    moved = deviation(measured)
    risen = int(np.argmax(moved >= moved.max() / 2))
    # A response that swings back below a tenth of its peak and stays a while was switched off.
    resting = ndimage.minimum_filter1d(moved < moved.max() / 10, len(moved) // 20 + 1)
    off = np.flatnonzero(resting[risen:])
    moved = moved[: risen + off[0] + 1] if len(off) else moved
    level = plateau(moved)
    if not level or moved[-1] > _FALLEN * level:
        return len(measured)
    end = int(np.flatnonzero(moved >= level)[-1])
    while end > risen and moved[end - 1] > moved[end]:
        end -= 1
    return end - (end - risen) // 20


def _require_response(step: LoggedStep) -> None:
    if not 1 / _LARGEST < abs(step.size) < _LARGEST:
        raise InputError("--step", f"a step of {step.size:g} moves nothing", "Give its real size")
    if step.at is not None and not step.time[0] - np.ptp(step.time) <= step.at < step.time[-1]:
        raise InputError("--at", f"{step.at:g} s is outside the log", "Give the time in seconds")
    after = len(step.time) if step.at is None else np.count_nonzero(step.time >= step.at)
    y = step.measured
    if after < _FEWEST_SAMPLES or deviation(y).max() <= max(_CLEAR * noise(y), 1 / _LARGEST):
        raise Refusal("No step response stands out from the noise. Log a larger or a longer step.")
