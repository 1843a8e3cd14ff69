"""cppcheck's MISRA C:2012 add-on finds only the deviations that the manual lists."""

import re
import subprocess
from pathlib import Path

import pytest

from fixloop.backends.c.render import render
from step_cost_suite.cases import built
from support.tools import needs

pytestmark = needs("cppcheck")

MANUAL = Path(__file__).parents[3] / "docs" / "reference" / "generated-c.md"
SAME_AS_10_1 = "shiftTooManyBitsSigned"  # cppcheck's own note on x >> 31
COMMAND = "cppcheck -q --std=c99 --platform=arm32-wchar_t4 --enable=style --addon=misra"


def broken_rules(files, folder):
    for path, text in files.items():
        (folder / Path(path).name).write_text(text)
    command = [*COMMAND.split(), "-DFIXLOOP_PORTABLE", "--template={id}", "."]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    return {x.removeprefix("misra-c2012-") for x in done.stderr.split()} - {SAME_AS_10_1}


def deviations():
    return set(re.findall(r"^\| (\d+\.\d+) \|", MANUAL.read_text(encoding="utf-8"), re.MULTILINE))


@pytest.mark.parametrize("name", ["pi32", "gain", "drive"])
def test_only_the_listed_deviations(name, tmp_path):
    files = render(built(name).program, ["A test."])
    assert broken_rules(files, tmp_path) <= deviations()


def test_a_planted_fault_is_found(tmp_path):
    files = {"f.c": "static int f(int x) { if (x > 0) x = 1; return x; }"}
    assert "15.6" in broken_rules(files, tmp_path) - deviations()
