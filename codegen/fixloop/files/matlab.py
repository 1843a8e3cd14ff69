"""Plants from MATLAB, Octave and NumPy: in a .mat or .npz file, or pasted as text.

`read_plant` finds a plant among a file's variables, with its sample period and its dead time.
Neither of those is ever dropped unasked, and where there is more than one reading, the user is told
how to choose. The libraries that parse such files can crash or hang on a damaged one, so they run
in a process of their own: `fixloop.files.unpack`.

`parse_matrix` reads MATLAB text, such as "[0 1; 0 -0.1]".
"""

import json
import os
import re
import subprocess
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from fixloop import InputError
from fixloop.files.text import blamed_on, require_file
from fixloop.lti import Matrix
from fixloop.lti.uncertain import Formula, evaluate, names

_Names = Mapping[str, str]  # the file's own name for a key of [plant]

_MATRIX = re.compile(r"(?:\w+ ?= ?)?\[([^\[\]]*)\] ?(\.?')? ?;?")
_EXAMPLE = 'Write it like "[0 1; 0 -0.1]"'
_MOST_BYTES = 100_000_000  # a workspace with some logs beside the plant
_SECONDS = 30  # after which the parser is taken to hang
_FROM_OCTAVE = "From Octave, use save -v7, since its own formats are not read"
# Names are compared in lower case and without underscores. MATLAB has Ts, Octave has tsam, and
# SciPy and python-control have dt.
_PERIODS = (
    *("period", "ts", "tsam", "tsamp", "dt"),
    *("sampletime", "samplingtime", "sampleperiod", "samplingperiod"),
)
# MATLAB's delays add up along a channel, and count samples if the model is discrete.
_MATLAB_DELAYS = ("inputdelay", "outputdelay", "iodelay", "iodelaymatrix")
_INTERNAL_DELAY = "internaldelay"
_DELAYS = (*_MATLAB_DELAYS, _INTERNAL_DELAY, "deadtime", "delay", "timedelay", "td")
_STATIC_GAIN = -2  # Octave's tsam for a model of either time base; -1 is discrete, as in MATLAB
_SAME = 1e-6  # relative; a file may hold single precision
_INTO_STATES = "Make the delays states first, with pade, or with absorbDelay for a discrete model"
# The two-port names, in which port 1 is (w, z) and port 2 is (u, y).
_PORT_2 = {"B": "B2", "C": "C2", "D": "D22"}
_TWO_PORT = _PORT_2 | {"Bw": "B1", "Cz": "C1", "Dzw": "D11", "Dzu": "D12", "Dyw": "D21"}
_KEYS = ("num", "den", "A", *_TWO_PORT)
_MODELS = ("ss", "tf", "zpk", "idss", "idtf", "idproc", "idpoly", "uss", "genss")
# ssdata leaves out every delay. totaldelay counts samples if the model is discrete.
_EXPORT = (
    "dead_time = totaldelay({model}) * ({model}.Ts + ({model}.Ts == 0)); "
    "InternalDelay = get(ss({model}), 'InternalDelay'); "
    "[A, B, C, D, period] = ssdata({model}); "
    "save('plant.mat', 'A', 'B', 'C', 'D', 'period', 'dead_time', 'InternalDelay')"
)


@dataclass(frozen=True, eq=False)
class StoredPlant:
    """The plant that a file holds."""

    arrays: dict[str, Matrix]  # by the keys of [plant]
    period: float | None  # s
    dead_time: float  # s


@dataclass(frozen=True, eq=False)
class Variables:
    """By name. The fields of structs and of old-style objects are called `name.field`."""

    arrays: Mapping[str, Matrix]  # in doubles, with at most two dimensions
    others: Mapping[str, str]  # what each is instead, such as "complex"
    objects: Mapping[str, str]  # the class of each object that only MATLAB can read

    def names(self, prefix: str = "") -> list[str]:
        """Those of all the variables that begin with `prefix`, without it."""
        every = (*self.arrays, *self.others, *self.objects)
        return [name.removeprefix(prefix) for name in every if name.startswith(prefix)]


