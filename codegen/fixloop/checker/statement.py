"""The data that the checker is given: what a proof is about, what it claims, and its witnesses.

A `Proof` is a `Statement` (the plant, the region, the controller and its program), a `Certificate`
(the figures that are claimed), and the witnesses that a search found for them. A witness is never
trusted: a wrong one can only make a check fail.

A drive has a `Proof` for each of its loops, and `DriveData`, which is its spec as plain numbers.

`codec` stores these classes by the names of their fields, so no field may be renamed.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fixloop.ir import Cpu, Program
from fixloop.ir.realization import Realization
from fixloop.lti import ComplexArray, Vector
from fixloop.lti.plant import Plant, Sampling
from fixloop.lti.uncertain import UncertainPlant
from fixloop.region import Band, Disc, Piece, Region, RightOf, Zone

TIME_CONSTANTS_TO_SETTLE = math.log(50)  # to 2 %


@dataclass(frozen=True, eq=False)
class Assumptions:
    """What the spec asks, and all that is assumed of the world."""

    plant: Plant  # nominal
    family: UncertainPlant | None
    sampling: Sampling
    region: Region
    ranges: tuple[float, ...]  # of the sensors, each in its own unit
    limits: tuple[tuple[float, float], ...]  # of the actuators, likewise
    # Ranges and limits are absolute values. A sensor gives ±range unless it has a span here.
    spans: tuple[tuple[float, float], ...] | None = None
    # Of the sensors, then of the actuators. The plant is in deviations from it. None is all 0.
    operating_point: tuple[float, ...] | None = None

    def plants(self) -> list[Plant]:
        """The nominal plant, then those at the ends of the uncertain ranges."""
        return [self.plant, *(self.family.vertices() if self.family else [])]

    @property
    def sensor_spans(self) -> tuple[tuple[float, float], ...]:
        """The least and the greatest value that each sensor gives."""
        return self.spans or tuple((-size, size) for size in self.ranges)

    @property
    def sensor_points(self) -> tuple[float, ...]:
        """Each sensor's value at the operating point."""
        return (self.operating_point or (0.0,) * len(self.ranges))[: len(self.ranges)]

    @property
    def actuator_points(self) -> tuple[float, ...]:
        """Each actuator's value at the operating point."""
        return (self.operating_point or (0.0,) * len(self.limits))[-len(self.limits) :]

    @property
    def rests_at_limit(self) -> bool:
        """Whether a signal has no travel on one side of its operating point, as [0, 24] at 0."""
        ends = zip(
            self.sensor_spans + self.limits, self.sensor_points + self.actuator_points, strict=True
        )
        return not all(low < point < high for (low, high), point in ends)


@dataclass(frozen=True, eq=False)
class Statement:
    """What the claims on one loop are about."""

    description: str
    setting: Assumptions
    measures_state: bool  # the controller reads the plant's state x, and not its output y
    zones: tuple[Zone, ...]
    ideal: Realization  # the centre of the box
    rounded: Realization  # with the coefficients that the program holds
    program: Program


@dataclass(frozen=True)
class Certificate:
    """The figures that are proved. In the box, each coefficient is within ±delta of its design."""

    delta: float
    gamma: float  # bounds the H-infinity norm from w to z, throughout the box
    fast_poles: int  # how many poles may be outside the region, if they are fast
    delta_used: float  # by rounding
    largest_delta: float  # the poles keep to the region in this wider box too
    error_bound: Mapping[str, float]  # what rounding can do to each measured quantity
    envelope: Mapping[str, float]  # nothing saturates while Σ |input|/envelope < 1
    pole_radius: float | None = None  # |z| of every pole is below this, throughout the box
    # The fast poles have Re s < -fast_rate. With None, as in format 1, it is the region's own
    # `fast_rate`, and any pole of the plant that decays so fast may be among them.
    fast_rate: float | None = None
    # Bounds throughout the box, by their keys in [requirements]. None is a margin with no limit,
    # and one that is not proved is left out. Earlier builds, which tried none, have no table.
    margins: Mapping[str, float | None] | None = None

    @property
    def has_envelope(self) -> bool:
        """Whether Rounding and Envelope claim anything: an envelope of 0 admits no input."""
        return all(self.envelope.values())


@dataclass(frozen=True, eq=False)
class Cover:
    """A curve cut into cells at `cuts`, which lie between its ends, t = 0 and t = 1.

    `d` and `g` are the scalings of `small_gain`. They have a row for each tested cell, and a column
    for each uncertain entry.
    """

    cuts: Vector
    tested: NDArray[np.bool_]
    d: NDArray[np.float32]
    g: NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class PoleWitness:
    """For a claim on where the poles lie: a basis for the modes, and a cover of each curve.

    With a `cut`, the region is proved only as far as Re s = -cut, and all beyond counts as fast.
    """

    delta: float
    fast_poles: int
    cut: float | None  # rad/s
    basis: ComplexArray
    covers: tuple[Cover, ...]


