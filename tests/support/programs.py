"""Programs for tests: small ones written out, and seeded random ones that use every operation."""

import random
from fractions import Fraction

from fixloop import Refusal
from fixloop.backends.c.render import render
from fixloop.ir import (
    TESTS,
    Add,
    Assign,
    Clamp,
    Const,
    Lookup,
    Mul,
    Port,
    Program,
    Ref,
    Routine,
    Select,
    Shift,
    State,
    Sub,
    Table,
    Wrap,
)
from fixloop.ir.ranges import Scope
from fixloop.ir.structure import TYPE_RANGE, word

ONE = Fraction(1)


def formula(value, inputs, output="int32_t", name="f", tables=()):
    """The stateless program y = value. `inputs` maps each input's name to its type."""
    ports = tuple(Port(port, ctype, ONE) for port, ctype in inputs.items())
    step = Routine("step", "", ports, (Port("y", output, ONE),), (Assign("out.y", value),))
    return Program(name, 0.001, (), step, tables=tables)


def limit(value, low, high):
    return Clamp(value, Const(low), Const(high))


def pi(name="speed", room=2**29, words=""):
    """A PI with back-calculation, kp = 4800/256 and ki = 93/256 a sample, with a `start`."""
    speed, torque, fine = Fraction(200, 2**15), Fraction(20, 2**15), Fraction(20, 2**23)
    error, raw, limited, integral = map(Ref, ("error", "raw", "limited", "state.integral"))
    rad_s, n_m, kp = words or "rad/s", words or "N m", Const(4800, "kp", words or "18.75 in Q8")
    body = (
        Assign("error", Sub(Ref("in.speed_ref"), Ref("in.speed")), speed, rad_s, words),
        Assign("raw", Add((integral, Mul(kp, error))), fine, n_m, "Before the limits"),
        Assign("limited", limit(raw, -32767 * 256, 32767 * 256), fine, n_m),
        Assign("out.torque", Shift(Add((limited, Const(128))), 8)),
        Assign("state.integral", Add((integral, Mul(Const(93, "ki"), error), Sub(limited, raw)))),
    )
    inputs = tuple(Port(x, "int16_t", speed, rad_s, words) for x in ("speed_ref", "speed"))
    outputs = (Port("torque", "int16_t", torque, n_m, words),)
    preset = Assign("state.integral", Mul(Ref("in.torque"), Const(256)))
    return Program(
        name,
        0.0005,
        (State("integral", -room, room, fine, n_m, words),),
        Routine("step", words, inputs, outputs, body),
        (Routine("start", words, outputs, (), (preset,)),),
    )


def extreme_inputs(program, count, seed=0):
    """Rows of inputs of every size, with the ends of each type often among them."""
    rng = random.Random(seed)
    ends = [TYPE_RANGE[port.ctype] for port in program.step.inputs]
    return [[_number(rng, *room) for room in ends] for _ in range(count)]


def _number(rng, low, high):
    power = rng.choice([-1, 1]) << rng.randrange(high.bit_length() + 1)
    choices = [low, high, power + rng.randint(-1, 1), rng.randint(-abs(power), abs(power))]
    return min(max(rng.choice([*choices, rng.randint(low, high)]), low), high)


def random_program(seed, statements=40, name="random"):
    """Every local is also an output, so that no wrong bit goes unseen."""
    rng = random.Random(seed)
    types = ["int16_t"] * 4 + ["int32_t"] * 3 + ["int8_t", "uint8_t", "uint16_t", "uint32_t"]
    inputs = tuple(Port(f"u{k}", ctype, ONE) for k, ctype in enumerate(types))
    rooms = (word(12), word(32), word(32, signed=False), word(45))
    states = tuple(State(f"x{k}", *room, ONE, initial=k) for k, room in enumerate(rooms))
    entries = (word(16), word(8, signed=False), word(32), word(40))
    tables = tuple(
        Table(f"t{k}", tuple(_number(rng, *room) for _ in range(8)))
        for k, room in enumerate(entries)
    )
    maker = _Maker(rng, Scope(inputs, states, tables))
    maker.names = [f"in.{x.name}" for x in inputs] + [f"state.{x.name}" for x in states]
    body, outputs = [], []
    for k in range(statements):
        value = maker.bounded()
        room = maker.scope.analyse(value).range
        outputs.append(Port(f"y{k}", next(t for t, r in TYPE_RANGE.items() if room.within(r)), ONE))
        state = rng.choice(states)
        added = [Assign(f"v{k}", value), Assign(f"out.y{k}", Ref(f"v{k}"))]
        if k % 4 == 0:
            added.append(Assign(f"state.{state.name}", limit(Ref(f"v{k}"), state.low, state.high)))
        if k % 8 == 1:
            added.append(maker.guarded_store(state, Ref(f"v{k}")))
        for statement in added:
            maker.scope.assign(statement)
        body += added
        maker.names.append(rng.choice([f"v{k}", f"out.y{k}"]))
    step = Routine("step", "", inputs, tuple(outputs), tuple(body))
    return Program(name, 0.001, states, step, tables=tables)


