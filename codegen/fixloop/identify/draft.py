"""A first spec for a fitted plant, and a picture of the log beside its fit.

The spec asks for a PI, or a PID if the plant rings, over the fit's ranges of the parameters. Its
bound on the peak sensitivity is the first of ever easier ones that is seen to certify.
"""

import json
import math
import re
import textwrap
import tomllib
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from matplotlib.figure import Figure

from fixloop import Refusal
from fixloop.build import build_loop
from fixloop.files.templates import template
from fixloop.identify.fit import SIGMAS, Fit
from fixloop.identify.log import Log, LoggedStep
from fixloop.ir.structure import check_name
from fixloop.lti.numerics import round_down, round_up
from fixloop.optimize import Budget
from fixloop.report.chart import png
from fixloop.report.document import labelled
from fixloop.spec.job import Job

_UNITS = r"rpm|rps|hz|deg|rad|mm|cm|m|ma|a|mv|v|c|k|pa|kpa|bar|nm|w|counts?|percent|pct"
_SENSITIVITIES = (1.6, 2.0, 3.0)  # peaks: the usual one, the most that is usual, and a last resort
_SAMPLES_IN_LAG = 20  # sampling faster gains little
_SAMPLES_IN_DEAD_TIME = 4  # at most: each is a state of the loop
_LEAST_ROOM = 0.25  # of the step: more than the noise on a logged input
_BULK = (0.01, 0.99)  # the quantiles of a log that its glitches do not move
_MOST_POINTS = 4000  # in a panel: several to each pixel


def draft_spec(log: Log, fit: Fit, notes: list[str], budget: Budget) -> str:
    """The text of a spec that builds. `notes` on how the log was read become its comment."""
    for text in _ever_easier_specs(log, fit, notes):
        budget.report("Looking for requirements that certify")
        with suppress(Refusal):
            build_loop(Job.from_table(tomllib.loads(text)))
            return text
    remedy = "Log a larger step, to narrow its ranges."
    raise Refusal(f"No PI or PID was found for the fitted plant. {remedy}")


def _ever_easier_specs(log: Log, fit: Fit, notes: list[str]) -> Iterator[str]:
    delay = fit.parameters["dead_time"].high if "dead_time" in fit.parameters else 0.0
    logged = min(float(np.median(np.diff(log.time))), fit.lag / 3)
    rate = _round_figure(1 / max(logged, fit.lag / _SAMPLES_IN_LAG, delay / _SAMPLES_IN_DEAD_TIME))
    ranges = {key: (round_down(x.low, 3), round_up(x.high, 3)) for key, x in fit.parameters.items()}
    if delay * rate < 0.05:  # too short to matter
        ranges.pop("dead_time", None)
    comment = textwrap.wrap(_printable(" ".join(notes)), 98)
    frame = {"notes": comment, "order": fit.order, "sigmas": SIGMAS, "ranges": ranges, "rate": rate}
    frame["sensor"], frame["actuator"] = _signal_tables(log, fit)
    rings = fit.order == 2 and fit.parameters["damping_ratio"].value < 0.8
    for most in _SENSITIVITIES:
        keys = {"structure": "pid" if rings else "pi", "max_sensitivity": most}
        yield template("spec/identified.toml.j2").render(frame | keys)


def _round_figure(value: float) -> float:
    """The nearest of 1, 2 and 5 times a power of ten."""
    figures = (float(f"{k}e{math.floor(math.log10(value))}") for k in (1, 2, 5, 10))
    return min(figures, key=lambda figure: abs(math.log(figure / value)))


def _signals(log: Log) -> tuple[tuple[str, str], tuple[str, str]]:
    """The name and the unit of the measurement and of the actuator. The names do not collide."""
    sensor, sensor_unit = _name_and_unit(log.measured_heading, "measured")
    actuator, actuator_unit = _name_and_unit(log.input_heading, "command")
    if sensor.startswith(actuator) or actuator.startswith(sensor):
        return ("measured", sensor_unit), ("command", actuator_unit)
    return (sensor, sensor_unit), (actuator, actuator_unit)


def _name_and_unit(heading: str, default: str) -> tuple[str, str]:
    """From a heading such as "speed_rpm" or "Speed (rad/s)"."""
    heading = _printable(heading)
    parts = re.fullmatch(r"(.*?)\s*[(\[](.{0,40})[)\]]", heading)
    parts = parts or re.fullmatch(rf"(?i)(.+)[_ ]({_UNITS})", heading)
    words, unit = parts.groups() if parts else (heading, "")
    with suppress(ValueError):
        return check_name("_".join(re.findall(r"[^\W_]+", words.lower()))), unit
    return default, unit


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))


def _signal_tables(log: Log, fit: Fit) -> tuple[str, str]:
    """The sensor and the actuator in TOML, about the level from which the log steps.

    The limits are 0 and the logged inputs. If the step starts at one of them, the loop could not
    rest there with room to act, so the operating point is the middle of the step.
    """
    levels = [0.0, fit.before, fit.before + fit.size, *([] if log.input is None else log.input)]
    low, high = min(levels), max(levels)
    has_room = min(fit.before - low, high - fit.before) > _LEAST_ROOM * abs(fit.size)
    moved = 0.0 if has_room else fit.size / 2
    gain = fit.parameters["gain"].value
    ends = np.array([fit.offset, fit.offset + gain * fit.size, *np.quantile(log.measured, _BULK)])
    span = ends.min() - np.ptp(ends), ends.max() + np.ptp(ends)  # leaves room for overshoot
    sensor, actuator = _signals(log)
    return (
        _inline_table(*sensor, "range", span, fit.offset + gain * moved),
        _inline_table(*actuator, "limit", (low, high), fit.before + moved),
    )


def _inline_table(name: str, unit: str, key: str, span: tuple[float, float], point: float) -> str:
    """The figures are rounded to a thousandth of the span, or finer."""
    digits = 3 - math.floor(math.log10(span[1] - span[0]))
    low, high, point = (round(float(x), digits) + 0.0 for x in (*span, point))
    stated = f"unit = {json.dumps(unit, ensure_ascii=False)}, " if unit else ""
    return f'{{ name = "{name}", {stated}{key} = [{low}, {high}], operating_point = {point} }}'


def to_png(log: Log, step: LoggedStep, fit: Fit) -> bytes:
    """The whole log, and the rise close up."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    sensor, _ = _signals(log)
    start = fit.start if step.at is None else step.at
    rise = start - fit.lag, min(fit.start + 8 * fit.lag, step.time[-1])
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (first, last) in zip(panels, ((log.time[0], log.time[-1]), rise), strict=True):
        shown = np.flatnonzero((log.time >= first) & (log.time <= last))
        shown = shown[:: len(shown) // _MOST_POINTS + 1]
        axes.plot(log.time[shown], log.measured[shown], ".", color="0.55", ms=3, label="log")
        time = np.linspace(first, min(last, step.time[-1]), 1000)
        axes.plot(time, fit.response(time), color="tab:blue", label=f"order {fit.order} fit")
        axes.set_xlabel("time (s)")
    if step.time[-1] < log.time[-1]:
        panels[0].axvspan(step.time[-1], log.time[-1], color="0.92", zorder=0, label="left out")
    panels[0].set_ylabel(labelled(*sensor), parse_math=False)
    panels[0].legend(frameon=False)
    return png(figure)
