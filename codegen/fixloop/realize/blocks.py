"""The statements of a routine, as they are gathered.

Writes a step as arithmetic on scaled integers. A sum of unlike scales is caught at once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal, TypeAlias

from fixloop import ir
from fixloop.ir.ranges import Scope
from fixloop.ir.structure import TYPE_RANGE, Interval, word
from fixloop.realize.arithmetic import (
    Operand,
    Product,
    Rounding,
    clamped,
    exponent_to_fit,
    scaled,
    scaled_sum,
)
from fixloop.realize.ports import OutputSignal, Ports

ONE = Fraction(1)
_Test: TypeAlias = Literal["<", "<=", "==", "!=", ">=", ">"]


class RoutineBuilder:
    """Collects assignments in order, and gives them as the step or as another routine."""

    def __init__(self) -> None:
        self.statements: list[ir.Assign] = []

    def local(self, name: str, value: Operand, unit: str = "", comment: str = "") -> Operand:
        self.statements.append(ir.Assign(name, value.expr, value.lsb, unit, comment))
        return replace(value, expr=ir.Ref(name))

    def assign(self, target: str, value: ir.Expr, comment: str = "") -> None:
        self.statements.append(ir.Assign(target, value, comment=comment))

    def store(self, state: ir.State, value: Operand, comment: str = "") -> None:
        """Assign a state, within its range. The passes drop the clamp if it is proved idle."""
        kept = clamped(value.expr, Interval(state.low, state.high))
        self.assign(f"state.{state.name}", kept, comment)

    def store_sum(self, state: ir.State, products: Sequence[Product], comment: str = "") -> None:
        """Assign a state a sum that may be far beyond its range, where speed does not matter."""
        self.store(state, state_sum(state, products), comment)

    def drive(self, actuator: OutputSignal, value: Operand) -> Operand:
        """Assign an output, within its limits. Returns what the limits added."""
        port, (low, high) = actuator.port, actuator.limits
        raw = self.local(f"{port.name}_raw", value, port.unit, f"{port.name} before its limits")
        ends = (
            ir.Const(x, f"{port.name}_{end}", f"{float(x * port.lsb):.6g} {port.unit}".strip())
            for x, end in ((low, "min"), (high, "max"))
        )
        self.assign(actuator.target, ir.Clamp(raw.expr, *ends))
        return actuator.limited.minus(raw)

    def excess(self, actuator: OutputSignal, value: Operand) -> Operand:
        """Names what the limits added to an output."""
        port = actuator.port
        return self.local(f"{port.name}_excess", value, port.unit, "0 unless it is at a limit")

    def routine(
        self,
        name: str,
        comment: str,
        inputs: tuple[ir.Port, ...],
        outputs: tuple[ir.Port, ...] = (),
    ) -> ir.Routine:
        return ir.Routine(name, comment, inputs, outputs, tuple(self.statements))

    def step(self, ports: Ports, what: str) -> ir.Routine:
        return self.routine("step", f"One sample of the {what}.", ports.inputs, ports.outputs)

    def start(self, ports: Ports) -> ir.Routine:
        present = (replace(x, comment=f"The present {x.name}") for x in ports.outputs)
        comment = (
            "Takes over without a bump: sets the state so that a step on these inputs continues "
            "from the present output."
        )
        return self.routine("start", comment, (*ports.inputs, *present))


def state_sum(state: ir.State, products: Sequence[Product]) -> Operand:
    """A sum in the counts of a state. It may be far beyond the state's range."""
    reach = sum(abs(float(x.gain)) * x.operand.size for x in products)
    drop = max(-exponent_to_fit(reach / float(state.lsb), 61), 0)
    total = scaled_sum(products, state.lsb * 2**drop, Rounding.EACH_DOWN, long=True).value
    if not drop:
        return total
    inside = Interval(-(-state.low >> drop), state.high >> drop)
    return replace(total, expr=scaled(clamped(total.expr, inside), drop))


