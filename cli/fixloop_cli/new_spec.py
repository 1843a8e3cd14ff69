"""Writes a spec that is the user's to edit, and so is never overwritten."""

import os
from contextlib import suppress
from pathlib import Path

from fixloop import InputError
from fixloop.spec.job import SCHEMA_FILE, SCHEMA_LINE, schema_text


def write_spec(path: Path, text: str) -> None:
    """Also puts the schema beside it, unless one is there."""
    create(path, (SCHEMA_LINE + text).encode())
    with suppress(InputError):
        create(path.with_name(SCHEMA_FILE), schema_text().encode())


def require_absent(*paths: Path) -> None:
    """Raises InputError if any of them exists, even as a broken link."""
    for path in paths:
        if os.path.lexists(path):
            raise InputError("", "it exists already", "Move it, or choose another with -o", path)


def create(path: Path, data: bytes) -> None:
    """A new file, whole or not at all."""
    try:
        require_absent(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            try:
                file.write(data)
                file.flush()
            except BaseException:
                path.unlink()
                raise
    except OSError as error:
        cause = f"it cannot be written ({error.strerror})"
        raise InputError("", cause, "Choose another with -o", path) from None
