"""Runs a whole drive's C against an inverter, a machine and their sensors."""

from fixloop.build import Build
from fixloop_hil.bench import Subject
from fixloop_hil.drive.bench import DriveBench
from fixloop_hil.drive.defaults import default_scenarios, speed_span

__all__ = ["subject"]


def subject(build: Build) -> Subject:
    """A drive's C, with its simulated machine and the spec's scenarios, or else the usual ones."""
    drive = build.drive
    assert drive
    spec = drive.loops.hardware.spec
    bench = DriveBench(drive.loops, drive.law("current"), drive.law("speed"))
    scenarios = spec.scenario or default_scenarios(bench)
    built = build.program, build.sources, spec.target, {"motor": bench}
    return Subject(*built, scenarios, spec.campaign, [speed_span(bench)], build.warnings)
