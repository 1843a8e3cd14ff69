"""Planted faults. Each forged proof is written out whole, so only the mathematics can catch it."""

from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

from fixloop import Refusal, api, ir
from fixloop.checker import folder
from fixloop.checker.check import check
from fixloop.checker.membership import adjustable_gains, check_adjustable
from fixloop.ir.realization import Input, Realization, Row, Term
from fixloop.lti.plant import Sampling
from fixloop.optimize import Budget
from fixloop.region import Region, Zone
from fixloop.report.claims import loop_claims
from fixloop.witness.prover import ClaimTargets, prove
from fixloop_cli.console import claim_blocks
from support.folders import check_answers, files_of
from support.specs import EXAMPLES, speed_pi, table, winding


def verify(proof):
    (verified,) = folder.verify_loop(files_of(proof)).proofs.values()
    return verified


def changed(value, path, change):
    """A copy with `change` applied to the part at this dotted path."""
    if not path:
        return change(value) if callable(change) else change
    head, _, rest = path.partition(".")
    if isinstance(value, tuple):
        return tuple(changed(x, rest, change) if k == int(head) else x for k, x in enumerate(value))
    return replace(value, **{head: changed(getattr(value, head), rest, change)})


def forged(proof, changes):
    for path, change in changes.items():
        proof = changed(proof, path, change)
    return proof


def scaled(factor):
    return lambda figures: {name: factor * x for name, x in figures.items()}


def rewriting(kind, change):
    """Applies `change` to every operation of this kind in a routine's body."""

    def walk(expr):
        if isinstance(expr, tuple):
            return tuple(map(walk, expr))
        if not isinstance(expr, ir.Expr | ir.Assign):
            return expr
        expr = replace(expr, **{name: walk(x) for name, x in vars(expr).items()})
        return change(expr) if isinstance(expr, kind) else expr

    return walk


def test_the_true_proof_passes():
    assert verify(speed_pi().proof).certificate == speed_pi().certificate


