"""Whole runs, and the files and words that they leave."""

import csv
import io
import shlex
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from fixloop import ToolError
from fixloop.build import build_loop
from fixloop.optimize import silent
from fixloop.report.chart import outline
from fixloop.spec.job import Job
from fixloop_hil import firmware, run, toolchain
from fixloop_hil.output.files import run_files
from fixloop_hil.output.summary import summary
from fixloop_hil.output.tables import csv_row
from fixloop_hil.run import RunOptions, run_subject
from fixloop_hil.targets.qemu import emulated_board
from support.commands import fixloop
from support.drives import table
from support.loops import WINDING, subject_with
from support.specs import EXAMPLES
from support.tools import needs_arm, needs_host, needs_qemu

pytestmark = needs_host

STEP = {"duration": 0.02, "reference": {"current": [{"to": 0.2}]}}


def edited(tmp_path, old, new):
    text = WINDING.read_text(encoding="utf-8")
    assert old in text
    (tmp_path / "spec.toml").write_text(text.replace(old, new), encoding="utf-8")
    return tmp_path / "spec.toml"


def lacking(monkeypatch, name):
    def missing():
        raise ToolError("Install one.")

    monkeypatch.setattr(run, name, missing)


@needs_arm
def test_the_main_job_holds_45_rad_per_second_on_the_motor_to_two_counts(tmp_path):
    folder = tmp_path / "Zoë's build"
    done = fixloop("run", EXAMPLES / "speed-pi.toml", "-o", folder)
    assert done.exit_code == 0, done.output
    words = (folder / "measured/summary.txt").read_text(encoding="utf-8")
    assert words in done.stdout
    assert len(words.splitlines()) <= 24
    for said in ("no physical board", "cortex-m4 in Unicorn", "cortex-m0plus", "interpreter"):
        assert said in words
    assert "pass  large steps on the motor" in words and "from -190 to 190 rad/s" in words
    assert done.stdout.splitlines()[-1] == "Passed, with no warnings."
    (path,) = folder.glob("measured/*45-rad*.csv")
    trace = np.loadtxt(path, delimiter=",", skiprows=1)
    time, speed = trace[:, 0], trace[:, 2]
    assert abs(speed[(time > 3) & (time < 3.2)] - 45).max() > 1
    for end in (3, 5, 7):
        assert abs(speed[(time > end - 0.5) & (time < end)] - 45).max() <= 2 * 200 / 32767
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert fixloop("verify", folder).exit_code == 0


def test_a_failed_check_sets_the_exit_status_and_shows_in_junit(tmp_path):
    spec = edited(tmp_path, "settling_time = 0.005", "settling_time = 0.001")
    done = fixloop("run", spec, "-o", tmp_path / "out", "--scenario", "small step")
    assert done.exit_code == 1
    assert "FAIL  small step" in done.stdout
    assert done.stdout.splitlines()[-1].startswith("FAILED, in 1 of 1 scenario, with ")
    report = ElementTree.parse(tmp_path / "out/measured/junit.xml").getroot()
    (failure,) = report.iter("failure")
    assert "settling time" in failure.get("message")
    assert (report.get("failures"), int(report.get("tests"))) == ("1", len(report.findall("*/*")))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("duration = 0.2\n", "duration = 1e6\n", "samples"), ("noise.current", "noise.amps", "amps")],
)
def test_a_bad_scenario_is_refused_with_nothing_written(tmp_path, old, new, words):
    done = fixloop("run", edited(tmp_path, old, new), "-o", tmp_path / "out")
    assert done.exit_code == 2
    assert words in done.stderr
    assert not (tmp_path / "out").exists()


def test_the_replay_command_gives_the_worst_plant_again(tmp_path):
    spec = edited(tmp_path, "tolerance.gain = 0.2", "tolerance.gain = 0.9")
    done = fixloop(
        "campaign", spec, "-o", tmp_path / "a b", "--runs", 5, "--scenario", "small step"
    )
    assert done.exit_code == 1
    worst = next(line for line in done.stdout.splitlines() if "FAIL  small step: " in line)
    again = fixloop(*shlex.split(done.stdout.splitlines()[-1])[1:])
    assert again.exit_code == 1
    assert worst.split("step: ")[1] in again.stdout
    assert (
        len((tmp_path / "a b/measured/campaign.csv").read_text().splitlines()) == 6
    )  # still there
    assert list(tmp_path.glob("a b/measured/plant-*/1-small-step.png"))


@needs_arm
def test_c_that_differs_on_one_core_fails_the_run():
    subject, opening = subject_with(STEP), "winding_outputs_t *out)\n{"
    planted = (
        f"{opening}\n#ifdef __ARM_ARCH_6M__\nif (in->current > 300) winding_init(state);\n#endif"
    )
    source = subject.sources["src/winding.c"].replace(opening, planted)
    subject = replace(subject, sources=subject.sources | {"src/winding.c": source})
    result = run_subject(subject, RunOptions(), silent)
    assert not result.passed
    assert [x.target for x in result.agreements if not x.passed] == ["cortex-m0plus in Unicorn"]
    assert "of 'test', voltage is" in summary(result)


@needs_qemu
def test_the_serial_option_serves_any_port_with_the_loop_server_on_it():
    subject = subject_with(STEP)
    folder = subject.sources | firmware.files(subject.program, "cortex-m0", subject.sources)
    with emulated_board(firmware.link(folder, "cortex-m0", "server"), "cortex-m0") as device:
        result = run_subject(subject, RunOptions(qemu=True, serial=device), silent)
    assert result.passed
    served = [(x.target, x.in_loop) for x in result.agreements[-2:]]
    assert served == [("mps2-an386 board in QEMU", 200), (f"target on {device}", 200)]
    assert "no physical board" not in summary(result)  # nothing can tell


