"""The search that the methods with bounds in time share.

Among the controllers that give the loop one set of poles, every signal is affine in a polynomial w,
so the best w is a linear program. The search is over the sets, with more poles until one serves.

Bounds on the overshoot, the undershoot and the control signal after a step in the reference.

With poles that are multiples of one rate g, a response is a polynomial in exp(-g t), and a bound is
that polynomial's non-negativity on [0, 1] (Henrion, Tarbouriech and Kučera). The bounds are imposed
at many instants, which serves any poles, and then checked at the polynomial's turning points.

The corners of a set of initial states.

Stabilization that never saturates the control, from any initial state in a polyhedron.

The control is affine in w and linear in the state (Henrion, Tarbouriech and Kučera). So it is
enough to bound it from the corners, which is the dual of their program from Farkas' lemma.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller
from fixloop.design.polynomial import (
    InitialStatesSection,
    InputLimitsOptions,
    ShapeOptions,
    TimeBoundOptions,
)
from fixloop.design.polynomial.family import ClosedLoop, Family
from fixloop.design.polynomial.pole_sets import PoleSets
from fixloop.design.polynomial.problem import SisoProblem, require_sampled, unrefused
from fixloop.lti import ComplexArray, Matrix, Vector, matrix
from fixloop.lti.polynomials import Poly, X, from_roots
from fixloop.lti.systems import StateSpace
from fixloop.lti.transfer import (
    Transfer,
    decay_samples,
    impulse_response,
    step_range,
    step_response,
)
from fixloop.optimize.linear_program import is_bounded, minimize_maximum
from fixloop.requirements import Metric
from fixloop.spec.problem import Problem

_MOST_EXTRA_POLES = 5
_FEW = 2  # designs taken from each number of poles
_ROOM_FOR_ROUNDING = 0.97
_DENSITY = 48
_LEAST_PERCENT = 0.01  # a bound of 0 is met with equality at best, which no rounding survives
_AIM = 0.8  # the share of each bound to use, if less effort is to be had for it
_KEY = "controller.initial_states"
_MOST_SIDES = 12  # of a box, not counting those of no width
_MOST_CHOICES = 200_000  # of faces that might meet in a corner
_FREE_RESPONSE_DENSITY = 48
_MOST_TAPS = 16  # of w, unless an order is given
_MOST_ROUNDS = 20
_OFFERS = 3


@dataclass(frozen=True, eq=False)
class BoundedDesign:
    controller: Transfer
    usage: float  # the largest share of a bound that a signal takes up


Fitter = Callable[[Family], BoundedDesign | None]


class BoundedSearch:
    """Gives the controllers that keep within the bounds, and remembers the nearest miss."""

    def __init__(self, pole_sets: PoleSets, fit: Fitter, order: int | None) -> None:
        self.order = order
        self.pole_sets, self._fit = pole_sets, fit
        self.nearest: BoundedDesign | None = None

    def among(self, sets: Iterable[ComplexArray], margin: float = 1.0) -> Iterator[Transfer]:
        problem = self.pole_sets.siso.problem
        highest = math.inf if self.order is None else self.order
        for family in map(self.pole_sets.placing, sets):
            if problem.budget.expired and self.nearest:
                return
            if not family or not family.is_proper() or family.order > highest:
                continue
            fit = self._fit(family) if self.pole_sets.siso.in_region(family.roots) else None
            if fit is None:
                continue
            if self.nearest is None or fit.usage < self.nearest.usage:
                self.nearest = fit
            if fit.usage <= margin:
                yield fit.controller

    def anywhere(self) -> Iterator[Transfer]:
        """With poles of its own choice: the best up to one pole more than the fewest that serve."""
        pole_sets, served = self.pole_sets, 0
        found: list[Transfer] = []
        extra = range(pole_sets.least + 1, pole_sets.least + _MOST_EXTRA_POLES + 1)
        for count in [*pole_sets.counts(), *extra]:
            pole_sets.siso.problem.budget.report(f"trying {count} poles")
            before = self._least_usage()
            fresh = pole_sets.ranked(self.among(pole_sets.sets(count), _ROOM_FOR_ROUNDING))[:_FEW]
            found, served = found + fresh, served + bool(fresh)
            if served == 2:
                yield from pole_sets.ranked(found)[: 2 * _FEW]
                found, served = [], 0
            # Two more poles at this rate of progress would still miss.
            is_hopeless = before > 1 and self._least_usage() ** 3 > before**2
            if count > pole_sets.least + 1 and is_hopeless:
                break
        yield from pole_sets.ranked(found)
        if self.nearest and self.nearest.usage <= 1:
            yield self.nearest.controller

    def _least_usage(self) -> float:
        return min(self.nearest.usage, 1e30) if self.nearest else 1e30


def with_delay(pole_sets: PoleSets, poles: ComplexArray) -> ComplexArray:
    """The spec's poles and two for each sample of delay, which leaves w its degree."""
    problem = pole_sets.siso.problem
    if problem.period is None:
        if len(poles) < pole_sets.least:
            cause = f"with {len(poles)} poles the controller is improper"
            raise InputError("controller.poles", cause, f"List {pole_sets.least} or more")
        return poles
    delay = problem.loop_plant(measures_state=False).order - problem.plant.order
    return pole_sets.padded(poles, max(2 * delay, pole_sets.least - len(poles)))


