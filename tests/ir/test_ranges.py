"""The overflow proof: never refuted by the interpreter, and refusing each planted fault."""

import itertools
from dataclasses import replace

import pytest

from fixloop import Refusal
from fixloop.ir import (
    Add,
    Assign,
    Clamp,
    Const,
    Lookup,
    Mul,
    Ref,
    Select,
    Shift,
    Sub,
    Table,
    with_operands,
)
from fixloop.ir.interpret import Interpreter
from fixloop.ir.ranges import prove_ranges
from support.programs import extreme_inputs, formula, limit, pi, random_program

X, Y = Ref("in.x"), Ref("in.y")
SHORT = {"x": "int16_t", "y": "int16_t"}
LONG = {"x": "int32_t", "y": "int32_t"}


def checked_value(node, values, tables):
    """The node's value, once it and all that it evaluates are seen to lie in their ranges."""
    parts = node.operands
    if isinstance(node.expr, Select):
        left, right = (checked_value(x, values, tables) for x in parts[:2])
        holds = evaluate(Select(Const(left), node.expr.test, Const(right), Const(1), Const(0)))
        value = checked_value(parts[2 if holds else 3], values, tables)
    elif isinstance(node.expr, Ref):
        value = values[node.expr.name]
    else:
        numbers = [checked_value(x, values, tables) for x in parts]
        sums = zip(itertools.accumulate(numbers), node.partials, strict=False)
        assert all(low <= total <= high for total, (low, high) in sums)
        value = evaluate(with_operands(node.expr, [Const(x) for x in numbers]), tables)
    assert node.range.low <= value <= node.range.high, node.expr
    return value


def evaluate(expr, tables=()):
    return Interpreter(formula(expr, {}, tables=tables)).step([])[0]


@pytest.mark.parametrize("seed", range(20))
def test_every_operation_of_a_random_program_stays_in_its_range(seed):
    program = random_program(seed)
    proved = prove_ranges(program).routines["step"]
    values = {f"state.{x.name}": x.initial for x in program.states}
    for row in extreme_inputs(program, 25, seed):
        values |= {f"in.{x.name}": n for x, n in zip(program.step.inputs, row, strict=True)}
        for value in proved:
            values[value.name] = checked_value(value.node, values, program.tables)


@pytest.mark.parametrize(
    "value",
    [
        Sub(X, Mul(Shift(X, 3), Const(8))),
        Sub(Add((X, Y)), Y),
        Mul(X, X),
        Select(X, "<", Const(0), Sub(Const(0), X), X),
        Shift(Add((Mul(Const(6), X), Const(3))), 2),
    ],
)
def test_ranges_are_exact_where_intervals_alone_are_not(value):
    program = formula(value, {"x": "int8_t", "y": "int8_t"})
    running = Interpreter(program)
    seen = [running.step([x, y])[0] for x in range(-128, 128) for y in (-128, 127)]
    assert prove_ranges(program).of("out.y") == (min(seen), max(seen))


def test_back_calculation_bounds_an_integral_with_no_clamp():
    low, high = prove_ranges(pi()).of("state.integral")
    assert -(2**29) < low < high < 2**29


def test_headroom_counts_spare_bits():
    error = prove_ranges(pi()).routines["step"][0]
    assert error.headroom_bits == pytest.approx(15, abs=0.001)


def with_a_start_that_overflows():
    (start,) = pi().others
    preset = Assign("state.integral", Mul(Ref("in.torque"), Const(2**15)))
    return replace(pi(), others=(replace(start, body=(preset,)),))


def without_antiwindup():
    program = pi()
    update = Assign("state.integral", Add((Ref("state.integral"), Ref("error"))))
    return replace(program, step=replace(program.step, body=(*program.step.body[:-1], update)))


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (pi(room=2**28), "state.integral in speed_step"),
        (without_antiwindup(), "65535 counts"),
        (formula(Sub(Const(0), X), SHORT, "int16_t"), r"1 counts .* beyond \[-32768, 32767\]"),
        (formula(Sub(X, Const(1)), SHORT, "int16_t"), r"1 counts .* beyond \[-32768, 32767\]"),
        (with_a_start_that_overflows(), "state.integral in speed_start"),
        (formula(Add((Mul(X, X), Mul(Y, Y))), SHORT), "out.y"),
        (formula(limit(Mul(Mul(X, Y), X), 0, 9), LONG), "beyond 64 bits"),
        (formula(Add((Const(2**62), Const(2**62), Const(-(2**63)))), LONG), "beyond 64 bits"),
        (formula(Clamp(X, Y, Const(5)), SHORT), "low bound"),
        (formula(Lookup("t", limit(X, 0, 2)), SHORT, tables=(Table("t", (1, 2)),)), "2 entries"),
        (formula(Ref("later"), SHORT), "has no value yet"),
        (formula(Shift(X, 64), SHORT), "shifts by 64"),
        (formula(Const(0.5), SHORT), "not an integer"),
    ],
)
def test_a_planted_fault_is_refused_by_name(program, message):
    with pytest.raises(Refusal, match=message):
        prove_ranges(program)
