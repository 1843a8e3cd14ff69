"""The C gives the interpreter's bits, on every path through its helpers."""

import pytest

from fixloop.backends.c.render import render
from fixloop.files.text import data_folder
from fixloop.ir import Add, Const, Mul, Ref, Shift, Sub
from fixloop.ir.interpret import Interpreter
from fixloop.ir.lower import lower_routine
from fixloop.ir.passes import optimize
from fixloop.ir.ranges import prove_ranges
from fixloop_hil.cost.step import MeteredStep, link_step
from support.programs import extreme_inputs, formula, limit, random_program
from support.sanitized import run_sanitized
from support.tools import needs

pytestmark = needs("gcc", "arm-none-eabi-gcc")

SEEDS = range(4)
X, Y = Ref("in.x"), Ref("in.y")
SHORT = {"x": "int16_t", "y": "int16_t"}
# The M0's branches are plain C, so the host can run them under UBSan too.
HOSTS = {"host": [], "host as m0": ["-D__ARM_ARCH_ISA_THUMB=1"]}
# Half of the programs skip the passes, and so keep tests whose outcome is known.
UNSIMPLIFIED = ["-Wno-type-limits", "-Wno-tautological-compare"]
CORES = {
    "m0plus": ("cortex-m0plus", []),
    "m3": ("cortex-m3", []),
    "m4": ("cortex-m4", []),
    "m4 portable": ("cortex-m4", ["-DFIXLOOP_PORTABLE"]),
}
everywhere = pytest.mark.parametrize("place", [*HOSTS, *CORES])


def run_on(place, program, rows, folder):
    if place in HOSTS:
        return run_sanitized(program, rows, folder, [*HOSTS[place], *UNSIMPLIFIED])
    cpu, flags = CORES[place]
    running = MeteredStep(program, link_step(program, render(program, []), cpu, flags), cpu)
    return [running.step(row) for row in rows]


def sample(seed):
    program = random_program(seed, statements=60)
    return optimize(program, "cortex-m4") if seed % 2 else program


@everywhere
@pytest.mark.parametrize("seed", SEEDS)
def test_random_programs(seed, place, tmp_path):
    program = sample(seed)
    rows, running = extreme_inputs(program, 150, seed), Interpreter(program)
    assert run_on(place, program, rows, tmp_path) == [running.step(row) for row in rows]


def test_those_programs_use_every_helper():
    used = set()
    for program in map(sample, SEEDS):
        ops = lower_routine(program, program.step, prove_ranges(program).routines["step"])
        used |= {part.kind for op in ops for part in op.walk()}
    helpers = (data_folder("templates") / "c" / "helpers").glob("*.c.j2")
    assert {path.name.removesuffix(".c.j2") for path in helpers} <= used


@everywhere
def test_products_are_widened_before_they_are_summed(place, tmp_path):
    total = Add((Mul(Const(-32768), X), Mul(Const(-32768), Y)))
    program = formula(limit(Shift(total, 15), -32768, 32767), SHORT, "int16_t")
    assert run_on(place, program, [[-32768, -32768]], tmp_path) == [[32767]]


@everywhere
def test_negative_values_shift_by_one_rule(place, tmp_path):
    left, rounded = Mul(X, Const(2**16)), Shift(Add((Y, Const(1))), 1)
    program = formula(Add((Shift(left, 1), rounded)), SHORT)
    rows = [[-1, 0], [0, -32], [0, -33]]
    assert run_on(place, program, rows, tmp_path) == [[-32768], [-16], [-16]]


@pytest.mark.parametrize("place", HOSTS)
def test_a_nested_pair_of_products_is_summed_before_it_is_added(place, tmp_path):
    gain = Const(30000)
    first = Sub(Const(2**30), Mul(gain, Y))  # fits with both products, but not with x's alone
    program = formula(Add((first, Add((Mul(gain, X), Mul(gain, Y))))), SHORT)
    assert run_on(place, program, [[32767, -32768]], tmp_path) == [[2**30 + 30000 * 32767]]
