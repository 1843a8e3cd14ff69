"""`fixloop identify`: from a logged step response to a spec."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fixloop import InputError
from fixloop_cli.console import block, guarded, progress

if TYPE_CHECKING:
    from fixloop.identify.fit import Fit

_UNITS = {"time_constant": " s", "dead_time": " s", "natural_frequency": " rad/s"}
_OUTPUT = typer.Option(
    "--output", "-o", metavar="FILE", help="The spec.  [default: LOG's name.toml]"
)
_STEP = typer.Option(help="The step's size, if it is not logged.")
_AT = typer.Option(help="The step's time in s, if it is not logged.")


def _column(name: str, role: str) -> Any:
    return typer.Option(name, metavar="COLUMN", help=f"{role}, by heading or by number from 1.")


def identify(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A step response, such as a CSV.")],
    out: Annotated[Path | None, _OUTPUT] = None,
    order: Annotated[int | None, typer.Option(min=1, max=2, help="The model's order.")] = None,
    step: Annotated[float | None, _STEP] = None,
    at: Annotated[float | None, _AT] = None,
    time: Annotated[str | None, _column("--time", "The time")] = None,
    given: Annotated[str | None, _column("--input", "The input, or none")] = None,
    measured: Annotated[str | None, _column("--measured", "The measurement")] = None,
    time_unit: Annotated[str | None, typer.Option(help="ns, us, ms, s, min or h.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark: . or ,")] = None,
) -> None:
    """Fit a model to a logged step response, and write a spec that builds."""
    with guarded(log):
        from fixloop.identify import draft, fit
        from fixloop.identify.draft import to_png
        from fixloop.identify.log import Hints, first_step, read_log
        from fixloop_cli.new_spec import create, require_absent, write_spec

        if decimal not in (None, ".", ","):
            raise InputError("--decimal", f"{decimal!r} is no decimal mark", "Give . or ,")
        samples = read_log(log, Hints(time, given, measured, time_unit, decimal))
        spec = out or Path(f"{log.stem}.toml")
        picture = spec.parent / f"{spec.stem}-fit.png"
        require_absent(spec, picture)
        response = first_step(samples, step, at)
        model, notes = fit.fit(response, order), [*samples.notes, *response.notes]
        lines = [*_figures(model), ("Read as", "\n".join(notes))]
        print(block(f"A model of order {model.order}, fitted to one log (measured)", lines))
        with progress() as budget:
            text = draft.draft_spec(samples, model, notes, budget)
        image = to_png(samples, response, model)
        write_spec(spec, text)
        create(picture, image)
        print(f"Wrote {spec} and {picture}. Check both, then: fixloop run {spec}")


def _figures(model: "Fit") -> Iterator[tuple[str, str]]:
    figures = (
        f"{name} = {x.value:.4g}{_UNITS.get(name, '')}, from {x.low:.4g} to {x.high:.4g}"
        for name, x in model.parameters.items()
    )
    yield "Fit", "\n".join(figures)
    height = model.size * model.parameters["gain"].value
    yield "Response", f"{height:.4g}, starting at {model.start:.4g} s; rms error {model.misfit:.3g}"
