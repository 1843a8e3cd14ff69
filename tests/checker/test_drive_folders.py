"""Edits to a drive's folder, in each format, and to what its claims are stated of."""

import re
from dataclasses import MISSING, fields, is_dataclass, replace
from functools import cache
from typing import get_args

import pytest
from pydantic import BaseModel

from fixloop import Refusal, ir, verify
from fixloop.checker.drive_claims import check_loops, check_tied, gains_of
from fixloop.checker.drive_folder import _states, verify_drive
from fixloop.checker.folder import PROOF, RESULT
from fixloop.checker.statement import DriveData
from fixloop.checker.verify import check_drive_answers
from fixloop.lti.plant import Sampling
from fixloop.spec.drive import DriveSpec
from fixloop.spec.read import validate
from support.drives import SECOND, built, table
from support.folders import as_bytes, rehashed, released, replaced, with_json, written
from support.specs import EXAMPLES

H, C = "src/drive.h", "src/drive.c"
REPORT, MANIFEST = "report.html", ".fixloop-files.json"


def files(version, without=()):
    found = released()["induction-drive"] if version == 1 else as_bytes(built().files)
    return {path: data for path, data in found.items() if path not in without}


@cache
def verified():
    return verify_drive(files(1))


# None of these breaks a claim.
EDITS = {
    "a trip level": ("DRIVE_OVER_VOLTAGE 28754", "DRIVE_OVER_VOLTAGE 28756"),
    "a trip turned round": ("(bus > DRIVE_OVER", "(bus >= DRIVE_OVER"),
    "a trip of no fixed level": ("(bus < DRIVE_UNDER_VOLTAGE)", "(bus < current_a)"),
    "the slip": ("DRIVE_SLIP_ANGLE 2503", "DRIVE_SLIP_ANGLE 2504"),
    "a phase": ("(common - half) + side", "(common - half) - side"),
    "a latch": ("(magnetizing >= DRIVE", "(magnetizing < DRIVE"),
    "the leakage": ("DRIVE_LEAKAGE 3515", "DRIVE_LEAKAGE 3514"),
    "a sine": (" 402, 804,", " 403, 804,"),
    "Park's sign": ("flux_cos) + (current_beta", "flux_cos) - (current_beta"),
}


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["the slip", "Park's sign"])
def test_an_edit_that_keeps_the_claims_fails_whatever_the_hashes(name, version):
    with pytest.raises(Refusal, match=r"drive\.c is not the code that was proved"):
        verify_drive(rehashed(replaced(files(version), C, *EDITS[name])))


@pytest.mark.parametrize("name", sorted(EDITS.keys() - {"the slip"}))
def test_format_1_is_held_against_itself_when_its_other_records_are_gone(name):
    with pytest.raises(Refusal, match=r"drive\.c is not the code that was proved"):
        verify_drive(replaced(files(1, [REPORT, MANIFEST]), C, *EDITS[name]))


def test_format_1_says_when_it_has_no_record_of_the_step(caplog):
    verify_drive(files(1, [MANIFEST]))
    assert not caplog.text
    verify_drive(files(1, [REPORT]))
    assert "may go unnoticed" in caplog.text


def test_the_manifest_stands_in_for_a_listing_that_was_cut_short():
    report = files(1)[REPORT]
    cut = report.index(b"The flux slips ahead")  # inside a comment
    short = files(1) | {REPORT: report[:cut] + report[report.index(b"</pre>", cut) :]}
    verify_drive(short)
    with pytest.raises(Refusal, match="it was edited"):
        verify_drive(replaced(short, C, "output_segment + 128", "output_segment + 127"))


def test_format_1_takes_the_ranges_in_its_header_on_no_trust():
    with pytest.raises(Refusal, match="No overflow"):
        verify_drive(replaced(files(1), H, "-7963 to 7963", "-7000 to 7000"))


@pytest.mark.parametrize(
    ("words", "counts"),
    [("-5 to 5 A, stored in 40 bits.", (-(2**39), 2**39 - 1)), ("1 to 2. -3 to 4 A.", (-3, 4))],
)
def test_every_way_that_format_1_gives_a_range_is_read(words, counts):
    header = f"typedef struct {{\n/* {words} */\nint64_t x;\n}} drive_state_t;"
    assert [(x.low, x.high) for x in _states(header)] == [counts]


