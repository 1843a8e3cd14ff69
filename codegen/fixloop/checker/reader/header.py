"""Reads the header: its structs, its prototypes, and the macros that give the period and scales."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from fixloop.checker.balls import blame, require
from fixloop.checker.reader.tokens import Macros, Token, capitals, items, join_tokens, tokenize
from fixloop.ir import Port, Program
from fixloop.ir.structure import TYPE_RANGE, Interval

Fields: TypeAlias = Mapping[str, Interval]  # what the type of each holds, in their order
TYPES: Mapping[str, Interval] = {str(name): values for name, values in TYPE_RANGE.items()}

_OPENING = """
    #ifndef FIXLOOP_$_H
    #define FIXLOOP_$_H
    #include <stdint.h>
    #ifdef __cplusplus
    extern "C" {
    #endif
"""
_CLOSING = "#ifdef __cplusplus \n } \n #endif \n #endif"
_ROUND = """#define $_ROUND(x, low, high) \
    (((x) > (low)) ? (((x) < (high)) ? ((x) + (((x) < 0.0) ? -0.5 : 0.5)) : (high)) : (low))"""
_VALUE = "#define {stem}_VALUE(counts) ({counts} * {stem}_LSB)"
_COUNTS = "#define {stem}_COUNTS(value) (({ctype})$_ROUND({scaled}, {low}.0, {high}.0))"
_FIELD = rf"({'|'.join(TYPES)}) (\w+) ; "
_STRUCT = re.compile(rf"typedef struct {{ (?P<fields>(?:{_FIELD})+)}} (?P<name>\w+) ;")
_REAL = re.compile(r"# define (\w+) \( (\d+\.\d+(?:e[-+]\d+)?|\d+e[-+]\d+) \)")
_CLOSE = 1e-14  # the rate is printed to 15 digits


@dataclass(frozen=True)
class Header:
    """What the header declares, for the source file to be held against."""

    structs: Mapping[str, Fields]
    prototypes: frozenset[str]  # the tokens of each, without its semicolon


def read_header(text: str, declared: Program, macros: Macros) -> Header:
    """Its period and scales must be those that are `declared`. `macros` gains its own."""
    structs, prototypes, defines = {}, set(), {}
    for item in items(_inside_guard(tokenize(text), macros)):
        with blame(f"line {item[0].line}"):
            if define := re.match(r"# define (\w+)", item[0].text):
                macros.claim(define[1])
                defines[define[1]] = item[0].text
            elif struct := _STRUCT.fullmatch(words := join_tokens(macros.expand(item))):
                fields = re.findall(_FIELD, struct["fields"])
                structs[struct["name"]] = {name: TYPES[ctype] for ctype, name in fields}
            else:
                prototypes.add(words.removesuffix(" ;"))
    true = _true_defines(defines, declared, macros)
    for name, directive in defines.items():
        require(directive in true, f"{name} is not what was proved")
    return Header(structs, frozenset(prototypes))


def _inside_guard(tokens: Sequence[Token], macros: Macros) -> Sequence[Token]:
    opening, closing = tokenize(_OPENING.replace("$", macros.prefix)), tokenize(_CLOSING)
    first, last = join_tokens(tokens[: len(opening)]), join_tokens(tokens[-len(closing) :])
    require(first == join_tokens(opening), "it does not open as fixloop's do")
    require(last == join_tokens(closing), "it does not end as fixloop's do")
    return tokens[len(opening) : -len(closing)]


def _true_defines(defines: Mapping[str, str], declared: Program, macros: Macros) -> set[str]:
    """The definitions that would tell the caller the truth."""
    period = declared.period
    true = {macros.spelled(_ROUND), macros.spelled(f"#define $_PERIOD_NS ({round(period * 1e9)})")}
    for match in filter(None, map(_REAL.fullmatch, defines.values())):
        name, value = match[1], float(match[2])
        if name == f"{macros.prefix}_PERIOD_S" and value == period:
            true.add(match[0])
        if name == f"{macros.prefix}_RATE_HZ" and math.isclose(value * period, 1, rel_tol=_CLOSE):
            true.add(match[0])
        stem = name.removesuffix("_LSB")
        for port in _ports_named(stem, declared):
            if stem != name and value == float(port.lsb):
                true |= {match[0], *map(macros.spelled, _conversions(stem, port))}
    return true


def _conversions(stem: str, port: Port) -> list[str]:
    """The macros between a port's counts and physical units."""
    counts, scaled, defines = "(double)(counts)", f"(value) / {stem}_LSB", []
    if port.zero:
        counts = f"({counts} - (double){stem}_ZERO)"
        scaled = f"({scaled}) + (double){stem}_ZERO"
        defines.append(f"#define {stem}_ZERO ({port.zero})")
    low, high = TYPE_RANGE[port.ctype]
    defines.append(_VALUE.format(stem=stem, counts=counts))
    return [
        *defines,
        _COUNTS.format(stem=stem, ctype=port.ctype, scaled=scaled, low=low, high=high),
    ]


def _ports_named(stem: str, program: Program) -> list[Port]:
    """A stem is a port's name. If that is taken it has the routine's too, and then a number."""
    return [
        port
        for routine in program.routines
        for port in (*routine.inputs, *routine.outputs)
        if stem == capitals(program.name, port.name)
        or re.fullmatch(rf"{capitals(program.name, routine.name, port.name)}(_\d+)?", stem)
    ]