def read_plant(
    path: Path, system: str | None, mapping: _Names, period: float | None, dead_time: float | None
) -> StoredPlant:
    """The plant in a .mat or .npz file. Raises InputError unless there is just one reading.

    The other arguments are what the spec states, with None where it is silent. `mapping` is its
    `variables`. Times are in s, and a period of 0 stands for a continuous plant.
    """
    require_file(path, _MOST_BYTES)
    with blamed_on(path):
        found = _read_variables(path.resolve(), path.stat().st_mtime_ns, path.stat().st_size)
        prefix = _prefix(found, system, mapping)
        arrays = _plant_arrays(found, prefix, mapping)
        prefix = prefix or _source_of(found, arrays)
        period = _period(found, prefix, period)
        delay = _dead_time(found, prefix, period) if dead_time is None else dead_time
        return StoredPlant(arrays, period, delay)


@lru_cache(8)
def _read_variables(path: Path, *version: int) -> Variables:
    """A sweep reads the same file at every point; `version` tells when it has changed."""
    command = [sys.executable, "-P", "-m", "fixloop.files.unpack", str(path)]
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    try:
        done = subprocess.run(command, capture_output=True, timeout=_SECONDS, check=True, env=env)
        found = json.loads(done.stdout)
    except (subprocess.SubprocessError, ValueError):
        cause = "it is damaged, or is neither a MATLAB file (v4 to v7.3) nor an .npz"
        raise InputError("", cause, f"Save the plant again, by itself. {_FROM_OCTAVE}") from None
    arrays = {name: np.array(x, np.float64) for name, x in found["arrays"].items()}
    return Variables(arrays, found["others"], found["objects"])


def _prefix(found: Variables, system: str | None, mapping: _Names) -> str:
    """Where the plant is: "" for the file's own variables, or the name of a struct or object."""
    holders = (name.rpartition(".") for name in (*found.arrays, *found.others))
    systems = list(dict.fromkeys(x for x, _, last in holders if last.lower() in ("a", "den")))
    if system is None and ("" in systems or mapping):
        return ""
    chosen = [x for x in systems if system in (None, x)]
    if len(chosen) > 1:
        remedy = f'Name the plant, as in system = "{chosen[-1]}"'
        raise InputError("plant.system", f"it holds several systems: {_join_names(chosen)}", remedy)
    if not chosen:
        raise _no_plant(found, system)
    return f"{chosen[0]}."


def _source_of(found: Variables, loose: Mapping[str, Matrix]) -> str:
    """The model that loose matrices were taken from, if it was saved too: it has their timing."""
    if "period" in found.arrays:
        return ""
    key = "A" if "A" in loose else "den"
    for name, values in found.arrays.items():
        holder, _, last = name.rpartition(".")
        if holder and last.lower() == key.lower() and np.array_equal(values, loose.get(key, ())):
            return f"{holder}."
    return ""


def _no_plant(found: Variables, system: str | None) -> InputError:
    models = [x for x, kind in found.objects.items() if kind in _MODELS and system in (None, x)]
    if models:
        line = _EXPORT.format(model=models[0])
        cause = f"only MATLAB can read its model objects ({_join_names(models)})"
        return InputError("plant.file", cause, f"Save the plant as matrices there, with: {line}")
    held = [*found.arrays, *found.others, *(f"{x} (a {kind})" for x, kind in found.objects.items())]
    names = _join_names(list(dict.fromkeys(name.partition(".")[0] for name in held))) or "nothing"
    if system is not None:
        return InputError("plant.system", f"{system!r} is no system. It holds {names}", "Name one")
    remedy = 'Save A, B and C in it, or map other names, as in variables = { A = "Ap", B = "Bp" }'
    if any(name.endswith(".type") for name in found.others):  # the layout of Octave's -hdf5
        remedy = _FROM_OCTAVE
    return InputError("plant.file", f"it has no plant matrices. It holds {names}", remedy)


def _plant_arrays(found: Variables, prefix: str, mapping: _Names) -> dict[str, Matrix]:
    """By the keys of [plant]. `mapping` is the spec's, from those keys to the file's names."""
    held = found.names(prefix)
    names = {key: name for key in _KEYS if (name := _name_of(key, held, mapping))}
    if "A" in mapping or (prefix and "A" in names):
        names = {key: x for key, x in names.items() if key not in ("num", "den")}
    elif "den" in mapping:
        names = {key: x for key, x in names.items() if key in ("num", "den")}
    elif {"A", "den"} <= names.keys():
        remedy = 'Choose with variables = { A = "A" } or { den = "den" }'
        raise InputError("plant.variables", "it has both matrices and num and den", remedy)
    arrays = {key: x for key, name in names.items() if (x := _matrix(found, prefix + name)).size}
    # E x' = A x + B u is refused, unless E is the identity or the spec names its variables.
    name = "E" if "E" in held else "e"
    E = found.arrays.get(prefix + name)
    if E is None or "A" not in arrays or E.shape != arrays["A"].shape or mapping:
        return arrays
    if E.ndim == 2 and np.array_equal(E, np.eye(len(E))):
        return arrays
    remedy = 'Save E\\A and E\\B instead or, if it is not, set variables = { A = "A" }'
    raise InputError("plant.file", f"{name} may be a descriptor matrix", remedy)


