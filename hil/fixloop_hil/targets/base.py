"""The interface of every target."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fixloop.ir import Program
from fixloop_hil.binding import Layout, layouts

Counts: TypeAlias = NDArray[np.int64]  # samples × ports
_MOST_CALLS = 255  # a frame counts them in one byte


class Target(ABC):
    """One instance of a program, freshly initialized. Counts are in the order of the ports."""

    def __init__(self, program: Program, name: str) -> None:
        self.program = program
        self.name = name

    @abstractmethod
    def reset(self) -> None:
        """Calls the program's init function."""

    @abstractmethod
    def call(self, routine: str, counts: Sequence[int]) -> Sequence[int]:
        """Runs the routine of that name, such as "start"."""

    def step(self, counts: Sequence[int]) -> Sequence[int]:
        """Runs one sample, from input counts to output counts."""
        return self.call("step", counts)

    def replay(self, inputs: Counts) -> Counts:
        """One step for each row, from the present state."""
        outputs = np.array([self.step(row) for row in inputs.tolist()], dtype=np.int64)
        return outputs.reshape(len(inputs), len(self.program.step.outputs))

    @property
    def repeats(self) -> int:
        """How many requests had to be sent again."""
        return 0

    def close(self) -> None:  # noqa: B027 (most targets hold nothing)
        """Releases what the target holds."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class CompiledTarget(Target):
    """A target that runs the C through its binding, which takes and gives packed bytes."""

    def __init__(self, program: Program, name: str, buffer_bytes: int) -> None:
        super().__init__(program, name)
        self._layouts = layouts(program)
        self._buffer_bytes = buffer_bytes

    @abstractmethod
    def _run(self, layout: Layout, packed: bytes, calls: int) -> bytes:
        """Calls a routine several times. The inputs fit `buffer_bytes`, and so do the outputs."""

    def call(self, routine: str, counts: Sequence[int]) -> Sequence[int]:
        """Packs the counts, runs the routine of that name, and unpacks its outputs."""
        layout = self._layouts[routine]
        return layout.outputs.unpack(self._run(layout, layout.inputs.pack(*counts), 1))

    def replay(self, inputs: Counts) -> Counts:
        """Runs one step for each row, in batches as large as the buffer allows."""
        layout = self._layouts["step"]
        batch = min(self._buffer_bytes // max(layout.inputs.size, layout.outputs.size), _MOST_CALLS)
        outputs = np.empty((len(inputs), len(layout.routine.outputs)), dtype=np.int64)
        for first in range(0, len(inputs), batch):
            rows = inputs[first : first + batch].tolist()
            packed = b"".join(layout.inputs.pack(*row) for row in rows)
            answer = self._run(layout, packed, len(rows))
            outputs[first : first + batch] = list(layout.outputs.iter_unpack(answer))
        return outputs
