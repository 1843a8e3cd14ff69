"""`fixloop verify`: re-checks a folder that a build wrote."""

from pathlib import Path
from typing import Annotated

import typer

from fixloop_cli.console import claim_blocks, guarded


def verify(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder that build wrote.")],
    spec: Annotated[
        Path | None,
        typer.Option("--spec", metavar="SPEC", help="Also check that the proof answers this spec."),
    ] = None,
) -> None:
    """Re-check a build's proof and its C from the folder alone, with no solver."""
    with guarded(spec):
        from fixloop.api import verify_build
        from fixloop.checker.folder import RESULT
        from fixloop.report.claims import drive_claims, loop_claims
        from fixloop.report.document import count_of

        build = verify_build(folder, spec)
        proofs, result = tuple(build.proofs.values()), build.result
        print(
            f"{folder}: verified. The C was read back, and these claims hold of what it computes."
        )
        if build.drive:  # not every claim of a loop carries over to a drive
            print(claim_blocks(drive_claims(proofs, result["certificate"])))
        else:
            print(claim_blocks(loop_claims(proofs[0])))
        if isinstance(warnings := result.get("warnings"), list) and warnings:
            print(f"The build gave {count_of(len(warnings), 'warning')}: see {folder / RESULT}")
