"""A design or a build as a screen of text. The claims are worded in `fixloop.report`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fixloop.build import Build, Design
from fixloop.report.document import count_of, percent
from fixloop.report.result import GAINS, DesignedLoop
from fixloop.report.warnings import settings_rows
from fixloop_cli.console import block, claim_blocks, score_table, warning_blocks


def describe_design(design: Design) -> str:
    """What each loop achieves, then every gain in full, its poles, and the method's own figures."""
    blocks = []
    for name, loop in design.loops.items():
        blocks.append(f"{name}: designed, not certified")
        if loop.scorecard:
            blocks.append(score_table(loop.scorecard))
        blocks.append(block("The controller", _design_rows(loop)))
    return "\n".join([*blocks, *warning_blocks(design.warnings)])


def describe_build(build: Build, folder: Path = Path()) -> str:
    """The requirements, what was built, what else is proved and measured, and the warnings."""
    blocks = [f"{build.spec.name}: certified. The C is in {folder / 'src'}"]
    for name, loop in build.loops.items():
        blocks += [f"The {name} loop"] * bool(build.drive) + [score_table(loop.scorecard)]
    blocks.append(block("The drive" if build.drive else "The controller", _build_rows(build)))
    blocks.append(claim_blocks(build.claims_beside_scores))
    return "\n".join([*blocks, *warning_blocks(build.warnings)])


def last_line(build: Build, report: Path) -> str:
    """How `fixloop build` ends."""
    warnings = count_of(len(build.warnings), "warning") if build.warnings else "no warnings"
    return f"Certified, with {warnings}. The report is {report}"


def _design_rows(loop: DesignedLoop) -> Iterator[tuple[str, str]]:
    controller = loop.controller
    for key, value in (loop.gains | {"gamma": controller.gamma} | dict(controller.facts)).items():
        if isinstance(value, float | int):
            yield key, f"{value:.6g}"
        elif key in GAINS:
            rows = (", ".join(f"{x:.6g}" for x in row) for row in np.atleast_2d(np.array(value)))
            yield key, "\n".join(f"[{row}]" for row in rows)
    upper = (x + 0.0 for x in loop.poles if x.imag >= 0)
    poles = (f"{x.real:.5g}" + (f"±{x.imag:.5g}j" if x.imag else "") for x in upper)
    yield f"poles in {loop.plane}", ", ".join(poles)


def _build_rows(build: Build) -> Iterator[tuple[str, str]]:
    if build.drive:
        yield from settings_rows(build.drive)
        for name in build.loops:
            law = build.drive.law(name)
            yield f"{name.title()} PI", f"kp = {law.kp:.5g}, ki = {law.ki:.5g}"
    else:
        gains, bits = build.loop.gains, build.loop.shortest_word_length
        if "kp" in gains:
            unused = () if gains.get("kd") else ("kd", "filter_time")
            shown = (key for key in GAINS if key in gains and key not in unused)
            yield "Gains", ", ".join(f"{key} = {gains[key]:.5g}" for key in shown)
        yield "Realization", build.implementation.summary
        if not build.loop.demands.in_force.limits():  # so few bits would not keep requirements
            yield "", f"Coefficients of {bits} bits would keep the poles in the region."
    cost = build.cost
    share = f", {percent(cost.share_of_period, 3)} of the period" if cost.share_of_period else ""
    yield "Step", f"about {cost.instructions} instructions on {cost.cpu}{share} (estimated)"
