"""The cells of an uncertain plant hold every sampled plant of the family."""

import json
from dataclasses import replace

import numpy as np
import pytest
from flint import arb
from scipy import optimize

from fixloop import Refusal, api
from fixloop.checker.balls import Unproved, entries, midpoints, precision
from fixloop.checker.codec import decode, encode
from fixloop.checker.uncertain import TaylorModel, cover, root_cells, value_range
from fixloop.lti.laws import Pid, StateFeedback, feedback
from fixloop.lti.numerics import corner_signs
from fixloop.lti.plant import system_matrix
from fixloop.lti.uncertain import UncertainPlant, evaluate
from fixloop.optimize import Budget
from fixloop.spec.job import Job
from fixloop.witness import certify as driver
from fixloop.witness import uncertain
from fixloop.witness.prover import prove
from fixloop.witness.uncertain import CoverRefinement
from support.specs import winding

PI = Pid(0.2, 2.0)
MOTOR = {"num": [1.0], "den": ["J", 0.001]}, {"J": [0.01, 0.02]}
LAG = {"num": ["K"], "den": ["T", 1.0], "dead_time": "L"}
FAMILIES = {
    "motor": MOTOR,
    "wide": (MOTOR[0], {"J": [0.001, 0.1]}),
    "dead time": (LAG, {"K": [0.9, 1.2], "T": [0.03, 0.04], "L": [0.0007, 0.003]}),
    "fixed dead time": (LAG, {"K": [0.9, 1.2], "T": [0.03, 0.04], "L": 0.0013}),
    "feed-through": (LAG | {"num": [0.001, "K"]}, {"K": 1.0, "T": [0.03, 0.04], "L": [0, 0.001]}),
    "resonance": (
        {"num": ["w^2"], "den": [1.0, "2*zeta*w", "w^2"]},
        {"w": [300.0, 400.0], "zeta": [0.5, 0.9]},
    ),
    "discrete": (
        {"num": ["K"], "den": [1.0, -0.9], "period": 0.001, "dead_time": "L"},
        {"K": [0.1, 0.2], "L": [0.0, 0.002]},
    ),
    "vertices": (
        {"num": [1.0], "den": [1.0, 2.0]},
        {"vertices": [{"num": [1.5]}, {"den": [1.0, 3.0]}]},
    ),
}


def problem_of(plant, uncertainty, delay=1):
    return Job.from_table(
        {
            "plant": plant,
            "uncertainty": uncertainty,
            "controller": {"structure": "pi"},
            "sampling": {"rate": 1000.0, "delay": delay},
        }
    )


def refined(problem, prove_one=lambda plant: plant, law=PI, **more):
    guide = feedback(law, problem.period)
    with precision():
        cells = root_cells(problem.family, problem.sampling, law.measures_state)
        refinement = CoverRefinement(problem.sampling, guide, prove_one, Budget(), **more)
        return refinement.refine(cells, looseness=lambda _: 0.0)


def covered(problem, trees, measures_state=False):
    family = decode(UncertainPlant, json.loads(json.dumps(encode(problem.family))))
    with precision():
        roots = root_cells(family, problem.sampling, measures_state)
        return cover(roots, json.loads(json.dumps(trees)))


def holds(enclosure, plant):
    """Whether some Δ within the radii gives this plant, by a linear program."""
    if enclosure.order != plant.order:
        return False
    spread, S = enclosure.spread, system_matrix(plant)
    slack = np.vectorize(lambda x: float(x.rad()))(entries(enclosure.S)) + 1e-11 * abs(S) + 1e-14
    atoms = [
        (r * np.outer(spread.left[:, i], spread.right[j])).ravel()
        for (i, j), r in np.ndenumerate(spread.radius)
    ]
    moves = np.column_stack([*atoms, np.diag(slack.ravel())])
    sizes, gap = abs(moves).sum(axis=1), (S - midpoints(enclosure.S)).ravel()
    cost = np.zeros(moves.shape[1])
    fit = optimize.linprog(cost, A_eq=moves / sizes[:, None], b_eq=gap / sizes, bounds=(-1, 1))
    return fit.success


def member(problem, tree, point):
    """One sampled plant of the family, with its states multiplied by the tree's scale."""
    plant = problem.family.at(point)
    s = evaluate(tree.get("scale", 1.0), problem.family.values(point), float)
    scaled = replace(plant, B=plant.B * s, Bw=plant.Bw * s, C=plant.C / s, Cz=plant.Cz / s)
    return problem.loop_plant(False, scaled)


def narrower_than(size):
    def prove_one(plant):
        spread = plant.spread
        if (abs(spread.left) @ spread.radius @ abs(spread.right))[0, 1] > size:
            raise Unproved("too wide")

    return prove_one


@pytest.mark.parametrize("name", FAMILIES)
def test_each_plant_of_the_family_is_in_a_cell(name):
    problem = problem_of(*FAMILIES[name])
    family, generator = problem.family, np.random.default_rng(0)
    trees, _ = refined(problem)
    cells = covered(problem, trees)
    for point in family.grid(2) + [family.draw(generator) for _ in range(12)]:
        plant = member(problem, trees[0], point)
        assert any(holds(cell, plant) for cell in cells), point


