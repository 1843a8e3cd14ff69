"""Gives every program the same C interface: packed little-endian counts in, and out."""

import hashlib
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate
from struct import Struct

from fixloop.backends.c.text import parameters, struct_name
from fixloop.files.templates import template
from fixloop.ir import Port, Program, Routine

_CODES = {
    "int8_t": "b",
    "uint8_t": "B",
    "int16_t": "h",
    "uint16_t": "H",
    "int32_t": "i",
    "uint32_t": "I",
    "int64_t": "q",
}
_HASH_BYTES = 16  # of SHA-256; enough to tell one build from another
_LEAST_FRAME_BYTES = 240  # carries many steps in one frame, and takes little of a small RAM
_LONGEST_TICK = Fraction(20, 1000)  # s; SysTick's 24 bits last this long at 800 MHz
_LARGEST_TERM = 2**31  # of the period's fraction, whose product with a clock in Hz must fit 64 bits
_ROUND_CLOCK_HZ = 1_000_000  # most clocks are a multiple of it
_MOST_EXTRA_TICKS = 100  # in a sample, for the sake of a tick that such a clock gives exactly


@dataclass(frozen=True)
class Layout:
    """How one routine's counts are packed, and its number on the serial line."""

    number: int
    routine: Routine
    inputs: Struct
    outputs: Struct

    @property
    def symbol(self) -> str:
        """The name of the C function that unpacks the counts and calls the routine."""
        return f"binding_routine{self.number}"


def layouts(program: Program) -> dict[str, Layout]:
    """The layout of each of the program's routines, by its name."""
    return {
        routine.name: Layout(number, routine, _packing(routine.inputs), _packing(routine.outputs))
        for number, routine in enumerate(program.routines)
    }


def frame_bytes(program: Program) -> int:
    """The most bytes of counts in a frame. One call of any routine fits."""
    sizes = (side.size for x in layouts(program).values() for side in (x.inputs, x.outputs))
    return max(_LEAST_FRAME_BYTES, *sizes)


def build_hash(sources: Mapping[str, str]) -> bytes:
    """Identifies the C. Comments do not count, so that rewording a spec needs no new flashing."""
    text = "".join(sources[path] for path in sorted(sources))
    code = re.sub(r"/\*.*?\*/", " ", text, flags=re.DOTALL)
    return hashlib.sha256(" ".join(code.split()).encode()).digest()[:_HASH_BYTES]


def with_binding(program: Program, sources: Mapping[str, str]) -> dict[str, str]:
    """The rendered C, with firmware/binding.h and firmware/binding.c beside it."""
    period = _as_fraction(program.period)
    ticks = _ticks_a_sample(period)
    values = {
        "name": program.name,
        "hash": ", ".join(f"0x{byte:02x}" for byte in build_hash(sources)),
        "hash_bytes": _HASH_BYTES,
        "frame_bytes": frame_bytes(program),
        "period": period,
        "tick_ns": max(round(period / ticks * 10**9), 1),
        "ticks": ticks,
        "routines": [_template_values(program, layout) for layout in layouts(program).values()],
    }
    paths = ("firmware/binding.h", "firmware/binding.c")
    return {**sources, **{path: template(f"{path}.j2").render(values) for path in paths}}


def _as_fraction(period: float) -> Fraction:
    """The ratio that the float stands for, such as 1/3000. Any other is met to a part in 10⁹."""
    return Fraction(period).limit_denominator(max(int(_LARGEST_TERM / max(period, 1)), 1))


def _ticks_a_sample(period: Fraction) -> int:
    """Splits a period that is too long for the timer, if it can into ticks that round no worse.

    50 ms becomes 4 ticks of 12.5 ms, since a third of it is no whole number of cycles.
    """
    least = max(math.ceil(period / _LONGEST_TICK), 1)
    candidates = range(least, least + _MOST_EXTRA_TICKS)
    return next((n for n in candidates if period.numerator * _ROUND_CLOCK_HZ % n == 0), least)


def _packing(ports: Iterable[Port]) -> Struct:
    return Struct("<" + "".join(_CODES[port.ctype] for port in ports))


def _template_values(program: Program, layout: Layout) -> dict[str, object]:
    routine = layout.routine
    taken = parameters(program, layout.routine)
    return {
        "layout": layout,
        "in_type": struct_name(program, routine, "inputs") if "in" in taken else "",
        "out_type": struct_name(program, routine, "outputs") if "out" in taken else "",
        "arguments": ", ".join(x if x == "state" else f"&{x}" for x in taken),
        "reads": _fields(routine.inputs),
        "writes": _fields(routine.outputs),
    }


def _fields(ports: tuple[Port, ...]) -> list[tuple[Port, int, int]]:
    """Each port with its offset and size, in bytes."""
    sizes = [_packing([port]).size for port in ports]
    return list(zip(ports, accumulate(sizes, initial=0), sizes, strict=False))
