"""A malformed program is refused before any of its values is bounded."""

from dataclasses import replace
from fractions import Fraction

import pytest

from fixloop import Refusal
from fixloop.ir import Add, Assign, Const, Lookup, Port, Routine, Shift, State, Table, Wrap
from fixloop.ir.ranges import prove_ranges
from fixloop.ir.structure import check_name
from support.programs import ONE, formula

ZERO = Const(0)
GOOD = formula(ZERO, {"x": "int16_t"})
STATE, TABLE, PORT = State("s", -5, 5, ONE), Table("t", (1, 2)), Port("x", "int16_t", ONE)


def with_state(**changes):
    return replace(GOOD, states=(replace(STATE, **changes),))


def with_step(**changes):
    return replace(GOOD, step=replace(GOOD.step, **changes))


def with_statement(*arguments):
    return with_step(body=(*GOOD.step.body, Assign(*arguments)))


MALFORMED = [
    (replace(GOOD, name="f(void); g"), "program .* no C identifier"),
    (replace(GOOD, period=0.0), "period"),
    (replace(GOOD, period=1e13), "period"),
    (replace(GOOD, states=(STATE, STATE)), "state s is declared twice"),
    (replace(GOOD, tables=(TABLE, TABLE)), "table t is declared twice"),
    (replace(GOOD, tables=(Table("t", ()),)), "t is empty"),
    (replace(GOOD, tables=(Table("t", (0, 2**63)),)), "t passes 64 bits"),
    (replace(GOOD, others=(Routine("init", "", (), (), ()),)), "init is declared twice"),
    (with_state(initial=-6), "starts outside"),
    (with_state(initial=6), "starts outside"),
    (with_state(low=-(2**63) - 1), "s passes 64 bits"),
    (with_state(high=2**63), "s passes 64 bits"),
    (with_state(lsb=Fraction(0)), "one count of s"),
    (with_step(name="run"), "must be called step"),
    (with_step(inputs=(PORT, PORT)), "input x is declared twice"),
    (with_step(inputs=(replace(PORT, lsb=Fraction(10**201)),)), "one count of x"),
    (with_step(outputs=GOOD.step.outputs * 2), "output y is declared twice"),
    (with_step(body=()), "never assigns out.y"),
    (with_statement("out.z", ZERO), "no output, state or local"),
    (with_statement("out.y", ZERO), "assigned twice"),
    (with_statement("a", ZERO, Fraction(0)), "one count of a"),
    (with_statement("a", Lookup("t", ZERO)), "unknown table"),
    (with_statement("a", Add(())), "empty sum"),
    (with_statement("a", Shift(ZERO, -1)), "shifts by -1"),
    (with_statement("a", Wrap(ZERO, 0, False)), "wraps to 0"),
    (with_statement("a", Wrap(ZERO, 33, False)), "wraps to 33"),
]


def test_the_parts_of_these_programs_are_well_formed():
    whole = replace(with_statement("a", Lookup("t", ZERO), ONE), states=(STATE,), tables=(TABLE,))
    assert prove_ranges(whole).of("a") == (1, 1)


@pytest.mark.parametrize(("program", "reason"), MALFORMED, ids=[x for _, x in MALFORMED])
def test_a_malformed_program_is_refused(program, reason):
    with pytest.raises(Refusal, match=f"malformed: .*{reason}"):
        prove_ranges(program)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("a__b", "cannot be a C name"),
        ("a" * 41, "cannot be a C name"),
        ("class", "reserved"),
        ("uint24_t", "reserved"),
        ("PI", "all capitals"),
    ],
)
def test_a_name_that_c_cannot_use_is_refused(name, reason):
    assert check_name("a" * 40) == "a" * 40
    with pytest.raises(ValueError, match=reason):
        check_name(name)
