"""Programs that were written for release 0.1.0 still run.

manual-0.1.0/ has the Python of each page of that release's manual, as it stood. Never edit it.
"""

import importlib
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fixloop
from support.specs import EXAMPLES
from support.tools import needs

PAGES = sorted(Path(__file__).with_name("manual-0.1.0").glob("*.txt"))
# What that manual names in its text and its tables.
NAMED = {
    "api": "Build Certificate Design FixloopError InputError Refusal ToolError analyze build_drive",
    "pipeline": "design",
    "sweep": "Setting sweep",
    "design.polynomial.algebra": "solve",
    "design.polynomial.deadbeat": "deadbeat",
    "design.polynomial.factorization": "Factorization",
    "design.polynomial.family": "ClosedLoop Family stabilizing",
    "design.polynomial.fixed_order": "around",
    "design.polynomial.hold": "sampled",
    "design.polynomial.input_limits": "within_limits",
    "design.polynomial.internal_model": "internal_model",
    "design.polynomial.l1": "l1_optimal",
    "design.polynomial.place": "place",
    "design.polynomial.robust": "delay_weight most_robust",
    "design.state_space.deadbeat": "deadbeat_lq",
    "design.state_space.least_gain": "least_gain_at",
    "design.state_space.observer_gains": "observer_at",
    "design.state_space.tracker": "tracker_gain",
}


@needs("gcc")
@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.stem)
def test_the_python_of_each_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(EXAMPLES, "examples")
    exec(page.read_text(encoding="utf-8"), {})


@pytest.mark.parametrize("path", NAMED)
def test_each_name_is_at_its_old_path(path):
    module = importlib.import_module(f"fixloop.{path}")
    assert all(callable(getattr(module, name)) for name in NAMED[path].split())


def test_a_path_that_never_was_is_not_made_up():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("fixloop.design.state_space.nothing")


def test_the_empty_folder_of_an_old_package_does_not_hide_its_names(tmp_path):
    package = shutil.copytree(Path(fixloop.__file__).parent, tmp_path / "fixloop")
    (package / "design" / "state_space" / "__pycache__").mkdir(parents=True, exist_ok=True)
    (package / "sweep" / "__pycache__").mkdir(parents=True, exist_ok=True)
    program = "from fixloop.sweep import sweep; from fixloop.design.state_space.riccati import lqr"
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == 0
