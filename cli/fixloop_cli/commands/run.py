"""`fixloop run`: a build, then its C in the loop."""

from typing import Annotated

import typer

from fixloop_cli.arguments import OutputFolder, SpecFile, TimeLimit
from fixloop_cli.console import guarded
from fixloop_cli.running import Scenarios, run_and_show

_SERIAL = (
    "Also run on a board that has this build's server image. A run keeps the default board's as "
    "DIR/images/server.elf and .bin; `make BOARD=...` in DIR links it for yours."
)


def run(
    spec: SpecFile,
    out: OutputFolder = None,
    scenario: Scenarios = None,
    qemu: Annotated[bool, typer.Option("--qemu", help="Also run the firmware in QEMU.")] = False,
    serial: Annotated[str | None, typer.Option(metavar="PORT", help=_SERIAL)] = None,
    baud: Annotated[int, typer.Option(min=300, max=100_000_000, help="For --serial.")] = 115_200,
    time_limit: TimeLimit = None,
) -> None:
    """Build, cross-compile, and run the C in the loop with a simulated plant."""
    with guarded(spec):
        from fixloop_cli.building import building, write_build
        from fixloop_cli.summary import describe_build
        from fixloop_hil.run import RunOptions
        from fixloop_hil.scenarios.trial import chosen_scenarios
        from fixloop_hil.subjects import subject_of

        options = RunOptions(scenario or (), qemu, serial, baud)
        with building(spec, out, time_limit, options.scenarios) as (built, folder):
            subject = subject_of(built)
            chosen_scenarios(subject, options.scenarios)  # a bad one must leave the earlier build
            write_build(built, folder)
            print(describe_build(built, folder), flush=True)
            run_and_show(subject, folder, options, built)
