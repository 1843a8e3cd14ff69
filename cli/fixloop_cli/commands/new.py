"""`fixloop new`: a copy of an example, to edit."""

import difflib
from pathlib import Path
from typing import Annotated

import typer

from fixloop import InputError
from fixloop.files.text import data_folder
from fixloop_cli.console import guarded


def new(
    example: Annotated[
        str | None, typer.Argument(metavar="[EXAMPLE]", help="With none, they are listed.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="[default: EXAMPLE.toml]"),
    ] = None,
) -> None:
    """Start a commented spec from an example."""
    with guarded():
        examples = {x.stem: x for x in sorted(data_folder("examples").glob("*.toml"))}
        if example is None:
            print(_listing(examples))
            return
        name = example.removesuffix(".toml")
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
    lines = (
        f"  {name:<{width}}  {path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}"
        for name, path in examples.items()
    )
    return "\n".join(["Choose one, as in `fixloop new speed-pi`:", *lines])
