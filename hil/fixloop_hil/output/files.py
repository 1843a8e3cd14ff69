"""The files of a run, under measured/ in the build's folder."""

import re
from collections.abc import Iterator

from fixloop_hil.output.junit import Case, junit_xml
from fixloop_hil.output.summary import samples_of, summary
from fixloop_hil.output.tables import trace_csv
from fixloop_hil.result import RunResult

FOLDER = "measured"
_LONGEST_STEM = 60  # characters, which keeps paths short


def run_files(result: RunResult) -> dict[str, str | bytes]:
    """Each trial's table and plot, the summary and the JUnit XML, by path in the build's folder."""
    from fixloop_hil.output.plots import trace_png  # matplotlib is slow to import

    files: dict[str, str | bytes] = {}
    for stem, trial in zip(trace_stems(result), result.trials, strict=True):
        title = f"{result.name}: {trial.name} (measured in simulation)"
        files[f"{stem}.csv"] = trace_csv(trial.trace)
        files[f"{stem}.png"] = trace_png(trial.trace, title)
    files[f"{folder_of(result)}/summary.txt"] = summary(result)
    files[f"{folder_of(result)}/junit.xml"] = junit_xml(result.name, dict(_suites(result)))
    return files


def folder_of(result: RunResult) -> str:
    """Where a run's files go. The replay of a campaign's plant has a folder of its own."""
    return f"{FOLDER}/plant-{result.draw.number}" if result.draw else FOLDER


def trace_stems(result: RunResult) -> Iterator[str]:
    """The path of each trial's files, less the suffix. The number keeps like names apart."""
    for number, trial in enumerate(result.trials, start=1):
        words = re.findall("[a-z0-9]+", trial.name.lower())
        yield f"{folder_of(result)}/{'-'.join([str(number), *words])[:_LONGEST_STEM].rstrip('-')}"


def _suites(result: RunResult) -> Iterator[tuple[str, list[Case]]]:
    for trial in result.trials:
        cases = [Case.of(x.title, f"measured: {x}", x.passed) for x in trial.verdicts]
        yield f"scenario {trial.name}", cases or [Case("criteria", "It has none.", "skipped")]
    same = [
        Case.of(x.target, x.difference or samples_of(x), x.passed) for x in result.agreements[1:]
    ]
    yield "same bits", same + [Case(what, why, "skipped") for what, why in result.not_run.items()]
    if result.overruns:
        yield "timing", [Case("a step fits its period", result.overrun, "failure")]
    # JUnit has no warning. A skipped case is shown by every server, and fails nothing.
    if warnings := list(enumerate(result.all_warnings, start=1)):
        yield "warnings", [Case(f"warning {k}", text, "skipped") for k, text in warnings]
