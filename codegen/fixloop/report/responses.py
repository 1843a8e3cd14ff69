"""Steps on a loop's references and loads, with the integer code and with the ideal controller.

Step and load responses as charts.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fixloop.ir import Port
from fixloop.ir.interpret import operations
from fixloop.ir.structure import TYPE_RANGE
from fixloop.lti import Matrix, Vector
from fixloop.lti.responses import SETTLING_BAND
from fixloop.report.chart import Chart, ChartSeries
from fixloop.report.document import Charts, Element, Paragraph, amount, labelled, percent
from fixloop.report.loop import CertifiedLoop
from fixloop.report.performance import Performance, step_words

MOST_OF_A_KIND = 2  # references, and loads, that are stepped
_TIME_CONSTANTS = 7  # of the slowest pole
_FEWEST_SAMPLES, _MOST_SAMPLES = 24, 10_000
_OPERATIONS = 2_000_000  # of the interpreter in each step response
_SHARE_OF_RANGE = 0.5
_MOST_SIGNALS = 2  # of the measurements, and of the actuators, in each response


class Stepper(Protocol):
    """Whatever runs the program: the interpreter, or its compiled C."""

    def reset(self) -> None: ...

    def step(self, counts: Sequence[int], /) -> Iterable[int]: ...


@dataclass(frozen=True, eq=False)
class StepResponse:
    """Both responses hold the measured quantities, then the actuators, at each sample."""

    is_load: bool
    channel: int
    size: float
    ideal: Matrix  # with the design's coefficients, real arithmetic and no limits
    actual: Matrix
    is_cut_short: bool


def spans(loop: CertifiedLoop) -> Matrix:
    """The lowest and highest value of each column of a response."""
    setting = loop.proof.statement.setting
    return np.array([*((-x, x) for x in setting.ranges), *setting.limits])


def steps(loop: CertifiedLoop, machine: Stepper) -> Iterator[StepResponse]:
    """Each is sized to take half of the tightest range or limit."""
    plant, references = loop.plants[0], loop.ports("reference")
    closed = plant.close(loop.feedback(loop.ideal))
    decay = max(-float(closed.s_poles().real.max()) * loop.period, 1e-9)
    wanted = max(closed.order + math.ceil(_TIME_CONSTANTS / decay), _FEWEST_SAMPLES)
    work = _OPERATIONS // operations(loop.proof.statement.program.step)
    samples = min(wanted, _MOST_SAMPLES, max(work, _FEWEST_SAMPLES))
    inputs = len(loop.has_role("reference"))
    for is_load, count in ((False, len(references)), (True, plant.Bw.shape[1])):
        for channel in range(min(count, MOST_OF_A_KIND)):
            given = np.eye(inputs + plant.Bw.shape[1])[inputs * is_load + channel]
            unit = _simulate(loop, _in_real_arithmetic(loop), given, samples)
            if not unit.any():
                continue
            size = _size(loop, unit)
            if not is_load:  # a whole number of counts, within the port's type
                lsb, most = float(references[channel].lsb), TYPE_RANGE[references[channel].ctype]
                size = (
                    math.copysign(min(max(round(abs(size) / lsb), 1), most.high // 2), size) * lsb
                )
            actual = _simulate(loop, _in_counts(loop, machine), size * given, samples)
            yield StepResponse(is_load, channel, size, size * unit, actual, samples < wanted)


def _size(loop: CertifiedLoop, unit: Matrix) -> float:
    """Of the sign that leaves more room, as when an actuator can only push."""
    low, high = spans(loop).T
    least = (high - low) / 100
    up, down = (
        float(np.maximum(x / np.maximum(high, least), x / np.minimum(low, -least)).max())
        for x in (unit, -unit)
    )
    return float(f"{_SHARE_OF_RANGE / (up if up <= 1.01 * down else -down):.1e}")


def _simulate(
    loop: CertifiedLoop, control: Callable[[Vector], Vector], given: Vector, samples: int
) -> Matrix:
    """`given` is the controller's inputs, then the loads. If it diverges, the rest is NaN."""
    plant, measured = loop.plants[0], np.flatnonzero(loop.has_role("measurement"))
    inputs, w = np.split(given.copy(), [len(given) - plant.Bw.shape[1]])
    x, pushed, offset = np.zeros(plant.order), plant.Bw @ w, plant.Dyw @ w
    rows = np.full((samples, len(measured) + plant.inputs), np.nan)
    for row in rows:
        inputs[measured] = y = plant.C @ x + offset
        if not abs(y).max() < 1e100:
            break
        u = control(inputs)
        row[: len(y)], row[len(y) :] = y, u
        x = plant.A @ x + plant.B @ u + pushed
    return rows


