"""Small specs, and an independent model of the loops that they describe."""

import tomllib
from functools import cache

import numpy as np
from scipy import linalg

from fixloop import api
from fixloop.design.controller import controllers
from fixloop.files.text import data_folder
from fixloop.ir.interpret import Interpreter
from fixloop.spec.job import Job

EXAMPLES = data_folder("examples")
SPEED_PI = EXAMPLES / "speed-pi.toml"


def table(path=SPEED_PI):
    return tomllib.loads(path.read_text(encoding="utf-8"))


def problem_from(**sections):
    """A section that is None or empty is left out."""
    return Job.from_table({key: section for key, section in sections.items() if section})


@cache
def speed_pi():
    return api.build(SPEED_PI)


def winding(**controller):
    """A given controller on 1/(0.021 s + 5.8) at 10 kHz."""
    return {
        "plant": {"num": [1.0], "den": [0.021, 5.8]},
        "controller": {"structure": "given", **controller},
        "sampling": {"rate": 1e4},
        "signals": {
            "measurements": [{"name": "current", "unit": "A", "range": 10.0}],
            "actuators": [{"name": "voltage", "unit": "V", "limit": 24.0}],
        },
    }


def signals(measurements, actuators, size=10.0, limit=100.0, bits=16):
    return {
        "measurements": [
            {"name": f"y{k}", "range": size, "bits": bits} for k in range(measurements)
        ],
        "actuators": [{"name": f"u{k}", "limit": limit, "bits": bits} for k in range(actuators)],
    }


class Rig:
    """A build's plant, held and delayed by SciPy, to close around a controller."""

    def __init__(self, build):
        plant, self.sampling = build.problem.plant, build.problem.sampling
        n, m = plant.B.shape
        top = np.hstack([plant.A, plant.B, plant.Bw])
        square = np.vstack([top, np.zeros((top.shape[1] - n, top.shape[1]))])
        held = top if plant.period else linalg.expm(square * self.sampling.period)[:n]
        self.A, self.B, self.Bw = held[:, :n], held[:, n : n + m], held[:, n + m :]
        self.C = np.eye(n) if build.controller.law.measures_state else plant.C
        self.build, code = build, build.result["code"]
        self.lsb_in = np.array([x["lsb"] for x in code["inputs"]])
        self.lsb_out = np.array([x["lsb"] for x in code["outputs"]])

    def run(self, step, references, disturbance):
        """y and u. `disturbance(k, next state without it)` gives w."""
        x, waiting = np.zeros(len(self.A)), [np.zeros(self.B.shape[1])] * self.sampling.delay
        ys, us = [], []
        for k, reference in enumerate(references):
            ys.append(self.C @ x)
            us.append(step(np.append(reference, ys[-1])))
            waiting.append(us[-1])
            x = self.A @ x + self.B @ waiting.pop(0)
            x = x + self.Bw @ disturbance(k, x)
        return np.array(ys), np.array(us)

    def rounded(self):
        machine = Interpreter(self.build.implementation.program)
        return lambda inputs: machine.step(np.rint(inputs / self.lsb_in)) * self.lsb_out

    def exact(self):
        system = self.build.result["implemented"]
        D, n = np.array(system["D"]), len(system["A"])
        A, B = np.reshape(system["A"], (n, n)), np.reshape(system["B"], (n, D.shape[1]))
        C, state = np.reshape(system["C"], (len(D), n)), np.zeros(n)

        def step(inputs):
            u = C @ state + D @ inputs
            state[:] = A @ state + B @ inputs
            return u

        return step


def designs(job):
    """The controllers of the job's own method."""
    return controllers(job, job.options)
