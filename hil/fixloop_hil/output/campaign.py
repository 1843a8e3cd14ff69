"""A campaign's table, summary and JUnit XML."""

from collections.abc import Sequence

from fixloop_hil.campaign import Campaign, Outcome
from fixloop_hil.output.files import FOLDER
from fixloop_hil.output.junit import Case, junit_xml
from fixloop_hil.output.summary import pass_or_fail, plant_words, wrap_lines
from fixloop_hil.output.tables import csv_row
from fixloop_hil.scenarios.steps import largest_steps, untried
from fixloop_hil.scenarios.stimulus import stimulus
from fixloop_hil.scenarios.trial import bench_of, dynamics_of


def worst(outcomes: Sequence[Outcome]) -> Outcome:
    """The outcome whose check took the largest share of its limit."""
    return max(outcomes, key=lambda outcome: outcome.verdict.usage)


def campaign_summary(campaign: Campaign, outcomes: Sequence[Outcome]) -> str:
    """The text for the terminal: how many plants passed, and the worst of them."""
    passes = sum(x.verdict.passed for x in outcomes)
    case = worst(outcomes)
    ranges = ", ".join(f"{x} {low:.4g} to {high:.4g}" for x, (low, high) in campaign.ranges.items())
    return wrap_lines(
        [
            "Measured, not proved. The plants were simulated, and no physical board was used.",
            f"Drawn with seed {campaign.seed}: {ranges or 'only the noise'}",
            f"  {pass_or_fail(passes == len(outcomes))}  {passes} of {len(outcomes)} plants passed",
            f"The worst is plant {case.draw.number}: {plant_words(case.draw.parameters)}".rstrip(
                ": "
            ),
            f"  {pass_or_fail(case.verdict.passed)}  {case.scenario}: {case.verdict}",
            *(f"Warning: {x}" for x in _warnings(campaign)),
        ]
    )


def _warnings(campaign: Campaign) -> list[str]:
    """Those that hold for every plant."""
    subject = campaign.subject
    benches = [(x, bench_of(subject, x)) for x in campaign.scenarios]
    runs = [(bench, stimulus(x, bench.panel, subject.program.period)) for x, bench in benches]
    steps = [largest_steps(given, bench.panel, dynamics_of(bench, given)) for bench, given in runs]
    about_plants = dict.fromkeys(x for bench, _ in runs for x in bench.panel.warnings)
    return [*untried(subject.spans, steps), *about_plants]


def campaign_files(campaign: Campaign, outcomes: Sequence[Outcome]) -> dict[str, str]:
    """The table, the summary and the JUnit XML, by path in the build's folder."""
    heading = [
        "plant",
        *campaign.ranges,
        "passed",
        "scenario",
        "closest check",
        "measured",
        "limit",
    ]
    rows = (
        [
            *(x.draw.number, *x.draw.parameters.values(), int(x.verdict.passed)),
            *(x.scenario, x.verdict.title, x.verdict.measured, x.verdict.limit),
        ]
        for x in outcomes
    )
    cases = [
        Case.of(
            f"plant {x.draw.number}",
            f"measured with {plant_words(x.draw.parameters) or 'noise'} "
            f"in {x.scenario}: {x.verdict}",
            x.verdict.passed,
        )
        for x in outcomes
    ]
    suites = {f"campaign with seed {campaign.seed}": cases}
    return {
        f"{FOLDER}/campaign.csv": csv_row(heading) + "".join(map(csv_row, rows)),
        f"{FOLDER}/campaign.txt": campaign_summary(campaign, outcomes),
        f"{FOLDER}/campaign.xml": junit_xml(campaign.subject.program.name, suites),
    }
