"""The plant that a first controller is computed for, in units that suit a solver.

Cheap first controllers of full order: LQG designs of many strengths.

A controller with states as one matrix of gains, in a basis that tolerates errors in them.
"""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fixloop.design.output_feedback.weighting import Weighting, with_channel
from fixloop.lti import Matrix, Vector, matrix
from fixloop.lti.controllability import Scaling
from fixloop.lti.laws import Dynamic
from fixloop.lti.lft import lft_plant
from fixloop.lti.numerics import balance, nonzero_or_one
from fixloop.lti.plant import Plant, Sampling, plant_of, system_matrix
from fixloop.lti.riccati import lq_gain
from fixloop.lti.sampling import sample
from fixloop.lti.systems import StateSpace
from fixloop.spec.problem import Problem

_SHIFTS = (0.5, 1.15)  # of the region's decay
_PRICES = np.geomspace(1e-12, 1e2, 15)


@dataclass(frozen=True, eq=False)
class ScaledPlant:
    """`plant` is scaled, and in delta form if it is discrete. `uncertain` has w = Δ z instead.

    One sample of delay is left out: a controller with no direct term for the rest can be run a
    sample early, which cancels that delay exactly and leaves its poles at z = 0.
    """

    plant: Plant
    uncertain: Plant | None
    rate: float  # s = rate s̃
    inputs: Vector  # u = inputs ũ
    sensors: Vector  # y = sensors ỹ
    norm: float  # the norm from w to z, over the scaled one
    is_strict: bool  # whether the controller may have no direct term

    @staticmethod
    def of(
        problem: Problem, weighting: Weighting, rate: float, robust: bool, slow: bool
    ) -> "ScaledPlant":
        """With the uncertainty if `robust`; without the modes that may stay fast if `slow`."""
        plant, channels = _stacked(problem, weighting, robust)
        plant, is_strict = weighting.weighted(plant), False
        if problem.period is not None:
            delay = problem.sampling.delay if problem.sampling else 0
            is_strict = Sampling(problem.period, delay).split(plant.dead_time)[0] > 0
            plant = sample(plant, Sampling(problem.period, delay - is_strict))
            if slow:
                fast_rate = problem.fast_poles().rate or 1 / problem.period
                plant = _slow_part(plant, math.exp(-min(fast_rate * problem.period, 5.0)))
        plant, rest = weighting.sensed(plant), slice(channels, None)
        costed = with_channel(plant, rest, rest)
        scaling = Scaling.of(costed, rate)
        first, unit_gain = slice(channels), replace(scaling, disturbance=1.0, output=1.0)
        uncertain = unit_gain.apply(with_channel(plant, first, first)) if channels else None
        units = rate, scaling.inputs, np.ones(len(plant.C)), scaling.norm
        return ScaledPlant(scaling.apply(costed), uncertain, *units, is_strict).moved(
            np.eye(plant.order)
        )

    def moved(self, basis: Matrix, gamma: float = 1.0) -> "ScaledPlant":
        """With x = basis x̃, a norm of `gamma` scaled to 1, and u and y sized to match."""
        plant, root = self.plant, math.sqrt(gamma)
        push = np.linalg.norm(np.linalg.solve(basis, plant.B), axis=0)
        seen = np.linalg.norm(plant.C @ basis, axis=1)
        push, seen = nonzero_or_one(push), nonzero_or_one(seen)
        return replace(
            self,
            plant=_in_units(plant, basis, push, seen, root),
            uncertain=self.uncertain and _in_units(self.uncertain, basis, push, seen, 1.0),
            inputs=self.inputs / push,
            sensors=self.sensors * seen,
            norm=self.norm * gamma,
        )

    def unscaled(self, controller: StateSpace) -> StateSpace:
        """A controller for `plant`, as one for the real loop: in its units, and in delta form."""
        A, B = controller.A * self.rate, controller.B * self.rate / self.sensors
        inputs = self.inputs[:, None]
        C, D = inputs * controller.C, inputs * controller.D / self.sensors
        if self.is_strict and self.plant.period:
            h = self.plant.period / self.rate
            C, D = C + h * C @ A, h * C @ B
        return StateSpace(A, B, C, D)


