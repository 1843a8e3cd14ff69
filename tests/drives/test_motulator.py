"""The machine model and the drive's C, against an independent simulator."""

import cmath
import math

import numpy as np
import pytest
from motulator.drive import model
from motulator.drive.utils import InductionMachinePars

from fixloop.spec.scenarios import Move, ScenarioSection
from fixloop_hil.drive import subject
from fixloop_hil.drive.sensors import Sensors
from fixloop_hil.motor.inverter import bridge_voltage, modulate
from fixloop_hil.motor.model import InductionMotor
from fixloop_hil.scenarios.stimulus import stimulus
from support.drives import FIRST, SECOND, built, host, loops_of, table
from support.tools import needs

# Γ circuits worked out from each source's own data, not from fixloop's conversion.
_A, _B = 0.245 / 0.224, 0.14962 / 0.14375
GAMMA = {
    FIRST: {"R_s": 3.7, "R_r": 2.1 * _A**2, "L_ell": 0.021 * _A, "L_s": 0.245},
    SECOND: {"R_s": 2.9338, "R_r": 1.355 * _B**2, "L_ell": 0.00587 * (_B + _B**2), "L_s": 0.14962},
}


class Controller:
    """Calls `duties(sample, plant)` for motulator, and notes current and speed at each sample."""

    def __init__(self, period, duties):
        self.period, self.duties, self.seen = period, duties, []

    def __call__(self, plant):
        self.seen.append((plant.machine.i_ss, plant.mechanics.meas_speed()))
        return self.period, self.duties(len(self.seen) - 1, plant)

    def post_process(self):
        pass


def in_motulator(name, period, samples, duties, load, friction=0.0):
    """It delays the duty ratios by one sample."""
    spec = table(name)
    plant = model.Drive(
        model.VoltageSourceConverter(spec["inverter"]["bus_voltage"]),
        model.InductionMachine(InductionMachinePars(n_p=2, **GAMMA[name])),
        model.StiffMechanicalSystem(spec["motor"]["inertia"], friction, load),
    )
    controller = Controller(period, duties)
    model.Simulation(plant, controller).simulate((samples - 0.5) * period)
    currents, speeds = zip(*controller.seen, strict=True)
    return np.array(currents), np.array(speeds)


@pytest.mark.parametrize("name", [FIRST, SECOND])
def test_a_start_on_the_line_agrees_to_a_tenth_of_a_percent(name):
    period, samples, spec = 2.5e-4, 1000, table(name, motor={"friction": 0.002})
    bus, hertz = spec["inverter"]["bus_voltage"], spec["motor"]["rated_frequency"]

    def duties(sample, plant=None):
        return modulate(cmath.rect(300, math.tau * hertz * sample * period), bus)

    motor, ours = InductionMotor(loops_of(spec).hardware.machine.circuit), []
    for sample in range(samples):
        ours.append((motor.current, motor.speed))
        voltage = bridge_voltage(duties(sample - 1), bus, motor.current, 0) if sample else 0j
        motor.advance(voltage, 2.0, period)
    theirs = in_motulator(name, period, samples, duties, lambda t: 2 + 0 * t, friction=0.002)
    for found, wanted in zip(np.array(ours).T, theirs, strict=True):
        assert abs(found - wanted).max() <= 1e-3 * abs(wanted[-1])
    assert theirs[1][-1] > 0.9 * math.pi * hertz


@needs("cc")
def test_the_c_drives_motulators_machine_as_it_drives_ours():
    ready = subject(built())
    bench, target = ready.benches["motor"], host(ready)
    run = ScenarioSection(
        name="start, reverse, load",
        duration=0.6,
        reference={"speed": [Move(at=0.08, to=-40.0), Move(at=0.15, to=100.0)]},
        load={"torque": [Move(at=0.35, to=-14.6)]},
    )
    given, sensors, angles = stimulus(run, bench.panel, 1e-4), Sensors(bench.loops), [0.0]

    def duties(sample, plant):
        angles[0] += math.remainder(plant.mechanics.meas_position() - angles[0], math.tau)
        a, b, _ = plant.machine.meas_currents()
        counts = sensors.counts(given.references["speed"][sample], a, b, 540.0, angles[0])
        return [x / 4200 for x in target.step(counts)[:3]]

    currents, speeds = in_motulator(
        FIRST, 1e-4, given.samples, duties, lambda t: 14.6 * (t >= 0.35)
    )
    assert speeds.min() < -40 and speeds[-1] == pytest.approx(100, abs=0.1)
    assert abs(currents).max() < 1.05 * built().result["settings"]["current_limit"]
    ours = bench.simulate(given, host(ready).step)["speed"]
    assert abs(speeds - ours).max() <= 1e-3 * built().result["settings"]["rated_speed"]
