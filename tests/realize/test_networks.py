"""State feedback and dynamic controllers in integers."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import signal

from fixloop import InputError, Refusal
from fixloop.build import build_controller
from fixloop.checker.record import as_system
from fixloop.design.controller import Controller
from fixloop.ir.realization import Realization, Row, Term
from fixloop.lti.laws import Dynamic, StateFeedback
from fixloop.lti.responses import peak_gains
from fixloop.lti.sampling import companion, tustin
from fixloop.lti.systems import StateSpace
from fixloop.realize.candidates import implementations
from fixloop.realize.forms import TITLES
from fixloop.realize.implementation import shortest_word
from fixloop.spec.problem import CodeOptions
from support.realizing import LAG, UNIT_COUNTS, first, problem, running, simulate

CART = {"A": [[0.0, 1.0], [0.0, -1.0]], "B": [[0.0], [1.0]], "C": [[1.0, 0.0]]}
SENSOR, ACTUATOR = {"range": 2.0}, {"limit": 4.0}


def discrete(num, den, period=1e-3):
    return Dynamic(StateSpace.from_transfer_function(num, den, period))


def continuous(num, den, period=1e-3):
    return Dynamic(tustin(companion(np.array(num, float), np.array(den, float)), period))


def test_products_of_extreme_inputs_do_not_wrap():
    law = StateFeedback(np.array([[32768.0, 32768.0]]))
    controller = running(first(problem(CART, [UNIT_COUNTS[0]] * 2, UNIT_COUNTS[1]), law))
    assert controller.step([-32768, -32768]) == [32767]
    assert controller.step([32767, 32767]) == [-32768]
    assert controller.step([-32767, 32767]) == [0]


def test_signals_must_match_the_plant():
    with pytest.raises(InputError, match=r"signals.measurements: it lists 1.*each state"):
        first(problem(CART, SENSOR, ACTUATOR), StateFeedback(np.ones((1, 2))))


@pytest.mark.parametrize("cpu", ["cortex-m0plus", "cortex-m4"])
def test_poles_near_one_keep_their_radius_and_gain(cpu):
    law = discrete(*signal.butter(2, 10, fs=20_000), 5e-5)
    built = first(problem(LAG, *UNIT_COUNTS, rate=2e4, cpu=cpu), law)
    system = as_system(built.rounded, 5e-5)
    assert abs(system.poles()) == pytest.approx([0.997781] * 2, abs=6e-7)
    assert system.at([1.0])[0, 0, 0].real == pytest.approx(1, abs=1e-4)
    controller = running(built)
    assert [controller.step([10_000, 0])[0] for _ in range(6000)][-1] == pytest.approx(
        10_000, abs=2
    )


@pytest.mark.parametrize("pole", [0.95, -0.95])
def test_a_wide_state_leaves_no_limit_cycle(pole):
    plant = {"num": [0.01], "den": [0.1, 1.0]}
    controller = running(first(problem(plant, *UNIT_COUNTS), discrete([1, 0], [1, -pole])))
    outputs = [controller.step([100 * (k == 0), 0])[0] for k in range(300)]
    assert outputs == pytest.approx([100 * pole**k for k in range(300)], abs=0.51)


@pytest.mark.parametrize("key", TITLES)
def test_each_realization_has_the_response_and_an_exact_integrator(key):
    law = discrete([0.5, -0.6, 0.12], [1.0, -1.0, 0.0])
    if key == "direct":
        A = np.array([[1.0, 0.0], [0.3, 0.6]])
        law = Dynamic(StateSpace(A, np.array([[0.01], [1.0]]), np.ones((1, 2)), np.eye(1), 1e-3))
    built = first(problem(LAG, SENSOR, ACTUATOR, realization=key), law)
    assert built.summary.startswith(TITLES[key])
    points = np.exp(1j * np.array([1e-3, 0.1, 2.0]))
    assert as_system(built.ideal, 1e-3).at(points) == pytest.approx(law.system(1e-3).at(points))
    forms = built.rounded.forms()
    (a, b), (c, d) = (
        [forms[f"next.x{i}"].get(f"state.x{j}", 0) - (i == j) for j in range(2)] for i in range(2)
    )
    assert a * d == b * c  # det(A - I) = 0, in rationals


def test_a_realization_that_cannot_keep_the_integrator_is_named():
    with pytest.raises(InputError, match=r'no "direct" form.*"modal"'):
        first(problem(LAG, SENSOR, ACTUATOR, realization="direct"), discrete([1], [1, -1.3, 0.3]))


def test_a_double_integrator_stays_exact():
    law = continuous([2.0, 30.0, 100.0], [0.01, 1.0, 0.0, 0.0])
    for built in implementations(problem(LAG, SENSOR, ACTUATOR), law, CodeOptions()):
        assert np.sort(abs(as_system(built.rounded, 1e-3).poles() - 1))[1] < 1e-12


def test_a_slow_integrator_takes_in_single_counts():
    law = discrete([2e-6, 0.0], np.poly([1.0, 0.5]))
    built = first(problem(LAG, *UNIT_COUNTS), law)
    controller = running(built)
    for _ in range(500):
        controller.step([1, 0])
    system, states = as_system(built.rounded, 1e-3), built.program.states
    reached = system.C @ [float(controller.state[x.name] * x.lsb) for x in states]
    assert reached.item() == pytest.approx(500 * 4e-6, rel=0.01)


WINDING = {
    "integrator and lag": continuous([2.0, 40.0], [0.002, 1.0, 0.0]),
    "slow lag": continuous([2.0, 40.0], [1.0, 0.02]),
    "double integrator": continuous([4.0, 80.0, 300.0], [1.0, 0.0, 0.0]),
    "unstable": continuous([2.0, 40.0], [1.0, -0.1]),
    "resonant": continuous([4.0, 60.0, 500.0, 3000.0], [1.0, 0.0, 100.0, 0.0]),
}


@pytest.mark.parametrize("name", WINDING)
def test_a_dynamic_controller_leaves_saturation_at_once(name):
    task, law = problem(LAG, SENSOR, {"limit": 1.0}), WINDING[name]
    y, u = simulate(task, law, first(task, law), [1.9] * 3000 + [0.5] * 1500)
    assert u[2500:3000].min() > 0.9
    assert u[3020:3030].max() < 0.9
    assert abs(y[-300:] - 0.5).max() < 0.02


def test_state_feedback_does_not_wind_up():
    law = StateFeedback(np.array([[300.0, 29.0]]), np.eye(1, 2), np.array([[1000.0]]))
    task = problem(CART, [SENSOR, {"range": 5.0}], {"limit": 8.0})
    y, u = simulate(task, law, first(task, law), [1.0] * 3000)
    assert (abs(u) > 7.99).sum() > 200
    assert y[:, 0].max() < 1.1
    assert abs(y[-200:, 0] - 1).max() < 2 * 2 / 32767


def test_a_hidden_integrator_is_refused():
    law = Dynamic(StateSpace(np.eye(2), np.ones((2, 1)), np.eye(1, 2) / 100, np.eye(1), 1e-3))
    with pytest.raises(Refusal, match="outputs do not show"):
        first(problem(LAG, SENSOR, ACTUATOR), law)


def test_start_sets_a_dynamic_controller_at_rest():
    controller = running(first(problem(LAG, *UNIT_COUNTS), WINDING["integrator and lag"]))
    controller.call("start", [5000, 5000, -7000])
    assert {controller.step([5000, 5000])[0] for _ in range(200)} == {-7000}


def test_accuracy_drives_the_word_length():
    def bound(**accuracy):
        task = problem(LAG, SENSOR | accuracy, ACTUATOR, cpu="cortex-m0plus", delta=0.01)
        built = build_controller(task, Controller(continuous([1.0, 60.0], [1.0, 10.0])))
        return built.certificate.error_bound["y0"], built.result["cost"]["instructions"]

    loose, cheap = bound()
    tight, dear = bound(accuracy=0.99 * loose)
    assert tight <= 0.99 * loose
    assert dear > cheap


def test_states_are_scaled_by_the_loop_where_their_full_reach_is_too_coarse():
    plant, law = {"num": [1e-5], "den": [0.1, 1.0]}, continuous([2e5, 3e6], [0.002, 1.0, 20.0])
    task = problem(plant, {"range": 2.0, "bits": 32, "accuracy": 1e-12}, {"limit": 4.0, "bits": 32})
    summaries = [x.summary for x in implementations(task, law, task.code)]
    assert "scaled by closed-loop peak gains" in summaries[0]


def test_shortest_word():
    def word(gain, delta):
        rows = (Row("out.u", (Term("in.y", Fraction(gain)), Term("in.r", Fraction(1, 3), True))),)
        return shortest_word(Realization("", (), (), ("u",), rows), delta)

    assert [word(0.75, 0.0), word(-0.7, 0.1), word(0.7, 0.05), word(64, 0.0)] == [3, 3, 5, 2]


def test_a_response_that_runs_away_in_doubles_is_an_error_and_not_a_nan():
    # Rounding scatters an eightfold pole by a few percent, which takes it out of the unit circle.
    A = StateSpace.from_transfer_function([1.0], np.poly([0.999] * 8), 1.0).A
    with pytest.raises(np.linalg.LinAlgError):
        peak_gains(A, np.eye(8, 1), np.eye(1, 8))


@pytest.mark.parametrize("law", [StateFeedback(np.array([[1.0]])), continuous([1.0], [1.0, 2.0])])
def test_a_controller_whose_response_cannot_be_followed_is_refused(law, monkeypatch):
    monkeypatch.setattr("fixloop.lti.responses._RUNAWAY", 0.0)
    with pytest.raises(Refusal, match="too ill-conditioned"):
        first(problem(LAG, [SENSOR], ACTUATOR), law)
