"""How much uncertainty a loop tolerates with its poles in the region.

Each piece {s : L + M s + Mᵀ conj(s) < 0} of the region is taken by itself. The uncertainty is
scaled by a factor, and bisection finds the largest at which one of the tests `holds_…` passes.
These are the conditions of Chilali, Gahinet and Apkarian, "Robust pole placement in LMI regions",
whose theorem numbers are used here. A test passes only if the solver's answer is confirmed outside
the solver, and its failure proves nothing. So a search for a plant that leaves the piece bounds the
true margin from above.

All of it is in floating point: the figures are measured, and no certificate rests on them.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from fixloop import InputError, Refusal
from fixloop.design.controller import controllers
from fixloop.lti import Json, Matrix
from fixloop.lti.laws import Dynamic, Law, Pid, feedback
from fixloop.lti.lft import Lft, lft_plant
from fixloop.lti.norms import hinf_norm
from fixloop.lti.numerics import balance, corner_signs
from fixloop.lti.systems import StateSpace, delta_form, to_s_plane
from fixloop.lti.uncertain import Parameter, UncertainPlant
from fixloop.optimize import lmi
from fixloop.optimize.lmi import Expression
from fixloop.region import Piece, Region, lmi_pieces
from fixloop.spec.job import Job

WIDEST = 10.0  # the search stops at this many times the stated ranges
_PRECISION = 0.004  # relative, of a margin: each halving costs a solve
_RAY_PRECISION = 1e-5  # relative, of a failure: each halving costs only eigenvalues
# Of the largest possible margin. The tests are often nearly exact, so these come before bisection.
_SHARES = (0.999, 0.99, 0.9, 0.5, 0.1, 0.01, 0.001)
# Beyond these sizes a single solve takes many seconds.
_MOST_STATES = 20
_MOST_SIGNALS = 60  # rows of one inequality
_MOST_AFFINE_WORK = 4000  # corners × states²
# A full multiplier is sharper, but its unknowns grow with the square of this size.
_LARGEST_FULL_MULTIPLIER = 12

Test: TypeAlias = Callable[[Matrix, Matrix, Lft], bool]
Multiplier: TypeAlias = tuple[Expression, list[Expression]]  # a form, and the LMIs that it needs


class OutsideRegion(Refusal):
    """Even the nominal loop has a pole outside the region."""


@dataclass(frozen=True)
class PieceMargin:
    """What one piece of the region tolerates. None stands for a test that does not apply.

    All but `unstructured` are multiples of the parameters' ranges, about their middles.
    """

    piece: Piece
    unstructured: float | None  # Theorem 3.3: any complex w = Δ z with ‖Δ‖ up to this
    fractional: float | None = None  # Theorem 4.1
    affine: float | None = None  # Theorem 4.2
    varying: float | None = None  # with one Lyapunov matrix, so the parameters may vary in time
    fails_at: float | None = None  # a plant this far out was found to leave the piece

    @property
    def size(self) -> float:
        """The best of the tests on the parameters."""
        return max(self.fractional or 0.0, self.affine or 0.0, self.varying or 0.0)


@dataclass(frozen=True)
class Analysis:
    """The margins of each piece of the region, and the parameters that they are about."""

    margins: tuple[PieceMargin, ...]
    parameters: tuple[Parameter, ...]
    period: float | None  # s, of the loop that was analyzed

    @property
    def size(self) -> float | None:
        """The multiple of the stated ranges that the whole region tolerates; 1 covers them."""
        return min(margin.size for margin in self.margins) if self.parameters else None

    def ranges(self) -> dict[str, tuple[float, float]]:
        """The box of that size, in the parameters' own units."""
        size = self.size or 0.0
        spans = {p.name: ((p.high + p.low) / 2, (p.high - p.low) / 2) for p in self.parameters}
        return {name: (mid - size * half, mid + size * half) for name, (mid, half) in spans.items()}

    def to_json(self) -> Mapping[str, Json]:
        """Its part of what `fixloop analyze --json` prints."""
        return {
            "format": 1,
            "period": self.period,
            "margins": [vars(margin) | {"piece": str(margin.piece)} for margin in self.margins],
            "size": self.size,
            "ranges": self.ranges(),
        }


