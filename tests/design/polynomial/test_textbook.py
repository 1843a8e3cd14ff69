"""The examples and exercises of Kučera's lectures on the polynomial approach to control."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import signal

from fixloop import Refusal
from fixloop.design.polynomial.family import ClosedLoop, Family, stabilizing
from fixloop.design.polynomial.optimal import delay_weight
from fixloop.design.polynomial.placement import place
from fixloop.design.polynomial.youla import Factorization
from fixloop.lti.laws import feedback
from fixloop.lti.polynomials import ONE, descending, from_roots, polynomial, solve_diophantine
from fixloop.lti.systems import StateSpace
from fixloop.lti.transfer import Transfer, step_range
from support.polynomial import designed, problem, promised, real_poles
from support.specs import designs

DOUBLING = {"A": [[2.0]], "B": [[0.5]], "C": [[2.0]], "period": 1.0}
OVERSHOOTING = ([1, 0.5], [1, -2, 0])
RESONANT = ([1], [1, 1, 10, 0])


def assert_is(found, num, den):
    """`found` is a Transfer, or a Controller whose facts hold num and den."""
    got = (
        found.coefficients()
        if isinstance(found, Transfer)
        else map(found.facts.get, ("num", "den"))
    )
    assert list(got) == [approx(np.divide(p, den[0]), abs=1e-9) for p in (num, den)]


@pytest.mark.parametrize(
    ("parameter", "controller"),
    [
        (([1], [1, 1]), ([1], [1])),
        (([1, 0], [1, 1, 1]), ([1, 1], [1, 0])),
        (([1], [1]), ([-1, 1], [1])),
        (([1, 1], [1, 1, 1]), ([1], [1, 1])),
    ],
)
def test_3_1_controllers_of_the_integrator(parameter, controller):
    assert_is(stabilizing(Transfer.of([1], [1, 0]), Transfer.of(*parameter)), *controller)


def test_3_2_controllers_of_the_sampled_integrator():
    plant = Transfer.of([1], [1, -1], 1.0)
    assert_is(stabilizing(plant, Transfer.of([0], [1], 1.0)), [1], [1])
    assert_is(stabilizing(plant, Transfer.of([0.5], [1], 1.0)), [0.5, 0.5], [1, 0.5])


@pytest.mark.parametrize("w", [0.5, 3.0])
def test_3_3_internal_model(w):
    keys = {"poles": real_poles(1, 1, 1, 1), "track": "step", "reject_hz": [w / math.tau]}
    found = designed(([1], [1, 1]), objective="place", **keys)
    assert_is(found, [3, 6 - w**2, 4 - w**2, 1], [1, 0, w**2, 0])


@pytest.mark.parametrize("w", [-3.0, 0.0, 7.5])
def test_3_4_every_first_order_controller_with_two_poles(w):
    plant, poles = Transfer.of([1], [1, -1]), polynomial([1, 3, 5])
    family = Family.exactly(plant, poles)
    controller = family.controller(np.array([w]))
    assert (family.freedom, controller.order) == (1, 1)
    assert ClosedLoop.of(plant, controller).characteristic == poles


def test_3_5_deadbeat():
    found = designed(([1], [1, -1], 1.0), objective="deadbeat")
    assert_is(found, [1], [1])
    assert found.facts["settling_samples"] == 1


@pytest.mark.parametrize(("pole", "gain", "norm"), [(1, 2, math.sqrt(2)), (2, 4, 2)])
def test_3_6_and_exercise_6_h2(pole, gain, norm):
    found = designed(([1], [1, -pole]), objective="h2", channel="complementary")
    assert_is(found, [gain], [1])
    assert found.gamma == approx(norm)


def test_3_7_l1_with_the_printed_numerator_corrected():
    found = designed(([-1.5, 1], [1, -4, 4], 1.0), objective="l1", channel="sensitivity")
    assert_is(found, [3, 0, -4], np.polymul([1, 1], [-1.5, 1]))
    assert (found.gamma, found.facts["lower_bound"]) == approx((8, 8))
    top = np.polymul([1, -4, 4], found.facts["den"])
    bottom = np.polyadd(top, np.polymul([-1.5, 1], found.facts["num"]))
    assert signal.lfilter(top, bottom, np.eye(6)[0]) == approx([1, -3, 0, 4, 0, 0], abs=1e-9)


def test_3_8_robust_stabilization():
    found = designed(([1, 1], [1, -1]), objective="robust", weight={"num": [3, 1], "den": [1, 9]})
    assert_is(found, [2, 18], [13, 13])
    assert found.gamma == approx(0.4)


def test_3_8_from_the_range_of_delay():
    w = np.geomspace(1e-3, 1e4, 20_000)
    cover = abs(delay_weight(0.2).state_space().frequency_response(w)[:, 0, 0])
    assert all((abs(np.exp(-1j * w * t) - 1) <= cover).all() for t in np.linspace(0, 0.2, 21))
    assert designed(([1, 1], [1, -1]), delay_range=[0.0, 0.2]).gamma < 0.4


def test_3_9_input_limits():
    states = {"F": [[1.0], [-1.0]], "f": [1 / 3, 1 / 3]}
    found = designed(DOUBLING, objective="input-limits", initial_states=states, control_limit=1.0)
    assert_is(found, [4, 4], [3, 2])
    assert found.facts["set_scale"] / 3 == approx(3 / 8)


def test_3_9_order_zero_serves_only_if_it_need_not_be_deadbeat():
    keys = {"initial_states": {"within": [1 / 3]}, "control_limit": 1.0, "order": 0}
    with pytest.raises(Refusal, match="serves 75 %"):
        designed(DOUBLING, poles=[[0.0, 0.0]], poles_in="z", **keys)
    (gain,) = designed(DOUBLING, **keys).facts["num"]
    assert 1 < gain <= 1.5  # the pole is 2 - gain, and the first control is 2 gain/3


def test_3_10_the_printed_controllers():
    plant, poles = Transfer.of(*OVERSHOOTING), -np.arange(1, 6, dtype=complex)
    assert_is(place(plant, poles), [384, 240], [1, 17, 119, 79])
    family = Family.exactly(plant, from_roots(poles))
    for w, overshoot in (([0, 0], 140.7), ([-100.36, -12.27], 19.7)):
        loop = ClosedLoop.of(plant, family.controller(np.array(w)))
        assert 100 * (step_range(loop.output)[1] - 1) == approx(overshoot, abs=0.05)


def test_3_10_overshoot():
    found = designed(OVERSHOOTING, poles=real_poles(1, 2, 3, 4, 5), overshoot_percent=20.0)
    top = np.polymul(OVERSHOOTING[0], found.facts["num"])
    bottom = np.polyadd(top, np.polymul(OVERSHOOTING[1], found.facts["den"]))
    peak = signal.step((top, bottom), T=np.linspace(0, 10, 5001))[1].max()
    assert np.sort(np.roots(bottom)) == approx([-5, -4, -3, -2, -1])
    assert promised(found)["overshoot"].value == approx(100 * (peak - 1), abs=1e-3)
    assert 19 < 100 * (peak - 1) <= 20


def test_3_11_fixed_order():
    assert_is(place(Transfer.of(*RESONANT), [-1] * 5), [-26, 45, 1], [1, 4, -4])
    for central in ({}, {"poles": real_poles(1, 1, 1)}):
        found = designed(RESONANT, objective="fixed-order", order=0, **central)
        assert found.facts["den"] == [1]
        assert 0 < found.facts["num"][0] < 10


@pytest.mark.parametrize(
    ("plant", "bezout", "parameter", "gain"),
    [
        (([1, 1], [1, 0]), (-1, 1), ([2], [2, 1]), 1),
        (([1, 0], [1, 1]), (1, -1), ([-1], [1, 1]), 0),
        (([1, 0], [1, -1]), (-1, 1), ([1], [1, 1]), -2),
    ],
)
def test_exercises_1_to_3_all_stabilizing_controllers(plant, bezout, parameter, gain):
    plant = Transfer.of(*plant)
    assert [descending(p) for p in solve_diophantine(plant.den, plant.num, ONE)] == [
        [x] for x in bezout
    ]
    controller = stabilizing(plant, Transfer.of(*parameter))
    assert_is(controller, [gain], [1])
    assert ClosedLoop.of(plant, controller).is_stable()


@pytest.mark.parametrize(("K", "L"), [(2.0, 2.0), (1.1, 7.0)])
def test_exercise_4_strictly_proper_controllers_of_order_one(K, L):
    one = np.ones((1, 1))
    controller = Factorization(StateSpace(one, one, one, one), K * one, L * one).controller()
    assert_is(Transfer.of_system(controller), [K * L], [1, -(K - 1) * (L - 1)])


def test_exercise_5_deadbeat_double_integrator():
    assert_is(designed(([1], [1, -2, 1], 1.0), objective="deadbeat"), [3, -2], [1, 2])


def test_exercise_7_l1():
    found = designed(([1], [1, -2], 1.0), objective="l1")
    assert_is(found, [2], [1])
    assert found.gamma == approx(3)


def state_gain(A, B, **keys):
    plant = {"A": A, "B": B, "period": 1.0}
    law = next(designs(problem(plant, structure="state-feedback", **keys))).law
    return -feedback(law, 1.0).D


def test_exercise_8_deadbeat_in_two_steps():
    A, B = [[0, 1, 0], [1, 0, 0], [0, 1, 0]], [[0, 0], [1, 1], [0, 1]]
    closed = A - B @ state_gain(A, B, objective="deadbeat")
    assert closed @ closed == approx(np.zeros((3, 3)), abs=1e-9)


@pytest.mark.parametrize(
    "keys", [{"objective": "deadbeat"}, {"objective": "lq", "Q": [1.0, 0.0], "R": 1e-10}]
)
def test_exercises_9_and_10_deadbeat_is_lq_optimal(keys):
    """The exercise does not weigh the input at all, which is the limit of a small R."""
    assert state_gain([[0, 1], [1, 0]], [[1], [0]], **keys)[0] == approx([0, 1], abs=1e-6)
