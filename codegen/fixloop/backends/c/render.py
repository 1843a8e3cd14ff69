"""A `Program` as a C99 header and source file.

The header declares the structs, the functions and the macros for physical units. The source holds
the constants, tables and inline helpers that the functions use, and no others.
"""

import textwrap
from collections.abc import Iterator, Sequence
from fractions import Fraction

from fixloop.backends.c import text
from fixloop.backends.c.body import Body, Declarations
from fixloop.backends.c.text import Code, Names, comment, macro_name, sentences, span, struct_name
from fixloop.files.templates import template
from fixloop.ir import Const, Port, Program, Routine, State
from fixloop.ir.lower import lower_routine, state_type, table_type
from fixloop.ir.ranges import Ranges, prove_ranges
from fixloop.ir.structure import TYPE_RANGE, Interval

_FILLER = ("uint8_t unused;", ["C has no empty struct."])
# The macros that the templates define, after the controller's name.
_SWITCHES = ("DSP", "SAT", "M0", "KEEP")
_OWN_MACROS = ("PERIOD_S", "PERIOD_NS", "RATE_HZ", "ROUND", "INLINE", *_SWITCHES)


def render(program: Program, banner: Sequence[str]) -> dict[str, str]:
    """The text of "src/<name>.h" and "src/<name>.c". Each item of `banner` is a paragraph of the
    comment that opens both. Raises Refusal unless the program is proved not to overflow.
    """
    ranges = prove_ranges(program)
    names = Names(_public_names(program))
    common = {"name": program.name, "NAME": macro_name(program), "banner": comment(banner)}
    header = template("c/controller.h.j2").render(
        common,
        period=repr(float(program.period)),
        period_ns=round(program.period * 1e9),
        rate=repr(float(f"{1 / program.period:.15g}")),
        init=_init_contract(program),
        structs=list(_structs(program, ranges)),
        functions=[(_contract(x), _signature(program, x, ";")) for x in program.routines],
        scales=_port_scales(program, names),
    )
    source = _source(Declarations(program, names), ranges, common)
    return {f"src/{program.name}.h": header, f"src/{program.name}.c": source}


def _public_names(program: Program) -> Iterator[str]:
    yield from (f"{program.name}_{end}" for end in ("init", "state_t", "assumptions_t"))
    yield from (macro_name(program, end) for end in _OWN_MACROS)
    for routine in program.routines:
        yield f"{program.name}_{routine.name}"
        yield from (struct_name(program, routine, side) for side in ("inputs", "outputs"))


def _signature(program: Program, routine: Routine, end: str = "") -> str:
    declared = [Code(x) for x in text.parameters(program, routine).values()]
    function = text.call(f"void {program.name}_{routine.name}", declared)
    return "\n".join(function.between("", end).lines(0))


def _contract(routine: Routine) -> str:
    proved = "No operation overflows, whatever the inputs, on a state that init has prepared"
    return comment(sentences(routine.comment, proved), opening="/**")


def _init_contract(program: Program) -> str:
    words = ["Puts an instance at rest. Call it before any other function, and again to reset."]
    if about := operating_point_words(program):
        words += about
    elif any(x.name == "start" for x in program.others):
        start = f"{program.name}_start"
        words.append(f"To take over a plant that is not at rest at 0, then call {start}.")
    return comment(words, opening="/**")


def operating_point_words(program: Program) -> list[str]:
    """Where `init` rests and how to start elsewhere, in paragraphs. There are none if that is 0."""
    step = program.step
    if not any(x.operating_point for x in (*step.inputs, *step.outputs)):
        return []
    inputs, outputs = (
        ", ".join(f"{x.name} = {text.quantity(x.operating_point, x.unit)}" for x in ports)
        for ports in (step.inputs, step.outputs)
    )
    words = [f"The rest is the operating point: with {inputs}, the step gives {outputs}."]
    if any(x.name == "start" for x in program.others):
        words.append(
            f"To take over a plant that is elsewhere, then call {program.name}_start. To start "
            "from a safe output, such as off, give it that output, the present measurements, and "
            "each reference at what it measures. The step continues from that output, and follows "
            "the references from there."
        )
    return words


