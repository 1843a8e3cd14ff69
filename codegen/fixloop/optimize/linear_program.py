"""The linear programs of the polynomial methods, solved by SciPy's HiGHS.

Their answers are only proposals: each controller that is made from one is measured afresh.
"""

from typing import Any

import numpy as np
from scipy import linalg, optimize

from fixloop.lti import Matrix, Vector
from fixloop.lti.numerics import nonzero_or_one

_TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
_OPTIONS = {"maxiter": 20_000, "presolve": False, **_TOLERANCES}  # these worked in trials
_ROWS_A_ROUND = 200  # several times the unknowns, and so the rows that can bind
_MOST_ROUNDS = 30
_SLACK = 1e-7  # a row that is broken by less counts as met: a hundred times the solver's tolerance
_DEPENDENT = 1e-13  # a singular value below this share of the largest is the rounding of doubles


def minimize_l1(rows: Matrix, values: Vector) -> tuple[Vector, Vector] | None:
    """The h of least ‖h‖₁ with h @ rows = values, and the multipliers of those equations.

    With h = above - below and both parts non-negative, the cost Σ (above + below) is linear.
    """
    scale = float(np.linalg.norm(values)) or 1.0
    result = _solve(np.ones(2 * len(rows)), A_eq=np.hstack([rows.T, -rows.T]), b_eq=values / scale)
    if result is None:
        return None
    above, below = np.split(result.x * scale, 2)
    return above - below, result.eqlin.marginals


def minimize_maximum(rows: Matrix, bounded: Matrix | None = None) -> tuple[Vector, float] | None:
    """The w that makes max(rows @ [1, w]) least, with bounded @ [1, w] ≤ 1, and that maximum.

    The program is: least t ≥ 0 with rows @ [1, w] ≤ t. Few rows bind, so they are brought in as
    they are found violated. The result is None if the solver finds no point.
    """
    both = rows if bounded is None else np.vstack([rows, bounded])
    slopes, back = _orthonormalize(both[:, 1:])
    is_cost = np.arange(len(both)) < len(rows)
    # Measured from the least-squares point, so that the solver sees no huge offsets cancel.
    centre = -slopes.T @ both[:, 0]
    A = np.column_stack([slopes, -1.0 * is_cost])
    b = ~is_cost - both[:, 0] - slopes @ centre
    bounds = [(None, None)] * len(centre) + [(0.0, None)]
    active = np.unique(np.linspace(0, len(A) - 1, _ROWS_A_ROUND).astype(int))
    for _ in range(_MOST_ROUNDS):
        result = _solve(np.eye(len(bounds))[-1], A_ub=A[active], b_ub=b[active], bounds=bounds)
        if result is None:
            return None
        excess = A @ result.x - b
        worst = np.argsort(-excess)[:_ROWS_A_ROUND]
        worst = np.setdiff1d(worst[excess[worst] > _SLACK], active)
        if not len(worst):
            break
        active = np.append(active, worst)
    w = back @ (centre + result.x[:-1])
    return w, maximum_at(rows, w)


def maximum_at(rows: Matrix, w: Vector) -> float:
    """max(rows @ [1, w])."""
    return float((rows @ np.append(1.0, w)).max())


def is_bounded(F: Matrix) -> bool:
    """Whether a polyhedron F x ≤ f is: its rows span the space, and a positive mix of them is 0."""
    mix = _solve(np.zeros(len(F)), A_eq=F.T, b_eq=np.zeros(F.shape[1]), bounds=(1, None))
    return mix is not None and bool(np.linalg.matrix_rank(F) == F.shape[1])


def _solve(cost: Vector, **constraints: Any) -> Any:
    result = optimize.linprog(cost, options=_OPTIONS, **constraints)
    return result if result.success else None


def _orthonormalize(columns: Matrix) -> tuple[Matrix, Matrix]:
    """Q with orthonormal columns that span the same space, and T with Q = columns @ T.

    Powers of s or z make nearly parallel columns, which a solver cannot tell apart.
    """
    if not columns.size:
        return columns, np.zeros((columns.shape[1], 0))
    sizes = nonzero_or_one(np.linalg.norm(columns, axis=0))
    left, values, right = linalg.svd(columns / sizes, full_matrices=False, lapack_driver="gesvd")
    kept = values > _DEPENDENT * values[0]
    return left[:, kept], right[kept].T / values[kept] / sizes[:, None]
