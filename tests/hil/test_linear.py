"""The linear bench, against python-control and closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest

from fixloop import InputError
from fixloop.build import build_loop
from fixloop.spec.job import Job
from fixloop_hil.scenarios.rounding import ROUNDING, samples_unclamped
from fixloop_hil.scenarios.stimulus import at_rest, stimulus
from support.loops import subject_with, trials, winding, winding_table
from support.programs import pi

STEP = {"duration": 0.02, "reference": {"current": [{"to": 0.2}]}}


def rounding_verdicts(trial):
    return [x for x in trial.verdicts if x.criterion == ROUNDING]


def with_bench(subject, **changes):
    return replace(subject, benches={"linear": replace(subject.benches["linear"], **changes)})


def test_the_loop_is_python_controls():
    import control

    design, h = winding().result["design"], 1e-4
    plant = 1.3 * control.c2d(control.tf([1], [0.021, 5.8]), h)
    delay = control.tf([1], [1, 0, 0, 0], h)  # the spec's sample, and the scenario's two
    law = control.c2d(control.tf([design["kp"], design["ki"]], [1, 0]), h, "tustin")
    loop = control.feedback(law * delay * plant)
    expected = 0.2 * control.step_response(loop, np.arange(200) * h).outputs
    (trial,) = trials(subject_with(STEP | {"dead_time": 2 * h, "vary": {"gain": 1.3}}))
    assert trial.trace.signal("current").values == pytest.approx(expected, abs=1.5e-3)
    assert not rounding_verdicts(trial)  # the certificate is not about this plant


def test_dead_time_may_be_part_of_a_sample():
    subject = subject_with({"duration": 0.001, "dead_time": 0.3e-4})
    bench = subject.benches["linear"]
    columns = bench.simulate(stimulus(subject.scenarios[0], bench.panel, 1e-4), lambda _: [1000])
    volts, time = columns["voltage"][0], np.maximum(np.arange(10) * 1e-4 - 1.3e-4, 0)
    assert columns["current"] == pytest.approx(volts / 5.8 * (1 - np.exp(-time * 5.8 / 0.021)))


def test_default_scenarios_use_half_the_range_and_test_the_bound_throughout():
    found = trials(subject_with())
    assert [trial.name for trial in found] == ["reference step", "load step", "large steps"]
    for trial in found[:2]:
        (verdict,) = rounding_verdicts(trial)
        assert trial.passed
        assert verdict.usage > 0.1
        assert verdict.until == pytest.approx(len(trial.trace.time) * 1e-4)
        assert 10.5 < abs(trial.trace.signal("voltage").values).max() < 12.1


def test_the_steady_gain_is_ohms_law():
    bench = subject_with().benches["linear"]
    gain = bench.steady_gain(replace(at_rest(bench.panel, 1e-4), parameters={"gain": 2.0}))
    # From the reference and the load, which the factor leaves alone, to the current and voltage.
    assert gain == pytest.approx(np.array([[1, 0], [5.8 / 2, -1 / 2]]), abs=1e-9)


def test_c_that_is_not_the_certified_controller_breaks_the_bound():
    subject = subject_with(STEP)
    law = subject.benches["linear"].controller
    (trial,) = trials(with_bench(subject, controller=replace(law, D=law.D * 1.02)))
    assert [verdict.passed for verdict in rounding_verdicts(trial)] == [False]


def test_the_bound_is_held_until_the_output_saturates():
    moves = [{"to": 0.2}, {"at": 0.01, "to": 10.0}]
    (trial,) = trials(subject_with({"duration": 0.02, "reference": {"current": moves}}))
    assert [(x.passed, x.until) for x in rounding_verdicts(trial)] == [(True, pytest.approx(0.01))]


def test_a_clamp_that_only_the_c_knows_of_ends_the_bound_too():
    moves = [{"to": 0.2}, {"at": 0.01, "to": 10.0}]
    subject = subject_with({"duration": 0.02, "reference": {"current": moves}})
    wiring = subject.benches["linear"].wiring
    unaware = replace(wiring, spans={**wiring.spans, "voltage": (-1e9, 1e9)})
    (trial,) = trials(with_bench(subject, wiring=unaware))
    assert [(x.passed, x.until) for x in rounding_verdicts(trial)] == [(True, pytest.approx(0.01))]


def test_the_first_clamp_is_found_to_the_sample():
    first = math.floor((32767 * 256 - 4800 * 1000) / (93 * 1000)) + 1
    assert samples_unclamped(pi(), np.tile([1000, 0], (100, 1))) == first
    assert samples_unclamped(pi(), np.tile([1, 0], (100, 1))) == 100


def test_noise_has_its_size_and_follows_its_seed():
    def voltage(seed):
        (trial,) = trials(subject_with({"duration": 0.1, "noise": {"current": 0.01}, "seed": seed}))
        assert rounding_verdicts(trial)[0].passed
        return trial.trace.signal("voltage").values

    assert (voltage(1) == voltage(1)).all()
    assert (voltage(1) != voltage(2)).any()
    assert voltage(1).std() == pytest.approx(0.01 * winding().result["design"]["kp"], rel=0.3)


def test_an_unstable_plant_that_escapes_fails_without_a_warning(recwarn):
    subject = subject_with({"duration": 0.1, "load": {"voltage": [{"to": 100.0}]}})
    plant = replace(subject.benches["linear"].plant, A=np.array([[2e4]]))
    (trial,) = trials(with_bench(subject, plant=plant))
    assert "diverges" in str(trial.verdicts[0])
    assert not trial.passed
    assert not recwarn.list


def test_feed_forward_and_uncertain_parameters_reach_the_plant():
    table = winding_table()
    table["plant"]["den"] = [0.021, "resistance"]
    table["uncertainty"] = {"resistance": [5.0, 6.0]}
    table["signals"]["actuators"][0]["feedforward"] = True
    build = build_loop(Job.from_table(table))
    given = {"current": [{"to": 1.0}], "voltage_ff": [{"at": 0.05, "to": 3.0}]}
    scenario = {"duration": 0.06, "reference": given, "parameters": {"resistance": 8.0}}
    voltage = trials(subject_with(scenario, build=build))[0].trace.signal("voltage").values
    assert voltage[499:501] == pytest.approx([8.0, 11.0], abs=0.05)
    assert all(rounding_verdicts(x)[0].passed for x in trials(subject_with(build=build))[:2])


def test_state_feedback_tracks_a_combination_of_its_measurements():
    table = winding_table()
    table["plant"] = {
        "A": [[-300.0, 100.0], [0.0, -500.0]],
        "B": [[0.0], [500.0]],
        "C": [[1.0, 0.5]],
    }
    table["controller"] = {"structure": "state-feedback", "integral": True, "delta": 0.01}
    table["region"] = {"decay": 200.0, "max_frequency": 2000.0}
    table["signals"]["measurements"] = [{"name": x, "range": 10.0} for x in ("first", "second")]
    step, load, _ = trials(subject_with(build=build_loop(Job.from_table(table))))
    end = {curve.name: curve.values[-1] for curve in step.trace.curves}
    assert end["output1"] == pytest.approx(end["first"] + 0.5 * end["second"])
    assert end["output1"] == pytest.approx(end["output1_ref"], rel=0.01)
    assert [x.passed for x in rounding_verdicts(step) + rounding_verdicts(load)] == [True] * 4


def test_a_discrete_plant_takes_only_whole_samples_of_dead_time():
    subject = subject_with(STEP | {"dead_time": 0.5e-4})
    plant = replace(subject.benches["linear"].plant, period=1e-4)
    with pytest.raises(InputError, match="whole number"):
        trials(with_bench(subject, plant=plant))
