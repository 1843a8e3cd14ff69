"""What the header declares: the structs, the functions and the macros for physical units.

A `Program` as a C99 header and source file.
"""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from fixloop.backends.c.body import Body, Declarations
from fixloop.backends.c.text import (
    WIDTH,
    Code,
    Names,
    annotated,
    call,
    comment,
    literal,
    macro_name,
    macro_value,
    parameters,
    quantity,
    sentences,
    span,
    struct_name,
)
from fixloop.files.templates import template
from fixloop.ir import Port, Program, Routine
from fixloop.ir.lower import Op, lower_routine, state_type, table_type
from fixloop.ir.ranges import Ranges, prove_ranges
from fixloop.ir.structure import TYPE_RANGE, Interval

_FILLER = ("uint8_t unused;", ["C has no empty struct."])
# The macros that the templates define, after the controller's name.
_SWITCHES = ("DSP", "SAT", "M0", "KEEP")


@dataclass(frozen=True)
class Struct:
    name: str
    comment: str
    fields: list[str]


@dataclass(frozen=True)
class Scale:
    """The macros that convert one signal."""

    stem: str
    comment: str
    lsb: str
    ctype: str
    low: int
    high: int


def signature(program: Program, routine: Routine, end: str = "") -> str:
    declared = [Code(text) for text in parameters(program, routine).values()]
    return "\n".join(
        call(f"void {program.name}_{routine.name}", declared).between("", end).lines(0)
    )


def contract(routine: Routine) -> str:
    proved = "No operation overflows, whatever the inputs, on a state that init has prepared"
    return comment(sentences(routine.comment, proved), opening="/**")


def init_contract(program: Program) -> str:
    words = ["Puts an instance at rest. Call it before any other function, and again to reset."]
    if any(x.name == "start" for x in program.others):
        words.append(
            f"To take over a plant that is not at rest at 0, then call {program.name}_start."
        )
    return comment(words, opening="/**")


def structs(program: Program, ranges: Ranges) -> Iterator[Struct]:
    states = [
        (
            f"{state_type(x)} {x.name};",
            sentences(x.comment, span(Interval(x.low, x.high), x.lsb, x.unit)),
        )
        for x in program.states
    ]
    yield _struct(f"{program.name}_state_t", "One instance. Only these functions write it.", states)
    for routine in program.routines:
        function, taken = f"{program.name}_{routine.name}", parameters(program, routine)
        if "in" in taken:
            fields = [_field(x, TYPE_RANGE[x.ctype]) for x in routine.inputs]
            words = f"What {function} reads. Every value of each type is safe."
            yield _struct(struct_name(program, routine, "inputs"), words, fields)
        if "out" in taken:
            fields = [_field(x, ranges.of(f"out.{x.name}", routine.name)) for x in routine.outputs]
            words = f"What {function} writes, with the proved range of each."
            yield _struct(struct_name(program, routine, "outputs"), words, fields)


def port_scales(program: Program, names: Names) -> list[Scale]:
    """One to each signal that is not a plain count. Routines that agree on a signal share it."""
    found: dict[tuple[str, Fraction, str], Scale] = {}
    stems = Names()
    for routine in program.routines:
        for port in (*routine.inputs, *routine.outputs):
            key = (port.name, port.lsb, port.ctype)
            if key in found or (port.lsb == 1 and not port.unit):
                continue
            stem = macro_name(program, port.name)
            if stem in stems.taken:
                stem = macro_name(program, routine.name, port.name)
            stem = stems.give(stem, key)
            names.taken |= {f"{stem}_{end}" for end in ("LSB", "COUNTS", "VALUE")}
            note = comment([f"{port.name}: one count is {quantity(port.lsb, port.unit)}."])
            lsb = f"({float(port.lsb)!r})"
            found[key] = Scale(stem, note, lsb, port.ctype, *TYPE_RANGE[port.ctype])
    return list(found.values())


def _field(port: Port, values: Interval) -> tuple[str, list[str]]:
    return f"{port.ctype} {port.name};", sentences(port.comment, span(values, port.lsb, port.unit))


def _struct(name: str, words: str, fields: Sequence[tuple[str, list[str]]]) -> Struct:
    return Struct(name, comment([words], opening="/**"), annotated(fields or [_FILLER], indent=4))


_OWN_MACROS = ("PERIOD_S", "PERIOD_NS", "RATE_HZ", "ROUND", "INLINE", *_SWITCHES)


def render(program: Program, banner: Sequence[str]) -> dict[str, str]:
    """The text of "src/<name>.h" and "src/<name>.c". Each item of `banner` is a paragraph of the
    comment that opens both. Raises Refusal unless the program is proved not to overflow.
    """
    ranges = prove_ranges(program)
    shared = Declarations(program, Names(_public_names(program)))
    scales = port_scales(program, shared.names)
    ops = {x.name: lower_routine(program, x, ranges.routines[x.name]) for x in program.routines}
    for part in (part for routine in ops.values() for op in routine for part in op.walk()):
        shared.note(part)
    common = {"name": program.name, "NAME": macro_name(program), "banner": comment(banner)}
    return {
        f"src/{program.name}.h": _header(program, ranges, common | {"scales": scales}),
        f"src/{program.name}.c": _source(shared, ranges, ops, common),
    }


def _header(program: Program, ranges: Ranges, common: Mapping[str, object]) -> str:
    return template("c/controller.h.j2").render(
        common,
        period=repr(float(program.period)),
        period_ns=round(program.period * 1e9),
        rate=repr(float(f"{1 / program.period:.15g}")),
        init=init_contract(program),
        structs=list(structs(program, ranges)),
        functions=[(contract(x), signature(program, x, ";")) for x in program.routines],
    )


def _source(
    shared: Declarations,
    ranges: Ranges,
    ops: Mapping[str, Sequence[Op]],
    common: Mapping[str, object],
) -> str:
    program = shared.program
    helpers = [
        template(f"c/helpers/{kind}.c.j2").render(
            common, function=function, bits=bits, helpers=shared.helpers
        )
        for (kind, bits), function in shared.helpers.items()
    ]
    return template("c/controller.c.j2").render(
        common,
        constants=annotated(
            [
                (f"#define {name} {macro_value(x.value)}", [x.meaning] if x.meaning else [])
                for name, x in shared.constants.items()
            ]
        ),
        tables=list(_tables(shared)),
        helpers=helpers,
        uses=[x for x in _SWITCHES if any(f"{macro_name(program, x)}" in text for text in helpers)],
        states=[(x.name, literal(x.initial, state_type(x) == "uint32_t")) for x in program.states],
        functions=[
            (
                signature(program, x),
                Body(shared, x).text(ranges.routines[x.name], ops[x.name]),
            )
            for x in program.routines
        ],
    )


def _public_names(program: Program) -> Iterator[str]:
    yield from (f"{program.name}_{end}" for end in ("init", "state_t", "assumptions_t"))
    yield from (macro_name(program, end) for end in _OWN_MACROS)
    for routine in program.routines:
        yield f"{program.name}_{routine.name}"
        yield from (struct_name(program, routine, side) for side in ("inputs", "outputs"))


def _tables(shared: Declarations) -> Iterator[dict[str, object]]:
    for table in shared.program.tables:
        if table.name in shared.tables:
            ctype = table_type(table)
            entries = [literal(x, ctype.startswith("u")) for x in table.values]
            yield {
                "comment": comment([table.comment or table.name]),
                "declaration": f"{ctype} {shared.tables[table.name]}[{len(entries)}]",
                "lines": textwrap.wrap(", ".join(entries), WIDTH - 4, break_on_hyphens=False),
            }
