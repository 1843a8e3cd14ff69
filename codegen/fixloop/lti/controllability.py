"""Units in which a plant's numbers are near 1. Solvers call badly scaled problems infeasible.

Which states and poles of x' = A x + B u the inputs can move. By duality, which a sensor sees.

Luenberger's companion form of a controllable pair.

Between a matrix of transfer functions and one system with no hidden states.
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
from fixloop.lti.systems import StateSpace, to_s_plane
from fixloop.region import Region

RANK_TOLERANCE = 1e-10  # for a pair that `scaled_pair` has brought near 1
_MISMATCH = 1e-8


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
        """Sizes each state by how far the inputs move it in the time 1/rate."""
        timed = Scaling(rate, np.ones(plant.order), np.ones(plant.inputs), 1.0, 1.0).apply(plant)
        return Scaling.with_states(plant, rate, _reach(timed.A, np.hstack([timed.B, timed.Bw])))

    @staticmethod
    def with_states(plant: Plant, rate: float, states: Vector) -> "Scaling":
        """With these sizes of the states, and the other signals sized to match."""
        partly = Scaling(rate, states, np.ones(plant.inputs), 1.0, 1.0).apply(plant)
        push = np.linalg.norm(partly.B, axis=0)
        disturbance = 1 / float(np.linalg.norm(partly.Bw) or 1.0)
        output = float(np.linalg.norm(partly.Cz) or 1.0)
        return Scaling(rate, states, 1 / nonzero_or_one(push), disturbance, output)

    def apply(self, plant: Plant) -> Plant:
        """The plant in these units; y keeps its own.

        A discrete plant comes in delta form, (x⁺ - x)/period = A x + B u, with its period scaled.
        That keeps fast sampling well conditioned, but `Plant.close` no longer applies.
        """
        step = (plant.period or 1.0) * self.rate
        A = plant.A if plant.period is None else plant.A - np.eye(plant.order)
        rows = step * self.states[:, None]
        return replace(
            plant,
            A=A * self.states / rows,
            B=plant.B * self.inputs / rows,
            Bw=plant.Bw * self.disturbance / rows,
            C=plant.C * self.states,
            D=plant.D * self.inputs,
            Dyw=plant.Dyw * self.disturbance,
            Cz=plant.Cz * self.states / self.output,
            Dzu=plant.Dzu * self.inputs / self.output,
            Dzw=plant.Dzw * self.disturbance / self.output,
            period=None if plant.period is None else step,
        )

    def gain(self, scaled: Matrix) -> Matrix:
        """A state feedback, back in the plant's own units."""
        return self.inputs[:, None] * scaled / self.states

    @property
    def norm(self) -> float:
        """The H-infinity norm from w to z over the scaled one."""
        return self.output / self.disturbance


def typical_rate(plant: Plant, region: Region) -> float:
    """A speed, in rad/s, near which the closed-loop poles will lie."""
    speeds = abs(plant.system().s_poles())
    speeds = speeds[(speeds > 1e-9 * speeds.max(initial=0.0)) & (speeds * (plant.period or 0) < 9)]
    own = float(np.exp(np.log(speeds).mean())) if len(speeds) else 0.0
    fastest = region.max_frequency or (1 / plant.period if plant.period else np.inf)
    if region.decay and region.max_frequency:
        own = max(own, np.sqrt(region.decay * fastest))
    return float(min(max(own, 2 * region.decay) or 1.0, fastest))


def _reach(A: Matrix, B: Matrix) -> Vector:
    """The root of the diagonal of the Gramian of (A, B), with A shifted to decay at rate 1."""
    A = A - (1 + max(np.linalg.eigvals(A).real.max(), 0.0)) * np.eye(len(A))
    rough = _rough_reach(A, B)
    B = B / rough[:, None]
    gramian = linalg.solve_continuous_lyapunov(A * rough / rough[:, None], -B @ B.T)
    sizes = np.sqrt(abs(np.diag(gramian)))
    largest = sizes.max() or 1.0
    return np.asarray(rough * np.where(sizes > 1e-7 * largest, sizes, largest))


