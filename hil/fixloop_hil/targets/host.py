"""The C as a shared library in this process."""

import ctypes
import tempfile
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from fixloop import ToolError
from fixloop.ir import Program
from fixloop_hil.binding import Layout, with_binding
from fixloop_hil.targets.base import CompiledTarget
from fixloop_hil.toolchain import compile_shared

_BUFFER_BYTES = 1 << 16  # for the packed counts of a batch of steps


def compile_library(program: Program, sources: Mapping[str, str]) -> bytes:
    """The C and its binding, as the bytes of a shared library for this machine."""
    return compile_shared(with_binding(program, sources))


class HostTarget(CompiledTarget):
    """The C on this machine. Targets made from one `library` share code, and not state."""

    def __init__(self, program: Program, library: bytes) -> None:
        super().__init__(program, "host library", _BUFFER_BYTES)
        self._library = load_library(library)
        state_bytes = ctypes.c_uint32.in_dll(self._library, "binding_state_bytes").value
        self._state = (ctypes.c_uint64 * (state_bytes // 8 + 1))()
        self._answer = ctypes.create_string_buffer(_BUFFER_BYTES)
        self._view = memoryview(self._answer)
        self._functions = {x.symbol: self._library[x.symbol] for x in self._layouts.values()}
        self.reset()

    def reset(self) -> None:
        """Calls the program's init function."""
        self._library.binding_reset(self._state)

    def step_addresses(self) -> tuple[int | None, int]:
        """The addresses of the binding's step function and of this state, for other C to call."""
        function = self._functions[self._layouts["step"].symbol]
        return ctypes.cast(function, ctypes.c_void_p).value, ctypes.addressof(self._state)

    def _run(self, layout: Layout, packed: bytes, calls: int) -> bytes:
        self._functions[layout.symbol](self._state, packed, self._answer, calls)
        return self._view[: calls * layout.outputs.size].tobytes()


@lru_cache(maxsize=16)
def load_library(library: bytes) -> ctypes.CDLL:
    """Loads a shared library from its bytes, or reuses one that was loaded from the same."""
    with tempfile.TemporaryDirectory(prefix="fixloop-", ignore_cleanup_errors=True) as scratch:
        path = Path(scratch, "loop.so")
        path.write_bytes(library)
        try:
            return ctypes.CDLL(str(path))
        except OSError as error:
            raise ToolError(
                f"The compiled C could not be loaded: {error}. If programs may not run from the "
                "temporary folder, set TMPDIR to one where they may."
            ) from None
