"""A drive's result as a screen of text."""

from collections.abc import Iterator, Mapping
from typing import Any

from fixloop.report.claims import DRIVE_CONDITIONS
from fixloop.report.document import percent
from fixloop.report.loop import but_for
from fixloop_cli.summary import Line, block, excused_line, measured_lines, step_line, warning_blocks

_GAMMA_UNITS = {"current": "A/V", "speed": "rad/s per N m"}


def drive_blocks(title: str, result: Mapping[str, Any]) -> str:
    """What was built, what is proved, and the warnings."""
    proved = proved_drive_block(result["certificate"], result["measured"])
    return "\n".join([block(title, _built(result)), proved, *warning_blocks(result["warnings"])])


def proved_drive_block(
    certificate: Mapping[str, Any], measured: Mapping[str, Any] | None = None
) -> str:
    """From those parts of result.json. With `measured`, it lists the excused poles."""
    return block("Proved", _proved(certificate, measured))


def _built(result: Mapping[str, Any]) -> Iterator[Line]:
    chosen = result["settings"]
    limits = (
        "{current_limit:.3g} A peak, {torque_limit:.3g} N m, {top_speed:.4g} rad/s with no load"
    )
    trips = "{trip_current:.3g} A peak; a bus outside {under_voltage:.4g} to {over_voltage:.4g} V"
    yield "Limits", limits.format_map(chosen)
    yield "Trips", trips.format_map(chosen)
    for loop in _GAMMA_UNITS:
        gains, rate = result["implemented"][loop], 1 / result["certificate"][loop]["period"]
        yield (
            f"{loop.title()} PI",
            f"kp = {gains['kp']:.5g}, ki = {gains['ki']:.5g}, at {rate:g} Hz",
        )
    yield step_line(result["cost"])
    for loop, measured in result["measured"].items():
        yield from measured_lines(f"the {loop} loop's linear model", measured)


def _proved(certificate: Mapping[str, Any], measured: Mapping[str, Any] | None) -> Iterator[Line]:
    yield "No overflow", "in the whole step, for any inputs; compare values stay within the period"
    for loop, unit in _GAMMA_UNITS.items():
        claims = certificate[loop]
        yield (
            f"{loop.title()} loop",
            f"linear model, each gain ±{percent(claims['delta'])} "
            f"(rounding uses {percent(claims['delta_used'], 2)}): "
            f"γ ≤ {claims['gamma']:g} {unit};\n"
            f"poles keep to {claims['region']}{but_for(claims['fast_poles'])}",
        )
        if claims["fast_poles"] and measured:
            yield excused_line(measured[loop]["excused_poles"], claims["fast_poles"])
    yield "Conditions", DRIVE_CONDITIONS
