"""Moves poles one at a time by LQ weights: objective = "lq-shift".

After Cigler, "Optimal control systems with prescribed eigenvalues". A weight on one left invariant
subspace moves only its poles, and the weights of successive moves add up. So each move is an LQ
problem of order 1 or 2, a `Mode`, whose weight has a closed form.

The optimal poles μ and the present ones λ obey the return-difference identity

    |λ(p)|² det(I + G Φ(p)* Q Φ(p)) = c |μ(p)|²,    Φ(p) = (pI - A)⁻¹,    G = B R⁻¹ Bᵀ,

on the stability boundary, where λ(p) and μ(p) are their polynomials. A sampled loop is taken in
delta form, p = (z - 1)/h, so that h = 0 gives the continuous equations. A target is *admissible* if
some Q ≥ 0 solves this. `PoleShift` draws the admissible targets, for a build and for a refusal.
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
from fixloop.design.state_feedback.predictor import CandidateGain, ReducedPlant, to_controllers
from fixloop.lti import TINY, ComplexArray, Matrix, Vector, matrix
from fixloop.lti.controllability import as_pair, scale_pair
from fixloop.lti.poles import format_pole, format_poles, has_eigenvalues, require_stable
from fixloop.lti.riccati import Regulator, lqr, optimal_gain, solve_riccati, weight_matrix
from fixloop.lti.systems import delta_form, delta_to_s, s_to_delta
from fixloop.spec.problem import Problem

_SLACK = 1e-9  # relative: the rounding that a target on the admissible edge may have
_SINGULAR = 1e-12  # relative: above the rounding of doubles, and no more
_RANK_TOLERANCE = 1e-10  # for a scaled pair: well above what rounding leaves of a zero
_NEAR_ZERO = 1e-6  # of the largest pole: more than rounding leaves of a double pole at 0
_SPLIT = 5e-4  # relative: how far rounding splits a repeated root, up to a fourfold one
_DOUBLE_ROOT = 1e-4  # relative: the imaginary part that is forgiven a double root on the edge
_NAMED_WITHIN = 0.05  # relative: how nearly a spec must name the pole that it moves
_VIEW = 1.6  # the size of a picture, relative to the pole or the target
# Rows and columns of the grids of targets. A real pole has one row, and more columns.
_FINE_GRID, _FINE_LINE = 60, 2000  # where the nearest admissible target is sought
_DRAWN_GRID, _DRAWN_LINE = 70, 700
_TEXT_GRID = 11, 44  # fits a terminal
_SAME_BYTES_EACH_TIME: Any = {"svg.hashsalt": "fixloop", "svg.fonttype": "none"}
_KEY = "controller.shifts"


@dataclass(frozen=True, eq=False)
class Mode:
    """A real pole (1 by 1) or a pair (2 by 2): x' = A x + B u, in delta form if it is sampled."""

    A: Matrix
    G: Matrix
    period: float | None

    def weight(self, target: complex) -> Matrix | None:
        """Q ≥ 0 that moves the mode to this pole in s, and its mirror image; None if none does.

        For a real pole λ, the identity is G Q = c μ² - λ², with c = (1 + h λ)/(1 + h μ). For a
        pair, c matches the leading terms in |p|², and the two lower ones give t₁ and t₀.
        """
        h = self.period or 0.0
        mu = complex(s_to_delta(target, self.period))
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
        """For each target in s, whether some weight moves the mode there."""
        flat = [self.weight(complex(target)) is not None for target in targets.ravel()]
        return np.reshape(flat, targets.shape)

    def _pair_weight(self, t1: float, t0: float) -> Matrix | None:
        """Solves tr(Q H₁) = t₁ and tr(Q H₀) + det G det Q = t₀, Cigler's (5.19) and (5.20)."""
        G = self.G
        J = self.A - np.trace(self.A) * np.eye(2)  # adj(pI - A) = pI + J
        H1, H0 = G - (self.period or 0.0) / 2 * (G @ J.T + J @ G), J @ G @ J.T
        if t0 < 0:
            return None
        if t0 == t1 == 0:
            return np.zeros((2, 2))
        if (Q := _rank_one(H1, H0, t1, t0)) is not None:
            return Q
        coupling = float(np.linalg.det(G))
        if t1 <= 0 or coupling < _SINGULAR * np.trace(G) ** 2 or np.linalg.eigvalsh(H1)[0] <= 0:
            return None
        return _rank_two(H1, H0, coupling, t1, t0)


