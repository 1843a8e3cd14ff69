"""The descent, on problems whose optimum is known in closed form."""

from dataclasses import dataclass

import numpy as np
import pytest

from fixloop.optimize import Budget
from fixloop.optimize.descent import Cuts, Iterate, StoppingRule, descend

TRIANGLE = np.array([[0.0, 0.0], [2.0, 0.0], [1.0, 2.0]])


@dataclass
class EnclosingCircle:
    """The centre of the least circle about the triangle, with x + y at most `bound`."""

    bound: float
    low: np.ndarray
    high: np.ndarray

    def assess(self, K, near=None):
        offsets = K - TRIANGLE
        values = np.append((offsets**2).sum(axis=1), K.sum() - self.bound)
        return Iterate(K, Cuts(values, np.vstack([2 * offsets, [1, 1]]), np.arange(4) < 3))

    def metric(self, K):
        return np.eye(2)


@pytest.mark.parametrize(
    ("bound", "low", "high", "centre"),
    [
        (9.0, [-np.inf, -np.inf], [np.inf, np.inf], [1.0, 0.75]),  # where three functions meet
        (1.0, [-np.inf, -np.inf], [np.inf, np.inf], [0.5, 0.5]),  # from an infeasible start
        (9.0, [-np.inf, 1.0], [np.inf, np.inf], [1.0, 1.0]),  # on a bound
        (9.0, [1.5, -np.inf], [1.5, np.inf], [1.5, 0.5]),  # with x fixed
    ],
)
def test_it_finds_the_kink(bound, low, high, centre):
    problem = EnclosingCircle(bound, np.array([low]), np.array([high]))
    start = problem.assess(np.array([[1.5, 3.0]]))
    found = descend(problem, start, StoppingRule(300, tolerance=1e-7), Budget())
    np.testing.assert_allclose(found.K[0], centre, atol=2e-3)
    assert found.violation <= 1e-6
