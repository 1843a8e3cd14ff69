"""The small non-negative least squares solver, against SciPy's."""

import numpy as np
import pytest
from scipy import optimize

from fixloop.optimize.descent import nonnegative_solution


@pytest.mark.parametrize("spread", [1.0, 1e-3, 1e-9, 0.0])
def test_it_leaves_the_residual_that_scipy_does(spread):
    """Cuts come in clusters, so each column has a twin at a distance of `spread`."""
    random = np.random.default_rng(0)
    for _ in range(200):
        A = random.normal(size=(random.integers(2, 8), random.integers(1, 15)))
        A = np.hstack([A, A + spread * random.normal(size=A.shape)])
        A, b = A / np.linalg.norm(A, axis=0), np.eye(len(A))[-1]
        x = nonnegative_solution(A, b)
        assert x.min() >= 0
        assert np.linalg.norm(A @ x - b) <= optimize.nnls(A, b)[1] + 1e-6
