"""The output folder: one command at a time, all of a write or none, and no user's file lost.

The manifest lists what fixloop wrote in the folder, with hashes. Only those files are replaced or
removed. One that the user has edited since is kept as <name>.edited.

The lock keeps other processes and threads out. It is the kernel's, on the directory itself (flock),
so it needs no file and no right to write, and it ends with its process, however that ends.

The journal lets many files be replaced as one step, even if the process is killed:

1. The new files are written in a hidden staging folder, and then the journal, which lists them.
2. The old files are renamed away, and only then the new ones into place, so two builds never mix.
3. Removing the journal commits the write.

While there is a journal, the old files can be put back: at once after an error, or by the next
command after a kill. An edited file goes straight to its visible name, never to the hidden folder.
"""

import hashlib
import json
import logging
import os
import re
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path, PurePosixPath
from typing import NamedTuple, TypeAlias

from fixloop import InputError

MANIFEST = ".fixloop-files.json"
SWEEP_MANIFEST = ".fixloop-sweep.json"
STAGING = ".fixloop-write"
JOURNAL = f"{STAGING}/journal.json"
_PATIENCE = 10.0  # s; outlasts another command's write or check, and not a whole campaign
_POLL = 0.05  # s
_KEPT = "Your edited copy of a generated file is kept as %s"
_log = logging.getLogger(__name__)
_held: dict[tuple[int, str], int] = {}  # descriptors, by thread and real path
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
            stack.enter_context(lock(folder, shared=False))
            recover(folder)
        yield


@contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Keeps writers out of the folder. It writes nothing, except to undo an interrupted write."""
    with ExitStack() as stack:
        with suppress(OSError):  # the reader says what is wrong with a folder that will not open
            stack.enter_context(lock(folder, shared=True))
            if needs_recovery(folder):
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
            _log.warning("%s is yours, so fixloop's own is not written", folder / path)
            del contents[path]
    hashes = {path: content_hash(data) for path, data in contents.items()}
    others = {path: digest for path, digest in earlier.items() if path not in contents}
    removed = [path for path in others if replacing and (folder / path).is_file()]
    edited = [x for x in [*contents, *removed] if _is_edited(folder, x, earlier, hashes)]
    kept = {path: edited_name(folder, path) for path in edited}
    manifest = encode_manifest(hashes if replacing else others | hashes)
    try:
        replace_files(folder, {listed_in: manifest} | contents, removed, kept)
    finally:  # an interrupt may come just after the write is committed
        for name in (x for x in kept.values() if (folder / x).exists()):
            _log.warning(_KEPT, folder / name)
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


def written_files(folder: Path, listed_in: str = MANIFEST) -> dict[str, str]:
    """The hash of each file that fixloop wrote here, by path."""
    try:
        listed = json.loads((folder / listed_in).read_bytes())
        return {path: str(digest) for path, digest in listed.items() if is_inside(path)}
    except (OSError, ValueError, AttributeError, RecursionError):
        return {}


def encode_manifest(hashes: Mapping[str, str]) -> bytes:
    """The bytes of a manifest with these hashes, by path."""
    return (json.dumps(hashes, indent=1, sort_keys=True) + "\n").encode()


def is_inside(path: str) -> bool:
    """Whether a path is relative, and stays within the folder that it starts from."""
    return not Path(path).anchor and ".." not in Path(path).parts


def file_hash(path: Path) -> str | None:
    """The `content_hash` of a file, or None if there is no such file."""
    return content_hash(path.read_bytes()) if path.is_file() else None


def content_hash(data: bytes) -> str:
    """SHA-256, in hexadecimal."""
    return hashlib.sha256(data).hexdigest()


def edited_name(folder: Path, path: str) -> str:
    """A free name for the user's version of a file. No build takes it for a source or a header."""
    names = (f"{path}.edited{k or ''}" for k in count())
    return next(name for name in names if not os.path.lexists(folder / name))


@contextmanager
def lock(folder: Path, shared: bool) -> Iterator[None]:
    """Waits a little for the lock, saying so, and then raises InputError.

    Readers share it. A writer's lock creates the folder, and removes it again if it stays empty.
    A thread that holds the lock already just keeps it.
    """
    key = threading.get_ident(), os.path.realpath(folder)
    if key in _held:
        yield
        return
    created = [] if shared else [x for x in (folder, *folder.parents) if not os.path.lexists(x)]
    _held[key] = _wait_for(folder, shared)
    try:
        yield
    finally:
        if key in _held:  # in a forked child it is not
            _remove_if_empty(created)
            os.close(_held.pop(key))