def control_limits(problem: Problem, options: TimeBoundOptions) -> tuple[float, float]:
    """The spec's control_limit, or else its actuator's."""
    limit, signals = options.control_limit, problem.signals
    if limit is None and signals is None:
        cause = "the method needs the limit on the control"
        raise InputError("controller.control_limit", cause, "Give it, or an actuator in [signals]")
    if limit is None and signals is not None:
        limit = signals.actuators[0].limit
    low, high = limit if isinstance(limit, list) else (-(limit or 0.0), limit or 0.0)
    if not low < 0 < high:
        cause = f"the limits [{low:g}, {high:g}] leave no room on both sides of 0"
        remedy = "Give them as distances from the operating point, [low, high] with low < 0 < high"
        raise InputError("controller.control_limit", cause, remedy)
    return low, high


@dataclass(frozen=True)
class Bounds:
    """For a step of size `step`. Overshoot and undershoot are in percent of it."""

    overshoot: float | None = None
    undershoot: float | None = None
    control: tuple[float, float] | None = None  # (low, high), on either side of 0
    step: float = 1.0

    def measured(self, loop: ClosedLoop) -> list[Metric]:
        if loop.is_stable():
            (lowest, highest), (least, most) = step_range(loop.output), step_range(loop.control)
        else:
            lowest, highest = least, most = -math.inf, math.inf
        low, high = self.control or (None, None)
        return [
            Metric("overshoot", 100 * max(highest - 1, 0.0), self.overshoot, "%"),
            Metric("undershoot", 100 * max(-lowest, 0.0), self.undershoot, "%"),
            Metric("largest control above 0", self.step * max(most, 0.0), high),
            Metric("largest control below 0", self.step * max(-least, 0.0), low and -low),
        ]

    def rows(self, output: Matrix, control: Matrix) -> Matrix:
        """The share of a bound that is used at each instant, as affine functions of w."""
        rows = []
        if self.overshoot is not None:
            rows.append((output - np.eye(1, output.shape[1])) * 100 / self.overshoot)
        if self.undershoot is not None:
            rows.append(-output * 100 / self.undershoot)
        return np.vstack(rows + [control * self.step / limit for limit in self.control or ()])


def shape_step_response(family: Family, bounds: Bounds) -> BoundedDesign | None:
    """The member of least peak control among those well within the bounds, or the nearest to them.

    The loop must follow steps: the plant or the family's internal model has an integrator.
    """
    output, control = (
        _responses(family, factor) for factor in (family.plant.num, family.plant.den)
    )
    rows = bounds.rows(output, control)
    nearest = minimize_maximum(rows)
    if nearest is None:
        return None
    w, usage = nearest
    if family.freedom and usage < 1:
        effort = np.vstack([control, -control]) / abs(control @ np.append(1.0, w)).max()
        least_effort = minimize_maximum(effort, rows / max(_AIM, (1 + usage) / 2))
        w = least_effort[0] if least_effort else w
    return BoundedDesign(family.controller(w), float((rows @ np.append(1.0, w)).max()))


def design_shape(problem: Problem, options: ShapeOptions) -> Iterator[Controller]:
    siso, bounds = SisoProblem.of(problem, options).tracking_steps(), _bounds(problem, options)
    if (siso.plant.den * siso.model)(siso.plant.at_rest):
        cause = 'the loop cannot follow a step: track is "none", or the plant blocks constants'
        raise InputError("controller.objective", cause, "Remove track, or choose another objective")
    search = BoundedSearch(
        PoleSets.of(siso), lambda family: shape_step_response(family, bounds), options.order
    )
    if siso.poles_asked is None:
        controllers = search.anywhere()
    else:
        controllers = search.among([with_delay(search.pole_sets, siso.poles_asked)])
    yield from unrefused(partial(siso.to_controller, each, bounds.measured) for each in controllers)
    if search.nearest is None or search.nearest.usage > 1:
        raise Refusal(_miss(siso, bounds, search.nearest))


