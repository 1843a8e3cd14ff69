"""Designs to [requirements], judged by python-control on the controller that the C computes."""

import math
import re

import control
import numpy as np
import pytest
from pytest import approx
from scipy import optimize, signal

from fixloop import InputError, Refusal, api
from fixloop.design.multiobjective import search
from fixloop.design.multiobjective.weight import choose_weight
from fixloop.lti.laws import Pid
from support.specs import signals

COIL = {"num": [1.0], "den": [0.002, 0.5]}
PROCESS = {"num": [2.0], "den": [10.0, 1.0], "dead_time": 1.0}
SERVO = {"A": [[0.0, 1.0], [0.0, -5.0]], "B": [[0.0], [80.0]], "C": [[1.0, 0.0]]}
CART = {
    "A": [[0, 1.0, 0, 0], [0, 0, -1.962, 0], [0, 0, 0, 1.0], [0, 0, 23.544, 0]],
    "B": [[0.0], [1.0], [0.0], [-2.0]],
    "C": [[1.0, 0, 0, 0], [0, 0, 1.0, 0]],
}


def spec(plant, rate, controller, sensors=1, **sections):
    table = {"plant": plant, "controller": controller, "sampling": {"rate": rate}}
    return table | {"signals": signals(sensors, 1, 10.0, 30.0)} | sections


def margins(build):
    """The peak sensitivity, the phase and gain margins and the crossover in Hz, off a fine grid."""
    loop = build.open_loop.to_control()
    w = np.geomspace(1e-5, 0.9999, 4000) * math.pi / loop.dt
    L = loop(np.exp(1j * w * loop.dt))
    gains, phases, _, _, crossovers, _ = control.stability_margins(
        (abs(L), np.degrees(np.unwrap(np.angle(L))), w), returnall=True
    )
    least_gain = min(abs(20 * np.log10(gains)), default=math.inf)
    return max(1 / abs(1 + L)), min(abs(phases)), least_gain, max(crossovers) / math.tau


def step(build, source, seconds):
    loop = build.closed_loop.to_control()[0, source]
    return control.step_response(loop, np.arange(round(seconds / loop.dt)) * loop.dt)


def overshoot_and_settling(build, seconds):
    times, y = step(build, 0, seconds)
    return 100 * (y.max() - 1), times[np.flatnonzero(abs(y - 1) > 0.02)[-1] + 1]


def test_the_default_pi_has_the_least_iae_that_a_plain_search_finds():
    """The sampled plant is b z⁻⁵/(1 - a z⁻¹) in closed form. The search is Nelder-Mead."""
    h, a = 1 / 3, math.exp(-1 / 30)
    num, den = np.r_[np.zeros(5), 2 * (1 - a)], np.array([1, -a])
    back = np.exp(-1j * np.geomspace(1e-3, math.pi, 600))

    def figures(gains):
        kp, ki = gains
        open_loop = np.convolve(den, [1, -1])
        closed = np.pad(open_loop, (0, 4)) + np.convolve(num, [kp + ki * h / 2, ki * h / 2 - kp])
        peak = abs(np.polyval(open_loop[::-1], back) / np.polyval(closed[::-1], back)).max()
        return h * abs(signal.lfilter(num, closed, np.eye(1, 600)[0])).sum(), peak

    def cost(gains):
        iae, peak = figures(gains)
        return iae * (1 + 100 * max(peak - 1.6, 0))

    best = optimize.minimize(cost, [1.0, 0.1], method="Nelder-Mead").fun
    build = api.build(spec(PROCESS, 3.0, {"structure": "pi"}))
    iae, peak = figures([build.result["design"][key] for key in ("kp", "ki")])
    assert 0.999 * best < iae < 1.03 * best
    assert peak <= build.result["certificate"]["max_sensitivity"] <= 1.6
    assert build.result["design"]["iae"] == approx(iae, rel=2e-3)
    assert overshoot_and_settling(build, 100)[0] < 5


