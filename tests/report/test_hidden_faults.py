"""Faults that one loop's margins and one reference's response do not show."""

import math
import re
from dataclasses import replace

import control
import numpy as np
import pytest

from fixloop import api
from fixloop.report.poles import pole_blocks
from fixloop_cli.summary import describe_build
from support.pages import Parsed, example
from support.specs import signals, winding


def built(plant, rate, region=None, sizes=(1, 1), **controller):
    return api.build(
        plant=plant,
        controller={"structure": "given"} | controller,
        region=region or {},
        sampling={"rate": rate},
        signals=signals(*sizes),
    )


def warned(build, start):
    return [x for x in build.result["warnings"] if x.startswith(start)]


def spinning(a, unit=1.0):
    """A spinning body, with L = [[s - a², a (s + 1)], [-a (s + 1), s - a²]]/(s² + a²).

    The second actuator's unit is `unit` times the first's.
    """
    plant = {"A": [[0, a], [-a, 0]], "B": [[1.0, 0], [0, unit]], "C": [[1.0, a], [-a, 1.0]]}
    return built(plant, 2000.0, sizes=(2, 2), D=[[1.0, 0], [0, 1 / unit]])


@pytest.mark.parametrize("unit", [1.0, 30.0])
def test_loops_that_are_poor_only_together_are_warned_of_in_any_units(unit):
    """S = [[s, -a], [a, s]]/(s + 1) peaks at √(1 + a²), and T(0) = [[1, a], [-a, 1]]."""
    build = spinning(4.0, unit)
    measured = build.result["measured"]
    assert measured["max_sensitivity"] < 1.01 and measured["phase_margin_deg"] > 89
    assert measured["max_sensitivity_all_loops"] == pytest.approx(math.sqrt(17), rel=0.01)
    assert measured["steady_coupling_percent"] == pytest.approx(400, rel=0.01)
    margins, coupling = build.result["warnings"]
    said = "one loop at a time; with all loops together, peak sensitivity 4.1"
    assert "too small" in margins and said in margins
    assert coupling.startswith("The loops are strongly coupled: a step of y")
    terminal = " ".join(describe_build(build).split("Warnings")[0].split())
    assert "one loop at a time" in terminal and "have a peak sensitivity of 4.1" in terminal
    assert "moves another's output by up to 40" in terminal
    assert "All together" in Parsed(build.page().html()).text


def test_weak_coupling_is_shown_and_not_warned_of():
    build = spinning(0.1)
    assert build.result["measured"]["coupling_percent"] == pytest.approx(10, rel=0.01)
    assert build.result["warnings"] == []


def test_coupling_is_a_share_of_each_sensors_span_wherever_that_lies():
    plant = {"A": [[-1.0, 0], [0, -1.0]], "B": [[1.0, 0.5], [0, 1.0]]}
    sized = signals(2, 2)
    sized["measurements"][0] |= {"range": [90.0, 110.0], "operating_point": 100.0}
    table = {"plant": plant, "controller": {"structure": "given", "D": [[9.0, 0], [0, 9.0]]}}
    found = (
        api.build(table, sampling={"rate": 500.0}, signals=x).result["measured"]["coupling_percent"]
        for x in (sized, signals(2, 2))
    )
    assert next(found) == pytest.approx(next(found), rel=1e-3)


def test_one_actuator_has_no_figures_of_several():
    build = example("speed-pi")
    assert "max_sensitivity_all_loops" not in build.result["measured"]
    assert "at a time" not in describe_build(build)


def test_coupling_that_passes_is_warned_of_and_one_way_costs_no_margin():
    """y0 = (u0 + 6 u1)/(s + 1) under two PIs: r1 gives y0 = 12 t exp(-2 t), which peaks at 6/e."""
    plant = {"A": [[-1.0, 0], [0, -1.0]], "B": [[1.0, 6.0], [0, 1.0]]}
    pi = [2.0, 2.0]
    build = built(plant, 500.0, sizes=(2, 2), num=[[pi, [0.0]], [[0.0], pi]], den=[1.0, 0.0])
    measured = build.result["measured"]
    assert measured["coupling_percent"] == pytest.approx(600 / math.e, rel=0.01)
    assert measured["steady_coupling_percent"] == 0
    assert measured["max_sensitivity_all_loops"] == pytest.approx(measured["max_sensitivity"], 1e-3)
    (warning,) = build.result["warnings"]
    assert "a step of y1_ref moves the output that follows y0_ref by up to 22" in warning


def test_only_as_many_references_are_judged_as_there_are_actuators():
    """A PD from two sensors: the speed cannot follow a reference of its own."""
    plant = {"A": [[0, 1.0], [0, 0]], "B": [[0], [1.0]]}
    assert built(plant, 200.0, sizes=(2, 1), D=[[9.0, 6.0]]).result["warnings"] == []


def test_the_references_of_a_moving_model_are_not_judged_as_steps():
    build = example("lq-zones")
    assert build.result["measured"]["steady_error_percent"] > 100
    assert not re.search("steady error|coupled", str(build.result["warnings"]))


