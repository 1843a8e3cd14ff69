"""What the search hands to the checker. None of it is trusted.

What a proof is about, and what it claims.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fixloop.ir import Program
from fixloop.ir.realization import Realization
from fixloop.lti import ComplexArray, Vector
from fixloop.lti.plant import Plant, Sampling
from fixloop.lti.uncertain import UncertainPlant
from fixloop.region import Region, Zone


@dataclass(frozen=True, eq=False)
class Cover:
    """A curve cut into cells at `cuts`, which lie between its ends.

    `d` and `g` have a row for each tested cell, and a column for each uncertain entry.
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
    cut: float | None
    basis: ComplexArray
    covers: tuple[Cover, ...]


@dataclass(frozen=True, eq=False)
class CostWitness:
    gamma: float
    basis: ComplexArray
    cover: Cover


@dataclass(frozen=True, eq=False)
class Witness:
    """For all the claims on one plant, or on one cell of an uncertain plant."""

    region: PoleWitness  # for the largest δ, whose box holds that of δ
    cost: CostWitness
    rounding: ComplexArray  # a basis for the modes of the loop that the program closes
    tightest: PoleWitness | None = None  # for the smallest disc of poles


@dataclass(frozen=True, eq=False)
class Assumptions:
    """What the spec asks, and all that is assumed of the world."""

    plant: Plant  # nominal
    family: UncertainPlant | None
    sampling: Sampling
    region: Region
    ranges: tuple[float, ...]  # of the sensors
    limits: tuple[tuple[float, float], ...]  # of the actuators

    def plants(self) -> list[Plant]:
        """The nominal plant, then those at the ends of the uncertain ranges."""
        return [self.plant, *(self.family.vertices() if self.family else [])]


@dataclass(frozen=True, eq=False)
class Statement:
    description: str
    setting: Assumptions
    measures_state: bool
    zones: tuple[Zone, ...]
    ideal: Realization  # the centre of the box
    rounded: Realization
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


@dataclass(frozen=True, eq=False)
class Proof:
    statement: Statement
    certificate: Certificate
    cells: Any  # how an uncertain plant is divided: the trees of `fixloop.checker.uncertain`
    witnesses: tuple[Witness, ...]  # one to each cell
