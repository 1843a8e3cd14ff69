"""A spec is read alike however it was saved, and a bad one gets one clear message."""

import copy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fixloop import FixloopError, InputError
from fixloop.files.matlab import parse_matrix
from fixloop.spec.job import Job
from fixloop.spec.read import read_table
from support.specs import SPEED_PI, table

TEXT = 'description = "Moteur à induction, 20 °C"\n' + SPEED_PI.read_text(encoding="utf-8")


def read(folder, data):
    (folder / "spec.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return Job.from_file(folder / "spec.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    saved = TEXT.replace("\n", newline).encode(encoding)
    assert read(tmp_path, saved).spec == read(tmp_path, TEXT).spec


def test_a_guessed_code_page_is_announced_and_a_foreign_one_refused(tmp_path, caplog):
    read(tmp_path, TEXT.encode("cp1252"))
    assert "Windows-1252" in caplog.text
    with pytest.raises(InputError, match=r"description.*Save it as UTF-8"):
        read(tmp_path, 'description = "Двигатель"'.encode("cp1251"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("decay =", "decya =", "region.decya: there is no such key. The nearest is decay"),
        ("[sampling]", "[samplng]", "nearest is sampling"),
        ("decay =", "delta =", r"Move it to \[controller\]"),
        ("rate = 2000.0", "", "sampling.rate: it is missing. Add it. Samples a second"),
        ("rate = 2000.0", "rate = 2000,5", r"line \d+.*decimals with a point"),
        ("rate = 2000.0", "rate = 2 kHz", "number alone"),
        ("rate = 2000.0", 'rate = "2000"', "sampling.rate: it is '2000'. Write a number"),
        ("rate = 2000.0", "rate = nan", "sampling.rate: it is nan. It must be a finite number"),
        ("rate = 2000.0", "rate = 1.0\nrate = 2.0", "each key once"),
        ('"pi"', '"PI"', 'Use "pi", the nearest'),
        ('"pi"', "“pi”", "straight quotes"),
        ("delta = 0.10", "delta = 10", "controller.delta: it is 10. It must be less than 1"),
        ("limit = 20.0", "limit = [1.0]", r"actuators\[0\].limit: .*at least 2"),
        ("limit = 20.0", "limit = -3.0", r"actuators\[0\].limit: .*greater than 0"),
        ("[100.0]", "[1.0, 2.0, 3.0]", "plant.num: .*improper"),
        ("[1.0, 0.1]", "[1 0.1]", "MATLAB text in quotes"),
        ("[1.0, 0.1]", '"[1 0,1]"', "decimal ones"),
        ("[1.0, 0.1]", str([1.0] * 200), "order 1 to 100"),
        ("den = [1.0, 0.1]", "", "plant.den: it is missing"),
        ("delay = 1 ", "delay = 1000 ", "sampling.delay"),
        ("decay = 20.0", "decay = 300.0", "region: the region is empty"),
    ],
)
def test_a_slip_is_named(tmp_path, old, new, message):
    assert old in TEXT
    with pytest.raises(InputError, match=message) as error:
        read(tmp_path, TEXT.replace(old, new, 1))
    assert str(error.value).startswith(str(tmp_path / "spec.toml"))


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({"A": [[0.0, 1.0]], "B": [1.0]}, "plant.A: it is 1×2, and not square"),
        ({"A": [[0.0, 1.0], [0.0]], "B": [1.0]}, "plant.A: row 2 has 1 entries"),
        (
            {"A": "[0 1; 0 0]", "B": "[0 1]"},
            "plant.B: it is 1×2, and the other matrices make it 2×2",
        ),
        ({"A": "[0 1; 0 -b]", "B": "[0; 1]"}, "'-b' uses b, which has no value"),
        ({"A": np.eye(101).tolist(), "B": [1.0] * 101}, "101 states, and the limit is 100"),
        ({"file": "nowhere.mat"}, "nowhere.mat: there is no such file"),
    ],
)
def test_a_misshapen_plant_is_named(plant, message):
    with pytest.raises(InputError, match=message):
        Job.from_table(table() | {"plant": plant})


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("[0 1; 0 -0.1]", [[0, 1], [0, -0.1]]),
        ("A = [0, 1 % position\n 0, ...\n -1e-1];", [[0, 1], [0, -0.1]]),
        ("[1 -2]'", [[1], [-2]]),
        ("[1 - 2, 3]", [[-1, 3]]),
        ("[.5 -1/4 2^3 (1 + 1) * 2 1d2]", [[0.5, -0.25, 8, 4, 100]]),
        ("[0 -k / m]", [[0, "-k/m"]]),
    ],
)
def test_matlab_text_is_read_as_matlab_reads_it(text, rows):
    assert parse_matrix(text) == rows


def test_matlab_text_may_hold_uncertain_parameters():
    plant = {"A": "[0 1; -k/2 -1]", "B": "[0; 1]", "C": "[1 0]"}
    family = Job.from_table(table() | {"plant": plant, "uncertainty": {"k": [2.0, 4.0]}}).family
    assert sorted(x.A[1, 0] for x in family.vertices()) == [-2, -1]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"#" * 5_000_000, "limit is 4 MB"),
        (b"a = " + b"[" * 100_000, "nests"),
        (b"a = " + b"[" * 50 + b"]" * 50, "nests"),
        (b"a" + b".a" * 100_000 + b" = 1", "nests"),
        (b"[a" + b".a" * 100_000 + b"]", "nests"),
        (b"a = {" + b"a." * 100_000 + b"a = 1}", "nests"),
        (b"a = " + b"1" * 10_000, "not valid TOML"),
        (bytes(range(256)), "not a text file"),
    ],
    ids=lambda x: str(x[:12]),
)
def test_a_monstrous_file_is_refused(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, data)


def test_a_folder_is_no_spec(tmp_path):
    with pytest.raises(InputError, match="not an ordinary file"):
        read_table(tmp_path)


def paths(value, path=()):
    items = value.items() if isinstance(value, dict) else enumerate(value)
    for key, item in items:
        yield (*path, key)
        yield from paths(item, (*path, key)) if isinstance(item, dict | list) else ()


VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text("[]0 1;,-.ek/'", max_size=12),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=5,
)


@settings(max_examples=300)
@given(st.sampled_from(list(paths(table()))), VALUES)
def test_any_value_anywhere_gives_a_problem_or_a_message(path, value):
    spec = place = copy.deepcopy(table())
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    try:
        assert np.isfinite(Job.from_table(spec, Path()).loop_plant(False).A).all()
    except FixloopError as error:
        assert str(error).endswith(".")
