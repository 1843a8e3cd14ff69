"""Non-negative least squares, by the active-set method of Lawson and Hanson.

SciPy's solver is faster, but importing it takes a quarter of a PI's whole build. So the few
equations of a PI or a PID are solved here.

What the gains are tuned for, and how well given gains do.

Descent on a largest-of-many cost under largest-of-many constraints.

Each step minimizes linear models of all the figures, plus a penalty on its length. A step that
fails lends its own models to the next try, which is how kinks are learnt: a new worst corner, a new
peak, or poles that meet (a bundle method, after Apkarian and Noll). Cost and constraints are merged
by Polak's progress function, so gains that meet the constraints are followed by others that do.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fixloop.lti import Matrix, Vector
from fixloop.lti.norms import h2_norm, hinf_norm
from fixloop.optimize import Budget
from fixloop.optimize.gradients import loop_metric
from fixloop.optimize.worst_case import GainBox, Linearization, Probe, Stack
from fixloop.requirements import PoleRequirement

_FEW_EQUATIONS = 6
_MOST_EXCHANGES = 30
_FLAT = 1e-14
_NEAR_POLES = 0.15
_NEAR_PEAKS = 0.1
_PATIENCE = 25  # steps over which progress is judged


def nonnegative_solution(A: Matrix, b: Vector) -> Vector:
    """The x ≥ 0 with the least |A x - b|. The columns of A, and b, have about unit length."""
    x = np.zeros(A.shape[1])
    for _ in range(_MOST_EXCHANGES if len(A) <= _FEW_EQUATIONS else 0):
        pull = np.where(x > 0, 0.0, A.T @ (b - A @ x))
        if pull.max() <= _FLAT:
            return x
        x = _best_among(A, b, x, (x > 0) | (np.arange(len(x)) == pull.argmax()))
    from scipy.optimize import nnls

    return np.asarray(nnls(A, b, maxiter=30 * sum(A.shape))[0])


def _best_among(A: Matrix, b: Vector, x: Vector, free: NDArray[np.bool_]) -> Vector:
    """Moves the free entries towards their least squares, and drops each one that reaches 0."""
    while True:
        aim = np.zeros(len(x))
        aim[free] = np.linalg.lstsq(A[:, free], b)[0]
        falling = np.flatnonzero(aim < 0)
        if not len(falling):
            return aim
        shares = x[falling] / (x[falling] - aim[falling])
        x = np.maximum(x + shares.min() * (aim - x), 0.0)
        free[falling[shares.argmin()]] = False


@dataclass(frozen=True, eq=False)
class NormRequirement:
    """A norm over the box, whose plants have that norm's z. With no `limit` it is minimized."""

    name: str
    box: GainBox
    probe: Probe
    limit: float | None = None

    def worst_at(self, point: "Iterate") -> float:
        """Over the point's worst corners. The search reads peaks off a grid; this is exact."""
        loops = self.box.close(point.K, point.corners[self.name][:3])
        measure = h2_norm if self.name == "h2" else hinf_norm
        return max(map(measure, loops.systems()))


@dataclass(frozen=True, eq=False)
class Cuts:
    """Linear models of the figures whose largest is the cost, and of those that must be ≤ 0."""

    values: Vector
    slopes: Matrix
    is_cost: NDArray[np.bool_]

    def __getitem__(self, chosen: NDArray[np.bool_] | slice) -> "Cuts":
        return Cuts(self.values[chosen], self.slopes[chosen], self.is_cost[chosen])

    def __add__(self, other: "Cuts") -> "Cuts":
        return Cuts(
            np.append(self.values, other.values),
            np.vstack([self.slopes, other.slopes]),
            np.append(self.is_cost, other.is_cost),
        )

    @staticmethod
    def of(rows: Linearization, offset: float = 0.0, is_cost: bool = False) -> "Cuts":
        return Cuts(rows.values + offset, rows.slopes, np.full(len(rows.values), is_cost))


