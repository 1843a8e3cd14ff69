"""The bound that a search tries to prove of one margin, and how it gives way.

A goal starts a little beyond the worst figure that was seen, or at its target if that is nearer.
Where the test fails even at a single frequency, it is eased by growing steps.
"""

import math

from fixloop.checker.margins import GAIN, HALF_TURN, PHASE
from fixloop.checker.statement import Obstacle
from fixloop.lti.numerics import round_down, round_up
from fixloop.witness.value_sets import MOST_GAIN_DB

# How far a bound is set beyond the worst figure: a share of a peak, degrees, and dB. Arcs shorten
# as the root of it, but only near the worst frequencies.
_PEAK_ALLOWANCE, _ALLOWANCES = 0.007, {PHASE: 0.45, GAIN: 0.1}
_SHARE_OF_MARGIN = 0.05  # the allowance on a margin that is itself small
_UNLIMITED = {PHASE: HALF_TURN, GAIN: MOST_GAIN_DB}
_LEAST_PEAK = 1e-9  # is claimed of a gain that is 0
_MOST_STEPS = 30  # a peak is then some 800 times the worst that was seen
# These worked in trials.
_RESERVE = 0.25  # of the allowance, which is kept for the stretch between frequencies
_LEAST_RESERVE = 0.02  # likewise, before a target is given up
_FIRST_STEP, _GROWTH = 0.3, 1.5  # of easing, in allowances


def sign(key: str) -> int:
    """Times this, a larger figure is a worse one."""
    return -1 if key in _UNLIMITED else 1


def worse(key: str, *figures: float) -> float:
    """The worst of these figures."""
    return sign(key) * max(sign(key) * x for x in figures)


def finite(key: str, figure: float) -> float:
    """The figure, or the best bound that is ever claimed if that is worse."""
    return min(figure, _UNLIMITED[key]) if key in _UNLIMITED else max(figure, _LEAST_PEAK)


def allowance(key: str, figure: float) -> float:
    """How far beyond this figure a bound is set, with the sign that makes it worse."""
    if key in _UNLIMITED:
        return -min(_ALLOWANCES[key], _SHARE_OF_MARGIN * figure)
    return _PEAK_ALLOWANCE * figure


class Goal:
    """The bound that is to be proved on one plant or cell. It only ever gets easier."""

    def __init__(self, key: str, seen: float, found: float, target: float | None) -> None:
        """`seen` is the worst figure on the cell's enclosure, and `found` on any one plant."""
        self.key = key
        self.obstacle: Obstacle | None = None  # once it is given up
        self._target = target
        self._steps = 0
        is_unlimited = key in _UNLIMITED and math.isinf(worse(key, seen, found))
        seen, found = finite(key, seen), finite(key, found)
        self.bound = worse(key, seen, found)
        self._allowance = allowance(key, self.bound)
        if not is_unlimited:
            self._move_to(worse(key, found + self._allowance, seen + self._allowance / 2))
        self._reserve = _RESERVE * (self.bound - worse(key, seen, found))

    @property
    def strict(self) -> float:
        """A little better than the bound. Arcs can pass if this holds at single frequencies."""
        return self.bound - self._reserve

    def ease(self) -> None:
        """By a step that grows. At its target, the bound first gives up most of its reserve."""
        if self.bound == self._target and self._reserve / self._allowance > _LEAST_RESERVE:
            self._reserve /= 4
            return
        before = self.bound
        step = self._allowance * _FIRST_STEP * _GROWTH**self._steps
        self._move_to(max(before + step, before / 2))  # a margin stays positive
        self._reserve = worse(self.key, self._reserve, _RESERVE * (self.bound - before))
        self._steps += 1
        if self._steps > _MOST_STEPS:
            self.obstacle = "stuck"

    def _move_to(self, bound: float) -> None:
        """To few digits, but not past the target."""
        bound = round_up(bound) if sign(self.key) > 0 else round_down(bound)
        low, high = sorted((self.bound, bound))
        self.bound = self._target if self._target and low < self._target < high else bound
