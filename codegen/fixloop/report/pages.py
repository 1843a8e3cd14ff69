"""The page of a build, and that of a design which is not certified yet.

A build's page opens with the requirements. It has the claims and their assumptions, the plant, the
controller, the plots of each loop, and then the C: its formats, its cost and its text. A loop and a
drive differ only in the number of loops, and in the few sentences that `warnings` has of a drive.
"""

import base64
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from fixloop.checker.reader.program import source_paths
from fixloop.checker.statement import Assumptions
from fixloop.ir import Program
from fixloop.ir.interpret import Interpreter
from fixloop.ir.passes import CostEstimate
from fixloop.ir.ranges import prove_ranges
from fixloop.ir.structure import TYPE_RANGE, Interval
from fixloop.lti.responses import step_response
from fixloop.lti.sampling import zero_order_hold
from fixloop.lti.systems import StateSpace
from fixloop.report import document
from fixloop.report.chart import LINES, Chart, ChartSeries
from fixloop.report.claims import DRIVE_CONDITIONS
from fixloop.report.document import Element, Page, PageSection, PageTable, Paragraph, amount
from fixloop.report.plant import plant_blocks
from fixloop.report.poles import box_blocks, nominal_pole_charts, pole_blocks
from fixloop.report.responses import Runner, response_blocks
from fixloop.report.result import GAINS, BuildResult, BuiltLoop, DesignedLoop, LoopSet
from fixloop.report.warnings import MODELS, settings_rows

FORMATS = "Formats and headroom"
COST = "Cost on the target"
NOT_RUN = "The C has not been compiled or run for this report. “fixloop run” does both."
DRAWINGS_FOLDER = "figures/"
_ANY_INPUT = "any value is safe"
_NOT_BUILT = "Nothing is rounded or certified yet: build it."
_RECHECK = (
    "“fixloop verify” re-checks the proved claims from the build's folder, with no solver. It does "
    "not cover this page."
)
# How much of each long list is shown, so that a large controller's page stays readable.
_MOST_INPUTS = 12
_MOST_VALUES = 30
_MOST_LINES = 700
_MOST_ENTRIES = 40
_MOST_DRAWINGS = 6
_POINTS = 400  # of a design's response: about one to a pixel
_TIME_CONSTANTS = 7  # that it is drawn for: the slowest mode falls to 0.1 %
_SAMPLES_AT_REST = 10  # drawn after that, to show that a deadbeat response has ended


def build_page(build: BuildResult, files: Mapping[str, str], runner: Runner | None) -> Page:
    """`runner` runs a single loop's step responses. By default the interpreter does."""
    claims, program = build.claims, build.program
    assumed: list[Element] = [_assumptions(build), Paragraph(_RECHECK, "note")]
    sections = [PageSection("Claims", [document.Claims(claims), *assumed])]
    for name, loop in build.loops.items():
        sections += _titled(build, name, [_plant(loop)])
    sections.append(PageSection("The controller", [*_controller(build), *_drawings(files)]))
    for name, loop in build.loops.items():
        responder = _interpreter(loop, name) if build.drive else runner or _interpreter(loop)
        sections += _titled(build, name, _loop_sections(loop, responder))
    listings = [x for path in source_paths(program.name) for x in _listing(path, files[path])]
    sections += [_formats(program), _estimated_cost(build.cost), PageSection("The C", listings)]
    figures = [x.figure for x in build.claims_beside_scores if x.figure and x.mark == "proved"]
    instructions = f"≈ {build.cost.instructions:,}"
    figures.append(document.Figure("Instructions in a step", instructions, "estimated"))
    holds = "On the linear model, the rounded controller keeps its poles in the region."
    if any(x.demands.stated.limits() for x in build.loops.values()):
        holds = "On the linear model, the rounded controller meets the requirements below."
    holds += " No input makes its arithmetic overflow."
    if build.drive:
        kind = "Field-oriented induction motor drive"
        holds += f" {DRIVE_CONDITIONS}"
    else:
        kind = document.capitalize(build.loop.proof.statement.ideal.structure)
    rate = amount(1 / program.period, "Hz", 6)
    subtitle = f"{kind} at {rate}, in fixed-point C for {build.cost.cpu}"
    verdict = document.Headline("good", "Certified", [holds, NOT_RUN])
    spec = build.spec
    page = Page(spec.name, subtitle, spec.description, verdict, figures, sections, build.warnings)
    return replace(page, opening=list(_requirements(build)))


def design_page(design: LoopSet[DesignedLoop]) -> Page:
    """The gains, the poles and a response of each loop."""
    sections: list[PageSection] = []
    for name, loop in design.loops.items():
        closed = loop.problem.closed_loop(loop.controller.law)
        charts = list(nominal_pole_charts(closed, loop.problem.region))
        if closed.is_stable() and closed.D.size:
            charts.append(_load_response(closed))
        gains = PageSection("The controller", _gains(loop))
        plots = PageSection("The nominal loop", [document.Charts(charts)], "measured")
        sections += _titled(design, name, [gains, plots])
    verdict = document.Headline("open", "Designed", [_NOT_BUILT])
    spec = design.spec
    opening = list(_requirements(design))
    return Page(spec.name, "", spec.description, verdict, [], sections, design.warnings, opening)