def _in_real_arithmetic(loop: CertifiedLoop) -> Callable[[Vector], Vector]:
    law, state = loop.ideal, np.zeros(loop.ideal.order)

    def control(inputs: Vector) -> Vector:
        u: Vector = law.C @ state + law.D @ inputs
        state[:] = law.A @ state + law.B @ inputs
        return u

    return control


def _in_counts(loop: CertifiedLoop, machine: Stepper) -> Callable[[Vector], Vector]:
    step = loop.proof.statement.program.step
    ports = [(float(x.lsb), *TYPE_RANGE[x.ctype]) for x in step.inputs]
    output_lsb = np.array([float(x.lsb) for x in step.outputs])
    machine.reset()

    def control(inputs: Vector) -> Vector:
        each = zip(inputs.tolist(), ports, strict=True)
        counts = [min(max(round(x / lsb), low), high) for x, (lsb, low, high) in each]
        outputs: Vector = output_lsb * list(machine.step(counts))
        return outputs

    return control


@dataclass(frozen=True)
class Runner:
    machine: Stepper
    label: str  # in a legend
    sentence: str  # what ran


def response_blocks(performance: Performance, runner: Runner) -> Iterator[Element]:
    loop = performance.loop
    for step in steps(loop, runner.machine):
        yield Paragraph(_title(loop, step), "heading")
        yield Charts([_chart(loop, step, k, runner.label) for k in _telling(loop, step)])
        yield Paragraph(" ".join(_findings(performance, step)), "note")
    many = max(len(loop.tracked), loop.plants[0].Bw.shape[1]) > MOST_OF_A_KIND
    yield Paragraph(
        f"{runner.sentence} The plant is the nominal linear model, and starts at rest. The ideal "
        "has the design's coefficients, real arithmetic, perfect sensors and no limits."
        + f" Only the first {MOST_OF_A_KIND} references and loads are stepped."
        * many,
        "note",
    )


def _columns(loop: CertifiedLoop) -> list[Port]:
    return [*loop.ports("measurement"), *loop.proof.statement.program.step.outputs]


def _title(loop: CertifiedLoop, step: StepResponse) -> str:
    plant = loop.proof.statement.setting.plant
    if not step.is_load:
        port = loop.ports("reference")[step.channel]
        return f"{port.name} steps to {amount(step.size, port.unit, 3)}"
    if np.array_equal(plant.Bw, plant.B):
        port = loop.proof.statement.program.step.outputs[step.channel]
        return f"A load of {amount(step.size, port.unit)} adds to {port.name}"
    return f"The disturbance w{step.channel + 1} steps to {amount(step.size)}"


def _telling(loop: CertifiedLoop, step: StepResponse) -> list[int]:
    """The columns that use most of their spans, but first the one that the reference is for."""
    usage, sensors = (
        abs(step.ideal).max(axis=0) / np.ptp(spans(loop), axis=1),
        loop.tracked.shape[1],
    )
    if not step.is_load:
        usage[abs(loop.tracked[step.channel]).argmax()] = np.inf
    order = np.argsort(-usage, kind="stable")
    each = min(_MOST_SIGNALS, sensors, len(usage) - sensors)
    return [*order[order < sensors][:each].tolist(), *order[order >= sensors][:each].tolist()]


def _chart(loop: CertifiedLoop, step: StepResponse, column: int, label: str) -> Chart:
    port = _columns(loop)[column]
    series = [
        ChartSeries.over_time("ideal", "ideal", step.ideal[:, column], loop.period),
        ChartSeries.over_time("line", label, step.actual[:, column], loop.period),
    ]
    return Chart.fitted(labelled(port.name, port.unit), "time (s)", series)


def _findings(performance: Performance, step: StepResponse) -> Iterator[str]:
    loop = performance.loop
    linear = None if step.is_load else performance.nominal.tracking[step.channel]
    if linear:
        figures = step_words(linear.overshoot_percent, linear.settling_time)
        yield f"The linear loop with the rounded coefficients has {figures}."
    if not np.isfinite(step.actual).all():
        yield "The loop diverges: its limits cannot hold this step."
        return
    column = _telling(loop, step)[0]
    port, gap = _columns(loop)[column], abs(step.actual - step.ideal)[:, column].max()
    if step.is_cut_short:
        yield f"Only the first {len(step.actual):,} samples were run."
    elif not step.is_load:
        end = step.actual[-1, : loop.tracked.shape[1]] @ loop.tracked[step.channel] / step.size
        if abs(end - 1) > SETTLING_BAND:
            yield f"The plotted response ends at {percent(end, 3)} of the step."
    yield f"{port.name} is at most {amount(gap, port.unit, 2)} from the ideal."
    low, high = spans(loop).T
    if ((step.ideal < low) | (step.ideal > high)).any():
        yield "The ideal goes beyond a limit, which the C keeps to."
