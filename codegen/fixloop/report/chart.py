"""A plot as the coordinates that templates/report/chart.html.j2 frames in SVG.

A `Chart` has two axes and some series in the units of the data. Its properties give the template
the ticks and the paths in pixels, so that the page needs no script and no plotting library.
`outline` and `png` also serve the pictures that Matplotlib draws, outside the page.
"""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fixloop.lti import Vector

_TICKS = 6  # about so many labels fit along an axis
_FLAT = 1e-9  # of their size: values that differ by less differ only by rounding
_Line: TypeAlias = Literal["line", "second", "third", "fourth", "ideal", "corner", "bound", "guide"]
Style: TypeAlias = Literal[_Line, "area", "zone", "speck", "dot", "cross"]
_WIDE, _HIGH = 350, 204  # pixels inside the frame; two charts fit side by side
_CHARACTER = 7.6  # pixels of a digit in a label, in the widest of the fonts
ASPECT = _WIDE / _HIGH
LINES: tuple[Style, ...] = ("line", "second", "third", "fourth")
_MARKERS = {"speck": "h0", "dot": "h0", "cross": "m-4-4l8 8m0-8l-8 8"}


@dataclass(frozen=True)
class Axis:
    """The range of one axis, in the units of the data."""

    low: float
    high: float
    log: bool = False
    step: float | None = None  # between ticks; a round one by default

    @staticmethod
    def around(values: Vector, margin: float = 0.06) -> "Axis":
        """A linear axis that holds the finite values, with a share `margin` more at each end."""
        finite = values[np.isfinite(values)]
        low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
        size = max(abs(low), abs(high))
        if high - low <= _FLAT * size:
            return Axis(low - (size / 10 or 1), high + (size / 10 or 1))
        return Axis(low - margin * (high - low), high + margin * (high - low))

    def pixels(self, values: ArrayLike, start: int, end: int) -> Vector:
        """Where each value lies, to a tenth, if the axis runs from the pixel `start` to `end`.

        What is far outside the frame is brought nearer, to keep the numbers short.
        """
        scale = np.log if self.log else np.asarray
        share = (scale(values) - scale(self.low)) / (scale(self.high) - scale(self.low))
        return np.asarray(np.round(start + (end - start) * np.clip(share, -9, 10), 1) + 0.0)

    def ticks(self) -> list[tuple[float, str]]:
        """The value and the label of each tick."""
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


class ChartSeries:
    """Points to draw as a line, an area or markers, as the style says."""

    def __init__(self, style: Style, label: str, x: ArrayLike, y: ArrayLike) -> None:
        """x and y are arrays or numbers, which are broadcast against each other."""
        self.style = style
        self.label = label  # for the legend, which leaves out a series without one
        self.x, self.y = np.array(np.broadcast_arrays(x, y), np.float64).reshape(2, -1)

    @staticmethod
    def over_time(style: Style, label: str, values: Vector, period: float) -> "ChartSeries":
        """A signal against time in seconds, thinned to the samples that the chart can show."""
        shown = outline(values, _WIDE // 2)
        return ChartSeries(style, label, shown * period, values[shown])


@dataclass(frozen=True, eq=False)
class Chart:
    """One plot."""

    title: str  # what the vertical axis shows
    across: str
    series: Sequence[ChartSeries]  # later ones are drawn on top
    x: Axis
    y: Axis

    size = 420, 250  # pixels, with the labels
    frame = 56, 6, _WIDE, _HIGH  # its left, top, width and height

    @staticmethod
    def fitted(title: str, across: str, series: Sequence[ChartSeries]) -> "Chart":
        """A chart whose linear axes just hold the series."""
        x = Axis.around(np.concatenate([each.x for each in series]), margin=0.0)
        y = Axis.around(np.concatenate([each.y for each in series]))
        return Chart(title, across, series, x, y)

    @property
    def legend(self) -> list[tuple[Style, str]]:
        """The style and label of each series that has one, the topmost first."""
        return list(dict.fromkeys((x.style, x.label) for x in reversed(self.series) if x.label))

    @property
    def x_ticks(self) -> list[tuple[str, str]]:
        """The pixel and the label of each tick along the bottom, if the label fits there."""
        ticks = [(float(self.x.pixels(x, 0, _WIDE)), text) for x, text in self.x.ticks()]
        room = self.size[0] - self.frame[0]
        return [(f"{x:g}", text) for x, text in ticks if x + _CHARACTER * len(text) / 2 <= room]

    @property
    def y_ticks(self) -> list[tuple[str, str]]:
        """The pixel and the label of each tick along the left side."""
        return [(f"{self.y.pixels(y, _HIGH, 0):g}", text) for y, text in self.y.ticks()]

    def path(self, series: ChartSeries) -> str:
        """The SVG path data of a series, in pixels from the frame's corner."""
        finite = np.isfinite(series.x) & np.isfinite(series.y)
        across = self.x.pixels(series.x[finite], 0, _WIDE)
        down = self.y.pixels(series.y[finite], _HIGH, 0)
        points = [f"{x:g} {y:g}" for x, y in zip(across.tolist(), down.tolist(), strict=True)]
        if marker := _MARKERS.get(series.style):
            return "".join(f"M{point}{marker}" for point in dict.fromkeys(points))
        return "M" + " ".join(points) + "z" * (series.style in ("area", "zone")) if points else ""


def outline(values: Vector, columns: int) -> NDArray[np.intp]:
    """The samples to draw: the least and greatest in each column, so that no spike is lost."""
    width = len(values) // columns
    if width < 3:
        return np.arange(len(values))
    whole = len(values) // width * width
    blocks = values[:whole].reshape(-1, width)
    starts = np.arange(0, whole, width)
    ends = [starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1)]
    return np.unique(np.concatenate([[0], *ends, np.arange(whole - 1, len(values))]))


def png(figure: Any) -> bytes:
    """A Matplotlib figure as a PNG file, whose bytes do not name Matplotlib's version."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    return image.getvalue()
