"""From a controller to the cheapest implementation of it that certifies.

`realize` gives implementations in order of cost, and `certify` takes the first that keeps the
method's requirements and is proved. If none is, `explain` says which claim fails, by how much, and
what to change.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fixloop import InputError, Refusal
from fixloop.backends.c.render import render
from fixloop.checker.balls import precision
from fixloop.checker.reader.program import read_back
from fixloop.checker.record import as_system
from fixloop.checker.statement import Statement
from fixloop.design.controller import Controller
from fixloop.design.unmet import Unmet, nominal_misses
from fixloop.ir.passes import optimize
from fixloop.ir.realization import Realization
from fixloop.lti.laws import Law, feedback
from fixloop.lti.plant import Plant, Sampling
from fixloop.lti.poles import format_pole
from fixloop.realize.candidates import implementations
from fixloop.realize.implementation import Implementation
from fixloop.region import Piece, Sector
from fixloop.requirements import Metric
from fixloop.spec.problem import CodeOptions, Problem, assumptions_of
from fixloop.spec.requirements import RequirementsSection, meets
from fixloop.witness.prover import ClaimTargets, Inaccurate, MarginShort, NoEnvelope, Proved, prove
from fixloop.witness.region import OffCentre, RegionFault, TooWide, WorstPole
from fixloop.witness.uncertain import OutOfSplits

_NARROW = "narrow the ranges in [uncertainty]"


@dataclass(frozen=True, eq=False)
class Certified:
    """An implementation with its proof."""

    implementation: Implementation
    proved: Proved
    metrics: Sequence[Metric]  # the method's, measured on the rounded controller
    passed_over: int  # how many cheaper implementations failed


def certify(problem: Problem, controller: Controller, code: CodeOptions) -> Certified:
    """Raises Refusal with the reason of the implementation that came nearest."""
    if problem.loop_plant(controller.law.measures_state).D.any():
        cause = "the plant passes its input straight to its output, so the loop needs a delay"
        raise InputError("sampling.delay", cause, "Set it to 1")
    failures: list[Refusal] = []
    fragile: list[Realization] = []
    for candidate in implementations(problem, controller.law, code):
        if candidate.ideal in fragile:
            continue
        try:
            implementation = replace(candidate, program=optimize(candidate.program, code.cpu))
            metrics = _measure_requirements(problem, controller, implementation)
            proved = _prove_of_the_c(problem, controller, implementation, code.description)
            return Certified(implementation, proved, metrics, len(failures))
        except Refusal as fault:
            failures.append(fault)
            if isinstance(fault, OffCentre) or (
                isinstance(fault, Unmet) and _law_misses(problem, controller.law)
            ):
                break  # no word length mends the law itself
            if isinstance(fault, TooWide | OutOfSplits | MarginShort) and problem.delta is not None:
                fragile.append(candidate.ideal)  # more bits cannot narrow the box
    raise _refusal(problem, controller, failures)


def _law_misses(problem: Problem, law: Law) -> bool:
    return bool(nominal_misses(problem, law, law.system(problem.period)))


def _refusal(problem: Problem, controller: Controller, failures: list[Refusal]) -> Refusal:
    """A missed requirement comes first, since all else may have been proved."""
    if short := [x for x in failures if isinstance(x, MarginShort)]:
        asked = problem.requirements.with_defaults(controller.assumed)
        return _margin_refusal(problem, asked, short[-1])
    if isinstance(failures[-1], Unmet):
        return failures[-1]
    return Refusal(explain(problem, controller.law, failures))


def _margin_refusal(problem: Problem, asked: RequirementsSection, fault: MarginShort) -> Unmet:
    """Whether the bound is broken, or is only too near to the truth to be proved."""
    plants = " and the plant's ranges" if problem.family else ""
    if not meets(fault.key, fault.found, fault.wanted):
        return Unmet(
            asked, {fault.key: fault.found}, f"At its worst over the box{plants}, the loop has"
        )
    if fault.proved is None:
        return Unmet(
            asked, {fault.key: fault.found}, "No bound can be proved, though the worst found is"
        )
    return Unmet(
        asked, {fault.key: fault.proved}, f"Over the box{plants}, the best that is proved is"
    )


def _prove_of_the_c(
    problem: Problem, controller: Controller, implementation: Implementation, description: str
) -> Proved:
    """Proves the claims of what the C computes, as `verify` will.

    The proof keeps the program that the C was written from, which computes the same, and has the
    names and comments.
    """
    setting = assumptions_of(problem)
    forms = implementation.ideal, implementation.rounded, implementation.program
    measures_state = controller.law.measures_state
    statement = Statement(description, setting, measures_state, controller.zones, *forms)
    measurements = problem.signals.measurements if problem.signals else []
    accuracy = {x.name: x.accuracy for x in measurements if x.accuracy}
    margins = problem.requirements.with_defaults(controller.assumed).proved_limits()
    targets = ClaimTargets(problem.delta, accuracy, controller.prove_pole_radius, margins)
    read = read_back(statement.program, render(statement.program, []))
    proved = prove(replace(statement, program=read), targets, problem.budget)
    return replace(proved, proof=replace(proved.proof, statement=statement))


def _measure_requirements(
    problem: Problem, controller: Controller, implementation: Implementation
) -> list[Metric]:
    """Holds the rounded controller to the spec's requirements, and to the method's own."""
    whole = as_system(implementation.rounded, implementation.program.period)
    rounded = whole.with_inputs([x.role != "feedforward" for x in implementation.rounded.inputs])
    if misses := nominal_misses(problem, controller.law, rounded):
        raise Unmet(problem.requirements, misses)
    metrics = [metric for x in controller.requirements for metric in x.measure(rounded)]
    for x in metrics:
        if x.limit is not None and not x.value <= x.limit:
            value, limit = (f"{figure:.4g} {x.unit}".strip() for figure in (x.value, x.limit))
            raise Refusal(f"The rounded controller's {x.name} is {value}, above {limit}.")
    return metrics


def explain(problem: Problem, law: Law, failures: list[Refusal]) -> str:
    """The message for the failure that came nearest to a certificate."""
    if inaccurate := [x for x in failures if isinstance(x, Inaccurate)]:
        return str(min(inaccurate, key=lambda x: x.ratio))
    if saturating := [x for x in failures if isinstance(x, NoEnvelope)]:
        return str(saturating[-1])
    if wide := [x for x in failures if isinstance(x, TooWide)]:
        with precision():
            nearest = max(wide, key=lambda x: x.search.corners.breaking_scale(x.delta) or x.delta)
            return _too_wide(problem, nearest)
    if isinstance(failures[-1], OffCentre):  # it ends the search, since no word length mends it
        return _off_centre(problem, law, failures[-1])
    if isinstance(failures[-1], OutOfSplits):
        remedy = "Narrow the ranges in [uncertainty], or give the loop more damping or margin"
        return f"The proof cannot cut the ranges finer: {str(failures[-1]).rstrip('.')}. {remedy}."
    cause = str(failures[-1]).rstrip(".")
    remedy = "Use 32-bit signals, a larger δ, or a loop with more margin"
    return f"{cause[:1].upper()}{cause[1:]}. {remedy}."


def _too_wide(problem: Problem, fault: TooWide) -> str:
    box = f"coefficients within ±{100 * fault.delta:.3g} %"
    if fault.worst_pole:
        cause = f"Region fails{_which(fault)}: some {box} put {_misses(problem, fault.worst_pole)}"
    else:
        cause = (
            f"Region is not proved{_which(fault)}: with {box} a pole comes too near the region's "
            "edge, or the loop's modes are too strongly coupled to bound, as behind a long delay"
        )
    widest = fault.search.widest(most=fault.delta) if fault.delta else None
    if widest is None:
        return f"{cause}. Widen the region, or move the poles away from its edge."
    if fault.parameters:  # another plant may tolerate less
        limit = f"With that plant, this controller tolerates δ = {widest.delta:g}"
        return f"{cause}. {limit}: ask for no more, widen the region, or {_NARROW}."
    limit = f"This controller tolerates δ = {widest.delta:g}"
    return f"{cause}. {limit}: ask for that, or widen the region."


def _which(fault: RegionFault) -> str:
    """Such as " for k = 2, tau = 0.5": the plant of an uncertain one's ranges."""
    values = ", ".join(f"{name} = {x:.4g}" for name, x in (fault.parameters or {}).items())
    return f" for {values}" if values else ""


