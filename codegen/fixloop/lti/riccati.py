"""LQ gains straight from a Riccati solver, unchecked: guesses for a search to judge.

The linear-quadratic regulator, continuous and discrete.
"""

import contextlib
import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from fixloop import InputError, Refusal
from fixloop.lti import Json, Matrix, Vector, matrix
from fixloop.lti.controllability import (
    as_pair,
    require_controllable,
    scale_pair,
    uncontrollable_poles,
)
from fixloop.lti.numerics import nonzero_or_one, solve_lyapunov
from fixloop.lti.poles import format_poles
from fixloop.lti.systems import poles_of
from fixloop.region import Region

_MOST_DOUBLINGS = 40
_NEWTON_STEPS = 6  # the Schur method loses digits on a plant that is hard to control
_SINGULAR = 1e-12  # of a matrix with entries near 1: above the rounding of doubles, and no more
_TEST_POINTS = 1 + np.exp(1j) * np.array([1.0, 1e-2, 1e-4])  # in z, for slow and fast sampling


def lq_gain(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix, period: float | None, N: Matrix | None = None
) -> Matrix:
    """The K of u = -K x for the cost xᵀQx + uᵀRu + 2 xᵀNu. Raises ValueError if none is found."""
    solve = linalg.solve_continuous_are if period is None else linalg.solve_discrete_are
    return optimal_gain(A, B, solve(A, B, Q, R, s=N), R, period, N)


def lq_gain_by_doubling(A: Matrix, B: Matrix, Q: Matrix, R: Matrix, period: float) -> Matrix:
    """`lq_gain` in discrete time, by doubling the horizon (Anderson).

    On large plants this takes a fraction of the time of SciPy's QZ method.
    """
    leap, reach, P = A, B @ np.linalg.solve(R, B.T), Q
    for _ in range(_MOST_DOUBLINGS):
        closed = np.linalg.inv(np.eye(len(A)) + reach @ P)
        rise = leap.T @ P @ closed @ leap
        leap, reach, P = leap @ closed @ leap, reach + leap @ closed @ reach @ leap.T, P + rise
        if (abs(rise.diagonal()) < 1e-10 * P.diagonal()).all():
            return optimal_gain(A, B, P, R, period)
    return lq_gain(A, B, Q, R, period)


def optimal_gain(
    A: Matrix, B: Matrix, P: Matrix, R: Matrix, period: float | None, N: Matrix | None = None
) -> Matrix:
    """The gain that goes with the solution P of Riccati's equation."""
    weight, pull = (R, B.T @ P) if period is None else (R + B.T @ P @ B, B.T @ P @ A)
    return matrix(np.linalg.solve(weight, pull if N is None else pull + N.T))


def shift_for_decay(
    A: Matrix, B: Matrix, decay: float, period: float | None, most_a_sample: float
) -> tuple[Matrix, Matrix]:
    """The pair whose stabilizing gains make (A, B) decay at this rate (Anderson and Moore)."""
    if period is None:
        return A + decay * np.eye(len(A)), B
    growth = math.exp(min(decay * period, most_a_sample))
    return growth * A, growth * B


@dataclass(frozen=True, eq=False)
class Regulator:
    """u = -K x minimizes the integral, or the sum, of xᵀQx + uᵀRu. The least cost is xᵀPx."""

    K: Matrix
    P: Matrix
    Q: Matrix
    R: Matrix

    def facts(self) -> dict[str, Json]:
        return {"Q": self.Q.tolist(), "R": self.R.tolist(), "P": self.P.tolist()}


def lqr(
    A: ArrayLike, B: ArrayLike, Q: ArrayLike = 1.0, R: ArrayLike = 1.0, period: float | None = None
) -> Regulator:
    """The regulator for these weights. With a `period`, the pair is discrete."""
    A, B = as_pair(A, B)
    Q, R = weight_matrix(Q, len(A), "Q"), input_weight(R, B.shape[1], "R", period)
    require_controllable(A, B, period, Region())
    require_unique_gain(A, B, Q, R)
    regulator = try_lqr(A, B, Q, R, period)
    if regulator is not None:
        return regulator
    unseen = uncontrollable_poles(A.T, Q, period)
    if len(marginal := unseen[abs(unseen.real) <= 1e-7 * abs(unseen)]):
        raise Refusal(
            f"Q does not weigh the undamped {format_poles(marginal)}, so the best gain leaves it "
            "there. "
            "Give weight to the states that it moves."
        )
    if _free_inputs(R).size:
        raise Refusal(
            "With this singular R, no stabilizing gain was found to be optimal. That is so if the "
            "path from the unweighted inputs to the states that Q weighs has a zero on the unit "
            "circle, as a sampled double integrator has. Weigh more states in Q, or raise R."
        )
    raise Refusal(
        "The Riccati equation could not be solved accurately: the plant is nearly uncontrollable, "
        "or the weights span too many orders of magnitude. Bring Q and R nearer in size."
    )


