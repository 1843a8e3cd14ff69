"""Each requirement's figure against an independent measurement, and its gradient by differences."""

import math

import numpy as np
import pytest
from pytest import approx

from fixloop.design.multiobjective.frequency import NEPERS_A_DECIBEL
from fixloop.design.structured.tuning import gain_structure
from fixloop.lti.dead_time import ContinuousFigures
from fixloop.lti.figures import LoopFigures
from support.specs import problem_from

ASKED = {
    "max_sensitivity": 1.5,
    "phase_margin_deg": 70.0,
    "gain_margin_db": 12.0,
    "crossover_hz": 0.2,
    "max_noise_gain": 10.0,
    "overshoot_percent": 3.0,
    "load": {"step": 2.0, "max_error": 1.0},
}
PID = np.array([[1.4, 0.9, 3.0], [0.0, 0.0, 6.0]])
PLANT = {"num": [-0.2, 1.0], "den": [0.5, 2.0, 2.5, 1.0]}
RATES = [None, 12.0, 1e5]  # at the last, a response takes millions of samples


def structure(rate, asked=ASKED, **controller):
    job = problem_from(
        plant=PLANT | ({"dead_time": 0.13} if rate == 12.0 else {}),
        controller={"structure": "pid", **controller},
        requirements=asked,
        sampling=rate and {"rate": rate},
    )
    return gain_structure(job, job.method_options)


def worst_rows(gains, K):
    task = gains.search(()).task
    for each in task.requirements:
        box = each.own_box(task.box)
        rows = each.linearize(box.close(K, box.nominal))
        yield each.key, rows.values.max(), rows.slopes[rows.values.argmax()]


@pytest.mark.parametrize("rate", RATES)
def test_each_figure_is_the_measured_one(rate):
    gains = structure(rate, setpoint_weight=1.0)
    found = {key: value for key, value, _ in worst_rows(gains, PID)}
    measure = LoopFigures if rate else ContinuousFigures.of
    law = gains.law(PID, 1.0).system(gains.problem.period)
    loop = measure(gains.plants[0], law, np.eye(1))
    assert math.exp(found["iae"]) == approx(loop.load_iae, rel=2e-3)
    assert math.exp(found["load"]) == approx(loop.load_peak, rel=1e-3)
    assert math.exp(found["max_sensitivity"]) == approx(loop.max_sensitivity, rel=1e-3)
    assert math.exp(found["max_noise_gain"]) == approx(loop.max_noise_gain, rel=2e-3)
    assert 70 - math.degrees(found["phase_margin_deg"]) == approx(loop.phase_margin_deg, abs=0.01)
    assert 12 - found["gain_margin_db"] / NEPERS_A_DECIBEL == approx(loop.gain_margin_db, abs=0.01)
    assert (found["crossover_hz"] > 0) == (loop.crossover_hz < 0.2)
    assert (found["step"] > 0) == (loop.overshoot_percent > 3)


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("asked", [ASKED, {"overshoot_percent": 3.0, "settling_time": 5.0}])
def test_each_gradient_foretells_a_small_change(rate, asked):
    gains = structure(rate, asked)
    change = 1e-4 * PID * np.random.default_rng(0).uniform(0.5, 1, PID.shape) * [1, -1, 1]
    each = zip(*(worst_rows(gains, PID + x * change) for x in (0, -0.5, 0.5)), strict=True)
    for (key, _, slope), (_, before, _), (_, after, _) in each:
        share = 0.03 if key == "step" else 0.01  # a step's gradient takes its scale for constant
        size = abs(slope) @ abs(change.ravel())  # the gains' effects may all but cancel
        assert slope @ change.ravel() == approx(after - before, abs=share * size), key


def test_a_free_weight_is_as_good_as_the_best_given_one():
    asked = {"overshoot_percent": 3.0, "settling_time": 5.0}

    def excess(**weight):
        return list(worst_rows(structure(12.0, asked, **weight), PID))[-1][1]

    given = [excess(setpoint_weight=float(x)) for x in np.linspace(0, 1, 41)]
    assert min(given) - 0.05 < excess() <= min(given) + 1e-9
    assert max(given) > min(given) + 0.5