@dataclass(frozen=True, eq=False)
class CostWitness:
    """For a bound on the H-infinity norm: a basis for the modes, and a cover of the unit circle."""

    gamma: float
    basis: ComplexArray
    cover: Cover


@dataclass(frozen=True, eq=False)
class Discs:
    """Discs that hold the values of one transfer function, for `margins`.

    Disc k is for the arc z = exp(jπt) with t from start[k] to end[k]. Arcs may overlap. `d` and `g`
    are as in a `Cover`, for the transfer function over the disc's radius.
    """

    start: Vector
    end: Vector
    centre: ComplexArray
    radius: Vector
    d: NDArray[np.float32]
    g: NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class MarginWitness:
    """For the margins on one plant, or on one cell of an uncertain plant."""

    basis: ComplexArray
    channels: tuple[Discs, ...]  # in the order of `margins.channels`


# Why a margin is left out: the search ran out of work, or was stuck, or its witness was rejected.
Obstacle: TypeAlias = Literal["size", "stuck", "rounding"]


@dataclass(frozen=True, eq=False)
class MarginProof:
    """The witnesses of the margins, which may need finer cells than the other claims."""

    cells: Any  # as in `Proof`; None for the same cells
    witnesses: tuple[MarginWitness, ...]
    left_out: Mapping[str, Obstacle]  # by key. It claims nothing, and only words the summary.


@dataclass(frozen=True, eq=False)
class Witness:
    """For all the claims on one plant, or on one cell of an uncertain plant."""

    region: PoleWitness  # for the largest δ, whose box holds that of δ
    cost: CostWitness
    rounding: ComplexArray  # a basis for the modes of the loop that the program closes
    tightest: PoleWitness | None = None  # for the smallest disc of poles


@dataclass(frozen=True, eq=False)
class Proof:
    """All that `check` needs to establish the claims on one loop."""

    statement: Statement
    certificate: Certificate
    cells: Any  # how an uncertain plant is divided: the trees of `fixloop.checker.uncertain`
    witnesses: tuple[Witness, ...]  # one to each cell
    margins: MarginProof | None = None


Proofs: TypeAlias = Mapping[str, Proof]  # by the name of the loop


# The classes below have the keys, units and defaults of the sections in `fixloop.spec.drive`.


@dataclass(frozen=True)
class Circuit:
    """One phase of the equivalent star in the inverse-Γ form, and the shaft."""

    stator_resistance: float  # Ω
    rotor_resistance: float  # Ω
    leakage: float  # H
    magnetizing_inductance: float  # H
    pole_pairs: int
    inertia: float  # kg m²
    friction: float  # N m s

    @property
    def resistance(self) -> float:
        """What the stator current meets while the rotor flux holds still, in Ω."""
        return self.stator_resistance + self.rotor_resistance

    @property
    def rotor_rate(self) -> float:
        """The inverse of the rotor's time constant, in 1/s."""
        return self.rotor_resistance / self.magnetizing_inductance


