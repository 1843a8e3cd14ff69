"""The LQ weight that moves one real pole, or one pair, and where it can take them (Cigler).

The optimal poles μ and the present ones λ obey the return-difference identity
|λ(p)|² det(I + G Φ(p)* Q Φ(p)) = c |μ(p)|² on the stability boundary, with G = B R⁻¹ Bᵀ. A sampled
loop is taken in delta form, p = (z - 1)/h, so that h = 0 gives the continuous equations.

Pictures of where an LQ weight can move a pole: SVG for a build, and text for a refusal.

Moves poles one at a time by LQ weights: objective = "lq-shift".

After Cigler, "Optimal control systems with prescribed eigenvalues". A weight on one left invariant
subspace moves only its poles, and the weights of successive moves add up.
"""

import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller
from fixloop.design.state_feedback import LqShiftOptions
from fixloop.design.state_feedback.predictor import (
    CandidateGain,
    ReducedPlant,
    controllers_from_gains,
)
from fixloop.lti import ComplexArray, Matrix, Vector, matrix
from fixloop.lti.controllability import as_pair, scale_pair
from fixloop.lti.poles import format_pole, format_poles, has_eigenvalues, require_stable
from fixloop.lti.riccati import Regulator, lqr, optimal_gain, solve_riccati, weight_matrix
from fixloop.lti.systems import from_s_plane, to_s_plane
from fixloop.spec.problem import Problem

_SLACK = 1e-9
_SAME_BYTES_EACH_TIME: Any = {"svg.hashsalt": "fixloop", "svg.fonttype": "none"}
_KEY = "controller.shifts"


@dataclass(frozen=True, eq=False)
class Mode:
    """A real pole (1 by 1) or a pair (2 by 2): x' = A x + B u, in delta form if it is sampled."""

    A: Matrix
    G: Matrix
    period: float | None

    def weight(self, target: complex) -> Matrix | None:
        """Q ≥ 0 that moves the mode to this pole in s, and its mirror image; None if none does."""
        h = self.period or 0.0
        mu = complex(np.expm1(target * h) / h) if h else target
        if len(self.A) == 1:
            pole = float(self.A[0, 0])
            stretch = (1 + h * pole) / (1 + h * mu.real)
            rise = stretch * mu.real**2 - pole**2
            admissible = stretch > 0 and rise >= -_SLACK * pole**2
            return matrix(max(rise, 0.0) / self.G) if admissible else None
        own = _squared(float(np.trace(self.A)), float(np.linalg.det(self.A)), h)
        wanted = _squared(2 * mu.real, abs(mu) ** 2, h)
        push = wanted * own[0] / wanted[0] - own
        size = abs(mu) ** 2 + float(np.linalg.det(self.A))
        push = np.where(abs(push) < _SLACK * size ** np.arange(3), 0.0, push)
        return self._pair_weight(float(push[1]), float(push[2]))

    def admits(self, targets: ComplexArray) -> NDArray[np.bool_]:
        flat = [self.weight(complex(target)) is not None for target in targets.ravel()]
        return np.reshape(flat, targets.shape)

    def _pair_weight(self, t1: float, t0: float) -> Matrix | None:
        """Solves tr(Q H₁) = t₁ and tr(Q H₀) + det G det Q = t₀, which are (5.19) and (5.20)."""
        J, G = self.A - np.trace(self.A) * np.eye(2), self.G
        H1, H0 = G - (self.period or 0.0) / 2 * (G @ J.T + J @ G), J @ G @ J.T
        if t0 < 0:
            return None
        if t0 == t1 == 0:
            return np.zeros((2, 2))
        simple = _rank_one(H1, H0, t1, t0)
        if simple is not None:
            return simple
        coupling = float(np.linalg.det(G))
        if t1 <= 0 or coupling < 1e-12 * np.trace(G) ** 2 or np.linalg.eigvalsh(H1)[0] <= 0:
            return None
        return _rank_two(H1, H0, coupling, t1, t0)


def _squared(trace: float, det: float, h: float) -> Vector:
    """|p² - trace p + det|² on the stability boundary, as a polynomial in |p|²."""
    return np.array([1 + h * trace + h * h * det, trace**2 - 2 * det + h * trace * det, det**2])


