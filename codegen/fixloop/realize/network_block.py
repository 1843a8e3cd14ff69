"""The block that computes a `Network`: its step, its bumpless start and its first-sample presets.

The step computes the errors, then each output and its limit, then each state:

    u = C x + D v,      x⁺ = A x + B v + tracking (limited u - u).

The start and the presets both need the state at which the controller rests. With v = (inputs,
outputs), a state x gives those outputs if C x + D inputs - outputs = 0, and is at rest if
(A - I) x + B inputs = 0. They are solved by least squares, with every signal as a share of its full
scale, and become constant gains from v to x. All these are deviations from the operating point.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from fixloop.checker.record import as_system
from fixloop.ir.realization import Realization, Row, Term
from fixloop.lti import Matrix, Vector
from fixloop.lti.numerics import nonzero_or_one
from fixloop.realize.arithmetic import Product, Quantity, Rounding, scaled_sum
from fixloop.realize.blocks import Presets, ProgramBuilder
from fixloop.realize.implementation import ControllerBlock
from fixloop.realize.network import Network, delay_origins
from fixloop.realize.ports import OutputLimit, deviation, exact_term
from fixloop.realize.scales import FINEST_TOLERANCE, TRACKING_TOLERANCE, Precision, state_formats

_LEAST_AUTHORITY = 1 / 16  # states that can move an output by less than this share are left at rest
_LEAST_DRIFT = 1e-6  # a direction of the states that drifts less than this does not need settling
_NEGLIGIBLE = 2.0**-36  # a share of a state's range that is below one count of 32 bits
_AT_REST = 2.0**-12  # an equation's residue; the weights of a tracked output are rounded to 2⁻¹⁴
_ZERO = 1e-9  # what the rounding of doubles leaves of one, in a solved equation

_Signals = Mapping[str, Quantity]  # by the names of their ports


class NetworkBlock(ControllerBlock):
    """A network at one precision. It gathers the rows that it computes, ideal and rounded."""

    def __init__(self, builder: ProgramBuilder, network: Network, precision: Precision) -> None:
        super().__init__(builder, network.ports, precision)
        self.network = network
        self.structure = network.structure
        states, self._rows = state_formats(network, precision)
        self._states = [self.state(x) for x in states]
        self._values = self.ports.values | {x.name: x for x in self._states}
        self._read = {term.source for row in network.rows for term in row.terms}
        self._leading: dict[str, Quantity] = {}
        self._ideal: list[Row] = []
        self._rounded: list[Row] = []
        self._spans = np.array([x.size for x in self._states])
        self._sizes = np.r_[[x.size for x in self.ports.sensed], self.ports.limits]

    def step(self) -> tuple[Realization, Realization]:
        """Writes the errors, the outputs and the next states."""
        self._read_inputs()
        self._update_states([self._output(k) for k in range(len(self.ports.actuators))])
        return self.realization(self._ideal), self.realization(self._rounded)

    def start(self) -> None:
        """Of the states that give the present output, sets the one that is nearest to rest."""
        if not self._states:
            return
        given = {x.port.name: x.value for x in self.ports.sensed}
        given |= {x.name: deviation(x) for x in self.ports.outputs}
        shares = _resting_state(self.realization(self._rounded), self._spans, self._sizes)
        for state, products in self._products("start", shares, given, self._sizes).items():
            self.store_sum(state, products)

    def presets(self) -> Presets:
        """The states that `start` sets for no output, and references that equal the measurements.

        There are none if the controller has no reference to hold the loop away from 0, or acts on
        the errors alone and so rests at 0, or cannot rest there. Nor are there if only integrators
        and past outputs would be set, since those give no derivative kick.
        """
        ports, spans, sizes = self.ports, self._spans, self._sizes
        given = {x.port.name: x.at_first(x.value) for x in ports.measurements}
        if not (self._states and ports.references and self._read & {f"in.{x}" for x in given}):
            return {}
        settled = np.vstack([ports.tracked, np.eye(len(given))]) * ports.ranges
        settled = np.pad(settled, ((0, len(sizes) - len(settled)), (0, 0))) / sizes[:, None]
        equations = _equations(self.realization(self._ideal), spans, sizes)
        projector, rest = _equilibria(equations, settled)
        origins = delay_origins(self.network.rows)
        past = {state for state, origin in origins.items() if origin.startswith("out.")}
        can_kick = [not (x.integrates or x.source in past) for x in self.network.states]
        if not (abs(rest[can_kick]) > _ZERO).any():
            return {}
        shares = _resting_state(self.realization(self._rounded), spans, sizes) @ settled @ projector
        found = self._products("first", shares, given, ports.ranges)
        return {state: products for state, products in found.items() if products}

    def _products(self, label: str, shares: Matrix, given: _Signals, sizes: Vector) -> Presets:
        """Each state as a sum of the `given` signals, from gains between shares of full scale."""
        found: dict[Quantity, list[Product]] = {}
        for state, memory, row in zip(self._states, self.network.states, shares, strict=True):
            gains = map(Fraction, row * state.size / sizes)
            found[state] = [
                Product(given[name], gain, FINEST_TOLERANCE, f"{label}[{memory.name},{name}]")
                for name, share, gain in zip(given, row, gains, strict=True)
                if abs(share) > _NEGLIGIBLE
            ]
        return found

    def _read_inputs(self) -> None:
        """Computes once each saturated input and each error that a row reads."""
        for x in self.ports.sensed:
            if x.source in self._read and x.is_saturated:
                self._values[x.source] = self.let(f"{x.port.name}_kept", x.value, x.port.unit)
        for index, name in enumerate(self.ports.errors):
            if name in self._read:
                self._values[name] = self.error(index, name)
                self._ideal.append(Row(name, self.ports.error(index)[1]))
                self._rounded.append(self._ideal[-1])

    def _output(self, index: int) -> Quantity | None:
        """Writes an output. Returns what its limits added, if a state tracks that."""
        actuator, row = self.ports.actuators[index], self._rows[index]
        if actuator.feedforward:
            row = Row(row.target, (*row.terms, exact_term(actuator.feedforward.source)))
        limit = OutputLimit(self.builder, actuator.port.name)
        limit.step(actuator, actuator.from_deviation(self._sum(row, actuator.port.lsb)))
        is_tracked = self.network.tracking[:, index].any()
        return limit.excess(self.precision.operand_bits) if is_tracked else None

    def _update_states(self, excesses: Sequence[Quantity | None]) -> None:
        rows, tracking = self._rows[len(excesses) :], self.network.tracking
        may_cancel = tracking.any(axis=1).sum() > 1  # then the tracking gains must be accurate too
        tolerance = self.precision.tolerance if may_cancel else TRACKING_TOLERANCE
        for i, (state, row) in enumerate(zip(self._states, rows, strict=True)):
            back = [
                Product(excess, Fraction(tracking[i, j]), tolerance, f"tracking[{i},{j}]")
                for j, excess in enumerate(excesses)
                if excess and tracking[i, j]
            ]
            self._keep_old_value(state, rows[i + 1 :])
            total = self._sum(row, state.lsb, back)
            self.store(state, total.between(*state.range))

    def _sum(self, row: Row, lsb: Fraction, extra: Iterable[Product] = ()) -> Quantity:
        """A row in counts of `lsb`. A state is its own accumulator, and an output is rounded."""
        rounding = self.precision.rounding if row.target.startswith("out.") else Rounding.EACH_DOWN
        products = [*map(self._product, row.terms), *extra]
        total, gains = scaled_sum(products, lsb, rounding, self.precision.long)
        terms = (replace(x, gain=gain) for x, gain in zip(row.terms, gains, strict=False))
        self._ideal.append(row)
        self._rounded.append(Row(row.target, tuple(terms)))
        return total

    def _product(self, term: Term) -> Product:
        """Of a long state, a rounded gain multiplies only the leading bits."""
        source, value = term.source, self._values[term.source]
        if term.exact:
            return Product(value, term.gain)
        bits = self.precision.multiplied_bits(value.bits)
        if source.startswith("state.") and bits < value.bits and source not in self._leading:
            name = f"{source.removeprefix('state.')}_top"
            self._leading[source] = self.let(name, value.top(bits))
        value = self._leading.get(source, value)
        return Product(value, term.gain, self.precision.tolerance, term.label)

    def _keep_old_value(self, state: Quantity, later: Sequence[Row]) -> None:
        """Sets aside what later rows read of a state that is about to change."""
        terms = [x for row in later for x in row.terms if x.source == state.name]
        if state in [self._product(x).operand for x in terms]:
            self._values[state.name] = self.let(f"{state.name.removeprefix('state.')}_old", state)


def _equations(law: Realization, spans: Vector, sizes: Vector) -> Matrix:
    """From (x, v) to what the outputs miss, then to how far the states drift in a sample.

    That is [[C, D, -I], [A - I, B, 0]], between shares of `spans` for x and of `sizes` for v.
    """
    system, n, m = as_system(law, period=1.0), len(spans), len(law.outputs)
    whole = np.block([[system.C, system.D], [system.A - np.eye(n), system.B]])
    whole = np.hstack([whole, -np.eye(m + n, m)])
    return np.asarray(whole * np.r_[spans, sizes] / np.r_[sizes[-m:], spans][:, None])


def _equilibria(equations: Matrix, settled: Matrix) -> tuple[Matrix, Matrix]:
    """For v = settled y: the projector on those y at which x can rest, and that x from y.

    With the equations as E x + F y = 0, the best x is -E⁺ F y. It leaves the residue R y, with
    R = F - E E⁺ F, so the projector is I - R⁺ R.
    """
    n = equations.shape[1] - len(settled)
    equations = equations / nonzero_or_one(np.linalg.norm(equations, axis=1))[:, None]
    on_states, on_y = equations[:, :n], equations[:, n:] @ settled
    rest = -_pseudo_inverse(on_states, _ZERO) @ on_y
    residue = on_states @ rest + on_y
    projector = np.eye(settled.shape[1]) - _pseudo_inverse(residue, _AT_REST) @ residue
    return projector, rest @ projector


def _resting_state(law: Realization, spans: Vector, sizes: Vector) -> Matrix:
    """x from v: first the outputs are matched, and what freedom is left minimizes the drift.

    A state that only holds an earlier input or output takes the present one. It departs from that
    only for an output that the other states cannot move, as in a predictor with no integrator.
    """
    whole, n, m = _equations(law, spans, sizes), len(spans), len(law.outputs)
    given = [f"in.{x.name}" for x in law.inputs] + [f"out.{x}" for x in law.outputs]
    origins = delay_origins(law.rows)
    holds = np.array([[origins.get(f"state.{x}") == name for name in given] for x in law.states])
    copies = np.where(holds, sizes / spans[:, None], 0.0)
    is_copy = holds.any(axis=1)
    moving = whole[:m, :n] * ~is_copy
    inverse = _pseudo_inverse(moving, _LEAST_AUTHORITY)
    unreached = (np.eye(m) - moving @ inverse) @ whole[:m]
    left_over = unreached[:, :n] @ copies + unreached[:, n:]
    copies -= _pseudo_inverse(unreached[:, :n] * is_copy, _LEAST_AUTHORITY) @ left_over
    whole[:, n:] += whole[:, :n] @ copies
    whole[:, :n] *= ~is_copy
    miss, drift = whole[:m], whole[m:]
    # A slow state counts as much as a fast one. An integral drifts whatever its value.
    pace = np.linalg.norm(drift[:, :n], axis=1)
    drift = drift[pace > 0] / pace[pace > 0, None]
    matching, free = -inverse @ miss[:, n:], np.eye(n) - inverse @ miss[:, :n]
    remaining = drift[:, :n] @ matching + drift[:, n:]
    settling = _pseudo_inverse(drift[:, :n] @ free, _LEAST_DRIFT) @ remaining
    return np.asarray(copies + matching - settling)


def _pseudo_inverse(gains: Matrix, least: float) -> Matrix:
    """Without the directions whose gain is below `least`."""
    left, values, right = np.linalg.svd(gains, full_matrices=False)
    kept = values > least
    return np.asarray(right[kept].T / values[kept] @ left[:, kept].T, np.float64)
