"""The bounds on rounding and the envelope, on a loop where they have a closed form.

The program is y = clamp(floor(x/4)), and the plant x⁺ = x/2 + y + w, so the pole is at 3/4 and the
peak gain from w to x is 4. The sensor's half count and the floor take up to 1/8 + 3/4 from y.
"""

import numpy as np
import pytest

from fixloop.checker.rounding import RoundedLoop
from fixloop.ir import Ref, Shift
from support.ball_loops import exactly
from support.programs import limit
from support.statements import statement, static

ERROR = 4 * (1 / 8 + 3 / 4)


def bounds(low, high, sensor=100.0):
    stated = statement(limit(Shift(Ref("in.x"), 2), low, high), static(x=0.25), sensor=sensor)
    loop = RoundedLoop(exactly(stated.setting.plant), stated)
    return loop.bounds(np.eye(1, dtype=complex))


def test_the_error_counts_the_sensor_the_dropped_bits_and_their_bias():
    assert ERROR <= bounds(-50, 50).error["x"] < 1.001 * ERROR


@pytest.mark.parametrize(
    ("low", "high", "size"),
    [
        (-999, 999, (100 - 1 / 2 - ERROR) / 4),  # the sensor's range ends first
        (-20, 50, 20 - ERROR / 4 - 1 / 8 - 3 / 4),  # y = x/4 = w at rest
        (-50, 20, 20 - ERROR / 4 - 1 / 8),  # the floor cannot raise y
        (-1, 50, 0),  # rounding alone could reach the limit
    ],
)
def test_the_envelope_ends_where_the_nearest_limit_could_be_reached(low, high, size):
    assert 0.999 * size <= bounds(low, high).envelope["disturbance"] <= size
