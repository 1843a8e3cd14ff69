"""python-control's models as tables of a spec."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fixloop import InputError


def plant_table(model: Any) -> dict[str, Any]:
    """The [plant] table of a `control.TransferFunction` or `control.StateSpace`."""
    table = _table(model, "plant")
    if "num" in table and not isinstance(table["num"][0], float):
        cause = "it is a transfer function with several inputs or outputs"
        raise InputError("plant", cause, "Give it as a StateSpace")
    return table


def controller_table(model: Any) -> dict[str, Any]:
    """The [controller] table of a model from reference - y to u."""
    return {"structure": "given", **_table(model, "controller")}


def with_tables(spec: Mapping[str, Any]) -> dict[str, Any]:
    """The spec, with a table in place of a model that stands as its plant or controller."""
    converters = {"plant": plant_table, "controller": controller_table}
    return {
        key: converters[key](value) if key in converters and hasattr(value, "dt") else value
        for key, value in spec.items()
    }


def _table(model: Any, key: str) -> dict[str, Any]:
    if all(hasattr(model, name) for name in ("A", "B", "C", "D", "dt")):
        matrices = {name: np.asarray(getattr(model, name), float) for name in "ABCD"}
        table = {name: x.tolist() for name, x in matrices.items() if x.size}
        return table | _period(model.dt, key, is_static=not matrices["A"].size)
    if all(hasattr(model, name) for name in ("num_list", "den_list", "dt")):
        num, den = (
            [[np.asarray(entry, float).tolist() for entry in row] for row in rows]
            for rows in (model.num_list, model.den_list)
        )
        is_static = all(len(entry) == 1 for row in (*num, *den) for entry in row)
        is_single = len(num) == len(num[0]) == 1
        table = {"num": num[0][0], "den": den[0][0]} if is_single else {"num": num, "den": den}
        return table | _period(model.dt, key, is_static)
    cause = f"a {type(model).__name__} is no linear model with poles and zeros"
    raise InputError(key, cause, "Give a TransferFunction or a StateSpace of python-control")


def _period(dt: float | bool | None, key: str, is_static: bool) -> dict[str, Any]:
    if is_static:
        return {}
    if dt is True or dt is None:  # True would pass for a period of 1 s
        cause = f"the model has dt={dt}, so its sample period is unknown"
        otherwise = ", or 0 if it is continuous" if dt is None else ""
        raise InputError(f"{key}.period", cause, f"Set dt to the period in seconds{otherwise}")
    return {"period": float(dt)} if dt else {}
