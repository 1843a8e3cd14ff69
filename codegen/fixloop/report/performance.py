"""What a reference's own response does not show: its effect on other outputs, and ringing.

Signals of different kinds are compared as shares of their ranges and limits, so that no figure
depends on the units.

The measured figures of a loop, worked out once for result.json, the terminal and the page.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from fixloop.checker.fast_poles import AT_ORIGIN, pure_delay
from fixloop.lti import Matrix
from fixloop.lti.margins import Margins, worst_margins
from fixloop.lti.norms import balance_states
from fixloop.lti.plant import Plant
from fixloop.lti.responses import SETTLING_BAND, StepFigures, reference_loop, step_figures
from fixloop.lti.systems import StateSpace
from fixloop.report.document import amount, decibels, degrees, duration, percent
from fixloop.report.frequency import Frequency
from fixloop.report.loop import CertifiedLoop, excused_poles
from fixloop.spec.loop import TIME_CONSTANTS_TO_SETTLE

# A mode with less damping takes more than six cycles to fall to 2 %.
LIGHT_DAMPING = 0.1
_FEWEST_CYCLES = 3  # that make a response ring
_SAMPLES_AN_OCTAVE = 48  # of time, at which a step response is looked at for its peak
_BESIDE_A_POLE = 1e-5  # of its distance from the unit circle: there its term outweighs the others
_ERROR_DECIMALS = 4  # of a percentage, so that an integrator's error is 0 and not 1e-11


@dataclass(frozen=True)
class Coupling:
    """How far a step of one reference moves the output of another, in units of the step."""

    reference: int
    output: int
    peak: float
    final: float


@dataclass(frozen=True)
class Ringing:
    """A lightly damped pole of the closed loop."""

    damping: float
    frequency_hz: float
    z: complex
    duration: float  # s, until its part of every step response is within SETTLING_BAND of the peak


@dataclass(frozen=True)
class LoopModes:
    ringing: tuple[Ringing, ...]  # those that a step excites and a signal shows
    damped_settling: float  # s, of the slowest pole that is not lightly damped
    delay: float  # s, from an actuator to the plant

    @property
    def longest_ringing(self) -> float:
        return max((x.duration for x in self.ringing), default=0.0)

    @staticmethod
    def of(loop: CertifiedLoop, controller: StateSpace) -> "LoopModes":
        """The controller's inputs are the references, then the measurements."""
        plant, h = loop.plants[0], loop.period
        system = balance_states(_with_every_signal(plant, controller, len(loop.tracked)))
        z = system.poles()
        z = z[(abs(z) > AT_ORIGIN) & (z.imag >= 0)]
        s = np.log(z) / h
        is_light = -s.real < LIGHT_DAMPING * abs(s)
        slowest = float((-s.real[~is_light]).min(initial=math.inf))
        ringing = tuple(_ringing(loop, system, z[is_light].tolist())) if is_light.any() else ()
        return LoopModes(ringing, TIME_CONSTANTS_TO_SETTLE / slowest, pure_delay(plant) * h)


def couplings(loop: CertifiedLoop, controller: StateSpace) -> list[Coupling]:
    """One to each ordered pair of references, if there are enough actuators to follow them all."""
    plant, count = loop.plants[0], len(loop.tracked)
    if not 1 < count <= plant.inputs:
        return []
    ranges = abs(loop.tracked) @ np.array(loop.proof.statement.setting.ranges)
    ranges[ranges == 0] = 1.0
    system = balance_states(reference_loop(plant, controller, loop.tracked))
    peak, final = (x * ranges / ranges[:, None] for x in _step_sizes(system))
    pairs = ((i, j) for j in range(count) for i in range(count) if i != j)
    return [Coupling(j, i, float(peak[i, j]), float(final[i, j])) for i, j in pairs]


def _with_every_signal(plant: Plant, controller: StateSpace, references: int) -> StateSpace:
    """The closed loop from (r, w, a load on each actuator) to (y, u, z)."""
    n, m = plant.B.shape
    Dyw = np.hstack([plant.Dyw, plant.D])
    Dzw = np.vstack([Dyw, np.zeros((m, Dyw.shape[1])), np.hstack([plant.Dzw, plant.Dzu])])
    above, before = ((references, 0), (0, 0)), ((0, 0), (references, 0))
    extended = replace(
        plant,
        C=np.pad(plant.C, above),
        D=np.pad(plant.D, above),
        Bw=np.pad(np.hstack([plant.Bw, plant.B]), before),
        Dyw=linalg.block_diag(np.eye(references), Dyw),
        Cz=np.vstack([plant.C, np.zeros((m, n)), plant.Cz]),
        Dzu=np.vstack([plant.D, np.eye(m), plant.Dzu]),
        Dzw=np.pad(Dzw, before),
    )
    return extended.close(controller)


