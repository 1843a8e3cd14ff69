"""Robust pole placement: analysis, and full-order output feedback."""

from fixloop.design.controller import Method

_WEIGHTS = {"error_weight", "control_weight", "integral_weight"}
_KEYS = frozenset({"method", "integral", "tracked", *_WEIGHTS})

OUTPUT_FEEDBACK = tuple(
    Method(structure, "hinf", "fixloop.design.output_feedback.tuning:design", _KEYS)
    for structure in ("output-feedback", "transfer-function")
)
