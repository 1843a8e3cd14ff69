"""How a Q format is chosen: the rule, and its use on the states of a dynamic controller.

Every value is an integer times its lsb. The ports' lsbs come from their ranges (`ports`). Each
state then gets its format in three steps, and each gain in a fourth.

1. The span. Bound the size that the state can reach, and round that up to a power of two times a
   base unit, since one instruction saturates to such a range.
2. The scale. Take the most fraction bits s with which the sum that updates it cannot overflow:

       peak/base · 2^s < 2^(bits - 1),   peak ≥ Σ |gain| · span(source),   lsb = base/2^s.

   That is `arithmetic.exponent_to_fit`. The word has 32 bits or, at a finer `Precision`, 60 of 64.
3. The check from below. An integrator must take in a single count of its input, or the loop would
   rest with an error: lsb ≤ |gain| · lsb(input), and 256 times finer if the gain is rounded. If the
   lsb is too coarse for that, the state gets 64 bits.
4. The gains. With all lsbs known, `arithmetic.scaled_sum` gives each gain the fraction bits that
   keep it within its tolerance. That is δ/4 at most, for a certified box of ±δ.

For a PID, the bounds of steps 1 to 3 are closed forms: see `pid_scales`.

A dynamic controller is x⁺ = A x + B v + L (limited u - u), u = C x + D v, where v holds the
references and the measurements, and L is its anti-windup gain. Substituting u gives

    x⁺ = (A - L C) x + (B - L D) v + L · limited u,

which holds at a limit or not, is stable by the choice of L, and has bounded inputs. So step 1 is
the ℓ₁ norm of its impulse response (`state_sizes`), and `state_formats` does steps 2 and 3. Between
the two, `dynamic.dynamic_network` widens each integrator for a bumpless start. If every form is too
coarse with those spans, it narrows them to a multiple of the linear loop's own peaks.

Which form of the controller and which `Precision` to take is then a matter of what the rounding
does to the closed loop. `NominalLoop` estimates that, and `candidates` compares the estimates. All
this is in floating point, and no claim rests on it: states are clamped, and `ir.ranges` proves the
sums.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from fixloop import ir
from fixloop.ir.realization import Row, Term
from fixloop.lti import Matrix, Vector
from fixloop.lti.numerics import spectral_radius
from fixloop.lti.plant import Plant
from fixloop.lti.responses import gramian, peak_gains, strided_response
from fixloop.lti.systems import StateSpace
from fixloop.realize.arithmetic import Quantity, Rounding, exponent_to_fit, power, power_above
from fixloop.realize.network import Network, delay_origins, source_name
from fixloop.realize.ports import Ports

FINEST_TOLERANCE = 2.0**-27  # what a 64-bit product of a 33-bit operand can always meet
# An anti-windup gain is not certified: its error only moves where a saturated state rests.
TRACKING_TOLERANCE = 2.0**-6
SUM_HEADROOM = 1.02  # over the estimated size of a sum, for the rounding of its gains
_LONG_BITS = 60  # of a 64-bit sum, that a state may use
_STATE_HEADROOM = 1.05  # over the estimated size of a state, which comes from a strided sum
_LSBS_PER_ERROR_COUNT = 256  # what one count of error adds to an integral, if its gain is rounded
_LONGEST_EXACT_GAIN = 256  # the odd factor of a gain that stays exact: it widens a sum by 8 bits
_UNKNOWN_RATE = 1 / 32  # a sample; for a loop that is not stable, and will be refused
_ON_THE_CIRCLE = 1 - 1e-12  # doubles cannot tell a pole beyond this radius from an unstable one
_GRID_POINTS = 24  # frequencies on a logarithmic grid, and as many at the least damped poles
_LEAST = 1e-9  # of a frequency in rad a sample, and of a loop gain: both are divided by


@dataclass(frozen=True)
class Precision:
    """How finely a controller is computed."""

    tolerance: float  # the relative error that rounding may put in a gain
    operand_bits: int = 32  # how many of a state's leading bits are multiplied
    long: bool = False  # whether sums have 64 bits
    rounding: Rounding = Rounding.NEAREST  # of an output's sum

    def multiplied_bits(self, bits: int) -> int:
        """How many of a state's leading bits are multiplied: all of a 16-bit error's 17."""
        return bits if bits <= 17 else min(bits, self.operand_bits)


FINEST = Precision(FINEST_TOLERANCE, long=True)


def limited_loop(law: StateSpace, tracking: Matrix, ports: Ports) -> tuple[Matrix, Matrix]:
    """A - L C and [B - L D, L], with the inputs as shares of full scale.

    The last are limited u - feed-forward, which can be twice the limit.
    """
    sizes = np.r_[ports.sizes, ports.limits * [2 if x.feedforward else 1 for x in ports.actuators]]
    return law.A - tracking @ law.C, np.hstack([law.B - tracking @ law.D, tracking]) * sizes


def state_sizes(law: StateSpace, tracking: Matrix, ports: Ports) -> Vector:
    """How large each state can become: |xᵢ| ≤ Σⱼ Σₜ |(Aᵗ B)ᵢⱼ|, for the `limited_loop` (A, B)."""
    return np.asarray(peak_gains(*limited_loop(law, tracking, ports), np.eye(law.order)).sum(1))


def state_formats(network: Network, precision: Precision) -> tuple[list[ir.State], list[Row]]:
    """The states, and the rows with only those terms exact that their scales keep so.

    A state's sum, and every part of it, is at most

        peak = Σ |gain| · span(source) + Σ |tracking| · (peak of the output's sum + its limit).
    """
    ports, signals = network.ports, network.ports.values
    bases = _bases(network)
    rows = [_keep_exact(row, bases) for row in network.rows]
    updates = {source_name(row.target): row for row in rows}
    spans = {name: x.size for name, x in signals.items()}
    for state in network.states:
        base = bases[state.source]
        size = _STATE_HEADROOM * (state.size or base)
        spans[state.source] = float(base * power_above(size / base))
    added = [spans[x.feedforward.source] if x.feedforward else 0 for x in ports.actuators]
    excesses = np.array([_peak(row, spans) for row in rows[: len(added)]]) + ports.limits + added
    states, headrooms = {}, {}
    for state, tracking in zip(network.states, network.tracking, strict=True):
        base, span, row = bases[state.source], spans[state.source], updates[state.source]
        peak = SUM_HEADROOM * max(_peak(row, spans) + abs(tracking) @ excesses, span)
        lsb = base / power(exponent_to_fit(peak / base, 32))
        if precision.long or (state.integrates and lsb > _coarsest_lsb(row, signals)):
            lsb = base / power(exponent_to_fit(peak / base, _LONG_BITS))
        top = max(round(span / lsb), 2)
        states[state.source] = ir.State(state.name, -top, top - 1, lsb, state.unit, state.comment)
        if not tracking.any():
            headrooms[state.source] = state.headroom
    for name, source in delay_origins(updates[x] for x in headrooms).items():
        origin = signals.get(source) or Quantity.of(states[source])
        states[name] = _delay_format(states[name], origin, headrooms[name])
    return list(states.values()), rows


def _peak(row: Row, spans: Mapping[str, float]) -> float:
    return sum(abs(float(term.gain)) * spans[term.source] for term in row.terms)


def _bases(network: Network) -> dict[str, Fraction]:
    """Each signal's lsb up to a power of two, such that exact terms are shifts.

    An exact term with gain g asks for base(target) = |g| · base(source). These spread from the
    ports, through integrators first. A state that none reaches gets a base just over its size.
    """
    bases = {name: x.lsb for name, x in network.ports.values.items()}
    integrals = {f"next.{x.name}" for x in network.states if x.integrates}
    rows = sorted(network.rows, key=lambda row: row.target not in integrals)
    links = [(source_name(row.target), x) for row in rows for x in row.terms if x.exact]
    for state in network.states:
        while half_known := [(t, x) for t, x in links if (t in bases) != (x.source in bases)]:
            target, term = half_known[0]
            if target in bases:
                bases[term.source] = bases[target] / abs(term.gain)
            else:
                bases[target] = bases[term.source] * abs(term.gain)
        # 1 % over the headroom, so that rounding the span up to a power of two does not double it.
        bases.setdefault(state.source, Fraction(_STATE_HEADROOM * 1.01 * state.size or 1.0))
    return bases


def _keep_exact(row: Row, bases: Mapping[str, Fraction]) -> Row:
    """A term stays exact if a short integer and a shift make its gain between the bases."""

    def is_dyadic(term: Term) -> bool:
        ratio = abs(term.gain) * bases[term.source] / bases[source_name(row.target)]
        top = ratio.numerator
        return ratio.denominator.bit_count() == 1 and top < _LONGEST_EXACT_GAIN * (top & -top)

    return Row(row.target, tuple(replace(x, exact=x.exact and is_dyadic(x)) for x in row.terms))


def _coarsest_lsb(row: Row, signals: Mapping[str, Quantity]) -> Fraction | float:
    """The coarsest lsb at which an integral takes in a single count of its input."""
    steps = [(abs(x.gain) * signals[x.source].lsb, x) for x in row.terms if x.source in signals]
    rounded = max((step / _LSBS_PER_ERROR_COUNT for step, _ in steps), default=math.inf)
    return min((step for step, term in steps if term.exact), default=rounded)


def _delay_format(state: ir.State, source: Quantity, headroom: int) -> ir.State:
    """A state that only delays a signal takes that signal's format, so that a step copies it."""
    reach = headroom * source.bound if headroom > 1 else 0
    low, high = min(source.range.low, -reach), max(source.range.high, reach)
    return replace(state, low=low, high=high, lsb=source.lsb)


@dataclass(frozen=True, eq=False)
class NominalLoop:
    """The closed loop in floating point, as seen from inside the controller.

    `law` maps (references, measurements) to the actuators.
    """

    plant: Plant
    law: StateSpace
    ports: Ports

    @cached_property
    def whole(self) -> StateSpace:
        """From (references, next states, outputs) to (states, measurements, outputs)."""
        return self.plant.close(self.law, ["reference", "update", "load"], ["state", "y", "u"])

    @cached_property
    def inner(self) -> StateSpace:
        """From what is added to (next states, outputs), to (states, measurements)."""
        loop = self.whole.with_inputs(slice(len(self.ports.references), None))
        seen = slice(self.law.order + len(self.ports.measurements))
        return replace(loop, C=loop.C[seen], D=loop.D[seen])

    @cached_property
    def is_stable(self) -> bool:
        """Whether every pole is inside the unit circle."""
        return spectral_radius(self.whole.A) < _ON_THE_CIRCLE

    def rates(self) -> Vector:
        """How fast each state of the controller settles after a kick to the actuators, a sample.

        The energy of exp(-rate t) has its centre at 1/(2 rate), so rate = Σ x²/(2 Σ t x²).
        """
        n = self.law.order
        rates = np.full(n, _UNKNOWN_RATE)
        if not self.is_stable:
            return rates
        kicks = self.inner.B[:, n:] * self.ports.limits
        energy, moment = np.zeros(n), np.zeros(n)
        for times, stride, response in strided_response(self.inner.A, kicks):
            squares = stride * (response[:, self.plant.order :] ** 2).sum(axis=2)
            energy += squares.sum(axis=0)
            moment += (times + 1) @ squares
        np.divide(energy, 2 * moment, out=rates, where=moment > 0)
        return rates

    def observability(self) -> Matrix:
        """The Gramian from the controller's states to the measurements, over their ranges."""
        seen = self.inner.C[self.law.order :].T / self.ports.ranges
        return gramian(self.inner.A.T, seen)[self.plant.order :, self.plant.order :]

    def linear_sizes(self) -> Vector:
        """The peaks of the controller's states while the loop stays linear, in physical units.

        Each reference and each load is as large as it can be, by itself, with no measurement beyond
        its range and no actuator beyond its limits. The ℓ₁ gains from all of them are added.
        """
        loop, n, count = self.whole, self.law.order, len(self.ports.references)
        gains = peak_gains(loop.A, loop.B, loop.C) + np.abs(loop.D)
        gains = np.delete(gains, slice(count, count + n), axis=1)
        load = (gains[n:] / np.r_[self.ports.ranges, self.ports.limits][:, None]).max(axis=0)
        return np.asarray(gains[:n] @ np.divide(1, load, out=0 * load, where=load > 0), np.float64)

    def peak_errors(self, added: Matrix) -> Vector:
        """The peak in each measurement from errors in (next states, outputs), one to a column.

        That is Σ over the columns of Σₜ |C Aᵗ B · added|, in physical units.
        """
        gains = peak_gains(self.inner.A, self.inner.B @ added, self.inner.C[self.law.order :])
        return np.asarray(gains.sum(axis=1), np.float64)

    @cached_property
    def floor(self) -> Vector:
        """The peak error in each measurement from half a count of each sensor and actuator."""
        sensors = [float(x.port.lsb) / 2 for x in self.ports.measurements]
        actuators = [float(x.port.lsb) / 2 for x in self.ports.actuators]
        through = np.vstack([self.law.B, self.law.D])[:, len(self.ports.references) :] * sensors
        n, m = self.law.order, len(actuators)
        return self.peak_errors(np.hstack([through, np.eye(n + m, m, -n) * actuators]))

    def margin(self, boxed: Matrix) -> float:
        """About the relative error that the loop tolerates in each of the coefficients `boxed`.

        They map (states, measurements) to (next states, outputs). With G the `inner` loop and |·|
        taken entry by entry, the small-gain test with the best diagonal scaling gives
        1/max ρ(|boxed| |G(z)|), here over a grid on the unit circle.
        """
        poles = self.whole.poles()
        angles = np.abs(np.angle(poles))
        slowest = max(np.abs(1 - poles).min(), _LEAST)
        grid = np.geomspace(slowest / 2, np.pi, _GRID_POINTS)
        lightest = np.argsort((1 - np.abs(poles)) / (angles + slowest))[:_GRID_POINTS]
        points = np.exp(1j * np.unique([0.0, *grid, *angles[lightest]]))
        return 1 / max(spectral_radius(np.abs(boxed) @ np.abs(self.inner.at(points))), _LEAST)
