"""Builds and verifies every spec in a folder, and prints a Markdown table.

    python bench/plants.py FOLDER [--only WORD...] [--keep DIR]

A spec may state a norm that is known to be within reach, in a comment: `# witness_gamma = 1.5`.
Each build runs the `fixloop` command in a process of its own, whose time and memory are shown.
"""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

_COLUMNS = "Spec|Status|γ|γ/witness|γ/worst found|CPU s|Wall s|MB|Verify"


@dataclass(frozen=True)
class Run:
    status: int
    message: str
    cpu_seconds: float
    wall_seconds: float
    megabytes: float


@dataclass(frozen=True)
class Row:
    spec: str
    build: Run
    gamma: float | None = None
    over_witness: float | None = None
    over_worst: float | None = None
    verify: Run | None = None

    def __str__(self) -> str:
        status = {0: "certified", 1: "refused", 2: "bad input"}.get(self.build.status, "crashed")
        figures = (self.gamma, self.over_witness, self.over_worst)
        cells = [self.spec, status, *("" if x is None else f"{x:.4g}" for x in figures)]
        cells += [f"{self.build.cpu_seconds:.1f}", f"{self.build.wall_seconds:.1f}"]
        cells += [f"{self.build.megabytes:.0f}", self._verdict()]
        return f"| {' | '.join(cells)} |"

    def _verdict(self) -> str:
        if self.verify is None:
            return ""
        return f"{'FAILS' if self.verify.status else 'holds'}, {self.verify.cpu_seconds:.1f} s"


def run_python(*arguments: str | Path) -> Run:
    """Runs this interpreter in a new process, and measures that process alone."""
    start = time.monotonic()
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as child:
        errors = child.stderr.read().decode(errors="replace") if child.stderr else ""
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    message = " ".join(line for line in errors.splitlines() if not line.startswith("["))
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    cpu_seconds = usage.ru_utime + usage.ru_stime
    return Run(child.returncode, message, cpu_seconds, time.monotonic() - start, megabytes)


def fixloop(*arguments: str | Path) -> Run:
    return run_python("-m", "fixloop_cli", *arguments)


def measure(spec: Path, folder: Path) -> Row:
    build = fixloop("build", spec, "-o", folder)
    if build.status:
        return Row(spec.stem, build)
    result = json.loads((folder / "result.json").read_text(encoding="utf-8"))
    gamma = result.get("certificate", {}).get("gamma")
    worst = result.get("measured", {}).get("worst_gamma_found")
    stated = re.search(rb"witness_gamma *= *(\d[\d.]*(?:e[-+]?\d+)?)", spec.read_bytes())
    ratios = [gamma / x if gamma and x else None for x in (stated and float(stated[1]), worst)]
    return Row(spec.stem, build, gamma, ratios[0], ratios[1], fixloop("verify", folder))


def summarize(rows: list[Row]) -> None:
    certified = [row for row in rows if row.verify and not row.verify.status]
    print(f"\n{len(certified)} of {len(rows)} certify and verify.")
    if ratios := [row.over_worst for row in rows if row.over_worst]:
        print(f"Median of γ over the worst norm found in the box: {statistics.median(ratios):.3f}.")
    if ratios := [row.over_witness for row in rows if row.over_witness]:
        print(
            f"γ over the witness: median {statistics.median(ratios):.3f}, most {max(ratios):.3f}."
        )
    for row in rows:
        for run in (row.build, row.verify):
            if run and run.status:
                print(f"\n{row.spec}: {run.message}")


def parse_specs(
    parser: argparse.ArgumentParser, columns: str
) -> tuple[argparse.Namespace, list[Path]]:
    """Reads the command line, finds the specs that it names, and prints the table's head."""
    parser.add_argument("folder", type=Path, help="specs are looked for in its subfolders too")
    parser.add_argument("--only", nargs="+", default=[""], metavar="WORD", help="in the file name")
    options = parser.parse_args()
    found = sorted(options.folder.rglob("*.toml"))
    specs = [spec for spec in found if any(word in spec.stem for word in options.only)]
    if not specs:
        parser.error(f"there is no such spec in {options.folder}")
    print(f"| {columns.replace('|', ' | ')} |\n{'|---' * len(columns.split('|'))}|")
    return options, specs


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the builds here")
    options, specs = parse_specs(parser, _COLUMNS)
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for spec in specs:
            name = spec.relative_to(options.folder).with_suffix("")
            rows.append(measure(spec, (options.keep or Path(scratch)) / name))
            print(rows[-1], flush=True)
    summarize(rows)
    return int(any(row.verify is None or row.verify.status for row in rows))


if __name__ == "__main__":
    sys.exit(main())
