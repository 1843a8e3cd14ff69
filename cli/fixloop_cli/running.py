"""Runs a build and prints what was measured, for `run` and for a replay in `campaign`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeAlias

import typer

from fixloop_cli.console import progress

if TYPE_CHECKING:
    from fixloop.build import Build
    from fixloop_hil.bench import Subject
    from fixloop_hil.run import RunOptions

Scenarios: TypeAlias = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="Run only this scenario. It may be repeated."),
]


def run_and_show(
    subject: "Subject", folder: Path, options: "RunOptions", reported: "Build | None" = None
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
