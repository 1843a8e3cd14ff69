"""The verdict of `fixloop analyze`, against closed forms and python-control."""

import json
import math

import control
import numpy as np
import pytest

from fixloop import Refusal, api
from fixloop.analysis.analyze import examine
from support.commands import fixloop
from support.specs import problem_from

OVEN = """
[plant]
num = ["gain"]
den = [30.0, 1.0]
dead_time = "lag"

[uncertainty]
gain = [1.5, 2.0]
lag = [1.0, {lag}]

[controller]
structure = "given"
kp = 2.0
ki = 0.1

[sampling]
rate = 1.0
"""


@pytest.fixture
def analyze(tmp_path):
    def invoke(text, *options):
        (tmp_path / "spec.toml").write_text(text, encoding="utf-8")
        done = fixloop("analyze", tmp_path / "spec.toml", *options)
        assert max(map(len, done.stdout.splitlines())) <= 80 or options
        return done.exit_code, " ".join(done.stdout.split())

    return invoke


def findings(plant, sampling=None, requirements=None, uncertainty=None, **gains):
    sections = {"sampling": sampling, "requirements": requirements, "uncertainty": uncertainty}
    job = problem_from(plant=plant, controller={"structure": "given", **gains}, **sections)
    return examine(job).to_json()


def integrator(dead_time):
    return {"num": [1.0], "den": [1.0, 0.0], "dead_time": dead_time}


def test_a_continuous_dead_time_is_exact():
    """L = k exp(-s T)/s crosses 1 at k, and reaches -180° at π/(2 T)."""
    k, T = 0.25, 2.0
    found = findings(integrator(T), kp=k)
    w = np.linspace(1e-3, 10, 200_000)
    S = abs(1 / (1 + k * np.exp(-1j * w * T) / (1j * w)))
    expected = {
        "phase_margin_deg": 90 - math.degrees(k * T),
        "gain_margin_db": 20 * math.log10(math.pi / (2 * k * T)),
        "crossover_hz": k / math.tau,
        "max_sensitivity": S.max(),
        "max_noise_gain": k * S.max(),
    }
    assert {key: found["measured"][key] for key in expected} == pytest.approx(expected, rel=1e-5)
    # By the method of steps, y = Σ (-1)ⁿ⁺¹ (k (t - n T))ⁿ/n! over the n with n T < t.
    t = np.linspace(0, 30, 30_000)
    y = sum(-((-k * np.maximum(t - n * T, 0)) ** n) / math.factorial(n) for n in range(1, 16))
    assert found["measured"]["overshoot_percent"] == pytest.approx(100 * (y.max() - 1), rel=1e-3)
    assert found["measured"]["settling_time"] == pytest.approx(t[abs(y - 1) > 0.02][-1], rel=1e-3)
    assert found["status"] == "safe" and found["margins"] == [] and found["size"] is None


@pytest.mark.parametrize(("share", "status"), [(0.999, "fragile"), (1.001, "unstable")])
def test_the_limit_of_stability_behind_a_dead_time(share, status):
    assert findings(integrator(2.0), kp=share * math.pi / 4)["status"] == status


@pytest.mark.parametrize(("kp", "status"), [(0.4, "safe"), (1.1, "unstable")])
def test_a_dead_time_with_no_roll_off_bears_no_gain_of_1(kp, status):
    found = findings({"num": [1.0, 1.0], "den": [1.0, 2.0], "dead_time": 0.01}, kp=kp)
    assert found["status"] == status
    if status == "safe":
        assert found["measured"]["gain_margin_db"] == pytest.approx(20 * math.log10(1 / kp), 1e-3)


def test_a_resonance_far_into_the_delay_is_judged_by_its_phase():
    """The peak of |L| is 3, at 100 rad/s. It points away from -1 if the lag there is 2πn."""
    status = []
    for lag in (3 * math.tau - math.pi / 2, 3 * math.tau + math.pi / 2):
        plant = {"num": [60.0], "den": [1.0, 0.2, 1e4], "dead_time": lag / 100}
        status.append(findings(plant, kp=1.0)["status"])
    assert status == ["safe", "unstable"]


