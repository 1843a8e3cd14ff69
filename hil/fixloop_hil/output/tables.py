"""Traces and other rows as CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable

import numpy as np

from fixloop_hil.scenarios.trace import Trace

_ROWS_AT_ONCE = 10_000  # formatting in blocks is quick, and takes little memory


def csv_row(cells: Iterable[object]) -> str:
    """A line in which no text can be taken for a formula by a spreadsheet."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(map(_inert, cells))
    return line.getvalue()


def _inert(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = " ".join(cell.split()).replace(";", ",")  # some spreadsheets split cells at ;
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def trace_csv(trace: Trace) -> bytes:
    """One row to each sample. Eleven digits tell one count of a 32-bit signal from the next."""
    names = [f"{x.name} [{x.unit}]" if x.unit else x.name for x in trace.curves]
    columns = [trace.time, *(curve.values for curve in trace.curves)]
    row = ",".join(["%.11g"] * len(columns)) + "\n"
    file = io.BytesIO()
    file.write(csv_row(["time [s]", *names]).encode())
    for first in range(0, len(columns[0]), _ROWS_AT_ONCE):
        block = np.column_stack([column[first : first + _ROWS_AT_ONCE] for column in columns])
        file.write((row * len(block) % tuple(block.ravel().tolist())).encode())
    return file.getvalue()
