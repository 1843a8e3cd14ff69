"""Finds a cover of an uncertain plant: splits its ranges until each cell can be proved.

Each cell's variation is written as a few directions of rank one, which become entries of Δ beside
the controller's (`checker.uncertain`). `_leaf` chooses them by elimination on the terms of the
Taylor model, weighted by what each entry of the system matrix does to the loop. A cell that cannot
be proved is halved along the parameter that matters most.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fixloop import Refusal
from fixloop.checker.balls import Unproved, magnitudes, midpoints, require
from fixloop.checker.loop import BallPlant
from fixloop.checker.uncertain import Cell, Tree
from fixloop.lti import Matrix
from fixloop.lti.numerics import nonzero_or_one
from fixloop.lti.plant import Sampling, system_matrix
from fixloop.lti.systems import StateSpace
from fixloop.lti.uncertain import Formula, UncertainPlant, evaluate
from fixloop.optimize import Budget
from fixloop.witness.frequency import ball_radii
from fixloop.witness.region import RegionFault

_NO_EFFECT = 1e-60  # stands for 0, far below the spread of units among a companion form's states
_TOO_LARGE = 1e100  # a change or a gain whose products would overflow
_NEAR_ZERO = 1e-6  # of a range's width: an end so near 0 rules out the geometric mean
_SAME = 1e-9  # two values of a formula in doubles agree to this
# Of the states' scale, largest over least: a Taylor model must show that it is not 0 and, if C has
# other entries, divide them by it with a small remainder.
_WIDEST_SCALE, _WIDEST_DIVISOR = 30.0, 3.0
# Points from slow to the Nyquist frequency, just outside the unit circle to miss any integrator.
_FREQUENCIES = 1.0001 * np.exp(1j * np.geomspace(1e-4, np.pi, 40))
# These worked in trials.
_WORTH_A_DIRECTION = 4e-3  # of the cell's largest effect on the loop
_WORTH_A_CHANNEL = 1e-6  # likewise
_LEAST_NEW = 0.2  # the share of a direction that those before it must miss
_MOST_DIRECTIONS = 16
_POWER_STEPS = 8  # toward the Perron vectors
_HALVINGS = 6  # of each range
_MOST_SHARES = 3  # each sample that a dead time spans earns its own share of splits
_MOST_SPLITS_TO_TIGHTEN = 12  # each costs two more proofs, in the build and in `verify`


class OutOfSplits(Unproved):
    """The cells are as small or as many as is allowed, and one is still not proved."""


@dataclass(eq=False)
class _CellNode:
    """A cell, which is either proved whole or cut into `parts`."""

    cell: Cell
    depth: int
    keys: Tree = field(default_factory=dict)  # of its leaf, or of its cut
    result: Any = None  # of `prove_one`, for a leaf
    parts: Sequence["_CellNode"] = ()

    def tree(self) -> Tree:
        return {**self.keys, "parts": [x.tree() for x in self.parts]} if self.parts else self.keys

    def leaves(self) -> list["_CellNode"]:
        return [leaf for part in self.parts for leaf in part.leaves()] or [self]


@dataclass
class CoverRefinement:
    """Grows the trees for `checker.uncertain.cover`, depth first."""

    sampling: Sampling
    feedback: StateSpace  # the controller from y to u, which only guides the search
    prove_one: Callable[[BallPlant], Any]  # it raises Unproved to have its cell split
    budget: Budget
    splits_left: int = 100  # to each root; more would take many minutes
    _roots: Sequence[_CellNode] = ()

    def refine(
        self, roots: Sequence[Cell], looseness: Callable[[Any], float]
    ) -> tuple[list[Tree], list[Any]]:
        """The trees, and what `prove_one` returned for each of their leaves.

        Raises Unproved, naming the place, if some cell cannot be proved. Once all are, a few whose
        result has a `looseness` above 1 are split further, which never fails.
        """
        self.splits_left *= min(len(roots), _MOST_SHARES)
        scale = _state_scale(roots[0])
        self._roots = [self._node(replace(root, scale=scale), 0) for root in roots]
        self.tighten(looseness, _MOST_SPLITS_TO_TIGHTEN)
        return self.trees(), self.results()

    def trees(self) -> list[Tree]:
        """One to each root, as they now are."""
        scale = self._roots[0].cell.scale
        return [{**x.tree(), **({"scale": scale} if scale else {})} for x in self._roots]

    def results(self) -> list[Any]:
        """What `prove_one` returned for each leaf."""
        return [leaf.result for leaf in self._leaves()]

    def for_another(self, prove_one: Callable[[BallPlant], Any]) -> "CoverRefinement":
        """A copy with the same cells, which may then be split further for another claim."""

        def copy(node: _CellNode) -> _CellNode:
            result = None if node.parts else prove_one(node.cell.enclose(node.keys))
            return replace(node, result=result, parts=list(map(copy, node.parts)))

        return replace(self, prove_one=prove_one, _roots=list(map(copy, self._roots)))

    def tighten(self, looseness: Callable[[Any], float], most_splits: int) -> None:
        """Splits the loosest cell in turn. If its parts cannot be proved, its own proof stays."""
        self.splits_left = most_splits
        with suppress(Refusal):
            while True:
                loosest = max(self._leaves(), key=lambda leaf: looseness(leaf.result))
                if looseness(loosest.result) <= 1 or not self._can_split(loosest):
                    return
                self._split(loosest)

    def _leaves(self) -> list[_CellNode]:
        return [leaf for root in self._roots for leaf in root.leaves()]

    def _node(self, cell: Cell, depth: int) -> _CellNode:
        """The cell, cut until every part is proved."""
        self.budget.report(f"Proving for {self._place(cell)}")
        node = _CellNode(cell, depth)
        try:
            node.keys = _leaf(cell, self.feedback)
            node.result = self.prove_one(cell.enclose(node.keys))
        except Unproved as failure:
            if not self._can_split(node):
                raise OutOfSplits(f"for {self._place(cell)}, {failure}") from None
            self._split(node)
        return node

    def _place(self, cell: Cell) -> str:
        return " and ".join(
            f"{name} from {low:.4g} to {high:.4g}" if low < high else f"{name} of {low:.4g}"
            for name, (low, high) in _ranges(cell, self.sampling).items()
        )

    def _can_split(self, node: _CellNode) -> bool:
        return node.depth < _HALVINGS * len(node.cell.axes) and self.splits_left > 0

    def _split(self, node: _CellNode) -> None:
        """Leaves the node as it was, unless both halves are proved."""
        if node.depth % len(node.cell.axes) == 0:
            self._try_middle(node.cell)
        self.splits_left -= 1
        axis = _widest(node.cell, self.feedback)
        at = _middle(*node.cell.box[axis])
        node.parts = [self._node(part, node.depth + 1) for part in node.cell.split(axis, at)]
        node.keys = {"axis": axis, "at": at}

    def _try_middle(self, cell: Cell) -> None:
        """Splitting is no use if even a single plant of the cell fails."""
        point = replace(cell, box=tuple((_middle(*ends),) * 2 for ends in cell.box))
        try:
            self.prove_one(point.enclose({"left": [], "right": [], "pivots": [], "loose": []}))
        except RegionFault as fault:
            fault.parameters = {name: x for name, (x, _) in _ranges(point, self.sampling).items()}
            raise
        except Unproved as failure:
            raise Unproved(f"for {self._place(point)}, {failure}") from None


def _state_scale(cell: Cell) -> str | None:
    """An entry of C by which to multiply the states, unless that gives the parameters more effects.

    A transfer function's companion form has its leading coefficient in both A and C, and these
    cancel at low frequencies. With that entry moved to B, all that varies is in one row.
    """
    if cell.measures_state:
        return None
    family, n = cell.family, cell.family.order
    in_outputs = dict.fromkeys(x for row in family.entries[n:] for x in row[:n] if x != 0)
    widest = _WIDEST_SCALE if len(in_outputs) == 1 else _WIDEST_DIVISOR
    best, least = None, _effects(family, 1.0)
    for formula in (x for x in in_outputs if isinstance(x, str)):
        values = np.array([evaluate(formula, family.values(x), float) for x in family.grid(3)])
        size = abs(values)
        is_steady = np.ptp(np.sign(values)) == 0 and 0 < size.max() < widest * size.min()
        if is_steady and (count := _effects(family, formula)) <= least:
            best, least = formula, count
    return best


def _effects(family: UncertainPlant, scale: Formula) -> int:
    """The sum of the ranks of the changes that each parameter alone makes in the system matrix."""
    n = family.order

    def scaled(chosen: dict[str, float]) -> Matrix:
        S, s = system_matrix(family.at(chosen)), evaluate(scale, family.values(chosen), float)
        S[:n, n:] *= s
        S[n:, :n] /= s
        return S

    total = 0
    for p in family.parameters:
        low, high = scaled({p.name: p.low}), scaled({p.name: p.high})
        change = np.where(np.isclose(low, high, rtol=_SAME, atol=0), 0.0, high - low)
        for axis in (0, 1):  # the rank must not depend on units
            change /= nonzero_or_one(abs(change).max(axis=axis, keepdims=True))
        total += int(np.linalg.matrix_rank(change, tol=_SAME))
    return total


def _middle(low: float, high: float) -> float:
    """Geometric for a range of one sign, since such a parameter usually acts as a factor."""
    is_off_zero = min(abs(low), abs(high)) > _NEAR_ZERO * (high - low)
    if low < high and is_off_zero and (low > 0) == (high > 0):
        return float(low * np.sqrt(high / low))
    return low + (high - low) / 2


def _ranges(cell: Cell, sampling: Sampling) -> dict[str, tuple[float, float]]:
    """The cell's range of each parameter, by name."""
    family = cell.family
    named = {p.name: ends for p, ends in zip(family.parameters, cell.box, strict=False)}
    if isinstance(family.dead_time, str):
        whole = (cell.whole - sampling.delay) * cell.period
        low, high = cell.box[-1] if cell.late else (0.0, 0.0)
        named[family.dead_time] = whole + low, whole + high
    return named


