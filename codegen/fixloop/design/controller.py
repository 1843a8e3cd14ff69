"""How a design method makes itself known."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pkgutil import resolve_name

from fixloop.lti import Json
from fixloop.lti.laws import Law
from fixloop.lti.systems import StateSpace
from fixloop.region import Zone
from fixloop.requirements import Metric
from fixloop.spec.problem import Problem


@dataclass(frozen=True, eq=False)
class Controller:
    """A law and what its method knows about it."""

    law: Law
    gamma: float | None = None  # the cost that the method guarantees or expects
    facts: Mapping[str, Json] = field(default_factory=dict)  # added to "design" in the result
    zones: tuple[Zone, ...] = ()  # regions of single poles, for the certificate to keep
    tighten: bool = False  # also prove the smallest disc about z = 0 that holds the poles
    # Measures the method's promises on the rounded controller, from (r, y) to u.
    promises: Callable[[StateSpace], Sequence[Metric]] | None = None
    drawings: Callable[[], Mapping[str, str]] | None = None  # SVG text, by file name


@dataclass(frozen=True)
class Method:
    """A row of a family's `METHODS`. With no objective, the first that reads every key is used.

    `module` has `design(problem) -> Iterable[Controller]`. It gives its best controller first, and
    may lazily give safer ones, which are asked for only if the earlier ones do not certify. With
    none to give it raises `Refusal`. The module is named, not imported: solvers load slowly.
    """

    structure: str
    objective: str | None
    module: str
    keys: frozenset[str] = frozenset()  # the [controller] keys it reads, beyond the common ones

    def load(self) -> Callable[[Problem], Iterable[Controller]]:
        design: Callable[[Problem], Iterable[Controller]] = resolve_name(self.module)
        return design
