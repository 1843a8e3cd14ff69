"""A drive's simulated ADC and encoder."""

import math

from fixloop.drives.loops import DriveLoops


class Sensors:
    """Turns physical values into the inputs of the drive's step."""

    def __init__(self, loops: DriveLoops) -> None:
        hardware = loops.hardware
        sensors = loops.hardware.spec.sensors
        self._speed_lsb = float(loops.filter.lsb)
        self._encoder_lsb = hardware.encoder_lsb
        self._current_lsb = float(hardware.adc_current_lsb)
        self._bus_lsb = float(hardware.adc_bus_lsb)
        self._zero = sensors.zero
        self._top = hardware.adc_top
        self._wrap = sensors.encoder_wrap
        # The counter starts just short of its wrap, and the shaft in the middle of a count.
        self._start = self._wrap - 2.5

    def counts(self, wanted: float, a: float, b: float, bus: float, angle: float) -> list[int]:
        """The inputs for a speed reference (rad/s), two phase currents (A), bus (V) and angle
        (rad).
        """
        return [
            round(min(max(wanted / self._speed_lsb, -32768), 32767)),
            self._adc_count(a / self._current_lsb + self._zero),
            self._adc_count(b / self._current_lsb + self._zero),
            self._adc_count(bus / self._bus_lsb),
            math.floor(angle / self._encoder_lsb + self._start) % self._wrap,
        ]

    def _adc_count(self, level: float) -> int:
        return 0 if level < 0 else self._top if level > self._top else round(level)
