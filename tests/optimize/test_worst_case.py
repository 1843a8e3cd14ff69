"""The search over the box, against every corner closed by hand."""

import itertools

import numpy as np
import pytest

from fixloop.lti.plant import Plant
from fixloop.optimize.worst_case import GainBox, box_corners
from fixloop.region import Band, Disc, LeftOf, Region, RightOf, Sector
from fixloop.requirements import PoleRequirement


def loop(seed):
    normal = np.random.default_rng(seed).normal
    A = normal(size=(3, 3)) - 4 * np.eye(3)
    plant = Plant.from_matrices(A, normal(size=(3, 2)), np.eye(3), 0.1 * normal(size=(3, 2)))
    return plant, normal(size=(2, 3))


def poles(plant, K):
    return np.linalg.eigvals(plant.A - plant.B @ np.linalg.solve(np.eye(2) + K @ plant.D, K))


@pytest.mark.parametrize("seed", range(8))
def test_climbing_reaches_the_worst_of_all_corners(seed):
    plant, K = loop(seed)
    box = GainBox((plant,), K != 0, 0.02)
    decay = PoleRequirement(region=Region.of(1.0), allowed=0, fast_rate=10.0)
    rows, members = decay.worst_case(box, K, box.random(0), rounds=3)
    corners = itertools.product((0.98, 1.02), repeat=6)
    worst = max(poles(plant, K * np.reshape(x, K.shape)).real.max() for x in corners)
    assert rows.values[0] == pytest.approx(worst + 1, abs=1e-9)
    assert box.close(K, members[:1]).poles().real.max() == pytest.approx(worst, abs=1e-9)


@pytest.mark.parametrize("piece", [LeftOf(-2), RightOf(-6), Disc(5, -3), Sector(0.7), Band(4)])
def test_the_slopes_of_each_piece_agree_with_differences(piece):
    plant, K = loop(0)
    box = GainBox((plant,), K != 0, 0.0)
    region = PoleRequirement(region=Region((LeftOf(-1), piece)), allowed=0, fast_rate=10.0)
    step = 1e-7 * np.random.default_rng(1).normal(size=K.shape)
    here, there = (region.linearize(box.close(x, box.nominal)) for x in (K, K + step))
    assert poles(plant, K).imag.any()
    np.testing.assert_allclose(there.values - here.values, here.slopes @ step.ravel(), atol=1e-11)


def test_few_corners_are_listed_and_many_are_drawn():
    varied = np.array([[True, False], [True, True]])
    assert len({x.tobytes() for x in box_corners(varied, 8)}) == 8
    drawn = box_corners(varied, 5)
    assert len(drawn) == 5 and (abs(drawn) == varied).all()
    np.testing.assert_array_equal(drawn, box_corners(varied, 5))
