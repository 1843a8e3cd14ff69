"""Cells cover the whole family, and their Taylor models lose nothing, whatever the stored tree."""

from dataclasses import replace

import pytest
from flint import arb, arb_mat

from fixloop.checker.balls import Unproved, entries, midpoints
from fixloop.checker.uncertain import TaylorModel, _above, cover, root_cells
from fixloop.lti.plant import Sampling
from fixloop.lti.uncertain import Parameter, UncertainPlant

SAMPLING = Sampling(0.1, 0)
P = Parameter("p", 0.25, 0.75, 0.5)
PLAIN = {"left": [], "right": [], "pivots": [], "loose": []}
ALONG_A = PLAIN | {"left": [[1, 0, 0]], "right": [[1, 0, 0]], "pivots": [[0, 0]]}


def family(*parameters, b=1.0, direct=0.0, period=0.1, dead_time=0.0):
    """x⁺ = p x + b u + w, y = x and z = x + direct u."""
    rows = (("p", b, 1.0), (1.0, 0.0, 0.0), (1.0, direct, 0.0))
    return UncertainPlant(parameters, rows, 1, 1, 1, period=period, dead_time=dead_time)


def reach(plant, i, j):
    """A ball that holds every value which the enclosure allows for one entry."""
    spread = abs(plant.spread.left) @ plant.spread.radius @ abs(plant.spread.right)
    return entries(plant.S)[i, j] + arb(0, spread[i, j])


@pytest.mark.parametrize("leaf", [PLAIN, PLAIN | {"loose": [[0, 0], [0, 1]]}, ALONG_A])
def test_any_leaf_encloses_the_ends_of_the_range(leaf):
    (plant,) = cover(root_cells(family(P, b="2*p"), SAMPLING, False), [leaf])
    for p in (P.low, P.high):
        assert reach(plant, 0, 0).contains(p) and reach(plant, 0, 1).contains(2 * p)


@pytest.mark.parametrize("scale", ["p", "3*p + 1", 2.0])
def test_scaled_states_leave_the_response_as_it_is(scale):
    rows = ((0.5, "2*p", 1.0), ("p", 0.0, 0.0), (3.0, 0.25, 0.0))
    fixed = UncertainPlant((Parameter("p", 0.25, 0.25, 0.25),), rows, 1, 1, 1, period=0.1)
    (plant,) = cover(root_cells(fixed, SAMPLING, False), [PLAIN | {"scale": scale}])
    S = midpoints(plant.S)
    assert S[0, 0] == 0.5 and S[1:, 1:].tolist() == [[0, 0], [0.25, 0]] and S[0, 2] != 1
    assert (S[1:, :1] @ S[:1, 1:]).ravel() == pytest.approx([0.125, 0.25, 1.5, 3])


def test_a_scale_that_reaches_zero_is_refused():
    rows = ((0.5, 1.0, 1.0), ("p - 0.3", 0.0, 0.0), ("p - 0.3", 0.0, 0.0))
    roots = root_cells(UncertainPlant((P,), rows, 1, 1, 1, period=0.1), SAMPLING, False)
    with pytest.raises(Unproved, match="too near 0"):
        cover(roots, [PLAIN | {"scale": "p - 0.3"}])


@pytest.mark.parametrize(("axis", "at"), [(0, 0.1), (0, 0.9), (-1, 0.5)])
def test_a_cut_outside_its_cell_is_refused(axis, at):
    tree = {"axis": 0, "at": 0.5, "parts": [PLAIN, PLAIN]}
    assert len(cover(root_cells(family(P), SAMPLING, False), [tree])) == 2
    with pytest.raises(Unproved, match="outside its cell"):
        cover(root_cells(family(P), SAMPLING, False), [tree | {"axis": axis, "at": at}])


def test_each_sample_of_a_dead_time_needs_its_tree():
    delayed = family(P, Parameter("L", 0.0, 0.1, 0.0), dead_time="L")
    assert len(cover(root_cells(delayed, SAMPLING, False), [PLAIN] * 2)) == 2
    with pytest.raises(Unproved, match="has no proof"):
        cover(root_cells(delayed, SAMPLING, False), [PLAIN])


def test_an_input_that_is_on_time_has_its_own_cell_if_it_feeds_an_output_directly():
    late = family(P, Parameter("L", 0.0, 0.05, 0.0), direct=1.0, period=None, dead_time="L")
    with pytest.raises(Unproved, match="has no proof"):
        cover(root_cells(late, SAMPLING, False), [PLAIN])
    assert [x.order for x in cover(root_cells(late, SAMPLING, False), [PLAIN] * 2)] == [1, 2]


@pytest.mark.parametrize(
    ("backwards", "trees"),
    [
        (family(replace(P, low=0.75, high=0.25)), [PLAIN]),
        (family(P, Parameter("L", 0.3, 0.1, 0.2), dead_time="L"), []),
    ],
)
def test_a_range_that_runs_backwards_is_not_proved_by_leaving_it_out(backwards, trees):
    with pytest.raises(Unproved, match="range is empty"):
        cover(root_cells(backwards, SAMPLING, False), trees)


def test_a_radius_that_is_no_number_is_refused():
    with pytest.raises(Unproved, match="not finite"):
        _above(arb.nan())


def at(series, t):
    return sum((x * arb(t) ** len(key) for key, x in series.terms.items() if key), series.terms[()])


@pytest.mark.parametrize("t", [-1.0, 1.0])
def test_products_and_quotients_keep_what_they_truncate(t):
    x, one = TaylorModel({(): arb(2), (0,): arb(1)}, 1), TaylorModel({(): arb(1)}, 1)
    assert at(x * x, t).contains((2 + t) ** 2)
    assert at(one / x, t).contains(1 / arb(2 + t))


def test_a_divisor_that_passes_through_zero_is_refused():
    x = TaylorModel({(): arb(1), (0,): arb(2)}, 3)
    with pytest.raises(Unproved, match="too near 0"):
        x.constant(arb(1)) / x


def test_the_exponential_keeps_the_tail_of_its_series():
    x = TaylorModel({(): arb_mat([[0.99]])}, 1)
    assert x.exp().terms[()][0, 0].contains(arb(0.99).exp())


def test_an_exponential_that_would_take_hundreds_of_squarings_is_refused():
    with pytest.raises(Unproved, match="too large"):
        TaylorModel({(): arb_mat([[-1e70]])}, 1).exp()
