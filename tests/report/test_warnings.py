"""A poor loop is warned of, a good one is not, and each remedy works when it is followed."""

import re
import tomllib
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

from fixloop import api
from fixloop_cli.summary import describe_build, describe_design, last_line
from support.pages import Parsed, example
from support.specs import EXAMPLES, signals, winding
from support.specs import table as read_table

SHAFT = {"num": [25.0], "den": [1.0, 0.4]}


def spec(plant, rate, controller, **region):
    return {
        "plant": plant,
        "controller": controller,
        "region": region,
        "sampling": {"rate": rate},
        "signals": signals(1, 1),
    }


def followed(table, warning):
    """The spec with each `section.key = value` of the warning's remedy."""
    changes = re.findall(r'\w+\.\w+ = (?:"[\w-]+"|[\d.e+-]*\d)', warning)
    assert changes
    edits = tomllib.loads("\n".join(changes))
    return table | {section: table.get(section, {}) | keys for section, keys in edits.items()}


PI, TF = {"structure": "pi"}, {"structure": "transfer-function"}
POOR = {
    "little phase margin": (
        spec(SHAFT, 400.0, {"structure": "given", "kp": 0.3, "ki": 50.0}),
        r"margins are far too small: phase margin 5\.\d°",
    ),
    "little gain margin": (
        winding(kp=130.0, ki=2000.0),
        r"margins are too small: phase margin 3\d\.\d°, gain margin 4\.\d dB",
    ),
    "little gain margin downward": (
        spec({"num": [3.0], "den": [1.0, -6.0]}, 300.0, {"structure": "given", "kp": 3.0}),
        r"gain margin 3\.5 dB",
    ),
    "a ringing design": (
        spec({"num": [1.0], "den": [0.01, 2.0]}, 4000.0, PI, bandwidth_hz=130.0),
        r"overshoots by [34]\d\.?\d? %, though at most 25 %",
    ),
    "more overshoot than asked": (
        spec(SHAFT, 800.0, PI, overshoot_percent=5.0, decay=8.0, max_frequency=90.0),
        r"overshoots by [12]\d\.?\d? %, though region.overshoot_percent is 5",
    ),
    "slower to settle than asked": (
        spec(SHAFT, 800.0, PI | {"setpoint_weight": 0.0}, settling_time=0.2, max_frequency=24.0),
        r"settling time of a step, to 2 %, is 2\d\d ms, though region.settling_time is 0.2 s",
    ),
    "less bandwidth than asked": (
        spec(SHAFT, 800.0, PI | {"setpoint_weight": 0.0}, bandwidth_hz=4.0, max_frequency=30.0,
             damping=0.95),
        r"to -3 dB, is 3\.\d+ Hz, though region.bandwidth_hz is 4",
    ),
    "deadbeat": (
        spec(SHAFT, 50.0, TF | {"objective": "deadbeat", "track": "step"}),
        r"margins are far too small",
    ),
    "a large steady error": (
        spec({"num": [3.0], "den": [0.2, 1.0]}, 200.0, {"structure": "given", "kp": 0.5}),
        r"steady error is 40 %, .* settles at 60 % of the step",
    ),
    "the wrong sign": (
        spec({"num": [4.0], "den": [0.5, 1.0]}, 100.0, {"structure": "given", "kp": -0.05}),
        r"moves the wrong way: .* settles at -25 % of the step.* Check the sign",
    ),
    "little margin from the wrong sign": (
        spec({"num": [4.0], "den": [0.5, 1.0]}, 100.0, {"structure": "given", "kp": -0.2}),
        r"margins are far too small.* controller.kp = 0\.",
    ),
    "little margin, where less gain is a large steady error": (
        spec({"num": [1.0], "den": [1.0, 3.0, 3.0, 1.0]}, 20.0, {"structure": "given", "kp": 5.0}),
        r"margins are .*too small.* controller.ki = ",
    ),
    "a step longer than its period": (
        winding(kp=8.0, ki=2000.0) | {"target": {"cpu": "cortex-m0", "clock_hz": 3e5}},
        r"does not fit its period: it is estimated to take [12]\d\d % of it",
    ),
}  # fmt: skip


@pytest.mark.parametrize(("table", "pattern"), POOR.values(), ids=POOR)
def test_a_poor_loop_is_warned_of_with_a_remedy_that_works(table, pattern):
    warnings = api.build(table).result["warnings"]
    found = [x for x in warnings if re.search(pattern, x)]
    assert len(found) == 1, warnings
    assert api.build(followed(table, found[0])).result["warnings"] == []


