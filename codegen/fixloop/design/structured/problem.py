"""What the gains are tuned for, in the form that `optimize.descent` solves.

The cost is the logarithm of the worst norm over the box, plus a penalty on gains that would
amplify the sensors' rounding:

    f(K) = log max ‖T_zw‖ + Σ (K/gain_scale)².

The constraints are each pole's excess over each piece of the region, and log(norm/limit) for each
bounded norm. A `margin` is added to all of them, to leave the proof some slack.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fixloop import InputError
from fixloop.design.controller import Controller
from fixloop.design.structured.structures import Structure
from fixloop.lti import Matrix, Vector
from fixloop.lti.controllability import typical_rate
from fixloop.lti.laws import Law
from fixloop.lti.plant import Plant
from fixloop.optimize.descent import Cuts, Iterate
from fixloop.optimize.gradients import loop_metric
from fixloop.optimize.worst_case import GainBox, Linearization, Stack
from fixloop.region import Disc, Region
from fixloop.requirements import GainRequirement, NormRequirement, PoleRequirement, TunedRequirement
from fixloop.spec.problem import Problem

COUNTS_TO_SATURATE = 64  # of a sensor, to saturate an actuator: no sensible gain takes fewer
_AUDIT_DRAWS = 24  # random corners that test a result afresh; from trials
_SURELY_STABLE = 0.5  # with less excess, every pole decays at half the rate that is asked


@dataclass(frozen=True, eq=False)
class TuningProblem:
    """Requirements on the gains of u = -K y, over a box. It is a `descent.MinimaxProblem`."""

    problem: Problem
    box: GainBox
    poles: PoleRequirement
    requirements: tuple[TunedRequirement, ...]  # the others: the cost first, then the bounded ones
    low: Matrix  # bounds on each gain, which is fixed where they are equal
    high: Matrix
    gain_scale: Matrix  # a gain of this size costs a factor e
    remedies: tuple[str, ...] = ()  # changes of the structure that may help, in words
    margin: float = 0.0

    @property
    def free_gains(self) -> int:
        """How many gains are tuned."""
        return int((self.low < self.high).sum())

    @property
    def unproved(self) -> tuple[TunedRequirement, ...]:
        """The requirements that no claim carries, and that are measured again after rounding."""
        return tuple(x for x in self.requirements if x.claim is None)

    def assess(self, K: Matrix, near: Iterate | None = None, draws: int = 0) -> Iterate:
        """The cost and constraints at K. Only the poles are judged if some loop may be unstable.

        The box is searched from the worst corners of `near`, and from `draws` random ones.
        """
        rounds = 1 if near and not draws else 3  # along a descent, the corners change slowly
        corners = dict(near.scenarios) if near else {}
        drawn = self.box.random(draws)
        cuts, values = [], {}
        for each in (self.poles, *self.requirements):
            seeds = np.vstack([corners.get(each.key, drawn), drawn])
            rows, corners[each.key] = each.worst_case(self.box, K, seeds, rounds)
            values[each.key] = float(rows.values[0])
            cuts.append(self._cuts(K, rows, each.limit))
            if not values[self.poles.key] < _SURELY_STABLE:
                break
        return Iterate(K, sum(cuts[1:], cuts[0]), corners, values)

    def audit(self, K: Matrix, near: Iterate | None = None) -> Iterate:
        """`assess`, with a fresh look at random corners for any that a descent overlooked."""
        return self.assess(K, near, _AUDIT_DRAWS)

    def metric(self, K: Matrix) -> Matrix:
        """A step is long if it changes the loop much, or the penalty on large gains."""
        own = loop_metric(self.box.close(K, self.box.nominal[:1]))
        return own + np.diag(self.gain_scale.ravel() ** -2.0)

    def gain_penalty(self, gains: Stack) -> Vector:
        """What each of these gains adds to the cost by its sheer size."""
        return np.asarray(((gains / self.gain_scale) ** 2).sum(axis=(-2, -1)))

    def nominal_costs(self, gains: Stack) -> Vector:
        """The cost of each of these gains if it is exact, on the nominal plant."""
        cost = self.requirements[0]
        rows = cost.linearize(cost.own_box(self.box).close_each(gains))
        costs = np.full(len(gains), -math.inf)
        np.maximum.at(costs, rows.members, rows.values)
        return np.asarray(costs + self.gain_penalty(gains))

    def controller(self, law: Law, found: Iterate) -> Controller:
        """The law of these gains, with each requirement's worst value. Its γ is the cost's."""
        corners = self.assess(found.K, found).scenarios
        facts = {
            f"worst_{x.key}": x.value(x.own_box(self.box).close(found.K, corners[x.key][:3]))
            for x in self.requirements
        }
        return Controller(law, next(iter(facts.values())), facts, requirements=self.unproved)

    def _cuts(self, K: Matrix, rows: Linearization, limit: float | None) -> Cuts:
        is_cost = np.full(len(rows.values), limit is None)
        if limit is not None:
            return Cuts(rows.values + self.margin - math.log(limit), rows.slopes, is_cost)
        penalty_slope = (2 * K / self.gain_scale**2).ravel()
        return Cuts(rows.values + self.gain_penalty(K), rows.slopes + penalty_slope, is_cost)


def tuning_problem(
    problem: Problem, structure: Structure, limits: Mapping[str, float | None]
) -> TuningProblem:
    """For the spec's own δ, with no margin. `limits` bounds norms by key; None marks the cost."""
    low, high = structure.bounds()
    plants = tuple(map(structure.augment, problem.loop_plants(structure.measures_state)))
    box = GainBox(plants, high != 0, problem.delta or 0.0, problem.common_delta)
    norms = tuple(norm_requirement(problem, structure, *each) for each in limits.items())
    scale = np.full(low.shape, math.inf)
    if sizes := signal_scales(problem, structure.measures_state):
        counts, swings = sizes
        with np.errstate(divide="ignore"):
            scale[: len(swings)] = swings[:, None] / (COUNTS_TO_SATURATE * structure.jumps(counts))
    poles = pole_requirement(problem)
    return TuningProblem(problem, box, poles, norms, low, high, scale, structure.remedies())


