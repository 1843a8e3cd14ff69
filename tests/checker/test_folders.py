"""Edits to the folder of one loop, in each format, with and without its hashes made to match."""

import re

import pytest

from fixloop import InputError, Refusal, verify
from fixloop.checker.folder import PROOF, RESULT, verify_loop
from support.folders import as_bytes, rehashed, released, replaced, with_json, written
from support.specs import EXAMPLES, speed_pi

H, C = "src/speed.h", "src/speed.c"
both_formats = pytest.mark.parametrize("version", [1, 2])


def files(version=2):
    return released()["speed-pi"] if version == 1 else as_bytes(speed_pi().files)


def raised(found, macro):
    line, value = re.search(rf"(#define {macro} \(?-?)(\d+)", found[C].decode()).groups()
    return replaced(found, C, line + value, f"{line}{int(value) - 1}")


@both_formats
@pytest.mark.parametrize("macro", ["SPEED_KP", "SPEED_KI", "SPEED_TRACKING", "SPEED_START_KP"])
def test_a_constant_that_is_off_by_one_fails_whatever_the_hashes(version, macro):
    """The last two act only at a limit and at a take-over, where no linear claim looks."""
    with pytest.raises(Refusal, match=r"speed\.c is not the code that was proved: it computes"):
        verify_loop(rehashed(raised(files(version), macro)))


def test_the_claims_are_proved_of_the_c_and_not_of_the_stored_program(monkeypatch):
    monkeypatch.setattr("fixloop.checker.reader.program.differences", lambda *_: [])
    with pytest.raises(Refusal, match="Membership is not proved"):
        verify_loop(rehashed(raised(files(), "SPEED_KP")))


@pytest.mark.parametrize("path", [H, C])
def test_any_edit_of_the_c_fails_in_format_2(path):
    edited = files() | {path: files()[path] + b"/* Reviewed. */\n"}
    with pytest.raises(Refusal, match=f"{path} is not the code that was proved: it was edited"):
        verify_loop(edited)
    verify_loop(rehashed(edited))  # so no claim rests on a comment


def test_converted_line_ends_are_named():
    with pytest.raises(Refusal, match="CRLF"):
        verify_loop(files() | {C: files()[C].replace(b"\n", b"\r\n")})


def test_format_1_verifies_with_other_comments():
    bare = {x: re.sub(rb"/\*.*?\*/", b"", files(1)[x], flags=re.DOTALL) for x in (H, C)}
    verify_loop(files(1) | bare)


@both_formats
def test_an_edit_to_what_is_only_recorded_is_noticed(version):
    with pytest.raises(Refusal, match=r"result\.json was changed"):
        verify_loop(with_json(files(version), RESULT, lambda x: x["design"].update(kp=2.0)))
    described = with_json(
        files(version), PROOF, lambda x: x["proof"]["statement"].update(description="Another")
    )
    with pytest.raises(Refusal, match=r"proof\.json was changed"):
        verify_loop(described)


def test_format_2_cannot_fall_back_on_the_released_rule_for_fast_poles():
    found = with_json(files(), PROOF, lambda x: x["proof"]["certificate"].pop("fast_rate"))
    found = with_json(found, RESULT, lambda x: x["certificate"].pop("fast_rate"))
    with pytest.raises(Refusal, match="rule of format 1"):
        verify_loop(rehashed(found))


NEWER = {
    "a claim": (PROOF, lambda x: x["proof"]["certificate"].update(recovery={"speed_ref": 9.0})),
    "a section": (PROOF, lambda x: x.update(machine_code={})),
    "a claim that is only stated": (RESULT, lambda x: x["certificate"].update(delay_margin=1.1)),
    "a port's field": (RESULT, lambda x: x["code"]["inputs"][0].update(zero=2048)),
    "a format": (PROOF, lambda x: x.update(format=3)),
}


@both_formats
@pytest.mark.parametrize("name", NEWER)
def test_what_is_not_known_is_never_passed(name, version):
    with pytest.raises(Refusal, match="made by a newer fixloop"):
        verify_loop(rehashed(with_json(files(version), *NEWER[name])))


MISSTATED = {
    "certificate.gamma": lambda x: x["certificate"].update(gamma=0.5),
    "certificate.fast_poles": lambda x: x["certificate"].pop("fast_poles"),
    "certificate.envelope ": lambda x: x["certificate"].update(envelope=7),
    "certificate.delta ": lambda x: x["certificate"].update(delta={}),
    "code.outputs ": lambda x: x["code"].update(outputs=[]),
    "code.sources ": lambda x: x["code"].update(sources=None),
    "code.header ": lambda x: x["code"].update(header=list(x["code"]["header"])),
    r"code.inputs\[1\].lsb": lambda x: x["code"]["inputs"][1].update(lsb=1.0),
    "implemented ": lambda x: x.pop("implemented"),
}


@pytest.mark.parametrize("place", MISSTATED)
def test_a_misstated_figure_fails_whatever_the_hashes(place):
    with pytest.raises(Refusal, match=f"{place}.*is not what was proved"):
        verify_loop(rehashed(with_json(files(), RESULT, MISSTATED[place])))


@pytest.mark.parametrize("text", [b"[]", b"{}", b'{"format": 0}', b'{"format": "2"}'])
def test_a_file_of_no_format_is_refused(text):
    with pytest.raises(Refusal, match="which format"):
        verify_loop(files() | {PROOF: text})


@pytest.mark.parametrize("path", [H, C, PROOF, RESULT])
def test_a_missing_file_is_named(path, tmp_path):
    with pytest.raises(Refusal, match=f"{path} is missing"):
        verify(written({k: x for k, x in files().items() if k != path}, tmp_path))


def test_a_folder_with_no_certified_build_is_refused(tmp_path):
    with pytest.raises(InputError, match="no build here"):
        verify(tmp_path)
    with pytest.raises(Refusal, match="does not say that this build is certified"):
        verify(written({RESULT: b'{"format": 2, "status": "refused"}'}, tmp_path))


def test_a_huge_file_is_not_read(tmp_path):
    with (written(files(), tmp_path) / C).open("ab") as source:
        source.truncate(300_000_000)  # it is sparse, and takes no room
    with pytest.raises(Refusal, match="too large"):
        verify(tmp_path)


def test_a_folder_that_answers_another_spec_is_refused(tmp_path):
    with pytest.raises(Refusal, match="another plant"):
        verify(written(files(), tmp_path), EXAMPLES / "position-pid.toml")