def _stacked(problem: Problem, weighting: Weighting, robust: bool) -> tuple[Plant, int]:
    """The plant with the channels of any uncertainty before its own w and z, and their number."""
    family = problem.family
    if family is None or not robust:
        return weighting.channel(problem.plant), 0
    middle = weighting.channel(family.at({p.name: (p.low + p.high) / 2 for p in family.parameters}))
    form, owners = lft_plant(family, measures_state=False)
    return replace(
        middle,
        Bw=np.hstack([form.Bw, middle.Bw]),
        Dyw=np.hstack([form.Dyw, middle.Dyw]),
        Cz=np.vstack([form.Cz, middle.Cz]),
        Dzu=np.vstack([form.Dzu, middle.Dzu]),
        Dzw=linalg.block_diag(form.Dzw, middle.Dzw),
    ), len(owners)


def _slow_part(plant: Plant, radius: float) -> Plant:
    """With each mode within `radius` of z = 0 replaced by its steady state."""
    A, scale = balance(plant.A)
    T, Z, kept = linalg.schur(A, sort=lambda re, im: math.hypot(re, im) > radius)
    if kept in (0, plant.order):
        return plant
    n = plant.order
    apart = np.eye(n)
    apart[:kept, kept:] = linalg.solve_sylvester(
        T[:kept, :kept], -T[kept:, kept:], -T[:kept, kept:]
    )
    basis, S = scale[:, None] * Z @ apart, system_matrix(plant)
    B, C = np.linalg.solve(basis, S[:n, n:]), S[n:, :n] @ basis
    D = S[n:, n:] + C[:, kept:] @ np.linalg.solve(np.eye(n - kept) - T[kept:, kept:], B[kept:])
    slow = np.block([[T[:kept, :kept], B[:kept]], [C[:, :kept], D]])
    return plant_of(slow, kept, plant.inputs, len(plant.C), plant.period)


def _in_units(plant: Plant, basis: Matrix, push: Vector, seen: Vector, root: float) -> Plant:
    S = system_matrix(plant)
    rows = linalg.block_diag(basis, np.diag(seen), root * np.eye(len(plant.Cz)))
    columns = linalg.block_diag(basis, np.diag(1 / push), np.eye(plant.Bw.shape[1]) / root)
    sizes = plant.order, plant.inputs, len(plant.C)
    return plant_of(np.linalg.solve(rows, S @ columns), *sizes, plant.period)


