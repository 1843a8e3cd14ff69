"""The controllers with the least norm of a weighted closed-loop channel.

    H₂   the energy of the impulse response (section 3.4.4)
    ℓ₁   the peak of the output, over all inputs of size at most 1 (section 3.4.5)
    H∞   of F T: below 1, every plant (1 + F Δ) b/a with ‖Δ‖∞ ≤ 1 is stabilized (section 3.4.6)

All three are one interpolation problem, which `Matching` holds. In a stable loop the complementary
sensitivity is 0 at the plant's unstable zeros and 1 at its unstable poles, and the sensitivity is
the other way round. Nothing else binds them. Let v be the polynomial of the points where the chosen
channel is 0, and o of those where it is 1. With the weight f/g, the weighted channel can then be
any v N/D with D stable and

    o M + g v N = f D.

The channel is g v N/(f D) and its complement o M/(f D), so that this says S + T = 1. A method picks
D or N, and the equation, solved exactly, gives the rest. The controller is T/(S P).

The variable is s or 1/z, and p* is the mirror image of p in the stability boundary. An optimum
knows nothing of the region. So if it is outside, the norm is minimized again along lines
Re s = -rate to the left of the region's edge, with the variable shifted so that "stable" means
decaying faster than `rate`, in rad/s.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from flint import ctx, fmpq, fmpq_mat
from scipy import linalg

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller
from fixloop.design.polynomial import ChannelOptions, L1Options, RobustOptions, WeightOptions
from fixloop.design.polynomial import problem as single_loop
from fixloop.design.polynomial.family import Channel, ClosedLoop, from_design_variable, roll_off
from fixloop.design.polynomial.problem import LoopMeasure, SisoProblem
from fixloop.lti import ComplexArray, Json, Matrix, Vector, responses, transfer
from fixloop.lti import polynomials as poly
from fixloop.lti.polynomials import ONE, Poly, X, exact_decimal
from fixloop.lti.transfer import Transfer
from fixloop.optimize.linear_program import minimize_l1
from fixloop.requirements import Metric
from fixloop.spec.problem import Problem

_BEYOND_DECAY = (1.05, 1.3, 2.0)  # of region.decay: each leaves the coefficients more tolerance
_MOST_DECAY_A_SAMPLE = 10.0  # a line further left is a circle too small to tell from z = 0
_EXTRA_SAMPLES = 16  # of an ℓ₁ response beyond the shortest, unless an order is given
_BOUND_SAMPLES = 2000  # in the program for the ℓ₁ lower bound, which keeps it quick
_MARGIN_SAMPLES = 200  # of the conditions on an ℓ₁ response, beyond its decay; from trials
_LONGEST = 400_000  # samples of the conditions on an ℓ₁ response, which must fit in memory
_SAME_NORM = 1e-7  # relative: a hundred times the tolerance of the linear programs
_EIGENVECTOR_BITS = 256  # half of them are lost to inverse iteration, and a double's 53 must remain
_NEAR_OPTIMAL = 1.05  # what making the robust controller proper may cost, as the manual says
_ROLL_OFFS = 2.0 ** np.arange(1, 24, 2)  # corners for that, over the fastest unstable root's size
_DELAYS_TRIED = 9  # the ends of delay_range, and every eighth of it
_MOST_DELAY = 60  # samples: each adds a root to find at every one of those delays
_NORMS = {"H2": transfer.h2_norm, "l1": transfer.l1_norm, "weighted H-infinity": transfer.hinf_norm}


@dataclass(frozen=True, eq=False)
class Optimum:
    """An optimal controller, with the norm of the weighted channel under it."""

    controller: Transfer
    norm: float
    facts: Mapping[str, Json] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class ChannelNorm:
    """A norm of a weighted closed-loop channel."""

    kind: str  # a key of _NORMS
    channel: Channel
    weight: Transfer | None
    limit: float | None = None

    def measured(self, loop: ClosedLoop) -> list[Metric]:
        """In z the product is delayed until it is proper, which changes no norm."""
        product = loop.channel(self.channel) * (self.weight or Transfer(ONE, ONE))
        delay = max(-product.relative_degree, 0) if product.period else 0
        norm = _NORMS[self.kind](replace(product, den=product.den * X**delay))
        return [Metric(f"{self.kind} norm, {self.channel}", norm, self.limit)]

    def optimum(self, plant: Transfer, exact: Transfer, facts: Mapping[str, Json]) -> Optimum:
        """The controller in doubles, with the norm that those give."""
        controller = single_loop.round_controller(plant, exact)
        (norm,) = self.measured(ClosedLoop.as_stored(plant, controller))
        return Optimum(controller, norm.value, facts)


def design_h2(problem: Problem, options: ChannelOptions) -> Iterator[Controller]:
    """The method for objective = "h2"."""
    siso = SisoProblem(problem, options)
    norm = ChannelNorm("H2", options.channel or "complementary", _weight(problem, options))
    optimum = partial(h2_optimal, siso.plant, norm.channel, norm.weight, siso.model)
    return _along_lines(siso, optimum, norm.measured)


def design_l1(problem: Problem, options: L1Options) -> Iterator[Controller]:
    """The method for objective = "l1"."""
    single_loop.require_sampled(problem, "ℓ₁ control")
    siso = SisoProblem(problem, options)
    norm = ChannelNorm("l1", options.channel or "sensitivity", _weight(problem, options))
    optimum = partial(l1_optimal, siso.plant, norm.channel, norm.weight, siso.model)
    return _along_lines(siso, partial(optimum, order=options.order), norm.measured)


def design_robust(problem: Problem, options: RobustOptions) -> Iterator[Controller]:
    """The method for objective = "robust"."""
    weight, delays = _uncertainty(problem, options)
    siso = SisoProblem(problem, options)

    def optimum(rate: float) -> Optimum:
        found = most_robust(siso.plant, weight, siso.model, rate)
        if found.norm >= 1:
            raise Refusal(
                f"No controller {'with that decay ' if rate else ''}is found to stabilize every "
                f"plant of the set: ‖F T‖∞ is {found.norm:.4g} at best, and must be below 1. "
                f"Narrow delay_range or lower the weight{' or region.decay' if rate else ''}."
            )
        return found

    norm = ChannelNorm("weighted H-infinity", "complementary", weight, limit=1.0)
    plants = [single_loop.coprime_plant(problem, delay)[0] for delay in delays]
    by_delay = [partial(_measure_radius, plants)] if plants else []
    return _along_lines(siso, optimum, norm.measured, *by_delay)


def _along_lines(
    siso: SisoProblem, optimum: Callable[[float], Optimum], *measures: LoopMeasure
) -> Iterator[Controller]:
    """The optimum itself, then those of the norm along lines to the left of the region's edge."""

    def attempt(rate: float) -> Controller:
        found = optimum(rate)
        facts = {"norm": found.norm, **found.facts} | ({"norm_line": -rate} if rate else {})
        return replace(siso.to_controller(found.controller, *measures, **facts), gamma=found.norm)

    rates = dict.fromkeys(siso.problem.region.decay * factor for factor in (0.0, *_BEYOND_DECAY))
    usable = (rate for rate in rates if rate * (siso.plant.period or 0.0) < _MOST_DECAY_A_SAMPLE)
    return single_loop.skip_refused(attempt, usable)


