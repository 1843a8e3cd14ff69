"""Lists of poles: read from a spec, matched with eigenvalues, and written out."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from fixloop import InputError
from fixloop.lti import ComplexArray, Matrix


def require_stable(poles: ComplexArray, period: float | None, key: str) -> None:
    """Poles in s must decay, and ring more slowly than half the sampling rate."""
    if (poles.real >= 0).any():
        cause = f"the {format_poles(poles[poles.real >= 0])} would make the loop unstable"
        raise InputError(key, cause, "Poles are in s: give each a negative real part")
    if period and (aliased := abs(poles.imag) >= math.pi / period).any():
        cause = f"the {format_poles(poles[aliased])} would ring faster than half the sampling rate"
        raise InputError(key, cause, f"Keep |im| below {math.pi / period:.4g}, or sample faster")


def require_conjugates(poles: ComplexArray, key: str) -> None:
    for pole in poles[poles.imag != 0]:
        copies, mirrors = (abs(poles - p) <= 1e-9 * abs(pole) for p in (pole, pole.conjugate()))
        if copies.sum() > mirrors.sum():
            cause = f"[{pole.real:g}, {pole.imag:g}] has no conjugate, so no real gain gives it"
            raise InputError(key, cause, f"List [{pole.real:g}, {-pole.imag:g}] as well")


def match_poles(poles: ComplexArray, among: ComplexArray) -> NDArray[np.intp]:
    """For each pole, the index of its own match in `among`, which must have at least as many."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and a PI never needs it

    return np.asarray(linear_sum_assignment(abs(poles[:, None] - among))[1])


def has_eigenvalues(closed: Matrix, poles: ComplexArray) -> bool:
    """Whether they are among its eigenvalues, as nearly as doubles can show.

    Rounding splits a k-fold pole by its k-th root, but leaves the mean of the k in place.
    """
    if not np.isfinite(closed).all():
        return False
    found = np.linalg.eigvals(closed).astype(np.complex128)
    errors = found[match_poles(poles, found)] - poles
    sizes = np.maximum(abs(poles), 1e-3 * abs(poles).max(initial=0.0) or 1.0)
    close = abs(poles[:, None] - poles) <= 0.05 * sizes
    copies = close.sum(axis=0)
    each = abs(errors) <= np.maximum(1e-4, 1e-9 ** (1 / copies)) * sizes
    return bool((each & (abs(errors @ close) <= 1e-4 * copies * sizes)).all())


def format_poles(poles: ComplexArray) -> str:
    """Such as "poles -1 ± 2j, -3"."""
    mirrored = [p for p in poles if p.imag < 0 and np.isclose(poles, p.conjugate()).any()]
    shown = [p for p in np.sort_complex(poles)[::-1] if p not in mirrored]
    words = ", ".join(map(format_pole, shown[:8])) + (" …" if len(shown) > 8 else "")
    return f"pole{'s' if len(poles) > 1 else ''} {words}"


def format_pole(pole: complex, rounding: float = 1e-5) -> str:
    """Such as "-1 ± 2j". An imaginary part within `rounding` of its size is left out."""
    ringing = f" ± {abs(pole.imag):.4g}j" if abs(pole.imag) > rounding * abs(pole) else ""
    return f"{pole.real + 0.0:.4g}{ringing}"


def as_pairs(poles: Iterable[complex]) -> list[list[float]]:
    """[re, im] for each, as specs and results have them."""
    return [[float(pole.real), float(pole.imag)] for pole in poles]
