"""A certificate may not understate how fast an excused pole must be."""

from dataclasses import replace

import pytest

from fixloop.checker.balls import Unproved
from fixloop.checker.check import _claimed_fast_poles
from fixloop.checker.statement import Certificate, Proof
from fixloop.ir import Const
from fixloop.lti.plant import Sampling
from fixloop.region import Region
from support.statements import statement, static


def test_under_a_bound_on_damping_the_rate_is_one_over_the_delay():
    given = statement(Const(0), static(x=0))
    setting = replace(given.setting, sampling=Sampling(0.001, 4), region=Region.of(1.0, angle=0.8))

    def claimed(rate):
        figures = Certificate(0.1, 1.0, 1, 0.0, 0.1, {}, {}, fast_rate=rate)
        return _claimed_fast_poles(Proof(replace(given, setting=setting), figures, None, ()))

    assert claimed(250.0).rate == 250.0
    with pytest.raises(Unproved, match="must decay at 250 rad/s"):
        claimed(249.0)
