"""The program in Python's own integers: the reference for the other targets."""

from collections.abc import Sequence

from fixloop.ir import Program
from fixloop.ir.interpret import Interpreter
from fixloop_hil.targets.base import Target


class InterpreterTarget(Target):
    def __init__(self, program: Program) -> None:
        super().__init__(program, "interpreter")
        self._interpreter = Interpreter(program)

    def reset(self) -> None:
        self._interpreter.reset()

    def call(self, routine: str, counts: Sequence[int]) -> Sequence[int]:
        return tuple(self._interpreter.call(routine, counts))
