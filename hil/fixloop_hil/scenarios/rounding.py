"""Holds a run of the C against the same run in real arithmetic."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fixloop import ir
from fixloop.ir.interpret import Interpreter
from fixloop_hil.bench import Ideal
from fixloop_hil.scenarios.criteria import Verdict
from fixloop_hil.scenarios.trace import Trace
from fixloop_hil.targets.base import Counts

ROUNDING = "rounding_error"


def judge_rounding(
    ideal: Ideal, trace: Trace, program: ir.Program, inputs: Counts
) -> Iterator[Verdict]:
    """One verdict to each bounded signal, on the samples for which the bounds hold."""
    gaps = {x: abs(trace.signal(x).values - ideal.columns[x]) for x in ideal.bounds}
    samples = ideal.samples
    if ideal.linear and any((gaps[x][:samples] > bound).any() for x, bound in ideal.bounds.items()):
        samples = samples_unclamped(program, inputs[:samples])  # slow, so only when it matters
    if not any(gap[:samples].any() for gap in gaps.values()):
        return  # nothing moved before the bounds ended, so nothing was tested
    for name, bound in ideal.bounds.items():
        gap = float(np.max(gaps[name][:samples]))
        unit = trace.signal(name).unit
        yield Verdict(name, ROUNDING, gap, bound, unit, 0, samples * trace.period, ideal.basis)


def samples_unclamped(program: ir.Program, inputs: Counts) -> int:
    """How many steps from rest pass before any clamp in the program changes a value."""
    body: list[ir.Assign] = []
    probes: list[str] = []
    for statement in program.step.body:
        for clamp in _clamps(statement.value):
            probes.append(f"probe {len(probes)}")  # no name in a program has a space
            body.append(ir.Assign(probes[-1], ir.Sub(clamp, clamp.value)))
        body.append(statement)
    interpreter = Interpreter(replace(program, step=replace(program.step, body=tuple(body))))
    for sample, counts in enumerate(inputs):
        interpreter.step(counts)
        if any(interpreter.values[probe] for probe in probes):
            return sample
    return len(inputs)


def _clamps(expr: ir.Expr) -> Iterator[ir.Clamp]:
    if isinstance(expr, ir.Clamp):
        yield expr
    for operand in ir.operands(expr):
        yield from _clamps(operand)
