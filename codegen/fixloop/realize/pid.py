"""A PI or PID in integers, with period h, set-point weight b and filter time Tf.

    e = r - y
    u = (kp + ki h/2) e + integral + kp (b - 1) r - (kd/(Tf + h)) (y - filtered) + feed-forward
    integral⁺ = integral + ki h e + tracking (limited u - u)
    filtered⁺ = filtered + (h/(Tf + h)) (y - filtered)

ki h is a whole number at the integral's scale, so the integral takes in every count of the error.
`pid_scales` chooses that scale.

The signals are deviations from the operating point. That costs no instruction in e, where it
cancels, nor in u and y - filtered, since `init` puts it in the two states.
"""

from dataclasses import replace
from fractions import Fraction

from fixloop import ir
from fixloop.ir.realization import Realization, Row, Term
from fixloop.realize.arithmetic import Product, Quantity, Rounding, choose, integer, scaled_sum
from fixloop.realize.blocks import Block, Presets, ProgramBuilder
from fixloop.realize.implementation import ControllerBlock
from fixloop.realize.pid_scales import PidCoefficients, PidFormats
from fixloop.realize.ports import OutputLimit, deviation, exact_term, unique_name
from fixloop.realize.scales import FINEST_TOLERANCE, TRACKING_TOLERANCE

_HALF = Fraction(1, 2)
_MOST_TOLERANCE = 0.25  # of kp + ki h/2, where the two nearly cancel
# The fraction bits of the filter that the derivative acts on, with 32-bit sums and with 64.
_SHORT_CHANGE_BITS, _LONG_CHANGE_BITS = 2, 8

_Terms = dict[str, Product]  # by the name of the gain, where it is one of `PidCoefficients`


