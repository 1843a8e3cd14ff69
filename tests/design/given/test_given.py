"""Controllers that the user brings: every form, and every way to state one wrongly."""

import numpy as np
import pytest

from fixloop import InputError, Refusal
from fixloop.build import build_loop, design_loop
from fixloop.lti.python_control import controller_table, plant_table, with_tables
from fixloop.spec.job import Job
from support.realizing import LAG, problem, table
from support.specs import designs

SENSOR, ACTUATOR = {"range": 2.0}, {"limit": 4.0}
CART = {"A": [[0.0, 1.0], [0.0, -1.0]], "B": [[0.0], [1.0]], "C": [[1.0, 0.0]]}
PAIR = {"A": [[-10.0, 3.0], [0.0, -20.0]], "B": [[10.0, 0.0], [2.0, 20.0]]}
PI = {"num": [2.0, 30.0], "den": [1.0, 0.0]}


def law(plant=LAG, **keys):
    return next(designs(problem(plant, SENSOR, ACTUATOR, **keys))).law


@pytest.mark.parametrize(
    "keys",
    [
        {"kp": 2.0, "ki": 30.0},
        PI,
        {"num": [0.0, 4.0, 68.0, 120.0], "den": [2.0, 4.0, 0.0]},  # with a common factor
        {"num": [2.015, -1.985], "den": [1.0, -1.0], "period": 1e-3},
        {"A": [[0.0]], "B": [[1.0]], "C": [[30.0]], "D": [[2.0]]},
        {"A": [[1.0]], "B": [[1.0]], "C": [[0.03]], "D": [[2.015]], "period": 1e-3},
    ],
)
def test_every_form_of_one_pi_certifies_as_that_pi(keys):
    found = build_loop(problem(LAG, SENSOR, ACTUATOR, **keys)).result["implemented"]
    assert found["A"] == [[1.0]]
    assert np.dot(found["C"], found["B"])[0] == pytest.approx([0.03, -0.03], rel=2e-4)
    assert found["D"][0] == pytest.approx([2.015, -2.015], rel=2e-4)


def test_state_feedback_with_integrals_places_its_poles():
    task = problem(CART, [SENSOR] * 2, ACTUATOR, rate=1e5, K=[[11.0, 5.0, 6.0]], integral=True)
    poles = np.array(design_loop(task).result["design"]["poles"])
    assert poles[:3, 0] == pytest.approx([-1, -2, -3], rel=1e-3)


def test_entries_share_their_integrators():
    num = [[[2.0, 30.0], [-5.0]], [[0.0], [1.0, 20.0]]]
    model = law(PAIR, num=num, den=[1.0, 0.0]).model
    assert model.order == 2
    s = 2e3 * (1j - 1) / (1j + 1)
    assert model.at([1j])[0] == pytest.approx(np.array([[2 + 30 / s, -5 / s], [0, 1 + 20 / s]]))
    build_loop(problem(PAIR, [SENSOR] * 2, [ACTUATOR] * 2, num=num, den=[1.0, 0.0]))


def test_an_integrator_typed_in_decimals_is_exact():
    model = law(num=[0.01], den=[1.0, -2.7, 2.42, -0.72], period=1e-3).model
    assert np.linalg.det(model.A - np.eye(3)) == 0


def test_the_opposite_sign_is_refused_with_a_hint():
    with pytest.raises(Refusal, match="opposite sign"):
        build_loop(problem(LAG, SENSOR, ACTUATOR, num=[-2.0, -30.0], den=[1.0, 0.0]))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "needs the controller itself"),
        ({"kp": 0.0}, "all the gains are zero"),
        ({"kp": 1.0} | PI, "controller.den: it does not go with"),
        ({"kp": 1.0, "period": 1e-3}, "controller.period: it does not go with"),
        ({"kp": 1.0, "plant": PAIR}, "a PID is for one loop"),
        ({"kp": 1e300}, "out of scale"),
        ({"K": [[1.0]], "plant": CART}, "it is 1 by 1. Give it 1 by 2"),
        ({"num": [1.0]}, "controller.den: it is missing"),
        ({"num": [1.0], "den": [0.0]}, "controller.den: it is zero"),
        ({"num": [0.0], "den": [1.0]}, "always zero"),
        ({"num": [1.0, 1.0, 1.0], "den": [1.0, 0.0]}, "Filter the derivative"),
        ({"num": [1.0], "den": [1.0] * 70}, "limit is 64"),
        ({"num": [1.0], "den": [1.0, -2000.0]}, "to infinity"),
        ({"num": [1.0], "den": [1.0, -1e6], "discretization": "zoh"}, "far beyond"),
        (PI | {"plant": PAIR}, r"num\[i\]\[j\]"),
        (PI | {"period": 2e-3}, "Set sampling.rate to 500"),
        (PI | {"period": 1e-3, "discretization": "zoh"}, "already discrete"),
        (PI | {"prewarp": 4000.0}, "Nyquist"),
        (PI | {"prewarp": 40.0, "discretization": "zoh"}, "Tustin's rule only"),
        ({"A": [[0.0]], "B": [[1.0]]}, "controller.C: it is missing"),
        ({"A": [[0.0], [1.0]], "B": [[1.0]], "C": [[1.0]]}, "it is 2 by 1. Give it 2 by 2"),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        law(**keys)


class TestPythonControl:
    @pytest.fixture
    def control(self):
        import control

        return control

    def test_models_stand_for_tables(self, control):
        spec = table(control.tf(LAG["num"], LAG["den"]), SENSOR, ACTUATOR)
        spec["controller"] = control.ss(control.tf(PI["num"], PI["den"])).sample(1e-3, "tustin")
        design = build_loop(Job.from_table(with_tables(spec))).result["design"]
        assert design["num"] == pytest.approx([2.015, -1.985])

    def test_a_transfer_matrix(self, control):
        model = control.tf([[[1, 2], [3]]], [[[1, 0], [1, 4]]], 0.5)
        wanted = {"num": [[[1, 2], [3]]], "den": [[[1, 0], [1, 4]]], "period": 0.5}
        assert controller_table(model) == {"structure": "given", **wanted}

    @pytest.mark.parametrize("convert", [plant_table, controller_table])
    @pytest.mark.parametrize("kind", ["tf", "ss"])
    def test_a_discrete_model_needs_its_period(self, control, convert, kind):
        with pytest.raises(InputError, match=r"dt=True.*Set dt to the period"):
            convert(getattr(control, kind)(control.tf([1], [1, -0.5], True)))

    def test_frequency_data_is_no_model(self, control):
        with pytest.raises(InputError, match="FrequencyResponseData"):
            plant_table(control.frd([1, 2], [1, 10]))
