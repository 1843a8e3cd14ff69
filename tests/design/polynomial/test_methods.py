"""The methods on sampled plants, against the state-space loop and python-control."""

from dataclasses import replace

import control
import numpy as np
import pytest
from pytest import approx
from scipy import optimize, signal

from fixloop import Refusal
from fixloop.design.polynomial.optimal import h2_optimal, l1_optimal
from fixloop.design.polynomial.time_bounds import corners
from fixloop.design.polynomial.youla import Factorization
from fixloop.lti.laws import feedback
from fixloop.lti.plant import Plant, Sampling
from fixloop.lti.sampling import sample
from fixloop.lti.systems import StateSpace
from fixloop.lti.transfer import Transfer, sample_transfer
from fixloop.spec.job import Job
from support.polynomial import designed, problem, promised, random_plant, real_poles
from support.specs import designs

TWO_BY_TWO = {"A": [[1, 3], [0, -2]], "B": [[1, 0], [1, 1]], "C": [[1, 1], [0, 1]]}
NARROW = {"decay": 20.0, "max_frequency": 200.0, "angle_deg": 15.0}


def closed(task, controller, plant=None):
    law = feedback(controller.law, task.period)
    return task.loop_plant(False, plant).close(law)


def first(task):
    return next(designs(task))


def with_gain(controller, factor):
    system = controller.law.system(controller.law.model.period)
    return replace(system, C=factor * system.C, D=factor * system.D)


@pytest.mark.parametrize("dead_time", [0.0, 0.13])
@pytest.mark.parametrize("plant", [([1, 2, 7], [2, 1, 9]), ([3, -1], [1, 2, 0, 0]), ([2], [1])])
def test_sampling_agrees_with_the_matrices(plant, dead_time):
    sampling, z = Sampling(0.1, delay=1), np.exp(1j * np.array([0.01, 0.5, 3.0]))
    tf = StateSpace.from_transfer_function(*plant)
    matrices = sample(Plant.from_matrices(tf.A, tf.B, tf.C, tf.D, dead_time=dead_time), sampling)
    found = sample_transfer(Transfer.of(*plant), sampling, dead_time).state_space()
    assert found.at(z) == approx(matrices.system().at(z), rel=1e-8)


def test_sampling_keeps_the_zeros_that_doubles_lose():
    """Those of a chain of integrators are the roots of an Eulerian polynomial, at any rate."""
    num = sample_transfer(Transfer.of([1], [1] + [0] * 8), Sampling(1e-4, 0)).coefficients()[0]
    assert np.divide(num, num[0]) == approx([1, 247, 4293, 15619, 15619, 4293, 247, 1])


def test_a_mode_that_outruns_the_sampling_is_refused():
    with pytest.raises(Refusal, match="runs away within one sample"):
        sample_transfer(Transfer.of([1], [1, -1000]), Sampling(0.1))


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_listed_poles_are_the_slowest_of_the_sampled_loop(delay):
    keys = {"poles": [[-4.0, 3.0], [-4.0, -3.0], [-6.0, 0.0]]}
    task = problem(([1], [1, 0, -4]), sampling={"rate": 20.0, "delay": delay}, **keys)
    slowest = sorted(closed(task, first(task)).s_poles(), key=lambda s: -s.real)[:3]
    assert np.sort_complex(slowest) == approx([-6, -4 - 3j, -4 + 3j], rel=1e-6)


@pytest.mark.parametrize(
    ("plant", "region", "rate"),
    [
        (([100], [1, 0.1]), NARROW, 2000.0),
        (([1], [1, 0.2, 25]), {"decay": 1.0, "damping": 0.5}, 50.0),
        (([-1, 2], [1, 3, 2]), {"decay": 0.5, "max_frequency": 8.0}, 20.0),
        (([1e4], [1, 1001, 1000]), {"decay": 5.0, "max_frequency": 100.0}, 500.0),
        (([1], [1, 1]), {"disc": {"centre": -5.0, "radius": 2.0}}, None),
        (TWO_BY_TWO, {"decay": 2.0, "max_frequency": 30.0, "damping": 0.6}, 100.0),
        (TWO_BY_TWO, {"decay": 2.0}, None),
    ],
)
def test_a_region_alone_is_met_with_no_lasting_error(plant, region, rate):
    keys = {"integral": True} if plant is TWO_BY_TWO else {}
    task = problem(plant, region=region, sampling=rate and {"rate": rate}, **keys)
    loop = closed(task, first(task))
    assert task.region.holds(loop.s_poles(), task.allowed_fast_poles())
    assert abs(loop.frequency_response([0.0])).max() < 1e-8


