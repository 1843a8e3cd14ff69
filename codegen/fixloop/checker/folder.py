"""A proof as the files of a build: how they are written, and how those of one loop are checked.

Loops and drives are checked in the same four steps, with a `StoredBuild`:

1. Read the C back into a program. It must compute what the stored program does.
2. Prove the claims of the program that was read. So the C's comments, layout and choice of helpers
   are no part of a format.
3. Require that result.json states what was proved.
4. Compare the hashes. They only notice edits: no claim rests on them.
"""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np

from fixloop import Refusal
from fixloop.checker import record
from fixloop.checker.balls import require
from fixloop.checker.check import check
from fixloop.checker.codec import UnknownField, decode
from fixloop.checker.reader.program import read_back, source_paths
from fixloop.checker.statement import DriveData, Proof, Proofs

Table: TypeAlias = Mapping[str, Any]  # a JSON object
RESULT = "result.json"
PROOF = "proof.json"
_NEWER = "It was made by a newer fixloop, or was edited. Upgrade fixloop to verify it."
# What data that is well typed but inconsistent, such as a matrix of the wrong shape, can raise.
_MALFORMED = (
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
    StopIteration,
    TypeError,
    ValueError,
)


class Files(Protocol):
    """The files of a build, on disk or in a dictionary."""

    def get(self, path: str, /) -> bytes | None:
        """The bytes of the file at this relative path, if there is one."""


@dataclass(frozen=True, eq=False)
class Verified:
    """A build whose claims all hold."""

    proofs: Proofs
    result: Table  # result.json
    drive: DriveData | None = None  # the stored spec, if the build is a drive


def proof_files(proved: Table, result: Table, sources: Mapping[str, str]) -> dict[str, str]:
    """The C, result.json, and a proof.json that holds `proved` and the hashes of all three."""
    stored = {"format": record.FORMAT, **proved}
    stored["sha256"] = _hashes(stored, result, {path: x.encode() for path, x in sources.items()})
    return dict(sources) | {
        RESULT: json.dumps(result, indent=2, allow_nan=False) + "\n",
        PROOF: json.dumps(stored, separators=(",", ":"), allow_nan=False) + "\n",
    }


def verify_loop(found: Files, under: str = "") -> Verified:
    """Raises Refusal unless the proof in the files `under` this prefix holds of the C there."""
    build = StoredBuild(found, under)
    with blame_damage():
        build.require_known("proof", "result_sha256" if build.format == 1 else "sha256")
        stored = build.stored["proof"]
        proof = decode(Proof, stored)
        is_current = proof.certificate.fast_rate is not None or build.format == 1
        require(is_current, f"{PROOF} excuses fast poles by the rule of format 1.")
        proved = record.proved_result(proof)
        # A claim that was added since the build has its default in `proof`, and is in neither file.
        stated = {*stored["certificate"], *(proof.certificate.margins or ()), "uncertainty"}
        proved["certificate"] = {k: x for k, x in proved["certificate"].items() if k in stated}
        check_result(build.result, proved)
        program = proof.statement.program
        read = read_back(program, build.sources(program.name))
        check(replace(proof, statement=replace(proof.statement, program=read)))
        if build.format == 1:
            is_same = build.stored["result_sha256"] == record.digest(build.result)
            require(is_same, f"{RESULT} was changed.")
        build.check_hashes(program.name, "Proof", [stored["statement"], stored["certificate"]])
    return Verified({program.name: proof}, build.result)


