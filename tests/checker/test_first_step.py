"""A first step that differs from the others, and planted faults in it."""

from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

from fixloop import Refusal
from fixloop.build import build_loop
from fixloop.checker.check import check, sample_plant
from fixloop.checker.membership import check_program
from fixloop.checker.rounding import RoundedLoop
from fixloop.ir import Add, Assign, Const, Mul, Ref, Select, Shift, State, Sub
from fixloop.ir.affine import linearize
from fixloop.lti.plant import system_matrix
from fixloop.lti.uncertain import Parameter, UncertainPlant
from fixloop.spec.job import Job
from support.programs import formula, limit
from support.specs import winding

R, Y, LAST, FLAG = map(Ref, ("in.r", "in.y", "state.last", "state.flag"))
SPENT = Assign("state.flag", Const(1))
IS_FIRST = FLAG, "==", Const(0)


def differencing(preset=Y, spend=SPENT, test=IS_FIRST, initial=0):
    """y = (r - y + last)/4, where `last` is the earlier y, or `preset` at the first sample."""
    program = formula(Const(0), {"r": "int16_t", "y": "int16_t"})
    body = (
        Assign("before", Select(*test, preset, LAST)),
        Assign("out.y", limit(Shift(Add((Sub(R, Y), Ref("before"))), 2), -900, 900)),
        Assign("state.last", Y),
        *([spend] if spend else []),
    )
    states = State("last", -(2**15), 2**15, Fraction(1)), State("flag", 0, 1, Fraction(1))
    states = states[0], replace(states[1], initial=initial)
    return replace(program, states=states, step=replace(program.step, body=body))


@pytest.mark.parametrize(
    "program",
    [
        differencing(),
        differencing(preset=limit(Shift(Mul(Const(5), Y), 2), 0, 0)),
        differencing(preset=Add((Sub(R, R), Y))),
        differencing(test=(Sub(Const(7), Mul(Const(3), FLAG)), ">", Const(5))),
        differencing(spend=Assign("state.flag", Add((Const(1), Sub(FLAG, FLAG))))),
        differencing(spend=Assign("state.flag", Const(0)), test=(FLAG, "!=", Const(0)), initial=1),
    ],
)
def test_the_model_is_that_of_the_later_steps_however_the_guard_is_written(program):
    terms = linearize(program, ["y"]).forms["out.y"].terms
    quarter = Fraction(1, 4)
    assert [terms[x] for x in ("in.r", "in.y", "state.last")] == [quarter, -quarter, quarter]


@pytest.mark.parametrize(
    ("program", "words"),
    [
        (differencing(preset=R), "first step differs from the others in out.y"),
        (differencing(preset=Add((Y, Const(1)))), "first step differs"),
        (differencing(preset=Sub(limit(R, -5, 5), R)), "limit of its own in before"),
        (differencing(preset=limit(Y, 1, 5)), "limit of its own"),
        (differencing(preset=limit(Y, -5, -1)), "limit of its own"),
        (differencing(preset=Mul(R, R)), "not linear"),
        (differencing(spend=Assign("state.flag", Sub(Const(1), FLAG))), "not linear"),
        (differencing(spend=Assign("state.flag", limit(Y, 0, 1))), "not linear"),
        (differencing(test=(FLAG, "==", R)), "not linear"),
        (differencing(test=(LAST, "==", Const(0))), "not linear"),
    ],
)
def test_a_first_step_that_is_not_the_linear_one_is_refused(program, words):
    with pytest.raises(Refusal, match=words):
        linearize(program, ["y"])


def test_the_first_step_is_read_from_the_initial_state():
    program = differencing()
    moved = replace(program, states=(replace(program.states[0], initial=4), program.states[1]))
    with pytest.raises(Refusal, match="first step differs"):
        linearize(moved, ["y"])


def test_no_input_is_taken_to_rest_unless_it_is_named():
    with pytest.raises(Refusal, match="first step differs"):
        linearize(differencing())


@cache
def proof():
    gains = {"kp": 20.0, "ki": 5000.0, "kd": 0.002, "filter_time": 3e-4, "setpoint_weight": 0.5}
    return build_loop(Job.from_table(winding(**gains))).proof


def with_step(change):
    statement = proof().statement
    step = statement.program.step
    body = tuple(filter(None, map(change, step.body)))
    return replace(statement, program=replace(statement.program, step=replace(step, body=body)))


def presetting_from(value):
    def change(x):
        is_guard = isinstance(x.value, Select) and x.target == "state.filtered"
        return replace(x, value=replace(x.value, then=value)) if is_guard else x

    return change


def spending(value):
    return lambda x: (value and replace(x, value=value)) if x.target == "state.started" else x


def test_the_true_guard_is_proved():
    assert "started" in [x.name for x in proof().statement.program.states]
    check(proof())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (spending(None), "does not compute"),
        (spending(Const(0)), "does not compute"),
        (presetting_from(Ref("in.current_ref")), "first step differs"),
        (presetting_from(Const(1 << 20)), "first step differs"),
    ],
    ids=["never cleared", "armed again", "from the reference", "from a constant"],
)
def test_a_faulty_guard_fails_membership(change, words):
    certificate = proof().certificate
    with pytest.raises(Refusal, match=f"Membership is not proved.*{words}"):
        check_program(with_step(change), certificate.delta, certificate.delta_used)


def rounded_loop(measures_state=False, **changes):
    statement = proof().statement
    setting = replace(statement.setting, **changes)
    statement = replace(statement, setting=setting, measures_state=measures_state)
    return RoundedLoop(sample_plant(setting.plant, statement), statement)


def test_a_guard_is_refused_where_w_reaches_the_first_measurement():
    plant = replace(proof().statement.setting.plant, Dyw=np.array([[0.01]]))
    with pytest.raises(Refusal, match="first step differs"):
        rounded_loop(plant=plant)
    assert rounded_loop(measures_state=True, plant=plant).loop  # y is then x, whatever Dyw is


def test_a_guard_is_refused_where_w_reaches_it_only_inside_the_ranges():
    def family(feed_through):
        rows = system_matrix(proof().statement.setting.plant).tolist()
        rows[1][2] = feed_through
        return UncertainPlant((Parameter("p", 0, 1, 0),), tuple(map(tuple, rows)), 1, 1, 1)

    assert rounded_loop(family=family(0.0)).loop
    with pytest.raises(Refusal, match="first step differs"):
        rounded_loop(family=family("p*(1 - p)"))
