"""A generated drive, and the files of its build.

The report of a whole drive.

From a drive's spec to its certified C.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from fixloop import InputError, Refusal
from fixloop.backends.c.library import library_files
from fixloop.backends.c.render import render
from fixloop.build import build_loop, design_loop
from fixloop.checker import folder
from fixloop.checker.codec import encode
from fixloop.checker.drive_claims import (
    KIND,
    LOOP_FOLDER,
    LOOP_NAMES,
    DriveStatement,
    certified_law,
    proved_result,
)
from fixloop.checker.reader.program import read_back
from fixloop.checker.record import FORMAT
from fixloop.checker.statement import Proof
from fixloop.drives.loops import DriveLoops, data_warnings, loop_data_warnings
from fixloop.drives.machine import Hardware
from fixloop.drives.step import drive_program, slices
from fixloop.drives.transforms import SINE_ERROR
from fixloop.files import output
from fixloop.ir import Program
from fixloop.ir.interpret import Interpreter
from fixloop.ir.passes import report
from fixloop.lti.laws import Pid
from fixloop.optimize import Budget
from fixloop.report import claims, pages
from fixloop.report.claims import DRIVE_CONDITIONS, drive_banner, drive_claims
from fixloop.report.document import (
    REPORT,
    Claim,
    Claims,
    Element,
    Figure,
    Headline,
    Page,
    PageSection,
    PageTable,
    Paragraph,
    amount,
    percent,
)
from fixloop.report.drive import loop_performance, loop_warnings
from fixloop.report.pages import estimated_cost, formats, listing, summary
from fixloop.report.performance import Performance
from fixloop.report.responses import Runner
from fixloop.report.warnings import cost_warnings, plain_sentences
from fixloop.spec.drive import DriveSpec
from fixloop.spec.job import Job
from fixloop.spec.read import validate

_SETTINGS = {
    "current_limit": ("Current limit", "A peak"),
    "torque_limit": ("Torque limit", "N m"),
    "top_speed": ("Top speed with no load", "rad/s"),
    "flux_current": ("Magnetizing current", "A"),
    "magnetizing_time": ("Time to magnetize", "s"),
    "trip_current": ("Over-current trip", "A peak"),
    "under_voltage": ("Under-voltage trip", "V"),
    "over_voltage": ("Over-voltage trip", "V"),
}
_HINTS = {
    "current": "In a drive, change current_loop.region, current_loop.delta or sampling.rate.",
    "speed": "In a drive, change speed_loop.region or speed_loop.delta, lower speed_loop.divider "
    "or speed_loop.filter_time, or make the current loop faster.",
}
_SUMMARY = (
    "A field-oriented drive for an induction machine, from ADC and encoder counts to PWM compare "
    "values. Keep the gates off while out.fault is not 0."
)
_Done = TypeVar("_Done")


@dataclass(frozen=True, eq=False)
class Drive:
    """A step that cannot overflow, and whose gains lie in the boxes of `proofs`."""

    loops: DriveLoops
    proofs: Mapping[str, Proof]  # by the name of the loop
    statement: DriveStatement
    proved: Mapping[str, Any]  # those parts of result.json

    @staticmethod
    def of(loops: DriveLoops, proofs: Mapping[str, Proof]) -> "Drive":
        """Raises Refusal unless both claims hold of what the C computes."""
        program = drive_program(loops, *(certified_law(proofs[x]) for x in LOOP_NAMES))
        statement = DriveStatement(program, slices(program))
        read = DriveStatement(read_back(program, render(program, [])), statement.slices)
        return Drive(loops, proofs, statement, proved_result(loops.hardware.spec, read, proofs))

    @property
    def program(self) -> Program:
        return self.statement.program

    def law(self, name: str) -> Pid:
        """A loop's PI, with the gains that the C has."""
        return Pid(**self.proved["implemented"][name])

    def sources(self) -> dict[str, str]:
        banner = drive_banner(self.loops.hardware.spec.description, self.claims())
        return render(self.program, list(banner))

    @cached_property
    def performances(self) -> dict[str, Performance]:
        """The measured figures, by the name of the loop."""
        return {x: loop_performance(self.proofs[x], self.law(x)) for x in LOOP_NAMES}

    def claims(self) -> list[str]:
        """What is proved, in paragraphs."""
        certificates = {x: self.proved["certificate"][x] for x in LOOP_NAMES}
        return list(drive_claims(self.loops.hardware.spec, certificates))

    def result(self) -> dict[str, Any]:
        spec, machine = self.loops.hardware.spec, self.loops.hardware.machine
        questions = [*data_warnings(machine), *loop_data_warnings(self.loops, self.law("speed"))]
        estimate = report(self.program, spec.target.cpu, spec.target.clock_hz)
        warnings = [
            *(f"Check the data: {x}" for x in questions),
            *loop_warnings(spec, self.performances),
            *cost_warnings(estimate),
        ]
        return {
            "format": FORMAT,
            **self.proved,
            "settings": _settings(self),
            "doubts": questions,
            "measured": {name: x.measured() for name, x in self.performances.items()},
            "cost": estimate,
            "warnings": plain_sentences(warnings),
        }

    def files(self, result: Mapping[str, Any]) -> dict[str, str]:
        """All but the folders of the loops."""
        spec = self.loops.hardware.spec
        table = spec.model_dump(exclude={"scenario", "campaign"}, exclude_none=True)
        stored = {"kind": KIND, "spec": table, "statement": encode(self.statement)}
        return folder.files(stored, result, self.sources())


