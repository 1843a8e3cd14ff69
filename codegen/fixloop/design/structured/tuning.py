"""What the user is told: the figures of a design, or how near the search came.

Finds gains that meet the requirements, before any of them is tuned.

Tunes the gains directly on the loop as it will run, for the worst case over the box.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from fixloop import Refusal
from fixloop.design.controller import Controller
from fixloop.design.structured import TuningOptions
from fixloop.design.structured.initial_guesses import initial_guesses
from fixloop.design.structured.problem import effort_plant, h2_plant, tuning_problem
from fixloop.design.structured.search import Backoff, GainSearch, SearchResult
from fixloop.design.structured.structures import PidGains, Structure, structure_of
from fixloop.lti import Json, Matrix
from fixloop.lti.controllability import Scaling, typical_rate
from fixloop.lti.laws import Law
from fixloop.lti.norms import h2_norm, hinf_norm
from fixloop.lti.poles import format_pole
from fixloop.lti.systems import StateSpace, z_to_s
from fixloop.optimize.descent import Iterate, NormRequirement, TuningProblem
from fixloop.requirements import Metric
from fixloop.spec.controller import LmiOptions
from fixloop.spec.problem import Problem

_ROUNDING = 1e-9  # of a pole's size: a smaller imaginary part is not shown
_NAMES = {"hinf": "H-infinity norm", "h2": "H2 norm", "effort": "control effort"}
# Factors on δ, and margins. The proof is nearly exact for one input, and coarser for several.
_ONE_INPUT = ((1.005, 0.001), (1.05, 0.005), (1.25, 0.02), (2.0, 0.08))
_SEVERAL = ((1.15, 0.005), (1.5, 0.02), (2.2, 0.05), (4.0, 0.12))
_UNCERTAIN_MARGIN = 0.015  # with less, the proof must split the plant's ranges very finely
_STARTS = 6


def controller_of(
    problem: Problem, structure: Structure, task: TuningProblem, found: Iterate
) -> Controller:
    """The law, with the worst norms that were found in the spec's own box."""
    point = task.assess(found.K, found)
    worst = {norm.name: norm.worst_at(point) for norm in task.norms}
    facts: dict[str, Json] = {f"worst_{name}": value for name, value in worst.items()}
    return with_requirements(
        problem, task, structure.law(point.K), worst[task.norms[0].name], facts
    )


def with_requirements(
    problem: Problem, task: TuningProblem, law: Law, gamma: float, facts: dict[str, Json]
) -> Controller:
    """The controller, whose further norms are measured again once it has been rounded."""
    further = [norm for norm in task.norms if norm.name != "hinf" or norm.limit]
    promises = partial(_measure, problem, law, further) if further else None
    return Controller(law, gamma, facts, promises=promises)


def _measure(
    problem: Problem, law: Law, norms: Sequence[NormRequirement], whole: StateSpace
) -> list[Metric]:
    plant = problem.loop_plant(law.measures_state)
    feedback = whole.with_inputs(slice(law.references, law.references + len(plant.C)))
    measures = {
        "hinf": lambda: hinf_norm(plant.close(feedback)),
        "h2": lambda: h2_norm(h2_plant(problem, plant).close(feedback)),
        "effort": lambda: hinf_norm(effort_plant(plant, plant.inputs).close(feedback)),
    }
    return [Metric(_NAMES[norm.name], measures[norm.name](), norm.limit) for norm in norms]


def require_movable_modes(problem: Problem, task: TuningProblem, integrates: bool) -> None:
    """Refuses at once if a mode outside the region is beyond the reach of any gain."""
    plant, region = task.box.plants[0], problem.region
    scaled = Scaling.of(plant, typical_rate(problem.plant, region)).apply(plant)
    for value in np.linalg.eigvals(scaled.A).astype(np.complex128):
        s = _in_s(value, scaled.period, plant.period, typical_rate(problem.plant, region))
        is_fast = s.real < -region.own_fast_rate(plant.period)
        if is_fast or region.holds(np.array([s + 1e-9 * abs(s) + 1e-300])):
            continue
        pencil = scaled.A - value * np.eye(plant.order)
        sensors = scaled.C / (np.linalg.norm(scaled.C, axis=1, keepdims=True) + 1e-300)
        for fault, test, remedy in (
            ("uncontrollable", np.hstack([pencil, scaled.B]), "an actuator that moves it"),
            ("unobservable", np.vstack([pencil, sensors]), "a sensor that sees it"),
        ):
            sizes = np.linalg.svd(test, compute_uv=False)
            if sizes[-1] < 1e-13 * sizes[0]:
                change = "Widen the region" if s.real < 0 else "Check the model"
                raise Refusal(
                    f"The mode at s = {format_pole(s, _ROUNDING)} is {fault}, and lies outside the "
                    f"region ({region}), so no gain can move it there. "
                    f"{_integrator_hint(integrates, s)}{change}, or add {remedy}."
                )


