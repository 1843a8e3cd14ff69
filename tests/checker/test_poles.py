"""False claims on the poles, with witnesses whose sweeps all pass. The period is 1 s."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from flint import acb, arb

from fixloop.checker.balls import Unproved
from fixloop.checker.region import PoleClaim, _check_counts, check_cost, check_poles
from fixloop.checker.statement import PoleWitness
from fixloop.region import FastPoles, LeftOf, Region, RightOf, Sector, Zone
from fixloop.witness.frequency import CostSearch, find_pole_witness
from support.ball_loops import cover, loop, unforced

DAMPED = Region((LeftOf(-0.05), Sector(0.8)))
ONE_FAST = PoleClaim(DAMPED, 1.0, FastPoles(1, 1.0))  # it excuses a pole with |z| < 0.368


def check(poles, claim, cut=None, fast_poles=None):
    """For a certain loop with these real poles in z."""
    fast_poles = claim.fast.count if fast_poles is None else fast_poles
    curves = claim.narrowed(fast_poles, cut).curves()
    covers = (cover(np.linspace(0, 1, 32)[1:-1]),) * len(curves)
    witness = PoleWitness(0.0, fast_poles, cut, np.eye(len(poles), dtype=complex), covers)
    check_poles(unforced(np.diag(poles)), claim, witness)


@pytest.mark.parametrize("pole", [-0.6, 1.3])
def test_a_pole_that_is_slow_or_unstable_is_not_excused_as_fast(pole):
    check([0.7, -0.2], ONE_FAST)
    with pytest.raises(Unproved, match="is not fast"):
        check([0.7, pole], ONE_FAST)


def test_a_cut_cannot_lower_the_rate_that_counts_as_fast():
    check([0.8, -0.2], ONE_FAST, cut=0.4)
    with pytest.raises(Unproved, match="is not fast"):
        check([0.8, -0.5], ONE_FAST, cut=0.4)


@pytest.mark.parametrize(("witnessed", "reason"), [(1, "2 poles are outside"), (2, "more poles")])
def test_no_more_poles_are_excused_than_is_claimed(witnessed, reason):
    with pytest.raises(Unproved, match=reason):
        check([0.7, -0.2, -0.25], ONE_FAST, fast_poles=witnessed)


@pytest.mark.parametrize(
    "claim",
    [
        PoleClaim(Region((LeftOf(0.5),)), 1.0, FastPoles(0, 0.0)),
        PoleClaim(Region((RightOf(-1.0),)), 1.0, FastPoles(0, 0.0)),
        PoleClaim(Region(), 1.0, FastPoles(1, -0.5)),
    ],
)
def test_a_claim_that_an_unstable_loop_would_meet_is_refused(claim):
    """The Cost and Rounding claims rest on the stability that this one gives."""
    with pytest.raises(Unproved, match="allows unstable"):
        check([1.3], claim)


@pytest.mark.parametrize("radius", [0.0, 1.5])
def test_the_disc_of_the_poles_is_inside_the_unit_circle(radius):
    with pytest.raises(Unproved, match="unit circle"):
        PoleClaim.disc(radius, 1.0)


def in_both_bases(A, claim):
    """Checks of a certain loop: with the search's own basis, and with the identity."""
    certain = unforced(np.array(A))
    found = find_pole_witness(certain, claim, 0.0, None)
    covers = (cover(np.linspace(0, 1, 400)[1:-1]),) * len(found.covers)
    plain = replace(found, basis=np.eye(len(A), dtype=complex), covers=covers)
    return [partial(check_poles, certain, witness=x) for x in (found, plain)]


def test_no_basis_hides_that_the_slowest_pole_is_outside():
    A = [[0.25, 0, 0], [0, -0.245, 0.07], [0, 0.07, 0.05]]  # its poles are 0.25, -0.261 and 0.066
    for check_claim in in_both_bases(A, ONE_FAST):
        check_claim(ONE_FAST)
        with pytest.raises(Unproved, match="one of the slowest poles is outside"):
            check_claim(replace(ONE_FAST, fast=FastPoles(1, 1.0, dominant=1)))


@pytest.mark.parametrize(
    ("A", "dominant"),
    [
        ([[-0.25, 0, 0], [0, 0.245, 0.07], [0, 0.07, -0.01]], 1),  # 0.263 is slower than -0.25
        ([[0.6, 0, 0], [0, 0, 0.01], [0, 0, 0]], 3),  # a delay line
        ([[0.6, 0.01, 0, 0], [0, 0.6, 0.01, 0], [0, 0, 0.6, 0], [0, 0, 0, -0.2]], 3),
    ],
)
def test_no_basis_makes_the_slowest_poles_seem_outside(A, dominant):
    for check_claim in in_both_bases(A, ONE_FAST):
        check_claim(replace(ONE_FAST, fast=FastPoles(1, 1.0, dominant)))


ZONED = PoleClaim(
    Region(), 1.0, FastPoles(0, 0.0), (Zone(-0.7 + 0j, 0.2),)
)  # z from 0.407 to 0.607


@pytest.mark.parametrize("poles", [[0.2, 0.8], [0.48, 0.52]])
def test_a_zone_holds_exactly_its_poles(poles):
    check([0.5, 0.8], ZONED)
    with pytest.raises(Unproved, match="does not hold 1"):
        check(poles, ZONED)


def test_a_pole_that_may_be_on_either_side_of_a_zones_edge_is_not_counted_out():
    with pytest.raises(Unproved, match="does not hold 1"):
        _check_counts([acb(-0.7), acb(arb(-0.5, 0.01))], ZONED)


@pytest.mark.parametrize(("claim", "pole"), [(ONE_FAST, -0.3), (ZONED, 0.5)])
def test_no_member_of_the_box_may_leave_the_fast_disc_or_a_zone(claim, pole):
    def prove(radius):
        box = loop([[pole]], [[1]], [[1]], [[0]], [[radius]])
        check_poles(box, claim, find_pole_witness(box, claim, 1.0, None))

    prove(0.04)
    with pytest.raises(Unproved):
        prove(0.15)


def test_a_negative_gamma_is_refused_though_its_square_would_do():
    lag = loop([[0.5]], [[1]], [[1]], [[0]])
    witness = CostSearch(lag).witness()
    check_cost(lag, 2.1, witness)
    with pytest.raises(Unproved, match="no less than"):
        check_cost(lag, 0.1, replace(witness, gamma=-witness.gamma))