def _structs(program: Program, ranges: Ranges) -> Iterator[tuple[str, str, list[str]]]:
    """The name, the comment and the lines of each."""
    fields = [_field(x, state_type(x), Interval(x.low, x.high)) for x in program.states]
    structs = [(f"{program.name}_state_t", "One instance. Only these functions write it.", fields)]
    for routine in program.routines:
        function, taken = f"{program.name}_{routine.name}", text.parameters(program, routine)
        if "in" in taken:
            fields = [_field(x, x.ctype, TYPE_RANGE[x.ctype]) for x in routine.inputs]
            words = f"What {function} reads. Every value of each type is safe."
            structs.append((struct_name(program, routine, "inputs"), words, fields))
        if "out" in taken:
            proved = {x: ranges.of(f"out.{x.name}", routine.name) for x in routine.outputs}
            fields = [_field(x, x.ctype, values) for x, values in proved.items()]
            words = f"What {function} writes, with the proved range of each."
            structs.append((struct_name(program, routine, "outputs"), words, fields))
    for name, words, fields in structs:
        yield name, comment([words], opening="/**"), text.annotate(fields or [_FILLER], indent=4)


def _field(item: Port | State, ctype: str, values: Interval) -> tuple[str, list[str]]:
    words = span(values, item.lsb, item.unit, item.zero if isinstance(item, Port) else 0)
    return f"{ctype} {item.name};", sentences(item.comment, words)


def _port_scales(program: Program, names: Names) -> list[tuple[object, ...]]:
    """The macros that convert each signal that is not a plain count.

    Each has a stem, a comment, its lsb and zero, and its type with that type's ends. Routines that
    agree on a signal share them.
    """
    found: dict[tuple[str, Fraction, int, str], tuple[object, ...]] = {}
    stems = Names()
    for routine in program.routines:
        for port in (*routine.inputs, *routine.outputs):
            key = (port.name, port.lsb, port.zero, port.ctype)
            if key in found or (port.lsb == 1 and not port.unit and not port.zero):
                continue
            stem = macro_name(program, port.name)
            if stem in stems.taken:
                stem = macro_name(program, routine.name, port.name)
            stem = stems.give(stem, key)
            ends = ("LSB", "COUNTS", "VALUE", *["ZERO"] * bool(port.zero))
            names.taken |= {f"{stem}_{end}" for end in ends}
            note = comment([f"{port.name}: one count is {text.count_words(port)}."])
            scale = repr(float(port.lsb)), port.zero
            found[key] = stem, note, *scale, port.ctype, TYPE_RANGE[port.ctype]
    return list(found.values())


def _source(shared: Declarations, ranges: Ranges, common: dict[str, str]) -> str:
    program = shared.program
    ops = {x.name: lower_routine(program, x, ranges.routines[x.name]) for x in program.routines}
    for part in (part for routine in ops.values() for op in routine for part in op.walk()):
        shared.note(part)
    helpers = []
    for (kind, bits), function in shared.helpers.items():
        own = {"function": function, "bits": bits, "helpers": shared.helpers}
        helpers.append(template(f"c/helpers/{kind}.c.j2").render(common | own))
    constants = [_define(name, x) for name, x in shared.constants.items()]
    bodies = [Body(shared, x).write(ranges.routines[x.name], ops[x.name]) for x in program.routines]
    return template("c/controller.c.j2").render(
        common,
        constants=text.annotate(constants),
        tables=list(_tables(shared)),
        helpers=helpers,
        uses=[x for x in _SWITCHES if any(macro_name(program, x) in helper for helper in helpers)],
        states=[(x.name, text.literal(x.initial, state_type(x))) for x in program.states],
        functions=zip([_signature(program, x) for x in program.routines], bodies, strict=True),
    )


def _define(name: str, const: Const) -> tuple[str, list[str]]:
    """A constant's macro, with its note. A minus sign needs brackets there."""
    value = text.literal(const.value)
    body = f"({value})" if value.startswith("-") else value
    return f"#define {name} {body}", [const.meaning] if const.meaning else []


def _tables(shared: Declarations) -> Iterator[tuple[str, str, list[str]]]:
    """The comment, the declaration and the lines of each table that is read."""
    for table in (x for x in shared.program.tables if x.name in shared.tables):
        ctype = table_type(table)
        entries = ", ".join(text.literal(x, ctype) for x in table.values)
        lines = textwrap.wrap(entries, text.WIDTH - 4, break_on_hyphens=False)
        declaration = f"{ctype} {shared.tables[table.name]}[{len(table.values)}]"
        yield comment([table.comment or table.name]), declaration, lines
