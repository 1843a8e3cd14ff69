"""The measured figures in result.json, against python-control, closed forms and simulation."""

import math
import re
from dataclasses import replace

import control
import numpy as np
import pytest
from markdown_it import MarkdownIt

from fixloop import api
from fixloop.lti.plant import Plant
from fixloop.lti.responses import step_figures
from fixloop.report.claims import loop_claims
from fixloop.report.document import amount, percent
from fixloop.report.loop import ExcusedPole, excused_words
from fixloop.requirements import Metric
from fixloop_cli.console import claim_blocks
from fixloop_cli.summary import describe_build
from support.pages import Parsed, example
from support.specs import Rig, signals, winding


def given_pi(plant, rate, **gains):
    controller = {"structure": "given", **gains}
    return api.build(
        plant=plant, controller=controller, sampling={"rate": rate}, signals=signals(1, 1)
    )


def words(text):
    return " ".join(text.split())


@pytest.mark.parametrize(
    ("num", "den", "dead_samples", "rate", "kp", "ki"),
    [
        ([40.0], [1.0, 3.0], 0, 500.0, 1.5, 40.0),
        ([5.0], [1.0, -4.0], 0, 200.0, 3.0, 6.0),
        ([1.5], [6.0, 1.0], 7, 4.0, 1.1, 0.3),
        ([-1.0, 2.0], [1.0, 3.0, 2.0], 0, 20.0, 0.6, 0.5),
    ],
    ids=["lag", "unstable", "dead time", "zero on the right"],
)
def test_every_figure_is_python_controls(num, den, dead_samples, rate, kp, ki):
    plant, h = {"num": num, "den": den, "dead_time": dead_samples / rate}, 1 / rate
    result = given_pi(plant, rate, kp=kp, ki=ki).result
    A, B, C, D = (np.array(result["implemented"][key]) for key in "ABCD")
    delay = control.ss(control.tf([1], [1] + [0] * (dead_samples + 1), h))
    K, held = control.ss(A, B[:, :1], C, D[:, :1], h), control.ss(control.tf(num, den)).sample(h)
    P = held * delay
    L = K * P
    w = np.geomspace(1e-4, 0.999, 1500) * math.pi / h
    response = control.frd(L, w)
    gains, phases, _, _, crossovers, _ = control.stability_margins(response, returnall=True)
    step = control.step_info(control.feedback(L), np.arange(3000) * h)
    T = abs(response.frdata / (1 + response.frdata)).ravel()
    expected = {
        "phase_margin_deg": min(abs(phases)),
        "gain_margin_db": min(abs(20 * np.log10(gains))),
        "max_sensitivity": 1 / abs(1 + response.frdata).min(),
        "crossover_hz": max(crossovers) / math.tau,
        "overshoot_percent": step["Overshoot"],
        "settling_time": step["SettlingTime"],
    }
    expected["max_noise_gain"] = abs(control.frd(control.feedback(K, P), w).frdata).max()
    load = control.step_response(control.feedback(held, K * delay), np.arange(6000) * h).outputs
    expected |= {"load_peak": float(abs(load).max()), "load_iae": float(abs(load).sum() * h)}
    measured = result["measured"]
    assert {key: measured[key] for key in expected} == pytest.approx(expected, rel=1e-3, abs=1e-6)
    assert measured["bandwidth_hz"] == pytest.approx(
        w[(T < 0.5**0.5).argmax()] / math.tau, rel=0.01
    )
    assert not {"crossover_hz", "overshoot_percent", "load_peak"} & result["certificate"].keys()


@pytest.mark.parametrize("name", ["given-two-by-two", "servo-observer", "lq-zones"])
def test_the_step_figures_are_those_of_the_worst_reference(name):
    build = example(name)
    law, rig = build.controller.law, Rig(build)
    count, loads = law.references, np.zeros(rig.Bw.shape[1])
    tracked = np.eye(count) if law.tracked is None else law.tracked
    added = len(build.result["code"]["inputs"]) - count - tracked.shape[1]
    errors = []
    for k, reference in enumerate(np.eye(count)):
        exact = rig.exact()
        y, _ = rig.run(
            lambda x, exact=exact: exact(np.pad(x, (0, added))),
            [reference] * 2500,
            lambda *_: loads,
        )
        errors.append(y @ tracked[k] / (y[-1] @ tracked[k]) - 1)
    last = np.flatnonzero((np.abs(errors) > 0.02).any(axis=0))[-1]
    measured = build.result["measured"]
    assert measured["overshoot_percent"] == pytest.approx(100 * np.max(errors), abs=1e-4)
    assert measured["settling_time"] == pytest.approx((last + 1) * rig.sampling.period)


