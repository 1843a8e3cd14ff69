"""Encloses every sampled plant of an uncertain family, so that the claims hold for all of them.

The box of parameters is cut into cells. On a cell, each parameter is middle + reach·t with t from
-1 to 1, and the system matrix is a *Taylor model* in those t: a polynomial with ball coefficients,
in whose value the true one lies at each t. Sums, products, quotients and the matrix exponential of
the sampling all keep that property, since what they truncate goes into the constant term's radius.

Theorem. For every plant of a cell, the sampled system matrix is

    S + left Δ right,   for some S in the balls and some real Δ with |Δ[i, j]| ≤ radius[i, j],

where these are the `BallPlant` and `PlantError` that `Cell.enclose` gives. For take any polynomials
shareₖ(t). The model is Σ shareₖ(t) left[k] right[k]ᵀ plus a rest. Each share's Bernstein
coefficients bound its range, which gives radius[k, k], and the rest is enclosed in the balls.

`loop` adds that Δ to the controller's, and the proofs go on as for one plant. The Δ of a cell holds
more than its plants, which is why a wide cell may have to be split.

A dead time is cut at whole samples, which gives the roots. Each root has a stored tree, whose nodes
are {"axis", "at", "parts"} and whose leaves are {"left", "right", "pivots", "loose", "units"}. No
tree is trusted: any tree covers its root, and any leaf gives a sound enclosure.

A node may also have a "scale": a formula by which the plant's states are multiplied. The parameters
are constant in time, so that changes no pole and no response from rest. It can gather a parameter's
effects in one row, where they are one entry of Δ and not several that vary independently.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from flint import arb, arb_mat

from fixloop.checker import loop
from fixloop.checker.balls import entries, magnitudes, midpoints, real, require
from fixloop.checker.loop import BallPlant, PlantError, block_diagonal
from fixloop.lti import Matrix, Vector
from fixloop.lti.plant import Sampling
from fixloop.lti.uncertain import Formula, UncertainPlant, evaluate, names

Monomial: TypeAlias = tuple[int, ...]  # its variables in order, each as often as its power
Tree: TypeAlias = Mapping[str, Any]
# The Taylor model's degree by the number of its variables, which keeps it to 84 terms or fewer.
_DEGREES = (1, 14, 7, 4, 3, 3, 3, 2)
_EXP_TERMS = 8  # with a norm below 1/8, the first term left out is below 1e-13
_LARGEST_NORM = 1e60  # of an exponent: it takes 200 squarings
_LEAST_RADIUS = 1e-100  # so that no channel of Δ is empty


def cover(cells: Sequence[Cell], trees: Sequence[Tree]) -> list[BallPlant]:
    """One enclosure to each leaf, in order. Each sampled plant of the cells is in one of them."""
    require(len(cells) == len(trees), "a part of the ranges has no proof")
    plants = []
    for root, tree in zip(cells, trees, strict=True):
        cell = replace(root, scale=tree["scale"]) if "scale" in tree else root
        if "parts" in tree:
            plants += cover(cell.split(tree["axis"], tree["at"]), tree["parts"])
        else:
            plants.append(cell.enclose(tree))
    return plants


def root_cells(family: UncertainPlant, sampling: Sampling, measures_state: bool) -> list[Cell]:
    """The whole family, in one cell to each sample that its dead time reaches into."""
    used = {name for row in family.entries for entry in row for name in names(entry)}
    box = tuple((p.low, p.high if p.name in used else p.low) for p in family.parameters)
    h = sampling.period
    (first, start), (last, end) = map(sampling.split, family.dead_times())
    require(all(a <= b for a, b in box) and (first, start) <= (last, end), "a range is empty")
    on_time = Cell(family, h, measures_state, first, False, box)
    if family.period is not None or (first, start, end) == (last, 0, 0):
        return [replace(on_time, whole=k) for k in range(first, last + 1)]
    cells = [
        replace(on_time, whole=k, late=True, box=(*box, (start * (k == first), stop)))
        for k, stop in ((k, end if k == last else h) for k in range(first, last + (end > 0)))
    ]
    # An input that is late by next to nothing still misses the outputs that it feeds directly.
    n, m = family.order, family.inputs
    direct = any(entry != 0 for row in family.entries[n:] for entry in row[n : n + m])
    return [on_time, *cells] if direct and not start else cells


@dataclass(frozen=True, eq=False)
class Cell:
    """The plants whose parameters lie in `box`, with `whole` samples of delay.

    If `late`, the box's last range is that of a further delay, in seconds, of up to one sample.
    """

    family: UncertainPlant
    period: float
    measures_state: bool
    whole: int
    late: bool
    box: tuple[tuple[float, float], ...]
    scale: Formula | None = None  # multiplies the plant's own states

    def split(self, axis: int, at: float) -> tuple[Cell, Cell]:
        """The two cells on either side of this value of one parameter."""
        low, high = self.box[axis]
        require(axis >= 0 and low < at < high, "a cut lies outside its cell")
        before, after = self.box[:axis], self.box[axis + 1 :]
        below, above = ((*before, part, *after) for part in ((low, at), (at, high)))
        return replace(self, box=below), replace(self, box=above)

    @property
    def axes(self) -> list[int]:
        """The ranges of the box that are more than one value."""
        return [k for k, (low, high) in enumerate(self.box) if low < high]

    @cached_property
    def series(self) -> TaylorModel:
        """The sampled system matrix, in one variable to each range of the box."""
        degree = _DEGREES[len(self.axes)]
        variables = [_variable(k, *ends, degree) for k, ends in enumerate(self.box)]
        S = self._system_matrix(variables)
        n, m = self.family.order, self.family.inputs
        if self.family.period is None:
            F = _map_affine(partial(loop.flow, n=n), S)
            h = S.constant(arb(self.period))
            transitions = ((F * x).exp() for x in ([h, h - variables[-1]] if self.late else [h]))
            S = _map_affine(partial(loop.zero_order_hold, n, m), S, *transitions)
        for k in range(self.whole):
            S = _map_affine(partial(loop.delay_input, n + m * (self.late + k), m), S)
        return S

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The sampled plant's order, inputs and outputs."""
        n, m = self.family.order, self.family.inputs
        outputs = n if self.measures_state else self.family.outputs
        return n + m * (self.whole + self.late), m, outputs

    def enclose(self, leaf: Tree) -> BallPlant:
        """Pulls out the variation along each left[k] right[k]ᵀ, then that of the `loose` entries.

        Any other variation stays in the radii of the balls. With `units` = (a, b), which are all 1
        if absent, a change e in loose entry (i, j) is a[i] Δ b[j], so |Δ| ≤ |e| / |a[i] b[j]|.
        """
        shape = entries(self.series.terms[()]).shape
        left = np.array(leaf["left"], dtype=np.float64).reshape(-1, shape[0]).T
        right = np.array(leaf["right"], dtype=np.float64).reshape(-1, shape[1])
        S, radii = _pull_out(self.series, left, right, leaf["pivots"])
        loose = np.zeros(shape)
        table = entries(S)
        a, b = (np.array(x, dtype=np.float64) for x in leaf.get("units", map(np.ones, shape)))
        for i, j in leaf["loose"]:
            loose[i, j] = _above(loose[i, j] + table[i, j].rad() / abs(arb(a[i]) * arb(b[j])))
            table[i, j] = table[i, j].mid()
        rows, columns = loose.any(axis=1), loose.any(axis=0)
        spread = PlantError(
            np.hstack([left, np.diag(a)[:, rows]]),
            np.vstack([right, np.diag(b)[columns]]),
            block_diagonal(np.diag(radii), loose[rows][:, columns]),
        )
        return BallPlant(real(table), *self.sizes, spread)

    def _system_matrix(self, variables: Sequence[TaylorModel]) -> TaylorModel:
        def number(value: float) -> TaylorModel:
            return variables[0].constant(arb(value))

        family = self.family
        values = {name: number(x) for name, x in family.constants}
        values |= {p.name: x for p, x in zip(family.parameters, variables, strict=False)}
        rows: list[Sequence[Formula]] = list(family.entries)
        if self.measures_state:
            n = family.order
            rows[n : n + family.outputs] = np.eye(n, len(rows[0])).tolist()
        models = [[evaluate(entry, values, number) for entry in row] for row in rows]
        if self.scale is not None:
            _scale_states(
                models, rows, family.order, self.scale, evaluate(self.scale, values, number)
            )
        table = [[model.terms for model in row] for row in models]
        keys = sorted({key for row in table for entry in row for key in entry})
        terms = {key: arb_mat([[x.get(key, 0) for x in row] for row in table]) for key in keys}
        return TaylorModel(terms, variables[0].degree)


