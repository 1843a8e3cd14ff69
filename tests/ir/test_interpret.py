"""The interpreter against values worked out by hand."""

import pytest

from fixloop.ir import Add, Const, Lookup, Ref, Select, Shift, Table, Wrap
from fixloop.ir.interpret import Interpreter
from support.programs import formula, limit, pi

X = Ref("in.x")


@pytest.mark.parametrize(
    ("value", "xs", "expected"),
    [
        (Shift(X, 1), [-3, -1, 3], [-2, -1, 1]),
        (Shift(Add((X, Const(1))), 1), [-3, -1, 1, 3], [-1, 0, 1, 2]),
        (limit(X, -5, 9), [-6, 0, 10], [-5, 0, 9]),
        (Wrap(X, 8, signed=True), [127, 128, -129], [127, -128, 127]),
        (Wrap(X, 8, signed=False), [-1, 256], [255, 0]),
        (Select(X, "<=", Const(0), Const(7), X), [0, 1], [7, 1]),
        (Lookup("t", limit(X, 0, 2)), [-9, 1, 9], [4, 5, 6]),
    ],
)
def test_each_operation(value, xs, expected):
    running = Interpreter(formula(value, {"x": "int16_t"}, tables=(Table("t", (4, 5, 6)),)))
    assert [running.step([x])[0] for x in xs] == expected


def test_a_pi_follows_its_difference_equation():
    running = Interpreter(pi())
    outputs = [running.step([256, 0])[0] for _ in range(3)]
    assert outputs == [4800, 4893, 4986]


def test_other_routines_share_the_state_and_reset_clears_it():
    running = Interpreter(pi())
    running.call("start", [1234])
    assert running.step([5, 5]) == [1234]
    running.reset()
    assert running.state == {"integral": 0}


def test_an_input_beyond_its_type_is_rejected():
    with pytest.raises(ValueError, match="speed = 32768 does not fit"):
        Interpreter(pi()).step([0, 32768])
