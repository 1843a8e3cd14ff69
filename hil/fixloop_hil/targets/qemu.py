"""The firmware on a board that QEMU emulates, behind a real serial port: a pseudo-terminal."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fixloop import ToolError
from fixloop.ir import Cpu, Program
from fixloop_hil import firmware
from fixloop_hil.targets.remote import SerialTarget

_SECONDS_TO_EXIT = 1.0  # the line drops a moment before the process is gone


class QemuTarget(SerialTarget):
    """Starts QEMU on the loop server, and stops it when closed."""

    def __init__(self, program: Program, sources: Mapping[str, str], cpu: Cpu) -> None:
        folder = {**sources, **firmware.files(program, cpu, sources)}
        name = f"{firmware.BOARDS[cpu].machine} board in QEMU"
        with ExitStack() as stack:
            device = stack.enter_context(emulated_board(firmware.link(folder, cpu, "server"), cpu))
            super().__init__(program, sources, device, name=name)
            self._board = stack.pop_all()

    def close(self) -> None:
        """Closes the serial port, and stops QEMU."""
        with self._board:
            super().close()


def find_qemu() -> str:
    """The path of qemu-system-arm. Raises ToolError if it cannot be used here."""
    if sys.platform == "win32":
        raise ToolError("QEMU is reached through a pseudo-terminal, which Windows lacks. Use WSL.")
    if path := shutil.which("qemu-system-arm"):
        return path
    raise ToolError("There is no QEMU. Put qemu-system-arm on the PATH; Debian has that package.")


@contextmanager
def emulated_board(elf: bytes, cpu: Cpu, options: Sequence[str] = ()) -> Iterator[str]:
    """Runs an image on the core's board, and gives the device that its UART is on."""
    command = [find_qemu(), "-machine", firmware.BOARDS[cpu].machine]
    command += ["-nodefaults", "-display", "none", "-nic", "none", *options]
    command += ["-chardev", "stdio,id=uart,signal=off", "-serial", "chardev:uart"]
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="fixloop-"))
        image = Path(scratch, "image.elf")
        log = Path(scratch, "log")
        image.write_bytes(elf)
        group = stack.enter_context(_dependent_process_group())
        far, near = _raw_terminal()
        stack.callback(os.close, near)
        # Only QEMU keeps the far end, so that the line is lost at once if it dies.
        with os.fdopen(far, "rb") as uart, log.open("wb") as errors:
            command += ["-kernel", os.fspath(image)]
            process = subprocess.Popen(
                command, stdin=uart, stdout=uart, stderr=errors, process_group=group
            )
        stack.callback(process.wait)
        stack.callback(process.kill)
        try:
            yield os.ttyname(near)
        except ToolError as error:
            with suppress(subprocess.TimeoutExpired):
                process.wait(_SECONDS_TO_EXIT)
            if process.returncode is None:
                raise
            said = log.read_text(errors="replace").strip()[-500:]
            raise ToolError(f"QEMU stopped with status {process.returncode}. {said}") from error


def _raw_terminal() -> tuple[int, int]:
    import termios  # Windows has neither
    import tty

    far, near = os.openpty()
    tty.setraw(near)
    modes = termios.tcgetattr(near)
    modes[tty.OFLAG] = 0  # QEMU turns output processing on; this leaves it nothing to do
    termios.tcsetattr(near, termios.TCSANOW, modes)
    return far, near


@contextmanager
def _dependent_process_group() -> Iterator[int]:
    """A process group that ends with this process, even if that is killed.

    Its leader is a shell that reads a pipe from here, and kills its own group when the pipe closes.
    """
    command = ["/bin/sh", "-c", "read line; kill -s KILL 0"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, process_group=0) as leader:
        try:
            yield leader.pid
        finally:
            leader.kill()  # a forked child may hold the pipe open
