"""The current control, from the measured currents to the three compare values.

In the frame of the rotor's flux ψ = L_M i_m, the inverse-Γ machine is

    u_d = (R_s + R_R) i_d + L_σ i_d' - ω_s L_σ i_q - R_R i_m
    u_q = (R_s + R_R) i_q + L_σ i_q' + ω_s L_σ i_d + p ω L_M i_m
    i_m' = (R_R/L_M) (i_d - i_m),        ω_s = p ω + (R_R/L_M) i_q/i_m,

in V, A, Ω and H, with p pole pairs, the shaft's speed ω and the flux's ω_s in rad/s. The observer
integrates the last line. The decoupling supplies the terms in ω_s and ω, and a PI the rest.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

from fixloop import ir
from fixloop.drives.machine import CURRENT_BITS, VOLTAGE_BITS, DriveBlock, Hardware
from fixloop.drives.pi import Pi, PiInputs, Tuning, integral_format
from fixloop.drives.transforms import PHASE_LSB, Q15, Direction, Pair, Park, Reciprocal
from fixloop.ir.structure import word
from fixloop.realize.arithmetic import ONE, Quantity, choose, constant, power, power_above
from fixloop.realize.blocks import Block

_FINE_BITS = 16  # of the flux model, below a count
# Just inside the largest count, so that an axis that saturates is always seen as limited.
_RADIUS_SQUARED = 32767**2 - 1
_SEGMENT_BITS = 25  # of the squared length in Q30, so that a segment is 1/32
_GAIN_HEADROOM = 1.001  # over the rounding of a 12-bit gain
_SEGMENT_STARTS = [_RADIUS_SQUARED + (k << _SEGMENT_BITS) for k in range(34)]  # 1 to 2 + 1/32
_SHRINK = ir.Table(
    "shrink",
    tuple(math.isqrt((_RADIUS_SQUARED << 30) // x) for x in _SEGMENT_STARTS),
    "1/sqrt(1 + k/32) in Q15: what brings a vector of that squared length back to the circle.",
)


@dataclass(frozen=True)
class FluxFrame:
    """What the observer knows."""

    current: Pair  # d and q, in A
    magnetizing: Quantity  # i_m, in A
    frequency: Quantity  # ω_s, in electrical rad/s
    output_phase: Quantity  # rad: where the flux will be when the voltage acts


def least_magnetizing(hardware: Hardware) -> Fraction:
    """The slip is worked out as if i_m were no less than this, in A."""
    lsb = hardware.current_lsb
    return lsb * power_above(hardware.machine.flux_current / 4 / lsb)


class FluxObserver(DriveBlock):
    """The current model of the rotor's flux, by Euler's rule with the period h in s:

    θ = phase + p · (the angle turned),     i_m⁺ = i_m + h (R_R/L_M) (i_d - i_m),
    phase⁺ = θ + h (R_R/L_M) i_q/i_m,       output_phase = θ + ω_s · lead,     in rad and A.
    """

    def step(self, stator: Pair, turn: Quantity, speed: Quantity) -> FluxFrame:
        """From the α and β currents, the encoder's counts since the last step, and ω."""
        hardware, circuit = self.hardware, self.hardware.machine.circuit
        values = word(32, signed=False)
        stored = self.state(ir.State("phase", *values, PHASE_LSB, "rad", "Of the rotor's flux"))
        per_count = circuit.pole_pairs * hardware.encoder_lsb
        turned = constant("phase_per_turn", per_count, PHASE_LSB, "rad") * turn
        phase = self.let("phase", (stored + turned).wrapped(32), "rad", "It wraps at a turn")
        current = Park(self.builder).step(stator, Direction(self.builder, "flux").step(phase))
        magnetizing = self._magnetizing(current.x)
        least = float(least_magnetizing(hardware) / magnetizing.lsb)
        inverse, better = Reciprocal(self.builder, "magnetizing").step(magnetizing, least, least)
        self.store(inverse, better)
        ratio = self.let("slip_ratio", current.y * inverse >> 15, comment="current_q/magnetizing")
        per_step = circuit.rotor_rate * hardware.period
        slipped = ratio.times_gain("slip_angle", per_step, "rad", PHASE_LSB)
        self.store(stored, (phase + slipped).wrapped(32), "The flux slips ahead of the rotor")
        rotor = speed.read_as(speed.lsb * circuit.pole_pairs)
        slip = ratio.times_gain("rotor_rate", circuit.rotor_rate, "1/s", rotor.lsb)
        frequency = self.let("frequency", rotor + slip, "rad/s", "Of the flux, electrical")
        ahead = (phase + frequency.times_gain("lead", hardware.lead, "s", PHASE_LSB)).wrapped(32)
        comment = "Where the flux will be when the voltage acts"
        ahead = self.let("output_phase", ahead, "rad", comment)
        return FluxFrame(current, magnetizing, frequency, ahead)

    def _magnetizing(self, current_d: Quantity) -> Quantity:
        values, lsb = word(CURRENT_BITS + _FINE_BITS, signed=False), current_d.lsb / 2**_FINE_BITS
        fine = self.state(ir.State("magnetizing", *values, lsb, "A", "The rotor's flux over L_M"))
        share = self.hardware.machine.circuit.rotor_rate * self.hardware.period
        step = (current_d - (fine >> _FINE_BITS)).times_gain("flux_filter", share, "", lsb)
        self.store(fine, (fine + step).between(*values), "The flux follows current_d slowly")
        return self.let("magnetizing", fine >> _FINE_BITS, "A")


