"""A loop that runs away or does not settle fails, whatever its scenarios check. Others do not."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from fixloop import InputError
from fixloop.build import build_loop
from fixloop.optimize import silent
from fixloop.spec.job import Job
from fixloop.spec.scenarios import ScenarioSection
from fixloop_hil.bench import Decimation
from fixloop_hil.campaign import Campaign
from fixloop_hil.drive import subject as drive_subject
from fixloop_hil.linear.bench import LinearBench
from fixloop_hil.result import RunResult
from fixloop_hil.scenarios.steps import untried
from fixloop_hil.scenarios.stimulus import stimulus
from fixloop_hil.scenarios.trial import chosen_scenarios, run_trial
from support import drives
from support.folders import check_answers
from support.loops import subject_with, winding
from support.tools import needs_host

pytestmark = needs_host


def loop(plant, controller, rate, sensor, actuator):
    return {
        "plant": plant,
        "controller": controller,
        "sampling": {"rate": rate},
        "signals": {
            "measurements": [{"name": "y"} | sensor],
            "actuators": [{"name": "u"} | actuator],
        },
    }


def given(**gains):
    return {"structure": "given", "delta": 0.01} | gains


def build(table):
    return build_loop(Job.from_table(table))


def deadbeat(**sensor):
    controller = {"structure": "transfer-function", "objective": "deadbeat", "track": "step"}
    plant = {"num": [1.0], "den": [0.004, 0.9]}
    return loop(plant, controller | {"delta": 0.01}, 6e3, {"range": 6.0} | sensor, {"limit": 60.0})


@cache
def coil():
    return build(deadbeat())


@cache
def unstable(low=-2.0):
    """y' = 3 y + u, so that u holds y up to a third of its limit."""
    plant = {"num": [1.0], "den": [1.0, -3.0]}
    return build(loop(plant, given(kp=12.0, ki=20.0), 100.0, {"range": 5.0}, {"limit": [low, 2.0]}))


@cache
def shaft(limit=1.0):
    """y' = 50 u."""
    plant = {"num": [50.0], "den": [1.0, 0.0]}
    return build(loop(plant, given(kp=0.8, ki=8.0), 500.0, {"range": 30.0}, {"limit": limit}))


class Trials(list):
    """With what they were run on."""

    def __init__(self, subject, trials):
        super().__init__(trials)
        self.subject = subject


def run(built, *scenarios):
    subject = subject_with(*scenarios, build=built)
    host = drives.host(subject)
    chosen = chosen_scenarios(subject)
    return Trials(subject, (run_trial(subject, x, host, None, silent)[0] for x in chosen))


def moved(duration, kind, *moves, **keys):
    return {"duration": duration, kind: {"y" if kind == "reference" else "u": list(moves)}} | keys


def warnings_of(trials):
    subject = trials.subject
    asked = {"spans": subject.spans, "overshoot_percent": subject.overshoot_percent}
    asked["nominal_overshoot_percent"] = subject.nominal_overshoot_percent
    result = RunResult("test", 1.0, subject.target, tuple(trials), (), None, None, {}, **asked)
    return result.warnings


def why(trial):
    assert not trial.passed
    return str(trial.failures[0])


def test_an_unstable_plant_with_a_one_sided_actuator_runs_away_and_is_told_why():
    words = " ".join(why(x) for x in run(unstable(0.0)) if not x.passed)
    assert "the loop runs away, because u cannot go below 0" in words
    assert "operating point" in words


@pytest.mark.parametrize("check", [[], [{"signal": "u", "peak": 2.0}]])
def test_a_runaway_that_has_hardly_begun_fails_a_scenario_that_does_not_look_for_it(check):
    pulse = moved(0.6, "load", {"to": 5.0}, {"at": 0.3, "to": 0.0}, check=check)
    (trial,) = run(unstable(), pulse)
    assert abs(trial.trace.signal("y").values).max() < 5  # still within its range
    assert len(trial.trace.time) == 60
    assert "runs away, because u cannot go below -2" in why(trial)


def test_a_demand_that_topples_the_plant_fails():
    (trial,) = run(unstable(), moved(0.5, "load", {"to": 5.0}))
    assert "more than the limits hold" in why(trial) and "runs away" in why(trial)


def test_large_steps_find_a_loop_that_does_not_come_back_and_name_the_size_that_does():
    small, load, large = run(coil())
    assert small.passed and load.passed
    for said in ("goes to 5.7", "keeps swinging", "clips at 6", "wider range", "back from 4.56"):
        assert said in why(large)


