"""The command as a process: signals, children, and output that cannot be written."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from fixloop.files.output import MANIFEST, write_folder
from support.tools import needs_qemu

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and /dev/full")

FIXLOOP = [sys.executable, "-m", "fixloop_cli"]
INTERRUPTED = "Interrupted. Nothing was left half-written.\n"


def as_command(body):
    """A program in which `body` stands for the commands, under the real entry point."""
    return f"""
import os, pathlib, signal, sys, time, types
from fixloop_cli.main import main
def ctrl_c():
    signal.raise_signal(signal.SIGINT)
def app(prog_name):
    {body}
sys.modules["fixloop_cli.app"] = types.SimpleNamespace(app=app)
main()
"""


def python(program, *words):
    command = [sys.executable, "-c", program, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize("module", ["fixloop_cli.streams", "typer", "numpy"])
def test_ctrl_c_during_an_import_gives_one_line(module):
    program = """
import signal, sys
module = sys.argv.pop()
sys.addaudithook(lambda event, x: event == "import" and x[0] == module and signal.raise_signal(2))
from fixloop_cli.main import main
main()
"""
    done = python(program, "schema", module)
    assert (done.returncode, done.stdout, done.stderr) == (130, "", INTERRUPTED)


def test_the_entry_point_loads_nothing_slow_before_it_catches_ctrl_c():
    program = "import sys; old = {*sys.modules}; import fixloop_cli.main; "
    program += "print(*{*sys.modules} - old)"
    assert not {"typer", "typing", "logging", "fixloop"} & set(python(program).stdout.split())


@pytest.mark.parametrize(
    "body",
    [
        "type('T', (), {'__del__': lambda _: ctrl_c()})(); time.sleep(60)",
        "type('T', (), {'x': type('U', (), {'__set_name__': lambda *_: ctrl_c()})()})",
    ],
    ids=["dropped in a destructor", "wrapped in another error"],
)
def test_ctrl_c_that_python_mangles_still_ends_the_command(body):
    done = python(as_command(body))
    assert (done.returncode, done.stderr) == (130, INTERRUPTED)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_among_the_renames_is_undone_at_once(tmp_path, number):
    write_folder(tmp_path, {"a.c": "old"})
    body = f"""from fixloop.files.output import write_folder
    sys.addaudithook(lambda event, x: event == "os.rename" and x[1].endswith("a.c")
        and signal.raise_signal({number}))
    write_folder(pathlib.Path(sys.argv[1]), {{"a.c": "new"}})"""
    done = python(as_command(body), tmp_path)
    assert (done.returncode, done.stderr) == (128 + number, INTERRUPTED)
    assert sorted(x.name for x in tmp_path.iterdir()) == [MANIFEST, "a.c"]
    assert (tmp_path / "a.c").read_text() == "old"


def test_under_nohup_a_hang_up_is_ignored():
    ignoring = "import signal; signal.signal(signal.SIGHUP, signal.SIG_IGN)"
    done = python(ignoring + as_command("signal.raise_signal(signal.SIGHUP); print('on')"))
    assert (done.returncode, done.stdout) == (0, "on\n")


@pytest.mark.parametrize("word", ["--help", "--version", "new"])
def test_output_that_cannot_be_written_gives_no_traceback(word):
    with Path("/dev/full").open("wb") as full:
        done = subprocess.run([*FIXLOOP, word], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith("Error: standard output") and done.stderr.count("\n") == 1
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*FIXLOOP, word], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_lost_output_neither_stops_the_work_nor_hides_its_failure(tmp_path):
    body = "print('x' * 99999); print('x', file=sys.stderr); os.mkdir(sys.argv[1]); sys.exit(1)"
    command = [sys.executable, "-c", as_command(body), tmp_path / "done"]
    with Path("/dev/full").open("wb") as full:
        assert subprocess.run(command, stdout=full, stderr=full).returncode == 1
    assert (tmp_path / "done").exists()


def session_members(session):
    """The processes of a session that have not ended."""
    members = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            state, _, _, found, *_ = path.read_text().rpartition(")")[2].split()
            if int(found) == session and state != "Z":
                members.append(int(path.parent.name))
    return members


WORKERS = """from fixloop.analysis.workers import parallel_map
    for _ in parallel_map(time.sleep, [0, 600, 600, 600], 2):
        print("started", flush=True)"""
QEMU = """from fixloop_hil.targets.qemu import emulated_board
    with emulated_board(bytes(8), "cortex-m4", ["-S"]):
        print("started", flush=True)
        time.sleep(600)"""


@pytest.mark.parametrize(
    ("body", "number", "send"),
    [
        (WORKERS, signal.SIGKILL, os.kill),
        (WORKERS, signal.SIGTERM, os.kill),
        (WORKERS, signal.SIGHUP, os.killpg),  # as a terminal sends it
        pytest.param(QEMU, signal.SIGKILL, os.kill, marks=needs_qemu),
        pytest.param(QEMU, signal.SIGHUP, os.kill, marks=needs_qemu),
    ],
    ids=["workers, KILL", "workers, TERM", "workers, HUP", "QEMU, KILL", "QEMU, HUP"],
)
def test_no_child_outlives_the_command(tmp_path, body, number, send):
    with (tmp_path / "log").open("w") as log:
        process = subprocess.Popen(
            [sys.executable, "-c", as_command(body)],
            stdout=subprocess.PIPE,
            stderr=log,
            start_new_session=True,
            env=os.environ | {"TMPDIR": str(tmp_path)},
        )
    with process:
        assert process.stdout.readline() == b"started\n"
        assert len(session_members(process.pid)) >= 3
        send(process.pid, number)
        deadline = time.monotonic() + 60
        while (left := session_members(process.pid)) and time.monotonic() < deadline:
            time.sleep(0.05)
        for pid in left:
            os.kill(pid, signal.SIGKILL)
    assert not left
    assert number == signal.SIGKILL or (tmp_path / "log").read_text() == INTERRUPTED


def test_an_interrupt_between_two_answers_of_the_workers_is_quiet():
    body = """from fixloop.analysis.workers import parallel_map
    for _ in parallel_map(time.sleep, [0, 600, 600, 600], 2):
        ctrl_c()"""
    done = python(as_command(body))
    assert (done.returncode, done.stderr) == (130, INTERRUPTED)
