"""The default design: gains tuned on the loop as it runs, for the worst case in the box."""

import subprocess
import sys
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import linalg, signal

from fixloop import InputError, Refusal
from fixloop.design.structured.advice import feasible_gains, what_can_be_met
from fixloop.design.structured.problem import structure_of, tuning_problem
from fixloop.design.structured.search import GainSearch, initial_guesses
from fixloop.lti.laws import feedback
from fixloop.optimize import Budget
from fixloop.spec.job import Job
from support.specs import designs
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

SERVO = {"num": [500.0], "den": [1.0, 5.0, 0.0]}
WEIGHTED = {
    "A": [[0.0, 1.0], [2.0, -1.0]],
    "B": [[0.0], [1.0]],
    "Cz": [[3.0, 0.0], [0.0, 0.0]],
    "Dzu": [[0.0], [1.0]],
}
WIDE = {"decay": 0.01, "max_frequency": 100.0}


def worst_motor(law, delta, rate, gain=100.0, region=MOTOR["region"]):
    norms = []
    for kp, ki in corners(np.array([law.kp, law.ki]), delta):
        poles, norm = sampled_motor(kp, ki, rate, gain)
        is_fast = int(poles[0].real < -region["max_frequency"])
        assert inside(poles[is_fast:], region)
        norms.append(norm)
    return max(norms)


@pytest.mark.parametrize(
    ("rate", "delta", "by_grid"),
    [(2000.0, 0.1, 0.621), (1000.0, 0.1, 0.762), (1e4, 0.05, 0.423), (2000.0, 0.02, 0.423)],
)
def test_the_motor_does_as_well_as_a_grid_search(rate, delta, by_grid):
    found = best(spec(MOTOR, rate, delta=delta))
    assert found.gamma == pytest.approx(worst_motor(found.law, delta, rate), rel=1e-3)
    assert found.gamma <= 1.01 * by_grid


@pytest.mark.parametrize(
    ("keys", "by_grid"),
    [({}, 0.2506), ({"delta": 0.1}, 0.5048), ({"delta": 0.1, "delta_set": "common"}, 0.4144)],
)
def test_with_no_sampling_the_loop_is_continuous(keys, by_grid):
    assert best(spec(MOTOR, **keys)).gamma == pytest.approx(by_grid, rel=0.015)


def test_with_no_decay_asked_the_integrator_still_acts():
    law = best(spec(MOTOR, 2000.0, region={"damping": 0.7}, delta=0.05)).law
    assert sampled_motor(law.kp, law.ki, 2000.0)[0].real.max() < -10


def test_later_designs_bear_a_wider_box():
    found = list(designs(Job.from_table(spec(MOTOR, 2000.0, delta=0.05))))
    assert worst_motor(found[-1].law, 0.1, 2000.0) > found[0].gamma


def test_an_uncertain_plant_is_covered_at_both_ends():
    table = spec(MOTOR, 2000.0, plant={"num": ["gain"], "den": [1.0, 0.1]}, delta=0.03)
    found = best(table | {"uncertainty": {"gain": [80.0, 110.0]}})
    worst = max(worst_motor(found.law, 0.03, 2000.0, gain) for gain in (80.0, 110.0))
    assert found.gamma == pytest.approx(worst, rel=1e-3)


def test_a_pid_places_what_a_pi_cannot():
    region = {"decay": 15.0, "max_frequency": 400.0, "damping": 0.7}
    table = spec(MOTOR, plant=SERVO, region=region, delta=0.02, setpoint_weight=0.5)
    job = Job.from_table(table)
    assert feasible_gains(job, job.options, None) is None  # a PI's three poles sum to -5
    law = best(spec(table, structure="pid", filter_time=0.003)).law
    assert (law.filter_time, law.setpoint_weight) == (0.003, 0.5)
    top = np.polyadd(np.polymul([law.kp, law.ki], [0.003, 1]), [law.kd, 0, 0])
    closed = np.polyadd(np.polymul(SERVO["den"], [0.003, 1, 0]), 500 * top)
    assert inside(np.roots(closed), region)


@pytest.mark.parametrize(
    "table",
    [
        spec(MOTOR, 4000.0, plant=SERVO, region={"decay": 5.0}, structure="pid"),
        spec(COUPLED, 50.0, integral=True),
        spec(COUPLED, 50.0, integral=True, feedback_from="outputs"),
    ],
)
def test_the_loop_that_is_tuned_is_the_loop_of_the_law(table):
    problem = Job.from_table(table)
    structure = structure_of(problem, problem.options)
    box = tuning_problem(problem, structure, {}).box
    K = np.random.default_rng(0).uniform(1, 2, box.used.shape) * box.used
    loop = problem.loop_plant(structure.measures_state).close(
        feedback(structure.law(K), problem.period)
    )
    tuned = box.close(K, box.nominal).A[0]
    np.testing.assert_allclose(np.poly(tuned), np.poly(loop.A), atol=1e-9)


