"""The sampled plant in ball arithmetic.

The closed loop, with all that is uncertain pulled out of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from flint import arb, arb_mat, ctx
from numpy.typing import NDArray

from fixloop.checker.balls import ball, entries, magnitudes, majorant, real, require
from fixloop.ir.realization import Realization
from fixloop.lti import Matrix
from fixloop.lti.plant import Plant, Sampling


@dataclass(frozen=True, eq=False)
class Spread:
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
    spread: Spread | None = None

    @staticmethod
    def exactly(plant: Plant) -> "BallPlant":
        S = np.block(
            [
                [plant.A, plant.B, plant.Bw],
                [plant.C, plant.D, plant.Dyw],
                [plant.Cz, plant.Dzu, plant.Dzw],
            ]
        )
        return BallPlant(real(S), plant.order, plant.inputs, len(plant.C))


def sample(plant: Plant, sampling: Sampling) -> BallPlant:
    """Encloses the plant that `fixloop.lti.sampling.sample` approximates."""
    whole, late = sampling.split(plant.dead_time)
    result = BallPlant.exactly(plant)
    if plant.period is None:
        result = zero_order_hold(result, sampling.period, late)
    for _ in range(whole):
        result = delay_input(result)
    return result


def zero_order_hold(plant: BallPlant, period: float, late: float) -> BallPlant:
    """Zero-order hold, with each input taking over `late` seconds into the sample."""
    n, m, S = plant.order, plant.inputs, entries(plant.S)
    flow = real(np.vstack([S[:n], np.zeros((S.shape[1] - n, S.shape[1]))]))
    S[:n] = entries(_exp(flow * arb(period)))[:n]
    if not late:
        return BallPlant(real(S), n, m, plant.outputs)
    fresh = entries(_exp(flow * (arb(period) - late)))[:n, n : n + m]
    S[:n, n : n + m] -= fresh
    S = _remembering_input(S, n, m)
    S[:n, n + m : n + 2 * m] = fresh
    return BallPlant(real(S), n + m, m, plant.outputs)


def _exp(flow: arb_mat) -> arb_mat:
    """With more bits, since it loses one to each squaring, and a companion form needs many."""
    with ctx.workprec(3 * ctx.prec):
        return flow.exp()


def delay_input(plant: BallPlant) -> BallPlant:
    """One more sample of delay at the input."""
    n, m = plant.order, plant.inputs
    return BallPlant(real(_remembering_input(entries(plant.S), n, m)), n + m, m, plant.outputs)


def _remembering_input(S: NDArray[Any], n: int, m: int) -> NDArray[Any]:
    """The old input becomes a state, which a new input sets."""
    wider = np.insert(S, [n + m] * m, 0, axis=1)
    return np.vstack([wider[:n], np.eye(m, wider.shape[1], n + m), wider[n:]])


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
        empty = Spread(np.zeros((S.nrows(), 0)), np.zeros((0, S.ncols())), np.zeros((0, 0)))
        self._plant, self.spread = plant, plant.spread or empty
        sizes = [n, states, len(self.spread.radius), inputs, S.ncols() - n - m]
        parts = np.split(np.eye(sum(sizes)).astype(object), np.cumsum(sizes)[:-1])
        self._x, self.states, self._v, self.inputs, self._w = parts
        self.zero = np.zeros(sum(sizes)).astype(object)
        direct = entries(S)[n : n + plant.outputs, n : n + m]
        require(all(x == 0 for x in direct.flat), "the loop has no delay from u to y")
        self.measurements = self._respond([self.zero] * m)[0][n : n + plant.outputs]

    def close(
        self,
        outputs: Sequence[NDArray[Any]],
        next_states: Sequence[NDArray[Any]],
        watched: Sequence[NDArray[Any]],
        radius: NDArray[Any],
        with_z: bool,
    ) -> BoxedLoop:
        """The loop whose outputs are the spread's, then `watched`, then z if asked for."""
        n = self._plant.order
        response, spread_y = self._respond(outputs)
        z = response[n + self._plant.outputs :] if with_z else response[:0]
        whole = np.vstack([*response[:n], *next_states, *spread_y, *watched, *z])
        order = n + len(self.states)
        (m0, p0), (m, p) = self.spread.radius.shape, radius.shape
        both = np.block([[self.spread.radius, np.zeros((m0, p))], [np.zeros((m, p0)), radius]])
        top, bottom = whole[:order], whole[order:]
        blocks = top[:, :order], top[:, order:], bottom[:, :order], bottom[:, order:], both
        return BoxedLoop(*map(real, blocks))

    def _respond(self, u: Sequence[NDArray[Any]]) -> tuple[NDArray[Any], NDArray[Any]]:
        given = real(np.vstack([*self._x, *u, *self._w]))
        response = self._plant.S * given + real(self.spread.left) * real(self._v)
        return entries(response), entries(real(self.spread.right) * given)


def boxed_loop(plant: BallPlant, controller: Realization, delta: float) -> BoxedLoop:
    """The loop from w to z for every controller in the box. References and feed-forward are 0."""
    measured = [f"in.{x.name}" for x in controller.inputs if x.role == "measurement"]
    radii = _radii(controller, Fraction(delta), measured)
    targets = list(dict.fromkeys(target for target, _ in radii))
    sources = list(dict.fromkeys(source for _, source in radii))
    wiring = SignalRows(plant, len(controller.states), len(targets))
    signals = {f"in.{x.name}": wiring.zero for x in controller.inputs}
    signals |= zip(measured, wiring.measurements, strict=True)
    signals |= zip((f"state.{x}" for x in controller.states), wiring.states, strict=True)
    added = dict(zip(targets, wiring.inputs, strict=True))
    for row in controller.rows:
        require(row.target not in signals, f"{row.target} is computed twice")
        terms = (signals[term.source] * ball(term.gain) for term in row.terms)
        signals[row.target] = sum(terms, added.get(row.target, wiring.zero))
    radius = [ball(radii.get((i, j), Fraction(0))) for i in targets for j in sources]
    loop = wiring.close(
        outputs=[signals[f"out.{x}"] for x in controller.outputs],
        next_states=[signals[f"next.{x}"] for x in controller.states],
        watched=[signals[x] for x in sources],
        radius=np.array(radius, dtype=object).reshape(len(targets), len(sources)),
        with_z=True,
    )
    _require_well_posed(loop)
    return loop


def _radii(
    controller: Realization, delta: Fraction, measured: Sequence[str]
) -> dict[tuple[str, str], Fraction]:
    """The box's radius on each (target, source) pair that lies inside the feedback loop."""
    alive = {*measured, *(f"state.{x}" for x in controller.states)}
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
    """I - Δ D is invertible throughout the box, so the poles move continuously with Δ."""
    gain = loop.radius * magnitudes(loop.uncertain_part().D)
    majorant([arb(1)] * gain.nrows(), gain, real(np.ones((gain.nrows(), 1))))
