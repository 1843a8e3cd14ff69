"""The check that every scenario has: the loop comes to rest."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fixloop.report.document import amount
from fixloop.spec.scenarios import ScenarioSection
from fixloop_hil.bench import StepSpan, Stimulus
from fixloop_hil.scenarios.criteria import Verdict
from fixloop_hil.scenarios.diagnosis import diagnose, overload_warnings, smaller_step
from fixloop_hil.scenarios.holds import Hold, first_part, first_periods
from fixloop_hil.scenarios.quality import Hunt, Overshoot, hunts, overshoots
from fixloop_hil.scenarios.settling import Experiment, Settling
from fixloop_hil.scenarios.steps import StepSequence
from fixloop_hil.scenarios.trace import Trace

REST = "error_at_rest"
# Samples of a step sequence: every other target has to repeat them. There may be many corners.
_MOST_RECORDED, _MOST_AT_CORNER = 60_000, 10_000
_AS_STATED = 0.99  # of a stated step: the levels are rounded down to three digits


@dataclass(frozen=True, eq=False)
class Rest:
    """What the check for rest found in one scenario."""

    stimulus: Stimulus  # to record
    verdicts: tuple[Verdict, ...] = ()
    warnings: tuple[str, ...] = ()
    trace: Trace | None = None  # of all the steps, which may be more than are recorded
    ran_away: bool = False
    hunts: tuple[Hunt, ...] = ()
    overshoot: Overshoot | None = None  # the worst of the large steps


def rest_after_steps(
    experiment: Experiment, sequence: StepSequence, given: Stimulus, nominal: bool
) -> Rest:
    """Runs a default sequence, with one verdict to each step. A run that is cut short fails."""
    stimulus, found = experiment.run_sequence(given, nominal)
    verdicts = [_verdict(experiment, x, smaller_step(sequence.spans, x)) for x in found]
    short = [x for x in sequence.spans if x.stated and x.size < _AS_STATED * x.stated]
    where = f" in {sequence.name!r}" if sequence.parameters else ""
    warnings = [
        f"The spec's {x.key} needs {amount(x.stated or 0.0, x.unit)} in {x.words}, and the ranges "
        f"and limits allow only {amount(x.size, x.unit)}{where}. Widen them, or state "
        "less."
        for x in short
    ]
    for span in short if nominal and all(x.passed for x in verdicts) else ():
        verdicts += _lost_as_stated(experiment, given, span)
    trace = found[-1].trace if found else None
    drift = experiment.dynamics.rounding.items()
    if (
        trace
        and sequence.spans
        and all(abs(trace.signal(x).deviations).max() <= y for x, y in drift)
    ):
        warnings.append(
            f"No measurement moves by more than its rounding in {sequence.name!r}, so that shows "
            "nothing. Check the signals' ranges and lsb, and any largest_step."
        )
    name = sequence.name
    rested = [x for x in found if x.at_rest]
    peaks = [y for x in rested if sequence.spans for y in overshoots(name, x, experiment)]
    return Rest(
        first_periods(stimulus, _MOST_AT_CORNER if sequence.parameters else _MOST_RECORDED),
        tuple(verdicts),
        tuple(warnings),
        trace,
        any(x.ending.runs_away for x in found),
        tuple(y for x in rested for y in hunts(name, x, experiment.panel)),
        max(peaks, key=lambda x: x.percent, default=None),
    )


def _lost_as_stated(experiment: Experiment, given: Stimulus, span: StepSpan) -> Iterator[Verdict]:
    """A failure, if a step that the spec states and the limits do not hold loses the loop."""
    start = first_part(given, 2)
    for end in (x for x in (span.high, span.low) if x != span.origin):
        step = {span.signal: span.point + np.array([0.0, math.copysign(span.stated or 0.0, end)])}
        stimulus = replace(start, references={**start.references, **step})
        if span.kind == "load":
            stimulus = replace(start, loads={**start.loads, **step})
        remedy = f"state a {span.key} that needs at most {amount(abs(end), span.unit)} there"
        for found in experiment.follow_holds(stimulus, experiment.simulate(stimulus), False):
            if _fails(experiment, found):
                verdict = _verdict(experiment, found, remedy)
                opening = f"The stated {span.key} was also tried, in a run that is not recorded."
                yield replace(verdict, diagnosis=f"{opening} {verdict.diagnosis}")
                return


def rest_after_scenario(
    experiment: Experiment, scenario: ScenarioSection, given: Stimulus, trace: Trace
) -> Rest:
    """Checks that the loop comes to rest in one of the spec's scenarios.

    There is a verdict only if it does not, so that the checks which are counted are the spec's.
    """
    panel = experiment.panel
    name = scenario.name
    if (trip := trace.first_trip(panel)) is not None:
        if any(check.signal == panel.fault for check in scenario.check):
            return Rest(given)
        warning = (
            f"The drive tripped at {amount(trip * trace.period, 's')} in {name!r}, with "
            f"fault {trace.signal(panel.fault).values[trip]:g}, and the shaft then coasted. If "
            "that is meant, give the scenario a check on fault."
        )
        return Rest(given, warnings=(warning,))
    warnings: list[str] = []
    hunting: list[Hunt] = []
    for found in experiment.follow_holds(given, trace, _ends_periodic(scenario)):
        if _fails(experiment, found):
            return Rest(given, (_verdict(experiment, found),), ran_away=found.ending.runs_away)
        if found.overloaded:
            warnings += overload_warnings(name, found, panel)
        elif found.cut_short:
            warnings.append(f"Not shown to settle: {name!r}. {_verdict(experiment, found)}")
        elif not _is_noisy(given, found.ending.hold):
            hunting += hunts(name, found, panel)
    return Rest(given, warnings=tuple(warnings), hunts=tuple(hunting))


def _ends_periodic(scenario: ScenarioSection) -> bool:
    moves = (x for each in (*scenario.reference.values(), *scenario.load.values()) for x in each)
    return any(x.amplitude and x.at < scenario.duration <= (x.until or math.inf) for x in moves)


def _is_noisy(given: Stimulus, hold: Hold) -> bool:
    return any(values[hold.start : hold.end].any() for values in given.noise.values())


def _fails(experiment: Experiment, found: Settling) -> bool:
    """Outside the default steps. An overloaded loop need not be at rest, but must not be lost."""
    if experiment.dynamics.unstable or found.ending.runs_away:
        return True
    if found.overloaded:
        return found.ending.far_out
    return not (found.at_rest or found.cut_short)


def _verdict(experiment: Experiment, found: Settling, remedy: str = "") -> Verdict:
    ending = found.ending
    failed = found.cut_short or _fails(experiment, found)
    # A loop may fail while its error happens to be small, and then that figure means nothing.
    error = math.inf if failed and ending.at_rest else ending.error
    after, until = (found.trace.seconds(x) for x in (ending.hold.start, ending.hold.end))
    unit = experiment.panel.signals[ending.signal]
    diagnosis = diagnose(found, experiment.panel, experiment.dynamics, remedy) if failed else ""
    return Verdict(ending.signal, REST, error, ending.band, unit, after, until, diagnosis=diagnosis)
