"""Finds the templates, firmware and examples, in a wheel or in a checkout.

The one Jinja environment. An undefined name is an error, and HTML is escaped.
"""

from functools import cache
from pathlib import Path
from typing import Literal

from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template, select_autoescape


def data_folder(name: Literal["templates", "firmware", "examples"]) -> Path:
    package = Path(__file__).resolve().parents[1]
    in_checkout = package.parent.name == "codegen"
    return package.parents[1] / name if in_checkout else package / "data" / name


@cache
def _environment() -> Environment:
    return Environment(
        loader=FileSystemLoader(data_folder("templates")),
        autoescape=select_autoescape(["html", "html.j2", "html.jinja"]),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def template(path: str) -> Template:
    """The template at this path under `templates/`, such as "c/controller.h.j2"."""
    return _environment().get_template(path)
