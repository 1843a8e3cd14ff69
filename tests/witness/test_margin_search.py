"""The margins that a build proves are true, are tight, and reach the targets that can be met."""

import math
from dataclasses import replace

import control
import pytest

from fixloop import api
from fixloop.checker.check import check
from fixloop.checker.margins import GAIN, MARGINS, NOISE, PHASE, SENSITIVITY, reaches
from fixloop.lti.laws import Pid, feedback
from fixloop.report.claims import loop_claims
from fixloop.witness import discs, margins, prover
from fixloop.witness.prover import MarginShort
from support.drives import built as built_drive
from support.margins import SPECS, built, figures, given, measured, proved, with_noise


def assert_tight(bounds, worst):
    assert worst[SENSITIVITY] <= bounds[SENSITIVITY] <= 1.02 * worst[SENSITIVITY]
    assert worst[PHASE] - 1.5 <= bounds[PHASE] <= worst[PHASE]
    assert worst[GAIN] - 0.3 <= bounds[GAIN] <= worst[GAIN]


def test_an_integrator_with_no_delay_is_limited_at_the_nyquist_frequency():
    k = 1.2 * 1.3  # L = k/(z - 1)
    phase, gain = 90 - math.degrees(math.asin(k / 2)), 20 * math.log10(2 / k)
    worst = {SENSITIVITY: 2 / (2 - k), PHASE: phase, GAIN: gain}
    assert_tight(built("integrator").certificate.margins, worst)
    assert built("integrator").loop.certified.proved.worst_margins_found == pytest.approx(
        worst, 1e-4
    )


def test_an_unstable_plant_is_limited_downward_at_zero_frequency():
    k = 0.7 * 0.95  # L = k/(z - 1.5), so |z - 1.5| = k at the crossover
    phase = math.degrees(math.acos((1.5**2 + k**2 - 1) / (3 * k)))
    worst = {SENSITIVITY: 0.5 / (k - 0.5), PHASE: phase, GAIN: 20 * math.log10(k / 0.5)}
    assert_tight(built("unstable").certificate.margins, worst)


def test_a_loop_gain_that_stays_below_one_has_no_limit_on_its_phase(tmp_path):
    build = built("no crossover")
    assert build.result["certificate"][PHASE] is None
    assert build.certificate.margins[GAIN] == pytest.approx(20 * math.log10(1.5 / 0.42), abs=0.3)
    assert any("the loop gain never crosses 1" in x.statement for x in build.proved_claims)
    build.write(tmp_path)
    api.verify(tmp_path)


def test_a_crossover_with_a_lead_counts():
    """L = 3 s²/(s³ + s² + s + 0.2) rises through 1 with a lead, and has more margin as it falls."""
    plant = {"num": [1.0, 0.0, 0.0], "den": [1.0, 1.0, 1.0, 0.2]}
    build = api.build(given(plant, {"num": [3.0], "den": [1.0]}, rate=50.0, delay=1))
    L = control.tf(plant["num"], plant["den"]) * 3
    _, phases, *_ = control.stability_margins(L, returnall=True)
    assert -phases.min() < phases.max() - 10
    assert_tight(build.certificate.margins, measured(build))


@pytest.mark.parametrize("name", ["dead time", "wide", "two by two"])
def test_they_agree_with_python_control(name):
    assert_tight(built(name).certificate.margins, measured(built(name)))


def test_the_noise_gain_is_that_of_the_worst_pair_and_is_proved_only_if_asked():
    worst = measured(built("two by two"))[NOISE]
    assert worst <= with_noise().certificate.margins[NOISE] <= 1.02 * worst
    assert NOISE not in built("two by two").certificate.margins


@pytest.mark.parametrize("name", ["two by two", "wide"])
def test_a_target_just_beyond_the_worst_is_proved_as_it_is(name):
    worst = proved(name, max_noise_gain=1e6).worst_margins_found
    room = {SENSITIVITY: 1.002, PHASE: 0.997, GAIN: 0.997, NOISE: 1.002}
    targets = {key: worst[key] * share for key, share in room.items()}
    assert proved(name, **targets).proof.certificate.margins == targets


@pytest.mark.parametrize(("key", "share"), [(SENSITIVITY, 0.999), (PHASE, 1.001), (GAIN, 1.001)])
def test_a_target_that_a_corner_misses_is_refused_before_any_proof(key, share, monkeypatch):
    found = built("wide").loop.certified.proved.worst_margins_found[key]
    monkeypatch.setattr(prover.RegionSearch, "witness", lambda *_: pytest.fail("it was too late"))
    with pytest.raises(MarginShort) as short:
        proved("wide", **{key: share * found})
    assert (short.value.key, short.value.found, short.value.proved) == (key, found, None)


def test_a_target_that_holds_but_is_not_proved_is_refused_with_the_best_bound():
    found = built("integrator").loop.certified.proved.worst_margins_found[SENSITIVITY]
    with pytest.raises(MarginShort) as short:
        proved("integrator", max_sensitivity=found * (1 + 1e-12))
    assert found < short.value.proved < 1.02 * found


def left_out(proof):
    return {x.name: x.statement for x in loop_claims(proof) if x.mark == "not proved"}


def test_margins_beyond_the_limit_of_work_are_left_out_unless_they_are_required(monkeypatch):
    built("unstable")
    monkeypatch.setattr(margins, "_EXTRA_WORK", 5)
    build = api.build(SPECS["unstable"])
    assert not build.result["certificate"].keys() & set(MARGINS)
    assert "limit of work" in left_out(build.proof)["Gain margin"]
    assert "Not proved" in build.sources[f"src/{build.spec.name}.h"]
    assert reaches(proved("unstable", gain_margin_db=1.0).proof.certificate.margins, GAIN, 1.0)


def test_a_witness_that_the_checker_rejects_costs_only_the_margins(monkeypatch):
    built("unstable")
    honest = discs.DiscSearch.discs

    def shifted(search, most):
        found = honest(search, most)
        return replace(found, centre=found.centre + 5)

    monkeypatch.setattr(discs.DiscSearch, "discs", shifted)
    proof = proved("unstable").proof
    check(proof)
    assert proof.certificate.margins == {} and "ball" in left_out(proof)["Peak sensitivity"]
    with pytest.raises(MarginShort):
        proved("unstable", gain_margin_db=1.0)


def test_a_drive_states_the_margins_of_its_own_gains():
    drive = built_drive()
    for name, loop in drive.loops.items():
        stated, gains = drive.result["certificate"][name], drive.result["implemented"][name]
        law = feedback(Pid(gains["kp"], gains["ki"]), loop.problem.period)
        own = figures(loop.problem.loop_plant(False), law)
        assert 0.8 * stated[SENSITIVITY] < own[0] <= stated[SENSITIVITY]
        assert own[1] >= stated[PHASE] and own[2] >= stated[GAIN]
