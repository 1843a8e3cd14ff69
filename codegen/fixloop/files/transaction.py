"""The list of what fixloop wrote in a folder. Its hashes tell which files the user has edited.

Locks a folder against other processes and threads.

The lock is the kernel's, on the directory itself (flock). So it needs no file and no right to
write, and it ends with its process, however that ends.

Replaces many files as one step, with an undo journal. The caller holds the folder's lock.

1. The new files are written in a hidden staging folder, and then the journal, which lists them.
2. The old files are renamed away, and only then the new ones into place, so two builds never mix.
3. Removing the journal commits the write.

While there is a journal, the old files can be put back: at once after an error, or by the next
command after a kill. An edited file goes straight to its visible name, never to the hidden folder.

Recovers from a write of fixloop 0.1.0 that was killed, and so left no journal.

Its hidden folder holds numbered files, old and new, with the two manifests among them. Their hashes
tell which file is which. An old file that no manifest knows is one that the user had edited.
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
from contextlib import contextmanager, suppress
from dataclasses import astuple, dataclass
from itertools import count
from pathlib import Path, PurePosixPath

from fixloop import InputError

MANIFEST = ".fixloop-files.json"
SWEEP_MANIFEST = ".fixloop-sweep.json"
_PATIENCE = 10.0  # s; outlasts another command's write or check, and not a whole campaign
_POLL = 0.05  # s
_log = logging.getLogger(__name__)
_held: dict[tuple[int, str], int] = {}  # descriptors, by thread and real path
STAGING = ".fixloop-write"
_COPY = "new00"  # of the same form as the others, and none of them


def written_files(folder: Path, listed_in: str = MANIFEST) -> dict[str, str]:
    """The hash of each file that fixloop wrote here, by path."""
    try:
        listed = json.loads((folder / listed_in).read_bytes())
        return {path: str(digest) for path, digest in listed.items() if is_inside(path)}
    except (OSError, ValueError, AttributeError, RecursionError):
        return {}


def encode_manifest(hashes: Mapping[str, str]) -> bytes:
    return (json.dumps(hashes, indent=1, sort_keys=True) + "\n").encode()


def is_inside(path: str) -> bool:
    return not Path(path).anchor and ".." not in Path(path).parts


def file_hash(path: Path) -> str | None:
    return content_hash(path.read_bytes()) if path.is_file() else None


def content_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def edited_name(folder: Path, path: str) -> str:
    """A free name for the user's version of a file. No build takes it for a source or a header."""
    names = (f"{path}.edited{k or ''}" for k in count())
    return next(name for name in names if not os.path.lexists(folder / name))


def announce_kept(path: Path) -> None:
    logging.getLogger(__name__).warning("Your edited copy of a generated file is kept as %s", path)


def is_locked_here(folder: Path) -> bool:
    """Whether this thread holds the folder's lock."""
    return _key(folder) in _held


@contextmanager
def lock(folder: Path, shared: bool) -> Iterator[None]:
    """Waits a little for the lock, saying so, and then raises InputError.

    Readers share it. A writer's lock creates the folder, and removes it again if it stays empty.
    """
    key = _key(folder)
    created = [] if shared else [x for x in (folder, *folder.parents) if not os.path.lexists(x)]
    _held[key] = _wait_for(folder, shared)
    try:
        yield
    finally:
        if key in _held:  # in a forked child it is not
            for directory in created:
                with suppress(OSError):
                    directory.rmdir()
            os.close(_held.pop(key))


def _key(folder: Path) -> tuple[int, str]:
    return threading.get_ident(), os.path.realpath(folder)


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
JOURNAL = f"{STAGING}/journal.json"


@dataclass(frozen=True)
class _FileChange:
    path: str
    backup: str | None  # where the old file goes, if there is one
    new_hash: str | None  # None if the file is only removed


