from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import linalg

from fixloop import InputError, Refusal
from fixloop.design.state_feedback.lq_shift import Mode, shift_poles
from fixloop.lti.sampling import hold
from support.state_space import CART, badly_scaled, designed, mismatch, pair, poles_in

RINGING = np.array([[-1.0, 2], [-2, -1]])  # -1 ± 2j, as in Cigler's figures
GRID = np.add.outer(1j * np.linspace(0, 5.03, 23), np.linspace(-6.01, -0.1, 23))


@pytest.mark.parametrize(("pole", "target"), [(-1, -3), (2, -2.5), (0, -1)])
def test_a_real_pole_moves_by_the_difference_of_squares(pole, target):
    found = shift_poles(np.diag([pole, -7]), [1, 1], [(pole, target)]).regulator
    assert np.allclose(found.Q, np.diag([target**2 - pole**2, 0]))
    assert np.allclose(found.P, np.diag([pole - target, 0]))


def test_a_jordan_block_is_split_one_pole_at_a_time():
    A, B = pair(CART)
    found = shift_poles(A, B, [(0, -1), (0, -2)]).regulator
    assert np.allclose(found.K, [[2, 3]])
    assert np.allclose(B.T @ linalg.solve_continuous_are(A, B, found.Q, 1), found.K)


def test_one_input_admits_the_inside_of_a_hyperbola_outside_a_circle():
    wanted = ((GRID**2).real >= -3) & (abs(GRID) ** 2 >= 5)
    assert np.array_equal(Mode(RINGING, np.diag([0.0, 1]), None).admits(GRID), wanted)


def test_two_even_inputs_admit_a_strip_outside_a_cassini_oval():
    oval = abs(GRID) ** 4 - 10 * (GRID**2).real + 25 >= 4 * 5 * 4
    wanted = (GRID.imag <= 2) & oval & ((GRID**2).real >= -3)
    assert np.array_equal(Mode(RINGING, np.eye(2), None).admits(GRID), wanted)


@pytest.mark.parametrize("period", [None, 0.2])
@pytest.mark.parametrize("B", [[[0], [1]], [[1, 0], [0, 1]], [[1, 0.3], [0, 0.5]]])
def test_the_poles_of_any_optimal_loop_are_admitted_and_reached(B, period):
    A, B = hold(RINGING, np.array(B), period) if period else (RINGING, np.array(B))
    solve = linalg.solve_discrete_are if period else linalg.solve_continuous_are
    R, random, reached = np.eye(B.shape[1]), np.random.default_rng(0), 0

    def poles(Q):
        P = solve(A, B, Q, R)
        if period is None:
            return np.linalg.eigvals(A - B @ B.T @ P)
        z = np.linalg.eigvals(A - B @ np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
        return np.log(z + 0j) / period

    for root in random.normal(size=(12, 2, 2)):
        target = poles(root @ root.T)
        if target[0].imag:
            found = shift_poles(A, B, [(-1 + 2j, target[0])], period=period).regulator
            assert mismatch(target, poles(found.Q)) < 1e-6
            reached += 1
    assert reached >= 6


@pytest.mark.parametrize("seed", range(10))
def test_badly_scaled_plants_get_each_pole_moved(seed):
    A, B, rate = badly_scaled(seed)
    upper = [s for s in np.linalg.eigvals(A) if s.imag >= 0]
    targets = [-abs(s) - rate * (0.53 + k) + 0.5j * s.imag for k, s in enumerate(upper)]
    K = shift_poles(A, B, list(zip(upper, targets, strict=True))).regulator.K
    assert mismatch(targets, np.linalg.eigvals(A - B @ K)) < 1e-4


def test_a_delayed_design_is_modified():
    sections = {"sampling": {"rate": 50}}
    pole = designed(CART, sections, objective="lq")["poles"][0]
    shifts = [{"pole": pole, "to": [-3, 0.5]}]
    design = designed(CART, sections, objective="lq-shift", Q=1, shifts=shifts)
    assert mismatch([-3 + 0.5j, -3 - 0.5j], poles_in(design)) < 1e-6


@pytest.mark.parametrize(
    ("A", "shift", "error", "words"),
    [
        (np.diag([-2, -5]), (-2, -1), Refusal, r"nearest admissible target is about -2"),
        (RINGING, (-1 + 2j, -1.5 + 3j), Refusal, r"(?s)not admissible.*#.*x the target"),
        (np.diag([-2, 5]), (-2, -3), Refusal, "leave the unstable pole 5"),
        (np.diag([-2, -5]), (-3, -4), InputError, "Choose among the poles -2, -5"),
        (np.diag([-2, -5]), (-2, -4 + 1j), InputError, "real target"),
        ([[-2, 0], [3, -5]], (-5, -6), Refusal, "pole -5 is uncontrollable"),
    ],
)
def test_refusals(A, shift, error, words):
    with pytest.raises(error, match=words):
        shift_poles(A, [1, 1], [shift])


def test_the_admissible_region_is_drawn_the_same_each_time():
    shifted = shift_poles(RINGING, [0, 1], [(-1 + 2j, -3 + 1j)])
    drawings = shifted.drawings()
    assert drawings == shifted.drawings()
    texts = "".join(ElementTree.fromstring(drawings["shift-1.svg"]).itertext())
    assert "Admissible targets for -1 ± 2j" in texts and "#add8e6" in drawings["shift-1.svg"]
