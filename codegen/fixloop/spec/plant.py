"""The [plant] section."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from fixloop import InputError
from fixloop.files.matlab import StoredPlant, read_plant
from fixloop.lti import Matrix
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace
from fixloop.spec.section import Columns, NonNegative, Numbers, Rows, Section

_Key = Literal["num", "den", "A", "B", "C", "D", "Bw", "Dyw", "Cz", "Dzu", "Dzw"]

# Each matrix's rows and columns, and how many of each there may be.
_SHAPES = {
    "A": ("state", "state"),
    "B": ("state", "input"),
    "C": ("output", "state"),
    "Bw": ("state", "disturbance"),
    "Cz": ("performance output", "state"),
    "D": ("output", "input"),
    "Dyw": ("output", "disturbance"),
    "Dzu": ("performance output", "input"),
    "Dzw": ("performance output", "disturbance"),
}
_MOST = {"state": 100, "input": 16, "output": 100, "disturbance": 100, "performance output": 120}
_LARGEST_ENTRY = 1e60


class PlantSection(Section):
    """The plant: num and den, or A, B and C, or a file."""

    num: Numbers | None = None
    """The transfer function's numerator, in descending powers."""
    den: Numbers | None = None
    """Its denominator."""
    A: Rows | None = None
    """x' = A x + B u + Bw w. Any matrix may also be MATLAB text, such as "[0 1; 0 -0.1]"."""
    B: Columns | None = None
    """One column to each actuator."""
    C: Rows | None = None
    """y = C x + D u + Dyw w. By default y is the whole state."""
    D: Rows | None = None
    """From u to y; 0 by default."""
    Bw: Columns | None = None
    """Where the disturbance w enters. By default it adds to u."""
    Dyw: Rows | None = None
    """From w to y."""
    Cz: Rows | None = None
    """The performance output is z = Cz x + Dzu u + Dzw w; C x by default."""
    Dzu: Rows | None = None
    """From u to z, which puts a price on control effort; 0 by default."""
    Dzw: Rows | None = None
    """From w to z; 0 by default."""
    period: NonNegative | None = None
    """The sample period in s, if the model is already discrete."""
    dead_time: NonNegative = 0.0
    """Seconds before an input takes effect, beyond sampling.delay."""
    file: str | None = None
    """A .mat or .npz file that holds the plant, relative to the spec."""
    system: str | None = None
    """Which struct or old-style object in the file is the plant."""
    variables: dict[_Key, str] = Field(default_factory=dict)
    """The file's own names for the matrices, such as { A = "Ap", B = "Bp" }."""

    def plant(self, folder: Path) -> Plant:
        """The plant; `folder` is where a relative `file` is looked for."""
        stored = self._from_file(folder)
        given = self.model_dump(include={"num", "den", *_SHAPES}, exclude_none=True)
        arrays = stored.arrays | {key: np.array(rows, np.float64) for key, rows in given.items()}
        if arrays.keys() & {"num", "den"}:
            arrays = _realized(arrays)
        if missing := [key for key in "AB" if key not in arrays]:
            remedy = "Give num and den, or A, B and C, or a file that holds them"
            raise InputError(f"plant.{missing[0]}", "it is missing", remedy)
        shaped = _shaped(arrays)
        return Plant.from_matrices(**shaped, period=stored.period, dead_time=stored.dead_time)

    def _from_file(self, folder: Path) -> StoredPlant:
        if self.file is None:
            if self.system or self.variables:
                raise InputError("plant.file", "system and variables need it", "Name the file")
            return StoredPlant({}, self.period or None, self.dead_time)
        names = {str(key): name for key, name in self.variables.items()}
        dead_time = self.dead_time if "dead_time" in self.model_fields_set else None
        path = folder / self.file.replace("\\", "/")
        return read_plant(path, self.system, names, self.period, dead_time)


def _realized(arrays: Mapping[str, Matrix]) -> dict[str, Matrix]:
    """With A, B, C and D in place of num and den."""
    if both := sorted(arrays.keys() & set("ABCD")):
        raise InputError(f"plant.{both[0]}", "num and den are given too", "Keep one of the two")
    for key in ("num", "den"):
        if key not in arrays or not arrays[key].any():
            raise InputError(f"plant.{key}", "it is missing or zero", "Give both num and den")
        if arrays[key].squeeze().ndim > 1:
            raise InputError(f"plant.{key}", "it has several rows", "Give A, B and C instead")
    num, den = (np.trim_zeros(arrays[key].ravel(), "f") for key in ("num", "den"))
    if len(num) > len(den):
        cause = "its degree is above that of den, so the plant is improper"
        raise InputError("plant.num", cause, "Write both in descending powers, with every pole")
    if not 1 < len(den) <= _MOST["state"] + 1:
        remedy = f"Give a plant of order 1 to {_MOST['state']}"
        raise InputError("plant.den", f"its degree is {len(den) - 1}", remedy)
    with np.errstate(all="ignore"):
        tf = StateSpace.from_transfer_function(num, den)
    rest = {key: x for key, x in arrays.items() if key in _SHAPES}
    return rest | {"A": tf.A, "B": tf.B, "C": tf.C, "D": tf.D}


def _shaped(arrays: Mapping[str, Matrix]) -> dict[str, Matrix]:
    """The matrices in two dimensions, once their sizes are seen to agree."""
    sizes: dict[str, int] = {}
    shaped = {}
    for key, (rows, columns) in _SHAPES.items():
        if key == "D":  # what was not given so far takes its default
            sizes.setdefault("output", sizes["state"])
            sizes.setdefault("disturbance", sizes["input"])
            sizes.setdefault("performance output", sizes["output"])
        given = arrays.get(key)
        if given is None or (key[0] == "D" and given.size == 1 and not given.any()):
            continue  # MATLAB's D = 0 fits any shape
        matrix = given.reshape(-1, 1) if given.ndim < 2 and key[0] == "B" else np.atleast_2d(given)
        wanted = sizes.setdefault(rows, len(matrix)), sizes.setdefault(columns, matrix.shape[1])
        _check(key, matrix, wanted)
        shaped[key] = matrix
    return shaped


def _check(key: str, matrix: Matrix, wanted: tuple[int, int]) -> None:
    rows, columns = _SHAPES[key]
    name = f"plant.{key}"
    if matrix.shape != wanted:
        fault = "not square" if key == "A" else "the other matrices make it {}×{}".format(*wanted)
        cause = "it is {}×{}, and {}".format(*matrix.shape, fault)
        raise InputError(name, cause, f"Give a row to each {rows}, a column to each {columns}")
    for kind, count in zip((rows, columns), wanted, strict=True):
        if count > _MOST[kind]:
            cause = f"it has {count} {kind}s, and the limit is {_MOST[kind]}"
            raise InputError(name, cause, "Reduce the model")
    if not (np.abs(matrix) <= _LARGEST_ENTRY).all():
        raise InputError(name, f"an entry is beyond {_LARGEST_ENTRY:g}", "Check the units")
    if key in ("B", "C") and not matrix.any():
        raise InputError(name, "it is all zeros, so no loop can be closed", "Correct it")