def _rough_reach(A: Matrix, B: Matrix) -> Vector:
    """Sizes that do not depend on the states' units, as balancing does where A is triangular."""
    sizes, coupling = np.zeros(len(A)), abs(off_diagonal(A))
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
        sizes = np.where(sizes > 1e-10 * inflow, sizes, inflow)
    for _ in A:
        # A state that nothing drives is sized by those that it drives.
        effect = (coupling[sizes > 0] / sizes[sizes > 0, None]).max(axis=0, initial=0.0)
        sizes = np.divide(1, effect, out=sizes, where=(sizes == 0) & (effect > 0))
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def as_pair(A: ArrayLike, B: ArrayLike) -> tuple[Matrix, Matrix]:
    """A caller's pair as matrices. A flat B is one input."""
    a, b = matrix(A), matrix(B).T if np.ndim(B) == 1 else matrix(B)
    if a.shape != (len(b), len(b)) or not b.size:
        cause = f"its shape is {a.shape}, and that of B is {b.shape}"
        raise InputError("A", cause, "Give a square A, and a B with as many rows")
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        raise InputError("A", "an entry of A or B is not finite", "Check the model")
    return a, b


def scale_pair(A: Matrix, B: Matrix, rate: float = 0.0) -> tuple[Matrix, Matrix, Scaling]:
    """The pair in units that bring its numbers near 1, and its eigenvalues over `rate`."""
    plant = Plant.from_matrices(A, B)
    scaling = Scaling.of(plant, rate or spectral_radius(A) or 1.0)
    scaled = scaling.apply(plant)
    return scaled.A, scaled.B, scaling


def split_range(M: Matrix, size: float = 1.0) -> tuple[Matrix, Matrix]:
    """Orthonormal bases of the range of M, whose entries are about `size`, and of the rest."""
    left, values, _ = np.linalg.svd(M)
    rank = int((values > RANK_TOLERANCE * size).sum())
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


def uncontrollable_poles(A: Matrix, B: Matrix, period: float | None = None) -> ComplexArray:
    """The poles, in s, that no feedback moves."""
    shift = np.eye(len(A)) if period else 0.0
    a, b, scaling = scale_pair(A - shift, B)
    rest = split_reachable(a, b)[1]
    values = np.linalg.eigvals(rest.T @ a @ rest)
    values = np.where(abs(values) < 1e-7, 0, values) * scaling.rate
    return to_s_plane(values + bool(period), period)


def require_controllable(
    A: Matrix, B: Matrix, period: float | None, region: Region, hint: str = ""
) -> None:
    """Refuses a plant with a pole that is outside the region and cannot be moved."""
    if len(stuck := uncontrollable_poles_outside(A, B, period, region)):
        hint = hint if (stuck == 0).any() else ""
        raise Refusal(
            f"The plant is uncontrollable: no input moves its {format_poles(stuck)}, outside the "
            "region "
            f"({region}). {hint}Add an actuator that reaches it, or "
            "widen the region."
        )


def uncontrollable_poles_outside(
    A: Matrix, B: Matrix, period: float | None, region: Region
) -> ComplexArray:
    """The fixed poles that are outside the region, and not fast ones of a sampled loop."""
    fixed = uncontrollable_poles(A, B, period)
    fast = fixed.real < -region.own_fast_rate(period) * (1 + 1e-9)
    return fixed[(region.excess(fixed) >= -1e-9 * abs(fixed)) & ~fast]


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
        chains = _chains(A, B)
        inputs = sorted((j for j in chains if chains[j]), key=lambda j: -len(chains[j]))
        indices = tuple(len(chains[j]) for j in inputs)
        if sum(indices) < len(A):
            raise Refusal(
                "The plant has no companion form: it is not controllable, or too nearly so. "
                "Use a method that needs none."
            )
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
    growing, basis = dict(enumerate(B.T)), np.zeros((len(A), 0))
    while growing:
        for j, vector in list(growing.items()):
            new = vector - basis @ (basis.T @ vector)
            new -= basis @ (basis.T @ new)
            if np.linalg.norm(new) <= RANK_TOLERANCE * np.linalg.norm(vector):
                del growing[j]
                continue
            basis = np.column_stack([basis, new / np.linalg.norm(new)])
            chains[j].append(vector)
            growing[j] = A @ vector
    return chains


