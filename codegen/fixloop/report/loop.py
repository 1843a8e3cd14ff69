"""A certified loop in floating point, to plot and measure.

A proof holds the controller as exact sums, and the plant as the spec gave it. `CertifiedLoop` turns
both into sampled state-space models. A certificate may excuse a few fast poles from the region,
such as those of a delay; the rest of this module says where the nominal loop has them.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fixloop.checker.membership import paired_terms
from fixloop.checker.record import as_system, implemented
from fixloop.checker.statement import Assumptions, Proof
from fixloop.ir import Port
from fixloop.lti import ComplexArray, Json, Matrix, Vector
from fixloop.lti.figures import LoopFigures
from fixloop.lti.numerics import corner_signs
from fixloop.lti.plant import Plant
from fixloop.lti.sampling import sample
from fixloop.lti.systems import StateSpace, z_to_s
from fixloop.report.document import amount, count_of

_MOST_CORNERS = 32  # of the uncertain ranges that are measured: all, for up to five parameters
# Loops at corners of both the ranges and the box that are measured, and the bound on their states
# in all: enough for every corner of a PID, in a small part of a build's time.
_MOST_LOOPS, _FEWEST_LOOPS, _STATES_IN_LOOPS = 32, 4, 400
_ORIGIN = 1e-9  # a pole with |z| below this is a pure delay's, and has no place in s


class Coefficient(NamedTuple):
    """A gain of the controller, as designed and as the C has it."""

    name: str
    ideal: float
    rounded: float

    @property
    def change(self) -> float:
        """The relative change by rounding."""
        return self.rounded / self.ideal - 1


class ExcusedPole(NamedTuple):
    """A pole of the closed loop that lies outside the region."""

    z: complex
    s: complex | None = None  # rad/s; None at z = 0
    damping: float | None = None  # None unless it oscillates

    def to_json(self) -> Json:
        """As result.json lists it."""
        s = None if self.s is None else [self.s.real, self.s.imag]
        return {"z": [self.z.real, self.z.imag], "s": s, "damping": self.damping}


@dataclass(frozen=True, eq=False)
class CertifiedLoop:
    """The plants and controllers that a proof is about.

    A controller's inputs are the references, the measurements, then any feed-forward terms.
    """

    proof: Proof
    tracked: Matrix  # the combination of measurements that each reference is for
    rounded: StateSpace  # what the C computes, from all its inputs
    coefficients: Sequence[Coefficient]

    @staticmethod
    def of(proof: Proof, tracked: Matrix) -> "CertifiedLoop":
        """The loop with the controller of the proof's own program."""
        boxed = dict.fromkeys(
            Coefficient(name, float(ideal.gain), float(rounded.gain))
            for name, ideal, rounded in paired_terms(proof.statement.ideal, proof.statement.rounded)
            if ideal.gain and not ideal.exact
        )
        return CertifiedLoop(proof, tracked, implemented(proof), list(boxed))

    @property
    def setting(self) -> Assumptions:
        """The plant, region, ranges and limits that the proof assumes."""
        return self.proof.statement.setting

    @property
    def period(self) -> float:
        """The sampling period, in seconds."""
        return self.proof.statement.program.period

    @cached_property
    def plants(self) -> list[Plant]:
        """The sampled and delayed plants: the nominal one, then corners of the uncertain ranges."""
        nominal, *corners = self.setting.plants()
        chosen = [nominal, *corners[:: (len(corners) - 1) // _MOST_CORNERS + 1 or 1]]
        if self.proof.statement.measures_state:
            chosen = [x.measuring_state() for x in chosen]
        return [sample(plant, self.setting.sampling) for plant in chosen]

    @property
    def law(self) -> StateSpace:
        """The rounded controller without its feed-forward inputs, as `Plant.close` takes it."""
        return self.rounded.with_inputs(slice(sum(self.tracked.shape)))

    @cached_property
    def poles(self) -> ComplexArray:
        """The poles in z of the nominal plant under the rounded controller."""
        return self.plants[0].close(self.law).poles()

    def member(self, offsets: Vector | float = 0.0) -> StateSpace:
        """The designed controller, as `law`, with each coefficient c changed to c (1 + offset)."""
        ideal = self.proof.statement.ideal
        factors = map(Fraction, 1 + np.broadcast_to(offsets, len([*ideal.coefficients()])))
        changed = ideal.with_gains(lambda x: x.gain if x.exact else x.gain * next(factors))
        return replace(self, rounded=as_system(changed, self.period)).law

    @cached_property
    def corners(self) -> list[tuple[Plant, StateSpace]]:
        """Plants at corners of the ranges, each with a controller at a corner of the box.

        If there are too many, each plant gets as many controllers: first those with all gains high
        or all low, then seeded others.
        """
        plants, delta = self.plants[1:] or self.plants, self.proof.certificate.delta
        most = min(max(_STATES_IN_LOOPS // len(self.poles), _FEWEST_LOOPS), _MOST_LOOPS)
        size = len([*self.proof.statement.ideal.coefficients()])
        signs = _box_corners(size, most)[: max(most // len(plants), 2)]
        pairs = list(itertools.product(plants, [self.member(delta * x) for x in signs]))
        kept = np.random.default_rng(0).permutation(len(pairs))[:most]
        return [pairs[k] for k in sorted(kept)]

    def figures(self, plant: Plant, controller: StateSpace) -> LoopFigures:
        """Those of one of its plants, under a controller with the inputs of `law`."""
        outputs = self.setting.plant.C if self.proof.statement.measures_state else None
        return LoopFigures(plant, controller, self.tracked, outputs)

    @property
    def sensor_sizes(self) -> Vector:
        """Half of each sensor's span, in its unit, by which different signals are compared."""
        return np.asarray(np.ptp(self.setting.sensor_spans, axis=1) / 2)

    @property
    def actuator_sizes(self) -> Vector:
        """How far each actuator can move from its operating point, the longer way, in its unit."""
        points = np.array([self.setting.actuator_points]).T
        return np.asarray(abs(self.setting.limits - points).max(axis=1))

    def ports(self, role: str) -> list[Port]:
        """The step's inputs that are a "reference", a "measurement" or a "feedforward"."""
        names = {x.name for x in self.proof.statement.ideal.inputs if x.role == role}
        return [x for x in self.proof.statement.program.step.inputs if x.name in names]

    def excused_poles(self) -> list[ExcusedPole]:
        """The nominal loop's poles outside the region, the slowest first."""
        outside = self.poles[self.setting.region.excess(z_to_s(self.poles, self.period)) > 0]
        found = []
        for z in sorted(outside.tolist(), key=lambda x: (-abs(x), x.imag)):
            s = complex(z_to_s(z, self.period))
            damping = -s.real / abs(s) if s.imag else None
            found.append(ExcusedPole(0j) if abs(z) < _ORIGIN else ExcusedPole(z, s, damping))
        return found


def _box_corners(size: int, count: int) -> list[Vector]:
    """Distinct vectors of ±1: all of them if there are at most `count`, and else about so many."""
    if 2**size <= count:
        others = np.random.default_rng(0).permutation(corner_signs(np.ones(size, bool)))
    else:
        others = np.random.default_rng(0).choice([-1.0, 1.0], (2 * count, size))
    return list(map(np.array, dict.fromkeys(map(tuple, (np.ones(size), -np.ones(size), *others)))))


def excused_words(poles: Sequence[ExcusedPole], allowed: int) -> str:
    """Where each of the poles lies. `allowed` is the certificate's `fast_poles`."""
    places = [_place(z, s, damping) for z, s, damping in poles if s and z.imag >= 0]
    if delays := sum(not x.s for x in poles):
        places.append(f"{delays} at z = 0")
    more = f"For other coefficients or plants, the certificate allows up to {allowed}."
    if not places:
        return f"the nominal loop has no pole outside. {more}"
    words = f"the nominal loop has {count_of(len(poles), 'pole')} outside: {'; '.join(places)}."
    return f"{words} {more}" if allowed > len(poles) else words


def _place(z: complex, s: complex, damping: float | None) -> str:
    if damping is None:
        return f"s = {amount(s.real, 'rad/s')}"
    # A pole on the negative real axis changes sign with each sample, and is best known by its z.
    place = f"s = {amount(s.real)} ± {amount(s.imag)}j rad/s" if z.imag else f"z = {amount(z.real)}"
    return f"{place}, damping {amount(damping, digits=2)}"
