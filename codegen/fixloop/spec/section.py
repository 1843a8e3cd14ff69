"""What all the tables of a spec share: strict validation, descriptions, and kinds of value."""

import ast
import inspect
import sys
from itertools import pairwise
from typing import Annotated, Any, TypeAlias

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from fixloop.files.matlab import is_matrix_text, parse_matrix
from fixloop.ir.structure import check_name

Positive: TypeAlias = Annotated[float, Field(gt=0)]
NonNegative: TypeAlias = Annotated[float, Field(ge=0)]
Pair: TypeAlias = Annotated[list[float], Field(min_length=2, max_length=2)]
_Row: TypeAlias = Annotated[list[float], Field(min_length=1)]
_Entry: TypeAlias = float | str  # as it may be written: text is MATLAB's, or a formula
# A header of one of these names, on the include path, would hide the C library's.
_HEADERS = """
    arm_acle assert ctype features fenv inttypes iso646 limits locale math memory setjmp signal
    stdalign stdarg stdatomic stdbool stddef stdint stdio stdlib string strings threads time
    unistd wchar wctype
"""


def descriptions(model: type[BaseModel]) -> dict[str, str]:
    """The docstring under each key. Pydantic can read these too, but then at every start."""
    found = {}
    for section in (x for x in reversed(model.__mro__) if Section in x.__mro__):
        if getattr(sys.modules[section.__module__], section.__name__, None) is not section:
            continue  # made at run time, so it has no source
        (definition,) = ast.parse(inspect.getsource(section)).body
        for pair in pairwise(ast.iter_child_nodes(definition)):
            match pair:
                case ast.AnnAssign(target=ast.Name(id=key)), ast.Expr(ast.Constant(str(text))):
                    found[key] = " ".join(text.split())
    return found


def _describe_keys(schema: dict[str, Any], model: type[BaseModel]) -> None:
    for key, text in descriptions(model).items():
        schema["properties"].get(key, {})["description"] = text


class Section(BaseModel):
    """A table of the spec. The docstring under each key is its description in the JSON Schema."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        strict=True,
        allow_inf_nan=False,
        json_schema_extra=_describe_keys,
        defer_build=True,
    )


def _from_text(value: Any) -> Any:
    if not is_matrix_text(value):
        return value
    rows = parse_matrix(value)
    for entry in (x for row in rows for x in row if isinstance(x, str)):
        remedy = "Write its value or, in [plant], give its names values in [uncertainty]"
        raise ValueError(f"{entry[:40]!r} is not a number. {remedy}")
    return rows


def _is_flat(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and not isinstance(value[0], list)


def _as_numbers(value: Any) -> Any:
    """A lone number, or MATLAB text for one row or column."""
    if is_matrix_text(value):
        rows = _from_text(value)
        return [x for row in rows for x in row] if 1 in (len(rows), len(rows[0])) else rows
    return [value] if isinstance(value, int | float) else value


def _as_rows(value: Any) -> Any:
    value = [value] if isinstance(value, int | float) else _from_text(value)
    return [value] if _is_flat(value) else value


def _as_columns(value: Any) -> Any:
    return [[x] for x in value] if _is_flat(value) else _as_rows(value)


def _rectangular(rows: list[list[float]]) -> list[list[float]]:
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            cause = f"row {number} has {len(row)} entries, and row 1 has {len(rows[0])}"
            raise ValueError(f"{cause}. Give every row as many")
    return rows


_Matrix: TypeAlias = Annotated[list[_Row], Field(min_length=1), AfterValidator(_rectangular)]
_Flat: TypeAlias = _Entry | list[_Entry]
_Nested: TypeAlias = _Flat | list[list[_Entry]]
Numbers: TypeAlias = Annotated[_Row, BeforeValidator(_as_numbers, json_schema_input_type=_Flat)]
# A flat list is one row of Rows, and one column of Columns.
Rows: TypeAlias = Annotated[_Matrix, BeforeValidator(_as_rows, json_schema_input_type=_Nested)]
Columns: TypeAlias = Annotated[
    _Matrix, BeforeValidator(_as_columns, json_schema_input_type=_Nested)
]


def _check_file_name(name: str) -> str:
    if name.lower() in _HEADERS.split():
        raise ValueError(f"{name}.h would hide the C library's header. Choose another name")
    return name


CName: TypeAlias = Annotated[str, AfterValidator(check_name)]
ProgramName: TypeAlias = Annotated[CName, AfterValidator(_check_file_name)]
