import numpy as np
import pytest

from fixloop.design.state_feedback.placement import least_gain, least_gain_at
from fixloop.lti.poles import as_pairs
from fixloop.region import Region
from support.state_space import (
    BOOST,
    CART,
    COLUMN,
    badly_scaled,
    designed,
    mismatch,
    pair,
    poles_in,
)

FIXED = [-0.2, -0.5, -1, -1 + 1j, -1 - 1j]


@pytest.mark.parametrize(
    ("plant", "decay", "method", "most"),
    [
        (COLUMN, 0.2, "lmi", 33.10),
        (BOOST, 0.8, "lmi", 0.1114),
        (COLUMN, 0.2, None, 10),
        (BOOST, 0.8, None, 0.08),
    ],
)
def test_the_papers_examples(plant, decay, method, most):
    A, B = pair(plant)
    design = designed(plant, {"region": {"decay": decay}}, objective="min-gain", method=method)
    assert np.linalg.eigvals(A - B @ design["K"]).real.max() <= -decay
    assert design["gain_norm"] == pytest.approx(np.linalg.norm(design["K"]))
    assert design["gain_norm"] <= most


def test_fixed_poles():
    A, B = pair(COLUMN)
    K = least_gain_at(A, B, FIXED)
    assert mismatch(FIXED, np.linalg.eigvals(A - B @ K)) < 1e-6
    assert np.linalg.norm(K) <= 105


def test_fixed_poles_by_the_lmis_do_as_well_as_the_paper():
    design = designed(COLUMN, objective="min-gain", method="lmi", poles=as_pairs(FIXED))
    assert mismatch(FIXED, poles_in(design)) < 1e-4
    assert np.linalg.norm(design["K"], 2) <= 117.72


def test_the_least_gain_of_a_double_integrator_puts_both_poles_on_the_edge():
    assert np.allclose(least_gain(*pair(CART), Region.of(2.0)), [[4, 4]], rtol=0.02)


@pytest.mark.parametrize("method", ["lmi", None])
def test_a_plant_that_is_inside_already_needs_no_gain(method):
    design = designed(COLUMN, {"region": {"decay": 0.01}}, objective="min-gain", method=method)
    assert design["gain_norm"] == 0


@pytest.mark.parametrize(("method", "predictor"), [("lmi", None), (None, None), (None, True)])
def test_a_delayed_loop_keeps_to_a_sector(method, predictor):
    sections = {"region": {"decay": 2, "damping": 0.7}, "sampling": {"rate": 40}}
    design = designed(CART, sections, objective="min-gain", method=method, predictor=predictor)
    s = poles_in(design)[:2]
    assert (s.real <= -2).all() and (-s.real >= 0.7 * abs(s)).all()
    assert np.linalg.norm(design["K"]) < 8


@pytest.mark.parametrize("seed", range(4))
def test_badly_scaled_plants_are_brought_into_the_region(seed):
    A, B, rate = badly_scaled(seed, most_states=3)
    K = least_gain(A, B, Region.of(rate))
    assert -1.1 * rate < np.linalg.eigvals(A - B @ K).real.max() <= -rate


def test_the_start_from_the_lmis_leads_to_a_gain_that_the_other_starts_miss():
    A = np.vstack([np.eye(3, 4, 1), [0.11, 1.24, -2.67, -3.66]])
    plant = {"A": A.tolist(), "B": [[0], [0], [0], [1.59]], "C": [[1, 0, 0, 0]]}
    sections = {"region": {"decay": 3.8, "max_frequency": 40}, "sampling": {"rate": 100}}
    design = designed(plant, sections, objective="min-gain", delta=0.01)
    assert design["gain_norm"] < 1.01 * 581.74  # the others lead to 598.17


@pytest.mark.parametrize(
    ("options", "most"),
    [({"objective": "lq"}, 1.05), ({"objective": "min-gain", "method": "lmi"}, 1.15)],
)
def test_searches_that_end_near_a_double_pole_come_near_its_gain(options, most):
    """Where they end turns on rounding, so each has a bound and not a figure."""
    plant = {"A": [[0, 1], [-2, -3]], "B": [[0], [4]], "C": [[1, 0]]}
    sections = {"region": {"decay": 2, "max_frequency": 40}, "sampling": {"rate": 50}}
    K = designed(plant, sections, **options)["K_undelayed"]
    double = np.hypot(0.5, 0.25)  # s² + (3 + 4 k₂) s + 2 + 4 k₁ = (s + 2)²
    assert 0.95 * double < np.linalg.norm(K) < most * double