class StoredBuild:
    """proof.json, as `stored`, result.json and the C of one build, none of them checked yet."""

    def __init__(self, found: Files, under: str = "") -> None:
        self.found = found
        self._under = under
        self.stored = read_json(found, PROOF, under)
        self.result = read_json(found, RESULT, under)
        self.format: int = self.stored["format"]
        is_same = self.format == self.result["format"]
        require(is_same, f"{PROOF} and {RESULT} are in different formats.")

    def require_known(self, *keys: str) -> None:
        """proof.json has no other sections than these, since any other might hold a claim."""
        if unknown := sorted(self.stored.keys() - {"format", *keys}):
            raise UnknownField(unknown[0][:50])

    def sources(self, name: str) -> dict[str, str]:
        """The C of this program by path, with one character to each byte.

        Any byte may stand in a comment. The reader refuses all but ASCII elsewhere.
        """
        found = {path: self.found.get(self._under + path) for path in source_paths(name)}
        return {path: data.decode("latin-1") for path, data in found.items() if data is not None}

    def check_hashes(self, name: str, word: str, cited: Any) -> None:
        """No file was edited by accident.

        Format 1 has no hash of the C. Its banner ends with `word` and the start of a digest of
        `cited`, which is what the C was made from.
        """
        sources = {path: text.encode("latin-1") for path, text in self.sources(name).items()}
        if self.format == 1:
            for path, data in sources.items():
                marks = re.findall(rf"^ \* {word} (\w{{16}})\n \*/".encode(), data, re.MULTILINE)
                is_same = all(record.digest(cited).startswith(mark.decode()) for mark in marks)
                cause = f"it is not the one that {path} was made with"
                require(is_same, f"{PROOF} was changed: {cause}.")
            return
        for path, mark in _hashes(self.stored, self.result, sources).items():
            note = " Its line ends were converted to CRLF." * (b"\r\n" in sources.get(path, b""))
            edit = "is not the code that was proved: it was edited" if path in sources else None
            require(self.stored["sha256"][path] == mark, f"{path} {edit or 'was changed'}.{note}")


@contextmanager
def blame_damage() -> Iterator[None]:
    """Turns whatever inconsistent data makes the checks raise into a Refusal."""
    try:
        with np.errstate(all="ignore"):  # a guess that overflows only fails its check
            yield
    except UnknownField as field:
        raise Refusal(f"{PROOF} has {field}, which this version does not know. {_NEWER}") from None
    except _MALFORMED as fault:
        cause = f"it lacks {fault}" if isinstance(fault, KeyError) else str(fault)
        cause = cause[:200] or "a list ends early"
        raise Refusal(f"{PROOF} is damaged ({cause}). Restore it, or build again.") from None


def read_json(found: Files, path: str, under: str = "") -> dict[str, Any]:
    """Raises Refusal unless the file is there, is JSON, and is in a format that is known."""
    text = found.get(under + path)
    require(text is not None, f"{path} is missing.")
    try:
        data = json.loads(text or b"", object_pairs_hook=_table)
    except (ValueError, RecursionError):
        raise Refusal(f"{path} is not valid JSON.") from None
    version = data.get("format") if isinstance(data, dict) else None
    require(type(version) is int and version >= 1, f"{path} does not say which format it is in.")
    known = f"this version reads formats 1 to {record.FORMAT}"
    require(data["format"] <= record.FORMAT, f"{path} is in format {version}; {known}. {_NEWER}")
    return dict(data)


def _table(items: list[tuple[str, Any]]) -> dict[str, Any]:
    """A key that is given twice could show a reader another figure than the one checked."""
    table = dict(items)
    if len(table) < len(items):
        raise ValueError("a key is given twice")
    return table


def check_result(result: Table, proved: Table) -> None:
    """The sections that are `proved` say nothing else. The others are estimates and wording."""
    for key, value in proved.items():
        _check_stated(result.get(key), value, key)


def _check_stated(stated: Any, proved: Any, place: str) -> None:
    """A build may lack a field that was added since. It may lack none of its claims."""
    if isinstance(stated, dict) and isinstance(proved, dict):
        unknown = sorted(stated.keys() - proved.keys())
        cause = f"{RESULT} states {place}.{''.join(unknown[:1])[:50]}, which was not proved."
        require(not unknown, f"{cause} {_NEWER}")
        offsets = proved.keys() & record.OFFSETS  # a port that leaves one out states that it is 0
        for key in proved if place.startswith("certificate") else [*stated, *sorted(offsets)]:
            _check_stated(stated.get(key, ...), proved[key], f"{place}.{key}")  # null is a claim
    elif isinstance(stated, list) and isinstance(proved, list) and len(stated) == len(proved):
        for k, pair in enumerate(zip(stated, proved, strict=True)):
            _check_stated(*pair, f"{place}[{k}]")
    else:
        detail = f" ({proved})" if isinstance(proved, int | float) else ""
        require(stated == proved, f"{RESULT}: {place} is not what was proved{detail}.")


def _hashes(stored: Table, result: Table, sources: Mapping[str, bytes]) -> dict[str, str]:
    """Of the C's bytes, and of the JSON's data, whatever its layout."""
    marks = {path: hashlib.sha256(data).hexdigest() for path, data in sources.items()}
    rest = {key: x for key, x in stored.items() if key != "sha256"}
    return marks | {RESULT: record.digest(result), PROOF: record.digest(rest)}
