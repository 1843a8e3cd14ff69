"""The reader gives C its own meaning, by gcc's measure, and refuses what could mean two things."""

import random
import re
from dataclasses import replace
from fractions import Fraction

import pytest

from fixloop import Refusal, ir
from fixloop.backends.c.render import render
from fixloop.checker.reader.program import read_back, read_program
from fixloop.files.templates import template
from fixloop.files.text import data_folder
from fixloop.ir.interpret import Interpreter
from fixloop.ir.passes import optimize
from fixloop.ir.ranges import prove_ranges
from support.programs import extreme_inputs, formula, random_program
from support.sanitized import run_sanitized
from support.tools import needs

INPUTS = {"b": "int8_t", "s": "int16_t", "us": "uint16_t", "i": "int32_t", "u": "uint32_t"}
FRAME = formula(ir.Const(0), INPUTS, "int64_t")
KINDS = [x.name.removesuffix(".c.j2") for x in (data_folder("templates") / "c/helpers").iterdir()]
KINDS.sort(key=lambda x: (x.startswith("mul_q"), x == "mac_pair", x != "mul", x))  # callees first
SWITCHES = template("c/switches.c.j2").render(NAME="F", uses=["DSP", "SAT", "M0", "KEEP"])
HELPERS = "".join(
    template(f"c/helpers/{kind}.c.j2").render(
        NAME="F", function=f"f_{kind}", bits="9", helpers={(x, ""): f"f_{x}" for x in KINDS}
    )
    for kind in KINDS
)


def with_body(body, helpers=HELPERS, program=FRAME):
    sources = render(FRAME, [])
    start = sources["src/f.c"].partition("void f_step")[0].replace("void f_init", "$void f_init")
    table = "static const int16_t f_table[3] = {5, -6, 7};\n"
    step = "void f_step(f_state_t *state, const f_inputs_t *in, f_outputs_t *out)"
    text = f"{start.replace('$', SWITCHES + helpers + table)}{step}\n{{\n{body}\n}}\n"
    return render(program, []) | {"src/f.c": text}


def read(body, helpers=None):
    helpers = helpers or (HELPERS if re.search(r"f_(?!table)", body) else "")
    return read_program(FRAME, with_body(body, helpers))


KNOWN = [
    "(int32_t)in->s * in->s - 32767",
    "-(int64_t)in->i - INT64_C(4294967296) + INT32_MIN",
    "in->u - 5u",
    "in->u + in->i",
    "in->u * (uint32_t)in->s * 4294967295u",
    "(in->u < in->i) ? 1 : 2",  # the signed side is converted
    "(in->b < 0) ? in->i : in->u",
    "(in->i < 0) ? 0 : (in->i - 2147483647)",
    "(in->i >= 0) ? (in->i - 2147483647) : (in->i + 1)",
    "(int8_t)in->i + (uint8_t)in->i",
    "(uint32_t)in->b >> 4",
    "in->b >> 1",
    "(int32_t)(in->u << 20) >> 20",
    "(int32_t)(in->u << 20) >> 19",
    "(int64_t)(int32_t)((int64_t)in->s * 4294967296) >> 32",
    "(int16_t)(uint8_t)in->i",
    "(uint8_t)(int16_t)in->i",
    "(uint16_t)(int8_t)in->i",
    "((uint32_t)in->s & 0x3Fu) + (in->i & 7)",
    "(((int64_t)in->i * in->i) >> 40) >> 30",
    "f_table[(in->u & 0x1u) + 1u]",
    "f_mul_shift(in->s, in->i >> 9, 7) + (int64_t)f_mac_q32(in->s, in->i, in->i)",
    "f_shift_left(in->i) + f_saturate(in->i) + f_saturate_unsigned(in->i)",
    "f_modulo(in->b) + f_narrow(f_mul_32x32(in->i, in->s))",
]


@needs("gcc")
def test_what_is_read_is_what_gcc_computes(tmp_path):
    ports = tuple(ir.Port(f"y{k}", "int64_t", Fraction(1)) for k in range(len(KNOWN)))
    zeros = tuple(ir.Assign(f"out.{x.name}", ir.Const(0)) for x in ports)
    declared = replace(FRAME, step=replace(FRAME.step, outputs=ports, body=zeros))
    body = "".join(f"out->y{k} = {x};\n" for k, x in enumerate(KNOWN))
    sources = with_body(body, program=declared)
    program, rows = read_program(declared, sources), extreme_inputs(declared, 300)
    prove_ranges(program)
    running = Interpreter(program)
    assert run_sanitized(program, rows, tmp_path, ["-w"], sources) == list(map(running.step, rows))


REFUSED = {
    "in->i + 1": "overflow",
    "-in->i": "overflow",
    "in->s + in->s": "overflow",  # only where int has 16 bits
    "in->us - in->b": "overflow",  # there it would wrap, and elsewhere not
    "300 * 300": "overflow",
    "in->i - 1u": "overflow",  # signed under one width of int, and unsigned under the other
    "(in->s < 5u) ? 1 : 0": "overflow",
    "(in->i < 0) ? (in->i - 1) : 0": "overflow",
    "(in->i > 0) ? 0 : (in->i - 1)": "overflow",
    "(in->b < 0) ? in->s : 1u": "overflow",
    "(int64_t)in->u * in->u": "overflow",
    "4294967296u": "overflow",
    "in->s >> 16": "shift by 16",
    "in->i >> -1": "shift by -1",
    "in->i >> in->b": "must be constant",
    "in->i << 1": "only on uint32_t",
    "in->u & 0x5u": "mask",
    "in->i / 2": "operator /",
    "in->i ? 1 : 0": "no comparison",
    "(in->i & 1) ? 1 : 0": "no comparison",
    "010": "no known form",
    "1.5": "no known form",
    "~in->i": "kind of expression",
    "in.i": "kind of variable",
    "in->nothing": "no value",
    "out->y": "no value",
    "(long)in->i": "no fixed width",
    "(volatile int32_t)in->i": "kind of type",
    "f_table[in->u & 0x3u]": "index",
    "other[0]": "no table",
    "rand(1)": "no helper",
    "f_mul(1)": "other arguments",
    "f_mul(in->i, 2)": "overflow",
    "f_mul_q16(in->us, in->i)": "overflow",
    "f_mul_shift(in->s, in->s, 16)": "overflow",
    "f_mac(-(int32_t)in->us * 30000, in->us, 60000)": "overflow",  # the sum would fit
    "f_mac_pair(2147483000, 3, in->s, -3, in->s)": "overflow",  # so would this one
    "f_clamp(in->i, in->s, 0)": "low bound",
}


