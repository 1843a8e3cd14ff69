"""Bounds the stack that a function can use, from its machine code."""

from collections.abc import Iterator

from capstone import CsInsn, arm_const

from fixloop_hil.image import Image, Symbol, thumb_decoder

_BRANCHES = (arm_const.ARM_INS_B, arm_const.ARM_INS_BL)


def worst_stack(image: Image, function: str) -> int | None:
    """A bound on a function's stack in bytes, callees included.

    Every push in a function counts, on whichever path it lies. None if there is recursion, a call
    through a pointer, or a frame of computed size.
    """
    return _depth(image, image.symbols[function], ())


def _depth(image: Image, function: Symbol, callers: tuple[int, ...]) -> int | None:
    if function.address in callers or not function.size:
        return None
    frame = 0
    targets = set()
    constants = dict[int, int]()
    for instruction in _instructions(image, function):
        growth = _growth(instruction, constants)
        if growth is None:
            return None
        frame += growth
        if instruction.id in _BRANCHES:
            targets.add(instruction.operands[0].imm)
        _track_constant(image, instruction, constants)
    deepest = 0
    for target in (x for x in targets if not 0 < x - function.address < function.size):
        if target == function.address and not frame:
            continue  # a loop back to the first instruction
        callee = image.function_at(target)
        depth = _depth(image, callee, (*callers, function.address)) if callee else None
        if depth is None:
            return None
        deepest = max(deepest, depth)
    return frame + deepest


def _growth(instruction: CsInsn, constants: dict[int, int]) -> int | None:
    name = instruction.mnemonic
    text = instruction.op_str
    operands = instruction.operands
    if name.startswith("blx") or (name.startswith("bx") and text != "lr"):
        return None
    if name.startswith("push"):
        return 4 * len(operands)
    if name.startswith("stmdb") and text.startswith("sp!"):
        return 4 * (len(operands) - 1)
    if "[sp, #-" in text and text.endswith("!"):
        return int(-operands[-1].mem.disp)
    if name.startswith(("sub", "add")) and text.startswith("sp,"):
        last = operands[-1]
        amount = last.imm if last.type == arm_const.ARM_OP_IMM else constants.get(last.reg)
        if name.startswith("sub"):
            return amount
        return max(-(amount or 0), 0)  # the M0 makes a large frame by adding a negative literal
    return 0


def _track_constant(image: Image, instruction: CsInsn, constants: dict[int, int]) -> None:
    """Keeps the value of each register whose latest write was from the literal pool."""
    for register in instruction.regs_access()[1]:
        constants.pop(register, None)
    if instruction.id == arm_const.ARM_INS_LDR and "[pc" in instruction.op_str:
        register, place = instruction.operands
        word = image.read(((instruction.address + 4) & ~3) + place.mem.disp, 4)
        constants[register.reg] = int.from_bytes(word, "little", signed=True)


def _instructions(image: Image, function: Symbol) -> Iterator[CsInsn]:
    decoder = thumb_decoder()
    for start, end in image.code_spans(function):
        yield from decoder.disasm(image.read(start, end - start), start)