def _weight(problem: Problem, options: WeightOptions) -> Transfer:
    """The spec's weight, in the loop's time base."""
    if options.weight is None:
        return Transfer(ONE, ONE, problem.period)
    weight = Transfer.of(options.weight.num, options.weight.den, problem.plant.period).coprime()[0]
    if not weight.is_stable():
        cause = f"it is not stable: its poles are at {weight.named(weight.poles)}"
        remedy = 'Make it stable; for integral action, give track = "step"'
        raise InputError("controller.weight", cause, remedy)
    return transfer.tustin_weight(weight, problem.period)


def _uncertainty(problem: Problem, options: RobustOptions) -> tuple[Transfer, list[float]]:
    """The weight F, and the dead times at which to try a sampled loop, in s."""
    span, nominal, period = options.delay_range, problem.plant.dead_time, problem.period
    if problem.family and not (span or options.weight):
        dead_times = {plant.dead_time for plant in problem.family.vertices()}
        span = [min(dead_times), max(dead_times)] if len(dead_times) > 1 else None
    if (span is None) == (options.weight is None):
        cause = '"robust" needs one description of the uncertainty'
        raise InputError("controller.weight", cause, "Give either weight or delay_range")
    if span is None:
        return _weight(problem, options), []
    least, greatest = span
    if not 0 <= least <= nominal <= greatest or least == greatest:
        cause = f"it is no range of delays around the plant's dead time, {nominal:g} s"
        remedy = "Write [least, greatest] in seconds, with plant.dead_time within it"
        raise InputError("controller.delay_range", cause, remedy)
    if period and greatest > _MOST_DELAY * period:
        cause = f"it reaches beyond {_MOST_DELAY} samples"
        raise InputError("controller.delay_range", cause, "Narrow it, or lower sampling.rate")
    delays = np.linspace(least, greatest, _DELAYS_TRIED if period else 0)
    if step := problem.plant.period:  # a discrete plant has no part of a sample
        delays = np.unique(np.round(delays / step)) * step
    weight = delay_weight(max(nominal - least, greatest - nominal))
    return transfer.tustin_weight(weight, period), delays.tolist()


