"""Programs that are called equal are equal, by the interpreter's measure."""

import pytest

from fixloop.ir import Add, Clamp, Const, Mul, Ref, Select, Shift, Sub, Wrap
from fixloop.ir.equivalence import differences
from fixloop.ir.interpret import Interpreter
from fixloop.ir.structure import word
from support.programs import extreme_inputs, formula, limit

X, Y = Ref("in.x"), Ref("in.y")
WIDE, BIG = Mul(X, Y), 2**40


def times(gain, value):
    return Mul(Const(gain), value)


def plus(value, number):
    return Add((value, Const(number)))


EQUAL = {
    "regrouped": (Sub(times(3, Add((X, Y))), Y), Add((times(2, Y), Mul(X, Const(3))))),
    "commuted": (WIDE, Mul(Y, X)),
    "two shifts": (Shift(times(12, X), 20), Shift(Shift(times(12, X), 2), 18)),
    "an exact shift": (Shift(plus(times(8, X), 5), 2), plus(times(2, X), 1)),
    "narrowed first": (limit(WIDE, -9, 9), limit(limit(WIDE, *word(32)), -9, 9)),
    "an idle bound": (limit(X, -BIG, 9), limit(X, word(32).low, 9)),
    "the other test": (Select(X, "<", Y, X, Y), Select(X, ">=", Y, Y, X)),
    "modular": (Wrap(Sub(X, Y), 8, True), Wrap(Add((Wrap(X, 9, False), times(255, Y))), 8, True)),
}
UNEQUAL = {
    "a rounding": (Shift(X, 4), Shift(plus(X, 8), 4)),
    "the dropped bits": (times(2, Shift(X, 1)), X),
    "a square": (WIDE, Mul(X, X)),
    "a low bound": (limit(X, -9, 9), limit(X, -8, 9)),
    "a high bound": (limit(X, -9, 9), limit(X, -9, 8)),
    "a low bound just reached": (limit(X, 1 - 2**31, BIG), X),
    "a high bound just reached": (limit(X, -BIG, 2**31 - 2), X),
    "a sum of the limits": (limit(X, -9, 9), limit(Add((X, *map(Const, word(32)))), -9, 9)),
    "bounds that move": (Clamp(X, limit(Y, -9, 0), Const(9)), limit(X, -9, 9)),
    "narrowed too far": (limit(WIDE, -BIG, BIG), limit(limit(WIDE, *word(32)), -BIG, BIG)),
    "a tighter clamp inside": (limit(X, -9, 9), limit(limit(X, -5, 5), -9, 9)),
    "a strict test": (Select(X, "<", Y, X, Const(0)), Select(X, "<=", Y, X, Const(0))),
    "the other branch": (Select(X, "<", Y, X, Y), Select(X, ">=", Y, X, Y)),
    "a wrap": (Wrap(X, 8, True), X),
    "the sign of a wrap": (Wrap(X, 8, True), Wrap(X, 8, False)),
    "a narrower wrap inside": (Wrap(X, 8, False), Wrap(plus(Wrap(X, 7, False), 256), 8, False)),
    "a wrap under a shift": (Wrap(Shift(X, 4), 8, True), Wrap(Shift(Wrap(X, 8, True), 4), 8, True)),
}


@pytest.mark.parametrize("name", [*EQUAL, *UNEQUAL])
def test_the_verdict_is_the_interpreters(name):
    inputs = {"x": "int32_t", "y": "int32_t"}
    first, second = (formula(x, inputs, "int64_t") for x in (EQUAL | UNEQUAL)[name])
    rows = [*extreme_inputs(first, 100), [7, 7]]
    agree = all(Interpreter(first).step(x) == Interpreter(second).step(x) for x in rows)
    assert agree == (name in EQUAL)
    assert differences(first, second) == ([] if agree else ["out->y in f_step"])
