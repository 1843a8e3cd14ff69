"""The curves that are swept reach every point of a region's boundary."""

import numpy as np
import pytest
from flint import acb, arb

from fixloop.checker import curves
from fixloop.checker.balls import Unproved
from fixloop.region import Band, Disc, LeftOf, Region, RightOf, Sector, Zone

H = 0.1
T = np.linspace(0, 1, 201)


def points(curve):
    return [curve.at(arb(t)) for t in T.tolist()]


def distance(boundary, swept):
    """From the furthest point s of a boundary to the nearest point σ = s h that is swept."""
    return abs(boundary[:, None] * H - np.array(swept, complex)).min(axis=1).max()


@pytest.mark.parametrize(
    "pieces",
    [
        (LeftOf(-1.0), RightOf(-20.0)),
        (LeftOf(-1.0), Sector(1.2)),
        (LeftOf(-1.0), Disc(25.0), Sector(0.8)),
        (LeftOf(-1.0), Band(6.0), RightOf(-20.0)),
        (LeftOf(-1.0), Band(3.0), Disc(10.0, -10.0)),
    ],
)
def test_the_whole_boundary_is_swept_as_far_as_the_nyquist_frequency(pieces):
    region = Region(pieces)
    rays = -5 + np.outer(np.exp(1j * np.linspace(0, np.pi, 90)), np.linspace(0, 60, 1200))
    is_outside = region.excess(rays) > 0
    boundary = rays[np.arange(len(rays)), is_outside.argmax(axis=1)][is_outside.any(axis=1)]
    swept = [
        sigma
        for curve in (curves.piece_edge(piece, region, H) for piece in region.pieces)
        for sigma in points(curve)
        if not curves.can_skip(curve, sigma + acb(arb(0, 1e-9), arb(0, 1e-9)), region, H)
    ]
    assert distance(boundary[boundary.imag * H < np.pi], swept) < 0.03


@pytest.mark.parametrize(("centre", "turn"), [(-5 + 0j, np.pi), (-5 + 8j, 2 * np.pi)])
def test_the_whole_edge_of_a_zone_is_swept(centre, turn):
    edge = centre + 2 * np.exp(1j * turn * T)
    assert distance(edge, points(curves.zone_edge(Zone(centre, 2.0), H))) < 0.01


@pytest.mark.parametrize(
    "curve", [curves.circle_in_z(arb(0)), curves.zone_edge(Zone(-5 + 8j, 2), H)]
)
def test_speed_and_bend_bound_the_derivatives(curve):
    sigma = np.array(points(curve), complex)
    assert abs(np.diff(sigma)).max() / T[1] <= curve.speed + 1e-9
    assert abs(np.diff(sigma, 2)).max() / T[1] ** 2 <= curve.bend + 1e-9


def test_a_zone_that_would_wrap_round_the_nyquist_frequency_is_refused():
    with pytest.raises(Unproved, match="Nyquist"):
        curves.zone_edge(Zone(-5 + 30j, 2.0), H)


@pytest.mark.parametrize("angle", [-0.5, 2.0])
def test_a_sector_outside_the_left_half_plane_is_refused(angle):
    with pytest.raises(Unproved, match="sector"):
        curves.piece_edge(Sector(angle), Region((Sector(angle),)), H)


@pytest.mark.parametrize(
    ("side", "expected"),
    [("inside", [True, False, False]), ("outside", [False, False, True]), ("never", [False] * 3)],
)
def test_a_stretch_is_idle_only_if_it_is_wholly_on_its_curves_idle_side(side, expected):
    curve, region = curves.circle_in_z(arb(0), side), Region((LeftOf(-10.0),))
    stretches = [acb(arb(middle, 0.2)) for middle in (-1.5, -1.1, -0.5)]
    assert [curves.can_skip(curve, sigma, region, H) for sigma in stretches] == expected
