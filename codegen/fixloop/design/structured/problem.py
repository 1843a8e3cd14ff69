"""A structure as a matrix of gains, u = -K y, and what those gains are tuned for.

Once a law's integrators and filters are moved into the plant, all that is left of it is a static
gain. So one search tunes every structure. Each says how to `augment` a plant, which entries of K
are free, and which `law` a K stands for.

A `TuningProblem` has the form that `optimize.descent` solves. The cost is the logarithm of the
worst norm over the box, plus a penalty on gains that would amplify the sensors' rounding:

    f(K) = log max ‖T_zw‖ + Σ (K/gain_scale)²,
    gain_scale = (half the actuator's span)/(64 · the change that one count of the sensor makes).

The constraints are each pole's excess over each piece of the region, and log(norm/limit) for each
bounded norm. A `margin` is added to all of them, to leave the proof some slack.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fixloop import InputError
from fixloop.design.controller import Controller
from fixloop.design.structured import PidOptions, PiOptions, StaticOptions
from fixloop.lti import Matrix, Vector, matrix
from fixloop.lti.controllability import typical_rate
from fixloop.lti.laws import Dynamic, Law, Pid, StateFeedback
from fixloop.lti.plant import Plant, sensor_matrix
from fixloop.lti.systems import StateSpace
from fixloop.optimize.descent import FULL_PRICE, Cuts, Iterate
from fixloop.optimize.worst_case import GainBox, Linearization, Stack, unique_rows
from fixloop.region import Disc, Region
from fixloop.requirements import GainRequirement, NormRequirement, PoleRequirement, TunedRequirement
from fixloop.spec.controller import IntegralOptions, Options
from fixloop.spec.problem import Problem

_RICHER_STRUCTURE = "choose a richer structure"
COUNTS_TO_SATURATE = 64  # of a sensor, to saturate an actuator: no sensible gain takes fewer
_LEAST_DECAY = 0.02  # of the typical rate: the most decay that is asked where a spec asks for none
_MOST_SPEED = 20  # of the typical rate: the least bound on the speed where a spec has none
_AUDIT_DRAWS = 24  # random corners that test a result afresh; from trials
_WORSE_THAN_ANY_MISS = 1e3  # as a logarithm
_SURELY_STABLE = 0.5  # with less excess, every pole decays at half the rate that is asked


@dataclass(frozen=True, eq=False)
class PidGains:
    """A PI is K = [[kp, ki]], on the measurements (y, ∫y).

    A PID has the filter f' = rate (y - f), with the rate in rad/s, whose f' stands for dy/dt. It is
    K = [[kp, ki, kd rate], [0, 0, rate]], from (y, ∫y, y - f) to (u, -f'). These are the
    coefficients that the C multiplies by, up to the period, so the box of δ is on them.
    """

    problem: Problem
    options: PiOptions
    measures_state = False
    integral = True
    may_drop_gains = False
    remedies = (_RICHER_STRUCTURE,)

    @property
    def derivative(self) -> bool:
        """Whether it is a PID."""
        return isinstance(self.options, PidOptions)

    @property
    def filter_time(self) -> float | None:
        """In s, if the spec fixes it."""
        return self.options.filter_time if isinstance(self.options, PidOptions) else None

    def augment(self, plant: Plant) -> Plant:
        """The plant with the integral of y and, for a PID, the filter's state."""
        plant = with_integrals(plant, np.eye(1), trapezoidal=True)
        if not self.derivative:
            return plant
        plant = plant.with_parallel(StateSpace.integrators(1, plant.period))
        return plant.transform(u=np.diag([1.0, -1.0]), y=matrix([[1, 0, 0], [0, 1, 0], [1, 0, -1]]))

    def bounds(self) -> tuple[Matrix, Matrix]:
        """The least and greatest K. Sampled, the filter's rate is 1/(filter_time + period)."""
        if not self.derivative:
            return free_where([[1, 1]])
        low, high = free_where([[1, 1, 1], [0, 0, 1]])
        period = self.problem.period or 0.0
        if self.filter_time is None:
            # These keep the filter's time finite and positive.
            low[1, 2] = self.problem.region.decay / 10 + 1e-12
            high[1, 2] = 0.9 / period if period else math.inf
        else:
            low[1, 2] = high[1, 2] = 1 / (self.filter_time + period)
        return low, high

    def change_per_count(self, counts: Vector) -> Vector:
        """How far one count of the sensor moves each measurement in a sample."""
        return np.multiply([1.0, self.problem.period or 0.0, 1.0][: 2 + self.derivative], counts)

    def law(self, K: Matrix, weight: float | None = None) -> Law:
        """The PI or PID of these gains. Its set-point weight is by default the spec's."""
        weight = self.options.setpoint_weight if weight is None else weight
        law = Pid(float(K[0, 0]), float(K[0, 1]), setpoint_weight=weight)
        if not self.derivative:
            return law
        lag = 1 / float(K[1, 2])
        filter_time = self.filter_time or lag - (self.problem.period or 0.0)
        return replace(law, kd=float(K[0, 2]) * lag, filter_time=filter_time)


@dataclass(frozen=True, eq=False)
class StaticGains:
    """K = [gains on the measurements, gains on the integrals of C x]."""

    problem: Problem
    integral: bool = False
    measures_state: bool = True
    pattern: list[list[Literal[0, 1]]] | None = None
    may_drop_gains = True

    @property
    def tracked(self) -> Matrix:
        """The combinations of the measurements that are integrated."""
        C = self.problem.plant.C
        every = C if self.measures_state else np.eye(len(C))
        return every if self.integral else every[:0]

    def augment(self, plant: Plant) -> Plant:
        """The plant with any integrals."""
        return with_integrals(plant, self.tracked, trapezoidal=False)

    def bounds(self) -> tuple[Matrix, Matrix]:
        """The least and greatest K: both 0 where the pattern allows no gain."""
        rows, columns = self.problem.plant.inputs, sum(self.tracked.shape)
        pattern = [[1] * columns] * rows if self.pattern is None else self.pattern
        if [len(row) for row in pattern] != [columns] * rows:
            remedy = "Give a row to each actuator, and a column to each measurement and integrator"
            raise InputError("controller.pattern", f"it is not {rows} by {columns}", remedy)
        if not np.any(pattern):
            raise InputError("controller.pattern", "it allows no gain", "Set some entries to 1")
        return free_where(pattern)

    def change_per_count(self, counts: Vector) -> Vector:
        """How far one count of each sensor moves each measurement in a sample."""
        return np.append(counts, (self.problem.period or 0.0) * abs(self.tracked) @ counts)

    @property
    def remedies(self) -> tuple[str, ...]:
        """The changes to it that may help if no gains are found."""
        more_gains = ("allow more gains in controller.pattern",) if self.pattern else ()
        return more_gains if self.measures_state else (*more_gains, _RICHER_STRUCTURE)

    def law(self, K: Matrix, weight: float = 1.0) -> Law:
        """A state feedback; on outputs, u = K (weight r - y, ∫(r - y))."""
        direct, integral = np.hsplit(K, [self.tracked.shape[1]])
        if not self.measures_state:
            sums = StateSpace.integrators(len(self.tracked), self.problem.period)
            model = replace(sums, B=sums.B @ self.tracked, C=integral, D=direct)
            return on_errors(model, np.eye(direct.shape[1]), sums.order, weight)
        return StateFeedback(direct, self.tracked, integral) if self.integral else StateFeedback(K)


Structure = PidGains | StaticGains


def structure_of(problem: Problem, options: Options) -> Structure:
    """The structure that the spec asks for, once it is seen to suit the plant."""
    inputs, outputs = problem.plant.inputs, len(problem.plant.C)
    problem.require_sampled_dead_time()
    if isinstance(options, PiOptions):
        if (inputs, outputs) != (1, 1):
            cause = f"a {options.structure.upper()} has one measurement and one actuator"
            cause += f", and this plant has {outputs} and {inputs}"
            remedy = 'Give a single row of C and column of B, or use "state-feedback"'
            raise InputError("controller.structure", cause, remedy)
        return PidGains(problem, options)
    assert isinstance(options, IntegralOptions)
    if options.integral and outputs > inputs:
        cause = f"{outputs} outputs need as many actuators, and the plant has {inputs}"
        remedy = "Give C, with no more rows than B has columns: by default every state is an output"
        raise InputError("controller.integral", cause, remedy)
    if isinstance(options, StaticOptions):
        measures_state = options.feedback_from == "states"
        return StaticGains(problem, options.integral, measures_state, options.pattern)
    return StaticGains(problem, options.integral)


def on_errors(model: StateSpace, tracked: Matrix, sums: int, weight: float) -> Dynamic:
    """The law of a model from the errors trackedᵀ r - y to u, whose first `sums` states integrate.

    All but those see the references times `weight`.
    """
    if weight == 1 and len(tracked) == tracked.shape[1]:
        return Dynamic(model)
    shares = np.where(np.arange(model.order) < sums, 1.0, weight)[:, None]
    B = np.hstack([shares * model.B @ tracked.T, -model.B])
    D = np.hstack([weight * model.D @ tracked.T, -model.D])
    return Dynamic(replace(model, B=B, D=D), tracked)


def with_noise_channel(plant: Plant) -> Plant:
    """With w added to the measurements, and z = u."""
    sensors, inputs = plant.D.shape
    noisy = replace(plant, Bw=0 * plant.C.T, Dyw=np.eye(sensors))
    return replace(noisy, Cz=0 * plant.B.T, Dzu=np.eye(inputs), Dzw=0 * plant.D.T)


def free_where(used: ArrayLike) -> tuple[Matrix, Matrix]:
    """Bounds on K that leave it free where it is `used`, and hold it at 0 elsewhere."""
    high = np.where(used, math.inf, 0.0)
    return 0.0 - high, high


def with_integrals(plant: Plant, tracked: Matrix, trapezoidal: bool) -> Plant:
    """With the integrals of tracked · y as further states and measurements."""
    integrators = StateSpace.integrators(len(tracked), plant.period, trapezoidal)
    return plant.with_filter(integrators, tracked @ sensor_matrix(plant), "y")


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
    price: float = FULL_PRICE
    memory: int = 0  # each figure's worst corners are filled up to this many with earlier ones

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

        The box is searched from the corners of `near`, and from `draws` random ones.
        """
        rounds = 1 if near and not draws else 3  # along a descent, the corners change slowly
        corners = dict(near.scenarios) if near else {}
        drawn = self.box.random(draws)
        cuts, values = [], {}
        for each in (self.poles, *self.requirements):
            seeds = np.vstack([corners.get(each.key, drawn), drawn])
            rows, worst = each.worst_case(self.box, K, seeds, rounds)
            longer = unique_rows(np.vstack([worst, seeds]))[: self.memory]
            corners[each.key] = max(worst, longer, key=len)
            values[each.key] = float(rows.values[0])
            cuts.append(self._cuts(K, rows, each))
            if not values[self.poles.key] < _SURELY_STABLE:
                # With no cost to be infinite, only this keeps a descent from such gains.
                if self.requirements and self.requirements[0].limit is not None:
                    cuts = [replace(cuts[0], values=cuts[0].values + _WORSE_THAN_ANY_MISS)]
                break
        return Iterate(K, sum(cuts[1:], cuts[0]), corners, values)

    def audit(self, K: Matrix, near: Iterate | None = None) -> Iterate:
        """`assess`, with a fresh look at random corners for any that a descent overlooked."""
        return self.assess(K, near, _AUDIT_DRAWS)

    def metric(self, K: Matrix) -> Matrix:
        """A step is long if it changes the loop much, or the penalty on large gains."""
        own = self.box.close(K, self.box.nominal[:1]).metric()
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
        facts = {f"worst_{x.key}": self._worst_value(x, found) for x in self.requirements}
        return Controller(law, next(iter(facts.values())), facts, requirements=self.unproved)

    def _worst_value(self, each: TunedRequirement, found: Iterate) -> float:
        """From the corners at which the search last saw it, if it did."""
        seeds = found.scenarios.get(each.key, self.box.random(0))
        _, corners = each.worst_case(self.box, found.K, seeds, 1 if len(seeds) else 3)
        return each.value(each.own_box(self.box).close(found.K, corners[:3]))

    def _cuts(self, K: Matrix, rows: Linearization, each: TunedRequirement) -> Cuts:
        is_cost = np.full(len(rows.values), each.limit is None)
        if each.limit is not None:
            margin = max(self.margin, each.slack)
            return Cuts(rows.values + margin - math.log(each.limit), rows.slopes, is_cost)
        penalty_slope = (2 * K / self.gain_scale**2).ravel()
        return Cuts(rows.values + self.gain_penalty(K), rows.slopes + penalty_slope, is_cost)


def tuning_problem(
    problem: Problem, structure: Structure, limits: Mapping[str, float | None]
) -> TuningProblem:
    """For the spec's own δ, with no margin. `limits` bounds norms by key; None marks the cost."""
    low, high = structure.bounds()
    plants = tuple(map(structure.augment, problem.loop_plants(structure.measures_state)))
    box = GainBox(plants, high != 0, problem.delta or 0.0, problem.common_delta)
    loop = structure.augment, structure.measures_state
    norms = tuple(norm_requirement(problem, *loop, *each) for each in limits.items())
    scale = np.full(low.shape, math.inf)
    if sizes := signal_scales(problem, structure.measures_state):
        counts, swings = sizes
        with np.errstate(divide="ignore"):
            scale[: len(swings)] = swings[:, None] / (
                COUNTS_TO_SATURATE * structure.change_per_count(counts)
            )
    poles = pole_requirement(problem)
    return TuningProblem(problem, box, poles, norms, low, high, scale, structure.remedies)


def least_gain_problem(problem: Problem, structure: Structure) -> TuningProblem:
    """The problem of the least Frobenius norm of K, with the poles in the region."""
    cost = GainRequirement(key="gain", name="norm of the gains")
    return replace(tuning_problem(problem, structure, {}), requirements=(cost,))


def pole_requirement(problem: Problem) -> PoleRequirement:
    """The spec's region, closed where a norm alone would drive a pole to zero or to infinity.

    With no decay, it asks for half that of the plant's slowest mode, or less. A continuous loop
    with no bound on its speed gets one at three times the plant's fastest pole, or more. A sampled
    one with no rate for its fast poles counts those beyond 0.3/h as fast. All that is from trials.
    """
    region, period, fast = problem.region, problem.period, problem.fast_poles()
    rate = typical_rate(problem.plant, region)
    poles = problem.plant.system().s_poles()
    if not region.decay:
        decays = -poles.real[-poles.real > 1e-6 * rate]
        region = region.with_decay(min(0.5 * decays.min(initial=rate), _LEAST_DECAY * rate))
    if period is None and not region.bounds_speed:
        region &= Region((Disc(max(_MOST_SPEED * rate, 3 * abs(poles).max())),))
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
    counts = np.array([x.resolution for x in signals.measurements])
    return counts, np.array([(x.high - x.low) / 2 for x in signals.actuators])


def norm_requirement(
    problem: Problem,
    augment: Callable[[Plant], Plant],
    measures_state: bool,
    key: str,
    limit: float | None,
) -> NormRequirement:
    """The norm with this key, within `limit` or, with none, as the cost."""
    name, channel = _NORMS[key]
    plants = [channel(problem, x) for x in problem.loop_plants(measures_state)]
    return NormRequirement(
        key=key,
        name=name,
        limit=limit,
        claim="Cost" if key == "hinf" and limit is None else None,
        plants=tuple(map(augment, plants)),
        nominal=plants[0],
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