def _scale_states(
    S: list[list[TaylorModel]],
    rows: Sequence[Sequence[Formula]],
    n: int,
    by: Formula,
    s: TaylorModel,
) -> None:
    """B becomes s B, and C becomes C/s. `rows` are the formulas of S, and `by` is that of s."""
    one = s.constant(arb(1))
    inverse = one / s  # it also shows that s is never 0
    for i, j in np.ndindex(len(S), len(S[0])):
        if i < n <= j:
            S[i][j] *= s
        elif j < n <= i:
            S[i][j] = one if rows[i][j] == by else S[i][j] * inverse


def _variable(index: int, low: float, high: float, degree: int) -> TaylorModel:
    middle, reach = (arb(high) + low) / 2, (arb(high) - low) / 2
    return TaylorModel({(): middle, (index,): reach} if low < high else {(): middle}, degree)


def _pull_out(S: TaylorModel, left: Matrix, right: Matrix, pivots: Any) -> tuple[arb_mat, Vector]:
    """A centre and radii: S lies in centre + left diag(Δ) right, with each |Δ[k]| ≤ radii[k].

    `pivots` is as a tree stores it: an entry (i, j) to each direction.
    """
    keys = [key for key in S.terms if key]
    if not len(right):
        return S.enclosure(), np.zeros(0)
    # The shares match each term at the pivots. Whatever they leave over is added to the balls.
    i, j = np.transpose(pivots)
    at_pivots = np.column_stack([midpoints(S.terms[key])[i, j] for key in keys])
    shares = np.linalg.solve(left[i] * right.T[j], at_pivots)
    middles, radii = np.zeros((2, len(shares)))
    for k, row in enumerate(shares.tolist()):
        low, high = value_range(dict(zip(keys, row, strict=True)))
        middles[k] = middle = float((low + high) / 2)
        radii[k] = _above((high - middle).max(middle - low))
    along = {
        key: real(left) * real(np.diag(column)) * real(right)
        for key, column in zip([(), *keys], [-middles, *shares.T], strict=True)
    }
    return (S - TaylorModel(along, S.degree)).enclosure(), radii


