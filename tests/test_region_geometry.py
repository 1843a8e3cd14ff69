"""The five descriptions of each piece of a region agree with one another."""

import numpy as np
import pytest

from fixloop.region import Band, Disc, LeftOf, Region, RightOf, Sector, shrink_region

PIECES = (LeftOf(-1.0), RightOf(-9.0), Disc(6.0, -4.0), Sector(0.9), Band(5.0))
POINTS = np.random.default_rng(0).normal(size=(400, 2)) @ [6, 6j] - 4
ALONG = np.linspace(0, 12, 200)


@pytest.mark.parametrize("piece", PIECES, ids=str)
def test_the_normal_is_the_gradient_of_the_excess(piece):
    east, north = (piece.excess(POINTS + h) - piece.excess(POINTS - h) for h in (1e-6, 1e-6j))
    assert np.allclose(piece.normal(POINTS), (east + 1j * north) / 2e-6)


@pytest.mark.parametrize("shape", [*PIECES, Region(PIECES)], ids=str)
def test_the_excess_is_zero_on_the_boundary(shape):
    edge = shape.boundary(ALONG)
    assert len(edge) > 100 and np.allclose(shape.excess(edge), 0) and (edge.imag >= 0).all()


@pytest.mark.parametrize("piece", PIECES, ids=str)
def test_the_lmi_holds_just_inside(piece):
    L, M = piece.lmi()
    largest = [np.linalg.eigvalsh(L + M * s + M.T * s.conjugate()).max() for s in POINTS]
    assert np.array_equal(np.sign(largest), np.sign(piece.excess(POINTS)))


@pytest.mark.parametrize("share", [0.01, 0.5])
def test_a_shrunk_region_lies_inside_and_is_not_empty(share):
    region = Region(PIECES)
    inner = shrink_region(region, share)
    assert not inner.is_empty and (region.excess(inner.boundary(ALONG)) < 0).all()


def test_each_piece_may_have_its_own_share():
    inner = shrink_region(Region((LeftOf(0.0), Band(5.0))), np.array([0.5, 0.2]), rate=4.0)
    assert inner.pieces == (LeftOf(-2.0), Band(4.0))
    assert Region((LeftOf(-3.0), Disc(2.0))).is_empty
