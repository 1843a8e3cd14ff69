"""The report's margins, against python-control and against the loop's own stability."""

import math

import control
import numpy as np
import pytest

from fixloop.lti.margins import stability_margins
from fixloop.lti.norms import hinf_norm
from fixloop.lti.plant import Plant, Sampling
from fixloop.lti.sampling import sample
from fixloop.lti.systems import StateSpace
from support.pages import example

NAMES = ["speed-pi", "pendulum-place", "given-two-by-two", "servo-observer", "tf-deadbeat"]


def broken_at(build, actuator):
    """L at one actuator with the others closed, from the spec and result.json alone."""
    problem, given = build.problem, build.result["implemented"]
    plant, h = problem.plant, given["period"]
    C = np.eye(plant.order) if build.controller.law.measures_state else plant.C
    held = control.ss(plant.A, plant.B, C, 0).sample(h)
    D, n, m = np.array(given["D"]), len(given["A"]), plant.inputs
    A, B = np.reshape(given["A"], (n, n)), np.reshape(given["B"], (n, D.shape[1]))
    y = slice(build.controller.law.references, build.controller.law.references + len(C))
    whole = -control.ss(A, B[:, y], np.reshape(given["C"], (m, n)), D[:, y], h) * held
    for _ in range(problem.sampling.delay):
        whole = whole * control.ss(np.zeros((m, m)), np.eye(m), np.eye(m), 0, h)
    others = np.diag(np.arange(m) != actuator).astype(float)
    return control.feedback(whole, control.ss([], [], [], others, h))[actuator, actuator]


def reported(build):
    return build.loop.performance.frequency.margins[0]


def sensitivity(plant, gain):
    return plant.close(StateSpace.static(gain, plant.period), ["load"], ["plant_input"])


@pytest.mark.parametrize("name", NAMES)
def test_phase_and_delay_margins_are_python_controls(name):
    build = example(name)
    for actuator, margins in enumerate(reported(build)):
        L = broken_at(build, actuator)
        response = control.frd(L, np.geomspace(1e-4, 0.999, 600) * math.pi / L.dt)
        _, phases, _, _, crossovers, _ = control.stability_margins(response, returnall=True)
        assert margins.phase == pytest.approx(min(abs(phases)), abs=0.01)
        assert margins.crossover == pytest.approx(crossovers[abs(phases).argmin()], rel=1e-3)
        assert margins.delay == pytest.approx(min(np.radians(phases % 360) / crossovers), rel=1e-3)
        assert margins.peak == pytest.approx(1 / abs(1 + response.frdata).min(), rel=0.01)


@pytest.mark.parametrize("name", NAMES)
def test_the_loop_turns_unstable_at_its_gain_margins(name):
    build = example(name)
    for actuator, margins in enumerate(reported(build)):
        L = broken_at(build, actuator)

        def is_stable(gain, L=L):
            return abs(control.feedback(gain * L).poles()).max() < 1

        least, most = margins.least_gain, margins.most_gain
        assert all(map(is_stable, np.geomspace(1.001 * least or 0.01, 0.999 * most, 30)))
        assert not is_stable(1.001 * most)
        assert not least or not is_stable(0.999 * least)


def test_a_resonance_narrower_than_any_fixed_grid_is_found():
    """Its peak alone takes the loop across 0 dB: L = -0.001 ω²/(s² + 0.0002 ω s + ω²)."""
    w = 37.3
    tf = StateSpace.from_transfer_function([w**2], [1, 2e-4 * w, w**2])
    plant = Plant.from_matrices(tf.A, tf.B, tf.C, tf.D)
    sampled = sample(plant, Sampling(1e-4, delay=0))
    (margins,) = stability_margins(sensitivity(sampled, 1e-3))
    assert margins.peak == pytest.approx(hinf_norm(sensitivity(sampled, 1e-3)), rel=1e-4)
    assert margins.crossover == pytest.approx(w, rel=1e-3)
    assert margins.phase == pytest.approx(math.degrees(math.asin(0.2)), abs=0.2)


def test_a_loop_that_never_reaches_0_db_has_no_phase_margin_to_lose():
    """x⁺ = 0.5 x + u, with u = -0.1 k x, is stable up to k = 15."""
    plant = Plant.from_matrices([[0.5]], [[1.0]], period=1.0)
    (margins,) = stability_margins(sensitivity(plant, -0.1))
    assert (margins.phase, margins.delay, margins.crossover) == (math.inf, math.inf, None)
    assert (margins.least_gain, margins.most_gain) == (0, pytest.approx(15))