@pytest.mark.parametrize("version", [1, 2])
def test_an_edit_to_the_stored_spec_is_noticed(version):
    changed = with_json(files(version), PROOF, lambda x: x["spec"].update(description="Another"))
    with pytest.raises(Refusal, match=r"proof\.json was changed"):
        verify_drive(changed)


DAMAGED_SPECS = {
    "malformed float": ("motor", {"inertia": "0.015"}),
    "malformed name": ("motor", {"model": "L"}),
    "MotorData.core_loss, which this version does not know": ("motor", {"core_loss": 1.0}),
    "friction is not positive": ("motor", {"friction": -1e-30}),
    "encoder_counts is not positive": ("sensors", {"encoder_counts": 0}),
    "leakage is not positive, or is out of scale": ("motor", {"leakage": 1e-200}),
    "inertia is not positive, or is out of scale": ("motor", {"inertia": 1e200}),
    "leakages do not suit": ("motor", {"stator_leakage": 0.01}),
    "all of rated_current": ("motor", {"rated_current": 1.0}),
}


@pytest.mark.parametrize("cause", DAMAGED_SPECS)
def test_a_damaged_spec_is_refused_whatever_the_hashes(cause):
    section, values = DAMAGED_SPECS[cause]
    with pytest.raises(Refusal, match=cause):
        verify_drive(
            rehashed(with_json(files(2), PROOF, lambda x: x["spec"][section].update(values)))
        )


def test_a_name_that_is_a_path_is_refused():
    with pytest.raises(Refusal, match="is damaged"):
        verify_drive(with_json(files(2), PROOF, lambda x: x["spec"].update(name="../drive")))


def assert_has_keys(data, section):
    own = {x.name: x for x in fields(data)}
    for key, field in section.model_fields.items():
        kinds = [field.annotation, *get_args(field.annotation)]
        inner = [x for x in kinds if isinstance(x, type) and issubclass(x, BaseModel)]
        if key in ("scenario", "campaign"):
            assert key not in own
        elif inner:
            (kind,) = filter(is_dataclass, [own[key].type, *get_args(own[key].type)])
            assert_has_keys(kind, *inner)
        elif key != "centre":  # a disc about the origin need not name it
            assert own[key].default == (MISSING if field.is_required() else field.default), key


def test_the_checker_knows_every_key_and_default_of_a_drives_spec():
    assert_has_keys(DriveData, DriveSpec)


def test_a_section_of_a_later_version_is_not_skipped():
    with pytest.raises(Refusal, match="newer fixloop"):
        verify_drive(with_json(files(1), PROOF, lambda x: x.update(observer={})))


def test_format_2_cannot_pass_for_format_1():
    lowered = with_json(files(2), PROOF, lambda x: x.update(format=1))
    with pytest.raises(Refusal, match="different formats"):
        verify_drive(lowered)
    with pytest.raises(Refusal, match="does not know"):
        verify_drive(with_json(lowered, RESULT, lambda x: x.update(format=1)))


def test_the_listing_shows_an_edit_that_nothing_else_would():
    with pytest.raises(Refusal, match=r"report\.html lists another"):
        verify_drive(rehashed(replaced(files(1), C, "flux_segment + 128", "flux_segment + 127")))


def test_a_regions_words_are_free_and_its_figures_are_not():
    def with_region(old, new):
        def change(result):
            claims = result["certificate"]["speed"]
            claims["region"] = claims["region"].replace(old, new)

        return with_json(files(1), RESULT, change)

    verify_drive(with_region("damping", "a damping ratio"))
    with pytest.raises(Refusal, match=r"speed\.region"):
        verify_drive(with_region("0.8", "0.9"))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("DRIVE_SPEED_SKIPS 9", "DRIVE_SPEED_SKIPS 8", "another rate"),
        ("(state->countdown - 1)", "state->countdown", "another rate"),
        ("DRIVE_CURRENT_KP 2972", "DRIVE_CURRENT_KP 2500", r"beyond 0\.1"),
        ("= current_d_ref - current_d", "= current_d_ref - current_d + state->unmet", "its own"),
        ("demand) >> 14;", "demand) >> 15;", "beyond"),
    ],
)
def test_the_claims_are_proved_of_the_c(old, new, cause):
    with pytest.raises(Refusal, match=f"Membership is not proved.*{cause}"):
        verify_drive(rehashed(replaced(files(1), C, old, new)))


