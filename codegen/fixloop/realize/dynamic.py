"""A linear controller's matrices as a `Network`, with the size that each state must hold.

A dynamic controller comes in coordinates that `forms` has chosen:

    u = C x + D v,      x⁺ = A x + B v + L (limited u - u),      v = (r, y).

A state feedback keeps the gains that were designed. Its states are the integrals q of the errors,
and the outputs p that are still in transit to the plant:

    u = Kr r - K y - Ki q - Kd p,      q⁺ = q - h (r - tracked y) + tracking (limited u - u).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from fixloop import Refusal
from fixloop.ir.realization import Row, Term
from fixloop.lti import Matrix, Vector
from fixloop.lti.laws import StateFeedback
from fixloop.lti.numerics import off_diagonal
from fixloop.realize import forms
from fixloop.realize.forms import ROUNDING_NOISE, StateSpaceForm
from fixloop.realize.network import Network, NetworkState
from fixloop.realize.ports import Ports, exact_term
from fixloop.realize.scales import NominalLoop, state_sizes

_MOST_GROWTH = 256  # of an integrator's range for a bumpless start: eight bits of its precision
# The reference reaches the output mostly through the integral, so that tracking can be brisk.
_TRACKING_SPEED = 4.0
_MOST_HEADROOM = 16  # times the limits: four more bits in a past output
_NO_TRACKING = 1e-12  # what the rounding of doubles leaves of a zero in a pseudo-inverse


def dynamic_network(structure: str, law: StateSpaceForm, most: Vector | float) -> Network:
    """A diagonal entry of A near ±1 becomes that exact value and a small gain beside it.

    A state holds all that it can reach, or `most` if that is less.
    """
    ports = law.ports
    sizes, integrals = state_sizes(law, law.L, ports), forms.integrating_rows(law.A)
    sizes[integrals] = _takeover_sizes(law, sizes)[integrals]
    sizes = np.minimum(sizes, most)
    states = tuple(_state(law.A, i, size, i in integrals) for i, size in enumerate(sizes))
    sources = [x.source for x in states] + ports.errors
    sources += [x.source for x in (*ports.references, *ports.measurements)]
    spans = np.r_[sizes, ports.sizes[: len(ports.references)], ports.sizes]
    units = [forms.nearest_unit(x) for x in np.diag(law.A)]
    outputs = _prune(np.hstack([law.C, forms.through_errors(law.D, ports)]), spans)
    updates = _prune(np.hstack([law.A - np.diag(units), forms.through_errors(law.B, ports)]), spans)
    rows = [Row(x.target, _terms(outputs, i, sources, "CD")) for i, x in enumerate(ports.actuators)]
    for i, unit in enumerate(units):
        own = (exact_term(sources[i], unit),) if unit else ()
        rows.append(Row(f"next.x{i}", own + _terms(updates, i, sources, "AB")))
    tracking = np.where(np.abs(law.L) * ports.limits > ROUNDING_NOISE * sizes[:, None], law.L, 0.0)
    return Network(structure, ports, states, tuple(rows), tracking)


def fed_by_output(canonical: Network) -> Network:
    """A one-output canonical form whose recursion reads the output, in place of the first state.

    Its gains are then the coefficients of the numerator and the denominator. Otherwise a zero is
    the small difference of two gains, as in a lead, and a box on those moves it far.

    From u = x₀ + D v, each term a x₀ becomes a u - a D v.
    """
    output, *updates = canonical.rows
    first, *direct = output.terms
    tracking = canonical.tracking.copy()
    for i, row in enumerate(updates):
        back = next((x for x in row.terms if x.source == first.source and not x.exact), None)
        if back is None:
            continue
        terms = {x.source: x for x in row.terms if x.source != first.source}
        for x in direct:
            old = terms.pop(x.source, Term(x.source, Fraction(0)))
            if abs(gain := old.gain - back.gain * x.gain) > ROUNDING_NOISE * abs(old.gain):
                label = x.label.replace("D[0", f"B[{i}")
                terms[x.source] = Term(x.source, Fraction(float(gain)), label=label)
        own = (x for x in row.terms if x.source == first.source and x.exact)
        updates[i] = Row(row.target, (*own, replace(back, source=output.target), *terms.values()))
        tracking[i] -= float(back.gain)  # the output that it reads is the limited one
    structure = f"{canonical.structure}, fed by its output"
    return replace(canonical, structure=structure, rows=(output, *updates), tracking=tracking)


def _takeover_sizes(law: StateSpaceForm, sizes: Vector) -> Vector:
    """What each state needs by itself to hold an output still against the direct gain.

    That is the largest (|D| ranges + limits)/|C| over the outputs.
    """
    wanted = np.abs(law.D[:, len(law.ports.references) :]) @ law.ports.ranges + law.ports.limits
    effect = (np.abs(law.C) / wanted[:, None]).max(axis=0)
    is_direct = effect * sizes > 1 / _MOST_GROWTH
    needed = np.divide(1, effect, out=sizes.copy(), where=is_direct)
    return np.asarray(np.maximum(sizes, needed), np.float64)


def coupled_states(A: Matrix) -> Vector:
    """For each state, the number of others that it reads or is read by."""
    return np.asarray(np.count_nonzero(off_diagonal(abs(A) + abs(A.T)), axis=1))


def _prune(gains: Matrix, spans: Vector) -> Matrix:
    """Without the gains that only the rounding of doubles has made."""
    effect = np.abs(gains) * spans
    largest = effect.max(axis=1, keepdims=True, initial=0.0)
    return np.where(effect > ROUNDING_NOISE * largest, gains, 0.0)


def _terms(gains: Matrix, row: int, sources: Sequence[str], letters: str) -> tuple[Term, ...]:
    """One row of [A B] or [C D], which `letters` name. ±1 to or from a state is structural."""
    terms = []
    for column, (source, gain) in enumerate(zip(sources, gains[row].tolist(), strict=True)):
        on_input = f"{letters[1]}[{row},{source.removeprefix('in.')}]"
        label = f"{letters[0]}[{row},{column}]" if source.startswith("state.") else on_input
        if abs(abs(gain) - 1) < ROUNDING_NOISE and not label.startswith("D"):
            terms.append(Term(source, Fraction(round(gain)), exact=True, label=label))
        elif gain:
            terms.append(Term(source, Fraction(gain), label=label))
    return tuple(terms)


def _state(A: Matrix, index: int, size: float, integrates: bool) -> NetworkState:
    mode = "" if coupled_states(A)[index] else f"The mode at z = {A[index, index]:.9g}"
    return NetworkState(f"x{index}", size, "An integrator" if integrates else mode, integrates)


def state_feedback_network(law: StateFeedback, loop: NominalLoop, period: float) -> Network:
    """The integrals come first, then the past outputs, the oldest first. `period` is h, in s."""
    ports, m = loop.ports, len(law.K)
    Ki, Kd, Kr = (np.zeros((m, 0)) if x is None else x for x in (law.Ki, law.Kd, law.Kr))
    sums, pending = Ki.shape[1], Kd.shape[1]
    tracking = np.vstack([_tracking(Ki, loop), np.zeros((pending, m))])
    limited = tracking + np.eye(sums + pending, m, m - sums - pending) * (pending > 0)
    sizes = state_sizes(loop.law, limited, ports)
    states, updates = [], list[tuple[Term, ...]]()
    for error, size in zip(ports.errors[:sums], sizes, strict=False):
        name = error.replace("_error", "_integral")
        states.append(NetworkState(name, size, f"The integral of -{error}", integrates=True))
        updates.append((exact_term(states[-1].source), exact_term(error, -period)))
    headroom = 1 if sums else _takeover_headroom(np.hstack([Kr, law.K]), Kd, ports)
    for k in range(pending):
        port, age = ports.outputs[k % m], pending // m - k // m
        comment = f"{port.name}, {age} sample{'s' * (age > 1)} ago"
        name, size = f"{port.name}_past{age}", headroom * ports.limits[k % m]
        states.append(NetworkState(name, size, comment, unit=port.unit, headroom=headroom))
        newer = f"state.{port.name}_past{age - 1}" if age > 1 else f"out.{port.name}"
        updates.append((exact_term(newer),))
    gains = {"Kr": Kr, "-K": -law.K, "-Ki": -Ki, "-Kd": -Kd}
    sources = [x.source for x in (*ports.references[: Kr.shape[1]], *ports.measurements)]
    sources += [x.source for x in states]
    rows = []
    for i, actuator in enumerate(ports.actuators):
        row = {f"{key}[{i},{j}]": x for key in gains for j, x in enumerate(gains[key][i])}
        terms = (Term(x, Fraction(row[k]), label=k) for x, k in zip(sources, row, strict=True))
        rows.append(Row(actuator.target, tuple(x for x in terms if x.gain)))
    rows += [Row(f"next.{x.name}", terms) for x, terms in zip(states, updates, strict=True)]
    structure = "state feedback with integral action" if sums else "state feedback"
    return Network(structure, ports, tuple(states), tuple(rows), tracking)


def _takeover_headroom(direct: Matrix, Kd: Matrix, ports: Ports) -> int:
    """How many times the limits the past outputs must hold, for `start` to match any output.

    With no integrator they are all that it can set: Kd p = Kr r - K x - u. Where they are too weak
    for that, they keep to the limits.
    """
    wanted = 1 + abs(direct) @ ports.sizes / ports.limits
    effect = Kd * np.resize(ports.limits, Kd.shape[1]) / ports.limits[:, None]
    if not Kd.size or np.linalg.matrix_rank(effect) < len(effect):
        return 1
    headroom = math.ceil((abs(np.linalg.pinv(effect)) @ wanted).max())
    fits_a_word = headroom * max(x.value.bound for x in ports.actuators) < 2**31
    return headroom if headroom <= _MOST_HEADROOM and fits_a_word else 1


def _tracking(Ki: Matrix, loop: NominalLoop) -> Matrix:
    """Back-calculation: the integrals give back a share of what the limits cut off.

    tracking = -share · Ki⁺, with Ki scaled by the limits and to columns of length 1.
    """
    if not Ki.size:
        return Ki.T
    limits = loop.ports.limits
    effect = Ki / limits[:, None]
    lengths = np.linalg.norm(effect, axis=0)
    if not lengths.all() or np.linalg.matrix_rank(effect / lengths) < Ki.shape[1]:
        raise Refusal(
            "An integrator has no effect of its own on the actuators, so its pole stays at z = 1. "
            "Track no more outputs than there are actuators, and give each integral a gain."
        )
    share = min(1.0, _TRACKING_SPEED * float(np.median(loop.rates()[: Ki.shape[1]])))
    inverse = np.linalg.pinv(effect / lengths)
    inverse[np.abs(inverse) < _NO_TRACKING] = 0
    return np.asarray(-share * inverse / lengths[:, None] / limits, np.float64)