def _rank_one(H1: Matrix, H0: Matrix, t1: float, t0: float) -> Matrix | None:
    """Q = r u uᵀ, where uᵀ(t₁ H₀ - t₀ H₁) u must vanish."""
    (low, high), axes = np.linalg.eigh(t1 * H0 - t0 * H1)
    slack = _SLACK * (abs(t1) * np.trace(H0) + t0 * abs(H1).max())
    if low > slack or high < -slack:
        return None
    for sign in (1, -1):
        u = axes @ [np.sqrt(max(high, 0) + 1e-3 * slack), sign * np.sqrt(max(-low, 0))]
        reach, wanted = (u @ H0 @ u, t0) if t0 else (u @ H1 @ u, t1)
        if reach * wanted > 0:
            return matrix(wanted / reach * np.outer(u, u))
    return None


def _rank_two(H1: Matrix, H0: Matrix, coupling: float, t1: float, t0: float) -> Matrix | None:
    """In axes where H₁ is the identity and H₀ is diagonal, a diagonal Q does as well as any."""
    sizes, axes = linalg.eigh(H0, H1)
    curvature = coupling / float(np.linalg.det(H1))
    # With shares q and t₁ - q: sizes · shares + curvature q (t₁ - q) = t₀.
    roots = np.roots([curvature, sizes[1] - sizes[0] - curvature * t1, t0 - sizes[1] * t1])
    for q in roots.real[abs(roots.imag) <= 1e-4 * t1]:
        if 0 <= q <= t1:
            return matrix(axes * [q, t1 - q] @ axes.T)
    return None


@dataclass(frozen=True, eq=False)
class PoleShift:
    """A pole, or a pair, and its target, in s."""

    mode: Mode
    pole: complex
    target: complex

    def svg(self) -> str:
        """The admissible targets, drawn."""
        return svg(self)

    def grid(self, rows: int, columns: int) -> ComplexArray:
        """Stable points around both, in the upper half plane, the top row first."""
        reach = 1.6 * max(abs(self.pole), abs(self.target))
        height = min(reach, 0.99 * math.pi / (self.mode.period or 1e-300))
        heights = np.linspace(height, 0, rows) if self.pole.imag else np.zeros(1)
        widths = np.linspace(-reach, 0, columns + 1)[:-1]
        return np.asarray(widths + 1j * heights[:, None], np.complex128)


def refusal(move: PoleShift) -> str:
    """Why the target is refused, the nearest one that is not, and a map."""
    fine = move.grid(60, 60 if move.pole.imag else 2000)
    allowed = fine[move.mode.admits(fine)]
    advice = 'Use objective "place"'
    if len(allowed):
        nearest = allowed[abs(allowed - _upper(move.target)).argmin()]
        place = format_pole(nearest)
        advice = f'The nearest admissible target is about {place}; or use objective "place"'
    grid = move.grid(11, 44)
    marks = np.where(move.mode.admits(grid), "#", ".")
    for mark, point in (("o", -abs(move.pole.real) + 1j * move.pole.imag), ("x", move.target)):
        marks.flat[abs(grid - _upper(point)).argmin()] = mark
    lines = [f"{y:9.3g} |{''.join(row)}" for y, row in zip(grid[:, 0].imag, marks, strict=True)]
    mirrored = "'s mirror image" if move.pole.real > 0 else ""
    return "\n".join(
        [
            f"The target {format_pole(move.target)} is not admissible: no LQ weight moves the pole "
            f"{format_pole(move.pole)} there. {advice}.",
            *lines,
            f"{'':10} {grid[0, 0].real:<43.3g}0",
            f"{'':10} # admissible, o the pole{mirrored}, x the target",
        ]
    )