def test_the_default_design_keeps_an_uncertain_plant_in_the_region():
    table = problem(([1], [1, 1]), region={"decay": 2.0}, sampling={"rate": 50.0})
    spec = table.spec.model_dump(exclude_defaults=True)
    spec |= {"plant": {"num": ["k"], "den": [1, 1]}, "uncertainty": {"k": [0.4, 2.0]}}
    task = Job.from_table(spec)
    controller = first(task)
    for plant in task.family.vertices():
        assert closed(task, controller, plant).s_poles().real.max() < -2


@pytest.mark.parametrize(("keys", "count"), [({"track": "ramp"}, 1), ({"reject": "ramp"}, 2)])
def test_the_plants_integrator_counts_for_references_only(keys, count):
    found = designed(([1], [1, 0]), poles=real_poles(*range(1, count + 2)), **keys)
    assert found.facts["den"] == [1] + [0] * count


def test_h2_agrees_with_the_riccati_equation():
    """The least ‖T‖₂ of a minimum-phase plant is that of the least-effort state feedback."""
    plant = Transfer.of([1, 4, 5], [1, -1, 3, -9])
    A, B, _, _ = signal.tf2ss(*plant.coefficients())
    K = control.lqr(A, B, 1e-14 * np.eye(3), 1)[0]
    expected = control.norm(control.ss(A - B @ K, B, K, 0), 2)
    assert h2_optimal(plant).norm == approx(expected, rel=1e-5)


def test_l1_agrees_with_a_long_program_over_the_parameter():
    """S = a x + a b W in 1/z, for (z - 1.5)/((z - 2)(z + 1.2)), which has nothing stable."""
    a, b = np.convolve([1, -2], [1, 1.2]), [0, 1, -1.5]
    sylvester = np.column_stack([np.r_[a, 0], np.r_[0, a], np.r_[b, 0], np.r_[0, b]])
    fixed = np.pad(np.convolve(a, np.linalg.solve(sylvester, np.eye(4)[0])[:2]), (0, 40))
    free = np.column_stack([np.convolve(np.convolve(a, b), row) for row in np.eye(40)])
    rows = np.block([[free, -np.eye(44)], [-free, -np.eye(44)]])
    cost = np.r_[np.zeros(40), np.ones(44)]
    least = optimize.linprog(cost, rows, np.r_[-fixed, fixed], bounds=(None, None)).fun
    optimum = l1_optimal(Transfer.of(b[1:], a, 1.0))
    assert (optimum.norm, optimum.facts["optimal"]) == (approx(least), True)


def test_l1_says_when_the_order_keeps_it_from_the_optimum():
    plant = Transfer.of([1], np.poly([1.01, 1.02]), 1.0)
    short, longer = (l1_optimal(plant, "complementary", order=order) for order in (1, 12))
    assert (short.controller.order, short.facts["optimal"]) == (1, False)
    assert longer.controller.order <= 12
    assert short.facts["lower_bound"] <= longer.norm < short.norm


@pytest.mark.parametrize("objective", ["h2", "l1"])
def test_a_decay_lets_an_optimal_design_have_an_integrator(objective):
    keys = {"track": "step", "region": {"decay": 1.0}, "sampling": {"rate": 10.0}}
    task = problem(([1], [1, 0.5]), objective=objective, **keys)
    controller = first(task)
    assert closed(task, controller).s_poles().real.max() <= -1
    assert 1.0 in np.diag(controller.law.model.A)
    assert controller.facts["norm_line"] == approx(-1.05)


def test_a_robust_design_bears_every_delay_of_its_range():
    task = problem(([1], [1, -1]), delay_range=[0.0, 0.3], sampling={"rate": 20.0})
    controller = first(task)
    for delay in np.linspace(0, 0.3, 14):
        assert closed(task, controller, replace(task.plant, dead_time=delay)).is_stable()
    assert all(p.value < p.limit for p in promised(controller).values())
    assert all(p.value > p.limit for p in promised(controller, with_gain(controller, 0.2)).values())


def test_an_uncertain_dead_time_gives_the_range_of_delay():
    plant = {"num": [1], "den": [1, -1], "dead_time": 0.1}
    listed = problem(plant, objective="robust", delay_range=[0.0, 0.2], sampling={"rate": 20.0})
    table = listed.spec.model_dump(exclude_defaults=True)
    del table["controller"]["delay_range"]
    table |= {"plant": plant | {"dead_time": "lag"}, "uncertainty": {"lag": [0.0, 0.2]}}
    assert first(Job.from_table(table)).gamma == first(listed).gamma


