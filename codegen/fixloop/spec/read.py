"""Reads a spec file, validates its tables, and words every fault as key, cause and remedy."""

import difflib
import logging
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self, TypeAlias, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from fixloop import FixloopError, InputError
from fixloop.files.text import MOST_SPEC_BYTES, blamed_on, read_text
from fixloop.spec.section import descriptions

S = TypeVar("S", bound=BaseModel)
_Path: TypeAlias = tuple[str | int, ...]

_MOST_ERRORS = 30  # about a screen; a long matrix of text would give thousands
_MOST_CHOICES = 6  # a longer list of keys helps less than the reference does
_MOST_DEPTH = 16  # the deepest key of a spec is at 6
_TOO_DEEP = ("", f"it nests more than {_MOST_DEPTH} deep", "No spec needs that: check it")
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
_KINDS = {
    "bool_type": "true or false",
    "dict_type": "a table",
    "float_type": "a number",
    "int_type": "a whole number",
    "list_type": "a list, in square brackets",
    "model_type": "a table",
    "string_type": "text, in quotes",
}


def read_table(path: Path) -> dict[str, Any]:
    """A TOML file as nested dictionaries."""
    text = read_text(path, MOST_SPEC_BYTES)
    with blamed_on(path):
        table = _parsed(text.content)
        words = list(_words(table, "", 0))
        for key, word in words if text.is_guessed else ():
            _check_code_page(path, key, word)
    return table


class Faults:
    """Gathers the errors of several checks, so that a user sees them all in one run.

    On leaving a `with` block, it raises the first error, which has the rest as its `others`.
    """

    def __init__(self) -> None:
        self._errors: dict[str, InputError] = {}  # the first of each key

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._errors and (error is None or isinstance(error, FixloopError)):
            first, *others = self._errors.values()
            first.others = others[: _MOST_ERRORS - 1]
            raise first from None

    def add(self, key: str, cause: str, remedy: str) -> None:
        """Notes an error."""
        self._errors.setdefault(key, InputError(key, cause, remedy))

    @contextmanager
    def noted(self, but_for: Iterable[str] = ()) -> Iterator[None]:
        """Notes the errors of a block, and goes on after it. Those under these keys are known."""
        try:
            yield
        except InputError as first:
            for error in (first, *first.others):
                if not any(_is_under(error.key, key) for key in but_for):
                    self._errors.setdefault(error.key, error)

    def any_under(self, *keys: str) -> bool:
        """Whether an error so far is about one of these keys, or about something in it."""
        return any(_is_under(known, key) for known in self._errors for key in keys)


def validate(model: type[S], table: Any, key: str = "") -> S:
    """The table as `model`, or an InputError with every fault in it.

    The table stands under `key`, if it is not a whole spec. A validator's ValueError reads
    "cause. Remedy".
    """
    with Faults() as faults:
        try:
            valid = model.model_validate(table)
        except ValidationError as error:
            for path, fault in _distinct_faults(error, model, table):
                name = f"{key}.{_dotted(path)}".strip(".")
                faults.add(name, *_explain(fault, path, model))
                meant = _meant(path, model) if fault["type"] == "extra_forbidden" else None
                if meant and isinstance(fault["input"], Mapping) and _is_table(model, meant):
                    with faults.noted():  # a table with a misspelt name has its own faults
                        validate(_section(model, meant), fault["input"], name)
    return valid


def nearest(word: str, choices: Iterable[str]) -> str | None:
    """The choice that this word most likely stands for, if any is close."""
    by_lower = {choice.lower(): choice for choice in choices}
    word = word[:60].lower()
    parts = (x for x in by_lower if min(len(x), len(word)) > 2 and (x in word or word in x))
    words = [x for x in by_lower if len(x) > 1 or x == word]  # one letter is near to anything
    close = [*difflib.get_close_matches(word, words, 1), *parts]
    return by_lower[close[0]] if close else None


def advise_choice(word: str, choices: Sequence[str]) -> str:
    """The remedy for a value that is none of these."""
    names = ", ".join(f'"{choice}"' for choice in choices)
    near = nearest(word, choices)
    return f'Use "{near}", the nearest of {names}' if near else f"Use {names}"


def _is_under(key: str, table: str) -> bool:
    return f"{key}.".startswith((f"{table}.", f"{table}["))


def _distinct_faults(
    error: ValidationError, model: type[BaseModel], table: Any
) -> Iterator[tuple[_Path, ErrorDetails]]:
    """One fault to each mistake, in the order of the model's keys."""
    found = [(_path(x, table), x) for x in error.errors(include_url=False)[: 10 * _MOST_ERRORS]]
    # A misspelt or misplaced key also leaves the right one missing.
    meant = [_meant(path, model) for path, fault in found if fault["type"] == "extra_forbidden"]
    for path, fault in found:
        # Each member of a union reports apart. The one meant got furthest, or is of the right type.
        rivals = [x for x in found if x[0][: len(path)] == path]
        best = max(rivals, key=lambda x: (x[1]["type"] not in _KINDS, len(x[0])))
        is_misspelt = fault["type"] == "missing" and path in meant
        if best[1] is fault and not is_misspelt:
            yield path, fault


