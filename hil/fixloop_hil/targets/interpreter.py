"""The program in Python's own integers: the reference for the other targets."""

from collections.abc import Sequence

from fixloop.ir import Program
from fixloop.ir.interpret import Interpreter
from fixloop_hil.targets.base import Target


class InterpreterTarget(Target):
    """The program in the interpreter, which needs no compiler."""

    def __init__(self, program: Program) -> None:
        super().__init__(program, "interpreter")
        self._interpreter = Interpreter(program)

    def reset(self) -> None:
        """Gives the state its initial values."""
        self._interpreter.reset()

    def call(self, routine: str, counts: Sequence[int]) -> Sequence[int]:
        """Interprets the routine of that name."""
        return tuple(self._interpreter.call(routine, counts))
