"""An output folder is written whole or not at all, and a user's files are safe."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from itertools import count
from pathlib import Path

import pytest

from fixloop import InputError, api
from fixloop.files import output as lock
from fixloop.files.output import (
    JOURNAL,
    MANIFEST,
    SWEEP_MANIFEST,
    add_files,
    check_folder,
    content_hash,
    encode_manifest,
    reading,
    write_folder,
    writing,
)
from support.commands import fixloop
from support.specs import SPEED_PI, speed_pi

FIRST = {"src/a.c": "a", "result.json": "1"}
SECOND = {"code/b.c": "b", "result.json": "2"}


def contents(folder):
    files = (x for x in folder.rglob("*") if x.is_file() and x.name != MANIFEST)
    return {x.relative_to(folder).as_posix(): x.read_text() for x in files}


def test_a_sweep_outlasts_a_build_and_yields_to_the_next_sweep(tmp_path):
    add_files(tmp_path, {"sweep.csv": "1"}, SWEEP_MANIFEST)
    write_folder(tmp_path, FIRST)
    assert (tmp_path / "sweep.csv").read_text() == "1"
    assert add_files(tmp_path, {"sweep.csv": "2"}, SWEEP_MANIFEST) == []
    assert (tmp_path / "sweep.csv").read_text() == "2"


def test_a_file_on_the_way_to_the_folder_is_named_beforehand(tmp_path):
    check_folder(tmp_path / "new" / "build")
    (tmp_path / "notes").touch()
    with pytest.raises(InputError, match="notes: it is not a folder"):
        check_folder(tmp_path / "notes" / "build")


def test_a_new_build_replaces_the_old_and_keeps_the_users_files(tmp_path):
    write_folder(tmp_path, FIRST)
    add_files(tmp_path, {"measured/trace.csv": b"0"})
    (tmp_path / "src/mine.c").write_text("mine")
    write_folder(tmp_path, SECOND)
    assert contents(tmp_path) == SECOND | {"src/mine.c": "mine"}
    assert not (tmp_path / "measured").exists()


def test_a_users_file_in_the_way_stops_everything(tmp_path):
    (tmp_path / "result.json").write_text("mine")
    with pytest.raises(InputError, match=r"result\.json.*did not write"):
        write_folder(tmp_path, FIRST)
    assert contents(tmp_path) == {"result.json": "mine"}


def test_a_projects_own_readme_stays_in_place_of_ours(tmp_path, caplog):
    (tmp_path / "README.md").write_text("mine")
    for _ in range(2):
        write_folder(tmp_path, FIRST | {"README.md": "ours"})
    assert contents(tmp_path) == FIRST | {"README.md": "mine"} and "is yours" in caplog.text


def test_edits_are_kept(tmp_path, caplog):
    write_folder(tmp_path, FIRST)
    for path in FIRST:
        (tmp_path / path).write_text("edited")
    kept = ["result.json.edited", "src/a.c.edited"]  # a.c has no successor, as under a new name
    assert write_folder(tmp_path, SECOND) == [tmp_path / path for path in kept]
    assert contents(tmp_path) == SECOND | dict.fromkeys(kept, "edited")
    assert all(f"kept as {tmp_path / path}" in caplog.text for path in kept)


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize("nth", range(6))
def test_a_failure_midway_leaves_the_earlier_build(tmp_path, monkeypatch, failure, nth):
    write_folder(tmp_path, FIRST)
    calls, rename = iter(range(100)), Path.replace

    def failing(source, target):
        if next(calls) == nth:
            raise failure
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises((InputError, KeyboardInterrupt)):
        write_folder(tmp_path, SECOND)
    assert contents(tmp_path) == FIRST
    assert json.loads((tmp_path / MANIFEST).read_text()).keys() == FIRST.keys()


def test_a_manifest_cannot_reach_outside_its_folder(tmp_path):
    write_folder(tmp_path / "other", FIRST)
    marks = json.loads((tmp_path / "other" / MANIFEST).read_text())
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / MANIFEST).write_text(json.dumps({"../other/src/a.c": marks["src/a.c"]}))
    write_folder(tmp_path / "out", SECOND)
    assert contents(tmp_path / "other") == FIRST


def test_a_file_in_place_of_the_folder_is_bad_input(tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(InputError, match="cannot be written"):
        write_folder(tmp_path / "out", FIRST)


# A process that sends itself a signal just before its nth change to the file system.
DYING = """
import itertools, json, os, pathlib, sys
from fixloop.files import output
folder, files, events, nth, number = json.loads(sys.argv[1])
calls = itertools.count()
def hook(event, _):
    if event in events and next(calls) == nth:
        os.kill(os.getpid(), number)
