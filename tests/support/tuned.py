"""Specs for the tuned designs, and figures of their loops worked out without the design's code."""

import itertools

import numpy as np
from scipy import signal

from fixloop.spec.job import Job
from support.specs import designs

# The speed loop of the paper on non-fragile H-infinity control with pole location.
MOTOR = {
    "plant": {"num": [100.0], "den": [1.0, 0.1]},
    "controller": {"structure": "pi"},
    "region": {"decay": 20.0, "max_frequency": 200.0, "angle_deg": 15.0},
}
# Two coupled, unstable, second-order halves, each with an actuator.
COUPLED = {
    "plant": {
        "A": [[0, 1, 0, 0], [1, -1, 0.3, 0], [0, 0, 0, 1], [0.2, 0, 0.5, -2]],
        "B": [[0, 0], [1, 0], [0, 0], [0, 2]],
        "C": [[1, 0, 0, 0], [0, 0, 1, 0]],
    },
    "controller": {"structure": "state-feedback"},
    "region": {"decay": 0.3, "max_frequency": 8.0, "damping": 0.3},
}


def spec(base, rate=None, plant=None, region=None, **controller):
    table = base | {"controller": base["controller"] | controller}
    table |= {"plant": plant} if plant else {}
    table |= {} if region is None else {"region": region}
    return table | ({"sampling": {"rate": rate}} if rate else {})


def best(table):
    return next(designs(Job.from_table(table)))


def corners(K, delta, most=64):
    """All the corners of the box about K, or some at random."""
    if 2**K.size <= most:
        signs = np.array(list(itertools.product((-1, 1), repeat=K.size)))
    else:
        signs = np.random.default_rng(1).choice([-1, 1], (most, K.size))
    return K * (1 + delta * signs.reshape(-1, *K.shape))


def peak(A, B, C, period=None):
    """The largest gain on a fine grid."""
    top = np.pi / period if period else 100 * abs(np.linalg.eigvals(A)).max()
    s = 1j * np.append(0, np.geomspace(1e-5 * top, top, 500))
    points = np.exp(s * period) if period else s
    response = C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None])
    return np.linalg.norm(response, 2, axis=(1, 2)).max()


def sampled_motor(kp, ki, rate, gain=100.0):
    """The poles in s and the peak gain of the motor's loop, by polynomials in z."""
    h = 1 / rate
    num, den, _ = signal.cont2discrete(([gain], [1.0, 0.1]), h)
    b = num[0, 1]
    closed = np.polyadd(np.polymul(den, [1, -1, 0]), [b * (kp + ki * h / 2), b * (ki * h / 2 - kp)])
    z = np.exp(1j * np.geomspace(1e-4, np.pi, 2000))
    response = b * z * (z - 1) / np.polyval(closed, z)
    return np.sort(np.log(np.roots(closed).astype(complex)) / h), abs(response).max()


def inside(s, region):
    damping = region.get("damping", np.cos(np.radians(region.get("angle_deg", 90))))
    slow_enough = abs(s) <= region.get("max_frequency", np.inf)
    return ((s.real <= -region["decay"]) & slow_enough & (-s.real >= damping * abs(s))).all()


def worst_state_feedback(table, K, delta=0.0):
    """Asserts the region at the box's corners, and gives the largest norm, with no sampling."""
    plant, norms = table["plant"], []
    A, B = np.array(plant["A"], float), np.array(plant["B"], float)
    C, period = np.array(plant.get("C", np.eye(len(A)))), plant.get("period")
    for gain in corners(K, delta, 16) if delta else [K]:
        poles = np.linalg.eigvals(A - B @ gain).astype(complex)
        assert inside(np.log(poles) / period if period else poles, table["region"]), poles
        norms.append(peak(A - B @ gain, B, C, period))
    return max(norms)
