"""How commands show progress, failure and blocks of text. `verify` loads this, so it is plain."""

import logging
import re
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from fixloop import FixloopError, Refusal
from fixloop.files.text import blamed_on
from fixloop_cli.signals import INTERRUPTED

if TYPE_CHECKING:
    from fixloop.optimize import Budget
    from fixloop.report.document import Claim
    from fixloop.report.scorecard import Scorecard

_CTRL_C_STATUS = 130  # as a shell reports a command that SIGINT ended
_SECONDS_BETWEEN_LINES = 3.0  # often enough to show life, and no line at all for a quick build
_WIDTH = 80  # columns
_MARGIN = " " * 15  # that of a block's text, which leaves 12 columns for a label
_GLUE = "\N{NO-BREAK SPACE}"


def block(title: str, rows: Iterable[tuple[str, str]]) -> str:
    """A title over rows of a label and its text, wrapped to the screen."""
    lines = [wrapped(title)]
    for label, text in rows:
        indent = f"  {label} ".ljust(len(_MARGIN))
        wrapper = textwrap.TextWrapper(_WIDTH, indent, _MARGIN, break_on_hyphens=False)
        for paragraph in _glued(text).splitlines():
            lines += wrapper.wrap(paragraph)
            wrapper.initial_indent = _MARGIN
    return "\n".join(lines).replace(_GLUE, " ")


def wrapped(text: str, indent: str = "") -> str:
    """A paragraph, wrapped to the screen."""
    wrapper = textwrap.TextWrapper(_WIDTH, indent, indent, break_on_hyphens=False)
    return wrapper.fill(_glued(text)).replace(_GLUE, " ")


def _glued(text: str) -> str:
    """A figure stays on one line with its %, and a symbol with its value."""
    return re.sub(r" %| [=≤≥] |(?<=Re) (?=s)", lambda x: x[0].replace(" ", _GLUE), text)


def score_table(card: "Scorecard") -> str:
    """The requirements in aligned columns, over their note."""
    table = card.table()
    at = table.marks_at
    marked = zip([table.head, *table.rows], ["", *table.marks], strict=True)
    rows = [[*row[:at], mark, *row[at:]] for row, mark in marked]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [f"  {'  '.join(map(str.ljust, row, widths))}".rstrip() for row in rows]
    return "\n".join([*lines, wrapped(card.note, "  ")]).replace(_GLUE, " ")


def claim_blocks(claims: Iterable["Claim"]) -> str:
    """One block to each heading."""
    groups = groupby(claims, lambda x: x.heading)
    return "\n".join(block(title, ((x.name, x.statement) for x in xs)) for title, xs in groups)


def warning_blocks(warnings: Sequence[str]) -> Iterator[str]:
    """A block that numbers the warnings, if there are any."""
    if warnings:
        yield block("Warnings", ((f"{k}.", x) for k, x in enumerate(warnings, 1)))


@contextmanager
def guarded(file: Path | None = None) -> Iterator[None]:
    """Turns a failure into one message and an exit status. Bad input is blamed on `file`."""
    try:
        with _folder_notes_shown(), blamed_on(file):
            yield
    except FixloopError as error:
        print(f"{'Refused' if isinstance(error, Refusal) else 'Error'}: {error}", file=sys.stderr)
        raise typer.Exit(error.exit_status) from None
    except KeyboardInterrupt:
        print(INTERRUPTED, file=sys.stderr)
        raise typer.Exit(_CTRL_C_STATUS) from None


@contextmanager
def _folder_notes_shown() -> Iterator[None]:
    """Such as where an edited file was kept, whatever else has been made of logging."""
    logger, handler = logging.getLogger("fixloop.files"), _StandardError()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


class _StandardError(logging.Handler):
    """It looks the stream up each time, since a spinner puts its own in that place."""

    def emit(self, record: logging.LogRecord) -> None:
        """Prints the message alone."""
        print(record.getMessage(), file=sys.stderr, flush=True)


@contextmanager
def progress(time_limit: float | None = None) -> Iterator["Budget"]:
    """A spinner on a terminal. In a log, a line every few seconds. The limit is in s."""
    from fixloop.optimize import Budget

    budget = Budget() if time_limit is None else Budget().within(time_limit)
    if not sys.stderr.isatty():
        yield replace(budget, report=_Lines())
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("Starting") as status:
        yield replace(budget, report=lambda message: status.update(Text(message)))


class _Lines:
    def __init__(self) -> None:
        self._start = self._last = time.monotonic()

    def __call__(self, message: str) -> None:
        now = time.monotonic()
        if now - self._last >= _SECONDS_BETWEEN_LINES:
            print(f"[{now - self._start:4.0f} s] {message}", file=sys.stderr, flush=True)
            self._last = now