def _in_s(value: complex, step: float | None, period: float | None, rate: float) -> complex:
    value = value if abs(value) > 1e-12 else 0j
    if step is None or period is None:
        return value * rate
    return complex(z_to_s(np.array([1 + step * value]), period)[0])


def _integrator_hint(integrates: bool, s: complex) -> str:
    return "A plant's zero at s = 0 does this to an integrator. " if integrates and not s else ""


def infeasibility(
    problem: Problem, structure: Structure, attempts: Sequence[SearchResult]
) -> Refusal:
    """Says which requirement the nearest gains miss, and what to change."""
    nearest = min(attempts, key=lambda a: (not a.point.norms, a.point.violation))
    task, point = nearest.task, nearest.point
    missed = [n for n in task.norms if n.limit and point.norms.get(n.name, 0.0) > 0.99 * n.limit]
    if missed:
        name, limit = missed[0].name, missed[0].limit
        miss = f"the least {_NAMES[name]} found in the region is {point.norms[name]:.4g}"
        miss, remedy = f"{miss}, against a bound of {limit:g}", f"Raise controller.max_{name}"
    else:
        miss, remedy = describe_pole_miss(problem, structure, task, point)
    cut_short = " within the time limit" if problem.budget.expired else ""
    return Refusal(
        f"No gains were found{cut_short} that meet the requirements, which does not prove that "
        f"there are none: {miss}. {remedy}."
    )


def describe_pole_miss(
    problem: Problem, structure: Structure, task: TuningProblem, point: Iterate
) -> tuple[str, str]:
    """Where the worst pole lies, and what to change."""
    slow = task.poles.slow(task.box.close(point.K, point.corners["poles"][:1]))
    excess = [(task.poles.excess(p, slow, None), p) for p in task.poles.region.pieces]
    sizes, piece = max(excess, key=lambda pair: pair[0].max())
    pole = slow[sizes.argmax()]
    delta = problem.delta
    asked = piece in problem.region.pieces
    demand = "the region asks for" if asked else "where the region is open, the search asks for"
    miss = (
        f"with the nearest gains{f', each off by up to {delta:.3g}' if delta else ''}, a pole lies "
        f"at s = {format_pole(pole, _ROUNDING)}, and {demand} {piece}"
    )
    changes = ["Widen the region" if asked else "Set that edge in [region]"]
    if problem.sampling and not problem.plant.period:
        fastest = problem.region.max_frequency or 3 * problem.region.decay
        lag = problem.sampling.period * (problem.sampling.delay + 0.5)
        if fastest * lag > 0.05 or not math.isfinite(abs(pole)):
            changes = [
                f"Raise sampling.rate from {1 / problem.sampling.period:g} Hz",
                "widen the region",
            ]
    changes += ["lower controller.delta"] if delta else []
    changes += ["narrow the uncertainty"] if len(task.box.plants) > 1 else []
    changes += ["allow more gains in controller.pattern"] if structure.pattern else []
    if isinstance(structure, PidGains) or not structure.measures_state:
        changes += ["choose a richer structure"]
    return miss, ", or ".join(changes)


def is_feasible(problem: Problem, options: TuningOptions) -> bool:
    """Whether gains are found that meet the requirements. It is quick, and False is no proof."""
    structure = structure_of(problem, options)
    search = GainSearch(tuning_problem(problem, structure, options.norm_limits()), problem.budget)
    try:
        require_movable_modes(problem, search.task, structure.integral)
        feasible_starts(
            problem, structure, search, initial_guesses(problem, structure, search.task), enough=1
        )
    except Refusal:
        return False
    return True


