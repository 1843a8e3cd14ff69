"""The compiled drive on a simulated machine."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from fixloop import InputError, Refusal
from fixloop.drives.sensing import Fault
from fixloop.optimize import silent
from fixloop.spec.scenarios import Move, ScenarioSection
from fixloop_hil.drive import subject
from fixloop_hil.scenarios.stimulus import stimulus
from fixloop_hil.scenarios.trial import close_loop
from fixloop_hil.targets.emulator import EmulatorTarget
from fixloop_hil.targets.qemu import QemuTarget
from support.drives import FIRST, SECOND, built, failures, host, table, trial, uncertified
from support.tools import needs

pytestmark = needs("cc")


def scenario(duration, speed=60.0, **keys):
    return ScenarioSection(
        name="test", duration=duration, reference={"speed": [Move(at=0.1, to=speed)]}, **keys
    )


def simulate(run, ready=None):
    ready = ready or subject(built())
    bench = ready.benches["motor"]
    return bench.simulate(stimulus(run, bench.panel, ready.program.period), host(ready).step)


@pytest.mark.parametrize("rotor", [1.0, 1.4])
@pytest.mark.parametrize("name", [FIRST, SECOND])
def test_both_machines_make_the_tour_close_to_double_precision(name, rotor):
    ready, chosen = subject(built(name)), built(name).result["settings"]
    run = next(x for x in ready.scenarios if x.vary.get("rotor_resistance", 1.0) == rotor)
    outcome = trial(ready, run)
    assert failures(outcome) == []
    (rounding,) = (x for x in outcome.verdicts if x.criterion == "rounding_error")
    assert 0 < rounding.measured <= 0.001 * chosen["rated_speed"]
    torque, voltage = (outcome.trace.signal(x).values for x in ("torque", "voltage"))
    reversal, load = (round(x * 1e4) for x in (run.check[1].after, run.check[2].until))
    assert torque[reversal : reversal + 1000].max() >= 0.95 * chosen["torque_limit"]
    assert torque[load - 300 : load].mean() == pytest.approx(chosen["rated_torque"], rel=0.01)
    assert 0.998 <= voltage.max() / (built(name).spec.inverter.bus_voltage / np.sqrt(3)) <= 1


def test_the_comparison_with_double_precision_notices_a_wrong_gain():
    ready = subject(built())
    bench = ready.benches["motor"]
    wrong = replace(bench, speed_law=replace(bench.speed_law, ki=1.1 * bench.speed_law.ki))
    (failure,) = failures(trial(replace(ready, benches={"motor": wrong}), scenario(0.3)))
    assert "rounding error" in failure


def circuit(volts, amperes, hertz, pairs, ohms, henries, inertia):
    return {
        "model": "T",
        "pole_pairs": pairs,
        "rated_voltage": volts,
        "rated_current": amperes,
        "rated_frequency": hertz,
        "stator_resistance": ohms[0],
        "rotor_resistance": ohms[1],
        "magnetizing_inductance": henries[0],
        "stator_leakage": henries[1],
        "rotor_leakage": henries[1],
        "inertia": inertia,
    }


@pytest.mark.parametrize(
    ("motor", "bus", "sensors", "rate"),
    [
        (circuit(230, 0.7, 50, 1, (45, 38), (1.3, 0.09), 2e-4), 325, (10, 3, 1000), 12e3),
        (circuit(460, 58, 60, 2, (0.087, 0.228), (0.0347, 8e-4), 0.4), 650, (16, 200, 2**17), 4e3),
    ],
    ids=["120 W", "37 kW"],
)
def test_other_machines_and_sensors_make_the_tour(motor, bus, sensors, rate):
    keys = dict(zip(("adc_bits", "current_range", "encoder_counts"), sensors, strict=True))
    spec = table(
        SECOND,
        motor=motor,
        inverter={"bus_voltage": bus},
        sensors=keys | {"bus_range": 1.5 * bus, "encoder_wrap": None},
        sampling={"rate": rate},
    )
    ready = uncertified(spec)
    assert failures(trial(ready, ready.scenarios[1])) == []


def test_the_field_is_oriented_so_load_leaves_the_flux_alone():
    flux = simulate(scenario(0.7, load={"torque": [Move(at=0.4, to=-14.6)]}))["flux"]
    assert flux[3500:] == pytest.approx(
        0.224 * built().result["settings"]["flux_current"], rel=0.005
    )


def test_noise_dead_time_and_a_rippling_bus_are_ridden_out():
    bus = [Move(at=0.0, amplitude=60.0, hz=300.0)]
    noise = {"current_a": 0.05, "current_b": 0.05, "bus": 2.0}
    columns = simulate(scenario(0.6, load={"bus": bus}, noise=noise, dead_time=2e-6))
    clean = simulate(scenario(0.6))
    assert np.ptp(columns["torque"][-1000:]) > 2 * np.ptp(clean["torque"][-1000:])
    assert columns["speed"][-1000:] == pytest.approx(60, abs=0.3)


def test_a_collapsing_bus_trips_and_the_shaft_coasts():
    sag = [Move(at=0.4, to=-200.0), Move(at=0.41, to=0.0)]
    columns = simulate(scenario(0.5, load={"bus": sag}))
    assert set(columns["fault"][:4000]) == {0}
    assert set(columns["fault"][4000:]) == {Fault.UNDER_VOLTAGE}
    assert not columns["current"][4001:].any()
    assert columns["speed"][-1] == pytest.approx(60, abs=0.3)


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"dead_time": 1e-3}, InputError),
        ({"parameters": {"inertia": 0.0}}, InputError),
        ({"load": {"torque": [Move(to=1e30)]}}, Refusal),
    ],
)
def test_a_senseless_scenario_ends_in_a_message(keys, error):
    with pytest.raises(error):
        simulate(scenario(0.2, **keys))


def test_memory_does_not_grow_beyond_the_traces():
    ready = subject(built())
    bench, target = ready.benches["motor"], host(ready)
    given = stimulus(scenario(0.5), bench.panel, 1e-4)
    tracemalloc.start()
    columns = bench.simulate(given, target.step)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1 * sum(x.nbytes for x in columns.values()) + 50_000


@needs("arm-none-eabi-gcc", "qemu-system-arm")
@pytest.mark.parametrize("kind", [EmulatorTarget, QemuTarget])
@pytest.mark.parametrize("cpu", ["cortex-m4", "cortex-m0plus"])
def test_every_target_gives_the_hosts_bits_up_to_the_voltage_limit(kind, cpu):
    ready = subject(built())
    bench = ready.benches["motor"]
    given = stimulus(scenario(0.22, speed=200.0), bench.panel, 1e-4)
    trace, recording = close_loop("test", bench, given, host(ready), silent)
    assert trace.signal("voltage").values[-1] > 311
    with kind(ready.program, ready.sources, cpu) as target:
        assert (target.replay(recording.inputs) == recording.outputs).all()
