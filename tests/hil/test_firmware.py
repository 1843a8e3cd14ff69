"""The firmware: its Makefile, its timer-driven step in QEMU, and its stack."""

import os
import select
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from fixloop import Refusal
from fixloop_hil import firmware
from fixloop_hil.core import SCRATCH, Core, link_functions
from fixloop_hil.footprint import footprint
from fixloop_hil.image import Image
from fixloop_hil.stack import worst_stack
from fixloop_hil.targets.interpreter import InterpreterTarget
from fixloop_hil.targets.qemu import emulated_board
from support.boards import folder_of
from support.programs import pi, random_program, sources_of
from support.sanitized import STRICT
from support.tools import needs, needs_arm, needs_qemu

needs_make = needs("make", "arm-none-eabi-gcc")

# Prints each output, and at the 20th sample does what the test asks.
SIGNALS = """
#include "port.h"
static volatile uint32_t sample = 1u; /* in .data, so that start-up has to copy it */
void port_read_sensors(binding_inputs *in) { in->speed_ref = 100; in->speed = 0; }
void port_write_actuators(const binding_outputs *out)
{
    port_send((uint8_t)out->torque);
    port_send((uint8_t)(out->torque >> 8));
    if (sample++ == 20u) { %s }
}
void port_make_safe(void) { port_send('!'); }
"""
# Time is counted in instructions, a microsecond each, however busy the host is.
VIRTUAL_TIME = ["-icount", "shift=10,sleep=off"]


def write(folder, files):
    for path, text in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text, encoding="utf-8")
    return folder


def make(folder, *arguments):
    command = ["make", "--no-print-directory", *arguments]  # as when not under `make test`
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def heard(elf, cpu, size):
    with emulated_board(elf, cpu, VIRTUAL_TIME) as device:
        line, data = os.open(device, os.O_RDONLY | os.O_NOCTTY), b""
        while len(data) < size and select.select([line], [], [], 20)[0]:
            data += os.read(line, size - len(data))
        os.close(line)
    return data


def control_image(cpu, at_sample_20, period=0.002):
    folder = folder_of(replace(pi(), period=period), cpu)
    return firmware.link(folder | {"firmware/signals.c": SIGNALS % at_sample_20}, cpu, "control")


def outputs(samples):
    return InterpreterTarget(pi()).replay(np.tile([100, 0], (samples, 1))).astype("<i2").tobytes()


def busy(instructions):
    loop = ".syntax unified\\n 1: subs %0, #1\\n bne 1b"
    return f'uint32_t n = {instructions // 2}; __asm__ volatile("{loop}" : "+l"(n) : : "cc");'


@needs_make
@pytest.mark.parametrize("cpu", [x for x in firmware.BOARDS if x != "cortex-m0"])
def test_plain_make_builds_both_images_without_a_warning(tmp_path, cpu):
    folder = write(tmp_path / "a b é", folder_of(pi(name="port")))
    done = make(folder, f"CPU={cpu}", f"CFLAGS={' '.join(STRICT)}")
    assert (done.returncode, done.stderr) == (0, "")
    images = folder / "images" / f"{cpu}-{firmware.BOARDS[cpu].port}"
    for name in ("control", "server"):
        image = Image.from_elf((images / f"{name}.elf").read_bytes())
        assert len((images / f"{name}.bin").read_bytes()) == image.flash_bytes
        assert "port_step" in image.symbols


@needs_make
@pytest.mark.parametrize(
    "planted",
    [
        "volatile float x = 1.5f; x = x * x;",
        "volatile double x = sample; (void)x;",
        "(void)malloc();",
    ],
)
def test_make_refuses_floating_point_and_a_heap_in_a_users_board(tmp_path, planted):
    folder = write(tmp_path, folder_of(pi()))
    shutil.copytree(folder / "firmware/boards/mps2", folder / "mine")
    heap = "__attribute__((weak)) void *malloc(void) { return 0; }"
    (folder / "mine/signals.c").write_text(heap + SIGNALS % planted)
    done = make(folder, "BOARD=mine")
    assert done.returncode
    assert "would use floating point or a heap" in done.stdout.splitlines()[-1]
    assert not list(folder.glob("images/*/control.*"))


