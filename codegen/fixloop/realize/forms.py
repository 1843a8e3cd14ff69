"""The state-space forms of a dynamic controller that are worth comparing, with their anti-windup.

All forms have the same transfer function, and differ in how much the rounding of their coefficients
and states disturbs it. `structures` reaches them by changes of coordinates x → T x:

1. The integrators are made exact and put first, and A is made block diagonal.
2. The slow and unstable modes get an anti-windup gain L (`_with_antiwindup`).
3. The other states are balanced in the closed loop.
4. Each form of `TITLES` is made from that, and kept if it still has the controller's response.

A mode is slow if the loop settles it much faster than it would settle by itself. The slow modes get
Hanus's conditioning, against the steady gain of the rest, if that is stable and quick enough. If
not, they are mirrored in a circle inside z = 1, by the least gain that does so. The other modes are
left alone, and cost nothing.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fixloop import Refusal
from fixloop.lti import TINY, ComplexArray, Matrix, Vector, matrix
from fixloop.lti.numerics import balance, nonzero_or_one, off_diagonal, spectral_radius
from fixloop.lti.poles import match_poles
from fixloop.lti.responses import gramian
from fixloop.lti.systems import StateSpace
from fixloop.realize.ports import Ports
from fixloop.realize.scales import NominalLoop, limited_loop

_NOISE = 1e-11  # a pole this near z = 1 is an integrator that the rounding of doubles has moved
_SLOW = 1 / 3  # of the rate at which the loop settles a mode
_MIRRORS = (1.5, 0.5, 0.1, 0.01)  # of that rate; many modes on one output need a slow one
_MIRRORED = 0.8  # a pole that decays at over this share of the mirror's rate stays where it is
_MARGINAL = 1 - 1e-9  # a pole beyond this radius counts as on the unit circle
ROUNDING_NOISE = 1e-10  # what the rounding of doubles leaves of a zero, relative to its row
# The largest entry of a change that parts two blocks: for sections, and for the well-conditioned
# form that keeps neighbouring poles together.
_SECTION_COUPLING, _BLOCK_COUPLING = 1e4, 8.0
# Condition numbers that leave six or seven digits of a double: of a Gramian, and of a change.
_WORST_GRAMIAN, _WORST_CONDITION = 1e10, 1e9
_LEAST_EIGENVALUE, _LEAST_HANKEL = 1e-13, 1e-14  # relative: below them is the rounding of doubles
_MISMATCH = 1e-6  # between a realization's frequency response and the controller's
TITLES = {
    "modal": "parallel sections",
    "delta": "delta-operator canonical form",
    "direct": "the controller's own coordinates",
    "block-modal": "parallel blocks of neighbouring poles",
    "balanced": "closed-loop balanced form",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSpaceForm(StateSpace):
    """x⁺ = A x + B v + L (limited u - u),  u = C x + D v,  with v and u those of `ports`."""

    L: Matrix
    ports: Ports
    origin: Matrix  # the state in the controller's own coordinates, from x
    unit_poles: int = 0  # its integrators, once they are counted

    def changed(self, part: slice, T: Matrix) -> "StateSpaceForm":
        """With those states replaced by T times them. A's zeros, and its distance from I, stay.

        A → T A T⁻¹,  B → T B,  L → T L,  C → C T⁻¹.
        """
        identity = np.eye(len(self.A))
        M = self.A - identity
        B, C, L, origin = map(np.copy, (self.B, self.C, self.L, self.origin))
        for rows in (M, B, L):
            rows[part] = T @ rows[part]
        for columns in (M, C, origin):
            columns[:, part] = np.linalg.solve(T.T, columns[:, part].T).T
        return replace(self, A=M + identity, B=B, C=C, L=L, origin=origin)

    def with_block(self, rows: slice, columns: slice, block: Matrix | float) -> "StateSpaceForm":
        """With a block of A set to the exact value that a change has left it near."""
        A = self.A.copy()
        A[rows, columns] = block
        return replace(self, A=A)


_Builder = Callable[[], StateSpaceForm | None]


def structures(loop: NominalLoop, tracking: Matrix | None) -> Iterator[tuple[str, StateSpaceForm]]:
    """Those that exist for this controller, by their keys in `TITLES`."""
    law, n = loop.law, loop.law.order
    L = np.zeros(law.C.T.shape) if tracking is None else tracking
    given = StateSpaceForm(law.A, law.B, law.C, law.D, L=L, ports=loop.ports, origin=np.eye(n))
    if not n:
        yield "direct", given
        return
    with suppress(np.linalg.LinAlgError):  # then no form can be trusted
        for key, build in _builders(given, loop).items():
            with suppress(np.linalg.LinAlgError):
                if (candidate := build()) and _same_response(given, candidate):
                    yield key, candidate


def nearest_unit(value: float) -> int:
    """The nearest of -1, 0 and 1."""
    return int(value > 0.5) - int(value < -0.5)


def integrating_rows(A: Matrix) -> list[int]:
    """The states that add up nothing but the inputs and other such states."""
    reads, found = np.eye(len(A)) != A, list[int]()
    while new := [i for i, row in enumerate(reads) if i not in found and not row.any()]:
        found += new
        reads[:, new] &= np.eye(len(A), dtype=bool)[:, new]
    return found


def through_errors(gains: Matrix, ports: Ports) -> Matrix:
    """Gains on (r, y) as gains on (errors, r, y), using each error that a row depends on whole.

    One gain then serves both r and y, so that rounding leaves no steady-state error.
    """
    count = len(ports.references)
    tracked, sizes = ports.tracked, ports.sizes
    on_r, on_y = gains[:, :count], gains[:, count:]
    left = on_y + on_r @ tracked
    largest = (np.abs(gains) * sizes).max(axis=1, keepdims=True, initial=0.0)
    remains = np.abs(left) * sizes[count:] > 10 * ROUNDING_NOISE * largest
    on_error = np.where(remains @ (tracked != 0).T, 0.0, on_r)
    cancelled = (on_error != 0) @ (tracked != 0)
    rest = np.where(cancelled & ~remains, (on_error - on_r) @ tracked, on_y + on_error @ tracked)
    return np.hstack([on_error, on_r - on_error, rest])


def _builders(law: StateSpaceForm, loop: NominalLoop) -> Mapping[str, _Builder]:
    """Steps 1 to 3, and how to make each form from their result, by its key."""
    even = law.changed(slice(None), np.diag(1 / balance(off_diagonal(law.A))[1]))
    parted, blocks = _block_diagonal(_integrators_first(even), _SECTION_COUPLING)
    parted = _with_antiwindup(parted, blocks, replace(loop, law=parted).rates())
    own = replace(law, L=parted.origin @ parted.L, unit_poles=parted.unit_poles)
    balanced = _balanced_form(parted, loop)
    return {
        "modal": lambda: _modal_form(balanced, _SECTION_COUPLING),
        "delta": lambda: _observer_form(balanced, slice(0, law.order)),
        "direct": lambda: _direct_form(own),
        "block-modal": lambda: _modal_form(balanced, _BLOCK_COUPLING),
        "balanced": lambda: balanced,
    }


def _direct_form(law: StateSpaceForm) -> StateSpaceForm | None:
    """Only if its zeros and ones keep the integrators exact.

    Scaling a state leaves the box as it is, and can make one of its gains a structural 1.
    """
    integrals = integrating_rows(law.A)
    ones = np.abs(np.block([[off_diagonal(law.A), law.B], [law.C, 0 * law.D]])) == 1
    for k in range(law.order):
        state, strongest = slice(k, k + 1), np.abs(law.C[:, k] / law.ports.limits).argmax()
        if k in integrals:
            law = _summing_counts(law, state)
        elif law.C[strongest, k] and not (ones[k].any() or ones[:, k].any()):
            law = law.changed(state, law.C[[strongest], state])
    return law if len(integrals) == law.unit_poles else None


def _modal_form(law: StateSpaceForm, coupling: float) -> StateSpaceForm:
    law, blocks = _block_diagonal(law, coupling)
    for block in blocks[bool(law.unit_poles) :]:
        if block.stop - block.start <= 2:
            law = _observer_form(law, block) or law
    return law


def _balanced_form(law: StateSpaceForm, loop: NominalLoop) -> StateSpaceForm:
    """Each state as easy to reach as it is to see in the measurements, in the closed loop.

    With the Gramians R Rᵀ of reach and O Oᵀ of sight, and Oᵀ R = U Σ Vᵀ, T = Σ^(-1/2) Uᵀ Oᵀ makes
    both Σ. Such coordinates keep the noise of rounding low (Mullis and Roberts).
    """
    law = _summing_counts(law, slice(0, law.unit_poles))
    rest, loop = slice(law.unit_poles, law.order), replace(loop, law=law)
    A, drive = limited_loop(law, law.L, law.ports)
    seen = loop.observability() if loop.is_stable else gramian(A.T, law.C.T / law.ports.limits)
    reach, sight = (_root(x[rest, rest]) for x in (gramian(A, drive), seen))
    left, values, _ = np.linalg.svd(sight.T @ reach)
    weights = np.sqrt(np.maximum(values, _LEAST_HANKEL * values.max(initial=0.0)) + TINY)
    return law.changed(rest, left.T @ sight.T / weights[:, None])


def _summing_counts(law: StateSpaceForm, part: slice) -> StateSpaceForm:
    """These integrators scaled and combined so that each adds up one signal, with gain 1.

    If they form a chain, only the first is.
    """
    count, ports = part.stop - part.start, law.ports
    if not count:
        return law
    if np.tril(law.A[part, part], -1).any():
        return _summing_counts(law, slice(part.start, part.start + 1))
    gains = through_errors(law.B[part], ports)
    sizes = np.r_[ports.sizes[: len(ports.references)], ports.sizes]
    pivots = np.sort(linalg.qr(gains * sizes, pivoting=True)[2][:count])
    if len(pivots) < count or _condition(gains[:, pivots]) > _WORST_CONDITION:
        return law
    return law.changed(part, matrix(np.linalg.inv(gains[:, pivots])))


def _count_integrators(A: Matrix) -> int:
    """Repeated poles scatter, so this tests the polynomial of those nearest z = 1, not each one."""
    M = A - np.eye(len(A))
    nearest = sorted(np.linalg.eigvals(M), key=abs)
    size = min(float(np.abs(M).max(initial=0.0)), 1.0)
    for count in range(len(A), 0, -1):
        if (abs(np.poly(nearest[:count])[1:]) <= _NOISE * size ** np.arange(count)).all():
            return count
    return 0


def _integrators_first(law: StateSpaceForm) -> StateSpaceForm:
    """Counts them, and makes the first states exact integrals of the inputs and of each other."""
    n, count = law.order, _count_integrators(law.A)
    size = np.abs(law.A - np.eye(n)).max(initial=0.0)
    for k in range(count):
        rest = slice(k, n)
        left = np.linalg.svd(law.A[rest, rest] - np.eye(n - k))[0]
        law = law.changed(rest, left.T[::-1]).with_block(slice(k, k + 1), rest, np.eye(1, n - k))
    own = slice(0, count)
    chain = np.tril(law.A[own, own], -1)
    chain[np.abs(chain) < _NOISE * size] = 0
    return replace(law.with_block(own, own, np.eye(count) + chain), unit_poles=count)


def _block_diagonal(law: StateSpaceForm, coupling: float) -> tuple[StateSpaceForm, list[slice]]:
    """A block-diagonal A, and its blocks, of which the integrators are the first.

    For A = [[A₁, A₁₂], [0, A₂]], the X with A₁ X - X A₂ = A₁₂ gives T = [[I, X], [0, I]], which
    removes A₁₂. Poles stay in one block if X would be larger than `coupling` (the method of Bavely
    and Stewart).
    """
    n, start = law.order, law.unit_poles
    blocks = [slice(0, start)] if start else []
    if 0 < start < n:
        first, rest, A = blocks[0], slice(start, n), law.A
        T = np.eye(n)
        T[rest, first] = linalg.solve_sylvester(A[rest, rest], -A[first, first], A[rest, first])
        law = law.changed(slice(None), T).with_block(rest, first, 0.0)
    while start < n:
        T, top, bottom = _first_block(law.A[start:, start:], coupling)
        part = slice(start, n)
        law = law.changed(part, T).with_block(part, part, linalg.block_diag(top, bottom))
        blocks.append(slice(start, start + len(top)))
        start += len(top)
    return law, blocks


def _first_block(A: Matrix, coupling: float) -> tuple[Matrix, Matrix, Matrix]:
    """T and the two diagonal blocks of T A T⁻¹, the first as small as it can be.

    It holds the slowest pole and ever more of its neighbours.
    """
    poles = np.linalg.eigvals(A).astype(np.complex128)
    poles = poles[poles.imag >= 0]
    poles = poles[np.argsort(np.abs(poles - poles[np.abs(poles - 1).argmin()]), kind="stable")]
    for count in range(1, len(poles)):
        S, Z, k = _ordered_schur(A, poles, count)
        if 0 < k < len(A):
            T = np.eye(len(A))
            T[:k, k:] = linalg.solve_sylvester(S[:k, :k], -S[k:, k:], S[:k, k:])
            if np.abs(T[:k, k:]).max() <= coupling:
                return T @ Z.T, S[:k, :k], S[k:, k:]
    S, Z = linalg.schur(A)
    return Z.T, S, np.zeros((0, 0))


def _ordered_schur(A: Matrix, poles: ComplexArray, count: int) -> tuple[Matrix, Matrix, int]:
    """The real Schur form S = Zᵀ A Z that begins with the first `count` of A's `poles`.

    With it comes the size of that block, which is 0 if they are too close to the rest to part them.
    """

    def is_chosen(real: float, imaginary: float) -> bool:
        return bool(np.abs(poles - complex(real, abs(imaginary))).argmin() < count)

    with suppress(np.linalg.LinAlgError):
        S, Z, size = linalg.schur(A, sort=is_chosen)
        return S, Z, int(size)
    return A, np.eye(len(A)), 0


def _with_antiwindup(law: StateSpaceForm, blocks: Sequence[slice], rates: Vector) -> StateSpaceForm:
    """`law` is block diagonal, and `rates` says how fast the loop settles each of its states.

    A gain that the law already has is kept, and added to only if it leaves a mode unstable.
    """
    A, limits = law.A - law.L @ law.C, law.ports.limits
    is_slow = np.zeros(len(A), bool)
    for block in blocks:
        slowest = math.exp(-_SLOW * rates[block].min())
        is_slow[block] = spectral_radius(law.A[block, block]) > slowest
    if not is_slow.any() or (law.L.any() and spectral_radius(A) < _MARGINAL):
        return law
    rate = float(np.exp(np.log(rates[is_slow]).mean()))
    poles = np.linalg.eigvals(A if law.L.any() else A[np.ix_(is_slow, is_slow)])
    if law.L.any():
        poles = poles[abs(poles) >= _MARGINAL]
    elif (gain := _conditioning(law, is_slow, rate)) is not None:
        return replace(law, L=gain)
    for share in _MIRRORS:
        radius = math.exp(-share * rate)
        gain = _mirroring(A, law.C / limits[:, None], poles[abs(poles) > radius**_MIRRORED], radius)
        if gain is not None:
            return replace(law, L=law.L + gain / limits)
    raise Refusal(
        "The controller has an integrating or unstable mode that its outputs do not show, so no "
        "feedback can move it. Cancel the common factors of its numerator and denominator."
    )


def _conditioning(law: StateSpaceForm, slow: NDArray[np.bool_], rate: float) -> Matrix | None:
    """The slow modes see the measurements that would have given the limited output.

    L = B_slow · steady⁺,   steady = D + C_fast (I - A_fast)⁻¹ B_fast,   on the measurements.
    """
    ranges, limits, fast = law.ports.ranges, law.ports.limits, ~slow
    B, D = law.B[:, -len(ranges) :], law.D[:, -len(ranges) :]
    at_rest = np.linalg.solve(np.eye(fast.sum()) - law.A[np.ix_(fast, fast)], B[fast])
    steady = D + law.C[:, fast] @ at_rest
    inverse = np.linalg.pinv(steady * ranges / limits[:, None], 1 / _WORST_CONDITION)
    gain = slow[:, None] * (B * ranges) @ inverse / limits
    poles = np.linalg.eigvals((law.A - gain @ law.C)[np.ix_(slow, slow)])
    is_good = (abs(poles) < math.exp(-_SLOW * rate)).all() and (poles.real > 0).all()
    return gain if is_good else None


def _mirroring(A: Matrix, C: Matrix, moved: ComplexArray, radius: float) -> Matrix | None:
    """L such that A - L C has radius²/z for each pole z in `moved`; None if it is not stable.

    This is the Kalman gain with no process noise for A/radius, whose Riccati equation is linear in
    its inverse W. With (S, H) the part of (A, C) on those poles:

        W = radius² S⁻ᵀ W S⁻¹ + Hᵀ H,      L = S W⁻¹ Hᵀ.
    """
    gain = np.zeros(C.T.shape)
    if len(moved):
        poles = np.linalg.eigvals(A).astype(np.complex128)
        others = np.delete(poles, match_poles(moved, poles))
        S, Z, count = _ordered_schur(A, np.r_[moved, others], len(moved))
        if not count:
            return None
        S, H = S[:count, :count], C @ Z[:, :count]
        # SciPy solves so small an equation directly, where `solve_lyapunov` maps it to s first.
        W = linalg.solve_discrete_lyapunov(radius * np.linalg.inv(S).T, H.T @ H)
        scale = np.sqrt(np.abs(np.diag(W)))
        if not scale.all() or np.linalg.cond(W / np.outer(scale, scale)) > _WORST_GRAMIAN:
            return None
        gain = Z[:, :count] @ S @ np.linalg.solve(W, H.T)
    return gain if spectral_radius(A - gain @ C) < _MARGINAL else None


def _observer_form(law: StateSpaceForm, block: slice) -> StateSpaceForm | None:
    """The block as a chain of accumulators or delays that ends in its strongest output.

    That is the transposed direct form II, in the operator z - 1 where the poles are near 1. With
    M = A - shift · I, its characteristic coefficients aₖ and that output's row c, the rows of T are
    t₀ = c and tₖ = tₖ₋₁ M + aₖ c.
    """
    A, n = law.A[block, block], block.stop - block.start
    integrators = 0 if block.start else law.unit_poles
    shift = 1 if integrators else nearest_unit(np.trace(A) / n)
    M = A - shift * np.eye(n)
    output = int(np.linalg.norm(law.C[:, block] / law.ports.limits[:, None], axis=1).argmax())
    coefficients = np.real(np.poly(M))[1:]
    coefficients[n - integrators :] = 0
    T = [law.C[output, block]]
    for coefficient in coefficients[:-1]:
        T.append(T[-1] @ M + coefficient * T[0])
    if _condition(np.array(T)) > _WORST_CONDITION:
        return None
    form = shift * np.eye(n) + np.eye(n, k=1) - np.outer(coefficients, np.eye(1, n))
    law = law.changed(block, np.array(T)).with_block(block, block, form)
    law.C[output, block] = np.eye(1, n)
    return law


def _condition(square: Matrix) -> float:
    lengths = np.linalg.norm(square, axis=1, keepdims=True)
    return float(np.linalg.cond(square / lengths)) if lengths.all() else np.inf


def _root(square: Matrix) -> Matrix:
    """An invertible R with R Rᵀ close to this Gramian."""
    scale = nonzero_or_one(np.sqrt(np.diag(square)))
    values, vectors = np.linalg.eigh(square / np.outer(scale, scale))
    return matrix(scale[:, None] * vectors * np.sqrt(np.maximum(values, _LEAST_EIGENVALUE)))


def _same_response(first: StateSpaceForm, second: StateSpaceForm) -> bool:
    """Over four decades. A gain counts as at least 1e-3 of its peak, and 1e-6 of any entry's."""
    points = np.exp(1j * np.geomspace(1e-4, 3.0, 13))
    wanted, found = first.at(points), second.at(points)
    scale = np.abs(wanted) + 1e-3 * np.abs(wanted).max(axis=0) + 1e-6 * np.abs(wanted).max()
    return bool((np.abs(found - wanted) <= _MISMATCH * scale).all())
