"""All that surrounds the functions: directives, structs, tables and the header's macros."""

import re
from dataclasses import replace

import pytest

from fixloop import Refusal, ir
from fixloop.backends.c.render import render
from fixloop.checker.reader.program import read_back
from support.programs import formula, pi

H, C = "src/speed.h", "src/speed.c"
SOURCES = render(pi(), ["A test."])
INIT = "void speed_init(speed_state_t *state)\n{"
START = SOURCES[C][SOURCES[C].index("void speed_start") :]
ASSUMED = re.search(r"typedef char.*?;", SOURCES[C], re.DOTALL)[0]
KI = re.search(r"#define SPEED_KI .*", SOURCES[C])[0]


def edited(path, old, new):
    assert old in SOURCES[path]
    return SOURCES | {path: SOURCES[path].replace(old, new, 1)}


def before_init(text):
    return C, INIT, f"{text}\n{INIT}"


def test_comments_layout_and_names_of_locals_are_free():
    def restyled(text):
        text = re.sub(r"/\*.*?\*/", "/* \xe9 */", text, flags=re.DOTALL).replace("limited", "kept")
        return text.replace(" = ", " // why\n =\t").replace("state->", "sta\\\nte->")

    sources = {path: restyled(text).replace("\n", "\r\n") for path, text in SOURCES.items()}
    assert read_back(pi(), sources).step.body[2].target == "kept"


EDITS = {
    "a gain": (C, "SPEED_KI 93", "SPEED_KI 92", "another state->integral in speed_step"),
    "the start": (C, "in->torque * 256", "in->torque * 255", "state->integral in speed_start"),
    "the rest": (C, "state->integral = 0;", "state->integral = 1;", "integral in speed_init"),
    "a state left unset": (C, "state->integral = 0;", "", "each state a number"),
    "a state worked out": (C, "integral = 0;", "integral = 0; state->integral = 1 + 1;", "number"),
    "a line hidden by a comment": (C, KI, f"// a note \\\n{KI}", "SPEED_KI has no value"),
    "a trigraph": (C, KI, f"// what??/\n{KI}", "different ways"),
    "a blank after a backslash": (C, KI, f"// a note \\ \n{KI}", "different ways"),
    "a lone carriage return": (C, KI, f"// a note\r{KI}", "different ways"),
    "a stray character": (C, KI, f"{KI}\n@", r"line \d+: '@'"),
    "a constant with parameters": (C, KI, "#define SPEED_KI(93)", "directive is not known"),
    "a constant by compiler": (C, KI, f"#if defined(SPEED_M0)\n{KI}\n#endif", "only the switches"),
    "code by compiler": (C, START, f"#if defined(SPEED_M0)\n{START}#endif", "only the switches"),
    "a constant twice": (C, KI, f"{KI}\n{KI}", "defined twice"),
    "a switch as a constant": (*before_init("#define SPEED_KEEP 0"), "defined twice"),
    "a macro of another's": (*before_init("#define error 0"), "no macro of this"),
    "another header": (*before_init('#include "board.h"'), "directive is not known"),
    "a scale used as a count": (C, "SPEED_KI, error", "SPEED_TORQUE_LSB, error", "not an integer"),
    "a constant with a suffix pasted on": (
        C,
        "SPEED_KI, e",
        "INT64_C(SPEED_KI), e",
        "plain number",
    ),
    "a variable": (*before_init("int32_t speed_extra;"), "kind of declaration"),
    "half a helper": (*before_init("SPEED_INLINE;"), "kind of declaration"),
    "a function": (*before_init("void speed_more(speed_state_t *state) {}"), "none of the"),
    "a function of another shape": (*before_init("void f(void) {}"), "none of the"),
    "a function behind a table": (
        *before_init("static int f(void) { return 0; } static const int8_t speed_t[1] = {0};"),
        "several things",
    ),
    "a short table": (*before_init("static const int8_t speed_t[2] = {0};"), "every entry"),
    "a table that can change": (*before_init("static int8_t speed_t[1] = {0};"), "no constant"),
    "no header": (C, '#include "speed.h"', '#include "other.h"', "including its header"),
    "no assumptions": (C, ASSUMED, "", "what it assumes"),
    "weaker assumptions": (C, "? 1 : -1", "? 1 : 1", "kind of declaration"),
    "an unfinished file": (C, START, f"{START} int", "ends inside"),
    "another guard": (H, "#ifndef", "#ifdef", "does not open"),
    "more after the guard": (H, "}\n#endif\n\n#endif", "}\n#endif\n#endif\n;", "does not end"),
    "a directive": (H, "typedef", "#pragma pack(1)\ntypedef", "header declares other"),
    "a macro for a type": (H, "typedef", "#define int32_t int16_t\ntypedef", "no macro of this"),
    "a narrow state": (H, "int32_t integral", "int16_t integral", "too few bits"),
    "another state": (H, "int32_t integral;", "int32_t integral; int32_t x;", "other fields"),
    "an unsigned input": (H, "int16_t speed;", "uint16_t speed;", "fields of `in`"),
    "a wide output": (H, "int16_t torque;", "int32_t torque;", "fields of `out`"),
    "the period": (H, "PERIOD_S (0.0005)", "PERIOD_S (0.0006)", "PERIOD_S is not"),
    "the period in ns": (H, "(500000)", "(500001)", "PERIOD_NS is not"),
    "the rate": (H, "(2000.0)", "(2000.1)", "RATE_HZ is not"),
    "a scale": (H, "TORQUE_LSB (0.0006", "TORQUE_LSB (0.0007", "TORQUE_LSB is not"),
    "the period as a rate": (H, "RATE_HZ (2000.0)", "RATE_HZ (0.0005)", "RATE_HZ is not"),
    "the rate as a period": (H, "PERIOD_S (0.0005)", "PERIOD_S (2000.0)", "PERIOD_S is not"),
    "another signal's scale": (
        H,
        "TORQUE_LSB (0.0006103515625",
        "TORQUE_LSB (0.006103515625",
        "LSB",
    ),
    "a conversion": (H, "(counts) * SPEED_TORQUE", "(counts) * SPEED_SPEED", "TORQUE_VALUE is not"),
    "the rounding": (H, "-0.5 : 0.5", "0.5 : 0.5", "ROUND is not"),
}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_is_named(name):
    path, old, new, cause = EDITS[name]
    with pytest.raises(Refusal, match=f"is not the code that was proved: .*{cause}"):
        read_back(pi(), edited(path, old, new))