def _wait_for(folder: Path, shared: bool) -> int:
    deadline = time.monotonic() + _PATIENCE
    if (descriptor := _acquire(folder, shared)) is None:
        _log.warning("Waiting for another fixloop command, which is using %s", folder)
    while descriptor is None:
        if time.monotonic() > deadline:
            cause = "it is locked by another fixloop command that is still running"
            raise InputError("", cause, "Let that one end, or use another folder", folder)
        time.sleep(_POLL)
        descriptor = _acquire(folder, shared)
    return descriptor


def _acquire(folder: Path, shared: bool, retry: bool = True) -> int | None:
    """A descriptor that holds the lock, or None if another holds it."""
    try:
        if not shared:
            folder.mkdir(parents=True, exist_ok=True)
        descriptor = _open(folder)
    except FileNotFoundError:
        if shared or not retry:
            raise
        return _acquire(folder, shared, retry=False)  # the last holder has just removed it
    with suppress(FileNotFoundError):
        if _try_lock(descriptor, folder, shared):
            return descriptor
    os.close(descriptor)
    return None


if sys.platform == "win32":
    import msvcrt

    def _open(folder: Path) -> int:
        """Windows locks only files, so one in the temporary folder stands for the directory."""
        name = content_hash(os.fsencode(os.path.normcase(os.path.realpath(folder))))
        return os.open(Path(tempfile.gettempdir(), f"fixloop-{name}.lock"), os.O_RDWR | os.O_CREAT)

    def _try_lock(descriptor: int, folder: Path, shared: bool) -> bool:
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError:
            return False
        return folder.is_dir()

else:
    import fcntl

    def _open(folder: Path) -> int:
        return os.open(folder, os.O_RDONLY | os.O_DIRECTORY)

    def _try_lock(descriptor: int, folder: Path, shared: bool) -> bool:
        try:
            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError as error:  # some network file systems have no locks
            note = "%s cannot be locked (%s), so run only one command on it at a time"
            _log.warning(note, folder, error.strerror)
        # The last holder may have removed the folder, and a lock on that one guards nothing.
        return os.path.samestat(os.fstat(descriptor), folder.stat())

    def _disown_locks() -> None:
        """A forked child shares its parent's locks until it closes their descriptors."""
        while _held:
            os.close(_held.popitem()[1])

    os.register_at_fork(after_in_child=_disown_locks)


class _FileChange(NamedTuple):
    """A row of the journal."""

    path: str
    backup: str | None  # where the old file goes, if there is one
    new_hash: str | None  # None if the file is only removed


def replace_files(
    folder: Path, contents: Mapping[str, bytes], removed: Sequence[str], kept: Mapping[str, str]
) -> None:
    """Writes `contents` and deletes `removed`. An old file in `kept` takes the name given there."""
    if os.path.lexists(folder / STAGING):
        raise InputError("", "it is in the way", "Remove it", folder / STAGING)
    changes = []
    for k, path in enumerate([*contents, *removed]):
        backup = kept.get(path, f"{STAGING}/old{k}") if os.path.lexists(folder / path) else None
        new_hash = content_hash(contents[path]) if path in contents else None
        changes.append(_FileChange(path, backup, new_hash))
    staged = {path: folder / STAGING / f"new{k}" for k, path in enumerate(contents)}
    draft = folder / f"{JOURNAL}.draft"
    try:
        (folder / STAGING).mkdir()
        for path, data in contents.items():
            staged[path].write_bytes(data)
        draft.write_text(json.dumps(changes), encoding="utf-8")
        draft.replace(folder / JOURNAL)
        for change in changes:
            if change.backup:
                _rename(folder / change.path, folder / change.backup)
        for path, source in staged.items():
            _rename(source, folder / path)
        (folder / JOURNAL).unlink()
    finally:  # after Ctrl-C too
        _end(folder, changes)


def recover(folder: Path) -> None:
    """Brings back what the folder held before a write whose process was killed."""
    if _is_folder(folder / STAGING):
        changes = _read_journal(folder) if (folder / JOURNAL).exists() else []
        _end(folder, changes)
        if changes:
            _log.warning("An interrupted write in %s was undone", folder)
    for hidden in _leftovers(folder):
        _salvage(folder, hidden)


