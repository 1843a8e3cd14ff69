"""The typed results of a design and of a build, and result.json, which is made from them.

A result has one or more named loops. Each loop gives its linear systems for python-control. With
the plant P from u to y, sampled and delayed, and the controller u = Kr r + Ky y, which carries its
own signs,

    open_loop    L = -Ky P, the loop gain at the plant's input, so that S = (I + L)⁻¹
    closed_loop  y = P (Kr r + Ky y) + Pw w, solved for y, from the references r and then w

State feedback reads the state x in place of y, and there y = C x as in the spec.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from fixloop import InputError
from fixloop.checker.record import FORMAT, proved_result
from fixloop.checker.statement import Certificate, Proof
from fixloop.design.controller import Controller
from fixloop.ir import Program
from fixloop.ir.passes import CostEstimate
from fixloop.lti.dead_time import absorb_dead_time
from fixloop.lti.laws import Law, Pid, StateFeedback
from fixloop.lti.plant import Plant
from fixloop.lti.systems import StateSpace, series
from fixloop.lti.transfer import Transfer
from fixloop.realize.implementation import Implementation, shortest_word
from fixloop.realize.ports import Ports
from fixloop.report.claims import LINEAR, drive_claims, loop_claims
from fixloop.report.document import Claim, amount, capitalize, count_of, percent
from fixloop.report.margin_claims import margin_claims
from fixloop.report.performance import Performance
from fixloop.report.scorecard import Demands, Score, Scorecard
from fixloop.report.survey import Survey, demands_of
from fixloop.spec.drive import DriveSpec
from fixloop.spec.job import Job, Spec, choices
from fixloop.spec.requirements import PROVED_KEYS
from fixloop.witness.certify import Certified

if TYPE_CHECKING:
    from fixloop.drives.build import Drive

# The parameters of a controller that are short enough to show.
GAINS = ("kp", "ki", "kd", "filter_time", "setpoint_weight", "K", "Ki", "Kd", "Kr", "num", "den")
_NOMINAL = "the nominal linear plant, the timing, and that nothing saturates"
_DRIVE_SUMMARY = (
    "A field-oriented drive for an induction machine, from ADC and encoder counts to PWM compare "
    "values. Keep the gates off while out.fault is not 0."
)


@dataclass(frozen=True, eq=False)
class NamedSystem:
    """A linear system in physical units, with the names of its inputs and outputs."""

    system: StateSpace
    inputs: Sequence[str]
    outputs: Sequence[str]

    def to_control(self) -> Any:
        """As a `control.StateSpace`. Its dt is the period in s, or 0 if it is continuous."""
        return self.system.to_control(inputs=list(self.inputs), outputs=list(self.outputs))


@dataclass(frozen=True, eq=False)
class DesignedLoop:
    """A plant, and a controller for it that `name_signals` has been through."""

    problem: Job
    controller: Controller

    @cached_property
    def gains(self) -> dict[str, Any]:
        """The controller's parameters, as numbers and arrays, by their keys in result.json."""
        facts = self.controller.facts  # a polynomial method knows its num and den exactly
        return _parameters(self.controller.law) | {x: facts[x] for x in GAINS if x in facts}

    @property
    def plane(self) -> str:
        """Where `poles` are: "z" for a discrete plant with no [sampling], or else "s", in rad/s."""
        return "z" if self.problem.sampling is None and self.problem.period else "s"

    @property
    def poles(self) -> list[complex]:
        """Of the nominal loop as designed, the rightmost first."""
        loop = self.problem.closed_loop(self.controller.law)
        poles = loop.poles() if self.plane == "z" else loop.s_poles()
        return sorted(poles.tolist(), key=lambda x: (-x.real, x.imag))

    @property
    def plant(self) -> NamedSystem:
        """The nominal plant from u to y, in its own time base, without the delay of [sampling].

        Its dead time is in it: as whole samples if the plant is discrete, and otherwise as a Padé
        approximation of order 6 at each input. The open and closed loops have that approximation
        only if they are continuous: sampling makes the dead time exact.
        """
        system = absorb_dead_time(self.problem.plant).system()
        return NamedSystem(system, self.controller.names["outputs"], self._outputs)

    @property
    def open_loop(self) -> NamedSystem:
        """The loop gain at the plant's input, with sampling and delay, for negative feedback."""
        feedback = self._law.with_inputs(slice(self.controller.law.references, None))
        around = series(self._loop_plant.system(), feedback)
        actuators = self.controller.names["outputs"]
        return NamedSystem(replace(around, C=-around.C, D=-around.D), actuators, actuators)

    @property
    def closed_loop(self) -> NamedSystem:
        """From the references, then the disturbances w, to y, with sampling and delay."""
        references = self.controller.names["inputs"][: self.controller.law.references]
        inputs = [*references, *_indexed("w", self.problem.plant.Bw.shape[1])]
        closed = self._loop_plant.close(self._law, ("reference", "w"))
        return NamedSystem(closed, inputs, self._outputs)

    @property
    def demands(self) -> Demands:
        """The requirements in force."""
        return demands_of(self.problem, self.controller)

    @cached_property
    def scorecard(self) -> Scorecard | None:
        """What was asked and achieved. None if the loop is not stable with its whole dead time."""
        try:
            survey = Survey.of(self.problem, self.controller)
        except InputError:  # a dead time that the design leaves out, and warns of
            return None
        return None if survey.unstable else survey.scorecard

    def to_json(self) -> dict[str, Any]:
        """The part of result.json that is called design."""
        gamma = {} if self.controller.gamma is None else {"gamma": self.controller.gamma}
        poles = {"poles": [[x.real, x.imag] for x in self.poles], "poles_in": self.plane}
        return self.gains | gamma | poles | dict(self.controller.facts)

    @property
    def _law(self) -> StateSpace:
        """From the references, then the measurements, to u."""
        return self.controller.law.system(self.problem.period)

    @property
    def _loop_plant(self) -> Plant:
        """The plant as the controller meets it, with y in place of z."""
        plant = self.problem.plant
        plant = replace(plant, Cz=plant.C, Dzu=plant.D, Dzw=plant.Dyw)
        return absorb_dead_time(self.problem.loop_plant(self.controller.law.measures_state, plant))

    @property
    def _outputs(self) -> Sequence[str]:
        """The names of y. Under state feedback, an output that is one state has its name."""
        law, C = self.controller.law, self.problem.plant.C
        measured = self.controller.names["inputs"][law.references :]
        if not law.measures_state:
            return measured
        states = dict(zip(map(tuple, np.eye(len(measured))), measured, strict=True))
        return [states.pop(tuple(row), f"y[{k}]") for k, row in enumerate(C)]


