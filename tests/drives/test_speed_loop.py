"""A speed loop's C on the induction machine."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from fixloop import InputError
from fixloop.build import build_loop
from fixloop.spec.job import Job
from fixloop.spec.scenarios import Move, ScenarioSection
from fixloop_hil.motor.choose import speed_bench
from fixloop_hil.scenarios.stimulus import stimulus
from fixloop_hil.subjects import subject_of
from support.drives import failures, host, table, trial
from support.tools import needs


@cache
def build():
    return build_loop(Job.from_table(table("speed-pi")))


def respecified(without=("motor",), **changes):
    """The same controller, as if it had come from another spec."""
    problem = Job.from_table(table("speed-pi", without, **changes))
    loops = {"speed": replace(build().loop, problem=problem)}
    return replace(build(), spec=problem.spec, loops=loops)


def simulate(plant, **keys):
    ready = subject_of(build())
    bench, run = ready.benches[plant], ScenarioSection(name="test", **keys)
    return bench.simulate(stimulus(run, bench.panel, 5e-4), host(ready).step)


@needs("cc")
def test_the_speed_settles_and_recovers_from_the_load_to_two_counts():
    inferred = respecified()
    bench, (run,) = speed_bench(inferred)
    assert "inferred" in bench.description
    outcome = trial(subject_of(inferred), run)
    assert failures(outcome) == []
    speed, torque = (outcome.trace.signal(x).values for x in ("speed", "motor_torque"))
    for end in (6000, 10_000, 14_000):
        assert abs(speed[end - 2000 : end] - 45).max() <= 2 * 200 / 32767
    assert speed[6000:7000].min() < 42
    assert torque[8000:10_000].mean() == pytest.approx(10 + 0.001 * 45, rel=1e-3)


@needs("cc")
def test_the_machine_answers_a_small_step_as_the_linear_model_does():
    keys = {"duration": 0.8, "reference": {"speed": [Move(at=0.7, to=1.0)]}}
    assert simulate("motor", **keys)["speed"] == pytest.approx(
        simulate("linear", **keys)["speed"], abs=0.07
    )


@needs("cc")
def test_the_bus_limits_the_speed():
    columns = simulate("motor", duration=1.0, reference={"speed": [Move(at=0.4, to=190.0)]})
    assert columns["stator_voltage"].max() == pytest.approx(540 / np.sqrt(3))
    assert columns["speed"][-1] == pytest.approx(150, abs=3)


def test_a_given_motor_takes_its_shaft_from_the_plant_continuous_or_discrete():
    pole = np.exp(-0.1 * 5e-4)
    sampled = {"num": [1000 * (1 - pole)], "den": [1.0, -pole], "period": 5e-4}
    for spec in (build(), respecified((), plant=sampled)):
        bench, _ = speed_bench(spec)
        shaft = [bench.panel.parameters[x].nominal for x in ("inertia", "friction")]
        assert shaft == pytest.approx([0.01, 0.001])
        assert "inferred" not in bench.description


@pytest.mark.parametrize(
    "changes",
    [
        {"signals": {"actuators": [{"name": "torque", "unit": "V", "limit": 20.0}]}},
        {"signals": {"actuators": [{"name": "torque", "unit": "N m", "limit": 0.5}]}},
        {"plant": {"num": [1.0]}},
        {"plant": {"den": [0.001, 1.0, 0.1]}},
    ],
)
def test_no_motor_is_inferred_for_a_loop_that_does_not_suit_it(changes):
    assert speed_bench(respecified(**changes)) is None


def test_a_motor_that_the_loop_cannot_use_is_refused():
    volts = {"actuators": [{"name": "torque", "unit": "V", "limit": 20.0}]}
    with pytest.raises(InputError, match="one torque in N m"):
        speed_bench(respecified((), signals=volts))
    with pytest.raises(InputError, match=r"motor\.inertia"):
        speed_bench(respecified((), plant={"den": [0.001, 1.0, 0.1]}))