@pytest.mark.parametrize("struct", ["speed_inputs_t", "speed_outputs_t", "speed_start_inputs_t"])
def test_a_function_must_take_the_structs_that_callers_fill_in(struct):
    renamed = {path: text.replace(struct, "speed_other_t") for path, text in SOURCES.items()}
    with pytest.raises(Refusal, match=f"does not take {struct}"):
        read_back(pi(), renamed)


def test_a_function_that_is_left_out_of_both_files_is_missed():
    without = render(replace(pi(), others=()), [])
    with pytest.raises(Refusal, match="a function is missing"):
        read_back(pi(), without)


def test_a_file_that_is_left_out_is_missed():
    with pytest.raises(Refusal, match=r"src/speed\.h is missing"):
        read_back(pi(), {C: SOURCES[C]})


def test_a_name_that_is_no_identifier_is_refused():
    with pytest.raises(Refusal, match="no C identifier"):
        read_back(replace(pi(), name="spe.d"), SOURCES)


def test_a_controller_may_not_redefine_the_limits_of_a_type():
    program = formula(ir.Const(7, "max"), {}, name="int32")
    with pytest.raises(Refusal, match="INT32_MAX is no macro"):
        read_back(program, render(program, []))


def test_an_edited_table_computes_something_else():
    index = ir.Wrap(ir.Ref("in.x"), 1, signed=False)
    program = formula(ir.Lookup("t", index), {"x": "int8_t"}, tables=(ir.Table("t", (3, 4)),))
    sources = render(program, [])
    read_back(program, sources)
    with pytest.raises(Refusal, match="another out->y"):
        read_back(program, sources | {"src/f.c": sources["src/f.c"].replace("3, 4", "4, 3")})