@pytest.mark.parametrize("name", ["speed-pi", "given-two-by-two", "pendulum-place", "servo-lq"])
def test_a_good_loop_has_no_warning(name):
    build = example(name)
    assert build.result["warnings"] == []
    assert ("class", "verdict good") in Parsed(build.page().html()).attributes
    assert "Warnings" not in describe_build(build)
    assert "no warnings" in last_line(build, Path("report.html"))


def test_warnings_follow_the_claims_and_colour_the_verdict():
    build = api.build(POOR["little phase margin"][0])
    warnings, page = build.result["warnings"], Parsed(build.page().html())
    terminal = " ".join(describe_build(build).split())
    assert len(warnings) == 2
    for warning in warnings:
        assert terminal.index(warning) > terminal.index("Envelope")
        assert page.text.index(warning) < page.text.index("Claims")
    readme = Parsed(MarkdownIt().render(build.deliverables()["README.md"])).text
    assert all(x in readme for x in warnings)
    assert "Certified, with 2 warnings" in page.text
    assert ("class", "verdict warned") in page.attributes
    assert "with 2 warnings" in last_line(build, Path("report.html"))


def test_margins_that_are_poor_only_at_a_corner_of_the_ranges_are_warned_of():
    table = winding(kp=60.0, ki=8000.0)
    assert api.build(table).result["warnings"] == []
    table["plant"] = {"num": [1.0], "den": ["L", 5.8]}
    table["uncertainty"] = {"L": {"nominal": 0.021, "range": [0.01, 0.025]}}
    (warning,) = api.build(table).result["warnings"]
    assert "too small at a corner of the uncertain ranges" in warning
    assert api.build(followed(table, warning)).result["warnings"] == []


def test_poor_margins_that_nobody_asked_for_are_mended_by_requirements():
    table = spec({"num": [1.0], "den": [0.003, 0.7]}, 8000.0, PI, bandwidth_hz=240.0)
    margins, overshoot = api.build(table).result["warnings"]
    assert re.search(r"too small: phase margin 3\d\.\d°", margins)
    assert re.search(r"overshoots by [34]\d", overshoot)
    assert "With requirements.max_sensitivity = " in margins
    assert api.build(followed(table, margins)).result["warnings"] == []


@pytest.mark.parametrize(
    ("gains", "asked", "left"),
    [
        ((0.3, 6.0), {}, ["A step overshoots"]),
        ((0.3, 6.0), {"overshoot_percent": 60.0}, []),
        ((0.3, 13.0), {"overshoot_percent": 70.0}, ["The stability margins"]),
        (
            (0.3, 13.0),
            {"overshoot_percent": 70.0, "gain_margin_db": 3.0},
            ["The stability margins"],
        ),
        ((0.3, 13.0), {"overshoot_percent": 70.0, "max_sensitivity": 3.5}, []),
    ],
)
def test_a_figure_that_a_requirement_allows_is_not_warned_of(gains, asked, left):
    given = {"structure": "given", "kp": gains[0], "ki": gains[1], "setpoint_weight": 1.0}
    warnings = api.build(spec(SHAFT, 400.0, given) | {"requirements": asked}).result["warnings"]
    assert all(x.startswith(start) for x, start in zip(warnings, left, strict=True))


def test_a_design_for_the_least_iae_is_not_told_to_change_a_region():
    plant = {
        "A": [[-2.0, 0, 0], [0, -0.3, 60.0], [0, -60.0, -0.3]],
        "B": [[2.0], [0], [0]],
        "Bw": [[2.0], [0], [20.0]],
        "C": [[1.0, 1.0, 0]],
    }
    (warning,) = api.build(spec(plant, 200.0, PI)).result["warnings"]
    assert warning.startswith("The loop rings") and "region" not in warning


def test_a_remedy_does_not_break_a_requirement():
    """A lower set-point weight would mend the overshoot, and settle later."""
    table = spec(SHAFT, 400.0, {"structure": "given", "kp": 0.3, "ki": 3.0, "setpoint_weight": 1.0})
    build = api.build(table)
    assert "setpoint_weight" in build.result["warnings"][0]
    table["requirements"] = {"settling_time": 1.001 * build.result["measured"]["settling_time"]}
    (warning,) = api.build(table).result["warnings"]
    assert api.build(followed(table, warning)).result["warnings"] == []


def test_a_rest_at_a_limit_is_mended_by_an_operating_point():
    table = winding(kp=20.0, ki=5000.0)
    table["signals"]["actuators"][0]["limit"] = [0.0, 24.0]
    assert "operating_point" in api.build(table).result["warnings"][0]
    table["signals"]["actuators"][0]["operating_point"] = 12.0
    assert api.build(table).result["warnings"] == []