class FluxReference(DriveBlock):
    """i_d's reference is boost_current until i_m first reaches flux_current, then that, in A."""

    def step(self, magnetizing: Quantity, magnetized: Quantity) -> Quantity:
        """The d current to ask for. It sets the state `magnetized` once the flux is reached."""
        lsb = magnetizing.lsb  # the measured current is rounded down, and so is its reference
        rated = constant("flux_current", self.hardware.machine.flux_current - lsb / 2, lsb, "A")
        boost = constant("boost_current", self.hardware.boost_current, lsb, "A")
        self.store(magnetized, choose(magnetizing, "<", rated, magnetized, 1))
        wanted = choose(magnetized, "!=", 0, rated, boost)
        return self.let("current_d_ref", wanted, "A", "More at first, to build the flux sooner")


class Decoupling(DriveBlock):
    """feed_d = -ω_s L_σ i_q,  feed_q = ω_s L_σ i_d + p L_M i_m ω,  in V.

    They leave each axis as 1/(L_σ s + R_s + R_R). The d axis also meets R_R i_m, which changes so
    slowly that its integrator is left to find it.
    """

    def step(self, frame: FluxFrame, speed: Quantity, volts: Fraction) -> Pair:
        """The d and q voltages to feed forward, in counts of `volts`."""
        circuit, (d, q) = self.hardware.machine.circuit, frame.current
        reactance = _times_inductance(frame.frequency, "leakage", circuit.leakage, volts / d.lsb)
        reactance = self.let("reactance", reactance, "ohm", "Of the leakage")
        inductance = circuit.pole_pairs * circuit.magnetizing_inductance
        flux = _times_inductance(frame.magnetizing, "emf_inductance", inductance, volts / speed.lsb)
        linkage = self.let("linkage", flux, "V s", "The flux times the pole pairs")
        feed_d = self.let("voltage_d_feed", -(reactance * q).to(volts), "V", "Decoupling")
        feed_q = (reactance * d).to(volts) + (linkage * speed).to(volts)
        return Pair(feed_d, self.let("voltage_q_feed", feed_q, "V", "Decoupling, and the back EMF"))


def _times_inductance(value: Quantity, name: str, inductance: float, unit: Fraction) -> Quantity:
    """inductance · value in 16 bits, in counts of a power of two times `unit`."""
    size = _GAIN_HEADROOM * inductance * value.size / unit
    return value.times_gain(name, inductance, "H", unit * power_above(size) * Q15)


class CurrentLoops(Block):
    """A PI on each of the d and q currents, from A to V. The caller stores the `pis`' integrals."""

    def step(
        self, tuning: Tuning, wanted: Pair, current: Pair, limit: Quantity, feed: Pair | None = None
    ) -> Pair:
        """The voltages before their limit, in its counts."""
        inputs = []
        for k, axis in enumerate("dq"):
            error = self.let(f"current_{axis}_error", wanted[k] - current[k], "A")
            proportional = error if tuning.law.setpoint_weight else current[k]
            inputs.append(PiInputs(error, proportional, feed[k] if feed else None))
        integral = integral_format(tuning, limit, inputs)
        self.pis = [Pi(self.builder, f"voltage_{axis}", tuning, integral) for axis in "dq"]
        return Pair(*(pi.step(x, limit.lsb) for pi, x in zip(self.pis, inputs, strict=True)))


