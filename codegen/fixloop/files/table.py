"""A table of numbers in a text file, as loggers and spreadsheets write it.

Nothing is assumed of its layout. The delimiter is the first that splits most lines into rows of one
width with numbers in them. The headings are the last words above those rows, and each column's
decimal mark is told from its own numbers. Where two readings are possible, the user is asked.
"""

import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from fixloop import InputError
from fixloop.files.text import read_text
from fixloop.lti import Vector

_MOST_BYTES = 50_000_000  # the whole table is held in memory, cell by cell
_LONGEST_LINE = 2000  # characters; a longer line holds a whole series, or is no table
FEWEST_ROWS = 10  # twice the unknowns of a fit
_MOST_SKIPPED = 0.05  # the share of lines among the data that may be something else
_DELIMITERS = ("\t", ";", "|", ",", " ")
_GAPS = {"", "nan", "na", "n/a", "null", "-"}
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_CLOCK = re.compile(r"(?:\d{4}-\d\d-\d\d[T ])?\d\d?:\d\d:\d\d[\d.,Z:+-]*", re.ASCII)
_PLAIN = str.maketrans({"−": "-", "\u00a0": "", "\u202f": "", "'": "", "’": ""})


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table. As text, it is how a message names it."""

    number: int  # from 1
    heading: str  # "" if there is no header
    values: Vector  # NaN where a cell holds no number
    is_clock: bool  # times of day, or dates, which are given here in seconds

    def __str__(self) -> str:
        return self.heading[:40] or f"column {self.number}"


@dataclass(frozen=True, eq=False)
class ColumnTable:
    """What a file holds."""

    columns: tuple[Column, ...]  # those that hold numbers
    lines: Vector  # each row's line in the file
    skipped: int  # lines among the data that are no rows of it


def read_columns(path: Path, decimal: str | None = None) -> ColumnTable:
    """`decimal` is "." or ","; by default the numbers themselves must tell.

    The caller puts the file's name on any InputError, with `blamed_on`.
    """
    lines = [x.strip(" ") for x in read_text(path, _MOST_BYTES).content.split("\n")]
    if max(map(len, lines)) > _LONGEST_LINE:
        cause = f"a line has more than {_LONGEST_LINE} characters"
        raise InputError("", cause, "Give a table with one sample to a line")
    delimiter, width = _layout(lines)
    rows = [_cells(line, delimiter) for line in lines]
    kept = [k for k, row in enumerate(rows) if len(row) == width and _is_data(row)]
    skipped = sorted({k for k in range(kept[0], kept[-1]) if any(rows[k])}.difference(kept))
    if len(skipped) > _MOST_SKIPPED * len(kept):
        example = lines[skipped[0]][:40]
        cause = f"{len(skipped)} lines are not rows of {width} cells, such as {example!r}"
        raise InputError(f"line {skipped[0] + 1}", cause, "Remove or correct them")
    headings = _headings(rows[: kept[0]], width, delimiter)
    cells = zip(*(rows[k] for k in kept), strict=True)
    columns = (_column(j + 1, headings[j], x, decimal) for j, x in enumerate(cells))
    numeric = tuple(x for x in columns if np.isfinite(x.values).mean() > 0.5)
    return ColumnTable(numeric, np.array(kept) + 1.0, len(skipped))


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def _is_data(row: Sequence[str]) -> bool:
    """Whether it has two numbers, or else a time and gaps for the values."""
    found = (_NUMBER.fullmatch(x.translate(_PLAIN)) or _CLOCK.fullmatch(x) for x in row)
    if sum(map(bool, found)) >= 2:
        return True
    return len(row) > 1 and bool(_NUMBER.fullmatch(row[0])) and {*map(str.lower, row[1:])} <= _GAPS


def _layout(lines: Sequence[str]) -> tuple[str, int]:
    """The delimiter, and how many cells a row has."""
    filled = [line for line in lines if line]
    sample = filled[:: len(filled) // 300 + 1]
    for delimiter in _DELIMITERS:
        rows = (_cells(line, delimiter) for line in sample)
        widths = Counter(len(row) for row in rows if _is_data(row)).most_common(1)
        if widths and widths[0][1] >= max(FEWEST_ROWS, len(sample) / 4):
            return delimiter, widths[0][0]
    cause = f"it has no {FEWEST_ROWS} rows with a time and a value"
    raise InputError("", cause, "Give one sample to a line, such as 0.01,12.5")


def _headings(above: Sequence[list[str]], width: int, delimiter: str) -> list[str]:
    """From the last line above the data, and the one before if the last holds only units."""
    rows = [x for x in above if sum(map(bool, x)) > 1 and not any(map(_NUMBER.fullmatch, x))]
    last = [rows[-1][0].lstrip("#%/ "), *rows[-1][1:]] if rows else [""] * width
    if delimiter == "," and len(last) < width and re.match(r"(?i)t(ime|\b|_)", last[0]):
        cause = f"the header has {len(last)} cells and the rows {width}, so some commas are decimal"
        raise InputError("", cause, "Save it with semicolons between the cells")
    if len(last) != width:
        return [""] * width
    units = [cell.strip("()[]") for cell in last]
    if len(rows) > 1 and len(rows[-2]) == width and {"s", "ms", "us", "µs", "min"} & set(units):
        return [f"{name} ({unit})" for name, unit in zip(rows[-2], units, strict=True)]
    return last


def _column(number: int, heading: str, cells: Sequence[str], decimal: str | None) -> Column:
    if _CLOCK.fullmatch(cells[0]):
        return Column(number, heading, np.array([_seconds(x) for x in cells]), is_clock=True)
    cells = [x if _NUMBER.fullmatch(x := cell.translate(_PLAIN)) else "nan" for cell in cells]
    mark = decimal or _decimal_mark(cells)
    if mark is None:
        example = next(x for x in reversed(cells) if re.search("[.,]", x))
        cause = f"in numbers such as {example}, the mark may be decimal or may group thousands"
        remedy = "Give the decimal mark, as --decimal . or --decimal ,"
        raise InputError(heading[:40] or f"column {number}", cause, remedy)
    plain = str.maketrans({".": "", ",": "."} if mark == "," else {",": ""})
    return Column(number, heading, np.array([_float(x.translate(plain)) for x in cells]), False)


def _decimal_mark(cells: Sequence[str]) -> str | None:
    """None if the cells allow two readings."""
    marked = [x for x in cells if "." in x or "," in x]
    last_marks = {x[max(x.rfind("."), x.rfind(","))] for x in marked if not _GROUPED.fullmatch(x)}
    if last_marks:
        return last_marks.pop() if len(last_marks) == 1 else None
    # All look like 1,024. Beside a 999, that is more likely a thousand and twenty-four.
    if any(x.lstrip("-+").isdigit() and len(x.lstrip("-+")) == 3 for x in cells) and marked:
        return None
    return "," if any("," in x for x in marked) else "."


def _float(text: str) -> float:
    with suppress(ValueError):
        return value if math.isfinite(value := float(text)) else math.nan
    return math.nan


def _seconds(text: str) -> float:
    """A time of day, or a date with one, in s. With no zone it is taken as UTC."""
    dated = text if text[4:5] == "-" else f"2000-01-01T{'0' * (text[1:2] == ':')}{text}"
    with suppress(ValueError):
        moment = datetime.fromisoformat(dated)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return math.nan
