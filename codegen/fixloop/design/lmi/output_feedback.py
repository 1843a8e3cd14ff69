"""method = "lmi" for a controller of full order.

This is Theorem 5.1 with (34) of Chilali, Gahinet and Apkarian, "Robust pole placement in LMI
regions". A change of variables makes the closed loop affine in two symmetric matrices R and S and
in the controller's transformed matrices: see `_Unknowns`. The pole region, for every Δ of an
uncertain plant, and the H-infinity bound then share one Lyapunov matrix. A discrete plant is taken
in delta form, where the same change works.

The theorem knows nothing of δ. Its controller is therefore tried over the box on the real loop,
and the region that it is given shrinks until that loop's poles lie in the spec's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller
from fixloop.design.lmi import NO_SOLUTION, OUT_OF_TIME, WITHOUT_LMI
from fixloop.design.lmi.structured import shrink_and_solve
from fixloop.design.output_feedback.model import ScaledPlant
from fixloop.design.output_feedback.tuning import OutputFeedbackProblem
from fixloop.design.structured.advice import describe_pole_miss
from fixloop.design.structured.search import SearchResult
from fixloop.lti import TINY, Matrix, Vector
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace
from fixloop.optimize import Budget, lmi
from fixloop.optimize.lmi import Expression, LoopTerms
from fixloop.region import Region, lmi_pieces, shrink_region

_ROUNDS = 6  # of rescaling, at most; from trials
_SETTLED = 0.02  # a round that changes the bound by less is the last
_COUPLING = 1.001  # keeps I - R S invertible
_PRICE_OF_SIZE = 1e-4  # of R and S, which otherwise grow without end in a singular problem
_MOST_STATES = 10  # a solve grows as the sixth power of the order
_FIRST_SHRINKING = 0.003  # the optimum has poles on the region's very edge


def convex_designs(choices: Sequence[OutputFeedbackProblem]) -> Iterator[Controller]:
    """The LMIs' optimum, then those of smaller regions; for the whole model if that serves."""
    problem, least = choices[0].problem, choices[0].form.order
    if least > _MOST_STATES:
        cause = f"it takes up to {_MOST_STATES} states with those of the weights, not {least}"
        raise InputError("controller.method", cause, "Remove it, to use the default design")
    tried: list[SearchResult] = []
    for choice in (x for x in reversed(choices) if x.form.order <= _MOST_STATES):
        region = shrink_region(choice.poles.region, _FIRST_SHRINKING)
        for solution, point in shrink_and_solve(choice.task, region, partial(synthesize, choice)):
            tried.append(SearchResult(choice.task, point))
            if point.violation < 0:
                yield choice.controller(point, solution.model.norm)
    if problem.budget.expired:
        raise Refusal(OUT_OF_TIME)
    if not tried:
        narrow = "narrow the uncertainty, or " if problem.family else ""
        raise Refusal(f"{NO_SOLUTION} Widen the region, or {narrow}{WITHOUT_LMI}.")
    nearest = min(tried, key=lambda x: x.point.violation)
    if nearest.point.violation >= 0:
        raise Refusal(f"The LMIs hold, but {describe_pole_miss(nearest)}, or {WITHOUT_LMI}.")


@dataclass(frozen=True, eq=False)
class OutputFeedbackSolution:
    """A controller, and the coordinates in which to solve the LMIs again."""

    K: Matrix  # of `ModalGains`
    model: ScaledPlant  # in the coordinates where R = S is diagonal, and its `norm` is the bound
    sizes: Vector  # that diagonal


def synthesize(
    choice: OutputFeedbackProblem, region: Region, near: OutputFeedbackSolution | None
) -> OutputFeedbackSolution | None:
    """The least bound on the norm, with the poles in the region for every Δ of norm up to 1.

    It begins from `near`, or else from a solution that leaves Δ out. None proves nothing.
    """
    if near is None:
        near = _iterate(choice, region, choice.model, np.ones(choice.form.order), robust=False)
        if near is None or choice.model.uncertain is None:
            return near
        near = replace(near, model=_balance_uncertainty(near.model, near.sizes))
    return _iterate(choice, region, near.model, near.sizes, robust=True)


def _iterate(
    choice: OutputFeedbackProblem, region: Region, model: ScaledPlant, sizes: Vector, robust: bool
) -> OutputFeedbackSolution | None:
    """The best of several solves, each in the coordinates that the last solution gave."""
    budget = choice.problem.budget
    settled = _SETTLED if robust or not model.uncertain else 0.5  # a mere start may be rough
    found = []
    for _ in range(_ROUNDS):
        unknowns = _Unknowns(model, sizes)
        moved = None if budget.expired else unknowns.solve(region, robust, budget)
        if moved is None:
            break
        change = moved[0].norm / model.norm - 1
        K = choice.form.gains(model.unscaled(unknowns.controller()))
        model, sizes = moved
        found += [] if K is None else [OutputFeedbackSolution(K, model, sizes)]
        if abs(change) < settled:
            break
    return min(found, key=lambda solution: solution.model.norm, default=None)


def _balance_uncertainty(model: ScaledPlant, sizes: Vector) -> ScaledPlant:
    """With each entry of Δ driving the loop about as much as it sees of it."""
    plant, root = model.uncertain or model.plant, np.sqrt(sizes)
    into = np.linalg.norm(np.hstack([plant.Bw.T * root, plant.Dyw.T]), axis=1)
    out = np.linalg.norm(np.hstack([plant.Cz * root, plant.Dzu]), axis=1)
    return _scale_uncertainty(model, np.sqrt(np.where(into * out > 0, out / (into + TINY), 1.0)))


