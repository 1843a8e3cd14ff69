"""The linear model against the interpreter."""

import random
from fractions import Fraction

import pytest

from fixloop import Refusal
from fixloop.ir import Add, Const, Mul, Ref, Select, Shift, Sub
from fixloop.ir.affine import linearize
from fixloop.ir.interpret import Interpreter
from support.programs import formula, limit, pi

X, Y = Ref("in.x"), Ref("in.y")
SHORT = {"x": "int16_t", "y": "int16_t"}


def span(form, values):
    """The least and the most that the form allows, over all its noises."""
    centre = form.constant + sum(w * values[x] for x, w in form.terms.items() if x in values)
    radius = sum(abs(w) for x, w in form.terms.items() if x.startswith("noise."))
    return centre - radius, centre + radius


def linear_expression(rng, depth):
    if depth == 0:
        return rng.choice([X, Y, Const(rng.randint(-9, 9))])
    a, b = (linear_expression(rng, rng.randrange(depth)) for _ in range(2))
    gain = Const(rng.choice([-12, -1, 3, 8]))
    shift = Shift(Add((a, Mul(gain, b))), rng.randint(0, 4))
    return rng.choice([Sub(a, b), Mul(a, gain), shift, shift, limit(a, -900, 700)])


@pytest.mark.parametrize("seed", range(60))
def test_the_model_holds_the_output_wherever_its_guards_hold(seed):
    rng = random.Random(seed)
    program = formula(linear_expression(rng, 4), SHORT)
    model, running, checked = linearize(program), Interpreter(program), 0
    for size in [0, 3, 30, 300] * 15:
        row = [rng.randint(-size, size) for _ in SHORT]
        values = dict(zip(("in.x", "in.y"), row, strict=True))
        reach = [(span(x.form, values), x) for x in model.guards]
        if all(x.low <= low and high <= x.high for (low, high), x in reach):
            low, high = span(model.forms["out.y"], values)
            assert low <= running.step(row)[0] <= high
            checked += 1
    assert checked


def test_a_pi_has_its_gains_and_half_a_count_of_rounding():
    model = linearize(pi())
    kp = Fraction(4800, 256)
    assert model.forms["out.torque"].terms == {
        "state.integral": Fraction(1, 256),
        "in.speed_ref": kp,
        "in.speed": -kp,
        "noise.0": Fraction(-255, 512),
    }
    assert model.forms["out.torque"].constant == Fraction(1, 512)
    integral = {"state.integral": 1, "in.speed_ref": 93, "in.speed": -93}
    assert model.forms["next.integral"].terms == integral
    assert [(x.name, x.high) for x in model.guards] == [("limited", 32767 * 256)]


def test_the_noise_bound_is_reached():
    program = formula(Shift(Add((Mul(Const(6), X), Const(1))), 3), SHORT)
    form, running = linearize(program).forms["out.y"], Interpreter(program)
    seen = [(running.step([x, 0])[0], span(form, {"in.x": x})) for x in range(8)]
    assert any(y == low for y, (low, _) in seen)
    assert any(y == high for y, (_, high) in seen)


def test_a_test_on_an_idle_clamp_takes_the_idle_branch():
    value = Select(limit(X, -5, 5), "==", X, Y, Const(0))
    assert linearize(formula(value, SHORT)).forms["out.y"].terms == {"in.y": 1}


@pytest.mark.parametrize("value", [Mul(X, Y), Select(X, "<", Y, X, Y)])
def test_what_is_not_linear_is_refused(value):
    with pytest.raises(Refusal, match="not linear"):
        linearize(formula(value, SHORT))