sys.addaudithook(hook)
with output.writing(pathlib.Path(folder)):
    if files:
        output.write_folder(pathlib.Path(folder), files)
"""


def killed(folder, files, nth, number=signal.SIGKILL, events=("os.rename", "os.remove")):
    """Whether there was an nth change. With no files, the process only recovers."""
    task = json.dumps([str(folder), files, events, nth, number])
    status = subprocess.run([sys.executable, "-c", DYING, task], capture_output=True).returncode
    assert status in (0, -number)
    return status != 0


def with_edits(folder):
    write_folder(folder, FIRST | {"src/a.h": "h"})
    (folder / "src/a.c").write_text("my source")
    (folder / "result.json").write_text("my result")
    return contents(folder)


def recovered(folder):
    with reading(folder):
        assert [x.name for x in folder.glob(".*")] == [MANIFEST]
        return contents(folder)


AFTER_EDITS = SECOND | {"src/a.c.edited": "my source", "result.json.edited": "my result"}


def test_a_write_killed_at_any_step_leaves_one_whole_build_and_every_edit(tmp_path):
    outcomes = []
    for nth in count():
        before = with_edits(folder := tmp_path / str(nth))
        number = (signal.SIGKILL, signal.SIGTERM, signal.SIGHUP)[nth % 3]
        if not killed(folder, SECOND, nth, number):
            break
        visible = [text for path, text in contents(folder).items() if not path.startswith(".")]
        assert {"my source", "my result"} <= set(visible)
        outcomes.append([before, AFTER_EDITS].index(recovered(folder)))
        write_folder(folder, SECOND)
        assert contents(folder) == AFTER_EDITS
    assert outcomes == sorted(outcomes) and outcomes.count(0) == 9 and outcomes[-1] == 1


def test_the_undoing_may_be_killed_too(tmp_path):
    before = with_edits(tmp_path / "start")
    assert killed(tmp_path / "start", SECOND, 7)
    for nth in count():
        folder = shutil.copytree(tmp_path / "start", tmp_path / str(nth))
        was_killed = killed(folder, None, nth)
        assert recovered(folder) == before
        if not was_killed:
            break
    assert nth > 6


def test_a_first_build_that_was_killed_is_in_nobodys_way(tmp_path):
    assert killed(tmp_path, FIRST, 3)
    assert (tmp_path / "src/a.c").exists()
    write_folder(tmp_path, SECOND)
    assert contents(tmp_path) == SECOND


def test_an_edit_made_after_the_kill_is_kept(tmp_path, caplog):
    write_folder(tmp_path, FIRST)
    assert killed(tmp_path, FIRST | {"src/a.c": "new"}, 6)
    assert (tmp_path / "src/a.c").read_text() == "new"
    (tmp_path / "src/a.c").write_text("mine")
    assert recovered(tmp_path) == FIRST | {"src/a.c.edited": "mine"}
    assert "a.c.edited" in caplog.text and "was undone" in caplog.text


@pytest.mark.parametrize("check", [api.verify, lambda x: fixloop("verify", x).exit_code == 0])
def test_verify_undoes_an_interrupted_write(tmp_path, check):
    speed_pi().write(tmp_path)
    before = contents(tmp_path)
    assert killed(tmp_path, SECOND, 6)
    assert not (tmp_path / "result.json").exists()
    assert check(tmp_path)
    assert contents(tmp_path) == before


def test_verify_writes_nothing_and_names_what_it_cannot_undo(tmp_path, monkeypatch):
    speed_pi().write(tmp_path)
    changed = tmp_path.stat().st_mtime_ns
    assert api.verify(tmp_path) and tmp_path.stat().st_mtime_ns == changed
    assert killed(tmp_path, SECOND, 6)
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)  # root may write anywhere
    with pytest.raises(InputError, match=r"interrupted.*read-only"):
        api.verify(tmp_path)


@pytest.mark.parametrize("path", ["../other/src/a.c", "link/src/a.c", 5])
def test_a_journal_cannot_reach_outside_its_folder(tmp_path, path):
    write_folder(tmp_path / "other", FIRST)
    (tmp_path / "out" / JOURNAL).parent.mkdir(parents=True)
    (tmp_path / "out/link").symlink_to(tmp_path / "other")
    (tmp_path / "out" / JOURNAL).write_text(json.dumps([[path, None, content_hash(b"a")]]))
    with pytest.raises(InputError, match="damaged"):
        api.verify(tmp_path / "out")
    assert contents(tmp_path / "other") == FIRST


def interrupt_as_0_1_0(folder, renames):
    """What that version left of a write of SECOND over FIRST, whose result.json was edited."""
    write_folder(folder, FIRST)
    (folder / "result.json").write_text("mine")
    manifest = encode_manifest({path: content_hash(x.encode()) for path, x in SECOND.items()})
    new = {"result.json.edited": "mine", MANIFEST: manifest.decode()} | SECOND
    (hidden := folder / ".fixloop-k3_x9a0b").mkdir()
    moves = [(folder / x, hidden / f"old{k}") for k, x in enumerate([*new, "src/a.c"])]
    for k, (path, text) in enumerate(new.items()):
        (hidden / f"new{k}").write_text(text)
        moves.append((hidden / f"new{k}", folder / path))
    for source, target in [move for move in moves if move[0].exists()][:renames]:
        target.parent.mkdir(exist_ok=True)
        source.replace(target)


@pytest.mark.parametrize("renames", range(8))
def test_what_the_first_release_left_in_a_hidden_folder_is_rescued(tmp_path, renames):
    interrupt_as_0_1_0(tmp_path, renames)
    undone = FIRST | {"result.json": "mine"}
    found = recovered(tmp_path)
    assert found.items() >= (undone if renames < 5 else SECOND).items()
    write_folder(tmp_path, SECOND)
    assert set(contents(tmp_path).values()) == {"b", "2", "mine"}


# Holds the lock, and leaves behind a forked child and a spawned one that wait for its input to end.
HOLDING = """
import os, pathlib, subprocess, sys
from fixloop.files import output
with output.writing(pathlib.Path(sys.argv[1])):
    subprocess.Popen(["cat"], close_fds=False)
    if not os.fork():
        print("locked", flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(lock, "_PATIENCE", 0.0)


@pytest.fixture
def holder(tmp_path):
    command = [sys.executable, "-c", HOLDING, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"locked\n"
        yield process


@pytest.mark.parametrize("command", ["build", "run", "campaign", "sweep", "verify"])
def test_a_second_command_says_that_it_waits_and_then_gives_up(
    tmp_path, holder, impatient, command
):
    words = [tmp_path] if command == "verify" else [SPEED_PI, "-o", tmp_path]
    outcome = fixloop(command, *words, *(["delta=0.1,0.2"] if command == "sweep" else []))
    assert outcome.exit_code == 2 and not list(tmp_path.iterdir())
    assert "Waiting for another" in outcome.stderr and "is locked" in outcome.stderr


def test_the_lock_dies_with_its_process_and_no_child_keeps_it(tmp_path, holder, impatient):
    with pytest.raises(InputError, match="is locked"):
        speed_pi().write(tmp_path)
    holder.kill()
    holder.wait()
    speed_pi().write(tmp_path)


def test_a_writer_goes_on_when_the_lock_is_free(tmp_path, monkeypatch):
    waiting = threading.Event()
    monkeypatch.setattr(lock._log, "warning", lambda *_: waiting.set())
    thread = threading.Thread(target=write_folder, args=(tmp_path / "a/b", SECOND))
    with writing(tmp_path / "a/b"):  # which makes the folder, and removes it again
        thread.start()
        assert waiting.wait(60) and not contents(tmp_path)
    thread.join()
    assert contents(tmp_path / "a/b") == SECOND


def test_readers_share_the_lock_and_keep_writers_out(tmp_path, impatient):
    with lock.lock(tmp_path, shared=True):
        os.close(lock._acquire(tmp_path, shared=True))
        assert lock._acquire(tmp_path, shared=False) is None


def test_a_file_system_without_locks_still_serves(tmp_path, monkeypatch, caplog):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(lock.fcntl, "flock", unsupported)
    write_folder(tmp_path, FIRST)
    assert contents(tmp_path) == FIRST and "cannot be locked" in caplog.text


def test_a_new_name_leaves_one_source_to_compile_and_says_where_the_edit_is(tmp_path):
    speed_pi().write(tmp_path / "out")
    (tmp_path / "out/src/speed.c").write_text("mine")
    text = SPEED_PI.read_text(encoding="utf-8").replace('name = "speed"', 'name = "shaft"', 1)
    (tmp_path / "spec.toml").write_text(text, encoding="utf-8")
    outcome = fixloop("build", tmp_path / "spec.toml", "-o", tmp_path / "out")
    assert [x.name for x in tmp_path.glob("out/src/*.c")] == ["shaft.c"]
    assert (tmp_path / "out/src/speed.c.edited").read_text() == "mine"
    assert outcome.stderr.count("speed.c.edited") == 1
