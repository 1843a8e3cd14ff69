"""From the counts of the ADC and the encoder to currents, bus voltage, trips and turn."""

import enum

from fixloop import ir
from fixloop.drives.machine import VOLTAGE_BITS, DriveBlock
from fixloop.drives.transforms import Clarke, Pair
from fixloop.realize.arithmetic import ONE, Quantity, choose, constant, integer


class Fault(enum.IntEnum):
    """The values of the output `fault`."""

    NONE = 0
    OVER_CURRENT = 1
    UNDER_VOLTAGE = 2
    OVER_VOLTAGE = 3


FAULTS = ", ".join(f"{x.value} {x.name.lower().replace('_', '-')}" for x in Fault)


class CurrentSensors(DriveBlock):
    """i = (count - zero) · 2 current_range/2^adc_bits, in A, for the phases a and b."""

    def step(self) -> Pair:
        """α and β. A count beyond the ADC's width reads as its top, and so trips."""
        sensors, lsb = self.hardware.spec.sensors, self.hardware.adc_current_lsb
        zero = integer(sensors.zero, "current_zero", "The ADC's count at no current")
        phases = []
        for phase in "ab":
            comment = f"ADC count of the current into phase {phase}: {sensors.zero} at none"
            comment += f", and {float(lsb):.6g} A to a count"
            count = self.input(ir.Port(f"current_{phase}", "uint16_t", ONE, "", comment))
            current = (count.saturated(sensors.adc_bits, signed=False) - zero).read_as(lsb)
            phases.append(self.let(f"current_{phase}", current.to(self.hardware.current_lsb), "A"))
        return Clarke(self.builder).step(*phases)


class BusSensor(DriveBlock):
    """u_dc = count · bus_range/2^adc_bits, in V."""

    def step(self) -> Quantity:
        """The bus voltage, in VOLTAGE_BITS bits."""
        bits = self.hardware.spec.sensors.adc_bits
        port = ir.Port("bus", "uint16_t", self.hardware.adc_bus_lsb, "V", "ADC count of the DC bus")
        count = self.input(port).saturated(bits, signed=False)
        return self.let("bus", count >> (bits - VOLTAGE_BITS), "V")


class Trips(DriveBlock):
    """Trips if i_α² + i_β² > trip_current², in A², or if the bus leaves its limits, in V."""

    def step(self, current: Pair, bus: Quantity) -> Quantity:
        """The first fault, which only init clears."""
        fault = self.state(ir.State("fault", 0, max(Fault).value, ONE, "", "The first trip"))
        codes = {x: integer(x.value, f"fault_{x.name.lower()}", "A trip") for x in Fault}
        squared = current.x * current.x + current.y * current.y
        squared = self.let("current_squared", squared, "A²", "No phase carries more than its root")
        most = constant("trip_current_squared", self.hardware.trip_current**2, squared.lsb, "A²")
        under = constant("under_voltage", self.hardware.under_voltage, bus.lsb, "V")
        over = constant("over_voltage", self.hardware.over_voltage, bus.lsb, "V")
        cause = choose(bus, ">", over, codes[Fault.OVER_VOLTAGE], 0)
        cause = choose(bus, "<", under, codes[Fault.UNDER_VOLTAGE], cause)
        cause = choose(squared, ">", most, codes[Fault.OVER_CURRENT], cause)
        self.store(fault, choose(fault, "!=", 0, fault, cause), "The first trip stays")
        return fault


class ShaftEncoder(DriveBlock):
    """turn = count - the last count, modulo the counter's wrap and within ± half of it."""

    def step(self) -> Quantity:
        """Encoder counts since the last step; 0 at first, since the counter may start anywhere."""
        sensors = self.hardware.spec.sensors
        wrap = sensors.encoder_wrap
        ctype: ir.CType = "uint16_t" if wrap <= 2**16 else "uint32_t"
        comment = f"{sensors.encoder_counts} counts to a turn, rising with the phase order a, b, c"
        count = self.input(ir.Port("encoder", ctype, ONE, "", f"{comment}. It wraps at {wrap}"))
        comment = "The last count, or -1 before the first"
        last = self.state(ir.State("encoder", -1, count.range.high, ONE, "", comment, initial=-1))
        if wrap.bit_count() == 1:
            turn = (count - last).wrapped(wrap.bit_length() - 1, signed=True)
        else:
            jump, modulus = self.let("jump", count - last), constant("encoder_wrap", wrap, ONE)
            turn = choose(jump, "<", -(wrap // 2), jump + modulus, jump)
            turn = choose(jump, ">", wrap // 2, jump - modulus, turn)
        turn = choose(last, "<", 0, integer(0), turn)
        turn = self.let("turn", turn, comment="Counts since the last step")
        self.store(last, count)
        return turn
