"""State coordinates in which a gain on the measurements is a gain on the first states.

Makes an LMI hold for every gain near the one that is sought.

The LMIs for a static gain u = -K x, in X and Z = K X: a pole region and bounds on norms.

A static gain from one Lyapunov matrix: poles in a region and the least bound on a norm.

This is Theorem 1 of the paper on non-fragile H-infinity control with pole location. A pattern of
gains is its Corollary 2, and a common tolerance its Corollary 3.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fixloop.lti import Matrix, Vector
from fixloop.lti.controllability import Scaling
from fixloop.lti.numerics import corner_signs, nonzero_or_one
from fixloop.lti.plant import Plant
from fixloop.optimize import Budget
from fixloop.optimize.lmi import (
    Expression,
    bounded_real_lmi,
    covariance_lmi,
    output_covariance_lmi,
    region_lmi,
    solve_lmis,
)
from fixloop.region import Region, lmi_pieces

_ENUMERATED_GAINS = 4
_SHARE = 0.1  # of a small change, moved to the other factor to keep the multipliers near 1
_RESCALINGS = 4
_BOX_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class MeasuredCoordinates:
    """(y, hidden x) = basis x̃, with time, inputs and w scaled as well.

    y and the rest are mixed by `basis` only within the classes that `coupled` gives.
    """

    hidden: Matrix
    basis: Matrix
    rate: float
    inputs: Vector
    disturbance: float

    @staticmethod
    def of(plant: Plant, rate: float, covariance: Matrix | None = None) -> "MeasuredCoordinates":
        """The hidden states are uncorrelated with y under `covariance`, or orthogonal to it."""
        if covariance is None:
            covariance = np.diag(Scaling.of(plant, rate).states ** 2)
        sizes = np.sqrt(np.diag(covariance))
        seen = plant.C @ covariance / sizes
        hidden = linalg.null_space(seen / np.linalg.norm(seen, axis=1, keepdims=True)).T / sizes
        scaling = Scaling.of(_transformed(plant, np.vstack([plant.C, hidden])), rate)
        basis = np.diag(scaling.states)
        return MeasuredCoordinates(hidden, basis, rate, scaling.inputs, scaling.disturbance)

    def apply(self, plant: Plant, output: float = 1.0) -> Plant:
        """The plant in these coordinates, with z in units of `output`."""
        scaling = Scaling(self.rate, np.ones(plant.order), self.inputs, self.disturbance, output)
        return scaling.apply(_transformed(plant, self.from_state(plant)))

    def from_state(self, plant: Plant) -> Matrix:
        """The matrix that takes the plant's own state to x̃."""
        measured_first = np.vstack([plant.C, self.hidden])
        return np.asarray(np.linalg.solve(self.basis, measured_first), np.float64)

    def fitted_to(self, X: Matrix, plant: Plant) -> "MeasuredCoordinates":
        """Coordinates in which the Lyapunov matrix X, of these ones, is about the identity."""
        floor = 1e-9 * np.diag(abs(np.diag(X)) + np.trace(X))
        fitted = replace(self, basis=self.basis @ np.linalg.cholesky(X + floor))
        push = np.linalg.norm(fitted.apply(plant).B, axis=0)
        return replace(fitted, inputs=self.inputs / nonzero_or_one(push))

    def gain(self, scaled: Matrix) -> Matrix:
        """A gain on x̃, as a gain on y in the plant's own units."""
        on_all = self.inputs[:, None] * np.linalg.solve(self.basis.T, scaled.T).T
        return np.asarray(on_all[:, : len(self.basis) - len(self.hidden)], np.float64)


