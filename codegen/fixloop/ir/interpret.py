"""Runs a `Program` in Python, bit for bit as its C does."""

from collections.abc import Callable, Iterable, Mapping
from typing import SupportsInt, TypeAlias

from fixloop import ir
from fixloop.ir.structure import TYPE_RANGE, walk, word

_Thunk: TypeAlias = Callable[[], int]


class Interpreter:
    """One instance of a controller. `values` holds the latest value of every name."""

    def __init__(self, program: ir.Program) -> None:
        self.program = program
        self.values: dict[str, int] = {}
        self._tables = {table.name: table.values for table in program.tables}
        self._routines = {
            routine.name: (routine, [(s.target, self._compile(s.value)) for s in routine.body])
            for routine in program.routines
        }
        self.reset()

    @property
    def state(self) -> Mapping[str, int]:
        """The value of each state, in counts."""
        return {state.name: self.values[f"state.{state.name}"] for state in self.program.states}

    def reset(self) -> None:
        """What `<name>_init` does."""
        self.values.clear()
        self.values.update({f"state.{state.name}": state.initial for state in self.program.states})

    def step(self, counts: Iterable[SupportsInt]) -> list[int]:
        """The outputs of one sample, from its inputs, both in the order of the ports."""
        return self.call(self.program.step.name, counts)

    def call(self, routine_name: str, counts: Iterable[SupportsInt]) -> list[int]:
        """Like `step`, for any routine. Raises ValueError if a count does not fit its type."""
        routine, body = self._routines[routine_name]
        values = self.values
        for port, count in zip(routine.inputs, map(int, counts), strict=True):
            low, high = TYPE_RANGE[port.ctype]
            if not low <= count <= high:
                raise ValueError(f"{port.name} = {count} does not fit its type, {port.ctype}")
            values["in." + port.name] = count
        for target, compute in body:
            values[target] = compute()
        return [values["out." + port.name] for port in routine.outputs]

    def _compile(self, expr: ir.Expr) -> _Thunk:
        """A closure for the expression, so that a step does not walk the tree."""
        values = self.values
        match expr:
            case ir.Const(value):
                return lambda: value
            case ir.Ref(name):
                return lambda: values[name]
            case ir.Mul(ir.Const(gain), ir.Ref(name)):  # most of any controller
                return lambda: gain * values[name]
            case ir.Lookup(name, index):
                table, position = self._tables[name], self._compile(index)
                return lambda: table[position()]
        return _operation(expr, [self._compile(operand) for operand in ir.operands(expr)])


def _operation(expr: ir.Expr, parts: list[_Thunk]) -> _Thunk:
    match expr, parts:
        case ir.Add(), _:
            return lambda: sum([part() for part in parts])
        case ir.Sub(), [left, right]:
            return lambda: left() - right()
        case ir.Mul(), [left, right]:
            return lambda: left() * right()
        case ir.Shift(_, bits), [value]:
            return lambda: value() >> bits
        case ir.Clamp(), [value, low, high]:
            return lambda: min(max(value(), low()), high())
        case ir.Select(_, test), [left, right, then, otherwise]:
            holds = ir.TESTS[test]
            return lambda: then() if holds(left(), right()) else otherwise()
        case ir.Wrap(_, bits, signed), [value]:
            least = word(bits, signed).low
            return lambda: (value() - least) % (1 << bits) + least
    raise TypeError(f"not an operation: {expr!r}")


def operations(routine: ir.Routine) -> int:
    """How much work a call is for the interpreter, to bound long runs without a clock."""
    return sum(1 for statement in routine.body for _ in walk(statement.value))