def _name_of(key: str, held: list[str], mapping: _Names) -> str | None:
    if key in mapping:
        if mapping[key] not in held:
            cause = f"there is no {mapping[key]!r}. It holds {_join_names(held)}"
            raise InputError(f"plant.variables.{key}", cause, "Name one of those")
        return mapping[key]
    # Beside an A, a lower-case b is more likely a friction than a matrix.
    own = key if "A" in held or key in held else key.lower()
    free = set(held) - set(mapping.values())
    names = [x for x in (own, None if mapping else _TWO_PORT.get(key)) if x and x in free]
    if len(names) > 1:
        remedy = f'Choose, as in variables = {{ {key} = "{names[1]}" }}'
        raise InputError("plant.variables", f"it has both {' and '.join(names)}", remedy)
    return names[0] if names else None


def _matrix(found: Variables, name: str) -> Matrix:
    if name not in found.arrays:
        cause = f"it is {found.others.get(name, 'an object')}"
        raise InputError(name, cause, "Save it as a matrix of real numbers")
    if not np.isfinite(found.arrays[name]).all():
        raise InputError(name, "it holds NaN or infinity", "Correct the model")
    return found.arrays[name].copy()  # the file's variables are cached


def _join_names(names: list[str]) -> str:
    return ", ".join(x[:60] for x in names[:12]) + (", …" if len(names) > 12 else "")


@dataclass(frozen=True, eq=False)
class _Duration:
    """A variable whose name says that it is a sample period or a delay."""

    name: str
    kind: str  # its last part, as names are compared
    values: Matrix  # NaN if it is not numeric
    number: float  # its only value; NaN if it has several
    is_own: bool  # it is known to be the plant's, and not something else in the workspace

    def __str__(self) -> str:
        return self.name if np.isnan(self.number) else f"{self.name} = {self.number:g}"


def _period(found: Variables, prefix: str, stated: float | None) -> float | None:
    """In s, or None for a continuous plant. `stated` is the spec's, with 0 for continuous."""
    variables = list(_times(found, prefix, _PERIODS, "period"))
    if own := [x for x in variables if x.is_own]:
        periods = [_own_period(x, stated) for x in own]
        if not np.allclose(periods, periods[0], rtol=_SAME, atol=0):
            cause = f"the model has several sample times: {', '.join(map(str, own))}"
            raise InputError("plant.period", cause, "Save it with one")
        return periods[0] or None
    # A workspace's Ts may be for a later c2d. An array, such as a log's dt, is no sample time.
    loose = next((x for x in variables if x.values.size == 1 and x.number != 0), None)
    if loose and stated is None:
        cause = f"it has {loose}, which does not tell if the model is discrete"
        value = f"= {loose.number:.12g}" if loose.number > 0 else "to the sample time"
        remedy = f"Set period {value} if it is, or period = 0 if it is continuous"
        raise InputError("plant.period", cause, remedy)
    return stated or None


def _own_period(variable: _Duration, stated: float | None) -> float:
    if not 0 <= variable.number < np.inf:
        may_be_continuous = variable.number == _STATIC_GAIN or np.isnan(variable.number)
        if stated is None or not (stated or may_be_continuous):
            cause = f"the model's period is unspecified ({variable})"
            otherwise = ", or to 0 for a continuous model" if may_be_continuous else ""
            raise InputError("plant.period", cause, f"Set it, in seconds{otherwise}")
        return stated
    if stated is not None and not np.isclose(stated, variable.number, rtol=_SAME, atol=0):
        cause = f"it is {stated:g} s in the spec, and {variable.number:g} s in the file"
        raise InputError("plant.period", cause, "Remove it from the spec")
    return variable.number