def test_a_region_or_an_objective_keeps_the_norm():
    def objective(controller, **sections):
        found = api.design(spec(COIL, 1e4, {"structure": "pi"} | controller, **sections))
        return found.result["design"].get("objective")

    assert objective({}) == objective({}, region={"decay": 200.0}, requirements={}) == "iae"
    assert objective({"objective": "hinf"}) is objective({}, region={"decay": 200.0}) is None


STRUCTURES = {
    "pid": ({"structure": "pid"}, 1),
    "states": ({"structure": "state-feedback", "integral": True}, 2),
    "states, no integral": ({"structure": "state-feedback"}, 2),
    "observer": ({"structure": "state-feedback", "integral": True, "observer": True}, 1),
    "output feedback": ({"structure": "output-feedback", "integral": True}, 1),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_each_structure_meets_every_key(name):
    controller, sensors = STRUCTURES[name]
    asked = {"max_sensitivity": 1.5, "phase_margin_deg": 52.0, "gain_margin_db": 11.0}
    asked |= {"crossover_hz": 6.0, "max_noise_gain": 200.0, "overshoot_percent": 2.0}
    asked |= {"settling_time": 0.4, "load": {"step": -2.0, "max_error": 0.25}}
    build = api.build(spec(SERVO, 500.0, controller | {"delta": 0.01}, sensors, requirements=asked))
    peak, phase, gain, crossover = margins(build)
    proved = build.result["certificate"]
    assert peak <= proved["max_sensitivity"] <= 1.5 and proved["max_noise_gain"] <= 200
    assert phase >= proved["phase_margin_deg"] >= 52 and gain >= proved["gain_margin_db"] >= 11
    overshoot, settling = overshoot_and_settling(build, 3)
    assert crossover >= 6 and overshoot <= 2 and settling <= 0.4
    assert 2 * abs(step(build, 1, 3)[1]).max() <= 0.25


def test_requirements_hold_beside_a_region_on_an_uncertain_plant():
    plant = {"num": [1.0], "den": ["l", 0.5]}
    sections = {"uncertainty": {"l": [0.0015, 0.0025]}, "region": {"decay": 400.0, "damping": 0.7}}
    table = spec(plant, 1e4, {"structure": "pi", "delta": 0.05}, **sections)
    gains = api.build(table, requirements={"phase_margin_deg": 55.0}).result["design"]
    for inductance, factor in [(0.0015, 1.05), (0.0025, 0.95)]:
        given = {"structure": "given", "kp": gains["kp"] * factor, "ki": gains["ki"] * 1.05}
        corner = api.design(spec({"num": [1.0], "den": [inductance, 0.5]}, 1e4, given))
        assert margins(corner)[1] >= 55
        assert max(x.real for x in corner.loop.poles) <= -400


def test_no_overshoot_at_all_can_be_asked():
    build = api.build(
        spec(PROCESS, 3.0, {"structure": "pi"}, requirements={"overshoot_percent": 0})
    )
    overshoot, settling = overshoot_and_settling(build, 200)
    assert overshoot < 1e-7 and settling < 30


def test_a_given_weight_is_kept_and_the_gains_give_way():
    def design(**weight):
        table = spec(COIL, 1e4, {"structure": "pi", **weight})
        return api.design(table, requirements={"overshoot_percent": 3.0})

    given, free = design(setpoint_weight=1.0), design()
    assert given.controller.law.setpoint_weight == 1 > free.controller.law.setpoint_weight
    assert given.controller.law.ki < free.controller.law.ki / 2
    assert overshoot_and_settling(given, 0.1)[0] <= 3


def test_a_placed_pi_gets_the_weight_that_its_overshoot_needs():
    table = spec(COIL, 1e4, {"structure": "pi", "poles": [[-1500.0, 0.0]] * 2})
    plain, weighted = api.design(table), api.design(table, requirements={"overshoot_percent": 1.0})
    assert weighted.controller.law.kp == plain.controller.law.kp
    assert overshoot_and_settling(weighted, 0.1)[0] <= 1 < 8 < overshoot_and_settling(plain, 0.1)[0]


def test_a_pid_gets_a_bound_on_its_noise_and_says_so():
    build = api.build(spec(SERVO, 2000.0, {"structure": "pid"}))
    bound = build.controller.assumed.max_noise_gain
    assert bound == 300  # at which 1 % of the range of 10 moves the actuator by 30
    assert 0.9 * bound < build.result["certificate"]["max_noise_gain"] <= bound


def test_a_default_that_cannot_be_met_is_eased_and_a_stated_bound_is_not():
    table = spec({"num": [1.0], "den": [1.0, -1.0], "dead_time": 0.3}, 20.0, {"structure": "pi"})
    build = api.build(table)
    eased = float(re.search(r"eased a peak sensitivity of 1.6 to ([\d.]*\d)", build.warnings[0])[1])
    assert 1.6 < margins(build)[0] <= eased < 3
    with pytest.raises(Refusal, match=r"peak sensitivity of 1\.6\."):
        api.design(table, requirements={"max_sensitivity": 1.6})


def test_a_default_that_is_not_proved_refuses_nothing(monkeypatch):
    """The planted fault is a search that forgets the box."""
    monkeypatch.setattr(search.RequirementSearch, "backoffs", lambda _: [search.Backoff(0.0, 1e-3)])
    table = spec(COIL, 1e4, {"structure": "pi", "delta": 0.1})
    build = api.build(table)
    assert "could not be proved" in build.warnings[0]
    assert build.result["certificate"]["max_sensitivity"] > 1.6
    with pytest.raises(Refusal, match="At its worst over the box"):
        api.build(table, requirements={"max_sensitivity": 1.6})


def test_each_offer_of_a_refusal_builds():
    asked = {"phase_margin_deg": 60.0, "crossover_hz": 700.0}
    table = spec(COIL, 1e4, {"structure": "pi", "delta": 0.02}, requirements=asked)
    with pytest.raises(Refusal, match="60° together with a crossover of 700 Hz") as refusal:
        api.build(table)
    words = str(refusal.value)
    offers = dict(re.findall(r"\((\w+) = ([\d.]+)\)", words))
    assert offers.keys() == asked.keys() and 'structure = "pid"' in words
    changes = [{"requirements": asked | {key: float(x)}} for key, x in offers.items()]
    changes.append({"sampling": {"rate": float(re.search(r"from (\d+) Hz", words)[1])}})
    builds = [api.build(table | change) for change in changes]
    # The offers are near the limit: a delay of 150 µs leaves 90° + atan(R/ωL) - ω 150 µs at most.
    assert 52 < float(offers["phase_margin_deg"]) < 55.5
    assert any("integral action is weak" in x for x in builds[1].warnings)


@pytest.mark.parametrize(
    ("key", "limit"),
    [
        ("max_sensitivity", 1.2),
        ("phase_margin_deg", 70.0),
        ("gain_margin_db", 20.0),
        ("crossover_hz", 500.0),
        ("max_noise_gain", 4.0),
        ("overshoot_percent", 5.0),
        ("settling_time", 0.001),
        ("load", {"step": 3.0, "max_error": 0.3}),
    ],
)
def test_a_given_controller_is_refused_for_the_key_that_it_misses(key, limit):
    table = spec(COIL, 1e4, {"structure": "given", "kp": 4.0, "ki": 3000.0})
    for command in (api.design, api.build):
        with pytest.raises(Refusal, match=rf"^The nominal loop has [^\n]*requirements\.{key} asks"):
            command(table, requirements={key: limit})


def test_a_step_requirement_needs_a_reference():
    table = spec(SERVO, 500.0, {"structure": "given", "K": [[5.0, 0.4]]}, 2)
    with pytest.raises(InputError, match="this controller has none"):
        api.build(table, requirements={"overshoot_percent": 5.0})


def test_the_iae_needs_an_integrator():
    with pytest.raises(InputError, match=r"controller\.integral = true"):
        api.design(spec(SERVO, 500.0, {"structure": "state-feedback", "objective": "iae"}, 2))


def test_an_open_observer_gets_margins_and_a_given_one_is_kept():
    def build(observer):
        lq = {"structure": "state-feedback", "objective": "lq", "observer": observer}
        return api.design(spec(CART, 200.0, lq, 2))

    tuned, given = build(True), build({"process_noise": 1.0})
    assert tuned.result["design"]["K"] == given.result["design"]["K"]
    peak, phase, gain, _ = margins(tuned)
    assert peak <= 2 and phase >= 45 and gain >= 6
    assert margins(given)[1] < 30


def test_a_continuous_loop_is_as_fast_as_is_asked():
    asked = {"crossover_hz": 5000.0, "overshoot_percent": 2.0}
    found = api.design(plant=COIL, controller={"structure": "pi"}, requirements=asked)
    assert control.margin(found.open_loop.to_control())[3] >= math.tau * 5000


def test_a_settling_time_of_whole_samples_is_met_with_a_narrow_choice_of_weights():
    plant = {"num": [1.0], "den": [1.5e-6, 1e-3, 2e-4]}
    asked = {"max_sensitivity": 1.32, "overshoot_percent": 2.0, "settling_time": 0.013}
    build = api.build(spec(plant, 2000.0, {"structure": "pi"}, requirements=asked))
    overshoot, settling = overshoot_and_settling(build, 1.0)
    assert overshoot <= 2 and settling == approx(0.013)


FILTER = {"num": [5e7], "den": [1.0, 1100.0, 5.01e7]}  # an inverter's LC filter


def test_a_weight_does_not_send_the_output_the_wrong_way():
    """kp < 0 < ki damps the resonance. The full weight would settle as soon."""
    gains = {"kp": -0.3, "ki": 69.0, "kd": 1e-4, "filter_time": 6e-6}

    def given(weight):
        return api.design(
            spec(FILTER, 2e4, {"structure": "given", "setpoint_weight": weight, **gains})
        )

    full = given(1.0)
    weight = choose_weight(full.problem, lambda b: Pid(**gains, setpoint_weight=b), np.eye(1))
    assert step(full, 0, 0.05)[1].min() < -0.3 < -0.2 <= step(given(weight), 0, 0.05)[1].min()


def test_a_stable_plant_gets_a_stable_controller_that_rolls_off():
    controller = {"structure": "output-feedback", "integral": True}
    found = api.design(spec(FILTER, 2e4, controller, requirements={"phase_margin_deg": 45.0}))
    assert abs(found.controller.to_control().poles()).max() <= 1 + 1e-9
    L = found.open_loop.to_control()(-1)
    assert abs(L / (1 + L)) <= 0.5


def test_an_unstable_controller_of_a_stable_plant_is_warned_of():
    def warnings(pole):
        given = {"structure": "given", "num": [4.0, 3000.0], "den": [1.0, -pole]}
        return " ".join(api.build(spec(COIL, 1e4, given)).warnings)

    assert "unstable by itself, with a pole at s = 20" in warnings(20.0)
    assert "unstable" not in warnings(0.0)


@pytest.mark.parametrize(
    "asked",
    [{"load": {"step": 1e308, "max_error": 1.0}}, {"load": {"step": 0.0, "max_error": 1.0}}],
)
def test_a_load_out_of_scale_is_named(asked):
    with pytest.raises(InputError, match=r"requirements\.load\.step: a size of .* is out of scale"):
        api.design(spec(COIL, 1e4, {"structure": "pi"}, requirements=asked))
