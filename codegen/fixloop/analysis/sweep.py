"""Designs or builds one spec over a grid of values, to show a trade-off.

A `Setting` gives one key of the spec its values. `sweep` makes a spec of each combination, and runs
them on every core. A point that is refused is part of the answer: where designs cease is often
what a sweep is for. The result becomes a table, and a curve over one key or a map over two.
"""

import copy
import csv
import io
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
from joblib import cpu_count
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from fixloop import InputError, Refusal
from fixloop.analysis.workers import parallel_map
from fixloop.build import Build, Design, build_loop, design_loop
from fixloop.design.registry import every_key
from fixloop.lti import Vector
from fixloop.optimize import Budget
from fixloop.report.chart import png
from fixloop.report.warnings import design_warnings
from fixloop.spec.job import Job
from fixloop.spec.loop import RegionSection, SamplingSection, TargetSection
from fixloop.spec.requirements import PROVED_KEYS, RequirementsSection

Value: TypeAlias = bool | int | float | str | None  # None takes the key out of the spec
MOST_POINTS = 2500  # a map of 50 by 50: more is likelier a slip than a wish
_SYMBOLS = {"δ": "delta", "θ": "angle_deg", "α": "decay", "r": "max_frequency"}
_SYMBOLS |= {"theta": "angle_deg", "alpha": "decay"}  # for keyboards without Greek
# Keys that state one edge of the region. Any left in the spec would mask the one that is swept.
_SAME_EDGE = (
    {"decay", "settling_time", "bandwidth_hz"},
    {"max_frequency", "max_frequency_hz"},
    {"angle_deg", "damping", "overshoot_percent"},
)
_FORMS = "Write KEY=FIRST:LAST:COUNT, KEY=FIRST:LAST:COUNT:log or KEY=A,B,C"
_WORDS = {"none": None, "true": True, "false": False}
_COLUMNS_ON_SCREEN, _LONG_COLUMNS_ON_SCREEN = 5, 3  # as many as fit in a terminal
_WIDE = 30  # figures that span this ratio get a logarithmic scale
_MOST_TICKS = 9  # more labels would overlap
_SECTIONS = {
    "region": RegionSection,
    "sampling": SamplingSection,
    "target": TargetSection,
    "requirements": RequirementsSection,
}


@dataclass(frozen=True)
class Setting:
    """Values for one key: a dotted path in the spec, or the last part of one."""

    key: str
    values: tuple[Value, ...]

    @staticmethod
    def parse(text: str) -> "Setting":
        """From "delta=0:0.3:16", "rate=100:1e4:9:log", "bits=12,16" or "sampling=none"."""
        key, _, values = (part.strip() for part in text.partition("="))
        if not key or not all(map(str.strip, values.split(","))):
            raise InputError(text, "this is not a key with values", _FORMS)
        if ":" in values:
            return Setting(key, _steps(key, values))
        return Setting(key, tuple(dict.fromkeys(map(_value, values.split(",")))))

    @property
    def path(self) -> tuple[str, ...]:
        """Where the key is in a spec, such as ("plant", "den", "1"); but see `path_in`."""
        name = _SYMBOLS.get(self.key, self.key)
        sections: dict[str, Any] = {"controller": every_key(), **_SECTIONS}
        owners = [key for key, section in sections.items() if name in section.model_fields]
        if name.startswith("load."):
            owners = ["requirements"]
        return (*owners[:1], *re.split(r"[.\[]", name.replace("]", "")))

    def path_in(self, table: Mapping[str, Any]) -> tuple[str, ...]:
        """A name that several sections have is a requirement, if this spec has such a table.

        That is unless the spec states the key elsewhere, and not among its requirements.
        """
        required = table.get("requirements")
        if self.key not in RequirementsSection.model_fields or not isinstance(required, Mapping):
            return self.path
        others = (table.get(name) for name in ("controller", "region"))
        is_elsewhere = any(isinstance(x, Mapping) and self.key in x for x in others)
        return (
            self.path if is_elsewhere and self.key not in required else ("requirements", self.key)
        )

    @property
    def needs_build(self) -> bool:
        """Whether the key acts only after the design."""
        late = {"bits", "signals", "target", "realization", "adjustable"}
        return bool(late.intersection(self.path[:2]))

    def applied(self, table: Mapping[str, Any], value: Value) -> dict[str, Any]:
        """A copy of the spec with this value."""
        changed = copy.deepcopy(dict(table))
        path = self.path_in(table)
        try:
            if path == ("bits",):
                _set_bits(changed["signals"], _bits(self.key, value))
            elif path == ("coefficient_bits",):
                _put(changed, ("controller", "delta"), 2.0 ** -_bits(self.key, value))
            else:
                for keys in _SAME_EDGE:
                    for other in keys if path[0] == "region" and path[-1] in keys else ():
                        _put(changed, ("region", other), None)
                _put(changed, path, value)
        except (AttributeError, LookupError, TypeError, ValueError):
            remedy = "Name a value of the spec, as in region.decay or plant.den[1]"
            raise InputError(self.key, "the spec has no such place", remedy) from None
        return changed


