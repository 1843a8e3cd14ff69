"""The passes keep every bit, and remove what does nothing."""

import pytest

from fixloop.ir import Add, Const, Mul, Ref, Select, Shift, Sub, Wrap
from fixloop.ir.interpret import Interpreter
from fixloop.ir.passes import estimate, optimize
from fixloop.ir.ranges import prove_ranges
from support.programs import extreme_inputs, formula, limit, random_program

X, Y = Ref("in.x"), Ref("in.y")
SHORT = {"x": "int16_t", "y": "int16_t"}


@pytest.mark.parametrize("seed", range(20))
def test_a_random_program_keeps_its_bits_and_its_proof(seed):
    given, cpu = random_program(seed), ("cortex-m0plus", "cortex-m4")[seed % 2]
    better = optimize(given, cpu)
    prove_ranges(better)
    first, second = Interpreter(given), Interpreter(better)
    for row in extreme_inputs(given, 100, seed):
        assert first.step(row) == second.step(row)
    assert estimate(better, cpu).instructions < estimate(given, cpu).instructions


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (Add((Mul(Const(0), X), Mul(Const(1), Y))), Y),
        (Add((X, Mul(Const(-1), Y))), Sub(X, Y)),
        (Shift(Mul(Const(16), X), 6), Shift(X, 2)),
        (limit(Add((X, Y)), -65536, 65534), Add((X, Y))),
        (Wrap(X, 16, signed=True), X),
        (Select(X, "<", Const(40000), Y, X), Y),
        (Select(X, "<", X, Y, X), X),
        (Add((X, Const(3), Y, Const(4))), Add((Const(7), X, Y))),
    ],
)
def test_what_does_nothing_goes(given, expected):
    assert optimize(formula(given, SHORT), "cortex-m4").step.body[0].value == expected


def test_a_clamp_that_can_act_by_one_count_stays():
    value = limit(Add((X, Y)), -65536, 65533)
    assert optimize(formula(value, SHORT), "cortex-m4").step.body[0].value == value