@pytest.mark.parametrize("rate", [None, 50.0])
def test_slopes_agree_with_differences(rate):
    problem = Job.from_table(spec(COUPLED, rate, max_h2=1.0, max_effort=5.0))
    task = tuning_problem(
        problem, structure_of(problem, problem.options), problem.options.norm_limits()
    )
    K = np.array([[5.0, 2.0, 0.3, 0.1], [0.2, 0.1, 3.0, 1.0]])
    step = 1e-6 * np.random.default_rng(0).normal(size=K.shape)
    for requirement in (task.poles, *task.requirements):
        box, probe = requirement.own_box(task.box), requirement.linearize
        if requirement is task.poles:
            probe = partial(probe, fast_count=task.poles.allowed)
        here, there = (probe(box.close(gain, box.nominal)) for gain in (K, K + step))
        # A second singular value is not at a peak of its own, so it moves with the first one's.
        kept = here.keys % 2 == 0 if requirement.key in ("hinf", "effort") else slice(None)
        change, foreseen = there.values - here.values, here.slopes @ step.ravel()
        np.testing.assert_allclose(change[kept], foreseen[kept], rtol=0.02, atol=2e-9)


def test_h2_reaches_the_lq_regulator():
    found = best(spec(COUPLED, plant=WEIGHTED, region=WIDE, objective="h2"))
    A, B = np.array(WEIGHTED["A"]), np.array(WEIGHTED["B"])
    P = linalg.solve_continuous_are(A, B, np.diag([9.0, 0.0]), 1)
    assert found.gamma == pytest.approx(np.sqrt(B.T @ P @ B).item(), rel=1e-3)
    np.testing.assert_allclose(found.law.K, B.T @ P, rtol=0.03)


@pytest.mark.parametrize(("key", "limit", "rows"), [("max_hinf", 1.4, 2), ("max_effort", 1.25, 1)])
def test_a_bound_on_another_norm_is_kept_and_reached(key, limit, rows):
    K = best(spec(COUPLED, plant=WEIGHTED, region=WIDE, objective="h2", **{key: limit})).law.K
    A, B = np.array(WEIGHTED["A"]), np.array(WEIGHTED["B"])
    assert 0.97 * limit < peak(A - B @ K, B, np.array([[3, 0], -K[0]])[-rows:]) <= limit


def test_a_bound_out_of_reach_is_named():
    with pytest.raises(Refusal, match=r"control effort .* against a bound of 0.5"):
        best(spec(MOTOR, 2000.0, max_effort=0.5))  # an integrator cancels a steady load


def test_a_pattern_is_kept_and_beats_the_lmis():
    table = spec(COUPLED, pattern=[[1, 1, 0, 0], [0, 0, 1, 1]], delta=0.05)
    found = best(table)
    assert not found.law.K[0, 2:].any() and not found.law.K[1, :2].any()
    assert worst_state_feedback(table, found.law.K, 0.05) <= found.gamma * (1 + 1e-6)
    assert found.gamma < best(spec(table, method="lmi")).gamma


@pytest.mark.parametrize("seed", range(4))
def test_random_plants_in_wild_units_beat_an_lq_regulator(seed):
    random = np.random.default_rng(seed)
    n, m, speed = 3 + seed % 2, 1 + seed // 2, 10 ** random.uniform(-2, 4)
    A, B = np.triu(random.normal(size=(n, n)), -(seed % 2)), random.normal(size=(n, m))
    K = B.T @ linalg.solve_continuous_are(A, B, np.eye(n), np.eye(m))
    units = 10 ** random.uniform(-4, 4, n)
    A, B, K = speed * A * units / units[:, None], speed * B / units[:, None], K * units
    s = np.linalg.eigvals(A - B @ corners(K, 0.005))
    region = {"decay": -0.8 * s.real.max(), "max_frequency": 1.2 * abs(s).max(), "damping": 0.2}
    plant = {"A": A.tolist(), "B": B.tolist(), "C": [units.tolist()]}
    table = spec(COUPLED, plant=plant, region=region, delta=0.005)
    found = best(table)
    assert worst_state_feedback(table, found.law.K, 0.005) <= found.gamma * (1 + 1e-6)
    assert found.gamma < worst_state_feedback(table, K)


def test_a_long_chain_of_lags_gets_gains_that_its_sensors_can_carry():
    """The far end is barely controllable, so most LQ guesses have gains of 1e10 or more."""
    n, span, limit = 18, 100.0, 10.0
    A = np.eye(n, k=-1) - np.diag(10 ** np.random.default_rng(0).uniform(-1, 1, n))
    plant = {"A": A.tolist(), "B": np.eye(n, 1).tolist(), "C": np.eye(1, n, 3).tolist()}
    signals = {
        "measurements": [{"name": f"x{k}", "range": span} for k in range(n)],
        "actuators": [{"name": "u", "limit": limit}],
    }
    table = spec(COUPLED, 50.0, plant, {"decay": 0.01}, delta=0.005, integral=True)
    found = best(table | {"signals": signals})
    assert abs(found.law.K).max() * span / 2**15 < limit / 20  # what one count asks of the actuator


