"""The descent, on problems whose optimum is known in closed form."""

from dataclasses import dataclass

import numpy as np
import pytest

from fixloop.optimize import Budget
from fixloop.optimize.descent import FULL_PRICE, Cuts, Iterate, StoppingRule, descend

TRIANGLE = np.array([[0.0, 0.0], [2.0, 0.0], [1.0, 2.0]])


@dataclass
class EnclosingCircle:
    """The centre of the least circle about the triangle, with x + y at most `bound`."""

    bound: float
    low: np.ndarray
    high: np.ndarray
    price: float = FULL_PRICE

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
@pytest.mark.parametrize("price", [1.0, FULL_PRICE])
def test_it_finds_the_kink(bound, low, high, centre, price):
    problem = EnclosingCircle(bound, np.array([low]), np.array([high]), price)
    start = problem.assess(np.array([[1.5, 3.0]]))
    found = descend(problem, start, StoppingRule(300, tolerance=1e-7), Budget())
    np.testing.assert_allclose(found.K[0], centre, atol=2e-3)
    assert found.violation <= 1e-6


class Pit(EnclosingCircle):
    """A constraint that is higher everywhere but at 0, so each step fails and it looks again."""

    looks_again = 0

    def assess(self, K, near=None):
        scenarios = {"idle": np.zeros((1, 1))} if near is None else near.scenarios
        self.looks_again += near is not None and K is near.K
        cuts = Cuts(np.array([1.0 + K.any()]), np.ones((1, 2)), np.array([False]))
        return Iterate(K, cuts, scenarios | {"searched": K}, {"searched": cuts.values[0]})


def test_the_scenarios_of_a_function_that_is_not_searched_do_not_pile_up():
    problem = Pit(0.0, np.full((1, 2), -np.inf), np.full((1, 2), np.inf))
    found = descend(problem, problem.assess(np.zeros((1, 2))), StoppingRule(5), Budget())
    assert problem.looks_again
    assert len(found.scenarios["idle"]) == 1