def test_shaping_keeps_every_bound_in_simulation():
    bounds = {"overshoot_percent": 2.0, "undershoot_percent": 10.0, "control_limit": [-1.0, 4.0]}
    keys = {"step": 2.0, "region": {"decay": 0.5}, "sampling": {"rate": 10.0}}
    task = problem(([-1, 2], [1, 3, 2]), **bounds, **keys)
    controller = first(task)
    P, C = (
        control.ss(x.A, x.B, x.C, x.D, 0.1) for x in (task.loop_plant(False), controller.law.model)
    )
    y, u = (
        control.step_response(loop, 60).outputs
        for loop in (control.feedback(P * C), 2 * control.feedback(C, P))
    )
    assert y.min() >= -0.1 and y.max() <= 1.02 and u.min() >= -1 and u.max() <= 4
    assert promised(controller)["undershoot"].value == approx(-100 * y.min())
    assert promised(controller)["largest control above 0"].value == approx(u.max())
    assert promised(controller, with_gain(controller, 1.5))["overshoot"].value > 2


def test_input_limits_hold_in_simulation_from_each_corner():
    plant = {"A": [[0, 1], [4, 0]], "B": [[0], [1]], "C": [[1, 0]]}
    states = {"F": [[1, 1], [-1, 0], [0, -1]], "f": [0.1, 0.05, 0.1]}
    keys = {"initial_states": states, "control_limit": [-2.5, 1.2], "sampling": {"rate": 20.0}}
    task = problem(plant, **keys)
    controller = first(task)
    vertices = corners(np.array(states["F"], float), np.array(states["f"]))
    assert vertices == approx(np.array([[-0.05, -0.1], [-0.05, 0.15], [0.2, -0.1]]))
    held, law, u = task.loop_plant(False), feedback(controller.law, 0.05), []
    x, own = np.pad(vertices.T, ((0, 1), (0, 0))), np.zeros((law.order, 3))
    for _ in range(600):
        u.append(law.C @ own + law.D @ held.C @ x)
        x, own = held.A @ x + held.B @ u[-1], law.A @ own + law.B @ held.C @ x
    above, below = promised(controller).values()
    assert (above.value, below.value) == approx((np.max(u), -np.min(u)))
    assert np.min(u) >= -2.5 and np.max(u) <= 1.2
    assert promised(controller, with_gain(controller, 3))[above.name].value > above.limit


def test_a_low_order_is_found_for_a_plant_of_order_seven():
    plant = random_plant(2, 7, relative_degree=1)
    own = Transfer.of(np.poly(-abs(plant.zeros)), plant.coefficients()[1])
    task = problem(own.coefficients(), order=1)
    controller = first(task)
    assert controller.law.model.order <= 1
    assert closed(task, controller).is_stable()


@pytest.fixture
def factors():
    rng = np.random.default_rng(1)
    A, B, C, D = (rng.normal(size=shape) for shape in ((4, 4), (4, 2), (3, 4), (3, 2)))
    K, dual = control.place(A, B, [-1, -2, -3, -4]), control.place(A.T, C.T, [-5, -6, -7, -8])
    return Factorization(StateSpace(A, B, C, D), K, dual.T)


def test_the_factors_satisfy_the_bezout_identity(factors):
    right, left, plant = (
        x.at([0.3 + 2j])[0] for x in (factors.right(), factors.left(), factors.plant)
    )
    assert left @ right == approx(np.eye(5), abs=1e-9)
    assert right[2:, :2] == approx(plant @ right[:2, :2])


def test_the_parameter_enters_as_the_factors_say_and_adds_its_own_poles(factors):
    Q = StateSpace(np.array([[-9.0]]), np.ones((1, 3)), np.ones((2, 1)), 0.1 * np.eye(2, 3))
    law, plant = factors.controller(Q), factors.plant
    right, q, found = (x.at([1j])[0] for x in (factors.right(), Q, law))
    both = right[:, 2:] + right[:, :2] @ q
    assert found == approx(-both[:2] @ np.linalg.inv(both[2:]))
    loop = control.feedback(*(control.ss(x.A, x.B, x.C, x.D) for x in (plant, law)))
    assert np.sort(loop.poles()) == approx(np.arange(-9, 0), rel=1e-6)


def test_gains_that_do_not_stabilize_are_refused(factors):
    with pytest.raises(Refusal, match="A - L C is not stable"):
        replace(factors, L=-factors.L)


def test_listed_poles_of_a_sampled_plant_with_two_inputs():
    keys = {"poles": real_poles(2, 3, 8, 9), "parameter": {"D": [[1.0, 0.5], [0.0, 1.0]]}}
    task = problem(TWO_BY_TWO, objective="youla", sampling={"rate": 20.0}, **keys)
    assert np.sort(closed(task, first(task)).s_poles().real)[-4:] == approx([-9, -8, -3, -2])
