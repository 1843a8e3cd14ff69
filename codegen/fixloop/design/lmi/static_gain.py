"""A static gain from one Lyapunov matrix: poles in a region, and the least bound on a norm.

Under u = -K x the closed loop's conditions hold the products (A - B K) X and (Cz - Dzu K) X. With
Z = K X they are linear in X and Z, and K = Z X⁻¹. This is Theorem 1 of the paper on non-fragile
H-infinity control with pole location. Three things are added to it:

- A pattern of gains, or a gain on y alone, is kept by a block-diagonal X (its Corollary 2), in
  coordinates whose first states are y.
- A common tolerance on the gains puts (1 ± δ) Z for Z (its Corollary 3).
- An independent tolerance on each gain is not linear in X and Z, and is met by iteration.

A solver fails on badly scaled LMIs, so each solve is repeated in the `Coordinates` of its own
answer. Begin at `StaticGainProblem.solve`. The inequalities themselves are in `Conditions`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy import linalg

from fixloop.lti import Matrix, Vector
from fixloop.lti.controllability import Scaling
from fixloop.lti.numerics import corner_signs, nonzero_or_one
from fixloop.lti.plant import Plant
from fixloop.optimize import Budget, lmi
from fixloop.optimize.lmi import Expression
from fixloop.optimize.worst_case import ENUMERATED_GAINS, GainBox
from fixloop.region import Region, lmi_pieces
from fixloop.requirements import NormRequirement

_SHARE = 0.1  # of a small change, moved to the other factor to keep the multipliers near 1
_RESCALINGS = 4  # at most; from trials
_OFF_SIZE = 5.0  # a bound that is off its unit by this factor calls for new units; from trials
_SKEWED = 1e4  # and so does a Lyapunov matrix of this condition number
_FAR_OFF = 1e-3  # scaled LMIs that are missed by more are not mended by new units; from trials
_BOX_ROUNDS = 6  # at most; from trials
_LEAST_BOX = 0.2  # a share of the box that the third failure in a row falls below
_SETTLED = 5e-3  # a round for the box that changes the bound by less is the last
_FLOOR = 1e-9  # of X's size: keeps a nearly singular X definite, for its Cholesky factor
_RELAXED_MARGIN = 1e-6  # a relaxed LMI always has a solution, so one margin will do


@dataclass(frozen=True, eq=False)
class Coordinates:
    """(y, hidden x) = basis x̃, with time, inputs and w scaled as well.

    y and the rest are mixed by `basis` only where X may couple them.
    """

    hidden: Matrix
    basis: Matrix
    rate: float
    inputs: Vector
    disturbance: float

    @staticmethod
    def of(plant: Plant, rate: float, covariance: Matrix | None = None) -> "Coordinates":
        """The hidden states are uncorrelated with y under `covariance`, or orthogonal to it."""
        if covariance is None:
            covariance = np.diag(Scaling.of(plant, rate).states ** 2)
        sizes = np.sqrt(np.diag(covariance))
        seen = plant.C @ covariance / sizes
        hidden = linalg.null_space(seen / np.linalg.norm(seen, axis=1, keepdims=True)).T / sizes
        scaling = Scaling.of(plant.transform(x=np.linalg.inv(np.vstack([plant.C, hidden]))), rate)
        basis = np.diag(scaling.states)
        return Coordinates(hidden, basis, rate, scaling.inputs, scaling.disturbance)

    def apply(self, plant: Plant, output: float = 1.0) -> Plant:
        """The plant in these coordinates, with z in units of `output`."""
        scaling = Scaling(self.rate, np.ones(plant.order), self.inputs, self.disturbance, output)
        return scaling.apply(plant.transform(x=self.to_state(plant)))

    def to_state(self, plant: Plant) -> Matrix:
        """The matrix that takes x̃ to the plant's own state."""
        return np.asarray(np.linalg.solve(np.vstack([plant.C, self.hidden]), self.basis), float)

    def fitted_to(self, X: Matrix, plant: Plant) -> "Coordinates":
        """Coordinates in which the Lyapunov matrix X, of these ones, is about the identity."""
        floor = _FLOOR * np.diag(abs(np.diag(X)) + np.trace(X))
        fitted = replace(self, basis=self.basis @ np.linalg.cholesky(X + floor))
        push = np.linalg.norm(fitted.apply(plant).B, axis=0)
        return replace(fitted, inputs=self.inputs / nonzero_or_one(push))

    def norm_unit(self, norm: NormRequirement) -> float:
        """The norm over that of the scaled plant, with z in its own units."""
        in_time = norm.is_h2 and norm.plants[0].period is None
        return (math.sqrt(self.rate) if in_time else 1.0) / self.disturbance

    def gain(self, scaled: Matrix) -> Matrix:
        """A gain on x̃, as a gain on y in the plant's own units."""
        on_all = self.inputs[:, None] * np.linalg.solve(self.basis.T, scaled.T).T
        return np.asarray(on_all[:, : len(self.basis) - len(self.hidden)], np.float64)


