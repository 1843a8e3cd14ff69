"""Every design method, and which of them a spec's [controller] asks for.

A method is named here and never imported, since solvers load slowly and `verify` needs none.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pkgutil import resolve_name
from typing import Annotated, Any, Literal

from pydantic import Field, create_model

from fixloop import InputError
from fixloop.spec.controller import Options
from fixloop.spec.read import Faults, advise_choice, validate
from fixloop.spec.section import descriptions


@dataclass(frozen=True)
class Method:
    """A way to design a controller, as the keys `structure` and `objective` name it.

    The function is `design(problem, options) -> Iterable[Controller]`. It gives its best controller
    first, and may lazily give safer ones, which are asked for only if the earlier ones do not
    certify. With none to give, it raises `Refusal`.
    """

    structure: str
    objective: str | None
    function: str  # "module:name", under fixloop.design
    options_name: str  # its class of options, in the package or the module of the function

    @property
    def options(self) -> type[Options]:
        """The keys of [controller] that it reads. They are also its schema and its reference."""
        package = self.function.partition(":")[0].partition(".")[0]
        options: type[Options] = resolve_name(f"fixloop.design.{package}:{self.options_name}")
        return options


_STATE = "state-feedback"
_TF = "transfer-function"

# With no objective, a spec gets the first method of its structure that reads every key.
METHODS = (
    Method("pi", "hinf", "structured.tuning:design", "PiHinfOptions"),
    Method("pi", "h2", "structured.tuning:design", "PiH2Options"),
    Method("pi", "iae", "structured.tuning:design", "PiIaeOptions"),
    Method("pi", "place", "structured.pid_placement:design", "PiPlacementOptions"),
    Method("pi", "min-gain", "structured.pid_placement:design", "PiPlacementOptions"),
    Method("pid", "hinf", "structured.tuning:design", "PidHinfOptions"),
    Method("pid", "h2", "structured.tuning:design", "PidH2Options"),
    Method("pid", "iae", "structured.tuning:design", "PidIaeOptions"),
    Method("pid", "place", "structured.pid_placement:design", "PidPlacementOptions"),
    Method(_STATE, "hinf", "structured.tuning:design", "StaticHinfOptions"),
    Method(_STATE, "h2", "structured.tuning:design", "StaticH2Options"),
    Method(_STATE, "iae", "structured.tuning:design", "StaticIaeOptions"),
    Method(_STATE, "place", "state_feedback.placement:design_placement", "PlacementOptions"),
    Method(_STATE, "min-gain", "state_feedback.placement:design_least_gain", "LeastGainOptions"),
    Method(_STATE, "lq", "state_feedback.lq:design", "LqOptions"),
    Method(_STATE, "lq-shift", "state_feedback.lq_shift:design", "LqShiftOptions"),
    Method(_STATE, "deadbeat", "state_feedback.placement:design_deadbeat", "DeadbeatOptions"),
    Method(_STATE, "lq-deadbeat", "state_feedback.placement:design_deadbeat", "DeadbeatOptions"),
    Method("output-feedback", "hinf", "output_feedback.tuning:design", "OutputFeedbackOptions"),
    Method("output-feedback", "iae", "output_feedback.tuning:design", "OutputIaeOptions"),
    Method(_TF, "place", "polynomial.placement:design_placement", "PoleSetOptions"),
    Method(_TF, "fixed-order", "polynomial.placement:design_fixed_order", "FixedOrderOptions"),
    Method(_TF, "shape", "polynomial.time_bounds:design_shape", "ShapeOptions"),
    Method(_TF, "input-limits", "polynomial.time_bounds:design_input_limits", "InputLimitsOptions"),
    Method(_TF, "robust", "polynomial.optimal:design_robust", "RobustOptions"),
    Method(_TF, "h2", "polynomial.optimal:design_h2", "ChannelOptions"),
    Method(_TF, "l1", "polynomial.optimal:design_l1", "L1Options"),
    Method(_TF, "youla", "polynomial.youla:design", "YoulaOptions"),
    Method(_TF, "deadbeat", "polynomial.placement:design_deadbeat", "InternalModelOptions"),
    Method(_TF, "hinf", "output_feedback.tuning:design", "OutputFeedbackOptions"),
    Method("given", None, "given.controller:design", "GivenOptions"),
)
_STRUCTURES = tuple(dict.fromkeys(method.structure for method in METHODS))

# With these objectives, an output feedback is a method of another structure. A state feedback then
# gets an observer.
OUTPUT_FEEDBACK_BY = {
    **dict.fromkeys(("h2", "lq", "min-gain"), _STATE),
    **dict.fromkeys(("place", "deadbeat", "l1"), _TF),
}


def read_options(table: Any) -> Options:
    """A [controller] table in the class of its method, or an InputError with every fault in it."""
    with suppress(InputError):  # with no fault, as a rule no other method need be loaded
        if _names_structure(table) and not _unread_keys(table, method_for(table)):
            return _validate_own_keys(table)
    with Faults() as faults:
        with faults.noted():
            validate(every_key(), table, "controller")
        if _names_structure(table):
            with faults.noted():
                _note_unread_keys(table, faults)
                options = _validate_own_keys(table)
    return options


def method_for(table: Mapping[str, Any]) -> Method:
    """The method that a [controller] table names or, of several, that which suits its keys best."""
    named = _named_methods(table["structure"], table.get("objective"))
    exact = next((method for method in named if not _unread_keys(table, method)), None)
    return exact or min(named, key=lambda method: len(_unread_keys(table, method)))


def with_default_objective(options: Options, has_requirements: bool) -> Options:
    """With the objective "iae", if they have none and all their keys suit it.

    That is for a PI or PID and, if there are requirements, for whatever else has integral action.
    """
    table = options.stated() | {"objective": "iae"}
    is_offered = any((x.structure, x.objective) == (options.structure, "iae") for x in METHODS)
    integrates = options.structure in ("pi", "pid") or (has_requirements and table.get("integral"))
    if options.objective or "method" in table or not (is_offered and integrates):
        return options
    return options if _unread_keys(table, method_for(table)) else read_options(table)


@cache
def every_key() -> type[Options]:
    """A [controller] section with the keys of all the methods, as editors are told of it."""
    keys: dict[str, Any] = {}
    for options in dict.fromkeys(method.options for method in METHODS):
        for key, words in descriptions(options).items():
            field = options.model_fields[key]
            annotation: Any = Annotated[field.rebuild_annotation(), Field(description=words)]
            keys[key] = annotation, field.default
    structure = descriptions(Options)["structure"]
    keys["structure"] = Literal[_STRUCTURES], Field(description=structure)
    return create_model("ControllerSection", __base__=Options, __doc__=Options.__doc__, **keys)


def _names_structure(table: Any) -> bool:
    is_table = isinstance(table, Mapping) and isinstance(table.get("objective") or "", str)
    return is_table and table.get("structure") in _STRUCTURES


def _validate_own_keys(table: Mapping[str, Any]) -> Options:
    options = method_for(table).options
    own = {key: value for key, value in table.items() if key in options.model_fields}
    return validate(options, own, "controller")


def _named_methods(structure: str, objective: str | None) -> list[Method]:
    if structure == "output-feedback":
        structure = OUTPUT_FEEDBACK_BY.get(objective or "", structure)
    offered = [method for method in METHODS if method.structure == structure]
    named = [method for method in offered if objective in (None, method.objective)]
    if not named:
        objectives = [method.objective for method in offered if method.objective]
        if structure == "output-feedback":
            objectives += OUTPUT_FEEDBACK_BY
        remedy = advise_choice(str(objective), objectives) if objectives else "Remove it"
        cause = f'structure "{structure}" has no objective {objective!r}'
        raise InputError("controller.objective", cause, remedy)
    return named


def _unread_keys(table: Mapping[str, Any], method: Method) -> list[str]:
    """Another method's key is harmless at its default value, and is not counted then."""
    keys = set(method.options.model_fields)
    has_observer = table.get("observer") or table["structure"] != method.structure
    if "poles" not in keys and not has_observer:
        keys.discard("poles_in")  # it would be about nothing
    return [key for key in table if key not in keys and not _is_default(key, table[key])]


def _is_default(key: str, value: Any) -> bool:
    field = every_key().model_fields.get(key)
    return field is not None and field.default == value


def _note_unread_keys(table: Mapping[str, Any], faults: Faults) -> None:
    known = {key: x for key, x in table.items() if key in every_key().model_fields}
    method = method_for(known)
    named = _named_methods(known["structure"], known.get("objective"))
    aim = f' with objective "{method.objective}"' if method.objective else ""
    for key in _unread_keys(known, method):
        if any(key not in _unread_keys(known, other) for other in named):
            cause = f'"{method.objective}" suits the other keys, but does not read {key}'
            faults.add("controller.objective", cause, "Choose one, and keep only its keys")
        else:
            cause = f'structure "{method.structure}"{aim} does not use this key'
            faults.add(f"controller.{key}", cause, "Remove it, or choose another method")
