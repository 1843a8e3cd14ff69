"""Changes of a controller's coordinates that lay its integrators and its modes bare.

The gain that keeps a dynamic controller's slow and unstable modes in step with a limited output.

A mode is slow if the loop settles it much faster than it would settle by itself. The slow modes get
Hanus's conditioning, against the steady gain of the rest, if that is stable and quick enough. If
not, they are mirrored in a circle inside z = 1, by the least gain that does so. The other modes are
left alone, and cost nothing.

The realizations of a dynamic controller that are worth comparing.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fixloop import Refusal
from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.numerics import balance, nonzero_or_one, off_diagonal, spectral_radius
from fixloop.lti.responses import gramian
from fixloop.lti.systems import StateSpace
from fixloop.realize.ports import Ports
from fixloop.realize.scales import NominalLoop, limited_loop

_NOISE = 1e-11  # a pole this near z = 1 is an integrator that the rounding of doubles has moved
_SLOW = 1 / 3  # of the rate at which the loop settles a mode
_MIRRORS = (1.5, 0.5, 0.1, 0.01)  # of that rate; many modes on one output need a gentle one
_WORST_TRACKING_CONDITION = 1e10
_MARGINAL = 1 - 1e-9
ROUNDING_NOISE = 1e-10  # what the rounding of doubles leaves of a zero, relative to its row
_SECTION_COUPLING, _BLOCK_COUPLING = 1e4, 8.0
_WORST_CONDITION = 1e9
_MISMATCH = 1e-6  # between a realization's frequency response and the controller's
TITLES = {
    "modal": "parallel sections",
    "delta": "delta-operator canonical form",
    "direct": "the controller's own coordinates",
    "block-modal": "parallel blocks of neighbouring poles",
    "balanced": "closed-loop balanced form",
}


@dataclass(frozen=True, eq=False)
class StateSpaceForm:
    """x⁺ = A x + B v + L (limited u - u),  u = C x + D v."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    L: Matrix
    origin: Matrix  # the state in the controller's own coordinates, from x

    @property
    def system(self) -> StateSpace:
        return StateSpace(self.A, self.B, self.C, self.D)

    def changed(self, part: slice, T: Matrix) -> "StateSpaceForm":
        """With those states replaced by T times them. A's zeros, and its distance from I, stay."""
        identity = np.eye(len(self.A))
        M, B, C, L = self.A - identity, self.B.copy(), self.C.copy(), self.L.copy()
        origin = self.origin.copy()
        for rows in (M, B, L):
            rows[part] = T @ rows[part]
        for columns in (M, C, origin):
            columns[:, part] = np.linalg.solve(T.T, columns[:, part].T).T
        return StateSpaceForm(M + identity, B, C, self.D, L, origin)

    def with_block(self, rows: slice, columns: slice, block: Matrix | float) -> "StateSpaceForm":
        A = self.A.copy()
        A[rows, columns] = block
        return replace(self, A=A)


def equilibrated(law: StateSpaceForm) -> StateSpaceForm:
    """Each state scaled by a power of two, so that the rows and columns of A are alike in size."""
    _, scales = balance(off_diagonal(law.A))
    return law.changed(slice(None), np.diag(1 / scales))


def count_integrators(A: Matrix) -> int:
    """Repeated poles scatter, so this tests the polynomial of those nearest z = 1, not each one."""
    M = A - np.eye(len(A))
    nearest = sorted(np.linalg.eigvals(M), key=abs)
    size = min(float(np.abs(M).max(initial=0.0)), 1.0)
    return max(
        count
        for count in range(len(A) + 1)
        if all(
            abs(x) <= _NOISE * size**k
            for k, x in enumerate(np.atleast_1d(np.poly(nearest[:count]))[1:])
        )
    )


def integrators_first(law: StateSpaceForm, count: int) -> StateSpaceForm:
    """The first `count` states become exact integrals of the inputs and of each other."""
    n = len(law.A)
    size = np.abs(law.A - np.eye(n)).max(initial=0.0)
    for k in range(count):
        rest = slice(k, n)
        left = np.linalg.svd(law.A[rest, rest] - np.eye(n - k))[0]
        law = law.changed(rest, left.T[::-1]).with_block(slice(k, k + 1), rest, np.eye(1, n - k))
    own = slice(0, count)
    chain = np.tril(law.A[own, own], -1)
    chain[np.abs(chain) < _NOISE * size] = 0
    return law.with_block(own, own, np.eye(count) + chain)


