"""The Rounding and Envelope claims, on the loop that the program itself closes.

While no clamp acts, the program is linear but for the bits that its shifts drop (`ir.affine`).
Those, and each sensor's half count, are inputs within ±1 to a linear loop. From rest, an output of
such a loop never exceeds Σⱼ gains[j] max |inputⱼ|, where a *peak gain* is the sum of the sizes of
an impulse response: its ℓ1 norm.

Every signal is counted from its exact operating point, which need not be a whole count. What the
program's own offsets leave of that is a constant, and one more of those inputs.

Theorem. Let `noise` be an output's peak gains summed over the rounding errors, and reach[j] its
peak gain from the reference, feed-forward or disturbance j. Each *guard* is a value that must stay
within limits, and may move by `travel` from rest, which is the room on its nearer side. With

    error = noise of a measured quantity,
    envelope[j] = the least (travel - noise)/reach[j] among the guards,

inputs with Σ max |inputⱼ|/envelope[j] < 1 take no guard to a limit, and rounding moves each
measured quantity by at most its `error`, for all time.

Proof, by induction on the samples. While no guard has reached a limit, the loop is linear. Each
guard has then moved by at most noise + Σ reach[j] max |inputⱼ|, which is within its travel.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from flint import acb_mat, arb, arb_mat
from numpy.typing import NDArray

from fixloop.checker.balls import ball, entries, magnitudes, majorant, midpoints, real
from fixloop.checker.loop import BallPlant, BoxedLoop, SignalRows
from fixloop.checker.modal import Modal
from fixloop.checker.statement import Statement
from fixloop.ir.affine import Guard, linearize
from fixloop.ir.ranges import Affine
from fixloop.ir.structure import TYPE_RANGE, Interval
from fixloop.lti import ComplexArray

_TIME_CONSTANTS = 8  # after this many of the slowest mode's, the tail is too small to matter
# A quick bound is loose if, for this share of the outputs, it is this many times its own estimate.
_LOOSE_SHARE, _LOOSE_RATIO = 1 / 4, 8
_SLOWEST = 1e-15  # the least 1 - |z| that doubles can tell
_BIAS = "bias"  # an input that is always 1, for the constants of the program
UNLIMITED = 1e30  # the envelope of an input that reaches no limit


@dataclass(frozen=True, eq=False)
class RoundingBounds:
    """The figures of the theorem above, by signal, each in that signal's unit."""

    error: Mapping[str, arb]  # each is at least the error in one measured quantity
    envelope: Mapping[str, arb]  # each is a size that is safe for one input


