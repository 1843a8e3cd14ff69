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

With [requirements], or with the objective "iae", the same gains and the same descent serve
`design.multiobjective.synthesis`, which states that problem.

Nothing here is proved: `fixloop.checker` proves the region and γ of the rounded controller.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np

from fixloop.design.controller import Controller
from fixloop.design.multiobjective.defaults import usual_defaults
from fixloop.design.multiobjective.structure import GainStructure
from fixloop.design.multiobjective.synthesis import synthesize, tunes_to_requirements
from fixloop.design.multiobjective.weight import (
    state_references,
    with_reference_gain,
    with_references,
)
from fixloop.design.registry import read_options
from fixloop.design.structured import TuningOptions, advice
from fixloop.design.structured.problem import Structure, TuningProblem, structure_of, tuning_problem
from fixloop.design.structured.search import GainSearch, initial_guesses
from fixloop.lti import Matrix
from fixloop.lti.laws import Law, StateFeedback
from fixloop.optimize.descent import Iterate
from fixloop.optimize.worst_case import ENUMERATED_GAINS
from fixloop.spec.controller import LmiOptions
from fixloop.spec.problem import Problem


def design(problem: Problem, options: TuningOptions) -> Iterator[Controller]:
    """The best controller found, then safer ones."""
    if tunes_to_requirements(problem, options):
        gains = gain_structure(problem, options)
        defaults = usual_defaults(gains, is_pi=options.structure == "pi")
        yield from synthesize(gains, defaults, lambda x: gain_structure(x, options))
        return
    structure = structure_of(problem, options)
    task = tuning_problem(problem, structure, options.norm_limits())
    if isinstance(options, LmiOptions) and options.method == "lmi":
        from fixloop.design.lmi.structured import convex_designs  # cvxpy is slow to import

        yield from convex_designs(options, structure, task)
        return
    for point in tune(structure, task, thorough=options.thorough):
        weight = options.given_weight if structure.integral else None
        yield task.controller(structure.law(point.K, 1.0 if weight is None else weight), point)


def gain_structure(problem: Problem, options: TuningOptions) -> GainStructure:
    """A PI, a PID or a static gain, as `design.multiobjective` takes it."""
    gains = structure_of(problem, options)
    task = tuning_problem(problem, gains, options.norm_limits())
    plant, integral = problem.loop_plant(gains.measures_state), gains.integral
    law: Callable[[Matrix, float], Law] = gains.law
    tracked = np.eye(len(plant.C))
    stepped = partial(
        with_references, gains.augment, plant, tracked, tracked, len(tracked) * integral
    )
    if gains.measures_state:
        follows = integral or problem.requirements.has_step_bounds
        tracked = problem.plant.C[: None if follows else 0]
        stepped = partial(state_references, problem, gains.augment, plant, integral)
        law = partial(_state_feedback, gains) if follows else law
    richer = {}
    if options.structure == "pi" and not options.adjustable:
        pid = read_options(options.stated() | {"structure": "pid"})
        assert isinstance(pid, TuningOptions)
        richer['with structure = "pid"'] = partial(gain_structure, problem, pid)
    return GainStructure(
        task=task,
        guesses=initial_guesses(gains, task),
        augment=gains.augment,
        law=law,
        describe=task.controller,
        tracked=tracked,
        stepped=stepped,
        weight=options.given_weight if integral else 1.0,
        options=options,
        integral=integral,
        measures_state=gains.measures_state,
        may_drop_gains=gains.may_drop_gains,
        richer=richer,
    )


def _state_feedback(gains: Structure, K: Matrix, weight: float) -> Law:
    law = gains.law(K)
    assert isinstance(law, StateFeedback)
    return with_reference_gain(gains.problem, law, weight)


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
