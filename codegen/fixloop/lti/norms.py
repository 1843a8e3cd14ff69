"""System norms in floating point: for searching and reporting, never for proving."""

import math

import numpy as np

from fixloop.lti import Vector
from fixloop.lti.numerics import balance, solve_lyapunov
from fixloop.lti.systems import StateSpace

_TOLERANCE = 1e-7  # relative, of the peak
_MOST_ROUNDS = 30  # convergence is quadratic, so a handful is usual
_FAR = 1e9  # times the fastest pole: a frequency that stands for infinity
_NEAR_AXIS = 1e-2  # a loose test costs a few more evaluations; a tight one would miss peaks


def hinf_norm(system: StateSpace) -> float:
    """The largest gain over frequency (Bruinsma and Steinbuch); infinite if it is unstable.

    Each round finds the frequencies at which the gain crosses the best level so far, and takes the
    largest gain midway between them as the next level.
    """
    if not system.is_stable():
        return math.inf
    system = balance_states(system)
    analog = system if system.period is None else _bilinear(system)
    poles = analog.poles()
    far = _FAR * max(abs(poles).max(initial=0.0), 1.0)
    gain = _largest_gain(analog, np.concatenate([[0.0, far], abs(poles), abs(poles.imag)]))
    for _ in range(_MOST_ROUNDS if gain > 0 and system.order else 0):
        crossings = _crossings(analog, gain * (1 + _TOLERANCE))
        better = _largest_gain(analog, (crossings[1:] + crossings[:-1]) / 2)
        if better <= gain * (1 + _TOLERANCE):
            break
        gain = better
    return gain


def h2_norm(system: StateSpace) -> float:
    """The H2 norm; infinite if the system is unstable, or continuous with a feed-through.

    Its square is trace(C X Cᵀ + D Dᵀ), where X is the Gramian of (A, B).
    """
    if not system.is_stable() or (system.period is None and system.D.any()):
        return math.inf
    if not system.order:
        return float(np.linalg.norm(system.D))
    system = balance_states(system)
    A, B, C, D = system.A, system.B, system.C, system.D
    gramian = solve_lyapunov(A, B @ B.T, system.period)
    return math.sqrt(max(np.trace(C @ gramian @ C.T + D @ D.T), 0.0))


def balance_states(system: StateSpace) -> StateSpace:
    """The same system with its states scaled, by powers of two, so that A is balanced."""
    if not system.order:
        return system
    A, scale = balance(system.A)
    return StateSpace(A, system.B / scale[:, None], system.C * scale, system.D, system.period)


def _bilinear(system: StateSpace) -> StateSpace:
    """The continuous system with the same gains, through z = (1 + s)/(1 - s)."""
    identity = np.eye(system.order)
    inverse = np.linalg.inv(system.A + identity)
    B, C = math.sqrt(2) * inverse @ system.B, math.sqrt(2) * system.C @ inverse
    return StateSpace(inverse @ (system.A - identity), B, C, system.D - C @ system.B / math.sqrt(2))


def _largest_gain(system: StateSpace, frequencies: Vector) -> float:
    gains = np.linalg.norm(system.frequency_response(frequencies), 2, axis=(1, 2))
    return float(gains.max(initial=0.0))


def _crossings(system: StateSpace, level: float) -> Vector:
    """Frequencies among which are all those where a singular value equals `level`.

    With the system divided by `level`, those are the imaginary eigenvalues of the Hamiltonian
    [[F, B R⁻¹ Bᵀ], [-Cᵀ (I + D R⁻¹ Dᵀ) C, -Fᵀ]], where R = I - DᵀD and F = A + B R⁻¹ Dᵀ C.
    """
    share = math.sqrt(np.linalg.norm(system.C) / level / (np.linalg.norm(system.B) or 1.0)) or 1.0
    B, C, D = system.B * share, system.C / (level * share), system.D / level
    inverse = np.linalg.inv(np.eye(D.shape[1]) - D.T @ D)
    F = system.A + B @ inverse @ D.T @ C
    output_weight = np.eye(len(D)) + D @ inverse @ D.T
    hamiltonian = np.block([[F, B @ inverse @ B.T], [-C.T @ output_weight @ C, -F.T]])
    roots = np.linalg.eigvals(hamiltonian)
    near_axis = abs(roots.real) <= _NEAR_AXIS * abs(roots)
    return np.unique(np.append(abs(roots[near_axis].imag), 0.0))
