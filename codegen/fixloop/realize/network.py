"""A linear controller as sums in physical units, ready to be given formats.

An exact term has a structural gain, such as the 1 of an integrator, which the C must keep as it is.
The certificate's box is on the gains of all other terms.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from fixloop.ir.realization import Row
from fixloop.lti import Matrix
from fixloop.realize.ports import Ports


@dataclass(frozen=True)
class NetworkState:
    """A state of the controller."""

    name: str
    size: float  # the largest value that it must hold, in physical units
    comment: str
    integrates: bool = False
    unit: str = ""
    headroom: int = 1  # if it only delays a signal: how many times that signal's range it holds

    @property
    def source(self) -> str:
        """The name by which rows read it."""
        return f"state.{self.name}"


@dataclass(frozen=True, eq=False)
class Network:
    """The rows are the outputs, then the next states. They may read states and `ports.values`.

    An exact term that the formats cannot keep exact joins the box.
    """

    structure: str
    ports: Ports
    states: tuple[NetworkState, ...]
    rows: tuple[Row, ...]
    tracking: Matrix  # tracking · (limited u - u) is added to the next states


def source_name(target: str) -> str:
    """The name by which later rows, or the next step, read a row's result."""
    return target.replace("next.", "state.", 1) if target.startswith("next.") else target


def delay_origins(rows: Iterable[Row]) -> dict[str, str]:
    """Each state of a delay line, with the signal at the start of that line."""
    copies = (x for x in rows if len(x.terms) == 1 and x.terms[0].exact and x.terms[0].gain == 1)
    updates = (x for x in copies if x.target.startswith("next."))
    sources = {source_name(x.target): x.terms[0].source for x in updates}
    for _ in range(len(sources).bit_length()):  # each pass doubles the length that is followed
        sources = {state: sources.get(source, source) for state, source in sources.items()}
    return sources