def _off_centre(problem: Problem, law: Law, fault: OffCentre) -> str:
    sampling = assumptions_of(problem).sampling
    loop = f"the loop sampled at {1 / sampling.period:g} Hz with delay = {sampling.delay}"
    cause = f"even with exact coefficients, {loop} has {_misses(problem, fault.worst_pole)}"
    return f"Region fails{_which(fault)}: {cause}. {_remedy(problem, sampling, law, fault)}."


def _remedy(problem: Problem, sampling: Sampling, law: Law, fault: OffCentre) -> str:
    controller, plant = feedback(law, problem.period), problem.loop_plant(law.measures_state)
    opposite = replace(controller, C=-controller.C, D=-controller.D)
    if plant.close(opposite).is_stable() and not plant.close(controller).is_stable():
        convention = "u = -K x" if law.measures_state else "u = C (reference - y)"
        return f"The opposite sign would make the loop stable: fixloop's convention is {convention}"
    family = problem.family
    failed = family.at(fault.parameters) if family and fault.parameters else problem.plant
    prompt = replace(problem, sampling=replace(sampling, delay=0))
    is_late = sampling.delay > 0 and _holds(prompt, law, failed)
    pole = fault.worst_pole.pole
    if pole.real < 0 and (resonance := _resonance(problem, law, failed, pole)):
        return resonance
    if family and _holds(problem, law, problem.plant):
        is_gain_limit = is_late and pole.real > 0
        change = "lower the gains" if is_gain_limit else "change the controller, widen the region"
        return f"The nominal loop holds: {change}, or {_NARROW}"
    if is_late:
        return "It would hold with no delay: lower the gains, or raise sampling.rate"
    return "Change the controller, widen the region, or raise sampling.rate"


