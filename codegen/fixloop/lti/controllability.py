"""Which modes of x' = A x + B u the inputs can move and, by duality, which a sensor sees.

Every such test is a decision about a rank, and so depends on units. `Scaling` first finds units in
which the plant's numbers are near 1; solvers of LMIs and of Riccati equations need those too. The
staircase of `split_reachable` then separates the states that the inputs reach from the rest.

On these rest the refusal of plants that no gain can bring into a region, Luenberger's companion
form, and minimal realizations of transfer matrices.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from fixloop import InputError, Refusal
from fixloop.lti import ComplexArray, Matrix, Vector, matrix
from fixloop.lti.numerics import balance, nonzero_or_one, off_diagonal, spectral_radius
from fixloop.lti.plant import Plant
from fixloop.lti.poles import format_poles
from fixloop.lti.systems import StateSpace, delta_form, delta_to_s
from fixloop.region import Region

_RANK_TOLERANCE = 1e-10  # for numbers near 1: well above what rounding leaves of a zero
_ROUNDING = 1e-9  # relative: a pole this near an edge, or this small beside others, is on it or 0
_NEAR_ZERO = 1e-7  # relative: about √ε, which is what rounding leaves of a double root at 0
_DELAY_DECAY = 9  # in a sample: a mode that decays by e⁹ or more is a delay, and sets no time scale
# A reduced system must match the whole at this many points, to this share of each entry. An entry
# counts as no smaller than `_SMALLEST_ENTRY` of the largest.
_TEST_POINTS = 17
_MISMATCH = 1e-8
_SMALLEST_ENTRY = 1e-4


@dataclass(frozen=True, eq=False)
class Scaling:
    """s = rate s̃, x = states x̃, u = inputs ũ, w = disturbance w̃ and z = output z̃."""

    rate: float
    states: Vector
    inputs: Vector
    disturbance: float
    output: float

    @staticmethod
    def of(plant: Plant, rate: float) -> "Scaling":
        """Sizes each state by how far the inputs move it in the time 1/rate; `rate` is in rad/s.

        The other signals are then sized to match.
        """
        timed = Scaling(rate, np.ones(plant.order), np.ones(plant.inputs), 1.0, 1.0).apply(plant)
        states = _reach(timed.A, np.hstack([timed.B, timed.Bw]))
        partly = Scaling(rate, states, np.ones(plant.inputs), 1.0, 1.0).apply(plant)
        push = np.linalg.norm(partly.B, axis=0)
        disturbance = 1 / float(np.linalg.norm(partly.Bw) or 1.0)
        output = float(np.linalg.norm(partly.Cz) or 1.0)
        return Scaling(rate, states, 1 / nonzero_or_one(push), disturbance, output)

    def apply(self, plant: Plant) -> Plant:
        """The plant in these units; y keeps its own.

        A discrete plant comes in delta form, (x⁺ - x)/period = A x + B u, with its period scaled.
        That keeps fast sampling well conditioned, but `Plant.close` no longer applies.

        Where a least gain has a double pole, the searches for it turn on the last bit of these
        numbers. So another order of the same operations changes some designs.
        """
        step = (plant.period or 1.0) * self.rate
        change = plant.A if plant.period is None else plant.A - np.eye(plant.order)
        rows = step * self.states[:, None]
        return replace(
            plant,
            A=change * self.states / rows,
            B=plant.B * self.inputs / rows,
            Bw=plant.Bw * self.disturbance / rows,
            C=plant.C * self.states,
            D=plant.D * self.inputs,
            Dyw=plant.Dyw * self.disturbance,
            Cz=plant.Cz * self.states / self.output,
            Dzu=plant.Dzu * self.inputs / self.output,
            Dzw=plant.Dzw * self.disturbance / self.output,
            period=plant.period and step,
        )

    def pair(self, A: Matrix, B: Matrix) -> tuple[Matrix, Matrix]:
        """A pair with its states and inputs in these units, and its time base unchanged."""
        return A * self.states / self.states[:, None], B * self.inputs / self.states[:, None]

    def gain(self, scaled: Matrix) -> Matrix:
        """A state feedback, back in the plant's own units."""
        return self.inputs[:, None] * scaled / self.states

    @property
    def norm(self) -> float:
        """The H-infinity norm from w to z over the scaled one."""
        return self.output / self.disturbance