def _above(value: arb) -> float:
    """A positive double that is no less."""
    require(value.is_finite(), "the plant is not finite throughout its ranges")
    return max(float(np.nextafter(float(value.upper()), np.inf)), _LEAST_RADIUS)


@dataclass(frozen=True, eq=False)
class TaylorModel:
    """The coefficients are all balls, or all ball matrices. There is always a constant term."""

    terms: dict[Monomial, Any]
    degree: int

    def constant(self, value: Any) -> TaylorModel:
        """A model of the same degree that has this value everywhere."""
        return TaylorModel({(): value}, self.degree)

    def enclosure(self) -> Any:
        """A ball that holds every value."""
        varying = (_either_sign(value) for key, value in self.terms.items() if key)
        return sum(varying, self.terms[()])

    def __add__(self, other: TaylorModel) -> TaylorModel:
        terms = dict(self.terms)
        for key, value in other.terms.items():
            _add_to(terms, key, value)
        return replace(self, terms=terms)

    def __sub__(self, other: TaylorModel) -> TaylorModel:
        return self + replace(other, terms={key: -value for key, value in other.terms.items()})

    def __mul__(self, other: TaylorModel) -> TaylorModel:
        terms: dict[Monomial, Any] = {}
        for first, a in self.terms.items():
            for second, b in other.terms.items():
                if len(first) + len(second) <= self.degree:
                    _add_to(terms, tuple(sorted(first + second)), a * b)
        theirs = other._sizes()
        for i, a in self._sizes().items():
            terms[()] = sum((a * b for j, b in theirs.items() if i + j > self.degree), terms[()])
        return replace(self, terms=terms)

    def __truediv__(self, other: TaylorModel) -> TaylorModel:
        """By 1/(1 - e) = 1 + e + … + eⁿ + eⁿ⁺¹/(1 - e), for a scalar divisor."""
        inverse = self.constant(1 / other.terms[()].mid())
        total = one = self.constant(arb(1))
        e = one - other * inverse
        size = e.enclosure().abs_upper()
        require(size < 1, "the plant divides by something that comes too near 0")
        for _ in range(self.degree):
            total = one + e * total
        tail = _either_sign(size ** (self.degree + 1) / (1 - size))
        return self * inverse * (total + self.constant(tail))

    def exp(self) -> TaylorModel:
        """The exponential of a square matrix, as exp(X/2ˢ) squared s times, with ‖X/2ˢ‖ < 1/8."""
        bound = magnitudes(self.enclosure())
        norm = sum(map(float, bound.entries()))
        require(norm < _LARGEST_NORM, "the plant's entries are too large")
        squarings = max(math.frexp(norm)[1] + 3, 0)
        scale = arb(2) ** -squarings
        total = one = self.constant(real(np.eye(bound.nrows())))
        for k in range(_EXP_TERMS, 0, -1):
            total = one + self * self.constant(scale / k) * total
        # Entry by entry, the terms from X^k/k! on are at most |X|^k exp|X|/k!.
        bound *= scale
        tail = bound ** (_EXP_TERMS + 1) * bound.exp() / math.factorial(_EXP_TERMS + 1)
        total += self.constant(_either_sign(tail))
        for _ in range(squarings):
            total *= total
        return total

    def _sizes(self) -> dict[int, Any]:
        """For each degree, a ball about 0 that holds the sum of its terms."""
        sizes: dict[int, Any] = {}
        for key, value in self.terms.items():
            _add_to(sizes, len(key), _either_sign(value))
        return sizes


