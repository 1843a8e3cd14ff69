"""What a step costs on a Cortex-M, and the rewrites that make it cheaper.

`estimate` counts instructions without a compiler, from the operations that `lower` chooses.
`optimize` drops what the proved ranges show to do nothing, and orders sums so that more of them
stay in 32 bits. It leaves every output bit as it was. Nothing here is trusted: the proofs run on
the result.
"""

from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

from fixloop import ir
from fixloop.ir import Cpu, Program
from fixloop.ir.lower import Lowering, Op, lower_routine, state_bits
from fixloop.ir.ranges import Node, Scope, prove_ranges
from fixloop.ir.structure import INT32, Interval, storage_type, walk, word

# Instructions that gcc -O2 spends on an operation, with its constants and moves between registers:
# with no long multiply (M0, M0+), with one (M3), and with the DSP instructions as well.
_INSTRUCTIONS = {
    "*": (2, 0.5, 0.5),
    "mul": (2.5, 1.8, 1.8),
    "mac": (5, 2, 2),
    "+": (1, 0.6, 0.6),
    "-": (1, 0.7, 0.7),
    ">>": (1, 0.6, 0.6),
    "<<": (1, 1, 1),
    "shift_left": (4, 3, 3),
    "&": (2, 1, 1),
    "select": (4, 4, 4),
    "lookup": (4, 2, 2),
    "clamp": (8, 7, 7),
    "clamp_64": (12, 7, 7),
    "at_least": (4, 3, 3),
    "at_most": (4, 3, 3),
    "saturate": (6, 1, 1),
    "saturate_unsigned": (6, 1, 1),
    "narrow": (6, 5, 5),
    "add_saturating": (10, 7, 1),
    "sub_saturating": (10, 7, 1),
    "mac_pair": (8, 4, 2),
    "mac_q16": (11, 4, 3),
    "mac_q32": (24, 3.5, 2),
    "mul_q16": (9, 3, 3),
    "mul_q32": (23, 3, 3),
    "mul_shift": (9, 4, 4),
    "mul_16x32": (18, 2, 2),
    "mul_32x32": (30, 2, 2),
    "mul_64x64": (34, 4, 4),
}
_ON_TWO_WORDS = {"*", "+", "-", ">>", "select", "clamp_64"}
_LOAD = (1.5, 1, 1)
_CALL = 3
_CYCLES = {"cortex-m0": 1.7, "cortex-m0plus": 1.5, "cortex-m3": 2.1}  # to an instruction
_CYCLES_WITH_DSP = 1.6
_ZERO = ir.Const(0)
_SPILLS = 1.15  # an allowance for running out of registers, so that the estimate errs high


@dataclass(frozen=True)
class CostEstimate:
    """Estimates for the longest path through the step, with gcc -O2 and no wait states."""

    cpu: Cpu
    instructions: int
    cycles: int
    state_bytes: int
    clock_hz: float | None
    seconds: float | None  # None without a clock, as is the share
    share_of_period: float | None

    def to_json(self) -> dict[str, Any]:
        """The "cost" of the result file."""
        return {"basis": "estimated", **asdict(self)}


def estimate(program: Program, cpu: Cpu, clock_hz: float | None = None) -> CostEstimate:
    """The cost of one step. Raises Refusal unless the program is proved not to overflow.

    instructions = call + a load for each field read + a store for each written + the arithmetic
    """
    values = prove_ranges(program).routines["step"]
    ops = lower_routine(program, program.step, values)
    fields = {x.detail for op in ops for x in op.walk() if x.kind == "ref" and "." in x.detail}
    stores = sum("." in value.name for value in values)
    loads = _LOAD[core_class(cpu)] * len(fields)
    count = _CALL + loads + stores + _SPILLS * _instructions(ops, cpu)
    cycles = round(count * _CYCLES.get(cpu, _CYCLES_WITH_DSP))
    seconds = cycles / clock_hz if clock_hz else None
    share = seconds and seconds / program.period
    return CostEstimate(cpu, round(count), cycles, state_bytes(program), clock_hz, seconds, share)


