"""Fits to responses that SciPy simulates."""

import json
import tomllib

import numpy as np
import pytest
from scipy import signal

from fixloop import Refusal
from fixloop.identify.draft import draft_spec
from fixloop.identify.fit import fit
from fixloop.identify.log import Log, first_step
from fixloop.optimize import Budget
from support.commands import fixloop


def logged(den, *, dead_time=0.0, gain=40.0, off=np.inf, noise=1.0, samples=800, seed=0):
    """4 s with jitter and a gap. The input steps from 1 to 4 at 0.5 s, and back at `off`."""
    rng, grid = np.random.default_rng(seed), np.linspace(0, 4, 4001)
    time = np.linspace(0, 4, samples) + rng.uniform(0, 1 / samples, samples)
    time = time[(time < 1.6) | (time > 1.8)]
    rise = signal.step(([gain * den[-1]], den), T=grid)[1]
    on, down = (np.interp(time - start - dead_time, grid, rise) for start in (0.5, min(off, 9)))
    measured = 7 + 3 * (on - down) + noise * rng.normal(size=len(time))
    return time, measured, 1 + 3.0 * ((time >= 0.5) & (time < off))


def fitted(time, measured, given, size=None):
    return fit(first_step(Log(time, measured, given, "", "", ()), size, None))


def holds(model, **truths):
    return all(model.parameters[k].low <= x <= model.parameters[k].high for k, x in truths.items())


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("gain", [40.0, -40.0])
def test_first_order_with_dead_time(seed, gain):
    model = fitted(*logged([0.1, 1], dead_time=0.06, gain=gain, off=2.5, seed=seed))
    assert model.order == 1 and holds(model, gain=gain, time_constant=0.1)
    assert model.parameters["dead_time"].value == pytest.approx(0.06, abs=0.007)
    assert model.parameters["time_constant"].high < 0.11


@pytest.mark.parametrize("damping", [0.1, 0.4, 1.0, 1.3])
def test_second_order(damping):
    model = fitted(*logged([1, 2 * damping * 12, 144], noise=0.4))
    assert model.order == 2 and holds(model, gain=40, natural_frequency=12, damping_ratio=damping)


@pytest.mark.parametrize("den", [[0.1, 1], [1, 8, 400]])
@pytest.mark.parametrize("off", [1.5, 3.0, 3.9, np.inf])
def test_a_late_start_and_a_coast_without_an_input(den, off):
    time, measured, _ = logged(den, off=off)
    model = fitted(time, measured, None, size=3.0)
    assert model.order == len(den) - 1 and "dead_time" not in model.parameters
    assert model.parameters["gain"].value == pytest.approx(40, rel=0.01)
    assert model.start == pytest.approx(0.5, abs=0.01)


def test_a_log_that_starts_with_the_step():
    time, measured, given = (x[100:] for x in logged([0.2, 1]))
    for model in (fitted(time, measured, None, 3.0), fitted(time, measured, given - 1)):
        assert model.parameters["gain"].value == pytest.approx(40, rel=0.03)
        assert model.parameters["time_constant"].value == pytest.approx(0.2, rel=0.03)


def test_spikes_and_length_do_not_move_the_fit():
    time, measured, given = logged([0.01, 1], samples=200_000, noise=5.0)
    measured[::5000] = 4000
    model = fitted(time, measured, given)
    assert model.parameters["time_constant"].value == pytest.approx(0.01, rel=0.05)
    assert model.parameters["gain"].value == pytest.approx(40, rel=0.01)


@pytest.mark.parametrize(
    "response",
    [lambda t: 0 * t, lambda t: 30 * t, lambda t: 50.0 * (t > 1), lambda t: 50 * np.sin(3 * t * t)],
    ids=["noise alone", "a ramp", "too fast", "a sweep"],
)
def test_what_is_no_step_response_is_refused(response):
    time = np.linspace(0, 4, 400)
    with pytest.raises(Refusal):
        fitted(time, response(time) + np.random.default_rng(0).normal(size=400), None)


def test_from_a_log_to_certified_c_in_two_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    header = 'time_s,"Speed (*/""rpm\\)",pwm'
    samples = np.column_stack(logged([0.1, 1], dead_time=0.01, samples=400))
    np.savetxt("motor.csv", samples, delimiter=",", header=header, comments="")
    assert fixloop("identify", "motor.csv").exit_code == 0
    assert fixloop("build", "motor.toml", "-o", "out").exit_code == 0
    result = json.loads((tmp_path / "out/result.json").read_text())
    low, high = result["certificate"]["uncertainty"]["time_constant"]
    assert low < 0.1 < high and result["code"]["inputs"][1]["unit"] == '*/"rpm\\'
    assert all(result["certificate"]["envelope"].values())
    assert result["certificate"]["max_sensitivity"] <= 1.6
    assert (tmp_path / "motor-fit.png").read_bytes().startswith(b"\x89PNG")
    assert fixloop("identify", "motor.csv").exit_code == 2


@pytest.mark.parametrize(("before", "point"), [(20.0, 20.0), (0.0, 1.5)])
def test_the_spec_is_about_the_level_before_the_step_if_that_has_room(before, point):
    time, measured, given = logged([0.1, 1], samples=400)
    log = Log(time, measured + 500, given - given[0] + before, "y", "u", ())
    model = fit(first_step(log, None, None))
    signals = tomllib.loads(draft_spec(log, model, [], Budget()))["signals"]
    (sensor,), (actuator,) = signals["measurements"], signals["actuators"]
    assert (actuator["limit"], actuator["operating_point"]) == ([0.0, before + 3], point)
    start = log.measured[:40].mean()
    assert sensor["operating_point"] == pytest.approx(start + 40 * (point - before), abs=2)
    assert 0 < sensor["range"][0] < log.measured.min() < log.measured.max() < sensor["range"][1]
