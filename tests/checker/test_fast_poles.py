"""The checker's rule on which poles may be outside the region, against planted faults."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from fixloop import Refusal, api
from fixloop.checker.check import check
from fixloop.checker.fast_poles import OwnModes, fast_poles, own_modes
from fixloop.lti.plant import Sampling
from fixloop.region import FastPoles, Region
from fixloop.spec.job import Job
from support.specs import signals, speed_pi

RINGING = {"num": [6400.0], "den": [1.0, 16.0, 6400.0]}  # at -8 ± 79.6j


def lenient_proof(plant, controller, region, sampling, allowed):
    """True of its loop, but made by a prover and a checker that excuse `allowed`."""
    spec = {"plant": plant, "region": region, "sampling": sampling, "signals": signals(1, 1)}
    with (
        mock.patch("fixloop.witness.prover.fast_poles", return_value=allowed),
        mock.patch("fixloop.checker.check.fast_poles", return_value=allowed),
        mock.patch("fixloop.checker.check.own_modes", return_value=OwnModes()),
    ):
        return api.build(spec | {"controller": {"structure": "given", **controller}}).proof


def ringing_proof(delay):
    region, sampling = {"decay": 0.4, "damping": 0.6}, {"rate": 2000.0, "delay": delay}
    return lenient_proof(RINGING, {"kp": 0.01, "ki": 1.0}, region, sampling, FastPoles(2, 4.0))


def claiming(proof, **changes):
    return replace(proof, certificate=replace(proof.certificate, **changes))


def test_a_ringing_pair_of_the_plant_earns_no_allowance():
    with pytest.raises(Refusal, match="at most 1 poles may be fast"):
        check(ringing_proof(delay=1))


def test_the_allowance_of_a_longer_delay_is_not_for_the_plants_pair():
    proof = ringing_proof(delay=2)
    with pytest.raises(Refusal, match="a fast pole must decay at 1000 rad/s"):
        check(proof)
    with pytest.raises(Refusal, match="one of the slowest poles is outside"):
        check(claiming(proof, fast_rate=1000.0))


def test_a_certificate_with_no_rate_is_held_to_the_rule_of_format_1():
    proof = claiming(ringing_proof(delay=1), fast_rate=None)
    check(proof)
    with pytest.raises(Refusal, match="at most 3 poles may be fast"):
        check(claiming(proof, fast_poles=4))


def test_a_pair_that_is_fast_but_not_among_the_fastest_is_not_excused():
    pair = 0.45 * np.exp(1j * np.radians([80, -80]))  # damping 0.5, and faster than the delay
    loop = np.poly([0.8, *pair, 0.1]).real  # z² den + num
    plant = {"num": loop[3:].tolist(), "den": loop[:3].tolist(), "period": 1.0}
    unity, sampling = {"num": [1.0], "den": [1.0], "period": 1.0}, {"rate": 1.0, "delay": 2}
    proof = lenient_proof(plant, unity, {"damping": 0.6}, sampling, FastPoles(2, 0.78))
    with pytest.raises(Refusal, match="one of the slowest poles is outside"):
        check(proof)


def test_a_controllers_resonance_may_not_take_the_places_of_the_short_lags():
    plant = {"num": [1.0], "den": [0.0006, 0.05, 1.0], "dead_time": 0.2}
    controller = {"num": [160.0, 2000.0], "den": [1.0, 20.0, 1600.0, 0.0]}
    region = {"decay": 0.5, "damping": 0.6}
    proof = lenient_proof(plant, controller, region, {"rate": 25.0}, FastPoles(8, 5.0))
    with pytest.raises(Refusal, match="a pole that is not the delay's is too lightly damped"):
        check(proof)
    check(claiming(proof, fast_rate=None))


DAMPED = Region.of(angle=np.arccos(0.6))
TEN_SAMPLES = Sampling(1.0, 10)  # 1/L = 0.1 rad/s
SLOW = [-0.02, -0.04, -0.06, -0.07]  # well damped, and so never blamed


def lags(*rates):
    plant = {"num": [1.0], "den": np.poly(-np.array(rates)).tolist()}
    return Job.from_table({"plant": plant, "controller": {"structure": "pi"}}).plant


def blamed(controller, loop, region=DAMPED):
    """The ringing poles that are not the delay's, with a slow lag for the plant. Pairs are given
    by their upper poles.
    """
    own, s = (np.array(x, complex) for x in (controller, loop))
    own, s = (np.append(x, x[x.imag > 0].conj()) for x in (own, s))
    found = own_modes(region, [lags(0.03)], TEN_SAMPLES, own).ringing(s, region, 1.0)
    return found[found.imag > 0].tolist()


def test_a_short_lag_has_a_place_only_beside_a_delay():
    assert fast_poles(DAMPED, [lags(0.03, 3.0)], Sampling(1.0, 1)).count == 2
    assert fast_poles(DAMPED, [lags(0.03, 3.0)], Sampling(1.0, 0)).count == 0


def test_each_lasting_pole_of_the_plant_and_the_controller_needs_a_damped_one_in_the_loop():
    ring = -0.8 + 2j
    for controller, needed in [([], 1), ([0], 2), ([0, -0.5], 2), ([0, -0.15 + 1j], 4)]:
        assert blamed(controller, [*SLOW[:needed], ring]) == []
        assert blamed(controller, [*SLOW[: needed - 1], ring]) == [ring]


@pytest.mark.parametrize("region", [DAMPED, DAMPED & Region.of(max_frequency=0.08)])
def test_a_resonance_is_the_controllers_until_it_is_moved_further_than_a_delay_allows(region):
    assert blamed([-0.15 + 1j], [*SLOW, -0.24 + 1j], region) == [-0.24 + 1j]
    assert blamed([-0.15 + 1j], [*SLOW, -0.26 + 1j], region) == []


def test_a_pole_that_dies_within_a_sample_is_never_blamed():
    assert blamed([-0.95 + 2j], [*SLOW, -1.01 + 3j]) == []
    assert blamed([-1.05 + 3j], [*SLOW, -0.2 + 1j]) == []


@pytest.mark.parametrize(
    ("rate", "fault"),
    [(199.9, "must decay at 200 rad/s"), (float("nan"), "must decay"), (1e5, "is not fast")],
)
def test_the_stated_rate_is_neither_too_low_nor_untrue(rate, fault):
    assert speed_pi().certificate.fast_rate == 200.0
    with pytest.raises(Refusal, match=fault):
        check(claiming(speed_pi().proof, fast_rate=rate))
