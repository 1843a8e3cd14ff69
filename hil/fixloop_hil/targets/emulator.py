"""The C as Cortex-M machine code in Unicorn."""

from collections.abc import Mapping

from fixloop.ir import Cpu, Program
from fixloop_hil.binding import Layout, layouts, with_binding
from fixloop_hil.core import SCRATCH, Core, link_functions
from fixloop_hil.targets.base import CompiledTarget

_BUFFER_BYTES = 1 << 12  # for the packed counts of a batch of steps
_INPUTS, _OUTPUTS, _STATE = (SCRATCH + k * _BUFFER_BYTES for k in range(3))
_MOST_INSTRUCTIONS_A_CALL = 500_000  # far more than a step takes: it ends code that hangs


class EmulatorTarget(CompiledTarget):
    """The C, cross-compiled for one core and run in the emulator."""

    def __init__(self, program: Program, sources: Mapping[str, str], cpu: Cpu) -> None:
        super().__init__(program, f"{cpu} in Unicorn", _BUFFER_BYTES)
        entries = ["binding_reset", *(layout.symbol for layout in layouts(program).values())]
        self._core = Core(link_functions(with_binding(program, sources), cpu, entries), cpu)
        self.reset()

    def reset(self) -> None:
        """Calls the program's init function."""
        self._core.call("binding_reset", _STATE)

    def _run(self, layout: Layout, packed: bytes, calls: int) -> bytes:
        self._core.uc.mem_write(_INPUTS, packed)
        limit = calls * _MOST_INSTRUCTIONS_A_CALL
        self._core.call(layout.symbol, _STATE, _INPUTS, _OUTPUTS, calls, most_instructions=limit)
        return bytes(self._core.uc.mem_read(_OUTPUTS, calls * layout.outputs.size))
