"""`fixloop campaign`: the scenarios on many plants drawn at random."""

import shlex
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from fixloop_cli.arguments import OutputFolder, SpecFile
from fixloop_cli.console import guarded, progress
from fixloop_cli.running import Scenarios, run_and_show

T = TypeVar("T")

_MOST_RUNS = 100_000
_RUNS = typer.Option(min=1, max=_MOST_RUNS, help="How many plants to draw.")
_REPLAY = typer.Option(min=1, max=_MOST_RUNS, metavar="N", help="Run plant N alone, with traces.")


def campaign(
    spec: SpecFile,
    out: OutputFolder = None,
    scenario: Scenarios = None,
    runs: Annotated[int | None, _RUNS] = None,
    seed: Annotated[int | None, typer.Option(min=0, max=2**32 - 1, help="Seeds the draws.")] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=256, help="Processes.  [default: one to each core]")
    ] = None,
    replay: Annotated[int | None, _REPLAY] = None,
) -> None:
    """Run the scenarios on many plants drawn from their tolerances, and name the worst."""
    with guarded(spec):
        from fixloop.files.output import add_files
        from fixloop_cli.building import building, write_build
        from fixloop_hil.campaign import Campaign
        from fixloop_hil.output.campaign import campaign_files, campaign_summary, worst
        from fixloop_hil.output.files import FOLDER
        from fixloop_hil.run import RunOptions
        from fixloop_hil.subjects import subject_of

        names = scenario or []
        with building(spec, out, scenarios=names) as (built, folder):
            plan = Campaign.of(subject_of(built), 1 if replay else runs, seed, names)
            if not _holds(folder, built.files):  # writing it again would remove a run's traces
                write_build(built, folder)
            if replay:
                run_and_show(plan.subject, folder, RunOptions(names, draw=plan.draw(replay)))
                return
            outcomes = _collected(plan.outcomes(jobs), plan.runs)
            add_files(folder, campaign_files(plan, outcomes))
        case = worst(outcomes)
        print(campaign_summary(plan, outcomes), end="")
        print(f"Every plant is listed in {folder / FOLDER}. For the worst one's traces:")
        print(f"  {_replay_command(spec, out, names, plan.seed, case.draw.number)}")
        raise typer.Exit(0 if case.verdict.passed else 1)


def _replay_command(spec: Path, out: Path | None, names: list[str], seed: int, plant: int) -> str:
    words = ["fixloop", "campaign", str(spec), *(["-o", str(out)] if out else [])]
    words += [f"--scenario={name}" for name in names]
    return shlex.join([*words, "--seed", str(seed), "--replay", str(plant)])


def _holds(folder: Path, files: Mapping[str, str]) -> bool:
    try:
        return all((folder / path).read_bytes() == text.encode() for path, text in files.items())
    except OSError:
        return False


def _collected(items: Iterable[T], total: int) -> list[T]:
    """With a progress bar on a terminal, and a line every few seconds in a log."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import track

        return list(track(items, "Plants", total, console=Console(stderr=True), transient=True))
    done = []
    with progress() as budget:
        for item in items:
            done.append(item)
            budget.report(f"{len(done)} of {total} plants")
    return done