@dataclass(frozen=True, eq=False)
class PoleShift:
    """A pole, or a pair, and its target, in s."""

    mode: Mode
    pole: complex
    target: complex

    def svg(self) -> str:
        """The admissible targets, drawn."""
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        grid = self._grid(_DRAWN_GRID, _DRAWN_GRID if self.pole.imag else _DRAWN_LINE)
        allowed = self.mode.admits(grid)
        figure = Figure(figsize=(4.8, 4.2), layout="constrained")
        axes = figure.add_subplot(xlabel="Re s (rad/s)", ylabel="Im s (rad/s)")
        if self.pole.imag:
            for sign in (1, -1):
                axes.contourf(grid.real, sign * grid.imag, allowed, [0.5, 1.5], colors="lightblue")
        else:
            axes.plot(grid[allowed].real, grid[allowed].imag, color="lightblue", linewidth=8)
        for point, style, label in ((self.pole, "ko", "pole"), (self.target, "rx", "target")):
            axes.plot([point.real] * 2, [point.imag, -point.imag], style, label=label)
        axes.axvline(0, color="grey", linewidth=0.8)
        axes.set_title(f"Admissible targets for {format_pole(self.pole)}")
        axes.legend(loc="lower right")
        text = io.StringIO()
        with rc_context(_SAME_BYTES_EACH_TIME):
            figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
        return text.getvalue()

    def refusal(self) -> str:
        """Why the target is refused, the nearest one that is not, and a map."""
        fine = self._grid(_FINE_GRID, _FINE_GRID if self.pole.imag else _FINE_LINE)
        allowed = fine[self.mode.admits(fine)]
        advice = 'Use objective "place"'
        if len(allowed):
            nearest = format_pole(allowed.flat[_nearest(allowed, self.target)])
            advice = f'The nearest admissible target is about {nearest}; or use objective "place"'
        grid = self._grid(*_TEXT_GRID)
        marks = np.where(self.mode.admits(grid), "#", ".")
        marks.flat[_nearest(grid, complex(-abs(self.pole.real), self.pole.imag))] = "o"
        marks.flat[_nearest(grid, self.target)] = "x"
        rows = zip(grid[:, 0].imag, marks, strict=True)
        picture = "".join(f"{height:9.3g} |{''.join(row)}\n" for height, row in rows)
        mirrored = "'s mirror image" if self.pole.real > 0 else ""
        return (
            f"The target {format_pole(self.target)} is not admissible: no LQ weight moves the "
            f"pole {format_pole(self.pole)} there. {advice}.\n{picture}"
            f"{'':10} {grid[0, 0].real:<43.3g}0\n"
            f"{'':10} # admissible, o the pole{mirrored}, x the target"
        )

    def _grid(self, rows: int, columns: int) -> ComplexArray:
        """Stable points around both, in the upper half plane, the top row first."""
        reach = _VIEW * max(abs(self.pole), abs(self.target))
        height = min(reach, 0.99 * math.pi / (self.mode.period or TINY))
        heights = np.linspace(height, 0, rows) if self.pole.imag else np.zeros(1)
        widths = np.linspace(-reach, 0, columns + 1)[:-1]
        return np.asarray(widths + 1j * heights[:, None], np.complex128)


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


def design(problem: Problem, options: LqShiftOptions) -> Iterator[Controller]:
    """The regulator after the spec's shifts, with a drawing of each."""
    reduced = ReducedPlant(problem, options)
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
    found = to_controllers(reduced, [candidate], remedy)
    return (replace(controller, drawings=shifted.by_file_name()) for controller in found)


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
    R = weight_matrix(R, B.shape[1], "R", definite=True)
    zero = np.zeros(A.shape)
    now = Regulator(np.zeros(B.T.shape), zero, zero, R) if Q is None else lqr(A, B, Q, R, period)
    poles = _clustered_poles(A - B @ now.K, period)  # kept exact as they are moved
    moves = []
    for near, target in np.array(shifts, dtype=np.complex128).tolist():
        require_stable(np.array([target]), period, _KEY)
        index = _find_pole(poles, near)
        now, move = _shift(A, B, period, now, poles[index], target)
        poles[index] = [target, target.conjugate()][: len(index)]
        moves.append(move)
    if len(left := poles[poles.real >= 0]):
        raise Refusal(f"The shifts leave the unstable {format_poles(left)}. Add a shift for each.")
    if not has_eigenvalues(delta_form(A - B @ now.K, period), s_to_delta(poles, period)):
        raise Refusal(
            "These poles are too sensitive to shift: even rounding the gain to double precision "
            "moves them. Ask for smaller moves."
        )
    return Shifted(now, tuple(moves))


