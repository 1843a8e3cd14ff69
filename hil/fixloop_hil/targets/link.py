"""The host's end of the framed protocol that firmware/server.c speaks."""

import os
import struct
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from fixloop import ToolError

HELLO, RESET, CALL = 0x01, 0x02, 0x03
_REPLY, _REFUSED = 0x80, 0xFF
_VERSION = 1
_END, _ESCAPE = b"\xc0", b"\xdb"
_HEAD, _CRC = struct.Struct("<BH"), struct.Struct("<I")
_LONGEST_FRAME = 1 << 16  # bytes; more without a delimiter is noise
_BACKOFF = 1.4  # of each wait over the last: eight attempts then take some seven seconds
_HELLO_BYTES = 64  # more than the answer to HELLO has
_REMEMBERED_BYTES = 200  # of what was last heard: enough for the message of a halted target
_REFUSALS = {
    b"\x01": "restarted during the run, and lost its state. Check its supply and watchdog",
    b"\x02": "is out of step. Check that no other program uses the port",
}
_MALFORMED = "refused a request. Flash this build's server.elf"


class Line(Protocol):
    """What is needed of a pyserial port. `read` gives up after a short time."""

    @property
    def in_waiting(self) -> int:
        """How many bytes have arrived and are not yet read."""

    def read(self, size: int, /) -> bytes:
        """Up to `size` bytes, and fewer after the port's timeout."""

    def write(self, data: bytes, /) -> object:
        """Sends the bytes."""


@dataclass(frozen=True)
class RetryPolicy:
    """A request is sent again after `seconds`, plus its time on the wire."""

    seconds: float = 0.2
    attempts: int = 8

    def waits(self) -> list[float]:
        """The seconds to wait in each attempt. They grow, so that a slow target is not flooded."""
        return [self.seconds * _BACKOFF**attempt for attempt in range(self.attempts)]


def encode(kind: int, sequence: int, payload: bytes) -> bytes:
    """A frame with its CRC-32, between SLIP delimiters (RFC 1055)."""
    body = _HEAD.pack(kind, sequence) + payload
    body += _CRC.pack(zlib.crc32(body))
    return _END + body.replace(_ESCAPE, b"\xdb\xdd").replace(_END, b"\xdb\xdc") + _END


def decode(stuffed: bytes) -> tuple[int, int, bytes] | None:
    """The kind, sequence number and payload between two delimiters; None if it is damaged."""
    frame = stuffed.replace(b"\xdb\xdc", _END).replace(b"\xdb\xdd", _ESCAPE)
    body = frame[: -_CRC.size]
    crc = frame[-_CRC.size :]
    if len(body) < _HEAD.size or _CRC.pack(zlib.crc32(body)) != crc:
        return None
    kind, sequence = _HEAD.unpack_from(body)
    return kind, sequence, body[_HEAD.size :]


class Link:
    """One request at a time, each answered exactly once or else a ToolError."""

    def __init__(self, line: Line, name: str, retries: RetryPolicy, byte_seconds: float) -> None:
        self._line = line
        self._name = name
        self._waits = retries.waits()
        self._byte_seconds = byte_seconds
        self._sequence = 0
        self._unread = b""
        self._last_heard = b""
        self.repeats = 0  # requests that had to be sent again

    def greet(self, build: bytes) -> None:
        """Checks that the target runs this build, and resets its controller."""
        nonce = os.urandom(4)  # tells the answer from any left over from an earlier run
        answer = self.ask(HELLO, nonce, _HELLO_BYTES, opening=nonce)[len(nonce) :]
        remedy = (
            "Take the build's folder, and flash its server.elf: images/server.elf is for the "
            "default board, and make BOARD=... links one for yours."
        )
        if answer[:1] != bytes([_VERSION]):
            raise ToolError(f"{self._name} speaks another version of the protocol. {remedy}")
        if answer[1:] != build:
            raise ToolError(
                f"{self._name} runs the wrong firmware: build {answer[1:].hex()[:12]}, where this "
                f"one is {build.hex()[:12]}. {remedy}"
            )

    def ask(self, kind: int, payload: bytes, reply_bytes: int, opening: bytes = b"") -> bytes:
        """The payload of the reply, which must begin with `opening`."""
        self._sequence = (self._sequence + 1) & 0xFFFF
        self._last_heard = b""
        frame = encode(kind, self._sequence, payload)
        on_wire = 2 * (len(frame) + reply_bytes) * self._byte_seconds
        for wait in self._waits:
            for got, sequence, answer in self._exchange(frame, wait + on_wire):
                if sequence != self._sequence:
                    continue  # a late reply to an earlier request
                if got == kind | _REPLY and answer.startswith(opening):
                    return answer
                if got == _REFUSED and kind != HELLO:
                    raise ToolError(f"{self._name} {_REFUSALS.get(answer, _MALFORMED)}.")
            self.repeats += 1
        raise ToolError(self._silence(sum(self._waits) + on_wire * len(self._waits)))

    def _exchange(self, frame: bytes, wait: float) -> Iterator[tuple[int, int, bytes]]:
        """Sends a frame, and yields the undamaged ones that arrive within `wait` seconds."""
        deadline = time.monotonic() + wait
        try:
            self._line.write(frame)
            while time.monotonic() < deadline:
                heard = self._line.read(max(self._line.in_waiting, 1))
                self._last_heard = (self._last_heard + heard)[-_REMEMBERED_BYTES:]
                *whole, rest = (self._unread + heard).split(_END)
                self._unread = rest[-_LONGEST_FRAME:]
                yield from filter(None, map(decode, whole))
        except OSError as error:  # pyserial's own errors are among these
            raise ToolError(f"{self._name} was lost in the middle of a request: {error}") from None

    def _silence(self, seconds: float) -> str:
        if b"halted: " in self._last_heard:
            return f"{self._name} halted after a fault. Check its port layer and memory.ld."
        if self._last_heard:
            return (
                f"{self._name} sent no valid reply in {seconds:.2g} s, only other bytes. "
                "Check the baud rate, and that it runs server.elf."
            )
        return (
            f"{self._name} did not answer in {seconds:.2g} s. "
            "Check its supply and wiring, and that it runs server.elf."
        )
