"""Transfer functions of one input and one output, as fractions of exact polynomials.

The rest of `fixloop.lti` works on matrices of doubles. The polynomial methods cannot: they split a
plant at its roots, and doubles lose those when the order is high and the sampling fast. So this
module has its own sampling, norms and responses, and each says what doubles would lose.

In order: `Transfer` and its conversions from and to state space, sampling, norms, time responses.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import TypeAlias

import numpy as np
from flint import arb, arb_mat, arb_poly, ctx, fmpq, fmpq_mat
from numpy.typing import ArrayLike
from scipy import linalg

from fixloop import Refusal
from fixloop.lti import ComplexArray, Vector, matrix, responses
from fixloop.lti import polynomials as poly
from fixloop.lti.plant import Sampling
from fixloop.lti.poles import format_points
from fixloop.lti.polynomials import ONE, Poly, X, exact_decimal, exact_double, from_roots
from fixloop.lti.systems import StateSpace, from_s_plane, series, to_s_plane

_Section: TypeAlias = tuple[ComplexArray, ComplexArray]  # up to two zeros, and one or two poles

_NOISE = 1e-12  # what rounding leaves of a number that should be zero, relative to its terms
SAME_ROOT = 1e-7  # relative: rounding splits a double root by about the square root of 2⁻⁵²
_WORKING_BITS = 1024  # a sampled numerator of order n loses about n log₂(1/(|s| h)) of them
_KEPT_BITS = 256  # of that numerator: enough for its roots, and quick to compute with
_MOST_GROWTH = 25.0  # log of what a mode may gain in a sample: e²⁵ exceeds a 32-bit signal's range
_POINTS_A_DECADE = 100  # for the broad peaks of a gain
_ACROSS_A_PEAK = np.linspace(-4, 4, 161)  # for the sharp ones: offsets from Im s, in units of Re s
_ZOOMS = 4  # each refines the grid 25 times
_TIME_CONSTANTS = 25  # after which a mode is e⁻²⁵ = 1e-11 of what it was
_MOST_SAMPLES = 2**22  # of a response: 32 MB
_CHECK_DENSITY = 1024  # instants to each doubling of time, at which a step's peaks are sought
_HIGHEST_POWER = 60  # of exp(-g t) in a response taken as a polynomial, whose roots must be found
_MOST_DENOMINATOR = 12  # of a pole's ratio to the slowest, if both are to be multiples of one g


@dataclass(frozen=True, eq=False)
class Transfer:
    """num/den, in s, or in z if there is a `period`, in seconds."""

    num: Poly
    den: Poly
    period: float | None = None

    @staticmethod
    def of(num: Iterable[float], den: Iterable[float], period: float | None = None) -> "Transfer":
        """From coefficients in descending powers."""
        return Transfer(poly.polynomial(num), poly.polynomial(den), period)

    @staticmethod
    def of_system(system: StateSpace, read: Callable[[float], fmpq] = exact_double) -> "Transfer":
        """From the first input to the first output. Every mode is a pole, hidden or not.

        By det(xI - A + B C) = det(xI - A) (1 + C (xI - A)⁻¹ B).
        """
        parts = (system.A, system.B[:, :1], system.C[:1])
        A, B, C = (fmpq_mat(*part.shape, list(map(read, part.flat))) for part in parts)
        den = A.charpoly()
        num = (A - B * C).charpoly() + (read(system.D[0, 0]) - 1) * den
        return Transfer(num, den, system.period)

    @cached_property
    def zeros(self) -> ComplexArray:
        """In the function's own plane: s, in rad/s, or z."""
        return poly.roots(self.num)

    @cached_property
    def poles(self) -> ComplexArray:
        """In the function's own plane: s, in rad/s, or z."""
        return poly.roots(self.den)

    @property
    def gain(self) -> fmpq:
        """The factor before Π(x - zero)/Π(x - pole)."""
        return self.num.leading_coefficient() / self.den.leading_coefficient()

    @property
    def order(self) -> int:
        """The number of poles."""
        return int(self.den.degree())

    @property
    def relative_degree(self) -> int:
        """How many more poles it has than zeros; negative if it is improper."""
        return self.order - int(self.num.degree())

    @property
    def at_rest(self) -> int:
        """Where a constant signal has its pole: s = 0 or z = 1."""
        return 0 if self.period is None else 1

    def in_s(self, points: ComplexArray) -> ComplexArray:
        """Points of this function's plane as points in s, in rad/s."""
        return to_s_plane(points, self.period)

    def from_s(self, points: ComplexArray) -> ComplexArray:
        """The inverse of `in_s`."""
        return from_s_plane(points, self.period)

    def named(self, points: ComplexArray) -> str:
        """Points of this function's plane, for a message."""
        return f"{'s' if self.period is None else 'z'} = {format_points(points)}"

    def on_boundary(self, points: ComplexArray) -> ComplexArray:
        """Those that lie on the imaginary axis or the unit circle, to within rounding."""
        if self.period is None:
            return points[abs(points.real) <= _NOISE * abs(points)]
        return points[abs(abs(points) - 1) <= _NOISE]

    def is_stable(self) -> bool:
        """Whether every pole decays, and is clear of the stability boundary."""
        inside = (self.in_s(self.poles).real < 0).all()
        return bool(inside) and not len(self.on_boundary(self.poles))

    def is_proper(self) -> bool:
        """Whether it stays finite at infinity, so that it has a state-space model."""
        return self.relative_degree >= 0

    def coefficients(self) -> tuple[list[float], list[float]]:
        """num and den in descending powers, with den monic."""
        lead = self.den.leading_coefficient()
        return poly.descending(self.num / lead), poly.descending(self.den / lead)

    def at(self, points: ComplexArray) -> ComplexArray:
        """Its value at each point of its own plane."""
        return float(self.gain) * evaluate_roots(points, self.zeros, self.poles)

    def gain_at(self, frequencies: ArrayLike) -> Vector:
        """Its size at each frequency, in rad/s."""
        return np.abs(self.at(self.from_s(1j * np.array(frequencies, np.complex128, ndmin=1))))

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
        poles = list(self._snap(self.poles))
        zeros, common = [], []
        for zero in self._snap(self.zeros):
            twin = next((pole for pole in poles if self._cancels(pole, zero)), None)
            if twin is None:
                zeros.append(zero)
            else:
                poles.remove(twin)
                common.append(twin)
        rest = Transfer(self.gain * from_roots(zeros), from_roots(poles), self.period)
        return rest, np.array(common, dtype=np.complex128)

    def state_space(self) -> StateSpace:
        """A model of a proper function, as a chain of first- and second-order sections.

        The poles stand in A as they are. A companion form would lose them: with its coefficients
        rounded to doubles, ten poles within 0.01 of z = 1 move out of the unit circle. The
        sections are joined by powers of two, so the chain is exactly their product.
        """
        if not self.is_proper():
            raise ValueError("the transfer function is improper")
        chain = StateSpace.static(1.0, self.period)
        gain = self.gain
        for zeros, poles in _interleave(_group_roots(self)):
            section, scale = _section_model(zeros, poles, self.at_rest)
            chain = series(chain, section)
            gain *= exact_double(scale)
        return replace(chain, B=chain.B * float(gain), D=chain.D * float(gain))

    def _cancels(self, pole: complex, zero: complex) -> bool:
        close = abs(pole - zero) <= SAME_ROOT * min(abs(pole - self.at_rest), abs(pole))
        return bool(close and np.sign(pole.imag) == np.sign(zero.imag))

    def _snap(self, points: ComplexArray) -> ComplexArray:
        """The roots, with integrators, delays and double real roots freed of rounding."""
        scale = abs(self.poles).max(initial=0.0) if self.period is None else 1.0
        split = abs(points.imag) <= SAME_ROOT * abs(points - self.at_rest)
        points = np.where(split, points.real, points)
        for special in (0, self.at_rest):
            points = np.where(abs(points - special) <= _NOISE * scale, special, points)
        if self.period is not None:
            # An error ε splits a k-fold root at z = 1 by ε^(1/k), but leaves its mean in place.
            for times in (2, 3):
                near = abs(points - 1) <= (_NOISE / 100) ** (1 / times)
                if near.sum() == times and abs(points[near].mean() - 1) <= 100 * _NOISE:
                    points = np.where(near, 1, points)
        return points


