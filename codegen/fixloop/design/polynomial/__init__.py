"""Transfer-function controllers from the Youla-Kučera parametrization."""

from fixloop.design.controller import Method

_INTERNAL_MODEL = frozenset({"integral", "track", "reject", "reject_hz"})
_POLES = frozenset({"poles", "poles_in"})
_SHAPE = frozenset({"overshoot_percent", "undershoot_percent", "step", "control_limit"})
_PLACES = {
    "place": "placement:design_placement",
    "fixed-order": "placement:design_fixed_order",
    "deadbeat": "placement:design_deadbeat",
    "shape": "time_bounds:design_shape",
    "input-limits": "time_bounds:design_input_limits",
    "robust": "optimal:design_robust",
    "h2": "optimal:design_h2",
    "l1": "optimal:design_l1",
    "youla": "youla:design",
}


def _method(objective: str, keys: frozenset[str] | set[str]) -> Method:
    module = f"{__name__}.{_PLACES[objective]}"
    return Method("transfer-function", objective, module, _INTERNAL_MODEL | keys)


METHODS = (
    _method("place", _POLES),
    _method("fixed-order", _POLES | {"order"}),
    _method("shape", _POLES | _SHAPE | {"order"}),
    _method("input-limits", _POLES | {"initial_states", "control_limit", "order"}),
    _method("robust", {"weight", "delay_range"}),
    _method("h2", {"channel", "weight"}),
    _method("l1", {"channel", "weight", "order"}),
    _method("youla", _POLES | {"parameter"}),
    _method("deadbeat", set()),
)
