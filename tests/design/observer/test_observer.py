import numpy as np
import pytest

from fixloop import InputError, Refusal
from fixloop.build import build_loop, design_loop
from fixloop.design.observer.estimator import kalman_gain, observer_at
from fixloop.lti.poles import as_pairs
from support.state_space import (
    CART,
    SERVO,
    badly_scaled,
    designed,
    mismatch,
    poles_in,
    problem,
    signals,
)

POLES = [-20 + 15j, -20 - 15j, -12]
PLACE = {"objective": "place", "integral": True, "poles": as_pairs(POLES)}


def test_the_gains_of_a_double_integrator():
    assert np.allclose(observer_at(CART["A"], CART["C"], [-10, -10]), [[20], [100]])
    assert np.allclose(kalman_gain(CART["A"], CART["C"], [0, 16], 1), [[np.sqrt(8)], [4]])


def test_a_sampled_kalman_gain_tends_to_the_continuous_one():
    noises = {"process_noise": 16, "measurement_noise": 1}
    design = designed(CART, {"sampling": {"rate": 2000}}, objective="lq", observer=noises)
    assert np.allclose(np.array(design["L"]) * 2000, [[np.sqrt(8)], [4]], rtol=0.01)


@pytest.mark.parametrize("delay", [None, 0, 1, 3])
@pytest.mark.parametrize("plant", [SERVO, SERVO | {"D": [[0.3]]}])
def test_the_loop_has_the_poles_of_both_designs(plant, delay):
    sections = {} if delay is None else {"sampling": {"rate": 500, "delay": delay}}
    poles = POLES[:2] if "D" in plant else POLES
    keys = {"objective": "place", "integral": len(poles) == 3, "poles": as_pairs(poles)}
    design = designed(plant, sections, observer={"poles": as_pairs([-50, -60])}, **keys)
    assert mismatch([*poles, -50, -60], poles_in(design)) < 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_badly_scaled_plants_get_an_observer_in_its_region(seed):
    At, Ct, rate = badly_scaled(seed, most_states=4)
    plant = {"A": At.T.tolist(), "B": np.eye(len(At)).tolist(), "C": Ct.T.tolist()}
    region = {"decay": rate, "max_frequency": 6 * rate, "damping": 0.5}
    L = designed(plant, objective="lq", observer={"region": region})["L"]
    s = np.linalg.eigvals(At.T - L @ Ct.T)
    assert ((s.real <= -rate) & (abs(s) <= 6 * rate) & (-s.real >= 0.5 * abs(s))).all()


def test_the_output_reaches_its_reference_through_a_saturation_and_against_a_load():
    posed = problem(SERVO, {"sampling": {"rate": 500}}, observer=True, **PLACE)
    law, plant = design_loop(posed).controller.law, posed.loop_plant(measures_state=False)
    model, x, state, ys = law.model, np.zeros(3), np.zeros(4), []
    for _ in range(1500):
        ys.append((plant.C @ x).item())
        u = model.C @ state + model.D @ [20, ys[-1]]
        limited = np.clip(u, -2, 2)
        state = model.A @ state + model.B @ [20, ys[-1]] + law.antiwindup @ (limited - u)
        x = plant.A @ x + plant.B @ limited + plant.Bw @ [0.5]
    assert ys[-1] == pytest.approx(20) and max(ys) < 20.2


@pytest.mark.parametrize(
    "keys", [{"objective": "hinf", "integral": True, "max_effort": 5}, {"objective": "lq"}]
)
def test_a_bounded_region_is_certified_from_the_output_alone(keys):
    sections = {
        "sampling": {"rate": 500},
        "region": {"decay": 5, "max_frequency": 150, "damping": 0.5},
        "signals": signals(3.2, limit=12),
    }
    built = build_loop(problem(SERVO, sections, observer=True, delta=0.005, **keys))
    assert built.certificate.fast_poles == 1
    assert [x["name"] for x in built.result["code"]["inputs"]][-1:] == ["m0"]
    assert len(built.result["measured"]["promises"]) == ("max_effort" in keys)


def test_an_unobservable_pole_is_named():
    with pytest.raises(Refusal, match="no output shows its pole 0"):
        designed(SERVO | {"C": [[0, 1]]}, objective="lq", observer=True)


def test_an_observer_outside_the_region_is_refused():
    with pytest.raises(Refusal, match="With the observer, the loop would have the pole -2 outside"):
        designed(SERVO, {"region": {"decay": 5}}, observer={"poles": [[-2, 0], [-9, 0]]}, **PLACE)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"observer": {"poles": [[-1, 0]]}}, "1 poles for 2 states"),
        ({"observer": {"poles": [[-1, 0]], "process_noise": 1}}, "given twice"),
        ({"observer": {"measurement_noise": 0}}, "not positive definite"),
        ({"observer": True, "structure": "pi", "objective": "hinf"}, "does not use this key"),
    ],
)
def test_bad_keys(keys, words):
    with pytest.raises(InputError, match=words):
        designed(SERVO, **{"objective": "lq", **keys})


def test_a_fast_pole_stays_where_a_predictor_placed_it():
    sections = {"sampling": {"rate": 500}, "region": {"decay": 5, "max_frequency": 100}}
    keys = {"objective": "place", "poles": as_pairs([-10, -90]), "predictor": True}
    design = designed(SERVO, sections, observer=True, **keys)
    assert mismatch([-10, -90], poles_in(design)) < 1e-6