def analyze(problem: Job, law: Law | None = None) -> Analysis:
    """The margins of `law`, by default the spec's controller, in the plant's own time base."""
    family = problem.family
    delay_varies = family is not None and isinstance(family.dead_time, str)
    if delay_varies or (problem.plant.dead_time and not problem.plant.period):
        cause = "the tests need a state matrix of one size, and a dead time has none"
        remedy = "Put a Padé approximation in the plant, or let `fixloop build` prove the loop"
        raise InputError("plant.dead_time", cause, remedy)
    law = law or next(controllers(problem, problem.method_options)).law
    if problem.plant.period is None:
        problem = replace(problem, sampling=None)
        law = _continuous(problem, law)
    loop = problem.closed_loop(law)
    _require_nominal_poles(loop, problem.region)
    uncertain = None if family is None else _uncertain_loop(problem, family, law)
    margins = tuple(_margin(problem, piece, loop, uncertain) for piece in problem.region.pieces)
    return Analysis(margins, family.parameters if family else (), problem.period)


def _continuous(problem: Job, law: Law) -> Law:
    """The same gains; or, for a law that exists only sampled, the spec's continuous design."""

    def is_sampled(law: Law) -> bool:
        if isinstance(law, Dynamic):
            return law.model.period is not None
        if isinstance(law, Pid):
            return bool(law.kd) and not law.filter_time
        return law.Kd is not None

    law = next(controllers(problem, problem.method_options)).law if is_sampled(law) else law
    if is_sampled(law):
        cause = "the controller is discrete and the plant is continuous"
        raise InputError("controller", cause, "Give both in one time base")
    return law


def _uncertain_loop(problem: Job, family: UncertainPlant, law: Law) -> Lft:
    """The closed loop's state matrix, as a function of the parameters."""
    plant, owners = lft_plant(family, law.measures_state)
    loop = problem.loop_plant(False, plant).close(feedback(law, problem.period))
    return Lft(loop.A, loop.B, loop.C, loop.D, owners)


def _margin(problem: Job, piece: Piece, nominal: StateSpace, loop: Lft | None) -> PieceMargin:
    """What the nominal loop tolerates from z to w, and then an uncertain `loop` in its parameters.

    By the small-gain theorem, some Δ of norm 1/‖nominal‖ already makes the loop unstable.
    """
    problem.budget.report(f"Analyzing {piece}")
    norm = hinf_norm(nominal)
    block = Lft(nominal.A, nominal.B, nominal.C, nominal.D, np.zeros(0, int))
    gain = _largest_size(problem, holds_unstructured, piece, block, 1 / norm) if norm else None
    if loop is None:
        return PieceMargin(piece, gain)
    if not len(loop.owners):  # the parameters reach only w and z
        return PieceMargin(piece, gain, fractional=WIDEST, affine=WIDEST, varying=WIDEST)
    fails_at = _first_failure(piece, loop, problem.period)

    def search(test: Test) -> float:
        return _largest_size(problem, test, piece, loop, fails_at or WIDEST)

    states, channels, count = len(loop.A), len(loop.owners), len(set(loop.owners))
    is_affine = not loop.D.any() and 2**count * states**2 <= _MOST_AFFINE_WORK
    is_small = 2 * (states * (count + 1) + channels) <= _MOST_SIGNALS
    if not is_affine and 2 * states + 4 * channels > 2 * _MOST_SIGNALS:
        cause = f"the parameters enter the loop in {channels} places, too many to analyze"
        raise InputError("uncertainty", cause, "Give those that matter least as single numbers")
    fractional = search(holds_fractional) if is_small else None
    affine = search(holds_affine) if is_affine else None
    varying = search(partial(holds_affine, fixed=True) if is_affine else holds_unstructured)
    return PieceMargin(piece, gain, fractional, affine, varying, fails_at)


def _largest_size(problem: Job, test: Test, piece: Piece, loop: Lft, most: float) -> float:
    """The largest multiple of Δ, below `most`, at which `test` was found to hold; 0 if none."""
    scaled, rate = _scaled(loop, problem.period)
    pairs = lmi_pieces(Region((piece,)), rate, problem.period and problem.period * rate)

    def holds(size: float) -> bool:
        root = np.sqrt(size)
        sized = replace(scaled, B=scaled.B * root, C=scaled.C * root, D=scaled.D * size)
        return not problem.budget.expired and all(test(L, M, sized) for L, M in pairs)

    for high, low in itertools.pairwise(share * most for share in (1.0, *_SHARES)):
        if holds(low):
            return _bisect(holds, low, high, _PRECISION)[0]
    return 0.0


