"""From continuous to discrete time: the plant as a processor sees it, and sampled controllers.

`sample` is exact: it holds each input over a period, and keeps the delayed inputs as further states
(Åström and Wittenmark). A controller that was designed in continuous time has only approximate
equivalents: `tustin`, `zero_order_hold` and `matched_pole_zero`. Periods are in seconds.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg

from fixloop.lti import ComplexArray, Matrix, Vector
from fixloop.lti.norms import balance_states
from fixloop.lti.plant import Plant, Sampling, plant_of, system_matrix
from fixloop.lti.systems import StateSpace

_SAME_POLE = 1e-9  # relative: poles that differ by less differ only by rounding


def sample(plant: Plant, sampling: Sampling) -> Plant:
    """The plant under a zero-order hold on u and w.

    Its state is x followed by the inputs still on their way, the oldest first.
    """
    whole, rest = sampling.split(plant.dead_time)
    if plant.period is None:
        plant = _hold_plant(plant, sampling.period, rest)
    for _ in range(whole):
        plant = _delay_input(plant)
    return replace(plant, period=sampling.period, dead_time=0.0)


def hold(A: Matrix, B: Matrix, duration: float) -> tuple[Matrix, Matrix]:
    """Φ = exp(A t), and the state Γ = ∫ exp(A τ) dτ B that a constant input builds up in that time.

    Both are read from exp([[A, B], [0, 0]] t) = [[Φ, Γ], [0, I]] (Van Loan). t is in seconds.
    """
    n, m = B.shape
    block = linalg.expm(duration * np.block([[A, B], [np.zeros((m, n + m))]]))
    return block[:n, :n], block[:n, n:]


def _hold_plant(plant: Plant, period: float, late: float) -> Plant:
    """Zero-order hold, with each input taking over `late` seconds into the sample.

    With fresh = Γ(period - late):  x⁺ = Φ x + fresh u + (Γ(period) - fresh) (the previous u).
    """
    A, both = hold(plant.A, np.hstack([plant.B, plant.Bw]), period)
    held = replace(plant, A=A, B=both[:, : plant.inputs], Bw=both[:, plant.inputs :])
    if not late:
        return held
    fresh = hold(plant.A, plant.B, period - late)[1]
    delayed = _delay_input(replace(held, B=held.B - fresh))
    return replace(delayed, B=np.vstack([fresh, np.eye(plant.inputs)]))


def _delay_input(plant: Plant) -> Plant:
    """With one more sample of delay: the previous u becomes a state, and acts in its place."""
    n, m = plant.B.shape
    S = np.insert(system_matrix(plant), [n + m] * m, 0, axis=1)
    S = np.insert(S, n, np.eye(m, S.shape[1], n + m), axis=0)
    return plant_of(S, n + m, m, len(plant.C), plant.period)


def tustin(system: StateSpace, period: float, prewarp: float | None = None) -> StateSpace:
    """s = (2/h)(z - 1)/(z + 1). With `prewarp`, in rad/s, the response there is kept.

    Raises ValueError for a pole at s = 2/h, which has no image.
    """
    step = period if prewarp is None else 2 * math.tan(prewarp * period / 2) / prewarp
    if np.isclose(system.poles() * step, 2, rtol=_SAME_POLE).any():
        raise ValueError(f"Tustin's rule sends the pole at {2 / step:g} rad/s to infinity")
    identity = np.eye(system.order)
    inverse = np.linalg.inv(identity - step / 2 * system.A)
    B = step * inverse @ system.B
    A = identity + step * inverse @ system.A
    return StateSpace(A, B, system.C @ inverse, system.D + system.C @ B / 2, period)


def zero_order_hold(system: StateSpace, period: float) -> StateSpace:
    """Exact at the samples, for an input that is constant between them."""
    return StateSpace(*hold(system.A, system.B, period), system.C, system.D, period)


def matched_pole_zero(num: Vector, den: Vector, period: float) -> StateSpace:
    """Each pole and zero s of num/den at exp(s h), and all but one of the infinite zeros at -1.

    The gain matches the asymptote at low frequency, so that integrators and differentiators, whose
    gain at 0 is no guide, are matched too.
    """
    poles, zeros = np.roots(den) * period, np.roots(num) * period
    excess = len(poles) - len(zeros)
    added = max(excess - 1, 0)
    gain = num[0] / den[0] * period**excess * _slopes(poles) / _slopes(zeros) / 2**added
    top, bottom = np.poly(np.r_[np.expm1(zeros), [-2] * added]), np.poly(np.expm1(poles))
    return in_delta_operator(gain * np.real(top), np.real(bottom), period)


def in_delta_operator(num: Vector, den: Vector, period: float) -> StateSpace:
    """num/den in descending powers of z - 1, whose coefficients keep slow poles apart."""
    form = companion(num, den)
    return replace(form, A=np.eye(form.order) + form.A, period=period)


def companion(num: Vector, den: Vector) -> StateSpace:
    """The canonical form, with its states scaled so that A's entries are about its poles' size."""
    return balance_states(StateSpace.from_transfer_function(num, den))


def _slopes(roots: ComplexArray) -> float:
    """Π (exp(r) - 1)/r, whose factor at r = 0 is 1."""
    return float(np.prod([np.expm1(x) / x for x in roots if x]).real)
