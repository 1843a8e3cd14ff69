"""The statements of a C function, each under its comment and its proved range.

`Body` lays the statements out, and `Printer` writes the expressions in them. `Declarations` gathers
the constants, tables and helpers that they use, for the top of the file.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import takewhile

from fixloop import ir
from fixloop.backends.c import text
from fixloop.backends.c.text import Code, Names, call, literal, local_name, macro_name, sentences
from fixloop.ir.lower import Op, held_outputs
from fixloop.ir.ranges import BoundedValue
from fixloop.ir.structure import TYPE_RANGE

_INFIX = ("*", ">>", "<<", "&")
# The helpers that use another.
_CALLS = {"mac_pair": "mac", "mac": "mul", "mul_q16": "mac_q16", "mul_q32": "mac_q32"}
_INDENT = 4
_MARGIN = " " * _INDENT


@dataclass
class Declarations:
    """What the routines use at file scope, in the order of first use."""

    program: ir.Program
    names: Names
    constants: dict[str, ir.Const] = field(default_factory=dict)
    tables: dict[str, str] = field(default_factory=dict)
    helpers: dict[tuple[str, str], str] = field(default_factory=dict)

    def note(self, op: Op) -> None:
        """Adds what this operation needs, not counting its operands."""
        if op.const and op.const.name:
            self.constants.setdefault(self.constant(op.const), op.const)
        elif op.kind == "lookup":
            self.tables[op.detail] = self.names.give(f"{self.program.name}_{op.detail}", op.detail)
        elif op.kind not in ("const", "ref", "cast", "select", "sum", "+", "-", *_INFIX):
            if op.kind in _CALLS:
                self.note(Op(_CALLS[op.kind], op.ctype))
            wanted = f"{self.program.name}_{op.kind}_{op.detail}".rstrip("_")
            self.helpers[op.kind, op.detail] = self.names.give(wanted, (op.kind, op.detail))

    def constant(self, const: ir.Const) -> str:
        """The macro of a named constant."""
        return self.names.give(macro_name(self.program, const.name), (const.name, const.value))


class Printer:
    """For one routine. The outputs in `held` are read from locals."""

    def __init__(self, shared: Declarations, held: set[str]) -> None:
        self._shared, self._held = shared, held
        self._locals = Names({"state", "in", "out", *shared.names.taken})
        self._stem = ""
        self._before: list[Code] = []

    def name(self, name: str) -> str:
        """The C for one of the program's names."""
        if "." in name and name not in self._held:
            return name.replace(".", "->")
        return self._locals.give(local_name(name.removeprefix("out.")), name)

    def assignment(self, target: str, op: Op, always: bool) -> list[Code]:
        """The statements that assign the target, with any accumulators that they need."""
        name = self.name(target)
        self._stem = target.split(".")[-1]
        self._before = []
        declaration = "" if "->" in name else f"const {op.ctype} "
        last = self._code(op, always).between(f"{declaration}{name} = ", ";")
        return [*self._before, last]

    def _code(self, op: Op, always: bool) -> Code:
        """`always` is false inside a branch, whose ranges hold only when it is taken."""
        match op.kind:
            case "const" | "cast" if (constant := self._constant(op)) is not None:
                return constant
            case "ref":
                return Code(self.name(op.detail))
            case "cast":
                return self._operand(op.args[0], always).between(f"({op.ctype})")
            case "lookup":
                table = self._shared.tables[op.detail]
                return self._code(op.args[0], always).between(f"{table}[", "]")
            case "sum":
                return self._sum(op, always)
            case "select":
                test = self.condition(op, op.detail, always)
                then, otherwise = (self._operand(x, always=False) for x in op.args[2:])
                return Code("", (test, then.between("? "), otherwise.between(": ")))
            case kind if kind in _INFIX:
                left, *others = self._operands(op.args, "*", always)
                right = others[0] if others else Code(op.detail)
                return Code("", (left, right.between(f"{kind} ")))
        return self._helper(op, [], always)

    def condition(self, select: Op, test: str, always: bool) -> Code:
        """The comparison of a select, by this test, in brackets."""
        left, right = (self._operand(x, always) for x in select.args[:2])
        return Code("(", (left, right.between(f"{test} ")), ")")

    def _helper(self, op: Op, leading: list[Code], always: bool) -> Code:
        """A prototype widens a narrow argument, so that needs no cast."""
        args = (x.args[0] if _widens_a_name(x) else x for x in op.args)
        name = self._shared.helpers[op.kind, op.detail]
        return call(name, [*leading, *(self._code(x, always) for x in args)])

    def _constant(self, op: Op) -> Code | None:
        """A constant goes bare wherever the other operand or the target gives it its type."""
        const = (op.args[0] if op.kind == "cast" else op).const
        if const is None:
            return None
        low, high = TYPE_RANGE[op.ctype]
        if const.name:
            name = self._shared.constant(const)
            is_exact = low < 0 and low <= const.value <= high
            return Code(name if is_exact else f"({op.ctype}){name}")
        return Code(literal((const.value - low) % (high - low + 1) + low, op.ctype))

    def _operand(self, op: Op, always: bool) -> Code:
        code = self._code(op, always)
        last = op.args[-1] if op.kind == "sum" else op
        is_composite = last.kind in (*_INFIX, "select", "+", "-")
        return Code("(", (code,), ")") if is_composite or code.head.startswith("-") else code

    def _operands(self, ops: Sequence[Op], kind: str, always: bool) -> list[Code]:
        """The operands of a "+" or a "*". If it starts with constants alone, C works in `int`, so a
        cast sets the type unless 16 bits are sure to hold their result.
        """
        codes = [self._operand(op, always) for op in ops]
        leading = Op(kind, ops[0].ctype, tuple(takewhile(_constant_size, ops)))
        is_short = ops[0].ctype == "int32_t" and len(ops) > 1 and _constant_size(leading) < 2**15
        if len(leading.args) >= len(ops[:2]) and not is_short:
            codes[0] = codes[0].between(f"({ops[0].ctype})")
        return codes

    def _sum(self, op: Op, always: bool) -> Code:
        """Multiply-accumulates among other terms read better one to a line than nested."""
        stepwise = always and (len(op.args) > 2 or all(x.kind not in "+-" for x in op.args))
        stepwise &= len(op.args) > 1
        total: Code | None = None
        name, plain = "", []
        for step in op.args:
            if step.kind in "+-":
                plain.append(step)
                continue
            total = self._terms(total, plain, always)
            if stepwise and len(plain) + bool(name) > 1:
                total, name = self._accumulated(total, name)
            total, plain = self._helper(step, [total], always), []
            if stepwise:
                total, name = self._accumulated(total, name)
        return self._terms(total, plain, always)

    def _accumulated(self, total: Code, name: str) -> tuple[Code, str]:
        """Stores the sum so far in its accumulator, which is declared if it has no `name` yet."""
        declaration = "" if name else "int32_t "
        name = name or self._locals.give(local_name(f"{self._stem}_sum"), object())
        self._before.append(total.between(f"{declaration}{name} = ", ";"))
        return Code(name), name

    def _terms(self, start: Code | None, steps: Sequence[Op], always: bool) -> Code:
        if not steps:
            return start or Code("0")
        terms = [step.args[0] for step in steps]
        if start:
            codes = [self._operand(term, always) for term in terms]
        elif len(terms) == 1:
            return self._code(terms[0], always)
        else:
            start, *codes = self._operands(terms, "+", always)
            steps = steps[1:]
        if str(start) == "0" and steps[0].kind == "-":
            start, *codes = [codes[0].between("-"), *codes[1:]]
            steps = steps[1:]
        signed = (code.between(f"{step.kind} ") for step, code in zip(steps, codes, strict=True))
        return Code("", (start, *signed))


