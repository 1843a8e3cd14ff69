"""Drives in format 1, whose proof.json holds the spec alone: no program, and no hash of the C.

What format 2 states beside the C is gathered here from the rest of the folder. The claims are then
proved in the same way. The folder's other records of the step show an edit that keeps the claims.

Re-checks a drive's folder, with no solver and no generator.

Each loop's proof is checked, and must be about the machine in the stored spec. The step is read
from the C, and the drive's own claims are proved of what was read.
"""

import hashlib
import html
import logging
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from fixloop import InputError, Refusal, ir
from fixloop.checker import folder
from fixloop.checker.balls import require
from fixloop.checker.codec import decode
from fixloop.checker.drive_claims import (
    LOOP_FOLDER,
    LOOP_NAMES,
    DriveStatement,
    LoopSlice,
    certified_law,
    proved_result,
)
from fixloop.checker.folder import PROOF, as_text, sources_in
from fixloop.checker.reader.program import read_back, read_program, source_paths
from fixloop.checker.reader.tokens import spelled
from fixloop.checker.record import digest
from fixloop.checker.statement import Proof
from fixloop.drives.machine import Machine
from fixloop.ir.ranges import prove_ranges
from fixloop.ir.structure import Interval, walk, word
from fixloop.lti import Matrix
from fixloop.lti.plant import Plant, Sampling
from fixloop.region import LeftOf
from fixloop.spec.drive import DriveLoopSection, DriveSpec, SensorsSection
from fixloop.spec.read import validate

_CURRENT_COUNTS, _BUS_COUNTS = 2**14, 2**15  # of current_range and of bus_range, inside the step
# Digests of what every drive of this format shares: its two tables, and its `_wiring`.
_TABLES = "f9d5f5cc126701cad61dec96a42acf78"
_WIRING = "5757807f61b0de9ff36d95cad8169d94"
_SPAN = re.compile(r"(-?\d+) to (-?\d+)(?: [A-Za-z/ ^]+)?\. ?$|stored in (\d+) bits\. ?$")
_SIX_DIGITS = 1.1e-5  # the relative error in the square of a setting that is rounded to six digits
# These statements take other shapes with the encoder's wrap, the divider or the signs of the gains.
_VARYING = re.compile(
    r"turn|jump|state.speed(_sum)?|state.(countdown|demand_integral|current_q_ref)|\w+_(raw|gained)"
)
_EDITED = "{} is not the code that was proved: {}."
_CLOSE = 1e-9  # two ways to work out a model in doubles agree to this


def read_drive(
    spec: DriveSpec, proofs: Mapping[str, Proof], result: Mapping[str, Any], c: Mapping[str, str]
) -> DriveStatement:
    """With the program that the C computes."""
    inputs, outputs = (
        tuple(ir.Port(x["name"], x["ctype"], Fraction(x["lsb"]), x["unit"]) for x in ports)
        for ports in (result["code"]["inputs"], result["code"]["outputs"])
    )
    states = tuple(_states(c.get(source_paths(spec.name)[0], "")))
    step = ir.Routine("step", "", inputs, outputs, ())
    program = read_program(ir.Program(spec.name, 1 / spec.sampling.rate, states, step), c)
    return DriveStatement(program, tuple(_slices(spec, proofs, program)))


def _states(header: str) -> Iterator[ir.State]:
    """The header gives each state's range in the comment above it. It is a witness, like any other:
    `prove_ranges` shows that the step keeps to it.
    """
    struct = header.partition("typedef struct {")[2].partition("_state_t;")[0]
    for words, name in re.findall(r"/\*([^*]*)\*/\s*u?int\d+_t (\w+);", struct.replace(" * ", " ")):
        if values := _span(words):
            yield ir.State(name, *values, Fraction(1))


def _span(words: str) -> Interval | None:
    """The counts with which a comment ends."""
    match = _SPAN.search(" ".join(words.split()))
    return match and (word(int(match[3])) if match[3] else Interval(int(match[1]), int(match[2])))