def abridge(page: Page) -> Page:
    """A build's page for a notebook: the claims and the plots, without long tables and the C."""
    claims = replace(page.sections[0], blocks=page.sections[0].blocks[:1])
    return replace(page, sections=[claims, *(x for x in page.sections if x.mark == "measured")])


def _titled(whole: LoopSet[Any], name: str, sections: list[PageSection]) -> list[PageSection]:
    """Where there are several loops, each title begins with the name of its own."""
    if len(whole.loops) == 1:
        return sections
    prefix = f"{name.title()} loop: "
    return [replace(x, title=prefix + x.title[0].lower() + x.title[1:]) for x in sections]


def _requirements(whole: LoopSet[Any]) -> Iterator[Element]:
    for name, loop in whole.loops.items():
        if card := loop.scorecard:
            if len(whole.loops) > 1:
                yield Paragraph(f"{name.title()} loop", "heading")
            yield from (card.table(), Paragraph(card.note, "note"))


def _plant(loop: BuiltLoop) -> PageSection:
    figures = loop.performance
    blocks = plant_blocks(loop.problem.spec, figures.loop, figures.frequency.shown_frequencies)
    return PageSection("The plant", list(blocks))


def _assumptions(build: BuildResult) -> PageTable:
    """The first loop runs in every step, so its timing is the step's."""
    setting = next(iter(build.loops.values())).proof.statement.setting
    delay = document.count_of(setting.sampling.delay, "sample")
    runs = f"The step runs at {1 / setting.sampling.period:g} Hz, on a state that init has prepared"
    timing = f"{runs}. Its outputs act after exactly {delay}."
    sensors = "Each gives the count nearest to the true value. Each actuator applies its count."
    compiler = (
        "It is right, shifts negative values arithmetically, and narrows by dropping high bits; "
        "the C does not compile without the last two. The proofs are about the program that is "
        "read back from the C. That each inline helper computes what it is read as is tested, not "
        "proved."
    )
    rows = [("The model", MODELS if build.drive else _model(setting)), ("The timing", timing)]
    rows += [("The sensors", sensors), ("The compiler", compiler)]
    return PageTable(("Assumption", "What it means"), rows)


def _model(setting: Assumptions) -> str:
    plant = setting.plant
    sizes = [document.count_of(plant.order, "state"), document.count_of(plant.inputs, "input")]
    if plant.dead_time:
        sizes.append(f"a dead time of {amount(plant.dead_time, 's')}")
    for x in setting.family.parameters if setting.family else ():
        sizes.append(f"{x.name} constant from {x.low:g} to {x.high:g}")
    held = "The disturbance w is constant over each sample. Nothing is claimed between samples."
    return f"The plant is the linear model in proof.json: {', '.join(sizes)}. {held}"


def _controller(build: BuildResult) -> Iterator[Element]:
    yield Paragraph(build.summary)
    if build.drive:
        yield PageTable(("Given or chosen", ""), settings_rows(build.drive))
        yield Paragraph("result.json lists every setting, and the machine's circuit.", "note")
    else:
        yield from _gains(build.loop)


def _gains(loop: DesignedLoop) -> list[Element]:
    if rows := [(key, _entries(loop.gains[key])) for key in GAINS if key in loop.gains]:
        return [PageTable(("Designed", ""), rows)]
    return [Paragraph(f"It is of order {len(loop.gains['A'])}; its matrices are in the result.")]


def _entries(gain: Any) -> str:
    values = np.atleast_2d(np.array(gain, np.float64))
    if values.size > _MOST_ENTRIES:
        return f"{len(values)} × {values.shape[1]} entries: see the result"
    text = "; ".join(", ".join(amount(x, digits=6) for x in row) for row in values)
    return f"[{text}]" if np.ndim(gain) else text


def _drawings(files: Mapping[str, str]) -> Iterator[Element]:
    paths = [x for x in files if x.startswith(DRAWINGS_FOLDER) and x.endswith(".svg")]
    if shown := paths[:_MOST_DRAWINGS]:
        yield document.Drawings([(x, base64.b64encode(files[x].encode()).decode()) for x in shown])
    yield from document.left_out(paths, _MOST_DRAWINGS, f"drawings are in {DRAWINGS_FOLDER}")


