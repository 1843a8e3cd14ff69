"""A true proof is refused as the answer to a spec that asks for something else."""

from dataclasses import replace

import pytest

from fixloop import InputError
from fixloop.checker.balls import Unproved
from fixloop.checker.check import check
from fixloop.spec.job import choices
from fixloop.spec.problem import assumptions_of
from support.folders import check_answers
from support.specs import problem_from, speed_pi, table


def asking(section, **changes):
    return problem_from(**table() | {section: table()[section] | changes})


def with_figures(**figures):
    return replace(speed_pi().proof, certificate=replace(speed_pi().certificate, **figures))


def measuring_to(accuracy):
    sensors = [x | {"accuracy": accuracy} for x in table()["signals"]["measurements"]]
    return asking("signals", measurements=sensors)


@pytest.mark.parametrize("section", ["sampling", "signals"])
def test_a_build_needs_its_hardware(section):
    with pytest.raises(InputError, match=f"{section}: a build needs"):
        assumptions_of(problem_from(**table() | {section: None}))


def test_a_build_needs_the_independent_box():
    with pytest.raises(InputError, match="independent box"):
        assumptions_of(asking("controller", delta_set="common"))


@pytest.mark.parametrize(
    ("problem", "figures", "reason"),
    [
        (lambda: asking("sampling", rate=1234.0), {}, "another sampling"),
        (lambda: asking("controller", delta=0.3), {}, "the spec asks 0.3"),
        (lambda: measuring_to(1e-9), {}, "does not measure"),
        (lambda: measuring_to(1.0), {"error_bound": {}}, "does not measure"),
    ],
)
def test_a_proof_of_less_than_the_spec_asks_is_refused(problem, figures, reason):
    """The recorded choices are made to match, as anyone who edits the folder can."""
    with pytest.raises(Unproved, match=reason):
        check_answers(with_figures(**figures), choices(problem()), problem())


def test_a_build_of_an_older_spec_is_refused():
    proof, problem = speed_pi().proof, speed_pi().problem
    check_answers(proof, choices(problem), problem)
    with pytest.raises(Unproved, match="changed since the build, in its name"):
        check_answers(proof, choices(problem) | {"name": "other"}, problem)


def test_an_envelope_for_a_signal_that_the_loop_lacks_is_refused():
    with pytest.raises(Unproved, match=r"Envelope .* other signals"):
        check(with_figures(envelope={**speed_pi().certificate.envelope, "load": 1e6}))