@dataclass(frozen=True, eq=False)
class Iterate:
    """Gains, and what was found of them."""

    K: Matrix
    cuts: Cuts
    cost: float  # the logarithm of the norm; infinite if it was not worked out
    violation: float  # ≤ 0 when all requirements are met
    corners: dict[str, Matrix] = field(default_factory=dict)  # the worst members of each search
    norms: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class TuningProblem:
    box: GainBox
    poles: PoleRequirement
    margin: float  # how far inside the poles stay, as a share of the size of each piece
    norms: tuple[NormRequirement, ...]
    low: Matrix  # bounds on each gain, which is fixed where they are equal
    high: Matrix
    gain_scale: Matrix  # a gain of this size costs a factor e

    @property
    def free(self) -> NDArray[np.bool_]:
        return np.asarray(self.low < self.high).ravel()

    def gain_penalty(self, gains: Stack) -> Vector:
        """What each of these gains adds to the cost by its sheer size."""
        return np.asarray(((gains / self.gain_scale) ** 2).sum(axis=(1, 2)))

    def with_backoff(self, delta: float, margin: float) -> "TuningProblem":
        norms = tuple(replace(norm, box=replace(norm.box, delta=delta)) for norm in self.norms)
        return replace(self, box=replace(self.box, delta=delta), margin=margin, norms=norms)

    def assess(self, K: Matrix, near: Iterate | None = None, draws: int = 0) -> Iterate:
        """Searches the box from the worst corners of `near`, and from `draws` random ones."""
        rounds = 1 if near and not draws else 3  # along a descent, the corners change slowly
        known, drawn = near.corners if near else {}, self.box.random(draws)
        nominal = self.box.close(K, self.box.nominal)
        probe = partial(self.poles.probe, fast_count=self.poles.fast_count(nominal))
        seeds = np.vstack(
            [known.get("poles", drawn), drawn, self.box.collision_corners(K, nominal)]
        )
        rows, critical = self.box.worst(K, probe, seeds, _NEAR_POLES, rounds)
        cuts, corners, norms = Cuts.of(rows, self.margin), {"poles": critical}, {}
        if rows.values[0] < 0.5:  # so every pole still decays at half the rate that is asked
            for norm in self.norms:
                seeds = np.vstack([known.get(norm.name, drawn), drawn])
                rows, corners[norm.name] = norm.box.worst(K, norm.probe, seeds, _NEAR_PEAKS, rounds)
                norms[norm.name] = math.exp(rows.values[0])
                cuts += self._norm_cuts(K, norm, rows)
        cost = cuts.values[cuts.is_cost].max() if cuts.is_cost.any() else math.inf
        return Iterate(K, cuts, cost, cuts.values[~cuts.is_cost].max(), known | corners, norms)

    def _norm_cuts(self, K: Matrix, norm: NormRequirement, rows: Linearization) -> Cuts:
        if norm.limit is not None:
            return Cuts.of(rows, self.margin - math.log(norm.limit))
        excess = (K / self.gain_scale).ravel()
        rows = replace(rows, slopes=rows.slopes + 2 * excess / self.gain_scale.ravel())
        return Cuts.of(rows, float(excess @ excess), is_cost=True)


@dataclass(frozen=True)
class StoppingRule:
    steps: int
    tolerance: float = 1e-3  # the least progress that is worth `_PATIENCE` steps
    violation: float = -math.inf  # it stops once both of these are reached
    cost: float = math.inf

    def reached(self, point: Iterate) -> bool:
        return point.violation <= self.violation and point.cost <= self.cost


def descend(task: TuningProblem, start: Iterate, stop: StoppingRule, budget: Budget) -> Iterate:
    """A better point. If the task has no norm to minimize, the violation is minimized."""
    point, reach = start, 0.1
    basis, memory = _basis(task, point.K), point.cuts[:0]
    progress: list[float] = []
    forgot_at = 0
    while len(progress) < stop.steps and not stop.reached(point) and not budget.expired:
        cuts, weight = point.cuts + memory, _weight(task, len(progress))
        step, promised, active = _plan(task, point, cuts, basis, reach, weight)
        if promised < 1e-2 * stop.tolerance:
            if sum(progress[forgot_at:]) < stop.tolerance:
                break
            # The figures are not convex, so a cut from far away may be all that bars the way.
            memory, forgot_at, reach = memory[:0], len(progress), min(reach, 1.0)
            continue
        K = np.clip(point.K + step.reshape(point.K.shape), task.low, task.high)
        trial, step = task.assess(K, point), (K - point.K).ravel()
        gained = _gain(task, point, trial, weight)
        if gained > 0.05 * promised:
            point, basis = trial, _basis(task, trial.K)
            memory = _moved(cuts[active], step, point, 0.1 * gained)
            reach *= 2.5 if gained > 0.6 * promised else 1.5
        else:
            memory = memory[active[len(point.cuts.values) :]] + _moved(trial.cuts, -step, point)
            reach *= 0.6 if gained < -promised else 0.9
            if _overshoots(trial, step, point):
                point = _reviewed(task, point, trial)
        progress.append(gained if point is trial else 0.0)
        budget.report(_status(point, len(progress)))
        if len(progress) >= _PATIENCE and sum(progress[-_PATIENCE:]) < stop.tolerance:
            break
    return point


def _weight(task: TuningProblem, steps: int) -> float:
    """Of the constraints against the cost: light at first, to stay clear of their curved edges."""
    return 0.5 * 10 ** min(steps / min(2 * int(task.free.sum()), 40), 1.0)