def typical_rate(plant: Plant, region: Region) -> float:
    """A speed, in rad/s, near which the closed-loop poles will lie.

    It is the geometric mean of the plant's own, within what the region and the period allow.
    """
    speeds = abs(plant.system().s_poles())
    is_delay = speeds * (plant.period or 0) >= _DELAY_DECAY
    speeds = speeds[(speeds > _ROUNDING * speeds.max(initial=0.0)) & ~is_delay]
    own = float(np.exp(np.log(speeds).mean())) if len(speeds) else 0.0
    fastest = region.max_frequency or (1 / plant.period if plant.period else np.inf)
    if region.decay and region.max_frequency:
        own = max(own, np.sqrt(region.decay * fastest))
    return float(min(max(own, 2 * region.decay) or 1.0, fastest))


def as_pair(A: ArrayLike, B: ArrayLike) -> tuple[Matrix, Matrix]:
    """A caller's pair as matrices. A flat B is one input."""
    a, b = matrix(A), matrix(B).T if np.ndim(B) == 1 else matrix(B)
    if a.shape != (len(b), len(b)) or not b.size:
        cause = f"its shape is {a.shape}, and that of B is {b.shape}"
        raise InputError("A", cause, "Give a square A, and a B with as many rows")
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        raise InputError("A", "an entry of A or B is not finite", "Check the model")
    return a, b


def scale_pair(
    A: Matrix, B: Matrix, period: float | None = None, rate: float = 0.0
) -> tuple[Matrix, Matrix, Scaling]:
    """The pair in units that bring its numbers near 1, and in delta form if it has a `period`.

    Its eigenvalues are divided by `rate`, in rad/s, which by default is the largest of them.
    """
    plant = Plant.from_matrices(A, B, period=period)
    scaling = Scaling.of(plant, rate or spectral_radius(delta_form(A, period)) or 1 / (period or 1))
    scaled = scaling.apply(plant)
    return scaled.A, scaled.B, scaling


def _reach(A: Matrix, B: Matrix) -> Vector:
    """The root of the diagonal of the Gramian X, with A shifted to decay at rate 1 or more.

    A X + X Aᵀ + B Bᵀ = 0 is solved in the units of `_rough_reach`, which keep it well conditioned.
    """
    A = A - (1 + max(np.linalg.eigvals(A).real.max(), 0.0)) * np.eye(len(A))
    rough = _rough_reach(A, B)
    B = B / rough[:, None]
    gramian = linalg.solve_continuous_lyapunov(A * rough / rough[:, None], -B @ B.T)
    sizes = np.sqrt(abs(np.diag(gramian)))
    largest = sizes.max() or 1.0
    return np.asarray(rough * np.where(sizes > _NEAR_ZERO * largest, sizes, largest))


def _rough_reach(A: Matrix, B: Matrix) -> Vector:
    """The size of each row of (jI - A)⁻¹ B. Unlike balancing, this also suits a triangular A."""
    sizes = np.zeros(len(A))
    coupling = abs(off_diagonal(A))
    driven = np.linalg.norm(B, axis=1)
    reached = driven > 0
    for _ in A:
        reached |= coupling @ reached > 0
    if reached.any():
        pencil = 1j * np.eye(reached.sum()) - A[reached][:, reached]
        sizes[reached] = np.linalg.norm(np.linalg.solve(pencil, B[reached]), axis=1)
    for _ in A:
        # Where what flows into a state cancels, rounding alone would be left to size it.
        inflow = (driven + coupling @ sizes) / (1 + abs(np.diag(A)))
        sizes = np.where(sizes > _RANK_TOLERANCE * inflow, sizes, inflow)
    for _ in A:
        # A state that nothing drives is sized by those that it drives.
        effect = (coupling[sizes > 0] / sizes[sizes > 0, None]).max(axis=0, initial=0.0)
        sizes = np.divide(1, effect, out=sizes, where=(sizes == 0) & (effect > 0))
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def split_range(M: Matrix, size: float = 1.0) -> tuple[Matrix, Matrix]:
    """Orthonormal bases of the range of M, whose entries are about `size`, and of the rest."""
    left, values, _ = np.linalg.svd(M)
    rank = int((values > _RANK_TOLERANCE * size).sum())
    return left[:, :rank], left[:, rank:]


