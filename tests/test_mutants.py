"""The tool behind `make mutants`, on a small checker with planted gaps in its tests."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from mutants.__main__ import trusted_modules
from mutants.syntax import Raisers, StaleWeakening, Weakening, instrument
from mutants.weakenings import WEAKENINGS

CHECKER = """\
def require(holds, otherwise):
    if not holds:
        raise ValueError(otherwise)

def check(x, y):
    fits = 0 <= x <= 9 and y != 3
    require(fits, "it does not fit")
    if x == 7 or y == 7:
        raise ValueError("it is seven")
    inverse(x)
    check_even(y)

def inverse(x):
    require(x != 0, "it is zero")
    return 1 / x

def check_even(y):
    require(y % 2 == 0, "it is odd")

def halvings(x):
    require(x > 0, "it never ends")
    while x != 1:
        x //= 2

def bound(x):
    return abs(x) + 0.5
"""
TESTS = """\
import pytest
import checker

@pytest.mark.parametrize("x, y", [(10, 0), (1, 3), (7, 0), (0, 0)])
def test_refused(x, y):
    with pytest.raises(ValueError):
        checker.check(x, y)

def test_endless():
    with pytest.raises(ValueError):
        checker.halvings(0)

def test_bound():
    assert checker.bound(2) > 2
"""
SCRIPT = """\
import sys
from pathlib import Path
from mutants import runner
from mutants.syntax import Weakening

runner._GRACE = 0.5
changes = [("0.5", "0"), ("abs(x)", "x"), ("abs(x) + 0.5", "x.misspelt")]
path = Path("checker.py")
sys.exit(runner.run([path], {path: [Weakening("checker", *x) for x in changes]}, ["test_it.py"]))
"""


def mutate(folder, tests):
    (folder / "checker.py").write_text(CHECKER)
    (folder / "test_it.py").write_text(tests)
    paths = {"PYTHONPATH": str(Path(__file__).parent), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    environment = os.environ | paths | {"PYTEST_ADDOPTS": ""}
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert (folder / "checker.py").read_text() == CHECKER
    return done.returncode, done.stdout


def test_exactly_the_untested_conditions_survive(tmp_path):
    status, output = mutate(tmp_path, TESTS)
    survivors = [x.removeprefix("checker.py:") for x in output.splitlines() if "checker.py:" in x]
    assert status == 1
    assert survivors == [
        "6: `0 <= x` is always True: no test trips it",
        "6: `y != 3` is always True: the tests that reach it still pass",  # 3 is odd as well
        "8: `y == 7` is always False: no test trips it",
        "11: `check_even(y)` is dropped: no test trips it",
        "18: `y % 2 == 0` is always True: no test trips it",
        "21: `x > 0` is always True: test_it.py::test_endless only runs out of time",
        "26: `abs(x)` becomes `x`: the tests that reach it still pass",
        "26: `abs(x) + 0.5` becomes `x.misspelt`: test_it.py::test_bound only raises "
        """AttributeError("'int' object has no attribute 'misspelt'")""",
    ]


def test_tests_that_fail_with_no_mutant_kill_nothing(tmp_path):
    status, output = mutate(tmp_path, TESTS.replace("> 2", "> 3"))
    assert status == 2 and "must pass" in output and "survive" not in output


def test_a_test_that_cannot_be_repeated_kills_nothing(tmp_path):
    once = "import checker\nruns = [1]\ndef test_once():\n    checker.bound(1)\n    assert runs\n"
    output = mutate(tmp_path, once + "    runs.clear()\n")[1]
    assert "`0.5` becomes `0`: test_it.py::test_once fails whenever it is run again" in output


def changes(folder, source, *weakenings):
    path, mutants = folder / "checker.py", []
    path.write_text(source)
    instrument(path, Raisers.among([path]), weakenings, mutants)
    return [x.change.replace(" is always", "") for x in mutants]


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("return a and b", ["`a` True", "`b` True"]),
        ("return all(0 < x < b for x in a)", ["`0 < x` True", "`x < b` True"]),
        ("return (a, b) == (1, 2)", ["`a == 1` True", "`b == 2` True"]),
        ("return not (a or b)", ["`a` False", "`b` False"]),
        ("return a or b", []),
        ("if a: return b\n raise E", ["`a` True"]),
        ("if a: pass\n else: raise E", ["`a` True"]),
        ("if a: fail()", ["`a` False"]),
        ("match a:\n  case 1 if b: return a\n raise E", ["`b` True"]),
        ("match a:\n  case 1 if b: pass\n  case _: fail()", ["`b` True"]),
        ("a.append(b)", []),
    ],
)
def test_each_form_of_condition_is_found(tmp_path, body, expected):
    source = f"def fail() -> NoReturn:\n raise E\ndef f(a, b) -> bool:\n {body}\n"
    assert changes(tmp_path, source) == expected


@pytest.mark.parametrize("old", ["abs(x) + 0.25", "x != 0 and y", "ValueError"])
def test_a_weakening_must_match_exactly_once(tmp_path, old):
    with pytest.raises(StaleWeakening):
        changes(tmp_path, CHECKER, Weakening("checker", old, "0"))


@pytest.mark.parametrize("module", sorted({x.module for x in WEAKENINGS}))
def test_the_listed_weakenings_match_the_checker(module):
    path, mutants = trusted_modules()[module], []
    listed = [x for x in WEAKENINGS if x.module == module]
    instrument(path, Raisers.among([]), listed, mutants)
    assert sum(x.kind == "weakening" for x in mutants) == len(listed)


def test_every_module_that_requires_something_is_mutated_unless_it_only_searches():
    package = trusted_modules()["checker.verify"].parents[1]
    requiring = {x for x in package.rglob("*.py") if b" require(" in x.read_bytes()}
    left_out = requiring - set(trusted_modules().values())
    assert left_out <= {*(package / "witness").rglob("*.py")}
