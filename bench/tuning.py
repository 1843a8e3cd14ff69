"""Builds every PI or PID spec in a folder, and prints how well each loop rejects a load.

    python bench/tuning.py FOLDER [--only WORD...]

A spec may state an IAE that is known to be within reach, in a comment: `# witness_iae = 1.5`.
The SIMC and AMIGO rules are applied to the same sampled loop, with the hold and the delay counted
as dead time, and with the tuned derivative's filter. They have exact gains and the nominal plant,
so their sensitivity is not that of a box.
"""

import argparse
import json
import re
import statistics
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import signal

from fixloop.lti import Vector
from fixloop.lti.figures import LoopFigures
from fixloop.lti.laws import Pid
from fixloop.lti.transfer import Transfer
from fixloop.spec.job import Job
from plants import fixloop, parse_specs

_COLUMNS = "Spec|Ms, proved|IAE|IAE/witness|SIMC: Ms|IAE/ours|AMIGO: Ms|IAE/ours|CPU s"
_REAL = 0.01  # of a pole's size: a repeated real pole is computed with up to this imaginary part
_ORIGIN = 1e-9  # of the fastest pole: a slower one is an integrator


@dataclass(frozen=True)
class Process:
    """gain Π (1 - leads s) exp(-dead_time s)/Π (1 + lags s), over s if it `integrates`."""

    gain: float
    lags: Vector  # s, the longest first
    leads: Vector  # s, of the zeros on the right
    dead_time: float  # s
    integrates: bool

    @staticmethod
    def of(job: Job) -> "Process | None":
        """None unless the plant is continuous and has that form."""
        if job.plant.period or job.sampling is None:
            return None
        num, den = Transfer.of_system(job.plant.system()).coefficients()
        poles, zeros = np.roots(den), np.roots(num)
        is_integrator = abs(poles) <= _ORIGIN * abs(poles).max()
        poles, count = poles[~is_integrator], int(is_integrator.sum())
        roots = np.append(-poles, zeros)
        if count > 1 or (abs(roots.imag) >= _REAL * roots.real).any():
            return None
        held = job.plant.dead_time + (job.sampling.delay + 0.5) * job.sampling.period
        lags = np.sort(-1 / poles.real)[::-1]
        return Process(num[-1] / den[-1 - count], lags, 1 / zeros.real, held, bool(count))


def simc(process: Process, derivative: bool) -> Pid:
    """Skogestad's rule with τc = θ, on the model that his half rule reduces the process to."""
    kept = 1 + derivative - process.integrates
    lags = np.pad(process.lags, (0, 3))
    theta = process.dead_time + process.leads.sum() + lags[kept] / 2 + lags[kept + 1 :].sum()
    model = lags[:kept] + lags[kept] / 2 * (np.arange(kept) == kept - 1)
    if process.integrates:
        kc, ti = 1 / (2 * process.gain * theta), 8 * theta
    else:
        kc, ti = max(model) / (2 * process.gain * theta), min(max(model), 8 * theta)
    td = min(model) if derivative else 0.0
    return Pid(kc * (1 + td / ti), kc / ti, kc * td)  # from the series form


def amigo(process: Process, derivative: bool) -> Pid:
    """Åström and Hägglund's rule, on the apparent dead time L and lag T of the step response."""
    k = process.gain
    if process.integrates:
        L = process.dead_time + process.lags.sum() + process.leads.sum()
        kp, ti = (0.45 / (k * L), 8 * L) if derivative else (0.35 / (k * L), 13.4 * L)
        return Pid(kp, kp / ti, kp * L / 2 * derivative)
    L, T = _apparent_times(process)
    if derivative:
        kp, ti = (0.2 + 0.45 * T / L) / k, L * (0.4 * L + 0.8 * T) / (L + 0.1 * T)
        return Pid(kp, kp / ti, kp * 0.5 * L * T / (0.3 * L + T))
    kp = (0.15 + (0.35 - L * T / (L + T) ** 2) * T / L) / k
    return Pid(kp, kp / (0.35 * L + 13 * L * T**2 / (T**2 + 12 * L * T + 7 * L**2)))


