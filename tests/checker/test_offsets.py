"""Planted faults in the offsets of a loop. Every hash is made to match the files."""

import json
import re
from dataclasses import replace

import pytest

from fixloop import Refusal, api, ir
from fixloop.checker import folder
from fixloop.checker.check import check
from fixloop.checker.codec import decode, encode
from fixloop.checker.statement import Assumptions
from fixloop.ir.affine import linearize
from fixloop.spec.job import Job
from support.folders import as_bytes, check_answers, files_of, rehashed, replaced, with_json
from support.offsets import TIMER, TRANSMITTER, oven, oven_table


def refused(files, words):
    with pytest.raises(Refusal, match=words):
        folder.verify_loop(rehashed(files))


def with_program(proof, **changes):
    program = replace(proof.statement.program, **changes)
    return replace(proof, statement=replace(proof.statement, program=program))


def with_setting(proof, **changes):
    setting = replace(proof.statement.setting, **changes)
    return replace(proof, statement=replace(proof.statement, setting=setting))


def with_ports(proof, names, **changes):
    def each(routine):
        inputs, outputs = (
            tuple(replace(x, **changes) if x.name in names else x for x in ports)
            for ports in (routine.inputs, routine.outputs)
        )
        return replace(routine, inputs=inputs, outputs=outputs)

    program = proof.statement.program
    return with_program(proof, step=each(program.step), others=tuple(map(each, program.others)))


def test_the_true_build_verifies():
    assert folder.verify_loop(rehashed(as_bytes(oven().files))).result["name"] == "oven"


def test_every_span_and_operating_point_is_stored():
    spans, points = ((0.0, 1.0), (0.0, 2.0), (0.0, 3.0)), (0.5, 1.0, 1.5, 2.0)
    stored = encode(replace(oven().proof.statement.setting, spans=spans, operating_point=points))
    read = decode(Assumptions, stored)
    assert (read.spans, read.operating_point) == (spans, points)


def test_a_wrong_offset_in_the_c_is_caught():
    line = re.search(r"#define OVEN_POWER_RAW_OFFSET (\d+)", oven().files["src/oven.c"])
    wrong = f"#define OVEN_POWER_RAW_OFFSET {int(line[1]) + 1}"
    edited = replaced(as_bytes(oven().files), "src/oven.c", line[0], wrong)
    refused(edited, "computes another")


def test_a_wrong_offset_in_the_c_and_in_the_stored_program_is_caught():
    def shifted(expr):
        if isinstance(expr, ir.Const) and expr.name == "power_raw_offset":
            return replace(expr, value=expr.value * 101 // 100)
        return ir.with_operands(expr, [shifted(x) for x in ir.operands(expr)])

    step = oven().program.step
    step = replace(step, body=tuple(replace(x, value=shifted(x.value)) for x in step.body))
    refused(files_of(with_program(oven().proof, step=step)), "out.power does not rest")


@pytest.mark.parametrize(
    ("gains", "words"),
    [({"kp": 2.0, "ki": 0.1}, "does not rest"), ({"kp": 2.0, "kd": 3.0}, "first step differs")],
)
def test_an_init_that_forgets_the_operating_point_is_caught(gains, words):
    proof = api.build(oven_table(gains=gains)).proof
    states = tuple(replace(x, initial=0) for x in proof.statement.program.states)
    refused(files_of(with_program(proof, states=states)), words)


@pytest.mark.parametrize(
    ("names", "changes", "words"),
    [
        (["temperature", "temperature_ref"], {"zero": -6140}, "Membership"),
        (["temperature_ref"], {"zero": -6140}, "does not rest"),
        (["power"], {"zero": 1}, "No overflow.*beyond its limits"),
        (["power"], {"operating_point": 40.02}, "another operating point than is assumed"),
        (["temperature_ref"], {"operating_point": 180.001}, "temperature_ref has another"),
    ],
)
def test_a_wrong_port_in_every_file_is_caught(names, changes, words):
    refused(files_of(with_ports(oven().proof, names, **changes)), words)


def test_a_feedforward_with_an_operating_point_is_caught():
    proof = api.build(oven_table(actuator=TIMER | {"feedforward": True})).proof
    refused(files_of(with_ports(proof, ["power_ff"], operating_point=0.01)), "power_ff has another")


def test_another_operating_point_in_the_setting_and_the_ports_is_caught():
    proof = with_setting(oven().proof, operating_point=(180.0, 41.0))
    refused(files_of(proof), "another operating point than is assumed")
    refused(files_of(with_ports(proof, ["power"], operating_point=41.0)), "does not rest")


def test_the_part_of_a_count_that_is_left_over_is_in_the_rounding_bound():
    """Both points have the count 400, and so the same C."""
    proof = api.build(oven_table(actuator=TIMER | {"operating_point": 40.0})).proof
    proof = with_setting(proof, operating_point=(180.0, 40.04))
    with pytest.raises(Refusal, match="Rounding"):
        check(with_ports(proof, ["power"], operating_point=40.04))


def test_the_envelope_ends_at_the_nearer_end_of_the_range():
    with pytest.raises(Refusal, match="Envelope"):
        check(with_setting(oven().proof, spans=((179.0, 250.0),)))


@pytest.mark.parametrize("key", ["zero", "operating_point"])
@pytest.mark.parametrize("change", [lambda x, key: x.update({key: 7}), lambda x, key: x.pop(key)])
def test_a_port_that_result_json_misstates_is_caught(key, change):
    files = as_bytes(oven().files)
    edited = with_json(files, "result.json", lambda x: change(x["code"]["inputs"][1], key))
    refused(edited, f"{key} is not what was proved")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("TEMPERATURE_ZERO (-6142)", "TEMPERATURE_ZERO (-6141)"),
        ("((double)(counts) - (double)OVEN_TEMPERATURE_ZERO)", "(double)(counts)"),
    ],
)
def test_a_macro_with_a_wrong_zero_is_caught(old, new):
    refused(replaced(as_bytes(oven().files), "src/oven.h", old, new), "not what was proved")


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"operating_point": 180.001}, "operating point"), ({"range": [150.1, 250.1]}, "range")],
)
def test_a_spec_that_has_moved_is_noticed(keys, words):
    recorded = json.loads(oven().files["result.json"])["spec"]
    check_answers(oven().proof, recorded, Job.from_table(oven_table()))
    with pytest.raises(Refusal, match=f"another {words}"):
        check_answers(oven().proof, recorded, Job.from_table(oven_table(TRANSMITTER | keys)))


def test_the_first_step_is_read_at_both_counts_of_a_tie():
    names = ["temperature", "temperature_ref"]
    port = oven().program.step.inputs[1]
    midway = float(port.value(port.rest) + port.value(port.rest + 1)) / 2
    tied = api.build(oven_table(TRANSMITTER | {"operating_point": midway})).program
    assert len(tied.step.inputs[1].readings_at_rest) == 2 and linearize(tied, names[:1])
    unguarded = with_ports(oven().proof, names, operating_point=midway).statement.program
    with pytest.raises(Refusal, match="first step differs"):
        linearize(unguarded, names[:1])


def test_too_many_ties_are_refused_and_not_tried():
    step = oven().program.step
    ports = [ir.Port(f"y{k}", "int16_t", 1, operating_point=0.5) for k in range(11)]
    program = replace(oven().program, step=replace(step, inputs=(*step.inputs, *ports)))
    with pytest.raises(Refusal, match="midway between two counts"):
        linearize(program, [x.name for x in ports])