def least_gain_problem(problem: Problem, structure: Structure) -> TuningProblem:
    """The problem of the least Frobenius norm of K, with the poles in the region."""
    cost = GainRequirement(key="gain", name="norm of the gains")
    return replace(tuning_problem(problem, structure, {}), requirements=(cost,))


def pole_requirement(problem: Problem) -> PoleRequirement:
    """The spec's region, closed where a norm alone would drive a pole to zero or to infinity.

    The edges that are added lie well beyond the plant's own poles; how far comes from trials.
    """
    region, period, fast = problem.region, problem.period, problem.fast_poles()
    rate = typical_rate(problem.plant, region)
    poles = problem.plant.system().s_poles()
    if not region.decay:
        decays = -poles.real[-poles.real > 1e-6 * rate]
        region = region.with_decay(min(0.5 * decays.min(initial=rate), 0.02 * rate))
    if period is None and not region.bounds_speed:
        region &= Region((Disc(max(20 * rate, 3 * abs(poles).max())),))
    if period and not fast.rate:
        # Any stable pole would pass for a fast one, and escape the decay that was added.
        poles = problem.loop_plant(measures_state=False).system().s_poles()
        fast = replace(fast, count=int((poles.real < -1 / period).sum()), rate=0.3 / period)
    return PoleRequirement(region=region, allowed=fast.count, fast_rate=fast.rate)


def signal_scales(problem: Problem, measures_state: bool) -> tuple[Vector, Vector] | None:
    """A count of each sensor, and half of each actuator's span, if the spec has the right ones."""
    signals = problem.signals
    measured = problem.plant.order if measures_state else len(problem.plant.C)
    sizes = (measured, problem.plant.inputs)
    if signals is None or (len(signals.measurements), len(signals.actuators)) != sizes:
        return None
    counts = np.array([x.lsb or x.range / 2 ** (x.bits - 1) for x in signals.measurements])
    return counts, np.array([(x.high - x.low) / 2 for x in signals.actuators])


def norm_requirement(
    problem: Problem, structure: Structure, key: str, limit: float | None
) -> NormRequirement:
    """The norm with this key, within `limit` or, with none, as the cost."""
    name, channel = _NORMS[key]
    plants = [channel(problem, x) for x in problem.loop_plants(structure.measures_state)]
    return NormRequirement(
        key=key,
        name=name,
        limit=limit,
        claim="Cost" if key == "hinf" and limit is None else None,
        plants=tuple(map(structure.augment, plants)),
        nominal=plants[0],
        references=structure.law(np.ones(structure.bounds()[0].shape)).references,
        is_h2=key == "h2",
    )


def _h2_channel(problem: Problem, plant: Plant) -> Plant:
    """With z over √period, so that a sampled loop's H2 norm tends to the continuous loop's."""
    if plant.period is None and (plant.Dzw.any() or (plant.Dzu.any() and plant.Dyw.any())):
        cause = "w reaches z directly, so the H2 norm of the continuous loop is infinite"
        raise InputError("controller.objective", cause, 'Use "hinf", or add [sampling]')
    size = 1 / math.sqrt(plant.period) if plant.period and not problem.plant.period else 1.0
    return replace(plant, Cz=size * plant.Cz, Dzu=size * plant.Dzu, Dzw=size * plant.Dzw)


def _effort_channel(problem: Problem, plant: Plant) -> Plant:
    """With z = u."""
    Dzw = np.zeros((plant.inputs, plant.Bw.shape[1]))
    return replace(plant, Cz=np.zeros(plant.B.T.shape), Dzu=np.eye(plant.inputs), Dzw=Dzw)


# Each norm that a spec can minimize or bound: its name, and the plant with its w and z.
_NORMS: dict[str, tuple[str, Callable[[Problem, Plant], Plant]]] = {
    "hinf": ("H-infinity norm", lambda problem, plant: plant),
    "h2": ("H2 norm", _h2_channel),
    "effort": ("control effort", _effort_channel),
}
