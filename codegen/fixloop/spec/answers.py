"""What a spec asks of a proof."""

from collections.abc import Mapping
from typing import Any

from fixloop import InputError
from fixloop.checker.balls import require
from fixloop.checker.codec import encode
from fixloop.checker.statement import Assumptions, Proof
from fixloop.spec.problem import Problem

_WORDS = {"family": "uncertainty", "ranges": "range of a sensor", "limits": "limit of an actuator"}


def assumptions_of(problem: Problem) -> Assumptions:
    """Raises InputError unless the spec has all that a build needs."""
    signals = problem.spec.signals
    if problem.sampling is None:
        raise InputError(
            "sampling", "a build needs a sample rate", "Add [sampling], with its rate in Hz"
        )
    if signals is None:
        cause = "a build needs the signals' ranges and limits"
        raise InputError("signals", cause, "Add [signals] with measurements and actuators")
    if problem.options.delta_set == "common":
        cause = "rounding moves each gain by itself, so a build needs the independent box"
        raise InputError("controller.delta_set", cause, "Remove it, or use `fixloop design`")
    return Assumptions(
        plant=problem.plant,
        family=problem.family,
        sampling=problem.sampling,
        region=problem.region,
        ranges=tuple(x.range for x in signals.measurements),
        limits=tuple((x.low, x.high) for x in signals.actuators),
    )


def choices(problem: Problem) -> dict[str, Any]:
    """What else in a spec shapes its C. It is recorded, so that a stale build can be told."""
    sections = {"name", "controller", "signals", "target"}
    return problem.spec.model_dump(mode="json", include=sections, exclude_defaults=True)


def check_answers(proof: Proof, recorded: Mapping[str, Any], problem: Problem) -> None:
    """The proof is about this spec's plant and hardware, and meets its region, δ and accuracies."""
    proved, asked = encode(proof.statement.setting), encode(assumptions_of(problem))
    for key, value in asked.items():
        require(
            proved[key] == value, f"The build is for another {_WORDS.get(key, key)} than the spec."
        )
    claims, delta = proof.certificate, problem.options.delta or 0.0
    require(claims.delta >= delta, f"The build has δ = {claims.delta:g}; the spec asks {delta:g}.")
    terms = [term for row in proof.statement.ideal.rows for term in row.terms]
    is_hollow = all(x.exact for x in terms) and any(abs(x.gain) != 1 for x in terms)
    require(not (delta and is_hollow), "The build's δ applies to no coefficient.")
    for sensor in problem.spec.signals.measurements if problem.spec.signals else ():
        bound = claims.error_bound.get(sensor.name)
        holds = bound is not None and bound <= (sensor.accuracy or bound)
        require(holds, f"The build does not measure {sensor.name} as the spec asks.")
    now = choices(problem)
    for key in sorted(now.keys() | recorded.keys()):
        require(now.get(key) == recorded.get(key), f"The spec's {key} has changed since the build.")