def feasible_gains(
    problem: Problem, options: TuningOptions, hint: Matrix | None = None
) -> Matrix | None:
    """Gains that meet the requirements with room for the proof, from a hint or a few guesses."""
    structure = structure_of(problem, options)
    search = GainSearch(tuning_problem(problem, structure, options.norm_limits()), problem.budget)
    backoff = backoffs(problem, search.task)[1 if problem.plant.inputs > 1 else 0]
    starts = search.starts(
        initial_guesses(problem, structure, search.task), 3 if hint is None else 1
    )
    for K in starts if hint is None else [hint, *starts]:
        attempt = search.enter(K, backoff)
        if attempt.met and attempt.task.margin == backoff.margin:
            return attempt.point.K
    return None


def backoffs(problem: Problem, task: TuningProblem) -> list[Backoff]:
    """What to leave for the proof: first little, then more and more."""
    delta, few = task.box.delta, task.free.sum() <= 4
    # Rounding needs a small box even where none is asked for. It also keeps poles from coinciding.
    least = (1e-4 if problem.period else 1e-5) if few else 1e-3
    ladder = _ONE_INPUT if problem.plant.inputs == 1 else _SEVERAL
    extra = _UNCERTAIN_MARGIN if problem.family else 0.0
    return [
        Backoff(max(min(factor * delta, (1 + delta) / 2), least * 4**rung), margin + extra)
        for rung, (factor, margin) in enumerate(ladder)
    ]


def feasible_starts(
    problem: Problem, structure: Structure, search: GainSearch, gains: Sequence[Matrix], enough: int
) -> list[SearchResult]:
    """The starts that could be brought to meet the requirements; a `Refusal` if none could.

    At least `enough` are tried. If all fail, the sturdiest guess is, and then the nearest
    attempt again with less room.
    """
    backoff = backoffs(problem, search.task)[0]
    attempts: list[SearchResult] = []
    for K in search.starts(gains, _STARTS * (3 if search.thorough else 1)):
        attempts.append(search.enter(K, backoff))
        met = any(attempt.met for attempt in attempts)
        if (met and len(attempts) >= enough) or problem.budget.expired:
            break
    if not any(attempt.met for attempt in attempts):
        attempts += [search.enter(K, backoff) for K in search.most_robust_guess(gains, backoff)]
    asked = search.task.box.delta
    for delta in (math.sqrt(asked * backoff.delta), asked):
        if not any(attempt.met for attempt in attempts):
            nearest = min(attempts, key=lambda attempt: attempt.point.violation).point
            attempts.append(search.enter(nearest.K, replace(backoff, delta=delta), nearest))
    if not any(attempt.met for attempt in attempts):
        raise infeasibility(problem, structure, attempts)
    return [attempt for attempt in attempts if attempt.met]


def design(problem: Problem, options: TuningOptions) -> Iterator[Controller]:
    """The best controller found, then safer ones."""
    structure = structure_of(problem, options)
    task = tuning_problem(problem, structure, options.norm_limits())
    if isinstance(options, LmiOptions) and options.method == "lmi":
        from fixloop.design.lmi.structured import convex_designs

        yield from convex_designs(problem, options, structure, task)
        return
    for point in tune(
        problem, structure, task, initial_guesses(problem, structure, task), options.thorough
    ):
        yield controller_of(problem, structure, task, point)


def tune(
    problem: Problem,
    structure: Structure,
    task: TuningProblem,
    guesses: Sequence[Matrix],
    thorough: bool = False,
) -> Iterator[Iterate]:
    """The best gains found for `task` from these guesses, then gains with more room to spare."""
    require_movable_modes(problem, task, structure.integral)
    search = GainSearch(task, problem.budget, thorough)
    best = search.best(feasible_starts(problem, structure, search, guesses, search.descents))
    is_pid = isinstance(structure, PidGains)
    for attempt in chain([best], search.safer(best, backoffs(problem, task)[1:])):
        if structure.integral and not problem.region.decay:
            attempt = search.speed_up(attempt)
        yield (attempt if is_pid else search.prune(attempt)).point
