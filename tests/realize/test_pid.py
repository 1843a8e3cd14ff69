"""PID controllers in integers: the faults that hand-written ones are known for."""

from fractions import Fraction

import numpy as np
import pytest

from fixloop import InputError
from fixloop.lti.laws import Dynamic, Pid
from fixloop.lti.systems import StateSpace
from fixloop.realize.implementation import rounding_used
from support.realizing import LAG, UNIT_COUNTS, first, problem, running, simulate

COIL = {"num": [1.0], "den": [0.021, 5.8]}
WIDE = {"range": 1000.0, "bits": 32}, {"limit": 1000.0, "bits": 32}


def in_counts(law, **keys):
    return running(first(problem(LAG, *UNIT_COUNTS, **keys), law))


def held(controller, counts, steps):
    return [controller.step(counts)[0] for _ in range(steps)]


def test_a_proportional_gain_does_not_drift():
    controller = in_counts(Pid(0.3, 0.0))
    outputs = [controller.step([k % 2, 0])[0] for k in range(1, 2001)]
    assert outputs[-1] == 0
    assert controller.step([1000, 0]) == [300]
    assert not controller.state


@pytest.mark.parametrize("error", [500, -500, 1, -1])
def test_the_integral_has_no_dead_band(error):
    outputs = held(in_counts(Pid(0.0, 33 / 32768 * 1000)), [error, 0], 10_000)
    assert outputs[-1] == pytest.approx(error * 33 / 32768 * 9999.5, abs=0.5)


@pytest.mark.parametrize("signals", [UNIT_COUNTS, WIDE, (WIDE[0], UNIT_COUNTS[1])])
@pytest.mark.parametrize("delta", [None, 0.1])
def test_every_count_of_error_is_integrated_exactly(signals, delta):
    built = first(problem(LAG, *signals, delta=delta), Pid(0.7, 0.03))
    controller, step = running(built), built.program.step
    before = controller.state["integral"]
    held(controller, [1, 0], 100)
    gained = (controller.state["integral"] - before) * built.program.states[0].lsb
    assert gained == 100 * step.inputs[0].lsb * built.rounded.forms()["next.integral"]["in.y0_ref"]
    assert float(gained / step.inputs[0].lsb) == pytest.approx(100 * 0.03e-3, rel=4e-3)


@pytest.mark.parametrize(("error", "limit"), [(16384, 32767), (-16384, -32768)])
def test_the_output_holds_at_its_limit(error, limit):
    outputs = held(in_counts(Pid(0.5, 200.0)), [error, 0], 3000)
    assert set(outputs[20:]) == {limit}


def test_each_gain_has_its_own_scale():
    built = first(problem(LAG, *UNIT_COUNTS), Pid(20.0, 1e-5 * 1000))
    assert rounding_used(built.ideal, built.rounded) < 2e-4
    outputs = held(running(built), [1000, 0], 5000)
    assert (outputs[0], outputs[-1]) == (20_000, 20_050)


@pytest.mark.parametrize("bits", [16, 32])
@pytest.mark.parametrize(
    "law",
    [Pid(21.0, 5800.0), Dynamic(StateSpace.from_transfer_function([21.29, -20.71], [1, -1], 1e-4))],
    ids=["gains", "transfer function"],
)
def test_a_coil_recovers_from_saturation_within_10_ms(law, bits):
    task = problem(COIL, {"range": 16.0, "bits": bits}, {"limit": 24.0, "bits": bits}, rate=1e4)
    current, voltage = simulate(task, law, first(task, law), [10.0] * 1000 + [2.0] * 400)
    assert voltage[999, 0] == pytest.approx(24, abs=1e-3)
    assert abs(current[1100:] - 2).max() < 0.1


def test_feedforward_acts_inside_asymmetric_limits():
    actuator = {"limit": [-100.0, 1000.0], "lsb": 1.0, "feedforward": True}
    controller = running(first(problem(LAG, UNIT_COUNTS[0], actuator), Pid(2.0, 0.0)))
    inputs = ([10, 0, 300], [10, 0, 995], [0, 10, -95], [400, 0, -500])
    assert [controller.step(x)[0] for x in inputs] == [320, 1000, -100, 300]


@pytest.mark.parametrize("filter_time", [0.0, 0.004])
def test_the_pid_follows_its_difference_equation(filter_time):
    law = Pid(0.8, 30.0, 0.003, filter_time, 0.6)
    controller, system = in_counts(law), law.system(1e-3)
    state = np.zeros(2)
    controller.step([0, 0])  # the first sample says where the loop rests
    for counts in np.random.default_rng(0).integers(-1000, 1000, (200, 2)):
        wanted = system.C @ state + system.D @ counts
        state = system.A @ state + system.B @ counts
        assert controller.step(counts)[0] == pytest.approx(wanted.item(), abs=1.7)


def test_start_continues_from_the_present_output():
    controller = in_counts(Pid(3.0, 30.0, 0.003, 0.002, 0.6))
    controller.call("start", [9000, 4000, -1234])
    assert controller.step([9000, 4000]) == [-1234]


def test_a_long_encoder_count_costs_no_long_words():
    encoder = {"range": 4000.0, "lsb": 1.0, "bits": 32}
    built = first(problem(LAG, encoder, UNIT_COUNTS[1], delta=0.1), Pid(2.0, 50.0))
    assert built.program.states[0].high < 2**31
    assert running(built).step([2_000_000_100, 2_000_000_000]) == [pytest.approx(202.5, abs=1)]


class TestAdjustable:
    @pytest.fixture(params=[UNIT_COUNTS, WIDE])
    def built(self, request):
        return first(problem(LAG, *request.param, delta=0.2, adjustable=True), Pid(1.5, 40.0))

    @staticmethod
    def counts(built, kp, ki):
        ports = built.program.others[-1].inputs[2:]
        return [round(Fraction(gain) / x.lsb) for gain, x in zip((kp, ki), ports, strict=True)]

    def test_new_gains_act_without_a_bump(self, built):
        changed, same = running(built), running(built)
        for controller in (changed, same):
            held(controller, [5000, 2000], 10)
        assert changed.call("set_gains", [5000, 2000, *self.counts(built, 1.75, 33.0)]) == [1]
        before = changed.step([5000, 2000])[0]
        assert before == pytest.approx(same.step([5000, 2000])[0], abs=1)
        ratio = built.program.step.inputs[0].lsb / built.program.step.outputs[0].lsb
        move = (1.75 * 4000 + 33e-3 * 5000) * float(ratio)
        assert changed.step([9000, 2000])[0] - before == pytest.approx(move, rel=1e-3, abs=2)

    @pytest.mark.parametrize("gains", [(1.81, 40.0), (1.19, 40.0), (1.5, 48.2), (1.5, -40.0)])
    def test_gains_outside_the_box_change_nothing(self, built, gains):
        controller = running(built)
        held(controller, [5000, 2000], 10)
        before = controller.state
        assert controller.call("set_gains", [5000, 2000, *self.counts(built, *gains)]) == [0]
        assert controller.state == before

    @pytest.mark.parametrize(
        ("law", "delta", "key"),
        [(Pid(1.0, 1.0), None, "delta"), (Pid(1.0, 1.0, 0.1), 0.1, "adjustable")],
    )
    def test_it_needs_a_pi_and_a_box(self, law, delta, key):
        with pytest.raises(InputError, match=f"controller.{key}"):
            first(problem(LAG, *UNIT_COUNTS, delta=delta, adjustable=True), law)
