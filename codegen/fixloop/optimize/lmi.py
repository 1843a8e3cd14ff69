"""Linear matrix inequalities for a loop's requirements, and a solve whose answer is checked.

Each `…_lmi` is a matrix that is negative definite when the loop meets the requirement. X > 0 is
the Lyapunov matrix. AX and CX stand for the closed loop's A X and C X, which a change of variables
makes affine in the unknowns. He M means M + Mᵀ.

With a `period` h the loop is in delta form, (x⁺ - x)/h = A x + B w, as `Scaling.apply` gives it.
Its conditions tend to the continuous ones as h → 0, so they stay well conditioned.
"""

import math
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from fixloop.lti import Matrix
from fixloop.lti.plant import Plant
from fixloop.optimize import Budget

Expression: TypeAlias = Any  # a cvxpy expression or a constant array
LoopTerms: TypeAlias = tuple[Expression, Expression, Expression, Expression, Expression]
_MARGINS = (1e-7, 1e-5, 1e-3)  # from just above the solver's tolerance to far above it
_ROUNDING = 1e-14  # of an eigenvalue, for each row of a matrix with a unit diagonal


def region_lmi(L: Matrix, M: Matrix, X: Expression, AX: Expression) -> Expression:
    """L ⊗ X + He(M ⊗ AX): the poles lie in {s : L + M s + Mᵀ conj(s) < 0} (Chilali and Gahinet)."""
    half = cp.kron(M, AX)
    return cp.kron(L, X) + half + half.T


def robust_region_lmi(
    L: Matrix, M: Matrix, P: Expression, loop: LoopTerms, levels: tuple[Expression, Expression]
) -> Expression:
    """The poles lie in the piece (L, M) under every w = Δ z with ‖Δ‖ ≤ 1/γ.

    This is Theorem 3.3 of Chilali, Gahinet and Apkarian, "Robust pole placement in LMI regions".
    With M = M1ᵀ M2, a scaling P > 0, and ∗ for what symmetry gives, it is

        [ L ⊗ X + He(M ⊗ XA)   M1ᵀ ⊗ XB    ∗        ]
        [ ∗                    -P ⊗ γI     ∗        ]
        [ P M2 ⊗ C             P ⊗ D       -P ⊗ γI  ].

    `loop` holds X, X A, X B, C and D. The `levels` stand for γI, at the inputs and the outputs.
    Either P is constant, or they, C and D are.
    """
    X, XA, XB, C, D = loop
    M1, M2 = rank_factors(M)
    B_part, C_part, D_part = cp.kron(M1.T, XB), cp.kron(P @ M2, C), cp.kron(P, D)
    top = [region_lmi(L, M, X, XA), B_part, C_part.T]
    middle = [B_part.T, -cp.kron(P, levels[0]), D_part.T]
    return cp.bmat([top, middle, [C_part, D_part, -cp.kron(P, levels[1])]])


def bounded_real_lmi(
    gamma: Expression, loop: LoopTerms, period: float | None, squared: bool = False
) -> Expression:
    """The H-infinity norm is below `gamma`, by the bounded real lemma:

        [ He AX   B     ∗   ]
        [ ∗       -γI   ∗   ]
        [ CX      D     -γI ].

    `loop` holds X, A X, B, C X and D. If `squared`, the middle block is -I and gamma stands for
    the bound's square. Then X can be shared with `covariance_lmi`.
    """
    X, AX, B, CX, D = loop
    outputs, inputs = D.shape
    middle = [B.T, -(1.0 if squared else gamma) * np.eye(inputs), D.T]
    rows = [[AX + AX.T, B, CX.T], middle, [CX, D, -gamma * np.eye(outputs)]]
    return _in_time_base(rows, [AX, np.zeros(B.T.shape), CX], X, period)


def covariance_lmi(X: Expression, AX: Expression, plant: Plant) -> Expression:
    """He AX + Bw Bwᵀ < 0: X bounds the state's covariance under white w of unit intensity."""
    rows = [[AX + AX.T, plant.Bw], [plant.Bw.T, -np.eye(plant.Bw.shape[1])]]
    return _in_time_base(rows, [AX, np.zeros(plant.Bw.T.shape)], X, plant.period)


def solve_lmis(
    cost: Expression,
    negative: Sequence[Expression],
    others: Sequence[Expression] = (),
    margins: Sequence[float] = _MARGINS,
    budget: Budget | None = None,
) -> bool:
    """Minimizes `cost` with each matrix of `negative` negative definite; pass -X for X > 0.

    True means that the variables now hold values at which those matrices were found negative
    definite outside the solver. False proves nothing. `others` are plain cvxpy constraints, and are
    not re-checked. Each of `margins` is tried in turn as the distance kept from singularity.
    """
    budget = budget or Budget()
    symmetric = [(block + block.T) / 2 for block in negative]
    for margin in margins:
        strict = [block << -margin * np.eye(block.shape[0]) for block in symmetric]
        status = _run(cp.Problem(cp.Minimize(cost), [*strict, *others]), budget)
        if all(is_negative_definite(block.value) for block in symmetric):
            return True
        if status == cp.INFEASIBLE or budget.expired:
            break
    return False


def is_negative_definite(value: Matrix | None) -> bool:
    """By the eigenvalues at unit diagonal, allowing for their own rounding."""
    if value is None or not np.isfinite(value).all() or (np.diag(value) >= 0).any():
        return False
    size = np.sqrt(-np.diag(value))
    return bool(np.linalg.eigvalsh(value / np.outer(size, size)).max() < -_ROUNDING * len(value))


def rank_factors(M: Matrix) -> tuple[Matrix, Matrix]:
    """M = M1ᵀ M2, with as few rows as its rank."""
    U, sizes, Vt = np.linalg.svd(M)
    rank = np.linalg.matrix_rank(M)
    root = np.sqrt(sizes[:rank, None])
    return root * U.T[:rank], root * Vt[:rank]


def _in_time_base(
    rows: list[list[Expression]], border: list[Expression], X: Expression, period: float | None
) -> Expression:
    """In delta form the matrix gains period border X⁻¹ borderᵀ, as a Schur complement."""
    if period is None:
        return cp.bmat(rows)
    border = [math.sqrt(period) * edge for edge in border]
    rows = [[*row, edge] for row, edge in zip(rows, border, strict=True)]
    return cp.bmat([*rows, [*(edge.T for edge in border), -X]])


def _run(problem: Expression, budget: Budget) -> str:
    seconds = max(budget.deadline - time.monotonic(), 1.0)
    # cvxpy warns that an answer may be inaccurate, but the caller checks it.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        # Clarabel's own equilibration sometimes breaks down on a problem that is scaled already.
        for settings in ({}, {"equilibrate_enable": False, "warm_start": False}):
            with suppress(cp.SolverError):
                problem.solve(solver=cp.CLARABEL, time_limit=seconds, max_threads=1, **settings)
                return str(problem.status)
    return str(cp.SOLVER_ERROR)