def _apparent_times(process: Process) -> tuple[float, float]:
    """The steepest tangent meets 0 at L, and the response reaches 63 % at L + T."""
    num = np.prod(-process.leads) * np.poly(1 / process.leads)
    den = np.prod(process.lags) * np.poly(-1 / process.lags)
    times, y = signal.step((num, den), T=np.linspace(0, 3 * process.lags.sum(), 6000))
    slopes = np.gradient(y, times)
    start = times[slopes.argmax()] - y[slopes.argmax()] / slopes.max()
    return process.dead_time + start, times[np.argmax(y > 1 - np.exp(-1))] - start


RULES: dict[str, Callable[[Process, bool], Pid]] = {"SIMC": simc, "AMIGO": amigo}


@dataclass(frozen=True)
class Row:
    spec: str
    sensitivity: float | None
    iae: float
    over_witness: float | None
    rules: dict[str, tuple[float, float]]  # by name: Ms, and the IAE over ours
    seconds: float

    def __str__(self) -> str:
        by_rule = (x for name in RULES for x in self.rules.get(name, (None, None)))
        figures = (self.sensitivity, self.iae, self.over_witness, *by_rule)
        cells = [self.spec, *("" if x is None else f"{x:.4g}" for x in figures)]
        return f"| {' | '.join(cells)} | {self.seconds:.1f} |"


def measure(spec: Path, folder: Path) -> Row | str:
    """A row, or why there is none."""
    build = fixloop("build", spec, "-o", folder)
    if build.status:
        return build.message
    result = json.loads((folder / "result.json").read_text(encoding="utf-8"))
    if "kp" not in result.get("design", {}) or not (iae := result["measured"].get("load_iae")):
        return "it is not a PI or a PID"
    stated = re.search(rb"witness_iae *= *(\d[\d.]*(?:e[-+]?\d+)?)", spec.read_bytes())
    job, rules = Job.from_file(spec), {}
    for name, rule in RULES.items() if (process := Process.of(job)) else ():
        assert process is not None
        law = rule(process, job.options.structure == "pid")
        controller = replace(law, filter_time=result["design"].get("filter_time", 0.0))
        loop = LoopFigures(job.loop_plant(False), controller.system(job.period), np.eye(1))
        if loop.plant.close(loop.controller).is_stable():
            rules[name] = loop.max_sensitivity, loop.load_iae / iae
    sensitivity = result["certificate"].get("max_sensitivity")
    over_witness = iae / float(stated[1]) if stated else None
    return Row(spec.stem, sensitivity, iae, over_witness, rules, build.cpu_seconds)


def _spread(values: Sequence[float]) -> str:
    return f"median {statistics.median(values):.3f}, from {min(values):.3f} to {max(values):.3f}"


def summarize(rows: Sequence[Row]) -> None:
    if peaks := [x.sensitivity for x in rows if x.sensitivity]:
        print(f"Proved peak sensitivity of {len(peaks)}: {_spread(peaks)}.")
    if ratios := [x.over_witness for x in rows if x.over_witness]:
        print(f"IAE over the witness: {_spread(ratios)}.")
    for name in RULES:
        if found := [x.rules[name] for x in rows if name in x.rules]:
            own, ratios = map(list, zip(*found, strict=True))
            print(f"{name} on {len(found)}: Ms {_spread(own)}; IAE over ours {_spread(ratios)}.")
    if rows:
        print(f"CPU seconds for a build: {_spread([x.seconds for x in rows])}.")


def main() -> int:
    _, specs = parse_specs(argparse.ArgumentParser(description=__doc__.splitlines()[0]), _COLUMNS)
    rows, failures = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for k, spec in enumerate(specs):
            if isinstance(row := measure(spec, Path(scratch, str(k))), str):
                failures.append(f"{spec.stem}: {row}")
            else:
                rows.append(row)
                print(row, flush=True)
    print(f"\n{len(rows)} of {len(specs)} certify.", *failures, sep="\n")
    summarize(rows)
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
