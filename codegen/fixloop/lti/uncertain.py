"""A family of plants, whose entries are formulas in parameters that range over a box.

A formula is plain arithmetic in named parameters, such as "friction/inertia". It is parsed, never
executed, and can be evaluated in any type that has + - * and /. Doubles give one plant of the
family, and the checker's Taylor models give all of them at once.
"""

import ast
import itertools
import operator
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fixloop.lti.plant import Plant, plant_of, system_matrix

Formula: TypeAlias = float | str
Entries: TypeAlias = tuple[tuple[Formula, ...], ...]
T = TypeVar("T")
# More than a real plant needs. They bound the work that one formula can ask for.
_MOST_NODES = 600
_HIGHEST_POWER = 8
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}


@dataclass(frozen=True)
class Parameter:
    """A named range, in whatever unit the formulas give it."""

    name: str
    low: float
    high: float
    nominal: float


@dataclass(frozen=True)
class UncertainPlant:
    """`entries` is the system matrix [[A, B, Bw], [C, D, Dyw], [Cz, Dzu, Dzw]] as formulas.

    Each parameter is constant in time, and lies anywhere in its range whatever the others are.
    """

    parameters: tuple[Parameter, ...]
    entries: Entries
    order: int
    inputs: int
    outputs: int
    constants: tuple[tuple[str, float], ...] = ()
    period: float | None = None
    dead_time: Formula = 0.0  # seconds, or the name of a parameter

    def values(self, chosen: Mapping[str, float]) -> dict[str, float]:
        """A value for every name: nominal where none is chosen."""
        return dict(self.constants) | {p.name: p.nominal for p in self.parameters} | dict(chosen)

    def at(self, parameters: Mapping[str, float]) -> Plant:
        """One plant of the family. Parameters that are left out take their nominal values."""
        values = self.values(parameters)
        S = np.array([[evaluate(entry, values, float) for entry in row] for row in self.entries])
        dead_time = evaluate(self.dead_time, values, float)
        if self.period and isinstance(self.dead_time, str):
            dead_time = round(dead_time / self.period) * self.period
        return plant_of(S, self.order, self.inputs, self.outputs, self.period, dead_time)

    def grid(self, points: int) -> list[dict[str, float]]:
        """Every combination of `points` even steps through each range; 2 gives the corners."""
        steps = {p.name: np.linspace(p.low, p.high, points).tolist() for p in self.parameters}
        return [dict(zip(steps, x, strict=True)) for x in itertools.product(*steps.values())]

    def corners(self) -> list[tuple[dict[str, float], Plant]]:
        """The distinct plants at the corners, each after the parameters that give it."""
        found: dict[object, tuple[dict[str, float], Plant]] = {}
        for values in self.grid(2):
            plant = self.at(values)
            key = (system_matrix(plant) + 0.0).tobytes(), plant.dead_time  # -0.0 becomes 0.0
            found.setdefault(key, (values, plant))
        return list(found.values())

    def vertices(self) -> list[Plant]:
        """The distinct plants at the corners. The worst plant may still lie between them."""
        return [plant for _, plant in self.corners()]

    def dead_times(self) -> tuple[float, float]:
        """The shortest and the longest, in seconds."""
        ends = ({p.name: p.low for p in self.parameters}, {p.name: p.high for p in self.parameters})
        return self.at(ends[0]).dead_time, self.at(ends[1]).dead_time

    def draw(self, generator: np.random.Generator) -> dict[str, float]:
        """Parameters drawn uniformly from their ranges, for `at`."""
        return {p.name: float(generator.uniform(p.low, p.high)) for p in self.parameters}


def evaluate(formula: Formula, values: Mapping[str, T], number: Callable[[float], T]) -> T:
    """The formula's value; `number` turns each literal, a double, into the type of `values`."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Name(id=name):
                return values[name]
            case ast.UnaryOp(op=sign, operand=operand):
                return value(operand) * number(-1.0 if isinstance(sign, ast.USub) else 1.0)
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                exponent = ast.literal_eval(right)
                power: Any = reduce(operator.mul, [value(left)] * abs(exponent), number(1.0))
                return power if exponent >= 0 else operator.truediv(number(1.0), power)
            case ast.BinOp(left=left, op=operation, right=right):
                return _OPERATORS[type(operation)](value(left), value(right))
        return number(float(ast.literal_eval(node)))

    return value(_parse(formula)) if isinstance(formula, str) else number(formula)


def names(formula: Formula) -> set[str]:
    """The parameters that the formula uses. Raises ValueError if it is no formula."""
    nodes = ast.walk(_parse(formula)) if isinstance(formula, str) else ()
    return {node.id for node in nodes if isinstance(node, ast.Name)}


def divisors(formula: Formula) -> list[str]:
    """Everything that the formula divides by, the innermost first."""
    found = []
    for node in ast.walk(_parse(formula)) if isinstance(formula, str) else ():
        match node:
            case ast.BinOp(op=ast.Div(), right=right):
                found.append(ast.unparse(right))
            case ast.BinOp(left=left, op=ast.Pow(), right=right) if ast.literal_eval(right) < 0:
                found.append(ast.unparse(left))
    return found[::-1]


@lru_cache(maxsize=4096)
def _parse(text: str) -> ast.expr:
    shown = repr(text[:60])
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text.replace("^", "**").strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(f'{shown} is not a formula. Write one like "gain/(2*inertia)"') from None
    nodes = sum(isinstance(node, ast.expr) for node in ast.walk(tree))
    if nodes > _MOST_NODES or _count_leaves(tree, shown) > _MOST_NODES:
        raise ValueError(f"{shown} is too long. Simplify it")
    return tree


def _count_leaves(node: ast.expr, shown: str) -> int:
    """With the powers written out. Raises ValueError for all that `evaluate` does not know."""
    match node:
        case ast.Name():
            return 1
        case ast.Constant(int() | float() as x) if not isinstance(x, bool) and abs(x) < 1e300:
            return 1
        case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
            return _count_leaves(operand, shown)
        case ast.BinOp(left, ast.Pow(), ast.Constant(n) | ast.UnaryOp(ast.USub(), ast.Constant(n))):
            if type(n) is int and n <= _HIGHEST_POWER:
                return _count_leaves(left, shown) * max(n, 1)
        case ast.BinOp(left, operation, right) if type(operation) in _OPERATORS:
            return _count_leaves(left, shown) + _count_leaves(right, shown)
    allowed = f"numbers, parameters, brackets, + - * / and whole powers up to {_HIGHEST_POWER}"
    raise ValueError(f"{shown} is not plain arithmetic. Use {allowed}")