def _map_affine(function: Callable[..., Any], *models: TaylorModel) -> TaylorModel:
    """The image under a function that is affine in its arguments together, term by term."""
    zeros = [0 * x.terms[()] for x in models]
    offset = function(*zeros)
    terms = {}
    for key in dict.fromkeys(key for x in models for key in x.terms):
        value = function(*(x.terms.get(key, zero) for x, zero in zip(models, zeros, strict=True)))
        terms[key] = value - offset if key else value
    return replace(models[0], terms=terms)


def value_range(polynomial: dict[Monomial, float]) -> tuple[arb, arb]:
    """Bounds on a polynomial's values: its least and greatest Bernstein coefficients."""
    variables = sorted({variable for key in polynomial for variable in key})
    degrees = [max(key.count(variable) for key in polynomial) for variable in variables]
    table = np.full([degree + 1 for degree in degrees], arb(0), dtype=object)
    for key, value in polynomial.items():
        table[tuple(map(key.count, variables))] = arb(value)
    for degree in degrees:
        # Each pass converts the first axis and moves it to the end.
        rows = arb_mat(degree + 1, table.size // (degree + 1), table.ravel().tolist())
        table = np.array((rows.transpose() * _bernstein(degree)).entries(), dtype=object)
    return min(x.lower() for x in table.flat), max(x.upper() for x in table.flat)


def _bernstein(degree: int) -> arb_mat:
    """Row k holds the Bernstein coefficients of x^k on [-1, 1]."""

    def coefficient(k: int, i: int) -> arb:
        ways = (math.comb(i, k - j) * math.comb(degree - i, j) * (-1) ** j for j in range(k + 1))
        return arb(sum(ways)) / math.comb(degree, k)

    return arb_mat([[coefficient(k, i) for i in range(degree + 1)] for k in range(degree + 1)])


def _either_sign(value: Any) -> Any:
    return value * arb(0, 1)


def _add_to(terms: dict[Any, Any], key: Any, value: Any) -> None:
    terms[key] = terms[key] + value if key in terms else value
