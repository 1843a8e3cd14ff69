"""Planted faults in the margins: in their figures, their witnesses and their geometry."""

import cmath
import math
from dataclasses import replace

import numpy as np
import pytest

from fixloop import Refusal
from fixloop.checker import folder
from fixloop.checker.balls import Unproved, midpoints, precision
from fixloop.checker.check import check
from fixloop.checker.drive_folder import verify_drive
from fixloop.checker.folder import RESULT
from fixloop.checker.loop import PlantError
from fixloop.checker.margins import (
    GAIN,
    NOISE,
    PHASE,
    SENSITIVITY,
    channels,
    check_clear,
    check_discs,
)
from fixloop.checker.statement import Discs
from fixloop.checker.verify import LoopRequest, check_loop_answers
from fixloop.lti.plant import Plant
from fixloop.report.claims import loop_claims
from support import drives
from support.ball_loops import exactly, lag
from support.folders import as_bytes, files_of, rehashed, released, with_json
from support.margins import built, proved, with_noise
from support.statements import static


def discs(*rows):
    """Each row is a start, an end, a centre and a radius, for a loop with no uncertainty."""
    start, end, centre, radius = np.array(rows, complex).T
    none = np.zeros((len(rows), 0), np.float32)
    return Discs(start.real, end.real, centre, radius.real, none, none)


def sensitivity(k):
    """Where 1 + k L = 0."""
    return k / (k - 1)


EDGES = {
    "more gain": (GAIN, 20 * math.log10(3), sensitivity(3), 1),
    "less gain": (GAIN, 20 * math.log10(3), sensitivity(1 / 3), -1),
    "lag": (PHASE, 50.0, sensitivity(cmath.rect(1, math.radians(-50))), 1j),
    "lead": (PHASE, 50.0, sensitivity(cmath.rect(1, math.radians(50))), -1j),
    "any crossover": (PHASE, None, 0.5, 1),
    "peak": (SENSITIVITY, 2.0, 2j, 1j),
    "noise": (NOISE, 2.0, -2, -1),
}


@pytest.mark.parametrize("name", EDGES)
def test_a_disc_may_come_up_to_where_a_margin_is_lost_and_no_further(name):
    key, bound, edge, outward = EDGES[name]
    check_clear(discs((0, 1, edge - 0.1 * outward, 0.0999)), key, bound)
    with pytest.raises(Unproved, match=f"{key} is not shown at 0 "):
        check_clear(discs((0, 1, edge - 0.1 * outward, 0.1001)), key, bound)


@pytest.mark.parametrize("name", list(EDGES)[:4])
def test_a_ray_has_no_end_and_no_width(name):
    key, bound, edge, outward = EDGES[name]
    beside = edge + (100 + 1j) * outward
    check_clear(discs((0, 1, beside, 0.99)), key, bound)
    with pytest.raises(Unproved, match="is not shown"):
        check_clear(discs((0, 1, beside, 1.01)), key, bound)


def test_no_limit_is_more_than_any_angle():
    near = discs((0, 1, 0.5, 1e-6))
    check_clear(near, PHASE, 179.0)
    with pytest.raises(Unproved, match="is not shown"):
        check_clear(near, PHASE, None)


@pytest.mark.parametrize("arcs", [[(0, 0.5), (0.51, 1)], [(0.01, 1)], [(0, 0.99)], [(1, 0)]])
def test_the_arcs_leave_no_gap(arcs):
    check_clear(discs((0, 0.6, 0, 1), (0.2, 0.3, 0, 1), (0.5, 1, 0, 1)), SENSITIVITY, 2.0)
    with pytest.raises(Unproved, match="is not shown"):
        check_clear(discs(*((*arc, 0, 1) for arc in arcs)), SENSITIVITY, 2.0)


NO_BOUNDS = [(PHASE, -50.0), (PHASE, 0.0), (PHASE, 181.0), (PHASE, 410.0), (GAIN, -3.0)]
NO_BOUNDS += [(GAIN, 0.0), (GAIN, None), (SENSITIVITY, None), (NOISE, None)]


