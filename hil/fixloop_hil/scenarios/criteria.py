"""Measures a trace against a scenario's pass criteria."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fixloop.lti import Vector
from fixloop.lti.responses import SETTLING_BAND, overshoot_percent, settling_index
from fixloop.spec.scenarios import CRITERIA, Check, ScenarioSection
from fixloop_hil.scenarios.stimulus import sample_at
from fixloop_hil.scenarios.trace import Trace

FINAL_SHARE = 0.1  # the end of a check's window, in which the final error and the ripple are taken
_UNITS = {"settling_time": "s", "overshoot_percent": "%"}
_WHY_NO_FIGURE = {
    "settling_time": "it has not settled by the end",
    "overshoot_percent": "there is no step to measure it on",
}


@dataclass(frozen=True)
class Verdict:
    """A measured figure and its limit. A figure that is not a number fails."""

    signal: str
    criterion: str
    measured: float
    limit: float
    unit: str
    after: float  # s
    until: float  # s
    basis: str = "limit"  # what the limit is
    diagnosis: str = ""  # of a failure, in sentences that stand in for the figures

    @property
    def passed(self) -> bool:
        """Whether the figure is within its limit, or for `reaches` at least that."""
        low, high = self._ordered
        return low <= high

    @property
    def usage(self) -> float:
        """The share of its allowance that the figure takes: above 1 if it fails."""
        low, high = self._ordered
        if self.criterion == "reaches" and self.passed:
            return 0.0  # it is meant to be close, and would hide the margins that matter
        if high > 0 and not math.isnan(low):
            return low / high
        return 0.0 if self.passed else math.inf

    @property
    def _ordered(self) -> tuple[float, float]:
        pair = self.measured, self.limit
        return pair[::-1] if self.criterion == "reaches" else pair

    @property
    def title(self) -> str:
        """The signal, the criterion and the window of time, in words."""
        words = self.criterion.removesuffix("_percent").replace("_", " ")
        return f"{self.signal} {words}, {self.after:g} to {self.until:g} s"

    def __str__(self) -> str:
        if self.diagnosis:
            return self.diagnosis
        if not math.isfinite(self.measured):
            return f"{self.title}: {_WHY_NO_FIGURE.get(self.criterion, 'the simulation diverges')}"
        figure = f"{self.measured:.4g} {self.unit}".strip()
        basis = "at least" if self.criterion == "reaches" else self.basis
        return f"{self.title}: {figure} ({basis} {self.limit:.4g})"


def judge(scenario: ScenarioSection, trace: Trace) -> Iterator[Verdict]:
    """One verdict to each of the scenario's criteria, and a failure if the simulation diverged."""
    for curve in trace.signals:
        if not np.isfinite(curve.values).all():
            yield Verdict(curve.name, "peak", math.nan, math.inf, curve.unit, 0, scenario.duration)
            break
    for check in scenario.check:
        until = check.until or scenario.duration
        window = slice(sample_at(check.after, trace.period), sample_at(until, trace.period))
        curve = trace.signal(check.signal)
        with np.errstate(all="ignore"):
            figures = _figures(check, curve.values[window], _target(check, trace)[window], trace)
        for name in CRITERIA:
            if (limit := getattr(check, name)) is not None:
                unit = _UNITS.get(name, curve.unit)
                yield Verdict(curve.name, name, figures[name], limit, unit, check.after, until)


def _target(check: Check, trace: Trace) -> Vector:
    reference = trace.reference_of(check.signal)
    if check.target is None and reference:
        return reference.values
    curve = trace.signal(check.signal)
    level = curve.point if check.target is None else check.target
    return np.broadcast_to(level, curve.values.shape)


def _figures(check: Check, values: Vector, target: Vector, trace: Trace) -> dict[str, float]:
    if not np.isfinite(values).all():
        return dict.fromkeys(CRITERIA, math.nan)
    error = values - target
    tail = error[-max(int(FINAL_SHARE * len(error)), 2) :]
    worst = float(abs(error).max())
    peak = float(abs(values).max())
    settled = settling_index(error, check.band or SETTLING_BAND * worst)
    step = target[-1] - values[0]
    # Rounded, so that three samples of 0.1 s meet a limit of 0.3 s.
    seconds = float(f"{settled * trace.period:.12g}")
    return {
        "settling_time": seconds if settled < len(error) else math.inf,
        "overshoot_percent": overshoot_percent(values - values[0], step) if step else math.nan,
        "ripple": float(np.ptp(tail)),
        "final_error": float(abs(tail).max()),
        "max_error": worst,
        "peak": peak,
        "reaches": peak,
    }
