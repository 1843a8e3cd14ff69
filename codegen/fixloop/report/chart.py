"""The scale of one axis of a chart.

A plot as the coordinates that templates/report/chart.html.j2 frames in SVG.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fixloop.lti import Vector

_TICKS = 6
Style: TypeAlias = Literal[
    "line", "second", "third", "fourth", "ideal", "guide", "area", "zone", "cloud", "dot", "cross"
]
WIDTH, HEIGHT = 420, 250
_LEFT, _TOP, _WIDE, _HIGH = 56, 6, 350, 204
_MARKERS = {"cloud": "h0", "dot": "h0", "cross": "m-4-4l8 8m0-8l-8 8"}


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    log: bool = False
    step: float | None = None  # between ticks; a round one by default

    @staticmethod
    def around(values: Vector, margin: float = 0.06) -> "Axis":
        finite = values[np.isfinite(values)]
        low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
        size = max(abs(low), abs(high))
        if high - low <= 1e-9 * size:  # flat
            return Axis(low - (size / 10 or 1), high + (size / 10 or 1))
        return Axis(low - margin * (high - low), high + margin * (high - low))

    def share(self, values: Vector) -> Vector:
        """0 at the low end, and 1 at the high end."""
        if self.log:
            return np.log(values / self.low) / math.log(self.high / self.low)
        return (values - self.low) / (self.high - self.low)

    def ticks(self) -> list[tuple[float, str]]:
        """Each one's value and label."""
        if self.log:
            powers = range(math.ceil(math.log10(self.low)), math.floor(math.log10(self.high)) + 1)
            values = [10.0**x for x in powers[:: len(powers) // (_TICKS + 2) + 1]]
        else:
            step = self.step or _round_step((self.high - self.low) / _TICKS)
            first, last = math.ceil(self.low / step), math.floor(self.high / step)
            values = [k * step for k in range(first, last + 1)]
        return [(x, _label(x)) for x in values]


def _round_step(least: float) -> float:
    decade = 10.0 ** math.floor(math.log10(least))
    return next(k * decade for k in (1, 2, 5, 10, 20) if k * decade >= least)


def _label(value: float) -> str:
    rounded = float(f"{value:.11g}")
    if rounded and not 1e-3 <= abs(rounded) < 1e5:
        text = np.format_float_scientific(rounded, trim="-", exp_digits=1).replace("+", "")
    else:
        text = np.format_float_positional(rounded, trim="-")
    return text.replace("-", "−")


LINES: tuple[Style, ...] = ("line", "second", "third", "fourth")
ASPECT = _WIDE / _HIGH


@dataclass(frozen=True, eq=False)
class ChartSeries:
    style: Style
    label: str  # for the legend, which leaves out a series without one
    x: Vector
    y: Vector

    @staticmethod
    def of(style: Style, label: str, x: ArrayLike, y: ArrayLike) -> "ChartSeries":
        across, up = np.broadcast_arrays(np.asarray(x, np.float64), np.asarray(y, np.float64))
        return ChartSeries(style, label, across.ravel(), up.ravel())

    @staticmethod
    def over_time(style: Style, label: str, values: Vector, period: float) -> "ChartSeries":
        shown = outline(values, _WIDE // 2)
        return ChartSeries.of(style, label, shown * period, values[shown])


@dataclass(frozen=True, eq=False)
class Chart:
    title: str  # what the vertical axis shows
    across: str
    series: Sequence[ChartSeries]  # later ones are drawn on top
    x: Axis
    y: Axis

    size = WIDTH, HEIGHT
    frame = _LEFT, _TOP, _WIDE, _HIGH

    @staticmethod
    def fitted(title: str, across: str, series: Sequence[ChartSeries]) -> "Chart":
        x = Axis.around(np.concatenate([each.x for each in series]), margin=0.0)
        y = Axis.around(np.concatenate([each.y for each in series]))
        return Chart(title, across, series, x, y)

    @property
    def legend(self) -> list[tuple[Style, str]]:
        return list(dict.fromkeys((x.style, x.label) for x in reversed(self.series) if x.label))

    @property
    def x_ticks(self) -> list[tuple[str, str]]:
        return [(f"{self._across(np.array(x)):g}", text) for x, text in self.x.ticks()]

    @property
    def y_ticks(self) -> list[tuple[str, str]]:
        return [(f"{self._down(np.array(y)):g}", text) for y, text in self.y.ticks()]

    @property
    def paths(self) -> list[tuple[Style, str]]:
        """In the frame's own coordinates."""
        return [(series.style, "".join(self._moves(series))) for series in self.series]

    def _moves(self, series: ChartSeries) -> Iterator[str]:
        finite = np.isfinite(series.x) & np.isfinite(series.y)
        across, down = self._across(series.x[finite]), self._down(series.y[finite])
        points = [f"{x:g} {y:g}" for x, y in zip(across.tolist(), down.tolist(), strict=True)]
        if marker := _MARKERS.get(series.style):
            yield from (f"M{point}{marker}" for point in dict.fromkeys(points))
        elif points:
            yield "M" + " ".join(points) + "z" * (series.style in ("area", "zone"))

    def _across(self, values: Vector) -> Vector:
        return _pixels(self.x.share(values), _WIDE)

    def _down(self, values: Vector) -> Vector:
        return _pixels(1 - self.y.share(values), _HIGH)


def outline(values: Vector, columns: int) -> NDArray[np.intp]:
    """The samples to draw: the least and greatest in each column, so that no spike is lost."""
    width = len(values) // columns
    if width < 3:
        return np.arange(len(values))
    whole = len(values) // width * width
    blocks, starts = values[:whole].reshape(-1, width), np.arange(0, whole, width)
    ends = [starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1)]
    return np.unique(np.concatenate([[0], *ends, np.arange(whole - 1, len(values))]))


def _pixels(share: Vector, size: int) -> Vector:
    """To a tenth. What is far outside the frame is brought nearer, to keep the numbers short."""
    return np.round(size * np.clip(share, -9, 10), 1) + 0.0
