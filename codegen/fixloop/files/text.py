"""Text files, however they were saved."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from fixloop import InputError

# The longer marks first: that of UTF-32 begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SAVE_AS = "Save it as plain text, in UTF-8"


@dataclass(frozen=True)
class DecodedText:
    content: str  # its lines end in \n
    is_guessed: bool  # it was in some 8-bit code page, and Windows-1252 was assumed


def require_file(path: Path, most_bytes: int) -> None:
    """Raises InputError unless this is an ordinary file of a bearable size."""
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
    for mark, encoding in _MARKS:
        if data.startswith(mark):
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
def blamed_on(file: Path | None) -> Iterator[None]:
    """Bad input found inside is in this file, unless it names another."""
    try:
        yield
    except InputError as error:
        raise (error.in_file(file) if file else error) from None


def data_folder(name: Literal["templates", "firmware", "examples"]) -> Path:
    package = Path(__file__).resolve().parents[1]
    in_checkout = package.parent.name == "codegen"
    return package.parents[1] / name if in_checkout else package / "data" / name
