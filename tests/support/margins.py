"""Small loops whose margins are proved, and those margins as python-control measures them."""

import itertools
from dataclasses import replace
from fractions import Fraction
from functools import cache

import control
import numpy as np

from fixloop import api
from fixloop.checker.record import as_system
from fixloop.optimize import Budget
from fixloop.witness.prover import ClaimTargets, prove
from support.specs import signals


def given(plant, controller, rate=1.0, delay=0, size=(1, 1), **more):
    return {
        "plant": plant,
        "controller": {"structure": "given", "delta": 0.02, **controller},
        "sampling": {"rate": rate, "delay": delay},
        "signals": signals(*size),
        **more,
    }


def proportional(pole, gain, delta):
    """The loop gain is gain/(z - pole)."""
    plant = {"num": [1.0], "den": [1.0, -pole], "period": 1.0}
    return given(plant, {"num": [gain], "den": [1.0], "delta": delta})


LAG = {"num": ["k"], "den": [2.0, 1.0], "dead_time": "late"}
PI = {"kp": 0.8, "ki": 0.45}
TWO_BY_TWO = {"A": [[0.9, 0.1], [0.0, 0.7]], "B": [[1.0, 0.2], [0.0, 1.0]], "period": 1.0}
SPECS = {
    "integrator": proportional(1.0, 1.2, 0.3),
    "unstable": proportional(1.5, 0.7, 0.05),
    "no crossover": proportional(0.5, 0.4, 0.05),
    "dead time": given(LAG, PI, 2.0, 1, uncertainty={"k": [0.9, 1.2], "late": [0.7, 1.2]}),
    # Its margins need finer cells than its other claims do.
    "wide": given(
        {"num": [1.0], "den": ["L", "R"]},
        {"kp": 20.0, "ki": 8000.0},
        1e4,
        1,
        uncertainty={"L": [0.015, 0.03], "R": [3.0, 8.0]},
    ),
    # The second actuator has the worse margins, and the second measurement the larger gain to it.
    "two by two": given(TWO_BY_TWO, {"K": [[0.15, 0.02], [0.05, 0.6]]}, delay=1, size=(2, 2)),
}


@cache
def built(name):
    return api.build(SPECS[name])


def proved(name, delta=None, **targets):
    statement, delta = built(name).proof.statement, delta or built(name).certificate.delta
    return prove(statement, ClaimTargets(delta, {}, margins=targets), Budget())


@cache
def with_noise():
    return proved("two by two", max_noise_gain=10.0).proof


def corners(controller, delta):
    terms = [term for _, term in controller.coefficients()]
    for signs in itertools.product((-1, 1), repeat=len(terms)):
        factors = {id(x): 1 + sign * Fraction(delta) for x, sign in zip(terms, signs, strict=True)}
        yield controller.with_gains(lambda x, factors=factors: x.gain * factors.get(id(x), 1))


def measured(build, points=2):
    """The worst figures at the corners of the box, on a grid of the plants."""
    problem, ideal = build.problem, build.implementation.ideal
    family, by_state = problem.family, build.controller.law.measures_state
    plants = map(family.at, family.grid(points)) if family else [problem.plant]
    fed_back = [x.role == "measurement" for x in ideal.inputs]
    laws = [as_system(x, problem.period) for x in corners(ideal, build.certificate.delta)]
    found = np.array(
        [
            figures(problem.loop_plant(by_state, plant), law.with_inputs(fed_back))
            for plant, law in itertools.product(plants, laws)
        ]
    )
    worst = found[:, 0].max(), found[:, 1].min(), found[:, 2].min(), found[:, 3].max()
    keys = "max_sensitivity", "phase_margin_deg", "gain_margin_db", "max_noise_gain"
    return dict(zip(keys, map(float, worst), strict=True))


def figures(plant, law):
    """Each loop is opened in turn, with the others closed."""
    w = np.geomspace(1e-3, 1, 1500) * np.pi
    P, K = (control.ss(x.A, x.B, x.C, x.D, 1) for x in (plant.system(), replace(law, period=1.0)))
    P, K = (np.moveaxis(x(np.exp(1j * w), squeeze=False), 2, 0) for x in (P, K))
    S = np.linalg.inv(np.eye(P.shape[2]) - K @ P)
    phases, gains = [np.inf], []
    for L in 1 / np.diagonal(S, axis1=1, axis2=2).T - 1:
        gm, pm, *_ = control.stability_margins(control.frd(L, w, smooth=True), returnall=True)
        phases += list(abs(pm))
        gains += list(abs(20 * np.log10(gm)))
    return abs(np.diagonal(S, axis1=1, axis2=2)).max(), min(phases), min(gains), abs(S @ K).max()
