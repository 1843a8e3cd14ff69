"""Nothing hides between two tested frequencies, whatever the cover and the guesses."""

import numpy as np
import pytest
from flint import acb, arb

from fixloop.checker.balls import Unproved
from fixloop.checker.curves import Curve, circle_in_z
from fixloop.checker.modal import FloatModal, Modal
from fixloop.checker.small_gain import CellTest, check_curve
from support.ball_loops import cover, lag, loop, rotation, unforced

CIRCLE = circle_in_z(arb(0))
NONE = np.zeros(0)  # the scalings of a loop with no uncertainty


def segment(start, run):
    return Curve(acb(start), acb(run), arb(0), arb(0))


def never_idle(_):
    return False


def test_a_resonance_between_two_tested_frequencies_is_caught():
    gap, at = 1e-5, 0.37
    A, B, C = rotation((1 - gap) * np.exp(1j * np.pi * at)), [[2 * gap], [0]], [[1, 0]]
    modal = Modal(loop(A, B, C, [[0]]), np.linalg.eig(A)[1])
    offsets = 0.3 * gap / np.pi * 1.5 ** np.arange(32)
    cuts = np.concatenate([at - offsets[::-1], at + offsets])

    def gain(t):
        return abs(C @ np.linalg.solve(np.exp(1j * np.pi * t) * np.eye(2) - A, B)).item()

    assert max(map(gain, [0, *cuts, 1])) < 0.96 and gain(at) == pytest.approx(1, abs=1e-4)
    check_curve(modal, CIRCLE, cover(cuts), 1.3, never_idle)
    with pytest.raises(Unproved, match="small-gain"):
        check_curve(modal, CIRCLE, cover(cuts), 0.99, never_idle)


def spoil_guesses(monkeypatch, points):
    """Makes each floating-point solve at these values of z ten times too small."""
    powers = FloatModal.powers

    def spoilt(self, z, count):
        is_hit = any(abs(z - point) < 1e-12 for point in points)
        return (X / 10 if is_hit else X for X in powers(self, z, count))

    monkeypatch.setattr(FloatModal, "powers", spoilt)


@pytest.mark.parametrize("is_spoilt", [False, True])
@pytest.mark.parametrize(("pole", "worst"), [(0.5, 0.49), (-0.5, 0.51)])
def test_a_gain_that_is_too_high_at_one_end_of_a_cell_is_caught(
    pole, worst, is_spoilt, monkeypatch
):
    z = np.exp(1j * np.pi * worst)
    gain = 1 / abs(z - pole)
    CellTest(lag(pole), CIRCLE).check(0.49, 0.51, NONE, NONE, 1.005 * gain)
    spoil_guesses(monkeypatch, [z] * is_spoilt)
    with pytest.raises(Unproved, match="small-gain"):
        CellTest(lag(pole), CIRCLE).check(0.49, 0.51, NONE, NONE, 0.995 * gain)


# A path in σ = log z, and the pole of 1/(z - pole). Each makes another term of the bounds matter.
PATHS = {
    "a near pole": (segment(0, 1e-4), 0.998),
    "a pole just beyond the end": (segment(0, 1e-3), np.exp(1e-3) + 5e-7),
    "a far pole, as exp bends the path": (segment(0, 0.02j), 100.0),
    "a far pole, on an arc": (Curve(acb(0), acb(0), arb(1e-3), arb(0.3)), 100.0),
}


@pytest.mark.parametrize("spoilt", [(), (0,), (0.5,)], ids=["true", "wrong end", "wrong middle"])
@pytest.mark.parametrize("name", PATHS)
def test_both_bounds_reach_from_the_computed_chord_to_the_response(name, spoilt, monkeypatch):
    curve, pole = PATHS[name]
    spoil_guesses(monkeypatch, [complex(curve.at(arb(t)).exp()) for t in spoilt])
    modal, t = lag(pole), np.linspace(0, 1, 101)
    G = np.array([complex(1 / (curve.at(arb(x)).exp() - pole)) for x in t.tolist()])
    first, last = (modal.enclose(curve.at(arb(x)).exp()) for x in (0, 1))
    chord = np.linspace(complex(first.value[0, 0]), complex(last.value[0, 0]), len(t))
    quick, series = CellTest(modal, curve)._errors(arb(0), arb(1), first.residual + last.residual)
    assert abs(G - chord).max() <= min(float(quick[0, 0]), float(series[0, 0]))


@pytest.mark.parametrize("inputs", [0, 1])
def test_a_pole_on_a_cell_is_caught_even_near_its_end(inputs):
    def check(pole):
        modal = lag(pole) if inputs else Modal(unforced([[pole]]), np.eye(1, dtype=complex))
        check_curve(modal, segment(0, 0.5), cover([]), 1e9, never_idle)

    check(np.exp(0.7))
    with pytest.raises(Unproved, match="too near the boundary"):
        check(np.exp(0.49))


def test_a_cell_that_runs_backwards_is_refused():
    """Its length would be negative, and so would the radius of the disc that is to hold it."""
    modal = Modal(unforced([[0.1]]), np.eye(1, dtype=complex))
    check_curve(modal, CIRCLE, cover([0.2, 0.4, 0.6, 0.8]), 1.0, never_idle)
    with pytest.raises(Unproved, match="not in order"):
        check_curve(modal, CIRCLE, cover([0.2, 0.4, 0.3, 0.6, 0.8]), 1.0, never_idle)


@pytest.mark.parametrize(("cuts", "tested"), [([0.25, 0.55], [0, 0, 1]), ([0.45, 0.75], [1, 0, 0])])
def test_a_cell_may_go_untested_only_if_all_of_it_is_idle(cuts, tested):
    def check(can_skip):
        check_curve(lag(0.0), segment(0, 0.1j), cover(cuts, np.array(tested, bool)), 2.0, can_skip)

    side = 1 if tested[0] else -1
    check(lambda sigma: side * (sigma.imag - 0.05) > -0.01)
    with pytest.raises(Unproved, match="untested"):
        check(lambda sigma: side * (sigma.imag - 0.05) > 0)
