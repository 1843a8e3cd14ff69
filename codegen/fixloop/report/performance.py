"""The loop's stability margins on each of its plants, with its Bode plot and their table.

The measured figures of a loop, worked out once for result.json, the terminal and the page.

Besides the margins and each reference's step figures, they are what a reference's own response does
not show: its effect on other outputs, and ringing. Signals of different kinds are compared as
shares of their ranges and limits, so that no figure depends on the units.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from fixloop.checker.fast_poles import AT_ORIGIN
from fixloop.checker.statement import TIME_CONSTANTS_TO_SETTLE
from fixloop.lti import Json, Matrix
from fixloop.lti.margins import Margins, SchurSystem, stability_margins, worst_margins
from fixloop.lti.norms import balance_states
from fixloop.lti.numerics import nonzero_or_one
from fixloop.lti.responses import SETTLING_BAND, StepFigures, step_figures, step_response
from fixloop.lti.systems import StateSpace, series
from fixloop.report.chart import LINES, Axis, Chart, ChartSeries
from fixloop.report.document import (
    Charts,
    Element,
    PageTable,
    Paragraph,
    amount,
    decibels,
    degrees,
    duration,
    percent,
)
from fixloop.report.loop import CertifiedLoop

_DECIBELS = 100  # the most that the plot shows, either way
_LOWEST_SHOWN = 30  # times the grid's lowest frequency: some 1.5 decades below the slowest pole
_HALF_TURN = 0.49  # just short of it, so that a phase of 0° at the crossover is not drawn at -360°
_HEAD = ("Loop broken at", "Gain margin", "Phase margin", "Delay margin", "Peak sensitivity")
LIGHT_DAMPING = 0.1  # a mode with less takes more than six cycles to fall to 2 %
_FEWEST_CYCLES = 3  # that make a response ring; fewer are an overshoot
_BESIDE_A_POLE = 1e-5  # of its distance from the unit circle: there its term outweighs the others
_LEAST_OFFSET = 100 * float(np.finfo(float).eps)  # from a pole, which rounding does not lose
_ERROR_DECIMALS = 4  # of a percentage, so that an integrator's error is 0 and not 1e-11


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
        for title, curves, level, y in (
            ("Loop gain (dB)", gains, 0, Axis.around(levels)),
            ("Loop phase (degrees)", phases, -180, Axis(angles.low, angles.high, step=step)),
        ):
            guide = ChartSeries.of("guide", "", [x.low, x.high], level)
            yield Chart(title, "frequency (rad/s)", [guide, *reversed(curves)], x, y)


def _cells(margins: Margins) -> tuple[str, ...]:
    ends = [x for x in (margins.least_gain, margins.most_gain) if 0 < x < math.inf]
    gain = ", ".join(f"{20 * math.log10(x):+.1f} dB" for x in ends) or "unlimited"
    where = f" at {margins.crossover:,.5g} rad/s" if margins.crossover else ""
    delay = duration(margins.delay) if margins.crossover else "unlimited"
    return gain, degrees(margins.phase) + where, delay, amount(margins.peak, digits=3)


@dataclass(frozen=True)
class Coupling:
    """How far a step of one reference moves the output of another, in units of the step."""

    reference: int
    output: int
    peak: float
    final: float


@dataclass(frozen=True)
class Ringing:
    """A lightly damped pole of the closed loop that a step excites and a signal shows."""

    damping: float
    frequency_hz: float
    z: complex
    duration: float  # s, until its part of every step response is within SETTLING_BAND of the peak


@dataclass(frozen=True, eq=False)
class Performance:
    """The figures of the linear loop under one controller; all but `frequency` are nominal."""

    frequency: Frequency
    tracking: Sequence[StepFigures | None]  # by reference; None if its response returns to 0
    couplings: Sequence[Coupling]
    ringing: Sequence[Ringing]
    damped_settling: float  # s, of the slowest pole that is not lightly damped

    @staticmethod
    def of(
        loop: CertifiedLoop, law: StateSpace | None = None, frequency: Frequency | None = None
    ) -> "Performance":
        """Measures `law`, by default `loop.law`. Pass `frequency` if its feedback is measured."""
        law = law or loop.law
        to_outputs = loop.plants[0].close(law, ["reference"], ["y"])
        tracking = series(to_outputs, StateSpace.static(loop.tracked))
        whole = loop.plants[0].close(law, ["reference", "w", "load"], ["y", "u", "z"])
        z = whole.poles()
        z = z[(abs(z) > AT_ORIGIN) & (z.imag >= 0)]
        s = np.log(z) / loop.period
        is_light = -s.real < LIGHT_DAMPING * abs(s)
        return Performance(
            frequency or Frequency.of(loop, law),
            step_figures(tracking),
            _couplings(loop, tracking),
            list(_ringing(loop, whole, z[is_light].tolist())) if is_light.any() else [],
            TIME_CONSTANTS_TO_SETTLE / float((-s.real[~is_light]).min(initial=math.inf)),
        )

    @property
    def loop(self) -> CertifiedLoop:
        """The loop that was measured."""
        return self.frequency.loop

    @property
    def margins(self) -> Margins:
        """The worst of each margin over the actuators."""
        return self.frequency.worst(slice(1))

    @property
    def step(self) -> StepFigures | None:
        """The worst of each step figure over the references; None if no response has any."""
        if not (steps := [x for x in self.tracking if x]):
            return None
        final, overshoot, settling, bandwidth = zip(*steps, strict=True)
        furthest = max(final, key=lambda x: abs(1 - x))
        return StepFigures(furthest, max(overshoot), max(settling), min(bandwidth))

    @property
    def steady_error_percent(self) -> float | None:
        """The largest 100 |1 - y∞| after a unit step; None if there is no reference."""
        errors = (100 * abs(1 - x.final_value) if x else 100.0 for x in self.tracking)
        return round(max(errors), _ERROR_DECIMALS) if self.tracking else None

    @property
    def coupling(self) -> tuple[float, float]:
        """The largest peak and the largest final value among the couplings, or zeros."""
        peak = max((x.peak for x in self.couplings), default=0.0)
        return peak, max((x.final for x in self.couplings), default=0.0)

    @property
    def longest_ringing(self) -> float:
        """How long the loop rings, in seconds."""
        return max((x.duration for x in self.ringing), default=0.0)

    def to_json(self) -> dict[str, Json]:
        """Its part of `measured` in result.json, where a figure with no limit is null."""
        margins, step = self.margins, self.step
        figures = {
            "phase_margin_deg": margins.phase,
            "gain_margin_db": margins.gain_db,
            "max_sensitivity": margins.peak,
            "crossover_hz": margins.last_crossover and margins.last_crossover / math.tau,
            "overshoot_percent": step.overshoot_percent if step else None,
            "settling_time": step.settling_time if step else None,
            "bandwidth_hz": step.bandwidth_hz if step else None,
            "steady_error_percent": self.steady_error_percent,
        }
        if margins.joint_peak:
            figures["max_sensitivity_all_loops"] = margins.joint_peak
        if self.couplings:
            peak, final = (round(100 * x, _ERROR_DECIMALS) for x in self.coupling)
            figures |= {"coupling_percent": peak, "steady_coupling_percent": final}
        finite = {key: None if x == math.inf else x for key, x in figures.items()}
        return {**finite, "excused_poles": [x.to_json() for x in self.loop.excused_poles()]}

    def lines(self) -> Iterator[tuple[str, str]]:
        """The figures in words, each line with its name."""
        yield "Margins", margin_words(self.margins)
        crossover = self.margins.last_crossover
        never = "none: a loop gain never crosses 1"
        yield "Crossover", amount(crossover / math.tau, "Hz", 3) if crossover else never
        yield "Response", _response_words(self.step, self.steady_error_percent)
        if self.couplings:
            moved = coupling_words(*self.coupling)
            yield "Coupling", f"a step of one reference moves another's output {moved}"


def _couplings(loop: CertifiedLoop, tracking: StateSpace) -> list[Coupling]:
    """One to each ordered pair of references, if there are enough actuators to follow them all."""
    if not 1 < len(loop.tracked) <= loop.plants[0].inputs:
        return []
    ranges = nonzero_or_one(abs(loop.tracked) @ np.array(loop.setting.ranges))
    response = step_response(tracking)
    peak, final = (abs(x) * ranges / ranges[:, None] for x in (response.peak, response.final))
    pairs = permutations(range(len(ranges)), 2)
    return [Coupling(j, i, float(peak[i, j]), float(final[i, j])) for j, i in pairs]


def _ringing(loop: CertifiedLoop, system: StateSpace, poles: list[complex]) -> Iterator[Ringing]:
    """Those of these poles that ring in `system`, the loop from all its inputs to (y, u, z).

    A pole p of G(z), with the residue R, adds R pᵏ/(p - 1) to the step response. R = ε G(p + ε) for
    a small ε, which needs no eigenvectors and so allows repeated poles. A term that starts at
    `share` of the response's peak is within the band after log(share/SETTLING_BAND)/(-Re s).
    """
    system = balance_states(system)
    peaks = _largest_of_each_kind(loop, step_response(system).peak)
    for p in poles:
        epsilon = max(_BESIDE_A_POLE * (1 - abs(p)), _LEAST_OFFSET)
        with_conjugate = 2 if p.imag else 1
        amplitudes = with_conjugate * abs(epsilon * system.at(p + epsilon)[0] / (p - 1))
        shares = _largest_of_each_kind(loop, amplitudes)[peaks > 0] / peaks[peaks > 0]
        share = min(float(shares.max(initial=0.0)), 1.0)  # close poles have large, opposite terms
        s = complex(np.log(p)) / loop.period
        if share > SETTLING_BAND and s.real < 0:
            seconds = math.log(share / SETTLING_BAND) / -s.real
            frequency = abs(s.imag) / math.tau
            if seconds * frequency >= _FEWEST_CYCLES:
                yield Ringing(-s.real / abs(s), frequency, p, seconds)


def _largest_of_each_kind(loop: CertifiedLoop, sizes: Matrix) -> Matrix:
    """For each input, the largest among y, among u and among z, whose weights are its scale."""
    ranges = np.array([loop.setting.ranges]).T
    limits = abs(np.array(loop.setting.limits)).max(axis=1, keepdims=True)
    y, u, z = np.split(sizes, [len(ranges), len(ranges) + len(limits)])
    return np.array([x.max(axis=0, initial=0.0) for x in (y / ranges, u / limits, z)])


def margin_words(margins: Margins) -> str:
    """The phase margin, the gain margin and the peak sensitivity, as part of a sentence."""
    words = f"phase margin {degrees(margins.phase)}, gain margin {decibels(margins.gain_db)}, "
    words += f"peak sensitivity {amount(margins.peak, digits=3)}"
    if margins.joint_peak is None:
        return words
    together = f"with all loops together, peak sensitivity {amount(margins.joint_peak, digits=3)}"
    return f"{words}, one loop at a time; {together}"


def coupling_words(peak: float, final: float) -> str:
    """How far an output moves, given in units of the step, as part of a sentence."""
    most, lasting = (percent(round(x, 3), 3) for x in (peak, final))
    return f"by up to {most} of the step and by {lasting} for good, each scaled to its range"


def step_words(step: StepFigures) -> str:
    """The overshoot and the settling time, as part of a sentence."""
    settling = f"settling time {duration(step.settling_time)} (to {percent(SETTLING_BAND)})"
    return f"overshoot {percent(round(step.overshoot_percent / 100, 3), 3)}, {settling}"


def _response_words(step: StepFigures | None, error_percent: float | None) -> str:
    if step is None:
        why = "there is no reference" if error_percent is None else "a step's response returns to 0"
        return f"no overshoot or settling time to give: {why}"
    words = step_words(step)
    if math.isfinite(step.bandwidth_hz):
        words += f", bandwidth {amount(step.bandwidth_hz, 'Hz', 3)}"
    return f"{words}, steady error {percent(error_percent / 100, 3)}" if error_percent else words
