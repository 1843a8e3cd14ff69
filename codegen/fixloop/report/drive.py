"""The measured figures of a drive's two loops, and its warnings about them."""

from collections.abc import Iterator, Mapping

import numpy as np

from fixloop.checker.drive_claims import certified_law
from fixloop.checker.statement import Proof
from fixloop.lti.laws import Pid
from fixloop.report.loop import CertifiedLoop, Coefficient
from fixloop.report.performance import Performance
from fixloop.report.shortfalls import Kind, StepLimits, shortfalls
from fixloop.spec.drive import DriveSpec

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


def loop_warnings(spec: DriveSpec, performances: Mapping[str, Performance]) -> Iterator[str]:
    for name, performance in performances.items():
        limits = StepLimits(getattr(spec, f"{name}_loop").region, f"{name}_loop.region")
        for kind, sentence in shortfalls(performance.nominal, limits).items():
            advice = _ADVICE[kind].format(region=limits.section)
            yield f"{name.title()} loop: {sentence} What usually helps: {advice}."