def _measure_radius(plants: list[Transfer], loop: ClosedLoop) -> list[Metric]:
    """The largest |z| of a pole, with each of these delayed plants in place of the loop's.

    They are tried because part of a sample of delay is not quite a factor 1 + F Δ.
    """
    radius = max(abs(replace(loop, plant=x).poles).max(initial=0.0) for x in plants)
    name = f"largest pole radius over {len(plants)} delays in the range"
    return [Metric(name, float(radius), 1.0)]


class Matching:
    """The equation o M + g v N = f D for one plant, channel, weight and internal model.

    Its polynomials are in the shifted variable: s + rate, or exp(-rate h)/z.
    """

    def __init__(
        self, plant: Transfer, channel: Channel, weight: Transfer | None, model: Poly, rate: float
    ) -> None:
        self.channel = channel
        self.plant = plant
        self.rate = rate
        weight = weight or Transfer(ONE, ONE)
        a_stable, a = self._split(plant.den)
        b_stable, b = self._split(plant.num)
        m = self._shift(model)
        if plant.period is not None:  # each sample of delay is a zero at 1/z = 0
            b *= X ** (plant.relative_degree + roll_off(plant))
        self.v, self.o = (b, a * m) if channel == "complementary" else (a * m, b)
        if self.o.degree():
            self._require_clear(model, "The internal model has a pole")
            self._require_clear(plant.den, "The plant has a pole")
            self._require_clear(plant.num, "The plant has a zero")
            self._require_clear(weight.num * weight.den, "The weight has a zero or a pole")
        # Reflecting the weight's unstable roots changes no norm.
        factors = map(self._split, (weight.num, weight.den))
        self.f, self.g = (stable * self.mirror(unstable) for stable, unstable in factors)
        self._stable_inverse = Transfer(a_stable * X ** roll_off(plant), b_stable * m)

    def numerator(self, D: Poly) -> Poly:
        """The N of least degree that goes with D."""
        return poly.solve_diophantine(self.o, self.g * self.v, self.f * D)[1]

    def controller(self, D: Poly, N: Poly | None = None) -> Transfer:
        """The one under which the weighted channel is v N/D; by default for the least N."""
        N = self.numerator(D) if N is None else N
        M = (self.f * D - self.g * self.v * N) // self.o
        top, bottom = (self.g * N, M) if self.channel == "complementary" else (M, self.g * N)
        if not bottom:
            raise Refusal(
                f"There is no optimum: the {self.channel} norm keeps falling as the gain grows "
                "without bound. Add [sampling], whose delay limits the gain."
            )
        return self._unshift(top * self._stable_inverse.num, bottom * self._stable_inverse.den)

    def _shift(self, p: Poly) -> Poly:
        """A polynomial in s or z, as one in this variable."""
        if self.plant.period is None:
            return p(X - exact_decimal(self.rate))
        return self.mirror(p)(X / exact_decimal(math.exp(-self.rate * self.plant.period)))

    def _unshift(self, num: Poly, den: Poly) -> Transfer:
        """A fraction in this variable, as one in s or z."""
        period, rate = self.plant.period, self.rate
        x = X * exact_decimal(math.exp(-rate * period)) if period else X + exact_decimal(rate)
        return from_design_variable(num(x), den(x), period)

    def mirror(self, p: Poly, degree: int | None = None) -> Poly:
        """p*, which is p(-s) or p reversed: the same size on the boundary, the roots reflected."""
        if self.plant.period is None:
            return p(-X)
        return poly.reverse(p, p.degree() if degree is None else degree)

    def _split(self, p: Poly) -> tuple[Poly, Poly]:
        """The stable and the unstable factor, shifted. Their product is p to within rounding."""
        points = poly.roots(p)
        is_stable = self.plant.in_s(points).real < -self.rate
        stable = p.leading_coefficient() * poly.from_roots(points[is_stable])
        return self._shift(stable), self._shift(poly.from_roots(points[~is_stable]))

    def _require_clear(self, p: Poly, what: str) -> None:
        """Refuses a root on the boundary, where a norm has an infimum and no minimum."""
        points, period = poly.roots(p), self.plant.period
        moved = points + self.rate if period is None else points * math.exp(self.rate * period)
        on_it = points[np.isin(moved, self.plant.on_boundary(moved))]
        if on_it.size and self.rate:
            where = f"at {self.plant.named(on_it)}, on the very line along which the norm is taken"
            raise Refusal(f"{what} {where}, so there is no optimum. Change region.decay a little.")
        if on_it.size:
            raise Refusal(
                f"{what} on the stability boundary, at {self.plant.named(on_it)}, so there is no "
                "optimum: the norm falls only as a pole of the loop nears that point. "
                "Give region.decay: the norm is then taken along that line instead."
            )


