"""The claims that do not depend on the plant, Membership and No overflow, in exact arithmetic.

Membership has two steps. Each coefficient of the `rounded` controller is within δ of the `ideal`
one's, and each structural gain is the same in both. And the program, read as affine forms by
`ir.affine`, has exactly the rounded controller's linear part. So, while no clamp acts, the program
is a member of the box plus the bits that its shifts drop, which `rounding` bounds.

Those controllers are in deviations from the operating point. Nothing is assumed of how the program
takes the offsets off: it is run from `init` at the ports' operating points, and must stay there.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from itertools import product
from typing import NamedTuple, TypeAlias

from fixloop import ir
from fixloop.checker.balls import claim, require
from fixloop.checker.statement import Statement
from fixloop.ir.affine import drift_at_rest, linearize
from fixloop.ir.ranges import prove_ranges
from fixloop.ir.realization import Form, Realization, Term

# A spec's decimals are read as doubles: 1000 counts of 0.001 are a little more than a limit of 1.
_DECIMALS = Fraction(1, 10**12)
_Change: TypeAlias = tuple[ir.State, Term, int]  # an adjustable gain, its coefficient, a value
_MOST_GAINS = 6  # that may be adjustable: each doubles the corners to check


def check_program(statement: Statement, delta: float, delta_used: float) -> None:
    """Raises Unproved unless both claims hold, with rounding using at most `delta_used`."""
    with claim("No overflow"):
        check_no_overflow(statement)
    with claim("Membership"):
        period = statement.setting.sampling.period
        require(statement.program.period == period, "the program is for another sample rate")
        require(0 <= delta_used <= delta < 1, "rounding uses more than δ")
        check_in_box(statement.ideal, statement.rounded, delta_used)
        check_computes(statement.program, statement.rounded)
        check_adjustable(statement, delta)
        check_operating_point(statement)


def paired_terms(ideal: Realization, rounded: Realization) -> Iterator[tuple[str, Term, Term]]:
    """Each term's name, then the term before and after rounding."""
    shapes = [x.with_gains(lambda _: Fraction(0)) for x in (ideal, rounded)]
    require(shapes[0] == shapes[1], "the rounded controller has another structure")
    for before, after in zip(ideal.rows, rounded.rows, strict=True):
        for a, b in zip(before.terms, after.terms, strict=True):
            yield a.label or f"{before.target} from {a.source}", a, b


def largest_deviation(ideal: Realization, rounded: Realization) -> tuple[Fraction, str]:
    """The largest relative change of a coefficient, and that coefficient's name."""
    changes = [(Fraction(0), "")]
    for name, a, b in paired_terms(ideal, rounded):
        if a.exact or not a.gain:
            require(a.gain == b.gain, f"{name} must be exact, and is not")
        else:
            changes.append((abs(b.gain / a.gain - 1), name))
    return max(changes)


def check_in_box(ideal: Realization, rounded: Realization, delta: float) -> None:
    """Raises Unproved unless each coefficient is within the share `delta` of its ideal."""
    change, name = largest_deviation(ideal, rounded)
    require(change <= Fraction(delta), f"{name} is off by {float(change):.3g}, beyond {delta:g}")


def check_computes(program: ir.Program, rounded: Realization) -> None:
    """The program's linear part is the rounded controller, exactly."""
    step = program.step
    same_inputs = [x.name for x in step.inputs] == [x.name for x in rounded.inputs]
    same_outputs = tuple(x.name for x in step.outputs) == rounded.outputs
    require(same_inputs and same_outputs, "the program has other ports than the controller")
    require(computes(program, rounded), "the program does not compute the rounded controller")


def check_operating_point(statement: Statement) -> None:
    """The ports have the assumed operating point, and the program rests there after `init`.

    A reference for a sum of measurements has no assumed one, so its port's is what is claimed.
    """
    setting, controller, step = statement.setting, statement.rounded, statement.program.step
    points = setting.operating_point or (*setting.sensor_points, *setting.actuator_points)
    stated = {x.name: x.operating_point for x in step.inputs}
    sensed = {name: stated[name] for name in controller.measurements}
    found = (*sensed.values(), *(x.operating_point for x in step.outputs))
    require(found == points, "the ports have another operating point than is assumed")
    for x in controller.inputs:
        own = sensed.get(x.name.removesuffix("_ref"), stated[x.name])
        wanted = 0.0 if x.role == "feedforward" else own
        require(stated[x.name] == wanted, f"{x.name} has another operating point than {wanted:g}")
    moved = drift_at_rest(statement.program)
    require(not moved, f"{', '.join(moved[:3])} does not rest at the operating point after init")


def computes(program: ir.Program, rounded: Realization) -> bool:
    """Whether each output and next state is the same linear form in both."""
    targets = [f"out.{x}" for x in rounded.outputs] + [f"next.{x}" for x in rounded.states]
    actual, wanted = _linear_part(program, rounded.measurements), rounded.forms()
    return all(actual.get(target) == wanted[target] for target in targets)