def test_a_discrete_plant_needs_no_sampling_section():
    A, B, *_ = signal.cont2discrete((np.eye(2, k=1), np.eye(2, 1, -1), np.eye(2), 0), 0.1)
    table = spec(COUPLED, plant={"A": A.tolist(), "B": B.tolist(), "period": 0.1}, delta=0.02)
    found = best(table)
    assert worst_state_feedback(table, found.law.K, 0.02) == pytest.approx(found.gamma, rel=1e-3)


@pytest.mark.parametrize("method", [{}, {"method": "lmi"}])
def test_an_uncontrollable_mode_is_named_only_outside_the_region(method):
    def with_mode(mode):
        turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
        A, B = turn @ np.diag([1.0, mode]) @ turn.T, turn[:, :1]
        return spec(COUPLED, plant={"A": A.tolist(), "B": B.tolist()}, **method)

    with pytest.raises(Refusal, match=r"uncontrollable: no input moves its pole -0.125,"):
        best(with_mode(-0.125))
    table = with_mode(-2.0)
    assert worst_state_feedback(table, best(table).law.K) < 0.2


def test_a_zero_at_the_origin_is_blamed_for_the_integrator():
    with pytest.raises(Refusal, match="zero of the plant at s = 0"):
        best(spec(MOTOR, 2000.0, plant={"num": [50.0, 0.0], "den": [1.0, 60.0, 800.0]}))


def test_each_remedy_for_a_slow_rate_can_be_designed():
    table = spec(MOTOR, 200.0, delta=0.1)
    with pytest.raises(Refusal, match=r"region asks for .*Raise sampling.rate"):
        best(table)
    job = Job.from_table(table)
    remedies = what_can_be_met(job, job.options)
    rate = float(remedies[0].removeprefix("from ").removesuffix(" Hz"))
    delta = float(remedies[1].removeprefix("with δ ≤ "))
    decay = float(remedies[2].removeprefix("with decay ≤ "))
    region = MOTOR["region"] | {"decay": decay}
    assert worst_motor(best(spec(table, rate)).law, 0.1, rate) < 5
    assert worst_motor(best(spec(table, delta=delta)).law, delta, 200.0) < 5
    assert worst_motor(best(spec(table, region=region)).law, 0.1, 200.0, region=region) < 5
    assert feasible_gains(Job.from_table(spec(table, 0.9 * rate)), job.options, None) is None


def test_a_search_that_is_cut_short_gives_its_best_so_far(monkeypatch):
    table, messages = spec(COUPLED, delta=0.02), []
    monkeypatch.setattr(time, "monotonic", lambda: len(messages))
    problem = replace(Job.from_table(table), budget=Budget(8, messages.append))
    found = next(designs(problem))
    assert len(messages) == 8
    assert worst_state_feedback(table, found.law.K, 0.02) <= found.gamma * (1 + 1e-6)


@pytest.mark.parametrize(
    ("table", "key"),
    [
        (spec(COUPLED, pattern=[[1, 1]]), "controller.pattern"),
        (spec(COUPLED, pattern=[[0] * 4] * 2), "controller.pattern"),
        (spec(COUPLED, structure="pi"), "controller.structure"),
        (spec(COUPLED, plant={"A": WEIGHTED["A"], "B": WEIGHTED["B"]}, integral=True), "integral"),
        (spec(MOTOR, plant=SERVO | {"dead_time": 0.01}), "plant.dead_time"),
    ],
)
def test_a_structure_that_does_not_suit_the_plant_is_bad_input(table, key):
    with pytest.raises(InputError, match=key):
        best(table)


def test_the_default_design_loads_no_lmi_solver():
    code = f"""if True:
        import sys
        from fixloop import design
        design({spec(MOTOR, 2000.0)})
        sys.exit(bool({{"cvxpy", "clarabel", "control", "scipy.signal"}} & set(sys.modules)))"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_restart_finishes_a_descent_that_was_cut_short():
    problem = Job.from_table(spec(COUPLED, 50.0, delta=0.05))
    structure = structure_of(problem, problem.options)
    task = tuning_problem(problem, structure, {"hinf": None})
    search = GainSearch(task, Budget())
    start = search.attempts(initial_guesses(structure, task))[-1]
    restarted = search.restart(start)
    assert restarted.met
    assert restarted.point.cost < start.point.cost - 0.01
    assert restarted.point.cost < search.best([start]).point.cost + 0.005
