"""Tolerance campaigns."""

import tracemalloc
from dataclasses import replace

import pytest

from fixloop import InputError
from fixloop_hil.campaign import Campaign
from fixloop_hil.output.campaign import campaign_summary, worst
from support.loops import subject_with
from support.tools import needs_host

# The limit holds the current at 24 V / 5.8 Ω times the gain.
AT_THE_LIMIT = {
    "duration": 0.05,
    "reference": {"current": [{"to": 10.0}]},
    "check": [{"signal": "voltage", "reaches": 23.9}, {"signal": "current", "peak": 4.3}],
}


def campaign(runs, seed=None, scenario=AT_THE_LIMIT):
    return Campaign.of(subject_with(scenario, tolerance={"gain": 0.2}), runs, seed)


@needs_host
def test_the_plants_that_fail_are_those_of_the_closed_form():
    outcomes = list(campaign(20).outcomes(jobs=1))
    gains = [x.draw.parameters["gain"] for x in outcomes]
    assert 0.8 <= min(gains) < 0.9 < 1.1 < max(gains) <= 1.2
    assert [x.verdict.passed for x in outcomes] == [gain * 24 / 5.8 < 4.3 for gain in gains]
    assert worst(outcomes).verdict.measured == pytest.approx(max(gains) * 24 / 5.8, rel=1e-3)


@needs_host
def test_a_plant_depends_on_its_seed_and_number_alone():
    noisy = AT_THE_LIMIT | {"reference": {}, "noise": {"current": 0.5}}
    alone = list(campaign(4, scenario=noisy).outcomes(jobs=1))
    assert list(campaign(6, scenario=noisy).outcomes(jobs=2))[:4] == alone
    assert campaign(4, seed=1).draw(1).parameters != alone[0].draw.parameters


@needs_host
def test_memory_does_not_grow_with_the_runs():
    def peak(runs):
        plan = campaign(runs)
        tracemalloc.start()
        assert len(list(plan.outcomes(jobs=1))) == runs
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    one_trace = 500 * 4 * 8
    assert peak(16) - peak(2) < 4 * one_trace


@needs_host
def test_plants_that_cannot_hold_the_large_steps_do_not_fail_for_that():
    outcomes = list(Campaign.of(subject_with(tolerance={"gain": 0.3}), 6).outcomes(jobs=1))
    assert min(x.draw.parameters["gain"] for x in outcomes) < 0.9
    assert all(x.verdict.passed for x in outcomes)


@needs_host
def test_an_unstable_plant_fails_though_its_check_misses_that():
    scenario = AT_THE_LIMIT | {"reference": {"current": [{"to": 0.1}]}, "vary": {"gain": 5.0}}
    scenario["check"] = [{"signal": "current", "peak": 100.0}]
    plan = Campaign.of(subject_with(scenario, tolerance={"gain": 0.9}), 6)
    outcomes = sorted(plan.outcomes(jobs=1), key=lambda x: x.draw.parameters["gain"])
    assert outcomes[0].verdict.passed and not outcomes[-1].verdict.passed
    assert "unstable on this plant" in str(outcomes[-1].verdict)
    assert "Warning: No large step" in campaign_summary(plan, outcomes)


def test_by_default_the_gain_varies_by_delta():
    assert Campaign.of(subject_with()).ranges == {"gain": (0.95, 1.05)}


def test_the_specs_own_range_is_drawn_from_even_where_the_motor_has_another():
    subject = subject_with(AT_THE_LIMIT, AT_THE_LIMIT | {"name": "other", "plant": "motor"})
    benches = {**subject.benches, "motor": replace(subject.benches["linear"], gain_spread=0.5)}
    assert Campaign.of(replace(subject, benches=benches)).ranges == {"gain": (0.95, 1.05)}


def test_a_campaign_that_cannot_tell_anything_or_end_is_refused():
    with pytest.raises(InputError, match="no plant could fail"):
        campaign(5, scenario={"duration": 0.01})
    with pytest.raises(InputError, match="at most 1000 runs"):
        campaign(100_000, scenario=AT_THE_LIMIT | {"duration": 100.0})
    with pytest.raises(InputError, match="Did you mean 'gain'"):
        Campaign.of(subject_with(tolerance={"gian": 0.1}))