def separated(
    law: StateSpaceForm, integrators: int, most_coupling: float
) -> tuple[StateSpaceForm, list[slice]]:
    """A block-diagonal A, and its blocks, of which the integrators are the first.

    Poles stay in one block if parting them needs a change larger than `most_coupling`
    (the method of Bavely and Stewart).
    """
    n, start = len(law.A), integrators
    blocks = [slice(0, start)] if start else []
    if 0 < start < n:
        first, rest = blocks[0], slice(start, n)
        T = np.eye(n)
        T[rest, first] = linalg.solve_sylvester(
            law.A[rest, rest], -law.A[first, first], law.A[rest, first]
        )
        law = law.changed(slice(None), T).with_block(rest, first, 0.0)
    while start < n:
        T, top, bottom = _first_block(law.A[start:, start:], most_coupling)
        part = slice(start, n)
        law = law.changed(part, T).with_block(part, part, linalg.block_diag(top, bottom))
        blocks.append(slice(start, start + len(top)))
        start += len(top)
    return law, blocks


def _first_block(A: Matrix, most_coupling: float) -> tuple[Matrix, Matrix, Matrix]:
    """T and the two diagonal blocks of T A T⁻¹, the first as small as it can be."""
    for S, Z, k in _schur_forms(A):
        X = linalg.solve_sylvester(S[:k, :k], -S[k:, k:], S[:k, k:])
        if np.abs(X).max() <= most_coupling:
            T = np.eye(len(A))
            T[:k, k:] = X
            return T @ Z.T, S[:k, :k], S[k:, k:]
    S, Z = linalg.schur(A)
    return Z.T, S, np.zeros((0, 0))


def _schur_forms(A: Matrix) -> Iterator[tuple[Matrix, Matrix, int]]:
    """Schur forms led by the slowest pole and ever more of its neighbours."""
    poles = np.linalg.eigvals(A).astype(np.complex128)
    poles = poles[poles.imag >= 0]
    poles = poles[np.argsort(np.abs(poles - poles[np.abs(poles - 1).argmin()]), kind="stable")]
    for count in range(1, len(poles)):
        form = led_by(A, poles[:count], poles[count:])
        if form and 0 < form[2] < len(A):
            yield form


def led_by(
    A: Matrix, chosen: ComplexArray, others: ComplexArray
) -> tuple[Matrix, Matrix, int] | None:
    """The real Schur form S = Zᵀ A Z with the `chosen` poles first, and how many these are."""

    def is_chosen(real: float, imaginary: float) -> bool:
        pole = complex(real, abs(imaginary))
        return bool(np.abs(chosen - pole).min() <= np.abs(others - pole).min(initial=np.inf))

    try:
        S, Z, count = linalg.schur(A, sort=is_chosen)
    except np.linalg.LinAlgError:  # the two sets are too close to tell apart
        return None
    return S, Z, int(count)


def with_antiwindup(
    law: StateSpaceForm, blocks: Sequence[slice], rates: Vector, ports: Ports
) -> StateSpaceForm:
    """`law` is block diagonal, and `rates` says how fast the loop settles each of its states.

    A gain that the law already has is kept, and added to only if it leaves a mode unstable.
    """
    A, limits = law.A - law.L @ law.C, ports.limits
    is_slow = np.zeros(len(A), bool)
    for block in blocks:
        is_slow[block] = spectral_radius(law.A[block, block]) > math.exp(
            -_SLOW * rates[block].min()
        )
    if not is_slow.any() or (law.L.any() and spectral_radius(A) < _MARGINAL):
        return law
    rate = float(np.exp(np.log(rates[is_slow]).mean()))
    poles = np.linalg.eigvals(A if law.L.any() else A[np.ix_(is_slow, is_slow)])
    if law.L.any():
        poles = poles[abs(poles) >= _MARGINAL]
    elif (gain := _conditioning(law, is_slow, rate, ports)) is not None:
        return replace(law, L=gain)
    for share in _MIRRORS:
        radius = math.exp(-share * rate)
        gain = _mirroring(A, law.C / limits[:, None], poles[abs(poles) > radius**0.8], radius)
        if gain is not None:
            return replace(law, L=law.L + gain / limits)
    raise Refusal(
        "The controller has an integrating or unstable mode that its outputs do not show, so no "
        "feedback can move it. Cancel the common factors of its numerator and denominator."
    )


