"""Builds an image with gcc or clang. Both link against gcc's newlib and libgcc."""

import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from fixloop import ToolError
from fixloop.ir import Cpu
from fixloop_hil.image import Image

PEERS = Path(__file__).parent / "c"
FPUS: Mapping[Cpu, str] = {"cortex-m4": "fpv4-sp-d16", "cortex-m7": "fpv5-sp-d16"}
_GCC = "arm-none-eabi-gcc"


@dataclass(frozen=True)
class Setting:
    cpu: Cpu
    compiler: str = "gcc"
    level: str = "-O2"
    hard_float: bool = False

    @property
    def core(self) -> list[str]:
        hard = ["-mfloat-abi=hard", f"-mfpu={FPUS[self.cpu]}"] if self.hard_float else []
        return [f"-mcpu={self.cpu}", "-mthumb", *(hard or ["-mfloat-abi=soft"])]

    def with_hard_float(self) -> "Setting":
        return replace(self, hard_float=True)


class Builder:
    """Works in `folder`, and compiles each file of the `library` once for each setting."""

    def __init__(self, folder: Path, library: Path) -> None:
        self._folder, self._library = folder, library
        self._objects: dict[tuple[str, Setting], Path] = {}

    def image(
        self, name: str, sources: Mapping[str, str], parts: Sequence[str], setting: Setting
    ) -> Image:
        """`<name>_init` and `<name>_step`, with what they use of the library's `parts`."""
        paths = [self._folder / Path(path).name for path in sources]
        for path, text in zip(paths, sources.values(), strict=True):
            path.write_text(text, encoding="utf-8")
        objects = [self._compile(x, setting, x.stem) for x in paths if x.suffix == ".c"]
        objects += [self._part(part, setting) for part in parts]
        layout = f"-Wl,--gc-sections,-Ttext=0x1000,-Tdata=0x20000000,-e,{name}_step,-u,{name}_init"
        output = self._folder / "image.elf"
        _run([_GCC, *setting.core, "-nostartfiles", layout, "-u", "state_size", *objects], output)
        return Image.from_elf(output.read_bytes())

    def _part(self, part: str, setting: Setting) -> Path:
        if (part, setting) not in self._objects:
            source = next((self._library / "Source").glob(f"*/{part}.c"))
            self._objects[part, setting] = self._compile(source, setting, str(len(self._objects)))
        return self._objects[part, setting]

    def _compile(self, source: Path, setting: Setting, stem: str) -> Path:
        includes = [PEERS, self._library / "Include", self._library / "PrivateInclude"]
        flags = [setting.level, "-ffunction-sections", "-fdata-sections", "-fomit-frame-pointer"]
        flags += ["-DARM_MATH_LOOPUNROLL", *(f"-I{folder}" for folder in includes)]
        output = self._folder / f"{stem}.o"
        _run([*_command(setting.compiler), *setting.core, *flags, "-c", source], output)
        return output


def version(compiler: str) -> str:
    command = [_command(compiler)[0], "-dumpversion"]
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


@cache
def _command(compiler: str) -> list[str]:
    if compiler == "gcc":
        return [_GCC]
    asking = [_GCC, "-M", "-xc", "-"]
    found = subprocess.run(asking, input="#include <math.h>", capture_output=True, text=True)
    newlib = next(Path(x).parent for x in found.stdout.split() if x.endswith("/math.h"))
    return ["clang", "--target=arm-none-eabi", "-fshort-enums", f"-isystem{newlib}"]


def _run(command: Sequence[str | Path], output: Path) -> None:
    done = subprocess.run([*command, "-o", output], capture_output=True, text=True)
    if done.returncode:
        raise ToolError(f"{command[0]} failed:\n{done.stderr[:2000]}")
