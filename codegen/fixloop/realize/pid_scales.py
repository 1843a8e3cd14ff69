"""The gains of a sampled PID, and the formats of its states.

PI gains that the firmware can change at run time, inside the certified box.

Each is a state that the step reads and never assigns, and whose range lies in the box.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

from fixloop import Refusal, ir
from fixloop.lti.laws import Pid
from fixloop.realize.arithmetic import (
    TRACKING_TOLERANCE,
    Operand,
    Precision,
    Product,
    clamped,
    exponent_to_fit,
    is_accurate,
    power,
)
from fixloop.realize.blocks import RoutineBuilder
from fixloop.realize.ports import InputSignal, Ports, unique

# With less set-point weight than this, tracking would be so fast that noise reset the integrator.
_LEAST_WEIGHT = 0.25
FEWEST_STEPS = 256  # in a gain that can change at run time


@dataclass(frozen=True)
class PidCoefficients:
    """u = kp e + reference r + integral + half e + derivative (y - filtered)."""

    kp: Fraction
    reference: Fraction  # what the set-point weight takes off
    half: Fraction  # ki h/2
    derivative: Fraction
    filter: Fraction  # filtered⁺ = filtered + filter (y - filtered)

    @staticmethod
    def of(law: Pid, period: float) -> "PidCoefficients":
        kp, h = Fraction(law.kp), Fraction(period)
        lag = Fraction(law.filter_time) + h
        weighted, half = kp * (Fraction(law.setpoint_weight) - 1), Fraction(law.ki) * h / 2
        return PidCoefficients(kp, weighted, half, -Fraction(law.kd) / lag, h / lag)

    @property
    def tracking(self) -> float:
        """How much of the output's excess goes back into the integral in a sample.

        This is Hanus's conditioning: a saturated integral settles at the limit, not beyond it.
        """
        kp, half = float(self.kp), abs(float(self.half))
        seen = max(abs(kp + self.reference), _LEAST_WEIGHT * abs(kp))
        return min(1.0, 2 * half / (seen + half))


@dataclass(frozen=True)
class TermSizes:
    """How large the terms of the output's sum can be, in counts of the output."""

    gains: PidCoefficients
    ports: Ports
    error: Operand
    play: float  # the share by which a gain may differ from its ideal

    def counts(self, gain: Fraction | float, size: float) -> float:
        return abs(float(gain)) * size * (1 + self.play) / float(self.ports.outputs[0].lsb)

    @property
    def direct(self) -> float:
        """All but the integral."""
        gains, size = self.gains, self.error.size
        return self.counts(abs(gains.kp) + abs(gains.half), size) + self._others

    @property
    def _others(self) -> float:
        gains, ports = self.gains, self.ports
        reference = self.counts(gains.reference, ports.references[0].value.size)
        added = sum(x.value.bound for x in ports.feedforwards)
        return (
            reference + added + self.counts(gains.derivative, 2 * ports.measurements[0].value.size)
        )

    def increment(self, reach: int) -> float:
        """The most that a sample adds to an integral which spans `reach`."""
        excess = self.direct + reach + self.ports.actuators[0].limited.bound
        return 1.02 * (
            self.counts(2 * self.gains.half, self.error.size) + self.gains.tracking * excess
        )

    def integral_reaches(self) -> list[int]:
        """Powers of two that the integral could span, the roomiest first.

        The first lets the controller take over at any error within the sensor's range.
        Back-calculation keeps the integral within the second, which therefore needs no clamp. The
        third holds it in every steady state.
        """
        gains, actuator = self.gains, self.ports.actuators[0]
        limit, span = actuator.limited.bound, self.ports.measurements[0].size
        steady = limit * (1 + bool(actuator.feedforward)) + self.counts(gains.reference, span)
        left = 2 * gains.half / Fraction(gains.tracking) - gains.kp - gains.half
        slack = self.direct * (TRACKING_TOLERANCE + 2 * self.play)
        settled = limit + self._others + self.counts(left, self.error.size) + slack + 4
        takeover = max(steady + self.counts(abs(gains.kp) + abs(gains.half), span), settled)
        return [1 << math.ceil(1.02 * x).bit_length() for x in (takeover, settled, steady)]


def integral_state(reaches: TermSizes, precision: Precision, is_adjustable: bool) -> ir.State:
    """The scale is that of a whole coefficient ki h, so that no count of the error is lost."""
    port = reaches.ports.outputs[0]
    step = abs(2 * reaches.gains.half * reaches.error.lsb / port.lsb)
    largest = float(step) * (1 + reaches.play)
    finest = [(x, _finest_scale(reaches, x, largest)) for x in reaches.integral_reaches()]
    formats = finest if precision.long else [*_cheap_formats(reaches, largest), *finest]
    fewest = FEWEST_STEPS if is_adjustable else 0
    fitting = (
        (reach, scale)
        for reach, scale in formats
        if is_accurate(step, scale, precision.tolerance) and step * power(scale) >= fewest
    )
    reach, scale = next(fitting, finest[-1])
    if round(step * power(scale)) == 0:
        raise Refusal(
            f"ki is too small for a 64-bit integral: one count of error adds {float(step):.2g} "
            "counts to the output in a sample. Lower sampling.rate, or use 16-bit measurements."
        )
    top = round(reach * power(scale))
    comment = "The integral, plus half a count to round the output"
    half = 1 << (scale - 1) if scale > 0 else 0
    return ir.State("integral", -top, top - 1, port.lsb / power(scale), port.unit, comment, half)


def _finest_scale(reaches: TermSizes, reach: int, step: float) -> int:
    return min(exponent_to_fit(reach + reaches.increment(reach), 64), exponent_to_fit(step, 32))


