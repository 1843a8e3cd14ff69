"""`analyze` against the paper's missile and against closed forms."""

import json

import numpy as np
import pytest

from fixloop import InputError, Refusal
from fixloop.analysis.robustness import analyze, holds_affine, holds_fractional, holds_unstructured
from fixloop.lti.laws import Dynamic, Pid
from fixloop.lti.lft import Lft, lft_plant
from fixloop.lti.systems import StateSpace
from fixloop.region import LeftOf
from fixloop.spec.job import Job
from support import specs
from support.commands import fixloop
from support.specs import EXAMPLES, problem_from

ROLL = EXAMPLES / "analyze-missile-roll.toml"


def problem_of(plant, uncertainty=None, **region):
    controller = {"structure": "pi"}
    return problem_from(plant=plant, controller=controller, region=region, uncertainty=uncertainty)


@pytest.fixture(scope="module")
def roll():
    done = fixloop("analyze", str(ROLL), "--json")
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def test_the_missile_bears_the_papers_squares(roll):
    stability, damping = roll["margins"]
    for theorem in ("fractional", "affine"):
        assert 0.43 <= stability[theorem] <= 0.436
        assert 0.31 <= damping[theorem] <= 0.3205
    assert (stability["varying"], damping["varying"]) == pytest.approx((0.386, 0.183), abs=2e-3)
    assert roll["ranges"]["aero"] == pytest.approx([-roll["size"], roll["size"]])


def test_no_plant_in_the_missiles_square_loses_its_damping(roll):
    problem = Job.from_file(ROLL)
    K = np.array(specs.table(ROLL)["controller"]["D"])

    def least_damping(size):
        plants = [
            problem.family.at({name: size * x for name, x in point.items()})
            for point in problem.family.grid(15)
        ]
        poles = np.linalg.eigvals([p.A - p.B @ K @ p.C for p in plants])
        return (-poles.real / abs(poles)).min()

    assert least_damping(roll["size"]) > 0.6 > least_damping(1.02 * roll["size"])


def test_unstructured_margin_is_the_distance_to_the_edge():
    # Under u = -y the pole is at -2, and w = Δ z moves it to -2 + Δ.
    problem = problem_of({"num": [1.0], "den": [1.0, 1.0]}, decay=0.5, max_frequency=3.0)
    margins = analyze(problem, Pid(1.0, 0.0)).margins
    assert [m.unstructured for m in margins] == pytest.approx([1.5, 1.0], rel=0.01)
    assert margins[0].unstructured < 1.5 and margins[1].unstructured < 1.0


def test_a_parameter_in_a_denominator():
    # The pole is at -2/J, so it decays at 0.8 up to J = 2.5.
    problem = problem_of({"num": [1.0], "den": ["J", 1.0]}, {"J": [1.0, 2.5]}, decay=0.8)
    found = analyze(problem, Pid(1.0, 0.0))
    assert found.margins[0].affine is None
    assert 2.49 < found.ranges()["J"][1] < 2.5


def test_a_discrete_loop():
    plant = {"num": ["b"], "den": [1.0, -1.0], "period": 0.1}
    found = analyze(problem_of(plant, {"b": [1.0, 2.0]}), Dynamic(StateSpace.static(1.0, 0.1)))
    assert 1.99 < found.ranges()["b"][1] < 2.0


def test_the_fractional_form_gives_back_the_plant():
    plant = {"num": ["k", "k*w"], "den": ["m", "2*w", "w^2/(1 + k)"]}
    family = problem_of(plant, {"k": [1.0, 2.0], "m": [3.0, 5.0], "w": [10.0, 30.0]}).family
    form, owners = lft_plant(family, measures_state=False)
    delta = np.array([0.3, -0.8, 1.0])
    true = family.at({"k": 1.65, "m": 3.2, "w": 30.0})
    assert Lft(form.A, form.Bw, form.Cz, form.Dzw, owners).at(delta) == pytest.approx(true.A)
    assert Lft(form.C, form.Dyw, form.Cz, form.Dzw, owners).at(delta) == pytest.approx(true.C)


@pytest.mark.parametrize("test", [holds_unstructured, holds_fractional, holds_affine])
def test_a_solver_that_lies_is_not_believed(test, monkeypatch):
    def lie(problem, *args, **options):
        for variable in problem.variables():
            variable.value = (
                np.eye(*variable.shape) if variable.ndim == 2 else np.ones(variable.size)
            )
        problem._status = "optimal"

    one = np.ones((1, 1))
    unstable_at_one_end = Lft(-one, 2 * one, one, 0 * one, np.zeros(1, int))
    monkeypatch.setattr("cvxpy.Problem.solve", lie)
    assert not test(*LeftOf(0.0).lmi(), unstable_at_one_end)


def test_a_nominal_loop_outside_the_region_is_refused():
    with pytest.raises(Refusal, match="3 rad/s outside"):
        analyze(problem_of({"num": [1.0], "den": [1.0, 1.0]}, decay=5.0), Pid(1.0, 0.0))


def test_a_dead_time_is_explained():
    with pytest.raises(InputError, match="Padé"):
        analyze(problem_of({"num": [1.0], "den": [1.0, 1.0], "dead_time": 0.1}), Pid(1.0, 0.0))
