import numpy as np
import pytest
from scipy import linalg

from fixloop import InputError, Refusal
from fixloop.design.state_feedback.placement import place
from fixloop.lti.poles import as_pairs, has_eigenvalues
from fixloop.region import Region, project_poles
from support.state_space import (
    CART,
    COLUMN,
    SERVO,
    badly_scaled,
    designed,
    mismatch,
    pair,
    poles_in,
)

STUCK = {"A": [[0, 1, 0], [0, 0, 1], [0, 0, -3]], "B": [[0], [1], [0]]}


def test_a_double_pole_on_a_double_integrator():
    assert np.allclose(place(*pair(CART), [-10, -10]), [[100, 20]])
    assert np.allclose(designed(CART, objective="place", poles=[[-10, 0]] * 2)["K"], [[100, 20]])


def test_a_pole_repeats_more_often_than_there_are_inputs():
    A, B = pair(COLUMN)
    assert np.allclose(np.poly(A - B @ place(A, B, [-1] * 5)), [1, 5, 10, 10, 5, 1])


def test_inputs_that_repeat_each_other():
    A, B = pair(CART)[0], np.array([[0, 0], [1, 2]])
    assert np.allclose(np.poly(A - B @ place(A, B, [-1, -2])), [1, 3, 2])


@pytest.mark.parametrize("seed", range(20))
def test_badly_scaled_plants_get_their_poles(seed):
    A, B, rate = badly_scaled(seed)
    poles = rate * np.array([-1 + 1j, -1 - 1j, -2, -2, -3][: len(A)])
    assert mismatch(poles, np.linalg.eigvals(A - B @ place(A, B, poles))) < 1e-3


@pytest.mark.parametrize("predictor", [True, False])
@pytest.mark.parametrize(("delay", "dead_time"), [(1, 0.0), (2, 0.0), (1, 0.0007)])
def test_the_delayed_loop_has_the_poles(predictor, delay, dead_time):
    poles = [-20 + 15j, -20 - 15j, -12]
    design = designed(
        SERVO | {"dead_time": dead_time},
        {"sampling": {"rate": 500, "delay": delay}},
        objective="place",
        integral=True,
        poles=as_pairs(poles),
        predictor=predictor,
    )
    assert ("Kd" in design) == predictor
    assert mismatch(poles, poles_in(design)) < 1e-6


def test_a_static_gain_places_the_poles_of_a_loop_built_by_hand():
    sections = {"sampling": {"rate": 100}}
    K = np.array(designed(CART, sections, objective="place", poles=[[-2, 0], [-3, 0]])["K"])
    held = linalg.expm(0.01 * np.array([[0, 1, 0], [0, 0, 1], [0, 0, 0]]))[:2]
    z = np.linalg.eigvals(np.vstack([held, np.append(-K, 0)]))
    assert mismatch([-2, -3], np.log(z + 0j) / 0.01) < 1e-8


def test_a_predictor_keeps_within_the_fast_poles_of_a_bounded_region():
    sections = {"sampling": {"rate": 100, "delay": 2}, "region": {"max_frequency": 30}}
    design = designed(CART, sections, objective="place", poles=[[-2, 0], [-3, 0]], predictor=True)
    assert (abs(poles_in(design)) > 30).sum() == 2
    assert mismatch([-2, -3], poles_in(design)) < 1e-6


def test_a_discrete_plant_takes_poles_in_z():
    plant = {"A": [[1, 0.1], [0, 1]], "B": [[0.005], [0.1]], "period": 0.1}
    A, B = pair(plant)
    K = designed(plant, objective="place", poles=[[0.5, 0], [0.2, 0]])["K"]
    assert mismatch([0.5, 0.2], np.linalg.eigvals(A - B @ K)) < 1e-9


def test_an_uncontrollable_pole_may_be_kept_and_is_named_otherwise():
    kept = designed(STUCK, objective="place", poles=as_pairs([-1, -2, -3]))
    assert mismatch([-1, -2, -3], poles_in(kept)) < 1e-9
    for sections in ({}, {"sampling": {"rate": 100}}):
        with pytest.raises(Refusal, match=r"no input moves its pole -3\."):
            designed(STUCK, sections, objective="place", poles=as_pairs([-1, -2, -4]))


@pytest.mark.parametrize("objective", ["lq", "min-gain"])
def test_an_uncontrollable_pole_outside_the_region_is_named(objective):
    with pytest.raises(Refusal, match="no input moves its pole -3, outside"):
        designed(STUCK, {"region": {"decay": 4}}, objective=objective)


@pytest.mark.parametrize(
    ("poles", "words"),
    [
        (None, "lists 0"),
        ([[-1, 0]], "lists 1"),
        ([[-1, 1], [-1, 2]], "no conjugate"),
        ([[1, 0], [-1, 0]], "unstable"),
        ([[-1, 400], [-1, -400]], "half the sampling rate"),
    ],
)
def test_bad_poles(poles, words):
    with pytest.raises(InputError, match=words):
        designed(CART, {"sampling": {"rate": 100}}, objective="place", poles=poles)


def test_poles_that_leave_the_region_are_refused():
    keys = {"objective": "place", "poles": [[-2, 0], [-3, 0]]}
    with pytest.raises(Refusal, match="pole -2 outside the region"):
        designed(CART, {"region": {"decay": 2.5}}, **keys)
    with pytest.raises(Refusal, match="with gains off by δ"):
        designed(CART, {"region": {"decay": 1.95}}, delta=0.05, **keys)


def test_the_check_of_a_placement_sees_a_wrong_gain():
    A, B = pair(CART)
    assert has_eigenvalues(A - B @ [[100, 20]], np.array([-10, -10 + 0j]))
    assert not has_eigenvalues(A - B @ [[100, 20.01]], np.array([-10, -10 + 0j]))


@pytest.mark.parametrize("poles", [[0, 0, 0], [5, 1 + 9j, 1 - 9j], [-90, -80, -3], [2j, -2j] * 2])
def test_any_poles_are_moved_into_a_region_and_kept_apart(poles):
    region = Region.of(2.0, 10.0, 0.7)
    moved = project_poles(region, np.array(poles, complex), 4.0)
    assert len(set(moved.round(2))) == len(poles) and set(moved) == set(moved.conj())
    assert region.excess(moved).max() < 1e-6


def test_an_extreme_of_an_uncertain_plant_is_screened():
    plant = CART | {"B": [[0], ["1/mass"]]}
    sections = {"uncertainty": {"mass": [0.5, 1.5]}, "region": {"decay": 1.9}}
    with pytest.raises(Refusal, match="at an extreme of the uncertain plant"):
        designed(plant, sections, objective="place", poles=[[-2, 0], [-3, 0]])
