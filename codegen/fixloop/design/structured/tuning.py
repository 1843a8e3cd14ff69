"""How a PI, a PID or a static gain is tuned.

A PI is u = kp e + ki ∫e. With the integral as one more state and measurement of the plant, it is
the static gain u = -K y with K = [kp, ki]. The other structures become such a gain in the same way.
The plant is the one that the C will meet: sampled, with its delay. The problem is then

    minimize over K     max ‖T_zw(P, K̃)‖
    subject to          the poles of the loop (P, K̃) lie in the region,
                        each further norm of that loop is within its bound,

where the maximum and the constraints run over the nominal plant and each vertex P of an uncertain
one, and over all gains K̃ with |K̃ - K| ≤ δ |K|, entry by entry. T_zw is the loop from the
disturbance w to the output z, and its norm is H-infinity or H2. Rounding to fixed point keeps the
gains within that box, which is why the design is for all of it.

Two things are added, which `problem` states: a small penalty on gains that would amplify the
sensors' rounding, and far edges on the sides where the region is open.

The problem is neither convex nor smooth, so it is solved locally, from several starts:

1. `initial_guesses` shapes the loop at many crossover frequencies.
2. `GainSearch.attempts` moves the best of those until the poles lie in the region.
3. `GainSearch.best` lowers the norm, by the descent of `optimize.descent`. At each step,
   `optimize.worst_case` finds the worst corners of the box, and the gradients there.
   With more gains than a PID has, `GainSearch.restart` descends again while that helps.
4. `GainSearch.safer` tunes again, for a wider box and with the poles further inside. Those designs
   are computed only if the certificate cannot be found for the earlier ones.
5. A norm hardly sees the integral gain. So where no decay is asked, `GainSearch.speed_up` gives up
   3 % of the norm for a faster integral. `GainSearch.prune` zeroes static gains that do nothing.

Nothing here is proved: `fixloop.checker` proves the region and γ of the rounded controller.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

from fixloop import Refusal
from fixloop.design.controller import Controller
from fixloop.design.structured import TuningOptions, advice
from fixloop.design.structured.problem import Structure, TuningProblem, structure_of, tuning_problem
from fixloop.design.structured.search import GainSearch, initial_guesses
from fixloop.lti import Matrix
from fixloop.optimize.descent import Iterate
from fixloop.optimize.worst_case import ENUMERATED_GAINS
from fixloop.spec.controller import LmiOptions
from fixloop.spec.problem import Problem


def design(problem: Problem, options: TuningOptions) -> Iterator[Controller]:
    """The best controller found, then safer ones."""
    structure = structure_of(problem, options)
    task = tuning_problem(problem, structure, options.norm_limits())
    if isinstance(options, LmiOptions) and options.method == "lmi":
        from fixloop.design.lmi.structured import convex_designs  # cvxpy is slow to import

        yield from convex_designs(options, structure, task)
        return
    for point in tune(structure, task, thorough=options.thorough):
        yield task.controller(structure.law(point.K), point)


def tune(
    structure: Structure, task: TuningProblem, starts: Sequence[Matrix] = (), thorough: bool = False
) -> Iterator[Iterate]:
    """The best gains found from these starts and the usual guesses, then those of wider margins."""
    guesses = [*starts, *initial_guesses(structure, task)]
    advice.require_movable_modes(task, structure.integral)
    search = GainSearch(task, task.problem.budget, thorough)
    best = search.best(advice.require_feasible(search.attempts(guesses, search.descents)))
    # One descent settles a few gains. For the least gain, restarts bought little and raised γ.
    if task.free_gains > ENUMERATED_GAINS and task.requirements[0].key != "gain":
        best = search.restart(best)
    for result in chain([best], search.safer(best)):
        if structure.integral and not task.problem.region.decay:
            result = search.speed_up(result)
        yield (search.prune(result) if structure.may_drop_gains else result).point


def is_feasible(problem: Problem, options: TuningOptions) -> bool:
    """Whether gains are found that meet the requirements. It is quick, and False is no proof."""
    structure = structure_of(problem, options)
    task = tuning_problem(problem, structure, options.norm_limits())
    try:
        advice.require_movable_modes(task, structure.integral)
    except Refusal:
        return False
    attempts = GainSearch(task, problem.budget).attempts(initial_guesses(structure, task))
    return any(attempt.met for attempt in attempts)