class _Maker:
    def __init__(self, rng, scope):
        self.rng, self.scope, self.names = rng, scope, []

    def bounded(self):
        """An expression of which no part passes 64 bits."""
        while True:
            value = self.expression(self.rng.randint(1, 3))
            try:
                if _fits(self.scope.analyse(value)):
                    return value
            except Refusal:
                continue

    def guarded_store(self, state, value):
        """The state takes the value under two conditions, and is otherwise kept."""
        kept, value = Ref(f"state.{state.name}"), limit(value, state.low, state.high)
        for _ in range(2):
            branches = self.rng.sample([kept, value], 2)
            value = Select(self.name(), self.rng.choice(list(TESTS)), self.name(), *branches)
        return Assign(kept.name, value)

    def constant(self, bits=None):
        bits = bits or self.rng.choice([2, 8, 16, 16, 32, 36])
        return Const(_number(self.rng, *word(bits)), self.rng.choice(["", "", "gain"]))

    def name(self):
        return Ref(self.rng.choice(self.names[: self.rng.choice([7, None])]))

    def expression(self, depth):
        rng = self.rng
        if depth == 0:
            return self.name() if rng.random() < 0.8 else self.constant()

        def part():
            return self.expression(rng.randrange(depth))

        def top(bits):
            return Shift(Mul(self.constant(bits), self.name()), bits + rng.choice([0, 0, 3, -1]))

        def choice(x):
            then, otherwise = rng.choice([(part(), part()), (Sub(Const(0), x), x)])
            return Select(x, rng.choice(list(TESTS)), part(), then, otherwise)

        shorts = rng.choice([(0, 1, 2, 3), (3, 0, 1), (2, 0, 3)])
        width = rng.choice([8, 16, 32, rng.randint(1, 32)])
        size = Wrap(part(), width, signed=False)
        return rng.choice(
            [
                lambda: Add(tuple(part() for _ in range(rng.randint(1, 4)))),
                lambda: Add(tuple(Mul(self.constant(14), Ref(f"in.u{k}")) for k in shorts)),
                lambda: Add((part(), top(rng.choice([16, 32])), top(16), part())),
                lambda: top(rng.choice([16, 32])),
                lambda: Sub(part(), part()),
                lambda: Mul(part(), part()),
                lambda: Mul(self.constant(), part()),
                lambda: Mul(part(), Const(2 ** rng.randrange(34))),
                lambda: Shift(part(), rng.choice([0, 1, 15, 16, 31, 32, 40])),
                lambda: limit(part(), *word(width, rng.random() < 0.7)),
                lambda: limit(rng.choice([Sub, _plus])(self.name(), self.name()), *word(32)),
                lambda: Clamp(part(), self.constant(), self.constant()),
                lambda: Clamp(part(), Sub(Const(0), size), size),
                lambda: choice(self.name()),
                lambda: Wrap(part(), width, rng.random() < 0.5),
                lambda: Lookup(f"t{rng.randrange(4)}", Wrap(part(), 3, signed=False)),
            ]
        )()


def _plus(left, right):
    return Add((left, right))


def _fits(node):
    here = all(values.within(word(64)) for values in (node.range, *node.partials))
    return here and all(map(_fits, node.operands))


def sources_of(program):
    return render(program, ["A test."])
