"""The stages in order: from a spec to a design, or on to certified C.

    read_spec -> controllers -> certify -> measure and warn -> render

A method offers its controllers, the best first. `certify` rounds one, generates its program and has
it proved, and the first controller that passes is built. A drive takes each of its loops through
the same stages, and then generates one program that holds both.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from fixloop import Refusal
from fixloop.backends.c.library import library_files
from fixloop.backends.c.render import render
from fixloop.checker import folder
from fixloop.checker.codec import encode
from fixloop.design.controller import Controller, controllers, require_region
from fixloop.design.unmet import Unmet, nominal_misses, remedy
from fixloop.files import output
from fixloop.ir.passes import estimate
from fixloop.optimize import Budget
from fixloop.realize.ports import Ports
from fixloop.report import claims, pages, result, warnings
from fixloop.report.document import REPORT, Page
from fixloop.report.loop import CertifiedLoop
from fixloop.report.performance import Performance
from fixloop.report.responses import Runner
from fixloop.report.result import BuildResult, BuiltLoop, DesignedLoop, LoopSet
from fixloop.spec.drive import DriveSpec, is_drive
from fixloop.spec.job import Job
from fixloop.spec.problem import assumptions_of
from fixloop.spec.read import validate
from fixloop.spec.requirements import RequirementsSection, bound_words
from fixloop.witness.certify import certify


@contextmanager
def _one_thread() -> Iterator[None]:
    """Threads slow small matrices down, and make the last bits depend on the number of cores."""
    with threadpool_limits(1):
        yield


class Design(LoopSet[DesignedLoop]):
    """The controller of a loop, or those of a drive, before rounding. Nothing is certified yet."""

    @cached_property
    @_one_thread()
    def result(self) -> dict[str, Any]:
        """What `fixloop design --json` prints."""
        if isinstance(self.spec, DriveSpec):
            designs = {name: x.to_json() for name, x in self.loops.items()}
            return result.result_json(self.spec.name, "designed", design=designs, kind="drive")
        warned = {"warnings": self.warnings} if self.warnings else {}
        scores = {"requirements": card.to_json()} if (card := self.loop.scorecard) else {}
        return result.result_json(
            self.spec.name, "designed", **scores, design=self.loop.to_json(), **warned
        )

    def __repr__(self) -> str:
        kind = "drive" if isinstance(self.spec, DriveSpec) else self.spec.controller.structure
        return f"<Design {self.spec.name}: {kind}, not certified>"

    def _repr_html_(self) -> str:
        return pages.design_page(self).html(as_fragment=True)


class Build(BuildResult):
    """One certified program with its C: a single loop, or a drive with its named `loops`."""

    @cached_property
    @_one_thread()
    def result(self) -> dict[str, Any]:
        """The contents of result.json."""
        return result.build_json(self)

    @cached_property
    def sources(self) -> dict[str, str]:
        """The C, by path in the folder."""
        opening = [self.spec.description, self.summary if self.drive else ""]
        proofs = [x.proof for x in self.loops.values()]
        return render(self.program, claims.banner(opening, self.proved_claims, proofs))

    @cached_property
    def files(self) -> dict[str, str]:
        """The C, the proof, the result and drawings, by path. A drive has each loop's too."""
        stored = self.drive.to_json() if self.drive else {"proof": encode(self.proof)}
        files = folder.proof_files(stored, self.result, self.sources)
        if self.drive:
            return {**files, **self.drive.loop_files}
        drawings = self.controller.drawings
        return files | {pages.DRAWINGS_FOLDER + x: drawings[x].svg() for x in drawings}

    @_one_thread()
    def page(self, runner: Runner | None = None) -> Page:
        """The report. A single loop's step responses are by `runner`, or by the interpreter."""
        return pages.build_page(self, self.files, runner)

    def deliverables(self) -> dict[str, str]:
        """`files`, with the report and all that makes the folder a library."""
        usual = self.drive.running_counts if self.drive else None
        about = self.summary, self.spec.description
        proved = claims.paragraphs(self.proved_claims)
        library = library_files(self.program, *about, usual, proved, self.warnings)
        return {**self.files, **library, REPORT: self.page().html()}

    def write(self, folder: Path | str) -> None:
        """Replaces any earlier build in the folder, and keeps all other files."""
        output.write_folder(Path(folder), self.deliverables())

    def __repr__(self) -> str:
        if self.drive:
            return f"<DriveBuild {self.spec.name}: {1 / self.program.period:g} Hz, certified>"
        proved = f"δ = {self.certificate.delta:g}, γ ≤ {self.certificate.gamma:g}"
        return f"<Build {self.spec.name}: {self.implementation.ideal.structure}, {proved}>"

    def _repr_html_(self) -> str:
        return pages.abridge(self.page()).html(as_fragment=True)


def read_spec(table: Mapping[str, Any], folder: Path = Path()) -> Job | DriveSpec:
    """A loop or a drive, from nested dictionaries whose relative paths start at `folder`."""
    return validate(DriveSpec, table) if is_drive(table) else Job.from_table(table, folder)


def design_spec(spec: Job | DriveSpec, budget: Budget | None = None) -> Design:
    """Designs what `read_spec` gave. Raises InputError or Refusal."""
    if isinstance(spec, Job):
        return design_loop(replace(spec, budget=budget or spec.budget), advise=True)
    from fixloop.drives.build import solve_loops

    _, designs = solve_loops(spec, design_loop, budget or Budget())
    return Design(spec, {name: x.loop for name, x in designs.items()}, [])


