"""Polynomials with rational coefficients, and the Diophantine equation a p + b q = d.

The arithmetic is exact, so there is nothing to scale and no digit to lose, however far apart the
roots are or however close to z = 1. Doubles appear only as roots, which hold their accuracy there.
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from flint import ctx, fmpq, fmpq_mat, fmpq_poly

from fixloop import Refusal
from fixloop.lti import ComplexArray

Poly: TypeAlias = fmpq_poly

ONE = Poly([1])
X = Poly([0, 1])  # s, z or 1/z

_ROOT_BITS = 96


def exact_decimal(value: float) -> fmpq:
    """The number as it is written, so that z² - 1.9 z + 0.9 has a root at exactly 1."""
    return fmpq(*Fraction(repr(float(value))).as_integer_ratio())


def exact_double(value: float) -> fmpq:
    """The number as the double holds it."""
    return fmpq(*float(value).as_integer_ratio())


def polynomial(descending: Iterable[float]) -> Poly:
    return Poly([exact_decimal(value) for value in descending][::-1])


def descending(p: Poly) -> list[float]:
    return [float(p[k]) for k in range(max(p.degree(), 0), -1, -1)]


def from_roots(roots: Iterable[complex]) -> Poly:
    """The monic polynomial with these roots, among which each complex one has its conjugate."""
    product = ONE
    for root in roots:
        if root.imag >= 0:
            linear = X - exact_decimal(root.real)
            product *= linear**2 + exact_decimal(root.imag) ** 2 if root.imag else linear
    return product


def roots(p: Poly) -> ComplexArray:
    """Every root to the last bit, as often as it occurs. A real one is exactly real."""
    return np.sort_complex(np.array(_roots(tuple(p.coeffs())), dtype=np.complex128))


@lru_cache(maxsize=64)
def _roots(coefficients: tuple[fmpq, ...]) -> tuple[complex, ...]:
    with ctx.workprec(_ROOT_BITS):
        found = Poly(list(coefficients)).complex_roots()
        return tuple(complex(root) for root, times in found for _ in range(times))


def float_roots(p: Poly, centre: int) -> ComplexArray:
    """The roots in floating point, for searching: quick, and accurate near `centre`."""
    moved = p(X + centre) / p.leading_coefficient()
    return np.asarray(np.roots(descending(moved)) + centre, dtype=np.complex128)


def reverse(p: Poly, degree: int) -> Poly:
    """x^degree p(1/x)."""
    return Poly([p[degree - k] for k in range(degree + 1)])


def solve_diophantine(a: Poly, b: Poly, d: Poly) -> tuple[Poly, Poly]:
    """The p and q with a p + b q = d and deg q < deg a.

    Every other solution is p + b w, q - a w, for a polynomial w.
    """
    common, _, inverse = a.xgcd(b)
    if d % common:
        raise Refusal(
            "a p + b q = d has no solution: a and b have a common factor, with roots "
            f"{format_roots(roots(common))}, that d lacks. Put those roots among the poles."
        )
    q = inverse * (d // common) % (a // common)
    return (d - b * q) // a, q


def combination(columns: Sequence[Poly], target: Poly) -> list[fmpq]:
    """The weights under which n polynomials of degree below n sum to `target`."""
    n = len(columns)
    system = fmpq_mat(n, n, [column[i] for i in range(n) for column in columns])
    return list(system.solve(fmpq_mat(n, 1, [target[i] for i in range(n)])).entries())


def format_roots(points: Iterable[complex]) -> str:
    """Roots for a message, with each conjugate pair written once."""
    return ", ".join(
        f"{p.real + 0.0:.6g}" + (f" ± {p.imag:.6g}j" if p.imag else "")
        for p in points
        if p.imag >= 0
    )
