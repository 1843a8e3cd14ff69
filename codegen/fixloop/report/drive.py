"""What is said of a drive alone: its settings, the models of its loops, and its warnings."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from fixloop.checker.drive_claims import certified_law
from fixloop.checker.statement import Proof
from fixloop.lti.laws import Pid
from fixloop.report.document import amount
from fixloop.report.loop import CertifiedLoop, Coefficient
from fixloop.report.performance import Performance
from fixloop.report.shortfalls import Kind, StepLimits, shortfalls

if TYPE_CHECKING:
    from fixloop.drives.build import Drive

MODELS = (
    "The current loop's is one decoupled axis, with a voltage as w and the current as z. The "
    "speed loop's is the shaft at rated flux, with a lag each for the current loop and the "
    "speed filter, a torque as w and the speed as z. Their matrices are in loops/."
)
# A change of a region moves the speed loop's filter and rate too, so none of these is tried.
_ADVICE: Mapping[Kind, str] = {
    "margins": "raise {region}.damping to 0.8 or more, or lower {region}.max_frequency",
    "overshoot": "ramp the reference, or raise {region}.damping and lower {region}.decay",
    "settling": "raise {region}.decay",
    "bandwidth": "raise {region}.decay",
    "steady error": "raise {region}.decay",
    "ringing": "raise {region}.damping, or lower {region}.max_frequency",
}


def loop_performance(proof: Proof, rounded: Pid) -> Performance:
    """With the gains of the drive's own step, which rounds them in its own way."""
    ideal = certified_law(proof)
    gains = [Coefficient("kp", ideal.kp, rounded.kp), Coefficient("ki", ideal.ki, rounded.ki)]
    system = rounded.system(proof.statement.program.period)
    return Performance.of(CertifiedLoop(proof, np.eye(1), system, [x for x in gains if x.ideal]))


def drive_warnings(drive: "Drive", performances: Mapping[str, Performance]) -> Iterator[str]:
    """Of the motor's data, then of each loop's figures."""
    yield from (f"Check the data: {x}" for x in drive.data_warnings)
    for name, performance in performances.items():
        section = getattr(drive.loops.hardware.spec, f"{name}_loop")
        limits = StepLimits(section.region, f"{name}_loop.region")
        for kind, sentence in shortfalls(performance, limits).items():
            advice = _ADVICE[kind].format(region=limits.section)
            yield f"{name.title()} loop: {sentence} What usually helps: {advice}."


def settings_rows(drive: "Drive") -> list[tuple[str, str]]:
    """The chief settings in words, for the terminal and the page."""
    rows = {
        "Limits": "{current_limit} A peak, {torque_limit} N m, {top_speed} rad/s with no load",
        "Magnetizing": "{flux_current} A, for {magnetizing_time} s before any torque",
        "Trips": "{trip_current} A peak; a bus outside {under_voltage} to {over_voltage} V",
    }
    amounts = {key: amount(x) for key, x in drive.settings.items()}
    return [(name, words.format_map(amounts)) for name, words in rows.items()]
