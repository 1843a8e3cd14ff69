"""The firmware around a controller: its files, and images linked from them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from fixloop import Refusal, ToolError
from fixloop.files.templates import template
from fixloop.files.text import data_folder
from fixloop.ir import Cpu, Program
from fixloop_hil.binding import with_binding
from fixloop_hil.image import to_binary
from fixloop_hil.toolchain import cross_compile


@dataclass(frozen=True)
class Board:
    """A board that has a port layer, and that QEMU emulates."""

    port: str  # its folder under firmware/boards
    machine: str  # its name in QEMU


BOARDS: Mapping[Cpu, Board] = {
    "cortex-m0": Board("microbit", "microbit"),
    "cortex-m0plus": Board("microbit", "microbit"),  # the same instruction set
    "cortex-m3": Board("mps2", "mps2-an385"),
    "cortex-m4": Board("mps2", "mps2-an386"),
    "cortex-m7": Board("mps2", "mps2-an500"),
    "cortex-m33": Board("mps2-an505", "mps2-an505"),
}

_COMMON = ("firmware/binding.c", "firmware/runtime.c", "firmware/startup.c")
# With the soft-float ABI, every floating-point operation is a call. Both grep -E and re read this.
_FORBIDDEN = "__aeabi_(c?[df][a-z0-9]+|u?[il]2[df])|_?(malloc|calloc|realloc|free|sbrk)(_r)?"
_WRONG_PERIOD = "cannot give the certified period"  # from PORT_CHECK_TIMER in port.h
_NO_TIMER_CHECK = "-DPORT_NO_TIMER_CHECK"


def files(program: Program, cpu: Cpu, sources: Mapping[str, str]) -> dict[str, str]:
    """What a folder that holds `sources`, the rendered C, needs to build with plain `make`."""
    root = data_folder("firmware")
    found = {
        f"firmware/{path.relative_to(root).as_posix()}": path.read_text(encoding="utf-8")
        for path in sorted(root.rglob("*"))
        if path.suffix in (".c", ".h", ".ld")
    }
    found |= {k: v for k, v in with_binding(program, sources).items() if k not in sources}
    found["firmware/signals.c"] = template("firmware/signals.c.j2").render(
        name=program.name, step=program.step
    )
    found["Makefile"] = template("firmware/Makefile.j2").render(
        name=program.name,
        cpu=cpu,
        boards=BOARDS,
        sources=[f"src/{program.name}.c", *_COMMON],
        forbidden=_FORBIDDEN,
    )
    return found


@dataclass(frozen=True)
class Images:
    """Both images for the core's default board, as ELF."""

    control: bytes
    server: bytes
    keeps_period: bool  # whether that board's clock gives the certified period

    @property
    def files(self) -> dict[str, bytes]:
        """The ELF and binary files by path. `make` writes only to folders under images/."""
        elves = {"images/control": self.control, "images/server": self.server}
        binaries = {f"{stem}.bin": to_binary(elf) for stem, elf in elves.items()}
        return {f"{stem}.elf": elf for stem, elf in elves.items()} | binaries


def link_images(program: Program, sources: Mapping[str, str], cpu: Cpu) -> Images:
    """Links the control firmware and the loop server for the core's default board.

    That board is not the user's, so a period that its clock cannot give is no error.
    """
    folder = {**sources, **files(program, cpu, sources)}
    server = link(folder, cpu, "server")
    try:
        return Images(link(folder, cpu, "control"), server, keeps_period=True)
    except ToolError as error:
        if _WRONG_PERIOD not in str(error):
            raise
    return Images(link(folder, cpu, "control", [_NO_TIMER_CHECK]), server, keeps_period=False)


def link(
    folder: Mapping[str, str],
    cpu: Cpu,
    main: Literal["control", "server"],
    options: Sequence[str] = (),
) -> bytes:
    """The ELF image that `make` gives from these files, by whichever Arm compiler there is."""
    board = f"firmware/boards/{BOARDS[cpu].port}"
    units = [path for path in folder if path.startswith("src/") and path.endswith(".c")]
    units += [*_COMMON, f"firmware/{main}.c", "firmware/signals.c", f"{board}/board.c"]
    script = folder["firmware/sections.ld"]
    script = script.replace("INCLUDE memory.ld", folder[f"{board}/memory.ld"])
    flags = ["-g", "-Ifirmware", "-Wl,-T,image.ld", "-Wl,--gc-sections", "-Wl,-e,startup_reset"]
    flags += [*options, *([_NO_TIMER_CHECK] if main == "server" else [])]
    return cross_compile({**folder, "image.ld": script}, cpu, flags, units)


def require_integer_only(symbols: Mapping[str, object]) -> None:
    """Refuses an image whose symbols show floating point or a heap."""
    if found := sorted(name for name in symbols if re.fullmatch(_FORBIDDEN, name)):
        raise Refusal(f"The firmware would use floating point or a heap: {', '.join(found)}.")