def needs_recovery(folder: Path) -> bool:
    """For a reader. What is left in a read-only folder matters only if files had been moved."""
    if os.access(folder, os.W_OK):
        return _is_folder(folder / STAGING) or bool(_leftovers(folder))
    if os.path.lexists(folder / JOURNAL):
        cause = "a write was interrupted here, and cannot be undone in a read-only folder"
        raise InputError("", cause, "Make it writable, or use a copy of it", folder)
    return False


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _end(folder: Path, changes: Sequence[_FileChange]) -> None:
    """Undoes the changes unless they were committed. If it is cut short, it can be run again."""
    if uncommitted := (folder / JOURNAL).exists():
        for change in changes:
            _remove_new(folder, change)
        for change in changes:
            if change.backup and os.path.lexists(folder / change.backup):
                _rename(folder / change.backup, folder / change.path)
    parents = {x for change in changes for x in PurePosixPath(change.path).parents if x.name}
    _remove_if_empty(folder / parent for parent in sorted(parents, reverse=True))
    if uncommitted:
        (folder / JOURNAL).unlink()
    shutil.rmtree(folder / STAGING, ignore_errors=True)


def _remove_new(folder: Path, change: _FileChange) -> None:
    there = folder / change.path
    is_old = change.backup and not os.path.lexists(folder / change.backup)
    if is_old or not there.is_file():
        return
    if file_hash(there) == change.new_hash:
        there.unlink()
    else:  # the user has written it since the kill
        _log.warning(_KEPT, there.replace(folder / edited_name(folder, change.path)))


def _read_journal(folder: Path) -> list[_FileChange]:
    """The folder may be another's, so a journal that reaches outside it is not followed."""
    with suppress(ValueError, TypeError, RecursionError):
        changes = [_FileChange(*row) for row in json.loads((folder / JOURNAL).read_bytes())]
        paths = [x.path for x in changes] + [x.backup for x in changes if x.backup]
        parents = (Path(os.path.realpath((folder / path).parent)) for path in paths)
        if all(map(is_inside, paths)) and all(x.is_relative_to(folder.resolve()) for x in parents):
            return changes
    cause = "the record of an interrupted write is damaged, or leads out of the folder"
    raise InputError("", cause, "Build into a new folder", folder / JOURNAL)


def _rename(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)


def _remove_if_empty(directories: Iterable[Path]) -> None:
    for directory in directories:
        with suppress(OSError):
            directory.rmdir()


def _leftovers(folder: Path) -> list[Path]:
    """The hidden folders of writes by fixloop 0.1.0, which kept no journal."""
    hidden = filter(_is_folder, sorted(folder.glob(".fixloop-????????")))
    return [each for each in hidden if all(map(_is_numbered_file, each.iterdir()))]


def _is_numbered_file(path: Path) -> bool:
    return bool(re.fullmatch(r"(old|new)\d+", path.name)) and path.is_file()


def _salvage(folder: Path, hidden: Path) -> None:
    """Completes the build that the folder's manifest lists, or else the one before it.

    `hidden` holds numbered files, old and new, with the two manifests among them. Their hashes tell
    which file is which. An old file that no manifest knows is one that the user had edited.
    """
    manifests = {x: hashes for x in hidden.iterdir() if (hashes := _as_manifest(x))}
    for file, hashes in manifests.items():
        if file.name.startswith("old") and "result.json" in hashes:
            _restore(file, folder, MANIFEST)
    listed = written_files(folder)
    by_hash = {file_hash(x): x for x in sorted(hidden.iterdir()) if x not in manifests}
    for path in (x for x in listed if listed[x] in by_hash):
        _restore(by_hash[listed[path]], folder, path)
    known = {digest for hashes in (listed, *manifests.values()) for digest in hashes.values()}
    edited = [x for digest, x in by_hash.items() if digest not in known and "old" in x.name]
    _keep_edited(folder, edited, [path for path in listed if not (folder / path).exists()])
    shutil.rmtree(hidden)
    _log.warning("An interrupted write in %s was repaired", folder)


def _as_manifest(file: Path) -> dict[str, str]:
    hashes = written_files(file.parent, file.name)
    return hashes if all(re.fullmatch("[0-9a-f]{64}", x) for x in hashes.values()) else {}


def _keep_edited(folder: Path, edited: list[Path], missing: list[str]) -> None:
    """One edited file for one gap has its place. Otherwise nothing tells what their names were."""
    if len(edited) == len(missing) == 1 and _restore(edited[0], folder, missing[0]):
        return
    visible = {file_hash(x) for x in folder.rglob("*.edited*")}
    for file in (x for x in edited if file_hash(x) not in visible):
        _log.warning(_KEPT, file.replace(folder / edited_name(folder, "rescued")))


def _restore(file: Path, folder: Path, path: str) -> bool:
    """Fills a gap, and replaces nothing. It copies, since two paths may have had the same bytes."""
    target = folder / path
    if target.exists() or not target.resolve().is_relative_to(folder.resolve()):
        return False
    # The copy's name is of the same form as the hidden folder's others, and none of them.
    _rename(shutil.copyfile(file, file.with_name("new00")), target)
    return True
