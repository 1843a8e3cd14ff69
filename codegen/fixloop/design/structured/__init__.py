"""PI, PID and static gains, tuned for a norm over the box of gains."""

from fixloop.design.controller import Method

_COMMON = {"delta_set", "max_effort", "thorough"}
_BY_STRUCTURE = {
    "pi": {"method", "setpoint_weight"},
    "pid": {"filter_time", "setpoint_weight"},
    "state-feedback": {"method", "integral", "pattern", "feedback_from"},
}
_BY_OBJECTIVE = {"hinf": {"max_h2"}, "h2": {"max_hinf"}}

STRUCTURED = tuple(
    Method(
        structure,
        objective,
        "fixloop.design.structured.tuning:design",
        frozenset(_COMMON | keys | bounds),
    )
    for structure, keys in _BY_STRUCTURE.items()
    for objective, bounds in _BY_OBJECTIVE.items()
)
