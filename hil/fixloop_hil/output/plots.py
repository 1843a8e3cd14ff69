"""A trace as a PNG image."""

import warnings
from collections.abc import Sequence
from itertools import chain

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fixloop.report.chart import outline, png
from fixloop_hil.scenarios.trace import Trace, TraceSignal

_MOST_PANELS = 8  # that fit on a page
_MOST_LABELS = 8  # that fit beside a panel
_COLUMNS_OF_PIXELS = 1000  # about the width of the image
_PANEL_INCHES, _TOP_INCHES, _BOTTOM_INCHES = 1.5, 0.45, 0.55
_STYLE = {"text.parse_math": False, "font.size": 9, "axes.grid": True, "grid.alpha": 0.3}


def trace_png(trace: Trace, title: str) -> bytes:
    """The signals against time, in panels one above another."""
    groups = panels(trace)
    height = _TOP_INCHES + _PANEL_INCHES * len(groups) + _BOTTOM_INCHES
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # it is drawn as a box
        figure = Figure(figsize=(9, height))
        margins = {"top": 1 - _TOP_INCHES / height, "bottom": _BOTTOM_INCHES / height}
        grid = margins | {"left": 0.1, "right": 0.82, "hspace": 0.2}
        column = figure.subplots(len(groups), sharex=True, squeeze=False, gridspec_kw=grid)[:, 0]
        for axes, curves in zip(column, groups, strict=True):
            _draw(axes, trace, curves)
        column[-1].set_xlabel("time [s]")
        figure.suptitle(title, y=1 - 0.12 / height, fontsize=10)
        return png(figure)


def panels(trace: Trace) -> list[list[TraceSignal]]:
    """The curves of each panel: one panel to a signal, or to signals of a kind if they are many."""
    given = [x for x in (*trace.references, *trace.loads) if x.deviations.any()]
    groups: dict[str, list[TraceSignal]] = {}
    for curve in (*trace.signals, *given):
        groups.setdefault(curve.beside or curve.name, []).append(curve)
    if len(groups) <= _MOST_PANELS:
        return list(groups.values())
    kinds: dict[tuple[str, bool], list[list[TraceSignal]]] = {}
    for name, curves in groups.items():
        kinds.setdefault((curves[0].unit, name in trace.sensed), []).append(curves)
    for size in range(2, len(groups) + 1):
        shares = (kind[k : k + size] for kind in kinds.values() for k in range(0, len(kind), size))
        shared = [list(chain(*share)) for share in shares]
        if len(shared) <= _MOST_PANELS:
            return shared
    return [*shared[: _MOST_PANELS - 1], list(chain(*shared[_MOST_PANELS - 1 :]))]


def _draw(axes: Axes, trace: Trace, curves: Sequence[TraceSignal]) -> None:
    for curve in curves:
        shown = outline(curve.values, _COLUMNS_OF_PIXELS)
        values = curve.drawable()[shown]
        dashes = "-" if curve in trace.signals else "--"
        axes.plot(shown * trace.period, values, dashes, linewidth=1.1, label=curve.name)
    axes.set_ylabel(", ".join(dict.fromkeys(x.unit for x in curves if x.unit))[:24])
    axes.margins(x=0)
    more = f"{_MOST_LABELS} of {len(curves)}" if len(curves) > _MOST_LABELS else None
    axes.legend(
        handles=axes.lines[:_MOST_LABELS],
        title=more,
        loc="upper left",
        bbox_to_anchor=(1, 1.05),
        labelspacing=0.1,
        frameon=False,
    )