class VoltageLimit(DriveBlock):
    """Keeps the voltage vector within longest = reach · u_dc/√3, in V, and keeps its direction.

    share = raw/longest, each axis within ±1;      modulation = share/max(1, |share|).
    """

    def measure(self, bus: Quantity, fault: Quantity) -> Quantity:
        """Tracks 1/longest, and returns longest in the counts that `step` takes.

        The product of such a voltage with the inverse has its share in the top word.
        """
        self._longest = bus.read_as(self.hardware.voltage_lsb)
        least = self._bus_counts(self.hardware.under_voltage)
        usual = self._bus_counts(self.hardware.spec.inverter.bus_voltage)
        self._inverse, better = Reciprocal(self.builder, "bus").step(self._longest, least, usual)
        comment = "After a trip, no voltage is put out"
        self.store(self._inverse, choose(fault, "==", 0, better, 0), comment)
        return self._longest.to(Q15 / (self._inverse.lsb * 2**16))

    def step(self, raw: Pair) -> Pair:
        """The modulation in d and q, in Q14."""
        d, q = ((self._inverse * x).to(Q15).saturated(16) for x in raw)
        d = self.let("share_d", d, comment="Of what the bus can give")
        q = self.let("share_q", q)
        squared = d * d - constant("unit_circle", _RADIUS_SQUARED * Q15**2, Q15**2) + q * q
        comment = "How far the squared length is beyond 1"
        self._beyond = self.let("beyond", squared.saturated(31, signed=False), comment=comment)
        factor = self._shrink(self._beyond)
        d = self.let("modulation_d", d * factor, comment="Within the unit circle")
        self._modulation = Pair(d, self.let("modulation_q", q * factor))
        return Pair(*(x >> 16 for x in self._modulation))

    def excess(self, axis: int, raw: Quantity, lsb: Fraction) -> Quantity:
        """longest · modulation - raw on axis 0 or 1, in V. It is 0 unless the limit acts."""
        # The shares were rounded down, and an integrator would take that for an error.
        half = self._bus_counts(self.hardware.spec.inverter.bus_voltage) / 2**16
        bias = constant("share_rounding", half * self._longest.lsb, self._longest.lsb / 2**14, "V")
        voltage = bias + (self._longest * self._modulation[axis] >> 16)
        excess = choose(self._beyond, ">", 0, voltage.to(lsb) - raw.to(lsb), 0)
        return self.let(f"voltage_{'dq'[axis]}_excess", excess, "V", "What the limit cut off")

    def _shrink(self, beyond: Quantity) -> Quantity:
        """1/√(1 + beyond), by linear interpolation in a table."""
        index = self.let("shrink_segment", (beyond >> _SEGMENT_BITS).read_as(ONE))
        within = beyond.wrapped(_SEGMENT_BITS).read_as(power(-_SEGMENT_BITS)).to(Q15)
        first = self.let("shrink_first", self.lookup(_SHRINK, index, Q15))
        slope = self.lookup(_SHRINK, index + 1, Q15) - first
        return self.let("shrink", first + (slope * within).to(Q15), comment="1 inside the circle")

    def _bus_counts(self, volts: float) -> float:
        return volts / self.hardware.spec.sensors.bus_range * (1 << VOLTAGE_BITS)


class Modulator(DriveBlock):
    """Space-vector modulation, in shares of the PWM period:

        a = reach · α/√3,   side = reach · β/2,   the phases are a and ±side - a/2.

    They sum to zero, so centring them between the rails adds 1/2 and half of the middle one to
    each.
    """

    def step(self, modulation: Pair) -> None:
        """Puts out the three compare values, for a modulation in α and β of length up to 1."""
        period, lsb = self.hardware.spec.inverter.pwm_period, power(-28)
        alpha = self.let("modulation_alpha", modulation.x, comment="Inverse Park")
        beta = self.let("modulation_beta", modulation.y)
        gain = constant("duty_alpha", self.hardware.reach / math.sqrt(3), lsb / alpha.lsb)
        a = self.let("duty_a", gain * alpha, comment="Phase a's duty ratio, less 1/2")
        half = self.let("half", (a >> 1).read_as(lsb))
        gain = constant("duty_beta", self.hardware.reach / 2, lsb / beta.lsb)
        side = self.let("side", gain * beta, comment="Half of phase b's less phase c's")
        spread = self.let("spread", choose(side, "<", 0, -side, side))
        middle = (a + half).between(-spread, spread) - half
        centre = constant("duty_centre", Fraction(period + 1, 2 * period) + power(-17), lsb)
        comment = "What all phases share, with half a count to round them"
        common = self.let("common", centre + (middle >> 1).read_as(lsb), comment=comment)
        top = constant("pwm_period", period, ONE, "counts")
        legs = (common + a, common - half + side, common - half - side)
        for phase, leg in zip("abc", legs, strict=True):
            compare = (top * leg.to(power(-16)).saturated(16, signed=False)).to(top.lsb)
            comment = f"Compare value: counts of {period} for which phase {phase} is high"
            self.output(f"pwm_{phase}", "uint16_t", compare, "", comment)
