"""What a run measured."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from fixloop.spec.loop import TargetSection
from fixloop_hil.agreement import Agreement
from fixloop_hil.bench import StepSpan
from fixloop_hil.cost.step import StepCost
from fixloop_hil.footprint import Footprint
from fixloop_hil.scenarios.steps import untried
from fixloop_hil.scenarios.stimulus import Draw
from fixloop_hil.scenarios.trial import Trial


@dataclass(frozen=True, eq=False)
class RunResult:
    """Every figure here is measured, on a simulated plant. None is proved."""

    name: str
    period: float  # s
    target: TargetSection
    trials: tuple[Trial, ...]
    agreements: tuple[Agreement, ...]  # the first is the target that the others were held against
    cost: StepCost | None  # these two are None without an Arm compiler
    footprint: Footprint | None
    not_run: Mapping[str, str]  # what was left out, and why
    serial: str | None = None  # the user's serial port, if one was used
    draw: Draw | None = None  # the campaign's plant, if one was replayed
    files: Mapping[str, str | bytes] = field(default_factory=dict)  # by path in the build's folder
    spans: Sequence[StepSpan] = ()  # the large steps that should have been tried
    overshoot_percent: float | None = None  # the most that the spec asks for
    nominal_overshoot_percent: float | None = None  # likewise, of the nominal plant alone
    build_warnings: Sequence[str] = ()

    def __repr__(self) -> str:
        count, verdict = len(self.trials), "passed" if self.passed else "failed"
        return f"<RunResult {self.name}: {count} scenario{'s' * (count != 1)}, {verdict}>"

    @property
    def passed(self) -> bool:
        """Whether every scenario passed, all targets agreed, and the step fits its period."""
        same_bits = all(agreement.passed for agreement in self.agreements)
        return same_bits and not self.overruns and all(trial.passed for trial in self.trials)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The run's own, as sentences. A sensor that clips or hunts is named once, at its worst."""
        clips = sorted((x for trial in self.trials for x in trial.clips), key=lambda x: x.excess)
        hunts = sorted((x for trial in self.trials for x in trial.hunts), key=lambda x: x.share)
        found = [
            *(str(clip) for clip in {x.signal: x for x in clips}.values()),
            *{x.signal: x.words for x in hunts}.values(),
            *self._overshoot_warnings,
            *([self.overrun] if self.overrun and not self.overruns else []),
            *untried(self.spans, [trial.steps for trial in self.trials]),
            *(warning for trial in self.trials for warning in trial.warnings),
        ]
        return tuple(dict.fromkeys(found))

    @property
    def _overshoot_warnings(self) -> list[str]:
        """One for the worst large step that passes a limit."""
        judged = [(x.overshoot, self.overshoot_percent) for x in self.trials]
        judged += [
            (x.overshoot, self.nominal_overshoot_percent) for x in self.trials if x.is_nominal
        ]
        found = [(x.percent, words) for x, most in judged if x for words in x.warnings(most)]
        return [max(found)[1]] if found else []

    @property
    def all_warnings(self) -> tuple[str, ...]:
        """The build's warnings, then the run's."""
        return (*self.build_warnings, *self.warnings)

    @property
    def overruns(self) -> bool:
        """Whether even the usual step takes longer than the period, which fails the run."""
        return self.cost is not None and self.cost.usual.cycles > self._cycles_a_period

    @property
    def overrun(self) -> str:
        """In words, if a step may take longer than the period. The longest path may never run."""
        if self.cost is None:
            return ""
        cycles = (self.cost.longest or self.cost.usual).cycles
        if cycles <= self._cycles_a_period:
            return ""
        megahertz = self._cycles_a_period / self.period / 1e6
        return (
            f"The step {'does' if self.overruns else 'may'} not fit its period: it takes up to an "
            f"estimated {cycles:,} cycles, usually {self.cost.usual.cycles:,}, and a period has "
            f"{math.floor(self._cycles_a_period):,} at {megahertz:g} MHz. Lower sampling.rate, "
            f"or use a faster core or a clock above {cycles / self.period / 1e6:.4g} MHz."
        )

    @property
    def _cycles_a_period(self) -> float:
        return round((self.target.clock_hz or math.inf) * self.period, 6)

    @property
    def caveat(self) -> str:
        """A sentence that says what was only simulated."""
        if self.serial:
            return f"The plant was simulated, also for the target on {self.serial}."
        return "The plant was simulated, and no physical board was used."
