"""The measured figures of a loop, worked out once for result.json, the terminal and the page.

`Frequency` has the stability margins on each of the loop's plants, with their table and the Bode
plot. `Performance` adds each reference's step figures, and what a reference's own response does not
show: its effect on other outputs, and ringing. Signals of different kinds are compared as shares of
their ranges and limits, so that no figure depends on the units.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fixloop.checker.fast_poles import AT_ORIGIN
from fixloop.checker.statement import TIME_CONSTANTS_TO_SETTLE
from fixloop.lti import Json, Matrix
from fixloop.lti.margins import Margins, SchurSystem, stability_margins, worst_margins
from fixloop.lti.norms import balance_states
from fixloop.lti.numerics import nonzero_or_one, off_diagonal
from fixloop.lti.responses import SETTLING_BAND, StepFigures, step_figures, step_response
from fixloop.lti.systems import StateSpace, series
from fixloop.report import document
from fixloop.report.chart import LINES, Axis, Chart, ChartSeries
from fixloop.report.document import Element, amount, duration, margin, percent
from fixloop.report.loop import CertifiedLoop, excused_words

_DECIBELS = 100  # the most that the plot shows, either way
_LOWEST_SHOWN = 30  # times the grid's lowest frequency: some 1.5 decades below the slowest pole
_HALF_TURN = 0.49  # just short of it, so that a phase of 0° at the crossover is not drawn at -360°
_HEAD = ("Loop broken at", "Gain margin", "Phase margin", "Delay margin", "Peak sensitivity")
LIGHT_DAMPING = 0.1  # a mode with less takes more than six cycles to fall to 2 %
_FEWEST_CYCLES = 3  # that make a response ring; fewer are an overshoot
_BESIDE_A_POLE = 1e-5  # of its distance from the unit circle: there its term outweighs the others
_LEAST_OFFSET = 100 * float(np.finfo(float).eps)  # from a pole, which rounding does not lose
_ERROR_DECIMALS = 4  # of a percentage, so that an integrator's error is 0 and not 1e-11


class Frequency:
    """The margins of the loop's plants under one controller."""

    def __init__(self, loop: CertifiedLoop, controller: StateSpace) -> None:
        """Measures a controller, such as `loop.law`, that stabilizes every plant of the loop."""
        each = [plant.close(controller, ["load"], ["plant_input"]) for plant in loop.plants]
        self.actuators = [x.name for x in loop.proof.statement.program.step.outputs]
        self.sensitivity = each[0]  # (I + L)⁻¹ at the nominal plant's input
        self.margins = [stability_margins(x) for x in each]  # by plant, then by actuator

    def worst(self, plants: slice = slice(None)) -> Margins:
        """The worst of each margin, over all actuators and these plants."""
        return worst_margins([x for by_actuator in self.margins[plants] for x in by_actuator])

    def blocks(self) -> Iterator[Element]:
        """The page's section on the frequency response."""
        yield document.Charts(list(self._bode()))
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

    def _bode(self) -> Iterator[Chart]:
        """Gain and phase of L = 1/S - 1. The phase at the crossover is put in (-360°, 0°]."""
        S = SchurSystem.of(self.sensitivity)
        w = S.frequencies[S.frequencies >= _LOWEST_SHOWN * S.frequencies[0]]
        gains, phases = [], []
        for k, (style, name) in enumerate(zip(LINES, self.actuators, strict=False)):
            with np.errstate(all="ignore"):
                L = 1 / S.channel(k).at(w).ravel() - 1
                gains.append(ChartSeries(style, name, w, 20 * np.log10(abs(L))))
            phase = np.degrees(np.unwrap(np.angle(np.nan_to_num(L))))
            crossover = np.searchsorted(w[:-1], self.margins[0][k].crossover or 0.0)
            phase -= 360 * round(phase[crossover] / 360 + _HALF_TURN)
            phases.append(ChartSeries(style, name, w, phase))
        x = Axis(float(w[0]), float(w[-1]), log=True)
        levels = np.clip(np.concatenate([[0], *(each.y for each in gains)]), -_DECIBELS, _DECIBELS)
        angles = Axis.around(np.concatenate([[-180], *(each.y for each in phases)]))
        span = angles.high - angles.low
        step = 45 if span < 300 else 90 * math.ceil(span / 630)  # at most seven round steps
        yield _bode_chart("Loop gain (dB)", gains, 0, x, Axis.around(levels))
        yield _bode_chart("Loop phase (degrees)", phases, -180, x, replace(angles, step=step))


def _bode_chart(title: str, curves: list[ChartSeries], level: float, x: Axis, y: Axis) -> Chart:
    guide = ChartSeries("guide", "", [x.low, x.high], level)
    return Chart(title, "frequency (rad/s)", [guide, *reversed(curves)], x, y)