def tie_speed(program=None, **changes):
    drive = built().drive
    part = replace(drive.statement.slices[2], **changes)
    return check_tied(program or drive.program, part, drive.proofs["speed"])


def with_body(change):
    program = built().program
    return replace(program, step=replace(program.step, body=tuple(change(program.step.body))))


def test_a_slice_must_have_the_scale_of_its_port():
    with pytest.raises(Refusal, match="another scale"):
        tie_speed(input_lsb=built().drive.statement.slices[2].input_lsb * 101 / 100)


def test_a_loop_that_reads_the_last_samples_speed_is_caught():
    late = with_body(lambda body: sorted(body, key=lambda x: x.target == "state.speed"))
    with pytest.raises(Refusal, match="last sample"):
        tie_speed(late)


def test_a_loop_that_feeds_its_held_output_back_is_caught():
    def added(x):
        is_output = x.target == "state.current_q_ref"
        return replace(x, value=ir.Add((x.value, ir.Ref(x.target)))) if is_output else x

    with pytest.raises(Refusal, match="its own output"):
        tie_speed(with_body(lambda body: map(added, body)))


def with_statement(name, change):
    proofs = dict(verified().proofs)
    return proofs | {name: replace(proofs[name], statement=change(proofs[name].statement))}


def with_setting(name, **changes):
    return with_statement(name, lambda x: replace(x, setting=replace(x.setting, **changes)))


def with_plant(name, **changes):
    plant = verified().proofs[name].statement.setting.plant
    return with_setting(name, plant=replace(plant, **{k: f(plant) for k, f in changes.items()}))


OTHER_LOOPS = {
    "no delay": lambda: with_setting("current", sampling=Sampling(1e-4, delay=0)),
    "a delay": lambda: with_setting("speed", sampling=Sampling(1e-3, delay=1)),
    "every state": lambda: with_statement("speed", lambda x: replace(x, measures_state=True)),
    "a dead time": lambda: with_plant("current", dead_time=lambda _: 1e-4),
    "a discrete plant": lambda: with_plant("current", period=lambda _: 1e-4),
    "a small disturbance": lambda: with_plant("speed", Bw=lambda x: x.Bw / 2),
    "a feed-through": lambda: with_plant("current", Dzw=lambda x: x.Dzw + 1),
    "another pole": lambda: with_plant("current", A=lambda x: 1.001 * x.A),
    "another order": lambda: with_setting(
        "current", plant=verified().proofs["current"].statement.setting.plant.with_idle_states(1)
    ),
}


@pytest.mark.parametrize("name", OTHER_LOOPS)
def test_a_proof_of_another_loop_is_caught(name):
    with pytest.raises(Refusal, match="about another loop"):
        check_loops(verified().drive, OTHER_LOOPS[name]())


def check_answers(**sections):
    asked = validate(DriveSpec, table(**sections))
    check_drive_answers(verified(), asked.model_dump(exclude={"scenario", "campaign"}))


def test_a_build_answers_a_spec_that_leaves_its_region_open():
    check_answers(speed_loop={"region": {"decay": 20.0}})
    with pytest.raises(Refusal, match="another speed_loop"):
        check_answers(speed_loop={"region": {"decay": 25}})


def test_a_build_does_not_answer_another_machines_spec(tmp_path):
    with pytest.raises(Refusal, match=re.escape("The build has another")):
        verify(written(files(1), tmp_path), EXAMPLES / f"{SECOND}.toml")
    with pytest.raises(Refusal, match="another inverter"):
        check_answers(inverter={"over_voltage": 650.0})


@pytest.mark.parametrize(
    "more", [{"states": ("a", "b")}, {"states": ("a", "b"), "outputs": ("u", "v")}]
)
def test_a_proof_of_a_larger_controller_is_no_pi(more):
    with pytest.raises(Refusal, match="no PI"):
        gains_of(replace(verified().proofs["speed"].statement.ideal, **more))


def test_an_integral_that_the_output_ignores_is_caught():
    def without_integral(x):
        is_raw = x.target == "demand_raw"
        return replace(x, value=ir.Ref("speed_error")) if is_raw else x

    with pytest.raises(Refusal, match="does not integrate"):
        tie_speed(with_body(lambda body: map(without_integral, body)))
