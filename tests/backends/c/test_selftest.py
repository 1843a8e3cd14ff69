"""The self-test passes on the generated C, needs no library, and fails on a planted fault."""

import re
import subprocess

import pytest
from unicorn.arm_const import UC_ARM_REG_R0

from fixloop.backends.c.library import selftest_files
from fixloop.backends.c.render import render
from fixloop.files.output import write_folder
from fixloop_hil.core import Core, link_functions
from support.pages import example
from support.programs import random_program
from support.sanitized import STRICT, run
from support.tools import needs

pytestmark = needs("gcc")

# Which constants to spoil. Rounding can hide a count in the others, such as the long gains of a
# start or of the first sample.
GAINS = {
    "speed-pi": r"\w+",
    "given-adjustable-pi": r"\w+",
    "pendulum-place": r"\w+",
    "servo-observer": r"SERVO_(?!START|FIRST)\w+",
    "induction-drive": r"\w+_K[PI]\w*",
}


def status(folder, name, flags=("-O0",)):
    sources = [f"src/{name}.c", f"examples/selftest/{name}_selftest.c"]
    run(["gcc", "-std=c99", *flags, "-Isrc", f"-D{name.upper()}_SELFTEST_MAIN", *sources], folder)
    return subprocess.run([folder / "a.out"]).returncode


@pytest.mark.parametrize("name", GAINS)
def test_it_passes_with_every_warning_and_under_ubsan(name, tmp_path):
    build = example(name)
    build.write(tmp_path)
    flags = [*STRICT, "-fsanitize=undefined", "-fno-sanitize-recover=all"]
    assert status(tmp_path, build.result["name"], flags) == 0


@pytest.mark.parametrize("seed", range(3))
def test_it_passes_on_random_programs(seed, tmp_path):
    program = random_program(seed)
    write_folder(tmp_path, render(program, ["A test."]) | selftest_files(program, {}))
    assert status(tmp_path, program.name, STRICT) == 0


@pytest.mark.parametrize("name", GAINS)
def test_a_gain_that_is_off_by_one_count_is_caught(name, tmp_path):
    build = example(name)
    build.write(tmp_path)
    path = build.result["code"]["sources"][0]
    text = build.files[path]
    gains = list(re.finditer(rf"^#define {GAINS[name]} \(?-?(\d+)", text, re.M))
    assert gains
    for gain in gains[:: len(gains) // 6 + 1]:
        planted = f"{text[: gain.start(1)]}{int(gain[1]) - 1}{text[gain.end(1) :]}"
        (tmp_path / path).write_text(planted)
        assert 0 < status(tmp_path, build.result["name"]) < 256, gain[0]


def test_a_wrong_gain_of_the_first_sample_is_caught(tmp_path):
    build = example("servo-observer")
    build.write(tmp_path)
    text = build.files["src/servo.c"]
    gains = list(re.finditer(r"^#define SERVO_FIRST\w+ \(?-?(\d+)", text, re.M))
    assert gains
    for gain in gains:
        planted = f"{text[: gain.start(1)]}{int(gain[1]) * 999 // 1000}{text[gain.end(1) :]}"
        (tmp_path / "src/servo.c").write_text(planted)
        assert 0 < status(tmp_path, "servo") < 256, gain[0]


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        (r">> (\d+);", r"/ (1 << \1);"),  # a shift that rounds towards zero
        (r"\^ 32767\)", "^ 32766)"),  # a limit that only large inputs reach
    ],
)
def test_a_slip_of_the_compiler_is_caught(right, wrong, tmp_path):
    build = example("speed-pi")
    build.write(tmp_path)
    planted, count = re.subn(right, wrong, build.files["src/speed.c"])
    (tmp_path / "src/speed.c").write_text(planted)
    assert count and status(tmp_path, "speed") != 0


@needs("arm-none-eabi-gcc")
@pytest.mark.parametrize("cpu", ["cortex-m0", "cortex-m4"])
def test_it_runs_on_an_emulated_core_with_no_c_library(cpu):
    files = example("speed-pi").deliverables()
    sources = {f"src/{path.split('/')[-1]}": x for path, x in files.items() if path[-2:] in ".c.h"}
    planted = sources | {"src/speed.c": sources["src/speed.c"].replace(" - ", " + ")}
    results = []
    for each in (sources, planted):
        image = link_functions(each, cpu, ["speed_selftest"], ["-Isrc"])
        assert not {"memcpy", "memset"} & set(image.symbols)
        core = Core(image, cpu)
        core.call("speed_selftest")
        results.append(core.uc.reg_read(UC_ARM_REG_R0))
    assert results[0] == 0 != results[1]
