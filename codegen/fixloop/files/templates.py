"""The one Jinja environment. An undefined name is an error, and HTML is escaped."""

from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template, select_autoescape

from fixloop.files.text import data_folder

_ENVIRONMENT = Environment(
    loader=FileSystemLoader(data_folder("templates")),
    autoescape=select_autoescape(["html", "html.j2", "html.jinja"]),
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)


def template(path: str) -> Template:
    """The template at this path under `templates/`, such as "c/controller.h.j2"."""
    return _ENVIRONMENT.get_template(path)
