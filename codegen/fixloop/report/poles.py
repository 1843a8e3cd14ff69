"""The page's sections on the closed loop's poles and on the box of coefficients.

The poles are drawn against the region, for the C's own controller and for a sample of others from
the box. The box is drawn with the rounded coefficients in it. Both illustrate claims of the
certificate, and neither is a part of it.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import cycle, starmap

import numpy as np

from fixloop.lti import ComplexArray
from fixloop.lti.systems import StateSpace, z_to_s
from fixloop.region import Disc, Region, Zone
from fixloop.report import document
from fixloop.report.chart import ASPECT, Axis, Chart, ChartSeries, Style
from fixloop.report.document import Charts, Element, PageTable, Paragraph, amount, percent
from fixloop.report.loop import CertifiedLoop, Coefficient

_Poles = Sequence[tuple[Style, str, ComplexArray]]  # groups, each with its marker and its label

# About so many poles are drawn, of so many members of the box: enough to see, on a small page.
_POINTS, _FEWEST_MEMBERS, _MOST_MEMBERS = 1200, 16, 100
_EDGE_POINTS = 200  # along each piece of the region, which puts a corner within two pixels
_NEAR_ORIGIN = 0.01  # |z| of a pole that would stretch the s plane out of all proportion
_WIDE_SPREAD = 25  # fastest over slowest pole, beyond which the slow ones get their own chart
_CIRCLE = np.exp(1j * np.linspace(0, 2 * np.pi, 73))
_MOST_ROWS = 12  # of the table, which then fits on a screen
_FASTEST_IN_S = 2.0  # -Re s h; a design's faster pole would squeeze the others, and is shown in z
_BORDER = 1.1  # a view is this much larger than what it must show


def box_poles(loop: CertifiedLoop) -> tuple[ComplexArray, int]:
    """The poles in z for seeded members of the box, on each plant in turn, and how many members.

    Half of the coefficients are put at an end of their range, where poles move furthest.
    """
    count = min(max(_POINTS // len(loop.poles), _FEWEST_MEMBERS, len(loop.plants)), _MOST_MEMBERS)
    size = len([*loop.proof.statement.ideal.coefficients()])
    signs = np.clip(np.random.default_rng(0).uniform(-2, 2, (count, size)), -1, 1)
    members = map(loop.member, loop.proof.certificate.delta * signs)
    loops = (plant.close(x) for x, plant in zip(members, cycle(loop.plants)))
    return np.concatenate([x.poles() for x in loops]), count


def pole_blocks(loop: CertifiedLoop) -> Iterator[Element]:
    """The page's section on the poles."""
    radius = loop.proof.certificate.pole_radius
    members, count = box_poles(loop)
    groups: _Poles = [("speck", "members of the box", members), ("cross", "the C", loop.poles)]
    in_s = [(style, label, _slow(z, loop)) for style, label, z in groups]
    shown = len(_slow(loop.poles, loop))
    charts = list(_s_planes(loop.setting.region, in_s, loop.proof.statement.zones)) if shown else []
    if len(charts) < 2 or radius:
        charts.append(_z_plane(groups, radius))
    yield Charts(charts)
    plants = ", on the nominal plant and at corners of its ranges" * (len(loop.plants) > 1)
    note = f"The dots are the poles of {count} controllers in the box{plants}. "
    note += "The Region claim covers all of them and every other."
    if shown:
        hertz = abs(_slow(loop.poles, loop)) / math.tau
        ends = dict.fromkeys(amount(x, digits=3) for x in (hertz.min(), hertz.max()))
        note += " Like the region, the s plane is in rad/s."
        note += f" The C's poles in it have natural frequencies of {' to '.join(ends)} Hz."
    if shown and (hidden := len(loop.poles) - shown):
        note += f" The s plane leaves out {document.count_of(hidden, 'pole')} near z = 0."
    yield Paragraph(note, "note")


def nominal_pole_charts(loop: StateSpace, region: Region) -> Iterator[Chart]:
    """The poles of a design's closed loop: in s, and also in z if some are too fast for s."""
    s = loop.s_poles()
    near = s[-s.real * (loop.period or 0.0) < _FASTEST_IN_S]
    if len(near):
        yield from _s_planes(region, [("cross", "poles", near)])
    if len(near) < len(s):
        yield _z_plane([("cross", "poles", loop.poles())])


