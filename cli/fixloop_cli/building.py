"""A spec file to an output folder: the part that the commands share."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from fixloop import InputError, Refusal
from fixloop.build import Build, build_spec, read_spec
from fixloop.checker.folder import PROOF, RESULT
from fixloop.files.output import check_folder, write_folder, writing, written_files
from fixloop.report.result import result_json
from fixloop.spec.drive import DriveSpec
from fixloop.spec.job import Job
from fixloop.spec.read import read_table
from fixloop_cli.console import progress
from fixloop_hil import firmware


def read_file(path: Path) -> tuple[Job | DriveSpec, str]:
    """The loop or the drive in a spec file, and its name."""
    spec = read_spec(read_table(path), path.parent)
    return spec, spec.spec.name if isinstance(spec, Job) else spec.name


@contextmanager
def building(
    path: Path,
    out: Path | None,
    time_limit: float | None = None,
    scenarios: Sequence[str] | None = None,
) -> Iterator[tuple[Build, Path]]:
    """The build, and the folder for it, locked. A refusal leaves any earlier build as it is.

    `scenarios` names those that will be run, and is empty for all. One that is too long is refused
    before a loop's design, which may take a while. `time_limit` is in s.
    """
    spec, name = read_file(path)
    if scenarios is not None and isinstance(spec, Job) and spec.period:
        from fixloop_hil.scenarios.stimulus import require_short

        chosen = [x for x in spec.spec.scenario if x.name in scenarios or not scenarios]
        require_short(chosen, spec.period)
    folder = out or Path("build") / name
    check_folder(folder)
    with writing(folder):
        try:
            with progress(time_limit) as budget:
                built = build_spec(spec, budget)
        except Refusal as refusal:
            raise _record(refusal, name, folder) from None
        yield built, folder


def write_build(built: Build, folder: Path) -> None:
    """Writes the library and its report, with the firmware around it."""
    around = firmware.files(built.program, built.spec.target.cpu, built.sources)
    write_folder(folder, built.deliverables() | around)


def _record(refusal: Refusal, name: str, folder: Path) -> Refusal:
    if PROOF in written_files(folder):
        return Refusal(f"{refusal}\nNothing was written: {folder} still holds the earlier build.")
    with suppress(InputError):  # the refusal matters more than where it is recorded
        record = json.dumps(result_json(name, "refused", reason=str(refusal)), indent=2) + "\n"
        write_folder(folder, {RESULT: record})
    return refusal
