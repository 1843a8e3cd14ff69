"""Whatever certifies must survive random members of its box, and simulation."""

from dataclasses import replace
from fractions import Fraction

import control
import numpy as np
import pytest

from fixloop import api
from fixloop.checker.record import as_system
from fixloop.lti.norms import hinf_norm
from support.specs import Rig, signals


def random_spec(seed):
    """An LQ gain or an LQG controller, given, on a random plant with random formats."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 5), rng.integers(1, 3)
    A, B, C = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=(m, n))
    K = control.lqr(A + 0.3 * np.eye(n), B, np.eye(n), np.eye(m))[0]
    law, measured = {"K": K}, n
    if seed % 2:
        A = A - max(np.linalg.eigvals(A).real.max() - 0.2, 0) * np.eye(n)
        K = control.lqr(A + 0.3 * np.eye(n), B, np.eye(n), np.eye(m))[0]
        L = control.lqr(A.T + 0.3 * np.eye(n), C.T, np.eye(n), np.eye(m))[0].T
        law, measured = {"A": A - B @ K - L @ C, "B": L, "C": K, "D": np.zeros((m, m))}, m
    return {
        "plant": {"A": A, "B": B, "C": C},
        "controller": {"structure": "given", "delta": rng.choice([0.001, 0.01]), **law},
        "region": {"decay": 0.1, "damping": 0.05},
        "sampling": {"rate": rng.choice([50.0, 200.0]), "delay": rng.integers(0, 3)},
        "signals": signals(measured, m, 10 ** rng.uniform(0, 2), 500.0, rng.choice([16, 32])),
    }


def member(controller, delta, rng):
    def moved(term):
        change = 0 if term.exact else Fraction(delta * rng.choice([-1, 1, rng.uniform(-1, 1)]))
        return replace(term, gain=term.gain * (1 + change))

    rows = (replace(row, terms=tuple(map(moved, row.terms))) for row in controller.rows)
    return replace(controller, rows=tuple(rows))


def closed_loop(build, controller):
    measured = [x.role == "measurement" for x in controller.inputs]
    feedback = as_system(controller, build.problem.period).with_inputs(measured)
    return build.problem.loop_plant(build.controller.law.measures_state).close(feedback)


@pytest.mark.parametrize("seed", range(12))
def test_certificate_survives(seed):
    build, rng = api.build(random_spec(seed)), np.random.default_rng(seed)
    claims, ideal = build.certificate, build.implementation.ideal
    for _ in range(15):
        assert hinf_norm(closed_loop(build, member(ideal, claims.delta, rng))) <= claims.gamma
        poles = closed_loop(build, member(ideal, claims.largest_delta, rng)).s_poles()
        assert build.problem.region.holds(poles, claims.fast_poles)

    rig, sizes = Rig(build), np.array(list(claims.envelope.values()))
    held = np.repeat(rng.choice([-1, 1], (12, len(sizes))), rng.choice([2, 30, 300], 12), axis=0)
    references, w = np.hsplit(0.99 * held * sizes / len(sizes), [len(sizes) - rig.Bw.shape[1]])
    lsb = rig.lsb_in[: references.shape[1]]
    real, ideal = (
        rig.run(step, np.trunc(references / lsb) * lsb, lambda k, _: w[k])[0]
        for step in (rig.rounded(), rig.exact())
    )
    assert sizes.all()
    assert (np.abs(real - ideal).max(axis=0) <= list(claims.error_bound.values())).all()
