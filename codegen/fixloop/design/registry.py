"""Every design method, and which of them a spec's [controller] asks for.

A method is named here and never imported, since solvers load slowly and `verify` needs none.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from fixloop import InputError
from fixloop.spec.controller import Options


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
        home = self.function.partition(":")[0].partition(".")[0]
        options: type[Options] = resolve_name(f"fixloop.design.{home}:{self.options_name}")
        return options


# With no objective, a spec gets the first method of its structure that reads every key.
METHODS = (
    Method("pi", "hinf", "structured.tuning:design", "PiHinfOptions"),
    Method("pi", "h2", "structured.tuning:design", "PiH2Options"),
    Method("pi", "place", "structured.pid_placement:design", "PiPlacementOptions"),
    Method("pi", "min-gain", "structured.pid_placement:design", "PiPlacementOptions"),
    Method("pid", "hinf", "structured.tuning:design", "PidHinfOptions"),
    Method("pid", "h2", "structured.tuning:design", "PidH2Options"),
    Method("pid", "place", "structured.pid_placement:design", "PidPlacementOptions"),
    Method("state-feedback", "hinf", "structured.tuning:design", "StaticHinfOptions"),
    Method("state-feedback", "h2", "structured.tuning:design", "StaticH2Options"),
    Method(
        "state-feedback", "place", "state_feedback.placement:design_placement", "PlacementOptions"
    ),
    Method(
        "state-feedback",
        "min-gain",
        "state_feedback.placement:design_least_gain",
        "LeastGainOptions",
    ),
    Method("state-feedback", "lq", "state_feedback.lq:design", "LqOptions"),
    Method("state-feedback", "lq-shift", "state_feedback.lq_shift:design", "LqShiftOptions"),
    Method("state-feedback", "deadbeat", "state_feedback.deadbeat:design", "DeadbeatOptions"),
    Method("state-feedback", "lq-deadbeat", "state_feedback.deadbeat:design", "DeadbeatOptions"),
    Method("output-feedback", "hinf", "output_feedback.tuning:design", "OutputFeedbackOptions"),
    Method("transfer-function", "place", "polynomial.placement:design_placement", "PoleSetOptions"),
    Method(
        "transfer-function",
        "fixed-order",
        "polynomial.placement:design_fixed_order",
        "FixedOrderOptions",
    ),
    Method("transfer-function", "shape", "polynomial.time_bounds:design_shape", "ShapeOptions"),
    Method(
        "transfer-function",
        "input-limits",
        "polynomial.time_bounds:design_input_limits",
        "InputLimitsOptions",
    ),
    Method("transfer-function", "robust", "polynomial.optimal:design_robust", "RobustOptions"),
    Method("transfer-function", "h2", "polynomial.optimal:design_h2", "ChannelOptions"),
    Method("transfer-function", "l1", "polynomial.optimal:design_l1", "L1Options"),
    Method("transfer-function", "youla", "polynomial.youla:design", "YoulaOptions"),
    Method(
        "transfer-function",
        "deadbeat",
        "polynomial.placement:design_deadbeat",
        "InternalModelOptions",
    ),
    Method("transfer-function", "hinf", "output_feedback.tuning:design", "OutputFeedbackOptions"),
    Method("given", None, "given.controller:design", "GivenOptions"),
)

# With these objectives, an output feedback is a method of another structure. A state feedback then
# gets an observer.
OUTPUT_FEEDBACK_BY = {
    "h2": "state-feedback",
    "lq": "state-feedback",
    "min-gain": "state-feedback",
    "place": "transfer-function",
    "deadbeat": "transfer-function",
    "l1": "transfer-function",
}


def method_for(table: Mapping[str, Any]) -> Method:
    """The method that a [controller] table asks for. Raises InputError if it names none."""
    named = _named_methods(table["structure"], table.get("objective"))
    for method in named:
        if not unread_keys(table, method):
            return method
    method = min(named, key=lambda method: len(unread_keys(table, method)))
    key = unread_keys(table, method)[0]
    if any(key in other.options.model_fields for other in named):
        cause = f'"{method.objective}" suits the other keys, but does not read {key}'
        raise InputError("controller.objective", cause, "Choose one, and keep only its keys")
    aim = f' with objective "{method.objective}"' if method.objective else ""
    cause = f'structure "{method.structure}"{aim} does not use this key'
    raise InputError(f"controller.{key}", cause, "Remove it, or choose another method")


def _named_methods(structure: str, objective: str | None) -> list[Method]:
    if structure == "output-feedback":
        structure = OUTPUT_FEEDBACK_BY.get(objective or "", structure)
    offered = [method for method in METHODS if method.structure == structure]
    named = [method for method in offered if objective in (None, method.objective)]
    if not named:
        objectives = [method.objective for method in offered if method.objective]
        if structure == "output-feedback":
            objectives += OUTPUT_FEEDBACK_BY
        names = ", ".join(f'"{objective}"' for objective in objectives)
        cause = f'structure "{structure}" has no objective {objective!r}'
        raise InputError("controller.objective", cause, f"Use {names}" if names else "Remove it")
    return named


def unread_keys(table: Mapping[str, Any], method: Method) -> list[str]:
    """The keys that this method does not read. Another's key is harmless at its default value."""
    others = [key for key in table if key not in method.options.model_fields]
    return [key for key in others if not _is_default(key, table[key])]


def _is_default(key: str, value: Any) -> bool:
    fields = (method.options.model_fields.get(key) for method in METHODS)
    return any(field is not None and field.default == value for field in fields)
