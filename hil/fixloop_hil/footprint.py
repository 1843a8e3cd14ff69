"""What a controller and its firmware take of a processor's memory."""

from collections.abc import Mapping
from dataclasses import dataclass

from fixloop.ir import Cpu, Program
from fixloop_hil import firmware
from fixloop_hil.image import Image
from fixloop_hil.stack import worst_stack
from fixloop_hil.toolchain import arm_compiler

_EXCEPTION_FRAME_BYTES = 36  # eight registers, and a word to align them


@dataclass(frozen=True)
class Footprint:
    """The control firmware, on the core's emulated board with no sensors. Sizes are in bytes."""

    compiler: str
    flash_bytes: int
    ram_bytes: int  # without the stack
    stack_bytes: int | None  # a bound from the machine code; None if there is none to be had
    step_stack_bytes: int | None


def footprint(
    program: Program, sources: Mapping[str, str], cpu: Cpu, images: firmware.Images | None = None
) -> Footprint:
    """Measures the control firmware, which is linked here unless `images` are given.

    Refuses firmware with floating point or a heap.
    """
    image = Image.from_elf((images or firmware.link_images(program, sources, cpu)).control)
    firmware.require_integer_only(image.symbols)
    step = worst_stack(image, f"{program.name}_step")
    sizes = image.flash_bytes, image.ram_bytes, _nested_stack(image)
    return Footprint(arm_compiler().name, *sizes, step)


def _nested_stack(image: Image) -> int | None:
    """The main program, under the step, under the timer's interrupt, under a fault."""
    timer = "timer_interrupt" if "timer_interrupt" in image.symbols else "control_tick"
    levels = ("startup_reset", "control_sample", timer, "startup_fault")
    depths = [worst_stack(image, function) for function in levels]
    if None in depths:
        return None
    return sum(filter(None, depths)) + (len(levels) - 1) * _EXCEPTION_FRAME_BYTES
