"""What a drive's folder claims, and the faults that its checks must catch."""

import json
import subprocess
import sys
from dataclasses import replace

import control
import numpy as np
import pytest

from fixloop import Refusal, ir
from fixloop.checker.drive_claims import check_tied, gains_in, gains_of
from fixloop.checker.drive_folder import verify_drive
from fixloop.drives.step import drive_program, slices
from fixloop.ir.interpret import Interpreter
from fixloop_hil.cost.step import measure
from support.drives import SECOND, built, example_program
from support.sanitized import run_sanitized
from support.tools import needs


def files(name="induction-drive"):
    return {path: text.encode() for path, text in built(name).files.items()}


def d_axis():
    return slices(built().program)[0]


def edited(path, *keys, to):
    data = inner = json.loads(files()[path])
    for key in keys[:-1]:
        inner = inner[key]
    inner[keys[-1]] = to
    return files() | {path: json.dumps(data).encode()}


def test_the_folder_verifies_with_no_solver(tmp_path):
    built().write(tmp_path)
    script = (
        "import sys; from fixloop import verify; assert len(verify(sys.argv[1])) == 2; "
        "assert not {'cvxpy', 'clarabel', 'fixloop.build'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path]).returncode == 0


@pytest.mark.parametrize(
    ("path", "keys", "to", "reason"),
    [
        ("result.json", ("certificate", "speed", "gamma"), 0.5, "speed.gamma is not"),
        ("result.json", ("certificate", "flux"), {"gamma": 1}, "flux, which was not proved"),
        ("proof.json", ("spec", "motor", "inertia"), 0.03, "loops/speed/ is about another"),
        ("proof.json", ("spec", "current_loop", "delta"), 0.3, "loops/current/ is about another"),
        ("proof.json", ("spec", "inverter", "pwm_period"), 2100, "pwm_a spans"),
        ("proof.json", ("spec", "sensors"), 3, "damaged"),
        ("loops/current/result.json", ("certificate", "gamma"), 0.001, "In loops/current/"),
    ],
)
def test_an_edited_figure_is_caught(path, keys, to, reason):
    with pytest.raises(Refusal, match=reason):
        verify_drive(edited(path, *keys, to=to))


def test_an_edit_to_the_c_is_caught():
    source = files()["src/drive.c"].replace(b">> 15", b">> 14", 1)
    with pytest.raises(Refusal, match=r"src/drive\.c is not the code that was proved"):
        verify_drive(files() | {"src/drive.c": source})


def test_the_proof_of_another_machines_loop_is_caught():
    other = {path: x for path, x in files(SECOND).items() if path.startswith("loops/current/")}
    with pytest.raises(Refusal, match="about another loop"):
        verify_drive(files() | other)


@pytest.mark.parametrize("gain", ["kp", "ki"])
@pytest.mark.parametrize(("loop", "place"), [("current", 1), ("speed", 2)])
def test_a_gain_outside_the_box_is_caught(loop, place, gain):
    drive = built().drive

    def tied(factor):
        laws = {name: drive.law(name) for name in ("current", "speed")}
        laws[loop] = replace(laws[loop], **{gain: factor * getattr(laws[loop], gain)})
        program = drive_program(drive.loops, *laws.values())
        return check_tied(program, slices(program)[place], drive.proofs[loop])

    assert tied(1.07) == pytest.approx(0.07, abs=0.02)
    with pytest.raises(Refusal, match=r"beyond 0\.1"):
        tied(1.13)


def tie_to(change):
    """Ties the d current's gains to a proof about another centre."""
    proof = built().drive.proofs["current"]
    statement = replace(proof.statement, ideal=change(proof.statement.ideal))
    return check_tied(built().program, d_axis(), replace(proof, statement=statement))


def test_a_proof_with_the_loop_closed_through_the_reference_is_caught():
    def swapped(ideal):
        first, second = ideal.inputs
        inputs = replace(first, role=second.role), replace(second, role=first.role)
        return replace(ideal, inputs=inputs)

    with pytest.raises(Refusal, match="no PI"):
        tie_to(swapped)


def test_a_proof_whose_box_leaves_out_the_gains_is_caught():
    actual = gains_in(built().program, d_axis())

    def pinned(ideal):
        centre = gains_of(ideal)
        sizes = {abs(centre.kp): actual.kp / centre.kp, abs(centre.half): actual.half / centre.half}

        def pin(term):
            return replace(term, gain=term.gain * sizes.get(abs(term.gain), 1), exact=True)

        rows = (replace(row, terms=tuple(map(pin, row.terms))) for row in ideal.rows)
        return replace(ideal, rows=tuple(rows))

    with pytest.raises(Refusal, match="another structure"):
        tie_to(pinned)


def test_a_compare_value_beyond_the_period_is_caught(monkeypatch):
    program, drive = built().program, built().drive
    body = tuple(
        replace(x, value=ir.Add((x.value, ir.Const(2)))) if x.target == "out.pwm_b" else x
        for x in program.step.body
    )
    faulty = replace(program, step=replace(program.step, body=body))
    monkeypatch.setattr("fixloop.drives.build.drive_program", lambda *_: faulty)
    with pytest.raises(Refusal, match="pwm_b spans"):
        drive.of(drive.loops, drive.proofs, {})


def test_a_leaking_integrator_is_caught():
    program = built().program
    body = tuple(
        replace(x, value=ir.Sub(x.value, ir.Shift(ir.Ref(x.target), 12)))
        if x.target == "state.voltage_d_integral"
        else x
        for x in program.step.body
    )
    leaking = replace(program, step=replace(program.step, body=body))
    with pytest.raises(Refusal, match="does not integrate"):
        check_tied(leaking, d_axis(), built().drive.proofs["current"])


def test_the_speed_loops_claims_hold_on_a_plant_built_from_the_results_figures():
    result, s = built().result, control.tf("s")
    chosen, claims, pi = (
        result["settings"],
        result["certificate"]["speed"],
        result["design"]["speed"],
    )
    current = result["design"]["current"]
    assert chosen["current_lag"] == pytest.approx((5.8 + current["kp"]) / current["ki"], rel=1e-5)
    lags = (chosen["current_lag"] * s + 1) * (chosen["speed_filter_time"] * s + 1)
    torque = 1.5 * 2 * 0.224 * chosen["flux_current"]
    plant = control.c2d(torque / (0.015 * s * lags), 1e-3)
    for a, b in ((0.9, 0.9), (0.9, 1.1), (1.1, 0.9), (1.1, 1.1)):
        law = control.c2d(a * pi["kp"] + b * pi["ki"] / s, 1e-3, "tustin")
        poles = np.log(control.feedback(plant * law).poles().astype(complex)) / 1e-3
        slow = poles[poles.real > -100]
        assert len(poles) - len(slow) <= claims["fast_poles"]
        assert (slow.real <= -20).all() and (abs(slow) <= 100).all()
        assert (-slow.real / abs(slow) >= 0.8).all()


@needs("gcc")
@pytest.mark.parametrize("sensors", [{}, {"adc_bits": 16, "encoder_wrap": 3_000_000_000}])
def test_the_c_is_clean_and_exact_on_wild_inputs(sensors, tmp_path):
    program, top = example_program(sensors=sensors), 2 ** sensors.get("adc_bits", 12)
    generator, wrap = np.random.default_rng(1), 2**32 if sensors else 2**16
    # First as wild as can be without a trip, which would leave the voltage limit idle.
    low, high = (
        [-32768, 0.32 * top, 0.32 * top, 0.48 * top, 0],
        [32768, 0.68 * top, 0.68 * top, 0.87 * top, wrap],
    )
    rows = [[0, int(0.85 * top), int(0.325 * top), int(0.7 * top), 0]] * 500
    rows += generator.integers(low, high, (1000, 5)).tolist()
    rows += generator.integers([-32768, 0, 0, 0, 0], [32768, *[65536] * 3, wrap], (300, 5)).tolist()
    drive = Interpreter(program)
    outputs = run_sanitized(program, rows, tmp_path)
    assert outputs == [drive.step(row) for row in rows]
    assert (outputs[1499][3], outputs[-1][3] > 0, drive.state["magnetized"]) == (0, True, 1)


@needs("arm-none-eabi-gcc")
@pytest.mark.parametrize(("cpu", "most"), [("cortex-m4", 300), ("cortex-m0plus", 900)])
def test_the_step_is_short_and_small(cpu, most):
    cost = measure(built().program, built().sources, cpu)
    assert cost.longest.instructions <= most
    assert cost.flash_bytes <= 4096
