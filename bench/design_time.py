"""How long the tool itself takes, beside `import cvxpy` and beside the plainly written LMIs.

    python bench/design_time.py [--orders 10 20 30] [--specs SPEC...]

Times are CPU seconds. The plain formulation is the bounded real lemma with the region's three LMIs,
for the continuous plant with no tolerance, unscaled and unchecked. A build adds the sampling, the
delay, the rounding, the C and the certificate. It is timed with only the δ that rounding needs,
which is nearest to the plain problem, and with the spec's δ. Neither side is charged for imports.

The goals: --help in 0.3 s; the build of a PI in twice the time of importing cvxpy; and, from 20
states up, a build five times as fast as the plain LMIs, with no worse γ.
"""

import argparse
import math
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

from fixloop.build import build_loop
from fixloop.spec.job import Job
from plants import Run, fixloop, run_python

_EXAMPLE = Path(__file__).parents[1] / "examples" / "speed-pi.toml"
_REPEATS = 8


def least_seconds(*commands: Callable[[], Run]) -> list[float]:
    """The commands take turns, so that a slow spell of the machine falls on all alike."""
    rounds = [[command() for command in commands] for _ in range(_REPEATS)]
    for run in rounds[0]:
        if run.status:
            raise SystemExit(run.message)
    return [min(run.cpu_seconds for run in runs) for runs in zip(*rounds, strict=True)]


def start_up(scratch: Path) -> None:
    helping, importing, building = least_seconds(
        lambda: fixloop("--help"),
        lambda: run_python("-c", "import cvxpy"),
        lambda: fixloop("build", _EXAMPLE, "-o", scratch / "speed"),
    )
    print(f"fixloop --help: {helping:.2f} s\nimport cvxpy: {importing:.2f} s")
    print(f"build of the motor PI: {building:.2f} s, {building / importing:.2f} times that\n")


def random_spec(order: int) -> str:
    """A plant with two actuators and a few unstable modes."""
    normal = np.random.default_rng(0).normal
    A = normal(size=(order, order)) / math.sqrt(order) - 0.8 * np.eye(order)
    sensors = ", ".join(f'{{ name = "x{k}", range = 10.0 }}' for k in range(order))
    return f"""
        [plant]
        A = {A.tolist()}
        B = {normal(size=(order, 2)).tolist()}
        C = {normal(size=(2, order)).tolist()}
        [controller]
        structure = "state-feedback"
        delta = 0.02
        [region]
        decay = 0.2
        damping = 0.4
        max_frequency = 10.0
        [sampling]
        rate = 100.0
        [signals]
        measurements = [{sensors}]
        actuators = [{{ name = "u0", limit = 20.0 }}, {{ name = "u1", limit = 20.0 }}]
    """


def plain_lmis(problem: Job) -> float:
    """The solver's γ, or NaN if it gives none."""
    p, region = problem.plant, problem.region
    W, Z = cp.Variable((p.order, p.order), symmetric=True), cp.Variable(p.B.T.shape)
    square = cp.Variable()
    AW, CW = p.A @ W + p.B @ Z, p.Cz @ W + p.Dzu @ Z
    negative = [-W]
    for L, M in (piece.lmi() for piece in region.pieces):
        negative.append(cp.kron(L, W) + cp.kron(M, AW) + cp.kron(M.T, AW.T))
    w, z = np.eye(p.Bw.shape[1]), np.eye(len(p.Cz))
    rows = [[AW + AW.T, p.Bw, CW.T], [p.Bw.T, -w, p.Dzw.T], [CW, p.Dzw, -square * z]]
    constraints = [(block + block.T) / 2 << 0 for block in (*negative, cp.bmat(rows))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            cp.Problem(cp.Minimize(square), constraints).solve(solver=cp.CLARABEL, max_threads=1)
        except cp.SolverError:
            return math.nan
    return math.nan if square.value is None else math.sqrt(abs(square.value))


def timed(design: Callable[[Job], float], problem: Job) -> tuple[float, float]:
    start = time.process_time()
    return design(problem), time.process_time() - start


def certified(problem: Job) -> float:
    return build_loop(problem).certificate.gamma


def compare(spec: Path) -> str:
    problem = Job.from_file(spec)
    if problem.plant.period:
        raise SystemExit(f"{spec}: the plain LMIs need a continuous plant")
    gamma, seconds = timed(plain_lmis, problem)
    builds = (timed(certified, x) for x in (problem.with_options(delta=None), problem))
    cells = " | ".join(f"{g:.4g} in {t:.1f} s ({seconds / t:.1f}×)" for g, t in builds)
    return f"| {spec.stem} | {problem.plant.order} | {gamma:.4g} in {seconds:.1f} s | {cells} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--orders", nargs="*", type=int, default=[10, 20, 30], metavar="STATES")
    parser.add_argument("--specs", nargs="*", type=Path, default=[], help="state-feedback specs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        scratch = Path(name)
        # An installed package has its bytecode cached, whatever this environment says.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = str(scratch / "bytecode")
        start_up(scratch)
        made = [scratch / f"random-{order}.toml" for order in options.orders]
        for order, spec in zip(options.orders, made, strict=True):
            spec.write_text(random_spec(order), encoding="utf-8")
        print("| Plant | States | Plain LMIs: γ | Build: certified γ | Build with δ |")
        print("|---|---|---|---|---|")
        for spec in (*made, *options.specs):
            print(compare(spec), flush=True)


if __name__ == "__main__":
    main()
