"""Where a loop's measured figures are poor, or are not what its spec asks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias

from fixloop.lti.margins import Margins, worst_margins
from fixloop.lti.responses import SETTLING_BAND
from fixloop.report.document import amount, duration, percent
from fixloop.report.performance import LIGHT_DAMPING, Figures, Ringing, coupling_words, margin_words
from fixloop.spec.loop import TIME_CONSTANTS_TO_SETTLE, RegionSection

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

Kind: TypeAlias = Literal[
    "margins", "overshoot", "settling", "bandwidth", "steady error", "coupling", "ringing"
]


@dataclass(frozen=True)
class StepLimits:
    """What a spec asks of the response to a step."""

    region: RegionSection
    section: str = "region"  # where the spec has it
    promised_overshoot: float | None = None  # controller.overshoot_percent, which a method keeps
    follows_model: bool = False  # the references are a moving model's states, and are never held


def shortfalls(figures: Figures, limits: StepLimits, spare: float = 0.0) -> dict[Kind, str]:
    """A sentence on each. A figure must beat its limit by the share `spare`."""
    factor = 1 + spare
    found = dict([*_of_margins(figures, factor), *_of_response(figures, limits, factor)])
    is_warned = bool(found.keys() & {"margins", "overshoot"})
    if not limits.follows_model:
        found.update([*_of_steady_error(figures, factor), *_of_coupling(figures, factor)])
    found.update(_of_ringing(figures, limits, factor, is_warned))
    return found


def final_values(figures: Figures) -> dict[str, float]:
    """By reference, in units of the step. m actuators can follow only m: those are the best m."""
    finals = (x.final_value if x else 0.0 for x in figures.tracking)
    ranked = sorted(zip(figures.references, finals, strict=True), key=lambda x: abs(1 - x[1]))
    return dict(ranked[: len(figures.margins)])


def _of_margins(figures: Figures, factor: float) -> Iterator[tuple[Kind, str]]:
    worst, where = worst_margins(figures.margins), ""
    joint_peak = figures.joint_peaks[0] if figures.joint_peaks else None
    if figures.corners and _strength(worst, joint_peak) >= factor:
        worst, where = figures.corners, " at a corner of the uncertain ranges"
        joint_peak = max(figures.joint_peaks[1:], default=None)
    if _strength(worst, joint_peak) >= factor:
        return
    far = "far " * (_strength(worst, joint_peak) < _FAR)
    words = (
        f"The stability margins are {far}too small{where}: "
        f"{margin_words(worst.phase, worst.gain_db, worst.peak, joint_peak)}. "
        "A loop should have at least "
        f"{LEAST_PHASE_MARGIN_DEG:g}° and {LEAST_GAIN_MARGIN_DB:g} dB, and a peak of at most "
        f"{MOST_SENSITIVITY:g}, or a small error in the model can make it ring or turn unstable."
    )
    yield "margins", words


def _strength(margins: Margins, joint_peak: float | None) -> float:
    """The least of the margins, each as a multiple of its threshold."""
    return min(
        margins.phase / LEAST_PHASE_MARGIN_DEG,
        margins.gain_db / LEAST_GAIN_MARGIN_DB,
        MOST_SENSITIVITY / max(margins.peak, joint_peak or 0.0),
    )


def _of_response(figures: Figures, limits: StepLimits, factor: float) -> Iterator[tuple[Kind, str]]:
    steps, region = [x for x in figures.tracking if x], limits.region
    overshoot = max((x.overshoot_percent for x in steps), default=0.0)
    most = region.overshoot_percent or max(limits.promised_overshoot or 0, MOST_OVERSHOOT_PERCENT)
    if overshoot * factor > most:
        asked = f"{limits.section}.overshoot_percent is {most:g}: that key only damps the poles"
        limit = asked if region.overshoot_percent else f"at most {percent(most / 100)} is usual"
        yield "overshoot", f"A step overshoots by {percent(overshoot / 100, 3)}, though {limit}."
    settling = max((x.settling_time for x in steps), default=0.0)
    if region.settling_time and settling * factor > region.settling_time:
        words = (
            f"The settling time of a step, to {percent(SETTLING_BAND)}, is {duration(settling)}, "
            f"though {limits.section}.settling_time is {amount(region.settling_time, 's')}: that "
            "key only bounds the decay of each pole."
        )
        yield "settling", words
    bandwidth = min((x.bandwidth_hz for x in steps), default=math.inf)
    if region.bandwidth_hz and bandwidth < region.bandwidth_hz * factor:
        words = (
            f"The bandwidth from the reference, to -3 dB, is {amount(bandwidth, 'Hz')}, though "
            f"{limits.section}.bandwidth_hz is {region.bandwidth_hz:g}: that key only bounds the "
            "decay of each pole."
        )
        yield "bandwidth", words


def _of_steady_error(figures: Figures, factor: float) -> Iterator[tuple[Kind, str]]:
    finals = final_values(figures).items()
    name, final = max(finals, key=lambda x: abs(1 - x[1]), default=("", 1.0))
    if 100 * abs(1 - final) * factor <= MOST_STEADY_ERROR_PERCENT:
        return
    settles = f"after a step of {name}, the output settles at {percent(final, 3)} of the step"
    error = percent(abs(1 - final), 3)
    if not final:
        words = (
            f"The steady error is {error}: after a step of {name}, the output returns to 0. That "
            "is right only for a loop that damps, with its reference kept at 0."
        )
    elif final < 0:
        words = (
            f"The output moves the wrong way: {settles}, a steady error of {error}. Check the sign "
            "of the controller and of the plant."
        )
    else:
        usual = percent(MOST_STEADY_ERROR_PERCENT / 100)
        words = f"The steady error is {error}, though at most {usual} is usual: {settles}."
    yield "steady error", words


def _of_coupling(figures: Figures, factor: float) -> Iterator[tuple[Kind, str]]:
    most, lasting = MOST_COUPLING_PERCENT / 100, MOST_STEADY_ERROR_PERCENT / 100
    strong = [x for x in figures.couplings if max(x.peak / most, x.final / lasting) * factor > 1]
    if strong:
        worst, names = max(strong, key=lambda x: x.peak), figures.references
        words = (
            f"The loops are strongly coupled: a step of {names[worst.reference]} moves the output "
            f"that follows {names[worst.output]} {coupling_words(worst.peak, worst.final)}. At "
            f"most {percent(most)} and {percent(lasting)} are usual."
        )
        yield "coupling", words


def _of_ringing(
    figures: Figures, limits: StepLimits, factor: float, is_warned: bool
) -> Iterator[tuple[Kind, str]]:
    """If the margins or the overshoot are warned of, only what a reference step does not show."""
    least = min(LIGHT_DAMPING, limits.region.damping or LIGHT_DAMPING)  # the spec may accept less
    shown = max((x.settling_time for x in figures.tracking if x and is_warned), default=0.0)
    # With 6 dB of gain margin, a dead time's poles fall by half or more in each delay.
    echoes = math.log2(1 / SETTLING_BAND) * figures.modes.delay
    longest = max(MOST_RINGING * max(_response_time(figures), shown), echoes) / factor
    poles = [x for x in figures.modes.ringing if x.damping < least and x.duration > longest]
    if poles:
        yield "ringing", _ringing_words(max(poles, key=lambda x: x.duration))


def _response_time(figures: Figures) -> float:
    """How long the loop would take to settle without its ringing."""
    times = [
        min(x.settling_time, TIME_CONSTANTS_TO_SETTLE / (math.tau * x.bandwidth_hz))
        for x in figures.tracking
        if x
    ]
    return max(times, default=figures.modes.damped_settling)


def _ringing_words(pole: Ringing) -> str:
    if pole.z.imag:
        what = f"a pole at {amount(pole.frequency_hz, 'Hz', 3)}"
    else:
        what = f"a pole at z = {amount(pole.z.real, digits=3)}, which alternates with each sample,"
    return (
        f"The loop rings: {what} has damping {amount(pole.damping, digits=2)}. After a step of a "
        "load or a reference, it lasts for "
        f"{duration(pole.duration)} (to {percent(SETTLING_BAND)} of the peak)."
    )
