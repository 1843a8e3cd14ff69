import numpy as np
import pytest

from fixloop import InputError, Refusal
from fixloop.build import build_loop, design_loop
from fixloop.design.state_feedback.placement import deadbeat, deadbeat_lq
from fixloop.lti.laws import feedback
from support.state_space import CART, designed, problem, signals

# Kučera's example.
A = np.array([[0, 1, 0], [1, 1, 0], [0, 0, 1]])
B = np.array([[1, 0], [0, 0], [0, 1]])


def test_the_textbook_example():
    direct, optimal = deadbeat(A, B), deadbeat_lq(A, B)
    assert direct.steps == 2
    assert np.allclose(direct.K, [[1, 2, 0], [0, 0, 1]]) and np.allclose(optimal.K, direct.K)
    assert np.allclose(optimal.P, [[2, 2, 0], [2, 3, 0], [0, 0, 1]])


@pytest.mark.parametrize("objective", ["deadbeat", "lq-deadbeat"])
def test_a_double_integrator(objective):
    design = designed(CART, {"sampling": {"rate": 10, "delay": 0}}, objective=objective)
    assert np.allclose(design["K"], [[100, 15]]) and design["steps"] == 2


@pytest.mark.parametrize("seed", range(12))
def test_the_steps_are_the_largest_reachability_index(seed):
    random = np.random.default_rng(seed)
    n, m = 3 + seed % 4, 1 + seed % 3
    x = 10 ** random.uniform(-3, 3, n)
    a, b = random.normal(size=(n, n)), random.normal(size=(n, m))
    direct = deadbeat(a * x[:, None] / x, b * x[:, None])
    optimal = deadbeat_lq(a * x[:, None] / x, b * x[:, None])
    assert direct.steps == -(-n // m)
    for K in (direct.K * x, optimal.K * x):
        assert abs(np.linalg.matrix_power(a - b @ K, direct.steps)).max() < 1e-6
    P, Q = (M * np.outer(x, x) for M in (optimal.P, optimal.Q))
    K = np.linalg.solve(b.T @ P @ b, b.T @ P @ a)
    assert np.allclose(K, optimal.K * x)
    assert abs(a.T @ P @ (a - b @ K) + Q - P).max() < 1e-7 * abs(P).max()


def test_a_state_that_dies_by_itself_need_not_be_reachable():
    a, b = np.array([[1, 1], [0, 0]]), np.array([[1], [0]])
    found = deadbeat(a, b)
    assert found.steps == 1 and np.allclose(a - b @ found.K, 0)


def test_a_delayed_loop_with_an_integral_comes_to_rest():
    posed = problem(
        CART, {"sampling": {"rate": 1, "delay": 2}}, objective="deadbeat", integral=True
    )
    design = design_loop(posed)
    loop = posed.loop_plant(True).close(feedback(design.controller.law, 1.0)).A
    steps = design.result["design"]["steps"]
    start = np.eye(len(loop))[:, :2]
    assert steps == 5
    assert abs(np.linalg.matrix_power(loop, steps) @ start).max() < 1e-9
    assert abs(np.linalg.matrix_power(loop, steps - 1) @ start).max() > 0.1


def test_the_certified_disc_holds_the_poles_at_each_corner():
    sections = {"sampling": {"rate": 10, "delay": 0}, "signals": signals(0.5, 4, limit=50)}
    built = build_loop(problem(CART, sections, objective="deadbeat", delta=0.01))
    a, b = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    corners = [[[100 * p, 15 * v]] for p in (0.99, 1.01) for v in (0.99, 1.01)]
    worst = max(abs(np.linalg.eigvals(a - b @ K)).max() for K in corners)
    assert worst <= built.result["certificate"]["pole_radius"] <= 1.5 * worst


def test_refusals():
    with pytest.raises(InputError, match="only a sampled loop"):
        designed(CART, objective="deadbeat")
    with pytest.raises(InputError, match=r"Keep only region\.decay"):
        designed(CART, {"sampling": {"rate": 9}, "region": {"damping": 0.5}}, objective="deadbeat")
    stuck = {"A": [[0, 1], [0, -3]], "B": [[1], [0]]}
    with pytest.raises(Refusal, match="no input moves its pole -3"):
        designed(stuck, {"sampling": {"rate": 10}}, objective="deadbeat")
