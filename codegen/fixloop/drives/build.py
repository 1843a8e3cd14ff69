"""From a drive's spec to its step, tied to the proofs of its two loops.

The current loop and the speed loop each go through the ordinary pipeline as a stand-alone PI. The
drive's step is then generated with their gains, and the checker shows that it cannot overflow and
that the gains in it lie in the certified boxes. `fixloop.build` makes a `Build` of the outcome.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar, cast

from fixloop import InputError, Refusal
from fixloop.backends.c.render import render
from fixloop.checker import drive_claims
from fixloop.checker.codec import encode
from fixloop.checker.drive_claims import LOOP_FOLDER, LOOP_NAMES, DriveStatement, certified_law
from fixloop.checker.reader.program import read_back
from fixloop.checker.statement import Proof
from fixloop.design.controller import Controller
from fixloop.drives.loops import DriveLoops, data_warnings, loop_data_warnings
from fixloop.drives.step import drive_program, slices
from fixloop.drives.transforms import SINE_ERROR
from fixloop.ir import Program
from fixloop.lti.laws import Pid
from fixloop.optimize import Budget
from fixloop.spec.drive import DriveSpec
from fixloop.spec.job import Job

_HINTS = {
    "current": "In a drive, change current_loop.region, current_loop.delta or sampling.rate.",
    "speed": "In a drive, change speed_loop.region or speed_loop.delta, lower speed_loop.divider "
    "or speed_loop.filter_time, or make the current loop faster.",
}


class _HasController(Protocol):
    @property
    def controller(self) -> Controller: ...


_Files = Mapping[str, str]
_Solved = TypeVar("_Solved", bound=_HasController)


def solve_loops(
    spec: DriveSpec, solve: Callable[[Job], _Solved], budget: Budget
) -> tuple[DriveLoops, dict[str, _Solved]]:
    """The first choices that work, and what `solve` made of each loop, by its name.

    The current loop comes first, since its lag is a part of the speed loop's plant.
    """
    loops, solved, inner = DriveLoops.of(spec), {}, None
    for name in LOOP_NAMES:
        for choice in loops.relaxations(name):
            try:
                table = choice.speed_spec(inner) if inner else choice.current_spec()
                solved[name] = solve(replace(Job.from_table(table), budget=budget))
                break
            except Refusal as refusal:
                reason = str(refusal)
            except InputError as error:
                cause = f"{error.key}: {error.cause}"
                raise InputError(f"{name}_loop", cause, _HINTS[name]) from None
        else:
            raise Refusal(f"The {name} loop: {reason}\n{_HINTS[name]}")
        loops = choice
        inner = cast(Pid, solved[name].controller.law)
    return loops, solved


@dataclass(frozen=True, eq=False)
class Drive:
    """What a drive's build has beside its loops: the machine, and the step that holds both PIs."""

    loops: DriveLoops
    proofs: Mapping[str, Proof]  # by the name of the loop
    statement: DriveStatement
    proved: Mapping[str, Any]  # the parts of result.json that the checker vouches for
    loop_files: _Files  # of the stand-alone PIs' builds, by path in the drive's folder

    @staticmethod
    def of(loops: DriveLoops, proofs: Mapping[str, Proof], files: Mapping[str, _Files]) -> "Drive":
        """Raises Refusal unless the C cannot overflow, and its gains lie in the proofs' boxes.

        `proofs` and `files` are those of each loop's stand-alone build, by the loop's name.
        """
        program = drive_program(loops, *(certified_law(proofs[x]) for x in LOOP_NAMES))
        statement = DriveStatement(program, slices(program))
        read = replace(statement, program=read_back(program, render(program, [])))
        proved = drive_claims.check_step(read, proofs, loops.hardware.spec.inverter.pwm_period)
        nested = {LOOP_FOLDER.format(x) + path: files[x][path] for x in files for path in files[x]}
        return Drive(loops, proofs, statement, proved, nested)

    @property
    def program(self) -> Program:
        """The whole step."""
        return self.statement.program

    def law(self, name: str) -> Pid:
        """A loop's PI, with the gains that the C has."""
        return Pid(**self.proved["implemented"][name])

    @property
    def data_warnings(self) -> list[str]:
        """Where the motor's data is possible, but unlike that of real machines."""
        machine = self.loops.hardware.machine
        return data_warnings(machine) + loop_data_warnings(self.loops, self.law("speed"))

    @property
    def settings(self) -> dict[str, float]:
        """What was given or chosen, in SI units. Six digits are the same on every machine."""
        hardware = self.loops.hardware
        figures = vars(hardware.machine.circuit) | {
            "flux_current": hardware.machine.flux_current,
            "rated_speed": hardware.machine.rated_speed,
            "rated_torque": hardware.machine.rated_torque,
            "current_limit": hardware.current_limit,
            "torque_limit": hardware.torque_limit,
            "top_speed": hardware.top_speed(),
            "trip_current": hardware.trip_current,
            "under_voltage": hardware.under_voltage,
            "over_voltage": hardware.over_voltage,
            "modulation_limit": hardware.reach,
            "magnetizing_time": hardware.magnetizing_time,
            "current_lag": self.loops.current_lag(certified_law(self.proofs["current"])),
            "speed_filter_time": self.loops.filter.time,
            "sine_error": SINE_ERROR,
            "speed_divider": self.loops.divider,
        }
        return {key: x if isinstance(x, int) else float(f"{x:.6g}") for key, x in figures.items()}

    @property
    def running_counts(self) -> dict[str, int]:
        """Inputs and states at which nothing trips and the speed loop runs, for the self-test."""
        hardware = self.loops.hardware
        zero = hardware.spec.sensors.zero
        bus = round(hardware.spec.inverter.bus_voltage / hardware.adc_bus_lsb)
        sensed = {"in.current_a": zero, "in.current_b": zero, "in.bus": bus}
        return sensed | {"state.fault": 0, "state.magnetized": 1}

    def to_json(self) -> dict[str, Any]:
        """What proof.json holds. The loops' proofs are in their own folders."""
        spec = self.loops.hardware.spec
        table = spec.model_dump(exclude={"scenario", "campaign"}, exclude_none=True)
        return {"kind": drive_claims.KIND, "spec": table, "statement": encode(self.statement)}
