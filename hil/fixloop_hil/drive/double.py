"""The same drive in double precision: the same counts in, and nothing rounded after that."""

import math
from collections.abc import Sequence
from statistics import median

from fixloop.drives.current_control import least_magnetizing
from fixloop.drives.loops import DriveLoops
from fixloop.drives.sensing import Fault
from fixloop.drives.speed_control import demand_per_volt, tracking
from fixloop.lti.laws import Pid
from fixloop_hil.motor.inverter import modulate, space_vector
from fixloop_hil.motor.orientation import CurrentLaw, FieldOrientation


class DoubleDrive:
    """The drive's control law in doubles, as a reference for the C."""

    def __init__(self, loops: DriveLoops, current_law: Pid, speed_law: Pid) -> None:
        hardware = self._hardware = loops.hardware
        least = float(least_magnetizing(hardware))
        gains = current_law.kp, current_law.ki
        law = CurrentLaw(hardware.machine.circuit, hardware.period, *gains, hardware.lead, least)
        self._field = FieldOrientation(law)
        self._speed_loop = _SpeedLoop(loops, speed_law)
        self._shortfall = float(demand_per_volt(hardware, current_law))
        self._speed_lsb = float(loops.filter.lsb)
        self._amperes = float(hardware.adc_current_lsb)
        self._volts = float(hardware.adc_bus_lsb)
        self._trips = hardware.trip_current, hardware.under_voltage, hardware.over_voltage
        self._flux_current = hardware.machine.flux_current
        self._boost = hardware.boost_current
        self._encoder: int | None = None
        self._fault = Fault.NONE
        self._magnetized = False

    def step(self, counts: Sequence[int]) -> Sequence[float]:
        """Takes the counts that the C's step takes, and gives counts that are not rounded."""
        hardware = self._hardware
        field = self._field
        a, b = ((x - hardware.spec.sensors.zero) * self._amperes for x in counts[1:3])
        current = space_vector(a, b, -a - b)
        bus = counts[3] * self._volts
        self._fault = self._fault or self._trip(abs(current), bus)
        turned = self._turn(counts[4]) * hardware.encoder_lsb
        field.measure(current, turned)
        wanted = counts[0] * self._speed_lsb if self._magnetized else None
        self._speed_loop.step(wanted, turned, self._shortfall * field.excess.imag)
        self._magnetized |= field.magnetizing >= self._flux_current
        along = self._flux_current if self._magnetized else self._boost
        reference = complex(along, self._speed_loop.output)
        speed = self._speed_loop.speed
        voltage = field.regulate(reference, speed, hardware.reach * bus / math.sqrt(3))
        duties = [0.5] * 3 if self._fault else modulate(voltage, bus)
        period = hardware.spec.inverter.pwm_period
        return [*(x * period for x in duties), self._fault, speed / self._speed_lsb]

    def _trip(self, current: float, bus: float) -> Fault:
        most, under, over = self._trips
        if current > most:
            return Fault.OVER_CURRENT
        if bus < under:
            return Fault.UNDER_VOLTAGE
        return Fault.OVER_VOLTAGE if bus > over else Fault.NONE

    def _turn(self, count: int) -> int:
        wrap = self._hardware.spec.sensors.encoder_wrap
        last = count if self._encoder is None else self._encoder
        self._encoder = count
        return (count - last + wrap // 2) % wrap - wrap // 2


class _SpeedLoop:
    def __init__(self, loops: DriveLoops, law: Pid) -> None:
        self.speed = 0.0
        self.output = 0.0
        self._loops = loops
        self._limit = loops.hardware.q_limit
        self._kp = law.kp
        self._half = law.ki * loops.speed_period / 2
        self._tracking = float(tracking(law, loops.speed_period))
        self._steps = 0
        self._turned = 0.0
        self._integral = 0.0

    def step(self, wanted: float | None, turned: float, unmet: float) -> None:
        """Is called in every step. With nothing wanted, it only estimates the speed."""
        loops = self._loops
        self._steps = self._steps + 1
        self._turned = self._turned + turned
        if self._steps % loops.divider:
            return
        self.speed += loops.filter.share * (self._turned / loops.speed_period - self.speed)
        self._turned = 0.0
        error = 0.0 if wanted is None else wanted - self.speed
        raw = self._integral + (self._kp + self._half) * error
        gained = 2 * self._half * error
        self.output = min(max(raw, -self._limit), self._limit)
        cut = self.output - raw + unmet
        # What is given back is never more than what was just gained.
        self._integral += median((0.0, gained, gained + self._tracking * cut))
