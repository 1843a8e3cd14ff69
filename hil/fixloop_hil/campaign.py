"""Runs the scenarios on many plants drawn at random, on every core."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from joblib import cpu_count

from fixloop import InputError
from fixloop.analysis.workers import parallel_map
from fixloop.optimize import silent
from fixloop.spec.scenarios import CampaignSection, ScenarioSection
from fixloop_hil.bench import Subject
from fixloop_hil.scenarios.criteria import Verdict
from fixloop_hil.scenarios.steps import StepSequence
from fixloop_hil.scenarios.stimulus import Draw, require_known, sample_at
from fixloop_hil.scenarios.trial import bench_of, chosen_scenarios, run_trial
from fixloop_hil.targets.host import HostTarget, compile_library

_MOST_SAMPLES = 1_000_000_000  # some hours of one core
_SAMPLES_A_TASK = 50_000  # about a second of work, so that progress is shown often
_SAMPLES_A_WORKER = 100_000  # fewer do not repay the start of a process


@dataclass(frozen=True)
class Outcome:
    """One plant, and the check that took most of its allowance there."""

    draw: Draw
    scenario: str
    verdict: Verdict


@dataclass(frozen=True, eq=False)
class Campaign:
    """A Monte Carlo test: the scenarios that have checks, run on each of `runs` drawn plants."""

    subject: Subject
    scenarios: Sequence[ScenarioSection]
    runs: int
    seed: int
    ranges: Mapping[str, tuple[float, float]]  # of the parameters that vary

    @staticmethod
    def of(
        subject: Subject,
        runs: int | None = None,
        seed: int | None = None,
        names: Sequence[str] = (),
    ) -> "Campaign":
        """`runs` and `seed` stand in for the spec's. `names` chooses among the scenarios."""
        section = subject.campaign or CampaignSection()
        chosen = chosen_scenarios(subject, names)
        # The steps at a corner fix every parameter, so each draw would only repeat them.
        scenarios = [
            x for x in chosen if x.check and not (isinstance(x, StepSequence) and x.parameters)
        ]
        if not scenarios:
            cause = "no scenario has a check, so no plant could fail"
            raise InputError("scenario", cause, "Add a [[scenario]] with a check")
        ranges = _ranges(subject, section.tolerance)
        if not ranges and not any(scenario.noise for scenario in scenarios):
            cause = "nothing varies from one run to the next"
            raise InputError("campaign.tolerance", cause, "Give some parameter a tolerance")
        seed = section.seed if seed is None else seed
        campaign = Campaign(subject, scenarios, runs or section.runs, seed, ranges)
        if (samples := campaign.runs * campaign.samples_a_run) > _MOST_SAMPLES:
            cause = f"they come to {samples:,} samples, and a campaign has {_MOST_SAMPLES:,}"
            remedy = f"Make at most {_MOST_SAMPLES // campaign.samples_a_run} runs"
            raise InputError("campaign.runs", cause, remedy)
        return campaign

    @property
    def samples_a_run(self) -> int:
        """The samples of all the scenarios on one plant."""
        return sum(sample_at(x.duration, self.subject.program.period) for x in self.scenarios)

    def draw(self, number: int) -> Draw:
        """The plant of that number, which depends on the seed and not on the runs or cores."""
        generator = np.random.default_rng([self.seed, number])
        values = {name: float(generator.uniform(*span)) for name, span in self.ranges.items()}
        return Draw(self.seed, number, values)

    def outcomes(self, jobs: int | None = None) -> Iterator[Outcome]:
        """The outcome of each plant, from number 1 on, worked out by `jobs` processes."""
        library = compile_library(self.subject.program, self.subject.sources)
        worthwhile = self.runs * self.samples_a_run // _SAMPLES_A_WORKER
        jobs = min(jobs or min(cpu_count(), max(worthwhile, 1)), self.runs)
        size = max(min(_SAMPLES_A_TASK // self.samples_a_run, self.runs // jobs), 1)
        numbers = range(1, self.runs + 1)
        batches = (numbers[first : first + size] for first in range(0, self.runs, size))
        for outcomes in parallel_map(partial(self._task, library), batches, jobs):
            yield from outcomes

    def _task(self, library: bytes, numbers: range) -> list[Outcome]:
        target = HostTarget(self.subject.program, library)
        return [self._outcome(target, self.draw(number)) for number in numbers]

    def _outcome(self, target: HostTarget, draw: Draw) -> Outcome:
        outcomes = (
            Outcome(draw, scenario.name, verdict)
            for scenario in self.scenarios
            for verdict in run_trial(self.subject, scenario, target, draw, silent)[0].verdicts
        )
        return max(outcomes, key=lambda outcome: outcome.verdict.usage)


def _ranges(subject: Subject, tolerance: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    """The tolerances that the spec gives, or else each parameter's own range.

    All the spec's scenarios count, so that a draw is the same plant whichever of them are run.
    """
    benches = [bench_of(subject, scenario) for scenario in subject.scenarios]
    benches.sort(key=lambda bench: bench is subject.benches.get("linear"))  # [uncertainty] wins
    known = {name: each for bench in benches for name, each in bench.panel.parameters.items()}
    require_known("campaign.tolerance", tolerance, known, "parameter")
    spans = {name: (each.low, each.high) for name, each in known.items() if not tolerance}
    for name, share in tolerance.items():
        nominal = known[name].nominal
        if not nominal:
            cause = f"{name} is nominally 0, so a share of it is 0 too"
            raise InputError("campaign.tolerance", cause, "Remove it, or give it a nominal value")
        spans[name] = nominal - share * abs(nominal), nominal + share * abs(nominal)
    return {name: spans[name] for name in sorted(spans) if spans[name][0] < spans[name][1]}
