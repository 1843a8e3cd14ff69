"""The first sample after `init`, and the one after `start`."""

import itertools

import numpy as np
import pytest

from fixloop import api
from fixloop.build import build_controller, build_loop, design_loop
from fixloop.design.controller import Controller
from fixloop.lti.laws import Dynamic, Pid, StateFeedback
from fixloop.lti.systems import StateSpace
from fixloop.realize.candidates import implementations
from fixloop.realize.ports import Ports
from fixloop.spec.job import Job
from fixloop_cli.commands.new import JOBS
from support.realizing import LAG, UNIT_COUNTS, first, problem, running, table
from support.sanitized import run_sanitized
from support.specs import EXAMPLES
from support.specs import table as example
from support.tools import needs

STAGE = {"num": [40.0], "den": [1.0, 8.0, 0.0]}
GAINS = {"kp": 9.0, "ki": 20.0, "kd": 0.5, "filter_time": 0.004}
SENSOR, ACTUATOR = {"range": 3.0}, {"limit": 12.0}


def counts(ports, values):
    values = np.pad(values, (0, len(ports) - len(values)))
    return [port.rest + round(x / float(port.lsb)) for x, port in zip(values, ports, strict=True)]


def at_rest(built, references, measurements, samples=30):
    """The largest output, in counts, of a controller whose inputs stand still from `init`."""
    controller = running(built)
    inputs = counts(built.program.step.inputs, np.r_[references, measurements])
    return np.abs([controller.step(inputs) for _ in range(samples)]).max()


@pytest.mark.parametrize("bits", list(itertools.product([16, 32], repeat=2)))
@pytest.mark.parametrize(
    "law",
    [
        Pid(**GAINS),
        Pid(**GAINS, setpoint_weight=0.37),
        Pid(GAINS["kp"], GAINS["ki"], setpoint_weight=0.37),
        Pid(9.0, 20.0, 0.05, 0.0, 0.0),
        Pid(9.0, 0.0, 0.5, 0.2),
    ],
    ids=["plain", "weighted", "weighted PI", "unfiltered", "PD"],
)
def test_a_pid_at_rest_gives_no_output_wherever_it_stands(law, bits):
    task = problem(STAGE, SENSOR | {"bits": bits[0]}, ACTUATOR | {"bits": bits[1]})
    for built, place in itertools.product(
        implementations(task, law, task.code), (-3.0, -0.4, 1.1, 3.0)
    ):
        # A 32-bit output may round each of its terms down.
        assert at_rest(built, [place], [place]) <= (bits[1] == 32)


def test_the_first_sample_keeps_all_but_the_derivative():
    controller = running(first(problem(LAG, *UNIT_COUNTS), Pid(2.0, 100.0, 0.004)))
    assert controller.step([700, 500]) == [2 * 200 + 10]
    assert controller.step([700, 600]) == [2 * 100 + 25 - 4 * 100]
    controller.reset()
    assert controller.step([-300, -500]) == [2 * 200 + 10]


def test_start_leaves_the_guard_spent():
    controller = running(first(problem(LAG, *UNIT_COUNTS), Pid(2.0, 0.0, 0.004)))
    controller.call("start", [500, 500, 0])
    assert controller.step([600, 600]) == [-4 * 100]


def test_a_plain_pi_has_no_guard():
    built = first(problem(LAG, *UNIT_COUNTS), Pid(2.0, 100.0))
    assert [x.name for x in built.program.states] == ["integral"]


def test_derivatives_of_the_errors_need_no_guard():
    plant = {"A": [[-1.0, 0], [0, -2]], "B": [[1.0, 0], [0, 1]]}
    lead = StateSpace(0.5 * np.eye(2), np.eye(2), -20 * np.eye(2), 50 * np.eye(2), 1e-3)
    built = first(problem(plant, [SENSOR] * 2, [ACTUATOR] * 2), Dynamic(lead))
    assert len(built.program.states) == 2
    assert at_rest(built, [1.0, -2.0], [1.0, -2.0]) == 0


@pytest.mark.parametrize("bits", [16, 32])
def test_pids_on_two_channels_as_one_model(bits):
    parts = [Pid(**GAINS).system(1e-3), Pid(4.0, 9.0, 0.2, 0.01, 0.5).system(1e-3)]
    A, B, C, D = (np.zeros(shape) for shape in ((4, 4), (4, 4), (2, 4), (2, 4)))
    for k, part in enumerate(parts):
        own = slice(2 * k, 2 * k + 2)
        A[own, own], B[own, k::2], C[k, own], D[k, k::2] = part.A, part.B, part.C, part.D
    plant = {"A": [[-1.0, 0], [0, -2]], "B": [[1.0, 0], [0, 1]]}
    task = problem(plant, [SENSOR | {"bits": bits}] * 2, [ACTUATOR | {"bits": bits}] * 2)
    built = first(task, Dynamic(StateSpace(A, B, C, D, 1e-3), np.eye(2)))
    limit = ACTUATOR["limit"] / float(built.program.step.outputs[0].lsb)
    assert at_rest(built, [1.0, -2.0], [1.0, -2.0]) < 2e-3 * limit


