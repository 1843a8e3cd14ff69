"""Problems and random controllers for the tests of fixed-point realizations."""

import numpy as np
from scipy import linalg

from fixloop.ir.interpret import Interpreter
from fixloop.ir.passes import optimize
from fixloop.lti.laws import Dynamic, Pid, StateFeedback
from fixloop.lti.systems import StateSpace
from fixloop.realize.candidates import implementations
from fixloop.spec.job import Job

LAG = {"num": [1.0], "den": [0.1, 1.0]}
UNIT_COUNTS = {"range": 32767.0, "lsb": 1.0}, {"limit": [-32768.0, 32767.0], "lsb": 1.0}


def table(plant, sensors, actuators, rate=1000.0, cpu="cortex-m4", delay=1, **controller):
    """A spec. One signal may stand for a list of one, and names are filled in."""

    def named(signals, letter):
        listed = signals if isinstance(signals, list) else [signals]
        return [{"name": f"{letter}{k}"} | x for k, x in enumerate(listed)]

    return {
        "plant": plant,
        "controller": {"structure": "given"} | controller,
        "sampling": {"rate": rate, "delay": delay},
        "signals": {"measurements": named(sensors, "y"), "actuators": named(actuators, "u")},
        "target": {"cpu": cpu},
    }


def problem(*parts, **keys):
    return Job.from_table(table(*parts, **keys))


def first(task, law):
    return next(implementations(task, law, task.code))


def running(implementation):
    return Interpreter(optimize(implementation.program, "cortex-m4"))


def simulate(task, law, implementation, references):
    """The measurements and outputs of the program in the loop, in physical units."""
    plant, step = task.loop_plant(law.measures_state), implementation.program.step
    into, out = (np.array([float(x.lsb) for x in ports]) for ports in (step.inputs, step.outputs))
    most = np.array([np.iinfo(x.ctype[:-2]).max for x in step.inputs])
    controller, x, trace = running(implementation), np.zeros(plant.order), []
    for reference in references:
        y = plant.C @ x
        given = np.r_[reference, y]
        counts = np.rint(np.pad(given, (0, len(into) - len(given))) / into)
        u = out * controller.step(np.clip(counts, -most, most))
        x = plant.A @ x + plant.B @ u
        trace.append((y, u))
    return tuple(map(np.array, zip(*trace, strict=True)))


def random_case(seed):
    """A problem with signals of any width and unit, and a law that makes its loop stable."""
    rng = np.random.default_rng(seed)
    kind = ("pid", "state feedback", "observer")[seed % 3]
    n = 1 if kind == "pid" else int(rng.integers(2, 6))
    m, p = (1, 1) if kind == "pid" else map(int, rng.integers(1, 3, 2))
    p = min(p, m) if rng.random() < 0.7 else p
    A = rng.normal(size=(n, n)) - np.eye(n) * (4 if kind == "pid" else rng.uniform(0, 2))
    B, C = rng.normal(size=(n, m)), rng.normal(size=(p, n))
    if rng.random() < 0.5:
        C = np.eye(p, n) * rng.choice([1, 2.5])
    states, inputs, outputs = (10 ** rng.uniform(-3, 3, k) for k in (n, m, p))
    if kind == "state feedback":
        outputs = states[:p]
    plant = {
        "A": (states[:, None] * A / states).tolist(),
        "B": (states[:, None] * B / inputs).tolist(),
        "C": (outputs[:, None] * C / states).tolist(),
    }
    task = problem(
        plant,
        [_sensor(rng, x) for x in (states if kind == "state feedback" else outputs)],
        [_actuator(rng, x) for x in inputs],
        rate=float(10 ** rng.uniform(1.3, 4)),
        cpu=("cortex-m0plus", "cortex-m3", "cortex-m4")[rng.integers(3)],
        delta=(None, 0.1, 1e-3)[rng.integers(3)],
    )
    if kind == "pid":
        return task, _random_pid(rng, task)
    return task, _regulator(rng, task, kind == "observer", states, inputs, outputs)


def _sensor(rng, unit):
    bits, size = int(rng.choice([16, 16, 32])), float(unit * 10 ** rng.uniform(0, 1))
    counts = 2 ** rng.choice([rng.uniform(9, bits - 1), bits - 1])
    return {"range": size, "bits": bits} | ({"lsb": size / counts} if rng.random() < 0.4 else {})


def _actuator(rng, unit):
    signal = _sensor(rng, 5 * unit)
    size = signal.pop("range")
    limit = (size, [-size / 3, size], [-size, size / 2])[rng.integers(3)]
    return signal | {"limit": limit, "feedforward": bool(rng.random() < 0.3)}


def _random_pid(rng, task):
    kp = 10 ** rng.uniform(-1, 0.5) / (task.plant.C @ task.plant.B).item()
    ki, kd = kp * 10 ** rng.uniform(-2, 0.5), kp * task.period * rng.uniform(0.1, 3)
    kp, ki, kd = (
        np.array([kp, ki, kd]) * ((1, 1, 0), (1, 1, 1), (0, 1, 0), (1, 0, 1))[rng.integers(4)]
    )
    lag = task.period * rng.choice([0, 3, 200]) * bool(kd)
    return Pid(float(kp), float(ki), float(kd), float(lag), float(rng.choice([1, 1, 0.6, 0])))


def _regulator(rng, task, has_observer, states, inputs, outputs):
    """LQ state feedback, with integrators where there are enough actuators."""
    plant, h, n = task.loop_plant(False), task.period, task.plant.order
    (order, m), p = plant.B.shape, len(plant.C)
    sums = p if p <= m and rng.random() < 0.7 else 0
    A = np.block([[plant.A, np.zeros((order, sums))], [h * plant.C[:sums], np.eye(sums)]])
    B, units = np.vstack([plant.B, np.zeros((sums, m))]), np.r_[states, inputs, outputs[:sums]]
    gain = _lq(A * units / units[:, None], B * inputs / units[:, None]) * inputs[:, None] / units
    K, Kd, Ki = gain[:, :n], gain[:, n:order], gain[:, order:]
    if not has_observer:
        Kr = None if sums else rng.normal(size=(m, p)) * inputs[:, None] / outputs
        return StateFeedback(K, task.plant.C, Ki if sums else None, Kd, Kr)
    own = units[:order]
    scaled = plant.A * own / own[:, None], plant.C * own / outputs[:, None]
    L = _lq(scaled[0].T, scaled[1].T, h**2).T * own[:, None] / outputs
    kept = linalg.block_diag(plant.A - L @ plant.C, np.eye(sums))
    drive = np.block([[np.zeros((order, sums)), L], [-h * np.eye(sums), h * np.eye(sums, p)]])
    model = StateSpace(kept - B @ gain, drive, -gain, np.zeros((m, sums + p)), h)
    return Dynamic(model, np.eye(sums, p), antiwindup=B if rng.random() < 0.5 else None)


def _lq(A, B, weight=1.0):
    X = linalg.solve_discrete_are(A, B, weight * np.eye(len(A)), np.eye(B.shape[1]))
    return np.linalg.solve(np.eye(B.shape[1]) + B.T @ X @ B, B.T @ X @ A)