@dataclass(frozen=True, eq=False)
class StaticGainSolution:
    """`gamma` bounds the norm, by LMIs that were re-checked at X, which is in these `units`."""

    K: Matrix
    gamma: float
    X: Matrix
    units: Coordinates


@dataclass(frozen=True, eq=False)
class StaticGainProblem:
    """Seeks u = -K y for plants whose y is C x, with the rows of C independent."""

    norms: tuple[NormRequirement, ...]  # the one to minimize comes first
    region: Region
    rate: float  # rad/s, near the poles
    box: GainBox  # for its pattern and its δ
    budget: Budget
    hint: Matrix | None  # a gain that meets the region, to choose the hidden states by

    @property
    def plant(self) -> Plant:
        """The nominal plant, with the w and z of the cost."""
        return self.norms[0].plants[0]

    def solve(self, near: StaticGainSolution | None = None) -> StaticGainSolution | None:
        """The gain with the least bound; None, which proves nothing, if none was found.

        `near`, the solution of a like problem, saves time with an independent box. X must not
        couple y with the hidden states, so it matters which these are, and two choices are tried.
        """
        is_independent = self.box.delta and not self.box.common
        if near and is_independent:
            return self._solve_for_box(near)
        full = self._full_lyapunov() if len(self.plant.C) < self.plant.order else None
        for covariance in [None] if full is None else [full, None]:
            found = self._solve_rescaled(Coordinates.of(self.plant, self.rate, covariance))
            if found and is_independent:
                found = self._solve_for_box(found)
            if found or self.budget.expired:
                break
        return found

    def _full_lyapunov(self) -> Matrix | None:
        """A full Lyapunov matrix in the plant's own states: the hint's, or a state feedback's."""
        plant = self.plant.measuring_state()
        cost = replace(self.norms[0], plants=(plant,))
        exact = GainBox((plant,), np.ones(plant.B.T.shape, bool), 0)
        full = replace(self, norms=(cost,), box=exact)
        units = Coordinates.of(plant, self.rate)
        if self.hint is None:
            found = full._solve_rescaled(units)
        else:
            found = full._solve(units, full._usual_size(units), K=self.hint @ self.plant.C)
        if found is None:
            return None
        back = found.units.to_state(plant)
        return np.asarray(back @ found.X @ back.T, np.float64)

    def _solve_rescaled(self, units: Coordinates) -> StaticGainSolution | None:
        """Solves, and again in the units of that answer while they are far from those it had."""
        best: StaticGainSolution | None = None
        for tries in range(_RESCALINGS):
            size = best.gamma if best else self._usual_size(units)
            found = self._solve(units, size)
            if found is None and (best or tries > 1):
                break
            X = found.X if found else self._nearest_lyapunov(units)
            best = found if found and (best is None or found.gamma < best.gamma) else best
            is_sized = found and 1 / _OFF_SIZE < found.gamma / size < _OFF_SIZE
            if X is None or (is_sized and np.linalg.cond(X) < _SKEWED) or self.budget.expired:
                break
            units = units.fitted_to(X, self.plant)
        return best

    def _solve_for_box(self, last: StaticGainSolution) -> StaticGainSolution | None:
        """The box's radii δ |K| are not linear in X and Z, so a round takes them from the last.

        What counts is the second solve of a round, with the gain fixed and its box exact.
        """
        checked = []
        share = 1.0  # of the box, halved while the first solve fails
        for _ in range(_BOX_ROUNDS):
            units = last.units.fitted_to(last.X, self.plant)
            found = self._solve(units, last.gamma, share * self.box.delta * abs(last.K))
            share = 1.0 if found else share / 2
            if found:
                radii = self.box.delta * abs(found.K)
                checked.append(self._solve(units, found.gamma, radii, found.K))
                if checked[-1] and abs(checked[-1].gamma / found.gamma - 1) < _SETTLED:
                    break
                last = found
            if self.budget.expired or share < _LEAST_BOX:
                break
        return min(filter(None, checked), key=lambda solution: solution.gamma, default=None)

    def _solve(
        self, units: Coordinates, size: float, radii: Matrix | None = None, K: Matrix | None = None
    ) -> StaticGainSolution | None:
        """One solve, with the cost in units of `size`: for a box of `radii`, or else the common δ.

        With K given, only X is sought.
        """
        X, Z = self._variables()
        CX = units.apply(self.plant).C @ X
        Z = Z if K is None else (K / units.inputs[:, None]) @ CX
        square = cp.Variable()
        negative = [-X]
        conditions = self._region_conditions(units, X)
        for norm in self.norms:
            level = 1.0 if norm.limit else square
            output = (norm.limit or size) / units.norm_unit(norm)
            for plant in norm.plants:
                each = Conditions(units.apply(plant, output), X)
                parts, totals = each.h2(level) if norm.is_h2 else ([each.hinf(level)], [])
                conditions += parts
                negative += totals
        radii = None if radii is None else radii / units.inputs[:, None]
        for x in conditions:
            negative += x.along(Z, self.box.delta) if radii is None else x.within(Z, CX, radii)
        if not lmi.solve_lmis(square, negative, budget=self.budget):
            return None
        K = units.gain(np.linalg.solve(X.value, Z.value.T).T) if K is None else K
        gamma = size * math.sqrt(square.value)
        return StaticGainSolution(K * self.box.used + 0.0, gamma, X.value, units)

    def _variables(self) -> tuple[Expression, Expression]:
        """X and Z. Z X⁻¹ keeps Z's pattern if X couples only states with equal columns of it."""
        allowed = np.pad(self.box.used, ((0, 0), (0, self.plant.order - self.box.used.shape[1])))
        X, Z = cp.Variable((self.plant.order,) * 2, symmetric=True), cp.Variable(allowed.shape)
        coupled = (allowed[:, :, None] == allowed[:, None, :]).all(axis=0)
        return cp.multiply(1.0 * coupled, X), cp.multiply(1.0 * allowed, Z)

    def _region_conditions(self, units: Coordinates, X: Expression) -> list["Condition"]:
        plants = [units.apply(plant) for plant in self.norms[0].plants]
        pieces = lmi_pieces(self.region, self.rate, plants[0].period)
        return [Conditions(plant, X).piece(L, M) for plant in plants for L, M in pieces]

    def _usual_size(self, units: Coordinates) -> float:
        """A first guess of the norm: what it would be if the scaled states were about 1."""
        plant = units.apply(self.plant)
        seen = float(np.linalg.norm(np.hstack([plant.Cz, plant.Dzu, plant.Dzw]))) or 1.0
        return seen * units.norm_unit(self.norms[0])

    def _nearest_lyapunov(self, units: Coordinates) -> Matrix | None:
        """The X that comes nearest to proving the region, to rescale by; None if it is far off."""
        X, Z = self._variables()
        excess = cp.Variable()
        conditions = self._region_conditions(units, X)
        blocks = [block for each in conditions for block in each.along(Z, self.box.delta)]
        relaxed = [block - excess * np.eye(block.shape[0]) for block in (-X, *blocks)]
        normal = [cp.trace(X) == X.shape[0]]
        found = lmi.solve_lmis(excess, relaxed, normal, (_RELAXED_MARGIN,), self.budget)
        if not found or excess.value > _FAR_OFF:
            return None
        lift = max(-2 * np.linalg.eigvalsh(X.value)[0], 0.0)
        return np.asarray(X.value + lift * np.eye(X.shape[0]))


