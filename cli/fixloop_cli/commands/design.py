"""`fixloop design`: the controller alone, with no files."""

import json

from fixloop import Refusal
from fixloop_cli.arguments import AsJson, SpecFile, TimeLimit
from fixloop_cli.console import guarded


def design(
    spec: SpecFile,
    as_json: AsJson = False,
    time_limit: TimeLimit = None,
) -> None:
    """Design the controller only: no rounding, no certificate, no files."""
    with guarded(spec):
        from fixloop.report import result
        from fixloop_cli.jobs import SpecFile
        from fixloop_cli.summary import block, design_lines

        job = SpecFile.of(spec)
        try:
            outcome = job.run(job.design, time_limit)
        except Refusal as refusal:
            if as_json:
                print(json.dumps(result.refused(job.name, str(refusal)), indent=2))
            raise
        is_drive = outcome.get("kind") == "drive"
        loops = outcome["design"] if is_drive else {job.name: outcome["design"]}
        blocks = (block(f"{x}: designed, not certified", design_lines(loops[x])) for x in loops)
        print(json.dumps(outcome, indent=2) if as_json else "\n".join(blocks))
