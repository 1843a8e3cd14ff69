"""A descent for problems whose cost and constraints are each the largest of many functions:

    minimize  f(K) = max fᵢ(K)   subject to   g(K) = max gⱼ(K) ≤ 0   and   low ≤ K ≤ high.

Such a maximum has kinks, and the optimum usually lies on one, so a gradient method stalls. This is
a proximal bundle method, after Apkarian and Noll. Each step minimizes the linear models ("cuts") of
all the fᵢ and gⱼ, plus a penalty on its length. A step that fails lends its own cuts to the next
try, which is how a kink is learnt.

Cost and constraints are merged by Polak's progress function. At the point K₀, with g⁺ = max(g, 0),

    F(K) = max(f(K) - f(K₀) - μ g⁺(K₀),  weight (g(K) - g⁺(K₀))).

F(K₀) = 0, and a step must make it negative. So an infeasible point may pay cost for feasibility,
and a feasible one is followed only by feasible ones. At a point with no cost, F = g(K) - g(K₀).
In the code, μ is `price`, and `weight` rises from 0.5 to 5 over the first steps. The penalty on a
step is its squared length over `reach`, which grows after a step that is taken and else shrinks.

A point that passed for feasible may turn out not to be, when a worse scenario is found. With a high
price μ the next step would give up most of the cost that was won, to go far deeper inside than it
needs to. So a problem may name a lower `price`, which doubles at each infeasible point in a row.

The step control suits functions of which 0.01 is a small change and 1 a large one, such as
logarithms. The result is a local optimum at best.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fixloop.lti import Matrix, Vector
from fixloop.optimize import Budget

# These values worked in trials, and have no other reason.
_PATIENCE = 25  # steps over which progress is judged
_FIRST_REACH = 0.1  # of the first step
_ACCEPTED = 0.05  # a step is taken if F falls by this share of what the cuts foretold
_TRUSTED = 0.6  # and from this share on, the next step may be much longer
_GROWTH = {"trusted": 2.5, "taken": 1.5, "refused": 0.9, "worse": 0.6}  # of reach, by the last step
_RAMP = 40  # the most steps over which the weight rises; fewer with few gains
FULL_PRICE = 30.0  # the highest μ
_AGEING = 0.1  # share of a step's progress by which old cuts sink, so that they fade
_OVERLOOKED = 1e-4  # a cut this far above F(K₀) suggests that a worse scenario was missed


@dataclass(frozen=True, eq=False)
class Cuts:
    """Linear models, values + slopes @ step, of the fᵢ where `is_cost` and else of the gⱼ."""

    values: Vector
    slopes: Matrix  # a row to each cut, in the flattened K
    is_cost: NDArray[np.bool_]

    def __getitem__(self, chosen: NDArray[np.bool_] | slice) -> "Cuts":
        return Cuts(self.values[chosen], self.slopes[chosen], self.is_cost[chosen])

    def __add__(self, other: "Cuts") -> "Cuts":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Cuts(*map(np.concatenate, pairs))

    def moved(self, step: Vector) -> "Cuts":
        """The same models, about the point that is this step further."""
        return replace(self, values=self.values + self.slopes @ step)


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point, with the cuts there.

    A function may itself be the worst of many scenarios, found by a search. The problem can then
    keep, under the function's name, the worst scenarios (a row to each) and the worst value.
    """

    K: Matrix
    cuts: Cuts
    scenarios: dict[str, Matrix] = field(default_factory=dict)
    values: dict[str, float] = field(default_factory=dict)

    @cached_property
    def cost(self) -> float:
        """f(K); infinite where the problem gave no cost."""
        return float(max(self.cuts.values[self.cuts.is_cost], default=math.inf))

    @cached_property
    def violation(self) -> float:
        """g(K), which is at most 0 when all the constraints are met."""
        return float(self.cuts.values[~self.cuts.is_cost].max())


class MinimaxProblem(Protocol):
    """What `descend` needs of a problem."""

    @property
    def low(self) -> Matrix:
        """The least value of each entry of K, or -inf. It is fixed where this equals `high`."""

    @property
    def high(self) -> Matrix:
        """The greatest value of each entry of K, or inf."""

    @property
    def price(self) -> float:
        """The least μ: the cost that a step may pay for each unit of violation that it removes."""

    def assess(self, K: Matrix, near: Iterate, /) -> Iterate:
        """The cuts at K: of at least one constraint, and of the cost where there is one."""

    def metric(self, K: Matrix, /) -> Matrix:
        """A positive definite H such that a step near K has the squared length stepᵀ H step."""


@dataclass(frozen=True)
class StoppingRule:
    """A descent ends after `steps`, when it stalls, or at both this violation and this cost."""

    steps: int
    tolerance: float = 1e-3  # the least fall of F that is worth `_PATIENCE` steps
    violation: float = -math.inf
    cost: float = math.inf