def svg(move: PoleShift) -> str:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    grid = move.grid(70, 70 if move.pole.imag else 700)
    allowed = move.mode.admits(grid)
    figure = Figure(figsize=(4.8, 4.2), layout="constrained")
    axes = figure.add_subplot(xlabel="Re s (rad/s)", ylabel="Im s (rad/s)")
    if move.pole.imag:
        for sign in (1, -1):
            axes.contourf(grid.real, sign * grid.imag, allowed, [0.5, 1.5], colors="lightblue")
    else:
        axes.plot(grid[allowed].real, grid[allowed].imag, color="lightblue", linewidth=8)
    for point, style, label in ((move.pole, "ko", "pole"), (move.target, "rx", "target")):
        axes.plot([point.real] * 2, [point.imag, -point.imag], style, label=label)
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.set_title(f"Admissible targets for {format_pole(move.pole)}")
    axes.legend(loc="lower right")
    text = io.StringIO()
    with rc_context(_SAME_BYTES_EACH_TIME):
        figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    return text.getvalue()


def _upper(point: complex) -> complex:
    return complex(point.real, abs(point.imag))


@dataclass(frozen=True, eq=False)
class Shifted:
    """The regulator after all the moves, and each move."""

    regulator: Regulator
    moves: tuple[PoleShift, ...]

    def by_file_name(self) -> dict[str, PoleShift]:
        """The moves, under the names of their drawings."""
        return {f"shift-{k}.svg": move for k, move in enumerate(self.moves, 1)}

    def drawings(self) -> dict[str, str]:
        """The admissible targets of each move, as SVG text by file name."""
        return {name: move.svg() for name, move in self.by_file_name().items()}


def shift_poles(
    A: ArrayLike,
    B: ArrayLike,
    shifts: Sequence[tuple[complex, complex]],
    *,
    Q: ArrayLike | None = None,
    R: ArrayLike = 1.0,
    period: float | None = None,
) -> Shifted:
    """The LQ regulator that makes each move (pole, target) in turn. Both are in s.

    It starts from the plant's poles, or from those of the regulator for `Q`.
    """
    A, B = as_pair(A, B)
    R, zero = weight_matrix(R, B.shape[1], "R", definite=True), np.zeros(A.shape)
    now = Regulator(np.zeros(B.T.shape), zero, zero, R) if Q is None else lqr(A, B, Q, R, period)
    loop = _ShiftedLoop(A, B, period, now, _poles(A - B @ now.K, period))
    moves = []
    for pole, target in shifts:
        require_stable(np.array([complex(target)]), period, _KEY)
        loop, move = loop.moved(complex(pole), complex(target))
        moves.append(move)
    if len(left := loop.poles[loop.poles.real >= 0]):
        raise Refusal(f"The shifts leave the unstable {format_poles(left)}. Add a shift for each.")
    shift = float(period is not None)
    closed = A - B @ loop.regulator.K - shift * np.eye(len(A))
    if not has_eigenvalues(closed, from_s_plane(loop.poles, period) - shift):
        raise Refusal(
            "These poles are too sensitive to shift: even rounding the gain to double precision "
            "moves them. Ask for smaller moves."
        )
    return Shifted(loop.regulator, tuple(moves))


def design(problem: Problem, options: LqShiftOptions) -> Iterator[Controller]:
    reduced = ReducedPlant.of(problem, options)
    if options.shifts is None:
        remedy = "Give the moves, such as shifts = [{ pole = [-1, 0], to = [-3, 0] }]"
        raise InputError(_KEY, "it is missing", remedy)
    Q = None if options.Q is None else weight_matrix(options.Q, len(reduced.A), "controller.Q")
    R = weight_matrix(options.R, problem.plant.inputs, "controller.R", definite=True)
    reduced.require_controllable()
    moves = [(complex(*shift.pole), complex(*shift.to)) for shift in options.shifts]
    shifted = shift_poles(reduced.A, reduced.B, moves, Q=Q, R=R, period=reduced.period)
    candidate = CandidateGain(shifted.regulator.K, shifted.regulator.facts(), optimal=True)
    remedy = "Add or change a shift, widen the region, or lower controller.delta"
    return (
        replace(x, drawings=shifted.by_file_name())
        for x in controllers_from_gains(reduced, [candidate], remedy)
    )


