"""Only a delay's poles escape `damping`, whatever the method, and ordinary loops still build."""

import numpy as np
import pytest

from fixloop import api
from support.specs import signals

RATE, DAMPING = 2000.0, 0.6
FEEDBACK = {"structure": "state-feedback", "objective": "min-gain"}
SPRING = {"A": [[0.0, 80.0], [-80.0, -16.0]], "B": [[0.0], [80.0]]}  # at -8 ± 79.6j
DELAYS = {
    "one sample": ({}, 1),
    "two samples": ({}, 2),
    "a dead time": ({"dead_time": 2.5 / RATE}, 1),
    "two actuators": ({"B": [[0.0, 30.0], [80.0, 0.0]]}, 1),
}


def built(plant, controller, region, rate=RATE, delay=1):
    measured = 2 if controller["structure"] == "state-feedback" else 1
    return api.build(
        {
            "plant": plant,
            "controller": controller,
            "region": region,
            "sampling": {"rate": rate, "delay": delay},
            "signals": signals(measured, len(plant.get("B", [[0]])[0])),
        }
    )


def slowest_first(build):
    """The closed loop's poles, and their damping ratios."""
    s = np.sort(build.problem.closed_loop(build.controller.law).s_poles())[::-1]
    return s, -s.real / abs(s)


@pytest.mark.parametrize("decay", [0.0, 0.4])
@pytest.mark.parametrize("delay", DELAYS)
def test_the_least_gain_damps_the_plants_pair(delay, decay):
    more, samples = DELAYS[delay]
    build = built(SPRING | more, FEEDBACK, {"decay": decay, "damping": DAMPING}, delay=samples)
    s, damping = slowest_first(build)
    assert (damping[:2] >= DAMPING).all()
    assert (s.real[damping < DAMPING] < 10 * s.real[0]).all()


@pytest.mark.parametrize(
    "controller",
    [
        {"structure": "state-feedback", "objective": "hinf"},
        {"structure": "state-feedback", "objective": "lq"},
        {"structure": "pid", "objective": "hinf"},
        {"structure": "transfer-function", "objective": "place"},
    ],
    ids=lambda controller: "-".join(controller.values()),
)
def test_other_methods_damp_it_too(controller):
    plant = SPRING | {"C": [[1.0, 0.0]]}
    s, damping = slowest_first(built(plant, controller, {"damping": DAMPING}, delay=2))
    outside = s[damping < DAMPING]
    assert (damping[:2] >= DAMPING).all()
    assert len(outside) <= 2
    assert (outside.real < -RATE / 2).all()


@pytest.mark.parametrize("delay", [1, 2, 6])
def test_a_given_controller_that_leaves_it_ringing_is_refused(delay):
    plant, given = SPRING | {"C": [[1.0, 0.0]]}, {"structure": "given", "kp": 0.01, "ki": 1.0}
    with pytest.raises(api.Refusal, match=r"s = -7\.\d+ ± 79\.\d+j, which misses damping"):
        built(plant, given, {"decay": 0.4, "damping": DAMPING}, delay=delay)


@pytest.mark.parametrize("bound", ["max_frequency", "max_decay"])
def test_the_pair_is_excused_only_beyond_a_bound_that_the_spec_gives(bound):
    def gain(size):
        return built(SPRING, FEEDBACK, {"damping": DAMPING, bound: size}).controller.law.K

    assert not gain(5.0).any()
    assert gain(200.0).any()


def test_a_ringing_pair_that_no_input_moves_is_named():
    plant = {
        "A": [[-1.0, 0.0, 0.0], [0.0, 0.0, 80.0], [0.0, -80.0, -16.0]],
        "B": [[1.0], [0.0], [0.0]],
    }
    with pytest.raises(api.Refusal, match="uncontrollable"):
        api.design(
            plant=plant,
            controller=FEEDBACK,
            region={"decay": 0.4, "damping": DAMPING},
            sampling={"rate": RATE},
        )


LAGS = {"num": [1.0], "den": np.polymul([0.2, 1.0], [0.08, 1.0]).tolist()}
ORDINARY = {
    "a fast lag": ({"num": [1.0], "den": [0.004, 2.002, 1.0]}, {"kp": 8.0, "ki": 6.0}, 40.0),
    "a long dead time": (LAGS | {"dead_time": 2.0}, {"kp": 0.2, "ki": 0.22}, 6.0),
    "a delay written as poles at z = 0": (
        {"num": [0.2], "den": [1.0, -0.8, 0.0, 0.0, 0.0, 0.0], "period": 0.1},
        {"kp": 0.35, "ki": 0.75},
        10.0,
    ),
}


@pytest.mark.parametrize("region", [{}, {"decay": 0.04}])
@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_pi_loop_builds(name, region):
    plant, gains, rate = ORDINARY[name]
    build = built(plant, {"structure": "given", **gains}, region | {"damping": DAMPING}, rate)
    _, damping = slowest_first(build)
    assert (damping[:2] >= DAMPING).all()
    assert (damping < DAMPING).sum() <= build.certificate.fast_poles


def test_an_ordinary_pid_loop_needs_the_places_of_its_short_lags():
    plant = {"num": [1.0], "den": np.poly([-0.5, -9.0, -14.0, -20.0]).tolist(), "dead_time": 0.5}
    pid = {"structure": "given", "kp": 1200.0, "ki": 600.0, "kd": 130.0, "filter_time": 0.05}
    assert built(plant, pid, {"damping": DAMPING}, rate=12.0).certificate.fast_poles > 7


@pytest.mark.parametrize("width", [1.0, 2.5, 4.0])
@pytest.mark.parametrize("command", [api.build, api.design])
def test_a_given_controllers_own_resonance_is_not_excused(command, width):
    spec = {
        "plant": {"num": [1.0], "den": [0.02, 0.3, 1.0], "dead_time": 1.5},
        "controller": {"structure": "given", "num": [9.0, 30.0], "den": [1.0, width, 196.0, 0.0]},
        "region": {"damping": DAMPING},
        "sampling": {"rate": 10.0},
        "signals": signals(1, 1),
    }
    with pytest.raises(api.Refusal, match=r"controller itself rings|would have the poles"):
        command(spec)


TWO_LAGS = {"A": [[-2.0, 2.0], [0.0, -7.0]], "B": [[0.0], [7.0]], "C": [[1.0, 0.0]]}


def designed(controller, delay):
    return api.build(
        plant=TWO_LAGS,
        controller=controller,
        region={"damping": DAMPING},
        sampling={"rate": 40.0, "delay": delay},
        signals=signals(1, 1),
    )


@pytest.mark.parametrize("structure", ["state-feedback", "transfer-function"])
def test_a_placed_pair_may_not_take_the_places_that_a_predicted_delay_leaves(structure):
    def place(frequency):
        slow, pair = [[-3.0, 0.0], [-5.0, 0.0]], [[-25.0, frequency], [-25.0, -frequency]]
        keys = {"poles": slow, "observer": {"poles": pair}}
        keys = keys if structure == "state-feedback" else {"poles": slow + pair}
        return designed({"structure": structure, "objective": "place", **keys}, delay=3)

    place(20.0)
    with pytest.raises(api.Refusal, match=r"-25 ± 70j.*outside the region"):
        place(70.0)


def test_output_feedback_leaves_no_resonance_of_its_own():
    s, damping = slowest_first(designed({"structure": "output-feedback"}, delay=3))
    assert (s.real[damping < DAMPING] < -40.0).all()
