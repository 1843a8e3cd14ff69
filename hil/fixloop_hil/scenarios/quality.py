"""What is poor about a hold in which the loop did come to rest: overshoot, and hunting."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fixloop.lti import Vector
from fixloop.lti.responses import overshoot_percent
from fixloop.report.document import amount, percent
from fixloop_hil.bench import BenchSignals
from fixloop_hil.scenarios.diagnosis import limits_met
from fixloop_hil.scenarios.holds import middle_of, swings, tail_of
from fixloop_hil.scenarios.settling import Experiment, Settling

# A lasting swing is reported if its amplitude is beyond this share of the step, or of the range.
_HUNT_OF_STEP, _HUNT_OF_RANGE = 0.03, 0.02
_LASTING = 0.7  # of the swing in the quarter of a hold before its last
_FEW_COUNTS = 3.5  # a signal that spans no more is hunting between neighbouring counts
# On a stated overshoot, since a step may begin before the last has quite died away.
_TOLERANCE_PERCENT = 0.5


@dataclass(frozen=True)
class Overshoot:
    """The overshoot in one large step of a reference."""

    signal: str
    unit: str
    before: float  # the reference's levels
    after: float
    percent: float
    rounding_percent: float  # how much of that may be rounding
    scenario: str

    def __str__(self) -> str:
        step = f"{amount(self.before)} to {amount(self.after, self.unit)}"
        share = percent(round(self.percent, 1) / 100, 3)
        return f"{self.signal} overshoots by {share} in the step from {step}"

    def warnings(self, most_percent: float | None) -> list[str]:
        """A sentence if it is beyond the spec's limit by more than rounding explains."""
        allowance = self.rounding_percent + _TOLERANCE_PERCENT
        if most_percent is None or self.percent <= most_percent + allowance:
            return []
        return [
            f"In {self.scenario!r}, {self}, and the spec's overshoot_percent is {most_percent:g}. "
            "That key is about the nominal linear loop, and a step that meets a limit can "
            "overshoot more. State a smaller largest_step, ramp the reference, or widen the limit."
        ]


@dataclass(frozen=True)
class Hunt:
    """A limit cycle that is within what counts as rest."""

    signal: str
    share: float  # its amplitude, of the step or else of the range
    words: str


def overshoots(scenario: str, found: Settling, experiment: Experiment) -> Iterator[Overshoot]:
    """The overshoot of each signal whose reference stepped at the start of the hold."""
    hold = found.ending.hold
    inputs = [x.values[hold.start] for x in (*found.trace.references, *found.trace.loads)]
    levels = experiment.dynamics.equilibrium(np.array(inputs)) or {}
    for curve in found.trace.references:
        before, after = curve.values[hold.start - 1 : hold.start + 1].tolist()
        if curve.beside and before != after:
            values = found.trace.signal(curve.beside).values[hold.start - 1 : hold.end]
            final = levels.get(curve.beside, middle_of(values))
            # Where the signal hardly follows its reference, the share is of nothing but rounding.
            if (way := abs(final - values[0])) > (drift := float(np.ptp(tail_of(values)))):
                rounding = experiment.dynamics.rounding.get(curve.beside, 0.0)
                overshoot = overshoot_percent(values - values[0], final - values[0])
                figures = overshoot, 100 * max(rounding, drift) / way
                yield Overshoot(curve.beside, curve.unit, before, after, *figures, scenario)


def hunts(scenario: str, found: Settling, panel: BenchSignals) -> Iterator[Hunt]:
    """Each measurement that keeps up a large limit cycle at the end of the hold."""
    hold = found.ending.hold
    for name, size in panel.ranges.items():
        curve = found.trace.signal(name)
        reference = found.trace.reference_of(name)
        values = curve.values[hold.start : hold.end]
        step = float(abs(reference.deviations[: hold.end]).max()) if reference else 0.0
        amplitude = float(np.ptp(tail_of(values))) / 2
        of_step = bool(step) and amplitude > _HUNT_OF_STEP * step
        if (of_step or amplitude > _HUNT_OF_RANGE * size) and _lasts(values):
            whole, noun = (step, "step") if of_step else (size, "range")
            words = (
                f"In {scenario!r}, {name} keeps hunting by ±{amount(amplitude, curve.unit, 3)} "
                f"about {amount(middle_of(values), curve.unit, 3)}, which is "
                f"±{percent(amplitude / whole, 2)} of the {noun}, {_why_it_hunts(found, panel)}."
            )
            yield Hunt(name, amplitude / whole, words)


def _lasts(values: Vector) -> bool:
    late = tail_of(values)
    earlier = values[-2 * len(late) : -len(late)]
    return bool(len(earlier) and swings(late) and np.ptp(late) >= _LASTING * np.ptp(earlier))


def _why_it_hunts(found: Settling, panel: BenchSignals) -> str:
    """The signal that spans the fewest counts is the one whose rounding the loop turns on."""
    hold = found.ending.hold
    curves = {name: found.trace.signal(name) for name in panel.lsb}
    counts = {
        name: float(np.ptp(tail_of(curve.values[hold.start : hold.end]))) / panel.lsb[name]
        for name, curve in curves.items()
    }
    few = [name for name, count in counts.items() if 0 < count <= _FEW_COUNTS]
    if few:
        name = min(few, key=lambda x: counts[x])
        verb = "moves" if name in panel.limits else "is measured"
        lsb = amount(panel.lsb[name], curves[name].unit)
        return f"because {name} {verb} in steps of {lsb}. Give it more bits or a smaller lsb"
    for cause, remedy in limits_met(found, panel):
        return f"because {cause}. To stop it, {remedy}"
    return "because the loop amplifies its rounding. Use finer sensors and actuators, or less gain"
