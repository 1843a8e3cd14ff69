"""`fixloop build`: from a spec to a folder of certified C."""

from fixloop_cli.arguments import OutputFolder, SpecFile, TimeLimit
from fixloop_cli.console import guarded


def build(spec: SpecFile, out: OutputFolder = None, time_limit: TimeLimit = None) -> None:
    """Design, certify, and write the C and its report. Needs no compiler."""
    with guarded(spec):
        from fixloop.report.document import REPORT
        from fixloop_cli.building import building, write_build
        from fixloop_cli.summary import describe_build, last_line

        with building(spec, out, time_limit) as (built, folder):
            write_build(built, folder)
        print(describe_build(built, folder))
        print(last_line(built, folder / REPORT))
