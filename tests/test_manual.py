"""The manual's commands and code run and print what it shows, and its links lead somewhere."""

import re
import shlex
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

import fixloop
from fixloop_cli.app import app
from support.specs import EXAMPLES, speed_pi
from support.tools import needs

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(x.relative_to(ROOT).as_posix() for x in ROOT.glob("docs/**/*.md"))]
TUTORIAL = "docs/tutorial/first-loop.md"


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language=r"\w+"):
    return re.findall(rf"^```({language})\n(.*?)^```", text_of(page), re.MULTILINE | re.DOTALL)


def wording(text):
    """Without layout and numbers, since the last digits of a design depend on the processor."""
    return " ".join(re.sub(r"\d[\d.]*", "0", text).split())


def run_commands(script):
    """What the script's `fixloop` commands print. Each must succeed."""
    printed = ""
    for command in re.findall(r"^fixloop (.*)", script, re.MULTILINE):
        words = shlex.split(command, comments=True)
        outcome = CliRunner().invoke(app, words, catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output
        printed += outcome.stdout
    return printed


@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "sh|python|toml")])
def test_commands_and_code_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(EXAMPLES, "examples")
    names = {}
    printed = ""
    for language, code in blocks(page):
        if language == "toml":
            assert tomllib.loads(code)
            if named := re.match(r"# (\S+\.toml)\n", code):
                Path(named[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            printed = run_commands(code)
        elif language == "output":
            for excerpt in code.split("...\n"):
                assert wording(excerpt) in wording(printed)


def test_the_manual_imports_only_public_names():
    code = "".join(code for page in PAGES for _, code in blocks(page, "python"))
    imports = re.findall(r"^\s*(?:from|import) (fixloop\S*)(?: import (.*))?", code, re.MULTILINE)
    assert {module for module, _ in imports} == {"fixloop"}
    assert {name for _, names in imports for name in names.split(", ")} <= set(fixloop.__all__)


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
    ((_, spec),), ((_, code),) = (blocks(TUTORIAL, x) for x in ("toml", "c"))
    fixloop.build(tomllib.loads(spec)).write(tmp_path)
    command = ["gcc", "-std=c99", "-Wall", "-Werror", "-Isrc", "-fsyntax-only", "-xc", "-"]
    assert subprocess.run(command, cwd=tmp_path, input=code, text=True).returncode == 0
