"""Finds the C compilers, and runs them without a shell."""

import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from fixloop import ToolError
from fixloop.ir import Cpu

_OR_ZIG = "or let pip bring one: pip install ziglang"
_TIMEOUT = 600  # s; on its first use zig compiles its own run-time library
_MOST_ERROR_TEXT = 2000  # characters of a compiler's errors: about a screen
_FREESTANDING = ("-ffreestanding", "-nostdlib", "-ffunction-sections", "-fdata-sections")


@dataclass(frozen=True)
class Compiler:
    """A C compiler: its name in messages, and the command that starts it."""

    name: str
    command: tuple[str, ...]

    def link(
        self, files: Mapping[str, str], flags: Sequence[str], output: str, units: Sequence[str] = ()
    ) -> bytes:
        """Compiles `units`, or every .c among `files` (path to text), and returns the output.

        It works in a scratch folder with relative paths, so no path of the user's reaches a tool,
        and the same files give the same bytes.
        """
        with tempfile.TemporaryDirectory(prefix="fixloop-") as scratch:
            for path, text in files.items():
                Path(scratch, path).parent.mkdir(parents=True, exist_ok=True)
                Path(scratch, path).write_text(text, encoding="utf-8")
            sources = units or sorted(path for path in files if path.endswith(".c"))
            nowhere = f"-fdebug-prefix-map={Path(scratch).resolve()}=."
            self._run(["-std=c99", "-O2", nowhere, *sources, *flags, "-o", output], scratch)
            try:
                return Path(scratch, output).read_bytes()
            except FileNotFoundError:
                raise ToolError(f"{self.name} wrote no output. Check that it works.") from None

    def _run(self, arguments: Sequence[str], folder: str) -> None:
        try:
            done = subprocess.run(
                [*self.command, *arguments],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_TIMEOUT,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise ToolError(f"{self.name} could not be run: {error}") from None
        if done.returncode:
            raise ToolError(f"{self.name} failed:\n{done.stderr.strip()[:_MOST_ERROR_TEXT]}")


def host_compiler() -> Compiler:
    """cc, gcc or clang from the PATH, else the ziglang package."""
    if found := _on_path("cc") or _on_path("gcc") or _on_path("clang") or _zig():
        return found
    raise ToolError(f"There is no C compiler for this machine. Install gcc or clang, {_OR_ZIG}")


def arm_compiler() -> Compiler:
    """arm-none-eabi-gcc from the PATH, else the ziglang package."""
    if found := _on_path("arm-none-eabi-gcc") or _zig():
        return found
    raise ToolError(f"There is no Arm compiler. Put arm-none-eabi-gcc on the PATH, {_OR_ZIG}")


def cross_compile(
    files: Mapping[str, str], cpu: Cpu, flags: Sequence[str], units: Sequence[str] = ()
) -> bytes:
    """A bare-metal ELF image with no C library. `flags` must name the linker script."""
    compiler = arm_compiler()
    if compiler.name != "zig":
        core = [f"-mcpu={cpu}", "-mthumb", "-mfloat-abi=soft", "-lgcc"]
        return compiler.link(files, [*_FREESTANDING, *flags, *core], "image.elf", units)
    core = ["-target", "thumb-freestanding-eabi", f"-mcpu={cpu.replace('-', '_')}"]
    flags = [*_FREESTANDING, *flags, *core, "-fomit-frame-pointer", "-fno-unwind-tables"]
    try:
        return compiler.link(files, flags, "image.elf", units)
    except ToolError:  # zig takes seconds to build its helper routines, and few images need them
        return compiler.link(files, [*flags, "-rtlib=compiler-rt"], "image.elf", units)


def compile_shared(files: Mapping[str, str]) -> bytes:
    """A shared library for this machine."""
    compiler = host_compiler()
    flags = ["-shared", "-fPIC"]
    if compiler.name == "zig" and sys.platform == "linux":
        flags.append("-nostdlib")  # saves the seconds in which zig builds a C library
    return compiler.link(files, flags, "loop.so")


def _on_path(name: str) -> Compiler | None:
    path = shutil.which(name)
    return Compiler(name, (os.fspath(Path(path).absolute()),)) if path else None


def _zig() -> Compiler | None:
    if importlib.util.find_spec("ziglang") is None:
        return None
    return Compiler("zig", (sys.executable, "-m", "ziglang", "cc"))
