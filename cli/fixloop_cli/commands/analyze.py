"""`fixloop analyze`: whether a controller is safe, and how much uncertainty it tolerates."""

import json
import math
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import typer

from fixloop_cli.arguments import AsJson, SpecFile, TimeLimit
from fixloop_cli.console import guarded, progress, score_table, warning_blocks, wrapped

if TYPE_CHECKING:
    from fixloop.analysis.analyze import Findings
    from fixloop.spec.job import Job

_LABELS = {
    "unstructured": "any gain from z to w, of norm up to (Theorem 3.3)",
    "fractional": "constant parameters, times their ranges (Theorem 4.1)",
    "affine": "constant parameters, times their ranges (Theorem 4.2)",
    "varying": "parameters that vary in time, times their ranges",
}
_NOT_PROVED = (
    "All of this is measured, and nothing is proved. `fixloop build` proves the margins with the "
    "rounded gains, for all of δ and every plant in the ranges."
)


def analyze(spec: SpecFile, as_json: AsJson = False, time_limit: TimeLimit = None) -> None:
    """Say whether a controller is safe: its margins and its response, over the plant's ranges."""
    with guarded(spec):
        from fixloop.spec.job import Job

        problem = Job.from_file(spec)
        from fixloop.analysis.analyze import examine

        with progress(problem.options.time_limit if time_limit is None else time_limit) as budget:
            found = examine(replace(problem, budget=budget))
        if budget.expired:
            print("The time ran out, so the loop may tolerate more than this.", file=sys.stderr)
        if as_json:
            print(json.dumps(found.to_json(), indent=2))
        else:
            print("\n".join(_lines(problem, found)))
    # With no [requirements], the ranges are a question, and the answer may be any size.
    is_judged = problem.spec.requirements is not None
    if found.nominal_fails or (is_judged and found.safety.status in ("unstable", "missed")):
        raise typer.Exit(1)


def _lines(problem: "Job", found: "Findings") -> Iterator[str]:
    safety = found.safety
    yield wrapped(f"{problem.spec.name}: {safety.verdict}")
    if safety.scorecard:
        yield score_table(safety.scorecard)
    yield from warning_blocks(safety.warnings)
    if found.margins:
        is_unsampled = problem.sampling and found.period is None
        yield f"How much uncertainty the poles{' of the continuous loop' * bool(is_unsampled)} bear"
        yield from (f"  {line}" for line in _region_lines(found))
    elif found.untested and problem.spec.region.model_fields_set:
        yield wrapped(f"How much uncertainty the poles bear is not tested: {found.untested}.")
    if safety.scorecard:
        yield wrapped(_NOT_PROVED)


def _region_lines(found: "Findings") -> Iterator[str]:
    for margin in found.margins:
        yield f"{margin.piece} holds for"
        sizes = ((label, getattr(margin, key)) for key, label in _LABELS.items())
        yield from (f"  {label:<55}{_down(size):g}" for label, size in sizes if size is not None)
        if margin.fails_at is not None:
            yield f"  and was found to fail at {margin.fails_at:.4g} times the ranges"
    if found.size is None:
        yield "Add an [uncertainty] section to analyze physical parameters too."
        return
    verdict = "covers them" if found.size >= 1 else "does not cover them"
    yield f"The region holds for {_down(found.size):g} times the ranges, which {verdict}:"
    for name, (low, high) in found.ranges().items():
        yield f"  {name} from {0.0 - _down(-low):g} to {_down(high):g}"


def _down(size: float) -> float:
    """Four digits, never rounded up."""
    step = 10.0 ** (math.floor(math.log10(abs(size))) - 3) if size else 1.0
    return math.floor(size / step + 1e-9) * step
