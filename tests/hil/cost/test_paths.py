"""Instruction counting, on assembly whose paths are known."""

import pytest

from fixloop.backends.c.render import render
from fixloop_hil.core import Core, link_functions
from fixloop_hil.cost.paths import Count, Meter, longest_path
from fixloop_hil.cost.step import measure
from support.programs import pi
from support.tools import needs

pytestmark = needs("arm-none-eabi-gcc")

BRANCHES = "cmp r0, #0; beq 1f; adds r0, #1; adds r0, #1; 1: bx lr"


def assembled(cpu, body):
    heads = (f".global {x}; .type {x}, %function; {x}: " for x in ("f", "g"))
    text = ".syntax unified; .text; .thumb; {}{body}; {}nop; bx lr".format(*heads, body=body)
    return link_functions({"f.c": f'__asm__("{text}");'}, cpu, ["f"])


@pytest.mark.parametrize(
    ("cpu", "body", "longest", "taken"),
    [
        ("cortex-m0plus", BRANCHES, Count(5, 6), Count(3, 5)),
        ("cortex-m0plus", "push {r4, lr}; bl g; pop {r4, pc}", Count(5, 13), Count(5, 13)),
        ("cortex-m4", "cmp r0, #0; it eq; bxeq lr; nop; bx lr", Count(5, 8), Count(3, 6)),
        ("cortex-m3", "smull r0, r1, r2, r3; ldr r0, [sp]; bx lr", Count(3, 11), Count(3, 11)),
    ],
)
def test_the_longest_path_and_the_one_taken(cpu, body, longest, taken):
    image = assembled(cpu, body)
    assert longest_path(image, "f", cpu) == longest
    assert Meter(Core(image, cpu)).call("f", 0) == taken


@pytest.mark.parametrize("body", ["1: subs r0, #1; bne 1b; bx lr", "bx r1"])
def test_a_loop_or_a_computed_jump_has_no_bound(body):
    assert longest_path(assembled("cortex-m4", body), "f", "cortex-m4") is None


def test_a_step_is_measured():
    cost = measure(pi(), render(pi(), []), "cortex-m0plus", [[100, 0]] * 5)
    assert 10 < cost.usual.instructions <= cost.longest.instructions < 60
    assert cost.ram_bytes == 4
    assert 4 <= cost.stack_bytes <= 40
    assert cost.flash_bytes >= 2 * cost.longest.instructions
