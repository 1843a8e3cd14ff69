"""Estimates, in floating point, that guide the choice of formats. No claim rests on them.

The nominal loop in floating point, as seen from inside the controller.

The scale and range of each state of a `Network`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from fixloop import ir
from fixloop.ir.realization import Row, Term
from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.numerics import spectral_radius
from fixloop.lti.plant import Plant
from fixloop.lti.responses import gramian, peak_gains, strided_response
from fixloop.lti.systems import StateSpace
from fixloop.realize.arithmetic import Operand, Precision, exponent_to_fit, is_dyadic, power
from fixloop.realize.network import Network, NetworkState, delayed, read_as
from fixloop.realize.ports import OutputSignal, Ports

_UNKNOWN_RATE = 1 / 32  # a sample; for a loop that is not stable, and will be refused
_HEADROOM = 1.05  # over the estimated size of a state
_LONG_SUM_BITS = 60
_COUNTS_TO_AN_ERROR = 256  # what one count of error adds to an integral, if its gain is rounded


def limited_loop(law: StateSpace, tracking: Matrix, ports: Ports) -> tuple[Matrix, Matrix]:
    """The controller closed through its anti-windup gain L, driven by shares of full scale.

    x⁺ = (A - L C) x + (B - L D) v + L (limited u - feed-forward), at a limit or not. It is stable.
    """
    sizes = [x.size for x in (*ports.references, *ports.measurements)]
    sizes += [x.size * (2 if x.feedforward else 1) for x in ports.actuators]
    return law.A - tracking @ law.C, np.hstack([law.B - tracking @ law.D, tracking]) * sizes


def state_sizes(law: StateSpace, tracking: Matrix, ports: Ports) -> Vector:
    """How large each state can become while the inputs stay in their ranges."""
    gains = peak_gains(*limited_loop(law, tracking, ports), np.eye(law.order))
    return np.asarray(gains.sum(axis=1), np.float64)


@dataclass(frozen=True, eq=False)
class NominalLoop:
    """The plant's states come first. `law` maps (references, measurements) to the actuators."""

    plant: Plant
    law: StateSpace
    ports: Ports

    @cached_property
    def feedback(self) -> StateSpace:
        return self.law.with_inputs(slice(len(self.ports.references), None))

    @cached_property
    def A(self) -> Matrix:
        return self.plant.close(self.feedback).A

    @cached_property
    def poles(self) -> ComplexArray:
        return np.linalg.eigvals(self.A).astype(np.complex128)

    @property
    def is_stable(self) -> bool:
        return bool(np.abs(self.poles).max() < 1 - 1e-12)

    @cached_property
    def entries(self) -> Matrix:
        """How something added to the controller's (next states, outputs) enters the loop."""
        n, (order, m) = self.law.order, self.plant.B.shape
        return np.block([[np.zeros((order, n)), self.plant.B], [np.eye(n), np.zeros((n, m))]])

    @cached_property
    def taps(self) -> Matrix:
        """The controller's (states, measurements), from the state of the loop."""
        n, (p, order) = self.law.order, self.plant.C.shape
        return np.block([[np.zeros((n, order)), np.eye(n)], [self.plant.C, np.zeros((p, n))]])

    def rates(self) -> Vector:
        """How fast each state of the controller settles after a kick to the actuators, a sample.

        The energy of exp(-rate t) has its centre at 1/(2 rate).
        """
        n = self.law.order
        if not self.is_stable:
            return np.full(n, _UNKNOWN_RATE)
        kicks = self.entries[:, n:] * self.ports.limits
        energy, moment = np.zeros(n), np.zeros(n)
        for times, stride, response in strided_response(self.A, kicks):
            power = stride * (response[:, self.plant.order :] ** 2).sum(axis=2)
            energy, moment = energy + power.sum(axis=0), moment + (times + 1) @ power
        rates = np.full(n, _UNKNOWN_RATE)
        np.divide(energy, 2 * moment, out=rates, where=moment > 0)
        return rates

    def sensitivity(self) -> Matrix:
        """The Gramian of how the controller's states show in the measurements."""
        seen = self.taps[self.law.order :].T / self.ports.ranges
        return gramian(self.A.T, seen)[self.plant.order :, self.plant.order :]

    def linear_sizes(self) -> Vector:
        """The controller's states at their peaks, for the largest references and loads under which
        no measurement leaves its range and no actuator its limits.
        """
        law, n, count = self.law, self.law.order, len(self.ports.references)
        direct = np.vstack([law.B[:, :count], law.D[:, :count]])
        kicks = np.hstack([self.entries @ direct, self.entries[:, n:]])
        u = np.hstack([law.C, self.feedback.D]) @ self.taps
        gains = peak_gains(self.A, kicks, np.vstack([self.taps, u]))
        gains[len(self.taps) :, :count] += np.abs(law.D[:, :count])
        room = np.r_[self.ports.ranges, self.ports.limits]
        load = (gains[n:] / room[:, None]).max(axis=0)
        return np.asarray(gains[:n] @ np.divide(1, load, out=0 * load, where=load > 0), np.float64)

    def errors(self, added: Matrix) -> Vector:
        """The peak in each measurement from errors in (next states, outputs), one to a column."""
        gains = peak_gains(self.A, self.entries @ added, self.taps[self.law.order :])
        return np.asarray(gains.sum(axis=1), np.float64)

    @cached_property
    def floor(self) -> Vector:
        """The error that the signals' own counts cause in each measurement."""
        sensors = [float(x.port.lsb) / 2 for x in self.ports.measurements]
        actuators = [float(x.port.lsb) / 2 for x in self.ports.actuators]
        through = np.vstack([self.feedback.B, self.feedback.D]) * sensors
        n, m = self.law.order, len(actuators)
        return self.errors(np.hstack([through, np.eye(n + m, m, -n) * actuators]))

    def margin(self, boxed: Matrix) -> float:
        """About the relative error that the loop bears in each of the coefficients `boxed`.

        They map (states, measurements) to (next states, outputs). This is the small-gain test with
        the best diagonal scaling, on a grid.
        """
        angles = np.abs(np.angle(self.poles))
        slowest = max(np.abs(1 - self.poles).min(), 1e-9)
        grid = np.geomspace(slowest / 2, np.pi, 24)
        lightest = np.argsort((1 - np.abs(self.poles)) / (angles + slowest))[:24]
        points = np.exp(1j * np.unique([0.0, *grid, *angles[lightest]]))
        zero = np.zeros((len(self.taps), self.entries.shape[1]))
        gains = np.abs(boxed) @ np.abs(StateSpace(self.A, self.entries, self.taps, zero).at(points))
        return 1 / max(spectral_radius(gains), 1e-9)


