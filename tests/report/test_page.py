"""What a build's report says and draws."""

import re
import subprocess
import sys
from dataclasses import replace

import control
import numpy as np
import pytest

from fixloop import api
from fixloop.ir.interpret import Interpreter
from fixloop.lti.systems import z_to_s
from fixloop.report.chart import Axis, Chart, ChartSeries
from fixloop.report.document import Charts, Claims, PageTable
from fixloop.report.loop import CertifiedLoop
from fixloop.report.pages import design_page
from fixloop.report.poles import box_poles
from fixloop.report.responses import steps
from support.pages import Parsed, example
from support.specs import SPEED_PI, Rig, signals, winding

KINDS = ["speed-pi", "given-two-by-two", "cart-deadbeat", "speed-pi-uncertain", "induction-drive"]


def blocks(page, title, kind):
    (section,) = (x for x in page.sections if x.title == title)
    return [x for x in section.blocks if isinstance(x, kind)]


@pytest.mark.parametrize("name", KINDS)
def test_the_page_stands_alone_and_has_every_part(name):
    build = example(name)
    html = build.page().html()
    page = Parsed(html)
    assert not {"script", "link", "iframe", "object"} & set(page.tags)
    assert all(x.startswith(("#", "data:")) for key, x in page.attributes if key in ("href", "src"))
    assert not re.search(r"url\(|@import|\b(nan|inf)\b", html.split("<pre>")[0])
    assert page.text.index("Certified") < page.text.index("Claims")
    for part in ("poles", "δ box", "load responses", "delay margin", "headroom", "cost on the"):
        assert part in page.text.lower()
    assert "has not been compiled or run" in page.text and "interpreted" in page.text
    assert " ".join(build.files[build.result["code"]["header"]].split()) in page.text
    assert html == build.page().html()


def test_the_claims_are_the_certificates_with_their_assumptions():
    build = example("speed-pi-uncertain")
    proved, page = build.certificate, build.page()
    claims = {x.name: x for x in blocks(page, "Claims", Claims)[0].claims}
    assert f"γ = {proved.gamma:g}." in claims["Cost"].statement
    assert f"{proved.error_bound['speed']:g} rad/s" in claims["Rounding"].statement
    assert str(build.problem.region) in claims["Region"].statement
    measured = ["Excused", "Response", "Worst norm"]
    assert [name for name, x in claims.items() if x.mark != "proved"] == measured
    assert all(x.assumptions for x in claims.values())
    for parameter in build.problem.family.parameters:
        assert f"{parameter.name} constant from {parameter.low:g}" in Parsed(page.html()).text


def test_an_envelope_of_nothing_is_not_claimed():
    spec = winding(kp=20.0, ki=5000.0)
    spec["signals"]["actuators"][0]["limit"] = [0.0, 24.0]
    page = api.build(spec).page()
    claims = {x.name: x for x in blocks(page, "Claims", Claims)[0].claims}
    assert claims["Envelope"].mark == claims["Rounding"].mark == "not proved"
    assert claims["Rounding"].statement.startswith("No input is covered")
    assert "A load of -" in Parsed(page.html()).text  # one that the actuator can push against


def test_a_drive_shows_its_own_gains_and_claims_no_error_bound():
    build = example("induction-drive")
    page = build.page()
    rows = blocks(page, "Speed loop: the δ box", PageTable)[0].rows
    assert float(rows[1][2]) == pytest.approx(build.result["implemented"]["speed"]["ki"], rel=1e-6)
    assert "Rounding" not in [x.name for x in blocks(page, "Claims", Claims)[0].claims]


def test_the_methods_promises_and_drawings_are_shown():
    page = Parsed(example("resonance-lq-shift").page().html())
    assert any(x.startswith("data:image/svg+xml") for key, x in page.attributes if key == "src")
    build = example("tf-deadbeat")
    promises = build.result["measured"]["promises"]
    text = Parsed(build.page().html()).text.lower()
    assert promises and all(x["name"].lower() in text for x in promises)


def test_the_drawn_members_fill_the_box_and_keep_to_the_region():
    build = example("speed-pi")
    loop, design = CertifiedLoop.of(build.proof, np.eye(1)), build.result["design"]
    drawn = z_to_s(box_poles(loop)[0], loop.period)
    assert build.problem.region.excess(drawn[drawn.real > -1000]).max() <= 0
    for kp, ki in ((1.1, 0.9), (0.9, 1.1)):
        law = replace(build.controller.law, kp=kp * design["kp"], ki=ki * design["ki"])
        corner = loop.plants[0].close(law.system(loop.period)).s_poles()
        assert all(abs(drawn - pole).min() < 0.01 * abs(pole) for pole in corner)


def test_the_drawn_region_is_the_specs():
    chart = blocks(example("speed-pi").page(), "Poles", Charts)[0].charts[0]
    edge = chart.series[0].x + 1j * chart.series[0].y
    assert (edge.real.min(), edge.real.max()) == pytest.approx((-200, -20), abs=0.1)
    assert abs(np.angle(-edge)).max() == pytest.approx(np.radians(15), abs=1e-3)
    assert abs(edge).max() <= 200


