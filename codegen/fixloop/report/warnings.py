"""What an engineer should know of a certified loop before using it: `warnings` in result.json.

Most warnings are the shortfalls of `shortfalls.py`, each with what to change in the spec. Margins
and overshoot do not move steadily with any one key, so a rule of thumb often fails. Where a design
is quick, a few changes are tried, and the first that works is given with its figures. Otherwise the
advice is what usually helps, and says so.

A drive's warnings only say what usually helps. They come last, with what else is said of a drive
alone: its settings, and the models of its loops.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from fixloop import FixloopError
from fixloop.checker.drive_claims import certified_law
from fixloop.checker.statement import Proof
from fixloop.ir.passes import CostEstimate
from fixloop.lti.laws import Law, Pid, feedback
from fixloop.lti.plant import Plant, Sampling
from fixloop.lti.poles import format_pole, grows
from fixloop.lti.uncertain import UncertainPlant
from fixloop.realize.ports import Ports
from fixloop.region import Region
from fixloop.report import performance
from fixloop.report.claims import empty_cause, input_bounds
from fixloop.report.document import amount, duration, percent
from fixloop.report.loop import CertifiedLoop, Coefficient
from fixloop.report.performance import LIGHT_DAMPING, Performance, step_words
from fixloop.report.shortfalls import Kind, MarginLimits, StepLimits, final_values, shortfalls
from fixloop.report.survey import is_stable
from fixloop.spec.controller import Options
from fixloop.spec.job import Job
from fixloop.spec.requirements import STEP_KEYS, meets

if TYPE_CHECKING:
    from fixloop.drives.build import Drive

_Designer = Callable[[Job], Law]

_MOST_RECOVERY = 30.0  # radians at the crossover; a well-tuned PI takes about 5
_TRIAL_FACTOR = 1.02  # by which a trial must beat each limit, since its gains are not rounded yet
_SHORTER_RINGING = 0.5  # of its duration: a slower loop beside the same ringing is no remedy
# The changes that are tried. They are round numbers, and a matter of judgement.
_ADVISED_SENSITIVITY, _ADVISED_GAIN_DB, _ADVISED_OVERSHOOT_PERCENT = 1.6, 7.0, 10.0
_SETPOINT_WEIGHTS = [k / 10 for k in range(10, -1, -1)]
_DAMPINGS = (0.7, 0.9)
_DECAY_FACTORS = (1.5, 2.0)
_CROSSOVER_FACTORS = (2.0, 0.7)  # max_frequency, in crossover frequencies
_OCTAVES = range(-5, 4)  # by which given gains are moved
_INPUT_WEIGHT_FACTORS = (10.0, 1e2, 1e4, 1e6)  # on the R of an LQ design
# Bounds on the work, so that the advice takes no longer than a few builds.
_MOST_DESIGNS = 4
_STATES_IN_DESIGNS = 60  # in all of them together, as a long dead time makes each one slow
_MOST_STATES = 6  # of a sampled plant whose state feedback is tuned again
_EFFORT = 400  # trials of given gains × the loop's states × its plants
_MENDED_BY_WEIGHT = frozenset({"overshoot", "settling", "bandwidth"})  # a set-point weight
# By structure: the objective to try in place of deadbeat, and the key that adds an integrator.
_NOT_DEADBEAT = {"state-feedback": "lq", "transfer-function": "place", "output-feedback": "place"}
_INTEGRAL_ACTION = {
    "transfer-function": 'controller.track = "step"',
    "state-feedback": "controller.integral = true",
    "output-feedback": "controller.integral = true",
}
_TUNED = (None, "iae", "hinf", "h2")  # objectives that are tuned to the region and the requirements
_FIXING_KEYS = frozenset({"method", "poles", "zones", "Q", "R"})  # they choose another design
# The key of [requirements] that asks for what falls short.
_REQUIREMENTS: Mapping[Kind, str] = {
    "margins": "max_sensitivity",
    "overshoot": "overshoot_percent",
    "settling": "settling_time",
}
# The cycles are an estimate, and leave out the interrupt's entry, the drivers and wait states.
_MOST_SHARE_OF_PERIOD, _ADVISED_SHARE = 0.8, 0.5
_DEAD_IN_A_SAMPLE = 2.0  # -Re s h of a mode that two samples take to 2 %
_SAMPLES_A_CYCLE = 4  # the fewest with which a loop can see a mode and act on it
# For a drive. A new region moves the speed loop's filter and rate too, so none of these is tried.
_DRIVE_ADVICE: Mapping[Kind, str] = {
    "margins": "raise {region}.damping to 0.8 or more, or lower {region}.max_frequency",
    "overshoot": "ramp the reference, or raise {region}.damping and lower {region}.decay",
    **dict.fromkeys(("settling", "bandwidth", "steady error"), "raise {region}.decay"),
    "ringing": "raise {region}.damping, or lower {region}.max_frequency",
}
_ROUND_IT = "Round it yourself, or give the continuous plant."
MODELS = (
    "The current loop's is one decoupled axis, with a voltage as w and the current as z. The "
    "speed loop's is the shaft at rated flux, with a lag each for the current loop and the "
    "speed filter, a torque as w and the speed as z. Their matrices are in loops/."
)


def design_warnings(job: Job) -> Iterator[str]:
    """With no [sampling], a design may leave out some of the dead time, and must say so."""
    dead_time, period = job.plant.dead_time, job.period
    yield from _rounded_ranges(job.family)
    if job.sampling or not dead_time:
        return
    stated = f"plant.dead_time = {dead_time:g} s"
    if period is None:
        yield f"The design and its poles leave out {stated}. Add [sampling], to design for it."
    elif rest := Sampling(period).split(dead_time)[1]:
        used = f"is not a whole number of periods, and is rounded down to {dead_time - rest:g} s"
        yield f"{stated} {used}. {_ROUND_IT}"


def _rounded_ranges(family: UncertainPlant | None) -> Iterator[str]:
    """A discrete plant's uncertain dead time takes whole periods only."""
    if not family or not family.period:
        return
    timing = Sampling(family.period)
    for x in family.parameters:
        if x.name == family.dead_time and any(timing.split(end)[1] for end in (x.low, x.high)):
            low, high = family.dead_times()
            used = f"does not end at whole periods, and is rounded to [{low:g}, {high:g}] s"
            yield f"The dead time uncertainty.{x.name} {used}. {_ROUND_IT}"


