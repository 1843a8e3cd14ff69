"""Where a loop's measured figures are poor, or are not what its spec asks.

A certificate speaks of poles and norms. A loop can meet it and still have small margins, overshoot,
ring or miss its reference. Each check here compares one figure with the spec's key for it, or else
with a customary limit, and says in a sentence what falls short. A figure that [requirements] allows
does not.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from fixloop.checker.fast_poles import pure_delay
from fixloop.checker.statement import TIME_CONSTANTS_TO_SETTLE
from fixloop.lti.margins import Margins
from fixloop.lti.responses import SETTLING_BAND, StepFigures
from fixloop.report.document import amount, duration, percent
from fixloop.report.performance import LIGHT_DAMPING, Performance, coupling_words, margin_words
from fixloop.spec.loop import RegionSection
from fixloop.spec.requirements import RequirementsSection

# The weak ends of the ranges that textbooks recommend: 30° to 60°, a factor of 2 to 5 in gain, and
# a Nyquist curve that keeps 0.5 to 0.8 away from -1. Beyond them, ordinary errors in a model
# make a loop ring or turn unstable.
LEAST_PHASE_MARGIN_DEG = 30.0
LEAST_GAIN_MARGIN_DB = 6.0
MOST_SENSITIVITY = 2.0
# That of a second-order loop with damping 0.4, the least of the usual 0.4 to 0.8.
MOST_OVERSHOOT_PERCENT = 25.0
# That of a steady loop gain of 4. With less, the plant's gain sets the output nearly as much as
# the reference does. It also bounds what one reference leaves on the output of another.
MOST_STEADY_ERROR_PERCENT = 20.0
# Beyond half, a step disturbs another output about as much as it moves its own.
MOST_COUPLING_PERCENT = 50.0
# Ringing this many times as long as the loop's own response is what sets its settling.
MOST_RINGING = 3.0

_FAR = 0.5  # a margin below this share of its threshold is far too small
_DECAY = "that key only bounds the decay of each pole."

Kind: TypeAlias = Literal[
    "margins", "overshoot", "settling", "bandwidth", "steady error", "coupling", "ringing"
]


@dataclass(frozen=True)
class MarginLimits:
    """The least margins that pass without a warning, by their keys in [requirements]."""

    phase_margin_deg: float = LEAST_PHASE_MARGIN_DEG
    gain_margin_db: float = LEAST_GAIN_MARGIN_DB
    max_sensitivity: float = MOST_SENSITIVITY

    @staticmethod
    def beside(asked: RequirementsSection) -> "MarginLimits":
        """The customary ones, eased to whatever less the spec asks for.

        A larger peak Ms also accepts the margins that it implies: 2 asin(1/(2 Ms)) in phase, and a
        factor of 1 + 1/Ms downward in gain.
        """
        phase = min(LEAST_PHASE_MARGIN_DEG, asked.phase_margin_deg or math.inf)
        gain = min(LEAST_GAIN_MARGIN_DB, asked.gain_margin_db or math.inf)
        peak = max(MOST_SENSITIVITY, asked.max_sensitivity or 0.0)
        if peak > MOST_SENSITIVITY:
            phase = min(phase, math.degrees(2 * math.asin(1 / (2 * peak))))
            gain = min(gain, 20 * math.log10(1 + 1 / peak))
        return MarginLimits(phase, gain, peak)

    def least_ratio(self, margins: Margins) -> float:
        """The least of the margins, each as a multiple of its limit."""
        peak = self.max_sensitivity / max(margins.peak, margins.joint_peak or 0.0)
        return min(
            margins.phase / self.phase_margin_deg, margins.gain_db / self.gain_margin_db, peak
        )

    def __str__(self) -> str:
        least = f"at least {self.phase_margin_deg:.3g}° and {self.gain_margin_db:.3g} dB"
        return f"{least}, and a peak of at most {self.max_sensitivity:g}"


@dataclass(frozen=True)
class StepLimits:
    """What a spec asks of the response to a step, and of the margins."""

    region: RegionSection
    section: str = "region"  # where the spec has it
    method_overshoot: float | None = None  # controller.overshoot_percent, which a method keeps
    follows_model: bool = False  # the references are a moving model's states, and are never held
    asked: RequirementsSection = field(default_factory=RequirementsSection)  # with no defaults


def shortfalls(figures: Performance, limits: StepLimits, factor: float = 1.0) -> dict[Kind, str]:
    """A sentence on each figure that does not beat its limit by `factor`."""
    found: dict[Kind, str] = {
        "margins": _check_margins(figures, MarginLimits.beside(limits.asked), factor)
    }
    if figures.step:
        found.update(_check_step(figures.step, limits, factor))
    if not limits.follows_model:
        found["steady error"] = _check_steady_error(figures, factor)
        found["coupling"] = _check_coupling(figures, factor)
    is_warned = bool(found["margins"] or found.get("overshoot"))
    found["ringing"] = _check_ringing(figures, limits, factor, is_warned)
    return {kind: words for kind, words in found.items() if words}


def final_values(figures: Performance) -> dict[str, float]:
    """y∞ by reference, in units of the step. m actuators can follow only m: these are the best."""
    names = (x.name for x in figures.loop.ports("reference"))
    finals = (x.final_value if x else 0.0 for x in figures.tracking)
    ranked = sorted(zip(names, finals, strict=True), key=lambda x: abs(1 - x[1]))
    return dict(ranked[: figures.loop.plants[0].inputs])


def _check_margins(figures: Performance, limits: MarginLimits, factor: float) -> str:
    worst = figures.margins
    where = ""
    if len(figures.loop.plants) > 1 and limits.least_ratio(worst) >= factor:
        worst = figures.frequency.worst(slice(1, None))
        where = " at a corner of the uncertain ranges"
    if (ratio := limits.least_ratio(worst)) >= factor:
        return ""
    found = f"{'far ' * (ratio < _FAR)}too small{where}: {margin_words(worst)}"
    risk = "a small error in the model can make it ring or turn unstable"
    return f"The stability margins are {found}. A loop should have {limits}, or {risk}."


def _check_step(step: StepFigures, limits: StepLimits, factor: float) -> dict[Kind, str]:
    _, overshoot, settling, bandwidth = step
    region = limits.region
    found: dict[Kind, str] = {}
    most = region.overshoot_percent or max(limits.method_overshoot or 0, MOST_OVERSHOOT_PERCENT)
    is_required = limits.asked.overshoot_percent is not None  # then the build has held it
    if overshoot * factor > most and (region.overshoot_percent or not is_required):
        asked = f"{limits.section}.overshoot_percent is {most:g}: that key only damps the poles"
        limit = asked if region.overshoot_percent else f"at most {percent(most / 100)} is usual"
        found["overshoot"] = f"A step overshoots by {percent(overshoot / 100, 3)}, though {limit}."
    if region.settling_time and settling * factor > region.settling_time:
        got = f"The settling time of a step, to {percent(SETTLING_BAND)}, is {duration(settling)}"
        asked = f"{limits.section}.settling_time is {amount(region.settling_time)} s"
        found["settling"] = f"{got}, though {asked}: {_DECAY}"
    if region.bandwidth_hz and bandwidth < region.bandwidth_hz * factor:
        got = f"The bandwidth from the reference, to -3 dB, is {amount(bandwidth, 'Hz')}"
        asked = f"{limits.section}.bandwidth_hz is {region.bandwidth_hz:g}"
        found["bandwidth"] = f"{got}, though {asked}: {_DECAY}"
    return found


def _check_steady_error(figures: Performance, factor: float) -> str:
    name, final = max(final_values(figures).items(), key=lambda x: abs(1 - x[1]), default=("", 1.0))
    if 100 * abs(1 - final) * factor <= MOST_STEADY_ERROR_PERCENT:
        return ""
    settles = f"after a step of {name}, the output settles at {percent(final, 3)} of the step"
    error = percent(abs(1 - final), 3)
    if not final:
        remedy = "That is right only for a loop that damps, with its reference kept at 0."
        returns = f"after a step of {name}, the output returns to 0"
        return f"The steady error is {error}: {returns}. {remedy}"
    if final < 0:
        remedy = "Check the sign of the controller and of the plant."
        return f"The output moves the wrong way: {settles}, a steady error of {error}. {remedy}"
    usual = percent(MOST_STEADY_ERROR_PERCENT / 100)
    return f"The steady error is {error}, though at most {usual} is usual: {settles}."


def _check_coupling(figures: Performance, factor: float) -> str:
    most, lasting = MOST_COUPLING_PERCENT / 100, MOST_STEADY_ERROR_PERCENT / 100
    peak, final = figures.peak_coupling, figures.final_coupling
    strong = np.argwhere(np.maximum(peak / most, final / lasting) * factor > 1)
    if not len(strong):
        return ""
    j, i = max(map(tuple, strong), key=peak.item)
    names = [x.name for x in figures.loop.ports("reference")]
    moves = f"moves the output that follows {names[i]} {coupling_words(peak[j, i], final[j, i])}"
    usual = f"At most {percent(most)} and {percent(lasting)} are usual."
    return f"The loops are strongly coupled: a step of {names[j]} {moves}. {usual}"


def _check_ringing(figures: Performance, limits: StepLimits, factor: float, is_warned: bool) -> str:
    """If the margins or the overshoot are warned of, only what a reference step does not show."""
    least = min(LIGHT_DAMPING, limits.region.damping or LIGHT_DAMPING)  # the spec may accept less
    times = [_response_time(x, is_warned) for x in figures.tracking if x]
    # With 6 dB of gain margin, a dead time's poles fall by half or more in each delay.
    echoes = math.log2(1 / SETTLING_BAND) * pure_delay(figures.loop.plants[0]) * figures.loop.period
    longest = max(MOST_RINGING * max(times, default=figures.damped_settling), echoes) / factor
    poles = [x for x in figures.ringing if x.damping < least and x.duration > longest]
    if not poles:
        return ""
    pole = max(poles, key=lambda x: x.duration)
    alternating = f"z = {amount(pole.z.real, digits=3)}, which alternates with each sample,"
    place = amount(pole.frequency_hz, "Hz", 3) if pole.z.imag else alternating
    rings = f"The loop rings: a pole at {place} has damping {amount(pole.damping, digits=2)}."
    lasts = f"it lasts for {duration(pole.duration)} (to {percent(SETTLING_BAND)} of the peak)"
    return f"{rings} After a step of a load or a reference, {lasts}."


def _response_time(step: StepFigures, with_ringing: bool) -> float:
    """The seconds to settle. Without ringing, at most those of a lag with the same bandwidth."""
    of_lag = TIME_CONSTANTS_TO_SETTLE / (math.tau * step.bandwidth_hz)
    return step.settling_time if with_ringing else min(step.settling_time, of_lag)