def cancelling(damping, region=None):
    """The controller's zeros are the plant's poles, at 40 rad/s."""
    mode = [1.0, 80 * damping, 1600.0]
    return built({"num": [1600.0], "den": mode}, 1000.0, region, num=mode, den=[1.0, 100.0, 0.0])


def test_a_cancelled_mode_is_warned_of_for_as_long_as_a_load_makes_it_ring():
    build = cancelling(0.02)
    assert build.result["measured"]["overshoot_percent"] < 1
    (warning,) = build.result["warnings"]
    assert warning.startswith("The loop rings: a pole at 6.3") and "damping 0.02" in warning
    P, K = control.tf(1600, [1, 1.6, 1600]), control.tf([1, 1.6, 1600], [1, 100, 0])
    t, y = control.step_response(control.feedback(P, K), np.linspace(0, 8, 8000))
    last = t[abs(y) > 0.02 * abs(y).max()][-1]
    assert float(re.search(r"lasts for ([\d.]+) s", warning)[1]) == pytest.approx(last, rel=0.05)
    advised = built({"num": [1600.0], "den": [1.0, 1.6, 1600.0]}, 1000.0,
                    {"damping": 0.5, "decay": 15.0}, structure="transfer-function")  # fmt: skip
    assert not warned(advised, "The loop rings")


@pytest.mark.parametrize(("damping", "region"), [(0.3, None), (0.05, {"damping": 0.04})])
def test_a_mode_that_is_damped_as_usual_or_as_asked_is_not(damping, region):
    assert cancelling(damping, region).result["warnings"] == []


def test_an_actuator_that_alternates_unseen_is_warned_of():
    """The controller cancels the plant's zero at z = -0.9, which leaves L = 0.25/(z (z - 1))."""
    plant = {"num": [1.0, 0.9], "den": [1.0, -1.5, 0.5], "period": 0.01}
    build = built(plant, 100.0, num=[0.25, -0.125], den=[1.0, 0.9], period=0.01)
    (warning,) = build.result["warnings"]
    assert "a pole at z = -0.9, which alternates with each sample, has damping 0.034" in warning


@pytest.mark.parametrize(
    ("drive", "sight", "rings"), [(1.0, 1.0, True), (0.0, 1.0, False), (1.0, 0.0, False)]
)
def test_a_mode_rings_only_if_it_is_excited_and_seen(drive, sight, rings):
    plant = {
        "A": [[-2.0, 0, 0], [0, -0.3, 60.0], [0, -60.0, -0.3]],
        "B": [[2.0], [0], [0]],
        "Bw": [[2.0], [0], [20 * drive]],
        "C": [[1.0, sight, 0]],
    }
    assert bool(built(plant, 200.0, kp=2.0, ki=4.0).result["warnings"]) == rings


@pytest.mark.parametrize("gains", [{"kp": 0.3, "ki": 0.1}, {"kp": 0.4, "ki": 0.12, "kd": 0.02}])
def test_the_ring_of_poles_of_a_dead_time_is_not_ringing(gains):
    build = built({"num": [1.0], "den": [0.1, 1.0], "dead_time": 4.0}, 5.0, **gains)
    assert build.loop.performance.ringing
    assert build.result["warnings"] == []


def lag_with_mode(hertz, damping, rate, region=None):
    w = math.tau * hertz
    den = np.polymul([0.5, 1.0], [1 / w**2, 2 * damping / w, 1.0]).tolist()
    return built({"num": [1.0], "den": den}, rate, region, kp=1.0, ki=2.0)


@pytest.mark.parametrize(
    ("hertz", "damping", "region", "alias"),
    [(130.0, 0.02, None, 30), (99.0, 0.2, {"damping": 0.5}, 3)],
    ids=["lightly damped", "outside the region"],
)
def test_a_mode_above_the_nyquist_frequency_is_warned_of(hertz, damping, region, alias):
    (warning,) = warned(lag_with_mode(hertz, damping, 100.0, region), "The plant has a mode")
    assert f"damping {damping}, above the Nyquist frequency of 50 Hz" in warning
    assert f"show it at {alias} Hz" in warning
    rate = float(re.search(r"sampling.rate to (\d+)", warning)[1])
    assert not warned(lag_with_mode(hertz, damping, rate), "The plant has a mode")


@pytest.mark.parametrize(("hertz", "damping"), [(99.0, 0.2), (2000.0, 0.05), (40.0, 0.02)])
def test_a_mode_that_is_damped_or_dead_in_a_sample_or_sampled_is_not(hertz, damping):
    assert lag_with_mode(hertz, damping, 100.0).result["warnings"] == []


def test_the_s_plane_leaves_out_only_poles_beyond_the_certificates_fast_rate():
    table = winding(kp=8.0, ki=2500.0) | {"region": {"decay": 50.0, "max_frequency": 1500.0}}
    loop = api.build(table | {"sampling": {"rate": 1e4, "delay": 3}}).loop.performance.loop

    def note(rate):
        proof = replace(loop.proof, certificate=replace(loop.proof.certificate, fast_rate=rate))
        return list(pole_blocks(replace(loop, proof=proof)))[-1].text

    assert "leaves out 3 poles" in note(None) and "leaves out" not in note(1e6)