def test_a_limit_cycle_in_the_middle_of_a_scenario_fails_it():
    (trial,) = run(coil(), moved(0.1, "reference", {"to": 5.7}, {"at": 0.05, "to": 0.0}))
    assert abs(trial.trace.signal("y").values[-20:]).max() < 0.01
    assert "keeps swinging" in why(trial)


def test_a_stated_largest_step_is_what_is_tried_and_is_no_part_of_the_build():
    stated = build(deadbeat(largest_step=2.5))
    trials = run(stated)
    assert all(x.passed for x in trials)
    wanted = trials[-1].trace.reference_of("y").values
    assert (wanted.min(), wanted.max()) == (-2.5, 2.5)
    assert "largest_step" in trials[-1].extent
    assert stated.sources == coil().sources
    check_answers(coil().proof, coil().result["spec"], stated.problem)


def test_a_spec_with_scenarios_gets_large_steps_if_it_states_them_and_else_a_warning():
    own = {"scenario": [{"name": "own"} | moved(0.01, "reference", {"to": 0.1})]}
    for sensor, names in (({}, ["own"]), ({"largest_step": 2.0}, ["own", "large steps"])):
        trials = run(build(deadbeat(**sensor) | own))
        assert [x.name for x in trials] == names
        warnings = untried(trials.subject.spans, [x.steps for x in trials])
        assert len(warnings) == (0 if sensor else 1)


@pytest.mark.parametrize(
    ("sensor", "actuator", "words"),
    [
        ({"largest_step": 6.0}, {}, "largest_step, 6, is not below the range"),
        ({"largest_step": -1.0}, {}, "largest_step"),
        ({}, {"largest_load": 70.0}, "largest_load, 70, is not below the limit"),
    ],
)
def test_a_step_or_load_that_cannot_be_held_is_refused(sensor, actuator, words):
    table = deadbeat(**sensor)
    table["signals"]["actuators"][0] |= actuator
    with pytest.raises(InputError, match=words):
        Job.from_table(table)


def oven(limit, **sensor):
    plant = {"num": [2.0], "den": [40.0, 1.0]}
    return build(
        loop(plant, given(kp=8.0, ki=1.5), 5.0, {"range": 500.0} | sensor, {"limit": limit})
    )


@pytest.mark.parametrize(
    ("limit", "low", "high"),
    [([0.0, 50.0], 0, 95), ([-10.0, 50.0], -19, 95), ([10.0, 50.0], 22, 98)],
)
def test_large_steps_go_as_far_each_way_as_the_limits_hold(limit, low, high):
    trials = run(oven(limit))
    large, (span,) = trials[-1], trials.subject.spans
    assert (span.low, span.high) == pytest.approx((low, high), abs=0.11)
    assert large.passed
    assert large.trace.signal("y").values.max() == pytest.approx(high, rel=0.03)


def test_a_stated_step_beyond_the_limits_is_warned_of():
    (warning,) = run(oven(50.0, largest_step=300.0))[-1].warnings
    assert "largest_step needs 300" in warning


def test_a_bound_on_a_signal_with_no_reference_counts_only_where_it_is_the_tightest():
    """At rest z = y / 2."""
    plant = {"A": [[-1.0, 0.0], [1.0, -2.0]], "B": [[1.0], [0.0]], "C": [[1.0, 0.0]]}
    controller = {"structure": "state-feedback", "objective": "lq", "integral": True}
    table = loop(plant, controller | {"delta": 0.01}, 20.0, {"range": 2.0}, {"limit": 9.0})
    table["signals"]["measurements"].append({"name": "z", "range": 5.0})
    for bound, high, stated in ((0.5, 1.0, True), (4.0, 1.9, False)):
        table["signals"]["measurements"][1]["largest_step"] = bound
        (span,) = subject_with(build=build(table)).spans
        assert (span.high, bool(span.stated)) == (pytest.approx(high, rel=0.01), stated)


def test_a_weak_actuator_is_given_the_time_to_slew():
    large = run(shaft(0.2))[-1]
    assert large.passed
    assert max(x.until - x.after for x in large.verdicts[1:]) > 28.5 / (50 * 0.2)


