"""The Python interface."""

import control
import numpy as np
import pytest

from fixloop import api
from support.specs import SPEED_PI, speed_pi, winding


def test_a_model_of_python_control_stands_for_the_plant():
    build = api.build(SPEED_PI, plant=control.tf([100], [1, 0.1]))
    assert build.files == speed_pi().files


def test_a_given_model_is_reported_as_its_transfer_function():
    given = control.tf([21.0, -20.0], [1.0, -1.0], 1e-4)
    design = api.build(winding(), controller=given).result["design"]
    assert design["num"] == pytest.approx([21, -20]) and design["den"] == pytest.approx([1, -1])


def test_arrays_and_complex_poles_are_taken():
    plant = {"A": np.eye(2, k=1), "B": np.array([[0], [1]])}
    controller = {"structure": "state-feedback", "objective": "place", "poles": [-1 + 1j, -1 - 1j]}
    design = api.design(plant=plant, controller=controller).result["design"]
    assert np.allclose(design["K"], [[2, 2]]) and np.allclose(design["poles"], [[-1, -1], [-1, 1]])
