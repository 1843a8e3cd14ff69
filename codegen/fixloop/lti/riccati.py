"""The linear-quadratic regulator, continuous and discrete.

u = -K x minimizes the integral, or the sum, of xᵀQx + uᵀRu + 2 xᵀNu. The least cost is xᵀPx, where
P is the stabilizing solution of Riccati's equation:

    continuous:  AᵀP + PA - Kᵀ R K + Q = 0,                K = R⁻¹ (BᵀP + Nᵀ)
    discrete:    AᵀPA - P - Kᵀ (R + BᵀPB) K + Q = 0,       K = (R + BᵀPB)⁻¹ (BᵀPA + Nᵀ)

`lqr` checks its arguments and explains a failure. `try_lqr` and `solve_riccati` check only their
answer. `lq_gain` checks nothing, and gives a search its initial guesses.
"""

import contextlib
import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from fixloop import InputError, Refusal
from fixloop.lti import TINY, Json, Matrix, Vector, controllability, matrix
from fixloop.lti.numerics import nonzero_or_one, solve_lyapunov
from fixloop.lti.poles import format_poles
from fixloop.lti.systems import poles_of
from fixloop.region import Region

_MOST_DOUBLINGS = 40  # a horizon of 2⁴⁰ samples
_CONVERGED = 1e-10  # the relative rise of P in one doubling
_LARGE_ORDER = 16  # states; beyond this, doubling is faster than SciPy's QZ method
_MOST_DECAY = 5.0  # in a sample: shifting a pair by more than e⁵ ruins its conditioning
_RESIDUAL = 1e-6  # relative: what an accepted P may leave of its equation
_UNDAMPED = 1e-7  # a damping below this is the rounding of a pole on the imaginary axis
_TYPED = 1e-6  # relative: how far a weight that was typed may be from symmetric or semidefinite
_NEWTON_STEPS = 6  # the Schur method loses digits on a plant that is hard to control
_SINGULAR = 1e-12  # of a matrix with entries near 1: above the rounding of doubles, and no more
_AROUND_THE_PACE = (0.3, 1.0, 3.0)  # frequencies over a typical one: no one zero hides them all
_TEST_POINTS = 1 + np.exp(1j) * np.array([1.0, 1e-2, 1e-4])  # in z, for slow and fast sampling


@dataclass(frozen=True, eq=False)
class Regulator:
    """u = -K x minimizes the integral, or the sum, of xᵀQx + uᵀRu. The least cost is xᵀPx."""

    K: Matrix
    P: Matrix
    Q: Matrix
    R: Matrix

    def facts(self) -> dict[str, Json]:
        """The weights and the cost matrix, for the result file."""
        return {"Q": self.Q.tolist(), "R": self.R.tolist(), "P": self.P.tolist()}