@pytest.mark.parametrize(("key", "bound"), NO_BOUNDS)
def test_a_figure_that_is_no_bound_is_refused(key, bound):
    with pytest.raises(Unproved, match=f"{key} is not an? "):
        check_clear(discs((0, 1, 1 + 1j, 0.01)), key, bound)


def test_a_disc_must_hold_the_response_on_its_arc():
    """1/(z - 1/2) runs along the circle of radius 4/3 about 2/3."""
    with precision():
        check_discs(lag(0.5), discs((0.3, 0.305, 2 / 3, 1.002 * 4 / 3)))
        for centre, radius in [(2 / 3, 0.998 * 4 / 3), (2 / 3 + 0.1j, 1.002 * 4 / 3)]:
            with pytest.raises(Unproved, match="small-gain test fails"):
                check_discs(lag(0.5), discs((0.3, 0.305, centre, radius)))
        with pytest.raises(Unproved, match="a disc is empty"):
            check_discs(lag(0.5), discs((0.3, 0.305, 2 / 3, -2)))


def test_a_plant_varies_in_full_but_for_what_only_its_own_disturbance_meets():
    """x⁺ = (0.5 + Δ₁) x + u + (1 + Δ₂) w."""
    plant = exactly(Plant.from_matrices([[0.5]], [[1.0]], period=1.0))
    left, right = np.array([[1.0, 1], [0, 0], [0, 0]]), np.array([[1.0, 0, 0], [0, 0, 1]])
    varied = replace(plant, spread=PlantError(left, right, np.diag([0.25, 0.125])))
    ((_, loop),) = channels(varied, static(x=-0.25), 0.0, [SENSITIVITY])
    assert midpoints(loop.radius).tolist() == [[0.25]]


def claiming(proof, **bounds):
    margins = {**proof.certificate.margins, **bounds}
    return replace(proof, certificate=replace(proof.certificate, margins=margins))


def with_channels(proof, change):
    witnesses = (replace(x, channels=tuple(change(x.channels))) for x in proof.margins.witnesses)
    return replace(proof, margins=replace(proof.margins, witnesses=tuple(witnesses)))


def refuses(proof, cause):
    with pytest.raises(Refusal, match=f"A margin is not proved: .*{cause}"):
        folder.verify_loop(files_of(proof))


@pytest.mark.parametrize("name", ["integrator", "unstable", "wide"])
@pytest.mark.parametrize(("key", "share"), [(SENSITIVITY, 0.999), (PHASE, 1.001), (GAIN, 1.001)])
def test_a_figure_better_than_a_member_has_is_refused(name, key, share):
    found = built(name).loop.certified.proved.worst_margins_found[key]
    refuses(claiming(built(name).proof, **{key: share * found}), key)


def test_so_is_a_noise_gain():
    proof = with_noise()
    folder.verify_loop(files_of(proof))
    refuses(claiming(proof, max_noise_gain=0.99 * proof.certificate.margins[NOISE]), NOISE)


def test_a_false_claim_of_no_limit_is_refused():
    refuses(claiming(built("integrator").proof, phase_margin_deg=None), PHASE)


def test_discs_that_are_shrunk_to_fit_a_better_figure_are_refused():
    proof = built("integrator").proof
    better = claiming(proof, max_sensitivity=0.98 * proof.certificate.margins[SENSITIVITY])
    shrunk = lambda x: replace(x, centre=0.98 * x.centre, radius=0.98 * x.radius)  # noqa: E731
    only_the_peak = {SENSITIVITY: better.certificate.margins[SENSITIVITY]}
    better = replace(better, certificate=replace(better.certificate, margins=only_the_peak))
    refuses(with_channels(better, lambda found: map(shrunk, found)), "small-gain test fails")


