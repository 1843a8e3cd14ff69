"""What the controllers of all loops share: their base block, the first-sample guard, the result."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

from fixloop import ir
from fixloop.ir.lower import state_bits
from fixloop.ir.realization import Input, Realization, Row
from fixloop.realize.arithmetic import ONE, Quantity, choose, rounds_within, state_sum
from fixloop.realize.blocks import Block, Presets, ProgramBuilder
from fixloop.realize.ports import Ports
from fixloop.realize.scales import Precision

_MOST_BITS = 54  # a double, with its sign
_UNGUARDED = (
    "The first sample after init kicks the output unless the measurements are at their operating "
    "point, since a loop in which w feeds through to y has no first-sample guard. Call {}_start "
    "after init."
)


@dataclass(frozen=True)
class Implementation:
    """One way to compute a law in integers.

    While no clamp acts, the program is exactly `rounded`, plus the errors of its shifts.
    """

    ideal: Realization  # the centre of the box
    rounded: Realization  # the same terms, with the gains that the program has
    program: ir.Program
    summary: str  # its structure and word lengths, in a line
    warnings: tuple[str, ...] = ()


class ControllerBlock(Block, ABC):
    """A block from a loop's inputs to its outputs, which states the linear law that it computes."""

    structure: str  # such as "PI"
    title = "controller"  # in the comment on the step

    def __init__(self, builder: ProgramBuilder, ports: Ports, precision: Precision) -> None:
        super().__init__(builder)
        self.ports = ports
        self.precision = precision
        builder.inputs += [x.port for x in ports.sensed]
        builder.outputs += ports.outputs

    @abstractmethod
    def step(self) -> tuple[Realization, Realization]:
        """Writes one sample. Returns its law with the ideal gains, and with the rounded ones."""

    def error(self, index: int, local: str) -> Quantity:
        """Computes a reference less the quantity that it is for, in the routine being written."""
        return self.let(local, self.ports.error(index)[0], self.ports.references[index].port.unit)

    def realization(self, rows: Sequence[Row]) -> Realization:
        """The law that these rows compute."""
        inputs = [Input(x.port.name, "reference") for x in self.ports.references]
        inputs += [Input(x.port.name, "measurement") for x in self.ports.measurements]
        inputs += [Input(x.port.name, "feedforward") for x in self.ports.feedforwards]
        states = tuple(x.target.removeprefix("next.") for x in rows if x.target.startswith("next."))
        outputs = tuple(x.name for x in self.ports.outputs)
        return Realization(self.structure, tuple(inputs), states, outputs, tuple(rows))


class FirstSampleGuard(Block):
    """Keeps the first sample after `init` from a kick by a derivative or a set-point weight.

    `init` cannot know where the measurements stand, and a state that remembers the operating point
    sees a jump. So the first step presets such states from the measurements. It reads no reference,
    and so changes nothing at that point: `fixloop.ir.affine` checks that, for the certificate.
    """

    def step(self, presets: Presets) -> None:
        """Puts its statements ahead of all that the step has so far."""
        later = self.builder.body
        self.builder.body = []
        flag = ir.State("started", 0, 1, ONE, "", "0 until the first step or start")
        self._started = self.state(flag)
        comment = "At the first sample, as if the loop had rested at these measurements"
        for state, products in presets.items():
            value = state_sum(state, products)
            self.store(state, choose(self._started, "==", 0, value, state), comment)
            comment = ""
        self.store(self._started, 1)
        self.builder.body += later

    def start(self) -> None:
        """After `start`, the states need no presets."""
        self.store(self._started, 1)


def implement(controller: ControllerBlock, reason: str, allows_guard: bool) -> Implementation:
    """The controller's program. If it needs a guard that is not allowed, it gets a warning.

    `reason` says why it was chosen, if there were others.
    """
    builder = controller.builder
    ideal, rounded = controller.step()
    presets = {state: x for block in builder.blocks for state, x in block.presets().items()}
    if presets and allows_guard:
        FirstSampleGuard(builder).step(presets)
    warnings = (_UNGUARDED.format(builder.name),) if presets and not allows_guard else ()
    program = builder.program(f"One sample of the {controller.title}.")
    summary = _describe(ideal, rounded, program, reason)
    return Implementation(ideal, rounded, program, summary, warnings)


def rounding_used(ideal: Realization, rounded: Realization) -> float:
    """The largest relative error in a coefficient."""
    pairs = zip(ideal.coefficients(), rounded.coefficients(), strict=True)
    return max((abs(float(b.gain / a.gain - 1)) for (_, a), (_, b) in pairs if a.gain), default=0.0)


def shortest_word(ideal: Realization, delta: float) -> int:
    """The fewest bits, sign included, that keep every coefficient within a relative `delta`.

    Each coefficient has a binary scale of its own, and is taken in physical units.
    """
    mantissas = [Fraction(math.frexp(term.gain)[0]) for _, term in ideal.coefficients()]
    for bits in range(2, _MOST_BITS):
        if all(rounds_within(x * 2 ** (bits - 1), delta) for x in mantissas):
            return bits
    return _MOST_BITS


def _describe(ideal: Realization, rounded: Realization, program: ir.Program, reason: str) -> str:
    count = len(list(ideal.coefficients()))
    percent = Decimal(f"{100 * rounding_used(ideal, rounded):.2g}")  # which prints with no exponent
    parts = [f"{count} coefficient{'s' * (count != 1)} within {percent:f} %"]
    widths = Counter(state_bits(x) for x in program.states if x.name in ideal.states)
    parts += [f"{n} state{'s' * (n > 1)} of {bits} bits" for bits, n in sorted(widths.items())]
    return f"{ideal.structure}: {', '.join(parts)}" + (f"; {reason}" if reason else "")
