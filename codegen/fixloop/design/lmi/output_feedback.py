"""Full-order output feedback by LMIs: Theorem 5.1 with (34), of Chilali, Gahinet and Apkarian.

A change of variables makes the closed loop affine in R, S and the controller's transformed
matrices. A discrete plant is taken in delta form, where the same change works.

method = "lmi": the controller of Theorem 5.1 as it comes, with no tuning.

The theorem knows nothing of δ. Its controller is therefore tried over the box on the real loop,
and the region that it is given shrinks until that loop's poles lie in the spec's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller
from fixloop.design.lmi import NO_SOLUTION, OUT_OF_TIME, WITHOUT_LMI
from fixloop.design.output_feedback.model import ScaledPlant
from fixloop.design.output_feedback.tuning import OutputFeedbackProblem
from fixloop.design.structured.search import AUDIT_DRAWS
from fixloop.design.structured.structures import StaticGains
from fixloop.design.structured.tuning import describe_pole_miss
from fixloop.lti import Vector
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace
from fixloop.optimize import Budget
from fixloop.optimize.descent import Iterate
from fixloop.optimize.lmi import (
    Expression,
    bounded_real_lmi,
    region_lmi,
    robust_region_lmi,
    solve_lmis,
)
from fixloop.region import Region, lmi_pieces, shrink_piece

_ROUNDS = 6
_SETTLED = 0.02  # a round that changes the bound by less is the last
_COUPLING = 1.001  # keeps I - R S invertible
_PRICE_OF_SIZE = 1e-4  # of R and S, which otherwise grow without end in a singular problem
_MOST_STATES = 10  # a solve grows as the sixth power of the order
_SHRINKINGS = (0.003, 0.04, 0.12, 0.25, 0.4)


@dataclass(frozen=True, eq=False)
class OutputFeedbackSolution:
    controller: StateSpace  # for the real loop, in delta form
    model: ScaledPlant  # in the coordinates where R = S is diagonal, and the bound is 1
    sizes: Vector  # that diagonal

    @property
    def gamma(self) -> float:
        return self.model.norm


def synthesize(
    model: ScaledPlant, region: Region, budget: Budget, near: OutputFeedbackSolution | None = None
) -> OutputFeedbackSolution | None:
    """The least bound on the norm, with the poles in the region for every Δ of norm up to 1.

    It begins from `near`, or else from a solution that leaves Δ out. None proves nothing.
    """
    if near is None:
        nominal = _iterate(model, np.ones(model.plant.order), region, budget, robust=False)
        if nominal is None or model.uncertain is None:
            return nominal
        near = replace(nominal, model=_balance_uncertainty(nominal.model, nominal.sizes))
    return _iterate(near.model, near.sizes, region, budget, robust=True)


def _iterate(
    model: ScaledPlant, sizes: Vector, region: Region, budget: Budget, robust: bool
) -> OutputFeedbackSolution | None:
    """Solves again and again, each time in the coordinates that the last solution gave."""
    best = None
    for _ in range(_ROUNDS):
        found = None if budget.expired else _solve(model, sizes, region, budget, robust)
        if found is None:
            break
        best = found if best is None or found.gamma < best.gamma else best
        if abs(found.gamma / model.norm - 1) < (_SETTLED if robust or not model.uncertain else 0.5):
            break
        model, sizes = found.model, found.sizes
    return best


def _solve(
    model: ScaledPlant, sizes: Vector, region: Region, budget: Budget, robust: bool
) -> OutputFeedbackSolution | None:
    plant, uncertain = model.plant, model.uncertain if robust else None
    unknowns, gamma = _Unknowns(plant, sizes, model.is_strict), cp.Variable()
    X, AX = unknowns.lyapunov(1.0), unknowns.motion()
    bounded = bounded_real_lmi(gamma, X, AX, *unknowns.channel(plant), plant.period)
    negative = [-unknowns.lyapunov(_COUPLING), bounded]
    pieces = lmi_pieces(region, model.rate, plant.period)
    if uncertain is None:
        negative += [region_lmi(L, M, X, AX) for L, M in pieces]
    else:
        # Δ is diagonal, so each entry may have levels 1 + tilt and 1 - tilt: their product is ≤ 1.
        tilt = cp.Variable(len(uncertain.Cz))
        channel, levels = unknowns.channel(uncertain), (cp.diag(1 + tilt), cp.diag(1 - tilt))
        for L, M in pieces:
            P = np.eye(np.linalg.matrix_rank(M))
            negative.append(robust_region_lmi(L, M, P, X, AX, channel, levels))
    price = _PRICE_OF_SIZE if sizes.max() > 1 else _PRICE_OF_SIZE / 10
    if not solve_lmis(gamma + price * cp.trace(X), negative, budget=budget):
        return None
    root = np.linalg.cholesky(unknowns.R.value)
    squares, turn = np.linalg.eigh(root.T @ unknowns.S.value @ root)
    moved = model.moved(root @ turn / squares**0.25, float(gamma.value))
    if uncertain is not None:
        moved = _scale_uncertainty(moved, ((1 - tilt.value) / (1 + tilt.value)) ** 0.25)
    return OutputFeedbackSolution(model.unscaled(unknowns.controller()), moved, np.sqrt(squares))


def _balance_uncertainty(model: ScaledPlant, sizes: Vector) -> ScaledPlant:
    """With each entry of Δ driving the loop about as much as it sees of it."""
    plant, root = model.uncertain or model.plant, np.sqrt(sizes)
    into = np.linalg.norm(np.hstack([plant.Bw.T * root, plant.Dyw.T]), axis=1)
    out = np.linalg.norm(np.hstack([plant.Cz * root, plant.Dzu]), axis=1)
    return _scale_uncertainty(model, np.sqrt(np.where(into * out > 0, out / (into + 1e-300), 1.0)))


def _scale_uncertainty(model: ScaledPlant, k: Vector) -> ScaledPlant:
    """The same uncertainty, with Δ's outputs k times as strong and its inputs k times as weak."""
    plant = model.uncertain or model.plant
    Cz, Dzu, Dzw = (part / k[:, None] for part in (plant.Cz, plant.Dzu, plant.Dzw * k))
    traded = replace(plant, Bw=plant.Bw * k, Dyw=plant.Dyw * k, Cz=Cz, Dzu=Dzu, Dzw=Dzw)
    return replace(model, uncertain=traded)


