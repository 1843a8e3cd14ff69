"""One Build for loops and drives, and its linear systems against python-control's own algebra."""

import math

import control
import numpy as np
import pytest
from markdown_it import MarkdownIt

from fixloop import api
from fixloop.backends.c.text import ascii_text
from fixloop_cli.summary import describe_build
from support.commands import fixloop
from support.pages import Parsed, example
from support.specs import EXAMPLES, SPEED_PI, table

DRIVE = EXAMPLES / "induction-drive.toml"
LOOPS = [
    ("speed-pi", "speed"),
    ("servo-lq", "servo"),
    ("given-two-by-two", None),
    ("induction-drive", "current"),
    ("induction-drive", "speed"),
]


def loop_of(name, key):
    build = example(name)
    return build.loops[key] if build.drive else build.loop


def response(system, angles=(1e-3, 0.02, 0.3, 2.0)):
    return np.array([system(np.exp(1j * x), squeeze=False) for x in angles])


def sampled_plant(loop, C):
    """From (u, w) to C x, held and delayed by python-control."""
    plant, sampling = loop.problem.plant, loop.problem.sampling
    h, m = sampling.period, plant.inputs
    held = control.ss(plant.A, np.hstack([plant.B, plant.Bw]), C, 0).sample(h)
    delay = control.ss(control.tf([1], [1] + [0] * sampling.delay, h))
    direct = control.ss([], [], [], np.eye(plant.Bw.shape[1]), h)
    return held * control.append(*[delay] * m, direct)


@pytest.mark.parametrize(("name", "key"), LOOPS)
def test_the_open_and_closed_loops_are_those_that_python_control_forms(name, key):
    loop = loop_of(name, key)
    plant, law = loop.problem.plant, loop.controller.law
    m, r = plant.inputs, law.references
    sensed = np.eye(plant.order) if law.measures_state else plant.C
    P, K = sampled_plant(loop, sensed), loop.implemented.to_control()
    Ky = K[:, r : r + len(sensed)]
    opened, closed = loop.open_loop.to_control(), loop.closed_loop.to_control()
    assert opened.dt == closed.dt == K.dt == pytest.approx(loop.problem.period)
    assert response(opened) == pytest.approx(response(-Ky * P[:, :m]), rel=1e-6)

    to_u_and_w = np.eye(P.ninputs, m)
    around = response(control.feedback(P, to_u_and_w * Ky, sign=1))
    expected = np.concatenate([around[..., :m] @ response(K[:, :r]), around[..., m:]], axis=2)
    expected = plant.C @ expected if law.measures_state else expected
    assert response(closed) == pytest.approx(expected, rel=1e-5, abs=1e-9 * abs(expected).max())


@pytest.mark.parametrize(("name", "key"), [x for x in LOOPS if x[1]])
def test_python_control_finds_the_reported_margins_and_step_figures(name, key):
    build, loop = example(name), loop_of(name, key)
    measured = build.result["measured"][key] if build.drive else build.result["measured"]
    h = loop.problem.period
    opened = control.frd(loop.open_loop.to_control(), np.geomspace(1e-3, 3.1, 800) / h)
    gain, phase, _, crossover = control.margin(opened)
    assert phase == pytest.approx(measured["phase_margin_deg"], abs=0.01)
    assert abs(20 * math.log10(gain)) == pytest.approx(measured["gain_margin_db"], abs=0.01)
    assert crossover / math.tau == pytest.approx(measured["crossover_hz"], rel=1e-3)
    times = h * np.arange(round(4 * measured["settling_time"] / h))
    step = control.step_info(loop.closed_loop.to_control()[0, 0], times)
    assert step["Overshoot"] == pytest.approx(measured["overshoot_percent"], abs=0.01)
    assert step["SettlingTime"] == pytest.approx(measured["settling_time"], rel=0.02)


def test_with_several_actuators_the_margin_is_that_of_the_worst_with_the_others_closed():
    build = example("given-two-by-two")
    opened = build.open_loop.to_control()
    grid = np.geomspace(1e-3, 3.1, 800) / opened.dt
    each = [control.feedback(opened, np.diag(np.arange(2) != k) * 1.0)[k, k] for k in range(2)]
    least = min(control.margin(control.frd(x, grid))[1] for x in each)
    assert least == pytest.approx(build.result["measured"]["phase_margin_deg"], abs=0.01)


def test_the_systems_have_the_users_names_and_their_own_time_base():
    build = example("speed-pi")
    labels = {
        "plant": (["torque"], ["speed"]),
        "controller": (["speed_ref", "speed"], ["torque"]),
        "implemented": (["speed_ref", "speed"], ["torque"]),
        "open_loop": (["torque"], ["torque"]),
        "closed_loop": (["speed_ref", "w[0]"], ["speed"]),
    }
    for key, names in labels.items():
        system = getattr(build, key).to_control()
        assert (system.input_labels, system.output_labels) == names
        assert system.dt == (0 if key == "plant" else 5e-4)
    assert build.plant.to_control()(3j) == pytest.approx(100 / (3j + 0.1))
    assert build.implemented.to_control().D.tolist() == build.result["implemented"]["D"]
    assert build.controller.to_control().D.tolist() != build.result["implemented"]["D"]


