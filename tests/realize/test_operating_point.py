"""Controllers about an operating point, on unsigned and offset counts."""

from dataclasses import replace

import numpy as np
import pytest

from fixloop import api
from fixloop.checker.membership import check_computes
from fixloop.ir.affine import drift_at_rest
from fixloop.ir.interpret import Interpreter
from fixloop.ir.passes import estimate, optimize
from fixloop.lti.laws import Pid, StateFeedback
from fixloop.spec.loop import SignalsSection
from support.offsets import PID, TIMER, column, oven, oven_table, to_counts, to_values
from support.realizing import LAG, first, problem, random_case, running
from support.sanitized import STRICT, run, run_sanitized
from support.specs import EXAMPLES, Rig, table
from support.tools import needs

FORMATS = [
    {"bits": 12, "unsigned": True},
    {},
    {"unsigned": True},
    {"bits": 24, "unsigned": True},
    {"bits": 32},
    {"bits": 32, "unsigned": True},
    {"bits": 14},
]
SHIFTS = [0.5, 0.137, 3.3, -2.7, 40.1]  # of a span. With 0.5 it starts at 0, and rests at a tie


def moved(signals, seed):
    """The same signals about other operating points, in other formats."""
    rng, found = np.random.default_rng(seed), {}
    for side, key in (("measurements", "range"), ("actuators", "limit")):
        found[side] = []
        for x in signals[side]:
            low, high = x[key] if isinstance(x[key], list) else (-x[key], x[key])
            shift = float(rng.choice(SHIFTS)) * (high - low)
            kept = {k: x[k] for k in x.keys() & {"name", "feedforward"}}
            kept["operating_point"] = x.get("operating_point", 0.0) + shift
            form = FORMATS[rng.integers(len(FORMATS))]
            found[side].append(kept | {key: [low + shift, high + shift]} | form)
    return found


@pytest.mark.parametrize("seed", range(18))
def test_any_controller_computes_its_law_and_rests_at_any_operating_point(seed):
    task, law = random_case(seed)
    signals = SignalsSection.model_validate(moved(task.signals.model_dump(), seed))
    built = first(replace(task, signals=signals), law)
    program = optimize(built.program, task.code.cpu)
    check_computes(program, built.rounded)
    assert not drift_at_rest(program)


STRUCTURES = """
    given-adjustable-pi position-pid servo-lq cart-deadbeat servo-observer tf-deadbeat
    given-two-by-two
"""


@needs("gcc")
@pytest.mark.parametrize(("seed", "name"), list(enumerate(STRUCTURES.split())))
def test_the_c_rests_there_and_then_follows_the_linear_loop(seed, name, tmp_path):
    spec = table(EXAMPLES / f"{name}.toml")
    spec["signals"] = signals = moved(spec["signals"], seed)
    built = api.build(spec)
    inputs, outputs = (built.result["code"][side] for side in ("inputs", "outputs"))
    point, rest = column(inputs, "operating_point"), column(signals["actuators"], "operating_point")
    sensed = [x["name"] in column(signals["measurements"], "name") for x in inputs]
    assert list(point[sensed]) == list(column(signals["measurements"], "operating_point"))

    rows = [[x.rest for x in built.program.step.inputs]] * 200
    assert (abs(to_values(inputs, rows) - point) < 0.501 * column(inputs, "lsb")).all()
    held = to_values(outputs, run_sanitized(built.program, rows, tmp_path, sources=built.sources))
    assert (abs(held - rest) < 0.501 * column(outputs, "lsb")).all()

    rig, machine, rows, answers = Rig(built), Interpreter(built.program), [], []
    count, envelope = built.controller.law.references, built.certificate.envelope
    sizes = np.array([envelope.get(x["name"], 0.0) / (2 * count + 1) for x in inputs])
    given = to_values(inputs, to_counts(inputs, point + sizes)) - point  # with any feed-forward
    load = [x / (4 * len(envelope)) for key, x in envelope.items() if key.startswith("disturbance")]
    exact = rig.exact()

    def rounded(values):
        rows.append(to_counts(inputs, point + np.r_[values, given[len(values) :]]).tolist())
        answers.append(machine.step(rows[-1]))
        return to_values(outputs, answers[-1]) - rest

    steps = rounded, lambda values: exact(np.r_[values, given[len(values) :]])
    y, ideal = (rig.run(x, [given[:count]] * 400, lambda *_: load)[0] for x in steps)
    bounds = np.array(list(built.certificate.error_bound.values()))
    assert (abs(y - ideal) <= bounds).all() and (abs(ideal) > 2 * bounds).any()

    types = [np.iinfo(x["ctype"][:-2]) for x in inputs]
    rng = np.random.default_rng(seed)
    corners = np.repeat(np.array([rng.choice([x.min, x.max], 20) for x in types]).T, 30, axis=0)
    answers += [machine.step(x) for x in corners]
    assert run_sanitized(built.program, rows + corners.tolist(), tmp_path) == answers
    for values, actuator in zip(to_values(outputs, answers).T, signals["actuators"], strict=True):
        low, high = actuator["limit"]
        assert low - 1e-9 * abs(low) <= values.min() and values.max() <= high + 1e-9 * abs(high)