def _steps(key: str, text: str) -> tuple[Value, ...]:
    try:
        first, last, count = map(float, text.removesuffix(":log").split(":"))
    except ValueError:
        raise InputError(key, f"{text!r} is not a range", _FORMS) from None
    if not (math.isfinite(last - first) and count.is_integer() and 2 <= count <= MOST_POINTS):
        raise InputError(key, f"a range has finite ends and 2 to {MOST_POINTS} points", _FORMS)
    if text.endswith(":log") and first * last <= 0:
        raise InputError(key, "a logarithmic range cannot reach 0", "Give ends of one sign")
    spaced = np.geomspace if text.endswith(":log") else np.linspace
    return tuple(dict.fromkeys(_value(f"{x:.10g}") for x in spaced(first, last, int(count))))


def _value(text: str) -> Value:
    """A number or a truth value if it reads as one, and otherwise the word itself."""
    word = text.strip()
    if word in _WORDS:
        return _WORDS[word]
    for read in (int, float):
        with suppress(ValueError):
            return read(word)
    return word.strip("\"'")


def _put(place: Any, path: tuple[str, ...], value: Value) -> None:
    """Sets the value at this path, making tables on the way; None removes it."""
    key: Any = int(path[0]) if isinstance(place, list) else path[0]
    if path[1:]:
        if isinstance(place, list) or key in place or value is not None:
            inner = place[key] if isinstance(place, list) else place.setdefault(key, {})
            _put(inner, path[1:], value)
    elif value is None:
        place.pop(key, None)
    else:
        place[key] = value


def _bits(key: str, value: Value) -> int:
    if not isinstance(value, int) or not 2 <= value <= 32:
        raise InputError(key, f"{value} is not a word length", "Give whole numbers from 2 to 32")
    return value


def _set_bits(signals: Mapping[str, Any], bits: int) -> None:
    """Every signal spans its range with this many bits, in the narrowest C type that holds them."""
    for signal in (*signals["measurements"], *signals["actuators"]):
        size = float(np.abs(signal.get("range") or signal["limit"]).max())
        signal |= {"bits": 16 if bits <= 16 else 32, "lsb": size / (2 ** (bits - 1) - 1)}


@dataclass(frozen=True)
class SweepPoint:
    """One point. It is "invalid" if its values make no spec, as when the region is empty."""

    values: tuple[Value, ...]
    status: Literal["designed", "certified", "refused", "invalid"]
    figures: Mapping[str, float] = field(default_factory=dict)
    reason: str = ""
    error: InputError | None = field(default=None, compare=False)  # if it is invalid
    warnings: tuple[str, ...] = ()  # on what the design leaves out of the plant


@dataclass(frozen=True)
class Sweep:
    """The outcome at every point of a grid."""

    name: str
    axes: tuple[Setting, ...]
    outcomes: tuple[SweepPoint, ...]  # the last axis varies fastest

    @property
    def columns(self) -> list[str]:
        """The names of the figures. The first is the cost, where the method has one."""
        return list(dict.fromkeys(name for outcome in self.outcomes for name in outcome.figures))

    @property
    def warnings(self) -> list[str]:
        """Those of all the points, each once."""
        return list(dict.fromkeys(x for outcome in self.outcomes for x in outcome.warnings))


