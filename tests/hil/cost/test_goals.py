"""The benchmark's verdict, on made-up counts."""

from fixloop_hil.cost.paths import Count
from step_cost_suite.cases import OURS, Case
from step_cost_suite.measure import Accuracy, Row
from step_cost_suite.tables import misses
from step_cost_suite.toolchain import Setting
from support.programs import pi


def row(contender, instructions, error=1.0, flash=100):
    count = Count(instructions, instructions)
    return Row(contender, Setting("cortex-m4"), count, count, flash, 0, Accuracy(error, error))


def test_the_goal_is_against_the_fastest_peer_that_is_accurate_enough():
    case = Case("PI", pi(), goals=(0.5, 0.5), bound=2.0)
    peers = [row("coarse", 10, 2.1), row("enough", 40, 2.0), row("fine", 90), row("float", 5)]
    assert misses([(case, [row(OURS, 20), *peers])]) == []
    assert misses([(case, [row(OURS, 21), *peers])]) == ["PI on M4: 21 instructions, goal 20"]


def test_the_drive_has_goals_of_its_own():
    case = Case("Drive", pi())
    assert misses([(case, [row(OURS, 300, flash=4096)])]) == []
    assert len(misses([(case, [row(OURS, 301, flash=4097)])])) == 2
