"""Runs a whole drive's C against an inverter, a machine and their sensors."""

from fixloop.drives.build import DriveBuild
from fixloop_hil.bench import Subject
from fixloop_hil.drive.bench import DriveBench
from fixloop_hil.drive.defaults import default_scenarios, speed_span

__all__ = ["subject"]


def subject(build: DriveBuild) -> Subject:
    spec, drive = build.spec, build.drive
    bench = DriveBench(drive.loops, drive.law("current"), drive.law("speed"))
    scenarios = spec.scenario or default_scenarios(bench)
    benches = {"motor": bench}
    built, warnings = (build.program, build.sources, spec.target), build.result["warnings"]
    return Subject(*built, benches, scenarios, spec.campaign, [speed_span(bench)], warnings)
