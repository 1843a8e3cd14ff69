"""What each inline helper computes. A helper is known by its tokens, whatever it is called.

The tables hold a digest of the tokens of each file in templates/c/helpers/, whose every branch the
tests hold bit for bit against these meanings. To change a helper, add a row for its new digest, and
keep the old one for the folders that have it.

A meaning is written with `Operations`, which builds a program's expressions from the bottom up.
"""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from fixloop import ir
from fixloop.checker.balls import Unproved, require
from fixloop.checker.reader.tokens import SWITCHES, Token
from fixloop.ir.ranges import Node, Scope
from fixloop.ir.structure import INT16, INT32, INT64, UINT32, Interval, word


class Operations:
    """Operations on mathematical integers, each of which gives its proved range too."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope

    def const(self, value: int) -> Node:
        """An integer."""
        return self.scope.analyse(ir.Const(value))

    def add(self, a: Node, b: Node) -> Node:
        """a + b."""
        return self.scope.combine(ir.Add((a.expr, b.expr)), (a, b))

    def sub(self, a: Node, b: Node) -> Node:
        """a - b."""
        if isinstance(a.expr, ir.Const) and isinstance(b.expr, ir.Const):  # a negative number
            return self.const(a.expr.value - b.expr.value)
        return self.scope.combine(ir.Sub(a.expr, b.expr), (a, b))

    def mul(self, a: Node, b: Node) -> Node:
        """a · b."""
        return self.scope.combine(ir.Mul(a.expr, b.expr), (a, b))

    def shift(self, x: Node, bits: int) -> Node:
        """floor(x/2ᵏ), in one step, so that its dropped bits are bounded as one."""
        match x.expr:
            case ir.Shift(_, before) if before + bits < 64:
                return self.shift(x.operands[0], before + bits)
            # Of y 2ᵏ in a signed word, it leaves the low 32 - k bits of y, with their sign.
            case ir.Wrap(ir.Mul(_, ir.Const(factor)), 32, True) if factor == 1 << bits < 2**32:
                return self.wrap(x.operands[0].operands[0], word(32 - bits))
        return self.scope.combine(ir.Shift(x.expr, bits), (x,))

    def clamp(self, x: Node, low: Node, high: Node) -> Node:
        """min(max(x, low), high)."""
        return self.scope.combine(ir.Clamp(x.expr, low.expr, high.expr), (x, low, high))

    def saturate(self, x: Node, values: Interval) -> Node:
        """x, clamped to a fixed interval."""
        return self.clamp(x, self.const(values.low), self.const(values.high))

    def wrap(self, x: Node, values: Interval) -> Node:
        """The member of a word's `values` that is congruent to x."""
        if not x.range.within(values):
            x = self.congruent(x, values.bits)
        if x.range.within(values):
            return x
        return self.scope.combine(ir.Wrap(x.expr, values.bits, values.low < 0), (x,))

    def congruent(self, x: Node, bits: int = 32) -> Node:
        """The same modulo 2**bits, without a last wrap that does nothing in that arithmetic."""
        return x.operands[0] if isinstance(x.expr, ir.Wrap) and x.expr.bits >= bits else x


def require_fit(x: Node, values: Interval) -> Node:
    """x itself. Raises Unproved unless its range is within `values`."""
    require(x.range.within(values), f"a value spans {x.range}, and may overflow {values}")
    return x


def constant(x: Node) -> int:
    """The one value that x can take. Raises Unproved if there are more."""
    require(x.range.low == x.range.high, "a value that must be constant is not")
    return x.range.low


@dataclass(frozen=True)
class Helper:
    """It gives `meaning` if its arguments lie in `arguments` and that value fits `result`."""

    kind: str
    result: Interval
    arguments: tuple[Interval, ...]
    meaning: Callable[..., Node]  # of the `Operations`, then the arguments

    def call(self, ops: Operations, arguments: Sequence[Node]) -> Node:
        """The value of a call. Raises Unproved if an argument or the result may not fit."""
        require(len(arguments) == len(self.arguments), f"{self.kind} has other arguments")
        pairs = zip(arguments, self.arguments, strict=True)
        checked = [require_fit(x, limits) for x, limits in pairs]
        return require_fit(self.meaning(ops, *checked), self.result)


def _mac(ops: Operations, total: Node, a: Node, x: Node) -> Node:
    return ops.add(total, require_fit(ops.mul(a, x), INT32))


def _mac_pair(ops: Operations, total: Node, a: Node, x: Node, b: Node, y: Node) -> Node:
    return _mac(ops, require_fit(_mac(ops, total, a, x), INT32), b, y)


def _top(bits: int) -> Callable[..., Node]:
    return lambda ops, a, x: ops.shift(ops.mul(a, x), bits)


def _mac_top(bits: int) -> Callable[..., Node]:
    return lambda ops, total, a, x: ops.add(total, _top(bits)(ops, a, x))


def _modulo(ops: Operations, x: Node) -> Node:
    return ops.wrap(x, UINT32)


def _mul_shift(ops: Operations, a: Node, x: Node, bits: Node) -> Node:
    return _top(constant(bits))(ops, a, x)


def _at_least(ops: Operations, x: Node, low: Node) -> Node:
    return ops.clamp(x, low, ops.const(INT32.high))


def _at_most(ops: Operations, x: Node, high: Node) -> Node:
    return ops.clamp(x, ops.const(INT32.low), high)


def _saturating(kind: str, operation: Callable[..., Node]) -> Helper:
    return Helper(kind, INT32, _PAIR, lambda ops, a, b: ops.saturate(operation(ops, a, b), INT32))


