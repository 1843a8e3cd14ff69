"""Specs and builds of each released format still open, and still verify.

Users run `fixloop verify` on folders that an earlier version wrote, so never regenerate these. Each
archive has every example, as the first version that wrote its format built it.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fixloop import api
from fixloop.files.text import data_folder
from support.folders import RELEASED, released, written

BUILDS = ["given-compensator", "induction-drive", "speed-pi-uncertain"]


@pytest.mark.parametrize("name", BUILDS)
def test_a_build_of_format_1_verifies_against_its_spec(name):
    folder = RELEASED / "format-1" / name
    certificates = api.verify(folder, folder / "spec.toml")
    assert len(certificates) == (2 if name == "induction-drive" else 1)


@pytest.mark.parametrize(("version", "name"), [(k, x) for k in (1, 2) for x in released(k)])
def test_every_example_in_each_format_verifies_against_its_spec(version, name, tmp_path):
    folder = written(released(version)[name], tmp_path)
    assert len(api.verify(folder, folder / "spec.toml")) == 1 + name.startswith("induction-drive")


def test_a_later_format_is_named_and_not_misread(tmp_path):
    folder = shutil.copytree(RELEASED / "format-1" / BUILDS[0], tmp_path / "build")
    result = folder / "result.json"
    result.write_bytes(result.read_bytes().replace(b'"format": 1', b'"format": 99'))
    with pytest.raises(api.Refusal, match=r"format 99.*made by a newer fixloop"):
        api.verify(folder)


# All that `verify` loads, beside its entry point in `api`. The first two groups are trusted.
CHECKER = """
    balls check codec curves drive_claims drive_folder fast_poles folder loop membership modal
    reader reader.expressions reader.header reader.helpers reader.program reader.tokens record
    margins region rounding small_gain statement uncertain verify
"""
IR = "affine equivalence interpret ranges realization structure"
DATA_AND_FILES = """
    region lti lti.laws lti.plant lti.systems lti.uncertain
    files files.output files.text
"""
# Of the command, once all is checked.
WORDING = "report report.claims report.document report.margin_claims"
LOADED = """
import json, sys
{}
print(json.dumps(sorted(sys.modules)))
"""
CALLS = {
    "function": "import fixloop; fixloop.verify(sys.argv[2])",
    "command": "from fixloop_cli.app import app; app(sys.argv[1:], standalone_mode=False)",
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["speed-pi-uncertain", "induction-drive"])
def test_verify_loads_only_the_checker_and_plain_data(name, version, call, tmp_path):
    folder = written(released(version)[name], tmp_path)
    command = [sys.executable, "-c", LOADED.format(CALLS[call]), "verify", folder]
    output = subprocess.run(command, capture_output=True, check=True).stdout
    loaded = json.loads(output.splitlines()[-1])
    wanted = {"checker", "ir", *DATA_AND_FILES.split()}
    wanted |= {f"checker.{x}" for x in CHECKER.split()} | {f"ir.{x}" for x in IR.split()}
    wanted |= set(WORDING.split()) if call == "command" else set()
    ours = {x.removeprefix("fixloop.") for x in loaded if x.startswith("fixloop.")}
    assert ours - {"api"} == wanted
    assert not {"control", "cvxpy", "fixloop_hil", "jinja2", "scipy"} & set(loaded)
    assert "pydantic" not in loaded or call == "command"  # Typer loads it for its own arguments


# A later version, as edits to a copy of this one.
LATER = {
    "templates/c/controller.h.j2": ("once in each period", "on every tick"),
    "templates/c/helpers/mul.c.j2": ("/* a x,", "/* The product,"),
    "codegen/fixloop/ir/__init__.py": (
        "    initial: int = 0\n",
        "    initial: int = 0\n    retained: bool = False\n",
    ),
    "codegen/fixloop/checker/statement.py": (
        "\n\n\n@dataclass(frozen=True, eq=False)\nclass Proof",
        "\n    reach: float = 0.0\n\n\n@dataclass(frozen=True, eq=False)\nclass Proof",
    ),
    "codegen/fixloop/checker/record.py": ('"unit": port.unit', '"unit": port.unit, "wrap": 0'),
    "codegen/fixloop/ir/passes.py": ('"estimated"', '"guessed", "pipeline_stages": 3'),
    "codegen/fixloop/drives/pi.py": ("+ feed, 32), 0)", "+ feed, 31), 0)"),
}
VERIFY_ALL = """
import sys, fixloop
assert fixloop.__file__.startswith(sys.argv[1])
for folder in sys.argv[2:]:
    fixloop.verify(folder)
unwanted = ("fixloop.backends.c", "fixloop.drives.step", "fixloop.ir.lower", "fixloop.ir.passes")
assert not [x for x in sys.modules if x.startswith(unwanted)]
"""


def test_a_version_with_other_comments_fields_and_costs_still_verifies_them(tmp_path):
    root, later = data_folder("templates").parent, tmp_path / "later"
    for part in ("templates", "codegen"):
        shutil.copytree(root / part, later / part)
    for path, (old, new) in LATER.items():
        text = Path(later, path).read_text(encoding="utf-8")
        assert old in text, path
        Path(later, path).write_text(text.replace(old, new, 1), encoding="utf-8")
    names = ("speed-pi", "servo-observer", "induction-drive", "induction-drive-small")
    folders = [written(released(k)[x], tmp_path / f"{x}-{k}") for k in (1, 2) for x in names]
    command = [sys.executable, "-c", VERIFY_ALL, later, *folders]
    assert subprocess.run(command, cwd=later / "codegen").returncode == 0


@pytest.mark.parametrize("name", ["speed-pi-uncertain", "tf-h2", "induction-drive"])
def test_verify_with_a_spec_loads_no_method_and_no_generator(name, tmp_path):
    folder = written(released(2)[name], tmp_path)
    arguments = ["verify", folder, "--spec", folder / "spec.toml"]
    command = [sys.executable, "-c", LOADED.format(CALLS["command"]), *arguments]
    output = subprocess.run(command, capture_output=True, check=True).stdout
    loaded = [x.split(".") for x in json.loads(output.splitlines()[-1])]
    ours = [x[1:] for x in loaded if x[0] == "fixloop" and x[1:]]
    assert ["spec", "job"] in ours
    assert not {"backends", "build", "drives", "realize", "witness"} & {x[0] for x in ours}
    assert not [x for x in ours if x[0] in ("design", "optimize") and len(x) > 2]
