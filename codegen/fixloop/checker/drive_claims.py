"""The claims on a drive, which rest on the proofs of its current loop and its speed loop.

`check_loops` shows that each of those proofs is about the machine in the drive's spec.

`check_step` shows that they apply to the drive's own program. A loop's statements are cut out of
the step and linearized exactly. They must be a PI that runs at the certified rate, and whose two
gains lie in the certified box. Region, Cost and the margins then hold for its own integers.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np

from fixloop import ir
from fixloop.checker.balls import claim, require
from fixloop.checker.membership import check_in_box, largest_deviation
from fixloop.checker.record import interface
from fixloop.checker.statement import DriveData, LoopData, MotorData, Proof, Proofs
from fixloop.ir.affine import linearize
from fixloop.ir.interpret import Interpreter
from fixloop.ir.ranges import prove_ranges
from fixloop.ir.realization import Form, Realization, Term
from fixloop.ir.structure import Interval, walk
from fixloop.lti import Matrix
from fixloop.lti.laws import Pid
from fixloop.lti.plant import Plant, Sampling
from fixloop.region import LeftOf

_MOST_STEPS = 100_000  # to a sample of a slow loop; more than a spec may have
_CLOSE = 1e-9  # two ways to work out a model in doubles agree to this
_SAME_PERIOD = 1e-12  # and two ways to work out a period
KIND = "drive"  # `kind` in result.json
LOOP_FOLDER = "loops/{}/"
LOOP_NAMES = ("current", "speed")


@dataclass(frozen=True)
class PiGains:
    """u = weighted r - kp y + half (r - y) + integral,  integral⁺ = integral + 2 half (r - y)."""

    kp: Fraction
    half: Fraction
    weighted: Fraction

    def law(self, period: float) -> Pid:
        """The same PI in continuous terms, if it runs every `period` seconds."""
        ki = float(2 * self.half / Fraction(period))
        return Pid(float(self.kp), ki, setpoint_weight=float(self.weighted != 0))


@dataclass(frozen=True)
class LoopSlice:
    """Where one PI lies in the step: its signals, by their names in the C, and their scales.

    `fixed` has the values of others while the loop runs, with no limit acting and nothing fed
    forward. That they have those values then, and the scales, are part of what is stated.
    """

    loop: str  # the name of the proof that it is tied to
    reference: str
    measurement: str
    output: str
    integral: str  # a state
    input_lsb: Fraction  # physical units to a count of the reference and of the measurement
    output_lsb: Fraction
    fixed: Mapping[str, int]
    counter: str | None = None  # a state that is 0 in the steps in which the loop runs


@dataclass(frozen=True)
class DriveStatement:
    """What a drive's claims are about, beside its spec and the proofs of its loops."""

    program: ir.Program
    slices: tuple[LoopSlice, ...]


def check_loops(spec: DriveData, proofs: Proofs) -> None:
    """Each proof is about this machine and this timing, and meets what the spec asks of it."""
    timing = {"current": Sampling(1 / spec.sampling.rate, spec.sampling.delay)}
    # The current loop takes a new reference in the same step, and its delay is in its lag.
    timing["speed"] = Sampling(proofs["speed"].statement.setting.sampling.period, delay=0)
    for name, model in zip(LOOP_NAMES, _models(spec.motor, proofs), strict=True):
        statement = proofs[name].statement
        is_same = (
            _responds_alike(statement.setting.plant, model)
            and statement.setting.sampling == timing[name]
            and not statement.measures_state
            and meets(proofs[name], spec, name)
        )
        place = LOOP_FOLDER.format(name)
        require(is_same, f"The proof in {place} is about another loop than this drive's.")


def meets(proof: Proof, spec: DriveData, loop: str) -> bool:
    """Whether the proof has the δ that the spec asks of this loop, and each edge of its region."""
    asked: LoopData = getattr(spec, f"{loop}_loop")
    pieces = set(asked.region.region().pieces) - {LeftOf(0.0)}  # every proof shows stability
    is_inside = pieces <= set(proof.statement.setting.region.pieces)
    return is_inside and proof.certificate.delta == asked.delta