def _first_failure(piece: Piece, loop: Lft, period: float | None) -> float | None:
    """The smallest multiple of the ranges at which a search along rays finds a pole outside."""
    count = int(loop.owners.max(initial=0)) + 1
    steps = np.linspace(-1, 1, {1: 2, 2: 21, 3: 5}.get(count, 3))
    rays = [np.array(ray) for ray in itertools.product(steps, repeat=count)]
    rays = [ray for ray in rays if abs(ray).max() == 1]

    def holds(size: float) -> bool:
        try:
            poles = np.linalg.eigvals([loop.at(size * ray) for ray in rays]).ravel()
        except np.linalg.LinAlgError:
            return False
        return bool(piece.excess(to_s_plane(poles, period)).max() < 0)

    for low, high in itertools.pairwise([0.0, *np.geomspace(0.01, WIDEST, 40)]):
        if not holds(high):
            return float(_bisect(holds, low, high, _RAY_PRECISION)[1])
    return None


def _bisect(
    holds: Callable[[float], bool], low: float, high: float, precision: float
) -> tuple[float, float]:
    """Narrows a bracket that holds at `low` and fails at `high`, to a relative `precision`."""
    first_high = high
    while high - low > precision * (low or first_high):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low, high


def _scaled(loop: Lft, period: float | None) -> tuple[Lft, float]:
    """The loop with its states balanced and its time scaled, in delta form if it is discrete.

    The rate that scales time, in rad/s, comes with it.
    """
    A = delta_form(loop.A, period)
    speeds = abs(np.linalg.eigvals(A))
    rate = float(np.sqrt(speeds.max() * speeds.min())) or 1.0
    A, B = A / rate, loop.B / (period or 1.0) / rate
    ports = np.linalg.norm(B, axis=1)[:, None] * np.linalg.norm(loop.C, axis=0)
    _, sizes = balance(abs(A) + ports / (np.trace(ports) or 1.0))
    B, C = B / sizes[:, None], loop.C * sizes
    share = np.sqrt((np.linalg.norm(C) or 1.0) / (np.linalg.norm(B) or 1.0))
    return replace(loop, A=A * sizes / sizes[:, None], B=B * share, C=C / share), rate


def _require_nominal_poles(loop: StateSpace, region: Region) -> None:
    if not 0 < loop.order <= _MOST_STATES:
        cause = f"the loop has {loop.order} states, and the tests take 1 to {_MOST_STATES}"
        raise InputError("plant", cause, "Use a model of that size")
    poles = loop.s_poles()
    excess = region.excess(poles)
    if excess.max() >= 0:
        raise OutsideRegion(
            f"The nominal loop tolerates no uncertainty: its pole at {poles[excess.argmax()]:.4g} "
            f"is {excess.max():.3g} rad/s outside the region ({region}). Widen the region, or "
            "change the controller."
        )


def holds_unstructured(L: Matrix, M: Matrix, loop: Lft) -> bool:
    """Theorem 3.3: for every complex Δ of norm at most 1, whatever `loop.owners` says."""
    X = cp.Variable(loop.A.shape, symmetric=True)
    P = cp.Variable((np.linalg.matrix_rank(M),) * 2, symmetric=True)
    terms = X, X @ loop.A, X @ loop.B, loop.C, loop.D
    levels = np.eye(loop.B.shape[1]), np.eye(len(loop.C))
    return _feasible([-X, -P, lmi.robust_region_lmi(L, M, P, terms, levels)])


def holds_fractional(L: Matrix, M: Matrix, loop: Lft) -> bool:
    """Theorem 4.1: for real parameters in [-1, 1], with a Lyapunov matrix affine in them.

    The signals are η, then p = Δ q for each rank of M = M1ᵀ M2, then δᵢ η for each parameter, where

        motion = (L/2 ⊗ I + M ⊗ A) η + (M1ᵀ ⊗ B) p,    q = (M2 ⊗ C) η + (I ⊗ D) p.

    With X(δ) = X₀ + Σ δᵢ Xᵢ, the region's condition is ηᵀ (I ⊗ X(δ)) motion < 0. That is a
    quadratic form in the signals. It is negative wherever they come from some δ if it stays
    negative definite after adding a multiplier: a form that is not negative there.
    """
    M1, M2 = lmi.rank_factors(M)
    used = np.unique(loop.owners)
    identity = np.eye(len(loop.A))
    size = len(L) * len(identity)
    owners = np.append(np.tile(loop.owners, len(M1)), np.repeat(used, size))
    signals = np.eye(size + len(owners))
    eta, p, products = np.vsplit(signals, [size, size + len(M1) * len(loop.D)])
    motion = np.kron(L / 2, identity) @ eta + np.kron(M, loop.A) @ eta + np.kron(M1.T, loop.B) @ p
    q = np.kron(M2, loop.C) @ eta + np.kron(np.eye(len(M1)), loop.D) @ p
    X = [cp.Variable(identity.shape, symmetric=True) for _ in range(len(used) + 1)]
    carriers = zip([eta, *np.vsplit(products, len(used))], X, strict=True)
    form: Expression = sum(c.T @ cp.kron(np.eye(len(L)), x) @ motion for c, x in carriers)
    multiplier = _full_multiplier if len(owners) <= _LARGEST_FULL_MULTIPLIER else _scalings
    slack, valid = multiplier(np.vstack([q, *[eta] * len(used)]), signals[size:], owners)
    return _feasible([-X[0], form + form.T + slack, *valid])