def _conditioning(
    law: StateSpaceForm, slow: NDArray[np.bool_], rate: float, ports: Ports
) -> Matrix | None:
    """The slow modes see the measurements that would have given the limited output."""
    ranges, limits = ports.ranges, ports.limits
    B, D, fast = law.B[:, -len(ranges) :], law.D[:, -len(ranges) :], ~slow
    steady = D + law.C[:, fast] @ np.linalg.solve(
        np.eye(fast.sum()) - law.A[np.ix_(fast, fast)], B[fast]
    )
    inverse = np.linalg.pinv(steady * ranges / limits[:, None], 1e-9)
    gain = slow[:, None] * (B * ranges) @ inverse / limits
    poles = np.linalg.eigvals((law.A - gain @ law.C)[np.ix_(slow, slow)])
    is_good = (abs(poles) < math.exp(-_SLOW * rate)).all() and (poles.real > 0).all()
    return gain if is_good else None


def _mirroring(A: Matrix, C: Matrix, moved: ComplexArray, radius: float) -> Matrix | None:
    """L such that A - L C has radius²/z for each pole z in `moved`; None if it is not stable."""
    gain = np.zeros(C.T.shape)
    if len(moved):
        others = list(np.linalg.eigvals(A))
        for pole in moved:
            others.pop(int(np.abs(np.array(others) - pole).argmin()))
        form = led_by(A, moved, np.array(others))
        if form is None:
            return None
        S, Z, count = form
        own, seen = S[:count, :count], C @ Z[:, :count]
        gramian = linalg.solve_discrete_lyapunov(radius * np.linalg.inv(own).T, seen.T @ seen)
        scale = np.sqrt(np.abs(np.diag(gramian)))
        if (
            not scale.all()
            or np.linalg.cond(gramian / np.outer(scale, scale)) > _WORST_TRACKING_CONDITION
        ):
            return None
        gain = Z[:, :count] @ own @ np.linalg.solve(gramian, seen.T)
    return gain if spectral_radius(A - gain @ C) < _MARGINAL else None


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
    count, tracked = len(ports.references), ports.tracked
    sizes = np.array([x.size for x in (*ports.references, *ports.measurements)])
    on_r, on_y = gains[:, :count], gains[:, count:]
    left = on_y + on_r @ tracked
    largest = (np.abs(gains) * sizes).max(axis=1, keepdims=True, initial=0.0)
    remains = np.abs(left) * sizes[count:] > 10 * ROUNDING_NOISE * largest
    on_error = np.where(remains @ (tracked != 0).T, 0.0, on_r)
    cancelled = (on_error != 0) @ (tracked != 0)
    rest = np.where(cancelled & ~remains, (on_error - on_r) @ tracked, on_y + on_error @ tracked)
    return np.hstack([on_error, on_r - on_error, rest])


def structures(loop: NominalLoop, tracking: Matrix | None) -> Iterator[tuple[str, StateSpaceForm]]:
    """Those that exist for this controller, by their keys in `TITLES`."""
    law = loop.law
    L = np.zeros(law.C.T.shape) if tracking is None else tracking
    given = StateSpaceForm(law.A, law.B, law.C, law.D, L, np.eye(law.order))
    if not law.order:
        yield "direct", given
        return
    with suppress(np.linalg.LinAlgError):  # then no form can be trusted
        builders = _Structures(given, loop).builders()
        for key, build in builders.items():
            with suppress(np.linalg.LinAlgError):
                if (candidate := build()) and _same_response(given, candidate):
                    yield key, candidate


