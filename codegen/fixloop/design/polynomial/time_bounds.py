"""Controllers that keep signals within bounds over time (Henrion, Tarbouriech and Kučera).

    shape          the overshoot, undershoot and control after a step of r (section 3.5.2)
    input-limits   the control, from every initial state in a polyhedron (section 3.5.1)

Among the controllers that give the loop one set of poles, every signal is affine in a polynomial w:
see `Family`. At each instant, the share of a bound that a signal uses is then a row times [1, w].
So the w that makes the largest share least, its `usage`, is found by a linear program.
`BoundedSearch` does that for one set of poles after another, with more poles until one serves.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller
from fixloop.design.polynomial import InputLimitsOptions, ShapeOptions, TimeBoundOptions
from fixloop.design.polynomial.family import ClosedLoop, Family
from fixloop.design.polynomial.pole_sets import PoleSetSearch
from fixloop.design.polynomial.problem import describe_missed_bounds, require_sampled, skip_refused
from fixloop.lti import TINY, ComplexArray, Matrix, Vector, matrix, numerics, transfer
from fixloop.lti.polynomials import ONE, Poly, X, from_roots, roots
from fixloop.lti.systems import StateSpace
from fixloop.lti.transfer import Transfer
from fixloop.optimize.linear_program import is_bounded, maximum_at, minimize_maximum
from fixloop.requirements import Metric
from fixloop.spec.problem import Problem

_bad_states = partial(InputError, "controller.initial_states")

_DENSITY = 48  # instants to each doubling of time, at which the bounds are imposed
_LEAST_PERCENT = 0.01  # a bound of 0 is met with equality at best, which no rounding survives
_MOST_SIDES = 12  # of a box of states, not counting those of no width: 4,096 corners
_MOST_CHOICES = 200_000  # of faces that might meet in a corner, all of which are held in memory
_NO_USAGE = 1e30  # before any design is found: above every usage, and its cube is finite
# The searches' constants worked in trials.
_MOST_EXTRA_POLES = 5
_FEW = 2  # designs taken from each number of poles
_MOST_USAGE = 0.97  # of a design with chosen poles: the rest is for rounding
_AIM = 0.8  # the share of each bound to use, if less effort is to be had for it
_MOST_TAPS = 16  # of w, unless an order is given
_MOST_ROUNDS = 20  # of adding the worst corners to the program


@dataclass(frozen=True, eq=False)
class BoundedDesign:
    """The best controller of a family."""

    controller: Transfer
    usage: float  # the largest share of a bound that a signal takes up


@dataclass(frozen=True)
class Bounds:
    """For a step of size `step`, in the unit of y. Overshoot and undershoot are in % of it."""

    overshoot: float | None = None
    undershoot: float | None = None
    control: tuple[float, float] | None = None  # (low, high), on either side of 0
    step: float = 1.0

    def measured(self, loop: ClosedLoop) -> list[Metric]:
        """The response's peaks, each with its bound."""
        y = u = (-math.inf, math.inf)
        if loop.is_stable():
            y = transfer.step_range(loop.output)
            u = transfer.step_range(loop.over_poles(loop.plant.den * loop.t))  # from r to u
        return [
            Metric("overshoot", 100 * max(y[1] - 1, 0.0), self.overshoot, "%"),
            Metric("undershoot", 100 * max(-y[0], 0.0), self.undershoot, "%"),
            *_control_metrics(self.step * np.array(u), *(self.control or ())),
        ]

    def rows(self, output: Matrix, control: Matrix) -> Matrix:
        """The share of a bound that is used at each instant, as affine functions of w."""
        rows = []
        if self.overshoot is not None:
            rows.append((output - np.eye(1, output.shape[1])) * 100 / self.overshoot)
        if self.undershoot is not None:
            rows.append(-output * 100 / self.undershoot)
        return np.vstack(rows + [control * self.step / limit for limit in self.control or ()])