def sweep(
    table: Mapping[str, Any],
    settings: Sequence[Setting],
    *,
    folder: Path = Path(),
    certify: bool = False,
    jobs: int | None = None,
    budget: Budget | None = None,
) -> Sweep:
    """Designs the spec `table` at each point, or builds it if `certify` or a key calls for that.

    One or two settings are the axes; any others have one value. `folder` is where the spec's
    relative paths start, and `jobs` the number of processes, by default one to each core.
    """
    grid = _SweepGrid(table, settings, folder)
    name = grid.name()
    budget = budget or Budget()
    run = partial(grid.run, certify or any(setting.needs_build for setting in settings))
    outcomes = []
    for outcome in parallel_map(run, grid.points, min(jobs or cpu_count(), len(grid.points))):
        outcomes.append(outcome)
        budget.report(f"{len(outcomes)} of {len(grid.points)} points")
    if (error := outcomes[0].error) and all(x.error for x in outcomes):
        raise error
    return Sweep(name, grid.axes, tuple(outcomes))


def name_of(table: Mapping[str, Any], settings: Sequence[Setting], folder: Path = Path()) -> str:
    """The name that the sweep will have. Raises InputError if no point makes a spec."""
    return _SweepGrid(table, settings, folder).name()


class _SweepGrid:
    """A spec, and the values of the swept keys at each point."""

    def __init__(self, table: Mapping[str, Any], settings: Sequence[Setting], folder: Path) -> None:
        self.axes = tuple(setting for setting in settings if len(setting.values) != 1)
        if not 1 <= len(self.axes) <= 2:
            cause = f"a sweep is over one or two keys, and {len(self.axes)} have several values"
            raise InputError("", cause, "Give one or two, as in delta=0:0.3:16")
        for first, second in itertools.combinations(settings, 2):
            if first.path_in(table) == second.path_in(table):
                raise InputError(second.key, "it is set twice", "Give it once")
        if not 0 < (count := math.prod(len(axis.values) for axis in self.axes)) <= MOST_POINTS:
            raise InputError("", f"the sweep has {count} points", f"Use from 2 to {MOST_POINTS}")
        for setting in settings:
            table = table if setting in self.axes else setting.applied(table, setting.values[0])
        self._table = table
        self._folder = folder
        self.points = list(itertools.product(*(axis.values for axis in self.axes)))

    def name(self) -> str:
        """That of the first valid spec. So a misspelt key is named before any process starts."""
        for values in self.points:
            with suppress(InputError):
                return self._job(values).spec.name
        return self._job(self.points[0]).spec.name  # which raises the first point's error

    def run(self, certify: bool, values: tuple[Value, ...]) -> SweepPoint:
        """Designs one point, or builds it."""
        try:
            done = build_loop(self._job(values)) if certify else design_loop(self._job(values))
        except Refusal as refusal:
            return SweepPoint(values, "refused", reason=str(refusal))
        except InputError as error:
            return SweepPoint(values, "invalid", reason=str(error), error=error)
        left_out = tuple(design_warnings(done.problem))
        status: Literal["certified", "designed"] = "certified" if certify else "designed"
        return SweepPoint(values, status, _figures(done), warnings=left_out)

    def _job(self, values: Sequence[Value]) -> Job:
        table = self._table
        for axis, value in zip(self.axes, values, strict=True):
            table = axis.applied(table, value)
        return Job.from_table(table, self._folder)


def _figures(done: Design | Build) -> dict[str, float]:
    """Every plain number that the method reports, after what is achieved; then a build's."""
    figures = {"gamma": None} | _achieved(done) | done.result["design"]
    if "K" in figures:
        figures["gain_norm"] = float(np.linalg.norm(figures["K"]))
    if isinstance(done, Build):
        proved = done.certificate
        figures |= {key: getattr(proved, key) for key in ("gamma", "delta_used", "largest_delta")}
        figures |= {f"error_{name}": bound for name, bound in proved.error_bound.items()}
        figures["instructions"] = done.cost.instructions
    return {name: x for name, x in figures.items() if type(x) in (int, float)}


def _achieved(done: Design | Build) -> dict[str, float]:
    """The rows of the table of requirements, if the spec has any. Those left free come first."""
    if done.problem.spec.requirements is None or not (card := done.loop.scorecard):
        return {}
    scores = sorted(card.scores, key=lambda x: (x.asked is not None, x.key in PROVED_KEYS))
    figures = {f"achieved_{x.key}": x.achieved for x in scores}
    return {key: float(x) for key, x in figures.items() if x is not None and math.isfinite(x)}


