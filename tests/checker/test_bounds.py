"""The proof's parts, each against a closed form or a plain computation."""

from dataclasses import replace

import numpy as np
import pytest
from flint import arb
from scipy import signal

from fixloop import api
from fixloop.checker.balls import Unproved, entries, midpoints, precision
from fixloop.checker.check import check
from fixloop.checker.curves import circle_in_z
from fixloop.checker.loop import sample
from fixloop.checker.modal import Modal
from fixloop.checker.region import PoleClaim, check_cost, check_poles
from fixloop.checker.rounding import peak_gains
from fixloop.checker.small_gain import CellTest
from fixloop.lti.plant import Plant, Sampling
from fixloop.region import FastPoles, Region
from fixloop.witness.frequency import CostSearch, find_pole_witness, modal_basis
from support.ball_loops import loop
from support.tuned import corners, peak

STABLE = PoleClaim(Region(), 1.0, FastPoles())


@pytest.fixture(autouse=True)
def _precision():
    with precision():
        yield


def test_sampling_encloses_the_closed_form():
    lag = Plant.from_matrices([[-3.0]], [[2.0]], dead_time=0.125)
    S = entries(sample(lag, Sampling(0.5, delay=0)).S)
    whole, late = arb(-1.5).exp(), arb(-3 * 0.375).exp()
    for got, true in zip(S[0], [whole, 2 * (late - whole) / 3, 2 * (1 - late) / 3], strict=False):
        assert got.overlaps(true) and got.rad() < 1e-30


