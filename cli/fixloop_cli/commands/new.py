"""`fixloop new`: a spec for a job, or a copy of another example, to edit."""

import difflib
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from fixloop import InputError
from fixloop.files.text import data_folder
from fixloop_cli.console import guarded

# The examples to start from, in the order of the listing. The others each show a method or a key.
JOBS = ("current-loop", "speed-loop", "position-servo", "heater", "buck-converter", "levitation")
_WIDTH = 80  # columns


def new(
    example: Annotated[
        str | None, typer.Argument(metavar="[EXAMPLE]", help="With none, they are listed.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="[default: EXAMPLE.toml]"),
    ] = None,
) -> None:
    """Start a commented spec for a job, such as heater, or from another example."""
    with guarded():
        examples = {x.stem: x for x in sorted(data_folder("examples").glob("*.toml"))}
        if example is None:
            print(_listing(examples))
            return
        name = "-".join(example.removesuffix(".toml").lower().split())
        if name not in examples:
            near = difflib.get_close_matches(name, examples, 1, 0.4)
            remedy = f"The nearest is {near[0]}. " if near else ""
            raise InputError(
                "", f"there is no example {name!r}", f"{remedy}`fixloop new` lists them"
            )
        from fixloop_cli.new_spec import write_spec

        path = out or Path(examples[name].name)
        write_spec(path, examples[name].read_text(encoding="utf-8"))
        command = "analyze" if name.startswith("analyze-") else "run"
        print(f"Wrote {path}. Edit it, then: fixloop {command} {path}")


def _listing(examples: dict[str, Path]) -> str:
    width = max(map(len, examples))

    def entry(name: str) -> str:
        summary = examples[name].read_text(encoding="utf-8").splitlines()[0].lstrip("# ")
        first = f"  {name:<{width}}  "
        return textwrap.fill(
            summary, _WIDTH, initial_indent=first, subsequent_indent=" " * len(first)
        )

    lines = ["Choose your job, as in `fixloop new heater`:", *map(entry, JOBS)]
    lines += ["Other examples, of drives, methods and keys:"]
    return "\n".join([*lines, *(entry(name) for name in examples if name not in JOBS)])
