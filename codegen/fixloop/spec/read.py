"""Turns the faults that pydantic finds into one message: key, cause and remedy.

Reads a spec file, and validates its tables.
"""

import difflib
import logging
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from fixloop import InputError
from fixloop.files.text import blamed_on, read_text
from fixloop.spec.section import Section, descriptions

_Path = tuple[str | int, ...]
_KINDS = {
    "bool_type": "true or false",
    "dict_type": "a table",
    "float_type": "a number",
    "int_type": "a whole number",
    "list_type": "a list, in square brackets",
    "model_type": "a table",
    "string_type": "text, in quotes",
}
_MOST_BYTES = 4_000_000
_MOST_DEPTH = 16
_LONG_DOTTED_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){50}""")
# Slips that TOML's own message does not name: a pattern in the line, and what to do.
_SLIPS = (
    (r"[“”‘’„]", 'Use straight quotes, "like this"'),
    (r"[−–\u00a0]", "Retype its dashes and spaces: some are typographic ones"),
    (r"=\s*-?\d+,\d", "Write decimals with a point, and no separator for thousands"),
    (r'".*\\', "Write a path with forward slashes"),
    (r"\[[^\]]*(;|\d +-?\d)", 'Put MATLAB text in quotes, as in A = "[0 1; 0 -0.1]"'),
    (r"(?<!\d)\.\d|\d\.(?!\d)", "Write a digit on both sides of a decimal point, as in 0.5"),
    (r"=\s*-?[\d.]+ *[^\d\s#.e]", "Write the number alone, in the key's own unit"),
    (r"=\s*(True|False|TRUE|FALSE)", "Write true and false in lower case"),
    (r"=\s*[A-Za-z]", 'Put text in quotes, "like this"'),
    (r"^\s*(%|//|;)", "Begin a comment with #"),
)


def explain(error: ValidationError, model: type[BaseModel], table: Mapping[str, Any]) -> InputError:
    faults = [(_path(x, table), x) for x in error.errors(include_url=False)[:200]]
    # A misspelt key also leaves the right one missing.
    path, fault = next((x for x in faults if x[1]["type"] == "extra_forbidden"), faults[0])
    # Each member of a union reports apart. The one meant is of the right type, or got furthest.
    rivals = [x for x in faults if x[0][: len(path)] == path]
    path, fault = max(rivals, key=lambda x: (x[1]["type"] not in _KINDS, len(x[0])))
    key = "".join(f"[{x}]" if isinstance(x, int) else f".{x[:60]}" for x in path).lstrip(".")
    if fault["type"] == "extra_forbidden":
        return InputError(key, "there is no such key", _nearest_key(model, path))
    if fault["type"] == "missing":
        return InputError(key, "it is missing", f"Add it. {_description(model, path)}".strip())
    return InputError(key, *_cause_and_remedy(fault))


def _path(fault: ErrorDetails, table: Any) -> _Path:
    """The keys of the user's own table: pydantic adds the names of a union's members."""
    path: list[str | int] = []
    for part in fault["loc"]:
        in_list = isinstance(table, list) and isinstance(part, int) and part < len(table)
        if in_list or (isinstance(table, Mapping) and part in table):
            path.append(part)
            table = table[part]
    return (*path, fault["loc"][-1]) if fault["type"] == "missing" else tuple(path)


def _cause_and_remedy(fault: ErrorDetails) -> tuple[str, str]:
    kind, given, message = fault["type"], _shown(fault["input"]), fault["msg"]
    if kind == "value_error":
        cause, _, remedy = message.removeprefix("Value error, ").rpartition(". ")
        return (cause, remedy) if cause else (remedy, "Correct it")
    if kind in _KINDS:
        return f"it is {given}", f"Write {_KINDS[kind]}"
    if kind == "literal_error":
        choices = str(fault.get("ctx", {})["expected"]).replace("'", '"')
        near = _nearest(str(fault["input"]), choices.split('"')[1::2])
        return (
            f"{given} is unknown",
            f'Use "{near}", the nearest of {choices}' if near else f"Use {choices}",
        )
    demand = message.partition(" should ")[2].replace(" after validation", "")
    return f"it is {given}", f"It must {demand}" if demand else message


def _shown(value: Any) -> str:
    if isinstance(value, Mapping | list):
        return "a table" if isinstance(value, Mapping) else f"a list of {len(value)}"
    if isinstance(value, int) and value.bit_length() > 64:
        return "an enormous number"
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 40 else f"{text[:40]}…"


def _nearest_key(model: type[BaseModel], path: _Path) -> str:
    name, keys = str(path[-1]), _section(model, path[:-1]).model_fields
    homes = [key for key in model.model_fields if name in _section(model, (key,)).model_fields]
    homes = [x for x in homes if _section(model, (x,)) is not model]
    if homes:
        return f"Move it to [{homes[0]}]"
    if name in model.model_fields:
        return "Move it to the top of the file, above the first table"
    near = _nearest(name, keys)
    return f"The nearest is {near}" if near else f"Use one of {', '.join(keys)}"


def _nearest(word: str, choices: Iterable[str]) -> str | None:
    by_lower = {choice.lower(): choice for choice in choices}
    word = word[:60].lower()
    close = difflib.get_close_matches(word, by_lower, 1)
    close = close or [
        x for x in by_lower if len(x) > 2 and len(word) > 2 and (x in word or word in x)
    ]
    return by_lower[close[0]] if close else None


def _description(model: type[BaseModel], path: _Path) -> str:
    own = descriptions(_section(model, path[:-1])).get(str(path[-1]))
    return own or " ".join((_section(model, path).__doc__ or "").split())


def _section(model: type[BaseModel], path: Sequence[str | int]) -> type[BaseModel]:
    """The model of the innermost table on this path."""
    for part in path:
        if field := model.model_fields.get(str(part)):
            model = next(_models(field.annotation), model)
    return model


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    for inner in get_args(annotation):
        yield from _models(inner)
    if (
        not get_args(annotation)
        and isinstance(annotation, type)
        and issubclass(annotation, BaseModel)
    ):
        yield annotation


S = TypeVar("S", bound=Section)
_TOO_DEEP = InputError("", f"it nests more than {_MOST_DEPTH} deep", "No spec needs that: check it")


def read_table(path: Path) -> dict[str, Any]:
    text = read_text(path, _MOST_BYTES)
    with blamed_on(path):
        table = _parsed(text.content)
        words = list(_words(table, "", 0))
        for key, word in words if text.is_guessed else ():
            _doubt_code_page(path, key, word)
    return table


def validate(model: type[S], table: Mapping[str, Any]) -> S:
    """The table as `model`. A validator's ValueError reads "cause. Remedy"."""
    try:
        return model.model_validate(table)
    except ValidationError as error:
        raise explain(error, model, table) from None


