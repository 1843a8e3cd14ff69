"""How the values of a signal map to counts: value = (count - zero) · lsb.

A spec may give both, one or neither. What it leaves out is chosen so that the signal's span takes
as much of its word as it can. The functions raise ValueError, with a cause and a remedy.
"""

import math

from fixloop.ir.structure import Interval

_MOST_STEPS = 2**30 - 1  # across a span, so that a sum of two such signals still fits 32 bits
_OVERSHOOT = 1.001  # counts: a converter's full scale is often stated one past its last count


def spreading_zero(low: float, high: float, counts: Interval) -> int:
    """The zero at which the span takes the whole word, to within a count.

    Exactly, zero = counts.low - low · steps/(high - low). A span on one side of 0 fits only if that
    is rounded toward the word. One across 0 keeps a count on each side.
    """
    if counts.high - counts.low > _MOST_STEPS:
        counts = Interval(max(counts.low, -_MOST_STEPS // 2), _MOST_STEPS // (1 + (counts.low < 0)))
    exact = round(counts.low - low * (counts.high - counts.low) / (high - low), 6)
    if low < 0 < high:
        return min(max(math.floor(exact + 0.5), counts.low + 1), counts.high - 1)
    return math.ceil(exact) if low >= 0 else math.floor(exact)


def finest_lsb(low: float, high: float, counts: Interval, zero: int) -> float:
    """The least lsb at which the ends of the span that lie away from 0 are within the word."""
    lsb = (high - low) / _MOST_STEPS
    for end, room in ((high, counts.high - zero), (-low, zero - counts.low)):
        if end > 0 and room > 0:
            lsb = max(lsb, end / room)
    return lsb


def require_fit(low: float, high: float, counts: Interval, zero: int, lsb: float) -> None:
    """The span is within the word, which holds `counts`."""
    holds = f"the word holds {counts.low} to {counts.high}"
    if low <= 0 <= high and not counts.low <= zero <= counts.high:
        remedy = "Give the count that is read at a physical 0, and check bits and unsigned"
        raise ValueError(f"zero is {zero}, and {holds}. {remedy}")
    if low < 0 and counts.low == 0 and zero <= 0:
        cause = f"it goes down to {low:g}, and an unsigned count is never below 0"
        remedy = "Give zero, the count that stands for a physical 0, or write [0, high]"
        raise ValueError(f"{cause}. {remedy}")
    first, last = (end / lsb + zero for end in (low, high))
    if first < counts.low - _OVERSHOOT or last > counts.high + _OVERSHOOT:
        cause = f"{low:g} to {high:g} is the counts {round(first, 1):.12g} to {round(last, 1):.12g}"
        scale = f"with lsb = {lsb:g} and zero = {zero}"
        raise ValueError(f"{cause} {scale}, and {holds}. Check those two, bits and unsigned")
