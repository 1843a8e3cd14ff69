"""Drives for the tests. A certified build takes seconds, so each is made once."""

from functools import cache

from fixloop import api
from fixloop.checker.drive_claims import gains_in
from fixloop.drives.loops import DriveLoops
from fixloop.drives.step import drive_program, slices
from fixloop.lti.laws import Pid
from fixloop.optimize import silent
from fixloop.spec.drive import DriveSpec
from fixloop.spec.read import validate
from fixloop_hil.bench import Subject
from fixloop_hil.drive.bench import DriveBench
from fixloop_hil.drive.defaults import default_scenarios
from fixloop_hil.scenarios.trial import run_trial
from fixloop_hil.targets.host import HostTarget, compile_library
from support import specs
from support.programs import sources_of
from support.specs import EXAMPLES

FIRST, SECOND = "induction-drive", "induction-drive-small"


def table(name=FIRST, without=(), **changes):
    """An example's spec, with some keys of its sections changed. None removes a key."""
    spec = specs.table(EXAMPLES / f"{name}.toml")
    for section, keys in changes.items():
        spec[section] = {k: x for k, x in (spec.get(section, {}) | keys).items() if x is not None}
    return {key: value for key, value in spec.items() if key not in without}


@cache
def built(name=FIRST):
    return api.build(table(name))


def loops_of(spec):
    return DriveLoops.of(validate(DriveSpec, spec))


def example_program(**changes):
    """The first example's step on other hardware, with its certified gains."""
    drive = built().drive
    return drive_program(loops_of(table(**changes)), drive.law("current"), drive.law("speed"))


def uncertified(spec):
    """A subject with the designed gains, but with no search for their proofs."""
    loops, designs = loops_of(spec), api.design(spec).result["design"]
    current, speed = designs["current"], designs["speed"]
    program = drive_program(
        loops, Pid(current["kp"], current["ki"], setpoint_weight=0), Pid(speed["kp"], speed["ki"])
    )
    d_axis, _, shaft = slices(program)
    bench = DriveBench(
        loops,
        gains_in(program, d_axis).law(program.period),
        gains_in(program, shaft).law(loops.speed_period),
    )
    sources, target = sources_of(program), loops.hardware.spec.target
    return Subject(program, sources, target, {"motor": bench}, default_scenarios(bench))


def host(subject):
    return HostTarget(subject.program, compile_library(subject.program, subject.sources))


def trial(subject, scenario):
    return run_trial(subject, scenario, host(subject), None, silent)[0]


def failures(outcome):
    return [str(x) for x in outcome.verdicts if not x.passed]
