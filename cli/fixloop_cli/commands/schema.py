"""`fixloop schema`: the JSON Schema of a spec."""

from fixloop_cli.console import guarded


def schema() -> None:
    """Print the JSON Schema of a spec, for editors."""
    with guarded():
        from fixloop.spec.job import schema_text

        print(schema_text(), end="")
