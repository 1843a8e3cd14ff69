"""The values that a network's rows can read besides its states: ports, and tracking errors.

The states at which a `Network` rests: for a bumpless start, and for the first sample.

With v = (inputs, outputs), a state x gives those outputs if C x + D inputs - outputs = 0, and is at
rest if (A - I) x + B inputs = 0. Here every signal is a share of its full scale.

Turns a `Network` into a program, at one precision.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from fixloop import ir
from fixloop.ir.realization import Realization, Row, Term
from fixloop.lti import Matrix, Vector
from fixloop.lti.numerics import nonzero_or_one
from fixloop.realize.arithmetic import (
    FINEST_TOLERANCE,
    TRACKING_TOLERANCE,
    Operand,
    Precision,
    Product,
    Rounding,
    scaled_sum,
)
from fixloop.realize.blocks import RoutineBuilder
from fixloop.realize.implementation import Implementation, Presets, describe
from fixloop.realize.network import Network, delayed, error_name, exact
from fixloop.realize.ports import Ports
from fixloop.realize.scales import state_formats

_WEIGHT_TOLERANCE = 2.0**-14  # of a 16-bit measurement's weight in a tracked output
_LEAST_AUTHORITY = 1 / 16  # states that can move an output by less than this share are left at rest
_NEGLIGIBLE = 2.0**-36
_AT_REST = 2.0**-12  # an equation's residue; the weights of a tracked output are rounded to 2⁻¹⁴
_ZERO = 1e-9  # what the rounding of doubles leaves of one, in a solved equation


def read_signals(
    network: Network, ports: Ports, body: RoutineBuilder
) -> tuple[dict[str, Operand], list[Row]]:
    """Each value by its name, and the rows of the errors that `body` now computes."""
    values = {x.target: x.limited for x in ports.actuators}
    read, rows = {term.source for row in network.rows for term in row.terms}, []
    for sensed in ports.sensed:
        values[sensed.source] = value = sensed.value
        if sensed.source in read and value != Operand.of_input(sensed.port):
            values[sensed.source] = body.local(f"{sensed.port.name}_kept", value, sensed.port.unit)
    for index, reference in enumerate(ports.references):
        if (name := error_name(ports, index)) in read:
            error, row = _error(ports, index)
            values[name] = body.local(name, error, reference.port.unit)
            rows.append(row)
    return values, rows


def _error(ports: Ports, index: int) -> tuple[Operand, Row]:
    """A reference less its output. The weights, as rounded, belong to the structure."""
    reference = ports.references[index]
    is_short = reference.value.bits <= 16
    tolerance = _WEIGHT_TOLERANCE if is_short else FINEST_TOLERANCE
    weights = zip(ports.tracked[index], ports.measurements, strict=True)
    used = [(Fraction(-float(weight)), x) for weight, x in weights if weight]
    values = [x.value for x in (reference, *(x for _, x in used))]
    if len(used) == 1:  # only their difference need be in range
        values = [Operand.of_input(x.port) for x in (reference, used[0][1])]
    products = [Product(values[0])]
    products += [
        Product(x, weight, tolerance) for x, (weight, _) in zip(values[1:], used, strict=True)
    ]
    total = scaled_sum(products, reference.port.lsb / (4 if is_short and len(used) > 1 else 1))
    sources = [reference.source, *(x.source for _, x in used)]
    row = Row(error_name(ports, index), tuple(map(exact, sources, total.gains)))
    return total.value.saturated(2 * reference.size), row


def bumpless_start(law: Realization, states: Sequence[ir.State], ports: Ports) -> ir.Routine:
    """Of the states that give the present output, it sets the one that is nearest to rest."""
    given = [x.value for x in ports.sensed] + [Operand.of_input(x) for x in ports.outputs]
    names = [x.name for x in (*ports.inputs, *ports.outputs)]
    spans, sizes = _scales(states, ports)
    body = RoutineBuilder()
    for state, shares in zip(states, _resting_state(law, spans, sizes), strict=True):
        body.store_sum(state, _products("start", state, shares, sizes, given, names))
    return body.start(ports)


def presets(
    network: Network,
    ideal: Realization,
    rounded: Realization,
    states: Sequence[ir.State],
    ports: Ports,
) -> Presets:
    """The states that `start` sets for no output, and for references that equal the measurements.

    There are none if the controller has no reference to hold the loop away from 0, or acts on the
    errors alone and so rests at 0, or cannot rest there. Nor are there if only integrators and past
    outputs would be set, since those give no derivative kick.
    """
    read = {term.source for row in network.rows for term in row.terms}
    if not (states and ports.references and read & {x.source for x in ports.measurements}):
        return {}
    spans, sizes = _scales(states, ports)
    settled = np.vstack([ports.tracked, np.eye(len(ports.ranges))]) * ports.ranges
    settled = np.pad(settled, ((0, len(sizes) - len(settled)), (0, 0))) / sizes[:, None]
    projector, rest = _equilibria(_equations(ideal, spans, sizes), settled)
    past = {x for x, origin in delayed(network.rows).items() if origin.startswith("out.")}
    remembers = [not (x.integrates or f"state.{x.name}" in past) for x in network.memories]
    if not (abs(rest[remembers]) > _ZERO).any():
        return {}
    given = [x.value for x in ports.measurements]
    names = [x.port.name for x in ports.measurements]
    gains = _resting_state(rounded, spans, sizes) @ settled @ projector
    found = {
        state: _products("first", state, shares, ports.ranges, given, names)
        for state, shares in zip(states, gains, strict=True)
    }
    return {state: products for state, products in found.items() if products}


def _scales(states: Sequence[ir.State], ports: Ports) -> tuple[Vector, Vector]:
    """The full scales of the states, and of (inputs, outputs)."""
    spans = np.array([Operand.of_state(x).size for x in states])
    return spans, np.array([x.size for x in ports.sensed] + [x.size for x in ports.actuators])


def _products(
    label: str,
    state: ir.State,
    shares: Vector,
    sizes: Vector,
    given: Sequence[Operand],
    names: Sequence[str],
) -> list[Product]:
    gains = shares * Operand.of_state(state).size / sizes
    return [
        Product(x, Fraction(float(gain)), FINEST_TOLERANCE, f"{label}[{state.name},{name}]")
        for share, gain, x, name in zip(shares, gains, given, names, strict=True)
        if abs(share) > _NEGLIGIBLE
    ]


def _equations(law: Realization, spans: Vector, sizes: Vector) -> Matrix:
    """From (x, v) to what the outputs miss, then to how far the states drift in a sample."""
    forms, n, m = law.forms(), len(spans), len(law.outputs)
    leaves = [f"state.{x}" for x in law.states] + [f"in.{x.name}" for x in law.inputs]
    targets = [f"out.{x}" for x in law.outputs] + [f"next.{x}" for x in law.states]
    whole = np.array([[float(forms[x].get(leaf, 0)) for leaf in leaves] for x in targets])
    whole = np.hstack([whole, -np.eye(m + n, m)])
    whole[m:, :n] -= np.eye(n)
    return np.asarray(whole * np.r_[spans, sizes] / np.r_[sizes[-m:], spans][:, None])


def _equilibria(equations: Matrix, settled: Matrix) -> tuple[Matrix, Matrix]:
    """For v = settled y: the projector on those y at which x can rest, and that x from y."""
    n = equations.shape[1] - len(settled)
    equations = equations / nonzero_or_one(np.linalg.norm(equations, axis=1))[:, None]
    on_states, on_y = equations[:, :n], equations[:, n:] @ settled
    rest = -_inverse(on_states, _ZERO) @ on_y
    residue = on_states @ rest + on_y
    projector = np.eye(settled.shape[1]) - _inverse(residue, _AT_REST) @ residue
    return projector, rest @ projector


def _resting_state(law: Realization, spans: Vector, sizes: Vector) -> Matrix:
    """x from v.

    A state that only holds an earlier input or output takes the present one. It departs from that
    only for an output that the other states cannot move, as in a predictor with no integrator.
    """
    whole, n, m = _equations(law, spans, sizes), len(spans), len(law.outputs)
    copies = _copies(law, np.r_[spans, sizes])
    is_copy = copies.any(axis=1)
    moving = whole[:m, :n] * ~is_copy
    inverse = _inverse(moving, _LEAST_AUTHORITY)
    unreached = (np.eye(m) - moving @ inverse) @ whole[:m]
    left_over = unreached[:, :n] @ copies + unreached[:, n:]
    copies -= _inverse(unreached[:, :n] * is_copy, _LEAST_AUTHORITY) @ left_over
    whole[:, n:] += whole[:, :n] @ copies
    whole[:, :n] *= ~is_copy
    miss, drift = whole[:m], whole[m:]
    # A slow state counts as much as a fast one. An integral drifts whatever its value.
    pace = np.linalg.norm(drift[:, :n], axis=1)
    drift = drift[pace > 0] / pace[pace > 0, None]
    matching, free = -inverse @ miss[:, n:], np.eye(n) - inverse @ miss[:, :n]
    settling = _inverse(drift[:, :n] @ free, 1e-6) @ (drift[:, :n] @ matching + drift[:, n:])
    return np.asarray(copies + matching - settling, np.float64)


def _copies(law: Realization, scales: Vector) -> Matrix:
    """From (inputs, outputs) to the states that only hold earlier values of them."""
    n = len(law.states)
    given = [f"in.{x.name}" for x in law.inputs] + [f"out.{x}" for x in law.outputs]
    gains = np.zeros((n, len(given)))
    for state, origin in delayed(law.rows).items():
        if origin in given:
            i, j = law.states.index(state.removeprefix("state.")), given.index(origin)
            gains[i, j] = scales[n + j] / scales[i]
    return gains


def _inverse(gains: Matrix, least: float) -> Matrix:
    """The pseudo-inverse, without the directions whose gain is below `least`."""
    left, values, right = np.linalg.svd(gains, full_matrices=False)
    kept = values > least
    return np.asarray(right[kept].T / values[kept] @ left[:, kept].T, np.float64)


def assemble(
    name: str, period: float, network: Network, ports: Ports, precision: Precision, why: str = ""
) -> Implementation:
    step = _NetworkStep(network, ports, precision)
    step.drive_outputs()
    step.update_states()
    names = tuple(x.name for x in step.states), tuple(x.name for x in ports.outputs)
    ideal, rounded = (
        Realization(network.structure, ports.roles(), *names, tuple(rows))
        for rows in (step.ideal, step.rounded)
    )
    others = (bumpless_start(rounded, step.states, ports),) if step.states else ()
    routine = step.body.step(ports, "controller")
    program = ir.Program(name, period, step.states, routine, others)
    first = presets(network, ideal, rounded, step.states, ports)
    return Implementation(ideal, rounded, program, describe(ideal, rounded, program, why), first)


class _NetworkStep:
    """Gathers the statements of the step, and the rows that they compute."""

    def __init__(self, network: Network, ports: Ports, precision: Precision) -> None:
        self.network, self.ports, self.precision = network, ports, precision
        self.body = RoutineBuilder()
        self._values, errors = read_signals(network, ports, self.body)
        self.ideal, self.rounded = list(errors), list(errors)
        self._leading: dict[str, Operand] = {}
        self._excesses: list[Operand] = []
        self.states, self._rows = state_formats(network, ports, self._values, precision)
        self._values |= {f"state.{x.name}": Operand.of_state(x) for x in self.states}

    def drive_outputs(self) -> None:
        for index, actuator in enumerate(self.ports.actuators):
            row = self._rows[index]
            if actuator.feedforward:
                row = Row(row.target, (*row.terms, exact(actuator.feedforward.source)))
            excess = self.body.drive(actuator, self._sum(row, actuator.port.lsb, Rounding.NEAREST))
            if self.network.tracking[:, index].any():
                excess = self.body.excess(actuator, excess.top(self.precision.operand_bits))
            self._excesses.append(excess)

    def update_states(self) -> None:
        rows = self._rows[len(self.ports.actuators) :]
        tolerance = TRACKING_TOLERANCE
        if self.network.tracking.any(axis=1).sum() > 1:  # their effects may nearly cancel
            tolerance = self.precision.tolerance
        for index, (state, row) in enumerate(zip(self.states, rows, strict=True)):
            gains = zip(self.network.tracking[index], self._excesses, strict=True)
            back = [
                Product(excess, Fraction(float(gain)), tolerance, f"tracking[{index},{column}]")
                for column, (gain, excess) in enumerate(gains)
                if gain
            ]
            self._keep_for(rows[index + 1 :], f"state.{state.name}")
            self.body.store(state, self._sum(row, state.lsb, Rounding.EACH_DOWN, back))

    def _sum(
        self, row: Row, lsb: Fraction, rounding: Rounding, extra: Iterable[Product] = ()
    ) -> Operand:
        products = [
            Product(
                self._operand(x),
                x.gain,
                0.0 if x.exact else self.precision.tolerance,
                "" if x.exact else x.label,
            )
            for x in row.terms
        ]
        total = scaled_sum([*products, *extra], lsb, rounding, self.precision.long)
        terms = (replace(x, gain=gain) for x, gain in zip(row.terms, total.gains, strict=False))
        self.ideal.append(row)
        self.rounded.append(Row(row.target, tuple(terms)))
        return total.value

    def _operand(self, term: Term) -> Operand:
        """What the term multiplies: of a long state, only the leading bits."""
        source, value = term.source, self._values[term.source]
        bits = self.precision.multiplied_bits(value.bits)
        if term.exact or not source.startswith("state.") or bits == value.bits:
            return value
        if source not in self._leading:
            name = f"{source.removeprefix('state.')}_top"
            self._leading[source] = self.body.local(name, value.top(bits))
        return self._leading[source]

    def _keep_for(self, later: Sequence[Row], source: str) -> None:
        """Sets aside what later rows read of a state that is about to change."""
        value = self._values[source]
        read = [self._operand(x) for row in later for x in row.terms if x.source == source]
        if value in read:
            name = f"{source.removeprefix('state.')}_old"
            self._values[source] = self.body.local(name, value)
