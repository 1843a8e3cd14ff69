"""Quantities keep their scales and ranges, and a new block needs nothing but its own class."""

import itertools
from fractions import Fraction

import pytest

from fixloop import ir
from fixloop.ir.interpret import Interpreter
from fixloop.ir.ranges import prove_ranges
from fixloop.realize.arithmetic import Product, Quantity, Rounding, choose, scaled_sum
from fixloop.realize.blocks import Block, ProgramBuilder

QUARTER = Fraction(1, 4)


class RateLimit(Block):
    """The example of the module's docstring, with a start."""

    def step(self, wanted, most):
        last = self.state(ir.State("last", *wanted.range, wanted.lsb))
        self.store(last, wanted.between(last - most, last + most).between(*last.range))
        self.last, self.wanted = last, wanted
        return last

    def start(self):
        self.store(self.last, self.wanted)


def test_a_new_block_can_be_used_twice_and_joins_the_start_routine():
    builder = ProgramBuilder("ramps", 1.0)
    top = Block(builder)
    wanted = top.input(ir.Port("wanted", "int16_t", QUARTER))
    for name, most in (("fast", 3), ("slow", 1)):
        top.output(name, "int16_t", RateLimit(builder, name).step(wanted, most), "", "")
    program = builder.program("")
    prove_ranges(program)
    ramps = Interpreter(program)
    assert [ramps.step([7]) for _ in range(3)] == [[3, 1], [6, 2], [7, 3]]
    ramps.call("start", [-50, 0, 0])
    assert ramps.state == {"fast_last": -50, "slow_last": -50}


def sum_to_nearest(a, b):
    products = [Product(a, Fraction(3, 8)), Product(b, Fraction(-5, 16))]
    return scaled_sum(products, QUARTER, Rounding.NEAREST)[0]


@pytest.mark.parametrize(
    ("operation", "physical", "counts"),
    [
        (lambda a, b: a + b - 3, lambda a, b: a + b - 0.75, 0),
        (lambda a, b: -a * b, lambda a, b: -a * b, 0),
        (lambda a, b: a >> -2, lambda a, b: a, 0),
        (lambda a, b: (a * b).to(QUARTER), lambda a, b: a * b, 1),
        (lambda a, b: (a - b).top(4), lambda a, b: a - b, 1),
        (
            lambda a, b: a.between(-20, b.between(-4, 9)),
            lambda a, b: min(max(a, -5), max(b, -1), 2.25),
            0,
        ),
        (lambda a, b: choose(a, "<", 0, b, 500), lambda a, b: b if a < 0 else 125, 0),
        (sum_to_nearest, lambda a, b: 3 / 8 * a - 5 / 16 * b, 0.5),
    ],
)
def test_an_operation_keeps_the_physical_value_and_stays_in_its_range(operation, physical, counts):
    builder = ProgramBuilder("one", 1.0)
    block = Block(builder)
    result = operation(*(block.input(ir.Port(x, "int8_t", QUARTER)) for x in "ab"))
    block.output("result", "int32_t", result, "", "")
    machine = Interpreter(builder.program(""))
    for a, b in itertools.product([*range(-128, 128, 5), 0], repeat=2):
        (found,) = machine.step([a, b])
        assert result.range.low <= found <= result.range.high
        assert abs(found * result.lsb - physical(a / 4, b / 4)) <= counts * result.lsb


def test_unlike_scales_do_not_mix():
    a, b = (Quantity.of(ir.Port("x", "int16_t", lsb)) for lsb in (QUARTER, Fraction(1, 3)))
    for mistake in (lambda: a + b, lambda: a.between(0, b), lambda: a.to(b.lsb)):
        with pytest.raises(ValueError, match="meet counts of"):
            mistake()
