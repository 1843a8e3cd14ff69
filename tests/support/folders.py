"""A build's files as bytes, the released ones, and edits that cover their tracks."""

import hashlib
import json
import tarfile
from functools import cache
from pathlib import Path

from fixloop.backends.c.render import render
from fixloop.checker import folder, record
from fixloop.checker.codec import encode
from fixloop.checker.verify import check_loop_answers
from fixloop.report.claims import banner, loop_claims
from fixloop.spec.job import loop_request

RELEASED = Path(__file__).parents[1] / "released"


def as_bytes(files):
    return {path: text.encode() for path, text in files.items()}


def files_of(proof):
    """As a build would write them for this proof, true or not."""
    result = {"format": record.FORMAT} | record.proved_result(proof)
    sources = render(proof.statement.program, banner([], loop_claims(proof), [proof]))
    return as_bytes(folder.proof_files({"proof": encode(proof)}, result, sources))


def check_answers(proof, recorded, job):
    check_loop_answers(proof, {"spec": recorded}, loop_request(job))


@cache
def _archive(version):
    folders = {}
    with tarfile.open(RELEASED / f"format-{version}-examples.tar.xz") as archive:
        for member in (x for x in archive if x.isfile()):
            name, _, path = member.name.removeprefix("./").partition("/")
            folders.setdefault(name, {})[path] = archive.extractfile(member).read()
    return folders


def released(version=1):
    """The files of each example's build in that format, by the example's name."""
    return {name: dict(files) for name, files in _archive(version).items()}


def written(files, root):
    for path, data in files.items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_bytes(data)
    return root


def replaced(files, path, old, new):
    assert old.encode() in files[path]
    return files | {path: files[path].replace(old.encode(), new.encode(), 1)}


def with_json(files, path, change):
    """`change` edits the file's data in place."""
    data = json.loads(files[path])
    change(data)
    return files | {path: json.dumps(data).encode()}


def rehashed(files):
    """With every hash at the top of the folder made to match its files."""
    result, stored = (json.loads(files[x]) for x in (folder.RESULT, folder.PROOF))
    marks = {path: hashlib.sha256(data).hexdigest() for path, data in files.items()}
    if "result_sha256" in stored:
        stored["result_sha256"] = record.digest(result)
    if old := stored.pop("sha256", None):
        own = {folder.RESULT: record.digest(result), folder.PROOF: record.digest(stored)}
        stored["sha256"] = {path: (marks | own)[path] for path in old}
    files = files | {folder.PROOF: json.dumps(stored).encode()}
    if ".fixloop-files.json" in files:
        marks[folder.PROOF] = hashlib.sha256(files[folder.PROOF]).hexdigest()
        files[".fixloop-files.json"] = json.dumps(marks).encode()
    return files
