"""The program is a member of the box, at every value of its adjustable gains."""

from dataclasses import replace
from fractions import Fraction

import pytest

from fixloop import Refusal
from fixloop.checker.balls import Unproved
from fixloop.checker.membership import check_adjustable, check_computes, check_in_box, check_program
from fixloop.ir import Add, Clamp, Const, Mul, Ref, State
from fixloop.ir.affine import linearize
from fixloop.ir.realization import Input, Row
from support.programs import ONE, formula, limit
from support.statements import statement, static

X, K, L = Ref("in.x"), Ref("state.k"), Ref("state.l")
TEN = statement(Mul(Const(10), X), static(x=10))


def with_term(law, **changes):
    (row,) = law.rows
    return replace(law, rows=(Row(row.target, (replace(row.terms[0], **changes),)),))


@pytest.mark.parametrize(("delta", "used"), [(0.1, -0.01), (0.1, 0.2), (1.0, 0.0)])
def test_rounding_must_use_a_part_of_a_box_that_keeps_each_gains_sign(delta, used):
    check_program(TEN, 0.1, 0.05)
    with pytest.raises(Unproved, match="uses more than δ"):
        check_program(TEN, delta, used)


def test_a_program_with_another_gain_than_the_rounded_one_is_refused():
    with pytest.raises(Unproved, match="does not compute"):
        check_program(statement(Mul(Const(20), X), static(x=10)), 0.1, 0.05)


@pytest.mark.parametrize(
    "law",
    [
        replace(static(x=10), inputs=(Input("r", "reference"), Input("x", "measurement"))),
        replace(static(x=10), outputs=()),
    ],
)
def test_a_program_with_other_ports_is_refused(law):
    with pytest.raises(Unproved, match="other ports"):
        check_computes(TEN.program, law)


def test_a_rounded_controller_that_reads_another_signal_is_refused():
    with pytest.raises(Unproved, match="another structure"):
        check_in_box(static(x=10), with_term(static(x=10), source="in.z"), 0.1)


@pytest.mark.parametrize("ideal", [static(x=0), with_term(static(x=10), exact=True)])
def test_a_gain_with_no_box_may_not_move(ideal):
    moved = with_term(ideal, gain=ideal.rows[0].terms[0].gain + Fraction(1, 1000))
    with pytest.raises(Unproved, match="must be exact"):
        check_in_box(ideal, moved, 0.1)


@pytest.mark.parametrize("ends", [(-51, 50), (-50, 51)])
def test_an_output_may_pass_neither_limit(ends):
    check_program(statement(limit(X, -50, 50), static(x=1), limits=(-50.0, 50.0)), 0.1, 0.0)
    with pytest.raises(Unproved, match="beyond its limits"):
        check_program(statement(limit(X, *ends), static(x=1), limits=(-50.0, 50.0)), 0.1, 0.0)


def test_a_clamp_whose_width_varies_has_no_linear_model():
    value = Clamp(X, Const(0), Ref("in.most"))
    with pytest.raises(Refusal, match="not linear"):
        linearize(formula(value, {"x": "int16_t", "most": "uint8_t"}))


def gain(name, initial=100):
    return State(name, initial - 5, initial + 5, ONE, initial=initial)


def adjustable(value, law, *gains):
    check_adjustable(statement(value, law, states=gains), 0.1)


def test_each_corner_of_the_gains_must_be_the_stated_controller():
    adjustable(Mul(K, X), static(x=100), gain("k"))
    # The program has 2 k - 105. That is right at k = 105, where its coefficient is identified.
    with pytest.raises(Unproved, match="otherwise than stated"):
        adjustable(Mul(Add((K, K, Const(-105))), X), static(x=100), gain("k"))


@pytest.mark.parametrize(
    ("value", "law", "gains", "reason"),
    [
        (Mul(K, X), static(x=100), [gain(x) for x in "klmnopq"], "too many"),
        (Mul(K, X), static(x=0), [gain("k", 0)], "starts at 0"),
        (
            Mul(Add((K, L, Const(-100))), X),
            static(x=100),
            [gain("k"), gain("l")],
            "one coefficient",
        ),
        (Mul(Add((K, K, Const(-100))), X), static(x=100), [gain("k")], "no coefficient"),
    ],
)
def test_a_state_that_is_not_one_coefficient_is_no_adjustable_gain(value, law, gains, reason):
    with pytest.raises(Unproved, match=reason):
        adjustable(value, law, *gains)