def _widest(cell: Cell, feedback: StateSpace) -> int:
    """The range that has the largest effect on the loop."""
    try:
        weight = _weights(cell, feedback)
    except Unproved:  # too wide for a Taylor model: take the largest ratio
        return max(cell.axes, key=lambda k: np.ptp(cell.box[k]) / np.abs(cell.box[k]).max())
    effects = dict.fromkeys(cell.axes, 0.0)
    for key, term in cell.series.terms.items():
        for k in key:
            effects[k] += float(np.linalg.norm(weight * midpoints(term)))
    return max(cell.axes, key=effects.__getitem__)


def _weights(cell: Cell, feedback: StateSpace) -> Matrix:
    """How much a change in each entry of the system matrix matters to the loop.

    Changes of size `change` close a loop through `gain`, whose spectral radius ρ must stay small.
    With its left and right Perron vectors, ∂ρ/∂change[i, j] goes as effects[i] sizes[j].
    So a weighted change does not depend on the units of the signals. The largest is scaled to 1.
    """
    terms = cell.series.terms
    change = midpoints(magnitudes(cell.series.enclosure() - terms[()].mid()))
    require(bool(change.max() < _TOO_LARGE), "the cell is too wide to be enclosed")
    gain = _gains(midpoints(terms[()]), cell, feedback)
    sizes, effects = np.ones(change.shape[1]), np.ones(len(change))
    for _ in range(_POWER_STEPS):
        sizes, effects = gain @ change @ sizes, effects @ change @ gain
        sizes, effects = (x / (x.max() or 1.0) + _NO_EFFECT for x in (sizes, effects))
    weight = np.outer(effects, sizes)
    return np.asarray(weight / ((weight * change).max() or 1.0))