COVER = "witnesses.0.cost.cover"
FORGERIES = {
    "gamma": ("Cost", {"certificate.gamma": 0.62}),
    "gamma, in the witness too": (
        "Cost",
        {"certificate.gamma": 0.62, "witnesses.0.cost.gamma": 0.62},
    ),
    "delta": ("Region", {"certificate.delta": 0.11}),
    "delta, in the witness too": (
        "Region",
        {"certificate.delta": 0.11, "witnesses.0.region.delta": 0.11},
    ),
    "largest delta": ("Region", {"certificate.largest_delta": 0.2}),
    "no fast pole": ("Region", {"certificate.fast_poles": 0, "witnesses.0.region.fast_poles": 0}),
    "too many fast poles": ("Region", {"certificate.fast_poles": 2}),
    "disc of the poles": ("The disc", {"certificate.pole_radius": 0.9}),
    "delta used": ("Membership", {"certificate.delta_used": 1e-9}),
    "error bound": ("Rounding", {"certificate.error_bound": scaled(0.99)}),
    "error bound left out": ("Rounding", {"certificate.error_bound": {}}),
    "envelope": ("Envelope", {"certificate.envelope": scaled(1.01)}),
    "smaller region": ("Region", {"statement.setting.region": Region.of(60, 200, 0.26)}),
    "a zone with no pole": ("Region", {"statement.zones": (Zone(-100 + 0j, 5.0),)}),
    "lighter rotor": ("Region", {"statement.setting.plant.B": lambda B: 1.3 * B}),
    "slower rate": (
        "Region",
        {"statement.setting.sampling": Sampling(0.005), "statement.program.period": 0.005},
    ),
    "another rate": ("Membership", {"statement.program.period": 0.001}),
    "narrower limits": ("No overflow", {"statement.setting.limits": ((-20.0, 19.0),)}),
    "another box": ("Membership", {"statement.ideal.rows.1.terms.0.gain": lambda x: 2 * x}),
    "leaky integrator": (
        "Membership",
        {"statement.rounded.rows.3.terms.0.gain": Fraction(9999, 10000)},
    ),
    "frequencies skipped": ("Cost", {f"{COVER}.tested": lambda x: x & (np.arange(len(x)) != 3)}),
    "cells out of order": ("Cost", {f"{COVER}.cuts": lambda x: x[::-1]}),
    "negative scalings": ("Cost", {f"{COVER}.d": lambda d: -d}),
    "singular basis": ("Cost", {"witnesses.0.cost.basis": lambda x: 0 * x}),
    "a negative envelope, which excuses other inputs": (
        "Envelope",
        {"certificate.envelope": lambda x: x | {"speed_ref": -1.0}},
    ),
    "a delay that a negative dead time takes back": (
        "dead time",
        {"statement.setting.sampling.delay": 9, "statement.setting.plant.dead_time": -0.004},
    ),
    "an endless delay": ("too many states", {"statement.setting.sampling.delay": 400}),
    "a column moved between matrices": (
        "do not fit",
        {
            "statement.setting.plant.D": np.zeros((1, 0)),
            "statement.setting.plant.Dyw": np.zeros((1, 2)),
        },
    ),
    "no witness": ("damaged", {"witnesses": ()}),
    "a curve left out": ("damaged", {"witnesses.0.region.covers": lambda x: x[:-1]}),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_forged_claim_is_caught(name):
    claim, changes = FORGERIES[name]
    with pytest.raises(Refusal, match=claim):
        verify(forged(speed_pi().proof, changes))


FAULTS = {
    "wrong shift": rewriting(ir.Shift, lambda x: replace(x, bits=x.bits + 1)),
    "coefficient off": rewriting(ir.Const, lambda x: replace(x, value=x.value - bool(x.name))),
    "clamp missing": rewriting(ir.Clamp, lambda x: x.value),
    "wrong sign": rewriting(ir.Sub, lambda x: ir.Sub(x.right, x.left)),
}


@pytest.mark.parametrize("name", FAULTS)
def test_fault_in_the_program_is_caught(name):
    proof = forged(speed_pi().proof, {"statement.program.step.body": FAULTS[name]})
    assert proof.statement.program != speed_pi().proof.statement.program
    with pytest.raises(Refusal, match=r"Membership|No overflow"):
        check(proof)


def test_a_bias_in_the_program_keeps_it_from_resting():
    def biased(statement):
        leak = ir.Add((statement.value, ir.Const(1000)))
        ends = [ir.Const(x) for x in (integral.low, integral.high)]
        is_integral = statement.target == f"state.{integral.name}"
        return replace(statement, value=ir.Clamp(leak, *ends)) if is_integral else statement

    (integral,) = speed_pi().proof.statement.program.states
    with pytest.raises(Refusal, match="integral does not rest"):
        check(
            forged(speed_pi().proof, {"statement.program.step.body": rewriting(ir.Assign, biased)})
        )


@cache
def adjustable():
    return api.build(table(), controller=table()["controller"] | {"adjustable": True}).proof


def test_adjustable_gains_must_stay_in_the_box():
    verify(adjustable())
    narrower = {"certificate.delta": 0.05}
    with pytest.raises(Refusal, match=r"Membership.*beyond 0\.05"):
        verify(forged(adjustable(), narrower))


@cache
def uncertain():
    return api.build(EXAMPLES / "speed-pi-uncertain.toml").proof


def test_a_wider_range_of_plants_is_caught():
    proof = uncertain()
    verify(proof)
    with pytest.raises(Refusal, match=r"Region|Cost"):
        verify(forged(proof, {"statement.setting.family.parameters.0.low": lambda x: 0.7 * x}))


@pytest.mark.parametrize(
    ("change", "reason"),
    [({"period": 1.0}, "another sample rate"), ({"dead_time": 4e-5}, "whole samples")],
)
def test_a_discrete_plant_must_keep_to_the_samples(change, reason):
    plant = {"num": [0.0047], "den": [1.0, -0.973], "period": 1e-4}
    proof = api.build(winding(kp=20.0, ki=5000.0), plant=plant).proof
    verify(proof)
    with pytest.raises(Refusal, match=reason):
        verify(forged(proof, {"statement.setting.plant": lambda x: replace(x, **change)}))


@pytest.mark.parametrize("path", ["plant.B", "family.parameters.0.nominal"])
def test_a_nominal_plant_outside_the_family_is_caught(path):
    with pytest.raises(Refusal, match="nominal plant"):
        verify(forged(uncertain(), {f"statement.setting.{path}": lambda x: 5 * x}))


def test_a_dead_time_that_peaks_inside_its_range_is_caught():
    proof = uncertain()
    hump = "1000*(inertia - 0.01)*(0.02 - inertia)"  # 0 at both ends, and 50 samples between
    with pytest.raises(Refusal, match="dead time"):
        verify(forged(proof, {"statement.setting.family.dead_time": hump}))


def test_a_gain_that_is_right_only_at_the_ends_of_its_range_is_caught():
    program = adjustable().statement.program
    kp = adjustable_gains(program)[0]
    held, near = ir.Ref(f"state.{kp.name}"), kp.initial // 2 * 2
    odd = ir.Sub(held, ir.Mul(ir.Const(2), ir.Shift(held, 1)))
    tripled = ir.Add((held, ir.Mul(ir.Const(2 * near), odd)))  # at every odd value
    wide = replace(kp, low=near - 2, high=near + 2, initial=near)

    def with_gain(expr):
        body = (ir.Assign("out.y", ir.Mul(expr, ir.Ref("in.x"))),)
        ports = (ir.Port("x", "int8_t", Fraction(1)),), (ir.Port("y", "int64_t", Fraction(1)),)
        code = replace(program, states=(wide,), step=ir.Routine("step", "", *ports, body))
        row = Row("out.y", (Term("in.x", Fraction(near)),))
        law = Realization("gain", (Input("x", "measurement"),), (), ("y",), (row,))
        return replace(adjustable().statement, program=code, ideal=law, rounded=law)

    check_adjustable(with_gain(held), 0.1)
    with pytest.raises(Refusal, match="not affine"):
        check_adjustable(with_gain(tripled), 0.1)


def test_a_box_with_its_gains_marked_exact_is_shown_to_be_empty():
    def pinned(rows):
        return tuple(
            replace(row, terms=tuple(replace(x, exact=True) for x in row.terms)) for row in rows
        )

    true = speed_pi().proof
    centre = replace(true.statement.rounded, rows=pinned(true.statement.rounded.rows))
    statement = replace(true.statement, ideal=centre, rounded=centre)
    hollow = verify(prove(statement, ClaimTargets(0.9, {}), Budget()).proof)
    for proof, words in ((true, "2 coefficients"), (hollow, "0 coefficients")):
        assert words in claim_blocks(loop_claims(proof))
        assert words in files_of(proof)["src/speed.h"].decode()
    with pytest.raises(Refusal, match="no coefficient"):
        check_answers(hollow, speed_pi().result["spec"], speed_pi().problem)