HARD_FLOAT = "CFLAGS=-O2 -mfloat-abi=hard -mfpu=fpv4-sp-d16"


@needs_make
@pytest.mark.parametrize("flags", [HARD_FLOAT, HARD_FLOAT.replace("hard", "softfp"), "CFLAGS=-s"])
def test_no_flag_hides_floating_point_from_make(tmp_path, flags):
    planted = SIGNALS % "volatile float x = 1.5f; x = x * x;"
    folder = write(tmp_path, folder_of(pi()) | {"firmware/signals.c": planted})
    done = make(folder, flags)
    assert done.returncode and not list(folder.glob("images/*/control.*"))
    assert ("cannot be checked" if flags == "CFLAGS=-s" else "vmul.f32") in done.stdout


@needs_make
@needs_qemu
def test_a_hard_float_image_may_keep_integers_in_the_fpu(tmp_path):
    planted = SIGNALS % '__asm__ volatile("vmov s0, %0" : : "r"(sample) : "s0");'
    folder = write(tmp_path, folder_of(pi()) | {"firmware/signals.c": planted})
    assert make(folder, "control", HARD_FLOAT).returncode == 0
    elf = (folder / "images/cortex-m4-mps2/control.elf").read_bytes()
    assert heard(elf, "cortex-m4", 80) == outputs(40)


@needs_make
def test_make_rebuilds_when_a_setting_changes_and_only_then(tmp_path):
    folder = write(tmp_path, folder_of(pi()))
    shutil.copytree(folder / "firmware/boards/mps2", folder / "mine/mps2")
    for tool in ("gcc", "nm", "objdump", "objcopy", "size"):
        (folder / f"other-{tool}").symlink_to(shutil.which(f"arm-none-eabi-{tool}"))
    quoted = "CFLAGS=-O1 -DWORDS='\"a,  b\"' -DLETTER=\\'n\\'"
    binary = folder / "images/cortex-m4-mps2/control.bin"
    assert make(folder).returncode == 0
    first = binary.read_bytes()
    assert make(folder, "--question").returncode == 0
    for setting in (quoted, "CPU=cortex-m3", "BOARD=mine/mps2", "CROSS=./other-"):
        assert make(folder, "--question", setting).returncode == 1
    assert make(folder, "control", quoted).returncode == 0 and binary.read_bytes() != first
    assert make(folder, "--question", "control", quoted).returncode == 0
    assert make(folder, "--question", "server", quoted).returncode == 1
    assert make(folder, "control").returncode == 0 and binary.read_bytes() == first


@needs_make
def test_make_rebuilds_when_any_included_header_changes(tmp_path):
    folder = write(tmp_path, folder_of(pi()))
    (folder / "inc").mkdir()
    header, setting = folder / "inc/clock.h", "CFLAGS=-O2 -include inc/clock.h"
    header.write_text("#define CLOCK_HZ 168000000u\n")
    assert make(folder, "control", setting).returncode == 0
    assert make(folder, "--question", "control", setting).returncode == 0
    assert make(folder, "--question", "--what-if=inc/clock.h", "control", setting).returncode == 1


@needs_make
def test_a_clock_that_misses_the_period_leaves_no_control_image(tmp_path):
    folder = write(tmp_path, folder_of(pi()))
    assert make(folder, "control").returncode == 0
    done = make(folder, "--keep-going", "CFLAGS=-DCLOCK_HZ=32768u")
    assert done.returncode and "cannot give the certified period" in done.stderr
    assert {x.stem for x in folder.glob("images/*/*.[eb]*")} == {"server"}


@needs_make
def test_a_port_that_does_not_check_its_period_builds_with_a_note(tmp_path):
    folder = write(tmp_path, folder_of(pi()))
    port = shutil.copytree(folder / "firmware/boards/mps2", folder / "mine") / "board.c"
    assert "nothing checks" not in make(folder, "control", "BOARD=mine").stdout
    timer = "void port_run_timer(uint32_t period_ns)"
    port.write_text(port.read_text().split(timer)[0] + timer + "{ systick_run(period_ns / 40u); }")
    done = make(folder, "control", "BOARD=mine")
    assert (done.returncode, done.stderr) == (0, "")
    assert "nothing checks the period of mine" in done.stdout


