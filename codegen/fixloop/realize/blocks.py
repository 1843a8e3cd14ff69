"""Programs are made of blocks, which write their statements into one `ProgramBuilder`.

A block is a class. Its constructor takes the builder and its parameters. Its `step` takes the input
ports, writes what one sample computes, and returns the output ports. A port is a `Quantity` or a
tuple of them, so mypy checks the wiring, and a sum of unlike scales raises at once:

    class RateLimit(Block):
        def step(self, wanted: Quantity, most: int) -> Quantity:
            last = self.state(ir.State("last", *wanted.range, wanted.lsb))
            self.store(last, wanted.between(last - most, last + most).between(*last.range))
            return last

    reference = RateLimit(builder, "ramp").step(reference, 3)

Statements run in the order in which they are written. A block may be made of other blocks. One that
needs a value from further on, as a PI needs what its limit cut off, takes it in a second method.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import TypeAlias

from fixloop import ir
from fixloop.ir.structure import Interval
from fixloop.realize.arithmetic import Product, Quantity, state_sum

Presets: TypeAlias = Mapping[Quantity, Sequence[Product]]  # state = Σ products

_START = (
    "Takes over without a bump: sets the state so that a step on these inputs continues from the "
    "present output."
)


class Block:
    """A piece of a program. `name` prefixes its locals and states, so that it can be used twice."""

    def __init__(self, builder: "ProgramBuilder", name: str = "") -> None:
        self.builder = builder
        self.name = name
        builder.blocks.append(self)

    def start(self) -> None:
        """Writes the block's part of the routine that takes over a running plant without a bump."""

    def presets(self) -> Presets:
        """The states to set at the first sample, from the measurements alone."""
        return {}

    def routines(self) -> list[ir.Routine]:
        """Writes any C functions that the block adds to the program."""
        return []

    def input(self, port: ir.Port) -> Quantity:
        """Adds an input to the routine that is being written."""
        self.builder.inputs.append(port)
        return Quantity.of(port)

    def output(self, name: str, ctype: ir.CType, value: Quantity, unit: str, note: str) -> Quantity:
        """Adds an output to the routine that is being written, and assigns it."""
        self.builder.outputs.append(ir.Port(name, ctype, Fraction(float(value.lsb)), unit, note))
        self.builder.body.append(ir.Assign(f"out.{name}", value.expr))
        return replace(value, expr=ir.Ref(f"out.{name}"))

    def state(self, state: ir.State) -> Quantity:
        """Adds a state. Reading it after a `store` gives the new value."""
        self.builder.states.append(replace(state, name=self._prefixed(state.name)))
        return Quantity.of(self.builder.states[-1])

    def let(self, name: str, value: Quantity, unit: str = "", comment: str = "") -> Quantity:
        """Computes a value once, as a local of the C."""
        name = self._prefixed(name)
        lsb = value.lsb if unit or value.lsb != 1 else None
        self.builder.body.append(ir.Assign(name, value.expr, lsb, unit, comment))
        return replace(value, expr=ir.Ref(name))

    def store(self, target: Quantity, value: Quantity | int, comment: str = "") -> None:
        """Assigns a state or an output. The overflow proof fails if it may leave its range."""
        self.builder.body.append(ir.Assign(target.name, target.like(value).expr, comment=comment))

    def store_sum(self, state: Quantity, products: Sequence[Product], comment: str = "") -> None:
        """Assigns a state the `state_sum` of these products."""
        self.store(state, state_sum(state, products), comment)

    def lookup(self, table: ir.Table, index: Quantity, lsb: Fraction) -> Quantity:
        """An entry of a table, which the program then holds."""
        self.builder.tables[table.name] = table
        entries = Interval(min(table.values), max(table.values))
        return Quantity(ir.Lookup(table.name, index.expr), lsb, entries)

    def _prefixed(self, name: str) -> str:
        return f"{self.name}_{name}" if self.name else name


@dataclass(eq=False)
class ProgramBuilder:
    """What the blocks of one program have written so far."""

    name: str
    period: float  # s
    blocks: list[Block] = field(default_factory=list)
    states: list[ir.State] = field(default_factory=list)
    tables: dict[str, ir.Table] = field(default_factory=dict)
    # These three are of the routine that is being written.
    inputs: list[ir.Port] = field(default_factory=list)
    outputs: list[ir.Port] = field(default_factory=list)
    body: list[ir.Assign] = field(default_factory=list)

    def program(self, comment: str) -> ir.Program:
        """Ends the step, which `comment` describes, and has the blocks write their other routines.

        There is a `start` routine if any block has something to do in it.
        """
        step = self.routine("step", comment)
        present = (replace(x, comment=f"The present {x.name}") for x in step.outputs)
        self.inputs = [*step.inputs, *present]
        for block in self.blocks:
            block.start()
        start = self.routine("start", _START)
        others = [start] if start.body else []
        others += [routine for block in self.blocks for routine in block.routines()]
        tables = tuple(self.tables.values())
        return ir.Program(self.name, self.period, tuple(self.states), step, tuple(others), tables)

    def routine(self, name: str, comment: str) -> ir.Routine:
        """Makes a routine of the ports and statements so far. Later ones begin the next."""
        done = ir.Routine(name, comment, tuple(self.inputs), tuple(self.outputs), tuple(self.body))
        self.inputs, self.outputs, self.body = [], [], []
        return done
