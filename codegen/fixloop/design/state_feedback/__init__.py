"""Pole placement, least gain, LQ, deadbeat and observers. Every gain is for u = -K x."""

from fixloop.design.controller import Method

_METHODS = {
    "place": ("placement:design_placement", {"poles", "poles_in"}),
    "min-gain": ("placement:design_least_gain", {"poles", "poles_in", "method"}),
    "lq": ("lq:design", {"Q", "R", "zones", "follow"}),
    "lq-shift": ("lq_shift:design", {"Q", "R", "shifts"}),
    "deadbeat": ("deadbeat:design", set()),
    "lq-deadbeat": ("deadbeat:design", set()),
}
_PID_KEYS = frozenset({"poles", "poles_in", "setpoint_weight", "delta_set"})

STATE_FEEDBACK = (
    *(
        Method(
            "state-feedback",
            objective,
            f"{__name__}.{module}",
            frozenset({"integral", "predictor", "delta_set", *keys}),
        )
        for objective, (module, keys) in _METHODS.items()
    ),
    Method("pi", "place", "fixloop.design.structured.pid_placement:design", _PID_KEYS),
    Method("pi", "min-gain", "fixloop.design.structured.pid_placement:design", _PID_KEYS),
    Method(
        "pid",
        "place",
        "fixloop.design.structured.pid_placement:design",
        _PID_KEYS | {"filter_time"},
    ),
)
