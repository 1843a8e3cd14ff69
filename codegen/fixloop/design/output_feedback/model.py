"""The first controllers of full order, and the form in which they are then tuned.

`ScaledPlant` is the weighted plant that a first controller is computed for, by `lqg_designs` or by
LMIs. `ModalGains` turns such a controller into one matrix of gains, in a basis that tolerates
errors in them, so that the search for static gains can tune it.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from fixloop.design.output_feedback.weighting import Weighting, with_channel
from fixloop.design.structured.problem import on_errors
from fixloop.lti import Matrix, Vector, matrix
from fixloop.lti.controllability import Scaling, typical_rate
from fixloop.lti.laws import Dynamic
from fixloop.lti.lft import lft_plant
from fixloop.lti.numerics import balance, nonzero_or_one
from fixloop.lti.plant import Plant, Sampling, plant_of, system_matrix
from fixloop.lti.riccati import lq_gain, shift_for_decay
from fixloop.lti.sampling import sample
from fixloop.lti.systems import StateSpace
from fixloop.region import Region
from fixloop.spec.problem import Problem

_SHIFTS = (0.5, 1.15)  # least decays, in times the region's: one well short of it, one beyond
_PRICES = np.geomspace(1e-12, 1e2, 15)  # of control and of noise: from cheap to expensive
_MOST_DECAY = 5.0  # in a sample: a mode that decays faster is always taken for a delay


@dataclass(frozen=True, eq=False)
class ScaledPlant:
    """`plant` is scaled, and in delta form if it is discrete. `uncertain` has w = Δ z instead.

    One sample of delay is left out: a controller with no direct term for the rest can be run a
    sample early, which cancels that delay exactly and leaves its poles at z = 0.
    """

    plant: Plant
    uncertain: Plant | None
    rate: float  # s = rate s̃, in rad/s
    inputs: Vector  # u = inputs ũ
    sensors: Vector  # y = sensors ỹ
    norm: float  # the norm from w to z, over the scaled one
    is_strict: bool  # whether the controller may have no direct term

    @staticmethod
    def of(
        problem: Problem, weighting: Weighting, region: Region, robust: bool, slow: bool
    ) -> "ScaledPlant":
        """With the uncertainty if `robust`; without the modes that may stay fast if `slow`.

        The weights' poles are moved into the `region`, which also sets the scale of time.
        """
        plant, channels = _with_uncertainty(problem, weighting, robust)
        plant = weighting.weighted(plant, region)
        is_strict = False
        if problem.period is not None:
            delay = problem.sampling.delay if problem.sampling else 0
            is_strict = Sampling(problem.period, delay).split(plant.dead_time)[0] > 0
            plant = sample(plant, Sampling(problem.period, delay - is_strict))
            if slow:
                fast_rate = problem.fast_poles().rate or 1 / problem.period
                plant = _slow_part(plant, math.exp(-min(fast_rate * problem.period, _MOST_DECAY)))
        plant = weighting.sensed(plant)
        costed = with_channel(plant, slice(channels, None))
        scaling = Scaling.of(costed, typical_rate(problem.plant, region))
        unit_gain = replace(scaling, disturbance=1.0, output=1.0)
        uncertain = unit_gain.apply(with_channel(plant, slice(channels))) if channels else None
        units = scaling.rate, scaling.inputs, np.ones(len(plant.C)), scaling.norm
        model = ScaledPlant(scaling.apply(costed), uncertain, *units, is_strict)
        return model.moved(np.eye(plant.order))

    def moved(self, basis: Matrix, gamma: float = 1.0) -> "ScaledPlant":
        """With x = basis x̃, a norm of `gamma` scaled to 1, and u and y sized to match."""
        push = nonzero_or_one(np.linalg.norm(np.linalg.solve(basis, self.plant.B), axis=0))
        seen = nonzero_or_one(np.linalg.norm(self.plant.C @ basis, axis=1))
        maps = {"x": basis, "u": np.diag(1 / push), "y": np.diag(1 / seen)}
        z, w = (np.eye(size) / math.sqrt(gamma) for size in self.plant.Dzw.shape)
        plant = self.plant.transform(**maps, w=w, z=z)
        uncertain = self.uncertain and self.uncertain.transform(**maps)
        units = self.rate, self.inputs / push, self.sensors * seen, self.norm * gamma
        return ScaledPlant(plant, uncertain, *units, self.is_strict)

    def unscaled(self, controller: StateSpace) -> StateSpace:
        """A controller for `plant`, as one for the real loop: in its units, and in delta form.

        To run it a sample early is to output C x⁺ = C (x + h A x + h B e).
        """
        A, B = controller.A * self.rate, controller.B * self.rate / self.sensors
        inputs = self.inputs[:, None]
        C, D = inputs * controller.C, inputs * controller.D / self.sensors
        if self.is_strict and self.plant.period:
            h = self.plant.period / self.rate
            C, D = C + h * C @ A, h * C @ B
        return StateSpace(A, B, C, D)


def _with_uncertainty(problem: Problem, weighting: Weighting, robust: bool) -> tuple[Plant, int]:
    """The plant with the channels of any uncertainty before its own w and z, and their number."""
    family = problem.family
    if family is None or not robust:
        return weighting.channel(problem.plant), 0
    middle = weighting.channel(family.at({p.name: (p.low + p.high) / 2 for p in family.parameters}))
    form, owners = lft_plant(family, measures_state=False)
    Bw, Dyw = np.hstack([form.Bw, middle.Bw]), np.hstack([form.Dyw, middle.Dyw])
    Cz, Dzu = np.vstack([form.Cz, middle.Cz]), np.vstack([form.Dzu, middle.Dzu])
    Dzw = linalg.block_diag(form.Dzw, middle.Dzw)
    return replace(middle, Bw=Bw, Dyw=Dyw, Cz=Cz, Dzu=Dzu, Dzw=Dzw), len(owners)


def _slow_part(plant: Plant, radius: float) -> Plant:
    """With each mode within `radius` of z = 0 replaced by its steady state.

    An ordered Schur form and a Sylvester equation split A into a slow and a fast block. The fast
    one then adds C (I - A)⁻¹ B to the direct terms.
    """
    A, scale = balance(plant.A)
    T, Z, kept = linalg.schur(A, sort=lambda re, im: math.hypot(re, im) > radius)
    if kept in (0, plant.order):
        return plant
    slow, fast = slice(kept), slice(kept, plant.order)
    apart = np.eye(plant.order)
    apart[slow, fast] = linalg.solve_sylvester(T[slow, slow], -T[fast, fast], -T[slow, fast])
    S = system_matrix(plant.transform(x=scale[:, None] * Z @ apart))
    S += S[:, fast] @ np.linalg.solve(np.eye(plant.order - kept) - T[fast, fast], S[fast])
    S = np.delete(np.delete(S, fast, axis=0), fast, axis=1)
    return plant_of(S, kept, plant.inputs, len(plant.C), plant.period)


def lqg_designs(model: ScaledPlant, decay: float) -> Iterator[StateSpace]:
    """LQG controllers of many strengths, for the model's own w and z and for all states alike.

    With the regulator K and the Kalman gain L, which is the dual plant's regulator transposed,

        x̂' = A x̂ + B u + L (y - C x̂ - D u),    u = -K x̂.

    `decay` is the region's, in rad/s.
    """
    plant = model.plant
    own = (plant.Cz, plant.Dzu), (plant.Bw.T, plant.Dyw.T)
    alike = (np.eye(plant.order), 0 * plant.B), (np.eye(plant.order), 0 * plant.C.T)
    for (z, w), shift, price in itertools.product((own, alike), _SHIFTS, _PRICES):
        with contextlib.suppress(ValueError):
            rate = shift * decay / model.rate
            K = _regulator(plant.A, plant.B, *z, price, rate, plant.period)
            L = _regulator(plant.A.T, plant.C.T, *w, price, rate, plant.period).T
            A = plant.A - plant.B @ K - L @ (plant.C - plant.D @ K)
            yield model.unscaled(StateSpace(A, L, -K, np.zeros(plant.D.T.shape)))


def _regulator(
    A: Matrix, B: Matrix, C: Matrix, D: Matrix, price: float, decay: float, period: float | None
) -> Matrix:
    """The gain that minimizes |C x + D u|² + price (|u|² + |x/100|²), for a pair in delta form."""
    Q, R = C.T @ C + 1e-4 * price * np.eye(len(A)), D.T @ D + price * np.eye(B.shape[1])
    if period:
        A, B = np.eye(len(A)) + period * A, period * B
    return lq_gain(*shift_for_decay(A, B, decay, period), Q, R, period, C.T @ D)


class ModalGains:
    """K = -[[D, C], [B, A]], from (e, the integrals, the states) to (u, the states' rates).

    A has blocks of two states, and the integrators run beside them, not through them. These are
    the coefficients that the C multiplies by, up to the period. `used` marks those that may be
    other than zero.
    """

    def __init__(self, weighting: Weighting, order: int, inputs: int, period: float | None) -> None:
        self.weighting = weighting
        self.order = order
        self.period = period
        sums, errors = weighting.integrated.shape
        block = np.arange(order) // 2
        rates = np.ones((order, errors)), np.zeros((order, sums)), block == block[:, None]
        self.used = np.vstack([np.ones((inputs, errors + sums + order)), np.hstack(rates)]) > 0

    def augment(self, plant: Plant) -> Plant:
        """A plant in the loop's time base, as the gains meet it."""
        states = StateSpace.integrators(self.order, self.period)
        return self.weighting.sensed(plant).with_parallel(states)

    def gains(self, controller: StateSpace, fastest: float = math.inf) -> Matrix | None:
        """From a controller in delta form, on e and the integrals. None if it has no modes.

        A mode beyond `fastest`, in rad/s, is slowed down to it and keeps its steady-state gain.
        The integrals q = ∫ integrated e must not drive the states. With B_q for their columns of B,
        the state x + A⁻¹ B_q q is driven by e alone.
        """
        A, B, C, D = (x.copy() for x in (controller.A, controller.B, controller.C, controller.D))
        errors = self.weighting.integrated.shape[1]
        try:
            shift, basis = np.linalg.solve(A, B[:, errors:]), _real_modes(A)
            B[:, :errors] += shift @ self.weighting.integrated
            D[:, errors:] -= C @ shift
            inverse = matrix(np.linalg.inv(basis))
            A, B, C = inverse @ A @ basis, inverse @ B, C @ basis
        except np.linalg.LinAlgError:
            return None
        if self.period:
            fastest = -math.expm1(-fastest * self.period) / self.period
        rates = np.hstack([B, A]) * np.minimum(fastest / np.linalg.norm(A, axis=1), 1.0)[:, None]
        return np.where(self.used, -np.vstack([np.hstack([D, C]), rates]), 0.0)

    def law(self, K: Matrix, weight: float = 1.0) -> Dynamic:
        """The controller of these gains, and of this set-point weight."""
        tracked, m = self.weighting.tracked, len(K) - self.order
        sums, errors = self.weighting.integrated.shape
        rates = linalg.block_diag(np.zeros((sums, sums)), -K[m:, errors + sums :])
        states = StateSpace.integrators(len(rates), self.period)
        A = states.A + states.B @ rates
        B = states.B @ np.vstack([self.weighting.integrated, -K[m:, :errors]])
        D, C = np.hsplit(-K[:m], [errors])
        # A state whose gains were pruned away is left out. Blocks are of two, so one hop is enough.
        linked = (A != 0) | np.eye(len(A), dtype=bool)
        live = (linked @ B.any(axis=1)) & (C.any(axis=0) @ linked)
        model = StateSpace(A[live][:, live], B[live], C[:, live], D, self.period)
        return on_errors(model, tracked, int(live[:sums].sum()), weight)


def _real_modes(A: Matrix) -> Matrix:
    """A basis with each complex pair in a block, then the real modes in order of speed."""
    values, vectors = np.linalg.eig(A)
    # Each pair stays together, and its second vector is the conjugate of its first.
    parts = np.where(values.imag < 0, -vectors.imag, vectors.real)
    return parts[:, np.lexsort((abs(values), values.imag == 0))]