class _Structures:
    """Each form comes from one balanced set of coordinates, with the anti-windup gain in it."""

    def __init__(self, given: StateSpaceForm, loop: NominalLoop) -> None:
        self.loop, self.limits = loop, loop.ports.limits
        even = equilibrated(given)
        self.integrators = count_integrators(even.A)
        parted, blocks = separated(
            integrators_first(even, self.integrators), self.integrators, _SECTION_COUPLING
        )
        rates = replace(loop, law=parted.system).rates()
        parted = with_antiwindup(parted, blocks, rates, loop.ports)
        self.given = replace(given, L=parted.origin @ parted.L)
        self.balanced = self._balanced(parted)

    def builders(self) -> Mapping[str, Callable[[], StateSpaceForm | None]]:
        return {
            "modal": lambda: self._modal(_SECTION_COUPLING),
            "delta": self._canonical,
            "direct": self._direct,
            "block-modal": lambda: self._modal(_BLOCK_COUPLING),
            "balanced": lambda: self.balanced,
        }

    def _direct(self) -> StateSpaceForm | None:
        """Only if its zeros and ones keep the integrators exact.

        Scaling a state leaves the box as it is, and can make one of its gains a structural 1.
        """
        law, integrals = self.given, integrating_rows(self.given.A)
        ones = np.abs(np.block([[off_diagonal(law.A), law.B], [law.C, 0 * law.D]])) == 1
        for k in range(len(law.A)):
            state, strongest = slice(k, k + 1), np.abs(law.C[:, k] / self.limits).argmax()
            if k in integrals:
                law = self._summing_counts(law, state)
            elif law.C[strongest, k] and not (ones[k].any() or ones[:, k].any()):
                law = law.changed(state, law.C[[strongest], state])
        return law if len(integrals) == self.integrators else None

    def _canonical(self) -> StateSpaceForm | None:
        whole = slice(0, len(self.balanced.A))
        return _observer_form(self.balanced, whole, self.limits, self.integrators)

    def _modal(self, most_coupling: float) -> StateSpaceForm:
        law, blocks = separated(self.balanced, self.integrators, most_coupling)
        for block in blocks[bool(self.integrators) :]:
            if block.stop - block.start <= 2:
                law = _observer_form(law, block, self.limits) or law
        return law

    def _balanced(self, law: StateSpaceForm) -> StateSpaceForm:
        """Each state as easy to reach as it is to see in the measurements, in the closed loop."""
        law = self._summing_counts(law, slice(0, self.integrators))
        rest, loop = slice(self.integrators, len(law.A)), replace(self.loop, law=law.system)
        A, drive = limited_loop(law.system, law.L, loop.ports)
        seen = loop.sensitivity() if loop.is_stable else gramian(A.T, law.C.T / self.limits)
        reach, sight = (_root(x[rest, rest]) for x in (gramian(A, drive), seen))
        left, values, _ = np.linalg.svd(sight.T @ reach)
        weights = np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0.0)) + 1e-300)
        return law.changed(rest, left.T @ sight.T / weights[:, None])

    def _summing_counts(self, law: StateSpaceForm, part: slice) -> StateSpaceForm:
        """These integrators scaled and combined so that each adds up one signal, with gain 1."""
        count, ports = part.stop - part.start, self.loop.ports
        if not count:
            return law
        gains = through_errors(law.B[part], ports)
        chain = np.tril(law.A[part, part], -1)
        if chain.any():
            first = slice(part.start, part.start + 1)
            return law if count == 1 else self._summing_counts(law, first)
        sizes = [x.size for x in (*ports.references, *ports.references, *ports.measurements)]
        pivots = np.sort(linalg.qr(gains * sizes, pivoting=True)[2][:count])
        square = gains[:, pivots]
        if len(pivots) < count or _condition(square) > _WORST_CONDITION:
            return law
        return law.changed(part, np.linalg.inv(square).astype(np.float64))


def _observer_form(
    law: StateSpaceForm, block: slice, limits: Vector, integrators: int = 0
) -> StateSpaceForm | None:
    """The block as a chain of accumulators or delays that ends in its strongest output.

    That is the transposed direct form II, in the operator z - 1 where the poles are near 1.
    """
    A, n = law.A[block, block], block.stop - block.start
    shift = 1 if integrators else nearest_unit(np.trace(A) / n)
    M = A - shift * np.eye(n)
    output = int(np.linalg.norm(law.C[:, block] / limits[:, None], axis=1).argmax())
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
    return np.asarray(scale[:, None] * vectors * np.sqrt(np.maximum(values, 1e-13)), np.float64)


def _same_response(first: StateSpaceForm, second: StateSpaceForm) -> bool:
    points = np.exp(1j * np.geomspace(1e-4, 3.0, 13))
    wanted, found = first.system.at(points), second.system.at(points)
    scale = np.abs(wanted) + 1e-3 * np.abs(wanted).max(axis=0) + 1e-6 * np.abs(wanted).max()
    return bool((np.abs(found - wanted) <= _MISMATCH * scale).all())