def _parsed(text: str) -> dict[str, Any]:
    # The parser's time grows as the square of a dotted key's length.
    if _LONG_DOTTED_KEY.search(text):
        raise _TOO_DEEP
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise _TOO_DEEP from None
    except ValueError as error:
        place = re.search(r"\(at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:200] if place else ""
        remedies = (remedy for slip, remedy in _SLIPS if re.search(slip, line.partition("#")[0]))
        quoted = f", in {line[:60]!r}" if line else ""
        cause = f"it is not valid TOML: {str(error)[:150]}{quoted}"
        repeated = "overwrite" in cause or "twice" in cause
        remedy = "Give each key once" if repeated else next(remedies, "Correct the syntax there")
        raise InputError("", cause, remedy) from None


def _words(value: Any, key: str, depth: int) -> Iterator[tuple[str, str]]:
    """Every text in the table, with its key."""
    if depth > _MOST_DEPTH:
        raise _TOO_DEEP
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _words(item, f"{key}.{name}".strip("."), depth + 1)
    elif isinstance(value, list):
        for item in value:
            yield from _words(item, key, depth + 1)


def _doubt_code_page(path: Path, key: str, word: str) -> None:
    """Western text has a few letters beyond ASCII. Other scripts, misread, are made of them."""
    if re.search(r"[^\x00-\x7f]{4}|\ufffd", word):
        cause = "the file is not in UTF-8, and its code page is not a Western one"
        raise InputError(key, cause, "Save it as UTF-8")
    if not word.isascii():
        note = "%s is not UTF-8, so %s is read as Windows-1252: %r"
        logging.getLogger(__name__).warning(note, path, key, word[:60])