@dataclass(frozen=True, eq=False)
class Limits:
    """low ≤ u ≤ high from each of `corners`, with the controller at rest.

    From the state x, u = -q Σ xᵢ freeᵢ/(d hidden). That is linear in x, so it is enough to bound it
    from the polyhedron's corners. This is the dual of the authors' program from Farkas' lemma.
    """

    low: float
    high: float
    corners: Matrix  # one to a row
    free: Sequence[Poly]  # the numerator of z C (zI - A)⁻¹ eᵢ: the output from state i alone
    hidden: Poly  # the modes that a lacks

    @staticmethod
    def of(plant: StateSpace, corners: Matrix, low: float, high: float, hidden: Poly) -> "Limits":
        """For a discrete plant. The corners give its first states, and the rest start at 0."""
        starts = np.eye(plant.order)[: corners.shape[1], :, None]
        outputs = (Transfer.of_system(replace(plant, B=x, D=0 * plant.D)) for x in starts)
        return Limits(low, high, corners, [X * output.num for output in outputs], hidden)

    def measured(self, loop: ClosedLoop) -> list[Metric]:
        """The control's peaks over all the corners, each with its limit."""
        if not loop.is_stable():
            return _control_metrics(np.array([-math.inf, math.inf]), self.low, self.high)
        den = loop.characteristic * self.hidden
        functions = [Transfer(-loop.q * c, den, loop.plant.period) for c in self.free]
        samples = transfer.decay_samples(functions[0])
        u = np.column_stack([transfer.impulse_response(x, samples) for x in functions])
        peaks = [peak(u @ x) for x in self.corners for peak in (np.min, np.max)]
        return _control_metrics(np.array(peaks), self.low, self.high)


def _control_metrics(u: Vector, low: float = 0.0, high: float = 0.0) -> list[Metric]:
    """The extremes of u, with limits unless those are 0."""
    return [
        Metric("largest control above 0", float(max(*u, 0.0)), high or None),
        Metric("largest control below 0", float(max(-min(u), 0.0)), -low or None),
    ]


@dataclass(eq=False)
class BoundedSearch:
    """Gives the controllers that keep within the bounds, and remembers the nearest miss."""

    search: PoleSetSearch
    fit: Callable[[Family], BoundedDesign | None]
    order: int | None  # the highest allowed
    nearest: BoundedDesign | None = None

    @property
    def least_usage(self) -> float:
        """That of the best design so far. Above 1, none has kept within the bounds."""
        return min(self.nearest.usage, _NO_USAGE) if self.nearest else _NO_USAGE

    def among(self, sets: Iterable[ComplexArray], most_usage: float = 1.0) -> Iterator[Transfer]:
        """The best controller for each of these sets of poles, where it serves."""
        for family in self.search.families(sets):
            if self.search.problem.budget.expired and self.nearest:
                return
            is_allowed = family.is_proper() and (self.order is None or family.order <= self.order)
            if not is_allowed or self.search.misplaced(roots(family.poles)):
                continue
            fit = self.fit(family)
            if fit and (self.nearest is None or fit.usage < self.nearest.usage):
                self.nearest = fit
            if fit and fit.usage <= most_usage:
                yield fit.controller

    def anywhere(self) -> Iterator[Transfer]:
        """With poles of its own choice: the best up to one pole more than the fewest that serve."""
        search = self.search
        found: list[Transfer] = []
        extra = range(search.least + 1, search.least + _MOST_EXTRA_POLES + 1)
        for count in [*search.counts(), *extra]:
            search.problem.budget.report(f"trying {count} poles")
            before = self.least_usage
            fresh = search.rank(self.among(search.pole_sets(count), _MOST_USAGE))[:_FEW]
            if found and fresh:
                yield from search.rank(found + fresh)
                found = []
            else:
                found += fresh
            # Two more poles at this rate of progress would still miss.
            if count > search.least + 1 and before > 1 and self.least_usage**3 > before**2:
                break
        yield from found
        if self.nearest and self.nearest.usage <= 1:
            yield self.nearest.controller


def design_shape(problem: Problem, options: ShapeOptions) -> Iterator[Controller]:
    """The method for objective = "shape"."""
    search = PoleSetSearch(problem, options, steps=True)
    bounds = _step_bounds(problem, options)
    if (search.plant.den * search.model)(search.plant.at_rest):
        cause = 'the loop cannot follow a step: track is "none", or the plant blocks constants'
        raise InputError("controller.objective", cause, "Remove track, or choose another objective")
    bounded = BoundedSearch(search, partial(shape_step_response, bounds=bounds), options.order)
    listed = _listed_with_delay(search)
    found = bounded.anywhere() if listed is None else bounded.among([listed])
    yield from search.to_controllers(found, bounds.measured)
    if bounded.nearest is None:
        cause = f"No proper controller of the allowed order has its poles in {problem.region}"
        raise Refusal(f"{cause}. Raise order, widen the region, or change poles.")
    if bounded.least_usage > 1:
        metrics = bounds.measured(ClosedLoop.of(search.plant, bounded.nearest.controller))
        remedy = "" if listed is None else ", list more poles, or remove poles to have them chosen"
        raise Refusal(
            f"No controller {'' if listed is None else 'with these poles '}was found within the "
            f"bounds. The nearest has {describe_missed_bounds(metrics)}. Loosen the bounds{remedy}."
        )