def test_the_state_can_be_measured():
    problem = problem_of(*FAMILIES["resonance"], delay=0)
    trees, _ = refined(problem, law=StateFeedback(np.array([[1.0, 1.0]])))
    (cell,) = covered(problem, trees, measures_state=True)
    assert all(holds(cell, plant) for plant in problem.loop_plants(measures_state=True))


def test_a_cell_is_little_wider_than_its_range():
    problem = problem_of(*MOTOR)
    (leaf,), _ = refined(problem)
    (cell,) = covered(problem, [leaf])
    for inertia in (0.0099, 0.01, 0.02, 0.0202):
        assert holds(cell, member(problem, leaf, {"J": inertia})) == (0.01 <= inertia <= 0.02)


def test_scaled_states_keep_a_lag_from_changing_the_steady_gain():
    problem = problem_of({"num": [1.0], "den": ["T", 1.0]}, {"T": [0.03, 0.04]}, delay=0)
    (leaf,), (cell,) = refined(problem)
    S, spread = midpoints(cell.S), cell.spread
    for signs in corner_signs(spread.radius > 0):
        (a, b, _), (c, *_), _ = S + spread.left @ (signs * spread.radius) @ spread.right
        assert c * b / (1 - a) == pytest.approx(1, rel=0.01), leaf


def test_cells_are_split_until_they_are_proved():
    problem = problem_of({"A": [[-1.0]], "B": [["b"]]}, {"b": [1.0, 2.0]})
    trees, results = refined(problem, narrower_than(1e-4))
    cells = covered(problem, trees)
    assert len(cells) == len(results) > 4
    for b in np.linspace(1, 2, 15):
        assert any(holds(x, problem.loop_plant(False, problem.family.at({"b": b}))) for x in cells)


def test_the_search_ends_and_names_the_place():
    problem = problem_of({"A": [[-1.0]], "B": [["b"]]}, {"b": [1.0, 2.0]})
    with pytest.raises(Unproved, match=r"for b from 1 to 1.09\d*, too wide"):
        refined(problem, narrower_than(1e-9), splits_left=3)


def test_a_build_that_runs_out_of_splits_says_so_and_tries_no_longer_words(monkeypatch):
    attempts, real = [], prove
    monkeypatch.setattr(uncertain, "_HALVINGS", 0)
    monkeypatch.setattr(driver, "prove", lambda *given: attempts.append(given) or real(*given))
    table = winding(kp=5.0, ki=1000.0, delta=0.02)
    table |= {"plant": {"num": [1.0], "den": ["L", 5.8]}, "uncertainty": {"L": [0.002, 0.2]}}
    with pytest.raises(Refusal, match=r"cannot cut the ranges finer: for L .* Narrow the ranges"):
        api.build(table)
    assert len(attempts) == 1


def test_a_forged_leaf_still_encloses_the_family():
    problem = problem_of(*MOTOR)
    (leaf,), _ = refined(problem)
    forged = leaf | {"right": (np.array(leaf["right"]) + 0.3).tolist(), "loose": []}
    (cell,) = covered(problem, [forged])
    assert all(holds(cell, member(problem, leaf, x)) for x in problem.family.grid(3))


def test_a_tree_with_a_gap_is_rejected():
    problem = problem_of(*FAMILIES["discrete"])
    trees, _ = refined(problem)
    with pytest.raises(Unproved, match="has no proof"):
        covered(problem, trees[:-1])
    with pytest.raises(Unproved, match="outside its cell"):
        covered(problem, [{"axis": 0, "at": 0.5, "parts": trees[:2]}, *trees[1:]])
    with pytest.raises(Unproved, match="has no proof"):
        covered(problem, [{"axis": 0, "at": 0.15, "parts": trees[:1]}, *trees[1:]])


def test_a_divisor_that_reaches_zero_between_samples_is_not_enclosed():
    problem = problem_of(*MOTOR)
    rows = (("-1/((J - 0.0123)^2)", 1.0, 1.0), *problem.family.entries[1:])
    with pytest.raises(Unproved, match="too near 0"):
        refined(replace(problem, family=replace(problem.family, entries=rows)))


@pytest.mark.parametrize("degree", [1, 2, 6])
def test_truncation_is_accounted_for(degree):
    x = TaylorModel({(): arb(2), (0,): arb(1)}, degree)
    model = x * x * x / (x + x.constant(arb(1)))
    for t in np.linspace(-1, 1, 9).tolist():
        value = sum(term * arb(t) ** len(key) for key, term in model.terms.items())
        assert value.contains((arb(t) + 2) ** 3 / (arb(t) + 3))


def test_the_range_of_a_multilinear_polynomial_is_exact():
    low, high = value_range({(0,): 1.0, (1,): 2.0, (0, 1): 3.0})
    assert (float(low), float(high)) == pytest.approx((-4.0, 6.0))
