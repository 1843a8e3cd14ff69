"""Transfer-function designs as certified C."""

import math

import numpy as np
import pytest

from fixloop import Refusal
from fixloop.build import build_loop
from fixloop.lti.systems import StateSpace
from fixloop.spec.job import Job
from fixloop_hil.targets.host import HostTarget, compile_library
from support import specs
from support.specs import EXAMPLES
from support.tools import needs


def built(example, **controller):
    table = specs.table(EXAMPLES / f"tf-{example}.toml")
    table["controller"] |= controller
    return build_loop(Job.from_table(table))


@needs("gcc")
def test_the_c_cancels_50_hz_down_to_the_rounding_bound():
    build = built("ripple")
    volts, w, h = 40.0, math.tau * 50, 1e-4
    pole = math.exp(-5.8 / 0.021 * h)
    gain = (1 - pole) / 5.8

    code, program = build.result["code"], build.implementation.program
    sources = {path: build.files[path] for path in (code["header"], *code["sources"])}
    target = HostTarget(program, compile_library(program, sources))
    target.reset()
    amperes, applied, trace = 0.0, 0.0, []
    for k in range(4000):
        (counts,) = target.step([0, round(amperes / code["inputs"][1]["lsb"])])
        amperes = pole * amperes + gain * (applied + volts * math.sin(w * k * h))
        applied = counts * code["outputs"][0]["lsb"]
        trace.append(amperes)

    z = np.exp(1j * w * h)
    rounded = StateSpace(*(np.array(build.result["implemented"][part]) for part in "ABCD"), h)
    uncontrolled = volts * gain / (z - pole)
    left = abs(uncontrolled / (1 - gain / (z - pole) / z * rounded.at([z])[0, 0, 1]))
    bound = build.certificate.error_bound["current"]
    assert np.abs(trace[2000:]).max() <= bound + left < 1e-3 * abs(uncontrolled)
    promised = {p["name"]: p["value"] for p in build.result["measured"]["promises"]}
    assert promised["sensitivity at 50 Hz"] == pytest.approx(left / abs(uncontrolled), rel=1e-3)
    assert promised["lasting error after a step"] == 0


def test_the_promise_is_that_of_the_rounded_controller():
    build = built("l1")
    (promise,) = build.result["measured"]["promises"]
    assert promise["value"] == pytest.approx(build.controller.gamma, rel=1e-2)
    assert promise["value"] != pytest.approx(build.controller.gamma, rel=1e-9)


def test_a_fragile_optimum_is_refused_with_the_delta_it_bears():
    with pytest.raises(Refusal, match=r"δ.*0\.0\d"):
        built("deadbeat", delta=0.2)
