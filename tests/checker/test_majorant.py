"""Bounds on inverses are checked, so a wrong guess can only be refused."""

import numpy as np
import pytest
from flint import acb, acb_mat, arb, arb_mat

from fixloop.checker.balls import (
    Unproved,
    all_positive,
    checked_majorant,
    magnitudes,
    majorant,
    midpoints,
)
from fixloop.checker.modal import Modal, Resolvent
from support.ball_loops import lag, loop, rotation, unforced

ONE = arb_mat([[1]])


def test_a_wide_ball_counts_by_its_worst_point():
    assert magnitudes(arb_mat([[arb(-2, 1)]]))[0, 0] >= 3
    assert magnitudes(acb_mat([[acb(arb(2, 1), 4)]]))[0, 0] >= 5
    assert all_positive(arb_mat([[arb(2, 1)]])) and not all_positive(arb_mat([[1, arb(1, 2)]]))


@pytest.mark.parametrize(
    ("M", "guess"),
    [(0.5, 1.99), (-0.5, -3.0), (0.5, np.inf), (0.5, np.nan)],
    ids=["too small", "no M-matrix", "infinite", "no number"],
)
def test_a_wrong_majorant_is_refused(M, guess):
    assert checked_majorant(arb_mat([[0.5]]), np.array([[2.01]]), ONE)[0, 0] == 2.01
    with pytest.raises(Unproved):
        checked_majorant(arb_mat([[M]]), np.array([[guess]]), ONE)


def test_a_guess_that_ignores_the_coupling_is_refused(monkeypatch):
    assert 2 <= majorant(ONE / 2, ONE)[0, 0] < 2.001
    monkeypatch.setattr("fixloop.checker.balls.comparison_inverse", lambda d, _: np.diag(1 / d))
    with pytest.raises(Unproved):
        majorant(ONE / 2, ONE)


def test_the_resolvent_is_bounded_in_a_basis_that_leaves_the_modes_coupled(monkeypatch):
    A = np.array([[0.2, 0.5], [0.4, 0.1]])
    modal = Modal(loop(A, np.eye(2), np.eye(2), np.zeros((2, 2))), np.eye(2, dtype=complex))
    bound = midpoints(Resolvent(modal, acb(1), arb(0.1)).times(modal.B_size))
    true = np.linalg.inv(0.9 * np.eye(2) - A)
    assert (true <= bound).all() and (bound < 1.001 * true).all()
    monkeypatch.setattr("fixloop.checker.balls.comparison_inverse", lambda d, _: np.diag(1 / d))
    with pytest.raises(Unproved):
        Resolvent(modal, acb(1), arb(0.1)).times(modal.B_size)


@pytest.mark.parametrize("centre", [0.9j, -0.9j])
def test_the_resolvent_covers_a_disc_and_its_mirror_image(centre):
    """In a complex basis, the diagonal need not come in conjugate pairs."""
    modal = Modal(unforced(rotation(0.5j)), np.array([[1, 1], [1j, -1j]]))
    bound = Resolvent(modal, acb(centre), arb(0.1)).times(arb_mat([[1], [1]]))
    assert midpoints(bound) == pytest.approx(1 / 0.3, rel=1e-5)


def test_the_residual_is_that_of_the_guess(monkeypatch):
    monkeypatch.setattr(
        "fixloop.checker.modal.FloatModal.powers", lambda *_: [np.array([[1.5 + 0j]])]
    )
    assert lag(0.5).enclose(acb(1)).residual[0, 0] == 0.25
