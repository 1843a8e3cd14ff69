"""The sampled plant's balls stay narrow when its coefficients span many decades."""

import numpy as np

from fixloop.checker.balls import entries, precision
from fixloop.checker.loop import sample
from fixloop.lti.plant import Plant, Sampling
from fixloop.lti.systems import StateSpace


def test_a_sixth_order_lag_in_seconds_keeps_its_digits():
    period, pole = 1e-6, -2e5
    lag = StateSpace.from_transfer_function([1.0], np.poly([pole] * 6))
    with precision():
        held = sample(Plant.from_matrices(lag.A, lag.B), Sampling(period, delay=0))
    trace = entries(held.S).diagonal()[:6].sum()
    assert abs(trace - 6 * np.exp(pole * period)) < 1e-9