def coupled(allowed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Where X may be other than zero for Z X⁻¹ to keep Z's pattern: between equal columns."""
    return np.asarray((allowed[:, :, None] == allowed[:, None, :]).all(axis=0))


def _transformed(plant: Plant, forward: Matrix) -> Plant:
    back = np.linalg.inv(forward)
    return replace(
        plant,
        A=forward @ plant.A @ back,
        B=forward @ plant.B,
        Bw=forward @ plant.Bw,
        C=plant.C @ back,
        Cz=plant.Cz @ back,
    )


@dataclass(frozen=True, eq=False)
class Condition:
    """matrix(Z) < 0, where Z = K X, and matrix(Z + dZ) - matrix(Z) = -He Σ left dZ right."""

    matrix: Callable[[Expression], Expression]
    sides: tuple[tuple[Matrix, Matrix], ...]

    def along(self, Z: Expression, delta: float) -> list[Expression]:
        """For (1 ± delta) K, and by convexity for every multiple of K between them."""
        return [self.matrix(factor * Z) for factor in sorted({1 - delta, 1 + delta})]

    def within(self, Z: Expression, CX: Expression, radii: Matrix) -> list[Expression]:
        """For K + Δ C, with each entry of Δ anywhere within its radius."""
        if np.count_nonzero(radii) > _ENUMERATED_GAINS:
            return [self._bounded(Z, CX, radii)]
        return [self.matrix(Z + (radii * signs) @ CX) for signs in corner_signs(radii > 0)]

    def _bounded(self, Z: Expression, CX: Expression, radii: Matrix) -> Expression:
        """With no corners: each entry adds at most d a² + (radius y)²/d, for a free d > 0."""
        rows, columns = np.nonzero(radii)
        picked = radii[rows, columns, None] * np.eye(radii.shape[1])[columns]
        pushed = np.hstack([left[:, rows] for left, _ in self.sides]) * _SHARE
        seen = cp.vstack([picked @ CX @ right for _, right in self.sides]) / _SHARE
        d = cp.diag(cp.Variable(pushed.shape[1]))
        return cp.bmat([[self.matrix(Z) + pushed @ d @ pushed.T, seen.T], [seen, -d]])


@dataclass(frozen=True, eq=False)
class Conditions:
    """Those of one scaled plant, which is in delta form if it is discrete."""

    plant: Plant
    X: Expression

    def piece(self, L: Matrix, M: Matrix) -> Condition:
        """The poles lie in the piece (L, M) of a region."""
        U, sizes, Vh = np.linalg.svd(M)
        sides = tuple(
            (np.kron(size * u[:, None], self.plant.B), np.kron(v, np.eye(self.plant.order)))
            for u, size, v in zip(U.T, sizes, Vh, strict=True)
            if size > 1e-14 * sizes[0]
        )
        return Condition(lambda Z: region_lmi(L, M, self.X, self._AX(Z)), sides)

    def hinf(self, square: Expression) -> Condition:
        """The H-infinity norm is below the root of `square`."""
        plant = self.plant

        def matrix(Z: Expression) -> Expression:
            AX, CX = self._AX(Z), self._CX(Z)
            return bounded_real_lmi(
                square, self.X, AX, plant.Bw, CX, plant.Dzw, plant.period, squared=True
            )

        left = np.vstack([plant.B, np.zeros((plant.Bw.shape[1], plant.inputs)), plant.Dzu])
        return Condition(matrix, self._on_state(left))

    def h2(self, square: Expression) -> tuple[list[Condition], Expression]:
        """The H2 norm is below the root of `square`: conditions, and a 1 by 1 negative matrix."""
        plant, outputs = self.plant, len(self.plant.Cz)
        bound = cp.Variable((outputs, outputs), symmetric=True)
        left = np.vstack([plant.B, np.zeros((plant.Bw.shape[1], plant.inputs))])
        state = Condition(
            lambda Z: covariance_lmi(self.X, self._AX(Z), plant.Bw, plant.period),
            self._on_state(left),
        )
        left = np.vstack([-plant.Dzu, np.zeros(plant.B.shape)])
        right = np.eye(plant.order, len(left), outputs)
        output = Condition(
            lambda Z: output_covariance_lmi(bound, self.X, self._CX(Z)), ((left, right),)
        )
        total = (plant.period or 1.0) * cp.trace(bound) + (plant.Dzw**2).sum()
        return [state, output], cp.reshape(total - square, (1, 1), order="C")

    def _AX(self, Z: Expression) -> Expression:
        return self.plant.A @ self.X - self.plant.B @ Z

    def _CX(self, Z: Expression) -> Expression:
        return self.plant.Cz @ self.X - self.plant.Dzu @ Z

    def _on_state(self, left: Matrix) -> tuple[tuple[Matrix, Matrix], ...]:
        """Z stands in the first block column, and in delta form in a further, last one."""
        n, period = self.plant.order, self.plant.period
        right = np.eye(n, len(left))
        if period is None:
            return ((left, right),)
        border = math.sqrt(period) * np.eye(n)
        return ((np.pad(left, ((0, n), (0, 0))), np.hstack([right, border])),)


@dataclass(frozen=True, eq=False)
class NormChannel:
    """A norm from w to z of each plant. With no `limit` it is minimized."""

    plants: tuple[Plant, ...]
    is_h2: bool = False
    limit: float | None = None


@dataclass(frozen=True, eq=False)
class StaticGainProblem:
    """Seeks u = -K y for plants whose y is C x, with the rows of C independent."""

    channels: tuple[NormChannel, ...]  # the one to minimize comes first
    region: Region
    rate: float  # rad/s, near the poles
    used: NDArray[np.bool_]  # the entries of K that may be other than zero
    delta: float = 0.0
    common: bool = False
    budget: Budget = field(default_factory=Budget)
    hint: Matrix | None = None  # a gain that meets the region, to choose the hidden states by

    @property
    def plants(self) -> tuple[Plant, ...]:
        return self.channels[0].plants

    @property
    def allowed(self) -> NDArray[np.bool_]:
        """The pattern, with columns of zeros for the states that are not measured."""
        return np.pad(self.used, ((0, 0), (0, self.plants[0].order - self.used.shape[1])))


@dataclass(frozen=True, eq=False)
class StaticGainSolution:
    """`gamma` bounds the norm, by LMIs that were re-checked at X, which is in `coordinates`."""

    K: Matrix
    gamma: float
    X: Matrix
    coordinates: MeasuredCoordinates


def synthesize(
    task: StaticGainProblem, near: StaticGainSolution | None = None
) -> StaticGainSolution | None:
    """The gain with the least bound; None, which proves nothing, if none was found.

    `near`, the solution of a like task, saves time with an independent box.
    """
    if near and task.delta and not task.common:
        return _for_box(task, near)
    for coordinates in _coordinates(task):
        found = _rescaled(task, coordinates)
        if found and task.delta and not task.common:
            found = _for_box(task, found)
        if found or task.budget.expired:
            return found
    return None


def _coordinates(task: StaticGainProblem) -> Iterator[MeasuredCoordinates]:
    """X must not couple y with the hidden states, so it matters which these are."""
    plant = task.plants[0]
    if len(plant.C) < plant.order and (covariance := _unstructured(task)) is not None:
        yield MeasuredCoordinates.of(plant, task.rate, covariance)
    yield MeasuredCoordinates.of(plant, task.rate)


def _unstructured(task: StaticGainProblem) -> Matrix | None:
    """A full Lyapunov matrix in the plant's own states: the hint's, or a state feedback's."""
    plant, C = task.plants[0].measuring_state(), task.plants[0].C
    channel, free = NormChannel((plant,), task.channels[0].is_h2), np.ones(plant.B.T.shape, bool)
    full = replace(task, channels=(channel,), used=free, delta=0.0)
    coordinates = MeasuredCoordinates.of(plant, task.rate)
    if task.hint is None:
        found = _rescaled(full, coordinates)
    else:
        found = _solve(full, coordinates, _usual_size(full, coordinates), fixed=task.hint @ C)
    if found is None:
        return None
    back = np.linalg.inv(found.coordinates.from_state(plant))
    return np.asarray(back @ found.X @ back.T, np.float64)


def _rescaled(
    task: StaticGainProblem, coordinates: MeasuredCoordinates
) -> StaticGainSolution | None:
    """Solves, and again in the units of that answer while they are far from those it had."""
    best: StaticGainSolution | None = None
    for tries in range(_RESCALINGS):
        size = best.gamma if best else _usual_size(task, coordinates)
        found = _solve(task, coordinates, size)
        if found is None and (best or tries > 1):
            break
        X = found.X if found else _nearest_lyapunov(task, coordinates)
        best = found if found and (best is None or found.gamma < best.gamma) else best
        suited = found and 0.2 < found.gamma / size < 5 and np.linalg.cond(found.X) < 1e4
        if X is None or suited or task.budget.expired:
            break
        coordinates = coordinates.fitted_to(X, task.plants[0])
    return best


def _for_box(task: StaticGainProblem, start: StaticGainSolution) -> StaticGainSolution | None:
    """The box's radii, δ |K|, are not linear in X and Z, so each round takes them from the last.

    What counts is the second solve of a round, in which the gain is fixed and its box is exact.
    """
    proved, last, share = [], start, 1.0
    for _ in range(_BOX_ROUNDS):
        coordinates = last.coordinates.fitted_to(last.X, task.plants[0])
        found = _solve(task, coordinates, last.gamma, share * task.delta * abs(last.K))
        share = 1.0 if found else share / 2
        if found:
            radii = task.delta * abs(found.K)
            proved.append(_solve(task, coordinates, found.gamma, radii, found.K))
            if proved[-1] and abs(proved[-1].gamma / found.gamma - 1) < 5e-3:
                break
            last = found
        if task.budget.expired or share < 0.2:
            break
    return min(filter(None, proved), key=lambda solution: solution.gamma, default=None)


def _solve(
    task: StaticGainProblem,
    coordinates: MeasuredCoordinates,
    size: float,
    radii: Matrix | None = None,
    fixed: Matrix | None = None,
) -> StaticGainSolution | None:
    """One solve, with the norm in units of `size`: for a box of `radii`, or else the common δ."""
    X, Z = _variables(task)
    C, per_input = coordinates.apply(task.plants[0]).C, 1 / coordinates.inputs[:, None]
    Z = Z if fixed is None else (per_input * fixed) @ C @ X

    def robust(condition: Condition) -> list[Expression]:
        if radii is None:
            return condition.along(Z, task.delta)
        return condition.within(Z, C @ X, per_input * radii)

    square = cp.Variable()
    negative = [-X, *(m for each in _region(task, coordinates, X) for m in robust(each))]
    for channel in task.channels:
        unit, level = (channel.limit, 1.0) if channel.limit else (size, square)
        negative += _norm(channel, coordinates, X, unit, level, robust)
    if not solve_lmis(square, negative, budget=task.budget):
        return None
    K = coordinates.gain(np.linalg.solve(X.value, Z.value.T).T) if fixed is None else fixed
    return StaticGainSolution(
        K * task.used + 0.0, size * math.sqrt(square.value), X.value, coordinates
    )


def _variables(task: StaticGainProblem) -> tuple[Expression, Expression]:
    allowed = task.allowed
    X, Z = cp.Variable((allowed.shape[1],) * 2, symmetric=True), cp.Variable(allowed.shape)
    if allowed.all():
        return X, Z
    return cp.multiply(1.0 * coupled(allowed), X), cp.multiply(1.0 * allowed, Z)


def _region(
    task: StaticGainProblem, coordinates: MeasuredCoordinates, X: Expression
) -> list[Condition]:
    plants = [coordinates.apply(plant) for plant in task.plants]
    pieces = lmi_pieces(task.region, task.rate, plants[0].period)
    return [Conditions(plant, X).piece(L, M) for plant in plants for L, M in pieces]


def _norm(
    channel: NormChannel,
    coordinates: MeasuredCoordinates,
    X: Expression,
    unit: float,
    square: Expression,
    robust: Callable[[Condition], list[Expression]],
) -> Iterator[Expression]:
    """The norm is below `unit` times the root of `square`."""
    for plant in channel.plants:
        conditions = Conditions(coordinates.apply(plant, unit / _factor(channel, coordinates)), X)
        if channel.is_h2:
            parts, total = conditions.h2(square)
            yield from (total, *(matrix for part in parts for matrix in robust(part)))
        else:
            yield from robust(conditions.hinf(square))


def _factor(channel: NormChannel, coordinates: MeasuredCoordinates) -> float:
    """The norm over that of the scaled plant, with z in its own units."""
    in_time = channel.is_h2 and channel.plants[0].period is None
    return (math.sqrt(coordinates.rate) if in_time else 1.0) / coordinates.disturbance


def _usual_size(task: StaticGainProblem, coordinates: MeasuredCoordinates) -> float:
    plant = coordinates.apply(task.plants[0])
    seen = float(np.linalg.norm(np.hstack([plant.Cz, plant.Dzu, plant.Dzw]))) or 1.0
    return seen * _factor(task.channels[0], coordinates)


def _nearest_lyapunov(task: StaticGainProblem, coordinates: MeasuredCoordinates) -> Matrix | None:
    """The X that comes nearest to proving the region, to rescale by; None if it is far from it."""
    (X, Z), excess = _variables(task), cp.Variable()
    blocks = [m for each in _region(task, coordinates, X) for m in each.along(Z, task.delta)]
    relaxed = [block - excess * np.eye(block.shape[0]) for block in (-X, *blocks)]
    normal = [cp.trace(X) == X.shape[0]]
    found = solve_lmis(excess, relaxed, normal, margins=(1e-6,), budget=task.budget)
    if not found or excess.value > 1e-3:
        return None
    lift = max(-2 * np.linalg.eigvalsh(X.value)[0], 0.0)
    return np.asarray(X.value + lift * np.eye(X.shape[0]))