def join_entries(entries: Sequence[Sequence[StateSpace]]) -> StateSpace:
    """One system whose entry (i, j) is entries[i][j], each with states of its own."""
    placed = [(i, j, x) for i, row in enumerate(entries) for j, x in enumerate(row)]
    outputs, inputs = np.eye(len(entries)), np.eye(len(entries[0]))
    return StateSpace(
        linalg.block_diag(*(x.A for _, _, x in placed)),
        np.vstack([x.B * inputs[j] for _, j, x in placed]),
        np.hstack([x.C * outputs[:, [i]] for i, _, x in placed]),
        np.array([[x.D.item() for x in row] for row in entries]),
        entries[0][0].period,
    )


def minimal_realization(system: StateSpace) -> StateSpace:
    """Without the states that no input moves or no output shows; itself if there are none.

    Entries that share an integrator must share its state, or the loop would keep a pole at z = 1.
    """
    shift = float(bool(system.period) and np.trace(system.A) > system.order / 2)
    A, B, C = system.A - shift * np.eye(system.order), system.B, system.C
    A, B, C = _reached(*_evened(A, B, C))
    A, C, B = (x.T for x in _reached(A.T, C.T, B.T))
    if len(A) == system.order:
        return system
    reduced = StateSpace(A + shift * np.eye(len(A)), B, C, system.D, system.period)
    sizes = np.abs(system.poles() - shift)
    sizes = sizes[sizes > 1e-9 * sizes.max()] if sizes.any() else np.ones(1)
    points = shift + np.geomspace(sizes.min() / 3, 3 * sizes.max(), 17) * np.exp(1j)
    wanted = system.at(points)
    scale = np.abs(wanted) + 1e-4 * np.abs(wanted).max(axis=(1, 2), keepdims=True)
    return reduced if (np.abs(reduced.at(points) - wanted) <= _MISMATCH * scale).all() else system


def entry_polynomials(system: StateSpace) -> list[list[tuple[Vector, Vector]]]:
    """The numerator and denominator of each entry of a continuous system, with no leading zero."""
    A, (m, p) = system.A, system.D.shape
    return [
        [
            _polynomials(
                minimal_realization(
                    StateSpace(A, system.B[:, [j]], system.C[[i]], system.D[[i]][:, [j]])
                )
            )
            for j in range(p)
        ]
        for i in range(m)
    ]


def _polynomials(entry: StateSpace) -> tuple[Vector, Vector]:
    """The numerator is the denominator times the series D + C B/s + C A B/s² + …"""
    den = np.atleast_1d(np.real(np.poly(entry.poles())))
    series, noise, moved, bound = [entry.D.item()], [0.0], entry.B, np.abs(entry.B)
    for _ in range(entry.order):
        series.append((entry.C @ moved).item())
        noise.append(1e-12 * (np.abs(entry.C) @ bound).item())
        moved, bound = entry.A @ moved, np.abs(entry.A) @ bound
    clean = np.where(np.abs(series) > noise, series, 0.0)
    return np.trim_zeros(np.convolve(den, clean)[: len(den)], "f"), den


def _evened(A: Matrix, B: Matrix, C: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """With the states scaled so that the rows and columns of [A B; C 0] are alike in size."""
    n, size = len(A), np.abs(A).max(initial=0.0) or 1.0
    into, out = np.linalg.norm(_unit_columns(B), axis=1), np.linalg.norm(_unit_columns(C.T), axis=1)
    whole = np.block([[off_diagonal(A) / size, into[:, None]], [out, 0.0]])
    scales = balance(whole)[1][:n]
    return A * scales / scales[:, None], B / scales[:, None], C * scales


def _reached(A: Matrix, B: Matrix, C: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    if not len(A):
        return A, B, C
    basis = split_reachable(A, _unit_columns(B))[0]
    return basis.T @ A @ basis, basis.T @ B, C @ basis


def _unit_columns(M: Matrix) -> Matrix:
    return M / nonzero_or_one(np.linalg.norm(M, axis=0))
