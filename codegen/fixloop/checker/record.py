"""The parts of result.json that follow from a proof.

A build writes them from here, and `verify` works them out again and compares.
"""

import hashlib
import json
from typing import Any

import numpy as np

from fixloop.checker.codec import encode
from fixloop.checker.membership import paired_terms
from fixloop.checker.reader.program import source_paths
from fixloop.checker.statement import Proof
from fixloop.ir import Port, Program
from fixloop.ir.realization import Realization
from fixloop.lti.systems import StateSpace

FORMAT = 2  # the one that is written. Every earlier one is read too.
OFFSETS = ("zero", "operating_point")  # of a port. Leaving one out states that it is 0.


def digest(data: Any) -> str:
    """Of JSON data, whatever its layout in a file."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def proved_result(proof: Proof) -> dict[str, Any]:
    """The sections of one loop's result.json that the proof covers, as JSON data."""
    statement, system = proof.statement, implemented(proof)
    family = statement.setting.family
    ranges = {x.name: [x.low, x.high] for x in family.parameters} if family else None
    claims = encode(proof.certificate) | {"uncertainty": ranges}
    margins = claims.pop("margins") or {}
    return {
        "name": statement.program.name,
        "status": "certified",
        "implemented": {"period": system.period}
        | {key: getattr(system, key).tolist() for key in "ABCD"},
        "certificate": {k: x for k, x in claims.items() if x is not None} | margins,
        "coefficients": [
            {"name": label, "ideal": float(ideal.gain), "rounded": float(rounded.gain)}
            for label, ideal, rounded in paired_terms(statement.ideal, statement.rounded)
            if not ideal.exact
        ],
        "code": interface(statement.program),
    }


def interface(program: Program) -> dict[str, Any]:
    """`code` in result.json."""
    header, source = source_paths(program.name)
    return {
        "header": header,
        "sources": [source],
        "inputs": [_port(x) for x in program.step.inputs],
        "outputs": [_port(x) for x in program.step.outputs],
    }


def implemented(proof: Proof) -> StateSpace:
    """The linear system that the C computes, from its inputs to its outputs, in physical units."""
    return as_system(proof.statement.rounded, proof.statement.program.period)


def as_system(controller: Realization, period: float) -> StateSpace:
    """The controller in doubles, from all its inputs, sampled every `period` seconds."""
    forms, n = controller.forms(), len(controller.states)
    targets = [f"next.{x}" for x in controller.states] + [f"out.{x}" for x in controller.outputs]
    leaves = [f"state.{x}" for x in controller.states] + [f"in.{x.name}" for x in controller.inputs]
    S = np.array([[float(forms[target].get(leaf, 0)) for leaf in leaves] for target in targets])
    return StateSpace(S[:n, :n], S[:n, n:], S[n:, :n], S[n:, n:], period)


def _port(port: Port) -> dict[str, Any]:
    stated = {"name": port.name, "ctype": port.ctype, "lsb": float(port.lsb), "unit": port.unit}
    return stated | {key: value for key in OFFSETS if (value := getattr(port, key))}