def to_csv(sweep: Sweep) -> str:
    """Every figure in full, and the reason for each point that has none."""
    text = io.StringIO()
    reasons = ["reason", *(x.reason for x in sweep.outcomes)]
    for row, reason in zip(_rows(sweep, sweep.columns), reasons, strict=True):
        csv.writer(text, lineterminator="\n").writerow(map(_cell, [*row, reason]))
    return text.getvalue()


def to_text(sweep: Sweep) -> str:
    """The first few figures, aligned for a terminal."""
    is_long = any(x.startswith("achieved_") for x in sweep.columns)
    shown = sweep.columns[: _LONG_COLUMNS_ON_SCREEN if is_long else _COLUMNS_ON_SCREEN]
    rows = [list(map(column_label, row)) for row in _rows(sweep, shown)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _rows(sweep: Sweep, columns: Sequence[str]) -> Iterator[list[Value]]:
    yield [*(axis.key for axis in sweep.axes), "status", *columns]
    for x in sweep.outcomes:
        yield [*x.values, x.status, *(x.figures.get(name, "") for name in columns)]


def column_label(value: Value) -> str:
    """As the value would be typed."""
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return value if isinstance(value, str) else f"{value:.5g}"


def _cell(value: Value) -> Value:
    """A spreadsheet would run text that starts like a formula."""
    if type(value) in (int, float):
        return value
    text = column_label(value)
    return f"'{text}" if text.startswith(tuple("=+-@\t\r")) else text


def to_png(sweep: Sweep, column: str) -> bytes:
    """`draw`, as the bytes of a file."""
    return png(draw(sweep, column))


def draw(sweep: Sweep, column: str) -> Figure:
    """The figure named `column` at each point."""
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    heights = np.array([x.figures.get(column, math.nan) for x in sweep.outcomes], np.float64)
    failed = np.array([x.status in ("refused", "invalid") for x in sweep.outcomes])
    x, y = (_curve if len(sweep.axes) == 1 else _map)(axes, sweep, heights, column)
    if failed.any():
        place = axes.get_xaxis_transform() if len(sweep.axes) == 1 else axes.transData
        axes.plot(x[failed], y[failed], "x", c="tab:red", transform=place, label="no design found")
        figure.legend(loc="outside lower right", frameon=False)
    axes.set_xlabel(sweep.axes[0].key, parse_math=False)
    axes.set_title(sweep.name)
    return figure


def _curve(axes: Axes, sweep: Sweep, heights: Vector, column: str) -> tuple[Vector, Vector]:
    """Draws it, and returns where each point's cross would go: along the foot of the plot."""
    values = sweep.axes[0].values
    numeric = all(type(value) in (int, float) for value in values)
    x = np.array(values if numeric else range(len(values)), np.float64)
    order = np.argsort(x)
    axes.plot(x[order], heights[order], "o-" if numeric else "o", markersize=4)
    if not numeric:
        axes.set_xticks(*_ticks(sweep.axes[0]), parse_math=False)
    elif _is_wide(x) and np.ptp(np.diff(x[order])) > np.diff(x[order]).min():
        axes.set_xscale("log")
    axes.set_yscale("log" if _is_wide(heights) else "linear")
    axes.set_ylabel(column)
    axes.grid(alpha=0.3)
    return x, np.full(len(x), 0.03)


def _map(axes: Axes, sweep: Sweep, heights: Vector, column: str) -> tuple[Vector, Vector]:
    """Draws a cell to each point, and returns their centres."""
    across, up = sweep.axes
    grid = heights.reshape(len(across.values), len(up.values))
    norm = LogNorm() if _is_wide(heights) else None
    image = axes.imshow(grid.T, origin="lower", aspect="auto", norm=norm)
    axes.figure.colorbar(image, label=column)
    axes.set_xticks(*_ticks(across), parse_math=False)
    axes.set_yticks(*_ticks(up), parse_math=False)
    axes.set_ylabel(up.key, parse_math=False)
    x, y = np.indices(grid.shape, np.float64)
    return x.ravel(), y.ravel()


def _ticks(axis: Setting) -> tuple[range, list[str]]:
    places = range(0, len(axis.values), math.ceil(len(axis.values) / _MOST_TICKS))
    return places, [column_label(axis.values[k]) for k in places]


def _is_wide(values: Vector) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known) and 0 < _WIDE * known.min() < known.max())
