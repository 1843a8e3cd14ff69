"""The margins: peak sensitivity, phase and gain margin, and noise gain, for every Δ in the box.

Add a signal w to one actuator's command u, with all loops closed. The plant then gets u + w = S w,
where S = 1/(1 + L) is the sensitivity, and L the gain of the loop that is broken there. The Region
claim shows that the loop is stable, so S is finite on the unit circle, even where L is not.

Theorem. Suppose that at every z on the upper half of that circle, ends included, S - 1/2 is not

    real, with a size of at least coth(ln(g)/2)/2,   nor imaginary, with at least cot(φ/2)/2.

Then the loop stays stable while the actuator's gain is multiplied by any k from 1/g to g. And at no
crossover is the phase of L within φ of 180°, on either side. With φ = 180° there is no crossover.

Proof. The factor k is the feedback w = (k - 1) u = (k - 1)(S - 1) w. It multiplies the loop's
characteristic polynomial by 1 - (k - 1)(S - 1), which is 0 just where 1 + k L is, at

    S - 1/2 = (k + 1)/(2 (k - 1)) = coth(ln(k)/2)/2.

For k from 1/g to g those are the two real rays. For k = exp(jθ) with |θ| ≤ φ they are the two
imaginary ones. The loop is real and each pair is its own mirror image, so S avoids them on the
lower half of the circle too. So no pole reaches the circle as k moves away from 1.

A bound on the peak of |S|, or of the gain from a measurement to u, likewise forbids a set: the
outside of a disc. To show that a transfer function avoids a set, the witness gives `Discs`.
`small_gain` shows that each disc holds the function's values on its arc, for every Δ. The arcs of
the discs that are clear of the set must then cover the half circle. Each ray counts as a set of its
own, so one disc may serve all the claims where there is room, and several may share an arc.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import TypeAlias

import numpy as np
from flint import acb, arb

from fixloop.checker.balls import Unproved, entries, real, require
from fixloop.checker.codec import UnknownField
from fixloop.checker.curves import circle_in_z
from fixloop.checker.loop import BallPlant, BoxedLoop, PlantError, boxed_loop
from fixloop.checker.modal import Modal
from fixloop.checker.small_gain import CellTest
from fixloop.checker.statement import Discs, MarginWitness
from fixloop.ir.realization import Realization

SENSITIVITY, PHASE, GAIN = "max_sensitivity", "phase_margin_deg", "gain_margin_db"
NOISE = "max_noise_gain"
MARGINS = (SENSITIVITY, PHASE, GAIN)  # the keys that are about S
HALF_TURN = 180.0  # degrees: a phase margin with no limit

Bounds: TypeAlias = Mapping[str, float | None]  # as `Certificate.margins`


def reaches(proved: Bounds, key: str, wanted: float) -> bool:
    """Whether this margin is among those proved, and is no worse than is wanted."""
    if key not in proved:
        return False
    bound = proved[key]
    if key in (PHASE, GAIN):
        return bound is None or bound >= wanted
    return bound is not None and bound <= wanted


def check_margins(
    plant: BallPlant, controller: Realization, delta: float, bounds: Bounds, witness: MarginWitness
) -> None:
    """Raises Unproved unless the bounds hold throughout the box, given that the loop is stable."""
    if unknown := sorted(bounds.keys() - {*MARGINS, NOISE}):
        raise UnknownField(f"margins.{unknown[0][:50]}")
    loops = list(channels(plant, controller, delta, bounds))
    require(len(loops) == len(witness.channels), "an actuator or a sensor has no witness")
    for (keys, loop), discs in zip(loops, witness.channels, strict=False):
        for key in keys:
            check_clear(discs, key, bounds[key])
        check_discs(Modal(loop, witness.basis), discs)


def channels(
    plant: BallPlant, controller: Realization, delta: float, keys: Collection[str]
) -> Iterator[tuple[list[str], BoxedLoop]]:
    """The transfer functions that these keys are about, each with its keys, and one w and one z.

    They are S at each actuator, then the gain to each actuator from each measurement.
    """
    whole = boxed_loop(_with_probes(plant), controller, delta)
    m, v, y = plant.inputs, whole.radius.nrows(), whole.radius.ncols()
    margins, noise = ([key for key in keys if key in group] for group in (MARGINS, [NOISE]))
    pairs = [(margins, i, i) for i in range(m)]
    pairs += [(noise, m + i, m + j) for i in range(m) for j in range(plant.outputs)]
    B, C, D = map(entries, (whole.B, whole.C, whole.D))
    for own, z, w in pairs:
        if own:
            rows, columns = [*range(y), y + z], [*range(v), v + w]
            parts = real(B[:, columns]), real(C[rows]), real(D[rows][:, columns])
            yield own, BoxedLoop(whole.A, *parts, whole.radius).narrowest()


def _with_probes(plant: BallPlant) -> BallPlant:
    """The plant with w = (load, noise), which add to u and to y, and with z = (u + load, u).

    The products below only select, repeat and pad, so they are exact in doubles.
    """
    n, m, p = plant.order, plant.inputs, plant.outputs
    x, u, load, noise = np.split(np.eye(n + 2 * m + p), [n, n + m, n + 2 * m])
    inputs = np.vstack([x, u + load, np.zeros((plant.S.ncols() - n - m, x.shape[1]))])
    outputs = np.eye(n + p + 2 * m, n + p) @ np.eye(n + p, plant.S.nrows())
    direct = np.vstack([0 * x, noise, u + load, u])
    S = real(outputs) * plant.S * real(inputs) + real(direct)
    if plant.spread is None:
        return BallPlant(S, n, m, p)
    left, right = outputs @ plant.spread.left, plant.spread.right @ inputs
    # What varied only the plant's own w and z is now idle.
    radius = plant.spread.radius * np.outer(left.any(axis=0), right.any(axis=1))
    rows, columns = radius.any(axis=1), radius.any(axis=0)
    spread = PlantError(left[:, rows], right[columns], radius[rows][:, columns])
    return BallPlant(S, n, m, p, spread)


def check_discs(modal: Modal, discs: Discs) -> None:
    """Each disc holds z/w on all of its arc, for every Δ."""
    test = CellTest(modal, circle_in_z(arb(0)))
    for k, (start, end, centre, radius) in enumerate(_listed(discs)):
        require(radius > 0, "a disc is empty")
        d, g = discs.d[k].astype(np.float64), discs.g[k].astype(np.float64)
        test.check(start, end, d / radius**2, g, radius, centre)


def check_clear(discs: Discs, key: str, bound: float | None) -> None:
    """For each set that the bound forbids, the arcs of the discs that avoid it leave no gap."""
    tip = _tip(key, bound)
    for side in (1, -1) if key in (PHASE, GAIN) else (1,):
        covered = 0.0
        for start, end, centre, radius in _listed(discs):
            if start <= covered < end and radius < _distance(key, tip, side, acb(centre)):
                covered = end
        require(covered >= 1, f"{key} is not shown at {covered:.4g} of the Nyquist frequency")


def _listed(discs: Discs) -> Iterator[tuple[float, float, complex, float]]:
    columns = discs.start, discs.end, discs.centre, discs.radius
    return zip(*(x.tolist() for x in columns), strict=True)


def _tip(key: str, bound: float | None) -> arb:
    """Where the forbidden set begins: the size of S - 1/2 on the rays, or the bound on a peak."""
    if key == PHASE:
        degrees = HALF_TURN if bound is None else bound
        require(0 < degrees <= HALF_TURN, f"{key} is not an angle from 0 to 180")
        return (arb(degrees) / 360).cot_pi() / 2
    if bound is None or bound <= 0:
        raise Unproved(f"{key} is not a positive number")
    return (arb(10).log() * bound / 40).coth() / 2 if key == GAIN else arb(bound)


def _distance(key: str, tip: arb, side: int, point: acb) -> arb:
    """From the point to the ray on this side, or to the outside of the disc."""
    if key not in (PHASE, GAIN):
        return tip - abs(point)
    x = (point - 0.5) * side
    along, across = (x.real, x.imag) if key == GAIN else (x.imag, x.real)
    return abs(acb((tip - along).max(arb(0)), across))
