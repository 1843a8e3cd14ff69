"""An accuracy counts as met only where its bound has an envelope."""

import pytest

from fixloop import api


def table(filter_time, limit=2.0, **sensor):
    """A PID on a coarse sensor. Its direct gain is kp + kd / (filter_time + period)."""
    gains = {"kp": 30.0, "ki": 90.0, "kd": 2.5, "filter_time": filter_time}
    return {
        "plant": {"num": [5.0], "den": [0.5, 1.0, 0.0]},
        "controller": {"structure": "given", **gains},
        "sampling": {"rate": 2000.0},
        "signals": {
            "measurements": [{"name": "place", "range": 8.0, "lsb": 0.002, **sensor}],
            "actuators": [{"name": "push", "unit": "A", "limit": limit}],
        },
    }


@pytest.mark.parametrize("limit", [2.0, [0.0, 4.0]])
def test_it_is_refused_where_rounding_alone_may_saturate(limit):
    unasked = api.build(table(0.0005, limit)).certificate
    assert unasked.error_bound["place"] < 0.01
    assert not any(unasked.envelope.values())
    jump = 0.002 * (30 + 2.5 / 0.001)
    with pytest.raises(api.Refusal, match=f"is 0. One count of place moves push by {jump:.3g} A"):
        api.build(table(0.0005, limit, accuracy=0.01))


def test_it_is_refused_for_an_uncertain_plant_too():
    spec = table(0.0005, accuracy=0.01) | {"uncertainty": {"gain": [4.5, 5.5]}}
    spec["plant"]["num"] = ["gain"]
    with pytest.raises(api.Refusal, match="accuracy cannot be proved"):
        api.build(spec)


def test_a_longer_filter_gives_it_an_envelope():
    certificate = api.build(table(0.008, accuracy=0.01)).certificate
    assert certificate.error_bound["place"] <= 0.01
    assert all(certificate.envelope.values())


def test_a_loop_that_only_rests_at_a_limit_still_builds():
    certificate = api.build(table(0.008, [0.0, 4.0], accuracy=0.01)).certificate
    assert not any(certificate.envelope.values())