def _gains(S: Matrix, cell: Cell, feedback: StateSpace) -> Matrix:
    """The loop's largest gain from a signal added to each row of S, to each of its columns."""
    n, m, p = cell.sizes
    back = np.zeros((len(_FREQUENCIES), *S.T.shape), complex)  # from S's rows to its columns
    back[:, :n, :n] = np.eye(n) / _FREQUENCIES[:, None, None]
    back[:, n : n + m, n : n + p] = feedback.at(_FREQUENCIES)
    rows = np.linalg.solve(np.eye(len(S)) - S @ back, np.eye(len(S)))
    gain = abs(back @ rows).max(axis=0)
    # The norm from w to z is proved as if z drove w, through that norm's inverse.
    norm = abs(rows @ S)[:, n + p :, n + m :].max(initial=0.0) or 1.0
    from_w = abs(back @ rows @ S)[:, :, n + m :].max(axis=(0, 2), initial=0.0)
    from_w[n + m :] = 1.0
    to_z = abs(rows)[:, n + p :].max(axis=(0, 1), initial=0.0)
    gain += np.outer(from_w, to_z) / norm
    require(bool(gain.max() < _TOO_LARGE), "the cell is too wide to be enclosed")
    return np.asarray(gain)


def _leaf(cell: Cell, feedback: StateSpace) -> Tree:
    """Directions of rank one that hold most of the cell's variation, and the entries left over."""
    weight = _weights(cell, feedback)
    terms = {key: weight * midpoints(term) for key, term in cell.series.terms.items() if key}
    found = _Directions(cell)
    # A direction to each parameter keeps a box of parameters a box.
    for key in sorted((k for k in terms if len(k) == 1), key=lambda k: -abs(terms[k]).max()):
        found.add_crosses(terms[key], limit=_MOST_DIRECTIONS)
    while terms:
        largest = max(map(found.rest, terms.values()), key=lambda rest: abs(rest).max())
        if not found.add_crosses(largest, limit=1):
            break
    # In these units the channels are alike in size, as the witness's single precision needs.
    effects = weight.max(axis=1)
    sizes = weight.max(axis=0) / weight.max()
    leaf = {
        "left": [(column / effects).tolist() for column, _ in found.crosses],
        "right": [(row / sizes).tolist() for _, row in found.crosses],
        "pivots": found.pivots,
        "loose": [],
        "units": [(1 / effects).tolist(), (1 / sizes).tolist()],
    }
    rest = ball_radii(cell.enclose(leaf).S)
    return leaf | {"loose": np.argwhere(weight * rest > _WORTH_A_CHANNEL).tolist()}


