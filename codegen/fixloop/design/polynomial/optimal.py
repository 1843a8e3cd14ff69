"""H₂-optimal control: the least energy in the impulse response of a closed-loop function.

ℓ₁-optimal control: the least peak of a closed-loop signal, over all inputs of size at most 1.

The optimal impulse response is finite, and a linear program finds it (Dahleh and Pearson). The
program only says which samples are not zero; their values are then solved for exactly.

Robust stabilization of every plant (1 + F Δ) b/a with Δ stable and ‖Δ‖∞ ≤ 1.

That holds exactly when ‖F T‖∞ < 1, for the complementary sensitivity T. The least norm is that of
an all-pass F T, which an eigenvalue problem gives (Nevanlinna and Pick).
"""

from collections.abc import Iterator

import numpy as np
from flint import ctx, fmpq, fmpq_mat
from scipy import linalg

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller
from fixloop.design.polynomial import ChannelOptions, L1Options, RobustOptions
from fixloop.design.polynomial.family import Channel, ClosedLoop, from_design_variable
from fixloop.design.polynomial.matching import (
    Matching,
    Optimum,
    in_time_base,
    optimal_controllers,
    weight_asked,
    weighted,
)
from fixloop.design.polynomial.problem import SisoProblem, require_sampled, round_controller
from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.plant import Sampling
from fixloop.lti.polynomials import ONE, Poly, X, exact_decimal, reverse, roots
from fixloop.lti.responses import krylov_rows
from fixloop.lti.transfer import (
    Transfer,
    decay_samples,
    h2_norm,
    hinf_norm,
    impulse_response,
    l1_norm,
    plant_transfer,
    sample_transfer,
)
from fixloop.optimize.linear_program import minimize_l1
from fixloop.requirements import Metric
from fixloop.spec.problem import Problem

_SPARE_SAMPLES = 16  # beyond the shortest possible response, unless an order is given
_SEARCHED_SAMPLES = 2000  # for the optimum of any order
_LONGEST = 400_000
_SAME_NORM = 1e-7
_EIGENVECTOR_BITS = 256
_NEAR_OPTIMAL = 1.05  # what making the controller proper may cost
_ROLL_OFFS = 2.0 ** np.arange(1, 24, 2)  # multiples of the fastest unstable root's size
_DELAYS_TRIED = 9


def h2_optimal(
    plant: Transfer,
    channel: Channel = "complementary",
    weight: Transfer | None = None,
    model: Poly = ONE,
    rate: float = 0.0,
) -> Optimum:
    """The loop keeps the plant's stable poles and zeros, and reflects the unstable ones."""
    if channel == "sensitivity":
        _require_finite(plant, weight)
    matching = Matching.of(plant, channel, weight, model, rate)
    D = matching.mirror(matching.v) * matching.mirror(matching.o)
    controller = matching.controller(matching.numerator(D), D)
    if controller.num and controller.relative_degree < 0:
        raise Refusal(
            f"The H₂-optimal controller is improper, with {-controller.relative_degree} more zeros "
            "than poles, so no proper one is optimal. Add [sampling]"
            f"{', or a weight that rises with frequency' if channel == 'complementary' else ''}."
        )
    controller = round_controller(plant, controller)
    return Optimum(controller, _h2_of(ClosedLoop.as_stored(plant, controller), channel, weight))


def design_h2(problem: Problem, options: ChannelOptions) -> Iterator[Controller]:
    siso, weight = SisoProblem.of(problem, options), weight_asked(problem, options)
    channel = options.channel or "complementary"
    return optimal_controllers(
        siso,
        lambda rate: h2_optimal(siso.plant, channel, weight, siso.model, rate),
        lambda loop: [Metric(f"H2 norm, {channel}", _h2_of(loop, channel, weight))],
    )


def _h2_of(loop: ClosedLoop, channel: Channel, weight: Transfer | None) -> float:
    return h2_norm(weighted(loop.channel(channel), weight))


