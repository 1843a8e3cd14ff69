"""The sections about the C itself: its formats, its cost and its text.

A controller's gains, and the page of a design that is not certified yet.

The page of one certified loop.
"""

import base64
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from fixloop.ir import Program
from fixloop.ir.interpret import Interpreter
from fixloop.ir.ranges import prove_ranges
from fixloop.ir.structure import TYPE_RANGE, Interval
from fixloop.lti.laws import Law
from fixloop.lti.sampling import hold
from fixloop.lti.systems import StateSpace
from fixloop.report import claims
from fixloop.report.chart import LINES, Chart, ChartSeries
from fixloop.report.document import (
    Charts,
    Claims,
    Drawings,
    Element,
    Figure,
    Headline,
    Listing,
    Page,
    PageSection,
    PageTable,
    Paragraph,
    amount,
    capitalized,
    left_out,
    percent,
)
from fixloop.report.loop import CertifiedLoop
from fixloop.report.performance import Performance
from fixloop.report.poles import Poles, box_blocks, pole_blocks, s_planes, z_plane
from fixloop.report.responses import Runner, response_blocks
from fixloop.spec.job import Job

FORMATS, COST = "Formats and headroom", "Cost on the target"
_MOST_INPUTS, _MOST_VALUES, _MOST_LINES = 12, 30, 700
GAINS = ("kp", "ki", "kd", "filter_time", "setpoint_weight", "K", "Ki", "Kd", "Kr", "num", "den")
_MOST_ENTRIES = 40
_POINTS, _TIME_CONSTANTS = 400, 7
CLAIMS = "Claims"
NOT_RUN = "The C has not been compiled or run for this report. “fixloop run” does both."
_MOST_DRAWINGS = 6
_FIGURES = "figures/"


def formats(program: Program) -> PageSection:
    step = program.step
    scales = {f"out.{x.name}": (x.lsb, x.unit) for x in step.outputs}
    scales |= {f"state.{x.name}": (x.lsb, x.unit) for x in program.states}
    scales |= {x.target: (x.lsb, x.unit) for x in step.body if x.lsb and x.target not in scales}
    values = list({x.name: x for x in prove_ranges(program).routines["step"]}.values())
    if len(values) > _MOST_VALUES:
        values.sort(key=lambda x: (not x.name.startswith("out."), x.headroom_bits))
    rows = [
        (f"in.{x.name}", x.ctype, *_scale(TYPE_RANGE[x.ctype], x.lsb, x.unit), "any value is safe")
        for x in step.inputs[:_MOST_INPUTS]
    ]
    for value in values[:_MOST_VALUES]:
        scale = _scale(value.range, *scales.get(value.name, (None, "")))
        rows.append((value.name, value.ctype, *scale, f"{value.headroom_bits:.1f} bits"))
    note = (
        "Each range holds for any sequence of inputs, so it can be far wider than the loop ever "
        "sees. Headroom is how many more times the value could double in its type; none is needed."
    )
    blocks: list[Element] = [
        PageTable(("Value", "Type", "One count", "Proved range", "Headroom"), rows),
        *left_out(step.inputs, _MOST_INPUTS, "inputs are in the header"),
        *left_out(
            values, _MOST_VALUES, "values, with no less headroom, have their ranges in the C"
        ),
        Paragraph(note, "note"),
    ]
    return PageSection(FORMATS, blocks, "proved")


def estimated_cost(cost: Mapping[str, Any]) -> PageSection:
    """`cost` is that part of result.json."""
    rows = [
        ("Instructions in a step", f"about {cost['instructions']:,}"),
        ("Cycles in a step", f"about {cost['cycles']:,}"),
        ("RAM of one instance", f"{cost['state_bytes']:,} B"),
    ]
    if share := cost["share_of_period"]:
        rows.append((f"Share of the period at {cost['clock_hz'] / 1e6:g} MHz", percent(share, 3)))
    note = "Estimated without a compiler. “fixloop run” compiles the step and counts."
    return PageSection(
        COST, [PageTable((f"On {cost['cpu']}", ""), rows), Paragraph(note, "note")], "estimated"
    )


def listing(result: Mapping[str, Any], files: Mapping[str, str]) -> PageSection:
    code = result["code"]
    paths = [code["header"], *code["sources"]]
    return PageSection("The C", [block for x in paths for block in _listed(x, files[x])])


def _listed(path: str, text: str) -> Iterator[Element]:
    lines = text.splitlines()
    yield Listing(path, "\n".join(lines[:_MOST_LINES]))
    yield from left_out(lines, _MOST_LINES, f"lines are in {path}")


def _scale(counts: Interval, lsb: Fraction | None, unit: str) -> tuple[str, str]:
    if lsb is None or (lsb == 1 and not unit):
        return "1", f"{counts.low} to {counts.high}"
    low, high = sorted(float(end * lsb) for end in counts)
    return amount(float(lsb), unit), f"{low:.5g} to {amount(high, unit, 5)}"


def gain_blocks(design: Mapping[str, Any]) -> Iterator[Element]:
    """`design` is that part of a result."""
    rows = [(key, _entries(design[key])) for key in GAINS if key in design]
    if rows:
        yield PageTable(("Designed", ""), rows)
    elif "A" in design:
        yield Paragraph(f"It is of order {len(design['A'])}, and its matrices are in the result.")