def _linear_part(program: ir.Program, measured: Collection[str]) -> Mapping[str, Form]:
    """In physical units. It is that of the first step too, if the measurements are at rest."""
    lsb = {f"in.{x.name}": x.lsb for x in program.step.inputs}
    lsb |= {f"out.{x.name}": x.lsb for x in program.step.outputs}
    lsb |= {f"{side}.{x.name}": x.lsb for x in program.states for side in ("state", "next")}
    return {
        target: {x: weight * lsb[target] / lsb[x] for x, weight in form.terms.items() if x in lsb}
        for target, form in linearize(program, measured).forms.items()
    }


def check_no_overflow(statement: Statement) -> None:
    """Nothing overflows, and each output stays within its actuator's limits."""
    ranges = prove_ranges(statement.program)
    outputs = statement.program.step.outputs
    for port, (low, high) in zip(outputs, statement.setting.limits, strict=True):
        ends = [port.value(end) for end in ranges.of(f"out.{port.name}")]
        reach = f"{float(min(ends)):.9g} to {float(max(ends)):.9g}"
        slack = _DECIMALS * Fraction(max(abs(low), abs(high)))
        inside = Fraction(low) - slack <= min(ends) and max(ends) <= Fraction(high) + slack
        require(inside, f"{port.name} spans {reach}, beyond its limits")


class _Degree(NamedTuple):
    """How a value depends on the adjustable gains."""

    power: int
    rounded: bool = False  # since they entered it, it has been shifted, wrapped or clamped


def adjustable_gains(program: ir.Program) -> list[ir.State]:
    """The gains that firmware may set: states with a range, which the step never assigns."""
    assigned = {statement.target for statement in program.step.body}
    return [x for x in program.states if f"state.{x.name}" not in assigned and x.low < x.high]


def check_adjustable(statement: Statement, delta: float) -> None:
    """Every setting of the adjustable gains gives a controller in the box.

    No overflow keeps each such gain in its range. If the step is affine in them, and at each corner
    of their ranges it is the controller with the matching coefficients scaled, then it is that
    controller everywhere between the corners.
    """
    gains = adjustable_gains(statement.program)
    if not gains:
        return
    require(len(gains) <= _MOST_GAINS, "too many gains are adjustable")
    require(all(x.initial for x in gains), "an adjustable gain starts at 0")
    _require_affine(statement.program, gains)
    terms = [_term_of(statement, gain) for gain in gains]
    require(len(set(map(id, terms))) == len(terms), "two adjustable gains are one coefficient")
    for corner in product(*((x.low, x.high) for x in gains)):
        program, controller = _adjust(statement, *zip(gains, terms, corner, strict=True))
        require(computes(program, controller), "the adjustable gains act otherwise than stated")
        check_in_box(statement.ideal, controller, delta)


def _term_of(statement: Statement, gain: ir.State) -> Term:
    """The coefficient that this state holds."""
    value = gain.low if gain.initial == gain.high else gain.high
    terms = (term for _, term in statement.rounded.coefficients())
    matches = [term for term in terms if computes(*_adjust(statement, (gain, term, value)))]
    require(bool(matches), f"{gain.name} is no coefficient of the controller")
    return matches[0]


def _adjust(statement: Statement, *changes: _Change) -> tuple[ir.Program, Realization]:
    """The program with each state set to its value, and the controller with its term to match."""
    values = {gain.name: value for gain, _, value in changes}
    factors = {id(term): Fraction(value, gain.initial) for gain, term, value in changes}
    states = (replace(x, initial=values.get(x.name, x.initial)) for x in statement.program.states)
    controller = statement.rounded.with_gains(lambda x: x.gain * factors.get(id(x), 1))
    return replace(statement.program, states=tuple(states)), controller


def _require_affine(program: ir.Program, gains: list[ir.State]) -> None:
    degrees = {f"state.{x.name}": _Degree(1) for x in gains}
    for statement in program.step.body:
        degrees[statement.target] = _degree(statement.value, degrees)
    is_affine = all(x.power <= 1 for x in degrees.values())
    require(is_affine, "the step is not affine in its adjustable gains")


def _degree(expr: ir.Expr, known: Mapping[str, _Degree]) -> _Degree:
    """A choice that depends on the gains counts as more than 1. So does a rounded gain times a
    signal, since it may be exact at the corners alone.
    """
    if isinstance(expr, ir.Ref):
        return known.get(expr.name, _Degree(0))
    operands = ir.operands(expr)
    parts = [_degree(x, known) for x in operands]
    powers, rounded = [x.power for x in parts], any(x.rounded for x in parts)
    if isinstance(expr, ir.Select) and any(powers[:2]):
        return _Degree(2)
    if isinstance(expr, ir.Mul):
        is_scaling = any(isinstance(x, ir.Const) for x in operands)
        return _Degree(sum(powers) + (rounded and not is_scaling), rounded)
    rounds = any(powers) and isinstance(expr, ir.Shift | ir.Wrap | ir.Clamp)
    return _Degree(max(powers, default=0), rounded or rounds)
