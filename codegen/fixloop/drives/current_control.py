"""The rotor's flux from the measured current, and the voltages that couple the two axes.

With i_m the rotor flux over L_M:  i_m' = (R_R/L_M)(i_d - i_m),  slip = (R_R/L_M) i_q/i_m.

From the voltages that the current loops ask for to the three compare values.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

from fixloop import ir
from fixloop.drives.machine import CURRENT_BITS, VOLTAGE_BITS, Hardware
from fixloop.drives.pi import Pi
from fixloop.drives.transforms import PHASE_LSB, Q15, Pair, direction, floor_bits, park, reciprocal
from fixloop.ir.structure import word
from fixloop.realize.blocks import ProgramBuilder, Quantity, choose, constant, times_gain, two_to

_FINE_BITS = 16  # of the flux model, below a count
# Just inside the largest count, so that an axis that saturates is always seen as limited.
_RADIUS_SQUARED = 32767**2 - 1
_SEGMENT_BITS = 25


@dataclass(frozen=True)
class Field:
    current: Pair  # d and q
    magnetizing: Quantity  # i_m
    frequency: Quantity  # of the flux, in electrical rad/s
    output_phase: Quantity  # where the flux will be when the voltage acts


def least_magnetizing(hardware: Hardware) -> Fraction:
    """The slip is worked out as if i_m were no less than this, in A."""
    lsb = hardware.current_lsb
    return lsb * two_to(floor_bits(hardware.machine.flux_current / 2 / lsb))


def orient(
    builder: ProgramBuilder, hardware: Hardware, stator: Pair, turn: Quantity, speed: Quantity
) -> Field:
    circuit, period = hardware.machine.circuit, hardware.period
    stored = builder.state("phase", word(32, signed=False), PHASE_LSB, "rad", "Of the rotor's flux")
    count = constant("phase_per_turn", circuit.pole_pairs * hardware.encoder_lsb, PHASE_LSB, "rad")
    phase = builder.let("phase", (stored + count * turn).wrapped(32), "rad", "It wraps at a turn")
    current = park(builder, stator, direction(builder, "flux", phase))
    magnetizing = _magnetizing(builder, hardware, current.x)
    least = float(least_magnetizing(hardware) / magnetizing.lsb)
    inverse, better = reciprocal(builder, "magnetizing", magnetizing, least, usual=least)
    builder.store(inverse, better)
    ratio = builder.let("slip_ratio", current.y * inverse >> 15, comment="current_q/magnetizing")
    slipped = times_gain(ratio, "slip_angle", circuit.rotor_rate * period, "rad", PHASE_LSB)
    builder.store(stored, (phase + slipped).wrapped(32), "The flux slips ahead of the rotor")
    rotor = speed.read_as(speed.lsb * circuit.pole_pairs)
    slip = times_gain(ratio, "rotor_rate", circuit.rotor_rate, "1/s", rotor.lsb)
    frequency = builder.let("frequency", rotor + slip, "rad/s", "Of the flux, electrical")
    ahead = (phase + times_gain(frequency, "lead", hardware.lead, "s", PHASE_LSB)).wrapped(32)
    ahead = builder.let(
        "output_phase", ahead, "rad", "Where the flux will be when the voltage acts"
    )
    return Field(current, magnetizing, frequency, ahead)


def _magnetizing(builder: ProgramBuilder, hardware: Hardware, current_d: Quantity) -> Quantity:
    values, lsb = word(CURRENT_BITS + _FINE_BITS, signed=False), current_d.lsb / 2**_FINE_BITS
    fine = builder.state("magnetizing", values, lsb, "A", "The rotor's flux over L_M")
    share = hardware.machine.circuit.rotor_rate * hardware.period
    step = times_gain(current_d - (fine >> _FINE_BITS), "flux_filter", share, "", lsb)
    builder.store(fine, (fine + step).between(*values), "The flux follows current_d slowly")
    return builder.let("magnetizing", fine >> _FINE_BITS, "A")


def decoupling(
    builder: ProgramBuilder, hardware: Hardware, field: Field, speed: Quantity, volts: Fraction
) -> Pair:
    """The voltages that leave each axis as 1/(L_σ s + R_s + R_R).

    The d axis also meets R_R i_m, which changes so slowly that its integrator is left to find it.
    """
    circuit, (d, q) = hardware.machine.circuit, field.current
    reactance = _factor(builder, field.frequency, "leakage", circuit.leakage, volts / d.lsb)
    reactance = builder.let("reactance", reactance, "ohm", "Of the leakage")
    inductance = circuit.pole_pairs * circuit.magnetizing_inductance
    linkage = _factor(builder, field.magnetizing, "emf_inductance", inductance, volts / speed.lsb)
    linkage = builder.let("linkage", linkage, "V s", "The flux times the pole pairs")
    feed_d = -(reactance * q).to(volts)
    feed_q = (reactance * d).to(volts) + (linkage * speed).to(volts)
    return Pair(
        builder.let("voltage_d_feed", feed_d, "V", "Decoupling"),
        builder.let("voltage_q_feed", feed_q, "V", "Decoupling, and the back EMF"),
    )


def _factor(
    builder: ProgramBuilder, value: Quantity, name: str, inductance: float, unit: Fraction
) -> Quantity:
    """inductance · value in 16 bits, in counts of a power of two times `unit`."""
    size = 1.001 * inductance * builder.bound(value) * value.lsb / unit
    return times_gain(value, name, inductance, "H", unit * two_to(math.frexp(size)[1] - 15))


SHRINK = ir.Table(
    "shrink",
    tuple(
        math.isqrt((_RADIUS_SQUARED << 30) // (_RADIUS_SQUARED + (k << _SEGMENT_BITS)))
        for k in range(34)
    ),
    "1/sqrt(1 + k/32) in Q15: what brings a vector of that squared length back to the circle.",
)


@dataclass(frozen=True)
class Limited:
    modulation: Pair  # d and q, as shares of the longest vector
    beyond: Quantity  # positive while the limit acts
    voltage: Pair  # the same in V, with many bits below a count

    def excess(self, voltage: Quantity, pi: Pi) -> Quantity:
        """The limited voltage less the one asked for. It is exactly 0 unless the limit acts."""
        lsb = pi.integral.lsb
        return choose(self.beyond, ">", 0, voltage.to(lsb) - pi.raw.to(lsb), 0)


def bus_inverse(
    builder: ProgramBuilder, hardware: Hardware, longest: Quantity, fault: Quantity
) -> Quantity:
    """1 over the longest vector that the bus can give."""
    volts = hardware.under_voltage, hardware.spec.inverter.bus_voltage
    inverse, better = reciprocal(
        builder, "bus", longest, *(_bus_counts(hardware, x) for x in volts)
    )
    builder.store(inverse, choose(fault, "==", 0, better, 0), "After a trip, no voltage is put out")
    return inverse


def raw_lsb(inverse: Quantity) -> Fraction:
    """The counts of a voltage whose product with `inverse` has its share in the top word."""
    return Q15 / (inverse.lsb * 2**16)


def _bus_counts(hardware: Hardware, volts: float) -> float:
    return volts / hardware.spec.sensors.bus_range * (1 << VOLTAGE_BITS)


def limit(
    builder: ProgramBuilder, hardware: Hardware, raw: Pair, longest: Quantity, inverse: Quantity
) -> Limited:
    """Divides by the bus, limits each axis, then shortens the vector to the unit circle."""
    d, q = (
        builder.let(f"share_{axis}", (inverse * x).to(Q15).saturated(16), "", comment)
        for axis, x, comment in zip("dq", raw, ("Of what the bus can give", ""), strict=True)
    )
    squared = d * d - constant("unit_circle", _RADIUS_SQUARED * Q15**2, Q15**2) + q * q
    comment = "How far the squared length is beyond 1"
    beyond = builder.let("beyond", squared.saturated(31, signed=False), comment=comment)
    factor = _shrink(builder, beyond)
    d = builder.let("modulation_d", d * factor, comment="Within the unit circle")
    q = builder.let("modulation_q", q * factor)
    # The shares were rounded down, and an integrator would take that for an error.
    half = _bus_counts(hardware, hardware.spec.inverter.bus_voltage) / 2**16
    bias = constant("share_rounding", half * longest.lsb, longest.lsb / 2**14, "V")
    volts = Pair(*(bias + (longest * x >> 16) for x in (d, q)))
    return Limited(Pair(d >> 16, q >> 16), beyond, volts)


def _shrink(builder: ProgramBuilder, beyond: Quantity) -> Quantity:
    index = builder.let("shrink_segment", (beyond >> _SEGMENT_BITS).read_as(Fraction(1)))
    within = beyond.wrapped(_SEGMENT_BITS).read_as(two_to(-_SEGMENT_BITS)).to(Q15)
    first = builder.let("shrink_first", Quantity(ir.Lookup(SHRINK.name, index.expr), Q15))
    slope = Quantity(ir.Lookup(SHRINK.name, (index + 1).expr), Q15) - first
    return builder.let("shrink", first + (slope * within).to(Q15), comment="1 inside the circle")


def modulate(builder: ProgramBuilder, hardware: Hardware, modulation: Pair) -> None:
    """Space-vector modulation: the phases a and ±side - a/2, centred between the rails.

    They sum to zero, so centring them adds half of the middle one to each.
    """
    period, (alpha, beta) = hardware.spec.inverter.pwm_period, modulation
    lsb, swing = two_to(-28), hardware.reach / 2
    gain = constant("duty_alpha", 2 * swing / math.sqrt(3), lsb / alpha.lsb)
    a = builder.let("duty_a", gain * alpha, comment="Phase a's duty ratio, less 1/2")
    half = builder.let("half", (a >> 1).read_as(lsb))
    gain = constant("duty_beta", swing, lsb / beta.lsb)
    side = builder.let("side", gain * beta, comment="Half of phase b's less phase c's")
    spread = builder.let("spread", choose(side, "<", 0, -side, side))
    middle = (a + half).between(-spread, spread) - half
    centre = constant("duty_centre", Fraction(period + 1, 2 * period) + two_to(-17), lsb)
    comment = "What all phases share, with half a count to round them"
    common = builder.let("common", centre + (middle >> 1).read_as(lsb), comment=comment)
    top = constant("pwm_period", period, Fraction(1), "counts")
    legs = (common + a, common - half + side, common - half - side)
    for phase, leg in zip("abc", legs, strict=True):
        compare = (top * leg.to(two_to(-16)).saturated(16, signed=False)).to(top.lsb)
        comment = f"Compare value: counts of {period} for which phase {phase} is high"
        builder.output(f"pwm_{phase}", "uint16_t", compare, "", comment)
