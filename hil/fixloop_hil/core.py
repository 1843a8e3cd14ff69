"""A Cortex-M core in Unicorn, whose functions Python can call."""

from collections.abc import Mapping, Sequence

from unicorn import UC_ARCH_ARM, UC_MODE_THUMB, Uc, UcError, arm_const

from fixloop import Refusal
from fixloop.files.text import data_folder
from fixloop.ir import Cpu
from fixloop_hil.image import Image
from fixloop_hil.toolchain import cross_compile

SCRATCH, SCRATCH_BYTES = 0x2010_0000, 0x10_0000  # RAM for the caller's arguments

# The M0+ has the instruction set of the M0.
_MODELS: Mapping[Cpu, int] = {
    "cortex-m0": arm_const.UC_CPU_ARM_CORTEX_M0,
    "cortex-m0plus": arm_const.UC_CPU_ARM_CORTEX_M0,
    "cortex-m3": arm_const.UC_CPU_ARM_CORTEX_M3,
    "cortex-m4": arm_const.UC_CPU_ARM_CORTEX_M4,
    "cortex-m7": arm_const.UC_CPU_ARM_CORTEX_M7,
    "cortex-m33": arm_const.UC_CPU_ARM_CORTEX_M33,
}
_FLASH_BYTES, _RAM = 0x40_0000, 0x2000_0000
_RETURN = _FLASH_BYTES - 4
_SCRIPT = """
SECTIONS {
    .text 0x1000 : { *(.text*) *(.rodata*) }
    .data 0x20000000 : { *(.data*) *(.bss*) *(COMMON) }
    /DISCARD/ : { *(.ARM.exidx*) }
}
"""


def link_functions(
    files: Mapping[str, str], cpu: Cpu, entries: Sequence[str], flags: Sequence[str] = ()
) -> Image:
    """An image for `Core`: the symbols in `entries`, and whatever they need."""
    runtime = (data_folder("firmware") / "runtime.c").read_text(encoding="utf-8")
    script = f"ENTRY({entries[0]})\nEXTERN({' '.join(entries)})\n{_SCRIPT}"
    files = {**files, "firmware/runtime.c": runtime, "core.ld": script}
    link = ["-Wl,-T,core.ld", "-Wl,--gc-sections", f"-Wl,-e,{entries[0]}", "-g"]
    return Image.from_elf(cross_compile(files, cpu, [*flags, *link]))


class Core:
    """`uc` is the emulator itself, for hooks and for memory."""

    def __init__(self, image: Image, cpu: Cpu) -> None:
        self.image = image
        self.cpu = cpu
        # With UC_MODE_MCLASS, Unicorn would ignore the model and emulate an M33.
        self.uc = Uc(UC_ARCH_ARM, UC_MODE_THUMB)
        self.uc.ctl_set_cpu_model(_MODELS[cpu])
        self.uc.mem_map(0, _FLASH_BYTES)
        self.uc.mem_map(_RAM, SCRATCH + SCRATCH_BYTES - _RAM)
        for part in image.sections:
            self.uc.mem_write(part.address, part.content)
        self._load(())

    def _load(self, arguments: tuple[int, ...]) -> None:
        for register, value in enumerate(arguments, start=arm_const.UC_ARM_REG_R0):
            self.uc.reg_write(register, value & 0xFFFF_FFFF)
        self.uc.reg_write(arm_const.UC_ARM_REG_SP, SCRATCH)
        self.uc.reg_write(arm_const.UC_ARM_REG_LR, _RETURN | 1)
        self._arguments = arguments
        self._registers = self.uc.context_save()

    def call(self, function: str, *arguments: int, most_instructions: int = 1_000_000) -> None:
        """Runs a function of up to four arguments until it returns."""
        uc = self.uc
        if arguments == self._arguments:  # as in a loop; this is far quicker than six writes
            uc.context_restore(self._registers)
        else:
            self._load(arguments)
        try:
            uc.emu_start(self.image.symbols[function].address | 1, _RETURN, 0, most_instructions)
        except UcError as error:
            place = uc.reg_read(arm_const.UC_ARM_REG_PC)
            raise Refusal(f"The emulated {self.cpu} faulted at {place:#x}: {error}.") from None
        if uc.reg_read(arm_const.UC_ARM_REG_PC) != _RETURN:
            raise Refusal(
                f"On the emulated {self.cpu}, {function} had not returned after "
                f"{most_instructions} instructions."
            )
