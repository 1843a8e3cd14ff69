"""A quick look at the poles, at some corners of the box and of an uncertain plant.

It picks among a method's gains and words a refusal. The certificate gives the proof.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fixloop import InputError, Refusal
from fixloop.lti import ComplexArray
from fixloop.lti.laws import Law, feedback
from fixloop.lti.poles import format_pole, format_poles, require_conjugates, require_stable
from fixloop.lti.systems import from_s_plane
from fixloop.region import FastPoles, Region, Zone
from fixloop.spec.problem import Problem


def requested_poles(
    problem: Problem, pairs: Sequence[Sequence[float]], plane: str | None, key: str
) -> ComplexArray:
    """A spec's poles as eigenvalues of the loop: in z if it is sampled."""
    poles = np.array([complex(*pair) for pair in pairs], dtype=np.complex128)
    require_conjugates(poles, key)
    period = problem.period
    if not _in_z(problem, poles, plane):
        require_stable(poles, period, key)
        return from_s_plane(poles, period)
    if period is None:
        raise InputError("controller.poles_in", "the loop is continuous", "Add [sampling]")
    if (abs(poles) >= 1).any():
        cause = f"the {format_poles(poles[abs(poles) >= 1])} would make the loop unstable"
        raise InputError(key, cause, "Poles in z must lie inside the unit circle")
    return poles


def _in_z(problem: Problem, poles: ComplexArray, plane: str | None) -> bool:
    if plane is not None:
        return plane == "z"
    stable_only_in_z = (abs(poles) < 1).all() and (poles.real >= 0).any()
    return problem.plant.period is not None and bool(stable_only_in_z)


def require_region(problem: Problem, law: Law, remedy: str) -> None:
    """Refuses a law that misses the region even with exact coefficients, on the nominal plant."""
    plant, own = problem.loop_plant(law.measures_state), feedback(law, problem.period)
    loop = plant.close(own)
    poles = loop.s_poles()
    # A pole that was put on the region's slow edge may come out just beyond it.
    miss = describe_misplaced_poles(poles * (1 + 1e-9), problem.region, problem.fast_poles())
    miss = miss or describe_ringing(problem, law)
    if not loop.is_stable():
        miss = f"the undamped or unstable {format_poles(poles[poles.real >= 0])}"
    if miss:
        if not loop.is_stable() and plant.close(replace(own, C=-own.C, D=-own.D)).is_stable():
            remedy = "The opposite sign would make it stable"
        raise Refusal(f"The loop would have {miss}. {remedy}.")


def describe_misplaced_poles(
    poles: ComplexArray, region: Region, allowed: FastPoles, zones: Sequence[Zone] = ()
) -> str | None:
    """The poles that break a claim, in words; those `allowed` may be outside the region."""
    if not region.holds(poles, allowed):
        outside = poles[region.excess(poles) > 0]
        slow = outside[outside.real >= -allowed.rate_among(poles)]
        named = slow if len(slow) else np.sort(outside)[allowed.count :]
        return f"the {format_poles(named)} outside the region ({region})"
    for zone in zones:
        if (count := (abs(poles - zone.centre) < zone.radius).sum()) != zone.poles:
            return f"{count} poles, not {zone.poles}, in the zone about {format_pole(zone.centre)}"
    return None


def describe_ringing(problem: Problem, law: Law) -> str | None:
    """In words, the nominal loop's poles that ring, and are not the delay's."""
    controller = feedback(law, problem.period)
    own = problem.own_ringing(controller.s_poles(), problem.closed_loop(law).s_poles())
    return f"the {format_poles(own)} outside the region ({problem.region})" if own.size else None