def exact_transfer(system: StateSpace) -> Transfer:
    """`Transfer.of_system`, less the zeros near s = ∞ that rounding in the matrices makes up.

    The numerator's degree falls by one for each leading Markov parameter C Aᵏ B that is zero. One
    counts as zero if it is within the rounding of its terms, |C| |A|ᵏ |B|.
    """
    whole = Transfer.of_system(system, exact_decimal)
    if system.period is not None or system.D.any():
        return whole
    columns = responses.krylov_rows(system.A, system.B[:, 0], system.order)
    terms = responses.krylov_rows(abs(system.A), abs(system.B[:, 0]), system.order)
    is_zero = abs(columns @ system.C[0]) <= _NOISE * terms @ abs(system.C[0])
    return Transfer(whole.num.truncate(max(system.order - is_zero.cumprod().sum(), 1)), whole.den)


def evaluate_roots(at: ComplexArray, zeros: ComplexArray, poles: ComplexArray) -> ComplexArray:
    """Π(x - zero)/Π(x - pole) at each point, by logarithms so that no product overflows."""
    with np.errstate(all="ignore"):
        top, bottom = (np.log(at[:, None] - points).sum(axis=1) for points in (zeros, poles))
        return np.asarray(np.exp(top - bottom))


def _group_roots(function: Transfer) -> list[_Section]:
    """Each pair of zeros with the nearest poles that are at least as many, then the poles left."""
    free = _pairs(function.poles)
    pairs = sorted(_pairs(function.zeros), key=lambda x: (-len(x), abs(x[0] - function.at_rest)))
    sections = []
    for zeros in pairs:
        gaps = [abs(x - zeros[0]).min() if len(x) >= len(zeros) else np.inf for x in free]
        sections.append((zeros, free.pop(int(np.argmin(gaps)))))
    return sections + [(poles[:0], poles) for poles in free]


