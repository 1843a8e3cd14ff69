"""Pole placement, with an internal model.

Deadbeat control: every pole at z = 0, so that each transient ends in the fewest samples.

Controllers of a fixed, low order through a central polynomial (Henrion, Šebek and Kučera).

If c has its roots in a region and Re(d/c) > 0 along the boundary, then d has its roots there too.
The loop's polynomial d is affine in the controller, so the condition is convex. It is imposed at
points of the boundary, which serves any region, and the roots of d are then checked themselves.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller
from fixloop.design.polynomial import FixedOrderOptions, InternalModelOptions, PoleSetOptions, youla
from fixloop.design.polynomial.family import ClosedLoop, Family, least_poles, roll_off
from fixloop.design.polynomial.pole_sets import PoleSets, SearchRegion, float_poles
from fixloop.design.polynomial.problem import (
    SisoProblem,
    is_scalar,
    require_sampled,
    round_controller,
    unrefused,
)
from fixloop.lti import ComplexArray
from fixloop.lti.poles import require_conjugates
from fixloop.lti.polynomials import ONE, Poly, X, float_roots, from_roots, polynomial, roots
from fixloop.lti.transfer import Transfer, decay_samples, evaluate_roots, impulse_response
from fixloop.optimize.linear_program import minimize_maximum
from fixloop.requirements import Metric
from fixloop.spec.problem import Problem

_PLACED = 1e-4
_CANDIDATES = 4
_POLISHED = 3
_POLISH_STEPS = (1.0, 0.5, 0.5, 0.25, 0.25, 0.1)  # as powers of the first
_MOST_TRIALS = 1500  # of a polish, times the number of poles
_LOOSENESS = 10.0  # d/c may stray this much further from 1 in other directions than towards 0
_RECENTRINGS = 12
_PROGRESS = 0.97
_DEPTH = 0.125
_FIXED_ORDER_CANDIDATES = 3
_SLOWER = (0.1, 0.01)  # shares of the plant's own pace, when the region asks for none


def place(plant: Transfer, poles: ArrayLike, model: Poly = ONE) -> Transfer:
    """The controller with this internal model under which the loop has exactly these poles.

    With more poles than are needed, it is the one whose numerator has the least degree.
    """
    poles = np.array(poles, dtype=np.complex128, ndmin=1)
    require_conjugates(poles, "poles")
    if not Transfer(ONE, from_roots(poles), plant.period).is_stable():
        raise Refusal(f"The poles {plant.named(poles)} are not all stable. Move them.")
    controller = Family.exactly(plant, from_roots(poles), model).controller()
    if controller.num and controller.relative_degree < 0:
        needed = least_poles(plant, model)
        remedy = f"List {needed}" if needed > len(poles) else "List one more"
        raise Refusal(
            f"With {len(poles)} poles the controller is improper: its numerator has degree "
            f"{controller.num.degree()} and its denominator {controller.order}. {remedy}."
        )
    controller = round_controller(plant, controller)
    _require_placed(ClosedLoop.as_stored(plant, controller), poles)
    return controller


def design_placement(problem: Problem, options: PoleSetOptions) -> Iterator[Controller]:
    if not is_scalar(problem):
        return youla.design(problem, options)
    siso = SisoProblem.of(problem, options)
    if siso.poles_asked is None:
        siso = siso.tracking_steps()
        controllers = _chosen(PoleSets.of(siso))
    else:
        controllers = _given(PoleSets.of(siso), siso.poles_asked)
    return unrefused(partial(siso.to_controller, each, decay) for each in controllers[:_CANDIDATES])


def decay(loop: ClosedLoop) -> list[Metric]:
    if not loop.poles.size:
        return []
    rate = -loop.plant.in_s(loop.poles).real.max()
    return [Metric("decay of the slowest pole", float(rate), unit="rad/s")]


def _require_placed(loop: ClosedLoop, poles: ComplexArray) -> None:
    """By the polynomials' ratio on the stability boundary: multiple roots split, but it stays 1."""
    plant = loop.plant
    frequencies = abs(plant.in_s(poles)).clip(max=math.pi / (plant.period or 1e-300))
    off = abs(abs(evaluate_roots(plant.from_s(1j * frequencies), loop.poles, poles)) - 1)
    # A controller whose own pole and zero cancel leaves that pole out of the loop.
    if len(loop.poles) == len(poles) and off.max(initial=0.0) > _PLACED:
        raise Refusal(
            "These poles are so sensitive that rounding the controller to double precision moves "
            "them. Ask for poles nearer the plant's own, or reduce the plant's order."
        )