def shape_step_response(family: Family, bounds: Bounds) -> BoundedDesign | None:
    """The member of least peak control among those well within the bounds, or the nearest to them.

    The loop must follow steps: the plant or the family's internal model has an integrator.
    """
    output = _step_responses(family, family.plant.num)
    control = _step_responses(family, family.plant.den)
    rows = bounds.rows(output, control)
    if (nearest := minimize_maximum(rows)) is None:
        return None
    w, usage = nearest
    if family.freedom and usage < 1:
        effort = np.vstack([control, -control])
        allowed = rows / max(_AIM, (1 + usage) / 2)
        w, _ = minimize_maximum(effort / maximum_at(effort, w), allowed) or nearest
    return BoundedDesign(family.controller(w), maximum_at(rows, w))


def _step_responses(family: Family, num: Poly, den: Poly = ONE) -> Matrix:
    """The step response of (q/d)(num/den) at w = 0, then what each coefficient of w adds to it."""
    period = family.plant.period
    functions = (Transfer(num * q, family.poles * den, period) for q in family.numerators())
    return np.column_stack([transfer.step_response(function, _DENSITY) for function in functions])


def _step_bounds(problem: Problem, options: ShapeOptions) -> Bounds:
    is_limited = options.control_limit is not None or options.step is not None
    percents = [options.overshoot_percent, options.undershoot_percent]
    if not is_limited and percents == [None, None]:
        remedy = "Give overshoot_percent, undershoot_percent, step or control_limit"
        raise InputError("controller.objective", '"shape" has no bound to keep', remedy)
    overshoot, undershoot = (None if x is None else max(x, _LEAST_PERCENT) for x in percents)
    control = _control_limits(problem, options) if is_limited else None
    return Bounds(overshoot, undershoot, control, options.step or 1.0)


def design_input_limits(problem: Problem, options: InputLimitsOptions) -> Iterator[Controller]:
    """The method for objective = "input-limits"."""
    require_sampled(problem, "a design within input limits")
    search = PoleSetSearch(problem, options)
    plant = problem.loop_plant(measures_state=False).system()
    states = _initial_corners(options, problem.plant.order)
    limits = Limits.of(plant, states, *_control_limits(problem, options), from_roots(search.hidden))
    bounded = BoundedSearch(search, partial(within_limits, limits=limits), options.order)

    def attempt(controller: Transfer) -> Controller:
        metrics = limits.measured(ClosedLoop.of(search.plant, controller))
        usage = max(metric.value / (metric.limit or 1.0) for metric in metrics)
        scale = 1 / usage if usage else None
        return search.to_controller(controller, limits.measured, set_scale=scale)

    yield from skip_refused(attempt, _lowest_order_first(bounded))
    if bounded.least_usage > 1:
        best = f" The best serves {100 / bounded.least_usage:.4g} % of it." * bool(bounded.nearest)
        raise Refusal(
            f"No controller {'' if options.order is None else 'of that order '}was found that "
            f"keeps within the limits from every initial state of the set.{best} Shrink the set, "
            "raise the limit or the order, or ask for slower poles."
        )


def within_limits(family: Family, limits: Limits) -> BoundedDesign | None:
    """The member that serves the largest multiple of the polyhedron, which is 1/usage.

    Each round adds to the program the corners that are worst at each sample under the last w.
    """
    # The step response of (1 - 1/z) G is the impulse response of G.
    impulses = [_step_responses(family, -c * (X - 1), X * limits.hidden) for c in limits.free]
    control = np.stack(impulses, 1)  # samples × states × [1, w]
    w = np.zeros(family.freedom)
    rows = worst = _worst_corners(control, limits, w)
    for _ in range(_MOST_ROUNDS):
        if (solution := minimize_maximum(rows)) is None:
            return None
        w, lower_bound = solution
        worst = _worst_corners(control, limits, w)
        if maximum_at(worst, w) <= lower_bound * (1 + 1e-6):
            break
        rows = np.vstack([rows, worst])
    return BoundedDesign(family.controller(w), maximum_at(worst, w))


