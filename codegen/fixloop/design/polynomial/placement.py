"""Controllers that put the loop's poles somewhere, by solving a m p + b q = d.

place        d has the listed roots, or roots that are searched for (section 3.4.2)
deadbeat     d = zⁿ, so that each transient ends in the fewest samples (section 3.4.3)
fixed order  p and q have too few coefficients to choose d, which is kept near a central
             polynomial instead (section 3.5.3; Henrion, Šebek and Kučera)
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, product

import numpy as np
from numpy.typing import ArrayLike

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller
from fixloop.design.polynomial import FixedOrderOptions, InternalModelOptions, PoleSetOptions, youla
from fixloop.design.polynomial import problem as single_loop
from fixloop.design.polynomial.family import ClosedLoop, Family, least_poles, roll_off
from fixloop.design.polynomial.pole_sets import PoleSetSearch, float_poles
from fixloop.lti import TINY, ComplexArray
from fixloop.lti.poles import require_conjugates
from fixloop.lti.polynomials import ONE, Poly, X, float_roots, from_roots, polynomial, roots
from fixloop.lti.transfer import Transfer, decay_samples, evaluate_roots, impulse_response
from fixloop.optimize.linear_program import minimize_maximum
from fixloop.requirements import Metric
from fixloop.spec.problem import Problem

_PLACED = 1e-4  # how far rounding may move |d| along the stability boundary, relative to itself
# The searches' constants worked in trials.
_CANDIDATES = 4  # designs that are handed on to be certified
_FASTER = (1.5, 3.0, 6.0)  # the poles that a spec leaves out, over the fastest that it lists
_REFINED = 3  # sets of poles that are refined
_REFINING_STEPS = (1.0, 0.5, 0.5, 0.25, 0.25, 0.1)  # as powers of the first
_MOST_TRIALS = 1500  # of one refinement, times the number of poles
_LOOSENESS = 10.0  # d/c may stray this much further from 1 in other directions than towards 0
_RECENTRINGS = 12  # of one central polynomial
_PROGRESS = 0.97  # each must leave at most this share of the miss
_DEPTH = 0.125  # how far inside the region its roots are put
_SLOWER = (0.1, 0.01)  # shares of the default decay, to try where the region asks for none


def design_placement(problem: Problem, options: PoleSetOptions) -> Iterator[Controller]:
    """The method for objective = "place"."""
    if problem.plant.D.shape != (1, 1):
        return youla.design(problem, options)
    search = PoleSetSearch(problem, options, steps=options.poles is None)
    found = _search_poles(search) if search.listed is None else _place_listed(search, search.listed)
    return search.to_controllers(found[:_CANDIDATES], _measure_decay)


def place(plant: Transfer, poles: ArrayLike, model: Poly = ONE) -> Transfer:
    """The controller with this internal model under which the loop has exactly these poles.

    They are in the plant's own plane. With more poles than are needed, it is the controller whose
    numerator has the least degree.
    """
    poles = np.array(poles, dtype=np.complex128, ndmin=1)
    require_conjugates(poles, "poles")
    if not Transfer(ONE, from_roots(poles), plant.period).is_stable():
        raise Refusal(f"The poles {plant.named(poles)} are not all stable. Move them.")
    controller = Family.exactly(plant, from_roots(poles), model).controller()
    remedy = f"List {max(least_poles(plant, model), len(poles) + 1)}"
    single_loop.require_proper(controller, remedy, f"With {len(poles)} poles the controller")
    controller = single_loop.round_controller(plant, controller)
    _require_placed(ClosedLoop.as_stored(plant, controller), poles)
    return controller


def _measure_decay(loop: ClosedLoop) -> list[Metric]:
    """What pole placement is judged by: the decay of the slowest pole, if the loop has any."""
    rates = np.sort(-loop.plant.in_s(loop.poles).real)[:1].tolist()
    return [Metric("decay of the slowest pole", rate, unit="rad/s") for rate in rates]


def _require_placed(loop: ClosedLoop, poles: ComplexArray) -> None:
    """By the polynomials' ratio on the stability boundary: multiple roots split, but it stays 1."""
    frequencies = abs(loop.plant.in_s(poles)).clip(max=math.pi / (loop.plant.period or TINY))
    ratios = abs(evaluate_roots(loop.plant.from_s(1j * frequencies), loop.poles, poles))
    # A controller whose own pole and zero cancel leaves that pole out of the loop.
    if len(loop.poles) == len(poles) and (abs(ratios - 1) > _PLACED).any():
        raise Refusal(
            "These poles are so sensitive that rounding the controller to double precision moves "
            "them. Ask for poles nearer the plant's own, or reduce the plant's order."
        )


