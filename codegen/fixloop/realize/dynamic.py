"""A dynamic controller, in chosen coordinates, as a `Network`.

State feedback, with its integrators and its outputs in transit, as a `Network`.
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
from fixloop.realize.forms import (
    ROUNDING_NOISE,
    StateSpaceForm,
    integrating_rows,
    nearest_unit,
    through_errors,
)
from fixloop.realize.network import Network, NetworkState, boxed, error_name, exact
from fixloop.realize.ports import Ports
from fixloop.realize.scales import NominalLoop, state_sizes

_TAKEOVER_ROOM = 256  # the most that an integrator's range grows for a bumpless start
# The reference reaches the output mostly through the integral, so that tracking can be brisk.
_TRACKING_SPEED = 4.0
_MOST_ROOM = 16  # times the limits: four more bits in a past output


def dynamic_network(
    structure: str, law: StateSpaceForm, ports: Ports, most: Vector | None = None
) -> Network:
    """A diagonal entry of A near ±1 becomes that exact value and a small gain beside it.

    A state holds all that it can reach, or `most` if that is less.
    """
    n, sizes = len(law.A), state_sizes(law.system, law.L, ports)
    integrals = integrating_rows(law.A)
    sizes[integrals] = _takeover_sizes(law, ports, sizes)[integrals]
    sizes = sizes if most is None else np.minimum(sizes, most)
    memories = tuple(
        NetworkState(f"x{i}", size, _role(law.A, i, i in integrals), i in integrals)
        for i, size in enumerate(sizes)
    )
    signals = (*ports.references, *ports.measurements)
    sources = [f"state.{x.name}" for x in memories]
    sources += [error_name(ports, i) for i in range(len(ports.references))]
    sources += [x.source for x in signals]
    spans = np.r_[sizes, [x.size for x in (*ports.references, *signals)]]
    units = [nearest_unit(x) for x in np.diag(law.A)]
    outputs = _pruned(np.hstack([law.C, through_errors(law.D, ports)]), spans)
    updates = _pruned(np.hstack([law.A - np.diag(units), through_errors(law.B, ports)]), spans)
    rows = [
        Row(x.target, _terms(outputs[i], sources, n, f"C[{i},", f"D[{i},"))
        for i, x in enumerate(ports.actuators)
    ]
    for i, unit in enumerate(units):
        own = (exact(sources[i], unit),) if unit else ()
        rows.append(Row(f"next.x{i}", own + _terms(updates[i], sources, n, f"A[{i},", f"B[{i},")))
    effect = np.abs(law.L) * ports.limits
    tracking = np.where(effect > ROUNDING_NOISE * sizes[:, None], law.L, 0.0)
    return Network(structure, memories, tuple(rows), tracking)


def fed_by_output(canonical: Network) -> Network:
    """A one-output canonical form whose recursion reads the output, in place of the first state.

    Its gains are then the coefficients of the numerator and the denominator. Otherwise a zero is
    the small difference of two gains, as in a lead, and a box on those moves it far.
    """
    output, *updates = canonical.rows
    first, *direct = output.terms
    rows, tracking = [output], canonical.tracking.copy()
    for index, row in enumerate(updates):
        back = next((x for x in row.terms if x.source == first.source and not x.exact), None)
        if back is None:
            rows.append(row)
            continue
        terms = {x.source: x for x in row.terms if x.source != first.source}
        for x in direct:
            old = terms.pop(x.source, Term(x.source, Fraction(0)))
            if abs(gain := old.gain - back.gain * x.gain) > ROUNDING_NOISE * abs(old.gain):
                label = x.label.replace("D[0", f"B[{index}")
                terms[x.source] = Term(x.source, Fraction(float(gain)), label=label)
        own = (x for x in row.terms if x.source == first.source and x.exact)
        rows.append(Row(row.target, (*own, replace(back, source=output.target), *terms.values())))
        tracking[index] -= float(back.gain)  # the output that it reads is the limited one
    structure = f"{canonical.structure}, fed by its output"
    return replace(canonical, structure=structure, rows=tuple(rows), tracking=tracking)


def _takeover_sizes(law: StateSpaceForm, ports: Ports, sizes: Vector) -> Vector:
    """What each state needs by itself to hold an output still against the direct gain."""
    wanted = np.abs(law.D[:, len(ports.references) :]) @ ports.ranges + ports.limits
    effect = (np.abs(law.C) / wanted[:, None]).max(axis=0)
    is_direct = effect * sizes > 1 / _TAKEOVER_ROOM
    needed = np.divide(1, effect, out=sizes.copy(), where=is_direct)
    return np.asarray(np.maximum(sizes, needed), np.float64)


def is_sectioned(A: Matrix) -> bool:
    """Whether no state is coupled to more than one other."""
    coupled = (A != 0) | (A != 0).T | np.eye(len(A), dtype=bool)
    return bool((coupled.sum(axis=1) <= 2).all())


def _pruned(gains: Matrix, spans: Vector) -> Matrix:
    effect = np.abs(gains) * spans
    return np.where(
        effect > ROUNDING_NOISE * effect.max(axis=1, keepdims=True, initial=0.0), gains, 0.0
    )


def _terms(
    gains: Vector, sources: Sequence[str], order: int, on_states: str, on_inputs: str
) -> tuple[Term, ...]:
    """A gain of ±1 to or from a state is structural."""
    terms = []
    for column, (source, gain) in enumerate(zip(sources, gains.tolist(), strict=True)):
        signal = source.removeprefix("in.")
        label = f"{on_states}{column}]" if column < order else f"{on_inputs}{signal}]"
        if abs(abs(gain) - 1) < ROUNDING_NOISE and not label.startswith("D"):
            terms.append(Term(source, Fraction(round(gain)), exact=True, label=label))
        elif gain:
            terms.append(Term(source, Fraction(gain), label=label))
    return tuple(terms)


def _role(A: Matrix, index: int, integrates: bool) -> str:
    if integrates:
        return "An integrator"
    coupling = off_diagonal(A)
    if coupling[index].any() or coupling[:, index].any():
        return ""
    return f"The mode at z = {A[index, index]:.9g}"


def state_feedback_network(law: StateFeedback, loop: NominalLoop, period: float) -> Network:
    ports, m = loop.ports, len(law.K)
    Ki, Kd, Kr = (np.zeros((m, 0)) if x is None else x for x in (law.Ki, law.Kd, law.Kr))
    sums, pending = Ki.shape[1], Kd.shape[1]
    tracking = np.vstack([_tracking(Ki, loop), np.zeros((pending, m))])
    limited = tracking + np.eye(sums + pending, m, m - sums - pending) * (pending > 0)
    sizes = state_sizes(loop.law, limited, ports)
    errors = [error_name(ports, i) for i in range(sums)]
    memories = [
        NetworkState(
            x.replace("_error", "_integral"), sizes[i], f"The integral of -{x}", integrates=True
        )
        for i, x in enumerate(errors)
    ]
    room = 1 if sums else _takeover_room(np.hstack([Kr, law.K]), Kd, ports)
    for k in range(pending):
        actuator, age = ports.actuators[k % m], pending // m - k // m
        comment = f"{actuator.port.name}, {age} sample{'s' * (age > 1)} ago"
        past = f"{actuator.port.name}_past{age}"
        memories.append(
            NetworkState(past, room * actuator.size, comment, False, actuator.port.unit, room)
        )
    states = [f"state.{x.name}" for x in memories]
    rows = []
    for i, actuator in enumerate(ports.actuators):
        terms = boxed([x.source for x in ports.references][: Kr.shape[1]], Kr, "Kr", i)
        terms += boxed([x.source for x in ports.measurements], -law.K, "-K", i)
        terms += boxed(states[:sums], -Ki, "-Ki", i) + boxed(states[sums:], -Kd, "-Kd", i)
        rows.append(Row(actuator.target, tuple(terms)))
    updates: list[tuple[Term, ...]]
    updates = [(exact(x), exact(e, -period)) for x, e in zip(states, errors, strict=False)]
    updates += [(exact(x),) for x in (states[sums:] + [x.target for x in ports.actuators])[m:]]
    rows += [Row(f"next.{x.name}", terms) for x, terms in zip(memories, updates, strict=True)]
    name = "state feedback with integral action" if sums else "state feedback"
    return Network(name, tuple(memories), tuple(rows), tracking)


def _takeover_room(direct: Matrix, Kd: Matrix, ports: Ports) -> int:
    """How many times the limits the past outputs must hold, for `start` to match any output.

    With no integrator they are all that it can set: Kd p = Kr r - K x - u. Where they are too weak
    for that, they keep to the limits.
    """
    sizes = [x.size for x in (*ports.references, *ports.measurements)]
    wanted = 1 + abs(direct) @ sizes / ports.limits
    effect = Kd * np.resize(ports.limits, Kd.shape[1]) / ports.limits[:, None]
    if not Kd.size or np.linalg.matrix_rank(effect) < len(effect):
        return 1
    room = math.ceil((abs(np.linalg.pinv(effect)) @ wanted).max())
    fits_a_word = room * max(x.limited.bound for x in ports.actuators) < 2**31
    return room if room <= _MOST_ROOM and fits_a_word else 1


def _tracking(Ki: Matrix, loop: NominalLoop) -> Matrix:
    """Back-calculation: the integrals give back a share of what the limits cut off."""
    if not Ki.size:
        return Ki.T
    limits = loop.ports.limits
    reach = Ki / limits[:, None]
    lengths = np.linalg.norm(reach, axis=0)
    if not lengths.all() or np.linalg.matrix_rank(reach / lengths) < Ki.shape[1]:
        raise Refusal(
            "An integrator has no effect of its own on the actuators, so its pole stays at z = 1. "
            "Track no more outputs than there are actuators, and give each integral a gain."
        )
    share = min(1.0, _TRACKING_SPEED * float(np.median(loop.rates()[: Ki.shape[1]])))
    inverse = np.linalg.pinv(reach / lengths)
    inverse[np.abs(inverse) < 1e-12] = 0
    return np.asarray(-share * inverse / lengths[:, None] / limits, np.float64)
