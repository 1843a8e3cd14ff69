"""Output feedback, judged on loops that are put together here from the papers' formulas."""

import numpy as np
import pytest

from fixloop import InputError, Refusal
from fixloop.build import build_loop, design_loop
from fixloop.design.output_feedback.model import ModalGains
from fixloop.design.output_feedback.weighting import Weighting
from fixloop.lti.laws import feedback
from fixloop.optimize import silent
from fixloop.spec.job import Job
from fixloop_hil.scenarios.trial import run_trial
from fixloop_hil.subjects import subject_of
from fixloop_hil.targets.host import HostTarget, compile_library
from support import specs
from support.specs import EXAMPLES, problem_from
from support.tools import needs

LAG = {"num": [1.0], "den": [1.0, 1.0]}
S = 1j * np.geomspace(1e-3, 1e7, 3000)


def example(name):
    return specs.table(EXAMPLES / f"{name}.toml")


def design(plant, region=None, sampling=None, **keys):
    controller = {"structure": "output-feedback", **keys}
    problem = problem_from(plant=plant, controller=controller, region=region, sampling=sampling)
    return design_loop(problem)


def poles(found, **parameters):
    problem = found.problem
    plant = problem.loop_plant(False, problem.family.at(parameters) if parameters else None)
    return plant.close(feedback(found.controller.law, problem.period)).s_poles()


def missile_norm(law):
    """From (w, the reference) to (-α, the weighted error, the weighted fin)."""
    A = np.array([[-0.89, 1], [-142.6, 0]])
    x = np.linalg.solve(S[:, None, None] * np.eye(2) - A, [[[0, -0.119], [178.25, -130.8]]])
    y = np.diag([-1.52, 1]) @ x + [[0, 0.203], [0, 0]]
    K = law.model.at(S)
    by_w, loop = K[:, :, 1:] @ y[:, :, :1], K[:, :, 1:] @ y[:, :, 1:]
    u = np.concatenate([by_w, K[:, :, :1]], axis=2) / (1 - loop)
    sources = np.concatenate([np.broadcast_to([[1, 0]], u.shape), u], axis=1)
    weight = np.polyval([1e-3, 0.03, 0.3, 1], S) / np.polyval([1e-5, 0.03, 30, 1e4], S)
    z = [-x[:, :1] @ sources, 0.8 * ([0, 1] - y[:, :1] @ sources), weight[:, None, None] * u]
    return np.linalg.norm(np.concatenate(z, axis=1), 2, axis=(1, 2)).max()


@pytest.mark.parametrize("method", [{"method": "lmi"}, {}], ids=["lmi", "default"])
def test_the_missile_in_continuous_time(method):
    table = example("missile-autopilot")
    del table["sampling"], table["controller"]["delta"], table["controller"]["integral_weight"]
    table["controller"] |= method
    found = design_loop(Job.from_table(table))
    assert 0.8 < missile_norm(found.controller.law) <= found.controller.gamma * 1.0001 <= 0.85
    for aero in (-1.0, 0.0, 1.0):
        s = poles(found, aero=aero)
        assert abs(s).max() < 1500 and (-s.real / abs(s)).min() > 0.5


@needs("gcc")
def test_the_missiles_c_is_certified_and_tracks_a_step():
    build = build_loop(Job.from_table(example("missile-autopilot")))
    assert build.result["design"]["weighted_gamma"] <= 0.85
    assert build.result["certificate"]["uncertainty"] == {"aero": [-1.0, 1.0]}
    subject = subject_of(build)
    target = HostTarget(subject.program, compile_library(subject.program, subject.sources))
    assert [x.parameters["aero"] for x in build.problem.spec.scenario] == [-1.0, 0.0, 1.0]
    for scenario in subject.scenarios:
        trial, _ = run_trial(subject, scenario, target, None, silent)
        assert trial.verdicts and trial.passed, trial.verdicts


