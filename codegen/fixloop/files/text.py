"""Text files, however they were saved, and the place in one that an error is about."""

import codecs
import itertools
import math
import re
import tomllib
from collections import deque
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from fixloop import InputError

# The longer marks first: that of UTF-32 begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_SAVE_AS = "Save it as plain text, in UTF-8"
MOST_SPEC_BYTES = 4_000_000
# A string of any of TOML's four kinds, a comment, a bare word or number, or any one character.
_TOML_TOKEN = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}|"(?:\\.|[^"\\])*"' r"|'''.*?'{3,5}|'[^']*'|#[^\n]*|[\w-]+|[^ \t]",
    re.DOTALL,
)


@dataclass(frozen=True)
class DecodedText:
    """The contents of a text file."""

    content: str  # its lines end in \n
    is_guessed: bool  # it was in some 8-bit code page, and Windows-1252 was assumed


def require_file(path: Path, most_bytes: int) -> None:
    """Raises InputError unless this is an ordinary file of at most so many bytes."""
    try:
        if not path.is_file():
            cause = "it is not an ordinary file" if path.exists() else "there is no such file"
            raise InputError("", cause, "Check the path", path)
        size = path.stat().st_size
    except (OSError, ValueError):
        raise InputError("", "the path cannot be opened", "Check it", path) from None
    if size > most_bytes:
        cause = f"it has {size / 1e6:.3g} MB, and the limit is {most_bytes / 1e6:g} MB"
        raise InputError("", cause, "Keep only what is needed", path)


def read_text(path: Path, most_bytes: int) -> DecodedText:
    """The file in whichever Unicode encoding it has, or else in Windows-1252."""
    require_file(path, most_bytes)
    try:
        data = path.read_bytes()
    except OSError as error:
        cause = f"it cannot be read ({error.strerror})"
        raise InputError("", cause, "Check its permissions", path) from None
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "replace" if encoding == "cp1252" else "strict")
    except UnicodeDecodeError:
        raise InputError("", f"it is damaged {encoding.upper()}", _SAVE_AS, path) from None
    if "\0" in text:
        raise InputError("", "it is not a text file", _SAVE_AS, path)
    # Ctrl-Z ends a file for some old tools, and marks are left where files were joined.
    text = text.removesuffix("\x1a").replace("\ufeff", "")
    return DecodedText(text.replace("\r\n", "\n").replace("\r", "\n"), encoding == "cp1252")


def _encoding(data: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return encoding
    even, odd = data[:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


@contextmanager
def blamed_on(file: Path | None, replaced: Collection[str] = ()) -> Iterator[None]:
    """Bad input found inside is in this file, unless it names another.

    If the file is TOML, each error gets the line of its key, or else of the nearest table around
    it. The top-level keys in `replaced` had their values from elsewhere, and get no line.
    """
    try:
        yield
    except InputError as raised:
        if file is None:
            raise
        errors = [raised, *raised.others]
        unplaced = [x for x in errors if x.key and x.file is None]
        lines = _lines_in(file) if unplaced else {}
        for error in unplaced:
            tables = [error.key[: end.start()] for end in re.finditer(r"[.[]|$", error.key)]
            if tables[0] not in replaced:
                error.line = next((lines[x] for x in reversed(tables) if x in lines), None)
        raised.others = []
        first, *others = sorted(errors, key=lambda x: x.line or math.inf)
        first.others = others
        raise first.in_file(file) from None


def _lines_in(file: Path) -> dict[str, int]:
    with suppress(InputError, ValueError, RecursionError):
        text = read_text(file, MOST_SPEC_BYTES).content
        tomllib.loads(text)
        return _KeyLines(text).lines
    return {}


class _KeyLines:
    """Finds the line on which each key and each item of valid TOML begins. tomllib does not say."""

    def __init__(self, toml: str) -> None:
        self.lines: dict[str, int] = {}  # by paths such as "scenario[0].check[1].peak"
        self._tokens: deque[str] = deque(x for x in _TOML_TOKEN.findall(toml + "\n") if x[0] != "#")
        self._line = 1
        self._last_table: dict[str, int] = {}  # the index so far in each [[array of tables]]
        table = ""
        while self._skip("\n"):
            if self._tokens[0] == "[":
                table = self._header()
            else:
                self._value(self._key(table))

    def _take(self) -> str:
        self._line += self._tokens[0].count("\n")
        return self._tokens.popleft()

    def _skip(self, *separators: str) -> bool:
        """Passes over these tokens, and says whether any other is left."""
        while self._tokens and self._tokens[0] in separators:
            self._take()
        return bool(self._tokens)

    def _header(self) -> str:
        is_array = self._tokens[1] == "["
        self._skip("[")
        path = self._key("")
        self._skip("]")
        if is_array:
            self._last_table[path] = self._last_table.get(path, -1) + 1
            path += f"[{self._last_table[path]}]"
            self.lines[path] = self._line
        return path

    def _key(self, path: str) -> str:
        """Reads a dotted key, and the sign that ends it."""
        name: str = next(iter(tomllib.loads(f"{self._take()} = 0")))
        path = f"{path}.{name}".removeprefix(".")
        self.lines.setdefault(path, self._line)
        if self._take() != ".":
            return path
        return self._key(f"{path}[{self._last_table[path]}]" if path in self._last_table else path)

    def _value(self, path: str) -> None:
        self.lines.setdefault(path, self._line)
        opening = self._take()
        if opening not in ("[", "{"):
            while self._tokens[0] not in (",", "]", "}", "\n"):  # the rest of a number or a date
                self._take()
            return
        index = itertools.count()
        while self._skip(",", "\n") and self._tokens[0] not in ("]", "}"):
            self._value(self._key(path) if opening == "{" else f"{path}[{next(index)}]")
        self._take()


def data_folder(name: Literal["templates", "firmware", "examples"]) -> Path:
    """Where the files of that kind lie, in a wheel or in a checkout."""
    package = Path(__file__).resolve().parents[1]
    in_checkout = package.parent.name == "codegen"
    return package.parents[1] / name if in_checkout else package / "data" / name