@dataclass(frozen=True, eq=False)
class Condition:
    """matrix(Z) < 0, where Z = K X, and matrix(Z + dZ) - matrix(Z) = -He Σ left dZ right."""

    matrix: Callable[[Expression], Expression]
    sides: list[tuple[Matrix, Matrix]]

    def along(self, Z: Expression, delta: float) -> list[Expression]:
        """For (1 ± delta) K, and by convexity for every multiple of K between them."""
        return [self.matrix(factor * Z) for factor in sorted({1 - delta, 1 + delta})]

    def within(self, Z: Expression, CX: Expression, radii: Matrix) -> list[Expression]:
        """For K + Δ C, with each entry of Δ anywhere within its radius.

        A few entries are taken at their corners, and more by Young's inequality. Each adds
        He(a δ yᵀ) with |δ| ≤ 1, where a is a column of `left` and yᵀ a row of radius C X right.
        That is at most d a aᵀ + y yᵀ/d for any d > 0, which is left free.
        """
        if np.count_nonzero(radii) <= ENUMERATED_GAINS:
            return [self.matrix(Z + (radii * signs) @ CX) for signs in corner_signs(radii > 0)]
        rows, columns = np.nonzero(radii)
        picked = radii[rows, columns, None] * np.eye(radii.shape[1])[columns]
        pushed = np.hstack([left[:, rows] for left, _ in self.sides]) * _SHARE
        seen = cp.vstack([picked @ CX @ right for _, right in self.sides]) / _SHARE
        d = cp.diag(cp.Variable(pushed.shape[1]))
        return [cp.bmat([[self.matrix(Z) + pushed @ d @ pushed.T, seen.T], [seen, -d]])]


