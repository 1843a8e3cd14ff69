"""A loop's frequency response: its margins on each plant, their table, and their plots, in Hz."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.margins import Margins, SchurSystem, stability_margins, worst_margins
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace
from fixloop.report import document
from fixloop.report.chart import LINES, Axis, Chart, ChartSeries, Style
from fixloop.report.document import Element, amount, duration, margin
from fixloop.report.loop import CertifiedLoop
from fixloop.report.scorecard import Score

_DECIBELS = 100  # the most that the loop gain's plot shows, either way
_LOWEST_SHOWN = 30  # times the grid's lowest frequency: some 1.5 decades below the slowest pole
_MOST_LAG = 540  # degrees that are shown: a dead time's phase falls without end
_HALF_TURN = 0.49  # just short of it, so that a phase of 0° at the crossover is not drawn at -360°
_HEAD = ("Loop broken at", "Gain margin", "Phase margin", "Delay margin", "Peak sensitivity")


class Frequency:
    """The margins of the loop's plants under one controller."""

    def __init__(self, loop: CertifiedLoop, controller: StateSpace) -> None:
        """Measures a controller, such as `loop.law`, that stabilizes every plant of the loop."""
        each = [_sensitivity(plant, controller) for plant in loop.plants]
        self.loop = loop
        self.actuators = [x.name for x in loop.proof.statement.program.step.outputs]
        self.sensitivity = each[0]  # (I + L)⁻¹ at the nominal plant's input
        self.margins = [stability_margins(x) for x in each]  # by plant, then by actuator

    def worst(self, plants: slice = slice(None)) -> Margins:
        """The worst of each margin, over all actuators and these plants."""
        return worst_margins([x for by_actuator in self.margins[plants] for x in by_actuator])

    @cached_property
    def shown_frequencies(self) -> Vector:
        """Where the nominal loop is plotted, in rad/s, up to the Nyquist frequency."""
        grid = SchurSystem.of(self.sensitivity).frequencies
        return np.asarray(grid[grid >= _LOWEST_SHOWN * grid[0]])

    def blocks(self, peak: Score) -> Iterator[Element]:
        """The page's section on the frequency response. `peak` is that of the sensitivity."""
        w = self.shown_frequencies
        S = _diagonal(SchurSystem.of(self.sensitivity), w)
        yield document.Charts([*self._bode(w, S), self._sensitivity_chart(w, np.abs(S), peak)])
        yield document.PageTable(_HEAD, list(self._rows()))
        note = "Computed for the sampled loop with its delays and the rounded coefficients."
        note += " The delay margin is on top of the spec's delay."
        if len(self.actuators) > 1:
            note += " One loop is broken at a time, with the others closed. The peak of all"
            note += " together shows how well the loops tolerate changes in several at once."
        if len(self.actuators) > len(LINES):
            note += f" The first {len(LINES)} are plotted."
        yield document.Paragraph(note, "note")

    def _rows(self) -> Iterator[tuple[str, ...]]:
        nominal, *corners = self.margins
        for k, name in enumerate(self.actuators):
            yield name, *_cells(nominal[k])
            if corners:
                worst = worst_margins([x[k] for x in corners])
                yield f"{name}, least of {len(corners)} corners", *_cells(worst)
        if peak := nominal[0].joint_peak:
            yield "All together", "", "", "", amount(peak, digits=3)
        if corners and (peak := self.worst(slice(1, None)).joint_peak):
            name = f"All together, worst of {len(corners)} corners"
            yield name, "", "", "", amount(peak, digits=3)

    def _sensitivity_chart(self, w: Vector, gains: Matrix, peak: Score) -> Chart:
        """|S| at each actuator, under the worst of the corners and the bounds on its peak."""
        names = self.actuators if len(self.actuators) > 1 else ["nominal"]
        each = zip(LINES, names, gains, strict=False)
        series = [ChartSeries(style, name, w / math.tau, gain) for style, name, gain in each]
        if corners := [_sensitivity(*x) for x in self.loop.corners]:
            at, worst = _envelope(corners, w)
            label = f"worst of {len(corners)} corners"
            series.append(ChartSeries("corner", label, at / math.tau, worst))
        x = frequency_axis(w)
        bounds: list[tuple[Style, str, float | None]] = [
            ("bound", f"proved {peak.achieved_words()}", peak.proved),
            ("guide", f"asked {peak.asked_words()}", peak.asked),
        ]
        series += [ChartSeries(style, name, [x.low, x.high], y) for style, name, y in bounds if y]
        y = replace(Axis.around(np.concatenate([[0], *(each.y for each in series)])), low=0.0)
        return Chart("Sensitivity |S| at the plant's input", "frequency (Hz)", series[::-1], x, y)

    def _bode(self, w: Vector, S: ComplexArray) -> Iterator[Chart]:
        """Gain and phase of L = 1/S - 1. The phase at the crossover is put in (-360°, 0°]."""
        gains, phases = [], []
        for k, (style, name) in enumerate(zip(LINES, self.actuators, strict=False)):
            with np.errstate(all="ignore"):
                L = 1 / S[k] - 1
                gains.append(ChartSeries(style, name, w / math.tau, 20 * np.log10(abs(L))))
            phase = np.degrees(np.unwrap(np.angle(np.nan_to_num(L))))
            crossover = np.searchsorted(w[:-1], self.margins[0][k].crossover or 0.0)
            phase -= 360 * round(phase[crossover] / 360 + _HALF_TURN)
            phases.append(ChartSeries(style, name, w / math.tau, phase))
        x = frequency_axis(w)
        levels = np.clip(np.concatenate([[0], *(each.y for each in gains)]), -_DECIBELS, _DECIBELS)
        angles = phase_axis(np.concatenate([[-180], *(each.y for each in phases)]))
        yield _bode_chart("Loop gain (dB)", gains, 0, x, Axis.around(levels))
        yield _bode_chart("Loop phase (degrees)", phases, -180, x, angles)