def lqr(
    A: ArrayLike, B: ArrayLike, Q: ArrayLike = 1.0, R: ArrayLike = 1.0, period: float | None = None
) -> Regulator:
    """The regulator for these weights. With a `period`, the pair is discrete."""
    A, B = controllability.as_pair(A, B)
    Q, R = weight_matrix(Q, len(A), "Q"), input_weight(R, B.shape[1], "R", period)
    controllability.require_controllable(A, B, period, Region())
    require_unique_gain(A, B, Q, R)
    if regulator := try_lqr(A, B, Q, R, period):
        return regulator
    unseen = controllability.uncontrollable_poles(A.T, Q, period)
    if len(marginal := unseen[abs(unseen.real) <= _UNDAMPED * abs(unseen)]):
        raise Refusal(
            f"Q does not weigh the undamped {format_poles(marginal)}, so the best gain leaves it "
            "there. Give weight to the states that it moves."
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


def try_lqr(A: Matrix, B: Matrix, Q: Matrix, R: Matrix, period: float | None) -> Regulator | None:
    """The stabilizing solution, worked out in whichever units give one that checks."""
    scaling = controllability.scale_pair(A, B, period)[2]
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
    """P, if one is found that stabilizes and that fits the equation when it is put back.

    For the loop A - B K, the equation says that the `fall` of xᵀPx equals the `cost` Q + KᵀRK.
    Newton's method mends a residual by a Lyapunov equation of that loop (Kleinman; Hewer).
    """
    solve = linalg.solve_discrete_are if period else linalg.solve_continuous_are
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
        P = matrix(solve(A, B, Q, R))
        for _ in range(_NEWTON_STEPS):
            K = optimal_gain(A, B, P, R, period)
            closed = A - B @ K
            if not _is_stable(closed, period):
                break
            cost = Q + K.T @ R @ K
            fall = P - closed.T @ P @ closed if period else -closed.T @ P - P @ closed
            noise = _SINGULAR * (abs(P).max() + R.max())
            if abs(fall - cost).max() <= _RESIDUAL * abs(cost).max() + noise:
                return P
            change = solve_lyapunov(closed.T, cost - fall, period)
            P = P + (change + change.T) / 2
    return None


def lq_gain(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix, period: float | None, N: Matrix | None = None
) -> Matrix:
    """The optimal gain, unchecked. Raises ValueError if the solver finds none."""
    solve = linalg.solve_continuous_are if period is None else linalg.solve_discrete_are
    with warnings.catch_warnings(action="ignore"):  # the caller judges the gain
        is_large = period and N is None and len(A) > _LARGE_ORDER
        P = _solve_by_doubling(A, B, Q, R) if is_large else None
        return optimal_gain(A, B, solve(A, B, Q, R, s=N) if P is None else P, R, period, N)


def lq_gain_in_disc(A: Matrix, B: Matrix, centre: float, radius: float, weight: float) -> Matrix:
    """A gain, unchecked, that puts the eigenvalues of A - B K in a disc of their own plane.

    It is the discrete regulator of (A - centre I)/radius, for which that disc is the unit one
    (Furuta and Kim). In scaled units, Q = weight I and R = I. Raises ValueError as `lq_gain` does.

    Each state is sized by the most that an input moves it at the pace of the modes, as seen from
    the disc's right end. In trials, the sizes of `Scaling.of` gave some loops a higher sensitivity.
    """
    identity = np.eye(len(A))
    from_edge = A - (centre + radius) * identity
    pace = np.exp(np.log(abs(np.linalg.eigvals(from_edge)).clip(min=TINY)).mean())
    pencils = from_edge - 1j * pace * np.multiply.outer(_AROUND_THE_PACE, identity)
    reach = abs(np.linalg.solve(pencils, B[None])).max(axis=(0, 2))
    x = np.where(reach > 0, reach, reach.max() or 1.0)
    with np.errstate(all="ignore"):
        a, b = (A - centre * identity) / radius * x / x[:, None], B / x[:, None]
        push = np.linalg.norm(b, axis=0).clip(min=TINY)
        K = lq_gain(a, b / push, weight * identity, np.eye(len(push)), period=1.0)
        return matrix(K * radius / push[:, None] / x)


def optimal_gain(
    A: Matrix, B: Matrix, P: Matrix, R: Matrix, period: float | None, N: Matrix | None = None
) -> Matrix:
    """The gain that goes with the solution P of Riccati's equation."""
    weight, pull = (R, B.T @ P) if period is None else (R + B.T @ P @ B, B.T @ P @ A)
    return matrix(np.linalg.solve(weight, pull if N is None else pull + N.T))


def shift_for_decay(
    A: Matrix, B: Matrix, decay: float, period: float | None
) -> tuple[Matrix, Matrix]:
    """The pair whose stabilizing gains make (A, B) decay at `decay` rad/s (Anderson and Moore).

    It is the pair of x exp(decay t) and u exp(decay t).
    """
    if period is None:
        return A + decay * np.eye(len(A)), B
    growth = math.exp(min(decay * period, _MOST_DECAY))
    return growth * A, growth * B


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
    spectrum, _, scale = _unit_spectrum(W)
    if (abs(W - W.T) > _TYPED * np.outer(scale, scale)).any():
        raise InputError(key, "it is not symmetric", "Make it equal to its transpose")
    if spectrum.min() < (_SINGULAR if definite else -_TYPED):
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


def _solve_by_doubling(A: Matrix, B: Matrix, Q: Matrix, R: Matrix) -> Matrix | None:
    """The discrete P, by doubling the horizon at each step (Anderson); None if that diverges.

    From G = B R⁻¹ Bᵀ and P = Q, with W = (I + G P)⁻¹, each step is
    A ← A W A,  G ← G + A W G Aᵀ,  P ← P + Aᵀ P W A.
    """
    G, P = B @ np.linalg.solve(R, B.T), Q
    for _ in range(_MOST_DOUBLINGS):
        W = np.linalg.inv(np.eye(len(A)) + G @ P)
        rise = A.T @ P @ W @ A
        A, G, P = A @ W @ A, G + A @ W @ G @ A.T, P + rise
        if (abs(rise.diagonal()) < _CONVERGED * P.diagonal()).all():
            return P
    return None


def _is_stable(closed: Matrix, period: float | None) -> bool:
    poles = poles_of(closed, period)
    speed = min(abs(poles).max(), 1 / period if period else math.inf)
    return bool(poles.real.max() < -_SINGULAR * speed)


def _free_inputs(R: Matrix) -> Matrix:
    """A basis of the null space of R: the inputs that cost nothing."""
    values, vectors, scale = _unit_spectrum(R)
    return np.asarray(vectors[:, values < _SINGULAR] / scale[:, None])


def _unit_spectrum(W: Matrix) -> tuple[Vector, Matrix, Vector]:
    """The eigenvalues and eigenvectors of a weight scaled to a unit diagonal, and that scale."""
    scale = nonzero_or_one(np.sqrt(abs(np.diag(W))))
    values, vectors = np.linalg.eigh(W / np.outer(scale, scale))
    return values, vectors, scale