def _slices(
    spec: DriveSpec, proofs: Mapping[str, Proof], program: ir.Program
) -> Iterator[LoopSlice]:
    amperes = Fraction(spec.sensors.current_range) / _CURRENT_COUNTS
    # The step divides a raw voltage by the bus as (raw · inverse) >> 16, in Q15, where
    # inverse = 2ᵖ/bus. So a raw count is 2ᵖ⁻³¹ of the count that the loop's own proof puts out.
    (inverse,) = (x.initial for x in program.states if x.name == "bus_inverse")
    bus = _BUS_COUNTS * spec.inverter.bus_voltage / spec.sensors.bus_range
    volts = proofs["current"].statement.program.step.outputs[0].lsb
    volts *= Fraction(2) ** (round(math.log2(inverse * bus)) - 31)
    for axis, reference in (("d", "current_d_ref"), ("q", "state.current_q_ref")):
        stem = f"voltage_{axis}"
        signals = reference, f"current_{axis}", f"{stem}_raw", f"state.{stem}_integral"
        yield LoopSlice(
            "current", *signals, amperes, volts, {f"{stem}_feed": 0, f"{stem}_excess": 0}
        )
    signals = "in.speed_ref", "state.speed", "state.current_q_ref", "state.demand_integral"
    fixed = {"state.countdown": 0, "state.magnetized": 1, "demand_excess": 0}
    speed = proofs["speed"].statement.program.step.inputs[0].lsb
    yield LoopSlice("speed", *signals, speed, amperes, fixed, counter="state.countdown")


def check_unedited(
    found: Mapping[str, bytes], spec: DriveSpec, program: ir.Program, settings: Mapping[str, float]
) -> None:
    """The report lists the C, and the folder's manifest has its hash. Either may have been left
    behind, and then the C is still held against its own comments and trip levels, and against the
    tables and the wiring that every drive of this format has.
    """
    path = source_paths(program.name)[1]
    text = as_text(sources_in(found, program.name))[path]
    is_same = digest([x.values for x in program.tables]).startswith(_TABLES)
    require(is_same, _EDITED.format(path, "its tables were changed"))
    _check_trips(path, program, spec.sensors, settings)
    is_same = digest(_wiring(program)).startswith(_WIRING)
    require(is_same, _EDITED.format(path, "a statement has other operands or signs"))
    _check_comments(path, text, program)
    _check_records(found, path, text)


def _check_records(found: Mapping[str, bytes], path: str, text: str) -> None:
    """The C is what the report lists or, where that ends early, what the manifest has a hash of."""
    tokens = spelled(text)
    listed = _listing(found.get("report.html", b"").decode(errors="replace"), path)
    require(tokens.startswith(listed), _EDITED.format(path, "report.html lists another"))
    if listed == tokens:
        return
    marks = re.findall(rb'"%b": "(\w+)"' % path.encode(), found.get(".fixloop-files.json", b""))
    is_same = all(mark.decode() == hashlib.sha256(found[path]).hexdigest() for mark in marks)
    require(is_same, _EDITED.format(path, "it was edited"))
    if not (listed and marks):
        logging.getLogger(__name__).warning(
            "This drive is in format 1, and its folder has no whole record of the step. The claims "
            "hold of the C as it is, but a small edit that keeps them may go unnoticed."
        )


def _wiring(program: ir.Program) -> dict[str, list[str]]:
    """The terms of each statement, with their signs. Scales, limits and constants are left out."""
    terms: dict[str, set[str]] = {}
    accumulators: dict[str, set[str]] = {}
    for x in program.step.body:
        is_partial = re.fullmatch(r"\w+_sum(_+\d+)*", x.target)
        (accumulators if is_partial else terms)[x.target] = _terms(x.value, accumulators)
    return {
        f"{k} {name}": sorted(x for x in found if x[1:])
        for k, (name, found) in enumerate(x for x in terms.items() if not _VARYING.fullmatch(x[0]))
    }


def _terms(expr: ir.Expr, known: Mapping[str, set[str]]) -> set[str]:
    """Each is a sign, and then its factors."""
    parts = [_terms(x, known) for x in ir.operands(expr)]
    match expr:
        case ir.Const(value):
            return {"-" if value < 0 else "+"}
        case ir.Ref(name):
            return known.get(name, {f"+ {name}"})
        case ir.Add():
            return set[str]().union(*parts)
        case ir.Sub():
            return parts[0] | {_product("-", x) for x in parts[1]}
        case ir.Mul():
            return {_product(a, b) for a in parts[0] for b in parts[1]}
        case ir.Select(test=name) | ir.Lookup(table=name):
            inner = [sorted(x for x in part if x[1:]) for part in parts]
            return {f"+ {digest([name, inner])}"}
    return parts[0]  # a shift, a wrap or a clamp