def _path(fault: ErrorDetails, table: Any) -> _Path:
    """The keys of the user's own table: pydantic adds the names of a union's members."""
    path: list[str | int] = []
    for part in fault["loc"]:
        in_list = isinstance(table, list) and isinstance(part, int) and part < len(table)
        if in_list or (isinstance(table, Mapping) and part in table):
            path.append(part)
            table = table[part]
    return (*path, fault["loc"][-1]) if fault["type"] == "missing" else tuple(path)


def _explain(fault: ErrorDetails, path: _Path, model: type[BaseModel]) -> tuple[str, str]:
    """The cause and the remedy."""
    kind, given, message = fault["type"], _shown(fault["input"]), fault["msg"]
    if kind == "extra_forbidden":
        return "there is no such key", _advise_key(path, model)
    if kind == "missing":
        own = descriptions(_section(model, path[:-1])).get(str(path[-1]))
        return "it is missing", f"Add it. {own or (_section(model, path).__doc__ or '').strip()}"
    if kind == "value_error":
        return split_message(message.removeprefix("Value error, "))
    if kind == "list_type" and len(path) == 1 and _is_table(model, path):
        return f"it is {given}", f"Head each of these tables [[{path[0]}]]"
    if kind in _KINDS:
        return f"it is {given}", f"Write {_KINDS[kind]}"
    if kind == "literal_error":
        expected = str(fault.get("ctx", {})["expected"])
        words = expected.split("'")[1::2]
        remedy = advise_choice(str(fault["input"]), words) if words else f"Use {expected}"
        return f"{given} is unknown", remedy
    demand = message.partition(" should ")[2].replace(" after validation", "")
    return f"it is {given}", f"It must {demand}" if demand else message


def split_message(message: str) -> tuple[str, str]:
    """The cause and the remedy in a validator's "cause. Remedy"."""
    cause, _, remedy = message.rpartition(". ")
    return (cause, remedy) if cause else (remedy, "Correct it")


def _shown(value: Any) -> str:
    if isinstance(value, Mapping | list):
        return "a table" if isinstance(value, Mapping) else f"a list of {len(value)}"
    if isinstance(value, int) and value.bit_length() > 64:
        return "an enormous number"
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 40 else f"{text[:40]}…"


def _advise_key(path: _Path, model: type[BaseModel]) -> str:
    """The remedy for a key that its table does not have."""
    meant, keys = _meant(path, model), _section(model, path[:-1]).model_fields
    if meant is None:
        is_short = len(keys) <= _MOST_CHOICES
        return f"Use one of {', '.join(keys)}" if is_short else "Remove it, or see the reference"
    if meant[-1] != path[-1]:
        return f"The nearest is {meant[-1] if meant[:-1] == path[:-1] else _dotted(meant)}"
    if len(meant) == 1:
        return "Move it to the top of the file, above the first table"
    return f"Move it to [{_dotted(meant[:-1])}]"


def _meant(path: _Path, model: type[BaseModel]) -> _Path | None:
    """What an unknown key stands for: itself in another table, or the nearest key in any."""
    name, own = str(path[-1]), path[:-1]
    inner = [(*place, key) for place in (own, ()) for key in _section(model, place).model_fields]
    tables = [own, *(x for x in inner if _is_table(model, x)), ()]
    places = {key: (*x, key) for x in reversed(tables) for key in _section(model, x).model_fields}
    near = name if name in places else nearest(name, _section(model, own).model_fields)
    return places.get(near or nearest(name, places if not own else ()) or "")


def _dotted(path: _Path) -> str:
    return "".join(f"[{x}]" if isinstance(x, int) else f".{x[:60]}" for x in path).lstrip(".")


def _is_table(model: type[BaseModel], path: _Path) -> bool:
    return _section(model, path) is not _section(model, path[:-1])


def _section(model: type[BaseModel], path: _Path) -> type[BaseModel]:
    """The model of the innermost table on this path."""
    for key in (x for x in path if isinstance(x, str)):
        field = model.model_fields.get(key)
        named_by_user = model.__annotations__.get("__pydantic_extra__")
        model = next(_models(field.annotation if field else named_by_user), model)
    return model


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _models(inner)


def _parsed(text: str) -> dict[str, Any]:
    # The parser's time grows as the square of a dotted key's length.
    if _LONG_DOTTED_KEY.search(text):
        raise InputError(*_TOO_DEEP)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(*_TOO_DEEP) from None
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
        raise InputError(*_TOO_DEEP)
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _words(item, f"{key}.{name}".strip("."), depth + 1)
    elif isinstance(value, list):
        for item in value:
            yield from _words(item, key, depth + 1)


def _check_code_page(path: Path, key: str, word: str) -> None:
    """Western text has a few letters beyond ASCII. Other scripts, misread, are made of them."""
    if re.search(r"[^\x00-\x7f]{4}|\ufffd", word):
        cause = "the file is not in UTF-8, and its code page is not a Western one"
        raise InputError(key, cause, "Save it as UTF-8")
    if not word.isascii():
        note = "%s is not UTF-8, so %s is read as Windows-1252: %r"
        logging.getLogger(__name__).warning(note, path, key, word[:60])
