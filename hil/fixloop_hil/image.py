"""A linked Cortex-M image."""

import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import capstone
from elftools.elf.constants import SH_FLAGS
from elftools.elf.elffile import ELFFile


@dataclass(frozen=True)
class Symbol:
    """A named function or object, with its size in bytes."""

    address: int  # without the Thumb bit
    size: int
    is_function: bool


@dataclass(frozen=True)
class ElfSection:
    """A section that takes memory on the processor."""

    address: int  # where it lies while the program runs
    content: bytes
    in_flash: bool  # its content is stored in the image
    in_ram: bool


@dataclass(frozen=True, eq=False)
class Image:
    """The sections and symbols of an ELF file."""

    elf: bytes
    sections: tuple[ElfSection, ...]
    symbols: Mapping[str, Symbol]
    marks: Mapping[int, bool]  # the addresses where code (True) or data begins

    @staticmethod
    def from_elf(elf: bytes) -> "Image":
        """Reads a linked ELF file, which must have its symbol table."""
        file = ELFFile(io.BytesIO(elf))
        sections = tuple(
            ElfSection(
                part["sh_addr"],
                part.data(),
                in_flash=part["sh_type"] != "SHT_NOBITS",
                in_ram=bool(part["sh_flags"] & SH_FLAGS.SHF_WRITE),
            )
            for part in file.iter_sections()
            if part["sh_flags"] & SH_FLAGS.SHF_ALLOC and part["sh_size"]
        )
        symbols = {}
        marks = {}
        for symbol in file.get_section_by_name(".symtab").iter_symbols():
            kind = symbol["st_info"]["type"]
            if symbol.name.startswith(("$t", "$d")):
                if _is_code(file, symbol["st_shndx"]):
                    marks[symbol["st_value"]] = symbol.name.startswith("$t")
            elif symbol.name and kind != "STT_FILE":
                code = kind == "STT_FUNC"
                symbols[symbol.name] = Symbol(
                    symbol["st_value"] & ~int(code), symbol["st_size"], code
                )
        return Image(elf, sections, symbols, marks)

    @property
    def flash_bytes(self) -> int:
        """The size of the code, the constants and the initial values."""
        return sum(len(part.content) for part in self.sections if part.in_flash)

    @property
    def ram_bytes(self) -> int:
        """The size of the variables, without the stack."""
        return sum(len(part.content) for part in self.sections if part.in_ram)

    def read(self, address: int, size: int) -> bytes:
        """Up to `size` bytes from an address, ending where its section ends."""
        for part in self.sections:
            if 0 <= address - part.address < len(part.content):
                return part.content[address - part.address :][:size]
        raise KeyError(f"{address:#x} is outside the image")

    def function_at(self, address: int) -> Symbol | None:
        """The function that holds this address."""
        functions = (x for x in self.symbols.values() if x.is_function)
        return next((x for x in functions if 0 <= address - x.address < x.size), None)

    def code_spans(self, function: Symbol) -> Iterator[tuple[int, int]]:
        """The start and end of each run of instructions between the function's literal pools."""
        end = function.address + function.size
        starts = [function.address, *sorted(x for x in self.marks if function.address < x < end)]
        for start, stop in zip(starts, [*starts[1:], end], strict=True):
            if self.marks.get(start, True):
                yield start, stop


def to_binary(elf: bytes) -> bytes:
    """The bytes to flash, from the lowest load address on, as `objcopy -O binary` gives them."""
    file = ELFFile(io.BytesIO(elf))
    stored = {
        segment["p_paddr"] + part["sh_offset"] - segment["p_offset"]: part.data()
        for segment in file.iter_segments("PT_LOAD")
        for part in file.iter_sections()
        if part["sh_type"] != "SHT_NOBITS" and part["sh_size"] and segment.section_in_segment(part)
    }
    binary = b""
    for address in sorted(stored):
        binary = binary.ljust(address - min(stored), b"\0") + stored[address]
    return binary


def _is_code(file: ELFFile, section: int | str) -> bool:
    """Debugging sections have marks too, at addresses of their own."""
    flags = file.get_section(section)["sh_flags"] if isinstance(section, int) else 0
    return bool(flags & SH_FLAGS.SHF_EXECINSTR)


def thumb_decoder() -> capstone.Cs:
    """A disassembler for Cortex-M code, which also gives each instruction's operands."""
    decoder = capstone.Cs(capstone.CS_ARCH_ARM, capstone.CS_MODE_THUMB | capstone.CS_MODE_MCLASS)
    decoder.detail = True
    return decoder
