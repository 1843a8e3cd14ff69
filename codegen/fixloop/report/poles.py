"""The page's sections on the closed loop's poles and on the box of coefficients.

The poles are drawn against the region, for the C's own controller and for a cloud of others from
the box. The box is drawn with the rounded coefficients in it. Both illustrate claims of the
certificate, and neither is a part of it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from fixloop.lti import ComplexArray
from fixloop.lti.systems import z_to_s
from fixloop.region import Disc, Region, Zone
from fixloop.report.chart import ASPECT, Axis, Chart, ChartSeries, Style
from fixloop.report.document import (
    Charts,
    Element,
    PageTable,
    Paragraph,
    amount,
    count_of,
    left_out,
    percent,
)
from fixloop.report.loop import CertifiedLoop, Coefficient

# The cloud has about so many points, from so many controllers: enough to see, on a small page.
_POINTS, _FEWEST_MEMBERS, _MOST_MEMBERS = 1200, 16, 100
_EDGE_POINTS = 200  # along each piece of the region, which puts a corner within two pixels
_NEAR_ORIGIN = 0.01  # |z| of a pole that would stretch the s plane out of all proportion
_WIDE_SPREAD = 25  # fastest over slowest pole, beyond which the slow ones get their own chart
_CIRCLE = np.exp(1j * np.linspace(0, 2 * np.pi, 73))
_MOST_ROWS = 12  # of the table, which then fits on a screen
_BORDER = 1.1  # a view is this much larger than what it must show


@dataclass(frozen=True, eq=False)
class PoleCloud:
    """Points of the s or z plane, with the style and the label of their markers."""

    style: Style
    label: str
    values: ComplexArray

    def series(self) -> ChartSeries:
        """The points with their real parts across and their imaginary parts up."""
        return ChartSeries.of(self.style, self.label, self.values.real, self.values.imag)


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
    cloud, count = box_poles(loop)
    in_z = [
        PoleCloud("cloud", "members of the box", cloud),
        PoleCloud("cross", "the C", loop.poles),
    ]
    in_s = [PoleCloud(x.style, x.label, _slow(x.values, loop)) for x in in_z]
    shown = len(in_s[-1].values)
    charts = list(s_planes(loop.setting.region, in_s, loop.proof.statement.zones)) if shown else []
    if len(charts) < 2 or radius:
        charts.append(z_plane(in_z, radius))
    yield Charts(charts)
    plants = ", on the nominal plant and at corners of its ranges" * (len(loop.plants) > 1)
    note = f"The cloud samples {count} controllers in the box{plants}. "
    note += "The Region claim covers all of them and every other."
    if 0 < shown < len(loop.poles):
        note += f" The s plane leaves out {count_of(len(loop.poles) - shown, 'pole')} near z = 0."
    yield Paragraph(note, "note")


def s_planes(
    region: Region, poles: Sequence[PoleCloud], zones: Sequence[Zone] = ()
) -> Iterator[Chart]:
    """Charts of poles in rad/s: all, then the slowest if those are hidden. The last are nominal."""
    every = np.concatenate([x.values for x in poles])
    slowest = float(abs(poles[-1].values).min())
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
        series = [each.series() for each in (*shapes, *poles)]
        yield Chart(f"{title}: Im s (rad/s)", "Re s (rad/s)", series, x, Axis(-height, height))


def z_plane(poles: Sequence[PoleCloud], radius: float | None = None) -> Chart:
    """A chart of poles in z, with the unit circle and any disc that is proved to hold them."""
    shapes = [PoleCloud("guide", "unit circle", _CIRCLE)]
    if radius:
        shapes.append(PoleCloud("area", f"|z| < {radius:g}", radius * _CIRCLE))
    x, y = Axis(-_BORDER * ASPECT, _BORDER * ASPECT), Axis(-_BORDER, _BORDER)
    return Chart("All poles in z: Im z", "Re z", [p.series() for p in (*shapes, *poles)], x, y)


def _slow(z: ComplexArray, loop: CertifiedLoop) -> ComplexArray:
    """In s, without the poles that the certificate excuses."""
    region = loop.setting.region
    rate = loop.proof.certificate.fast_rate
    s = z_to_s(z[abs(z) > _NEAR_ORIGIN], loop.period)
    return s[(region.excess(s) <= 0) | (s.real >= -(region.fast_rate if rate is None else rate))]


def _area(region: Region, reach: float) -> PoleCloud:
    """The region within |s| ≤ reach. It is convex, so angles about its middle order its edge."""
    shown = region & Region((Disc(reach),))
    upper = shown.boundary(np.linspace(0, reach, _EDGE_POINTS))
    upper = upper[np.argsort(np.angle(upper + sum(shown.real_span) / 2))]
    return PoleCloud("area", "the region", np.r_[upper, upper[::-1].conj()])


def _discs(zones: Sequence[Zone]) -> Iterator[PoleCloud]:
    for zone in zones:
        for centre in dict.fromkeys((zone.centre, zone.centre.conjugate())):
            yield PoleCloud("zone", "a pole's own region", centre + zone.radius * _CIRCLE)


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
    yield from left_out(coefficients, _MOST_ROWS, "moved less, and are listed in result.json")


def _box_chart(coefficients: Sequence[Coefficient], delta: float) -> Chart:
    """Two coefficients are drawn against each other, and any other number of them in a row."""
    changes = [100 * x.change for x in coefficients]
    label = f"the box, ±{percent(delta)}"
    bottom_and_top = 100 * delta * np.array([-1, -1, 1, 1])
    size = 1.25 * (100 * delta or 1)
    y = Axis(-size, size)
    if len(changes) == 2:
        first, second = (f"of {x.name} (%)" for x in coefficients)
        box = ChartSeries.of("area", label, np.roll(bottom_and_top, -1), bottom_and_top)
        design = ChartSeries.of("cross", "the design", 0, 0)
        series = [box, design, ChartSeries.of("dot", "the C", *changes)]
        x = Axis(-ASPECT * size, ASPECT * size)
        return Chart(f"Change {second}", f"change {first}", series, x, y)
    x = Axis(0.5, len(changes) + 0.5, step=1 if len(changes) <= _MOST_ROWS else None)
    box = ChartSeries.of("area", label, [x.low, x.high, x.high, x.low], bottom_and_top)
    dots = ChartSeries.of("dot", "the C", np.arange(len(changes)) + 1, changes)
    return Chart("Change by rounding (%)", "coefficient", [box, dots], x, y)