def test_a_loop_with_no_reference_gets_large_loads_as_far_as_stated():
    table = loop(
        {"A": [[2.0]], "B": [[1.0]], "C": [[1.0]]}, {}, 100.0, {"range": 9.0}, {"limit": 4.0}
    )
    table["controller"] = {"structure": "state-feedback", "objective": "place", "poles": [[-6, 0]]}
    for stated, most in (({}, 0.8 * 4), ({"largest_load": 1.0}, 1.0)):
        table["signals"]["actuators"][0] |= stated
        large = run(build(table))[-1]
        assert large.passed and large.name == "large loads"
        u, load = large.trace.signal("u").values, large.trace.loads[0].values
        steady = u[load == load.min()][-1], u[load == load.max()][-1]
        assert steady == pytest.approx((most, -most), rel=0.01)


def test_a_run_that_is_cut_short_fails_by_default_and_warns_in_a_scenario_of_the_spec(monkeypatch):
    monkeypatch.setattr(LinearBench, "most_compiled", 6000)
    words = why(run(shaft(0.2))[-1])
    assert "cut short" in words and "still slewing, because u cannot go above 0.2" in words
    assert "Its slowest pole has a time constant of 2" in why(run(kiln())[0])
    monkeypatch.setattr(LinearBench, "most_compiled", 300)
    (trial,) = run(shaft(0.2), moved(0.2, "reference", {"to": 25.0}))
    assert trial.passed and "Not shown to settle" in trial.warnings[0]


@pytest.mark.parametrize(
    "scenario",
    [
        moved(0.02, "reference", {"to": 20.0}),
        moved(1.0, "reference", {"to": 40.0, "over": 2.0}),
        moved(1.0, "reference", {"amplitude": 20.0, "hz": 3.1}),
        moved(0.5, "load", {"to": -1.5}, {"at": 0.4, "to": 0.0}),
        moved(0.25, "load", {"amplitude": 1.5, "hz": 5.0}),
        moved(1.0, "reference", {"to": 5.0}, noise={"y": 0.5}, vary={"gain": 0.4}),
    ],
    ids=["ends in a slew", "ramp", "sinusoid", "passing overload", "sinusoidal overload", "noise"],
)
def test_a_scenario_that_moves_to_its_end_or_asks_too_much_a_while_does_not_fail_for_that(scenario):
    (trial,) = run(shaft(), scenario)
    assert trial.passed and not trial.warnings


def test_a_reference_beyond_the_limits_is_no_failure():
    (trial,) = run(winding(), {"duration": 0.05, "reference": {"current": [{"to": 15.0}]}})
    assert trial.passed and "where 15 A is asked" in trial.warnings[0]


def test_an_overload_that_takes_the_plant_far_out_of_range_fails():
    (trial,) = run(shaft(), moved(6.0, "load", {"to": -1.5}))
    assert "runs away, because u cannot go above" in why(trial)


def test_a_clipped_sensor_is_told_with_the_true_peak():
    (trial,) = run(shaft(), moved(0.4, "load", {"to": 3.0}, {"at": 0.35, "to": 0.0}))
    (clip,) = trial.clips
    assert clip.peak == trial.trace.signal("y").values.max() == pytest.approx(35.5, abs=1)
    assert "clipped at 30" in str(clip) and f"{clip.peak:.4g}" in str(clip)
    assert not run(shaft(), moved(0.4, "reference", {"to": 20.0}))[0].clips


def test_a_scenario_that_ends_beyond_the_limits_is_told_what_is_reached_in_the_end():
    """The plant's gain is 2, and the scenario is far shorter than its time constant."""
    trials = run(oven(50.0), moved(4.0, "reference", {"to": 320.0}))
    assert trials[0].passed
    large, short = warnings_of(trials)
    assert "y reaches 100 where 320 is asked, because u cannot go above 50" in short
    assert "No large step" in large and "up to 9" in large


@pytest.mark.parametrize("load", [-1.5, -1.01])
def test_a_last_overload_fails_if_the_loop_would_run_away_however_slowly(load):
    (trial,) = run(shaft(), moved(0.1, "load", {"to": load}))
    assert abs(trial.trace.signal("y").values).max() < 5
    assert "more than the limits hold, the loop runs away" in why(trial)


