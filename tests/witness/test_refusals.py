"""A refusal says which claim fails, by how much, and what to change."""

import re

import pytest

from fixloop import InputError, Refusal, api
from fixloop.witness.certify import explain
from support.specs import SPEED_PI, signals, table, winding

CART = {"A": [[0.0, 1.0], [0.0, 0.0]], "B": [[0.0], [1.0]]}


def test_the_delay_halves_the_gain_limit():
    assert api.build(winding(kp=212.0)).certificate.gamma > 0
    with pytest.raises(Refusal, match=r"Region fails.*unstable pole.*would hold with no delay"):
        api.build(winding(kp=250.0))
    assert api.build(winding(kp=250.0), sampling={"rate": 1e4, "delay": 0}).certificate.gamma > 0


def test_the_largest_delta_approaches_the_gain_limit():
    limit = 212.9 / 150 - 1
    assert 0.9 * limit < api.build(winding(kp=150.0)).certificate.largest_delta < limit


def test_a_delta_that_is_too_wide_is_answered_with_one_that_holds():
    with pytest.raises(Refusal, match=r"Region fails.*±50 %") as refusal:
        api.build(winding(kp=150.0, delta=0.5))
    offered = float(re.search(r"tolerates δ = ([\d.]+)", str(refusal.value))[1])
    assert api.build(winding(kp=150.0, delta=offered)).certificate.delta == offered > 0.35


def test_the_other_sign_convention_gets_a_hint():
    spec = {"plant": CART, "sampling": {"rate": 1e3}, "signals": signals(2, 1)}
    api.build(spec, controller={"structure": "given", "K": [[100.0, 20.0]]})
    with pytest.raises(Refusal, match=r"opposite sign.*u = -K x"):
        api.build(spec, controller={"structure": "given", "K": [[-100.0, -20.0]]})


def test_a_missed_requirement_is_named_with_its_shortfall():
    with pytest.raises(Refusal, match=r"misses Re s ≤ -5000 by \d+"):
        api.build(winding(kp=21.0, ki=5800.0), region={"decay": 5000.0})


def uncertain_lag(gain, region, dead_time=None, **pi):
    return {
        "plant": {"num": ["gain"], "den": [0.2, 1.0], "dead_time": "lag" if dead_time else 0.0},
        "uncertainty": {"gain": gain} | ({"lag": dead_time} if dead_time else {}),
        "controller": {"structure": "given", **pi},
        "region": region,
        "sampling": {"rate": 200.0},
        "signals": signals(1, 1),
    }


def test_a_missed_damping_is_given_as_a_damping():
    # 0.2 s² + 2 s + 40 has a damping of 0.354, of which the delay takes a little.
    spec = uncertain_lag(None, {"damping": 0.8}, kp=1.0, ki=40.0)
    spec |= {"plant": {"num": [1.0], "den": [0.2, 1.0]}, "uncertainty": None}
    with pytest.raises(Refusal, match=r"misses damping ≥ 0\.8 with a damping of 0\.3\d+\. "):
        api.build(spec)


def test_an_unstable_corner_is_named_by_its_parameters():
    gain, lag = {"range": [1.0, 6.0], "nominal": 2.0}, {"range": [0.0, 0.02], "nominal": 0.01}
    with pytest.raises(Refusal, match=r"for gain = 6, lag = 0\.02: .*unstable.*narrow the ranges"):
        api.build(uncertain_lag(gain, {}, lag, kp=2.6, ki=5.0))


@pytest.mark.parametrize("lag", [None, {"range": [0.006, 0.008], "nominal": 0.007}])
def test_a_plant_that_fails_inside_the_ranges_is_named_with_advice_that_helps(lag):
    # The damping is about (1 + gain)/(2 √(3 gain)), which is least near gain = 1.
    def build(high):
        gain = {"range": [0.25, high], "nominal": 0.25}
        return api.build(uncertain_lag(gain, {"damping": 0.58}, lag, kp=1.0, ki=15.0))

    with pytest.raises(Refusal, match=r"for gain = [\d.]+(, lag = 0\.00[678]\d*)?: ") as refusal:
        build(4.0)
    assert 0.5 < float(re.search(r"gain = ([\d.]+)", str(refusal.value))[1]) < 3
    assert str(refusal.value).endswith("or narrow the ranges in [uncertainty].")
    build(0.3)


def test_any_other_failure_is_a_sentence_of_its_own():
    failure = Refusal("for gain of 2, the basis of the modes is singular")
    assert re.match(r"For gain of 2, .* is singular\. Use ", explain(None, None, [failure]))


def test_an_accuracy_is_met_or_refused():
    def build(bits):
        spec = winding(kp=21.0, ki=5800.0)
        spec["signals"]["measurements"][0] |= {"accuracy": 1e-6, "bits": bits}
        spec["signals"]["actuators"][0]["bits"] = bits
        return api.build(spec)

    with pytest.raises(Refusal, match=r"Rounding fails.*current.*times the accuracy"):
        build(16)
    assert build(32).certificate.error_bound["current"] <= 1e-6


def test_too_slow_a_rate_is_answered_with_one_that_works():
    with pytest.raises(Refusal, match="feasible from") as refusal:
        api.build(SPEED_PI, sampling={"rate": 200.0})
    rate = float(re.search(r"from (\d+) Hz", str(refusal.value).splitlines()[-1])[1])
    assert api.build(SPEED_PI, sampling={"rate": rate}).certificate.delta == 0.1


def test_a_loop_at_its_limit_has_no_envelope():
    spec = winding(kp=21.0, ki=5800.0)
    spec["signals"]["actuators"][0]["limit"] = [0.0, 24.0]
    assert not any(api.build(spec).certificate.envelope.values())


@pytest.mark.parametrize(
    ("sections", "key"),
    [
        ({"sampling": None}, "sampling"),
        ({"signals": None}, "signals"),
        ({"name": "stdint"}, "name"),
        ({"name": "2fast"}, "name"),
        ({"controller": table()["controller"] | {"delta_set": "common"}}, "controller.delta_set"),
    ],
)
def test_what_a_build_lacks_is_bad_input(sections, key):
    with pytest.raises(InputError) as error:
        api.build(SPEED_PI, **sections)
    assert (error.value.key, error.value.file) == (key, SPEED_PI)


def test_feedthrough_needs_a_delay():
    spec = winding(kp=0.1, ki=1.0) | {"plant": {"num": [1.0, 2.0], "den": [1.0, 1.0]}}
    api.build(spec)
    with pytest.raises(InputError, match=r"sampling\.delay"):
        api.build(spec, sampling={"rate": 1e4, "delay": 0})
