"""Discretization, against closed forms and python-control."""

import numpy as np
import pytest

from fixloop.design.given.controller import design
from support.realizing import LAG, UNIT_COUNTS, problem

POINTS = np.exp(1j * np.array([0.003, 0.05, 0.7, 2.5]))
NOTCHED = {"num": [1.0, 20.0, 90_000.0], "den": [0.002, 1.6, 480.0, 90_000.0]}


def model(**keys):
    job = problem(LAG, *UNIT_COUNTS, **keys)
    return design(job, job.options)[0].law.model


def response(**keys):
    return model(**keys).at(POINTS)[:, 0, 0]


def test_a_pi_by_tustin():
    wanted = (2.05 * POINTS - 1.95) / (POINTS - 1)
    assert response(num=[2.0, 100.0], den=[1.0, 0.0]) == pytest.approx(wanted, rel=1e-12)


@pytest.mark.parametrize(
    "form",
    [
        {"num": [2.0, 100.0], "den": [1.0, 0.0]},
        {"A": [[0.0]], "B": [[4.0]], "C": [[25.0]], "D": [[2.0]]},
    ],
)
def test_a_pi_by_matching_has_a_finite_gain(form):
    wanted = 2.05042 * (POINTS - np.exp(-0.05)) / (POINTS - 1)
    assert response(**form, discretization="matched") == pytest.approx(wanted, rel=2e-6)


def test_matching_keeps_poles_zeros_and_the_steady_gain():
    found = model(
        num=[6e4, 3e5], den=np.poly([-10.0, -50.0, -600.0]).tolist(), discretization="matched"
    )
    assert np.sort(found.poles().real) == pytest.approx(np.exp([-0.6, -0.05, -0.01]))
    assert found.at([1.0, np.exp(-0.005), -1.0]).ravel() == pytest.approx([1, 0, 0], abs=1e-9)


@pytest.mark.parametrize(
    ("keys", "theirs"),
    [
        ({"discretization": "zoh"}, {"method": "zoh"}),
        ({}, {"method": "tustin"}),
        ({"prewarp": 300.0}, {"method": "tustin", "prewarp_frequency": 300.0}),
    ],
)
def test_against_python_control(keys, theirs):
    import control

    wanted = control.tf(NOTCHED["num"], NOTCHED["den"]).sample(1e-3, **theirs)(POINTS)
    assert response(**NOTCHED, **keys) == pytest.approx(wanted, rel=1e-9)


def test_a_high_order_filter_keeps_its_slow_poles():
    poles = 20 * np.exp(1j * np.pi * (0.5 + (np.arange(8) + 0.5) / 8))
    found = model(num=[20.0**8], den=np.poly(poles).real.tolist(), rate=5e4, discretization="zoh")
    assert np.sort(found.s_poles().imag) == pytest.approx(np.sort(poles.imag), rel=1e-8)


def test_matching_gives_the_same_for_matrices_as_for_their_transfer_function():
    from scipy import signal

    fraction = {"num": [50.0, 900.0], "den": [1.0, 70.0, 1000.0, 0.0]}
    A, B, C, _ = signal.tf2ss(*fraction.values())
    T = np.array([[1.0, 0.3, 0.0], [0.1, 1.0, 0.7], [0.2, 0.0, 3.0]])
    mixed = {"A": np.linalg.solve(T, A @ T), "B": np.linalg.solve(T, B), "C": C @ T}
    found = response(**{key: x.tolist() for key, x in mixed.items()}, discretization="matched")
    assert found == pytest.approx(response(**fraction, discretization="matched"), rel=1e-6)