def h2_optimal(
    plant: Transfer,
    channel: Channel = "complementary",
    weight: Transfer | None = None,
    model: Poly = ONE,
    rate: float = 0.0,
) -> Optimum:
    """The least H₂ norm, along Re s = -rate. It has D = v* o*, and the N of least degree.

    Any other channel adds v o W for a stable W. Divided by the all-pass v o/(v* o*), the two terms
    are N/o, whose poles are all unstable, and a stable function. So they are orthogonal, and W = 0
    is best. The loop keeps the plant's stable poles and zeros, and reflects the unstable ones.
    """
    falls_off = plant.period is not None or (weight is not None and weight.relative_degree > 0)
    if channel == "sensitivity" and not falls_off:
        raise Refusal(
            "There is no optimum: a continuous loop's sensitivity does not fall off with "
            "frequency, so its H₂ norm is infinite under every proper controller. Add [sampling], "
            'or use channel = "complementary".'
        )
    matching = Matching(plant, channel, weight, model, rate)
    controller = matching.controller(matching.mirror(matching.v * matching.o))
    other_remedy = ", or a weight that rises with frequency" if channel == "complementary" else ""
    name = "No proper controller is H₂-optimal. The best one"
    single_loop.require_proper(controller, f"Add [sampling]{other_remedy}", name)
    return ChannelNorm("H2", channel, weight).optimum(plant, controller, {})


