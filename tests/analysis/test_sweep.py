"""Sweeps, as a library and as a command."""

import csv

import numpy as np
import pytest

from fixloop import InputError
from fixloop.analysis.sweep import Setting, Sweep, SweepPoint, draw, sweep, to_csv
from support.commands import fixloop
from support.specs import EXAMPLES
from support.tuned import MOTOR, spec

SAMPLED = spec(MOTOR, 2000.0, delta=0.1)


def run(table, *settings, jobs=1):
    return sweep(table, [Setting.parse(text) for text in settings], jobs=jobs)


@pytest.fixture
def command(tmp_path):
    def invoke(*arguments):
        example = EXAMPLES / "speed-pi.toml"
        done = fixloop("sweep", str(example), *arguments, "-j1", f"-o{tmp_path}")
        table = tmp_path / "sweep.csv"
        lines = table.read_text(encoding="utf-8").splitlines() if table.exists() else []
        return done, list(csv.DictReader(lines))

    return invoke


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("delta=0:0.3:4", (0, 0.1, 0.2, 0.3)),
        ("rate=100:1e4:3:log", (100, 1000, 10000)),
        ("objective = hinf, h2", ("hinf", "h2")),
        ("integral=true,false,none", (True, False, None)),
    ],
)
def test_values_are_read(text, values):
    assert Setting.parse(text).values == values


def test_a_key_is_found_by_symbol_name_or_path_and_replaces_its_synonyms():
    def applied(key, value):
        return Setting(key, (value,)).applied(MOTOR, value)

    assert applied("θ", 30)["region"]["angle_deg"] == 30
    assert applied("rate", 500)["sampling"] == {"rate": 500}
    assert applied("plant.den[1]", 2)["plant"]["den"] == [1.0, 2]
    assert applied("coefficient_bits", 4)["controller"]["delta"] == 1 / 16
    assert "angle_deg" not in applied("damping", 0.5)["region"]
    assert MOTOR["plant"]["den"] == [1.0, 0.1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["delta"], "not a key with values"),
        (["delta=0:1"], "not a range"),
        (["delta=0:1:1e9"], "2 to 2500 points"),
        (["delta=0:nan:3"], "finite"),
        (["rate=0:10:3:log"], "cannot reach 0"),
        (["delta=0.1"], "one or two keys"),
        (["delta=0:0.1:60", "rate=1:60:60"], "3600 points"),
        (["delta=0,0.1", "δ=0.2"], "set twice"),
        (["dleta=0,0.1"], "dleta"),
        (["plant.den[7]=1,2"], "no such place"),
        (["bits=8,16"], "no such place"),
        (["delta=2,3"], "controller.delta"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        run(SAMPLED, *settings)


def test_the_papers_figure_6_is_one_command(command, tmp_path):
    done, rows = command("delta=0:0.3:4", "method=lmi", "delta_set=common", "sampling=none")
    assert done.exit_code == 0, done.output
    gammas = [float(row["gamma"]) for row in rows]
    assert gammas == pytest.approx([0.53497, 0.67511, 0.86910, 1.16537], rel=2e-3)
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_a_sweep_of_word_length_builds_and_the_error_follows_the_lsb(command):
    _, (coarse, fine) = command("bits=10,14", "--plot", "error_speed")
    assert coarse["status"] == fine["status"] == "certified"
    assert 10 < float(coarse["error_speed"]) / float(fine["error_speed"]) < 20


def test_a_sweep_with_no_feasible_point_fails_and_says_why(command):
    done, rows = command("rate=100,200")
    assert done.exit_code == 1
    assert all("sampling.rate" in row["reason"] for row in rows) and len(rows) == 2


def test_processes_change_nothing_and_failures_are_marked():
    settings = ("rate=200,2000", "decay=20,300")
    alone = run(SAMPLED, *settings)
    assert to_csv(run(SAMPLED, *settings, jobs=2)) == to_csv(alone)
    assert [x.status for x in alone.outcomes] == ["refused", "invalid", "designed", "invalid"]
    crosses = draw(alone, "gamma").axes[0].lines[-1].get_xydata()
    np.testing.assert_array_equal(crosses, [[0, 0], [0, 1], [1, 1]])


def test_a_curve_marks_its_failures_and_text_stays_text():
    outcomes = (
        SweepPoint(("=1+1",), "refused"),
        SweepPoint(("$\\x$",), "designed", {"gamma": 2.0}),
    )
    done = Sweep("loop", (Setting("description", ("=1+1", "$\\x$")),), outcomes)
    assert to_csv(done).splitlines()[1].startswith("'=1+1,")
    figure = draw(done, "gamma")
    figure.draw_without_rendering()
    assert list(figure.axes[0].lines[-1].get_xdata()) == [0]


def test_a_rounded_dead_time_is_said_once(tmp_path):
    (tmp_path / "spec.toml").write_text(
        "plant = { num = [0.1], den = [1.0, -0.9], period = 0.01, dead_time = 0.027 }\n"
        'controller = { structure = "given", kp = 0.1 }\n'
    )
    done = fixloop("sweep", tmp_path / "spec.toml", "kp=0.1,0.2", "-j1", "-o", tmp_path / "out")
    assert " ".join(done.stdout.split()).count("rounded down to 0.02 s") == 1


@pytest.mark.parametrize(
    ("key", "sections", "place"),
    [
        ("phase_margin_deg", {}, "requirements"),
        ("settling_time", {}, "region"),
        ("settling_time", {"requirements": {}}, "requirements"),
        ("settling_time", {"requirements": {}, "region": {"settling_time": 1.0}}, "region"),
        ("overshoot_percent", {"requirements": {"overshoot_percent": 1.0}}, "requirements"),
    ],
)
def test_a_key_of_several_sections_goes_where_the_spec_has_it(key, sections, place):
    assert Setting(key, (5.0,)).applied(sections, 5.0) == sections | {place: {key: 5.0}}


def test_a_sweep_of_a_requirement_gives_what_each_design_achieves():
    table = {
        "plant": {"num": [2.0], "den": [5.0, 1.0], "dead_time": 0.5},
        "controller": {"structure": "pi"},
        "requirements": {},
        "sampling": {"rate": 4.0},
    }
    robust, quick = (x.figures for x in run(table, "max_sensitivity=1.3,1.8").outcomes)
    assert (
        1.25 < robust["achieved_max_sensitivity"] <= 1.3 < quick["achieved_max_sensitivity"] <= 1.8
    )
    assert robust["achieved_crossover_hz"] < quick["achieved_crossover_hz"]
