"""Cycles of an instruction, from the tables in Arm's technical reference manuals.

Memory has no wait states and the M0's multiplier is the fast one. Where a table gives a span, this
takes its slow end, and neighbouring loads are not overlapped. Arm publishes no table for the M7 or
the M33, so they are given the M4's.
"""

import re

from capstone import CsInsn

from fixloop.ir import Cpu

_LOAD_OR_STORE = ((r"(ldr|str)d", 3), (r"v?(ldr|str)", 2), (r"tb[bh]", 2))
_DIVIDE_OR_FLOAT = ((r"[su]div", 12), (r"v(div|sqrt)", 14), (r"v(n?ml|fn?m)[as]", 3))
_M3_MULTIPLY = ((r"[su]mull", 5), (r"[su]mlal", 7), (r"ml[as]", 2))


def cycles(instruction: CsInsn, cpu: Cpu) -> int:
    """The cycles of one instruction, without the refill of the pipeline that follows a jump."""
    name = instruction.mnemonic
    if re.match(r"v?(push|pop|ldm|stm)", name):
        registers = instruction.op_str.partition("{")[2].split(",")
        return 1 + sum(2 if x.strip().startswith("d") else 1 for x in registers)
    if name == "bl" and cpu.startswith("cortex-m0"):
        return 2
    table = (*_LOAD_OR_STORE, *_DIVIDE_OR_FLOAT, *(_M3_MULTIPLY if cpu == "cortex-m3" else ()))
    return next((count for pattern, count in table if re.match(pattern, name)), 1)


def refill(cpu: Cpu) -> int:
    """The cycles that the pipeline loses to a jump."""
    return {"cortex-m0plus": 1, "cortex-m0": 2}.get(cpu, 3)
