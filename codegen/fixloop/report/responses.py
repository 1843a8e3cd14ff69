"""The page's step responses: each reference and load, with the integer code and with the ideal.

The ideal has the design's coefficients, real arithmetic and no limits, so it is the step response
of a linear loop. The integer code is simulated sample by sample around the same nominal plant. The
gap between the two curves is what rounding and the limits cost.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fixloop.ir import Port, Routine
from fixloop.ir.interpret import operations
from fixloop.ir.structure import TYPE_RANGE, Interval
from fixloop.lti import Matrix, Vector
from fixloop.lti.norms import balance_states
from fixloop.lti.responses import SETTLING_BAND, impulse_response, simulate_loop
from fixloop.report.chart import Chart, ChartSeries
from fixloop.report.document import Charts, Element, Paragraph, amount, labelled, percent
from fixloop.report.loop import CertifiedLoop
from fixloop.report.performance import Performance, step_words

MOST_OF_A_KIND = 2  # references, and loads, that are stepped: more would crowd the page
_MOST_SIGNALS = 2  # of the measurements, and of the actuators, in each response; likewise
_TIME_CONSTANTS = 7  # of the slowest pole, which leave 0.1 % of it
_FEWEST_SAMPLES, _MOST_SAMPLES = 24, 10_000  # fewer make a poor chart, and more a slow build
_OPERATIONS = 2_000_000  # of the interpreter in each step response: a fraction of a second
_SHARE_OF_RANGE = 0.5  # keeps the step clear of the limits, and far above the rounding
_LARGEST_STEP = 1e30  # stands for no limit, where a step moves nothing
_LEAST_SIDE = 0.01  # of a span: what a side that ends at 0 counts as, so that nothing divides by 0
_CLEARLY = 1.01  # keeps the step positive where the spans are symmetric but for one count


class Stepper(Protocol):
    """Whatever runs the program: the interpreter, or its compiled C."""

    def reset(self) -> None:
        """Gives the state its initial values."""

    def step(self, counts: Sequence[int], /) -> Iterable[int]:
        """Runs one sample, from input counts to output counts."""


@dataclass(frozen=True, eq=False)
class SimulatedStep:
    """One step. Both responses have a row to each sample: the measurements, then the actuators.

    They and the size are deviations from the operating point.
    """

    is_load: bool
    channel: int
    size: float
    ideal: Matrix  # with the design's coefficients, real arithmetic and no limits
    actual: Matrix
    is_cut_short: bool


@dataclass(frozen=True)
class Runner:
    """What runs the program for the page, and how the page names it."""

    machine: Stepper
    label: str  # in a legend
    sentence: str  # what ran


def response_blocks(performance: Performance, runner: Runner) -> Iterator[Element]:
    """The page's section on step responses."""
    loop = performance.loop
    for step in steps(loop, runner.machine):
        columns = _shown_columns(loop, step)
        yield Paragraph(_title(loop, step), "heading")
        yield Charts([_chart(loop, step, k, runner.label) for k in columns])
        yield Paragraph(" ".join(_findings(performance, step, columns[0])), "note")
    note = (
        f"{runner.sentence} The plant is the nominal linear model, and starts at rest. The ideal "
        "has the design's coefficients, real arithmetic, perfect sensors and no limits."
    )
    if max(len(loop.tracked), loop.plants[0].Bw.shape[1]) > MOST_OF_A_KIND:
        note += f" Only the first {MOST_OF_A_KIND} references and loads are stepped."
    yield Paragraph(note, "note")


def steps(loop: CertifiedLoop, machine: Stepper) -> Iterator[SimulatedStep]:
    """Steps of the first references and loads, each taking half of the tightest range or limit."""
    references = loop.ports("reference")
    closed = balance_states(loop.plants[0].close(loop.member(), ["reference", "w"], ["y", "u"]))
    decay = max(-float(closed.s_poles().real.max()) * loop.period, 1 / _MOST_SAMPLES)
    wanted = max(closed.order + math.ceil(_TIME_CONSTANTS / decay), _FEWEST_SAMPLES)
    work = _OPERATIONS // operations(loop.proof.statement.program.step)
    samples = min(wanted, _MOST_SAMPLES, max(work, _FEWEST_SAMPLES))
    unit_steps = np.cumsum(impulse_response(closed, samples), axis=0)
    for column, given in enumerate(np.eye(closed.B.shape[1])):
        is_load = column >= len(references)
        channel = column - is_load * len(references)
        unit = unit_steps[:, :, column]
        if channel >= MOST_OF_A_KIND or not unit.any():
            continue
        size = float(f"{_SHARE_OF_RANGE * largest_step(unit, _spans(loop)):.1e}")
        if not is_load:  # a whole number of counts, within the port's type
            port = references[channel]
            most = TYPE_RANGE[port.ctype].high // 2
            counts = math.copysign(np.clip(round(abs(size) / port.lsb), 1, most), size)
            count = np.clip(port.rest + int(counts), *TYPE_RANGE[port.ctype])
            size = float(port.value(int(count))) - port.operating_point or size
        actual = _simulate(loop, machine, size * given, samples)
        yield SimulatedStep(is_load, channel, size, size * unit, actual, samples < wanted)