def lqg_designs(model: ScaledPlant, decay: float) -> Iterator[StateSpace]:
    """For the model's own w and z, and for all its states alike."""
    plant = model.plant
    identity, none = np.eye(plant.order), np.zeros((plant.order, plant.inputs + len(plant.C)))
    own = (plant.Cz, plant.Dzu), (plant.Bw.T, plant.Dyw.T)
    alike = (identity, none[:, : plant.inputs]), (identity, none[:, plant.inputs :])
    for (z, w), shift, price in itertools.product((own, alike), _SHIFTS, _PRICES):
        with contextlib.suppress(ValueError, np.linalg.LinAlgError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a poor design is only ranked last
            rate = shift * decay / model.rate
            K = _regulator(plant.A, plant.B, *z, price, rate, plant.period)
            L = _regulator(plant.A.T, plant.C.T, *w, price, rate, plant.period)
            A = plant.A - plant.B @ K - L.T @ (plant.C - plant.D @ K)
            controller = StateSpace(A, L.T, -K, np.zeros(plant.D.T.shape))
            yield model.unscaled(controller)


def _regulator(
    A: Matrix, B: Matrix, C: Matrix, D: Matrix, price: float, decay: float, period: float | None
) -> Matrix:
    """The gain that minimizes |C x + D u|² + price |u|² with at least this decay."""
    identity = np.eye(len(A))
    Q, R = C.T @ C + 1e-4 * price * identity, D.T @ D + price * np.eye(B.shape[1])
    N = C.T @ D
    if period is None:
        return lq_gain(A + decay * identity, B, Q, R, None, N)
    growth = math.exp(min(decay * period, 5.0))
    return lq_gain(growth * (identity + period * A), growth * period * B, Q, R, period, N)


@dataclass(frozen=True, eq=False)
class ModalGains:
    """K = -[[D, C], [B, A]], from (e, the integrals, the states) to (u, the states' rates).

    A has blocks of two states, and the integrators run beside them, not through them. These are
    the coefficients that the C multiplies by, up to the period.
    """

    weighting: Weighting
    order: int
    inputs: int
    period: float | None

    def augment(self, plant: Plant) -> Plant:
        """A plant in the loop's time base, as the gains meet it."""
        plant, n = self.weighting.sensed(plant), self.order
        identity, rows, columns = np.eye(n), ((0, n), (0, 0)), ((0, 0), (0, n))
        return replace(
            plant,
            A=linalg.block_diag(plant.A, identity * (self.period is not None)),
            B=linalg.block_diag(plant.B, identity * (self.period or 1.0)),
            C=linalg.block_diag(plant.C, identity),
            D=np.pad(plant.D, (0, n)),
            Bw=np.pad(plant.Bw, rows),
            Dyw=np.pad(plant.Dyw, rows),
            Cz=np.pad(plant.Cz, columns),
            Dzu=np.pad(plant.Dzu, columns),
        )

    def used(self) -> NDArray[np.bool_]:
        sums, errors = self.weighting.integrated.shape
        block = np.arange(self.order) // 2
        rates = np.ones((self.order, errors)), np.zeros((self.order, sums)), block == block[:, None]
        return np.vstack([np.ones((self.inputs, errors + sums + self.order)), np.hstack(rates)]) > 0

    def gains(self, controller: StateSpace, fastest: float = math.inf) -> Matrix | None:
        """From a controller in delta form, on e and the integrals. None if it has no modes.

        A mode beyond `fastest`, in rad/s, is slowed down to it and keeps its steady-state gain.
        """
        A, B, C, D = (x.copy() for x in (controller.A, controller.B, controller.C, controller.D))
        errors = self.weighting.integrated.shape[1]
        try:
            settled, basis = np.linalg.solve(A, B[:, errors:]), _real_modes(A)
            B[:, :errors] += settled @ self.weighting.integrated
            D[:, errors:] -= C @ settled
            inverse = matrix(np.linalg.inv(basis))
            A, B, C = inverse @ A @ basis, inverse @ B, C @ basis
        except np.linalg.LinAlgError:
            return None
        if self.period:
            fastest = -math.expm1(-fastest * self.period) / self.period
        rates = np.hstack([B, A]) * np.minimum(fastest / np.linalg.norm(A, axis=1), 1.0)[:, None]
        return np.where(self.used(), -np.vstack([np.hstack([D, C]), rates]), 0.0)

    def law(self, K: Matrix) -> Dynamic:
        tracked, integrated, m = self.weighting.tracked, self.weighting.integrated, self.inputs
        sums, errors = integrated.shape
        step = self.period or 1.0
        A = step * linalg.block_diag(np.zeros((sums, sums)), -K[m:, errors + sums :])
        A += np.eye(len(A)) * (self.period is not None)
        B, C, D = step * np.vstack([integrated, -K[m:, :errors]]), -K[:m, errors:], -K[:m, :errors]
        # A state whose gains were pruned away is left out. Blocks are of two, so one hop is enough.
        linked = (A != 0) | np.eye(len(A), dtype=bool)
        live = (linked @ B.any(axis=1)) & (C.any(axis=0) @ linked)
        A, B, C = A[live][:, live], B[live], C[:, live]
        if len(tracked) == errors:
            return Dynamic(StateSpace(A, B, C, D, self.period))
        to_errors = np.hstack([tracked.T, -np.eye(errors)])
        return Dynamic(StateSpace(A, B @ to_errors, C, D @ to_errors, self.period), tracked)


def _real_modes(A: Matrix) -> Matrix:
    """A basis with each complex pair in a block, then the real modes in order of speed."""
    values, vectors = np.linalg.eig(A)
    order = np.lexsort((abs(values), values.imag == 0))
    columns = []
    for k in order:
        if values[k].imag > 0:
            columns += [vectors[:, k].real, vectors[:, k].imag]
        elif values[k].imag == 0:
            columns.append(vectors[:, k].real)
    return np.array(columns, dtype=np.float64).reshape(A.shape).T