@dataclass(frozen=True)
class MotorData:
    """An induction machine as its data sheet gives it. Voltages and currents are rms values."""

    model: Literal["T", "gamma", "inverse-gamma"]
    pole_pairs: int
    rated_voltage: float  # V, line to line
    rated_current: float  # A
    rated_frequency: float  # Hz
    stator_resistance: float  # Ω
    rotor_resistance: float  # Ω
    magnetizing_inductance: float  # H
    inertia: float  # kg m²
    friction: float = 0.0  # N m s
    connection: Literal["star", "delta"] = "star"
    leakage: float | None = None  # H, of the Γ or inverse-Γ circuit
    stator_leakage: float | None = None  # H, of the T circuit
    rotor_leakage: float | None = None  # H, of the T circuit
    no_load_current: float | None = None  # A
    rated_speed_rpm: float | None = None
    rated_torque: float | None = None  # N m

    @property
    def circuit(self) -> Circuit:
        """The inverse-Γ circuit that draws the same currents.

        Γ is a T circuit with no stator leakage, and inverse-Γ one with no rotor leakage. Referring
        the rotor by coupling = L_m/(L_m + rotor) moves all of the leakage to the stator's side:

            L_M = coupling L_m,   L_σ = stator + coupling rotor,   R_R = coupling² R_r.

        A winding of a delta has three times the impedance of the equivalent star.
        """
        stator = self.leakage if self.model == "inverse-gamma" else self.stator_leakage
        rotor = (self.leakage if self.model == "gamma" else self.rotor_leakage) or 0.0
        coupling = self.magnetizing_inductance / (self.magnetizing_inductance + rotor)
        star = 1 / 3 if self.connection == "delta" else 1.0
        return Circuit(
            stator_resistance=star * self.stator_resistance,
            rotor_resistance=star * coupling**2 * self.rotor_resistance,
            leakage=star * ((stator or 0.0) + coupling * rotor),
            magnetizing_inductance=star * coupling * self.magnetizing_inductance,
            pole_pairs=self.pole_pairs,
            inertia=self.inertia,
            friction=self.friction,
        )

    @property
    def flux_current(self) -> float:
        """The d current of rated flux, in A peak: as given, or a phase's peak U/(ω (L_M + L_σ))."""
        if self.no_load_current is not None:
            return math.sqrt(2) * self.no_load_current
        inductance = self.circuit.magnetizing_inductance + self.circuit.leakage
        voltage = math.sqrt(2 / 3) * self.rated_voltage
        return voltage / (math.tau * self.rated_frequency * inductance)

    @property
    def torque_constant(self) -> float:
        """3/2 · pole_pairs · the rated rotor flux, in N m to an ampere of q current."""
        return 1.5 * self.pole_pairs * (self.circuit.magnetizing_inductance * self.flux_current)


@dataclass(frozen=True)
class InverterData:
    """[inverter], in V, A peak and counts of the PWM timer."""

    bus_voltage: float
    pwm_period: int
    max_modulation: float = 1.0
    trip_current: float | None = None
    under_voltage: float | None = None
    over_voltage: float | None = None


@dataclass(frozen=True)
class SensorData:
    """[sensors], in A peak, V and counts."""

    current_range: float
    bus_range: float
    encoder_counts: int
    encoder_wrap: int = 65536
    adc_bits: int = 12
    current_zero: int | None = None


@dataclass(frozen=True)
class SamplingData:
    """A drive's [sampling]."""

    rate: float  # Hz
    delay: int = 1  # samples


@dataclass(frozen=True)
class RegionData:
    """The keys of a region, all of which apply together. Rates are in rad/s unless they say Hz."""

    decay: float = 0.0
    max_frequency: float | None = None
    angle_deg: float | None = None
    damping: float | None = None
    max_decay: float | None = None
    max_oscillation: float | None = None
    disc: Disc | None = None
    settling_time: float | None = None  # s
    overshoot_percent: float | None = None
    bandwidth_hz: float | None = None
    max_frequency_hz: float | None = None

    def region(self) -> Region:
        """The region of the s plane that the keys leave.

        A pair of poles at the angle θ from the negative real axis has the damping cos θ, and its
        step response overshoots by exp(-π/tan θ).
        """
        settling = TIME_CONSTANTS_TO_SETTLE / (self.settling_time or math.inf)
        decay = max(self.decay, settling, math.tau * (self.bandwidth_hz or 0.0))
        radii = filter(None, (self.max_frequency, math.tau * (self.max_frequency_hz or 0.0)))
        angles = [math.radians(self.angle_deg or 90), math.acos(self.damping or 0)]
        if self.overshoot_percent is not None:
            angles.append(math.atan2(math.pi, math.log(100 / self.overshoot_percent)))
        pieces: list[Piece] = []
        if self.max_decay is not None:
            pieces.append(RightOf(-self.max_decay))
        if self.max_oscillation is not None:
            pieces.append(Band(self.max_oscillation))
        if self.disc is not None:
            pieces.append(self.disc)
        return Region.of(decay, min(radii, default=None), min(angles)) & Region(tuple(pieces))


@dataclass(frozen=True)
class LoopData:
    """[current_loop] or [speed_loop]."""

    delta: float = 0.1
    region: RegionData = RegionData()
    limit: float | None = None  # A peak, of the current loop
    divider: int | None = None  # of the speed loop
    filter_time: float | None = None  # s, of the speed loop


@dataclass(frozen=True)
class TargetData:
    """[target]."""

    cpu: Cpu = "cortex-m4"
    clock_hz: float | None = None


@dataclass(frozen=True)
class DriveData:
    """A drive's spec as proof.json stores it, which is without its scenarios and its campaign."""

    motor: MotorData
    inverter: InverterData
    sensors: SensorData
    sampling: SamplingData
    current_loop: LoopData = LoopData()
    speed_loop: LoopData = LoopData()
    target: TargetData = TargetData()
    name: str = "drive"
    description: str = ""
    format: Literal[1] = 1
