from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from fixloop import InputError, Refusal
from fixloop.build import build_controller, build_loop
from fixloop.design.state_feedback.lq import tracker_gain
from fixloop.design.state_feedback.lq_regions import PoleZones, WeightFamily, lqr_in_regions
from fixloop.lti.riccati import lqr
from fixloop.lti.sampling import hold
from fixloop.region import Region
from support.state_space import (
    CART,
    SERVO,
    badly_scaled,
    designed,
    pair,
    poles_in,
    problem,
    signals,
)

# Loh and Ma, examples 1 and 2.
A = np.array([[0.25, 1.10, -4.45], [0.40, -1.00, -2.40], [1.45, -0.90, -1.65]])
ONE_INPUT = np.array([[1.0], [2], [3]])
TWO_INPUTS = np.array([[-1.0, 1], [-1, -1], [1, -1]])
C = np.array([[1.0, 1, 0], [0, 1, 1]])


def test_the_regulator_of_a_double_integrator():
    assert np.allclose(designed(CART, objective="lq")["K"], [[1, np.sqrt(3)]])


def test_the_discrete_regulator_of_an_integrator_has_the_golden_ratio():
    design = designed({"A": [[1]], "B": [[1]], "period": 1}, objective="lq")
    assert design["P"][0][0] == pytest.approx((1 + np.sqrt(5)) / 2)
    assert design["K"][0][0] == pytest.approx((np.sqrt(5) - 1) / 2)


def test_the_predictor_is_the_regulator_of_the_delayed_plant():
    design = designed(SERVO, {"sampling": {"rate": 50}}, objective="lq", Q=[3, 0.1], R=2)
    a = np.vstack([np.hstack(hold(*pair(SERVO), 0.02)), np.zeros(3)])
    b = np.eye(3)[:, 2:]
    P = linalg.solve_discrete_are(a, b, np.diag([3, 0.1, 0]), 2)
    assert np.allclose(np.hstack([design["K"], design["Kd"]]), b.T @ P @ a / (2 + P[2, 2]))


@pytest.mark.parametrize("seed", range(10))
def test_badly_scaled_regulators_fit_their_equation(seed):
    a, b, _ = badly_scaled(seed)
    found = lqr(a, b)
    closed, cost = a - b @ found.K, found.Q + found.K.T @ found.K
    assert np.linalg.eigvals(closed).real.max() < 0
    assert abs(closed.T @ found.P + found.P @ closed + cost).max() < 1e-5 * abs(cost).max()


@pytest.mark.parametrize(
    ("B", "centre", "radius", "edge", "most"),
    [(ONE_INPUT, -2 + 2.4j, 0.7, -10, 14), (TWO_INPUTS, -1.5 + 1.8j, 0.6, -8, 6.6)],
)
def test_the_papers_zones(B, centre, radius, edge, most):
    zones = [{"centre": [centre.real, centre.imag], "radius": radius}, {"left_of": edge}]
    design = designed({"A": A.tolist(), "B": B.tolist()}, objective="lq", zones=zones)
    K, Q = np.array(design["K"]), np.array(design["Q"])
    real, _, upper = np.sort_complex(np.linalg.eigvals(A - B @ K))
    assert real.real <= edge and not real.imag and abs(upper - centre) <= radius
    assert (K**2).sum() / 2 == pytest.approx(design["J2"]) and design["J2"] <= most
    assert np.linalg.eigvalsh(Q).min() > 0
    P = linalg.solve_continuous_are(A, B, Q, np.eye(len(K)))
    assert np.allclose(P, design["P"]) and np.allclose(B.T @ P, K)


def test_two_poles_on_one_half_line_are_real_and_apart():
    a, b = pair(CART)
    poles = np.linalg.eigvals(a - b @ lqr_in_regions(a, b, left_of=[-2, -2]).K)
    assert not poles.imag.any() and -2.5 < poles.real.min() < poles.real.max() <= -2


@pytest.mark.parametrize("seed", range(4))
def test_a_weight_is_found_for_a_region(seed):
    a, b, rate = badly_scaled(seed, most_states=4)
    found = lqr_in_regions(a, b, region=Region.of(rate))
    assert np.linalg.eigvals(a - b @ found.K).real.max() <= -rate
    assert np.allclose(lqr(a, b, found.Q).K, found.K, rtol=1e-3)


