"""Profiles and criteria, against closed forms."""

import math
import re

import numpy as np
import pytest

from fixloop import InputError
from fixloop.spec.read import validate
from fixloop.spec.scenarios import CRITERIA, Check, Move, ScenarioSection
from fixloop_hil.scenarios.criteria import judge
from fixloop_hil.scenarios.stimulus import profile
from fixloop_hil.scenarios.trace import Trace, TraceSignal
from fixloop_hil.scenarios.trial import chosen_scenarios
from support.loops import subject_with

TIME = np.arange(10_000) * 1e-3


def verdicts(values, reference=1.0, period=1e-3, **check):
    wanted = TraceSignal("y_ref", "m", np.full(len(values), reference), beside="y")
    trace = Trace(period, (TraceSignal("y", "m", np.array(values, float)),), (wanted,), ())
    checks = [Check(signal="y", **check)] if check else []
    return list(
        judge(ScenarioSection(name="x", duration=len(values) * period, check=checks), trace)
    )


def test_steps_and_ramps_begin_where_the_last_has_got_to():
    moves = [Move(at=0.7, to=-1.0), Move(at=0.1, to=8.0, over=0.4), Move(at=0.3, to=0.0, over=0.2)]
    assert profile(moves, 9, 0.1) == pytest.approx([0, 0, 2, 4, 2, 0, 0, -1, -1])


def test_a_sinusoid_adds_to_the_level_until_it_stops():
    moves = [Move(to=1.0), Move(at=0.25, amplitude=2.0, hz=1.0, until=1.25)]
    assert profile(moves, 7, 0.25) == pytest.approx([1, 1, 3, 1, -1, 1, 1])


@pytest.mark.parametrize("size", [1.0, -3.0])
def test_overshoot_is_the_textbooks(size):
    damping = 0.3
    turning = math.sqrt(1 - damping**2)
    step = 1 - np.exp(-damping * TIME) * np.sin(turning * TIME + math.acos(damping)) / turning
    (verdict,) = verdicts(size * step, size, overshoot_percent=37.0)
    assert verdict.measured == pytest.approx(100 * math.exp(-math.pi * damping / turning), 1e-5)
    assert not verdict.passed


def test_a_lag_settles_in_ln_50_time_constants():
    (verdict,) = verdicts(1 - np.exp(-TIME), settling_time=4.0)
    assert verdict.measured == pytest.approx(math.log(50), abs=1e-3)
    (verdict,) = verdicts(1 - np.exp(-TIME), after=1.0, settling_time=4.0, band=0.1)
    assert verdict.measured == pytest.approx(math.log(10) - 1, abs=1e-3)


def test_a_limit_of_whole_samples_is_met_exactly():
    assert verdicts([0, 0, 0, 1, 1], period=0.1, settling_time=0.3)[0].passed


def test_a_signal_that_ends_outside_the_band_has_not_settled():
    (verdict,) = verdicts(np.where(TIME < 9.999, 1.0, 2.0), settling_time=100.0)
    assert not verdict.passed
    assert "has not settled" in str(verdict)


@pytest.mark.parametrize(
    ("criterion", "figure"),
    [("ripple", 0.2), ("final_error", 0.6), ("max_error", 5.0), ("peak", 4.0), ("reaches", 4.0)],
)
def test_each_criterion_passes_on_one_side_of_its_figure(criterion, figure):
    values = 1.5 + 0.1 * np.sin(math.tau * 10 * TIME)
    values[500] = -4.0
    below, above = (verdicts(values, **{criterion: figure * x})[0] for x in (0.999, 1.001))
    assert (below.passed, above.passed) == (criterion == "reaches", criterion != "reaches")
    assert max(below.usage, above.usage) > 1 > min(below.usage, above.usage)


def test_a_window_and_a_target_narrow_a_check():
    (verdict,) = verdicts(TIME, after=2.0, until=3.0, target=2.5, max_error=1.0)
    assert verdict.measured == pytest.approx(0.5)


def test_a_run_that_diverges_fails_every_check_and_fails_with_none():
    values = np.where(TIME < 5, TIME, np.nan)
    assert [x.passed for x in verdicts(values, **dict.fromkeys(CRITERIA, 1.0))] == [False] * 8
    assert [x.passed for x in verdicts(values)] == [False]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"reference": {"curent": []}}, "Did you mean 'current'"),
        ({"load": {"w1": []}}, "Choose from voltage"),
        ({"noise": {"voltage": 1.0}}, "no sensor called 'voltage'"),
        ({"vary": {"inertia": 2.0}}, "no parameter called 'inertia'"),
        ({"check": [{"signal": "speed", "peak": 1.0}]}, "no signal called 'speed'"),
        ({"check": [{"signal": "current", "until": 1e-5, "peak": 1.0}]}, "fewer than two"),
        ({"load": {"voltage": [{"amplitude": 1.0, "hz": 5000.0}]}}, "below 5000 Hz"),
        ({"plant": "motor"}, "Add a [motor]"),
        ({"duration": 1e9}, "Keep them to 200 s"),
    ],
)
def test_a_scenario_that_cannot_run_is_refused_before_any_is_run(keys, words):
    with pytest.raises(InputError, match=re.escape(words)):
        chosen_scenarios(subject_with({"duration": 0.01} | keys))


def test_scenarios_are_chosen_by_their_own_names():
    subject = subject_with({"duration": 1.0, "name": "hot"}, {"duration": 1e9, "name": "long"})
    assert [x.name for x in chosen_scenarios(subject, ["hot"])] == ["hot"]
    with pytest.raises(InputError, match="Did you mean 'hot'"):
        chosen_scenarios(subject, ["hott"])
    with pytest.raises(InputError, match="two scenarios"):
        chosen_scenarios(subject_with({"duration": 1.0}, {"duration": 1.0}))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"check": [{"signal": "y"}]}, "asks for nothing"),
        ({"check": [{"signal": "y", "peak": 1.0, "until": 2.0}]}, "beyond the end"),
        ({"check": [{"signal": "y", "peak": 1.0, "band": 2.0}]}, "no effect"),
        ({"reference": {"y": [{"at": 1.0, "to": 1.0}]}}, "when the run is over"),
        ({"reference": {"y": [{"to": 1.0, "hz": 1.0}]}}, "no step, ramp or sinusoid"),
        ({"name": "two\nlines"}, "control characters"),
    ],
)
def test_a_section_that_makes_no_sense_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        validate(ScenarioSection, {"name": "x", "duration": 1.0} | keys)


def test_a_name_may_hold_a_no_break_space_or_a_joined_emoji():
    name = "40\xa0% \U0001f469\u200d\U0001f527"
    assert validate(ScenarioSection, {"name": name, "duration": 1.0}).name == name