@dataclass(frozen=True, eq=False)
class BuiltLoop(DesignedLoop):
    """A certified loop. Its open and closed loops have the rounded controller.

    In a drive, `certified` is about the stand-alone PI in the loop's folder, while `performance`
    and `implemented` have the gains of the drive's own step.
    """

    certified: Certified
    performance: Performance

    @property
    def proof(self) -> Proof:
        """What the checker was given, with the certificate."""
        return self.certified.proved.proof

    @property
    def implemented(self) -> NamedSystem:
        """The linear system that the C computes, from all its inputs to its outputs."""
        step = self.proof.statement.program.step
        inputs, outputs = ([x.name for x in ports] for ports in (step.inputs, step.outputs))
        return NamedSystem(self.performance.loop.rounded, inputs, outputs)

    @cached_property
    def shortest_word_length(self) -> int:
        """The fewest bits in a coefficient that would keep the poles in the region."""
        return shortest_word(self.proof.statement.ideal, self.proof.certificate.largest_delta)

    @cached_property
    def scorecard(self) -> Scorecard:
        """What was asked and achieved, with the certificate's bounds."""
        scores = self.performance.scores(self.demands, self.certified.proved.worst_margins_found)
        return Scorecard(scores, " ".join(self._scope(scores)), is_certified=True)

    def _scope(self, scores: Sequence[Score]) -> Iterator[str]:
        """What the scores cover, as sentences."""
        box = f"±{percent(self.proof.certificate.delta)} on each coefficient"
        box += " and the plant's ranges" if self.problem.family else ""
        if any(x.mark == "proved" for x in scores):
            yield f"Proved is for {box}, while nothing saturates."
            box = "that box"
        corners = count_of(len(self.performance.loop.corners), "corner")
        yield "Measured is with the nominal plant and the rounded coefficients."
        if any(x.other_words() for x in scores if x.key not in PROVED_KEYS):
            yield f"Worst is among {corners} of {box}."
        if any(x.mark != "proved" for x in scores if x.key in PROVED_KEYS):
            yield "A margin that is not proved is the worst that was found."
        if self.problem.plant.inputs > 1:
            yield "The margins are of one loop at a time."
        yield from self.demands.notes()

    def measured_claims(self, name: str = "") -> Iterator[Claim]:
        """The nominal loop's figures that are no scores. `name` is the loop's in a drive."""
        lines = list(self.performance.lines())
        for metric in self.certified.metrics:
            words = f"{metric.name}: {amount(metric.value, metric.unit)}"
            if metric.limit is not None:
                words += f"; the limit is {amount(metric.limit, metric.unit)}"
            lines.append(("Design goal", words))
        subject = f"the nominal {name} loop" if name else "the nominal loop"
        for label, words in lines:
            sentence = f"{capitalize(words).removesuffix('.')}."
            yield Claim("measured", subject, label, sentence, _NOMINAL)

    @property
    def _law(self) -> StateSpace:
        return self.performance.loop.law


