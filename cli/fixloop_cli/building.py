"""A spec file to an output folder: the part that `build` and `run` share."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from fixloop import InputError, Refusal
from fixloop.build import Build
from fixloop.checker.folder import PROOF, RESULT
from fixloop.files.output import check_folder, write_folder, writing
from fixloop.files.transaction import written_files
from fixloop.report import result
from fixloop_cli.drive_summary import drive_blocks
from fixloop_cli.jobs import SpecFile
from fixloop_cli.summary import loop_blocks
from fixloop_hil import firmware

if TYPE_CHECKING:
    from fixloop.drives.build import DriveBuild


@contextmanager
def building(
    spec: Path, out: Path | None, time_limit: float | None = None
) -> Iterator[tuple[Build | DriveBuild, Path]]:
    """The build, and the folder for it, locked. A refusal leaves any earlier build as it is."""
    job = SpecFile.of(spec)
    folder = out or Path("build") / job.name
    check_folder(folder)
    with writing(folder):
        try:
            built = job.run(job.build, time_limit)
        except Refusal as refusal:
            raise _recorded(refusal, job.name, folder) from None
        yield built, folder


def write_build(built: Build | DriveBuild, folder: Path) -> None:
    around = firmware.files(built.program, built.spec.target.cpu, built.sources)
    write_folder(folder, built.deliverables() | around)


def _recorded(refusal: Refusal, name: str, folder: Path) -> Refusal:
    if PROOF in written_files(folder):
        return Refusal(f"{refusal}\nNothing was written: {folder} still holds the earlier build.")
    with suppress(InputError):  # the refusal matters more than where it is recorded
        record = json.dumps(result.refused(name, str(refusal)), indent=2) + "\n"
        write_folder(folder, {RESULT: record})
    return refusal


def describe(built: Build | DriveBuild, folder: Path) -> str:
    """What was built and proved, in half a screen."""
    title = f"{built.result['name']}: certified. The C is in {folder / 'src'}"
    if not isinstance(built, Build):
        return drive_blocks(title, built.result)
    return loop_blocks(title, built.result, built.proof)