class PidBlock(ControllerBlock):
    """`rounded` follows the gains as each sum rounds them."""

    def __init__(self, builder: ProgramBuilder, formats: PidFormats) -> None:
        super().__init__(builder, formats.ports, formats.precision)
        self.ideal = self.rounded = gains = formats.gains
        parts = {"P": gains.kp, "I": gains.half, "D": gains.derivative}
        self.structure = "".join(letter for letter, gain in parts.items() if gain)
        self.title = f"{self.structure} controller"
        self.sensor = self.ports.measurements[0]
        self.actuator = self.ports.actuators[0]
        self.integral: Quantity | None = None
        self.adjustable: AdjustableGains | None = None
        self._level, self._level_at_rest = formats.level
        self._holds_rest = False  # whether the integral has the output's operating point in it
        if gains.half:
            state = formats.integral()
            self.integral = self.state(state)
            per_count = self.actuator.port.lsb / state.lsb
            self._holds_rest = per_count >= 1
            self._initial = integer(state.initial).read_as(state.lsb)
            self._half_count = integer(int(state.initial % per_count)).read_as(state.lsb)
            grain = state.lsb / self.sensor.port.lsb
            self.rounded = replace(gains, half=round(2 * gains.half / grain) * grain / 2)
            if formats.adjustment:
                kp, ki = formats.adjustable(state)
                self.adjustable = AdjustableGains(self, self.integral, kp, ki)
                self.rounded = replace(self.rounded, kp=kp.initial * kp.lsb)
        self.filtered = self.state(formats.filtered()) if gains.derivative else None

    def step(self) -> tuple[Realization, Realization]:
        """Writes the output, then the next states."""
        error = self.error(0, "error")
        change = self._change(self.filtered) if self.filtered else None
        limit = OutputLimit(self.builder, self.actuator.port.name)
        total = self._output(error, change)
        limit.step(
            self.actuator, total if self._holds_rest else self.actuator.from_deviation(total)
        )
        if self.integral:
            self._integrate(self.integral, error, limit.excess(32))
        if self.filtered and change:
            self._filter(self.filtered, change)
        return self._law(self.ideal), self._law(self.rounded)

    def start(self) -> None:
        """filtered = y, and integral = the present u - the other terms."""
        if self.filtered:
            self.store_sum(self.filtered, [Product(self._level)])
        if self.integral:
            port = self.actuator.port
            present = Quantity.of(port) if self._holds_rest else deviation(port)
            terms = [Product(self._half_count), Product(present)]
            terms += map(_negate, self._direct_terms(self.error(0, "error"), None, 0).values())
            self.store_sum(self.integral, terms)

    def presets(self) -> Presets:
        """What `start` sets for r = y and u at rest. A plain PI has no kick to guard against."""
        presets = {}
        if self.filtered:
            presets[self.filtered] = [
                Product(self.sensor.at_first(self._level, self._level_at_rest))
            ]
        if self.integral and self.rounded.reference:
            weighted = _negate(self._weighting(self.sensor.at_first(self.sensor.value), 0))
            presets[self.integral] = [Product(self._initial), weighted]
        return presets

    def _change(self, filtered: Quantity) -> Quantity:
        """y - filtered, with a few fraction bits."""
        value = self._level
        fraction = _LONG_CHANGE_BITS if self.precision.long else _SHORT_CHANGE_BITS
        filtered = filtered.top(value.bits + min(fraction, max(30 - value.bits, 0)))
        change = scaled_sum([Product(value)], filtered.lsb, Rounding.NEAREST)[0] - filtered
        if change.bits > 32:
            change = change.narrowed(2 * self.sensor.size)
        return self.let("change", change, self.sensor.port.unit, "What the derivative acts on")

    def _output(self, error: Quantity, change: Quantity | None) -> Quantity:
        """u before its limits."""
        precision, rounding = self.precision, self.precision.rounding
        terms = self._direct_terms(error, change, precision.tolerance)
        if self.integral:
            terms = {"integral": Product(self.integral)} | terms
            if self._half_count.bound and rounding is Rounding.NEAREST:
                rounding = Rounding.DOWN
        total, gains = scaled_sum(terms.values(), self.actuator.port.lsb, rounding, precision.long)
        found = dict(zip(terms, gains, strict=True))
        if "both" in found:
            found["kp"] = found["both"] - self.rounded.half
        kept = {key: gain for key, gain in found.items() if hasattr(self.rounded, key)}
        self.rounded = replace(self.rounded, **kept)
        return total

    def _direct_terms(self, error: Quantity, change: Quantity | None, tolerance: float) -> _Terms:
        """The output's terms but the integral. kp and the trapezoid share a product if they can."""
        gains, terms = self.rounded, {}
        both = gains.kp + gains.half
        shared = tolerance * abs(gains.kp / both) if both else 0.0  # all of it falls on kp
        if self.adjustable:
            terms["proportional"] = Product(self.adjustable.kp * error)
            terms["trapezoid"] = Product(self.adjustable.ki * error, _HALF)
        elif not gains.half or shared >= FINEST_TOLERANCE / 2 or not tolerance:
            formula = "kp + ki h/2" if gains.half else ""
            terms["both"] = Product(error, both, min(shared, _MOST_TOLERANCE), "kp", formula)
        else:
            terms["kp"] = Product(error, gains.kp, tolerance, "kp")
            terms["half"] = Product(error, gains.half)
        terms["reference"] = self._weighting(self.ports.references[0].value, tolerance)
        if change:
            terms["derivative"] = Product(change, gains.derivative, tolerance, "kd", "-kd/(Tf + h)")
        if self.actuator.feedforward:
            terms["added"] = Product(self.actuator.feedforward.value)
        return {key: product for key, product in terms.items() if product.gain}

    def _weighting(self, reference: Quantity, tolerance: float) -> Product:
        return Product(reference, self.rounded.reference, tolerance, "weighting", "kp (b - 1)")

    def _integrate(self, integral: Quantity, error: Quantity, excess: Quantity) -> None:
        gained = Product(error, 2 * self.rounded.half, label="ki", formula="ki h")
        if self.adjustable:
            gained = Product(self.adjustable.ki * error)
        back = Product(excess, Fraction(self.ideal.tracking), TRACKING_TOLERANCE, "tracking")
        total, _ = scaled_sum([Product(integral), gained, back], integral.lsb, Rounding.EACH_DOWN)
        comment = "Integrate, and give back part of what the limits cut off"
        self.store(integral, total.between(*integral.range), comment)

    def _filter(self, filtered: Quantity, change: Quantity) -> None:
        total, tolerance = self._level, self.precision.tolerance
        if self.ideal.filter != 1:
            moved = Product(change, self.ideal.filter, tolerance, "filter", "h/(Tf + h)")
            terms = Product(filtered), moved
            total, gains = scaled_sum(terms, filtered.lsb, Rounding.EACH_DOWN, self.precision.long)
            self.rounded = replace(self.rounded, filter=gains[1])
        self.store(filtered, total.between(*filtered.range))

    def _law(self, gains: PidCoefficients) -> Realization:
        """The equations at the top of this module, with the box on each gain that is not 0."""

        def boxed(key: str, label: str, source: str) -> list[Term]:
            is_used = getattr(self.ideal, key)
            return [Term(source, getattr(gains, key), label=label)] if is_used else []

        y = exact_term(self.sensor.source)
        before, after = {"error": list(self.ports.error(0)[1])}, {}
        output = boxed("kp", "kp", "error")
        output += boxed("reference", "kp·(b-1)", self.ports.references[0].source)
        if self.integral:
            before["half"] = boxed("half", "ki·h/2", "error")
            output += [exact_term("state.integral"), exact_term("half")]
            after["next.integral"] = [exact_term("state.integral"), exact_term("half", 2)]
        if self.filtered:
            before["change"] = [y, exact_term("state.filtered", -1)]
            output += boxed("derivative", "-kd/(Tf+h)", "change")
            lagging = [exact_term("state.filtered"), *boxed("filter", "h/(Tf+h)", "change")]
            after["next.filtered"] = [y] if self.ideal.filter == 1 else lagging
        output += [exact_term(x.source) for x in self.ports.feedforwards]
        rows = {**before, self.actuator.target: output, **after}
        return self.realization([Row(target, tuple(terms)) for target, terms in rows.items()])


