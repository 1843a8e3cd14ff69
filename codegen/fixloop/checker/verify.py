"""Re-checks a build from its own folder, and that it answers a spec.

`verify_folder` needs nothing but the files. The checker reads no TOML: a caller who has a spec
passes what it asks as plain data, to `check_loop_answers` or `check_drive_answers`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fixloop import InputError, Refusal
from fixloop.checker.balls import require
from fixloop.checker.codec import decode, encode
from fixloop.checker.drive_claims import KIND, meets
from fixloop.checker.drive_folder import verify_drive
from fixloop.checker.folder import PROOF, RESULT, Verified, read_json, verify_loop
from fixloop.checker.margins import reaches
from fixloop.checker.statement import Assumptions, DriveData, LoopData, Proof, RegionData

# The manual's words for fields of `Assumptions`.
_WORDS = {"family": "uncertainty", "ranges": "range of a sensor", "limits": "limit of an actuator"}
_WORDS |= {"spans": "range of a sensor", "operating_point": "operating point"}
_LARGEST_FILE = 200_000_000  # bytes: more than any build has, and little enough to read whole


def verify_folder(folder: Path | str) -> Verified:
    """Raises Refusal unless every claim of the build in this folder holds, for the very C there."""
    files = Folder(Path(folder))
    if files.get(RESULT) is None and files.get(PROOF) is None:
        remedy = "Give the folder that `fixloop build` wrote"
        raise InputError("", "there is no build here", remedy, files.root)
    result = read_json(files, RESULT)
    is_certified = result.get("status") == "certified"
    require(is_certified, f"{RESULT} does not say that this build is certified.")
    return verify_drive(files) if result.get("kind") == KIND else verify_loop(files)


@dataclass(frozen=True)
class Folder:
    """The files under a folder, read when they are asked for."""

    root: Path

    def get(self, path: str) -> bytes | None:
        """The bytes of the file at this relative path, if there is one."""
        file = self.root / path
        try:
            if not file.is_file():
                return None
            if file.stat().st_size > _LARGEST_FILE:
                raise Refusal(f"{path} is too large to be part of a build.")
            return file.read_bytes()
        except OSError as error:
            cause = f"it cannot be read ({error.strerror})"
            raise InputError("", cause, "Check its permissions", file) from None


@dataclass(frozen=True, eq=False)
class LoopRequest:
    """What the spec of one loop asks of a build."""

    assumptions: Assumptions
    delta: float  # 0 if the spec leaves it open
    accuracies: Mapping[str, float | None]  # of every measurement by name, in its own unit
    choices: Mapping[str, Any]  # whatever else shapes the C, as `spec` in result.json records it
    margins: Mapping[str, float] = field(default_factory=dict)  # as in `Certificate.margins`


def check_loop_answers(proof: Proof, result: Mapping[str, Any], asked: LoopRequest) -> None:
    """The proof is about this plant and hardware. It meets the region, δ, accuracies and margins.

    The choices are only compared with the record in `result`, which tells a stale build.
    """
    proved = encode(proof.statement.setting)
    for key, value in encode(asked.assumptions).items():
        what = _WORDS.get(key, key)
        require(proved[key] == value, f"The build is for another {what} than the spec.")
    claims, delta = proof.certificate, asked.delta
    require(claims.delta >= delta, f"The build has δ = {claims.delta:g}; the spec asks {delta:g}.")
    terms = [term for row in proof.statement.ideal.rows for term in row.terms]
    has_no_box = all(x.exact for x in terms) and any(abs(x.gain) != 1 for x in terms)
    require(not (delta and has_no_box), "The build's δ applies to no coefficient.")
    for name, accuracy in asked.accuracies.items():
        bound = claims.error_bound.get(name)
        holds = bound is not None and bound <= (accuracy or bound)
        require(holds, f"The build does not measure {name} as the spec asks.")
    for key, wanted in asked.margins.items():
        is_met = reaches(claims.margins or {}, key, wanted)
        require(is_met, f"The build does not prove {key} = {wanted:g}, which the spec asks.")
    recorded = result["spec"] if isinstance(result.get("spec"), dict) else {}
    for key in sorted(asked.choices.keys() | recorded.keys()):
        is_same = asked.choices.get(key) == recorded.get(key)
        require(is_same, f"The spec has changed since the build, in its {key}.")


def check_drive_answers(build: Verified, table: Mapping[str, Any]) -> None:
    """The drive was built from this spec, which is given in the form that proof.json stores.

    A build fills in what a spec leaves open of a loop's region, so regions are met, not equal.
    """
    asked = decode(DriveData, table)
    for key, value in vars(asked).items():
        is_same = _without_region(getattr(build.drive, key)) == _without_region(value)
        require(is_same, f"The build has another {key} than the spec.")
    for name, proof in build.proofs.items():
        require(meets(proof, asked, name), f"The build has another {name}_loop than the spec.")


def _without_region(section: object) -> object:
    return replace(section, region=RegionData()) if isinstance(section, LoopData) else section