def _scale_uncertainty(model: ScaledPlant, k: Vector) -> ScaledPlant:
    """The same uncertainty, with Δ's outputs k times as strong and its inputs k times as weak."""
    plant = model.uncertain or model.plant
    return replace(model, uncertain=plant.transform(w=np.diag(k), z=np.diag(1 / k)))


class _Unknowns:
    """R, S and the transformed matrices a, b, c, d of the controller (Ak, Bk, Ck, d).

    For any M and N with M Nᵀ = I - R S, equation (33) of the paper is

        b = N Bk + S B d,    c = Ck Mᵀ + d C R,
        a = N Ak Mᵀ + N Bk C R + S B Ck Mᵀ + S (A + B d C) R.

    R and S are expected to be near diag(sizes). Both the unknowns and the inequalities are scaled
    by that, so that the solver meets matrices near the identity.
    """

    def __init__(self, model: ScaledPlant, sizes: Vector) -> None:
        n, m, p = model.plant.order, model.plant.inputs, len(model.plant.C)
        root = np.diag(np.sqrt(sizes))
        self._model = model
        self._shrink = np.diag(np.tile(sizes**-0.5, 2))
        self._price = _PRICE_OF_SIZE if sizes.max() > 1 else _PRICE_OF_SIZE / 10
        self.R, self.S = (root @ cp.Variable((n, n), symmetric=True) @ root for _ in range(2))
        self._a = root @ cp.Variable((n, n)) @ root
        self._b, self._c = root @ cp.Variable((n, p)), cp.Variable((m, n)) @ root
        self._d = cp.Constant(np.zeros((m, p))) if model.is_strict else cp.Variable((m, p))

    def solve(
        self, region: Region, robust: bool, budget: Budget
    ) -> tuple[ScaledPlant, Vector] | None:
        """Minimizes γ. Gives the model in which γ = 1 and R = S is diagonal, and that diagonal."""
        model = self._model
        gamma = cp.Variable()
        X, AX, *_ = loop = self._loop(model.plant)
        negative = [-self._lyapunov(_COUPLING)]
        negative.append(lmi.bounded_real_lmi(gamma, loop, model.plant.period))
        pieces = lmi_pieces(region, model.rate, model.plant.period)
        uncertain = model.uncertain if robust else None
        if uncertain is None:
            negative += [lmi.region_lmi(L, M, X, AX) for L, M in pieces]
        else:
            # Δ is diagonal, so an entry may have the levels 1 ± tilt, whose product is ≤ 1.
            tilt = cp.Variable(len(uncertain.Cz))
            levels = cp.diag(1 + tilt), cp.diag(1 - tilt)
            for L, M in pieces:
                P = np.eye(np.linalg.matrix_rank(M))
                negative.append(lmi.robust_region_lmi(L, M, P, self._loop(uncertain), levels))
        if not lmi.solve_lmis(gamma + self._price * cp.trace(X), negative, budget=budget):
            return None
        root = np.linalg.cholesky(self.R.value)
        squares, turn = np.linalg.eigh(root.T @ self.S.value @ root)
        moved = model.moved(root @ turn / squares**0.25, float(gamma.value))
        if uncertain is not None:
            moved = _scale_uncertainty(moved, ((1 - tilt.value) / (1 + tilt.value)) ** 0.25)
        return moved, np.sqrt(squares)

    def controller(self) -> StateSpace:
        """Undoes the change of variables, then takes the plant's D out of the measurements."""
        plant = self._model.plant
        A, B, C, D = plant.A, plant.B, plant.C, plant.D
        R, S, d = self.R.value, self.S.value, self._d.value
        U, sizes, Vt = np.linalg.svd(np.eye(len(A)) - R @ S)
        M_inverse, N_inverse = (basis / np.sqrt(sizes)[:, None] for basis in (U.T, Vt))
        Nb, cM = self._b.value - S @ B @ d, self._c.value - d @ C @ R
        NaM = self._a.value - Nb @ C @ R - S @ B @ cM - S @ (A + B @ d @ C) @ R
        a, b, c = N_inverse @ NaM @ M_inverse.T, N_inverse @ Nb, cM @ M_inverse.T
        c, d = (np.linalg.solve(np.eye(len(d)) + d @ D, part) for part in (c, d))
        return StateSpace(a - b @ D @ c, b - b @ D @ d, c, d)

    def _lyapunov(self, coupling: float) -> Expression:
        """[[R, I], [I, S]] for a coupling of 1: the loop's Lyapunov matrix, transformed."""
        corner = coupling * np.eye(self._model.plant.order)
        return self._shrink @ cp.bmat([[self.R, corner], [corner, self.S]]) @ self._shrink

    def _loop(self, plant: Plant) -> LoopTerms:
        """The paper's Λ, Φ_A, Φ_B, Φ_C and Φ_D, for the w and z of this plant."""
        R, S, b, c, d = self.R, self.S, self._b, self._c, self._d
        top = [plant.A @ R + plant.B @ c, plant.A + plant.B @ d @ plant.C]
        A = self._shrink @ cp.bmat([top, [self._a, S @ plant.A + b @ plant.C]]) @ self._shrink
        B = cp.vstack([plant.Bw + plant.B @ d @ plant.Dyw, S @ plant.Bw + b @ plant.Dyw])
        C = cp.hstack([plant.Cz @ R + plant.Dzu @ c, plant.Cz + plant.Dzu @ d @ plant.C])
        D = plant.Dzw + plant.Dzu @ d @ plant.Dyw
        return self._lyapunov(1.0), A, self._shrink @ B, C @ self._shrink, D
