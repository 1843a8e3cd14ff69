"""Closing and extending a plant, against the same done with transfer matrices at one point."""

import numpy as np
import pytest
from scipy import linalg

from fixloop.lti.plant import plant_of, system_matrix
from fixloop.lti.systems import StateSpace

POINT = 0.3 + 1.7j
normal = np.random.default_rng(0).normal
PLANT = plant_of(normal(size=(8, 6)), order=3, inputs=2, outputs=3, period=None)


def random_system(order, inputs, outputs):
    shapes = (order, order), (order, inputs), (outputs, order), (outputs, inputs)
    return StateSpace(*(normal(size=shape) for shape in shapes))


def response(plant):
    """From (u, w) to (y, z)."""
    S, n = system_matrix(plant), plant.order
    return StateSpace(S[:n, :n], S[:n, n:], S[n:, :n], S[n:, n:]).at(POINT)[0]


def test_every_input_reaches_every_output_as_the_block_diagram_says():
    controller = random_system(2, 4, 2)
    inputs, outputs = ["reference", "w", "load", "noise"], ["y", "u", "plant_input", "z"]
    found = PLANT.close(controller, inputs, outputs).at(POINT)[0]
    r, w, load, noise = np.vsplit(np.eye(7), [1, 2, 4])
    P, K = response(PLANT), controller.at(POINT)[0]
    y, u, plant_input, z = np.vsplit(found, [3, 5, 7])
    assert np.allclose(plant_input, u + load)
    assert np.allclose(u, K @ np.vstack([r, y]))
    assert np.allclose(np.vstack([y - noise, z]), P @ np.vstack([plant_input, w]))


def test_an_update_is_added_to_the_controllers_state():
    loop = PLANT.close(random_system(2, 3, 2), ["update"], ["state"])
    assert np.array_equal(loop.B, np.eye(5, 2, -3)) and np.array_equal(loop.C, np.eye(2, 5, 3))


def test_new_coordinates_change_only_the_signals():
    u, w, y, z = (normal(size=shape) for shape in ((2, 1), (1, 2), (4, 3), (1, 2)))
    changed = PLANT.transform(x=normal(size=(3, 3)), u=u, w=w, y=y, z=z)
    expected = linalg.block_diag(y, z) @ response(PLANT) @ linalg.block_diag(u, w)
    assert np.allclose(response(changed), expected)


@pytest.mark.parametrize("order", [0, 2])
def test_a_parallel_system_stays_apart(order):
    other = random_system(order, 1, 2)
    expected = linalg.block_diag(response(PLANT), other.at(POINT)[0])
    expected = expected[np.ix_([0, 1, 2, 5, 6, 3, 4], [0, 1, 3, 2])]
    assert np.allclose(response(PLANT.with_parallel(other)), expected)


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize(("into", "row"), [("y", 3), ("z", 5)])
def test_a_filter_adds_outputs(order, into, row):
    weight, before = random_system(order, 3, 2), response(PLANT)
    filtered = PLANT.with_filter(weight, np.hstack([PLANT.C, PLANT.D, PLANT.Dyw]), into)
    expected = np.insert(before, row, weight.at(POINT)[0] @ before[:3], axis=0)
    assert np.allclose(response(filtered), expected)
    assert len(filtered.C) == (5 if into == "y" else 3)


@pytest.mark.parametrize(
    ("period", "trapezoidal", "expected"),
    [
        (None, True, 1 / POINT),
        (0.1, False, 0.1 / (POINT - 1)),
        (0.1, True, 0.05 * (POINT + 1) / (POINT - 1)),
    ],
)
def test_integrators(period, trapezoidal, expected):
    found = StateSpace.integrators(2, period, trapezoidal).at(POINT)[0]
    assert np.allclose(found, expected * np.eye(2))
