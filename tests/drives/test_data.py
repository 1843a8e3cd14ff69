"""Motor data in its three forms, and the refusal of hardware that cannot work."""

import math

import pytest

from fixloop import InputError, Refusal
from fixloop.api import build_drive
from fixloop.checker.drive_folder import verify_drive
from fixloop.drives.loops import data_warnings
from fixloop.spec.drive import is_drive
from support.drives import SECOND, loops_of, table


def machine(name="induction-drive", **motor):
    return loops_of(table(name, motor=motor)).hardware.machine


def test_a_t_circuit_becomes_the_published_inverse_gamma_one():
    circuit = machine(SECOND).circuit
    found = circuit.rotor_resistance, circuit.leakage, circuit.magnetizing_inductance
    assert found == pytest.approx((1.25076, 0.011510, 0.138110), rel=1e-4)


def test_the_gamma_form_and_a_delta_winding_give_the_same_machine():
    wanted, g = vars(machine().circuit), 0.224 / 0.245
    gamma = {"rotor_resistance": 2.1 / g**2, "leakage": 0.021 / g, "magnetizing_inductance": 0.245}
    assert vars(machine(model="gamma", **gamma).circuit) == pytest.approx(wanted)
    tripled = {key: 3 * wanted[key] for key in (*gamma, "stator_resistance")}
    assert vars(machine(connection="delta", **tripled).circuit) == pytest.approx(wanted)


def test_the_circuit_gives_about_the_nameplates_torque_and_speed():
    derived = machine(rated_torque=None)
    assert derived.rated_torque == pytest.approx(14.6, rel=0.12)
    assert derived.rated_speed * 60 / math.tau == pytest.approx(1440, rel=0.01)


def test_the_top_speed_uses_all_of_the_bus():
    speed = machine().top_speed(540, 10)
    assert machine().voltage_at(speed, 10) == pytest.approx(540 / math.sqrt(3))


@pytest.mark.parametrize(
    ("motor", "question"),
    [
        ({"magnetizing_inductance": 2.24}, "not mH"),
        ({"leakage": 0.245}, "without the magnetizing inductance"),
        ({"pole_pairs": 4}, "count pairs"),
        ({"inertia": 150.0}, "kg m²"),
        ({"stator_resistance": 0.0037}, "stator_resistance in Ω"),
    ],
)
def test_unlikely_data_is_questioned(motor, question):
    assert not data_warnings(machine())
    assert any(question in doubt for doubt in data_warnings(machine(**motor)))


@pytest.mark.parametrize(
    ("key", "changes"),
    [
        ("motor", {"motor": {"model": "T"}}),
        ("motor", {"motor": {"rated_speed_rpm": 2900.0}}),
        ("motor", {"motor": {"magnetizing_inductance": 0.0224}}),
        ("motor.inertia", {"motor": {"inertia": math.nan}}),
        ("inverter.bus_voltage", {"motor": {"stator_resistance": 3700.0}}),
        ("inverter.trip_current", {"inverter": {"trip_current": 20.0}}),
        (
            "inverter.trip_current",
            {"inverter": {"trip_current": 11.0}, "current_loop": {"limit": 10.0}},
        ),
        ("inverter.under_voltage", {"inverter": {"under_voltage": 600.0}}),
        ("inverter.over_voltage", {"inverter": {"over_voltage": 800.0}}),
        ("current_loop.limit", {"current_loop": {"limit": 4.0}}),
        ("sensors", {"sensors": {"current_zero": 0}}),
        ("sensors.bus_range", {"sensors": {"bus_range": 500.0}}),
        ("sensors.current_range", {"sensors": {"current_range": 5.0}}),
        ("sensors.current_range", {"sensors": {"current_range": 2000.0}}),
        ("sensors.encoder_counts", {"sensors": {"encoder_counts": 17}}),
        ("sensors.encoder_wrap", {"sensors": {"encoder_counts": 2**24}}),
        ("sampling.rate", {"sampling": {"rate": 500.0}}),
        ("speed_loop.filter_time", {"speed_loop": {"divider": 1, "filter_time": 10.0}}),
    ],
)
def test_impossible_hardware_is_blamed_on_its_key(key, changes):
    with pytest.raises(InputError) as caught:
        build_drive(table(**changes))
    assert caught.value.key == key


def test_an_unreachable_region_names_its_loop():
    region = {"decay": 6000.0, "max_frequency": 7000.0}
    with pytest.raises(Refusal, match=r"(?s)The current loop.*current_loop\.region"):
        build_drive(table(current_loop={"region": region}))


def test_only_the_bounds_that_were_left_open_are_loosened():
    asked = {"delta": 0.3, "region": {"max_frequency": 2000.0}}
    slow = {"delta": 0.3, "region": {"decay": 5.0}, "divider": 1}
    build = build_drive(table(current_loop=asked, speed_loop=slow))
    current, speed = verify_drive(
        {x: text.encode() for x, text in build.files.items()}
    ).proofs.values()
    assert current.certificate.delta == speed.certificate.delta == 0.3
    assert current.statement.setting.region.max_frequency == 2000
    assert current.statement.setting.region.decay < 2000 / 5
    assert speed.statement.setting.region.decay == 5


def test_a_loop_with_a_motor_is_no_drive():
    assert is_drive(table())
    assert not is_drive(table("speed-pi"))
