"""What to change in a spec whose loop falls short.

Margins and overshoot do not move steadily with any one key, so a rule of thumb often fails. Where
a design is quick, a few changes are tried, and the first that works is given with its figures.
Otherwise the advice is what usually helps, and says so.

What an engineer should know of a certified loop before using it: `warnings` in result.json.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fixloop import FixloopError
from fixloop.checker.statement import Assumptions, Proof
from fixloop.lti.laws import Law, Pid, feedback
from fixloop.lti.margins import worst_margins
from fixloop.lti.responses import step_figures
from fixloop.realize.ports import Ports
from fixloop.report.claims import empty_cause, has_envelope, input_bounds, rests_at_a_limit
from fixloop.report.document import amount, duration, percent
from fixloop.report.performance import (
    LIGHT_DAMPING,
    Figures,
    LoopModes,
    Performance,
    coupling_words,
    margin_words,
    step_words,
)
from fixloop.report.shortfalls import Kind, StepLimits, final_values, shortfalls
from fixloop.spec.controller import Options
from fixloop.spec.job import Job

_SPARE = 0.02  # by which a trial must beat each limit, since its gains are not rounded yet
_STABLE_RADIUS = 1 - 1e-11  # doubles may put an integrator that a zero cancels just inside z = 1
_SHORTER_RINGING = 0.5  # of its duration: a slower loop beside the same ringing is no remedy
_WEIGHTS = [k / 10 for k in range(10, -1, -1)]
_DAMPINGS = (0.7, 0.9)
_FASTER = (1.5, 2.0)  # times the decay
_SLOWER = (2.0, 0.7)  # max_frequency, in crossover frequencies
_OCTAVES = range(-5, 4)  # by which given gains are moved
_DEARER = (10.0, 1e2, 1e4, 1e6)  # times the LQ weight on the inputs
_MOST_DESIGNS = 4
_STATES_IN_DESIGNS = 60  # in all of them together, as a long dead time makes each one slow
_MOST_STATES = 6  # of a sampled plant whose state feedback is tuned again
_EFFORT = 400  # trials of given gains × the loop's states × its plants
# What a set-point weight can mend.
_OF_THE_REFERENCE = frozenset({"overshoot", "settling", "bandwidth"})
# What a deadbeat design of each structure gives way to.
_GENTLER = {"state-feedback": "lq", "transfer-function": "place", "output-feedback": "place"}
_INTEGRAL_ACTION = {
    "transfer-function": 'controller.track = "step"',
    "state-feedback": "controller.integral = true",
    "output-feedback": "controller.integral = true",
}
_TUNED = (None, "hinf", "h2")  # objectives that go to the edge of the region
# The cycles are an estimate, and leave out the interrupt's entry, the drivers and wait states.
MOST_SHARE_OF_PERIOD = 0.8
_ADVISED_SHARE = 0.5
_DEAD_IN_A_SAMPLE = 2.0  # -Re s h of a mode that two samples take to 2 %
_SAMPLES_A_CYCLE = 4  # the fewest with which a loop can see a mode and act on it

Designer = Callable[[Job], Law]


@dataclass(frozen=True)
class SpecChange:
    """New values for keys of [region] and [controller]."""

    region: Mapping[str, float] = field(default_factory=dict)
    controller: Mapping[str, float | str] = field(default_factory=dict)

    def applied(self, problem: Job) -> Job:
        section = problem.spec.region.model_copy(update=self.region)
        spec = problem.spec.model_copy(update={"region": section})
        return replace(problem, spec=spec, region=section.region()).with_options(**self.controller)

    def __str__(self) -> str:
        keys = [
            f"{section}.{key} = " + (f'"{x}"' if isinstance(x, str) else f"{x:g}")
            for section, values in vars(self).items()
            for key, x in values.items()
        ]
        return " and ".join(filter(None, [", ".join(keys[:-1]), keys[-1]]))


@dataclass(frozen=True)
class _TriedChange:
    change: SpecChange
    law: Law
    figures: Figures
    left: frozenset[Kind]  # the shortfalls that it has


def remedies(
    problem: Job, law: Law, performance: Performance, limits: StepLimits, design: Designer
) -> dict[Kind, str]:
    """A sentence to each of the loop's shortfalls. One change that mends them all is preferred."""
    kinds = frozenset(shortfalls(performance.nominal, limits))
    found: dict[Kind, _TriedChange] = {}
    if kinds:
        for trial in _RemedySearch(problem, performance, limits, design, kinds).trials(law):
            if not trial.left:
                found = dict.fromkeys(kinds, trial)
                break
            if trial.left < kinds:
                found = dict.fromkeys(kinds - trial.left, trial) | found
    advice = {x: _advice(x, problem, law, performance.nominal) for x in kinds}
    return advice | {x: _tried(x, trial, problem.spec.name) for x, trial in found.items()}