def require_unique_gain(A: Matrix, B: Matrix, Q: Matrix, R: Matrix) -> None:
    """Refuses weights for which R + BᵀPB is singular, without solving for P.

    With G(z) = (zI - A)⁻¹B and the return difference W = I + K G, Kalman's identity is
    R + G(1/z)ᵀ Q G(z) = W(1/z)ᵀ (R + BᵀPB) W(z). So R + BᵀPB is definite just if Q^½ G(z) has
    full column rank on the null space of R, at all but a few z.
    """
    free = _free_inputs(R)
    if not free.size:
        return
    values, vectors, scale = _unit_spectrum(Q)
    weighed = vectors[:, values > _SINGULAR].T * scale  # the same row space as Q^½
    for z in _TEST_POINTS if len(weighed) else ():
        G = np.linalg.solve(z * np.eye(len(A)) - A, B)
        # Entries are judged against what they would be if nothing cancelled, so units do not count.
        gains, sizes = weighed @ G @ free, abs(weighed) @ abs(G) @ abs(free)
        for axis in (0, 1):
            largest = nonzero_or_one(sizes.max(axis=axis, keepdims=True))
            gains, sizes = gains / largest, sizes / largest
        if np.linalg.matrix_rank(gains, _SINGULAR) == free.shape[1]:
            return
    raise Refusal(
        "R + B'PB is singular: some combination of the inputs costs nothing in R and moves nothing "
        "that Q weighs, so no one gain is optimal. Raise R for those inputs, or weigh more states."
    )


def try_lqr(A: Matrix, B: Matrix, Q: Matrix, R: Matrix, period: float | None) -> Regulator | None:
    """The stabilizing solution, worked out in whichever units give one that checks."""
    scaling = scale_pair(A - np.eye(len(A)) * bool(period), B)[2]
    for x, u in ((scaling.states, scaling.inputs), (np.ones(len(A)), np.ones(len(R)))):
        q, r = Q * np.outer(x, x), R * np.outer(u, u)
        size = float(r.max() or q.max())
        P = solve_riccati(A * x / x[:, None], B * u / x[:, None], q / size, r / size, period)
        if P is not None:
            P = P * size / np.outer(x, x)
            return Regulator(optimal_gain(A, B, P, R, period), P, Q, R)
    return None


def solve_riccati(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix, period: float | None
) -> Matrix | None:
    """P, if one is found that stabilizes and that fits the equation when it is put back."""
    solve = linalg.solve_discrete_are if period else linalg.solve_continuous_are
    with warnings.catch_warnings(), contextlib.suppress(ValueError):
        warnings.simplefilter("ignore")  # each answer is checked
        P = matrix(solve(A, B, Q, R))
        for _ in range(_NEWTON_STEPS):
            K = optimal_gain(A, B, P, R, period)
            closed, cost = A - B @ K, Q + K.T @ R @ K
            if not _is_stable(closed, period):
                break
            fall = P - closed.T @ P @ closed if period else -closed.T @ P - P @ closed
            noise = 1e-12 * (abs(P).max() + R.max())
            if abs(fall - cost).max() <= 1e-6 * abs(cost).max() + noise:
                return P
            change = solve_lyapunov(closed.T, cost - fall, period)
            P = P + (change + change.T) / 2
    return None


def _is_stable(closed: Matrix, period: float | None) -> bool:
    poles = poles_of(closed, period)
    speed = min(abs(poles).max(), 1 / period if period else math.inf)
    return bool(poles.real.max() < -1e-12 * speed)


def weight_matrix(given: ArrayLike | None, size: int, key: str, definite: bool = False) -> Matrix:
    """A number, a diagonal or a matrix as a symmetric matrix. The default is the identity."""
    remedy = f"Give a number, {size} numbers for the diagonal, or a {size} by {size} matrix"
    try:
        values = np.array(1.0 if given is None else given, dtype=np.float64)
    except ValueError:
        raise InputError(key, "its rows differ in length", remedy) from None
    if values.shape not in ((), (size,), (size, size)) or not np.isfinite(values).all():
        raise InputError(key, f"it is not {size} by {size} finite numbers", remedy)
    W = values if values.ndim == 2 else values * np.eye(size)
    roots = np.sqrt(np.where(np.diag(W) == 0, 1.0, abs(np.diag(W))))
    unit = W / np.outer(roots, roots)
    if abs(unit - unit.T).max() > 1e-6:
        raise InputError(key, "it is not symmetric", "Make it equal to its transpose")
    if np.linalg.eigvalsh(unit).min() < (_SINGULAR if definite else -1e-6):
        kind = "positive definite" if definite else "positive semidefinite"
        raise InputError(key, f"it is not {kind}", "Raise its diagonal")
    return matrix((W + W.T) / 2)


def input_weight(given: ArrayLike | None, size: int, key: str, period: float | None) -> Matrix:
    """R. The continuous gain is R⁻¹BᵀP; the discrete one inverts only R + BᵀPB."""
    R = weight_matrix(given, size, key)
    if period is None and _free_inputs(R).size:
        cause = "it is not positive definite, so in continuous time the best gain is infinite"
        raise InputError(key, cause, "Raise its diagonal, or add [sampling]")
    return R


def _free_inputs(R: Matrix) -> Matrix:
    """A basis of the null space of R: the inputs that cost nothing."""
    values, vectors, scale = _unit_spectrum(R)
    return np.asarray(vectors[:, values < _SINGULAR] / scale[:, None])


def _unit_spectrum(W: Matrix) -> tuple[Vector, Matrix, Vector]:
    """The eigenvalues and eigenvectors of a weight scaled to a unit diagonal, and that scale."""
    scale = nonzero_or_one(np.sqrt(abs(np.diag(W))))
    values, vectors = np.linalg.eigh(W / np.outer(scale, scale))
    return values, vectors, scale
