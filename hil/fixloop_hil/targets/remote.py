"""The C on another processor, at the far end of a serial line."""

from collections.abc import Mapping

import serial

from fixloop import ToolError
from fixloop.ir import Program
from fixloop_hil.binding import Layout, build_hash, frame_bytes
from fixloop_hil.targets.base import CompiledTarget
from fixloop_hil.targets.link import CALL, RESET, Link, RetryPolicy

BAUD = 115_200  # the default, in bits a second
_BITS_A_BYTE = 10  # with a start bit and a stop bit
_POLL_SECONDS = 0.02  # of one read, after which the deadline is looked at


class SerialTarget(CompiledTarget):
    """Talks to the firmware's loop server on `device`, such as /dev/ttyACM0 or COM3."""

    def __init__(
        self,
        program: Program,
        sources: Mapping[str, str],
        device: str,
        baud: int = BAUD,
        *,
        name: str = "",
        retries: RetryPolicy = RetryPolicy(),  # noqa: B008 (it is frozen)
    ) -> None:
        super().__init__(program, name or f"target on {device}", frame_bytes(program))
        self._port = _open(device, baud, sum(retries.waits()))
        self.link = Link(self._port, f"The {self.name}", retries, _BITS_A_BYTE / baud)
        try:
            self.link.greet(build_hash(sources))
        except BaseException:
            self._port.close()
            raise

    @property
    def repeats(self) -> int:
        """How many requests had to be sent again."""
        return self.link.repeats

    def reset(self) -> None:
        """Has the board call the program's init function."""
        self.link.ask(RESET, b"", 0)

    def close(self) -> None:
        """Releases the serial port."""
        self._port.close()

    def _run(self, layout: Layout, packed: bytes, calls: int) -> bytes:
        size = calls * layout.outputs.size
        answer = self.link.ask(CALL, bytes([layout.number, calls]) + packed, size)
        if len(answer) != size:
            raise ToolError(f"The {self.name} sent {len(answer)} bytes where {size} were due.")
        return answer


def _open(device: str, baud: int, write_seconds: float) -> serial.Serial:
    try:
        return serial.Serial(
            device, baud, timeout=_POLL_SECONDS, write_timeout=write_seconds, exclusive=True
        )
    except (OSError, ValueError, OverflowError) as error:
        raise ToolError(
            f"The serial port {device} could not be opened: {error}. Check its name, your rights "
            "to it, and that no other program holds it."
        ) from None