@pytest.mark.parametrize("name", ["speed-pi", "tf-two-axis"])
def test_the_responses_are_those_of_an_independent_loop(name):
    build = example(name)
    rig, m = Rig(build), build.problem.plant.inputs
    found = list(
        steps(CertifiedLoop.of(build.proof, np.eye(m)), Interpreter(build.implementation.program))
    )
    assert [x.is_load for x in found] == [False] * m + [True] * m
    for step in found:
        given = step.size * np.eye(m)[step.channel]
        references, load = [given * (not step.is_load)] * len(step.actual), given * step.is_load
        actual, exact = (
            np.hstack(rig.run(control, references, lambda k, x, load=load: load))
            for control in (rig.rounded(), rig.exact())
        )
        assert step.actual == pytest.approx(actual, abs=1e-9)
        assert abs(step.ideal - exact).max() < 0.01 * abs(exact).max()
        assert not np.array_equal(step.actual, step.ideal)


def test_a_chart_puts_points_where_its_ticks_say():
    series = [
        ChartSeries("line", "", [10, 100], [-2, 4]),
        ChartSeries("dot", "", [np.nan], [0]),
    ]
    chart = Chart("", "", series, Axis(1, 1000, log=True), Axis(-3, 7))
    x, y = ({text: at for at, text in ticks} for ticks in (chart.x_ticks, chart.y_ticks))
    assert list(map(chart.path, series)) == [f"M{x['10']} {y['−2']} {x['100']} {y['4']}", ""]
    assert float(y["4"]) < float(y["−2"])


def test_a_plant_of_48_states_gives_a_small_page():
    rates = np.linspace(1, 20, 48)
    build = api.build(
        plant={"A": np.diag(-rates), "B": np.ones((48, 1))},
        controller={"structure": "given", "K": [np.linspace(0.01, 0.05, 48)]},
        sampling={"rate": 200.0},
        signals=signals(48, 1),
    )
    html = build.page().html()
    assert len(html) < 200_000
    assert "36 more inputs are in the header" in Parsed(html).text


@pytest.mark.parametrize(
    "result",
    [
        lambda: example("speed-pi"),
        lambda: example("induction-drive"),
        lambda: api.design(SPEED_PI),
        lambda: api.design(SPEED_PI, sampling=None),
    ],
)
def test_a_result_shows_plots_in_a_notebook_and_one_line_elsewhere(result):
    shown = result()
    page = Parsed(shown._repr_html_())
    assert page.tags[0] == "div" and ("class", "chart") in page.attributes
    assert "id" not in dict(page.attributes)  # two outputs share one document
    assert len(repr(shown)) < 80 and shown.result["name"] in repr(shown)


def test_a_build_loads_no_plotting_library(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "fixloop_cli", "build", SPEED_PI]
    done = subprocess.run([*command, "-o", tmp_path], capture_output=True, text=True, check=True)
    assert (tmp_path / "report.html").is_file()
    assert "jinja2" in done.stderr and "matplotlib" not in done.stderr


@pytest.mark.parametrize(
    "changes",
    [
        {"controller": {"structure": "given", "D": [[2.0]]}},
        {"plant": {"A": [[0.0]], "B": [[0.1]], "period": 1e-4}},
        {"plant": {"num": [0.001, 1.0], "den": [0.021, 5.8], "dead_time": 2.5e-4}},
        {"plant": {"A": [[-276.0]], "B": [[48.0]], "Bw": [[0.0]]}},
        {"controller": {"structure": "given", "kp": 20.0, "ki": 0.5}},
    ],
    ids=["static", "no dynamics", "feedthrough", "no disturbance", "very slow pole"],
)
@pytest.mark.filterwarnings("error")
def test_odd_loops_have_a_page_too(changes):
    spec = winding(kp=2.0, ki=2000.0) | changes
    for html in (api.build(spec).page().html().split("<pre>")[0], api.design(spec)._repr_html_()):
        assert "<path" in html and not re.search(r"\b(nan|inf)\b", html)


@pytest.mark.parametrize("sampling", [None, {"rate": 50.0}])
def test_a_designs_page_draws_the_load_response_until_it_has_died_away(sampling):
    given = {"structure": "given", "kp": 2.0, "ki": 3.0}
    design = api.design(plant=control.tf([1], [1, 1]), controller=given, sampling=sampling)
    (drawn,) = blocks(design_page(design), "The nominal loop", Charts)[0].charts[-1].series
    times = np.arange(round(drawn.x[-1] / drawn.x[1]) + 1) * drawn.x[1]
    expected = control.step_response(design.closed_loop.to_control()[0, 1], times).outputs
    assert drawn.y == pytest.approx(np.interp(drawn.x, times, expected), abs=1e-9)
    assert abs(drawn.y[-1]) < 0.01 * drawn.y.max()
