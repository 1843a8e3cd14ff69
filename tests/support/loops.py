"""Quick builds to run, with the scenarios that a test gives."""

from dataclasses import replace
from functools import cache

from fixloop.build import build_loop
from fixloop.optimize import silent
from fixloop.spec.job import Job
from fixloop.spec.scenarios import CampaignSection, ScenarioSection
from fixloop_hil.scenarios.trial import chosen_scenarios, run_trial
from fixloop_hil.subjects import subject_of
from fixloop_hil.targets.interpreter import InterpreterTarget
from support import specs
from support.specs import EXAMPLES

WINDING = EXAMPLES / "scenarios-current-loop.toml"


def winding_table():
    """A PI on 1/(0.021 s + 5.8) at 10 kHz, from "voltage" to "current", with no scenarios."""
    table = specs.table(WINDING)
    del table["scenario"], table["campaign"]
    return table


@cache
def winding():
    return build_loop(Job.from_table(winding_table()))


def subject_with(*scenarios, build=None, **campaign):
    sections = [ScenarioSection.model_validate({"name": "test"} | x) for x in scenarios]
    subject = subject_of(build or winding())
    return replace(
        subject, scenarios=sections or subject.scenarios, campaign=CampaignSection(**campaign)
    )


def trials(subject):
    target = InterpreterTarget(subject.program)
    return [run_trial(subject, x, target, None, silent)[0] for x in chosen_scenarios(subject)]
