"""The build, design and verify commands, as a user meets them."""

import json
import subprocess
import sys

import pytest

from support.commands import fixloop
from support.specs import SPEED_PI, speed_pi

UNSTABLE = SPEED_PI.read_text(encoding="utf-8").replace(
    'structure = "pi"\nobjective = "hinf"', 'structure = "given"\nkp = 100.0'
)


def snapshot(folder):
    return {x.relative_to(folder): x.read_bytes() for x in folder.rglob("*") if x.is_file()}


def imports(*words):
    """The modules that a command loads, in a process of its own."""
    command = [sys.executable, "-X", "importtime", "-m", "fixloop_cli", *map(str, words)]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip() for line in log.splitlines()}


@pytest.fixture
def built(tmp_path):
    speed_pi().write(tmp_path / "out")
    return tmp_path / "out"


def test_build_writes_the_same_bytes_anywhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert fixloop("build", SPEED_PI).exit_code == 0
    (tmp_path / "été 2.toml").write_bytes(SPEED_PI.read_bytes())
    loaded = imports("build", tmp_path / "été 2.toml", "-o", tmp_path / "a b")
    assert snapshot(tmp_path / "build/speed") == snapshot(tmp_path / "a b")
    assert not loaded & {"cvxpy", "control", "matplotlib"}


def test_design_prints_json():
    result = json.loads(fixloop("design", SPEED_PI, "--json").stdout)
    assert result["status"] == "designed"
    assert result["design"]["kp"] == speed_pi().result["design"]["kp"]


def test_design_prints_the_gains_and_poles_of_each_loop_of_a_drive():
    drive = SPEED_PI.with_name("induction-drive.toml")
    text, result = fixloop("design", drive).stdout, fixloop("design", drive, "--json").stdout
    for name, design in json.loads(result)["design"].items():
        shown = text.split(f"{name}: designed, not certified")[1]
        assert shown.split()[0] == "Requirement"
        assert shown.split("The controller")[1].split()[:2] == ["kp", f"{design['kp']:.6g}"]
        assert f"poles in s   {design['poles'][0][0]:.5g}" in shown


def test_a_refusal_writes_its_reason_and_no_c(tmp_path):
    (tmp_path / "spec.toml").write_text(UNSTABLE, encoding="utf-8")
    outcome = fixloop("build", tmp_path / "spec.toml", "-o", tmp_path / "out")
    result = json.loads((tmp_path / "out/result.json").read_text())
    assert (outcome.exit_code, result["status"]) == (1, "refused")
    assert result["reason"] in outcome.stderr
    assert not list(tmp_path.rglob("*.[ch]"))
    assert fixloop("verify", tmp_path / "out").exit_code == 1


@pytest.mark.parametrize(("text", "status"), [(UNSTABLE, 1), ("name = 5", 2)])
def test_a_failed_build_leaves_the_earlier_one_whole(built, tmp_path, text, status):
    before = snapshot(built)
    (tmp_path / "spec.toml").write_text(text, encoding="utf-8")
    assert fixloop("build", tmp_path / "spec.toml", "-o", built).exit_code == status
    assert snapshot(built) == before


def test_ctrl_c_stops_cleanly(tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("fixloop.build.certify", interrupted)
    outcome = fixloop("build", SPEED_PI, "-o", tmp_path / "out")
    assert outcome.exit_code == 130 and "Interrupted" in outcome.stderr
    assert not list(tmp_path.iterdir())


def test_help_loads_no_numerics():
    assert not imports("--help") & {"numpy", "pydantic", "jinja2"}


def test_verify_loads_no_solver(built):
    solvers = {
        "cvxpy",
        "clarabel",
        "control",
        "scipy.optimize",
        "fixloop.witness",
        "fixloop.build",
    }
    loaded = imports("verify", built)
    assert "fixloop.checker.check" in loaded and not loaded & solvers


@pytest.mark.parametrize("path", ["src/speed.c", "src/speed.h", "result.json", "proof.json"])
@pytest.mark.parametrize("damage", ["removed", "emptied", "cut short", "digit changed"])
def test_verify_catches_a_damaged_file(built, path, damage):
    file, text = built / path, (built / path).read_text()
    texts = {"emptied": "", "cut short": text[:-20], "digit changed": text.replace("5", "6", 1)}
    file.unlink() if damage == "removed" else file.write_text(texts[damage])
    outcome = fixloop("verify", built)
    assert outcome.exit_code == 1 and outcome.stderr.startswith("Refused")


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        ("certificate", "gamma", 0.6),
        ("certificate", "delta", 0.2),
        ("certificate", "fast_poles", 0),
        ("certificate", "error_bound", {"speed": 1e-4}),
        ("implemented", "period", 1e-3),
        ("design", "kp", 2.5),
        ("design", "gamma", 0.5),
    ],
)
def test_verify_catches_an_overstated_result(built, section, key, value):
    result = json.loads((built / "result.json").read_text())
    (built / "result.json").write_text(json.dumps(result))
    assert fixloop("verify", built).exit_code == 0
    result[section][key] = value
    (built / "result.json").write_text(json.dumps(result))
    outcome = fixloop("verify", built)
    assert outcome.exit_code == 1 and "result.json" in outcome.stderr


def test_verify_holds_the_build_against_its_spec(built, tmp_path):
    assert fixloop("verify", built, "--spec", SPEED_PI).exit_code == 0
    text = SPEED_PI.read_text(encoding="utf-8")
    for old, new, named in [
        ("[100.0]", "[90.0]", "plant"),
        ("0.10 ", "0.15 ", "δ"),
        ('"pi"', '"pid"', "controller"),
    ]:
        (tmp_path / "spec.toml").write_text(text.replace(old, new), encoding="utf-8")
        outcome = fixloop("verify", built, "--spec", tmp_path / "spec.toml")
        assert outcome.exit_code == 1 and named in outcome.stderr


def test_verify_without_a_build_is_bad_input(tmp_path):
    assert fixloop("verify", tmp_path / "nothing").exit_code == 2