def open_loop(A, B, C):
    """The figures of a plant that the reference drives directly."""
    plant = Plant.from_matrices(A, B, C, period=1.0)
    return step_figures(plant.system())[0]


@pytest.mark.parametrize("frequency", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("damping", [0.002, 0.3])
def test_a_loop_of_any_slowness_has_the_figures_of_its_closed_form(frequency, damping):
    """y = 1 - exp(-ζωt) cos(ω_d t - φ)/√(1 - ζ²), with ω in rad a sample."""
    root = math.sqrt(1 - damping**2)
    held = control.ss(
        frequency * np.array([[0, 1], [-1, -2 * damping]]), [[0], [frequency]], [[1, 0]], 0
    ).sample(1.0)
    found = open_loop(held.A, held.B, held.C)
    t = np.linspace(0, 6 / damping, 400_000)
    error = np.exp(-damping * t) * np.cos(root * t - math.asin(damping)) / root
    overshoot = 100 * math.exp(-math.pi * damping / root)
    assert found.overshoot_percent == pytest.approx(overshoot, rel=1e-4)
    assert found.settling_time == pytest.approx(t[abs(error) > 0.02][-1] / frequency, rel=1e-3)


def test_a_quick_overshoot_is_seen_before_a_very_slow_tail():
    """y[k] = 1 - 0.9 (-0.5)ᵏ - 0.1 aᵏ, which is 1.35 at k = 1."""
    a = 1 - 1e-8
    found = open_loop(np.diag([-0.5, a]), [[1.5], [1 - a]], [[0.9, 0.1]])
    assert found.overshoot_percent == pytest.approx(35, rel=1e-5)
    assert found.settling_time == pytest.approx(math.log(5) * 1e8, rel=1e-4)


def test_a_figure_with_no_meaning_is_null_and_is_not_printed_as_0():
    assert open_loop(np.diag([0.5, 0.0]), [[0.5], [1.0]], [[1.0, -1.0]]) is None
    result = example("boost-min-gain").result
    none = ("crossover_hz", "overshoot_percent", "settling_time")
    assert [result["measured"][key] for key in none] == [None] * 3
    loop = example("boost-min-gain").loop
    broken = replace(loop.certified, metrics=[Metric("peak", math.nan, unit="V")])
    *_, response, peak = replace(loop, certified=broken).measured_claims()
    assert peak.statement == "Peak: not finite." and "there is no reference" in response.statement
    assert amount(math.nan, "V") == percent(math.inf) == "not finite"


def test_a_small_share_is_printed_without_an_exponent():
    assert words(percent(7e-7)) == "0.00007 %" and words(percent(-1.234e-9, 2)) == "-0.00000012 %"
    build = given_pi({"num": [1.0], "den": [3.0, 1.0]}, 10.0, kp=7.0, ki=1.3)
    assert build.certificate.delta - build.result["certificate"]["delta_used"] < 1e-6
    assert not any(re.search(r"e-\d+ %", text) for text in everywhere(build))


def everywhere(build):
    """The text of the summary, the page, the banner of each C file, and the README."""
    files = build.deliverables()
    return [
        words(describe_build(build)),
        Parsed(files["report.html"]).text.split("/*")[0],
        *(words(x.split("*/")[0].replace("\n *", " ")) for x in build.sources.values()),
        Parsed(MarkdownIt().render(files["README.md"])).text,
    ]


def test_the_conditions_are_stated_wherever_the_rounding_bound_is():
    build = example("speed-pi")
    size = build.certificate.envelope["speed_ref"]
    for text in everywhere(build):
        assert "From rest and inside the envelope, rounding moves speed" in text
        assert f"speed_ref below {size:g} rad/s (2.5 % of its range)" in text


def test_an_empty_envelope_is_said_wherever_the_rounding_bound_is():
    spec = winding(kp=20.0, ki=5000.0)
    spec["signals"]["actuators"][0]["limit"] = [-24.0, 0.0]
    for text in everywhere(api.build(spec)):
        assert "No input is covered, since the envelope is empty" in text
        assert "not proved" in text.lower() and "inside the envelope" not in text


@pytest.mark.parametrize("loop", ["current", "speed"])
def test_a_drive_has_the_figures_of_both_its_loops(loop):
    build = example("induction-drive")
    setting, gains = build.drive.proofs[loop].statement.setting, build.result["implemented"][loop]
    h, plant = setting.sampling.period, setting.plant
    delay = control.tf([1], [1] + [0] * setting.sampling.delay, h)
    P = control.tf(control.ss(plant.A, plant.B, plant.C, 0).sample(h)) * delay
    integral = gains["ki"] * h / 2 * control.tf([1, 1], [1, -1], h)
    L = (gains["kp"] + integral) * P
    _, phase, _, crossover = control.margin(control.frd(L, np.geomspace(1e-3, 3, 600) / h))
    T = control.feedback(control.ss(P), control.ss(gains["kp"] + integral))
    T *= control.ss(gains["setpoint_weight"] * gains["kp"] + integral)
    y = control.step_response(T, np.arange(1000) * h).outputs
    measured = build.result["measured"][loop]
    assert measured["phase_margin_deg"] == pytest.approx(phase, abs=0.01)
    assert measured["crossover_hz"] == pytest.approx(crossover / math.tau, rel=1e-3)
    assert measured["overshoot_percent"] == pytest.approx(100 * (y.max() - 1), abs=1e-3)
    last = np.flatnonzero(abs(y - 1) > 0.02)[-1]
    assert measured["settling_time"] == pytest.approx((last + 1) * h)
    slowest = measured["excused_poles"][0]["s"][0]
    for text in (words(describe_build(build)), Parsed(build.page().html()).text):
        assert f"{phase:.1f}°" in text and f"s = {amount(slowest)} rad/s" in text
    assert build.result["warnings"] == []


@pytest.mark.parametrize(
    ("envelope", "shown"),
    [
        ({"speed_ref": 19.99, "disturbance": 5.0}, "19.99 rad/s (9.9 % of its range)"),
        ({"speed_ref": 9.0, "disturbance": 5.0}, "5 N m (25 % of the limit)"),
        ({"speed_ref": 9.0, "disturbance": 9.999e29}, "disturbance of any size."),
        ({"speed_ref": 0.004, "disturbance": 5.0}, "of its range, less than one count)"),
        ({"speed_ref": 0.0, "disturbance": 5.0}, "Not proved Rounding No input is covered"),
        ({"speed_ref": 0.0, "disturbance": 9.999e29}, "Not proved Rounding No input is covered"),
    ],
)
def test_an_envelope_is_never_shown_wider_than_it_is(envelope, shown):
    proof = example("speed-pi").proof
    changed = replace(proof, certificate=replace(proof.certificate, envelope=envelope))
    assert shown in words(claim_blocks(loop_claims(changed)))


def test_each_excused_pole_is_listed_with_its_place_and_damping():
    spec = winding(kp=8.0, ki=2500.0) | {"region": {"decay": 50.0, "max_frequency": 1500.0}}
    build = api.build(spec | {"sampling": {"rate": 1e4, "delay": 3}})
    h, z = 1e-4, control.tf([1, 0], [1], 1e-4)
    pi = 8.0 + 2500.0 * h / 2 * (z + 1) / (z - 1)
    L = pi * control.tf([1.0], [0.021, 5.8]).sample(h) / z**3
    s = np.log(control.feedback(L).poles()) / h
    outside = np.sort_complex(s[abs(s) > 1500])
    listed = build.result["measured"]["excused_poles"]
    assert np.sort_complex([complex(*x["s"]) for x in listed]) == pytest.approx(outside, rel=1e-3)
    pair = next(x for x in listed if x["z"][1] > 0)
    assert pair["damping"] == pytest.approx(math.cos(np.angle(-complex(*pair["s"]))))
    place = f"± {amount(pair['s'][1])}j rad/s, damping {pair['damping']:.2g}"
    for text in (words(describe_build(build)), Parsed(build.page().html()).text):
        assert "nominal loop has 3 poles outside" in text and place in text


def test_a_certificate_that_excuses_more_than_the_nominal_loop_has_says_so():
    at_origin = ExcusedPole(0j)
    assert excused_words([at_origin] * 2, 2).endswith("outside: 2 at z = 0.")
    assert excused_words([at_origin], 3).endswith("allows up to 3.")
    assert "no pole outside" in excused_words([], 1) and "up to 1" in excused_words([], 1)