def _s_planes(region: Region, poles: _Poles, zones: Sequence[Zone] = ()) -> Iterator[Chart]:
    """Charts of poles in rad/s: all, then the slowest if those are hidden. The last are nominal."""
    groups = [points for _, _, points in poles]
    every = np.concatenate(groups)
    slowest = float(abs(groups[-1]).min())
    reach = float(abs(every).max()) or 1.0
    radius = region.max_frequency or 0.0
    # The factors of these views were chosen by eye.
    views = {"Poles in s": max(reach, radius if radius < 3 * reach else 0.0)}
    if 0 < _WIDE_SPREAD * slowest < reach:
        views["The slowest poles"] = 6 * slowest
    for title, size in views.items():
        near = every[abs(every) <= size]
        height = max(0.6 * size / ASPECT, _BORDER * float(abs(near.imag).max()))
        x = Axis(-_BORDER * size, max(0.1 * size, _BORDER * float(near.real.max())))
        shapes = [_area(region, math.hypot(x.low, height)), *_discs(zones)]
        series = [*shapes, *starmap(_series, poles)]
        yield Chart(f"{title}: Im s (rad/s)", "Re s (rad/s)", series, x, Axis(-height, height))


def _z_plane(poles: _Poles, radius: float | None = None) -> Chart:
    """A chart of poles in z, with the unit circle and any disc that is proved to hold them."""
    shapes = [_series("guide", "unit circle", _CIRCLE)]
    if radius:
        shapes.append(_series("area", f"|z| < {radius:g}", radius * _CIRCLE))
    x, y = Axis(-_BORDER * ASPECT, _BORDER * ASPECT), Axis(-_BORDER, _BORDER)
    return Chart("All poles in z: Im z", "Re z", [*shapes, *starmap(_series, poles)], x, y)


def _series(style: Style, label: str, points: ComplexArray) -> ChartSeries:
    return ChartSeries(style, label, points.real, points.imag)


def _slow(z: ComplexArray, loop: CertifiedLoop) -> ComplexArray:
    """In s, without the poles that the certificate excuses."""
    region = loop.setting.region
    rate = loop.proof.certificate.fast_rate
    s = z_to_s(z[abs(z) > _NEAR_ORIGIN], loop.period)
    return s[(region.excess(s) <= 0) | (s.real >= -(region.fast_rate if rate is None else rate))]


def _area(region: Region, reach: float) -> ChartSeries:
    """The region within |s| ≤ reach. It is convex, so angles about its middle order its edge."""
    shown = region & Region((Disc(reach),))
    upper = shown.boundary(np.linspace(0, reach, _EDGE_POINTS))
    upper = upper[np.argsort(np.angle(upper + sum(shown.real_span) / 2))]
    return _series("area", "the region", np.r_[upper, upper[::-1].conj()])


def _discs(zones: Sequence[Zone]) -> Iterator[ChartSeries]:
    for zone in zones:
        for centre in dict.fromkeys((zone.centre, zone.centre.conjugate())):
            yield _series("zone", "a zone", centre + zone.radius * _CIRCLE)


def box_blocks(loop: CertifiedLoop) -> Iterator[Element]:
    """The page's section on the box: how far rounding has moved each coefficient."""
    coefficients = loop.coefficients
    if not coefficients:
        yield Paragraph("Every coefficient is exact, so the box is a single controller.")
        return
    yield Charts([_box_chart(coefficients, loop.proof.certificate.delta)])
    if len(coefficients) > _MOST_ROWS:
        coefficients = sorted(coefficients, key=lambda x: -abs(x.change))
    rows = [
        (x.name, amount(x.ideal, digits=7), amount(x.rounded, digits=7), percent(x.change, 2))
        for x in coefficients[:_MOST_ROWS]
    ]
    yield PageTable(("Coefficient", "Designed", "In the C", "Change"), rows)
    others = "moved less, and are listed in result.json"
    yield from document.left_out(coefficients, _MOST_ROWS, others)


def _box_chart(coefficients: Sequence[Coefficient], delta: float) -> Chart:
    """Two coefficients are drawn against each other, and any other number of them in a row."""
    changes = [100 * x.change for x in coefficients]
    label = f"the box, ±{percent(delta)}"
    bottom_and_top = 100 * delta * np.array([-1, -1, 1, 1])
    size = 1.25 * (100 * delta or 1)
    y = Axis(-size, size)
    if len(changes) == 2:
        first, second = (f"of {x.name} (%)" for x in coefficients)
        box = ChartSeries("area", label, np.roll(bottom_and_top, -1), bottom_and_top)
        design = ChartSeries("cross", "the design", 0, 0)
        series = [box, design, ChartSeries("dot", "the C", *changes)]
        x = Axis(-ASPECT * size, ASPECT * size)
        return Chart(f"Change {second}", f"change {first}", series, x, y)
    x = Axis(0.5, len(changes) + 0.5, step=1 if len(changes) <= _MOST_ROWS else None)
    box = ChartSeries("area", label, [x.low, x.high, x.high, x.low], bottom_and_top)
    dots = ChartSeries("dot", "the C", np.arange(len(changes)) + 1, changes)
    return Chart("Change by rounding (%)", "coefficient", [box, dots], x, y)
