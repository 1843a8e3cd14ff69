"""`fixloop new`, and the schema that it writes."""

import json
from functools import cache

import pytest
from jsonschema import Draft7Validator

from fixloop_cli.commands.new import JOBS
from support.commands import fixloop
from support.specs import EXAMPLES, table


@cache
def validator():
    schema = json.loads(fixloop("schema").stdout)
    Draft7Validator.check_schema(schema)
    return Draft7Validator(schema)


def test_new_writes_an_example_and_never_overwrites(tmp_path):
    path = tmp_path / "mine" / "loop.toml"
    assert fixloop("new", "speed-pi", "-o", path).exit_code == 0
    assert table(path) == table()
    schema = path.parent / path.read_text(encoding="utf-8").split()[1]
    assert json.loads(schema.read_text()) == validator().schema
    path.write_text("edited")
    assert fixloop("new", "speed-pi", "-o", path).exit_code == 2
    assert path.read_text() == "edited"


def test_new_lists_the_examples_and_suggests_the_nearest():
    listing = fixloop("new").stdout
    assert all(path.stem in listing for path in EXAMPLES.glob("*.toml"))
    assert "nearest is speed-pi." in fixloop("new", "sped-pi").stderr


def test_new_lists_the_jobs_first_and_takes_them_in_plain_words(tmp_path):
    lines = fixloop("new").stdout.splitlines()
    assert [x.split()[0] for x in lines[1:] if x[2] != " "][: len(JOBS)] == list(JOBS)
    assert max(map(len, lines)) <= 80
    assert fixloop("new", "Buck converter", "-o", tmp_path / "mine.toml").exit_code == 0
    assert table(tmp_path / "mine.toml") == table(EXAMPLES / "buck-converter.toml")


@pytest.mark.parametrize("name", sorted(x.name for x in EXAMPLES.glob("*.toml")))
def test_the_schema_accepts_every_example(name):
    validator().validate(table(EXAMPLES / name))


def test_the_schema_explains_the_keys():
    sections = validator().schema["$defs"]
    assert sections["SamplingSection"]["properties"]["rate"]["description"].endswith("in Hz.")
    assert all(x["description"] for x in sections["ControllerSection"]["properties"].values())


def test_the_schema_accepts_matlab_text_and_catches_slips():
    assert validator().is_valid(table() | {"plant": {"A": "[0 1; 0 0]", "B": [0, 1], "D": 0}})
    assert not validator().is_valid(table() | {"region": {"decya": 1.0}})
    assert not validator().is_valid(table() | {"controller": {"structure": "PI"}})
