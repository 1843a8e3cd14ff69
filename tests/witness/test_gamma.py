"""Gamma is near the worst norm whatever the plant's units, and a loose one refuses nothing."""

import control
import numpy as np
import pytest

from fixloop import api
from fixloop.checker.balls import Unproved, precision
from fixloop.checker.uncertain import root_cells
from fixloop.lti.laws import Pid, feedback
from fixloop.optimize import Budget
from fixloop.witness.uncertain import CoverRefinement
from support.specs import problem_from, signals

RATE = 2e5
FILTERS = {
    "a buck converter": ([24.0], [1e-9, "1e-5/k", 1.0], [1.0, 3.0], 60.0),
    "with a sensor's lag": (
        [24.0],
        [2e-14, "1e-9 + 2e-10/k", "2e-5 + 1e-5/k", 1.0],
        [0.6, 2.0],
        60.0,
    ),
    "a fourth-order filter": ([2.0], [2e-18, 2e-13, "9e-9*k", "1.7e-4*k", 1.0], [0.9, 1.2], 900.0),
}


def norm(num, den, ki):
    """From the plant's input to its output, with time in samples."""
    powers = RATE ** np.arange(len(den))[::-1]
    plant = control.c2d(control.ss(control.tf(num, den * powers)), 1.0)
    late_integral = control.tf([ki / RATE / 2] * 2, [1, -1, 0], 1.0)
    loop = control.feedback(plant, control.ss(late_integral))
    return abs(loop(np.exp(1j * np.geomspace(1e-4, np.pi, 3000)))).max()


@pytest.mark.parametrize("name", FILTERS)
def test_gamma_is_tight_for_a_transfer_function_in_seconds(name):
    num, den, ends, ki = FILTERS[name]
    build = api.build(
        {
            "plant": {"num": num, "den": den},
            "uncertainty": {"k": ends},
            "controller": {"structure": "given", "kp": 0.0, "ki": ki, "delta": 0.02},
            "sampling": {"rate": RATE},
            "signals": signals(1, 1),
        }
    )
    family = build.problem.family
    dens = [np.poly(family.at({"k": k}).A) for k in np.linspace(*ends, 5)]
    worst = max(norm(num, x / x[-1], ki * share) for x in dens for share in (0.98, 1.02))
    assert worst <= build.certificate.gamma <= 1.1 * worst


def refined(prove_one, looseness):
    problem = problem_from(
        plant={"num": ["gain"], "den": [1.0, 3.0]},
        uncertainty={"gain": [1.0, 4.0]},
        controller={"structure": "pi"},
        sampling={"rate": 100.0},
    )
    guide = feedback(Pid(1.0, 1.0), problem.period)
    with precision():
        refinement = CoverRefinement(problem.sampling, guide, prove_one, Budget())
        return refinement.refine(root_cells(problem.family, problem.sampling, False), looseness)


def test_cells_that_stay_loose_are_still_proved():
    trees, results = refined(lambda _: "proved", looseness=lambda _: 2.0)
    assert "parts" in trees[0]
    assert set(results) == {"proved"}


def test_a_loose_cell_keeps_its_proof_if_its_halves_fail():
    answers = iter(["whole", "its middle", "first half"])

    def prove_one(_):
        if answer := next(answers, None):
            return answer
        raise Unproved("stuck")

    trees, results = refined(prove_one, looseness=lambda _: 2.0)
    assert "parts" not in trees[0]
    assert results == ["whole"]