@pytest.mark.parametrize(
    ("limit", "levels", "missing"),
    [
        (50.0, [90.0], ["down"]),
        (50.0, [90.0, 0.0], ["down"]),
        (50.0, [-90.0], ["up"]),
        (50.0, [90.0, 0.0, -90.0], []),
        (50.0, [400.0, 0.0, -90.0], ["up"]),
        ([0.0, 50.0], [90.0], []),
    ],
)
def test_each_direction_that_can_be_held_needs_its_own_large_step(limit, levels, missing):
    moves = [{"at": 100.0 * k, "to": level} for k, level in enumerate(levels)]
    words = " ".join(warnings_of(run(oven(limit), moved(300.0, "reference", *moves))))
    assert [x for x in ("up", "down") if f"{x} to " in words] == missing


@cache
def kiln():
    """A time constant of 200 s, at 800 Hz."""
    plant = {"num": [1.5], "den": [200.0, 1.0]}
    return build(loop(plant, given(kp=1.0, ki=0.005), 800.0, {"range": 80.0}, {"limit": 40.0}))


def test_a_slow_plant_at_a_fast_rate_is_followed_until_it_is_at_rest():
    subject = subject_with(build=kiln())
    large = run_trial(subject, subject.scenarios[-1], drives.host(subject), None, silent)[0]
    assert large.passed and not large.warnings
    # The loop is 1 / (133 s + 1), so it takes 520 s to come within 2 %.
    assert min(x.until - x.after for x in large.verdicts[1:5]) > 520
    assert large.trace.reference_of("y").values[-1] == pytest.approx(57, abs=0.2)


def test_a_long_slew_at_a_fast_rate_passes():
    plant = {"num": [0.02], "den": [1.0, 0.0]}
    sensor = {"range": 1.0, "bits": 32}
    large = run(build(loop(plant, given(kp=900.0, ki=3000.0), 3e3, sensor, {"limit": 1.0})))[-1]
    assert large.passed
    assert max(x.until - x.after for x in large.verdicts[1:]) > 0.95 / 0.02


def test_a_slow_loop_that_runs_away_long_after_its_recorded_samples_fails():
    plant = {"num": [0.01], "den": [1.0, -0.01]}
    built = build(loop(plant, given(kp=4.0, ki=0.02), 500.0, {"range": 9.0}, {"limit": 2.0}))
    (trial,) = run(built, moved(1.0, "reference", {"to": 3.0}))
    assert "runs away" in why(trial) and trial.failures[0].until > 200


@pytest.mark.parametrize("delay", [0, 3])
def test_the_compiled_loop_is_the_one_in_python_and_its_decimation_keeps_the_swing(delay):
    table = loop(
        {"num": [3.0], "den": [0.5, 1.0]},
        given(kp=0.7, ki=2.0),
        50.0,
        {"range": 20.0},
        {"limit": [-3.0, 9.0], "bits": 8},
    )
    table["sampling"]["delay"] = delay
    moves = moved(8.0, "reference", {"to": 30.0}, {"at": 3.0, "to": -7.0}, noise={"y": 0.2})
    subject = subject_with(moves | {"load": {"u": [{"at": 5.0, "to": 1.0}]}}, build=build(table))
    bench, host = subject.benches["linear"], drives.host(subject)
    inputs = stimulus(subject.scenarios[0], bench.panel, 0.02)
    expected = bench.simulate(inputs, host.step)
    for name, values in bench.simulate_compiled(inputs, host, silent).items():
        np.testing.assert_allclose(values, expected[name], atol=1e-9)
    # Far more gain than the loop can bear makes it swing from one limit to the other.
    held = ScenarioSection(name="x", **moved(80.0, "reference", {"to": 5.0}, vary={"gain": 60.0}))
    inputs = stimulus(held, bench.panel, 0.02)
    every = bench.simulate_compiled(inputs, host, silent)["y"][2000:]
    few = bench.simulate_compiled(replace(inputs, decimation=Decimation(0, 60)), host, silent)["y"]
    assert np.ptp(few[40:66]) == pytest.approx(np.ptp(every), rel=0.05) and np.ptp(every) > 5


def uncertain(den, **sensor):
    """With k from 0.7 to 1.3, u holds y up to 4 k."""
    plant = {"num": ["k"], "den": den}
    table = loop(plant, given(kp=14.0, ki=15.0), 150.0, {"range": 12.0} | sensor, {"limit": 4.0})
    table["controller"]["setpoint_weight"] = 0.3
    return build(table | {"uncertainty": {"k": [0.7, 1.3]}})


