"""The page's section on the plant: its model, its ranges, its operating point and its Bode plot."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.norms import balance_states
from fixloop.lti.plant import Plant
from fixloop.lti.uncertain import Formula
from fixloop.report.chart import LINES, Axis, Chart, ChartSeries, Style
from fixloop.report.document import Charts, Element, PageTable, Paragraph, amount, left_out
from fixloop.report.frequency import frequency_axis, phase_axis
from fixloop.report.loop import CertifiedLoop
from fixloop.spec.job import Spec

# How much is shown, so that a large plant's page stays readable.
_MOST_ENTRIES = 64  # of a matrix
_MOST_SIGNALS = 12
_MOST_CORNERS = 8
_DIGITS = 6
_MOST_DECIBELS = 160  # below the peak: a zero on the axis has no bottom
_BESIDE_A_MODE = np.array([0.97, 0.99, 0.999, 1.001, 1.01, 1.03])  # an undamped one has no top
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def plant_blocks(spec: Spec, loop: CertifiedLoop, w: Vector) -> Iterator[Element]:
    """`w` has the frequencies to plot, in rad/s."""
    setting = loop.setting
    yield PageTable(("Model", ""), list(_model_rows(spec, setting.plant)))
    if setting.family:
        rows = [
            (x.name, *(amount(value, digits=_DIGITS) for value in (x.low, x.nominal, x.high)))
            for x in setting.family.parameters
        ]
        yield PageTable(("Parameter", "Lowest", "Nominal", "Highest"), rows)
    signals = list(_signal_rows(loop))
    yield PageTable(("Signal", "Kind", "Range", "Operating point"), signals[:_MOST_SIGNALS])
    yield from left_out(signals, _MOST_SIGNALS, "signals are in proof.json")
    yield Charts(list(_bode(loop, w)))
    note = "The model is in deviations from the operating point. The plot has any dead time, but"
    note += " not the hold and the delay of the sampling, and ends at the Nyquist frequency."
    if setting.plant.D.size > len(LINES):
        note += f" It has the first {len(LINES)} paths."
    yield Paragraph(note, "note")


def _model_rows(spec: Spec, plant: Plant) -> Iterator[tuple[str, str]]:
    """As the spec states it, with its formulas."""
    formulas: Mapping[str, Any] = spec.uncertainty.formulas if spec.uncertainty else {}
    if spec.plant.num is not None and spec.plant.den is not None:
        x = "z" if plant.period else "s"
        num, den = (formulas.get(key, getattr(spec.plant, key)) for key in ("num", "den"))
        yield "Transfer function", f"P({x}) = {_polynomial(num, x)} / {_polynomial(den, x)}"
        keys = []
    else:
        moves = "x[k+1]" if plant.period else "dx/dt"
        yield "State space", f"{moves} = A x + B u,  y = C x{' + D u' * bool(plant.D.any())}"
        keys = ["A", "B", "C", *["D"] * bool(plant.D.any())]
    is_load = np.array_equal(plant.Bw, plant.B) and np.array_equal(plant.Dyw, plant.D)
    for key in keys:
        yield key, _matrix(formulas.get(key), getattr(plant, key))
    if is_load:
        yield "Disturbance", "w adds to the input u"
    else:
        yield "Disturbance", f"w enters the state by Bw = {_matrix(formulas.get('Bw'), plant.Bw)}"
    for name, values in (spec.uncertainty.parameters if spec.uncertainty else {}).items():
        if values.range[0] == values.range[1]:
            yield name, amount(values.value, digits=_DIGITS)
    if plant.period:
        yield "Period", amount(plant.period, "s", _DIGITS)
    if written := formulas.get("dead_time"):
        yield "Dead time", f"{written}, in s"
    elif plant.dead_time:
        yield "Dead time", amount(plant.dead_time, "s", _DIGITS)


def _polynomial(coefficients: Sequence[Formula], x: str) -> str:
    """From descending powers. It is in brackets if it has several terms or factors."""
    terms = []
    for power, c in zip(range(len(coefficients) - 1, -1, -1), coefficients, strict=True):
        factor = f"({c})" if isinstance(c, str) and not c.isidentifier() else _entry(c)
        variable = x + str(power).translate(_SUPERSCRIPTS) * (power > 1) if power else ""
        if c:
            is_unit = power and c in (1, -1)
            terms.append(f"{factor[:-1]}{variable}" if is_unit else f"{factor} {variable}".strip())
    text = " + ".join(terms).replace("+ -", "- ") or "0"
    return f"({text})" if " " in text else text


def _matrix(formulas: object, nominal: Matrix) -> str:
    if nominal.size > _MOST_ENTRIES:
        return f"{len(nominal)} × {nominal.shape[1]} entries: see proof.json"
    rows = nominal if formulas is None else np.array(formulas, object).reshape(nominal.shape)
    return f"[{'; '.join(', '.join(map(_entry, row)) for row in rows)}]"


def _entry(value: Formula) -> str:
    return value if isinstance(value, str) else amount(value, digits=_DIGITS)


def _signal_rows(loop: CertifiedLoop) -> Iterator[tuple[str, ...]]:
    setting, outputs = loop.setting, loop.proof.statement.program.step.outputs
    for kind, *columns in (
        ("measurement", loop.ports("measurement"), setting.sensor_spans, setting.sensor_points),
        ("actuator", outputs, setting.limits, setting.actuator_points),
    ):
        for port, (low, high), point in zip(*columns, strict=True):
            span = f"{_entry(low)} to {amount(high, port.unit, _DIGITS)}"
            yield port.name, kind, span, amount(point, port.unit, _DIGITS)


def _bode(loop: CertifiedLoop, w: Vector) -> Iterator[Chart]:
    """The first few paths from an actuator to an output. A single one has its corners too."""
    nominal, *corners = loop.setting.plants()
    is_crowded = nominal.D.size > 1
    corners = [] if is_crowded else corners[:: (len(corners) - 1) // _MOST_CORNERS + 1 or 1]
    paths = list(itertools.product(*map(range, nominal.D.shape)))[: len(LINES)]
    named = list(zip(LINES, _path_names(loop, paths), strict=False))
    faint: list[tuple[Style, str]] = [("corner", "corners of the ranges")]
    gains, phases = [], []
    for plant in (nominal, *corners):
        at, P = _response(plant, w)
        for (style, label), (i, j) in zip(named if plant is nominal else faint, paths, strict=True):
            if P[:, i, j].any():
                with np.errstate(divide="ignore"):
                    gain = 20 * np.log10(abs(P[:, i, j]))
                phase = _phase(P[:, i, j]) - np.degrees(at * plant.dead_time)
                gains.append(ChartSeries(style, label, at / math.tau, gain))
                phases.append(ChartSeries(style, label, at / math.tau, phase))
    if not gains:
        return
    levels, angles = (np.concatenate([each.y for each in x]) for x in (gains, phases))
    levels = np.maximum(levels, levels.max() - _MOST_DECIBELS)
    angles = np.append(angles, [0, -90])
    x, across = frequency_axis(w), "frequency (Hz)"
    yield Chart("Plant gain (dB)", across, gains[::-1], x, Axis.around(levels))
    yield Chart("Plant phase (degrees)", across, phases[::-1], x, phase_axis(angles))


def _path_names(loop: CertifiedLoop, paths: Sequence[tuple[int, ...]]) -> list[str]:
    """Under state feedback, the outputs y = C x are not the measurements, and are numbered."""
    outputs = [x.name for x in loop.ports("measurement")]
    if loop.proof.statement.measures_state:
        outputs = [f"y[{k}]" for k in range(len(loop.setting.plant.C))]
    actuators = loop.proof.statement.program.step.outputs
    return [f"{actuators[j].name} to {outputs[i]}" for i, j in paths]


def _response(plant: Plant, w: Vector) -> tuple[Vector, ComplexArray]:
    """`w` with more frequencies beside the plant's modes, and P at each, without the dead time."""
    system = balance_states(plant.system())
    modes = system.s_poles().imag
    near = np.outer(modes[modes > 0], _BESIDE_A_MODE).ravel()
    at = np.union1d(w[:-1], near[(near > w[0]) & (near < w[-1])])  # a pole may lie at z = -1
    return at, system.frequency_response(at)


def _phase(response: ComplexArray) -> Vector:
    """In degrees, unwrapped from a start in (-225°, 135°], so that two integrators lag."""
    phase = np.degrees(np.unwrap(np.angle(response)))
    return np.asarray(phase - 360 * (phase[0] > 135))
