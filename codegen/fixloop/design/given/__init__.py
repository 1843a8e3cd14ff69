"""Controllers that the user brings."""

from fixloop.design.controller import Method

_SAMPLED = ("period", "discretization", "prewarp")

# Each way to state a controller: the keys that name it, and those that may go with them.
FORMS = {
    "PID gains": (("kp", "ki", "kd"), ("filter_time", "setpoint_weight")),
    "state feedback": (("K",), ("integral",)),
    "a transfer function": (("num", "den"), _SAMPLED),
    "matrices": (("A", "B", "C", "D"), _SAMPLED),
}
KEYS = frozenset(key for naming, others in FORMS.values() for key in (*naming, *others))

METHODS = (Method("given", None, "fixloop.design.given.controller:design", KEYS),)