@pytest.mark.parametrize("method", [{"method": "lmi"}, {}], ids=["lmi", "default"])
def test_a_singular_problem_ends_near_its_infimum(method):
    found = design(LAG, error_weight={"num": [0.5, 10.0], "den": [1.0, 0.1]}, **method)
    sensitivity = 1 / (1 + found.controller.law.model.at(S).ravel() / (S + 1))
    norm = abs((0.5 * S + 10) / (S + 0.1) * sensitivity).max()
    assert 0.4999 <= norm <= found.controller.gamma * 1.0001 < 0.52


def test_the_lmis_cancel_the_delay_and_cover_the_range():
    table = example("output-feedback-lmi")
    table["uncertainty"]["gain"] = [30.0, 50.0]  # too wide for the nominal design
    found = design_loop(Job.from_table(table))
    assert poles(found).real.min() < -2000  # the delay's pole stays near z = 0
    for gain in np.linspace(30, 50, 5):
        assert found.problem.region.holds(poles(found, gain=gain), fast_poles=1)


@pytest.mark.parametrize("method", [{"method": "lmi"}, {}], ids=["lmi", "default"])
def test_a_weight_may_be_slower_than_the_region(method):
    weight = {"num": [0.5, 3.0], "den": [1.0, 0.01]}
    found = design(LAG, {"decay": 0.5, "max_frequency": 40.0}, error_weight=weight, **method)
    assert found.problem.region.holds(poles(found))


def test_an_unstable_plant_with_a_long_delay_and_integral_action():
    plant = {"num": [1.0], "den": [1.0, -1.0], "dead_time": 0.05}
    found = design(plant, {"decay": 0.5}, {"rate": 50.0}, integral=True, delta=0.02)
    assert found.problem.region.holds(poles(found), found.problem.allowed_fast_poles())
    assert 1.0 in found.controller.law.model.poles()


def test_a_plant_with_a_direct_term():
    plant = {"num": [1.0, 3.0], "den": [1.0, -1.0]}
    found = design(plant, {"decay": 1.0, "max_frequency": 10.0}, method="lmi", control_weight=1.0)
    assert found.problem.region.holds(poles(found))


def test_a_gentle_guess_is_tried_when_the_bold_ones_break_in_the_box():
    """An LC ladder is stable, so a weak controller is sure to meet a slow region."""
    n = 8
    A = 1e4 * (np.eye(n, k=-1) - np.eye(n, k=1)) - np.diag([200, 50] * 3 + [200, 5000])
    plant = {"A": A.tolist(), "B": (1e4 * np.eye(n, 1)).tolist(), "C": np.eye(1, n, n - 1).tolist()}
    found = design(plant, {"decay": 20.0}, {"rate": 2e5}, integral=True)
    assert poles(found).real.max() < -20


def test_an_unobservable_mode_is_refused():
    plant = {"A": [[1.0, 0.0], [0.0, -1.0]], "B": [[1.0], [1.0]], "C": [[0.0, 1.0]]}
    with pytest.raises(Refusal, match="unobservable: no output shows its pole 1,"):
        design(plant)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tracked": [True, True]}, "tracked: it has 2 entries"),
        ({"tracked": [False], "integral": True}, "need a reference"),
        ({"error_weight": 1e200}, "out of scale"),
        ({"integral_weight": 1.0}, "no integral to weigh"),
        ({"error_weight": {"num": [1.0, 1.0], "den": [1.0]}}, "error_weight: .* improper"),
        ({"control_weight": {"num": [1.0], "den": [1.0, 0.0]}}, "control_weight: .* not stable"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        design(LAG, **keys)


def test_a_state_that_nothing_drives_is_left_out():
    job = problem_from(plant=LAG, controller={"structure": "output-feedback"})
    form = ModalGains(Weighting(job, job.options), 3, 1, None)
    K = -np.array([[1.0, 2, 3, 4], [5, -1, 0, 0], [0, 6, -2, 0], [0, 0, 0, -3]])
    model = form.law(K).model
    assert model.order == 2
    assert model.at(1.0).item() == pytest.approx(1 + 2 * 5 / 2 + 3 * 6 * 5 / (2 * 3))
