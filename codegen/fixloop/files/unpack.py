"""Prints the variables of a .mat or .npz file as JSON, for `fixloop.files.matlab`."""

import json
import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

Found: TypeAlias = Iterator[tuple[str, str, Any]]  # the group that it goes in, its name, its value

_MOST_ENTRIES = 100_000  # of an array: a larger one is a log, not a plant
_MOST_DEPTH = 3  # of structs within structs
_PARENT_CLASS = ".lti"  # it holds a model's sample time and delays, so it is read at any depth
_MOST_MEMORY = 2_000_000_000  # bytes
_PLAIN_CLASSES = ("double", "single", "int", "uint", "logical", "struct")


def unpack(path: Path) -> dict[str, dict[str, Any]]:
    """The fields of `matlab.Variables`. The format is told from the first bytes, not the name."""
    with path.open("rb") as file:
        head = file.read(520)
    is_hdf5 = b"\x89HDF" in (head[:4], head[512:516])
    reader = _npz if head.startswith(b"PK") else _hdf5 if is_hdf5 else _classic
    groups: dict[str, dict[str, Any]] = {"arrays": {}, "others": {}, "objects": {}}
    for group, name, value in reader(path):
        groups[group][name] = value
    return groups


def _array(name: str, values: Any) -> Found:
    """`values` is dense, sparse or on disk, and is read only if it is small."""
    if math.prod(values.shape) > _MOST_ENTRIES:
        yield "others", name, "too large"
    elif values.dtype.kind == "c" or values.dtype.names == ("real", "imag"):
        yield "others", name, "complex"
    elif values.dtype.kind not in "biuf":
        yield "others", name, "not numeric"
    elif len(values.shape) > 2:
        yield "others", name, "of more than two dimensions"
    else:
        dense = values.toarray() if hasattr(values, "toarray") else values
        yield "arrays", name, np.asarray(dense, np.float64).tolist()


def _npz(path: Path) -> Found:
    with np.load(path, allow_pickle=False) as archive:
        for name in archive:
            try:
                yield from _array(name, archive[name])
            except (ValueError, MemoryError):
                yield "others", name, "not numeric, or too large"


def _classic(path: Path) -> Found:
    """Versions 4 to 7. Each variable is read apart, since all new-style objects share one name."""
    from scipy.io import matlab

    with path.open("rb") as file:
        is_v4 = matlab.matfile_version(file)[0] == 0
        for part in [file] if is_v4 else [x for _, x in matlab.varmats_from_mat(file)]:
            for name, value in matlab.loadmat(part).items():
                if not name.startswith("__"):
                    yield from _fields(name, value, _MOST_DEPTH)


def _fields(name: str, value: Any, depth: int) -> Found:
    if type(value).__name__ == "MatlabOpaque":
        # SciPy's record is (name, type system, class, data); later versions leave the name out.
        *head, kind, _ = (x.decode() if isinstance(x, bytes) else x for x in value.item())
        yield "objects", head[0] if len(head) == 2 and head[0] else name, str(kind)
    elif value.size == 1 and getattr(value, "classname", "") == "tfpoly":  # in Octave's tf
        yield from _array(name, value["poly"].item())
    elif value.size == 1 and value.dtype.names and (depth > 0 or name.endswith(_PARENT_CLASS)):
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item(), depth - 1)
    elif value.size == 1 and value.dtype == object and value.item() is not None:
        yield from _fields(name, value.item(), depth)
    else:
        yield from _array(name, value)


def _hdf5(path: Path) -> Found:
    import h5py

    with h5py.File(path, "r") as file:
        yield from _members("", file, _MOST_DEPTH)


def _members(prefix: str, group: Any, depth: int) -> Found:
    """Version 7.3, which stores each matrix transposed."""
    import h5py

    for key in group:
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        name, node = prefix + key, group[key]
        kind = np.asarray(node.attrs.get("MATLAB_class", "double"), str).item()
        if "MATLAB_object_decode" in node.attrs:
            yield "objects", name, kind
        elif not kind.startswith(_PLAIN_CLASSES):
            yield "others", name, "not numeric"
        elif "MATLAB_empty" in node.attrs:
            yield "arrays", name, []
        elif "MATLAB_sparse" in node.attrs:
            yield from _array(name, _sparse(node))
        elif not isinstance(node, h5py.Group):
            yield from _array(name, node[()].T if node.size <= _MOST_ENTRIES else node)
        elif depth > 0 or name.endswith(_PARENT_CLASS):
            yield from _members(f"{name}.", node, depth - 1)


def _sparse(node: Any) -> Any:
    from scipy import sparse

    starts = node["jc"][()].astype(np.int64)
    shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
    if "data" not in node:  # all zeros
        return sparse.csc_array(shape)
    return sparse.csc_array((node["data"][()], node["ir"][()].astype(np.int64), starts), shape)


if __name__ == "__main__":
    with suppress(ImportError, ValueError, OSError):  # not every system can limit memory
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_MOST_MEMORY, _MOST_MEMORY))
    print(json.dumps(unpack(Path(sys.argv[1]))))