@pytest.mark.parametrize("period", [None, 0.1])
def test_the_slopes_of_the_search_are_true(period):
    a, b = hold(A, TWO_INPUTS, period) if period else (A, TWO_INPUTS)
    weights = WeightFamily(a, b, np.diag([1.0, 3]), None, PoleZones([], [], period), Region.of(1.0))
    trial = list(weights.starts())[-6]
    step = 1e-6 * np.random.default_rng(0).normal(size=len(trial.point))
    moved = weights.trial(trial.point + step)
    assert moved.cost - trial.cost == pytest.approx(weights.cost_slope(trial) @ step, rel=1e-3)
    slopes = weights.pole_slopes(trial, np.eye(3) * (1 - 2j))
    assert slopes @ step == pytest.approx(((1 - 2j) * (moved.poles - trial.poles)).real, rel=1e-3)


def test_a_zone_that_no_optimal_loop_reaches_is_refused():
    zones = [{"centre": [-1, 0], "radius": 0.5}]
    with pytest.raises(Refusal, match="misses with the pole -5"):
        designed({"A": [[-5]], "B": [[1]]}, objective="lq", zones=zones)


def test_the_certificate_keeps_each_pole_in_its_zone():
    sections = {"sampling": {"rate": 100}, "signals": signals(1, 4, limit=50)}
    zones = [{"centre": [-2, 0], "radius": 0.5}, {"left_of": -6}]
    built = build_loop(problem(CART, sections, objective="lq", zones=zones, delta=0.02))
    disc, line = built.controller.zones
    assert (disc.centre, disc.radius, disc.poles) == (-2, 0.5, 1)
    assert line.centre.real + line.radius <= -6 and line.poles == 1
    tight = (replace(disc, centre=poles_in(built.result["design"])[0], radius=0.01), line)
    with pytest.raises(Refusal):
        build_controller(built.problem, replace(built.controller, zones=tight))


def test_the_papers_tracker():
    Q1 = [[4.132, -5.584, -6.432], [-5.584, 9.029, 11.630], [-6.432, 11.630, 27.242]]
    Q3 = np.diag([0.222, 0.424, 0.330])
    K2 = tracker_gain(A, TWO_INPUTS, lqr(A, TWO_INPUTS, Q1 + Q3), -np.eye(2), np.linalg.pinv(C), Q3)
    assert np.allclose(K2, [[-0.087, -0.012], [-0.006, -0.035]], atol=1e-3)


def test_a_discrete_tracker_is_the_regulator_of_plant_and_model_together():
    (a, b), F, target = (
        hold(A, TWO_INPUTS, 0.1),
        np.array([[0.9, 0.1], [0, 0.8]]),
        np.linalg.pinv(C),
    )
    error = np.hstack([np.eye(3), -target])
    both = lqr(linalg.block_diag(a, F), np.pad(b, ((0, 2), (0, 0))), error.T @ error, period=0.1)
    K2 = tracker_gain(a, b, lqr(a, b, period=0.1), F, target, np.eye(3), 0.1)
    assert np.allclose(K2, -both.K[:, 3:])


@pytest.mark.parametrize("predictor", [True, False])
def test_a_delayed_tracker_holds_a_constant_model(predictor):
    follow = {"F": [[0]], "H": [[1]]}
    design = designed(
        CART, {"sampling": {"rate": 20}}, objective="lq", follow=follow, predictor=predictor
    )
    assert design["Kr"][0][0] == pytest.approx(design["K"][0][0])  # u = 0 where y = z


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"Q": [1, 2, 3]}, "not 2 by 2"),
        ({"Q": [[1, 2], [2]]}, "controller.Q"),
        ({"Q": [[1, 2], [0, 1]]}, "not symmetric"),
        ({"Q": [[1, 2], [2, 1]]}, "not positive semidefinite"),
        ({"R": 0}, "not positive definite, so in continuous time"),
        ({"R": -1}, "not positive semidefinite"),
        ({"Q": 1, "zones": [{"left_of": -1}]}, "found for you"),
        ({"zones": [{"left_of": -1, "poles": 3}]}, "hold 3 poles"),
        ({"zones": [{"centre": [2, 0], "radius": 1}]}, "no stable pole"),
        ({"follow": {"F": [[0, 1]], "H": [[1]]}}, "must be square"),
        ({"follow": {"F": [[0]], "H": [[1]], "weight": 2}}, "part of Q"),
    ],
)
def test_bad_keys(keys, words):
    with pytest.raises(InputError, match=words):
        designed(CART, objective="lq", **keys)


