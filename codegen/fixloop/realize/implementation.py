"""The guard that keeps the first sample after `init` from a derivative kick.

`init` cannot know where the measurements stand, and a state that remembers them as 0 sees a jump.
So the first step presets such states from the measurements. It reads no reference, and so changes
nothing if the measurements are 0: `fixloop.ir.affine` checks that, for the certificate.

One way to compute a law in integers.

What an implementation costs in word length, in figures and in a line.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from typing import TypeAlias

from fixloop import ir
from fixloop.ir import Program
from fixloop.ir.realization import Realization
from fixloop.ir.structure import Interval, storage_type
from fixloop.realize.arithmetic import Product, clamped
from fixloop.realize.blocks import RoutineBuilder, state_sum

_MOST_BITS = 54  # a double, with its sign

Presets: TypeAlias = Mapping[ir.State, Sequence[Product]]

_STARTED = ir.State("started", 0, 1, Fraction(1), "", "0 until the first step or start")
_FLAG = f"state.{_STARTED.name}"


def guarded(program: ir.Program, presets: Presets) -> ir.Program:
    """The program whose first step begins by setting these states, unless `start` came before."""
    body, comment = (
        RoutineBuilder(),
        "At the first sample, as if the loop had rested at these measurements",
    )
    for state, products in presets.items():
        target = f"state.{state.name}"
        value = clamped(state_sum(state, products).expr, Interval(state.low, state.high))
        choice = ir.Select(ir.Ref(_FLAG), "==", ir.Const(0), value, ir.Ref(target))
        body.assign(target, choice, comment)
        comment = ""
    spent = ir.Assign(_FLAG, ir.Const(1))
    step = replace(program.step, body=(*body.statements, spent, *program.step.body))
    others = (replace(x, body=(*x.body, spent)) if x.name == "start" else x for x in program.others)
    return replace(program, states=(*program.states, _STARTED), step=step, others=tuple(others))


@dataclass(frozen=True)
class Implementation:
    """While no clamp acts, the program is exactly `rounded`, plus the errors of its shifts."""

    ideal: Realization  # the centre of the box
    rounded: Realization  # the same terms, with the gains that the program has
    program: Program
    summary: str  # its structure and word lengths, in a line
    presets: Presets = field(default_factory=dict, compare=False)  # for a first-sample guard
    warnings: tuple[str, ...] = ()


def rounding_used(ideal: Realization, rounded: Realization) -> float:
    """The largest relative error in a coefficient."""
    pairs = zip(ideal.coefficients(), rounded.coefficients(), strict=True)
    return max((abs(float(b.gain / a.gain - 1)) for (_, a), (_, b) in pairs if a.gain), default=0.0)


def shortest_word(ideal: Realization, delta: float) -> int:
    """The fewest bits, sign included, that keep every coefficient within a relative `delta`.

    Each coefficient has a binary scale of its own, and is taken in physical units.
    """
    mantissas = [math.frexp(abs(term.gain))[0] for _, term in ideal.coefficients() if term.gain]

    def suffices(bits: int) -> bool:
        wanted = (math.ldexp(x, bits - 1) for x in mantissas)
        return all(abs(round(x) - x) <= Fraction(delta) * x for x in wanted)

    return next((bits for bits in range(2, _MOST_BITS) if suffices(bits)), _MOST_BITS)


def describe(ideal: Realization, rounded: Realization, program: ir.Program, why: str = "") -> str:
    count, error = len(list(ideal.coefficients())), rounding_used(ideal, rounded)
    percent = Decimal(f"{100 * error:.2g}")  # which prints with no exponent
    parts = [f"{count} coefficient{'s' * (count != 1)} within {percent:f} %"]
    widths = [
        64 if storage_type(Interval(x.low, x.high)) == "int64_t" else 32
        for x in program.states
        if x.name in ideal.states
    ]
    for bits in sorted(set(widths)):
        parts.append(f"{widths.count(bits)} state{'s' * (widths.count(bits) > 1)} of {bits} bits")
    return f"{ideal.structure}: {', '.join(parts)}" + (f"; {why}" if why else "")