def _shift(
    A: Matrix, B: Matrix, period: float | None, now: Regulator, poles: ComplexArray, target: complex
) -> tuple[Regulator, PoleShift]:
    """The regulator after moving a real pole or a pair of the loop under `now`, and that move.

    The rows `left` reduce the loop to the mode (a, b). Its weight q and its Riccati solution p add
    leftᵀ q left to Q, and leftᵀ p left to P. A sampled loop's mode has the input weight R + BᵀPB.
    """
    pole = complex(poles[0])
    if target.imag and not pole.imag:
        cause = f"the real pole {format_pole(pole)} cannot become complex by itself"
        raise InputError(_KEY, cause, "Give it a real target")
    closed = A - B @ now.K
    left = _left_subspace(closed, B, period, pole)
    a, b = left @ closed @ np.linalg.pinv(left), left @ B
    R = now.R + B.T @ now.P @ B if period else now.R
    G = b @ np.linalg.solve(R, b.T) / (period or 1.0) ** 2
    move = PoleShift(Mode(delta_form(a, period), G, period), pole, target)
    if (q := move.mode.weight(target)) is None:
        raise Refusal(move.refusal())
    if (p := solve_riccati(a, b, q, R, period)) is None:
        raise Refusal(f"The {format_poles(poles)} is too nearly uncontrollable to shift.")
    P, Q = now.P + left.T @ p @ left, now.Q + left.T @ q @ left
    return Regulator(optimal_gain(A, B, P, now.R, period), P, Q, now.R), move


def _find_pole(poles: ComplexArray, near: complex) -> list[int]:
    """The index of the pole that is meant, then that of its conjugate if it has one."""
    k = int(abs(poles - near).argmin())
    if abs(poles[k] - near) > _NAMED_WITHIN * abs(near) + _NEAR_ZERO * abs(poles).max():
        cause = f"no pole is near {format_pole(near)} when its turn comes"
        raise InputError(_KEY, cause, f"Choose among the {format_poles(poles)}")
    if poles[k].conjugate() not in poles:
        pole = format_pole(near)
        raise Refusal(f"The pole {pole} rings at half the sampling rate: it has no pair.")
    return [k, int(abs(poles - poles[k].conjugate()).argmin())] if poles[k].imag else [k]


def _left_subspace(closed: Matrix, B: Matrix, period: float | None, pole: complex) -> Matrix:
    """Rows that span a left eigenvector: of several, the one that the inputs drive most."""
    a, b, scaling = scale_pair(closed, B, period)
    value = complex(s_to_delta(pole, period)) / scaling.rate
    vectors, sizes, _ = np.linalg.svd(a - (value if pole.imag else value.real) * np.eye(len(a)))
    null = vectors[:, sizes <= max(sizes[-1], 10 * _SINGULAR * sizes[0])].conj().T
    mixes, drives, _ = np.linalg.svd(null @ b)
    if drives[0] < _RANK_TOLERANCE:
        name = format_pole(pole)
        raise Refusal(f"The pole {name} is uncontrollable: no input moves it. Remove its shift.")
    row = mixes[:, 0].conj() @ null
    rows = np.array([row.real, row.imag] if pole.imag else [row.real])
    return np.asarray(rows / (scaling.states * drives[0] * np.linalg.norm(1 / scaling.inputs)))


def _clustered_poles(A: Matrix, period: float | None) -> ComplexArray:
    """In s. Rounding splits a repeated pole, but leaves the mean of its copies in place."""
    values = np.linalg.eigvals(delta_form(A, period)).astype(np.complex128)
    size = abs(values).max()
    close = abs(values[:, None] - values) <= _SPLIT * abs(values) + _NEAR_ZERO / 10 * size
    means = close @ values / close.sum(axis=1)
    means.imag[abs(means.imag) <= _SLACK * size] = 0
    means.real[abs(means.real) <= _SINGULAR * size] = 0
    return delta_to_s(means, period)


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
        # A trace of the slack keeps u from vanishing where every direction would do.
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
    for q in roots.real[abs(roots.imag) <= _DOUBLE_ROOT * t1]:
        if 0 <= q <= t1:
            return matrix(axes * [q, t1 - q] @ axes.T)
    return None


def _nearest(grid: ComplexArray, point: complex) -> int:
    """The flat index of the grid's point nearest to this one, or to its mirror image."""
    return int(abs(grid - complex(point.real, abs(point.imag))).argmin())