class _Directions:
    """Matrices of rank one, each with a pivot: an entry at which it is matched to a term."""

    def __init__(self, cell: Cell) -> None:
        self.crosses: list[tuple[Matrix, Matrix]] = []
        self.pivots: list[list[int]] = []
        self._sizes = cell.sizes

    def rest(self, term: Matrix) -> Matrix:
        if not self.pivots:
            return term
        i, j = np.transpose(self.pivots)
        atoms = np.array([np.outer(*cross) for cross in self.crosses])
        shares = np.linalg.solve(atoms[:, i, j].T, term[i, j])
        return np.asarray(term - np.tensordot(shares, atoms, 1))

    def add_crosses(self, term: Matrix, limit: int) -> bool:
        """Adds the term's largest parts that the directions so far miss. True if there were any."""
        before = len(self.pivots)
        for column, row in self._crosses(term):
            if len(self.pivots) >= min(before + limit, _MOST_DIRECTIONS):
                break
            rest = self.rest(np.outer(column, row))
            if abs(rest).max() > _LEAST_NEW * abs(column).max():
                self.crosses.append((column, row))
                self.pivots.append(list(_largest(rest)))
        return len(self.pivots) > before

    def _crosses(self, term: Matrix) -> Iterator[tuple[Matrix, Matrix]]:
        """Gaussian elimination with complete pivoting, never filling the entries from u to y."""
        n, m, p = self._sizes
        for _ in range(_MOST_DIRECTIONS):
            i, j = _largest(term)
            if abs(term[i, j]) < _WORTH_A_DIRECTION:
                return
            column, row = term[:, j].copy(), term[i] / term[i, j]
            if column[n : n + p].any():
                row[n : n + m] = 0.0
            yield column, row
            term = term - np.outer(column, row)


def _largest(values: Matrix) -> tuple[int, int]:
    return divmod(int(abs(values).argmax()), len(values.T))
