"""What docs/architecture.md says of the source is so."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "codegen" / "fixloop"
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
SOURCES = [path for part in ("codegen", "hil", "cli") for path in (ROOT / part).rglob("*.py")]


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)


def parsed(path):
    return ast.parse(path.read_text(encoding="utf-8"))


def test_a_new_method_is_one_file_and_one_line(tmp_path):
    (module,), (_, row), (spec,) = (blocks(x) for x in ("py", "text", "toml"))
    for part in ("codegen", "templates", "firmware"):
        shutil.copytree(ROOT / part, tmp_path / part)
    (tmp_path / "lambda.toml").write_text(spec, encoding="utf-8")
    path = os.pathsep.join([str(tmp_path / "codegen"), os.environ.get("PYTHONPATH", "")])

    def fixloop(*words):
        command = [sys.executable, "-m", "fixloop_cli", *words]
        settings = os.environ | {"PYTHONPATH": path}
        return subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)

    assert fixloop("build", "lambda.toml").returncode == 2
    (tmp_path / module.splitlines()[0].removeprefix("# ")).write_text(module, encoding="utf-8")
    registry = tmp_path / "codegen" / "fixloop" / "design" / "registry.py"
    before, rows = registry.read_text(encoding="utf-8").split("METHODS = (\n")
    rows = rows.replace("\n)\n", f"\n{row})\n", 1)
    registry.write_text(f"{before}METHODS = (\n{rows}", encoding="utf-8")

    assert len(row.splitlines()) == 1
    assert fixloop("build", "lambda.toml", "-o", "out").returncode == 0
    assert fixloop("verify", "out", "--spec", "lambda.toml").returncode == 0
    assert "The time constant of that lag" in fixloop("schema").stdout
    gains = json.loads((tmp_path / "out" / "result.json").read_text(encoding="utf-8"))["design"]
    assert (gains["kp"], gains["ki"]) == pytest.approx((10, 2000))


def code_lines(path):
    """Without blank lines, comments and docstrings."""
    lines = dict(enumerate(path.read_text(encoding="utf-8").splitlines(), 1))
    for node in ast.walk(parsed(path)):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            lines |= dict.fromkeys(range(node.lineno, node.end_lineno + 1), "")
    return sum(bool(x.strip()) and not x.strip().startswith("#") for x in lines.values())


def test_the_size_of_the_trusted_code_is_as_stated():
    trusted = [*(PACKAGE / "checker").rglob("*.py"), *(PACKAGE / "ir").glob("*.py")]
    size = sum(code_lines(x) for x in trusted if x.stem not in ("lower", "passes"))
    (stated,) = re.findall(r"\*\*about ([\d,]+) lines\*\*", PAGE)
    assert size == pytest.approx(int(stated.replace(",", "")), rel=0.03)


def test_the_root_of_the_package_holds_only_what_the_layout_shows():
    layout = PAGE.partition("## Layout")[2].partition("\n## ")[0]
    shown = {x for cell in re.findall(r"^\| (.*?) \|", layout, re.M) for x in cell.split(", ")}
    for path in PACKAGE.iterdir():
        if path.suffix == ".py" or (path / "__init__.py").exists():
            assert any(x.startswith(f"`{path.name}") for x in shown), path.name


def test_each_type_is_where_the_page_says():
    rows = re.findall(r"^\| `([A-Z]\w+)` \| `(\S+\.py)` \|", PAGE, re.MULTILINE)
    assert len(rows) > 5
    for name, path in rows:
        assert name in [getattr(node, "name", None) for node in parsed(PACKAGE / path).body]


@pytest.mark.parametrize("path", sorted(PACKAGE.rglob("__init__.py")), ids=lambda x: x.parent.name)
def test_a_packages_guide_lists_only_its_own_modules(path):
    listed = re.findall(r"^(?:- `| {4})(\w+)(?:`:|\.py )", ast.get_docstring(parsed(path)), re.M)
    assert set(listed) <= {x.stem for x in path.parent.iterdir()}


def test_each_class_name_is_used_once():
    classes = (x for path in SOURCES for x in parsed(path).body if isinstance(x, ast.ClassDef))
    counts = Counter(x.name.lstrip("_") for x in classes)
    assert not [name for name, count in counts.items() if count > 1]


def undocumented(scope):
    for node in scope.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
            yield from () if ast.get_docstring(node) else (node.name,)
            yield from undocumented(node) if isinstance(node, ast.ClassDef) else ()


def test_all_that_is_public_has_a_docstring():
    assert list(undocumented(ast.parse("class A:\n 'Text.'\n def f(self): pass"))) == ["f"]
    assert not [(path.name, name) for path in SOURCES for name in undocumented(parsed(path))]