@pytest.mark.parametrize("ratio", [np.inf, 0.0], ids=["quickly", "carefully"])
@pytest.mark.parametrize("seed", range(12))
def test_peak_gains_bound_the_summed_impulse_response_closely(seed, ratio, monkeypatch):
    monkeypatch.setattr("fixloop.checker.rounding._LOOSE_RATIO", ratio)
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 7)
    A = rng.normal(size=(n, n))
    A = A - (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(n)
    A = np.linalg.inv(np.eye(n) - A * 10 ** rng.uniform(-2.5, 0))
    B, C, D = rng.normal(size=(n, 2)), rng.normal(size=(3, n)), rng.normal(size=(3, 2))
    true, states = np.abs(D), B
    while np.abs(states).max() > 1e-10:
        true, states = true + np.abs(C @ states), A @ states
    bound = midpoints(peak_gains(loop(A, B, C, D), modal_basis(A)))
    assert (true <= bound * (1 + 1e-9)).all() and (bound <= 1.1 * true).all()


def test_peak_gain_of_a_fast_resonance_is_not_missed_between_strides():
    # Strides that are multiples of four samples meet this response only at its zeros.
    A = 0.999 * np.array([[0, 1], [-1, 0]])
    bound = peak_gains(loop(A, [[0], [1]], [[1, 0]], [[0]]), modal_basis(A))[0, 0]
    assert 0.999 / (1 - 0.999**2) <= bound < 2.1 * 0.999 / (1 - 0.999**2)


def predictor_loop(delay, pole=0.98, gain=1.5):
    """A lag with dead time, under an observer that has its own copy of the delay line."""
    n = delay + 1
    model = np.eye(n, k=1)
    model[0, :2] = pole, 1 - pole
    drive, sense = np.eye(n, 1, -delay), np.eye(1, n)
    K = np.round(gain * sense @ np.linalg.matrix_power(model, delay), 5)
    L = 0.2 * sense.T @ sense
    A = np.block([[model, -drive @ K], [L, model - drive @ K - L]])
    return A, np.eye(2 * n, 1, -delay), np.eye(1, 2 * n)


def test_two_long_delay_lines_leave_the_bounds_tight():
    """Their modes are all but defective, and no basis in doubles can tell them apart."""
    A, B, C = predictor_loop(36)
    system = loop(A, B, C, [[0.0]])
    true = sum(abs(signal.dimpulse((A, B, C, 0, 1), n=2000)[1][0][:, 0]))
    assert true <= peak_gains(system, modal_basis(A))[0, 0] < 1.1 * true
    check_cost(system, 1.05 * peak(A, B, C, 1.0), CostSearch(system).witness())


def test_peak_gain_covers_an_uncertain_pole():
    uncertain = loop([[0.8]], [[1, 1]], [[1], [1]], np.zeros((2, 2)), radius=[[0.1]])
    assert 10 <= peak_gains(uncertain, np.eye(1, dtype=complex))[0, 0] < 10.1


@pytest.mark.parametrize("time_constants", [0.0, 0.5])
def test_peak_gain_holds_however_early_the_sum_stops(time_constants, monkeypatch):
    monkeypatch.setattr("fixloop.checker.rounding._TIME_CONSTANTS", time_constants)
    bound = peak_gains(loop([[1 - 2**-7]], [[1]], [[1]], [[0]]), np.eye(1, dtype=complex))
    assert 2**7 <= bound[0, 0] < 1.01 * 2**7


def test_peak_gain_of_an_unstable_loop_is_refused():
    with pytest.raises(Unproved):
        peak_gains(loop([[1.01]], [[1]], [[1]], [[0]]), np.eye(1, dtype=complex))


def test_cost_covers_a_peak_that_a_grid_would_miss():
    r, angle = 1 - 1e-7, 1.234567
    A = r * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    sharp = loop(A, [[1e-6], [0]], [[1, 0]], [[0.0]])
    top = 1e-6 / (2 * (1 - r))
    witness = CostSearch(sharp).witness()
    check_cost(sharp, 1.01 * top, witness)
    with pytest.raises(Unproved):
        check_cost(sharp, 0.99 * top, replace(witness, gamma=0.99 * top))


def lags(poles):
    """The product of (1 - p)/(z - p). Its residues are huge, and cancel."""
    n = len(poles)
    A = np.diag(poles) + np.diag(1 - poles[1:], -1)
    return loop(A, np.eye(n, 1) * (1 - poles[0]), np.eye(1, n, n - 1), [[0.0]])


@pytest.mark.parametrize("seed", range(6))
def test_both_bounds_on_the_sag_hold_and_the_series_is_tight(seed):
    rng = np.random.default_rng(seed)
    poles = np.linspace(0.2, 0.9, 4 + 2 * seed)
    chain, start = lags(poles), rng.uniform(0.05, 0.5)
    end = start + 10 ** rng.uniform(-2.5, -1.5)
    modal = Modal(chain, modal_basis(midpoints(chain.A), close=0.0))
    test = CellTest(modal, circle_in_z(arb(0)))
    quick, tight = (float(x[0, 0]) for x in test._errors(arb(start), arb(end), modal.B_size * 0))
    z = np.exp(1j * np.pi * np.linspace(start, end, 201))
    G = np.prod((1 - poles) / (z[:, None] - poles), axis=1)
    sag = abs(G - np.linspace(G[0], G[-1], 201)).max()
    assert sag <= tight < min(quick, 3 * sag)


def test_a_rod_that_is_heated_at_one_end_and_watched_at_the_other_certifies():
    """Bounded mode by mode, its response would need more cells than the search allows."""
    n, rate = 12, 50.0
    A = 1.7 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    B, C = 1.7 * np.eye(n, 1), np.eye(1, n, n - 1)
    K = np.array([[5.9, 23, 58, 108, 147, 164, 151, 100, 74, 65, 45, 21]])
    build = api.build(
        plant={"A": A.tolist(), "B": B.tolist(), "C": C.tolist()},
        controller={"structure": "given", "K": K.tolist(), "delta": 0.01},
        sampling={"rate": rate, "delay": 0},
        signals={
            "measurements": [{"name": f"x{k}", "range": 10.0} for k in range(n)],
            "actuators": [{"name": "u", "limit": 10.0}],
        },
    )
    A, B = signal.cont2discrete((A, B, C, 0), 1 / rate)[:2]
    worst = max(peak(A - B @ gain, B, C, 1 / rate) for gain in [0.99 * K, *corners(K, 0.01, 8)])
    assert worst <= build.certificate.gamma < 1.03 * worst
    understated = replace(build.proof.witnesses[0].cost, gamma=0.99 * worst)
    witness = replace(build.proof.witnesses[0], cost=understated)
    with pytest.raises(Unproved, match="Cost"):
        check(replace(build.proof, witnesses=(witness,)))


def test_stable_corners_do_not_pass_for_a_stable_box():
    # (s³ + s² + s + 1.05) + k (s² + s + 2) is stable if (1 + k)² > 1.05 + 2 k: for |k| > 0.224.
    def system(k, radius):
        A, B, C, D = signal.tf2ss([1, 1, 2], np.polyadd([1, 1, 1, 1.05], k * np.array([1, 1, 2])))
        A, B, C, D = signal.cont2discrete((A, B, C, D), 0.1, "bilinear")[:4]
        return loop(A, B, C, D, [[radius]])

    def is_stable(k):
        return np.abs(np.linalg.eigvals(midpoints(system(k, 0).A))).max() < 1

    assert is_stable(-0.4) and is_stable(0.6) and is_stable(1.6) and not is_stable(0.0)
    narrow, wide = system(0.6, 0.3), system(0.6, 1.0)
    witness = find_pole_witness(narrow, STABLE, 1.0, None)
    check_poles(narrow, STABLE, witness)
    with pytest.raises(Unproved):
        check_poles(wide, STABLE, witness)
    with pytest.raises(Unproved):
        find_pole_witness(wide, STABLE, 1.0, None)


def test_a_state_that_nothing_excites_borrows_no_error_from_a_near_pole():
    """The loop's pole at -1.6 is near that at -1.38 of x0 and x1, which stay at exactly 0."""
    ranges = {"x0": 1e-9, "x1": 1e-9, "x2": 1.0}
    certificate = api.build(
        plant={"A": [[-2, 1, 0], [1, -3, 0], [1, 1, -1]], "B": [[0], [0], [1]]},
        controller={"structure": "given", "K": [[0, 0, 0.6]]},
        sampling={"rate": 100.0},
        signals={
            "measurements": [{"name": name, "range": x} for name, x in ranges.items()],
            "actuators": [{"name": "u", "limit": 2.0}],
        },
    ).certificate
    assert certificate.error_bound["x0"] < 1e-15
    # x2 = w/(s + 1.6) reaches its range at w = 1.6.
    assert 1.59 < certificate.envelope["disturbance"] <= 1.6
