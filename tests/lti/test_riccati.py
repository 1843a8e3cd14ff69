"""The unchecked LQ gains that give searches their first guesses."""

import control
import numpy as np
import pytest

from fixloop.lti.riccati import lq_gain, lq_gain_in_disc, shift_for_decay


@pytest.mark.parametrize("period", [1e-4, 0.01, 1.0])
def test_doubling_gives_the_gain_of_python_control(period, monkeypatch):
    normal = np.random.default_rng(1).normal
    unstable = control.ss(normal(size=(20, 20)) / 5, normal(size=(20, 3)), np.eye(20), 0)
    plant = control.c2d(unstable, period)
    Q, R = np.diag(np.geomspace(0.01, 100, 20)), np.diag([1.0, 5.0, 0.2])
    expected = control.dlqr(plant, Q, R)[0]
    monkeypatch.setattr("scipy.linalg.solve_discrete_are", None)
    found = lq_gain(plant.A, plant.B, Q, R, period)
    assert abs(found - expected).max() < 1e-6 * abs(expected).max()


@pytest.mark.parametrize("order", [2, 20])
def test_an_unstable_mode_out_of_reach_gives_no_gain(order):
    A, B = np.diag([1.5] + [0.5] * (order - 1)), np.eye(order, 1, -1)
    with pytest.raises(ValueError):
        lq_gain(A, B, np.eye(order), np.eye(1), 1.0)


def test_a_cross_term_and_a_least_decay():
    normal = np.random.default_rng(2).normal
    A, B, N = normal(size=(4, 4)), normal(size=(4, 2)), normal(size=(4, 2)) / 5
    K = lq_gain(*shift_for_decay(A, B, 3.0, None), np.eye(4), np.eye(2), None, N)
    assert np.allclose(K, control.lqr(A + 3 * np.eye(4), B, np.eye(4), np.eye(2), N)[0])
    sampled = control.c2d(control.ss(A, B, np.eye(4), 0), 0.1)
    K = lq_gain(*shift_for_decay(sampled.A, sampled.B, 3.0, 0.1), np.eye(4), np.eye(2), 0.1, N)
    assert abs(np.linalg.eigvals(sampled.A - sampled.B @ K)).max() < np.exp(-0.3)


@pytest.mark.parametrize(("centre", "radius"), [(-30.0, 25.0), (0.5, 0.2)])
def test_a_gain_for_a_disc_puts_every_eigenvalue_in_it(centre, radius):
    normal, units = np.random.default_rng(3).normal, np.geomspace(1e-4, 1e4, 5)
    A, B = normal(size=(5, 5)) * units[:, None] / units, normal(size=(5, 2)) * units[:, None]
    K = lq_gain_in_disc(A, B, centre, radius, 1e-3)
    assert abs(np.linalg.eigvals(A - B @ K) - centre).max() < radius
