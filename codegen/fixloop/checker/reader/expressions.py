"""The value of a C expression, by the integer conversions of C99 (6.3.1) and its operators (6.5).

The generated C compiles where `int` has 16 bits and where it has 32. So each expression has a type
under each width, and it is read only if its value is the same under both. A signed operation must
be proved not to overflow. One in uint32_t may wrap, and so may a conversion.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pycparser import c_ast

from fixloop import ir
from fixloop.checker.balls import Unproved, require
from fixloop.checker.reader.header import TYPES
from fixloop.checker.reader.helpers import Helper, Operations, constant, require_fit
from fixloop.ir.ranges import Branch, Node, Scope
from fixloop.ir.structure import INT16, INT32, INT64, UINT32, Interval, word

_INT = (INT16, INT32)
_UNSIGNED = (word(16, signed=False), UINT32)
LIMITS = {"INT32_MIN": INT32, "INT64_MIN": INT64}


@dataclass(frozen=True)
class Typed:
    """A type is known by the values that it holds."""

    node: Node
    types: tuple[Interval, ...]  # with a 16-bit int, and with a 32-bit one


@dataclass(frozen=True)
class Variable:
    """A variable or a table of the C, with the values that its type holds."""

    name: str  # in the program
    ctype: Interval


@dataclass(frozen=True)
class FileScope:
    """What the source has defined so far, by its name in the C."""

    helpers: dict[str, Helper]
    tables: dict[str, Variable]


class Expressions:
    """`variables` has those that hold a value, by their spelling in the C, as "in->speed"."""

    def __init__(self, scope: Scope, variables: Mapping[str, Variable], known: FileScope) -> None:
        self._ops = Operations(scope)
        self._variables = variables
        self._known = known

    def converted(self, code: Any, ctype: Interval) -> Node:
        """As by a cast or an assignment."""
        return self._convert(self._read(code).node, (ctype, ctype))

    def choice(self, test: Any, then: Branch, otherwise: Branch) -> Node:
        """C evaluates only the branch that it takes, so each is bounded given its condition."""
        is_comparison = isinstance(test, c_ast.BinaryOp) and test.op in ir.TESTS
        require(is_comparison, "a condition is no comparison")
        sides = [self._read(test.left), self._read(test.right)]
        left, right = (self._convert(x.node, _common(*sides)) for x in sides)
        return self._ops.scope.select(left, test.op, right, then, otherwise)

    def _read(self, code: Any) -> Typed:
        match code:
            case c_ast.Constant(value=text):
                return self._literal(text)
            case c_ast.ID() | c_ast.StructRef():
                return self._name(spelling(code))
            case c_ast.Cast(to_type=c_ast.Typename(type=declaration), expr=inner):
                return _of_type(self.converted(inner, ctype := type_of(declaration)), ctype)
            case c_ast.UnaryOp(op="-", expr=inner):
                return self._binary("-", self._literal("0"), self._read(inner))
            case c_ast.BinaryOp(op=operator, left=left, right=right):
                return self._binary(operator, self._read(left), self._read(right))
            case c_ast.TernaryOp():
                return self._ternary(code)
            case c_ast.ArrayRef(name=c_ast.ID(name=name), subscript=index):
                return self._entry(name, self._read(index).node)
            case c_ast.FuncCall(name=c_ast.ID(name=name), args=c_ast.ExprList(exprs=arguments)):
                return self._call(name, arguments)
        raise Unproved("this kind of expression is not known")

    def _literal(self, text: str) -> Typed:
        """Its type is the first that holds it (6.4.4.1)."""
        is_plain = bool(re.fullmatch(r"(0|[1-9]\d{0,18})u?|0x[0-9A-F]{1,8}u", text))
        require(is_plain, f"the number {text[:30]} is in no known form")
        is_unsigned, node = text.endswith("u"), self._ops.const(int(text.removesuffix("u"), 0))
        longer = (UINT32,) if is_unsigned else (INT32, INT64)
        require_fit(node, longer[-1])
        types = (
            next(x for x in (first, *longer) if node.range.within(x))
            for first in (_UNSIGNED if is_unsigned else _INT)
        )
        return Typed(node, tuple(types))

    def _name(self, name: str) -> Typed:
        if name in LIMITS:
            return _of_type(self._ops.const(LIMITS[name].low), LIMITS[name])
        require(name in self._variables, f"{name} has no value here")
        variable = self._variables[name]
        return _of_type(self._ops.scope.analyse(ir.Ref(variable.name)), variable.ctype)

    def _entry(self, name: str, index: Node) -> Typed:
        require(name in self._known.tables, f"{name} is no table")
        table = self._known.tables[name]
        entry = self._ops.scope.combine(ir.Lookup(table.name, index.expr), (index,))
        return _of_type(entry, table.ctype)

    def _call(self, name: str, arguments: list[Any]) -> Typed:
        if name == "INT64_C":  # of a plain number, as `Macros` has checked
            return _of_type(self._read(arguments[0]).node, INT64)
        require(name in self._known.helpers, f"{name} is no helper")
        helper = self._known.helpers[name]
        value = helper.call(self._ops, [self._read(x).node for x in arguments])
        return _of_type(value, helper.result)

    def _ternary(self, code: Any) -> Typed:
        branches: list[Typed] = []

        def branch(inner: Any) -> Node:
            branches.append(self._read(inner))
            return branches[-1].node

        node = self.choice(code.cond, lambda: branch(code.iftrue), lambda: branch(code.iffalse))
        return self._result(node, _common(*branches))

    def _binary(self, operator: str, left: Typed, right: Typed) -> Typed:
        ops = self._ops
        if operator in ("<<", ">>"):
            return self._shifted(operator, left, constant(right.node))
        if operator == "&":
            mask = Interval(0, constant(right.node))
            require(mask == word(mask.bits, signed=False), "a mask is not of the low bits")
            return Typed(ops.wrap(left.node, mask), _common(left, right))
        operations = {"+": ops.add, "-": ops.sub, "*": ops.mul}
        require(operator in operations, f"the operator {operator} is not known here")
        operation, types = operations[operator], _common(left, right)
        exact = operation(left.node, right.node)
        if types == (UINT32, UINT32) and not exact.range.within(UINT32):
            exact = operation(self._residue(left.node), self._residue(right.node))
        return self._result(exact, types)

    def _shifted(self, operator: str, value: Typed, bits: int) -> Typed:
        types = _common(value)
        require(0 <= bits < types[0].bits, f"a shift by {bits} bits is undefined")
        if operator == ">>":
            return Typed(self._ops.shift(value.node, bits), types)
        require(types == (UINT32, UINT32), "<< is known only on uint32_t")
        factor = self._ops.const(1 << bits)
        return self._result(self._ops.mul(self._residue(value.node), factor), types)

    def _residue(self, x: Node) -> Node:
        """The same modulo 2³², and as small as is easily had."""
        return self._ops.wrap(x, INT32) if isinstance(x.expr, ir.Const) else self._ops.congruent(x)

    def _result(self, exact: Node, types: tuple[Interval, ...]) -> Typed:
        if types == (UINT32, UINT32):
            return Typed(self._ops.wrap(exact, UINT32), types)
        return Typed(require_fit(exact, types[0].meet(types[1])), types)

    def _convert(self, x: Node, types: tuple[Interval, ...]) -> Node:
        if types[0] == types[1] != INT64:
            return self._ops.wrap(x, types[0])
        return require_fit(x, types[0].meet(types[1]))


def spelling(code: Any) -> str:
    """Of a variable or a field."""
    match code:
        case c_ast.ID(name=name):
            return str(name)
        case c_ast.StructRef(name=c_ast.ID(name=owner), type="->", field=c_ast.ID(name=field)):
            return f"{owner}->{field}"
    raise Unproved("this kind of variable is not known")


def type_of(declaration: Any) -> Interval:
    """The values that a declared type holds, which must be one of <stdint.h>."""
    name = type_name(declaration)
    require(name in TYPES, f"the type {name} has no fixed width")
    return TYPES[name]


def type_name(declaration: Any) -> str:
    """The one word of a plain type, which may be const."""
    match declaration:
        case c_ast.TypeDecl(quals=[] | ["const"], type=c_ast.IdentifierType(names=[name])):
            return str(name)
    raise Unproved("this kind of type is not known")


def _of_type(node: Node, ctype: Interval) -> Typed:
    return Typed(node, (ctype, ctype))


def _common(*operands: Typed) -> tuple[Interval, ...]:
    """The usual arithmetic conversions: of `int` and the operands' types, the highest reaching."""
    by_width = zip(_INT, *(x.types for x in operands), strict=True)
    return tuple(max(types, key=lambda x: x.high) for types in by_width)
