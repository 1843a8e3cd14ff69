"""`fixloop analyze`: how much uncertainty a loop tolerates."""

import json
import math
import sys
from dataclasses import replace
from typing import TYPE_CHECKING

from fixloop_cli.arguments import AsJson, SpecFile, TimeLimit
from fixloop_cli.console import guarded, progress

if TYPE_CHECKING:
    from fixloop.analysis.robustness import Analysis

_LABELS = {
    "unstructured": "any gain from z to w, of norm up to (Theorem 3.3)",
    "fractional": "constant parameters, times their ranges (Theorem 4.1)",
    "affine": "constant parameters, times their ranges (Theorem 4.2)",
    "varying": "parameters that vary in time, times their ranges",
}


def analyze(spec: SpecFile, as_json: AsJson = False, time_limit: TimeLimit = None) -> None:
    """Find how much uncertainty the loop tolerates with its poles in the region."""
    with guarded(spec):
        from fixloop.spec.job import Job

        problem = Job.from_file(spec)
        from fixloop.analysis.robustness import analyze

        with progress(problem.options.time_limit if time_limit is None else time_limit) as budget:
            found = analyze(replace(problem, budget=budget))
        if budget.expired:
            print("The time ran out, so the loop may tolerate more than this.", file=sys.stderr)
        if as_json:
            print(json.dumps(found.to_json(), indent=2))
            return
        print("\n".join(_lines(found)))
        if problem.sampling and found.period is None:
            print("This is the continuous loop. `fixloop build` proves the sampled one.")


def _lines(found: "Analysis") -> list[str]:
    lines = []
    for margin in found.margins:
        lines.append(f"{margin.piece} holds for")
        sizes = ((label, getattr(margin, key)) for key, label in _LABELS.items())
        lines += [f"  {label:<55}{_down(size):g}" for label, size in sizes if size is not None]
        if margin.fails_at is not None:
            lines.append(f"  and was found to fail at {margin.fails_at:.4g} times the ranges")
    if found.size is None:
        return [*lines, "Add an [uncertainty] section to analyze physical parameters too."]
    verdict = "covers them" if found.size >= 1 else "does not cover them"
    lines.append(f"The region holds for {_down(found.size):g} times the ranges, which {verdict}:")
    for name, (low, high) in found.ranges().items():
        lines.append(f"  {name} from {0.0 - _down(-low):g} to {_down(high):g}")
    return lines


def _down(size: float) -> float:
    """Four digits, never rounded up."""
    step = 10.0 ** (math.floor(math.log10(abs(size))) - 3) if size else 1.0
    return math.floor(size / step + 1e-9) * step