def test_an_undamped_mode_without_weight_is_named():
    with pytest.raises(Refusal, match="does not weigh the undamped pole 0"):
        designed(CART, objective="lq", Q=[0, 1])


def test_a_chain_of_weak_links_gets_its_decay():
    a, b = np.triu(np.random.default_rng(4).normal(size=(6, 6)), 1) / 3, np.ones((6, 1))
    found = lqr_in_regions(a, b, region=Region.of(0.5))
    assert np.linalg.eigvals(a - b @ found.K).real.max() <= -0.5


def test_a_rough_riccati_solution_is_refined_and_a_wrong_one_is_refused(monkeypatch):
    exact = np.array([[np.sqrt(3), 1], [1, np.sqrt(3)]])
    monkeypatch.setattr(linalg, "solve_continuous_are", lambda *_: 1.2 * exact)
    assert np.allclose(lqr(*pair(CART)).P, exact)
    monkeypatch.setattr(linalg, "solve_continuous_are", lambda *_: -exact)
    with pytest.raises(Refusal, match="could not be solved"):
        lqr(*pair(CART))


def riccati_recursion(a, b, Q, R):
    """The gain of a long horizon, by dynamic programming."""
    P = Q + np.eye(len(a))
    for _ in range(3000):
        K = np.linalg.solve(R + b.T @ P @ b, b.T @ P @ a)
        P = Q + K.T @ R @ K + (a - b @ K).T @ P @ (a - b @ K)
    return K


@pytest.mark.parametrize(
    ("b", "R"),
    [
        (ONE_INPUT, [[0.0]]),
        (TWO_INPUTS, np.zeros((2, 2))),
        (TWO_INPUTS, np.diag([0.0, 3.0])),
        (TWO_INPUTS, [[1.0, 2.0], [2.0, 4.0]]),
    ],
)
@pytest.mark.parametrize("unit", [1.0, 1e5])
def test_a_sampled_loop_may_have_a_singular_input_weight(b, R, unit):
    (a, b), Q, R = hold(A, b, 0.1), np.diag([5.0, 1.0, 0.2]), np.array(R)
    x, u = np.array([1, unit, 1 / unit]), np.array([unit, 1.0])[: len(R)]
    weights = Q * np.outer(x, x), R * np.outer(u, u)
    found = lqr(a * x / x[:, None], b * u / x[:, None], *weights, period=0.1)
    assert np.allclose(found.K * u[:, None] / x, riccati_recursion(a, b, Q, R), rtol=1e-5)


def test_a_free_input_is_built_and_certified():
    sections = {"sampling": {"rate": 40}, "signals": signals(1.0, 30.0, limit=24.0)}
    built = build_loop(problem(SERVO, sections, objective="lq", Q=[30, 2], R=0))
    wanted = riccati_recursion(*hold(*pair(SERVO), 1 / 40), np.diag([30.0, 2]), np.zeros((1, 1)))
    assert np.allclose(built.result["design"]["K_undelayed"], wanted)


def test_q_is_found_for_a_free_input():
    sections = {"sampling": {"rate": 40, "delay": 0}, "region": {"decay": 8.0}}
    design = designed(SERVO, sections, objective="lq", R=0)
    a, b = hold(*pair(SERVO), 1 / 40)
    assert np.allclose(design["K"], riccati_recursion(a, b, np.array(design["Q"]), 0 * b[:1]))
    assert abs(np.linalg.eigvals(a - b @ design["K"])).max() <= np.exp(-8 / 40)


@pytest.mark.parametrize(
    ("plant", "Q", "R", "words"),
    [
        (SERVO, 0, 0, "R \\+ B'PB is singular"),
        ({"A": A.tolist(), "B": TWO_INPUTS.tolist()}, [1, 0, 0], 0, "R \\+ B'PB is singular"),
        (SERVO | {"B": [[0, 0], [3, 3]]}, 1, [[1, 1], [1, 1]], "R \\+ B'PB is singular"),
        (CART, [1, 0], 0, "zero on the unit circle"),
    ],
)
def test_a_singular_input_weight_with_no_best_gain_is_explained(plant, Q, R, words):
    with pytest.raises(Refusal, match=words):
        designed(plant, {"sampling": {"rate": 20}}, objective="lq", Q=Q, R=R)
