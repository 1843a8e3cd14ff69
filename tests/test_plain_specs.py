"""Specs that a newcomer would write from the common keys alone."""

import numpy as np
import pytest
from pytest import approx
from scipy import signal

from fixloop import InputError, Refusal, api
from fixloop.ir.interpret import Interpreter
from support.specs import signals, winding

CART = {"A": [[0.0, 1.0], [0.0, 0.0]], "B": [[0.0], [1.0]], "C": [[1.0, 0.0]]}
MOTOR = {"num": [100.0], "den": [1.0, 0.1]}
SERVO = {"num": [1.0], "den": [1.0, 1.0, 0.0]}


def designed(plant, region=None, **controller):
    spec = {"plant": plant, "controller": controller, "region": region or {}}
    return api.design(spec).result["design"]


def has_poles(design, poles):
    found = np.array([complex(*x) for x in design["poles"]])
    return all(abs(found - complex(*x)).min() < 1e-6 * abs(complex(*x)) for x in poles)


def test_poles_alone_mean_placement():
    found = designed(CART, structure="state-feedback", poles=[[-10, 0]] * 2)
    assert found["K"] == [approx([100, 20])]


def test_a_pi_places_a_double_pole():
    found = designed(MOTOR, structure="pi", poles=[[-50, 0]] * 2, integral=True)
    assert (found["kp"], found["ki"]) == approx((0.999, 25))


@pytest.mark.parametrize("gain", [1e-9, 1.0, -1e6])
def test_a_pid_places_three_poles_on_the_delayed_loop(gain):
    poles = [[-50, 0], [-50, 20], [-50, -20]]
    spec = {"plant": SERVO | {"num": [gain]}, "sampling": {"rate": 5e3}}
    found = api.design(spec, controller={"structure": "pid", "poles": poles})
    assert has_poles(found.result["design"], poles)


def test_a_placement_that_leaves_another_pole_unstable_is_refused():
    with pytest.raises(Refusal, match="fix no other pole"):
        designed(SERVO, structure="pi", poles=[[-5, 0]] * 2)


def test_a_placement_may_touch_the_slow_edge_but_not_the_origin():
    poles = [[-0.1, 0], [-20, 0]]
    assert has_poles(designed(MOTOR, {"decay": 0.1}, structure="pi", poles=poles), poles)
    with pytest.raises(Refusal, match="undamped"):
        designed({"num": [1.0, 0.0], "den": [1.0, 1.0, 1.0]}, structure="pi", poles=poles)


def test_the_pi_of_least_gain_has_both_poles_at_the_edge():
    found = designed(MOTOR, {"decay": 20.0}, structure="pi", objective="min-gain")
    assert (found["kp"], found["ki"]) == approx((0.399, 4), rel=0.02)


def test_output_feedback_takes_the_objectives_of_other_structures():
    poles = [[-3, 0], [-4, 0], [-5, 0]]
    assert has_poles(
        designed(SERVO, structure="output-feedback", objective="place", poles=poles), poles
    )
    regulator = designed(CART, structure="output-feedback", objective="lq")
    assert has_poles(regulator, [[-(0.75**0.5), 0.5]])


def test_output_feedback_does_not_let_one_count_saturate_the_actuator():
    spec = {"plant": SERVO, "sampling": {"rate": 100.0}, "signals": signals(1, 1, 1.0, 10.0)}
    found = api.design(spec, controller={"structure": "output-feedback"}).controller.law.model
    peak = abs(found.frequency_response(np.geomspace(10, 314, 50))).max()
    assert peak / 2**15 < 10.0 / 16


def test_design_refuses_a_given_controller_that_is_unstable():
    with pytest.raises(Refusal, match="opposite sign"):
        api.design(winding(num=[-21.0, -5800.0], den=[1.0, 0.0]))


def test_a_delta_of_zero_leaves_what_rounding_needs():
    assert 0 < api.build(winding(kp=21.0, ki=5800.0, delta=0.0)).certificate.delta < 1e-3


def test_a_word_length_that_c_lacks_sets_the_lsb():
    spec = winding(kp=21.0, ki=5800.0)
    spec["signals"]["measurements"][0]["bits"] = 12
    spec["signals"]["actuators"][0]["bits"] = 24
    code = api.build(spec).result["code"]
    ports = [(x["ctype"], x["lsb"]) for x in (code["inputs"][1], code["outputs"][0])]
    assert ports == [("int16_t", 10 / 2047), ("int32_t", 24 / (2**23 - 1))]


def test_a_ragged_weight_is_called_ragged():
    with pytest.raises(InputError, match=r"controller\.Q: row 2 has 1"):
        designed(CART, structure="state-feedback", Q=[[1.0, 0.0], [0.0]])


def test_a_refusal_does_not_blame_the_region_for_an_edge_that_it_lacks():
    with pytest.raises(Refusal, match=r'make the loop safely stable[^[]*structure = "pid"'):
        designed(CART, structure="pi")


def test_a_lead_bears_a_box_on_its_coefficients_and_does_not_wind_up():
    lead = {"num": [400.0, 1000.0], "den": [1.0, 40.0]}
    spec = {"plant": CART, "sampling": {"rate": 1e3}, "signals": signals(1, 1, 1.0, 100.0)}
    build = api.build(spec, controller={"structure": "given", "delta": 0.1, **lead})
    assert "fed by its output" in build.implementation.summary
    error = np.repeat([0.9, -0.9, 0.0], 200)
    machine, code = Interpreter(build.implementation.program), build.result["code"]
    counts = np.rint(error / code["inputs"][0]["lsb"])
    found = np.array([machine.step([x, 0])[0] for x in counts]) * code["outputs"][0]["lsb"]
    linear = signal.lfilter(*signal.bilinear(lead["num"], lead["den"], 1e3), error)
    assert linear.max() > 300
    assert found == approx(linear.clip(-100, 100), abs=0.5)
