"""The step's blocks, against the closed forms that they stand for."""

import cmath
import math

import numpy as np
import pytest

from fixloop import ir
from fixloop.drives.sensing import Fault
from fixloop.drives.step import current_kernel
from fixloop.drives.transforms import PHASE_LSB, SINE_ERROR, Direction
from fixloop.ir.interpret import Interpreter
from fixloop.realize.blocks import ProgramBuilder
from fixloop_hil.motor.inverter import space_vector
from support.drives import built, example_program

ZERO, BUS, PERIOD = 2048, round(540 / 800 * 4096), 4200
AT_REST = [0, ZERO, ZERO, BUS, 0]


def state(program, name):
    return next(x for x in program.states if x.name == name)


def voltage(outputs, bus=540):
    return bus * space_vector(*outputs[:3]) / PERIOD


def asking_for(wanted, bus=BUS, phase=0, program=None):
    """Steps a drive whose integrators ask for this voltage, with the current at its reference."""
    drive = Interpreter(program or built().program)
    for _ in range(6):  # for the reciprocal of the bus
        drive.step([0, ZERO, ZERO, bus, 0])
    gain = built().drive.law("current").ki * 1e-4
    error = drive.values["current_d_ref"] * 20 / 2**14
    lsb = float(state(drive.program, "voltage_d_integral").lsb)
    drive.values["state.phase"] = phase
    drive.values["state.voltage_d_integral"] = round((wanted.real - gain * error / 2) / lsb)
    drive.values["state.voltage_q_integral"] = round(wanted.imag / lsb)
    outputs = drive.step([0, ZERO, ZERO, bus, 0])
    d, q = (drive.state[f"voltage_{x}_integral"] * lsb for x in "dq")
    return voltage(outputs, bus * 800 / 4096), complex(d - gain * error / 2, q), outputs


def test_the_sine_is_within_its_stated_error_at_every_phase():
    builder = ProgramBuilder("table", 1.0)
    block = Direction(builder, "at")
    phase = block.input(ir.Port("phase", "uint32_t", PHASE_LSB))
    for name, value in zip(("cos", "sin"), block.step(phase), strict=True):
        block.output(name, "int32_t", value, "", "")
    table = Interpreter(builder.program(""))
    # The low 15 bits are dropped, so the error is largest at an end of each run of them.
    starts = np.arange(2**17) << 15
    found = np.array([complex(*table.step([x])) for x in starts]) / 2**15
    errors = [found - np.exp(1j * (starts + x) * float(PHASE_LSB)) for x in (0, 2**15 - 1)]
    worst = max(max(abs(x.real).max(), abs(x.imag).max()) for x in errors)
    assert SINE_ERROR / 2 < worst <= SINE_ERROR


def test_d_and_q_are_limited_together_and_both_integrators_are_told():
    applied, integrals, _ = asking_for(250 + 250j)
    assert 311 < abs(applied) <= 311.77
    assert cmath.phase(applied) == pytest.approx(math.pi / 4, abs=1e-3)
    assert integrals == pytest.approx(applied, abs=0.3)


def test_no_direction_or_size_passes_the_circle():
    generator, lengths = np.random.default_rng(0), []
    for size, angle, phase in generator.uniform([312, 0, 0], [700, math.tau, 2**32], (150, 3)):
        lengths.append(abs(asking_for(cmath.rect(size, angle), phase=int(phase))[0]))
    assert 311 < min(lengths) <= max(lengths) <= BUS * 800 / 4096 / math.sqrt(3)


def test_max_modulation_keeps_the_duty_ratios_from_the_rails():
    program = example_program(inverter={"max_modulation": 0.9})
    *_, outputs = asking_for(500j, program=program)
    assert 0.05 * PERIOD <= min(outputs[:3]) < 0.052 * PERIOD
    assert max(outputs[:3]) <= 0.95 * PERIOD


@pytest.mark.parametrize("volts", [400, 540, 690])
def test_the_voltage_does_not_depend_on_the_bus_and_is_centred(volts):
    applied, integrals, outputs = asking_for(120 - 90j, round(volts / 800 * 4096), phase=2**32 // 7)
    assert applied == pytest.approx((120 - 90j) * cmath.rect(1, math.tau / 7), abs=0.3)
    assert integrals == pytest.approx(120 - 90j, abs=0.02)
    assert abs(max(outputs[:3]) + min(outputs[:3]) - PERIOD) <= 1


@pytest.mark.parametrize(
    ("a", "b", "bus", "fault"),
    [
        (ZERO + 1700, ZERO - 850, BUS, Fault.OVER_CURRENT),
        (ZERO + 850, ZERO + 850, BUS, Fault.OVER_CURRENT),  # in phase c, which has no sensor
        (65535, ZERO, BUS, Fault.OVER_CURRENT),
        (ZERO, ZERO, 1900, Fault.UNDER_VOLTAGE),
        (ZERO, ZERO, 3620, Fault.OVER_VOLTAGE),
        (ZERO + 1600, ZERO - 800, 3580, Fault.NONE),
    ],
)
def test_a_trip_acts_at_once_and_lasts_until_init(a, b, bus, fault):
    drive = Interpreter(built().program)
    steps = [drive.step([0, a, b, bus, 0]), drive.step(AT_REST), drive.step(AT_REST)]
    assert [x[3] for x in steps] == [fault] * 3
    assert all((x[:3] == [PERIOD // 2] * 3) == bool(fault) for x in steps)
    drive.reset()
    assert drive.step(AT_REST)[3] == Fault.NONE


@pytest.mark.parametrize("wrap", [2**16, 8192, 5000, 2**32, 100_000])
@pytest.mark.parametrize("turn", [13, -13])
def test_the_encoder_may_start_anywhere_and_wrap(wrap, turn):
    program = example_program(sensors={"encoder_wrap": wrap})
    drive, lsb = Interpreter(program), float(program.step.outputs[4].lsb)
    speeds = [drive.step([*AT_REST[:4], (k - 150) * turn % wrap])[4] * lsb for k in range(300)]
    true = turn * math.tau / 8192 * 1e4
    assert speeds[-1] == pytest.approx(true, abs=lsb)
    assert all(0 <= x / true < 1.001 for x in speeds)


def test_the_speed_loop_waits_for_the_flux_then_runs_at_its_divided_rate():
    drive, demands = Interpreter(built().program), []
    for _ in range(1000):
        current = round(drive.values.get("current_d_ref", 0) / 8)
        drive.step([100, ZERO + current, ZERO - current // 2, BUS, 0])
        demands.append(drive.state["current_q_ref"])
    changes = np.flatnonzero(np.diff(demands))
    assert changes[0] * 1e-4 == pytest.approx(0.224 / 2.1 * math.log(2), abs=0.002)
    assert set(np.diff(changes)) == {10}


def test_the_kernel_is_a_pi_in_the_turning_frame():
    program = current_kernel("kernel", 1e-4, 30.0, 6000.0, 20.0, 300.0)
    kernel, turn = Interpreter(program), cmath.rect(1, math.tau * 0.3)
    current = (2 + 1j) * turn * 2**14 / 20
    b = (current * cmath.rect(1, -math.tau / 3)).real
    inputs = [round(current.real), round(b), round(0.3 * 2**32), 2**12, 0]
    found = [complex(*kernel.step(inputs)) * 300 / 2**14 for _ in range(3)]
    wanted = [(3 - 1j) * (30 + 0.6 * (k + 0.5)) * turn for k in range(3)]
    assert found == pytest.approx(wanted, abs=0.15)
