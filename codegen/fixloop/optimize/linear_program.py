"""The linear programs of the polynomial methods.

Their answers are only proposals: each controller that is made from one is measured afresh.
"""

from typing import Any

import numpy as np
from scipy import linalg, optimize

from fixloop.lti import Matrix, Vector
from fixloop.lti.numerics import nonzero_or_one

_OPTIONS = {
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "maxiter": 20_000,
    "presolve": False,
}
_FIRST_ROWS = 200
_MOST_ROUNDS = 30
_SLACK = 1e-7


def minimize_l1(rows: Matrix, values: Vector) -> tuple[Vector, Vector] | None:
    """The h of least ‖h‖₁ with h @ rows = values, and the multipliers of those equations."""
    scale, both = float(np.linalg.norm(values)) or 1.0, np.hstack([rows.T, -rows.T])
    result = _solved(np.ones(2 * len(rows)), A_eq=both, b_eq=values / scale)
    if result is None:
        return None
    above, below = np.split(result.x * scale, 2)
    return above - below, result.eqlin.marginals


def minimize_maximum(
    rows: Matrix, bounded: Matrix | None = None, floor: float = 0.0
) -> tuple[Vector, float] | None:
    """The w that makes max(rows @ [1, w]) least, with bounded @ [1, w] ≤ 1, and that maximum.

    It stops at `floor`. Few rows bind, so they are brought in as they are found violated.
    """
    both = rows if bounded is None else np.vstack([rows, bounded])
    slopes, back = _orthonormal(both[:, 1:])
    aimed = np.arange(len(both)) < len(rows)
    # Measured from the least-squares point, so that the solver sees no huge offsets cancel.
    centre = -slopes.T @ both[:, 0]
    A, b = np.column_stack([slopes, -1.0 * aimed]), ~aimed - both[:, 0] - slopes @ centre
    active = np.unique(np.linspace(0, len(A) - 1, _FIRST_ROWS).astype(int))
    cost, bounds = np.eye(A.shape[1])[-1], [(None, None)] * len(centre) + [(floor, None)]
    for _ in range(_MOST_ROUNDS):
        result = _solved(cost, A_ub=A[active], b_ub=b[active], bounds=bounds)
        if result is None:
            return None
        excess = A @ result.x - b
        worst = np.argsort(-excess)[:_FIRST_ROWS]
        worst = np.setdiff1d(worst[excess[worst] > _SLACK], active)
        if not len(worst):
            break
        active = np.append(active, worst)
    w = back @ (centre + result.x[:-1])
    return w, float((rows[:, 0] + rows[:, 1:] @ w).max())


def is_bounded(F: Matrix) -> bool:
    """Whether a polyhedron F x ≤ f is: its rows span the space, and a positive mix of them is 0."""
    mix = _solved(np.zeros(len(F)), A_eq=F.T, b_eq=np.zeros(F.shape[1]), bounds=(1, None))
    return mix is not None and bool(np.linalg.matrix_rank(F) == F.shape[1])


def _solved(cost: Vector, **constraints: Any) -> Any:
    result = optimize.linprog(cost, options=_OPTIONS, **constraints)
    return result if result.success else None


def _orthonormal(columns: Matrix) -> tuple[Matrix, Matrix]:
    """Q with orthonormal columns that span the same space, and T with Q = columns @ T.

    Powers of s or z make nearly parallel columns, which a solver cannot tell apart.
    """
    if not columns.size:
        return columns, np.zeros((columns.shape[1], 0))
    sizes = nonzero_or_one(np.linalg.norm(columns, axis=0))
    left, values, right = linalg.svd(columns / sizes, full_matrices=False, lapack_driver="gesvd")
    kept = values > 1e-13 * values[0]
    return left[:, kept], right[kept].T / values[kept] / sizes[:, None]