def _constant_size(op: Op) -> int:
    """For what may print as bare constants, whose C type may be narrower than its own: a bound on
    the size of its value, and of each step towards it. For all else, 0.
    """
    if op.const:
        return max(abs(op.const.value), 1)
    if op.kind not in ("cast", "select", "sum", "+", "-", "*"):
        return 0
    sizes = [_constant_size(x) for x in (op.args[2:] if op.kind == "select" else op.args)]
    return sum(sizes) if all(sizes) and op.kind != "*" else math.prod(sizes)


def _widens_a_name(op: Op) -> bool:
    widenings = (("int16_t", "int32_t"), ("int16_t", "int64_t"), ("int32_t", "int64_t"))
    is_cast_name = op.kind == "cast" and op.args[0].kind == "ref"
    return is_cast_name and (op.args[0].ctype, op.ctype) in widenings


class Body:
    """The lines inside a function. `shared` must have noted every routine's operations."""

    def __init__(self, shared: Declarations, routine: ir.Routine) -> None:
        self._parameters = text.parameters(shared.program, routine)
        self._held = held_outputs(routine)
        self._printer = Printer(shared, self._held)
        self._scales = {f"out.{x.name}": (x.lsb, x.unit) for x in routine.outputs}
        self._zeros = {f"out.{x.name}": x.zero for x in routine.outputs}
        self._scales |= {f"state.{x.name}": (x.lsb, x.unit) for x in shared.program.states}

    def write(self, values: Sequence[BoundedValue], ops: Sequence[Op]) -> str:
        """All statements, and a (void) for each parameter or local that none reads."""
        # The users' names are handed out before any accumulator's.
        names = {value.name: self._printer.name(value.name) for value in values}
        blocks = [self._statement(value, op) for value, op in zip(values, ops, strict=True)]
        read = {part.detail for op in ops for part in op.walk() if part.kind == "ref"}
        touched = {name.split(".")[0] for name in read | names.keys() if "." in name}
        idle = [x for x in self._parameters if x not in touched]
        idle += [names[x] for x in names if "." not in x and x not in read]
        if idle:
            blocks.append("\n".join(f"{_MARGIN}(void){name};" for name in idle))
        return "\n\n".join(blocks)

    def _statement(self, value: BoundedValue, op: Op) -> str:
        statement, target = value.statement, value.name
        lsb, unit = self._scales.get(target, (statement.lsb, statement.unit))
        notes = sentences(statement.comment)
        if value.range.low != value.range.high:
            zero = self._zeros.get(target, 0)
            notes += sentences(f"Range {text.span(value.range, lsb, unit, zero)}")
        lines = [text.remarks(notes, _INDENT)] if notes else []
        lines += self._assignment(target, op, _INDENT)
        if target in self._held:
            cast = "" if op.ctype == value.ctype else f"({value.ctype})"
            local = self._printer.name(target)
            lines.append(f"{_MARGIN}{target.replace('.', '->')} = {cast}{local};")
        return "\n".join(lines)

    def _assignment(self, target: str, op: Op, indent: int) -> list[str]:
        """A choice in which a state may keep its value becomes an `if`."""
        always, margin = indent == _INDENT, " " * indent
        if op.kind != "select" or not _may_keep(target, op):
            codes = self._printer.assignment(target, op, always)
            return [line for code in codes for line in code.lines(indent)]
        test, (then, otherwise) = op.detail, op.args[2:]
        if _reads(target, then):
            test, then, otherwise = ir.OPPOSITE[test], otherwise, then
        condition = self._printer.condition(op, test, always=False)
        lines = condition.between("if ", " {").lines(indent)
        lines += self._assignment(target, then, indent + _INDENT)
        if not _reads(target, otherwise):
            lines += [f"{margin}}} else {{", *self._assignment(target, otherwise, indent + _INDENT)]
        return [*lines, f"{margin}}}"]


def _reads(name: str, op: Op) -> bool:
    return op.kind == "ref" and op.detail == name


def _may_keep(name: str, op: Op) -> bool:
    if op.kind == "select":
        return any(_may_keep(name, branch) for branch in op.args[2:])
    return _reads(name, op)