class RoundedLoop:
    """Its inputs are the rounding errors, the references and feed-forward, then w.

    Its outputs are the measured quantities, then each value that must stay within limits.
    """

    def __init__(self, plant: BallPlant, statement: Statement) -> None:
        self._statement = statement
        inputs = statement.program.step.inputs
        self._lsb = {x.name: x.lsb for x in inputs}
        self._rest = {f"state.{x.name}": Fraction(x.initial) for x in statement.program.states}
        self._rest |= {f"in.{x.name}": x.counts(x.operating_point) for x in inputs}
        self._measured = statement.rounded.measurements
        self._given = [x.name for x in statement.rounded.inputs if x.role != "measurement"]
        model = linearize(statement.program, _resting_at_first(statement, self._measured))
        self._guards = [*model.guards, *self._port_guards()]
        forms = [*model.forms.values(), *(guard.form for guard in model.guards)]
        shifts = sorted({name for x in forms for name in x.terms if name.startswith("noise.")})
        self._errors = [_BIAS, *shifts, *(f"in.{x}" for x in self._measured)]
        self.loop = self._close(plant, model.forms)

    def bounds(self, basis: ComplexArray) -> RoundingBounds:
        """The error bounds and the envelope, given any basis for the loop's modes."""
        gains = entries(peak_gains(self.loop, basis))
        errors, measured = len(self._errors), len(self._measured)
        noise, reach = gains[:, :errors].sum(axis=1), gains[measured:, errors:]
        spaces = [self._travel(x) - e for x, e in zip(self._guards, noise[measured:], strict=True)]
        count = reach.shape[1] - len(self._given)
        names = ["disturbance"] if count == 1 else [f"disturbance[{k}]" for k in range(count)]
        sizes = [_safe_size(spaces, column) for column in reach.T]
        error = dict(zip(self._measured, noise[:measured], strict=True))
        return RoundingBounds(error, dict(zip(self._given + names, sizes, strict=True)))

    def _port_guards(self) -> list[Guard]:
        """An input saturates too: at the end of its type, or of its sensor's range."""
        spans = dict(zip(self._measured, self._statement.setting.sensor_spans, strict=True))
        guards = []
        for port in self._statement.program.step.inputs:
            counts = TYPE_RANGE[port.ctype]
            if port.name in spans:
                low, high = map(port.counts, spans[port.name])
                counts = counts.meet(Interval(math.ceil(low), math.floor(high)))
            guards.append(Guard(port.name, Affine.symbol(f"in.{port.name}"), *counts))
        return guards

    def _close(self, plant: BallPlant, forms: Mapping[str, Affine]) -> BoxedLoop:
        states, count = self._statement.rounded.states, len(self._errors)
        wiring = SignalRows(plant, len(states), count + len(self._given))
        signals = dict(zip(self._errors, wiring.inputs[:count], strict=True))
        for name, y in zip(self._measured, wiring.measurements, strict=True):
            signals[f"in.{name}"] = y * ball(1 / self._lsb[name]) + signals[f"in.{name}"] / 2
        for name, value in zip(self._given, wiring.inputs[count:], strict=True):
            signals[f"in.{name}"] = value * ball(1 / self._lsb[name])
        # A state is counted from its initial value, so that the loop starts at rest.
        signals |= zip((f"state.{x}" for x in states), wiring.states, strict=True)

        def row(form: Affine, less: int | Fraction = 0) -> NDArray[Any]:
            terms = (signals[name] * ball(weight) for name, weight in form.terms.items())
            return np.asarray(sum(terms, signals[_BIAS] * ball(self._at_rest(form) - less)))

        outputs = self._statement.program.step.outputs
        points = {x: x.counts(x.operating_point) for x in outputs}
        u = [row(forms[f"out.{x.name}"], points[x]) * ball(x.lsb) for x in outputs]
        next_states = [row(forms[f"next.{x}"], self._rest[f"state.{x}"]) for x in states]
        guarded = [row(x.form, self._at_rest(x.form)) for x in self._guards]
        watched = [*wiring.measurements, *guarded]
        return wiring.close(u, next_states, watched, radius=np.zeros((0, 0)), with_z=False)

    def _at_rest(self, form: Affine) -> Fraction:
        return form.constant + sum(w * self._rest.get(x, 0) for x, w in form.terms.items())

    def _travel(self, guard: Guard) -> arb:
        """How far the value may move either way from rest, in counts."""
        centre = self._at_rest(guard.form)
        return ball(min(guard.high - centre, centre - guard.low))


def _resting_at_first(statement: Statement, measured: list[str]) -> list[str]:
    """The measurements that read their operating point at the first sample from rest.

    No output has reached the plant yet, so y = Dyw w. Where the row of Dyw is 0 for every plant,
    the count is a whole number within a half of that point.
    """
    plant, family = statement.setting.plant, statement.setting.family
    if statement.measures_state:
        return measured
    rows: list[Any] = list(plant.Dyw)
    if family is not None:
        n = family.order
        rows = [row[n + family.inputs :] for row in family.entries[n : n + family.outputs]]
    return [name for name, row in zip(measured, rows, strict=False) if all(x == 0 for x in row)]


def _safe_size(spaces: list[arb], gains: NDArray[Any]) -> arb:
    """0, which claims nothing, unless every limit lies beyond the reach of rounding errors."""
    if not all(x >= 0 for x in spaces):
        return arb(0)
    size = arb(UNLIMITED)
    for space, gain in zip(spaces, gains, strict=True):
        if not gain.is_zero():
            size = size.min(space / gain.upper()).lower()
    return size


def peak_gains(loop: BoxedLoop, basis: ComplexArray) -> arb_mat:
    """Upper bounds on the peak gains from w to z, for every Δ.

    With G the peak gains from (v, w) to (y, z), the peaks of v = Δ y obey v ≤ radius (G₁₁ v + G₁₂).
    So v ≤ (I - radius G₁₁)⁻¹ radius G₁₂, and z ≤ G₂₂ + G₂₁ v.
    """
    modal = Modal(loop, basis)
    m, p = modal.approximate.radius.shape
    if not m:
        return real(entries(_quick_sum(modal))[p:])
    gains = entries(_careful_sum(modal))  # closing the loop through Δ magnifies any slack
    around, entering = loop.radius * real(gains[:p, :m]), loop.radius * real(gains[:p, m:])
    v = majorant(around, entering)
    return real(gains[p:, m:]) + real(gains[p:, :m]) * v