@pytest.mark.parametrize(("lost", "stand_in"), [(1, 0), (5, 3), (5, 4)])
def test_the_witness_of_another_actuator_or_sensor_will_not_do(lost, stand_in):
    """The channels are two sensitivities, then the noise gains, actuator by actuator."""
    change = lambda x: [x[stand_in if k == lost else k] for k in range(len(x))]  # noqa: E731
    refuses(with_channels(with_noise(), change), "")


def test_every_actuator_and_sensor_needs_a_witness():
    refuses(with_channels(with_noise(), lambda x: x[:-1]), "a sensor has no witness")
    refuses(with_channels(built("two by two").proof, lambda x: x[:1]), "a sensor has no witness")
    refuses(claiming(built("two by two").proof, max_noise_gain=1e6), "a sensor has no witness")


def test_a_claim_needs_a_witness():
    refuses(replace(built("unstable").proof, margins=None), "it has no witness")


def test_every_cell_needs_a_witness():
    proof = built("wide").proof
    shown = proof.margins
    assert len(shown.witnesses) > len(proof.witnesses)
    refuses(replace(proof, margins=replace(shown, witnesses=shown.witnesses[:-1])), "no witness")
    refuses(replace(proof, margins=replace(shown, cells=None)), "no witness")


def test_the_margins_of_a_narrower_box_will_not_do():
    proof = built("unstable").proof
    narrow = proved("unstable", delta=proof.certificate.delta / 2).proof
    refuses(claiming(replace(proof, margins=narrow.margins), **narrow.certificate.margins), "")


def test_a_margin_that_is_not_known_is_never_passed():
    with pytest.raises(Refusal, match=r"margins\.gamma, which this version does not know"):
        folder.verify_loop(files_of(claiming(built("unstable").proof, gamma=0.01)))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("unstable", lambda x: x.update(max_sensitivity=1.1)),
        ("unstable", lambda x: x.update(phase_margin_deg=None)),
        ("unstable", lambda x: x.update(max_noise_gain=1.0)),
        ("unstable", lambda x: x.pop(GAIN)),
        ("no crossover", lambda x: x.pop(PHASE)),
    ],
)
def test_result_json_states_what_was_proved(name, change):
    files = with_json(as_bytes(built(name).files), RESULT, lambda x: change(x["certificate"]))
    with pytest.raises(Refusal, match=r"result\.json.* certificate\."):
        folder.verify_loop(rehashed(files))


def test_so_does_a_drives():
    better = lambda x: x["certificate"]["speed"].update(phase_margin_deg=89.0)  # noqa: E731
    with pytest.raises(Refusal, match=r"certificate\.speed\.phase_margin_deg is not what"):
        verify_drive(rehashed(with_json(as_bytes(drives.built().files), RESULT, better)))


def answers(proof, **asked):
    request = LoopRequest(proof.statement.setting, 0.0, {}, {}, asked)
    check_loop_answers(proof, {}, request)


@pytest.mark.parametrize(
    ("key", "share"), [(SENSITIVITY, 0.999), (PHASE, 1.001), (GAIN, 1.001), (NOISE, 0.999)]
)
def test_a_build_answers_a_spec_that_asks_no_more_than_it_proves(key, share):
    proof = with_noise()
    answers(proof, **proof.certificate.margins)
    with pytest.raises(Refusal, match=f"does not prove {key}"):
        answers(proof, **{key: share * proof.certificate.margins[key]})


def test_no_limit_meets_any_phase_margin_and_no_peak():
    proof = built("no crossover").proof
    answers(proof, phase_margin_deg=179.0)
    with pytest.raises(Refusal, match="does not prove max_sensitivity"):
        answers(claiming(proof, max_sensitivity=None), max_sensitivity=100.0)


def test_a_build_of_an_earlier_version_says_nothing_of_margins_and_answers_for_none():
    (proof,) = folder.verify_loop(released(2)["speed-pi"]).proofs.values()
    check(proof)
    assert not [x for x in loop_claims(proof) if "margin" in x.name]
    with pytest.raises(Refusal, match="does not prove gain_margin_db"):
        answers(proof, gain_margin_db=1.0)