def holds_affine(L: Matrix, M: Matrix, loop: Lft, *, fixed: bool = False) -> bool:
    """Theorem 4.2, by multi-convexity, for a loop with D = 0.

    With A(δ) = A + Σ δᵢ Aᵢ, X(δ) = X₀ + Σ δᵢ Xᵢ and mᵢ > 0, the matrix

        L ⊗ X(δ) + He(M ⊗ X(δ) A(δ)) + Σ δᵢ² mᵢ I

    is convex in each δᵢ if He(M ⊗ Xᵢ Aᵢ) + mᵢ I > 0. So it is negative on the whole box if it is at
    the corners. If X is `fixed` there are no Xᵢ or mᵢ, and the parameters may vary in time.
    """
    masks = [loop.owners == owner for owner in np.unique(loop.owners)]
    slopes = [loop.B[:, mask] @ loop.C[mask] for mask in masks]
    X0 = cp.Variable(loop.A.shape, symmetric=True)
    identity = np.eye(len(L) * len(loop.A))
    X = [] if fixed else [cp.Variable(loop.A.shape, symmetric=True) for _ in slopes]
    m = [cp.Variable((1, 1)) for _ in X]
    negative = [-X0, *(-bound for bound in m)]
    for Xi, Ai, bound in zip(X, slopes, m, strict=False):
        negative.append(-lmi.region_lmi(0 * L, M, Xi, Xi @ Ai) - bound[0, 0] * identity)
    for signs in corner_signs(np.ones(len(slopes), bool)):
        A = loop.A + sum(sign * Ai for sign, Ai in zip(signs, slopes, strict=True))
        at = X0 + sum(sign * Xi for sign, Xi in zip(signs, X, strict=False))
        negative.append(lmi.region_lmi(L, M, at, at @ A) + sum(b[0, 0] for b in m) * identity)
    return _feasible(negative)


def _full_multiplier(q: Matrix, p: Matrix, owners: NDArray[np.int_]) -> Multiplier:
    """A form that is not negative whenever p = diag(δ[owners]) q, and what makes it so.

    It is concave in p, so it is enough that it be positive at the corners of the box.
    """
    size = len(owners)
    weight = cp.Variable((2 * size, 2 * size), symmetric=True)
    used, position = np.unique(owners, return_inverse=True)
    corners = corner_signs(np.ones(len(used), bool))
    graphs = [np.vstack([np.eye(size), np.diag(corner[position])]) for corner in corners]
    both = np.vstack([q, p])
    return both.T @ weight @ both, [weight[size:, size:], *(-g.T @ weight @ g for g in graphs)]


def _scalings(q: Matrix, p: Matrix, owners: NDArray[np.int_]) -> Multiplier:
    """The same from S > 0 and a skew G for each δ: qᵀS q - pᵀS p + 2 qᵀG p = (1 - δ²) qᵀS q."""
    form = 0
    valid = []
    for owner in np.unique(owners):
        qi, pi = q[owners == owner], p[owners == owner]
        S = cp.Variable((len(qi), len(qi)), symmetric=True)
        upper = cp.vec_to_upper_tri(cp.Variable(len(qi) * (len(qi) + 1) // 2))
        skew = qi.T @ (upper - upper.T) @ pi
        form += qi.T @ S @ qi - pi.T @ S @ pi + skew + skew.T
        valid.append(-S)
    return form, valid


def _feasible(negative: Sequence[Expression]) -> bool:
    # The conditions are homogeneous, so one margin is as good as another.
    return lmi.solve_lmis(0, negative, margins=(1e-3,))
