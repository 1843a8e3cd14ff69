"""Ranges, operating points and raw counts: what a spec may say, and the format that follows."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fixloop import InputError
from fixloop.spec.job import Job
from fixloop.spec.loop import Measurement
from fixloop.spec.problem import assumptions_of
from support.offsets import oven_table

ADC = {"bits": 12, "unsigned": True}


def sensor(**keys):
    return Measurement.model_validate({"name": "y"} | keys)


@pytest.mark.parametrize(
    ("keys", "lsb", "zero"),
    [
        ({"range": [0.0, 3.3], **ADC}, 3.3 / 4095, 0),
        ({"range": 20.0, **ADC}, 20 / 2047, 2048),
        ({"range": 20.0, "zero": 1000, **ADC}, 20 / 1000, 1000),
        ({"range": 20.48, "zero": 2048, "lsb": 0.01, **ADC}, 0.01, 2048),
        ({"range": [150.0, 250.0], "operating_point": 200.0, **ADC}, 250 / 10237, -6142),
        ({"range": [-5.0, 0.0], **ADC}, 5 / 4095, 4095),
        ({"range": [0.0, 1.0], "bits": 32, "unsigned": True}, 1 / (2**30 - 1), 0),
        ({"range": [150.0, 250.0], "operating_point": 200.0, "bits": 12}, 250 / 2047, None),
        ({"range": [1000.0, 1001.0], "operating_point": 1000.5}, 1 / 65535, -65567768),
    ],
)
def test_what_a_spec_leaves_out_is_chosen(keys, lsb, zero):
    found = sensor(**keys)
    assert (found.resolution, found.zero) == (pytest.approx(lsb, rel=1e-12), zero)
    assert sensor(**found.model_dump(exclude_none=True)) == found


@given(st.floats(-1e3, 1e3), st.floats(0.01, 1e3), st.integers(4, 32))
def test_any_span_fills_an_unsigned_word_and_stays_inside_it(low, width, bits):
    found = sensor(range=[low, low + width], operating_point=low, bits=bits, unsigned=True)
    first, last = (x / found.lsb + found.zero for x in found.span)
    assert -0.05 < first < 2 and 2 ** min(bits, 30) - 3 < last < 2**bits - 0.95


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"range": [3.0, 3.0]}, "low end is not below its high one"),
        ({"range": [0.0, 3.0], "operating_point": 3.1}, r"\(3.1\) is outside the range, 0 to 3"),
        ({"range": [150.0, 250.0]}, r"\(0, the default\) is outside the range"),
        ({"range": 20.0, "zero": 4096, **ADC}, "zero is 4096, and the word holds 0 to 4095"),
        ({"range": 20.0, "lsb": 0.01, **ADC}, "down to -20, .* never below 0. Give zero"),
        ({"range": 20.0, "zero": 0, **ADC}, "never below 0"),
        ({"range": [0.0, 5.0], "lsb": 0.001, **ADC}, "counts 0 to 5000 .* holds 0 to 4095"),
        ({"range": [0.0, 5.0], "zero": 4095, **ADC}, "holds 0 to 4095"),
        ({"range": [1e9, 1e9 + 1], "operating_point": 1e9}, "too narrow"),
        ({"range": [0.0, 9.0], "operating_point": 5.0, "largest_step": 5.0}, "operating point, 5"),
        ({"range": 20.0, "zero": 2047.5}, "zero"),
    ],
)
def test_a_sensor_that_cannot_be_is_refused(keys, words):
    with pytest.raises(InputError, match=rf"signals\.measurements\[0\].*{words}"):
        Job.from_table(oven_table(sensor=keys))


def test_an_actuator_must_rest_within_its_limits():
    with pytest.raises(InputError, match=r"actuators\[0\].*\(120\) is outside the limits"):
        Job.from_table(oven_table(actuator={"limit": [0.0, 100.0], "operating_point": 120.0}))


def test_only_a_spec_with_the_keys_assumes_spans_and_an_operating_point():
    about = assumptions_of(Job.from_table(oven_table()))
    assert (about.spans, about.operating_point) == (((150.0, 250.0),), (180.0, 40.03))
    plain = assumptions_of(Job.from_table(oven_table({"range": 9.0}, {"limit": [4.0, 20.0]})))
    assert (plain.ranges, plain.spans, plain.operating_point) == ((9.0,), None, None)