def _pairs(points: ComplexArray) -> list[ComplexArray]:
    """Conjugate pairs, then neighbours on the real axis; the leftmost real one may be alone."""
    real = np.sort_complex(points[points.imag == 0])[::-1]
    conjugates = [np.array([point, point.conjugate()]) for point in points[points.imag > 0]]
    return conjugates + [real[k : k + 2] for k in range(0, len(real), 2)]


def _interleave(sections: list[_Section]) -> list[_Section]:
    """Neighbours far apart, so that the gain does not pile up at one frequency along the chain."""
    if len(sections) <= 2:
        return sections
    return _interleave(sections[::2]) + _interleave(sections[1::2])


def _section_model(zeros: ComplexArray, poles: ComplexArray, rest: int) -> tuple[StateSpace, float]:
    """Π(x - zero)/Π(x - pole), divided by the scale that is returned with it.

    For the poles p₁ and p₂, and a `rate` near their distance from `rest`,

        A = [[Re p₁, -(Im p₁)²/rate], [rate, Re p₂]],  B = [rate, 0]ᵀ

    has the states rate (x - Re p₂)/den and rate²/den, in which the remainder is then written.
    """
    rate = _power_of_two(abs(poles - rest).max() or abs(zeros - rest).max(initial=0.0) or 1.0)
    direct, remainder = divmod(from_roots(zeros), from_roots(poles))
    first, second = poles.real[[0, -1]]
    if len(poles) == 1:
        A = matrix(first)
        C = matrix(float(remainder[0]) / rate)
    else:
        A = matrix([[first, -(poles[0].imag ** 2) / rate], [rate, second]])
        C = matrix([float(remainder[1]) / rate, float(remainder(exact_decimal(second))) / rate**2])
    D = matrix(float(direct[0]))
    scale = _power_of_two(max(abs(C).max(), abs(D).max()))
    return StateSpace(A, rate * np.eye(len(A), 1), C / scale, D / scale), scale


def _power_of_two(size: float) -> float:
    return math.ldexp(1.0, round(math.log2(size)))


def sample_transfer(plant: Transfer, sampling: Sampling, dead_time: float = 0.0) -> Transfer:
    """The plant held, sampled and delayed, as by `lti.sampling.sample`. `dead_time` is in s.

    The numerator of a plant sampled fast is a difference of nearly equal polynomials, of which
    doubles keep nothing at order ten. So it is formed here with hundreds of digits.
    """
    whole, late = sampling.split(dead_time)
    if plant.period is None:
        plant = _zero_order_hold(plant, sampling.period, late)
    return Transfer(plant.num, plant.den * X**whole, sampling.period)