def _responses(family: Family, factor: Poly) -> Matrix:
    """A signal's step response at w = 0, then what each coefficient of w adds to it."""
    functions = (family.over_poles(factor * q) for q in family.numerators())
    return np.column_stack([step_response(function, _DENSITY) for function in functions])


def _bounds(problem: Problem, options: ShapeOptions) -> Bounds:
    limited = options.control_limit is not None or options.step is not None
    percents = [options.overshoot_percent, options.undershoot_percent]
    if not limited and percents == [None, None]:
        remedy = "Give overshoot_percent, undershoot_percent, step or control_limit"
        raise InputError("controller.objective", '"shape" has no bound to keep', remedy)
    over, under = (None if x is None else max(x, _LEAST_PERCENT) for x in percents)
    return Bounds(
        over, under, control_limits(problem, options) if limited else None, options.step or 1.0
    )


def _miss(siso: SisoProblem, bounds: Bounds, nearest: BoundedDesign | None) -> str:
    if nearest is None:
        return (
            f"No proper controller of the allowed order has its poles in {siso.problem.region}. "
            "Raise order, widen the region, or change poles."
        )
    promises = bounds.measured(ClosedLoop.of(siso.plant, nearest.controller))
    missed = "; ".join(
        f"{p.name} {p.value:.4g}{p.unit} for {p.limit:g}{p.unit}"
        for p in promises
        if p.limit is not None and p.value > p.limit
    )
    if siso.poles_asked is None:
        return f"No controller was found within the bounds. The nearest has {missed}. Loosen them."
    return (
        f"No controller with these poles keeps within the bounds. The nearest has {missed}. "
        "Loosen the bounds, list more poles, or remove poles to have them chosen."
    )


def corners_asked(states: InitialStatesSection, order: int) -> Matrix:
    """One row to each corner."""
    widths = {len(row) for row in states.F or [states.within or []]}
    if widths != {order}:
        cause = f"the plant has {order} states"
        raise InputError(_KEY, cause, f"Give {order} numbers in within, or in each row of F")
    if states.within is None:
        found = corners(matrix(states.F or []), np.array(states.f))
    elif np.count_nonzero(states.within) > _MOST_SIDES:
        cause = f"a box may be wide in at most {_MOST_SIDES} states"
        raise InputError(_KEY, cause, "Set the least important to 0")
    else:
        found = matrix(list(itertools.product(*(sorted({-x, x}) for x in states.within))))
    if not found.any():
        raise InputError(_KEY, "the set is empty, or holds only the state 0", "Widen it")
    return found


def corners(F: Matrix, f: Vector) -> Matrix:
    """The vertices of the bounded polyhedron F x ≤ f."""
    columns = abs(F).max(axis=0).clip(min=1e-300)
    lengths = np.linalg.norm(F / columns, axis=1).clip(min=1e-300)
    F, f = F / columns / lengths[:, None], f / lengths
    if not is_bounded(F):
        cause = "the polyhedron is unbounded, and no limited control serves every state of it"
        raise InputError(_KEY, cause, "Bound each state on both sides")
    if math.comb(*F.shape) > _MOST_CHOICES:
        raise InputError(_KEY, "the polyhedron has too many faces", "Give fewer, or a box")
    choices = np.array(list(itertools.combinations(range(len(F)), F.shape[1])))
    choices = choices[abs(np.linalg.det(F[choices])) > 1e-12]
    points = np.linalg.solve(F[choices], f[choices][..., None])[..., 0]
    slack = 1e-9 * np.linalg.norm(points, axis=1, keepdims=True)
    return np.asarray(np.unique(points[(points @ F.T <= f + slack).all(axis=1)], axis=0) / columns)


@dataclass(frozen=True, eq=False)
class Limits:
    """low ≤ u ≤ high from each of `corners`, with the controller at rest."""

    low: float
    high: float
    corners: Matrix
    free: Sequence[Poly]  # a times the output that follows from each state alone
    hidden: Poly  # the modes that a lacks

    @staticmethod
    def of(plant: StateSpace, corners: Matrix, low: float, high: float, hidden: Poly) -> "Limits":
        """For a discrete plant. The corners give its first states, and the rest start at 0."""
        starts = np.eye(plant.order)[: corners.shape[1], :, None]
        outputs = (Transfer.of_system(replace(plant, B=x, D=0 * plant.D)) for x in starts)
        return Limits(low, high, corners, [X * output.num for output in outputs], hidden)

    def measured(self, loop: ClosedLoop) -> list[Metric]:
        least, most = -math.inf, math.inf
        if loop.is_stable():
            den = loop.characteristic * self.hidden
            functions = [Transfer(-loop.q * c, den, loop.plant.period) for c in self.free]
            samples = decay_samples(functions[0])
            u = np.column_stack([impulse_response(function, samples) for function in functions])
            peaks = np.array([(float((u @ x).min()), float((u @ x).max())) for x in self.corners])
            least, most = peaks.min(), peaks.max()
        return [
            Metric("largest control above 0", max(float(most), 0.0), self.high),
            Metric("largest control below 0", max(-float(least), 0.0), -self.low),
        ]