def _saturation(kind: str, given: Interval, values: Interval) -> Helper:
    return Helper(kind, INT32, (given,), lambda ops, x: ops.saturate(x, values))


_PAIR = (INT32, INT32)
_MIXED = (INT16, INT32)
_HALVES = (INT16,) * 4
_SHIFT = Interval(0, 15)
_HELPERS: Mapping[str, Helper] = {
    "38161fdb7def71d8b86e0e76e3dc5716": Helper("mul", INT32, _PAIR, Operations.mul),
    "0aa41f46ae6bb11bcd083d43702c40aa": Helper("mul_16x32", INT64, _MIXED, Operations.mul),
    "6cdf7cc0cc37e5fa6eb65777999ab80c": Helper("mul_32x32", INT64, _PAIR, Operations.mul),
    "3e1cccd53c8c19a89dfcb42bdca870b1": Helper("mul_64x64", INT64, (INT64, INT64), Operations.mul),
    "4b1c9ff82caf6535611b9627812aee0a": Helper("mul_q16", INT32, _MIXED, _top(16)),
    "120ce2912cd56df7ae71d408708bae2f": Helper("mul_q32", INT32, _PAIR, _top(32)),
    "2fd1ce0f348cda70ac3f81f18dfd306f": Helper("mul_shift", INT32, (*_MIXED, _SHIFT), _mul_shift),
    "aa8ca0874150847065f9986c799efc13": Helper("mac", INT32, (INT32, *_PAIR), _mac),
    "3ad2fc2651156ba8272d97e445cdafcc": Helper("mac_pair", INT32, (INT32, *_HALVES), _mac_pair),
    "089620772bdf9542a4806ced6d78e6f7": Helper("mac_q16", INT32, (INT32, *_MIXED), _mac_top(16)),
    "0e8436143c682b487f5e612b0455e83e": Helper("mac_q32", INT32, (INT32, *_PAIR), _mac_top(32)),
    "da1b77a39daae6f05768d5aae7245d62": _saturating("add_saturating", Operations.add),
    "8a9cfa42c2d9d6c681806285add14b40": _saturating("sub_saturating", Operations.sub),
    "1bc4959018d27209212652987fcbf2db": Helper("at_least", INT32, _PAIR, _at_least),
    "e30b7377f8493b76074cafc3b51a897d": Helper("at_most", INT32, _PAIR, _at_most),
    "9e88a2d6e563d0ce7f5679670b70e882": Helper("clamp", INT32, (INT32, *_PAIR), Operations.clamp),
    "76cb69a02166e7dcad2d75ce1728e2d7": Helper("clamp_64", INT64, (INT64,) * 3, Operations.clamp),
    "1edeeec1b51088f73c5d016cafdeebab": Helper("modulo", UINT32, (INT32,), _modulo),
    "449e49642642840fd4e0f3842a3dc7c3": _saturation("narrow", INT64, INT32),
    "b913d430cd78a3182569b6827a9c5c5b": _saturation("saturate_16", INT32, INT16),
}
# These come in any width, which is their first number. So their digests leave the numbers out.
_SIZED_DIGESTS: Mapping[str, str] = {
    "e5a345f171e87fb73fe61cdcc6435485": "saturate",
    "937d881596789c9f38430b7cbca7d258": "saturate_unsigned",
    "5634b5b6672b7c8a6ec9e3da8e97c6c9": "shift_left",
}


def recognize(definition: Sequence[Token], prefix: str, earlier: Mapping[str, Helper]) -> Helper:
    """`definition` is `<prefix>_INLINE <type> <name>(...) {...}`, and may call `earlier` ones."""
    words = canonical(definition, prefix, earlier)
    if helper := _HELPERS.get(digest(words)):
        return helper
    if kind := _SIZED_DIGESTS.get(digest(["$N" if x.isdigit() else x for x in words])):
        return _sized(kind, [x for x in words if x.isdigit()])
    raise Unproved(f"{definition[2].text} is no helper that this version of fixloop knows")


def canonical(definition: Sequence[Token], prefix: str, earlier: Mapping[str, Helper]) -> list[str]:
    """The words of a helper, with the names that depend on the controller's made neutral."""
    names = {f"{prefix}_{x}": f"${x}" for x in SWITCHES} | {definition[2].text: "$self"}
    names |= {name: f"${helper.kind}" for name, helper in earlier.items()}
    # A directive's end is marked, since what follows on its line would be part of it.
    marked = (f"{x.text} \n" if x.text.startswith("#") else x.text for x in definition)
    return [names.get(x, x) for x in " ".join(marked).split(" ")]


def digest(words: Sequence[str]) -> str:
    """The key of a helper's canonical words in the tables above."""
    return hashlib.sha256(" ".join(words).encode()).hexdigest()[:32]


def _sized(kind: str, numbers: Sequence[str]) -> Helper:
    widths = {"shift_left": range(64), "saturate": range(2, 32), "saturate_unsigned": range(1, 32)}
    bits = int(numbers[0][:3])
    require(bits in widths[kind], f"{kind} has no width of {bits} bits")
    if kind == "shift_left":
        helper = Helper(kind, INT64, (INT64,), lambda ops, x: ops.mul(x, ops.const(1 << bits)))
        wanted = [bits]
    else:
        values = word(bits, signed=kind == "saturate")
        compared = [bits - 1, 31] if values.low else [bits, 0]
        helper, wanted = _saturation(kind, INT32, values), [bits, *compared, 31, values.high]
    require(list(numbers) == list(map(str, wanted)), f"the numbers in {kind} do not agree")
    return helper
