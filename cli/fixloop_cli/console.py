"""How commands report progress and failure."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import typer

from fixloop import FixloopError, Refusal
from fixloop.files.text import blamed_on
from fixloop.optimize import Budget
from fixloop_cli.signals import INTERRUPTED

_CTRL_C_STATUS = 130
_SECONDS_BETWEEN_LINES = 3.0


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
        print(record.getMessage(), file=sys.stderr, flush=True)


@contextmanager
def progress() -> Iterator[Budget]:
    """A spinner on a terminal. Elsewhere, as in a log, a line every few seconds."""
    if not sys.stderr.isatty():
        yield Budget(report=_Lines())
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("Starting") as status:
        yield Budget(report=lambda message: status.update(Text(message)))


class _Lines:
    def __init__(self) -> None:
        self._start = self._last = time.monotonic()

    def __call__(self, message: str) -> None:
        now = time.monotonic()
        if now - self._last >= _SECONDS_BETWEEN_LINES:
            print(f"[{now - self._start:4.0f} s] {message}", file=sys.stderr, flush=True)
            self._last = now
