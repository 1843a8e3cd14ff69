"""What every design method returns, and the one place from which a method is called.

A method is a function `design(problem, options)` that yields `Controller`s, the best first. The
build takes the first that it can certify, so later ones should give up performance for margin.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pkgutil import resolve_name
from typing import Any, Protocol, TypeAlias

from fixloop.design.observer import ObserverOptions
from fixloop.design.registry import method_for
from fixloop.lti import Json
from fixloop.lti.laws import Law
from fixloop.region import Zone
from fixloop.requirements import Requirement
from fixloop.spec.controller import Options
from fixloop.spec.problem import Problem


class Drawing(Protocol):
    """A picture that explains a design. It is drawn only when a build is written."""

    def svg(self) -> str:
        """The picture, as the text of an SVG file."""


@dataclass(frozen=True, eq=False)
class Controller:
    """A law and what its method knows about it."""

    law: Law
    gamma: float | None = None  # the cost that the method guarantees or expects
    facts: Mapping[str, Json] = field(default_factory=dict)  # added to "design" in the result
    zones: tuple[Zone, ...] = ()  # regions of single poles, for the certificate to keep
    prove_pole_radius: bool = False  # also prove the smallest disc about z = 0 that holds the poles
    requirements: tuple[Requirement, ...] = ()  # measured again on the rounded controller
    drawings: Mapping[str, Drawing] = field(default_factory=dict)  # by file name
    period: float | None = None  # s, of the loop that it is for; None if that is continuous
    names: Mapping[str, Sequence[str]] = field(default_factory=dict)  # "inputs" and "outputs"

    def to_control(self) -> Any:
        """As a `control.StateSpace` from the references, then the measurements, to u."""
        return self.law.system(self.period).to_control(**self.names)


Design: TypeAlias = Callable[[Problem, Any], Iterable[Controller]]  # with its own class of options


def controllers(problem: Problem, options: Options) -> Iterator[Controller]:
    """The controllers of the method that `options` ask for, the best first."""
    method = method_for(options.stated())
    design: Design = resolve_name(f"fixloop.design.{method.function}")
    from_outputs = options.structure != method.structure  # a state feedback must then observe
    if isinstance(options, ObserverOptions) and (options.observer or from_outputs):
        from fixloop.design.observer.estimator import ObserverDesign

        found: Iterable[Controller] = ObserverDesign(problem, options).controllers(design)
    else:
        found = design(problem, options)
    return (replace(each, period=problem.period) for each in found)
