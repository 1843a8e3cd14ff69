"""Results as a screen of text."""

import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fixloop.checker.record import box_size
from fixloop.checker.statement import Proof
from fixloop.report.claims import envelope_words, has_envelope, rounding_words
from fixloop.report.document import NOT_FINITE, amount, counted, percent
from fixloop.report.loop import CertifiedLoop, but_for, excused_poles, excused_words
from fixloop.report.pages import GAINS
from fixloop.report.performance import figure_lines

Line = tuple[str, str]

_WIDTH, _LABEL = 100, 15
_GLUE = "\N{NO-BREAK SPACE}"


def block(title: str, lines: Iterable[Line]) -> str:
    return "\n".join([title.replace(_GLUE, " "), *(_aligned(label, text) for label, text in lines)])


def _aligned(label: str, text: str) -> str:
    """A figure stays on one line with its %, and a key with its value."""
    glued = re.sub(r" %| = ", lambda x: x[0].replace(" ", _GLUE), text)
    wrapper = textwrap.TextWrapper(_WIDTH - _LABEL, break_on_hyphens=False)
    parts = [part for line in glued.splitlines() for part in wrapper.wrap(line)]
    return f"  {label:<{_LABEL - 3}} " + f"\n{' ' * _LABEL}".join(parts).replace(_GLUE, " ")


def design_lines(design: Mapping[str, Any]) -> Iterator[Line]:
    """Every gain in full, and the method's own figures."""
    for key, value in design.items():
        if key == "poles":
            yield f"poles in {design['poles_in']}", _poles(value)
        elif isinstance(value, float | int):
            yield key, f"{value:.6g}"
        elif key in GAINS:
            yield key, "\n".join(_row(row) for row in np.atleast_2d(np.array(value, float)))


def controller_lines(result: Mapping[str, Any]) -> Iterator[Line]:
    design, cost = result["design"], result["cost"]
    if "kp" in design:
        yield "Gains", ", ".join(f"{key} = {design[key]:.5g}" for key in GAINS if key in design)
    yield "Realization", result["realization"]["summary"]
    bits = result["realization"]["shortest_word_length"]
    yield "", f"Coefficients of {bits} bits would keep the poles in the region."
    yield step_line(cost)
    yield from measured_lines("the nominal linear loop", result["measured"])
    for promise in result["measured"]["promises"]:
        value, limit, unit = (promise[key] for key in ("value", "limit", "unit"))
        asked = "" if limit is None else f", at most {amount(limit, unit)} asked"
        figure = NOT_FINITE if value is None else amount(value, unit)
        yield "", f"{promise['name']}: {figure}{asked}"


def measured_lines(subject: str, measured: Mapping[str, Any]) -> Iterator[Line]:
    yield "Measured", f"on {subject}, with the rounded coefficients:"
    yield from ((f"  {name}", words) for name, words in figure_lines(measured))


def excused_line(poles: Sequence[Mapping[str, Any]], allowed: int) -> Line:
    return "Excused", f"Measured: {excused_words(poles, allowed)}"


def step_line(cost: Mapping[str, Any]) -> Line:
    share = cost["share_of_period"]
    timing = f", {percent(share, 3)} of the period" if share else ""
    return "Step", f"about {cost['instructions']} instructions on {cost['cpu']}{timing} (estimated)"


def loop_blocks(title: str, result: Mapping[str, Any], proof: Proof) -> str:
    """What was built, what is proved, and the warnings."""
    built = block(title, controller_lines(result))
    return "\n".join([built, proved_block(proof), *warning_blocks(result["warnings"])])


def warning_blocks(warnings: Sequence[str]) -> list[str]:
    """One block, or none if there is nothing to warn of."""
    lines = [(f"{number}.", text) for number, text in enumerate(warnings, 1)]
    return [block("Warnings", lines)] if lines else []


def last_line(result: Mapping[str, Any], report: Path) -> str:
    """How `fixloop build` ends, for a loop or a drive."""
    count = len(result["warnings"])
    warnings = counted(count, "warning") if count else "no warnings"
    return f"Certified, with {warnings}. The report is {report}"


def proved_block(proof: Proof) -> str:
    setting, claims = proof.statement.setting, proof.certificate
    ranges = setting.family.parameters if setting.family else ()
    plants = "".join(f", {x.name} from {x.low:g} to {x.high:g}" for x in ranges)
    title = (
        f"Proved for the linear model at {1 / setting.sampling.period:g} Hz, "
        f"delay {setting.sampling.delay}{plants}, {box_size(proof)} ±{percent(claims.delta)}"
    )
    signals = [("Rounding", rounding_words(proof)), ("Envelope", envelope_words(proof))]
    if has_envelope(proof):
        return block(title, [*_claim_lines(proof), *signals])
    return "\n".join([block(title, _claim_lines(proof)), block("Not proved", signals)])


def _claim_lines(proof: Proof) -> Iterator[Line]:
    statement, claims = proof.statement, proof.certificate
    fast = but_for(claims.fast_poles)
    zones = "; each zone holds its poles" if statement.zones else ""
    disc = f"; |z| < {claims.pole_radius:g}" if claims.pole_radius else ""
    yield "Region", f"poles keep to {statement.setting.region}{fast}{zones}{disc}"
    yield "", f"The region holds up to δ = {claims.largest_delta:g}."
    if claims.fast_poles:
        untracked = CertifiedLoop.of(proof, np.zeros((0, 0)))
        yield excused_line(excused_poles(untracked), claims.fast_poles)
    yield "Cost", f"γ ≤ {claims.gamma:g}, the H∞ norm from w to z"
    left = percent(claims.delta - claims.delta_used, 3)
    yield "Membership", f"rounding uses {percent(claims.delta_used, 3)}, and leaves {left}"
    yield "No overflow", "for any inputs; the outputs stay within their limits"


def _poles(poles: list[list[float]]) -> str:
    return ", ".join(f"{x:.5g}" + (f"±{y:.5g}j" if y else "") for x, y in poles if y >= 0)


def _row(row: Iterable[float]) -> str:
    return "[" + ", ".join(f"{x:.6g}" for x in row) + "]"
