"""Damage to the text of a build's files is refused in words, whatever it hits."""

import json
import random
from functools import reduce
from operator import getitem

import pytest

from fixloop import Refusal, api
from fixloop.checker.folder import PROOF, RESULT, verify_loop
from support.specs import EXAMPLES, speed_pi

JUNK = [None, True, -1, 10**9, 2**64, 0.0, -1e300, float("nan"), "", "1/0", "\ud800", [], {}, [[]]]


def with_text(build, path, text):
    return {name: x.encode() for name, x in (dict(build.files) | {path: text}).items()}


def with_value(build, place, value):
    stored = json.loads(build.files[PROOF])
    reduce(getitem, place[:-1], stored["proof"])[place[-1]] = value
    return with_text(build, PROOF, json.dumps(stored))


def leaves(data, place=()):
    if not isinstance(data, dict | list):
        yield place, data
        return
    for key in data if isinstance(data, dict) else range(len(data)):
        yield from leaves(data[key], (*place, key))


@pytest.mark.filterwarnings("error")
def test_any_change_to_the_statement_or_the_figures_is_refused():
    proof, rng = json.loads(speed_pi().files[PROOF])["proof"], random.Random(0)
    stated = list(leaves({key: proof[key] for key in ("statement", "certificate")}))
    for place, old in rng.sample(stated, 150):
        junk = rng.choice([x for x in JUNK if x != old])
        with pytest.raises(Refusal):
            verify_loop(with_value(speed_pi(), place, junk))


def test_a_figure_that_is_given_twice_is_refused():
    text = speed_pi().files[RESULT].replace('"certificate": {', '"certificate": {"gamma": 0.1,')
    with pytest.raises(Refusal, match=r"result\.json is not valid"):
        verify_loop(with_text(speed_pi(), RESULT, text))


def test_rows_must_be_laid_out_as_the_matrix_is():
    place = ("statement", "setting", "plant", "A")
    with pytest.raises(Refusal, match="malformed array"):
        verify_loop(with_value(speed_pi(), place, {"shape": [2, 2], "rows": [[1.0] * 4]}))


def test_a_damaged_cell_of_an_uncertain_plant_is_refused():
    build = api.build(EXAMPLES / "speed-pi-uncertain.toml")
    leaf = {"left": [], "right": [], "pivots": [], "loose": [[True, 0]]}
    for cells in (None, [], [leaf], [{"axis": 0, "at": 0.015, "parts": []}]):
        with pytest.raises(Refusal):
            verify_loop(with_value(build, ("cells",), cells))