def within_limits(family: Family, limits: Limits) -> BoundedDesign | None:
    """The member that serves the largest multiple of the polyhedron, which is 1/usage."""
    # Samples × states × (1, w). The step response of (1 - 1/z) G is the impulse response of G.
    den = Transfer(X - 1, X * limits.hidden, family.plant.period)
    parts = [
        [
            step_response(family.over_poles(-q * c) * den, _FREE_RESPONSE_DENSITY)
            for c in limits.free
        ]
        for q in family.numerators()
    ]
    control = np.array(parts).T
    w, rows, bound = np.zeros(family.freedom), np.zeros((0, family.freedom + 1)), -math.inf
    for _ in range(_MOST_ROUNDS):
        worst = _worst_corners(control, limits, w)
        usage = float((worst @ np.append(1.0, w)).max())
        if usage <= bound * (1 + 1e-6):
            break
        rows = np.vstack([rows, worst])
        if (solution := minimize_maximum(rows)) is None:
            return None
        w, bound = solution
    usage = float((_worst_corners(control, limits, w) @ np.append(1.0, w)).max())
    return BoundedDesign(family.controller(w), usage)


def design_input_limits(problem: Problem, options: InputLimitsOptions) -> Iterator[Controller]:
    require_sampled(problem, "a design within input limits")
    siso = SisoProblem.of(problem, options)
    limits = _limits(siso, options)
    search = BoundedSearch(
        PoleSets.of(siso), lambda family: within_limits(family, limits), options.order
    )
    yield from unrefused(partial(_to_controller, siso, limits, each) for each in _found(search))
    if search.nearest is None or search.nearest.usage > 1:
        nearest = search.nearest
        reach = f" The best serves {100 / nearest.usage:.4g} % of it." if nearest else ""
        order = "" if options.order is None else "of that order "
        raise Refusal(
            f"No controller {order}was found that "
            f"keeps within the limits from every initial state of the set.{reach} Shrink the set, "
            "raise the limit or the order, or ask for slower poles."
        )


def _found(search: BoundedSearch) -> Iterator[Transfer]:
    """Lowest order first. For a discrete plant w is a polynomial in 1/z, as its authors have it."""
    pole_sets, siso = search.pole_sets, search.pole_sets.siso
    asked = siso.poles_asked
    if asked is not None or (siso.problem.plant.period and pole_sets.search_region.has(0)):
        base = np.zeros(pole_sets.least, complex) if asked is None else with_delay(pole_sets, asked)
        taps = range(1 + max(_MOST_TAPS, search.order or 0))
        yield from islice(search.among(pole_sets.padded(base, k) for k in taps), _OFFERS)
    if asked is None:
        yield from search.anywhere()


def _to_controller(siso: SisoProblem, limits: Limits, controller: Transfer) -> Controller:
    promises = limits.measured(ClosedLoop.of(siso.plant, controller))
    usage = max(metric.value / (metric.limit or 1.0) for metric in promises)
    return siso.to_controller(
        controller, limits.measured, {"set_scale": 1 / usage if usage else None}
    )


def _worst_corners(control: Matrix, limits: Limits, w: Vector) -> Matrix:
    """At each sample, the shares of the two limits that the worst corners use, affine in w."""
    u = control @ np.append(1.0, w) @ limits.corners.T
    ends = ((u.argmax(axis=1), limits.high), (u.argmin(axis=1), limits.low))
    return np.vstack([np.einsum("ks,ksw->kw", limits.corners[at], control) / x for at, x in ends])


def _limits(siso: SisoProblem, options: InputLimitsOptions) -> Limits:
    problem, states = siso.problem, options.initial_states
    if states is None:
        remedy = "Give it, such as initial_states = { within = [0.1, 1.0] }"
        raise InputError("controller.initial_states", '"input-limits" needs it', remedy)
    corners = corners_asked(states, problem.plant.order)
    plant = problem.loop_plant(measures_state=False).system()
    return Limits.of(plant, corners, *control_limits(problem, options), from_roots(siso.hidden))