@dataclass(frozen=True, eq=False)
class _RemedySearch:
    problem: Job
    performance: Performance
    limits: StepLimits
    design: Designer
    kinds: frozenset[Kind]  # the shortfalls to mend

    def trials(self, law: Law) -> Iterator[_TriedChange]:
        """The smallest change first."""
        if self.kinds & _OF_THE_REFERENCE:
            yield from self._reweighted(SpecChange(), law, self.performance.nominal)
        for change in self._changes(law):
            if (designed := self._designed(change)) is None:
                continue
            other, figures = designed
            yield (trial := self._trial(change, other, figures))
            if trial.left <= _OF_THE_REFERENCE:
                yield from self._reweighted(change, other, figures)

    def _trial(self, change: SpecChange, law: Law, figures: Figures) -> _TriedChange:
        unmended = self.kinds.intersection(shortfalls(figures, self.limits, _SPARE))
        before = self.performance.nominal.modes.longest_ringing
        if figures.modes.longest_ringing > _SHORTER_RINGING * before:
            unmended |= self.kinds & {"ringing"}
        return _TriedChange(change, law, figures, unmended.union(shortfalls(figures, self.limits)))

    def _reweighted(self, change: SpecChange, law: Law, figures: Figures) -> list[_TriedChange]:
        """With other set-point weights, which leave the feedback as it is; the quickest first."""
        if not isinstance(law, Pid) or not law.ki or self.problem.options.adjustable:
            return []
        loop, trials = self.performance.loop, []
        for weight in (x for x in _WEIGHTS if x != law.setpoint_weight):
            other = replace(law, setpoint_weight=weight)
            system = other.system(loop.period)
            steps = step_figures(loop.plants[0], system, loop.tracked)
            weighted = replace(change, controller={**change.controller, "setpoint_weight": weight})
            modes = LoopModes.of(loop, system) if figures.modes.ringing else figures.modes
            measured = replace(figures, tracking=steps, modes=modes)
            trials.append(self._trial(weighted, other, measured))
        return sorted(trials, key=lambda x: x.figures.worst()["settling_time"] or math.inf)

    def _designed(self, change: SpecChange) -> tuple[Law, Figures] | None:
        """None if the changed spec is refused, or its loop is unstable."""
        problem, loop = change.applied(self.problem), self.performance.loop
        slowest, fastest = problem.region.real_span
        if slowest >= fastest:
            return None
        try:
            law = self.design(problem)
        except FixloopError:
            return None
        closed = (x.close(feedback(law, loop.period)) for x in loop.plants)
        if any(abs(x.poles()).max() > _STABLE_RADIUS for x in closed):
            return None
        tracked = Ports.of(problem.signals, law, loop.period).tracked
        return law, Figures.of(replace(loop, tracked=tracked), law.system(loop.period))

    def _changes(self, law: Law) -> Iterable[SpecChange]:
        """Those that are worth a design each."""
        options = self.problem.options
        if options.structure == "given":
            return self._gain_changes(law) if isinstance(law, Pid) else ()
        is_timed = options.time_limit or math.isfinite(self.problem.budget.deadline)
        stated = options.stated()
        if is_timed or stated.keys() & {"thorough", "method", "poles", "zones"}:
            return ()
        if options.objective == "deadbeat" and options.structure in _GENTLER:
            return [SpecChange(controller={"objective": _GENTLER[options.structure]})]
        if isinstance(stated.get("R"), float):
            return [SpecChange(controller={"R": _short(x * stated["R"])}) for x in _DEARER]
        is_small = law.measures_state and self.performance.loop.plants[0].order <= _MOST_STATES
        is_quick = isinstance(law, Pid) or (is_small and options.objective in _TUNED)
        return self._region_changes() if is_quick else ()

    def _gain_changes(self, law: Pid) -> Iterator[SpecChange]:
        """kp and kd times 2ᵃ, and ki times 2ᵇ."""
        octaves = sorted(itertools.product(_OCTAVES, repeat=2), key=lambda x: math.hypot(*x))
        changes = []
        for (a, b), base in itertools.product(octaves, self._starting_gains(law)):
            gains = {"kp": base.kp * 2.0**a, "ki": base.ki * 2.0**b, "kd": base.kd * 2.0**a}
            moved = {key: _short(x) for key, x in gains.items() if x != getattr(law, key)}
            if moved and moved not in changes:
                changes.append(moved)
        plants = self.performance.loop.plants
        count = max(_EFFORT // (plants[0].order * len(plants)), _MOST_DESIGNS)
        return (SpecChange(controller=x) for x in changes[:count])

    def _starting_gains(self, law: Pid) -> list[Pid]:
        """Without an integral, less gain is more steady error: so one is tried, of the right sign.

        Its zero starts at the loop's slowest pole.
        """
        figures = self.performance.nominal
        if law.ki or not figures.worst()["steady_error_percent"]:
            return [law]
        sign = -1 if min(final_values(figures).values()) < 0 else 1
        rate = float(abs(self.performance.frequency.nominal.poles).min())
        signed = replace(law, kp=sign * law.kp, kd=sign * law.kd)
        integrating = replace(signed, ki=signed.kp * rate)
        return [integrating] if "steady error" in self.kinds else [law, integrating]

    def _region_changes(self) -> Iterator[SpecChange]:
        """Each keeps all that the spec asks, and asks for more."""
        region = self.problem.region
        changes: list[dict[str, float]] = []
        if self.kinds & {"settling", "bandwidth"}:
            changes += [{"decay": _short(x * region.decay)} for x in _FASTER]
        asked = self.problem.spec.region.damping or 0.0
        damped = [{"damping": x} for x in _DAMPINGS if x > asked]
        crossover = worst_margins(self.performance.nominal.margins).crossover or math.inf
        radii = [x * crossover for x in _SLOWER]
        slower = [_short(x) for x in radii if x < (region.max_frequency or math.inf)]
        first = damped[0] if damped else {}
        changes += damped + [first | {"max_frequency": x} for x in slower]
        narrower = (x for x in map(SpecChange, changes) if x.applied(self.problem).region != region)
        count = _STATES_IN_DESIGNS // self.performance.loop.plants[0].order
        return itertools.islice(narrower, min(count, _MOST_DESIGNS))


def _short(value: float) -> float:
    """As the remedy prints it, so that what was tried is what the user types."""
    return float(f"{value:.3g}")


def _tried(kind: Kind, trial: _TriedChange, name: str) -> str:
    """With all that the change leaves unmended, since that may have become worse."""
    words = f"With {trial.change}, the design has {_figure_words(kind, trial.figures)}."
    if left := dict.fromkeys(_figure_words(x, trial.figures) for x in sorted(trial.left)):
        words += f" It still falls short, with {', and '.join(left)}."
    law = trial.law
    is_weighted_pi = isinstance(law, Pid) and law.ki and not law.kd and law.setpoint_weight != 1
    if is_weighted_pi and "setpoint_weight" in trial.change.controller:
        words += (
            f" Then call {name}_start after init: with that weight, the first output jumps unless "
            "the measurement is 0."
        )
    return words


def _figure_words(kind: Kind, figures: Figures) -> str:
    worst = figures.worst()
    overshoot, settling = worst["overshoot_percent"], worst["settling_time"]
    if kind == "ringing":
        longest = figures.modes.longest_ringing
        return f"ringing for {duration(longest)}" if longest else "no such ringing"
    if kind == "coupling":
        peak, final = (worst[x] or 0.0 for x in ("coupling_percent", "steady_coupling_percent"))
        return f"outputs that move each other {coupling_words(peak / 100, final / 100)}"
    error = worst["steady_error_percent"] or 0.0
    steady = f"steady error {percent(error / 100, 3)}"
    if kind == "margins":
        least = worst_margins([*figures.margins, *filter(None, [figures.corners])])
        joint_peak = max(figures.joint_peaks, default=None)
        words = margin_words(least.phase, least.gain_db, least.peak, joint_peak)
        if overshoot is not None and settling is not None:  # margins are often bought with speed
            words += f"; {step_words(overshoot, settling)}"
    elif kind == "bandwidth" and worst["bandwidth_hz"]:
        words = f"a bandwidth of {amount(worst['bandwidth_hz'], 'Hz', 3)}"
    elif overshoot is None or settling is None:
        return steady
    else:
        words = step_words(overshoot, settling)
    return f"{words}, {steady}" if error or kind == "steady error" else words


def _advice(kind: Kind, problem: Job, law: Law, figures: Figures) -> str:
    options = problem.options
    if kind == "overshoot":
        advice = "ramp or filter the reference"
        if problem.plant.D.size == 1 and not law.measures_state:
            advice += (
                ', or bound the overshoot itself with structure = "transfer-function", '
                'objective = "shape" and controller.overshoot_percent'
            )
    elif kind == "steady error" and not all(final_values(figures).values()):
        advice = "remove the zero at s = 0 from the controller, or measure what the plant can hold"
    elif kind == "steady error":
        key = _INTEGRAL_ACTION.get(options.structure, "a pole at s = 0")
        advice = f"add integral action, with {key}, unless the reference always stays at 0"
    elif kind == "coupling":
        advice = "give each output integral action, and decouple the loops with gains between them"
    else:
        advice = _advice_on_poles(kind, options)
    is_unstable = problem.plant.system().s_poles().real.max() > 0
    limited = " The plant is unstable, which limits what any controller can do."
    return f"What usually helps: {advice}." + limited * bool(is_unstable and kind == "margins")


def _advice_on_poles(kind: Kind, options: Options) -> str:
    if options.structure == "given":
        aim = " to damp that pole, which cancelling only hides" * (kind == "ringing")
        return f"retune the controller{aim}, or have fixloop design one for a [region]"
    if kind in ("settling", "bandwidth"):
        key = "controller.poles" if "poles" in options.stated() else "region.decay"
        return f"ask for faster poles, with {key}"
    if "poles" in options.stated():
        return "choose controller.poles that are well damped, and nearer to the plant's own"
    if options.structure == "transfer-function" and options.objective != "place":
        return f'this objective ignores the {kind}, so use objective = "place" with a [region]'
    if kind == "ringing":
        return "raise region.damping, and any region.max_frequency to above the pole's frequency"
    return "raise region.damping or sampling.rate, or lower region.max_frequency and decay"


def loop_warnings(
    problem: Job, law: Law, performance: Performance, design: Designer
) -> Iterator[str]:
    """Each has the figure, and a remedy. `design` is for trying remedies."""
    stated = problem.options.stated()
    limits = StepLimits(
        problem.spec.region,
        promised_overshoot=stated.get("overshoot_percent"),
        follows_model="follow" in stated and bool(np.any(stated["follow"]["F"])),
    )
    changes = remedies(problem, law, performance, limits, design)
    for kind, sentence in shortfalls(performance.nominal, limits).items():
        yield f"{sentence} {changes[kind]}"
    yield from _aliasing_warnings(performance.loop.proof.statement.setting)
    yield from _envelope_warnings(performance.loop.proof, problem.options.structure == "given")


def cost_warnings(cost: Mapping[str, Any]) -> Iterator[str]:
    """`cost` is that part of result.json."""
    share = cost["share_of_period"]
    if share is None or share <= MOST_SHARE_OF_PERIOD:
        return
    seconds, clock = cost["seconds"], cost["clock_hz"]
    faster = amount(clock * share / _ADVISED_SHARE / 1e6, "MHz", 2)
    slower = amount(_ADVISED_SHARE / seconds, digits=2)
    verdict = "does not fit its period" if share > 1 else "barely fits its period"
    yield (
        f"The step {verdict}: it is estimated to take {percent(share, 3)} of it, "
        f"{duration(seconds)} of {duration(seconds / share)} at {amount(clock / 1e6, 'MHz')}. "
        f"It would take about half with a clock of {faster}, or with sampling.rate = {slower}, "
        "which costs some margin."
    )


def plain_sentences(warnings: Iterable[str]) -> list[str]:
    """With ordinary spaces, for the programs that search result.json."""
    return [x.replace("\N{NO-BREAK SPACE}", " ") for x in warnings]


def _aliasing_warnings(setting: Assumptions) -> Iterator[str]:
    """z = exp(s h) is the same for s and s + 2πj/h, so a claim on z says nothing of which it is."""
    if setting.plant.period:
        return
    h = setting.sampling.period
    s = np.concatenate([plant.system().poles() for plant in setting.plants()])
    s = s[(s.imag * h > math.pi) & (-s.real * h < _DEAD_IN_A_SAMPLE)]
    s = s[(-s.real < LIGHT_DAMPING * abs(s)) | (setting.region.excess(s) > 0)]
    if not len(s):
        return
    pole = complex(s[s.real.argmax()])
    folded = abs(math.remainder(pole.imag, math.tau / h))
    own, nyquist, seen = (amount(x / math.tau, "Hz", 3) for x in (pole.imag, math.pi / h, folded))
    rate = amount(_SAMPLES_A_CYCLE * float(s.imag.max()) / math.tau, digits=2)
    yield (
        f"The plant has a mode at {own} with damping {amount(-pole.real / abs(pole), digits=2)}, "
        f"above the Nyquist frequency of {nyquist}. The samples show it at {seen}, and the claims "
        "and the figures are about that alias: the plant rings between samples. What usually "
        f"helps: raise sampling.rate to {rate} or more, or damp the mode in the hardware."
    )


def _envelope_warnings(proof: Proof, is_given: bool) -> Iterator[str]:
    if rests_at_a_limit(proof):
        remedy = (
            "The model is about an operating point: give each limit as a distance from it, such as "
            "[-12, 12] for [0, 24], and add the offset to the output in your firmware."
        )
    else:
        how = "by retuning" if is_given else "with region.damping and region.max_frequency"
        remedy = f"Use finer sensors, or lower the gain at high frequencies {how}."
    empty = [x.name for x in input_bounds(proof) if x.is_empty]
    if not has_envelope(proof):
        yield (
            f"The envelope is 0: {empty_cause(proof)}. So the Rounding bound has no "
            f"proved reach, and no accuracy is proved. {remedy}"
        )
    elif empty:
        yield (
            f"The envelope of {', '.join(empty)} is less than one count. So the Rounding bound is "
            f"proved only while that stays at 0. {remedy}"
        )
