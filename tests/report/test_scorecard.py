"""The table of requirements, and the page's sections on the plant and the sensitivity."""

import itertools
import math
from dataclasses import replace
from functools import cache

import control
import numpy as np
import pytest

from fixloop import api
from fixloop.report.document import Charts, PageTable
from fixloop.report.scorecard import Score, Scorecard
from fixloop.spec.requirements import RequirementsSection
from fixloop_cli.summary import describe_build, describe_design
from support.pages import Parsed, example
from support.specs import winding

RATE, DELTA = 2000.0, 0.05
ASKED = {
    "phase_margin_deg": 40.0,
    "max_noise_gain": 30.0,
    "overshoot_percent": 22.0,
    "load": {"step": -2.0, "max_error": 0.5},
}
COIL = winding(kp=10.0, ki=2500.0, delta=DELTA) | {
    "plant": {"num": [1.0], "den": ["L", 5.8], "dead_time": 1 / RATE},
    "uncertainty": {"L": [0.03, 0.04]},
    "sampling": {"rate": RATE},
    "requirements": ASKED,
}
COIL["signals"]["measurements"][0] |= {"range": [0.0, 6.0], "operating_point": 2.0}
COIL["signals"]["actuators"][0] |= {"limit": [0.0, 24.0], "operating_point": 11.6}


@cache
def coil():
    return api.build(COIL)


def loops():
    """(the held plant, the delayed PI) at each corner of the range and the box."""
    h = 1 / RATE
    z = control.tf([1, 0], [1], h)
    for L, a, b in itertools.product((0.03, 0.04), *[(1 - DELTA, 1 + DELTA)] * 2):
        pi = 10.0 * a + 2500.0 * b * h / 2 * (z + 1) / (z - 1)
        yield control.tf([1], [L, 5.8]).sample(h), pi / z**2


def with_certificate(build, margins):
    proof = replace(build.proof, certificate=replace(build.certificate, margins=margins))
    figures = build.loop.performance
    loop = replace(build.loop, performance=type(figures)(replace(figures.loop, proof=proof)))
    return replace(build, loops={build.spec.name: loop})


def row(text, name):
    (line,) = (
        x for x in text.split("The controller")[0].splitlines() if x.startswith(f"  {name} ")
    )
    return " ".join(line.split()).removeprefix(f"{name} ")


def section(page, title, kind):
    return [x for y in page.sections if y.title == title for x in y.blocks if isinstance(x, kind)]


def test_the_terminal_the_page_and_the_result_open_with_the_same_rows():
    build = coil()
    terminal, page = describe_build(build), Parsed(build.page().html()).text
    listed = {x["key"]: x for x in build.result["requirements"]}
    assert terminal.splitlines()[1].split()[:3] == ["Requirement", "Asked", "Achieved"]
    assert page.index("Requirement Asked Achieved") < page.index("Claims")
    table = build.loop.scorecard.table()
    for (name, *_), mark, entry in zip(table.rows, table.marks, listed.values(), strict=True):
        assert f"{name} {row(terminal, name)}" in page and entry["basis"] == mark and entry["met"]
    asked = {key: x["asked"] for key, x in listed.items() if x["asked"]}
    assert asked == ASKED | {"load": 0.5}
    assert listed["load"]["achieved"] == 2 * build.result["measured"]["load_peak"]
    assert "The noise gain is in V per A. The load is a step of -2 in w." in page


def test_the_worst_step_figures_are_python_controls_at_the_corners():
    t = np.arange(1000) / RATE
    steps = [control.step_info(control.feedback(K * P), t) for P, K in loops()]
    loads = [control.step_response(control.feedback(P, K), t).outputs for P, K in loops()]
    worst = {x["key"]: x["worst"] for x in coil().result["requirements"]}
    assert worst["overshoot_percent"] == pytest.approx(max(x["Overshoot"] for x in steps), 1e-4)
    assert worst["settling_time"] == pytest.approx(max(x["SettlingTime"] for x in steps))
    assert worst["load"] == pytest.approx(2 * np.abs(loads).max(), rel=1e-4)
    assert "Worst is among 8 corners" in coil().loop.scorecard.note


def test_a_margin_is_shown_as_proved_only_if_the_certificate_has_it():
    build = with_certificate(coil(), {"max_sensitivity": 1.60001, "gain_margin_db": None})
    text = describe_build(build)
    assert row(text, "Peak sensitivity").startswith("≤ 1.601 proved nominal 1.")
    assert row(text, "Gain margin").startswith("unlimited proved")
    assert row(text, "Phase margin").endswith("° measured not proved")
    listed = {x["key"]: x for x in build.result["requirements"]}
    assert [listed[x]["basis"] for x in ("gain_margin_db", "phase_margin_deg")] == [
        "proved",
        "measured",
    ]
    assert listed["phase_margin_deg"]["achieved"] < listed["phase_margin_deg"]["nominal"]


