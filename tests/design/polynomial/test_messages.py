"""What cannot be designed is said in words."""

import pytest

from fixloop import InputError, Refusal
from support.polynomial import designed, real_poles

LAG, UNSTABLE, INERTIA = ([1], [1, 1]), ([1], [1, -1]), ([1], [1, 0, 0])
DOUBLING = ([1], [1, -2], 1.0)
TWO_BY_TWO = {"A": [[1, 0], [0, -2]], "B": [[1, 0], [1, 1]], "C": [[1, 1], [0, 1]]}
AT_10_HZ = {"sampling": {"rate": 10.0}}
LIMITED = {"control_limit": 1.0}


@pytest.mark.parametrize(
    ("plant", "keys", "words"),
    [
        (INERTIA, {"poles": real_poles(1, 2)}, "improper.*List 3"),
        (([1], [1, 1, -2]), {"objective": "h2"}, "improper"),
        (([1, 0], [1, 1, -2]), {"objective": "h2"}, "zero on the stability boundary, at s = 0"),
        (([1, 1], [1, -2, 0], 1.0), {"objective": "l1"}, "zero on the stability boundary.*z = -1"),
        (([1], [1, -1], 1.0), {"objective": "l1"}, "pole on the stability boundary.*no optimum"),
        (LAG, {"objective": "l1", "region": {"decay": 0.5}, **AT_10_HZ}, "very line.*Change"),
        (LAG, {"objective": "h2", "track": "step"}, "internal model.*region.decay"),
        (UNSTABLE, {"objective": "h2", "channel": "sensitivity"}, "no optimum.*infinite"),
        (LAG, {"objective": "l1", **AT_10_HZ}, "no feedback at all"),
        (([1, -1], [1, 1, -2]), {}, "common factor, with roots at s = 1.*not stable"),
        (([1, 1], [1, 3, 2]), {"region": {"decay": 1.5}}, "s = -1.*outside the region"),
        (([1], [1, 0, 986.9604401089358]), AT_10_HZ, "common factor, with roots at z = -1"),
        (([1, 0], [1, 3, 2]), {"track": "step"}, "zero at s = 0.*internal model"),
        (UNSTABLE, {"delay_range": [0.0, 3.0]}, "must be below 1"),
        (UNSTABLE, {"poles": real_poles(1), "region": {"decay": 2.0}}, "outside the region"),
        (INERTIA, {"order": 0}, "No controller of order 0"),
        (UNSTABLE, {"poles": real_poles(1, 2), "overshoot_percent": 1.0}, "nearest has overshoot"),
        (DOUBLING, {"initial_states": {"within": [2.0]}, **LIMITED}, "The best serves 5?[0-9.]+ %"),
    ],
)
def test_refusals(plant, keys, words):
    with pytest.raises(Refusal, match=words):
        designed(plant, **keys)


@pytest.mark.parametrize(
    ("plant", "keys", "key"),
    [
        (LAG, {"objective": "deadbeat"}, "sampling"),
        (LAG, {"objective": "l1"}, "sampling"),
        ({"num": [1], "den": [1, 1], "dead_time": 0.1}, {}, "plant.dead_time"),
        (LAG, {"poles": [[1.0, 0.0]]}, "controller.poles"),
        (LAG, {"poles": [[-1.0, 1.0]]}, "controller.poles"),
        (LAG, {"reject_hz": [5.0], **AT_10_HZ}, "controller.reject_hz"),
        (LAG, {"objective": "robust"}, "controller.weight"),
        (LAG, {"weight": {"num": [1], "den": [1, -1]}}, "controller.weight"),
        (LAG, {"delay_range": [0.1, 0.2]}, "controller.delay_range"),
        (LAG, {"objective": "shape"}, "controller.objective"),
        (LAG, {"step": 2.0}, "controller.control_limit"),
        (LAG, {"control_limit": [0.0, 1.0]}, "controller.control_limit"),
        (LAG, {"objective": "fixed-order"}, "controller.order"),
        (LAG, {"order": 1, "reject_hz": [1.0]}, "controller.order"),
        (LAG, {"channel": "sensitivity", "step": 1.0}, "controller.objective"),
        (DOUBLING, {"objective": "input-limits", **LIMITED}, "controller.initial_states"),
        (DOUBLING, {"initial_states": {"within": [1, 1]}, **LIMITED}, "controller.initial_states"),
        (DOUBLING, {"initial_states": {"F": [[1]], "f": [1]}}, "controller.initial_states"),
        (
            DOUBLING,
            {"initial_states": {"F": [[1], [-1]], "f": [-1, -1]}},
            "controller.initial_states",
        ),
        (TWO_BY_TWO, {"objective": "h2"}, "controller.objective"),
        (TWO_BY_TWO, {"poles": real_poles(1, 2)}, "controller.poles"),
        (TWO_BY_TWO, {"parameter": {"D": [[1.0]]}}, "controller.parameter.D"),
        (LAG, {"parameter": {"A": [[1]], "B": [[1]], "C": [[1]]}}, "controller.parameter.A"),
    ],
)
def test_bad_input_names_its_key(plant, keys, key):
    with pytest.raises(InputError) as caught:
        designed(plant, **keys)
    assert caught.value.key == key


def test_a_stable_common_factor_is_named_and_left_alone():
    found = designed(([1, 0.1], [1, -0.9, -0.1]), objective="h2")
    assert found.facts["common_factor"] == [[pytest.approx(-0.1), 0]]
    assert found.facts["num"] == pytest.approx([2])
