"""State feedback of least gain, by LMIs on a matrix fraction.

These are Problems 4.6 and 4.7 of Datta and Chakraborty, "Feedback norm minimization with regional
pole placement". With the coprime fraction (sI - A)⁻¹ B = R(s) P(s)⁻¹, the poles under u = -K x are
the zeros of P(s) + K R(s). For any unimodular U(s) they are also the zeros of

    P(s) U(s) + Y(s),    Y = K R U,

which is linear in U and Y. Column j of each has degree d_j at most, where the d_j are the
controllability indices. So a polynomial matrix is kept as its coefficients on the monomials
1, s … s^d_j of each column in turn.
"""

import itertools
from collections.abc import Iterator, Sequence

import cvxpy as cp
import numpy as np
from scipy import linalg

from fixloop.lti import Matrix
from fixloop.lti.controllability import CompanionForm
from fixloop.lti.placement import PoleAssignment
from fixloop.lti.plant import Plant
from fixloop.lti.poles import has_eigenvalues
from fixloop.optimize import Budget
from fixloop.optimize.lmi import Expression, region_lmi, solve_lmis
from fixloop.region import Region, lmi_pieces, shrink_region

_DEPTHS = (0.01, 0.04, 0.15, 0.6)  # how far inside the region a central polynomial's zeros are put
_QUICK_DEPTH = 0.15  # the same, where only one is tried; from trials
_RECENTRINGS = 16  # at most; from trials
_PROGRESS = 0.995  # a recentring must lower the norm to this share, or it is the last
_FIXED_CHOICES = 12  # denominators with the same zeros that are tried; from trials


def gain_in_region(
    pair: Plant, region: Region, rate: float, budget: Budget, thorough: bool = True
) -> Matrix | None:
    """A small K with the poles in the region (Problem 4.6), or None, which proves nothing.

    `pair` gives A, B and the period, and `rate` is the loop's speed, in rad/s. The first central
    polynomials have the plant's own poles, moved into the region. After that each answer is the
    next one's centre, for as long as the true norm falls. Unless it is `thorough`, one central
    polynomial is all that is tried.
    """
    depths = _DEPTHS if thorough else (_QUICK_DEPTH,)
    regions = (shrink_region(region, depth, rate) for depth in depths)
    tasks = [PoleAssignment.into(pair.A, pair.B, pair.period, inner, rate) for inner in regions]
    pieces = lmi_pieces(region, rate, pair.period and pair.period * rate)
    task = tasks[0]  # they differ only in their poles
    fraction = _MatrixFraction(task, budget)
    found = [K for x in tasks if (K := fraction.in_region(x.small_gain(), pieces)) is not None]
    best = min(found, key=task.norm, default=None)
    if best is None:
        return None
    for _ in range(_RECENTRINGS if thorough else 0):
        K = fraction.in_region(best, pieces)
        if K is None or task.norm(K) > _PROGRESS * task.norm(best):
            break
        best = K
    return task.unscaled(best)


def gain_at_poles(task: PoleAssignment, budget: Budget) -> Matrix | None:
    """A small K with the task's poles (Problem 4.7), from several denominators that have them."""
    fraction = _MatrixFraction(task, budget)
    designed = (task.by_deflation(seed) for seed in range(_FIXED_CHOICES) if not budget.expired)
    found = [K for start in designed if (K := fraction.at_poles(start)) is not None]
    right = [K for K in found if has_eigenvalues(task.A - task.B @ K, task.poles)]
    return task.unscaled(min(right, key=task.norm)) if right else None


