"""Disables or weakens each condition of the trusted code in turn, and requires a test to fail."""

import argparse
import sys
from pathlib import Path

from mutants.runner import run
from mutants.syntax import StaleWeakening
from mutants.weakenings import WEAKENINGS

_ROOT = Path(__file__).resolve().parents[2]
_PACKAGE = _ROOT / "codegen" / "fixloop"
_TRUSTED = (
    "checker/**/*.py",
    *(f"ir/{x}.py" for x in ("affine", "equivalence", "ranges", "structure")),
)
_TESTS = ("checker", "ir")


def trusted_modules() -> dict[str, Path]:
    """By their names inside the package, such as "checker.curves"."""
    paths = (path for pattern in _TRUSTED for path in sorted(_PACKAGE.glob(pattern)))
    return {".".join(x.relative_to(_PACKAGE).with_suffix("").parts): x for x in paths}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m mutants", description=__doc__)
    parser.add_argument(
        "modules", nargs="*", help="a part to mutate, such as checker or checker.curves"
    )
    parser.add_argument("--tests", nargs="+", help="test files to use in place of the checker's")
    parser.add_argument("--verbose", action="store_true", help="say what kills each mutant, too")
    arguments = parser.parse_args()
    trusted = trusted_modules()
    for part in [*arguments.modules, *(x.module for x in WEAKENINGS)]:
        if not any(_is_in(name, part) for name in trusted):
            parser.error(f"{part} is not among the trusted modules: {', '.join(trusted)}")
    chosen = {
        path: [x for x in WEAKENINGS if x.module == name]
        for name, path in trusted.items()
        if any(_is_in(name, part) for part in arguments.modules or trusted)
    }
    tests = [str(path) for pattern in _TESTS for path in sorted((_ROOT / "tests").glob(pattern))]
    try:
        return run(list(trusted.values()), chosen, arguments.tests or tests, arguments.verbose)
    except StaleWeakening as error:
        parser.error(f"{error}, not once. Update tests/mutants/weakenings.py")


def _is_in(module: str, part: str) -> bool:
    return f"{module}.".startswith(f"{part}.")


if __name__ == "__main__":
    sys.exit(main())