def test_each_corner_gets_the_largest_steps_that_it_can_hold():
    trials = run(uncertain([1.0, 1.0]))
    assert all(x.passed for x in trials) and not warnings_of(trials)
    for trial, k in zip(trials[-2:], (0.7, 1.3), strict=True):
        assert trial.name == f"large steps at k = {k}"
        assert trial.trace.signal("y").values.max() == pytest.approx(0.95 * 4 * k, rel=0.02)
    assert len(Campaign.of(trials.subject).scenarios) == len(trials) - 2


def test_a_stated_step_that_a_corner_cannot_hold_warns_and_fails_if_the_loop_is_lost():
    trials = run(uncertain([1.0, 1.0], largest_step=3.3))
    (warning,) = warnings_of(trials)
    assert all(x.passed for x in trials) and "only 2.66 in 'large steps at k = 0.7'" in warning
    (lost,) = (x for x in run(uncertain([1.0, -1.0], largest_step=3.3)) if not x.passed)
    assert lost.name == "large steps at k = 0.7" and "runs away" in why(lost)


def test_of_many_corners_a_few_are_tried_with_the_one_that_holds_least():
    plant = {"num": ["a * b"], "den": ["c", "d"]}
    table = loop(plant, given(kp=2.0, ki=3.0), 50.0, {"range": 12.0}, {"limit": 4.0})
    subject = subject_with(build=build(table | {"uncertainty": {x: [0.9, 1.1] for x in "abcd"}}))
    corners = [x.parameters for x in subject.scenarios if x.parameters]
    assert len(corners) == 8
    assert [corners[0][x] for x in "abd"] == [0.9, 0.9, 1.1]


@pytest.mark.parametrize("section", ["region", "requirements"])
@pytest.mark.parametrize(("step", "warned"), [(0.02, False), (6.0, True)])
def test_the_overshoot_of_large_steps_is_shown_and_held_to_the_spec(step, warned, section):
    controller = given(kp=48.0, ki=64.0, kd=12.0, filter_time=0.01, setpoint_weight=0.0)
    plant, sensor = {"num": [1.0], "den": [1.0, 0.0, 0.0]}, {"range": 15.0, "largest_step": step}
    table = loop(plant, controller, 100.0, sensor | {"bits": 32}, {"limit": 1.5})
    trials = run(build(table | {section: {"overshoot_percent": 15.0}}))
    large = trials[-1]
    assert large.passed
    y, wanted = large.trace.signal("y").values, large.trace.reference_of("y").values
    starts = np.flatnonzero(np.diff(wanted)) + 1
    errors, sizes = np.split(y - wanted, starts)[1:], np.diff(wanted)[starts - 1]
    worst = max((error / size).max() for error, size in zip(errors, sizes, strict=True))
    assert large.overshoot.percent == pytest.approx(100 * worst, abs=1)
    assert ["overshoot_percent is 15" in x for x in warnings_of(trials)] == [True] * warned


@pytest.mark.parametrize(("bits", "warned"), [(4, True), (12, False)])
def test_hunting_between_the_counts_of_a_coarse_actuator_is_told(bits, warned):
    plant = {"num": [3.0], "den": [1.0, 1.0], "dead_time": 0.3}
    actuator = {"limit": 21.0, "bits": bits}
    built = build(loop(plant, given(kp=0.4, ki=0.4), 20.0, {"range": 60.0}, actuator))
    trials = run(built, moved(60.0, "reference", {"to": 22.0}))
    assert trials[0].passed
    told = [x for x in warnings_of(trials) if "hunting" in x]
    assert len(told) == warned
    swing = np.ptp(trials[0].trace.signal("y").values[-300:]) / 2
    assert all(f"±{swing:.3g} " in x and "u moves in steps of 3" in x for x in told)


def on_drive(duration, **keys):
    scenario = {
        "name": "test",
        "duration": duration,
        "reference": {"speed": [{"at": 0.1, "to": 50}]},
    }
    return drives.trial(drive_subject(drives.built()), ScenarioSection(**scenario | keys))


def test_a_drive_that_does_not_settle_fails_and_one_that_trips_says_so():
    assert on_drive(0.15).passed
    tripped = on_drive(0.2, load={"bus": [{"at": 0.15, "to": -300.0}]})
    assert "tripped at 0.15 s" in tripped.warnings[0]
    light = on_drive(0.3, vary={"inertia": 0.05})
    (verdict,) = (x for x in light.failures if x.diagnosis)
    assert "does not settle" in str(verdict) and math.isfinite(verdict.measured)
