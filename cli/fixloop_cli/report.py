"""What a run adds to a build's report."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from fixloop import ToolError
from fixloop.build import Build
from fixloop.report.chart import LINES, Chart, ChartSeries
from fixloop.report.document import (
    Charts,
    Claim,
    Claims,
    Element,
    Figure,
    Headline,
    Mark,
    Page,
    PageSection,
    PageTable,
    Paragraph,
    count_of,
    labelled,
    left_out,
    percent,
)
from fixloop.report.pages import COST, FORMATS, NOT_RUN
from fixloop.report.responses import Runner
from fixloop_hil.bench import Subject
from fixloop_hil.output.files import trace_stems
from fixloop_hil.output.plots import panels
from fixloop_hil.output.summary import memory, samples_of
from fixloop_hil.result import RunResult
from fixloop_hil.scenarios.trace import Trace, TraceSignal
from fixloop_hil.scenarios.trial import Trial
from fixloop_hil.targets.host import HostTarget, compile_library

_MOST_FAILURES = 5  # named in the verdict
_MOST_CHECKS = 8  # listed for each scenario
_MOST_CHARTS = 36  # of all the scenarios together, so that the page stays small
_MOST_PLOTTED = 12  # scenarios, so that each has two charts or more


def run_page(built: Build, subject: Subject, run: RunResult) -> Page:
    """The build's page, with the run's verdict, its scenarios, and the cost that it measured."""
    page = built.page(None if built.drive else _compiled(subject))
    claims, *rest = page.sections
    proved, *assumed = claims.blocks
    scenarios = _scenarios_met(run, len(subject.scenarios))
    last = [x.title for x in rest].index(FORMATS)
    sections = [
        replace(claims, blocks=[proved, Claims(_claims(run, scenarios)), *assumed]),
        *rest[:last],
        PageSection("Scenarios", list(_scenarios(run)), "measured"),
        PageSection("The same bits on every target", [_agreements(run)], "measured"),
        *((_cost(run) or x) if x.title == COST else x for x in rest[last:]),
    ]
    figures = [*page.figures[:-1], _step_figure(run) or page.figures[-1]]
    verdict = _verdict([x for x in page.verdict.lines if x != NOT_RUN], run, scenarios)
    warnings = run.all_warnings if run.passed else ()  # a failure has them after its causes
    return replace(page, verdict=verdict, figures=figures, sections=sections, warnings=warnings)


def _compiled(subject: Subject) -> Runner | None:
    try:
        target = HostTarget(subject.program, compile_library(subject.program, subject.sources))
    except ToolError:  # the run has said why
        return None
    return Runner(target, "the compiled C", "The C was compiled for the host, and closed the loop.")


def _verdict(proved: Sequence[str], run: RunResult, scenarios: str) -> Headline:
    skipped = [f"Not run: {what}." for what in run.not_run]
    if run.passed:
        measured = " ".join(
            [scenarios, *_large_steps(run), "Every target gave the same bits.", run.caveat]
        )
        return Headline(
            "good", "Certified, and passed in simulation", [*proved, measured, *skipped]
        )
    failures = [f"{x.target} differs {x.difference}." for x in run.agreements if not x.passed]
    failures += [run.overrun] if run.overruns else []
    for trial in (x for x in run.trials if not x.passed):
        failures.append(f"Scenario “{trial.name}” failed: {str(trial.failures[0]).rstrip('.')}.")
    more = [x.text for x in left_out(failures, _MOST_FAILURES, "failures are below")]
    rest = [f"{scenarios} {run.caveat}", *skipped, f"What is certified: {' '.join(proved)}"]
    warnings = [f"Warning: {x}" for x in run.all_warnings]
    lines = [*failures[:_MOST_FAILURES], *more, *warnings, *rest]
    return Headline("bad", "Failed in simulation", lines)


def _large_steps(run: RunResult) -> Iterator[str]:
    for extent in dict.fromkeys(x.extent for x in run.trials if x.extent):
        first, *others = (x.name for x in run.trials if x.extent == extent)
        more = f" and {count_of(len(others), 'other scenario')}" if others else ""
        yield f"“{first}”{more} tried {extent}."
    if overshoots := [x.overshoot for x in run.trials if x.overshoot]:
        yield f"At worst, {max(overshoots, key=lambda x: x.percent)}."


def _scenarios_met(run: RunResult, available: int) -> str:
    judged = [x for x in run.trials if x.verdicts]
    met = f"{sum(x.passed for x in judged)} of {count_of(len(judged), 'scenario')} met every check"
    rest = {"had no checks": len(run.trials) - len(judged), "not run": available - len(run.trials)}
    return "; ".join([met, *(f"{n} more {words}" for words, n in rest.items() if n)]) + "."


def _claims(run: RunResult, scenarios: str) -> list[Claim]:
    leader, *others = run.agreements
    same = sum(x.passed for x in others)
    bits = f"{same} of {len(others)} other targets gave the same bits as the {leader.target}."
    assumed = "that the simulated plants are like the real one"
    return [
        Claim("measured", "the compiled C", "Scenarios", scenarios, assumed),
        Claim("measured", "the compiled C", "Same bits", bits),
    ]


def _scenarios(run: RunResult) -> Iterator[Element]:
    """Those that failed come first."""
    trials = sorted(zip(run.trials, trace_stems(run), strict=True), key=lambda x: x[0].passed)
    each = _MOST_CHARTS // min(len(trials), _MOST_PLOTTED)
    for place, (trial, stem) in enumerate(trials):
        yield Paragraph(trial.name, "heading")
        yield Paragraph(f"Plant: {trial.plant}. Every recorded sample is in {stem}.csv.", "note")
        yield from _checks(trial)
        if place < _MOST_PLOTTED:
            shown = panels(trial.trace)[: each - each % 2]
            yield Charts([_chart(trial.trace, curves) for curves in shown])


def _checks(trial: Trial) -> Iterator[Element]:
    if not trial.verdicts:
        yield Paragraph("It has no checks.")
        return
    ranked = sorted(trial.verdicts, key=lambda x: (x.passed, -x.usage))[:_MOST_CHECKS]
    rows = [(x.title, str(x).removeprefix(f"{x.title}: ")) for x in ranked]
    yield PageTable(("Check", "Measured"), rows, [_mark(x.passed) for x in ranked])
    yield from left_out(trial.verdicts, _MOST_CHECKS, "checks, with more margin, are in junit.xml")


def _chart(trace: Trace, curves: Sequence[TraceSignal]) -> Chart:
    series, styles = [], iter(LINES)
    for curve in curves[: len(LINES)]:
        style = next(styles) if curve in trace.signals or len(curves) == 1 else "ideal"
        series.append(ChartSeries.over_time(style, curve.name, curve.drawable(), trace.period))
    names = ", ".join(dict.fromkeys(x.beside or x.name for x in curves[: len(LINES)]))
    units = ", ".join(dict.fromkeys(x.unit for x in curves[: len(LINES)] if x.unit))
    return Chart.fitted(labelled(names, units), "time (s)", series[::-1])


def _agreements(run: RunResult) -> PageTable:
    leader, *others = run.agreements
    rows = [(leader.target, f"The reference: {samples_of(leader)}")]
    rows += [(x.target, x.difference or samples_of(x)) for x in others]
    marks: list[Mark] = ["ran", *(_mark(x.passed) for x in others)]
    marks += ["not run" for _ in run.not_run]
    return PageTable(("Target", "Compared on"), [*rows, *run.not_run.items()], marks)


def _cost(run: RunResult) -> PageSection | None:
    cost, whole = run.cost, run.footprint
    if cost is None or whole is None:
        return None
    count, path = cost.longest or cost.usual, "longest path" if cost.longest else "usual path"
    rows = [
        ("One step", f"{count.instructions:,} instructions on the {path}"),
        ("Controller", memory(cost.flash_bytes, cost.ram_bytes, whole.step_stack_bytes)),
        ("Whole firmware", memory(whole.flash_bytes, whole.ram_bytes, whole.stack_bytes)),
        ("Time of a step", f"{count.cycles:,} cycles"),
    ]
    if clock := run.target.clock_hz:
        share = percent(count.cycles / (clock * run.period), 3)
        rows.append(("Share of the period", f"{share} at {clock / 1e6:g} MHz"))
    marks: list[Mark] = ["measured" if k < 3 else "estimated" for k in range(len(rows))]
    note = (
        f"From the machine code of {whole.compiler} -O2, which has no floating point and no heap. "
        "Cycles come from the core's instruction timings, with no wait states; no board was timed."
    )
    return PageSection(
        COST, [PageTable((f"On {run.target.cpu}", ""), rows, marks), Paragraph(note, "note")]
    )


def _step_figure(run: RunResult) -> Figure | None:
    if run.cost is None:
        return None
    count = run.cost.longest or run.cost.usual
    bound = "≤ " if run.cost.longest else ""
    return Figure("Instructions in a step", f"{bound}{count.instructions:,}", "measured")


def _mark(passed: bool) -> Mark:
    return "pass" if passed else "failed"