def _given(pole_sets: PoleSets, poles: ComplexArray) -> list[Transfer]:
    """A sampled loop's further poles, such as those of its delay, are made faster than these."""
    siso, missing = pole_sets.siso, pole_sets.least - len(poles)
    if missing <= 0 or siso.plant.period is None:
        return [place(siso.plant, poles, siso.model)]
    rate = -siso.plant.in_s(poles).real.min()
    complete = pole_sets.padded(poles, missing)
    sets = [poles, complete] + [
        np.append(poles, pole_sets.ladder(count, factor * rate, 0.25))
        for count in sorted({1, min(2, missing), missing})
        for factor in (1.5, 3.0, 6.0)
    ]
    families = filter(None, map(pole_sets.placing, sets))
    controllers = [family.controller() for family in families if _dominant(family, poles)]
    return pole_sets.ranked(controllers) or [place(siso.plant, complete, siso.model)]


def _dominant(family: Family, poles: ComplexArray) -> bool:
    """Whether every other pole of the loop decays at least as fast as all of these."""
    others = Transfer(ONE, family.poles // from_roots(poles)).poles
    in_s = family.plant.in_s
    return bool((in_s(others).real <= in_s(poles).real.min()).all())


def _chosen(pole_sets: PoleSets) -> list[Transfer]:
    """The best few of a grid of pole sets, each improved by moving one pole at a time."""
    problem = pole_sets.siso.problem
    starts = []
    for count in pole_sets.counts():
        if not (problem.budget.expired and count < pole_sets.least):
            problem.budget.report(f"placing {count} poles")
            starts.append(min(pole_sets.sets(count), key=partial(_cost, pole_sets)))
    starts.sort(key=partial(_cost, pole_sets))
    sets = [_polished(pole_sets, poles) for poles in starts[:_POLISHED]] + starts[_POLISHED:]
    found = pole_sets.ranked(f.controller() for f in map(pole_sets.placing, sets) if f)
    if not found:
        raise Refusal(
            "No controller was found that keeps the poles in the region "
            f"{pole_sets.search_region.region}. "
            "Widen the region, or list the poles."
        )
    return found


def _cost(pole_sets: PoleSets, poles: ComplexArray) -> float:
    family = pole_sets.placing(poles)
    return pole_sets.cost(family.controller()) if family and family.p else math.inf


def _polished(pole_sets: PoleSets, poles: ComplexArray) -> ComplexArray:
    best, trials = _cost(pole_sets, poles), _MOST_TRIALS // len(poles)
    if not best < math.inf:
        return poles
    first = min(1.5, (pole_sets.search_region.fastest / pole_sets.search_region.slowest) ** 0.2)
    moves = [
        (first**power, k)
        for power in _POLISH_STEPS
        for k in np.flatnonzero(poles.imag >= 0).tolist()
    ]
    for step, k in moves:
        for moved in _neighbours(pole_sets.siso.plant, poles, k, step):
            trials -= 1
            if trials < 0 or pole_sets.siso.problem.budget.expired:
                return poles
            if (cost := _cost(pole_sets, moved)) < best:
                best, poles = cost, moved
                break
    return poles


def _neighbours(
    plant: Transfer, poles: ComplexArray, k: int, step: float
) -> Iterator[ComplexArray]:
    """The set with pole k faster or slower. Only the upper one of a pair is ever read."""
    if plant.period is not None and poles[k].imag == 0 and poles[k].real <= 0:
        return
    s = complex(plant.in_s(poles[k : k + 1])[0])
    scales = [(step, 1.0), (1 / step, 1.0)] + ([(1.0, step), (1.0, 1 / step)] if s.imag else [])
    for re, im in scales:
        if s.imag * im * (plant.period or 0.0) < math.pi:
            moved = poles.copy()
            moved[k] = plant.from_s(np.array(complex(s.real * re, s.imag * im)))
            yield moved


def deadbeat(plant: Transfer, model: Poly = ONE) -> Transfer:
    """The solution of least degree of a m p + b q = 1, in powers of 1/z."""
    if plant.period is None:
        raise InputError("plant", "deadbeat control needs a discrete plant", "Sample it first")
    poles = X ** max(least_poles(plant, model), 0)
    return round_controller(plant, Family.exactly(plant, poles, model).controller())


def design_deadbeat(problem: Problem, options: InternalModelOptions) -> Iterator[Controller]:
    require_sampled(problem, "deadbeat control")
    siso = SisoProblem.of(problem, options)
    controller = deadbeat(siso.plant, siso.model)
    samples = _settling(siso.plant, controller)

    def remainder(loop: ClosedLoop) -> list[Metric]:
        sensitivity = loop.channel("sensitivity")
        error = abs(impulse_response(sensitivity, decay_samples(sensitivity) + samples))
        share = 100 * float(error[samples + 1 :].sum() / error.sum())
        return [Metric(f"share of the impulse response after sample {samples}", share, unit="%")]

    yield replace(
        siso.to_controller(controller, remainder, {"settling_samples": samples}), tighten=True
    )


def _settling(plant: Transfer, controller: Transfer) -> int:
    """The last sample at which an impulse in the reference leaves an error."""
    return sum(int((function.poles != 0).sum()) for function in (plant, controller))


def fixed_order_controller(
    plant: Transfer, central: ComplexArray, order: int, edge: ComplexArray, model: Poly = ONE
) -> Transfer | None:
    """The controller of this order with d/c nearest 1 along `edge`; c has the `central` roots."""
    free, rest = order - model.degree(), plant.at_rest
    powers = (edge[:, None] - rest) ** np.arange(order + 1)
    of_p = evaluate_roots(edge, np.append(plant.poles, roots(model)), central)[:, None] * powers
    of_q = float(plant.gain) * evaluate_roots(edge, plant.zeros, central)[:, None] * powers
    error = np.column_stack(
        [of_p[:, free] - 1, of_p[:, :free], of_q[:, : order + 1 - roll_off(plant)]]
    )
    rows = np.vstack([-error.real * _LOOSENESS, error.real, error.imag, -error.imag]) / _LOOSENESS
    solution = minimize_maximum(rows) if np.isfinite(rows).all() else None
    if solution is None:
        return None
    p, q = polynomial([1.0, *solution[0][:free][::-1]]), polynomial(solution[0][free:][::-1])
    return Transfer(q(X - rest), p(X - rest) * model, plant.period)


def design_fixed_order(problem: Problem, options: FixedOrderOptions) -> Iterator[Controller]:
    siso, order = SisoProblem.of(problem, options), options.order
    if order is None:
        raise InputError("controller.order", '"fixed-order" needs it', "Give it, such as order = 1")
    if order < (least := siso.model.degree() + roll_off(siso.plant) * (siso.model == ONE)):
        cause = f"the internal model and the loop's causality alone need order {least}"
        raise InputError("controller.order", cause, "Raise it")
    asked, count = siso.poles_asked, siso.plant.order + order
    if asked is not None and (len(asked) > count or (len(asked) < count and not problem.period)):
        cause = f"they are the central polynomial's roots, of which this loop has {count}"
        raise InputError("controller.poles", cause, f"List {count}, or none")
    for pole_sets in _paces(siso):
        if found := pole_sets.ranked(_found(pole_sets, order)):
            return unrefused(
                partial(siso.to_controller, each, decay) for each in found[:_FIXED_ORDER_CANDIDATES]
            )
    raise Refusal(
        f"No controller of order {order} was found with the poles in {problem.region}. The "
        "condition is only sufficient, so one may exist: give poles near those you expect, or "
        f"raise order. Order {siso.plant.order - 1 + siso.model.degree()} can place them anywhere."
    )


def _paces(siso: SisoProblem) -> Iterator[PoleSets]:
    first = PoleSets.of(siso)
    yield first
    if first.search_region.region != siso.problem.region:
        for share in _SLOWER:
            pace = share * first.search_region.slowest
            yield PoleSets(
                siso,
                SearchRegion.of(
                    siso.problem, siso.options, siso.plant.poles, siso.plant.zeros, pace
                ),
            )


def _found(pole_sets: PoleSets, order: int) -> Iterator[Transfer]:
    """From each central polynomial; a miss is pulled into the region and becomes the next."""
    siso, search_region = pole_sets.siso, pole_sets.search_region
    for central in _centrals(pole_sets, order):
        nearest = math.inf
        for _ in range(_RECENTRINGS):
            controller = fixed_order_controller(
                siso.plant, central, order, search_region.boundary, siso.model
            )
            if controller is None or siso.problem.budget.expired:
                break
            poles = float_poles(siso.plant, controller)
            miss = search_region.miss(poles)
            if not miss:
                yield controller
            if not 0 < miss < _PROGRESS * nearest or len(poles) < len(central):
                break
            central, nearest = (
                search_region.pull_inside(poles, _DEPTH, search_region.fast.count),
                miss,
            )


def _centrals(pole_sets: PoleSets, order: int) -> Iterator[ComplexArray]:
    """The spec's; or patterns, and the loops in which as many poles are placed as can be."""
    siso, count = pole_sets.siso, pole_sets.siso.plant.order + order
    if siso.poles_asked is not None:
        yield pole_sets.padded(siso.poles_asked, count - len(siso.poles_asked))
        return
    yield from list(pole_sets.sets(count))[::3]
    placed = 2 * order - siso.model.degree() + 1 - roll_off(siso.plant)
    for family in map(pole_sets.placing, pole_sets.sets(placed) if 0 < placed < count else ()):
        if family and family.poles.degree() == count:
            poles = float_roots(family.poles, siso.plant.at_rest)
            yield pole_sets.search_region.pull_inside(
                poles, _DEPTH, pole_sets.search_region.fast.count
            )