@pytest.mark.parametrize("expression", REFUSED)
def test_an_expression_with_no_single_meaning_is_refused(expression):
    with pytest.raises(Refusal, match=rf"src/f\.c .* line \d+: .*{REFUSED[expression]}"):
        read(f"out->y = {expression};")


STATEMENTS = {
    "static int32_t kept = 0; out->y = kept;": "kind of statement",
    "for (;;) {} out->y = 0;": "kind of statement",
    "out->y = 0; return;": "kind of statement",
    "int32_t x = 0; x += 1; out->y = x;": "more than assign x",
    "int32_t x = 0; if (in->b < 0) { x = 1; } else { out->y = 1; }": "more than assign x",
    "if (in->b < 0) { out->y = 1; }": "without a value",
    "x = 1; out->y = x;": "not declared",
    "const int32_t in = 0; out->y = 0;": "hides",
    "int32_t x = 0; int32_t x = 1; out->y = x;": "hides",
    "in->i = 0; out->y = 0;": "no output, state or local",
    "(void)in;": "never assigns",
    "(int32_t)in; out->y = 0;": "stands alone",
    "out->y = 0; (char (*)[out->y = 9])in;": "kind of type",  # C evaluates the array's size
    "out->y = INT64_C(INT32_MIN);": "plain number",
    "out->y = 0 0;": "not valid C",
    "\n#pragma pack\nout->y = 0;": "directive",
    f"out->y = {'(' * 3000}0{')' * 3000};": "nested too deep",
}


@pytest.mark.parametrize("body", STATEMENTS, ids=lambda x: x[:30])
def test_a_statement_outside_the_subset_is_refused(body):
    with pytest.raises(Refusal, match=STATEMENTS[body]):
        read(body)


def test_a_narrow_variable_keeps_the_low_bits():
    program = read("int8_t x = in->s; if (in->b > 0) { x = x + 100; } out->y = x;")
    assert [Interpreter(program).step([b, 300, 0, 0, 0]) for b in (0, 1)] == [[44], [-112]]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("return gain * x;", "return gain + x;", "f_mul is no helper"),
        ("__smlawb", "__smlawt", "f_mac_q16 is no helper"),  # in a branch that the host skips
        ("#else\n    return a * x;", "#else return a * x;", "f_mul_64x64 is no helper"),
        ("return f_mac_q16(0", "return f_mac_q32(0", "f_mul_q16|overflow"),
        ("^ 255)", "^ 254)", "do not agree"),
        ("x << 9;", "x << 64;", "no width of 64"),
        ("f_at_most", "__qadd", "lacks the controller's name"),
    ],
)
def test_a_helper_that_was_edited_is_not_known(old, new, cause):
    assert old in HELPERS
    body = "out->y = f_mul_q16(in->s, in->i);"
    with pytest.raises(Refusal, match=f"{cause}|computes another"):
        wanted = read(body)
        read_back(wanted, with_body(body, HELPERS.replace(old, new)))


@pytest.mark.parametrize("seed", range(6))
def test_random_programs_are_read_back_as_they_were(seed):
    program = random_program(seed, statements=20)
    program = optimize(program, "cortex-m4") if seed % 2 else program
    written, read = Interpreter(program), Interpreter(read_back(program, render(program, [])))
    for row in extreme_inputs(program, 40, seed):
        assert (read.step(row), read.state) == (written.step(row), written.state)


SWAPS = {"+": "-", "-": "+", "<": "<=", ">": "<", "==": "!=", "int32_t": "int16_t", "*": "+"}
SWAPS |= {"int64_t": "uint32_t", "uint32_t": "int32_t", "int16_t": "uint16_t", "16": "15"}


@needs("gcc")
@pytest.mark.parametrize("seed", range(3))
def test_edits_at_random_are_refused_or_read_as_gcc_reads_them(seed, tmp_path):
    declared, rng, kept = random_program(seed, statements=12), random.Random(seed), 0
    sources = render(declared, [])
    head, name, body = sources["src/random.c"].partition("void random_step")
    words = re.split(r"(\w+|->|[-+*<>=]+)", re.sub(r"/\*.*?\*/", "", body, flags=re.DOTALL))
    for k in rng.sample([k for k, x in enumerate(words) if x in SWAPS], 30):
        edited = [*words[:k], SWAPS[words[k]], *words[k + 1 :]]
        trial = sources | {"src/random.c": head + name + "".join(edited)}
        try:
            prove_ranges(program := read_program(declared, trial))
        except Refusal:
            continue
        words, sources, last, kept = edited, trial, program, kept + 1
    rows, running = extreme_inputs(declared, 200, seed), Interpreter(last)
    assert kept > 5
    assert run_sanitized(last, rows, tmp_path, ["-w"], sources) == list(map(running.step, rows))
