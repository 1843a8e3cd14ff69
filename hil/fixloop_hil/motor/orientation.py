"""Field orientation and current control in double precision."""

import cmath
from dataclasses import dataclass

from fixloop.checker.statement import Circuit


@dataclass(frozen=True)
class CurrentLaw:
    """v = ki ∫(reference - i) dt - kp i + decoupling, on both axes, by the trapezoidal rule."""

    circuit: Circuit  # as the controller believes it to be
    period: float  # s
    kp: float  # V/A
    ki: float  # V/(A s)
    lead: float  # s from a measurement to the middle of the voltage that answers it
    least_magnetizing: float  # A; the slip is worked out as if the flux were no weaker


class FieldOrientation:
    """Currents and voltages are d + j q in the frame of the modelled rotor flux.

    Each sample, call `measure` and then `regulate`.
    """

    def __init__(self, law: CurrentLaw) -> None:
        self.law = law
        self.magnetizing = 0.0  # A: the modelled rotor flux over the magnetizing inductance
        self.excess = 0j  # V: the limited voltage less the one asked for
        self._phase = self._slip = 0.0
        self._current = self._integral = 0j

    def measure(self, current: complex, turned: float) -> None:
        """Takes the stator current, and the shaft's turn since the last sample, in rad."""
        law = self.law
        rate = self.law.circuit.rotor_rate
        self._phase += law.circuit.pole_pairs * turned + law.period * self._slip
        self._current = current * cmath.rect(1, -self._phase)
        self.magnetizing += law.period * rate * (self._current.real - self.magnetizing)
        self._slip = rate * self._current.imag / max(self.magnetizing, law.least_magnetizing)

    def regulate(self, reference: complex, speed: float, most: float) -> complex:
        """The voltage in stator coordinates. Each axis, then the length, is limited to `most`."""
        law = self.law
        c = self.law.circuit
        current = self._current
        frequency = c.pole_pairs * speed + self._slip
        emf = 1j * c.pole_pairs * speed * c.magnetizing_inductance * self.magnetizing
        half = law.ki * law.period / 2 * (reference - current)
        raw = self._integral + half + complex(-law.kp, frequency * c.leakage) * current + emf
        voltage = raw
        if abs(raw) > most:
            voltage = complex(min(max(raw.real, -most), most), min(max(raw.imag, -most), most))
            voltage *= most / (abs(voltage) or 1.0)
        self.excess = voltage - raw
        self._integral += 2 * half + self.excess
        return voltage * cmath.rect(1, self._phase + law.lead * frequency)
