"""From the counts of the ADC and the encoder to currents, bus, trips, turn and speed."""

import enum

from fixloop import ir
from fixloop.drives.machine import VOLTAGE_BITS, Hardware
from fixloop.drives.transforms import Pair, clarke
from fixloop.ir.structure import TYPE_RANGE, Interval
from fixloop.realize.blocks import ONE, ProgramBuilder, Quantity, choose, constant


class Fault(enum.IntEnum):
    NONE = 0
    OVER_CURRENT = 1
    UNDER_VOLTAGE = 2
    OVER_VOLTAGE = 3


FAULTS = ", ".join(f"{x.value} {x.name.lower().replace('_', '-')}" for x in Fault)


def currents(builder: ProgramBuilder, hardware: Hardware) -> Pair:
    """α and β. A count beyond the ADC's width reads as its top, and so trips."""
    sensors, lsb, phases = hardware.spec.sensors, hardware.adc_current_lsb, []
    for phase in "ab":
        comment = f"ADC count of the current into phase {phase}: {sensors.zero} at none"
        comment += f", and {float(lsb):.6g} A to a count"
        count = builder.input(ir.Port(f"current_{phase}", "uint16_t", ONE, "", comment))
        zero = Quantity(ir.Const(sensors.zero, "current_zero", "The ADC's count at no current"))
        current = (count.saturated(sensors.adc_bits, signed=False) - zero).read_as(lsb)
        phases.append(builder.let(f"current_{phase}", current.to(hardware.current_lsb), "A"))
    return clarke(builder, *phases)


def bus_voltage(builder: ProgramBuilder, hardware: Hardware) -> Quantity:
    sensors = hardware.spec.sensors
    port = ir.Port("bus", "uint16_t", hardware.adc_bus_lsb, "V", "ADC count of the DC bus")
    count = builder.input(port).saturated(sensors.adc_bits, signed=False)
    return builder.let("bus", count >> (sensors.adc_bits - VOLTAGE_BITS), "V")


def trips(builder: ProgramBuilder, hardware: Hardware, current: Pair, bus: Quantity) -> Quantity:
    """The first fault, which only init clears."""
    fault = builder.state("fault", Interval(0, max(Fault).value), ONE, "", "The first trip")
    codes = {x: Quantity(ir.Const(x.value, f"fault_{x.name.lower()}", "A trip")) for x in Fault}
    squared = current.x * current.x + current.y * current.y
    squared = builder.let("current_squared", squared, "A²", "No phase carries more than its root")
    most = constant("trip_current_squared", hardware.trip_current**2, squared.lsb, "A²")
    under = constant("under_voltage", hardware.under_voltage, bus.lsb, "V")
    over = constant("over_voltage", hardware.over_voltage, bus.lsb, "V")
    cause = choose(bus, ">", over, codes[Fault.OVER_VOLTAGE], 0)
    cause = choose(bus, "<", under, codes[Fault.UNDER_VOLTAGE], cause)
    cause = choose(squared, ">", most, codes[Fault.OVER_CURRENT], cause)
    builder.store(fault, choose(fault, "!=", 0, fault, cause), "The first trip stays")
    return fault


def shaft_turn(builder: ProgramBuilder, hardware: Hardware) -> Quantity:
    """Encoder counts since the last step. The counter may start anywhere."""
    sensors = hardware.spec.sensors
    wrap = sensors.encoder_wrap
    ctype: ir.CType = "uint16_t" if wrap <= 2**16 else "uint32_t"
    comment = f"{sensors.encoder_counts} counts to a turn, rising with the phase order a, b, c"
    count = builder.input(ir.Port("encoder", ctype, ONE, "", f"{comment}. It wraps at {wrap}"))
    values, comment = Interval(-1, TYPE_RANGE[ctype].high), "The last count, or -1 before the first"
    last = builder.state("encoder", values, ONE, "", comment, initial=-1)
    if wrap.bit_count() == 1:
        turn = (count - last).wrapped(wrap.bit_length() - 1, signed=True)
    else:
        jump, modulus = builder.let("jump", count - last), constant("encoder_wrap", wrap, ONE)
        turn = choose(jump, "<", -(wrap // 2), jump + modulus, jump)
        turn = choose(jump, ">", wrap // 2, jump - modulus, turn)
    turn = builder.let(
        "turn",
        choose(last, "<", 0, Quantity(ir.Const(0)), turn),
        comment="Counts since the last step",
    )
    builder.store(last, count)
    return turn
