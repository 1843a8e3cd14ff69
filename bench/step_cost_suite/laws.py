"""The linear controllers of the benchmark. They are stated, so that no design method moves them."""

from typing import Any

import numpy as np

from fixloop.lti.laws import Dynamic, Law, Pid, StateFeedback
from fixloop.lti.plant import Plant
from fixloop.lti.riccati import lq_gain
from fixloop.lti.systems import StateSpace
from fixloop.spec.job import Job


def speed_pi(bits: int) -> tuple[Job, Law]:
    """The speed loop of an induction motor."""
    plant = {"num": [100.0], "den": [1.0, 0.1]}
    signals = {
        "measurements": [{"name": "speed", "unit": "rad/s", "range": 200.0, "bits": bits}],
        "actuators": [{"name": "torque", "unit": "N m", "limit": 20.0, "bits": bits}],
    }
    return _problem("speed", plant, "pi", 2000.0, signals), Pid(kp=1.86, ki=72.5)


def column_gain() -> tuple[Job, Law]:
    """LQ state feedback for the distillation column of Kautsky, Nichols and Van Dooren."""
    A = [
        [-0.1094, 0.0628, 0, 0, 0],
        [1.306, -2.132, 0.9807, 0, 0],
        [0, 1.595, -3.149, 1.547, 0],
        [0, 0.0355, 2.632, -4.257, 1.855],
        [0, 0.00227, 0, 0.1636, -0.1625],
    ]
    B = [[0, 0], [0.0638, 0], [0.0838, -0.1396], [0.1004, -0.2060], [0.0063, -0.0128]]
    signals = {
        "measurements": [{"name": f"x{k + 1}", "range": 1.0} for k in range(5)],
        "actuators": [{"name": f"u{k + 1}", "limit": 4.0} for k in range(2)],
    }
    problem = _problem("column", {"A": A, "B": B}, "state-feedback", 5.0, signals)
    plant = problem.loop_plant(measures_state=True)
    return problem, StateFeedback(
        lq_gain(plant.A, plant.B, 100 * np.eye(5), np.eye(2), plant.period)
    )


def shaft_lqg() -> tuple[Job, Law]:
    """An LQG regulator for three inertias on two springs, with a lag in the motor's torque."""
    springs = 8000 * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])  # 1/s²
    A = np.zeros((7, 7))
    A[:3, 3:6], A[3:6, :3], A[3:6, 3:6] = np.eye(3), -springs, -5e-4 * springs - np.eye(3)
    A[3, 6], A[6, 6] = 100, -500
    matrices = {"A": A, "B": 500 * np.eye(7, 1, -6), "C": np.eye(7)[[0, 2]]}
    signals = {
        "measurements": [{"name": x, "unit": "rad", "range": 0.5} for x in ("motor", "load")],
        "actuators": [{"name": "torque", "unit": "N m", "limit": 10.0}],
    }
    table = {key: value.tolist() for key, value in matrices.items()}
    problem = _problem("shaft", table, "output-feedback", 1000.0, signals)
    return problem, Dynamic(_lqg(problem.loop_plant(False), problem.period), np.zeros((0, 2)))


def _lqg(plant: Plant, period: float | None) -> StateSpace:
    """With the current estimator, which uses this sample's measurements."""
    A, B, C = plant.A, plant.B, plant.C
    K = lq_gain(A, B, 100 * C.T @ C, np.eye(1), period)
    L = np.linalg.solve(A, lq_gain(A.T, C.T, B @ B.T, 1e-5 * np.eye(2), period).T)
    correct, advance = np.eye(len(A)) - L @ C, A - B @ K
    return StateSpace(advance @ correct, advance @ L, -K @ correct, -K @ L, period)


def _problem(name: str, plant: Any, structure: str, rate: float, signals: Any) -> Job:
    is_pi = structure == "pi"
    controller = {"structure": structure, "delta": 0.1} if is_pi else {"structure": structure}
    sampling = {"rate": rate, "delay": int(is_pi)}
    parts = {"plant": plant, "controller": controller, "sampling": sampling, "signals": signals}
    return Job.from_table({"name": name, **parts})
