"""A controller's header and source file as the `Program` that they compute.

`_Source` goes through the file's definitions, and `Statements` turns the body of each function into
the assignments of a routine. pycparser parses one definition at a time, after `tokens` has done the
preprocessor's work.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

from pycparser import CParser, c_ast, c_parser

from fixloop import ir
from fixloop.checker.balls import Unproved, blame, require
from fixloop.checker.reader import expressions
from fixloop.checker.reader.expressions import Expressions, FileScope, Variable, spelling, type_of
from fixloop.checker.reader.header import TYPES, Fields, Header, read_header
from fixloop.checker.reader.helpers import constant, recognize
from fixloop.checker.reader.tokens import Macros, Token, items, join_tokens, spell_tokens, tokenize
from fixloop.ir.equivalence import differences
from fixloop.ir.ranges import Node, Scope
from fixloop.ir.structure import Interval, check_structure, word

_Variables: TypeAlias = dict[str, Variable]  # by their spelling in the C
# It stops a compiler on which >> or a narrowing conversion would mean something else.
_ASSUMPTIONS = """typedef char {}_assumptions_t[
    ((((int32_t)-3 >> 1) == -2) && (((int64_t)-3 >> 1) == -2) &&
     ((int16_t)0xFFFEu == -2) && ((int32_t)0xFFFFFFFEu == -2) && (sizeof(int) <= 4u)) ? 1 : -1];"""
_FILLER: Fields = {"unused": word(8, signed=False)}  # C has no empty struct
EDITED = "{} is not the code that was proved"
_RESERVED = {"state", "in", "out", *TYPES, *expressions.LIMITS}
_TYPEDEFS = f"typedef int {', '.join(TYPES)}; "


def source_paths(name: str) -> tuple[str, str]:
    """Of the header and of the source file, in a build's folder."""
    return f"src/{name}.h", f"src/{name}.c"


def read_back(program: ir.Program, sources: Mapping[str, str]) -> ir.Program:
    """What the C computes. Raises Refusal unless that is what `program` computes."""
    read = read_program(program, sources)
    with blame(EDITED.format(source_paths(program.name)[1])):
        changed = differences(read, program)
        require(not changed, f"it computes another {', '.join(changed[:3])}")
    return read


def read_program(declared: ir.Program, sources: Mapping[str, str]) -> ir.Program:
    """`declared` gives what C cannot say: the scales, and the states' ranges. The bodies, tables
    and initial values all come from the C, whose structs and macros must agree with the rest.

    No operation in the C overflows its type, provided that the states keep to their ranges.
    `prove_ranges` shows that of the result.
    """
    require(bool(re.fullmatch(r"\w+", declared.name, re.ASCII)), "The name is no C identifier.")
    macros = Macros(declared.name)
    header_path, source_path = source_paths(declared.name)
    for path in (header_path, source_path):
        require(path in sources, f"{path} is missing.")
    with blame(EDITED.format(header_path)):
        header = read_header(sources[header_path], declared, macros)
    with blame(EDITED.format(source_path)):
        return _Source(declared, header, macros).read(sources[source_path])