def descend(problem: MinimaxProblem, point: Iterate, stop: StoppingRule, budget: Budget) -> Iterate:
    """A point no worse than the given one. If there is no cost, the violation is minimized."""
    reach = _FIRST_REACH
    price = problem.price
    basis = _basis(problem, point.K)
    memory = point.cuts[:0]
    progress: list[float] = []
    forgot_at = 0
    while len(progress) < stop.steps and not budget.expired:
        if point.violation <= stop.violation and point.cost <= stop.cost:
            break
        cuts = point.cuts + memory
        # The constraints weigh little at first, which keeps the path clear of their curved edges.
        weight = 0.5 * 10 ** min(len(progress) / min(2 * basis.shape[1], _RAMP), 1.0)
        terms = _progress_terms(point, cuts, weight, price)
        step, active = _proximal_step(problem, point, terms, basis, reach)
        foretold = -terms.moved(step).values.max()
        if foretold < stop.tolerance / 100:
            if sum(progress[forgot_at:]) < stop.tolerance:
                break
            # The functions are not convex, so a cut from far away may be all that bars the way.
            memory = memory[:0]
            forgot_at = len(progress)
            reach = min(reach, 1.0)
            continue
        K = np.clip(point.K + step.reshape(point.K.shape), problem.low, problem.high)
        step = (K - point.K).ravel()
        trial = problem.assess(K, point)
        fall = -_progress_terms(point, trial.cuts, weight, price).values.max()
        fall = -math.inf if trial.cost == math.inf > point.cost else fall
        price = min(2 * price, FULL_PRICE) if point.violation > 0 else problem.price
        if fall > _ACCEPTED * foretold:
            point = trial
            basis = _basis(problem, K)
            memory = _downshift(cuts[active].moved(step), point, _AGEING * fall)
            reach *= _GROWTH["trusted" if fall > _TRUSTED * foretold else "taken"]
        else:
            lent = trial.cuts.moved(-step)
            memory = memory[active[len(point.cuts.values) :]] + _downshift(lent, point)
            reach *= _GROWTH["worse" if fall < -foretold else "refused"]
            if _progress_terms(point, lent, 1.0, price).values.max() > _OVERLOOKED:
                point = _reassess(problem, point, trial)
        progress.append(fall if point is trial else 0.0)
        aim = "Meeting the requirements" if math.isinf(point.cost) else "Tuning the gains"
        budget.report(f"{aim}: step {len(progress)}")
        if len(progress) >= _PATIENCE and sum(progress[-_PATIENCE:]) < stop.tolerance:
            break
    return point


def _progress_terms(point: Iterate, cuts: Cuts, weight: float, price: float) -> Cuts:
    """The cuts as terms of the progress function F about `point`, which is their largest."""
    if math.isinf(point.cost):
        return replace(cuts, values=cuts.values - point.violation)
    excess = max(point.violation, 0.0)
    level = np.where(cuts.is_cost, point.cost + price * excess, excess)
    weights = np.where(cuts.is_cost, 1.0, weight)
    return Cuts(weights * (cuts.values - level), weights[:, None] * cuts.slopes, cuts.is_cost)


def _proximal_step(
    problem: MinimaxProblem, point: Iterate, terms: Cuts, basis: Matrix, reach: float
) -> tuple[Vector, NDArray[np.bool_]]:
    """The best step by the models of F, and which of them shaped it.

    With depth = 1 + g⁺, which is more than F can fall, the step and a bound t on the models

        minimize  |step|²/reach + (t + depth)²/depth   subject to   values + slopes step ≤ t,

    and to the bounds on K. In x = (step/√(reach depth), 1 + t/depth), with the step in `basis`,
    that is the least |x| with G x ≥ h. By Lawson and Hanson's least-distance programming,
    x = -r[:-1]/r[-1] for the residual r of the least |[G h]ᵀ u - (0, …, 0, 1)| over u ≥ 0.
    """
    from scipy.optimize import nnls  # slow to import, and only a descent needs it

    depth = 1 + max(point.violation, 0.0)
    unit = basis * math.sqrt(reach * depth)
    ones = np.ones(len(terms.values))
    models = np.column_stack([-terms.slopes @ unit / depth, ones, terms.values / depth + 1])
    gaps = np.append(problem.low - point.K, point.K - problem.high)
    bounds = np.column_stack([np.vstack([unit, -unit]), np.zeros(len(gaps)), gaps])
    is_bound = np.isfinite(gaps) & np.tile(unit.any(axis=1), 2)
    system = np.vstack([models, bounds[is_bound]])
    system /= np.linalg.norm(system, axis=1, keepdims=True)
    target = np.eye(system.shape[1])[-1]
    multipliers = nnls(system.T, target, maxiter=30 * sum(system.shape))[0]
    residual = system.T @ multipliers - target
    return unit @ residual[:-2] / -residual[-1], multipliers[: len(models)] > 0


def _basis(problem: MinimaxProblem, K: Matrix) -> Matrix:
    """Columns that span the free entries of K, and are orthonormal in the problem's metric."""
    free = (problem.low < problem.high).ravel()
    root = np.linalg.cholesky(problem.metric(K)[np.ix_(free, free)])
    basis = np.zeros((K.size, len(root)))
    basis[free] = linalg.lapack.dtrtri(root, lower=True)[0].T
    return basis


def _downshift(cuts: Cuts, point: Iterate, ageing: float = 0.0) -> Cuts:
    """Cuts from elsewhere, mirrored to below the values at `point` where they lie above them.

    A tangent of a function that is not convex can overshoot it, and would then bar every step.
    """
    with_cost = np.where(cuts.is_cost, point.cost, max(point.violation, 0.0))
    ceiling = point.violation if math.isinf(point.cost) else with_cost
    return replace(cuts, values=ceiling - abs(ceiling - cuts.values) - ageing)


def _reassess(problem: MinimaxProblem, point: Iterate, trial: Iterate) -> Iterate:
    """`point`, searched again from the scenarios that the trial found as well."""
    # Only those of the functions that were searched: nothing would thin out the others.
    both = {key: np.vstack([point.scenarios[key], trial.scenarios[key]]) for key in point.values}
    again = problem.assess(point.K, replace(point, scenarios=point.scenarios | both))
    return again if math.isinf(again.cost) == math.isinf(point.cost) else point
