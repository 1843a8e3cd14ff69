"""The gains of a sampled PID, and the formats of its states. `scales` has the general rule.

Sizes here are in counts of the output, and |x| is the largest size of x. The integral spans ±2^n
and has s fraction bits, so that its lsb is lsb(u)/2^s.

There are three spans to choose from (`PidFormats.integral_spans`), and two sums hold the integral.
Each sum fits a word of `bits` bits while

    the output's:   (2^n + |the other terms|) · 2^s < 2^(bits - 1)
    its own update: (2^n + |ki h e| + tracking · |excess|) · 2^s < 2^(bits - 1)

Each bound gives a candidate for s. It is not a limit, since `arithmetic.scaled_sum` widens any sum
that passes 32 bits, at a cost. The candidates are tried from the cheapest on:

1. for each span, the widest first: the s at which the output's sum fits 32 bits, then the s at
   which the update does;
2. with 64-bit sums and the widest span: the s that keeps the products to 32 bits, that which keeps
   the gains to 16, and s = 32, which leaves the output in the sum's upper word;
3. the finest s that 64 bits allow, for each span.

The first one that is fine enough for the gain is taken. One count of error adds
c = ki h · lsb(e)/lsb(u) counts in a sample. The C multiplies by the whole number round(c · 2^s) and
shifts nothing, so that no count of the error is lost. That needs

    |round(c · 2^s) - c · 2^s| ≤ tolerance · c · 2^s.

For example, with 2^n = 2¹⁷ and other terms under 2¹⁷, 32 bits allow s = 13. Then c = 0.01 becomes
82, which is 0.1 % too large. A tighter tolerance than that takes a smaller span, or 64 bits.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

from fixloop import Refusal, ir
from fixloop.lti.laws import Pid
from fixloop.realize.arithmetic import Quantity, Rounding, exponent_to_fit, is_accurate, power
from fixloop.realize.ports import Ports, counted_unit
from fixloop.realize.scales import FINEST, SUM_HEADROOM, TRACKING_TOLERANCE, Precision

# With less set-point weight than this, tracking would be so fast that noise reset the integrator.
_LEAST_WEIGHT = 0.25
_FEWEST_STEPS = 256  # counts in a gain that can change at run time, so that a step is under 0.4 %
_FEWEST_OUTPUT_BITS = 22  # of a 32-bit output, about the precision of a float
_ROUNDING_COUNTS = 4  # of the output: more than the shifts of its sum can lose
_SHORT_BITS = 30  # of a value, so that a sum of a few still fits a 32-bit word
_UPPER_WORD = 32  # the s at which the output is the upper word of a 64-bit sum, and needs no shift
_LONG_FILTER_BITS = 28  # below a count, which keeps a 32-bit measurement within 60 bits


@dataclass(frozen=True)
class PidCoefficients:
    """u = kp e + reference r + integral + half e + derivative (y - filtered), in physical units."""

    kp: Fraction
    reference: Fraction  # kp (b - 1): what the set-point weight takes off
    half: Fraction  # ki h/2
    derivative: Fraction  # -kd/(Tf + h)
    filter: Fraction  # h/(Tf + h), for filtered⁺ = filtered + filter (y - filtered)

    @staticmethod
    def of(law: Pid, period: float) -> "PidCoefficients":
        """The trapezoidal integral and the backward-difference derivative, at h = `period` s."""
        kp, h = Fraction(law.kp), Fraction(period)
        lag = Fraction(law.filter_time) + h
        weighted, half = kp * (Fraction(law.setpoint_weight) - 1), Fraction(law.ki) * h / 2
        return PidCoefficients(kp, weighted, half, -Fraction(law.kd) / lag, h / lag)

    @property
    def tracking(self) -> float:
        """How much of the output's excess goes back into the integral in a sample.

        This is Hanus's conditioning, ki h/(kp b + ki h/2): the integral sees the reference that
        would have given the limited output. So it settles at the limit, not beyond it.
        """
        kp, half = float(self.kp), abs(float(self.half))
        seen = max(abs(kp + self.reference), _LEAST_WEIGHT * abs(kp))
        return min(1.0, 2 * half / (seen + half))


@dataclass(frozen=True)
class PidFormats:
    """The formats of one PID at one precision, and the bounds that decide them."""

    gains: PidCoefficients
    ports: Ports
    precision: Precision
    adjustment: float  # the share by which kp and ki can change at run time; 0 if they are fixed

    def candidates(self) -> list["PidFormats"]:
        """The cheap one, then the finest.

        A 32-bit output whose lsb is free gives up a few bits, if its whole sum then fits a word.
        """
        actuator, finest = self.ports.actuators[0], replace(self, precision=FINEST)
        peak = self._direct + (self.integral_spans()[0] if self.gains.half else 0)
        bits = actuator.limited.bits - max(math.ceil(math.log2(peak + 2 * self._limit)) - 31, 0)
        if bits < _FEWEST_OUTPUT_BITS or actuator.signal.lsb or actuator.feedforward:
            return [self, finest]
        precision = replace(self.precision, rounding=Rounding.EACH_DOWN)
        return [replace(self, ports=self.ports.with_output_bits(bits), precision=precision), finest]

    def integral(self) -> ir.State:
        """The cheapest format in which ki h is accurate as a whole number; else the finest."""
        port = self.ports.outputs[0]
        step = abs(2 * self.gains.half * self._error.lsb / port.lsb)
        fewest = _FEWEST_STEPS if self.adjustment else 0
        formats = list(self._integral_formats(float(step) * (1 + self._deviation)))
        accurate = (x for x in formats if is_accurate(step, x[1], self.precision.tolerance))
        span, scale = next((x for x in accurate if step * power(x[1]) >= fewest), formats[-1])
        if round(step * power(scale)) == 0:
            raise Refusal(
                f"ki is too small for a 64-bit integral: one count of error adds {float(step):.2g} "
                "counts to the output in a sample. Lower sampling.rate, or use 16-bit measurements."
            )
        top, lsb = round(span * power(scale)), port.lsb / power(scale)
        comment = "The integral, plus half a count to round the output"
        half = 1 << (scale - 1) if scale > 0 else 0
        if scale < 0 or not port.rest:
            return ir.State("integral", -top, top - 1, lsb, port.unit, comment, half)
        comment = "The integral and the operating point, plus half a count to round the output"
        initial = (port.rest << scale) + half
        return ir.State("integral", -top, top - 1, lsb, counted_unit(port), comment, initial)

    def _integral_formats(self, step: float) -> Iterator[tuple[int, int]]:
        """(2^n, s), the cheapest first, for a c of at most `step`."""
        spans, is_short = self.integral_spans(), self._error.bits < _SHORT_BITS
        # The most that a sample adds to the integral is |ki h e| + tracking · |excess|.
        gained, tracking = self._counts(2 * self.gains.half, self._error.size), self.gains.tracking
        excesses = {x: self._direct + x + self._limit for x in spans}
        added = {x: SUM_HEADROOM * (gained + tracking * excesses[x]) for x in spans}
        finest = [min(exponent_to_fit(x + added[x], 64), exponent_to_fit(step, 32)) for x in spans]
        if not self.precision.long:
            for span in spans if is_short else ():
                yield span, exponent_to_fit(span + self._direct + 1, 32)
                yield span, exponent_to_fit(span + added[span], 32)
            # In 64 bits: with 32-bit products, with 16-bit gains, or the output in its upper word.
            scales = [exponent_to_fit(added[spans[0]], 32)] if is_short else []
            scales += [exponent_to_fit(max(step, tracking), 16), _UPPER_WORD]
            yield from ((spans[0], min(x, finest[0])) for x in scales)
        yield from zip(spans, finest, strict=True)

    def integral_spans(self) -> list[int]:
        """Powers of two that the integral could span, the widest first. With T = `tracking`:

            takeover = steady + (|kp| + |ki h/2|) · the sensor's range, and no less than settled
            settled  = |limit| + |terms not on e| + |(ki h/T - kp - ki h/2) e| + what rounding adds
            steady   = |limit| + |feed-forward| + |reference r|

        `takeover` lets the controller take over at any error within the sensor's range.
        Back-calculation keeps the integral within `settled`, where ki h e + T (limit - u) = 0, so
        that span needs no clamp. `steady` holds it in every steady state.
        """
        gains, size = self.gains, self.ports.measurements[0].size
        steady = self._limit * (1 + len(self.ports.feedforwards))
        steady += self._counts(gains.reference, size)
        left = 2 * gains.half / Fraction(gains.tracking) - gains.kp - gains.half
        settled = self._limit + self._others + self._counts(left, self._error.size)
        settled += self._direct * (TRACKING_TOLERANCE + 2 * self._deviation) + _ROUNDING_COUNTS
        takeover = max(steady + self._counts(abs(gains.kp) + abs(gains.half), size), settled)
        return [1 << math.ceil(SUM_HEADROOM * x).bit_length() for x in (takeover, settled, steady)]

    def filtered(self) -> ir.State:
        """The measurement's range, with as many fraction bits as bring it to 30 bits or to 60."""
        port, (value, rest) = self.ports.measurements[0].port, self.level
        unit = counted_unit(port) if rest == port.rest else port.unit
        if self.gains.filter == 1:
            return ir.State("filtered", *value.range, port.lsb, unit, f"The last {port.name}", rest)
        scale = _LONG_FILTER_BITS if self.precision.long else max(_SHORT_BITS - value.bits, 0)
        low, high = value.range.low << scale, ((value.range.high + 1) << scale) - 1
        comment = f"{port.name} through the derivative's filter"
        return ir.State("filtered", low, high, port.lsb / 2**scale, unit, comment, rest << scale)

    @property
    def level(self) -> tuple[Quantity, int]:
        """What the derivative's filter takes in, and its count at rest.

        The operating point cancels in y - filtered, so it comes off only if y must be saturated.
        """
        sensor = self.ports.measurements[0]
        counts = Quantity.of(sensor.port)
        is_plain = counts.narrowed(sensor.size) == counts and counts.bits <= 32
        if is_plain and counts.range.low <= sensor.port.rest <= counts.range.high:
            return counts, sensor.port.rest
        return sensor.value, 0

    def adjustable(self, integral: ir.State) -> list[ir.State]:
        """kp and ki h as states, whose ranges lie in the box.

        kp takes the first scale that gives it enough counts: that of a 32-bit product with the
        error, of a 16-bit gain, or the finest. ki h is whole at the integral's scale.
        """
        error = self._error
        unit = self.ports.outputs[0].lsb / error.lsb
        counts = abs(float(self.gains.kp / unit))
        largest = counts * (1 + self.adjustment)
        fewest = max(_FEWEST_STEPS, 0.5 / self.precision.tolerance)
        scales = exponent_to_fit(largest * error.bound, 31), exponent_to_fit(largest, 16)
        finest = min(exponent_to_fit(largest, 32), exponent_to_fit(largest * error.bound, 63))
        scale = next((x for x in scales if math.ldexp(counts, x) >= fewest), finest)
        kp = self._gain_state("kp", self.gains.kp, unit / power(scale), "kp")
        ki_lsb = integral.lsb / error.lsb
        return [kp, self._gain_state("ki", 2 * self.gains.half, ki_lsb, "ki times the period")]

    def _gain_state(self, name: str, gain: Fraction, lsb: Fraction, meaning: str) -> ir.State:
        centre = gain / lsb
        radius = abs(centre) * Fraction(self.adjustment)
        low, high = math.ceil(centre - radius), math.floor(centre + radius)
        if low > high:
            cause = f"No format has a value of {name} within δ = {self.adjustment:g}."
            raise Refusal(f"{cause} Raise controller.delta.")
        return ir.State(name, low, high, lsb, "", f"{meaning}; set_gains changes it", round(centre))

    @property
    def _error(self) -> Quantity:
        return self.ports.error(0)[0]

    @property
    def _limit(self) -> float:
        actuator = self.ports.actuators[0]
        return max(actuator.limited.bound, actuator.value.bound)

    @property
    def _deviation(self) -> float:
        """The share by which a gain in the C may differ from its ideal."""
        return self.precision.tolerance + self.adjustment

    def _counts(self, gain: Fraction, size: float) -> float:
        """The most that a gain makes of `size` physical units."""
        return abs(float(gain)) * size * (1 + self._deviation) / float(self.ports.outputs[0].lsb)

    @property
    def _direct(self) -> float:
        """The size of all terms of the output but the integral."""
        on_error = abs(self.gains.kp) + abs(self.gains.half)
        return self._counts(on_error, self._error.size) + self._others

    @property
    def _others(self) -> float:
        """The size of the terms on the reference, the feed-forward and y - filtered."""
        gains, ports = self.gains, self.ports
        total = self._counts(gains.reference, ports.references[0].value.size)
        total += sum(x.value.bound for x in ports.feedforwards)
        return total + self._counts(gains.derivative, 2 * ports.measurements[0].value.size)
