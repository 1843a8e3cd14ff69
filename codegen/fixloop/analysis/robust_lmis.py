"""Sufficient conditions for the poles of an uncertain matrix to stay in one LMI region.

They are those of Chilali, Gahinet and Apkarian, "Robust pole placement in LMI regions". The region
is {s : L + M s + Mᵀ conj(s) < 0}. Each test is true only if the solver's answer passes a check
outside it; false proves nothing.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from fixloop.lti import Matrix
from fixloop.lti.lft import Lft
from fixloop.lti.numerics import corner_signs
from fixloop.optimize import lmi
from fixloop.optimize.lmi import Expression

# A full multiplier is sharper, but its unknowns grow with the square of this size.
_LARGEST_FULL_MULTIPLIER = 12


def holds_unstructured(L: Matrix, M: Matrix, loop: Lft) -> bool:
    """Theorem 3.3: for every complex Δ of norm at most 1, whatever `loop.owners` says."""
    X = cp.Variable(loop.A.shape, symmetric=True)
    P = cp.Variable((np.linalg.matrix_rank(M),) * 2, symmetric=True)
    terms = X, X @ loop.A, X @ loop.B, loop.C, loop.D
    levels = np.eye(loop.B.shape[1]), np.eye(len(loop.C))
    return _feasible([-X, -P, lmi.robust_region_lmi(L, M, P, terms, levels)])


def holds_fractional(L: Matrix, M: Matrix, loop: Lft) -> bool:
    """Theorem 4.1: for real parameters in [-1, 1], with a Lyapunov matrix affine in them.

    The signals are η, then p = Δ q for each rank of M = M1ᵀ M2, then δᵢ η for each parameter, where

        motion = (L/2 ⊗ I + M ⊗ A) η + (M1ᵀ ⊗ B) p,    q = (M2 ⊗ C) η + (I ⊗ D) p.

    With X(δ) = X₀ + Σ δᵢ Xᵢ, the region's condition is ηᵀ (I ⊗ X(δ)) motion < 0. That is a
    quadratic form in the signals. It is negative wherever they come from some δ if it stays
    negative definite after adding a multiplier: a form that is not negative there.
    """
    M1, M2 = lmi.rank_factors(M)
    used = np.unique(loop.owners)
    identity = np.eye(len(loop.A))
    size = len(L) * len(identity)
    owners = np.append(np.tile(loop.owners, len(M1)), np.repeat(used, size))
    signals = np.eye(size + len(owners))
    eta, p, products = np.vsplit(signals, [size, size + len(M1) * len(loop.D)])
    motion = np.kron(L / 2, identity) @ eta + np.kron(M, loop.A) @ eta + np.kron(M1.T, loop.B) @ p
    q = np.kron(M2, loop.C) @ eta + np.kron(np.eye(len(M1)), loop.D) @ p
    X = [cp.Variable(identity.shape, symmetric=True) for _ in range(len(used) + 1)]
    carriers = zip([eta, *np.vsplit(products, len(used))], X, strict=True)
    form: Expression = sum(c.T @ lmi.kron(np.eye(len(L)), x) @ motion for c, x in carriers)
    multiplier = _full_multiplier if len(owners) <= _LARGEST_FULL_MULTIPLIER else _scalings
    slack, valid = multiplier(np.vstack([q, *[eta] * len(used)]), signals[size:], owners)
    return _feasible([-X[0], form + form.T + slack, *valid])


def holds_affine(L: Matrix, M: Matrix, loop: Lft, *, fixed: bool = False) -> bool:
    """Theorem 4.2, by multi-convexity, for a loop with D = 0.

    With A(δ) = A + Σ δᵢ Aᵢ, X(δ) = X₀ + Σ δᵢ Xᵢ and mᵢ > 0, the matrix

        L ⊗ X(δ) + He(M ⊗ X(δ) A(δ)) + Σ δᵢ² mᵢ I

    is convex in each δᵢ if He(M ⊗ Xᵢ Aᵢ) + mᵢ I > 0. So it is negative on the whole box if it is at
    the corners. If X is `fixed` there are no Xᵢ or mᵢ, and the parameters may vary in time.
    """
    masks = [loop.owners == owner for owner in np.unique(loop.owners)]
    slopes = [loop.B[:, mask] @ loop.C[mask] for mask in masks]
    X0 = cp.Variable(loop.A.shape, symmetric=True)
    identity = np.eye(len(L) * len(loop.A))
    X = [] if fixed else [cp.Variable(loop.A.shape, symmetric=True) for _ in slopes]
    m = [cp.Variable((1, 1)) for _ in X]
    negative = [-X0, *(-bound for bound in m)]
    for Xi, Ai, bound in zip(X, slopes, m, strict=False):
        negative.append(-lmi.region_lmi(0 * L, M, Xi, Xi @ Ai) - bound[0, 0] * identity)
    for signs in corner_signs(np.ones(len(slopes), bool)):
        A = loop.A + sum(sign * Ai for sign, Ai in zip(signs, slopes, strict=True))
        at = X0 + sum(sign * Xi for sign, Xi in zip(signs, X, strict=False))
        negative.append(lmi.region_lmi(L, M, at, at @ A) + sum(b[0, 0] for b in m) * identity)
    return _feasible(negative)


def _full_multiplier(
    q: Matrix, p: Matrix, owners: NDArray[np.int_]
) -> tuple[Expression, list[Expression]]:
    """A form that is not negative whenever p = diag(δ[owners]) q, and what makes it so.

    It is concave in p, so it is enough that it be positive at the corners of the box.
    """
    size = len(owners)
    weight = cp.Variable((2 * size, 2 * size), symmetric=True)
    used, position = np.unique(owners, return_inverse=True)
    corners = corner_signs(np.ones(len(used), bool))
    graphs = [np.vstack([np.eye(size), np.diag(corner[position])]) for corner in corners]
    both = np.vstack([q, p])
    return both.T @ weight @ both, [weight[size:, size:], *(-g.T @ weight @ g for g in graphs)]


def _scalings(
    q: Matrix, p: Matrix, owners: NDArray[np.int_]
) -> tuple[Expression, list[Expression]]:
    """The same from S > 0 and a skew G for each δ: qᵀS q - pᵀS p + 2 qᵀG p = (1 - δ²) qᵀS q."""
    form = 0
    valid = []
    for owner in np.unique(owners):
        qi, pi = q[owners == owner], p[owners == owner]
        S = cp.Variable((len(qi), len(qi)), symmetric=True)
        upper = cp.vec_to_upper_tri(cp.Variable(len(qi) * (len(qi) + 1) // 2))
        skew = qi.T @ (upper - upper.T) @ pi
        form += qi.T @ S @ qi - pi.T @ S @ pi + skew + skew.T
        valid.append(-S)
    return form, valid


def _feasible(negative: Sequence[Expression]) -> bool:
    # The conditions are homogeneous, so one margin is as good as another.
    return lmi.solve_lmis(0, negative, margins=(1e-3,))