def _ringing(loop: CertifiedLoop, system: StateSpace, poles: list[complex]) -> Iterator[Ringing]:
    """A pole p of G(z), with the residue R, adds R pᵏ/(p - 1) to the step response.

    R = ε G(p + ε) for a small ε, which needs no eigenvectors and so allows repeated poles.
    """
    peaks = _largest_of_each_kind(loop, _step_sizes(system)[0])
    for p in poles:
        epsilon = max(_BESIDE_A_POLE * (1 - abs(p)), 100 * float(np.finfo(float).eps))
        with_conjugate = 2 if p.imag else 1
        amplitudes = with_conjugate * abs(epsilon * system.at(p + epsilon)[0] / (p - 1))
        shares = _largest_of_each_kind(loop, amplitudes)[peaks > 0] / peaks[peaks > 0]
        share = min(float(shares.max(initial=0.0)), 1.0)  # close poles have large, opposite terms
        s = complex(np.log(p)) / loop.period
        if share <= SETTLING_BAND or s.real >= 0:
            continue
        duration = math.log(share / SETTLING_BAND) / -s.real
        frequency = abs(s.imag) / math.tau
        if duration * frequency >= _FEWEST_CYCLES:
            yield Ringing(-s.real / abs(s), frequency, p, duration)


def _largest_of_each_kind(loop: CertifiedLoop, sizes: Matrix) -> Matrix:
    """For each input, the largest among y, among u and among z, whose weights are its scale."""
    setting = loop.proof.statement.setting
    ranges, limits = np.array([setting.ranges]).T, abs(np.array(setting.limits)).max(axis=1)
    y, u, z = np.split(sizes, [len(ranges), len(ranges) + len(limits)])
    return np.array([x.max(axis=0, initial=0.0) for x in (y / ranges, u / limits[:, None], z)])


def _step_sizes(system: StateSpace) -> tuple[Matrix, Matrix]:
    """The peak and the final size of each step response, y[k] = y∞ - C Aᵏ (I - A)⁻¹ B."""
    x = np.linalg.solve(np.eye(system.order) - system.A, system.B)
    final = system.C @ x + system.D
    decay = max(1 - float(abs(system.poles()).max()), float(np.finfo(float).eps))
    horizon = system.order + TIME_CONSTANTS_TO_SETTLE / decay
    peak, leap, spacing, sample = abs(final), system.A, 1, 0
    while sample < horizon:
        peak = np.maximum(peak, abs(final - system.C @ x))
        x = leap @ x
        sample += spacing
        if sample >= 2 * _SAMPLES_AN_OCTAVE * spacing:
            leap = leap @ leap
            spacing *= 2
    return peak, abs(final)


@dataclass(frozen=True)
class Figures:
    """Of one controller, on the nominal plant but for `corners`."""

    margins: Sequence[Margins]  # by actuator
    tracking: Sequence[StepFigures | None]  # by reference
    corners: Margins | None  # the worst at the corners of an uncertain plant's ranges
    joint_peaks: Sequence[float]  # of the sensitivity with all loops together, by plant
    couplings: Sequence[Coupling]
    modes: LoopModes
    references: Sequence[str]  # their names

    @staticmethod
    def of(loop: CertifiedLoop, controller: StateSpace) -> "Figures":
        """The controller takes the references, then the measurements."""
        feedback = controller.with_inputs(slice(len(loop.tracked), None))
        return Figures.given(Frequency.of(loop, feedback), controller)

    @staticmethod
    def given(frequency: Frequency, controller: StateSpace) -> "Figures":
        """For a controller whose feedback has been measured already."""
        loop = frequency.loop
        corners = [x for by_plant in frequency.margins for x in by_plant[1:]]
        return Figures(
            margins=[by_plant[0] for by_plant in frequency.margins],
            tracking=step_figures(loop.plants[0], controller, loop.tracked),
            corners=worst_margins(corners) if corners else None,
            joint_peaks=frequency.joint_peaks,
            couplings=couplings(loop, controller),
            modes=LoopModes.of(loop, controller),
            references=[x.name for x in loop.ports("reference")],
        )

    def worst(self) -> dict[str, float | None]:
        """Each is that of the worst actuator or reference, and None if it has no limit."""
        margins, steps = worst_margins(self.margins), [x for x in self.tracking if x]
        errors = (100 * abs(1 - x.final_value) if x else 100.0 for x in self.tracking)
        figures = {
            "phase_margin_deg": margins.phase,
            "gain_margin_db": margins.gain_db,
            "max_sensitivity": margins.peak,
            "crossover_hz": (margins.last_crossover or math.inf) / math.tau,
            "overshoot_percent": max((x.overshoot_percent for x in steps), default=math.inf),
            "settling_time": max((x.settling_time for x in steps), default=math.inf),
            "bandwidth_hz": min((x.bandwidth_hz for x in steps), default=math.inf),
            "steady_error_percent": round(max(errors, default=math.inf), _ERROR_DECIMALS),
        }
        if self.joint_peaks:
            figures["max_sensitivity_all_loops"] = self.joint_peaks[0]
        if self.couplings:
            peak, final = max(x.peak for x in self.couplings), max(x.final for x in self.couplings)
            figures["coupling_percent"] = round(100 * peak, _ERROR_DECIMALS)
            figures["steady_coupling_percent"] = round(100 * final, _ERROR_DECIMALS)
        return {key: x if math.isfinite(x) else None for key, x in figures.items()}