@dataclass(frozen=True, eq=False)
class Conditions:
    """The conditions on one scaled plant, which is in delta form if it is discrete."""

    plant: Plant
    X: Expression

    def piece(self, L: Matrix, M: Matrix) -> Condition:
        """The poles lie in the piece (L, M). Each term u vᵀ of M gives Z a pair of sides."""
        identity = np.eye(self.plant.order)
        U, sizes, Vh = np.linalg.svd(M)
        factors = list(zip((U * sizes).T, Vh, strict=True))[: np.linalg.matrix_rank(M)]
        sides = [(np.kron(u[:, None], self.plant.B), np.kron(v, identity)) for u, v in factors]
        return Condition(lambda Z: lmi.region_lmi(L, M, self.X, self._AX(Z)), sides)

    def hinf(self, square: Expression) -> Condition:
        """The H-infinity norm is below the root of `square`."""
        plant = self.plant

        def matrix(Z: Expression) -> Expression:
            loop = self.X, self._AX(Z), plant.Bw, self._CX(Z), plant.Dzw
            return lmi.bounded_real_lmi(square, loop, plant.period, squared=True)

        left = np.vstack([plant.B, np.zeros((plant.Bw.shape[1], plant.inputs)), plant.Dzu])
        return Condition(matrix, self._on_state(left))

    def h2(self, square: Expression) -> tuple[list[Condition], list[Expression]]:
        """The H2 norm is below the root of `square`: conditions, and a 1 by 1 negative matrix.

        X bounds the state's covariance, and C X Cᵀ < `bound` by a Schur complement. The norm's
        square is then at most tr(bound) or, in delta form, period tr(bound) + |Dzw|².
        """
        plant, X = self.plant, self.X
        bound = cp.Variable((len(plant.Cz),) * 2, symmetric=True)
        sides = self._on_state(np.pad(plant.B, ((0, plant.Bw.shape[1]), (0, 0))))
        state = Condition(lambda Z: lmi.covariance_lmi(X, self._AX(Z), plant), sides)
        left = np.vstack([-plant.Dzu, np.zeros(plant.B.shape)])
        sides = [(left, np.eye(plant.order, len(left), len(plant.Cz)))]
        output = Condition(lambda Z: -cp.bmat([[bound, self._CX(Z)], [self._CX(Z).T, X]]), sides)
        total = (plant.period or 1.0) * cp.trace(bound) + (plant.Dzw**2).sum()
        return [state, output], [cp.reshape(total - square, (1, 1), order="C")]

    def _AX(self, Z: Expression) -> Expression:
        return self.plant.A @ self.X - self.plant.B @ Z

    def _CX(self, Z: Expression) -> Expression:
        return self.plant.Cz @ self.X - self.plant.Dzu @ Z

    def _on_state(self, left: Matrix) -> list[tuple[Matrix, Matrix]]:
        """Z stands in the first block column, and in delta form in a further, last one."""
        n, period = self.plant.order, self.plant.period
        right = np.eye(n, len(left))
        if period is None:
            return [(left, right)]
        border = math.sqrt(period) * np.eye(n)
        return [(np.pad(left, ((0, n), (0, 0))), np.hstack([right, border]))]
