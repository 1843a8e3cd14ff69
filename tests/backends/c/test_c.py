"""The C as its users meet it: strict compilers, C++, board macros, and their own words."""

import os
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest

from fixloop import Refusal
from fixloop.backends.c.render import render
from fixloop.ir import Add, Assign, Const, Mul, Ref
from fixloop.ir.passes import optimize
from support.programs import formula, pi, random_program
from support.sanitized import STRICT, run, write_sources
from support.tools import needs

GOLDEN = Path(__file__).parent / "golden"
BARE = ["-std=c99", "-ffreestanding", *STRICT]
WORDS = [
    "*/ int planted; /*",
    "{{ 7 * 7 }} {% if %}",
    "end *\\\n/ int planted; /*",
    "*??/\n/ int planted; /* ??/",
    "Ω·µ° 速度 \u202e \x00 \ud800",
    "/" + "*/" * 200,
    "// \r\n#error",
]


@cache
def every_operation():
    return optimize(random_program(5, statements=80), "cortex-m4")


def test_the_golden_files():
    """FIXLOOP_UPDATE_GOLDEN=1 rewrites them."""
    for path, text in render(pi(), ["The speed controller."]).items():
        golden = GOLDEN / Path(path).name
        if os.environ.get("FIXLOOP_UPDATE_GOLDEN"):
            golden.write_text(text, encoding="ascii")
        assert text == golden.read_text(encoding="ascii")


def test_a_program_that_may_overflow_gives_no_c():
    with pytest.raises(Refusal, match="No overflow is not proved"):
        render(pi(room=1000), [])


@needs("gcc", "g++", "clang", "arm-none-eabi-gcc")
@pytest.mark.parametrize(
    "compiler",
    [
        ["clang", *BARE],
        ["clang", "--target=thumbv6m-none-eabi", *BARE],
        ["clang", "--target=thumbv7em-none-eabi", *BARE],
        ["clang", "--target=msp430", *BARE],  # where int has 16 bits
        ["arm-none-eabi-gcc", "-mcpu=cortex-m0plus", *BARE],
        ["arm-none-eabi-gcc", "-mcpu=cortex-m3", *BARE],
        ["arm-none-eabi-gcc", "-mcpu=cortex-m4", *BARE],
        ["g++", "-xc++", "-std=c++11", *STRICT],
    ],
    ids=lambda command: " ".join(command[:2]),
)
def test_no_warnings(compiler, tmp_path):
    products = Add((Mul(Const(3), Ref("in.x")), Mul(Const(5), Ref("in.y"))))
    pair = formula(products, {"x": "int16_t", "y": "int16_t"})
    write_sources(tmp_path, pi(), every_operation(), pair)
    assert run([*compiler, "-fsyntax-only", "speed.c", "random.c", "f.c"], tmp_path) == ""


def test_constants_that_pass_16_bits_together_are_widened_first():
    def line(a, b):
        value = Mul(Add((Const(a, "a"), Const(b, "b"))), Ref("in.x"))
        return render(formula(value, {"x": "int8_t"}), [])["src/f.c"]

    assert "f_mul(F_A + F_B," in line(20000, 12767)
    assert "f_mul((int32_t)F_A + F_B," in line(20000, 12769)


@needs("gcc")
@pytest.mark.parametrize("words", WORDS, ids=range(len(WORDS)))
def test_users_words_stay_in_comments(words, tmp_path):
    def code(text):
        write_sources(tmp_path, pi(words=text), banner=[text])
        return run(["gcc", *BARE, "-E", "-P", "speed.c"], tmp_path).split()

    assert code(words) == code("plain")
    for text in render(pi(words=words), [words]).values():
        assert re.fullmatch(r"[ -~\n]*", text)
        assert ("{{ 7 * 7 }}" in text) == ("{{" in words)


@needs("gcc", "g++")
def test_two_controllers_and_two_instances_from_cpp_under_board_macros(tmp_path):
    write_sources(tmp_path, pi("left"), pi("right"))
    macros = "".join(f"#define {x} 1\n" for x in ("A0", "B1", "D0", "PI", "LOW", "INPUT", "KP"))
    (tmp_path / "main.cpp").write_text(
        f'{macros}#include <cstdio>\n#include "left.h"\n#include "right.h"\n#include "left.h"\n'
        "int main() { left_state_t busy, idle; right_state_t other; left_outputs_t out;"
        "left_inputs_t in = {256, 0}; left_init(&busy); left_init(&idle); right_init(&other);"
        "left_step(&busy, &in, &out);"
        'std::printf("%d %d %d", out.torque, int(busy.integral), int(idle.integral)); }'
    )
    run(["gcc", *BARE, "-c", "left.c", "right.c"], tmp_path)
    run(["g++", *STRICT, "main.cpp", "left.o", "right.o"], tmp_path)
    assert run([tmp_path / "a.out"], tmp_path).split() == ["4800", str(93 * 256), "0"]


@needs("gcc")
@pytest.mark.parametrize(
    "name", ["PI", "state", "in", "int", "int32_t", "errno", "f_mul", "F_GAIN"]
)
def test_a_local_gives_way_to_keywords_macros_and_the_file_s_own_names(name, tmp_path):
    program = formula(Mul(Const(3, "gain"), Ref(name)), {"x": "int16_t"})
    body = (Assign(name, Ref("in.x")), *program.step.body)
    write_sources(tmp_path, replace(program, step=replace(program.step, body=body)))
    assert (
        run(["gcc", *BARE, "-DPI=3.14", "-Derrno=(*e())", "-fsyntax-only", "f.c"], tmp_path) == ""
    )


@needs("gcc")
def test_the_macros_convert_physical_units(tmp_path):
    write_sources(tmp_path, pi())
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "speed.h"\n'
        "static const int16_t c[] = {SPEED_SPEED_COUNTS(45), SPEED_SPEED_COUNTS(-45.0),"
        "SPEED_SPEED_COUNTS(1e9), SPEED_TORQUE_COUNTS(-1e9)};"
        'int main(void) { printf("%d %d %d %d %g %d", c[0], c[1], c[2], c[3],'
        "SPEED_TORQUE_VALUE(16384), SPEED_PERIOD_NS); }"
    )
    run(["gcc", "-std=c99", *STRICT, "main.c"], tmp_path)
    assert run([tmp_path / "a.out"], tmp_path) == "7373 -7373 32767 -32768 10 500000"


@needs("arm-none-eabi-gcc", "arm-none-eabi-nm")
@pytest.mark.parametrize(("cpu", "level"), [("m0plus", "-O2"), ("m0plus", "-Os"), ("m4", "-O2")])
def test_no_library_calls_and_no_globals(cpu, level, tmp_path):
    write_sources(tmp_path, every_operation())
    run(["arm-none-eabi-gcc", f"-mcpu=cortex-{cpu}", *BARE, level, "-c", "random.c"], tmp_path)
    symbols = [
        line.split()[-2:] for line in run(["arm-none-eabi-nm", "random.o"], tmp_path).splitlines()
    ]
    assert [x for x in symbols if x[0] != "r"] == [["T", "random_init"], ["T", "random_step"]]
