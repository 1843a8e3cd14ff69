"""Golden vectors: calls of a program, with what the interpreter gives for each.

The self-test: C that replays golden vectors, for the user's own compiler and processor.

The manifests and the README. Only the README holds any of the user's own words.
"""

import json
import random
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from fixloop.backends.c.text import WIDTH, literal, macro_name, parameters, quantity, struct_name
from fixloop.files.templates import template
from fixloop.ir import CType, Program, Routine
from fixloop.ir.interpret import Interpreter, operations
from fixloop.ir.lower import state_type
from fixloop.ir.structure import TYPE_RANGE, Interval

HASH_START, HASH_FACTOR = 2166136261, 16777619  # FNV-1a's, here on whole words
_HOLDS = (1, 3, 20, 1, 100, 2)  # calls with each input; the long ones wind integrators up
_OPERATIONS = 600_000  # of the interpreter, in all
# By how many bits the values of an episode may differ from the usual ones, as a share of their
# ranges'. Small signals show the rounding, and large ones the limits.
_SPREADS = (0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
FOLDER = "examples/selftest"  # an Arduino sketch's, so that the IDE lists it
_VERSION = "1.0.0"  # both formats require one
_TEMPLATES = {
    "CMakeLists.txt": "CMakeLists.txt",
    "README.md": "README.md",
    "library.properties": "library.properties",
    "zephyr/CMakeLists.txt": "zephyr.cmake",
    "zephyr/Kconfig": "Kconfig",
    "zephyr/module.yml": "module.yml",
}


@dataclass(frozen=True)
class Vector:
    """After this many calls with these inputs, the outputs are these."""

    calls: int
    inputs: Sequence[int]
    outputs: Sequence[int]
    digest: int  # of the outputs and the state after every call in this episode


@dataclass(frozen=True)
class Episode:
    """From a state: some steps, one call of each other routine, and as many steps again."""

    state: Sequence[int]
    before: Sequence[Vector]
    others: Sequence[Vector]
    after: Sequence[Vector]


def episodes(program: Program, usual: Mapping[str, int]) -> Iterator[Episode]:
    """The first starts from init. The others start anywhere in the states' proved ranges, which
    reaches at once what would take a long run.

    `usual` is an operating point. Inputs vary about theirs, and states start at theirs.
    """
    machine, step = _Recorder(program, usual), program.step
    budget = _OPERATIONS // operations(step) // len(_SPREADS)
    holds = [max(min(x, budget // 2), 1) for x in _HOLDS]
    half = len(holds) // 2
    for number, spread in enumerate(_SPREADS):
        state = machine.start(spread if number else 0.0)
        before = [machine.call(step, calls, spread) for calls in holds[:half]]
        others = [machine.call(routine, 1, spread) for routine in program.others]
        after = [machine.call(step, calls, spread) for calls in holds[half:]]
        yield Episode(state, before, others, after)


class _Recorder:
    def __init__(self, program: Program, usual: Mapping[str, int]) -> None:
        self._machine, self._usual, self._digest = Interpreter(program), usual, HASH_START
        self._random = random.Random(0).random  # the one method that Python keeps the same

    def start(self, spread: float) -> list[int]:
        """With no spread, as init does."""
        self._machine.reset()
        self._digest = HASH_START
        for state in self._machine.program.states if spread else ():
            drawn = self._near(state.initial, Interval(state.low, state.high), spread)
            name = f"state.{state.name}"
            self._machine.values[name] = self._usual.get(name, drawn)
        return list(self._machine.state.values())

    def call(self, routine: Routine, calls: int, spread: float) -> Vector:
        centres = self._centres(routine)
        counts = [
            # Some stay small, so that one input's limit does not always hide another's.
            self._near(centres[x.name], TYPE_RANGE[x.ctype], self._either(spread, _SPREADS[0]))
            for x in routine.inputs
        ]
        for _ in range(calls):
            outputs = self._machine.call(routine.name, counts)
            for value in (*outputs, *self._machine.state.values()):
                for word in (value, value >> 32):
                    mixed = (self._digest ^ word) * HASH_FACTOR % 2**32
                    self._digest = mixed ^ mixed >> 15
        return Vector(calls, counts, outputs, self._digest)

    def _centres(self, routine: Routine) -> dict[str, int]:
        """A new gain is accepted only near the state of its name."""
        program = self._machine.program
        gains = {} if routine is program.step else {x.name: x.initial for x in program.states}
        usual = {x.name: self._usual.get(f"in.{x.name}", 0) for x in routine.inputs}
        return usual | gains

    def _either(self, usually: float, sometimes: float) -> float:
        return usually if self._random() < 0.6 else sometimes

    def _near(self, centre: int, values: Interval, spread: float) -> int:
        """At the full spread, half of the draws are at an end of the range."""
        reach = 1 << round(spread * (values.high - values.low).bit_length())
        return min(max(centre + round(reach * (2 * self._random() - 1)), values.low), values.high)


def selftest_files(program: Program, usual: Mapping[str, int]) -> dict[str, str]:
    name, runs = program.name, list(episodes(program, usual))
    states = [state_type(x) for x in program.states]
    vectors = [
        [vector for run in runs for vector in (*run.before, *run.after)],
        *([run.others[k] for run in runs] for k in range(len(program.others))),
    ]
    context = {
        "name": name,
        "NAME": macro_name(program),
        "states": [x.name for x in program.states],
        "routines": [_routine(program, *x) for x in zip(program.routines, vectors, strict=True)],
        "starts": [line for run in runs[1:] for line in _wrapped(_struct(states, run.state))],
        "episodes": len(runs),
        "half": len(runs[0].before),
        "calls": sum(vector.calls for each in vectors for vector in each),
        "hash_start": HASH_START,
        "hash_factor": HASH_FACTOR,
    }
    paths = {"c": f"{name}_selftest.c", "h": f"{name}_selftest.h", "ino": "selftest.ino"}
    return {
        f"{FOLDER}/{path}": template(f"package/selftest.{kind}.j2").render(context)
        for kind, path in paths.items()
    }


def _routine(program: Program, routine: Routine, vectors: Sequence[Vector]) -> dict[str, object]:
    taken = parameters(program, routine)
    arguments = {"state": "&run->state", "in": "&vector->in", "out": "&out"}
    return {
        "name": routine.name,
        "inputs_type": "in" in taken and struct_name(program, routine, "inputs"),
        "outputs_type": "out" in taken and struct_name(program, routine, "outputs"),
        "outputs": [x.name for x in routine.outputs],
        "arguments": ", ".join(arguments[x] for x in taken),
        "lines": [line for x in vectors for line in _lines(routine, x, list(taken))],
    }


def _lines(routine: Routine, vector: Vector, taken: Sequence[str]) -> list[str]:
    sides = {"in": (routine.inputs, vector.inputs), "out": (routine.outputs, vector.outputs)}
    fields = [f"{vector.calls}u", f"0x{vector.digest:08X}u"]
    for ports, counts in (sides[x] for x in taken if x in sides):
        fields.append(_struct([port.ctype for port in ports], counts))
    return _wrapped("{" + ", ".join(fields) + "}")


def _wrapped(entry: str) -> list[str]:
    return textwrap.wrap(f"{entry},", WIDTH - 4, subsequent_indent=" ", break_on_hyphens=False)


def _struct(ctypes: Sequence[CType], counts: Sequence[int]) -> str:
    each = (literal(x, ctype.startswith("u")) for ctype, x in zip(ctypes, counts, strict=True))
    return "{" + (", ".join(each) or "0u") + "}"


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
    context = {
        "name": name,
        "NAME": macro_name(program),
        "version": _VERSION,
        "sentence": sentence,
        "rate": rate,
        "selftest": FOLDER,
        "summary": _markdown(summary),
        "description": _markdown(description),
        "claims": [_markdown(x) for x in claims],
        "warnings": [_markdown(x) for x in warnings],
        "step": program.step,
        "ports": list(_ports(program)),
        "others": [(x.name, _markdown(x.comment)) for x in program.others],
    }
    files = {path: template(f"package/{x}.j2").render(context) for path, x in _TEMPLATES.items()}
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
    files["library.json"] = json.dumps(manifest, indent=2) + "\n"
    return files | selftest_files(program, usual or {})


def _ports(program: Program) -> Iterator[tuple[str, ...]]:
    for side, ports in (("in", program.step.inputs), ("out", program.step.outputs)):
        for port in ports:
            count = _markdown(quantity(port.lsb, port.unit))
            yield f"`{side}.{port.name}`", f"`{port.ctype}`", count, _markdown(port.comment)


def _markdown(words: str) -> str:
    """One line that renders as these very words, and that no site generator takes for a tag."""
    line = " ".join("".join(x if x.isprintable() else " " for x in words).split())
    escaped = re.sub(r"[\\`*\[\]>|&~$#]|(?<![^\W_])_|_(?![^\W_])|^[-+=]", r"\\\g<0>", line)
    return (
        re.sub(r"^(\d+)([.)])(?= |$)", r"\1\\\2", escaped)
        .replace("<", "&lt;")
        .replace("{", "&#123;")
    )