class _MatrixFraction:
    """(sI - A)⁻¹ B = T⁻¹ W(s) P(s)⁻¹, for the scaled pair of a task (Wolovich).

    W(s) holds the monomials below each column's degree. Of all the monomials, `low` picks W(s) and
    `high` picks s W(s). The last row of each chain of the companion form is s^d = drift W + push P.
    """

    def __init__(self, task: PoleAssignment, budget: Budget) -> None:
        self.task = task
        self.budget = budget
        self.form = form = CompanionForm.of(task.A, task.B)
        self.low: Matrix = linalg.block_diag(*(np.eye(d, d + 1) for d in form.indices))
        self.high: Matrix = linalg.block_diag(*(np.eye(d, d + 1, 1) for d in form.indices))
        ends = np.cumsum(form.indices) - 1
        drift = (form.T @ task.A @ np.linalg.inv(form.T))[ends]
        push = (form.T @ task.B)[np.ix_(ends, form.inputs)]
        self.P = np.linalg.solve(push, self.high[ends] - drift @ self.low)

    def denominator(self, K: Matrix) -> Matrix:
        """P(s) + K R(s)."""
        used = self.task.B[:, self.form.inputs]
        gain = np.linalg.pinv(used) @ self.task.B @ K @ np.linalg.inv(self.form.T)
        return np.asarray(self.P + gain @ self.low)

    def in_region(self, central: Matrix, pieces: Sequence[tuple[Matrix, Matrix]]) -> Matrix | None:
        """Henrion's inner approximation, about the denominator P_c of the gain `central`.

        The zeros of P U + Y lie in the piece (L, M) if, for some T > 0 and with He X = X + Xᵀ,

            L ⊗ (lowᵀ T low) + He(M ⊗ (lowᵀ T high)) - I ⊗ He(multiplier (P U + Y)) < 0.

        At a zero s, the vector of monomials v has (P U + Y) v = 0 and high v = s low v, so that
        L + M s + Mᵀ conj(s) < 0 follows. Any multiplier is valid, and one from P_c is feasible.
        """
        for multiplier, states, basis in () if self.budget.expired else self._formulations(central):
            U, Y = self._unknowns()
            product = multiplier @ (self.P @ U + Y @ self.low) @ basis
            now, rates = (states @ x @ basis for x in (self.low, self.high))
            negative = []
            for L, M in pieces:
                T = cp.Variable((len(now),) * 2, symmetric=True)
                piece = region_lmi(L, M, now.T @ T @ now, now.T @ T @ rates)
                negative += [-T, piece - cp.kron(np.eye(len(L)), product + product.T)]
            if (K := self._least(U, Y, negative)) is not None:
                return K
        return None

    def _formulations(self, central: Matrix) -> Iterator[tuple[Matrix, Matrix, Matrix]]:
        """The multiplier, and bases for the states and the monomials.

        The monomials themselves come first. Where they are too ill conditioned, the central loop's
        own balanced states and its inputs take their place.
        """
        centre = self.denominator(central)
        n, size = self.low.shape
        yield np.asarray(np.linalg.pinv(centre), np.float64), np.eye(n), np.eye(size)
        A, B = self.task.A, self.task.B
        sizes, axes = np.linalg.eigh(linalg.solve_continuous_lyapunov(A - B @ central, -B @ B.T))
        states = np.linalg.inv(self.form.T @ axes * np.sqrt(abs(sizes) + 1e-8 * sizes[-1]))
        yield np.eye(size)[:, n:], states, np.linalg.inv(np.vstack([states @ self.low, centre]))

    def at_poles(self, designed: Matrix) -> Matrix | None:
        """P U + Y = P_d V for a unimodular V, where P_d is the denominator of `designed`."""
        U, Y = self._unknowns()
        V, _ = self._unknowns()
        same_zeros = self.P @ U + Y @ self.low == self.denominator(designed) @ V
        return self._least(U, Y, [], same_zeros)

    def _unknowns(self) -> tuple[Expression, Expression]:
        """U, as its action on the monomials, and Y. Entry (i, j) of U has degree d_j - d_i."""
        degrees = self.form.indices
        starts = np.cumsum([0, *(d + 1 for d in degrees)])
        shifts = []
        for (i, d_i), (j, d_j) in itertools.product(enumerate(degrees), repeat=2):
            around = [(starts[k], starts[-1] - starts[k + 1]) for k in (i, j)]
            powers = range(d_j - d_i + 1)
            shifts += [np.pad(np.eye(d_i + 1, d_j + 1, k), around).ravel() for k in powers]
        U = cp.reshape(cp.Variable(len(shifts)) @ np.array(shifts), (starts[-1],) * 2, order="C")
        return U, cp.Variable((len(degrees), len(self.low)))

    def _least(
        self, U: Expression, Y: Expression, negative: list[Expression], *equal: Expression
    ) -> Matrix | None:
        """K = Y N⁻¹ T for the least bound on its norm, where W U = N W.

        He(N)/2 > T Tᵀ bounds |N⁻¹ T|, so |Y| bounds |K|. Only ratios matter, so the paper's β is 1.
        """
        N = self.low @ U @ self.low.T
        sizes = self.task.scaling.inputs[list(self.form.inputs)]
        states = self.form.T @ self.task.basis.T / self.task.scaling.states
        bound = states @ states.T / np.linalg.norm(states, 2) ** 2 - (N + N.T) / 2
        cost = cp.norm(np.diag(sizes / sizes.max()) @ Y, "fro")
        if not solve_lmis(cost, [bound, *negative], equal, budget=self.budget):
            return None
        K = np.zeros(self.task.B.T.shape)
        K[list(self.form.inputs)] = Y.value @ np.linalg.solve(N.value, self.form.T)
        return K