def frequency_axis(w: Vector) -> Axis:
    """In Hz, for rising frequencies in rad/s."""
    return Axis(float(w[0]) / math.tau, float(w[-1]) / math.tau, log=True)


def phase_axis(degrees: Vector) -> Axis:
    """With at most seven steps, each a multiple of 45°. It may cut off the greatest lag."""
    axis = Axis.around(np.maximum(degrees, min(degrees.max(), 0.0) - _MOST_LAG))
    span = axis.high - axis.low
    return replace(axis, step=45 if span < 300 else 90 * math.ceil(span / 630))


def _sensitivity(plant: Plant, controller: StateSpace) -> StateSpace:
    return plant.close(controller, ["load"], ["plant_input"])


def _diagonal(S: SchurSystem, w: Vector) -> ComplexArray:
    """The sensitivity of each loop with the others closed: actuators × frequencies."""
    return np.diagonal(S.at(w), axis1=1, axis2=2).T


def _envelope(sensitivities: Sequence[StateSpace], w: Vector) -> tuple[Vector, Vector]:
    """The frequencies w with that of each peak, and the largest |S| of any loop at each."""
    systems = map(SchurSystem.of, sensitivities)
    curves = [(S.frequencies, abs(_diagonal(S, S.frequencies)).max(axis=0)) for S in systems]
    at = np.union1d(w, [grid[gain.argmax()] for grid, gain in curves])
    return at, np.max([np.interp(at, *curve) for curve in curves], axis=0)


def _bode_chart(title: str, curves: list[ChartSeries], level: float, x: Axis, y: Axis) -> Chart:
    guide = ChartSeries("guide", "", [x.low, x.high], level)
    return Chart(title, "frequency (Hz)", [guide, *reversed(curves)], x, y)


def _cells(margins: Margins) -> tuple[str, ...]:
    ends = [x for x in (margins.least_gain, margins.most_gain) if 0 < x < math.inf]
    gain = ", ".join(f"{20 * math.log10(x):+.1f} dB" for x in ends) or "unlimited"
    where = f" at {amount(margins.crossover / math.tau, 'Hz', 3)}" if margins.crossover else ""
    delay = duration(margins.delay) if margins.crossover else "unlimited"
    return gain, margin(margins.phase, "°") + where, delay, amount(margins.peak, digits=3)