_Loop = TypeVar("_Loop", bound=DesignedLoop)


@dataclass(frozen=True, eq=False, repr=False)
class LoopSet(Generic[_Loop]):
    """The loops of one spec, by name. If there is only one, its attributes are at hand here."""

    spec: Spec | DriveSpec
    loops: Mapping[str, _Loop]
    warnings: Sequence[str]

    @property
    def loop(self) -> _Loop:
        """The only loop. A drive raises AttributeError, here and for all that is a loop's."""
        if len(self.loops) > 1:
            raise AttributeError(f"A drive has several loops: take .loops[one of {[*self.loops]}]")
        return next(iter(self.loops.values()))

    problem = cached_property[Job](lambda x: x.loop.problem)
    """The plant and the requirements, as numbers."""
    controller = cached_property[Controller](lambda x: x.loop.controller)
    """The controller as designed, before rounding."""
    plant = cached_property[NamedSystem](lambda x: x.loop.plant)
    """The nominal plant from u to y. `DesignedLoop.plant` says how it holds a dead time."""
    open_loop = cached_property[NamedSystem](lambda x: x.loop.open_loop)
    """The loop gain at the plant's input, with sampling and delay, for negative feedback."""
    closed_loop = cached_property[NamedSystem](lambda x: x.loop.closed_loop)
    """From the references, then the disturbances w, to y, with sampling and delay."""


@dataclass(frozen=True, eq=False, repr=False)
class BuildResult(LoopSet[BuiltLoop]):
    """One program and its certified loops: all that the terminal, the page and the harness read."""

    program: Program
    cost: CostEstimate
    drive: "Drive | None" = None

    proof = cached_property[Proof](lambda x: x.loop.proof)
    """What the checker was given for the only loop."""
    certificate = cached_property[Certificate](lambda x: x.proof.certificate)
    """The proved figures of the only loop."""
    implementation = cached_property[Implementation](lambda x: x.loop.certified.implementation)
    """The structure, the coefficients and the program of the only loop."""
    implemented = cached_property[NamedSystem](lambda x: x.loop.implemented)
    """The linear system that the C computes, from all its inputs to its outputs."""

    @property
    def summary(self) -> str:
        """What the program is, in a sentence or two."""
        return _DRIVE_SUMMARY if self.drive else f"{capitalize(self.implementation.summary)}."

    @property
    def proved_claims(self) -> list[Claim]:
        """What the checker has proved, and where that ends."""
        if self.drive:
            return list(drive_claims(self.drive.proofs.values(), self.drive.proved["certificate"]))
        return loop_claims(self.loop.proof)

    @property
    def claims(self) -> list[Claim]:
        """What is proved, then what is measured."""
        claims = self.proved_claims
        for name, loop in self.loops.items():
            claims += loop.measured_claims(name if self.drive else "")
        if not self.drive and (worst := self.loop.certified.proved.worst_gamma_found):
            words = f"The largest H∞ norm that a search found is {amount(worst)}."
            claims.append(Claim("measured", "the box", "Worst norm", words, LINEAR))
        return claims

    @property
    def claims_beside_scores(self) -> list[Claim]:
        """`claims` without the proved margins, which the scorecards give."""
        proofs = [x.proof for x in self.loops.values()]
        scored = {claim.name for proof in proofs for claim in margin_claims(proof, "", "")}
        return [x for x in self.claims if x.mark != "proved" or x.name not in scored]


