"""The units of a cell's loose entries change its channels, and never the plants that it holds."""

import numpy as np
import pytest

from fixloop.checker.balls import Unproved, precision
from fixloop.checker.uncertain import cover, root_cells
from fixloop.lti.plant import Sampling
from fixloop.lti.uncertain import Parameter, UncertainPlant

ENTRIES = (("pole", 1.0, 1.0), (1.0, 0.0, 0.0), (1.0, 0.0, 0.0))
FAMILY = UncertainPlant((Parameter("pole", 0.25, 0.75, 0.5),), ENTRIES, 1, 1, 1, period=1.0)


def spread_with(**units):
    leaf = {"left": [], "right": [], "pivots": [], "loose": [[0, 0]], **units}
    with precision():
        return cover(root_cells(FAMILY, Sampling(1.0, delay=0), False), [leaf])[0].spread


@pytest.mark.parametrize(
    "units", [{}, {"units": [[1e-9, 1, 1], [3e4, 1, 1]]}, {"units": [[-7, 1, 1], [0.1, 1, 1]]}]
)
def test_the_pole_reaches_both_ends_of_its_range(units):
    spread = spread_with(**units)
    reach = np.abs(spread.left) @ spread.radius @ np.abs(spread.right)
    assert 0.25 <= reach[0, 0] < 0.25 * (1 + 1e-6)


def test_a_unit_of_zero_cannot_hide_the_variation():
    with pytest.raises(Unproved, match="not finite"):
        spread_with(units=[[0, 1, 1], [1, 1, 1]])