def test_a_remedy_says_what_it_leaves_unmended():
    """No gain can damp a mode that only the load drives."""
    plant = {
        "A": [[-2.0, 0, 0], [0, -0.3, 60.0], [0, -60.0, -0.3]],
        "B": [[2.0], [0], [0]],
        "Bw": [[2.0], [0], [20.0]],
        "C": [[1.0, 1.0, 0]],
    }
    table = spec(plant, 200.0, {"structure": "given", "kp": 3.0, "ki": 40.0})
    overshoot, ringing = api.build(table).result["warnings"]
    assert "It still falls short, with ringing for" in overshoot and "usually helps" in ringing
    (left,) = api.build(followed(table, overshoot)).result["warnings"]
    assert left.startswith("The loop rings")


def test_a_remedy_that_weights_a_pis_set_point_also_offers_the_requirement():
    (warning,) = api.build(POOR["more overshoot than asked"][0]).result["warnings"]
    assert "set requirements.overshoot_percent" in warning and "setpoint_weight" in warning
    assert "_start" not in str(api.build(POOR["little gain margin"][0]).result["warnings"])


def test_advice_that_was_not_tried_says_so():
    lag = {"structure": "given", "num": [0.3, 50.0], "den": [1.0, 0.0]}
    warnings = api.build(spec(SHAFT, 400.0, lag)).result["warnings"]
    assert len(warnings) == 2 and all("What usually helps" in x for x in warnings)


@pytest.mark.parametrize(
    ("sensor", "limit", "cause", "mended"),
    [
        ({}, [0.0, 24.0], "the loop rests at a limit", ({}, [-12.0, 12.0])),
        ({"lsb": 2.5}, 24.0, "rounding alone may take the loop to a limit", ({"lsb": 0.01}, 24.0)),
    ],
)
def test_an_envelope_of_0_is_warned_of(sensor, limit, cause, mended):
    def built(sensor, limit):
        table = winding(kp=20.0, ki=5000.0)
        table["signals"]["measurements"][0] |= sensor
        table["signals"]["actuators"][0]["limit"] = limit
        return api.build(table)

    build = built(sensor, limit)
    (warning,) = build.result["warnings"]
    assert warning.startswith(f"The envelope is 0: {cause}")
    proved, rest = describe_build(build).split("Not proved")
    assert "Rounding" not in proved and "No input is covered" in rest
    assert built(*mended).result["warnings"] == []


def test_a_drive_warns_of_its_data_its_loops_and_its_step():
    table = read_table(EXAMPLES / "induction-drive.toml")
    table["motor"]["rated_speed_rpm"] = 700.0
    table["current_loop"] = {"region": {"max_frequency": 8000.0, "damping": 0.3}}
    table["speed_loop"] = {"region": {"overshoot_percent": 4.0, "max_frequency": 80.0}}
    table["target"] = {"clock_hz": 4e6}
    build = api.build_drive(table)
    warnings, page = build.result["warnings"], Parsed(build.page().html())
    doubt, margins, overshoot, step = warnings
    assert doubt == f"Check the data: {build.result['doubts'][0]}"
    assert margins.startswith("Current loop: The stability margins are too small")
    assert re.match(r"Speed loop: .* though speed_loop.region.overshoot_percent is 4", overshoot)
    assert step.startswith("The step does not fit its period")
    terminal = " ".join(describe_build(build).split())
    assert all(x in terminal.split("Proved")[-1] and x in page.text for x in warnings)
    assert "Certified, with 4 warnings" in page.text
    table["current_loop"]["region"]["damping"] = 0.8  # as advised
    assert "Current loop" not in str(api.build_drive(table).result["warnings"])


GIVEN_PI = {"structure": "given", "kp": 0.1, "ki": 0.5}
DISCRETE = {"num": [0.1], "den": [1.0, -0.9], "period": 0.01}


@pytest.mark.parametrize(
    ("plant", "modelled", "words"),
    [
        (DISCRETE, 0.02, "not a whole number of periods, and is rounded down to 0.02 s"),
        (SHAFT, 0.0, "leave out plant.dead_time = 0.027 s. Add [sampling]"),
    ],
)
def test_a_design_says_what_it_leaves_out_of_a_dead_time(plant, modelled, words):
    design, exact = (
        api.design(plant=plant | {"dead_time": x}, controller=GIVEN_PI) for x in (0.027, modelled)
    )
    assert design.loop.poles == exact.loop.poles
    assert design.result["warnings"] == design.warnings
    for text in (*design.warnings, describe_design(design), Parsed(design._repr_html_()).text):
        assert words in " ".join(text.split())
    assert not exact.warnings and "warnings" not in exact.result


def test_a_sampled_design_has_the_whole_dead_time_and_no_warning():
    designs = [api.design(spec(SHAFT | {"dead_time": x}, 100.0, GIVEN_PI)) for x in (0.027, 0.02)]
    assert designs[0].loop.poles != designs[1].loop.poles
    assert not designs[0].warnings