def _zero_order_hold(plant: Transfer, period: float, late: float) -> Transfer:
    """With each input taking over `late` seconds into the sample.

    With Φ = exp(A h), Γ(t) = ∫₀ᵗ exp(A τ) B dτ and N(Γ) = det(zI - Φ + Γ C) - det(zI - Φ), it is

        (D det(zI - Φ) + N(Γ(h)) + (z - 1) N(Γ(h - late))) / (z det(zI - Φ)).

    If `late` is 0, the last term and the factor z are left out.
    """
    if plant.poles.real.max(initial=0.0) * period > _MOST_GROWTH:
        cause = f"The plant's pole at {plant.named(plant.poles[-1:])} runs away within one sample"
        raise Refusal(f"{cause}. Raise sampling.rate.")
    den = from_roots(np.exp(plant.poles * period)) * X ** (late > 0)
    direct, remainder = divmod(plant.num, plant.den)
    if not plant.order:
        return Transfer(direct, den, period)
    with ctx.workprec(_WORKING_BITS):
        lead = plant.den.leading_coefficient()
        C = arb_mat([[remainder[k] / lead for k in range(plant.order)]])
        phi, gamma = _hold_companion(plant.den / lead, period)
        characteristic = phi.charpoly()
        num = (phi - gamma * C).charpoly() - characteristic + characteristic * arb(direct[0])
        if late:
            gamma = _hold_companion(plant.den / lead, period - late)[1]
            num += ((phi - gamma * C).charpoly() - characteristic) * arb_poly([-1, 1])
    return Transfer(_round_coefficients(num), den, period)


def _hold_companion(den: Poly, duration: float) -> tuple[arb_mat, arb_mat]:
    """Φ and Γ of the companion form of 1/den, from exp([[A, B], [0, 0]] t) = [[Φ, Γ], [0, 1]]."""
    n = den.degree()
    block = arb_mat(np.eye(n + 1, k=1).tolist())
    for k in range(n):
        block[n - 1, k] = arb(-den[k])
    rows = (block * arb(duration)).exp().mid().tolist()[:n]
    return arb_mat([row[:n] for row in rows]), arb_mat([row[n:] for row in rows])


def _round_coefficients(p: arb_poly) -> Poly:
    """The midpoints, as multiples of one small unit."""
    middles = list(map(poly.midpoint, p.coeffs()))
    largest = max(map(abs, middles))
    unit = fmpq(2) ** (largest.p.bit_length() - largest.q.bit_length() - _KEPT_BITS)
    return Poly([(middle / unit + fmpq(1, 2)).floor() * unit for middle in middles])


def tustin_weight(weight: Transfer, period: float | None) -> Transfer:
    """A weight in a loop's time base, by s = (2/h)(z - 1)/(z + 1) if it needs sampling.

    Unlike `lti.sampling.tustin`, it takes an improper function, and sends a pole or zero at s = ∞
    to z = 0. The rule would put that one on the unit circle, where it leaves a norm no optimum.
    """
    if period is None or weight.period is not None:
        return weight

    def substitute(p: Poly, at_infinity: int) -> Poly:
        slope = (X - 1) * exact_decimal(2 / period)
        terms = (c * slope**k * (X + 1) ** (p.degree() - k) for k, c in enumerate(p.coeffs()))
        return sum(terms) * (2 * X) ** max(at_infinity, 0)

    excess = weight.relative_degree
    return Transfer(substitute(weight.num, excess), substitute(weight.den, -excess), period)


def h2_norm(function: Transfer) -> float:
    """The H₂ norm, exactly: a Lyapunov equation loses it if the gain spans many decades.

    With * for the mirror image in the stability boundary, den p + den* q = num num* splits G G*
    into q/den + p/den*. The integral of G G* along the boundary is then the sum of one part's
    residues: qₙ₋₁/denₙ in s, and p₀/denₙ in z.
    """
    num, den, n = function.num, function.den, function.order
    if not num:
        return 0.0
    if not function.is_stable() or function.relative_degree < (function.period is None):
        return math.inf
    if function.period is None:
        q = poly.solve_diophantine(den, den(-X), num * num(-X))[1]
        return math.sqrt(float(q[n - 1] / den[n]))
    p = poly.solve_diophantine(den, poly.reverse(den, n), num * poly.reverse(num, n))[0]
    return math.sqrt(float(p[0] / den[n]))


