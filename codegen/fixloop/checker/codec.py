"""Frozen dataclasses as JSON data and back, by their annotations. Reading is strict.

So that older files stay readable, a class may gain only fields with defaults, after its others.

One of a choice of dataclasses, such as an expression, is a list: its class, then its fields.
Matrices of doubles stay readable. Other arrays, which only witnesses have, are in base64.
"""

import base64
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from fractions import Fraction
from functools import cache
from itertools import chain, count
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

_ARRAY_TYPES = {"float64": "<f8", "float32": "<f4", "complex128": "<c16", "bool": "|b1"}
_LONGEST_TEXT = 10_000  # bytes


class UnknownField(ValueError):
    """The data has a field that this version has not. It may be a claim, so it is never skipped."""


def encode(value: Any, kind: Any = Any) -> Any:
    """Data for `json.dumps`. `kind` is the annotation that the value has, if any."""
    choices = _choices(kind)
    if is_dataclass(value):
        kind = type(value)
        data = {name: encode(getattr(value, name), x) for name, x in _types(kind).items()}
        return [kind.__name__, *data.values()] if len(choices) > 1 else data
    if isinstance(value, np.ndarray):
        return _encode_array(value)
    if isinstance(value, Mapping):
        return {name: encode(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return list(map(encode, value, _item_types(choices[0], len(value))))
    return value if value is None or isinstance(value, str) else _encode_number(value, choices)


def decode(kind: type[T], data: Any) -> T:
    """The value that `encode` gave this data for. Anything else raises ValueError."""
    try:
        value: T = _decode(kind, data)
    except RecursionError:
        raise ValueError("it is nested too deep") from None
    return value


@cache
def _types(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in fields(kind)}


@cache
def _choices(kind: Any) -> tuple[Any, ...]:
    """The members of a union, but for None. Any other type is its own only choice."""
    members = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    return tuple(x for x in members if x is not NoneType)


def _item_types(kind: Any, count: int) -> Sequence[Any]:
    arguments = get_args(kind) or (Any, ...)
    return arguments[:1] * count if arguments[-1] is ... else arguments


def _decode(kind: Any, data: Any) -> Any:
    origin = get_origin(kind)
    if origin in (Union, UnionType):
        return None if data is None and NoneType in get_args(kind) else _decode_choice(kind, data)
    if isinstance(kind, type) and is_dataclass(kind):
        _expect(isinstance(data, dict), kind.__name__)
        return _decode_fields(kind, data)
    if origin is tuple:
        _expect(isinstance(data, list), "list")
        kinds = _item_types(kind, len(data))
        _expect(len(kinds) == len(data), "list")
        return tuple(map(_decode, kinds, data))
    if origin is Mapping:
        _expect(isinstance(data, dict), "table")
        return {name: _decode(get_args(kind)[1], item) for name, item in data.items()}
    return _decode_leaf(kind, data)


def _decode_fields(kind: Any, data: Mapping[str, Any]) -> Any:
    types = _types(kind)
    if unknown := sorted(data.keys() - types.keys()):
        raise UnknownField(f"{kind.__name__}.{unknown[0][:50]}")
    needed = (x.name for x in fields(kind) if x.default is x.default_factory is MISSING)
    _expect(data.keys() >= set(needed), kind.__name__)
    return kind(**{name: _decode(types[name], item) for name, item in data.items()})


def _decode_choice(union: Any, data: Any) -> Any:
    choices = _choices(union)
    for kind in choices:
        if len(choices) == 1 or type(data) is kind:
            return _decode(kind, data)
        if isinstance(data, list) and data[:1] == [kind.__name__]:
            names = chain(_types(kind), map(str, count(len(_types(kind)))))
            return _decode_fields(kind, dict(zip(names, data[1:], strict=False)))
    raise ValueError(f"it has a malformed {' or '.join(x.__name__ for x in choices)}")


def _decode_leaf(kind: Any, data: Any) -> Any:
    if kind is complex:
        return complex(*_decode(tuple[float, float], data))
    if kind is Fraction:
        _expect(bool(re.fullmatch(r"-?\d+(/[1-9]\d*)?", _decode(str, data), re.ASCII)), "ratio")
        return Fraction(data)
    if get_origin(kind) is Literal:
        _expect(data in get_args(kind), "name")
    elif kind in (bool, int, float, str):
        _expect(type(data) is kind and _is_in_scale(data), kind.__name__)
    elif kind is not Any:
        return _decode_array(data)
    return data


def _is_in_scale(value: float | str) -> bool:
    if isinstance(value, str):
        return len(value.encode()) <= _LONGEST_TEXT
    return value.bit_length() <= 64 if isinstance(value, int) else math.isfinite(value)


def _encode_number(value: Any, choices: Sequence[Any]) -> Any:
    if complex in choices:
        return [float(value.real), float(value.imag)]
    return str(value) if Fraction in choices else float(value) if float in choices else value


def _encode_array(values: NDArray[Any]) -> dict[str, Any]:
    name = values.dtype.name
    if name == "float64" and values.ndim == 2:
        return {"shape": list(values.shape), "rows": values.tolist()}
    text = base64.b64encode(values.astype(_ARRAY_TYPES[name]).tobytes()).decode()
    return {"shape": list(values.shape), name: text}


def _decode_array(data: Any) -> NDArray[Any]:
    _expect(isinstance(data, dict) and len(data) == 2 and "shape" in data, "array")
    (name,), shape = data.keys() - {"shape"}, _decode(tuple[int, ...], data["shape"])
    if name == "rows":
        rows = _decode(tuple[tuple[float, ...], ...], data[name])
        _expect(len(shape) == 2 and len(rows) == shape[0], "array")  # as a reader would see it
        values = np.array(rows, np.float64)
    else:
        _expect(name in _ARRAY_TYPES and isinstance(data[name], str), "array")
        values = np.frombuffer(base64.b64decode(data[name], validate=True), _ARRAY_TYPES[name])
    _expect(values.size == math.prod(shape) and bool(np.isfinite(values).all()), "array")
    return values.reshape(shape)


def _expect(holds: bool, wanted: str) -> None:
    if not holds:
        raise ValueError(f"it has a malformed {wanted}")