def state_bytes(program: Program) -> int:
    """The size of one instance, as the Arm ABI lays it out."""
    end, sizes = 0, [state_bits(x) // 8 for x in program.states]
    for size in sizes:
        end += -end % size + size
    return end + -end % max(sizes) if sizes else 1


def core_class(cpu: Cpu) -> int:
    """0 with no long multiply (M0, M0+), 1 with one (M3), and 2 with the DSP instructions too."""
    return 0 if cpu.startswith("cortex-m0") else 1 if cpu == "cortex-m3" else 2


def _instructions(ops: Iterable[Op], cpu: Cpu) -> float:
    """The estimate for these operations, without loads and stores."""
    total = 0.0
    for op in (part for whole in ops for part in whole.walk()):
        words = 2 if op.ctype == "int64_t" and op.kind in _ON_TWO_WORDS else 1
        total += words * _INSTRUCTIONS.get(op.kind, (0, 0, 0))[core_class(cpu)]
    return total


def optimize(program: ir.Program, cpu: Cpu) -> ir.Program:
    """The same program at less cost. Raises Refusal unless it is proved not to overflow."""
    prove_ranges(program)
    step, *others = (_optimize_routine(program, routine, cpu) for routine in program.routines)
    return replace(program, step=step, others=tuple(others))


def _optimize_routine(program: ir.Program, routine: ir.Routine, cpu: Cpu) -> ir.Routine:
    scope = Scope(routine.inputs, program.states, program.tables)
    lowering = Lowering(program, routine)
    rests = {(ir.Ref(f"in.{x.name}"), x.rest) for x in routine.inputs if x.rest}

    def price(node: Node) -> float:
        return _instructions([lowering.lower(node)], cpu)

    body = []
    for statement in routine.body:
        given = scope.analyse(statement.value)
        simple = _simplify(given)
        gathered = _gather_offsets(simple, rests, statement.target.rpartition(".")[2])
        options = [x for each in (simple, gathered) for x in (each, _narrow_first(scope, each))]
        forms = [scope.analyse(x) for x in dict.fromkeys(options)]
        best = min((x for x in forms if x.range.within(given.range)), key=price, default=given)
        if price(given) + 1 < price(best):  # a smaller gap is within the estimate's error
            best = given
        body.append(replace(statement, value=best.expr))
        scope.assign(body[-1])
        lowering.types.setdefault(statement.target, storage_type(best.range))
    return replace(routine, body=_live(body))


def _live(body: list[ir.Assign]) -> tuple[ir.Assign, ...]:
    """The statements without the locals that nothing reads."""
    kept, read = [], set[str]()
    for statement in reversed(body):
        if "." in statement.target or statement.target in read:
            kept.append(statement)
            read |= {x.name for x in walk(statement.value) if isinstance(x, ir.Ref)}
    return tuple(reversed(kept))


def _simplify(node: Node) -> ir.Expr:
    """The expression without the operations that its ranges show to do nothing."""
    expr, parts = node.expr, [_simplify(operand) for operand in node.operands]
    match expr, node.operands:
        case ir.Add(), _:
            return _sum(parts)
        case ir.Mul(), _:
            return _product(*parts)
        case ir.Sub(), _ if _value(parts[1]) == 0:
            return parts[0]
        case ir.Shift(_, bits), _:
            return _shift(parts[0], bits)
        case ir.Wrap(_, bits, signed), (value,) if value.range.within(word(bits, signed)):
            return parts[0]
        case ir.Clamp(), (x, low, high) if x.range.within(Interval(low.range.high, high.range.low)):
            return parts[0]
        case ir.Select(_, test), (a, b, _, _) if len(outcomes := _outcomes(a, test, b)) == 1:
            return parts[2] if True in outcomes else parts[3]
    return ir.with_operands(expr, parts)


def _outcomes(left: Node, test: str, right: Node) -> set[bool]:
    """What the test can give. Each test changes only where left - right passes 0."""
    low, high = left.range.low - right.range.high, left.range.high - right.range.low
    if left.form == right.form:
        low = high = 0
    return {ir.TESTS[test](gap, 0) for gap in (low, high, min(max(0, low), high))}


def _sum(terms: list[ir.Expr]) -> ir.Expr:
    """The bare constants become one, which comes first: it then starts the accumulator for free."""
    bare = [x for x in terms if isinstance(x, ir.Const) and not x.name]
    rest = [x for x in terms if x not in bare and _value(x) != 0]
    if len(rest) == 1 and isinstance(rest[0], ir.Add):
        return _sum([*bare, *rest[0].terms])
    constant = sum(x.value for x in bare)
    if constant:
        rest.insert(0 if len(rest) > 1 else len(rest), ir.Const(constant))
    total: list[ir.Expr] = []
    for term in rest:
        if total and isinstance(term, ir.Sub) and term.left == _ZERO:
            total = [ir.Sub(add_terms(total), term.right)]
        else:
            total.append(term)
    return add_terms(total)


def add_terms(terms: list[ir.Expr]) -> ir.Expr:
    """The sum of any number of terms."""
    return ir.Add(tuple(terms)) if len(terms) > 1 else terms[0] if terms else _ZERO


def _product(left: ir.Expr, right: ir.Expr) -> ir.Expr:
    for factor, other in ((left, right), (right, left)):
        by_gain: dict[int | None, ir.Expr] = {0: _ZERO, 1: other, -1: ir.Sub(_ZERO, other)}
        if (gain := _value(factor)) in by_gain:
            return by_gain[gain]
    return ir.Mul(left, right)


def _shift(value: ir.Expr, bits: int) -> ir.Expr:
    """A power of two that the value is multiplied by cancels against the shift."""
    match value:
        case ir.Mul(ir.Const(gain), other) | ir.Mul(other, ir.Const(gain)) if _is_power(gain):
            common = min(bits, gain.bit_length() - 1)
            value = _product(other, ir.Const(gain >> common))
            bits -= common
    return ir.Shift(value, bits) if bits else value


def _gather_offsets(expr: ir.Expr, rests: Collection[tuple[ir.Expr, int]], name: str) -> ir.Expr:
    """Each Σ gain · (input - rest) as Σ gain · input and one constant, named after `name`."""
    parts = [_gather_offsets(operand, rests, name) for operand in ir.operands(expr)]
    offset = 0
    for k, term in enumerate(parts if isinstance(expr, ir.Add) else ()):
        match term:
            case ir.Mul(ir.Const() as gain, ir.Sub(x, ir.Const(rest))) if (x, rest) in rests:
                parts[k] = ir.Mul(gain, x)
                offset -= gain.value * rest
    if offset:
        parts.insert(
            0, ir.Const(offset, f"{name}_offset", "takes off the inputs' operating points")
        )
    return ir.with_operands(expr, parts)


def _narrow_first(scope: Scope, expr: ir.Expr) -> ir.Expr:
    """Each long sum with its smallest terms first, so that more of it stays in 32 bits."""
    if isinstance(expr, ir.Select):  # its branches cannot be bounded on their own
        return expr
    parts = [_narrow_first(scope, operand) for operand in ir.operands(expr)]
    if isinstance(expr, ir.Add) and len(parts) > 2:
        node = scope.analyse(ir.Add(tuple(parts)))
        if not all(partial.within(INT32) for partial in node.partials):
            parts = [x.expr for x in sorted(node.operands, key=lambda x: max(map(abs, x.range)))]
    return ir.with_operands(expr, parts)


def _value(expr: ir.Expr) -> int | None:
    return expr.value if isinstance(expr, ir.Const) else None


def _is_power(gain: int) -> bool:
    return gain > 0 and gain.bit_count() == 1