@pytest.mark.parametrize("weight", [2.5, -2.5])
def test_a_reference_for_a_multiple_of_a_measurement_reaches_all_its_range(weight):
    sensor = {"range": [1.0, 5.0], "operating_point": 2.0, "unsigned": True}
    law = StateFeedback(np.array([[0.0]]), np.array([[weight]]), Ki=np.array([[1.0]]))
    built = first(problem(LAG, sensor, {"limit": 1.0}, delay=0), law)
    reference, measured = built.program.step.inputs
    assert reference.operating_point == 2 * weight
    for y in (1.0, 3.3, 5.0):
        counts = [round(reference.counts(weight * y)), round(measured.counts(y))]
        controller = running(built)
        assert [controller.step(counts) for _ in range(50)] == [[0]] * 50


def test_feedforward_is_signed_and_reaches_both_limits():
    actuator = {"limit": [0.0, 10.0], "operating_point": 8.0, "unsigned": True, "feedforward": True}
    built = first(problem(LAG, {"range": 1.0}, actuator), Pid(1.0, 1.0))
    added = built.program.step.inputs[-1]
    found = [running(built).step([0, 0, round(added.counts(x))]) for x in (-8.0, 0.0, 2.0)]
    assert found == [[0], [52428], [65535]]


def instructions(law, sensors, actuator, plant=LAG):
    program = first(problem(plant, sensors, actuator, delay=0, delta=0.1), law).program
    return estimate(optimize(program, "cortex-m4"), "cortex-m4").instructions


@pytest.mark.parametrize("law", [Pid(2.0, 30.0), Pid(2.0, 30.0, 0.01, 0.004)])
def test_an_operating_point_costs_a_pid_nothing(law):
    sensor, actuator, point = {"range": 9.0}, {"limit": 9.0}, {"operating_point": 1.0}
    plain = instructions(law, sensor, actuator)
    assert instructions(law, sensor | point, actuator | point) <= plain


def test_the_offsets_of_a_state_feedback_become_one_constant():
    plant = {"A": (-np.eye(6)).tolist(), "B": [[1.0]] * 6}
    law, sensor = StateFeedback(np.linspace(0.11, 0.2, 6)[None]), {"range": 9.0}
    plain = instructions(law, [sensor] * 6, {"limit": 9.0}, plant)
    about = instructions(law, [sensor | {"operating_point": 1.0}] * 6, {"limit": 9.0}, plant)
    assert about <= plain + 2


SAFE_START = """
#include <stdio.h>
#include "oven.h"
int main(void)
{
    const oven_inputs_t cold = {OVEN_TEMPERATURE_REF_COUNTS(150.0), OVEN_TEMPERATURE_COUNTS(150.0)};
    const oven_start_inputs_t off = {cold.temperature, cold.temperature, OVEN_POWER_COUNTS(0.0)};
    oven_state_t state;
    oven_outputs_t out;
    oven_init(&state);
    oven_start(&state, &off);
    for (int k = 0; k < 100; k++) {
        oven_step(&state, &cold, &out);
        printf("%f ", OVEN_POWER_VALUE(out.power));
    }
    oven_inputs_t warmer = cold;
    warmer.temperature_ref = OVEN_TEMPERATURE_REF_COUNTS(155.0);
    oven_step(&state, &warmer, &out);
    printf("%f ", OVEN_POWER_VALUE(out.power));
    printf("%f", OVEN_TEMPERATURE_REF_VALUE(warmer.temperature_ref));
    return 0;
}
"""


@needs("gcc")
@pytest.mark.parametrize(
    ("actuator", "gains", "gain"),
    [
        (TIMER, PID, 0.5 * 2.0 + 0.1 / 4),  # b kp + ki h/2
        (TIMER | {"zero": 250}, PID, 0.5 * 2.0 + 0.1 / 4),
        (TIMER | {"zero": 250}, {"num": [2.0, 0.1], "den": [1.0, 0.0]}, 2.0 + 0.1 / 4),
    ],
)
def test_a_cold_oven_can_start_with_its_power_off(actuator, gains, gain, tmp_path):
    built = api.build(oven_table(actuator=actuator, gains=gains))
    for path, text in built.sources.items():
        (tmp_path / path.removeprefix("src/")).write_text(text)
    (tmp_path / "main.c").write_text(SAFE_START)
    run(["gcc", "-std=c99", *STRICT, "main.c", "oven.c"], tmp_path)
    *off, stepped, reference = map(float, run([tmp_path / "a.out"], tmp_path).split())
    assert off == [0.0] * 100
    assert reference == pytest.approx(155.0, abs=0.0125)
    assert stepped == pytest.approx(5 * gain, abs=0.15)


def test_the_header_and_the_readme_say_where_init_rests_and_how_to_start_safely():
    files = oven().deliverables()
    for path in ("src/oven.h", "README.md"):
        words = " ".join(files[path].replace(" * ", " ").split())
        assert "the step gives power = 40.03 %" in words and "from a safe output" in words
        assert "0 degC is the count -6142" in words
    assert "temperature_ref less than" in files["README.md"]
