"""The manual's commands and code run, and its links lead somewhere."""

import re
import shlex
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

from fixloop import api
from fixloop_cli.app import app
from support.specs import EXAMPLES, speed_pi
from support.tools import needs

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(f"docs/{x.name}" for x in (ROOT / "docs").glob("*.md"))]


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language=r"\w+"):
    return re.findall(rf"^```({language})\n(.*?)^```", text_of(page), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "sh|python|toml")])
def test_commands_and_code_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(EXAMPLES, "examples")
    names = {}
    for language, code in blocks(page):
        if language == "toml":
            assert tomllib.loads(code)
            if named := re.match(r"# (\S+\.toml)\n", code):
                Path(named[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            for command in re.findall(r"^fixloop (.*)", code, re.MULTILINE):
                words = shlex.split(command, comments=True)
                outcome = CliRunner().invoke(app, words, catch_exceptions=False)
                assert outcome.exit_code == 0, outcome.output


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text_of(page)):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_the_readme_shows_real_c():
    ((_, shown),) = blocks("README.md", "c")
    # The last digits of the design, and so of the ranges, depend on the processor.
    shown, generated = (re.sub(r"[\d.]+", "0", x) for x in (shown, speed_pi().files["src/speed.c"]))
    assert all(line in generated for line in shown.splitlines())


@needs("gcc")
def test_the_tutorials_c_compiles(tmp_path):
    ((_, spec),), ((_, code),) = (blocks("docs/tutorial.md", x) for x in ("toml", "c"))
    api.build(tomllib.loads(spec)).write(tmp_path)
    command = ["gcc", "-std=c99", "-Wall", "-Werror", "-Isrc", "-fsyntax-only", "-xc", "-"]
    assert subprocess.run(command, cwd=tmp_path, input=code, text=True).returncode == 0
