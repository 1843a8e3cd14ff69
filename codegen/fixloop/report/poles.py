"""Where the closed loop's poles lie, against the region.

The δ box, with the rounded coefficients in it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from fixloop.lti import ComplexArray, Matrix
from fixloop.lti.systems import z_to_s
from fixloop.region import Region, Zone
from fixloop.report.chart import ASPECT, Axis, Chart, ChartSeries, Style
from fixloop.report.document import (
    Charts,
    Element,
    PageTable,
    Paragraph,
    amount,
    counted,
    left_out,
    percent,
)
from fixloop.report.loop import CertifiedLoop, Coefficient

_POINTS = 1200  # of the cloud
_FEWEST_MEMBERS, _MOST_MEMBERS = 16, 100
_NEAR_ORIGIN = 0.01  # |z| of a pole that would stretch the s plane out of all proportion
_WIDE_SPREAD = 25  # fastest over slowest pole, beyond which the slow ones get their own chart
_CIRCLE = np.exp(1j * np.linspace(0, 2 * np.pi, 73))
_MOST_ROWS = 12


@dataclass(frozen=True, eq=False)
class Poles:
    style: Style
    label: str
    values: ComplexArray

    def series(self) -> ChartSeries:
        return ChartSeries.of(self.style, self.label, self.values.real, self.values.imag)


def box_poles(loop: CertifiedLoop) -> tuple[ComplexArray, int]:
    """In z, for seeded members of the box on each of the loop's plants, and how many members."""
    order = loop.plants[0].order + loop.rounded.order
    count = min(max(_POINTS // order, _FEWEST_MEMBERS, len(loop.plants)), _MOST_MEMBERS)
    members = loop.members(loop.proof.certificate.delta * _offsets(count, loop.box_size))
    loops = (plant.close(loop.feedback(x)) for x, plant in zip(members, cycle(loop.plants)))
    return np.concatenate([x.poles() for x in loops]), count


def pole_blocks(loop: CertifiedLoop) -> Iterator[Element]:
    statement, radius = loop.proof.statement, loop.proof.certificate.pole_radius
    region = statement.setting.region
    cloud, count = box_poles(loop)
    own = loop.plants[0].close(loop.feedback(loop.rounded)).poles()
    in_z = [Poles("cloud", "members of the box", cloud), Poles("cross", "the C", own)]
    in_s = [Poles(x.style, x.label, _slow(x.values, loop)) for x in in_z]
    charts = list(s_planes(region, in_s, statement.zones)) if len(in_s[-1].values) else []
    if len(charts) < 2 or radius:
        charts.append(z_plane(in_z, radius))
    yield Charts(charts)
    plants = ", on the nominal plant and at corners of its ranges" * (len(loop.plants) > 1)
    hidden = len(own) - len(in_s[-1].values)
    fast = (
        f" The s plane leaves out {counted(hidden, 'pole')} near z = 0."
        if 0 < hidden < len(own)
        else ""
    )
    yield Paragraph(
        f"The cloud samples {count} controllers in the box{plants}. The Region claim covers all of "
        f"them and every other.{fast}",
        "note",
    )


def s_planes(region: Region, poles: Sequence[Poles], zones: Sequence[Zone] = ()) -> Iterator[Chart]:
    """The whole, then the slowest poles if the whole hides them. The last `poles` are nominal."""
    every, sizes = np.concatenate([x.values for x in poles]), abs(poles[-1].values)
    reach, radius = float(abs(every).max()) or 1.0, region.max_frequency or 0.0
    views = {"Poles in s": max(reach, radius if radius < 3 * reach else 0.0)}
    if 0 < _WIDE_SPREAD * sizes.min() < reach:
        views["The slowest poles"] = 6 * float(sizes.min())
    for title, size in views.items():
        near = every[abs(every) <= size]
        height = max(0.6 * size / ASPECT, 1.12 * float(abs(near.imag).max()))
        x = Axis(-1.1 * size, max(0.1 * size, 1.1 * float(near.real.max())))
        shapes = [_area(region, x, 1.1 * height), *_discs(zones)]
        series = [*shapes, *(each.series() for each in poles)]
        yield Chart(f"{title}: Im s (rad/s)", "Re s (rad/s)", series, x, Axis(-height, height))


def z_plane(poles: Sequence[Poles], radius: float | None = None) -> Chart:
    shapes = [ChartSeries.of("guide", "unit circle", _CIRCLE.real, _CIRCLE.imag)]
    if radius:
        disc = radius * _CIRCLE
        shapes.append(ChartSeries.of("area", f"|z| < {radius:g}", disc.real, disc.imag))
    x, y = Axis(-1.1 * ASPECT, 1.1 * ASPECT), Axis(-1.1, 1.1)
    return Chart("All poles in z: Im z", "Re z", [*shapes, *(p.series() for p in poles)], x, y)


def _offsets(count: int, size: int) -> Matrix:
    """In [-1, 1], with half of the entries at an end, where poles move furthest."""
    return np.clip(np.random.default_rng(0).uniform(-2, 2, (count, size)), -1, 1)


def _slow(z: ComplexArray, loop: CertifiedLoop) -> ComplexArray:
    """In s, without the poles that the certificate excuses."""
    region, rate = loop.proof.statement.setting.region, loop.proof.certificate.fast_rate
    s = z_to_s(z[abs(z) > _NEAR_ORIGIN], loop.period)
    return s[(region.excess(s) <= 0) | (s.real >= -(region.fast_rate if rate is None else rate))]


def _area(region: Region, view: Axis, height: float) -> ChartSeries:
    """The region is convex and symmetric, so bisection finds its edge above each real point."""
    along = np.linspace(1.05 * view.low, view.high, 4000)
    inside = along[region.excess(along.astype(np.complex128)) <= 0]
    if not len(inside):
        return ChartSeries.of("area", "", [], [])
    x = inside[0] + np.ptp(inside) * (1 - np.cos(np.linspace(0, np.pi, 90))) / 2
    y = np.zeros(len(x))
    for step in height / 2 ** np.arange(1, 13):
        y += step * (region.excess(x + 1j * (y + step)) <= 0)
    return ChartSeries.of("area", "the region", [*x, *x[::-1]], [*y, *-y[::-1]])


def _discs(zones: Sequence[Zone]) -> Iterator[ChartSeries]:
    for zone in zones:
        for centre in dict.fromkeys((zone.centre, zone.centre.conjugate())):
            edge = centre + zone.radius * _CIRCLE
            yield ChartSeries.of("zone", "a pole's own region", edge.real, edge.imag)


def box_blocks(loop: CertifiedLoop) -> Iterator[Element]:
    coefficients, delta = loop.coefficients, loop.proof.certificate.delta
    if not coefficients:
        yield Paragraph("Every coefficient is exact, so the box is a single controller.")
        return
    draw = _plane if len(coefficients) == 2 else _strip
    yield Charts([draw(coefficients, 100 * delta)])
    if len(coefficients) > _MOST_ROWS:
        coefficients = sorted(coefficients, key=lambda x: -abs(x.change))
    rows = [
        (x.name, amount(x.ideal, digits=7), amount(x.rounded, digits=7), percent(x.change, 2))
        for x in coefficients[:_MOST_ROWS]
    ]
    yield PageTable(("Coefficient", "Designed", "In the C", "Change"), rows)
    yield from left_out(coefficients, _MOST_ROWS, "moved less, and are listed in result.json")


def _plane(coefficients: Sequence[Coefficient], delta: float) -> Chart:
    first, second = coefficients
    series = [
        ChartSeries.of(
            "area", _label(delta), *(delta * np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]]))
        ),
        ChartSeries.of("cross", "the design", 0, 0),
        ChartSeries.of("dot", "the C", 100 * first.change, 100 * second.change),
    ]
    size = 1.25 * (delta or 1)
    x, y = Axis(-ASPECT * size, ASPECT * size), Axis(-size, size)
    return Chart(f"Change of {second.name} (%)", f"change of {first.name} (%)", series, x, y)


def _strip(coefficients: Sequence[Coefficient], delta: float) -> Chart:
    count, size = len(coefficients), 1.25 * (delta or 1)
    ends = [0.5, count + 0.5]
    series = [
        ChartSeries.of("area", _label(delta), [*ends, *ends[::-1]], [-delta, -delta, delta, delta]),
        ChartSeries.of(
            "dot", "the C", np.arange(count) + 1, [100 * x.change for x in coefficients]
        ),
    ]
    x = Axis(ends[0], ends[1], step=1 if count <= _MOST_ROWS else None)
    return Chart("Change by rounding (%)", "coefficient", series, x, Axis(-size, size))


def _label(delta: float) -> str:
    return f"the box, ±{percent(delta / 100)}"
