"""From a plant and its requirements to certified fixed-point C for Cortex-M.

    from fixloop import build, design, run, verify

The functions are in `fixloop.api`, and load their work only when they are called. The errors here
are the failures that a user is meant to see. Any other exception is a bug.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fixloop.api import Build, Certificate, Design, analyze, build, design, run, verify

__all__ = [
    "Build",
    "Certificate",
    "Design",
    "FixloopError",
    "InputError",
    "Refusal",
    "ToolError",
    "analyze",
    "build",
    "design",
    "run",
    "verify",
]


class FixloopError(Exception):
    """A failure with a message for the user, and the exit status that goes with it."""

    exit_status = 2


class InputError(FixloopError):
    """Bad input: where it is, what is wrong, and what to do about it.

    If the input has several faults, this is the first, and `others` has the rest. As text, it has
    a line to each.
    """

    def __init__(self, key: str, cause: str, remedy: str, file: Path | None = None) -> None:
        super().__init__(key, cause, remedy, file)
        self.key, self.cause, self.remedy, self.file = key, cause, remedy, file
        self.line: int | None = None  # of the key in the file, counted from 1
        self.others: list[InputError] = []

    def in_file(self, file: Path) -> "InputError":
        """The same error, blamed on `file` unless it already names one."""
        for error in (self, *self.others):
            error.file = error.file or file
        return self

    def __str__(self) -> str:
        parts = (self.file, self.line and f"line {self.line}", self.key)
        place = "".join(f"{part}: " for part in parts if part)
        own = f"{place}{self.cause.rstrip('.')}. {self.remedy.rstrip('.')}."
        return "\n".join([own, *map(str, self.others)])


class ToolError(FixloopError):
    """A compiler, emulator or target is missing or does not work."""


class Refusal(FixloopError):
    """The input was understood, but a requirement is not met or a check failed."""

    exit_status = 1


class _Package(ModuleType):
    """This package, whose public names are loaded on first use."""

    def __getattr__(self, name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'fixloop' has no attribute {name!r}")
        return getattr(import_module("fixloop.api"), name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *__all__})

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the module fixloop.design or fixloop.build would hide the function of its name.
        # The function stays, and shares the module's attributes, so that dotted paths resolve too.
        if name in __all__ and isinstance(value, ModuleType):
            function = self.__getattr__(name)
            function.__dict__ = vars(value)
            value = function
        super().__setattr__(name, value)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """As a finder of the import system, it serves the paths of earlier releases.

        It comes first, since a checkout may keep an old package's folder for its __pycache__ alone,
        and Python would import that as an empty namespace.
        """
        is_ours = name.startswith("fixloop.")
        is_gone = is_ours and not getattr(PathFinder.find_spec(name, path), "origin", None)
        return import_module("fixloop.api").released_module(name) if is_gone else None


_package = sys.modules[__name__]
_package.__class__ = _Package
sys.meta_path.insert(0, _package)