@needs_make
def test_make_names_a_wrong_core_or_board(tmp_path):
    folder = write(tmp_path, folder_of(pi()))
    assert "CPU must be one of" in make(folder, "CPU=z80").stderr
    assert "nowhere/memory.ld is missing" in make(folder, "BOARD=nowhere").stderr


@needs_arm
def test_a_run_refuses_floating_point_in_the_image():
    sources = sources_of(pi())
    opening = "void speed_init(speed_state_t *state)\n{"
    planted = sources["src/speed.c"].replace(opening, opening + "volatile float x = 2; x *= x;")
    with pytest.raises(Refusal, match="__aeabi_fmul"):
        footprint(pi(), sources | {"src/speed.c": planted}, "cortex-m4")


@needs_qemu
@pytest.mark.parametrize(
    ("cpu", "period"),
    [("cortex-m0plus", 0.002), ("cortex-m4", 0.002), ("cortex-m33", 0.002), ("cortex-m3", 0.1)],
)
def test_the_timer_runs_the_step_and_catches_one_that_is_late(cpu, period):
    """A step of 75 % of the period passes, and one of 110 % does not: that also times the timer."""
    budget = period / 1.024e-6
    assert heard(control_image(cpu, busy(int(0.75 * budget)), period), cpu, 80) == outputs(40)
    expected = outputs(20) + b"!halted: overrun\n"
    assert heard(control_image(cpu, busy(int(1.1 * budget)), period), cpu, 57) == expected


@needs_qemu
@pytest.mark.parametrize(
    ("planted", "reason"), [("for (;;) {}", b"overrun"), ('__asm__("udf #0");', b"fault")]
)
def test_a_stuck_or_faulting_step_makes_the_actuators_safe(planted, reason):
    expected = outputs(20) + b"!halted: " + reason + b"\n"
    assert heard(control_image("cortex-m0", planted), "cortex-m0", len(expected)) == expected


def stack_used(image, cpu, function, *arguments):
    core, paint = Core(image, cpu), b"\xa5" * 16384
    core.uc.mem_write(SCRATCH - len(paint), paint)
    core.call(function, *arguments)
    return len(bytes(core.uc.mem_read(SCRATCH - len(paint), len(paint))).lstrip(b"\xa5"))


@needs_arm
@pytest.mark.parametrize("cpu", ["cortex-m0plus", "cortex-m4"])
def test_the_stack_bound_is_just_above_the_stack_that_is_used(cpu):
    code = """
    __attribute__((noinline)) int leaf(int n) { volatile char a[3000]; a[0] = 1; return a[n]; }
    int outer(int n) { volatile char a[100]; a[0] = 2; return leaf(n) + a[n]; }
    int recursive(int n) { volatile int a = n; if (n) recursive(n - 1); return a; }
    int through_pointer(int (*f)(void)) { return f() + 1; }
    """
    program = random_program(5)
    entries = ["outer", "recursive", "through_pointer", "random_step"]
    image = link_functions({"f.c": code} | sources_of(program), cpu, entries)
    for function, arguments in (
        ("outer", [0]),
        ("random_step", [SCRATCH + 4096 * k for k in range(3)]),
    ):
        used = stack_used(image, cpu, function, *arguments)
        assert 32 < used <= worst_stack(image, function) <= used + 64
    assert worst_stack(image, "recursive") is None
    assert worst_stack(image, "through_pointer") is None


@needs_arm
@pytest.mark.parametrize("cpu", ["cortex-m0plus", "cortex-m4"])
def test_the_firmwares_stack_counts_each_interrupts_frame(cpu):
    sizes = footprint(pi(), sources_of(pi()), cpu)
    assert 3 * 32 + sizes.step_stack_bytes < sizes.stack_bytes < 400
    assert sizes.ram_bytes == 8  # the integrator, and a flag