def _cells(margins: Margins) -> tuple[str, ...]:
    ends = [x for x in (margins.least_gain, margins.most_gain) if 0 < x < math.inf]
    gain = ", ".join(f"{20 * math.log10(x):+.1f} dB" for x in ends) or "unlimited"
    where = f" at {margins.crossover:,.5g} rad/s" if margins.crossover else ""
    delay = duration(margins.delay) if margins.crossover else "unlimited"
    return gain, margin(margins.phase, "°") + where, delay, amount(margins.peak, digits=3)


@dataclass(frozen=True)
class Ringing:
    """A lightly damped pole of the closed loop that a step excites and a signal shows."""

    damping: float
    frequency_hz: float
    z: complex
    duration: float  # s, until its part of every step response is within SETTLING_BAND of the peak


class Performance:
    """The figures of the linear loop under one controller; all but `frequency` are nominal.

    tracking          the step figures of each reference; None if its response returns to 0
    peak_coupling     [j, i] is how far a step of reference j moves the output of reference i, in
                      units of the step. It is empty unless several references can be followed
    final_coupling    the same, once the response has settled
    coupling          the largest of each of those two, or zeros
    ringing           the poles that ring
    longest_ringing   how long they do, in s
    damped_settling   the settling time of the slowest pole that is not lightly damped, in s
    margins           the worst of each margin over the actuators
    """

    def __init__(
        self, loop: CertifiedLoop, law: StateSpace | None = None, frequency: Frequency | None = None
    ) -> None:
        """Measures `law`, by default `loop.law`. Pass `frequency` if its feedback is measured."""
        law = law or loop.law
        self.loop = loop
        self.frequency = frequency or Frequency(loop, law)
        self.margins = self.frequency.worst(slice(1))

        to_outputs = loop.plants[0].close(law, ["reference"], ["y"])
        tracking = series(to_outputs, StateSpace.static(loop.tracked))
        self.tracking = step_figures(tracking)
        self.peak_coupling, self.final_coupling = _coupling(loop, tracking)
        self.coupling = [float(x.max(initial=0)) for x in (self.peak_coupling, self.final_coupling)]

        whole = loop.plants[0].close(law, ["reference", "w", "load"], ["y", "u", "z"])
        z = whole.poles()
        z = z[(abs(z) > AT_ORIGIN) & (z.imag >= 0)]
        s = np.log(z) / loop.period
        is_light = -s.real < LIGHT_DAMPING * abs(s)
        self.ringing = list(_ringing(loop, whole, z[is_light].tolist())) if is_light.any() else []
        self.longest_ringing = max((x.duration for x in self.ringing), default=0.0)
        slowest = float((-s.real[~is_light]).min(initial=math.inf))
        self.damped_settling = TIME_CONSTANTS_TO_SETTLE / slowest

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
        if self.peak_coupling.size:
            peak, final = (round(100 * x, _ERROR_DECIMALS) for x in self.coupling)
            figures |= {"coupling_percent": peak, "steady_coupling_percent": final}
        finite = {key: None if x == math.inf else x for key, x in figures.items()}
        return {**finite, "excused_poles": [x.to_json() for x in self.loop.excused_poles()]}

    def lines(self) -> Iterator[tuple[str, str]]:
        """The figures in words, each line with its name. A line may lack its full stop."""
        if allowed := self.loop.proof.certificate.fast_poles:
            yield "Excused", excused_words(self.loop.excused_poles(), allowed)
        yield "Margins", margin_words(self.margins)
        crossover = self.margins.last_crossover
        never = "none: a loop gain never crosses 1"
        yield "Crossover", amount(crossover / math.tau, "Hz", 3) if crossover else never
        yield "Response", _response_words(self.step, self.steady_error_percent)
        if self.peak_coupling.size:
            moved = coupling_words(*self.coupling)
            yield "Coupling", f"a step of one reference moves another's output {moved}"


def _coupling(loop: CertifiedLoop, tracking: StateSpace) -> tuple[Matrix, Matrix]:
    """The peaks and the final values, if there are enough actuators to follow every reference."""
    if not 1 < len(loop.tracked) <= loop.plants[0].inputs:
        return np.zeros((0, 0)), np.zeros((0, 0))
    ranges = nonzero_or_one(abs(loop.tracked) @ np.array(loop.setting.ranges))
    response = step_response(tracking)
    peak, final = (abs(x) * ranges / ranges[:, None] for x in (response.peak, response.final))
    return off_diagonal(peak.T), off_diagonal(final.T)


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
    phase, gain = margin(margins.phase, "°"), margin(margins.gain_db, " dB")
    peak = amount(margins.peak, digits=3)
    words = f"phase margin {phase}, gain margin {gain}, peak sensitivity {peak}"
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