def replace_files(
    folder: Path, contents: Mapping[str, bytes], removed: Sequence[str], kept: Mapping[str, str]
) -> None:
    """Writes `contents` and deletes `removed`. An old file in `kept` takes the name given there."""
    if os.path.lexists(folder / STAGING):
        raise InputError("", "it is in the way", "Remove it", folder / STAGING)
    changes = [
        _FileChange(
            path,
            kept.get(path, f"{STAGING}/old{k}") if os.path.lexists(folder / path) else None,
            content_hash(contents[path]) if path in contents else None,
        )
        for k, path in enumerate([*contents, *removed])
    ]
    try:
        staged = _stage(folder, contents, changes)
        for change in changes:
            if change.backup:
                _rename(folder / change.path, folder / change.backup)
        for path, source in staged.items():
            _rename(source, folder / path)
        (folder / JOURNAL).unlink()
    finally:  # after Ctrl-C too
        _end(folder, changes)


def undo_interrupted(folder: Path) -> None:
    """Brings back what the folder held before a write whose process was killed."""
    if not has_staging(folder):
        return
    changes = _read_journal(folder) if (folder / JOURNAL).exists() else []
    _end(folder, changes)
    if changes:
        logging.getLogger(__name__).warning("An interrupted write in %s was undone", folder)


def has_staging(folder: Path) -> bool:
    return (folder / STAGING).is_dir() and not (folder / STAGING).is_symlink()


def _stage(
    folder: Path, contents: Mapping[str, bytes], changes: Sequence[_FileChange]
) -> dict[str, Path]:
    (folder / STAGING).mkdir()
    staged = {path: folder / STAGING / f"new{k}" for k, path in enumerate(contents)}
    for path, data in contents.items():
        staged[path].write_bytes(data)
    draft = folder / f"{JOURNAL}.draft"
    draft.write_text(json.dumps([astuple(change) for change in changes]), encoding="utf-8")
    draft.replace(folder / JOURNAL)
    return staged


def _end(folder: Path, changes: Sequence[_FileChange]) -> None:
    """Undoes the changes unless they were committed. If it is cut short, it can be run again."""
    uncommitted = (folder / JOURNAL).exists()
    if uncommitted:
        for change in changes:
            _remove_new(folder, change)
        for change in changes:
            if change.backup and os.path.lexists(folder / change.backup):
                _rename(folder / change.backup, folder / change.path)
    _remove_empty_parents(folder, (change.path for change in changes))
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
        announce_kept(there.replace(folder / edited_name(folder, change.path)))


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


def _remove_empty_parents(folder: Path, paths: Iterable[str]) -> None:
    parents = {parent for path in paths for parent in PurePosixPath(path).parents if parent.name}
    for parent in sorted(parents, reverse=True):
        with suppress(OSError):
            (folder / parent).rmdir()


def leftovers(folder: Path) -> list[Path]:
    """The hidden folders, which tempfile named with eight random characters."""
    return [
        hidden
        for hidden in sorted(folder.glob(".fixloop-????????"))
        if hidden.is_dir() and not hidden.is_symlink()
        if all(re.fullmatch(r"(old|new)\d+", x.name) and x.is_file() for x in hidden.iterdir())
    ]


def salvage(folder: Path, hidden: Path) -> None:
    """Completes the build that the folder's manifest lists, or else the one before it."""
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
    _keep(folder, edited, [path for path in listed if not (folder / path).exists()])
    shutil.rmtree(hidden)
    logging.getLogger(__name__).warning("An interrupted write in %s was repaired", folder)


def _as_manifest(file: Path) -> dict[str, str]:
    hashes = written_files(file.parent, file.name)
    return hashes if all(re.fullmatch("[0-9a-f]{64}", x) for x in hashes.values()) else {}


def _keep(folder: Path, edited: list[Path], missing: list[str]) -> None:
    """One edited file for one gap has its place. Otherwise nothing tells what their names were."""
    if len(edited) == len(missing) == 1 and _restore(edited[0], folder, missing[0]):
        return
    visible = {file_hash(x) for x in folder.rglob("*.edited*")}
    for file in (x for x in edited if file_hash(x) not in visible):
        announce_kept(file.replace(folder / edited_name(folder, "rescued")))


def _restore(file: Path, folder: Path, path: str) -> bool:
    """Fills a gap, and replaces nothing. It copies, since two paths may have had the same bytes."""
    target = folder / path
    if target.exists() or not target.resolve().is_relative_to(folder.resolve()):
        return False
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(file, file.with_name(_COPY)).replace(target)
    return True