def build_spec(spec: Job | DriveSpec, budget: Budget | None = None) -> Build:
    """Designs and certifies what `read_spec` gave. Raises InputError or Refusal."""
    if isinstance(spec, Job):
        return build_loop(replace(spec, budget=budget or spec.budget), advise=True)
    return _build_drive(spec, budget or Budget())


@_one_thread()
def design_loop(problem: Job, advise: bool = False) -> Design:
    """With `advise`, a refusal also says what could be met, which takes some seconds to find."""
    found = _first_to_meet(problem, _controllers(problem, advise))
    controller = result.name_signals(problem, found)
    if problem.options.structure == "given":  # no method has looked at its poles
        require_region(problem, controller.law, "Change the controller or the region")
    loops = {problem.spec.name: DesignedLoop(problem, controller)}
    return Design(problem.spec, loops, [*controller.warnings, *warnings.design_warnings(problem)])


def _first_to_meet(problem: Job, found: Iterator[Controller]) -> Controller:
    """The first whose nominal loop meets [requirements]. If none does, the best one's Refusal."""
    refusals = []
    for controller in found:
        law = controller.law
        if not (misses := nominal_misses(problem, law, law.system(problem.period))):
            return controller
        refusals.append(Unmet(problem.requirements, misses))
    raise _with_remedy(problem, refusals[0])


@_one_thread()
def build_loop(problem: Job, advise: bool = False) -> Build:
    """The method's best controller that certifies. If none does, the Refusal is the best one's."""
    assumptions_of(problem)  # bad input is named before the design takes any time
    refused: list[tuple[Controller, Refusal]] = []
    for controller in _controllers(problem, advise):
        try:
            return build_controller(problem, controller)
        except Refusal as refusal:
            refused.append((controller, refusal))
    for controller, fault in refused:
        if isinstance(fault, Unmet) and fault.figures.keys() <= controller.assumed.limits().keys():
            with suppress(Refusal):
                return build_controller(problem, _without_defaults(controller))
    raise _with_remedy(problem, refused[0][1])


def _without_defaults(controller: Controller) -> Controller:
    """A bound that the spec does not state must not refuse it."""
    bounds = " and ".join(bound_words(*x) for x in controller.assumed.limits().items())
    warning = f"The design aimed by default at {bounds}, which could not be proved of its box."
    warned = (*controller.warnings, warning)
    return replace(controller, assumed=RequirementsSection(), warnings=warned)


def _with_remedy(problem: Job, refusal: Refusal) -> Refusal:
    if not isinstance(refusal, Unmet):
        return refusal
    return Refusal(f"{refusal}\n{remedy(problem, problem.method_options, refusal)}")


def build_controller(problem: Job, controller: Controller) -> Build:
    """Rounds and certifies this controller, and measures its loop. Raises Refusal if it fails."""
    certified = certify(problem, controller, problem.code)
    spec, law, program = problem.spec, controller.law, certified.implementation.program
    tracked = Ports.of(problem.signals, law, program.period).tracked
    figures = Performance(CertifiedLoop.of(certified.proved.proof, tracked))
    loop = BuiltLoop(problem, result.name_signals(problem, controller), certified, figures)
    cost = estimate(program, spec.target.cpu, spec.target.clock_hz)
    found = warnings.loop_warnings(problem, law, figures, lambda x: design_loop(x).controller.law)
    every = [*controller.warnings, *found, *certified.implementation.warnings]
    warned = warnings.finish_warnings(every, cost)
    return Build(spec, {spec.name: loop}, warned, program, cost)


@_one_thread()
def _build_drive(spec: DriveSpec, budget: Budget) -> Build:
    from fixloop.drives.build import Drive, solve_loops

    choices, builds = solve_loops(spec, build_loop, budget)
    files = {name: x.files for name, x in builds.items()}
    drive = Drive.of(choices, {name: x.proof for name, x in builds.items()}, files)
    figures = {k: warnings.loop_performance(x.proof, drive.law(k)) for k, x in builds.items()}
    loops = {name: replace(x.loop, performance=figures[name]) for name, x in builds.items()}
    cost = estimate(drive.program, spec.target.cpu, spec.target.clock_hz)
    warned = warnings.finish_warnings(warnings.drive_warnings(drive, figures), cost)
    return Build(choices.hardware.spec, loops, warned, drive.program, cost, drive)


def _controllers(problem: Job, advise: bool) -> Iterator[Controller]:
    """At least one, or a Refusal."""
    if problem.options.time_limit:
        problem = replace(problem, budget=problem.budget.within(problem.options.time_limit))
    problem.budget.report("Designing")
    try:
        found = controllers(problem, problem.method_options)
        best = next(found, None)
        if best is None:
            raise Refusal("The method found no controller. Widen the region, or lower δ.")
    except Refusal as refusal:
        raise (_with_advice(problem, refusal) if advise else refusal) from None
    yield best
    with suppress(Refusal):  # no safer one is left
        yield from found


def _with_advice(problem: Job, refusal: Refusal) -> Refusal:
    from fixloop.design.multiobjective.conflict import Conflict
    from fixloop.design.structured.advice import what_can_be_met

    if isinstance(refusal, Conflict):
        return refusal.with_advice()
    changes = ", or ".join(what_can_be_met(problem, problem.method_options))
    return Refusal(f"{refusal}\nIt is feasible {changes}.") if changes else refusal
