"""The loop's stability margins on each of its plants, with its Bode plot and their table."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fixloop.lti.margins import Margins, SchurSystem, stability_margins, worst_margins
from fixloop.lti.systems import StateSpace
from fixloop.report.chart import LINES, Axis, Chart, ChartSeries
from fixloop.report.document import Charts, Element, PageTable, Paragraph, amount, degrees, duration
from fixloop.report.loop import CertifiedLoop

_DECIBELS = 100  # the most that the plot shows, either way
_LOWEST_SHOWN = 30  # times the grid's lowest frequency: some 1.5 decades below the slowest pole
_HALF_TURN = 0.49  # just short of it, so that a phase of 0° at the crossover is not drawn at -360°
_HEAD = ("Loop broken at", "Gain margin", "Phase margin", "Delay margin", "Peak sensitivity")


@dataclass(frozen=True, eq=False)
class Frequency:
    """The margins of the loop's plants under one controller."""

    loop: CertifiedLoop
    sensitivity: StateSpace  # (I + L)⁻¹ at the nominal plant's input
    margins: Sequence[Sequence[Margins]]  # by plant, the nominal one first, then by actuator

    @staticmethod
    def of(loop: CertifiedLoop, controller: StateSpace) -> "Frequency":
        """Measures a controller, such as `loop.law`, that stabilizes every plant of the loop."""
        each = [plant.close(controller, ["load"], ["plant_input"]) for plant in loop.plants]
        return Frequency(loop, each[0], [stability_margins(x) for x in each])

    def worst(self, plants: slice = slice(None)) -> Margins:
        """The worst of each margin, over all actuators and these plants."""
        return worst_margins([x for by_actuator in self.margins[plants] for x in by_actuator])

    @property
    def least_phase(self) -> str:
        """The least phase margin of all, in words."""
        return degrees(self.worst().phase)

    def blocks(self) -> Iterator[Element]:
        """The page's section on the frequency response."""
        names = [x.name for x in self.loop.proof.statement.program.step.outputs]
        yield Charts(list(self._bode(names)))
        yield PageTable(_HEAD, list(self._rows(names)))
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

    def _rows(self, names: Sequence[str]) -> Iterator[tuple[str, ...]]:
        nominal, *corners = self.margins
        for k, name in enumerate(names):
            yield name, *_cells(nominal[k])
            if corners:
                worst = worst_margins([x[k] for x in corners])
                yield f"{name}, least of {len(corners)} corners", *_cells(worst)
        if peak := nominal[0].joint_peak:
            yield "All together", "", "", "", amount(peak, digits=3)
        if corners and (peak := self.worst(slice(1, None)).joint_peak):
            name = f"All together, worst of {len(corners)} corners"
            yield name, "", "", "", amount(peak, digits=3)

    def _bode(self, names: Sequence[str]) -> Iterator[Chart]:
        """Gain and phase of L = 1/S - 1. The phase at the crossover is put in (-360°, 0°]."""
        S = SchurSystem.of(self.sensitivity)
        w = S.frequencies[S.frequencies >= _LOWEST_SHOWN * S.frequencies[0]]
        gains, phases = [], []
        for k, (style, name) in enumerate(zip(LINES, names, strict=False)):
            with np.errstate(all="ignore"):
                L = 1 / S.channel(k).at(w).ravel() - 1
                gains.append(ChartSeries.of(style, name, w, 20 * np.log10(abs(L))))
            phase = np.degrees(np.unwrap(np.angle(np.nan_to_num(L))))
            crossover = np.searchsorted(w[:-1], self.margins[0][k].crossover or 0.0)
            phase -= 360 * round(phase[crossover] / 360 + _HALF_TURN)
            phases.append(ChartSeries.of(style, name, w, phase))
        x = Axis(float(w[0]), float(w[-1]), log=True)
        levels = np.clip(np.concatenate([[0], *(each.y for each in gains)]), -_DECIBELS, _DECIBELS)
        angles = Axis.around(np.concatenate([[-180], *(each.y for each in phases)]))
        span = angles.high - angles.low
        step = 45 if span < 300 else 90 * math.ceil(span / 630)  # at most seven round steps
        for title, series, level, y in (
            ("Loop gain (dB)", gains, 0, Axis.around(levels)),
            ("Loop phase (degrees)", phases, -180, Axis(angles.low, angles.high, step=step)),
        ):
            guide = ChartSeries.of("guide", "", [x.low, x.high], level)
            yield Chart(title, "frequency (rad/s)", [guide, *reversed(series)], x, y)


def _cells(margins: Margins) -> tuple[str, ...]:
    ends = [x for x in (margins.least_gain, margins.most_gain) if 0 < x < math.inf]
    gain = ", ".join(f"{20 * math.log10(x):+.1f} dB" for x in ends) or "unlimited"
    where = f" at {margins.crossover:,.5g} rad/s" if margins.crossover else ""
    delay = duration(margins.delay) if margins.crossover else "unlimited"
    return gain, degrees(margins.phase) + where, delay, amount(margins.peak, digits=3)
