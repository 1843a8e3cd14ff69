"""A three-phase bridge, averaged over each PWM period."""

import math
from collections.abc import Sequence

_ROOT3 = math.sqrt(3)


def phases(vector: complex) -> tuple[float, float, float]:
    """The three phase values of a peak-valued space vector."""
    half = -vector.real / 2
    side = vector.imag * _ROOT3 / 2
    return vector.real, half + side, half - side


def space_vector(a: float, b: float, c: float) -> complex:
    """The peak-valued space vector 2/3 (a + b e^(2πj/3) + c e^(-2πj/3)) of three phase values."""
    return complex((2 * a - b - c) / 3, (b - c) / _ROOT3)


def bridge_voltage(duties: Sequence[float], bus: float, current: complex, dead: float) -> complex:
    """The stator voltage. No leg passes the rails, and `dead` is dead time over the PWM period.

    While both switches of a leg are off, its current picks the rail that opposes it.
    """
    if dead:
        duties = [
            duty - dead * ((flow > 0) - (flow < 0)) if 0 < duty < 1 else duty
            for duty, flow in zip(duties, phases(current), strict=True)
        ]
    return bus * space_vector(*[0.0 if x < 0 else 1.0 if x > 1 else x for x in duties])


def modulate(voltage: complex, bus: float) -> list[float]:
    """The duty ratios of space-vector modulation: the phases, centred between the rails."""
    legs = phases(voltage / bus)
    centre = 0.5 - (max(legs) + min(legs)) / 2
    return [x + centre for x in legs]
