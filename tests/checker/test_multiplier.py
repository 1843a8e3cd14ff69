"""The small-gain test accepts no response for which some member of the box fails."""

import numpy as np
import pytest
from flint import acb_mat, arb_mat

from fixloop.checker.balls import Unproved
from fixloop.checker.modal import Modal
from fixloop.checker.small_gain import FloatMultiplier, Multiplier, whitener
from support.ball_loops import lag, loop

RADIUS = 0.5


def holds(G, error, g=0.0, d=1.0, guess=None):
    """For one uncertain gain within ±RADIUS, around a scalar G."""
    d, g = np.array([d]), np.array([g])
    modal = Modal(loop([[0.5]], [[1]], [[1]], [[0]], [[RADIUS]]), np.eye(1, dtype=complex))
    multiplier = Multiplier(modal, d, g, 1.0)
    if guess is None:
        form = FloatMultiplier(modal.approximate, d, g, 1.0)
        guess = whitener(*form.spectrum(np.array([[G]])))
    return multiplier.holds(acb_mat([[G]]), arb_mat([[error]]), np.array(guess, complex))


@pytest.mark.parametrize(
    ("G", "g", "share"),
    [(0j, 0.0, 0.99), (1.5 + 0j, 0.0, 0.99), (0j, 3.0, 0.8), (-4.5j, -1.0, 0.8)],
)
def test_the_error_may_not_reach_beyond_the_multipliers_disc(G, g, share):
    # |1 - j R g G|² > R² (1 + g²) |G|² is the disc about j g/R through the points ±1/R.
    room = np.hypot(1, g) / RADIUS - abs(G - 1j * g / RADIUS)
    assert holds(G, share * room, g)
    assert not holds(G, 1.01 * room, g)


@pytest.mark.parametrize("guess", [0.0, 0.1, 1.0, 10.0])
def test_no_change_of_variables_hides_a_loop_gain_above_one(guess):
    assert not holds(1.01 / RADIUS, 0.0, guess=[[guess]])


def test_a_negative_scaling_cannot_turn_the_test_round():
    with pytest.raises(Unproved, match="not positive"):
        holds(2 / RADIUS, 0.0, d=-1.0, guess=[[3**-0.5]])


def test_gamma_bounds_the_gain():
    nothing = np.zeros(0)
    multiplier = Multiplier(lag(0.5), nothing, nothing, 3.0)
    passes = [multiplier.holds(acb_mat([[x]]), arb_mat(1, 1), np.eye(1) / 3) for x in (2.99, 3.01)]
    assert passes == [True, False]
