"""method = "lmi": the paper's Theorem 1 and its corollaries."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import linalg, signal

from fixloop import InputError, Refusal
from fixloop.design.lmi.static_gain import Conditions
from fixloop.lti.controllability import Scaling
from fixloop.lti.plant import Plant
from fixloop.optimize import lmi as solving
from fixloop.region import Band, Disc, LeftOf, Region, RightOf, Sector, lmi_pieces
from support.tuned import (
    COUPLED,
    MOTOR,
    best,
    corners,
    inside,
    peak,
    sampled_motor,
    spec,
    worst_state_feedback,
)

# An integrator with z = (x, u): the Riccati equation gives K = 1 and an H2 norm of 1.
INTEGRATOR = {"A": [[0.0]], "B": [[1.0]], "Cz": [[1.0], [0.0]], "Dzu": [[0.0], [1.0]]}


def lmi(base, **keys):
    return spec(base, method="lmi", **keys)


@pytest.mark.parametrize(
    ("delta", "gamma", "gains"),
    [(0.0, 0.53497, (42.594, 2.1860)), (0.1, 0.67511, (38.085, 1.9978)), (0.3, 1.16537, None)],
)
def test_the_motor_gives_the_optimum_of_the_papers_lmis(delta, gamma, gains):
    found = best(lmi(MOTOR, delta=delta, delta_set="common"))
    assert found.gamma == pytest.approx(gamma, rel=2e-3)
    assert gains is None or (found.law.ki, found.law.kp) == pytest.approx(gains, rel=2e-3)


def test_an_independent_box_holds_at_every_corner():
    found = best(lmi(MOTOR, delta=0.1))
    assert found.gamma > 0.67511  # the box holds the paper's segment
    for kp, ki in corners(np.array([found.law.kp, found.law.ki]), 0.1):
        assert inside(np.roots([1, 0.1 + 100 * kp, 100 * ki]), MOTOR["region"])
        assert 100 / (0.1 + 100 * kp) <= found.gamma


def test_a_box_of_many_gains_holds_without_listing_its_corners():
    table = lmi(COUPLED, delta=0.05)
    found = best(table)
    assert worst_state_feedback(table, found.law.K, 0.05) <= found.gamma


def test_the_region_shrinks_until_the_sampled_loop_keeps_to_it():
    found = best(lmi(MOTOR, rate=1000.0))
    poles, norm = sampled_motor(found.law.kp, found.law.ki, 1000.0)
    assert inside(poles[1:], MOTOR["region"]) and poles[0].real < -200
    assert norm <= found.gamma


@pytest.mark.parametrize("keys", [{}, {"delta": 0.1, "delta_set": "common"}])
def test_the_motor_at_200_hz_is_refused(keys):
    with pytest.raises(Refusal, match=r"region asks for .*Raise sampling.rate from 200 Hz"):
        best(lmi(MOTOR, rate=200.0, **keys))


def test_a_refusal_names_what_binds():
    with pytest.raises(Refusal, match=r"have one without δ = 0.8"):
        best(lmi(MOTOR, delta=0.8, delta_set="common"))


def test_a_pattern_gives_decentralized_gains():
    table = lmi(COUPLED, pattern=[[1, 1, 0, 0], [0, 0, 1, 1]])
    found = best(table)
    assert not found.law.K[0, 2:].any() and not found.law.K[1, :2].any()
    assert worst_state_feedback(table, found.law.K) <= found.gamma


def test_static_output_feedback_uses_only_what_is_measured():
    plant = {"A": [[0.5, 1.0], [0.3, -4.0]], "B": [[1.0], [0.2]], "C": [[1.0, 0.1]]}
    table = lmi(COUPLED, plant=plant, feedback_from="outputs")
    found = best(table)
    assert worst_state_feedback(table, found.law.model.D @ plant["C"]) <= found.gamma


def test_a_pi_is_found_for_a_plant_with_a_hidden_state():
    region = {"decay": 1.0, "max_frequency": 150.0, "damping": 0.5}
    law = best(lmi(MOTOR, plant={"num": [1e3], "den": [1.0, 101.0, 100.0]}, region=region)).law
    assert inside(np.roots([1, 101, 100 + 1e3 * law.kp, 1e3 * law.ki]), region)


def test_a_discrete_plant_keeps_the_region_in_s():
    matrices = [np.array(COUPLED["plant"][key], float) for key in "ABC"]
    A, B, C, *_ = signal.cont2discrete((*matrices, np.zeros((2, 2))), 0.05)
    table = lmi(COUPLED, plant={"A": A.tolist(), "B": B.tolist(), "C": C.tolist(), "period": 0.05})
    found = best(table)
    assert 0.3 * found.gamma < worst_state_feedback(table, found.law.K) <= found.gamma


def test_h2_gives_the_riccati_equations_cost():
    region = {"decay": 0.1, "max_frequency": 1000.0}
    found = best(lmi(COUPLED, plant=INTEGRATOR, region=region, objective="h2"))
    assert (found.gamma, found.law.K.item()) == pytest.approx((1, 1), rel=2e-3)


def test_discrete_h2_gives_the_riccati_equations_cost():
    plant = INTEGRATOR | {"A": [[1.0]], "period": 0.01}
    found = best(lmi(COUPLED, plant=plant, region={"decay": 0.1}, objective="h2"))
    assert found.gamma**2 == pytest.approx(linalg.solve_discrete_are(1, 1, 1, 1).item(), rel=2e-3)


def test_a_mixed_design_keeps_its_bound():
    found = best(lmi(COUPLED, plant=INTEGRATOR, objective="h2", max_hinf=1.2))
    K = found.law.K
    assert 1.1 < peak(-K, np.eye(1), np.array([[1.0], -K[0]])) <= 1.2


def test_a_badly_scaled_plant_is_not_called_infeasible():
    plant = {"A": [[0, 1, 0], [0, 0, 5000], [0, -50, -1000]], "B": [[0], [0], [1000]]}
    table = lmi(COUPLED, plant=plant, region={"decay": 2000.0, "max_frequency": 4000.0})
    found = best(table)
    assert worst_state_feedback(table, found.law.K) <= found.gamma


@pytest.mark.parametrize("margin", [0.0, 1e-7])
def test_an_unstable_plant_gets_no_lyapunov_matrix(margin):
    """With no margin the solver calls P = 0 optimal."""
    A, P = np.array([[0, 1], [100, 0]]), cp.Variable((2, 2), symmetric=True)
    assert not solving.solve_lmis(cp.trace(P), [-P, A.T @ P + P @ A], margins=[margin])


def test_a_wrong_answer_from_the_solver_is_caught(monkeypatch):
    P = cp.Variable((1, 1), symmetric=True)

    def lie(problem, budget):
        P.value = -np.eye(1)
        return cp.OPTIMAL

    monkeypatch.setattr(solving, "_run", lie)
    assert not solving.solve_lmis(cp.trace(P), [-P])


@pytest.mark.parametrize("period", [None, 0.1])
def test_each_conditions_sides_give_its_change_with_the_gain(period):
    random = np.random.default_rng(0).normal
    given = {"Bw": random(size=(3, 1)), "Cz": random(size=(2, 3)), "Dzu": random(size=(2, 2))}
    plant = Plant.from_matrices(random(size=(3, 3)), random(size=(3, 2)), period=period, **given)
    made, dZ = Conditions(plant, cp.Constant(np.eye(3))), random(size=(2, 3))
    pieces = [made.piece(*pair) for pair in lmi_pieces(Region.of(1, 5, 1), 1.0, period)]
    for each in [*pieces, made.hinf(1.0), *made.h2(1.0)[0]]:
        change = each.matrix(dZ) - each.matrix(0 * dZ)
        for variable in change.variables():
            variable.value = np.eye(2)
        half = sum(left @ dZ @ right for left, right in each.sides)
        np.testing.assert_allclose(change.value, -half - half.T, atol=1e-12)


@pytest.mark.parametrize("piece", [LeftOf(-2), RightOf(-6), Disc(5, -6), Sector(0.7), Band(4)])
def test_the_sampled_lmi_region_lies_inside_the_true_one(piece):
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 3000))
    z, h = x + 1j * y, 0.1
    p, accepted = ((z - 1) / h)[:, None, None], abs(z) < 1
    for L, M in lmi_pieces(Region((piece,)), 1.0, h):
        accepted &= np.linalg.eigvalsh(L + M * p + M.T * p.conj()).max(axis=1) < 0
    assert accepted.sum() > 20
    assert piece.excess(np.log(z[accepted]) / h).max() < 0


def test_scaling_does_not_depend_on_the_states_units():
    A, B, units = np.eye(4, k=1) - np.diag([3, 2, 1, 0]), np.ones((4, 1)), np.logspace(-6, 6, 4)
    plain = Scaling.of(Plant.from_matrices(A, B), 2.0)
    other = Scaling.of(Plant.from_matrices(A * units / units[:, None], B / units[:, None]), 2.0)
    np.testing.assert_allclose(other.states * units, plain.states, rtol=1e-6)


def test_a_feed_through_is_bad_input():
    with pytest.raises(InputError, match="D = 0"):
        best(lmi(MOTOR, plant={"num": [1.0, 30.0], "den": [1.0, 1.0]}))
