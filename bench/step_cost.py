"""The cost of one step on emulated Cortex-M cores, beside CMSIS-DSP and float.

Prints Markdown tables, and exits with 1 if a goal is missed. The method is in
docs/reference/speed.md.
"""

import argparse
import itertools
import shutil
import sys
import tempfile
from pathlib import Path

from fixloop import FixloopError, ToolError
from step_cost_suite import cmsis, tables
from step_cost_suite.cases import CASES, built
from step_cost_suite.measure import measure
from step_cost_suite.toolchain import Builder, Setting, version

_LEGEND = (
    "Each cell: instructions on the longest path, on the usual one, estimated cycles on the "
    "longest; bytes of flash, of RAM. Errors are in counts."
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", choices=CASES, help="only these controllers")
    parser.add_argument("--quick", action="store_true", help="only gcc -O2")
    options = parser.parse_args()
    builds = list(itertools.product(["gcc", "clang"], ["-O2", "-Os"]))[: 1 if options.quick else 4]
    for tool in ["arm-none-eabi-gcc"] if options.quick else ["arm-none-eabi-gcc", "clang"]:
        if not shutil.which(tool):
            raise ToolError(f"The benchmark needs {tool} on the PATH.")
    settings = [Setting(cpu, *build) for build in builds for cpu in tables.CORES]
    results = []
    with tempfile.TemporaryDirectory(prefix="fixloop-") as scratch:
        builder = Builder(Path(scratch), cmsis.fetch())
        for name in options.case or CASES:
            print(f"Measuring {name}", file=sys.stderr)
            case = built(name)
            results.append((case, list(measure(case, builder, settings))))
    print(f"## Instructions on the longest path: fixloop / CMSIS-DSP {cmsis.VERSION}\n")
    print(tables.ratios(results, settings))
    for compiler, level in builds:
        print(f"\n## {compiler} {version(compiler)} {level}\n\n{_LEGEND}\n")
        print(tables.costs(results, compiler, level))
    missed = tables.misses(results)
    print("", *([f"Missed: {miss}" for miss in missed] or ["Every goal is met."]), sep="\n")
    return int(bool(missed))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except FixloopError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