def _product(a: str, b: str) -> str:
    return " ".join(["+" if a[0] == b[0] else "-", *sorted(a.split()[1:] + b.split()[1:])])


def _check_comments(path: str, text: str, program: ir.Program) -> None:
    """The ranges that the comments give are those of the statements, in their order."""
    proved = iter(x.range for x in prove_ranges(program).routines["step"])
    for words in re.findall(r"Range (-?\d[^*]*)\*/", text.replace("\n     * ", " ")):
        if "stored in" not in words:
            is_found = any(x == _span(words) for x in proved)  # it uses up those before
            cause = f"no statement has the range {words.strip().rstrip('.')}, as a comment says"
            require(is_found, _EDITED.format(path, cause))


def _check_trips(
    path: str, program: ir.Program, sensors: SensorsSection, settings: Mapping[str, float]
) -> None:
    amperes, volts = sensors.current_range / _CURRENT_COUNTS, sensors.bus_range / _BUS_COUNTS
    wanted = [(settings["trip_current"] / amperes) ** 2]
    wanted += [settings["under_voltage"] / volts, settings["over_voltage"] / volts]
    (trip,) = (x.value for x in program.step.body if x.target == "state.fault")
    limits = [x.right for x in walk(trip) if isinstance(x, ir.Select) and x.test in ("<", ">")]
    is_same = len(limits) == len(wanted) and all(
        isinstance(x, ir.Const) and abs(x.value - y) <= 0.5 + _SIX_DIGITS * x.value
        for x, y in zip(limits, wanted, strict=True)
    )
    require(is_same, _EDITED.format(path, "it trips at other levels than result.json gives"))


def _listing(report: str, path: str) -> str:
    """The tokens that the report shows of a file. It cuts a long one short."""
    listed = html.unescape(report.partition(f"<h3>{path}</h3>\n<pre>")[2].partition("</pre>")[0])
    return spelled(re.sub(r"/\*(?:(?!\*/).)*$", "", listed, flags=re.DOTALL))


@dataclass(frozen=True, eq=False)
class VerifiedDrive:
    spec: DriveSpec
    proofs: Mapping[str, Proof]  # by the name of the loop
    proved: Mapping[str, Any]  # those parts of result.json


def verify_drive(found: Mapping[str, bytes]) -> VerifiedDrive:
    """Raises Refusal unless every claim in result.json holds, for the very C in these files."""
    stored, result = folder.read_pair(found)
    with folder.blamed_on_damage():
        added = ("statement", "sha256") if stored["format"] > 1 else ()
        folder.require_known(stored, "kind", "spec", *added)
        proofs = {name: _loop_proof(found, name) for name in LOOP_NAMES}
        try:
            spec = validate(DriveSpec, stored["spec"])
            check_loops(spec, proofs)
        except InputError as error:
            raise Refusal(f"The spec in {PROOF} is damaged: {error}") from None
        sources = folder.sources_in(found, spec.name)
        if stored["format"] == 1:
            statement = read_drive(spec, proofs, result, folder.as_text(sources))
        else:
            statement = decode(DriveStatement, stored["statement"])
            read = read_back(statement.program, folder.as_text(sources))
            statement = replace(statement, program=read)
        proved = proved_result(spec, statement, proofs)
        folder.check_result(_without_wording(result), _without_wording(proved))
        if stored["format"] == 1:
            folder.check_citation(sources, "Spec", stored["spec"])
            check_unedited(found, spec, statement.program, result["settings"])
        else:
            folder.check_hashes(stored, result, sources)
    return VerifiedDrive(spec, proofs, proved)


def check_answers(drive: VerifiedDrive, asked: DriveSpec) -> None:
    """The build may have filled in what the spec leaves open of a loop's region."""
    regions = {f"{name}_loop": {"region": True} for name in LOOP_NAMES}
    apart: dict[str, Any] = {"scenario": True, "campaign": True, **regions}
    built = drive.spec.model_dump(exclude=apart)
    for key, value in asked.model_dump(exclude=apart).items():
        require(built[key] == value, f"The build has another {key} than the spec.")
    for name, proof in drive.proofs.items():
        is_met = _meets(proof, getattr(asked, f"{name}_loop"))
        require(is_met, f"The build has another {name}_loop than the spec.")


