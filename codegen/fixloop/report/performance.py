"""The measured figures of a loop, worked out once for result.json, the terminal and the page.

`Performance` has the margins of `Frequency` and the figures of `LoopFigures`. It adds what a
reference's own response does not show: its effect on other outputs, and ringing. Signals of
different kinds are compared as shares of their ranges and limits, so that no figure depends on the
units.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fixloop.checker.fast_poles import AT_ORIGIN
from fixloop.checker.statement import TIME_CONSTANTS_TO_SETTLE
from fixloop.lti import Json, Matrix
from fixloop.lti.margins import Margins
from fixloop.lti.norms import balance_states
from fixloop.lti.numerics import nonzero_or_one, off_diagonal
from fixloop.lti.responses import SETTLING_BAND, StepFigures, step_response
from fixloop.lti.systems import StateSpace, series
from fixloop.report.document import amount, duration, margin, percent
from fixloop.report.frequency import Frequency
from fixloop.report.loop import CertifiedLoop, excused_words
from fixloop.report.scorecard import Demands, Score
from fixloop.spec.requirements import STEP_KEYS

LIGHT_DAMPING = 0.1  # a mode with less takes more than six cycles to fall to 2 %
_FEWEST_CYCLES = 3  # that make a response ring; fewer are an overshoot
_BESIDE_A_POLE = 1e-5  # of its distance from the unit circle: there its term outweighs the others
_LEAST_OFFSET = 100 * float(np.finfo(float).eps)  # from a pole, which rounding does not lose
_ERROR_DECIMALS = 4  # of a percentage, so that an integrator's error is 0 and not 1e-11


@dataclass(frozen=True)
class Ringing:
    """A lightly damped pole of the closed loop that a step excites and a signal shows."""

    damping: float
    frequency_hz: float
    z: complex
    duration: float  # s, until its part of every step response is within SETTLING_BAND of the peak


class Performance:
    """The figures of the linear loop under one controller; all but `frequency` are nominal.

    nominal           the figures that requirements bound, each worked out when it is asked for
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

        self.nominal = loop.figures(loop.plants[0], law)
        self.tracking = self.nominal.steps
        self.peak_coupling, self.final_coupling = _coupling(loop, law)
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

    def scores(self, demands: Demands, found: Mapping[str, float]) -> list[Score]:
        """With the certificate's bounds. `found` has the worst margins that its search met."""
        margins = _margin_figures(self.margins)
        rest = [key for key in demands.keys if key not in margins]
        in_time = [key for key in rest if key in (*STEP_KEYS, "load")]
        others = [demands.measure(self.loop.figures(*x), in_time) for x in self.loop.corners]
        others += [dict(found), _margin_figures(self.frequency.worst()) | {"crossover_hz": None}]
        nominal = demands.measure(self.nominal, rest) | margins
        return list(demands.scores(nominal, others, self.loop.proof.certificate.margins))

    def to_json(self) -> dict[str, Json]:
        """Its part of `measured` in result.json, where a figure with no limit is null."""
        margins, step = self.margins, self.step
        figures = {
            **_margin_figures(margins),
            "crossover_hz": margins.last_crossover and margins.last_crossover / math.tau,
            "overshoot_percent": step.overshoot_percent if step else None,
            "settling_time": step.settling_time if step else None,
            "bandwidth_hz": step.bandwidth_hz if step else None,
            "steady_error_percent": self.steady_error_percent,
            "max_noise_gain": self.nominal.max_noise_gain,
            "load_peak": self.nominal.load_peak,
            "load_iae": self.nominal.load_iae,
        }
        if margins.joint_peak:
            figures["max_sensitivity_all_loops"] = margins.joint_peak
        if self.peak_coupling.size:
            peak, final = (round(100 * x, _ERROR_DECIMALS) for x in self.coupling)
            figures |= {"coupling_percent": peak, "steady_coupling_percent": final}
        finite = {key: None if x == math.inf else x for key, x in figures.items()}
        return {**finite, "excused_poles": [x.to_json() for x in self.loop.excused_poles()]}

    def lines(self) -> Iterator[tuple[str, str]]:
        """The figures that are no scores, each line with its name. It may lack its full stop."""
        if allowed := self.loop.proof.certificate.fast_poles:
            yield "Excused", excused_words(self.loop.excused_poles(), allowed)
        if peak := self.margins.joint_peak:
            yield "All loops", f"together, they have a peak sensitivity of {amount(peak, digits=3)}"
        if words := _response_words(self.step, self.steady_error_percent):
            yield "Response", words
        if self.peak_coupling.size:
            moved = coupling_words(*self.coupling)
            yield "Coupling", f"a step of one reference moves another's output {moved}"


def _margin_figures(margins: Margins) -> dict[str, float | None]:
    return {
        "phase_margin_deg": margins.phase,
        "gain_margin_db": margins.gain_db,
        "max_sensitivity": margins.peak,
        "crossover_hz": (margins.last_crossover or 0.0) / math.tau,
    }


def _coupling(loop: CertifiedLoop, law: StateSpace) -> tuple[Matrix, Matrix]:
    """The peaks and the final values, if there are enough actuators to follow every reference."""
    if not 1 < len(loop.tracked) <= loop.plants[0].inputs:
        return np.zeros((0, 0)), np.zeros((0, 0))
    ranges = nonzero_or_one(abs(loop.tracked) @ loop.sensor_sizes)
    to_outputs = loop.plants[0].close(law, ["reference"], ["y"])
    response = step_response(series(to_outputs, StateSpace.static(loop.tracked)))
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
    ranges = loop.sensor_sizes[:, None]
    limits = loop.actuator_sizes[:, None]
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
    parts = [f"bandwidth {amount(step.bandwidth_hz, 'Hz', 3)}"] * math.isfinite(step.bandwidth_hz)
    if error_percent:
        parts.append(f"steady error {percent(error_percent / 100, 3)}")
    return ", ".join(parts)