def _loop_sections(loop: BuiltLoop, runner: Runner) -> list[PageSection]:
    performance = loop.performance
    peak = next(x for x in loop.scorecard.scores if x.key == "max_sensitivity")
    responses = list(response_blocks(performance, runner))
    return [
        PageSection("Poles", list(pole_blocks(performance.loop)), "measured"),
        PageSection("The δ box", list(box_blocks(performance.loop)), "proved"),
        PageSection("Step and load responses", responses, "measured"),
        PageSection("Frequency response", list(performance.frequency.blocks(peak)), "measured"),
    ]


def _interpreter(loop: BuiltLoop, name_in_drive: str = "") -> Runner:
    interpreter = Interpreter(loop.proof.statement.program)
    if name_in_drive:
        ran = f"The interpreter ran the stand-alone PI in loops/{name_in_drive}/, bit for bit."
        caveat = "It has the same design as this loop of the drive, and its own rounding."
        return Runner(interpreter, "its PI, interpreted", f"{ran} {caveat}")
    sentence = "Nothing was compiled: the interpreter ran the C's integer operations, bit for bit."
    return Runner(interpreter, "the C, interpreted", sentence)


def _formats(program: Program) -> PageSection:
    """Of many values, the outputs and those with the least headroom are shown."""
    step = program.step
    zeros = {f"out.{x.name}": x.zero for x in step.outputs}
    scales = {f"out.{x.name}": (x.lsb, x.unit) for x in step.outputs}
    scales |= {f"state.{x.name}": (x.lsb, x.unit) for x in program.states}
    scales |= {x.target: (x.lsb, x.unit) for x in step.body if x.lsb and x.target not in scales}
    values = list({x.name: x for x in prove_ranges(program).routines["step"]}.values())
    if len(values) > _MOST_VALUES:
        values.sort(key=lambda x: (not x.name.startswith("out."), x.headroom_bits))
    rows = [
        (f"in.{x.name}", x.ctype, *_scale(TYPE_RANGE[x.ctype], x.lsb, x.unit, x.zero), _ANY_INPUT)
        for x in step.inputs[:_MOST_INPUTS]
    ]
    for value in values[:_MOST_VALUES]:
        lsb, unit = scales.get(value.name, (None, ""))
        scale = _scale(value.range, lsb, unit, zeros.get(value.name, 0))
        rows.append((value.name, value.ctype, *scale, f"{value.headroom_bits:.1f} bits"))
    note = (
        "Each range holds for any sequence of inputs, so it can be far wider than the loop ever "
        "sees. Headroom is how many more times the value could double in its type; none is needed."
    )
    others = "values, with no less headroom, have ranges in the C"
    table = PageTable(("Value", "Type", "One count", "Proved range", "Headroom"), rows)
    notes = document.left_out(step.inputs, _MOST_INPUTS, "inputs are in the header")
    notes += document.left_out(values, _MOST_VALUES, others)
    return PageSection(FORMATS, [table, *notes, Paragraph(note, "note")], "proved")


def _scale(counts: Interval, lsb: Fraction | None, unit: str, zero: int) -> tuple[str, str]:
    if lsb is None or (lsb == 1 and not unit and not zero):
        return "1", f"{counts.low} to {counts.high}"
    low, high = sorted(float((end - zero) * lsb) for end in counts)
    return amount(float(lsb), unit), f"{low:.5g} to {amount(high, unit, 5)}"


def _estimated_cost(cost: CostEstimate) -> PageSection:
    rows = [
        ("Instructions in a step", f"about {cost.instructions:,}"),
        ("Cycles in a step", f"about {cost.cycles:,}"),
        ("RAM of one instance", f"{cost.state_bytes:,} B"),
    ]
    if cost.clock_hz and (share := cost.share_of_period):
        label = f"Share of the period at {cost.clock_hz / 1e6:g} MHz"
        rows.append((label, document.percent(share, 3)))
    note = "Estimated without a compiler. “fixloop run” compiles the step and counts."
    table = PageTable((f"On {cost.cpu}", ""), rows)
    return PageSection(COST, [table, Paragraph(note, "note")], "estimated")


def _listing(path: str, text: str) -> Iterator[Element]:
    lines = text.splitlines()
    yield Paragraph(path, "heading")
    yield Paragraph("\n".join(lines[:_MOST_LINES]), "code")
    yield from document.left_out(lines, _MOST_LINES, f"lines are in {path}")


def _load_response(loop: StateSpace) -> Chart:
    duration = _TIME_CONSTANTS / -float(loop.s_poles().real.max())
    period = loop.period or duration / _POINTS
    sampled = loop if loop.period else zero_order_hold(loop, period)
    response = step_response(sampled.with_inputs(slice(1)))
    is_shown = response.times <= duration + (loop.order + _SAMPLES_AT_REST) * period
    outputs = enumerate(zip(LINES, response.values[is_shown, :, 0].T, strict=False), start=1)
    series = [ChartSeries(x, f"z{k}", response.times[is_shown], z) for k, (x, z) in outputs]
    return Chart.fitted("z after a unit step of the first disturbance", "time (s)", series[::-1])
