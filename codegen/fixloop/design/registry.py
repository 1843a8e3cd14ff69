"""Picks the method that a spec asks for."""

from collections.abc import Iterator

from fixloop import InputError
from fixloop.design import given, polynomial
from fixloop.design.controller import Controller, Method
from fixloop.design.output_feedback import OUTPUT_FEEDBACK
from fixloop.design.state_feedback import STATE_FEEDBACK
from fixloop.design.structured import STRUCTURED
from fixloop.spec.controller import ControllerSection
from fixloop.spec.problem import Problem

METHODS = STRUCTURED + STATE_FEEDBACK + polynomial.METHODS + OUTPUT_FEEDBACK + given.METHODS
_COMMON_KEYS = {"structure", "objective", "delta", "time_limit", "realization", "adjustable"}

# Objectives for which an output feedback comes from the method of another structure.
_BY_OBSERVER = ("h2", "lq", "min-gain")
_BY_POLYNOMIALS = ("place", "deadbeat", "l1")


def controllers(problem: Problem) -> Iterator[Controller]:
    """The method's controllers for this problem, the best first."""
    problem = resolve_method(problem)
    design = _method_for(problem.options).load()
    if problem.options.observer:
        from fixloop.design.observer.estimator import design_with_observer

        return design_with_observer(problem, design)
    return iter(design(problem))


def resolve_method(problem: Problem) -> Problem:
    """With the structure and the objective of the method that will be used."""
    options = problem.options
    if options.structure == "output-feedback" and options.objective in _BY_OBSERVER:
        observer = options.observer or True
        problem = problem.with_options(structure="state-feedback", observer=observer)
    elif options.structure == "output-feedback" and options.objective in _BY_POLYNOMIALS:
        problem = problem.with_options(structure="transfer-function")
    return problem.with_options(objective=_method_for(problem.options).objective)


def _method_for(options: ControllerSection) -> Method:
    """With no objective, the structure's first method that reads every key."""
    offered = [method for method in METHODS if method.structure == options.structure]
    named = [method for method in offered if options.objective in (None, method.objective)]
    if not named:
        objectives = [method.objective for method in offered if method.objective]
        if options.structure == "output-feedback":
            objectives += _BY_OBSERVER + _BY_POLYNOMIALS
        names = ", ".join(f'"{objective}"' for objective in objectives)
        cause = f'structure "{options.structure}" has no objective {options.objective!r}'
        raise InputError("controller.objective", cause, f"Use {names}" if names else "Remove it")
    method = min(named, key=lambda method: len(_unread(options, method)))
    if unread := _unread(options, method):
        if any(unread[0] in other.keys for other in named):
            cause = f'"{method.objective}" suits the other keys, but does not read {unread[0]}'
            raise InputError("controller.objective", cause, "Choose one, and keep only its keys")
        aim = f' with objective "{method.objective}"' if method.objective else ""
        cause = f'structure "{method.structure}"{aim} does not use this key'
        raise InputError(f"controller.{unread[0]}", cause, "Remove it, or choose another method")
    return method


def _unread(options: ControllerSection, method: Method) -> list[str]:
    keys = _COMMON_KEYS | method.keys
    if method.structure == "state-feedback" and options.observer:
        keys |= {"observer", "poles_in"}
    if method.structure in ("pi", "pid"):
        keys |= {"integral"}  # they have one anyway
    return [key for key in options.model_dump(exclude_defaults=True) if key not in keys]
