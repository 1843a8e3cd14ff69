"""The motor PI's certificate is true, and not timid."""

from itertools import product

import control
import numpy as np
import pytest

from support.specs import Rig, speed_pi

H = 1 / 2000
SAMPLES = 600


def closed_loop(kp, ki):
    plant = control.c2d(control.tf([100], [1, 0.1]), H, "zoh")
    controller = control.c2d(control.tf([kp, ki], [1, 0]), H, "tustin")
    return control.feedback(plant, controller * control.tf([1], [1, 0], H))


def box():
    design = speed_pi().result["design"]
    for p, i in product(np.linspace(0.9, 1.1, 5), repeat=2):
        yield closed_loop(design["kp"] * p, design["ki"] * i)


def test_gamma_is_within_one_percent_of_the_worst_in_the_box():
    z = np.exp(1j * np.geomspace(1e-3, np.pi, 3000))
    worst = max(np.abs(loop(z)).max() for loop in box())
    certificate = speed_pi().certificate
    assert certificate.delta == 0.1
    assert worst <= certificate.gamma <= min(1.01 * worst, 0.63)


def test_poles_keep_to_the_region():
    assert speed_pi().certificate.fast_poles == 1
    for loop in box():
        fast, *slow = sorted(np.log(loop.poles()) / H, key=lambda s: s.real)
        assert fast.real < -200
        assert all(s.real <= -20 and abs(s) <= 200 for s in slow)
        assert all(abs(s.imag) <= -s.real * np.tan(np.radians(15)) for s in slow)


def responses(rig, channel):
    """y and u after a unit pulse in the reference or the disturbance."""
    pulse = np.eye(SAMPLES, 1)
    references, w = (pulse, 0 * pulse) if channel == "speed_ref" else (0 * pulse, pulse)
    return (x[:, 0] for x in rig.run(rig.exact(), references, lambda k, _: w[k]))


def test_rounding_bound_is_within_four_times_the_provoked_error():
    rig, still = Rig(speed_pi()), np.zeros((SAMPLES, 1))
    y, _ = responses(rig, "speed_ref")  # a sensor's error enters where the reference does
    wanted, lsb, pushes = 0.499 * np.sign(y[::-1]), rig.lsb_in[1], []

    def steer(k, x):
        """The load that puts the next speed just short of where the sensor's count changes."""
        counts = (rig.C @ x).item() / lsb
        target = np.rint(counts) + wanted[min(k + 1, SAMPLES - 1)]
        pushes.append(np.array([(target - counts) * lsb / (rig.C @ rig.Bw).item()]))
        return pushes[-1]

    real, _ = rig.run(rig.rounded(), still, steer)
    ideal, _ = rig.run(rig.exact(), still, lambda k, _: pushes[k])
    provoked, bound = np.abs(real - ideal).max(), speed_pi().certificate.error_bound["speed"]
    assert provoked <= bound <= 1.3 * provoked


@pytest.mark.parametrize("channel", ["speed_ref", "disturbance"])
@pytest.mark.parametrize(("share", "saturates"), [(0.999, False), (1.03, True)])
def test_envelope_is_tight(channel, share, saturates):
    rig, size = Rig(speed_pi()), speed_pi().certificate.envelope[channel]
    _, u = responses(rig, channel)
    worst = share * size * np.sign(u[::-1, None])
    references, w = (worst, 0 * worst) if channel == "speed_ref" else (0 * worst, worst)
    _, u = rig.run(rig.rounded(), references, lambda k, _: w[k])
    assert (np.abs(u).max() >= 20 - rig.lsb_out[0]) == saturates