def _require_finite(plant: Transfer, weight: Transfer | None) -> None:
    if plant.period is None and (weight is None or weight.relative_degree <= 0):
        raise Refusal(
            "There is no optimum: a continuous loop's sensitivity does not fall off with "
            "frequency, so its H₂ norm is infinite under every proper controller. Add [sampling], "
            'or use channel = "complementary".'
        )


def l1_optimal(
    plant: Transfer,
    channel: Channel = "sensitivity",
    weight: Transfer | None = None,
    model: Poly = ONE,
    rate: float = 0.0,
    order: int | None = None,
) -> Optimum:
    """The shortest optimal response, or the best finite one within the controller's `order`.

    The facts hold a lower bound on the norm under any controller, and whether it is reached.
    """
    if plant.period is None:
        raise InputError("plant", "ℓ₁ control needs a discrete plant", "Sample it first")
    matching = Matching.of(plant, channel, weight, model, rate)
    response, bound, optimal = Poly([]), 0.0, True
    if matching.o.degree():
        rows, values = _conditions(matching)
        bound = _lower_bound(rows, values)
        samples = _shortest_best(rows[: _longest(matching, order)], values, bound)
        response = _exactly(matching, samples)
        optimal = bool(abs(samples).sum() <= bound * (1 + 10 * _SAME_NORM))
    controller = round_controller(plant, matching.controller(response // matching.v, ONE))
    norm = _l1_of(ClosedLoop.as_stored(plant, controller), channel, weight)
    return Optimum(controller, norm, {} if rate else {"lower_bound": bound, "optimal": optimal})


def design_l1(problem: Problem, options: L1Options) -> Iterator[Controller]:
    require_sampled(problem, "ℓ₁ control")
    siso, weight = SisoProblem.of(problem, options), weight_asked(problem, options)
    channel, order = options.channel or "sensitivity", options.order
    return optimal_controllers(
        siso,
        lambda rate: l1_optimal(siso.plant, channel, weight, siso.model, rate, order),
        lambda loop: [Metric(f"l1 norm, {channel}", _l1_of(loop, channel, weight))],
    )


def _l1_of(loop: ClosedLoop, channel: Channel, weight: Transfer | None) -> float:
    return l1_norm(weighted(loop.channel(channel), weight))


def _longest(matching: Matching, order: int | None) -> int:
    """Each sample beyond the shortest response adds at most one to the controller's order."""
    shortest = int((matching.v * matching.o).degree())
    if order is None:
        return shortest + _SPARE_SAMPLES
    least = matching.controller(matching.numerator(ONE), ONE).order
    if order < least:
        cause = f"a finite response needs a controller of order {least} for this plant"
        raise InputError("controller.order", cause, 'Raise it, or use objective = "fixed-order"')
    return shortest + order - least


def _conditions(matching: Matching) -> tuple[Matrix, Vector]:
    """An impulse response h is that of some stable loop exactly if h @ rows = values.

    The H₂-optimal response is one such, and gives the values.
    """
    points = matching.v * matching.o
    D = matching.mirror(points)
    known = from_design_variable(matching.v * matching.numerator(D), D, matching.plant.period)
    length = decay_samples(Transfer(ONE, points, matching.plant.period)) + _SEARCHED_SAMPLES // 10
    if length > _LONGEST:
        raise Refusal(
            "The plant has an unstable pole or zero so near the unit circle that the optimal "
            f"response may last over {_LONGEST} samples. Lower sampling.rate, or give region.decay."
        )
    basis = _orthonormal_responses(roots(reverse(D, points.degree())), length)
    both = np.hstack([basis.real, basis.imag])
    rows = linalg.svd(both, full_matrices=False)[0][:, : points.degree()]
    return rows, impulse_response(known, length) @ rows


def _orthonormal_responses(poles: ComplexArray, length: int) -> ComplexArray:
    """Takenaka's basis for the modes with these poles, which stay distinct however close."""
    gaps, A = np.sqrt(1 - abs(poles) ** 2), np.diag(poles)
    through = np.eye(len(poles) + 1, dtype=np.complex128)[-1]  # from the states and the input
    start = np.zeros_like(poles)
    for k, pole in enumerate(poles):
        A[k] += gaps[k] * through[:-1]
        start[k] = gaps[k] * through[-1]
        through *= -pole.conjugate()
        through[k] = gaps[k]
    return krylov_rows(A, start, length)


def _lower_bound(rows: Matrix, values: Vector) -> float:
    """Any y gives values·y ≤ ‖h‖₁ max|rows y|. The best one binds at a few samples only."""
    spread = np.geomspace(1, len(rows), _SEARCHED_SAMPLES).astype(int) - 1
    solution = minimize_l1(rows[np.unique(spread)], values)
    return 0.0 if solution is None else float(values @ solution[1] / abs(rows @ solution[1]).max())


def _shortest_best(rows: Matrix, values: Vector, bound: float) -> Vector:
    best = np.ones(len(values)) * np.inf  # the shortest response needs no program: it is unique
    for length in range(len(values), len(rows) + 1):
        solution = minimize_l1(rows[:length], values)
        if solution and abs(solution[0]).sum() < abs(best).sum() * (1 - _SAME_NORM):
            best = solution[0]
        if abs(best).sum() <= bound * (1 + _SAME_NORM):
            break
    return best


def _exactly(matching: Matching, samples: Vector) -> Poly:
    """The response that meets every condition exactly, on the largest of these samples."""
    points, order = matching.v * matching.o, np.argsort(-abs(samples), kind="stable").tolist()
    columns = [X**k % points for k in order] + [matching.v * matching.numerator(ONE)]
    system = fmpq_mat([[column[i] for column in columns] for i in range(points.degree())])
    response = Poly([])
    for row in system.rref()[0].tolist():
        response += row[-1] * X ** order[row.index(1)]
    return response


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
    matching = Matching.of(plant, "complementary", weight, model, rate)
    least, D = _all_pass(matching)
    found = None
    for raised in _weights(matching, weight, D):
        variant = Matching.of(plant, "complementary", raised, model, rate)
        level, D = _all_pass(variant)
        found = variant, D
        if level <= least * _NEAR_OPTIMAL and (level < 1 or least >= 1):
            break
    matching, D = found or (matching, D)
    controller = round_controller(plant, matching.controller(matching.numerator(D), D))
    norm = _hinf_of(ClosedLoop.as_stored(plant, controller), weight)
    return Optimum(controller, norm, {} if rate else {"lower_bound": least})


def design_robust(problem: Problem, options: RobustOptions) -> Iterator[Controller]:
    weight = _weight(problem, options)
    siso = SisoProblem.of(problem, options)

    def optimum_at(rate: float) -> Optimum:
        optimum = most_robust(siso.plant, weight, siso.model, rate)
        if optimum.norm >= 1:
            raise Refusal(
                f"No controller {'with that decay ' if rate else ''}is found to stabilize every "
                f"plant of the set: ‖F T‖∞ is {optimum.norm:.4g} at best, and must be below 1. "
                f"Narrow delay_range or lower the weight{' or region.decay' if rate else ''}."
            )
        return optimum

    def measure(loop: ClosedLoop) -> list[Metric]:
        norm = Metric("weighted H-infinity norm, complementary", _hinf_of(loop, weight), 1.0)
        return [norm, *_over_delays(problem, options, loop)]

    return optimal_controllers(siso, optimum_at, measure)


def _hinf_of(loop: ClosedLoop, weight: Transfer) -> float:
    return hinf_norm(weighted(loop.channel("complementary"), weight))


def _delay_range(problem: Problem, options: RobustOptions) -> list[float] | None:
    """The key itself; with neither it nor a weight, that of an uncertain dead time."""
    if options.delay_range or options.weight or not problem.family:
        return options.delay_range
    delays = {plant.dead_time for plant in problem.family.vertices()}
    return [min(delays), max(delays)] if len(delays) > 1 else None


def _weight(problem: Problem, options: RobustOptions) -> Transfer:
    span, nominal = _delay_range(problem, options), problem.plant.dead_time
    if (span is None) == (options.weight is None):
        cause = '"robust" needs one description of the uncertainty'
        raise InputError("controller.weight", cause, "Give either weight or delay_range")
    if span is None:
        return weight_asked(problem, options)
    if not 0 <= span[0] <= nominal <= span[1] or span[0] == span[1]:
        cause = f"it is no range of delays around the plant's dead time, {nominal:g} s"
        remedy = "Write [least, greatest] in seconds, with plant.dead_time within it"
        raise InputError("controller.delay_range", cause, remedy)
    if problem.period and span[1] > 60 * problem.period:
        cause = "it reaches beyond 60 samples"
        raise InputError("controller.delay_range", cause, "Narrow it, or lower sampling.rate")
    return in_time_base(delay_weight(max(nominal - span[0], span[1] - nominal)), problem.period)


def _over_delays(problem: Problem, options: RobustOptions, loop: ClosedLoop) -> Iterator[Metric]:
    """A delay of part of a sample is not quite a multiplicative error, so it is tried as well."""
    span, period = _delay_range(problem, options), problem.period
    if span is None or period is None:
        return
    own = plant_transfer(problem.plant.system()).coprime()[0]
    delays = np.linspace(span[0], span[1], _DELAYS_TRIED)
    if own.period:
        delays = np.unique(np.round(delays / period)) * period
    sampling = problem.sampling or Sampling(period, delay=0)
    loops = (ClosedLoop(sample_transfer(own, sampling, t), loop.p, loop.q, loop.t) for t in delays)
    radius = max(float(abs(late.poles).max(initial=0.0)) for late in loops)
    yield Metric(f"largest pole radius over {len(delays)} delays in the range", radius, 1.0)


def _weights(matching: Matching, weight: Transfer, D: Poly) -> Iterator[Transfer]:
    """Weights no smaller than F under which the optimum is proper; none if it is so under F."""
    plant = matching.plant
    if plant.period is not None or not matching.o.degree():
        return
    rise = plant.relative_degree + weight.relative_degree
    if rise <= 0 and plant.relative_degree > 0:
        return
    if rise <= 0:
        # T(∞) is ±γ/F(∞). Where that is 1, or nearly, the gain is infinite.
        top = matching.g * matching.v * matching.numerator(D)
        whole = matching.f * D
        if abs(top[whole.degree()] / whole.leading_coefficient() - 1) > exact_decimal(1e-6):
            return
    points = np.concatenate([plant.poles, plant.zeros])
    speed = max(abs(points[points.real >= -matching.rate]).max(initial=0.0), matching.rate)
    for corner in speed * _ROLL_OFFS:
        yield weight * Transfer((X / exact_decimal(corner) + 1) ** max(rise, 1), ONE)


def _all_pass(matching: Matching) -> tuple[float, Poly]:
    """The least norm γ, and the D for which F T = γ (v/v*)(N/N*) has it; * is the mirror."""
    n, inner = matching.o.degree(), matching.mirror(matching.v)
    if not n:
        return 0.0, inner
    images = [matching.numerator(inner * matching.mirror(X**k, n - 1)) for k in range(n)]
    operator = fmpq_mat([[image[i] for image in images] for i in range(n)])
    with ctx.workprec(_EIGENVECTOR_BITS):
        values = [root.real.mid() for root, _ in operator.charpoly().complex_roots()]
        mantissa, exponent = max(values, key=abs).man_exp()
    value = fmpq(mantissa) * fmpq(2) ** int(exponent)
    # One step of inverse iteration, from a shift that is nearly but not quite the eigenvalue.
    shift = value * (1 + fmpq(1, 2 ** (_EIGENVECTOR_BITS // 2)))
    identity = fmpq_mat(np.eye(n, dtype=int).tolist())
    start = fmpq_mat([[fmpq(1, k + 3)] for k in range(n)])
    N = Poly((operator - identity * shift).solve(start).entries())
    stable = Transfer(ONE, matching.mirror(N, n - 1)).coprime()[0].den
    return abs(float(value)), inner * stable
