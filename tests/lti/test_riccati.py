"""The quick Riccati solver that gives large plants their first guesses."""

import control
import numpy as np
import pytest

from fixloop.lti.riccati import lq_gain_by_doubling


@pytest.mark.parametrize("period", [1e-4, 0.01, 1.0])
def test_doubling_gives_the_gain_of_python_control(period):
    normal = np.random.default_rng(1).normal
    unstable = control.ss(normal(size=(20, 20)) / 5, normal(size=(20, 3)), np.eye(20), 0)
    plant = control.c2d(unstable, period)
    Q, R = np.diag(np.geomspace(0.01, 100, 20)), np.diag([1.0, 5.0, 0.2])
    expected = control.dlqr(plant, Q, R)[0]
    found = lq_gain_by_doubling(plant.A, plant.B, Q, R, period)
    assert abs(found - expected).max() < 1e-6 * abs(expected).max()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_unstable_mode_out_of_reach_gives_no_gain():
    A, B = np.diag([1.5, 0.5]), np.array([[0.0], [1.0]])
    with pytest.raises(ValueError):
        lq_gain_by_doubling(A, B, np.eye(2), np.eye(1), 1.0)
