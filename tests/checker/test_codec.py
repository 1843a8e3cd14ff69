"""A program survives JSON, and damaged data is rejected without a traceback."""

import base64
import json
import random
import struct
import subprocess
import sys
from collections.abc import Mapping

import pytest

from fixloop import Refusal
from fixloop.backends.c.render import render
from fixloop.checker.codec import UnknownField, decode, encode
from fixloop.ir import Assign, Const, Program
from fixloop.ir.affine import linearize
from fixloop.lti import Matrix
from support.programs import pi, random_program

JUNK = [None, True, -1, 0, 2**63, 10**400, 0.5, float("nan"), "", "1/0", "0", "*/", [], {}, [[]]]
JUNK += ["in.speed", "state.integral", "step", "int64_t", ["Ref"], ["Const", 1, "", ""], "\ud800"]


@pytest.mark.parametrize("program", [pi(words="Ω */"), random_program(0), random_program(1)])
def test_round_trip(program):
    assert decode(Program, json.loads(json.dumps(encode(program)))) == program


def test_an_absent_field_takes_its_default_if_it_has_one():
    assert decode(Assign, {"target": "x", "value": ["Const", 3]}) == Assign("x", Const(3))
    for data in ({"target": "x"}, {"target": "x", "value": ["Const"]}):
        with pytest.raises(ValueError, match="malformed"):
            decode(Assign, data)


@pytest.mark.parametrize(
    "more", [{"value": ["Const", 3], "volatile": True}, {"value": ["Const", 3, "", "", 1]}]
)
def test_an_unknown_field_is_never_skipped(more):
    with pytest.raises(UnknownField):
        decode(Assign, {"target": "x"} | more)


def places(data):
    for key in data if isinstance(data, dict) else range(len(data)):
        yield data, key
        if isinstance(data[key], dict | list):
            yield from places(data[key])


def test_damage_is_rejected_or_leaves_a_program_that_renders():
    rng, outcomes = random.Random(0), set()
    for _ in range(1500):
        data = encode(pi())
        holder, key = rng.choice(list(places(data)))
        if rng.random() < 0.1:
            del holder[key]
        else:
            holder[key] = rng.choice(JUNK)
        try:
            program = decode(Program, data)
        except ValueError:
            outcomes.add("malformed")
            continue
        try:
            render(program, [])
            linearize(program)
            outcomes.add("rendered")
        except Refusal:
            outcomes.add("refused")
    assert outcomes == {"malformed", "refused", "rendered"}


def test_deep_nesting_is_rejected():
    data = encode(pi())
    statement = data["step"]["body"][0]
    for _ in range(5000):
        statement["value"] = ["Shift", statement["value"], 0]
    with pytest.raises(ValueError, match="nested"):
        decode(Program, data)


def test_the_trusted_modules_load_no_numerics():
    script = (
        "import sys, fixloop.backends.c.render, fixloop.ir.affine, fixloop.ir.interpret; "
        "print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "fixloop.ir.ranges" in loaded
    assert not {"numpy", "scipy", "cvxpy", "clarabel"} & set(loaded.split())


def array(shape=(1,), **values):
    return {"shape": list(shape), **values}


ONE, NAN = (base64.b64encode(struct.pack("<d", x)).decode() for x in (1.0, float("nan")))


@pytest.mark.parametrize(
    ("kind", "data"),
    [
        (Mapping[str, float], [1.0]),
        (tuple[float, float], [1.0, 2.0, 3.0]),
        (Matrix, ["shape", "rows"]),
        (Matrix, array(float64=ONE, rows=[[1.0]])),
        (Matrix, {"size": [1], "float64": ONE}),
        (Matrix, array(rows=[[1.0]])),
        (Matrix, array(int64=ONE)),
        (Matrix, array(float64=7)),
        (Matrix, array([-1], float64=ONE)),
        (Matrix, array(float64=NAN)),
    ],
)
def test_data_of_another_shape_is_malformed(kind, data):
    assert decode(Matrix, array(float64=ONE)).tolist() == [1.0]
    with pytest.raises(ValueError, match="malformed"):
        decode(kind, data)
