"""Plants and short cuts for the tests of the state-space methods."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from fixloop.build import design_loop
from fixloop.spec.job import Job

# Datta and Chakraborty, examples 1 and 2.
COLUMN = {
    "A": [
        [-0.1094, 0.0628, 0, 0, 0],
        [1.306, -2.132, 0.9807, 0, 0],
        [0, 1.595, -3.149, 1.547, 0],
        [0, 0.0355, 2.632, -4.257, 1.855],
        [0, 0.00227, 0, 0.1636, -0.1625],
    ],
    "B": [[0, 0], [0.0638, 0], [0.0838, -0.1396], [0.1004, -0.206], [0.0063, -0.0128]],
}
BOOST = {
    "A": [[0, -0.6667, 0, 0], [0.6667, -2, -1, 0], [0, 1, 0, -0.75], [0, 0, 0.75, -1.3333]],
    "B": [[-1.5, 0], [9.8333, 0], [0, -2], [0, 3.5556]],
}
CART = {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "C": [[1, 0]]}
SERVO = {"A": [[0, 1], [0, -5]], "B": [[0], [80]], "C": [[1, 0]]}


def pair(plant):
    return np.array(plant["A"], float), np.array(plant["B"], float)


def problem(plant, sections=None, **controller):
    table = {"plant": plant, "controller": {"structure": "state-feedback", **controller}}
    return Job.from_table(table | (sections or {}))


def designed(plant, sections=None, **controller):
    """The "design" of `fixloop design --json`."""
    return design_loop(problem(plant, sections, **controller)).result["design"]


def signals(*ranges, limit):
    measurements = [{"name": f"m{k}", "range": size} for k, size in enumerate(ranges)]
    return {"measurements": measurements, "actuators": [{"name": "u", "limit": limit}]}


def poles_in(design):
    return np.array([complex(*s) for s in design["poles"]])


def mismatch(wanted, found):
    """The largest distance from a wanted pole to its own among those found, over its size."""
    wanted = np.asarray(wanted, complex)
    gaps = abs(wanted[:, None] - found) / abs(wanted[:, None])
    return gaps[linear_sum_assignment(gaps)].max()


def badly_scaled(seed, most_states=5):
    """A random pair whose time, states and inputs span many decades, and its typical speed."""
    random = np.random.default_rng(seed)
    n = int(random.integers(2, most_states + 1))
    m = int(random.integers(1, min(n, 3) + 1))
    rate, x, u = 10 ** random.uniform(-3, 4), *(10 ** random.uniform(-3, 3, k) for k in (n, m))
    A, B = random.normal(size=(n, n)) / np.sqrt(n), random.normal(size=(n, m))
    return rate * A * x[:, None] / x, rate * B * x[:, None] * u, rate
