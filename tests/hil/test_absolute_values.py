"""A run about an operating point takes and gives absolute values."""

import numpy as np
import pytest

from fixloop import InputError, api
from fixloop.optimize import silent
from fixloop.report.responses import steps
from fixloop_hil.scenarios.stimulus import stimulus
from fixloop_hil.scenarios.trial import close_loop
from fixloop_hil.targets.interpreter import InterpreterTarget
from support import drives, specs
from support.loops import subject_with, trials
from support.offsets import TIMER, oven, oven_table
from support.tools import needs_host


def heating(to, **keys):
    moves = {"temperature": [{"at": 10.0, "to": to, "over": 10.0}]}
    return subject_with({"duration": 400.0, "reference": moves} | keys, build=oven())


def test_a_scenario_starts_at_the_operating_point_and_is_judged_in_absolute_values():
    checks = [
        {"signal": "temperature", "final_error": 0.1, "reaches": 195.0},
        {"signal": "power", "until": 10.0, "max_error": 0.1},
        {"signal": "power", "target": 40.03 + 15 / 3, "final_error": 0.3},
    ]
    (trial,) = trials(heating(195.0, check=checks))
    assert trial.passed and not trial.clips
    assert "rounding_error" in {x.criterion for x in trial.verdicts}
    (reference,) = trial.trace.references
    assert reference.values[[0, 30, -1]] == pytest.approx([180.0, 187.5, 195.0])
    assert trial.trace.signal("temperature").values[:20] == pytest.approx(180.0, abs=0.05)


def test_the_default_steps_use_the_room_on_each_side():
    small, load, large = trials(subject_with(build=oven()))
    assert small.passed and load.passed and large.passed
    assert "from 151.5 to 246.5 degC" in large.extent  # 95 % of the way to 150 and to 250


def test_an_overload_and_a_clipped_sensor_are_told_in_absolute_values():
    keys = {"duration": 200.0, "load": {"power": [{"to": -80.0}]}}
    (trial,) = trials(subject_with(keys, build=oven()))
    assert "clipped at 150 degC" in str(trial.clips[0])
    assert "where 180 degC is asked, because power cannot go above 100 %" in trial.warnings[0]


@needs_host
def test_the_compiled_loop_is_the_same_as_the_one_in_python():
    subject = heating(240.0)
    bench, host = subject.benches["linear"], drives.host(subject)
    given = stimulus(subject.scenarios[0], bench.panel, 0.5)
    trace, _ = close_loop("", bench, given, host, silent)
    for name, values in bench.simulate_compiled(given, host, lambda _: None).items():
        assert values == pytest.approx(trace.signal(name).values, abs=1e-9)


def test_the_reports_steps_stay_within_the_rounding_bound():
    built = oven()
    for step in steps(built.loop.performance.loop, InterpreterTarget(built.program)):
        gap = abs(step.actual - step.ideal)[:, 0].max()
        assert gap < built.certificate.error_bound["temperature"] + 0.02 * abs(step.ideal).max()
    assert "from 180 degC" in built.page().html()


def magnet(**keys):
    """y'' = y - u, in deviations."""
    spec = oven_table(
        {"range": [0.0, 2.0], "operating_point": 1.0} | keys,
        {"limit": [0.0, 3.0], "operating_point": 1.2},
        {"kp": -20.0, "ki": -30.0, "kd": -6.0, "filter_time": 0.03},
    )
    plant = {"num": [-1.0], "den": [1.0, 0.0, -1.0]}
    return api.build(spec | {"plant": plant, "sampling": {"rate": 100.0}})


@needs_host
def test_a_run_finds_how_far_an_unstable_plant_can_step_unless_the_spec_says():
    large = trials(subject_with(build=magnet()))[-1]
    assert large.passed and "runs away" in large.warnings[0] and large.extent in large.warnings[0]
    assert 0.1 < np.ptp(large.trace.references[0].values) < 1.0
    assert not trials(subject_with(build=magnet(largest_step=0.9)))[-1].passed


def test_a_motor_takes_raw_counts_but_no_operating_point():
    spec = specs.table()
    for signal in (*spec["signals"]["measurements"], *spec["signals"]["actuators"]):
        signal["unsigned"] = True
    scenario = {"duration": 0.7, "plant": "motor", "reference": {"speed": [{"at": 0.4, "to": 9.0}]}}
    subject = subject_with(scenario, build=api.build(spec))
    bench = subject.benches["motor"]
    given = stimulus(subject.scenarios[0], bench.panel, subject.program.period)
    trace, _ = close_loop("", bench, given, InterpreterTarget(subject.program), silent)
    assert trace.signal("speed").values[-1] == pytest.approx(9.0, abs=0.1)
    spec["signals"]["measurements"][0]["operating_point"] = 50.0
    with pytest.raises(InputError, match="from standstill"):
        subject_with(build=api.build(spec))


def test_a_loop_that_rests_at_an_end_builds_with_an_empty_envelope_and_runs():
    built = api.build(oven_table({"range": [0.0, 300.0]}, TIMER | {"operating_point": 0.0}))
    assert not built.certificate.has_envelope
    found = {x.name: x.passed for x in trials(subject_with(build=built))}
    assert found == {"reference step": True, "large steps": True}
