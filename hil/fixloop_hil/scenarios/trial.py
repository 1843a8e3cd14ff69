"""Runs one scenario on one target, and judges it."""

from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from fixloop import InputError
from fixloop.spec.read import Faults
from fixloop.spec.scenarios import ScenarioSection
from fixloop_hil.bench import Bench, CompiledBench, Dynamics, ModelledBench, Stimulus, Subject
from fixloop_hil.scenarios.criteria import Verdict, judge
from fixloop_hil.scenarios.diagnosis import Clip, clips
from fixloop_hil.scenarios.quality import Hunt, Overshoot
from fixloop_hil.scenarios.rest import Rest, rest_after_scenario, rest_after_steps
from fixloop_hil.scenarios.rounding import judge_rounding
from fixloop_hil.scenarios.settling import Experiment
from fixloop_hil.scenarios.steps import Steps, StepSequence, extent, largest_steps
from fixloop_hil.scenarios.stimulus import (
    Draw,
    require_known,
    require_runnable,
    require_short,
    stimulus,
)
from fixloop_hil.scenarios.trace import Trace
from fixloop_hil.targets.base import Counts, Target
from fixloop_hil.targets.host import HostTarget

SAMPLES_A_REPORT = 2000  # between reports of progress: a few seconds on a serial line
_MOST_UNCOMPILED = 20_000  # samples: a shorter run does not repay a call of the compiler


@dataclass(frozen=True, eq=False)
class Trial:
    """What one scenario measured."""

    name: str
    plant: str  # in words
    trace: Trace
    verdicts: tuple[Verdict, ...]
    warnings: tuple[str, ...] = ()
    clips: tuple[Clip, ...] = ()
    extent: str = ""  # how far its steps go, in words, if they are the default large ones
    assumed: str = ""  # its plant in a few words, if the spec did not name that
    steps: Steps = field(default_factory=dict)  # as `largest_steps`
    hunts: tuple[Hunt, ...] = ()
    overshoot: Overshoot | None = None  # the worst, if its steps are the default large ones
    is_nominal: bool = True  # False if the scenario sets parameters of the plant

    @property
    def passed(self) -> bool:
        """Whether every verdict passed."""
        return all(verdict.passed for verdict in self.verdicts)

    @property
    def failures(self) -> list[Verdict]:
        """The failed verdicts: first those that have a diagnosis, and then the worst."""
        failed = (x for x in self.verdicts if not x.passed)
        return sorted(failed, key=lambda x: (not x.diagnosis, -x.usage))


@dataclass(frozen=True, eq=False)
class Recording:
    """What the C was given and what it gave, for other targets to match."""

    name: str
    bench: Bench
    stimulus: Stimulus
    inputs: Counts
    outputs: Counts


def bench_of(subject: Subject, scenario: ScenarioSection) -> Bench:
    """The bench that the scenario names, or else the subject's first."""
    default = next(iter(subject.benches))
    name = scenario.plant or default
    if name not in subject.benches:
        remedy = "Add a [motor] section, or remove" if name == "motor" else "Remove"
        key = f"{_key(subject, scenario)}.plant"
        raise InputError(key, f"this spec has no {name} plant to run on", f"{remedy} this key")
    return subject.benches[name]


def chosen_scenarios(subject: Subject, names: Sequence[str] = ()) -> list[ScenarioSection]:
    """The scenarios that are named, or else all. Refuses any that cannot be run."""
    known = [scenario.name for scenario in subject.scenarios]
    if twice := [name for name in known if known.count(name) > 1]:
        raise InputError("scenario", f"two scenarios are called {twice[0]!r}", "Rename one")
    require_known("--scenario", names, known, "scenario")
    chosen = [x for x in subject.scenarios if x.name in names or not names]
    panels = [bench_of(subject, scenario).panel for scenario in chosen]
    columns = max(len(x.signals) + len(x.references) + len(x.loads) for x in panels)
    require_short(chosen, subject.program.period, columns)
    with Faults() as faults:
        for scenario, panel in zip(chosen, panels, strict=True):
            with faults.noted():
                require_runnable(scenario, _key(subject, scenario), panel, subject.program.period)
    return chosen


def _key(subject: Subject, scenario: ScenarioSection) -> str:
    """Its place in the spec, whose own scenarios come first among the subject's."""
    return f"scenario[{[x.name for x in subject.scenarios].index(scenario.name)}]"


def run_trial(
    subject: Subject,
    scenario: ScenarioSection,
    target: Target,
    draw: Draw | None,
    report: Callable[[str], None],
) -> tuple[Trial, Recording]:
    """Runs a scenario and judges it. Besides meeting its own checks, the loop must come to rest.

    If nothing says how far an unstable plant is to step, the run finds how far it can, and warns.
    """
    first, recording = _run_once(subject, scenario, target, draw, report)
    trial = lost = first
    while not trial.passed and isinstance(scenario, StepSequence) and (half := scenario.halved()):
        lost, scenario = trial, half
        trial, recording = _run_once(subject, scenario, target, draw, report)
    if trial is first or not trial.passed:
        return trial, recording
    warning = (
        f"The plant is unstable, and larger steps than those of {trial.name!r} lose it. Limit or "
        f"ramp them in your firmware: the loop came back from steps in {trial.extent}. With twice "
        f"that: {lost.failures[0]}"
    )
    return replace(trial, warnings=(warning, *trial.warnings), steps=first.steps), recording


