"""The serial path, against the real loop server in QEMU."""

import os
import random
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fixloop import ToolError
from fixloop.backends.c.render import render
from fixloop_hil import firmware
from fixloop_hil.binding import build_hash
from fixloop_hil.targets import link
from fixloop_hil.targets.interpreter import InterpreterTarget
from fixloop_hil.targets.link import RetryPolicy
from fixloop_hil.targets.qemu import QemuTarget, emulated_board
from fixloop_hil.targets.remote import SerialTarget
from support.boards import folder_of, meddled
from support.programs import extreme_inputs, pi, random_program, sources_of
from support.tools import needs_qemu

PI = pi()
SOURCES = sources_of(PI)
EAGER = RetryPolicy(seconds=0.02, attempts=20)
# The integrator makes every output depend on how many steps came before it.
ROWS = [[100 + k, 0] for k in range(24)]
EXPECTED = InterpreterTarget(PI).replay(np.array(ROWS)).tolist()


@pytest.fixture(scope="module")
def server():
    return firmware.link(folder_of(PI), "cortex-m4", "server")


@pytest.fixture
def board(server):
    with emulated_board(server, "cortex-m4") as device:
        yield device


@pytest.fixture
def started(monkeypatch):
    """The processes that the test has started."""
    processes, start = [], subprocess.Popen

    def spy(*arguments, **options):
        processes.append(start(*arguments, **options))
        return processes[-1]

    monkeypatch.setattr(subprocess, "Popen", spy)
    return processes


@needs_qemu
@pytest.mark.parametrize("cpu", [x for x in firmware.BOARDS if x != "cortex-m0"])
def test_every_board_gives_the_interpreters_bits(cpu):
    program = random_program(3, statements=16)
    inputs = np.array(extreme_inputs(program, 60))
    expected = InterpreterTarget(program).replay(inputs)
    with QemuTarget(program, sources_of(program), cpu) as target:
        assert (target.replay(inputs) == expected).all()
        target.reset()
        assert list(target.step(inputs[0].tolist())) == expected[0].tolist()


def every_fourth(change):
    return lambda frame, number: change(frame) if number % 4 == 1 else frame


def flipped(frame):
    place = random.Random(frame).randrange(1, len(frame) - 1)
    return frame[:place] + bytes([frame[place] ^ 0x10]) + frame[place + 1 :]


def late():
    held = []

    def change(frame, number):
        held.append(frame)
        return b"" if number % 4 == 1 else b"".join(held.pop(0) for _ in list(held))

    return change


FAULTS = {
    "corrupt": lambda: every_fourth(flipped),
    "lost": lambda: every_fourth(lambda frame: b""),
    "cut short": lambda: every_fourth(lambda frame: frame[:5]),
    "late": late,
    "doubled": lambda: every_fourth(lambda frame: frame * 2),
    "after noise": lambda: every_fourth(lambda frame: b"\x55\xdb" * 150 + frame),
}


@needs_qemu
@pytest.mark.parametrize("direction", ["to_target", "to_host"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_line_loses_no_step_and_runs_none_twice(board, fault, direction):
    with (
        meddled(board, **{direction: FAULTS[fault]()}) as device,
        SerialTarget(PI, SOURCES, device, retries=EAGER) as target,
    ):
        assert [list(target.step(row)) for row in ROWS] == EXPECTED
        assert target.repeats >= 6 or fault in ("doubled", "after noise")


@needs_qemu
def test_a_second_run_starts_from_rest(board):
    for _ in range(2):
        with SerialTarget(PI, SOURCES, board) as target:
            assert target.replay(np.array(ROWS)).tolist() == EXPECTED
            target.call("start", [1000])
            assert target.step([0, 0]) == (1000,)


@needs_qemu
def test_the_wrong_firmware_is_named(board):
    other = replace(PI, period=0.001)
    with pytest.raises(ToolError, match=r"wrong firmware.*flash its server\.elf"):
        SerialTarget(other, sources_of(other), board)


@needs_qemu
def test_a_restart_is_no_silent_reset(board, server):
    with SerialTarget(PI, SOURCES, board) as target, emulated_board(server, "cortex-m4") as fresh:
        target.step([1, 0])
        target._port.port = fresh
        with pytest.raises(ToolError, match="restarted"):
            target.step([1, 0])


@needs_qemu
def test_the_server_refuses_what_makes_no_sense(board):
    with SerialTarget(PI, SOURCES, board) as target:
        with pytest.raises(ToolError, match="refused"):
            target.link.ask(link.CALL, bytes([0, 200]) + bytes(4), 0)
        with pytest.raises(ToolError, match="out of step"):
            target.step([0, 0])


@needs_qemu
def test_a_target_that_dies_ends_the_run(started):
    with QemuTarget(PI, SOURCES, "cortex-m0") as target:
        started[-1].kill()
        started[-1].wait()
        with pytest.raises(ToolError, match="was lost"):
            target.step([0, 0])


@needs_qemu
def test_qemu_is_stopped_after_an_interruption(started):
    with pytest.raises(KeyboardInterrupt), QemuTarget(PI, SOURCES, "cortex-m0"):
        assert started[-1].poll() is None
        raise KeyboardInterrupt
    assert started[-1].poll() is not None


@needs_qemu
def test_a_qemu_that_will_not_start_is_quoted(server):
    with (
        pytest.raises(ToolError, match=r"QEMU stopped.*no-such-option"),
        emulated_board(server, "cortex-m4", ["-no-such-option"]) as device,
    ):
        SerialTarget(PI, SOURCES, device)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda frame, _: b"", "did not answer"),
        (lambda frame, _: frame, "no valid reply"),
        (lambda frame, _: b"login: ", "no valid reply"),
        (lambda frame, _: b"halted: fault\n", "halted"),
        (lambda *_: link.encode(0x81, 1, b"old!\x01" + build_hash(SOURCES)), "no valid reply"),
    ],
    ids=["dead", "looped back", "another program", "faulted", "stale greeting"],
)
def test_no_server_is_an_error(answer, words):
    with meddled(None, answer) as device, pytest.raises(ToolError, match=words):
        SerialTarget(PI, SOURCES, device, retries=RetryPolicy(seconds=0.1, attempts=3))


def test_a_port_that_is_none_is_an_error(tmp_path):
    (tmp_path / "file").touch()
    for name in ("missing", "file"):
        with pytest.raises(ToolError, match="could not be opened"):
            SerialTarget(PI, SOURCES, os.fspath(tmp_path / name))


@given(st.lists(st.sampled_from([0xC0, 0xDB, 0xDC, 0xDD, 0, 255])), st.integers(0, 0xFFFF))
def test_any_payload_survives_and_any_flipped_bit_is_caught(payload, sequence):
    frame = link.encode(3, sequence, bytes(payload))[1:-1]
    assert b"\xc0" not in frame
    assert link.decode(frame) == (3, sequence, bytes(payload))
    for bit in range(8 * len(frame)):
        damaged = (int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame))
        assert link.decode(damaged) in (None, (3, sequence, bytes(payload)))


def test_the_hash_follows_the_code_and_not_its_comments():
    assert build_hash(render(PI, ["Other words."])) == build_hash(SOURCES)
    assert build_hash(sources_of(replace(PI, period=0.001))) != build_hash(SOURCES)