def loop_warnings(job: Job, law: Law, figures: Performance, design: _Designer) -> Iterator[str]:
    """Each warning has the figure, and a remedy. `design` is called to try remedies."""
    yield from _RemedySearch(job, law, figures, design).warnings()
    yield from _creep_warnings(job, figures)
    yield from _stability_warnings(job, law)
    yield from _rounded_ranges(job.family)
    yield from aliasing_warnings(figures.loop.setting.plants(), figures.loop.period, job.region)
    yield from _envelope_warnings(figures.loop.proof, job.options.structure == "given")


def _creep_warnings(job: Job, figures: Performance) -> Iterator[str]:
    """Margins that can only just be met are met by giving up the integral action."""
    loop, crossover = figures.nominal, figures.margins.last_crossover
    is_required = job.requirements.limits() or job.method_options.objective == "iae"
    if not (is_required and crossover and 0 < loop.load_iae < math.inf):
        return
    recovery = loop.load_iae / loop.load_peak  # s: the time constant, were the error one lag
    if recovery * crossover > _MOST_RECOVERY and recovery > figures.longest_ringing:
        yield (
            f"The integral action is weak: the error after a load takes about {duration(recovery)} "
            "to fall by two thirds, though the loop crosses over at "
            f"{amount(crossover / math.tau, 'Hz', 3)}. What usually helps: ask for a little less "
            'margin or crossover, with objective = "iae".'
        )


def _stability_warnings(job: Job, law: Law) -> Iterator[str]:
    """An unstable plant may need an unstable controller, but a stable one never does."""
    own = feedback(law, job.period)
    if grows(own) and not grows(job.plant.system()):
        pole = format_pole(max(own.s_poles(), key=lambda s: (s.real, s.imag)))
        yield (
            f"The controller is unstable by itself, with a pole at s = {pole}, though the plant is "
            "not. So the loop needs its gain: a limit, a weak actuator or a lost sensor lets it "
            "run away. What usually helps: ask for a slower loop, or use a PID."
        )


def finish_warnings(warnings: Iterable[str], cost: CostEstimate) -> list[str]:
    """With any on the step's time, and with ordinary spaces, for programs that search them."""
    return [x.replace("\N{NO-BREAK SPACE}", " ") for x in (*warnings, *_cost_warnings(cost))]


