"""`fixloop design`: the controller alone, with no files."""

import json

from fixloop import Refusal
from fixloop_cli.arguments import AsJson, SpecFile, TimeLimit
from fixloop_cli.console import guarded, progress


def design(spec: SpecFile, as_json: AsJson = False, time_limit: TimeLimit = None) -> None:
    """Design the controller only: no rounding, no certificate, no files."""
    with guarded(spec):
        from fixloop.build import design_spec
        from fixloop.report.result import result_json
        from fixloop_cli.building import read_file
        from fixloop_cli.summary import describe_design

        stated, name = read_file(spec)
        try:
            with progress(time_limit) as budget:
                found = design_spec(stated, budget)
        except Refusal as refusal:
            if as_json:
                print(json.dumps(result_json(name, "refused", reason=str(refusal)), indent=2))
            raise
        print(json.dumps(found.result, indent=2) if as_json else describe_design(found))
