"""A stored setting that no spec could give is refused."""

from dataclasses import replace

import pytest

from fixloop.checker.balls import Unproved
from fixloop.checker.check import check_setting
from fixloop.checker.statement import Assumptions
from fixloop.lti.plant import Sampling
from fixloop.lti.uncertain import Parameter, UncertainPlant
from fixloop.region import Region

RATE = Parameter("rate", 1.0, 2.0, 1.5)


def setting(*parameters, delay=1):
    entries = (("-rate", 1.0, 1.0), (1.0, 0.0, 0.0), (1.0, 0.0, 0.0))
    family = UncertainPlant(parameters, entries, 1, 1, 1)
    return Assumptions(
        family.at({}), family, Sampling(0.1, delay), Region(), (1.0,), ((-1.0, 1.0),)
    )


@pytest.mark.parametrize(
    ("forged", "reason"),
    [
        (setting(RATE, *(replace(RATE, name=f"p{k}") for k in range(7))), "too many parameters"),
        (setting(RATE, replace(RATE, low=1.4)), "two ranges"),
        (setting(replace(RATE, nominal=0.9)), "not one of the family"),
        (setting(replace(RATE, nominal=2.1)), "not one of the family"),
        (setting(RATE, delay=-1), "negative"),
        (setting(RATE, delay=200), "too many states"),
    ],
)
def test_a_forged_setting_is_refused(forged, reason):
    check_setting(setting(RATE, delay=199))
    with pytest.raises(Unproved, match=reason):
        check_setting(forged)
