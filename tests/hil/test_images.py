"""The images that a run keeps, and the folder that it keeps them in."""

import subprocess
from dataclasses import replace

import pytest

from fixloop import InputError, ToolError
from fixloop.files.output import _acquire, write_folder
from fixloop_hil import toolchain
from fixloop_hil.firmware import link, link_images
from fixloop_hil.image import Image, to_binary
from fixloop_hil.output.summary import summary
from fixloop_hil.run import RunOptions, run
from fixloop_hil.targets.interpreter import InterpreterTarget
from fixloop_hil.targets.qemu import emulated_board
from fixloop_hil.targets.remote import SerialTarget
from support.boards import folder_of
from support.loops import subject_with
from support.programs import pi, sources_of
from support.tools import needs, needs_arm, needs_qemu

STEP = {"duration": 0.005, "reference": {"current": [{"to": 0.2}]}}
IMAGES = {f"images/{name}.{kind}" for name in ("control", "server") for kind in ("elf", "bin")}


@needs_arm
def test_a_run_holds_the_lock_and_keeps_the_images_until_the_next_build(tmp_path):
    subject, locked = subject_with(STEP), []
    write_folder(tmp_path, subject.sources)
    result = run(subject, tmp_path, report=lambda _: locked.append(_acquire(tmp_path, True)))
    assert set(locked) == {None}
    assert all((tmp_path / path).read_bytes() == result.files[path] for path in IMAGES)
    assert "winding_step" in Image.from_elf(result.files["images/control.elf"]).symbols
    write_folder(tmp_path, subject.sources)
    assert not (tmp_path / "images").exists()


@pytest.mark.parametrize("other", ["src/winding.c", "src/other.c"])
def test_a_run_puts_no_results_beside_another_controllers_c(tmp_path, other):
    subject = subject_with(STEP)
    write_folder(tmp_path, subject.sources | {other: "/* another controller */"})
    with pytest.raises(InputError, match="not the C of the build that is being run"):
        run(subject, tmp_path)
    assert not (tmp_path / "measured").exists()


@needs_arm
def test_a_board_that_cannot_be_used_still_leaves_the_image_to_flash(tmp_path):
    with pytest.raises(ToolError, match="could not be opened"):
        run(subject_with(STEP), tmp_path, RunOptions(serial=str(tmp_path / "no port")))
    assert all((tmp_path / path).exists() for path in IMAGES)


@needs_arm
def test_a_run_says_when_the_default_boards_clock_misses_the_period():
    subject = subject_with(STEP)
    result = run(replace(subject, program=replace(subject.program, period=1.01e-5)))
    assert result.files.keys() >= IMAGES
    assert "mps2 board's clock cannot give the period" in " ".join(summary(result).split())


@needs_qemu
@needs("arm-none-eabi-gcc", "arm-none-eabi-objcopy")
@pytest.mark.parametrize(("compiler", "cpu"), [("gcc", "cortex-m0"), ("zig", "cortex-m4")])
def test_the_images_repeat_and_the_binary_boots(tmp_path, monkeypatch, compiler, cpu):
    if compiler == "zig":
        pytest.importorskip("ziglang")
        monkeypatch.setattr(toolchain, "_on_path", lambda name: None)
    built = pi(), sources_of(pi())
    files = link_images(*built, cpu).files
    assert files == link_images(*built, cpu).files
    assert b"fixloop-" not in files["images/control.elf"]  # the scratch folder's name
    with_data = folder_of(pi(), cpu)  # which is stored at one address, and used at another
    with_data["firmware/signals.c"] = with_data["firmware/signals.c"].replace(
        "in->speed = 0;", "static volatile int16_t first = 77; in->speed = first;"
    )
    (tmp_path / "a.elf").write_bytes(elf := link(with_data, cpu, "control"))
    subprocess.run(["arm-none-eabi-objcopy", "-Obinary", "a.elf", "a.bin"], cwd=tmp_path)
    assert to_binary(elf) == (tmp_path / "a.bin").read_bytes()
    with (
        emulated_board(files["images/server.bin"], cpu) as device,
        SerialTarget(*built, device) as target,
    ):
        assert target.step([256, 0]) == InterpreterTarget(pi()).step([256, 0])
