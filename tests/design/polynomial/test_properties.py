"""Random coprime plants up to order 10, with time constants four decades apart."""

import math

import numpy as np
import pytest
from scipy.integrate import simpson

from fixloop import Refusal
from fixloop.design.polynomial.family import ClosedLoop, Family, internal_model
from fixloop.design.polynomial.optimal import h2_optimal, l1_optimal, most_robust
from fixloop.design.polynomial.placement import deadbeat, place
from fixloop.lti.polynomials import from_roots, roots
from fixloop.lti.systems import StateSpace
from fixloop.lti.transfer import Transfer, hinf_norm
from support.polynomial import channel_gains, designed, fraction, random_plant, response, stabilizes

PERIOD = 0.01
plants = pytest.mark.parametrize(
    ("seed", "order"), [(seed, order) for order in (1, 2, 3, 5, 7, 10) for seed in range(3)]
)
time_bases = pytest.mark.parametrize("period", [None, PERIOD])


def checked(controller, plant):
    assert controller.relative_degree >= 0
    law = controller.state_space()
    assert stabilizes(law, plant)
    return law


@pytest.mark.parametrize("period", [None, 1.0])
@pytest.mark.parametrize(("gain", "stable"), [(0.9, False), (2.5, True)])
def test_the_stability_check_tells_both_ways(period, gain, stable):
    plant = Transfer.of([1], [1, -2], period)
    assert stabilizes(StateSpace.static(gain, period), plant) == stable


@plants
@time_bases
def test_placement_gives_the_poles_and_an_exact_integrator(seed, order, period):
    plant = random_plant(seed, order, period)
    s = plant.in_s(plant.poles)
    reflected = -abs(s.real) + 1j * s.imag
    poles = plant.from_s(np.append(1.2 * reflected, 1.5 * reflected))
    model = internal_model(period, 1)
    try:
        law = checked(place(plant, poles, model), plant)
    except Refusal:
        # Only a loop that magnifies disturbances beyond any use may be turned down.
        exact = Family.exactly(plant, from_roots(poles), model).controller()
        assert hinf_norm(ClosedLoop.of(plant, exact).channel("sensitivity")) > 1e5
        return
    assert plant.at_rest in np.diag(law.A)
    q, p = fraction(law)
    found = plant.in_s(roots(plant.den * p + plant.num * q))
    assert all(abs(found / pole - 1).min() < 1e-2 for pole in plant.in_s(poles))


@plants
@pytest.mark.parametrize(
    ("period", "channel"),
    [(None, "complementary"), (PERIOD, "complementary"), (PERIOD, "sensitivity")],
)
def test_h2_norm_is_the_integral_over_frequency(seed, order, period, channel):
    plant = random_plant(seed, order, period, relative_degree=None if period else 1)
    optimum = h2_optimal(plant, channel)
    w, gains = channel_gains(checked(optimum.controller, plant), plant, channel)
    energy = simpson(gains**2, x=w) * (period or 1) / math.pi
    assert optimum.norm == pytest.approx(math.sqrt(energy), rel=1e-3)


@plants
@time_bases
def test_robust_norm_is_the_peak_and_near_the_bound(seed, order, period):
    plant = random_plant(seed, order, period)
    weight = Transfer.of([1, -0.9], [1, -0.5], period) if period else Transfer.of([3, 1], [1, 9])
    optimum = most_robust(plant, weight)
    w, gains = channel_gains(checked(optimum.controller, plant), plant, "complementary")
    peak = (gains * abs(weight.state_space().frequency_response(w)[:, 0, 0])).max()
    assert optimum.norm == pytest.approx(peak, rel=1e-4)
    assert 1 - 1e-6 <= optimum.norm / optimum.facts["lower_bound"] <= 1.051


@plants
@pytest.mark.parametrize("channel", ["sensitivity", "complementary"])
def test_l1_norm_is_the_sum_of_the_impulse_response(seed, order, channel):
    plant = random_plant(seed, order, PERIOD)
    optimum = l1_optimal(plant, channel)
    circle = np.exp(2j * np.pi * (np.arange(256) + 0.5) / 256)
    values = response(checked(optimum.controller, plant), plant, channel, circle)
    assert optimum.norm == pytest.approx(abs(np.fft.ifft(values)).sum(), rel=1e-3)
    assert 0 < optimum.facts["lower_bound"] <= optimum.norm * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("order", [1, 2, 3])
def test_deadbeat_ends_every_transient(seed, order):
    plant = random_plant(seed, order, PERIOD)
    circle = np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)
    values = response(checked(deadbeat(plant), plant), plant, "sensitivity", circle)
    error = abs(np.fft.ifft(values))
    assert error[2 * order :].sum() <= 1e-6 * error.sum()


@pytest.mark.parametrize("seed", range(3))
def test_deadbeat_that_doubles_cannot_hold_is_refused(seed):
    with pytest.raises(Refusal, match="double precision"):
        deadbeat(random_plant(seed, 10, PERIOD))


@pytest.mark.parametrize(("seed", "order"), [(0, 2), (1, 4), (2, 7), (0, 10)])
def test_the_default_design_stabilizes_and_follows_steps(seed, order):
    plant = random_plant(seed, order)
    law = designed(plant.coefficients()).law.model
    assert stabilizes(law, plant)
    assert 0.0 in np.diag(law.A)
