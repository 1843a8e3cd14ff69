"""Checks the folder of a drive, in the steps that `folder` lists.

Each loop has a folder of its own inside it, which is checked first. `drive_claims` then ties those
proofs to the machine in the stored spec, and to the step that is read from the drive's C.

In format 1, proof.json holds the spec alone: no program, and no hash of the C. What format 2 states
beside the C is gathered from the rest of the folder, and the claims are then proved in the same
way. The folder's other records of the step show an edit that keeps the claims.
"""

import hashlib
import html
import logging
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

from fixloop import ir
from fixloop.checker import drive_claims, folder
from fixloop.checker.balls import blame, require
from fixloop.checker.codec import decode
from fixloop.checker.drive_claims import LOOP_FOLDER, LOOP_NAMES, DriveStatement, LoopSlice
from fixloop.checker.folder import Files, StoredBuild, Verified
from fixloop.checker.reader.program import EDITED, read_back, read_program, source_paths
from fixloop.checker.reader.tokens import spell_tokens
from fixloop.checker.record import digest
from fixloop.checker.statement import DriveData, Proof, Proofs, SensorData
from fixloop.ir.ranges import prove_ranges
from fixloop.ir.structure import Interval, check_name, walk, word

# No figure of a spec is larger, or smaller than its inverse. Beyond, the machine's models could
# overflow or vanish in doubles, and so seem to agree with another plant.
_LARGEST = 1e12
# What every drive of format 1 has in common.
_CURRENT_COUNTS = 2**14  # of current_range, inside the step
_BUS_COUNTS = 2**15  # of bus_range
_TABLES = "f9d5f5cc126701cad61dec96a42acf78"  # the digest of its two tables
_WIRING = "5757807f61b0de9ff36d95cad8169d94"  # and of its `_wiring`
_SPAN = re.compile(r"(-?\d+) to (-?\d+)(?: [A-Za-z/ ^]+)?\. ?$|stored in (\d+) bits\. ?$")
_SIX_DIGITS = 1.1e-5  # the relative error in the square of a setting that is rounded to six digits
# These statements take other shapes with the encoder's wrap, the divider or the signs of the gains.
_VARYING = re.compile(
    r"turn|jump|state.speed(_sum)?|state.(countdown|demand_integral|current_q_ref)|\w+_(raw|gained)"
)


def verify_drive(found: Files) -> Verified:
    """Raises Refusal unless every claim in result.json holds, for the very C in these files."""
    build = StoredBuild(found)
    with folder.blame_damage():
        build.require_known("kind", "spec", *(("statement", "sha256") if build.format > 1 else ()))
        proofs = {name: _verify_loop(found, LOOP_FOLDER.format(name)) for name in LOOP_NAMES}
        spec = decode(DriveData, build.stored["spec"])
        _check_data(spec)
        drive_claims.check_loops(spec, proofs)
        if build.format == 1:
            statement = _gather_statement(build, spec, proofs)
        else:
            stored = decode(DriveStatement, build.stored["statement"])
            statement = replace(stored, program=read_back(stored.program, build.sources(spec.name)))
        proved = drive_claims.check_step(statement, proofs, spec.inverter.pwm_period)
        folder.check_result(_without_wording(build.result), _without_wording(proved))
        build.check_hashes(spec.name, "Spec", build.stored["spec"])
        if build.format == 1:
            _check_unedited(build, spec.sensors, statement.program)
    return Verified(proofs, build.result, spec)


def _verify_loop(found: Files, place: str) -> Proof:
    with blame(f"In {place}"):
        (proof,) = folder.verify_loop(found, place).proofs.values()
    return proof


def _check_data(spec: DriveData) -> None:
    """The stored spec describes a machine and hardware that can exist."""
    damaged = "The spec in proof.json is damaged:"
    check_name(spec.name)  # it is part of a path
    motor = spec.motor
    for section in (motor, spec.inverter, spec.sensors):
        for key, value in vars(section).items():
            if isinstance(value, int | float):
                least = 0 if key == "friction" else 1 / _LARGEST
                is_in_scale = least <= value <= _LARGEST
                require(is_in_scale, f"{damaged} {key} is not positive, or is out of scale.")
    given = [x is not None for x in (motor.leakage, motor.stator_leakage, motor.rotor_leakage)]
    is_t = motor.model == "T"
    require(given == [not is_t, is_t, is_t], f"{damaged} the leakages do not suit the circuit.")
    has_torque = motor.flux_current < math.sqrt(2) * motor.rated_current
    require(has_torque, f"{damaged} magnetizing the machine takes all of rated_current.")