def _quick_sum(modal: Modal) -> arb_mat:
    """With no opening, unless the bound is then far above its estimate, as behind long delays."""
    bound, sampled = _sum_response(modal, opening=0)
    bounds, samples = (midpoints(x).sum(axis=1) for x in (bound, sampled))
    is_loose = (bounds > _LOOSE_RATIO * samples).mean() >= _LOOSE_SHARE
    return _least(bound, _careful_sum(modal)) if is_loose else bound


def _careful_sum(modal: Modal) -> arb_mat:
    """Sample by sample for as long as any delay line of the loop can echo."""
    return _sum_response(modal, opening=(2 * len(modal.poles)).bit_length())[0]


def _sum_response(modal: Modal, opening: int) -> tuple[arb_mat, arb_mat]:
    """A bound on |D| + Σ |C Aᵏ B|, and an estimate of it.

    The first 2^opening samples are summed one by one. The rest are sampled at strides that double.
    Over a stride of L samples, with sizes `first` and `last` at its ends, the chord sums to at most
    (first (L + 1) + last (L - 1))/2. The response differs from the chord, in sum, by at most L²/8
    times the sum of its second differences C Aᵏ (A - I)² states. Those, and the tail, are bounded
    by Σ |C Aᵏ X| ≤ to_tail |X|.
    """
    steps, strides = _schedule(modal)
    leaps = [modal.A]  # A, A², A⁴ and so on
    for _ in range(max(strides, opening, len(modal.poles).bit_length())):
        leaps.append(leaps[-1] * leaps[-1])
    to_tail = _to_tail(modal.C, leaps, opening)
    difference = modal.A - real(np.eye(len(modal.poles)))
    bend = difference * difference

    def tail(states: acb_mat) -> arb_mat:
        return to_tail * magnitudes(states)

    def sizes(states: acb_mat) -> arb_mat:
        """The response is real, whatever the basis."""
        return magnitudes(modal.C.real * states.real - modal.C.imag * states.imag)

    states, total = modal.B, magnitudes(modal.D)
    if opening:
        total = sum(map(sizes, _orbit(states, leaps[:opening])), total)
        states = leaps[opening] * states
    best, last, sag = total + tail(states), sizes(states), total * 0
    for k, leap in enumerate(leaps[:strides]):
        stride = 2**k
        if stride > 1:
            sag += tail(bend * states) * stride**2 / 8
        for _ in range(steps):
            states = leap * states
            first, last = last, sizes(states)
            total += (first * (stride + 1) + last * (stride - 1)) / 2
        best = _least(best, total + sag + tail(states))
    return best, total


def _to_tail(C: acb_mat, leaps: list[acb_mat], opening: int) -> arb_mat:
    """A bound on the sum of |C Aᵏ| over all k, from the leaps A, A², A⁴ and so on.

    The lowest binary digits of k are summed term by term. Each later one is a factor I + |leap|,
    and the last leap stands for all the higher digits, with the factor (I - |last|)⁻¹.
    """
    orbit = _orbit(C.transpose(), [x.transpose() for x in leaps[:opening]])
    total = sum(map(magnitudes, orbit), arb_mat(C.ncols(), C.nrows())).transpose()
    *digits, last = map(magnitudes, leaps[opening:])
    for size in digits:
        total += total * size
    return total * majorant(last, real(np.eye(last.nrows())))


def _orbit(X: acb_mat, leaps: list[acb_mat]) -> Iterator[acb_mat]:
    """X, A X, A² X and so on. A long chain of products would widen the balls at each link."""
    yield X
    for digit, leap in enumerate(leaps):
        yield from _orbit(leap * X, leaps[:digit])


def _schedule(modal: Modal) -> tuple[int, int]:
    """The steps at each stride, and the number of strides. Any choice is sound."""
    size = modal.B.ncols() * (modal.A.nrows() + modal.C.nrows())
    steps = 16 if size <= 300 else 8 if size <= 1000 else 4  # fewer where each step costs more
    slowest = max(1 - float(np.abs(modal.approximate.poles).max()), _SLOWEST)
    return steps, math.ceil(math.log2(_TIME_CONSTANTS / slowest / steps + 1))


def _least(a: arb_mat, b: arb_mat) -> arb_mat:
    pairs = zip(a.entries(), b.entries(), strict=True)
    return arb_mat(a.nrows(), a.ncols(), [x.min(y).upper() for x, y in pairs])
