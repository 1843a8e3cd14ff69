"""Polynomials with rational coefficients, and the Diophantine equation a p + b q = d.

The arithmetic is exact, so there is nothing to scale and no digit to lose, however far apart the
roots are or however close to z = 1. Doubles appear only as roots, which hold their accuracy there.
`p[k]` is the coefficient of xᵏ, and `p(q)` substitutes a number or another polynomial.
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from flint import arb, ctx, fmpq, fmpq_mat, fmpq_poly

from fixloop import Refusal
from fixloop.lti import ComplexArray
from fixloop.lti.poles import format_points

Poly: TypeAlias = fmpq_poly

ONE = Poly([1])
X = Poly([0, 1])  # s, z or 1/z

_ROOT_BITS = 96  # well over the 53 of a double, so that a root's last bit is right
_LEAST_EXPONENT = -4096  # of two: far below what any working precision here resolves


def solve_diophantine(a: Poly, b: Poly, d: Poly) -> tuple[Poly, Poly]:
    """The p and q with a p + b q = d and deg q < deg a.

    Euclid's algorithm gives a x + b y = g, the greatest common divisor. Then q = y d/g modulo a/g.
    Every other solution is p + b w, q - a w, for a polynomial w.
    """
    g, _, y = a.xgcd(b)
    if d % g:
        cause = f"a and b have a common factor, with roots {format_points(roots(g))}, that d lacks"
        raise Refusal(f"a p + b q = d has no solution: {cause}. Put those roots among the poles.")
    q = y * (d // g) % (a // g)
    return (d - b * q) // a, q


def polynomial(descending: Iterable[float]) -> Poly:
    """From its coefficients as they are written, the highest power first."""
    return Poly([exact_decimal(value) for value in descending][::-1])


def descending(p: Poly) -> list[float]:
    """The coefficients as doubles, the highest power first."""
    return [float(p[k]) for k in range(max(p.degree(), 0), -1, -1)]


def from_roots(roots: Iterable[complex]) -> Poly:
    """The monic polynomial with these roots. One above the real axis stands for its pair."""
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


def coefficient_matrix(columns: Sequence[Poly], rows: int) -> fmpq_mat:
    """One column to each polynomial, with its first `rows` coefficients from the constant up."""
    return fmpq_mat(rows, len(columns), [column[k] for k in range(rows) for column in columns])


def exact_decimal(value: float) -> fmpq:
    """The number as it is written, so that z² - 1.9 z + 0.9 has a root at exactly 1."""
    return fmpq(*Fraction(repr(float(value))).as_integer_ratio())


def exact_double(value: float) -> fmpq:
    """The number as the double holds it."""
    return fmpq(*float(value).as_integer_ratio())


def midpoint(ball: arb) -> fmpq:
    """The ball's centre, or 0 if that is too small to write out, as exp(-10⁹) is."""
    mantissa, exponent = ball.mid().man_exp()
    return mantissa * fmpq(2) ** int(exponent) if exponent > _LEAST_EXPONENT else fmpq(0)