class _Source:
    """Reads the source file, and holds its functions against the header and the declared ports."""

    def __init__(self, declared: ir.Program, header: Header, macros: Macros) -> None:
        self._declared = declared
        self._header = header
        self._macros = macros
        self._known = FileScope({}, {})
        self._tables: list[ir.Table] = []
        self._bodies: dict[str, tuple[ir.Assign, ...]] = {}
        self._prototypes: set[str] = set()
        self._is_guarded = False

    def read(self, text: str) -> ir.Program:
        tokens, name = tokenize(text), self._declared.name
        is_first = join_tokens(tokens[:1]) == f'# include "{name}.h"'
        require(is_first, "it does not start by including its header")
        for item in items(tokens[1:]):
            if item[0].text == "void":
                self._function(self._code(item))
                continue
            with blame(f"line {item[0].line}"):
                self._definition(item)
        require(self._is_guarded, "it does not check what it assumes of the compiler")
        is_same = self._prototypes == self._header.prototypes
        require(is_same, "the header declares other things than it defines")
        return self._program()

    def _code(self, item: Sequence[Token]) -> list[Token]:
        self._macros.require_unconditional()
        return self._macros.expand(item)

    def _definition(self, item: Sequence[Token]) -> None:
        first, prefix = item[0].text, self._macros.prefix
        if first.startswith("#"):
            self._macros.read(first)
            return
        code = self._code(item)
        if first == f"{prefix}_INLINE" and len(code) > 2:
            helper = recognize(code, prefix, self._known.helpers)
            self._known.helpers[self._own(code[2].text)] = helper
        elif first == "static":
            self._table(code)
        else:
            is_known = join_tokens(code) == spell_tokens(_ASSUMPTIONS.format(self._declared.name))
            require(is_known, "this kind of declaration is not known")
            self._is_guarded = True

    def _own(self, name: str) -> str:
        """So that it cannot stand in for a name that a helper takes from the compiler."""
        require(name.startswith(f"{self._declared.name}_"), f"{name} lacks the controller's name")
        return name

    def _table(self, code: Sequence[Token]) -> None:
        match parse(code):
            case c_ast.Decl(
                name=name,
                quals=["const"],
                type=c_ast.ArrayDecl(type=entry, dim=c_ast.Constant(value=size)),
                init=c_ast.InitList(exprs=entries),
            ) if size == str(len(entries)):
                table = Variable(f"table_{len(self._tables)}", type_of(entry))
                reader = Expressions(Scope((), (), ()), {}, self._known)
                values = (constant(reader.converted(x, table.ctype)) for x in entries)
                self._tables.append(ir.Table(table.name, tuple(values)))
                self._known.tables[self._own(name)] = table
            case _:
                raise Unproved("this is no constant table with every entry given")

    def _function(self, code: Sequence[Token]) -> None:
        start = next((k for k, token in enumerate(code) if token.text == "{"), 0)
        prototype, states = join_tokens(code[:start]), self._declared.states
        routine, fields = self._signature(prototype, code[0].line)
        given = [] if routine.name == "init" else [f"state->{x.name}" for x in states]
        given += [f"in->{x.name}" for x in routine.inputs]
        scope = Scope(routine.inputs, states, self._tables)
        statements = Statements(scope, fields, given, self._known)
        self._bodies[routine.name] = statements.read(code[start:])
        self._prototypes.add(prototype)

    def _signature(self, prototype: str, line: int) -> tuple[ir.Routine, _Variables]:
        """The routine that a function is, and the fields of its parameters."""
        declared, name = self._declared, self._declared.name
        match = re.fullmatch(
            rf"void {name}_(?P<routine>\w+) \( (?P<state>{name}_state_t) \* state"
            r"(?: , const (?P<inputs>\w+) \* in)?(?: , (?P<outputs>\w+) \* out)? \)",
            prototype,
        )
        routines = {x.name: x for x in (ir.Routine("init", "", (), (), ()), *declared.routines)}
        if match is None or match["routine"] not in routines:
            raise Unproved(f"line {line}: this function is none of the controller's")
        routine, fields = routines[match["routine"]], self._state_fields(match["state"])
        stem = name if routine.name == "step" else f"{name}_{routine.name}"
        for side in ("inputs", "outputs"):
            wanted = f"{stem}_{side}_t"
            require(match[side] in (None, wanted), f"{name}_{routine.name} does not take {wanted}")
        fields |= self._port_fields("in", match["inputs"], routine.inputs)
        fields |= self._port_fields("out", match["outputs"], routine.outputs)
        return routine, fields

    def _state_fields(self, struct: str) -> _Variables:
        fields, states = self._header.structs.get(struct, {}), self._declared.states
        is_same = list(fields) == ([x.name for x in states] or list(_FILLER))
        require(is_same, f"{struct} has other fields")
        for x in states:
            require(Interval(x.low, x.high).within(fields[x.name]), f"{x.name} has too few bits")
        return _variables("state", fields)

    def _port_fields(self, side: str, struct: str | None, ports: Sequence[ir.Port]) -> _Variables:
        wanted = {x.name: TYPES[x.ctype] for x in ports}
        fields = _FILLER if struct is None else self._header.structs.get(struct, {})
        is_same = list(fields.items()) == list((wanted or _FILLER).items())
        require(is_same, f"the fields of `{side}` are not the ports that were proved")
        return _variables(side, wanted)

    def _program(self) -> ir.Program:
        declared, bodies = self._declared, self._bodies
        wanted = {"init", *(x.name for x in declared.routines)}
        require(bodies.keys() == wanted, "a function is missing")
        initial = {x.target: x.value.value for x in bodies["init"] if isinstance(x.value, ir.Const)}
        is_plain = all(isinstance(x.value, ir.Const) for x in bodies["init"])
        is_whole = all(f"state.{x.name}" in initial for x in declared.states)
        require(is_plain and is_whole, "init does not give each state a number")
        states = tuple(replace(x, initial=initial[f"state.{x.name}"]) for x in declared.states)
        step, *others = (replace(x, body=bodies[x.name]) for x in declared.routines)
        tables = tuple(self._tables)
        program = replace(declared, states=states, step=step, others=tuple(others), tables=tables)
        check_structure(program)
        return program