def split_reachable(A: Matrix, B: Matrix) -> tuple[Matrix, Matrix]:
    """Orthonormal bases of the states that the inputs reach, and of the rest (a staircase)."""
    newest, rest = split_range(B)
    reached = newest
    while newest.size and rest.size:
        inside, outside = split_range(rest.T @ A @ newest, float(np.linalg.norm(A, 2)))
        newest, rest = rest @ inside, rest @ outside
        reached = np.hstack([reached, newest])
    return reached, rest


def uncontrollable_poles(
    A: Matrix, B: Matrix, period: float | None, rate: float = 0.0
) -> ComplexArray:
    """The poles, in s, that no feedback moves, as judged on the time scale of `scale_pair`."""
    a, b, scaling = scale_pair(A, B, period, rate)
    rest = split_reachable(a, b)[1]
    values = np.linalg.eigvals(rest.T @ a @ rest)
    return delta_to_s(np.where(abs(values) < _NEAR_ZERO, 0, values) * scaling.rate, period)


def require_controllable(
    A: Matrix, B: Matrix, period: float | None, region: Region, integrates: bool = False
) -> None:
    """Refuses a pair with a pole that is outside the region and that no input moves.

    `integrates` says that the pair includes the controller's integrators.
    """
    if poles := _fixed_poles_outside(A, B, period, region, integrates):
        remedy = "Add an actuator that reaches it, or widen the region"
        raise Refusal(f"The plant is uncontrollable: no input moves its {poles} {remedy}.")


def require_observable(
    A: Matrix, C: Matrix, period: float | None, region: Region, integrates: bool = False
) -> None:
    """The dual of `require_controllable`, for a pole that no output shows."""
    if poles := _fixed_poles_outside(A.T, C.T, period, region, integrates):
        remedy = "Add a sensor that sees it, or widen the region"
        raise Refusal(f"The plant is unobservable: no output shows its {poles} {remedy}.")


def _fixed_poles_outside(
    A: Matrix, B: Matrix, period: float | None, region: Region, integrates: bool
) -> str | None:
    """In words, any fixed poles outside the region that are not fast ones of a sampled loop."""
    # A poor time scale hides weak couplings, and never makes one up.
    rates = 0.0, typical_rate(Plant.from_matrices(A, B, period=period), region)
    fixed = min((uncontrollable_poles(A, B, period, rate) for rate in rates), key=len)
    fast = fixed.real < -region.own_fast_rate(period) * (1 + _ROUNDING)
    outside = fixed[(region.excess(fixed) >= -_ROUNDING * abs(fixed)) & ~fast]
    if not len(outside):
        return None
    is_blocked = integrates and 0 in outside
    hint = " A zero of the plant at s = 0 does this to an integrator." if is_blocked else ""
    return f"{format_poles(outside)}, outside the region ({region}).{hint}"


@dataclass(frozen=True, eq=False)
class CompanionForm:
    """In the states T x, the pair is chains of integrators.

    Chain j is driven through `inputs[j]` and has `indices[j]` states, the longest chain first.
    """

    T: Matrix
    indices: tuple[int, ...]
    inputs: tuple[int, ...]

    @staticmethod
    def of(A: Matrix, B: Matrix) -> "CompanionForm":
        """Luenberger's form of a scaled pair. Refuses one that is not controllable.

        With the chains b, A b, A² b … as the columns of a matrix, let q be the row of its inverse
        at the end of a chain. That chain's rows of T are q, q A, q A² ….
        """
        chains = _chains(A, B)
        inputs = sorted((j for j in chains if chains[j]), key=lambda j: -len(chains[j]))
        indices = tuple(len(chains[j]) for j in inputs)
        if sum(indices) < len(A):
            cause = "The plant has no companion form: it is not controllable, or too nearly so"
            raise Refusal(f"{cause}. Use a method that needs none.")
        inverse = np.linalg.inv(np.array([v for j in inputs for v in chains[j]]).T)
        rows = [
            inverse[end - 1] @ np.linalg.matrix_power(A, power)
            for end, length in zip(np.cumsum(indices), indices, strict=True)
            for power in range(length)
        ]
        return CompanionForm(np.array(rows), indices, tuple(inputs))


