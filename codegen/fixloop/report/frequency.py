"""The loop's frequency response and its margins."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fixloop.lti.margins import (
    Margins,
    Sensitivity,
    joint_peaks,
    margins_by_actuator,
    worst_margins,
)
from fixloop.lti.systems import StateSpace
from fixloop.report.chart import LINES, Axis, Chart, ChartSeries
from fixloop.report.document import Charts, Element, PageTable, Paragraph, amount, degrees, duration
from fixloop.report.loop import CertifiedLoop

_DECIBELS = 100  # the most that the plot shows, either way
_HEAD = ("Loop broken at", "Gain margin", "Phase margin", "Delay margin", "Peak sensitivity")


@dataclass(frozen=True, eq=False)
class Frequency:
    """Of the loop's plants under one controller."""

    loop: CertifiedLoop
    nominal: Sensitivity
    margins: Sequence[Sequence[Margins]]  # by actuator, then by plant, the nominal one first
    joint_peaks: Sequence[float]  # of the sensitivity with all loops together, by plant

    @staticmethod
    def of(loop: CertifiedLoop, feedback: StateSpace | None = None) -> "Frequency":
        """By default the feedback is that of the rounded coefficients."""
        feedback = feedback or loop.feedback(loop.rounded)
        each = [Sensitivity(plant, feedback) for plant in loop.plants]
        return Frequency(loop, each[0], margins_by_actuator(each), joint_peaks(each))

    @property
    def least_phase(self) -> str:
        return degrees(min(x.phase for row in self.margins for x in row))

    def blocks(self) -> Iterator[Element]:
        names = [x.name for x in self.loop.proof.statement.program.step.outputs]
        yield Charts(list(self._bode(names)))
        rows = []
        for name, (nominal, *corners) in zip(names, self.margins, strict=True):
            rows.append((name, *_cells(nominal)))
            if corners:
                worst = worst_margins(corners)
                rows.append((f"{name}, least of {len(corners)} corners", *_cells(worst)))
        if self.joint_peaks:
            nominal_peak, *peaks = self.joint_peaks
            rows.append(("All together", "", "", "", amount(nominal_peak, digits=3)))
            if peaks:
                name = f"All together, worst of {len(peaks)} corners"
                rows.append((name, "", "", "", amount(max(peaks), digits=3)))
        yield PageTable(_HEAD, rows)
        several = (
            " One loop is broken at a time, with the others closed. The peak of all together "
            "shows how well changes in several at once are borne."
        )
        unplotted = f" The first {len(LINES)} are plotted." * (len(names) > len(LINES))
        yield Paragraph(
            "Computed for the sampled loop with its delays and the rounded coefficients. The delay "
            f"margin is on top of the spec's delay.{several * (len(names) > 1)}{unplotted}",
            "note",
        )

    def _bode(self, names: Sequence[str]) -> Iterator[Chart]:
        w = self.nominal.frequencies
        w = w[w >= 30 * w[0]]
        gains, phases = [], []
        for actuator, (style, name) in enumerate(zip(LINES, names, strict=False)):
            with np.errstate(all="ignore"):
                L = 1 / self.nominal.at(w, actuator) - 1
                gains.append(ChartSeries.of(style, name, w, 20 * np.log10(abs(L))))
            phase = np.degrees(np.unwrap(np.angle(np.nan_to_num(L))))
            at = np.searchsorted(w[:-1], self.margins[actuator][0].crossover or 0.0)
            phases.append(
                ChartSeries.of(style, name, w, phase - 360 * round(phase[at] / 360 + 0.49))
            )
        x = Axis(float(w[0]), float(w[-1]), log=True)
        levels = np.clip(np.concatenate([[0], *(each.y for each in gains)]), -_DECIBELS, _DECIBELS)
        angles = Axis.around(np.concatenate([[-180], *(each.y for each in phases)]))
        turns = Axis(angles.low, angles.high, step=_turn_step(angles.high - angles.low))
        for title, series, level, y in (
            ("Loop gain (dB)", gains, 0, Axis.around(levels)),
            ("Loop phase (degrees)", phases, -180, turns),
        ):
            guide = ChartSeries.of("guide", "", [x.low, x.high], level)
            yield Chart(title, "frequency (rad/s)", [guide, *reversed(series)], x, y)


def _turn_step(span: float) -> float:
    return 45 if span < 300 else 90 * math.ceil(span / 630)


def _cells(margins: Margins) -> tuple[str, ...]:
    ends = [x for x in (margins.least_gain, margins.most_gain) if 0 < x < math.inf]
    gain = ", ".join(f"{20 * math.log10(x):+.1f} dB" for x in ends) or "unlimited"
    where = f" at {margins.crossover:,.5g} rad/s" if margins.crossover else ""
    delay = duration(margins.delay) if margins.crossover else "unlimited"
    return gain, degrees(margins.phase) + where, delay, amount(margins.peak, digits=3)
