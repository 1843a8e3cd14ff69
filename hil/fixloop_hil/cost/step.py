"""Compiles a program's step alone, and measures it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fixloop.ir import Cpu, CType, Program
from fixloop.ir.passes import state_bytes
from fixloop_hil.core import SCRATCH, Core, link_functions
from fixloop_hil.cost.paths import Count, Meter, longest_path
from fixloop_hil.image import Image

_STATE, _INPUTS, _OUTPUTS = (SCRATCH + k * 0x1_0000 for k in range(3))
_MOST_SAMPLES = 200  # enough for a median, and counting instructions is slow
_PAINT = b"\xa5" * 0x4000  # below the stack's top, which is SCRATCH


@dataclass(frozen=True)
class StepCost:
    """The cost of a step, from its first instruction to its return."""

    longest: Count | None  # on any path; None if the compiler made a loop or a computed jump
    usual: Count  # the median over the samples given
    flash_bytes: int  # init and step, with their tables
    ram_bytes: int  # one instance's state
    stack_bytes: int


class MeteredStep:
    """One instance of `<name>_step` in the emulator. `seen` has the cost of each call so far."""

    def __init__(self, program: Program, image: Image, cpu: Cpu) -> None:
        self.core = Core(image, cpu)
        self.seen = list[Count]()
        self._meter = Meter(self.core)
        self._step = f"{program.name}_step"
        self._inputs = _struct(port.ctype for port in program.step.inputs)
        self._outputs = _struct(port.ctype for port in program.step.outputs)
        self.core.call(f"{program.name}_init", _STATE)
        self.core.uc.mem_write(SCRATCH - len(_PAINT), _PAINT)

    def step(self, counts: Sequence[int]) -> list[int]:
        """Runs one step from input counts to output counts, and records its cost."""
        self.core.uc.mem_write(_INPUTS, np.array(tuple(counts), self._inputs).tobytes())
        self.seen.append(self._meter.call(self._step, _STATE, _INPUTS, _OUTPUTS))
        written = self.core.uc.mem_read(_OUTPUTS, self._outputs.itemsize)
        return list(np.frombuffer(written, self._outputs).item())

    def median(self) -> Count:
        """The cost of the median step so far, by instructions."""
        return sorted(self.seen)[len(self.seen) // 2]

    def stack_bytes(self) -> int:
        """The most stack that a step has written, found from the pattern that it overwrote."""
        stack = self.core.uc.mem_read(SCRATCH - len(_PAINT), len(_PAINT))
        return (len(stack.lstrip(_PAINT[:1])) + 3) // 4 * 4


def link_step(
    program: Program, sources: Mapping[str, str], cpu: Cpu, flags: Sequence[str] = ()
) -> Image:
    """An image of init and step alone, built at -O2 unless `flags` say otherwise."""
    return link_functions(sources, cpu, [f"{program.name}_step", f"{program.name}_init"], flags)


def measure(
    program: Program, sources: Mapping[str, str], cpu: Cpu, samples: Iterable[Sequence[int]] = ()
) -> StepCost:
    """`sources` is the rendered C. `samples` are successive inputs, in counts: the first 200 are
    run, or one of zeros if there are none.
    """
    image = link_step(program, sources, cpu)
    metered = MeteredStep(program, image, cpu)
    for counts in list(islice(samples, _MOST_SAMPLES)) or [[0] * len(program.step.inputs)]:
        metered.step(counts)
    longest = longest_path(image, f"{program.name}_step", cpu)
    return StepCost(
        longest, metered.median(), image.flash_bytes, state_bytes(program), metered.stack_bytes()
    )


def _struct(ctypes: Iterable[CType]) -> np.dtype[np.void]:
    fields = [
        (f"f{k}", np.dtype(x.removesuffix("_t")).newbyteorder("<")) for k, x in enumerate(ctypes)
    ]
    return np.dtype(fields, align=True)
