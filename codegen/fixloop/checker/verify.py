"""Re-checks a build from its own folder, with no solver and no optimizer."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fixloop import InputError, Refusal
from fixloop.checker.balls import require
from fixloop.checker.codec import encode
from fixloop.checker.folder import PROOF, RESULT, read_json, verify_files
from fixloop.checker.statement import Proof

if TYPE_CHECKING:
    from fixloop.spec.job import Job

_WORDS = {"family": "uncertainty", "ranges": "range of a sensor", "limits": "limit of an actuator"}
_LARGEST_FILE = 200_000_000  # bytes


class Folder(Mapping[str, bytes]):
    """The files under a folder, read when they are asked for."""

    def __init__(self, root: Path) -> None:
        self._root = root

    def __getitem__(self, path: str) -> bytes:
        file = self._root / path
        try:
            if not file.is_file():
                raise KeyError(path)
            if file.stat().st_size > _LARGEST_FILE:
                raise Refusal(f"{path} is too large to be part of a build.")
            return file.read_bytes()
        except OSError as error:
            cause = f"it cannot be read ({error.strerror})"
            raise InputError("", cause, "Check its permissions", file) from None

    def __iter__(self) -> Iterator[str]:
        files = (x for x in self._root.rglob("*") if x.is_file())
        return iter(sorted(x.relative_to(self._root).as_posix() for x in files))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def verify(folder: Path | str, spec: Path | None = None) -> tuple[Proof, ...]:
    """The proof of each loop in the build. Raises Refusal unless all hold, for the very C there.

    With a `spec`, the build must also answer it.
    """
    files = Folder(Path(folder))
    if RESULT not in files and PROOF not in files:
        remedy = "Give the folder that `fixloop build` wrote"
        raise InputError("", "there is no build here", remedy, Path(folder))
    result = read_json(files, RESULT)
    if result.get("status") != "certified":
        raise Refusal(f"{RESULT} does not say that this build is certified.")
    if result.get("kind") == "drive":
        return _verify_drive(files, spec)
    proof = verify_files(files)
    if spec is not None:
        from fixloop.spec.job import Job

        recorded = result.get("spec")
        check_answers(proof, recorded if isinstance(recorded, dict) else {}, Job.from_file(spec))
    return (proof,)


def check_answers(proof: Proof, recorded: Mapping[str, Any], problem: "Job") -> None:
    """The proof is about this spec's plant and hardware, and meets its region, δ and accuracies."""
    from fixloop.spec.job import choices
    from fixloop.spec.problem import assumptions_of

    proved, asked = encode(proof.statement.setting), encode(assumptions_of(problem))
    for key, value in asked.items():
        require(
            proved[key] == value, f"The build is for another {_WORDS.get(key, key)} than the spec."
        )
    claims, delta = proof.certificate, problem.delta or 0.0
    require(claims.delta >= delta, f"The build has δ = {claims.delta:g}; the spec asks {delta:g}.")
    terms = [term for row in proof.statement.ideal.rows for term in row.terms]
    is_hollow = all(x.exact for x in terms) and any(abs(x.gain) != 1 for x in terms)
    require(not (delta and is_hollow), "The build's δ applies to no coefficient.")
    for sensor in problem.signals.measurements if problem.signals else ():
        bound = claims.error_bound.get(sensor.name)
        holds = bound is not None and bound <= (sensor.accuracy or bound)
        require(holds, f"The build does not measure {sensor.name} as the spec asks.")
    now = choices(problem)
    for key in sorted(now.keys() | recorded.keys()):
        require(now.get(key) == recorded.get(key), f"The spec's {key} has changed since the build.")


def _verify_drive(files: Folder, spec: Path | None) -> tuple[Proof, ...]:
    from fixloop.checker.drive_folder import check_answers as check_drive_answers
    from fixloop.checker.drive_folder import verify_drive
    from fixloop.spec.drive import DriveSpec
    from fixloop.spec.read import read_table, validate

    drive = verify_drive(files)
    if spec is not None:
        check_drive_answers(drive, validate(DriveSpec, read_table(spec)))
    return tuple(drive.proofs.values())