@pytest.mark.parametrize("keys", [{}, {"delta": 0.02}])
def test_an_observer_starts_from_the_first_measurement(keys):
    keys = keys | {"objective": "lq", "integral": True, "observer": True, "Q": [1, 900, 4000]}
    task = problem(STAGE, SENSOR, ACTUATOR, rate=200.0, structure="state-feedback", **keys)
    built = first(task, design_loop(task).controller.law)
    assert at_rest(built, [2.0], [2.0], samples=1) <= 2
    assert at_rest(built, [2.0], [2.0]) < 0.01 * 2**15


@needs("gcc")
def test_the_c_of_a_weighted_pid_verifies_and_does_not_kick(tmp_path):
    spec = table(STAGE, SENSOR, ACTUATOR, setpoint_weight=0.6, **GAINS)
    built = build_loop(Job.from_table(spec))
    built.write(tmp_path / "build")
    assert api.verify(tmp_path / "build")
    assert not np.any(run_sanitized(built.implementation.program, [[-20_000] * 2] * 9, tmp_path))


def test_an_uncertain_plant_keeps_the_guard():
    spec = table({"num": ["k"], "den": ["J", 8.0, 0.0]}, SENSOR, ACTUATOR, **GAINS)
    spec["uncertainty"] = {"k": [38.0, 42.0], "J": [0.95, 1.05]}
    assert at_rest(build_loop(Job.from_table(spec)).implementation, [2.0], [2.0]) == 0


def test_a_disturbance_in_the_measurement_leaves_the_guard_out_and_says_so():
    task = problem(STAGE | {"Dyw": [[0.1]]}, SENSOR, ACTUATOR)
    built = build_controller(task, Controller(Pid(**GAINS)))
    assert any("_start after init" in x for x in built.result["warnings"])
    assert len(built.program.states) == 2


def worst_bump(task, law, with_error):
    """Over outputs anywhere within the limits and measurements anywhere in their ranges.

    It is a share of the limit. The error, if any, is one whose direct term stays within the limits.
    """
    built, ports = first(task, law), Ports.of(task.spec.signals, law, task.period)
    controller, rng, step = running(built), np.random.default_rng(0), built.program.step
    direct = abs(law.system(task.period).D[:, : law.references] / ports.limits[:, None]).sum()
    shares, worst = np.array([float(x.lsb) for x in step.outputs]) / ports.limits, 0.0
    for reach in (1.0, 1.0, 1.0, 1.0, 0.7, 0.5, 0.3, 0.1):
        spans = [np.subtract(x.span, x.operating_point) for x in task.signals.measurements]
        y = reach * np.array([rng.choice(x) for x in spans])
        sizes = np.array([x.size for x in ports.references])
        r = ports.tracked @ y
        r -= with_error * np.sign(r) * np.minimum(sizes, 0.2 / max(direct, 1e-9))
        present = [x.port.rest + round(reach * rng.choice(x.value.range)) for x in ports.actuators]
        inputs = counts(step.inputs, np.r_[r, y])
        controller.call("start", inputs + present)
        worst = max(worst, (abs(np.subtract(controller.step(inputs), present)) * shares).max())
    return worst


# These are state feedbacks with no integrator, and with no predictor or a weak one.
NO_AUTHORITY = {"boost-min-gain", "lq-zones", "pendulum-place", "resonance-lq-shift"}
LOOPS = [x.stem for x in EXAMPLES.glob("*.toml") if not x.stem.startswith(("analyze", "induction"))]


@pytest.mark.parametrize("name", sorted(set(LOOPS) - NO_AUTHORITY - set(JOBS)))
def test_start_continues_from_any_output_in_the_examples(name):
    task = Job.from_table(example(EXAMPLES / f"{name}.toml"), EXAMPLES)
    law = design_loop(task).controller.law
    assert max(worst_bump(task, law, with_error) for with_error in (False, True)) < 2e-4


@pytest.mark.parametrize("delay", [1, 2, 3])
@pytest.mark.parametrize("bits", [16, 32])
def test_start_continues_from_any_output_in_a_predictor(delay, bits):
    plant = {"A": [[0.0, 1.0], [0.0, -2.0]], "B": [[0.0], [3.0]]}
    sensors = [{"range": 0.05, "bits": bits}, {"range": 0.6, "bits": bits}]
    keys = {"structure": "state-feedback", "objective": "deadbeat"}
    task = problem(plant, sensors, {"limit": 30.0, "bits": bits}, rate=25.0, delay=delay, **keys)
    law = design_loop(task).controller.law
    assert worst_bump(task, law, False) < (2 + abs(law.Kd).sum()) / 2**15  # a count of each past


def test_a_predictor_that_is_already_at_rest_keeps_its_true_past():
    law = StateFeedback(np.array([[3.0]]), Kd=np.array([[0.25, 0.25]]))
    controller = running(first(problem(LAG, *UNIT_COUNTS, delay=2), law))
    controller.call("start", [1000, -2000])
    assert list(controller.state.values()) == [pytest.approx(-2000, abs=2)] * 2