@dataclass(frozen=True, eq=False)
class Performance:
    """Of the linear loop with the rounded coefficients."""

    frequency: Frequency
    nominal: Figures

    @staticmethod
    def of(loop: CertifiedLoop) -> "Performance":
        frequency = Frequency.of(loop)
        controller = loop.rounded.with_inputs([not x for x in loop.has_role("feedforward")])
        return Performance(frequency, Figures.given(frequency, controller))

    @property
    def loop(self) -> CertifiedLoop:
        return self.frequency.loop

    def measured(self) -> dict[str, Any]:
        """Its part of `measured` in result.json."""
        return {**self.nominal.worst(), "excused_poles": excused_poles(self.loop)}


def figure_lines(measured: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """`Performance.measured` in words, each line with its name."""
    phase, gain = (
        math.inf if measured[key] is None else measured[key]
        for key in ("phase_margin_deg", "gain_margin_db")
    )
    joint_peak = measured.get("max_sensitivity_all_loops")
    yield "Margins", margin_words(phase, gain, measured["max_sensitivity"], joint_peak)
    crossover = measured["crossover_hz"]
    never = "none: a loop gain never crosses 1"
    yield "Crossover", never if crossover is None else amount(crossover, "Hz", 3)
    yield "Response", _response(measured)
    if (peak := measured.get("coupling_percent")) is not None:
        moved = coupling_words(peak / 100, measured["steady_coupling_percent"] / 100)
        yield "Coupling", f"a step of one reference moves another's output {moved}"


def margin_words(phase: float, gain_db: float, peak: float, joint_peak: float | None = None) -> str:
    words = (
        f"phase margin {degrees(phase)}, gain margin {decibels(gain_db)}, "
        f"peak sensitivity {amount(peak, digits=3)}"
    )
    if joint_peak is None:
        return words
    together = f"with all loops together, peak sensitivity {amount(joint_peak, digits=3)}"
    return f"{words}, one loop at a time; {together}"


def coupling_words(peak: float, final: float) -> str:
    most, lasting = (percent(round(x, 3), 3) for x in (peak, final))
    return f"by up to {most} of the step and by {lasting} for good, each scaled to its range"


def step_words(overshoot_percent: float, settling_time: float) -> str:
    return (
        f"overshoot {percent(round(overshoot_percent / 100, 3), 3)}, "
        f"settling time {duration(settling_time)} (to {percent(SETTLING_BAND)})"
    )


def _response(measured: Mapping[str, Any]) -> str:
    error, bandwidth = measured["steady_error_percent"], measured["bandwidth_hz"]
    if measured["overshoot_percent"] is None:
        why = "there is no reference" if error is None else "a step's response returns to 0"
        return f"no overshoot or settling time to give: {why}"
    parts = [step_words(measured["overshoot_percent"], measured["settling_time"])]
    if bandwidth is not None:
        parts.append(f"bandwidth {amount(bandwidth, 'Hz', 3)}")
    if error:
        parts.append(f"steady error {percent(error / 100, 3)}")
    return ", ".join(parts)