def design_page(problem: Job, law: Law, result: Mapping[str, Any]) -> Page:
    loop = problem.closed_loop(law)
    s = loop.s_poles()
    near = s if loop.period is None else s[s.real * loop.period > -2]
    charts = list(s_planes(problem.region, [Poles("cross", "poles", near)])) if len(near) else []
    if len(near) < len(s):
        charts.append(z_plane([Poles("cross", "poles", loop.poles())]))
    if loop.is_stable() and loop.D.size:
        charts.append(_load_response(loop))
    sections = [
        PageSection("The controller", list(gain_blocks(result["design"]))),
        PageSection("The nominal loop", [Charts(charts)], "measured"),
    ]
    verdict = Headline("open", "Designed", ["Nothing is rounded or certified yet: build it."])
    return Page(result["name"], "", problem.spec.description, verdict, [], sections)


def _entries(gain: Any) -> str:
    values = np.atleast_2d(np.array(gain, np.float64))
    if values.size > _MOST_ENTRIES:
        return f"{len(values)} × {values.shape[1]} entries: see the result"
    text = "; ".join(", ".join(amount(x, digits=6) for x in row) for row in values)
    return f"[{text}]" if isinstance(gain, list) else text


def _load_response(loop: StateSpace) -> Chart:
    interval = _TIME_CONSTANTS / -float(loop.s_poles().real.max()) / _POINTS
    n, points = loop.order, _POINTS
    if loop.period is None:
        A, B = hold(loop.A, loop.B, interval)
    else:
        points = min(n + round(_POINTS * interval / loop.period) + 10, _POINTS)
        stride = max(round(interval / loop.period), 1)
        held = np.block([[loop.A, loop.B], [np.eye(loop.B.shape[1], n + loop.B.shape[1], n)]])
        A, B = np.hsplit(np.linalg.matrix_power(held, stride)[:n], [n])
        interval = stride * loop.period
    x, z = np.zeros(n), []
    for _ in range(points):
        z.append(loop.C @ x + loop.D[:, 0])
        x = A @ x + B[:, 0]
    each = enumerate(zip(LINES, np.transpose(z), strict=False), start=1)
    series = [
        ChartSeries.over_time(style, f"z{k}", values, interval) for k, (style, values) in each
    ]
    return Chart.fitted("z after a unit step of the first disturbance", "time (s)", series[::-1])


RECHECK = Paragraph(
    "“fixloop verify” re-checks the proved claims from the build's folder, with no solver. It does "
    "not cover this page.",
    "note",
)


def loop_page(
    performance: Performance,
    result: Mapping[str, Any],
    files: Mapping[str, str],
    runner: Runner | None,
) -> Page:
    """`runner` runs the step responses. By default it is the interpreter."""
    loop, proof = performance.loop, performance.loop.proof
    statement, proved, cost = proof.statement, proof.certificate, result["cost"]
    listed = [
        *claims.box_claims(proof, proved.delta_used),
        claims.NO_OVERFLOW,
        *claims.signal_claims(proof),
        *claims.figure_claims(proof, result["measured"]),
        *claims.metric_claims(result["measured"]),
    ]
    controller = [
        Paragraph(f"{capitalized(result['realization']['summary'])}."),
        *gain_blocks(result["design"]),
    ]
    sections = [
        PageSection(CLAIMS, [Claims(listed), claims.assumptions(statement.setting), RECHECK]),
        PageSection("The controller", [*controller, *_drawings(files)]),
        *loop_sections(performance, runner or _interpreter(loop)),
        formats(statement.program),
        estimated_cost(cost),
        listing(result, files),
    ]
    figures = [
        Figure("Coefficient tolerance δ", f"±{percent(proved.delta)}", "proved"),
        Figure("H∞ norm, w to z", f"≤ {proved.gamma:g}", "proved"),
        Figure("Least phase margin", performance.frequency.least_phase, "measured"),
        step_figure(cost),
    ]
    holds = (
        "On the linear model, the rounded controller keeps its poles in the region. No input makes "
        "its arithmetic overflow."
    )
    rate = amount(1 / loop.period, "Hz", 6)
    subtitle = (
        f"{capitalized(statement.ideal.structure)} at {rate}, in fixed-point C for {cost['cpu']}"
    )
    verdict = Headline("good", "Certified", [holds, NOT_RUN])
    name, warnings = result["name"], result["warnings"]
    return Page(name, subtitle, statement.description, verdict, figures, sections, warnings)


def loop_sections(performance: Performance, runner: Runner) -> list[PageSection]:
    loop = performance.loop
    return [
        PageSection("Poles", list(pole_blocks(loop)), "measured"),
        PageSection("The δ box", list(box_blocks(loop)), "proved"),
        PageSection(
            "Step and load responses", list(response_blocks(performance, runner)), "measured"
        ),
        PageSection("Frequency response", list(performance.frequency.blocks()), "measured"),
    ]


def step_figure(cost: Mapping[str, Any]) -> Figure:
    return Figure("Instructions in a step", f"≈ {cost['instructions']:,}", "estimated")


def summary(page: Page) -> str:
    """For a notebook: the claims and the plots, without the long tables and the C."""
    first = [replace(x, blocks=x.blocks[:1]) for x in page.sections if x.title == CLAIMS]
    plots = [x for x in page.sections if x.mark == "measured"]
    return replace(page, sections=[*first, *plots]).fragment()


def _interpreter(loop: CertifiedLoop) -> Runner:
    sentence = "Nothing was compiled: the interpreter ran the C's integer operations, bit for bit."
    return Runner(Interpreter(loop.proof.statement.program), "the C, interpreted", sentence)


def _drawings(files: Mapping[str, str]) -> Iterator[Element]:
    paths = [x for x in files if x.startswith(_FIGURES) and x.endswith(".svg")]
    if shown := paths[:_MOST_DRAWINGS]:
        yield Drawings([(x, base64.b64encode(files[x].encode()).decode()) for x in shown])
    yield from left_out(paths, _MOST_DRAWINGS, f"drawings are in {_FIGURES}")