@dataclass(frozen=True)
class Quantity:
    """`expr` counts of `lsb` physical units each. A bare int beside it is in those counts."""

    expr: ir.Expr
    lsb: Fraction = Fraction(1)

    def like(self, other: "Quantity | int") -> ir.Expr:
        if isinstance(other, int):
            return ir.Const(other)
        if other.lsb != self.lsb:
            raise ValueError(f"counts of {float(self.lsb)} meet counts of {float(other.lsb)}")
        return other.expr

    def __add__(self, other: "Quantity | int") -> "Quantity":
        terms = self.expr.terms if isinstance(self.expr, ir.Add) else (self.expr,)
        return Quantity(ir.Add((*terms, self.like(other))), self.lsb)

    def __sub__(self, other: "Quantity | int") -> "Quantity":
        return Quantity(ir.Sub(self.expr, self.like(other)), self.lsb)

    def __neg__(self) -> "Quantity":
        return Quantity(ir.Sub(ir.Const(0), self.expr), self.lsb)

    def __mul__(self, other: "Quantity | int") -> "Quantity":
        factor = Quantity(ir.Const(other)) if isinstance(other, int) else other
        return Quantity(ir.Mul(self.expr, factor.expr), self.lsb * factor.lsb)

    def __rshift__(self, bits: int) -> "Quantity":
        """The same quantity in coarser counts, rounded down; or finer, if `bits` is negative."""
        finer = ir.Mul(self.expr, ir.Const(1 << -bits)) if bits < 0 else self.expr
        return Quantity(ir.Shift(self.expr, bits) if bits > 0 else finer, self.lsb * two_to(bits))

    def to(self, lsb: Fraction) -> "Quantity":
        """In counts of `lsb`, which differs from its own by a power of two."""
        ratio = lsb / self.lsb
        shifted = self >> (ratio.numerator.bit_length() - ratio.denominator.bit_length())
        return Quantity(Quantity(self.expr, lsb).like(shifted), lsb)

    def read_as(self, lsb: Fraction) -> "Quantity":
        """The same counts as another quantity."""
        return Quantity(self.expr, lsb)

    def between(self, low: "Quantity | int", high: "Quantity | int") -> "Quantity":
        return Quantity(ir.Clamp(self.expr, self.like(low), self.like(high)), self.lsb)

    def saturated(self, bits: int, signed: bool = True) -> "Quantity":
        return self.between(*word(bits, signed))

    def wrapped(self, bits: int, signed: bool = False) -> "Quantity":
        return Quantity(ir.Wrap(self.expr, bits, signed), self.lsb)


def two_to(exponent: int) -> Fraction:
    return Fraction(2) ** exponent


def choose(
    left: Quantity, test: _Test, right: Quantity | int, then: Quantity, otherwise: Quantity | int
) -> Quantity:
    chosen = ir.Select(left.expr, test, left.like(right), then.expr, then.like(otherwise))
    return Quantity(chosen, then.lsb)


def constant(name: str, size: float | Fraction, lsb: Fraction, unit: str = "") -> Quantity:
    """The nearest count, as a named constant whose comment gives what it really stands for."""
    counts = round(Fraction(size) / lsb)
    return Quantity(ir.Const(counts, name, f"{float(counts * lsb):.6g} {unit}".strip()), lsb)


def times_gain(value: Quantity, name: str, gain: float, unit: str, lsb: Fraction) -> Quantity:
    """gain · value, in counts of `lsb`. The gain keeps at least 12 significant bits."""
    exponent = math.frexp(gain * value.lsb / lsb)[1]
    gain_lsb = lsb / value.lsb / 2 ** max(12 - exponent, 0)
    return (constant(name, gain, gain_lsb, unit) * value).to(lsb)


class ProgramBuilder:
    """The ports, states and statements of a step, with the range of everything so far."""

    def __init__(self, *tables: ir.Table) -> None:
        self._tables, self._scope = tables, Scope(tables=tables)
        self._inputs: list[ir.Port] = []
        self._outputs: list[ir.Port] = []
        self._states: list[ir.State] = []
        self._body: list[ir.Assign] = []

    def input(self, port: ir.Port) -> Quantity:
        self._inputs.append(port)
        self._scope.declare(f"in.{port.name}", *TYPE_RANGE[port.ctype])
        return Quantity(ir.Ref(f"in.{port.name}"), port.lsb)

    def state(
        self, name: str, values: Interval, lsb: Fraction, unit: str, comment: str, initial: int = 0
    ) -> Quantity:
        self._states.append(ir.State(name, *values, lsb, unit, comment, initial))
        self._scope.declare(f"state.{name}", *values)
        return Quantity(ir.Ref(f"state.{name}"), lsb)

    def let(self, name: str, value: Quantity, unit: str = "", comment: str = "") -> Quantity:
        plain = value.lsb == 1 and not unit
        self._assign(ir.Assign(name, value.expr, None if plain else value.lsb, unit, comment))
        return Quantity(ir.Ref(name), value.lsb)

    def store(self, state: Quantity, value: Quantity | int, comment: str = "") -> None:
        assert isinstance(state.expr, ir.Ref)
        self._assign(ir.Assign(state.expr.name, state.like(value), comment=comment))

    def output(self, name: str, ctype: ir.CType, value: Quantity, unit: str, comment: str) -> None:
        self._outputs.append(ir.Port(name, ctype, Fraction(float(value.lsb)), unit, comment))
        self._assign(ir.Assign(f"out.{name}", value.expr))

    def bound(self, value: Quantity) -> int:
        """The largest size that it can take, in counts."""
        return max(map(abs, self._scope.range_of(value.expr)))

    def program(self, name: str, period: float, comment: str) -> ir.Program:
        ports = tuple(self._inputs), tuple(self._outputs)
        step = ir.Routine("step", comment, *ports, tuple(self._body))
        return ir.Program(name, period, tuple(self._states), step, tables=self._tables)

    def _assign(self, statement: ir.Assign) -> None:
        self._body.append(statement)
        self._scope.assign(statement)