def check_loops(spec: DriveSpec, proofs: Mapping[str, Proof]) -> None:
    """Each proof is about this machine and this timing, and meets what the spec asks of it."""
    period = 1 / spec.sampling.rate
    timing = {"current": Sampling(period, spec.sampling.delay)}
    # The current loop takes a new reference in the same step, and its delay is in its lag.
    timing["speed"] = Sampling(proofs["speed"].statement.setting.sampling.period, delay=0)
    for name, model in zip(LOOP_NAMES, _models(spec, proofs), strict=True):
        statement = proofs[name].statement
        is_same = (
            _responds_alike(statement.setting.plant, model)
            and statement.setting.sampling == timing[name]
            and not statement.measures_state
            and _meets(proofs[name], getattr(spec, f"{name}_loop"))
        )
        place = LOOP_FOLDER.format(name)
        require(is_same, f"The proof in {place} is about another loop than this drive's.")


def _meets(proof: Proof, asked: DriveLoopSection) -> bool:
    pieces = set(asked.region.region().pieces) - {LeftOf(0.0)}  # every proof shows stability
    is_inside = pieces <= set(proof.statement.setting.region.pieces)
    return is_inside and proof.certificate.delta == asked.delta


def _models(spec: DriveSpec, proofs: Mapping[str, Proof]) -> tuple[Plant, Plant]:
    """One decoupled axis is  L di/dt = u + w - R i,  with R = R_s + R_R.

    The speed loop has that loop as a lag of (R + kp)/ki, the shaft  J dω/dt = k_t i + w - B ω,  and
    a first-order filter on ω, whose rate is the proof's own.
    """
    machine = Machine.from_section(spec.motor, spec.motor.inertia, spec.motor.friction)
    circuit, law = machine.circuit, certified_law(proofs["current"])
    L, R, J = circuit.leakage, circuit.resistance, circuit.inertia
    lag, smooth = law.ki / (R + law.kp), -proofs["speed"].statement.setting.plant.A[-1, -1]
    shaft = [machine.torque_constant / J, -circuit.friction / J, 0.0]
    A = [[-lag, 0.0, 0.0], shaft, [0.0, smooth, -smooth]]
    B, Bw = [[lag], [0.0], [0.0]], [[0.0], [1 / J], [0.0]]
    speed = Plant.from_matrices(A, B, [[0, 0, 1]], Bw=Bw, Cz=[[0, 1, 0]])
    return Plant.from_matrices([[-R / L]], [[1 / L]]), speed


def _responds_alike(plant: Plant, model: Plant) -> bool:
    """Systems of order n have one transfer function if their first 2n Markov parameters agree."""
    is_like = (plant.order, plant.period, plant.dead_time) == (model.order, None, 0)
    return is_like and np.allclose(_markov(plant), _markov(model), rtol=_CLOSE, atol=0)


def _markov(plant: Plant) -> list[Matrix]:
    """D, then C Aᵏ B, from (u, w) to (y, z)."""
    B, C = np.hstack([plant.B, plant.Bw]), np.vstack([plant.C, plant.Cz])
    powers = (np.linalg.matrix_power(plant.A, k) for k in range(2 * plant.order))
    return [np.block([[plant.D, plant.Dyw], [plant.Dzu, plant.Dzw]]), *(C @ x @ B for x in powers)]


def _without_wording(result: Mapping[str, Any]) -> dict[str, Any]:
    """A loop's region is given in words, which may change. Its figures may not."""
    claims = dict(result["certificate"])
    for name in LOOP_NAMES:
        figures = re.findall(r"-?\d[\d.e+-]*", claims[name]["region"])
        claims[name] = claims[name] | {"region": figures}
    return {**result, "certificate": claims}


def _loop_proof(found: Mapping[str, bytes], name: str) -> Proof:
    place = LOOP_FOLDER.format(name)
    try:
        return folder.verify_files(_Under(found, place))
    except Refusal as refusal:
        raise Refusal(f"In {place}: {refusal}") from None


class _Under(Mapping[str, bytes]):
    """The files in one folder."""

    def __init__(self, files: Mapping[str, bytes], folder: str) -> None:
        self._files, self._folder = files, folder

    def __getitem__(self, path: str) -> bytes:
        return self._files[self._folder + path]

    def __iter__(self) -> Iterator[str]:
        return (x.removeprefix(self._folder) for x in self._files if x.startswith(self._folder))

    def __len__(self) -> int:
        return sum(1 for _ in self)
