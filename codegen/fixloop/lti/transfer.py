"""A state-space model from poles and zeros, as a chain of first- and second-order sections.

The poles stand in A as they are. The coefficients of a companion form would lose them: rounded to
doubles, ten poles within 0.01 of z = 1 move by more than their distance from the unit circle.
The sections are joined by powers of two, so the chain is exactly their product.

Transfer functions of one input and one output, as fractions of exact polynomials.

A transfer function as the processor sees it: held, sampled and delayed.

The numerator of a plant sampled fast is a difference of nearly equal polynomials, of which doubles
keep nothing at order ten. It is formed here with hundreds of digits, and then reduced to its roots.

Gains and norms of transfer functions, from their exact coefficients or their roots.

A state-space formula loses these when the gain spans many decades over frequency.

Time responses of stable transfer functions.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
from flint import arb, arb_mat, arb_poly, ctx, fmpq, fmpq_mat
from scipy import linalg

from fixloop import Refusal
from fixloop.lti import ComplexArray, Vector, matrix
from fixloop.lti.plant import Sampling
from fixloop.lti.polynomials import (
    ONE,
    Poly,
    X,
    descending,
    exact_decimal,
    exact_double,
    format_roots,
    from_roots,
    polynomial,
    reverse,
    roots,
    solve_diophantine,
)
from fixloop.lti.responses import krylov_rows
from fixloop.lti.systems import StateSpace, from_s_plane, series, to_s_plane

_NOISE = 1e-12  # what rounding leaves of a number that should be zero, relative to its terms
_SAME_ROOT = 1e-7  # rounding splits a double root by about the square root of its own size
_WORKING_BITS = 1024
_KEPT_BITS = 256
_MOST_GROWTH = 25.0  # of a mode in one sample, as a logarithm
_POINTS_A_DECADE = 100
_ZOOMS = 4
_TIME_CONSTANTS = 25  # after which a mode is gone
_MOST_SAMPLES = 2**22
_HIGHEST_POWER = 60  # of exp(-g t), in a response that is treated as a polynomial


def cascade(
    zeros: ComplexArray, poles: ComplexArray, gain: fmpq, period: float | None
) -> StateSpace:
    """gain Π(x - zero)/Π(x - pole), with no more zeros than poles."""
    chain = StateSpace.static(1.0, period)
    at_rest = 0.0 if period is None else 1.0
    for top, bottom in _interleaved(_matched(_pairs(zeros), _pairs(poles), at_rest)):
        section, scale = _section(top, bottom, at_rest)
        chain, gain = series(chain, section), gain * exact_double(scale)
    return replace(chain, B=chain.B * float(gain), D=chain.D * float(gain))


def _pairs(points: ComplexArray) -> list[ComplexArray]:
    """Conjugate pairs, then neighbours on the real axis; the leftmost real one may be alone."""
    real = np.sort_complex(points[points.imag == 0])[::-1]
    conjugates = [np.array([point, point.conjugate()]) for point in points[points.imag > 0]]
    return conjugates + [real[k : k + 2] for k in range(0, len(real), 2)]


def _matched(
    tops: list[ComplexArray], bottoms: list[ComplexArray], at_rest: float
) -> list[tuple[ComplexArray, ComplexArray]]:
    """Each group of poles with the nearest zeros that it has room for."""
    sections = []
    for top in sorted(tops, key=lambda group: (-len(group), abs(group[0] - at_rest))):
        roomy = [k for k, bottom in enumerate(bottoms) if len(bottom) >= len(top)]
        nearest = roomy[int(np.argmin([abs(bottoms[k] - top[0]).min() for k in roomy]))]
        sections.append((top, bottoms.pop(nearest)))
    return sections + [(bottom[:0], bottom) for bottom in bottoms]


def _interleaved(
    sections: list[tuple[ComplexArray, ComplexArray]],
) -> list[tuple[ComplexArray, ComplexArray]]:
    """Neighbours far apart, so that the gain does not pile up at one frequency along the chain."""
    if len(sections) <= 2:
        return sections
    return _interleaved(sections[::2]) + _interleaved(sections[1::2])


def _section(zeros: ComplexArray, poles: ComplexArray, at_rest: float) -> tuple[StateSpace, float]:
    """Π(x - zero)/Π(x - pole), divided by the scale that is returned with it."""
    rate = _power_of_two(abs(poles - at_rest).max() or abs(zeros - at_rest).max(initial=0.0) or 1.0)
    direct, rest = divmod(from_roots(zeros), from_roots(poles))
    if len(poles) == 1:
        A, taps = matrix(poles[0].real), [float(rest[0]) / rate]
    else:
        first, second = poles.real
        A = matrix([[first, -(poles[0].imag ** 2) / rate], [rate, second]])
        slope, offset = divmod(rest, X - exact_decimal(second))
        taps = [float(slope[0]) / rate, float(offset[0]) / rate**2]
    C, D = matrix(taps), matrix(float(direct[0]))
    scale = _power_of_two(max(abs(C).max(), abs(D).max()))
    return StateSpace(A, rate * np.eye(len(A), 1), C / scale, D / scale), scale


def _power_of_two(size: float) -> float:
    return math.ldexp(1.0, round(math.log2(size)))


@dataclass(frozen=True, eq=False)
class Transfer:
    """num/den, in s, or in z if there is a `period`."""

    num: Poly
    den: Poly
    period: float | None = None

    @staticmethod
    def of(num: Iterable[float], den: Iterable[float], period: float | None = None) -> "Transfer":
        """From coefficients in descending powers."""
        return Transfer(polynomial(num), polynomial(den), period)

    @staticmethod
    def of_system(system: StateSpace, read: Callable[[float], fmpq] = exact_double) -> "Transfer":
        """The first input's way to the first output. Every mode is a pole, hidden or not."""
        parts = (system.A, system.B[:, :1], system.C[:1])
        A, B, C = (fmpq_mat(*part.shape, list(map(read, part.flat))) for part in parts)
        den = A.charpoly()
        num = (A - B * C).charpoly() + (read(system.D[0, 0]) - 1) * den
        return Transfer(num, den, system.period)

    @cached_property
    def zeros(self) -> ComplexArray:
        return roots(self.num)

    @cached_property
    def poles(self) -> ComplexArray:
        return roots(self.den)

    @property
    def gain(self) -> fmpq:
        """The factor before Π(x - zero)/Π(x - pole)."""
        return self.num.leading_coefficient() / self.den.leading_coefficient()

    @property
    def order(self) -> int:
        return int(self.den.degree())

    @property
    def relative_degree(self) -> int:
        return self.order - int(self.num.degree())

    @property
    def at_rest(self) -> int:
        """Where a constant signal has its pole: s = 0 or z = 1."""
        return 0 if self.period is None else 1

    def in_s(self, points: ComplexArray) -> ComplexArray:
        return to_s_plane(points, self.period)

    def from_s(self, points: ComplexArray) -> ComplexArray:
        return from_s_plane(points, self.period)

    def named(self, points: ComplexArray) -> str:
        """Points of this function's plane, for a message."""
        return f"{'s' if self.period is None else 'z'} = {format_roots(points)}"

    def on_boundary(self, points: ComplexArray) -> ComplexArray:
        """Those that lie on the imaginary axis or the unit circle, to within rounding."""
        if self.period is None:
            return points[abs(points.real) <= _NOISE * abs(points)]
        return points[abs(abs(points) - 1) <= _NOISE]

    def is_stable(self) -> bool:
        inside = (self.in_s(self.poles).real < 0).all()
        return bool(inside) and not len(self.on_boundary(self.poles))

    def coefficients(self) -> tuple[list[float], list[float]]:
        """num and den in descending powers, with den monic."""
        lead = self.den.leading_coefficient()
        return descending(self.num / lead), descending(self.den / lead)

    def __mul__(self, other: "Transfer") -> "Transfer":
        return Transfer(self.num * other.num, self.den * other.den, self.period)

    def reduced(self) -> "Transfer":
        """In lowest terms."""
        common = self.num.gcd(self.den)
        return Transfer(self.num // common, self.den // common, self.period)

    def coprime(self) -> tuple["Transfer", ComplexArray]:
        """Without the roots that num and den share to within rounding, and those roots.

        The roots of the result are doubles, so that it splits into factors exactly.
        """
        if not self.num:
            return Transfer(self.num, ONE, self.period), self.poles
        poles, common = list(self._snapped(self.poles)), []
        zeros = []
        for zero in self._snapped(self.zeros):
            twin = next((pole for pole in poles if self._same(pole, zero)), None)
            if twin is None:
                zeros.append(zero)
            else:
                poles.remove(twin)
                common.append(twin)
        rest = Transfer(self.gain * from_roots(zeros), from_roots(poles), self.period)
        return rest, np.array(common, dtype=np.complex128)

    def state_space(self) -> StateSpace:
        """A well-conditioned model of a proper function."""
        if self.num and self.relative_degree < 0:
            raise ValueError("the transfer function is improper")
        return cascade(self.zeros, self.poles, self.gain, self.period)

    def _same(self, pole: complex, zero: complex) -> bool:
        close = abs(pole - zero) <= _SAME_ROOT * min(abs(pole - self.at_rest), abs(pole))
        return bool(close and np.sign(pole.imag) == np.sign(zero.imag))

    def _snapped(self, points: ComplexArray) -> ComplexArray:
        """With integrators, delays and double real roots freed of rounding."""
        scale = abs(self.poles).max(initial=0.0) if self.period is None else 1.0
        split = abs(points.imag) <= _SAME_ROOT * abs(points - self.at_rest)
        points = np.where(split, points.real, points)
        for special in (0, self.at_rest):
            points = np.where(abs(points - special) <= _NOISE * scale, special, points)
        if self.period is not None:
            for times in (2, 3):  # rounding splits a multiple root, but leaves its mean in place
                near = abs(points - 1) <= (_NOISE / 100) ** (1 / times)
                if near.sum() == times and abs(points[near].mean() - 1) <= 100 * _NOISE:
                    points = np.where(near, 1, points)
        return points


def unity(period: float | None) -> Transfer:
    return Transfer(ONE, ONE, period)


def plant_transfer(system: StateSpace) -> Transfer:
    """`Transfer.of_system`, less the zeros near s = ∞ that rounding in the matrices makes up."""
    whole = Transfer.of_system(system, exact_decimal)
    if system.period is not None or system.D.any():
        return whole
    column, sizes, degree = system.B, abs(system.B), system.order - 1
    while degree > 0 and abs(system.C @ column).max() <= _NOISE * (abs(system.C) @ sizes).max():
        column, sizes, degree = system.A @ column, abs(system.A) @ sizes, degree - 1
    return Transfer(whole.num.truncate(degree + 1), whole.den)


def sample_transfer(plant: Transfer, sampling: Sampling, dead_time: float = 0.0) -> Transfer:
    """The transfer function of `fixloop.lti.sampling.sample`."""
    whole, late = sampling.split(dead_time)
    if plant.period is None:
        plant = _held(plant, sampling.period, late)
    return Transfer(plant.num, plant.den * X**whole, sampling.period)


def _held(plant: Transfer, period: float, late: float) -> Transfer:
    if plant.poles.real.max(initial=0.0) * period > _MOST_GROWTH:
        raise Refusal(
            f"The plant's pole at {plant.named(plant.poles[-1:])} runs away within one sample. "
            "Raise sampling.rate."
        )
    den = from_roots(np.exp(plant.poles * period)) * X ** (late > 0)
    direct, rest = divmod(plant.num, plant.den)
    if not plant.order:
        return Transfer(direct, den, period)
    with ctx.workprec(_WORKING_BITS):
        lead = plant.den.leading_coefficient()
        output = arb_mat([[rest[k] / lead for k in range(plant.order)]])
        A, whole = _flow(plant.den / lead, period)
        fresh = _flow(plant.den / lead, period - late)[1]
        poles = A.charpoly()
        num = (A - whole * output).charpoly() - poles + poles * arb(direct[0])
        if late:
            num += ((A - fresh * output).charpoly() - poles) * arb_poly([-1, 1])
        return Transfer(_rational(num), den, period)


def _flow(den: Poly, duration: float) -> tuple[arb_mat, arb_mat]:
    """exp(A t) and the state that a unit input builds up, for the companion form of 1/den."""
    n = den.degree()
    block = arb_mat([[int(j == i + 1) for j in range(n + 1)] for i in range(n + 1)])
    for k in range(n):
        block[n - 1, k] = arb(-den[k])
    rows = (block * arb(duration)).exp().mid().tolist()[:n]
    return arb_mat([row[:n] for row in rows]), arb_mat([row[n:] for row in rows])


def _rational(p: arb_poly) -> Poly:
    """The midpoints, as multiples of one small unit."""
    middles = [fmpq(m) * fmpq(2) ** int(e) for m, e in map(_digits, p.coeffs())]
    largest = max(map(abs, middles))
    unit = fmpq(2) ** (largest.p.bit_length() - largest.q.bit_length() - _KEPT_BITS)
    return Poly([(middle / unit + fmpq(1, 2)).floor() * unit for middle in middles])


def _digits(value: arb) -> tuple[int, int]:
    """Mantissa and exponent; a mode that dies within a sample can have any number of zeros."""
    mantissa, exponent = map(int, value.mid().man_exp())
    return (mantissa, exponent) if exponent > -4 * _WORKING_BITS else (0, 0)


def evaluate_roots(at: ComplexArray, zeros: ComplexArray, poles: ComplexArray) -> ComplexArray:
    """Π(x - zero)/Π(x - pole) at each point, by logarithms so that no product overflows."""
    with np.errstate(all="ignore"):
        top, bottom = (np.log(at[:, None] - points).sum(axis=1) for points in (zeros, poles))
        return np.asarray(np.exp(top - bottom))


def magnitudes(function: Transfer, frequencies: Vector) -> Vector:
    """The function's size at each frequency, in rad/s."""
    at = function.from_s(np.asarray(1j * frequencies, np.complex128))
    return np.abs(float(function.gain) * evaluate_roots(at, function.zeros, function.poles))


def h2_norm(function: Transfer) -> float:
    """Exactly, by splitting G times its mirror image into a stable and an unstable part."""
    num, den, n = function.num, function.den, function.order
    if not num:
        return 0.0
    least_roll_off = 1 if function.period is None else 0
    if not function.is_stable() or function.relative_degree < least_roll_off:
        return math.inf
    if function.period is None:
        stable = solve_diophantine(den, den(-X), num * num(-X))[1]
        return math.sqrt(float(stable[n - 1] / den[n]))
    unstable = solve_diophantine(den, reverse(den, n), num * reverse(num, n))[0]
    return math.sqrt(float(unstable[0] / den[n]))


def hinf_norm(function: Transfer) -> float:
    """The peak on a grid that resolves every pole, refined around its highest point."""
    if not function.num:
        return 0.0
    if not function.is_stable() or (function.period is None and function.relative_degree < 0):
        return math.inf
    s = function.in_s(np.append(function.poles, function.zeros))
    sizes = np.append(abs(s[s != 0]), 1 / (function.period or 1.0))
    top = math.pi / function.period if function.period else 1e5 * sizes.max()
    count = int(_POINTS_A_DECADE * (3 + math.log10(top / sizes.min())))
    beside = abs(s.imag)[:, None] + s.real[:, None] * np.linspace(-4, 4, 161)
    grid = np.unique([0.0, *np.geomspace(sizes.min() / 1e3, top, count), *beside.clip(0, top).flat])
    peak = 0.0
    for _ in range(_ZOOMS):
        values = magnitudes(function, grid)
        best, peak = int(values.argmax()), max(peak, float(values.max()))
        grid = np.linspace(grid[max(best - 2, 0)], grid[min(best + 2, len(grid) - 1)], 101)
    return peak


def decay_samples(function: Transfer) -> int:
    """The samples in which a discrete function's response dies out."""
    radius = max(float(abs(function.poles).max(initial=0.0)), 1e-9)
    tail = _TIME_CONSTANTS / max(-math.log(radius), 1 / _MOST_SAMPLES)
    return min(function.order + math.ceil(tail), _MOST_SAMPLES)


def impulse_response(function: Transfer, samples: int) -> Vector:
    model = function.state_space()
    width = math.isqrt(samples) + 1
    columns = krylov_rows(model.A, model.B[:, 0], width)
    rows = krylov_rows(np.linalg.matrix_power(model.A, width).T, model.C[0], width)
    return np.append(model.D, rows @ columns.T)[:samples]


def l1_norm(function: Transfer) -> float:
    if not function.is_stable():
        return math.inf
    return float(abs(impulse_response(function, decay_samples(function))).sum())


def step_response(function: Transfer, density: int) -> Vector:
    """The response at `density` instants to each doubling of time, then its final value.

    Functions with the same denominator are sampled at the same instants.
    """
    final, transient = _step_parts(function)
    model, rates = transient.state_space(), function.in_s(function.poles)
    if function.period is None:
        step = 1 / (density * abs(rates).max(initial=1e-300))
        advance = linalg.expm(model.A * step)
        end = _TIME_CONSTANTS / -rates.real.max(initial=-1e300)
    else:
        step, advance, end = 1.0, model.A, decay_samples(function)
    state, parts, time = model.B[:, 0], [], 0.0
    while time < end:
        states = krylov_rows(advance, state, density + 1)
        parts.append(states[:-1] @ model.C[0])
        state, time = states[-1], time + density * step
        if len(parts) > 1:
            advance, step = advance @ advance, 2 * step
    return np.asarray(float(final) + np.concatenate([*parts, [0.0]]))


def step_range(function: Transfer) -> tuple[float, float]:
    """The least and the greatest value of the step response."""
    curve = _step_polynomial(function)
    if curve is None:
        values = step_response(function, density=1024)
    else:
        turns = [root.real for root in roots(curve.derivative()) if 0 < root.real < 1]
        values = np.array([float(curve(exact_decimal(point))) for point in (0.0, 1.0, *turns)])
    return float(values.min()), float(values.max())


def _step_parts(function: Transfer) -> tuple[Poly, Transfer]:
    """The final value of the step response, and the function whose free response is the rest."""
    final = function.num(function.at_rest) / function.den(function.at_rest)
    rest = (function.num - final * function.den) // (X - function.at_rest)
    return final, Transfer(rest, function.den, function.period)


def _step_polynomial(function: Transfer) -> Poly | None:
    """The step response as a polynomial in λ = exp(-g t), if the poles are distinct multiples of g.

    Time is then the interval 0 < λ ≤ 1, and a bound on the response is a polynomial's sign there.
    """
    poles = function.poles
    if function.period is not None or poles.imag.any() or not 0 < len(set(poles)) == len(poles):
        return None
    ratios = [Fraction(pole / poles.real.max()).limit_denominator(12) for pole in poles.real]
    slowest = math.lcm(*(ratio.denominator for ratio in ratios))
    multiples = np.allclose(np.array(ratios, float) * poles.real.max(), poles.real, 1e-9, 0)
    if not multiples or max(ratios) * slowest > _HIGHEST_POWER or len(set(ratios)) < len(ratios):
        return None
    final, transient = _step_parts(function)
    curve, slope = Poly([final]), transient.den.derivative()
    for pole, ratio in zip(map(exact_decimal, poles.real), ratios, strict=True):
        curve += transient.num(pole) / slope(pole) * X ** int(ratio * slowest)
    return curve
