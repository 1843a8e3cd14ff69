"""A certified loop in floating point, to plot and measure.

The poles of the nominal loop that lie outside the region, as the Region claim lets a few.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fixloop.checker.membership import pairs
from fixloop.checker.record import implemented
from fixloop.checker.statement import Proof
from fixloop.ir import Port
from fixloop.ir.realization import Realization
from fixloop.lti import Matrix
from fixloop.lti.plant import Plant
from fixloop.lti.sampling import sample
from fixloop.lti.systems import StateSpace, z_to_s
from fixloop.report.document import amount, counted

_MOST_CORNERS = 32
_ORIGIN = 1e-9  # a pole with |z| below this is a pure delay's, and has no place in s


class Coefficient(NamedTuple):
    name: str
    ideal: float
    rounded: float

    @property
    def change(self) -> float:
        return self.rounded / self.ideal - 1


@dataclass(frozen=True, eq=False)
class CertifiedLoop:
    proof: Proof
    tracked: Matrix  # the combination of measurements that each reference is for
    rounded: StateSpace  # what the C computes, from all its inputs
    coefficients: Sequence[Coefficient]

    @staticmethod
    def of(proof: Proof, tracked: Matrix) -> "CertifiedLoop":
        terms = pairs(proof.statement.ideal, proof.statement.rounded)
        boxed = [
            Coefficient(name, float(ideal.gain), float(rounded.gain))
            for name, ideal, rounded in terms
            if ideal.gain and not ideal.exact
        ]
        return CertifiedLoop(proof, tracked, implemented(proof), list(dict.fromkeys(boxed)))

    @property
    def period(self) -> float:
        return self.proof.statement.program.period

    @cached_property
    def plants(self) -> list[Plant]:
        """Sampled and delayed: the nominal one, then corners of the uncertain ranges."""
        statement = self.proof.statement
        nominal, *corners = statement.setting.plants()
        chosen = [nominal, *corners[:: (len(corners) - 1) // _MOST_CORNERS + 1 or 1]]
        met = (x.measuring_state() if statement.measures_state else x for x in chosen)
        return [sample(plant, statement.setting.sampling) for plant in met]

    @cached_property
    def ideal(self) -> StateSpace:
        """The centre of the box."""
        return self.members(np.zeros((1, self.box_size)))[0]

    @property
    def box_size(self) -> int:
        return sum(1 for _ in self.proof.statement.ideal.coefficients())

    def members(self, offsets: Matrix) -> list[StateSpace]:
        """One controller to each row, which holds the relative change of every coefficient."""
        ideal = self.proof.statement.ideal
        n = len(ideal.states)
        return [
            StateSpace(S[:n, :n], S[:n, n:], S[n:, :n], S[n:, n:], self.period)
            for S in _system_matrices(ideal, 1 + offsets)
        ]

    def has_role(self, role: str) -> list[bool]:
        return [x.role == role for x in self.proof.statement.ideal.inputs]

    def ports(self, role: str) -> list[Port]:
        inputs = self.proof.statement.program.step.inputs
        return [port for port, has in zip(inputs, self.has_role(role), strict=True) if has]

    def feedback(self, controller: StateSpace) -> StateSpace:
        return controller.with_inputs(self.has_role("measurement"))


def _system_matrices(controller: Realization, factors: Matrix) -> Matrix:
    """[[A, B], [C, D]] for each row of factors. `Realization.forms` is too slow for hundreds."""
    leaves = [f"state.{x}" for x in controller.states] + [f"in.{x.name}" for x in controller.inputs]
    known, columns = dict(zip(leaves, np.eye(len(leaves)), strict=True)), iter(factors.T)
    for row in controller.rows:
        total = np.zeros((len(factors), len(leaves)))
        for term in row.terms:
            factor = 1.0 if term.exact else next(columns)[:, None]
            total += float(term.gain) * factor * known[term.source]
        known[row.target] = total
    targets = [f"next.{x}" for x in controller.states] + [f"out.{x}" for x in controller.outputs]
    return np.stack([known[target] for target in targets], axis=1)


def excused_poles(loop: CertifiedLoop) -> list[dict[str, Any]]:
    """As result.json lists them, the slowest first. Only a pole that oscillates has a damping."""
    z = loop.plants[0].close(loop.feedback(loop.rounded)).poles()
    z = z[loop.proof.statement.setting.region.excess(z_to_s(z, loop.period)) > 0]
    return [_entry(x, loop.period) for x in sorted(z.tolist(), key=lambda x: (-abs(x), x.imag))]


def but_for(fast_poles: int) -> str:
    """What follows the region in its claim."""
    return f", but for {counted(fast_poles, 'fast pole')}" if fast_poles else ""


def excused_words(poles: Sequence[Mapping[str, Any]], allowed: int) -> str:
    """Where each of `excused_poles` lies. `allowed` is the certificate's `fast_poles`."""
    places = [_place(x) for x in poles if x["s"] and x["z"][1] >= 0]
    if delays := sum(not x["s"] for x in poles):
        places.append(f"{delays} at z = 0")
    more = f"For other coefficients or plants, the certificate allows up to {allowed}."
    if not places:
        return f"the nominal loop has no pole outside. {more}"
    words = f"the nominal loop has {counted(len(poles), 'pole')} outside: {'; '.join(places)}."
    return f"{words} {more}" if allowed > len(poles) else words


def _entry(z: complex, period: float) -> dict[str, Any]:
    if abs(z) < _ORIGIN:
        return {"z": [0.0, 0.0], "s": None, "damping": None}
    s = complex(np.log(z)) / period
    damping = -s.real / abs(s) if s.imag else None
    return {"z": [z.real, z.imag], "s": [s.real, s.imag], "damping": damping}


def _place(pole: Mapping[str, Any]) -> str:
    real, imaginary = pole["s"]
    if pole["damping"] is None:
        return f"s = {amount(real, 'rad/s')}"
    damping = f"damping {amount(pole['damping'], digits=2)}"
    if not pole["z"][1]:  # on the negative real axis: it changes sign with each sample
        return f"z = {amount(pole['z'][0])}, {damping}"
    return f"s = {amount(real)} ± {amount(imaginary)}j rad/s, {damping}"
