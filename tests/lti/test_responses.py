"""Time responses, against SciPy's simulation and closed forms."""

import math

import numpy as np
import pytest
from scipy import linalg, signal

from fixloop.lti.plant import Plant, Sampling
from fixloop.lti.responses import (
    free_response,
    gramian,
    impulse_response,
    overshoot_percent,
    peak_gains,
    settling_index,
    simulate_loop,
    step_response,
)
from fixloop.lti.sampling import sample
from fixloop.lti.systems import StateSpace


def random_system(radius: float) -> StateSpace:
    rng = np.random.default_rng(3)
    A, B, C, D = (rng.normal(size=shape) for shape in [(4, 4), (4, 2), (3, 4), (3, 2)])
    return StateSpace(A * radius / abs(np.linalg.eigvals(A)).max(), B, C, D, 0.01)


def simulated(simulate, system: StateSpace, samples: int):
    _, by_input = simulate((system.A, system.B, system.C, system.D, system.period), n=samples)
    return np.stack(by_input, axis=2)


@pytest.mark.parametrize("samples", [2, 96, 97, 1000])
def test_the_impulse_response_has_every_sample(samples):
    system = random_system(0.995)
    expected = simulated(signal.dimpulse, system, samples)
    assert impulse_response(system, samples) == pytest.approx(expected, abs=1e-10)


def test_a_static_gain_responds_at_once():
    assert impulse_response(StateSpace.static(3.0, 1.0), 3).ravel().tolist() == [3, 0, 0]


@pytest.mark.parametrize("density", [48, 200, 2**16])
def test_the_step_response_is_right_at_each_of_its_instants(density):
    system = random_system(0.99)
    response = step_response(system, density)
    k = np.round(response.times / system.period).astype(int)
    expected = simulated(signal.dstep, system, k[-1] + 1)
    assert response.values == pytest.approx(expected[k], abs=1e-9)
    assert response.final == pytest.approx(expected[-1], abs=1e-9)
    assert response.peak == pytest.approx(abs(expected).max(axis=0), rel=0.02)
    assert (np.diff(k) <= np.maximum(k[:-1] / density, 1)).all()


def test_a_billion_samples_are_walked_in_a_few_thousand():
    pole, one = 1 - 2.0**-27, np.ones((1, 1))
    k, values = free_response(pole * one, one, one, horizon=1e9)
    assert k[-1] > 0.97e9 and len(k) < 2000
    assert values.ravel() == pytest.approx(np.exp(k * math.log(pole)), rel=1e-6)


def test_sums_over_time_are_within_two_percent():
    A, B = np.diag([0.999, 0.9]), np.ones((2, 1))
    assert peak_gains(A, B, np.eye(2)).ravel() == pytest.approx([1000, 10], rel=0.02)
    assert gramian(A, B) == pytest.approx(linalg.solve_discrete_lyapunov(A, B @ B.T), rel=0.02)


def test_overshoot_and_settling_of_a_record():
    values = np.array([0.0, -1.0, -2.5, -1.9, -2.03, -2.0])
    assert overshoot_percent(values, -2.0) == 25
    assert overshoot_percent(values[:2], -2.0) == 0
    assert settling_index(values / -2 - 1) == 4
    assert settling_index(values + 2, band=0.001) == 5
    assert settling_index(values[:2] + 2) == 2


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_a_simulated_loop_is_the_closed_linear_one(delay):
    system = random_system(0.9)
    plant = Plant.from_matrices(system.A, system.B, system.C, (delay > 0) * system.D, period=0.01)
    gain = StateSpace.static(np.full((2, 3), -0.01), 0.01)
    loads = np.random.default_rng(0).normal(size=(50, 2))
    loop = sample(plant, Sampling(0.01, delay)).close(gain, ["w"], ["y", "u"])
    _, expected, _ = signal.dlsim((loop.A, loop.B, loop.C, loop.D, 0.01), loads)
    assert simulate_loop(plant, lambda k, y: gain.D @ y, loads, delay) == pytest.approx(expected)