def state_formats(
    network: Network, ports: Ports, signals: Mapping[str, Operand], precision: Precision
) -> tuple[tuple[ir.State, ...], tuple[Row, ...]]:
    """The states, and the rows with only those terms exact that their scales keep so.

    `signals` has the inputs, the errors and the outputs. Each state spans a power of two, which
    one instruction saturates to, and is as fine as its sum allows.
    """
    bases = _bases(network, signals)
    rows = tuple(_attainable(row, bases) for row in network.rows)
    updates = {read_as(row.target): row for row in rows}
    spans = {name: x.size for name, x in signals.items()}
    for memory in network.memories:
        name = f"state.{memory.name}"
        base = float(bases[name])
        spans[name] = math.ldexp(base, math.frexp(_HEADROOM * (memory.size or base) / base)[1])
    cut = [_most_cut(x, updates[x.target], spans) for x in ports.actuators]
    states = {}
    for memory, tracking in zip(network.memories, network.tracking, strict=True):
        name = f"state.{memory.name}"
        reach = 1.02 * max(_reach(updates[name], spans) + abs(tracking) @ cut, spans[name])
        scale = exponent_to_fit(reach / bases[name], precision.state_bits)
        if memory.integrates and bases[name] / power(scale) > _least_step(updates[name], signals):
            scale = exponent_to_fit(reach / bases[name], _LONG_SUM_BITS)
        states[name] = _state(memory, bases[name] / power(scale), spans[name])
    rooms = {f"state.{x.name}": x.room for x in network.memories}
    tracked = zip(rows[len(ports.actuators) :], network.tracking, strict=True)
    for name, source in delayed(row for row, gains in tracked if not gains.any()).items():
        origin = signals.get(source) or Operand.of_state(states[source])
        states[name] = _copying(states[name], origin, rooms[name])
    return tuple(states.values()), rows


def _state(memory: NetworkState, lsb: Fraction, span: float) -> ir.State:
    top = max(round(span / lsb), 2)
    return ir.State(memory.name, -top, top - 1, lsb, memory.unit, memory.comment)


def _reach(row: Row, spans: Mapping[str, float]) -> float:
    """How large the row's sum, or any part of it, can be."""
    return sum(abs(float(term.gain)) * spans[term.source] for term in row.terms)


def _most_cut(actuator: OutputSignal, row: Row, spans: Mapping[str, float]) -> float:
    """The most that the limits can take off an output."""
    added = spans[actuator.feedforward.source] if actuator.feedforward else 0
    return _reach(row, spans) + actuator.size + added


def _bases(network: Network, signals: Mapping[str, Operand]) -> dict[str, Fraction]:
    """Each signal's lsb up to a power of two, such that exact terms are shifts."""
    bases = {name: x.lsb for name, x in signals.items()}
    integrals = {f"next.{x.name}" for x in network.memories if x.integrates}
    rows = sorted(network.rows, key=lambda row: row.target not in integrals)
    links = [(read_as(row.target), x) for row in rows for x in row.terms if x.exact]

    def is_half_known(link: tuple[str, Term]) -> bool:
        target, term = link
        return (target in bases) != (term.source in bases)

    for memory in network.memories:
        while link := next(filter(is_half_known, links), None):
            target, term = link
            if target in bases:
                bases[term.source] = bases[target] / abs(term.gain)
            else:
                bases[target] = bases[term.source] * abs(term.gain)
        bases.setdefault(f"state.{memory.name}", Fraction(_HEADROOM * 1.01 * memory.size or 1.0))
    return bases


def _attainable(row: Row, bases: Mapping[str, Fraction]) -> Row:
    def kept(term: Term) -> Term:
        ratio = term.gain * bases[term.source] / bases[read_as(row.target)]
        return replace(term, exact=term.exact and is_dyadic(ratio))

    return Row(row.target, tuple(map(kept, row.terms)))


def _least_step(row: Row, signals: Mapping[str, Operand]) -> Fraction | float:
    """The coarsest lsb at which an integral takes in a single count of its input."""
    steps = [(abs(x.gain) * signals[x.source].lsb, x) for x in row.terms if x.source in signals]
    whole = [step for step, term in steps if term.exact]
    if whole:
        return min(whole)
    return max((step / _COUNTS_TO_AN_ERROR for step, _ in steps), default=math.inf)


def _copying(state: ir.State, source: Operand, room: int) -> ir.State:
    """A state that only delays a signal takes that signal's format, so that a step copies it."""
    low, high = min(source.range.low, 0), max(source.range.high, 0)
    if room > 1:
        low, high = -room * source.bound, room * source.bound
    return replace(state, low=low, high=high, lsb=source.lsb)