def test_under_state_feedback_an_output_that_is_a_state_has_its_name():
    build = example("servo-lq")
    states = [x.name for x in build.spec.signals.measurements]
    assert build.plant.to_control().output_labels == [states[build.problem.plant.C.argmax()]]
    assert build.controller.to_control().input_labels[1:] == states


def test_a_continuous_design_needs_no_signals():
    P = control.tf([2.0], [1.0, 3.0, 1.0])
    design = api.design(plant=P, controller={"structure": "given", "kp": 2.0, "ki": 1.0})
    K = control.tf([2.0, 1.0], [1.0, 0.0])
    closed = design.closed_loop.to_control()
    assert closed.dt == 0 and closed.input_labels == ["r[0]", "w[0]"]
    assert design.open_loop.to_control()(2j) == pytest.approx((K * P)(2j))
    assert closed(2j)[0] == pytest.approx([control.feedback(K * P)(2j), control.feedback(P, K)(2j)])


def test_a_continuous_dead_time_is_approximated_and_a_discrete_one_is_exact():
    given = {"structure": "given", "kp": 0.2, "ki": 0.1}
    lag = {"num": [1.0], "den": [1.0, 1.0], "dead_time": 1e-3}
    design = api.design(plant=lag, controller=given, sampling={"rate": 1e3})
    plant = design.plant.to_control()
    for s in (10j, 1e3j, 5e3j):
        assert plant(s) * (s + 1) == pytest.approx(control.tf(*control.pade(1e-3, 6))(s))
    assert abs(np.angle(plant(7e3j) * (7e3j + 1) * np.exp(7j), deg=True)) < 1

    summed = {"num": [0.1], "den": [1.0, -0.9], "period": 0.5, "dead_time": 1.0}
    plant = api.design(plant=summed, controller=given).plant.to_control()
    assert plant.dt == 0.5 and plant(1.5) == pytest.approx(0.1 / 0.6 / 1.5**2)


def test_a_continuous_loop_keeps_the_dead_time_of_each_actuator_and_none_on_w():
    A, B = -np.diag([1.0, 2.0]), np.array([[1.0, 0.5], [0.0, 1.0]])
    K = np.array([[1.0, 0.2], [0.0, 2.0]])
    plant = {"A": A, "B": B, "dead_time": 0.1}
    design, s = api.design(plant=plant, controller={"structure": "given", "K": K}), 4j
    P, delay = np.linalg.solve(s * np.eye(2) - A, B), np.exp(-0.1 * s)
    assert design.open_loop.to_control()(s) == pytest.approx(K @ P * delay)
    expected = np.linalg.solve(np.eye(2) + P @ K * delay, P)
    assert design.closed_loop.to_control()(s) == pytest.approx(expected)


def test_a_drive_is_a_build_with_two_named_loops():
    build = example("induction-drive")
    assert type(build) is type(example("speed-pi")) and list(build.loops) == ["current", "speed"]
    assert repr(build) == "<DriveBuild drive: 10000 Hz, certified>"
    for name, loop in build.loops.items():
        gains, h = build.result["implemented"][name], loop.problem.period
        assert loop.implemented.to_control().D[0, 1] == -gains["kp"] - gains["ki"] * h / 2
        assert f"loops/{name}/proof.json" in build.files
    with pytest.raises(AttributeError, match=r"several loops.*current"):
        _ = build.plant


def test_a_drive_is_designed_as_it_is_built():
    design, build = api.design(DRIVE), example("induction-drive")
    assert design.result["kind"] == "drive" and "Speed loop: the controller" in design._repr_html_()
    for name, loop in design.loops.items():
        assert loop.controller.law.ki == pytest.approx(build.result["design"][name]["ki"])


def test_build_drive_takes_only_a_drive():
    with pytest.raises(api.InputError):
        api.build_drive(table(SPEED_PI))


@pytest.mark.parametrize("name", ["speed-pi", "induction-drive"])
def test_every_proved_claim_is_shown_in_the_same_words_everywhere(name, tmp_path):
    build = example(name)
    build.write(tmp_path)
    places = [
        describe_build(build),
        fixloop("verify", tmp_path).stdout,
        Parsed((tmp_path / "report.html").read_text(encoding="utf-8")).text,
        Parsed(MarkdownIt().render((tmp_path / "README.md").read_text(encoding="utf-8"))).text,
    ]
    banner = build.sources[f"src/{build.spec.name}.h"].split("*/")[0].replace("\n *", " ")
    assert len(build.proved_claims) == (14 if build.drive else 9) and "<U+" not in banner
    for claim in build.proved_claims:
        is_scored = claim not in build.claims_beside_scores  # the summary has it as a row
        assert not is_scored or f"{claim.figure.value} proved" in " ".join(places[0].split())
        for words in (claim.heading, claim.statement):
            shown = places[is_scored:]
            assert all(" ".join(words.split()) in " ".join(text.split()) for text in shown)
            assert ascii_text(words) in " ".join(banner.split())