class _Unknowns:
    """R, S and the controller's transformed matrices.

    R and S are expected to be near diag(sizes). Both the unknowns and the inequalities are scaled
    by that, so that the solver meets matrices near the identity.
    """

    def __init__(self, plant: Plant, sizes: Vector, is_strict: bool) -> None:
        n, m, p = plant.order, plant.inputs, len(plant.C)
        root = np.diag(np.sqrt(sizes))
        self._plant, self._shrink = plant, np.diag(np.tile(sizes**-0.5, 2))
        self.R, self.S = (root @ cp.Variable((n, n), symmetric=True) @ root for _ in range(2))
        self._a = root @ cp.Variable((n, n)) @ root
        self._b, self._c = root @ cp.Variable((n, p)), cp.Variable((m, n)) @ root
        self._d = cp.Constant(np.zeros((m, p))) if is_strict else cp.Variable((m, p))

    def lyapunov(self, coupling: float) -> Expression:
        """[[R, I], [I, S]] for a coupling of 1: the loop's Lyapunov matrix, transformed."""
        corner = coupling * np.eye(self._plant.order)
        return self._shrunk([[self.R, corner], [corner, self.S]])

    def motion(self) -> Expression:
        """The loop's A times its Lyapunov matrix, transformed."""
        A, B, C = self._plant.A, self._plant.B, self._plant.C
        top = [A @ self.R + B @ self._c, A + B @ self._d @ C]
        return self._shrunk([top, [self._a, self.S @ A + self._b @ C]])

    def channel(self, plant: Plant) -> tuple[Expression, Expression, Expression]:
        """The loop's transformed B, C and D, for a plant that differs only in its w and z."""
        d = self._d
        B = cp.vstack([plant.Bw + plant.B @ d @ plant.Dyw, self.S @ plant.Bw + self._b @ plant.Dyw])
        C = cp.hstack([plant.Cz @ self.R + plant.Dzu @ self._c, plant.Cz + plant.Dzu @ d @ plant.C])
        return self._shrink @ B, C @ self._shrink, plant.Dzw + plant.Dzu @ d @ plant.Dyw

    def controller(self) -> StateSpace:
        """Undoes the change of variables, then takes the plant's D out of the measurements."""
        A, B, C, D = self._plant.A, self._plant.B, self._plant.C, self._plant.D
        R, S, d = self.R.value, self.S.value, self._d.value
        U, sizes, Vt = np.linalg.svd(np.eye(len(A)) - R @ S)
        M_inverse, N_inverse = (basis / np.sqrt(sizes)[:, None] for basis in (U.T, Vt))
        Nb, cM = self._b.value - S @ B @ d, self._c.value - d @ C @ R
        NaM = self._a.value - Nb @ C @ R - S @ B @ cM - S @ (A + B @ d @ C) @ R
        a, b, c = N_inverse @ NaM @ M_inverse.T, N_inverse @ Nb, cM @ M_inverse.T
        c, d = (np.linalg.solve(np.eye(len(d)) + d @ D, part) for part in (c, d))
        return StateSpace(a - b @ D @ c, b - b @ D @ d, c, d)

    def _shrunk(self, blocks: list[list[Expression]]) -> Expression:
        return self._shrink @ cp.bmat(blocks) @ self._shrink