@dataclass(frozen=True, eq=False)
class _ShiftedLoop:
    """The optimal loop after some moves. Its poles, in s, are kept exact as they are moved."""

    A: Matrix
    B: Matrix
    period: float | None
    regulator: Regulator
    poles: ComplexArray

    def moved(self, near: complex, target: complex) -> tuple["_ShiftedLoop", PoleShift]:
        A, B, h, now = self.A, self.B, self.period, self.regulator
        index = self._find(near)
        pole, closed = complex(self.poles[index[0]]), A - B @ now.K
        if target.imag and not pole.imag:
            cause = f"the real pole {format_pole(pole)} cannot become complex by itself"
            raise InputError(_KEY, cause, "Give it a real target")
        left = self._left_subspace(closed, pole)
        a, b = left @ closed @ np.linalg.pinv(left), left @ B
        R = now.R + B.T @ now.P @ B if h else now.R
        G = b @ np.linalg.solve(R, b.T)
        mode = Mode((a - np.eye(len(a))) / h, G / h**2, h) if h else Mode(a, G, None)
        move, q = PoleShift(mode, pole, target), mode.weight(target)
        if q is None:
            raise Refusal(refusal(move))
        p = solve_riccati(a, b, q, R, h)
        if p is None:
            raise Refusal(
                f"The {format_poles(self.poles[index])} is too nearly uncontrollable to shift."
            )
        P, poles = now.P + left.T @ p @ left, self.poles.copy()
        poles[index] = [target, target.conjugate()][: len(index)]
        regulator = Regulator(optimal_gain(A, B, P, now.R, h), P, now.Q + left.T @ q @ left, now.R)
        return replace(self, regulator=regulator, poles=poles), move

    def _find(self, near: complex) -> list[int]:
        """The pole that is meant, then its conjugate if it has one."""
        gaps = abs(self.poles - near)
        k = int(gaps.argmin())
        if gaps[k] > 0.05 * abs(near) + 1e-6 * abs(self.poles).max():
            cause = f"no pole is near {format_pole(near)} when its turn comes"
            raise InputError(_KEY, cause, f"Choose among the {format_poles(self.poles)}")
        if not self.poles[k].imag:
            return [k]
        if self.poles[k].conjugate() not in self.poles:
            raise Refusal(
                f"The pole {format_pole(near)} rings at half the sampling rate: it has no pair."
            )
        return [k, int(abs(self.poles - self.poles[k].conjugate()).argmin())]

    def _left_subspace(self, closed: Matrix, pole: complex) -> Matrix:
        """Rows that span a left eigenvector: of several, the one that the inputs drive most."""
        shift = float(self.period is not None)
        a, b, scaling = scale_pair(closed - shift * np.eye(len(closed)), self.B)
        value = (from_s_plane(np.array([pole]), self.period)[0] - shift) / scaling.rate
        vectors, sizes, _ = np.linalg.svd(a - (value if pole.imag else value.real) * np.eye(len(a)))
        null = vectors[:, sizes <= max(sizes[-1], 1e-11 * sizes[0])].conj().T
        mixes, drives, _ = np.linalg.svd(null @ b)
        if drives[0] < 1e-10:
            raise Refusal(
                f"The pole {format_pole(pole)} is uncontrollable: no input moves it. Remove its "
                "shift."
            )
        row = mixes[:, 0].conj() @ null
        rows = np.array([row.real, row.imag] if pole.imag else [row.real])
        return np.asarray(rows / (scaling.states * drives[0] * np.linalg.norm(1 / scaling.inputs)))


def _poles(A: Matrix, period: float | None) -> ComplexArray:
    """In s. Rounding splits a repeated pole, but leaves the mean of its copies in place."""
    shift = float(period is not None)
    values = np.linalg.eigvals(A - shift * np.eye(len(A))).astype(np.complex128)
    size = abs(values).max()
    close = abs(values[:, None] - values) <= 5e-4 * abs(values) + 1e-7 * size
    means = close @ values / close.sum(axis=1)
    means.imag[abs(means.imag) <= 1e-9 * size] = 0
    means.real[abs(means.real) <= 1e-12 * size] = 0
    return to_s_plane(means + shift, period)
