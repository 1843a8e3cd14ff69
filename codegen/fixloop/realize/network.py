"""A linear controller as sums in physical units, ready to be given formats."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

from fixloop.ir.realization import Row, Term
from fixloop.lti import Matrix
from fixloop.realize.ports import Ports

_ONE = Fraction(1)


@dataclass(frozen=True)
class NetworkState:
    """A state of the controller."""

    name: str
    size: float  # the largest value that it must hold
    comment: str
    integrates: bool = False
    unit: str = ""
    room: int = 1  # if it only delays a signal: how many times that signal's range it holds


@dataclass(frozen=True, eq=False)
class Network:
    """The rows are the outputs, then the next states. Besides inputs and states they may read
    `error_name(reference)`. An exact term that the formats cannot keep exact joins the box.
    """

    structure: str
    memories: tuple[NetworkState, ...]
    rows: tuple[Row, ...]
    tracking: Matrix  # tracking · (limited u - u) is added to the next states


def error_name(ports: Ports, index: int) -> str:
    """The local that holds a reference less the quantity that it is for."""
    return f"{ports.references[index].port.name.replace('_ref', '')}_error"


def exact(source: str, gain: float | Fraction = 1) -> Term:
    return Term(source, Fraction(gain), exact=True)


def boxed(sources: list[str], gains: Matrix, label: str, row: int) -> list[Term]:
    """The terms of one row of a matrix that are not zero."""
    return [
        Term(source, Fraction(float(gain)), label=f"{label}[{row},{column}]")
        for column, (source, gain) in enumerate(zip(sources, gains[row], strict=True))
        if gain
    ]


def read_as(target: str) -> str:
    """The name by which later rows, or the next step, read a row's result."""
    return target.replace("next.", "state.", 1) if target.startswith("next.") else target


def delayed(rows: Iterable[Row]) -> dict[str, str]:
    """Each state of a delay line, with the signal at the start of that line."""
    sources = {
        read_as(row.target): row.terms[0].source
        for row in rows
        if row.target.startswith("next.")
        and [(x.exact, x.gain) for x in row.terms] == [(True, _ONE)]
    }
    for _ in range(len(sources).bit_length()):
        sources = {state: sources.get(source, source) for state, source in sources.items()}
    return sources