def _dead_time(found: Variables, prefix: str, period: float | None) -> float:
    """In s, for a spec that states none. `dead_time` is taken; any other delay is asked about."""
    variables = [x for x in _times(found, prefix, _DELAYS, "dead_time") if x.values.any()]
    if not variables:
        return 0.0
    if inner := next((x for x in variables if x.kind == _INTERNAL_DELAY), None):
        cause = f"the model has a delay inside it, in {inner.name}, which is no dead time"
        raise InputError("plant.file", cause, _INTO_STATES)
    if [x.name for x in variables] == [f"{prefix}dead_time"]:
        return _common_delay(variables[0])
    names = ", ".join(map(str, variables))
    if all(x.kind in _MATLAB_DELAYS and x.name.startswith(prefix) for x in variables):
        seconds = sum(map(_common_delay, variables)) * (period or 1.0)
        remedy = f"State it in the spec, in seconds: dead_time = {seconds:.12g}"
        raise InputError("plant.dead_time", f"the model has a delay, in {names}", remedy)
    remedy = "State the plant's whole delay in the spec, in seconds, or 0 if it has none"
    raise InputError("plant.dead_time", f"the file has a delay, in {names}", remedy)


def _common_delay(variable: _Duration) -> float:
    longest = float(variable.values.max())
    if not 0 <= variable.values.min() <= longest < np.inf:
        cause = f"the file's delay, {variable}, is no length of time"
        raise InputError("plant.dead_time", cause, "State it in the spec, in seconds")
    if not np.allclose(variable.values, longest, rtol=_SAME, atol=0):
        cause = f"the model has a delay that differs between its channels, in {variable.name}"
        raise InputError("plant.dead_time", cause, _INTO_STATES)
    return longest


def _times(found: Variables, prefix: str, kinds: Collection[str], key: str) -> Iterator[_Duration]:
    """The variables of these kinds in the plant's struct or object, or around it.

    Among the file's loose variables, only one that is named as the spec's `key` is the plant's own.
    """
    for name in found.names():
        last = name.rpartition(".")[2]
        place = name.removesuffix(last)
        kind = last.lower().replace("_", "")
        is_inside = place in (prefix, f"{prefix}lti.")  # objects keep these in their parent class
        if kind in kinds and (is_inside or prefix.startswith(place)):
            values = found.arrays.get(name, np.array(np.nan))
            is_own = is_inside and (bool(prefix) or name == key)
            number = float(values.item()) if values.size == 1 else np.nan
            yield _Duration(name, kind, values, number, is_own)


def is_matrix_text(value: object) -> bool:
    """Whether a value of a spec is meant for `parse_matrix`."""
    return isinstance(value, str) and "[" in value


def parse_matrix(text: str) -> list[list[Formula]]:
    """The rows. An element with names in it stays a formula. Raises ValueError("cause. Remedy")."""
    text = re.sub(r"\.\.\..*\n?", " ", re.sub(r"%.*", "", text)).replace("−", "-")
    match = _MATRIX.fullmatch(re.sub(r"[^\S\n]+", " ", text).strip())
    if match is None:
        raise ValueError(f"it is not one matrix in square brackets. {_EXAMPLE}")
    rows = [_row(row.strip(" ,")) for row in re.split(r"[;\n]", match[1]) if row.strip(" ,")]
    if len({len(row) for row in rows}) != 1:
        raise ValueError(f"its rows are empty or differ in length. {_EXAMPLE}")
    return [list(column) for column in zip(*rows, strict=True)] if match[2] else rows


def _row(text: str) -> list[Formula]:
    # As in MATLAB, "1 - 2" is one element and "1 -2" is two.
    text = re.sub(r" ?([*/^]) ?", r"\1", re.sub(r" ?([+-]) ", r"\1", re.sub(r", ", ",\t", text)))
    if re.search(r"\d,\d", text) and re.search(r"\d [-+]?\d", text):
        cause = "it has both spaces and commas between digits, so the commas may be decimal ones"
        raise ValueError(f"{cause}. Use decimal points, and one kind of separator")
    elements = [""]
    depth = 0
    for letter in re.sub(r"\s*,\s*", ",", text):
        depth += (letter == "(") - (letter == ")")
        if letter in " ," and not depth:
            elements.append("")
        else:
            elements[-1] += letter
    return list(map(_element, elements))


def _element(text: str) -> Formula:
    with suppress(ValueError):  # MATLAB allows 1d3 for 1e3, and not Python's 1_000
        return float(re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", text.replace("_", "?")))
    try:
        return text if names(text) else float(evaluate(text, {}, float))
    except (ValueError, ArithmeticError):
        raise ValueError(f"{text[:40]!r} is not a real number. {_EXAMPLE}") from None