def _without_wording(result: Mapping[str, Any]) -> dict[str, Any]:
    """A loop's region is given in words, which may change. Its figures may not."""
    claims = dict(result["certificate"])
    for name in LOOP_NAMES:
        figures = re.findall(r"-?\d[\d.e+-]*", claims[name]["region"])
        claims[name] = claims[name] | {"region": figures}
    return {**result, "certificate": claims}


# The rest of this module serves format 1 alone.


def _gather_statement(build: StoredBuild, spec: DriveData, proofs: Proofs) -> DriveStatement:
    """What format 2 would have stored, with the program that the C computes."""
    c, code = build.sources(spec.name), build.result["code"]
    inputs, outputs = (
        tuple(ir.Port(x["name"], x["ctype"], Fraction(x["lsb"]), x["unit"]) for x in ports)
        for ports in (code["inputs"], code["outputs"])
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


def _slices(spec: DriveData, proofs: Proofs, program: ir.Program) -> Iterator[LoopSlice]:
    """The d, q and speed loops, under the names that format 1 gave their signals."""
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
        fixed = {f"{stem}_feed": 0, f"{stem}_excess": 0}
        yield LoopSlice("current", *signals, amperes, volts, fixed)
    signals = "in.speed_ref", "state.speed", "state.current_q_ref", "state.demand_integral"
    fixed = {"state.countdown": 0, "state.magnetized": 1, "demand_excess": 0}
    speed = proofs["speed"].statement.program.step.inputs[0].lsb
    yield LoopSlice("speed", *signals, speed, amperes, fixed, counter="state.countdown")


def _check_unedited(build: StoredBuild, sensors: SensorData, program: ir.Program) -> None:
    """The report lists the C, and the folder's manifest has its hash. Either may have been left
    behind, and then the C is still held against its own comments and trip levels, and against the
    tables and the wiring that every drive of this format has.
    """
    path = source_paths(program.name)[1]
    text = build.sources(program.name)[path]
    with blame(EDITED.format(path)):
        tables = digest([x.values for x in program.tables])
        require(tables.startswith(_TABLES), "its tables were changed")
        _check_trips(program, sensors, build.result["settings"])
        is_same = digest(_wiring(program)).startswith(_WIRING)
        require(is_same, "a statement has other operands or signs")
        _check_comments(text, program)
        _check_records(build.found, path, text)


def _check_records(found: Files, path: str, text: str) -> None:
    """The C is what the report lists or, where that ends early, what the manifest has a hash of."""
    tokens = spell_tokens(text)
    listed = _listing((found.get("report.html") or b"").decode(errors="replace"), path)
    require(tokens.startswith(listed), "report.html lists another")
    if listed == tokens:
        return
    marks = re.findall(rb'"%b": "(\w+)"' % path.encode(), found.get(".fixloop-files.json") or b"")
    actual = hashlib.sha256(text.encode("latin-1")).hexdigest()
    require(all(mark.decode() == actual for mark in marks), "it was edited")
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


def _check_comments(text: str, program: ir.Program) -> None:
    """The ranges that the comments give are those of the statements, in their order."""
    proved = iter(x.range for x in prove_ranges(program).routines["step"])
    for words in re.findall(r"Range (-?\d[^*]*)\*/", text.replace("\n     * ", " ")):
        if "stored in" not in words:
            is_found = any(x == _span(words) for x in proved)  # it uses up those before
            cause = f"no statement has the range {words.strip().rstrip('.')}, as a comment says"
            require(is_found, cause)


def _check_trips(program: ir.Program, sensors: SensorData, settings: Mapping[str, float]) -> None:
    amperes = sensors.current_range / _CURRENT_COUNTS
    volts = sensors.bus_range / _BUS_COUNTS
    wanted = [(settings["trip_current"] / amperes) ** 2]
    wanted += [settings["under_voltage"] / volts, settings["over_voltage"] / volts]
    (trip,) = (x.value for x in program.step.body if x.target == "state.fault")
    limits = [x.right for x in walk(trip) if isinstance(x, ir.Select) and x.test in ("<", ">")]
    is_same = len(limits) == len(wanted) and all(
        isinstance(x, ir.Const) and abs(x.value - y) <= 0.5 + _SIX_DIGITS * x.value
        for x, y in zip(limits, wanted, strict=True)
    )
    require(is_same, "it trips at other levels than result.json gives")


def _listing(report: str, path: str) -> str:
    """The tokens that the report shows of a file. It cuts a long one short."""
    listed = html.unescape(report.partition(f"<h3>{path}</h3>\n<pre>")[2].partition("</pre>")[0])
    return spell_tokens(re.sub(r"/\*(?:(?!\*/).)*$", "", listed, flags=re.DOTALL))
