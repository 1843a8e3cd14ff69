"""Runs a build: closes the loop around its C, compares the targets and measures its size."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from fixloop import InputError, ToolError
from fixloop.build import Build
from fixloop.files import output
from fixloop.ir import Cpu
from fixloop.ir.interpret import operations
from fixloop.optimize import silent
from fixloop_hil import firmware
from fixloop_hil.agreement import Comparison, Effort
from fixloop_hil.bench import Subject
from fixloop_hil.cost.step import measure
from fixloop_hil.footprint import footprint
from fixloop_hil.output.files import run_files
from fixloop_hil.result import RunResult
from fixloop_hil.scenarios.stimulus import Draw
from fixloop_hil.scenarios.trial import Recording, chosen_scenarios, run_trial
from fixloop_hil.subjects import subject_of
from fixloop_hil.targets.base import Target
from fixloop_hil.targets.emulator import EmulatorTarget
from fixloop_hil.targets.host import HostTarget, compile_library
from fixloop_hil.targets.interpreter import InterpreterTarget
from fixloop_hil.targets.qemu import QemuTarget
from fixloop_hil.targets.remote import BAUD, SerialTarget
from fixloop_hil.toolchain import arm_compiler, host_compiler

_SAMPLES_IN_LOOP = 15_000  # a round trip to an emulator or a board costs more than a step
_OPERATIONS = 8_000_000  # about a second's work for the interpreter
_COSTED_INPUTS = 200  # samples on which the usual path's instructions are counted


@dataclass(frozen=True)
class RunOptions:
    """Which scenarios to run, and on which targets beside the usual ones."""

    scenarios: Sequence[str] = ()  # by name; all of them if it is empty
    qemu: bool = False  # also run the firmware in QEMU
    serial: str | None = None  # also run the loop server on this port
    baud: int = BAUD
    draw: Draw | None = None  # a campaign's plant, in place of the nominal one

    def __post_init__(self) -> None:
        if isinstance(self.scenarios, str):
            raise InputError("scenarios", "it is one name", f"Give a list, [{self.scenarios!r}]")


def run(
    build: Build | Subject,
    folder: Path | None = None,
    options: RunOptions | None = None,
    report: Callable[[str], None] = silent,
) -> RunResult:
    """Adds the result's files to `folder`, where the build was written, and locks it meanwhile.

    A check that fails is no exception: see `passed`.
    """
    subject = build if isinstance(build, Subject) else subject_of(build)
    options = options or RunOptions()
    if folder is None:
        return _with_files(run_subject(subject, options, report), report)
    with output.writing(folder):
        output.require_sources(folder, subject.sources)
        if options.serial is not None and not _why_missing(arm_compiler):
            # A board with the wrong firmware ends the run, and then this is what to flash.
            images = firmware.link_images(subject.program, subject.sources, subject.target.cpu)
            output.add_files(folder, images.files)
        result = _with_files(run_subject(subject, options, report), report)
        output.add_files(folder, result.files)
    return result


def _with_files(result: RunResult, report: Callable[[str], None]) -> RunResult:
    report("writing traces and plots")
    return replace(result, files={**result.files, **run_files(result)})


def run_subject(subject: Subject, options: RunOptions, report: Callable[[str], None]) -> RunResult:
    """Runs the scenarios on the fastest target, and compares the others with it. Writes nothing."""
    scenarios = chosen_scenarios(subject, options.scenarios)
    no_host, no_arm = _why_missing(host_compiler), _why_missing(arm_compiler)
    if no_host and no_arm:
        raise ToolError(f"The C was not run. {no_host}")
    not_run = {"the host library": no_host, "the Cortex-M code, and its size": no_arm}
    report("compiling")
    with ExitStack() as stack:
        # All are opened first, so that a wrong port or firmware is found before the long part.
        opened = _targets(subject, options, host=not no_host, arm=not no_arm)
        (leader, _), *others = [(stack.enter_context(x), effort) for x, effort in opened]
        runs = [run_trial(subject, x, leader, options.draw, report) for x in scenarios]
        recordings = [recording for _, recording in runs]
        comparison = Comparison(leader, recordings)
        agreements = [comparison.of(target, effort, report) for target, effort in others]
    report("measuring the size")
    built = subject.program, subject.sources, subject.target.cpu
    images = None if no_arm else firmware.link_images(*built)
    if images and not images.keeps_period:
        not_run["the firmware's timer"] = _wrong_period(subject)
    return RunResult(
        subject.program.name,
        subject.program.period,
        subject.target,
        tuple(trial for trial, _ in runs),
        (comparison.of_leader(), *agreements),
        None if no_arm else measure(*built, _spread(recordings[0])),
        footprint(*built, images) if images else None,
        {what: why for what, why in not_run.items() if why},
        options.serial,
        options.draw,
        images.files if images else {},
        spans=subject.spans,
        overshoot_percent=subject.overshoot_percent,
        nominal_overshoot_percent=subject.nominal_overshoot_percent,
        build_warnings=subject.warnings,
    )


def _wrong_period(subject: Subject) -> str:
    board = firmware.BOARDS[subject.target.cpu].port
    return (
        f"The {board} board's clock cannot give the period of {subject.program.period:g} s, so "
        "images/control.elf does not keep it. Link the firmware for your board, with make BOARD=..."
    )


def _targets(
    subject: Subject, options: RunOptions, host: bool, arm: bool
) -> Iterator[tuple[Target, Effort]]:
    """The fastest comes first, to close the loop in every scenario."""
    program, sources, cpu = subject.program, subject.sources, subject.target.cpu
    in_full = Effort(in_loop=_SAMPLES_IN_LOOP)
    in_part = Effort(replayed=_OPERATIONS / operations(program.step))
    if host:
        yield HostTarget(program, compile_library(program, sources)), in_full
    if arm:
        yield EmulatorTarget(program, sources, cpu), in_full
        yield EmulatorTarget(program, sources, _unlike(cpu)), Effort()
    yield InterpreterTarget(program), in_part
    if options.qemu:
        yield QemuTarget(program, sources, cpu), in_full
    if options.serial is not None:
        yield SerialTarget(program, sources, options.serial, options.baud), in_full


def _why_missing(find: Callable[[], object]) -> str:
    """Why a tool cannot be had, or nothing."""
    try:
        find()
    except ToolError as error:
        return str(error)
    return ""


def _unlike(cpu: Cpu) -> Cpu:
    """A core for which the C takes its other way to multiply and saturate."""
    return "cortex-m4" if cpu in ("cortex-m0", "cortex-m0plus") else "cortex-m0plus"


def _spread(recording: Recording) -> list[list[int]]:
    """Inputs from all along a run."""
    rows: list[list[int]] = recording.inputs[
        :: len(recording.inputs) // _COSTED_INPUTS + 1
    ].tolist()
    return rows
