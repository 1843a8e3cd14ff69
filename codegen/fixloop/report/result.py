"""The contents of result.json."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from fixloop.checker.record import FORMAT, proved_result
from fixloop.design.controller import Controller
from fixloop.ir.passes import report
from fixloop.lti.laws import Law, Pid, StateFeedback
from fixloop.lti.systems import StateSpace
from fixloop.realize.implementation import shortest_word
from fixloop.report.performance import Performance
from fixloop.report.warnings import cost_warnings, plain_sentences
from fixloop.spec.job import Job, choices
from fixloop.witness.certify import Certified


def designed(problem: Job, controller: Controller) -> dict[str, Any]:
    return _head(problem.spec.name, "designed") | {"design": _plain(_design(problem, controller))}


def refused(name: str, reason: str) -> dict[str, Any]:
    return _head(name, "refused") | {"reason": reason}


def certified(problem: Job, controller: Controller, built: Certified) -> dict[str, Any]:
    implementation, proof, target = built.implementation, built.proved.proof, problem.spec.target
    design = _design(problem, controller)
    # Only the LMIs guarantee a cost of their own; other methods' figures are estimates.
    if problem.options.stated().get("method") != "lmi" or "gamma" not in design:
        design["gamma"] = proof.certificate.gamma
    realization = {
        "structure": implementation.ideal.structure,
        "summary": implementation.summary,
        "cheaper_ones_refused": built.passed_over,
        "shortest_word_length": shortest_word(
            implementation.ideal, proof.certificate.largest_delta
        ),
    }
    measured = {
        "worst_gamma_found": built.proved.worst_gamma_found,
        "promises": [asdict(x) for x in built.promises],
    }
    rest = {
        "realization": realization,
        "measured": measured,
        "cost": report(implementation.program, target.cpu, target.clock_hz),
        "spec": choices(problem),
    }
    head = _head(problem.spec.name, "certified") | {"design": design}
    return dict(_plain(head | proved_result(proof) | rest))


def assessed(
    result: Mapping[str, Any], performance: Performance, warnings: Iterable[str]
) -> dict[str, Any]:
    """A `certified` result with the loop's measured figures, and all its warnings."""
    measured = _plain(performance.measured()) | result["measured"]
    every = plain_sentences([*warnings, *cost_warnings(result["cost"])])
    return {**result, "measured": measured, "warnings": every}


def _head(name: str, status: str) -> dict[str, Any]:
    return {"format": FORMAT, "name": name, "status": status}


def _design(problem: Job, controller: Controller) -> dict[str, Any]:
    law = controller.law
    loop = problem.closed_loop(law)
    in_z = problem.sampling is None and problem.period is not None
    poles = sorted(loop.poles() if in_z else loop.s_poles(), key=lambda x: (-x.real, x.imag))
    gamma = {} if controller.gamma is None else {"gamma": controller.gamma}
    where = {"poles": [[x.real, x.imag] for x in poles], "poles_in": "z" if in_z else "s"}
    return _gains(law) | gamma | where | dict(controller.facts)


def _gains(law: Law) -> dict[str, Any]:
    if isinstance(law, Pid):
        plain_pi = not law.kd and law.setpoint_weight == 1
        return {"kp": law.kp, "ki": law.ki} if plain_pi else asdict(law)
    if isinstance(law, StateFeedback):
        return {name: gain for name, gain in vars(law).items() if gain is not None}
    model = law.model
    matrices = {key: getattr(model, key) for key in ("A", "B", "C", "D", "period")}
    if law.tracked is None and model.D.size == 1:
        return _transfer_function(model) | matrices
    return matrices | ({} if law.tracked is None else {"tracked": law.tracked})


def _transfer_function(model: StateSpace) -> dict[str, Any]:
    """By det(sI - A + BC) = det(sI - A)(1 + C (sI - A)⁻¹ B)."""
    den, closed = (
        np.atleast_1d(np.poly(np.linalg.eigvals(A))).real
        for A in (model.A, model.A - model.B @ model.C)
    )
    return {"num": closed + (model.D.item() - 1) * den, "den": den}


def _plain(value: Any) -> Any:
    """In JSON's own types. It has no infinity or NaN, so those become null."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None
    return value
