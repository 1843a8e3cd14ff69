"""`fixloop sweep`: one design to each point of a grid."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fixloop import InputError, Refusal
from fixloop_cli.arguments import SpecFile
from fixloop_cli.console import guarded, progress, warning_blocks

if TYPE_CHECKING:
    from fixloop.analysis.sweep import Sweep

_MOST_WARNINGS = 5  # a sweep of the dead time may have one to each point
_SETTINGS = (
    "One or two keys to sweep, as delta=0:0.3:16, rate=200:2e4:9:log or bits=10,12,16. A key with "
    "one value holds for every point, and the value none takes a key out."
)


def sweep(
    spec: SpecFile,
    settings: Annotated[list[str], typer.Argument(metavar="KEY=VALUES...", help=_SETTINGS)],
    out: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="DIR", help="The folder.  [default: build/NAME-sweep]"
        ),
    ] = None,
    certify: Annotated[
        bool, typer.Option("--certify", help="Round and certify each design too.")
    ] = False,
    plot: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The figure to plot.  [default: gamma]")
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option("--jobs", "-j", min=1, max=256, help="Processes.  [default: one to a core]"),
    ] = None,
) -> None:
    """Design the spec over a grid of values, and write a table and a plot."""
    with guarded(spec):
        from fixloop.analysis import sweep as sweeping
        from fixloop.files.output import check_folder, writing
        from fixloop.spec.read import read_table

        table, parsed = read_table(spec), [sweeping.Setting.parse(text) for text in settings]
        folder = out or Path("build") / f"{sweeping.name_of(table, parsed, spec.parent)}-sweep"
        check_folder(folder)
        with writing(folder):
            with progress() as budget:
                done = sweeping.sweep(
                    table, parsed, folder=spec.parent, certify=certify, jobs=jobs, budget=budget
                )
            _write(done, folder, plot)


def _write(done: "Sweep", folder: Path, plot: str | None) -> None:
    """The table and the plot. Raises Refusal, after writing them, if every point failed."""
    from fixloop.analysis.sweep import to_csv, to_png, to_text
    from fixloop.files.output import SWEEP_MANIFEST, add_files

    columns = done.columns or ["gamma"]
    # A misspelt column must not cost the whole sweep, so it is reported after the writing.
    picture = to_png(done, plot if plot and plot in columns else columns[0])
    add_files(folder, {"sweep.csv": to_csv(done), "sweep.png": picture}, SWEEP_MANIFEST)
    print(to_text(done), *warning_blocks(done.warnings[:_MOST_WARNINGS]), sep="\n")
    print(f"Wrote {folder / 'sweep.csv'} and {folder / 'sweep.png'}")
    if all(x.reason for x in done.outcomes):
        raise Refusal(f"No point meets the requirements. At the first: {done.outcomes[0].reason}")
    if plot and plot not in columns:
        cause = f"there is no column {plot!r}, so {columns[0]} was plotted"
        raise InputError("--plot", cause, f"Use one of {', '.join(columns)}")
