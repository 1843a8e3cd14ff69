"""Uncertainty as users state it, through to a certificate."""

import json

import numpy as np
import pytest

from fixloop import InputError, Refusal
from fixloop.build import build_controller, build_loop
from fixloop.checker.codec import decode, encode
from fixloop.design.controller import Controller
from fixloop.lti.laws import Pid
from fixloop.lti.plant import Plant, system_matrix
from fixloop.lti.systems import StateSpace
from fixloop.lti.uncertain import UncertainPlant
from fixloop.optimize import silent
from fixloop.spec.job import Job
from fixloop_hil.scenarios.trial import run_trial
from fixloop_hil.subjects import subject_of
from fixloop_hil.targets.host import HostTarget, compile_library
from support.specs import EXAMPLES
from support.tools import needs

SPEED = EXAMPLES / "speed-pi-uncertain.toml"
SIGNALS = {
    "measurements": [{"name": "y", "range": 10.0}],
    "actuators": [{"name": "u", "limit": 10.0}],
}


def problem_of(plant, uncertainty, **more):
    table = {"plant": plant, "uncertainty": uncertainty, "controller": {"structure": "pi"}}
    return Job.from_table(table | more)


@pytest.fixture(scope="module")
def speed():
    return build_loop(Job.from_file(SPEED))


def sampled_motor(inertia, h=0.0005):
    a = np.exp(-0.001 * h / inertia)
    return a, (1 - a) / 0.001


def test_the_motors_certificate_holds_over_inertia_and_gains(speed):
    law, h = speed.controller.law, 0.0005
    z = np.exp(1j * np.geomspace(1e-4, np.pi, 400))
    worst = 0.0
    for inertia in np.linspace(0.01, 0.02, 5):
        a, b = sampled_motor(inertia)
        for p, i in np.ndindex(3, 3):
            kp, ki = law.kp * (0.95 + 0.05 * p), law.ki * (0.95 + 0.05 * i)
            loop = np.polyadd(np.poly([a, 1, 0]), b * np.array([kp + ki * h / 2, ki * h / 2 - kp]))
            assert speed.problem.region.holds(np.log(np.roots(loop) + 0j) / h, fast_poles=1)
            worst = max(worst, abs(b * z * (z - 1) / np.polyval(loop, z)).max())
    assert worst <= speed.certificate.gamma < 1.1 * worst


@needs("gcc")
def test_the_motors_c_agrees_with_the_model_at_both_ends(speed):
    subject, given = subject_of(speed), speed.result["implemented"]
    A, B, C, D = (np.array(given[key]) for key in "ABCD")
    target = HostTarget(subject.program, compile_library(subject.program, subject.sources))
    scenarios = speed.problem.spec.scenario
    assert [x.parameters["inertia"] for x in scenarios] == [0.01, 0.02]
    for scenario in scenarios:
        trial, _ = run_trial(subject, scenario, target, None, silent)
        assert trial.passed, trial.verdicts
        (a, b), y, held, state = (
            sampled_motor(scenario.parameters["inertia"]),
            0.0,
            0.0,
            np.zeros(1),
        )
        for measured in trial.trace.signals[0].values:
            assert abs(measured - y) <= speed.certificate.error_bound["speed"]
            u, state = C @ state + D @ [0, y], A @ state + B @ [0, y]
            y, held = a * y + b * (held - 5.0), u[0]


def test_a_plant_that_fails_only_between_its_vertices_is_refused():
    # The gain is 1 at both ends and in the nominal plant, and reaches 11 in the middle.
    problem = problem_of(
        {"num": ["1 + 40*x*(1 - x)"], "den": [1.0, 1.0]},
        {"x": {"range": [0.0, 1.0], "nominal": 0.0}},
        sampling={"rate": 10.0},
        signals=SIGNALS,
    )
    with pytest.raises(Refusal, match=r"for x = 0\.5: .*unstable"):
        build_controller(problem, Controller(Pid(2.0, 2.0)))


def test_a_range_of_dead_time_is_certified_up_to_where_it_holds():
    def build(longest):
        plant = {"num": [1.0], "den": [1.0, 1.0], "dead_time": "lag"}
        more = {"sampling": {"rate": 5.0, "delay": 0}, "signals": SIGNALS}
        problem = problem_of(plant, {"lag": [0.05, longest]}, **more)
        return build_controller(problem, Controller(Pid(3.0, 3.0)))

    # The loop is 3/s with a delay of lag + 0.1 s, which is stable up to about lag = 0.42.
    assert build(0.3).result["certificate"]["uncertainty"] == {"lag": [0.05, 0.3]}
    with pytest.raises(Refusal):
        build(0.45)


def test_formulas_give_the_same_plants_as_numbers():
    plant = {"num": ["k", 1.0, "2*k^2"], "den": ["m", "-k", 3.0]}
    family = problem_of(plant, {"k": [1.0, 2.0], "m": {"range": [3.0, 5.0], "nominal": 3.5}}).family
    stored = decode(UncertainPlant, json.loads(json.dumps(encode(family))))
    tf = StateSpace.from_transfer_function([2.0, 1.0, 8.0], [3.5, -2.0, 3.0])
    expected = Plant.from_matrices(tf.A, tf.B, tf.C, tf.D)
    assert system_matrix(stored.at({"k": 2.0})) == pytest.approx(system_matrix(expected))


def test_vertices_are_the_corners_of_the_family():
    vertices = [{"A": [[-2.0]]}, {"A": [[-3.0]], "B": [[4.0]]}]
    family = problem_of({"A": [[-1.0]], "B": [[1.0]]}, {"vertices": vertices}).family
    assert {(p.A.item(), p.B.item()) for p in family.vertices()} == {(-1, 1), (-2, 1), (-3, 4)}


@pytest.mark.parametrize(
    ("changes", "uncertainty", "message"),
    [
        ({"num": ["K"]}, {"J": [1.0, 2.0]}, "uses K, which has no value"),
        ({"num": ["K"]}, {}, "uses K, which has no value"),
        ({"num": ["abs(K)"]}, {"K": [1.0, 2.0]}, "not plain arithmetic"),
        ({"num": ["K +"]}, {"K": [1.0, 2.0]}, "not a formula"),
        ({"num": ["9^9^9"]}, {"K": [1.0, 2.0]}, "not plain arithmetic"),
        ({"num": ["K"]}, {"K": [2.0, 1.0]}, "runs backwards"),
        ({"num": ["K"]}, {"K": {"range": [1.0, 2.0], "nominal": 3.0}}, "outside the range"),
        ({"den": ["J", 1.0]}, {"J": [-1.0, 2.0]}, "reaches 0"),
        ({}, {"K": [1.0, 2.0]}, "no formula uses it"),
        ({"dead_time": "2*L"}, {"L": [0.1, 0.2]}, "a range of its own"),
        ({"dead_time": "L"}, {"L": [-0.1, 0.2]}, "cannot be negative"),
        ({}, {"vertices": [{"den": [1.0, 2.0, 3.0]}]}, r"vertices\[0\]: its order"),
    ],
)
def test_bad_uncertainty_is_named(changes, uncertainty, message):
    with pytest.raises(InputError, match=message):
        problem_of({"num": [1.0], "den": [1.0, 1.0]} | changes, uncertainty)