def _cheap_formats(reaches: TermSizes, step: float) -> Iterator[tuple[int, int]]:
    """(reach, scale) of an integral, the cheapest first."""
    options, is_short = reaches.integral_reaches(), reaches.error.bits < 30
    if is_short:
        for reach in options:
            yield reach, exponent_to_fit(reach + reaches.direct + 1, 32)  # the output's sum's
            yield reach, exponent_to_fit(reach + reaches.increment(reach), 32)
    # In 64 bits: with 32-bit products, with 16-bit gains, and with the output in its upper word.
    reach = options[0]
    scales = [exponent_to_fit(reaches.increment(reach), 32)] if is_short else []
    scales += [exponent_to_fit(max(step, reaches.gains.tracking), 16), 32]
    yield from ((reach, min(x, _finest_scale(reaches, reach, step))) for x in scales)


def filter_state(sensor: InputSignal, gains: PidCoefficients, precision: Precision) -> ir.State:
    port, values = sensor.port, sensor.value
    if gains.filter == 1:
        return ir.State("filtered", *values.range, port.lsb, port.unit, f"The last {port.name}")
    scale = 28 if precision.long else max(30 - values.bits, 0)
    low, high = values.range.low << scale, ((values.range.high + 1) << scale) - 1
    comment = f"{port.name} through the derivative's filter"
    return ir.State("filtered", low, high, port.lsb / 2**scale, port.unit, comment)


@dataclass(frozen=True)
class Adjustable:
    kp: ir.State
    ki: ir.State  # ki h
    error: Operand
    integral: ir.State

    @staticmethod
    def of(
        gains: PidCoefficients,
        error: Operand,
        integral: ir.State,
        ports: Ports,
        precision: Precision,
        delta: float,
    ) -> "Adjustable":
        unit = ports.outputs[0].lsb / error.lsb
        counts = abs(float(gains.kp / unit))
        largest, fewest = counts * (1 + delta), max(FEWEST_STEPS, 0.5 / precision.tolerance)
        scales = exponent_to_fit(largest * error.bound, 31), exponent_to_fit(largest, 16)
        longest = min(exponent_to_fit(largest, 32), exponent_to_fit(largest * error.bound, 63))
        scale = next((x for x in scales if math.ldexp(counts, x) >= fewest), longest)
        kp = _held("kp", gains.kp, unit / power(scale), delta, "kp")
        ki = _held("ki", 2 * gains.half, integral.lsb / error.lsb, delta, "ki times the period")
        return Adjustable(kp, ki, error, integral)

    def increment(self) -> Operand:
        return Operand.of_state(self.ki).times(self.error)

    def products(self) -> dict[str, Product]:
        """The proportional term and the trapezoid's."""
        proportional = Operand.of_state(self.kp).times(self.error)
        return {
            "held": Product(proportional),
            "trapezoid": Product(self.increment(), Fraction(1, 2)),
        }

    def set_gains(self, body: RoutineBuilder, ports: Ports, period: float) -> ir.Routine:
        """The routine that changes the gains. `body` has already computed the error."""
        signals = ports.inputs[:2]
        taken = {x.name.lower() for x in signals}
        wanted = {self.kp: _port(self.kp, taken, 1.0), self.ki: _port(self.ki, taken, 1 / period)}
        accepted: ir.Expr = ir.Const(1)
        for state, port in wanted.items():
            asked, held = Operand.of_input(port).expr, Operand.of_state(state)
            nearest = body.local(
                f"{state.name}_allowed", replace(held, expr=clamped(asked, held.range))
            )
            accepted = ir.Select(nearest.expr, "==", asked, accepted, ir.Const(0))
        body.assign("out.accepted", accepted)
        terms, updates = [Product(Operand.of_state(self.integral))], []
        for state, share in ((self.kp, Fraction(1)), (self.ki, Fraction(1, 2))):
            held, allowed = Operand.of_state(state), ir.Ref(f"{state.name}_allowed")
            chosen = ir.Select(ir.Ref("out.accepted"), "!=", ir.Const(0), allowed, held.expr)
            updates.append((state, body.local(f"{state.name}_new", replace(held, expr=chosen))))
            terms.append(Product(held.minus(updates[-1][1]).times(self.error), share))
        comment = "The integral takes up the change, so that the output does not move"
        body.store_sum(self.integral, terms, comment)
        for state, new in updates:
            body.store(state, new)
        return body.routine(
            "set_gains",
            "Changes kp and ki without a bump, given the present reference and measurement. Unless "
            "both lie in the certified box, it changes nothing.",
            (*signals, *wanted.values()),
            (ir.Port("accepted", "uint8_t", Fraction(1), "", "1 if the gains were taken, else 0"),),
        )


def _held(name: str, gain: Fraction, lsb: Fraction, delta: float, meaning: str) -> ir.State:
    centre, play = gain / lsb, abs(gain / lsb) * Fraction(delta)
    low, high = math.ceil(centre - play), math.floor(centre + play)
    if low > high:
        raise Refusal(
            f"No format has a value of {name} within δ = {delta:g}. Raise controller.delta."
        )
    return ir.State(name, low, high, lsb, "", f"{meaning}; set_gains changes it", round(centre))


def _port(state: ir.State, taken: set[str], factor: float) -> ir.Port:
    """An input in the state's counts, for a gain that is `factor` times what the state holds."""
    lsb = float(state.lsb) * factor
    comment = f"Accepted from {state.low * lsb:.6g} to {state.high * lsb:.6g}"
    return ir.Port(unique(state.name, taken), "int32_t", Fraction(lsb), "", comment)
