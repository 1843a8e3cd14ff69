"""Runs a build and prints what was measured, for `run` and for a replay in `campaign`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeAlias

import typer

from fixloop_cli.console import progress

if TYPE_CHECKING:
    from fixloop.build import Build
    from fixloop.drives.build import DriveBuild
    from fixloop_hil.bench import Subject
    from fixloop_hil.run import RunOptions

Scenarios: TypeAlias = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="Run only this scenario. It may be repeated."),
]


def refuse_long_runs(spec: Path, names: Sequence[str]) -> None:
    """Before a loop's design, which may take a while. A drive's is always quick."""
    from fixloop.spec.drive import is_drive
    from fixloop.spec.job import Job
    from fixloop.spec.read import read_table
    from fixloop_hil.scenarios.stimulus import require_short

    if not is_drive(table := read_table(spec)):
        problem = Job.from_table(table, spec.parent)
        chosen = [x for x in problem.spec.scenario if x.name in names or not names]
        if problem.period:
            require_short(chosen, problem.period)


def run_and_show(
    subject: "Subject",
    folder: Path,
    options: "RunOptions",
    reported: "Build | DriveBuild | None" = None,
) -> None:
    """Adds the run to the report of `reported`. Exits with status 1 if a check fails."""
    from fixloop.files.output import add_files
    from fixloop.report.document import REPORT
    from fixloop_cli.report import run_page
    from fixloop_hil.output.files import folder_of
    from fixloop_hil.output.summary import summary
    from fixloop_hil.run import run

    with progress() as budget:
        result = run(subject, folder, options, budget.report)
        if reported:
            budget.report("writing the report")
            add_files(folder, {REPORT: run_page(reported, subject, result).html()})
    if reported:
        print(f"The report is {folder / REPORT}")
    print(f"Traces, plots and junit.xml are in {folder / folder_of(result)}")
    print(summary(result, after_build=bool(reported)), end="")  # last: it ends with the verdict
    if not result.passed:
        raise typer.Exit(1)
