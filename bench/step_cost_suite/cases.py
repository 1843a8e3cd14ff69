"""What is measured: each controller as fixloop builds it, its peers, its loop and its goals."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fixloop.api import build_drive
from fixloop.backends.c.render import render
from fixloop.build import build_controller
from fixloop.design.controller import Controller
from fixloop.drives.step import current_kernel
from fixloop.files.text import data_folder
from fixloop.ir import Program
from fixloop.ir.passes import optimize
from fixloop.lti.laws import Law, Pid
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace
from fixloop.spec.job import Job
from fixloop.spec.read import read_table
from step_cost_suite import laws, peers
from step_cost_suite.loops import CurrentLoop, Exact, LinearLoop, Loop
from step_cost_suite.peers import Contender

OURS = "fixloop"
_SHARE = 0.25  # of each range and limit, that the loops use


@dataclass(frozen=True)
class Case:
    title: str
    program: Program
    peers: tuple[Contender, ...] = ()
    loop: Loop | None = None
    goals: tuple[float, float] | None = None  # of the ratio to CMSIS-DSP: on M0+, on M3 and M4
    bound: float = 0.0  # the certified rounding error, in counts
    usual: tuple[int, ...] = ()  # the usual inputs, where there is no loop

    @property
    def ours(self) -> Contender:
        return Contender(OURS, render(self.program, [self.title]))


def current_loop() -> Case:
    """The current loop of a 2.2 kW motor at 10 kHz."""
    period, resistance, inductance, kp, ki, limit = 1e-4, 5.8, 0.021, 21.0, 5800.0, 220.0
    kernel = current_kernel("current", period, kp, ki, current_range=20.0, voltage_limit=limit)
    program = optimize(kernel, "cortex-m4")
    volts = float(program.step.outputs[0].lsb)
    siemens = float(program.step.inputs[0].lsb) / volts  # turns ohms into counts to counts
    pole, gains = math.exp(-period * resistance / inductance), (kp * siemens, ki * period * siemens)
    loop = CurrentLoop(pole, (1 - pole) / resistance / siemens, *gains)
    others = tuple(peers.current_loop(program, *gains, limit / volts))
    return Case("Current loop", program, others, loop, (0.5, 0.7))


def whole_drive() -> Case:
    table = read_table(data_folder("examples") / "induction-drive.toml")
    standstill = (0, 2048, 2048, 2765, 0)  # no current, and 540 V on the bus
    return Case("Whole drive", build_drive(table).program, usual=standstill)


def _linear(title: str, stated: tuple[Job, Law], goals: tuple[float, float]) -> Case:
    problem, law = stated
    build = build_controller(problem, Controller(law))
    program = build.implementation.program
    loop = _linear_loop(problem, law, program)
    if isinstance(law, Pid):
        counts = float(program.step.inputs[0].lsb / program.step.outputs[0].lsb)
        others = peers.pi(program, law.kp * counts, law.ki * program.period * counts)
    else:
        exact = Exact(loop.law)
        loop.run(exact, float)
        others = list(peers.linear(program, loop.law, exact.peaks / _SHARE))
    lsb = {port.name: float(port.lsb) for port in program.step.inputs}
    bound = max(size / lsb[name] for name, size in build.certificate.error_bound.items())
    return Case(title, program, tuple(others), loop, goals, bound)


def _linear_loop(problem: Job, law: Law, program: Program) -> LinearLoop:
    ports = program.step.inputs, program.step.outputs
    ins, outs = (np.array([float(port.lsb) for port in side]) for side in ports)
    model, plant = peers.modal(law.system(program.period)), problem.loop_plant(law.measures_state)
    model = StateSpace(
        model.A, model.B * ins, model.C / outs[:, None], model.D * ins / outs[:, None]
    )
    measured = plant.C / ins[law.references :, None]
    plant = Plant.from_matrices(plant.A, plant.B * outs, measured, Bw=plant.Bw * outs)
    signals = problem.signals
    assert signals
    ranges = np.array([x.size for x in signals.measurements]) / ins[law.references :]
    limits = np.array([x.high for x in signals.actuators]) / outs
    loop = LinearLoop(plant, model, [0] * law.references, _SHARE * limits)
    excess = (abs(loop.run(loop.ideal(), float)) / (_SHARE * ranges)).max()
    reference = [round(ranges[0] / 100)] * law.references
    return replace(loop, reference=reference, load=loop.load / max(excess, 1.0))


CASES: Mapping[str, Callable[[], Case]] = {
    "pi16": lambda: _linear("PI, 16-bit", laws.speed_pi(16), (0.5, 0.7)),
    "pi32": lambda: _linear("PI, 32-bit", laws.speed_pi(32), (0.6, 0.9)),
    "gain": lambda: _linear("2×5 gain", laws.column_gain(), (0.3, 0.35)),
    "order7": lambda: _linear("Order 7", laws.shaft_lqg(), (0.5, 0.5)),
    "current": current_loop,
    "drive": whole_drive,
}


@cache
def built(name: str) -> Case:
    return CASES[name]()
