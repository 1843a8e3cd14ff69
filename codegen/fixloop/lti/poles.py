"""Lists of poles: checked as a spec gives them, matched with eigenvalues, and put into words."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from fixloop import InputError
from fixloop.lti import ComplexArray, Matrix
from fixloop.lti.systems import StateSpace

_SAME_POLE = 1e-9  # relative: poles that differ by less differ only by rounding
_PLACED = 1e-4  # relative: how near an eigenvalue must be to count as the pole asked for
_CLUSTER = 0.05  # relative: poles this close are as sensitive as a repeated one
_SMALLEST_SIZE = 1e-3  # of the largest pole: what a pole near 0 is judged against
_NEUTRAL = 1e-5  # of the rate or the fastest pole: what rounding does to a triple integrator
_MOST_LISTED = 8  # poles in one message


def require_stable(poles: ComplexArray, period: float | None, key: str) -> None:
    """Poles in s must decay, and ring more slowly than half the sampling rate."""
    if (poles.real >= 0).any():
        cause = f"the {format_poles(poles[poles.real >= 0])} would make the loop unstable"
        raise InputError(key, cause, "Poles are in s: give each a negative real part")
    if period and (aliased := abs(poles.imag) >= math.pi / period).any():
        cause = f"the {format_poles(poles[aliased])} would ring faster than half the sampling rate"
        raise InputError(key, cause, f"Keep |im| below {math.pi / period:.4g}, or sample faster")


def require_conjugates(poles: ComplexArray, key: str) -> None:
    """Each complex pole must be listed as often as its conjugate. `key` is the spec's."""
    for pole in poles:
        if lacks_conjugate(pole, poles):
            cause = f"[{pole.real:g}, {pole.imag:g}] has no conjugate, so no real gain gives it"
            raise InputError(key, cause, f"List [{pole.real:g}, {-pole.imag:g}] as well")


def lacks_conjugate(pole: complex, poles: ComplexArray) -> bool:
    """Whether the pole is among `poles` more often than its conjugate is."""
    copies, mirrors = (abs(poles - p) <= _SAME_POLE * abs(pole) for p in (pole, pole.conjugate()))
    return bool(copies.sum() > mirrors.sum())


def match_poles(poles: ComplexArray, among: ComplexArray) -> NDArray[np.intp]:
    """For each pole, the index of its own match in `among`, which must have at least as many."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    return np.asarray(linear_sum_assignment(abs(poles[:, None] - among))[1])


def has_eigenvalues(closed: Matrix, poles: ComplexArray) -> bool:
    """Whether they are among its eigenvalues, as nearly as doubles can show.

    Rounding splits a k-fold pole by its k-th root, but leaves the mean of the k in place.
    """
    if not np.isfinite(closed).all():
        return False
    found = np.linalg.eigvals(closed).astype(np.complex128)
    errors = found[match_poles(poles, found)] - poles
    sizes = np.maximum(abs(poles), _SMALLEST_SIZE * abs(poles).max(initial=0.0) or 1.0)
    close = abs(poles[:, None] - poles) <= _CLUSTER * sizes
    copies = close.sum(axis=0)
    each = abs(errors) <= np.maximum(_PLACED, _SAME_POLE ** (1 / copies)) * sizes
    return bool((each & (abs(errors @ close) <= _PLACED * copies * sizes)).all())


def format_poles(poles: ComplexArray) -> str:
    """Such as "poles -1 ± 2j, -3"."""
    return f"pole{'s' if len(poles) > 1 else ''} {format_points(poles)}"


def format_points(points: ComplexArray) -> str:
    """Such as "-1 ± 2j, -3": the rightmost first, with each conjugate pair written once."""
    mirrored = [p for p in points if p.imag < 0 and np.isclose(points, p.conjugate()).any()]
    shown = [format_pole(p) for p in np.sort_complex(points)[::-1] if p not in mirrored]
    return ", ".join(shown[:_MOST_LISTED]) + (" …" if len(shown) > _MOST_LISTED else "")


def format_pole(pole: complex, rounding: float = 1e-5) -> str:
    """Such as "-1 ± 2j". An imaginary part within `rounding` of its size is left out."""
    ringing = f" ± {abs(pole.imag):.4g}j" if abs(pole.imag) > rounding * abs(pole) else ""
    return f"{pole.real + 0.0:.4g}{ringing}"


def as_pairs(poles: Iterable[complex]) -> list[list[float]]:
    """[re, im] for each, as specs and results have them."""
    return [[float(pole.real), float(pole.imag)] for pole in poles]


def grows(system: StateSpace) -> bool:
    """Whether a mode grows exponentially. An integrator's does not, however it is rounded."""
    s = system.s_poles()
    scale = 1 / system.period if system.period else abs(s).max(initial=0.0)
    return bool((s.real > _NEUTRAL * scale).any())
