"""Arithmetic formulas in named parameters, such as "friction/inertia".

A formula is parsed, never executed. It can be evaluated in any type that has + - * and /.

A family of plants whose entries are formulas in parameters that range over a box.
"""

import ast
import itertools
import math
import operator
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fixloop.lti.plant import Plant, plant_of, system_matrix

Formula: TypeAlias = float | str
T = TypeVar("T")
_MOST_NODES = 600
_HIGHEST_POWER = 8
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}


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
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.expr)]
    if len(nodes) > _MOST_NODES or _degree(tree) > _MOST_NODES:
        raise ValueError(f"{shown} is too long. Simplify it")
    if not all(map(_is_arithmetic, nodes)):
        raise ValueError(
            f"{shown} is not plain arithmetic. Use numbers, parameters, brackets, + - * / and "
            f"whole powers up to {_HIGHEST_POWER}"
        )
    return tree


def _is_arithmetic(node: ast.expr) -> bool:
    match node:
        case ast.Constant(value=int() | float() as literal):
            return not isinstance(literal, bool) and abs(literal) < 1e300
        case ast.BinOp(op=ast.Pow(), right=right):
            return _exponent_size(right) <= _HIGHEST_POWER
        case ast.BinOp(op=operation):
            return type(operation) in _OPERATORS
    return isinstance(node, ast.Name) or (
        isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd)
    )


def _exponent_size(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int(n)) | ast.UnaryOp(ast.USub(), ast.Constant(value=int(n))):
            return n
    return math.inf


def _degree(node: ast.expr) -> float:
    """How many leaves the formula has with its powers written out."""
    match node:
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            return _degree(left) * min(max(_exponent_size(right), 1), _HIGHEST_POWER)
        case ast.BinOp(left=left, right=right):
            return _degree(left) + _degree(right)
        case ast.UnaryOp(operand=operand):
            return _degree(operand)
    return 1


Entries: TypeAlias = tuple[tuple[Formula, ...], ...]


@dataclass(frozen=True)
class Parameter:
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
        steps = [np.linspace(p.low, p.high, points).tolist() for p in self.parameters]
        labels = [p.name for p in self.parameters]
        return [dict(zip(labels, values, strict=True)) for values in itertools.product(*steps)]

    def vertices(self) -> list[Plant]:
        """The distinct plants at the corners. The worst plant may still lie between them."""
        plants = map(self.at, self.grid(2))
        return list({((system_matrix(p) + 0.0).tobytes(), p.dead_time): p for p in plants}.values())

    def dead_times(self) -> tuple[float, float]:
        """The shortest and the longest."""
        ends = ({p.name: p.low for p in self.parameters}, {p.name: p.high for p in self.parameters})
        return self.at(ends[0]).dead_time, self.at(ends[1]).dead_time

    def draw(self, generator: np.random.Generator) -> dict[str, float]:
        """Parameters drawn uniformly from their ranges, for `at`."""
        return {p.name: float(generator.uniform(p.low, p.high)) for p in self.parameters}