def hinf_norm(function: Transfer) -> float:
    """The peak gain, on a grid that resolves every pole and is refined around its highest point.

    Each gain is a product over the roots. A state-space formula loses the norm if the gain spans
    many decades over frequency.
    """
    if not function.num:
        return 0.0
    if not function.is_stable() or (function.period is None and not function.is_proper()):
        return math.inf
    s = function.in_s(np.append(function.poles, function.zeros))
    corners = np.append(abs(s[s != 0]), 1 / (function.period or 1.0))
    # Three decades below the lowest corner, and five above the highest, the gain is flat.
    top = math.pi / function.period if function.period else 1e5 * corners.max()
    count = int(_POINTS_A_DECADE * (3 + math.log10(top / corners.min())))
    sharp = (abs(s.imag)[:, None] + s.real[:, None] * _ACROSS_A_PEAK).clip(0, top)
    grid = np.unique([0.0, *np.geomspace(corners.min() / 1e3, top, count), *sharp.flat])
    peak = 0.0
    for _ in range(_ZOOMS):
        gains = function.gain_at(grid)
        best = int(gains.argmax())
        peak = max(peak, float(gains[best]))
        grid = np.linspace(grid[max(best - 2, 0)], grid[min(best + 2, len(grid) - 1)], 101)
    return peak


def l1_norm(function: Transfer) -> float:
    """Σ |hₖ| over a discrete function's impulse response: its peak-to-peak gain."""
    if not function.is_stable():
        return math.inf
    return float(abs(impulse_response(function, decay_samples(function))).sum())


def decay_samples(function: Transfer) -> int:
    """The samples in which a discrete function's response dies out."""
    decay = -function.in_s(function.poles).real.max(initial=-math.inf) * (function.period or 1.0)
    tail = _TIME_CONSTANTS / max(decay, 1 / _MOST_SAMPLES)
    return min(function.order + math.floor(tail) + 1, _MOST_SAMPLES)


def impulse_response(function: Transfer, samples: int) -> Vector:
    """The first samples of a stable discrete function's impulse response."""
    return responses.impulse_response(function.state_space(), samples).ravel()


def step_response(function: Transfer, density: int) -> Vector:
    """A stable function's response at `density` instants to each doubling of time, then at ∞.

    Functions with the same denominator are sampled at the same instants. The final value is split
    off exactly: solving for it in doubles loses it beside a transient that is many times larger.
    """
    final, transient = _split_step(function)
    model = transient.state_space()
    if function.period is not None:
        advance = model.A
        horizon = float(decay_samples(function))
    else:
        step = 1 / (density * max(abs(function.poles), default=1.0))
        advance = linalg.expm(model.A * step)
        horizon = _TIME_CONSTANTS / (step * -function.poles.real.max(initial=-math.inf))
    values = responses.free_response(advance, model.B, model.C, horizon, density)[1]
    return np.append(float(final) + values, float(final))


def step_range(function: Transfer) -> tuple[float, float]:
    """The least and the greatest value of a stable function's step response."""
    curve = _step_polynomial(function)
    if curve is None:
        values = step_response(function, _CHECK_DENSITY)
    else:
        turns = [root.real for root in poly.roots(curve.derivative()) if 0 < root.real < 1]
        values = np.array([float(curve(exact_decimal(point))) for point in (0.0, 1.0, *turns)])
    return float(values.min()), float(values.max())


def _split_step(function: Transfer) -> tuple[fmpq, Transfer]:
    """G(r) and the transient R in G(x)/(x - r) = G(r)/(x - r) + R(x), where r is `at_rest`."""
    final = function.num(function.at_rest) / function.den(function.at_rest)
    transient = (function.num - final * function.den) // (X - function.at_rest)
    return final, Transfer(transient, function.den, function.period)


def _step_polynomial(function: Transfer) -> Poly | None:
    """The step response as a polynomial in λ = exp(-g t), if the poles are distinct multiples of g.

    The pole -k g adds its residue times λᵏ. Time is then the interval 0 < λ ≤ 1, and a bound on
    the response is a polynomial's sign there (Kučera's lecture notes, section 3.5.2).
    """
    poles = function.poles
    if function.period is not None or poles.imag.any() or not len(poles):
        return None
    slowest = poles.real.max()
    ratios = [Fraction(pole / slowest).limit_denominator(_MOST_DENOMINATOR) for pole in poles.real]
    lowest_power = math.lcm(*(ratio.denominator for ratio in ratios))
    powers = [int(ratio * lowest_power) for ratio in ratios]
    are_multiples = np.allclose(np.array(ratios, float) * slowest, poles.real, rtol=1e-9, atol=0)
    if not are_multiples or max(powers) > _HIGHEST_POWER or len(set(powers)) < len(powers):
        return None
    final, transient = _split_step(function)
    slope = transient.den.derivative()
    terms = zip(map(exact_decimal, poles.real), powers, strict=True)
    return final + sum(transient.num(pole) / slope(pole) * X**power for pole, power in terms)
