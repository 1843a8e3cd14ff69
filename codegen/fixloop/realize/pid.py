"""A PI or PID in integers.

    u = (kp + ki h/2) e + integral - kp (1 - b) r - (kd/(Tf + h)) (y - filtered)
    integral⁺ = integral + ki h e + tracking (limited u - u)

ki h is a whole number at the integral's scale, so the integral takes in every count of the error.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from fixloop import ir
from fixloop.ir.realization import Realization, Row, Term
from fixloop.lti.laws import Pid
from fixloop.realize.arithmetic import (
    FINEST,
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
from fixloop.realize.network import exact
from fixloop.realize.pid_scales import (
    Adjustable,
    PidCoefficients,
    TermSizes,
    filter_state,
    integral_state,
)
from fixloop.realize.ports import Ports

_FEWEST_OUTPUT_BITS = 22  # of a 32-bit output, about the precision of a float
_LABELS = {
    "kp": "kp",
    "reference": "kp·(b-1)",
    "half": "ki·h/2",
    "derivative": "-kd/(Tf+h)",
    "filter": "h/(Tf+h)",
}


def pids(
    name: str, law: Pid, period: float, ports: Ports, tolerance: float, play: float
) -> Iterator[Implementation]:
    """The cheap one, then the fine one. kp and ki can change at run time by the share `play`."""
    gains = PidCoefficients.of(law, period)
    fewer = _fitting_output(TermSizes(gains, ports, _error(ports), tolerance + play))
    rounding = Rounding.EACH_DOWN if fewer else Rounding.NEAREST
    yield _PidRoutines(gains, fewer or ports, Precision(tolerance), play, rounding).built(
        name, period
    )
    yield _PidRoutines(gains, ports, FINEST, play, Rounding.NEAREST).built(name, period)


def _error(ports: Ports) -> Operand:
    reference, measurement = map(Operand.of_input, ports.inputs[:2])
    return reference.minus(measurement).saturated(2 * ports.measurements[0].size)


def _fitting_output(reaches: TermSizes) -> Ports | None:
    """Ports whose 32-bit output is coarse enough for its whole sum to fit a word."""
    actuator = reaches.ports.actuators[0]
    signal, limit = actuator.signal, actuator.limited
    if signal.bits < 32 or signal.lsb or signal.feedforward:
        return None
    reach = reaches.direct + (reaches.integral_reaches()[0] if reaches.gains.half else 0)
    bits = limit.bits - max(math.ceil(math.log2(reach + 2 * limit.bound)) - 31, 0)
    return reaches.ports.with_output_bits(bits) if bits >= _FEWEST_OUTPUT_BITS else None


def _undoing(term: Product) -> Product:
    """What the start routine takes off the integral for a term of the output."""
    label, formula = term.label and f"start_{term.label}", f"-({term.formula or term.label})"
    return replace(term, gain=-term.gain, label=label, formula=formula)


def _initial(integral: ir.State) -> Product:
    """The half count that rounds the output, if the integral keeps it."""
    return Product(Operand.within(ir.Const(integral.initial), integral.lsb, integral.initial))


class _PidRoutines:
    """One implementation in the making. `rounded` follows the gains as each sum rounds them."""

    def __init__(
        self,
        gains: PidCoefficients,
        ports: Ports,
        precision: Precision,
        play: float,
        rounding: Rounding,
    ) -> None:
        self.ideal, self.ports, self.precision, self.rounding = gains, ports, precision, rounding
        self.sensor, self.actuator = ports.measurements[0], ports.actuators[0]
        self.error = replace(_error(ports), expr=ir.Ref("error"))
        reaches = TermSizes(gains, ports, self.error, precision.tolerance + play)
        self.integral = integral_state(reaches, precision, bool(play)) if gains.half else None
        self.filtered = filter_state(self.sensor, gains, precision) if gains.derivative else None
        self.rounded, self.held = gains, None
        if self.integral:
            grain = self.integral.lsb / self.error.lsb
            self.rounded = replace(gains, half=round(2 * gains.half / grain) * grain / 2)
            if play:
                self.held = Adjustable.of(gains, self.error, self.integral, ports, precision, play)
                self.rounded = replace(self.rounded, kp=self.held.kp.initial * self.held.kp.lsb)

    def built(self, name: str, period: float) -> Implementation:
        parts = {"P": self.ideal.kp, "I": self.integral, "D": self.filtered}
        letters = "".join(letter for letter, part in parts.items() if part)
        step = self._step().step(self.ports, f"{letters} controller")
        states = tuple(x for x in (self.integral, self.filtered) if x)
        others = [self._start().start(self.ports)] if states else []
        names = tuple(x.name for x in states), (self.actuator.port.name,)
        ideal, rounded = (
            Realization(letters, self.ports.roles(), *names, self._rows(gains))
            for gains in (self.ideal, self.rounded)
        )
        if self.held:
            states += (self.held.kp, self.held.ki)
            others.append(self.held.set_gains(self._reading()[0], self.ports, period))
        program = ir.Program(name, period, states, step, tuple(others))
        summary = describe(ideal, rounded, program)
        return Implementation(ideal, rounded, program, summary, self._presets())

    def _reading(self) -> tuple[RoutineBuilder, Operand | None]:
        """A body that has the error, and the measurement less its filtered value."""
        body, port = RoutineBuilder(), self.sensor.port
        body.local("error", _error(self.ports), port.unit)
        if self.filtered is None:
            return body, None
        spare = min(8 if self.precision.long else 2, max(30 - self.sensor.value.bits, 0))
        filtered = Operand.of_state(self.filtered).top(self.sensor.value.bits + spare)
        present = scaled_sum([Product(self.sensor.value)], filtered.lsb).value
        change = present.minus(filtered)
        if change.bits > 32:
            change = change.saturated(2 * self.sensor.size)
        return body, body.local("change", change, port.unit, "What the derivative acts on")

    def _direct(
        self, gains: PidCoefficients, change: Operand | None, tolerance: float
    ) -> dict[str, Product]:
        """The output's terms but the integral. kp and the trapezoid share a product if they can."""
        both, products = gains.kp + gains.half, {}
        shared = tolerance * abs(gains.kp / both) if both else 0.0
        if self.held:
            products = self.held.products()
        elif not gains.half or (shared >= FINEST_TOLERANCE / 2 or not tolerance):
            formula = "kp + ki h/2" if gains.half else ""
            products["both"] = Product(self.error, both, min(shared, 0.25), "kp", formula)
        else:
            products["kp"] = Product(self.error, gains.kp, tolerance, "kp")
            products["half"] = Product(self.error, gains.half)
        reference = self.ports.references[0].value
        products["reference"] = Product(
            reference, gains.reference, tolerance, "weighting", "kp (b - 1)"
        )
        if change:
            products["derivative"] = Product(
                change, gains.derivative, tolerance, "kd", "-kd/(Tf + h)"
            )
        if self.actuator.feedforward:
            products["added"] = Product(self.actuator.feedforward.value)
        return {key: product for key, product in products.items() if product.gain}

    def _step(self) -> RoutineBuilder:
        (body, change), rounding = self._reading(), self.rounding
        terms = self._direct(self.rounded, change, self.precision.tolerance)
        if self.integral:
            terms = {"integral": Product(Operand.of_state(self.integral))} | terms
            if self.integral.initial and rounding is Rounding.NEAREST:
                rounding = Rounding.DOWN
        total = scaled_sum(terms.values(), self.actuator.port.lsb, rounding, self.precision.long)
        found = dict(zip(terms, total.gains, strict=True))
        if "both" in found:
            found["kp"] = found["both"] - self.rounded.half
        self.rounded = replace(self.rounded, **{k: x for k, x in found.items() if k in _LABELS})
        excess = body.drive(self.actuator, total.value)
        if self.integral:
            self._integrate(body, self.integral, body.excess(self.actuator, excess.top(32)))
        if self.filtered and change:
            self._filter(body, self.filtered, change)
        return body

    def _integrate(self, body: RoutineBuilder, integral: ir.State, excess: Operand) -> None:
        increment = Product(self.error, 2 * self.rounded.half, 1e-12, "ki", "ki h")
        back = Product(excess, Fraction(self.ideal.tracking), TRACKING_TOLERANCE, "tracking")
        if self.held:
            increment = Product(self.held.increment())
        terms = Product(Operand.of_state(integral)), increment, back
        total = scaled_sum(terms, integral.lsb, Rounding.EACH_DOWN).value
        body.store(integral, total, "Integrate, and give back part of what the limits cut off")

    def _filter(self, body: RoutineBuilder, filtered: ir.State, change: Operand) -> None:
        if self.ideal.filter == 1:
            body.store(filtered, self.sensor.value)
            return
        moved = Product(change, self.ideal.filter, self.precision.tolerance, "filter", "h/(Tf + h)")
        terms = Product(Operand.of_state(filtered)), moved
        total = scaled_sum(terms, filtered.lsb, Rounding.EACH_DOWN, self.precision.long)
        body.store(filtered, total.value)
        self.rounded = replace(self.rounded, filter=total.gains[1])

    def _start(self) -> RoutineBuilder:
        body = RoutineBuilder()
        if self.filtered:
            body.store_sum(self.filtered, [Product(self.sensor.value)])
        if self.integral:
            body.local("error", _error(self.ports), self.sensor.port.unit)
            terms = [_undoing(x) for x in self._direct(self.rounded, None, 0).values()]
            present = Operand.of_input(self.actuator.port)
            body.store_sum(self.integral, [_initial(self.integral), Product(present), *terms])
        return body

    def _presets(self) -> Presets:
        """What `_start` sets for r = y and u = 0. With no derivative, the step has no guard."""
        if self.filtered is None:
            return {}
        presets = {self.filtered: [Product(self.sensor.value)]}
        if self.integral and self.rounded.reference:
            weighted = Product(
                self.sensor.value, self.rounded.reference, 0, "weighting", "kp (b - 1)"
            )
            presets[self.integral] = [_initial(self.integral), _undoing(weighted)]
        return presets

    def _rows(self, gains: PidCoefficients) -> tuple[Row, ...]:
        def boxed(key: str, source: str) -> list[Term]:
            is_used = getattr(self.ideal, key)
            return [Term(source, getattr(gains, key), label=_LABELS[key])] if is_used else []

        r, y = self.ports.references[0].source, self.sensor.source
        before, after = {"error": [exact(r), exact(y, -1)]}, {}
        output = boxed("kp", "error") + boxed("reference", r)
        if self.integral:
            before["half"] = boxed("half", "error")
            output += [exact("state.integral"), exact("half")]
            after["next.integral"] = [exact("state.integral"), exact("half", 2)]
        if self.filtered:
            before["change"] = [exact(y), exact("state.filtered", -1)]
            output += boxed("derivative", "change")
            lagging = [exact("state.filtered"), *boxed("filter", "change")]
            after["next.filtered"] = [exact(y)] if self.ideal.filter == 1 else lagging
        output += [exact(x.source) for x in self.ports.feedforwards]
        rows = {**before, self.actuator.target: output, **after}
        return tuple(Row(target, tuple(terms)) for target, terms in rows.items())
