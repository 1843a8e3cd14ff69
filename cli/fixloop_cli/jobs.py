"""A spec file, of one loop or of a whole drive, ready to be designed or built."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from fixloop.build import Build, build_loop, design_loop
from fixloop.files.text import blamed_on
from fixloop.optimize import Budget
from fixloop.spec.drive import is_drive
from fixloop.spec.job import Job
from fixloop.spec.read import read_table
from fixloop_cli.console import progress

if TYPE_CHECKING:
    from fixloop.drives.build import DriveBuild

T = TypeVar("T")


@dataclass(frozen=True)
class SpecFile:
    spec: Path
    name: str
    design: Callable[[Budget], Mapping[str, Any]]
    build: Callable[[Budget], "Build | DriveBuild"]

    @staticmethod
    def of(spec: Path) -> "SpecFile":
        with blamed_on(spec):
            table = read_table(spec)
            if is_drive(table):
                from fixloop.drives.build import build_drive, design_drive

                name = str(table.get("name", "drive"))
                return SpecFile(
                    spec, name, partial(design_drive, table), partial(build_drive, table)
                )
            problem = Job.from_table(table, spec.parent)
        return SpecFile(
            spec,
            problem.spec.name,
            lambda budget: design_loop(replace(problem, budget=budget), advise=True).result,
            lambda budget: build_loop(replace(problem, budget=budget), advise=True),
        )

    def run(self, work: Callable[[Budget], T], time_limit: float | None) -> T:
        """`design` or `build`, with its progress shown."""
        with blamed_on(self.spec), progress() as budget:
            return work(budget if time_limit is None else budget.within(time_limit))
