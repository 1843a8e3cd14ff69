"""Seeded random controllers, with signals of every width, scale and limit."""

import numpy as np
import pytest

from fixloop.checker.membership import check_computes
from fixloop.checker.record import as_system
from fixloop.ir.ranges import prove_ranges
from fixloop.realize.candidates import implementations
from fixloop.realize.implementation import rounding_used
from fixloop.realize.ports import Ports
from fixloop.spec.problem import CodeOptions
from support.realizing import random_case, running
from support.sanitized import run_sanitized
from support.tools import needs


@pytest.mark.parametrize("seed", range(36))
def test_every_candidate_computes_the_law_and_cannot_overflow(seed):
    task, law = random_case(seed)
    points = np.exp(1j * task.period * np.array([0.3, 3.0, 10.0]))
    wanted, found = law.system(task.period).at(points), list(implementations(task, law, task.code))
    for built in (found[0], found[-1]):
        prove_ranges(built.program)
        check_computes(built.program, built.rounded)
        assert rounding_used(built.ideal, built.rounded) <= min(task.options.delta or 2e-4, 4e-3)
        response = as_system(built.ideal, task.period).at(points)[:, :, : wanted.shape[2]]
        assert response == pytest.approx(wanted, rel=2e-4, abs=0)


@pytest.mark.parametrize("seed", range(100, 124))
def test_the_integers_follow_the_law_in_the_loop(seed):
    task, law = random_case(seed)
    built, ports = (
        next(implementations(task, law, task.code)),
        Ports.of(task.spec.signals, law, task.period),
    )
    plant, system = task.loop_plant(law.measures_state), law.system(task.period)
    step, count = built.program.step, law.references
    into, out = (np.array([float(x.lsb) for x in side]) for side in (step.inputs, step.outputs))

    def loop(controller, reference):
        x, trace = np.zeros(plant.order), []
        for _ in range(400):
            u = controller(np.r_[reference, plant.C @ x])
            x = plant.A @ x + plant.B @ u
            trace.append(np.r_[plant.C @ x, u])
        return np.array(trace)

    def ideal():
        state = np.zeros(system.order)

        def controller(given):
            u = system.C @ state + system.D @ given
            state[:] = system.A @ state + system.B @ given
            return u

        return controller

    def rounded(given, program=running(built)):  # noqa: B008
        return out * program.step(np.rint(np.pad(given, (0, len(into) - len(given))) / into))

    sizes = np.r_[ports.ranges, ports.limits]
    reference = np.array([x.size for x in ports.references])
    reference *= 0.2 / max((abs(loop(ideal(), reference)) / sizes).max(), 1)
    reference = np.rint(reference / into[:count]) * into[:count]
    measured = len(ports.measurements)
    gap = (abs(loop(rounded, reference) - loop(ideal(), reference)) / sizes)[:, :measured].max()
    coarsest = (np.r_[into[count : count + measured], out] / sizes).max()
    assert gap < 20 * coarsest + 2 * rounding_used(built.ideal, built.rounded) + 1e-4 * count


@needs("gcc")
@pytest.mark.parametrize("seed", range(200, 209))
def test_the_c_is_clean_and_agrees_on_extreme_inputs(seed, tmp_path):
    built, rng = (
        next(implementations(*random_case(seed), CodeOptions())),
        np.random.default_rng(seed),
    )
    controller = running(built)
    types = [np.iinfo(x.ctype[:-2]) for x in built.program.step.inputs]
    corners = np.array([rng.choice([x.min, x.max, 0, 1, -77], 40) for x in types]).T
    rows = np.repeat(corners, rng.choice([1, 2, 30], 40), axis=0).tolist()
    compiled = run_sanitized(controller.program, rows, tmp_path)
    assert np.array_equal(compiled, [controller.step(x) for x in rows])
