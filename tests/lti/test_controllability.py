"""Scaling a pair, and the refusal of modes that no gain can move."""

import numpy as np
import pytest

from fixloop import Refusal
from fixloop.lti.controllability import require_controllable, require_observable, scale_pair
from fixloop.lti.sampling import hold
from fixloop.lti.systems import delta_to_s, s_to_delta
from fixloop.region import Region

A, B = np.array([[-1.0, 1e6], [0, -40]]), np.array([[0.0], [1e-3]])


def pair(a, b, period):
    return hold(a, b, period) if period else (a, b)


@pytest.mark.parametrize("period", [None, 1e-6, 0.05])
def test_a_scaled_pair_keeps_its_poles_with_numbers_near_one(period):
    a, b, scaling = scale_pair(*pair(A, B, period), period)
    poles = np.sort(np.linalg.eigvals(a)) * scaling.rate
    assert np.allclose(delta_to_s(poles, period), [-40, -1])
    assert np.allclose(s_to_delta([-40, -1], period), poles)
    assert abs(a).max() < 10 and np.linalg.norm(b) == pytest.approx(1)


@pytest.mark.parametrize("period", [None, 0.01])
def test_a_fixed_pole_is_refused_only_outside_the_region(period):
    a, b = pair(np.diag([-2.0, -5]), np.array([[0.0], [1]]), period)
    require_controllable(a, b, period, Region.of(1.0))
    require_observable(a.T, b.T, period, Region.of(1.0))
    with pytest.raises(Refusal, match="no input moves its pole -2, outside"):
        require_controllable(a, b, period, Region.of(3.0))
    with pytest.raises(Refusal, match="no output shows its pole -2, outside"):
        require_observable(a.T, b.T, period, Region.of(3.0))


def test_an_integrator_behind_a_zero_at_the_origin_is_explained():
    a, b = np.array([[-1.0, 0], [-1, 0]]), np.array([[1.0], [1]])  # s/(s + 1), then 1/s
    with pytest.raises(Refusal, match="A zero of the plant at s = 0"):
        require_controllable(a, b, None, Region(), integrates=True)


def test_a_scaled_pair_has_the_last_bits_that_the_least_gain_searches_turn_on():
    random = np.random.default_rng(0)
    A, B = random.normal(size=(4, 4)), random.normal(size=(4, 2))
    a, b, scaling = scale_pair(A, B, period=0.02, rate=7.0)
    rows = 0.02 * 7.0 * scaling.states[:, None]
    assert np.array_equal(a, (A - np.eye(4)) * scaling.states / rows)
    assert np.array_equal(b, B * scaling.inputs / rows)
