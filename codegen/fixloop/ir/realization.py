"""A discrete controller as the sums that compute it, in physical units.

The box of the certificate is on the gains of the terms that are not `exact`.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal, TypeAlias

Form: TypeAlias = dict[str, Fraction]  # a linear combination of named signals


@dataclass(frozen=True)
class Term:
    """One product, gain · source, in a row."""

    source: str  # "in.<input>", "state.<state>", or the target of an earlier row
    gain: Fraction
    exact: bool = False  # structural: the C has this very gain
    label: str = ""  # how users know the gain, such as "kp" or "K[0,2]"


@dataclass(frozen=True)
class Row:
    """target = Σ gain · source. The target is "out.<output>", "next.<state>" or a local name."""

    target: str
    terms: tuple[Term, ...]


@dataclass(frozen=True)
class Input:
    """An input port, and what the loop feeds to it."""

    name: str
    role: Literal["reference", "measurement", "feedforward"]


@dataclass(frozen=True)
class Realization:
    """The names of inputs, states and outputs are those of the `Program` that computes it.

    The inputs are the references, the measurements, then any feed-forward inputs.
    """

    structure: str  # such as "PI" or "delta operator, modal"
    inputs: tuple[Input, ...]
    states: tuple[str, ...]
    outputs: tuple[str, ...]
    rows: tuple[Row, ...]

    @property
    def measurements(self) -> list[str]:
        """The names of the inputs that are fed back."""
        return [x.name for x in self.inputs if x.role == "measurement"]

    def coefficients(self) -> Iterator[tuple[Row, Term]]:
        """The terms that the box is on."""
        return ((row, term) for row in self.rows for term in row.terms if not term.exact)

    def with_gains(self, gain_of: Callable[[Term], Fraction]) -> "Realization":
        """The same structure, with the gain that this function gives for each term."""
        rows = (
            Row(x.target, tuple(replace(t, gain=gain_of(t)) for t in x.terms)) for x in self.rows
        )
        return replace(self, rows=tuple(rows))

    def forms(self) -> Mapping[str, Form]:
        """Each row's target as an exact combination of the inputs and states."""
        leaves = [f"in.{x.name}" for x in self.inputs] + [f"state.{x}" for x in self.states]
        known = {leaf: {leaf: Fraction(1)} for leaf in leaves}
        for row in self.rows:
            total: Form = {}
            for term in row.terms:
                for leaf, weight in known[term.source].items():
                    total[leaf] = total.get(leaf, Fraction(0)) + term.gain * weight
            known[row.target] = {leaf: weight for leaf, weight in total.items() if weight}
        return {row.target: known[row.target] for row in self.rows}