def test_the_last_line_counts_the_warnings_of_the_run_and_of_the_build(monkeypatch):
    lacking(monkeypatch, "arm_compiler")
    subject = replace(subject_with(STEP), warnings=["The margin is poor.", "It rings."])
    result = run_subject(subject, RunOptions(), silent)
    result = replace(result, files={"images/control.elf": b""})
    files = run_files(result)
    words = " ".join(files["measured/summary.txt"].split())
    assert words.endswith("Passed, with 3 warnings.") and "images/control.elf" in words
    assert "Warning: No large step was tried" in words and "up to 3.93 A (only by 0.2 A)" in words
    shown = summary(result, after_build=True)  # the build has just printed its own
    assert "Warning: It rings." in words and "rings" not in shown and "build gave" not in shown
    assert shown.endswith("Passed, with 3 warnings.\n")
    (suite,) = ElementTree.fromstring(files["measured/junit.xml"]).findall("*[@name='warnings']")
    assert [x.get("message") for x in suite.iter("skipped")] == list(result.all_warnings)


@needs_arm
def test_a_step_that_overruns_its_period_fails_and_one_that_may_is_warned_of():
    result = run_subject(subject_with(STEP), RunOptions(), silent)
    longest = result.cost.longest.cycles

    def with_cycles(count, **cost):
        target = result.target.model_copy(update={"clock_hz": count / result.period})
        return replace(result, target=target, cost=replace(result.cost, **cost))

    assert with_cycles(longest).passed and not with_cycles(longest).overrun
    seldom = with_cycles(longest - 1, usual=result.cost.usual._replace(cycles=5))
    assert seldom.passed and "may not fit its period" in seldom.warnings[0]
    always = with_cycles(2)
    words = " ".join(summary(always).split())
    assert not always.passed and "FAILED, by a step that overruns" in words
    assert f"{longest} cycles" in words and "a period has 2 at 0.02 MHz" in words
    assert "e+" not in words
    assert 'failures="1"' in run_files(always)["measured/junit.xml"]


def test_a_motor_that_the_spec_did_not_name_is_in_the_verdict(monkeypatch):
    lacking(monkeypatch, "arm_compiler")
    spec = table("speed-pi", without=["motor"], plant={"num": [70.0]})
    on_motor = {"duration": 0.6, "plant": "motor", "reference": {"speed": [{"at": 0.4, "to": 9}]}}
    subject = subject_with(on_motor, build=build_loop(Job.from_table(spec)))
    result = run_subject(subject, RunOptions(), silent)
    assert result.passed and "Add [motor]" in result.warnings[-1]
    assert "a motor that the spec did not name" in summary(result).splitlines()[-1]


def test_with_no_arm_compiler_the_rest_runs_and_says_so(monkeypatch):
    lacking(monkeypatch, "arm_compiler")
    result = run_subject(subject_with(STEP), RunOptions(), silent)
    assert (result.passed, result.footprint) == (True, None)
    assert "Not run: the Cortex-M code, and its size. Install one." in summary(result)
    lacking(monkeypatch, "host_compiler")
    with pytest.raises(ToolError, match="not run"):
        run_subject(subject_with(STEP), RunOptions(), silent)


@needs_arm
def test_with_no_host_compiler_the_emulator_closes_the_loop(monkeypatch):
    lacking(monkeypatch, "host_compiler")
    result = run_subject(subject_with(STEP), RunOptions(), silent)
    assert (result.passed, result.agreements[0].target) == (True, "cortex-m4 in Unicorn")


@needs_qemu
def test_zig_alone_gives_the_same_bits(monkeypatch):
    pytest.importorskip("ziglang")
    monkeypatch.setattr(toolchain, "_on_path", lambda name: None)
    subject = subject_with(STEP)
    subject = replace(subject, target=subject.target.model_copy(update={"cpu": "cortex-m0plus"}))
    result = run_subject(subject, RunOptions(qemu=True), silent)
    assert (result.passed, len(result.agreements), result.footprint.compiler) == (True, 5, "zig")
    assert result.footprint.stack_bytes < 400


def test_a_users_words_stay_words_in_every_file(monkeypatch):
    lacking(monkeypatch, "arm_compiler")
    name, unit = '=../../x $\\frac{ <b>&"速度"$', "$\\nope$;=1\x1b[2J\n"
    result = run_subject(subject_with(STEP | {"name": name}), RunOptions(), silent)
    (trial,) = result.trials
    trace = replace(trial.trace, signals=tuple(replace(x, unit=unit) for x in trial.trace.signals))
    verdicts = tuple(replace(x, unit=unit) for x in trial.verdicts)
    files = run_files(replace(result, trials=(replace(trial, trace=trace, verdicts=verdicts),)))
    assert "measured/1-x-frac-b.png" in files
    assert "\x1b" not in files["measured/summary.txt"]
    assert ElementTree.fromstring(files["measured/junit.xml"])[0].get("name") == f"scenario {name}"
    rows = list(csv.reader(io.StringIO(files["measured/1-x-frac-b.csv"].decode())))
    assert (len(rows), {len(row) for row in rows}) == (201, {5})


def test_no_cell_can_be_a_formula():
    line = csv_row(["=1+1", " @x", "-y", "a;=b", -1.5])
    assert line == "'=1+1,'@x,'-y,\"a,=b\",-1.5\n"


def test_a_thinned_plot_keeps_every_spike():
    values = np.zeros(1_000_003)
    values[[123_457, 654_321]] = 1, -1
    shown = outline(values, 1000)
    assert len(shown) < 3000
    assert {0, 123_457, 654_321, 1_000_002} <= set(shown.tolist())
