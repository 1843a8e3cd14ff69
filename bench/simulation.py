"""Times a second of the example drive at 10 kHz, in fixloop's harness and in motulator.

Each side runs its own sensored field-oriented control on the same machine, with an averaged
inverter, through a step of speed and one of load. Exits with 1 unless fixloop takes less than a
second, and less than motulator.
"""

import sys
import time
from pathlib import Path

from motulator.drive import model
from motulator.drive.control import im
from motulator.drive.utils import InductionMachineInvGammaPars, InductionMachinePars

from fixloop.api import build_drive
from fixloop.build import Build
from fixloop.optimize import silent
from fixloop.spec.read import read_table
from fixloop.spec.scenarios import Move, ScenarioSection
from fixloop_hil.drive import subject
from fixloop_hil.scenarios.stimulus import stimulus
from fixloop_hil.scenarios.trial import close_loop
from fixloop_hil.targets.host import HostTarget, compile_library

SPEC = Path(__file__).parent.parent / "examples" / "induction-drive.toml"
DURATION, STEP_AT, LOAD_AT = 1.0, 0.2, 0.6  # s
SPEED, LOAD = 100.0, 14.6  # rad/s, N m


def time_fixloop(build: Build) -> tuple[float, float]:
    """CPU seconds, with traces and the record of every step's counts; and the final speed."""
    ready = subject(build)
    bench = ready.benches["motor"]
    target = HostTarget(ready.program, compile_library(ready.program, ready.sources))
    scenario = ScenarioSection(
        name="benchmark",
        duration=DURATION,
        reference={"speed": [Move(at=STEP_AT, to=SPEED)]},
        load={"torque": [Move(at=LOAD_AT, to=-LOAD)]},
    )
    start = time.process_time()
    given = stimulus(scenario, bench.panel, ready.program.period)
    trace, _ = close_loop(scenario.name, bench, given, target, silent)
    return time.process_time() - start, float(trace.signal("speed").values[-1])


def time_motulator(build: Build) -> tuple[float, float]:
    assert build.drive
    hardware = build.drive.loops.hardware
    circuit = hardware.machine.circuit
    data = InductionMachineInvGammaPars(
        n_p=circuit.pole_pairs,
        R_s=circuit.stator_resistance,
        R_R=circuit.rotor_resistance,
        L_sgm=circuit.leakage,
        L_M=circuit.magnetizing_inductance,
    )
    plant = model.Drive(
        model.VoltageSourceConverter(hardware.spec.inverter.bus_voltage),
        model.InductionMachine(InductionMachinePars.from_inv_gamma_model_pars(data)),
        model.StiffMechanicalSystem(circuit.inertia, tau_L=lambda t: LOAD * (t > LOAD_AT)),
    )
    limits = im.CurrentReferenceCfg(data, max_i_s=hardware.current_limit)
    control = im.CurrentVectorControl(data, limits, circuit.inertia, hardware.period, False)
    control.ref.w_m = lambda t: circuit.pole_pairs * SPEED * (t > STEP_AT)
    start = time.process_time()
    model.Simulation(plant, control).simulate(DURATION)
    return time.process_time() - start, float(plant.mechanics.data.w_M[-1])


def main() -> int:
    build = build_drive(read_table(SPEC))
    ours, theirs = time_fixloop(build), time_motulator(build)
    for name, (seconds, speed) in (("fixloop", ours), ("motulator", theirs)):
        print(f"{name:<10} {seconds:6.2f} CPU seconds, ending at {speed:.2f} rad/s")
    return 0 if ours[0] < min(DURATION, theirs[0]) else 1


if __name__ == "__main__":
    sys.exit(main())