def _status(point: Iterate, steps: int) -> str:
    if math.isinf(point.cost):
        return f"Moving the poles into the region: step {steps}"
    return f"Tuning the gains: step {steps}, worst norm {next(iter(point.norms.values())):.4g}"


def _overshoots(trial: Iterate, step: Vector, point: Iterate) -> bool:
    """Whether the trial's models say that `point` is worse than it was found to be."""
    back = Cuts(trial.cuts.values - trial.cuts.slopes @ step, trial.cuts.slopes, trial.cuts.is_cost)
    return bool(_levels(point, back, 1.0)[0].max() > 1e-4)


def _reviewed(task: TuningProblem, point: Iterate, trial: Iterate) -> Iterate:
    """`point`, searched again from the corners that the trial found."""
    corners = {key: np.vstack([own, trial.corners[key]]) for key, own in point.corners.items()}
    again = task.assess(point.K, replace(point, corners=corners))
    return again if math.isinf(again.cost) == math.isinf(point.cost) else point


def _gain(task: TuningProblem, point: Iterate, trial: Iterate, weight: float) -> float:
    """The fall of the progress function."""
    if not task.norms:
        return point.violation - trial.violation
    if math.isinf(trial.cost):
        return -math.inf
    return float(-_levels(point, trial.cuts, weight)[0].max())


def _levels(point: Iterate, cuts: Cuts, weight: float) -> tuple[Vector, Matrix]:
    """The cuts as terms of the progress function, whose largest is zero at `point`."""
    if math.isinf(point.cost):
        return cuts.values - point.violation, cuts.slopes
    debt = max(point.violation, 0.0)
    values = np.where(cuts.is_cost, cuts.values - point.cost - 30 * debt, cuts.values - debt)
    weights = np.where(cuts.is_cost, 1.0, weight)
    return weights * values, weights[:, None] * cuts.slopes


def _moved(cuts: Cuts, step: Vector, point: Iterate, ageing: float = 0.0) -> Cuts:
    """The cuts as seen from `point`, a step away, lowered where they overshoot its figures."""
    values = cuts.values + cuts.slopes @ step
    ceiling = np.where(cuts.is_cost, point.cost, max(point.violation, 0.0))
    if math.isinf(point.cost):
        ceiling[:] = point.violation
    return Cuts(ceiling - abs(ceiling - values) - ageing, cuts.slopes, cuts.is_cost)


def _basis(task: TuningProblem, K: Matrix) -> Matrix:
    """Columns that span the free gains, and have unit length in the loop's own measure."""
    metric = loop_metric(task.box.close(K, task.box.nominal[:1]))
    metric = (metric + np.diag(task.gain_scale.ravel() ** -2.0))[np.ix_(task.free, task.free)]
    basis = np.zeros((K.size, len(metric)))
    basis[task.free] = linalg.lapack.dtrtri(np.linalg.cholesky(metric), lower=True)[0].T
    return basis


def _plan(
    task: TuningProblem, point: Iterate, cuts: Cuts, basis: Matrix, reach: float, weight: float
) -> tuple[Vector, float, NDArray[np.bool_]]:
    """The best step by the models, what it promises, and which cuts shaped it.

    With t above every model, it minimizes |step|²/reach + (t + depth)²/depth, as a least-distance
    problem, whose dual is non-negative least squares (Lawson and Hanson).
    """
    values, slopes = _levels(point, cuts, weight)
    depth = 1 + max(point.violation, 0.0)
    normals = np.column_stack([-slopes @ basis * math.sqrt(reach / depth), np.ones(len(values))])
    offsets = values / depth + 1
    normals, offsets = _with_bounds(
        task, point.K, basis * math.sqrt(reach * depth), normals, offsets
    )
    system = np.column_stack([normals, offsets])
    system /= np.linalg.norm(system, axis=1, keepdims=True)
    target = np.eye(system.shape[1])[-1]
    weights = nonnegative_solution(system.T, target)
    residual = system.T @ weights - target
    step = basis @ residual[:-2] * (math.sqrt(reach * depth) / -residual[-1])
    return step, -(values + slopes @ step).max(), weights[: len(values)] > 0


def _with_bounds(
    task: TuningProblem, K: Matrix, basis: Matrix, normals: Matrix, offsets: Vector
) -> tuple[Matrix, Vector]:
    """With the finite bounds on the free gains added to normals · x ≥ offsets."""
    rows = np.pad(np.vstack([basis, -basis]), ((0, 0), (0, 1)))
    gaps = np.append(task.low - K, K - task.high)
    bound = np.isfinite(gaps) & np.tile(task.free, 2)
    return np.vstack([normals, rows[bound]]), np.append(offsets, gaps[bound])
