"""Matrices that are negative definite when a loop meets a requirement.

X > 0 is the Lyapunov matrix, and AX and CX stand for the closed loop's A X and C X, which a change
of variables makes affine. With a `period` the loop is in delta form, as `Scaling.apply` gives it.

Solves strict LMIs with Clarabel, and believes only what it can check afterwards.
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
from fixloop.optimize import Budget

Expression: TypeAlias = Any  # a cvxpy expression or a constant array
_MARGINS = (1e-7, 1e-5, 1e-3)


def region_lmi(L: Matrix, M: Matrix, X: Expression, AX: Expression) -> Expression:
    """L ⊗ X + M ⊗ AX + (M ⊗ AX)ᵀ: the poles lie in the piece (L, M) (Chilali and Gahinet)."""
    size = range(len(L))

    def block(i: int, j: int) -> Expression:
        # cvxpy takes as long over a term that is zero as over any other.
        pairs = ((L[i, j], X), (M[i, j], AX), (M[j, i], AX.T))
        terms = [weight * term for weight, term in pairs if weight]
        return sum(terms[1:], terms[0]) if terms else np.zeros(X.shape)

    return cp.bmat([[block(i, j) for j in size] for i in size])


def bounded_real_lmi(
    gamma: Expression,
    X: Expression,
    AX: Expression,
    B: Expression,
    CX: Expression,
    D: Expression,
    period: float | None = None,
    squared: bool = False,
) -> Expression:
    """The H-infinity norm of (A, B, C, D) is below `gamma`: the bounded real lemma.

    If `squared`, gamma stands for the bound's square, and X can be shared with `covariance_below`.
    """
    outputs, inputs = D.shape
    rows = [
        [AX + AX.T, B, CX.T],
        [B.T, -(1.0 if squared else gamma) * np.eye(inputs), D.T],
        [CX, D, -gamma * np.eye(outputs)],
    ]
    if period is None:
        return cp.bmat(rows)
    # In delta form the lemma gains the term period (A X) X⁻¹ (A X)ᵀ, and its like in C.
    root = math.sqrt(period)
    border = [root * AX, np.zeros(B.T.shape), root * CX]
    rows = [[*row, edge] for row, edge in zip(rows, border, strict=True)]
    return cp.bmat([*rows, [*(edge.T for edge in border), -X]])


def covariance_lmi(
    X: Expression, AX: Expression, B: Expression, period: float | None = None
) -> Expression:
    """X bounds the state's covariance under white noise of unit intensity."""
    identity = np.eye(B.shape[1])
    if period is None:
        return cp.bmat([[AX + AX.T, B], [B.T, -identity]])
    root, zero = math.sqrt(period), np.zeros(B.shape)
    return cp.bmat([[AX + AX.T, B, root * AX], [B.T, -identity, zero.T], [root * AX.T, zero, -X]])


def output_covariance_lmi(bound: Expression, X: Expression, CX: Expression) -> Expression:
    """C X Cᵀ < bound."""
    return -cp.bmat([[bound, CX], [CX.T, X]])


def solve_lmis(
    cost: Expression,
    negative: Sequence[Expression],
    others: Sequence[Expression] = (),
    *,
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
    """By the eigenvalues at unit diagonal, with room for their own rounding."""
    if value is None or not np.isfinite(value).all() or (np.diag(value) >= 0).any():
        return False
    size = np.sqrt(-np.diag(value))
    return bool(np.linalg.eigvalsh(value / np.outer(size, size)).max() < -1e-14 * len(value))


def _run(problem: Expression, budget: Budget) -> str:
    seconds = max(budget.deadline - time.monotonic(), 1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # "may be inaccurate": the caller checks
        # Clarabel's own equilibration sometimes breaks down on a problem that is scaled already.
        for settings in ({}, {"equilibrate_enable": False, "warm_start": False}):
            with suppress(cp.SolverError):
                problem.solve(solver=cp.CLARABEL, time_limit=seconds, max_threads=1, **settings)
                return str(problem.status)
    return str(cp.SOLVER_ERROR)


def robust_region_lmi(
    L: Matrix,
    M: Matrix,
    P: Expression,
    X: Expression,
    XA: Expression,
    channel: tuple[Expression, Expression, Expression],
    levels: tuple[Expression, Expression],
) -> Expression:
    """The bounded real lemma of the region, for the channel (X B, C, D).

    `levels` stand where Theorem 3.3 has γ I, for the inputs and for the outputs. Either P is
    constant, or they, C and D are.
    """
    (M1, M2), (XB, C, D) = _factors(M), channel
    B_part, C_part, D_part = _kron(M1.T, XB), _kron(P @ M2, C), _kron(P, D)
    return cp.bmat(
        [
            [region_lmi(L, M, X, XA), B_part, C_part.T],
            [B_part.T, -_kron(P, levels[0]), D_part.T],
            [C_part, D_part, -_kron(P, levels[1])],
        ]
    )


def _factors(M: Matrix) -> tuple[Matrix, Matrix]:
    """M = M1ᵀ M2, with as few rows as its rank."""
    U, sizes, Vt = np.linalg.svd(M)
    rank = np.linalg.matrix_rank(M)
    root = np.sqrt(sizes[:rank, None])
    return root * U.T[:rank], root * Vt[:rank]


def _kron(small: Expression, block: Expression) -> Expression:
    rows, columns = small.shape
    return cp.bmat([[small[i, j] * block for j in range(columns)] for i in range(rows)])