def name_signals(problem: Job, controller: Controller) -> Controller:
    """With the spec's names on its inputs and outputs, or else r[k], y[k] or x[k], and u[k]."""
    law = controller.law
    try:
        ports = Ports.of(problem.signals, law, problem.period)  # type: ignore[arg-type, unused-ignore]
        inputs = [x.port.name for x in (*ports.references, *ports.measurements)]
        outputs = [x.name for x in ports.outputs]
    except InputError:  # a design needs no [signals]
        rows, columns = law.system(problem.period).D.shape
        measured = _indexed("x" if law.measures_state else "y", columns - law.references)
        inputs = _indexed("r", law.references) + measured
        outputs = _indexed("u", rows)
    return replace(controller, period=problem.period, names={"inputs": inputs, "outputs": outputs})


def result_json(name: str, status: str, **parts: Any) -> dict[str, Any]:
    """A result in JSON's own types. The status is "designed", "certified" or "refused"."""
    return {"format": FORMAT, "name": name, "status": status, **_to_json_types(parts)}


def build_json(build: BuildResult) -> dict[str, Any]:
    """The contents of result.json."""
    if drive := build.drive:
        measured = {name: x.performance.to_json() for name, x in build.loops.items()}
        own = {"settings": drive.settings, "doubts": drive.data_warnings, "measured": measured}
        scores = {name: x.scorecard.to_json() for name, x in build.loops.items()}
        parts = {**drive.proved, **own, "requirements": scores}
    else:
        parts = _loop_json(build.loop)
    return result_json(**parts, cost=build.cost.to_json(), warnings=build.warnings)


def _loop_json(loop: BuiltLoop) -> dict[str, Any]:
    certified, design = loop.certified, loop.to_json()
    # Only the LMIs guarantee a cost of their own; other methods' figures are estimates.
    if loop.problem.options.stated().get("method") != "lmi" or "gamma" not in design:
        design["gamma"] = loop.proof.certificate.gamma
    realization = {
        "structure": certified.implementation.ideal.structure,
        "summary": certified.implementation.summary,
        "cheaper_ones_refused": certified.passed_over,
        "shortest_word_length": loop.shortest_word_length,
    }
    measured = loop.performance.to_json()
    measured["worst_gamma_found"] = certified.proved.worst_gamma_found
    measured["promises"] = [asdict(x) for x in certified.metrics]
    rest = {"realization": realization, "measured": measured, "spec": choices(loop.problem)}
    first = {"requirements": loop.scorecard.to_json(), "design": design}
    return first | proved_result(loop.proof) | rest


def _to_json_types(value: Any) -> Any:
    """JSON has no infinity or NaN, so those become null. Adding 0.0 turns -0.0 into 0.0."""
    if isinstance(value, np.ndarray | np.generic):
        return _to_json_types(value.tolist())
    if isinstance(value, Mapping):
        return {key: _to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json_types(item) for item in value]
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None
    return value


def _parameters(law: Law) -> dict[str, Any]:
    if isinstance(law, Pid):
        is_plain_pi = not law.kd and law.setpoint_weight == 1
        return {"kp": law.kp, "ki": law.ki} if is_plain_pi else asdict(law)
    if isinstance(law, StateFeedback):
        return {name: gain for name, gain in vars(law).items() if gain is not None}
    matrices = {key: getattr(law.model, key) for key in ("A", "B", "C", "D", "period")}
    if law.tracked is None and law.model.D.size == 1:
        num, den = Transfer.of_system(law.model).coefficients()
        return {"num": np.pad(num, (len(den) - len(num), 0)), "den": den} | matrices
    return matrices | ({} if law.tracked is None else {"tracked": law.tracked})


def _indexed(symbol: str, count: int) -> list[str]:
    return [f"{symbol}[{k}]" for k in range(count)]