def _chains(A: Matrix, B: Matrix) -> dict[int, list[Matrix]]:
    """For each input, those of b, A b, A² b … that are independent of all earlier ones."""
    chains: dict[int, list[Matrix]] = {j: [] for j in range(B.shape[1])}
    basis = np.zeros((len(A), 0))
    queue = list(enumerate(B.T))  # a chain that grows joins it again at the end
    for j, vector in queue:
        new = vector - basis @ (basis.T @ vector)
        new -= basis @ (basis.T @ new)
        if np.linalg.norm(new) > _RANK_TOLERANCE * np.linalg.norm(vector):
            basis = np.column_stack([basis, new / np.linalg.norm(new)])
            chains[j].append(vector)
            queue.append((j, A @ vector))
    return chains


def join_entries(entries: Sequence[Sequence[StateSpace]]) -> StateSpace:
    """One system whose entry (i, j) is entries[i][j], each with states of its own."""
    placed = [(i, j, x) for i, row in enumerate(entries) for j, x in enumerate(row)]
    outputs, inputs = np.eye(len(entries)), np.eye(len(entries[0]))
    A = linalg.block_diag(*(x.A for _, _, x in placed))
    B = np.vstack([x.B * inputs[j] for _, j, x in placed])
    C = np.hstack([x.C * outputs[:, [i]] for i, _, x in placed])
    D = np.array([[x.D.item() for x in row] for row in entries])
    return StateSpace(A, B, C, D, entries[0][0].period)


def minimal_realization(system: StateSpace) -> StateSpace:
    """Without the states that no input moves or no output shows; itself if there are none.

    Entries that share an integrator must share its state, or the loop would keep a pole at z = 1.
    """
    shift = float(bool(system.period) and np.trace(system.A) > system.order / 2)
    A, B, C = _balance_triple(system.A - shift * np.eye(system.order), system.B, system.C)
    A, B, C = _reachable_part(A, B, C)
    A, C, B = (x.T for x in _reachable_part(A.T, C.T, B.T))
    if len(A) == system.order:
        return system
    reduced = StateSpace(A + shift * np.eye(len(A)), B, C, system.D, system.period)
    sizes = np.abs(system.poles() - shift)
    sizes = sizes[sizes > _ROUNDING * sizes.max()] if sizes.any() else np.ones(1)
    points = shift + np.geomspace(sizes.min() / 3, 3 * sizes.max(), _TEST_POINTS) * np.exp(1j)
    wanted = system.at(points)
    scale = np.abs(wanted) + _SMALLEST_ENTRY * np.abs(wanted).max(axis=(1, 2), keepdims=True)
    return reduced if (np.abs(reduced.at(points) - wanted) <= _MISMATCH * scale).all() else system


def _balance_triple(A: Matrix, B: Matrix, C: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """With the states scaled so that the rows and columns of [A B; C 0] are alike in size."""
    size = np.abs(A).max(initial=0.0) or 1.0
    into, out = np.linalg.norm(_unit_columns(B), axis=1), np.linalg.norm(_unit_columns(C.T), axis=1)
    whole = np.block([[off_diagonal(A) / size, into[:, None]], [out, 0.0]])
    scales = balance(whole)[1][:-1]
    return A * scales / scales[:, None], B / scales[:, None], C * scales


def _reachable_part(A: Matrix, B: Matrix, C: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    basis = split_reachable(A, _unit_columns(B))[0]
    return basis.T @ A @ basis, basis.T @ B, C @ basis


def _unit_columns(M: Matrix) -> Matrix:
    return M / nonzero_or_one(np.linalg.norm(M, axis=0))