def _negate(term: Product) -> Product:
    """What the start routine takes off the integral for a term of the output."""
    label = term.label and f"start_{term.label}"
    return replace(term, gain=-term.gain, label=label, formula=f"-({term.formula or term.label})")


class AdjustableGains(Block):
    """kp and ki h of a PI, which the firmware can change at run time inside the certified box.

    Each is a state that the step reads and never assigns, and whose range lies in the box.
    """

    def __init__(self, pid: PidBlock, integral: Quantity, kp: ir.State, ki: ir.State) -> None:
        super().__init__(pid.builder)
        self._pid = pid
        self._integral = integral
        self.kp, self.ki = self.state(kp), self.state(ki)

    def routines(self) -> list[ir.Routine]:
        """set_gains: integral⁺ = integral + (kp - kp⁺) e + (ki - ki⁺) h e/2, so that u stays."""
        self.builder.inputs += [self._pid.ports.references[0].port, self._pid.sensor.port]
        error, gains = self._pid.error(0, "error"), {"kp": self.kp, "ki": self.ki}
        accepted, allowed = integer(1), {}
        for name, gain in gains.items():
            asked = self._new_value(name, gain)
            allowed[name] = self.let(f"{name}_allowed", asked.between(*gain.range))
            accepted = choose(allowed[name], "==", asked, accepted, 0)
        flag = self.output("accepted", "uint8_t", accepted, "", "1 if the gains were taken, else 0")
        kp, ki = (self.let(f"{x}_new", choose(flag, "!=", 0, allowed[x], gains[x])) for x in gains)
        moved = Product((self.kp - kp) * error), Product((self.ki - ki) * error, _HALF)
        comment = "The integral takes up the change, so that the output does not move"
        self.store_sum(self._integral, [Product(self._integral), *moved], comment)
        self.store(self.kp, kp)
        self.store(self.ki, ki)
        comment = (
            "Changes kp and ki without a bump, given the present reference and measurement. Unless "
            "both lie in the certified box, it changes nothing."
        )
        return [self.builder.routine("set_gains", comment)]

    def _new_value(self, name: str, gain: Quantity) -> Quantity:
        """An input in the gain's counts. Its port states ki, where the state holds ki h."""
        lsb = float(gain.lsb) * (1 / self.builder.period if gain is self.ki else 1)
        comment = f"Accepted from {gain.range.low * lsb:.6g} to {gain.range.high * lsb:.6g}"
        name = unique_name(name, {x.name.lower() for x in self.builder.inputs[:2]})
        return self.input(ir.Port(name, "int32_t", Fraction(lsb), "", comment)).read_as(gain.lsb)
