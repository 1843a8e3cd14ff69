"""The output folder: one command at a time, all of a write or none, and no user's file lost.

A manifest lists what fixloop wrote, with hashes. Only those files are replaced or removed. One that
the user has edited since is kept as <name>.edited. `transaction` makes the write itself safe.
"""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from fixloop import InputError
from fixloop.files import transaction
from fixloop.files.transaction import MANIFEST, content_hash, file_hash, written_files

Files: TypeAlias = Mapping[str, str | bytes]  # contents, by path in the folder

# A project has files of these names already, and a build is whole without fixloop's.
_YIELDING = ("CMakeLists.txt", "Makefile", "README.md", "library.json", "library.properties")


def check_folder(folder: Path) -> None:
    """Names a folder that cannot be written, before any time goes into what it is for."""
    nearest = next(x for x in (folder, *folder.absolute().parents) if os.path.lexists(x))
    if not nearest.is_dir():
        raise InputError("", "it is not a folder", "Choose another with -o", nearest)
    if not os.access(nearest, os.W_OK):
        raise InputError("", "the folder cannot be written", "Choose another with -o", nearest)


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Keeps every other command out of the folder, and first undoes an interrupted write.

    It may be nested, so that several writes and the work between them go under one lock.
    """
    with ExitStack() as stack:
        with _as_input_error(folder):
            stack.enter_context(transaction.lock(folder, shared=False))
            transaction.recover(folder)
        yield


@contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Keeps writers out of the folder. It writes nothing, except to undo an interrupted write."""
    with ExitStack() as stack:
        with suppress(OSError):  # the reader says what is wrong with a folder that will not open
            stack.enter_context(transaction.lock(folder, shared=True))
            if transaction.needs_recovery(folder):
                stack.close()
                stack.enter_context(writing(folder))
        yield


def write_folder(folder: Path, files: Files) -> list[Path]:
    """Replaces the earlier build, if any. Returns where edited files were kept."""
    with writing(folder), _as_input_error(folder):
        return _write(folder, files, MANIFEST, replacing=True)


def add_files(folder: Path, files: Files, listed_in: str = MANIFEST) -> list[Path]:
    """Adds to the build that is there. Returns where edited files were kept.

    Files that are listed in a manifest of their own outlast the build.
    """
    with writing(folder), _as_input_error(folder):
        return _write(folder, files, listed_in, replacing=False)


def require_sources(folder: Path, sources: Mapping[str, str]) -> None:
    """Raises InputError if the folder holds other C, beside which results would mislead."""
    for path in (x for x in written_files(folder) if x.startswith("src/")):
        with _as_input_error(folder):
            found = file_hash(folder / path)
        if path not in sources or found != content_hash(sources[path].encode()):
            cause = "it is not the C of the build that is being run"
            remedy = "Write this build there first, or give another folder"
            raise InputError("", cause, remedy, folder / path)


@contextmanager
def _as_input_error(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"the folder cannot be written ({error.strerror or error})"
        raise InputError("", cause, "Choose another with -o", folder) from None


def _write(folder: Path, files: Files, listed_in: str, replacing: bool) -> list[Path]:
    earlier = written_files(folder, listed_in)
    contents = {path: x.encode() if isinstance(x, str) else x for path, x in files.items()}
    for path in _YIELDING:
        if path in contents and path not in earlier and os.path.lexists(folder / path):
            note = "%s is yours, so fixloop's own is not written"
            logging.getLogger(__name__).warning(note, folder / path)
            del contents[path]
    hashes = {path: content_hash(data) for path, data in contents.items()}
    others = {path: digest for path, digest in earlier.items() if path not in contents}
    removed = [path for path in others if replacing and (folder / path).is_file()]
    edited = [x for x in [*contents, *removed] if _is_edited(folder, x, earlier, hashes)]
    kept = {path: transaction.edited_name(folder, path) for path in edited}
    manifest = transaction.encode_manifest(hashes if replacing else others | hashes)
    try:
        transaction.replace_files(folder, {listed_in: manifest} | contents, removed, kept)
    finally:  # an interrupt may come just after the write is committed
        for name in (x for x in kept.values() if (folder / x).exists()):
            transaction.announce_kept(folder / name)
    return [folder / name for name in kept.values()]


def _is_edited(folder: Path, path: str, earlier: Mapping[str, str], new: Mapping[str, str]) -> bool:
    """Whether the user has changed our file. Raises InputError if another's is in its place."""
    there = folder / path
    if not there.exists() or file_hash(there) in (new.get(path, ""), earlier.get(path, "")):
        return False
    if path not in earlier or not there.is_file():
        cause = "it is in the way, and fixloop did not write it"
        raise InputError("", cause, "Move it, or choose another folder with -o", there)
    return True