def convex_designs(choices: Sequence[OutputFeedbackProblem]) -> Iterator[Controller]:
    """The LMIs' optimum, then those of smaller regions; for the whole model if that serves."""
    problem, least = choices[0].problem, choices[0].form.order
    if least > _MOST_STATES:
        cause = f"it takes up to {_MOST_STATES} states with those of the weights, not {least}"
        raise InputError("controller.method", cause, "Remove it, to use the default design")
    tried: list[tuple[OutputFeedbackProblem, Iterate]] = []
    for candidate in (x for x in reversed(choices) if x.form.order <= _MOST_STATES):
        for point, bound in _solutions(candidate):
            tried.append((candidate, point))
            if point.violation < 0:
                yield candidate.controller(point, bound)
    if problem.budget.expired:
        raise Refusal(OUT_OF_TIME)
    if not tried:
        narrow = "narrow the uncertainty, or " if problem.family else ""
        raise Refusal(f"{NO_SOLUTION} Widen the region, or {narrow}{WITHOUT_LMI}.")
    candidate, point = min(tried, key=lambda pair: pair[1].violation)
    if point.violation >= 0:
        miss, remedy = describe_pole_miss(problem, StaticGains(problem), candidate.task, point)
        raise Refusal(f"The LMIs hold, but {miss}. {remedy}, or {WITHOUT_LMI}.")


def _solutions(candidate: OutputFeedbackProblem) -> Iterator[tuple[Iterate, float]]:
    """For each region in turn, how its controller does on the real loop, and the LMIs' bound."""
    budget, solution = candidate.problem.budget, None
    for share in _SHRINKINGS:
        budget.report("Solving the LMIs" + (" for a smaller region" if solution else ""))
        region = Region(tuple(shrink_piece(piece, share) for piece in candidate.goal.region.pieces))
        solution = synthesize(candidate.model, region, budget, solution)
        if solution is None:
            return
        K = candidate.form.gains(solution.controller)
        if K is not None:
            yield candidate.task.assess(K, draws=AUDIT_DRAWS), solution.gamma