def test_a_continuous_loop_has_python_controls_margins():
    P, K = control.tf([5.0], [1.0, -1.0]) * control.tf([1], [0.02, 1]), control.tf([2, 3], [1, 0])
    plant = {"num": [5.0], "den": P.den[0][0].tolist()}
    measured = findings(plant, kp=2.0, ki=3.0)["measured"]
    gain, phase, _, crossover = control.margin(K * P)
    assert measured["gain_margin_db"] == pytest.approx(-20 * math.log10(gain), rel=1e-4)
    assert measured["phase_margin_deg"] == pytest.approx(phase, rel=1e-4)
    assert measured["crossover_hz"] == pytest.approx(crossover / math.tau, rel=1e-4)
    assert measured["load_iae"] == pytest.approx(1 / 3, rel=1e-3)  # 1/ki, as it keeps its sign


def test_the_worst_margin_of_an_uncertain_sampled_dead_time_is_python_controls(analyze):
    status, text = analyze(OVEN.format(lag=3.0) + "[requirements]\nphase_margin_deg = 40", "--json")
    z = control.tf([1, 0], [1], 1.0)
    L = (2.0 + 0.05 * (z + 1) / (z - 1)) * control.tf([2.0], [30.0, 1.0]).sample(1.0) / z**4
    _, phase, _, _ = control.margin(control.frd(L, np.geomspace(1e-3, 3, 600)))
    found = json.loads(text)
    (score,) = (x for x in found["requirements"] if x["asked"])
    assert score["achieved"] == pytest.approx(phase, abs=0.01) and score["nominal"] > phase
    assert (status, found["status"], score["basis"]) == (0, "safe", "measured")


@pytest.mark.parametrize(
    ("lag", "asked", "status", "verdict"),
    [
        (2.5, None, 0, "Safe, as measured: it is stable on every plant that was tried"),
        (2.5, "max_sensitivity = 1.9", 0, "Safe, as measured"),
        (2.5, "max_sensitivity = 1.4", 1, "for gain = 2, lag = 2.5, and at most 1.4 is asked."),
        (2.5, "settling_time = 9.0", 1, "Does not meet its requirements"),
        (6.0, None, 0, "Not safe by the usual margins"),
        (6.0, "max_sensitivity = 4.5", 0, "Safe, as measured"),
        (12.0, "", 1, "Not safe: the loop is unstable on"),
    ],
)
def test_it_begins_with_the_verdict_and_says_that_nothing_is_proved(
    analyze, lag, asked, status, verdict
):
    table = "" if asked is None else f"[requirements]\n{asked}"
    code, text = analyze(OVEN.format(lag=lag) + table)
    assert code == status and verdict in text.split("Requirement ")[0]
    assert ("MISSED" in text) == bool(status and asked) and "nothing is proved" in text


def test_the_worst_plant_may_lie_between_the_corners():
    plant = {"num": ["5*(1 - (2*x - 1)^2) + 1"], "den": [1.0, 0.0], "dead_time": 0.3}
    found = findings(plant, uncertainty={"x": {"range": [0.0, 1.0], "nominal": 0.0}}, kp=1.0)
    assert found["status"] == "unstable" and {"x": 0.5} in found["unstable_at"]
    assert not [x for x in found["unstable_at"] if x["x"] in (0, 1)]


def test_an_unstable_loop_fails_and_is_told_of_its_sign(analyze):
    code, text = analyze(OVEN.format(lag=2.0).replace("kp = ", "kp = -").replace("ki = ", "ki = -"))
    assert code == 1 and "Not safe" in text and "opposite sign" in text and "Asked" not in text
    with pytest.raises(Refusal, match="unstable"):
        api.analyze(plant=integrator(2.0), controller={"structure": "given", "kp": 1.0})


def test_a_pole_outside_the_region_fails_behind_a_dead_time_too(analyze):
    code, text = analyze(OVEN.format(lag=2.0) + "[region]\ndecay = 0.2")
    assert code == 1 and "outside the region" in text


def test_a_pid_that_exists_only_sampled_is_judged():
    plant = {"num": [1.0], "den": [1.0, 2.0, 1.0]}
    assert findings(plant, {"rate": 100.0}, kp=2.0, ki=1.0, kd=0.5)["status"] == "safe"


@pytest.mark.parametrize(
    ("dead_time", "uncertainty", "words"),
    [
        (0.027, None, "rounded down to 0.02 s"),
        ("lag", {"lag": [0.01, 0.034]}, "rounded to [0.01, 0.03] s"),
    ],
)
def test_a_discrete_plants_dead_time_is_not_rounded_in_silence(dead_time, uncertainty, words):
    plant = {"num": [0.1], "den": [1.0, -0.9], "period": 0.01, "dead_time": dead_time}
    assert words in str(findings(plant, uncertainty=uncertainty, kp=0.1, ki=5.0)["warnings"])