def _variables(side: str, fields: Fields) -> _Variables:
    return {f"{side}->{name}": Variable(f"{side}.{name}", x) for name, x in fields.items()}


class Statements:
    """For one function. `fields` are those of its parameters, and `given` hold a value on entry."""

    def __init__(
        self, scope: Scope, fields: _Variables, given: Sequence[str], known: FileScope
    ) -> None:
        self._scope = scope
        self._fields = fields
        self._body: list[ir.Assign] = []
        self._variables = {name: fields[name] for name in given}
        self._expressions = Expressions(scope, self._variables, known)
        self._reserved = {*_RESERVED, *known.helpers, *known.tables}

    def read(self, tokens: Sequence[Token]) -> tuple[ir.Assign, ...]:
        """`tokens` run from the function's opening brace to its closing one."""
        for code in parse(tokens, "void f(void)").body.block_items or ():
            with blame(f"line {code.coord.line}"):
                self._statement(code)
        return tuple(self._body)

    def _statement(self, code: Any) -> None:
        match code:
            case c_ast.Decl(name=name, storage=[], type=declaration, init=value):
                is_new = name not in self._reserved and name not in self._variables
                require(is_new, f"{name} hides another name")
                local = Variable(name, type_of(declaration))
                self._assign(name, local, self._expressions.converted(value, local.ctype))
            case c_ast.Cast(to_type=c_ast.Typename(type=to), expr=c_ast.ID()):  # (void)unused;
                # Another type could be that of an array, whose size C would evaluate.
                require(expressions.type_name(to) == "void", "this cast stands alone")
            case _:
                name = _assigned(code)
                variable = self._target(name)
                self._assign(name, variable, self._value(code, name, variable))

    def _target(self, name: str) -> Variable:
        """A program assigns a local once, so each later value of an accumulator is a new one."""
        if name in self._fields:
            return self._fields[name]
        require(name in self._variables, f"{name} is not declared")
        return Variable(f"{name}__{len(self._body)}", self._variables[name].ctype)

    def _value(self, code: Any, name: str, variable: Variable) -> Node:
        """What the variable holds after this statement, which may assign nothing else."""
        match code:
            case None:
                require(name in self._variables, f"{name} may be left without a value")
                return self._scope.analyse(ir.Ref(self._variables[name].name))
            case c_ast.Assignment(op="=", lvalue=target, rvalue=value) if spelling(target) == name:
                return self._expressions.converted(value, variable.ctype)
            case c_ast.Compound(block_items=[only]):
                return self._value(only, name, variable)
            case c_ast.If(cond=test, iftrue=then, iffalse=otherwise):
                branches = (partial(self._value, x, name, variable) for x in (then, otherwise))
                return self._expressions.choice(test, *branches)
        raise Unproved(f"this statement does more than assign {name}")

    def _assign(self, name: str, variable: Variable, value: Node) -> None:
        self._body.append(ir.Assign(variable.name, value.expr))
        self._scope.bind(variable.name, value)
        self._variables[name] = variable


def _assigned(code: Any) -> str:
    """The variable that a statement's first branch assigns."""
    match code:
        case c_ast.Assignment(lvalue=target):
            return spelling(target)
        case c_ast.If(iftrue=first) | c_ast.Compound(block_items=[first]):
            return _assigned(first)
    raise Unproved("this kind of statement is not known")


def parse(tokens: Sequence[Token], before: str = "") -> Any:
    """The syntax tree of one declaration or definition, with the file's own line numbers."""
    text, line = [_TYPEDEFS, before], 1
    for token in tokens:
        require("#" not in token.text, "a directive stands inside a declaration")
        text += ["\n" * (token.line - line), token.text, " "]
        line = token.line
    try:
        declarations = CParser().parse("".join(text)).ext[len(TYPES) :]
    except c_parser.ParseError:
        raise Unproved("it is not valid C") from None
    require(len(declarations) == 1, "this declares several things at once")
    return declarations[0]