def _models(motor: MotorData, proofs: Proofs) -> tuple[Plant, Plant]:
    """The plants of the two loops, worked out apart from the generator that built the drive.

    One decoupled axis is  L di/dt = u + w - R i,  with R = R_s + R_R. The speed loop has that loop
    as a lag of (R + kp)/ki, the shaft  J dω/dt = k_t i + w - B ω,  and a first-order filter on ω,
    whose rate is the proof's own.
    """
    L, R, J = motor.circuit.leakage, motor.circuit.resistance, motor.inertia
    law = certified_law(proofs["current"])
    lag = law.ki / (R + law.kp)
    smooth = -proofs["speed"].statement.setting.plant.A[-1, -1]
    A = [[-lag, 0, 0], [motor.torque_constant / J, -motor.friction / J, 0], [0, smooth, -smooth]]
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


def check_step(statement: DriveStatement, proofs: Proofs, pwm_period: int) -> dict[str, Any]:
    """Proves the claims on the drive's own program, and gives them as result.json must state them.

    Nothing can overflow, the compare values stay within `pwm_period` counts, and the gains of each
    slice lie in the box of its proof.
    """
    program = statement.program
    with claim("No overflow"):
        ranges = prove_ranges(program)
        outputs = {x.name: ranges.of(f"out.{x.name}") for x in program.step.outputs}
        for name in ("pwm_a", "pwm_b", "pwm_c"):
            is_inside = outputs[name].within(Interval(0, pwm_period))
            require(is_inside, f"{name} spans {outputs[name]}, beyond the period")
    implemented, claims = {}, {}
    for name in LOOP_NAMES:
        proof = proofs[name]
        slices = [x for x in statement.slices if x.loop == name]
        with claim("Membership"):
            claims[name] = _claims(name, proof, max(check_tied(program, x, proof) for x in slices))
        law = gains_in(program, slices[0]).law(proof.statement.program.period)
        implemented[name] = _gains(law)
    return {
        "kind": KIND,
        "name": program.name,
        "status": "certified",
        "design": {x: _gains(certified_law(proofs[x])) for x in LOOP_NAMES},
        "implemented": {"period": program.period} | implemented,
        "certificate": claims | {"output_ranges": {k: list(x) for k, x in outputs.items()}},
        "code": interface(program),
    }


def certified_law(proof: Proof) -> Pid:
    """The centre of the box."""
    return gains_of(proof.statement.ideal).law(proof.statement.program.period)


def _gains(law: Pid) -> dict[str, float]:
    return {"kp": law.kp, "ki": law.ki, "setpoint_weight": law.setpoint_weight}


def _claims(name: str, proof: Proof, delta_used: Fraction) -> dict[str, Any]:
    return {
        "folder": LOOP_FOLDER.format(name),
        "period": proof.statement.program.period,
        "region": str(proof.statement.setting.region),
        "delta": proof.certificate.delta,
        "delta_used": math.ceil(delta_used * 10**6) / 10**6,
        "gamma": proof.certificate.gamma,
        "fast_poles": proof.certificate.fast_poles,
        **(proof.certificate.margins or {}),
    }


def gains_of(controller: Realization) -> PiGains:
    """Raises Unproved unless the controller is a PI."""
    is_fed_back = [x.role for x in controller.inputs] == ["reference", "measurement"]
    is_single = len(controller.states) == len(controller.outputs) == 1
    require(is_fed_back and is_single, "a loop is no PI")
    forms, (state,) = controller.forms(), controller.states
    reference, measurement = (f"in.{x.name}" for x in controller.inputs)
    output, update = forms[f"out.{controller.outputs[0]}"], forms[f"next.{state}"]
    return _read(output, update, reference, measurement, f"state.{state}")


def gains_in(program: ir.Program, part: LoopSlice) -> PiGains:
    """What the step computes between these signals, in physical units."""
    given: dict[str, ir.Expr] = {part.reference: ir.Ref("in.r"), part.measurement: ir.Ref("in.y")}
    given |= {name: ir.Const(value) for name, value in part.fixed.items()}
    body = _cone(program.step, part.output, part.integral, given)
    r, y, u = (ir.Port(name, "int32_t", Fraction(1)) for name in "ryu")
    step = ir.Routine("step", "", (r, y), (u,), (*body, ir.Assign("out.u", ir.Ref(part.output))))
    forms = linearize(replace(program, step=step)).forms
    # The integral's own scale cancels between the two forms, so it stays in counts.
    lsb = {"in.r": part.input_lsb, "in.y": part.input_lsb, part.integral: Fraction(1)}
    lsb[part.output] = part.output_lsb  # an output that is held may not feed back
    following = part.integral.replace("state.", "next.")
    output, update = (
        {x: weight * scale / lsb[x] for x, weight in forms[target].terms.items() if x in lsb}
        for target, scale in (("out.u", part.output_lsb), (following, Fraction(1)))
    )
    return _read(output, update, "in.r", "in.y", part.integral)


