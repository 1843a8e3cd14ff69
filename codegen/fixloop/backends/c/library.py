"""What makes an output folder a library: the manifests, the README and the self-test.

Only the README holds any of the user's own words. The self-test is C that replays golden vectors on
the user's own compiler and processor. A vector is a number of calls with one set of inputs, the
outputs that the interpreter then gives, and a hash of all outputs and states so far.
"""

import json
import random
import re
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

from fixloop.backends.c.render import operating_point_words
from fixloop.backends.c.text import WIDTH, count_words, literal, macro_name, parameters, struct_name
from fixloop.files.templates import template
from fixloop.ir import CType, Port, Program, Routine
from fixloop.ir.interpret import Interpreter, operations
from fixloop.ir.lower import state_type
from fixloop.ir.structure import TYPE_RANGE, Interval

_HASH_START, _HASH_FACTOR = 2166136261, 16777619  # FNV-1a's, here on whole words
_HOLDS = (1, 3, 20, 1, 100, 2)  # calls with each input; the long ones wind integrators up
_OPERATIONS = 600_000  # of the interpreter, in all
# By how many bits the values of an episode may differ from the usual ones, as a share of their
# ranges'. Small signals show the rounding, and large ones the limits.
_SPREADS = (0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_SPREAD_OUT = 0.6  # the share of inputs that have their episode's spread; the others stay small
_FOLDER = "examples/selftest"  # an Arduino sketch's, so that the IDE lists it
_VERSION = "1.0.0"  # both formats require one
_OWN_NAMES = ("CMakeLists.txt", "README.md", "library.properties")  # the same as their templates'
_ZEPHYR = {"CMakeLists.txt": "zephyr.cmake", "Kconfig": "Kconfig", "module.yml": "module.yml"}


def library_files(
    program: Program,
    summary: str,
    description: str,
    usual: Mapping[str, int] | None = None,
    claims: Iterable[str] = (),
    warnings: Iterable[str] = (),
) -> dict[str, str]:
    """All but src/. `usual` is an operating point for the self-test, in counts.

    `claims` are the paragraphs that say what is proved, and on which conditions.
    """
    name, rate = program.name, f"{1 / program.period:.9g} Hz"
    sentence = f"The {name} controller, in fixed-point C for {rate}."
    sides = {"in": program.step.inputs, "out": program.step.outputs}
    context = {
        "version": _VERSION,
        "sentence": sentence,
        "rate": rate,
        "selftest": _FOLDER,
        "summary": _markdown(summary),
        "description": _markdown(description),
        "claims": [_markdown(x) for x in claims],
        "warnings": [_markdown(x) for x in warnings],
        "ports": [_port_row(side, port) for side, ports in sides.items() for port in ports],
        "rest": [_markdown(x) for x in operating_point_words(program)],
        "others": [(x.name, _markdown(x.comment)) for x in program.others],
    }
    paths = {x: x for x in _OWN_NAMES} | {f"zephyr/{path}": x for path, x in _ZEPHYR.items()}
    manifest = {
        "name": name,
        "version": _VERSION,
        "description": sentence,
        "keywords": ["control", "fixed-point"],
        "frameworks": "*",
        "platforms": "*",
        "headers": f"{name}.h",
        "build": {"srcDir": "src", "includeDir": "src"},
    }
    files = _fill(program, paths, context) | {"library.json": json.dumps(manifest, indent=2) + "\n"}
    return files | selftest_files(program, usual or {})


def _fill(program: Program, paths: Mapping[str, str], context: Mapping[str, Any]) -> dict[str, str]:
    """The text of each path, from the template that it maps to."""
    known = {"name": program.name, "NAME": macro_name(program), **context}
    return {path: template(f"package/{x}.j2").render(known) for path, x in paths.items()}


def _port_row(side: str, port: Port) -> tuple[str, ...]:
    count = _markdown(count_words(port))
    return f"`{side}.{port.name}`", f"`{port.ctype}`", count, _markdown(port.comment)


def _markdown(words: str) -> str:
    """One line that renders as these very words, and that no site generator takes for a tag."""
    line = " ".join("".join(x if x.isprintable() else " " for x in words).split())
    escaped = re.sub(r"[\\`*\[\]>|&~$#]|(?<![^\W_])_|_(?![^\W_])|^[-+=]", r"\\\g<0>", line)
    escaped = re.sub(r"^(\d+)([.)])(?= |$)", r"\1\\\2", escaped)
    return escaped.replace("<", "&lt;").replace("{", "&#123;")


def selftest_files(program: Program, usual: Mapping[str, int]) -> dict[str, str]:
    """An episode to each spread: some steps, a call of each other routine, and as many steps again.

    The first starts from init. The others start anywhere in the states' proved ranges, which
    reaches at once what would take a long run. `usual` is an operating point, in counts. Inputs
    vary about theirs, and states start at theirs.
    """
    half = len(_HOLDS) // 2
    budget = _OPERATIONS // operations(program.step) // len(_SPREADS)
    episode = [(program.step, max(min(x, budget // 2), 1)) for x in _HOLDS]
    episode[half:half] = [(routine, 1) for routine in program.others]
    recorder = _Recorder(program, usual)
    for number, spread in enumerate(_SPREADS):
        if number:
            recorder.restart(spread)
        for routine, calls in episode:
            recorder.record(routine, calls, spread)
    context = {
        "states": [x.name for x in program.states],
        "routines": [_routine(program, x, recorder.vectors[x.name]) for x in program.routines],
        "starts": recorder.starts,
        "episodes": len(_SPREADS),
        "half": half,
        "calls": len(_SPREADS) * sum(calls for _, calls in episode),
        "hash_start": _HASH_START,
        "hash_factor": _HASH_FACTOR,
    }
    paths = {f"{_FOLDER}/{program.name}_selftest.{x}": f"selftest.{x}" for x in "ch"}
    return _fill(program, paths | {f"{_FOLDER}/selftest.ino": "selftest.ino"}, context)


class _Recorder:
    """Runs the interpreter, and keeps the C initializers of the starting states and the vectors."""

    def __init__(self, program: Program, usual: Mapping[str, int]) -> None:
        self._program = program
        self._usual = usual
        self._machine = Interpreter(program)
        self._digest = _HASH_START
        self._random = random.Random(0).random  # the one method that Python keeps the same
        self.starts: list[str] = []
        self.vectors: dict[str, list[str]] = {x.name: [] for x in program.routines}

    def restart(self, spread: float) -> None:
        """Begins an episode from a random state."""
        self._digest = _HASH_START
        for state in self._program.states:
            drawn = self._near(state.initial, Interval(state.low, state.high), spread)
            name = f"state.{state.name}"
            self._machine.values[name] = self._usual.get(name, drawn)
        ctypes = map(state_type, self._program.states)
        self.starts += _wrap(_initializer(ctypes, self._machine.state.values()))

    def record(self, routine: Routine, calls: int, spread: float) -> None:
        """Adds a vector of that many calls."""
        counts = [self._draw(routine, port, spread) for port in routine.inputs]
        for _ in range(calls):
            outputs = self._machine.call(routine.name, counts)
            for value in (*outputs, *self._machine.state.values()):
                for word in (value, value >> 32):
                    mixed = (self._digest ^ word) * _HASH_FACTOR % 2**32
                    self._digest = mixed ^ mixed >> 15
        fields, taken = [f"{calls}u", f"0x{self._digest:08X}u"], parameters(self._program, routine)
        if "in" in taken:
            fields.append(_initializer((x.ctype for x in routine.inputs), counts))
        if "out" in taken:
            fields.append(_initializer((x.ctype for x in routine.outputs), outputs))
        self.vectors[routine.name] += _wrap("{" + ", ".join(fields) + "}")

    def _draw(self, routine: Routine, port: Port, spread: float) -> int:
        """Some inputs stay small, so that one's limit does not always hide another's."""
        centre = self._usual.get(f"in.{port.name}", port.rest)
        if routine is not self._program.step:  # a new gain is accepted near the state of its name
            centre = next((x.initial for x in self._program.states if x.name == port.name), centre)
        spread = spread if self._random() < _SPREAD_OUT else _SPREADS[0]
        return self._near(centre, TYPE_RANGE[port.ctype], spread)

    def _near(self, centre: int, values: Interval, spread: float) -> int:
        """At the full spread, half of the draws are at an end of the range."""
        reach = 1 << round(spread * (values.high - values.low).bit_length())
        return min(max(centre + round(reach * (2 * self._random() - 1)), values.low), values.high)


def _routine(program: Program, routine: Routine, lines: list[str]) -> dict[str, object]:
    taken = parameters(program, routine)
    arguments = {"state": "&run->state", "in": "&vector->in", "out": "&out"}
    return {
        "name": routine.name,
        "inputs_type": "in" in taken and struct_name(program, routine, "inputs"),
        "outputs_type": "out" in taken and struct_name(program, routine, "outputs"),
        "outputs": [x.name for x in routine.outputs],
        "arguments": ", ".join(arguments[x] for x in taken),
        "lines": lines,
    }


def _initializer(ctypes: Iterable[CType], counts: Iterable[int]) -> str:
    return "{" + (", ".join(map(literal, counts, ctypes)) or "0u") + "}"


def _wrap(item: str) -> list[str]:
    return textwrap.wrap(f"{item},", WIDTH - 4, subsequent_indent=" ", break_on_hyphens=False)
