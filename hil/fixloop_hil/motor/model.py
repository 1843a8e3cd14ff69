"""The fifth-order model of an induction machine, in stator coordinates."""

import cmath
import math

from fixloop import Refusal
from fixloop.checker.statement import Circuit

_STEP_ANGLE = 0.25  # how far the fastest mode may turn or decay in one Runge-Kutta step
_MOST_SUBSTEPS = 64  # a shaft that runs away must not stall the simulation
_RUNAWAY = 1e6  # rad/s, far beyond any shaft


class InductionMotor:
    """With i the stator current, ψ the rotor flux and ω the shaft's speed:

    ψ' = R_R i - (R_R/L_M - j p ω) ψ,   L_σ i' = u - R_s i - ψ',
    J ω' = 1.5 p Im(i ψ*) - friction ω - load.

    Plain complex numbers are several times faster here than arrays.
    """

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self.current = 0j  # A
        self.flux = 0j  # V s
        self.speed = 0.0  # rad/s
        self.angle = 0.0  # rad, of the shaft; it does not wrap
        self._rotor_rate = circuit.rotor_rate
        self._stator_rate = circuit.resistance / circuit.leakage

    @property
    def torque(self) -> float:
        """The electromagnetic torque 1.5 p Im(i ψ*), in N m."""
        return 1.5 * self.circuit.pole_pairs * (self.current * self.flux.conjugate()).imag

    def advance(self, voltage: complex, load: float, duration: float) -> None:
        """Holds the stator voltage (V) and the load torque (N m) for `duration` seconds."""
        c = self.circuit
        swing = c.pole_pairs * abs(self.flux) * math.sqrt(1.5 / (c.inertia * c.leakage))
        fastest = self._stator_rate + c.pole_pairs * abs(self.speed) + swing
        substeps = math.ceil(min(_MOST_SUBSTEPS + 1, duration * fastest / _STEP_ANGLE))
        for _ in range(substeps):
            self._runge_kutta(voltage, load, duration / substeps)
        if substeps > _MOST_SUBSTEPS or not abs(self.speed) < _RUNAWAY:
            raise Refusal(
                "The simulated machine ran away, or changes far faster than it is sampled. "
                "Check the scenario's load, and the inertia and leakage."
            )

    def coast(self, load: float, duration: float) -> None:
        """Runs with the stator open, as after a trip. The bridge's diodes are left out."""
        c = self.circuit
        self.current = 0j
        turned = self.speed * duration
        self.flux *= cmath.exp(complex(-self._rotor_rate * duration, c.pole_pairs * turned))
        self.angle += turned
        self.speed = (c.inertia * self.speed - duration * load) / (
            c.inertia + duration * c.friction
        )

    def _runge_kutta(self, voltage: complex, load: float, h: float) -> None:
        i = self.current
        flux = self.flux
        speed = self.speed
        half = h / 2
        k1 = self._slopes(i, flux, speed, voltage, load)
        k2 = self._slopes(
            i + half * k1[0], flux + half * k1[1], speed + half * k1[2], voltage, load
        )
        k3 = self._slopes(
            i + half * k2[0], flux + half * k2[1], speed + half * k2[2], voltage, load
        )
        k4 = self._slopes(i + h * k3[0], flux + h * k3[1], speed + h * k3[2], voltage, load)
        self.current += h / 6 * (k1[0] + 2 * (k2[0] + k3[0]) + k4[0])
        self.flux += h / 6 * (k1[1] + 2 * (k2[1] + k3[1]) + k4[1])
        self.speed += h / 6 * (k1[2] + 2 * (k2[2] + k3[2]) + k4[2])
        self.angle += h * (speed + h / 6 * (k1[2] + k2[2] + k3[2]))

    def _slopes(
        self, current: complex, flux: complex, speed: float, voltage: complex, load: float
    ) -> tuple[complex, complex, float]:
        c = self.circuit
        emf = c.rotor_resistance * current + (1j * c.pole_pairs * speed - self._rotor_rate) * flux
        torque = 1.5 * c.pole_pairs * (current * flux.conjugate()).imag
        return (
            (voltage - c.stator_resistance * current - emf) / c.leakage,
            emf,
            (torque - c.friction * speed - load) / c.inertia,
        )