def _cost_warnings(cost: CostEstimate) -> Iterator[str]:
    """A warning if the step is estimated to take most of its period."""
    share, seconds, clock = cost.share_of_period, cost.seconds, cost.clock_hz
    if share and seconds and clock and share > _MOST_SHARE_OF_PERIOD:
        faster = amount(clock * share / _ADVISED_SHARE / 1e6, "MHz", 2)
        slower = amount(_ADVISED_SHARE / seconds, digits=2)
        yield (
            f"The step {'does not fit' if share > 1 else 'barely fits'} its period: it is "
            f"estimated to take {percent(share, 3)} of it, {duration(seconds)} of "
            f"{duration(seconds / share)} at {amount(clock / 1e6, 'MHz')}. It would take about "
            f"half with a clock of {faster}, or with sampling.rate = {slower}, which costs some "
            "margin."
        )


@dataclass(frozen=True)
class _SpecChange:
    """New values for keys of [requirements], [region] and [controller]."""

    requirements: Mapping[str, float] = field(default_factory=dict)
    region: Mapping[str, float] = field(default_factory=dict)
    controller: Mapping[str, float | str] = field(default_factory=dict)

    def apply(self, job: Job) -> Job:
        section = job.spec.region.model_copy(update=self.region)
        spec = job.spec.model_copy(update={"region": section})
        asked = job.requirements.model_copy(update=self.requirements)
        if self.requirements:
            spec = spec.model_copy(update={"requirements": asked})
        changed = replace(job, spec=spec, region=section.region(), requirements=asked)
        return changed.with_options(**self.controller)

    def __str__(self) -> str:
        *others, last = (
            f"{section}.{key} = " + (f'"{x}"' if isinstance(x, str) else f"{x:g}")
            for section, values in vars(self).items()
            for key, x in values.items()
        )
        return f"{', '.join(others)} and {last}" if others else last


@dataclass(frozen=True)
class _TriedChange:
    change: _SpecChange
    law: Law
    figures: Performance
    left: frozenset[Kind]  # the shortfalls that it has

    def words(self, kind: Kind, job: Job) -> str:
        """With all that the change leaves unmended, since that may have become worse."""
        words = f"With {self.change}, the design has {_figure_words(kind, self.figures)}."
        if left := dict.fromkeys(_figure_words(x, self.figures) for x in sorted(self.left)):
            words += f" It still falls short, with {', and '.join(left)}."
        is_weighted = "setpoint_weight" in self.change.controller
        if is_weighted and _is_tuned(job) and kind in ("overshoot", "settling"):
            words += (
                f" Or set requirements.{_REQUIREMENTS[kind]}, and leave the weight to be tuned."
            )
        return words


