"""The proved margins in words. Like `claims`, it is loaded by `verify`, and reads only proofs."""

from collections.abc import Iterator

from fixloop.checker.margins import GAIN, NOISE, PHASE, SENSITIVITY
from fixloop.checker.statement import Obstacle, Proof
from fixloop.report.document import Claim, Figure, capitalize

LINEAR = "the model, the timing, and that nothing saturates"
_NAMES = {
    SENSITIVITY: "peak sensitivity",
    PHASE: "phase margin",
    GAIN: "gain margin",
    NOISE: "noise gain",
}
_CAUSES: dict[Obstacle, str] = {
    "size": "the loop is so large that the search reached its limit of work. A bound in "
    "[requirements] raises that limit",
    "stuck": "the search found no proof near some frequency, as when a pole is very near the unit "
    "circle",
    "rounding": "the proof that was found in floating point did not hold in ball arithmetic",
}


def margin_claims(proof: Proof, subject: str, loop: str) -> Iterator[Claim]:
    """What is proved of the margins, and what is not. `loop` is the loop's name in a drive."""
    bounds = proof.certificate.margins
    if bounds is None:
        return
    for key, name in _NAMES.items():
        title = capitalize(f"{name}, {loop} loop" if loop else name)
        if key in bounds:
            statement, value = _wording(proof, key, bounds[key])
            figure = Figure(title, value, "proved")
            yield Claim("proved", subject, capitalize(name), statement, LINEAR, figure)
        elif key != NOISE:  # which is tried only if it is required
            obstacle = proof.margins.left_out.get(key) if proof.margins else None
            cause = _CAUSES[obstacle] if obstacle else "the proof has no witness for it"
            figure = Figure(title, "no bound", "not proved")
            statement = f"No bound is claimed: {cause}."
            yield Claim("not proved", subject, capitalize(name), statement, figure=figure)


def _wording(proof: Proof, key: str, bound: float | None) -> tuple[str, str]:
    """The statement, and the figure. A bound is never rounded, so that it stays one."""
    is_single = len(proof.statement.ideal.outputs) == 1
    place = "Throughout that box" + (
        "" if is_single else ", at each actuator with the others closed"
    )
    if bound is None:
        return f"{place}, the loop gain never crosses 1, so it has no limit.", "unlimited"
    size = repr(bound).removesuffix(".0")
    if key == PHASE:
        return f"{place}, at least {size}° at every crossover, for lead and lag.", f"≥ {size}°"
    if key == GAIN:
        return f"{place}, at least {size} dB, upward and downward.", f"≥ {size} dB"
    if key == SENSITIVITY:
        return f"{place}, at most {size} at the plant's input.", f"≤ {size}"
    path = "from any one measurement to any one actuator, in their units"
    return f"Throughout that box, at most {size} {path}.", f"≤ {size}"