def check_tied(program: ir.Program, part: LoopSlice, proof: Proof) -> Fraction:
    """How far the step's gains are from the centre of the box. Raises Refusal if outside it."""
    ports = {f"in.{x.name}": x.lsb for x in program.step.inputs}
    is_scaled = ports.get(part.reference, part.input_lsb) == part.input_lsb
    require(is_scaled, f"{part.reference} has another scale than its loop")
    steps = 1 if part.counter is None else _steps_between_zeros(program, part.counter)
    period = proof.statement.program.period
    is_timely = math.isclose(steps * program.period, period, rel_tol=_SAME_PERIOD)
    require(is_timely, f"the {part.loop} loop runs at another rate than was certified")
    ideal, delta = proof.statement.ideal, proof.certificate.delta
    centre, actual = gains_of(ideal), gains_in(program, part)
    factors = product((1 - Fraction(delta), 1 + Fraction(delta)), repeat=2)
    corners = (PiGains(a * centre.kp, b * centre.half, a * centre.weighted) for a, b in factors)
    for wanted in (actual, *corners):  # the corners show that the box is on kp and ki
        member = _with_gains(ideal, wanted)
        is_same = gains_of(member) == wanted
        require(is_same, f"the {part.loop} loop has another structure than was certified")
        check_in_box(ideal, member, delta)
    return largest_deviation(ideal, _with_gains(ideal, actual))[0]


def _cone(step: ir.Routine, output: str, state: str, given: dict[str, ir.Expr]) -> list[ir.Assign]:
    """The statements that `output` and `state` depend on, with the `given` names replaced.

    A signal that is given must be read after it is assigned, or the loop would have more delay.
    """
    needed, stale, kept = {output, state}, set[str](), []
    for statement in reversed(step.body):
        if statement.target in given:
            stale |= {statement.target} if isinstance(given[statement.target], ir.Ref) else set()
        elif statement.target in needed:
            read = {x.name for x in walk(statement.value) if isinstance(x, ir.Ref)}
            require(read.isdisjoint(stale), f"{statement.target} reads a value of the last sample")
            needed = needed - {statement.target} | (read - given.keys())
            kept.append(replace(statement, value=_substituted(statement.value, given)))
    require(needed <= {output, state}, "a loop reads more than its own signals")
    return kept[::-1]


def _substituted(expr: ir.Expr, given: Mapping[str, ir.Expr]) -> ir.Expr:
    if isinstance(expr, ir.Ref):
        return given.get(expr.name, expr)
    return ir.with_operands(expr, [_substituted(x, given) for x in ir.operands(expr)])


def _steps_between_zeros(program: ir.Program, counter: str) -> int:
    """The counter depends on itself alone, so from 0 it always takes as long to come back."""
    step = ir.Routine("step", "", (), (), tuple(_cone(program.step, counter, counter, {})))
    running = Interpreter(replace(program, step=step, others=()))
    zeros = []
    for k in range(2 * _MOST_STEPS + 1):
        running.step([])
        zeros += [k] * (running.values[counter] == 0)
        if len(zeros) == 2:
            return zeros[1] - zeros[0]
    return 0


def _with_gains(ideal: Realization, wanted: PiGains) -> Realization:
    """The controller with its coefficients scaled to these gains, wherever each occurs."""
    centre = gains_of(ideal)
    by_size = {abs(centre.kp): (centre.kp, wanted.kp), abs(centre.half): (centre.half, wanted.half)}

    def moved(term: Term) -> Fraction:
        if term.exact or not term.gain or abs(term.gain) not in by_size:
            return term.gain
        before, after = by_size[abs(term.gain)]
        return term.gain * after / before

    return ideal.with_gains(moved)


def _read(output: Form, update: Form, reference: str, measurement: str, state: str) -> PiGains:
    """The gains of a PI, from the linear forms of its output and of its next state."""
    step = update.get(reference, Fraction(0))
    integrates: Mapping[str, Fraction] = {state: Fraction(1), reference: step, measurement: -step}
    require(update == integrates and state in output, "a loop does not integrate its error")
    require(output.keys() <= integrates.keys(), "a loop reads its own output")
    half = output[state] * step / 2
    return PiGains(-output.get(measurement, 0) - half, half, output.get(reference, 0) - half)