def l1_optimal(
    plant: Transfer,
    channel: Channel = "sensitivity",
    weight: Transfer | None = None,
    model: Poly = ONE,
    rate: float = 0.0,
    order: int | None = None,
) -> Optimum:
    """The shortest optimal response, or the best finite one within the controller's `order`.

    The optimal impulse response is finite, so D = 1, and a linear program finds it (Dahleh and
    Pearson). The program only says which samples are not zero: their values are solved for exactly.
    The facts hold a lower bound on the norm under any controller, and whether it is reached.
    """
    if plant.period is None:
        raise InputError("plant", "ℓ₁ control needs a discrete plant", "Sample it first")
    matching = Matching(plant, channel, weight, model, rate)
    samples = np.zeros(0)
    bound = 0.0
    if matching.o.degree():  # otherwise the channel can be 0
        rows, values = _l1_conditions(matching, plant.period)
        bound = _l1_lower_bound(rows, values)
        samples = _shortest_l1_response(rows[: _longest_response(matching, order)], values, bound)
    controller = matching.controller(ONE, _exact_response(matching, samples) // matching.v)
    is_optimal = bool(abs(samples).sum() <= bound * (1 + 10 * _SAME_NORM))
    facts = {} if rate else {"lower_bound": bound, "optimal": is_optimal}
    return ChannelNorm("l1", channel, weight).optimum(plant, controller, facts)


def _longest_response(matching: Matching, order: int | None) -> int:
    """Each sample beyond the shortest response adds at most one to the controller's order."""
    shortest = int((matching.v * matching.o).degree())
    if order is None:
        return shortest + _EXTRA_SAMPLES
    if order < (least := matching.controller(ONE).order):
        cause = f"a finite response needs a controller of order {least} for this plant"
        raise InputError("controller.order", cause, 'Raise it, or use objective = "fixed-order"')
    return shortest + order - least


def _l1_conditions(matching: Matching, period: float) -> tuple[Matrix, Vector]:
    """An impulse response h is that of some stable loop exactly if h @ rows = values.

    All such h have the same Σ hₖ λᵏ at each root λ of v o. So the columns of `rows` span the
    sequences λᵏ, and the H₂-optimal response gives the values.
    """
    points = matching.v * matching.o
    D = matching.mirror(points)
    known = from_design_variable(matching.v * matching.numerator(D), D, period)
    length = transfer.decay_samples(Transfer(ONE, points, period)) + _MARGIN_SAMPLES
    if length > _LONGEST:
        raise Refusal(
            "The plant has an unstable pole or zero so near the unit circle that the optimal "
            f"response may last over {_LONGEST} samples. Lower sampling.rate, or give region.decay."
        )
    basis = _takenaka_basis(poly.roots(points), length)
    real_basis = linalg.svd(np.hstack([basis.real, basis.imag]), full_matrices=False)[0]
    rows = real_basis[:, : points.degree()]
    return rows, transfer.impulse_response(known, length) @ rows


def _takenaka_basis(poles: ComplexArray, length: int) -> ComplexArray:
    """Orthonormal sequences that span the modes pᵏ, however close the poles p are.

    They are the states of a chain of all-pass sections after an impulse. With g = √(1 - |p|²), each
    section is x⁺ = p x + g u and y = g x - conj(p) u.
    """
    system = np.zeros((len(poles), len(poles) + 1), dtype=np.complex128)  # [A, B]
    u = np.eye(len(poles) + 1, dtype=np.complex128)[-1]  # as a map from the states and the input
    for k, pole in enumerate(poles):
        g = np.sqrt(1 - abs(pole) ** 2)
        x = np.eye(len(u))[k]
        system[k] = pole * x + g * u
        u = g * x - pole.conjugate() * u
    return responses.krylov_rows(system[:, :-1], system[:, -1], length)


def _l1_lower_bound(rows: Matrix, values: Vector) -> float:
    """Any y gives values·y ≤ ‖h‖₁ max|rows y|. The best one binds at a few samples only."""
    spread = np.geomspace(1, len(rows), _BOUND_SAMPLES).astype(int) - 1
    solution = minimize_l1(rows[np.unique(spread)], values)
    return 0.0 if solution is None else float(values @ solution[1] / abs(rows @ solution[1]).max())


def _shortest_l1_response(rows: Matrix, values: Vector, bound: float) -> Vector:
    """The shortest response that reaches the bound, or else the best."""
    best = np.full(len(values), np.inf)  # the shortest response needs no program: it is unique
    for length in range(len(values), len(rows) + 1):
        solution = minimize_l1(rows[:length], values)
        if solution and abs(solution[0]).sum() < abs(best).sum() * (1 - _SAME_NORM):
            best = solution[0]
        if abs(best).sum() <= bound * (1 + _SAME_NORM):
            break
    return best


def _exact_response(matching: Matching, samples: Vector) -> Poly:
    """The h with h = v N modulo v o exactly, that uses only the largest of these samples."""
    points = matching.v * matching.o
    by_size = np.argsort(-abs(samples), kind="stable").tolist()
    columns = [X**k % points for k in by_size] + [matching.v * matching.numerator(ONE)]
    echelon, rank = poly.coefficient_matrix(columns, points.degree()).rref()
    return sum((row[-1] * X ** by_size[row.index(1)] for row in echelon.tolist()[:rank]), Poly([]))


def delay_weight(seconds: float) -> Transfer:
    """An F with |exp(-jωτ) - 1| ≤ |F(jω)| whenever |τ| ≤ `seconds`.

    τ s/(τ s/3.465 + 1) is the tightest of first order; the constant moves its zero off s = 0.
    """
    return Transfer.of([seconds, 0.05], [seconds / 3.47, 1.0])


def most_robust(plant: Transfer, weight: Transfer, model: Poly = ONE, rate: float = 0.0) -> Optimum:
    """The proper controller of least ‖F T‖∞; the facts hold the least that any controller gives.

    In s the best one is often improper. F is then made to rise beyond some frequency, the lowest
    that costs no more than 5 %.
    """
    matching = Matching(plant, "complementary", weight, model, rate)
    least, D = _all_pass_optimum(matching)
    for raised in _raised_weights(matching, weight, D):
        matching = Matching(plant, "complementary", raised, model, rate)
        level, D = _all_pass_optimum(matching)
        if level <= least * _NEAR_OPTIMAL and (level < 1 or least >= 1):
            break
    norm = ChannelNorm("weighted H-infinity", "complementary", weight)
    return norm.optimum(plant, matching.controller(D), {} if rate else {"lower_bound": least})


def _raised_weights(matching: Matching, weight: Transfer, D: Poly) -> list[Transfer]:
    """Weights no smaller than F under which the optimum is proper; none if it is so under F."""
    plant, rate = matching.plant, matching.rate
    if plant.period is not None or not matching.o.degree():
        return []
    rise = plant.relative_degree + weight.relative_degree
    # With a direct path, T(∞) = ±γ/F(∞). Where that is 1, or nearly, the gain is infinite.
    T = Transfer(matching.g * matching.v * matching.numerator(D), matching.f * D)
    is_infinite = abs(float(T.num[T.order] / T.den[T.order]) - 1) <= 10 * _SAME_NORM
    if rise <= 0 and (plant.relative_degree > 0 or not is_infinite):
        return []
    points = np.append(plant.poles, plant.zeros)
    corners = abs(points[points.real >= -rate]).max(initial=rate) * _ROLL_OFFS
    factors = ((X / poly.exact_decimal(corner) + 1) ** max(rise, 1) for corner in corners)
    return [weight * Transfer(factor, ONE) for factor in factors]


def _all_pass_optimum(matching: Matching) -> tuple[float, Poly]:
    """The least H∞ norm γ, and the D of the loop that has it (Nevanlinna and Pick).

    That loop's F T is all-pass, ±γ (v/v*)(N/N*), with deg N < n = deg o. So D = v* N*, and ±γ N is
    the numerator that goes with it. That is linear in N: γ is the size of the largest eigenvalue.
    """
    n, mirror = matching.o.degree(), matching.mirror
    if not n:
        return 0.0, mirror(matching.v)
    images = [matching.numerator(mirror(matching.v) * mirror(X**k, n - 1)) for k in range(n)]
    operator = poly.coefficient_matrix(images, n)
    with ctx.workprec(_EIGENVECTOR_BITS):
        eigenvalues = operator.charpoly().complex_roots()
    value = max((poly.midpoint(root.real) for root, _ in eigenvalues), key=abs)
    # One step of inverse iteration, from a shift that is nearly but not quite the eigenvalue.
    shift = value * (1 + fmpq(1, 2 ** (_EIGENVECTOR_BITS // 2)))
    start = fmpq_mat([[fmpq(1, k + 3)] for k in range(n)])
    N = Poly((operator - shift * operator**0).solve(start).entries())
    return abs(float(value)), mirror(matching.v) * Transfer(ONE, mirror(N, n - 1)).coprime()[0].den