def _run_once(
    subject: Subject,
    scenario: ScenarioSection,
    target: Target,
    draw: Draw | None,
    report: Callable[[str], None],
) -> tuple[Trial, Recording]:
    bench = bench_of(subject, scenario)
    period = subject.program.period
    panel = bench.panel
    given = stimulus(scenario, bench.panel, period, draw)

    @lru_cache(maxsize=1)
    def run(inputs: Stimulus) -> tuple[Trace, Recording]:
        return close_loop(scenario.name, bench, inputs, target, report)

    rest = Rest(given)
    spans = scenario.spans if isinstance(scenario, StepSequence) else ()
    dynamics = dynamics_of(bench, given)
    steps = largest_steps(given, panel, dynamics)
    experiment = dynamics and Experiment(lambda inputs: run(inputs)[0], panel, dynamics)
    if experiment and isinstance(bench, CompiledBench) and isinstance(target, HostTarget):
        experiment = _compiled(experiment, scenario.name, bench, target, report)
    if experiment and isinstance(scenario, StepSequence):
        rest = rest_after_steps(experiment, scenario, given, nominal=draw is None)
        given = rest.stimulus
    trace, recording = run(given)
    if experiment and not isinstance(scenario, StepSequence):
        rest = rest_after_scenario(experiment, scenario, given, trace)
    if isinstance(scenario, StepSequence):
        verdicts = [*_judge_whole(scenario, rest.trace or trace), *rest.verdicts]
    else:
        verdicts = [*judge(scenario, trace), *rest.verdicts]
    if draw is None and (ideal := bench.ideal(given)):
        verdicts += judge_rounding(ideal, trace, subject.program, recording.inputs)
    trial = Trial(
        scenario.name,
        bench.description,
        trace,
        tuple(verdicts),
        warnings=(*rest.warnings, *panel.warnings),
        clips=() if rest.ran_away else tuple(clips(scenario.name, rest.trace or trace, panel)),
        extent=extent(spans),
        assumed=panel.assumed,
        steps=steps,
        hunts=rest.hunts,
        overshoot=rest.overshoot,
        is_nominal=not scenario.parameters,
    )
    return trial, recording


def dynamics_of(bench: Bench, given: Stimulus) -> Dynamics | None:
    """What to expect of the loop on the stimulus's plant, if the bench knows."""
    return bench.dynamics(given) if isinstance(bench, ModelledBench) else None


def _judge_whole(sequence: StepSequence, trace: Trace) -> list[Verdict]:
    """Its checks are of peaks, so they hold for a trace of any length, decimated or not."""
    samples = len(trace.time)
    verdicts = judge(sequence.model_copy(update={"duration": samples * trace.period}), trace)
    return [replace(x, until=trace.seconds(samples)) for x in verdicts]


def _compiled(
    experiment: Experiment,
    name: str,
    bench: CompiledBench,
    target: HostTarget,
    report: Callable[[str], None],
) -> Experiment:
    """With its long runs made in C. What is recorded is still run by `close_loop`."""

    def simulate(given: Stimulus) -> Trace:
        if given.decimation.factor == 1 and given.samples <= _MOST_UNCOMPILED:
            return experiment.simulate(given)
        columns = bench.simulate_compiled(given, target, lambda x: report(f"{name}: {x:.0%}"))
        return Trace.of(columns, given, experiment.panel, target.program.period)

    return replace(experiment, simulate=simulate, most_compiled=bench.most_compiled)


def close_loop(
    name: str, bench: Bench, given: Stimulus, target: Target, report: Callable[[str], None]
) -> tuple[Trace, Recording]:
    """Simulates the bench with the target's step in the loop, and records every count."""
    inputs = array("q")
    outputs = array("q")
    done = 0

    def step(counts: Sequence[int]) -> Sequence[int]:
        nonlocal done
        if done % SAMPLES_A_REPORT == 0:
            report(f"{name} on the {target.name}: {done / given.samples:.0%}")
        answer = target.step(counts)
        inputs.extend(counts)
        outputs.extend(answer)
        done += 1
        return answer

    target.reset()
    trace = Trace.of(bench.simulate(given, step), given, bench.panel, target.program.period)
    routine = target.program.step
    taken = np.frombuffer(inputs, np.int64).reshape(done, len(routine.inputs))
    made = np.frombuffer(outputs, np.int64).reshape(done, len(routine.outputs))
    return trace, Recording(name, bench, given, taken, made)
