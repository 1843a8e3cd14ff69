"""Counts the instructions on a path through machine code: the longest, or the one taken."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from capstone import CsInsn, arm_const
from unicorn import UC_HOOK_BLOCK, Uc

from fixloop.ir import Cpu
from fixloop_hil.core import Core
from fixloop_hil.cost.timing import cycles, refill
from fixloop_hil.image import Image, thumb_decoder

_MOST_BYTES = 1 << 22  # of one basic block: all of the emulated flash


class Count(NamedTuple):
    """The instructions and cycles of a path.

    An instruction that an IT block skips still counts, as does the IT itself.
    """

    instructions: int
    cycles: int  # estimated

    def plus(self, other: "Count") -> "Count":
        """The count of this path followed by another."""
        return Count(self.instructions + other.instructions, self.cycles + other.cycles)


@dataclass(frozen=True)
class _BasicBlock:
    """Instructions up to a jump, a call or a return."""

    own: Count
    falls_to: int | None
    jumps_to: int | None
    calls: int | None
    returns: bool

    def successors(self) -> list[int]:
        return [x for x in (self.falls_to, self.jumps_to, self.calls) if x is not None]


class _Unbounded(Exception):
    """The code loops, or jumps to a computed address."""


def longest_path(image: Image, function: str, cpu: Cpu) -> Count | None:
    """The most on any path of the control-flow graph, from entry to return, callees included.

    No input need take that path. None if the code loops or jumps to a computed address.
    """
    entry = image.symbols[function].address
    blocks: dict[int, _BasicBlock] = {}
    to_return: dict[int, Count] = {}
    trail = [entry]
    while trail:
        if trail[-1] not in blocks:
            try:
                blocks[trail[-1]] = _read_block(image, trail[-1], cpu)
            except _Unbounded:
                return None
        block = blocks[trail[-1]]
        waiting = next((x for x in block.successors() if x not in to_return), None)
        if waiting is None:
            to_return[trail.pop()] = _longest_from(block, to_return, cpu)
        elif waiting in blocks:  # begun and not finished, so it is on the trail
            return None
        else:
            trail.append(waiting)
    return to_return[entry]


def _longest_from(block: _BasicBlock, to_return: dict[int, Count], cpu: Cpu) -> Count:
    """The longest way to a return: own + max over the successors of (jump + their longest)."""
    jump = Count(0, refill(cpu))
    ways = [jump] if block.returns else []
    if block.jumps_to is not None:
        ways.append(jump.plus(to_return[block.jumps_to]))
    if block.falls_to is not None:
        callee = Count(0, 0) if block.calls is None else jump.plus(to_return[block.calls])
        ways.append(callee.plus(to_return[block.falls_to]))
    return block.own.plus(Count(*map(max, zip(*ways, strict=True))))


def _read_block(image: Image, start: int, cpu: Cpu) -> _BasicBlock:
    own = Count(0, 0)
    guarded = 0
    for instruction in _decode(image, start, _MOST_BYTES):
        own = own.plus(Count(1, cycles(instruction, cpu)))
        kind = instruction.id
        after = instruction.address + instruction.size
        is_test = kind in (arm_const.ARM_INS_CBZ, arm_const.ARM_INS_CBNZ)
        falls_to = after if is_test or guarded or instruction.cc != arm_const.ARM_CC_AL else None
        # "itte" guards the three instructions after it.
        guarded = (
            len(instruction.mnemonic) - 1 if kind == arm_const.ARM_INS_IT else max(guarded - 1, 0)
        )
        if kind == arm_const.ARM_INS_B or is_test:
            return _BasicBlock(own, falls_to, instruction.operands[-1].imm, None, returns=False)
        if kind == arm_const.ARM_INS_BL:
            target = instruction.operands[0].imm
            if any(x.address == target and x.is_function for x in image.symbols.values()):
                return _BasicBlock(own, after, None, target, returns=False)
            return _BasicBlock(own, None, target, None, returns=False)  # the M0's only far jump
        if _returns(instruction):
            return _BasicBlock(own, falls_to, None, None, returns=True)
    raise _Unbounded


def _returns(instruction: CsInsn) -> bool:
    """Raises _Unbounded for any other write to the program counter."""
    name = instruction.mnemonic
    operands = instruction.op_str
    if name.startswith("bx") and operands == "lr":
        return True
    if operands.startswith("pc, [sp]") or (name.startswith("pop") and "pc" in operands):
        return True
    writes_pc = operands.startswith("pc") or "pc}" in operands
    if writes_pc or name.startswith(("bx", "blx", "tbb", "tbh")):
        raise _Unbounded
    return False


def _decode(image: Image, start: int, size: int) -> Iterator[CsInsn]:
    decoder = thumb_decoder()
    code = image.read(start, size)
    offset = 0
    while instruction := next(decoder.disasm(code[offset : offset + 4], start + offset, 1), None):
        yield instruction  # one at a time, since data may follow
        offset += instruction.size


class Meter:
    """Counts what a core executes. Attach it before the core's first call."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._costs: dict[tuple[int, int], Count] = {}
        self._blocks: list[tuple[int, int]] = []
        core.uc.hook_add(UC_HOOK_BLOCK, self._entered)

    def call(self, function: str, *arguments: int) -> Count:
        """Runs a function on the core, and counts the path that it took."""
        self._blocks.clear()
        self._core.call(function, *arguments)
        jump = Count(0, refill(self._core.cpu))
        total = jump
        expected = self._blocks[0][0]
        for start, size in self._blocks:
            total = total.plus(self._cost(start, size))
            if start != expected:
                total = total.plus(jump)
            expected = start + size
        return total

    def _entered(self, _uc: Uc, start: int, size: int, _data: object) -> None:
        self._blocks.append((start, size))

    def _cost(self, start: int, size: int) -> Count:
        if (start, size) not in self._costs:
            code = _decode(self._core.image, start, size)
            spent = [cycles(instruction, self._core.cpu) for instruction in code]
            self._costs[start, size] = Count(len(spent), sum(spent))
        return self._costs[start, size]