def _place_listed(search: PoleSetSearch, poles: ComplexArray) -> list[Transfer]:
    """A sampled loop's further poles, such as those of its delay, are made faster than these."""
    plant = search.plant
    missing = search.least - len(poles)
    if missing <= 0 or plant.period is None:
        return [place(plant, poles, search.model)]
    rate = -plant.in_s(poles).real.min()
    complete = search.pad(poles, missing)
    sets = [poles, complete]
    for count, factor in product(sorted({1, min(2, missing), missing}), _FASTER):
        sets.append(np.append(poles, search.ladder(count, factor * rate, 0.25)))
    found = []
    for family in search.families(sets):
        if (plant.in_s(roots(family.poles // from_roots(poles))).real <= -rate).all():
            found.append(family.controller())
    return search.rank(found) or [place(plant, complete, search.model)]


def _search_poles(search: PoleSetSearch) -> list[Transfer]:
    """The best set of each number of poles, with the best few of those refined."""
    budget = search.problem.budget
    starts = []
    for count in search.counts():
        if not budget.expired or count >= search.least:
            budget.report(f"placing {count} poles")
            starts.append(min(search.pole_sets(count), key=partial(_cost, search)))
    starts.sort(key=partial(_cost, search))
    sets = [_refine(search, poles) for poles in starts[:_REFINED]] + starts[_REFINED:]
    if found := search.rank(family.controller() for family in search.families(sets)):
        return found
    cause = f"No controller was found that keeps the poles in the region {search.region.region}"
    raise Refusal(f"{cause}. Widen the region, or list the poles.")


def _cost(search: PoleSetSearch, poles: ComplexArray) -> float:
    return min((search.cost(x.controller()) for x in search.families([poles])), default=math.inf)


def _refine(search: PoleSetSearch, poles: ComplexArray) -> ComplexArray:
    """A coordinate search: one pole at a time is moved by a factor that shrinks towards 1."""
    best = _cost(search, poles)
    trials = _MOST_TRIALS // len(poles) if best < math.inf else 0
    first = min(1.5, (search.region.fastest / search.region.slowest) ** 0.2)
    for power, k in product(_REFINING_STEPS, np.flatnonzero(poles.imag >= 0).tolist()):
        for pole in _neighbours(search.plant, poles[k], first**power):
            moved = np.r_[poles[:k], pole, poles[k + 1 :]]
            trials -= 1
            if trials < 0 or search.problem.budget.expired:
                return poles
            if (cost := _cost(search, moved)) < best:
                best, poles = cost, moved
                break
    return poles


def _neighbours(plant: Transfer, pole: complex, step: float) -> Iterator[ComplexArray]:
    """The pole, faster or slower. Only the upper one of a pair is ever read."""
    if plant.period is not None and pole.imag == 0 and pole.real <= 0:
        return
    s = complex(plant.in_s(np.array(pole)))
    scales = [(step, 1.0), (1 / step, 1.0)] + ([(1.0, step), (1.0, 1 / step)] if s.imag else [])
    for re, im in scales:
        if s.imag * im * (plant.period or 0.0) < math.pi:
            yield plant.from_s(np.array(complex(s.real * re, s.imag * im)))


def design_deadbeat(problem: Problem, options: InternalModelOptions) -> Iterator[Controller]:
    """The method for objective = "deadbeat"."""
    single_loop.require_sampled(problem, "deadbeat control")
    siso = single_loop.SisoProblem(problem, options)
    exact = deadbeat(siso.plant, siso.model)
    samples = int(np.count_nonzero([*siso.plant.poles, *exact.poles]))  # the degree of S in 1/z
    tail = partial(_measure_tail, samples)
    controller = siso.to_controller(exact, tail, settling_samples=samples)
    yield replace(controller, prove_pole_radius=True)


def deadbeat(plant: Transfer, model: Poly = ONE) -> Transfer:
    """The solution of least degree of a m p + b q = 1, in powers of 1/z."""
    if plant.period is None:
        raise InputError("plant", "deadbeat control needs a discrete plant", "Sample it first")
    poles = X ** max(least_poles(plant, model), 0)
    return single_loop.round_controller(plant, Family.exactly(plant, poles, model).controller())


def _measure_tail(samples: int, loop: ClosedLoop) -> list[Metric]:
    """The share of Σ |error| that comes over `samples` after an impulse in the reference.

    It is 0 for a deadbeat loop, until its controller is rounded.
    """
    sensitivity = loop.channel("sensitivity")
    error = abs(impulse_response(sensitivity, decay_samples(sensitivity) + samples))
    name = f"share of the impulse response after sample {samples}"
    return [Metric(name, 100 * float(error[samples + 1 :].sum() / error.sum()), unit="%")]


def design_fixed_order(problem: Problem, options: FixedOrderOptions) -> Iterator[Controller]:
    """The method for objective = "fixed-order"."""
    search = PoleSetSearch(problem, options)
    if (order := options.order) is None:
        raise InputError("controller.order", '"fixed-order" needs it', "Give it, such as order = 1")
    if order < (least := max(search.model.degree(), roll_off(search.plant))):
        cause = f"the internal model and the loop's causality alone need order {least}"
        raise InputError("controller.order", cause, "Raise it")
    count = search.plant.order + order
    listed = count if search.listed is None else len(search.listed)
    if listed > count or (listed < count and not problem.period):
        cause = f"they are the central polynomial's roots, of which this loop has {count}"
        raise InputError("controller.poles", cause, f"List {count}, or none")
    shares = _SLOWER if search.region.region != problem.region else ()
    slower = (PoleSetSearch(problem, options, decay=x * search.region.slowest) for x in shares)
    for each in chain([search], slower):
        if found := each.rank(_search_fixed_order(each, order)):
            return search.to_controllers(found[:_CANDIDATES], _measure_decay)
    raise Refusal(
        f"No controller of order {order} was found with the poles in {problem.region}. The "
        "condition is only sufficient, so one may exist: give poles near those you expect, or "
        f"raise order. Order {search.least - search.plant.order} can place them anywhere."
    )


def fixed_order_controller(
    plant: Transfer, central: ComplexArray, order: int, edge: ComplexArray, model: Poly = ONE
) -> Transfer | None:
    """The controller of this order with d/c nearest 1 along `edge`; c has the `central` roots.

    If c has its roots in a region and Re(d/c) > 0 along the boundary, then d/c does not wind about
    0, so d has its roots there too. With a monic p, the error e = (a m p + b q)/c - 1 is affine in
    the coefficients. So the least t with -Re e ≤ t, Re e ≤ 10 t and |Im e| ≤ 10 t at each point is
    a linear program, and t < 1 is the condition. The caller checks the roots of d themselves.
    """
    free = order - model.degree()
    powers = (edge[:, None] - plant.at_rest) ** np.arange(order + 1)
    of_p = evaluate_roots(edge, np.append(plant.poles, roots(model)), central)[:, None] * powers
    of_q = float(plant.gain) * evaluate_roots(edge, plant.zeros, central)[:, None] * powers
    e = np.column_stack([of_p[:, free] - 1, of_p[:, :free], of_q[:, : order + 1 - roll_off(plant)]])
    rows = np.vstack([-e.real * _LOOSENESS, e.real, e.imag, -e.imag]) / _LOOSENESS
    solution = minimize_maximum(rows) if np.isfinite(rows).all() else None
    if solution is None:
        return None
    p = polynomial([1.0, *solution[0][:free][::-1]])
    q = polynomial(solution[0][free:][::-1])
    return Transfer(q(X - plant.at_rest), p(X - plant.at_rest) * model, plant.period)


def _search_fixed_order(search: PoleSetSearch, order: int) -> Iterator[Transfer]:
    """From each central polynomial. A loop that misses is pulled inside, and is the next."""
    plant, region = search.plant, search.region
    for central in _central_roots(search, order):
        nearest = math.inf
        for _ in range(_RECENTRINGS):
            found = fixed_order_controller(plant, central, order, region.boundary, search.model)
            if found is None or search.problem.budget.expired:
                break
            poles = float_poles(plant, found)
            miss = region.miss(poles)
            if not miss:
                yield found
            if not 0 < miss < _PROGRESS * nearest or len(poles) < len(central):
                break
            central = region.pull_inside(poles, _DEPTH, region.fast.count)
            nearest = miss


def _central_roots(search: PoleSetSearch, order: int) -> Iterator[ComplexArray]:
    """The spec's; or some pole sets, and the loops in which as many poles are placed as can be."""
    count = search.plant.order + order
    if search.listed is not None:
        yield search.pad(search.listed, count - len(search.listed))
        return
    yield from list(search.pole_sets(count))[::3]
    placed = 2 * order - search.model.degree() + 1 - roll_off(search.plant)
    for family in search.families(search.pole_sets(placed) if 0 < placed < count else ()):
        if family.poles.degree() == count:
            poles = float_roots(family.poles, search.plant.at_rest)
            yield search.region.pull_inside(poles, _DEPTH, search.fast_poles.count)
