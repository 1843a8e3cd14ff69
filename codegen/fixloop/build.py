"""The whole path from a problem to a design, or to certified C."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from fixloop import Refusal
from fixloop.backends.c.library import library_files
from fixloop.backends.c.render import render
from fixloop.checker import folder
from fixloop.checker.codec import encode
from fixloop.checker.statement import Certificate, Proof
from fixloop.design.controller import Controller, controllers
from fixloop.files import output
from fixloop.ir import Program
from fixloop.lti.laws import Law
from fixloop.realize.implementation import Implementation
from fixloop.realize.ports import Ports
from fixloop.report import pages, result
from fixloop.report.claims import loop_banner, loop_claims
from fixloop.report.document import REPORT, Page, capitalized
from fixloop.report.loop import CertifiedLoop
from fixloop.report.pages import design_page
from fixloop.report.performance import Performance
from fixloop.report.responses import Runner
from fixloop.report.warnings import loop_warnings
from fixloop.spec.job import Job, Spec
from fixloop.spec.problem import assumptions_of
from fixloop.witness.certify import certify


@dataclass(frozen=True, eq=False)
class Design:
    """A controller before rounding. Nothing about it is certified yet."""

    problem: Job
    controller: Controller
    result: Mapping[str, Any]  # what `fixloop design --json` prints

    def __repr__(self) -> str:
        return f"<Design {self.result['name']}: {self.problem.options.structure}, not certified>"

    def _repr_html_(self) -> str:
        return design_page(self.problem, self.controller.law, self.result).fragment()


@dataclass(frozen=True, eq=False)
class Build:
    """A certified controller, with its C."""

    problem: Job
    controller: Controller
    implementation: Implementation
    proof: Proof
    result: Mapping[str, Any]  # the contents of result.json
    files: Mapping[str, str]  # the C, the proof, the result and drawings, by path in the folder
    performance: Performance | None = None  # the measured figures, kept for the report

    @property
    def certificate(self) -> Certificate:
        return self.proof.certificate

    @property
    def spec(self) -> Spec:
        return self.problem.spec

    @property
    def program(self) -> Program:
        return self.implementation.program

    @property
    def sources(self) -> dict[str, str]:
        """The C, by path."""
        return {path: text for path, text in self.files.items() if path.startswith("src/")}

    def page(self, runner: Runner | None = None) -> Page:
        """The report. Its step responses are by `runner`, or else by the interpreter."""
        with _one_thread():
            performance = self.performance or _performance(
                self.problem, self.controller, self.proof
            )
            return pages.loop_page(performance, self.result, self.files, runner)

    def deliverables(self) -> dict[str, str]:
        """`files`, with the report and all that makes the folder a library."""
        summary = f"{capitalized(self.implementation.summary)}."
        library = library_files(
            self.program,
            summary,
            self.spec.description,
            claims=loop_claims(self.proof),
            warnings=self.result["warnings"],
        )
        return {**self.files, **library, REPORT: self.page().html()}

    def write(self, folder: Path | str) -> None:
        """Replaces any earlier build in the folder, and keeps all other files."""
        output.write_folder(Path(folder), self.deliverables())

    def __repr__(self) -> str:
        claims = f"δ = {self.certificate.delta:g}, γ ≤ {self.certificate.gamma:g}"
        return f"<Build {self.result['name']}: {self.implementation.ideal.structure}, {claims}>"

    def _repr_html_(self) -> str:
        return pages.summary(self.page())


def design_loop(problem: Job, advise: bool = False) -> Design:
    """With `advise`, a refusal also says what could be met, which takes some seconds to find."""
    with _one_thread():
        controller = next(_controllers(problem, advise))
        if problem.options.structure == "given":  # no method has looked at its poles
            from fixloop.design.checks import require_region

            require_region(problem, controller.law, "Change the controller or the region")
        return Design(problem, controller, result.designed(problem, controller))


def build_loop(problem: Job, advise: bool = False) -> Build:
    """The method's best controller that certifies. If none does, the Refusal is the best one's."""
    assumptions_of(problem)  # bad input is named before the design takes any time
    refusals = []
    with _one_thread():
        for controller in _controllers(problem, advise):
            try:
                return build_controller(problem, controller)
            except Refusal as refusal:
                refusals.append(refusal)
    raise refusals[0]


def build_controller(problem: Job, controller: Controller) -> Build:
    certified = certify(problem, controller, problem.code)
    proof, outcome = certified.proved.proof, result.certified(problem, controller, certified)
    performance = _performance(problem, controller, proof)
    warnings = loop_warnings(problem, controller.law, performance, _designed_law)
    outcome = result.assessed(outcome, performance, [*warnings, *certified.implementation.warnings])
    sources = render(proof.statement.program, list(loop_banner(proof)))
    files = folder.files({"proof": encode(proof)}, outcome, sources)
    files |= {f"figures/{name}": x.svg() for name, x in controller.drawings.items()}
    return Build(problem, controller, certified.implementation, proof, outcome, files, performance)


def _performance(problem: Job, controller: Controller, proof: Proof) -> Performance:
    ports = Ports.of(problem.signals, controller.law, proof.statement.program.period)
    return Performance.of(CertifiedLoop.of(proof, ports.tracked))


def _designed_law(problem: Job) -> Law:
    return design_loop(problem).controller.law


def _controllers(problem: Job, advise: bool) -> Iterator[Controller]:
    """At least one, or a Refusal."""
    if problem.options.time_limit:
        problem = replace(problem, budget=problem.budget.within(problem.options.time_limit))
    problem.budget.report("Designing")
    try:
        found = controllers(problem, problem.options)
        best = next(found, None)
        if best is None:
            raise Refusal("The method found no controller. Widen the region, or lower δ.")
    except Refusal as refusal:
        raise (_with_advice(problem, refusal) if advise else refusal) from None
    yield best
    with suppress(Refusal):  # no safer one is left
        yield from found


def _with_advice(problem: Job, refusal: Refusal) -> Refusal:
    from fixloop.design.structured.advice import what_can_be_met

    changes = ", or ".join(what_can_be_met(problem, problem.options))
    return Refusal(f"{refusal}\nIt is feasible {changes}.") if changes else refusal


@contextmanager
def _one_thread() -> Iterator[None]:
    """Threads slow small matrices down, and make the last bits depend on the number of cores."""
    with threadpool_limits(1):
        yield