class _RemedySearch:
    """Looks for the smallest change of a spec that mends its loop's shortfalls."""

    def __init__(self, job: Job, law: Law, figures: Performance, design: _Designer) -> None:
        self.job = job
        self.law = law
        self.figures = figures
        self.design = design
        self.stated = job.options.stated()  # the keys of [controller], whichever method has them
        follows = "follow" in self.stated and bool(np.any(self.stated["follow"]["F"]))
        overshoot = self.stated.get("overshoot_percent")
        self.limits = StepLimits(job.spec.region, "region", overshoot, follows, job.requirements)
        self.kinds = frozenset(shortfalls(figures, self.limits))

    def warnings(self) -> Iterator[str]:
        """Each shortfall with its remedy. One change that mends them all is preferred."""
        found: dict[Kind, _TriedChange] = {}
        for trial in self._trials() if self.kinds else ():
            if not trial.left:
                found = dict.fromkeys(self.kinds, trial)
                break
            if trial.left < self.kinds:
                found = dict.fromkeys(self.kinds - trial.left, trial) | found
        for kind, sentence in shortfalls(self.figures, self.limits).items():
            if kind in found:
                yield f"{sentence} {found[kind].words(kind, self.job)}"
                continue
            words = f"{sentence} What usually helps: {_advice(kind, self.job, self.figures)}."
            if kind == "margins" and self.job.plant.system().s_poles().real.max() > 0:
                words += " The plant is unstable, which limits what any controller can do."
            yield words

    def _trials(self) -> Iterator[_TriedChange]:
        """The smallest change first."""
        if self.kinds & _MENDED_BY_WEIGHT:
            yield from self._weight_trials(self._judge(_SpecChange(), self.law, self.figures))
        for trial in filter(None, map(self._redesign, self._changes())):
            yield trial
            if trial.left <= _MENDED_BY_WEIGHT and not trial.change.requirements.keys() & STEP_KEYS:
                yield from self._weight_trials(trial)

    def _judge(self, change: _SpecChange, law: Law, figures: Performance) -> _TriedChange:
        unmended = self.kinds.intersection(shortfalls(figures, self.limits, _TRIAL_FACTOR))
        unmended -= {kind for kind, key in _REQUIREMENTS.items() if key in change.requirements}
        if figures.longest_ringing > _SHORTER_RINGING * self.figures.longest_ringing:
            unmended |= self.kinds & {"ringing"}
        return _TriedChange(change, law, figures, unmended.union(shortfalls(figures, self.limits)))

    def _weight_trials(self, base: _TriedChange) -> list[_TriedChange]:
        """With other set-point weights, which leave the feedback as it is; the quickest first."""
        if not isinstance(base.law, Pid) or not base.law.ki or self.job.options.adjustable:
            return []
        loop = self.figures.loop
        trials = []
        for weight in (x for x in _SETPOINT_WEIGHTS if x != base.law.setpoint_weight):
            law = replace(base.law, setpoint_weight=weight)
            keys = {**base.change.controller, "setpoint_weight": weight}
            figures = Performance(loop, law.system(loop.period), base.figures.frequency)
            if self._keeps_requirements(figures):
                trials.append(self._judge(replace(base.change, controller=keys), law, figures))
        return sorted(trials, key=lambda x: s.settling_time if (s := x.figures.step) else math.inf)

    def _keeps_requirements(self, figures: Performance) -> bool:
        """Those on a step, which are all that a set-point weight can break."""
        limits = self.job.requirements.limits()
        steps = {key: getattr(figures.nominal, key) for key in STEP_KEYS if key in limits}
        return all(x is not None and meets(key, x, limits[key]) for key, x in steps.items())

    def _redesign(self, change: _SpecChange) -> _TriedChange | None:
        """None if the changed spec is refused, or its loop is unstable."""
        job = change.apply(self.job)
        if job.region.is_empty:
            return None
        try:
            law = self.design(job)
        except FixloopError:
            return None
        loop = self.figures.loop
        system = law.system(loop.period)
        if not all(is_stable(plant, system) for plant in loop.plants):
            return None
        loop = replace(loop, tracked=Ports.of(job.signals, law, loop.period).tracked)
        return self._judge(change, law, Performance(loop, system))

    def _changes(self) -> list[_SpecChange]:
        """Those that are worth a design each."""
        options, stated, law = self.job.options, self.stated, self.law
        if options.structure == "given":
            return self._gain_changes(law) if isinstance(law, Pid) else []
        is_timed = options.time_limit or math.isfinite(self.job.budget.deadline)
        if is_timed or stated.keys() & {"thorough", "method", "poles", "zones"}:
            return []
        if options.objective == "deadbeat" and options.structure in _NOT_DEADBEAT:
            return [_SpecChange(controller={"objective": _NOT_DEADBEAT[options.structure]})]
        if isinstance(R := stated.get("R"), float):
            return [_SpecChange(controller={"R": _round(x * R)}) for x in _INPUT_WEIGHT_FACTORS]
        is_small = law.measures_state and self.figures.loop.plants[0].order <= _MOST_STATES
        is_quick = isinstance(law, Pid) or (is_small and options.objective in _TUNED)
        changes = self._requirement_changes() if _is_tuned(self.job) else []
        if self.job.method_options.objective != "iae":
            changes += self._region_changes()
        count = min(_STATES_IN_DESIGNS // self.figures.loop.plants[0].order, _MOST_DESIGNS)
        return changes[:count] if is_quick else []

    def _requirement_changes(self) -> list[_SpecChange]:
        """One that asks for each figure that falls short, unless the spec or its default does."""
        region, worst = self.job.spec.region, self.figures.frequency.worst()
        usual = MarginLimits.beside(self.job.requirements)
        asked = {}
        if worst.peak > usual.max_sensitivity:
            if self.job.method_options.objective == "iae":
                return []  # its default was eased, since nothing could meet it
            asked["max_sensitivity"] = _ADVISED_SENSITIVITY
        elif worst.gain_db < usual.gain_margin_db:  # downward: that peak implies the other margins
            asked["gain_margin_db"] = _ADVISED_GAIN_DB
        if "overshoot" in self.kinds:
            asked["overshoot_percent"] = region.overshoot_percent or _ADVISED_OVERSHOOT_PERCENT
        if "settling" in self.kinds and region.settling_time:
            asked["settling_time"] = region.settling_time
        return [_SpecChange(requirements=asked)] if asked else []

    def _gain_changes(self, law: Pid) -> list[_SpecChange]:
        """kp and kd times 2ᵃ, and ki times 2ᵇ, for the smallest a² + b² first."""
        octaves = sorted(itertools.product(_OCTAVES, repeat=2), key=lambda x: math.hypot(*x))
        changes = []
        for (a, b), base in itertools.product(octaves, self._starting_gains(law)):
            gains = {"kp": base.kp * 2.0**a, "ki": base.ki * 2.0**b, "kd": base.kd * 2.0**a}
            moved = {key: _round(x) for key, x in gains.items() if x != getattr(law, key)}
            if moved and _SpecChange(controller=moved) not in changes:
                changes.append(_SpecChange(controller=moved))
        plants = self.figures.loop.plants
        return changes[: max(_EFFORT // (plants[0].order * len(plants)), _MOST_DESIGNS)]

    def _starting_gains(self, law: Pid) -> list[Pid]:
        """Without an integral, less gain is more steady error: so one is tried, of the right sign.

        Its zero, at s = -ki/kp, starts at the loop's slowest pole.
        """
        if law.ki or not self.figures.steady_error_percent:
            return [law]
        sign = -1 if min(final_values(self.figures).values()) < 0 else 1
        rate = float(abs(self.figures.frequency.sensitivity.s_poles()).min())
        integrating = replace(law, kp=sign * law.kp, ki=sign * law.kp * rate, kd=sign * law.kd)
        return [integrating] if "steady error" in self.kinds else [law, integrating]

    def _region_changes(self) -> list[_SpecChange]:
        """Each keeps all that the spec asks, and asks for more."""
        region = self.job.region
        is_slow = self.kinds & {"settling", "bandwidth"}
        faster = [{"decay": _round(x * region.decay)} for x in _DECAY_FACTORS if is_slow]
        damped = [{"damping": x} for x in _DAMPINGS if x > (self.job.spec.region.damping or 0.0)]
        radii = (x * (self.figures.margins.crossover or math.inf) for x in _CROSSOVER_FACTORS)
        slower = (_round(x) for x in radii if x < (region.max_frequency or math.inf))
        bounded = [(damped[0] if damped else {}) | {"max_frequency": x} for x in slower]
        changes = (_SpecChange(region=x) for x in faster + damped + bounded)
        return [x for x in changes if x.apply(self.job).region != region]


def _is_tuned(job: Job) -> bool:
    """Whether the spec's method would be tuned to [requirements], and not just checked."""
    options = job.options
    is_fixed = options.structure in ("given", "transfer-function")
    return options.objective in _TUNED and not (is_fixed or options.stated().keys() & _FIXING_KEYS)


def _advice(kind: Kind, job: Job, figures: Performance) -> str:
    """What usually helps, where no change was found."""
    if kind in _REQUIREMENTS and _is_tuned(job):
        keys = _REQUIREMENTS[kind] + " and gain_margin_db" * (kind == "margins")
        return f"ask for it with requirements.{keys}; a refusal then says what can be had"
    if kind == "overshoot":
        is_siso = job.plant.D.size == 1 and not figures.loop.proof.statement.measures_state
        method = 'structure = "transfer-function", objective = "shape"'
        bound = f", or bound the overshoot itself with {method} and controller.overshoot_percent"
        return "ramp or filter the reference" + bound * is_siso
    if kind == "steady error" and not all(final_values(figures).values()):
        return "remove the zero at s = 0 from the controller, or measure what the plant can hold"
    if kind == "steady error":
        key = _INTEGRAL_ACTION.get(job.options.structure, "a pole at s = 0")
        return f"add integral action, with {key}, unless the reference always stays at 0"
    if kind == "coupling":
        return "give each output integral action, and decouple the loops with gains between them"
    if job.method_options.objective == "iae":
        ringing = "lower requirements.max_sensitivity, or damp that mode in the hardware"
        return ringing if kind == "ringing" else "raise requirements.crossover_hz"
    return _advice_on_poles(kind, job.options)


def _advice_on_poles(kind: Kind, options: Options) -> str:
    if options.structure == "given":
        aim = " to damp that pole, which cancelling only hides" * (kind == "ringing")
        return f"retune the controller{aim}, or have fixloop design one for [requirements]"
    if kind in ("settling", "bandwidth"):
        key = "controller.poles" if "poles" in options.stated() else "region.decay"
        return f"ask for faster poles, with {key}"
    if "poles" in options.stated():
        return "choose controller.poles that are well damped, and nearer to the plant's own"
    if options.structure == "transfer-function" and options.objective != "place":
        return f'this objective ignores the {kind}, so use objective = "place" with a [region]'
    if kind == "ringing":
        return "raise region.damping, and any region.max_frequency to above the pole's frequency"
    return 'raise sampling.rate, or use objective = "hinf" with requirements.max_sensitivity'


def _round(value: float) -> float:
    """As the remedy prints it, so that what was tried is what the user types."""
    return float(f"{value:.3g}")


def _figure_words(kind: Kind, figures: Performance) -> str:
    """The figures that show whether that kind of shortfall is mended."""
    if kind == "ringing":
        longest = figures.longest_ringing
        return f"ringing for {duration(longest)}" if longest else "no such ringing"
    if kind == "coupling":
        return f"outputs that move each other {performance.coupling_words(*figures.coupling)}"
    step = figures.step
    words = step_words(step) if step else ""
    if kind == "margins":  # they are often bought with speed, so the step's figures follow
        words = performance.margin_words(figures.frequency.worst()) + (words and f"; {words}")
    elif kind == "bandwidth" and step and math.isfinite(step.bandwidth_hz):
        words = f"a bandwidth of {amount(step.bandwidth_hz, 'Hz', 3)}"
    error = figures.steady_error_percent or 0.0
    steady = f"steady error {percent(error / 100, 3)}"
    return f"{words}, {steady}" if words and (error or kind == "steady error") else words or steady


def aliasing_warnings(plants: Sequence[Plant], h: float, region: Region) -> Iterator[str]:
    """z = exp(s h) is the same for s and s + 2πj/h, so a claim on z says nothing of which it is."""
    if plants[0].period:
        return
    s = np.concatenate([plant.system().poles() for plant in plants])
    s = s[(s.imag * h > math.pi) & (-s.real * h < _DEAD_IN_A_SAMPLE)]
    s = s[(-s.real < LIGHT_DAMPING * abs(s)) | (region.excess(s) > 0)]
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
    if proof.statement.setting.rests_at_limit:
        remedy = (
            "If the loop really rests between the limits, give each signal its operating_point in "
            "[signals], such as 12 for a limit of [0, 24]. The model is in deviations from it."
        )
    else:
        how = "by retuning" if is_given else "with requirements.max_noise_gain"
        remedy = f"Use finer sensors, or lower the gain at high frequencies {how}."
    empty = [x.name for x in input_bounds(proof) if x.is_empty]
    if not proof.certificate.has_envelope:
        effect = "So the Rounding bound covers no input, and no accuracy is proved."
        yield f"The envelope is 0: {empty_cause(proof)}. {effect} {remedy}"
    elif empty:
        effect = "So the Rounding bound is proved only while that stays at 0."
        yield f"The envelope of {', '.join(empty)} is less than one count. {effect} {remedy}"


def loop_performance(proof: Proof, rounded: Pid) -> Performance:
    """With the gains of the drive's own step, which rounds them in its own way."""
    ideal = certified_law(proof)
    gains = [Coefficient("kp", ideal.kp, rounded.kp), Coefficient("ki", ideal.ki, rounded.ki)]
    system = rounded.system(proof.statement.program.period)
    return Performance(CertifiedLoop(proof, np.eye(1), system, [x for x in gains if x.ideal]))


def drive_warnings(drive: "Drive", performances: Mapping[str, Performance]) -> Iterator[str]:
    """Of the motor's data, then of each loop's figures."""
    yield from (f"Check the data: {x}" for x in drive.data_warnings)
    for name, figures in performances.items():
        section = getattr(drive.loops.hardware.spec, f"{name}_loop")
        limits = StepLimits(section.region, f"{name}_loop.region")
        for kind, sentence in shortfalls(figures, limits).items():
            advice = _DRIVE_ADVICE[kind].format(region=limits.section)
            yield f"{name.title()} loop: {sentence} What usually helps: {advice}."


def settings_rows(drive: "Drive") -> list[tuple[str, str]]:
    """The chief settings in words, for the terminal and the page."""
    rows = {
        "Limits": "{current_limit} A peak, {torque_limit} N m, {top_speed} rad/s with no load",
        "Magnetizing": "{flux_current} A, for {magnetizing_time} s before any torque",
        "Trips": "{trip_current} A peak; a bus outside {under_voltage} to {over_voltage} V",
    }
    amounts = {key: amount(x) for key, x in drive.settings.items()}
    return [(name, words.format_map(amounts)) for name, words in rows.items()]
