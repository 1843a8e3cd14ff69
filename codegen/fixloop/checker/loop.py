"""The sampled closed loop in ball arithmetic, with all that is uncertain pulled out of it.

`sample` encloses the plant under a zero-order hold and its delays. `boxed_loop` closes the loop
with the controller at the centre of the box. Each row of the controller is target = Σ gain·source,
and each gain may be off by Δ[target, source], of size at most δ |gain|. So the row gains a term
v[target] = Σ Δ[target, source] y[source], where y lists the sources. The result is a `BoxedLoop`: a
fixed linear system in feedback with a real matrix Δ, which is a linear fractional transformation.
An uncertain plant's `PlantError` is a further block on the diagonal of Δ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from flint import arb, arb_mat, ctx
from numpy.typing import NDArray

from fixloop.checker.balls import ball, entries, magnitudes, majorant, real, require
from fixloop.ir.realization import Realization
from fixloop.lti import Matrix
from fixloop.lti.plant import Plant, Sampling, system_matrix

Rows: TypeAlias = Sequence[NDArray[Any]]  # a row of balls to each signal


@dataclass(frozen=True, eq=False)
class PlantError:
    """The true system matrix is S + left Δ right, for a real Δ with |Δ[i, j]| ≤ radius[i, j]."""

    left: Matrix
    right: Matrix
    radius: Matrix


@dataclass(frozen=True, eq=False)
class BallPlant:
    """(x', y, z) = S (x, u, w), with x of size `order`, u of `inputs` and y of `outputs`."""

    S: arb_mat
    order: int
    inputs: int
    outputs: int
    spread: PlantError | None = None


def sample(plant: Plant, sampling: Sampling) -> BallPlant:
    """Encloses the sampled plant, which `fixloop.lti.sampling.sample` approximates."""
    whole, late = sampling.split(plant.dead_time)
    n, m, S = plant.order, plant.inputs, real(system_matrix(plant))
    if plant.period is None:
        h = arb(sampling.period)
        flows = [flow(S, n) * time for time in ([h, h - late] if late else [h])]
        with ctx.workprec(3 * ctx.prec):  # each squaring loses a bit, and a companion form has many
            transitions = [x.exp() for x in flows]
        S = zero_order_hold(n, m, S, *transitions)
        n += m if late else 0
    for k in range(whole):
        S = delay_input(n + k * m, m, S)
    return BallPlant(S, n + whole * m, m, len(plant.C))


def flow(S: arb_mat, n: int) -> arb_mat:
    """The square matrix F with d(x, u, w)/dt = F (x, u, w) while u and w are held; x has size n."""
    return real(np.vstack([entries(S)[:n], np.zeros((S.ncols() - n, S.ncols()))]))


def zero_order_hold(
    n: int, m: int, S: arb_mat, whole: arb_mat, part: arb_mat | None = None
) -> arb_mat:
    """The sampled system matrix, with n states and m inputs, from `whole` = exp(F h).

    The first n rows of exp(F h) are (Φ, Γ, Γw), with x⁺ = Φ x + Γ u + Γw w. If each input takes
    over `late` seconds into its sample, `part` is exp(F (h - late)). With its Γ called `fresh`,
    x⁺ = Φ x + (Γ - fresh) u⁻ + fresh u + Γw w, and the last input u⁻ becomes a state.
    """
    held = real(np.vstack([entries(whole)[:n], entries(S)[n:]]))
    if part is None:
        return held
    fresh = entries(part)[:n, n : n + m]
    table = entries(delay_input(n, m, held))
    table[:n, n : n + m] -= fresh
    table[:n, n + m : n + 2 * m] = fresh
    return real(table)


def delay_input(n: int, m: int, S: arb_mat) -> arb_mat:
    """One more sample of delay: the m inputs become states after the n, which new inputs set."""
    wider = np.insert(entries(S), [n + m] * m, 0, axis=1)
    return real(np.vstack([wider[:n], np.eye(m, wider.shape[1], n + m), wider[n:]]))


@dataclass(frozen=True, eq=False)
class BoxedLoop:
    """x⁺ = A x + B (v, w) and (y, z) = C x + D (v, w), closed by v = Δ y.

    Δ is any real matrix with |Δ[i, j]| ≤ radius[i, j].
    """

    A: arb_mat
    B: arb_mat
    C: arb_mat
    D: arb_mat
    radius: arb_mat

    def uncertain_part(self) -> "BoxedLoop":
        """Without w and z, which have no bearing on the poles."""
        m, p = self.radius.nrows(), self.radius.ncols()
        B, C, D = entries(self.B)[:, :m], entries(self.C)[:p], entries(self.D)[:p, :m]
        return BoxedLoop(self.A, real(B), real(C), real(D), self.radius)

    def narrowest(self) -> "BoxedLoop":
        """Itself or its transpose, which has the same poles and norm: the one with fewer inputs."""
        if self.B.ncols() <= self.C.nrows():
            return self
        return BoxedLoop(*(x.transpose() for x in (self.A, self.C, self.B, self.D, self.radius)))


class SignalRows:
    """Writes signals as rows of balls over (the plant's state, the controller's state, v, w).

    The plant's spread takes the first entries of v, and its disturbances the last of w.
    """

    def __init__(self, plant: BallPlant, states: int, inputs: int) -> None:
        """`states` and `inputs` are how many the controller adds."""
        n, m, S = plant.order, plant.inputs, plant.S
        empty = PlantError(np.zeros((S.nrows(), 0)), np.zeros((0, S.ncols())), np.zeros((0, 0)))
        self._plant = plant
        self.spread = plant.spread or empty
        sizes = [n, states, len(self.spread.radius), inputs, S.ncols() - n - m]
        parts = np.split(np.eye(sum(sizes)).astype(object), np.cumsum(sizes)[:-1])
        self._x, self.states, self._v, self.inputs, self._w = parts
        self.zero = np.zeros(sum(sizes)).astype(object)
        direct = entries(S)[n : n + plant.outputs, n : n + m]
        require(all(x == 0 for x in direct.flat), "the loop has no delay from u to y")
        self.measurements = self._respond([self.zero] * m)[0][n : n + plant.outputs]

    def close(
        self, u: Rows, next_states: Rows, watched: Rows, radius: NDArray[Any], with_z: bool
    ) -> BoxedLoop:
        """The loop whose outputs are the spread's, then `watched`, then z if asked for."""
        n = self._plant.order
        response, spread_y = self._respond(u)
        z = response[n + self._plant.outputs :] if with_z else response[:0]
        whole = np.vstack([*response[:n], *next_states, *spread_y, *watched, *z])
        order = n + len(self.states)
        both = block_diagonal(self.spread.radius, radius)
        top, bottom = whole[:order], whole[order:]
        blocks = top[:, :order], top[:, order:], bottom[:, :order], bottom[:, order:], both
        return BoxedLoop(*map(real, blocks))

    def _respond(self, u: Rows) -> tuple[NDArray[Any], NDArray[Any]]:
        given = real(np.vstack([*self._x, *u, *self._w]))
        response = self._plant.S * given + real(self.spread.left) * real(self._v)
        return entries(response), entries(real(self.spread.right) * given)


def boxed_loop(plant: BallPlant, controller: Realization, delta: float) -> BoxedLoop:
    """The loop from w to z for every controller in the box. References and feed-forward are 0."""
    radii = _radii(controller, Fraction(delta))
    targets = list(dict.fromkeys(target for target, _ in radii))
    sources = list(dict.fromkeys(source for _, source in radii))
    wiring = SignalRows(plant, len(controller.states), len(targets))
    signals = {f"in.{x.name}": wiring.zero for x in controller.inputs}
    signals |= zip((f"in.{x}" for x in controller.measurements), wiring.measurements, strict=True)
    signals |= zip((f"state.{x}" for x in controller.states), wiring.states, strict=True)
    added = dict(zip(targets, wiring.inputs, strict=True))
    for row in controller.rows:
        require(row.target not in signals, f"{row.target} is computed twice")
        terms = (signals[term.source] * ball(term.gain) for term in row.terms)
        signals[row.target] = sum(terms, added.get(row.target, wiring.zero))
    bounds = [ball(radii.get((i, j), Fraction(0))) for i in targets for j in sources]
    radius = np.array(bounds, dtype=object).reshape(len(targets), len(sources))
    u = [signals[f"out.{x}"] for x in controller.outputs]
    next_states = [signals[f"next.{x}"] for x in controller.states]
    loop = wiring.close(u, next_states, [signals[x] for x in sources], radius, with_z=True)
    _require_well_posed(loop)
    return loop


def block_diagonal(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """The radii of a Δ that has these two blocks on its diagonal."""
    above, below = np.zeros((len(first), second.shape[1])), np.zeros((len(second), first.shape[1]))
    return np.block([[first, above], [below, second]])


def _radii(controller: Realization, delta: Fraction) -> dict[tuple[str, str], Fraction]:
    """The box's radius on each (target, source) pair that lies inside the feedback loop."""
    alive = {f"in.{x}" for x in controller.measurements} | {f"state.{x}" for x in controller.states}
    radii: dict[tuple[str, str], Fraction] = {}
    for row in controller.rows:
        for term in row.terms:
            if term.source not in alive:
                continue
            alive.add(row.target)
            if delta and term.gain and not term.exact:
                pair = row.target, term.source
                radii[pair] = radii.get(pair, Fraction(0)) + delta * abs(term.gain)
    return radii


def _require_well_posed(loop: BoxedLoop) -> None:
    """ρ(radius |D|) < 1, so I - Δ D is invertible throughout the box."""
    gain = loop.radius * magnitudes(loop.uncertain_part().D)
    majorant(gain, real(np.ones((gain.nrows(), 1))))
