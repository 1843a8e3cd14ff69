"""From a build, of a loop or of a drive, to what is needed to run it."""

from fixloop.build import Build
from fixloop.checker.record import as_system
from fixloop_hil import drive
from fixloop_hil.bench import Bench, Subject
from fixloop_hil.linear.bench import LinearBench
from fixloop_hil.linear.defaults import (
    corner_scenarios,
    default_scenarios,
    large_scenarios,
    large_spans,
)
from fixloop_hil.linear.wiring import Wiring
from fixloop_hil.motor.choose import large_steps_on, speed_bench


def subject_of(build: Build) -> Subject:
    """The build's C, with its simulated plants and the spec's scenarios, or else the usual ones."""
    if build.drive:
        return drive.subject(build)
    spec = build.problem.spec
    linear = linear_bench(build)
    on_motor, motor_scenarios = speed_bench(build) or (None, [])
    benches: dict[str, Bench] = {"linear": linear}
    if on_motor:
        # A motor that was only inferred is not what a scenario means by default.
        benches = {"motor": on_motor} | benches if spec.motor else benches | {"motor": on_motor}
    signals = spec.signals
    spans = large_spans(linear, signals) if signals else []
    large = []
    # The spec's own scenarios get large steps beside them only if it says how large.
    if signals and (signals.states_largest or not spec.scenario):
        large = [*large_scenarios(linear, spans), *corner_scenarios(linear, signals)]
    if spec.scenario:
        taken = {x.name for x in spec.scenario}
        scenarios = [*spec.scenario, *(x for x in large if x.name not in taken)]
    else:
        scenarios = [*default_scenarios(linear), *large]
        if spec.motor and on_motor:
            scenarios += large_steps_on(on_motor, spans)
        scenarios += motor_scenarios
    built = build.program, build.sources, spec.target
    asked = spec.region.overshoot_percent, build.problem.options.stated().get("overshoot_percent")
    overshoot = min((x for x in asked if x is not None), default=None)
    overshoots = overshoot, build.problem.requirements.overshoot_percent
    return Subject(*built, benches, scenarios, spec.campaign, spans, build.warnings, *overshoots)


def linear_bench(build: Build) -> LinearBench:
    """The spec's own linear plant, wired to the program's ports."""
    problem, law, program = build.problem, build.controller.law, build.program
    setting = build.proof.statement.setting
    return LinearBench(
        problem.plant,
        setting.family,
        law.measures_state,
        setting.sampling,
        Wiring.of(program, problem.signals, law),
        as_system(build.proof.statement.rounded, program.period),
        build.certificate.error_bound,
        gain_spread=0.0 if setting.family else build.certificate.delta,
    )