def _worst_corners(control: Matrix, limits: Limits, w: Vector) -> Matrix:
    """At each sample, the shares of the two limits that the worst corners use, affine in w."""
    u = control @ np.append(1.0, w) @ limits.corners.T
    ends = ((u.argmax(axis=1), limits.high), (u.argmin(axis=1), limits.low))
    return np.vstack([np.einsum("ks,ksw->kw", limits.corners[at], control) / x for at, x in ends])


def _lowest_order_first(bounded: BoundedSearch) -> Iterator[Transfer]:
    """For a discrete plant, w is first a polynomial in 1/z, as the method's authors have it."""
    search = bounded.search
    listed = _listed_with_delay(search)
    if listed is not None or (search.problem.plant.period and 0 in search.region):
        base = np.zeros(search.least, complex) if listed is None else listed
        sets = (search.pad(base, taps) for taps in range(1 + max(_MOST_TAPS, bounded.order or 0)))
        yield from itertools.islice(bounded.among(sets), _FEW + 1)
    if listed is None:
        yield from bounded.anywhere()


def _initial_corners(options: InputLimitsOptions, order: int) -> Matrix:
    """The corners of the spec's set of initial states, one to a row."""
    if (states := options.initial_states) is None:
        remedy = "Give it, such as initial_states = { within = [0.1, 1.0] }"
        raise _bad_states('"input-limits" needs it', remedy)
    if {len(row) for row in states.F or [states.within or []]} != {order}:
        remedy = f"Give {order} numbers in within, or in each row of F"
        raise _bad_states(f"the plant has {order} states", remedy)
    if states.within is None:
        found = corners(matrix(states.F or []), np.array(states.f))
    elif np.count_nonzero(states.within) > _MOST_SIDES:
        cause = f"a box may be wide in at most {_MOST_SIDES} states"
        raise _bad_states(cause, "Set the least important to 0")
    else:
        found = numerics.corner_signs(np.array(states.within) > 0) * states.within
    if not found.any():
        raise _bad_states("the set is empty, or holds only the state 0", "Widen it")
    return found


def corners(F: Matrix, f: Vector) -> Matrix:
    """The vertices of the bounded polyhedron F x ≤ f: where n faces meet, inside all the others."""
    columns = abs(F).max(axis=0).clip(min=TINY)
    lengths = np.linalg.norm(F / columns, axis=1).clip(min=TINY)
    F, f = F / columns / lengths[:, None], f / lengths
    if not is_bounded(F):
        cause = "the polyhedron is unbounded, and no limited control serves every state of it"
        raise _bad_states(cause, "Bound each state on both sides")
    if math.comb(*F.shape) > _MOST_CHOICES:
        raise _bad_states("the polyhedron has too many faces", "Give fewer, or a box")
    choices = np.array(list(itertools.combinations(range(len(F)), F.shape[1])))
    choices = choices[abs(np.linalg.det(F[choices])) > 1e-12]  # not parallel, to within rounding
    points = np.linalg.solve(F[choices], f[choices][..., None])[..., 0]
    slack = 1e-9 * np.linalg.norm(points, axis=1, keepdims=True)
    return np.asarray(np.unique(points[(points @ F.T <= f + slack).all(axis=1)], axis=0) / columns)


def _listed_with_delay(search: PoleSetSearch) -> ComplexArray | None:
    """The spec's poles and two for each sample of delay, which leaves w its degree."""
    problem, poles = search.problem, search.listed
    if poles is None:
        return None
    if problem.period is not None:
        delay = problem.loop_plant(measures_state=False).order - problem.plant.order
        return search.pad(poles, max(2 * delay, search.least - len(poles)))
    if len(poles) < search.least:
        cause = f"with {len(poles)} poles the controller is improper"
        raise InputError("controller.poles", cause, f"List {search.least} or more")
    return poles


def _control_limits(problem: Problem, options: TimeBoundOptions) -> tuple[float, float]:
    """The spec's control_limit, or else its actuator's, as deviations (low, high)."""
    limit = options.control_limit
    if problem.signals and not limit:
        actuator = problem.signals.actuators[0]
        limit = [end - actuator.operating_point for end in actuator.span]
    if not limit:
        cause = "the method needs the limit on the control"
        raise InputError("controller.control_limit", cause, "Give it, or an actuator in [signals]")
    low, high = limit if isinstance(limit, list) else (-limit, limit)
    if not low < 0 < high:
        cause = f"the limits [{low:g}, {high:g}] are not on both sides of 0"
        remedy = (
            "Give control_limit as distances from the operating point, [low, high] with "
            "low < 0 < high, or give the actuator an operating_point between its limits"
        )
        raise InputError("controller.control_limit", cause, remedy)
    return low, high
