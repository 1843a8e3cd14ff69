"""method = "lmi": the convex conditions alone, in the plant's own time base.

They know nothing of sampling and delay. Their gains are therefore tried on the sampled loop, and
the region that they are given shrinks until that loop's poles lie in the spec's.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fixloop import InputError, Refusal
from fixloop.design.controller import Controller
from fixloop.design.lmi import NO_SOLUTION, OUT_OF_TIME, WITHOUT_LMI
from fixloop.design.lmi.static_gain import (
    NormChannel,
    StaticGainProblem,
    StaticGainSolution,
    synthesize,
)
from fixloop.design.structured import TuningOptions
from fixloop.design.structured.initial_guesses import initial_guesses
from fixloop.design.structured.problem import tuning_problem
from fixloop.design.structured.search import AUDIT_DRAWS, GainSearch
from fixloop.design.structured.structures import Structure, structure_of
from fixloop.design.structured.tuning import (
    controller_of,
    describe_pole_miss,
    feasible_gains,
    feasible_starts,
    require_movable_modes,
    with_requirements,
)
from fixloop.lti import Json
from fixloop.lti.controllability import typical_rate
from fixloop.optimize.descent import Iterate, TuningProblem
from fixloop.region import Disc, LeftOf, Piece, Region, RightOf, shrink_piece
from fixloop.spec.problem import Problem

_MOST_STATES = 30  # a solve grows as the sixth power of the order
_SHRINKINGS = 12


def convex_designs(
    problem: Problem, options: TuningOptions, structure: Structure, task: TuningProblem
) -> Iterator[Controller]:
    """The LMIs' optimum, then those of smaller regions."""
    synthesis = _synthesis(problem, options)
    require_movable_modes(problem, task, structure.integral)
    problem.budget.report("Solving the LMIs")
    solution = synthesize(synthesis)
    if solution is None:
        raise _no_solution(synthesis)
    if problem.sampling is None:
        yield with_requirements(problem, task, structure.law(solution.K), solution.gamma, {})
        return
    first, given = task.assess(solution.K, draws=AUDIT_DRAWS), False
    if first.violation >= 0:
        # If no gains at all suit the sampled loop, that is found sooner without a solver.
        starts = [solution.K, *initial_guesses(problem, structure, task)]
        feasible_starts(problem, structure, GainSearch(task, problem.budget), starts, enough=1)
    for smaller, point in _shrinking(synthesis, solution, task):
        if point.violation < 0:
            given = True
            yield _sampled(problem, structure, task, smaller, point)
    if not given:
        miss, remedy = describe_pole_miss(problem, structure, task, first)
        raise Refusal(
            f"The LMIs hold for the continuous loop, but no solution was found that holds on the "
            f"sampled one: {miss}. {remedy}, or {WITHOUT_LMI}."
        )


def _synthesis(problem: Problem, options: TuningOptions) -> StaticGainProblem:
    prompt = replace(problem, plant=replace(problem.plant, dead_time=0.0), sampling=None)
    if problem.family:
        prompt = replace(prompt, family=replace(problem.family, dead_time=0.0))
    task = tuning_problem(prompt, structure_of(prompt, options), options.norm_limits())
    plant = task.box.plants[0]
    sizes = np.linalg.norm(plant.C, axis=1, keepdims=True) + 1e-300
    for faulty, cause in (
        (plant.order > _MOST_STATES, f"it takes up to {_MOST_STATES} states, not {plant.order}"),
        (plant.D.any() or plant.Dyw.any(), "it needs D = 0 and Dyw = 0"),
        (np.linalg.matrix_rank(plant.C / sizes) < len(sizes), "it needs independent measurements"),
    ):
        if faulty:
            raise InputError("controller.method", cause, "Remove it, to use the default design")
    channels = tuple(NormChannel(n.box.plants, n.name == "h2", n.limit) for n in task.norms)
    region, box = task.poles.region, task.box
    rate = typical_rate(problem.plant, problem.region)
    hint = feasible_gains(prompt, options) if len(plant.C) < plant.order else None
    return StaticGainProblem(
        channels, region, rate, box.used, box.delta, box.common, problem.budget, hint
    )


def _shrinking(
    synthesis: StaticGainProblem, last: StaticGainSolution, task: TuningProblem
) -> Iterator[tuple[StaticGainSolution, Iterate]]:
    """Each solution with how it does on the sampled loop, whose misses shrink the next region."""
    pieces, shares = synthesis.region.pieces, np.zeros(len(synthesis.region.pieces))
    solved, safety, failures = shares, 0.005, 0
    solution: StaticGainSolution | None = last
    for _ in range(_SHRINKINGS):
        if solution is None:
            shares, failures = (shares + solved) / 2, failures + 1
        else:
            last, point = solution, task.assess(solution.K, draws=AUDIT_DRAWS)
            yield solution, point
            safety *= 2 if point.violation < 0 else 1
            solved, shares = shares, shares + _misses(task, point, pieces, safety)
        if failures > 2 or synthesis.budget.expired:
            return
        synthesis.budget.report("Solving the LMIs for a smaller region")
        smaller = Region(tuple(map(shrink_piece, pieces, shares)))
        solution = synthesize(replace(synthesis, region=smaller), last)


def _misses(
    task: TuningProblem, point: Iterate, pieces: tuple[Piece, ...], safety: float
) -> list[float]:
    """How much to shrink each piece by."""
    if point.violation < 0:
        return [safety] * len(pieces)
    slow = task.poles.slow(task.box.close(point.K, point.corners["poles"]))
    excess = np.array([task.poles.excess(piece, slow, None).max() for piece in pieces])
    # A delay hurts the fastest poles most, whichever edge they then cross.
    fastest = np.array([isinstance(piece, Disc | RightOf) for piece in pieces])
    excess = np.where(fastest, point.violation, excess)
    return list(np.where(excess > 0, np.minimum(excess + safety, 0.15), 0.0))


def _sampled(
    problem: Problem,
    structure: Structure,
    task: TuningProblem,
    solution: StaticGainSolution,
    point: Iterate,
) -> Controller:
    """The LMIs' bound is not about the sampled loop, whose own norm may pass it."""
    found = controller_of(problem, structure, task, point)
    facts: dict[str, Json] = {**found.facts, "lmi_gamma": solution.gamma}
    return replace(found, gamma=max(solution.gamma, found.gamma or 0.0), facts=facts)


def _no_solution(synthesis: StaticGainProblem) -> Refusal:
    """Names the requirements without which the LMIs have a solution."""
    if synthesis.budget.expired:
        return Refusal(OUT_OF_TIME)
    binding = [name for name, easier in _relaxations(synthesis) if synthesize(easier)]
    cause = f"They have one without {', or without '.join(binding)}" if binding else ""
    return Refusal(
        f"{NO_SOLUTION} "
        f"{cause or 'No single requirement is the cause'}. Ask for less, or {WITHOUT_LMI}."
    )


def _relaxations(full: StaticGainProblem) -> Iterator[tuple[str, StaticGainProblem]]:
    if full.delta:
        yield f"δ = {full.delta:g}", replace(full, delta=0.0)
    if len(full.channels) > 1:
        yield "the bounds on norms", replace(full, channels=full.channels[:1])
    if not full.used.all():
        yield "the pattern", replace(full, used=np.ones_like(full.used))
    for piece in full.region.pieces:
        others = [other for other in full.region.pieces if other is not piece]
        stable = [LeftOf(piece.edge / 1000)] if isinstance(piece, LeftOf) else []
        yield str(piece), replace(full, region=Region((*stable, *others)))
