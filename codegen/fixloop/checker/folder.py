"""A proof as the files of a build, and the check of those files.

The claims are proved of the program that is read from the C, so the C's comments, layout and choice
of helpers are no part of a format. The hashes only notice edits: no claim rests on them.
"""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from fixloop import Refusal
from fixloop.checker import record
from fixloop.checker.balls import require
from fixloop.checker.check import check
from fixloop.checker.codec import UnknownField, decode
from fixloop.checker.reader.program import read_back, source_paths
from fixloop.checker.statement import Proof

RESULT, PROOF = "result.json", "proof.json"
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


def files(
    proved: Mapping[str, Any], result: Mapping[str, Any], sources: Mapping[str, str]
) -> dict[str, str]:
    """The C, result.json, and a proof.json that holds `proved` and the hashes of all three."""
    stored = {"format": record.FORMAT, **proved}
    stored["sha256"] = _hashes(stored, result, {path: x.encode() for path, x in sources.items()})
    return dict(sources) | {
        RESULT: json.dumps(result, indent=2, allow_nan=False) + "\n",
        PROOF: json.dumps(stored, separators=(",", ":"), allow_nan=False) + "\n",
    }


def verify_files(found: Mapping[str, bytes]) -> Proof:
    """The proof in these files. Raises Refusal unless it holds of the C that is among them."""
    stored, result = read_pair(found)
    with blamed_on_damage():
        require_known(stored, "proof", "result_sha256" if stored["format"] == 1 else "sha256")
        proof = decode(Proof, stored["proof"])
        is_current = proof.certificate.fast_rate is not None or stored["format"] == 1
        require(is_current, f"{PROOF} excuses fast poles by the rule of format 1.")
        proved, statement = record.proved_result(proof), proof.statement
        # A claim that was added since the build has its default in `proof`, and is in neither file.
        stated = {*stored["proof"]["certificate"], "uncertainty"}
        proved["certificate"] = {k: x for k, x in proved["certificate"].items() if k in stated}
        check_result(result, proved)
        sources = sources_in(found, statement.program.name)
        read = read_back(statement.program, as_text(sources))
        check(replace(proof, statement=replace(statement, program=read)))
        if stored["format"] == 1:
            require(stored["result_sha256"] == record.digest(result), f"{RESULT} was changed.")
            cited = [stored["proof"][key] for key in ("statement", "certificate")]
            check_citation(sources, "Proof", cited)
        else:
            check_hashes(stored, result, sources)
    return proof


@contextmanager
def blamed_on_damage() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # a guess that overflows only fails its check
            yield
    except UnknownField as field:
        raise Refusal(f"{PROOF} has {field}, which this version does not know. {_NEWER}") from None
    except _MALFORMED as fault:
        cause = f"it lacks {fault}" if isinstance(fault, KeyError) else str(fault)
        cause = cause[:200] or "a list ends early"
        raise Refusal(f"{PROOF} is damaged ({cause}). Restore it, or build again.") from None


def read_pair(found: Mapping[str, bytes]) -> tuple[dict[str, Any], dict[str, Any]]:
    """proof.json and result.json."""
    stored, result = read_json(found, PROOF), read_json(found, RESULT)
    require(stored["format"] == result["format"], f"{PROOF} and {RESULT} are in different formats.")
    return stored, result


def read_json(found: Mapping[str, bytes], path: str) -> dict[str, Any]:
    require(path in found, f"{path} is missing.")
    try:
        data = json.loads(found[path], object_pairs_hook=_table)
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


def require_known(stored: Mapping[str, Any], *keys: str) -> None:
    """Of proof.json as a whole."""
    if unknown := sorted(stored.keys() - {"format", *keys}):
        raise UnknownField(unknown[0][:50])


def sources_in(found: Mapping[str, bytes], name: str) -> dict[str, bytes]:
    return {path: found[path] for path in source_paths(name) if path in found}


def as_text(sources: Mapping[str, bytes]) -> dict[str, str]:
    """Any byte may stand in a comment. The reader refuses all but ASCII elsewhere."""
    return {path: data.decode("latin-1") for path, data in sources.items()}


def check_result(result: Mapping[str, Any], proved: Mapping[str, Any]) -> None:
    """The sections that are `proved` say nothing else. The others are estimates and wording."""
    for key, value in proved.items():
        _check_stated(result.get(key), value, key)


def _check_stated(stated: Any, proved: Any, place: str) -> None:
    """A build may lack a field that was added since. It may lack none of its claims."""
    if isinstance(stated, dict) and isinstance(proved, dict):
        unknown = sorted(stated.keys() - proved.keys())
        cause = f"{RESULT} states {place}.{''.join(unknown[:1])[:50]}, which was not proved."
        require(not unknown, f"{cause} {_NEWER}")
        for key in proved if place.startswith("certificate") else stated:
            _check_stated(stated.get(key), proved[key], f"{place}.{key}")
    elif isinstance(stated, list) and isinstance(proved, list) and len(stated) == len(proved):
        for k, pair in enumerate(zip(stated, proved, strict=True)):
            _check_stated(*pair, f"{place}[{k}]")
    else:
        detail = f" ({proved})" if isinstance(proved, int | float) else ""
        require(stated == proved, f"{RESULT}: {place} is not what was proved{detail}.")


def check_hashes(
    stored: Mapping[str, Any], result: Mapping[str, Any], sources: Mapping[str, bytes]
) -> None:
    for path, mark in _hashes(stored, result, sources).items():
        note = " Its line ends were converted to CRLF." * (b"\r\n" in sources.get(path, b""))
        cause = (
            "is not the code that was proved: it was edited." if path in sources else "was changed."
        )
        require(stored["sha256"][path] == mark, f"{path} {cause}{note}")


def check_citation(sources: Mapping[str, bytes], word: str, cited: Any) -> None:
    """In format 1, the C's banner ends with the start of a digest of what the C was made from."""
    for path, data in sources.items():
        marks = re.findall(rf"^ \* {word} (\w{{16}})\n \*/".encode(), data, re.MULTILINE)
        is_same = all(record.digest(cited).startswith(mark.decode()) for mark in marks)
        require(is_same, f"{PROOF} was changed: it is not the one that {path} was made with.")


def _hashes(
    stored: Mapping[str, Any], result: Mapping[str, Any], sources: Mapping[str, bytes]
) -> dict[str, str]:
    """Of the C's bytes, and of the JSON's data, whatever its layout."""
    marks = {path: hashlib.sha256(data).hexdigest() for path, data in sources.items()}
    rest = {key: x for key, x in stored.items() if key != "sha256"}
    return marks | {RESULT: record.digest(result), PROOF: record.digest(rest)}
