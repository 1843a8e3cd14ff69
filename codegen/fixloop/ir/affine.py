"""The step routine as an exact linear model, in counts, while no clamp acts.

The symbols are "in.<input>", "state.<state>" (its value on entry) and "noise.<k>". Each noise lies
in [-1, 1] and stands for the bits that one shift drops.

The first sample may differ from the others. A flag is a state that every step leaves at one value,
so it has that value from the second sample on, and a test of flags is read with those values. That
gives the model of every step but the first. The first is then read twice from rest: with the flags
as `init` leaves them, and with their later values. If the two agree in every output and next state,
and the first has no clamp of its own that could act, then the model holds for the first step too.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import product

from fixloop import Refusal, ir
from fixloop.ir.ranges import Affine, Scope, Symbols
from fixloop.ir.structure import walk, word

_MOST_TIES = 10  # sensors that rest midway between two counts: each doubles the first steps to read


@dataclass(frozen=True)
class Guard:
    """A clamp in the statement that assigns `name`. It is idle while low ≤ form ≤ high."""

    name: str = field(compare=False)
    form: Affine
    low: int
    high: int


@dataclass(frozen=True)
class LinearModel:
    """What the step computes, in counts, while every guard is idle."""

    forms: Mapping[str, Affine]  # "out.<output>" and "next.<state>", for all of them
    guards: tuple[Guard, ...]


def linearize(program: ir.Program, resting: Collection[str] = ()) -> LinearModel:
    """Raises Refusal if the step is not linear. A state that it never assigns is a constant.

    The model holds from the second sample on. It holds at the first too if the inputs named in
    `resting` then read their operating point, whatever the others are.
    """
    flags = _flags(program)
    assigned = {statement.target for statement in program.step.body}
    initial = {f"state.{x.name}": x.initial for x in program.states}
    constants = {name: value for name, value in initial.items() if name not in assigned}
    model = _Reader(program, constants, flags, Symbols()).model()
    if flags:
        rest = {name: value for name, value in initial.items() if name not in flags}
        for readings in _readings_at_rest(program, resting):
            symbols = Symbols()  # shared, so that equal shifts drop equal bits
            first = _Reader(program, rest | readings, {x: initial[x] for x in flags}, symbols)
            later = _Reader(program, rest | readings, flags, symbols)
            _require_same(first.model(), later.model())
    return model


def drift_at_rest(program: ir.Program) -> list[str]:
    """What a step moves from rest, with each input at its operating point and no clamp acting.

    That is each output that is not at its operating point, and each state but a flag that changes.
    """
    flags = _flags(program)
    states = {x.name: x.initial for x in program.states if f"state.{x.name}" not in flags}
    given = {f"state.{name}": value for name, value in states.items()}
    given |= {f"in.{x.name}": x.rest for x in program.step.inputs}
    forms = _Reader(program, given | flags, flags, Symbols()).model().forms
    wanted = {f"out.{x.name}": x.rest for x in program.step.outputs}
    wanted |= {f"next.{name}": value for name, value in states.items()}
    return [name for name, count in wanted.items() if forms[name] != Affine.number(count)]


def _readings_at_rest(program: ir.Program, resting: Collection[str]) -> list[dict[str, int]]:
    """Each way in which these inputs can read their operating point."""
    options = {f"in.{x.name}": x.readings_at_rest for x in program.step.inputs if x.name in resting}
    if sum(len(x) > 1 for x in options.values()) > _MOST_TIES:
        raise Refusal(f"Over {_MOST_TIES} operating points lie midway between two counts.")
    return [dict(zip(options, counts, strict=True)) for counts in product(*options.values())]


def _flags(program: ir.Program) -> dict[str, int]:
    """The states that the step leaves at one value, whatever it is given; none without a test."""
    body = program.step.body
    if not any(isinstance(x, ir.Select) for statement in body for x in walk(statement.value)):
        return {}
    scope = Scope(program.step.inputs, program.states, program.tables)
    last = {statement.target: scope.assign(statement).range for statement in body}
    return {k: x.low for k, x in last.items() if k.startswith("state.") and x.low == x.high}


def _require_same(first: LinearModel, later: LinearModel) -> None:
    for name, form in first.forms.items():
        if form != later.forms[name]:
            raise Refusal(f"From rest, the first step differs from the others in {name}.")
    for guard in first.guards:
        is_idle = not guard.form.terms and guard.low <= guard.form.constant <= guard.high
        if not (is_idle or guard in later.guards):
            raise Refusal(f"From rest, the first step has a limit of its own in {guard.name}.")


@dataclass
class _Reader:
    """Reads the step with the `fixed` inputs and states as numbers, and with `flags` in tests."""

    program: ir.Program
    fixed: Mapping[str, int]
    flags: Mapping[str, int]
    symbols: Symbols

    def __post_init__(self) -> None:
        program, fixed = self.program, self.fixed
        self.guards: list[Guard] = []
        names = [f"in.{x.name}" for x in program.step.inputs]
        names += [f"state.{x.name}" for x in program.states]
        self.known = {x: Affine.number(fixed[x]) if x in fixed else Affine.symbol(x) for x in names}

    def model(self) -> LinearModel:
        step, known = self.program.step, self.known
        for statement in step.body:
            known[statement.target] = self.form(statement.value, statement.target)
        forms = {f"out.{x.name}": known[f"out.{x.name}"] for x in step.outputs}
        forms |= {f"next.{x.name}": known[f"state.{x.name}"] for x in self.program.states}
        centred = {name: self.centred(form) for name, form in forms.items()}
        return LinearModel(centred, tuple(self.guards))

    def centred(self, form: Affine) -> Affine:
        """The form with each remainder rescaled from its own range to [-1, 1]."""
        terms, constant = dict(form.terms), form.constant
        for name in terms.keys() & self.symbols.ranges.keys():
            low, high = self.symbols.ranges[name]
            constant += terms[name] * Fraction(low + high, 2)
            terms[name] *= Fraction(high - low, 2)
        return Affine(terms, constant)

    def form(self, expr: ir.Expr, target: str) -> Affine:
        match expr:
            case ir.Const(value):
                return Affine.number(value)
            case ir.Ref(name):
                return self.known[name]
            case ir.Select(left, test, right, then, otherwise):
                gap = self.form(left, target) - self.form(right, target)
                if gap.terms.keys() <= self.flags.keys():  # or has none, as in `limited == raw`
                    known = gap.constant + sum(w * self.flags[x] for x, w in gap.terms.items())
                    holds = ir.TESTS[test](int(known), 0)
                    return self.form(then if holds else otherwise, target)
        return self._operation(expr, [self.form(x, target) for x in ir.operands(expr)], target)

    def _operation(self, expr: ir.Expr, parts: list[Affine], target: str) -> Affine:
        match expr, parts:
            case ir.Add(), _:
                return sum(parts, Affine())
            case ir.Sub(), [left, right]:
                return left - right
            case ir.Mul(), [left, right] if product := left.times(right):
                return product
            case ir.Shift(_, bits), [value]:
                return self.symbols.shifted(value, bits)
            case ir.Wrap(_, bits, signed), [value]:
                return self.symbols.wrapped(value, word(bits, signed))
            case ir.Clamp(), [value, low, high] if not (high - low).terms:
                self._guard(target, value, low, high)
                return value
        raise Refusal(f"The step is not linear: see the {type(expr).__name__} in {target}.")

    def _guard(self, target: str, value: Affine, low: Affine, high: Affine) -> None:
        """Bounds that move together are constant bounds on the value less the low one."""
        if low.terms:
            value, low, high = value - low, Affine(), high - low
        limits = int(low.constant), int(high.constant)
        self.guards.append(Guard(target, self.centred(value), *limits))