def largest_step(unit: Matrix, spans: Matrix) -> float:
    """The step whose response just stays within the spans.

    `unit` is the response to a unit step, with a column to each (low, high) of `spans`. The step is
    negative if that allows a clearly larger one, as when an actuator can only pull.
    """
    low, high = spans.T
    least = _LEAST_SIDE * (high - low)
    usage = np.array([unit / np.maximum(high, least), unit / np.minimum(low, -least)])
    up, down = (float(np.nanmax(x, initial=1 / _LARGEST_STEP)) for x in (usage, -usage))
    return 1 / up if up <= _CLEARLY * down else -1 / down


def in_deviations(
    routine: Routine, step: Callable[[Sequence[int]], Iterable[int]], ends: Sequence[Interval] = ()
) -> Callable[[Vector], Vector]:
    """`step` from inputs to outputs, as deviations from the operating point in their units.

    Inputs round to counts, and saturate at `ends`, which by default are those of their types.
    """
    ends = ends or [TYPE_RANGE[x.ctype] for x in routine.inputs]
    ports = list(zip(*(x.tolist() for x in scales(routine.inputs)), ends, strict=True))
    output_lsb, output_rest = scales(routine.outputs)

    def control(inputs: Vector) -> Vector:
        each = zip(inputs.tolist(), ports, strict=True)
        counts = [round(min(max(x / lsb + at, low), high)) for x, (lsb, at, (low, high)) in each]
        return np.asarray(output_lsb * (list(step(counts)) - output_rest))

    return control


def scales(ports: Sequence[Port]) -> tuple[Vector, Vector]:
    """The lsb of each port, and its operating point in counts, unrounded."""
    points = [float(x.counts(x.operating_point)) for x in ports]
    return np.array([float(x.lsb) for x in ports]), np.array(points)


def _simulate(loop: CertifiedLoop, machine: Stepper, given: Vector, samples: int) -> Matrix:
    """The integer code's response to constant references and loads."""
    r, w = np.split(given, [len(loop.tracked)])
    idle = np.zeros(len(loop.ports("feedforward")))
    control = in_deviations(loop.proof.statement.program.step, machine.step)
    machine.reset()
    loads = np.tile(w, (samples, 1))
    return simulate_loop(loop.plants[0], lambda _, y: control(np.concatenate([r, y, idle])), loads)


def _spans(loop: CertifiedLoop) -> Matrix:
    """The lowest and highest deviation of each column of a response."""
    points = [[x.operating_point] for x in _columns(loop)]
    return np.asarray(np.subtract([*loop.setting.sensor_spans, *loop.setting.limits], points))


def _columns(loop: CertifiedLoop) -> list[Port]:
    return [*loop.ports("measurement"), *loop.proof.statement.program.step.outputs]


def _title(loop: CertifiedLoop, step: SimulatedStep) -> str:
    if not step.is_load:
        port = loop.ports("reference")[step.channel]
        if port.operating_point:
            start = amount(port.operating_point, port.unit, 6)
            return f"{port.name} steps by {amount(step.size, port.unit, 3)} from {start}"
        return f"{port.name} steps to {amount(step.size, port.unit, 3)}"
    if np.array_equal(loop.setting.plant.Bw, loop.setting.plant.B):
        port = loop.proof.statement.program.step.outputs[step.channel]
        return f"A load of {amount(step.size, port.unit)} adds to {port.name}"
    return f"The disturbance w{step.channel + 1} steps to {amount(step.size)}"


def _shown_columns(loop: CertifiedLoop, step: SimulatedStep) -> list[int]:
    """The columns that use most of their spans, but first the one that the reference is for."""
    usage = abs(step.ideal).max(axis=0) / np.ptp(_spans(loop), axis=1)
    sensors = loop.tracked.shape[1]
    if not step.is_load:
        usage[abs(loop.tracked[step.channel]).argmax()] = np.inf
    order = np.argsort(-usage, kind="stable")
    each = min(_MOST_SIGNALS, sensors, len(usage) - sensors)
    return [*order[order < sensors][:each].tolist(), *order[order >= sensors][:each].tolist()]


def _chart(loop: CertifiedLoop, step: SimulatedStep, column: int, label: str) -> Chart:
    port = _columns(loop)[column]
    exact, run = (x[:, column] + port.operating_point for x in (step.ideal, step.actual))
    ideal = ChartSeries.over_time("ideal", "ideal", exact, loop.period)
    actual = ChartSeries.over_time("line", label, run, loop.period)
    return Chart.fitted(labelled(port.name, port.unit), "time (s)", [ideal, actual])


def _findings(performance: Performance, step: SimulatedStep, column: int) -> Iterator[str]:
    loop = performance.loop
    if not step.is_load and (linear := performance.tracking[step.channel]):
        yield f"The linear loop with the rounded coefficients has {step_words(linear)}."
    if not np.isfinite(step.actual).all():
        yield "The loop diverges: its limits cannot hold this step."
        return
    port = _columns(loop)[column]
    gap = abs(step.actual - step.ideal)[:, column].max()
    if step.is_cut_short:
        yield f"Only the first {len(step.actual):,} samples were run."
    elif not step.is_load:
        end = step.actual[-1, : loop.tracked.shape[1]] @ loop.tracked[step.channel] / step.size
        if abs(end - 1) > SETTLING_BAND:
            yield f"The plotted response ends at {percent(end, 3)} of the step."
    yield f"{port.name} is at most {amount(gap, port.unit, 2)} from the ideal."
    low, high = _spans(loop).T
    if ((step.ideal < low) | (step.ideal > high)).any():
        yield "The ideal goes beyond a limit, which the C keeps to."
