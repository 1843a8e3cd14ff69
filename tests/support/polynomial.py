"""Specs, random plants and independent checks for the transfer-function methods."""

import math
from fractions import Fraction

import numpy as np
from flint import acb, acb_poly, ctx, fmpq, fmpq_mat, fmpq_poly

from fixloop.lti.polynomials import exact_decimal, from_roots
from fixloop.lti.transfer import Transfer
from support.specs import designs, problem_from


def problem(plant, *, region=None, sampling=None, **controller):
    """`plant` is a table, or (num, den) or (num, den, period)."""
    if not isinstance(plant, dict):
        plant = dict(zip(("num", "den", "period"), plant, strict=False))
    controller = {"structure": "transfer-function", **controller}
    return problem_from(plant=plant, controller=controller, region=region, sampling=sampling)


def designed(plant, **keys):
    return next(designs(problem(plant, **keys)))


def real_poles(*rates):
    return [[-rate, 0.0] for rate in rates]


def promised(controller, system=None):
    """The promises by name, for the design itself unless another system from (r, y) is given."""
    system = system or controller.law.system(controller.law.model.period)
    return {x.name: x for each in controller.requirements for x in each.measure(system)}


def random_roots(rng, count, unstable):
    """Sizes from 0.01 to 100 rad/s, reaching both ends; about `unstable` of them on the right."""
    found = []
    while len(found) < count:
        size = 10 ** {0: -2.0, 1: 2.0}.get(len(found), rng.uniform(-2, 2)) * rng.uniform(1, 1.3)
        sign = 1 if rng.random() < unstable else -1
        if 1 < len(found) < count - 1 and rng.random() < 0.4:
            root = sign * size * np.exp(1j * rng.uniform(0.2, 1.4))
            found += [root, root.conjugate()]
        else:
            found.append(sign * size)
    return np.array(found, dtype=complex)


def random_plant(seed, order, period=None, relative_degree=None):
    """Coprime, with time constants four decades apart, and at least one unstable pole."""
    rng = np.random.default_rng([seed, order])
    poles = random_roots(rng, order, 0.2)
    if (poles.real < 0).all():
        poles[0] *= -1
    count = order - (relative_degree or int(rng.integers(1, order + 1)))
    zeros = random_roots(rng, count, 0.15) * 1.7
    if period:
        poles, zeros = np.exp(poles * period), np.exp(zeros * period)
    gain = exact_decimal(10 ** rng.uniform(-2, 2))
    return Transfer(gain * from_roots(zeros), from_roots(poles), period)


def fraction(law):
    """The numerator and denominator of the very doubles of a state-space law."""
    A, B, C, D = (
        fmpq_mat(*m.shape, [fmpq(*Fraction(x).as_integer_ratio()) for x in m.flat])
        for m in (law.A, law.B, law.C, law.D)
    )
    p = A.charpoly()
    return (A - B * C).charpoly() + (D[0, 0] - 1) * p, p


def stabilizes(law, plant):
    """Routh's test, in rational arithmetic."""
    q, p = fraction(law)
    d = plant.den * p + plant.num * q
    n = plant.order + law.order
    if plant.period:
        plus, minus = fmpq_poly([1, 1]), fmpq_poly([1, -1])
        d = sum((d[k] * plus**k * minus ** (n - k) for k in range(n + 1)), fmpq_poly([]))
    upper, lower = (fmpq_poly([d[k] * ((n - k) % 2 == r) for k in range(n + 1)]) for r in (0, 1))
    for degree in range(n - 1, -1, -1):
        if upper[degree + 1] * lower[degree] <= 0:
            return False
        upper, lower = lower, upper % lower
    return True


def response(law, plant, channel, points):
    """The channel at each point, by Horner's rule with 300 bits."""
    q, p = fraction(law)
    top = plant.den * p if channel == "sensitivity" else plant.num * q
    with ctx.workprec(300):
        top, bottom = acb_poly(top), acb_poly(plant.den * p + plant.num * q)
        return np.array([complex(top(x) / bottom(x)) for x in map(acb, points)])


def channel_gains(law, plant, channel):
    """Frequencies in rad/s, and the size of the channel at each."""
    top = 1e10 if plant.period is None else math.pi / plant.period
    w = np.append(0.0, np.geomspace(1e-5, top, 2000))
    return w, abs(response(law, plant, channel, plant.from_s(1j * w)))