def test_a_bound_that_the_method_assumed_is_marked_as_a_default():
    assumed = RequirementsSection(max_sensitivity=1.9, phase_margin_deg=20.0)
    loop = replace(coil().loop, controller=replace(coil().controller, assumed=assumed))
    text = describe_build(replace(coil(), loops={"loop": loop}))
    assert row(text, "Peak sensitivity").startswith("≤ 1.9 (default)")
    assert row(text, "Phase margin").startswith("≥ 40° ") and text.count("default") == 1


@pytest.mark.parametrize(
    ("score", "shown", "is_met"),
    [
        (Score("phase_margin_deg", 45.0, False, 44.996), "44.996°", False),
        (Score("phase_margin_deg", 45.0, False, 50.0, worst=44.0), "44°", False),
        (Score("phase_margin_deg", None, False, 60.0, proved=51.2399), "≥ 51.23°", True),
        (Score("crossover_hz", 5432.0, False, 5434.0), "5434 Hz", True),
        (Score("crossover_hz", 10.0, False, 0.0), "none", False),
        (Score("overshoot_percent", 0.0, False, 0.004), "0.004 %", False),
        (Score("overshoot_percent", 5.0, False, 0.004, worst=9.0), "0 %", True),
        (Score("settling_time", 0.01, False, None), "none", False),
    ],
)
def test_no_figure_is_rounded_across_what_is_asked(score, shown, is_met):
    ((_, _, achieved, remark),) = Scorecard([score], "").table().rows
    assert achieved.split() == shown.split()
    assert score.is_met == is_met == ("MISSED" not in remark)


@pytest.mark.parametrize("build", [coil, lambda: example("induction-drive")])
def test_the_summary_fits_80_columns_and_gives_each_margin_once(build):
    text = describe_build(build())
    assert max(map(len, text.splitlines())) <= 80
    assert text.lower().count("phase margin") == len(build().loops)


def test_a_loop_with_no_reference_has_no_rows_for_a_step():
    keys = [x["key"] for x in example("boost-min-gain").result["requirements"]]
    assert keys == ["max_sensitivity", "phase_margin_deg", "gain_margin_db", "crossover_hz"]


def test_a_continuous_design_has_the_figures_of_its_closed_form():
    """L = 4/(s (s + 2)) has damping 0.5 at 2 rad/s."""
    plant = {"num": [1.0], "den": [1.0, 2.0, 0.0]}
    text = describe_design(api.design(plant=plant, controller={"structure": "given", "kp": 4.0}))
    assert row(text, "Phase margin") == "51.8° measured"
    assert row(text, "Gain margin") == "unlimited measured"
    assert row(text, "Overshoot") == "16.3 % measured"
    assert row(text, "Settling time") == "4.04 s measured"


def test_the_page_has_the_plant_with_its_ranges_and_its_operating_point():
    page = coil().page()
    rows = [x for table in section(page, "The plant", PageTable) for x in table.rows]
    assert ("Transfer function", "P(s) = 1 / (L s + 5.8)") in rows
    assert ("Dead time", "0.0005 s") in rows and ("L", "0.03", "0.035", "0.04") in rows
    assert ("voltage", "actuator", "0 to 24 V", "11.6 V") in rows
    gain, phase = (x.series[-1] for x in section(page, "The plant", Charts)[0].charts)
    s = 1j * math.tau * gain.x
    P = np.exp(-s / RATE) / (0.035 * s + 5.8)
    assert gain.y == pytest.approx(20 * np.log10(abs(P)))
    assert phase.y == pytest.approx(np.degrees(np.unwrap(np.angle(P))))


def test_the_page_has_the_matrices_of_a_plant_in_state_space():
    plant = {"A": [[0, 1.0], [-4.0, -3.0]], "B": [0, 2.0], "C": [1.0, 0], "Bw": [0.5, 0]}
    text = Parsed(api.build(winding(kp=1.0) | {"plant": plant}).page().html()).text
    assert "A [0, 1; -4, -3] B [0; 2] C [1, 0]" in text and "Bw = [0.5; 0]" in text


def test_the_sensitivity_is_plotted_in_hz_with_its_corners_and_its_bound():
    page = with_certificate(coil(), {"max_sensitivity": 1.75}).page()
    charts = section(page, "Frequency response", Charts)[0].charts
    assert {x.across for x in charts} == {"frequency (Hz)"}
    drawn = {x.label: x for x in charts[-1].series}
    worst = drawn["worst of 8 corners"]
    z = np.exp(1j * math.tau * worst.x / RATE)
    expected = np.max([abs(1 / (1 + (K * P)(z))) for P, K in loops()], axis=0)
    assert worst.y == pytest.approx(expected, rel=0.005)
    assert drawn["nominal"].y.max() == pytest.approx(
        coil().result["measured"]["max_sensitivity"], rel=1e-3
    )
    assert set(drawn["proved ≤ 1.75"].y) == {1.75}
    assert "rad/s" not in str(section(page, "Frequency response", PageTable))