def _settings(drive: Drive) -> dict[str, Any]:
    """What was given or chosen, in SI units. Six digits are the same on every machine."""
    loops, hardware = drive.loops, drive.loops.hardware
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
        "current_lag": loops.current_lag(certified_law(drive.proofs["current"])),
        "speed_filter_time": loops.filter.time,
        "sine_error": SINE_ERROR,
    }
    rounded = {key: x if isinstance(x, int) else float(f"{x:.6g}") for key, x in figures.items()}
    return rounded | {"speed_divider": loops.divider}


_HOLDS = (
    "No input makes the step overflow. On their linear models, the current and speed loops keep "
    f"their poles in their regions. {DRIVE_CONDITIONS}"
)


def drive_page(drive: Drive, result: Mapping[str, Any], files: Mapping[str, str]) -> Page:
    spec, loops = drive.loops.hardware.spec, drive.performances
    sections = [
        PageSection(
            pages.CLAIMS, [Claims(list(_claims(drive, result))), _assumed(drive), pages.RECHECK]
        ),
        PageSection("The drive", list(_settings_table(result))),
        *(x for name, loop in loops.items() for x in _loop_sections(name, loop)),
        formats(drive.program),
        estimated_cost(result["cost"]),
        listing(result, files),
    ]
    delta = min(proof.certificate.delta for proof in drive.proofs.values())
    figures = [
        Figure("Tolerance of each gain", f"±{percent(delta)}", "proved"),
        *(Figure(f"Phase margin, {x}", loops[x].frequency.least_phase, "measured") for x in loops),
        pages.step_figure(result["cost"]),
    ]
    subtitle = (
        f"Field-oriented induction motor drive at {spec.sampling.rate:g} Hz, in fixed-point C for "
        f"{spec.target.cpu}"
    )
    verdict = Headline("good", "Certified", [_HOLDS, pages.NOT_RUN])
    return Page(
        spec.name, subtitle, spec.description, verdict, figures, sections, result["warnings"]
    )


def _loop_sections(name: str, performance: Performance) -> Iterator[PageSection]:
    sentence = (
        f"The interpreter ran the stand-alone PI in {LOOP_FOLDER.format(name)}, bit for bit. It "
        "has the same design as this loop of the drive, and its own rounding."
    )
    machine = Interpreter(performance.loop.proof.statement.program)
    runner = Runner(machine, "its PI, interpreted", sentence)
    for section in pages.loop_sections(performance, runner):
        title = section.title[0].lower() + section.title[1:]
        yield replace(section, title=f"{name.title()} loop: {title}")


def _claims(drive: Drive, result: Mapping[str, Any]) -> Iterator[Claim]:
    yield claims.NO_OVERFLOW
    for name, proof in drive.proofs.items():
        proved = claims.box_claims(proof, result["certificate"][name]["delta_used"])
        for claim in (*proved, *claims.figure_claims(proof, result["measured"][name])):
            yield replace(claim, name=f"{claim.name}, {name} loop")


def _assumed(drive: Drive) -> PageTable:
    models = (
        "The current loop's is one decoupled axis, with a voltage as w and the current as z. The "
        "speed loop's is the shaft at rated flux, with a lag each for the current loop and the "
        "speed filter, a torque as w and the speed as z. Their matrices are in loops/."
    )
    timing = (
        f"{claims.timing(drive.proofs['current'].statement.setting)} The speed loop runs at "
        f"{1 / drive.loops.speed_period:g} Hz within it."
    )
    rows = [("The model", models), ("The timing", timing), claims.COMPILER]
    return PageTable(("Assumption", "What it means"), rows)


