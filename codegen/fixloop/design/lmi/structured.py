"""method = "lmi" for a PI or a static gain: the conditions of `static_gain` alone.

They are posed in the plant's own time base, and know nothing of sampling and delay. Their gains are
therefore tried on the sampled loop, and the region that they are given shrinks until that loop's
poles lie in the spec's.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller
from fixloop.design.lmi import NO_SOLUTION, OUT_OF_TIME, WITHOUT_LMI
from fixloop.design.lmi.static_gain import StaticGainProblem, StaticGainSolution
from fixloop.design.structured import TuningOptions, advice
from fixloop.design.structured.problem import Structure, TuningProblem, structure_of, tuning_problem
from fixloop.design.structured.search import GainSearch, SearchResult, initial_guesses
from fixloop.lti import TINY, Matrix, Vector
from fixloop.lti.controllability import typical_rate
from fixloop.optimize.descent import Iterate
from fixloop.region import Disc, LeftOf, Region, RightOf, shrink_region
from fixloop.requirements import NormRequirement
from fixloop.spec.problem import Problem

_MOST_STATES = 30  # a solve grows as the sixth power of the order
# These worked in trials.
_SHRINKINGS = 12  # regions that are tried
_FIRST_SAFETY = 0.005  # share by which a piece shrinks beyond its miss; doubled at each success
_LARGEST_STEP = 0.15  # share by which a piece shrinks at once


class _Solution(Protocol):
    @property
    def K(self) -> Matrix: ...


_S = TypeVar("_S", bound=_Solution)


def convex_designs(
    options: TuningOptions, structure: Structure, task: TuningProblem
) -> Iterator[Controller]:
    """The LMIs' optimum, then those of smaller regions."""
    problem = task.problem
    lmis = _lmi_problem(problem, options)
    advice.require_movable_modes(task, structure.integral)
    problem.budget.report("Solving the LMIs")
    if (first := lmis.solve()) is None:
        raise Refusal(OUT_OF_TIME if problem.budget.expired else _describe_binding(lmis))
    if problem.sampling is None:
        yield Controller(structure.law(first.K), first.gamma, requirements=task.unproved)
        return
    audit = SearchResult(task, task.audit(first.K))
    if audit.point.violation >= 0:
        # If no gains at all suit the sampled loop, that is found sooner without a solver.
        guesses = [first.K, *initial_guesses(structure, task)]
        advice.require_feasible(GainSearch(task, problem.budget).attempts(guesses))

    def solve(region: Region, near: StaticGainSolution | None) -> StaticGainSolution | None:
        return replace(lmis, region=region).solve(near) if near else first

    found = None
    for solution, point in shrink_and_solve(task, lmis.region, solve):
        if point.violation < 0:
            found = task.controller(structure.law(point.K), point)
            # The LMIs' bound is not about the sampled loop, whose own norm may pass it.
            gamma = max(solution.gamma, found.gamma or 0.0)
            yield replace(found, gamma=gamma, facts={**found.facts, "lmi_gamma": solution.gamma})
    if found is None:
        raise Refusal(
            "The LMIs hold for the continuous loop, but no solution was found that holds on the "
            f"sampled one: {advice.describe_pole_miss(audit)}, or {WITHOUT_LMI}."
        )


def shrink_and_solve(
    task: TuningProblem, region: Region, solve: Callable[[Region, _S | None], _S | None]
) -> Iterator[tuple[_S, Iterate]]:
    """Solutions for ever smaller parts of `region`, each with how it does on the real loop.

    `solve` also gets the last solution, to start from. Each piece shrinks by as much as the real
    loop's poles miss it. If the LMIs then have no solution, that step is halved.
    """
    budget = task.problem.budget
    shares = solved = np.zeros(len(region.pieces))
    safety = _FIRST_SAFETY
    failures = 0
    last = None
    for _ in range(_SHRINKINGS):
        budget.report("Solving the LMIs" + (" for a smaller region" if last else ""))
        if solution := solve(shrink_region(region, -np.expm1(-shares)), last):
            last = solution
            point = task.audit(solution.K)
            yield solution, point
            solved = shares
            met = point.violation < 0
            safety *= 2 if met else 1
            shares = solved + (safety if met else _steps(task, point, region, safety))
        else:
            shares = (shares + solved) / 2
            failures += 1
        if last is None or failures > 2 or budget.expired:
            return


def _steps(task: TuningProblem, point: Iterate, region: Region, safety: float) -> Vector:
    """How much to shrink each piece by, for gains that miss the region."""
    loops = task.box.close(point.K, point.scenarios[task.poles.key])
    worst = replace(task.poles, region=region).worst_poles(loops)
    # A delay hurts the fastest poles most, whichever edge they then cross.
    misses = [point.violation if isinstance(piece, Disc | RightOf) else x for x, _, piece in worst]
    return np.array([min(x + safety, _LARGEST_STEP) if x > 0 else 0.0 for x in misses])


def _lmi_problem(problem: Problem, options: TuningOptions) -> StaticGainProblem:
    """The problem without its sampling and delay, once the LMIs are seen to suit it."""
    family = problem.family and replace(problem.family, dead_time=0.0)
    undelayed = replace(problem.plant, dead_time=0.0)
    ideal = replace(problem, plant=undelayed, sampling=None, family=family)
    task = tuning_problem(ideal, structure_of(ideal, options), options.norm_limits())
    norms = tuple(x for x in task.requirements if isinstance(x, NormRequirement))
    plant = task.box.plants[0]
    sizes = np.linalg.norm(plant.C, axis=1, keepdims=True) + TINY
    for faulty, cause in (
        (plant.order > _MOST_STATES, f"it takes up to {_MOST_STATES} states, not {plant.order}"),
        (plant.D.any() or plant.Dyw.any(), "it needs D = 0 and Dyw = 0"),
        (np.linalg.matrix_rank(plant.C / sizes) < len(sizes), "it needs independent measurements"),
    ):
        if faulty:
            raise InputError("controller.method", cause, "Remove it, to use the default design")
    rate = typical_rate(problem.plant, problem.region)
    hint = advice.feasible_gains(ideal, options, None) if len(plant.C) < plant.order else None
    return StaticGainProblem(norms, task.poles.region, rate, task.box, problem.budget, hint)


def _describe_binding(lmis: StaticGainProblem) -> str:
    """Names the requirements without which the LMIs have a solution."""
    binding = ", or without ".join(name for name, x in _relaxations(lmis) if x.solve())
    cause = f"They have one without {binding}" if binding else "No single requirement is the cause"
    return f"{NO_SOLUTION} {cause}. Ask for less, or {WITHOUT_LMI}."


def _relaxations(full: StaticGainProblem) -> Iterator[tuple[str, StaticGainProblem]]:
    box = full.box
    if box.delta:
        yield f"δ = {box.delta:g}", replace(full, box=replace(box, delta=0.0))
    if len(full.norms) > 1:
        yield "the bounds on norms", replace(full, norms=full.norms[:1])
    if not box.used.all():
        yield "the pattern", replace(full, box=replace(box, used=np.ones_like(box.used)))
    for piece in full.region.pieces:
        others = [other for other in full.region.pieces if other is not piece]
        stable = [LeftOf(piece.edge / 1000)] if isinstance(piece, LeftOf) else []
        yield str(piece), replace(full, region=Region((*stable, *others)))