def _holds(problem: Problem, law: Law, plant: Plant) -> bool:
    controller = feedback(law, problem.period)
    poles = problem.loop_plant(law.measures_state, plant).close(controller).s_poles()
    is_inside = problem.region.holds(poles, problem.fast_poles())
    return is_inside and not problem.own_ringing(controller.s_poles(), poles).size


def _resonance(problem: Problem, law: Law, plant: Plant, pole: complex) -> str | None:
    """The remedy if a ringing pole of the controller is to blame for this pole of the loop.

    It is if no other open-loop pole is nearer, or if `pole` would be excused were it the delay's.
    """
    controller = feedback(law, problem.period)
    own, met = controller.s_poles(), problem.loop_plant(law.measures_state, plant)
    ringing = own[problem.region.rings(own)]
    if not ringing.size:
        return None
    open_loop = np.append(own, met.system().s_poles())
    is_nearest = abs(ringing - pole).min() <= abs(open_loop - pole).min()
    is_fast = problem.region.holds(met.close(controller).s_poles(), problem.fast_poles())
    if not (is_nearest or is_fast):
        return None
    place = format_pole(ringing[ringing.real.argmax()])
    cause = f"The controller itself rings, at s = {place}, and only the delay's poles are excused"
    return f"{cause}. Damp that pole of the controller, or widen the region"


def _misses(problem: Problem, worst_pole: WorstPole) -> str:
    """Where a pole is, and which edges of the region it misses."""
    s = worst_pole.pole
    if s.real > 0:
        return f"an unstable pole at s = {format_pole(s)}"
    broken = [x for x in problem.region.pieces if x.excess(np.array([s]))[0] > 0]
    misses = " and ".join(_miss(piece, s) for piece in broken)
    zone = f"its zone by {worst_pole.excess:.3g} rad/s"
    return f"a pole at s = {format_pole(s)}, which misses {misses or zone}"


def _miss(piece: Piece, s: complex) -> str:
    if isinstance(piece, Sector):
        return f"{piece} with a damping of {-s.real / abs(s):.4g}"
    return f"{piece} by {piece.excess(np.array([s]))[0]:.3g} rad/s"