def _settings_table(result: Mapping[str, Any]) -> Iterator[Element]:
    chosen = result["settings"]
    rows = [(name, amount(chosen[key], unit)) for key, (name, unit) in _SETTINGS.items()]
    yield PageTable(("Given or chosen", ""), rows)
    yield Paragraph("result.json lists every setting, and the machine's circuit.", "note")


@dataclass(frozen=True, eq=False)
class DriveBuild:
    """A certified drive, with its C."""

    drive: Drive
    result: Mapping[str, Any]  # the contents of result.json
    files: Mapping[str, str]  # the C, the proofs and the results, by path in the folder

    @property
    def spec(self) -> DriveSpec:
        return self.drive.loops.hardware.spec

    @property
    def program(self) -> Program:
        return self.drive.program

    @property
    def sources(self) -> dict[str, str]:
        """The C, by path."""
        return {path: text for path, text in self.files.items() if path.startswith("src/")}

    def page(self) -> Page:
        """The report."""
        return drive_page(self.drive, self.result, self.files)

    def deliverables(self) -> dict[str, str]:
        """`files`, with the report and all that makes the folder a library."""
        usual = _running(self.drive.loops.hardware)
        claims, warnings = self.drive.claims(), self.result["warnings"]
        library = library_files(
            self.program, _SUMMARY, self.spec.description, usual, claims, warnings
        )
        return {**self.files, **library, REPORT: self.page().html()}

    def write(self, folder: Path | str) -> None:
        """Replaces any earlier build in the folder, and keeps all other files."""
        output.write_folder(Path(folder), self.deliverables())

    def __repr__(self) -> str:
        return f"<DriveBuild {self.spec.name}: {self.spec.sampling.rate:g} Hz, certified>"

    def _repr_html_(self) -> str:
        return summary(self.page())


def build_drive(table: Mapping[str, Any], budget: Budget | None = None) -> DriveBuild:
    """From a spec given as nested dictionaries. Raises InputError or Refusal."""
    loops, current = _solved(_loops(table), None, build_loop, budget)
    loops, speed = _solved(loops, certified_law(current.proof), build_loop, budget)
    drive = Drive.of(loops, {"current": current.proof, "speed": speed.proof})
    result = drive.result()
    inner = {
        LOOP_FOLDER.format(loop.problem.spec.name) + path: text
        for loop in (current, speed)
        for path, text in loop.files.items()
    }
    return DriveBuild(drive, result, drive.files(result) | inner)


def design_drive(table: Mapping[str, Any], budget: Budget | None = None) -> dict[str, Any]:
    """The gains of both loops, as `fixloop design` gives them. Nothing is certified."""
    loops, current = _solved(_loops(table), None, design_loop, budget)
    assert isinstance(current.controller.law, Pid)
    loops, speed = _solved(loops, current.controller.law, design_loop, budget)
    designs = {"current": current.result["design"], "speed": speed.result["design"]}
    return {**current.result, "kind": KIND, "name": loops.hardware.spec.name, "design": designs}


def _running(hardware: Hardware) -> dict[str, int]:
    """Counts at which the drive does not trip, and its speed loop runs."""
    zero = hardware.spec.sensors.zero
    bus = round(hardware.spec.inverter.bus_voltage / hardware.adc_bus_lsb)
    sensed = {"in.current_a": zero, "in.current_b": zero, "in.bus": bus}
    return sensed | {"state.fault": 0, "state.magnetized": 1}


def _loops(table: Mapping[str, Any]) -> DriveLoops:
    return DriveLoops.of(Hardware.of(validate(DriveSpec, table)))


def _solved(
    loops: DriveLoops, inner: Pid | None, solve: Callable[[Job], _Done], budget: Budget | None
) -> tuple[DriveLoops, _Done]:
    """The current loop, or the speed loop around `inner`, with the first choices that work."""
    name, refusals = "speed" if inner else "current", []
    for choice in loops.eased(name):
        try:
            problem = Job.from_table(choice.speed_spec(inner) if inner else choice.current_spec())
            return choice, solve(replace(problem, budget=budget or Budget()))
        except Refusal as refusal:
            refusals.append(refusal)
        except InputError as error:
            raise InputError(f"{name}_loop", f"{error.key}: {error.cause}", _HINTS[name]) from None
    raise Refusal(f"The {name} loop: {refusals[-1]}\n{_HINTS[name]}")
